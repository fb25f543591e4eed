"""The backward pass of Rauch, Tung and Striebel (1965), for any filter that gives means and covariances."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import linalg
from spatialjax.network.filters import variances
from spatialjax.network.filters.space import StateSpace


def precision(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """An inverse that stays finite if a state is known exactly, or a small ensemble makes it singular."""
    diagonal = jnp.diagonal(covariance)
    factor = linalg.whitener(covariance + variances.dense(jnp.where(diagonal > 0, 1e-13 * diagonal, 1.0)))
    return factor.T @ factor


def smooth_backwards(
    space: StateSpace, means: Float[Array, "T n"], covariances: Float[Array, "T n n"], x: Any, whole: bool
) -> dict[str, Array]:
    """The smoothed means and standard deviations, and if `whole` the covariances, from the filtered ones."""

    def record(mean: Array, covariance: Array) -> dict[str, Array]:
        found = {"smoothed_mean": mean, "smoothed_sd": jnp.sqrt(jnp.diagonal(covariance))}
        return found | {"smoothed_covariance": covariance} if whole else found

    def back(later: tuple[Array, Array], date: Array) -> tuple[Any, Any]:
        # Indexing, where slicing off the last date would copy all the covariances.
        mean, covariance, row = means[date], covariances[date], jax.tree.map(lambda part: part[date + 1], x)
        expected, spread = space.predict(mean, covariance, row)
        if space.transition is None:
            # For a random walk, P (P + Q)^-1 = I - Q (P + Q)^-1, which saves a product of large matrices.
            gain = jnp.eye(space.size) - variances.times(space.state_variance, precision(spread))
        else:
            gain = covariance @ jax.jacfwd(space.transition)(mean, row).T @ precision(spread)
        mean = mean + gain @ (later[0] - expected)
        covariance = covariance + gain @ (later[1] - spread) @ gain.T
        return (mean, covariance), record(mean, covariance)

    last = means[-1], covariances[-1]
    earlier = lax.scan(back, last, jnp.arange(len(means) - 1), reverse=True)[1]
    return {name: jnp.concatenate([earlier[name], value[None]]) for name, value in record(*last).items()}

"""The stochastic ensemble Kalman filter (Burgers, van Leeuwen and Evensen, 1998)."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from spatialjax.core import linalg, stream
from spatialjax.core.arrays import Scalar
from spatialjax.core.checks import whole_number
from spatialjax.core.errors import InputError
from spatialjax.network.filters import variances
from spatialjax.network.filters.method import Method, Row
from spatialjax.network.filters.observations import States, in_batches
from spatialjax.network.filters.space import StateSpace


class EnsembleKalman(Method):
    """The ensemble Kalman filter, which takes its covariances from a sample of simulated states.

    Each member is moved by the transition and its noise, and is then updated towards a perturbed observation:

        member += K (y + noise - observation(member)),    K = Cov(state, h) inv(Var(h) + noise_variance)

    Here h is `observation(state)`, and the moments are those of the members. The filter needs a `key`. For a
    given key, its likelihood is smooth in the parameters.

    Args:
        size: The number of members. It must exceed the number of observed series, and should be several times
            the number of states.

    Examples:
        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> space = sj.StateSpace([0.0], 1.0, 1.0, observation=lambda state, x: state, noise_variance=1.0)
        >>> estimates = sj.EnsembleKalman(10_000).run(space, [3.0, 3.6], key=jax.random.key(0))
        >>> np.round(np.ravel(estimates.mean), 1).tolist()
        [2.0, 3.0]

    References:
        Burgers, van Leeuwen and Evensen (1998).
    """

    size: int = eqx.field(static=True)

    random: ClassVar[bool] = True

    def __init__(self, size: int = 10_000) -> None:
        self.size = whole_number("The ensemble's size", size, 2)

    def describe(self) -> str:
        return f"ensemble Kalman, {self.size:,} members"

    def check_size(self, series: int) -> None:
        if self.size <= series:
            raise InputError(
                f"An ensemble of {self.size} members cannot span the covariance of {series} series. It needs "
                "more members than series, and is accurate with several for each state."
            )

    def work_space(self, states: int, series: int) -> float:
        return self.size * (6 * states + 6 * series) + 2 * states * series

    def start(self, space: StateSpace, seed: stream.Seed | None) -> States:
        assert seed is not None
        noise = stream.normal(seed, (space.size, self.size))
        return space.initial_mean[:, None] + variances.times(variances.root(space.initial_variance), noise)

    def step(self, space: StateSpace, carried: States, row: Row) -> tuple[States, Scalar]:
        assert row.seed is not None
        noise = stream.normal(stream.bits(row.seed, 0), carried.shape)
        members = space.advance(carried, row.x) + variances.times(variances.root(space.state_variance), noise)
        distribution = space.additive("EnsembleKalman")
        errors, constant = distribution.whitened(
            in_batches(lambda batch: distribution.means(batch, row.x), members), row.y
        )
        error = errors.mean(axis=1)
        spread = errors - error[:, None]
        factor = linalg.whitener(jnp.eye(len(error)) + spread @ spread.T / (self.size - 1))
        # The spread sums to zero over members, so the states need no centring.
        gain = members @ spread.T / (self.size - 1) @ (factor.T @ factor)
        members = members + gain @ (stream.normal(stream.bits(row.seed, 1), errors.shape) - errors)
        return members, constant + jnp.sum(jnp.log(jnp.diagonal(factor))) - jnp.sum((factor @ error) ** 2) / 2

    def carried_shapes(self, states: int) -> dict[str, tuple[int, ...]]:
        return {"members": (states, self.size)}

    def moments(self, carried: States) -> dict[str, Array]:
        return {"mean": carried.mean(axis=1), "sd": carried.std(axis=1, ddof=1)}

    def covariance(self, carried: States) -> Float[Array, "n n"]:
        spread = carried - carried.mean(axis=1, keepdims=True)
        return spread @ spread.T / (self.size - 1)

"""The composite likelihood of Pakel, Shephard, Sheppard and Engle (2021): a mean over pairs of series.

Each pair follows the recursion of Engle's model by itself, so a date costs time of order N.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, Int

from spatialjax.core.arrays import Params
from spatialjax.core.densities import unit_variance_log_density
from spatialjax.core.recursion import decayed
from spatialjax.correlation.system import Correlations

# All pairs are used if there are at most this many. Further pairs add little, since they overlap.
_ENOUGH = 1000


def chosen(units: pd.Index, squares: Float[np.ndarray, "N N"] | None) -> Int[np.ndarray, "2 P"]:
    """Pair each series with the next few in the order of the labels, and with its nearest neighbour."""
    size = len(units)
    if size * (size - 1) // 2 <= _ENOUGH:
        return np.array(np.triu_indices(size, 1))
    order = np.argsort(units.map(str).to_numpy(), kind="stable")
    partners = [np.roll(order, step) for step in range(1, -(-_ENOUGH // size) + 1)]
    if squares is not None:
        partners.append(
            order[(squares + np.diag(np.full(size, np.inf)))[np.ix_(order, order)].argmin(axis=1)]
        )
    return np.unique(np.sort([np.tile(order, len(partners)), np.concatenate(partners)], axis=0), axis=1)


def _entries(matrix: Any, pairs: Int[Array, "2 P"]) -> Float[Array, "1 3 P"]:
    (i, j), matrix = pairs, jnp.asarray(matrix)
    return jnp.stack([matrix[i, i], matrix[j, j], matrix[i, j]])[None]


def _surprises(
    values: Float[Array, "T 2 P"], seen: Any, moments: Float[Array, "1 3 P"]
) -> Float[Array, "T 3 P"]:
    """The products less their mean. With gaps, this is `equations.completed_products` for each pair."""
    first, second = values[:, :1], values[:, 1:]
    found = jnp.concatenate([first**2, second**2, first * second], axis=1) - moments
    if seen is None:
        return found

    def from_one(k: int) -> Array:
        """Predict the missing series by its regression on series k. The error's variance is as expected."""
        slope = moments[:, 2:] / moments[:, k : k + 1]
        parts = [jnp.ones_like(slope), slope**2][:: 1 - 2 * k]
        return found[:, k : k + 1] * seen[:, k : k + 1] * jnp.concatenate([*parts, slope], axis=1)

    return jnp.where(seen.all(axis=1, keepdims=True), found, from_one(0) + from_one(1))


def log_densities(system: Correlations, params: Params) -> Float[Array, " T"]:
    """The pairs' mean log density at each date, times N / 2 to put it on the scale of the full likelihood."""
    pairs, start = system.pairs, system.window
    assert pairs is not None
    u, seen = (
        jnp.asarray(system.u)[:, pairs],
        None if system.observed is None else jnp.asarray(system.observed)[:, pairs],
    )
    (memory, _, multiplier), level = system.coefficients(params), _entries(system.level(params), pairs)
    shocks = _entries(multiplier, pairs) * _surprises(u, seen, level)
    if system.asymmetric:
        shocks += params["g"] * _surprises(
            jnp.minimum(u, 0.0), seen, _entries(system.mean_falls(params), pairs)
        )
    q = level + decayed(memory, shocks[start - 1 : -1])
    r, first, second = q[:, 2] * lax.rsqrt(q[:, 0] * q[:, 1]), u[start:, 0], u[start:, 1]
    squares = (first**2 + second**2 - 2 * r * first * second) / (1 - r**2)
    values = unit_variance_log_density(squares, 2, params.get("nu")) - jnp.log1p(-(r**2)) / 2
    values = values if seen is None else jnp.where(seen[start:].all(axis=1), values, 0.0)
    return jnp.where(system.is_real(), system.with_window(values.mean(axis=1)), 0.0) * system.u.shape[1] / 2

"""Returns from given standardised shocks, and expected variances."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core.arrays import Params, is_traced, namespace
from spatialjax.core.compilation import compiled
from spatialjax.correlation.garch.equations import completed, expected_variance, next_variance, persistence

Table = Float[Array, "T N"]


def unit_shocks(key: PRNGKeyArray, shape: tuple[int, int], nu: Array | None, shared: bool) -> Table:
    """Normal or t numbers of variance one. If `shared`, a date's t numbers are one multivariate draw."""
    normal_key, mixing_key = jax.random.split(key)
    shocks = jax.random.normal(normal_key, shape)
    if nu is None:
        return shocks
    nu = jnp.broadcast_to(nu, (shape[0], 1 if shared else shape[1]))
    return shocks * jnp.sqrt((nu - 2) / jax.random.chisquare(mixing_key, nu))


def driven(params: Params, shocks: Table, first: Float[Array, " N"] | None = None) -> tuple[Table, Table]:
    """Returns and their variances.

    The `first` variance is by default the long-run one, or if none exists omega.
    """
    full = completed(params)
    if first is None:
        first = full["omega"] / jnp.where(persistence(full) < 1 - 1e-9, 1 - persistence(full), 1.0)

    def advance(variances: Array, shock: Array) -> tuple[Array, tuple[Array, Array]]:
        residuals = jnp.sqrt(variances) * shock
        return next_variance(full, residuals, variances), (full["mu"] + residuals, variances)

    return lax.scan(advance, first, shocks)[1]


@compiled(static=1, calls=200)
def simulate(periods: int, params: Params, key: PRNGKeyArray, first: Any) -> tuple[Table, Params]:
    """Independent series, and their true paths."""
    shocks = unit_shocks(key, (periods, len(completed(params)["omega"])), params.get("nu"), False)
    y, variances = driven(params, shocks, first)
    return y, {"sigma2": variances, "u": shocks}


def expected_variances(params: Params, following: Float[Array, " N"], horizon: int) -> Table:
    """From the variance of the next date on."""
    p = completed(params)
    if is_traced(params, following):
        return lax.scan(lambda now, _: (expected_variance(p, now), now), following, length=horizon)[1]
    steps = itertools.accumulate(
        range(horizon - 1), lambda now, _: expected_variance(p, now), initial=following
    )
    return namespace(following).stack(list(steps))

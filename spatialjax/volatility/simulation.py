"""Returns from given standardised shocks, and expected variances."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core.arrays import Params, is_traced, namespace
from spatialjax.core.checks import whole_number
from spatialjax.core.compilation import compiled
from spatialjax.core.errors import InputError
from spatialjax.data.panel import Panel, blank_panel
from spatialjax.volatility.equations import completed, expected_variance, next_variance, persistence
from spatialjax.volatility.marginals import Volatility

Table = Float[Array, "T N"]


def unit_shocks(key: PRNGKeyArray, shape: tuple[int, int], nu: Array | None, shared: bool) -> Table:
    """Normal or t numbers of variance one. If `shared`, a date's t numbers are one multivariate draw."""
    normal_key, mixing_key = jax.random.split(key)
    shocks = jax.random.normal(normal_key, shape)
    if nu is None:
        return shocks
    nu = jnp.broadcast_to(nu, (shape[0], 1 if shared else shape[1]))
    return shocks * jnp.sqrt((nu - 2) / jax.random.chisquare(mixing_key, nu))


def driven(params: Params, shocks: Table, first: Any = None) -> tuple[Table, Table]:
    """Turn standardised shocks into returns and their variances.

    The `first` variance is by default the long-run variance, or omega if there is none.
    """
    full = completed(params)
    if first is None:
        first = full["omega"] / jnp.where(persistence(full) < 1 - 1e-9, 1 - persistence(full), 1.0)

    def advance(variances: Array, shock: Array) -> tuple[Array, tuple[Array, Array]]:
        residuals = jnp.sqrt(variances) * shock
        return next_variance(full, residuals, variances), (full["mu"] + residuals, variances)

    return lax.scan(advance, first, shocks)[1]


def with_mean(volatility: Volatility, params: Params, y: Table, X: Any) -> Table:
    """Add the terms of the regressors and the lags to returns from `driven`. The lags start at their mean."""
    slopes = [params[name] for name in volatility.slopes]
    for k, slope in enumerate(slopes[volatility.lags :]):
        y += slope[None, :] * X[..., k]
    if not volatility.lags:
        return y
    weights = jnp.stack(slopes[: volatility.lags])
    rest = 1 - weights.sum(axis=0)
    first = jnp.where(rest > 1e-6, y.mean(axis=0) / rest, 0.0)

    def advance(recent: Array, shock: Array) -> tuple[Array, Array]:
        value = shock + jnp.sum(weights * recent, axis=0)
        return jnp.concatenate([value[None], recent[:-1]]), value

    return lax.scan(advance, jnp.broadcast_to(first, weights.shape), y)[1]


@compiled(static=1, calls=200)
def simulate(
    volatility: Volatility, params: Params, X: Float[Array, "T N K"], key: PRNGKeyArray, first: Any
) -> tuple[Table, Params]:
    """Independent series, and their true paths."""
    shocks = unit_shocks(key, (len(X), X.shape[1]), params.get("nu"), False)
    y, variances = driven(params, shocks, first)
    return with_mean(volatility, params, y, X), {"sigma2": variances, "u": shocks}


def blank_like(panel: Panel, periods: int) -> Panel:
    """The labels and the regressors for a simulation from a fit to this panel."""
    if not panel.names:
        return blank_panel(periods, panel.units)
    if whole_number("periods", periods, 1) > len(panel.times):
        raise InputError(
            f"The regressors end after {len(panel.times)} dates. Use fewer periods, or model.simulate with "
            "X=."
        )
    return blank_panel(periods, panel.units, None, np.nan_to_num(panel.X[:periods]), panel.names)


def expected_variances(params: Params, following: Float[Array, " N"], horizon: int) -> Table:
    """The expected variances of `horizon` dates, of which the first are `following`."""
    p = completed(params)
    if is_traced(params, following):
        return lax.scan(lambda now, _: (expected_variance(p, now), now), following, length=horizon)[1]
    steps = itertools.accumulate(
        range(horizon - 1), lambda now, _: expected_variance(p, now), initial=following
    )
    return namespace(following).stack(list(steps))

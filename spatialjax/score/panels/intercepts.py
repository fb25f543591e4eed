"""Unit intercepts that are concentrated out: their estimates, standard errors and values in a simulation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spatialjax.core.arrays import AnyArray, Params, namespace
from spatialjax.core.compilation import compiled
from spatialjax.core.status import Status
from spatialjax.estimation.arguments import Parameters
from spatialjax.estimation.inference import Concentrated, Inference
from spatialjax.estimation.solution import Solution
from spatialjax.estimation.space import layout_of
from spatialjax.score.autoregression import Autoregression
from spatialjax.score.simulation import Lags

# With dependent errors, the intercepts of at most this many units get the whole covariance of the model.
_MOST_DENSE = 1000


def around_means(
    distribution: Autoregression, params: Params, means: Float[Array, " N"], lags: Lags
) -> Params:
    """The effects with which y has these means: each regressor is measured from its own mean by unit."""
    xp = namespace(distribution, params, means)
    is_lag = np.isin(np.arange(distribution.x.shape[2]), [column for column, _ in lags])
    centred = xp.where(is_lag[None, :], means[:, None], distribution.x.mean(axis=0))
    p, row = distribution.at_levels(params), {name: rows[0] for name, rows in distribution.raw().items()}
    terms = distribution.fresh_means(p, p, distribution.refresh(p, row | {"x": centred}))
    return {"centre": means, "intercept": -(terms.inside if distribution.means_inside else terms.outside)}


def _influence(distribution: Autoregression, params: Params) -> Float[AnyArray, "N T"]:
    """How much each date moves each intercept, given the other parameters."""
    by_date, dates = distribution.effects_by_date(distribution.at_levels(params)).T, len(distribution.y)
    share = 1 - distribution.options.correction / dates
    return (by_date - by_date.mean(axis=1, keepdims=True)) / (dates * share**0.5)


def listed(
    distribution: Autoregression, params: Params, inference: Inference, named: Parameters
) -> Inference:
    """The inference of a static model with rows for its intercepts. `named` has all the parameters."""
    layout, dates, influence = inference.layout, len(distribution.y), _influence(distribution, params)
    sizes = np.sqrt(np.nan_to_num(inference.variances("hessian")))
    slopes = np.zeros((distribution.units, layout.size))
    for k in np.flatnonzero(layout.mask("rho", "gamma", "shares", "beta", "theta") & inference.interior):
        step = np.eye(layout.size)[k] * 1e-3 * (sizes[k] or 1e-3)
        ahead, behind = (
            distribution.completed(layout.unflatten(inference.values + one))["intercept"]
            for one in (step, -step)
        )
        slopes[:, k] = (ahead - behind) / (2 * step[k])
    covariance: Any = np.sum(influence**2, axis=1)
    if "nu" not in params and (
        (distribution.means_inside and "lam" not in params) or distribution.units <= _MOST_DENSE
    ):
        covariance = np.broadcast_to(params["sigma2"] / dates, distribution.units)
        if (matrix := distribution.intercept_filter(params)) is not None:
            multiplier = np.linalg.inv(matrix)
            covariance = (multiplier * covariance) @ multiplier.T
    own = Concentrated("intercept", influence, covariance)
    return inference.including(
        layout_of(named.declared), named.rows(), params["intercept"], slopes @ inference.jacobian, own
    )


@compiled()
def with_intercepts(
    distribution: Autoregression, solution: Solution, status: Status
) -> tuple[Params, Status]:
    """Add the intercepts of a static model, and their standard errors, to the output of `estimate`."""
    layout = solution.space.layout

    def intercepts(values: Array) -> Array:
        return distribution.completed(layout.unflatten(values))["intercept"]

    values, errors = layout.flatten(solution.params), status.std_errors
    if errors is not None:
        others = solution.influence() / (1 - distribution.options.correction / len(distribution.y)) ** 0.5
        influence = jax.jacfwd(intercepts)(values) @ others + _influence(distribution, solution.params)
        errors = errors | {
            "intercept": jnp.where(status.converged, jnp.linalg.norm(influence, axis=1), jnp.nan)
        }
    on_bound = status.on_bound | {"intercept": jnp.zeros(distribution.units, dtype=bool)}
    return solution.params | {"intercept": intercepts(values)}, dataclasses.replace(
        status, on_bound=on_bound, std_errors=errors
    )

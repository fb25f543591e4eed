"""The checks, labels and warnings that go with `error_weights`, `dependence` and a `Mixture`.

`model` is a `SpatialScore`.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.arrays import Params, is_traced
from spatialjax.core.errors import BiasWarning, IdentificationWarning, InputError, listing
from spatialjax.data.mixture import Mixture
from spatialjax.data.panel import Panel
from spatialjax.data.weights import Weights
from spatialjax.estimation.problems import Problem
from spatialjax.estimation.space import Request
from spatialjax.score.autoregression import Autoregression
from spatialjax.score.system import System

# When the true rho is zero, maximising over the shares can put its estimate up to about this many standard
# errors from zero.
_SPURIOUS_Z = 4.0
# Variances count as unequal if their logs spread this much beyond chance, and a test agrees at this level.
_UNEQUAL_SPREAD, _LEVEL = 0.15, 1e-3


def check_options(model: Any) -> None:
    errors, form = model.error_weights, model.form
    if errors is not None and (not isinstance(errors, Weights) or errors._count > 1):
        raise InputError("error_weights must be Weights that do not change by date.")
    if errors is not None and form not in ("lag", "durbin"):
        raise InputError(
            f'error_weights adds dependent errors to the form "lag" or "durbin", and not to "{form}". For '
            'errors alone, pass that matrix first, with form="error".'
        )
    if errors is not None and not errors.radius > 0:
        raise InputError(
            "The spectral radius of error_weights is zero, so nothing bounds lam. Check the matrix."
        )
    if "lam" in model.dynamic and errors is None:
        raise InputError('"lam" is the dependence of the errors, which needs error_weights=.')
    if "shares" in model.dynamic and model.mixture is None:
        raise InputError('Dynamic "shares" need an sj.Mixture. Pass one in place of the weights.')
    if form == "none" and model.mixture is not None:
        raise InputError('The form "none" has no W, so it takes no mixture.')
    if form in ("none", "slx") and model.dependence == "unit":
        raise InputError(f'The form "{form}" has no rho. Leave out dependence="unit".')


def has_equal_rows(mixture: Mixture | None) -> bool:
    """Whether the rows of a mixture have equal sums at all shares."""
    return mixture is None or bool(
        np.ptp(mixture.matrices.sum(axis=2), axis=1).max() <= 1e-6 * mixture.radius
    )


def bound(model: Any, weights: Weights) -> float:
    """The r such that the spatial filter is stable whenever every rho lies between -1 / r and 1 / r."""
    if model.dependence == "common":
        return (model.mixture or weights).radius
    # The spectral radius of diag(rho) W is at most the largest |rho| times that of the absolute values of W.
    if model.mixture is not None:
        return model.mixture.radius
    if weights.is_sparse or (weights.matrices >= 0).all():
        return weights.radius
    return float(np.abs(np.linalg.eigvals(np.abs(weights.matrices))).max())


def lam_range(model: Any) -> Float[np.ndarray, " 2"] | None:
    if (weights := model.error_weights) is None:
        return None
    return np.array([-1, 1]) / weights.radius if "lam" in model.dynamic else np.array(weights.rho_range)


def share_labels(model: Any) -> dict[str, pd.Index]:
    """The first matrix has no level and no drivers of its own."""
    if model.mixture is None:
        return {}
    names, drivers = model.mixture.names, model.recursion.drivers_of("shares")
    pairs = pd.Index([f"{name}:{driver}" for name in names[1:] for driver in drivers])
    return {"shares": names, "shares_level": names[1:], "shares_drivers": pairs}


def describe(model: Any) -> dict[str, str]:
    errors = {} if model.error_weights is None else {"Error weights": model.error_weights.describe()}
    return {"Weights": (model.mixture or model.weights).describe()} | errors


def subtitle(model: Any) -> str:
    parts = ["spatial errors"] * (model.error_weights is not None) + ["a rho for each unit"] * (
        model.dependence == "unit"
    )
    return f" with {' and '.join(parts)}" if parts else ""


def check_design(model: Any, panel: Panel, fixed: list[str]) -> None:
    weights = model.weights.aligned(panel.units)
    if model.dependence == "unit":
        name = "rho_level" if "rho" in model.dynamic else "rho"
        lonely = weights.islands if weights.is_sparse else weights.units[~weights.matrices.any(axis=(0, 2))]
        if lonely := [unit for unit in lonely if f"{name}[{unit}]" not in fixed]:
            raise InputError(
                f"{listing(lonely)} have no neighbours, so their rho has no effect. Pass "
                f"fixed={ {name: dict.fromkeys(lonely[:3], 0.0)} }, with all of them."
            )
    if (
        model.options.corrects
        and panel.own_lags
        and (model.dependence == "unit" or model.mixture is not None)
    ):
        raise InputError(
            "The correction for lags of y needs one known W and a common rho. Leave out correction=True, "
            "which matters little with many dates, or the lags."
        )


def check_request(model: Any, system: System, request: Request) -> None:
    if model.mixture is not None and "shares" not in model.dynamic and not is_traced(request.fixed):
        given = request.fixed[system.layout().slices["shares"]]
        if np.isnan(given).any() and np.nansum(given) >= 1:
            raise InputError(
                "The fixed shares leave nothing for the others. Lower them, or fix all the shares."
            )


def _unequal_variances(fit: Any, distribution: Autoregression, p: Params) -> Iterator[Problem]:
    """A unit's own rho takes up some of its variance, if all units must share one."""
    from scipy import stats

    if distribution.options.variance == "unit":
        return
    rho = fit.paths["rho"].to_numpy()
    squares = np.where(
        np.isnan(fit.panel.y), np.nan, distribution.innovations(p | {"rho": rho}, distribution.raw())[0] ** 2
    )
    # Shares of a date's sum do not depend on a scale that is common to all units.
    squares = squares / np.nanmean(squares, axis=1, keepdims=True)
    means, noise = (
        np.nanmean(squares, axis=0),
        np.nanvar(squares, axis=0) / np.sum(~np.isnan(squares), axis=0),
    )
    excess = np.nanvar(np.log(means)) - np.nanmean(noise / means**2)
    if (
        excess > _UNEQUAL_SPREAD**2
        and stats.chi2.sf(np.nansum((means - 1) ** 2) / np.nanmean(noise), distribution.units - 1) < _LEVEL
    ):
        message = (
            "The units' error variances differ, by a factor of up to "
            f"{np.nanmax(means) / np.nanmin(means):.2g}. With one variance for all, that biases each "
            'unit\'s rho. Build the model with variance="unit".'
        )
        yield BiasWarning, message


def problems(fit: Any, distribution: Autoregression, params: Params) -> Iterator[Problem]:
    model, p = fit.model, distribution.at_levels(params)
    if model.dependence == "unit":
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            yield from list(_unequal_variances(fit, distribution, p))
    if (
        model.mixture is not None
        and not {"theta", "theta_level"} & params.keys()
        and model.dependence == "common"
    ):
        # Near rho = 0 its information is at least the sum of the squared weights, for each date.
        information = np.sum(distribution.matrix(p, {}) ** 2) * fit.nobs
        at = fit.inference.layout.slices.get("rho")
        variance = np.nan if at is None else fit.inference.variances("hessian")[at.start]
        size = np.sqrt(np.mean(fit.paths["rho"].to_numpy() ** 2))
        if not size / np.sqrt(np.fmin(variance, 1 / information)) > _SPURIOUS_Z:
            message = (
                f"The shares are not identified, or only weakly: rho is near zero (of size {size:.3f}), so "
                "W hardly enters the likelihood. Do not interpret the shares or their standard errors."
            )
            yield IdentificationWarning, message
    same = model.error_weights == model.weights and model.mixture is None and model.dependence == "common"
    fixed = fit.inference.layout.mask("rho", "lam", "rho_level", "lam_level") & (
        fit.inference.flags == "fixed"
    )
    if same and all(fit._design.axes.common) and not fixed.any():
        message = (
            "With the same matrix for both, only a regressor that differs between units tells rho from "
            "lam, and this panel has none. The two could be exchanged. Add one, or use another "
            "error_weights."
        )
        yield IdentificationWarning, message

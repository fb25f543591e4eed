"""Warnings for regional panels: bias from fixed effects, serial correlation and instability."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from spatialjax.core.arrays import Params
from spatialjax.core.errors import (
    BiasWarning,
    InferenceWarning,
    ScaleWarning,
    StabilityWarning,
    listing,
    quote,
)
from spatialjax.data.gaps import fitted_effects
from spatialjax.data.panel import Panel
from spatialjax.estimation.covariance import CLUSTERED, hac_lags
from spatialjax.estimation.inference import Inference
from spatialjax.estimation.problems import BIAS_THAT_MATTERS, Problem
from spatialjax.score.autoregression import Autoregression
from spatialjax.score.panels.correction import Correction
from spatialjax.score.panels.lags import Adjustment, is_adjusted, with_correction
from spatialjax.score.panels.serial import autocorrelation

# The largest relative change in the corrected likelihood's curvature, over one standard error, at which
# the intervals are still valid.
_MOST_BEND = 0.25
# With fewer observations than this, clustered errors and the correction for lags give too short intervals.
_FEWEST_OBSERVATIONS = 100
# The share of W that may change from one date to the next.
_MOST_TURNOVER = 0.1
# y is in levels if its units' means are this many standard deviations over time from zero.
_LEVELS = 5.0
# Errors by Driscoll and Kraay are too small if their lags miss this share of an AR(1)'s long-run variance.
_MISSED_SHARE = 0.35
# Of a larger panel, only the first dates are checked for serial correlation.
_ENOUGH_CELLS = 200_000


def _shift(inference: Inference, gradient: Float[np.ndarray, " P"]) -> Float[np.ndarray, " P"]:
    """How far the estimates would move if this were added to the score."""
    rows = np.flatnonzero(inference.interior & ~inference.layout.mask("intercept", "intercept_level"))
    shift = np.zeros(len(gradient))
    shift[rows] = inference.covariance("hessian", rows) @ gradient[rows]
    return shift


def _sizes(fit: Any, bias: Float[np.ndarray, " P"]) -> str:
    """The biases that matter, largest first."""
    inference = fit.inference
    errors = np.sqrt(np.fmax(inference.variances("hessian"), inference.variances(fit.covariance_kind)))
    ratios = np.nan_to_num(np.abs(bias) / np.where(errors > 0, errors, np.nan))
    worst = [k for k in np.argsort(-ratios)[:3] if ratios[k] > BIAS_THAT_MATTERS]
    return ", ".join(
        f"{inference.rows[k]} by about {bias[k]:+.2g} ({ratios[k]:.1f} standard errors)" for k in worst
    )


def _unit_effect_bias(fit: Any, distribution: Autoregression) -> Iterator[Problem]:
    inference, options = fit.inference, distribution.options
    if not options.by_unit or options.correction or "intercept" in distribution.dynamic:
        return
    if not inference.interior[inference.layout.mask("intercept")].all():
        return
    correction = Correction.of(fit._design, fit.nobs, options.by_date)
    bias = inference.layout.mask("sigma2") * inference.values * (1 - 1 / correction.share)
    if len(correction.lags):
        distribution = with_correction(
            distribution, correction._replace(spectrum=fit.model._spectrum(fit.panel))
        )
        bias -= _shift(inference, Adjustment(distribution, inference).gradient())
    if sizes := _sizes(fit, bias):
        yield (
            BiasWarning,
            f"With {fit.nobs} dates, the unit effects bias {sizes}. Build the model with correction=True.",
        )


def _dummy_bias(fit: Any, distribution: Autoregression, p: Params) -> Iterator[Problem]:
    """Each regressor that is common to all units takes out one date's worth of W's largest eigenvalue."""
    common = [name for name, same in zip(fit._design.names, fit._design.axes.common, strict=True) if same]
    if (
        2 * len(common) < fit.nobs
        or "rho" not in fit.inference.rows
        or "lam" in p
        or {"intercept", "factor"} & set(distribution.dynamic)
    ):
        return
    radius = np.mean(distribution.row_sums(p, distribution.raw()))
    bias = -_shift(
        fit.inference, fit.inference.layout.mask("rho") * len(common) * radius / (1 - p["rho"] * radius)
    )
    if sizes := _sizes(fit, bias):
        option = "both" if distribution.options.by_unit else "time"
        message = (
            f"The {len(common)} regressors that are common to all units act as time dummies, which bias "
            f'{sizes}. Drop them, and build the model with intercept="{option}".'
        )
        yield BiasWarning, message


def _weak_correction(fit: Any, distribution: Autoregression) -> Iterator[Problem]:
    """Near a unit root the corrected likelihood is far from quadratic."""
    if not is_adjusted(distribution) or not fit.converged:
        return
    adjustment = Adjustment(distribution, fit.inference)
    direction = _shift(fit.inference, gradient := adjustment.gradient())
    if not direction @ gradient > 0:
        return
    bend = adjustment.bend(direction / np.sqrt(direction @ gradient))
    if not bend < _MOST_BEND:
        message = (
            f"With {fit.nobs} dates of {distribution.units} units, the data say little about the lags of y. "
            "The corrected likelihood is far from quadratic, so the intervals for the lags of y, and for the "
            "long-run impacts, may cover too rarely or too often. Use more dates or units, or model the "
            "changes in y."
        )
        yield InferenceWarning, message


def _changing_weights(distribution: Any) -> Iterator[Problem]:
    """The correction takes W to be the same from one date to the next."""
    if not (is_adjusted(distribution) and distribution.has_changing_weights()):
        return
    matrices, schedule = distribution.arrays.matrices, distribution.arrays.schedule
    changes = sum(np.sum((matrices[a] - matrices[b]) ** 2) for a, b in itertools.pairwise(schedule) if a != b)
    if (share := changes / np.sum(matrices**2, axis=(1, 2))[schedule].sum() / 2) > _MOST_TURNOVER:
        message = (
            f"About {share:.0%} of W changes from one date to the next. The correction for the lags of y "
            "assumes a constant W, and so may overshoot. Compare with a fit that uses the mean of the "
            "matrices."
        )
        yield BiasWarning, message


def _small_sample(fit: Any, distribution: Autoregression) -> Iterator[Problem]:
    if (
        is_adjusted(distribution) or fit.covariance_kind in CLUSTERED
    ) and fit._observations < _FEWEST_OBSERVATIONS:
        message = (
            f"The effects leave only {fit._observations} observations. In so small a panel, 95% intervals "
            "cover about 90% of the time, and those for a persistent lag of y less."
        )
        yield InferenceWarning, message


def _absorbed(panel: Panel, by_date: bool) -> list[str]:
    """The regressors that unit effects, and perhaps time effects, would absorb."""
    intercept = "both" if by_date else "unit"
    return [
        name
        for name, x in panel.regressors().items()
        if np.nanmax(np.abs(x - fitted_effects(x, intercept))) <= 1e-10 * np.nanmax(np.abs(x))
    ]


def _filled_regressors(panel: Panel) -> Iterator[Problem]:
    """Warn of a placeholder in a regressor. It would count as data, and affect the neighbours."""
    if (gaps := np.isnan(panel.y)).sum() < 3:
        return
    for (name, x), common in zip(panel.regressors().items(), panel.axes.common, strict=True):
        value = x[gaps][0]
        if not common and np.all(x[gaps] == value) and np.mean(x[~gaps] == value) < 0.01:
            message = (
                f"Regressor {quote(name)} is {value:g} wherever y is missing, and hardly anywhere else. If "
                "that stands for an unknown value it biases the estimates, so leave it as NaN."
            )
            yield BiasWarning, message


def level_problems(fit: Any, distribution: Autoregression) -> Iterator[Problem]:
    centred = distribution.effects is not None and distribution.effects.centred
    if (
        "rho" not in distribution.dynamic
        or not distribution.means_inside
        or centred
        or "intercept" in distribution.dynamic
    ):
        return
    y = distribution.y - distribution.y.mean(axis=1, keepdims=True) * distribution.options.by_date
    if (ratio := np.sqrt(np.mean(y.mean(axis=0) ** 2) / y.var(axis=0).mean())) > _LEVELS:
        advice = (
            'intercept="unit" and correction=True' if "factor" in distribution.dynamic else 'intercept="both"'
        )
        if absorbed := _absorbed(fit._design, by_date="factor" not in distribution.dynamic):
            advice += f", and without the regressors {listing(absorbed, 4)}"
        message = (
            f"y is in levels: its units' means are {ratio:.0f} standard deviations from zero. A change in "
            f"rho then mostly shifts the mean of y, so its path does not measure dependence. With {advice}, "
            "the effects are taken out before the spatial filter."
        )
        yield ScaleWarning, message


def _serial_correlation(
    fit: Any, distribution: Autoregression, p: Params, has_lags: bool
) -> Iterator[Problem]:
    kind, moving = fit.covariance_kind, [name for name in ("rho", "gamma") if name in distribution.dynamic]
    if set(distribution.dynamic) - {"rho", "gamma", "sigma2"} or (
        kind in CLUSTERED and not has_lags and not moving
    ):
        return
    path = (
        {"rho": fit.paths.get("rho_smoothed", fit.paths["rho"]).to_numpy().reshape(len(distribution.y), -1)}
        if "rho" in distribution.dynamic
        else {}
    )
    dates = slice(max(_ENOUGH_CELLS // distribution.units, 100))
    rows, panel = {name: part[dates] for name, part in distribution.raw().items()}, fit.panel[dates]
    errors = distribution.innovations(p | {name: values[dates] for name, values in path.items()}, rows)[0]
    errors = np.where(np.isnan(panel.y) | np.isnan(panel.X).any(axis=2), np.nan, errors)
    if (value := autocorrelation(errors, distribution.options.by_unit, has_lags)) is None:
        return
    start, lags = (
        f"The errors are serially correlated, with an autocorrelation of about {value:.2f}.",
        hac_lags(fit.nobs),
    )
    if has_lags:
        yield (
            BiasWarning,
            f"{start} That biases the coefficients of the lags of y. Add further lags, by `with_lags`.",
        )
    elif moving:
        message = (
            f"{start} That makes the score persistent, so {moving[0]} can seem to move when it is constant, "
            "and the standard errors do not allow for it. Add a lag of y, by `with_lags`."
        )
        yield BiasWarning, message
    elif kind == "hac":
        kept = 1 + 2 * sum((1 - k / (lags + 1)) * value**k for k in range(1, lags + 1))
        if kept * (1 - value) / (1 + value) < 1 - _MISSED_SHARE and fit.model._can_cluster():
            yield (
                InferenceWarning,
                f'{start} The {lags} lags of "hac" miss much of that. Use covariance="unit" or "two-way".',
            )
    else:
        others = '"unit", "two-way" or "hac"' if fit.model._can_cluster() else '"hac"'
        yield (
            InferenceWarning,
            f'{start} The "{kind}" standard errors assume that they are not. Use covariance={others}.',
        )


def _undeclared_lags(fit: Any, distribution: Autoregression) -> Iterator[Problem]:
    """A regressor that the user computed as W y of the date before would pass for exogenous."""
    lagged: Any = distribution.raw().get("wy")
    for k, name in enumerate(fit._design.names if lagged is not None and fit.nobs > 1 else ()):
        if all(
            np.allclose(distribution.x[1:stop, :, k], lagged[:-1][: stop - 1], 1e-6, 1e-6 * lagged[0].std())
            for stop in (2, fit.nobs)
        ):
            message = (
                f"Regressor {quote(name)} is W y of the date before. As a plain regressor it is left out of "
                "the bias correction, the long-run impacts and the forecasts. Drop it, call "
                '`with_lags(1)`, and build the model with form="durbin" and lagged=["y_lag1"].'
            )
            yield BiasWarning, message


def panel_problems(
    fit: Any, distribution: Autoregression, params: Params, weakened: bool
) -> Iterator[Problem]:
    """All warnings for a panel. `distribution` needs NumPy arrays, and `params` any effects."""
    p, lags = distribution.at_levels(params), fit._design.own_lags
    with np.errstate(all="ignore"):
        yield from _unit_effect_bias(fit, distribution)
        yield from _dummy_bias(fit, distribution, p)
        yield from () if weakened else _weak_correction(fit, distribution)
        yield from _small_sample(fit, distribution)
        yield from _changing_weights(distribution)
        yield from _filled_regressors(fit.panel)
        yield from _serial_correlation(fit, distribution, p, bool(lags))
        yield from _undeclared_lags(fit, distribution)
    if lags and not (root := fit._largest_root(distribution)) < 1:
        message = (
            f"The coefficients of {listing(lags)} and rho make y explosive: the largest root has modulus "
            f"{root:.3f}. There are no long-run impacts, and the standard errors may not apply. Consider "
            "the changes in y."
        )
        yield StabilityWarning, message


def remarks(fit: Any, distribution: Autoregression) -> Iterator[str]:
    """The notes on how to read the summary."""
    if fit._removed_effects:
        yield (
            f"The likelihood is that of the data with their {fit._removed_effects} removed, and AICc and BIC "
            f"count the {fit._sample_size} observations that this leaves."
        )
    elif fit._aicc_size != fit._sample_size:
        yield f"There are too few dates for AICc, which counts all {fit._aicc_size} observations instead."
    ends = np.isnan(fit.panel.y[[0, -1]]).any(axis=0)
    if ends.any() and not distribution.has_changing_weights():
        yield (
            f"The units that enter late or leave, {listing(fit.panel.units[ends], 3)}, are taken to exist "
            "unobserved and to affect their neighbours. If they did not exist then, that biases rho: give "
            "dated weights without their links."
        )
    if distribution.x_errors is not None:
        yield "Missing regressors are predicted, and the errors of the predictions add to the variance of y."

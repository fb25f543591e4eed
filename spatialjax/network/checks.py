"""Signs that a filtered network should not be trusted, even though the optimiser converged."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialjax.core.errors import IdentificationWarning, InferenceWarning, ScaleWarning, listing, quote
from spatialjax.core.filtered import Filtered
from spatialjax.estimation.problems import Problem
from spatialjax.network import series
from spatialjax.network.filters.ensemble import EnsembleKalman
from spatialjax.network.system import Prepared


def _noise_variances(y: np.ndarray) -> tuple[np.ndarray, float]:
    """Numbers roughly proportional to the noise variances, and the largest ratio of two that chance explains.

    Links make the series' variances differ, but hardly change their variances given all the other series.
    """
    whole = y[~np.isnan(y).any(axis=1)]
    if (spare := len(whole) - y.shape[1]) < 20 or np.linalg.matrix_rank(whole) < y.shape[1]:
        return np.nanvar(y, axis=0), 16.0
    return 1 / np.diag(np.linalg.inv(whole.T @ whole)), 2 * np.exp(6 / np.sqrt(spare))


def scale_problems(model: Any, data: Prepared, sigma2: Any) -> Iterator[Problem]:
    y, units = np.asarray(data.network.y), data.panel.units
    seen = np.sum(~np.isnan(y), axis=0) >= 10
    if not seen.any():
        return
    y, units = y[:, seen], units[seen]
    mean, spread = np.nanmean(y, axis=0), np.nanstd(y, axis=0)
    shifted = np.abs(mean) > spread * max(0.5, 5 / np.sqrt(len(y)))
    if shifted.any() and model.intercept == "none" and data.network.regressors is None:
        message = (
            f"The model has no intercept, and the means of {listing(units[shifted])} are far from zero, "
            'so it mistakes them for links. Pass intercept="unit" or standardize=True, and use changes if '
            "these are levels."
        )
        yield ScaleWarning, message
    variances, plausible = _noise_variances(y)
    if not np.ndim(sigma2) and variances.max() > plausible * variances.min():
        message = (
            f"The noise of {quote(units[variances.argmax()])} seems much larger than that of "
            f"{quote(units[variances.argmin()])}, but they share sigma2, so the links make up the "
            "difference. Pass "
            + "standardize=True or " * (not (model.standardize or model.volatility))
            + 'variance="unit".'
        )
        yield ScaleWarning, message
    ratio = np.median(spread**2 / np.broadcast_to(sigma2, seen.shape)[seen])
    if ratio < 0.1 or (ratio > 100 and not model.own_lags and data.network.regressors is None):
        message = (
            f"The series' variances are {ratio:.2g} times sigma2. Let fit estimate sigma2, or pass "
            "standardize=True."
        )
        yield ScaleWarning, message


def filter_problems(model: Any, data: Prepared, found: Filtered) -> Iterator[Problem]:
    w, method = found.paths["W"], model.method
    later = w[np.unique(np.linspace(len(w) // 2, len(w) - 1, 20).astype(int))]
    if (radius := np.median(np.abs(np.linalg.eigvals(later)).max(axis=1))) > 1.1:
        options = {
            'marginals="gjr"': model.volatility is not None,
            'errors="t"': model.errors == "t" or model.order is not None,
            "mean_reverting=True": model.mean_reverting,
            "standardize=True": model.standardize or model.volatility is not None,
            'variance="unit"': model.variance == "unit",
            "symmetric=True": model.structure.symmetric,
        }
        untried = [option for option, used in options.items() if not used]
        message = (
            f"In the later dates W has a spectral radius near {radius:.2f}, and a stable network has one "
            "below 1. Large links of opposite sign are then imitating unequal or changing variances, and "
            f"their bands are too narrow. Try {''.join(f'{one}, ' for one in untried)}a smaller, fixed "
            "initial_sd or state_sd."
        )
        yield IdentificationWarning, message
    if isinstance(method, EnsembleKalman) and method.size <= data.network.size:
        message = (
            f"{method.size} members cannot span {data.network.size} states, so the links are noisy and their "
            "bands too narrow. Use several members for each state, or ExtendedKalman."
        )
        yield InferenceWarning, message
    if (count := skipped_dates(model, data)) > 0.1 * len(w):
        message = (
            f"The regression skipped {count} of {len(w)} dates, at which a series was missing that had too "
            'short a history to impute it. observation="sar" uses all the data.'
        )
        yield InferenceWarning, message


def skipped_dates(model: Any, data: Prepared) -> int:
    return 0 if model.order is None else int(series.unfillable(np.asarray(data.panel.y)).sum())

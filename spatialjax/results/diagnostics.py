"""Tests and plots of residuals, given as dates by units with NaN for gaps."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.checks import whole_number
from spatialjax.core.errors import InferenceWarning, InputError, listing, optional, quote, warn
from spatialjax.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def serial_tests(frame: pd.DataFrame, lags: int) -> pd.DataFrame:
    """Each unit's Ljung-Box and ARCH-LM, with its gaps closed up, and mean correlation with the others."""
    tests = optional("statsmodels.stats.diagnostic", "diagnostics")
    lags, rows = whole_number("lags", lags, 1), []
    for unit, column in frame.items():
        values = column.dropna().to_numpy()
        if len(values) < 2 * lags + 3:
            raise InputError(
                f"Unit {quote(unit)} has {len(values)} dates, too few for {lags} lags. Use fewer lags."
            )
        with warnings.catch_warnings():
            # statsmodels announces a named tuple in place of this plain one, and both index alike.
            warnings.filterwarnings("ignore", "acorr_lm currently returns", FutureWarning)
            arch = tests.het_arch(values - values.mean(), nlags=lags)
        rows.append([*tests.acorr_ljungbox(values, lags=[lags]).iloc[0], arch[0], arch[1]])
    table = pd.DataFrame(
        rows, index=frame.columns, columns=["ljung_box", "ljung_box_p", "arch_lm", "arch_lm_p"]
    )
    return table.assign(cross_correlation=frame.corr().mask(np.eye(frame.shape[1], dtype=bool)).mean())


def moran(values: Float[np.ndarray, " N"], W: Float[np.ndarray, "N N"]) -> tuple[float, float, float]:
    """Moran's I, and its mean and variance over all permutations of the values."""
    n, z, total = len(values), values - values.mean(), W.sum()
    pairs, margins = np.sum((W + W.T) ** 2) / 2, np.sum((W.sum(axis=0) + W.sum(axis=1)) ** 2)
    kurtosis = n * np.sum(z**4) / (z @ z) ** 2
    square = n * ((n * n - 3 * n + 3) * pairs - n * margins + 3 * total**2)
    square -= kurtosis * ((n * n - n) * pairs - 2 * n * margins + 6 * total**2)
    square /= (n - 1) * (n - 2) * (n - 3) * total**2
    return n / total * (z @ W @ z) / (z @ z), -1 / (n - 1), square - 1 / (n - 1) ** 2


def moran_by_date(frame: pd.DataFrame, matrix: Callable[[int], Any]) -> pd.DataFrame:
    """Moran's I among the units observed at each date, with a two-sided normal test."""
    from scipy.special import ndtr

    found = np.full((len(frame), 3), np.nan)
    for row, values in enumerate(frame.to_numpy()):
        seen = ~np.isnan(values)
        W = matrix(row)[np.ix_(seen, seen)]
        if seen.sum() >= 4 and np.ptp(values[seen]) > 0 and W.sum() != 0:
            found[row] = moran(values[seen], W)
    statistic, expected, variance = found.T
    z = (statistic - expected) / np.sqrt(np.where(variance > 1e-12, variance, np.nan))
    if np.isnan(z).any():
        warn(
            f"Moran's test is undefined at {listing(frame.index[np.isnan(z)])}. It needs four observed units "
            "whose values differ, and weights that differ.",
            InferenceWarning,
        )
    return pd.DataFrame(
        {"I": statistic, "expected": expected, "z": z, "p_value": 2 * ndtr(-np.abs(z))}, index=frame.index
    )


def plot_residuals(frame: pd.DataFrame, nu: float | None, lags: int) -> "Figure":
    """The series, a quantile plot, and the units' mean autocorrelation of values and of squares."""
    from matplotlib import pyplot, ticker
    from scipy import stats

    figure, axes = pyplot.subplot_mosaic("aa;bc", figsize=(8, 6), layout="constrained")
    axes["a"].plot(
        plots.date_axis(axes["a"], frame.index), frame.to_numpy(), ".", color="C0", markersize=2, alpha=0.5
    )
    axes["a"].set_title("Standardised residuals of all units")
    plots.finish(axes["a"], "residual")

    values = np.sort(frame.to_numpy()[frame.notna().to_numpy()])
    reference = stats.norm() if nu is None else stats.t(nu, scale=np.sqrt((nu - 2) / nu) if nu > 2 else 1.0)
    axes["b"].plot(reference.ppf((np.arange(len(values)) + 0.5) / len(values)), values, ".", markersize=3)
    axes["b"].axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    axes["b"].set_xlabel(
        "normal quantile" if nu is None else f"quantile of the t distribution, nu = {nu:.3g}"
    )
    plots.finish(axes["b"], "quantile of the residuals")

    steps = np.arange(1, min(whole_number("lags", lags, 1), len(frame) - 3) + 1)
    for name, series, shift in (("residuals", frame, -0.2), ("squares", frame**2, 0.2)):
        axes["c"].bar(
            steps + shift, [series.corrwith(series.shift(k)).mean() for k in steps], 0.4, label=name
        )
    axes["c"].set_xlabel("lag")
    axes["c"].xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes["c"].legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    plots.finish(axes["c"], "mean autocorrelation")
    return figure

"""Checks of the returns that a volatility model is given."""

from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.arrays import is_traced
from spatialjax.core.errors import PointMassWarning, ScaleWarning, listing, quote, warn
from spatialjax.data.checks import holiday_problems, point_masses, refuse_collinear, refuse_constant_series
from spatialjax.data.panel import Panel, require_complete, single_panel
from spatialjax.estimation.problems import Problem
from spatialjax.volatility.marginals import Volatility
from spatialjax.volatility.sample import Sample

_STALE = 10


def returns(panel: Any, gaps: bool, resumed: bool = False) -> Panel:
    """Refuse constant series, and `gaps` unless they are allowed. A `resumed` filter may get few dates."""
    panel = single_panel(panel)
    if not gaps:
        require_complete(panel, 'Pass missing="marginalize" to use each series on its own dates.')
    elif not is_traced(panel):
        unused = np.isnan(np.asarray(panel.y))
        filled = np.where(unused, 0.0, panel.y), np.where(unused[..., None], 0.0, panel.X)
        require_complete(Panel(*filled, panel.axes), "Fill it in, or set y to NaN there.")
    if not is_traced(panel.y) and len(panel.times) > 1 and not resumed:
        refuse_constant_series(panel, "Drop those series.")
    return panel


def refuse_collinear_means(volatility: Volatility, sample: Sample, units: pd.Index) -> None:
    """Each series has its own coefficients, so its regressors must have full rank on its own dates."""
    names = [f"own lag {k + 1}" for k in range(volatility.lags)] + list(volatility.regressors)
    for unit, x, count in zip(units, sample.x.swapaxes(0, 1), sample.count, strict=True) if names else ():
        columns = {name: x[:count, [k]] for k, name in enumerate(names)}
        remedies = dict.fromkeys(names, "Drop it.")
        refuse_collinear(
            columns,
            "common" if volatility.has_mean else "none",
            None,
            f"For {quote(unit)}, the regressor",
            remedies,
        )


def data_problems(panel: Panel, standardised: bool = False, dynamic_mean: bool = False) -> list[Problem]:
    """Warn of series that look like prices, seldom change, or are wrongly declared `standardised`."""
    y = np.asarray(panel.y)
    found = holiday_problems(panel)
    if (
        standardised
        and (off := np.abs(np.log(np.nanmean(y**2, axis=0))) > np.log(1.5) + 5 / np.sqrt(len(y))).any()
    ):
        message = (
            'marginals="none" takes the series as standardised, but the mean squares of '
            f'{listing(panel.units[off])} are far from one. Use "constant" or "gjr".'
        )
        found.append((ScaleWarning, message))
    # A series whose changes have under a fifth of its variance has an autocorrelation above 0.9.
    closed = [column[~np.isnan(column)] for column in y.T]
    slow = np.array([len(one) > 2 and np.diff(one).var() < 0.2 * one.var() for one in closed])
    if slow.any() and not dynamic_mean:
        message = (
            f"{listing(panel.units[slow])} look(s) like prices or other levels, with an autocorrelation "
            "above 0.9. The model has a constant mean, so give it returns, such as 100 * "
            "np.log(prices).diff()."
        )
        found.append((ScaleWarning, message))
    runs = np.lib.stride_tricks.sliding_window_view(y, min(_STALE, len(y)), axis=0)
    if len(y) >= _STALE and (stale := np.ptp(runs, axis=2) == 0).any():
        message = (
            f"{listing(panel.units[stale.any(axis=0)])} stay(s) unchanged for {_STALE} dates or more, first "
            f"from {quote(panel.times[int(stale.any(axis=1).argmax())])}. Variances and correlations are "
            "distorted there and after. Drop the dates on which a market was closed."
        )
        found.append((PointMassWarning, message))
    elif masses := point_masses(panel):
        found.append(
            (PointMassWarning, f"{masses} Volatilities and correlations of such series are unreliable.")
        )
    return found


def collapses(variances: pd.DataFrame, scale: Any) -> list[Problem]:
    """Series whose fitted variance falls to almost nothing."""
    if not (low := variances.min() < 1e-5 * scale**2).any():
        return []
    message = (
        f"The fitted variance of {listing(low.index[low])} falls almost to zero, so its estimates, forecasts "
        "and portfolio weights are degenerate. Drop the dates on which the series does not move."
    )
    return [(PointMassWarning, message)]


def check_appended(u: pd.DataFrame) -> None:
    """Warn if the standardised residuals of new dates suggest another unit of measurement, or prices."""
    sizes = np.sqrt((u**2).mean())
    if (off := (u.abs().max() > 30) | ((sizes < 0.1) & (len(u) >= 5))).any():
        message = (
            f"The new values of {listing(off.index[off])} are far larger or smaller than their fitted "
            "volatility. Check that they are returns, in the unit of the earlier ones."
        )
        warn(message, ScaleWarning)

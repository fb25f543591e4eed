"""Checks of returns."""

from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.arrays import is_traced
from spatialjax.core.errors import PointMassWarning, ScaleWarning, listing, quote, warn
from spatialjax.data.checks import holiday_problems, point_masses, refuse_constant_series, refuse_regressors
from spatialjax.data.panel import Panel, require_complete, single_panel
from spatialjax.estimation.problems import Problem

_STALE = 10


def returns(panel: Any, model: str, resumed: bool = False) -> Panel:
    """Refuse a panel that is not a complete table of varying series. A `resumed` filter may get few dates."""
    panel = single_panel(panel)
    refuse_regressors(panel, model)
    require_complete(
        panel, "Keep the dates on which all series are observed, and take returns between those."
    )
    if not is_traced(panel.y) and len(panel.times) > 1 and not resumed:
        refuse_constant_series(panel, "Drop those series.")
    return panel


def data_problems(panel: Panel, standardised: bool = False) -> list[Problem]:
    """Series that look like prices, that seldom move, or that are not `standardised` as the model is told."""
    y = np.asarray(panel.y)
    found = holiday_problems(panel)
    if (
        standardised
        and (off := np.abs(np.log(np.mean(y**2, axis=0))) > np.log(1.5) + 5 / np.sqrt(len(y))).any()
    ):
        message = (
            'marginals="none" takes the series as standardised, but the mean squares of '
            f'{listing(panel.units[off])} are far from one. Use "constant" or "gjr".'
        )
        found.append((ScaleWarning, message))
    # A series whose changes have under a fifth of its variance has an autocorrelation above 0.9.
    if (slow := np.diff(y, axis=0).var(axis=0) < 0.2 * y.var(axis=0)).any():
        message = (
            f"{listing(panel.units[slow])} look(s) like prices or other levels, with an autocorrelation "
            "above 0.9. The model has a constant mean, so give it returns, such as 100 * "
            "np.log(prices).diff()."
        )
        found.append((ScaleWarning, message))
    runs = np.lib.stride_tricks.sliding_window_view(y, min(_STALE, len(y)), axis=0)
    if len(y) >= _STALE and (stale := np.ptp(runs, axis=2) == 0).any():
        message = (
            f"{listing(panel.units[stale.any(axis=0)])} stand(s) still for {_STALE} dates or more, first "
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
    """Warn if the standardised residuals of new dates show other units, or prices."""
    sizes = np.sqrt((u**2).mean())
    if (off := (u.abs().max() > 30) | ((sizes < 0.1) & (len(u) >= 5))).any():
        message = (
            f"The new values of {listing(off.index[off])} are far larger or smaller than their fitted "
            "volatility. Check that they are returns, in the unit of the earlier ones."
        )
        warn(message, ScaleWarning)

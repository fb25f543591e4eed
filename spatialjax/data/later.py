"""Later dates of a panel: checking that they follow it, and joining them on."""

import dataclasses

import numpy as np
import pandas as pd

from spatialjax.core.checks import whole_number
from spatialjax.core.errors import InputError, quote
from spatialjax.data.dates import following, instants, zone
from spatialjax.data.labels import Axes, is_positional, positions
from spatialjax.data.matching import match_units
from spatialjax.data.panel import Panel, require_panel


def conform(panel: Panel, other: Panel) -> Panel:
    """`other` with `panel`'s units and regressors, in their order."""
    units = match_units(panel.units, other.units, "the new data")
    columns = positions(
        pd.Index(panel.names), pd.Index(other.names), ours="the regressors", theirs="the new ones"
    )
    axes = Axes(other.times, panel.units, panel.names, panel.axes.common)
    return Panel(np.asarray(other.y)[:, units], np.asarray(other.X)[:, units][..., columns], axes)


def require_next(panel: Panel, times: pd.Index) -> None:
    """Refuse dates that overlap `panel`'s, or that skip some of its calendar."""
    ours, theirs = instants(panel.times), instants(times)
    if (
        isinstance(ours, pd.DatetimeIndex)
        and isinstance(theirs, pd.DatetimeIndex)
        and bool(ours.tz) != bool(theirs.tz)
    ):
        raise InputError(
            f"The panel's dates have {zone(ours)} and the new ones {zone(theirs)}. Give the new frame the "
            f"same, by frame.tz_localize({None if ours.tz is None else str(ours.tz)!r})."
        )
    try:
        later = set(times).isdisjoint(panel.times) if ours is None or theirs is None else theirs[0] > ours[-1]
    except TypeError:
        later = False
    if not later:
        raise InputError(
            f"The new dates start at {quote(times[0])}, which does not come after the panel's last date, "
            f"{quote(panel.times[-1])}. Give only later dates, of the same kind."
        )
    expected = following(panel.times, len(times))
    if expected is None or theirs is None or ours is None:
        return
    due = instants(expected)
    assert due is not None
    # Daily calendars skip holidays, so there only a gap of more than two weeks shows.
    daily = isinstance(expected, pd.DatetimeIndex) and due[0] - ours[-1] < pd.Timedelta(days=5)
    wrong = np.asarray(theirs[:1] - due[:1] > pd.Timedelta(days=14) if daily else theirs != due)
    if wrong.any():
        raise InputError(
            f"The new dates have {quote(times[wrong.argmax()])} where {quote(expected[wrong.argmax()])} "
            "comes next. Each row is one step, so add the dates between, with NaN for y if it is unknown."
        )


def continuation(panel: Panel, other: Panel) -> Panel:
    """Check that `other` follows `panel`. If its dates are only positions, they continue the count."""
    if is_positional(panel.times) and is_positional(other.times):
        if np.array_equal(np.asarray(other.y)[: len(panel.y)], panel.y, equal_nan=True):
            raise InputError(
                f"The new panel repeats the old one. Give only later dates: panel[{len(panel.y)}:]."
            )
        later = dataclasses.replace(other.axes, times=other.times + len(panel.times))
        other = Panel(other.y, other.X, later)
    require_next(panel, other.times)
    return other


def followed_by(panel: Panel, other: Panel) -> Panel:
    """Both panels as one."""
    other = conform(panel, other)
    zones = [getattr(times, "tz", None) for times in (panel.times, other.times)]
    later = other.times.tz_convert(zones[0]) if all(zones) else other.times
    axes = dataclasses.replace(panel.axes, times=panel.times.append(later).rename(panel.times.name))
    return Panel(np.concatenate([panel.y, other.y]), np.concatenate([panel.X, other.X]), axes)


def extended(panel: Panel, later: Panel) -> Panel:
    """Both panels as one, if `later` is a panel of the dates that come next."""
    require_panel(later)
    return followed_by(panel, continuation(panel, later))


def targets(times: pd.Index, horizon: int) -> pd.Index:
    """The dates after `times`, or the horizons if those cannot be continued."""
    found = following(times, whole_number("horizon", horizon, 1))
    return pd.RangeIndex(1, horizon + 1, name="horizon") if found is None else found

"""From arrays with a row per date to pandas objects."""

import datetime
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from spatialjax.core.arrays import on_host
from spatialjax.core.errors import InputError, quote
from spatialjax.data.dates import zone
from spatialjax.data.panel import Panel


def _in_zone(dates: Any, times: pd.Index) -> Any:
    """A user's dates in the panel's time zone. Midnights and dates without a zone go by the local clock."""
    if not isinstance(times, pd.DatetimeIndex):
        return dates
    if isinstance(dates, slice):
        return slice(_in_zone(dates.start, times), _in_zone(dates.stop, times), dates.step)
    if isinstance(dates, list | pd.DatetimeIndex):
        return [_in_zone(date, times) for date in dates]
    if not isinstance(dates, datetime.date | np.datetime64):
        return dates
    date = pd.Timestamp(dates)
    by_clock = date.tz is None or times.tz is None or (date == date.normalize() and times.is_normalized)
    return date.tz_localize(None).tz_localize(times.tz) if by_clock else date


def select_dates(times: pd.Index, dates: Any) -> tuple[Int[np.ndarray, " rows"], bool]:
    """The positions that `.loc[dates]` picks, or all for None, and whether `dates` was one date."""
    try:
        chosen = slice(None) if dates is None else _in_zone(dates, times)
        found = pd.Series(np.arange(len(times)), index=times).loc[chosen]
        if np.size(found) == 0:
            raise KeyError(dates)
    except (KeyError, TypeError, ValueError, pd.errors.IndexingError):
        raise InputError(
            f"dates={dates!r} is not in the panel, which runs from {quote(times[0])} to "
            f"{quote(times[-1])}{f', in {zone(times)}' * bool(getattr(times, 'tz', None))}. Give a date, a "
            "list of dates or slice(first, last)."
        ) from None
    return np.atleast_1d(np.asarray(found)), np.ndim(found) == 0


def labelled(values: Any, index: pd.Index, axes: list[pd.Index], name: str, single: bool = False) -> Any:
    """A series, a frame, or frames stacked by `index`. With `single`, the one row of that."""
    if single and len(axes) < 2:
        return pd.Series(values[0], index=axes[0], name=name) if axes else float(values[0])
    if not axes:
        return pd.Series(values, index=index, name=name)
    rows = index if len(axes) == 1 else axes[0] if single else pd.MultiIndex.from_product([index, axes[0]])
    return pd.DataFrame(values.reshape(len(rows), len(axes[-1])), index=rows, columns=axes[-1])


def dated_fields(
    panel: Panel,
    paths: Mapping[str, Any],
    contributions: Any,
    labels: Callable[[str, int], pd.Index] | None = None,
) -> dict[str, Any]:
    """A fit's `panel`, `paths` and `log_scores`.

    `labels(name, size)` labels a path's axes, or else the units do.
    """

    def path(name: str, values: Any) -> Any:
        axes = [panel.units if labels is None else labels(name, size) for size in values.shape[1:]]
        return labelled(np.array(values), panel.times, axes, name)

    return {
        "panel": on_host(panel),
        "paths": {name: path(name, values) for name, values in paths.items()},
        "log_scores": pd.Series(np.array(contributions), panel.times, name="log_score"),
    }

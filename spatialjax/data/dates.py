"""The order of dates, and the dates that follow them."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from spatialjax.core.errors import DateOrderWarning, listing, quote, warn

_NUMBER = re.compile(r"-?\d+")
_PERIOD = re.compile(r"\d{4}(-?[Qq][1-4]|-\d{2}|[Mm]\d{1,2})")
_TIMESTAMP = re.compile(r"\d{4}-\d{2}-\d{2}([ T].+)?")
_FIELDS = [
    (*parts, year)
    for parts in [("%d", "%m"), ("%m", "%d"), ("%d", "%b"), ("%m",), ("%b",), ("%B",)]
    for year in ("%Y", "%y")
]
_CALENDAR_FORMATS = [sep.join(parts) for sep in "/.- " for parts in _FIELDS]


def timeline(labels: pd.Index) -> pd.Index | None:
    """The labels as numbers, periods or timestamps, or None if they show no unambiguous order."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(list(labels))
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return labels
    if labels.inferred_type in ("integer", "floating", "mixed-integer-float"):
        return pd.Index(list(labels))
    try:
        if all(isinstance(label, datetime.date) for label in labels):
            return pd.DatetimeIndex(labels)
        if labels.inferred_type != "string":
            return None
        if all(_NUMBER.fullmatch(label) for label in labels):
            return pd.Index([int(label) for label in labels])
        if all(_PERIOD.fullmatch(label) for label in labels):
            return pd.PeriodIndex([pd.Period(re.sub("[Mm]", "-", label)) for label in labels])
        if all(_TIMESTAMP.fullmatch(label) for label in labels):
            return pd.to_datetime(labels, format="ISO8601")
    except (TypeError, ValueError):
        pass
    return None


def chronological(labels: pd.Index) -> Int[np.ndarray, " T"] | None:
    """The order that sorts dates, or None if the labels do not show one."""
    if isinstance(labels, pd.CategoricalIndex) and labels.ordered:
        return np.argsort(labels.codes)
    line = timeline(labels)
    return None if line is None else np.asarray(line.argsort())


def doubt_order(labels: pd.Index) -> None:
    """Warn about text dates that cannot be sorted safely and seem to be out of order."""
    if labels.inferred_type != "string" or not all(re.search(r"\d", label) for label in labels):
        return
    readings = []
    for pattern in _CALENDAR_FORMATS:
        with contextlib.suppress(ValueError):
            readings.append(list(pd.to_datetime(labels, format=pattern)))
    # Otherwise the numbers in the labels must increase, with any year first.
    numbers = [sorted(re.findall(r"\d+", label), key=lambda part: len(part) != 4) for label in labels]
    readings = readings or [[tuple(map(int, parts)) for parts in numbers]]
    if not any(reading == sorted(reading) for reading in readings):
        warn(
            f"The dates {listing(labels, 4)} are text in no known format. They are kept in this order, which "
            "does not look chronological. Convert them with pd.to_datetime.",
            DateOrderWarning,
        )


def first_moments(line: pd.Index) -> pd.Index:
    return line.to_timestamp() if isinstance(line, pd.PeriodIndex) else line


def following(times: pd.Index, count: int) -> pd.Index | None:
    """The `count` dates after `times`, or None if these are not evenly spaced."""
    line = timeline(times)
    if line is None or len(line) < 2:
        return None
    if isinstance(line, pd.DatetimeIndex):
        frequency = line.freq or pd.DatetimeIndex(line, freq="infer").freq
        later = None if frequency is None else pd.date_range(line[-1], periods=count + 1, freq=frequency)[1:]
        return None if later is None else later.rename(times.name)
    steps = np.diff(line.asi8 if isinstance(line, pd.PeriodIndex) else line.to_numpy())
    if (steps != steps[0]).any():
        return None
    return pd.Index([line[-1] + steps[0] * k for k in range(1, count + 1)], name=times.name)


def instants(times: pd.Index) -> pd.Index | None:
    """`timeline`, with periods at their first moment so that they compare with timestamps."""
    line = timeline(times)
    return None if line is None else first_moments(line)


def unpacked(line: pd.Index) -> pd.Index:
    """Whole numbers such as 20031231, 200312 and 20034 as the days, months and quarters that they spell."""
    if not pd.api.types.is_integer_dtype(line):
        return line
    values = line.to_numpy()
    for scale, parts in ((10, 4), (100, 12)):
        years, part = np.divmod(values, scale)
        if ((years >= 1600) & (years <= 2200) & (part >= 1) & (part <= parts)).all():
            return pd.PeriodIndex.from_ordinals(
                parts * (years - 1970) + part - 1, freq="Q" if parts == 4 else "M"
            )
    if values.min() >= 16000101 and values.max() <= 22001231:
        with contextlib.suppress(ValueError):
            return pd.to_datetime(line.astype(str), format="%Y%m%d")
    return line


def _steps(line: pd.Index) -> Float[np.ndarray, " T-1"] | None:
    """The distances between neighbouring dates in the calendar's usual step, or None if it has none."""
    line = unpacked(line)
    if isinstance(line, pd.PeriodIndex) and line.freqstr[0] in "DB":
        line = line.to_timestamp()
    if isinstance(line, pd.DatetimeIndex):
        days = np.diff(line.tz_localize(None).normalize().to_numpy()) / np.timedelta64(1, "D")
        usual = np.quantile(days, 0.5, method="lower")
        if usual >= 5 or (usual == 1 and line.day_of_week.nunique() == 7 and np.mean(days == 1) > 0.9):
            # Months differ in length, and a holiday shifts a weekly date.
            return np.where(days > max(1.5 * usual, usual + 3 * (usual > 1)), np.rint(days / usual), 1.0)
        # Markets close for weekends and holidays, so only two weeks without a date count.
        return np.where(days > usual + 13, days / max(usual, 1), 1.0)
    steps = np.diff(line.asi8 if isinstance(line, pd.PeriodIndex | pd.TimedeltaIndex) else line.to_numpy())
    usual = np.quantile(steps, 0.5, method="lower")
    return steps / usual if usual > 0 and np.mean(np.isclose(steps, usual, rtol=0.02)) >= 0.5 else None


def holes(times: pd.Index) -> list[tuple[Any, Any]]:
    """The neighbouring dates between which a regular calendar skips some."""
    line = timeline(times)
    steps = None if line is None or len(line) < 3 else _steps(line)
    return [] if steps is None else [(times[k], times[k + 1]) for k in np.flatnonzero(steps > 1.5)]


def describe_holes(times: pd.Index) -> str:
    """Where a regular calendar skips dates, as a part of a sentence. Empty if it skips none."""
    absent = holes(times)
    more = f", and in {len(absent) - 1} more place(s)" * (len(absent) > 1)
    return f"no row between the dates {' and '.join(map(quote, absent[0]))}{more}" if absent else ""


def _between(first: Any, last: Any, count: int, line: pd.Index) -> list[Any]:
    """The dates that cut the span from `first` to `last` into `count` steps."""
    if isinstance(first, pd.Period):
        return [first + k * ((last - first).n // count) for k in range(1, count)]
    if not isinstance(first, pd.Timestamp):
        return [type(first)(first + (last - first) * k / count) for k in range(1, count)]
    days = (last - first).days / count
    if days < 27:
        dates = [first + pd.DateOffset(days=max(round(days), 1) * k) for k in range(1, count)]
        return [date for date in dates if date.day_of_week in set(line.day_of_week) and date < last]
    dates = [first + pd.DateOffset(months=round(days / 30.44) * k) for k in range(1, count)]
    return [date + pd.offsets.MonthEnd(0) for date in dates] if line.is_month_end.all() else dates


def without_holes(times: pd.Index) -> tuple[pd.Index, Int[np.ndarray, " T"]]:
    """The dates with those that their calendar skips, and where the given ones stand among them."""
    line = timeline(times)
    if line is None or not holes(times):
        return times, np.arange(len(times))
    line = unpacked(line)
    days = isinstance(line, pd.PeriodIndex) and line.freqstr[0] in "DB"
    own = first_moments(line) if days else line
    steps, dates = cast(np.ndarray, _steps(own)), own.tolist()
    added = [
        date
        for k in np.flatnonzero(steps > 1.5)
        for date in _between(dates[k], dates[k + 1], round(steps[k]), own)
    ]
    full = own.append(pd.Index(added)).sort_values().rename(times.name)
    return full.to_period(line.freq) if days else full, full.get_indexer(own)


def mixed_frequencies(times: pd.Index) -> bool:
    """Whether whole numbers are partly years and partly months or days, such as 2001 and 200101."""
    line = timeline(times)
    if line is None or not pd.api.types.is_integer_dtype(line):
        return False
    years = (line >= 1600) & (line <= 2200)
    return bool(years.any() and not years.all() and unpacked(line[~years]).dtype != line.dtype)


def zone(times: Any) -> str:
    """The time zone of dates, as a part of a sentence."""
    own = getattr(times, "tz", None)
    return "no time zone" if own is None else f"the time zone {own}"


def comparable(lines: Sequence[pd.Index]) -> list[pd.Index]:
    """Timestamps of different zones by their local clocks, if one has no zone or all are midnights."""
    if not all(isinstance(line, pd.DatetimeIndex) for line in lines) or len({*map(zone, lines)}) == 1:
        return list(lines)
    local = [line.tz_localize(None) for line in lines]
    days = all(line.is_normalized for line in local)
    # When clocks go back, an hour comes twice.
    by_clock = (days or any(line.tz is None for line in lines)) and all(line.is_unique for line in local)
    return local if by_clock else list(lines)


def zone_remark(lines: Sequence[pd.Index]) -> str:
    """A sentence that names different time zones as the reason why dates do not match, if they differ."""
    zones = list(dict.fromkeys(zone(line) for line in lines if isinstance(line, pd.DatetimeIndex)))
    return (
        f" The dates have {' and '.join(zones)}. To match them by day, give each frame its local dates "
        "with frame.index = frame.index.tz_localize(None).normalize()."
    ) * (len(zones) > 1)

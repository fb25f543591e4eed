"""Which dates lie between two that a user gives."""

import contextlib
import datetime
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from spatialjax.core.errors import InputError, quote
from spatialjax.data.calendars import Calendar
from spatialjax.data.dates import instants


def limit(times: pd.Index, line: pd.Index, date: Any, last: bool, dayfirst: bool | None) -> Any:
    """The first or last moment of `date`, so that the end "2003" takes in all of that year."""
    given = date
    if isinstance(date, str | int | np.integer) and not pd.api.types.is_numeric_dtype(line):
        date = Calendar(dayfirst).read([str(date)], lambda _: "the span", quiet=True)[0]
    with contextlib.suppress(TypeError, ValueError, AttributeError):
        if pd.api.types.is_numeric_dtype(line):
            return float(date)
        moment = (
            date
            if isinstance(date, pd.Period)
            else pd.Period(year=date, freq="Y")
            if isinstance(date, int | np.integer)
            else pd.Timestamp(date)
        )
        if (
            isinstance(moment, pd.Timestamp)
            and not isinstance(given, datetime.datetime)
            and moment == moment.normalize()
        ):
            moment = moment.to_period("D")
        if isinstance(moment, pd.Period):
            moment = moment.end_time.floor("us") if last else moment.start_time
        return moment if moment.tz and line.tz else moment.tz_localize(line.tz)
    raise InputError(
        f"{quote(given)} cannot be compared with dates like {quote(times[0])}. Write it as they are."
    )


def within(times: pd.Index, start: Any, end: Any, dayfirst: bool | None = None) -> Bool[np.ndarray, " T"]:
    """Which dates lie from `start` to `end`, both included. A period is dated by its first moment."""
    chosen = np.ones(len(times), dtype=bool)
    if start is None and end is None:
        return chosen
    if (line := instants(times)) is None:
        raise InputError(f"Dates like {quote(times[0])} have no order, so select them by position.")
    if start is not None:
        chosen &= np.asarray(line >= limit(times, line, start, False, dayfirst))
    if end is not None:
        chosen &= np.asarray(line <= limit(times, line, end, True, dayfirst))
    if not chosen.any():
        raise InputError(
            f"No date lies in that span. The dates run from {quote(times[line.argmin()])} to "
            f"{quote(times[line.argmax()])}."
        )
    return chosen

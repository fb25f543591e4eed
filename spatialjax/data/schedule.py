"""Which dated matrix is in force when."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from spatialjax.core.errors import InputError, quote
from spatialjax.data.dates import comparable, first_moments, timeline


def effective_dates(dates: pd.Index, lag: Any) -> pd.Index:
    """When matrices with these sorted dates come into force. A whole `lag` counts in the dates' unit."""
    line = timeline(dates)
    assert line is not None
    try:
        if not isinstance(lag, int | np.integer):
            lag = pd.tseries.frequencies.to_offset(lag) if isinstance(lag, str) else lag
            shifted = first_moments(line) + lag
        elif isinstance(line, pd.DatetimeIndex) and lag != 0:
            frequency = pd.DatetimeIndex(line, freq="infer").freq
            if frequency is None:
                raise InputError(
                    f"lag={lag} is ambiguous, because the matrices' dates have no regular frequency. "
                    "Give a span of time, such as lag=pd.DateOffset(months=6)."
                )
            shifted = line.shift(lag, freq=frequency)
        else:
            shifted = first_moments(line + lag if lag else line)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"lag={lag!r} cannot be added to a date like {quote(dates[0])}. "
            "Give a whole number, or a pandas offset for calendar dates."
        ) from None
    if (shifted < first_moments(line)).any():
        raise InputError(f"lag={lag!r} would use matrices before their dates. A lag cannot be negative.")
    return shifted


def in_force(effective: pd.Index, times: pd.Index) -> Int[np.ndarray, " T"]:
    """For each of `times`, the last of the `effective` dates that is not later."""
    line = timeline(times)
    try:
        if line is None or pd.api.types.is_numeric_dtype(line) != pd.api.types.is_numeric_dtype(effective):
            raise TypeError
        now = first_moments(line)
        if isinstance(now, pd.DatetimeIndex):
            now, effective = (one.as_unit("us") for one in comparable([now, effective]))
        found = np.asarray(effective.searchsorted(now, side="right")) - 1
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"The weights have dates like {quote(effective[0])} and the panel like {quote(times[0])}, "
            "which cannot be compared. Use numbers on both sides, or dates in the same time zone."
        ) from None
    if found[0] < 0:
        raise InputError(
            f"No weight matrix is in force at date {quote(times[0])}: the first applies from "
            f"{quote(effective[0])}, lag included. Add an earlier matrix, or start the panel "
            f"{np.sum(found < 0)} date(s) later."
        )
    return found

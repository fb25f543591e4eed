"""Numbers that are probably not observations: codes for missing values, row numbers and holidays."""

import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from spatialjax.data.calendars import names_dates

# The codes of statistical offices, data vendors and raster files.
_CODES = np.array(
    [
        *(
            sign * float("9" * count + end)
            for sign in (-1, 1)
            for count in range(2, 10)
            for end in ("", ".9", ".99")
        ),
        *(-float(digit * count) for digit in "235678" for count in (4, 5, 9)),
        -32768.0,
        -1e30,
        -1e99,
    ]
)
_CODES = _CODES[(_CODES < 0) | (_CODES >= 999)]
# Stata's usual type holds -99.99 in single precision.
_CODES = np.union1d(_CODES, _CODES[np.abs(_CODES) < 1e5].astype(np.float32))
# What pandas, R and Stata call the row numbers that they write.
ROW_NUMBERS = re.compile(r"|index|unnamed: ?0(\.\d+)?|level_0|\.\.\.1|x(\.1)?|_n|rownames?", re.IGNORECASE)
# Fewer values than this may count upwards by chance.
_LEAST_COUNTED = 6


def missing_code(values: Float[np.ndarray, "..."]) -> float | None:
    """A value such as -99.99 or 9999 that stands apart from the others as a code for missing values does."""
    large = values[np.abs(values) >= 99]
    codes, counts = np.unique(large[np.isin(large, _CODES)], return_counts=True)
    others = values[~np.isin(values, codes) & ~np.isnan(values)] if len(codes) else values
    for code, count in zip(codes.tolist(), counts.tolist(), strict=True):
        # How far the other values reach in its direction, as a share of the code.
        reach = np.max(others / code, initial=0.0)
        near = others[(others / code > 0.5) & (others / code < 2)]
        piled_up = count >= 3 * np.unique(near, return_counts=True)[1].max(initial=1)
        # A price may end in .99 and stand still, so a positive code must stand further apart.
        if code > 0 and (reach < 1 / 3 or (count > 1 and reach < 2 / 3)) and len(others):
            return code
        if code < 0 and (reach < 1 / 3 or piled_up or (reach < 1 and (count > 1 or code % 1))):
            return code
    return None


def counts_rows(name: Any, values: Float[np.ndarray, " T"]) -> bool:
    """Whether a column holds row numbers: it counts from 0 or 1, or is named like them and rises."""
    if len(values) < 2 or not values[1] > values[0] or values[0] % 1:
        return False
    steps = np.diff(values)
    if len(str(name)) != 1 and ROW_NUMBERS.fullmatch(str(name)):
        return bool((steps % 1 == 0).all() and (steps > 0).all())
    return len(values) >= _LEAST_COUNTED and values[0] in (0, 1) and bool((steps == 1).all())


def not_units(units: pd.Index, y: Float[np.ndarray, "T N"]) -> list[Any]:
    """The columns of a frame that look like its row numbers or dates."""
    whole = np.flatnonzero(y[0] % 1 == 0)
    return [
        units[k]
        for k in whole
        if counts_rows(units[k], y[:, k])
        or (len(str(units[k])) > 2 and names_dates(str(units[k])) and not np.any(y[:, k] % 1))
    ]


def zero_dates(y: Float[np.ndarray, "T N"]) -> Bool[np.ndarray, " T"]:
    """The dates at which every observed unit is exactly zero."""
    return (y == 0).any(axis=1) & ((y == 0) | np.isnan(y)).all(axis=1)


def holidays(y: Float[np.ndarray, "T N"]) -> Bool[np.ndarray, " T"]:
    """The dates at which all units are zero, or repeat one row, far more often than chance would have it.

    Zeros turn into a repeated row when the series are centred.
    """
    chosen, row = zero_dates(y), np.zeros(y.shape[1])
    if not chosen.any():
        _, first, counts = np.unique(np.nansum(y, axis=1), return_index=True, return_counts=True)
        row = y[first[counts.argmax()]]
        chosen = (y == row).all(axis=1)
        chosen &= chosen.sum() > 2 * np.sort(np.append(counts, 1))[-2]
    if y.shape[1] < 2 or not chosen.any() or chosen.all():
        return np.zeros(len(y), dtype=bool)
    # The number of such dates to be expected, if units took these values independently of each other.
    shares = np.mean(y == row, axis=0)
    expected = len(y) * np.mean(np.prod(np.where(np.isnan(y[chosen]), 1.0, shares), axis=1))
    return chosen & (chosen.sum() > 20 * expected) & (np.median(np.mean(y[~chosen] == row, axis=0)) < 0.2)


def interleaved(times: pd.Index, y: Float[np.ndarray, "T N"]) -> str:
    """A sentence on time zones, if the units never meet because each has its own time of day."""
    if not isinstance(times, pd.DatetimeIndex) or not np.isnan(y).any(axis=1).all():
        return ""
    _, per_day = np.unique(times.normalize(), return_counts=True)
    if not 1 < np.median(per_day) <= y.shape[1]:
        return ""
    return (
        "No row has all units, since they are dated at different times of day, as when series from several "
        "time zones are joined. Before joining them, give each its local dates with "
        "series.index = series.index.tz_localize(None).normalize()."
    )

"""From pandas objects to the arrays of a panel."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.arrays import as_float
from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, ReadWarning, listing, quote, warn
from spatialjax.data import formulas
from spatialjax.data.calendars import Calendar, joined
from spatialjax.data.dates import chronological, comparable, zone_remark
from spatialjax.data.labels import as_index, folded, is_positional, positions, spelt_alike


class Parts(NamedTuple):
    """The arguments of `Panel.from_arrays`."""

    y: Float[np.ndarray, "T N"]
    X: Float[np.ndarray, "T N K"] | None
    units: pd.Index
    times: pd.Index
    names: Iterable[str] | None


def numbers(frame: pd.DataFrame, what: str) -> Float[np.ndarray, "rows columns"]:
    """The frame's values, refusing by name a cell that is not a real number."""
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        return frame.to_numpy(dtype=np.float64, copy=True)
    values = np.empty(frame.shape)
    for j, (name, column) in enumerate(frame.items()):
        if column.dtype.kind in "cmM":
            raise InputError(
                f"Column {quote(name)} of {what} holds {column.dtype}, not real numbers. "
                "Dates belong in the index: see DataFrame.set_index."
            )
        converted = column if column.dtype.kind in "biuf" else pd.to_numeric(column, errors="coerce")
        if converted is not column and (bad := (converted.isna() & column.notna()).to_numpy()).any():
            row = int(np.argmax(bad))
            raise InputError(
                f"Column {quote(name)} of {what} holds {quote(column.iloc[row])} in row "
                f"{quote(frame.index[row])}, which is not a number. Correct it, or move labels to the index."
            )
        values[:, j] = converted.to_numpy(dtype=np.float64, na_value=np.nan)
    return values


def _require_frame(frame: Any, builder: str) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{builder} takes a DataFrame, not {type(frame).__name__}. See Panel.from_arrays.")


def holds_units(index: pd.Index, units: pd.Index, times: pd.Index) -> bool:
    """Whether a series could be indexed by the units.

    If the dates are numbers as well, its index must hold the units and nothing else.
    """
    numbered = all(map(pd.api.types.is_numeric_dtype, (units, times))) or is_positional(units)
    return set(units) <= set(index) and (len(index) == len(units) or not numbered)


def _is_category(column: pd.Series) -> bool:
    """Whether a column is a pandas category other than a dummy."""
    return isinstance(column.dtype, pd.CategoricalDtype) and not set(column.dtype.categories) <= {0, 1}


def _refuse_categories(source: pd.DataFrame | pd.Series, what: str) -> None:
    if any(_is_category(column) for _, column in pd.DataFrame(source).items()):
        raise InputError(
            f"The {what} is a category, which needs a dummy for each level but the first. Make them with "
            "pd.get_dummies, or use Panel.from_long, which does. For one slope, convert it with "
            "astype(float)."
        )


def _with_dummies(frame: pd.DataFrame, names: Sequence[Any]) -> pd.DataFrame:
    """The regressors, with a dummy for each level of a category but the first."""
    parts = []
    for name in names:
        column = frame[name].reset_index(drop=True)
        if _is_category(column):
            dummies = pd.get_dummies(
                column.cat.remove_unused_categories(), str(name), drop_first=True, dtype=float
            )
            if dummies.empty:
                raise InputError(f"The category {quote(name)} has only one level. Drop it.")
            parts.append(dummies.where(column.notna(), axis=0))
        elif (
            column.dtype.kind == "O"
            and column.notna().any()
            and pd.to_numeric(column, errors="coerce").isna().all()
        ):
            raise InputError(
                f"The regressor {quote(name)} holds text, such as {quote(column.dropna().iloc[0])}. If it "
                f'is a category, convert it with frame.astype({{{name!r}: "category"}}) or pd.get_dummies.'
            )
        else:
            parts.append(column.to_frame())
    return (pd.concat(parts, axis=1) if parts else pd.DataFrame(index=range(len(frame)))).set_axis(
        frame.index
    )


def _warn_if_finer(what: str, ours: pd.Index, theirs: pd.Index, rows: Any) -> None:
    """A quarter that is dated by its first day matches the first of its months."""
    if not isinstance(ours, pd.DatetimeIndex) or not isinstance(theirs, pd.DatetimeIndex) or len(rows) < 3:
        return
    if (ours.day == 1).all() and (np.diff(np.sort(theirs.argsort().argsort()[rows])) > 1).all():
        warn(
            f"The {what} has a higher frequency than y, and only its values at y's own dates, such as "
            f"{quote(ours[0])}, are used. Aggregate it first, as with frame.resample(...).mean(), or keep "
            "only those dates.",
            ReadWarning,
        )


def regressor(name: str, source: Any, times: pd.Index, units: pd.Index) -> Float[np.ndarray, "T N"]:
    """One regressor on the dates and units of y. It may cover further dates."""
    what, shape = f"regressor {quote(name)}", (len(times), len(units))
    if not isinstance(source, pd.DataFrame | pd.Series):
        values = as_float(source, f"The {what}")
        if values.shape not in (shape, shape[:1]):
            raise InputError(f"The {what} has shape {values.shape}; it must be {shape} or {shape[:1]}.")
        return np.broadcast_to(values.reshape(len(times), -1), shape)
    index = as_index(source.index, len(source), f"dates of {what}")
    ours, theirs = comparable([times, index])
    rows = theirs.get_indexer(ours)
    _refuse_categories(source, what)
    if (rows < 0).all() and {type(index), type(times)} == {pd.PeriodIndex, pd.DatetimeIndex}:
        ours, theirs = (
            side.to_timestamp() if isinstance(side, pd.PeriodIndex) else side for side in (times, index)
        )
        # A period matches its first moment, but a month is not the quarter that starts with it.
        rows = theirs.get_indexer(ours)
        rows = (
            rows
            if (np.diff(np.sort(theirs.argsort().argsort()[rows])) == 1).all()
            else np.full(len(rows), -1)
        )
    if isinstance(source, pd.Series) and holds_units(index, units, times):
        if (rows >= 0).all() or (is_positional(index) and len(index) == len(times)):
            raise InputError(
                f"The {what} could be a series by date or by unit. Label it and the panel so that only one "
                f"fits, or pass an array of shape {shape}."
            )
        return np.broadcast_to(numbers(source.loc[units].to_frame(name), what).T, shape)
    if (rows < 0).any():
        raise InputError(
            f"The {what} lacks the dates {listing(times[rows < 0])}. Supply them, or drop them from y."
            + zone_remark([times, index])
        )
    _warn_if_finer(what, ours, theirs, rows)
    if isinstance(source, pd.Series):
        return np.broadcast_to(numbers(source.iloc[rows].to_frame(name), what), shape)
    held = as_index(source.columns, source.shape[1], f"units of {what}")
    return numbers(source.iloc[rows, positions(units, held, ours="y", theirs=what)], what)


def common_or_own(frame: pd.DataFrame, units: pd.Index) -> pd.DataFrame | pd.Series:
    """A frame's only column is common to all units, unless it bears the name of one."""
    alone = frame.shape[1] == 1 and folded(frame.columns[0]) not in map(folded, units)
    return frame.iloc[:, 0] if alone else frame


def wide_parts(frame: pd.DataFrame | pd.Series, x: Mapping[str, Any] | None) -> Parts:
    """Read dates by units, and sort the dates."""
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    _require_frame(frame, "Panel.from_wide")
    if x is not None and not isinstance(x, Mapping):
        raise InputError('x must map names to regressors, as in x={"lagged": frame}.')
    times = as_index(frame.index, len(frame), "dates")
    units = as_index(frame.columns, frame.shape[1], "units")
    order = chronological(times)
    rows = slice(None) if order is None else order
    y = numbers(frame, "y")[rows]
    if not x:
        return Parts(y, None, units, times[rows], None)
    X = np.stack([regressor(name, source, times, units)[rows] for name, source in x.items()], axis=-1)
    return Parts(y, X, units, times[rows], [str(name) for name in x])


def _date_order(times: pd.Index, date_codes: Any, unit_codes: Any, column: str) -> Any:
    """Dates by their labels, or else in the one order in which all units list them."""
    order = chronological(times)
    if order is not None:
        return order
    if (pd.Series(date_codes).groupby(unit_codes).diff() < 0).any():
        raise InputError(
            f"The order of the dates in column {quote(column)} is unknown: labels like {quote(times[0])} "
            "do not show it, and the units list them differently. Convert them with pd.to_datetime."
        )
    return np.arange(len(times))


def with_keys(
    frame: pd.DataFrame, unit: str, time: str | list[str], builder: str
) -> tuple[pd.DataFrame, str]:
    """The frame with a column of units and one of dates, and the name of that one.

    They may be levels of its index, and the dates may come in parts such as year and quarter.
    """
    _require_frame(frame, builder)
    keys = [unit, *time] if isinstance(time, list) else [unit, time]
    levels = [key for key in keys if key not in frame.columns and key in frame.index.names]
    frame = frame.reset_index(levels) if levels else frame
    for key in keys:
        choose("column", key, frame.columns)
    if not isinstance(time, list):
        return frame, time
    cells = joined(time, [frame[key].astype(str).to_numpy() for key in time])
    dates, name = Calendar().read(cells, lambda k: f"row {quote(frame.index[k])}"), "-".join(map(str, time))
    return frame.assign(**{name: dates}), name


def long_parts(
    frame: pd.DataFrame,
    unit: str,
    time: str | list[str],
    y: str,
    x: Sequence[str] | str | None,
    fill_gaps: bool,
) -> Parts:
    """Read one row per unit and date. Units keep the order in which they first appear."""
    frame, time = with_keys(frame, unit, time, "Panel.from_long")
    names = [] if x is None else [x] if isinstance(x, str) else list(x)
    for column in (unit, time, y, *names):
        if (frame.columns == choose("column", column, frame.columns)).sum() > 1:
            raise InputError(f"The frame has several columns named {quote(column)}. Rename them.")
    for column in (unit, time):
        if (blank := frame[column].isna().to_numpy()).any():
            raise InputError(f"Column {quote(column)} is empty in rows {listing(frame.index[blank])}.")
    unit_codes, units = pd.factorize(frame[unit])
    date_codes, times = pd.factorize(frame[time])

    def cells(codes: Any) -> str:
        named = [f"{quote(units[c % len(units)])} at {quote(times[c // len(units)])}" for c in codes[:5]]
        return ", ".join(named) + (f" and {len(codes) - 5} more" if len(codes) > 5 else "")

    cell = date_codes * len(units) + unit_codes
    counts = np.bincount(cell, minlength=len(times) * len(units))
    if (counts > 1).any():
        raise InputError(f"Duplicate rows for {cells(np.flatnonzero(counts > 1))}. Keep one of each.")
    if (counts == 0).any() and (twins := spelt_alike(units)):
        raise InputError(
            f"The panel has gaps: no row for {cells(np.flatnonzero(counts == 0))}. The units "
            f"{listing(twins)} may be one unit spelt in several ways. Spell each alike."
        )
    if (counts == 0).any() and not fill_gaps:
        raise InputError(
            f"The panel has gaps: no row for {cells(np.flatnonzero(counts == 0))}. Pass fill_gaps=True to "
            "make them missing values, or drop the units or dates concerned."
        )
    order = _date_order(times, date_codes, unit_codes, time)
    regressors = _with_dummies(frame, names)
    names = list(regressors.columns)
    values = np.full((len(counts), 1 + len(names)), np.nan)
    values[cell] = np.column_stack([numbers(frame[[y]], "the frame"), numbers(regressors, "the frame")])
    values = values.reshape(len(times), len(units), 1 + len(names))[order]
    return Parts(
        values[..., 0],
        values[..., 1:] if names else None,
        pd.Index(list(units), name=unit, tupleize_cols=False),
        times[order].rename(time),
        [str(name) for name in names] or None,
    )


def formula_parts(
    formula: str,
    frame: pd.DataFrame,
    unit: str,
    time: str | list[str],
    fill_gaps: bool,
    context: Mapping[str, Any],
) -> Parts:
    """Like `long_parts`, for the terms of a formula. `context` holds the functions that it may call."""
    frame, time = with_keys(frame, unit, time, "Panel.from_formula")
    columns = formulas.evaluated(formula, frame, context)
    # A regressor may itself be the column of dates, so the columns go by position.
    keyed = columns.set_axis(range(columns.shape[1]), axis=1).assign(
        **{str(key): frame[key].array for key in (unit, time)}
    )
    y, *x = cast(list[str], range(columns.shape[1]))
    return long_parts(keyed, str(unit), str(time), y, x, fill_gaps)._replace(names=list(columns.columns[1:]))

"""Wide tables, with the dates down one column or along the header."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError, ReadWarning, listing, quote, warn
from spatialjax.data.calendars import in_calendar, names_dates
from spatialjax.data.labels import folded, subset
from spatialjax.data.screening import ROW_NUMBERS, counts_rows
from spatialjax.io.reading import blocks, limits
from spatialjax.io.reading.grid import Grid, Row
from spatialjax.io.reading.headers import (
    extent,
    first_numbers,
    header_above,
    header_at,
    header_with,
    without_row_numbers,
)
from spatialjax.io.reading.numerals import is_number, is_value
from spatialjax.io.reading.rows import TOTAL, Layout, Options, data_rows, refuse_several_variables
from spatialjax.io.reading.table import Table, column_of
from spatialjax.io.reading.wide_layout import (
    LONG,
    below_metadata,
    column_of_dates,
    find_header,
    first_data,
    further_dates,
    plain_date,
)

_VARIABLES = re.compile(r"series|indicator|variable|measure", re.IGNORECASE)
_SEASONS = re.compile(r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*|q(tr)? ?[1-4]", re.IGNORECASE)
_PLACES = re.compile(r"geo|country|region|state|province|county|area|location|fips|iso", re.IGNORECASE)


def chosen_units(labels: pd.Index, units: Any, source: str, headings: bool = False) -> np.ndarray:
    """The positions of the user's `units`, or else of all but totals and, among `headings`, date parts."""
    if units is not None:
        return subset(units, labels, source)
    odd = np.array(
        [
            bool(TOTAL.fullmatch(label))
            or (headings and names_dates(label) and (len(label) > 2 or label == "yr"))
            for label in labels
        ],
        dtype=bool,
    )
    if odd.any() and not odd.all():
        warn(
            f"In {source}, {listing(labels[odd])} is taken for no unit. To keep it, pass units=.",
            ReadWarning,
        )
    return subset(None, labels, source)[~odd | odd.all()]


def _column_of_units(table: Table, describing: Sequence[int]) -> int:
    """The first column, unless it repeats its cells and another one is likelier to hold the units."""
    counts = {k: len(table.factorized(k)[1]) for k in describing}
    if counts[0] == len(table):
        return 0
    varying = sorted(
        (k for k in describing if counts[k] > 1),
        key=lambda k: counts[k] < len(table) or not _PLACES.search(table.names[k]),
    )
    return ([k for k in varying if _PLACES.search(table.names[k])] or varying or [0])[0]


def _sideways(
    grid: Grid, header: int, key: int | None, block: dict[int, str] | None, options: Options
) -> pd.DataFrame:
    """Read a table with a row for each unit. The columns before the first date describe the units."""
    written = list(grid.rows[header].cells)
    # Eurostat's workbooks have a column of flags, without a name, after each date.
    flags = {
        k
        for k in range(2, len(written))
        if grid.separator is None and not written[k] and in_calendar(written[k - 1])
    }
    written = [name or "flags" * (k in flags) for k, name in enumerate(written)]
    names = {
        k: plain_date(name) for k, name in (block or dict(enumerate(written[: extent(written)]))).items()
    }
    dated = {k for k, name in names.items() if in_calendar(name)}
    dated = dated if len(dated) > 1 else {k for k, name in names.items() if options.calendar.fits(name)}
    if not (columns := sorted(dated - {key or 0})):
        raise InputError(f"With unit= alone, the header of {grid.source} must hold the dates. {LONG}")
    blocks.refuse_blocks(grid, header + 1, [names[k] for k in columns])
    describing = sorted({key or 0, *range(columns[0] if block is None else 1)})
    layout = Layout(header, written, {key or 0: "units"}, columns, describing, stacked=True)
    table = data_rows(grid, layout, options)
    if others := [
        name or k + 1
        for k, name in names.items()
        if not (k in flags and (table.is_text(k, options.numerals) or not any(table.cells(k))))
        and k not in dated
        and k != (key or 0)
        and (k > columns[0] or re.search(r"\d{4}", name))
    ]:
        warn(
            f"The columns {listing(others)} of {grid.source} are no dates, and are passed over.", ReadWarning
        )
    key = _column_of_units(table, describing) if key is None else key
    labels = table.labels(key)
    refuse_several_variables(table, labels.codes, [key, *columns], f"each {quote(table.names[key])}")
    for k in describing:
        if (
            k != key
            and _VARIABLES.search(table.names[k])
            and len(cells := table.factorized(k)[1]) not in (1, len(table))
        ):
            warn(
                f"The rows of {grid.source} differ in {quote(table.names[k])} ({listing(cells, 4)}), and "
                f"are read as one variable. Choose one with where={ {str(table.names[k]): str(cells[0])} }.",
                ReadWarning,
            )
            break
    index = pd.Index(labels.tolist(), name=str(table.names[key]) or None)
    limits.require_size(grid.source, units=len(index), dates=len(columns))
    columns = np.array(columns)[options.calendar.chosen([names[k] for k in columns], grid.source)].tolist()
    dates = options.calendar.read([names[k] for k in columns], lambda k: f"the header of {grid.source}")
    chosen = chosen_units(index, options.units, grid.source)
    table = table if np.array_equal(chosen, np.arange(len(table))) else table[chosen]
    return pd.DataFrame(table.numbers(columns, options.numerals).T, dates, index[chosen])


def _units_of(table: Table, columns: list[int], options: Options) -> list[int]:
    """The columns that hold series. Those of remarks are named, and those that `where` chose by are not."""
    chosen_by = {table.column(name) for name in options.where}
    columns = [k for k in columns if k not in chosen_by]
    if options.units is None and (remarks := [k for k in columns if table.is_text(k, options.numerals)]):
        shown = listing(table.names[k] or k + 1 for k in remarks)
        warn(f"The columns {shown} of {table.grid.source} hold only text, and are passed over.", ReadWarning)
        columns = sorted(set(columns) - set(remarks)) or columns
    return columns


def _without_counters(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    """Drop the columns that only count the rows."""
    values = frame.to_numpy()
    counters = [k for k in np.flatnonzero(values[0] % 1 == 0) if counts_rows(frame.columns[k], values[:, k])]
    if not counters or len(counters) == frame.shape[1]:
        return frame
    if named := [name for name in frame.columns[counters] if not ROW_NUMBERS.fullmatch(name)]:
        warn(
            f"In {source}, {listing(named)} only counts the rows, and is taken for no unit. To keep it, "
            "pass units=.",
            ReadWarning,
        )
    return frame.iloc[:, np.delete(np.arange(frame.shape[1]), counters)]


def _refuse_repeated_dates(table: Table, keys: list[int], dates: pd.Index, series: list[int]) -> None:
    if not dates.has_duplicates:
        return
    source, name = table.grid.source, str(table.names[keys[0]])
    parts = [k for k in series if names_dates(table.names[k]) and len(table.names[k]) > 1]
    # In a long table, few columns hold numbers.
    if parts or sum(table.is_numeric(k) for k in series) > max(2, len(table.names) / 2):
        refuse_several_variables(
            table, pd.factorize(dates)[0], [*keys, *set(series) - set(parts)], f"each {quote(name)}", name
        )
    k = int(dates.duplicated().argmax())
    raise InputError(
        f"{quote(table.cells(keys[0])[k])} in {table.place(k, keys[0])} repeats an earlier date, so "
        f"{source} is no wide table. {LONG}"
    )


def _upright(
    grid: Grid, header: int, keys: list[int], block: dict[int, str] | None, options: Options
) -> pd.DataFrame:
    """Read a table with a row for each date. The dates are in the columns `keys`, or else are positions."""
    names = list(grid.rows[header].cells)
    if block is None and any(is_number(name) and not re.fullmatch(r"\d+", name) for name in names):
        raise InputError(
            f"{grid.source} has no header: {listing(names, 3)} are numbers. Put the units' names in a first "
            "row."
        )
    labels = block or {k: str(name) for k, name in enumerate(names[: extent(names)]) if k not in keys}
    last = below_metadata(grid, header, keys[0]) if keys else header
    blocks.refuse_blocks(grid, last + 1, [*labels.values()])
    sample = [row.cells for row in grid.rows[last + 1 : last + 4] if len(row.cells) >= extent(names)]
    worded = {k for k in labels if grid.body and any(not is_value(cells[k]) for cells in sample)}
    values = [k for k in labels if k not in worded] or [*labels]
    layout = Layout(
        last, names, dict.fromkeys(keys[:1], "dates"), values, [*worded], keys[1:], stacked=block is None
    )
    table = data_rows(grid, layout, options)
    try:
        dates = table.dates(keys, options.calendar) if keys else pd.RangeIndex(len(table))
    except InputError as error:
        if 2 * len(table.factorized(keys[0])[1]) > len(table):
            raise
        raise InputError(f"{error} {LONG}") from None
    _refuse_repeated_dates(table, keys, dates, [k for k in labels if not table.is_text(k, options.numerals)])
    columns = _units_of(table, [*labels], options)
    if unnamed := [k + 1 for k in columns if not labels[k]]:
        raise InputError(f"Column {unnamed[0]} of {grid.source} has no name. Name it, or remove it.")
    limits.require_size(grid.source, units=len(columns), dates=len(table))
    index = pd.Index([labels[k] for k in columns])
    chosen = chosen_units(index, options.units, grid.source, headings=True)
    frame = pd.DataFrame(table.numbers([columns[k] for k in chosen], options.numerals), dates, index[chosen])
    if (
        options.units is None
        and "close" in (words := {*map(folded, frame.columns)})
        and len(words & blocks.QUOTES) > 1
    ):
        warn(
            f"The columns {listing(frame.columns)} of {grid.source} look like variables of one security, "
            'and are taken as units. Choose one, as with y="Close", or pass units=.',
            ReadWarning,
        )
    if options.units is None and sum(bool(_SEASONS.fullmatch(label)) for label in frame.columns) > max(
        3, frame.shape[1] - 3
    ):
        warn(
            f"The columns {listing(frame.columns, 4)} of {grid.source} look like parts of the year, and are "
            "taken as units. If this is one series, give the file a row for each part, and pass "
            'time=["year", "month"] or the like. Otherwise pass units=.',
            ReadWarning,
        )
    return frame if options.units is not None else _without_counters(frame, grid.source)


def _by_own_dates(grid: Grid, header: int, keys: list[int], y: str | None, options: Options) -> pd.DataFrame:
    """Series with a column of dates each, joined on all their dates."""
    grid, names = grid.whole(), grid.rows[header].cells
    labels = {k: str(name) for k, name in enumerate(names[: extent(names)]) if k > keys[0] and k not in keys}
    first = below_metadata(grid, header, keys[0]) + 1
    if y is not None or len(set(labels.values())) < len(labels):
        variables = list(dict.fromkeys(labels.values()))
        if y is None and len(variables) > 1:
            raise InputError(
                f"{grid.source} holds several variables side by side: {listing(variables)}. Choose one, as "
                f"with y={variables[0]!r}."
            )
        labels = blocks.block(grid, first, y or variables[0], options.header, keys)
    frames = []
    for key, end in zip(keys, [*keys[1:], len(names)], strict=True):
        if own := [k for k in labels if key < k < end]:
            rows = [
                Row(line, ["".join(cells[k : k + 1]) for k in (key, *own)])
                for line, cells in grid.rows[first:]
            ]
            top = Row(grid.rows[header].line, [names[key], *(labels[k] for k in own)])
            part = grid._replace(
                rows=[top, *(row for row in rows if any(row.cells))], named=min(grid.named, 1)
            )
            frames.append(_upright(part, 0, [0], None, options._replace(units=None)))
    if len({frame.index.dtype for frame in frames}) > 1:
        raise InputError(
            f"The series of {grid.source} have dates of different kinds or frequencies. Keep those of one."
        )
    frame = pd.concat(frames, axis=1, sort=True).rename_axis(frames[0].index.name)
    return frame.iloc[:, subset(options.units, frame.columns, grid.source)]


def _as_one_row(grid: Grid, first: int) -> Grid:
    """The grid, with the row above the data holding each column's last name, or else its number."""
    above = grid.rows[:first][::-1]
    width = max(extent(row.cells) for row in grid.rows[max(first - 3, 0) : first + 3])
    names = [
        next((cells[k] for _, cells in above if any(cells[k : k + 1])), str(k + 1)) for k in range(width)
    ]
    return grid._replace(rows=[*grid.rows[: first - 1], Row(above[0].line, names), *grid.rows[first:]])


def read_wide(grid: Grid, unit: str | None, time: Any, y: str | None, options: Options) -> pd.DataFrame:
    """Dates by units, in the file's order. `y` chooses one of several variables that stand side by side."""
    times = [] if time is None or time is False else list(time) if isinstance(time, list | tuple) else [time]
    named, header = [name for name in (unit, *times, *options.where) if name], header_at(grid, options.header)
    written = grid
    if y is not None:
        if not isinstance(y, str):
            raise InputError(f"y= names one variable, and is not {y!r}.")
        header = (grid.named or first_data(grid)) - 1
        grid = _as_one_row(grid, header + 1)
    elif header is None and named:
        header = header_with(grid, named)
        # Above a row that holds only the name of the dates, pandas writes the names of the columns.
        header = header if any(grid.rows[header].cells[1:]) else find_header(grid)
    elif header is None:
        header = header_above(grid, first_numbers(grid)) if time is False else find_header(grid)
    if y is None:
        written = grid = without_row_numbers(grid, header, corner=True)
    names = grid.rows[header].cells

    def block(keys: list[int]) -> dict[int, str] | None:
        return None if y is None else blocks.block(written, header + 1, y, options.header, keys)

    if unit is not None:
        key = column_of(grid, names, unit)
        return _sideways(grid, header, key, block([key]), options)
    below = [row.cells[0] for row in grid.rows[: header + 4]]
    # The dates may be named in another row of the header, or in several columns.
    keys = [
        names.index(name) if name in names else 0 if name in below else column_of(grid, names, name)
        for name in times
    ]
    if time is None:
        dated = [*map(in_calendar, (block([0]) or {}).values())]
        if 1 < sum(dated) >= len(dated) / 3 and not in_calendar(grid.rows[header + 1].cells[0]):
            return _sideways(grid, header, None, block([0]), options)
        if (found := column_of_dates(grid, header)) is None:
            return _sideways(grid, header, None, block([0]), options)
        keys = [found]
    if len(keys) == 1 and (further := further_dates(grid, header, keys[0])):
        return _by_own_dates(written, header, keys + further, y, options)
    return _upright(grid, header, keys, block(keys), options)

"""Wide tables, with the dates down one column or along the header."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError, ReadWarning, listing, quote, warn
from spatialjax.data.calendars import Calendar, in_calendar, looks_dated, names_dates
from spatialjax.data.labels import subset
from spatialjax.io.reading import limits
from spatialjax.io.reading.grid import Grid
from spatialjax.io.reading.headers import (
    TOP,
    first_numbers,
    header_above,
    header_at,
    header_with,
    width_of,
    without_row_numbers,
)
from spatialjax.io.reading.numerals import Numerals, is_number, is_value
from spatialjax.io.reading.table import TOTAL, Table

_LONG = "If the file has a row for each unit and date, name its columns with unit=, time= and y=."
# R and Stata put letters before a year in a column's name, and the World Bank repeats it in brackets.
_DRESSED = re.compile(r"(?:[xy]|yr|year)_?(\d{4}(?:[qm]\d\d?)?)|(\d{4}) \[yr\d{4}\]", re.IGNORECASE)


class Options(NamedTuple):
    numerals: Numerals
    calendar: Calendar
    header: int | None
    units: Any


def chosen_units(labels: pd.Index, units: Any, source: str) -> np.ndarray:
    """The positions of the user's `units`, or else of all but totals and parts of the date."""
    if units is not None:
        return subset(units, labels, source)
    odd = np.array(
        [bool(TOTAL.fullmatch(label)) or (names_dates(label) and len(label) > 2) for label in labels],
        dtype=bool,
    )
    if odd.any() and not odd.all():
        warn(
            f"In {source}, {listing(labels[odd])} is taken for no unit. To keep it, pass units=.",
            ReadWarning,
        )
    return subset(None, labels, source)[~odd | odd.all()]


def _plain_date(heading: str) -> str:
    found = _DRESSED.fullmatch(heading)
    return found[1] or found[2] if found else heading


def _heads_dates(names: list[str]) -> bool:
    """Whether the row ends in dates.

    Plain numbers count if they step evenly, as years do and values do not.
    """
    dated = [k for k, name in enumerate(map(_plain_date, names)) if k and in_calendar(name)]
    if len(dated) < 2 or 2 * len(dated) <= len([*filter(None, names[dated[0] :])]):
        return False
    cells = [_plain_date(names[k]) for k in dated]
    if not all(map(is_number, cells)):
        return True
    steps = np.diff([int(cell) if cell.isdecimal() else 0 for cell in cells])
    return bool(
        abs(np.sign(steps).sum()) == len(steps)
        and 2 * np.sum(steps == np.sort(steps)[len(steps) // 2]) > len(steps) / 2
    )


def _header(grid: Grid) -> int:
    """The row above the first that starts with a date, or a row of dates above the first numbers."""
    width = width_of(grid.rows)
    for k, (_, cells) in enumerate(grid.rows[:TOP]):
        if len(cells) >= width or grid.separator is None:
            values = [*filter(None, cells[1:])]
            if looks_dated(cells[0]) and 2 * sum(map(is_value, values)) >= len(values) > 0:
                # Dates without any value may come first.
                empty = itertools.takewhile(
                    lambda row: looks_dated(row.cells[0]) and not any(row.cells[1:]), grid.rows[:k][::-1]
                )
                return header_above(grid, k - sum(1 for _ in empty))
            if _heads_dates(cells) and not any(
                any(map(is_number, row.cells[2:])) for row in grid.rows[:k] if len(row.cells) >= width
            ):
                return k
    return header_above(grid, first_numbers(grid))


def _column(grid: Grid, header: int, k: int) -> list[str]:
    """The cells of a column, in the rows that hold a number in another."""
    rows = grid.rows[header + 1 :][: 5 * TOP]
    return [
        cells[k]
        for _, cells in rows
        if k < len(cells) and cells[k] and any(map(is_number, cells[:k] + cells[k + 1 :]))
    ]


def _mostly(test: Any, cells: list[str]) -> bool:
    return 2 * sum(map(test, cells)) > len(cells)


def _dated_rows(grid: Grid, header: int) -> int | None:
    """The column of dates, or None if they run along the header."""
    names, first = grid.rows[header].cells, _column(grid, header, 0)
    down, named = _mostly(in_calendar, first), names_dates(names[0])
    if _heads_dates(names) and not (named and _mostly(looks_dated, first)):
        if down and all(map(in_calendar, first)):
            raise InputError(
                f"In {grid.source}, both the header and the first column could be the dates. Pass "
                f"time={names[0]!r} for the column, or unit={names[0]!r} for the header."
            )
        return None
    if down or (named and len(names[0]) > 2):
        return 0
    for k, name in enumerate(names):
        if names_dates(name) and len(name) > 1 and _mostly(looks_dated, _column(grid, header, k)):
            return k
    counted = (
        all(re.fullmatch(r"-?\d+(\.0*)?", cell) for cell in first)
        and np.ptp(np.diff([*map(float, first)] * (len(first) > 1) or [0, 1])) == 0
    )
    if (
        named
        or counted
        or (
            _mostly(lambda cell: bool(re.search(r"\d", cell)) and not is_number(cell), first)
            and not any(map(is_number, names))
        )
    ):
        return 0
    raise InputError(
        f"The first column of {grid.source} holds {listing(first, 3)}, which do not look like dates. Name "
        "the column of dates with time=, pass time=False if there is none, or unit= if each row is a unit. "
        f"{_LONG}"
    )


def _sideways(grid: Grid, header: int, key: int, options: Options) -> pd.DataFrame:
    """Columns before the first date describe the units. Other ones that are no dates are named."""
    table = Table.below(grid, header, grid.rows[header].cells, key, labelled=True)
    names = [*map(_plain_date, table.names)]
    test = in_calendar if sum(map(in_calendar, names)) > 1 else options.calendar.fits
    columns = [k for k, name in enumerate(names) if k != key and test(name)]
    if not columns:
        raise InputError(f"With unit= alone, the header of {grid.source} must hold the dates. {_LONG}")
    used = {key, *columns}
    if others := [
        name or k + 1
        for k, name in enumerate(names)
        if k not in used and (k > columns[0] or re.search(r"\d{4}", name))
    ]:
        warn(
            f"The columns {listing(others)} of {grid.source} are no dates, and are passed over.", ReadWarning
        )
    labels = pd.Index(table.labels(key), name=str(table.names[key]) or None)
    limits.require_size(grid.source, units=len(labels), dates=len(columns))
    dates = options.calendar.read([names[k] for k in columns], lambda k: f"the header of {grid.source}")
    chosen = chosen_units(labels, options.units, grid.source)
    values = Table(grid, table.names, [table.rows[k] for k in chosen]).numbers(columns, options.numerals)
    return pd.DataFrame(values.T, dates, labels[chosen])


def _is_text(table: Table, column: int, numerals: Numerals) -> bool:
    """Words without a leading digit. Numbers with a unit or a currency sign are an error, and no remark."""
    written = (cell for _, cells in table.rows if (cell := cells[column]).lower() not in numerals.missing)
    first = next(written, None)
    return first is not None and not any(
        re.match(r"\W*\w{0,3}\W*\d|#", cell) for cell in itertools.chain([first], written)
    )


def _upright(grid: Grid, header: int, key: int | None, options: Options) -> pd.DataFrame:
    """Without a `key`, the dates are the positions."""
    names = grid.rows[header].cells
    keys = (
        []
        if key is None
        else [row.cells[key] for row in grid.rows[header + 1 :] if any(row.cells[key : key + 1])]
    )
    if 2 * len(set(keys)) <= len(keys) > 3:
        raise InputError(
            f"The column {quote(names[key or 0])} of {grid.source} does not hold each date once. Years and "
            f"months must be one column, as in 2003M01. {_LONG}"
        )
    if any(is_number(name) and not re.fullmatch(r"\d+", name) for name in names):
        raise InputError(
            f"{grid.source} has no header: {listing(names, 3)} are numbers. Put the units' names in a first "
            "row."
        )
    table = Table.below(grid, header, names, key or 0, range(len(names)) if key is None else None)
    columns = [k for k in range(len(table.names)) if k != key]
    if options.units is None and (remarks := {k for k in columns if _is_text(table, k, options.numerals)}):
        shown = listing(table.names[k] or k + 1 for k in sorted(remarks))
        warn(f"The columns {shown} of {grid.source} hold only text, and are passed over.", ReadWarning)
        columns = [k for k in columns if k not in remarks] or columns
    if unnamed := [k + 1 for k in columns if not table.names[k]]:
        raise InputError(f"Column {unnamed[0]} of {grid.source} has no name. Name it, or remove it.")
    limits.require_size(grid.source, units=len(columns), dates=len(table.rows))
    dates = pd.RangeIndex(len(table.rows)) if key is None else table.dates(key, options.calendar)
    if key is not None and dates.has_duplicates:
        k = int(dates.duplicated().argmax())
        raise InputError(
            f"{quote(table.rows[k].cells[key])} in {table.place(k, key)} repeats an earlier date. {_LONG}"
        )
    labels = pd.Index([str(table.names[k]) for k in columns])
    chosen = chosen_units(labels, options.units, grid.source)
    return pd.DataFrame(table.numbers([columns[k] for k in chosen], options.numerals), dates, labels[chosen])


def read_wide(grid: Grid, unit: str | None, time: str | bool | None, options: Options) -> pd.DataFrame:
    """Dates by units, in the file's order."""
    named, header = (
        [name for name in (unit, time) if isinstance(name, str) and name],
        header_at(grid, options.header),
    )
    if header is None:
        header = (
            header_with(grid, named)
            if named
            else header_above(grid, first_numbers(grid))
            if time is False
            else _header(grid)
        )
    grid = without_row_numbers(grid, header, corner=True)
    heading = Table(grid, grid.rows[header].cells, [])
    if unit is not None:
        return _sideways(grid, header, heading.column(unit), options)
    if time is not None:
        return _upright(grid, header, None if time is False else heading.column(time), options)
    key = _dated_rows(grid, header)
    return _sideways(grid, header, 0, options) if key is None else _upright(grid, header, key, options)

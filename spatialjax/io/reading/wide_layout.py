"""Where the header and the dates of a wide table stand."""

import itertools
import re
from typing import Any

import numpy as np

from spatialjax.core.errors import InputError, listing
from spatialjax.data.calendars import in_calendar, looks_dated, names_dates
from spatialjax.io.reading.grid import Grid
from spatialjax.io.reading.headers import TOP, first_numbers, header_above, width_of
from spatialjax.io.reading.numerals import is_number, is_value

LONG = "If the file has a row for each unit and date, name its columns with unit=, time= and y=."
# R and Stata put letters before a year in a column's name, and statistical offices put marks after it.
_DRESSED = re.compile(
    r"(?:[xy]|yr|year)_?(\d{4}(?:[qm]\d\d?)?)|(\d{4}(?:[qm]\d\d?)?)(?: ?(?:[epr]|\*+|\[.*\]|\(\D.*\))| \d/)",
    re.IGNORECASE,
)
_VARIABLE_AND_YEAR = re.compile(r"([a-zA-Z][a-zA-Z_.]*?)[_.]?(1[6-9]\d\d|2[01]\d\d)")
# How data vendors start the rows that describe each series, where those may hold numbers or dates.
_ABOUT_DATES = re.compile(r".*\b(release|updated?|start|end|base|first|last)\b.*", re.IGNORECASE)
_ABOUT_SERIES = re.compile(
    r".*\b(code|dscd|id|cdid|isin|sedol|cusip|units?|scale|magnitude|decimals|transform|factors)\b.*",
    re.IGNORECASE,
)


def plain_date(heading: str) -> str:
    found = _DRESSED.fullmatch(heading)
    return found[1] or found[2] if found else heading


def _heads_dates(names: list[str]) -> bool:
    """Whether the row ends in dates.

    Plain numbers count if they step evenly, as years do and values do not.
    """
    if _ABOUT_DATES.fullmatch(names[0]) or not any(
        map(in_calendar, map(plain_date, names[1:20] + names[-20:]))
    ):
        return False
    # The ends of a long row tell as much as all of it.
    names = names if len(names) < 400 else names[:200] + names[-20:]
    dated = [k for k, name in enumerate(map(plain_date, names)) if k and in_calendar(name)]
    if len(dated) < 2 or 2 * len(dated) <= len([*filter(None, names[dated[0] :])]):
        return False
    cells = [plain_date(names[k]) for k in dated]
    if not all(map(is_number, cells)):
        return True
    steps = np.diff([int(cell) if cell.isdecimal() else 0 for cell in cells])
    return bool(
        abs(np.sign(steps).sum()) == len(steps)
        and 2 * np.sum(steps == np.sort(steps)[len(steps) // 2]) > len(steps) / 2
    )


def _starts_with_date(cells: list[str]) -> bool:
    values = [*filter(None, cells[1:])] if looks_dated(cells[0]) else []
    # Dates may alternate with values, where each series has its own.
    return 2 * sum(is_value(cell) or in_calendar(cell) for cell in values) >= len(values) > 0


def find_header(grid: Grid) -> int:
    """The row above the first that starts with a date, or a row of dates above the first numbers."""
    width = width_of(grid.rows)
    for k, (_, cells) in enumerate(grid.rows[:TOP]):
        if len(cells) >= width or grid.separator is None:
            if _starts_with_date(cells):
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


def first_data(grid: Grid) -> int:
    """The first row of data, below a header that may have several rows."""
    for k, (_, cells) in enumerate(grid.rows[:TOP]):
        numbers = any(is_number(cell) and not in_calendar(cell) for cell in cells[1:])
        about = _ABOUT_SERIES.fullmatch(cells[0]) or _ABOUT_DATES.fullmatch(cells[0])
        if k and (
            in_calendar(cells[0]) or _starts_with_date(cells) or (numbers and not about and len(cells) > 2)
        ):
            return k
    return first_numbers(grid)


def below_metadata(grid: Grid, header: int, key: int) -> int:
    """The position of the last row that describes the series, such as their codes and currencies."""
    for k, (_, cells) in enumerate(grid.rows[header + 1 : header + TOP], header + 1):
        word = "".join(cells[key : key + 1])
        if looks_dated(word):
            return k - 1
        about = _ABOUT_SERIES.fullmatch(word) or _ABOUT_DATES.fullmatch(word)
        if grid.named or not (about or not (re.search(r"\d", word) or any(map(is_number, cells)))):
            break
    return header


def further_dates(grid: Grid, header: int, key: int) -> list[int]:
    """The other columns of dates, where each series or group of series has its own."""
    names, found = grid.rows[header].cells, [key]
    sample = [
        row.cells
        for row in grid.rows[header + 1 : header + 20]
        if looks_dated("".join(row.cells[key : key + 1]))
    ]
    for k in range(key + 2, len(names) - 1):
        cells = [cells[k] for cells in sample if any(cells[k : k + 1])]
        named = names_dates(re.sub(r"\.\d+$", "", names[k])) and len(names[k]) > 2
        if (
            cells
            and (named or not is_number(cells[0]))
            and k > found[-1] + 1
            and all(map(in_calendar, cells))
        ):
            found.append(k)
    return found[1:]


def _column(grid: Grid, header: int, k: int) -> list[str]:
    """The cells of a column, in the rows that hold a number in another."""
    rows = grid.rows[header + 1 :][:TOP]
    return [
        cells[k]
        for _, cells in rows
        if k < len(cells) and cells[k] and any(map(is_number, cells[:k] + cells[k + 1 :]))
    ]


def _mostly(test: Any, cells: list[str]) -> bool:
    return 2 * sum(map(test, cells)) > len(cells)


def column_of_dates(grid: Grid, header: int) -> int | None:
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
    stems = [found[1] for name in names[1:] if (found := _VARIABLE_AND_YEAR.fullmatch(name))]
    if not named and len(set(stems)) < len(stems) >= len(names) / 3:
        raise InputError(
            f"The header of {grid.source} names variables with their years: "
            f"{listing(dict.fromkeys(stems))}. Choose one, as with y={stems[0]!r}. If the first column "
            f"holds the dates, pass time={names[0]!r}."
        )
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
        f"{LONG}"
    )

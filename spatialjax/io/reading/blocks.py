"""Wide tables that hold several variables side by side, under a header of one or more rows."""

import re
from collections.abc import Sequence

from spatialjax.core.errors import InputError, listing, quote, suggestion
from spatialjax.data.calendars import in_calendar, names_dates
from spatialjax.data.labels import folded
from spatialjax.io.reading.grid import Grid, Row
from spatialjax.io.reading.headers import extent, names_units, width_of

QUOTES = {"open", "high", "low", "close", "adjclose", "volume"}
_JOINT = "[ ._:-]+"


def _heading(grid: Grid, first: int) -> list[Row]:
    """The rows above the data, as wide as those. A merged cell is repeated in the cells that it covers."""
    width = max(
        [
            width_of(grid.rows[first:]),
            *(extent(row.cells) for row in grid.rows[max(first - 3, 0) : first + 1]),
        ]
    )
    return [
        Row(line, _spread((cells + [""] * width)[:width]))
        for line, cells in grid.rows[:first]
        if any(cells[1:])
    ]


def _spread(cells: list[str]) -> list[str]:
    for k in range(1, len(cells)):
        cells[k] = cells[k] or cells[k - 1]
    return cells


def _variables(grid: Grid, first: int, labels: Sequence[str] = ()) -> list[list[str]]:
    """What y= could name in each row of the header. Rows that seem to name the units come last."""

    def rank(row: Row) -> tuple[int, ...]:
        names = set(row.cells[1:])
        return (
            names_units(row.cells[0]),
            not QUOTES & {*map(folded, names)},
            len(names) == 1,
            len(names),
            names <= set(labels),
        )

    rows = (dict.fromkeys(row.cells[1:]) for row in sorted(_heading(grid, first), key=rank))
    options = (
        [str(cell) for cell in cells if cell and not (in_calendar(cell) or names_dates(cell))]
        for cells in rows
    )
    return [*filter(None, options)]


def refuse_blocks(grid: Grid, first: int, labels: Sequence[str]) -> None:
    """If a header of several rows shows more than one variable, list those that y= can choose."""
    rows = _heading(grid, first)
    columns = list(zip(*(row.cells[1:] for row in rows), strict=True))
    if len(rows) < 2 or len(labels) < 2 or len(set(columns)) < len(columns):
        return
    one_unit = any(names_units(row.cells[0]) and len(set(row.cells[1:])) == 1 for row in rows)
    distinct = [row for row in rows if len(set(row.cells[1:])) == len(columns)]
    if len(set(labels)) == 1 and distinct and not one_unit:
        raise InputError(
            f"Every column of {grid.source} is called {quote(labels[0])} in that header. If "
            f"{listing(distinct[0].cells[1:], 4)} are the units, pass header={distinct[0].line}. If they are "
            f"variables, choose one, as with y={str(distinct[0].cells[1])!r}."
        )
    if (one_unit or len(set(labels)) < len(labels)) and (choices := _variables(grid, first, labels)):
        raise InputError(
            f"{grid.source} holds several variables side by side. Its header has "
            f"{', and '.join(listing(names, 12) for names in choices[:3])}. Choose one, as with "
            f"y={choices[0][0]!r}."
        )


def _in_one_row(cells: list[str], variable: str) -> dict[int, str]:
    """Find the variables in a header of one row, with names such as AAA.Close, Close_AAA or gdp2001."""
    word = re.escape(variable)
    pattern = re.compile(rf"{word}(?:{_JOINT}|(?=\d))(.+)|(.+?){_JOINT}{word}", re.IGNORECASE)
    return {k: found[1] or found[2] for k, cell in enumerate(cells) if (found := pattern.fullmatch(cell))}


def block(grid: Grid, first: int, variable: str, header: int | None, keys: Sequence[int]) -> dict[int, str]:
    """The label of each column that holds this variable. `header` is the line of labels, if it is given."""
    rows = _heading(grid, first)
    for row in rows[::-1]:
        columns = [
            k for k, cell in enumerate(row.cells) if folded(cell) == folded(variable) and k not in keys
        ]
        if not columns:
            continue
        naming = [
            one
            for one in rows
            if one is not row
            and len({one.cells[k] for k in columns} - {"", one.cells[0] * (len(keys) < 2)}) == len(columns)
        ]
        naming = (
            [one for one in naming if one.line == header]
            or [one for one in naming if names_units(one.cells[0])]
            or naming
        )
        if naming or len(columns) == 1:
            return {k: str((naming or [row])[0].cells[k]) for k in columns}
        raise InputError(
            f"No row of {grid.source} gives each column of {quote(variable)} a name of its own. Add one."
        )
    for row in rows[::-1]:
        if found := _in_one_row(row.cells, variable):
            return found
    choices = [name for names in _variables(grid, first) for name in names]
    raise InputError(
        f"{grid.source} has no columns for {quote(variable)}.{suggestion(variable, choices)} Its header has "
        f"{listing(choices, 12)}. A long table needs the names of its columns in unit=, time= and y=."
    )

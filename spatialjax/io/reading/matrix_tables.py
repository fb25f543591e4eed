"""Tables that are square matrices, or stacks of them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError, ReadWarning, listing, warn
from spatialjax.data.calendars import Calendar, names_dates
from spatialjax.data.labels import folded
from spatialjax.io.reading import limits
from spatialjax.io.reading.grid import Grid, Row, Wanted
from spatialjax.io.reading.headers import is_remark, width_of
from spatialjax.io.reading.numerals import MISSING, Numerals, is_number, is_value
from spatialjax.io.reading.table import Table


def _numeric(cells: list[str]) -> bool:
    return all(map(is_value, cells))


def _counts(labels: list[str]) -> bool:
    """Whether these are positions: from 0 or 1, or R's V1, V2 and so on."""
    return any(
        labels == [f"{prefix}{first + k}" for k in range(len(labels))]
        for prefix, first in (("", 0), ("", 1), ("V", 1), ("v", 1), ("m", 1))
    )


def _values(grid: Grid, rows: list[Row], width: int, numerals: Numerals, first: int = 0) -> np.ndarray:
    """The table's numbers. Short rows, such as those of a triangle, are padded with missing values."""
    limits.require_size(grid.source, cells=(width - first) ** 2 // 2)
    padded = [Row(line, (cells + [""] * width)[:width]) for line, cells in rows]
    return Table.of_rows(grid, [str(k + 1) for k in range(width)], padded).numbers(
        range(first, width), numerals
    )


def read_bare(grid: Grid, numerals: Numerals, forced: bool) -> pd.DataFrame | None:
    """A square of numbers alone, unless its first row and column are the units' numbers."""
    body = [row for row in grid.rows[grid.named :] if _numeric(row.cells)]
    width = max((len(row.cells) for row in body), default=0)
    others = [
        row
        for row in grid.rows
        if not _numeric(row.cells)
        and len(row.cells) >= width
        and all(row.cells[1:])
        and not is_remark(row.cells)
    ]
    lengths = [len(row.cells) for row in body]
    if grid.separator and lengths not in ([width] * width, [*range(1, width + 1)]):
        return None
    if len(body) != width or width < 2 or ((others or grid.named) and not forced):
        return None
    across, down = body[0].cells[1:], [row.cells[0] for row in body[1:]]
    like_ids = (
        all(map(str.isdecimal, across))
        and sorted(across) == sorted(down)
        and len(set(across)) == len(across) > 1
    )
    diagonal = [row.cells[k].lower() in MISSING for k, row in enumerate(body) if k < len(row.cells)]
    if forced:
        pass
    elif diagonal[0] and (not all(diagonal) or (like_ids and _counts(across))):
        return None
    elif diagonal[0] and like_ids:
        raise InputError(
            f"The first row and column of {grid.source}, {listing(across, 3)}, could be values or the units' "
            'numbers. Pass kind="bare" for values, or kind="matrix" and header= with their line.'
        )
    elif (
        like_ids
        and min(map(int, across)) > 0
        and len(across) > 2
        and all(cell in ("0", "1") for row in body[1:] for cell in row.cells[1:])
    ):
        warn(
            f"The first row and column of {grid.source} are read as values. For ids, empty the corner.",
            ReadWarning,
        )
    return pd.DataFrame(_values(grid, body, width, numerals))


def _labelled(table: Table, sides: int, numerals: Numerals) -> pd.DataFrame:
    rows, columns = table.labels(sides - 1).tolist(), [*map(str, table.names[sides:])]
    frame = pd.DataFrame(table.numbers(range(sides, len(table.names)), numerals), rows, columns)
    # R rewrites the names of columns: X1001 for 1001, and New.York for New York.
    rewritten = {re.sub(r"^(?=\d)", "X", re.sub(r"[^\w.]", ".", label)): label for label in rows}
    if set(columns) == set(rewritten):
        return frame.rename(columns=rewritten)
    if sides == 1 and not set(rows) & set(columns):
        frame.index = pd.RangeIndex(len(rows)) if _counts(rows) else frame.index
        frame.columns = pd.RangeIndex(len(columns)) if _counts(columns) else frame.columns
    return frame


def _by_date(table: Table, sides: int, numerals: Numerals, calendar: Calendar) -> dict[Any, pd.DataFrame]:
    frame = _labelled(table, sides, numerals)
    return {None: frame} if sides == 1 else dict(iter(frame.groupby(table.dates([0], calendar), sort=False)))


def read_large(grid: Grid, numerals: Numerals, calendar: Calendar) -> dict[Any, pd.DataFrame] | None:
    """A matrix or stack at once, if its first rows settle the layout and the rest follow them."""
    names, below = grid.rows[0].cells, [row.cells for row in grid.rows[1:]]
    if not below or any(len(cells) != len(names) for cells in below):
        return None
    heads = [set(names[sides:]) for sides in range(3)]
    labelled = [
        sides
        for sides in (2, 1)
        if not is_number(names[0]) and {cells[sides - 1] for cells in below} <= heads[sides]
    ]
    like_ids = all(map(str.isdecimal, heads[1])) and len(heads[1]) == len(names) - 1
    bare = not grid.named and all(map(is_number, names)) and not like_ids
    if not (bare or labelled) or (
        labelled and labelled[0] == 2 and not (names_dates(names[0]) and all(cells[0] for cells in below))
    ):
        return None
    sides = 0 if bare else labelled[0]
    names = [str(k + 1) for k in range(len(names))] if bare else names
    columns = range(sides, len(names))
    wanted = Wanted(
        [],
        len(names),
        range(sides),
        columns,
        lambda cells: any(map(is_number, cells[sides:])),
        "#.*",
        numerals,
        lambda *_: None,
    )
    found = Table.at_once(grid, -bare, names, wanted)
    if found is None or found[1] or (sides < 2 and len(found[0]) != len(columns)):
        return None
    if bare:
        return {None: pd.DataFrame(found[0].numbers(columns, numerals))}
    return _by_date(found[0], sides, numerals, calendar)


def read_headed(
    grid: Grid, top: int, numerals: Numerals, calendar: Calendar
) -> dict[Any, pd.DataFrame] | None:
    """A matrix with labels on both sides or one, or by date a stack with the dates in its first column."""
    first, below = grid.rows[top].cells, [row for row in grid.rows[top + 1 :] if not is_remark(row.cells)]
    width = max(width_of(below), len(first))
    names = [""] * (width - len(first)) + first
    for sides in (2, 1) if names_dates(names[0]) else (1, 2):
        heads = {*map(folded, names[sides:])}
        rest = [
            row
            for row in below
            if len(row.cells) >= sides
            and (folded(row.cells[sides - 1]) in heads or any(map(is_number, row.cells[sides:])))
        ]
        own = {folded(row.cells[sides - 1]) for row in rest}
        square = sides == 1 and len(rest) == len(names) - 1
        if len(heads) > 1 and not is_number(names[0]) and (2 * len(own & heads) > len(own) or square):
            limits.require_size(grid.source, cells=len(heads) ** 2 // 2)
            rows, date = [], ""
            for line, cells in rest:
                # A spreadsheet merges the cells of one date.
                date = cells[0] or date * (sides == 2)
                rows.append(Row(line, [date, *cells[1:], *[""] * (width - len(cells))]))
            return _by_date(Table.of_rows(grid, names, rows), sides, numerals, calendar)
    body = [row for row in below if _numeric(row.cells)]
    if len(body) == len(first) == width:
        labels = None if _counts(first) and first[0] == "V1" else [*map(str, first)]
        return {None: pd.DataFrame(_values(grid, body, width, numerals), labels, labels)}
    body = [
        row
        for row in grid.rows[top:]
        if len(row.cells) == width and _numeric(row.cells[1:]) and any(row.cells[1:])
    ]
    if len(body) == width - 1 > 1 and _numeric(first[1:]):
        labels = [str(row.cells[0]) for row in body]
        return {None: pd.DataFrame(_values(grid, body, width, numerals, 1), labels, labels)}
    return None

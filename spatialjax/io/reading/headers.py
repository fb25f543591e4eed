"""Finding the header of a table among titles, comments and row numbers."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from spatialjax.core.checks import whole_number
from spatialjax.core.errors import InputError, listing
from spatialjax.data.calendars import in_calendar, names_dates
from spatialjax.data.labels import folded
from spatialjax.data.screening import ROW_NUMBERS
from spatialjax.io.reading.grid import Grid, Row
from spatialjax.io.reading.numerals import is_number, is_value

# The header is among this many first rows.
TOP = 200
REMARK = re.compile(r"(#|//|\*+ |(sources?|notes?|quelle|updated|last updated)\b ?:)", re.IGNORECASE)
_RULE = re.compile(r"[-=_*+~ ]*")


def extent(cells: list[str]) -> int:
    if cells and cells[-1]:
        return len(cells)
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)


def names_units(cell: str) -> bool:
    """Whether this is what a data vendor writes before the row of the series' names."""
    return cell.lower() in ("name", "title", "ticker", "symbol", "symbols")


def is_remark(cells: list[str]) -> bool:
    """A comment, a source, or a ruled line. A label such as #1 with a row of numbers is none."""
    marked = REMARK.match(cells[0]) and not (
        cells[0][0] == "#" and len(cells) > 2 and all(map(is_value, cells[1:]))
    )
    return bool(marked) or all(map(_RULE.fullmatch, cells))


def _uncommented(grid: Grid) -> Grid:
    """Remove the comment sign that NumPy writes before the header."""
    count = sum(1 for _ in itertools.takewhile(lambda row: row.cells[0].startswith("#"), grid.rows))
    if (
        0 < count < len(grid.rows)
        and re.match("#( |$)", grid.rows[count - 1].cells[0])
        and all(map(is_value, grid.rows[count].cells))
    ):
        line, cells = grid.rows[count - 1]
        if len(names := [*filter(None, [cells[0][1:].strip(), *cells[1:]])]) == len(grid.rows[count].cells):
            return grid._replace(rows=[Row(line, names), *grid.rows[count:]])
    return grid


def trimmed(grid: Grid) -> Grid:
    """Drop the columns that are empty, or that hold only titles and notes standing alone in their rows."""
    grid = _uncommented(grid)
    unseen, several = set(range(max(len(row.cells) for row in grid.rows))), False
    for _, cells in grid.rows:
        if len([*filter(None, cells)]) > 1:
            unseen, several = {k for k in unseen if k >= len(cells) or not cells[k]}, True
            if not unseen:
                return grid
    if grid.body is not None and unseen != set(
        range(min(unseen), max(map(len, (row.cells for row in grid.rows))))
    ):
        # Columns may only be taken out of the middle once all rows have been seen.
        return trimmed(grid.whole())
    # The last column of a triangle may hold one number.
    unseen -= {
        k for _, cells in grid.rows for k in unseen if k and k == len(cells) - 1 and is_number(cells[k])
    }

    def kept(cells: list[str]) -> list[str]:
        left = [cell for k, cell in enumerate(cells) if k not in unseen]
        return left if any(left) else [*filter(None, cells)]

    return grid._replace(rows=[Row(line, kept(cells)) for line, cells in grid.rows]) if several else grid


def width_of(rows: Sequence[Row]) -> int:
    """The usual number of columns in the first rows that hold several cells."""
    counts = Counter(extent(row.cells) for row in rows[: 2 * TOP] if not is_remark(row.cells))
    del counts[1]
    return max(counts, key=lambda width: (counts[width], width), default=0)


def header_at(grid: Grid, line: Any) -> int | None:
    """The position of the header if the user or the format gives it."""
    if grid.named or line is None:
        return grid.named - 1 if grid.named else None
    lines = [row.line for row in grid.rows]
    if whole_number("header", line, 1) not in lines:
        raise InputError(
            f"header={line} is an empty line of {grid.source}, or beyond its end. Lines count from 1."
        )
    return lines.index(line)


def header_with(grid: Grid, names: Sequence[str]) -> int:
    """The first row that holds most of these column names."""
    wanted = {folded(name) for name in names}
    counts = [len(wanted & {*map(folded, row.cells)}) for row in grid.rows[:TOP]]
    return counts.index(max(counts)) if max(counts) else header_above(grid, first_numbers(grid))


def first_numbers(grid: Grid) -> int:
    """The first full row of mostly numbers below another row."""
    width = width_of(grid.rows)
    for k, (_, cells) in enumerate(grid.rows[1:TOP], 1):
        values = cells[1:]
        if (
            len(cells) >= width
            and any(map(is_number, values))
            and not is_remark(cells)
            and _full(grid.rows[:k], width)
        ):
            return k
    raise InputError(
        f"Found no table in {grid.source}: it needs a header above rows of numbers. Its first row reads "
        f"{listing(grid.rows[0].cells, 4)}. If that is cut wrongly, pass separator=."
    )


def _full(rows: Sequence[Row], width: int) -> list[Row]:
    """The rows with a cell above each column. The first column may go without."""
    return [
        row
        for row in rows
        if width > 1
        and len([*filter(None, row.cells)]) >= width - 1
        and not all(map(_RULE.fullmatch, row.cells))
    ]


def header_above(grid: Grid, first: int) -> int:
    """Which of the rows above the `first` row of data is the header."""
    width = width_of(grid.rows[first:])
    full = _full(grid.rows[:first], width)
    # Each test passes over titles or units that happen to be as wide as the table.
    tests: list[Callable[[Row], Any]] = [
        lambda row: all(row.cells[1:width]) and len(row.cells) >= width,
        lambda row: not is_remark(row.cells),
        lambda row: len(set(row.cells[:width])) == len(row.cells[:width]),
        lambda row: names_dates(row.cells[0]),
        lambda row: (
            row.line > max((k for k in _blank_lines(grid, first) if k < full[-1].line), default=0)
            and not any(map(is_number, row.cells))
        ),
        lambda row: names_units(row.cells[0]),
    ]
    for test in tests:
        full = [*filter(test, full)] or full
    # Where every row repeats its names, the table holds several variables, which is said later.
    if len(full) > 1 and any(len(set(row.cells[1:width])) == width - 1 for row in full):
        lines = " and ".join(f"header={row.line} ({listing(row.cells[:width], 3)})" for row in full[:6])
        raise InputError(f"Several lines of {grid.source} could be the header. Choose among {lines}.")
    if not full and not first:
        raise InputError(f"{grid.source} has no header. Put the names of the columns in a first row.")
    return grid.rows.index(full[-1]) if full else first - 1


def _blank_lines(grid: Grid, first: int) -> set[int]:
    return set(range(1, grid.rows[first].line)) - {row.line for row in grid.rows[:first]}


def without_row_numbers(grid: Grid, header: int, corner: bool = False) -> Grid:
    """Drop the column in which R or pandas numbers the rows, where the next one holds dates or labels.

    R may leave out the name above its first column. With `corner`, any such column gets an empty name.
    """
    names, below = (
        grid.rows[header].cells,
        [row.cells for row in grid.rows[header + 1 :] if len(row.cells) > 1],
    )
    full = [cells for cells in below[:TOP] if len(cells) >= len(names) and not is_remark(cells)]
    firsts = [cells[0] for cells in full]
    counting = len(full) > 1 and any(firsts == [str(first + k) for k in range(len(full))] for first in (0, 1))
    short = (
        bool(full)
        and grid.separator is not None
        and all(len(cells) == len(names) + 1 for cells in full)
        and any(cells[-1] for cells in full)
    )
    if short and (counting or (corner and not names_dates(names[0]))):
        names = ["", *names]
    rows = [*grid.rows[:header], Row(grid.rows[header].line, names), *grid.rows[header + 1 :]]
    # Rows that were filtered or sorted before pandas wrote them keep their old numbers.
    numbered = counting or (
        names[0].lower().startswith("unnamed")
        and all(map(str.isdecimal, firsts))
        and not all(map(in_calendar, firsts))
    )
    if numbered and ROW_NUMBERS.fullmatch(names[0]) and len(names) > 2:
        seconds = [cells[1] for cells in full]
        years = (
            all(map(in_calendar, seconds))
            and len(set(seconds)) > 1
            and seconds in (sorted(seconds), sorted(seconds)[::-1])
        )
        twice = names[1].lower().startswith("unnamed")
        if names_dates(names[1]) or years or twice or not any(map(is_value, seconds)):
            rows[header:] = [Row(line, cells[1:] or cells) for line, cells in rows[header:]]
            grid = grid._replace(rows=rows, skip=grid.skip + 1)
            return without_row_numbers(grid, header) if twice else grid
    return grid._replace(rows=rows)

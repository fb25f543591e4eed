"""Edge lists and coordinates, and which kind of table about pairs of units a file holds."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError, ReadWarning, listing, quote, warn
from spatialjax.data.calendars import Calendar, in_calendar, names_dates
from spatialjax.data.labels import folded, spelt_alike
from spatialjax.data.matrices import SparseFrame
from spatialjax.data.points import LATITUDE, LONGITUDE
from spatialjax.io.reading import limits
from spatialjax.io.reading.grid import Grid
from spatialjax.io.reading.headers import header_at, is_remark, width_of, without_row_numbers
from spatialjax.io.reading.matrix_tables import read_bare, read_headed
from spatialjax.io.reading.numerals import Numerals, is_number
from spatialjax.io.reading.table import Table

KINDS = ("matrix", "bare", "edges", "coordinates")
_ENDS = [
    ("from", "to"),
    ("source", "target"),
    ("origin", "destination"),
    ("i", "j"),
    ("focal", "neighbor"),
    ("unit", "neighbour"),
    ("unit", "neighbor"),
    ("row", "column"),
    ("row", "col"),
]
# The names of two axes, alone or as a part of a column's name.
_AXES = {
    ("lon", "lat"): (
        rf"(.*[_ ]|intpt)?({'|'.join(sorted(LONGITUDE))})([_ ].*)?",
        rf"(.*[_ ]|intpt)?({'|'.join(sorted(LATITUDE))})([_ ].*)?",
    ),
    ("x", "y"): (r"(.*[_ ])?(x|xcoord|easting)([_ ].*)?", r"(.*[_ ])?(y|ycoord|northing)([_ ].*)?"),
}


class Pairs(NamedTuple):
    """`matrices` by date, or under None. Lists of links give a `SparseFrame`, and the others a DataFrame."""

    kind: str
    matrices: dict[Any, Any]


def _top(grid: Grid, header: Any) -> int:
    """The first row that is as wide as the table. R leaves out the corner, so it may be one cell short."""
    if (given := header_at(grid, header)) is not None:
        return given
    width = width_of(grid.rows)
    wide = [
        k for k, row in enumerate(grid.rows[:200]) if len([*filter(None, row.cells)]) >= max(width - 2, 2)
    ]
    for k in wide:
        cells, labels = (
            grid.rows[k].cells,
            {folded(one) for row in grid.rows[k + 1 :][: 2 * width] for one in row.cells[:2]},
        )
        if (len(cells) >= width and all(cells[1:width]) and cells[0][:1] != "#") or {*map(folded, cells)} - {
            ""
        } <= labels:
            return k
    if not wide:
        raise InputError(
            f"Found no table in {grid.source}. Its first row reads {listing(grid.rows[0].cells, 4)}."
        )
    return wide[0]


def _ends(names: list[str]) -> tuple[int, int] | None:
    words = [*map(folded, names)]
    return next(((words.index(a), words.index(b)) for a, b in _ENDS if a in words and b in words), None)


def _edges(grid: Grid, top: int, numerals: Numerals, calendar: Calendar, forced: bool) -> Pairs | None:
    """Two columns of labels, and perhaps one of values and one of dates."""
    names, later = grid.rows[top].cells, grid.rows[top + 1 :]
    ends, known = _ends(names), {cell for row in later for cell in row.cells[:3]}
    headed = grid.named or ends is not None or not (any(map(is_number, names)) or known & set(names[:2]))
    # A column called time may hold travel times.
    dated = [
        k
        for k, name in enumerate(names)
        if headed
        and names_dates(name)
        and (
            len([*filter(None, names)]) > 3
            or any(in_calendar(cell) for row in later[:1] for cell in row.cells[k : k + 1])
        )
    ][:1]
    columns = [k for k, name in enumerate(names) if k not in dated and (name or not headed)]
    a, b = ends or (*columns, None, None)[:2]
    values = [k for k in columns if k not in (a, b)]
    if a is None or b is None:
        return None
    origins, targets = ({row.cells[k] for row in later if k < len(row.cells)} for k in (a, b))
    if not (
        forced
        or ends
        or (origins & targets and len(values) < 2 and (headed or not all(map(is_number, names))))
    ):
        return None
    values = [k for k in values if any(re.search(r"\d", row.cells[k]) for row in later if k < len(row.cells))]
    if headed and not (ends or values or grid.named):
        warn(
            f"{listing(names)} in {grid.source} is taken for a header. If not, put from,to above it.",
            ReadWarning,
        )
    if len(values) > 1:
        raise InputError(
            f"The edge list {grid.source} has several columns of values: "
            f"{listing(names[k] for k in values)}. Keep one."
        )
    names = names if headed else [str(k + 1) for k in range(len(names))]
    listed = [
        row
        for row in grid.rows[top + headed :]
        if len(row.cells) > max(a, b)
        and row.cells[a] + row.cells[b]
        and any(row.cells[k] for k in range(len(row.cells)) if k != min(a, b))
        and not is_remark(row.cells)
    ]
    if not listed:
        raise InputError(f"{grid.source} lists no pairs below its header {listing(names, 4)}.")
    table = Table.fitted(grid, names, listed)
    codes, units = pd.factorize(np.array(table.labels(a) + table.labels(b), dtype=object))
    if all(re.fullmatch(r"\d+\.\d*(e\+\d+)?", unit) and float(unit) % 1 == 0 for unit in units):
        # NumPy and MATLAB write ids as floats.
        units = np.array([str(int(float(unit))) for unit in units], dtype=object)
    if twins := spelt_alike(units):
        warn(
            f"{grid.source} has the units {listing(twins)}, which may be one. If so, spell it alike.",
            ReadWarning,
        )
    rows, columns_of = codes.reshape(2, -1)
    when, dates = pd.factorize(table.dates(dated[0], calendar)) if dated else (0 * rows, [None])
    limits.require_size(grid.source, units=len(units), cells=len(dates) * len(units) ** 2 * bool(dated))
    weights = table.numbers(values, numerals)[:, 0] if values else np.ones(len(listed))
    for bad, problem in (
        (pd.MultiIndex.from_arrays([when, rows, columns_of]).duplicated(), "is listed twice"),
        (np.isnan(weights), "has no value"),
    ):
        if bad.any():
            k = int(bad.argmax())
            pair = f"{quote(units[rows[k]])} to {quote(units[columns_of[k]])}"
            raise InputError(
                f"The pair from {pair} {problem}, in {grid.place(table.rows[k])}. Correct the row."
            )
    labels, chosen = pd.Index(units.tolist()), {date: when == k for k, date in enumerate(dates)}
    return Pairs(
        "edges",
        {date: SparseFrame.of(rows[at], columns_of[at], weights[at], labels) for date, at in chosen.items()},
    )


def _coordinates(grid: Grid, top: int, numerals: Numerals, forced: bool, label: str | None) -> Pairs | None:
    """Named axes, or with `forced` the last two columns. The labels are the first other column."""
    names, columns, axes = grid.rows[top].cells, None, ("x", "y")
    for own, patterns in _AXES.items():
        found = [[k for k, name in enumerate(names) if re.fullmatch(one, name.lower())] for one in patterns]
        if columns is None and len(found[0]) == len(found[1]) == 1:
            columns, axes = [found[0][0], found[1][0]], own
    if columns is None and not forced:
        return None
    if columns is None and not 1 < len(names) < 4:
        raise InputError(
            f"Which of the columns {listing(names)} of {grid.source} are the axes? Name two of them lon and "
            "lat, or x and y."
        )
    headed = columns is not None or grid.named or not any(map(is_number, names))
    columns = columns or [len(names) - 2, len(names) - 1]
    names = names if headed else [str(k + 1) for k in range(len(names))]
    others = [k for k in range(len(names)) if k not in columns]
    others = [Table(grid, names, []).column(label)] if label else [k for k in others if names[k]] or others
    table = Table.below(grid, top - (not headed), names, (others or [0])[0], columns, labelled=True)
    limits.require_size(grid.source, units=len(table.rows))
    labels = table.labels(others[0]) if others else None
    return Pairs("coordinates", {None: pd.DataFrame(table.numbers(columns, numerals), labels, list(axes))})


def read_pairs(
    grid: Grid, kind: str | None, header: Any, numerals: Numerals, calendar: Calendar, label: str | None
) -> Pairs:
    """Without `kind`, names in the header decide, and then the table's shape."""
    if (
        kind in (None, "matrix", "bare")
        and header is None
        and (bare := read_bare(grid, numerals, kind == "bare")) is not None
    ):
        return Pairs("matrix", {None: bare})
    top = _top(grid, header)
    grid = without_row_numbers(grid, top)
    names, found = grid.rows[top].cells, None
    # The units of a matrix may happen to be called x and y.
    own_names = {*map(folded, names[1:])} <= {folded(row.cells[0]) for row in grid.rows[top + 1 :]}
    if kind == "coordinates" or (kind is None and not own_names and not _ends(names)):
        found = _coordinates(grid, top, numerals, kind is not None, label)
    if found is None and (kind == "matrix" or (kind is None and (own_names or not _ends(names)))):
        matrices = read_headed(grid, top, numerals, calendar)
        found = Pairs("matrix", matrices) if matrices else None
    if found is None and kind in ("edges", None):
        found = _edges(grid, top, numerals, calendar, kind is not None)
    if found is None:
        raise InputError(
            f"{grid.source} has {len(grid.rows) - top} rows of {len(names)} cells, starting with "
            f'{listing(names, 4)}, which is no square matrix. Look for a missing row, or pass kind="edges" '
            'or kind="coordinates".'
        )
    return found

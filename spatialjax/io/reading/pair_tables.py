"""Which kind of table about pairs of units a file holds, and tables of coordinates."""

from typing import Any, NamedTuple

import pandas as pd

from spatialjax.core.errors import InputError, listing
from spatialjax.data.labels import folded
from spatialjax.data.points import named_axes
from spatialjax.io.reading.edge_lists import named_ends, read_edges
from spatialjax.io.reading.grid import Grid
from spatialjax.io.reading.headers import header_at, trimmed, width_of, without_row_numbers
from spatialjax.io.reading.matrix_tables import read_bare, read_headed, read_large
from spatialjax.io.reading.numerals import is_number
from spatialjax.io.reading.rows import Layout, Options, data_rows
from spatialjax.io.reading.table import column_of

KINDS = ("matrix", "bare", "edges", "coordinates")
# A table with more first rows than this for each column is no single matrix.
_TALL = 20


class Pairs(NamedTuple):
    """What a file says about pairs of units.

    Attributes:
        kind: One of `KINDS`, "shapes", or the extension of a file of neighbours.
        matrices: By date, or under None. Lists of links give a `SparseFrame`, and the others a DataFrame.
        value: The name of an edge list's column of values.
    """

    kind: str
    matrices: dict[Any, Any]
    value: str | None = None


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


def _coordinates(grid: Grid, top: int, options: Options, forced: bool, label: str | None) -> Pairs | None:
    """Read coordinates from the columns named like axes, or with `forced` from the last two.

    The first of the other columns holds the labels.
    """
    names = grid.rows[top].cells
    if (found := named_axes(names)) is None and not forced:
        return None
    firsts = [row.cells[0] for row in grid.rows[top + 1 :]]
    measured = len(names) == 3 and all(map(is_number, firsts)) and not all(map(str.isdecimal, firsts))
    if found is None and (measured or not 1 < len(names) < 4):
        raise InputError(
            f"Which of the columns {listing(names)} of {grid.source} are the axes? Name two of them lon and "
            "lat, or x and y."
        )
    headed = found is not None or grid.named or not any(map(is_number, names))
    columns, axes = found or ([len(names) - 2, len(names) - 1], ("x", "y"))
    names = names if headed else [str(k + 1) for k in range(len(names))]
    others = [k for k in range(len(names)) if k not in columns]
    others = [column_of(grid, names, label)] if label else [k for k in others if names[k]] or others
    layout = Layout(top - (not headed), names, {(others or [0])[0]: "units"}, columns, others)
    table = data_rows(grid, layout, options)
    others.sort(key=lambda k: len(table.factorized(k)[1]) < len(table))
    labels = table.labels(others[0]).tolist() if others else None
    frame = pd.DataFrame(table.numbers(columns, options.numerals), labels, list(axes))
    # Another column may turn out to hold the panel's labels.
    described = {
        str(names[k]): [*map(str, table.cells(k))] for k in others[1:] if folded(names[k]) not in (*axes, "z")
    }
    return Pairs("coordinates", {None: frame.assign(**described)})


def read_pairs(
    grid: Grid, kind: str | None, options: Options, label: str | None, pair: Any, value: Any
) -> Pairs:
    """Read a matrix, an edge list or coordinates. Without `kind`, the header decides, then the shape."""
    if kind is None and (pair is not None or value is not None):
        kind = "edges"
    plain = kind in (None, "matrix") and options.header is None and not options.where
    if plain and grid.body is not None and (large := read_large(grid, options.numerals, options.calendar)):
        return Pairs("matrix", large)
    first = [row.cells for row in grid.rows[:5]]
    listed = kind in ("edges", "coordinates") or any(
        named_ends(cells) or named_axes(cells) for cells in first
    )
    tall = len(grid.rows) > _TALL * width_of(grid.rows) and width_of(grid.rows) < 4
    late = isinstance(options.header, int) and options.header + 5 > grid.rows[-1].line
    grid = trimmed(
        grid if (listed or tall) and not late and len(grid.rows) > width_of(grid.rows) + 5 else grid.whole()
    )
    if (
        kind in (None, "matrix", "bare")
        and options.header is None
        and ((bare := read_bare(grid, options.numerals, kind == "bare")) is not None)
    ):
        return Pairs("matrix", {None: bare})
    top = _top(grid, options.header)
    grid = without_row_numbers(grid, top)
    names, found = grid.rows[top].cells, None
    # The units of a matrix may happen to be called x and y.
    own_names = {*map(folded, names[1:])} <= {folded(row.cells[0]) for row in grid.rows[top + 1 :]}
    if kind == "coordinates" or (kind is None and not own_names and not named_ends(names)):
        found = _coordinates(grid, top, options, kind is not None, label)
    if found is None and (kind == "matrix" or (kind is None and (own_names or not named_ends(names)))):
        matrices = (
            None
            if tall and kind is None
            else read_headed(grid.whole(), top, options.numerals, options.calendar)
        )
        found = Pairs("matrix", matrices) if matrices else None
    if found is None and kind in ("edges", None):
        # A list that is sorted by its first unit shows only later that both columns hold the same ones.
        edges = read_edges(grid if listed else grid.whole(), top, options, kind is not None, pair, value)
        found = edges and Pairs("edges", *edges)
    if found is None:
        raise InputError(
            f"{grid.source} has {len(grid.whole().rows) - top} rows of {len(names)} cells, starting with "
            f'{listing(names, 4)}, which is no square matrix. Look for a missing row, or pass kind="edges" '
            'or kind="coordinates", or name the two columns of units of an edge list with pair=.'
        )
    if options.where and found.kind == "matrix":
        raise InputError(
            f"where= chooses rows of an edge list or of coordinates, and {grid.source} is a matrix."
        )
    return found

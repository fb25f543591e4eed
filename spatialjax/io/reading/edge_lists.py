"""Lists of pairs of units, with a weight or distance and perhaps a date for each."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError, ReadWarning, listing, quote, warn
from spatialjax.data.calendars import in_calendar, names_dates
from spatialjax.data.labels import folded, subset
from spatialjax.data.matrices import SparseFrame
from spatialjax.io.reading import limits
from spatialjax.io.reading.grid import Grid
from spatialjax.io.reading.headers import is_remark
from spatialjax.io.reading.numerals import is_number, is_value
from spatialjax.io.reading.rows import (
    Layout,
    Options,
    chosen_rows,
    refuse_several_variables,
    split_rows,
    wanted,
)
from spatialjax.io.reading.table import Table, column_of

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


class Edges(NamedTuple):
    """`matrices` by date, or under None, and the name of the column of values if it has one."""

    matrices: dict[Any, SparseFrame]
    value: str | None


def named_ends(names: list[str]) -> tuple[int, int] | None:
    """The columns of a pair's two units, if they have the usual names or end in _o and _d."""
    words = [*map(folded, names)]
    suffixed = [(folded(name), folded(name[:-1] + "d")) for name in names if name.lower().endswith("_o")]
    return next(
        ((words.index(a), words.index(b)) for a, b in _ENDS + suffixed if a in words and b in words), None
    )


def _units(table: Table, a: int, b: int) -> tuple[np.ndarray, pd.Index]:
    """Each row's two units as positions, and the labels. Numbers go in numeric order."""
    first, second = table.labels(a), table.labels(b)
    units = first.categories.append(second.categories).unique()
    codes = np.stack([units.get_indexer(side.categories)[side.codes] for side in (first, second)])
    labels = units.tolist()
    if all(re.fullmatch(r"\d+\.\d*(e\+\d+)?", unit) and float(unit) % 1 == 0 for unit in labels):
        # NumPy and MATLAB write ids as floats.
        labels = [str(int(float(unit))) for unit in labels]
    if all(map(str.isdecimal, labels)):
        order = sorted(range(len(labels)), key=lambda k: (int(labels[k]), labels[k]))
        codes, labels = np.argsort(order)[codes], [labels[k] for k in order]
    bare = pd.Index([re.sub(r"[\W_]", "", folded(label)) or label for label in labels])
    if twins := [
        label
        for label, twin in zip(labels, bare.duplicated(keep=False), strict=True)
        if twin and not is_number(label)
    ]:
        warn(
            f"{table.grid.source} has the units {listing(twins)}, which may be one. If so, spell it alike.",
            ReadWarning,
        )
    return codes, pd.Index(labels)


def listed_pairs(
    grid: Grid,
    top: int,
    names: list[str],
    ends: tuple[int, int],
    value: int | None,
    date: int | None,
    options: Options,
) -> dict[Any, SparseFrame]:
    """The matrices of the rows below `top`. Values of zero stay among the stored entries."""
    (a, b), values, dates = ends, [] if value is None else [value], [] if date is None else [date]

    def is_pair(cells: list[str]) -> bool:
        filled = len(cells) > max(a, b) and bool(cells[a] + cells[b])
        return filled and any(cell for k, cell in enumerate(cells) if k != min(a, b)) and not is_remark(cells)

    def limit(rows: int, distinct: dict[int, int]) -> None:
        limits.require_size(grid.source, units=max(distinct.get(a, 0), distinct.get(b, 0)))

    layout = Layout(top, names, {a: "units", b: "units"}, values, dates)
    request = wanted(grid, layout, options)._replace(is_data=is_pair, limit=limit)
    table, _ = split_rows(grid, layout, request, options)
    if not len(table):
        raise InputError(f"{grid.source} lists no pairs below its header {listing(names, 4)}.")
    table, _ = chosen_rows(table, [], options.where)
    limit(0, {k: len(table.factorized(k)[1]) for k in ends})
    (rows, columns), labels = _units(table, a, b)
    when, moments = pd.factorize(table.dates(dates, options.calendar)) if dates else (0 * rows, [None])
    limits.require_size(grid.source, units=len(labels), cells=len(moments) * len(labels) ** 2 * bool(dates))
    keys = (when * len(labels) + rows) * len(labels) + columns
    refuse_several_variables(table, keys, [a, b, *values, *dates], "each pair")
    weights = table.numbers(values, options.numerals)[:, 0] if values else np.ones(len(table))
    # A unit's own pair, and those of units that are not chosen, are dropped later and need no value.
    used = np.isin(np.arange(len(labels)), subset(options.units, labels, grid.source))
    weights[np.isnan(weights) & ((rows == columns) | ~used[rows] | ~used[columns])] = 0.0
    for bad, problem in (
        (pd.Index(keys).duplicated(), "is listed twice"),
        (np.isnan(weights), "has no value"),
    ):
        if bad.any():
            k = int(bad.argmax())
            raise InputError(
                f"The pair from {quote(labels[rows[k]])} to {quote(labels[columns[k]])} {problem}, in "
                f"{grid.place(table.lines[k])}. Correct the row, or leave that unit out with units=."
            )
    chosen = {moment: when == k for k, moment in enumerate(moments)}
    return {
        moment: SparseFrame.of(rows[at], columns[at], weights[at], labels) for moment, at in chosen.items()
    }


def _column_of_values(
    grid: Grid, names: list[str], candidates: list[int], top: int, value: Any
) -> int | None:
    if value is not None:
        return None if value is False else column_of(grid, names, value)
    later = [row.cells for row in grid.rows[top + 1 :]]
    found = [k for k in candidates if any(re.search(r"\d", cells[k]) for cells in later if k < len(cells))]
    # Codes such as P01 are no values, if another column has some.
    found = [
        k for k in found if any(cells[k] and is_value(cells[k]) for cells in later if k < len(cells))
    ] or found
    if len(found) > 1:
        raise InputError(
            f"The edge list {grid.source} has several columns of values: "
            f"{listing((names[k] for k in found), 20)}. Choose one, as with value={str(names[found[0]])!r}."
        )
    return found[0] if found else None


def read_edges(grid: Grid, top: int, options: Options, forced: bool, pair: Any, value: Any) -> Edges | None:
    """Two columns of labels, and perhaps one of values and one of dates. None if this is no such table."""
    names, later = grid.rows[top].cells, grid.rows[top + 1 :]
    if pair is not None and (not isinstance(pair, list | tuple) or len(pair) != 2):
        raise InputError(f'pair= names two columns, as in ["reporter", "partner"], and is not {pair!r}.')
    ends = (
        named_ends(names)
        if pair is None
        else (column_of(grid, names, pair[0]), column_of(grid, names, pair[1]))
    )
    known = {cell for row in later for cell in row.cells[:3]}
    named = bool(grid.named or ends or isinstance(value, str) or options.where)
    headed = named or not (any(map(is_number, names)) or known & set(names[:2]))
    chosen_by = [column_of(grid, names, name) for name in (*options.where, *[value] * isinstance(value, str))]
    # A column called time may hold travel times.
    dated = [
        k
        for k, name in enumerate(names)
        if headed
        and names_dates(name)
        and k not in chosen_by
        and (
            len([*filter(None, names)]) > 3
            or any(in_calendar(cell) for row in later[:1] for cell in row.cells[k : k + 1])
        )
    ][:1]
    columns = [k for k, name in enumerate(names) if k not in (*dated, *chosen_by) and (name or not headed)]
    a, b = ends or (*columns, None, None)[:2]
    if a is None or b is None:
        return None
    origins, targets = ({row.cells[k] for row in later if k < len(row.cells)} for k in (a, b))
    others = [k for k in columns if k not in (a, b)]
    if not (
        forced
        or ends
        or (origins & targets and (headed or (len(others) < 2 and not all(map(is_number, names)))))
    ):
        return None
    column = _column_of_values(grid, names, others, top, value)
    if headed and not named and column is None:
        warn(
            f"{listing(names)} in {grid.source} is taken for a header. If not, put from,to above it.",
            ReadWarning,
        )
    names = names if headed else [str(k + 1) for k in range(len(names))]
    matrices = listed_pairs(grid, top - (not headed), names, (a, b), column, next(iter(dated), None), options)
    return Edges(matrices, str(names[column]) if headed and column is not None else None)

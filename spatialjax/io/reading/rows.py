"""Which rows below a header are data, and which of those a user has chosen."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from spatialjax.core.errors import InputError, ReadWarning, listing, quote, suggestion, warn
from spatialjax.data.calendars import Calendar, frequency_of, looks_dated, names_dates
from spatialjax.data.labels import folded
from spatialjax.io.reading import limits
from spatialjax.io.reading.grid import Grid, Row, Wanted
from spatialjax.io.reading.headers import REMARK, extent, is_remark
from spatialjax.io.reading.numerals import Numerals, is_number, is_value
from spatialjax.io.reading.table import Table, column_of

TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average)\b:?", re.IGNORECASE)


class Options(NamedTuple):
    """A user's options for one table."""

    numerals: Numerals
    calendar: Calendar
    header: int | None = None
    units: Any = None
    where: Mapping[Any, Any] = {}


def checked_where(where: Any) -> Mapping[Any, Any]:
    if where is not None and not isinstance(where, Mapping):
        raise InputError(
            f'where= maps columns to values, as in where={{"LineCode": 1}}, and is not {where!r}.'
        )
    return where or {}


class Layout(NamedTuple):
    """Where the parts of a table stand.

    Attributes:
        header: The position of the last row above the data.
        names: The names of the columns.
        keys: What some columns identify, "dates" or "units". The first tells data from notes.
        values: The columns of numbers.
        texts: Further columns that must stay text.
        date_parts: Further columns of the date, such as the quarter.
        stacked: Whether a further header may start another table, which is then left out.
    """

    header: int
    names: list[str]
    keys: dict[int, str]
    values: Sequence[int]
    texts: Sequence[int] = ()
    date_parts: Sequence[int] = ()
    stacked: bool = False

    @property
    def key(self) -> int:
        return next(iter(self.keys), 0)

    @property
    def labelled(self) -> bool:
        """Whether the key holds names, so that a note cannot be told from a row without values."""
        return self.keys.get(self.key) == "units"


def _has_values(cells: list[str], columns: Sequence[int], key: int) -> bool:
    """Whether a row holds values. Flagged numbers count too, so that they are refused and not skipped."""
    if any(cells[k] and is_value(cells[k]) for k in columns if k < len(cells)):
        return True
    own = [cells[k] if k < len(cells) else "" for k in columns]
    marked = 2 * sum(bool(re.match(r"\W*\d", cell)) for cell in own) > len(own)
    return any(cells[key : key + 1]) and (marked or (all(own) and len(set(own)) == 1 < len(own)))


def wanted(grid: Grid, layout: Layout, options: Options) -> Wanted:
    """A row is data if its key is a date, or if it seems to hold values."""
    dated, key, width = functools.cache(looks_dated), layout.key, extent(layout.names)

    def is_data(cells: list[str]) -> bool:
        if grid.named:
            return True
        if cells[:width] == layout.names[:width] and not all(map(is_number, cells[:width])):
            return False
        if (
            key < len(cells)
            and dated(cells[key])
            and not (key and (len(cells) < width or cells[0].endswith(":")))
        ):
            return True
        total = not layout.labelled and any(TOTAL.fullmatch(cell) for cell in cells[: key + 1])
        # A unit that is described but has no values is missing throughout. A note has only one cell.
        described = layout.labelled and len(cells) >= width and sum(bool(cells[k]) for k in layout.texts) > 1
        return not (total or is_remark(cells)) and (
            _has_values(cells, layout.values, key) or (described and not any(cells[k] for k in layout.values))
        )

    def limit(rows: int, distinct: dict[int, int]) -> None:
        one_each = len(layout.keys) == 1 and not options.where and options.calendar.frequency is None
        counts = dict.fromkeys(layout.keys, rows) if one_each and rows else distinct
        for column, kind in layout.keys.items():
            limits.require_size(grid.source, **{kind: counts.get(column, 0)})

    chosen = [column_of(grid, layout.names, name) for name in options.where]
    texts = {*layout.keys, *layout.texts, *layout.date_parts, *chosen, *[0] * (0 not in layout.values)} - set(
        layout.values
    )
    marked = f"{REMARK.pattern}.*|{TOTAL.pattern}|.*:|{re.escape(layout.names[key])}"
    return Wanted([], width, texts, layout.values, is_data, marked, options.numerals, limit)


def _is_header(cells: list[str], layout: Layout) -> bool:
    """Whether a row repeats the header, or has the look of one above a table with dates down its side."""
    width = extent(layout.names)
    if cells[:width] == layout.names[:width]:
        return True
    words = cells[1 : extent(cells)]
    return (
        not layout.labelled
        and (cells[0] == layout.names[0] or names_dates(cells[0]))
        and len(set(words)) == len(words) > 0
        and not any(map(is_value, words))
    )


def _first_table(grid: Grid, layout: Layout, is_data: Any, quiet: bool) -> list[Row]:
    """The rows up to a second table. A header may repeat within a table whose rows simply go on."""
    rows, key = grid.rows[layout.header + 1 :], layout.key
    seen, last = set[str](), -1
    for k, (line, cells) in enumerate(rows):
        if last >= 0 and _is_header(cells, layout):
            following = next((row.cells for row in rows[k + 1 :] if is_data(row.cells)), None)
            if following is None:
                break
            same = cells[: extent(cells)] == layout.names[: extent(layout.names)]
            new = "".join(following[key : key + 1])
            if same and new not in seen and frequency_of(new) == frequency_of(rows[last].cells[key]):
                continue
            if not quiet:
                warn(
                    f"A second table starts at {grid.place(rows[last + 1].line)}, and only the first is "
                    f"read. Pass header={grid.rows[layout.header].line} for the first, or header={line} for "
                    "the second.",
                    ReadWarning,
                )
            return rows[: last + 1]
        if is_data(cells) and key < len(cells):
            seen.add(cells[key])
            last = k
    return rows


def split_rows(grid: Grid, layout: Layout, request: Wanted, options: Options) -> tuple[Table, list[Row]]:
    """The rows of data, and the other rows below the header."""
    found = Table.at_once(grid, layout.header, layout.names, request)
    if found and not (layout.stacked and any(_is_header(row.cells, layout) for row in found[1])):
        return found
    grid, kept, others = grid.whole(), list[Row](), list[Row]()
    rows = grid.rows[layout.header + 1 :]
    if layout.stacked and any(_is_header(row.cells, layout) for row in rows):
        rows = _first_table(grid, layout, request.is_data, options.header is not None)
    for row in rows:
        (kept if request.is_data(row.cells) else others).append(row)
    request.limit(len(kept), {})
    return Table.of_rows(grid, layout.names, kept), others


def _accepted(table: Table, column: int, value: Any) -> list[str]:
    """The cells of a column that equal a value, or one in a list: as text, apart from case, or as numbers."""
    cells, found = table.factorized(column)[1].tolist(), list[str]()

    def number(cell: Any) -> float:
        return float(pd.to_numeric(getattr(cell, "value", cell), errors="coerce"))

    for one in value if isinstance(value, list | tuple | set | range) else [value]:
        own = [cell for cell in cells if cell == str(one)] or [
            cell for cell in cells if folded(cell) == folded(one)
        ]
        if not (own := own or [cell for cell in cells if number(cell) == number(str(one))]):
            raise InputError(
                f"{table.grid.source} has no row of data in which {quote(table.names[column])} is "
                f"{quote(one)}.{suggestion(one, cells)} Choose from {listing(cells, 20)}."
            )
        found += own
    return found


def chosen_rows(table: Table, others: list[Row], where: Mapping[Any, Any]) -> tuple[Table, list[Row]]:
    """The rows that meet every condition in `where`."""
    for name, value in where.items():
        cells = _accepted(table, column := table.column(name), value)
        codes, distinct = table.factorized(column)
        table = table[np.isin(distinct, cells)[codes]]
        others = [row for row in others if set(row.cells[column : column + 1]) & set(cells)]
    return table, others


def data_rows(grid: Grid, layout: Layout, options: Options) -> Table:
    """The chosen rows of data, with a warning about other rows that lie among them."""
    table, others = split_rows(grid, layout, wanted(grid, layout, options), options)
    if not len(table):
        raise InputError(f"{grid.source} has no rows of data below its header {listing(layout.names, 4)}.")
    table, others = chosen_rows(table, others, options.where)
    last, others = table.lines[-1] + layout.labelled, [row for row in others if not is_remark(row.cells)]
    if doubtful := [row for row in others if row.line <= last or any(map(is_number, row.cells[1:]))]:
        shown = listing(f"{row.line}: {' '.join(row.cells)[:30].strip()}" for row in doubtful[:4])
        warn(
            f"{len(doubtful)} row(s) of {grid.source} are no data, and are passed over: {shown}.", ReadWarning
        )
    dates = [column for column, kind in layout.keys.items() if kind == "dates"]
    if len(dates) == 1 and options.calendar.frequency is not None:
        table = table[options.calendar.chosen(table.date_cells([*dates, *layout.date_parts]), grid.source)]
    return table


def refuse_several_variables(
    table: Table, keys: Int[np.ndarray, " rows"], used: Sequence[int], each: str, time: str | None = None
) -> None:
    """If `keys` repeat and other columns tell those rows apart, list them and say how to choose.

    `each` says what one key stands for, and `time` names the column of dates if there is one.
    """
    if pd.Index(keys).is_unique:
        return
    sizes = pd.Series(keys).value_counts()
    rows, where, shown = np.arange(len(table)), {}, []
    for column in sorted(set(range(len(table.names))) - set(used)):
        codes, cells = table.factorized(column)
        fractions = any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in cells[:20])
        if fractions or len(cells) > 2 * sizes.max() or pd.Series(codes).groupby(keys).nunique().max() < 2:
            continue
        name = str(table.names[column])
        if time is not None and names_dates(name) and len(name) > 1:
            raise InputError(
                f"{table.grid.source} has several rows for {each}, which differ in {quote(name)}. Pass "
                f"time={[time, name]}."
            )
        shown.append(f"{quote(name)} ({listing(cells, 12)})")
        if pd.Series(codes[rows]).groupby(keys[rows]).nunique().max() > 1:
            where[name] = str(cells[codes[rows[0]]])
            rows = rows[codes[rows] == codes[rows[0]]]
    if where and pd.Index(keys[rows]).is_unique:
        raise InputError(
            f"{table.grid.source} has several rows for {each}. They differ in {' and '.join(shown[:4])}. "
            f"Choose one variable, as with where={where}."
        )

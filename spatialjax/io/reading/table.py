"""A table: the rows of data below a header, and their cells as labels, dates and numbers."""

import functools
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.errors import InputError, ReadWarning, listing, quote, suggestion, warn
from spatialjax.data.calendars import Calendar, looks_dated
from spatialjax.data.labels import folded
from spatialjax.io.reading.grid import Grid, Row
from spatialjax.io.reading.headers import extent, is_remark
from spatialjax.io.reading.numerals import Numerals, is_number, is_value

TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average)\b:?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Rows of data with a cell under each of the `names`."""

    grid: Grid
    names: list[str]
    rows: list[Row]

    @classmethod
    def fitted(cls, grid: Grid, names: list[str], rows: list[Row]) -> "Table":
        width = extent(names)
        return cls(grid, names[:width], [_fitted(grid, row, width) for row in rows])

    @classmethod
    def below(
        cls,
        grid: Grid,
        header: int,
        names: list[str],
        key: int = 0,
        values: Sequence[int] | None = None,
        labelled: bool = False,
    ) -> "Table":
        """A row is data if its `key` column holds a date, or its columns `values` seem to hold values.

        With `labelled` the key holds names, so that a note cannot be told from a row without values.
        """
        dated, kept, skipped = functools.cache(looks_dated), list[Row](), list[Row]()
        columns = [k for k in range(extent(names)) if k != key] if values is None else values
        for row in grid.rows[header + 1 :]:
            cells = row.cells
            if grid.named or (
                key < len(cells)
                and dated(cells[key])
                and (not key or len(cells) >= extent(names))
                and not (key and cells[0].endswith(":"))
            ):
                kept.append(row)
            elif not is_remark(cells):
                total = not labelled and any(TOTAL.fullmatch(cell) for cell in cells[: key + 1])
                (kept if not total and _has_values(cells, columns, key) else skipped).append(row)
        if not kept:
            raise InputError(f"{grid.source} has no rows of data below its header {listing(names, 4)}.")
        last = kept[-1].line + labelled
        if doubtful := [row for row in skipped if row.line <= last or any(map(is_number, row.cells[1:]))]:
            shown = listing(f"{row.line}: {' '.join(row.cells)[:30].strip()}" for row in doubtful[:4])
            warn(
                f"{len(doubtful)} row(s) of {grid.source} are no data, and are passed over: {shown}.",
                ReadWarning,
            )
        return cls.fitted(grid, names, kept)

    def column(self, name: Any) -> int:
        """The position of a name. Case, spaces and underscores may differ if that leaves one column."""
        found = [k for k, one in enumerate(self.names) if one == str(name)]
        found = found or [k for k, one in enumerate(self.names) if folded(one) == folded(name)]
        if len(found) > 1:
            raise InputError(f"{self.grid.source} has several columns named {quote(name)}. Rename them.")
        if not found:
            raise InputError(
                f"{self.grid.source} has no column {quote(name)}.{suggestion(name, self.names)} It has "
                f"{listing(self.names, 12)}."
            )
        return found[0]

    def place(self, row: int, column: int) -> str:
        name = self.names[column]
        return f"{self.grid.place(self.rows[row])} (column {quote(name) if name else column + 1})"

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def labels(self, column: int) -> list[str]:
        cells = [*map(str, self.cells(column))]
        if "" in cells:
            raise InputError(f"The label in {self.place(cells.index(''), column)} is empty. Fill it in.")
        return cells

    def dates(self, column: int, calendar: Calendar) -> pd.Index:
        return calendar.read(self.cells(column), lambda k: self.place(k, column)).rename(
            str(self.names[column]) or None
        )

    def numbers(self, columns: Sequence[int], numerals: Numerals) -> Float[np.ndarray, "rows columns"]:
        cells = [cells[k] for _, cells in self.rows for k in columns]

        def place(k: int) -> str:
            return self.place(k // len(columns), columns[k % len(columns)])

        return numerals.read(cells, self.grid.separator, place).reshape(len(self.rows), len(columns))


def _has_values(cells: list[str], columns: Sequence[int], key: int) -> bool:
    """Numbers with a flag or a unit count too, so that they are refused and not passed over."""
    if any(cells[k] and is_value(cells[k]) for k in columns if k < len(cells)):
        return True
    own = [cells[k] if k < len(cells) else "" for k in columns]
    marked = 2 * sum(bool(re.match(r"\W*\d", cell)) for cell in own) > len(own)
    return any(cells[key : key + 1]) and (marked or (all(own) and len(set(own)) == 1 < len(own)))


def _fitted(grid: Grid, row: Row, width: int) -> Row:
    """In text, a row of another length has lost or gained a separator, so its cells may have shifted."""
    cells = row.cells
    if len(cells) == width:
        return row
    if any(cells[width:]) or (len(cells) < width and grid.separator):
        count = extent(cells) if len(cells) > width else len(cells)
        raise InputError(
            f"There are {count} cells in {grid.place(row)}, and {width} names in the header. Name every "
            "column, and look for a file that is cut off, or for a number or label with an unquoted "
            "separator in it."
        )
    return Row(row.line, list(itertools.islice(itertools.chain(cells, itertools.repeat("")), width)))

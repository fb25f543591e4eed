"""`Table`: the rows of data below a header, and its columns as labels, dates and numbers."""

import dataclasses
import datetime
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from spatialjax.core.errors import InputError, ReadWarning, listing, quote, suggestion, warn
from spatialjax.data.calendars import Calendar, joined, timestamps
from spatialjax.data.dates import unpacked
from spatialjax.data.labels import folded
from spatialjax.data.screening import missing_code
from spatialjax.io.reading import limits
from spatialjax.io.reading.grid import Coded, Column, Grid, Row, Wanted, as_cell
from spatialjax.io.reading.headers import extent
from spatialjax.io.reading.numerals import Numerals, Typed, is_number, is_value

_DAY_NAMES = re.compile(r"(.*[ _])?(dates?|datum|fecha)", re.IGNORECASE)
# Counts of days between these may be dates. From the third on, Stata's and R's would lie in the future.
_LEAST_DAYS, _MOST_DAYS, _SURELY_EXCEL = 10_000, 80_000, 27_000


def column_of(grid: Grid, names: Sequence[str], name: Any) -> int:
    """The position of a name. Case, spaces and underscores may differ if that leaves one column."""
    found = [k for k, one in enumerate(names) if one == str(name)]
    found = found or [k for k, one in enumerate(names) if folded(one) == folded(name)]
    if len(found) > 1:
        raise InputError(f"{grid.source} has several columns named {quote(name)}. Rename them.")
    if not found:
        raise InputError(
            f"{grid.source} has no column {quote(name)}.{suggestion(name, names)} It has "
            f"{listing(names, 12)}."
        )
    return found[0]


@dataclasses.dataclass(frozen=True)
class Table:
    """A column for each of the `names`, and the line of the file in which each row stands."""

    grid: Grid
    names: list[str]
    columns: list[Column]
    lines: Int[np.ndarray, " rows"]

    @classmethod
    def of_rows(cls, grid: Grid, names: list[str], rows: Sequence[Row]) -> "Table":
        width = extent(names)
        cells = np.empty((len(rows), width), dtype=object)
        for k, row in enumerate(rows):
            cells[k] = row.cells if len(row.cells) == width else _fitted(grid, row, width)
        return cls(grid, names[:width], list(cells.T), np.array([row.line for row in rows], dtype=int))

    @classmethod
    def at_once(
        cls, grid: Grid, header: int, names: list[str], wanted: Wanted
    ) -> "tuple[Table, list[Row]] | None":
        """The rows of data and the other rows below the header, if a library can read them by column."""
        if grid.body is None:
            return None
        rows = grid.rows[header + 1 :]
        above = (
            [] if grid.named else list(itertools.takewhile(lambda row: not wanted.is_data(row.cells), rows))
        )
        if len(above) == len(rows):
            return None
        block = grid.body.block(wanted._replace(sample=rows[len(above) :]), grid.skip)
        return block and (cls(grid, names[: wanted.width], block.columns, block.lines), above + block.others)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: Any) -> "Table":
        """The rows at these positions, or where this mask holds."""
        if rows.dtype == bool and rows.all():
            return self
        columns = [one.iloc[rows] if isinstance(one, pd.Series) else one[rows] for one in self.columns]
        return Table(self.grid, self.names, columns, self.lines[rows])

    def column(self, name: Any) -> int:
        return column_of(self.grid, self.names, name)

    def place(self, row: int, column: int) -> str:
        name = self.names[column]
        return f"{self.grid.place(self.lines[row])} (column {quote(name) if name else column + 1})"

    def factorized(self, column: int) -> tuple[Int[np.ndarray, " rows"], np.ndarray]:
        """For each row, the position of its cell among the distinct cells, and those."""
        if isinstance(values := self.columns[column], Coded):
            return values.codes, values.cells
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        if isinstance(values, np.ndarray) and values.dtype == object:
            return codes, distinct
        cells = np.empty(len(distinct), dtype=object)
        cells[:] = [*map(as_cell, distinct)]
        again, cells = pd.factorize(cells)
        return again[codes], cells

    def cells(self, column: int) -> np.ndarray:
        codes, distinct = self.factorized(column)
        return distinct[codes]

    def labels(self, column: int) -> pd.Categorical:
        codes, distinct = self.factorized(column)
        if (blank := distinct == "").any():
            raise InputError(
                f"The label in {self.place(int(blank[codes].argmax()), column)} is empty. Fill it in."
            )
        return pd.Categorical.from_codes(codes, pd.Index([*map(str, distinct)]), validate=False)

    def _typed_dates(self, column: int) -> pd.Index | None:
        values = self.columns[column]
        if not isinstance(values, pd.Series) or values.hasnans:
            return None
        if values.dtype.kind == "M":
            dates = pd.DatetimeIndex(values).as_unit("us")
            return (
                dates.tz_localize(None)
                if dates.is_normalized or dates.tz is None
                else dates.tz_convert("UTC")
            )
        return pd.Index(values) if str(values.dtype) in ("period[Q-DEC]", "period[M]") else None

    def _counted_days(self, dates: pd.Index, column: int) -> pd.Index:
        """Numbers in a column called date may be days that lost their format."""
        if not (
            _DAY_NAMES.fullmatch(self.names[column])
            and unpacked(dates).dtype.kind in "if"
            and _LEAST_DAYS < dates.min() <= dates.max() < _MOST_DAYS
        ):
            return dates
        if self.grid.excel_dates and dates.max() > _SURELY_EXCEL:
            return Calendar(date_format="excel").read(dates.astype(str), str)
        warn(
            f"The dates from {self.place(0, column)} on, such as {dates[0]}, look like counts of days, and "
            'stay numbers. Pass date_format="excel" or date_format="stata" for dates, or '
            'date_format="number".',
            ReadWarning,
        )
        return dates

    def date_cells(self, columns: Sequence[int]) -> np.ndarray:
        """Each row's date as text, from one column or from several such as year and quarter."""
        parts = [*map(self.cells, columns)]
        if len(parts) > 1:
            # A spreadsheet shows the year only in its first row.
            parts[0] = pd.Series(parts[0]).replace("", None).ffill().fillna("").to_numpy(dtype=object)
        return joined([self.names[k] for k in columns], parts)

    def is_numeric(self, column: int) -> bool:
        return all(map(is_value, self.factorized(column)[1][:20]))

    def dates(self, columns: Sequence[int], calendar: Calendar) -> pd.Index:
        """From one column, or from several such as year and quarter."""
        first, name = columns[0], "-".join(str(self.names[k]) for k in columns) or None
        if len(columns) == 1 and (typed := self._typed_dates(first)) is not None:
            limits.require_size(self.grid.source, dates=typed.nunique())
            return typed.rename(name)
        if len(columns) == 1:
            codes, cells = self.factorized(first)
        else:
            codes, cells = pd.factorize(self.date_cells(columns))
        limits.require_size(self.grid.source, dates=len(cells))
        if all(type(cell) is Typed and isinstance(cell.value, datetime.date) for cell in cells):
            return timestamps([cell.value for cell in cells])[codes].rename(name)
        dates = calendar.read_distinct(
            cells.tolist(), lambda k: self.place(int(np.argmax(codes == k)), first)
        )
        return (self._counted_days(dates, first) if calendar.date_format is None else dates)[codes].rename(
            name
        )

    def is_text(self, column: int, numerals: Numerals) -> bool:
        """Whether the cells are words. Numbers with a unit or a currency sign are an error, and no remark."""
        if self.columns[column].dtype.kind in "iufb":
            return False
        values = self.columns[column]
        cells = values if isinstance(values, np.ndarray) else self.factorized(column)[1]
        written = (cell for cell in cells if cell.lower() not in numerals.missing)
        first = next(written, None)
        return first is not None and not any(
            re.match(r"\W*\w{0,3}\W*\d|#", cell) for cell in itertools.chain([first], written)
        )

    def numbers(
        self, columns: Sequence[int], numerals: Numerals, one_variable: bool = True
    ) -> Float[np.ndarray, "rows columns"]:
        """The columns' values. Those that are still text settle their decimal mark together."""
        values, written = np.empty((len(self), len(columns)), order="F"), []
        for j, k in enumerate(columns):
            if not isinstance(one := self.columns[k], Coded) and one.dtype.kind in "iufb":
                values[:, j] = one.to_numpy(float, na_value=np.nan) if isinstance(one, pd.Series) else one
            else:
                written.append(j)
        if written:
            own = [self.columns[columns[j]] for j in written]
            cells = [
                one if isinstance(one, np.ndarray) else self.cells(columns[j])
                for j, one in zip(written, own, strict=True)
            ]

            def place(k: int) -> str:
                return self.place(k // len(written), columns[written[k % len(written)]])

            read = numerals.read(np.column_stack(cells).ravel().tolist(), self.grid.separator, place)
            values[:, written] = read.reshape(len(self), len(written))
        values = numerals.without_codes(values)
        if (infinite := np.isinf(values)).any():
            row, j = np.argwhere(infinite)[0]
            raise InputError(f"The number in {self.place(row, columns[j])} is infinite. Correct it.")
        for first, part in [(0, values)] if one_variable else enumerate(values.T[:, :, None]):
            if (code := missing_code(part)) is not None:
                row, j = np.argwhere(part == code)[0]
                shown = f"{code:.7g}" if code % 1 else f"{code:.12g}"
                warn(
                    f"{shown} in {self.place(row, columns[first + j])} is read as a number, but looks like "
                    f"a code for a missing value. If it is, pass missing={shown}.",
                    ReadWarning,
                )
        return values

    def category(self, column: int, numerals: Numerals) -> pd.Categorical | None:
        """The column's levels, if its file marks it as a category and it is no dummy."""
        if not isinstance(dtype := self.columns[column].dtype, pd.CategoricalDtype):
            return None
        levels = [*map(as_cell, dtype.categories)]
        numbers = [level.value for level in levels if type(level) is Typed]
        labelled = [level for level in levels if type(level) is Typed and not is_number(level)]
        if len(numbers) == len(levels) and set(numbers) <= {0, 1}:
            return None
        if not 0 < len(labelled) < len(levels):
            return pd.Categorical.from_codes(pd.Series(self.columns[column]).cat.codes, [*map(str, levels)])
        if labelled := [one for one in labelled if not np.isnan(numerals.without_codes(np.array(one.value)))]:
            warn(
                f"In {quote(self.names[column])} of {self.grid.source}, {labelled[0].value:g} has the label "
                f"{quote(labelled[0])} and is read as a number. If it marks a missing value, pass "
                f"missing={labelled[0].value:g}.",
                ReadWarning,
            )
        return None


def _fitted(grid: Grid, row: Row, width: int) -> list[str]:
    """In text, a row of another length has lost or gained a separator, so its cells may have shifted."""
    cells = row.cells
    if any(cells[width:]) or (len(cells) < width and grid.separator):
        count = extent(cells) if len(cells) > width else len(cells)
        raise InputError(
            f"There are {count} cells in {grid.place(row.line)}, and {width} names in the header. Name every "
            "column, and look for a file that is cut off, or for a number or label with an unquoted "
            "separator in it."
        )
    return list(itertools.islice(itertools.chain(cells, itertools.repeat("")), width))

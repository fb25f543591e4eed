"""`Grid`: the rows of a table file, from which its layout is found."""

import datetime
import unicodedata
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Int

from spatialjax.io.reading.numerals import Numerals, Typed

# The layout is found from this many first rows, or from fewer if those are wide.
_MOST_ROWS, _LEAST_ROWS, _MOST_CELLS = 250, 30, 2000


@dataclass(frozen=True)
class Coded:
    """A column of text: its distinct `cells` in the file's order, and each row's position among them."""

    codes: Int[np.ndarray, " rows"]
    cells: np.ndarray
    dtype = np.dtype(object)

    def __getitem__(self, rows: np.ndarray) -> "Coded":
        codes, used = pd.factorize(self.codes[rows])
        return Coded(codes, self.cells[used])


# An array of objects holds cells as text. A series or any other array holds typed values.
Column: TypeAlias = np.ndarray | pd.Series | Coded


class Row(NamedTuple):
    """`line` counts from 1, as an editor or a spreadsheet does."""

    line: int
    cells: list[str]


class Wanted(NamedTuple):
    """Which rows and columns of a large file are to be read at once.

    Attributes:
        sample: The first rows of data.
        width: The number of columns.
        texts: The columns that must stay text, such as codes with leading zeros.
        values: The columns that should hold numbers.
        is_data: Tells a row of data from a note or a total.
        marked: A regular expression for the text that makes `is_data` worth asking of a row with numbers.
        limit: Refuses too large a number of rows, or of distinct cells in each of the `texts`.
    """

    sample: list[Row]
    width: int
    texts: Collection[int]
    values: Collection[int]
    is_data: Callable[[list[str]], bool]
    marked: str
    numerals: Numerals
    limit: Callable[[int, dict[int, int]], None]


class Block(NamedTuple):
    """The rows of data by column, with their `lines`, and the `others` that lie among or after them."""

    columns: list[Column]
    lines: Int[np.ndarray, " rows"]
    others: list[Row]


class Body(Protocol):
    """A file that a library can read column by column. Both methods leave out `skip` first columns."""

    def rows_after(self, line: int, skip: int) -> list[Row]: ...

    def block(self, wanted: Wanted, skip: int) -> Block | None:
        """None if the rows are too irregular, and must be looked at one by one."""


class Grid(NamedTuple):
    """The rows that are not empty.

    Attributes:
        source: How messages name the file.
        rows: All rows, or only the first if there is a `body`.
        separator: None unless the rows come from text.
        named: The number of first rows that the format marks as the header.
        skip: The number of first columns that were dropped as row numbers.
        excel_dates: Whether a date that lost its format is a count of days since the end of 1899.
    """

    source: str
    rows: list[Row]
    separator: str | None
    named: int = 0
    body: Body | None = None
    skip: int = 0
    excel_dates: bool = False

    def place(self, line: int) -> str:
        return f"{'line' if self.separator else 'row'} {line - self.named} of {self.source}"

    def whole(self) -> "Grid":
        """The grid with all its rows."""
        if self.body is None:
            return self
        return self._replace(rows=self.rows + self.body.rows_after(self.rows[-1].line, self.skip), body=None)


def first_rows(rows: Iterator[Row]) -> tuple[list[Row], bool]:
    """Enough rows to find the layout, and whether more follow."""
    first, cells = list[Row](), 0
    for row in rows:
        if len(first) >= _MOST_ROWS or (len(first) >= _LEAST_ROWS and cells > _MOST_CELLS):
            return first, True
        first.append(row)
        cells += len(row.cells) - row.cells.count("")
    return first, False


def as_cell(value: Any, style: str = "") -> str:
    """A value of a typed file as a cell. Numbers and dates keep their value beside the text that shows it."""
    if isinstance(value, str):
        return value if isinstance(value, Typed) else unicodedata.normalize("NFC", value).strip()
    if (
        value is None
        or value is pd.NaT
        or value is pd.NA
        or (isinstance(value, float | np.floating) and value != value)
    ):
        return ""
    if isinstance(value, float | np.floating):
        value = float(value)
        return Typed.of(str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value), value)
    if isinstance(value, int | np.integer | np.bool_):
        # A spreadsheet shows the code 01001 by giving 1001 the format 00000.
        return Typed.of(str(int(value)).zfill(len(style) if set(style) == {"0"} else 0), int(value))
    if isinstance(value, datetime.date):
        moment = value if isinstance(value, datetime.datetime) else datetime.datetime(*value.timetuple()[:3])
        return Typed.of(value.isoformat().removesuffix("T00:00:00"), moment)
    if isinstance(value, pd.Period) and value.freqstr[0] not in "YQM":
        return as_cell(value.start_time)
    return as_cell(value.decode(errors="replace") if isinstance(value, bytes) else str(value))

"""Every kind of table file as rows of text."""

import csv
import datetime
import io
import itertools
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, ReadWarning, listing, optional, warn
from spatialjax.io.reading import limits
from spatialjax.io.reading.numerals import Exact, is_number
from spatialjax.io.reading.text import decoded

# In a tie the earlier one wins, since commas may be decimal ones.
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLED_LINES = 300
_UNCOMPUTED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f>[^<]*</f>(<v ?/>|<v></v>)?</c>')


class Row(NamedTuple):
    """`line` counts from 1, as an editor or a spreadsheet does."""

    line: int
    cells: list[str]


class Grid(NamedTuple):
    """The rows that are not empty. `separator` is None unless they come from text.

    With `named`, the first row is known to be the header.
    """

    source: str
    rows: list[Row]
    separator: str | None
    named: bool = False

    def place(self, row: Row) -> str:
        return f"{'line' if self.separator else 'row'} {row.line - self.named} of {self.source}"


def _split(text: str, separator: str) -> Any:
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _separator(text: str) -> str:
    """The one that cuts most lines into the same number of fields."""
    sample = "\n".join(
        line.rstrip(" ") for line in text[: 10**7].split("\n", _SAMPLED_LINES)[:_SAMPLED_LINES]
    )

    def agreement(separator: str) -> int:
        try:
            counts = Counter(
                len(cells) for cells in _split(sample, separator) if len([*filter(None, cells)]) > 1
            )
        except csv.Error:
            return 0
        return max(counts.values(), default=0)

    best = max(_SEPARATORS, key=agreement)
    return (
        best if agreement(best) > min(1, agreement(" ") / 2) and 3 * agreement(best) > agreement(" ") else " "
    )


def _text_rows(path: Path, encoding: str | None, separator: str | None) -> tuple[list[Row], str]:
    text = decoded(path, encoding)
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    if separator is not None and not (
        isinstance(separator, str) and len(separator) == 1 and separator not in '"\n\r'
    ):
        raise InputError(f'separator must be one character, such as ";" or a tab, not {separator!r}.')
    separator = separator or _separator(text)
    limits.require_size(path, cells=text.count(separator) * (separator != " "))
    balanced = text.count('"') % 2 == 0
    reader, rows, line = _split(text, separator), [], 1
    try:
        for cells in reader:
            if reader.line_num > line + (20 if balanced else 0):
                raise csv.Error
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"A field in line {line} of {path} does not end. Look for a stray quotation mark."
        ) from None
    return rows, separator


def _cell(value: Any, style: str = "") -> str:
    """A typed value as text. Numbers stay marked as such, so that no decimal comma is looked for in them."""
    if isinstance(value, float) and value == value:
        return Exact(int(value) if value.is_integer() and abs(value) < 1e15 else repr(float(value)))
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        # A spreadsheet shows the code 01001 by giving 1001 the format 00000.
        return Exact(str(value).zfill(len(style) if set(style) == {"0"} else 0))
    if value is None or value is pd.NaT or value is pd.NA or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, pd.Period) and value.freqstr[0] not in "YQM":
        return _cell(value.start_time)
    if isinstance(value, bool | np.bool_):
        return Exact(int(value))
    return unicodedata.normalize(
        "NFC", value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    ).strip()


def _filled(rows: Iterable[list[str]], path: Path) -> list[Row]:
    found, count = [], 0
    for line, cells in enumerate(rows, 1):
        limits.require_size(path, cells=(count := count + len(cells)))
        if any(cells):
            found.append(Row(line, cells))
    return found


def _sheets(path: Path) -> Iterator[tuple[str, Iterable[list[str]]]]:
    if path.suffix.lower() in (".ods", ".xlsb") or path.read_bytes()[:2] != b"PK":
        optional("python_calamine", "files")
        for name, frame in pd.read_excel(
            path, None, header=None, dtype=object, na_filter=False, engine="calamine"
        ).items():
            yield name, ([*map(_cell, row)] for row in frame.to_numpy())
        return
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        # A cell takes about 40 bytes of XML.
        limits.require_size(path, cells=sum(member.file_size for member in archive.infolist()) // 40)
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        if any(_UNCOMPUTED.search(archive.read(name)) for name in sheets):
            warn(
                f"{path} has formulas without a value, which read as empty. Open it in Excel and save it.",
                ReadWarning,
            )
    with path.open("rb") as file:
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            # Other programs often declare wrong dimensions, beyond which nothing would be read.
            sheet.reset_dimensions()
            yield (
                sheet.title,
                ([_cell(one.value, one.number_format or "") for one in row] for row in sheet.iter_rows()),
            )


def _workbook(path: Path, sheet: Any) -> tuple[str, list[Row]]:
    sheets = {name: _filled(rows if sheet in (None, name) else (), path) for name, rows in _sheets(path)}
    if sheet is None:
        numeric = {
            name: sum(any(map(is_number, row.cells[1:])) for row in rows[:200])
            for name, rows in sheets.items()
        }
        tables = [name for name, count in numeric.items() if count > 1] or [
            name for name in sheets if sheets[name]
        ]
        if len(tables) > 1:
            raise InputError(f"{path} has tables in the sheets {listing(tables)}. Choose one with sheet=.")
        sheet = (tables or list(sheets))[0]
    return f"{path} (sheet {choose('sheet', sheet, sheets)})", sheets[sheet]


def _frame(path: Path, parquet: bool) -> pd.DataFrame:
    if not parquet:
        return pd.read_stata(path)
    shape = optional("pyarrow.parquet", "files").read_metadata(path)
    limits.require_size(path, cells=shape.num_rows * shape.num_columns)
    frame = pd.read_parquet(path)
    unnamed = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    # An index of whole numbers is what is left of row numbers, unless it counts years.
    return (
        frame
        if unnamed and not (len(frame) and frame.index.min() > 1500)
        else frame.reset_index(allow_duplicates=True)
    )


def read_grid(
    path: Any, sheet: Any = None, encoding: str | None = None, separator: str | None = None
) -> Grid:
    """The format follows the file's first bytes, or for Stata its extension."""
    path = limits.existing(path)
    with path.open("rb") as file:
        start = file.read(11)
    excel = start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    parquet, stata = start.startswith(b"PAR1"), start == b"<stata_dta>" or path.suffix.lower() == ".dta"
    if sheet is not None and not excel:
        raise InputError(f"{path} is no Excel workbook, so it has no sheets. Leave out sheet=.")
    if not (excel or parquet or stata):
        grid = Grid(str(path), *_text_rows(path, encoding, separator))
    else:
        try:
            if excel:
                grid = Grid(*_workbook(path, sheet), None)
            else:
                frame = _frame(path, parquet)
                rows = itertools.chain(
                    [frame.columns], frame.astype(object).itertuples(index=False, name=None)
                )
                grid = Grid(str(path), _filled(([*map(_cell, row)] for row in rows), path), None, named=True)
        except (InputError, ImportError, MemoryError):
            raise
        # Each library has its own exceptions for a damaged file.
        except Exception as error:
            kind = "an Excel workbook" if excel else "a Parquet file" if parquet else "a Stata file"
            raise InputError(
                f"{path} cannot be read as {kind} ({error}). Save it again, or as CSV."
            ) from None
    if not grid.rows:
        raise InputError(f"{grid.source} is empty.")
    return grid

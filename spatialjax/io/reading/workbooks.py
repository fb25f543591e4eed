"""Excel and OpenDocument workbooks, through openpyxl and calamine."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, ReadWarning, listing, optional, warn
from spatialjax.data.labels import folded
from spatialjax.io.reading import limits
from spatialjax.io.reading.files import File
from spatialjax.io.reading.grid import Grid, Row, as_cell
from spatialjax.io.reading.numerals import is_number

_UNCOMPUTED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f>[^<]*</f>(<v ?/>|<v></v>)?</c>')
# A cell with a value, and one that does not say where it stands.
_FILLED = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*[^/>]?(?<!/)>(?!</c>)')
_UNPLACED = re.compile(rb"<(\w+:c[ >]|c>|c (?!r=))")

Sheets = Iterator[tuple[str, Iterable[list[str]]]]


def _filled(rows: Iterable[list[str]], source: str) -> list[Row]:
    found, count = [], 0
    for line, cells in enumerate(rows, 1):
        limits.require_size(source, cells=(count := count + len(cells)))
        if any(cells):
            found.append(Row(line, cells))
    return found


def _extent(file: File) -> dict[str, int]:
    """The last row and column with a value, beyond which a sheet may have any number of styled cells."""
    from openpyxl.utils import column_index_from_string

    rows, columns, placed, uncomputed = 1, 1, True, False
    with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        # A cell takes about 40 bytes of XML.
        limits.require_size(file.name, cells=sum(member.file_size for member in archive.infolist()) // 40)
        for name in archive.namelist():
            xml = archive.read(name) if re.fullmatch(r"xl/worksheets/[^/]+", name) else b""
            uncomputed |= b"<f>" in xml and bool(_UNCOMPUTED.search(xml))
            placed &= not _UNPLACED.search(xml)
            letters, last = set[bytes](), 1
            for cell in _FILLED.finditer(xml):
                letters.add(cell[1])
                last = max(last, int(cell[2]))
            width = max((column_index_from_string(one.decode()) for one in letters), default=1)
            limits.require_size(file.name, cells=last * width)
            rows, columns = max(rows, last), max(columns, width)
    if uncomputed:
        warn(
            f"{file.name} has formulas without a value, which read as empty. Open it in Excel and save it.",
            ReadWarning,
        )
    return {"max_row": rows, "max_col": columns} if placed else {}


def _cells(row: Iterable[Any]) -> list[str]:
    cells = ["" if one.value is None else as_cell(one.value, one.number_format or "") for one in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _sheets(file: File) -> tuple[Sheets, bool]:
    """Each sheet's rows, and whether the workbook counts days as Excel for Windows does."""
    if file.suffix in (".ods", ".xlsb") or file.content[:2] != b"PK":
        optional("python_calamine", "files")
        options = {"header": None, "dtype": object, "na_filter": False, "engine": "calamine"}
        frames = pd.read_excel(io.BytesIO(file.content), None, **options)
        return (
            (name, ([*map(as_cell, row)] for row in one.to_numpy())) for name, one in frames.items()
        ), True
    import openpyxl

    extent = _extent(file)
    book = openpyxl.load_workbook(io.BytesIO(file.content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        # Other programs often declare wrong dimensions, beyond which nothing would be read.
        sheet.reset_dimensions()
    return (
        (one.title, map(_cells, one.iter_rows(**extent))) for one in book.worksheets
    ), book.epoch.year < 1904


def workbook_grid(file: File, sheet: Any, likely: str | None) -> Grid:
    """The chosen `sheet`, the only one with a table, or among several the one named `likely`."""
    found, excel_dates = _sheets(file)
    sheets = {name: _filled(rows if sheet in (None, name) else (), file.name) for name, rows in found}
    if sheet is None:
        numeric = {
            name: sum(any(map(is_number, row.cells[1:])) for row in rows[:200])
            for name, rows in sheets.items()
        }
        tables = [name for name, count in numeric.items() if count > 1] or [
            name for name in sheets if sheets[name]
        ]
        tables = [name for name in tables if likely and folded(name) == folded(likely)] or tables
        if len(tables) > 1:
            raise InputError(
                f"{file.name} has tables in the sheets {listing(tables)}. Choose one with sheet=."
            )
        sheet = (tables or list(sheets))[0]
    rows = sheets[choose("sheet", sheet, sheets)]
    width = max((len(row.cells) for row in rows), default=0)
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    return Grid(f"{file.name} (sheet {sheet})", rows, None, excel_dates=excel_dates)

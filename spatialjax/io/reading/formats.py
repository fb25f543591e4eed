"""Which format a table file has."""

from typing import Any

from spatialjax.core.errors import InputError
from spatialjax.io.reading.delimited import text_grid
from spatialjax.io.reading.files import ZIPPED_SHAPES, File
from spatialjax.io.reading.grid import Grid
from spatialjax.io.reading.typed_files import parquet_grid, stata_grid
from spatialjax.io.reading.workbooks import workbook_grid


def read_grid(
    file: File,
    sheet: Any = None,
    encoding: str | None = None,
    separator: str | None = None,
    likely_sheet: str | None = None,
) -> Grid:
    """The format follows the file's first bytes, or for Stata its extension."""
    if file.suffix == ZIPPED_SHAPES:
        raise InputError(f"{file.name} holds shapes. Read it with read_weights or read_distances.")
    start, sheet = file.content[:11], None if sheet == file.member else sheet
    excel = start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    parquet, stata = start.startswith(b"PAR1"), start == b"<stata_dta>" or file.suffix == ".dta"
    if sheet is not None and not excel:
        raise InputError(f"{file.name} is no Excel workbook, so it has no sheets. Leave out sheet=.")
    if not (excel or parquet or stata):
        grid = text_grid(file, encoding, separator)
    else:
        try:
            grid = (
                workbook_grid(file, sheet, likely_sheet)
                if excel
                else parquet_grid(file)
                if parquet
                else stata_grid(file)
            )
        except (InputError, ImportError, MemoryError, Warning):
            raise
        # Each library has its own exceptions for a damaged file.
        except Exception as error:
            kind = "an Excel workbook" if excel else "a Parquet file" if parquet else "a Stata file"
            raise InputError(
                f"{file.name} cannot be read as {kind} ({error}). Save it again, or as CSV."
            ) from None
    if not grid.rows:
        raise InputError(f"{grid.source} is empty.")
    return grid

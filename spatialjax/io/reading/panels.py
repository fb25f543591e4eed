"""`read_panel`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from spatialjax.core.errors import InputError, ReadWarning, quote, warn
from spatialjax.data.calendars import Calendar
from spatialjax.data.dates import holes
from spatialjax.data.frames import common_or_own
from spatialjax.data.labels import subset
from spatialjax.data.panel import Panel
from spatialjax.data.spans import within
from spatialjax.io.reading import limits
from spatialjax.io.reading.grid import Grid, read_grid
from spatialjax.io.reading.headers import header_at, header_with, trimmed, without_row_numbers
from spatialjax.io.reading.numerals import Numerals
from spatialjax.io.reading.table import Table
from spatialjax.io.reading.wide import Options, chosen_units, read_wide


def _long(grid: Grid, unit: str, time: str, series: list[str], options: Options) -> pd.DataFrame:
    if len({unit, time, *series}) < len(series) + 2:
        raise InputError("unit=, time=, y= and x= must name different columns.")
    header = header_at(grid, options.header)
    header = header_with(grid, [unit, time, *series]) if header is None else header
    grid = without_row_numbers(grid, header)
    names = grid.rows[header].cells
    by_unit, by_date, *columns = map(Table(grid, names, []).column, [unit, time, *series])
    table = Table.below(grid, header, names, by_date, columns)
    labels = pd.Index(table.labels(by_unit))
    distinct = labels.unique()
    kept = labels.isin(distinct[chosen_units(distinct, options.units, grid.source)])
    table = Table(grid, table.names, [row for row, keep in zip(table.rows, kept, strict=True) if keep])
    frame = pd.DataFrame(table.numbers(columns, options.numerals), columns=series)
    frame[unit], frame[time] = labels[kept], table.dates(by_date, options.calendar)
    limits.require_size(grid.source, units=frame[unit].nunique(), dates=frame[time].nunique())
    return frame


def _regressor(name: str, source: Any, units: pd.Index, encoding: str | None, options: Options) -> Any:
    if not isinstance(source, str | os.PathLike):
        return source
    frame = read_wide(
        trimmed(read_grid(source, None, encoding)), None, None, options._replace(header=None, units=None)
    )
    wanted = None if options.units is None or frame.shape[1] == 1 else units
    return common_or_own(frame.iloc[:, subset(wanted, frame.columns, f"regressor {quote(name)}")], units)


def read_panel(
    path: str | os.PathLike[str],
    unit: str | None = None,
    time: str | Literal[False] | None = None,
    y: str | None = None,
    x: Sequence[str] | str | Mapping[str, Any] | None = None,
    *,
    units: Iterable[str] | None = None,
    start: Any = None,
    end: Any = None,
    fill_gaps: bool = False,
    sheet: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: Any = (),
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> Panel:
    """Read a panel from CSV or other delimited text, Excel, Parquet or Stata. Labels stay text.

    Without `y` the table is wide: dates down one column and a column for each unit, or the other way round.

    Args:
        path: The file.
        unit: In a long table the column of units. In a wide one, it says that units are rows.
        time: The column of dates. In a wide table it is by default the first, and False says that it has
            none.
        y: The dependent variable of a long table.
        x: The regressors: columns of a long table, or for a wide one `{name: path}`. A regressor's file is
            wide too, or has one column that is common to all units.
        units: Read only these units.
        start: The first date to keep, and `end` the last.
        fill_gaps: Whether absent rows of a long table count as missing values, where they would be refused.
        sheet: The sheet's name, if several hold a table.
        header: The line or row of the header, counted from 1.
        encoding: The code page of text that is not Unicode.
        separator: The character between fields.
        decimal: "." or ",".
        missing: Further spellings of a missing value, such as -999.
        dayfirst: Whether 01/02/2003 is in February.
        date_format: A `strptime` format for the dates.
    """
    options = Options(Numerals.of(decimal, missing), Calendar(dayfirst, date_format), header, units)
    grid = trimmed(read_grid(path, sheet, encoding, separator))
    if y is None:
        if (unit is not None and time is not None) or not isinstance(x, Mapping | None):
            raise InputError(
                "A long table needs unit=, time= and y=. For a wide one, x= maps names to files."
            )
        frame = read_wide(grid, unit, time, options)
        regressors = {
            name: _regressor(name, one, frame.columns, encoding, options) for name, one in (x or {}).items()
        }
        panel = Panel.from_wide(frame[within(frame.index, start, end, dayfirst)], regressors)
    else:
        names = [] if x is None else [x] if isinstance(x, str) else x
        if (
            unit is None
            or not isinstance(time, str)
            or not isinstance(names, Sequence)
            or not all(isinstance(one, str) for one in [unit, time, y, *names])
        ):
            raise InputError(
                "A long table needs the names of its columns in unit=, time= and y=, and a list of them in "
                "x=."
            )
        frame = _long(grid, unit, time, [y, *names], options)
        frame = frame[within(pd.Index(frame[time]), start, end, dayfirst)]
        panel = Panel.from_long(frame, unit, time, y, names, fill_gaps=fill_gaps)
    if absent := holes(panel.times):
        more = f", and in {len(absent) - 1} more place(s)" * (len(absent) > 1)
        warn(
            f"{grid.source} has no row between the dates {' and '.join(map(quote, absent[0]))}{more}. A "
            "model takes consecutive rows to be one step apart.",
            ReadWarning,
        )
    return panel

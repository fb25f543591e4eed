"""`read_panel`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from spatialjax.core.checks import choose, flag
from spatialjax.core.errors import InputError, quote
from spatialjax.core.files import user_path
from spatialjax.data.calendars import Calendar
from spatialjax.data.frames import Parts, common_or_own, formula_parts, long_parts, regressor, wide_parts
from spatialjax.data.labels import folded, subset
from spatialjax.data.panel import Panel, warn_of_calendar
from spatialjax.data.spans import within
from spatialjax.io.reading.files import opened
from spatialjax.io.reading.formats import read_grid
from spatialjax.io.reading.grid import Grid
from spatialjax.io.reading.headers import TOP, trimmed
from spatialjax.io.reading.long import read_long
from spatialjax.io.reading.numerals import Numerals
from spatialjax.io.reading.rows import Options, checked_where
from spatialjax.io.reading.wide import read_wide


class Source(NamedTuple):
    """A file and the options that find one variable in it, as `read_panel` names them."""

    path: Any
    unit: str | None = None
    time: Any = None
    y: str | None = None
    where: Mapping[Any, Any] | None = None
    sheet: str | None = None
    header: int | None = None
    separator: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: Any = ()
    dayfirst: bool | None = None
    date_format: str | None = None
    frequency: str | None = None

    def grid(self, likely_sheet: str | None = None) -> Grid:
        file = opened(self.path, self.sheet)
        grid = read_grid(file, self.sheet, self.encoding, self.separator, likely_sheet)
        late = isinstance(self.header, int) and self.header + 5 > grid.rows[-1].line
        return trimmed(grid.whole() if late and not grid.named else grid)

    def options(self, units: Any = None) -> Options:
        calendar = Calendar(self.dayfirst, self.date_format, self.frequency)
        return Options(
            Numerals.of(self.decimal, self.missing), calendar, self.header, units, checked_where(self.where)
        )

    @property
    def times(self) -> list[Any]:
        """The columns that make up the date."""
        return list(self.time) if isinstance(self.time, list | tuple) else [self.time]

    @property
    def is_long(self) -> bool:
        return self.unit is not None and self.time is not None


def _regressor_source(name: str, own: Mapping[str, Any], main: Source) -> tuple[Source, Grid]:
    """A regressor's file takes the options of y's that it does not set itself, as far as they can apply."""
    for option in own:
        choose(f"option of the regressor {quote(name)}:", option, Source._fields)
    path = own.get("path", main.path)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path of the regressor {quote(name)} must be text, not {path!r}.")
    chooses = bool({"where", "y"} & set(own)) and own.get("sheet", main.sheet) == main.sheet
    if chooses and user_path(path).resolve() == user_path(main.path).resolve():
        source = main._replace(**own)
        return source, source.grid()
    alone = dict.fromkeys(("unit", "time", "y", "where", "sheet", "header", "separator"))
    source = main._replace(**alone | dict(own))
    grid = source.grid(likely_sheet=name)
    cells = {folded(cell) for row in grid.rows[:TOP] for cell in row.cells[:50]}
    shared: dict[str, Any] = {}
    if main.unit is not None and folded(main.unit) in cells:
        shared["unit"] = main.unit
    if main.time and {*map(folded, main.times)} <= cells:
        shared["time"] = main.time
    source = source._replace(**shared | dict(own))
    if source.is_long and source.y is None:
        source = source._replace(y=main.y if main.y and folded(name) not in cells else name)
    return source, grid


def _regressor(name: str, given: Any, main: Source, units: pd.Index) -> Any:
    """A regressor as `Panel.from_wide` takes it, from a path or a dict of options."""
    if not isinstance(given, str | os.PathLike | Mapping):
        return given
    try:
        source, grid = _regressor_source(name, given if isinstance(given, Mapping) else {"path": given}, main)
        if source.is_long:
            unit, y, time = str(source.unit), str(source.y), "-".join(source.times)
            rows = read_long(grid, unit, source.times, [y], None, source.options())
            parts = long_parts(rows, unit, time, y, None, True)
            frame = pd.DataFrame(parts.y, parts.times, parts.units)
        else:
            frame = read_wide(grid, source.unit, source.time, source.y, source.options())
    except InputError as error:
        if "=" not in str(error):
            raise
        example = f'x={{"{name}": {{"path": ..., "sheet": ...}}}}'
        raise InputError(f"{error} The options of a regressor go with its path, as in {example}.") from None
    wanted = None if frame.shape[1] == 1 else units
    return common_or_own(frame.iloc[:, subset(wanted, frame.columns, f"regressor {quote(name)}")], units)


def _long_parts(
    source: Source, grid: Grid, names: Any, formula: str | None, units: Any, span: Any, fill_gaps: bool
) -> Parts:
    series: list[Any] = [] if formula is not None else [source.y, *names]
    if not source.is_long or not all(isinstance(one, str) for one in [source.unit, *source.times, *series]):
        raise InputError(
            "A long table needs the names of its columns in unit=, time= and y=, and a list of them in x=."
        )
    unit, time = str(source.unit), "-".join(source.times)
    frame = read_long(grid, unit, source.times, series, formula, source.options(units))
    frame = (
        frame
        if span == (None, None)
        else frame[within(pd.Index(frame[time]), span[0], span[1], source.dayfirst)]
    )
    if formula is not None:
        return formula_parts(formula, frame, unit, time, fill_gaps, {"np": np})
    return long_parts(frame, unit, time, series[0], names, fill_gaps)


def read_panel(
    path: str | os.PathLike[str],
    unit: str | None = None,
    time: str | Sequence[str] | Literal[False] | None = None,
    y: str | None = None,
    x: Sequence[str] | str | Mapping[str, Any] | None = None,
    *,
    where: Mapping[str, Any] | None = None,
    formula: str | None = None,
    units: Iterable[str] | None = None,
    start: Any = None,
    end: Any = None,
    frequency: str | None = None,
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

    With both `unit` and `time` the table is long, with a row for each unit and date. Otherwise it is wide:
    dates down one column and a column for each unit, or the other way round.

    Args:
        path: The file, which may be compressed or lie in a zip archive.
        unit: In a long table the column of units. In a wide one, it says that units are rows.
        time: The column of dates, or a list such as `["year", "quarter"]`. In a wide table it is by default
            the first, and False says that it has none.
        y: The dependent variable: a column of a long table, or a block of columns in a wide one.
        x: The regressors: a list of further columns or blocks, or `{name: path}` for other files. In place
            of a path, a dict such as `{"path": ..., "sheet": ...}` gives a regressor its own options, and
            without "path" it reads the same file. A file with one series is common to all units.
        where: Read only the rows in which these columns have these values, as in `{"LineCode": 1}`.
        formula: For a long table, a formula in place of `y` and `x`, as in `Panel.from_formula`.
        units: Read only these units.
        start: The first date to keep.
        end: The last date to keep.
        frequency: "annual", "quarterly", "monthly", "weekly" or "daily", if the table has several.
        fill_gaps: Whether absent rows of a long table count as missing values, where they would be refused.
        sheet: The sheet of a workbook or the file in a zip archive, if several hold a table.
        header: The line or row of the header, counted from 1.
        encoding: The code page of text that is not Unicode.
        separator: The character between fields.
        decimal: "." or ",".
        missing: Further spellings of a missing value, such as -999.
        dayfirst: Whether 01/02/2003 is in February.
        date_format: A `strptime` format, "excel" or "stata" for those programs' counts of days, or "number".

    Returns:
        The panel, with its dates in order and its units as in the file.

    Examples:
        >>> from importlib.resources import files
        >>> sj.read_panel(files("libpysal") / "examples" / "us_income" / "usjoin.csv", start=2000)
        Panel(10 dates from 2000 to 2009, 48 units, regressors [])
    """
    source = Source(
        path,
        unit,
        time,
        y,
        where,
        sheet,
        header,
        separator,
        encoding,
        decimal,
        missing,
        dayfirst,
        date_format,
        frequency,
    )
    if formula is not None and (y is not None or not isinstance(x, Mapping | None)):
        raise InputError("A formula names y and the regressors. Leave out y= and x=.")
    names = [] if x is None or isinstance(x, Mapping) else [x] if isinstance(x, str) else x
    if not isinstance(names, Sequence) or (y is None and formula is None and (source.is_long or names)):
        raise InputError("A long table needs unit=, time= and y=. For a wide one, x= maps names to files.")
    options, grid = source.options(units), source.grid()
    if source.is_long or formula is not None:
        parts = _long_parts(source, grid, names, formula, units, (start, end), flag("fill_gaps", fill_gaps))
        names = []
    else:
        frame = read_wide(grid, unit, time, y, options)
        parts = wide_parts(frame[within(frame.index, start, end, dayfirst)], None)
    if given := dict(x) if isinstance(x, Mapping) else {name: {"y": name} for name in names}:
        sources = {str(name): _regressor(name, one, source, parts.units) for name, one in given.items()}
        times = parts.times if source.is_long else frame.index[within(frame.index, start, end, dayfirst)]
        # An array has no labels, so it follows the order of the file.
        order = times.get_indexer(parts.times)
        added = [regressor(name, one, times, parts.units)[order, :, None] for name, one in sources.items()]
        X = np.concatenate([*[parts.X] * (parts.X is not None), *added], axis=2)
        parts = parts._replace(X=X, names=[*(parts.names or ()), *sources])
    panel = Panel._from_parts(parts)
    warn_of_calendar(panel, grid.source)
    return panel

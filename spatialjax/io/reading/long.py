"""Long tables, with a row for each unit and date."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError, quote
from spatialjax.io.reading import limits
from spatialjax.io.reading.grid import Grid
from spatialjax.io.reading.headers import header_at, header_with, without_row_numbers
from spatialjax.io.reading.numerals import is_value
from spatialjax.io.reading.rows import Layout, Options, data_rows, refuse_several_variables
from spatialjax.io.reading.table import column_of
from spatialjax.io.reading.wide import chosen_units


def read_long(
    grid: Grid, unit: str, time: Sequence[str], series: Sequence[str], formula: str | None, options: Options
) -> pd.DataFrame:
    """The units, the dates under the `time` columns' names joined by hyphens, and the variables.

    Those are `series`, of which the first is y, or else the columns that `formula` mentions.
    """
    if len({unit, *time, *series}) < 1 + len(time) + len(series):
        raise InputError("unit=, time=, y= and x= must name different columns.")
    header = header_at(grid, options.header)
    header = header_with(grid, [unit, *time, *series, *options.where]) if header is None else header
    grid = without_row_numbers(grid, header)
    names = grid.rows[header].cells
    by_unit, *by_date = (column_of(grid, names, name) for name in (unit, *time))
    if formula is not None:
        mentioned = (
            name for name in names if name and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", formula)
        )
        series = [str(name) for name in mentioned if name not in (unit, "-".join(time))]
    columns = [column_of(grid, names, name) for name in series]
    first = next((row.cells for row in grid.rows[header + 1 :] if len(row.cells) >= len(names)), None)
    worded = [k for k in columns if formula and first and not is_value(first[k])]
    values = [k for k in columns if k not in (*worded, *by_date)]
    layout = Layout(header, names, {by_date[0]: "dates", by_unit: "units"}, values, worded, by_date[1:])
    table = data_rows(grid, layout, options)
    labels = table.labels(by_unit)
    limits.require_size(grid.source, units=len(labels.categories))
    chosen = chosen_units(labels.categories, options.units, grid.source)
    kept = np.isin(np.arange(len(labels.categories)), chosen)[labels.codes]
    table, labels = table[kept], labels[kept]
    codes, distinct = pd.factorize(dates := table.dates(by_date, options.calendar))
    limits.require_size(grid.source, units=len(chosen), dates=len(distinct))
    cells = codes * len(labels.categories) + labels.codes
    if np.bincount(cells).max() > 1:
        each = f"each {quote(unit)} and {quote('-'.join(time))}"
        refuse_several_variables(
            table, cells, [by_unit, *by_date, *columns], each, time[0] if len(time) == 1 else None
        )
    frame = {}
    for position, (name, k) in enumerate(zip(series, columns, strict=True)):
        levels = table.category(k, options.numerals)
        if formula is not None and levels is None and table.is_text(k, options.numerals):
            levels = pd.Categorical(
                [None if cell.lower() in options.numerals.missing else str(cell) for cell in table.cells(k)]
            )
        if levels is not None and (position or formula):
            frame[name] = levels
    numeric = {name: k for name, k in zip(series, columns, strict=True) if name not in frame}
    numbers = table.numbers([*numeric.values()], options.numerals, one_variable=False)
    # Whole numbers name the levels of C(kind) as they are written.
    frame |= {
        name: one.astype(int)
        if formula and np.all((one % 1 == 0) & (np.abs(one) < 1000)) and f"C({name}" in formula
        else one
        for name, one in zip(numeric, numbers.T, strict=True)
    }
    return pd.DataFrame(frame | {unit: labels, "-".join(time): dates})

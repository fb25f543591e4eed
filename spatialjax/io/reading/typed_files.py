"""Parquet and Stata files, whose columns keep their types."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialjax.core.errors import optional
from spatialjax.io.reading import limits
from spatialjax.io.reading.files import File
from spatialjax.io.reading.grid import Block, Grid, Row, Wanted, as_cell, first_rows
from spatialjax.io.reading.numerals import Typed


@dataclass(frozen=True)
class Columns:
    """The body of a typed file. Every row is data."""

    frame: pd.DataFrame

    def rows(self, first: int = 0, skip: int = 0) -> Iterator[Row]:
        step = max(1, 10_000 // self.frame.shape[1])
        for start in range(first, len(self.frame), step):
            part = self.frame.iloc[start : start + step, skip:].astype(object).to_numpy()
            for line, row in enumerate(part, self.frame.columns.nlevels + start + 1):
                if any(cells := [*map(as_cell, row)]):
                    yield Row(line, cells)

    def rows_after(self, line: int, skip: int) -> list[Row]:
        return list(self.rows(line - self.frame.columns.nlevels, skip))

    def block(self, wanted: Wanted, skip: int) -> Block:
        filled = self.frame.notna().any(axis=1).to_numpy()
        frame = self.frame.iloc[:, skip : skip + wanted.width][filled]
        wanted.limit(len(frame), {})
        columns = [
            one.to_numpy() if isinstance(one.dtype, np.dtype) and one.dtype.kind in "iuf" else one
            for _, one in frame.items()
        ]
        return Block(columns, self.frame.columns.nlevels + 1 + np.flatnonzero(filled), [])


def _grid(file: File, frame: pd.DataFrame) -> Grid:
    body, levels = Columns(frame), frame.columns.nlevels
    header = [Row(k + 1, [*map(as_cell, frame.columns.get_level_values(k))]) for k in range(levels)]
    return Grid(file.name, header + first_rows(body.rows())[0], None, levels, body)


def parquet_grid(file: File) -> Grid:
    shape = optional("pyarrow.parquet", "files").read_metadata(io.BytesIO(file.content))
    limits.require_size(file.name, cells=shape.num_rows * shape.num_columns)
    frame = pd.read_parquet(io.BytesIO(file.content))
    unnamed = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    # An index of whole numbers is what is left of row numbers, unless it counts years.
    counted = unnamed and not (len(frame) and frame.index.min() > 1500)
    return _grid(file, frame if counted else frame.reset_index(allow_duplicates=True))


def _stata_dates(dates: pd.Series, stored: pd.Series) -> pd.Series:
    """Years, quarters or months, if the stored numbers count those, as under %ty, %tq and %tm."""
    known = dates.notna()
    years, months = dates.dt.year[known], dates.dt.month[known] - 1
    if (stored[known] == years).all():
        return stored
    for frequency, count in (("Q", 4 * (years - 1960) + months // 3), ("M", 12 * (years - 1960) + months)):
        if (stored[known] == count).all() and dates.dt.is_month_start[known].all():
            return dates.dt.to_period(frequency)
    return dates


def _stata_labels(labelled: pd.Series, stored: pd.Series) -> pd.Series:
    """A category whose levels show their labels and keep their numbers."""
    codes, values = pd.factorize(stored, sort=True)
    labels = labelled.iloc[np.unique(codes, return_index=True)[1][-len(values) :]] if len(values) else []
    levels = [Typed.of(as_cell(label), float(value)) for label, value in zip(labels, values, strict=True)]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)))


def stata_grid(file: File) -> Grid:
    def read(dates: bool, labels: bool, columns: list[str] | None = None) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore", category=UnicodeWarning):
            return pd.read_stata(
                io.BytesIO(file.content), convert_dates=dates, convert_categoricals=labels, columns=columns
            )

    with pd.read_stata(io.BytesIO(file.content), iterator=True) as reader:
        # pandas has no public count of the rows.
        limits.require_size(file.name, cells=len(reader.variable_labels()) * getattr(reader, "_nobs", 0))
    frame = read(False, False)
    try:
        shown = read(True, True)
    except ValueError:
        # pandas refuses all value labels if two values of some column share one.
        shown = read(True, False)
        for name in frame.select_dtypes("number").columns if frame.size < 10**6 else ():
            with contextlib.suppress(ValueError):
                shown[name] = read(True, True, [name])[name]
    for name, column in shown.items():
        if column.dtype.kind == "M":
            frame[name] = _stata_dates(column, frame[name])
        elif isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = _stata_labels(column, frame[name])
    return _grid(file, frame)

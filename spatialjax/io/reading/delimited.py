"""Delimited text. The first and last lines are split one by one, and pandas reads those between."""

import csv
import io
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError
from spatialjax.io.reading import limits
from spatialjax.io.reading.files import File
from spatialjax.io.reading.grid import Block, Coded, Grid, Row, Wanted, first_rows
from spatialjax.io.reading.text import decoded, marked_encoding

# In a tie the earlier one wins, since commas may be decimal ones.
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLED_LINES, _SAMPLED_CHARACTERS, _MOST_NOTES = 300, 30_000, 200
_LINE = re.compile(r".*\n|.+")
# Eurostat's first cell lists the keys, and after a backslash what the header runs over.
_EUROSTAT = re.compile(r"(?:\w+,)*\w+(\\\w+) *\t")
_FLAGS = re.compile(r"(?<=[\d:]) +(?:@?[a-zA-Z]{1,4})?(?=\t|$)", re.MULTILINE)
# From version 3.1 on, pandas rounds every number correctly by itself.
_EXACT = {} if [*map(int, pd.__version__.split(".")[:2])] >= [3, 1] else {"float_precision": "round_trip"}
_PART = 8_000_000
_NO_NUMBER = re.compile(r"\d-\d+-\d|^[a-zA-Z]{1,3}\d|[a-zA-Z]{6}")


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip(" \t\n").replace("\t", " ") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(text: str) -> str:
    """Choose the separator that splits the most lines into the same number of fields."""
    sample, size = list[str](), 0
    for line in _LINE.finditer(text, 0, 3_000_000):
        sample.append(line[0].rstrip(" \n") + "\n")
        size += len(sample[-1])
        if len(sample) >= _SAMPLED_LINES or (len(sample) >= 40 and size > _SAMPLED_CHARACTERS):
            break

    def agreement(separator: str) -> int:
        marks = separator.replace(" ", " \t")
        if not any(mark in line for line in sample for mark in marks):
            return 0
        try:
            counts = Counter(
                len(cells) for cells in _split(sample, separator) if len(cells) - cells.count("") > 1
            )
        except csv.Error:
            return 0
        return max(counts.values(), default=0)

    agreements = {separator: agreement(separator) for separator in (*_SEPARATORS, " ")}
    best, spaces = max(_SEPARATORS, key=lambda separator: agreements[separator]), agreements[" "]
    return best if agreements[best] > min(1, spaces / 2) and 3 * agreements[best] > spaces else " "


def _refuse_too_many_cells(file: File, separator: str | None) -> None:
    """Count the cells in the raw bytes, so that too large a file is refused before it is parsed."""
    raw, count = file.content, 0
    if len(raw) <= limits.MOST_CELLS:
        return
    separator = separator or _separator(raw[:3_000_000].decode(marked_encoding(raw) or "latin-1", "ignore"))
    for first in range(0, len(raw), 2**24):
        part = np.frombuffer(raw[first : first + 2**24].replace(b"\0", b""), np.uint8)
        if separator == " ":
            count += int(np.count_nonzero((part[1:] > 32) & (part[:-1] <= 32)))
        else:
            count += int(np.count_nonzero((part == separator.encode()[-1]) | (part == 10)))
        limits.require_size(file.name, cells=count)


def _without_eurostat_marks(text: str, start: re.Match[str]) -> str:
    """Eurostat's keys as columns of their own, and its values without their flags."""
    text = text[: start.start(1)] + text[start.end(1) :]
    return _FLAGS.sub("", text.replace(",", "\t"))


@dataclass(frozen=True)
class Text:
    """The body of a text file."""

    source: str
    text: str
    separator: str

    @cached_property
    def _longest_field(self) -> int:
        """How many further lines a quoted field may take."""
        return 20 if '"' in self.text and self.text.count('"') % 2 == 0 else 0

    def _lines(self, start: int, end: int) -> Iterator[str]:
        most = max(limits.MOST_UNITS, limits.MOST_DATES)
        for found in _LINE.finditer(self.text, start, end):
            if len(line := found[0]) > most:
                fields = (
                    len(line.split(None, most + 100)) if self.separator == " " else line.count(self.separator)
                )
                # A few columns may describe the rows.
                limits.require_size(self.source, units=fields * (fields >= most + 100))
            yield line

    def rows(self, start: int = 0, end: int | None = None, line: int = 1, skip: int = 0) -> Iterator[Row]:
        """The rows between two offsets, the first of which is in this `line`."""
        reader = _split(self._lines(start, len(self.text) if end is None else end), self.separator)
        before = line - 1
        try:
            for cells in reader:
                if before + reader.line_num > line and before + reader.line_num > line + self._longest_field:
                    raise csv.Error
                if any(cells := [*map(str.strip, cells)]):
                    yield Row(line, cells[skip:] or cells)
                line = before + reader.line_num + 1
        except csv.Error:
            raise InputError(
                f"A field in line {line} of {self.source} does not end. Look for a stray quotation mark."
            ) from None

    def _offset(self, line: int) -> int:
        offset = 0
        for _ in range(line - 1):
            offset = self.text.index("\n", offset) + 1
        return offset

    def rows_after(self, line: int, skip: int) -> list[Row]:
        return list(self.rows(self._offset(line), None, line, skip))[1:]

    def _last_data(self, start: int, wanted: Wanted, skip: int) -> int | None:
        """The offset at which the last row of data ends."""
        end = len(self.text)
        for _ in range(_MOST_NOTES):
            begin = self.text.rfind("\n", 0, end) + 1
            if begin < start or self.text.count('"', begin, end) % 2:
                return None
            if any(wanted.is_data(row.cells) for row in self.rows(begin, end, 1, skip)):
                return end
            end = begin - 1
        return None

    def _parsed(self, raw: bytes, starts: np.ndarray, decimal: str, wanted: Wanted, skip: int) -> list[Any]:
        """The columns as pandas reads them, in parts that share the cores. Lines begin at `starts`."""
        texts, fields = [skip + k for k in wanted.texts], skip + wanted.width
        # Words and dates are read faster undeclared. Codes might pass for numbers.
        coded = [
            skip + k
            for k in wanted.texts
            if not all(_NO_NUMBER.search("".join(row.cells[k : k + 1])) for row in wanted.sample)
        ]
        options = {
            "sep": r"\s+" if self.separator == " " else self.separator,
            "dtype": dict.fromkeys(coded, object),
            "na_values": wanted.numerals.spellings(),
            "skipinitialspace": b" " in raw and (b' "' in raw or f"{self.separator} ".encode() in raw),
            "decimal": decimal,
        }

        def part(span: tuple[int, int]) -> pd.DataFrame:
            fixed = {"header": None, "keep_default_na": False, "skip_blank_lines": False, "low_memory": False}
            frame = pd.read_csv(io.BytesIO(raw[span[0] : span[1]]), **options, **fixed, **_EXACT)
            if frame.shape[1] < fields or any(frame[k].dtype.kind != "O" for k in texts):
                raise ValueError("A row is too short, or a label was taken for a number.")
            return frame

        # Each part costs something for every column.
        size = min(max(len(raw) // 2 + 1, 10**6, 10**4 * fields), max(_PART, 10**4 * fields))
        cuts = np.unique(starts[np.searchsorted(starts, np.arange(0, starts[-1] + 1, size))]).tolist()
        frames, seen = [], {k: set[str]() for k in texts if len(starts) > limits.MOST_DATES}
        pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 4))
        try:
            for frame in pool.map(part, itertools.pairwise([*cuts, len(raw)])):
                frames.append(frame)
                for k, cells in seen.items():
                    cells.update(frame[k].unique().tolist())
                    wanted.limit(0, {k - skip: len(cells)})
        finally:
            pool.shutdown(cancel_futures=True)
        if sum(map(len, frames)) != len(starts) or len({frame.shape[1] for frame in frames}) > 1:
            raise ValueError("A row is too long, or a field spans lines.")
        frame = pd.concat(frames) if len(frames) > 1 else frames[0]
        return [column.to_numpy() if column.dtype.kind in "if" else column for _, column in frame.items()]

    def _is_regular(self, raw: bytes, columns: list[Any], blank: int, decimal: str) -> bool:
        """Whether every row has all its cells, and all numbers have the one decimal mark."""

        def outside_text(mark: str) -> int:
            counted = (one.value_counts() for one in columns if isinstance(one, pd.Series))
            quoted = mark != self.separator or b'"' in raw
            inside = (
                sum(int(one.index.astype(str).str.count(re.escape(mark)) @ one) for one in counted)
                if quoted
                else 0
            )
            return int(np.count_nonzero(np.frombuffer(raw, np.uint8) == ord(mark))) - inside

        if decimal == "," and outside_text("."):
            return False
        if self.separator == " ":
            return int(pd.isna(columns[-1]).sum()) == blank
        return outside_text(self.separator) == (len(columns[0]) - blank) * (len(columns) - 1)

    def block(self, wanted: Wanted, skip: int) -> Block | None:
        first = wanted.sample[0].line
        end = self._last_data(start := self._offset(first), wanted, skip)
        if end is None or not self.separator.isascii():
            return None
        raw = self.text[start:end].encode()
        ends = np.append(np.flatnonzero(np.frombuffer(raw, np.uint8) == 10), len(raw))
        starts = np.append(0, ends[:-1] + 1)
        blank = int(np.sum(ends == starts))
        wanted.limit(len(ends) - blank, {})
        cells = (row.cells[k] for row in wanted.sample for k in wanted.values if k < len(row.cells))
        decimal = wanted.numerals.evident_mark(cells, self.separator) or ("." if b"." not in raw else None)

        def row_at(k: int) -> list[str]:
            return [*map(str.strip, next(_split([raw[starts[k] : ends[k]].decode()], self.separator), []))][
                skip:
            ]

        if decimal is None:
            return None
        try:
            columns = self._parsed(raw, starts, decimal, wanted, skip)
        except InputError:
            raise
        except ValueError:
            return None
        if not self._is_regular(raw, columns, blank, decimal):
            return None
        columns, beyond = columns[skip : skip + wanted.width], columns[skip + wanted.width :]
        if any(isinstance(columns[k], pd.Series) for k in wanted.values) or any(
            pd.notna(one).any() for one in beyond
        ):
            return None
        doubtful = np.logical_and.reduce([np.isnan(columns[k]) for k in wanted.values] or [ends == starts])
        for k in wanted.texts:
            columns[k], odd = _text_column(columns[k], wanted.marked)
            doubtful |= odd
        kept, others, restored = np.ones(len(ends), dtype=bool), [], {}
        for at in np.flatnonzero(doubtful).tolist():
            kept[at] = any(row := row_at(at)) and wanted.is_data(row)
            others += [Row(first + at, row)] * (any(row) and not kept[at])
            if kept[at]:
                restored[at] = row
        for k in wanted.texts:
            columns[k] = _with_cells(columns[k], {at: row[k] for at, row in restored.items()})
        others += self.rows(end + 1, None, first + len(ends), skip)
        return Block(
            columns if kept.all() else [one[kept] for one in columns], first + np.flatnonzero(kept), others
        )


def _text_column(column: pd.Series, marked: str) -> tuple[Coded, np.ndarray]:
    """The cells without spaces around them, and which are `marked` or were taken for missing, as NA is."""
    codes, distinct = column.factorize()
    cells, odd = distinct.to_numpy(dtype=object), codes < 0
    joined = "\n".join(cells.tolist())
    # Most large columns hold only numbers or dates.
    if joined.encode().translate(None, b"0123456789-/.\n"):
        stripped, cells = pd.factorize(np.array([*map(str.strip, cells)], dtype=object))
        codes = np.append(stripped, -1)[codes]
        pattern = re.compile(f"^(?:{marked})$", re.IGNORECASE | re.MULTILINE)
        if pattern.search("\n".join(cells)):
            odd |= np.array([bool(pattern.match(cell)) for cell in cells])[codes]
    return Coded(codes, cells), odd


def _with_cells(column: Coded, cells: dict[int, str]) -> Coded:
    """The column with these cells in the rows where pandas saw a missing value."""
    if not (lost := np.flatnonzero(column.codes < 0)).size:
        return column
    every = np.append(column.cells, "")[column.codes]
    every[lost] = [cells.get(at, "") for at in lost.tolist()]
    return Coded(*pd.factorize(every))


def text_grid(file: File, encoding: str | None, separator: str | None) -> Grid:
    if separator is not None and not (
        isinstance(separator, str) and len(separator) == 1 and separator not in '"\n\r'
    ):
        raise InputError(f'separator must be one character, such as ";" or a tab, not {separator!r}.')
    _refuse_too_many_cells(file, separator)
    text = decoded(file, encoding)
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    if separator in (None, "\t") and (start := _EUROSTAT.match(text[:1000])):
        separator, text = "\t", _without_eurostat_marks(text, start)
    body = Text(file.name, text, separator or _separator(text))
    rows, more = first_rows(body.rows())
    return Grid(file.name, rows, body.separator, body=body if more else None)

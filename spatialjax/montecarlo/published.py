"""Published tables, and how our figures compare with them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, quote
from spatialjax.montecarlo import statistics, tables
from spatialjax.montecarlo.experiment import Cell, text
from spatialjax.montecarlo.statistics import Figure
from spatialjax.results.summary import Summary

_STATISTICS = (*statistics.OF_VALUES, *statistics.OF_ERRORS, "coverage", "percent")
_FIGURE = ("statistic", "quantity")
# The standard errors at which figures disagree, and the fewest replications that can show agreement.
_ERRORS, _FEWEST = 3.0, 5
_MARKS = {"agrees": "", "differs": " *", "unclear": " ?"}


def _word(value: Any) -> str:
    return text(float(value) if isinstance(value, Decimal) else value)


def verdict(ours: Figure, count: int, printed: Decimal, their_count: int, statistic: str = "mean") -> str:
    """Both figures are random, and the printed one may be off by one in its last digit."""
    from scipy.special import ndtr, stdtrit

    gap = abs(ours.value - float(printed)) - 10.0 ** int(printed.as_tuple().exponent)
    error = ours.error * np.sqrt(1 + count / their_count)
    if statistic in ("sd", "mse", "rmse") and ours.value > 0:
        # An SD's standard error grows with the SD, so a figure that is low by chance would look precise.
        error *= max(1.0, float(printed) / ours.value)
    if statistic in ("percent", "coverage") and count:
        pooled = (count * ours.value + their_count * float(printed)) / (count + their_count)
        error = np.sqrt(
            pooled * ((100 if statistic == "percent" else 1) - pooled) * (1 / count + 1 / their_count)
        )
    # The t quantile allows for a standard error that is estimated from few replications.
    if count > 1 and gap > stdtrit(count - 1, ndtr(_ERRORS)) * error:
        return "differs"
    return "agrees" if count >= _FEWEST and gap <= _ERRORS * error else "unclear"


def _ours(cell: Cell, statistic: str, quantity: str) -> tuple[Figure, int]:
    frame = cell.study.table(cell.truth, quantity)
    row = frame.loc[choose("quantity", quantity, frame.index)]
    column, scale = ("mean", 100) if statistic == "percent" else (statistic, 1)
    return Figure(scale * row[column], scale * row[f"{column}_mcse"]), int(
        row["intervals" if statistic == "coverage" else "used"]
    )


class Entry(NamedTuple):
    """A printed number. `keys` say which statistic of which quantity it is, and in which cells."""

    keys: dict[str, str]
    value: Decimal


@dataclass(frozen=True)
class Published:
    """One table. Each entry sits in a row that the keys `rows` name, under a value of the key `across`."""

    source: str
    rows: list[str]
    across: str
    fixed: list[str]
    entries: list[Entry]

    @classmethod
    def read(cls, block: Any, cells: Sequence[Mapping[str, Any]]) -> "Published":
        try:
            for key in block:
                choose("key in [[published]]:", key, ("source", "where", "rows", "columns", "values"))
            source, where, rows = str(block["source"]), block.get("where", {}), list(block.get("rows", []))
            ((across, columns),) = block["columns"].items()
            names, entries = [*where, *rows, across], []
            for line in block["values"]:
                if len(line) != len(rows) + len(columns):
                    raise InputError(
                        f"A row of {source} has {len(line)} entries, not {len(rows)} labels and "
                        f"{len(columns)} figures: {', '.join(map(_word, line))}."
                    )
                for column, value in zip(columns, line[len(rows) :], strict=True):
                    words = map(_word, [*where.values(), *line[: len(rows)], column])
                    entries.append(Entry(dict(zip(names, words, strict=True)), Decimal(value)))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, ArithmeticError):
            raise InputError(
                "Each [[published]] needs a `source`, `columns` with one key, and `values` with rows of "
                "numbers. The files in configs/ show the form."
            ) from None
        for name in names:
            choose(
                f"key of {source}:", name, dict.fromkeys([*_FIGURE, *(key for cell in cells for key in cell)])
            )
        if absent := [name for name in _FIGURE if name not in names]:
            raise InputError(
                f"{source} does not say its {quote(absent[0])}. Put it in where, rows or columns."
            )
        for entry in entries:
            choose("statistic", entry.keys["statistic"], _STATISTICS)
        return cls(source, rows, across, list(where), [entry for entry in entries if entry.value.is_finite()])

    def check(self, cell: Cell) -> None:
        """Refuse a quantity that the design does not give."""
        for quantity in {entry.keys["quantity"] for entry in self.entries}:
            _ours(cell, "mean", quantity)

    def _records(self, cells: Sequence[Cell], their_count: int) -> Iterator[dict[str, Any]]:
        for keys, value in self.entries:
            wanted = [(name, word) for name, word in keys.items() if name not in _FIGURE]
            for cell in cells:
                if all(text(cell.settings.get(name)) == word for name, word in wanted):
                    ours, count = _ours(cell, keys["statistic"], keys["quantity"])
                    judged = verdict(ours, count, value, their_count, keys["statistic"])
                    labels = {name: text(one) for name, one in cell.labels.items()} | keys
                    figures = {"ours": ours.value, "mcse": ours.error, "published": value}
                    yield {"source": self.source} | labels | {"used": count} | figures | {"verdict": judged}

    def compare(self, cells: Sequence[Cell], their_count: int) -> pd.DataFrame:
        """A row for each published figure and each cell that it applies to."""
        return pd.DataFrame(self._records(cells, their_count))

    def printed(self, comparison: pd.DataFrame, labelled: Sequence[str]) -> Summary:
        """The paper's layout, with our figures above its own."""
        free = [
            name
            for name in labelled
            if name in comparison and name not in (*self.fixed, *self.rows, self.across)
        ]
        comparison = comparison.fillna(dict.fromkeys(free, ""))
        varied = [name for name in free if comparison[name].nunique() > 1]
        columns, lines = list(comparison[self.across].unique()), []
        for _, row in comparison.groupby(self.rows or np.zeros(len(comparison)), sort=False):
            labels, theirs = (
                row[self.rows].iloc[0].tolist(),
                dict(zip(row[self.across], row["published"], strict=True)),
            )
            for _, own in row.groupby(varied or np.zeros(len(row)), sort=False):
                ours = {one[self.across]: _entry(one) for _, one in own.iterrows()}
                name = ", ".join(own[varied].iloc[0]) or "ours"
                lines.append([*labels, name, *(ours.get(column, "") for column in columns)])
                labels = [""] * len(labels)
            lines.append([*labels, "paper", *(f"{theirs[c]:f}" if c in theirs else "" for c in columns)])
        counts, used = comparison["verdict"].value_counts(), comparison["used"]
        details = {name: comparison[name].iloc[0] for name in (*self.fixed, *free) if name not in varied}
        details |= {"Replications used": f"{used.min()}" + f" to {used.max()}" * int(used.max() > used.min())}
        tally = {
            word: str(counts.get(name, 0))
            for name, word in zip(_MARKS, ("Agree", "Differ (*)", "Unclear (?)"), strict=True)
        }
        heading = [
            f"{self.across}={column}" if column[0] in "-0123456789" and self.across not in _FIGURE else column
            for column in columns
        ]
        return Summary(self.source, details, tally, [*self.rows, ", ".join(varied), *heading], lines, ())


def _entry(record: pd.Series) -> str:
    shown = " ".join(tables.with_error(Figure(record["ours"], record["mcse"]))).strip()
    return (shown or "none") + _MARKS[record["verdict"]]

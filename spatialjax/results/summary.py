"""`Summary`: a table of results for a terminal, a notebook, Markdown or LaTeX."""

import abc
import html
import itertools
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialjax.results import latex, paper

_MARKDOWN = re.compile(r"([\\`*<>|$]|(?<=\])\(|(?<!\w)_)")
_WIDTH = 88


def format_p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def number(value: float) -> str:
    """Four decimals where those show at least three digits, and four significant digits otherwise."""
    if np.isnan(value):
        return ""
    if value == 0 or 0.01 <= abs(value) < 1e5:
        text = f"{value:.4f}"
    else:
        text = f"{value:.6f}" if 1e-4 <= abs(value) < 0.01 else f"{value:.3e}"
    return latex.Number.of(text, value)


@dataclass(frozen=True, repr=False)
class Summary:
    """A table of results, as `summary()` returns it. It prints as text, and a notebook shows it as HTML.

    Attributes:
        title: The name of the model or the analysis.
        details: The sample and the model's options, as text by name.
        statistics: The figures shown beside those, as text by name.
        header: The headings of the columns.
        rows: The cells of each row, as text.
        notes: The remarks and warnings under the table.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> fit.summary().header[1:3]
        ['estimate', 'std. error']
    """

    title: str
    details: dict[str, str]
    statistics: dict[str, str]
    header: list[str]
    rows: list[list[str]]
    notes: tuple[str, ...]
    # What a paper shows, if that is not simply the rows above.
    _table: latex.Table | None = field(default=None, compare=False)

    def _facts(self) -> list[list[str]]:
        pairs = itertools.zip_longest(self.details.items(), self.statistics.items(), fillvalue=("", ""))
        return [[*left, *right] for left, right in pairs]

    def as_text(self) -> str:
        """The summary as plain text with aligned columns, which is what `print` shows.

        Returns:
            A string of several lines.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.summary().as_text().splitlines()[0]
            'Score-driven spatial lag model'
        """
        facts, table = self._facts(), [self.header, *self.rows]
        sizes, widths = (
            [max(map(len, column)) for column in zip(*part, strict=True)] for part in (facts, table)
        )
        least = sum(sizes) + 8 if facts else 0
        width = max(_WIDTH if facts else 0, least, sum(widths) + 2 * (len(widths) - 1), len(self.title))
        gap, extra = divmod(width - sum(widths), max(len(widths) - 1, 1))
        lines = [
            row[0].ljust(widths[0] + extra)
            + "".join(cell.rjust(size + gap) for cell, size in zip(row[1:], widths[1:], strict=True))
            for row in table
        ]
        heading = [
            f"{a:<{sizes[0]}}  {b}".ljust(width - sizes[2] - sizes[3] - 2)
            + f"{c:<{sizes[2]}}  {d:>{sizes[3]}}"
            for a, b, c, d in facts
        ]
        notes = [
            line
            for note in self.notes
            for line in textwrap.wrap(note, max(width, 60), subsequent_indent="  ")
        ]
        body = [*heading, "-" * width] * bool(facts) + [lines[0], "-" * width, *lines[1:]]
        return "\n".join(line.rstrip() for line in [self.title, "=" * width, *body, "=" * width, *notes])

    def as_html(self) -> str:
        """The summary as HTML, which is what a notebook shows.

        Returns:
            A string with one `div`, which holds a table of options, the main table and the notes.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.summary().as_html().count("<table>")
            2
        """

        def row(cells: list[str], tags: Any, aligns: Any) -> str:
            parts = (
                f'<{tag} style="text-align:{align}">{html.escape(cell)}</{tag}>'
                for cell, tag, align in zip(cells, tags, aligns, strict=False)
            )
            return f"<tr>{''.join(parts)}</tr>"

        aligns = ["left"] + ["right"] * len(self.header)
        facts = "".join(row(cells, ["th", "td"] * 2, ["left"] * 3 + ["right"]) for cells in self._facts())
        body = "".join(row(cells, itertools.repeat("td"), aligns) for cells in self.rows)
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self.notes)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(self.title)}</b></p>'
            f"<table>{facts}</table><table><thead>{row(self.header, itertools.repeat('th'), aligns)}</thead>"
            f"<tbody>{body}</tbody></table>{notes}</div>"
        )

    def as_markdown(self) -> str:
        """The summary as Markdown.

        Returns:
            A string with the title in bold, a pipe table, and a paragraph of options and notes.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.summary().as_markdown().splitlines()[0]
            '**Score-driven spatial lag model**'
        """

        def line(cells: list[str]) -> str:
            return "| " + " | ".join(_MARKDOWN.sub(r"\\\1", cell) for cell in cells) + " |"

        table = [line(self.header), "|" + "---|" * len(self.header), *map(line, self.rows)]
        facts = [f"{name}: {value}." for name, value in (self.details | self.statistics).items()]
        title, text = (_MARKDOWN.sub(r"\\\1", part) for part in (self.title, " ".join([*facts, *self.notes])))
        return "\n".join([f"**{title}**", "", *table, "", *textwrap.wrap(text, 110)]) + "\n"

    def as_latex(
        self,
        *,
        caption: str | None = None,
        label: str | None = None,
        stars: bool | Sequence[float] = False,
        digits: int = 4,
        rename: Mapping[str, str] | None = None,
        drop: str | Sequence[str] = (),
        add: str | Sequence[str] = (),
        notes: str | Sequence[str] | None = None,
        longtable: bool = False,
    ) -> str:
        r"""The table as LaTeX for a paper, with symbols for the parameters and aligned decimals.

        The preamble needs `\usepackage{booktabs}`. The labels of units, regressors and models are escaped.
        Text that you pass here is LaTeX, so it may hold mathematics. Warnings become comments above the
        table, which are not printed.

        Args:
            caption: The caption, by default the summary's title.
            label: The key for `\ref`, such as "tab:estimates".
            stars: For a fit or a comparison, True marks significance at 10%, 5% and 1%, and a tuple gives
                other levels. A parameter for which a z test of zero is not valid never has stars.
            digits: The decimals of estimates, standard errors and interval limits.
            rename: New names for rows and columns, as in `{"beta[x]": "Income"}`. The name of a vector,
                such as "beta", stands for all its rows, here and in `drop` and `add`.
            drop: Rows and columns to leave out, by their names in the printed summary.
            add: Rows and columns that are left out by default: "z", "p", a derived row such as
                "rho_omega", or a statistic such as "Contraction rate".
            notes: Your own notes in place of the default ones, or "" for none. Stars keep their legend.
            longtable: Whether the table may break across pages, which also needs the longtable package.

        Returns:
            The source of a `table` or `longtable` environment, as a string.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> summary = sj.SpatialScore(weights, errors="t").fit(panel).summary()
            >>> source = summary.as_latex(stars=True, label="tab:income")
            >>> [line.split(" & ")[0] for line in source.splitlines() if line.startswith("$")][:3]
            ['$\\bar f_{\\rho}$', '$A_{\\rho}$', '$B_{\\rho}$']
        """
        table = self._table or paper.of_summary(
            self.title, self.details | self.statistics, self.header, self.rows, self.notes
        )
        return latex.render(table, caption, label, stars, digits, rename, drop, add, notes, longtable)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
    _repr_latex_ = as_latex


class Report(abc.ABC):
    """A result that prints as its summary."""

    @abc.abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

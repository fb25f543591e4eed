"""A table as LaTeX source that needs only the booktabs package.

Decimal points are aligned by padding right-aligned cells with phantoms, so no column type is needed.
"""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.errors import InputError
from spatialjax.results import symbols

_DECIMAL = re.compile(r"(\(?<?-?\d+)(\.\d+)?(\)?)")
_FIGURE = re.compile(r"(-?\d+\.?\d*)(?:e([+-]\d+))?")
_FIGURES = re.compile(rf"(?:{_FIGURE.pattern}(?![\d.])|[ ()<*?])+")
_HEADINGS = {"z": "$z$", "p": "$p$", "R-hat": r"$\hat R$", "sd": "SD"}
_LEVELS = (0.1, 0.05, 0.01)
# Numbers from this size on are shown with a power of ten.
_HUGE = 1e6
# A table with more characters than this in a line is set in a smaller font.
_WIDE = 80
# A table with fewer characters than this in a line is narrower than the page, down to this share of it.
_NARROW, _LEAST_SHARE = 70, 0.6


class Number(str):
    """The text of a figure, which keeps its value so that LaTeX can round it differently."""

    value: float
    bracketed: bool

    @classmethod
    def of(cls, text: str, value: float, bracketed: bool = False) -> "Number":
        number = cls(text)
        number.value, number.bracketed = float(value), bracketed
        return number


class Row(NamedTuple):
    """One line of a table.

    Attributes:
        name: What `rename`, `drop` and `add` call it. A line of standard errors has its estimates' name.
        cells: The text of all columns.
        p_values: By column, the p-values of the cells that may have stars.
    """

    name: str
    cells: Sequence[str]
    p_values: Mapping[int, float] = {}


@dataclass(frozen=True)
class Table:
    """What a summary shows in a paper.

    Attributes:
        footer: The statistics under the estimates.
        notes: LaTeX to print under the table.
        comments: Text for the author, which goes into the source as comments.
        optional: The rows and columns that are shown only on request.
        names: The column that names the rows. It and those before it are always shown.
        parameters: Whether those names are parameters, which have symbols.
        dynamic: The dynamic parameters, if they are known.
        own_header: Whether the headings are the user's labels, which must stay as they are.
        tested: Whether the table has tests of zero, so that it can have stars.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Row]
    footer: Sequence[Row] = ()
    notes: Sequence[str] = ()
    comments: Sequence[str] = ()
    optional: Collection[str] = ()
    names: int = 0
    parameters: bool = False
    dynamic: Collection[str] | None = None
    own_header: bool = True
    tested: bool = False


def _own(what: str, source: Any) -> str:
    """The user's LaTeX. A bare %, & or # could only break the table, so it is escaped."""
    if not isinstance(source, str):
        raise InputError(f"{what} must be text, not {source!r}.")
    return re.sub(r"(?<!\\)([%&#])", r"\\\1", source)


def _texts(what: str, given: Any) -> list[str]:
    texts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"{what} must be text or a list of texts, not {given!r}.")
    return texts


def _levels(stars: Any, table: Table) -> list[float]:
    """The significance levels of one star, two stars and so on."""
    if isinstance(stars, tuple | list):
        if not all(isinstance(level, float) and 0 < level < 1 for level in stars):
            raise InputError(f"stars must be True, False or levels such as (0.05, 0.01), not {stars!r}.")
        levels = sorted(set(stars), reverse=True)
    else:
        levels = list(_LEVELS) if flag("stars", stars) else []
    if levels and not table.tested:
        raise InputError("Stars are for a fit or a comparison of fits. This table has no tests of zero.")
    return levels


def _powers(rows: Sequence[Row], digits: int) -> dict[str, int]:
    """For each parameter whose figures are all tiny or all huge, a power of ten to multiply them by."""
    sizes: dict[str, list[float]] = {}
    tiny = min(10.0 ** (1 - digits), 0.01)
    for row in rows:
        values = (abs(cell.value) for cell in row.cells if isinstance(cell, Number))
        sizes.setdefault(row.name, []).extend(value for value in values if 1e-300 < value < math.inf)
    return {
        name: -math.floor(math.log10(max(values)))
        for name, values in sizes.items()
        if values and (max(values) < tiny or (max(values) >= _HUGE and min(values) >= 1e-3 * max(values)))
    }


def _rounded(cell: str, digits: int, power: int) -> str:
    if not isinstance(cell, Number):
        return cell
    value = cell.value * 10.0**power
    text = f"{value:.{digits}f}"
    if value == 0:
        text = text.removeprefix("-")
    elif abs(value) >= _HUGE or float(text) == 0:
        text = f"{value:.1e}"
    return f"({text})" if cell.bracketed else text


def _marks(stars: int) -> str:
    """Stars take no width, and hang in the space that their column leaves on its right."""
    return rf"\rlap{{$^{{{'*' * stars}}}$}}" if stars else ""


def _unaligned(text: str, stars: int) -> str:
    """A cell of text, or of figures that do not fit the column's pattern."""
    if text in ("inf", "-inf"):
        return f"${text.removesuffix('inf')}\\infty$"
    if not _FIGURES.fullmatch(text):
        return symbols.escape(text).removeprefix("{}")

    def figure(match: re.Match[str]) -> str:
        return match[1] + (rf"{{\times}}10^{{{int(match[2])}}}" if match[2] else "")

    body = _FIGURE.sub(figure, text).replace(" *", "^{*}").replace(" ", r"\ ")
    return f"${body}{_marks(stars)}$"


def _aligned(cells: Sequence[tuple[str, int]]) -> list[str]:
    """A column of texts with their numbers of stars, padded to the same width after the decimal point."""
    matches = [_DECIMAL.fullmatch(text) for text, _ in cells]
    tails = [Counter(re.sub(r"\d", "0", match[2] or "") + match[3] if match else "") for match in matches]
    widest = Counter[str]()
    for tail in tails:
        widest |= tail
    column = []
    for (text, stars), match, tail in zip(cells, matches, tails, strict=True):
        if match is None:
            column.append(_unaligned(text, stars))
            continue
        padding = "".join(character * (widest - tail)[character] for character in ".0)")
        phantom = rf"\phantom{{{padding}}}" if padding else ""
        column.append(f"${text.replace('<', '{<}')}{_marks(stars)}{phantom}$")
    return column


def _row_label(table: Table, row: Row, rename: Mapping[str, str], power: int, is_parameter: bool) -> str:
    text = row.cells[table.names]
    if not text.strip():
        return ""
    if row.name in rename:
        label = "{}" * rename[row.name].startswith(("[", "*")) + rename[row.name]
    elif is_parameter:
        label = symbols.parameter(row.name, table.dynamic, rename.get(symbols.split_label(row.name)[0]))
    else:
        label = symbols.escape(text.strip())
    if not is_parameter and len(row.cells) > 1 and not any(row.cells[table.names + 1 :]):
        return rf"\emph{{{label}}}"
    if power:
        ends_in_mathematics = label.endswith("$") and not label.endswith(r"\$")
        label = (label[:-1] if ends_in_mathematics else label + "${}") + rf"\times 10^{{{power}}}$"
    return r"\quad " + label if text.startswith("  ") else label


def _heading(table: Table, text: str, rename: Mapping[str, str]) -> str:
    if text in rename:
        return rename[text]
    if table.own_header:
        return symbols.escape(text)
    return _HEADINGS.get(text) or symbols.escape(text[:1].upper() + text[1:])


def _selected(table: Table, drop: list[str], add: list[str]) -> tuple[list[Row], list[Row], list[int]]:
    """The rows, the footer and the columns to show. A column with nothing in it is left out."""

    def shown(name: str) -> bool:
        names = {name, symbols.split_label(name)[0]}
        return names.isdisjoint(drop) and (name not in table.optional or not names.isdisjoint(add))

    rows, footer = ([row for row in part if shown(row.name)] for part in (table.rows, table.footer))
    columns = [
        k
        for k, heading in enumerate(table.header)
        if k <= table.names or (shown(heading) and any(row.cells[k] for row in (*rows, *footer)))
    ]
    return rows, footer, columns


def _lines(
    table: Table, rename: Mapping[str, str], drop: list[str], add: list[str], digits: int, levels: list[float]
) -> tuple[str, str, list[str], int]:
    """The column specification, the heading, the body, and about how many characters wide they are."""
    rows, footer, chosen = _selected(table, drop, add)
    powers, lines = _powers(rows, digits) if table.parameters else {}, [*rows, *footer]
    specification, columns, width = "", [], 0
    for k in chosen:
        heading = _heading(table, table.header[k], rename)
        texts = [_rounded(row.cells[k], digits, powers.get(row.name, 0)) for row in lines]
        numeric = k != table.names and any(_FIGURES.fullmatch(text) for text in texts)
        kind, gap = "l", "@{}" if k == chosen[-1] else ""
        if k == table.names:
            cells = [
                _row_label(table, row, rename, powers.get(row.name, 0), table.parameters and i < len(rows))
                for i, row in enumerate(lines)
            ]
        elif numeric:
            stars = [sum(row.p_values.get(k, 1.0) < level for level in levels) for row in lines]
            cells = _aligned(list(zip(texts, stars, strict=True)))
            kind, heading = "r", rf"\multicolumn{{1}}{{c{gap}}}{{{heading}}}"
            gap = rf"@{{\hspace{{{0.2 + 0.4 * max(stars):.1f}em}}}}" if any(stars) else gap
        else:
            cells = [symbols.escape(text) for text in texts]
        specification += kind + gap
        columns.append([heading, *cells])
        if k == table.names:
            texts += [rename.get(row.name, "") for row in lines]
        width += max(map(len, [rename.get(table.header[k], table.header[k]), *texts])) + 1 + len(levels)
    header, *body = (" & ".join(cells) + r" \\" for cells in zip(*columns, strict=True))
    for i in range(1, len(rows)):
        # A little space keeps a standard error with its own estimate.
        if not rows[i - 1].cells[table.names] and rows[i].cells[table.names]:
            body[i - 1] += "[2pt]"
    if rows and footer:
        body.insert(len(rows), r"\midrule")
    return specification, header, body, width


def _stars_note(levels: list[float]) -> str:
    legend = ", ".join(f"$^{{{'*' * count}}}p<{level:g}$" for count, level in enumerate(levels, 1))
    return (
        f"{legend}, in two-sided tests of zero. Variances, gains and other parameters for which that test "
        "does not apply have no stars."
    )


def render(
    table: Table,
    caption: str | None,
    label: str | None,
    stars: bool | Sequence[float],
    digits: int,
    rename: Mapping[str, str] | None,
    drop: str | Sequence[str],
    add: str | Sequence[str],
    notes: str | Sequence[str] | None,
    longtable: bool,
) -> str:
    """See `Summary.as_latex`."""
    levels, digits = _levels(stars, table), whole_number("digits", digits, 1, 12)
    if not isinstance(rename, Mapping | None):
        raise InputError(f'rename must be a dict, such as {{"beta[x]": "Income"}}, not {rename!r}.')
    names = [*(row.name for row in (*table.rows, *table.footer)), *table.header]
    known = [
        name for name in dict.fromkeys([*names, *(symbols.split_label(one)[0] for one in names)]) if name
    ]

    def checked(what: str, given: Any) -> list[str]:
        return [choose(f"row or column in {what}:", name, known) for name in _texts(what, given)]

    renamed = {name: _own("A new name", (rename or {})[name]) for name in checked("rename", rename or ())}
    specification, header, body, width = _lines(
        table, renamed, checked("drop", drop), checked("add", add), digits, levels
    )
    title = symbols.escape(table.title) if caption is None else _own("caption", caption)
    if label is not None and not (isinstance(label, str) and re.fullmatch(r"[^\\{}%#~]+", label)):
        raise InputError(f'label must be a key for \\ref, such as "tab:estimates", not {label!r}.')
    top = rf"\caption{{{title}}}" + rf"\label{{{label}}}" * (label is not None)
    sentences = list(table.notes) if notes is None else [_own("notes", one) for one in _texts("notes", notes)]
    if levels:
        sentences.append(_stars_note(levels))
    text = "\n".join(filter(None, sentences))
    below = [rf"\parbox{{\linewidth}}{{\footnotesize\emph{{Notes:}} {text}}}"] if text else []

    font = r"\small" if width <= _WIDE else r"\footnotesize" if width <= 1.15 * _WIDE else r"\scriptsize"
    style = font + r"\frenchspacing\setlength{\tabcolsep}{3pt}"
    columns = rf"{{@{{\extracolsep{{\fill}}}}{specification}}}"
    head = [r"\toprule", header, r"\midrule"]
    if flag("longtable", longtable):
        lines = [r"\begingroup" + style + r"\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}"]
        lines += [r"\begin{longtable}" + columns, top + r" \\", *head, r"\endfirsthead", *head, r"\endhead"]
        lines += [r"\bottomrule", r"\endfoot", *body, r"\end{longtable}"]
        lines += [r"\vspace{-\LTpost}\smallskip\noindent" + one + r"\par\bigskip" for one in below] + [
            r"\endgroup"
        ]
    else:
        share = min(max(math.ceil(10 * width / _NARROW) / 10, _LEAST_SHARE), 1)
        lines = [r"\begin{table}[htbp]\centering", rf"\begin{{minipage}}{{{share:g}\linewidth}}"]
        lines += [top, r"\smallskip\centering" + style]
        lines += [r"\begin{tabular*}{\linewidth}" + columns, *head, *body, r"\bottomrule"]
        lines += [r"\end{tabular*}\par\smallskip", *below, r"\end{minipage}", r"\end{table}"]
    comments = [r"The preamble needs \usepackage{booktabs" + ",longtable" * longtable + "}.", *table.comments]
    wrapped = [f"% {line}" for comment in comments for line in textwrap.wrap(" ".join(comment.split()), 108)]
    return "\n".join([*wrapped, *lines]) + "\n"

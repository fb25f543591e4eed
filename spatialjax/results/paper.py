"""What a table in a paper shows of a fit, of several fits, or of any other summary."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.results import significance, symbols
from spatialjax.results.latex import Number, Row, Table

# Facts about the software or the input, which are of no use to the reader of a paper.
_NOT_FOR_READERS = {"Units", "Density", "Filtered to", "Device", "Core time", "Projected for the full study"}
_UNDERSTOOD = {("Dynamic", "none"), ("Intercept", "common"), ("Variance", "common")}
# A warning, or a note that names code, is addressed to the author.
_FOR_THE_AUTHOR = re.compile(r"^Warning|^Too long|`|\w\(\)|\w=[\w(\"]|\bfit\.\w")
_CRITERIA = ("AIC", "AICc", "BIC")
_ROLES = {
    "level": r"$\bar f$ its long-run level",
    "gain": "$A$ its gain on the scaled score",
    "sd": r"$\sigma$ the standard deviation of its innovations",
    "persistence": "$B$ its persistence",
    "drivers": r"$\delta$ the coefficients of its drivers",
}
_MEANINGS = {
    "shares": "the shares of the weight matrices",
    "loadings": "the factor loadings",
    "bandwidth": "the bandwidth",
    "reversion": "the rate of mean reversion",
    "initial_mean": "the initial mean of the links",
    "initial_sd": "their initial standard deviation",
    "state_sd": "the standard deviation of their steps",
}


def _listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _legend(rows: Iterable[str], dynamic: Collection[str]) -> list[str]:
    """Sentences that define the symbols which are not standard."""
    names = {symbols.split_label(row)[0] for row in rows}
    roles = {parts[1] for name in names if (parts := symbols.split_coefficient(name, dynamic))}
    state = [text for role, text in _ROLES.items() if role in roles]
    others = [f"{symbols.parameter(name)} for {text}" for name, text in _MEANINGS.items() if name in names]
    return [f"A time-varying parameter has the state $f$, with {_listed(state)}."] * bool(state) + [
        f"We write {_listed(others)}."
    ] * bool(others)


def _facts(facts: Mapping[str, str]) -> str:
    return " ".join(
        symbols.prose(f"{value}." if name == "Model" else f"{name}: {value.removesuffix('.')}.")
        for name, value in facts.items()
        if name not in _NOT_FOR_READERS and (name, value) not in _UNDERSTOOD
    )


def _figure(value: float, bracketed: bool = False) -> str:
    return "" if np.isnan(value) else Number.of(str(value), value, bracketed)


def _error(entry: pd.Series) -> str:
    return f"({entry['note']})" if entry["note"] else _figure(entry["std_error"], bracketed=True)


def _derived(fits: Iterable[Any]) -> set[str]:
    """The rows that follow from others, as omega does from the level and the persistence."""
    return {row.name for fit in fits for row in fit.inference.derived}


def _dynamic(fits: Iterable[Any]) -> set[str]:
    return {name for fit in fits for name in getattr(fit.model, "dynamic", ())}


def _footer(fits: Sequence[Any], aicc: Sequence[float], blanks: int = 0) -> tuple[list[Row], set[str]]:
    """The statistics of the fits, and the names of those that are shown only on request."""
    likelihood = "Log-likelihood" if fits[0]._has_criteria else "Log pseudo-likelihood"
    figures = {likelihood: [fit.loglik for fit in fits], "AIC": [fit.aic for fit in fits], "AICc": aicc}
    figures["BIC"] = [fit.bic for fit in fits]
    cells = {
        name: [f"{value:.2f}" if np.isfinite(value) else "" for value in values]
        for name, values in figures.items()
    }
    cells["Parameters"] = [str(fit.nparams) for fit in fits]
    cells["Converged"] = ["yes" if fit.converged else "no" for fit in fits]
    own = [fit._statistics() for fit in fits]
    extras = [name for one in own for name in one if name not in {*cells, *_CRITERIA}]
    cells |= {name: [one.get(name, "") for one in own] for name in extras}
    optional = {*extras, *["Converged"] * all(fit.converged for fit in fits)}
    return [Row(name, [name, *row, *[""] * blanks]) for name, row in cells.items() if any(row)], optional


def of_fit(
    fit: Any,
    table: pd.DataFrame,
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    details: Mapping[str, str],
    notes: Sequence[str],
    comments: Sequence[str],
) -> Table:
    """A column each for estimates, standard errors and interval limits, from the cells of the summary."""
    p_values, dynamic = significance.p_values(fit, table), _dynamic([fit])
    footer, optional = _footer([fit], [fit.aicc], len(header) - 2)
    return Table(
        fit.title,
        header,
        [Row(row[0], row, {1: p_values[row[0]]} if row[0] in p_values else {}) for row in rows],
        footer,
        [_facts(details), *_legend(table.index, dynamic), *map(symbols.escape, notes)],
        comments,
        optional | _derived([fit]) | {"z", "p"},
        parameters=True,
        dynamic=dynamic,
        own_header=False,
        tested=True,
    )


def _descriptions(fits: Mapping[str, Any]) -> list[str]:
    """The facts that all the fits share, and then for each fit those that set it apart."""
    facts = {
        name: {"Model": fit.title} | fit._details(fit.covariance_kind) | fit._effects_detail()
        for name, fit in fits.items()
    }
    first, *_ = facts.values()
    shared = {key: text for key, text in first.items() if all(one.get(key) == text for one in facts.values())}
    own = {
        name: _facts({key: text for key, text in one.items() if key not in shared})
        for name, one in facts.items()
    }
    return [
        _facts(shared),
        *(rf"\emph{{{symbols.escape(name)}}}: {text}" for name, text in own.items() if text),
    ]


def of_comparison(
    fits: Mapping[str, Any], names: Sequence[str], aicc: Sequence[float], notes: Sequence[str]
) -> Table:
    """A column for each fit, with the standard errors under the estimates of the parameters `names`."""
    tables = [fit.table() for fit in fits.values()]
    p_values = [significance.p_values(*pair) for pair in zip(fits.values(), tables, strict=True)]
    rows = []
    for name in names:
        entries = [table.loc[name] if name in table.index else None for table in tables]
        estimates = ["" if one is None else _figure(one["estimate"]) for one in entries]
        errors = ["" if one is None else _error(one) for one in entries]
        tested = {k: known[name] for k, known in enumerate(p_values, 1) if name in known}
        rows += [Row(name, [name, *estimates], tested), Row(name, ["", *errors])]
    footer, optional = _footer(list(fits.values()), aicc)
    dynamic = _dynamic(fits.values())
    sentences = ["Standard errors are in parentheses."] * bool(rows) + _legend(names, dynamic)
    return Table(
        "Comparison of models",
        ["", *fits],
        rows,
        footer,
        [*sentences, *_descriptions(fits), *map(symbols.escape, notes)],
        [f"Warning for {name}: {note}" for name, fit in fits.items() for note in fit.notes],
        optional | _derived(fits.values()),
        parameters=True,
        dynamic=dynamic,
        tested=True,
    )


def of_summary(
    title: str,
    facts: Mapping[str, str],
    header: Sequence[str],
    cells: Sequence[Sequence[str]],
    notes: Sequence[str],
) -> Table:
    """Any other summary. Its rows are parameters if it is a study's or a posterior's, as its header shows."""
    named = [k for k, heading in enumerate(header) if heading == "quantity"]
    column, parameters = named[0] if named else 0, bool(named) or "R-hat" in header
    rows, name = [], ""
    for row in cells:
        name = row[column].strip() or name
        rows.append(Row(name, row))
    printed = [symbols.prose(note) for note in notes if not _FOR_THE_AUTHOR.search(note)]
    printed = [note[:1].upper() + note[1:] if parameters else note for note in printed]
    legend = _legend((row.name for row in rows), symbols.OWNERS) if parameters else []
    return Table(
        title,
        header,
        rows,
        notes=[_facts(facts), *legend, *printed],
        comments=[note for note in notes if _FOR_THE_AUTHOR.search(note)],
        names=column,
        parameters=parameters,
        own_header=not parameters,
    )

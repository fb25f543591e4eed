"""`compare`: several fits to the same data, side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError, quote
from spatialjax.data.matching import find_match
from spatialjax.io.saving.archive import Saved
from spatialjax.results import paper
from spatialjax.results.fit import Fit
from spatialjax.results.summary import Report, Summary, number

_CRITERIA = {"loglik": "Log-likelihood", "aic": "AIC", "aicc": "AICc", "bic": "BIC"}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Report, Saved):
    """Several fits to the same data, as `compare` returns them. It prints as its summary.

    Attributes:
        fits: The fits by name, in the order of the columns.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> moving = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> static = sj.SpatialScore(weights, "durbin", dynamic=()).fit(panel)
        >>> list(sj.compare(static, moving).fits)
        ['(1)', '(2)']
    """

    fits: dict[str, Fit]

    def table(self) -> pd.DataFrame:
        """The likelihood and the information criteria of each model.

        Returns:
            A DataFrame with a row for each model, and the columns nparams, loglik, aic, aicc, bic and
            converged.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> moving = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> static = sj.SpatialScore(weights, "durbin", dynamic=()).fit(panel)
            >>> sj.compare(static, moving).table()["nparams"].tolist()
            [5, 7]
        """
        columns = ["nparams", *_CRITERIA, "converged"]
        rows = [[getattr(fit, column) for column in columns] for fit in self.fits.values()]
        table = pd.DataFrame(rows, index=pd.Index(list(self.fits), name="model"), columns=columns)
        if not self._comparable:
            return table
        # All count the same observations, also if only some have too many intercepts to count dates.
        size = max(fit._aicc_size for fit in self.fits.values())
        return table.assign(aicc=[fit._aicc(size) for fit in self.fits.values()])

    @property
    def _comparable(self) -> bool:
        return len({fit._removed_effects for fit in self.fits.values()}) == 1

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each parameter, with each model's estimate, standard error and note."""
        tables = {name: fit.table()[["estimate", "std_error", "note"]] for name, fit in self.fits.items()}
        order: list[str] = []
        for table in tables.values():
            # A new parameter goes just before the next one of its model that is listed already.
            place = len(order)
            for row in table.index[::-1]:
                if row in order:
                    place = order.index(row)
                else:
                    order.insert(place, row)
        return pd.concat(tables, axis=1).loc[order]

    def summary(self, coefficients: bool = True) -> Summary:
        """The models side by side, with standard errors in parentheses under the estimates.

        Args:
            coefficients: Whether to list the estimates above the likelihoods and criteria.

        Returns:
            A `Summary`. Print it, show it in a notebook, or call its `as_latex()`.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> moving = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> static = sj.SpatialScore(weights, "durbin", dynamic=()).fit(panel)
            >>> sj.compare(static=static, moving=moving).summary().header
            ['', 'static', 'moving']
        """
        rows, criteria = [], self.table()
        unlisted = {row for fit in self.fits.values() for row in fit._unlisted()}
        listed = self.coefficients.drop(list(unlisted)) if coefficients else pd.DataFrame()
        for name, row in listed.iterrows():
            cells = [row[model] for model in self.fits]
            rows.append([str(name), *(number(cell["estimate"]) for cell in cells)])
            errors = [
                cell["note"] or number(cell["std_error"]) if pd.notna(cell["estimate"]) else ""
                for cell in cells
            ]
            rows.append(["", *(f"({error})" if error else "" for error in errors)])
        for column, label in _CRITERIA.items():
            rows.append(
                [
                    label,
                    *(f"{value:.2f}" if np.isfinite(value) else "undefined" for value in criteria[column]),
                ]
            )
        rows.append(["Parameters", *map(str, criteria["nparams"])])
        rows.append(["Converged", *("yes" if converged else "NO" for converged in criteria["converged"])])
        best = [
            f"{_CRITERIA[c]}: {criteria[c].idxmin()}"
            for c in ("aic", "aicc", "bic")
            if np.isfinite(criteria[c]).any()
        ]
        verdict = (
            f"Lowest {'; '.join(best)}."
            if best
            else "These are pseudo-likelihoods, to which no criterion applies."
        )
        if not self._comparable:
            verdict = "These likelihoods remove different effects from the data, so they cannot be compared."
        notes = [verdict + " Standard errors are in parentheses." * coefficients]
        notes += ["The unit intercepts are in `coefficients`."] * bool(unlisted and coefficients)
        for name, fit in self.fits.items():
            facts = [
                fit.title,
                *(f"{key.lower()}: {fit.details[key]}" for key in ("Weights",) if key in fit.details),
            ]
            facts += [f"{fit._removed_effects} removed"] * bool(fit._removed_effects)
            notes += [f"{name}: {'; '.join(facts)}.", *(f"Warning for {name}: {note}" for note in fit.notes)]
        printed = ["The unit intercepts are not shown."] * bool(unlisted and coefficients)
        printed += [] if self._comparable else [verdict]
        for_paper = paper.of_comparison(self.fits, list(listed.index), list(criteria["aicc"]), printed)
        return Summary("Comparison of models", {}, {}, ["", *self.fits], rows, tuple(notes), for_paper)


def _difference(first: Fit, other: Fit) -> str | None:
    """How the two estimation samples of y differ."""
    a, b = first.panel[: first.nobs], other.panel[: other.nobs]
    if not a.times.equals(b.times):
        return " against ".join(
            f"{len(p.times)} dates from {quote(p.times[0])} to {quote(p.times[-1])}" for p in (a, b)
        )
    try:
        y = b.y[:, find_match(a.units, b.units, "the other fit's data").order]
    except InputError:
        return "their units differ"
    differs = ~np.isclose(a.y, y, rtol=1e-10, atol=0, equal_nan=True)
    return f"y differs for {a.axes.cell(*np.argwhere(differs)[0])}" if differs.any() else None


def named_fits(fits: tuple[Any, ...], named: dict[str, Any]) -> dict[str, Any]:
    """Fits to the same y by name, from arguments, keywords, or one list or dict."""
    if len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = tuple(fits[0])
    given = (
        fits[0]
        if len(fits) == 1 and isinstance(fits[0], Mapping)
        else {f"({k + 1})": fit for k, fit in enumerate(fits)}
    )
    found = {str(name): fit for name, fit in {**given, **named}.items()}
    if not found or len(found) < len(given) + len(named):
        raise InputError("compare needs at least one fit, and a different name for each.")
    (reference, first), *_ = found.items()
    for name, fit in found.items():
        if not isinstance(fit, Fit):
            advice = " Use its method test_against for forecasts." if hasattr(fit, "test_against") else ""
            raise InputError(
                f"compare takes the results of `fit`, but {name} is {type(fit).__name__}.{advice}"
            )
        if difference := _difference(first, fit):
            raise InputError(
                f"{reference} and {name} were fitted to different data ({difference}), so they "
                "cannot be compared. Fit both to the same dates and units. If one loses a date to a lag, fit "
                "the other to panel[1:]."
            )
    return found


def compare(*fits: Any, **named: Fit) -> Comparison:
    """Set several fits side by side, with their likelihoods and information criteria.

    The fits must have the same y on the same dates, and must maximise the same kind of likelihood.

    Args:
        *fits: Fits, which are then called (1), (2) and so on, or one list of fits, or one dict by name.
        **named: Fits by name.

    Returns:
        A `Comparison`.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> moving = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> static = sj.SpatialScore(weights, "durbin", dynamic=()).fit(panel)
        >>> sj.compare(static=static, moving=moving).table()["aic"].idxmin()
        'moving'
    """
    found = named_fits(fits, named)
    (reference, first), *_ = found.items()
    for name, fit in found.items():
        if fit._criterion != first._criterion:
            raise InputError(
                f"{reference} maximises {first._criterion}, and {name} {fit._criterion}, so the two cannot "
                "be compared. Give them the same criterion, or compare their forecasts."
            )
    return Comparison(found)

"""Portfolios of least variance, and the comparison of models by them (Engle and Colacito, 2006)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, quote
from spatialjax.estimation.arguments import Parameters
from spatialjax.estimation.parameters import Parameter
from spatialjax.io.saving.archive import Saved
from spatialjax.results.comparison import named_fits
from spatialjax.results.summary import Report, Summary

_GLOBAL, _AVERAGE = "minimum variance", "average of hedges"


def among(
    matrices: Float[np.ndarray, "T N N"], observed: Bool[np.ndarray, "T N"]
) -> Float[np.ndarray, "T N N"]:
    """Each missing series becomes an independent one of variance one, which affects no other."""
    return np.where(observed[:, :, None] & observed[:, None, :], matrices, np.eye(observed.shape[1]))


def _ratio(values: Any, divisors: Any) -> Any:
    return values / np.where(divisors == 0, np.nan, divisors)


def portfolio_weights(
    covariances: Float[np.ndarray, "T N N"], units: pd.Index, hedge: Any, expected: Any, observed: Any = None
) -> Float[np.ndarray, "T N"]:
    """`inv(S) r / (r' inv(S) r)`, where r is ones, picks the unit to `hedge`, or is `expected`."""
    if hedge is not None and expected is not None:
        raise InputError("Give `hedge` or `expected`, not both.")
    if hedge is not None:
        expected = np.arange(len(units)) == units.get_loc(choose("unit", hedge, units))
    given = {"expected": 1.0 if expected is None else expected}
    declared = Parameters({"expected": Parameter(np.zeros(len(units)))}, lambda *_: units)
    returns = declared.checked(given, "portfolio")["expected"]
    if not returns.any():
        raise InputError("The expected returns are all zero, so no portfolio has a return of one.")
    observed = np.ones(covariances.shape[:2], dtype=bool) if observed is None else observed
    solved = np.linalg.solve(among(covariances, observed), (observed * returns)[..., None])[..., 0]
    return _ratio(solved, (solved @ returns)[:, None])


def _returns(fit: Any, first: int) -> Float[np.ndarray, "later N+1"]:
    """What each hedge and the minimum-variance portfolio returned, about its expected value."""
    residuals = (fit.paths["u"] * np.sqrt(fit.paths["sigma2"])).to_numpy()

    def realised(matrices: Any, rows: Any) -> Any:
        seen = fit._observed(rows)
        precisions = np.linalg.inv(among(fit._covariances(matrices, rows), seen)) * seen[:, :, None]
        weighted = np.einsum("tij,tj->ti", precisions, np.nan_to_num(residuals[rows]))
        hedges = _ratio(weighted, np.einsum("tii->ti", precisions))
        return np.column_stack([hedges, _ratio(weighted.sum(axis=1), precisions.sum(axis=(1, 2)))])

    return fit._over(np.arange(first, len(residuals)), realised)


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioComparison(Report, Saved):
    """The result of `compare_portfolios`, which prints as its summary.

    Attributes:
        volatilities: For "in_sample", and "out_of_sample" if dates were appended, the root mean square of
            each portfolio's unexpected return, with a column for each model.
        spans: The dates of each sample.
    """

    volatilities: dict[str, pd.DataFrame]
    spans: dict[str, pd.Index]

    def table(self, sample: str = "in_sample") -> pd.DataFrame:
        """Table 7 of Otranto et al. (2014): each row's volatilities, with the lowest as 100."""
        found = self.volatilities[choose("sample", sample, self.volatilities)]
        found = 100 * found.div(found.min(axis=1), axis=0)
        return pd.concat([found.iloc[:-1], found.iloc[:-1].mean().to_frame(_AVERAGE).T, found.iloc[-1:]])

    def summary(self) -> Summary:
        """The report."""
        rows, notes = (
            [],
            ["Each unit's row is the portfolio that hedges it. The lowest volatility of a row is 100."],
        )
        for sample, dates in self.spans.items():
            table = self.table(sample)
            rows.append([sample.replace("_", " ").capitalize(), *[""] * table.shape[1]])
            rows += [[f"  {name}", *(f"{value:.2f}" for value in row)] for name, row in table.iterrows()]
            notes.append(
                f"{sample.replace('_', ' ').capitalize()}: {len(dates)} dates, {quote(dates[0])} to "
                f"{quote(dates[-1])}."
            )
        return Summary("Volatilities of portfolios", {}, {}, ["", *table.columns], rows, tuple(notes))


def compare_portfolios(*fits: Any, **named: Any) -> PortfolioComparison:
    """Compare `SpatialDCC` fits by the volatility that their portfolios realised.

    Give the fits as for `sj.compare`. Dates added with `fit.append` are out of sample. The longest window is
    left out.
    """
    found = named_fits(fits, named)
    first = next(iter(found.values()))
    times, units = first.panel.times, first.panel.units
    for name, fit in found.items():
        if not hasattr(fit, "portfolio"):
            raise InputError(f"Portfolios need fits of SpatialDCC, but {name} is a {fit.title}.")
        if not (
            fit.panel.times.equals(times)
            and fit.panel.units.equals(units)
            and np.allclose(fit.panel.y, first.panel.y, rtol=1e-10, atol=0, equal_nan=True)
        ):
            raise InputError(
                f"{name} has other appended dates, or another order of units. Give all fits the same."
            )
    begin = max(fit.window for fit in found.values())
    returns = {name: _returns(fit, begin) for name, fit in found.items()}
    samples = {"in_sample": slice(first.nobs - begin), "out_of_sample": slice(first.nobs - begin, None)}
    spans = {sample: times[begin:][rows] for sample, rows in samples.items() if len(times[begin:][rows])}
    volatilities = {
        sample: pd.DataFrame(
            {name: np.sqrt(np.nanmean(one[samples[sample]] ** 2, axis=0)) for name, one in returns.items()},
            [*units, _GLOBAL],
        )
        for sample in spans
    }
    return PortfolioComparison(volatilities, spans)

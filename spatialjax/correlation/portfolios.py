"""Minimum-variance portfolios, and their use to compare models (Engle and Colacito, 2006)."""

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
    """Replace each missing series by an independent one of variance one, which affects no other series."""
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
    """The realised return of each hedge and of the minimum-variance portfolio, less its expected value."""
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
    """The realised volatilities of several models' portfolios, from `compare_portfolios`.

    Printing it shows its summary.

    Attributes:
        volatilities: A DataFrame for "in_sample", and one for "out_of_sample" if dates were appended. It
            holds the root mean square of each portfolio's unexpected return, with a row for the hedge of each
            unit, a row for the minimum-variance portfolio, and a column for each model.
        spans: The dates of each sample.

    Examples:
        >>> growth, _ = sj.examples.us_income()
        >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
        >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
        >>> sj.compare_portfolios(engle=fit).volatilities["in_sample"].shape
        (4, 1)
    """

    volatilities: dict[str, pd.DataFrame]
    spans: dict[str, pd.Index]

    def table(self, sample: str = "in_sample") -> pd.DataFrame:
        """Tabulate the volatilities, with the lowest of each row as 100 (Otranto et al., 2014, Table 7).

        Args:
            sample: "in_sample", or "out_of_sample" for the dates added with `fit.append`.

        Returns:
            A DataFrame with a column for each model. Its rows are the hedge of each unit, the "average of
            hedges" and the "minimum variance" portfolio.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> list(sj.compare_portfolios(engle=fit).table().index[-2:])
            ['average of hedges', 'minimum variance']
        """
        found = self.volatilities[choose("sample", sample, self.volatilities)]
        found = 100 * found.div(found.min(axis=1), axis=0)
        return pd.concat([found.iloc[:-1], found.iloc[:-1].mean().to_frame(_AVERAGE).T, found.iloc[-1:]])

    def summary(self) -> Summary:
        """Format the tables of all samples for printing.

        Returns:
            A `Summary`, which also converts to LaTeX, HTML and Markdown.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> "minimum variance" in sj.compare_portfolios(engle=fit).summary().as_text()
            True
        """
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
    """Compare `SpatialDCC` fits by the realised volatility of the portfolios that they imply.

    Better covariance forecasts give less volatile portfolios. Dates added with `fit.append` are reported
    separately, as out of sample. The first dates, up to the longest `window` among the fits, are left out.

    Args:
        *fits: Fits to the same panel, or one list or dict of them.
        **named: Fits under the names that head their columns.

    Returns:
        A `PortfolioComparison`.

    Examples:
        >>> growth, _ = sj.examples.us_income()
        >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
        >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
        >>> comparison = sj.compare_portfolios(engle=fit, spatial=sj.SpatialDCC("garch").fit(panel))
        >>> comparison.table().shape
        (5, 2)

    References:
        Engle and Colacito (2006).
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

"""Rolling one-step forecasts of the covariance matrix."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from spatialjax.core.errors import InferenceWarning, InputError, listing, quote, warn
from spatialjax.correlation import risk
from spatialjax.data.distances import Distances
from spatialjax.data.panel import Panel
from spatialjax.results import rolling
from spatialjax.results.forecast import Evaluation
from spatialjax.results.labelling import select_dates

# A series needs this many observations in an estimation window, or half the window's length if that is less.
_FEWEST_DATES = 100


@dataclass(frozen=True, eq=False, repr=False)
class CovarianceEvaluation(Evaluation):
    """Rolling one-step forecasts of the covariance matrix, from `SpatialDCC.evaluate`.

    Attributes:
        horizon: Always 1.
        scores: A row for each target date, with the `origin` of the forecast, the last date of its estimation
            sample (`fitted_through`), its `log_score`, the number of series `observed`, and whether the fit
            `converged`.
        means: The forecast means, target dates by units.
        outcomes: The observed values, target dates by units.
        fits: Each `DCCFit`, by the last date of its sample, with the dates that it forecast appended.

    Examples:
        >>> growth, _ = sj.examples.us_income()
        >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
        >>> rolling = sj.SpatialDCC(dynamics="engle").evaluate(panel, window=70)
        >>> len(rolling.fits), round(rolling.mean_log_score, 1)
        (1, -8.4)
    """

    def _joined(self, dates: Any, method: str, *arguments: Any, **options: Any) -> pd.DataFrame:
        rows, single = select_dates(self.scores.index, dates)
        owners = self.scores["fitted_through"].iloc[rows]
        parts = (
            getattr(self.fits[last], method)(
                *arguments, dates=own.index[0] if single else list(own.index), **options
            )
            for last, own in owners.groupby(owners, sort=False)
        )
        return pd.concat(parts).reindex(columns=self.outcomes.columns)

    def covariances(self, dates: Any = None) -> pd.DataFrame:
        """Return the forecast covariance matrices, each labelled by the date that it is for.

        Args:
            dates: One target date, a list of them or `slice(first, last)`. The default is all.

        Returns:
            A DataFrame of units by units for one date. For several dates the matrices are stacked, with rows
            indexed by date and unit.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> rolling = sj.SpatialDCC(dynamics="engle").evaluate(panel, window=70)
            >>> rolling.covariances(2009).shape, rolling.covariances().shape
            ((3, 3), (27, 3))
        """
        return self._joined(dates, "covariances")

    def correlations(self, dates: Any = None) -> pd.DataFrame:
        """Return the forecast correlation matrices, each labelled by the date that it is for.

        Args:
            dates: One target date, a list of them or `slice(first, last)`. The default is all.

        Returns:
            A DataFrame of units by units for one date. For several dates the matrices are stacked, with rows
            indexed by date and unit.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> rolling = sj.SpatialDCC(dynamics="engle").evaluate(panel, window=70)
            >>> np.diag(rolling.correlations(2009)).round(2).tolist()
            [1.0, 1.0, 1.0]
        """
        return self._joined(dates, "correlations")

    def portfolio(self, hedge: Any = None, *, expected: Any = None, dates: Any = None) -> pd.DataFrame:
        """Compute the minimum-variance weights for each target date. By default they sum to one.

        Args:
            hedge: A unit that gets weight one, while the others hedge it.
            expected: Expected returns by unit. The portfolio then has an expected return of one.
            dates: One target date, a list of them or `slice(first, last)`. The default is all.

        Returns:
            A DataFrame of target dates by units, or a Series by unit for one date.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> rolling = sj.SpatialDCC(dynamics="engle").evaluate(panel, window=70)
            >>> weights = rolling.portfolio()
            >>> weights.shape, np.allclose(weights.sum(axis=1), 1)
            ((9, 3), True)
        """
        weights = self._joined(dates, "portfolio", hedge, expected=expected)
        # A series that a fit has left out has no weight.
        return (
            weights.fillna(0.0).where(weights.notna().any(axis=1), axis=0) if weights.ndim == 2 else weights
        )

    def value_at_risk(
        self, weights: Any = None, level: float = 0.99, *, method: str = "model"
    ) -> risk.ValueAtRisk:
        """Compute a portfolio's value at risk for each target date, and backtest it out of sample.

        Args:
            weights: The portfolio: a weight for each series, by label or in the order of the panel, or a
                DataFrame of dates by units such as `portfolio()` returns. The default is equal weights. A
                missing series contributes a return of zero.
            level: The probability that the loss is below the value at risk.
            method: "model" uses the quantile of the model's normal or t distribution. "empirical" uses the
                quantile of the portfolio's standardised returns in the estimation sample.

        Returns:
            A `ValueAtRisk`, whose `path` has a row for each target date.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> rolling = sj.SpatialDCC(dynamics="engle").evaluate(panel, window=70)
            >>> list(rolling.value_at_risk(level=0.9).table().index)
            ['out_of_sample']
        """
        return risk.of_fits(list(self.fits.values()), self.outcomes.columns, weights, level, method)


def _restricted(model: Any, panel: Panel, kept: Bool[np.ndarray, " N"]) -> tuple[Any, Panel]:
    if kept.all():
        return model, panel
    model, units = copy.copy(model), panel.units[kept]
    if isinstance(model.distances, Distances):
        matrix = model.distances.aligned(panel.units).matrix[np.ix_(kept, kept)]
        object.__setattr__(model, "distances", Distances(matrix, units=units))
    y, X = np.asarray(panel.y)[:, kept], np.asarray(panel.X)[:, kept]
    return model, Panel.from_arrays(
        y, X if panel.names else None, units=units, times=panel.times, names=panel.names or None
    )


def evaluate(
    model: Any, panel: Panel, window: int, refit: int | None, expanding: bool, options: dict[str, Any]
) -> CovarianceEvaluation:
    """See `SpatialDCC.evaluate`."""
    if model.fitted_marginals is not None:
        raise InputError(
            "Fitted marginals have seen the dates to forecast. Pass the GJRGarch model instead of its fit."
        )
    schedule, fits = rolling.Schedule.of(panel, window, refit, 1, expanding), {}
    seen = ~np.isnan(panel.y)
    for sample, last in schedule.samples():
        end = panel.times[sample.stop - 1]
        kept = np.sum(~np.isnan(panel.y[sample]), axis=0) >= min(_FEWEST_DATES, window // 2)
        try:
            own, rows = _restricted(model, panel, kept)
            fits[end] = rolling.quietly(own.fit, rows[sample], **options).append(rows[sample.stop : last + 1])
        except InputError as error:
            raise InputError(f"In the window that ends at {quote(end)}: {error}") from error
        seen[sample.stop : last + 1, ~kept] = False
    if (omitted := (seen != ~np.isnan(panel.y)).any(axis=0)).any():
        warn(
            f"Some windows hold too few dates of {listing(panel.units[omitted])}. Their forecasts, scores "
            "and portfolios leave those series out.",
            InferenceWarning,
        )
    scores = np.concatenate([fit.log_scores.iloc[fit.nobs :] for fit in fits.values()])
    means = pd.concat(
        pd.DataFrame(fit._means()[fit.nobs : -1], columns=fit.panel.units) for fit in fits.values()
    )
    found = CovarianceEvaluation(
        *schedule.fields(scores, means.reindex(columns=panel.units).to_numpy(), fits)
    )
    found.scores["observed"] = seen[window:].sum(axis=1)
    return found

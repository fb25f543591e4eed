"""Rolling forecasts of the covariances, a date ahead."""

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

# A window leaves out a series of which it holds fewer dates than both this and half its length.
_FEWEST_DATES = 100


@dataclass(frozen=True, eq=False, repr=False)
class CovarianceEvaluation(Evaluation):
    """The result of `SpatialDCC.evaluate`. Each of its `fits` holds the dates that it forecast."""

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
        """The forecast for one target date, or stacked for several."""
        return self._joined(dates, "covariances")

    def correlations(self, dates: Any = None) -> pd.DataFrame:
        """The forecast of R[t]."""
        return self._joined(dates, "correlations")

    def portfolio(self, hedge: Any = None, *, expected: Any = None, dates: Any = None) -> pd.DataFrame:
        """The weights of least variance for each target date, as from `DCCFit.portfolio`."""
        weights = self._joined(dates, "portfolio", hedge, expected=expected)
        # A series that a fit has left out has no weight.
        return (
            weights.fillna(0.0).where(weights.notna().any(axis=1), axis=0) if weights.ndim == 2 else weights
        )

    def value_at_risk(
        self, weights: Any = None, level: float = 0.99, *, method: str = "model"
    ) -> risk.ValueAtRisk:
        """`DCCFit.value_at_risk` for the target dates, all of which are out of sample."""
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
            "Fitted marginals have seen the dates to forecast. Pass the GJRGarch model in their place."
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

"""Rolling forecasts of the covariances, a date ahead."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError
from spatialjax.correlation import risk
from spatialjax.data.panel import Panel
from spatialjax.results import rolling
from spatialjax.results.forecast import Evaluation
from spatialjax.results.labelling import select_dates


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
        return pd.concat(parts)

    def covariances(self, dates: Any = None) -> pd.DataFrame:
        """The forecast for one target date, or stacked for several."""
        return self._joined(dates, "covariances")

    def correlations(self, dates: Any = None) -> pd.DataFrame:
        """The forecast of R[t]."""
        return self._joined(dates, "correlations")

    def portfolio(self, hedge: Any = None, *, expected: Any = None, dates: Any = None) -> pd.DataFrame:
        """The weights of least variance for each target date, as from `DCCFit.portfolio`."""
        return self._joined(dates, "portfolio", hedge, expected=expected)

    def value_at_risk(
        self, weights: Any = None, level: float = 0.99, *, method: str = "model"
    ) -> risk.ValueAtRisk:
        """`DCCFit.value_at_risk` for the target dates, all of which are out of sample."""
        return risk.of_fits(list(self.fits.values()), weights, level, method)


def evaluate(
    model: Any, panel: Panel, window: int, refit: int | None, expanding: bool, options: dict[str, Any]
) -> CovarianceEvaluation:
    """See `SpatialDCC.evaluate`."""
    if model.fitted_marginals is not None:
        raise InputError(
            "Fitted marginals have seen the dates to forecast. Pass the GJRGarch model in their place."
        )
    schedule, fits = rolling.Schedule.of(panel, window, refit, 1, expanding), {}
    for sample, last in schedule.samples():
        fit = rolling.quietly(model.fit, panel[sample], **options)
        fits[panel.times[sample.stop - 1]] = fit.append(panel[sample.stop : last + 1])
    scores = np.concatenate([fit.log_scores.iloc[fit.nobs :] for fit in fits.values()])
    means = np.concatenate([fit._means()[fit.nobs : -1] for fit in fits.values()])
    return CovarianceEvaluation(*schedule.fields(scores, means, fits))

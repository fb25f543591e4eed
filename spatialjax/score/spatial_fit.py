"""`SpatialFit`: what a fitted spatial autoregression implies at each date."""

from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError, choose, whole_number
from spatialjax.score import quantities
from spatialjax.score.result import ScoreFit


class SpatialFit(ScoreFit):
    """A fitted `SpatialScore` or `DistanceDecay`.

    Each method gives a row per date, conditional on the dates before. Matrices are stacked under a
    two-level index. `dates` selects as `.loc` does: one date, a list or a slice.
    """

    def _shock(self, unit: Any) -> Any:
        units = self.panel.units
        return np.eye(len(units))[units.get_loc(choose("unit", unit, units))]

    def _require_variance(self) -> None:
        if self.params.get("nu", np.inf) <= 2:
            raise InputError(
                f"With nu = {self.params['nu']:.3g} the errors have no variance. Correlations, from the "
                'scale matrix, still exist; or fit with fixed={"nu": 3}.'
            )

    def weights(self, dates: Any = None) -> Any:
        """The normalised W."""
        return self._derive(quantities.weights, dates, [self.panel.units] * 2)

    def means(self, dates: Any = None) -> Any:
        """The mean of y, given the regressors."""
        return self._derive(quantities.mean, dates, [self.panel.units])

    def variances(self, dates: Any = None) -> Any:
        """The variance of y."""
        self._require_variance()
        return self._derive(quantities.variance, dates, [self.panel.units])

    def correlations(self, dates: Any = None) -> Any:
        """The correlation matrix of y."""
        return self._derive(quantities.correlation, dates, [self.panel.units] * 2)

    def association(self, dates: Any = None) -> Any:
        """`1 - 1 / (largest eigenvalue of the correlation matrix)`, which is 0 for independent units."""
        return self._derive(quantities.association, dates, [])

    def neighbourhood_effects(self, unit: Any, orders: int = 4, dates: Any = None) -> Any:
        """The effect on each unit of a unit shock to `unit`, passed on k times: a column of `(rho W)^k`."""
        steps = pd.RangeIndex(1, 1 + whole_number("orders", orders, 1), name="order")
        extra = (self._shock(unit), steps.to_numpy())
        return self._derive(quantities.neighbourhood, dates, [steps, self.panel.units], extra)

"""`SpatialFit`: what a fitted spatial autoregression adds to a `ScoreFit`."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from spatialjax.core.checks import choose, whole_number
from spatialjax.score.analysis import quantities
from spatialjax.score.analysis.implied import BandOptions
from spatialjax.score.result import ScoreFit


class SpatialFit(ScoreFit):
    """A fitted `SpatialScore` or `DistanceDecay`."""

    def _shock(self, unit: Any) -> Any:
        units = self.panel.units
        return np.eye(len(units))[units.get_loc(choose("unit", unit, units))]

    def _matrix_at(self, row: int) -> Any:
        return self.weights(self.panel.times[row : row + 1]).to_numpy()

    def weights(self, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """The normalised W at one date, or stacked for several."""
        return self._derive(quantities.weights, dates, [self.panel.units] * 2, **bands)

    def response(self, unit: Any, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """The change in every y when the error of `unit` rises by one: a column of `inv(I - rho W)`."""
        return self._derive(quantities.response, dates, [self.panel.units], self._shock(unit), **bands)

    def neighbourhood_effects(
        self, unit: Any, orders: int = 4, dates: Any = None, **bands: Unpack[BandOptions]
    ) -> Any:
        """The part of `response` that is passed on k times: a column of `(rho W)^k`."""
        steps = pd.RangeIndex(1, 1 + whole_number("orders", orders, 1), name="order")
        extra = (self._shock(unit), steps.to_numpy())
        return self._derive(quantities.neighbourhood, dates, [steps, self.panel.units], extra, **bands)

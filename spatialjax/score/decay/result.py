"""`DecayFit`: a fitted distance-decay model."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from spatialjax.core.arrays import as_float
from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError
from spatialjax.score.analysis import quantities
from spatialjax.score.analysis.implied import BandOptions
from spatialjax.score.spatial.result import SpatialFit


class DecayFit(SpatialFit):
    """A `SpatialFit` that can also evaluate its model at any gamma."""

    def objective(self, gammas: Any = None, risk: str = "variance", **bands: Unpack[BandOptions]) -> Any:
        """Each unit's long-run `-mean / risk`, with a row for each of `gammas`.

        Regressors are at their means over time, and other dynamic parameters at their levels. `risk` is
        "variance" or "sd". The default gammas span the fitted path, and a factor of five each way.
        """
        power = {"variance": 1.0, "sd": 0.5}[choose("risk", risk, ("variance", "sd"))]
        self._require_variance()
        path = self.paths["gamma"]
        grid = (
            np.geomspace(path.min() / 5, path.max() * 5, 60) if gammas is None else as_float(gammas, "gammas")
        )
        if grid.ndim > 1 or not np.all((grid > 0) & (grid < np.inf)):
            raise InputError("gammas must be a list of positive numbers.")
        index = pd.Index(np.atleast_1d(grid), name="gamma")
        return self._derive(quantities.objective, None, [self.panel.units], power, long_run=index, **bands)

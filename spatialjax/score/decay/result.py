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
    """A fitted `DistanceDecay`: a `SpatialFit` that can also evaluate its model at any gamma.

    Examples:
        >>> panel = sj.Panel.from_arrays(sj.examples.us_income()[0].y[:, :6])
        >>> distances = sj.Distances.from_coordinates([[k, 0] for k in range(6)])
        >>> fit = sj.DistanceDecay(distances, dynamic=()).fit(panel, fixed={"gamma": 1.0})
        >>> fit.paths["gamma"].shape, fit.weights(dates=0).shape
        ((79,), (6, 6))
    """

    def objective(self, gammas: Any = None, risk: str = "variance", **bands: Unpack[BandOptions]) -> Any:
        """Compute each unit's long-run `-mean / risk` as a function of gamma.

        This is the objective in section 5.2.2 of Billé and Catania (2018). The regressors are set to their
        means over time, and the other dynamic parameters to their levels.

        Args:
            gammas: The values of gamma. The default is 60 values that span the fitted path and a factor of
                five on each side.
            risk: "variance", or "sd" for the standard deviation.
            **bands: `level` asks for `Bands` with that coverage, from `draws` (1000) draws of the parameters
                with the given `seed` (0).

        Returns:
            A frame of gammas by units. With a `level`, its `Bands`.

        Examples:
            >>> panel = sj.Panel.from_arrays(sj.examples.us_income()[0].y[:, :6])
            >>> distances = sj.Distances.from_coordinates([[k, 0] for k in range(6)])
            >>> fit = sj.DistanceDecay(distances, dynamic=()).fit(panel, fixed={"gamma": 1.0})
            >>> fit.objective([0.5, 1.0, 2.0]).shape
            (3, 6)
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

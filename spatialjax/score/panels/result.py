"""`PanelFit`: the fixed effects of a fitted spatial model, and the stability of its lags."""

import abc
from typing import Any

import jax
import numpy as np
import pandas as pd

from spatialjax.core.arrays import Params, on_host
from spatialjax.core.errors import InputError
from spatialjax.data.panel import Panel
from spatialjax.results.fit import Fit
from spatialjax.score.analysis import derived, quantities
from spatialjax.score.autoregression import Autoregression
from spatialjax.score.panels.correction import lag_table
from spatialjax.score.system import System


class PanelFit(Fit):
    """What `SpatialFit` and `LatentFit` share."""

    state: Params

    @property
    @abc.abstractmethod
    def _system(self) -> System:
        """The padded system of the whole panel, without tables."""

    @abc.abstractmethod
    def _link_states(self) -> Any:
        """The levels of the states, and then a row of them for each date."""

    @property
    def _design(self) -> Panel:
        """The panel without the drivers."""
        return self.model._design(self.panel)

    @property
    def _effects(self) -> Params:
        """The unit effects that are not among `params`."""
        return {
            name: self.state[name]
            for name in {"intercept", "centre"} & self.state.keys() - set(self.model.dynamic)
        }

    @property
    def _removed_effects(self) -> str:
        options = self.model.options
        kinds = ["unit"] * options.corrects + ["time"] * options.by_date
        return f"{' and '.join(kinds)} effects" if kinds else ""

    @property
    def _observations(self) -> int:
        seen, options = ~np.isnan(self.panel.y[: self.nobs]), self.model.options
        count = np.maximum(seen.sum(axis=1) - options.by_date, 0).sum()
        return int(count - options.corrects * (seen.any(axis=0).sum() - options.by_date))

    @property
    def _sample_size(self) -> int:
        return self._observations if self._removed_effects or self.nobs < 3 else self.nobs

    @property
    def _aicc_size(self) -> int:
        too_few = self.model.options.by_unit and self._sample_size < self.nparams + 2
        return self._observations if too_few else self._sample_size

    def _at(self, quantity: derived.Quantity, rows: Any) -> Any:
        """A quantity at the estimates, where row -1 is the long run."""
        states, where = self._link_states()[rows + 1], derived.Where(rows, {}, None)
        with jax.enable_x64(True):
            return np.array(derived.along(quantity, self._system, self.params | self._effects, states, where))

    def unit_effects(self) -> pd.Series:
        """Give the estimated fixed effect of each unit.

        Returns:
            A series by unit: the intercepts of the model's equation, with dynamic parameters at their levels.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> sj.SpatialScore(weights, dynamic=(), intercept="both").fit(panel).unit_effects().shape
            (48,)
        """
        if not self.model.options.by_unit:
            raise InputError('This model has no unit effects. Build it with intercept="unit" or "both".')
        return pd.Series(
            self._at(quantities.unit_effects, np.array([-1]))[0], self.panel.units, name="unit_effect"
        )

    def time_effects(self) -> pd.Series:
        """Give the estimated shock that is common to all of y at each date, outside the spatial filter.

        Returns:
            A series by date, with NaN where no unit is observed. If the rows of W sum to one, time dummies
            in a lag model would have these values times `1 - rho`.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, dynamic=(), intercept="time").fit(panel)
            >>> int(fit.time_effects().idxmin())
            1932
        """
        if not self.model.options.by_date:
            raise InputError('This model has no time effects. Build it with intercept="time" or "both".')
        values = self._at(quantities.time_effect, np.arange(len(self.panel.times)))
        return pd.Series(values, self.panel.times, name="time_effect").mask(
            np.isnan(self.panel.y).all(axis=1)
        )

    def _extreme_eigenvalues(self, distribution: Autoregression, p: Params) -> Any:
        """The eigenvalues of W at which the autoregression of y can have its largest root."""
        if not hasattr(self.model, "weights"):
            return distribution.spectrum(p).nodes
        weights = self.model.weights
        return 1 / np.array(weights.rho_range) if weights.is_sparse else weights.eigenvalues.ravel()

    def _largest_root(self, distribution: Autoregression) -> float:
        p = distribution.at_levels(self.params)
        return distribution.largest_root(
            p, lag_table(self._design[: self.nobs]), self._extreme_eigenvalues(distribution, p)
        )

    def largest_root(self) -> float:
        """Measure how persistent y is through its own lags, with dynamic parameters at their levels.

        Returns:
            The largest modulus among the roots of the autoregression of y. Below one, the process is
            stable and has long-run impacts. It is zero without lags of y.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> sj.SpatialScore(weights, dynamic=()).fit(panel).largest_root() < 1
            True
        """
        with jax.enable_x64(True):
            return self._largest_root(on_host(self._system.complete()))

"""`SpatialFit`: what a fitted spatial autoregression adds to a `ScoreFit`."""

import dataclasses
from functools import cached_property
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InputError, StabilityWarning, warn
from spatialjax.estimation.inference import Inference
from spatialjax.results.bands import Bands
from spatialjax.results.wald import wald_test
from spatialjax.score.analysis import quantities
from spatialjax.score.analysis.implied import BandOptions
from spatialjax.score.panels.clusters import unit_clusters
from spatialjax.score.panels.impacts import impact_table
from spatialjax.score.panels.result import PanelFit
from spatialjax.score.result import ScoreFit


class SpatialFit(ScoreFit, PanelFit):
    """A fitted `SpatialScore` or `DistanceDecay`.

    It has all that a `ScoreFit` has, and adds fixed effects, tables of impacts and responses to shocks.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> round(float(fit.paths["rho"].loc[2000]), 2)
        0.74
    """

    _effects = PanelFit._effects

    def _link_states(self) -> Any:
        return np.vstack([self.states[:1], self.states])

    @cached_property
    def _clustered(self) -> Inference:
        if self.inference.clusters is not None:
            return self.inference
        model = self.model._during(self.panel.times, slice(self.nobs))
        with jax.enable_x64(True):
            system = model._system(model.prepare(self.panel[: self.nobs]))
            return dataclasses.replace(
                self.inference, clusters=unit_clusters(system, self.params, self.inference)
            )

    def _is_constant(self) -> bool:
        """Whether the impacts are the same at all dates."""
        constant_weights = not hasattr(self.model, "weights") or self.model.weights._count == 1
        return constant_weights and not set(self.model.dynamic) & {"rho", "gamma", "shares", "beta", "theta"}

    def _long_run_impacts(self, dates: Any, bands: BandOptions) -> Any:
        lags = self._lags_of_y()
        if not (root := self.largest_root()) < 1:
            raise InputError(
                f"There are no long-run impacts: y is not stable, since its largest root is {root:.3f}."
            )
        if dates is None and self._is_constant():
            if (level := bands.get("level")) is None:
                return self._impacts(self.panel.times[0], lags, {})
            table = impact_table(self, True, None, level, bands.get("draws", 1000), bands.get("seed", 0))
            parts = (
                table[part].unstack(sort=False).rename_axis(columns=None)
                for part in ("estimate", "lower", "upper")
            )
            return Bands(*parts, level=level, name="impacts", single_date=True)
        unstable = self._derive(quantities.persistence, dates, [], lags) >= 1
        if np.any(unstable):
            warn(
                f"At {np.sum(unstable)} date(s) the lags of y and rho add up to one or more, so the "
                "long-run impacts do not exist there.",
                StabilityWarning,
            )
        return self._impacts(dates, lags, bands)

    def impact_table(
        self, covariance: str | None = None, *, level: float = 0.95, draws: int = 2000, seed: int = 0
    ) -> pd.DataFrame:
        """Tabulate the impacts of a static model, with standard errors and intervals.

        The table has the short-run impacts, and the long-run impacts too if the model has lags of y.

        Args:
            covariance: The kind of covariance, by default the fit's own.
            level: The coverage of the intervals.
            draws: The number of draws of the parameters. The intervals are quantiles over these draws.
            seed: The seed of the draws.

        Returns:
            A frame indexed by run ("short" or "long"), regressor and impact, with the columns estimate,
            std_error (by the delta method), lower and upper. Lags of y have no rows.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> panel = panel.with_regressors({"trend": pd.Series(range(79), panel.times)})
            >>> sj.SpatialScore(weights, dynamic=()).fit(panel).impact_table().index.unique("run").tolist()
            ['short', 'long']
        """
        if not self._is_constant():
            raise InputError(
                "These impacts change by date. Use `impacts(level=0.95)`, and choose dates if you like."
            )
        if set(self._design.names) <= set(self.own_lags):
            raise InputError("Impacts are the effects of regressors, and this panel has none but lags of y.")
        runs = ["short", "long"][: 1 + bool(self.own_lags)]
        if self.own_lags and not (root := self.largest_root()) < 1:
            warn(
                f"There are no long-run impacts: y is not stable, since its largest root is {root:.3f}.",
                StabilityWarning,
            )
            runs.pop()
        tables = {run: impact_table(self, run == "long", covariance, level, draws, seed) for run in runs}
        table = pd.concat(tables, names=["run"])
        return table[~table.index.get_level_values("regressor").isin(self.own_lags)]

    def durbin_tests(self, covariance: str | None = None) -> pd.DataFrame:
        """Test whether a Durbin form reduces to a simpler form, by Wald tests.

        The test against the error form is that of the common factor restriction `theta = -rho * beta`. It
        needs a static rho, and a theta for every regressor that differs between units.

        Args:
            covariance: The kind of covariance, by default the fit's own.

        Returns:
            A frame with a row for each simpler form, which gives the statistic, its degrees of freedom and
            its p-value. A form that the fixed parameters impose or rule out has no row.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> list(sj.SpatialScore(weights, "durbin", dynamic=()).fit(panel).durbin_tests().index)
            ['lag', 'error']
        """
        p, (inference, kind) = self.params, self._inference(covariance)
        if "theta" not in p:
            raise InputError('These tests need a static theta, as in SpatialScore(weights, "durbin").')
        form, columns = self.model.form, self.model._lagged_columns(self._design.axes)
        simpler = {"durbin": "lag", "durbin_error": "error", "slx": "none"}[form]
        at = {name: np.arange(part.start, part.stop) for name, part in inference.layout.slices.items()}
        forms = {simpler: ("theta = 0", at["theta"], np.eye(len(columns)), p["theta"])}
        every = all(k in columns or common for k, common in enumerate(self._design.axes.common))
        if (
            form == "durbin"
            and every
            and {"rho", "beta"} <= p.keys()
            and not np.ndim(p["rho"])
            and "lam" not in self._system.declare()
        ):
            beta, one = p["beta"][columns], np.eye(len(columns))
            rows, slopes = (
                np.r_[at["rho"], at["beta"][columns], at["theta"]],
                np.column_stack([beta, p["rho"] * one, one]),
            )
            forms["error"] = ("theta = -rho * beta", rows, slopes, p["theta"] + p["rho"] * beta)
        tests = {}
        for name, (text, rows, slopes, gaps) in forms.items():
            free = slopes[:, inference.flags[rows] != "fixed"].any(axis=1)
            if free.any() and not gaps[~free].any():
                tests[name] = wald_test(inference, kind, text, list(rows), slopes[free], gaps[free])
        if not tests:
            raise InputError("The fixed values leave nothing to test. Fit the model with theta free.")
        return pd.DataFrame(map(vars, tests.values()), pd.Index(tests, name="form"))

    def _shock(self, unit: Any) -> Any:
        units = self.panel.units
        return np.eye(len(units))[units.get_loc(choose("unit", unit, units))]

    def _matrix_at(self, row: int) -> Any:
        return self.weights(self.panel.times[row : row + 1]).to_numpy()

    def weights(self, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """Give the normalised weight matrix W of each date.

        Args:
            dates: One date, a list or a slice, as in `.loc`. The default is all dates.
            **bands: `level` asks for `Bands` with that coverage, from `draws` (1000) draws of the parameters
                with the given `seed` (0).

        Returns:
            A frame (N, N) for one date, or such frames stacked under an index of date and unit. With a
            `level`, `Bands` of these.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> round(float(fit.weights(2000).loc["Texas"].sum()), 2)
            1.0
        """
        return self._derive(quantities.weights, dates, [self.panel.units] * 2, **bands)

    def response(self, unit: Any, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """Compute the change in every unit's y when the error of one unit rises by one.

        This is that unit's column of `inv(I - rho W)`. With `error_weights`, the shock first passes through
        `inv(I - lam M)`.

        Args:
            unit: The label of the unit that receives the shock.
            dates: One date, a list or a slice, as in `.loc`. The default is all dates.
            **bands: `level` asks for `Bands` with that coverage, from `draws` (1000) draws of the parameters
                with the given `seed` (0).

        Returns:
            A frame of dates by units, or a series by unit for one date. With a `level`, `Bands` of these.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> round(float(fit.response("Texas", 2000)["Texas"]), 2)
            1.21
        """
        return self._derive(quantities.response, dates, [self.panel.units], self._shock(unit), **bands)

    def neighbourhood_effects(
        self, unit: Any, orders: int = 4, dates: Any = None, **bands: Unpack[BandOptions]
    ) -> Any:
        """Split the `response` to a shock by the number of times that it is passed on.

        The effect of order k is the shocked unit's column of `(rho W)^k`.

        Args:
            unit: The label of the unit that receives the shock.
            orders: The highest order k.
            dates: One date, a list or a slice, as in `.loc`. The default is all dates.
            **bands: `level` asks for `Bands` with that coverage, from `draws` (1000) draws of the parameters
                with the given `seed` (0).

        Returns:
            A frame of orders by units for one date, or such frames stacked under an index of date and order.
            With a `level`, `Bands` of these.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.neighbourhood_effects("Texas", orders=2, dates=2000).shape
            (2, 48)
        """
        steps = pd.RangeIndex(1, 1 + whole_number("orders", orders, 1), name="order")
        extra = (self._shock(unit), steps.to_numpy())
        return self._derive(quantities.neighbourhood, dates, [steps, self.panel.units], extra, **bands)

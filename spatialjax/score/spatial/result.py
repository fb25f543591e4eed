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
    """A fitted `SpatialScore` or `DistanceDecay`."""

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
                "long-run impacts there mean nothing.",
                StabilityWarning,
            )
        return self._impacts(dates, lags, bands)

    def impact_table(
        self, covariance: str | None = None, *, level: float = 0.95, draws: int = 2000, seed: int = 0
    ) -> pd.DataFrame:
        """The impacts of a static model, in the short run and, if it has lags of y, in the long run.

        Args:
            covariance: The kind of covariance, by default the fit's own.
            level: The coverage of the intervals.
            draws: The number of draws of the parameters, of whose impacts the intervals are quantiles.
            seed: Their seed.

        Returns:
            A row for each run, regressor and impact, with the estimate, its standard error by the delta
            method, and the interval. Lags of y have no rows.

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
        """Wald tests of whether a Durbin form reduces to a simpler one.

        Args:
            covariance: The kind of covariance, by default the fit's own.

        Returns:
            A row for each simpler form, with the statistic, its degrees of freedom and its p-value. That of
            the error form tests the common factor restriction `theta = -rho * beta`, and needs a static rho
            and a theta for every regressor that differs between units. A form that fixed values impose or
            rule out has no row.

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

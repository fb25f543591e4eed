"""`SpatialModel`: fixed effects, gaps and clustered errors, for `SpatialScore` and `DistanceDecay` alike."""

import abc
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from spatialjax.core.arrays import Params, is_traced, on_host
from spatialjax.core.checks import choose
from spatialjax.core.errors import BiasWarning, InputError, listing
from spatialjax.core.status import Status
from spatialjax.data.checks import has_large_offsets, refuse_constant_series
from spatialjax.data.gaps import fitted_effects, predicted_regressors
from spatialjax.data.labels import Axes
from spatialjax.data.panel import Panel
from spatialjax.estimation.arguments import Options
from spatialjax.estimation.covariance import CLUSTERED
from spatialjax.estimation.model import Solved
from spatialjax.estimation.problems import Problem, caveats
from spatialjax.estimation.solution import solve
from spatialjax.estimation.space import Request
from spatialjax.score import arguments, report
from spatialjax.score.autoregression import CENTRING, Autoregression
from spatialjax.score.likelihood import ScoreLikelihood
from spatialjax.score.model import Prepared, Result, ScoreDriven
from spatialjax.score.panels import intercepts, lags, problems
from spatialjax.score.panels.correction import Correction, FixedEffects, Spectrum
from spatialjax.score.regression import Regression
from spatialjax.score.simulation import Lags
from spatialjax.score.system import System

WITH_THETA = ("durbin", "durbin_error", "slx")
# Errors are clustered by unit by default for at most this many dates, and at least this many units.
_SHORT_PANEL, _MANY_UNITS = 50, 10
# If the adjusted likelihood has no maximum, these shares of the adjustment are tried in turn.
_STRENGTHS = (0.95, 0.9, 0.8, 0.7, 0.6, 0.4, 0.0)


class SpatialModel(ScoreDriven[Result]):
    """A model whose system is an `Autoregression`."""

    options: Regression = eqx.field(static=True)
    form: str = eqx.field(static=True)
    lagged: tuple[str, ...] | None = eqx.field(static=True)
    lags_common: bool = eqx.field(static=True)

    @abc.abstractmethod
    def _spectrum(self, panel: Panel) -> Spectrum | None:
        """The spectrum of W over the panel's dates, or None if it depends on the parameters."""

    @property
    def errors(self) -> str:
        """The distribution of the errors, "normal" or "t"."""
        return self.options.errors

    def _lagged_columns(self, axes: Axes) -> list[int]:
        """The regressors that have a theta."""
        if self.form not in WITH_THETA:
            return []
        if self.lagged is None:
            return [k for k, common in enumerate(axes.common) if self.lags_common or not common]
        return sorted(
            {axes.names.index(choose("lagged regressor", name, axes.names)) for name in self.lagged}
        )

    def _check_dynamics(self) -> None:
        if "intercept" in self.dynamic and (self.options.by_date or self.options.corrects):
            option = "correction=True" if self.options.intercept == "unit" else "time effects"
            raise InputError(
                f"The intercept cannot be dynamic in a model with {option}. Take it out of `dynamic`."
            )
        if "factor" in self.dynamic and self.options.by_date:
            raise InputError('Time effects absorb a part of the factor. Use intercept="unit" with it.')

    def _further_problems(self, fit: Any, distribution: Autoregression, params: Params) -> Iterable[Problem]:
        """Warnings that need the labelled fit."""
        return ()

    def _can_cluster(self) -> bool:
        return True

    def _least_dates(self) -> int:
        if self.dynamic or self.errors == "t" or self.options.variance == "unit":
            return super()._least_dates()
        return 1 + self.options.by_unit

    def _default_covariance(self, panel: Panel) -> str:
        (dates, units), removes = panel.y.shape, self.options.by_date or self.options.corrects
        if removes and dates <= _SHORT_PANEL and units >= _MANY_UNITS and self._can_cluster():
            return "unit"
        return "hessian" if dates < (20 if removes else 3) else "sandwich"

    def _check_series(self, panel: Panel) -> None:
        """Only a unit's own intercept or variance needs observations of that unit."""
        own_variance = self.options.variance == "unit" or "sigma2" in self.dynamic
        if own_variance:
            return refuse_constant_series(panel)
        if self.options.by_unit and (empty := np.isnan(panel.y).all(axis=0)).any():
            raise InputError(
                f"y is missing at every date for {listing(panel.units[empty])}, so their effects are "
                'unknown. Drop those units, or use intercept="common" or "time".'
            )
        return refuse_constant_series(panel, least=3)

    def _filled(self, panel: Panel) -> tuple[Panel, Any]:
        X, errors = panel.X, None
        if not is_traced(X) and np.isnan(X).any():
            X, errors = predicted_regressors(np.asarray(X))
        if is_traced(panel.y) or not self.options.by_date:
            return super()._filled(Panel(panel.y, X, panel.axes))[0], errors
        y = np.asarray(panel.y)
        return Panel(np.where(np.isnan(y), fitted_effects(y, "both"), y), X, panel.axes), errors

    @property
    def _lists_intercepts(self) -> bool:
        """Whether the unit effects are among `params`."""
        simple = not self.dynamic and self.missing == "refuse" and not self._is_dense()
        return self.options.intercept == "unit" and (simple or not self.options.correction)

    def _with_effects(self, distribution: System, data: Prepared, sample: int) -> System:
        effects = correction = None
        if self.options.corrects:
            correction = Correction.of(self._design(data.panel), sample, self.options.by_date)
            if len(correction.lags):
                correction = correction._replace(spectrum=self._spectrum(data.panel))
        if self.options.by_unit:
            concentrated = not self._lists_intercepts
            centred = concentrated and bool(CENTRING & set(self.dynamic))
            effects = FixedEffects(concentrated, centred, np.asarray(sample), correction)
        return dataclasses.replace(
            cast(Autoregression, distribution), effects=effects, x_errors=data.x_errors
        )

    def _system_for(self, params: Params, data: Prepared) -> System:
        """The corrected likelihood does not need the intercepts that a fit lists."""
        system = self._system(data)
        omitted = self.options.corrects and isinstance(params, Mapping) and "intercept" not in params
        return _concentrated(system) if omitted and self._lists_intercepts else system

    def _simulated_effects(self, system: System, params: Params, given: Params, own: Lags) -> Params:
        """Add the effects for a simulation.

        If W or rho is dynamic, a unit's intercept is its mean, outside the spatial filter.
        """
        distribution, shapes = cast(Autoregression, on_host(system.complete())), system.effect_shapes()
        if shapes.keys() <= given.keys():
            return params | given
        means = given.get("intercept", np.zeros(distribution.units))
        if not CENTRING & set(self.dynamic):
            return params | dict.fromkeys(shapes, np.zeros(distribution.units)) | given
        return params | given | intercepts.around_means(distribution, params, means, own)

    def _request(self, data: Panel | Prepared, options: Options) -> tuple[Prepared, Request]:
        chosen = [one for one in (options.fixed, options.bounds) if isinstance(one, Mapping)]
        if self.options.corrects and any("intercept" in one for one in chosen):
            raise InputError("correction=True removes the unit effects, so they cannot be fixed or bounded.")
        return super()._request(data, options)

    def _is_within_estimator(self, data: Prepared) -> bool:
        """Whether the intercepts that maximise the likelihood are means over dates."""
        return not self.dynamic and self.errors == "normal" and data.filled is None

    def _searched(self, data: Prepared, request: Request) -> tuple[ScoreLikelihood, Request]:
        """The likelihood and request for the optimiser, without unit intercepts that have a closed form."""
        likelihood = self._likelihood(data)
        if not self._lists_intercepts:
            return likelihood, request
        others = ~likelihood.system.layout().mask("intercept")
        if not self.options.correction and (
            not self._is_within_estimator(data)
            or self.penalty is not None
            or is_traced(request.fixed)
            or not np.isnan(np.vstack([request.fixed, request.bounds])[:, ~others]).all()
        ):
            return likelihood, request
        fixed, start, bounds = (part[..., others] for part in request[:3])
        return dataclasses.replace(likelihood, system=_concentrated(likelihood.system)), request._replace(
            fixed=fixed, start=start, bounds=bounds
        )

    def _solve(self, data: Prepared, request: Request, traced: bool) -> Solved:
        """Maximise the likelihood. Outside `jit`, weaken the adjustment if it leaves no maximum."""
        (likelihood, searched), offsets = (
            self._searched(data, request),
            has_large_offsets(data.filled or data.panel),
        )
        solution = solve(likelihood, searched, traced, offsets)
        if traced or solution.status.converged or not lags.is_adjusted(likelihood.system):
            return Solved(self, data, request, solution)
        full = cast(Correction, on_host(lags.correction_of(likelihood.system)))
        for strength in _STRENGTHS:
            weaker = dataclasses.replace(
                likelihood,
                system=lags.with_correction(likelihood.system, full._replace(pairs=strength * full.pairs)),
            )
            if (other := solve(weaker, searched, False, offsets)).status.converged:
                message = (
                    "The corrected score has no root, as happens with a very persistent y or few dates. "
                    f"Only {strength:.0%} of the correction for the lags of y was applied, so their "
                    "coefficients may be too low, and the intervals are not valid. Use more dates, or "
                    "model the changes in y."
                )
                return Solved(self, data, request, other, ((BiasWarning, message),), other.status)
        return Solved(self, data, request, solution)

    def _estimate(self, data: Any, options: Options, std_errors: bool) -> tuple[Params, Status]:
        data, request = self._request(data, options)
        solved = self._solve(data, request, traced=True)
        params, status = self._estimates(solved, std_errors)
        system = self._searched(data, request)[0].system
        if std_errors and (correction := lags.correction_of(system)):
            errors = jax.tree.map(lambda error: error / correction.share**0.5, status.std_errors)
            status = dataclasses.replace(status, std_errors=errors)
        if not (self._lists_intercepts and system.effect_shapes()):
            return params, status
        return intercepts.with_intercepts(cast(Autoregression, system), solved.solution, status)

    def _result(self, solved: Solved, covariance: str) -> tuple[Result, list[Problem]]:
        model = solved.model
        likelihood = model._searched(solved.data, solved.request)[0]
        fit: Any
        fit, found = report.assemble(solved, likelihood, None)
        system = on_host(likelihood.system)
        distribution, inference, count = cast(Autoregression, system.complete()), fit.inference, fit.nparams
        params, changes = fit.params | {name: fit.state[name] for name in system.effect_shapes()}, {}
        inference = lags.corrected_inference(distribution, inference)
        if system.effect_shapes() and not self.options.correction:
            count += distribution.units - self.options.by_date
        if self._lists_intercepts and system.effect_shapes():
            named = arguments.parameters(model._system(solved.data), fit.model._labels(fit.panel.axes))
            inference = intercepts.listed(distribution, params, inference, named)
            on_bound = fit.status.on_bound | {"intercept": np.zeros(distribution.units, dtype=bool)}
            changes = {"state": {}, "status": dataclasses.replace(fit.status, on_bound=on_bound)}
        fit = dataclasses.replace(
            fit, inference=inference, nparams=count, covariance_kind=covariance, **changes
        )
        if covariance in CLUSTERED:
            fit = dataclasses.replace(fit, inference=fit._clustered)
        # This warning explains several others, so it goes first.
        found[:0] = problems.level_problems(fit, distribution)
        found += caveats(fit.inference, covariance, self._can_cluster())
        found += problems.panel_problems(fit, distribution, params, weakened=bool(solved.problems))
        found += self._further_problems(fit, distribution, params)
        if fit._design.own_lags and not model.dynamic:
            # In the panel literature, a model with lags of y is dynamic.
            title = fit.title.replace("Static", "Dynamic", 1) + ", constant parameters"
            fit = dataclasses.replace(fit, title=title, details=fit.details | {"Dynamic": "lags of y only"})
        remarks = (*fit.remarks, *problems.remarks(fit, distribution))
        return dataclasses.replace(fit, remarks=remarks, notes=tuple(message for _, message in found)), found


def _concentrated(distribution: Any) -> System:
    return dataclasses.replace(
        distribution, effects=dataclasses.replace(distribution.effects, concentrated=True)
    )

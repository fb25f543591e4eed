"""`ScoreDriven`: the methods that all score-driven models share."""

import abc
import copy
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, ClassVar, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from spatialjax.core.arrays import Params, Scalar, as_float, as_key, is_traced, on_host, require_float64
from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, listing
from spatialjax.core.filtered import Filtered
from spatialjax.core.status import FilterStatus, Status
from spatialjax.data.checks import has_large_offsets, refuse_constant_series
from spatialjax.data.labels import Axes
from spatialjax.data.panel import Panel, blank_panel, require_complete, single_panel
from spatialjax.estimation.arguments import Options, checked_state
from spatialjax.estimation.model import LikelihoodModel, Solved
from spatialjax.estimation.penalty import Penalty
from spatialjax.estimation.problems import Problem
from spatialjax.estimation.solution import Solution, solve
from spatialjax.estimation.space import Request
from spatialjax.results.fit import Fit
from spatialjax.results.forecast import Evaluation
from spatialjax.score import arguments, report
from spatialjax.score.analysis import evaluation
from spatialjax.score.likelihood import ScoreLikelihood
from spatialjax.score.marginal import MarginalSystem
from spatialjax.score.recursions import Drivers, Recursion
from spatialjax.score.result import ScoreFit
from spatialjax.score.simulation import Lags
from spatialjax.score.starts import MOST_STARTS
from spatialjax.score.system import SCALINGS, System

Result = TypeVar("Result", bound=Fit)
MISSING = ("refuse", "marginalize")


class Prepared(eqx.Module):
    """A panel together with the arrays that a model precomputes from it.

    Attributes:
        filled: The panel with placeholders for its missing values, or None if none are needed.
        x_errors: The prediction errors of missing regressors, as in `Predicted`.
        origin: The options that the arrays depend on. A model with the same ones can reuse them.
    """

    panel: Panel
    filled: Panel | None
    x_errors: Any
    arrays: Any
    origin: Hashable = eqx.field(static=True)


class ScoreDriven(LikelihoodModel[Result]):
    """A model whose parameters follow the score of their own log density.

    `prepare`, `loglik`, `filter`, `simulate` and `estimate` are pure functions that work under `jit`, `grad`
    and `vmap`. They need JAX's float64 mode, which `fit` switches on by itself. A parameter with one entry
    per unit is in the order of the panel's units.
    """

    dynamic: tuple[str, ...] = eqx.field(static=True)
    scaling: str = eqx.field(static=True)
    missing: str = eqx.field(static=True)

    recursion: Recursion = eqx.field(static=True)
    # This is set only during a call of `fit` or `estimate` that has a penalty.
    penalty: Penalty | None = eqx.field(static=True)

    # In `fit.model`, the units and regressors to which the entries of `fit.params` belong.
    fitted_to: Axes | None = eqx.field(static=True)

    _result_type: ClassVar[type[Fit]] = ScoreFit
    _likelihood_type: ClassVar[type[ScoreLikelihood]] = ScoreLikelihood

    @abc.abstractmethod
    def _origin(self) -> Hashable:
        """The options on which `_precompute` depends."""

    @abc.abstractmethod
    def _precompute(self, panel: Panel) -> Any:
        """Compute the arrays that no parameter affects, as a pytree without labels."""

    @abc.abstractmethod
    def _complete_system(self, panel: Panel, arrays: Any) -> System:
        """Bind the distribution to a panel without gaps and to its precomputed arrays."""

    @abc.abstractmethod
    def _own_labels(self, axes: Axes) -> dict[str, pd.Index]:
        """The labels of vector parameters, for a panel without drivers."""

    @abc.abstractmethod
    def _check_design(self, panel: Panel, fixed: list[str]) -> None:
        """Refuse data that do not identify the parameters. `fixed` names the table rows that are fixed."""

    @abc.abstractmethod
    def _describe(self) -> tuple[str, dict[str, str]]:
        """The title and the options that head a summary."""

    def _set_dynamics(
        self, dynamic: Iterable[str] | str, known: Iterable[str], scaling: str, *recursion: Any
    ) -> None:
        """Store the dynamic options. `recursion` is `orders`, `drivers`, `per_entry` and `random_walk`."""
        self.fitted_to = self.penalty = None
        self.dynamic, self.scaling = (
            arguments.dynamic_names(dynamic, known),
            choose("scaling", scaling, SCALINGS),
        )
        self.recursion = Recursion.of(self.dynamic, *recursion)

    def _columns(self, names: tuple[str, ...]) -> tuple[list[int], list[int]]:
        """The positions of the regressors that enter the density, and of the drivers."""
        if self.recursion.drivers and not names:
            raise InputError(
                f"The drivers {listing(self.recursion.driver_names)} must be regressors of the panel. Add "
                "them by `with_regressors`."
            )
        drivers = [names.index(choose("driver", name, names)) for name in self.recursion.driver_names]
        return [k for k in range(len(names)) if k not in drivers], drivers

    def _design_axes(self, axes: Axes) -> Axes:
        kept = self._columns(axes.names)[0]
        return dataclasses.replace(
            axes, names=tuple(axes.names[k] for k in kept), common=tuple(axes.common[k] for k in kept)
        )

    def _design(self, panel: Panel) -> Panel:
        """The panel without the drivers."""
        if not self.recursion.drivers:
            return panel
        X = on_host(panel.X)[..., np.array(self._columns(panel.names)[0], dtype=int)]
        return Panel(panel.y, X, self._design_axes(panel.axes))

    def _lag_columns(self, names: tuple[str, ...], lags: Any) -> Lags:
        """The lags of y as pairs (column, lag), with the drivers numbered after the other regressors."""
        return arguments.checked_lags(lags, tuple(names[k] for part in self._columns(names) for k in part))

    def _labels(self, axes: Axes) -> dict[str, pd.Index]:
        drivers = {f"{name}_drivers": pd.Index(names) for name, names in self.recursion.drivers}
        return drivers | self._own_labels(self._design_axes(axes) if drivers else axes)

    def _failure_advice(self, system: System, status: FilterStatus) -> str:
        return "Check that y is in the support there, and that the starting and fixed values suit the data."

    def _own_units(self) -> pd.Index | None:
        """The units that the model knows without a panel."""
        return None

    def _aligned(self, units: pd.Index) -> Self:
        """The same model with its units in this order."""
        return self

    def _without_tables(self) -> Self:
        """The same model without the interpolation tables, which only speed up the likelihood."""
        return self

    def _during(self, times: pd.Index, rows: slice) -> Self:
        """The model for some `rows` of a panel on `times`."""
        return self

    def _extended(self, times: pd.Index, later: pd.Index, weights: Any) -> Self:
        """The model for `times` followed by `later`, for which `weights` may be given."""
        if weights is not None:
            raise InputError("Only a model with known weights takes new ones.")
        return self

    def _ahead(self, times: pd.Index, targets: pd.Index, weights: Any, dated: bool) -> Self:
        """The model for a forecast's `targets`. These are dates if `dated`, and otherwise horizons."""
        return self._extended(times, targets, weights)

    def _missing_remedy(self) -> str:
        return 'Build the model with missing="marginalize" to use the units observed at each date.'

    def _check_series(self, panel: Panel) -> None:
        refuse_constant_series(panel)

    def _is_dense(self) -> bool:
        """Whether the model needs the algebra of `MarginalSystem` even without gaps."""
        return False

    def _least_dates(self) -> int:
        return 10 if self.dynamic else 3

    def _default_covariance(self, panel: Panel) -> str:
        return "sandwich"

    def _check_estimates(self, params: Params) -> None:
        """Refuse estimates that are not valid for this model, whose weights may have changed."""

    def _filled(self, panel: Panel) -> tuple[Panel, Any]:
        """The `filled` and `x_errors` of `Prepared`."""
        if not is_traced(panel.X):
            require_complete(
                Panel(np.zeros(panel.y.shape), panel.X, panel.axes), "This model needs all its values."
            )
        return Panel(_fill(panel.y), panel.X, panel.axes), None

    def _with_effects(self, distribution: System, data: Prepared, sample: int) -> System:
        """The system with the unit effects that its first `sample` dates give."""
        return distribution

    def _simulated_effects(self, system: System, params: Params, given: Params, lags: Lags) -> Params:
        """`params` with the effects for a simulation, of which the user may have `given` some."""
        return params

    def _system(self, data: Prepared, sample: int | None = None) -> System:
        sample, drivers = len(data.panel.times) if sample is None else sample, None
        distribution = self._complete_system(self._design(data.filled or data.panel), data.arrays)
        if self.recursion.drivers:
            values = on_host(data.panel.X)[:, 0, np.array(self._columns(data.panel.names)[1])]
            drivers = Drivers(values, values[:sample].mean(axis=0))
        distribution = self._with_effects(
            dataclasses.replace(distribution, recursion=self.recursion, drivers=drivers), data, sample
        )
        if data.filled is None:
            return distribution
        return self._with_gaps(distribution, ~(jnp if is_traced(data.panel.y) else np).isnan(data.panel.y))

    def _with_gaps(self, distribution: System, observed: Any) -> System:
        """The distribution of the `observed` values alone."""
        distribution = distribution.plain()
        return MarginalSystem(
            distribution.y,
            distribution.dynamic,
            distribution.scaling,
            distribution,
            observed,
            recursion=distribution.recursion,
            drivers=distribution.drivers,
        )

    def _system_for(self, params: Params, data: Prepared) -> System:
        """The system to which a user's `params` apply."""
        return self._system(data)

    def _with(self, **fields: Any) -> Self:
        model = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(model, name, value)
        return model

    def _describe_dynamics(self) -> dict[str, str]:
        moving = ", ".join(map(self.recursion.describe, self.dynamic))
        return {"Dynamic": f"{moving}; {self.scaling} scaling" if self.dynamic else "none"}

    def _likelihood(self, data: Prepared) -> ScoreLikelihood:
        return self._likelihood_type(self._system(data), penalty=self.penalty)

    def _solve(self, data: Prepared, request: Request, traced: bool) -> Solved:
        likelihood, offsets = self._likelihood(data), has_large_offsets(data.filled or data.panel)
        return Solved(self, data, request, solve(likelihood, request, traced, offsets))

    def _result(self, solved: Solved, covariance: str) -> tuple[Result, list[Problem]]:
        fit, problems = report.assemble(solved, solved.model._likelihood(solved.data), covariance)
        return cast(Result, fit), problems

    def _problems(self, system: System, solution: Solution, paths: Params, panel: Panel) -> Iterable[Problem]:
        """The warnings that are specific to this model."""
        return ()

    def prepare(self, panel: Panel | Prepared) -> Prepared:
        """Match the panel to the model by label, and do once the work that no parameter affects.

        Pass the result in place of the panel when you call `loglik`, `filter` or `estimate` many times.

        Args:
            panel: The data. Its arrays may be traced by JAX.

        Returns:
            A `Prepared` pytree, with the panel and precomputed arrays such as the eigenvalues of W.

        Examples:
            >>> import jax
            >>> panel, weights = sj.examples.us_income()
            >>> model = sj.SpatialScore(weights, errors="t")
            >>> with jax.enable_x64(True):
            ...     model.prepare(panel).panel.y.shape
            (79, 48)
        """
        require_float64()
        if isinstance(panel, Prepared) and panel.origin == self._preparation():
            return panel
        return self._prepare(_as_panel(panel), 0)

    def _preparation(self) -> Hashable:
        return self._origin(), self.missing, self._is_dense(), self.recursion.driver_names

    def _prepare(self, whole: Panel, first: int) -> Prepared:
        """The dates from row `first` on. The earlier ones help to predict missing regressors."""
        panel, filled, x_errors = whole[first:] if first else whole, None, None
        arguments.check_drivers(panel, self._columns(panel.names)[1])
        if self.missing == "refuse":
            require_complete(panel, self._missing_remedy())
        gaps = self.missing != "refuse" and (is_traced(panel.y) or _has_gaps(panel))
        if gaps or self._is_dense():
            filled, x_errors = self._filled(whole)
            filled, x_errors = filled[first:], None if x_errors is None else x_errors[first:]
        if x_errors is not None and self.recursion.drivers:
            x_errors = x_errors[:, :, self._columns(panel.names)[0]]
        arrays = (self if filled is None else self._without_tables())._precompute(
            self._design(filled or panel)
        )
        # Concrete arrays stay concrete under `jit`, so they can still be checked.
        return jax.tree.map(
            _to_device,
            Prepared(panel, filled, x_errors, arrays, self._preparation()),
        )

    def _bind(self, params: Params, data: Panel | Prepared) -> tuple[ScoreLikelihood, Params]:
        data = self.prepare(data)
        system, labels = self._system_for(params, data), self._labels(data.panel.axes)
        if isinstance(params, Mapping):
            # `params` may come from a simulation and hold effects that the likelihood removes. Drop those.
            removed = [
                *system.effect_shapes(),
                *system.unused(),
                *["time_effects"] * system.has_time_effects(),
            ]
            params = {name: value for name, value in params.items() if name not in removed}
        if self.fitted_to is not None:
            arguments.refuse_reordering(system, params, labels, self._labels(self.fitted_to))
        return self._likelihood_type(system), arguments.parameters(system, labels).checked(params, "params")

    def loglik(self, params: Params, data: Panel | Prepared) -> Scalar:
        """Evaluate the log-likelihood, including all constants.

        Args:
            params: The parameters by name, in the form of `fit.params`.
            data: A panel, or the result of `prepare`.

        Returns:
            A scalar array. It is minus infinity if a parameter is out of range or the filter fails.

        Examples:
            >>> import jax
            >>> panel, weights = sj.examples.us_income()
            >>> model = sj.SpatialScore(weights, errors="t")
            >>> fit = model.fit(panel)
            >>> with jax.enable_x64(True):
            ...     abs(float(model.loglik(fit.params, panel)) - fit.loglik) < 1e-6
            True
        """
        likelihood, params = self._bind(params, data)
        return likelihood.loglik(params)

    def filter(self, params: Params, data: Panel | Prepared, *, state: Params | None = None) -> Filtered:
        """Run the filter at given parameters.

        Row t of a score-driven path uses only the data before date t.

        Args:
            params: The parameters by name, in the form of `fit.params`.
            data: A panel, or the result of `prepare`.
            state: The `state` of an earlier run or fit, from which to continue. By default each state starts
                at its level.

        Returns:
            `Filtered`, with the paths as arrays (T, ...), the log density of each date (T,), the
            log-likelihood, a status and the state for the next date.

        Examples:
            >>> import jax
            >>> panel, weights = sj.examples.us_income()
            >>> model = sj.SpatialScore(weights, errors="t")
            >>> with jax.enable_x64(True):
            ...     model.filter(model.fit(panel).params, panel).paths["rho"].shape
            (79,)
        """
        likelihood, params = self._bind(params, data)
        if (state := checked_state(state, likelihood.system.state_shapes())) is not None:
            params |= {name: state[name] for name in likelihood.system.effect_shapes()}
            likelihood = self._likelihood_type(likelihood.system.without_sample())
        return likelihood.filtered(params, state)

    def simulate(
        self,
        params: Params,
        key: PRNGKeyArray,
        periods: int,
        X: Any = None,
        *,
        units: Any = None,
        times: Any = None,
        names: Any = None,
        state: Params | None = None,
        lags: Mapping[str, int] | None = None,
    ) -> tuple[Panel, dict[str, Array]]:
        """Simulate a panel from the model at given parameters.

        Args:
            params: The true parameters. Fixed effects that the likelihood removes are zero, unless you also
                give `intercept` for the units or `time_effects` for the dates.
            key: A key from `jax.random.key`.
            periods: The number of dates.
            X: The regressors, (periods, N, K).
            units: The labels of the units, or their number. The default is the model's own units, in its
                order.
            times: The dates. Weights that are given by date need them, unless those dates count from zero.
            names: The names of the regressors, by default `x1`, `x2` and so on.
            state: The first state on the link scale. By default each state starts at its level.
            lags: The regressors that are lags of y, each with its lag, as in `{"x1": 1}`. X supplies their
                first values.

        Returns:
            The `Panel`, and a dict with the true path of each dynamic parameter as an array (periods, ...).

        Examples:
            >>> import jax
            >>> panel, weights = sj.examples.us_income()
            >>> model = sj.SpatialScore(weights, errors="t")
            >>> with jax.enable_x64(True):
            ...     data, paths = model.simulate(model.fit(panel).params, jax.random.key(0), 79, panel.X)
            >>> data.y.shape, paths["rho"].shape
            ((79, 48), (79,))
        """
        require_float64()
        key = as_key(key)
        X = None if X is None else as_float(X, "X")
        if X is None and isinstance(params, Mapping) and "beta" in params and self._own_units() is not None:
            raise InputError("params has a `beta`, so simulate needs regressors: pass X=, (periods, N, K).")
        units = self._own_units() if units is None else units
        if self.fitted_to is not None:
            units = self.fitted_to.units if units is None else units
            if names is None and X is not None and X.shape[2:] == (len(self.fitted_to.names),):
                names = self.fitted_to.names
        if units is None and (X is None or X.ndim < 2):
            raise InputError("This model does not know the number of units. Pass units=N, or X=.")
        units = X.shape[1] if units is None else units
        blank = blank_panel(periods, units, times, X, names)
        pairs, order = (
            self._lag_columns(blank.names, lags),
            np.concatenate(self._columns(blank.names)).astype(int),
        )
        # An own lag differs between units, whatever its first values are.
        common = tuple(
            same and name not in (lags or ())
            for name, same in zip(blank.names, blank.axes.common, strict=True)
        )
        blank = Panel(blank.y, blank.X, dataclasses.replace(blank.axes, common=common))
        given, (likelihood, params) = params, self._without_tables()._bind(params, blank)
        system = likelihood.system
        first = checked_state(state, system.state_shapes())
        resumed = {name: first[name] for name in system.effect_shapes()} if first else {}
        labelled = arguments.given_effects(system, {**given, **resumed}, blank.axes)
        params = self._simulated_effects(system, params, labelled, pairs)
        likelihood = self._likelihood_type(system.without_sample())
        y, X, paths = likelihood.simulated(params, key, first, pairs)
        if not is_traced(y) and (bad := ~np.isfinite(y)).any():
            raise InputError(
                f"The simulation is not finite for {blank.axes.cell(*np.argwhere(bad)[0])}. "
                "The dynamics are explosive: lower the gain or the persistence."
            )
        return Panel(y, X[..., np.argsort(order)] if pairs else blank.X, blank.axes), paths

    def _request(self, data: Panel | Prepared, options: Options) -> tuple[Prepared, Request]:
        model = self._without_tables()
        plain = model.prepare(data)
        system, panel = model._system(plain), plain.panel
        parameters = arguments.parameters(system, self._labels(panel.axes))
        # A user's update may not use a level, a gain or a persistence. Ignore any value given for it.
        given: dict[str, Any] = {
            role: {name: value for name, value in values.items() if name not in system.unused()}
            for role, values in options._asdict().items()
            if isinstance(values, Mapping)
        }
        request = parameters.request(options._replace(**given), MOST_STARTS)
        arguments.require_enough_dates(system, request, self._least_dates())
        if options.check and not is_traced(panel):
            fixed = (
                [] if is_traced(request) else np.array(parameters.rows())[~np.isnan(request.fixed)].tolist()
            )
            self._check_series(panel)
            whole = Panel(panel.y, (plain.filled or panel).X, panel.axes)
            self._check_design(self._design(whole), fixed)
            arguments.refuse_idle_drivers(whole, self.recursion, fixed)
        return plain if model is self else self.prepare(data), request

    def estimate(
        self,
        data: Panel | Prepared,
        start: Params | None = None,
        *,
        fixed: Params | None = None,
        bounds: Params | None = None,
        starts: int | None = None,
        max_iterations: int | None = None,
        check: bool = True,
        std_errors: bool = False,
        penalty: Callable[[Params], Any] | None = None,
        log_prior: Callable[[Params], Any] | None = None,
    ) -> tuple[Params, Status]:
        """Compute the maximum likelihood estimates in a form that works under `jit` and `vmap`.

        This is the optimisation inside `fit`, for use in Monte Carlo studies. It gives no warning if the
        optimiser fails, so check the status.

        Args:
            data: A panel, or the result of `prepare`.
            start: Starting values by name.
            fixed: Parameters to fix, with their values.
            bounds: A pair (low, high) by name, in place of a parameter's default range.
            starts: The number of starting points for each dynamic parameter.
            max_iterations: The largest number of evaluations in one optimiser run.
            check: Whether to refuse constant series and collinear regressors. Traced data are not checked.
            std_errors: Whether to add sandwich standard errors to the status.
            penalty: A smooth JAX function of `params` to subtract from the log-likelihood.
            log_prior: A smooth JAX function of `params` to add to the log-likelihood.

        Returns:
            The estimates as a dict of arrays, and a `Status` that says whether the optimiser converged.

        Examples:
            >>> import jax
            >>> model = sj.ScoreModel(sj.Normal(lambda p, x: (p["mean"], 1.0)), {"mean": sj.Real()})
            >>> with jax.enable_x64(True):
            ...     params, status = model.estimate(sj.Panel.from_arrays(np.arange(9.0)[:, None]))
            ...     round(float(params["mean"]), 2), bool(status.converged)
            (4.0, True)
        """
        model = self._with(penalty=Penalty.of(penalty, log_prior))
        return model._estimate(data, Options(start, fixed, bounds, starts, max_iterations, check), std_errors)

    def fit(
        self,
        panel: Panel | Prepared,
        start: Params | None = None,
        *,
        fixed: Params | None = None,
        bounds: Params | None = None,
        starts: int | None = None,
        covariance: str | None = None,
        max_iterations: int | None = None,
        check: bool = True,
        progress: bool | None = None,
        penalty: Callable[[Params], Any] | None = None,
        log_prior: Callable[[Params], Any] | None = None,
    ) -> Result:
        """Estimate the model by maximum likelihood.

        Args:
            panel: The data.
            start: Starting values by name. If you give all of them, the optimiser runs from that point only.
            fixed: Parameters to fix, with their values. Fix part of a vector by label, as in
                `{"beta": {"x1": 0.0}}`.
            bounds: A pair (low, high) that replaces a parameter's default range, as in
                `{"rho_persistence": (0, None)}`. None keeps the default at that end. A vector may have a pair
                for each label.
            starts: The number of starting points for each dynamic parameter, from 1 to 12. The default is 4.
                With 4 or more, further points are tried if there are signs of another maximum.
            covariance: The kind of standard errors: "sandwich" (clustered by date), "hessian", "opg" or "hac"
                (Driscoll and Kraay), and for a spatial model also "unit" or "two-way". The default is
                "sandwich". With time effects or `correction=True` it is "unit" for up to 50 dates of 10 or
                more units, and otherwise "hessian" below 20 dates.
            max_iterations: The largest number of evaluations in one optimiser run.
            check: Whether to refuse constant series and collinear regressors.
            progress: Whether to show progress. By default a long fit does so in a terminal or a notebook.
            penalty: A smooth JAX function of `params` to subtract from the log-likelihood.
            log_prior: A smooth JAX function of `params` to add to the log-likelihood, in place of a penalty.
                The estimates are then the posterior mode.

        Returns:
            The labelled result, with estimates, standard errors and paths: a `SpatialFit`, `DecayFit`,
            `LatentFit` or `ScoreFit`, according to the model.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.converged, round(float(fit.params["rho_persistence"]), 2)
            (True, 0.91)
        """
        covariance = self._default_covariance(_as_panel(panel)) if covariance is None else covariance
        return self._with(penalty=Penalty.of(penalty, log_prior))._fit(
            panel, Options(start, fixed, bounds, starts, max_iterations, check), covariance, progress
        )

    def evaluate(
        self,
        panel: Panel,
        window: int,
        refit: int | None = None,
        horizon: int = 1,
        *,
        known: Iterable[str] | str = (),
        expanding: bool = False,
        draws: int = 1000,
        seed: int = 0,
        **options: Any,
    ) -> Evaluation:
        """Score out-of-sample forecasts from every origin after the first `window` dates.

        Args:
            panel: The data. Regressors other than lags of y are treated as known in advance.
            window: The number of dates in each estimation sample.
            refit: Re-estimate after this many dates. By default the model is estimated once. Between
                estimations the filter continues with the last estimates.
            horizon: The number of dates ahead.
            known: The regressors that really are known `horizon` dates ahead. Beyond one step, a warning
                names the others.
            expanding: Whether to keep all earlier dates in the sample, in place of a rolling window.
            draws: The number of simulated futures behind each log score, if `horizon` is above one.
            seed: The seed of those simulations.
            **options: Passed to `fit`.

        Returns:
            An `Evaluation`, with the log score and the forecast means for each target date.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> sj.SpatialScore(weights, errors="t").evaluate(panel, window=75).scores.index.tolist()
            [2006, 2007, 2008, 2009]
        """
        return evaluation.evaluate(
            self, _as_panel(panel), window, refit, horizon, expanding, draws, seed, known, options
        )

    def _arguments(self) -> dict[str, Any]:
        defaults = {"orders": (1, 1), "drivers": None, "per_entry": False, "random_walk": False}
        return defaults | self.recursion.arguments()


def _fill(y: Any) -> Any:
    """Replace each missing value by the mean of its unit."""
    xp: Any = jnp if is_traced(y) else np
    gaps = xp.isnan(y)
    means = xp.where(gaps, 0.0, y).sum(axis=0) / xp.maximum((~gaps).sum(axis=0), 1)
    return xp.where(gaps, means[None, :], y)


def _has_gaps(panel: Panel) -> bool:
    return any(np.isnan(part).any() for part in (panel.y, panel.X) if not is_traced(part))


def _as_panel(data: Panel | Prepared) -> Panel:
    return single_panel(data.panel if isinstance(data, Prepared) else data)


def _to_device(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)

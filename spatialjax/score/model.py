"""`ScoreDriven`: the methods that all score-driven models share."""

import abc
from collections.abc import Hashable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from spatialjax.core.arrays import Params, Scalar, as_float, is_traced, require_float64
from spatialjax.core.covariance import KINDS
from spatialjax.core.errors import InputError, choose, whole_number
from spatialjax.core.status import Status
from spatialjax.data.checks import refuse_constant_series
from spatialjax.data.labels import Axes
from spatialjax.data.panel import Panel, require_complete
from spatialjax.score import arguments, estimation, filtering
from spatialjax.score.fitted import ScoreFit, assemble
from spatialjax.score.system import System


class Prepared(eqx.Module):
    """A panel with a model's one-off work. `origin` says which models can reuse that work."""

    panel: Panel
    arrays: Any
    origin: Hashable = eqx.field(static=True)


class ScoreDriven(eqx.Module):
    """A model whose parameters follow the score of their own log density.

    `prepare`, `loglik`, `filter`, `simulate` and `estimate` are pure, work under `jit`, `grad` and `vmap`,
    and need float64. `fit` sets float64 by itself. Parameters with an entry per unit are in the order
    of the panel's units.
    """

    dynamic: tuple[str, ...] = eqx.field(static=True)
    scaling: str = eqx.field(static=True)

    @abc.abstractmethod
    def _origin(self) -> Hashable:
        """The options on which `_precompute` depends."""

    @abc.abstractmethod
    def _precompute(self, panel: Panel) -> Any:
        """One-off work, as a pytree without labels."""

    @abc.abstractmethod
    def _system(self, data: Prepared) -> System:
        """The law bound to prepared data."""

    @abc.abstractmethod
    def _labels(self, axes: Axes) -> dict[str, pd.Index]:
        """The labels of vector parameters."""

    @abc.abstractmethod
    def _check_design(self, data: Prepared) -> None:
        """Refuse concrete data that do not identify the parameters."""

    @abc.abstractmethod
    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the options that head a summary."""

    def _own_units(self) -> pd.Index | None:
        """The units that the model knows without a panel."""
        return None

    def _aligned(self, units: pd.Index) -> Self:
        """The same model with its units in this order."""
        return self

    def _solve(self, data: Prepared, request: estimation.Request) -> tuple[System, estimation.Solution]:
        """The search behind `fit`, and the system on which its result is to be reported."""
        system = self._system(data)
        return system, estimation.solve(system, request)

    def prepare(self, panel: Panel | Prepared) -> Prepared:
        """Match labels and do the work that no parameter affects. The panel's arrays may be traced."""
        require_float64()
        if isinstance(panel, Prepared):
            return panel if panel.origin == self._origin() else self.prepare(panel.panel)
        if not isinstance(panel, Panel):
            raise InputError(
                f"Expected a Panel, not {type(panel).__name__}. Build one with Panel.from_arrays, "
                "Panel.from_wide or Panel.from_long."
            )
        if panel.y.ndim != 2:
            raise InputError(f"This is a batch of panels, with y of shape {panel.y.shape}. Use jax.vmap.")
        require_complete(panel)
        # Concrete arrays stay concrete under `jit`, so they can still be checked.
        return jax.tree.map(_to_device, Prepared(panel, self._precompute(panel), self._origin()))

    def _bind(self, params: Params, data: Panel | Prepared) -> tuple[System, Params]:
        data = self.prepare(data)
        system = self._system(data)
        return system, arguments.checked_params(system, params, self._labels(data.panel.axes))

    def loglik(self, params: Params, data: Panel | Prepared) -> Scalar:
        """The log-likelihood with all constants. Minus infinity where the filter fails."""
        return filtering.loglik(*self._bind(params, data))

    def filter(
        self, params: Params, data: Panel | Prepared, *, state: Params | None = None
    ) -> filtering.Filtered:
        """Run the filter from the levels, or on from the `state` of an earlier run."""
        system, params = self._bind(params, data)
        return filtering.filtered(system, params, arguments.checked_state(system, state))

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
    ) -> tuple[Panel, dict[str, Array]]:
        """Draw a panel, and return it with the true paths.

        Args:
            params: The true parameters.
            key: A key from `jax.random.key`.
            periods: The number of dates.
            X: Regressors, (periods, N, K).
            units: The units' labels or their number. The default is the model's own, in its order.
            times: The dates. Weights given by date need them, unless they are numbered from zero.
            names: The regressors' names.
            state: The first state on the link scale, in place of the levels.
        """
        require_float64()
        periods = whole_number("periods", periods, 1)
        if not isinstance(key, jax.Array):
            raise InputError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")
        X = None if X is None else as_float(X, "X")
        if X is None and isinstance(params, Mapping) and "beta" in params and self._own_units() is not None:
            raise InputError("params has a `beta`, so simulate needs regressors: pass X=, (periods, N, K).")
        units = self._own_units() if units is None else units
        if units is None and (X is None or X.ndim < 2):
            raise InputError("This model does not know the number of units. Pass units=N, or X=.")
        units = X.shape[1] if units is None else units
        units = range(units) if isinstance(units, int | np.integer) else units
        blank = Panel.from_arrays(np.zeros((periods, len(units))), X, units=units, times=times, names=names)
        system, params = self._bind(params, blank)
        y, paths = filtering.simulated(system, params, key, arguments.checked_state(system, state))
        if not is_traced(y) and (bad := ~np.isfinite(y)).any():
            raise InputError(
                f"The simulation is not finite for {blank.axes.cell(*np.argwhere(bad)[0])}. "
                "The dynamics are explosive: lower the gain or the persistence."
            )
        return Panel(y, blank.X, blank.axes), paths

    def _request(
        self, data: Prepared, start: Any, fixed: Any, starts: Any, max_iterations: Any, check: bool
    ) -> estimation.Request:
        system, labels = self._system(data), self._labels(data.panel.axes)
        request = arguments.make_request(system, labels, start, fixed, starts, max_iterations)
        arguments.require_enough_dates(system, request)
        if check and not is_traced(data):
            refuse_constant_series(data.panel)
            self._check_design(data)
        return request

    def estimate(
        self,
        data: Panel | Prepared,
        start: Params | None = None,
        *,
        fixed: Params | None = None,
        starts: int | None = None,
        max_iterations: int | None = None,
        check: bool = True,
    ) -> tuple[Params, Status]:
        """The traceable core of `fit`, with the same options. Failure shows in the status alone."""
        data = self.prepare(data)
        request = self._request(data, start, fixed, starts, max_iterations, check)
        solution = estimation.solve(self._system(data), request)
        return solution.params, solution.status

    def fit(
        self,
        panel: Panel | Prepared,
        start: Params | None = None,
        *,
        fixed: Params | None = None,
        starts: int | None = None,
        covariance: str = "sandwich",
        max_iterations: int | None = None,
        check: bool = True,
    ) -> ScoreFit:
        """Estimate by maximum likelihood.

        Args:
            panel: The data.
            start: Starting values. If all are given, the search runs from them alone.
            fixed: Values to hold. Part of a vector is held by label, as in `{"beta": {"x1": 0.0}}`.
            starts: The number of starts for each dynamic parameter, from 1 to 12. The default is 4.
            covariance: "sandwich", "hessian" or "opg".
            max_iterations: The most evaluations in one run of the quasi-Newton search.
            check: Whether to refuse constant series and collinear regressors.
        """
        choose("covariance", covariance, KINDS)
        with jax.enable_x64(True):
            data = self.prepare(panel)
            if is_traced(data):
                raise InputError("fit cannot run under jit or vmap. Use model.estimate there.")
            request = self._request(data, start, fixed, starts, max_iterations, check)
            system, solution = self._solve(data, request)
            panel = panel.panel if isinstance(panel, Prepared) else panel
            model = self._aligned(panel.units)
            units = model._own_units()
            axes = Axes(panel.times, panel.units if units is None else units, panel.names, panel.axes.common)
            labelled = Panel(np.asarray(panel.y), np.asarray(panel.X), axes)
            return assemble(model, labelled, system, request, solution, model._labels(axes), covariance)


def _to_device(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)

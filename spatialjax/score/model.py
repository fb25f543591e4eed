"""`ScoreDriven`: the methods that all score-driven models share."""

import abc
import copy
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, ClassVar, Self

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
from spatialjax.score.fitted import Problem, Solved, assemble
from spatialjax.score.result import ScoreFit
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

    # In `fit.model`, the units and regressors to which the entries of `fit.params` belong.
    fitted_to: Axes | None = eqx.field(static=True)

    _result: ClassVar[type[ScoreFit]] = ScoreFit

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
    def _check_design(self, panel: Panel) -> None:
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

    def _without_tables(self) -> Self:
        """The same model without one-off work that serves only the likelihood."""
        return self

    def _with(self, **fields: Any) -> Self:
        model = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(model, name, value)
        return model

    def _describe_dynamics(self) -> dict[str, str]:
        return {"Dynamic": f"{', '.join(self.dynamic)}; {self.scaling} scaling" if self.dynamic else "none"}

    def _solve(self, data: Prepared, request: estimation.Request) -> Solved:
        """The search behind `fit`."""
        system = self._system(data)
        return Solved(self, system, estimation.persevere(system, request))

    def _problems(self, system: System, solution: estimation.Solution, paths: Params) -> Iterable[Problem]:
        """Warnings that only this model knows to give."""
        return ()

    def prepare(self, panel: Panel | Prepared) -> Prepared:
        """Match labels and do the work that no parameter affects. The panel's arrays may be traced."""
        require_float64()
        if isinstance(panel, Prepared) and panel.origin == self._origin():
            return panel
        panel = _as_panel(panel)
        require_complete(panel)
        # Concrete arrays stay concrete under `jit`, so they can still be checked.
        return jax.tree.map(_to_device, Prepared(panel, self._precompute(panel), self._origin()))

    def _bind(self, params: Params, data: Panel | Prepared) -> tuple[System, Params]:
        data = self.prepare(data)
        system = self._system(data)
        labels = self._labels(data.panel.axes)
        if self.fitted_to is not None:
            arguments.refuse_reordering(system, params, labels, self._labels(self.fitted_to))
        return system, arguments.checked_params(system, params, labels)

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
        if self.fitted_to is not None:
            units = self.fitted_to.units if units is None else units
            if names is None and X is not None and X.shape[2:] == (len(self.fitted_to.names),):
                names = self.fitted_to.names
        if units is None and (X is None or X.ndim < 2):
            raise InputError("This model does not know the number of units. Pass units=N, or X=.")
        units = X.shape[1] if units is None else units
        units = range(units) if isinstance(units, int | np.integer) else units
        blank = Panel.from_arrays(np.zeros((periods, len(units))), X, units=units, times=times, names=names)
        system, params = self._without_tables()._bind(params, blank)
        y, paths = filtering.simulated(system, params, key, arguments.checked_state(system, state))
        if not is_traced(y) and (bad := ~np.isfinite(y)).any():
            raise InputError(
                f"The simulation is not finite for {blank.axes.cell(*np.argwhere(bad)[0])}. "
                "The dynamics are explosive: lower the gain or the persistence."
            )
        return Panel(y, blank.X, blank.axes), paths

    def _request(
        self, data: Panel | Prepared, start: Any, fixed: Any, starts: Any, max_iterations: Any, check: bool
    ) -> tuple[Prepared, estimation.Request]:
        """Check data and options before any costly work."""
        model = self._without_tables()
        plain = model.prepare(data)
        system, panel = model._system(plain), plain.panel
        request = arguments.make_request(
            system, self._labels(panel.axes), start, fixed, starts, max_iterations
        )
        arguments.require_enough_dates(system, request)
        if check and not is_traced(panel):
            refuse_constant_series(panel)
            self._check_design(panel)
        return plain if model is self else self.prepare(data), request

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
        data, request = self._request(data, start, fixed, starts, max_iterations, check)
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
            starts: The number of starts for each dynamic parameter, from 1 to 12. The default is 4,
                and then 12 if those give no certified maximum.
            covariance: "sandwich", "hessian" or "opg".
            max_iterations: The most evaluations in one run of the quasi-Newton search.
            check: Whether to refuse constant series and collinear regressors.
        """
        choose("covariance", covariance, KINDS)
        if is_traced(panel):
            raise InputError("fit cannot run under jit or vmap. Use model.estimate there.")
        with jax.enable_x64(True):
            data, request = self._request(panel, start, fixed, starts, max_iterations, check)
            return assemble(self._solve(data, request), _as_panel(panel), request, covariance)


def _as_panel(data: Panel | Prepared) -> Panel:
    panel = data.panel if isinstance(data, Prepared) else data
    if not isinstance(panel, Panel):
        raise InputError(
            f"Expected a Panel, not {type(panel).__name__}. Build one with Panel.from_arrays, "
            "Panel.from_wide or Panel.from_long."
        )
    if panel.y.ndim != 2:
        raise InputError(f"This is a batch of panels, with y of shape {panel.y.shape}. Use jax.vmap.")
    return panel


def _to_device(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)

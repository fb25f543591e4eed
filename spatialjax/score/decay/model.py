"""`DistanceDecay`: the dynamic spatial weighting matrix of Billé and Catania (2018)."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from spatialjax.core import piecewise
from spatialjax.core.arrays import AnyArray, as_float, is_traced, require_float64
from spatialjax.core.checks import choose
from spatialjax.core.errors import IdentificationWarning, InputError
from spatialjax.data.checks import refuse_collinear
from spatialjax.data.distances import Distances
from spatialjax.data.labels import Axes
from spatialjax.data.panel import Panel
from spatialjax.data.weights import NORMALIZATIONS
from spatialjax.estimation.model import Solved
from spatialjax.estimation.problems import Problem
from spatialjax.estimation.solution import Solution
from spatialjax.estimation.space import Request
from spatialjax.score import filtering
from spatialjax.score.arguments import regressor_names
from spatialjax.score.decay import tabulation
from spatialjax.score.decay.kernel import Decay, LogDecay
from spatialjax.score.decay.result import DecayFit
from spatialjax.score.decay.system import DecaySystem
from spatialjax.score.decay.tabulated import TabulatedSystem, inner_products, trusted_pieces
from spatialjax.score.model import MISSING, Prepared
from spatialjax.score.panels.model import WITH_THETA, SpatialModel
from spatialjax.score.recursions import Chosen, DriverNames, Orders
from spatialjax.score.regression import Regression, distribution_problems
from spatialjax.score.system import System

_FORMS = {
    "lag": "",
    "durbin": ", Durbin form",
    "error": ", error form",
    "durbin_error": ", Durbin error form",
}
# Three distances in log gamma: how far the default table extends below the natural range, how close a path
# may come to an end before `fit` widens the table, and by how much it is widened.
_FOOTROOM, _NEAR, _WIDENING = 3.0, 0.1, 2.5
_MOST_WIDENINGS = 2
# When the true rho is zero, maximising over gamma and its dynamics can put its estimate up to about this many
# standard errors from zero.
_SPURIOUS_Z = 5.0


class DecayArrays(NamedTuple):
    """The precomputed arrays of a `DistanceDecay`. `TabulatedSystem` describes the last three."""

    distances: Float[AnyArray, "N N"]
    first: Any
    table: tabulation.Table | None
    products: Any
    lags: Any


class DistanceDecay(SpatialModel[DecayFit]):
    """A spatial panel model whose weights fall with distance, at a rate that changes over time.

    A low rate gamma means that dependence reaches far. In the lag form with exponential decay,

        y[t] = rho W(gamma[t]) y[t] + intercept + X[t] beta + e[t]
        W(gamma)[i, j] = exp(-gamma d[i, j]) for i != j, then normalised
        gamma[t] = exp(f[t])
        f[t+1] = level + persistence * (f[t] - level) + gain * s[t],    f[1] = level

    where s[t] is the scaled derivative of the date's log density in f[t]. The other forms are those of
    `SpatialScore`, with the same W(gamma[t]) in every term.

    `params` has those of `rho`, `gamma`, `intercept`, `beta`, `theta`, `sigma2` and `nu` that the model uses.
    If gamma is dynamic, `params` has no `gamma`. It has `gamma_level`, `gamma_gain` and `gamma_persistence`,
    which govern the state f. The same goes for any other dynamic parameter.

    Args:
        distances: The `Distances` between the units.
        decay: "exponential" for `exp(-gamma d)`, "power" for `d^-gamma`, a JAX function `decay(gamma, d)`, or
            a `LogDecay`.
        normalize: "spectral" divides W by its largest eigenvalue, and "row" makes each row sum to one. This
            is done at every date.
        dynamic: The parameters that follow their score: any of "gamma", "rho", "sigma2", "intercept", "beta"
            and "theta". `()` gives the static model.
        errors: "normal", or "t" for the multivariate t distribution with squared scale sigma2.
        scaling: "unit", "sqrt", "inverse", "full_sqrt" or "full_inverse", as in `SpatialScore`.
        intercept: "common" or "none", or fixed effects by "unit", "time" or "both".
        correction: Whether to remove the bias that unit effects cause in sigma2 and in the coefficients of
            lags of y.
        variance: "common", or "unit" for one sigma2 per unit.
        missing: "refuse", or "marginalize" to use the exact density of the units observed at each date.
        method: "auto" interpolates from a table in log gamma if gamma is dynamic and rho is not. "direct"
            does exact linear algebra at each date.
        gamma_range: The lowest and highest gamma in that table. The default is chosen from the distances.
        form: "lag", "durbin", "error" or "durbin_error". The Durbin forms always use the direct method.
        lagged: The regressors that get a spatial lag in the Durbin forms, as in `SpatialScore`.
        orders: The numbers of lags of the score and of the state in the recursion, as in `ScoreModel`.
        drivers: Regressors, common to all units, that shift a state and are left out of the mean, as in
            `{"rho": ["vix"]}`.
        per_entry: True, or the names of the vectors whose entries each have their own gain and persistence.
        random_walk: True, or the names of the parameters whose persistence is fixed at one.

    Examples:
        >>> panel = sj.Panel.from_arrays(sj.examples.us_income()[0].y[:, :6])
        >>> distances = sj.Distances.from_coordinates([[k, 0] for k in range(6)])
        >>> fit = sj.DistanceDecay(distances, dynamic=()).fit(panel, fixed={"gamma": 1.0})
        >>> list(fit.params)
        ['rho', 'gamma', 'intercept', 'sigma2']

    References:
        Billé and Catania (2018).
    """

    distances: Distances = eqx.field(static=True)
    kernel: Decay = eqx.field(static=True)
    method: str = eqx.field(static=True)
    gamma_range: tuple[float, float] | None = eqx.field(static=True)
    natural_range: tuple[float, float] = eqx.field(static=True)

    _result_type = DecayFit

    def __init__(
        self,
        distances: Distances,
        decay: str | Callable[..., Any] | LogDecay = "exponential",
        normalize: str = "spectral",
        dynamic: Iterable[str] | str = ("gamma",),
        errors: str = "normal",
        scaling: str = "sqrt",
        *,
        intercept: str = "common",
        variance: str = "common",
        missing: str = "refuse",
        method: str = "auto",
        gamma_range: tuple[float, float] | None = None,
        correction: bool = False,
        form: str = "lag",
        lagged: Iterable[str] | str | None = None,
        orders: Orders = (1, 1),
        drivers: DriverNames = None,
        per_entry: Chosen = False,
        random_walk: Chosen = False,
    ) -> None:
        if not isinstance(distances, Distances):
            raise InputError(
                f"DistanceDecay takes Distances, not {type(distances).__name__}. Use sj.Distances(matrix) "
                "or sj.Distances.from_coordinates(points)."
            )
        self.missing, self.form = choose("missing", missing, MISSING), choose("form", form, _FORMS)
        self.lagged, self.lags_common = regressor_names("lagged", lagged), normalize != "row"
        if lagged is not None and form not in WITH_THETA:
            raise InputError(f'The form "{form}" lags no regressors. Use "durbin" or "durbin_error".')
        self.distances = distances
        self.kernel = Decay(decay, normalize)
        self.options = Regression(errors, intercept, variance, correction)
        means = ["intercept"] * (intercept != "none") + ["beta"] + ["theta"] * (form in WITH_THETA)
        self._set_dynamics(
            dynamic, ["gamma", "rho", *means, "sigma2"], scaling, orders, drivers, per_entry, random_walk
        )
        self._check_dynamics()
        self.method = choose("method", method, ("auto", "direct"))
        ends = None if gamma_range is None else as_float(gamma_range, "gamma_range")
        if ends is not None and (ends.shape != (2,) or not 0 < ends[0] < ends[1] < np.inf):
            raise InputError(f"gamma_range must be (low, high) with 0 < low < high, not {gamma_range}.")
        self.gamma_range = None if ends is None else (float(ends[0]), float(ends[1]))
        with jax.enable_x64(True):
            self.natural_range = self.kernel.natural_range(distances.matrix)

    def weights_at(self, gamma: Any) -> Float[Array, "N N"]:
        """Compute the normalised weight matrix at one value of gamma. This needs JAX's float64 mode.

        Args:
            gamma: The rate of decay, a positive scalar.

        Returns:
            An array (N, N), with the units in the order of the distances.

        Examples:
            >>> import jax
            >>> distances = sj.Distances.from_coordinates([[0, 0], [1, 0], [2, 0]])
            >>> with jax.enable_x64(True):
            ...     W = sj.DistanceDecay(distances, "power", "row").weights_at(2.0)
            >>> np.asarray(W)[0].round(2).tolist()
            [0.0, 0.8, 0.2]
        """
        require_float64()
        gamma = as_float(gamma, "gamma")
        if gamma.ndim or not (is_traced(gamma) or 0 < gamma < np.inf):
            raise InputError(f"gamma must be one positive number, not {gamma}. For a path use jax.vmap.")
        return jax.jit(Decay.matrix, static_argnums=0)(self.kernel, gamma, self.distances.matrix)

    def _own_units(self) -> pd.Index:
        return self.distances.units

    def _aligned(self, units: pd.Index) -> Self:
        return self._with(distances=self.distances.aligned(units))

    def _without_tables(self) -> Self:
        return self._with(method="direct")

    def _origin(self) -> Hashable:
        return (
            self.distances,
            self.kernel,
            self.options,
            self.dynamic,
            self.scaling,
            self.method,
            self.gamma_range,
            self.form,
        )

    def _table(self, distances: Distances, route: str) -> tabulation.Table | None:
        low, high = self.natural_range[0] - _FOOTROOM, self.natural_range[1]
        if self.gamma_range is not None:
            low, high = np.log(self.gamma_range)
        information = None if self.scaling == "unit" else "matrix"
        if information and route != "matrix":
            # W hardly changes at the top of the default range, so we may cut that off to keep the faster
            # method.
            tops = high - np.arange(1 if self.gamma_range else 15) / 8
            sound = tabulation.well_conditioned(self.kernel, distances, np.array([low, *tops]))
            if sound[0] and sound[1:].any():
                high, information = tops[sound[1:].argmax()], route
        return tabulation.tabulate(self.kernel, distances, float(low), float(high), information)

    def _precompute(self, panel: Panel) -> DecayArrays:
        distances, first = self.distances.aligned(panel.units), np.array(self.natural_range)
        scalar = self.dynamic == ("gamma",) and self.options.variance == "common"
        scalar &= self.form == "lag" and not (self.options.by_unit or self.options.by_date)
        table = None
        # The table has the information of gamma only, without cross terms, and has no lags of the regressors.
        suits = self.form not in WITH_THETA and not (
            self.scaling.startswith("full") and len(self.dynamic) > 1
        )
        if self.method == "auto" and suits and "gamma" in self.dynamic and "rho" not in self.dynamic:
            one_variance = self.options.variance == "common" and "sigma2" not in self.dynamic
            one_variance &= not self.options.by_date
            route = "forms" if scalar and not panel.names else "basis" if one_variance else "matrix"
            table = self._table(distances, route)
        if table is None:
            return DecayArrays(distances.matrix, first, None, None, None)
        assert table.W is not None and table.D is not None
        products = inner_products(table, panel.y, panel.X) if scalar else None
        lags = None if scalar else piecewise.integrate(table.W[:, 0], table.D, np.diff(table.edges))
        if self.scaling == "unit" or table.forms is not None:
            table = table._replace(W=None, D=None)
        inside = np.clip(first, table.edges[0], table.edges[-1])
        return DecayArrays(
            distances.matrix, inside if np.ptp(inside) else table.edges[[0, -1]], table, products, lags
        )

    def _complete_system(self, panel: Panel, arrays: DecayArrays) -> DecaySystem:
        distances, first, table, products, lags = arrays
        natural = tuple(np.float64(end) for end in self.natural_range)
        common = (
            panel.y,
            self.dynamic,
            self.scaling,
            panel.X,
            self.options,
            distances,
            natural,
            first,
            self.kernel,
        )
        form: dict[str, Any] = {"form": self.form, "lagged_columns": tuple(self._lagged_columns(panel.axes))}
        return (
            DecaySystem(*common, **form)
            if table is None
            else TabulatedSystem(*common, table, products, lags, **form)
        )

    def _own_labels(self, axes: Axes) -> dict[str, pd.Index]:
        names = pd.Index(axes.names)
        return {
            "intercept": axes.units,
            "sigma2": axes.units,
            "beta": names,
            "theta": names[self._lagged_columns(axes)],
        }

    def _spectrum(self, panel: Panel) -> None:
        return None

    def _check_design(self, panel: Panel, fixed: list[str]) -> None:
        if self.form in WITH_THETA and not self._lagged_columns(panel.axes):
            raise InputError(
                f'The form "{self.form}" needs a regressor to lag. Add one, or use "lag" or "error".'
            )
        columns = {
            name: values for name, values in panel.regressors().items() if f"beta[{name}]" not in fixed
        }
        refuse_collinear(columns, self.options.intercept, panel.y)

    def _solve(self, data: Prepared, request: Request, traced: bool) -> Solved:
        """Maximise the likelihood.

        Outside `jit`, widen the table while the path reaches its ends, and then confirm the log-likelihood by
        the direct method.
        """
        model = self
        for _ in range(1 + _MOST_WIDENINGS):
            data = model.prepare(data)
            solved, system = SpatialModel._solve(model, data, request, traced), model._system(data)
            if traced or not isinstance(system, TabulatedSystem):
                return solved
            solution, system = solved.solution, system.padded()
            below, above, blocked = _contact(system, solution)
            if not (below or above):
                break
            ends = np.exp(np.asarray(system.table.edges)[[0, -1]] + _WIDENING * np.array([-below, above]))
            model = model._with(gamma_range=(float(ends[0]), float(ends[1])))
        if solved.problems:
            return solved
        direct = float(filtering.loglik(system.plain(), solution.params))
        direct -= 0.0 if self.penalty is None else float(self.penalty(solution.params))
        if (
            not (below or above or blocked)
            and abs(direct - solution.status.loglik) <= 1e-9 * data.panel.y.size
        ):
            return solved._replace(status=dataclasses.replace(solution.status, loglik=direct))
        # The table is not accurate enough for these data, so we continue with the direct method.
        model = self._without_tables()
        start = np.where(
            np.isfinite(direct), system.layout().flatten(solution.highest.params, np), request.start
        )
        return model._solve(model.prepare(data), request._replace(start=start), traced)

    def _problems(
        self, system: System, solution: Solution, paths: dict[str, Any], panel: Panel
    ) -> Iterator[Problem]:
        yield from distribution_problems(
            self.options, self.dynamic, panel, paths.get("nu", solution.params.get("nu"))
        )
        if self.form in WITH_THETA:
            return
        name = "rho_level" if "rho" in self.dynamic else "rho"
        size = np.sqrt(np.mean(np.square(paths["rho"] if "rho" in paths else solution.params[name])))
        # Near rho = 0 its information is at least that of a W with equal weights, about 2 a date.
        at = system.layout().slices[name].start
        curvature = float(solution.hessian[at, at]) if solution.interior[at] else 2.0 * len(system.y)
        if not np.arctanh(size) * np.sqrt(abs(curvature)) > _SPURIOUS_Z:
            message = (
                f"gamma is not identified, or only weakly: rho is near zero (of size {size:.3f}), so W "
                "hardly enters the likelihood. Do not interpret gamma, its path or its standard errors."
            )
            yield IdentificationWarning, message

    def _describe(self) -> tuple[str, dict[str, str]]:
        details = {"Weights": f"{self.kernel.name} decay, {NORMALIZATIONS[self.kernel.normalize]}"}
        details |= self._describe_dynamics() | self.options.describe()
        if "gamma" in self.dynamic:
            details["Link"] = "gamma = exp(f)" + (", rho = tanh(f)" if "rho" in self.dynamic else "")
        return (
            f"{'Score-driven' if self.dynamic else 'Static'} distance-decay model{_FORMS[self.form]}",
            details,
        )

    def _arguments(self) -> dict[str, Any]:
        kernel = {"decay": self.kernel.name, "normalize": self.kernel.normalize}
        return super()._arguments() | vars(self.options) | kernel


def _contact(system: TabulatedSystem, solution: Solution) -> tuple[int, int, bool]:
    """Whether the best path met the table's lower end, its upper end, or a piece that is not accurate."""
    if solution.status.converged and not solution.highest.loglik > solution.status.loglik + 1e-3:
        return 0, 0, False
    result = jax.device_get(filtering.diagnosed(system, solution.highest.params).filtered)
    path = np.log(result.paths["gamma"][: None if result.status.ok else int(result.status.first_bad) + 1])
    edges, low, high = np.asarray(system.table.edges), path.min() - _NEAR, path.max() + _NEAR
    trusted = np.asarray(trusted_pieces(system, solution.highest.params))
    return (
        int(low < edges[0]),
        int(high > edges[-1]),
        not trusted[(edges[1:] > low) & (edges[:-1] < high)].all(),
    )

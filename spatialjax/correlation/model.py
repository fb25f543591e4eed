"""`SpatialDCC`: conditional correlations that depend on recent data and on the distances between units."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from spatialjax.core.arrays import (
    Params,
    Scalar,
    as_key,
    is_traced,
    numbers,
    on_host,
    require_float64,
)
from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.compilation import is_staged
from spatialjax.core.errors import InputError
from spatialjax.core.filtered import Filtered
from spatialjax.core.memory import require_memory
from spatialjax.core.status import Status
from spatialjax.correlation import binding, evaluation, filtering, kernel, pairs, report, simulation, two_step
from spatialjax.correlation.binding import Geography, Prepared, Recipe
from spatialjax.correlation.likelihood import MOST_STARTS, CorrelationLikelihood
from spatialjax.correlation.result import DCCFit
from spatialjax.correlation.system import DYNAMICS, ENGLE, SPATIAL, Correlations
from spatialjax.data.checks import refuse_dependent_series, refuse_regressors
from spatialjax.data.distances import Distances
from spatialjax.data.labelled import Labelled, read_correlations
from spatialjax.data.labels import units_of
from spatialjax.data.panel import Panel, blank_panel
from spatialjax.estimation.arguments import Options, Parameters, checked_state
from spatialjax.estimation.model import LikelihoodModel, Solved
from spatialjax.estimation.problems import Problem, warn_all
from spatialjax.estimation.solution import solve
from spatialjax.estimation.space import Request, layout_of
from spatialjax.volatility import checks, first_step
from spatialjax.volatility import model as garch
from spatialjax.volatility.likelihood import FirstStep
from spatialjax.volatility.marginals import Marginals, Paths, Volatility
from spatialjax.volatility.result import GarchFit, named_paths
from spatialjax.volatility.sample import Sample


def _parameters(system: Correlations, units: pd.Index) -> Parameters:
    return Parameters(system.declare(), lambda *_: units, system.conditions)


class SpatialDCC(LikelihoodModel[DCCFit]):
    """Dynamic conditional correlations (DCC), in which nearby units may respond more to recent data.

    The first step fits a volatility model to each series, and gives the standardised residuals u. The second
    step estimates the dynamics of their correlation matrix R[t]. With distances, the default is

        R[t] = R + alpha (R[t-1] - R) + beta (Psi[t-1] - R) + gamma (W * Psi[t-1] - R)
        W[i, j] = exp(-(distance[i, j] / bandwidth)^2 / 2)

    Here R is the target matrix, Psi[t-1] holds the correlations of the `window` residuals before t, and `*`
    multiplies entry by entry. Engle's model, `dynamics="engle"`, scales this Q[t] to a unit diagonal:

        Q[t] = (1 - a - b) R + a u[t-1] u[t-1]' + b Q[t-1]

    `params` holds only the parameters of the second step. Depending on the options, these are `alpha`,
    `beta`, `gamma`, `c`, `a`, `b`, `g`, `bandwidth` and `nu`. The first step is in `fit.marginals`.

    Args:
        distances: A `Distances`, or "garch" for the distance between the series' volatility models.
        bandwidth: "maxmin" (the largest distance to a nearest neighbour), "10p" or "20p" (10% or 20% of the
            largest distance), "estimate", or a number.
        window: The number of dates in Psi. The first `window` dates have R[t] = R, and are left out of the
            likelihood of the correlations. The default is N. For a composite likelihood it is one, or the
            number of lags in the marginals' means.
        marginals: The first step: "gjr", "garch", "constant", a `GJRGarch`, the result of its `fit`, or
            "none" for data that are already standardised. Regressors in the panel enter the marginals' means.
        dynamics: "spatial", "tse-tsui" (the same without gamma), "constant", "engle", or "spatial-engle",
            which adds `gamma W * (u u' - R)` to Q[t]. The default is "spatial" with distances and "tse-tsui"
            without. With a composite likelihood it is "spatial-engle" or "engle".
        target: How R is found: "factor" estimates `cc' + Delta`, where Delta makes the diagonal one, "sample"
            is the correlation matrix of u, and "shrunk" shrinks that towards its mean correlation. A matrix
            fixes R. The default is "factor", but "sample" for Engle's dynamics and "shrunk" for a composite
            likelihood.
        errors: "normal", or "t" for a multivariate t distribution with unit variances and `nu` degrees of
            freedom.
        repair: Whether to repair a W that is not positive semi-definite. By default it is refused.
        asymmetric: Whether joint negative residuals raise Engle's Q[t] further, with the coefficient `g`.
            It needs `dynamics="engle"`, which is then the default if there are no distances.
        likelihood: "full", or "composite" for the mean over pairs of series, which suits hundreds of series.
        missing: "refuse", or "marginalize" to fit each series on its own dates and to use the series that are
            observed at each date.

    Examples:
        >>> growth, _ = sj.examples.us_income()
        >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
        >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
        >>> {name: round(float(value), 2) for name, value in fit.params.items()}
        {'a': 0.17, 'b': 0.46}

    References:
        Otranto, Mucciardi and Bertuccelli (2014), for the spatial model.
        Tse and Tsui (2002) and Engle (2002), for the models without distances.
        Cappiello, Engle and Sheppard (2006), for the asymmetric term.
        Pakel, Shephard, Sheppard and Engle (2021), for the composite likelihood.
    """

    distances: Distances | str | None = eqx.field(static=True)
    bandwidth: str | float = eqx.field(static=True)
    window: int | None = eqx.field(static=True)
    volatility: Volatility | None = eqx.field(static=True)
    dynamics: str = eqx.field(static=True)
    target: Labelled | str = eqx.field(static=True)
    errors: str = eqx.field(static=True)
    repair: bool = eqx.field(static=True)
    asymmetric: bool = eqx.field(static=True)
    likelihood: str = eqx.field(static=True)
    missing: str = eqx.field(static=True)
    fitted_marginals: GarchFit | None = eqx.field(static=True)

    def __init__(
        self,
        distances: Distances | str | None = None,
        bandwidth: str | float = "maxmin",
        window: int | None = None,
        marginals: str | garch.GJRGarch | GarchFit = "gjr",
        *,
        dynamics: str | None = None,
        target: Any = None,
        errors: str = "normal",
        repair: bool = False,
        asymmetric: bool = False,
        likelihood: str = "full",
        missing: str = "refuse",
    ) -> None:
        if not (
            distances is None
            or isinstance(distances, Distances)
            or (isinstance(distances, str) and distances == "garch")
        ):
            raise InputError(
                f'distances must be sj.Distances(matrix) or "garch", not {type(distances).__name__}.'
            )
        self.distances, self.repair = distances, flag("repair", repair)
        self.asymmetric = flag("asymmetric", asymmetric)
        self.likelihood = choose("likelihood", likelihood, ("full", "composite"))
        if dynamics is None:
            engle = asymmetric or likelihood == "composite"
            dynamics = (("tse-tsui", "engle") if distances is None else ("spatial", "spatial-engle"))[engle]
        self.dynamics, composite = choose("dynamics", dynamics, DYNAMICS), likelihood == "composite"
        volatility, self.fitted_marginals = first_step.specified(marginals)
        gaps = choose("missing", missing, ("refuse", "marginalize")) != "refuse" or bool(
            volatility and volatility.gaps
        )
        self.volatility, self.missing = (
            volatility and volatility._replace(gaps=gaps),
            "marginalize" if gaps else "refuse",
        )
        named = isinstance(bandwidth, str)
        self.bandwidth = (
            choose("bandwidth", bandwidth, (*kernel.RULES, "estimate"))
            if named
            else numbers("bandwidth", bandwidth, ())
        )
        least = 2 if self.dynamics in ("spatial", "tse-tsui") else 1
        self.window = None if window is None else whole_number("window", window, least)
        if target is None:
            target = "shrunk" if composite else "sample" if self.dynamics in ENGLE else "factor"
        self.target = (
            choose("target", target, ("factor", "sample", "shrunk"))
            if isinstance(target, str)
            else read_correlations(target)
        )
        self.errors = choose("errors", errors, ("normal", "t"))
        if self.asymmetric and self.dynamics != "engle":
            raise InputError(
                f'asymmetric=True is an option of dynamics="engle", and not of "{self.dynamics}".'
            )
        if composite and (self.dynamics not in ENGLE or self.target == "factor"):
            raise InputError(
                'A composite likelihood needs dynamics="engle" or "spatial-engle", and a target other than '
                '"factor".'
            )
        if distances is None and (self.dynamics in SPATIAL or self.bandwidth != "maxmin"):
            raise InputError(
                'Spatial dynamics and a bandwidth need distances: pass sj.Distances(matrix) or "garch".'
            )
        if (
            self.dynamics in SPATIAL
            and distances == "garch"
            and (self.volatility is None or self.volatility.variance == "constant")
        ):
            raise InputError(
                'The GARCH distance comes from the first step, so it needs marginals="gjr" or "garch".'
            )
        if isinstance(distances, Distances) and self.dynamics in SPATIAL:
            Geography.of(distances, distances.units, self.bandwidth, self.repair)

    def _arguments(self) -> dict[str, Any]:
        return {"marginals": first_step.as_argument(self.volatility, self.fitted_marginals)}

    def _origin(self) -> Hashable:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def _recipe(self, units: pd.Index, gaps: bool = False) -> Recipe:
        if len(units) < 2:
            raise InputError(
                "Correlations need two series or more. Check that y has dates in rows and series in columns."
            )
        spatial, geography, composite = self.dynamics in SPATIAL, None, self.likelihood == "composite"
        if spatial and isinstance(self.distances, Distances):
            geography = Geography.of(self.distances, units, self.bandwidth, self.repair)
        target = self.target.on(units) if isinstance(self.target, Labelled) else None
        rule = self.bandwidth if spatial and geography is None else None
        return Recipe(
            geography,
            target,
            self.dynamics,
            self.window or (max(self._lags, 1) if composite else len(units)),
            self.errors == "t",
            str(self.target) if self.target in ("sample", "shrunk") else None,
            rule,
            self.asymmetric,
            pairs.chosen(units, geography and geography.squares) if composite else None,
            gaps,
            self.missing != "refuse",
        )

    @property
    def _lags(self) -> int:
        return self.volatility.lags if self.volatility else 0

    def _checked(self, data: Panel | Prepared, resumed: bool = False) -> Panel:
        panel = checks.returns(
            data.panel if isinstance(data, Prepared) else data, self.missing != "refuse", resumed
        )
        if self.volatility is None:
            refuse_regressors(panel, 'With marginals="none", SpatialDCC', "Or use other marginals.")
        return panel

    def _has_gaps(self, y: Any) -> bool:
        return self.missing != "refuse" and (is_traced(y) or bool(np.isnan(y).any()))

    def _sample(self, panel: Panel, recent: Any = None) -> Sample:
        return Sample.of(panel.y, panel.X, self._lags, self.missing != "refuse", recent)

    def prepare(self, panel: Panel | Prepared) -> Prepared:
        """Fit the first step and compute the windows' correlations, so that later calls can reuse them.

        Like `loglik`, `filter`, `simulate` and `estimate`, this needs float64 and accepts traced data.

        Args:
            panel: The returns. Data prepared by another model keep their first step if it is of the same
                kind.

        Returns:
            A `Prepared` object, which `fit`, `estimate`, `filter` and `loglik` accept in place of the panel.

        Examples:
            >>> import jax
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> with jax.enable_x64(True):
            ...     data = sj.SpatialDCC(dynamics="engle").prepare(panel)
            >>> sj.SpatialDCC(dynamics="engle").fit(data).converged
            True
        """
        require_float64()
        if isinstance(panel, Prepared) and panel.origin == self._origin():
            return panel
        first, panel = panel.first if isinstance(panel, Prepared) else None, self._checked(panel)
        same = first and self.volatility and first.marginals.volatility == self.volatility.on(panel)
        return self._prepare(
            panel, first if same and not self.fitted_marginals else None, self.fitted_marginals
        )

    def _prepare(self, panel: Panel, first: FirstStep | None, given: GarchFit | None) -> Prepared:
        recipe, (dates, size) = self._recipe(panel.units), panel.y.shape
        if recipe.window >= dates:
            raise InputError(
                f"The window of {recipe.window} dates{' (the number of series)' * (self.window is None)} "
                f"leaves none of the panel's {dates}. Pass a shorter `window`, and check that dates are in "
                "rows."
            )
        if recipe.window < self._lags:
            raise InputError(f"The window must cover the marginals' lags. Pass window={self._lags}.")
        if recipe.estimator == "sample" and dates <= size:
            raise InputError(
                f"The sample correlation of {size} series over {dates} dates is singular. Use "
                'target="factor" or "shrunk".'
            )
        require_memory(
            10 * dates * size**2
            if recipe.pairs is None
            else 40 * dates * recipe.pairs.shape[1] + 100 * size**2,
            f"The correlations of {size:,} series at {dates:,} dates",
            'Use likelihood="composite", or fewer of either.'
            if recipe.pairs is None
            else "Use fewer of either.",
        )
        if first is None and self.volatility is not None:
            first = first_step.fitted(self.volatility, given, panel)
        return self._rebound(panel, first and first.marginals, dates, first)

    def _rebound(
        self,
        panel: Panel,
        marginals: Marginals | None,
        first_dates: int,
        first: FirstStep | None = None,
        matrices: Params | None = None,
    ) -> Prepared:
        """Prepare data with known marginals. R comes from the `first_dates`, unless `matrices` holds it."""
        recipe, sample = self._recipe(panel.units, self._has_gaps(panel.y)), self._sample(panel)
        rows = sample if is_staged(panel) else sample.padded()
        system, variances = binding.bound(recipe, rows, len(panel.times), marginals, first_dates, matrices)
        return Prepared(panel, sample, marginals, first, recipe, system, variances, self._origin())

    def loglik(self, params: Params, data: Panel | Prepared) -> Scalar:
        """Compute the log-likelihood of y at given parameters of the correlations.

        It covers both steps, and is the full likelihood even if the model is estimated by a composite one.
        The first `window` dates contribute only their marginal densities, if the model has marginals.

        Args:
            params: The parameters of the second step, by name.
            data: A panel, to which the first step is then fitted, or the result of `prepare`.

        Returns:
            A scalar array, which is minus infinity if the filter fails.

        Examples:
            >>> import jax
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> with jax.enable_x64(True):
            ...     print(np.isclose(fit.model.loglik(fit.params, panel), fit.loglik))
            True
        """
        data = self.prepare(data)
        if data.recipe.pairs is not None:
            return self.filter(params, data).loglik
        return filtering.loglik(
            data.system, _parameters(data.system, data.panel.units).checked(params, "params")
        )

    def filter(self, params: Params, data: Panel | Prepared, *, state: Params | None = None) -> Filtered:
        """Compute the conditional correlations and variances at given parameters.

        Args:
            params: The parameters of the second step, by name.
            data: A panel, or the result of `prepare`.
            state: The `state` of an earlier run, to continue on later dates with its first step and its R. By
                default the filter starts at R.

        Returns:
            A `Filtered`. Its paths are `R` (T, N, N), `mean_correlation` (T,), `sigma2` and `u` (T, N), and
            either the term `spatial` or Engle's `Q` (T, N, N). A composite likelihood keeps no matrices. The
            matrices and variances in row t use only data before t.

        Examples:
            >>> import jax
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> with jax.enable_x64(True):
            ...     output = sj.SpatialDCC(dynamics="engle").filter({"a": 0.05, "b": 0.9}, panel)
            >>> output.paths["R"].shape
            (79, 3, 3)
        """
        if state is not None:
            return self._resumed(params, data, state)
        data = self.prepare(data)
        system, dates = data.system, len(data.panel.times)
        params, (u, offsets, variances) = (
            _parameters(system, data.panel.units).checked(params, "params"),
            on_host((system.u, system.offsets, data.variances)),
        )
        paths = named_paths(
            Volatility("constant"), data.sample, Paths(u[:dates], variances[: dates + 1], u, u)
        )
        if system.pairs is None:
            output = on_host(filtering.filtered(system, params))._first(dates)
            matrix = output.paths.get("Q", output.paths["R"])[-1]
        else:
            residuals = paths["u"] if data.recipe.gaps else u[:dates]
            output, (matrix, *_) = simulation.stepped(
                system, params, simulation.first_state(system, params), residuals, offsets[:dates]
            )
        state = {"matrix": matrix, "recent": paths["u"][-system.window :], "sigma2": variances[dates]}
        state |= self._matrices(data) | ({"lags": data.sample.recent} if self._lags else {})
        state |= {
            f"marginal_{name}": one for name, one in (data.marginals.params if data.marginals else {}).items()
        }
        return jax.device_put(dataclasses.replace(output, paths=output.paths | paths, state=state))

    def _matrices(self, data: Prepared) -> Params:
        """The long-run matrices estimated from the sample, which are needed to filter later dates."""
        return {name: getattr(data.system, name) for name in data.recipe.matrix_names()}

    def _resumed(self, params: Params, data: Panel | Prepared, state: Any) -> Filtered:
        require_float64()
        panel = self._checked(data, resumed=True)
        recipe, size = self._recipe(panel.units, self.missing != "refuse"), len(panel.units)
        volatility = self.volatility and self.volatility.on(panel)
        names = list(volatility.declare()) if volatility else []
        shapes = {"matrix": (size, size), "recent": (recipe.window, size), "sigma2": (size,)}
        shapes |= dict.fromkeys(recipe.matrix_names(), (size, size)) | (
            {"lags": (self._lags, size)} if self._lags else {}
        )
        state = checked_state(state, shapes | {f"marginal_{name}": (size,) for name in names})
        own, sample = (
            {name: state[f"marginal_{name}"] for name in names},
            self._sample(panel, state.get("lags")),
        )
        system = recipe.system(
            panel.y, panel.y[:, 0], state, own, None, np.ones(panel.y.shape, bool) if recipe.gaps else None
        )
        params = _parameters(system, panel.units).checked(params, "params")
        return simulation.resumed(
            system, params, volatility and Marginals(volatility, own, state["sigma2"]), sample, state
        )

    def simulate(
        self,
        params: Params,
        key: PRNGKeyArray,
        periods: int,
        *,
        marginals: Params | None = None,
        units: Any = None,
        times: Any = None,
        X: Any = None,
        names: Any = None,
    ) -> tuple[Panel, dict[str, Array]]:
        """Simulate a panel from the model at given parameters.

        The target must be "factor" or a matrix, because there is no sample to estimate R from.

        Args:
            params: The parameters of the second step, by name.
            key: A key from `jax.random.key`.
            periods: The number of dates.
            marginals: The parameters of the first step. Without them the series have mean zero and variance
                one.
            units: Labels, or the number of series. The default is taken from the distances, the target or c.
            times: Labels for the dates.
            X: Regressors for the marginals' means, (periods, N, K).
            names: The names of the regressors.

        Returns:
            The panel, and a dict of the true paths: `R` (T, N, N), `mean_correlation` (T,), `sigma2` and `u`
            (T, N).

        Examples:
            >>> import jax
            >>> truth = {"alpha": 0.8, "beta": 0.1, "c": [0.8, 0.7, 0.6]}
            >>> with jax.enable_x64(True):
            ...     panel, paths = sj.SpatialDCC().simulate(truth, jax.random.key(0), 100)
            >>> panel.y.shape, paths["R"].shape
            ((100, 3), (100, 3, 3))
        """
        require_float64()
        if self.target in ("sample", "shrunk"):
            raise InputError(
                "There is no sample to take R from. Build the model with target=matrix, or use fit.simulate."
            )
        known = [one.units for one in (self.distances, self.target) if isinstance(one, Distances | Labelled)]
        units = next(
            (one for one in (units, *known, units_of(params), units_of(marginals)) if one is not None),
            None,
        )
        if units is None:
            raise InputError("This model does not know the number of series. Pass units=N, or their labels.")
        blank = blank_panel(periods, units, times, X, names)
        recipe = self._recipe(blank.units)
        if marginals is not None and self.volatility is None:
            raise InputError('This model has marginals="none", so it takes no parameters for them.')
        if marginals is None and recipe.rule is not None:
            raise InputError(
                "The GARCH distance needs the volatility models: pass their parameters as marginals=."
            )
        first = None
        if marginals is not None and self.volatility is not None:
            volatility = self.volatility.on(blank)
            marginals = garch.parameters(volatility, blank.units).checked(marginals, "marginals")
            first = Marginals(volatility, marginals, np.ones(len(blank.units)))
        system = recipe.system(blank.y, blank.y[:, 0], {}, marginals)
        params = _parameters(system, blank.units).checked(params, "params")
        y, paths = simulation.returns(system, params, first, blank.X, as_key(key))
        if not is_traced(y) and np.isnan(y).any():
            raise InputError("The simulated Q is not positive definite at some date. Lower gamma or g.")
        return Panel(y, blank.X, blank.axes), paths

    def _request(self, data: Panel | Prepared, options: Options) -> tuple[Prepared, Request]:
        if options.check:
            panel = self._checked(data)
            refuse_dependent_series(panel, "common")
            warn_all(report.data_problems(self, panel))
        data = self.prepare(data)
        system, panel = data.system, data.panel
        request = _parameters(system, panel.units).request(options, MOST_STARTS)
        request = CorrelationLikelihood(system).without_idle(request)
        layout = layout_of(system.declare())
        free = np.ones(layout.size, dtype=bool) if is_traced(request) else np.isnan(request.fixed)
        if free.any() and len(panel.times) - system.window < 10:
            raise InputError(
                f"Too few dates: the window leaves {len(panel.times) - system.window} of {len(panel.times)}, "
                "and estimating needs at least 10. Pass a shorter `window`."
            )
        estimated = {name for name in layout.shapes if free[layout.slices[name]].any()}
        if len(panel.units) == 2 and ({"beta", "gamma", "c"} <= estimated) and not is_traced(request):
            raise InputError(
                "With two series there is one distance, so gamma and beta are not both identified. Use "
                'dynamics="tse-tsui".'
            )
        return data, request

    def _solve(self, data: Prepared, request: Request, traced: bool) -> Solved:
        """The status of the solution covers both steps."""
        solution = solve(CorrelationLikelihood(data.system), request, traced)
        if data.first is None:
            return Solved(self, data, request, solution)
        own, first = on_host((solution.status.code, data.first.solutions.status.code))
        status = dataclasses.replace(solution.status, code=own + (own == 0) * first.max())
        return Solved(self, data, request, solution, status=status)

    def _std_errors(self, solved: Solved) -> Params:
        data = solved.data
        if data.first is None and not data.recipe.sampled:
            return super()._std_errors(solved)
        return two_step.std_errors(data.recipe, data.sample, data.first, solved.solution)

    def _checked_covariance(self, kind: str) -> str:
        if self.likelihood == "composite" and kind in ("hessian", "opg"):
            raise InputError(
                f'Pairs overlap, so covariance="{kind}" is wrong for a composite likelihood. Use "sandwich".'
            )
        return super()._checked_covariance(kind)

    def _result(self, solved: Solved, covariance: str) -> tuple[DCCFit, list[Problem]]:
        return report.assemble(solved, covariance)

    def estimate(
        self,
        data: Panel | Prepared,
        start: Params | None = None,
        *,
        fixed: Params | None = None,
        bounds: Params | None = None,
        starts: int | None = None,
        max_iterations: int | None = None,
        std_errors: bool = False,
    ) -> tuple[Params, Status]:
        """Estimate the model as `fit` does, in a form that works under `jit` and in `sj.replicate`.

        Args:
            data: A panel, or the result of `prepare`.
            start: Starting values, by name.
            fixed: Parameters to fix, with their values.
            bounds: A pair (low, high) for each parameter whose range is to be narrowed.
            starts: How many starting values of the persistence to try, as in `fit`.
            max_iterations: The largest number of likelihood evaluations in one optimiser run.
            std_errors: Whether to put sandwich standard errors, which account for the first step, in the
                status.

        Returns:
            The estimates of the second step as a dict of arrays, and a `Status` that covers both steps. The
            status's `loglik` is the function that was maximised, which may be a composite likelihood.

        Examples:
            >>> import jax
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> with jax.enable_x64(True):
            ...     params, status = sj.SpatialDCC(dynamics="engle").estimate(panel)
            >>> round(float(params["a"]), 2), bool(status.converged)
            (0.17, True)
        """
        return self._estimate(data, Options(start, fixed, bounds, starts, max_iterations, False), std_errors)

    def fit(
        self,
        panel: Panel | Prepared,
        start: Params | None = None,
        *,
        fixed: Params | None = None,
        bounds: Params | None = None,
        starts: int | None = None,
        covariance: str = "sandwich",
        max_iterations: int | None = None,
        progress: bool | None = None,
    ) -> DCCFit:
        """Estimate the marginals and then the correlations, each by maximum likelihood.

        Args:
            panel: The returns, or the result of `prepare`.
            start: Starting values, by name. If they include a coefficient of the recursion, no other starting
                value of the persistence is tried.
            fixed: Parameters to fix, with their values. Single entries of c are fixed by label.
            bounds: A pair (low, high) that narrows a parameter's range, as in `{"alpha": (0.5, None)}`.
            starts: How many starting values of the persistence to try, up to 3. By default one is tried, and
                the others only if a quite different persistence fits nearly as well.
            covariance: "sandwich" accounts for the first step. The faster "hessian" and "opg" treat it as
                known.
            max_iterations: The largest number of likelihood evaluations in one optimiser run.
            progress: Whether to show progress. By default a long fit shows it in a terminal or a notebook.

        Returns:
            A `DCCFit`. Its `marginals` is the fit of the first step.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> fit.converged, fit.correlations(2009).shape
            (True, (3, 3))
        """
        return self._fit(panel, Options(start, fixed, bounds, starts, max_iterations), covariance, progress)

    def evaluate(
        self, panel: Panel, window: int, refit: int | None = None, *, expanding: bool = False, **options: Any
    ) -> evaluation.CovarianceEvaluation:
        """Make rolling one-step forecasts of the covariance matrix, for every date after the first sample.

        Each forecast uses only earlier dates. Between two estimations the parameters stay fixed, and the
        filter takes in each new observation.

        Args:
            panel: The returns. Any regressors are treated as known one date in advance.
            window: The number of dates in each estimation sample. It is unrelated to the model's `window`.
            refit: The number of dates after which both steps are estimated again. By default they are
                estimated only once.
            expanding: Whether each sample starts at the first date, instead of rolling forward.
            **options: Passed to `fit`.

        Returns:
            A `CovarianceEvaluation`, with the covariances, log scores, portfolios and value at risk of
            the `T - window` target dates.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> rolling = sj.SpatialDCC(dynamics="engle").evaluate(panel, window=70)
            >>> len(rolling.scores), rolling.covariances(2009).shape
            (9, (3, 3))
        """
        return evaluation.evaluate(self, self._checked(panel), window, refit, expanding, options)

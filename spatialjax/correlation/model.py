"""`SpatialDCC`: conditional correlations that move with the recent past and with distance."""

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
    pad_dates,
    require_float64,
)
from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.compilation import is_staged
from spatialjax.core.errors import InputError
from spatialjax.core.filtered import Filtered
from spatialjax.core.memory import require_memory
from spatialjax.core.status import Status
from spatialjax.correlation import binding, checks, filtering, kernel, report, simulation, two_step
from spatialjax.correlation.binding import Geography, Prepared, Recipe
from spatialjax.correlation.garch import model as garch
from spatialjax.correlation.garch.likelihood import FirstStep, first_step
from spatialjax.correlation.garch.volatility import Marginals, Volatility
from spatialjax.correlation.likelihood import MOST_STARTS, CorrelationLikelihood
from spatialjax.correlation.result import DCCFit
from spatialjax.correlation.system import DYNAMICS, Correlations
from spatialjax.data.checks import refuse_dependent_series
from spatialjax.data.distances import Distances
from spatialjax.data.labelled import Labelled, read_correlations
from spatialjax.data.labels import units_of
from spatialjax.data.panel import Panel, blank_panel
from spatialjax.estimation.arguments import Options, Parameters, checked_state
from spatialjax.estimation.model import LikelihoodModel, Solved
from spatialjax.estimation.problems import Problem, warn_all
from spatialjax.estimation.solution import solve
from spatialjax.estimation.space import Request, layout_of

_MARGINALS = {name: Volatility(name) for name in ("gjr", "garch", "constant")} | {"none": None}


def _parameters(system: Correlations, units: pd.Index) -> Parameters:
    return Parameters(system.declare(), lambda *_: units, system.conditions)


class SpatialDCC(LikelihoodModel[DCCFit]):
    """The model of Otranto, Mucciardi and Bertuccelli (2014), and the usual models of moving correlations.

    `R[t] = R + alpha (R[t-1] - R) + beta (Psi[t-1] - R) + gamma (W * Psi[t-1] - R)`. Psi holds the
    correlations of the last `window` standardised residuals, and W is a Gaussian kernel of the distances.
    `prepare` fits the first step, so `params` holds only those of the correlations: `alpha`, `beta`,
    `gamma` and `c`, and as the options ask `a`, `b`, `bandwidth` and `nu`.

    Args:
        distances: `Distances`, or "garch" for the distance between the series' volatility models.
        bandwidth: "maxmin", "10p", "20p", "estimate", or a distance.
        window: The dates in Psi, by default N. That many first dates stay at R, and out of its likelihood.
        marginals: "gjr", "garch", "constant", a `GJRGarch`, or "none" for standardised data.
        dynamics: "spatial", "tse-tsui" (no gamma), "constant", or "engle" for
            `Q[t] = (1 - a - b) R + a u u' + b Q[t-1]`. The default is "spatial", or without distances
            "tse-tsui".
        target: R is "factor" for `cc' + Delta`, "sample" for the residuals' correlation, or a matrix. The
            default is "factor", or for Engle's model "sample".
        errors: "normal", or "t" for a multivariate t of variance one, with `nu`.
        repair: Whether to mend a kernel that is not positive semi-definite, where it would be refused.
    """

    distances: Distances | str | None = eqx.field(static=True)
    bandwidth: str | float = eqx.field(static=True)
    window: int | None = eqx.field(static=True)
    volatility: Volatility | None = eqx.field(static=True)
    dynamics: str = eqx.field(static=True)
    target: Labelled | str = eqx.field(static=True)
    errors: str = eqx.field(static=True)
    repair: bool = eqx.field(static=True)

    def __init__(
        self,
        distances: Distances | str | None = None,
        bandwidth: str | float = "maxmin",
        window: int | None = None,
        marginals: str | garch.GJRGarch = "gjr",
        *,
        dynamics: str | None = None,
        target: Any = None,
        errors: str = "normal",
        repair: bool = False,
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
        self.dynamics = choose(
            "dynamics",
            ("tse-tsui" if distances is None else "spatial") if dynamics is None else dynamics,
            DYNAMICS,
        )
        self.volatility = (
            marginals.volatility
            if isinstance(marginals, garch.GJRGarch)
            else _MARGINALS[choose("marginals", marginals, _MARGINALS)]
        )
        named = isinstance(bandwidth, str)
        self.bandwidth = (
            choose("bandwidth", bandwidth, (*kernel.RULES, "estimate"))
            if named
            else numbers("bandwidth", bandwidth, ())
        )
        least = 2 if self.dynamics in ("spatial", "tse-tsui") else 1
        self.window = None if window is None else whole_number("window", window, least)
        target = ("sample" if self.dynamics == "engle" else "factor") if target is None else target
        self.target = (
            choose("target", target, ("factor", "sample"))
            if isinstance(target, str)
            else read_correlations(target)
        )
        self.errors = choose("errors", errors, ("normal", "t"))
        if distances is None and (self.dynamics == "spatial" or self.bandwidth != "maxmin"):
            raise InputError(
                'Spatial dynamics and a bandwidth need distances: pass sj.Distances(matrix) or "garch".'
            )
        if (
            self.dynamics == "spatial"
            and distances == "garch"
            and (self.volatility is None or self.volatility.variance == "constant")
        ):
            raise InputError(
                'The GARCH distance comes from the first step, so it needs marginals="gjr" or "garch".'
            )
        if isinstance(distances, Distances) and self.dynamics == "spatial":
            Geography.of(distances, distances.units, self.bandwidth, self.repair)

    def _origin(self) -> Hashable:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def _recipe(self, units: pd.Index) -> Recipe:
        if len(units) < 2:
            raise InputError(
                "Correlations need two series or more. Check that y has dates in rows and series in columns."
            )
        spatial, geography = self.dynamics == "spatial", None
        if spatial and isinstance(self.distances, Distances):
            geography = Geography.of(self.distances, units, self.bandwidth, self.repair)
        target = self.target.on(units) if isinstance(self.target, Labelled) else None
        rule = self.bandwidth if spatial and geography is None else None
        return Recipe(
            geography,
            target,
            self.dynamics,
            self.window or len(units),
            self.errors == "t",
            self.target == "sample",
            rule,
        )

    def prepare(self, panel: Panel | Prepared) -> Prepared:
        """Match labels, fit the first step and form the windows. y may be traced.

        Data prepared by another model keep their first step if it is of the same kind.
        """
        require_float64()
        if isinstance(panel, Prepared) and panel.origin == self._origin():
            return panel
        first = (
            panel.first
            if isinstance(panel, Prepared)
            and panel.first
            and panel.first.marginals.volatility == self.volatility
            else None
        )
        panel = checks.returns(panel.panel if isinstance(panel, Prepared) else panel, "SpatialDCC")
        recipe, (dates, size) = self._recipe(panel.units), panel.y.shape
        if recipe.window >= dates:
            raise InputError(
                f"The window of {recipe.window} dates{' (the number of series)' * (self.window is None)} "
                f"leaves none of the panel's {dates}. Pass a shorter `window`, and check that dates are in "
                "rows."
            )
        if recipe.sampled and dates <= size:
            raise InputError(
                f"The sample correlation of {size} series over {dates} dates is singular. Use "
                'target="factor".'
            )
        require_memory(
            10 * dates * size**2,
            f"The correlations of {size:,} series at {dates:,} dates",
            "Use fewer of either.",
        )
        if first is None and self.volatility is not None:
            request = garch.checked_request(self.volatility, panel, Options())
            first = first_step(self.volatility, panel.y, request, is_staged(panel))
        return self._rebound(panel, first and first.marginals, dates, first)

    def _rebound(
        self, panel: Panel, marginals: Marginals | None, sample: int, first: FirstStep | None = None
    ) -> Prepared:
        """Data with given marginal models, and any sample correlation from the first `sample` dates."""
        recipe, y = self._recipe(panel.units), panel.y if is_staged(panel) else pad_dates(panel.y)
        system, variances = binding.bound(recipe, y, len(panel.times), marginals, sample)
        return Prepared(panel, marginals, first, recipe, system, variances, self._origin())

    def loglik(self, params: Params, data: Panel | Prepared) -> Scalar:
        """The log-likelihood of y, or minus infinity where the filter fails.

        The dates of the first window count only with their marginal densities, if there are any.
        """
        data = self.prepare(data)
        return filtering.loglik(
            data.system, _parameters(data.system, data.panel.units).checked(params, "params")
        )

    def filter(self, params: Params, data: Panel | Prepared, *, state: Params | None = None) -> Filtered:
        """Run the filter from R, or on from the `state` of an earlier run, whose first step and R it keeps.

        The paths are `R`, `mean_correlation`, `sigma2`, `u`, and the term `spatial`. Row t uses data before
        t.
        """
        if state is not None:
            return self._resumed(params, data.panel if isinstance(data, Prepared) else data, state)
        data = self.prepare(data)
        params, dates = (
            _parameters(data.system, data.panel.units).checked(params, "params"),
            len(data.panel.times),
        )
        output, variances = on_host((filtering.filtered(data.system, params), data.variances))
        output = output._first(dates)
        paths = output.paths | {"sigma2": variances[:dates]}
        state = {"matrix": paths.get("Q", paths["R"])[-1], "recent": paths["u"][-data.system.window :]}
        state |= {"sigma2": variances[dates]} | (
            {"target": data.system.target} if data.recipe.sampled else {}
        )
        state |= {
            f"marginal_{name}": one for name, one in (data.marginals.params if data.marginals else {}).items()
        }
        return jax.device_put(dataclasses.replace(output, paths=paths, state=state))

    def _resumed(self, params: Params, panel: Panel, state: Any) -> Filtered:
        require_float64()
        panel = checks.returns(panel, "SpatialDCC", resumed=True)
        recipe, size = self._recipe(panel.units), len(panel.units)
        names = list(self.volatility.declare()) if self.volatility else []
        shapes = {"matrix": (size, size), "recent": (recipe.window, size), "sigma2": (size,)}
        shapes |= {"target": (size, size)} if recipe.sampled else {}
        state = checked_state(state, shapes | {f"marginal_{name}": (size,) for name in names})
        own = {name: state[f"marginal_{name}"] for name in names}
        system = recipe.system(panel.y, panel.y[:, 0], state.get("target", recipe.target), own)
        marginals = self.volatility and Marginals(self.volatility, own, state["sigma2"])
        return simulation.resumed(
            system, _parameters(system, panel.units).checked(params, "params"), marginals, state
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
    ) -> tuple[Panel, dict[str, Array]]:
        """Draw a panel, and return it with the true paths.

        Args:
            params: Those of the correlations.
            key: A key from `jax.random.key`.
            periods: The number of dates.
            marginals: The parameters of the first step. Without them the series are standardised.
            units: Labels or a number. The default is the units of the distances, the target or c.
            times: The dates.
        """
        require_float64()
        if self.target == "sample":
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
        blank = blank_panel(periods, units, times)
        recipe = self._recipe(blank.units)
        if marginals is not None and self.volatility is None:
            raise InputError('This model has marginals="none", so it takes no parameters for them.')
        if marginals is None and recipe.rule is not None:
            raise InputError(
                "The GARCH distance needs the volatility models: pass their parameters as marginals=."
            )
        if marginals is not None and self.volatility is not None:
            marginals = garch.parameters(self.volatility, blank.units).checked(marginals, "marginals")
        system = recipe.system(blank.y, blank.y[:, 0], recipe.target, marginals)
        y, paths = simulation.simulate(
            system, _parameters(system, blank.units).checked(params, "params"), marginals, as_key(key)
        )
        return Panel(y, blank.X, blank.axes), paths

    def _request(self, data: Panel | Prepared, options: Options) -> tuple[Prepared, Request]:
        if options.check:
            panel = checks.returns(data.panel if isinstance(data, Prepared) else data, "SpatialDCC")
            refuse_dependent_series(panel, "common")
            warn_all(checks.data_problems(panel, standardised=self.volatility is None))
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
        if len(panel.units) == 2 and {"beta", "gamma", "c"} <= estimated and not is_traced(request):
            raise InputError(
                "With two series there is one distance, so gamma cannot be told from beta. Use "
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
        return two_step.std_errors(data.recipe, data.panel.y, data.first, solved.solution)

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
        """The traceable core of `fit`, with the same options. The status covers both steps.

        With `std_errors`, it also holds the sandwich standard errors, which account for the first step.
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
            panel: The data.
            start: Starting values. With any of the dynamic parameters among them, no other memory is tried.
            fixed: Values to fix. Part of c is fixed by label.
            bounds: A pair (low, high) that narrows a parameter's range, as in `{"alpha": (0.5, None)}`.
            starts: How many starting values of the memory to try, up to 3. The default is one, and all three
                if another memory comes near its maximum.
            covariance: "sandwich" accounts for the first step. The quicker "hessian" and "opg" do not.
            max_iterations: The most evaluations in one run of the optimiser.
            progress: Whether to show progress. By default a long fit does, in a terminal or a notebook.

        Returns:
            The labelled result. The first step is its `marginals`.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, :3])
            >>> sj.SpatialDCC(dynamics="engle").fit(panel).correlations(2009).shape
            (3, 3)
        """
        return self._fit(panel, Options(start, fixed, bounds, starts, max_iterations), covariance, progress)

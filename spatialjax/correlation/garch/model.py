"""`GJRGarch`: a volatility model for each series of a panel."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from spatialjax.core.arrays import Params, Scalar, as_key, on_host, require_float64
from spatialjax.core.checks import choose, flag
from spatialjax.core.compilation import compiled
from spatialjax.core.errors import InputError
from spatialjax.core.filtered import Filtered, all_hold, judged
from spatialjax.core.status import Status
from spatialjax.correlation import checks
from spatialjax.correlation.garch import report, simulation
from spatialjax.correlation.garch.likelihood import first_step
from spatialjax.correlation.garch.result import GarchFit, filter_series
from spatialjax.correlation.garch.volatility import Marginals, Table, Volatility
from spatialjax.data.labels import units_of
from spatialjax.data.panel import Panel, blank_panel
from spatialjax.estimation.arguments import Options, Parameters, checked_state
from spatialjax.estimation.model import LikelihoodModel, Solved
from spatialjax.estimation.problems import Problem
from spatialjax.estimation.solution import Solution
from spatialjax.estimation.space import Request

_LEAST_DATES = {"gjr": 20, "garch": 20, "constant": 3}


@compiled(static=1, calls=1000)
def _filtered(volatility: Volatility, params: Params, y: Table, state: Params | None) -> Filtered:
    marginals = Marginals(volatility, params, volatility.backcast(y))
    u, variances, densities = filter_series(marginals, y, state and state["sigma2"])
    paths, valid = {"sigma2": variances[:-1], "u": u}, all_hold(volatility.conditions(params))
    return dataclasses.replace(judged(paths, densities.sum(axis=1), valid), state={"sigma2": variances[-1]})


@compiled()
def _std_errors(solutions: Solution) -> Params:
    return jax.vmap(Solution.std_errors)(solutions)


def parameters(volatility: Volatility, units: pd.Index) -> Parameters:
    """The parameters as users pass them, with an entry for each unit."""
    return Parameters(volatility.declare((len(units),)), lambda *_: units, volatility.conditions)


def checked_request(volatility: Volatility, panel: Panel, options: Options) -> Request:
    if len(panel.times) < (least := _LEAST_DATES[volatility.variance]):
        raise InputError(
            f"Too few dates: the panel has {len(panel.times)}, and the variances need at least {least}. "
            "Check that dates are in rows."
        )
    limit = 150 if options.max_iterations is None else options.max_iterations
    return parameters(volatility, panel.units).request(options._replace(max_iterations=limit), 1)


class GJRGarch(LikelihoodModel[GarchFit]):
    """`sigma2[t+1] = omega + (alpha + gamma * (e[t] < 0)) * e[t]^2 + beta * sigma2[t]`, with `e = y - mu`.

    Each parameter has an entry for each series, in the panel's order, and the series are fitted separately.
    The names, limits and start-up variance are those of the arch package.

    Args:
        asymmetric: False gives GARCH, which has no gamma.
        mean: "constant", or "zero" for no mu.
        errors: "normal", or "t" for Student's t of variance one, with `nu`.
    """

    volatility: Volatility = eqx.field(static=True)

    def __init__(self, asymmetric: bool = True, *, mean: str = "constant", errors: str = "normal") -> None:
        self.volatility = Volatility(
            "gjr" if flag("asymmetric", asymmetric) else "garch",
            choose("mean", mean, ("constant", "zero")) == "constant",
            choose("errors", errors, ("normal", "t")) == "t",
        )

    def prepare(self, panel: Panel) -> Panel:
        """Check the panel, whose y may be traced. There is no other one-off work."""
        require_float64()
        return checks.returns(panel, "GJRGarch")

    def filter(self, params: Params, data: Panel, *, state: Params | None = None) -> Filtered:
        """Run the filter from the start-up variance, or on from the `state` of an earlier run.

        The paths are the variances `sigma2` and the standardised residuals `u`. Row t uses data before t.
        """
        require_float64()
        panel = checks.returns(data, "GJRGarch", resumed=state is not None)
        params = parameters(self.volatility, panel.units).checked(params, "params")
        return _filtered(
            self.volatility, params, panel.y, checked_state(state, {"sigma2": panel.y.shape[1:]})
        )

    def loglik(self, params: Params, data: Panel) -> Scalar:
        """The sum of the series' log-likelihoods."""
        return self.filter(params, data).loglik

    def simulate(
        self, params: Params, key: PRNGKeyArray, periods: int, *, units: Any = None, times: Any = None
    ) -> tuple[Panel, dict[str, Array]]:
        """Independent series that start at their long-run variances. `units` is a number or labels."""
        require_float64()
        blank = blank_panel(periods, units_of(params, 1) if units is None else units, times)
        params = parameters(self.volatility, blank.units).checked(params, "params")
        y, paths = simulation.simulate(len(blank.times), params, as_key(key), None)
        return Panel(y, blank.X, blank.axes), paths

    def _request(self, data: Panel, options: Options) -> tuple[Panel, Request]:
        panel = self.prepare(data)
        return panel, checked_request(self.volatility, panel, options)

    def _solve(self, data: Panel, request: Request, traced: bool) -> Solved:
        first = first_step(self.volatility, data.y, request, traced)
        return Solved(self, (data, first), request, first.solutions, status=first.status())

    def _std_errors(self, solved: Solved) -> Params:
        return _std_errors(solved.data[1].solutions)

    def _result(self, solved: Solved, covariance: str) -> tuple[GarchFit, list[Problem]]:
        return report.assemble(self, on_host(solved.data[0]), solved.data[1], covariance)

    def estimate(
        self,
        data: Panel,
        start: Params | None = None,
        *,
        fixed: Params | None = None,
        bounds: Params | None = None,
        max_iterations: int | None = None,
        std_errors: bool = False,
    ) -> tuple[Params, Status]:
        """The traceable core of `fit`, with the same options. The status is that of the worst series.

        With `std_errors`, the status also holds the sandwich standard errors.
        """
        return self._estimate(data, Options(start, fixed, bounds, None, max_iterations), std_errors)

    def fit(
        self,
        panel: Panel,
        start: Params | None = None,
        *,
        fixed: Params | None = None,
        bounds: Params | None = None,
        covariance: str = "sandwich",
        max_iterations: int | None = None,
        progress: bool | None = None,
    ) -> GarchFit:
        """Estimate by maximum likelihood, from two to four starts, and more for a series with an outlier.

        Args:
            panel: The returns.
            start: Starting values. If all are given, the search runs from them alone.
            fixed: Values to fix: one for all series, or some by label, as in `{"mu": {"DAX": 0.0}}`.
            bounds: A pair (low, high) that narrows a parameter's range, for all series or by label.
            covariance: "sandwich", "hessian" or "opg".
            max_iterations: The most evaluations in one run of the optimiser.
            progress: Whether to show progress. By default a long fit does, in a terminal or a notebook.

        Returns:
            The labelled result, with an entry of each parameter for each series.

        Examples:
            >>> panel, _ = sj.examples.us_income()
            >>> sj.GJRGarch().fit(sj.Panel.from_arrays(panel.y), fixed={"gamma": 0.0}).params["beta"].shape
            (48,)
        """
        return self._fit(panel, Options(start, fixed, bounds, None, max_iterations), covariance, progress)

"""`GJRGarch`: a volatility model for each series of a panel."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from spatialjax.core.arrays import Params, Scalar, as_key, is_traced, on_host, require_float64
from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.compilation import compiled
from spatialjax.core.errors import InputError, listing
from spatialjax.core.filtered import Filtered, all_hold, judged
from spatialjax.core.status import Status
from spatialjax.data.labels import units_of
from spatialjax.data.panel import Panel, blank_panel
from spatialjax.estimation.arguments import Options, Parameters, checked_state
from spatialjax.estimation.model import LikelihoodModel, Solved
from spatialjax.estimation.problems import Problem
from spatialjax.estimation.solution import Solution
from spatialjax.estimation.space import Request
from spatialjax.volatility import checks, report, simulation
from spatialjax.volatility.likelihood import first_step
from spatialjax.volatility.marginals import Marginals, Volatility
from spatialjax.volatility.result import GarchFit, named_paths
from spatialjax.volatility.sample import Sample

_LEAST_DATES = {"gjr": 20, "garch": 20, "constant": 3}


@compiled(static=1, calls=1000)
def _filtered(volatility: Volatility, params: Params, sample: Sample, first: Any) -> Filtered:
    marginals = Marginals(volatility, params, volatility.backcast(sample) if first is None else first)
    found, valid = marginals.paths(sample, first), all_hold(volatility.conditions(params))
    state = {"sigma2": found.variances[-1]} | ({"recent": sample.recent} if volatility.lags else {})
    output = judged(named_paths(volatility, sample, found), found.log_densities.sum(axis=1), valid)
    return dataclasses.replace(output, state=state)


@compiled()
def _std_errors(solutions: Solution) -> Params:
    return jax.vmap(Solution.std_errors)(solutions)


def parameters(volatility: Volatility, units: pd.Index) -> Parameters:
    """The parameters as users pass them, with an entry for each unit."""
    return Parameters(volatility.declare((len(units),)), lambda *_: units, volatility.conditions)


def checked_request(volatility: Volatility, panel: Panel, options: Options) -> Request:
    least, sample = _LEAST_DATES[volatility.variance] + 2 * len(volatility.slopes), volatility.sample(panel)
    if len(panel.times) < least:
        raise InputError(
            f"Too few dates: the panel has {len(panel.times)}, and the variances need at least {least}. "
            "Check that dates are in rows."
        )
    if not is_traced(sample):
        if (few := sample.count < least - volatility.lags).any():
            raise InputError(
                f"{listing(panel.units[few])} have fewer than {least} observations. Drop those series."
            )
        checks.refuse_collinear_means(volatility, sample, panel.units)
    limit = 150 if options.max_iterations is None else options.max_iterations
    return parameters(volatility, panel.units).request(options._replace(max_iterations=limit), 1)


class GJRGarch(LikelihoodModel[GarchFit]):
    """The volatility model of Glosten, Jagannathan and Runkle (1993), for each series by itself.

        y[t] = mu + ar1 * y[t-1] + ... + slopes @ x[t] + e[t]
        sigma2[t+1] = omega + (alpha + gamma * (e[t] < 0)) * e[t]^2 + beta * sigma2[t]

    Each parameter has an entry for each series, in the panel's order. Every regressor of the panel enters the
    mean, and one named "oil" has the coefficients `slope_oil`. The limits and the start-up variance are those
    of the arch package.

    Args:
        asymmetric: False gives GARCH, which has no gamma.
        mean: "constant", "zero" for no mu, or "ar" for a constant and own lags.
        errors: "normal", or "t" for Student's t of variance one, with `nu`.
        lags: The number of own lags under `mean="ar"`, by default one. That many first values only supply
            lags.
        missing: "marginalize" fits each series on its own dates, as if its gaps were closed up.

    Examples:
        >>> growth, _ = sj.examples.us_income()
        >>> ohio = sj.Panel.from_wide(growth.to_frame()[["Ohio"]])
        >>> list(sj.GJRGarch(False, mean="ar").fit(ohio).params)
        ['mu', 'ar1', 'omega', 'alpha', 'beta']
    """

    volatility: Volatility = eqx.field(static=True)

    def __init__(
        self,
        asymmetric: bool = True,
        *,
        mean: str = "constant",
        errors: str = "normal",
        lags: int | None = None,
        missing: str = "refuse",
    ) -> None:
        if choose("mean", mean, ("constant", "zero", "ar")) != "ar" and lags is not None:
            raise InputError('lags is the order of an autoregressive mean. Pass mean="ar" with it.')
        self.volatility = Volatility(
            "gjr" if flag("asymmetric", asymmetric) else "garch",
            mean != "zero",
            choose("errors", errors, ("normal", "t")) == "t",
            int(mean == "ar") if lags is None else whole_number("lags", lags, 1, 100),
            choose("missing", missing, ("refuse", "marginalize")) == "marginalize",
        )

    def prepare(self, panel: Panel) -> Panel:
        """Check the panel, whose y may be traced. There is no other one-off work."""
        require_float64()
        return checks.returns(panel, self.volatility.gaps)

    def filter(self, params: Params, data: Panel, *, state: Params | None = None) -> Filtered:
        """Run the filter from the start-up variance, or on from the `state` of an earlier run.

        The paths are the variances `sigma2`, the standardised residuals `u`, and the `mean` if that moves.
        Row t uses data before t.
        """
        require_float64()
        panel = checks.returns(data, self.volatility.gaps, resumed=state is not None)
        volatility, size = self.volatility.on(panel), len(panel.units)
        params = parameters(volatility, panel.units).checked(params, "params")
        shapes = {"sigma2": (size,)} | ({"recent": (volatility.lags, size)} if volatility.lags else {})
        state = checked_state(state, shapes) or {}
        return _filtered(
            volatility, params, volatility.sample(panel, state.get("recent")), state.get("sigma2")
        )

    def loglik(self, params: Params, data: Panel) -> Scalar:
        """The sum of the series' log-likelihoods."""
        return self.filter(params, data).loglik

    def simulate(
        self,
        params: Params,
        key: PRNGKeyArray,
        periods: int,
        *,
        units: Any = None,
        times: Any = None,
        X: Any = None,
        names: Any = None,
    ) -> tuple[Panel, dict[str, Array]]:
        """Independent series that start at their long-run variances.

        `units` is a number or labels, and `X` holds regressors, (periods, N, K), with these `names`.
        """
        require_float64()
        blank = blank_panel(periods, units_of(params, 1) if units is None else units, times, X, names)
        volatility = self.volatility.on(blank)
        params = parameters(volatility, blank.units).checked(params, "params")
        y, paths = simulation.simulate(volatility, params, blank.X, as_key(key), None)
        return Panel(y, blank.X, blank.axes), paths

    def _request(self, data: Panel, options: Options) -> tuple[Panel, Request]:
        panel = self.prepare(data)
        return panel, checked_request(self.volatility.on(panel), panel, options)

    def _solve(self, data: Panel, request: Request, traced: bool) -> Solved:
        volatility = self.volatility.on(data)
        first = first_step(volatility, volatility.sample(data), request, traced)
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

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


def arguments_for(volatility: Volatility) -> dict[str, Any]:
    """The arguments of `GJRGarch` that give this volatility model."""
    return {
        "asymmetric": volatility.variance == "gjr",
        "mean": "ar" if volatility.lags else "constant" if volatility.has_mean else "zero",
        "errors": "t" if volatility.student_t else "normal",
        "lags": volatility.lags if volatility.lags > 1 else None,
        "missing": "marginalize" if volatility.gaps else "refuse",
    }


class GJRGarch(LikelihoodModel[GarchFit]):
    """A GJR-GARCH(1,1) model of the volatility of each series, fitted separately.

        y[t] = mu + ar1 * y[t-1] + ... + slopes @ x[t] + e[t]
        sigma2[t+1] = omega + (alpha + gamma * (e[t] < 0)) * e[t]^2 + beta * sigma2[t]

    Each parameter has an entry for each series, in the panel's order. Every regressor of the panel enters the
    mean: one named "oil" has the coefficients `slope_oil`. The parameters' limits and the initial variance
    are those of the arch package.

    Args:
        asymmetric: Whether negative residuals have the extra coefficient gamma. False gives GARCH(1,1).
        mean: "constant", "zero" for no mu, or "ar" for a constant and the series' own lags.
        errors: "normal", or "t" for Student's t with variance one and `nu` degrees of freedom.
        lags: The number of lags with `mean="ar"`, by default one. The first `lags` observations serve only as
            lags.
        missing: "refuse", or "marginalize" to fit each series on its own dates, as if it had no gaps.

    Examples:
        >>> growth, _ = sj.examples.us_income()
        >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
        >>> fit = sj.GJRGarch().fit(panel)
        >>> list(fit.params), fit.params["beta"].shape
        (['mu', 'omega', 'alpha', 'gamma', 'beta'], (3,))

    References:
        Glosten, Jagannathan and Runkle (1993).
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

    def _arguments(self) -> dict[str, Any]:
        return arguments_for(self.volatility)

    def prepare(self, panel: Panel) -> Panel:
        """Check that the model can use a panel.

        Like `loglik`, `filter`, `simulate` and `estimate`, this needs float64 and accepts traced data.

        Args:
            panel: The returns.

        Returns:
            The panel itself, because this model has nothing to compute in advance.

        Examples:
            >>> import jax
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> with jax.enable_x64(True):
            ...     print(sj.GJRGarch().prepare(panel).y.shape)
            (79, 3)
        """
        require_float64()
        return checks.returns(panel, self.volatility.gaps)

    def filter(self, params: Params, data: Panel, *, state: Params | None = None) -> Filtered:
        """Compute the conditional variances at given parameters.

        Args:
            params: The parameters by name, each as one number or with an entry for each series.
            data: The panel of returns.
            state: The `state` of an earlier run, to continue on later dates. By default the filter starts at
                the initial variance.

        Returns:
            A `Filtered`. Its paths, each (T, N), are the variances `sigma2`, the standardised residuals `u`,
            and the `mean` if that has lags or regressors. The variances in row t use only data before t.

        Examples:
            >>> import jax
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.GJRGarch().fit(panel)
            >>> with jax.enable_x64(True):
            ...     output = fit.model.filter(fit.params, panel)
            >>> np.allclose(output.paths["sigma2"], fit.paths["sigma2"])
            True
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
        """Compute the sum of the series' log-likelihoods at given parameters.

        Args:
            params: The parameters by name, each as one number or with an entry for each series.
            data: The panel of returns.

        Returns:
            A scalar array, which is minus infinity if the filter fails.

        Examples:
            >>> import jax
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.GJRGarch().fit(panel)
            >>> with jax.enable_x64(True):
            ...     print(np.isclose(fit.model.loglik(fit.params, panel), fit.loglik))
            True
        """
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
        """Simulate independent series at given parameters, starting from their long-run variances.

        Args:
            params: The parameters by name, each as one number or with an entry for each series.
            key: A key from `jax.random.key`.
            periods: The number of dates.
            units: Labels, or the number of series. The default is taken from `params`, or else is one series.
            times: Labels for the dates.
            X: Regressors for the mean, (periods, N, K).
            names: The names of the regressors.

        Returns:
            The panel, and a dict of the true paths `sigma2` and `u`, each (T, N).

        Examples:
            >>> import jax
            >>> truth = {"mu": 0.0, "omega": 0.1, "alpha": 0.05, "gamma": 0.1, "beta": 0.8}
            >>> with jax.enable_x64(True):
            ...     panel, paths = sj.GJRGarch().simulate(truth, jax.random.key(0), 79, units=3)
            >>> panel.y.shape
            (79, 3)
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
        """Estimate the model as `fit` does, in a form that works under `jit` and in `sj.replicate`.

        Args:
            data: The panel of returns.
            start: Starting values, by name.
            fixed: Parameters to fix, for all series or by label.
            bounds: A pair (low, high) that narrows a parameter's range, for all series or by label.
            max_iterations: The largest number of likelihood evaluations in one optimiser run.
            std_errors: Whether to put sandwich standard errors in the status.

        Returns:
            The estimates as a dict of arrays, each (N,), and a `Status` with the worst outcome among the
            series.

        Examples:
            >>> import jax
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> with jax.enable_x64(True):
            ...     params, status = sj.GJRGarch().estimate(panel)
            >>> params["beta"].shape, bool(status.converged)
            ((3,), True)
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
        """Estimate each series' model by maximum likelihood.

        The optimiser runs from two to four starting points, and from more if the series has an outlier.

        Args:
            panel: The returns.
            start: Starting values, by name. If all parameters are given, no other starting point is tried.
            fixed: Parameters to fix, for all series or by label, as in `{"mu": {"DAX": 0.0}}`.
            bounds: A pair (low, high) that narrows a parameter's range, for all series or by label.
            covariance: The kind of standard errors: "sandwich", "hessian" or "opg".
            max_iterations: The largest number of likelihood evaluations in one optimiser run.
            progress: Whether to show progress. By default a long fit shows it in a terminal or a notebook.

        Returns:
            A `GarchFit`, in which each parameter has an entry for each series.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> sj.GJRGarch().fit(panel, fixed={"gamma": 0.0}).params["gamma"].tolist()
            [0.0, 0.0, 0.0]
        """
        return self._fit(panel, Options(start, fixed, bounds, None, max_iterations), covariance, progress)

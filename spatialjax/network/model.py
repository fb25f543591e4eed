"""`DynamicNetwork`, the model whose weight matrix is unknown and changes at every date."""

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
    key_or_seed,
    namespace,
    on_host,
    require_float64,
)
from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.errors import InputError, listing
from spatialjax.core.filtered import Filtered
from spatialjax.core.memory import require_memory
from spatialjax.core.status import Status
from spatialjax.data.checks import refuse_collinear, refuse_constant_series, refuse_dependent_series
from spatialjax.data.labels import units_of
from spatialjax.data.panel import Panel, blank_panel, require_complete, single_panel
from spatialjax.estimation.arguments import Options, checked_state
from spatialjax.estimation.model import LikelihoodModel, Solved
from spatialjax.estimation.problems import Problem
from spatialjax.estimation.solution import Solution, solve
from spatialjax.estimation.space import Request
from spatialjax.network import filtering, marginals, parameters, report, series, simulation
from spatialjax.network.filters.ensemble import EnsembleKalman
from spatialjax.network.filters.gaussian import ExtendedKalman, Kalman
from spatialjax.network.filters.laplace import Laplace
from spatialjax.network.filters.method import Method
from spatialjax.network.filters.particles import ParticleFilter, Particles
from spatialjax.network.filters.vsmc import VSMC
from spatialjax.network.likelihood import NetworkLikelihood, ascent
from spatialjax.network.observations import Inputs
from spatialjax.network.result import NetworkFit
from spatialjax.network.shared import by_link
from spatialjax.network.structure import Structure
from spatialjax.network.system import Extras, Network, Prepared, is_shared
from spatialjax.volatility import first_step
from spatialjax.volatility.checks import returns
from spatialjax.volatility.marginals import Marginals, Volatility
from spatialjax.volatility.model import GJRGarch
from spatialjax.volatility.report import TITLES
from spatialjax.volatility.result import GarchFit

_METHODS = {"regression": (Kalman, ExtendedKalman, EnsembleKalman), "sar": (Laplace, ParticleFilter, VSMC)}


class DynamicNetwork(LikelihoodModel[NetworkFit]):
    """A network whose weights are unknown and change over time, estimated by a state-space filter.

    Each link of W is a random walk, and y depends on W through one of two observation equations:

        W[t][i, j] = W[t-1][i, j] + N(0, state_sd^2),  starting from N(initial_mean, initial_sd^2)
        "sar":         y[t] = inv(I - W[t]) e[t]
        "regression":  y[t] = G[t] y[t] + e[t],  G = W + ... + W^order with its diagonal set to zero
        e[t] ~ N(0, sigma2 I)

    Row i of W holds the weights that unit i gives to the others, and its diagonal is zero. `params` has
    `initial_mean`, `initial_sd`, `state_sd` and `sigma2`, and the parameters that the options below add.

    The direction of a link is weakly identified, because y reveals W only through a covariance matrix. The
    data determine `W[i, j] + W[j, i]`, and the split between the two comes mostly from the prior.

    Args:
        observation: "sar" is the paper's model M2. "regression" is its M1, which takes y on the right-hand
            side as given, and so has only a pseudo-likelihood. The default follows from `method` and `order`,
            and without them is "sar".
        order: The highest power of W in the regression. The default is 1 for `Kalman()`, and otherwise 2.
        method: The filter. Use `Laplace()`, `ParticleFilter(size)` or `VSMC()` for "sar", and `Kalman()`,
            `ExtendedKalman()` or `EnsembleKalman(size)` for the regression. The default is the deterministic
            one. With more than about 12 units, use `Laplace(covariance="shared")`.
        symmetric: Whether W is symmetric, which removes the question of direction.
        mask: A matrix whose non-zero entries mark the links that may exist. The others stay zero.
        basis: Known matrices, in a list or a dict. W is then a linear combination of them, whose coefficients
            are the random walks.
        correlation: The correlation of the noise, as one number for all pairs or as a matrix. It is not
            estimated.
        own_lags: Whether to add each series' own lag, with a coefficient that is a random walk starting from
            N(`lag_mean`, `lag_sd`^2). Its steps have the standard deviation `state_sd`, or with a `basis`
            `lag_state_sd`.
        standardize: Whether to subtract each series' sample mean and divide by its standard deviation first.
        variance: Whether `fit` estimates a "common" `sigma2`, or one for each "unit". The default is
            "common", but "unit" with marginals, since a standardised series with more links has less noise.
        smooth: Whether to compute smoothed paths. By default they are computed if the filter has a smoother
            and that needs under 2 GB.
        errors: "normal", or in the SAR model "t" for multivariate t noise with `nu` degrees of freedom and
            the squared scale `sigma2`.
        marginals: A volatility model that standardises each series first: "gjr", "garch", a `GJRGarch` or its
            fit. W then links the standardised residuals, and regressors enter that model's mean.
        intercept: "none", "common" or "unit". The intercept is added to e, as are the panel's regressors
            times `beta`.
        mean_reverting: Whether each step closes a share `reversion` of a link's distance from `initial_mean`.

    Examples:
        The link between a and b grows from 0.2 to 0.6, and c stands apart.

        >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
        >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
        >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
        >>> fit = sj.DynamicNetwork().fit(panel)
        >>> fit.weights(249).round(1).loc["a"].tolist()
        [0.0, 0.6, 0.1]

    References:
        Liu, Caporin and Paterlini (2022).
    """

    observation: str = eqx.field(static=True)
    order: int | None = eqx.field(static=True)
    method: Method
    structure: Structure = eqx.field(static=True)
    own_lags: bool = eqx.field(static=True)
    standardize: bool = eqx.field(static=True)
    variance: str = eqx.field(static=True)
    smooth: bool | None = eqx.field(static=True)
    errors: str = eqx.field(static=True)
    intercept: str = eqx.field(static=True)
    mean_reverting: bool = eqx.field(static=True)
    volatility: Volatility | None = eqx.field(static=True)
    fitted_marginals: GarchFit | None = eqx.field(static=True)

    def __init__(
        self,
        observation: str | None = None,
        order: int | None = None,
        method: Method | None = None,
        *,
        symmetric: bool = False,
        mask: Any = None,
        basis: Any = None,
        correlation: Any = 0.0,
        own_lags: bool = False,
        standardize: bool = False,
        variance: str | None = None,
        smooth: bool | None = None,
        errors: str = "normal",
        marginals: str | GJRGarch | GarchFit = "none",
        intercept: str = "none",
        mean_reverting: bool = False,
    ) -> None:
        self.observation, self.order, self.method = _specification(observation, order, method)
        self.structure = Structure.of(flag("symmetric", symmetric), mask, basis, correlation)
        self.own_lags, self.standardize = flag("own_lags", own_lags), flag("standardize", standardize)
        self.smooth = None if smooth is None else flag("smooth", smooth)
        if self.smooth and not self.method.smooths:
            raise InputError(f"{type(self.method).__name__} has no smoother. Use method=Laplace().")
        self.errors, self.mean_reverting = (
            choose("errors", errors, ("normal", "t")),
            flag("mean_reverting", mean_reverting),
        )
        self.intercept = choose("intercept", intercept, ("none", "common", "unit"))
        volatility, self.fitted_marginals = first_step.specified("none" if marginals is None else marginals)
        self.volatility = volatility and volatility._replace(gaps=True)
        variance = ("unit" if volatility else "common") if variance is None else variance
        self.variance = choose("variance", variance, ("common", "unit"))
        if self.errors == "t" and self.order is not None:
            raise InputError(
                f"The regression's Kalman filters need normal noise. {filtering.SHARED} takes t errors."
            )
        if is_shared(self.method) and (mask is not None or basis is not None or self.structure.correlated):
            raise InputError(
                "A shared covariance needs all links free and uncorrelated noise. With a mask, a basis or a "
                "correlation, use Laplace()."
            )

    def _arguments(self) -> dict[str, Any]:
        return vars(self.structure) | {
            "basis": self.structure.basis or None,
            "variance": None if self.variance == ("unit" if self.volatility else "common") else self.variance,
            "marginals": first_step.as_argument(self.volatility, self.fitted_marginals),
        }

    @property
    def _extras(self) -> Extras:
        return Extras(self.errors == "t", self.intercept, self.mean_reverting)

    def _describe(self) -> tuple[str, dict[str, str]]:
        """The title and the options that head a summary."""
        equation = "SAR" if self.order is None else f"regression of order {self.order}"
        correlation = self.structure.correlation
        noise = f"correlation {correlation:g}" if isinstance(correlation, float) else "given correlations"
        extras = ["standardised"] * (self.standardize and not self.volatility) + ["own lags"] * self.own_lags
        details = {"Filter": self.method.describe(), "Links": self.structure.describe()}
        details["Noise"] = noise if self.structure.correlated else "uncorrelated"
        details["Noise"] += ", t" * (self.errors == "t")
        details["Links"] += ", mean-reverting" * self.mean_reverting
        details |= {"Marginals": TITLES[self.volatility.variance]} if self.volatility else {}
        return f"Dynamic network: {equation}", details | ({"Series": ", ".join(extras)} if extras else {})

    @property
    def _known(self) -> pd.Index:
        """The names of the matrices in `basis`."""
        return pd.Index(list(self.structure.basis), name="matrix")

    def _origin(self) -> Hashable:
        return (
            self.order,
            self.structure,
            self.own_lags,
            self.standardize,
            self._extras,
            self.volatility,
            self.fitted_marginals,
        )

    def prepare(self, panel: Panel | Prepared) -> Prepared:
        """Match the labels, check the data and do the work that does not depend on the parameters.

        Pass the result in place of the panel to save that work in repeated calls. It needs float64.

        Args:
            panel: The data, in which NaN marks a missing y. y may be traced by JAX.

        Returns:
            A `Prepared`, which `loglik`, `filter`, `estimate` and `fit` accept. With `standardize=True`, its
            `center` and `scale`, (N,), are the means and standard deviations that were used.

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> panel = sj.Panel.from_arrays(np.array([[1.0, 4.0], [2.0, 8.0], [3.0, 6.0]]))
            >>> sj.DynamicNetwork(standardize=True).prepare(panel).scale.tolist()
            [1.0, 2.0]
        """
        return self._prepare(panel, None)

    def _prepare(
        self,
        panel: Panel | Prepared,
        reference: int | None,
        earlier: Params | None = None,
        known: Marginals | None = None,
    ) -> Prepared:
        """`prepare`, with options for continuing a run.

        Args:
            panel: The data.
            reference: Standardise with the moments of only this many first dates.
            earlier: The history of an earlier run, to continue from.
            known: Marginal models that are already estimated.
        """
        require_float64()
        if isinstance(panel, Prepared) and panel.origin == self._origin() and reference is earlier is None:
            return panel
        panel = single_panel(panel.panel if isinstance(panel, Prepared) else panel)
        (dates, units), y = panel.y.shape, panel.y if is_traced(panel.y) else np.asarray(panel.y)
        if not is_traced(panel.X):
            unused = np.isnan(y)[..., None] if self.volatility and not is_traced(y) else False
            require_complete(
                Panel(np.zeros(y.shape), np.where(unused, 0.0, panel.X), panel.axes), "Fill it in."
            )
        if units < 2:
            raise InputError(
                "A network needs two units or more. Check that y has dates in rows and units in columns."
            )
        self.method.check_size(units)
        require_memory(
            (10 * dates + 5) * units**2,
            f"W for {units:,} units at {dates:,} dates",
            "Check that dates are in rows.",
        )
        first, own = None, None
        if self.volatility is not None:
            if earlier is not None:
                known = marginals.from_history(self.volatility.on(panel), earlier)
            elif known is None:
                first = first_step.fitted(self.volatility, self.fitted_marginals, returns(panel, True))
                known = first.marginals
            y = (own := marginals.standardised(known, panel, earlier)).u
        gaps, resumed, sample = is_traced(y) or bool(np.isnan(y).any()), earlier is not None, None
        if self.standardize and not resumed and own is None:
            sample = y[: None if reference is None else whole_number("reference", reference, 2, dates)]
            if not is_traced(y):
                refuse_constant_series(panel[: len(sample)], "Drop those units, or pass standardize=False.")
        earlier = earlier or series.no_history(y, sample)
        gaps |= resumed and self.own_lags and (is_traced(earlier) or bool(np.isnan(earlier["last"]).any()))
        y, others, lagged, history = series.transformed(
            y, earlier, self.order is not None, self.own_lags, gaps
        )
        xp = namespace(y)
        if xp is np and not resumed and (unseen := np.isnan(y).all(axis=0)).any():
            raise InputError(
                f"No value of {listing(panel.units[unseen])} can be used: each is missing, or lacks its own "
                "lag or a regressor. Drop units with too few values, or use more dates."
            )
        means, scales = (history["center"], history["scale"]) if own is None else (own.means, own.scales)
        network = Network(
            y,
            Inputs(others, lagged),
            -xp.where(xp.isnan(y), 0.0, xp.log(xp.atleast_2d(scales))).sum(axis=1),
            self.structure.links(panel.units),
            self.structure.correlations(panel.units),
            self.order,
            gaps,
            self.structure.symmetric,
            self._extras,
            self._regressors(panel),
        )
        return Prepared(
            panel, network, history | (own.history if own else {}), means, scales, first, self._origin()
        )

    def _regressors(self, panel: Panel) -> Any:
        return on_host(panel.X) if panel.names and self.volatility is None else None

    def _complete(self, network: Network, params: Params, panel: Panel) -> Params:
        found = parameters.complete(network, params, panel.axes, self._known)
        self._refuse_arrays(found)
        return found

    def _by_link(self, params: Params) -> Params:
        return by_link(params, self.structure.symmetric) if is_shared(self.method) else params

    def _refuse_arrays(self, params: Params) -> None:
        if is_shared(self.method) and (
            wide := [name for name in ("initial_sd", "state_sd") if np.ndim(params.get(name, 0))]
        ):
            raise InputError(
                f"Under a shared covariance, {wide[0]} is one number for all links. Give that, or use "
                "Laplace()."
            )

    def _bind(self, params: Params, data: Panel | Prepared, key: Any) -> tuple[Prepared, Params, Any]:
        data = self.prepare(data)
        return (
            data,
            self._complete(data.network, params, data.panel),
            self.method.key_for(key),
        )

    def _smooths(self, network: Network) -> bool:
        """Whether to smooth. Refuses a filter that would not fit in memory."""
        small = 8 * filtering.smoothing_floats(network, self.method) <= filtering.SMOOTHING_LIMIT
        smooth = self.method.smooths and small if self.smooth is None else self.smooth
        filtering.require_room(network, self.method, smooth=smooth)
        return smooth

    def loglik(self, params: Params, data: Panel | Prepared, *, key: Any = None) -> Scalar:
        """Evaluate the log-likelihood of y, in its own units, at given parameters.

        It is a pseudo-likelihood for the regression and an approximation for `Laplace`. For the particle
        filters it is a random value whose mean is a lower bound. It needs float64, and works under `jit`,
        `grad` and `vmap`.

        Args:
            params: The parameters, by name.
            data: A panel, or the result of `prepare`.
            key: A JAX key, which the ensemble and particle filters need.

        Returns:
            A scalar, which is minus infinity if the filter fails or a parameter is out of range.

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> bool(np.isclose(fit.model.loglik(fit.params, panel), fit.loglik))
            True
        """
        data, params, key = self._bind(params, data, key)
        filtering.require_room(data.network, self.method)
        return filtering.loglik(
            data.network, filtering.trained(data.network, self.method, params, key), params, key
        )

    def filter(
        self, params: Params, data: Panel | Prepared, *, key: Any = None, state: Params | None = None
    ) -> Filtered:
        """Run the filter at given parameters, and the smoother if there is one. It needs float64.

        Args:
            params: The parameters, by name.
            data: A panel, or the result of `prepare`.
            key: A JAX key, which the ensemble and particle filters need.
            state: The `state` of an earlier run. The filter then continues from there, with that run's
                standardisation. VSMC cannot continue.

        Returns:
            A `Filtered`. Its `paths` hold `W`, (T, N, N), and W's largest row sum `rho` and norm `frobenius`,
            (T,). As they apply, they also hold `own_lag`, (T, N), `combination`, with a column for each known
            matrix, and `ess`, (T,). The suffix `_smoothed` marks a path given all dates, and a further `_sd`
            the standard deviations of a state.

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> params = {"initial_mean": 0.1, "initial_sd": 0.1, "state_sd": 0.01, "sigma2": 1.0}
            >>> panel = sj.Panel.from_arrays(np.random.default_rng(0).normal(size=(250, 3)))
            >>> sj.DynamicNetwork("regression", order=1).filter(params, panel).paths["W_smoothed"].shape
            (250, 3, 3)
        """
        carried = None
        if state is not None:
            if isinstance(self.method, VSMC):
                raise InputError(
                    "VSMC's proposal covers only the dates it was trained on. Filter all dates at once."
                )
            panel = single_panel(data.panel if isinstance(data, Prepared) else data)
            shapes = self._blank(panel).carried_shapes(self.method)
            history = series.history_shapes(len(panel.units), self.order is not None)
            history |= (
                marginals.history_shapes(self.volatility.on(panel), len(panel.units))
                if self.volatility
                else {}
            )
            state = checked_state(state, shapes | history) or {}
            data, carried = self._prepare(panel, None, state), {name: state[name] for name in shapes}
        data, params, key = self._bind(params, data, key)
        if state is not None and key is not None:
            # This keeps the same key from repeating the random numbers of the earlier dates.
            key = jax.random.fold_in(key, state["dates"].astype(int))
        network, smooth = data.network, self._smooths(data.network)
        output = filtering.filtered(
            smooth, network, filtering.trained(network, self.method, params, key), params, key, carried
        )
        return dataclasses.replace(output, state=output.state and output.state | data.history)

    def _blank(self, panel: Panel) -> Network:
        """A network with the panel's shape and zeros for y, for simulating and for working out shapes."""
        y = np.zeros(panel.y.shape)
        links, correlations = self.structure.links(panel.units), self.structure.correlations(panel.units)
        inputs = Inputs(None, y if self.own_lags else None)
        return Network(
            y,
            inputs,
            y[:, 0],
            links,
            correlations,
            self.order,
            False,
            self.structure.symmetric,
            self._extras,
            self._regressors(panel),
        )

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
        """Draw the links from their random walks, and y from the observation equation. It needs float64.

        With marginals, y is the standardised series. An `InputError` says if the simulation explodes.

        Args:
            params: The parameters, by name.
            key: A JAX key.
            periods: The number of dates.
            units: The number of units, or their labels. It can be left out if a matrix in the model or in
                `params` shows them.
            times: The labels of the dates.
            X: Regressors, (periods, N, K).
            names: The names of the regressors.

        Returns:
            The panel, and a dict of the true paths, in which `W` is (periods, N, N).

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> params = {"initial_mean": 0.1, "initial_sd": 0.1, "state_sd": 0.01, "sigma2": 1.0}
            >>> panel, paths = sj.DynamicNetwork().simulate(params, jax.random.key(0), 250, units=3)
            >>> panel.y.shape, paths["W"].shape
            ((250, 3), (250, 3, 3))
        """
        require_float64()
        units = self.structure.units if units is None else units
        units = units_of(params) if units is None else units
        if units is None:
            raise InputError("This model does not know the number of units. Pass units=N, or their labels.")
        blank = blank_panel(periods, units, times, X, names)
        network = self._blank(blank)
        complete = self._by_link(self._complete(network, params, blank))
        (y, paths), shift = simulation.simulate(network, complete, as_key(key)), network.shift(complete)
        shift = 0.0 if shift is None else shift
        if (
            not is_traced(y)
            and (
                bad := ~(
                    np.abs(y) < 1e5 * (np.sqrt(np.max(pd.Series(params["sigma2"]))) + np.abs(shift).max())
                )
            ).any()
        ):
            raise InputError(
                f"The simulation explodes for {blank.axes.cell(*np.argwhere(bad)[0])}: I - W is singular "
                "there, or an own lag exceeds one. Lower the means or the standard deviations."
            )
        return Panel(y, blank.X, blank.axes), paths

    def _request(self, data: Any, options: Options) -> tuple[tuple[Prepared, NetworkLikelihood], Request]:
        """`data` is a panel and the key of a random filter."""
        prepared, key = self.prepare(data[0]), self.method.key_for(data[1])
        network, panel = prepared.network, prepared.panel
        shapes, arrays, request = parameters.request(network, panel.axes, self._known, options, self.variance)
        self._refuse_arrays(arrays)
        likelihood = NetworkLikelihood(network, self.method, key, arrays, shapes, self._smooths(network))
        if request.starts:
            if len(panel.times) < 10:
                raise InputError(
                    f"Too few dates: the panel has {len(panel.times)}, and estimating needs at least "
                    "10. Check that dates are in rows, or give all parameters in fixed=."
                )
            filtering.require_room(network, self.method, derivatives=2)
            if options.check and not is_traced(panel):
                refuse_constant_series(panel)
                refuse_dependent_series(panel)
                if network.regressors is not None:
                    refuse_collinear(panel.regressors(), self.intercept)
        return (prepared, likelihood), request

    def _solve(self, data: tuple[Prepared, NetworkLikelihood], request: Request, traced: bool) -> Solved:
        """The solution's `params` include the fixed arrays, and its filter any proposal that was trained."""
        prepared, likelihood = data
        network, method, key = likelihood.network, self.method, likelihood.key
        if not request.starts:
            space = likelihood.space(request)
            params = likelihood.arrays | space.layout.unflatten(request.fixed)
            method = filtering.trained(network, method, params, key)
            # `fit` runs the filter anyway, and takes the log-likelihood from there.
            value = filtering.loglik(network, method, params, key) if traced else 0.0
            solution = Solution.all_fixed(space, value, likelihood.dates())
        elif isinstance(method, Particles):
            solution, method = ascent(likelihood, request)
        else:
            if not traced:
                filtering.warn_if_slow(network, method)
            solution = solve(
                likelihood,
                request._replace(
                    max_iterations=request.max_iterations or np.asarray(100 + len(request.fixed))
                ),
                traced,
            )
        solution = solution._replace(params=likelihood.arrays | solution.params)
        return Solved(self, (prepared, dataclasses.replace(likelihood, method=method)), request, solution)

    def _std_errors(self, solved: Solved) -> Params:
        arrays = solved.data[1].arrays
        return {name: np.full(value.shape, np.nan) for name, value in arrays.items()} | super()._std_errors(
            solved
        )

    def _result(self, solved: Solved, covariance: str) -> tuple[NetworkFit, list[Problem]]:
        return report.assemble(solved, covariance)

    def estimate(
        self,
        data: Panel | Prepared,
        start: Params | None = None,
        *,
        fixed: Params | None = None,
        bounds: Params | None = None,
        key: Any = None,
        max_iterations: int | None = None,
        check: bool = True,
        std_errors: bool = False,
    ) -> tuple[Params, Status]:
        """Estimate the parameters as `fit` does, in a form that works under `jit` and `vmap`.

        It needs float64. A failure to converge shows only in the status.

        Args:
            data: A panel, or the result of `prepare`.
            start: Starting values, by name.
            fixed: Values of the parameters that are not to be estimated.
            bounds: Pairs (low, high), by name, that narrow the ranges of parameters.
            key: A JAX key, which the ensemble and particle filters need.
            max_iterations: As for `fit`.
            check: Whether to refuse series that are constant or copies of others.
            std_errors: Whether the status also holds sandwich standard errors. Particle filters have none.

        Returns:
            A dict of the estimates by name, and a `Status`.

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> panel = sj.Panel.from_arrays(np.random.default_rng(0).normal(size=(250, 3)))
            >>> fixed = {"initial_mean": 0.0, "initial_sd": 0.1, "state_sd": 0.01}
            >>> params, status = sj.DynamicNetwork("regression", order=1).estimate(panel, fixed=fixed)
            >>> round(float(params["sigma2"]), 1)
            1.0
        """
        if std_errors and isinstance(self.method, Particles):
            raise InputError(
                "A particle filter's likelihood is simulated, and gives no standard errors. Use "
                "method=Laplace()."
            )
        return self._estimate(
            (data, key), Options(start, fixed, bounds, None, max_iterations, check), std_errors
        )

    def fit(
        self,
        panel: Panel | Prepared,
        start: Params | None = None,
        *,
        fixed: Params | None = None,
        bounds: Params | None = None,
        key: Any = None,
        covariance: str = "hessian",
        max_iterations: int | None = None,
        check: bool = True,
        progress: bool | None = None,
    ) -> NetworkFit:
        """Estimate the parameters by maximising `loglik`, and then filter and smooth W.

        Args:
            panel: The data, in which NaN marks a missing y.
            start: Starting values, by name.
            fixed: Values of the parameters that are not to be estimated. If all are fixed, `fit` only
                filters, as the paper does.
            bounds: Pairs (low, high) that narrow the ranges of parameters, as in
                `{"state_sd": (0.001, None)}`.
            key: A JAX key or a whole number, for the ensemble and particle filters. The default is 0.
            covariance: The kind of standard errors, such as "hessian", "sandwich" or "opg". Particle filters
                have none.
            max_iterations: The most evaluations in one optimiser run. For particle filters it is the number
                of gradient steps.
            check: Whether to refuse series that are constant or copies of others.
            progress: Whether to show progress. By default a long fit does, in a terminal or a notebook.

        Returns:
            A `NetworkFit`, with the estimates and the filtered and smoothed W by label and date.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> fit.converged, list(fit.params)
            (True, ['initial_mean', 'initial_sd', 'state_sd', 'sigma2'])
        """
        key = key_or_seed(0 if key is None else key) if self.method.random or key is not None else None
        return self._fit(
            (panel, key), Options(start, fixed, bounds, None, max_iterations, check), covariance, progress
        )


def _specification(observation: Any, order: Any, method: Any) -> tuple[str, int | None, Method]:
    """Fill in the defaults, and refuse a filter that does not suit the observation equation."""
    order = None if order is None else whole_number("order", order, 1, 100)
    if method is not None and not isinstance(method, Method):
        raise InputError(
            f"method must be a filter, such as sj.Laplace() or sj.EnsembleKalman(1000), not {method!r}."
        )
    if observation is None:
        regression = order is not None if method is None else isinstance(method, _METHODS["regression"])
        observation = "regression" if regression else "sar"
    suitable = _METHODS[choose("observation", observation, _METHODS)]
    if method is None:
        method = Laplace() if observation == "sar" else Kalman() if order == 1 else ExtendedKalman()
    if not isinstance(method, suitable):
        names = ", ".join(kind.__name__ for kind in suitable)
        raise InputError(
            f"{type(method).__name__} cannot filter observation={observation!r}. Use one of {names}."
        )
    if observation == "sar":
        if order not in (None, 1):
            raise InputError(
                'observation="sar" includes all powers of W. Leave out `order`, or use "regression".'
            )
        return observation, None, method
    if isinstance(method, Kalman) and order not in (None, 1):
        raise InputError(
            f"Order {order} is not linear in W, so Kalman cannot filter it. Use ExtendedKalman or "
            "EnsembleKalman."
        )
    return observation, order or (1 if isinstance(method, Kalman) else 2), method

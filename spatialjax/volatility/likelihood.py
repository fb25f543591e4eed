"""The likelihood of one series' volatility model, its starts, and the fit of all series of a panel."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from spatialjax.core import progress, xla
from spatialjax.core.arrays import AnyArray, Params, Scalar, cond, namespace, on_host, pad_dates, static
from spatialjax.core.compilation import compiled
from spatialjax.core.status import Status
from spatialjax.estimation.likelihood import Candidate, Likelihood, Objective, Plan, Points
from spatialjax.estimation.parameters import Parameter
from spatialjax.estimation.simplex import Simplex
from spatialjax.estimation.solution import Solution, solve
from spatialjax.estimation.space import ParameterSpace, Request, Vector
from spatialjax.volatility.equations import completed, expected_variance
from spatialjax.volatility.marginals import Marginals, Series, Volatility
from spatialjax.volatility.sample import Sample

# Starting values of beta and of the shocks' coefficient. The optimiser runs from the best pair of a row.
_STARTS = np.array(
    [
        [(0.8, 0.15), (0.9, 0.08), (0.96, 0.03)],
        [(0.05, 0.1), (0.05, 0.4), (0.5, 0.2)],
        [(0.98, 0.01), (0.99, 0.005), (0.997, 0.002)],
        [(0.5, 0.03), (0.7, 0.03), (0.85, 0.02)],
    ]
)
# Only the first two rows are used where a start beats a constant variance by this much log-likelihood.
_CLEAR = 25.0
# An outlier is a date whose log density is this far below the mean, as at about six standard deviations.
_OUTLIER = 18.0
# An outlier creates local maxima all over the parameter space. The optimiser then also starts from each
# combination of these betas and these shares of positive shocks in the response. For each combination it
# takes the best of the pairs below, which hold the shocks' weight and the level of the variance.
_BETAS, _SHARES = (0.0, 0.5, 0.8, 0.93, 0.98, 0.995, 0.9995), (0.0, 0.5, 1.0)
_WEIGHTS_AND_LEVELS = np.array([(0.0, 1.0), (0.1, 0.8), (0.5, 0.5), (1.0, 0.5), (1.0, 0.1)])
# From this many series on, compiling the whole optimiser takes less time than running its loop in Python.
_MANY_SERIES = 12


class SeriesLikelihood(Likelihood):
    """One series. `count` is its number of dates, which may be fewer than the rows of y."""

    volatility: Volatility = static()
    y: Series
    x: Float[AnyArray, "T M"]
    count: Any
    coefficients: Params
    variance: Scalar
    scale: Scalar
    spreads: Float[AnyArray, " M"]
    backcast: Scalar

    @classmethod
    def of(
        cls, volatility: Volatility, y: Series, x: Float[AnyArray, "T M"], count: Any
    ) -> "SeriesLikelihood":
        coefficients, variance, backcast = volatility.least_squares(y, x, count)
        weights, columns = (np.arange(len(y)) < count) / count, namespace(y, x).column_stack([y, x])
        spreads = (weights @ (columns - (weights @ columns)[None, :]) ** 2) ** 0.5
        # Without an intercept a regressor may be constant, so its size cannot be its standard deviation.
        sizes = spreads[1:] if volatility.has_mean else (weights @ x**2) ** 0.5
        return cls(volatility, y, x, count, coefficients, variance, spreads[0], sizes, backcast)

    def dates(self) -> int:
        return len(self.y)

    def declare(self) -> dict[str, Parameter]:
        return self.volatility.declare((), self.scale, self.spreads)

    def padded(self) -> Self:
        return dataclasses.replace(self, y=pad_dates(self.y), x=pad_dates(self.x))

    def has_scalar_loops(self) -> bool:
        return True

    def space(self, request: Request) -> ParameterSpace:
        variance = self.volatility.variance
        shocks = ("alpha", "gamma") if variance == "gjr" else ("alpha",)
        simplex = (
            None if variance == "constant" else Simplex("beta", shocks, 1.0, 20.0, "omega", variance == "gjr")
        )
        return ParameterSpace.of(self.declare(), request, {}, simplex)

    def log_densities(self, space: ParameterSpace, point: Vector) -> Series:
        params = space.params(point)
        residuals = self.y - self.volatility.means(params, self.x)
        variances = self.volatility.variances(
            params, residuals, expected_variance(completed(params), self.backcast)
        )
        values = self.volatility.log_densities(params, residuals, variances[:-1])
        return jnp.where(jnp.arange(len(values)) < self.count, values, 0.0)

    def plan(self, space: ParameterSpace, request: Request, objective: Objective) -> Plan:
        xp, real = namespace(self), np.arange(len(self.y)) < self.count
        variance = self.variance
        guess = self.coefficients | {"sigma2": variance, "omega": 0.05 * variance, "nu": 8.0}
        given, complete = space.starting_values(request, guess | {"alpha": 0.05, "gamma": 0.1, "beta": 0.85})
        first = space.point(given)
        if space.simplex is None:
            return Plan.from_points(first[None], 1, space.free)

        def points(beta: Any, weight: Any, share: Any, level: Any) -> Points:
            pooled = space.layout.unflatten(space.pooled)
            omega = xp.log(level * variance / self.scale**2 * xp.where(pooled["omega"], 1.0, 1 - beta))
            columns = {
                "omega": omega,
                "alpha": xp.where(pooled["alpha"], weight, weight * (1 - beta) * share),
                "gamma": xp.where(pooled["alpha"] & pooled.get("gamma", True), share, weight),
                "beta": xp.where(pooled["beta"], -np.log1p(-beta), beta),
            }
            return space.varied(first, columns, ~xp.isnan(request.start))

        betas, shocks = _STARTS.reshape(-1, 2).T
        weights = np.append(shocks / (1 - betas), 0.0)
        screened = points(np.append(betas, 0.0), weights, np.full(len(weights), 0.25), 1 - weights)
        values = objective.logliks(screened, ~complete)
        constant, values = values[-1], values[:-1].reshape(_STARTS.shape[:2])
        starts = screened[:-1].reshape(*values.shape, -1)[np.arange(len(values)), values.argmax(axis=1)]
        count = xp.where(complete, 1, xp.where(values.max() - constant > _CLEAR, 2, len(starts)))

        def corners(wanted: Any) -> Points:
            shares = _SHARES if self.volatility.variance == "gjr" else _SHARES[:1]
            cells = itertools.product(_BETAS, shares, _WEIGHTS_AND_LEVELS)
            beta, share, weight, level = np.array([(*cell[:2], *cell[2]) for cell in cells]).T
            grid = points(beta, weight, share, level).reshape(-1, len(_WEIGHTS_AND_LEVELS), len(first))
            best = (
                objective.logliks(grid.reshape(-1, len(first)), wanted).reshape(grid.shape[:2]).argmax(axis=1)
            )
            return grid[np.arange(len(grid)), best]

        def reserve(best: Candidate, *_: Any) -> tuple[Points, Any]:
            lowest = xp.where(real, best.derivatives.log_densities, np.inf).min()
            doubtful = ~complete & (~best.converged | (lowest < -best.loss / self.count - _OUTLIER))
            size = len(_BETAS) * (len(_SHARES) if self.volatility.variance == "gjr" else 1)
            return cond(
                doubtful, lambda: corners(doubtful), lambda: xp.zeros((size, len(first)))
            ), doubtful * size

        return Plan.from_points(
            xp.where(complete, first[None], starts),
            count,
            space.free,
            reserve=reserve,
            probes=space.simplex_probes(),
            constant=constant,
        )


class FirstStep(NamedTuple):
    """The fit of all series. Each array in `solutions` has an axis of series first."""

    marginals: Marginals
    solutions: Solution

    def status(self) -> Status:
        """The worst of the series' outcomes."""
        each = on_host(self.solutions.status)
        extremes = each.code.max(), each.loglik.sum(), each.gradient.max(), each.curvature.min()
        return Status(*extremes, each.on_bound, each.evaluations.sum())

    def by_series(self) -> list[Solution]:
        leaves, tree = jax.tree.flatten(jax.device_get(self.solutions))
        return [jax.tree.unflatten(tree, row) for row in zip(*leaves, strict=True)]


def _by_series(request: Request, series: int) -> Request:
    """Split a request whose parameters have an entry for each series into one request for each series."""
    xp = namespace(request)
    values = (xp.moveaxis(part.reshape(*part.shape[:-1], -1, series), -1, 0) for part in request[:3])
    return Request(*values, *(xp.full(series, count) for count in request[3:]))


def _columns(sample: Sample) -> tuple[Any, Any, Any]:
    return sample.y.T, sample.x.swapaxes(0, 1), sample.count


@compiled(static=1, calls=100)
def _solve_traced(volatility: Volatility, sample: Sample, request: Request) -> Solution:
    def one(row: tuple[Any, Request]) -> Solution:
        return solve(SeriesLikelihood.of(volatility, *row[0]), row[1], traced=True)

    # On a CPU a loop is quicker than a batch, in which every series would wait for the slowest.
    rows = _columns(sample), _by_series(request, len(sample.count))
    return xla.by_platform(rows, cpu=functools.partial(lax.map, one), default=jax.vmap(one))


def _solve_on_host(volatility: Volatility, sample: Sample, request: Request) -> Solution:
    solutions, (dates, size) = [], sample.y.shape
    for y, x, count, *own in zip(*_columns(sample), *_by_series(request, size), strict=True):
        likelihood, many = SeriesLikelihood.of(volatility, y, x, count), size >= _MANY_SERIES
        solution = jax.device_get(
            solve(likelihood.padded() if many else likelihood, Request(*own), traced=many)
        )
        solutions.append(solution.without_padding(dates))
        progress.count_evaluation(int(solution.status.evaluations) * many)
    return jax.tree.map(lambda *parts: np.stack(parts), *solutions)


def first_step(volatility: Volatility, sample: Sample, request: Request, traced: bool) -> FirstStep:
    found = on_host((_solve_traced if traced else _solve_on_host)(volatility, sample, request))
    found = found._replace(
        log_densities=sample.by_date(found.log_densities.T, 0.0).T,
        scores=sample.by_date(found.scores.transpose(2, 0, 1), 0.0).transpose(1, 2, 0),
    )
    return FirstStep(Marginals(volatility, found.params, volatility.backcast(sample)), found)

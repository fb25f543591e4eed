"""A network's likelihood for the optimiser, and stochastic gradient ascent for the particle filters."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core import linalg
from spatialjax.core.arrays import Params, Scalar, namespace, on_host, static
from spatialjax.core.status import Code, Status
from spatialjax.estimation.likelihood import Likelihood, Objective, Plan, Series
from spatialjax.estimation.parameters import Parameter
from spatialjax.estimation.solution import Solution
from spatialjax.estimation.space import Matrix, ParameterSpace, Request, Vector
from spatialjax.network import filtering, parameters
from spatialjax.network.filters.ascent import Schedule, ascend
from spatialjax.network.filters.method import Method
from spatialjax.network.filters.particles import ParticleFilter, Particles
from spatialjax.network.filters.vsmc import VSMC
from spatialjax.network.system import Network, squared

# The bootstrap filter's gradient steps use no more particles than this.
_MOST_PARTICLES = 1000
_LEAST_STEPS = 200


class NetworkLikelihood(Likelihood):
    """The likelihood of a dynamic network.

    Attributes:
        arrays: Parameters that are fixed at a value for each link or unit. The optimiser does not see them.
        shapes: The names and shapes of the other parameters.
        smooth: Whether the final run of the filter also smooths.
    """

    network: Network
    method: Method
    key: PRNGKeyArray | None
    arrays: Params
    shapes: parameters.Shapes = static()
    smooth: bool = static()

    def dates(self) -> int:
        return len(self.network.y)

    def declare(self) -> dict[str, Parameter]:
        return parameters.declare(self.network, self.shapes, self.method.random)

    def padded(self) -> Self:
        return dataclasses.replace(self, network=self.network.padded(self.method))

    def expected_evaluations(self) -> float:
        return 100

    def values(self, space: ParameterSpace, point: Vector) -> Params:
        """All parameters, with variances in place of standard deviations (see `squared`)."""
        return squared(self.arrays) | space.params(point, variances=True)

    def log_densities(self, space: ParameterSpace, point: Vector) -> Series:
        return self.network.contributions(self.method, self.values(space, point), self.key)

    def _least_squares(self) -> tuple[Params, Any]:
        """The intercept and the slopes without any links, and the residuals, with zeros for gaps."""
        xp, network, found = namespace(self), self.network, {}
        X, kind, seen = network.regressors, network.options.intercept, ~xp.isnan(network.y)[..., None]
        columns = (
            xp.nan_to_num(network.y)[..., None]
            if X is None
            else xp.dstack([xp.nan_to_num(network.y), X * seen])
        )
        axes = 0 if kind == "unit" else (0, 1)
        centres = columns.sum(axis=axes) / seen.sum(axis=axes) * (kind != "none")
        columns, weights = (columns - xp.broadcast_to(centres, columns.shape)) * seen, np.ones(1)
        if X is not None:
            products = xp.einsum("tnk,tnl->kl", columns, columns)
            found["beta"] = linalg.solve_definite(products[1:, 1:], products[0, 1:])
            weights = xp.append(1.0, -found["beta"])
        return found | ({} if kind == "none" else {"intercept": centres @ weights}), columns @ weights

    def guess(self) -> Params:
        """Starting values, from the variance of the cross-sectional mean against that of the deviations."""
        xp, network, scales = namespace(self), self.network, parameters.scales(self.network)
        seen, reach, (mean, y) = ~xp.isnan(network.y), network.links.reach(), self._least_squares()
        counts = seen.sum(axis=1, keepdims=True)
        common = y.sum(axis=1, keepdims=True) / xp.maximum(counts, 1)
        rest = (seen * (y - common) ** 2).sum() / xp.maximum(counts - 1, 0).sum()
        ratio = (counts * common**2).sum() / (counts > 0).sum() / rest
        row_sum = 1 - ratio ** (-1.0 if network.order == 1 else -0.5)
        row_sum = xp.clip(xp.nan_to_num(row_sum), -0.5, 0.9 if network.order in (None, 1) else 0.55)
        squares = (y**2).sum(axis=0) / seen.sum(axis=0)
        guess = {"sigma2": rest * (squares / squares.mean() if dict(self.shapes).get("sigma2") else 1.0)}
        guess |= {"initial_mean": xp.mean(row_sum / reach), "initial_sd": xp.mean(0.7 / xp.maximum(reach, 4))}
        guess |= {
            name: 2**0.5 * self.declare()[name].scale
            for name in scales
            if "state" in name and name in dict(self.shapes)
        }
        guess |= {"nu": 8.0, "reversion": 2 * scales["reversion"]}
        if mean:
            guess |= mean | {"intercept": mean.get("intercept", 0.0) * (1 - row_sum)}
        if network.x.lagged is not None:
            slope = (y * network.x.lagged).sum() / (network.x.lagged**2).sum()
            guess |= {
                "lag_mean": slope,
                "lag_sd": 0.1,
                "sigma2": guess["sigma2"] * xp.maximum(1 - slope**2, 0.01),
            }
        return guess

    def _rough_hessian(self, space: ParameterSpace, start: Params) -> Matrix:
        """A diagonal guess at the Hessian, which saves computing it before the first optimiser run."""
        xp, scales = namespace(self, start), parameters.scales(self.network)
        (dates, units), count = self.network.y.shape, self.network.links.count

        def of_mean(number: int, sd: str, mean: str) -> Scalar:
            return xp.mean(
                number * scales[mean] ** 2 / (xp.mean(start.get(sd, 0.0) ** 2) + 3 * scales[sd] ** 2)
            )

        diagonal: Params = {
            "initial_sd": count / 4,
            "state_sd": 1 + count / 20,
            "lag_sd": units / 4,
            "lag_state_sd": 1.0,
        }
        diagonal["initial_mean"] = of_mean(count, "initial_sd", "initial_mean")
        diagonal["lag_mean"] = of_mean(units, "lag_sd", "lag_mean")
        diagonal["sigma2"] = dates / 2 * (1 if dict(self.shapes).get("sigma2") else units)
        diagonal |= {"nu": dates * units, "reversion": 2.0, "beta": dates * units}
        diagonal["intercept"] = dates * (1 if self.network.options.intercept == "unit" else units)
        return xp.diag(space.layout.flatten(diagonal, xp))

    def plan(self, space: ParameterSpace, request: Request, objective: Objective) -> Plan:
        start = space.starting_values(request, self.guess())[0]
        hessian = self._rough_hessian(space, start | self.arrays)
        return Plan.from_points(space.point(start)[None], 1, space.free, hessian=hessian)

    def begin_compiling(self) -> None:
        params = self.arrays | {name: np.zeros(shape) for name, shape in self.shapes}
        filtering.filtered.begin(
            self.smooth, self.network.padded(self.method), self.method, params, self.key, None
        )


def _bound(values: tuple[Vector, Any], context: Any, key: PRNGKeyArray) -> Scalar:
    (point, proposal), (likelihood, space) = values, context
    if proposal is None:
        return dataclasses.replace(likelihood, key=key).log_densities(space, point).sum()
    network, method = likelihood.network, likelihood.method
    own = likelihood.values(space, point)
    model, data = network.space(own), (network.y, network.inputs(own), key)
    # Both are the same draw of the bound. The first gives the gradient in the proposal, and the second that
    # in the model's parameters.
    first = method.bound(proposal, jax.lax.stop_gradient(model), data[0], jax.lax.stop_gradient(data[1]), key)
    second = method.bound(jax.lax.stop_gradient(proposal), model, *data, training=False)
    return first + second - jax.lax.stop_gradient(second)


def _stationarity(slopes: Float[Array, "steps P"], on_lower: Array, on_upper: Array) -> Scalar:
    """The largest mean gradient over the last third of the steps, divided by its tolerance.

    The tolerance is three Monte Carlo standard errors plus 0.5. A gradient of 0.5 gains only 0.05 in the
    log-likelihood over a tenth of a unit of the optimiser's coordinates.
    """
    late = slopes[-max(len(slopes) // 3, 2) :]
    mean = late.mean(axis=0)
    unblocked = abs(mean) * ~((on_lower & (mean < 0)) | (on_upper & (mean > 0)))
    return (unblocked / (3 * late.std(axis=0) / np.sqrt(len(late)) + 0.5)).max()


def ascent(likelihood: NetworkLikelihood, request: Request) -> tuple[Solution, Method]:
    """Maximise a particle filter's likelihood. Also gives the filter, with any proposal that was trained."""
    likelihood = on_host(likelihood)
    network, method, key, space = (
        likelihood.network,
        likelihood.method,
        likelihood.key,
        likelihood.space(request),
    )
    assert isinstance(method, Particles) and key is not None
    with np.errstate(all="ignore"):
        first = space.point(space.starting_values(request, likelihood.guess())[0])
    stepper: Method = ParticleFilter(min(method.size, _MOST_PARTICLES), method.resample)
    proposal, schedule = None, Schedule(0, 0.1)
    if isinstance(method, VSMC):
        stepper, proposal, schedule = method, method.untrained(network.size, len(network.y)), method.schedule
    schedule = schedule._replace(steps=int(request.max_iterations) or max(schedule.steps, _LEAST_STEPS))
    context, (lower, upper) = (dataclasses.replace(likelihood, method=stepper), space), space.box[:2]
    (point, proposal), elbo, slopes = on_host(
        ascend(_bound, (first, proposal), context, jax.random.fold_in(key, 1), schedule, (lower, upper))
    )
    xp, on_lower, on_upper = namespace(point), point <= lower + 1e-3, point >= upper - 1e-3
    ratio = _stationarity(slopes, on_lower, on_upper)
    code = xp.where(
        ratio <= 1, int(Code.OK), xp.where(xp.isnan(ratio), int(Code.NOT_FINITE), int(Code.NOT_STATIONARY))
    )
    late = elbo[-max(len(elbo) // 10, 1) :].mean() + network.offsets.sum() * isinstance(method, VSMC)
    on_bound = space.layout.unflatten(space.free & (on_lower | on_upper))
    status = Status(code, late, ratio, xp.asarray(np.nan), on_bound, xp.asarray(len(elbo)))
    trained = method.having(proposal, elbo) if isinstance(method, VSMC) else method
    return Solution.without_derivatives(space, point, status, len(network.y)), trained

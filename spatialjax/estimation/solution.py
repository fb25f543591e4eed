"""`solve`: the maximum of a likelihood, in the terms of the model's own parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spatialjax.core import linalg
from spatialjax.core.arrays import AnyArray, Params, Scalar, namespace, on_host
from spatialjax.core.compilation import compiled
from spatialjax.core.status import Code, Status
from spatialjax.estimation import search
from spatialjax.estimation.convergence import Derivatives
from spatialjax.estimation.drivers import Host, Traced
from spatialjax.estimation.likelihood import Likelihood, Series
from spatialjax.estimation.optimiser import restrict
from spatialjax.estimation.space import Mask, Matrix, ParameterSpace, Request, Vector


class Other(NamedTuple):
    """Another point that the optimiser reached. Its log-likelihood is minus infinity if there is none."""

    loglik: Scalar
    params: Params


class Solution(NamedTuple):
    """The estimates, with the derivatives in the optimiser's coordinates.

    Attributes:
        jacobian: The parameters' derivatives in the `interior` coordinates, and zero for the others.
        hessian: The Hessian of minus the log-likelihood.
        weakest: The direction of least curvature.
        highest: The highest point of any optimiser run, whether or not it converged.
        rival: The second highest maximum.
        constant: The log-likelihood without dynamics, or minus infinity.
    """

    params: Params
    status: Status
    space: ParameterSpace
    point: Vector
    interior: Mask
    jacobian: Matrix
    hessian: Matrix
    log_densities: Series
    scores: Float[AnyArray, "P T"]
    weakest: Vector
    highest: Other
    rival: Other
    constant: Scalar

    @classmethod
    def without_derivatives(
        cls, space: ParameterSpace, point: Vector, status: Status, dates: int
    ) -> "Solution":
        """A solution without a Hessian, and therefore without standard errors."""
        params, blank = space.params(point), Derivatives.unknown(len(point), dates)
        return cls(
            params=params,
            status=status,
            space=space,
            point=point,
            interior=np.zeros(len(point), dtype=bool),
            jacobian=np.zeros_like(blank.hessian),
            hessian=blank.hessian,
            log_densities=blank.log_densities,
            scores=blank.scores,
            weakest=blank.gradient,
            highest=Other(-np.inf, params),
            rival=Other(-np.inf, params),
            constant=-np.inf,
        )

    @classmethod
    def all_fixed(cls, space: ParameterSpace, loglik: Any, dates: int) -> "Solution":
        xp = namespace(loglik)
        finite, zero = xp.isfinite(loglik), xp.zeros(())
        code, on_bound = (
            xp.where(finite, int(Code.OK), int(Code.NOT_FINITE)),
            space.layout.unflatten(space.free),
        )
        status = Status(code, xp.where(finite, loglik, -np.inf), zero, zero + 1, on_bound, xp.asarray(0))
        return cls.without_derivatives(space, np.zeros(len(space.fixed)), status, dates)

    def without_padding(self, dates: int) -> "Solution":
        return self._replace(log_densities=self.log_densities[:dates], scores=self.scores[:, :dates])

    def influence(self, scores: Float[AnyArray, "P L"] | None = None) -> Float[AnyArray, "P L"]:
        """How much each date moves each parameter. The outer product of the result is the sandwich."""
        xp, keep = namespace(self), self.interior
        hessian = restrict(self.hessian, keep & self.status.converged)
        scale = abs(hessian.diagonal())[:, None] ** -0.5
        right = xp.where(keep[:, None], self.scores if scores is None else scores, 0.0) * scale
        solve = linalg.solve if xp is jnp else np.linalg.solve
        return self.jacobian @ (scale * solve(hessian * scale * scale.T, right))

    def std_errors(self, scores: Float[AnyArray, "P L"] | None = None) -> Params:
        """Sandwich standard errors. NaN where an estimate is fixed, on a bound or not converged."""
        errors = jnp.linalg.norm(self.influence(scores), axis=1)
        on_bound = self.space.layout.flatten(self.status.on_bound)
        usable = jnp.any(self.jacobian, axis=1) & ~on_bound.astype(bool) & self.status.converged
        return self.space.layout.unflatten(jnp.where(usable, errors, jnp.nan))


def _on_bound(space: ParameterSpace, point: Vector, on_limit: Mask, jacobian: Matrix) -> Mask:
    """A coefficient of a simplex is on a bound if no interior coordinate moves it."""
    if space.simplex is None:
        return on_limit
    unidentified = space.layout.mask(space.simplex.memory) & space.box.idle(point)
    stuck = space.free & ~jacobian.any(axis=1) & ~unidentified
    return namespace(point).where(space.layout.mask(*space.simplex.names), stuck, on_limit)


def solve_with(driver: Any, likelihood: Likelihood, request: Request, decorrelate: bool = False) -> Solution:
    """Maximise with the driver `Host` or `Traced`. For `decorrelate`, see `ParameterSpace.decorrelated`."""
    space, dates = likelihood.space(request), likelihood.dates()
    if driver is Traced:
        space, request = jax.tree.map(jnp.asarray, (space, request))
    objective, size = driver(likelihood, space), len(space.fixed)
    if not size:
        return Solution.all_fixed(space, objective.logliks(np.zeros((1, 0)))[0], dates)
    plan = likelihood.plan(space, request, objective)
    if decorrelate:
        first = objective.derivatives(plan.first, space.free, Derivatives.unknown(size, dates), True)
        space = space.decorrelated(first.hessian)
        objective = driver(likelihood, space)
        plan = likelihood.plan(space, request, objective)
    accuracy = likelihood.tolerance(), likelihood.precision
    end = search.maximise(
        search.Task(objective, plan, space.free, space.box, *accuracy, request.max_iterations),
        dates,
    )

    best, check, xp = end.best, end.best.convergence, namespace(end.best.point)
    stretch = likelihood.stretch(space, best.point)
    point = best.point * stretch
    jacobian = xp.where(check.interior[None, :], space.jacobian(point), 0.0)
    status = Status(
        code=check.code,
        loglik=xp.where(xp.isfinite(best.loss), -best.loss, -np.inf),
        gradient=check.gradient,
        curvature=check.curvature,
        on_bound=space.layout.unflatten(_on_bound(space, point, check.on_bound, jacobian)),
        evaluations=end.evaluations,
    )
    highest, rival = (
        Other(one.loglik, space.params(one.point * likelihood.stretch(space, one.point)))
        for one in (end.highest, end.rival)
    )
    return Solution(
        params=space.params(point),
        status=status,
        space=space,
        point=point,
        interior=check.interior,
        jacobian=jacobian,
        hessian=best.derivatives.hessian / xp.outer(stretch, stretch),
        log_densities=best.derivatives.log_densities,
        scores=best.derivatives.scores / stretch[:, None],
        weakest=check.weakest,
        highest=highest,
        rival=rival,
        constant=end.constant,
    )


@compiled(static=1)
def _solve_traced(decorrelate: bool, likelihood: Likelihood, request: Request) -> Solution:
    return solve_with(Traced, likelihood, request, decorrelate)


def solve(likelihood: Likelihood, request: Request, traced: bool, decorrelate: bool = False) -> Solution:
    """Maximise in one compiled loop if `traced`, and otherwise in a Python loop."""
    if traced:
        return _solve_traced(decorrelate, likelihood, request)
    with np.errstate(all="ignore"):
        return solve_with(Host, on_host(likelihood), request, decorrelate)

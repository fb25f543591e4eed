"""`ScoreLikelihood`: the interface between a `System`, its filter and the optimiser."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from spatialjax.core.arrays import Params, Scalar, namespace, static
from spatialjax.core.compilation import is_staged
from spatialjax.core.filtered import Filtered
from spatialjax.estimation.convergence import Derivatives
from spatialjax.estimation.likelihood import Likelihood, Objective, Plan, Series, differentiate
from spatialjax.estimation.parameters import Parameter
from spatialjax.estimation.penalty import Penalty
from spatialjax.estimation.space import Mask, ParameterSpace, Request, Vector
from spatialjax.score import filtering, hessian, simulation, starts
from spatialjax.score.system import System

_SMALL = 50_000


class ScoreLikelihood(Likelihood):
    """The likelihood from the score-driven filter. The latent-state model overrides the filter."""

    system: System
    penalty: Penalty | None = static(default=None, kw_only=True)

    precision: ClassVar[float] = 1e-6

    def contributions(self, params: Params) -> Series:
        return filtering.contributions(self.system, params)

    def loglik(self, params: Params) -> Scalar:
        # Padding lets a concrete panel use code that has been compiled, but costs a copy of the data.
        small = not is_staged(self, params) and sum(map(np.size, jax.tree.leaves(self.system))) < _SMALL
        return filtering.loglik(self.system.padded() if small else self.system, params)

    def filtered(self, params: Params, state: Params | None) -> Filtered:
        return filtering.filtered(self.system, params, state)

    def at_estimates(self, params: Params, log_densities: Series) -> filtering.Diagnosed:
        """The filter's output in NumPy. For a static model it follows from `log_densities`."""
        if not self.system.dynamic:
            return filtering.constant(self.system, params, log_densities)
        return filtering.trimmed(filtering.diagnosed(self.system.padded(), params), self.dates())

    def simulated(
        self, params: Params, key: PRNGKeyArray, state: Params | None, lags: simulation.Lags
    ) -> Any:
        return simulation.simulated(lags, self.system, params, key, state)

    def start_rule(self, space: ParameterSpace) -> starts.Rule:
        return starts.ScoreRule(self.system, space)

    def dates(self) -> int:
        return len(self.system.y)

    def declare(self) -> dict[str, Parameter]:
        return self.system.estimated()

    def padded(self) -> Self:
        return dataclasses.replace(self, system=self.system.padded())

    def space(self, request: Request) -> ParameterSpace:
        """The parameter space, in which a gain of zero makes its persistence and loadings irrelevant."""
        return ParameterSpace.of(self.declare(), request, self.system.switches())

    def tolerance(self) -> float:
        # The optimiser cannot be more precise than the small jumps in a likelihood that is not smooth.
        return 1e-4 if self.is_smooth() else 0.05

    def is_smooth(self) -> bool:
        return self.system.is_smooth()

    def has_quick_hessian(self) -> bool:
        return hessian.suits(self.system)

    def has_scalar_loops(self) -> bool:
        return bool(self.system.dynamic) and self.system.has_scalar_loop()

    def expected_evaluations(self) -> float:
        return super().expected_evaluations() if self.system.dynamic else 100

    def _penalty(self, space: ParameterSpace, point: Vector) -> Array | float:
        """A penalty that identifies the length of the loadings and the sum of the shares.

        The likelihood does not depend on either, so the penalty is zero at the maximum.
        """
        normalised = starts.normalised(self.system, space)
        lengths = [applies * ((point[mask] ** 2).mean() - 1) ** 2 for mask, applies in normalised]
        shares = [space.layout.mask(name) for name, _, link in space.links if link == "shares"]
        return sum(lengths) + sum(space.free[mask].any() * (point[mask].sum() - 1) ** 2 for mask in shares)

    def _penalised(self, values: Series, space: ParameterSpace, point: Vector) -> Series:
        if self.penalty is not None:
            # Spreading the penalty equally over the dates leaves the variance of their scores unchanged.
            real = self.system.is_real()
            values = values - self.penalty(space.params(point)) * real / real.sum()
        if not self.system.directions() and all(link != "shares" for _, _, link in space.links):
            return values
        return values - self._penalty(space, point) * (np.arange(len(values)) == 0)

    def log_densities(self, space: ParameterSpace, point: Vector) -> Series:
        return self._penalised(self.contributions(space.params(point)), space, point)

    def second_derivatives(self, space: ParameterSpace, point: Vector, columns: Mask) -> Derivatives:
        if not self.has_quick_hessian():
            return super().second_derivatives(space, point, columns)
        local = hessian.lagrangian(self.system, space.params, point)
        return differentiate(
            lambda at: self._penalised(local(at), space, at), point, columns, self.dates(), once=True
        )

    def stretch(self, space: ParameterSpace, point: Vector) -> Vector:
        """The factors that give the loadings a mean square of one and a positive sum."""
        xp, stretch = namespace(point), super().stretch(space, point)
        for mask, applies in starts.normalised(self.system, space):
            factor = xp.where(point[mask].sum() < 0, -1, 1) / xp.sqrt((point[mask] ** 2).mean())
            stretch = xp.where(mask & applies, factor, stretch)
        return stretch

    def plan(self, space: ParameterSpace, request: Request, objective: Objective) -> Plan:
        plan = starts.plan(self.system, space, request, objective, self.start_rule(space))
        if self.system.complete().is_bounded():
            return plan
        # The adjusted likelihood is unbounded, so we stop a run that rises further above the least-squares
        # start than any maximum could. A user's own start may be much worse, and gives no such limit.
        xp, first = namespace(plan.first, request), objective.logliks(plan.first[None])[0]
        known = xp.isnan(request.start).all() & xp.isfinite(first)
        return plan._replace(ceiling=xp.where(known, first + 10 * self.system.y.size, 1e12))

    def begin_compiling(self) -> None:
        if self.system.dynamic:
            system, params = self.system.padded(), {name: one.start for name, one in self.declare().items()}
            starts.score_statistics.begin(system, params)
            filtering.diagnosed.begin(system, params)

"""`CorrelationLikelihood`: the objective of the second step, and the optimiser's starting points."""

from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import Params, is_traced, namespace
from spatialjax.correlation import derivatives, filtering
from spatialjax.correlation.system import Correlations
from spatialjax.correlation.targets import sample_correlations
from spatialjax.estimation.convergence import Derivatives
from spatialjax.estimation.likelihood import Candidate, Likelihood, Objective, Plan, Points, Series
from spatialjax.estimation.parameters import Parameter
from spatialjax.estimation.space import Mask, ParameterSpace, Request, Vector

# Starting values of the persistence, each with the share of (1 - persistence) that goes to the shocks.
_STARTS = np.array([(0.3, 0.25), (0.85, 0.5), (0.97, 0.65)])
MOST_STARTS = len(_STARTS)
# The values of the persistence, as -log(1 - p), at which we look for a competitor to the first maximum.
_RIVALS = -np.log1p(-np.array([0.1, 0.5, 0.8, 0.93, 0.985]))


class CorrelationLikelihood(Likelihood):
    """Unless it is traced, `system` is already padded, so that its windows are computed only once."""

    system: Correlations

    def dates(self) -> int:
        count = self.system.count
        return len(self.system.u) if count is None or is_traced(count) else int(count)

    def declare(self) -> dict[str, Parameter]:
        return self.system.declare()

    def padded(self) -> Self:
        return self

    def has_quick_hessian(self) -> bool:
        return self.system.pairs is None

    def expected_evaluations(self) -> float:
        return 2000

    def space(self, request: Request) -> ParameterSpace:
        switches = {"bandwidth": "gamma"} if "bandwidth" in self.declare() else {}
        return ParameterSpace.of(self.declare(), request, switches, self.system.simplex)

    def log_densities(self, space: ParameterSpace, point: Vector) -> Series:
        return filtering.contributions(self.system, space.params(point))

    def gradient(self, space: ParameterSpace, point: Vector) -> tuple[Series, Vector]:
        if self.system.pairs is not None:
            return super().gradient(space, point)
        return derivatives.gradient(self.system, space.params, point)

    def second_derivatives(self, space: ParameterSpace, point: Vector, columns: Mask) -> Derivatives:
        """All columns at once, which costs little more than a few."""
        if self.system.pairs is not None:
            return super().second_derivatives(space, point, columns)
        loadings = space.layout.slices.get("c") if self.system.is_linear_in_target else None
        return derivatives.derivatives(self.system, space.params, point, loadings or slice(0))

    def stretch(self, space: ParameterSpace, point: Vector) -> Vector:
        """c and -c give the same R. Unless the user fixed its sign, c gets a positive sum."""
        loadings = space.layout.mask("c")
        flip = (space.pooled | (space.fixed == 0) | ~loadings).all() & (point @ loadings.astype(float) < 0)
        return namespace(point).where(loadings & flip, -1.0, 1.0)

    def without_idle(self, request: Request) -> Request:
        """Also fix the parameters that are not identified, given those that are already fixed."""
        xp, space, system = namespace(request, self.system.squares), self.space(request), self.system
        fixed, idle = space.layout.unflatten(request.fixed), {}
        if "bandwidth" in fixed:
            idle["bandwidth"] = xp.where(
                fixed["gamma"] == 0, xp.max(xp.asarray(system.squares)) ** 0.5, np.nan
            )
        if (simplex := space.simplex) is not None:
            no_shocks = xp.stack([fixed[name] == 0 for name in simplex.shocks]).all()
            idle[simplex.memory] = xp.where(no_shocks, 0.0, np.nan)
        if space.layout.shapes.get("c") == (2,):
            # Two series have one correlation, so the first loading is one.
            idle["c"] = xp.where(xp.isnan(fixed["c"]).all(), np.array([1.0, np.nan]), np.nan)
        idle_values = space.layout.flatten(fixed | idle, xp)
        return request._replace(fixed=xp.where(space.free, idle_values, request.fixed))

    def _loadings(self, params: Params, objective: Objective) -> Float[Array, " N"]:
        """Starting values of c: one factor, fitted to the R that makes E R[t] the sample correlation."""
        xp, system, size = namespace(params), self.system, self.system.u.shape[1]
        memory, shocks, multiplier = system.coefficients(params)
        sample = sample_correlations(system.u, system.is_real() * 1.0, system.observed)
        if system.is_linear_in_target:
            sample = sample * (1 - memory - multiplier) / (1 - memory - shocks)
        others = xp.clip(sample, -0.95, 0.95) * (1 - np.eye(size))
        if size == 2:
            return others[0] + np.array([1.0, 0.0])
        values, vectors = linalg.symmetric_eigen(xp.nan_to_num(others))

        def refine(state: tuple[int, Array]) -> tuple[int, Array]:
            count, c = state
            return count + 1, xp.clip((c + others @ c / (c @ c - c**2 + 1e-6)) / 2, -0.95, 0.95)

        return objective.loop(lambda state: state[0] < 30, refine, (0, xp.sqrt(values[-1]) * vectors[:, -1]))[
            1
        ]

    def _starts(self, space: ParameterSpace, request: Request, objective: Objective) -> tuple[Points, Any]:
        """A point for each starting persistence and bandwidth, and whether the user gave any coefficient."""
        xp, layout, simplex = namespace(self, request), space.layout, space.simplex
        given, start = ~xp.isnan(request.start) & space.free, layout.unflatten(request.start)
        names = simplex.names if simplex else ()
        own = (given & layout.mask(*names)).any()
        # A coefficient without a starting value gets a tenth of one minus the sum of the others.
        known = xp.nan_to_num(xp.where(space.free, request.start, space.fixed)) @ layout.mask(*names).astype(
            float
        )
        guess = dict.fromkeys(names, (1 - known) / 10) | {"nu": 8.0, "bandwidth": 1.0, "c": 0.0}
        values = space.starting_values(request, guess)[0]
        if layout.shapes.get("c") == (2,):
            values["c"] = xp.where(xp.isnan(start["c"]).any(), values["c"], xp.full(2, start["c"].prod()))
        widths = self._widths(space, [0.2, 0.42, 0.65])
        memory, weight = np.repeat(_STARTS if simplex else _STARTS[:1], len(widths), axis=0).T
        columns = {"bandwidth": xp.tile(widths, len(memory) // len(widths))}
        if simplex is not None:
            pooled, (first, *second) = layout.unflatten(space.pooled), simplex.shocks
            columns[simplex.memory] = xp.where(pooled[simplex.memory], -np.log1p(-memory), memory)
            columns[first] = xp.where(pooled[first], weight, weight * (1 - memory) / 2)
            for name in second:
                direct = xp.where(pooled[name], weight, weight * (1 - memory) / 2)
                columns[name] = xp.where(pooled[first] & pooled[name], 0.5, direct)
        points = space.varied(space.point(values), columns, given | (own & layout.mask(*names)))
        if "c" not in layout.shapes:
            return points, own

        def with_loadings(point: Vector) -> Vector:
            c = layout.flatten(
                layout.unflatten(point) | {"c": self._loadings(space.params(point), objective)}, xp
            )
            return space.within_limits(xp.where(space.free & ~given, c, point))

        return (
            jax.vmap(with_loadings)(points) if is_traced(points) else np.stack([*map(with_loadings, points)])
        ), own

    def _widths(self, space: ParameterSpace, shares: Any) -> Any:
        """Log bandwidths at these shares of their range, or one zero if there is no such parameter."""
        if "bandwidth" not in space.layout.shapes:
            return np.zeros(1)
        lower, upper = (limit[space.layout.slices["bandwidth"].start] for limit in space.box[:2])
        return lower + (upper - lower) * np.asarray(shares)

    def plan(self, space: ParameterSpace, request: Request, objective: Objective) -> Plan:
        """By default try one starting persistence, and the others only if another fits nearly as well."""
        xp, layout, simplex = namespace(self, request), space.layout, space.simplex
        points, own = self._starts(space, request, objective)
        if simplex is None:
            return Plan.from_points(points, 1, space.free)
        grid = points.reshape(MOST_STARTS, -1, layout.size)
        still = xp.where(layout.mask(*simplex.shocks) & space.free, 0.0, points[0])
        values = objective.logliks(xp.concatenate([grid[:, grid.shape[1] // 2], still[None]]))
        points = grid[xp.argsort(-values[:-1])].reshape(points.shape)
        several = ~own & (layout.mask(*simplex.names) & space.free).any()
        count = xp.where(several, xp.maximum(request.starts, 1), 1) * grid.shape[1]

        def reserve(best: Candidate, *_: Any) -> tuple[Points, Any]:
            at, (memory, weight) = layout.unflatten(best.point), simplex.names[:2]
            rivals = space.varied(
                best.point, {memory: _RIVALS, weight: (at[weight] + (at[memory] < _RIVALS)) / 2}
            )
            default = several & (request.starts == 0)
            values = xp.where(abs(_RIVALS - at[memory]) > 1, objective.logliks(rivals, default), -np.inf)
            # Optimising a competitor's other parameters would raise it further, by more the larger N is.
            near = values.max() > -best.loss - 40 - 2 * self.system.u.shape[1]
            doubtful = near | ~best.converged | ~(space.pooled | ~layout.mask(memory, weight)).all()
            return points[grid.shape[1] :], (default & doubtful) * (len(points) - grid.shape[1])

        probes = space.simplex_probes({"bandwidth": self._widths(space, np.linspace(0.05, 0.95, 7))})
        return Plan.from_points(
            points, count, space.free, reserve=reserve, probes=probes, constant=values[-1]
        )

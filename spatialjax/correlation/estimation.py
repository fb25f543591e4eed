"""The search of the second step."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from spatialjax.core import linalg
from spatialjax.core.arrays import Params
from spatialjax.core.climb import Box, Mask, Vector
from spatialjax.core.compilation import tuned_jit
from spatialjax.core.curvature import Derivatives, Terms, differentiate
from spatialjax.core.layout import Layout
from spatialjax.core.search import Stage, maximize
from spatialjax.core.solution import Solution, summarise
from spatialjax.core.status import Code, Status
from spatialjax.correlation import kernel, likelihood, simplex
from spatialjax.correlation.garch.first_step import TOLERANCE
from spatialjax.correlation.system import DYNAMICS, Correlations, sample_correlations

_EDGE = 1 - 1e-6
# Starting memories and weights. Each climb takes the best pair of one row, the best row first.
_STARTS = np.array([[(memory, weight) for weight in (0.15, 0.6)] for memory in (0.3, 0.85, 0.97)])
MOST_STARTS = len(_STARTS)


class Space(eqx.Module):
    """The coordinates of the parameters that are not `held`. `width` is the log of the bandwidth."""

    system: Correlations
    held: Params

    @property
    def simplex(self) -> simplex.Simplex | None:
        found = DYNAMICS[self.system.dynamics]
        return found and found._replace(held=tuple(self.held))

    @property
    def layout(self) -> Layout:
        own = {"bandwidth": "width", "nu": "tail", "c": "c"}
        shapes = {
            own[name]: shape
            for name, shape in self.system.shapes().items()
            if name in own and name not in self.held
        }
        return Layout(dict.fromkeys(self.simplex.coordinates() if self.simplex else (), ()) | shapes)

    def free(self) -> Mask:
        """Two series have one correlation, so the first of their loadings is held at one."""
        free = np.ones(self.layout.size, dtype=bool)
        if self.layout.shapes.get("c") == (2,):
            free[self.layout.slices["c"].start] = False
        return jnp.asarray(free)

    def params(self, point: Vector) -> Params:
        at = self.layout.unflatten(point)
        found = self.held | (self.simplex.natural(at, self.held) if self.simplex else {})
        found |= {"bandwidth": jnp.exp(at["width"])} if "width" in at else {}
        found |= {"nu": 1 / at["tail"]} if "tail" in at else {}
        return {name: (found | at)[name] for name in self.system.shapes()}

    def box(self) -> Box:
        limits = simplex.LIMITS | {"c": (-_EDGE, _EDGE, 0.3)}
        if (squares := self.system.squares) is not None:
            # Beyond these bandwidths the kernel is the identity, or all ones.
            nearest = jnp.where(squares > 1e-12 * squares.max(), squares, jnp.inf).min()
            limits["width"] = (jnp.log(nearest) / 2 - np.log(4), jnp.log(squares.max()) / 2 + np.log(10), 0.7)
        switches = {"share": "weight", "width": "share" if "share" in self.layout.shapes else "weight"}
        if self.simplex and not set(self.simplex.shocks) & set(self.held):
            switches["memory"] = "weight"
        return simplex.box(self.layout, limits, switches | ({"width": ""} if "gamma" in self.held else {}))

    def _loadings(self) -> Float[Array, " N"]:
        """A one-factor fit to the sample correlations, by least squares off the diagonal."""
        u = self.system.u
        others = sample_correlations(u, jnp.ones(len(u))) - jnp.eye(u.shape[1])
        if len(others) == 2:
            return others[0].at[0].set(1.0)
        values, vectors = linalg.held_eigh(others)

        def refine(_: Array, c: Array) -> Array:
            return jnp.clip((c + others @ c / (c @ c - c**2 + 1e-6)) / 2, -0.95, 0.95)

        return lax.fori_loop(0, 30, refine, jnp.sqrt(values[-1]) * vectors[:, -1])

    def starts(self, given: Params) -> Float[Array, "S P"]:
        """Points to climb from, the most promising first. A `given` dynamic parameter leaves only one."""
        system, layout, box = self.system, self.layout, self.box()
        common = {"share": 0.5, "tail": 1 / given.get("nu", 8.0), "memory": 0.0, "weight": 0.0}
        if "c" in layout.shapes:
            common["c"] = given["c"] if "c" in given else self._loadings()
            common["c"] = common["c"] if len(common["c"]) > 2 else jnp.array([1.0, common["c"].prod()])
        if "width" in layout.shapes:
            common["width"] = jnp.log(given.get("bandwidth", kernel.bandwidth(system.squares, "20p")))

        def point(more: Params) -> Vector:
            found = layout.flatten(common | more)
            return jnp.where(self.free(), jnp.clip(found, box.lower, box.upper), found)

        if self.simplex is None or not self.simplex.coordinates():
            return point({})[None]
        if {self.simplex.memory, *self.simplex.shocks} & set(given):
            # Parameters that were not given take a tenth of the room that the others leave.
            known, names = given | self.held, (self.simplex.memory, *self.simplex.shocks)
            spare = (1 - sum(known.get(name, 0.0) for name in names)) / 10
            return point(self.simplex.point({name: known.get(name, spare) for name in names}))[None]
        pairs = jnp.asarray(_STARTS.reshape(-1, 2))
        points = jax.vmap(lambda pair: point({"memory": -jnp.log1p(-pair[0]), "weight": pair[1]}))(pairs)
        values = lax.map(lambda one: likelihood.contributions(system, self.params(one)).sum(), points)
        values = jnp.nan_to_num(values, nan=-jnp.inf).reshape(_STARTS.shape[:2])
        best = points.reshape(*values.shape, -1)[np.arange(len(values)), values.argmax(axis=1)]
        return best[jnp.argsort(-values.max(axis=1))]

    def refresh(self, terms: Terms, point: Vector, columns: Mask, known: Derivatives) -> Derivatives:
        """The Hessian, with autodiff for the few coordinates other than c."""
        if "c" not in self.layout.shapes:
            return differentiate(terms, point, columns, known)
        found, c = (
            differentiate(terms, point, columns & ~self.layout.mask("c"), known),
            self.layout.slices["c"],
        )
        scores, hessian = likelihood.loading_derivatives(self.system, self.params(point))
        return found._replace(
            hessian=found.hessian.at[c, c].set(-hessian), scores=found.scores.at[c].set(scores.T)
        )


def _without_search(space: Space) -> Solution:
    value, zero = likelihood.contributions(space.system, space.held).sum(), jnp.zeros(())
    code = jnp.where(jnp.isfinite(value), int(Code.OK), int(Code.NOT_FINITE))
    status = Status(code, jnp.nan_to_num(value, nan=-jnp.inf), zero, zero + 1, {}, jnp.asarray(0))
    return Solution.without_derivatives(space.params(jnp.zeros(0)), status, jnp.zeros(0), len(space.system.u))


@tuned_jit
def solve(
    space: Space, given: Params, climbs: Int[Array, ""], budget: Int[Array, ""]
) -> tuple[Solution, Params]:
    """The maximum, and each parameter's slopes in the interior coordinates.

    The loadings have a positive sum.
    """
    layout, system = space.layout, space.system
    solution = _without_search(space) if not layout.size else None
    if solution is None:
        starts, box, free = space.starts(given), space.box(), space.free()
        found = maximize(
            lambda point: likelihood.contributions(system, space.params(point)),
            lambda k, _: Stage(starts[k], starts[k], free, free, jnp.asarray(True)),
            jnp.minimum(climbs, len(starts)),
            starts[0],
            free,
            box,
            dates=len(system.u),
            tolerance=TOLERANCE,
            budget=budget,
            refresh=space.refresh,
        )
        loadings = layout.mask("c")
        signs = jnp.where(loadings & (jnp.sum(found.point * loadings) < 0), -1.0, 1.0)
        solution = summarise(found, layout, box, lambda point: point, space.params, signs)
    slopes = jax.jacfwd(space.params)(solution.point)
    return solution, jax.tree.map(
        lambda slope: slope * jnp.broadcast_to(solution.interior, slope.shape), slopes
    )


def verdict(space: Space, solution: Solution, slopes: Params, first_code: Any) -> Status:
    """The status of both steps, with bounds by parameter."""
    still = {name: ~slope.any(axis=-1) for name, slope in slopes.items()}
    params, on_bound = solution.params, {}
    for name, value in params.items():
        if name in space.held:
            on_bound[name] = jnp.zeros(jnp.shape(value), dtype=bool)
        elif name in ("bandwidth", "nu", "c"):
            on_bound[name] = solution.status.on_bound[{"bandwidth": "width", "nu": "tail", "c": "c"}[name]]
        else:
            on_bound[name] = still[name] & (value == 0)
    code = jnp.where(solution.status.converged, first_code, solution.status.code)
    return eqx.tree_at(lambda one: (one.code, one.on_bound), solution.status, (code, on_bound))

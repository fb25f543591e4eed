"""Two ways to run the optimiser: inside one compiled loop, or from Python with a compiled gradient."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import progress, xla
from spatialjax.core.arrays import AnyArray, Flag, Scalar
from spatialjax.core.compilation import compiled
from spatialjax.estimation.convergence import Derivatives
from spatialjax.estimation.likelihood import Likelihood, Points
from spatialjax.estimation.space import Mask, ParameterSpace, Vector

# Gradients are differenced over this many standard errors, give or take a factor of `_LEEWAY`.
_STEP, _LEEWAY = 1e-4, 10.0
# The longest such step along a link, whose own curvature matters at a distance of one.
_LINK_STEP = 1e-4
# The largest relative error that differences may leave in a variance.
_ACCURACY = 1e-5
# Compiling exact second derivatives takes about as long as computing this many numbers.
_WORK_OF_COMPILING = 1e10
# The points at which a likelihood is evaluated at once, if its data are at most this many numbers.
_POINTS_AT_ONCE, _MOST_DATA_AT_ONCE = 16, 100_000


class Traced:
    """The `Objective` of `estimate`, which works under `jit` and `vmap`. Its derivatives are all exact."""

    def __init__(self, likelihood: Likelihood, space: ParameterSpace) -> None:
        self.likelihood, self.space = likelihood, space
        # The searches for a CPU and for an accelerator then share one trace of each.
        self._gradient = jax.jit(lambda point: likelihood.gradient(space, point))
        self._second_derivatives = jax.jit(lambda *where: likelihood.second_derivatives(space, *where))

    def value_and_gradient(self, point: Vector) -> tuple[Scalar, Vector]:
        values, gradient = self._gradient(point)
        return -values.sum(), gradient

    def logliks(self, points: Points, wanted: Any = True) -> Float[AnyArray, " S"]:
        # A loop over dates that does little work waits for each result, so several points cost little more.
        small = sum(map(np.size, jax.tree.leaves(self.likelihood))) <= _MOST_DATA_AT_ONCE
        width = min(_POINTS_AT_ONCE, len(points)) if small and self.likelihood.has_scalar_loops() else 1
        groups = jnp.pad(jnp.asarray(points), ((0, -len(points) % width), (0, 0)), mode="edge")
        groups = groups.reshape(len(groups) // width, width, points.shape[1])

        def loglik(point: Vector) -> Scalar:
            value = self.likelihood.log_densities(self.space, point).sum()
            return jnp.where(jnp.isfinite(value), value, -jnp.inf)

        def fill(k: Array, values: Array) -> Array:
            return values.at[k].set(jax.vmap(loglik)(groups[k]) if width > 1 else loglik(groups[k, 0]))

        # Unlike a `cond`, a loop with no iterations also saves its work under `vmap`.
        values = lax.fori_loop(0, wanted * len(groups), fill, jnp.full(groups.shape[:2], -jnp.inf))
        return values.ravel()[: len(points)]

    def derivatives(self, point: Vector, columns: Mask, older: Derivatives, accurate: Flag) -> Derivatives:
        return self._second_derivatives(point, columns).merged(older, columns)

    def by_platform(
        self, state: Any, in_turn: Callable[[Any], Any], side_by_side: Callable[[Any], Any]
    ) -> Any:
        if not xla.has_accelerator():
            return in_turn(state)
        return xla.by_platform(state, cpu=in_turn, default=side_by_side)

    def loop(self, unfinished: Callable[[Any], Flag], step: Callable[[Any], Any], state: Any) -> Any:
        return lax.while_loop(unfinished, step, state)


@compiled(
    calls=lambda likelihood, *_: likelihood.expected_evaluations(),
    native=lambda likelihood, *_: likelihood.has_scalar_loops(),
)
def _gradient(likelihood: Likelihood, space: ParameterSpace, point: Vector) -> Float[AnyArray, " P+T"]:
    return jnp.concatenate(likelihood.gradient(space, point)[::-1])


@compiled(calls=50)
def _second_derivatives(
    likelihood: Likelihood, space: ParameterSpace, point: Vector, columns: Mask
) -> Derivatives:
    return likelihood.second_derivatives(space, point, columns)


class Host:
    """The `Objective` of `fit`. It compiles one function, which gives the log densities and the gradient.

    Second derivatives would take three times as long to compile, so they come from central differences of
    that gradient. The differences measure their own error, and where it could show in a standard error or
    in the check of convergence, the exact derivatives are compiled after all.
    """

    def __init__(self, likelihood: Likelihood, space: ParameterSpace) -> None:
        self.space, self.dates, self.size = space, likelihood.dates(), len(space.fixed)
        self.likelihood = likelihood.padded()
        self._function = _gradient.bind(self.likelihood, space, np.zeros(self.size))
        costly = 3 * self.size * self._function.work > _WORK_OF_COMPILING and likelihood.has_quick_hessian()
        self._exact = costly or not likelihood.is_smooth()
        likelihood.begin_compiling()
        self._steps = np.full(self.size, np.nan)
        # A run begins where the Hessian was taken, and the next Hessian is taken where it ends.
        self._recent = functools.lru_cache(2)(lambda point: self._evaluate([np.frombuffer(point)])[0])

    def _evaluate(self, points: Any) -> Float[np.ndarray, "S P+T"]:
        """The gradient and the log densities at each point."""
        values = np.empty((len(points), self.size + self.dates))
        for row, result in zip(values, self._function.each(points), strict=True):
            row[:] = result[: len(row)]
            progress.count_evaluation()
        return values

    def value_and_gradient(self, point: Vector) -> tuple[Scalar, Vector]:
        values: Any = self._recent(point.tobytes())
        return -values[self.size :].sum(), values[: self.size]

    def logliks(self, points: Points, wanted: Any = True) -> Any:
        if not wanted:
            return np.full(len(points), -np.inf)
        values = self._evaluate(points)[:, self.size :].sum(axis=1)
        return np.where(np.isfinite(values), values, -np.inf)

    def by_platform(
        self, state: Any, in_turn: Callable[[Any], Any], side_by_side: Callable[[Any], Any]
    ) -> Any:
        return in_turn(state)

    def loop(self, unfinished: Callable[[Any], Flag], step: Callable[[Any], Any], state: Any) -> Any:
        while unfinished(state):
            state = step(state)
        return state

    def derivatives(self, point: Vector, columns: Mask, older: Derivatives, accurate: Flag) -> Derivatives:
        # Until a coordinate's curvature has been measured, go by the plan's guess of it, if there is one.
        guessed = np.where(
            older.hessian.diagonal() == 1, 1e-6, _STEP / np.abs(older.hessian.diagonal()) ** 0.5
        )
        self._steps = np.where(np.isnan(self._steps), np.fmin(guessed, _LINK_STEP), self._steps)
        new = None if self._exact and columns.any() else self._differences(point, columns, bool(accurate))
        if new is None:
            new = jax.device_get(_second_derivatives(self.likelihood, self.space, point, columns))
            new = new._replace(
                log_densities=new.log_densities[: self.dates], scores=new.scores[:, : self.dates]
            )
        return new.merged(older, columns)

    def _slopes(self, point: Any, centre: Any, columns: Any, central: Any) -> tuple[Any, Any]:
        """The derivatives of the gradient and the log densities in some coordinates, from either side.

        Both are from the same side for a coordinate that is next to a limit, or is not marked as `central`.
        """
        at, steps, box = point[columns], self._steps[columns], self.space.box
        steps = np.where(at + steps <= box.upper[columns], steps, -steps)
        both = central[columns] & (steps > 0) & (at - steps >= box.lower[columns])
        moves = np.eye(self.size)[columns] * steps[:, None]
        points = point + np.concatenate([moves, -moves[both]])
        slopes = (self._evaluate(points) - centre) / (points - point).sum(axis=1, keepdims=True)
        ahead, behind = slopes[: len(columns)], slopes[: len(columns)].copy()
        behind[both] = slopes[len(columns) :]
        return ahead, behind

    def _differences(self, point: Any, columns: Mask, accurate: bool) -> Derivatives | None:
        """Derivatives by differences, or None if they must be `accurate` and are not."""
        box, size, centre = self.space.box, self.size, self._recent(point.tobytes())
        gradient, values = centre[:size], centre[size:]
        slopes, bends = np.zeros((size, len(centre))), np.zeros((size, size))
        active = columns & ~box.idle(point)
        interior, leeway = active & ~box.blocked(point, gradient), _LEEWAY if accurate else _LEEWAY**2
        longest = np.where(np.isfinite(box.stride), _LINK_STEP, np.inf)
        self._steps = np.maximum(self._steps, 1e-13 * np.abs(point))
        pending = np.flatnonzero(active & np.isfinite(centre.sum()))
        # The right step depends on the curvature, so a first try may have to be repeated.
        for _ in range(4):
            if not len(pending):
                break
            ahead, behind = self._slopes(point, centre, pending, interior & accurate)
            slopes[pending], bends[pending] = (ahead + behind) / 2, (ahead - behind)[:, :size]
            steps, finite = self._steps[pending], np.isfinite(slopes[pending, :size].sum(axis=1))
            wanted = np.where(finite, _STEP / np.sqrt(np.abs(slopes[pending, pending])), 0.0)
            self._steps[pending] = np.minimum(np.clip(wanted, 1e-4 * steps, 1e4 * steps), longest[pending])
            pending = pending[np.abs(np.log(self._steps[pending] / steps)) > np.log(leeway)]
        hessian = slopes[:, :size]
        if accurate and _doubtful(gradient[interior], *(m[interior][:, interior] for m in (hessian, bends))):
            return None
        return Derivatives(-values.sum(), gradient, hessian, values, slopes[:, size:])


def _doubtful(gradient: Any, hessian: Any, bends: Any) -> bool:
    """Whether a point that may be the maximum has a Hessian that differences do not give accurately.

    Rounding shows as asymmetry. `bends` are the gaps between forward and backward differences, whose square
    is of the order of the truncation error, and which also reveal a kink.
    """
    scale = np.abs(hessian.diagonal()) ** -0.5
    if not len(gradient) or not np.isfinite(gradient.sum()) or np.any(np.abs(gradient * scale) > 0.01):
        return False
    hessian, bends = (matrix * np.outer(scale, scale) for matrix in (hessian, bends))
    error = np.abs(hessian - hessian.T).max() + np.abs(bends).max() ** 2 + 1e-12
    if not np.isfinite(error):
        return True
    return bool(error > _ACCURACY * np.abs(np.linalg.eigvalsh((hessian + hessian.T) / 2)).min())

"""One quasi-Newton search inside a box. Everything here minimises a loss, minus the log-likelihood."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from spatialjax.core import linalg
from spatialjax.core.arrays import Flag, Scalar, select

Vector: TypeAlias = Float[Array, " P"]
Matrix: TypeAlias = Float[Array, "P P"]
Mask: TypeAlias = Bool[Array, " P"]

# By default the search aims for a step of a millionth of a standard error.
PRECISION = 1e-6
_MOST_REJECTIONS = 16


class Box(NamedTuple):
    """Limits and longest steps of the coordinates.

    `switch[i]` is the coordinate whose being zero removes coordinate i from the model, or -1.
    """

    lower: Vector
    upper: Vector
    stride: Vector
    switch: Int[Array, " P"]

    def blocked(self, point: Vector, gradient: Vector) -> Mask:
        """Coordinates on a limit that the loss pushes against."""
        # Where symmetry makes the gradient zero on a limit, its sign is rounding.
        return ((point <= self.lower) & (gradient >= -1e-9)) | ((point >= self.upper) & (gradient <= 1e-9))

    def idle(self, point: Vector) -> Mask:
        """Coordinates that have no effect at `point`: their switch is zero, or is itself switched off."""
        off = (self.switch >= 0) & (point[self.switch] == 0)
        return off | ((self.switch >= 0) & off[self.switch])


class Climb(NamedTuple):
    """A search in progress. `decrement` estimates the squared distance to the optimum in standard errors."""

    point: Vector
    loss: Scalar
    gradient: Vector
    metric: Matrix
    direction: Vector
    length: Scalar
    decrement: Scalar
    rejections: Int[Array, ""]
    evaluations: Int[Array, ""]


def restrict(matrix: Matrix, keep: Mask) -> Matrix:
    """Replace the rows and columns outside `keep` by those of the identity."""
    return jnp.where(keep[:, None] & keep[None, :], matrix, jnp.eye(keep.size))


def _updated_metric(metric: Matrix, step: Vector, change: Vector) -> Matrix:
    """BFGS with Powell's damping, which keeps the metric positive definite where the loss is concave."""
    predicted = metric @ step
    expected, observed = step @ predicted, step @ change
    weight = jnp.where(observed < 0.2 * expected, 0.8 * expected / (expected - observed), 1.0)
    change = weight * change + (1 - weight) * predicted
    updated = (
        metric - jnp.outer(predicted, predicted / expected) + jnp.outer(change, change / (step @ change))
    )
    return jnp.where(jnp.isfinite(updated).all(), updated, metric)


def _aim(state: Climb, free: Mask, box: Box) -> Climb:
    """The quasi-Newton direction, and a length that respects the strides and ends at the first limit."""
    moving = free & ~box.blocked(state.point, state.gradient) & ~box.idle(state.point)
    gradient = jnp.where(moving, state.gradient, 0.0)
    direction = -linalg.solve_definite(restrict(state.metric, moving), gradient)
    gap = jnp.where(direction > 0, box.upper - state.point, state.point - box.lower)
    # Aim a hair beyond a limit, so that clipping lands exactly on it.
    reach = jnp.minimum(box.stride, jnp.where(gap > 0, gap * (1 + 1e-9), jnp.inf))
    length = jnp.minimum(1.0, jnp.min(reach / jnp.abs(direction)))
    return state._replace(direction=direction, length=length, decrement=-gradient @ direction)


def climb(
    value_and_gradient: Callable[[Vector], tuple[Scalar, Vector]],
    start: Vector,
    refuge: Vector,
    metric: Matrix,
    free: Mask,
    box: Box,
    budget: Int[Array, ""],
    precision: float = PRECISION,
) -> Climb:
    """Minimise over the `free` coordinates, with `metric` as the first guess of the Hessian.

    Where the loss is not finite at `start`, the search backs off towards `refuge`. Line search and
    update share one loop, so the loss is compiled once.
    """

    def unfinished(state: Climb) -> Flag:
        # One step is always tried: from a fresh Hessian it takes the gradient down to rounding.
        far = (state.decrement > precision**2) | (state.evaluations < 2)
        return far & (state.rejections < _MOST_REJECTIONS) & (state.evaluations < budget)

    def advance(state: Climb) -> Climb:
        point = state.point + state.length * state.direction
        for limit in (box.lower, box.upper):
            # A step that misses a limit by rounding must land on it, or later steps would be that small.
            point = jnp.where(jnp.abs(point - limit) < 1e-9 * jnp.abs(state.point - limit), limit, point)
        point = jnp.where(free, jnp.clip(point, box.lower, box.upper), start)
        loss, gradient = value_and_gradient(point)
        gradient = jnp.where(free, gradient, 0.0)
        step = point - state.point
        slope, rise = state.gradient @ step, loss - state.loss
        first = jnp.isinf(state.loss)
        # Near the optimum the loss changes by less than its rounding, and the slope must decide.
        level = (rise <= 1e-10 + 1e-13 * jnp.abs(loss)) & (jnp.abs(gradient @ step) <= -0.9 * slope)
        finite = jnp.isfinite(loss) & jnp.isfinite(gradient).all()
        accepted = finite & (first | ((slope < 0) & (rise <= 1e-4 * slope)) | level)

        metric = jnp.where(
            first, state.metric, _updated_metric(state.metric, step, gradient - state.gradient)
        )
        moved = state._replace(point=point, loss=loss, gradient=gradient, metric=metric)
        moved = _aim(moved, free, box)._replace(rejections=jnp.zeros_like(state.rejections))
        shrink = jnp.clip(jnp.nan_to_num(-slope / (2 * (rise - slope))), 0.1, 0.5)
        stayed = state._replace(length=state.length * shrink, rejections=state.rejections + 1)
        return select(accepted, moved, stayed)._replace(evaluations=state.evaluations + 1)

    infinity, zero = jnp.asarray(jnp.inf, dtype=float), jnp.zeros((), dtype=int)
    initial = Climb(
        refuge, infinity, jnp.zeros_like(start), metric, start - refuge, jnp.ones(()), infinity, zero, zero
    )
    return lax.while_loop(unfinished, advance, initial)

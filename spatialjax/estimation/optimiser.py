"""One optimiser run: BFGS within a box, as `init` and `step`. It minimises a loss, minus the log-likelihood.

The same code runs on NumPy arrays, in a Python loop, and on traced arrays inside a compiled loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from spatialjax.core import linalg
from spatialjax.core.arrays import AnyArray, Flag, Scalar, cond, namespace
from spatialjax.estimation.space import Box, Mask, Matrix, Vector

_MOST_REJECTIONS = 16


class Run(NamedTuple):
    """The state of an optimiser run.

    Attributes:
        point: The best point so far, to which the next two belong.
        hessian: The current approximation of the Hessian.
        direction: The next trial is at `point + length * direction`.
        decrement: An estimate of the squared distance to the optimum, in standard errors.
        rejections: The trials since the last one that was accepted.
    """

    point: Vector
    loss: Scalar
    gradient: Vector
    hessian: Matrix
    direction: Vector
    length: Scalar
    decrement: Scalar
    rejections: Int[AnyArray, ""]
    evaluations: Int[AnyArray, ""]


def restrict(matrix: Matrix, keep: Mask) -> Matrix:
    """Replace the rows and columns outside `keep` by those of the identity."""
    xp = namespace(matrix, keep)
    return xp.where(keep[:, None] & keep[None, :], matrix, xp.eye(keep.size))


def init(start: Vector, fallback: Vector, hessian: Matrix) -> Run:
    """A run from `start`, which backs off towards `fallback` if the loss is not finite there."""
    infinity, zero = np.float64(np.inf), np.int64(0)
    gradient = namespace(start).zeros_like(start)
    return Run(fallback, infinity, gradient, hessian, start - fallback, np.float64(1), infinity, zero, zero)


def unfinished(run: Run, precision: float, max_iterations: Int[AnyArray, ""]) -> Flag:
    """Whether the optimum is further than `precision` standard errors, and the run may go on."""
    # One step is always tried: from a fresh Hessian it takes the gradient down to rounding.
    far = (run.decrement > precision**2) | (run.evaluations < 2)
    return far & (run.rejections < _MOST_REJECTIONS) & (run.evaluations < max_iterations)


def step(
    run: Run, value_and_gradient: Callable[[Vector], tuple[Scalar, Vector]], free: Mask, box: Box
) -> Run:
    """Evaluate one trial. Accept it and choose a new direction, or else shorten the step."""
    xp = namespace(run.point)
    point = run.point + run.length * run.direction
    for limit in (box.lower, box.upper):
        # A step that misses a limit by rounding must land on it, or later steps would be that small.
        point = xp.where(abs(point - limit) < 1e-9 * abs(run.point - limit), limit, point)
    point = xp.where(free, xp.minimum(xp.maximum(point, box.lower), box.upper), run.point)
    loss, gradient = value_and_gradient(point)
    gradient, move = xp.where(free, gradient, 0.0), point - run.point
    slope, rise, first = run.gradient @ move, loss - run.loss, run.loss == np.inf
    # Near the optimum the loss changes by less than its rounding, and the slope must decide.
    level = (rise <= 1e-10 + 1e-13 * abs(loss)) & (abs(gradient @ move) <= -0.9 * slope)
    finite = xp.isfinite(loss + gradient.sum())
    evaluations = run.evaluations + 1

    def accept() -> Run:
        hessian = _updated(run.hessian, move, gradient - run.gradient)
        hessian = xp.where(first | ~xp.isfinite(hessian.sum()), run.hessian, hessian)
        moving = free & ~(box.blocked(point, gradient) | box.idle(point))
        direction = -linalg.solve_definite(restrict(hessian, moving), gradient * moving)
        # The step respects the strides, and aims just beyond the first limit, to be clipped onto it.
        gap = xp.where(direction > 0, box.upper - point, point - box.lower)
        reach = xp.minimum(box.stride, xp.where(gap > 0, gap * (1 + 1e-9), np.inf))
        length = xp.minimum(1.0, (reach / abs(direction)).min())
        decrement = -gradient @ direction
        return Run(point, loss, gradient, hessian, direction, length, decrement, 0 * evaluations, evaluations)

    def reject() -> Run:
        shrink = xp.fmin(xp.fmax(-slope / (2 * (rise - slope)), 0.1), 0.5)
        return run._replace(
            length=run.length * shrink, rejections=run.rejections + 1, evaluations=evaluations
        )

    return cond(finite & (first | ((slope < 0) & (rise <= 1e-4 * slope)) | level), accept, reject)


def _updated(hessian: Matrix, move: Vector, change: Vector) -> Matrix:
    """BFGS with Powell's damping, which keeps the matrix positive definite where the loss is concave."""
    predicted = hessian @ move
    expected, observed = move @ predicted, move @ change
    weight = namespace(move).where(observed < 0.2 * expected, 0.8 * expected / (expected - observed), 1.0)
    change = predicted + weight * (change - predicted)
    removed = predicted[:, None] * (predicted / expected)[None, :]
    return hessian - removed + change[:, None] * (change / (move @ change))[None, :]

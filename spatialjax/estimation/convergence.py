"""The check that a point is a maximum of the likelihood."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spatialjax.core import linalg
from spatialjax.core.arrays import AnyArray, Scalar, namespace
from spatialjax.core.status import Code
from spatialjax.estimation.optimiser import restrict
from spatialjax.estimation.space import Box, Mask, Matrix, Vector

# Scaled curvature below this cannot be told from rounding.
_FLAT = 1e-11


class Derivatives(NamedTuple):
    """The loss with its gradient and Hessian, and each date's log density with its gradient."""

    loss: Scalar
    gradient: Vector
    hessian: Matrix
    log_densities: Float[AnyArray, " T"]
    scores: Float[AnyArray, "P T"]

    @classmethod
    def unknown(cls, size: int, dates: int) -> "Derivatives":
        return cls(np.float64(np.inf), np.zeros(size), np.eye(size), np.zeros(dates), np.zeros((size, dates)))

    def merged(self, older: "Derivatives", rows: Mask) -> "Derivatives":
        """These derivatives for the chosen `rows`, and the `older` ones for the rest.

        The Hessian is mirrored.
        """
        xp, new = namespace(self, rows), rows[:, None]
        own, mirrored = self.hessian, self.hessian.T
        hessian = xp.where(
            new, xp.where(new.T, (own + mirrored) / 2, own), xp.where(new.T, mirrored, older.hessian)
        )
        return self._replace(hessian=hessian, scores=xp.where(new, self.scores, older.scores))


class Convergence(NamedTuple):
    """The outcome of `check`.

    Attributes:
        code: A `Code`.
        gradient: The length of the Newton step, in standard errors.
        curvature: The smallest eigenvalue of the Hessian, scaled to a unit diagonal.
        interior: The coordinates that are free, off their limits and not switched off.
        weakest: The eigenvector of that eigenvalue.
        scale: The factor by which each coordinate was scaled.
        definite: The Hessian with its eigenvalues made positive, from which the optimiser can go on.
    """

    code: Int[AnyArray, ""]
    gradient: Scalar
    curvature: Scalar
    on_bound: Mask
    interior: Mask
    weakest: Vector
    scale: Vector
    definite: Matrix


def check(at: Derivatives, point: Vector, free: Mask, box: Box, tolerance: float) -> Convergence:
    """Test gradient and curvature in a way that no choice of units affects.

    The Newton step must be shorter than `tolerance` standard errors, and the Hessian must be definite,
    in the coordinates that are neither on a bound nor switched off.
    """
    xp, diagonal = namespace(at, point), at.hessian.diagonal()
    # Along a link's tail the loss flattens while the Newton step does not shrink: the optimum is the
    # end of the range, though no limit of the box is reached.
    tail = xp.isfinite(box.stride) & (diagonal > 0) & (diagonal < 1e-6)
    tail &= (abs(at.gradient) > 0.01 * diagonal) & (abs(at.gradient) < 10 * diagonal)
    active = free & ~box.idle(point)
    on_bound = active & (box.blocked(point, at.gradient) | tail)
    interior = active & ~on_bound

    scale = xp.where(xp.isfinite(diagonal) & (diagonal != 0), abs(diagonal) ** -0.5, 1.0)
    scaled = restrict(at.hessian * scale[:, None] * scale[None, :], interior)
    finite = xp.isfinite(at.loss + scaled.sum() + xp.where(free, at.gradient, 0.0).sum())
    values, vectors = linalg.symmetric_eigen(xp.where(finite, scaled, xp.eye(point.size)))
    magnitudes = xp.maximum(abs(values), _FLAT)
    step = xp.sqrt(((xp.where(interior, at.gradient * scale, 0.0) @ vectors) ** 2 / magnitudes).sum())
    # On a curved ridge a leftover gradient lends the Hessian about as much false curvature.
    concave = values[0] > _FLAT + xp.minimum(step, 1e-5)

    code = xp.where(concave, int(Code.OK), int(Code.NOT_CONCAVE))
    code = xp.where(step <= tolerance, code, int(Code.NOT_STATIONARY))
    code = xp.where(finite, code, int(Code.NOT_FINITE)).astype(int)
    definite = (vectors * magnitudes[None, :]) @ vectors.T / (scale[:, None] * scale[None, :])
    return Convergence(code, step, values[0], on_bound, interior, vectors[:, 0], scale, definite)

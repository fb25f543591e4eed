"""The kinds of covariance: each is `inv(H) J inv(H)`, for some estimate J of the variance of the score."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Matrix = Float[np.ndarray, "I I"]

# These need only each date's score. The others need its split among the units.
BY_DATE = ("sandwich", "hessian", "opg", "hac")
CLUSTERED = ("unit", "two-way")
COVARIANCES = BY_DATE + CLUSTERED
# An estimate of a variance that could be negative keeps at least this share of a simpler one.
_LEAST_SHARE = 0.25


class Clusters(NamedTuple):
    """The variance of the score if units are independent, and if all observations are.

    Attributes:
        units: The number of units.
        by_date: The parameters about which single units say nothing, and whose errors stay by date.
    """

    unit: Matrix
    cell: Matrix
    units: int
    by_date: Bool[np.ndarray, " P"]

    def two_way(self, scores: Float[np.ndarray, "I T"]) -> Matrix:
        """By unit and by date, as in Cameron, Gelbach and Miller (2011)."""
        return floored(self.unit + scores @ scores.T - self.cell, self.cell)


def floored(matrix: Matrix, reference: Matrix) -> Matrix:
    """A variance that is a difference, raised in each direction to a share of the `reference`."""
    if not np.isfinite(matrix + reference).all():
        return matrix
    base, scale = root(reference), _scale(reference)
    inverse = np.linalg.pinv(base / scale[:, None], 1e-7) / scale
    values, vectors = np.linalg.eigh(inverse @ matrix @ inverse.T)
    return base @ (vectors * np.maximum(values, _LEAST_SHARE)) @ vectors.T @ base.T


def _scale(matrix: Matrix) -> Float[np.ndarray, " I"]:
    return np.sqrt(np.maximum(np.diag(matrix), 1e-300))


def root(matrix: Matrix) -> Matrix:
    """R with `R @ R.T` equal to a covariance. It is unique, so a seed gives the same draws on any machine."""
    if not np.isfinite(matrix).all():
        return np.full(matrix.shape, np.nan)
    scale = _scale(matrix)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def definite_inverse(matrix: Matrix) -> Matrix | None:
    """The inverse of a positive definite matrix whose entries may differ widely in scale, else None."""
    diagonal = np.diag(matrix)
    if not np.isfinite(matrix).all() or (diagonal <= 0).any():
        return None
    scale = np.outer(diagonal**-0.5, diagonal**-0.5)
    values, vectors = np.linalg.eigh(matrix * scale)
    return None if (values <= 1e-12).any() else (vectors / values) @ vectors.T * scale


def hac_lags(dates: int) -> int:
    """Newey and West's (1994) rule, which Hoechle (2007) uses for Driscoll and Kraay's errors."""
    return math.floor(4 * (dates / 100) ** (2 / 9))


def moving_sums(scores: Float[np.ndarray, "I T"], lags: int) -> Float[np.ndarray, "I T+lags"]:
    """Columns whose outer product has the autocovariances up to `lags`, with Bartlett's weights."""
    return sum(np.pad(scores, ((0, 0), (k, lags - k))) for k in range(lags + 1)) / np.sqrt(lags + 1)

"""Estimates of the long-run matrices from the standardised residuals, which are zero where they are missing.

Each takes `weights` for the dates, whose derivatives give the influence of a date on the estimate.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import Scalar, namespace
from spatialjax.core.linalg import Square
from spatialjax.correlation.equations import expected_falls, normalised

Table = Float[Array, "T N"]
Weights = Float[Array, " T"]

# A pair needs this many common dates for a correlation of its own.
LEAST_OVERLAP = 10
# Correlations from different spans of dates may not form a positive definite matrix. If the smallest
# eigenvalue is below the first number, it is raised to the second.
_NEARLY_SINGULAR, REPAIRED_EIGENVALUE = 0.005, 0.05


def _sums(left: Table, right: Table, weights: Weights) -> Square:
    return left.T @ (weights[:, None] * right)


def _centred(u: Table, weights: Weights, observed: Any) -> Table:
    return observed * (u - ((weights @ u) / (weights @ observed))[None, :])


def _mean_off_diagonal(matrix: Square, counts: Square) -> Scalar:
    others = counts * (1 - namespace(matrix).eye(len(matrix)))
    return (others * matrix).sum() / others.sum()


def sample_correlations(u: Table, weights: Weights, observed: Any = None) -> Square:
    """With gaps, each pair uses its common dates. A pair with too few gets the mean correlation."""
    if observed is None:
        centred = u - (weights @ u / weights.sum())[None, :]
        return normalised(_sums(centred, centred, weights))
    xp, seen = namespace(u, weights, observed), observed * 1.0
    centred, enough = _centred(u, weights, seen), _sums(seen, seen, weights) > LEAST_OVERLAP - 0.5
    squares = xp.where(enough, _sums(centred**2, seen, weights), 1.0)
    found = _sums(centred, centred, weights) / xp.sqrt(squares * squares.T)
    return xp.where(enough, found, _mean_off_diagonal(found, enough))


def definite(correlations: Square) -> Square:
    """Shrunk towards the identity, if it is not safely positive definite."""
    least = linalg.held_eigh(correlations)[0][0]
    share = jnp.where(least < _NEARLY_SINGULAR, (REPAIRED_EIGENVALUE - least) / (1 - least), 0.0)
    return (1 - share) * correlations + share * jnp.eye(len(correlations))


def shrunk(sample: Square, u: Table, weights: Weights, observed: Any) -> Square:
    """Linear shrinkage towards the mean correlation, as by Ledoit and Wolf (2004).

    Its intensity is the sampling variance of the correlations, over their spread around that mean.
    """
    seen = jnp.ones_like(u) if observed is None else observed * 1.0
    z, counts = _centred(u, weights, seen), jnp.maximum(_sums(seen, seen, weights), 1.0)
    z /= jnp.sqrt((weights @ z**2) / (weights @ seen))[None, :]
    # A date moves a correlation r by z[i] z[j] - r (z[i]^2 + z[j]^2) / 2.
    even, odd, own = _sums(z**2, z**2, weights), _sums(z**3, z, weights), _sums(z**4, seen, weights)
    variances = (even - sample * (odd + odd.T) + sample**2 * (own + own.T + 2 * even) / 4) / counts**2
    mean = _mean_off_diagonal(sample, counts)
    spread = _mean_off_diagonal((sample - mean) ** 2, counts)
    share = jnp.minimum(_mean_off_diagonal(variances, counts) / (spread + 1e-30), 1.0)
    return jnp.where(jnp.eye(len(sample), dtype=bool), 1.0, (1 - share) * sample + share * mean)


def sample_falls(u: Table, weights: Weights, target: Square, complete: bool) -> Square:
    """The mean of the products of `min(u, 0)`.

    Unless all pairs have `complete` data and a plain sample correlation, it follows from the target, and only
    each series' own mean square is estimated.
    """
    falls = jnp.minimum(u, 0.0)
    if complete:
        return _sums(falls, falls, weights) / weights.sum()
    sizes = jnp.sqrt(2 * (weights @ falls**2) / (weights @ u**2))
    return expected_falls(target) * jnp.outer(sizes, sizes)

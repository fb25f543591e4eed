"""The conditional correlations as their papers write them, one date at a time.

The simulator, the forecasts and a resumed filter use these. The likelihood takes the same recursion in blocks
of dates (`system.py`), and `tests/test_equations.py` compares the two.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import AnyArray, Params, Scalar, namespace
from spatialjax.core.densities import unit_variance_log_density
from spatialjax.core.linalg import Square


def next_correlation(previous: Square, psi: Square, target: Square, w: Any, p: Params) -> Square:
    """Otranto, Mucciardi and Bertuccelli (2014), equation 2.2. Without gamma it is Tse and Tsui's (2002)."""
    return (
        target
        + p.get("alpha", 0.0) * (previous - target)
        + p.get("beta", 0.0) * (psi - target)
        + p.get("gamma", 0.0) * (w * psi - target)
    )


def next_q(previous: Square, u: Float[Array, " N"], target: Square, p: Params) -> Square:
    """Engle (2002). R[t] is `normalised(Q[t])`."""
    return (1 - p["a"] - p["b"]) * target + p["a"] * jnp.outer(u, u) + p["b"] * previous


def factor_target(c: Float[Array, " N"]) -> Square:
    """`cc' + Delta`, where Delta makes the diagonal one: equation 2.3."""
    xp = namespace(c)
    return xp.where(xp.eye(len(c), dtype=bool), 1.0, xp.outer(c, c))


def gaussian_kernel(squares: Any, bandwidth: Any) -> Float[AnyArray, "N N"]:
    """Equation 2.4, from squared distances. At a bandwidth of zero, its limit."""
    xp = namespace(squares, bandwidth)
    width = xp.where(bandwidth > 0, bandwidth, 1.0)
    return xp.where(bandwidth > 0, xp.exp(-squares / (2 * width**2)), squares == 0)


def window_correlations(windows: Float[Array, "*B K N"]) -> Float[Array, "*B N N"]:
    """Psi, without demeaning. A series that is zero throughout is uncorrelated with the others."""
    squares = jnp.sum(windows**2, axis=-2, keepdims=True)
    scaled = windows * lax.rsqrt(jnp.where(squares > 0, squares, 1.0))
    products = scaled.swapaxes(-1, -2) @ scaled
    return jnp.where(jnp.broadcast_to(jnp.eye(windows.shape[-1], dtype=bool), products.shape), 1.0, products)


def normalised(matrices: Float[Array, "*B N N"]) -> Float[Array, "*B N N"]:
    """Covariance matrices as correlation matrices."""
    scale = 1 / namespace(matrices).sqrt(matrices.diagonal(0, -2, -1))
    return matrices * scale[..., :, None] * scale[..., None, :]


def log_density(u: Float[Array, " N"], correlation: Square, nu: Scalar | None) -> Scalar:
    """Of one date's standardised residuals: for normal errors, the second part of equation 2.1."""
    factor = linalg.whitener(correlation)
    return (
        unit_variance_log_density(jnp.sum((factor @ u) ** 2), len(u), nu) + jnp.log(factor.diagonal()).sum()
    )

"""The equations of the conditional correlations as the papers write them, for one date at a time.

The simulator, the forecasts and a resumed filter use these functions. The likelihood computes the same
recursion in blocks of dates (`system.py`), and `tests/test_equations.py` compares the two.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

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


def next_q(previous: Square, products: Square, target: Square, w: Any, p: Params) -> Square:
    """Engle (2002), where `products` is u u' of the date before, and R[t] is `normalised(Q[t])`.

    With gamma, near pairs respond more to those products. The mean of Q is the target either way.
    """
    return target + p["b"] * (previous - target) + (p["a"] + p.get("gamma", 0.0) * w) * (products - target)


def asymmetric_term(fall_products: Square, their_mean: Square, p: Params) -> Square:
    """What Cappiello, Engle and Sheppard (2006) add to Q. The products are those of `min(u, 0)`."""
    return p["g"] * (fall_products - their_mean)


def expected_falls(correlation: Square) -> Square:
    """The mean of the products of `min(u, 0)`, if u is normal or t."""
    xp = namespace(correlation)
    own = xp.eye(len(correlation), dtype=bool)
    r = xp.where(own, 0.0, correlation)
    return xp.where(own, 0.5, (r * (xp.pi / 2 + xp.arcsin(r)) + xp.sqrt(1 - r**2)) / (2 * xp.pi))


def completed_products(values: Float[Array, " N"], observed: Bool[Array, " N"], moments: Square) -> Square:
    """v v', with the missing part predicted from the observed one under these second `moments`.

    The result is positive semi-definite, and its mean is still `moments`.
    """
    both = observed[:, None] & observed[None, :]
    factor = jnp.where(both, linalg.whitener(jnp.where(both, moments, jnp.eye(len(values)))), 0.0)
    reach = factor @ moments
    expected = (factor @ values) @ reach
    return jnp.outer(expected, expected) + jnp.where(
        observed[:, None] | observed[None, :], 0.0, moments - reach.T @ reach
    )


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
    """The log density of one date's observed standardised residuals. For normal errors, see equation 2.1."""
    observed, u = ~jnp.isnan(u), jnp.nan_to_num(u)
    own = jnp.where(observed[:, None] & observed[None, :], correlation, jnp.eye(len(u)))
    # The factor's last row is u whitened, which saves an inverse.
    factor = linalg.cholesky(jnp.block([[own, u[:, None]], [u[None, :], jnp.full((1, 1), 1e100)]]))
    squares = jnp.sum(factor[-1, :-1] ** 2)
    return unit_variance_log_density(squares, observed.sum(), nu) - jnp.log(factor.diagonal()[:-1]).sum()

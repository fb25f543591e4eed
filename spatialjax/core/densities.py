"""The normal and Student's t distributions, in terms of a quadratic form. `nu=None` selects the normal.

The t distribution is multivariate, and its matrix is the squared scale. The covariance is `nu / (nu - 2)`
times that matrix.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spatialjax.core import linalg
from spatialjax.core.arrays import Scalar
from spatialjax.core.xla import univariate

# Stirling's series for log Gamma is exact to rounding once its argument is shifted up this far.
_SHIFT = 16
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def _stirling_tail(x: Scalar) -> Scalar:
    total, inverse = jnp.zeros_like(x), 1 / x
    for coefficient in reversed(_STIRLING):
        total = coefficient + total * inverse**2
    return total * inverse


@univariate
def log_gamma_ratio(a: Scalar, h: Any) -> Scalar:
    """`log(Gamma(a + h) / (Gamma(a) a^h))`.

    A difference of two `gammaln` calls loses its derivatives to cancellation as `a` grows, which is
    where a t distribution fitted to normal data ends up.
    """
    b = a + _SHIFT
    shifted = (b + h - 0.5) * jnp.log1p(h / b) - h + _stirling_tail(b + h) - _stirling_tail(b)
    return shifted + h * jnp.log1p(_SHIFT / a) - jnp.sum(jnp.log1p(h / (a + np.arange(_SHIFT))))


def log_constant(n: Any, nu: Scalar | None) -> Any:
    """The log density of `n` standardised variables at zero."""
    normal = -0.5 * n * np.log(2 * np.pi)
    return normal if nu is None else normal + log_gamma_ratio(nu / 2, n / 2)


def log_kernel(quadratic: Scalar, n: Any, nu: Scalar | None) -> Scalar:
    """The part of the log density that depends on `quadratic = e' inv(S) e`."""
    return -0.5 * quadratic if nu is None else -0.5 * (nu + n) * jnp.log1p(quadratic / nu)


def unit_variance_log_density(quadratic: Any, n: Any, nu: Scalar | None) -> Any:
    """The log density of `n` uncorrelated variables of variance one, whose squares sum to `quadratic`."""
    if nu is None:
        return log_constant(n, None) - quadratic / 2
    return log_constant(n, nu) - n / 2 * jnp.log1p(-2 / nu) + log_kernel(quadratic * nu / (nu - 2), n, nu)


def dense_log_density(
    deviation: Float[Array, " N"], scale: Float[Array, "N N"], n: Any, nu: Scalar | None
) -> Scalar:
    """The log density of n variables at `deviation` from their location."""
    factor = linalg.cholesky(scale)
    white = linalg.inverse(factor) @ deviation
    return log_constant(n, nu) + log_kernel(white @ white, n, nu) - jnp.log(jnp.diag(factor)).sum()


def standard_draw(key: PRNGKeyArray, n: int, nu: Scalar | None) -> Float[Array, " n"]:
    """One draw with location zero and the identity as scale matrix."""
    normal_key, mixing_key = jax.random.split(key)
    draw = jax.random.normal(normal_key, (n,))
    return draw if nu is None else draw * jnp.sqrt(nu / jax.random.chisquare(mixing_key, nu))


def elliptical_information(shift: Any, trace_square: Any, trace: Any, n: Any, nu: Scalar | None) -> Any:
    """Fisher information for a parameter that moves the location m and the scale matrix S.

    With `M = inv(S) dS`, the arguments are `shift = dm' inv(S) dm`, `trace_square = tr(M M)` and
    `trace = tr(M)`.
    """
    if nu is None:
        return shift + trace_square / 2
    return ((nu + n) * (shift + trace_square / 2) - trace**2 / 2) / (nu + n + 2)


def location_scale_information(
    moments: Callable[[Array], tuple[Array, Array]],
    value: Float[Array, "*shape"],
    nu: Scalar | None,
    n: Any = None,
    along: Float[Array, " N"] | None = None,
) -> Float[Array, "*shape"]:
    """The information of each entry of `value`, by autodiff of `moments(value) = (location, scale)`.

    The location has shape (N,). The scale is a matrix (N, N), or its diagonal (N,). `n` counts the
    variables, if some of the N are only padding. A shift of the location `along` a vector is integrated out.
    """
    (_, scale), derivative = jax.linearize(moments, value)
    n = scale.shape[0] if n is None else n
    precision = linalg.inverse(scale) if scale.ndim == 2 else None
    if along is not None:
        n, pulled = jnp.maximum(n - 1, 0), along / scale if precision is None else precision @ along
        pulled /= jnp.sqrt(jnp.where(along.any(), pulled @ along, 1.0))
        precision = None if precision is None else precision - jnp.outer(pulled, pulled)

    def towards(direction: Array) -> Scalar:
        d_location, d_scale = derivative(direction.reshape(value.shape))
        if precision is None:
            m = d_scale / scale
            shift, square, trace = jnp.sum(d_location**2 / scale), m @ m, m.sum()
            if along is not None:
                own = pulled**2 @ d_scale
                shift, trace = shift - (pulled @ d_location) ** 2, trace - own
                square += own**2 - 2 * pulled**2 @ (d_scale * m)
            return elliptical_information(shift, square, trace, n, nu)
        m = precision @ d_scale
        shift = d_location @ precision @ d_location
        return elliptical_information(shift, jnp.sum(m * m.T), jnp.trace(m), n, nu)

    if value.ndim == 0:
        return towards(jnp.ones(()))
    return jax.vmap(towards)(jnp.eye(value.size))


def location_scale_matrix(
    moments: Callable[[Array], tuple[Array, Array]],
    value: Float[Array, " D"],
    nu: Scalar | None,
    n: Any = None,
    along: Float[Array, " N"] | None = None,
) -> Float[Array, "D D"]:
    """The whole information matrix, of which `location_scale_information` gives the diagonal."""
    (_, scale), derivative = jax.linearize(moments, value)
    d_location, d_scale = jax.vmap(derivative)(jnp.eye(len(value)))
    n = len(scale) if n is None else n
    if scale.ndim == 1 and along is None:
        m = d_scale / scale[None, :]
        shift, square, trace = (d_location / scale[None, :]) @ d_location.T, m @ m.T, m.sum(axis=1)
    else:
        d_scale = jax.vmap(jnp.diag)(d_scale) if scale.ndim == 1 else d_scale
        precision = jnp.diag(1 / scale) if scale.ndim == 1 else linalg.inverse(scale)
        if along is not None:
            n, pulled = jnp.maximum(n - 1, 0), precision @ along
            precision -= jnp.outer(pulled, pulled) / jnp.where(along.any(), pulled @ along, 1.0)
        m = jnp.einsum("ij,djk->dik", precision, d_scale)
        shift, square = d_location @ precision @ d_location.T, jnp.einsum("aij,bji->ab", m, m)
        trace = jnp.trace(m, axis1=1, axis2=2)
    if nu is None:
        return shift + square / 2
    return ((nu + n) * (shift + square / 2) - jnp.outer(trace, trace) / 2) / (nu + n + 2)


def observed_moments(
    location: Float[Array, " N"], scale: Float[Array, "N N"], observed: Bool[Array, " N"]
) -> tuple[Array, Array]:
    """Moments in which each missing unit is a constant of its own, which adds nothing to any sum."""
    both = observed[:, None] & observed[None, :]
    return jnp.where(observed, location, 0.0), jnp.where(both, scale, jnp.eye(len(observed)))

"""Covariance matrices, stored as a vector where they are diagonal."""

from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import Scalar, as_float, is_traced
from spatialjax.core.errors import InputError

Variance: TypeAlias = Float[Array, " n"] | Float[Array, "n n"]


def checked(value: Any, size: int, what: str, *, singular: bool = True) -> Variance:
    """A number, a vector or a matrix as the variance of `size` variables. `singular` allows zeros."""
    value = as_float(value, what)
    if value.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"{what} must be a number or have shape ({size},) or ({size}, {size}), not {value.shape}."
        )
    if not is_traced(value):
        good = np.isfinite(value).all()
        if good and value.ndim == 2:
            good = np.allclose(value, value.T, rtol=1e-8, atol=1e-14 * np.abs(value).max())
            good = good and np.linalg.eigvalsh(value)[0] > 0
        elif good:
            good = (value >= 0 if singular else value > 0).all()
        if not good:
            sign = "non-negative" if singular else "positive"
            raise InputError(
                f"{what} must hold {sign} variances, or be a symmetric positive definite matrix."
            )
    return value if value.ndim else value * np.ones(size)


def dense(variance: Variance) -> Float[Array, "n n"]:
    if variance.ndim == 2:
        return variance
    # Zeros between the entries, whose derivative reads only the diagonal.
    return lax.pad(variance, 0.0, [(0, 0, len(variance))]).reshape(2 * variance.shape)


def times(factor: Variance, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """The product with a matrix, or with a diagonal one given as a vector."""
    return factor @ columns if factor.ndim == 2 else factor[:, None] * columns


def root(variance: Variance) -> Variance:
    """The factor that gives standard normal numbers this variance."""
    if variance.ndim == 2:
        return linalg.cholesky(variance)
    # A variance of zero must not give the other parameters a derivative of NaN.
    return jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))


def whitening(variance: Variance, observed: Bool[Array, " n"]) -> tuple[Variance, Scalar]:
    """The factor that makes the observed variables standard normal and the others zero.

    Also the log of the normal density's constant for those observed.
    """
    if variance.ndim == 2:
        both = observed[:, None] & observed[None, :]
        factor = linalg.whitener(jnp.where(both, variance, jnp.eye(len(variance))))
        diagonal, factor = jnp.diagonal(factor), jnp.where(both, factor, 0.0)
    else:
        diagonal = variance**-0.5
        factor = jnp.where(observed, diagonal, 0.0)
    return factor, jnp.sum(jnp.where(observed, jnp.log(diagonal) - np.log(2 * np.pi) / 2, 0.0))

"""`log |det(I - rho W)|`: at O(N) from the eigenvalues of W, or from the matrix itself."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from spatialjax.core.arrays import Scalar
from spatialjax.core.compilation import univariate


def split_eigenvalues(eigenvalues: Inexact[np.ndarray, "*batch N"]) -> Float[np.ndarray, "*batch 2 N"]:
    """Real parts and squared imaginary parts, so that traced code needs no complex numbers."""
    return np.stack([eigenvalues.real, eigenvalues.imag**2], axis=-2)


@univariate
def log_determinant(rho: Scalar, spectrum: Float[Array, "2 N"]) -> Scalar:
    """The sum of `log |1 - rho lambda|` over a spectrum from `split_eigenvalues`."""
    return 0.5 * jnp.sum(jnp.log((1 - rho * spectrum[0]) ** 2 + rho**2 * spectrum[1]))


@jax.custom_jvp
def inverse(matrix: Float[Array, "*batch N N"]) -> Float[Array, "*batch N N"]:
    """The inverse. Its derivatives reuse it in matrix products, where JAX's own would solve again."""
    return jnp.linalg.inv(matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(primals[0])
    return result, -result @ tangents[0] @ result


@jax.custom_jvp
def dense_log_determinant(matrix: Float[Array, "N N"]) -> Scalar:
    """`log |det matrix|`, whose derivatives share one `inverse`."""
    return jnp.linalg.slogdet(matrix)[1]


@dense_log_determinant.defjvp
def _dense_log_determinant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Scalar, Scalar]:
    return dense_log_determinant(primals[0]), jnp.sum(inverse(primals[0]).T * tangents[0])

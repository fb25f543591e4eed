"""`log |det(I - rho W)|` from the eigenvalues of W, at O(N) a call."""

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

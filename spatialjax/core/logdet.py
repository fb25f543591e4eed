"""`log |det(I - rho W)|` from the eigenvalues of W, at O(N) a call."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from spatialjax.core.arrays import Scalar, namespace
from spatialjax.core.xla import univariate


def split_eigenvalues(eigenvalues: Inexact[np.ndarray, "*batch N"]) -> Float[np.ndarray, "*batch 2 N"]:
    """Real parts and squared imaginary parts, so that traced code needs no complex numbers."""
    return np.stack([eigenvalues.real, eigenvalues.imag**2], axis=-2)


def log_moduli(rho: Any, real: Any, imaginary_squared: Any) -> Any:
    """`log |1 - rho lambda|` for each eigenvalue."""
    return 0.5 * namespace(rho, real).log((1 - rho * real) ** 2 + rho**2 * imaginary_squared)


@univariate
def log_determinant(rho: Scalar, spectrum: Float[Array, "2 N"]) -> Scalar:
    """The sum of `log |1 - rho lambda|` over a spectrum from `split_eigenvalues`."""
    return jnp.sum(log_moduli(rho, spectrum[0], spectrum[1]))

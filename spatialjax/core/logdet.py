"""`log |det(I - rho W)|`: from the eigenvalues of a dense W, or interpolated for a sparse one."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from spatialjax.core import progress
from spatialjax.core.arrays import AnyArray, Scalar, namespace
from spatialjax.core.compilation import cores
from spatialjax.core.errors import InputError
from spatialjax.core.sparse import SparseMatrix
from spatialjax.core.xla import univariate

# The interpolant covers rho up to 1e-7 half-widths from the ends of its range, beyond the optimiser's limits.
_REACH = float(np.arcsinh(np.arctanh(1 - 1e-7)))
# Its error must be below this many standard deviations of a date's score, which is of order sqrt(N).
_TOLERANCE = 1e-7
_FEWEST_INTERVALS, _MOST_INTERVALS = 16, 512
# A squared modulus that is not zero is at least 1e-32, so a product of this many cannot underflow.
_MOST_FACTORS = 9


def split_eigenvalues(eigenvalues: Inexact[np.ndarray, "*batch N"]) -> Float[np.ndarray, "*batch 2 N"]:
    """Real parts and squared imaginary parts, so that traced code needs no complex numbers."""
    return np.stack([eigenvalues.real, eigenvalues.imag**2], axis=-2)


def _squared_moduli(rho: Any, real: Any, imaginary_squared: Any) -> Any:
    return (1 - rho * real) ** 2 + rho**2 * imaginary_squared


def log_moduli(rho: Any, real: Any, imaginary_squared: Any) -> Any:
    """`log |1 - rho lambda|` for each eigenvalue."""
    return 0.5 * namespace(rho, real).log(_squared_moduli(rho, real, imaginary_squared))


def _sum_of_logs(rho: Scalar, spectrum: Float[Array, "2 N"]) -> Scalar:
    return jnp.sum(log_moduli(rho, spectrum[0], spectrum[1]))


def _logs_of_products(rho: Scalar, spectrum: Float[Array, "2 N"]) -> Scalar:
    """The same sum with one logarithm for several eigenvalues. Those added to fill the groups are zero."""
    groups = -(-spectrum.shape[1] // _MOST_FACTORS)
    padded = jnp.pad(spectrum, ((0, 0), (0, -spectrum.shape[1] % groups))).reshape(2, groups, -1)
    return 0.5 * jnp.log(_squared_moduli(rho, *padded).prod(axis=1)).sum()


# The sum of `log |1 - rho lambda|`, as a function of rho and a spectrum from `split_eigenvalues`.
log_determinant = univariate(_sum_of_logs, _logs_of_products)


class Interpolant(NamedTuple):
    """Chebyshev series for a sparse W, in a variable that stretches the ends of rho's range to infinity.

    Attributes:
        ends: The range of rho.
        determinant: The series of the log determinant.
        total: The series of the sum of the entries of `W inv(I - rho W)`, multiplied by the distance of rho
            to the upper end.
        error: The estimated error of the log determinant.
    """

    ends: Float[AnyArray, " 2"]
    determinant: Float[AnyArray, " K"]
    total: Float[AnyArray, " K"]
    error: Scalar

    def _series(self, coefficients: Float[AnyArray, " K"], rho: Any) -> Any:
        """NaN outside the range."""
        xp, (low, high) = namespace(self, rho), self.ends
        angle = xp.arccos(xp.arcsinh(xp.log((rho - low) / (high - rho)) / 2) / _REACH)
        return xp.cos(xp.tensordot(angle, np.arange(len(coefficients)), 0)) @ coefficients

    def log_determinant(self, rho: Any) -> Any:
        return self._series(self.determinant, rho)

    def total_spillover(self, rho: Any) -> Any:
        """The sum of the entries of `W inv(I - rho W)`."""
        return self._series(self.total, rho) / (self.ends[1] - rho)


def interpolant(matrix: SparseMatrix, low: float, high: float) -> Interpolant:
    """Interpolate exact sparse factorisations, whose number doubles until the series has converged."""
    from scipy import fft, sparse
    from scipy.sparse import linalg

    identity, W = sparse.eye_array(matrix.size, format="csc"), matrix.scipy().tocsc()

    def factorised(rho: float, ordering: str) -> Any:
        options = {"SymmetricMode": True}
        return linalg.splu(identity - rho * W, ordering, diag_pivot_thresh=0.01, options=options)

    # The order that keeps the factors sparse is the same for every rho.
    order = np.argsort(factorised(high / 2, "MMD_AT_PLUS_A").perm_c)
    W = W[order][:, order]
    sums = W.sum(axis=1)

    def exact(angle: float) -> tuple[float, float]:
        rho = (high + low + (high - low) * np.tanh(np.sinh(_REACH * np.cos(angle)))) / 2
        factors = factorised(rho, "NATURAL")
        return np.log(np.abs(factors.U.diagonal())).sum(), factors.solve(sums).sum() * (high - rho)

    known: dict[float, tuple[float, float]] = {}
    count, threads = _FEWEST_INTERVALS, ThreadPoolExecutor(min(cores(), 4))
    try:
        while count <= _MOST_INTERVALS:
            angles = np.pi * (np.arange(count + 1) / count)
            new = [angle for angle in angles if angle not in known]
            for angle, values in zip(new, threads.map(exact, new), strict=True):
                known[angle] = values
                progress.count_evaluation()
            series = fft.dct([known[angle] for angle in angles], 1, axis=0) / count
            series[[0, -1]] /= 2
            if (error := np.abs(series[-4:, 0]).sum()) < _TOLERANCE * np.sqrt(matrix.size):
                return Interpolant(np.array([low, high]), series[:, 0].copy(), series[:, 1].copy(), error)
            count *= 2
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
    raise InputError(
        f"The log determinant of I - rho W is not smooth for rho from {low:.4g} to {high:.4g}, so W has an "
        "eigenvalue that was not found. Normalise its rows."
    )

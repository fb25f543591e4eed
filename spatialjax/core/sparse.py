"""`SparseMatrix`: a large W, for SciPy on the host and for JAX in compiled code."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from spatialjax.core.arrays import AnyArray, Pytree, Scalar, is_traced, static
from spatialjax.core.memory import require_memory

# The relative residual at which an iterative solve stops, and the largest one that is accepted.
_AIMED_FOR, _ACCEPTED = 1e-13, 1e-9
# The lowest eigenvalue is found to a few digits only, and is then moved this much further out.
_SAFETY = 1.005
# The traces of the powers of W: how many, and from how many random vectors.
_POWERS, _PROBES = 192, 64


class SparseMatrix(Pytree):
    """The non-zero entries of a square matrix, sorted by row."""

    rows: Int[AnyArray, " nonzero"]
    columns: Int[AnyArray, " nonzero"]
    values: Float[AnyArray, " nonzero"]
    size: int = static()

    @classmethod
    def of(cls, matrix: Any) -> "SparseMatrix":
        """From any SciPy sparse matrix."""
        from scipy import sparse

        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        entries = matrix.tocoo()
        return cls(entries.row.astype(np.int32), entries.col.astype(np.int32), entries.data, matrix.shape[0])

    def scipy(self) -> Any:
        from scipy import sparse

        values, *places = map(np.asarray, (self.values, self.rows, self.columns))
        return sparse.csr_array((values, tuple(places)), (self.size, self.size))

    def dense(self) -> Float[AnyArray, "N N"]:
        require_memory(
            6 * self.size**2,
            f"This step takes dense matrices of {self.size:,} units, and",
            "With unit scaling and complete data, fits, impacts, means and forecasts keep W sparse.",
        )
        if not is_traced(self):
            return self.scipy().toarray()
        return jnp.zeros((self.size, self.size)).at[self.rows, self.columns].set(self.values)

    def __matmul__(self, right: Float[AnyArray, "N ..."]) -> Float[AnyArray, "N ..."]:
        if not is_traced(self, right):
            return (self.scipy() @ np.reshape(right, (self.size, right.size // self.size))).reshape(
                right.shape
            )
        terms = jnp.asarray(right)[self.columns] * self.values.reshape(-1, *[1] * (right.ndim - 1))
        return jax.ops.segment_sum(terms, self.rows, self.size, indices_are_sorted=True)

    def solve(self, rho: Scalar, right: Float[Array, " N"]) -> Float[Array, " N"]:
        """`inv(I - rho W) @ right` by BiCGSTAB, or NaN if that does not converge."""

        def filtered(vector: Array) -> Array:
            return vector - rho * (self @ vector)

        # A start that is exact or nearly so would make the method divide by zero.
        start = jnp.sin(jnp.arange(1.0, self.size + 1)) * jnp.abs(right).mean()
        result = jax.scipy.sparse.linalg.bicgstab(filtered, right, start, tol=_AIMED_FOR, maxiter=5000)[0]
        solved = jnp.linalg.norm(filtered(result) - right) <= _ACCEPTED * jnp.linalg.norm(right)
        return jnp.where(solved, result, jnp.nan)

    def _eigenvalue(self, which: str, tolerance: float) -> complex | None:
        from scipy.sparse import linalg

        start = 1.5 + np.sin(np.arange(self.size))
        try:
            return linalg.eigs(self.scipy(), 1, which=which, v0=start, ncv=30, tol=tolerance, maxiter=300)[0][
                0
            ]
        except linalg.ArpackError:
            return None

    @functools.cached_property
    def radius(self) -> float:
        """The spectral radius, or where Arnoldi's method fails its bound by the row sums."""
        sums, positive = np.bincount(self.rows, np.abs(self.values), self.size), (self.values > 0).all()
        if not len(self.values) or (positive and sums[self.columns].min() > (1 - 1e-12) * sums.max()):
            return float(sums.max())
        value = self._eigenvalue("LR" if positive else "LM", 1e-12)
        return float(sums.max() if value is None else abs(value))

    @functools.cached_property
    def lowest_eigenvalue(self) -> float:
        """A bound just below the real parts of the eigenvalues."""
        value = self._eigenvalue("SR", 1e-3)
        return -self.radius if value is None or value.real >= 0 else max(_SAFETY * value.real, -self.radius)

    @functools.cached_property
    def quadrature(self) -> tuple[Inexact[np.ndarray, " K"], Inexact[np.ndarray, " K"]]:
        """Nodes and weights that sum a smooth function over the eigenvalues, without finding those.

        The nodes lie on the circle of the spectral radius, and the weights reproduce the traces of the
        powers of W. Those come from random vectors (Barry and Pace, 1999), apart from the first three.
        """
        matrix, traces = self.scipy() / self.radius, np.empty(_POWERS)
        probes = moved = np.random.default_rng(0).choice([-1.0, 1.0], (self.size, _PROBES))
        for power in range(1, _POWERS):
            moved = matrix @ moved
            traces[power] = np.vdot(probes, moved) / _PROBES
        traces[:3] = self.size, matrix.trace(), (matrix * matrix.T).sum()
        return self.radius * np.exp(2j * np.pi * np.arange(_POWERS) / _POWERS), np.fft.fft(traces) / _POWERS

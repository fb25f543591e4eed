"""Dense linear algebra that never hands LAPACK a batch of matrices: see `xla.one_at_a_time`.

Under `vmap` these functions loop on a CPU, and their derivatives use matrix products only.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import xla
from spatialjax.core.arrays import AnyArray, Scalar, is_traced
from spatialjax.core.xla import one_at_a_time, single_kernel

Square = Float[Array, "N N"]
# The matrices in one vector operation, and the largest size at which that many stay in the cache.
_WIDTH, _MOST_SWEPT = 8, 28
# The variables swept out in one pass over the matrices, and the most numbers in a batch of them.
_TOGETHER, _CACHED = 3, 40_000
# Smaller eigenvalues of a matrix with a unit diagonal are rounding.
_NULL = 1e-11
# The largest system that a native loop solves faster than LAPACK.
_MOST_ELIMINATED = 16


@jax.custom_jvp
def inverse(matrix: Square) -> Square:
    return one_at_a_time(jnp.linalg.inv)(matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(primals[0])
    return result, -result @ tangents[0] @ result


def _eliminated(matrix: Square, right: Float[Array, " N"]) -> Float[Array, " N"]:
    """The solution by Gauss-Jordan elimination with partial pivoting. The rows stay in their places."""
    at = jnp.arange(len(matrix), dtype=jnp.uint32)

    def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        rows, used = carry
        column = rows[:, k]
        pivot = lax.argmax(jnp.where(used, -1.0, jnp.abs(column)), 0, np.dtype(np.uint32))
        column, row = lax.optimization_barrier((column, rows[pivot] / column[pivot]))
        rows = jnp.where((at == pivot)[:, None], row[None, :], rows - column[:, None] * row[None, :])
        return (rows, used | (at == pivot)), pivot

    (rows, _), order = lax.scan(step, (jnp.column_stack([matrix, right]), jnp.zeros(len(at), bool)), at)
    return rows[order, -1]


@jax.custom_jvp
def solve(matrix: Square, right: Float[Array, "N ..."]) -> Float[Array, "N ..."]:
    """On a CPU a small system does without LAPACK, whose three calls cost more than the arithmetic."""
    small = len(matrix) <= _MOST_ELIMINATED and right.ndim == 1 and xla.has_native_functions()
    return one_at_a_time(single_kernel(_eliminated, jnp.linalg.solve) if small else jnp.linalg.solve)(
        matrix, right
    )


@solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    result = solve(*primals)
    return result, inverse(primals[0]) @ (tangents[1] - tangents[0] @ result)


@jax.custom_jvp
def log_abs_determinant(matrix: Square) -> Scalar:
    return one_at_a_time(lambda a: jnp.linalg.slogdet(a)[1])(matrix)


@log_abs_determinant.defjvp
def _log_abs_determinant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Scalar, Scalar]:
    return log_abs_determinant(primals[0]), jnp.sum(inverse(primals[0]).T * tangents[0])


@jax.custom_jvp
def cholesky(matrix: Square) -> Square:
    """The lower factor, or NaN if the matrix is not positive definite."""
    return one_at_a_time(jnp.linalg.cholesky)(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(primals[0])
    inner = inverse(factor) @ (tangents[0] + tangents[0].T) @ inverse(factor).T / 2
    return factor, factor @ (inner * (jnp.tri(len(factor)) - jnp.eye(len(factor)) / 2))


def _inverse_factor(matrix: Square) -> Square:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lax.linalg.triangular_solve(factor, jnp.eye(len(matrix)), left_side=True, lower=True)


@jax.custom_jvp
def whitener(matrix: Square) -> Square:
    """The lower triangular C with `C @ matrix @ C.T = I`, or NaN if the matrix is not positive definite."""
    return lax.rsqrt(matrix) if len(matrix) == 1 else one_at_a_time(_inverse_factor)(matrix)


@whitener.defjvp
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = whitener(primals[0])
    inner = result @ (tangents[0] + tangents[0].T) @ result.T / 2
    return result, -(inner * (jnp.tri(len(result)) - jnp.eye(len(result)) / 2)) @ result


def _swept(matrices: Float[Array, "N N W"]) -> tuple[Array, Array]:
    """Twice the identity less the inverses, and the pivots, by sweeping out one variable after another.

    Taking one off the pivot makes a sweep a plain update of rank one, but for a two on the diagonal. That
    loses digits unless the diagonal starts near one.
    """
    size = len(matrices)

    def sweep(matrices: Array, first: Array) -> tuple[Array, Array]:
        updates: list[tuple[Array, Array]] = []
        found = []
        for k in (first + j for j in range(_TOGETHER)):
            row = matrices[k] - sum(left[k][None] * right for left, right in updates)
            found.append(jnp.where(k < size, row[k], 1.0))
            row = jnp.where(k < size, row - (jnp.arange(size) == k)[:, None], 0.0)
            updates.append(lax.optimization_barrier((row, row / found[-1][None])))
        return matrices - sum(left[:, None] * right[None] for left, right in updates), jnp.stack(found)

    return lax.scan(sweep, matrices, jnp.arange(0, size, _TOGETHER))


def batch_size(size: int) -> int:
    """How many matrices `definite_inverses` handles well at once, with their derivatives in the cache."""
    return (
        _WIDTH * max(_CACHED // (_WIDTH * size**2), 1) if size <= _MOST_SWEPT else max(_CACHED // size**2, 8)
    )


def definite_inverses(matrices: Float[Array, "B N N"]) -> tuple[Float[Array, "B N N"], Float[Array, " B"]]:
    """The inverses, and the log determinants or NaN where a matrix is not definite. Do not differentiate it.

    On a CPU, small matrices are swept in vectors, which is quicker than a LAPACK call for each.
    """
    count, size, _ = matrices.shape

    def factorised(matrices: Array) -> tuple[Array, Array]:
        factors = jax.vmap(whitener)(matrices)
        return factors.swapaxes(1, 2) @ factors, -2 * jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(
            axis=1
        )

    def swept(matrices: Array) -> tuple[Array, Array]:
        own = jnp.diagonal(matrices, axis1=1, axis2=2)
        scales = lax.rsqrt(own)[:, :, None] * lax.rsqrt(own)[:, None, :]
        groups = jnp.pad(matrices * scales, ((0, -count % _WIDTH), (0, 0), (0, 0))).reshape(
            -1, _WIDTH, size, size
        )
        found, diagonals = single_kernel(lambda stack: lax.map(_swept, stack))(jnp.moveaxis(groups, 1, -1))
        inverses = 2 * jnp.eye(size)[None] - jnp.moveaxis(found, -1, 1).reshape(-1, size, size)
        volumes = jnp.log(diagonals).sum(axis=(1, 2)).reshape(-1)[:count]
        return inverses[:count] * scales, volumes + jnp.log(own).sum(axis=1)

    small = size <= _MOST_SWEPT and "swept inverse" not in xla.switched_off
    return xla.by_platform(matrices, cpu=swept if small else factorised, default=factorised)


def pivots(matrices: Float[Array, "N N *batch"]) -> list[Float[Array, "*batch"]]:
    """The diagonal of U in an LU factorisation without row exchanges, for matrices along the last axes.

    Each step is one vector operation over the batch. It suits matrices that are definite or drawn at random.
    """
    found = [matrices[0, 0]]
    for _ in range(len(matrices) - 1):
        matrices = matrices[1:, 1:] - matrices[1:, :1] * (matrices[:1, 1:] / matrices[:1, :1])
        found.append(matrices[0, 0])
    return found


@jax.custom_jvp
def held_eigh(matrix: Square) -> tuple[Float[Array, " N"], Square]:
    """Ascending eigenvalues and eigenvectors of a symmetric matrix, as constants with no derivative."""
    return one_at_a_time(lambda a: tuple(jnp.linalg.eigh(a)))(matrix)


@held_eigh.defjvp
def _held_eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    result = held_eigh(primals[0])
    return result, jax.tree.map(lambda a: jax.custom_derivatives.zero_from_primal(a), result)


def symmetric_eigen(matrix: Square) -> tuple[Float[AnyArray, " N"], Float[AnyArray, "N N"]]:
    """`held_eigh`, or NumPy's for a concrete matrix, which compiles nothing."""
    return held_eigh(matrix) if is_traced(matrix) else np.linalg.eigh(matrix)


@one_at_a_time
def _cholesky_solve(matrix: Square, right: Float[Array, " N"]) -> Float[Array, " N"]:
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), right)


def solve_definite(matrix: Float[Array, "*B N N"], right: Float[Array, "*B N"]) -> Float[Array, "*B N"]:
    """A solve that the scales of the coordinates do not affect. Concrete arrays stay with NumPy."""
    if is_traced(matrix, right):
        return (_cholesky_solve if right.ndim == 1 else jax.vmap(_cholesky_solve))(matrix, right)
    scale: Any = np.abs(matrix.diagonal(0, -2, -1))[..., None] ** -0.5
    try:
        return (scale * np.linalg.solve(scale * matrix * scale.mT, scale * right[..., None]))[..., 0]
    except np.linalg.LinAlgError:
        return right * np.nan


@jax.custom_jvp
def pseudo_inverse(matrix: Square) -> Square:
    """The Moore-Penrose inverse of a symmetric matrix of size about one, or NaN if it is not semidefinite."""
    values, vectors = held_eigh(matrix)
    inverses = jnp.where(values > _NULL, 1 / values, jnp.where(values < -_NULL, jnp.nan, 0.0))
    return (vectors * inverses[None, :]) @ vectors.T


@pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """For a constant rank (Golub and Pereyra, 1973)."""
    result, change = pseudo_inverse(primals[0]), (tangents[0] + tangents[0].T) / 2
    outward = result @ result @ change @ (jnp.eye(len(result)) - primals[0] @ result)
    return result, outward + outward.T - result @ change @ result


@jax.custom_jvp
def symmetric_root(matrix: Square) -> Square:
    """The symmetric square root of a semidefinite matrix."""
    values, vectors = held_eigh(matrix)
    return (vectors * jnp.sqrt(jnp.where(values <= 1e-14 * values[-1], 0.0, values))[None, :]) @ vectors.T


@symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The change X solves `root X + X root = change`, which unlike eigenvectors allows equal eigenvalues."""
    root = symmetric_root(primals[0])
    values, vectors = held_eigh(root)
    sums = values[:, None] + values[None, :]
    factors = jnp.where(sums > 1e-8 * values[-1], 1 / sums, 0.0)

    def solved(_: Any, right: Array) -> Array:
        return vectors @ (vectors.T @ right @ vectors * factors) @ vectors.T

    return root, lax.custom_linear_solve(lambda x: root @ x + x @ root, tangents[0], solved, symmetric=True)

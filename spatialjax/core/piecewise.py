"""Piecewise polynomials, fitted at the Chebyshev-Lobatto nodes of each piece.

Coefficients are those of the powers of x, which runs from -1 to 1 across a piece. Arrays of values have
a piece on the first axis and a node on the second. The fitting functions take NumPy or JAX arrays.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from spatialjax.core.arrays import AnyArray, Scalar

NODES = -np.cos(np.linspace(0, np.pi, 12))
_TERMS = len(NODES) + 1
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))
_TO_POWERS = np.column_stack(
    [np.pad(chebyshev.cheb2poly(np.eye(k + 1)[k]), (0, _TERMS - k - 1)) for k in range(_TERMS)]
)
_FIT = _TO_POWERS[:, :-1] @ _TO_CHEBYSHEV
_INTEGRATE = _TO_POWERS @ chebyshev.chebint(_TO_CHEBYSHEV, lbnd=-1)


def _along_nodes(matrix: Any, values: AnyArray) -> Any:
    flat = values.reshape(*values.shape[:2], -1)
    if flat.shape[2] == 1:
        # This form can be part of a native function: see `xla.can_be_native`.
        return (matrix[None] * flat.mT).sum(axis=2).reshape(len(values), len(matrix), *values.shape[2:])
    return (matrix[None] @ flat).reshape(len(values), len(matrix), *values.shape[2:])


def fit(values: Float[AnyArray, "pieces nodes ..."]) -> Float[AnyArray, "pieces terms ..."]:
    """The polynomials through `values`."""
    return _along_nodes(_FIT, values)


def integrate(
    first: Float[AnyArray, "pieces ..."],
    slopes: Float[AnyArray, "pieces nodes ..."],
    widths: Float[AnyArray, " pieces"],
) -> Float[AnyArray, "pieces terms ..."]:
    """The polynomials that start at `first` and whose derivative passes through `slopes`.

    Their derivative is then as accurate as a fitted value, however small it is beside the function.
    """
    halves = widths.reshape(-1, *[1] * (slopes.ndim - 1)) / 2
    return _along_nodes(_INTEGRATE, slopes) * halves + _along_nodes(np.eye(_TERMS, 1), first[:, None])


def error(values: Float[AnyArray, "pieces nodes ..."]) -> Float[AnyArray, " pieces"]:
    """The norm of the two highest Chebyshev coefficients, a cautious estimate of `fit`'s error."""
    return (_along_nodes(_TO_CHEBYSHEV[-2:], values).reshape(len(values), -1) ** 2).sum(axis=1) ** 0.5


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _powers(order: int, x: Scalar) -> Float[Array, " terms"]:
    """The derivative of this order of 1, x, x^2, ..."""
    k = np.arange(_TERMS)
    result = jnp.asarray(np.prod(k[None, :] - np.arange(order)[:, None], axis=0), dtype=x.dtype)
    for bit in (1, 2, 4, 8):
        result *= jnp.where(np.maximum(k - order, 0) & bit, x**bit, 1.0)
    return result


@_powers.defjvp
def _powers_jvp(order: int, primals: tuple[Scalar], tangents: tuple[Scalar]) -> tuple[Array, Array]:
    return _powers(order, primals[0]), _powers(order + 1, primals[0]) * tangents[0]


def locate(edges: Float[Array, " pieces+1"], at: Scalar) -> tuple[Int[Array, ""], Float[Array, " terms"]]:
    """The nearest piece, and the weights that turn its coefficients into the value `at`."""
    piece = jnp.sum(at >= edges[1:-1])
    left, right = edges[piece], edges[piece + 1]
    return piece, _powers(0, (2 * at - left - right) / (right - left))

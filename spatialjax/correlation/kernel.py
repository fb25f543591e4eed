"""The kernel's bandwidth rules, the GARCH distance, and repairs. Distances are stored as their squares."""

from typing import Any

import numpy as np
from jaxtyping import Float

from spatialjax.core.arrays import Params, Scalar, namespace
from spatialjax.core.errors import InputError
from spatialjax.core.linalg import Square
from spatialjax.volatility.equations import completed

RULES = ("10p", "20p", "maxmin")
# An eigenvalue below minus this number times N is too negative to be a rounding error.
_ROUNDING = 1e-10


def garch_squares(params: Params) -> Square:
    """The squared distances between the weights of the series' ARCH(infinity) forms, as in section 4.2."""
    xp, full = namespace(params), completed(params)
    shock, beta = full["alpha"] + full["gamma"] / 2, full["beta"]
    products = xp.outer(shock, shock) / (1 - xp.outer(beta, beta))
    own = xp.diagonal(products)
    return xp.maximum(own[:, None] + own[None, :] - 2 * products, 0.0) * (1 - xp.eye(len(own)))


def bandwidth(squares: Any, rule: str | float) -> Scalar:
    """A tenth or a fifth of the largest distance, the largest to a nearest neighbour, or a number."""
    xp = namespace(squares)
    if rule == "maxmin":
        return xp.sqrt(xp.where(xp.eye(len(squares), dtype=bool), xp.inf, squares).min(axis=1).max())
    return (
        {"10p": 0.1, "20p": 0.2}[rule] * xp.sqrt(squares.max()) if isinstance(rule, str) else xp.asarray(rule)
    )


def semidefinite(kernel: Float[np.ndarray, "N N"], width: float, repair: bool) -> tuple[Any, float]:
    """Return the kernel with negative eigenvalues removed and a unit diagonal, and its largest change."""
    values, vectors = np.linalg.eigh(kernel)
    if values[0] >= -_ROUNDING * len(kernel):
        return kernel, 0.0
    if not repair:
        raise InputError(
            f"At the bandwidth {width:.4g} the kernel is not positive semi-definite: its smallest eigenvalue "
            f"is {values[0]:.2g}, so R could fail to be a correlation matrix. These distances are not "
            "Euclidean. Pass repair=True, or use a smaller bandwidth or straight-line distances."
        )
    mended = (vectors * np.maximum(values, 0)) @ vectors.T
    mended = (mended + mended.T) / 2 / np.sqrt(np.outer(np.diag(mended), np.diag(mended)))
    return mended, float(np.abs(mended - kernel).max())


def euclidean(squares: Float[np.ndarray, "N N"], repair: bool) -> tuple[Any, float]:
    """Distances whose kernel is semi-definite at every bandwidth, and the largest relative change in one.

    The repair is classical scaling, which drops the negative eigenvalues of the doubly centred squares.
    """
    centring = np.eye(len(squares)) - 1 / len(squares)
    values, vectors = np.linalg.eigh(-centring @ squares @ centring / 2)
    if values[0] >= -_ROUNDING * len(squares) * values[-1]:
        return squares, 0.0
    if not repair:
        raise InputError(
            "These distances are not Euclidean, so at some bandwidths the kernel is not positive "
            "semi-definite. To estimate the bandwidth, pass repair=True or use straight-line distances."
        )
    points = vectors * np.sqrt(np.maximum(values, 0))
    mended, apart = np.sum((points[:, None] - points[None]) ** 2, axis=2), squares > 0
    return mended, float(np.abs(np.sqrt(mended[apart] / squares[apart]) - 1).max())

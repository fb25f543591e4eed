"""W and its spectrum, tabulated in NumPy on intervals of log gamma that are halved until accurate."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spatialjax.core import piecewise
from spatialjax.core.arrays import AnyArray
from spatialjax.data.distances import Distances
from spatialjax.score.decay.kernel import Decay

# The estimated error, relative to the size of dW / d log gamma, that a piece must meet at these rho.
TOLERANCE = 1e-8
_PROBES = np.array([-0.9, 0.5, 0.97])
_WIDEST, _NARROWEST = 2.0, 1e-8
# Below this size, the derivative of W is lost in rounding error.
_FAINTEST = 1e-12
_MOST_PIECES = 400
_MOST_BYTES = 4e9
# Under row normalisation, rounding in the eigenbasis grows with the ratio of the extreme row sums.
_LARGEST_LOG_RATIO = np.log(1e7)


class Table(NamedTuple):
    """Values at each node of each piece. A prime is the derivative in log gamma, and `D = W'`.

    With `g = 1 / (1 - rho * eigenvalues)`, the matrix `G = D inv(I - rho W)` is `moved diag(g) inverse`.
    The symmetric `forms` give `g' forms[0] g = tr(G G) + tr(G G')` and, where no basis is kept for the
    mean's part of the information, `g' forms[1] g = |G 1|^2`.
    """

    edges: Float[AnyArray, " pieces+1"]
    usable: Bool[AnyArray, " pieces"]
    size: Float[AnyArray, " pieces"]
    eigenvalues: Float[AnyArray, "pieces nodes N"]
    eigenvalue_slopes: Float[AnyArray, "pieces nodes N"]
    W: Float[AnyArray, "pieces nodes N N"] | None
    D: Float[AnyArray, "pieces nodes N N"] | None
    forms: Float[AnyArray, "pieces nodes forms N N"] | None = None
    moved: Float[AnyArray, "pieces nodes N N"] | None = None
    inverse: Float[AnyArray, "pieces nodes N N"] | None = None


def _evaluate(decay: Decay, logs: Any, distances: Any) -> tuple[Any, Any, Any]:
    """The kernel, the derivative of its logarithm, and the log row sums before any shift."""
    log_kernel, shift, rates = decay.log_kernels(logs, distances)
    kernel = np.exp(log_kernel)
    with np.errstate(divide="ignore"):
        return kernel, np.where(kernel > 0, rates, 0.0), np.log(kernel.sum(axis=2)) + shift[..., 0]


def well_conditioned(decay: Decay, distances: Distances, logs: Any) -> Bool[np.ndarray, " n"]:
    """Whether W's eigenbasis is accurate enough for `forms` at each of these log gammas."""
    if decay.normalize == "spectral":
        return np.ones(len(logs), dtype=bool)
    return np.ptp(_evaluate(decay, logs, distances.matrix)[2], axis=1) < _LARGEST_LOG_RATIO


def _nodes(decay: Decay, logs: Any, distances: Any, information: str | None) -> dict[str, Any] | None:
    """One piece's entries of `Table`, or None where the decay is not finite."""
    kernel, rates, log_sums = _evaluate(decay, logs, distances)
    if not np.isfinite(kernel * rates).all():
        return None
    if decay.normalize == "spectral":
        values, vectors = np.linalg.eigh(kernel)
        leading = vectors[:, :, -1:]
        W, values = kernel / values[:, -1:, None], values / values[:, -1:]
        rates = rates - leading.mT @ (W * rates) @ leading
        symmetric, root = W, np.ones_like(log_sums)
    else:
        W = kernel / kernel.sum(axis=2, keepdims=True)
        rates = rates - (W * rates).sum(axis=2, keepdims=True)
        # W is similar to this symmetric matrix, through the roots of the row sums.
        symmetric, root = (
            np.sqrt(W) * np.sqrt(W.mT),
            np.exp((log_sums - log_sums.max(axis=1, keepdims=True)) / 2),
        )
        values, vectors = np.linalg.eigh(symmetric)
    slopes = (vectors * ((symmetric * (rates + rates.mT) / 2) @ vectors)).sum(axis=1)
    found = {"eigenvalues": values, "eigenvalue_slopes": slopes, "W": W, "D": W * rates}
    if information in ("forms", "basis"):
        moved, inverse = found["D"] @ (vectors / root[:, :, None]), vectors.mT * root[:, None, :]
        rotated, gram, ones = inverse @ moved, moved.mT @ moved, inverse.sum(axis=2, keepdims=True)
        traces = rotated * rotated.mT + gram * (inverse @ inverse.mT)
        if information == "basis":
            return found | {"forms": traces[:, None], "moved": moved, "inverse": inverse}
        found["forms"] = np.stack([traces, gram * ones * ones.mT], axis=1)
    return found


def _resolved(relative: Any) -> bool:
    return bool(piecewise.error(relative[None])[0] < TOLERANCE)


def _is_accurate(nodes: dict[str, Any], size: float, probe_matrix: bool) -> bool:
    """Whether all that the filter interpolates is resolved on this piece."""
    if not _resolved(nodes["D"] / size):
        return False
    g = 1 / (1 - _PROBES[None, None, :] * nodes["eigenvalues"][:, :, None])
    if not _resolved((nodes["eigenvalue_slopes"][:, :, None] * g).sum(axis=1) / (10 * size)):
        return False
    if "forms" in nodes:
        squares = (g[:, None] * (nodes["forms"] @ g[:, None])).sum(axis=(1, 2))
        if not _resolved(squares / (10 * np.abs(squares).min(axis=0, keepdims=True))):
            return False
    if not probe_matrix:
        return True
    G = np.linalg.solve(np.eye(g.shape[1]) - _PROBES[-1] * nodes["W"].mT, nodes["D"].mT)
    return _resolved(G / (10 * np.linalg.norm(G, axis=(1, 2)).min()))


@functools.lru_cache(maxsize=2)
def tabulate(
    decay: Decay, distances: Distances, low: float, high: float, information: str | None
) -> Table | None:
    """Halve each piece of [low, high] until it is accurate. None if that takes too many pieces.

    `information` is how the filter will get gamma's information: from "forms" alone, from those and the
    "basis", from the "matrix" G, or not at all. The spectral radius has a kink where its eigenvector jumps
    between clusters. Pieces shrink towards it, and the last sliver is marked unusable.
    """
    cuts = np.linspace(low, high, int(np.ceil((high - low) / _WIDEST)) + 1)
    pending = list(itertools.pairwise(cuts))[::-1]
    most = min(_MOST_PIECES, _MOST_BYTES // (5 * len(piecewise.NODES) * distances.matrix.nbytes))
    pieces: list[tuple[float, float, Any]] = []
    while pending:
        if len(pieces) + len(pending) > most:
            return None
        left, right = pending.pop()
        nodes = _nodes(
            decay, left + (right - left) * (piecewise.NODES + 1) / 2, distances.matrix, information
        )
        size = 0.0 if nodes is None else np.linalg.norm(nodes["D"], axis=(1, 2)).min()
        if (
            nodes is not None
            and size > _FAINTEST
            and _is_accurate(nodes, size, information in ("basis", "matrix"))
        ):
            pieces.append((right, size, nodes))
        elif right - left > (_NARROWEST if size > _FAINTEST else 0.25):
            pending += [((left + right) / 2, right), (left, (left + right) / 2)]
        elif pieces and pieces[-1][2] is None:
            pieces[-1] = (right, 1.0, None)
        else:
            pieces.append((right, 1.0, None))

    rights, sizes, entries = zip(*pieces, strict=True)
    usable = np.array([entry is not None for entry in entries])
    if not usable.any():
        return None
    # An unusable piece gets finite placeholder values. The filter reports a failure if the path enters it.
    filled = [entry or entries[int(usable.argmax())] for entry in entries]
    # Emptying the pieces as they are stacked keeps the peak near one copy of the table.
    filled = [dict(one) for one in filled]
    del pieces, entries, nodes
    columns = {name: np.stack([one.pop(name) for one in filled]) for name in list(filled[0])}
    return Table(np.array([low, *rights]), usable, np.array(sizes), **columns)

"""The order and the labels of a heat map of units by units."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from spatialjax.core.checks import choose
from spatialjax.data.labels import as_index, positions
from spatialjax.data.plots import unit_ticks as unit_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 60
_MOST_UNSORTED = 12


def reordered(matrix: pd.DataFrame, order: Any, what: str = "`order`") -> pd.DataFrame:
    """Rows and columns in the order of a list of units, or sorted by a series of groups.

    None gives the `structured_order`, and "panel" keeps the order that the matrix has.
    """
    if order is None:
        rows = structured_order([matrix])
        return matrix.iloc[rows, rows]
    if isinstance(order, str):
        choose("order", order, ["panel"])
        return matrix
    labels = order.sort_values(kind="stable").index if isinstance(order, pd.Series) else order
    labels = as_index(labels, len(matrix), f"units in {what}")
    found = positions(labels, matrix.index, ours=what, theirs="the panel")
    return matrix.iloc[found, found]


def structured_order(matrices: Iterable[pd.DataFrame]) -> Int[np.ndarray, " N"]:
    """An order of the units that puts the large entries of these matrices near the diagonal.

    It is the best of the given order, that of a hierarchical clustering, which shows groups, and that of
    the graph's Fiedler vector, which shows chains. Small matrices keep their order.
    """
    from scipy.cluster import hierarchy
    from scipy.spatial.distance import squareform

    # Squares keep the many small entries of an estimate from outweighing the few large ones.
    strength = np.mean([np.nan_to_num(matrix.to_numpy(dtype=float)) ** 2 for matrix in matrices], axis=0)
    strength, given = strength + strength.T, np.arange(len(strength))
    np.fill_diagonal(strength, 0.0)
    if len(given) <= _MOST_UNSORTED or not strength.any():
        return given
    strength /= strength.max()
    distances = squareform(1 - strength, checks=False)
    tree = hierarchy.linkage(distances, "average", optimal_ordering=len(given) <= 500)
    fiedler = np.linalg.eigh(np.diag(strength.sum(axis=1)) - strength)[1][:, 1]
    # An eigenvector's sign is arbitrary.
    fiedler *= np.sign(fiedler[np.argmax(np.abs(fiedler))])
    apart = np.sqrt(np.abs(given[:, None] - given[None, :]))

    def cost(order: np.ndarray) -> float:
        # The given order is familiar to the user, so another must be clearly better.
        return float(np.sum(strength[np.ix_(order, order)] * apart)) * (0.95 if order is given else 1.0)

    return min([given, hierarchy.leaves_list(tree), np.argsort(fiedler, kind="stable")], key=cost)


def label_matrix(ax: "Axes", units: pd.Index) -> None:
    """Name the rows and columns of an image, and rule lines between them if they are few."""
    ax.set_xticks(*unit_ticks(units), rotation=90, fontsize="small")
    ax.set_yticks(*unit_ticks(units), fontsize="small")
    if len(units) <= _MOST_LABELS:
        for draw in (ax.hlines, ax.vlines):
            draw(np.arange(len(units) - 1) + 0.5, -0.5, len(units) - 0.5, color="0.85", linewidth=0.5)

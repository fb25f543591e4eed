"""What heat maps of a matrix of units by units share."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialjax.data.labels import as_index, positions
from spatialjax.results.plots import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 60


def reordered(matrix: pd.DataFrame, order: Any, what: str = "`order`") -> pd.DataFrame:
    """Rows and columns in the order of a list of units, or sorted by a series of groups."""
    if order is None:
        return matrix
    labels = order.sort_values(kind="stable").index if isinstance(order, pd.Series) else order
    labels = as_index(labels, len(matrix), f"units in {what}")
    found = positions(labels, matrix.index, ours=what, theirs="the panel")
    return matrix.iloc[found, found]


def unit_ticks(units: pd.Index) -> tuple[Any, list[str]]:
    """Positions and names, thinned if there are too many to read."""
    ticks = np.arange(0, len(units), -(-len(units) // _MOST_LABELS))
    return ticks, [plain(label) for label in units[ticks]]


def label_matrix(ax: "Axes", units: pd.Index) -> None:
    """Name the rows and columns of an image, and rule lines between them if they are few."""
    ax.set_xticks(*unit_ticks(units), rotation=90, fontsize="small")
    ax.set_yticks(*unit_ticks(units), fontsize="small")
    if len(units) <= _MOST_LABELS:
        for draw in (ax.hlines, ax.vlines):
            draw(np.arange(len(units) - 1) + 0.5, -0.5, len(units) - 0.5, color="0.85", linewidth=0.5)

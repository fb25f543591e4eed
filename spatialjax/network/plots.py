"""Heat maps of W, the timeline of communities, and the paths of links.

Matplotlib is imported on first use.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialjax.core.checks import tails
from spatialjax.core.errors import InputError, quote
from spatialjax.data.panel import Panel
from spatialjax.results.bands import Bands
from spatialjax.results.matrix_plots import label_matrix, reordered, structured_order, unit_ticks
from spatialjax.results.plots import COLOURS, axes_grid, date_axis, pair_positions, plain, plot_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 16


def heat_maps(matrices: Mapping[Any, pd.DataFrame], groups: pd.Series | str | None) -> "Figure":
    """All dates have one order: by `groups`, the panel's for "panel", or one that shows their structure."""
    from matplotlib import patches

    if len(matrices) > _MOST_PANELS:
        raise InputError(f"These are {len(matrices)} dates, and a figure holds {_MOST_PANELS}. Choose fewer.")
    order: Any = groups
    if groups is None:
        order = next(iter(matrices.values())).index[structured_order(matrices.values())]
    elif isinstance(groups, str) and groups == "panel":
        groups = None
    elif not isinstance(groups, pd.Series) or groups.isna().any():
        raise InputError(
            "groups must give every unit a group, as a dict or Series such as fit.communities().iloc[-1]."
        )
    shown = {date: reordered(matrix, order, "`groups`") for date, matrix in matrices.items()}
    size, largest = (
        len(next(iter(shown.values()))),
        max(np.abs(one.to_numpy()).max() for one in shown.values()) or 1.0,
    )
    columns = len(shown) if len(shown) < 4 else 2 if len(shown) == 4 else 3 if len(shown) < 10 else 4
    side = float(np.clip(1.8 + 0.13 * size, 2.8, 8))
    figure, axes = axes_grid(
        len(shown), columns, lambda rows: (side * columns + 1.2, side * rows + 0.6), "compressed"
    )
    for ax, (date, matrix) in zip(axes, shown.items(), strict=True):
        image = ax.imshow(
            matrix.to_numpy(), cmap="RdBu_r", vmin=-largest, vmax=largest, interpolation="nearest"
        )
        label_matrix(ax, matrix.index)
        ax.set_title(plain(date if isinstance(date, str) else quote(date)), fontsize="medium")
        edges: Any = (
            []
            if not isinstance(groups, pd.Series)
            else np.flatnonzero(~groups.sort_values(kind="stable").duplicated().to_numpy())
        )
        for first, end in zip(edges, [*edges[1:], size], strict=False):
            corner, width = (first - 0.5, first - 0.5), end - first
            ax.add_patch(
                patches.Rectangle(corner, width, width, fill=False, linewidth=1.2, zorder=3, clip_on=False)
            )
    figure.supxlabel("neighbour", fontsize="medium")
    figure.supylabel("unit affected", fontsize="medium")
    figure.colorbar(image, ax=axes, shrink=0.6, label="weight")
    return figure


def timeline(communities: pd.DataFrame, ax: "Axes | None") -> "Figure":
    """A band for each unit, sorted by its most frequent community."""
    from matplotlib import colors, patches, pyplot

    order = np.lexsort([communities.mean().to_numpy(), communities.mode().iloc[0].to_numpy()])
    shown, count = communities.iloc[:, order], int(communities.to_numpy().max())
    size = shown.shape[1]
    if ax is None:
        ax = pyplot.subplots(figsize=(9, float(np.clip(1.4 + 0.2 * size, 2.6, 12))), layout="constrained")[1]
    shades = [*COLOURS, "0.75"][:count]
    names = [*map(str, range(1, len(COLOURS) + 1)), "others"][:count]
    ax.pcolormesh(
        date_axis(ax, shown.index),
        np.arange(size),
        np.minimum(shown.to_numpy().T, len(shades)),
        shading="nearest",
        cmap=colors.ListedColormap(shades),
        vmin=0.5,
        vmax=len(shades) + 0.5,
        rasterized=True,
    )
    for edge in np.arange(size - 1) + 0.5:
        ax.axhline(edge, color="white", linewidth=0.8)
    ax.set_yticks(*unit_ticks(shown.columns), fontsize="small")
    ax.set_ylim(size - 0.5, -0.5)
    keys = [patches.Patch(color=shade) for shade in shades]
    ax.legend(keys, names, title="community", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure: Any = ax.figure
    return figure


def links(means: Any, sds: Any, panel: Panel, pairs: Any, level: float) -> "Figure":
    from scipy.special import ndtri

    shown, units = {}, panel.units
    for i, j in pair_positions(pairs, units, _MOST_PANELS):
        mean, half = pd.Series(means[:, i, j], panel.times), ndtri(tails(level)[1]) * sds[:, i, j]
        shown[f"W[{units[i]}, {units[j]}]"] = Bands(mean, mean - half, mean + half, level=level, name="W")
    return plot_paths(shown, "Links", None)

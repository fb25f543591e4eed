"""The heat map of the links, and trace plots. Matplotlib is imported on first use."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialjax.results.matrix_plots import label_matrix, reordered
from spatialjax.results.plots import finish, plain, selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SYMBOLS = {"rho": r"$\rho$", "sigma2": r"$\sigma^2$"}


def heat_map(inclusion: pd.DataFrame, order: Any, classes: bool, ax: "Axes | None") -> "Figure":
    from matplotlib import colors, pyplot

    shown, size = reordered(inclusion, order), len(inclusion)
    if ax is None:
        side = float(np.clip(2.5 + 0.14 * size, 4, 9))
        ax = pyplot.subplots(figsize=(side + 1, side), layout="compressed")[1]
    figure: Any = ax.figure
    # The classes agree with the median graph, which leaves out a probability of exactly one half.
    edges = [0, np.nextafter(0.5, 1), np.nextafter(0.75, 1), 1]
    shades = colors.ListedColormap(["white", "0.6", "black"]) if classes else "Greys"
    norm = colors.BoundaryNorm(edges, 3) if classes else colors.Normalize(0, 1)
    image = ax.imshow(shown.to_numpy(), cmap=shades, norm=norm, interpolation="nearest")
    label_matrix(ax, shown.index)
    ax.set(xlabel="neighbour", ylabel="unit affected")
    figure.colorbar(image, ax=ax, shrink=0.6, spacing="proportional", label="posterior inclusion probability")
    return figure


def traces(series: Mapping[str, np.ndarray], names: Any) -> "Figure":
    from matplotlib import pyplot

    chosen = list(series) if names is None else selection("parameter", names, pd.Index(list(series)))
    size = (9, 0.9 + 1.4 * len(chosen))
    figure, axes = pyplot.subplots(
        len(chosen), 2, figsize=size, squeeze=False, sharey="row", width_ratios=(5, 1), layout="constrained"
    )
    for (trace, spread), name in zip(axes, chosen, strict=True):
        bins = np.histogram_bin_edges(series[name], 30)
        for k, chain in enumerate(series[name]):
            trace.plot(chain, linewidth=0.5, alpha=0.7, label=f"chain {k}")
            spread.hist(chain, bins, histtype="step", orientation="horizontal")
        finish(trace, "")
        trace.set_ylabel(_SYMBOLS.get(name, plain(name)))
        spread.set_axis_off()
    axes[-1, 0].set_xlabel("draw")
    legend = figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=8, frameon=False
    )
    for line in legend.get_lines():
        line.set_linewidth(2)
    return figure

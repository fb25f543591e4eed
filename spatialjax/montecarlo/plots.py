"""Densities of estimates, and quantile bands of paths."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from spatialjax.core.checks import tails
from spatialjax.core.errors import InputError
from spatialjax.results.plots import axes_grid, finish, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 36
# A density is drawn up to this many robust standard deviations beyond the quartiles.
_REACH = 8


def grid(
    count: int, ax: Any = None, columns: int | None = None, width: float = 3.4
) -> tuple[Any, list["Axes"]]:
    """A new figure with `count` axes, or the user's axes if there are that many."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise InputError(f"This plot needs {count} axes, and ax= has {len(axes)}. Name fewer outputs.")
        return axes[0].figure, axes
    if not 0 < count <= MOST_PANELS:
        raise InputError(f"A figure takes 1 to {MOST_PANELS} panels, not {count}. Name the outputs to plot.")
    columns = min(count, columns or (2 if count == 4 else 3 if count <= 9 else 4))
    return axes_grid(count, columns, lambda rows: (max(width * columns, 5), 0.5 + 2.5 * rows))


def key(figure: Any, axes: list["Axes"]) -> None:
    """One legend for all the axes, below them if they are the whole figure."""
    entries = {text: mark for ax in axes for mark, text in zip(*ax.get_legend_handles_labels(), strict=True)}
    if not entries:
        return
    entries = dict(sorted(entries.items(), key=lambda entry: entry[0] == "truth"))
    options: dict[str, Any] = {
        "handles": [*entries.values()],
        "labels": [*entries],
        "frameon": False,
        "fontsize": "small",
    }
    if len(axes) > 1 and figure.get_constrained_layout():
        figure.legends.clear()
        for legend in filter(None, (ax.get_legend() for ax in axes)):
            legend.remove()
        figure.legend(**options, loc="outside lower center", ncols=min(len(entries), 5))
    else:
        axes[0].legend(**options, ncols=3 if axes[0].bbox.width > 4 * figure.dpi else 1)


def density(ax: "Axes", name: str, sample: Float[np.ndarray, " n"], truth: float | None, label: Any) -> None:
    """A Gaussian kernel density over the sample's range, so that it puts no mass beyond a bound."""
    from scipy.stats import gaussian_kde

    style: dict[str, Any] = {} if label is None else {"label": plain(label)}
    distinct, counts = np.unique(sample, return_counts=True)
    if len(distinct) > 2:
        # Silverman's rule, whose quartiles keep a few wild estimates from blurring the rest.
        low, high = np.quantile(sample, [0.25, 0.75])
        spread = (high - low) / 1.34 or sample.std()
        smooth = gaussian_kde(sample, 0.9 * min(spread / sample.std(), 1) * len(sample) ** -0.2)
        near = sample[(sample > low - _REACH * spread) & (sample < high + _REACH * spread)]
        at = np.linspace(near.min(), near.max(), 400)
        (line,) = ax.plot(at, smooth(at), linewidth=1.3, **style)
        if far := len(sample) - len(near):
            place = (0.02, 0.98 - 0.08 * len(ax.texts))
            ax.annotate(
                f"{far} beyond",
                place,
                xycoords="axes fraction",
                va="top",
                fontsize="x-small",
                color=line.get_color(),
            )
    else:
        ax.plot(distinct, counts / len(sample), "o", **style)
    if truth is not None:
        ax.axvline(truth, color="0.2", linestyle="--", linewidth=0.9, label="truth")
    finish(ax, "density" if len(distinct) > 2 else "share")
    ax.set_xlabel(plain(name))
    ax.locator_params(axis="x", nbins=5)
    ax.autoscale(axis="y")
    ax.set_ylim(bottom=0)


def bands(ax: "Axes", name: str, paths: Float[np.ndarray, "n T"], truth: Any, level: float) -> None:
    """The median path, the band that holds the central `level` of the paths at each date, and the truth."""
    at, (low, high) = np.arange(1, paths.shape[1] + 1), tails(level)
    lower, middle, upper = np.nanquantile(
        np.where(np.isfinite(paths), paths, np.nan), [low, 0.5, high], axis=0
    )
    (line,) = ax.plot(at, middle, linewidth=1.1, label="median", zorder=3)
    label = f"{100 * low:g}% to {100 * high:g}%"
    ax.fill_between(at, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0, label=label)
    if truth is not None:
        ax.plot(at, truth, color="0.1", linestyle="--", linewidth=0.8, label="truth", zorder=4)
    finish(ax, name)
    ax.set_xlabel("date")


def lines(ax: "Axes", name: str, paths: Mapping[str, Float[np.ndarray, " T"]]) -> None:
    """One labelled line for each path."""
    for label, path in paths.items():
        style: dict[str, Any] = {"color": "0.1", "linestyle": "--"} if label == "truth" else {}
        ax.plot(np.arange(1, len(path) + 1), path, linewidth=1, label=label, **style)
    finish(ax, name)
    ax.set_xlabel("date")

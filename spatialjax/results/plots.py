"""Plots of paths on the user's dates. Matplotlib is imported on first use."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialjax.data.dates import timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SYMBOLS = {name: rf"$\{name}_t$" for name in ("rho", "beta", "theta", "gamma", "nu")}
_SYMBOLS["sigma2"] = r"$\sigma^2_t$"
_MOST_NAMED = 10


def plain(label: Any) -> str:
    """A label that matplotlib will neither read as mathematics nor hide from a legend."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def date_axis(ax: "Axes", times: pd.Index) -> Any:
    """Set up the horizontal axis for `times`, and return their positions on it."""
    from matplotlib import dates, ticker

    line = timeline(times)
    ax.set_xlabel(plain(times.name or "date"))
    if line is None or isinstance(line, pd.TimedeltaIndex):
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
        ax.xaxis.set_major_formatter(lambda at, _: plain(times[int(at)]) if 0 <= at < len(times) else "")
        return np.arange(len(times))
    if pd.api.types.is_numeric_dtype(line):
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        return line.to_numpy()
    locator = dates.AutoDateLocator()
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return (line.to_timestamp() if isinstance(line, pd.PeriodIndex) else line.tz_localize(None)).to_numpy()


def panels(count: int, ax: "Axes | None") -> tuple[Any, list["Axes"]]:
    """A new figure of stacked axes, or the user's one axes."""
    if ax is not None:
        return ax.figure, [ax]
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(
        count, figsize=(8, 1.2 + 2.4 * count), sharex=True, squeeze=False, layout="constrained"
    )
    return figure, list(axes[:, 0])


def finish(ax: "Axes", name: str) -> None:
    """The vertical label and the house style."""
    ax.set_ylabel(_SYMBOLS.get(name, plain(name)))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", alpha=0.25)
    ax.margins(x=0.01)


def plot_paths(paths: Mapping[str, Any], title: str, ax: "Axes | None") -> "Figure":
    """One axes for each path."""
    figure, axes = panels(len(paths), ax)
    for one, (name, path) in zip(axes, paths.items(), strict=True):
        at = date_axis(one, path.index)
        if path.ndim == 1:
            one.plot(at, path.to_numpy(), linewidth=1.4)
        elif path.shape[1] <= _MOST_NAMED:
            for label, column in path.items():
                one.plot(at, column.to_numpy(), linewidth=1.0, label=plain(label))
            one.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
        else:
            lines = one.plot(at, path.to_numpy(), color="0.6", linewidth=0.5, alpha=0.6)
            median = one.plot(at, path.median(axis=1).to_numpy(), linewidth=1.6)
            one.legend([lines[0], median[0]], [f"each of {path.shape[1]}", "median"], frameon=False)
        finish(one, name)
        if ax is None:
            one.label_outer()
    axes[0].set_title(title)
    return figure

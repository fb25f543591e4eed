"""Date axes, small multiples and the plot of a panel's data. Matplotlib is imported on first use."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from spatialjax.core.checks import choose
from spatialjax.data.dates import timeline, unpacked

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A page holds about this many small axes.
MOST_MULTIPLES = 64
_MOST_LABELS = 60


class DateScale(NamedTuple):
    """The dates that an axes shows, and their horizontal positions as matplotlib's plain numbers."""

    times: pd.Index
    at: np.ndarray


def plain(label: Any) -> str:
    """A label that matplotlib will neither read as mathematics nor hide from a legend."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def selection(what: str, chosen: Any, known: pd.Index) -> list[Any]:
    """One label or several, as a checked list."""
    several = pd.api.types.is_list_like(chosen) and not (isinstance(chosen, tuple) and chosen in known)
    return [choose(what, one, known) for one in (chosen if several else [chosen])]


def unit_ticks(units: pd.Index, most: int = _MOST_LABELS) -> tuple[Any, list[str]]:
    """The positions and names of ticks, thinned if there are too many to read."""
    ticks = np.arange(0, len(units), -(-len(units) // most))
    return ticks, [plain(label) for label in units[ticks]]


def date_scale(ax: "Axes") -> DateScale | None:
    """What `remember_dates` has stored on this axes, if anything."""
    return getattr(ax, "_spatialjax_dates", None)


def remember_dates(ax: "Axes", times: pd.Index, at: np.ndarray) -> None:
    """Store where each date is drawn, so that `shade` can find it later."""
    from matplotlib import dates

    numbers = dates.date2num(at) if at.dtype.kind == "M" else at.astype(float)
    vars(ax)["_spatialjax_dates"] = DateScale(times, numbers)


def date_axis(ax: "Axes", times: pd.Index, *, narrow: bool = False) -> Any:
    """Set up the horizontal axis for `times` and return their positions. A `narrow` axes gets few ticks."""
    from matplotlib import dates, ticker

    line = timeline(times)
    ax.set_xlabel(plain(times.name or "date"))
    if line is None or isinstance(line, pd.TimedeltaIndex):
        ax.xaxis.set_major_locator(ticker.MaxNLocator(2 if narrow else 6, integer=True))
        ax.xaxis.set_major_formatter(lambda at, _: plain(times[int(at)]) if 0 <= at < len(times) else "")
        remember_dates(ax, times, np.arange(len(times)))
        return np.arange(len(times))

    def positions(line: pd.Index) -> np.ndarray:
        # Numbers such as 200312 would leave a gap after each December.
        line = unpacked(line)
        if isinstance(line, pd.PeriodIndex):
            return line.to_timestamp().to_numpy()
        return (line.tz_localize(None) if isinstance(line, pd.DatetimeIndex) else line).to_numpy()

    at = positions(line)
    if at.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=2, maxticks=5) if narrow else dates.AutoDateLocator()
        if narrow:
            _allow_wide_steps(locator)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(
            ticker.MaxNLocator(4 if narrow else "auto", integer=at.dtype.kind == "i", steps=[1, 2, 5, 10])
        )
    # A second plot on the same axes may cover other dates.
    if (earlier := date_scale(ax)) is not None and earlier.times.dtype == line.dtype:
        line = line.union(earlier.times)
    remember_dates(ax, line, positions(line))
    return at


def _allow_wide_steps(locator: Any) -> None:
    """With few ticks, matplotlib warns unless some step of each frequency is wide enough."""
    for frequency, steps in locator.intervald.items():
        locator.intervald[frequency] = [*steps, 2 * steps[-1]]


def axes_grid(
    count: int, columns: int, size: Callable[[int], tuple[float, float]], layout: str = "constrained"
) -> tuple[Any, list["Axes"]]:
    """A new figure of `count` axes. `size` gives its inches from the number of rows."""
    from matplotlib import pyplot

    rows = -(-count // columns)
    figure = pyplot.figure(figsize=size(rows), layout=layout)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def house_style(ax: "Axes") -> None:
    """An open frame with a light horizontal grid."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", alpha=0.25)
    ax.margins(x=0.01)


def grid_columns(count: int) -> int:
    """How many of `count` small axes stand side by side."""
    return (
        1 if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4 if count <= 16 else 5 + (count > 30)
    )


def tidy_multiples(axes: Sequence["Axes"], labels: pd.Index, columns: int) -> None:
    """Title a block of small axes, and leave tick labels only where they are needed.

    The axes get one vertical scale, unless that would flatten the typical series.
    """
    limits = np.array([ax.dataLim.intervaly for ax in axes])
    drawn = limits[np.isfinite(limits).all(axis=1)]
    span = np.ptp(drawn) if len(drawn) else 0.0
    typical = np.median(np.diff(drawn)) / span if span > 0 else np.nan
    # Constant series have no shape to lose, and only a common scale shows how they differ.
    common = typical >= 0.15 or typical < 1e-12
    for k, (ax, label) in enumerate(zip(axes, labels, strict=True)):
        house_style(ax)
        ax.set_title(plain(label), fontsize="small" if columns > 2 else "medium", pad=3, y=1.0)
        ax.set_xlabel("")
        ax.locator_params(axis="y", nbins=3 if columns > 3 else 4)
        ax.set_xlim(axes[0].get_xlim())
        if columns > 4:
            # More than three dates would run into each other.
            left, right = ax.get_xlim()
            ticks = [tick for tick in ax.get_xticks() if left <= tick <= right]
            ax.set_xticks(ticks[:: -(-len(ticks) // 3) or 1])
        if common:
            ax.set_ylim(drawn.min() - 0.05 * span, drawn.max() + 0.05 * span)
        lowest = k >= len(axes) - columns
        ax.tick_params(labelsize="x-small" if columns > 2 else "small")
        ax.tick_params(labelbottom=lowest, labelleft=not common or k % columns == 0)
        ax.xaxis.get_offset_text().set(visible=lowest, fontsize="x-small")
        ax.yaxis.get_offset_text().set_fontsize("x-small")


def plot_data(frame: pd.DataFrame, name: str) -> "Figure":
    """A frame of dates by units: one axes for each unit, or quantiles and a heat map if they are many."""
    count = frame.shape[1]
    if count > MOST_MULTIPLES:
        return _plot_many(frame, name)
    columns = grid_columns(count)
    figure, axes = axes_grid(count, columns, lambda rows: (8.5, 0.8 + rows * (1.7 if count <= 9 else 1.1)))
    for ax, values in zip(axes, frame.to_numpy().T, strict=True):
        at = date_axis(ax, frame.index, narrow=columns > 1)
        ax.plot(at, values, linewidth=0.8)
        # A line does not show an observation that has a gap on both sides.
        seen = np.pad(~np.isnan(values), 1)
        if (alone := seen[1:-1] & ~seen[:-2] & ~seen[2:]).any():
            ax.plot(at[alone], values[alone], ".", color="C0", markersize=2)
        ax.dataLim.update_from_data_x(ax.convert_xunits(at[[0, -1]]), ignore=False)
    tidy_multiples(axes, frame.columns, columns)
    figure.supxlabel(plain(frame.index.name or "date"), fontsize="medium")
    figure.supylabel(plain(name), fontsize="medium")
    return figure


def _plot_many(frame: pd.DataFrame, name: str) -> "Figure":
    """The quantiles across units at each date, above a heat map of the units sorted by their means."""
    from matplotlib import colormaps, pyplot

    figure, (top, bottom) = pyplot.subplots(
        2, figsize=(8.5, 7), height_ratios=(2, 3), sharex=True, layout="constrained"
    )
    at, quantiles = date_axis(top, frame.index), frame.quantile([0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
    low, lower, median, upper, high = quantiles.to_numpy()
    top.fill_between(at, low, high, color="C0", alpha=0.2, linewidth=0, label="5% to 95%")
    top.fill_between(at, lower, upper, color="C0", alpha=0.4, linewidth=0, label="25% to 75%")
    top.plot(at, median, color="0.1", linewidth=0.9, label=f"median of {frame.shape[1]:,} units")
    top.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    top.set(xlabel="", ylabel=plain(name))
    house_style(top)

    shown = frame.iloc[:, np.argsort(-frame.mean().to_numpy(), kind="stable")]
    values = np.ma.masked_invalid(shown.to_numpy().T)
    # A few outliers would otherwise take up the whole scale of colours.
    least, most = np.quantile(values.compressed(), [0.01, 0.99]) if values.count() else (0.0, 1.0)
    signed, largest = least < 0 < most, max(-least, most)
    mesh = bottom.pcolormesh(
        date_axis(bottom, frame.index),
        np.arange(len(values)),
        values,
        shading="nearest",
        cmap=colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="0.7"),
        vmin=-largest if signed else least,
        vmax=largest if signed else most,
        rasterized=True,
    )
    bottom.set_yticks(*unit_ticks(shown.columns, 20), fontsize="x-small")
    bottom.set(ylim=(len(values) - 0.5, -0.5), ylabel="units, sorted by their mean")
    label = plain(name) + " (grey: missing)" * bool(values.count() < values.size)
    figure.colorbar(mesh, ax=bottom, extend="both", label=label)
    return figure

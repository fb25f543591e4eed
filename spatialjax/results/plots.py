"""Plots of paths on the user's dates. Matplotlib is imported on first use."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError
from spatialjax.core.files import atomic
from spatialjax.data.dates import instants, timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SYMBOLS = {name: rf"$\{name}_t$" for name in ("rho", "beta", "theta", "gamma", "nu")}
_SYMBOLS["sigma2"] = r"$\sigma^2_t$"
_SYMBOLS |= {"rho_smoothed": r"smoothed $\rho_t$", "rho_predicted": r"predicted $\rho_t$"}
_SYMBOLS |= {"frobenius": r"$\|W_t\|_F$", "own_lag": "own lags", "ess": "effective particles"}
_SYMBOLS |= {"mean_correlation": "mean correlation", "spectral_radius": "spectral radius"}
FORMATS = ("png", "pdf", "svg")
_MOST_NAMED = 10
_MOST_STACKED = 4


def plain(label: Any) -> str:
    """A label that matplotlib will neither read as mathematics nor hide from a legend."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def selection(what: str, chosen: Any, known: pd.Index) -> list[Any]:
    """One label or several, as a checked list."""
    several = pd.api.types.is_list_like(chosen) and not (isinstance(chosen, tuple) and chosen in known)
    return [choose(what, one, known) for one in (chosen if several else [chosen])]


def pair_positions(pairs: Any, units: pd.Index, most: int) -> list[tuple[int, int]]:
    """One pair of units or several, as checked positions."""
    one = (
        isinstance(pairs, tuple | list)
        and len(pairs) == 2
        and not any(isinstance(unit, tuple | list) and unit not in list(units) for unit in pairs)
    )
    chosen = [pairs] if one else list(pairs) if np.iterable(pairs) else []
    if not 0 < len(chosen) <= most or any(
        not isinstance(pair, tuple | list) or len(pair) != 2 for pair in chosen
    ):
        raise InputError(f"Give a pair of units, or a list of up to {most} pairs, not {pairs!r}.")
    return [
        (units.get_loc(choose("unit", a, units)), units.get_loc(choose("unit", b, units))) for a, b in chosen
    ]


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
        ax.xaxis.set_major_locator(
            ticker.MaxNLocator("auto", integer=line.dtype.kind == "i", steps=[1, 2, 5, 10])
        )
        return line.to_numpy()
    locator = dates.AutoDateLocator()
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return (line.to_timestamp() if isinstance(line, pd.PeriodIndex) else line.tz_localize(None)).to_numpy()


def axes_grid(
    count: int, columns: int, size: Callable[[int], tuple[float, float]], layout: str = "constrained"
) -> tuple[Any, list["Axes"]]:
    """A new figure of `count` axes. `size` gives its inches from the number of rows."""
    from matplotlib import pyplot

    rows = -(-count // columns)
    figure = pyplot.figure(figsize=size(rows), layout=layout)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def panels(count: int, ax: "Axes | None") -> tuple[Any, list["Axes"]]:
    """A new figure of axes that share their dates, or the user's one axes."""
    if ax is not None:
        if count > 1:
            raise InputError(f"One axes takes one path, and here are {count}. Name the one to plot.")
        return ax.figure, [ax]
    columns = 1 if count <= _MOST_STACKED else 2 if count <= 8 else 4
    height = 2.2 if columns == 1 else 1.7
    return axes_grid(count, columns, lambda rows: (8 + 1.5 * (columns - 1), 1.2 + height * rows))


def finish(ax: "Axes", name: str) -> None:
    """The vertical label and the house style."""
    ax.set_ylabel(_SYMBOLS.get(name, plain(name)))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", alpha=0.25)
    ax.margins(x=0.01)


def _draw(ax: "Axes", at: Any, path: Any, bands: Any) -> None:
    """A series or frame, with its `Bands` if there are any and they can be told apart."""
    if path.ndim == 2 and path.shape[1] > _MOST_NAMED:
        lines = ax.plot(at, path.to_numpy(), color="0.6", linewidth=0.5, alpha=0.6)
        median = ax.plot(at, path.median(axis=1).to_numpy(), linewidth=1.6)
        ax.legend([lines[0], median[0]], [f"each of {path.shape[1]}", "median"], frameon=False)
        return
    lines = ax.plot(at, path.to_numpy(), linewidth=1.3 if path.ndim == 1 and len(path) < 500 else 0.8)
    for k, line in enumerate(lines if bands else []):
        lower, upper = (end.to_numpy().reshape(len(at), -1)[:, k] for end in (bands.lower, bands.upper))
        label = f"{100 * bands.level:g}% band"
        ax.fill_between(at, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0, label=label)
    if path.ndim == 2:
        names = [plain(name) for name in path.columns]
        ax.legend(lines, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")


def _close(figure: Any, axes: list["Axes"], title: str) -> "Figure":
    """One title, one key to the bands, and the dates' label on the last row only."""
    columns = axes[0].get_gridspec().ncols if len(axes) > 1 else 1  # type: ignore[union-attr]
    for ax in axes[: len(axes) - columns]:
        ax.set_xlabel("")
    if axes[0].get_legend() is None and axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(frameon=False, fontsize="small")
    (axes[0].set_title if columns == 1 else figure.suptitle)(title)
    return figure


def plot_paths(paths: Mapping[str, Any], title: str, ax: "Axes | None") -> "Figure":
    """One axes for each series, frame or `Bands`."""
    figure, axes = panels(len(paths), ax)
    for one, (name, path) in zip(axes, paths.items(), strict=True):
        bands = None if isinstance(path, pd.Series | pd.DataFrame) else path
        values = path if bands is None else bands.estimate
        _draw(one, date_axis(one, values.index), values, bands)
        finish(one, name)
    return _close(figure, axes, title)


def plot_forecasts(series: Mapping[str, tuple[pd.Series, Any]], history: int, title: str) -> "Figure":
    """For each name, the last dates of a series and then the `Bands` of its forecast."""
    figure, axes = panels(len(series), None)
    for ax, (name, (past, bands)) in zip(axes, series.items(), strict=True):
        past, targets = past.iloc[-history:], bands.estimate.index
        before, after = instants(past.index), instants(targets)
        if targets.name == "horizon" or before is None or after is None:
            before, after = pd.RangeIndex(1 - len(past), 1), pd.RangeIndex(1, len(targets) + 1)
            label = "dates after the origin"
        else:
            label = past.index.name
        at = date_axis(ax, before.append(after).rename(label))
        # Starting from the last known value gives even a one-step forecast a visible interval.
        ahead = bands.map(lambda part, last=past.iloc[-1]: pd.Series([last, *part]))
        ax.plot(at[: len(past)], past.to_numpy(), color="0.25", linewidth=1.1)
        _draw(ax, at[len(past) - 1 :], ahead.estimate, ahead)
        ax.collections[-1].set_label(f"{100 * bands.level:g}% interval")
        finish(ax, name)
    return _close(figure, axes, title)


def write_figure(path: Path, figure: "Figure") -> None:
    """Save in the format that the path names, and close the figure."""
    from matplotlib import pyplot

    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=150)
    pyplot.close(figure)

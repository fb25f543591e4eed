"""Plots of paths on the user's dates. Matplotlib is imported on first use."""

import operator
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError
from spatialjax.core.files import atomic
from spatialjax.data.dates import instants
from spatialjax.data.plots import (
    MOST_MULTIPLES,
    axes_grid,
    date_axis,
    grid_columns,
    house_style,
    plain,
    remember_dates,
    tidy_multiples,
)
from spatialjax.data.plots import selection as selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SYMBOLS = {name: rf"$\{name}_t$" for name in ("rho", "beta", "theta", "gamma", "nu")}
_SYMBOLS["sigma2"] = r"$\sigma^2_t$"
_SYMBOLS |= {"rho_smoothed": r"smoothed $\rho_t$", "rho_predicted": r"predicted $\rho_t$"}
_SYMBOLS |= {"frobenius": r"$\|W_t\|_F$", "own_lag": "own lags", "ess": "effective particles"}
_SYMBOLS |= {"mean_correlation": "mean correlation", "spectral_radius": "spectral radius"}
FORMATS = ("png", "pdf", "svg")
# These colours stay apart for most colour-blind readers.
COLOURS = ("#4477aa", "#ee6677", "#228833", "#ccbb44", "#66ccee", "#aa3377", "#222255", "#ee7733", "#663333")
_MOST_NAMED = 10
_MOST_STACKED = 4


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
    """Label the vertical axis, and apply the style that all plots share."""
    path, colon, column = name.partition(": ") if isinstance(name, str) else (name, "", "")
    ax.set_ylabel(_SYMBOLS.get(path, plain(path)) + colon + plain(column))
    house_style(ax)


def _draw(ax: "Axes", at: Any, path: Any, bands: Any) -> None:
    """A series or frame, with its `Bands` if there are any and they can be told apart."""
    if path.ndim == 2 and path.shape[1] > _MOST_NAMED:
        lines = ax.plot(at, path.to_numpy(), color="0.6", linewidth=0.5, alpha=0.6)
        median = ax.plot(at, path.median(axis=1).to_numpy(), linewidth=1.6)
        each = f"each of {path.shape[1]}" + ", without bands" * (bands is not None)
        ax.legend([lines[0], median[0]], [each, "median"], frameon=False)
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


def _parts(path: Any) -> tuple[Any, Any]:
    """The values of a series, frame or `Bands`, and the bands if there are any."""
    return (path, None) if isinstance(path, pd.Series | pd.DataFrame) else (path.estimate, path)


def _width(path: Any) -> int:
    values = _parts(path)[0]
    return 1 if values.ndim == 1 else values.shape[1]


def _column(path: Any, label: Any) -> Any:
    return path[label] if isinstance(path, pd.DataFrame) else path.map(operator.itemgetter(label))


def _bands_apart(paths: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """The paths, with a few bands that would overlap split into one path each."""
    apart = []
    for name, path in paths.items():
        values, bands = _parts(path)
        if bands is not None and 1 < _width(path) <= _MOST_STACKED:
            apart += [(f"{name}: {label}", _column(path, label)) for label in values.columns]
        else:
            apart.append((name, path))
    return apart


def plot_paths(paths: Mapping[str, Any], title: str, ax: "Axes | None") -> "Figure":
    """One axes for each series, frame or `Bands`.

    In a new figure, bands never overlap, and frames of over four columns become small multiples if a page
    holds them all. Otherwise the columns are overlaid, and over ten are drawn in grey with their median.
    """
    shown = list(paths.items()) if ax is not None else _bands_apart(paths)
    wide = [_width(path) for _, path in shown if _width(path) > _MOST_STACKED]
    if ax is None and 0 < sum(wide) <= MOST_MULTIPLES:
        return _plot_multiples(shown, grid_columns(max(wide) if len(wide) == 1 else sum(wide)), title)
    figure, axes = panels(len(shown), ax)
    for one, (name, path) in zip(axes, shown, strict=True):
        values, bands = _parts(path)
        _draw(one, date_axis(one, values.index, narrow=len(shown) > 8), values, bands)
        finish(one, name)
    return _close(figure, axes, title)


def _plot_multiples(paths: list[tuple[str, Any]], columns: int, title: str) -> "Figure":
    """A block of small axes for each wide frame, and an axes of the full width for each other path."""
    from matplotlib import pyplot

    rows = [-(-_width(path) // columns) if _width(path) > _MOST_STACKED else 0 for _, path in paths]
    each = 1.5 if sum(rows) <= 3 else 1.0
    heights = [0.3 + each * count if count else 1.8 for count in rows]
    figure = pyplot.figure(figsize=(8.5, 0.8 + sum(heights)), layout="constrained")
    blocks = figure.subfigures(len(paths), squeeze=False, height_ratios=heights)[:, 0]
    for block, count, (name, path) in zip(blocks, rows, paths, strict=True):
        values, bands = _parts(path)
        if not count:
            ax = block.add_subplot()
            _draw(ax, date_axis(ax, values.index), values, bands)
            finish(ax, name)
            ax.set_xlabel("")
            continue
        axes = [block.add_subplot(count, columns, k + 1) for k in range(values.shape[1])]
        for ax, label in zip(axes, values.columns, strict=True):
            _draw(ax, date_axis(ax, values.index, narrow=True), *_parts(_column(path, label)))
            ax.lines[0].set_linewidth(0.9)
        tidy_multiples(axes, values.columns, columns)
        block.supylabel(_SYMBOLS.get(name, plain(name).replace("_", " ")), fontsize="medium")
    levels = {f"{100 * bands.level:g}%" for _, path in paths if (bands := _parts(path)[1]) is not None}
    note = f", with {' and '.join(sorted(levels))} bands" * bool(levels)
    figure.suptitle(title + note if title else note.removeprefix(", with "))
    figure.supxlabel(plain(values.index.name or "date"), fontsize="medium")
    return figure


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
        at = date_axis(ax, before.append(after).rename(label), narrow=len(series) > 8)
        # `shade` needs the dates themselves, and not their first moments or their distances from the origin.
        dated = label != "dates after the origin" and past.index.dtype == targets.dtype
        known = past.index.append(targets) if dated else past.index
        remember_dates(ax, known, at[: len(known)])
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

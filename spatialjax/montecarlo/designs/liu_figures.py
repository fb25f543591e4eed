"""The figures of the simulations in Liu, Caporin and Paterlini (2022)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spatialjax.montecarlo import plots, statistics
from spatialjax.montecarlo.designs.figures import Figures, titled
from spatialjax.montecarlo.experiment import Cell, grouped, text
from spatialjax.results.plots import finish

# The models that the paper draws as lines.
_DRAWN = ("K=1", "K=2", "SAR")


def _rows(cell: Cell, name: str) -> np.ndarray:
    return cell.study.values[name][cell.study.ok]


def _drawn(cells: Sequence[Cell]) -> Sequence[Cell]:
    return [cell for cell in cells if cell.settings["model"] in _DRAWN] or cells


def _matrices(cells: Sequence[Cell]) -> Any:
    """The last W of the first replication. All models see the same data in it."""
    shown = {"truth": cells[0].study.values["true_W"][0]}
    shown |= {cell.settings["model"]: cell.study.values["W"][0] for cell in _drawn(cells)}
    figure, axes = plots.grid(len(shown), columns=4, width=2.7)
    reach, ends = np.nanmax(np.abs([*shown.values()])), (0.5, len(shown["truth"]) + 0.5)
    for ax, (name, matrix) in zip(axes, shown.items(), strict=True):
        image = ax.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach, extent=(*ends, *ends[::-1]))
        ax.set_title(name, fontsize="medium")
        ax.locator_params(integer=True)
    figure.colorbar(image, ax=axes, shrink=0.8)
    return figure


def _by_size(cells: Sequence[Cell]) -> tuple[Any, Any, list[list[Cell]]]:
    """Two rows of axes, with a column for each number of units."""
    groups = list(grouped(cells, "model").values())
    figure, axes = plots.grid(2 * len(groups), columns=len(groups), width=5)
    for ax, group in zip(axes, groups, strict=False):
        ax.set_title(f"N = {group[0].settings['units']}", fontsize="medium")
    return figure, axes, groups


def _errors(cells: Sequence[Cell]) -> Any:
    figure, axes, groups = _by_size(cells)
    for above, below, group in zip(axes, axes[len(groups) :], groups, strict=False):
        plots.lines(
            above,
            "MSE",
            {cell.settings["model"]: _rows(cell, "errors").mean(axis=0) for cell in _drawn(group)},
        )
        later = [_rows(cell, "errors")[:, cell.settings["skipped"] :].ravel() for cell in group]
        below.boxplot(
            later,
            tick_labels=[cell.settings["model"] for cell in group],
            flierprops={"marker": ".", "markersize": 1},
        )
        finish(below, "MSE after the warm-up")
    plots.key(figure, axes)
    return figure


def _scales(cells: Sequence[Cell]) -> Any:
    figure, axes, groups = _by_size(cells)
    for k, ax in enumerate(axes):
        name, group = ("frobenius", "rho")[k // len(groups)], groups[k % len(groups)]
        paths = {cell.settings["model"]: _rows(cell, name).mean(axis=0) for cell in _drawn(group)}
        plots.lines(
            ax,
            "largest row sum" if name == "rho" else name,
            paths | {"truth": _rows(group[0], f"true_{name}").mean(axis=0)},
        )
    plots.key(figure, axes)
    return figure


def scenarios(cells: Sequence[Cell]) -> Figures:
    for labels, group in grouped(cells, "model", "units").items():
        patterned = group[0].settings["scenario"] == "patterned"
        if patterned:
            yield titled("figure 1", labels, _matrices(next(iter(grouped(group, "model").values()))))
        yield titled(f"figure {2 if patterned else 9}", labels, _errors(group))
        yield titled(f"figure {3 if patterned else 10}", labels, _scales(group))


def convergence(cells: Sequence[Cell]) -> Figures:
    """Figure 4: each pair of standard deviations at its best correlation."""
    for labels, group in grouped(cells, "model", "initial_sd", "state_sd", "correlation").items():
        models = grouped(group, "initial_sd", "state_sd", "correlation").values()
        figure, axes = plots.grid(len(models), columns=2, width=5)
        for ax, own in zip(axes, models, strict=True):
            paths = {}
            for rivals in grouped(own, "correlation").values():
                best = min(rivals, key=lambda cell: _rows(cell, "error").mean())
                label = "initial {}, state {}, c = {}".format(
                    *(text(best.settings[name]) for name in ("initial_sd", "state_sd", "correlation"))
                )
                paths[label] = _rows(best, "errors").mean(axis=0)
            plots.lines(ax, "MSE", paths)
            ax.set_title(own[0].settings["model"], fontsize="medium")
            ax.legend(frameon=False, fontsize="small", title="standard deviations", title_fontsize="small")
        yield titled("figure 4", labels, figure)


def ensemble_sizes(cells: Sequence[Cell]) -> Figures:
    figure, axes = plots.grid(2, width=4.5)
    for group in grouped(cells, "size").values():
        sizes, label = [cell.settings["size"] for cell in group], group[0].settings["model"]
        means, errors = np.transpose([statistics.mean(_rows(cell, "error")) for cell in group])
        axes[0].errorbar(sizes, means, errors, marker=".", label=label)
        axes[1].plot(sizes, [cell.study.seconds.mean() for cell in group], marker=".")
    for ax, name in zip(axes, ("MSE", "seconds on one core"), strict=True):
        finish(ax, name)
        ax.set_xlabel("members")
    plots.key(figure, axes)
    yield "figure 5", figure

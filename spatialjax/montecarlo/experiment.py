"""One cell of a study's grid: the experiment that a design returns, and its results."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from jax.tree_util import Partial

from spatialjax.montecarlo.program import Replication
from spatialjax.montecarlo.study import Study


class Experiment(NamedTuple):
    """A replication with its true values, which a design returns to `spatialjax replicate`.

    Args:
        fn: One replication, as `sj.replicate` takes it.
        truth: The true values by output, as `Study.table` takes them.

    Examples:
        >>> import jax
        >>> design = sj.Experiment(lambda key: {"mean": jax.random.normal(key, (25,)).mean()}, {"mean": 0.0})
        >>> sj.replicate(design.fn, 200).table(design.truth)["rmse"].round(1).tolist()
        [0.2]
    """

    fn: Replication
    truth: Mapping[str, Any] | None = None


def sharing_code(function: Callable[..., Any], *arrays: Any, **options: Any) -> Replication:
    """`function(*arrays, key, **options)`. Cells that differ only in the arrays' values compile once."""
    return Partial(functools.partial(function, **options), *arrays)


class Cell(NamedTuple):
    """A finished cell. `labels` holds the `settings` that distinguish it from the other cells."""

    settings: dict[str, Any]
    labels: dict[str, Any]
    study: Study
    truth: Mapping[str, Any] | None


def grouped(cells: Iterable[Cell], *apart: str) -> dict[str, list[Cell]]:
    """The cells that differ only in the settings `apart`, under a name for the labels that they share."""
    groups: dict[str, list[Cell]] = {}
    for cell in cells:
        shared = {name: value for name, value in cell.labels.items() if name not in apart}
        groups.setdefault(caption(shared), []).append(cell)
    return groups


def text(value: Any) -> str:
    """A setting as a config or the command line spells it."""
    return (
        str(value).lower()
        if isinstance(value, bool)
        else f"{value:.12g}"
        if isinstance(value, float)
        else str(value)
    )


def caption(labels: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={text(value)}" for name, value in labels.items())

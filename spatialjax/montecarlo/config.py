"""A study's TOML file: its design, the cells of its grid, and the published figures."""

import hashlib
import importlib
import inspect
import itertools
import json
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import jax

from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InputError, listing, quote
from spatialjax.io.reading.text import read_toml
from spatialjax.montecarlo.experiment import Experiment, caption, text
from spatialjax.montecarlo.published import Published

Settings: TypeAlias = dict[str, Any]

_KEYS = (
    "title",
    "design",
    "figures",
    "replications",
    "seed",
    "show",
    "settings",
    "grid",
    "cost",
    "published",
)
_PAPERS = ("blasques", "bille_catania", "krisztin_piribauer", "liu", "liu_figures", "otranto", "figures")
_MOST_CELLS = 100_000


def _plain(value: Any) -> Any:
    """Published figures keep their digits as `Decimal`s. All other numbers become floats."""
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    return (
        [*map(_plain, value)]
        if isinstance(value, list)
        else float(value)
        if isinstance(value, Decimal)
        else value
    )


def _module(path: Path) -> ModuleType:
    """Run a user's file with float64 on. It may import the files beside it."""
    module = sys.modules["spatialjax_user_design"] = ModuleType("spatialjax_user_design")
    module.__file__, folder = str(path), str(path.resolve().parent)
    sys.path += [folder] * (folder not in sys.path)
    with jax.enable_x64(True):
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    return module


def _function(what: str, name: Any, folder: Path) -> Callable[..., Any]:
    """A built-in `paper.function`, or `file.py:function` with the file beside the config."""
    if not isinstance(name, str) or not ("." in name or ":" in name):
        raise InputError(
            f'{what} must be a name such as "blasques.estimates" or "mine.py:design", not {name!r}.'
        )
    if ":" not in name:
        source, _, attribute = name.partition(".")
        module = f"spatialjax.montecarlo.designs.{choose('paper', source, _PAPERS)}"
        members = vars(importlib.import_module(module))
    else:
        source, _, attribute = name.rpartition(":")
        if not (path := folder / source).is_file():
            raise InputError(f"{what} names the file {path}, which does not exist.")
        members = vars(_module(path))
    own = [key for key, one in members.items() if callable(one) and not key.startswith("_")]
    return members[choose(f"function in {source}:", attribute, own)]


def _table(what: str, value: Any) -> Settings:
    if not isinstance(value, dict):
        raise InputError(f"{what} must be a table, such as [{what}], not {value!r}.")
    return _plain(value)


def _cells(grids: Any) -> list[Settings]:
    """All combinations within each grid, with later keys changing fastest."""
    cells: list[Settings] = []
    for grid in grids if isinstance(grids, list) else [grids]:
        axes = {name: one if isinstance(one, list) else [one] for name, one in _table("grid", grid).items()}
        if empty := [name for name, values in axes.items() if not values]:
            raise InputError(f"The grid gives no value for {listing(empty)}.")
        combinations = itertools.islice(itertools.product(*axes.values()), _MOST_CELLS + 1)
        cells += [dict(zip(axes, values, strict=True)) for values in combinations]
        if len(cells) > _MOST_CELLS:
            raise InputError(f"The grid has more than {_MOST_CELLS:,} cells. Split the study.")
    return cells or [{}]


@dataclass(frozen=True)
class Config:
    """A study as its TOML file describes it.

    Attributes:
        cells: All the settings of each cell.
        labelled: The settings that differ between cells, or that the user changed.
        cost: For numeric settings, the power with which the time of a replication grows.
    """

    title: str
    name: str
    design: Callable[..., Any]
    figures: Callable[..., Any] | None
    replications: int
    seed: int
    show: list[str] | None
    cells: list[Settings]
    labelled: list[str]
    cost: dict[str, float]
    published: list[Published]

    @classmethod
    def read(cls, path: Path, changes: Mapping[str, Any] | None = None, seed: int | None = None) -> "Config":
        """`changes` replace settings in every cell."""
        found, changes = read_toml(path, Decimal), dict(changes or {})
        for key in found:
            choose(f"key in {path.name}:", key, _KEYS)
        if absent := [key for key in ("design", "replications") if key not in found]:
            raise InputError(f"{path} lacks {listing(absent)}. The files in configs/ show the form.")
        design, common = (
            _function("design", found["design"], path.parent),
            _table("settings", found.get("settings", {})),
        )
        grid = _cells(found.get("grid", []))
        cells = {
            caption(dict(sorted(cell.items()))): cell for cell in (common | one | changes for one in grid)
        }
        for cell in cells.values():
            _check_settings(design, cell)
        labelled = list(dict.fromkeys(name for one in (*grid, changes) for name in one))
        known = {name for cell in cells.values() for name in cell}
        cost, blocks = _table("cost", found.get("cost", {})), found.get("published", [])
        for name, power in cost.items():
            values = [cell.get(choose("setting in [cost]:", name, known)) for cell in cells.values()]
            if not all(isinstance(one, int | float) and one > 0 for one in (power, *values)):
                raise InputError(
                    f"[cost] takes positive powers of positive settings, and {quote(name)} is not one."
                )
        show, figures = found.get("show"), found.get("figures", "figures.densities")
        return cls(
            title=str(found.get("title", path.stem)),
            name=found["design"],
            design=design,
            figures=None if figures is False else _function("figures", figures, path.parent),
            replications=whole_number("replications", _plain(found["replications"]), 1),
            seed=whole_number("seed", _plain(found.get("seed", 0)) if seed is None else seed, 0),
            show=None if show is None else [*map(str, show if isinstance(show, list) else [show])],
            cells=list(cells.values()),
            labelled=labelled,
            cost=cost,
            published=[
                Published.read(one, list(cells.values()))
                for one in (blocks if isinstance(blocks, list) else [blocks])
            ],
        )

    def only(self, wanted: Mapping[str, list[Any]]) -> list[Settings]:
        """The cells in which each of these settings has one of the values."""
        cells = self.cells
        for name, values in wanted.items():
            choose("setting", name, dict.fromkeys(key for cell in self.cells for key in cell))
            present = dict.fromkeys(text(cell[name]) for cell in self.cells if name in cell)
            chosen = [choose(f"value of {name}:", text(value), present) for value in values]
            cells = [cell for cell in cells if name in cell and text(cell[name]) in chosen]
        if not cells:
            raise InputError("No cell has all of those settings together.")
        return cells

    def labels(self, cell: Settings) -> Settings:
        return {name: cell[name] for name in self.labelled if name in cell}

    def folder(self, cell: Settings) -> str:
        """The name of a cell's store. It changes with the cell's settings, the design's name and the seed."""
        content = json.dumps(
            [self.name, self.seed, {key: text(one) for key, one in cell.items()}], sort_keys=True
        )
        return file_name(
            f"{caption(self.labels(cell))[:100]} {hashlib.sha256(content.encode()).hexdigest()[:10]}"
        )

    def experiment(self, cell: Settings) -> Experiment:
        with jax.enable_x64(True):
            found = self.design(**cell)
        if not (isinstance(found, Experiment) or callable(found)):
            raise InputError(
                "A design returns a function of a key, or sj.Experiment(fn, truth), not "
                f"{type(found).__name__}."
            )
        return found if isinstance(found, Experiment) else Experiment(found)


def _check_settings(design: Callable[..., Any], cell: Settings) -> None:
    parameters = inspect.signature(design).parameters
    named = {
        name: one for name, one in parameters.items() if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
    }
    for name, value in cell.items():
        if len(named) == len(parameters):
            choose("setting", name, named)
        kind = named[name].annotation if name in named else None
        if kind in (float, float | None, "float") and (
            isinstance(value, bool) or not isinstance(value, int | float)
        ):
            raise InputError(f"The setting {quote(name)} must be a number, not {value!r}.")
        if kind in (int, "int") and not isinstance(value, int):
            raise InputError(f"The setting {quote(name)} must be a whole number, not {value!r}.")
    if absent := [name for name, one in named.items() if one.default is one.empty and name not in cell]:
        raise InputError(f"The design needs {listing(absent)}. Give each under [settings] or [grid].")


def file_name(words: str) -> str:
    """Words as a name that every file system takes."""
    return re.sub(r"[^A-Za-z0-9.=-]+", "_", words).strip("_.")

"""`spatialjax replicate`."""

import argparse
import contextlib
import re
import time
import warnings
from pathlib import Path
from typing import Any

import jax

from spatialjax import InputError, ReplicationWarning, Study, replicate
from spatialjax.cli import terminal
from spatialjax.core.checks import whole_number
from spatialjax.core.errors import optional
from spatialjax.montecarlo import report
from spatialjax.montecarlo.config import Config, Settings
from spatialjax.montecarlo.experiment import Cell, caption
from spatialjax.montecarlo.program import Program
from spatialjax.montecarlo.resumption import require_same_study
from spatialjax.montecarlo.store import Store
from spatialjax.results.plots import FORMATS

ABOUT = "run a Monte Carlo study from its config, and print its tables beside the published ones"


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("config", type=Path, help="a TOML file, such as those in configs/")
    add("--replications", type=int, metavar="N", help="replications in each cell (default: the config's)")
    pairs: dict[str, Any] = {"action": "append", "default": []}
    add("--only", metavar="NAME=A,B", help="run only the cells with these values; may be repeated", **pairs)
    add("--set", metavar="NAME=VALUE", help="change a setting in every cell; may be repeated", **pairs)
    add("--seed", type=int, help="the seed (default: the config's)")
    add(
        "--output",
        type=Path,
        metavar="FOLDER",
        help="where to resume from and write to (default: replications/NAME)",
    )
    add("--scheduler", metavar="ADDRESS", help="a running Dask scheduler, whose workers do the work")
    add(
        "--resource",
        metavar="NAME=AMOUNT",
        help="what a batch needs of a Dask worker, such as GPU=1",
        **pairs,
    )
    add("--format", choices=FORMATS, default="png", help="of the figures (default: %(default)s)")
    add("--list", action="store_true", help="list the cells and stop")
    add("--report", action="store_true", help="run nothing, and report on all that the folder holds")


def _connected(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        client = optional("distributed", "cluster").Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from None
    if not client.nthreads():
        terminal.say(f"The scheduler has no workers yet. Start some with `dask worker {address}`.")
    return client


def _run(config: Config, chosen: list[Settings], folder: Path, options: argparse.Namespace) -> list[Cell]:
    count = (
        config.replications
        if options.replications is None
        else whole_number("--replications", options.replications, 1)
    )
    needs = terminal.pairs("--resource", options.resource, "GPU=1")
    resources = {name: terminal.value(word) for name, word in needs}
    cells = []
    with _connected(options.scheduler) as client, warnings.catch_warnings():
        # The report counts the failures of each cell.
        warnings.filterwarnings("ignore", r"\d+ of \d+ replications failed", ReplicationWarning)
        for k, settings in enumerate(chosen, 1):
            labels, begin, place = config.labels(settings), time.perf_counter(), f"Cell {k} of {len(chosen)}"
            fn, truth = config.experiment(settings)
            study = replicate(
                fn,
                count,
                config.seed,
                store=folder / config.folder(settings),
                client=client,
                progress=place,
                resources=resources or None,
            )
            cells.append(Cell(settings, labels, study, truth))
            if k == 1:
                # Check the outputs' names and true values now, so that a mistake shows after one cell.
                study.table(truth, config.show)
                for published in config.published:
                    published.check(cells[0])
            outcome = f"{study.ok.sum()} of {count} ok, {report.duration(time.perf_counter() - begin)}"
            if k == 1 and study.device is not None:
                outcome += f" on {study.device}"
            terminal.say(f"{place}: {caption(labels) or config.title}: {outcome}")
    return cells


def _stored(config: Config, chosen: list[Settings], folder: Path) -> list[Cell]:
    cells = []
    for settings in chosen:
        if any((store := folder / config.folder(settings)).glob("batch-*.npz")):
            fn, truth = config.experiment(settings)
            with jax.enable_x64(True):
                require_same_study(Store(store), Program(fn, config.seed).identity(), None, only_reading=True)
            cells.append(Cell(settings, config.labels(settings), Study.open(store), truth))
    if not cells:
        raise InputError(
            f"{folder} holds none of these cells. Run them first, with the same --set and --seed."
        )
    return cells


def run(options: argparse.Namespace) -> int:
    """The exit status is 1 if every replication of some cell failed."""
    config = Config.read(
        options.config,
        {name: terminal.value(word) for name, word in terminal.pairs("--set", options.set, "periods=500")},
        options.seed,
    )
    wanted: dict[str, list[Any]] = {}
    for name, words in terminal.pairs("--only", options.only, "periods=500"):
        wanted.setdefault(name, []).extend(map(terminal.value, re.split(r",(?![^[]*\])", words)))
    chosen, output = config.only(wanted), options.output or Path("replications", options.config.stem)
    if options.list:
        terminal.say(
            "\n".join(caption(config.labels(settings)) or config.title for settings in chosen), result=True
        )
        return 0
    if options.report and (options.replications is not None or options.scheduler):
        raise InputError("--report runs nothing, so it takes neither --replications nor --scheduler.")
    folder = output / "cells"
    cells = _stored(config, chosen, folder) if options.report else _run(config, chosen, folder, options)
    summaries = report.summaries(config, cells)
    terminal.say("\n\n".join(map(str, summaries.printed)), result=True)
    report.write_tables(summaries, output)
    figures = report.write_figures(config, cells, output, options.format)
    written = f"the tables and {len(figures)} figure(s)" if figures else "the tables"
    terminal.say(f"\nWrote {written} to {output}")
    return 0 if all(cell.study.ok.any() for cell in cells) else 1

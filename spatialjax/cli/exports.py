"""The folder that `spatialjax fit` writes."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from spatialjax.bayes.posterior import Posterior
from spatialjax.core.errors import InputError, listing
from spatialjax.core.files import write_text
from spatialjax.correlation.result import CovarianceForecast, DCCFit
from spatialjax.data.matching import collected_matches
from spatialjax.data.weights import Weights
from spatialjax.network.result import NetworkFit
from spatialjax.results.forecast import Forecast
from spatialjax.results.plots import FORMATS, write_figure
from spatialjax.results.spreadsheets import write_csv, write_workbook
from spatialjax.score.panels.specification import specification_tests

_TABLES = (
    "estimates",
    "paths",
    "matrices",
    "inclusion",
    "impacts",
    "draws",
    "marginals",
    "tests",
    "forecast",
)
IMPACTS = ("short_run", "long_run")
_FIGURES = ("paths", "matrices", "inclusion", "trace", "forecast")
# Every name that a run may write. Overwriting an earlier result removes these and nothing else.
NAMES = (
    *("result.sjx", "summary.txt", "summary.tex", "summary.html", "tables.xlsx"),
    *(f"{name}.csv" for name in _TABLES),
    *(f"{name}.{kind}" for name in _FIGURES for kind in FORMATS),
)
# A table with more cells is left out of the workbook, and is written only as CSV.
_MOST_IN_WORKBOOK = 200_000


class Output(NamedTuple):
    """The options in a config's [output] table. `forecast` is a number of dates."""

    folder: Path
    format: str = "png"
    forecast: int = 0
    overwrite: bool = False
    impacts: str | None = None
    tests: bool = False

    def reserve(self, inputs: list[Path]) -> None:
        """Check that the results can be written, before any time is spent on the fit."""
        present = [name for name in NAMES if (self.folder / name).exists()]
        if read := [
            path for path in inputs for name in present if path.exists() and path.samefile(self.folder / name)
        ]:
            raise InputError(
                f"{read[0]} is an input, and a result would take its name. Choose another --output."
            )
        if present and not self.overwrite:
            raise InputError(
                f"{self.folder} holds {listing(present, 3)} already. Pass --overwrite, or another --output."
            )
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            raise InputError(
                f"Cannot write to the folder {self.folder}: {error.strerror}. Choose another --output."
            ) from None


def _columns(paths: dict[str, Any]) -> pd.DataFrame:
    frames = [
        one.to_frame(name)
        if one.ndim == 1
        else one.rename(columns=lambda label, name=name: f"{name}[{label}]")
        for name, one in paths.items()
    ]
    return pd.concat(frames, axis=1).rename_axis(index=frames[0].index.name or "date", columns=None)


def _tables(result: Any) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "estimates", result.table()
    if isinstance(result, Posterior):
        series = result.series()
        index = pd.MultiIndex.from_product(map(range, series["sigma2"].shape), names=["chain", "draw"])
        yield "draws", pd.DataFrame({name: values.ravel() for name, values in series.items()}, index)
        yield "inclusion", result.inclusion
        yield from [("impacts", result.impacts())] if result.panel.names else ()
        return
    if plain := {name: path for name, path in result.paths.items() if path.index.nlevels == 1}:
        yield "paths", _columns(plain)
    if (
        isinstance(result, NetworkFit | DCCFit)
        and (name := "W" if isinstance(result, NetworkFit) else "R") in result.paths
    ):
        yield "matrices", result.paths[name]
    if isinstance(result, NetworkFit | DCCFit) and result.marginals is not None:
        yield "marginals", result.marginals.table()


def _figures(result: Any) -> dict[str, Callable[[], Any]]:
    if isinstance(result, Posterior):
        return {"inclusion": result.plot, "trace": result.plot_trace}
    found: dict[str, Callable[[], Any]] = {"paths": result.plot} if result.paths else {}
    return found | ({"matrices": result.plot_weights} if isinstance(result, NetworkFit) else {})


def _impacts(fit: Any, long_run: bool) -> pd.DataFrame:
    """The impacts with 95% limits. In a static model they are the same at every date, unless W changes."""
    constant = not fit.model.dynamic and getattr(getattr(fit.model, "weights", None), "_count", 1) == 1
    return fit.impacts(fit.panel.times[-1] if constant else None, long_run=long_run, level=0.95).to_frame()


def _ahead(result: Any, horizon: int) -> tuple[pd.DataFrame, dict[str, Callable[[], Any]]]:
    found = result.forecast(horizon)
    if isinstance(found, Forecast):
        return found.table(), {"forecast": found.plot}
    return found.covariances if isinstance(found, CovarianceForecast) else found.variances, {}


def write(result: Any, output: Output, weights: Weights | None = None) -> tuple[list[str], list[str]]:
    """The names written, and those removed.

    The saved result comes first, and the impacts, tests and forecast, which may fail, last.
    """
    folder, summary, written = output.folder, result.summary(), list[str]()
    earlier = [name for name in NAMES[1:] if (folder / name).exists() and (folder / NAMES[0]).exists()]

    def path(name: str) -> Path:
        written.append(name)
        return folder / name

    def put(tables: dict[str, pd.DataFrame], figures: dict[str, Callable[[], Any]]) -> None:
        for name, table in tables.items():
            write_csv(path(f"{name}.csv"), table)
        for name, draw in figures.items():
            write_figure(path(f"{name}.{output.format}"), draw())

    result.save(path(NAMES[0]))
    for name in earlier:
        (folder / name).unlink()
    page = f'<!DOCTYPE html>\n<meta charset="utf-8">\n<title>spatialjax</title>\n{summary.as_html()}\n'
    for kind, text in {"txt": summary.as_text() + "\n", "tex": summary.as_latex(), "html": page}.items():
        write_text(path(f"summary.{kind}"), text)
    tables = dict(_tables(result))
    put(tables, _figures(result))
    try:
        if output.impacts:
            tables["impacts"] = _impacts(result, output.impacts == "long_run")
            put({"impacts": tables["impacts"]}, {})
        if output.tests and weights is not None:
            intercept = getattr(getattr(result.model, "options", result.model), "intercept", "common")
            with collected_matches():
                tables["tests"] = specification_tests(result.panel, weights, intercept=intercept)
            put({"tests": tables["tests"]}, {})
        if output.forecast:
            tables["forecast"], figures = _ahead(result, output.forecast)
            put({"forecast": tables["forecast"]}, figures)
    finally:
        write_workbook(
            path("tables.xlsx"), {name: one for name, one in tables.items() if one.size <= _MOST_IN_WORKBOOK}
        )
    return written, [name for name in earlier if name not in written]

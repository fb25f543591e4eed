"""`spatialjax fit`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from spatialjax import InputError
from spatialjax.cli import exports, terminal
from spatialjax.cli.exports import Output
from spatialjax.cli.specification import (
    MODELS,
    PLACES,
    PLAIN_STEPS,
    TABLES,
    Specification,
    Table,
    check_keys,
    data_alone,
    specify,
)
from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.errors import listing
from spatialjax.core.files import user_path
from spatialjax.data.calendars import FREQUENCIES
from spatialjax.data.weights import Weights
from spatialjax.estimation.covariance import COVARIANCES
from spatialjax.io.reading.panels import Source
from spatialjax.io.reading.text import read_toml
from spatialjax.results.plots import FORMATS
from spatialjax.score.system import SCALINGS

ABOUT = "estimate a model from your files, and write its tables, plots and saved result to a folder"
EXAMPLES = """examples:
  spatialjax fit growth.csv --weights states.gal --ids data
  spatialjax fit long.xlsx --unit state --time year --y growth --x lagged --weights w.csv --errors t
  spatialjax fit bea.csv --unit GeoFIPS --where LineCode=1 --weights map.zip --intercept both --correction
  spatialjax fit prices.csv --transform common_dates log_differences --model SpatialDCC
  spatialjax fit configs/fit_spatial_score.toml --set model.form=durbin

The exit status is 0 if the fit converged, 1 if it did not, and 2 for bad input."""

_FURTHEST = 1000


def _flag(
    table: str, about: str, metavar: str | None = None, key: str = "", **options: Any
) -> tuple[str, str, Table]:
    return table, key, {"help": about, **({"metavar": metavar} if metavar else {}), **options}


_SWITCH: Table = {"action": "store_true", "default": None}
# Each flag's table in a config, its key there if that has another name, and its arguments to argparse.
_FLAGS = {
    "unit": _flag("data", "the units, in a file with a row for each unit and date", "COLUMN"),
    "time": _flag(
        "data",
        "the dates, or their parts such as year quarter (default: the first column)",
        "COLUMN",
        nargs="+",
    ),
    "y": _flag("data", "the dependent variable: a column of such a file, or a block of columns", "COLUMN"),
    "x": _flag("data", "the regressors: further columns or blocks, or NAME=FILE", "COLUMN", nargs="+"),
    "formula": _flag("data", 'in place of --y and --x, such as "np.log(q) ~ np.log(p) + C(kind)"', "FORMULA"),
    "where": _flag("data", "read only these rows; may be repeated", "COLUMN=VALUE", action="append"),
    "frequency": _flag("data", "the dates to read, if the file has several kinds", choices=FREQUENCIES),
    "fill-gaps": _flag("data", "take absent rows as missing values", **_SWITCH),
    "sheet": _flag("data", "the sheet of a workbook, or the file in a zip archive", "NAME"),
    "header": _flag("data", "the line of the header, counted from 1", "LINE", type=int),
    "missing": _flag(
        "data",
        "a further spelling of a missing value, as in --missing=-99.99; may be repeated",
        "CODE",
        action="append",
    ),
    "encoding": _flag("data", "the code page of text that is not Unicode", "NAME"),
    "decimal": _flag("data", "the decimal mark, where the numbers leave it open", "MARK"),
    "dayfirst": _flag("data", "whether 01/02/2003 is in February", action=argparse.BooleanOptionalAction),
    "transform": _flag("data", f"in order, any of {', '.join(PLAIN_STEPS)}", "STEP", nargs="+"),
    "weights": _flag("weights", "a file of neighbours, a matrix, an edge list or shapes", "FILE", "path"),
    "error-weights": _flag(
        "error_weights", "the weights of spatially dependent errors, beside a spatial lag", "FILE", "path"
    ),
    "normalize": _flag("weights", "row (the default), spectral or none", "HOW"),
    "distances": _flag("distances", "a matrix, a list of pairs, coordinates or shapes", "FILE", "path"),
    "model": _flag("model", f"{', '.join(MODELS)} (default: by the files given)", "KIND", "kind"),
    "form": _flag("model", "lag (the default), durbin, error, durbin_error or slx"),
    "lagged": _flag("model", "the regressors that get a spatial lag in those forms", "NAME", nargs="+"),
    "intercept": _flag("model", "common (the default), unit, time, both or none"),
    "correction": _flag("model", "remove the bias that fixed effects cause", **_SWITCH),
    "errors": _flag("model", "normal (the default) or t", "DISTRIBUTION"),
    "dynamic": _flag("model", "the time-varying parameters; without names, none", "NAME", nargs="*"),
    "dependence": _flag("model", "common (the default), or unit for a rho for each unit"),
    "scaling": _flag("model", "of the score", choices=SCALINGS),
    "orders": _flag("model", "the lags of the score and of the state", "LAGS", nargs=2, type=int),
    "drivers": _flag(
        "model", "regressors that shift a time-varying parameter", "PARAMETER=REGRESSOR", nargs="+"
    ),
    "random-walk": _flag("model", "let time-varying parameters be random walks", **_SWITCH),
    "covariance": _flag("fit", "the kind of standard errors", choices=COVARIANCES),
    "output": _flag("output", "(default: NAME-results, for the file NAME)", "FOLDER", "folder"),
    "format": _flag("output", "of the plots (default: png)", choices=FORMATS),
    "forecast": _flag("output", "also forecast this far ahead", "DATES", type=int),
    "impacts": _flag(
        "output", "also write the regressors' direct and indirect impacts", choices=exports.IMPACTS
    ),
    "tests": _flag(
        "output", "also write the LM and CD tests of the regression without spatial terms", **_SWITCH
    ),
    "overwrite": _flag("output", "replace the results in that folder", **_SWITCH),
}


def _flag_value(name: str, value: Any) -> Any:
    """Convert a flag's arguments to the value that a config would hold."""
    if name in ("dynamic", "transform", "lagged"):
        return [word for one in value for word in one.split(",") if word]
    if name == "time":
        return value if len(value) > 1 else value[0]
    if name in ("where", "drivers"):
        pairs = list(terminal.pairs(f"--{name}", value, "LineCode=1" if name == "where" else "rho=vix"))
        return {column: [word for other, word in pairs if other == column] for column, _ in pairs}
    if name == "x" and all("=" in one for one in value):
        return {
            key: str(user_path(path).absolute())
            for key, path in terminal.pairs("--x", value, "rate=rate.csv")
        }
    return value


def add_arguments(command: argparse.ArgumentParser) -> None:
    command.epilog, command.formatter_class = EXAMPLES, argparse.RawDescriptionHelpFormatter
    command.add_argument(
        "file", type=Path, help="a TOML config, or the data as CSV, TSV, Excel, Parquet or Stata"
    )
    command.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="TABLE.KEY=VALUE",
        help="any key of a config; may be repeated",
    )
    command.add_argument("--check", action="store_true", help="read the files, say what they hold, and stop")
    titles = {"distances": "weights", "error_weights": "weights", "fit": "model"}
    groups = {name: command.add_argument_group(name) for name in ("data", "weights", "model", "output")}
    for name, (table, _, options) in _FLAGS.items():
        groups[titles.get(table, table)].add_argument(f"--{name}", **options)
    about = 'names for numbered units: "data" for its order, a file of names, or a column of the shapes'
    groups["weights"].add_argument("--ids", help=about)
    about = "the column of weights or distances in a list of pairs, or the matrix in a MAT file"
    groups["weights"].add_argument(
        "--mixture", nargs="+", metavar="NAME=FILE", help="known matrices, whose shares are estimated"
    )
    groups["weights"].add_argument("--value", metavar="COLUMN", help=about)


def _with_entry(table: Table, key: str, value: Any, depth: int = 1) -> Table:
    """Return the table with a value set under a dotted key such as fixed.rho or x.rate.sheet."""
    name, _, inner = key.partition(".") if depth else (key, "", "")
    if not inner:
        return table | {name: value}
    earlier = table.get(name)
    earlier = {"path": earlier} if isinstance(earlier, str) else earlier if isinstance(earlier, dict) else {}
    has_options = name == "x" and inner.rpartition(".")[2] in Source._fields
    return table | {name: _with_entry(earlier, inner, value, int(has_options))}


def _config(options: argparse.Namespace) -> tuple[Table, Path]:
    """The config with the flags applied, and the folder that its paths start from."""
    written = options.file.suffix.lower() == ".toml"
    config: Table = (
        check_keys(options.file.name, read_toml(options.file), TABLES)
        if written
        else {"data": {"path": str(options.file)}}
    )

    def put(table: str, key: str, value: Any) -> None:
        own = config.get(choose("table", table, TABLES), {})
        own = check_keys(f"[{table}]", own, own if isinstance(own, dict) else ())
        config[table] = _with_entry(own, key, value)
        if key == "path":
            config[table].pop("package", None)
            config[table][key] = str(user_path(str(value)).absolute()) if written else value

    for name, (table, key, _) in _FLAGS.items():
        if (value := getattr(options, name.replace("-", "_"))) is not None:
            key, value = key or name.replace("-", "_"), _flag_value(name, value)
            # Distances are normalised by the model, at each gamma.
            put("model" if name == "normalize" and "weights" not in config else table, key, value)
    for name, path in terminal.pairs("--mixture", options.mixture or [], "trade=trade.csv"):
        put("mixture", f"{name}.path", str(user_path(path).absolute()))
    for name, word in terminal.pairs("--set", options.set, "model.errors=t"):
        if "." not in name:
            raise InputError(
                f"--set takes a table and a key, as in model.{name}. The tables are {listing(TABLES)}."
            )
        put(*name.split(".", 1), terminal.value(word))  # type: ignore[call-arg]
    for key, value in {"ids": options.ids, "value": options.value}.items():
        tables = [(name, key) for name in PLACES if name in config] + [
            ("mixture", f"{name}.{key}") for name in config.get("mixture", ())
        ]
        if value is not None and not tables:
            raise InputError(f"--{key} goes with --weights or --distances. Give one of those.")
        for table, entry in tables if value is not None else ():
            is_file = key == "ids" and value != "data" and Path(value).is_file()
            put(table, entry, str(Path(value).absolute()) if is_file else value)
    return config, options.file.parent if written else Path()


def _output(config: Table, options: argparse.Namespace, found: Specification) -> Output:
    table = check_keys("[output]", config.get("output", {}), Output._fields)
    if not isinstance(folder := table.get("folder", f"{options.file.stem}-results"), str):
        raise InputError(f"The output folder is a path in quotes, not {folder!r}.")
    table["folder"] = user_path(folder)
    output = Output(**table)
    choose("format", output.format, FORMATS)
    whole_number("forecast", output.forecast, 0, _FURTHEST)
    flag("overwrite", output.overwrite)
    if flag("tests", output.tests) and not isinstance(found.places.get("weights"), Weights):
        raise InputError(
            "The specification tests need one matrix of weights. Give them, or leave out `tests`."
        )
    if output.impacts is not None:
        choose("impacts", output.impacts, exports.IMPACTS)
        if type(found.model).__name__ not in ("SpatialScore", "DistanceDecay"):
            raise InputError("`impacts` is for SpatialScore and DistanceDecay. Leave it out.")
        if not found.panel.names or (output.impacts == "long_run" and not found.panel.own_lags):
            raise InputError(
                "Impacts need a regressor, and long-run ones a lag of y too. Add one, or leave out `impacts`."
            )
    if output.forecast:
        if type(found.model).__name__ in ("BayesianWeights", "LatentSpatial"):
            raise InputError(
                f"{type(found.model).__name__} gives no forecast beyond the data. Leave out `forecast`."
            )
        if unknown := [name for name in found.panel.names if name not in found.panel.own_lags]:
            raise InputError(
                f"A forecast needs future values of {listing(unknown)}. Leave out `forecast`, and give them "
                "in Python: sj.load(path).forecast(horizon, X)."
            )
        lags = found.panel.own_lags.values()
        if lags and np.isnan(found.panel.y[-max(lags) :]).any():
            raise InputError(
                "A forecast needs the last values of y as lags, and some are missing. Set `end` under "
                "[data], or leave out `forecast`."
            )
    return output


def run(options: argparse.Namespace) -> int:
    config, folder = _config(options)
    if options.check and set(config) == {"data"}:
        terminal.say(f"Read {(panel := data_alone(config, folder))}.")
        terminal.say(panel.to_frame().to_string(max_rows=8, max_cols=8), result=True)
        return 0
    found = specify(config, folder)
    panel, output = found.panel, _output(config, options, found)
    terminal.say(f"Read {panel}.")
    if options.check:
        for places in found.places.values():
            places.aligned(panel.units)
        terminal.say(f"{panel.to_frame().to_string(max_rows=8, max_cols=8)}\n{found.model}", result=True)
        return 0
    output.reserve(found.inputs)
    if hasattr(found.model, "sample"):
        terminal.say("Compiling and sampling ...")
        result = found.model.sample(panel, **found.options)
    else:
        with terminal.working("Compiling and fitting"):
            result = found.model.fit(panel, **found.options)
    terminal.say(result.summary(), result=True)
    with terminal.working("Writing"):
        names, removed = exports.write(result, output, found.places.get("weights"))
    if removed:
        terminal.say(f"Removed {', '.join(removed)}, which belonged to the earlier result.")
    terminal.say(f"Wrote {', '.join(names)} to {output.folder}")
    if not result.converged:
        terminal.say("spatialjax: the result has not converged. See the warnings in its summary.")
    return 0 if result.converged else 1

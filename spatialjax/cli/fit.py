"""`spatialjax fit`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from spatialjax import InputError
from spatialjax.cli import exports, terminal
from spatialjax.cli.exports import Output
from spatialjax.cli.specification import MODELS, STEPS, TABLES, Specification, Table, check_keys, specify
from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.errors import listing
from spatialjax.core.files import user_path
from spatialjax.io.reading.text import read_toml
from spatialjax.results.plots import FORMATS

ABOUT = "estimate a model from your files, and write its tables, plots and saved result to a folder"
EXAMPLES = """examples:
  spatialjax fit growth.csv --weights states.gal --ids data
  spatialjax fit long.xlsx --unit state --time year --y growth --x lagged --weights w.csv --errors t
  spatialjax fit prices.csv --transform common_dates log_differences --model SpatialDCC
  spatialjax fit configs/fit_spatial_score.toml --set model.form=durbin

The exit status is 0 for a certified fit, 1 for one that is not, and 2 for bad input."""

_FURTHEST = 1000
# Each flag's table and key in a config, and its arguments to argparse.
_FLAGS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "unit": (
        "data",
        "unit",
        {"metavar": "COLUMN", "help": "the units, in a file with a row for each unit and date"},
    ),
    "time": ("data", "time", {"metavar": "COLUMN", "help": "the dates (default: the first column)"}),
    "y": ("data", "y", {"metavar": "COLUMN", "help": "the dependent variable of such a file"}),
    "x": ("data", "x", {"metavar": "COLUMN", "nargs": "+", "help": "its regressors"}),
    "sheet": ("data", "sheet", {"metavar": "NAME", "help": "the sheet of a workbook"}),
    "encoding": (
        "data",
        "encoding",
        {"metavar": "NAME", "help": "the code page of text that is not Unicode"},
    ),
    "decimal": (
        "data",
        "decimal",
        {"metavar": "MARK", "help": "the decimal mark, where the numbers leave it open"},
    ),
    "dayfirst": (
        "data",
        "dayfirst",
        {"action": argparse.BooleanOptionalAction, "help": "whether 01/02/2003 is in February"},
    ),
    "transform": (
        "data",
        "transform",
        {"metavar": "STEP", "nargs": "+", "help": f"in order, any of {', '.join(STEPS[:5])}"},
    ),
    "weights": (
        "weights",
        "path",
        {"metavar": "FILE", "help": "a GAL, GWT or SWM file, a matrix, an edge list or shapes"},
    ),
    "normalize": ("weights", "normalize", {"metavar": "HOW", "help": "row (the default), spectral or none"}),
    "distances": (
        "distances",
        "path",
        {"metavar": "FILE", "help": "a matrix, a list of pairs, coordinates or shapes"},
    ),
    "model": (
        "model",
        "kind",
        {"metavar": "KIND", "help": f"{', '.join(MODELS)} (default: by the files given)"},
    ),
    "form": ("model", "form", {"help": "lag (the default), durbin or error"}),
    "errors": ("model", "errors", {"metavar": "LAW", "help": "normal (the default) or t"}),
    "dynamic": (
        "model",
        "dynamic",
        {"metavar": "NAME", "nargs": "*", "help": "the parameters that move; without names, none"},
    ),
    "output": (
        "output",
        "folder",
        {"metavar": "FOLDER", "help": "(default: NAME-results, for the file NAME)"},
    ),
    "format": ("output", "format", {"choices": FORMATS, "help": "of the plots (default: png)"}),
    "forecast": (
        "output",
        "forecast",
        {"metavar": "DATES", "type": int, "help": "also forecast this far ahead"},
    ),
    "overwrite": (
        "output",
        "overwrite",
        {"action": "store_true", "default": None, "help": "replace the results in that folder"},
    ),
}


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
    titles = {"distances": "weights"}
    groups = {name: command.add_argument_group(name) for name in ("data", "weights", "model", "output")}
    for name, (table, _, options) in _FLAGS.items():
        groups[titles.get(table, table)].add_argument(f"--{name}", **options)
    about = 'names for numbered units: "data" for its order, a file of names, or a column of the shapes'
    groups["weights"].add_argument("--ids", help=about)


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
        key, _, inner = key.partition(".")
        earlier = own[key] if isinstance(own.get(key), dict) else {}
        config[table] = own | {key: earlier | {inner: value} if inner else value}
        if key == "path":
            config[table].pop("package", None)
            config[table][key] = str(user_path(str(value)).absolute()) if written else value

    for name, (table, key, _) in _FLAGS.items():
        if (value := getattr(options, name)) is not None:
            if name in ("dynamic", "transform"):
                value = [word for one in value for word in one.split(",") if word]
            # Distances are normalised by the model, at each gamma.
            put("model" if name == "normalize" and "weights" not in config else table, key, value)
    for name, word in terminal.pairs("--set", options.set, "model.errors=t"):
        if "." not in name:
            raise InputError(
                f"--set takes a table and a key, as in model.{name}. The tables are {listing(TABLES)}."
            )
        put(*name.split(".", 1), terminal.value(word))  # type: ignore[call-arg]
    if (ids := options.ids) is not None:
        if not (tables := [name for name in ("weights", "distances") if name in config]):
            raise InputError("--ids names the units of --weights or --distances. Give one of those.")
        for table in tables:
            put(table, "ids", str(Path(ids).absolute()) if ids != "data" and Path(ids).is_file() else ids)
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
    if output.forecast:
        if type(found.model).__name__ in ("BayesianWeights", "DynamicNetwork", "LatentSpatial"):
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
    found = specify(config, folder)
    panel, output = found.panel, _output(config, options, found)
    terminal.say(f"Read {panel}.")
    if options.check:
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
        names, removed = exports.write(result, output)
    if removed:
        terminal.say(f"Removed {', '.join(removed)}, which belonged to the earlier result.")
    terminal.say(f"Wrote {', '.join(names)} to {output.folder}")
    if not result.converged:
        terminal.say("spatialjax: the result has not converged. See the warnings in its summary.")
    return 0 if result.converged else 1

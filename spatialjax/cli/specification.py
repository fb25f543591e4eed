"""Build a panel and a model from the tables of a fit's config."""

import importlib.util
import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax

import spatialjax as sj
from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.errors import InputError, listing, quote
from spatialjax.core.files import user_path
from spatialjax.data.matching import collected_matches
from spatialjax.estimation.covariance import COVARIANCES
from spatialjax.io.reading.matrices import TABLE_OPTIONS

Table = dict[str, Any]

PLACES = ("weights", "error_weights", "distances")
TABLES = ("data", *PLACES, "mixture", "model", "fit", "output")
MODELS = (
    "SpatialScore",
    "LatentSpatial",
    "DistanceDecay",
    "BayesianWeights",
    "DynamicNetwork",
    "SpatialDCC",
    "GJRGarch",
)
PLAIN_STEPS = (
    "common_dates",
    "fill_dates",
    "log_differences",
    "differences",
    "without_holidays",
    "standardized",
    "with_lags",
)
STEPS = (*PLAIN_STEPS, "lagged", "between", "select", "renamed")
_METHODS = ("Kalman", "ExtendedKalman", "EnsembleKalman", "Laplace", "ParticleFilter", "VSMC")
_PRIORS = ("Bernoulli", "BetaBinomial", "NeighbourCount")


class Specification(NamedTuple):
    """What a config asks for.

    Attributes:
        places: The weights and the distances, as far as they are given.
        options: The arguments of `fit` or `sample`.
        inputs: The files that were read.
    """

    panel: sj.Panel
    places: Table
    model: Any
    options: Table
    inputs: list[Path]


def _arguments(function: Callable[..., Any], supplied: Iterable[str] = ()) -> dict[str, bool]:
    """Whether each argument is required."""
    parameters = inspect.signature(function).parameters.values()
    return {
        one.name: one.default is one.empty
        for one in parameters
        if one.kind != one.VAR_KEYWORD and one.name not in supplied
    }


def check_keys(where: str, table: Any, known: Iterable[str], required: Iterable[str] = ()) -> Table:
    """A copy of the table, whose keys are all known."""
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}.")
    for key in table:
        choose(f"key in {where}:", key, known)
    if absent := [key for key in required if key not in table]:
        raise InputError(f"{where} needs {listing(absent)}.")
    return dict(table)


@contextmanager
def _about(name: str) -> Iterator[None]:
    """Error messages name options as Python does, so add where they go in a config or a command."""
    try:
        yield
    except InputError as error:
        if "=" not in str(error):
            raise
        raise InputError(
            f"{error}\n(An option goes under [{name}] in a config, or follows --set as {name}.OPTION=VALUE.)"
        ) from None


def _call(function: Callable[..., Any], where: str, options: Any) -> Any:
    arguments = _arguments(function)
    return function(**check_keys(where, options, arguments, (name for name in arguments if arguments[name])))


def _named(what: str, entry: Any, names: Iterable[str], owner: Any) -> Any:
    """A name alone, or a table of `kind` and its options."""
    options = dict(entry) if isinstance(entry, dict) else {"kind": entry}
    if "kind" not in options:
        raise InputError(f'The {what} {entry} needs a kind, as in {{ kind = "{next(iter(names))}" }}.')
    kind = choose(what, options.pop("kind"), names)
    return _call(getattr(owner, kind), f"the {what} {kind}", options)


class _Files:
    """Paths are relative to the config, or with `package` to that installed package."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.found = folder, list[Path]()

    def path(self, name: Any, package: Any = None) -> Path:
        if not isinstance(name, str):
            raise InputError(f"A path is text in quotes, not {name!r}.")
        folder = self.folder
        if package is not None:
            found = (
                importlib.util.find_spec(package)
                if isinstance(package, str) and package.isidentifier()
                else None
            )
            if found is None or not found.submodule_search_locations:
                raise InputError(f"The package {quote(package)} is not installed.")
            folder = Path(found.submodule_search_locations[0])
        self.found.append(folder / user_path(name))
        return self.found[-1]


def _regressor(entry: Any, files: _Files, package: Any) -> Any:
    """A path, or a table of options that may hold one."""
    if not isinstance(entry, dict):
        return files.path(entry, package)
    return entry | ({"path": files.path(entry["path"], package)} if "path" in entry else {})


def _panel(table: Any, files: _Files) -> sj.Panel:
    options = check_keys("[data]", table, [*_arguments(sj.read_panel), "package", "transform"], ["path"])
    package, steps = options.pop("package", None), options.pop("transform", [])
    options["path"] = files.path(options["path"], package)
    if isinstance(options.get("x"), dict):
        options["x"] = {name: _regressor(one, files, package) for name, one in options["x"].items()}
    panel = sj.read_panel(**options)
    for step in steps if isinstance(steps, list) else [steps]:
        panel = _named("transform", step, STEPS, panel)
    return panel


def _places(name: str, table: Any, files: _Files, panel: sj.Panel, chosen: bool) -> Any:
    """With `chosen` units in the data, the file is cut down to them."""
    read = sj.read_distances if name == "distances" else sj.read_weights
    options = check_keys(f"[{name}]", table, [*_arguments(read), *TABLE_OPTIONS, "package"], ["path"])
    options["path"], ids = files.path(options["path"], options.pop("package", None)), options.get("ids")
    if ids == "data":
        if chosen:
            raise InputError(
                'ids = "data" needs all units of the data, in their order. Leave out `units`, or list the '
                "ids."
            )
        options["ids"] = panel.units
    elif isinstance(ids, str) and (files.folder / ids).is_file():
        options["ids"] = files.path(ids)
    return read(**({"units": panel.units} if chosen else {}) | options)


def _model(table: Any, places: Table) -> Any:
    options = check_keys("[model]", table, table if isinstance(table, dict) else ())
    if "kind" not in options and not places:
        raise InputError(
            "Give weights or distances, or choose a model that needs none, with --model or `kind` under "
            f"[model]: {listing(MODELS[3:])}."
        )
    kind = choose(
        "model", options.pop("kind", "SpatialScore" if "weights" in places else "DistanceDecay"), MODELS
    )
    arguments, unused = _arguments(getattr(sj, kind)), set(places)
    if kind == "BayesianWeights" and "weights" in places:
        options.setdefault("prior", "weights")
    for name in PLACES:
        if name in arguments and name not in options and (name in places or arguments[name]):
            options[name] = name
    for key, value in options.items():
        if value in PLACES and key in (*PLACES, "prior", "mask", "basis"):
            if value not in places:
                raise InputError(f"{kind} needs {value}: give --{value} FILE, or a [{value}] table.")
            options[key] = {"W": places[value]} if key == "basis" else places[value]
            unused.discard(value)
        elif key == "prior" and key in arguments:
            factors = [
                _named("prior", one, _PRIORS, sj)
                for one in (value if isinstance(value, list) and value else [value])
            ]
            options[key] = math.prod(factors[1:], start=factors[0])
        elif key == "method" and kind == "DynamicNetwork":
            options[key] = _named("method", value, _METHODS, sj)
        elif key == "marginals" and isinstance(value, dict):
            options[key] = _named("marginals", {"kind": "GJRGarch"} | value, ("GJRGarch",), sj)
    if unused:
        hint = ' To use them, set mask = "weights" or basis = "weights".' if kind == "DynamicNetwork" else ""
        raise InputError(f"{kind} makes no use of the {min(unused)}.{hint} Otherwise leave them out.")
    return _call(getattr(sj, kind), f"[model] for {kind}", options)


def _fit_options(table: Any, model: Any) -> Table:
    arguments = _arguments(getattr(model, "sample", None) or model.fit, ["panel"])
    options = check_keys("[fit]", table, ["seed" if name == "key" else name for name in arguments])
    for name in {"check", "graphs", "progress"} & set(options):
        flag(name, options[name])
    choose("covariance", options.get("covariance", COVARIANCES[0]), COVARIANCES)
    if "seed" in options:
        options["key"] = jax.random.key(whole_number("seed", options.pop("seed"), 0, 2**31 - 1))
    return options


def data_alone(config: Table, folder: Path) -> sj.Panel:
    with _about("data"):
        return _panel(config.get("data", {}), _Files(folder))


def specify(config: Table, folder: Path) -> Specification:
    files = _Files(folder)
    with _about("data"):
        panel = _panel(config.get("data", {}), files)
    places: Table = {}
    if "mixture" in config:
        if "weights" in config:
            raise InputError("A mixture replaces the weights. Give only one of the two.")
        parts = check_keys(
            "[mixture]", config["mixture"], config["mixture"] if isinstance(config["mixture"], dict) else ()
        )
        with _about("mixture"):
            tables = {name: one if isinstance(one, dict) else {"path": one} for name, one in parts.items()}
            read = {
                name: _places(f"mixture.{name}", one, files, panel, "units" in config["data"])
                for name, one in tables.items()
            }
            places["weights"] = sj.Mixture(read)
            _require_match(places["weights"], panel)
    for name in PLACES:
        if name in config:
            with _about(name):
                places[name] = _places(name, config[name], files, panel, "units" in config["data"])
                _require_match(places[name], panel)
    with _about("model"):
        model = _model(config.get("model", {}), places)
    return Specification(panel, places, model, _fit_options(config.get("fit", {}), model), files.found)


def _require_match(places: Any, panel: sj.Panel) -> None:
    try:
        # The fit repeats any warning, so none is shown here.
        with collected_matches():
            places.aligned(panel.units)
    except InputError as error:
        if not all(str(label).isdecimal() for label in places.units):
            raise
        hint = 'If the file numbers the units in the order of the data, use --ids data, or ids = "data".'
        raise InputError(f"{error}\n{hint}") from None

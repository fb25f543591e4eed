"""The parameters of a dynamic network: what users may pass, and what `fit` estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.arrays import Params, is_traced, namespace, on_host
from spatialjax.core.checks import require_all
from spatialjax.core.errors import InputError
from spatialjax.data.labelled import Labelled
from spatialjax.data.labels import Axes
from spatialjax.estimation.arguments import Options, Parameters
from spatialjax.estimation.parameters import Parameter, degrees_of_freedom
from spatialjax.estimation.space import Request
from spatialjax.network.links import Free
from spatialjax.network.system import SPREADS, Network

REQUIRED = ("initial_mean", "initial_sd", "state_sd", "sigma2")
Shapes = tuple[tuple[str, tuple[int, ...]], ...]
# A random filter's likelihood has an infinite slope at a variance of zero, so the optimiser is kept away from
# zero.
_LEAST_IF_RANDOM = 1e-3


def _lag_defaults(network: Network) -> dict[str, float]:
    """The default parameters of the own lags.

    Own lags share `state_sd` with free links. A known matrix's coefficient has other units, so with a basis
    they have their own `lag_state_sd`.
    """
    step = {} if isinstance(network.links, Free) else {"lag_state_sd": 0.0}
    return {"lag_mean": 0.0, "lag_sd": 0.2} | step if network.lags else {}


def _extras(network: Network) -> dict[str, tuple[int, ...]]:
    """The shapes of the parameters that the options and the regressors add."""
    options, shapes = network.options, dict[str, tuple[int, ...]]()
    if options.intercept != "none":
        shapes["intercept"] = network.y.shape[1:] if options.intercept == "unit" else ()
    if network.regressors is not None:
        shapes["beta"] = network.regressors.shape[2:]
    return shapes | dict.fromkeys(["nu"] * options.student_t + ["reversion"] * options.mean_reverting, ())


def _extra(network: Network, name: str, scale: Any) -> Parameter:
    if name == "nu":
        return degrees_of_freedom()
    if name == "reversion":
        return Parameter(0.0, 0.0, 1.0, link="rate", scale=scale, closed=True, search=(0.0, 0.5))
    return Parameter(np.zeros(_extras(network)[name]), scale=scale, stride=np.inf)


def scales(network: Network) -> Params:
    """The scale of each parameter in the optimiser's coordinates.

    For a standard deviation, it is about the smallest value that the data can detect.
    """
    links = on_host(network.links)
    dates = len(network.y) if network.count is None else network.count
    # One date's information about one state.
    weight = 1.0 if isinstance(links, Free) else (links.matrices**2).sum(axis=(1, 2))
    initial_sd = (0.3 / (dates * weight)) ** 0.5
    own = {"initial_mean": 0.2 / links.reach(), "initial_sd": initial_sd, "state_sd": initial_sd / dates**0.5}
    xp, (y, X) = namespace(network.y, network.regressors), on_host((network.y, network.regressors))
    own["reversion"] = 1 / dates
    if "intercept" in _extras(network) or X is not None:
        own["intercept"] = xp.nanstd(y)
        own["beta"] = (
            1.0 if X is None else own["intercept"] / xp.sqrt((X**2).sum(axis=0).mean(axis=0) / dates)
        )
    return own | {"nu": 1.0, "sigma2": 1.0, "lag_mean": 0.2, "lag_sd": dates**-0.5, "lag_state_sd": 1 / dates}


def declare(network: Network, shapes: Shapes | None = None, random: bool = False) -> dict[str, Parameter]:
    """The parameters with these `shapes`.

    Without them, each is a number, or an array for all links or units.
    """
    size, declared = network.y.shape[1], {}
    links = (size, size) if isinstance(network.links, Free) else (network.links.count,)
    units = (
        dict.fromkeys((*REQUIRED, *_lag_defaults(network), *_extras(network)), 1.0)
        if shapes is None
        else scales(network)
    )
    for name, shape in dict.fromkeys(units, ()).items() if shapes is None else shapes:
        if name in _extras(network):
            declared[name] = _extra(network, name, units[name])
            continue
        scale = units[name] if shape else namespace(units[name]).mean(units[name])
        options: dict[str, Any] = {
            "scale": scale,
            "also": () if shapes else links if name in REQUIRED[:3] else (size,),
        }
        if name in SPREADS:
            search = (scale * np.expm1(_LEAST_IF_RANDOM) ** 0.5, np.inf) if random else None
            options |= {"lower": 0.0, "link": "variance", "closed": True, "search": search}
        elif name == "sigma2":
            options |= {"lower": 0.0, "link": "exp"}
        declared[name] = Parameter(np.ones(shape), stride=0.5 if name == "initial_mean" else 1.5, **options)
    return declared


def named(declared: dict[str, Parameter], axes: Axes, known: pd.Index) -> Parameters:
    """Label the entries of the parameters. `known` names the matrices of a basis."""
    labels = {"beta": pd.Index(axes.names)} | dict.fromkeys(REQUIRED[:3] if len(known) else (), known)
    return Parameters(declared, lambda name, _: labels.get(name, axes.units))


def checked(network: Network, values: Any, axes: Axes, known: pd.Index, role: str) -> Params:
    """Check names, shapes and ranges, and match labelled values to the units or the `known` matrices."""
    if isinstance(values, Mapping):
        values = {
            name: Labelled.read(value, f"{role}[{name!r}]").on(axes.units)
            if isinstance(value, pd.DataFrame)
            else value
            for name, value in values.items()
        }
    result = named(declare(network), axes, known).checked(values, role, partial=True)
    for name, value in result.items():
        if (
            not is_traced(value)
            and np.isnan(value).any()
            and (role == "params" or name not in _extras(network))
        ):
            raise InputError(f"{role}[{name!r}] needs a finite value for each entry, but is {value}.")
        if value.ndim == 2 and network.symmetric and not is_traced(value):
            Labelled(value, axes.units, f"{role}[{name!r}]").require_symmetry("The model has symmetric=True.")
    return result


def complete(network: Network, params: Any, axes: Axes, known: pd.Index) -> Params:
    """`params` with all that the filter needs."""
    result = checked(network, params, axes, known, "params")
    require_all(result, [*REQUIRED, *_extras(network)], "params", " `fit` estimates them.")
    return {name: np.asarray(value) for name, value in _lag_defaults(network).items()} | result


def request(
    network: Network, axes: Axes, known: pd.Index, options: Options, variance: str
) -> tuple[Shapes, Params, Request]:
    """The shapes of the parameters that the optimiser sees, the fixed arrays, and the checked options."""
    fixed, start = (
        checked(network, {} if values is None else values, axes, known, role)
        for values, role in ((options.fixed, "fixed"), (options.start, "start"))
    )
    if not isinstance(network.links, Free):
        # A basis has too few coefficients to estimate their distribution, so their prior is fixed and wide.
        prior = {"initial_mean": np.zeros(()), "initial_sd": 0.5 / on_host(network.links).reach()}
        fixed = prior | {name: start[name] for name in prior if name in start} | fixed
    arrays = {name: value for name, value in fixed.items() if value.ndim and name not in _extras(network)}
    vectors: dict[str, tuple[int, ...]] = {"sigma2": (len(axes.units),)} if variance == "unit" else {}
    vectors |= _extras(network)
    vectors |= {"state_sd": (len(known),)} if len(known) else {}
    shapes = {
        name: () if name in fixed and name not in _extras(network) else vectors.get(name, ())
        for name in declare(network)
        if name not in arrays
    }
    start = {name: value for name, value in start.items() if name not in fixed}
    for name, value in start.items():
        if value.shape not in ((), shapes[name]):
            raise InputError(
                f"start[{name!r}] must be one number, as its estimate is. Pass an array in fixed=."
            )
    options = options._replace(
        start=start, fixed={name: value for name, value in fixed.items() if name in shapes}
    )
    estimated = tuple(shapes.items())
    result = named(declare(network, estimated), axes, known).request(options, 1)
    # No start is needed if all is fixed. The default number of iterations depends on the filter.
    starts = int(
        any(
            name not in fixed or (not is_traced(fixed[name]) and np.isnan(fixed[name]).any())
            for name in shapes
        )
    )
    return (
        estimated,
        arrays,
        result._replace(starts=np.asarray(starts), max_iterations=np.asarray(options.max_iterations or 0)),
    )

"""Checks of the parameter dictionaries that users pass: `params`, `state`, `start` and `fixed`."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from spatialjax.core.arrays import Params, as_float, is_traced
from spatialjax.core.checks import choose, entries, require_all, whole_number
from spatialjax.core.errors import InputError, listing, quote
from spatialjax.score.estimation import Request
from spatialjax.score.labels import Labels, entry_labels
from spatialjax.score.starts import DEFAULT_STARTS, MOST_STARTS
from spatialjax.score.system import System

_THETA_HINT = (
    " Regressors common to all units get no theta, but a traced X cannot show which those are: "
    "close over X, or pass a Panel built outside jit."
)


def dynamic_names(dynamic: Iterable[str] | str, known: Iterable[str]) -> tuple[str, ...]:
    """The dynamic parameters, in the order in which the model declares them."""
    if not np.iterable(dynamic):
        raise InputError(f"dynamic takes parameter names, or () for the static model, not {dynamic!r}.")
    known, names = list(known), [dynamic] if isinstance(dynamic, str) else list(dynamic)
    for name in names:
        choose("dynamic parameter", name, known)
    return tuple(name for name in known if name in names)


def checked_lags(lags: Any, names: tuple[str, ...]) -> tuple[tuple[int, int], ...]:
    """`{regressor: lag}` as pairs of a column and a lag."""
    if not isinstance(lags or {}, Mapping):
        raise InputError('lags must map regressors to their lag of y, as in lags={"x1": 1}.')
    pairs = (lags or {}).items()
    return tuple(
        (names.index(choose("regressor", name, names)), whole_number("A lag", lag, 1)) for name, lag in pairs
    )


def _by_label(name: str, value: Any, labels: pd.Index) -> list[Any]:
    """A mapping or series as a list in the order of `labels`, with NaN for entries left out."""
    given = {choose(f"entry of {name}", key, labels): entry for key, entry in value.items()}
    return [given.get(label, np.nan) for label in labels]


def _checked(system: System, values: Any, labels: Labels, role: str) -> Params:
    """Check names, shapes and ranges. For `start` and `fixed`, names and entries may be left out."""
    estimated, partial = system.estimated(), role != "params"
    for name in system.dynamic:
        if isinstance(values, Mapping) and name in values:
            parts = listing(key for key in estimated if key.rpartition("_")[0] == name)
            raise InputError(f"{quote(name)} is dynamic in this model, so {role} takes {parts} in its place.")
    checked = {}
    for name, value, what in entries(values, estimated, role):
        parameter = estimated[name]
        if parameter.shape and isinstance(value, Mapping | pd.Series):
            value = _by_label(name, value, entry_labels(labels, name, parameter.shape[0]))
        value = as_float(value, what)
        if value.shape != parameter.shape and not (partial and value.ndim == 0):
            hint = _THETA_HINT if name.startswith("theta") else ""
            raise InputError(f"{what} must have shape {parameter.shape}, not {value.shape}.{hint}")
        if not is_traced(value, parameter.lower, parameter.upper):
            any_real = role != "start" and name.removesuffix("_persistence") in system.dynamic
            good = np.isfinite(value) if any_real else parameter.contains(value)
            if not np.all(good | (np.isnan(value) & partial & (value.ndim > 0))):
                requirement = "finite" if any_real else parameter.requirement
                raise InputError(f"{what} must be {requirement}, but is {value}.")
        checked[name] = value
    if not partial:
        require_all(checked, estimated, role)
    return checked


def refuse_reordering(system: System, params: Any, labels: Labels, fitted: Labels) -> None:
    """Refuse to apply a fit's vectors by position to the same units or regressors in another order."""
    for name, shape in system.layout().shapes.items():
        if not shape or not isinstance(params, Mapping) or isinstance(params.get(name), Mapping | pd.Series):
            continue
        now, then = (list(entry_labels(side, name, *shape)) for side in (labels, fitted))
        if now != then and set(now) == set(then):
            raise InputError(
                f"params[{name!r}] was fitted in the order {listing(then, 4)}, and this panel has "
                f"{listing(now, 4)}. Reorder the panel, or pass that parameter as a labelled Series."
            )


def checked_params(system: System, params: Any, labels: Labels) -> Params:
    """`params` as float64 arrays."""
    return _checked(system, params, labels, "params")


def checked_state(system: System, state: Any) -> Params | None:
    """A state to resume from."""
    if state is None:
        return None
    shapes = system.state_shapes()
    if not isinstance(state, Mapping) or {name: np.shape(value) for name, value in state.items()} != shapes:
        raise InputError(f"state must be the `.state` of an earlier result, with the shapes {shapes}.")
    return {name: as_float(value, "state") for name, value in state.items()}


def make_request(
    system: System, labels: Labels, start: Any, fixed: Any, starts: int | None, max_iterations: int | None
) -> Request:
    """The search's options as arrays."""
    layout = system.layout()

    def flat(values: Any, role: str) -> Any:
        checked = _checked(system, {} if values is None else values, labels, role)
        filled = {name: checked.get(name, np.nan) for name in layout.shapes}
        return layout.flatten(filled, jnp if is_traced(filled) else np)

    count = DEFAULT_STARTS if starts is None else whole_number("starts", starts, 1, MOST_STARTS)
    budget = (
        150 + layout.size if max_iterations is None else whole_number("max_iterations", max_iterations, 1)
    )
    sizes: Any = np.array([count, MOST_STARTS if starts is None else count, budget])
    return Request(flat(fixed, "fixed"), flat(start, "start"), *sizes)


def require_enough_dates(system: System, request: Request) -> None:
    """Refuse a sample that cannot determine the free parameters."""
    layout, (dates, units) = system.layout(), system.y.shape
    free = np.ones(layout.size, dtype=bool) if is_traced(request.fixed) else np.isnan(request.fixed)
    least = max(10 if system.dynamic else 3, int(free.sum()) // units + 2)
    if dates < least:
        simpler = "a static model with dynamic=()" if system.dynamic and dates >= 3 else "fewer parameters"
        raise InputError(
            f"Too few dates: the panel has {dates}, and this model with {free.sum()} free parameters needs "
            f"at least {least}. Check that dates are in rows, or use more dates or {simpler}."
        )

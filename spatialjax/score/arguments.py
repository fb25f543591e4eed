"""Checks of the arguments of a score-driven model, beyond those that all model families share."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.arrays import Params, is_traced
from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InputError, listing
from spatialjax.data.checks import refuse_collinear
from spatialjax.data.labels import Axes
from spatialjax.data.panel import Panel
from spatialjax.estimation.arguments import Parameters
from spatialjax.estimation.parameters import Parameter, Real
from spatialjax.estimation.space import Request
from spatialjax.score.labels import Labels, entry_labels
from spatialjax.score.recursions import Recursion
from spatialjax.score.system import System

_THETA_HINT = (
    " Regressors common to all units get no theta if the rows of W have equal sums, and a traced X cannot "
    "show which those are. Name the regressors that have a theta by lagged=."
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
    """Convert `{regressor: lag}` to pairs (column, lag)."""
    if not isinstance(lags or {}, Mapping):
        raise InputError('lags must map regressors to their lag of y, as in lags={"x1": 1}.')
    pairs = (lags or {}).items()
    return tuple(
        (names.index(choose("regressor", name, names)), whole_number("A lag", lag, 1)) for name, lag in pairs
    )


def parameters(system: System, labels: Labels) -> Parameters:
    hints = dict.fromkeys(("theta", "theta_level"), _THETA_HINT)
    estimated = system.estimated()
    shares = [name for name, one in estimated.items() if one.link == "shares"]

    def conditions(params: Params) -> dict[str, Any]:
        return {f"sum({name}) = 1": abs(params[name].sum() - 1) < 1e-6 for name in shares if name in params}

    return Parameters(estimated, partial(entry_labels, labels), conditions, broadcast=False, hints=hints)


def given_effects(system: System, params: Params, axes: Axes) -> Params:
    """The unit and time effects that `params` gives for a simulation, matched by label."""
    labels = dict.fromkeys(system.effect_shapes(), axes.units)
    labels |= {"time_effects": axes.times} if system.has_time_effects() else {}
    declared: dict[str, Parameter] = {
        name: Real(np.zeros(len(index))) for name, index in labels.items() if name in params
    }
    given = {name: params[name] for name in declared}
    return Parameters(declared, lambda name, _: labels[name]).checked(given, "params")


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


def require_enough_dates(system: System, request: Request, least: int) -> None:
    """Refuse a sample that cannot determine the free parameters."""
    layout, (dates, units) = system.layout(), system.y.shape
    free = np.ones(layout.size, dtype=bool) if is_traced(request.fixed) else np.isnan(request.fixed)
    used = int(free.sum()) + units * bool(system.effect_shapes())
    least = max(least, used // max(units - system.has_time_effects(), 1) + 1 + (least > 2))
    if dates < least:
        simpler = "a static model with dynamic=()" if system.dynamic and dates >= 3 else "fewer parameters"
        raise InputError(
            f"Too few dates: the panel has {dates}, and this model with {free.sum()} free parameters needs "
            f"at least {least}. Check that dates are in rows, or use more dates or {simpler}."
        )


def check_drivers(panel: Panel, columns: list[int]) -> None:
    """Refuse drivers that have gaps or differ between units."""
    for k in [] if is_traced(panel.X) else columns:
        values = np.asarray(panel.X)[..., k]
        if np.isnan(values).any():
            cell = panel.axes.cell(*np.argwhere(np.isnan(values))[0])
            raise InputError(
                f"The driver {panel.names[k]!r} is missing for {cell}. A driver needs all its values."
            )
        if np.ptp(values, axis=1).any():
            raise InputError(
                f"The driver {panel.names[k]!r} differs between units, and must have one value for each "
                "date. Use its mean, as in panel.with_regressors({'mean': "
                f"panel.to_frame({panel.names[k]!r}).mean(axis=1)}})."
            )


def refuse_idle_drivers(panel: Panel, recursion: Recursion, fixed: list[str]) -> None:
    """Refuse a driver that is collinear with the level and the other drivers of its parameter."""
    regressors = panel.regressors()
    for name, own in recursion.drivers:
        free = {one: regressors[one] for one in own if f"{name}_drivers[{one}]" not in fixed}
        remedies = dict.fromkeys(own, f"The level of {name} is its intercept, so drop it.")
        refuse_collinear(
            free, "none" if f"{name}_level" in fixed else "common", what="The driver", remedies=remedies
        )


def regressor_names(option: str, names: Iterable[str] | str | None) -> tuple[str, ...] | None:
    if not (names is None or np.iterable(names)):
        raise InputError(f"{option} takes the names of regressors, not {names!r}.")
    return None if names is None else (names,) if isinstance(names, str) else tuple(names)

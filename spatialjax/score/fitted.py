"""From a finished search to a labelled result, with a warning for all that is amiss."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from spatialjax.core.errors import (
    InputError,
    InvertibilityWarning,
    quote,
)
from spatialjax.core.solution import Solution
from spatialjax.data.labels import Axes
from spatialjax.data.panel import Panel
from spatialjax.results.fit import Fit
from spatialjax.results.inference import Derived, Inference
from spatialjax.results.labelling import dated_fields
from spatialjax.results.problems import Problem, bound_problems, caveats, search_problems, warn_all
from spatialjax.score.estimation import Request
from spatialjax.score.labels import Labels, entry_labels
from spatialjax.score.system import System

_REMEDY = "Try more `starts`, a `start` of your own, a fixed persistence or a simpler model."


class Solved(NamedTuple):
    """A search's result, with the model and system that gave it. `loglik` overrides an approximate value."""

    model: Any
    system: System
    solution: Solution
    loglik: float | None = None
    problems: tuple[Problem, ...] = ()


def _row_names(system: System, labels: Labels) -> list[str]:
    layout = system.layout()
    return layout.rows(lambda name: entry_labels(labels, name, *layout.shapes[name]))


def _omegas(system: System, values: Any, rows: list[str]) -> Iterator[Derived]:
    """`omega = (1 - persistence) * level`, the recursion's intercept as the papers write it."""
    slices = system.layout().slices
    for name in system.dynamic:
        j = slices[f"{name}_persistence"].start
        for i in range(len(rows))[slices.get(f"{name}_level", slice(0))]:
            row = rows[i].replace(f"{name}_level", f"{name}_omega", 1)
            yield Derived(row, (1 - values[j]) * values[i], {i: 1 - values[j], j: -values[i]}, after=j)


def _bound_remarks(system: System, solution: Solution) -> Iterator[str]:
    params, on_bound = solution.params, solution.status.on_bound
    for name in system.dynamic:
        if on_bound[f"{name}_{system.impulse}"]:
            yield f"The {system.impulse} of zero makes {name} constant: make it static."
        if on_bound[f"{name}_persistence"] and params[f"{name}_persistence"] > 0:
            yield f"{name} is close to a random walk, so its level is only its first value."
    if np.all(on_bound.get("nu", False)) and np.all(params["nu"] > 100):
        yield "The errors look normal: use the normal law."


def _inference(
    system: System, solution: Solution, request: Request, rows: list[str]
) -> tuple[Inference, int]:
    """The estimates with their derivatives, and the number of free parameters."""
    layout, keep = system.layout(), np.asarray(solution.interior)
    values = layout.flatten(solution.params, np)
    uncounted = ~np.isnan(request.fixed)
    for name in system.dynamic:
        # A gain fixed at zero removes all that it switches from the model.
        if request.fixed[layout.slices[f"{name}_{system.impulse}"].start] == 0:
            vectors = [vector for vector, owner in system.directions().items() if owner == name]
            uncounted |= layout.mask(f"{name}_persistence", *vectors)
    masks = map(layout.mask, system.directions())
    normalised = [mask for mask in masks if not values[mask & uncounted].any()]
    constraints = [(values * mask)[keep] for mask in normalised if (mask & keep).any()]
    inference = dataclasses.replace(
        Inference.of(solution, layout, rows, ~np.isnan(request.fixed)),
        persistences=layout.mask(*(f"{name}_persistence" for name in system.dynamic)),
        constraints=np.reshape(constraints, (len(constraints), keep.sum())),
        derived=tuple(_omegas(system, values, rows)),
    )
    return inference, int(np.sum(~uncounted)) - len(normalised)


def _remarks(system: System) -> Iterator[str]:
    """How to read the table."""
    if system.dynamic:
        shock = "gain * s[t]" if system.impulse == "gain" else "sd * N(0, 1)"
        yield (
            f"On the link scale, f[t+1] = omega + persistence * f[t] + {shock}, with omega = "
            f"(1 - persistence) * level. The z tests of {system.impulse} and persistence do not test "
            "constancy."
        )
    if system.directions():
        yield "The factor has level zero. Its loadings have mean square one and a positive sum."


def assemble(solved: Solved, panel: Panel, request: Request, covariance: str) -> Fit:
    """Filter at the estimates, label everything, and warn."""
    system, solution = solved.system, jax.device_get(solved.solution)
    model = solved.model._aligned(panel.units)
    units = model._own_units()
    axes = Axes(panel.times, panel.units if units is None else units, panel.names, panel.axes.common)
    model, labels = model._with(fitted_to=axes), model._labels(axes)
    result, states, rate = jax.device_get(model._engine.diagnosed(system, solved.solution.params))
    if not np.isfinite(result.loglik):
        raise InputError(
            f"No start gave a finite likelihood: {result.status.message}, first at date "
            f"{quote(panel.times[int(result.status.first_bad)])}. Check that y is in the law's support "
            "there, and that the starting and fixed values suit the data."
        )
    panel, rows = Panel(np.asarray(panel.y), np.asarray(panel.X), axes), _row_names(system, labels)
    inference, count = _inference(system, solution, request, rows)
    problems = [*solved.problems, *model._problems(system, solution, result.paths, panel)]
    problems += search_problems(solution, rows, _REMEDY)
    problems += bound_problems(inference.on_bound, *_bound_remarks(system, solution))
    if rate is not None and not rate < 1:
        message = (
            f"The filter is not invertible: its contraction rate is {rate:.4f}, so it never forgets its "
            "start and the standard errors do not apply. Try another scaling or a smaller, fixed gain."
        )
        problems.append((InvertibilityWarning, message))
    problems += caveats(inference, covariance)
    warn_all(problems)

    title, details = model._describe()
    parts = {
        "model": model,
        "title": title,
        "details": details,
        "remarks": tuple(_remarks(system)),
        "status": solution.status,
        "loglik": float(result.loglik) if solved.loglik is None else solved.loglik,
        "nparams": count,
        "inference": inference,
        "covariance_kind": covariance,
        **dated_fields(
            panel,
            {name: result.paths[name] for name in system.reported()},
            result.contributions,
            functools.partial(entry_labels, labels),
        ),
        "notes": tuple(message for _, message in problems),
        "states": states,
        "state": result.state,
        "contraction": None if rate is None else float(rate),
        "request": request,
    }
    return model._result(**{field.name: parts[field.name] for field in dataclasses.fields(model._result)})

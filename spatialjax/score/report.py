"""From a finished search to a labelled result, with a warning for all that is amiss."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialjax.core.arrays import on_host
from spatialjax.core.errors import InputError, InvertibilityWarning, quote
from spatialjax.data.labels import Axes
from spatialjax.data.panel import Panel
from spatialjax.estimation.inference import Derived, Inference, LinkScale
from spatialjax.estimation.model import Solved
from spatialjax.estimation.problems import (
    Problem,
    bound_problems,
    caveats,
    fragility_problems,
    search_problems,
)
from spatialjax.estimation.solution import Solution
from spatialjax.results.fit import Fit
from spatialjax.results.labelling import dated_fields
from spatialjax.score import arguments
from spatialjax.score.labels import entry_labels
from spatialjax.score.likelihood import ScoreLikelihood
from spatialjax.score.system import System

_REMEDY = "Try more `starts`, a `start` of your own, a fixed persistence or a simpler model."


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
        if on_bound[gain := f"{name}_{system.impulse}"] and params[gain] == 0:
            negative = f", or allow a negative gain by bounds={{{gain!r}: (-np.inf, None)}}"
            remedy = "make it static" + (negative if system.impulse == "gain" else "")
            yield f"The {system.impulse} of zero makes {name} constant: {remedy}."
        if on_bound[f"{name}_persistence"] and params[f"{name}_persistence"] > 0.999:
            yield f"{name} is close to a random walk, so its level is only its first value."
    if np.all(on_bound.get("nu", False)) and np.all(params["nu"] > 100):
        yield "The errors look normal: use the normal law."


def _inference(system: System, solution: Solution, rows: list[str]) -> tuple[Inference, int]:
    """The estimates with their derivatives, and the number of free parameters."""
    space, keep = solution.space, solution.interior
    layout, uncounted = space.layout, ~space.free
    values = layout.flatten(solution.params, np)
    for name in system.dynamic:
        # A gain fixed at zero removes all that it switches from the model.
        if space.fixed[layout.slices[f"{name}_{system.impulse}"].start] == 0:
            vectors = [vector for vector, owner in system.directions().items() if owner == name]
            uncounted |= layout.mask(f"{name}_persistence", *vectors)
    masks = map(layout.mask, system.directions())
    normalised = [mask for mask in masks if not values[mask & uncounted].any()]
    constraints = [(values * mask)[keep] for mask in normalised if (mask & keep).any()]
    point: Any = solution.point if space.shear is None else solution.point + space.shear @ solution.point
    persistences = layout.mask(*(f"{name}_persistence" for name in system.dynamic))
    inference = Inference.at(
        solution,
        rows,
        constraints=np.reshape(constraints, (len(constraints), keep.sum())),
        derived=tuple(_omegas(system, values, rows)),
        link=LinkScale(point, np.diag(solution.jacobian), np.stack(space.box[:2]), persistences),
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


def assemble(
    solved: Solved, likelihood: ScoreLikelihood, covariance: str | None
) -> tuple[Fit, list[Problem]]:
    """Filter at the estimates, and label everything. Without a `covariance`, the caller sees to that."""
    solution, panel, system = solved.solution, on_host(solved.data.panel), likelihood.system
    model = solved.model._aligned(panel.units)
    units = model._own_units()
    axes = Axes(panel.times, panel.units if units is None else units, panel.names, panel.axes.common)
    model, labels = model._with(fitted_to=axes), model._labels(axes)
    result, states, rate = likelihood.at_estimates(solution.params, solution.log_densities)
    if not np.isfinite(result.loglik):
        raise InputError(
            f"No start gave a finite likelihood: {result.status.message}, first at date "
            f"{quote(panel.times[int(result.status.first_bad)])}. Check that y is in the law's support "
            "there, and that the starting and fixed values suit the data."
        )
    panel, rows = Panel(panel.y, panel.X, axes), arguments.parameters(system, labels).rows()
    inference, count = _inference(system, solution, rows)
    problems = [*solved.problems, *model._problems(system, solution, result.paths, panel)]
    problems += search_problems(solution, rows, _REMEDY)
    problems += fragility_problems({"": solution}, rows, panel.times)
    problems += bound_problems(inference.on_bound, *_bound_remarks(system, solution))
    if rate is not None and not rate < 1:
        message = (
            f"The filter is not invertible: its contraction rate is {rate:.4f}, so it never forgets its "
            "start and the standard errors do not apply. Try another scaling or a smaller, fixed gain."
        )
        problems.append((InvertibilityWarning, message))
    problems += caveats(inference, covariance) if covariance else ()

    title, details = model._describe()
    parts = {
        "model": model,
        "title": title,
        "details": details,
        "remarks": tuple(_remarks(system)),
        "status": solution.status,
        "loglik": float(result.loglik if solved.status is None else solved.status.loglik),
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
        "request": solved.request,
    }
    kind = model._result_type
    return kind(**{field.name: parts[field.name] for field in dataclasses.fields(kind)}), problems

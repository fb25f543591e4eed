"""Turn the optimiser's solution into a labelled result, with its warnings."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialjax.core.arrays import Params, on_host
from spatialjax.core.errors import InputError, InvertibilityWarning, StabilityWarning, quote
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
from spatialjax.score.panels.correction import largest_root
from spatialjax.score.system import System

_PENALISED = (
    "The estimates maximise the log-likelihood less the penalty. The log-likelihood and the criteria shown "
    "exclude the penalty, and the standard errors ignore the bias that it causes. Under a prior, "
    'covariance="hessian" approximates the posterior.'
)
_REMEDY = "Try more `starts`, a `start` of your own, a fixed persistence or a simpler model."


def _omegas(system: System, values: Any, rows: list[str]) -> Iterator[Derived]:
    """`omega = (1 - persistence) * level`, the recursion's intercept as the papers write it."""
    slices, recursion = system.layout().slices, system.recursion
    for name in system.dynamic:
        memories = [slices[one].start for one in recursion.lags(name, "persistence") if one in slices]
        if (
            not memories
            or name in recursion.per_entry
            or recursion.drivers_of(name)
            or system.has_own_update()
        ):
            continue
        rest = 1 - values[memories].sum()
        for i in range(len(rows))[slices.get(f"{name}_level", slice(0))]:
            row = rows[i].replace(f"{name}_level", f"{name}_omega", 1)
            yield Derived(
                row, rest * values[i], {i: rest} | dict.fromkeys(memories, -values[i]), after=memories[-1]
            )


def _bound_remarks(system: System, solution: Solution) -> Iterator[str]:
    params, on_bound = solution.params, solution.status.on_bound
    for name in system.dynamic:
        gain, memory = f"{name}_{system.impulse}", f"{name}_persistence"
        if gain in params and np.all(on_bound[gain] & (params[gain] == 0)):
            negative = f"allow a negative gain by bounds={{{gain!r}: (-np.inf, None)}}"
            if not system.needs_gain(name) or system.recursion.drivers_of(name):
                yield f"The gain of {name} is zero. You could {negative}."
            else:
                remedy = "make it static" + f", or {negative}" * (system.impulse == "gain")
                yield f"The {system.impulse} of zero makes {name} constant: {remedy}."
        if memory in params and np.any(on_bound[memory] & (params[memory] > 0.999)):
            option = " Try random_walk=True." * (system.impulse == "gain")
            yield f"{name} is close to a random walk, so its level is only its first value.{option}"
    if np.all(on_bound.get("nu", False)) and np.all(params["nu"] > 100):
        yield "The errors look normal: use the normal distribution."


def _explosive(system: System, params: Params) -> Iterator[Problem]:
    """Warn of a non-stationary state. With several lags, the persistences are not restricted."""
    for name in system.dynamic:
        lags = [params[one] for one in system.recursion.lags(name, "persistence") if one in params]
        if len(lags) > 1 and (root := largest_root(np.reshape(lags, (len(lags), -1)))) >= 1:
            message = (
                f"The persistences of {name} have a root of modulus {root:.3f}, so its state is not "
                "stationary and has no mean. Use lower orders, or a random walk."
            )
            yield StabilityWarning, message


def _inference(system: System, solution: Solution, rows: list[str]) -> tuple[Inference, int]:
    """The estimates with their derivatives, and the number of free parameters."""
    space, keep = solution.space, solution.interior
    layout, switch = space.layout, np.asarray(space.box.switch)
    values = layout.flatten(solution.params, np)
    # A gain fixed at zero removes its persistence and loadings from the model, so they are not counted.
    uncounted = ~space.free | ((switch >= 0) & (space.fixed[switch] == 0))
    masks = map(layout.mask, system.directions())
    shares = layout.mask(*(name for name, _, link in space.links if link == "shares"))
    normalised = [values * mask for mask in masks if not values[mask & uncounted].any()]
    normalised += [shares * 1.0] * bool((shares & space.free).any())
    constraints = [normal[keep] for normal in normalised if normal[keep].any()]
    point: Any = solution.point if space.shear is None else solution.point + space.shear @ solution.point
    linked = {name for name, _, link in space.links if link == "tanh"}
    persistences = layout.mask(*{f"{name}_persistence" for name in system.dynamic} & linked)
    point, slopes = np.where(shares, values, point), np.where(shares, 1.0, np.diag(solution.jacobian))
    inference = Inference.at(
        solution,
        rows,
        constraints=np.reshape(constraints, (len(constraints), keep.sum())),
        derived=tuple(_omegas(system, values, rows)),
        link=LinkScale(point, slopes, np.stack(space.box[:2]), persistences),
    )
    if (last := shares & keep).sum() == 1:
        # A single free share is determined by the others, since they sum to one.
        inference = dataclasses.replace(inference, flags=np.where(last, "on a bound", inference.flags))
    return inference, int(np.sum(~uncounted)) - len(normalised)


def _remarks(system: System) -> Iterator[str]:
    """The notes on how to read the table of estimates."""
    recursion = system.recursion
    if system.has_own_update():
        yield "The states follow the model's own update, on the link scale."
    elif set(system.dynamic) - set(recursion.random_walk):
        shock = "gain * s[t]" if system.impulse == "gain" else "sd * N(0, 1)"
        yield (
            f"On the link scale, f[t+1] = omega + persistence * f[t] + {shock}, with omega = "
            f"(1 - persistence) * level. The z tests of {system.impulse} and persistence do not test "
            "constancy."
        )
    if recursion.orders:
        yield (
            "A number after a coefficient's name is its lag, and the persistence in omega is the sum over "
            "all lags."
        )
    if recursion.random_walk:
        yield "A random walk is f[t+1] = f[t] + gain * s[t] on the link scale, and starts at its level."
    if recursion.drivers:
        yield "The drivers of a date, times their coefficients, are added to that date's f."
    if system._relative():
        yield "Shares are the softmax of their states, whose levels are log odds against the first matrix."
    if system.directions():
        yield "The factor has level zero. Its loadings have mean square one and a positive sum."


def assemble(
    solved: Solved, likelihood: ScoreLikelihood, covariance: str | None
) -> tuple[Fit, list[Problem]]:
    """Filter at the estimates and label the result. Without a `covariance`, give no warnings on it."""
    solution, panel, system = solved.solution, on_host(solved.data.panel), likelihood.system
    model = solved.model._aligned(panel.units)
    units = model._own_units()
    axes = Axes(panel.times, panel.units if units is None else units, panel.names, panel.axes.common)
    model, labels = model._with(fitted_to=axes, penalty=None), model._labels(axes)
    cost = 0.0 if likelihood.penalty is None else float(likelihood.penalty(solution.params))
    if not np.isfinite(cost):
        raise InputError(
            "The penalty or log prior is not finite at the starting values. Pass a `start` where it is."
        )
    densities = solution.log_densities + cost / len(panel.times)
    result, states, rate = likelihood.at_estimates(solution.params, densities)
    if not np.isfinite(result.loglik):
        raise InputError(
            f"No start gave a finite likelihood: {result.status.message}, first at date "
            f"{quote(panel.times[int(result.status.first_bad)])}. "
            f"{model._failure_advice(system, result.status)}"
        )
    panel, rows = Panel(panel.y, panel.X, axes), arguments.parameters(system, labels).rows()
    inference, count = _inference(system, solution, rows)
    problems = [*solved.problems, *model._problems(system, solution, result.paths, panel)]
    problems += _explosive(system, solution.params)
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
    remarks = tuple(_remarks(system))
    if likelihood.penalty is not None:
        details["Penalty"] = f"{cost:.3f} at the estimates" + ", from a prior" * (
            likelihood.penalty.role != "penalty"
        )
        remarks += (_PENALISED,)
    parts = {
        "model": model,
        "title": title,
        "details": details,
        "remarks": remarks,
        "status": solution.status,
        "loglik": float(result.loglik if solved.status is None else solved.status.loglik + cost),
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

"""From a finished search to a labelled result, with a warning for all that is amiss."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from spatialjax.core.arrays import Params
from spatialjax.core.errors import (
    BoundWarning,
    ConvergenceWarning,
    InferenceWarning,
    InputError,
    InvertibilityWarning,
    listing,
    quote,
    warn,
)
from spatialjax.core.status import Code
from spatialjax.data.panel import Panel
from spatialjax.results.fit import Fit
from spatialjax.results.inference import Derived, Inference
from spatialjax.score import filtering
from spatialjax.score.arguments import Labels, entry_labels
from spatialjax.score.estimation import Request, Solution
from spatialjax.score.system import System


@dataclass(frozen=True, eq=False, repr=False)
class ScoreFit(Fit):
    """A fitted score-driven model.

    Attributes:
        state: The states for the date after the sample, on the link scale.
        contraction: The factor by which the filter shrinks an error in its state per date, on average.
            It is below one for an invertible filter, and None for a static model.
    """

    state: Params
    contraction: float | None

    def statistics(self) -> dict[str, str]:
        extra = {} if self.contraction is None else {"Contraction rate": f"{self.contraction:.4f}"}
        return super().statistics() | extra


def _row_names(system: System, labels: Labels) -> list[str]:
    return [
        row
        for name, shape in system.layout().shapes.items()
        for row in ([f"{name}[{label}]" for label in entry_labels(labels, name, *shape)] if shape else [name])
    ]


def _omegas(system: System, values: Any, rows: list[str]) -> Iterator[Derived]:
    """`omega = (1 - persistence) * level`, the recursion's intercept as the papers write it."""
    slices = system.layout().slices
    for name in system.dynamic:
        j = slices[f"{name}_persistence"].start
        for i in range(*slices[f"{name}_level"].indices(len(rows))):
            row = rows[i].replace(f"{name}_level", f"{name}_omega", 1)
            yield Derived(row, (1 - values[j]) * values[i], {i: 1 - values[j], j: -values[i]}, after=j)


def labelled_paths(paths: Params, times: pd.Index, labels: Labels) -> dict[str, Any]:
    """Each path as a series or frame on `times`."""
    return {
        name: pd.Series(np.array(path), index=times, name=name)
        if path.ndim == 1
        else pd.DataFrame(np.array(path), index=times, columns=entry_labels(labels, name, path.shape[1]))
        for name, path in paths.items()
    }


def _search_problems(solution: Solution, rows: list[str]) -> Iterator[tuple[type[Warning], str]]:
    status = solution.status
    if status.code == Code.NOT_CONCAVE:
        involved = listing(
            row for row, weight in zip(rows, solution.weakest, strict=True) if abs(weight) > 0.2
        )
        cause = f" The data do not determine {involved or 'some parameters'}: fix or drop one of them."
    else:
        cause = " Try more `starts`, a `start` of your own, t errors or a simpler model."
    if not status.converged:
        yield ConvergenceWarning, f"The estimates are not a certified maximum: {status.message}.{cause}"
    elif solution.highest > status.loglik + 1e-3:
        message = (
            f"One search reached a log-likelihood of {solution.highest:.3f} without finding a maximum there, "
            "as happens where the filter is erratic. The estimates are the best certified maximum."
        )
        yield ConvergenceWarning, message


def _bound_problems(
    system: System, solution: Solution, rows: list[str]
) -> Iterator[tuple[type[Warning], str]]:
    layout, params = system.layout(), solution.params
    on_bound = layout.flatten(solution.status.on_bound, np)
    if not on_bound.any():
        return
    message = (
        f"On a bound: {listing(row for row, hit in zip(rows, on_bound, strict=True) if hit)}. "
        "The other standard errors treat such an estimate as known."
    )
    for name in system.dynamic:
        if solution.status.on_bound[f"{name}_gain"]:
            message += (
                f" The gain of zero makes {name} constant and its persistence meaningless: make it static."
            )
        if solution.status.on_bound[f"{name}_persistence"] and params[f"{name}_persistence"] > 0:
            message += f" {name} is close to a random walk, so its level is only its first value."
    if np.all(solution.status.on_bound.get("nu", False)) and np.all(params["nu"] > 100):
        message += " The errors look normal: use the normal law."
    yield BoundWarning, message


def assemble(
    model: Any,
    panel: Panel,
    system: System,
    request: Request,
    solution: Solution,
    labels: Labels,
    covariance: str,
) -> ScoreFit:
    """Filter at the estimates, label everything, and warn."""
    result, rate = jax.device_get(filtering.diagnosed(system, solution.params))
    solution, layout = jax.device_get(solution), system.layout()
    if not result.status.ok:
        raise InputError(
            f"No start gave a finite likelihood: {result.status.message}, first at date "
            f"{quote(panel.times[int(result.status.first_bad)])}. Check that y is in the law's support "
            "there, and that the starting and fixed values suit the data."
        )
    rows, values = _row_names(system, labels), layout.flatten(solution.params, np)
    fixed, on_bound = ~np.isnan(request.fixed), layout.flatten(solution.status.on_bound, np)
    keep = solution.interior
    inference = Inference(
        layout=layout,
        rows=rows,
        values=values,
        flags=np.select([fixed, on_bound, ~keep], ["fixed", "on a bound", "not identified"], ""),
        point=np.asarray(solution.point),
        slopes=np.asarray(solution.slopes),
        hessian=np.asarray(solution.hessian)[np.ix_(keep, keep)],
        scores=np.asarray(solution.scores)[keep],
        derived=tuple(_omegas(system, values, rows)),
    )
    problems = [*_search_problems(solution, rows), *_bound_problems(system, solution, rows)]
    if rate is not None and not rate < 1:
        message = (
            f"The filter is not invertible: its contraction rate is {rate:.4f}, so it never forgets its "
            "start and the standard errors do not apply. Try t errors, another scaling or a fixed gain."
        )
        problems.append((InvertibilityWarning, message))
    if caveat := inference.caveat(covariance):
        problems.append((InferenceWarning, caveat))
    for category, message in problems:
        warn(message, category)

    title, details = model.describe()
    return ScoreFit(
        model=model,
        panel=panel,
        title=title,
        details=details,
        status=solution.status,
        loglik=float(result.loglik),
        inference=inference,
        covariance_kind=covariance,
        paths=labelled_paths({name: result.paths[name] for name in system.reported()}, panel.times, labels),
        notes=tuple(message for _, message in problems),
        state=result.state,
        contraction=None if rate is None else float(rate),
    )

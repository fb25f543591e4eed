"""The warnings that any search for a maximum can give rise to."""

from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np

from spatialjax.core.errors import ConvergenceWarning, listing, warn
from spatialjax.core.layout import Layout
from spatialjax.core.solution import Solution
from spatialjax.core.status import Code

Problem: TypeAlias = tuple[type[Warning], str]


def warn_all(problems: Iterable[Problem]) -> None:
    for category, message in problems:
        warn(message, category)


def search_problems(solution: Solution, rows: list[str], remedy: str) -> Iterator[Problem]:
    """What keeps the estimates from being the certified, highest maximum. `rows` names the coordinates."""
    status = solution.status
    if status.code == Code.NOT_CONCAVE:
        involved = listing(
            row for row, weight in zip(rows, solution.weakest, strict=True) if abs(weight) > 0.2
        )
        remedy = f"The data do not determine {involved or 'some parameters'}: fix or drop one of them."
    if not status.converged:
        yield ConvergenceWarning, f"The estimates are not a certified maximum: {status.message}. {remedy}"
    elif solution.highest > status.loglik + 1e-3:
        message = (
            f"One search reached a log-likelihood of {solution.highest:.3f} without finding a maximum there, "
            "as happens where the filter is erratic. The estimates are the best certified maximum."
        )
        yield ConvergenceWarning, message


def bound_message(solution: Solution, layout: Layout, rows: list[str]) -> str | None:
    """The start of a `BoundWarning`, if any estimate is on a bound."""
    on_bound = layout.flatten(solution.status.on_bound, np)
    if not on_bound.any():
        return None
    return (
        f"On a bound: {listing(row for row, hit in zip(rows, on_bound, strict=True) if hit)}. "
        "The other standard errors treat such an estimate as known."
    )

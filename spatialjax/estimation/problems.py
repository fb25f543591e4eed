"""The warnings that maximum likelihood estimation can give, for any family of models."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from spatialjax.core.errors import (
    BoundWarning,
    ConvergenceWarning,
    InferenceWarning,
    OutlierWarning,
    listing,
    quote,
    warn,
)
from spatialjax.core.status import Code
from spatialjax.estimation.covariance import definite_inverse
from spatialjax.estimation.inference import Inference
from spatialjax.estimation.solution import Solution

# A second maximum is reported if it is at most this much lower, and lies this many standard errors away.
_NEARLY_AS_HIGH, _ELSEWHERE = 2.0, 2.0
# Dynamics that add less than this to the log-likelihood are weak, and always have many shallow maxima.
_WEAK_DYNAMICS = 5.0
# A date dominates if it has this share of the sandwich's variance, and moves the estimates this many
# standard errors. Among fewer dates than the last number, that happens by chance.
_DOMINANT_SHARE, _DOMINANT_MOVE, _ENOUGH_DATES = 0.5, 3.0, 30

# A bias of this many standard errors takes the coverage of a 95% interval down to 91%.
BIAS_THAT_MATTERS = 0.6

Problem: TypeAlias = tuple[type[Warning], str]


def warn_all(problems: Iterable[Problem]) -> None:
    for category, message in problems:
        warn(message, category)


def search_problems(solution: Solution, rows: list[str], remedy: str) -> Iterator[Problem]:
    """Warnings if the optimiser did not converge, or saw a higher point. `rows` names the coordinates."""
    status = solution.status
    if status.code == Code.NOT_CONCAVE:
        involved = listing(
            row for row, weight in zip(rows, solution.weakest, strict=True) if abs(weight) > 0.2
        )
        remedy = f"The data do not determine {involved or 'some parameters'}: fix or drop one of them."
    if not status.converged:
        yield ConvergenceWarning, f"The optimiser did not converge: {status.message}. {remedy}"
    elif solution.highest.loglik > status.loglik + 1e-3:
        message = (
            f"One optimiser run reached a log-likelihood of {solution.highest.loglik:.3f} without finding a "
            "maximum there, as happens where the filter is erratic. The estimates are from the best run that "
            "converged."
        )
        yield ConvergenceWarning, message


def _hessian_covariance(solution: Solution) -> np.ndarray | None:
    keep = np.asarray(solution.interior)
    return definite_inverse(solution.hessian[np.ix_(keep, keep)])


def rival_maximum(solution: Solution, rows: list[str]) -> str | None:
    """Describe another maximum, if it is nearly as high and lies several standard errors away."""
    loglik, rival, layout = solution.status.loglik, solution.rival, solution.space.layout
    close = 0 < loglik - rival.loglik < _NEARLY_AS_HIGH and loglik - solution.constant > _WEAK_DYNAMICS
    if not (close and solution.status.converged) or (matrix := _hessian_covariance(solution)) is None:
        return None
    slopes = solution.jacobian[:, solution.interior]
    errors = np.sqrt(np.sum(slopes @ matrix * slopes, axis=1))
    ours, theirs = (layout.flatten(params, np) for params in (solution.params, rival.params))
    apart = np.flatnonzero((np.abs(theirs - ours) > _ELSEWHERE * errors) & (errors > 0))
    values = ", ".join(f"{rows[k]} = {theirs[k]:.4g}" for k in apart[:4])
    return f"only {loglik - rival.loglik:.2g} lower in log-likelihood, at {values}" if values else None


def dominant_date(solution: Solution) -> tuple[int, float] | None:
    """The row of a date that outweighs all others together, and its share of the estimates' variance."""
    if solution.scores.shape[1] < _ENOUGH_DATES or (matrix := _hessian_covariance(solution)) is None:
        return None
    scores = solution.scores[solution.interior]
    moves = np.sum(scores * (matrix @ scores), axis=0)
    if not moves.max() > max(_DOMINANT_MOVE**2, _DOMINANT_SHARE * moves.sum()):
        return None
    return int(moves.argmax()), float(moves.max() / moves.sum())


def fragility_problems(
    solutions: Mapping[str, Solution], rows: list[str], times: pd.Index
) -> Iterator[Problem]:
    """Warnings about second maxima and dominant dates.

    A key names a series, as in " of 'DAX'", or is empty.
    """
    rivals, dates = [], []
    for where, solution in solutions.items():
        if rival := rival_maximum(solution, rows):
            rivals.append(f"The likelihood{where} has another maximum, {rival}.")
        if date := dominant_date(solution):
            share = f"{date[1]:.0%} of the estimates' sandwich variance"
            dates.append(f"The date {quote(times[date[0]])} dominates the likelihood{where}, with {share}.")
    if rivals:
        advice = (
            "The data hardly choose between the two, and the standard errors do not show this. Pass those "
            "values as `start` to see the other."
        )
        yield ConvergenceWarning, _first_few(rivals, advice)
    if dates:
        advice = (
            "Such a likelihood often has several maxima, and the optimiser may have missed the highest. "
            "Check the data there, or use a distribution with heavier tails."
        )
        yield OutlierWarning, _first_few(dates, advice)


def _first_few(sentences: list[str], advice: str, most: int = 8) -> str:
    rest = [f"The same holds for {len(sentences) - most} more series."] if len(sentences) > most else []
    return " ".join([*sentences[:most], *rest, advice])


def bound_problems(hit: Iterable[str], *remarks: str, errors: bool = True) -> Iterator[Problem]:
    """A warning if the estimates `hit` are on a bound, or there are `remarks` on one."""
    parts = [f"On a bound: {names}."] if (names := listing(hit)) else []
    if parts or remarks:
        closing = ["The other standard errors treat a bound as known."] * errors
        yield BoundWarning, " ".join([*parts, *remarks, *closing])


def caveats(inference: Inference, kind: str, can_cluster: bool = False) -> Iterator[Problem]:
    """A warning if standard errors of this kind are missing or unreliable."""
    if caveat := inference.caveat(kind, can_cluster):
        yield InferenceWarning, caveat

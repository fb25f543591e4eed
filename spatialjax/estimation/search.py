"""The search for the highest maximum: optimiser runs from several starts, each followed by a check.

Like the optimiser, it is an `init` and a `step` that work on NumPy arrays and on traced ones.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from spatialjax.core import linalg
from spatialjax.core.arrays import AnyArray, Flag, Scalar, cond, namespace, select
from spatialjax.core.status import Code
from spatialjax.estimation import convergence, optimiser
from spatialjax.estimation.convergence import Convergence, Derivatives
from spatialjax.estimation.likelihood import Candidate, Objective, Plan, Points, Start
from spatialjax.estimation.optimiser import Run
from spatialjax.estimation.space import Box, Mask, Vector

# The optimiser runs that the first start and the last may take, and those that the others may.
_RUNS_AT_ENDS, _RUNS_BETWEEN = 8, 3
# A run longer than this has moved far from the Hessian that it began with.
_LONG_RUN = 20
# Log-likelihoods closer than this belong to the same maximum.
_SAME = 1e-4
# A run would only find the best maximum again if it is within `_NEAR` standard errors of it, or if it is
# within `_FAR` and the likelihood there is quadratic up to this relative error.
_NEAR, _FAR, _AGREEMENT = 0.1, 4.0, 0.4
# A probe moves a coefficient this far from zero, and is followed up at most this often.
_NUDGE, _MOST_PROBES = 1e-3, 4
MOST_RESERVE = 32
# The most starts that an accelerator runs at once.
_SIDE_BY_SIDE = 4


class Task(NamedTuple):
    """What is the same for all the starts. For the last three, see `Likelihood` and `Request`."""

    objective: Objective
    plan: Plan
    free: Mask
    box: Box
    tolerance: float
    precision: float
    max_iterations: Any


class Height(NamedTuple):
    loglik: Scalar
    point: Vector


class Search(NamedTuple):
    """The state of the search over all the starts.

    Attributes:
        current: The start in progress. The plan's come first, and then `further` from `offset` on.
        total: The number of starts. At `current == total` the best result is finished, if it needs that.
        runs: The optimiser runs that this start has had, of which the last ended at `latest`.
        known: The last derivatives.
        highest: The highest point of any run, whether or not it converged.
        rival: The highest maximum besides the best.
        constant: The log-likelihood without dynamics.
        extensions: How often further starts were looked for.
    """

    current: Int[AnyArray, ""]
    total: Int[AnyArray, ""]
    offset: Int[AnyArray, ""]
    further: Points
    runs: Int[AnyArray, ""]
    anchor: Vector
    latest: Vector
    known: Derivatives
    best: Candidate
    highest: Height
    rival: Height
    constant: Scalar
    evaluations: Int[AnyArray, ""]
    extensions: Int[AnyArray, ""]


class Outcome(NamedTuple):
    """The result of one check and the optimiser run after it.

    Attributes:
        over: The start is finished.
        repeated: The run was on its way to the best maximum so far.
        beaten: It was, or it settled at a lower point.
        commit: See `Start`.
        latest: Where the run ended.
    """

    candidate: Candidate
    over: Flag
    repeated: Flag
    beaten: Flag
    commit: Flag
    latest: Vector
    evaluations: Int[AnyArray, ""]


def init(task: Task, dates: int) -> Search:
    plan, first = task.plan, task.plan.first
    zero, infinity, no = np.int64(0), np.float64(np.inf), np.False_
    known = Derivatives.unknown(first.size, dates)
    known = known if plan.hessian is None else known._replace(hessian=plan.hessian)
    unchecked = Convergence(zero, infinity, infinity, task.free, task.free, first, first, known.hessian)
    return Search(
        current=zero,
        total=plan.count + zero,
        offset=plan.count + zero,
        further=np.zeros((MOST_RESERVE, first.size)),
        runs=zero,
        anchor=first,
        latest=first,
        known=known,
        best=Candidate(first, infinity, no, no, known, unchecked),
        highest=Height(-infinity, first),
        rival=Height(-infinity, first),
        constant=plan.constant + np.float64(0),
        evaluations=zero,
        extensions=zero,
    )


def unfinished(state: Search) -> Flag:
    finished = state.best.converged & state.best.all_optimised
    return (state.current < state.total) | ((state.current == state.total) & ~finished)


def _next_start(task: Task, state: Search) -> Start:
    """The plan's next start, or a further one, or the point from which to go on."""
    xp, free, no = namespace(state.anchor), task.free, np.False_

    def planned() -> Start:
        start = task.plan.start(state.current, state.anchor)
        return start._replace(commit=xp.asarray(start.commit))

    def other() -> Start:
        final = state.current >= state.total
        further = state.further[xp.minimum(state.current - state.offset, MOST_RESERVE - 1)]
        point = select(final, state.best.point, further)
        return Start(point, select(final, point, state.anchor), free, free, xp.asarray(no))

    start = cond(state.current < task.plan.count, planned, other)
    again = start._replace(point=state.latest, fallback=state.latest, stale=start.free)
    return select(state.runs > 0, again, start)


def _leads_to(best: Candidate, run: Run) -> Flag:
    """Whether a run is so close to a known maximum that it would only find it again.

    That is so next to it, and further away if the loss and the gradient are those of its quadratic expansion.
    """
    xp, check = namespace(run.point), best.convergence
    gap, above = run.point - best.point, run.loss - best.loss
    expected = check.definite @ gap
    square = gap @ expected
    residual = xp.where(check.interior, (run.gradient - expected) * check.scale, 0.0)
    # An upper bound on the squared distance, in standard errors, by which a Newton step would miss it.
    error = residual @ residual / check.curvature
    quadratic = (error < _AGREEMENT**2 * square) & (abs(2 * above - square) < _AGREEMENT * square)
    quadratic &= (square < _FAR**2) & xp.all(check.interior | (gap == 0))
    return (above >= 0) & (quadratic | ((above < _NEAR**2) & (square < _NEAR**2)))


def _attempt(task: Task, state: Search) -> Outcome:
    """Compute the Hessian and check convergence. Unless this start is then finished, run the optimiser.

    Beginning at the Hessian makes a run indifferent to the parameters' units. A run that beats the best so
    far is followed by another step, to check it or go on.
    """
    xp, objective, box, best = namespace(state.anchor), task.objective, task.box, state.best
    start, final = _next_start(task, state), state.current >= state.total
    checking, all_optimised = final | (state.runs > 0), (start.free == task.free).all()
    known = objective.derivatives(start.point, start.free & start.stale, state.known, checking)
    check = convergence.check(known, start.point, start.free, box, task.tolerance)
    converged = check.code == int(Code.OK)
    allowed = xp.where(final | (state.current == 0), _RUNS_AT_ENDS, _RUNS_BETWEEN)
    closing = checking & (converged | (state.runs >= allowed) | (-known.loss > task.plan.ceiling))

    # No gradient leads away from a saddle, so step along its direction of negative curvature.
    saddle = (check.code == int(Code.NOT_CONCAVE)) & (check.curvature < -1e-6)
    kick = xp.clip(0.1 * check.scale * check.weakest, -0.1 * box.stride, 0.1 * box.stride)
    budget, comparable = (
        xp.where(closing, 0, task.max_iterations),
        best.converged & best.all_optimised & ~checking,
    )

    def has_reached_best(run: Run) -> Flag:
        return comparable & _leads_to(best, run)

    run = objective.loop(
        lambda run: (
            optimiser.unfinished(run, task.precision, budget)
            & ~has_reached_best(run)
            & (-run.loss < task.plan.ceiling)
        ),
        lambda run: optimiser.step(run, objective.value_and_gradient, start.free, box),
        optimiser.init(
            start.point + xp.where(saddle & check.interior, kick, 0.0),
            xp.where(start.free, start.fallback, start.point),
            check.definite,
        ),
    )
    settled = run.decrement <= task.tolerance**2
    # A short run that settled needs no check if it only leads on to later starts.
    leads_on = settled & ~all_optimised & (run.evaluations <= _LONG_RUN)
    repeated = has_reached_best(run)
    beaten = repeated | (best.converged & settled & (run.loss > best.loss - task.tolerance**2) & ~final)
    over = closing | leads_on | beaten

    loss = xp.where(closing, xp.where(xp.isnan(known.loss), np.inf, known.loss), run.loss)
    point, sound = xp.where(closing, start.point, run.point), xp.where(closing, converged, leads_on)
    candidate = Candidate(point, loss, sound, all_optimised, known, check)
    return Outcome(candidate, over, repeated, beaten, start.commit, run.point, run.evaluations)


def _continued(state: Search, outcome: Outcome) -> Search:
    """The state from which the start in progress goes on."""
    return state._replace(
        runs=state.runs + 1,
        latest=outcome.latest,
        known=outcome.candidate.derivatives,
        evaluations=state.evaluations + outcome.evaluations,
    )


def _recorded(state: Search, outcome: Outcome) -> Search:
    """Compare an outcome with the best so far, and move to the next start if this one is over."""
    xp, best, final = namespace(state.anchor), state.best, state.current >= state.total
    candidate, over, repeated, beaten = outcome[:4]
    point, loss, sound, all_optimised = candidate[:4]
    # A point that did not converge may sit on a spike of an erratic filter, so any other outranks it.
    better = xp.where(sound == best.converged, loss < best.loss - 1e-9, sound)
    wins = over & ~beaten & (better | final)
    loser = select(wins, Height(-best.loss, best.point), Height(-loss, point))
    two_maxima = over & ~repeated & (sound | beaten) & all_optimised & best.converged & best.all_optimised
    rival = two_maxima & (abs(loss - best.loss) > _SAME) & (loser.loglik > state.rival.loglik)
    best = select(wins, candidate, best)
    return _continued(state, outcome)._replace(
        current=state.current + over,
        runs=xp.where(over, 0, state.runs + 1),
        anchor=xp.where(outcome.commit & over, best.point, state.anchor),
        best=best,
        highest=select(-loss > state.highest.loglik, Height(-loss, point), state.highest),
        rival=select(rival, loser, state.rival),
        constant=xp.where((state.current == 0) & ~all_optimised, -loss, state.constant),
    )


def step(task: Task, state: Search) -> Search:
    """Take the start in progress one optimiser run further."""
    return _recorded(state, _attempt(task, state))


def step_side_by_side(task: Task, state: Search) -> Search:
    """Finish several starts at once, up to the first that later ones depend on. It needs traced arrays.

    They cannot stop early on meeting each other, so they take more evaluations than one after another would,
    but fewer steps in sequence.
    """
    numbers = state.current + np.arange(_SIDE_BY_SIDE)
    commits = jax.vmap(lambda k: _next_start(task, state._replace(current=k)).commit)(numbers)
    wanted = (numbers == state.current) | ((numbers < state.total) & (commits.cumsum() == commits))

    def go_on(carry: tuple[Search, Outcome]) -> tuple[Search, Outcome]:
        outcome = _attempt(task, carry[0])
        return _continued(carry[0], outcome), outcome

    def finish(number: Int[AnyArray, ""], is_wanted: Flag) -> Outcome:
        own, no = state._replace(current=number, evaluations=0 * number), np.False_
        nothing = Outcome(state.best, ~is_wanted, no, no, no, state.latest, own.evaluations)
        own, outcome = task.objective.loop(lambda carry: ~carry[1].over, go_on, (own, nothing))
        return outcome._replace(evaluations=own.evaluations)

    def record(now: Search, row: tuple[Flag, Outcome]) -> tuple[Search, None]:
        return select(row[0], _recorded(now, row[1]), now), None

    return jax.lax.scan(record, state, (wanted, jax.vmap(finish)(numbers, wanted)))[0]


def _probe(task: Task, best: Candidate, wanted: Flag) -> tuple[Points, Any]:
    """A start at other values of the coordinates that are switched off, if the likelihood can rise there.

    Where a coefficient is zero, the check tests its slope only at the values where those coordinates happened
    to stop. The slope may be positive at others.
    """
    xp, box = namespace(best.point), task.box
    idle = box.idle(best.point) & task.free
    switches = ((box.switch[:, None] == np.arange(len(idle))[None, :]) & idle[:, None]).any(axis=0)
    nudged = xp.where(switches & task.free & ~idle, _NUDGE, best.point)
    points = xp.where(idle[None, :], task.plan.probes, nudged[None, :])
    values = task.objective.logliks(points, wanted)
    return points[values.argmax()][None], values.max() > 1e-5 - best.loss


def _extended(task: Task, state: Search) -> Search:
    """Add the plan's reserve after the first starts, and otherwise a probe."""
    xp, plan, best, zero = namespace(state.anchor), task.plan, state.best, 0 * state.total

    def queued(points: Points, count: Any) -> tuple[Points, Any]:
        return xp.concatenate([points, state.further])[:MOST_RESERVE], xp.minimum(count + zero, MOST_RESERVE)

    further = none = state.further, zero
    if (reserve := plan.reserve) is not None:
        further = cond(
            state.extensions == 0, lambda: queued(*reserve(best, state.anchor, state.constant)), lambda: none
        )
    if plan.probes is not None:
        wanted = (
            (further[1] == 0)
            & (state.extensions <= _MOST_PROBES)
            & (task.box.idle(best.point) & task.free).any()
        )
        further = select(wanted, queued(*_probe(task, best, wanted)), further)
    return state._replace(
        current=xp.where(further[1] > 0, state.total, state.total + 1),
        total=state.total + further[1],
        offset=state.total,
        further=further[0],
        extensions=state.extensions + 1,
    )


def _polished(best: Candidate, box: Box) -> Candidate:
    """Take the check's own Newton step, which squares the error of a converged point at no cost."""
    xp, interior = namespace(best.point), best.convergence.interior
    gradient = xp.where(interior, best.derivatives.gradient, 0.0)
    move = -linalg.solve_definite(optimiser.restrict(best.convergence.definite, interior), gradient)
    point = best.point + move
    inside = xp.all(~interior | ((point > box.lower) & (point < box.upper)))
    moved = best.derivatives._replace(
        log_densities=best.derivatives.log_densities + move @ best.derivatives.scores
    )
    closer = best._replace(point=point, loss=best.loss + gradient @ move / 2, derivatives=moved)
    return select(best.converged & inside & (best.convergence.gradient <= 1e-3), closer, best)


def maximise(task: Task, dates: int) -> Search:
    """Run a search to its end."""
    loop = task.objective.loop

    def in_turn(state: Search) -> Search:
        return loop(unfinished, lambda now: step(task, now), state)

    def side_by_side(state: Search) -> Search:
        return loop(unfinished, lambda now: step_side_by_side(task, now), state)

    def all_starts(state: Search) -> Search:
        if isinstance(task.plan.count, int) and task.plan.count == 1:
            return in_turn(state)
        return task.objective.by_platform(state, in_turn, side_by_side)

    if task.plan.reserve is None and task.plan.probes is None:
        state = all_starts(init(task, dates))
    else:
        state = loop(unfinished, lambda now: _extended(task, all_starts(now)), init(task, dates))
    return state._replace(best=_polished(state.best, task.box))

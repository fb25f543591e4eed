"""Starting values for the optimiser in a score-driven model.

We fit the static model first, and then add the dynamic parameters one at a time. The starts for each are
based on the best fit without it, so adding a dynamic parameter never lowers the likelihood.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from spatialjax.core.arrays import Flag, Params, Scalar, cond, is_traced, namespace
from spatialjax.core.compilation import compiled
from spatialjax.core.recursion import State
from spatialjax.core.xla import single_kernel, unrolled_scan
from spatialjax.estimation.likelihood import Candidate, Objective, Plan, Points, Start
from spatialjax.estimation.space import ParameterSpace, Request, Vector
from spatialjax.score.filtering import begin
from spatialjax.score.system import Row, System

# The starts after the first. Each is a pair: the share of an error in the state that one date corrects, and
# the persistence. Local maxima differ mostly in the persistence.
_RECIPES = np.array(
    [
        *[(0.05, 0.9), (0.15, 0.4), (0.02, 0.99), (0.3, 0.95), (0.05, -0.5), (0.005, 0.97)],
        *[(0.4, 0.7), (0.02, 0.7), (0.1, 0.995), (0.5, 0.0), (0.02, -0.9)],
    ]
)
MOST_STARTS, _DEFAULT_STARTS = 1 + len(_RECIPES), 4
# The persistences of the score test, on the link scale.
_GRID = np.linspace(-3.6, 3.6, 32)
_LARGEST_FIRST_SHARE = 0.1
# The median of a squared standard normal, and the ratio of mean to median response that counts as extreme.
_MEDIAN_SQUARE, _DOMINATED = 0.455, 4.0
# We look for another peak of the likelihood at these multiples of the best gain, if a single date accounts
# for this share of the squared scores of the gain.
_FURTHER_GAINS, _NOTABLE_SHARE = 1.15 ** np.arange(1, 17), 0.18
# If the filter explodes at larger gains and a single date accounts for this share of the squared scores of
# the gain, there may be a higher maximum.
_DOMINANT_SHARE = 0.3
# If there is any such sign of another maximum, we scan a wider range of gains at each of these persistences.
_SCANNED_PERSISTENCES = np.array([0.9, 0.5, 0.8, 0.0, 0.96])
# Peaks can be a few percent wide, but so fine a scan is affordable only up to this many observations.
_SCANNED_RANGE, _FINE_SCAN, _COARSE_SCAN, _MOST_FOR_FINE_SCAN = (0.25, 100.0), 176, 12, 50_000


class Stages(NamedTuple):
    """The dynamic parameters that have a gain, in the order in which they are added.

    Each mask has a row for each such stage and a column for each entry of the parameter vector.

    Attributes:
        gains: The mask of the first gain.
        persistences: The mask of the first persistence, which a random walk lacks.
        further: The mask of the coefficients of further lags, and of a user's own recursion.
        linear: Whether the persistence is optimised without a link, as it is if there are several lags.
    """

    names: tuple[str, ...]
    gains: Bool[np.ndarray, "S P"]
    persistences: Bool[np.ndarray, "S P"]
    further: Bool[np.ndarray, "S P"]
    linear: Bool[np.ndarray, " S"]

    @classmethod
    def of(cls, system: System, space: ParameterSpace) -> "Stages":
        layout, lags = space.layout, system.recursion.lags
        names = tuple(name for name in system.dynamic if f"{name}_{system.impulse}" in layout.shapes)
        own = [system.own_coefficients() * (name == names[0]) for name in names]
        masks = (
            [layout.mask(f"{name}_{system.impulse}") for name in names],
            [layout.mask(f"{name}_persistence") for name in names],
            [
                layout.mask(*lags(name, "gain")[1:], *lags(name, "persistence")[1:], *more)
                for name, more in zip(names, own, strict=True)
            ],
        )
        gains, persistences, further = (
            np.array(rows, dtype=bool).reshape(len(names), layout.size) for rows in masks
        )
        return cls(
            names,
            gains,
            persistences,
            further,
            np.array([len(lags(name, "persistence")) > 1 for name in names]),
        )

    def as_link(self, which: Any, coordinates: Any) -> Any:
        """Map a stage's persistence to the arctanh scale. A random walk gets the top of the grid."""
        xp = namespace(which, coordinates)
        if self.linear.any():
            coordinates = xp.where(
                xp.asarray(self.linear)[which], xp.arctanh(xp.clip(coordinates, -0.9999, 0.9999)), coordinates
            )
        return xp.where(xp.asarray(self.persistences.any(axis=1))[which], coordinates, _GRID[-1])

    def from_link(self, which: Any, values: Any) -> Any:
        xp = namespace(which, values)
        return (
            xp.where(xp.asarray(self.linear)[which], xp.tanh(values), values) if self.linear.any() else values
        )


class Statistics(NamedTuple):
    """Statistics of the scores, computed with every state at its level.

    Attributes:
        responses: The score times the scaled score.
        information: The sum of the squared scores.
        slopes: For each persistence on the grid, the likelihood's derivative in the gain.
        squares: For each such persistence, the sum of the squared derivatives of the state in the gain.
    """

    responses: Float[Array, "T D"]
    information: Float[Array, " D"]
    slopes: Float[Array, "grid D"]
    squares: Float[Array, "grid D"]


@compiled()
def score_statistics(system: System, params: Params) -> Statistics:
    context, dated = begin(system, params)

    def scores(row: Row) -> tuple[State, State]:
        score = context.of_density(jax.grad(context.log_density)(context.level, row))
        return score, context.scale(score, context.level, row)

    def accumulate(carry: Array, row: tuple[State, State, Flag]) -> tuple[Array, None]:
        (move, slope, squares), (raw, scaled, real) = carry, row
        following = np.tanh(_GRID)[:, None] * move + scaled[None, :]
        return jnp.stack([following, slope + move * raw[None, :], squares + real * move**2]), None

    raw, scaled = lax.map(scores, dated) if system.is_sequential() else jax.vmap(scores)(dated)
    scan = single_kernel(
        lambda *rows: unrolled_scan(accumulate, jnp.zeros((3, len(_GRID), raw.shape[1])), rows)[0]
    )
    _, slopes, squares = scan(raw, scaled, system.is_real().astype(float))
    return Statistics(raw * scaled, jnp.sum(raw**2, axis=0), slopes, squares)


class Rule(abc.ABC):
    """Starting values for the gain and the persistence of the stage number `which`."""

    is_cheap = False

    @abc.abstractmethod
    def start(self, anchor: Vector, which: Int[Array, ""], attempt: Int[Array, ""]) -> tuple[Scalar, Scalar]:
        """The gain, and the persistence on the link scale."""


class ScoreRule(Rule):
    """Choose a gain by the share of an error in the state that it corrects, which is free of units.

    The first attempt uses the persistence at which the score test of a zero gain is largest, and a Newton
    step in the gain. When the signal is weak and there are many maxima, this usually leads to the highest
    one.
    """

    def __init__(self, system: System, space: ParameterSpace) -> None:
        self.system, self.space = system, space
        layout, moving, self._stages = system.score_layout(), system.moving(), Stages.of(system, space)
        self._states = np.array([layout.mask(name) * moving for name in self._stages.names])
        self.is_cheap = not system.is_sequential()
        self._last: tuple[bytes, Any] = b"", None

    def _statistics(self, anchor: Vector) -> Statistics:
        if is_traced(anchor):
            return score_statistics(self.system, self.space.params(anchor))
        if self._last[0] != anchor.tobytes():
            found = jax.device_get(score_statistics(self.system.padded(), self.space.params(anchor)))
            self._last = anchor.tobytes(), found._replace(responses=found.responses[: len(self.system.y)])
        return self._last[1]

    def start(self, anchor: Vector, which: Int[Array, ""], attempt: Int[Array, ""]) -> tuple[Scalar, Scalar]:
        xp, space, statistics = namespace(anchor), self.space, self._statistics(anchor)
        states = xp.asarray(self._states)[which]
        responses = statistics.responses @ states / states.sum()
        response, typical = (
            xp.where(responses.any(), responses.mean(), 1.0),
            xp.median(responses) / _MEDIAN_SQUARE,
        )
        dominated = (typical > 0) & (response > _DOMINATED * typical)
        gain, persistence = (xp.asarray(masks.argmax(axis=1))[which] for masks in self._stages[1:3])
        lower, upper = (xp.where(space.free, limit, anchor) for limit in space.box[:2])
        ends = self._stages.as_link(which, xp.stack([lower[persistence], upper[persistence]]))
        allowed = abs(_GRID - xp.clip(xp.clip(_GRID, ends[0], ends[1]), *_GRID[[0, -1]])) < 0.12
        information = statistics.information @ states / (len(self.system.y) * states.sum())
        slope, curvature = statistics.slopes @ states, information * (statistics.squares @ states)
        signs = xp.where((upper[gain] <= 0) | ((lower[gain] < 0) & (slope < 0)), -1.0, 1.0)
        best = xp.argmax(xp.where(allowed, signs * slope / xp.sqrt(curvature), -np.inf))
        share = xp.fmin(xp.fmax(response * (signs * slope / curvature)[best], 1e-4), _LARGEST_FIRST_SHARE)
        share, memory = xp.vstack([xp.stack([share, xp.tanh(_GRID)[best]]), _RECIPES])[attempt]
        # A few extreme dates can make up nearly all of the mean response, and every gain would then be tiny.
        response = xp.where(dominated & (attempt > 0) & (attempt % 2 == 0), typical, response)
        return signs[best] * share / response, xp.arctanh(memory)


def normalised(system: System, space: ParameterSpace) -> list[tuple[Bool[np.ndarray, " P"], Flag]]:
    """The mask of each vector whose length and sign are arbitrary, and whether to normalise it.

    It needs no normalisation if an entry is fixed at a non-zero value.
    """
    masks = map(space.layout.mask, system.directions())
    return [(mask, (space.free | (space.fixed == 0) | ~mask).all()) for mask in masks]


def _as_params(system: System, guess: Params) -> Params:
    """Convert starting values for one date's parameters into starting values for `params`."""
    declared, levels = system.declare(), {}
    for name in system.dynamic:
        level = declared[name].unconstrain(guess[name])
        levels[f"{name}_level"] = level[1:] - level[0] if declared[name].link == "softmax" else level
    return {name: (guess | levels).get(name, one.start) for name, one in system.estimated().items()}


def _first(
    system: System, space: ParameterSpace, request: Request, guess: Params
) -> tuple[Vector, Vector, Flag]:
    """The static start, the same with the user's dynamic values, and whether the user gave all values."""
    guess, layout, stages = _as_params(system, guess), space.layout, Stages.of(system, space)
    xp = namespace(guess, request, space)
    own, guessed = layout.flatten(guess, xp), xp.isnan(request.start) & space.free
    for mask, _ in normalised(system, space):
        # Fixed entries set the vector's length and sign, which its start must share.
        pins = xp.where(mask & ~space.free, own, 0.0)
        factor = (pins @ xp.nan_to_num(space.fixed)) / (pins @ pins)
        own = xp.where(mask & (abs(factor) > 0), factor * own, own)
    chosen, complete = xp.where(guessed, own, request.start), ~guessed.any()
    dynamics = (stages.gains | stages.persistences | stages.further).any(axis=0)
    first = xp.where(dynamics & ~complete, own, chosen)
    return space.point(layout.unflatten(first)), space.point(layout.unflatten(chosen)), complete


def _later_peaks(values: Float[Array, "lines gains"]) -> Float[Array, "lines gains"]:
    """The values at the local maxima of each line that follow a dip, and minus infinity elsewhere."""
    xp = namespace(values)
    rising, edge = values[:, 1:] > values[:, :-1], xp.zeros((len(values), 1), dtype=bool)
    after_dip = xp.cumsum(~rising, axis=1) > 0
    return xp.where(xp.hstack([edge, rising & after_dip]) & ~xp.hstack([rising, edge]), values, -np.inf)


def _scan(
    system: System,
    space: ParameterSpace,
    objective: Objective,
    rule: Rule,
    which: int,
    best: Candidate,
    anchor: Vector,
    static: Scalar,
    allowed: Flag,
) -> tuple[Points, Bool[Array, " S"]]:
    """Find further starts for one dynamic parameter by scanning its gain, and flag those worth a run.

    An unbounded score, as of counts, makes the filter overshoot at a large gain. The highest maximum may then
    be a narrow ridge just short of where the filter explodes, beyond a valley that no optimiser crosses.
    """
    stages = Stages.of(system, space)
    xp, at = namespace(anchor), stages.gains[which].argmax()
    gain, persistence = (f"{stages.names[which]}_{part}" for part in (system.impulse, "persistence"))
    lower, upper, allowed = space.box.lower[at], space.box.upper[at], allowed & space.free[at]
    origin, moves = xp.where(best.converged, best.point, anchor), best.converged & (best.point[at] != 0)
    # A gain that did not converge is usually too large. For one of zero, the scale is its standard error.
    own = xp.where(
        best.point[at] == 0, xp.where(upper > 0, 0.3, -0.3) * best.convergence.scale[at], best.point[at]
    )
    own = xp.where(best.converged, own, own / 30)
    squares = best.derivatives.scores[at] ** 2
    moves &= squares.max() > _NOTABLE_SHARE * squares.sum()
    further = objective.logliks(space.varied(origin, {gain: own * _FURTHER_GAINS}), allowed & moves)
    dominated = squares.max() > _DOMINANT_SHARE * squares.sum()
    # Where the filter is erratic there are peaks everywhere, but they are far below the static model.
    has_peak = _later_peaks(xp.append(-best.loss, further)[None]).max() > 2 * static + best.loss
    either_sign, explodes = (
        (lower < 0) & (upper > 0),
        moves & (further.min() < static - 100 * abs(static)),
    )
    wanted = allowed & (~best.converged | either_sign | has_peak | (dominated & explodes))

    fine = system.y.size <= _MOST_FOR_FINE_SCAN and rule.is_cheap
    multiples, lines = (
        np.geomspace(*_SCANNED_RANGE, _FINE_SCAN if fine else _COARSE_SCAN),
        len(_SCANNED_PERSISTENCES),
    )

    def peaks() -> tuple[Points, Bool[Array, " S"]]:
        signs = xp.where(either_sign & (np.arange(lines) % 2 == 1), -1, 1)
        columns = {
            gain: xp.outer(signs * own, multiples).ravel(),
            persistence: np.repeat(
                stages.from_link(which, np.arctanh(_SCANNED_PERSISTENCES)), len(multiples)
            ),
        }
        points = space.varied(origin, columns)
        values = objective.logliks(points, wanted).reshape(lines, -1)
        both = xp.concatenate([_later_peaks(values), values])
        chosen = points.reshape(lines, len(multiples), -1)[np.tile(np.arange(lines), 2), both.argmax(axis=1)]
        return chosen, xp.isfinite(both.max(axis=1)) & xp.append(
            xp.ones(lines, bool), both[lines:].max(axis=1) > both[:lines].max(axis=1)
        )

    return cond(wanted, peaks, lambda: (xp.zeros((2 * lines, len(anchor))), xp.zeros(2 * lines, dtype=bool)))


def _without_stages(system: System, space: ParameterSpace, firsts: Points, each: Any, complete: Flag) -> Plan:
    """Starts for a static model, or for a user's recursion without gains, whose coefficients are varied."""
    xp, own = namespace(firsts), space.layout.mask(*system.own_coefficients())
    if not own.any():
        return Plan.from_points(firsts, xp.where(complete, 1, len(firsts)), space.free)
    # The points of a Kronecker sequence, which spread evenly over a cube.
    moves = (
        2 * ((0.5 + np.outer(np.arange(MOST_STARTS), np.sqrt(2.0 + 3 * np.arange(len(own))) + 0.1)) % 1) - 1
    )
    first, count = firsts[0], xp.where(complete, 1, each)
    sizes = (own & space.free) * xp.where(xp.isinf(space.box.stride), abs(first) / 2, 0.75)

    def start(k: Array, _: Vector) -> Start:
        point = space.within_limits(first + sizes * xp.asarray(moves)[k])
        return Start(point, first, space.free, space.free, k == count - 1)

    return Plan(first, start, count)


def plan(system: System, space: ParameterSpace, request: Request, objective: Objective, rule: Rule) -> Plan:
    """The sequence of optimiser runs: the static model, and then each dynamic parameter in turn.

    With several dynamic parameters, the earlier ones are tried again once all have been added. If the user
    gives a complete `start`, there is a single run from it.
    """
    guess, stages = system.guess(), Stages.of(system, space)
    first, chosen, complete = _first(system, space, request, guess)
    xp, free, count = namespace(first), space.free, len(stages.names)
    firsts = xp.stack(
        [first, *(_first(system, space, request, other)[0] for other in system.other_guesses(guess))]
    )
    each, given = xp.where(request.starts > 0, request.starts, _DEFAULT_STARTS), ~xp.isnan(request.start)
    if not count:
        return _without_stages(system, space, firsts, each, complete)
    gains, memories = stages.gains, stages.persistences
    dynamics, turns = gains | memories | stages.further, np.array([*range(count), *range(count - 1)])
    stale = dynamics.any(axis=0) | space.layout.mask(*system.directions())
    # The coefficients of further lags suit only the gain and the persistence with which they were found.
    lags = stages.further & ~space.layout.mask(*system.own_coefficients())[None, :]

    def placed(anchor: Vector, which: Any, gain: Any, persistence: Any) -> Vector:
        point = xp.where(xp.asarray(gains)[which] & free, gain, anchor)
        point = xp.where(xp.asarray(lags)[which] & free, 0.0, point) if lags.any() else point
        return space.within_limits(
            xp.where(xp.asarray(memories)[which] & free, stages.from_link(which, persistence), point)
        )

    def static(k: Array) -> Start:
        point, moving = firsts[k], free & (complete | ~dynamics.any(axis=0))
        return Start(
            point, xp.where(gains.any(axis=0), 0.0, point), moving, free, complete | (k == len(firsts) - 1)
        )

    def dynamic(k: Array, anchor: Vector) -> Start:
        turn, attempt = xp.divmod(k - len(firsts), each)
        which = xp.asarray(turns)[turn]
        point = placed(anchor, which, *rule.start(anchor, which, attempt))
        point = xp.where(given & xp.asarray(dynamics)[which] & (attempt == 0), chosen, point)
        waiting = (dynamics & (np.arange(count) > turn)[:, None]).any(axis=0)
        commit = (attempt == each - 1) & (turn < len(turns) - 1)
        return Start(
            point, xp.where(xp.asarray(gains)[which], 0.0, point), free & ~waiting, xp.asarray(stale), commit
        )

    def start(k: Array, anchor: Vector) -> Start:
        return cond(k < len(firsts), lambda: static(k), lambda: dynamic(k, anchor))

    def reserve(best: Candidate, anchor: Vector, static: Scalar) -> tuple[Points, Any]:
        allowed = ~complete & (each >= _DEFAULT_STARTS)
        scans = [
            _scan(system, space, objective, rule, which, best, anchor, static, allowed)
            for which in range(count)
        ]
        points, useful = (xp.concatenate(parts) for parts in zip(*scans, strict=True))
        return points[xp.argsort(~useful, stable=True)], useful.sum()

    return Plan(first, start, xp.where(complete, 1, len(firsts) + len(turns) * each), reserve)

"""Maximum likelihood from several starts, ending in a certificate. Runs under `jit` and `vmap`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from spatialjax.core.arrays import Flag, Scalar, select
from spatialjax.core.climb import Box, Mask, Vector, climb
from spatialjax.core.curvature import Certificate, Derivatives, Terms, certify, differentiate
from spatialjax.core.status import Code

_TRIES_FIRST, _TRIES_LATER, _TRIES_FINAL = 8, 3, 6
# A climb longer than this has moved far from the Hessian that it began with.
_LONG_CLIMB = 20


class Stage(NamedTuple):
    """One start. `stale` marks the Hessian columns that the previous stage's cannot stand in for.

    With `commit`, the best point so far becomes the anchor from which later starts are made.
    """

    start: Vector
    refuge: Vector
    free: Mask
    stale: Mask
    commit: Flag


class Maximum(NamedTuple):
    """The chosen point, and in `highest` the best log-likelihood of any climb, finished or not."""

    point: Vector
    derivatives: Derivatives
    certificate: Certificate
    highest: Scalar
    evaluations: Int[Array, ""]


class _Progress(NamedTuple):
    stage: Int[Array, ""]
    tries: Int[Array, ""]
    done: Flag
    anchor: Vector
    latest: Vector
    best: Vector
    best_loss: Scalar
    best_settled: Flag
    result: Maximum


def maximize(
    terms: Terms,
    plan: Callable[[Int[Array, ""], Vector], Stage],
    stages: Int[Array, ""],
    anchor: Vector,
    free: Mask,
    box: Box,
    *,
    dates: int,
    tolerance: float,
    budget: Int[Array, ""],
) -> Maximum:
    """Maximise the sum of `terms` from the starts `plan(k, anchor)`, for k below `stages`.

    Each round takes the exact Hessian, which makes the search indifferent to the parameters' units, and
    climbs from it with at most `budget` evaluations. The best climb that settled is then polished until
    it is certified. All rounds share one loop, so gradient and Hessian are each compiled once.
    """
    value_and_gradient = jax.value_and_grad(lambda point: -terms(point).sum())

    def advance(state: _Progress) -> _Progress:
        final, again = state.stage >= stages, state.tries > 0
        stage = plan(jnp.minimum(state.stage, stages - 1), state.anchor)
        start = jnp.where(again, state.latest, jnp.where(final, state.best, stage.start))
        moving = jnp.where(final, free, stage.free)
        columns = moving & (final | again | stage.stale)
        found = differentiate(terms, start, columns, state.result.derivatives)
        verdict = certify(found, start, moving, box, tolerance)
        done = final & ((verdict.code == Code.OK) | (state.tries >= _TRIES_FINAL))

        # No gradient leads away from a saddle, so step along its direction of negative curvature.
        saddle = (verdict.code == Code.NOT_CONCAVE) & (verdict.curvature < -1e-6)
        kick = jnp.clip(0.1 * verdict.scale * verdict.weakest, -0.1 * box.stride, 0.1 * box.stride)
        refuge = jnp.where(final | again, start, stage.refuge)
        top = climb(
            value_and_gradient,
            start + jnp.where(saddle & verdict.interior, kick, 0.0),
            refuge,
            verdict.metric,
            moving,
            box,
            jnp.where(done, 0, budget),
        )

        settled = top.decrement <= tolerance**2
        # The first stage anchors all others, and a stale metric can make it look settled too soon.
        doubtful = ~settled | ((state.stage == 0) & (top.evaluations > _LONG_CLIMB))
        allowed = jnp.where(state.stage == 0, _TRIES_FIRST, _TRIES_LATER)
        repeat = final | (doubtful & jnp.isfinite(top.loss) & (state.tries + 1 < allowed))
        # An unsettled climb may sit on a spike of a chaotic filter, so any settled one outranks it.
        better = jnp.where(settled == state.best_settled, top.loss < state.best_loss - 1e-9, settled)
        best, best_loss, best_settled = select(
            better & ~repeat,
            (top.point, top.loss, settled),
            (state.best, state.best_loss, state.best_settled),
        )
        return _Progress(
            stage=state.stage + ~repeat,
            tries=jnp.where(repeat, state.tries + 1, 0),
            done=done,
            anchor=jnp.where(stage.commit & ~repeat, best, state.anchor),
            latest=top.point,
            best=best,
            best_loss=best_loss,
            best_settled=best_settled,
            result=Maximum(
                start,
                found,
                verdict,
                jnp.maximum(state.result.highest, -top.loss),
                state.result.evaluations + top.evaluations,
            ),
        )

    size, zero, no = anchor.size, jnp.zeros((), dtype=int), jnp.asarray(False)
    infinity = jnp.asarray(jnp.inf, dtype=float)
    blank = Derivatives(infinity, anchor, jnp.eye(size), jnp.zeros((size, dates)))
    unknown = Certificate(zero, infinity, infinity, free, free, anchor, anchor, blank.hessian)
    result = Maximum(anchor, blank, unknown, -infinity, zero)
    initial = _Progress(zero, zero, no, anchor, anchor, anchor, infinity, no, result)
    return lax.while_loop(lambda state: ~state.done, advance, initial).result

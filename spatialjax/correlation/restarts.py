"""A search that also tries other values of the coordinates that are switched off.

Where a coefficient is zero, the coordinates that it switches off have no effect, so the certificate tests its
slope only at the values where they happened to stop. The slope may be positive at others.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from spatialjax.core import linalg
from spatialjax.core.arrays import select
from spatialjax.core.climb import Box, Mask, Vector, restrict
from spatialjax.core.curvature import Terms
from spatialjax.core.search import Maximum, Stage, maximize
from spatialjax.core.status import Code

TOLERANCE = 1e-3
# A switch is turned on this far, and a gain in log-likelihood must exceed rounding by this much.
_NUDGE, _GAIN = 1e-3, 1e-5
_MOST_ROUNDS = 5


def _best_probe(terms: Terms, point: Vector, settings: Float[Array, "A P"], box: Box) -> tuple[Vector, Array]:
    idle = box.idle(point)
    switches = ((box.switch[:, None] == np.arange(len(point))[None, :]) & idle[:, None]).any(axis=0) & ~idle
    points = jnp.where(idle[None, :], settings, jnp.where(switches, _NUDGE, point)[None, :])
    values = jnp.nan_to_num(lax.map(lambda one: terms(one).sum(), points), nan=-jnp.inf)
    return points[values.argmax()], values.max()


def _polished(found: Maximum, box: Box) -> Maximum:
    """Take the certificate's own Newton step, which squares the error of a certified point at no cost."""
    verdict, known = found.certificate, found.derivatives
    gradient = jnp.where(verdict.interior, known.gradient, 0.0)
    step = -linalg.solve_definite(restrict(verdict.metric, verdict.interior), gradient)
    point = found.point + step
    inside = jnp.all(~verdict.interior | ((point > box.lower) & (point < box.upper)))
    closer = found._replace(point=point, derivatives=known._replace(loss=known.loss + gradient @ step / 2))
    return select((verdict.code == int(Code.OK)) & inside, closer, found)


def search(
    terms: Terms,
    starts: Float[Array, "S P"],
    count: Int[Array, ""],
    settings: Float[Array, "A P"],
    free: Mask,
    box: Box,
    reserve: Callable[[Maximum], Array] | None = None,
    **options: Any,
) -> Maximum:
    """Climb from the first `count` starts, and again while a row of `settings` opens a way up.

    `reserve` sees the first result, and says how many of the next starts to climb from too.
    """

    def climb(starts: Array, count: Array) -> Maximum:
        def plan(k: Array, _: Vector) -> Stage:
            return Stage(starts[k], starts[k], free, free, jnp.asarray(True))

        return maximize(
            terms, plan, count, starts[0], free, box, tolerance=TOLERANCE, precision=TOLERANCE / 5, **options
        )

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        best, starts, count, rounds = state
        found = climb(starts, count)
        better = (rounds == 0) | (
            (found.certificate.code == int(Code.OK)) & (found.derivatives.loss < best.derivatives.loss)
        )
        best = select(better, found, best)._replace(evaluations=best.evaluations + found.evaluations)
        more = (
            jnp.asarray(0)
            if reserve is None
            else lax.cond(rounds == 0, reserve, lambda _: jnp.asarray(0), best)
        )
        point, value = lax.cond(
            (more == 0) & (better | (rounds == 1)) & box.idle(best.point).any(),
            lambda: _best_probe(terms, best.point, settings, box),
            lambda: (best.point, jnp.full((), -jnp.inf)),
        )
        starts = jnp.where(more > 0, jnp.roll(starts, -count, axis=0), starts.at[0].set(point))
        return best, starts, more + (value > _GAIN - best.derivatives.loss), rounds + 1

    blank = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(climb, starts, count))
    state = blank, starts, jnp.asarray(count, dtype=int), jnp.asarray(0)
    return _polished(
        lax.while_loop(lambda state: (state[2] > 0) & (state[3] < _MOST_ROUNDS), advance, state)[0], box
    )

"""Stochastic gradient ascent with optax, with a progress bar where the values are concrete."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core.arrays import Scalar, select
from spatialjax.core.compilation import compiled, is_staged
from spatialjax.core.progress import progress_bar

Objective = Callable[[Any, Any, PRNGKeyArray], Scalar]


class Schedule(NamedTuple):
    steps: int
    rate: float
    optimizer: Any = None
    progress: bool | None = None

    def transformation(self) -> Any:
        import optax

        return self.optimizer or optax.adam(optax.cosine_decay_schedule(self.rate, self.steps), b2=0.95)


class Ascent(NamedTuple):
    """The last values, and the objective at each step.

    `slopes` are the gradients of any values that have `limits`.
    """

    values: Any
    elbo: Float[Array, " steps"]
    slopes: Float[Array, "steps P"] | None


@compiled(static=2, calls=100)
def _steps(
    objective: Objective, schedule: Schedule, carried: Any, context: Any, keys: PRNGKeyArray, limits: Any
) -> tuple[Any, Any]:
    def step(carried: Any, key: PRNGKeyArray) -> tuple[Any, Any]:
        values, memory = carried
        bound, slopes = jax.value_and_grad(objective)(values, context, key)
        updates, memory = schedule.transformation().update(jax.tree.map(jnp.negative, slopes), memory, values)
        values = jax.tree.map(jnp.add, values, updates)
        if limits is not None:
            values = (jnp.clip(values[0], *limits), *values[1:])
        # A step without a finite gradient is skipped. Its bound stays in the trace.
        finite = jnp.isfinite(bound + sum(part.sum() for part in jax.tree.leaves(slopes)))
        return select(finite, (values, memory), carried), (bound, None if limits is None else slopes[0])

    return lax.scan(step, carried, keys)


def ascend(
    objective: Objective, values: Any, context: Any, key: PRNGKeyArray, schedule: Schedule, limits: Any = None
) -> Ascent:
    """Maximise the mean of `objective(values, context, key)` over keys.

    With lower and upper `limits`, the values are a tuple, whose first entry is a vector that stays within
    them.
    """
    keys, carried = jax.random.split(key, schedule.steps), (values, schedule.transformation().init(values))
    if is_staged(values, context, key):
        (values, _), trace = _steps(objective, schedule, carried, context, keys, limits)
        return Ascent(values, *trace)
    traces = []
    length = next(count for count in (5, 4, 3, 2, 1) if schedule.steps % count == 0)
    with progress_bar("Training", schedule.progress, total=schedule.steps) as bar:
        for first in range(0, schedule.steps, length):
            carried, trace = _steps(
                objective, schedule, carried, context, keys[first : first + length], limits
            )
            traces.append(trace)
            if not is_staged(trace):
                bar.set_postfix_str(f"bound {float(trace[0][-1]):.1f}", refresh=False)
            bar.update(length)
    return Ascent(carried[0], *jax.tree.map(lambda *parts: jnp.concatenate(parts), *traces))

"""Evaluate a quantity along the filtered path, at the estimates or over draws of them."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from spatialjax.core.arrays import Params
from spatialjax.score.system import Row, System

Quantity: TypeAlias = Callable[[Any, Params, Row, Any], Array]


@functools.partial(jax.jit, static_argnums=0)
def along(
    quantity: Quantity,
    system: System,
    params: Params,
    states: Float[Array, "rows D"],
    dates: Int[Array, " rows"],
    changes: Params,
    extra: Any,
) -> Array:
    """The quantity for each row of `states`, `dates` and `changes`, which overrides natural values.

    Date -1 stands for the long run: the data are at their means over time.
    """
    raw = system.raw()
    typical = jax.tree.map(lambda a: a.mean(axis=0) if jnp.issubdtype(a.dtype, jnp.floating) else a[-1], raw)

    def one(entry: tuple[Array, Array, Params]) -> Array:
        state, date, change = entry
        row = jax.tree.map(lambda rows, mean: jnp.where(date < 0, mean, rows[date]), raw, typical)
        return quantity(system, system.natural(params, state) | change, row, extra)

    return lax.map(one, (states, dates, changes))

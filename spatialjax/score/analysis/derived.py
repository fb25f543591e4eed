"""Evaluate a quantity along the filtered path, at the estimates or over draws of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from spatialjax.core.arrays import Params
from spatialjax.core.errors import InferenceWarning, InputError, warn
from spatialjax.results.inference import Inference
from spatialjax.score import estimation, filtering
from spatialjax.score.autoregression import Autoregression
from spatialjax.score.system import Row, System

Quantity: TypeAlias = Callable[[Any, Params, Row, Any], Array]

# The most matrix entries that one batch of draws may hold.
_BATCH_ENTRIES = 1_000_000


class Where(NamedTuple):
    """The rows to evaluate. Date -1 is the long run, with the data at their means over time.

    `changes` overrides natural values, and `extra` goes to the quantity as it is.
    """

    dates: Int[np.ndarray, " rows"]
    changes: Params
    extra: Any


def _over_rows(
    system: System, where: Where, states: Array, function: Callable[[Array, Row, Params], Array]
) -> Array:
    raw = system.raw()
    typical = jax.tree.map(lambda a: a.mean(axis=0) if jnp.issubdtype(a.dtype, jnp.floating) else a[-1], raw)

    def one(entry: tuple[Array, Array, Params]) -> Array:
        state, date, change = entry
        return function(
            state,
            jax.tree.map(lambda rows, mean: jnp.where(date < 0, mean, rows[date]), raw, typical),
            change,
        )

    return lax.map(one, (states, where.dates, where.changes))


@functools.partial(jax.jit, static_argnums=0)
def along(
    quantity: Quantity, system: System, params: Params, states: Float[Array, "rows D"], where: Where
) -> Array:
    """The quantity at each row."""

    def at(state: Array, row: Row, change: Params) -> Array:
        return quantity(system.complete(), system.natural(params, state) | change, row, where.extra)

    return _over_rows(system, where, states, at)


@functools.partial(jax.jit, static_argnums=0)
def quantiles(
    quantity: Quantity,
    system: System,
    draws: Params,
    states: Float[Array, "rows draws D"],
    where: Where,
    ranks: Array,
) -> Array:
    """Order statistics of the quantity over the draws, on axis 1. Only one row's draws are held at a time."""
    count = states.shape[1]
    # A user's law may factorise matrices by itself, and those must not be batched: see `core.linalg`.
    built_in = isinstance(system.complete(), Autoregression)
    most = max(_BATCH_ENTRIES // system.y.shape[1] ** 2, 1) if built_in else 1
    batch = max(size for size in range(1, min(most, count) + 1) if count % size == 0)

    def at(row_states: Array, row: Row, change: Params) -> Array:
        def one(entry: tuple[Params, Array]) -> Array:
            return quantity(system.complete(), system.natural(*entry) | change, row, where.extra)

        return jnp.sort(lax.map(one, (draws, row_states), batch_size=batch), axis=0)[ranks]

    return _over_rows(system, where, states, at)


@jax.jit
def _filter_draws(system: System, points: Array, held: Array, rows: Array) -> tuple[Params, Array, Array]:
    def one(point: Array) -> tuple[Params, Array, Array]:
        params = system.layout().unflatten(
            jnp.where(jnp.isnan(held), estimation.constrain(system, point), held)
        )
        context, dated = filtering.begin(system, params)
        states, values = filtering.run(context, dated, context.level)
        return params, states[rows], jnp.isfinite(values).all() & jnp.isfinite(states).all()

    return lax.map(one, points)


def parameter_draws(
    system: System, inference: Inference, kind: str, count: int, seed: int, rows: Int[np.ndarray, " rows"]
) -> tuple[Params, Float[np.ndarray, "draws rows D"]]:
    """Parameters from the estimator's distribution, each with the states that it filters at `rows`."""
    points, held = inference.draw(kind, count, seed), np.where(inference.interior, np.nan, inference.values)
    params, states, good = jax.tree.map(np.array, _filter_draws(system, points, held, rows))
    if not good.all() and type(system.plain()) is not type(system):
        _, states[~good], good[~good] = _filter_draws(system.plain(), points[~good], held, rows)
    if good.mean() < 0.5:
        raise InputError(
            "The filter fails for most draws of the parameters, which are too uncertain for bands."
        )
    if not good.all():
        warn(
            f"The filter failed for {np.sum(~good)} of {count} draws of the parameters; they are left out.",
            InferenceWarning,
        )
    return jax.tree.map(lambda values: values[good], (params, states))

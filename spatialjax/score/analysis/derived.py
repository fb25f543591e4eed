"""Evaluate a quantity along the filtered path, at the estimates or over draws of them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from spatialjax.core.arrays import Params, pad_dates
from spatialjax.core.compilation import compiled
from spatialjax.core.errors import InferenceWarning, InputError, warn
from spatialjax.estimation.inference import Inference
from spatialjax.score import filtering
from spatialjax.score.analysis.quantities import time_effect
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


def _padded(rows: Any) -> Any:
    """Pad arrays with a row per requested date, so that requests of similar length share compiled code."""
    return jax.tree.map(lambda part: pad_dates(part) if len(part) > 1 else part, rows)


def _over_rows(
    system: System, where: Where, states: Array, count: Array, function: Callable[[Array, Row, Params], Array]
) -> Array:
    """`function` at the first `count` rows. The others are padding, which costs no time."""
    raw, real = system.with_drivers(system.raw()), system.is_real()

    def typical(rows: Array) -> Array:
        floating = jnp.issubdtype(rows.dtype, jnp.floating)
        return jnp.tensordot(real / real.sum(), rows, 1) if floating else rows[-1]

    means = jax.tree.map(typical, raw)

    def one(k: Array) -> Array:
        state, date, change = jax.tree.map(lambda part: part[k], (states, where.dates, where.changes))
        row = jax.tree.map(lambda rows, mean: jnp.where(date < 0, mean, rows[date]), raw, means)
        return function(state, row, change)

    # The second use of a jitted function is not traced again.
    one = jax.jit(one)
    blank = jnp.zeros((len(states), *jax.eval_shape(one, count).shape))
    return lax.fori_loop(0, count, lambda k, values: values.at[k].set(one(k)), blank)


def _at_rows(program: Callable[..., Array], states: Any, where: Where, *arguments: Any) -> Any:
    count = len(states)
    states, dates, changes = _padded((states, where.dates, where.changes))
    return np.asarray(program(*arguments, states, Where(dates, changes, where.extra), count))[:count]


@compiled(static=1, calls=100)
def _along(
    quantity: Quantity, system: System, params: Params, states: Array, where: Where, count: Array
) -> Array:
    def at(state: Array, row: Row, change: Params) -> Array:
        return quantity(system.complete(), system.natural(params, state, row) | change, row, where.extra)

    return _over_rows(system, where, states, count, at)


def along(
    quantity: Quantity, system: System, params: Params, states: Float[np.ndarray, "rows D"], where: Where
) -> Any:
    """The quantity at each row."""
    return _at_rows(_along, states, where, quantity, system, params)


@compiled(static=1, calls=100)
def _quantiles(
    quantity: Quantity, system: System, draws: Params, ranks: Array, states: Array, where: Where, count: Array
) -> Array:
    # A user's density may factorise matrices by itself, and those must not be batched: see `core.linalg`.
    built_in, size = isinstance(system.complete(), Autoregression), states.shape[1]
    most = max(_BATCH_ENTRIES // system.y.shape[1] ** 2, 1) if built_in else 1
    batch = max(one for one in range(1, min(most, size) + 1) if size % one == 0)

    def at(row_states: Array, row: Row, change: Params) -> Array:
        def one(entry: tuple[Params, Array]) -> Array:
            return quantity(system.complete(), system.natural(*entry, row) | change, row, where.extra)

        return jnp.sort(lax.map(one, (draws, row_states), batch_size=batch), axis=0)[ranks]

    return _over_rows(system, where, states, count, at)


def quantiles(
    quantity: Quantity,
    system: System,
    draws: Params,
    states: Float[np.ndarray, "rows draws D"],
    where: Where,
    ranks: Any,
) -> Any:
    """Order statistics of the quantity over the draws, on axis 1, computed one row at a time."""
    return _at_rows(_quantiles, states, where, quantity, system, draws, ranks)


@compiled()
def _filter_draws(system: System, draws: Params, rows: Array) -> tuple[Array, Array, Params]:
    def one(params: Params) -> tuple[Array, Array, Params]:
        context, dated = filtering.begin(system, params)
        states, values = filtering.run(context, dated, context.level)
        effects = {name: context.params[name] for name in system.effect_shapes()}
        if system.has_time_effects():
            raw = system.with_drivers(system.raw())
            seen = system.is_real() & jnp.asarray(raw.get("observed", np.ones((1, 1), dtype=bool))).any(
                axis=1
            )
            last = len(seen) - 1 - jnp.argmax(seen[::-1])
            row = {name: part[last] for name, part in raw.items()}
            p = system.natural(context.params, states[last], row)
            effects["last_time_effect"] = time_effect(system.complete(), p, row, None)
        return states[rows], jnp.isfinite(values).all() & jnp.isfinite(states).all(), effects

    return lax.map(one, draws)


def parameter_draws(
    system: System, inference: Inference, kind: str, count: int, seed: int, rows: Int[np.ndarray, " rows"]
) -> tuple[Params, Float[np.ndarray, "draws rows D"]]:
    """Draw parameters from the estimator's distribution, and filter the states at `rows` for each.

    The draws include any unit effects, and the "last_time_effect".
    """
    layout, estimated = inference.layout, system.estimated()
    points, interior, values = map(
        layout.unflatten, (inference.draw(kind, count, seed), inference.interior, inference.values)
    )
    params = {
        name: np.where(interior[name], one.constrain(points[name]), values[name])
        for name, one in estimated.items()
    }
    states, good, effects = jax.tree.map(np.array, _filter_draws(system, params, _padded(rows)))
    if not good.all() and type(system.plain()) is not type(system):
        failed = {name: value[~good] for name, value in params.items()}
        states[~good], good[~good] = _filter_draws(system.plain(), failed, _padded(rows))[:2]
    if "intercept" in effects:
        # The unit effects depend on the drawn parameters, and also have a sampling error of their own.
        variances = params["sigma2"] if "sigma2" in params else np.exp(params["sigma2_level"])
        noise = np.random.default_rng([seed, 1]).standard_normal(effects["intercept"].shape)
        effects["intercept"] += noise * np.sqrt(variances.reshape(count, -1) / inference.scores.shape[1])
    params |= effects
    states = states[:, : len(rows)]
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

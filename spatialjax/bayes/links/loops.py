"""Array operations that are safe and cheap inside a `single_kernel`.

XLA in jaxlib 0.10 hands matrix products, and sums of 4096 floats or more, to a library that a kernel cannot
call. Code in a kernel therefore takes them from here.

On an accelerator, a loop whose length depends on the data waits for the host at each pass. Within
`vectorised`, the same functions use whole vectors and loops of fixed length, and give the same results.
"""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from spatialjax.core.arrays import Scalar, first_rows_from, select
from spatialjax.core.linalg import Square

_MOST_INLINE = 2**12
_vectorised = contextvars.ContextVar("vectorised", default=False)


def vectorised(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` in the form for an accelerator."""

    def call(*arguments: Any) -> Any:
        token = _vectorised.set(True)
        try:
            return function(*arguments)
        finally:
            _vectorised.reset(token)

    return call


def is_vectorised() -> bool:
    return _vectorised.get()


def repeat(count: int, step: Callable[[Array, Any], Any], state: Any, stop: Array | None = None) -> Any:
    """`lax.fori_loop` up to `count`, or to an earlier `stop`. Its index is unsigned, which saves checks."""

    def in_time(now: Any, k: Array) -> tuple[Any, None]:
        return select(stop is None or k < stop, step(k, now), now), None

    if is_vectorised():
        return lax.scan(in_time, state, jnp.arange(count, dtype=jnp.uint32))[0]
    return lax.fori_loop(jnp.uint32(0), jnp.uint32(count) if stop is None else stop, step, state)


def update_first(count: Array, change: Callable[[Any, Any], Any], states: Any, inputs: Any) -> Any:
    """Replace each of the first `count` rows of `states` by `change(that row, its row of inputs)`."""
    if is_vectorised():
        return first_rows_from(count, jax.vmap(change)(states, inputs), states)

    def replace(k: Array, states: Any) -> Any:
        new = change(*jax.tree.map(lambda stack: stack[k], (states, inputs)))
        return jax.tree.map(lambda stack, row: put(stack, k, row), states, new)

    return lax.fori_loop(0, count, replace, states)


def put(array: Array, index: Any, value: Any) -> Array:
    """`array.at[index].set(value)` without a scatter."""
    return lax.dynamic_update_index_in_dim(array, jnp.asarray(value, array.dtype), index, 0)


def only_if(condition: Any, change: Callable[[Any], Any], state: Any) -> Any:
    """Apply `change` to `state` if `condition` holds. Unlike `lax.cond`, this never copies the state."""
    if is_vectorised():
        return select(condition, change(state), state)
    return lax.while_loop(lambda c: c[0], lambda c: (jnp.bool(False), change(c[1])), (condition, state))[1]


def any_of(mask: Bool[Array, " N"], chance: Scalar) -> tuple[Array, Array]:
    """The index of a true entry, chosen uniformly by the uniform number `chance`, and the count of them."""
    count = jnp.sum(mask)
    return at_quantile(mask, (chance * count).astype(int)), count


def at_quantile(masses: Array, rank: Scalar) -> Array:
    """The first index up to which the masses sum to more than `rank`, or else the last."""
    if is_vectorised():
        return jnp.sum(jnp.cumsum(masses)[:-1] <= rank).astype(jnp.uint32)
    place, _ = lax.while_loop(
        lambda c: (c[1] <= rank) & (c[0] < len(masses) - 1),
        lambda c: (c[0] + 1, c[1] + masses[c[0] + 1]),
        (jnp.uint32(0), masses[0].astype(rank.dtype)),
    )
    return place


def total(values: Any) -> Array:
    """Sums along the last axis, written so that XLA does not hand them to its library."""
    return lax.reduce(jnp.asarray(values, float), 0.0, lambda a, b: a - (-b), (jnp.ndim(values) - 1,))


def combine(row: Float[Array, " N"], matrix: Float[Array, "N M"]) -> Float[Array, " M"]:
    """`row @ matrix`. For a large matrix it skips the zeros, of which rows of W are mostly made."""
    if is_vectorised() or (matrix.size <= _MOST_INLINE and matrix.shape[1] > 1):
        return row @ matrix

    def add(j: Array, so_far: Array) -> Array:
        return only_if(row[j] != 0, lambda part: part + row[j] * matrix[j], so_far)

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(len(row)), add, jnp.zeros(matrix.shape[1]))


def add_to_row(matrix: Square, row: Array, factor: Scalar, values: Float[Array, " N"]) -> Square:
    """Add a multiple of `values` to one row. The loop keeps two such steps from copying the matrix."""
    return only_if(factor != 0, lambda old: put(old, row, old[row] + factor * values), matrix)


def add_outer(matrix: Square, lefts: Sequence[Array], rights: Sequence[Array], divisor: Scalar) -> Square:
    """Add outer products over `divisor`. The loop makes XLA finish the vectors, then work in place."""
    lefts = [left * (1 / divisor) for left in lefts]
    return only_if(divisor != 0, lambda old: old + sum(map(jnp.outer, lefts, rights)), matrix)

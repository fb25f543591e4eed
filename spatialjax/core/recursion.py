"""The recursion `f[t+1] = step(f[t], shared, dated[t])`, with derivatives that are quick on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from spatialjax.core import xla
from spatialjax.core.arrays import Scalar

State: TypeAlias = Float[Array, " D"]
Step: TypeAlias = Callable[[State, Any, Any], State]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def iterate(step: Step, first: State, shared: Any, dated: Any) -> Float[Array, "T+1 D"]:
    """All states, from `first` to the one after the last date.

    Reverse mode through a scan whose body holds a gradient is slow. Here the scan yields values only.
    Derivatives come from the local Jacobians of all dates at once, chained by a linear scan, so memory
    grows as T times D squared and as T times one step's work space. `step` must close over no tracer.
    """

    def advance(state: State, row: Any) -> tuple[State, State]:
        return step(state, shared, row), state

    last, states = xla.unrolled_scan(advance, first, dated)
    return jnp.concatenate([states, last[None]])


@partial(iterate.defjvp, symbolic_zeros=True)
def _iterate_jvp(step: Step, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    first, shared, dated = primals
    states = iterate(step, *primals)
    leaves, structure = jax.tree.flatten((shared, dated))
    d_leaves = jax.tree.leaves(tuple(tangents[1:]))
    # Constant inputs, such as large tables, must not be given a tangent of zeros.
    moving = [i for i, tangent in enumerate(d_leaves) if not isinstance(tangent, SymbolicZero)]

    def all_steps(*values: Array) -> Array:
        replaced = dict(zip(moving, values, strict=True))
        inputs = jax.tree.unflatten(structure, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)])
        return jax.vmap(step, (0, None, 0))(states[:-1], *inputs)

    _, impulses = jax.jvp(all_steps, [leaves[i] for i in moving], [d_leaves[i] for i in moving])
    jacobians = jax.vmap(jax.jacfwd(step), (0, None, 0))(states[:-1], shared, dated)

    d_first = jnp.zeros_like(first) if isinstance(tangents[0], SymbolicZero) else tangents[0]
    return states, chained(jacobians, jnp.concatenate([d_first[None], impulses]))


def _solved_by_scan(
    accumulate: Callable[..., Array],
    in_parallel: Callable[..., Array],
    undo: Callable[[Array], Array],
    coefficients: Array,
    inputs: Array,
) -> Array:
    """A linear recursion as a solve, so that its derivatives are such recursions too, forwards or in reverse.

    On a CPU it is one native loop, and on an accelerator it takes about 2 log2(T) steps `in_parallel`.
    """

    if xla.target() == "native":
        return accumulate(coefficients, inputs, reverse=False)

    def solver(reverse: bool) -> Callable[[Any, Array], Array]:
        solve = xla.single_kernel(partial(accumulate, reverse=reverse), partial(in_parallel, reverse=reverse))
        return lambda _, right: solve(coefficients, right)

    return lax.custom_linear_solve(undo, inputs, solver(False), solver(True))


def chained(jacobians: Float[Array, "T D D"], inputs: Float[Array, "T+1 D"]) -> Float[Array, "T+1 D"]:
    """`out[t+1] = jacobians[t] @ out[t] + inputs[t+1]`, from `inputs[0]`."""

    def accumulate(jacobians: Array, inputs: Array, reverse: bool = False) -> Array:
        def chain(last: State, row: tuple[Array, State]) -> tuple[State, State]:
            columns = row[0] if reverse else row[0].T
            return (sum((column * entry for column, entry in zip(columns, last, strict=True)), row[1]),) * 2

        first, rest = (inputs[-1:], inputs[:-1]) if reverse else (inputs[:1], inputs[1:])
        found = lax.scan(chain, first[0], (jacobians, rest), reverse=reverse)[1]
        return jnp.concatenate([found, first] if reverse else [first, found])

    def in_parallel(jacobians: Array, inputs: Array, reverse: bool) -> Array:
        def join(first: Any, second: Any) -> Any:
            return second[0] @ first[0], jnp.einsum("tij,tj->ti", second[0], first[1]) + second[1]

        slopes = jnp.pad(
            jacobians.mT if reverse else jacobians, ((1 - reverse, int(reverse)), (0, 0), (0, 0))
        )
        return lax.associative_scan(join, (slopes, inputs), reverse=reverse)[1]

    # XLA makes a native loop of a scalar chain by itself.
    if inputs.shape[1] == 1 and xla.is_for_cpu():
        return accumulate(jacobians, inputs)

    def undo(out: Array) -> Array:
        return out - jnp.pad(jnp.sum(jacobians * out[:-1, None, :], axis=2), ((1, 0), (0, 0)))

    return _solved_by_scan(accumulate, in_parallel, undo, jacobians, inputs)


def with_growth(
    advance: Callable[[State, Any], tuple[State, Scalar]], first: State, dated: Any
) -> tuple[Float[Array, "T+1 D"], Float[Array, " T"], Float[Array, " T"]]:
    """The states, each date's other output, and the log of the factor by which a small error then grows."""
    # An uneven direction, so that no symmetry of the model hides the slowest mode.
    direction = np.sqrt(np.arange(1.0, len(first) + 1))

    def step(carried: tuple[State, State], row: Any) -> tuple[tuple[State, State], Any]:
        state, error = carried
        following, moved, value = jax.jvp(lambda at: advance(at, row), (state,), (error,), has_aux=True)
        growth = jnp.sqrt(jnp.sum(moved**2))
        return (following, jnp.where(growth > 0, moved / growth, error)), (following, value, jnp.log(growth))

    states, values, logs = lax.scan(step, (first, direction / np.linalg.norm(direction)), dated)[1]
    return jnp.concatenate([first[None], states]), values, logs


def decayed(rate: Scalar, inputs: Float[Array, "T ..."]) -> Float[Array, "T ..."]:
    """`out[t] = rate * out[t-1] + inputs[t]`, from zero. Its derivatives are scans of the same kind."""

    def accumulate(rate: Scalar, inputs: Array, reverse: bool) -> Array:
        return lax.scan(
            lambda last, new: (rate * last + new,) * 2, jnp.zeros_like(inputs[0]), inputs, reverse=reverse
        )[1]

    def in_parallel(rate: Scalar, inputs: Array, reverse: bool) -> Array:
        """Each pass doubles the span of the sums, by adding those one span earlier."""
        sums, span = inputs[::-1] if reverse else inputs, 1
        while span < len(sums):
            sums, rate, span = (
                sums + rate * jnp.concatenate([jnp.zeros_like(sums[:span]), sums[:-span]]),
                rate**2,
                2 * span,
            )
        return sums[::-1] if reverse else sums

    def undo(out: Array) -> Array:
        return out - rate * jnp.concatenate([jnp.zeros_like(out[:1]), out[:-1]])

    return _solved_by_scan(accumulate, in_parallel, undo, rate, inputs)

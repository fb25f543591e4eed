"""Every workaround for XLA on a CPU, and the choice between code for a CPU and for an accelerator.

Each one falls back on plain JAX where a version lacks what it needs. `benchmarks/workarounds.py` measures
its gain, by putting its name in `switched_off`.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array

from spatialjax.core.arrays import Scalar

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

R = TypeVar("R")

switched_off: set[str] = set()
_CPU_BRANCHES, _UNROLLED = "branches for a CPU", 8

# For programs made of many small kernels, XLA's older CPU emitter compiles faster, and handing
# reductions to a library costs more than it saves.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
FULL_OPTIMISATION = 3
_unknown_options: set[str] = set()

# The operations that XLA can emit inside one native function, besides products with a vector.
_NATIVE = frozenset(
    """abs add add_any and argmax argmin asinh atan atanh broadcast_in_dim checkpoint clamp closed_call
    concatenate convert_element_type copy cos cosh custom_jvp_call custom_vjp_call digamma div dynamic_slice
    dynamic_update_slice eq erf erfc exp expm1 floor ge gt integer_pow iota is_finite jit le lgamma log log1p
    logistic lt max min mul ne neg not or pad polygamma pow reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum remat2 reshape rev rsqrt scan select_n sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh transpose unstack""".split()  # noqa: SIM905
)
# Larger arrays gain more from XLA's threads than from being in one function.
_LARGEST_NATIVE_ARRAY = 500_000

_target: contextvars.ContextVar[str | None] = contextvars.ContextVar("target", default=None)


def compile_for_cpu(lowered: jax.stages.Lowered, level: int = FULL_OPTIMISATION) -> jax.stages.Compiled:
    """Compile with the options above, leaving out any that this version of XLA does not know."""
    options: dict[str, Any] = {} if "options" in switched_off else dict(_OPTIONS)
    if level != FULL_OPTIMISATION and "levels" not in switched_off:
        asked_for_none = jax.config.values.get("jax_disable_most_optimizations")
        options["xla_backend_optimization_level"] = 0 if asked_for_none else level
    while True:
        options = {name: value for name, value in options.items() if name not in _unknown_options}
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if not (unknown := {name for name in options if name in str(error)}):
                raise
            _unknown_options.update(unknown)


@contextlib.contextmanager
def tracing_for(target: str) -> Iterator[None]:
    """Say that what is traced will run on a "cpu", or there as one "native" function."""
    token = _target.set(target)
    try:
        yield
    finally:
        _target.reset(token)


def target() -> str | None:
    """The argument of the enclosing `tracing_for`, or None under a user's own `jit`."""
    return _target.get()


def is_for_cpu() -> bool:
    """Whether what is being traced is known to run on a CPU."""
    return target() is not None and _CPU_BRANCHES not in switched_off


def by_platform(*arguments: Any, cpu: Callable[..., R], default: Callable[..., R]) -> R:
    """`lax.platform_dependent`, which traces only one branch where the platform is known."""
    return (
        default(*arguments)
        if _CPU_BRANCHES in switched_off
        else _by_real_platform(*arguments, cpu=cpu, default=default)
    )


def _by_real_platform(*arguments: Any, cpu: Callable[..., R], default: Callable[..., R]) -> R:
    return cpu(*arguments) if target() else lax.platform_dependent(*arguments, cpu=cpu, default=default)


def has_accelerator() -> bool:
    """Whether code for an accelerator can run here. If not, a branch that is slow to trace is left out."""
    return _CPU_BRANCHES in switched_off or jax.default_backend() != "cpu"


@contextlib.contextmanager
def as_accelerator() -> Iterator[None]:
    """Run the code that an accelerator would, on any device. This is for checking that code."""
    jax.clear_caches()
    switched_off.add(_CPU_BRANCHES)
    try:
        yield
    finally:
        switched_off.discard(_CPU_BRANCHES)
        jax.clear_caches()


def each(function: Callable[[Any], Any], stacks: Any) -> Any:
    """`function` of each row: in a loop on a CPU, and side by side on an accelerator."""
    if not target():
        # Both branches then share one trace.
        function = jax.jit(function)
    return by_platform(stacks, cpu=functools.partial(lax.map, function), default=jax.vmap(function))


def each_of_first(count: Array, function: Callable[..., Any], *stacks: Any) -> Any:
    """`function` of the first `count` rows of the `stacks`. The result's other rows are not to be used.

    A CPU computes only those rows, in a loop. An accelerator computes all rows side by side.
    """
    # The shapes and both branches then share one trace.
    function, size = jax.jit(functools.partial(function)), len(jax.tree.leaves(stacks)[0])

    def in_turn(count: Array, *stacks: Any) -> Any:
        def compute(k: Any) -> Any:
            return function(*jax.tree.map(lambda stack: stack[k], stacks))

        def fill(k: Array, done: Any) -> Any:
            return jax.tree.map(
                lambda old, new: lax.dynamic_update_index_in_dim(old, new, k, 0), done, compute(k)
            )

        if size == 1:
            return jax.tree.map(lambda row: row[None], compute(0))
        blank = jax.tree.map(lambda row: jnp.zeros((size, *row.shape), row.dtype), jax.eval_shape(compute, 0))
        return lax.fori_loop(0, count, fill, blank)

    return by_platform(count, *stacks, cpu=in_turn, default=lambda _, *stacks: jax.vmap(function)(*stacks))


def unrolled_scan(step: Callable[[Any, Any], Any], first: Any, rows: Any) -> Any:
    """`lax.scan`, which on an accelerator launches its kernels once for several dates."""
    step = step if target() else jax.jit(step)
    return by_platform(
        first,
        rows,
        cpu=functools.partial(lax.scan, step),
        default=functools.partial(lax.scan, step, unroll=_UNROLLED),
    )


@jax.custom_batching.custom_vmap
def in_any_of_batch(condition: Array) -> Array:
    """The condition, or under `vmap` whether it holds anywhere. A `cond` on that still skips its branch."""
    return condition


@in_any_of_batch.def_vmap
def _in_any_of_batch_rule(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return in_any_of_batch(condition.any(axis=0) if batched[0] else condition), False


def equations(jaxpr: Jaxpr, repeats: float = 1) -> Iterator[tuple[Any, float]]:
    """Each operation, also inside loops and calls, and about how often it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        trips = {"scan": equation.params.get("length", 1), "while": 20}.get(equation.primitive.name, 1)
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner, repeats * trips)


def work(equation: Any) -> int:
    """About how many numbers an operation computes, not counting the operations inside it."""
    name = equation.primitive.name
    if any(True for _ in jaxprs_in_params(equation.params)):
        return 0
    if name in ("dynamic_slice", "gather", "slice"):
        return 4 + equation.outvars[0].aval.size
    arrays = equation.invars[1:2] if name == "dynamic_update_slice" else (*equation.invars, *equation.outvars)
    return 4 + max((getattr(one.aval, "size", 0) for one in arrays), default=0)


def has_native_functions() -> bool:
    return set_xla_metadata is not None and not {"native loops", _CPU_BRANCHES} & switched_off


def can_be_native(jaxpr: Jaxpr) -> bool:
    """Whether a whole program may be passed to `single_kernel`."""

    def allowed(equation: Any) -> bool:
        if equation.primitive.name == "dot_general":
            (summed, batch), shapes = (
                equation.params["dimension_numbers"],
                [one.aval.shape for one in equation.invars],
            )
            has_vector = any(len(shape) == len(axes) for shape, axes in zip(shapes, summed, strict=True))
            return not batch[0] and (has_vector or not summed[0])
        return equation.primitive.name in _NATIVE

    return not (_unknown_options or "options" in switched_off) and all(
        allowed(equation) and work(equation) <= _LARGEST_NATIVE_ARRAY for equation, _ in equations(jaxpr)
    )


def single_kernel(function: Callable[..., R], elsewhere: Callable[..., R] | None = None) -> Callable[..., R]:
    """Compile a loop of scalar operations as one native function on a CPU.

    XLA otherwise dispatches each operation in the loop separately, which costs twenty times the arithmetic.
    `function` takes all its arrays as arguments, and must hold no scatter, sort, LAPACK call, product of
    two matrices or large sum of floats. An accelerator runs `elsewhere`, or by default the same function.
    """

    def marked(*arguments: Any) -> R:
        leaves, tree = jax.tree.flatten(arguments)
        empty = {k: np.zeros(leaf.shape, leaf.dtype) for k, leaf in enumerate(leaves) if leaf.size == 0}

        def kernel(filled: dict[int, Any]) -> tuple[Any, R]:
            # XLA aborts on a kernel with an input that nothing reads, so one result reads them all.
            witness = sum(leaf[(0,) * leaf.ndim].astype(float) for leaf in filled.values())
            return witness, function(
                *jax.tree.unflatten(tree, [(filled | empty)[k] for k in range(len(leaves))])
            )

        # Without the barrier, XLA would copy constants into the kernel and leave their inputs unread.
        filled = lax.optimization_barrier({k: leaf for k, leaf in enumerate(leaves) if k not in empty})
        witness, result = jax.jit(kernel)(filled)
        # Marking a result marks the call that made it.
        witness = set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier((witness, result))[1]

    def call(*arguments: Any) -> R:
        cpu = marked if has_native_functions() and target() != "native" else function
        return (
            function(*arguments)
            if cpu is function and elsewhere is None
            else by_platform(*arguments, cpu=cpu, default=elsewhere or function)
        )

    return call


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, which `vmap` turns into a loop on a CPU. It is not to be differentiated.

    jaxlib 0.10 spreads a batch of LAPACK calls over XLA's thread pool, and blocks a thread of that same pool
    until it is done. When every thread does so at once, as two solves can on two cores, the program hangs.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        if not any(batched):
            # JAX also calls the rule for arrays that an enclosing `vmap` does not touch.
            plain = function(*arrays)
            return plain, jax.tree.map(lambda _: False, plain)
        stacks = [
            a if has else jnp.broadcast_to(a, (size, *a.shape))
            for a, has in zip(arrays, batched, strict=True)
        ]
        result = _by_real_platform(
            *stacks, cpu=lambda *rows: lax.map(lambda row: wrapped(*row), rows), default=jax.vmap(function)
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def looped(function: Callable[..., Any]) -> Callable[..., Any]:
    """`one_at_a_time` for a function of pytrees."""

    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        return one_at_a_time(lambda *arrays: function(*jax.tree.unflatten(tree, arrays)))(*leaves)

    return call


@functools.cache
def link_lapack() -> None:
    """JAX links LAPACK only when it lowers a factorisation, so code from a cache would crash without this."""
    jax.jit(lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def univariate(
    function: Callable[[Scalar, Any], Scalar], value: Callable[[Scalar, Any], Scalar] | None = None
) -> Callable[[Scalar, Any], Scalar]:
    """Differentiate `function(x, constant)` in the scalar x by forward mode, at every order.

    Reverse mode would store each intermediate array. This way every derivative is one fused pass.
    `value` is a quicker form of the same function, which is never differentiated.
    """
    wrapped = jax.custom_jvp(value or function)

    def slope(x: Scalar, constant: Any) -> Scalar:
        return jax.jvp(lambda at: function(at, constant), (x,), (np.ones((), x.dtype),))[1]

    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Scalar, Scalar]:
        (x, constant), (dx, d_constant) = primals, tangents
        result = wrapped(x, constant)
        change = (
            0 * lax.stop_gradient(result)
            if isinstance(dx, SymbolicZero)
            else univariate(slope)(x, constant) * dx
        )
        if not isinstance(d_constant, SymbolicZero):
            change += jax.jvp(lambda other: function(x, other), (constant,), (d_constant,))[1]
        return result, change

    wrapped.defjvp(rule, symbolic_zeros=True)
    return functools.wraps(function)(
        lambda x, constant: (function if "forward mode" in switched_off else wrapped)(x, constant)
    )

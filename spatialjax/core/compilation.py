"""Ways to keep compiled programs small, since compilation is most of a first fit."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from spatialjax.core.arrays import Scalar, is_traced

P = ParamSpec("P")
R = TypeVar("R")

# For programs made of many small kernels, XLA's older CPU emitter compiles faster, and handing
# reductions to a library costs more than it saves.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}


@functools.cache
def _accepted_options() -> dict[str, Any]:
    """Those of `_CPU_OPTIONS` that this version of XLA knows."""
    accepted: dict[str, Any] = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
        except jax.errors.JaxRuntimeError:
            continue
        accepted[name] = value
    return accepted


def tuned_jit(function: Callable[P, R], static_argnums: tuple[int, ...] = ()) -> Callable[P, R]:
    """`jax.jit` with the options above. JAX allows them only outside any other transformation."""
    nested = jax.jit(function, static_argnums=static_argnums)
    outermost = functools.cache(
        lambda: jax.jit(function, static_argnums=static_argnums, compiler_options=_accepted_options())
    )

    @functools.wraps(function)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> R:
        # Under an outer `jit`, even placing a constant gives a tracer.
        inside = is_traced(args, kwargs) or is_traced(jax.device_put(0))
        return (nested if inside else outermost())(*args, **kwargs)

    return dispatch


def univariate(function: Callable[[Scalar, Any], Scalar]) -> Callable[[Scalar, Any], Scalar]:
    """Differentiate `function(x, constant)` in the scalar x by forward mode, at every order.

    Reverse mode would store each intermediate array. This way every derivative is one fused pass.
    """
    wrapped = jax.custom_jvp(function)

    def slope(x: Scalar, constant: Any) -> Scalar:
        return jax.jvp(lambda at: function(at, constant), (x,), (np.ones((), x.dtype),))[1]

    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Scalar, Scalar]:
        (x, constant), (dx, d_constant) = primals, tangents
        value = wrapped(x, constant)
        change = (
            0 * jax.lax.stop_gradient(value)
            if isinstance(dx, SymbolicZero)
            else univariate(slope)(x, constant) * dx
        )
        if not isinstance(d_constant, SymbolicZero):
            change += jax.jvp(lambda other: function(x, other), (constant,), (d_constant,))[1]
        return value, change

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped

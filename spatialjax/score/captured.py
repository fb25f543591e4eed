"""A fingerprint of the numbers that a user's function reads from outside its arguments.

JAX compiles those numbers in and caches by the function's identity. In a notebook, a new model built
from an old function after `W = ...` would then silently use the old W.
"""

import functools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from spatialjax.data.matrices import digest
from spatialjax.data.weights import Weights
from spatialjax.score.laws import LocationScale


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # the variable is not assigned yet
            continue
    yield from (function.__globals__.get(name) for name in _global_names(function.__code__))


def captured(value: Any, seen: set[int] | None = None) -> tuple[Any, ...]:
    """Numbers, arrays and helper functions reachable from `value` through closures and globals."""
    seen = set() if seen is None else seen
    if isinstance(value, int | float | str | Weights):
        return (value,)
    if isinstance(value, jax.core.Tracer) or id(value) in seen:
        return ()
    seen.add(id(value))
    if isinstance(value, np.ndarray | np.number | jax.Array):
        return (digest(np.asarray(value)),) if jax.dtypes.issubdtype(value.dtype, np.number) else ()
    if isinstance(value, LocationScale):
        return captured(value.moments, seen)
    if isinstance(value, functools.partial):
        return captured(value.func, seen)
    if not isinstance(value, types.FunctionType):
        return ()
    local = [
        one
        for one in _read_by(value)
        if not isinstance(one, types.FunctionType) or one.__globals__ is value.__globals__
    ]
    return (value, *(captured(one, seen) for one in local))

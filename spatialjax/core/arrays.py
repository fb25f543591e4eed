"""Precision, and the boundary between concrete and traced arrays."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spatialjax.core.checks import whole_number
from spatialjax.core.errors import InputError, PrecisionError

# Data are NumPy arrays on the host and JAX arrays in compiled code, and serve either side.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
else:
    AnyArray = np.ndarray | Array

Scalar: TypeAlias = Float[AnyArray, ""]
Flag: TypeAlias = Bool[AnyArray, ""]
Params: TypeAlias = dict[str, Any]


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Declares a field of a `Pytree` that is a constant of compiled code."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field))
class Pytree(abc.ABC):  # noqa: B024
    """A frozen dataclass that JAX can look into.

    Unlike an Equinox module, it adds no cost to a method call.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def require_float64() -> None:
    """Refuse to compute in float32, where likelihoods lose the digits that a fit needs."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise PrecisionError(
            "This function needs float64, and JAX is set to float32. Call "
            '`jax.config.update("jax_enable_x64", True)` at the start of your program, or work inside '
            "`with jax.enable_x64(True):`. `fit` and `sample` need neither."
        )


def is_traced(*trees: Any) -> bool:
    """Whether any value is abstract, so that only its shape can be checked."""
    # The optimiser asks this of plain arrays several times in each step.
    nested = [tree for tree in trees if type(tree) is not np.ndarray]
    return bool(nested) and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(nested))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any value is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(*trees) else np


def on_host(tree: Any) -> Any:
    """The same pytree with NumPy arrays for JAX's concrete ones, on which operations would compile."""

    def convert(leaf: Any) -> Any:
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        return (
            np.asarray(leaf)
            if concrete and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            else leaf
        )

    return jax.tree.map(convert, tree)


def padded_length(dates: int) -> int:
    """The number of rows for which code is compiled, so that it serves a range of sample lengths.

    It is a multiple of 32. Above 256 dates it adds under a quarter, and above 1024 under an eighth.
    """
    step = max(32, 2 ** ((dates - 1).bit_length() - (4 if dates > 1024 else 3)))
    return -(-dates // step) * step


def pad_dates(array: Any, fill: float | None = None) -> Any:
    """A concrete array with `padded_length` rows. The new ones hold `fill`, or else repeat the last."""
    array = np.asarray(array)
    shape = (padded_length(len(array)) - len(array), *array.shape[1:])
    return np.concatenate([array, np.broadcast_to(array[-1:] if fill is None else fill, shape)])


def as_float(value: Any, what: str) -> Any:
    """A float64 NumPy copy of concrete numbers, with masked entries as NaN; traced values stay traced."""
    if isinstance(value, jax.core.Tracer | list | tuple) and is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        if value is None or np.asarray(value).dtype.kind in "cmM":
            raise TypeError("found None, complex numbers or dates")
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(np.float64), np.nan)
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold real numbers in a regular shape ({error}).") from None


def numbers(what: str, value: Any, shape: tuple[int, ...], positive: bool = True) -> Any:
    """One finite number or a pair of them, as Python floats."""
    array = as_float(value, what)
    if array.shape != shape or not np.isfinite(array).all() or (positive and (array <= 0).any()):
        kind = "positive" if positive else "finite"
        wanted = f"a pair of {kind} numbers" if shape else f"a {kind} number"
        raise InputError(f"{what} must be {wanted}, not {value!r}.")
    return tuple(array.tolist()) if shape else float(array)


def frozen(array: Any) -> Any:
    """Make an array that the caller owns read-only, so that cached results cannot go stale."""
    if isinstance(array, np.ndarray):
        array.flags.writeable = False
    return array


def select(condition: Flag, chosen: Any, other: Any) -> Any:
    """`jnp.where` over two pytrees, or for a concrete condition one of them."""
    if not isinstance(condition, jax.core.Tracer):
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def first_rows_from(count: Any, chosen: Any, other: Any) -> Any:
    """The first `count` rows of each array in `chosen`, followed by the remaining rows of that in `other`."""
    return jax.vmap(select)(jnp.arange(len(jax.tree.leaves(other)[0])) < count, chosen, other)


def cond(condition: Flag, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`lax.cond`, or for a concrete condition a Python `if`."""
    if isinstance(condition, jax.core.Tracer):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def call_traced(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function on values that may be abstract."""
    try:
        return function(*arguments)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            "Your function applies NumPy, SciPy, math or a Python `if` to its arguments, which JAX cannot "
            "differentiate. Use jax.numpy, jax.scipy and jnp.where in their place."
        ) from error


def as_key(key: Any) -> PRNGKeyArray:
    """A typed JAX key, or a batch of them, from typed keys or those of `jax.random.PRNGKey`."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype == np.uint32 and key.shape[-1:] == (2,):
        return jax.random.wrap_key_data(key)
    raise InputError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")


def key_or_seed(key: Any) -> PRNGKeyArray:
    """A JAX key, from a key or from a whole number that serves as its seed."""
    return jax.random.key(whole_number("key", key, 0)) if isinstance(key, int | np.integer) else as_key(key)

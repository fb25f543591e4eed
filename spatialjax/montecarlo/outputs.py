"""Convert what a replication returns to named arrays and one status code."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from spatialjax.core.errors import InputError, quote
from spatialjax.core.status import Code, FilterStatus, Status

# The outputs that say whether a replication succeeded.
VERDICTS = ("status", "converged")


class Output(NamedTuple):
    """The shape and type of one output in one replication."""

    shape: tuple[int, ...]
    dtype: str

    def blank(self, rows: int) -> np.ndarray:
        """Rows for replications that gave no value."""
        return np.full((rows, *self.shape), np.nan if np.dtype(self.dtype).kind == "f" else 0, self.dtype)


Outputs: TypeAlias = dict[str, Output]


def _entries(result: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in result.items():
        if not isinstance(key, str) or not key:
            raise InputError(f"The names in a replication's dict must be text, not {key!r}.")
        if isinstance(value, Mapping):
            yield from _entries(value, f"{prefix}{key}.")
            continue
        yield prefix + key, value
        if isinstance(value, Status) and value.std_errors is not None:
            yield from ((f"{prefix}{name}_se", error) for name, error in value.std_errors.items())


def _array(name: str, value: Any) -> Array:
    try:
        array = jnp.asarray(value)
        if array.dtype in (jnp.bfloat16, jnp.complex64, jnp.complex128) or jax.dtypes.issubdtype(
            array.dtype, jax.dtypes.prng_key
        ):
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(
            f"The output {quote(name)} is of type {getattr(value, 'dtype', type(value).__name__)}. Return "
            "real numbers, arrays of them, a status, or dicts of these."
        ) from None
    return array.astype(array.dtype)


def _code(name: str, verdict: Array) -> Int[Array, " k"]:
    if verdict.dtype != bool and not (name.endswith("status") and jnp.issubdtype(verdict.dtype, jnp.integer)):
        raise InputError(
            f"The output {quote(name)} says whether a replication succeeded, but holds {verdict.dtype}. "
            'Return the status itself as "status", or True or False as "converged".'
        )
    codes = jnp.where(verdict, int(Code.OK), int(Code.REPORTED)) if verdict.dtype == bool else verdict
    return codes.astype(int).ravel()


def flatten(result: Any) -> tuple[dict[str, Array], Int[Array, ""]]:
    """The outputs, and the first failure among their statuses. Without a status, all must be finite."""
    if not isinstance(result, Mapping):
        raise InputError(
            f"A replication must return a dict of arrays, not {type(result).__name__}. After `params, status "
            '= model.estimate(...)`, return `params | {"status": status}`.'
        )
    values, codes = {}, []
    for name, value in _entries(result):
        if name in values:
            raise InputError(f"A replication has two outputs named {quote(name)}. Rename one.")
        is_status = isinstance(value, Status | FilterStatus)
        values[name] = _array(name, value.code if is_status else value)
        if is_status or name.rpartition(".")[2] in VERDICTS:
            codes.append(_code("status" if is_status else name, values[name]))
    if not values:
        raise InputError("The replication returns an empty dict. Return what the study should keep.")
    if not codes:
        finite = jnp.stack([jnp.isfinite(values[name]).all() for name in sorted(values)])
        codes.append(jnp.where(finite, int(Code.OK), int(Code.NOT_FINITE)))
    joined = jnp.concatenate([*codes, jnp.zeros(1, int)])
    return values, joined[jnp.argmax(joined != int(Code.OK))]

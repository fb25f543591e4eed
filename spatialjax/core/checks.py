"""Checks of the options and the dictionaries of parameters that users pass."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from spatialjax.core.errors import InputError, listing, quote, suggestion


def choose(what: str, value: Any, choices: Iterable[Any]) -> Any:
    """Return `value` if it is among `choices`, and refuse it with the alternatives otherwise."""
    choices = list(choices)
    if not isinstance(value, Hashable) or value not in choices:
        raise InputError(
            f"Unknown {what} {quote(value)}.{suggestion(value, choices)} Choose from {listing(choices, 20)}."
        )
    return value


def whole_number(what: str, value: Any, least: int, most: int | None = None) -> int:
    """Return `value` as an int if it is a whole number in range."""
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{what} must be a whole number {span}, not {value!r}.")
    return int(value)


def flag(what: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be True or False, not {value!r}.")
    return bool(value)


def entries(values: Any, names: Collection[str], role: str) -> Iterator[tuple[str, Any, str]]:
    """Each name and value of the dict called `role`, with how a message names that entry."""
    if not isinstance(values, Mapping):
        raise InputError(f"{role} must be a dict with the keys {listing(names, 20)}.")
    for name, value in values.items():
        yield choose(f"name in {role}:", name, names), value, f"{role}[{name!r}]"


def require_all(found: Collection[str], names: Collection[str], role: str, remedy: str = "") -> None:
    if absent := [name for name in names if name not in found]:
        raise InputError(f"{role} lacks {listing(absent)}. This model takes {listing(names, 20)}.{remedy}")


def tails(level: float) -> Float[np.ndarray, " 2"]:
    """The probabilities at the two ends of an interval with this coverage."""
    if not isinstance(level, int | float | np.number) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
    return np.array([1 - level, 1 + level]) / 2

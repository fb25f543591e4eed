"""Checks of the numeric options of `BayesianWeights`, and their binding to regressors."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from spatialjax.core.arrays import numbers
from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, listing


def names(what: str, value: Any, choices: Sequence[str] | None = None) -> tuple[str, ...]:
    """Read one name or several as a tuple without repeats, and check them against any `choices`."""
    if not (isinstance(value, str) or np.iterable(value)) or (
        isinstance(value, list | tuple) and not all(isinstance(one, Hashable) for one in value)
    ):
        raise InputError(f"Give each {what} by name, in a list, not as {value!r}.")
    given = dict.fromkeys([value] if isinstance(value, str) else value)
    return tuple(one if choices is None else choose(what, one, choices) for one in given)


def slope_prior(what: str, value: Any, positive: bool) -> Any:
    """Check a prior's mean or variance: one number for all slopes, a list of them, or a mapping by name."""
    if hasattr(value, "items"):
        return {name: numbers(f"{what}[{name!r}]", one, (), positive) for name, one in value.items()}
    if np.ndim(value):
        return tuple(numbers(f"Each {what}", one, (), positive) for one in value)
    return numbers(what, value, (), positive)


def by_slope(what: str, value: Any, default: float, slopes: Sequence[str]) -> Float[np.ndarray, " P"]:
    """Expand the result of `slope_prior` to these slopes. Those that a mapping leaves out get `default`."""
    if isinstance(value, Mapping):
        names(f"slope in {what}", value, slopes)
        return np.array([value.get(name, default) for name in slopes], dtype=float)
    if isinstance(value, tuple) and len(value) != len(slopes):
        raise InputError(
            f"{what} has {len(value)} entries for the slopes {listing(slopes)}. Give one for each."
        )
    return np.broadcast_to(np.asarray(value, dtype=float), (len(slopes),)).copy()

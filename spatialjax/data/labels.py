"""Labels of units, dates and regressors, and matching by label."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from spatialjax.core.errors import InputError, listing, quote, suggestion


def as_index(labels: Iterable[Any] | None, size: int, what: str) -> pd.Index:
    """`size` distinct labels as an index. Without labels, the positions."""
    if labels is None:
        return pd.RangeIndex(size)
    if isinstance(labels, str):
        labels = [labels]
    if isinstance(labels, set | frozenset) or not np.iterable(labels):
        raise InputError(f"The {what} must be an ordered sequence of labels, not {type(labels).__name__}.")
    if not isinstance(labels, pd.Index | pd.Series | np.ndarray | range):
        labels = list(labels)
    index = labels.to_flat_index() if isinstance(labels, pd.Index) else pd.Index(labels, tupleize_cols=False)
    if len(index) != size:
        raise InputError(f"There are {len(index)} labels for {size} {what}. Give one label for each.")
    if index.hasnans:
        where = int(np.argmax(index.isna()))
        raise InputError(f"Among the {what}, the label at position {where} is missing. Give it a label.")
    if index.has_duplicates:
        repeated = listing(index[index.duplicated()].unique())
        raise InputError(f"Duplicate labels among the {what}: {repeated}. Rename or combine them.")
    return index


def is_positional(labels: pd.Index) -> bool:
    """Whether the labels are only 0, 1, 2, ..., as pandas and libpysal supply by default."""
    return pd.api.types.is_integer_dtype(labels) and np.array_equal(labels, np.arange(len(labels)))


def is_numbered(labels: Iterable[Any]) -> bool:
    """Whether the labels count up from 0 or 1, as numbers or as text."""
    text = [str(label) for label in labels]
    return text[:1] in (["0"], ["1"]) and text == [str(int(text[0]) + k) for k in range(len(text))]


def folded(label: Any) -> str:
    """A label without case, spaces and underscores."""
    return "".join(unicodedata.normalize("NFC", str(label)).casefold().replace("_", " ").split())


def spelt_alike(labels: Iterable[Any]) -> list[Any]:
    """The labels that only case, spaces or underscores tell from another."""
    counts = Counter(map(folded, labels))
    return [label for label in labels if counts[folded(label)] > 1]


def find_labels(wanted: pd.Index, held: pd.Index) -> Int[np.ndarray, " n"]:
    """Where each of `wanted` stands in `held`, or -1.

    Labels match as they are, as text, or `folded` where that is unambiguous.
    """
    found = held.get_indexer(wanted)
    for spelling in (str, folded):
        if (found < 0).any():
            open_ones, free = np.flatnonzero(found < 0), np.delete(np.arange(len(held)), found[found >= 0])
            ours, theirs = ([*map(spelling, side)] for side in (wanted[open_ones], held[free]))
            counts = Counter(ours), Counter(theirs)
            single = {
                text: k
                for text, k in zip(theirs, free, strict=True)
                if counts[0][text] == counts[1][text] == 1
            }
            found[open_ones] = [single.get(text, -1) for text in ours]
    return found


def _nearest(absent: pd.Index, candidates: pd.Index) -> list[str]:
    hints = {label: suggestion(label, candidates) for label in absent[:8]}
    return [f"For {quote(label)}:{hint.replace('Did', 'did', 1)}" for label, hint in hints.items() if hint]


def positions(
    wanted: pd.Index, held: pd.Index, *, ours: str, theirs: str, remedy: str = ""
) -> Int[np.ndarray, " n"]:
    """Where each of `wanted` stands in `held`. Both must hold the same labels."""
    found = find_labels(wanted, held)
    absent, extra = wanted[found < 0], held.delete(found[found >= 0])
    if len(absent) == 0 and len(extra) == 0:
        return found
    parts = [f"The labels of {ours} and {theirs} do not match."]
    if len(absent):
        parts.append(f"Only in {ours}: {listing(absent)}.")
    if len(extra):
        parts.append(f"Only in {theirs}: {listing(extra)}.")
    remedy = remedy or "Rename or select so that both hold the same labels."
    raise InputError(" ".join([*parts, *_nearest(absent, extra), remedy]))


def subset(chosen: Any, held: pd.Index, theirs: str) -> Int[np.ndarray, " n"]:
    """Where the `chosen` units stand in `held`. None chooses all."""
    held = as_index(held, len(held), f"units of {theirs}")
    if chosen is None:
        return np.arange(len(held))
    labels = [chosen] if isinstance(chosen, str) or not np.iterable(chosen) else list(chosen)
    wanted = as_index(labels, len(labels), "chosen units")
    if (absent := wanted[(found := find_labels(wanted, held)) < 0]).size or not labels:
        hints = _nearest(absent, held) or [f"It has {listing(held)}."]
        raise InputError(
            " ".join([f"Units that are not in {theirs}: {listing(absent) or 'none chosen'}.", *hints])
        )
    return found


def renamed(labels: pd.Index, names: Mapping[Any, Any], what: str, option: str) -> pd.Index:
    """The labels, with those among the keys of `names` replaced."""
    keys, values = pd.Index(list(names), tupleize_cols=False), list(names.values())
    found = find_labels(labels, keys)
    # A full table of names may cover more units. In a partial one, a key that fits no unit is a mistake.
    if (found < 0).any() and len(unknown := keys.delete(found[found >= 0])):
        hints = _nearest(unknown, labels[found < 0]) or [f"It has {listing(labels)}."]
        raise InputError(" ".join([f"`{option}` renames {listing(unknown)}, which {what} lacks.", *hints]))
    numbers = [all(str(label).isdecimal() for label in side) for side in (labels, values)]
    if (found < 0).any() and numbers == [True, False]:
        raise InputError(
            f"`{option}` has no name for the units {listing(labels[found < 0])} of {what}. Add them."
        )
    new = [label if k < 0 else values[k] for label, k in zip(labels, found, strict=True)]
    return as_index(new, len(new), "units")


def units_of(params: Any, default: int | None = None) -> Any:
    """The labels or the number of the units, as a vector or matrix in `params` shows them."""
    for value in params.values() if isinstance(params, Mapping) else ():
        if isinstance(value, pd.DataFrame | pd.Series | Mapping):
            return list(value.index if isinstance(value, pd.DataFrame) else value.keys())
        if np.ndim(value):
            return len(value)
    return default


@dataclass(frozen=True, eq=False)
class Axes:
    """The labels of a panel, hashable so that they can be a static field of a pytree.

    `common` says of each regressor whether it has one value for all units at every date.
    """

    times: pd.Index
    units: pd.Index
    names: tuple[str, ...]
    common: tuple[bool, ...]

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        indexes = [(tuple(index), str(index.dtype), index.name) for index in (self.times, self.units)]
        return (*indexes, self.names, self.common)

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Axes) and self._key == other._key)

    def __repr__(self) -> str:
        return f"Axes({len(self.times)} dates, {len(self.units)} units, regressors {self.names})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Hashes of text differ between processes, so the cached one must not be pickled.
        return Axes, (self.times, self.units, self.names, self.common)

    def cell(self, date: int, unit: int) -> str:
        """A cell of the panel, as a message names it."""
        return f"unit {quote(self.units[unit])} at date {quote(self.times[date])}"

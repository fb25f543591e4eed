"""The matrices that a user gives a `DynamicNetwork`: their checks, and their matching to a panel's units."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.arrays import frozen, numbers
from spatialjax.core.errors import InputError, quote
from spatialjax.data.labelled import Labelled, read_correlations
from spatialjax.data.labels import is_positional
from spatialjax.data.matrices import refuse_entries
from spatialjax.network.links import Combination, Free, Links


@dataclass(frozen=True, eq=False)
class Structure:
    """Restrictions on W and the noise's correlation. It is hashable by value."""

    symmetric: bool
    mask: Labelled | None
    basis: dict[str, Labelled]
    correlation: Labelled | float

    @classmethod
    def of(cls, symmetric: bool, mask: Any, basis: Any, correlation: Any) -> "Structure":
        if mask is not None and basis is not None:
            raise InputError(
                "Give `mask` or `basis`, not both. To drop links, set them to zero in the known matrices."
            )
        found = cls(
            symmetric, None if mask is None else _mask(mask), _basis(basis), _correlation(correlation)
        )
        for matrix in (found.mask, *found.basis.values()) if symmetric else ():
            if matrix is not None:
                matrix.require_symmetry("Make it symmetric, or pass symmetric=False.")
        return found

    def _matrices(self) -> list[Labelled]:
        return [
            one for one in (self.mask, *self.basis.values(), self.correlation) if isinstance(one, Labelled)
        ]

    @property
    def units(self) -> pd.Index | None:
        """The units that these matrices know, with labels if any has them."""
        known = sorted((one.units for one in self._matrices()), key=is_positional)
        return known[0] if known else None

    @property
    def correlated(self) -> bool:
        return isinstance(self.correlation, Labelled) or self.correlation != 0

    def links(self, units: pd.Index) -> Links:
        if not self.basis:
            allowed = ~np.eye(len(units), dtype=bool) if self.mask is None else self.mask.on(units) != 0
            return Free.among(allowed, self.symmetric)
        matrices = np.stack([one.on(units) for one in self.basis.values()])
        flat = matrices.reshape(len(matrices), -1)
        for count, name in enumerate(self.basis, 1):
            if (
                np.linalg.matrix_rank(flat[:count] / np.linalg.norm(flat[:count], axis=1, keepdims=True))
                < count
            ):
                raise InputError(
                    f"The known matrix {quote(name)} is a combination of those before it. Drop it."
                )
        return Combination(matrices)

    def correlations(self, units: pd.Index) -> Float[np.ndarray, "N N"] | None:
        """The noise's correlation matrix, or None for the identity."""
        if isinstance(self.correlation, Labelled):
            return self.correlation.on(units)
        if self.correlation <= (least := -1 / (len(units) - 1)):
            raise InputError(
                f"With {len(units)} units, a common correlation must exceed {least:.4g}, not be "
                f"{self.correlation}."
            )
        return self.correlation + (1 - self.correlation) * np.eye(len(units)) if self.correlated else None

    def describe(self) -> str:
        if self.basis:
            return f"a combination of {len(self.basis)} known"
        return ("symmetric" if self.symmetric else "directed") + ("" if self.mask is None else ", masked")

    def _key(self) -> tuple[Any, ...]:
        return self.symmetric, self.mask, tuple(self.basis.items()), self.correlation

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key() == other._key()


def _mask(source: Any) -> Labelled:
    mask = Labelled.read(source, "the mask")
    allowed = (mask.values != 0) & ~np.eye(len(mask.units), dtype=bool)
    if not allowed.any():
        raise InputError(
            "The mask allows no link. Mark the links that may exist with True or a non-zero number."
        )
    return Labelled(frozen(allowed.astype(float)), mask.units, mask.what, mask.label_columns)


def _basis(source: Any) -> dict[str, Labelled]:
    if source is None:
        return {}
    if not isinstance(source, Mapping):
        several = getattr(source, "ndim", 0) == 3 or (
            isinstance(source, list | tuple) and not _is_table(source)
        )
        source = {f"W{k + 1}": one for k, one in enumerate(source if several else [source])}
    found = {str(name): Labelled.read(one, f"the known matrix {quote(name)}") for name, one in source.items()}
    if not found:
        raise InputError("`basis` is empty. Give a list or dict of known matrices, or leave it out.")
    for one in found.values():
        values, units, what = one.values, one.units, one.what
        own = np.eye(len(units), dtype=bool) & (values != 0)
        refuse_entries(
            own, values, units, f"The diagonal of {what} is not zero", "No unit is its own neighbour."
        )
        if not values.any():
            raise InputError(f"All of {what} is zero. Drop it.")
    return found


def _is_table(rows: Any) -> bool:
    return bool(rows) and all(isinstance(row, list | tuple) and row and np.ndim(row[0]) == 0 for row in rows)


def _correlation(source: Any) -> Labelled | float:
    if np.ndim(source) == 0:
        if not -1 < (value := numbers("correlation", source, (), positive=False)) < 1:
            raise InputError(f"correlation must lie strictly between -1 and 1, not be {source}.")
        return value
    return read_correlations(source)

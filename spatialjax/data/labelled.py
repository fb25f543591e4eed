"""`Labelled`: a square matrix among a model's options, which is matched to a panel's units later."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.arrays import frozen
from spatialjax.core.errors import InputError
from spatialjax.data.matching import contents, match_units
from spatialjax.data.matrices import digest, read_matrix, refuse_entries
from spatialjax.data.weights import Weights


@dataclass(frozen=True, eq=False)
class Labelled:
    """`what` names it in messages. It is hashable by value."""

    values: Float[np.ndarray, "N N"]
    units: pd.Index
    what: str
    label_columns: pd.DataFrame | None = None

    @classmethod
    def read(cls, source: Any, what: str) -> "Labelled":
        if isinstance(source, Weights) and source._count > 1:
            raise InputError(f"Give {what} as one matrix. These weights change by date.")
        values, units = read_matrix(source.to_frame() if isinstance(source, Weights) else source, what)
        refuse_entries(
            ~np.isfinite(values), values, units, f"There is no finite value in {what}", "Use zero for none."
        )
        return cls(
            frozen(values), units, what, source._label_columns if isinstance(source, Weights) else None
        )

    def on(self, units: pd.Index) -> Float[np.ndarray, "N N"]:
        order = match_units(units, self.units, f"the rows of {self.what}", self.label_columns)
        return self.values[np.ix_(order, order)]

    def require_symmetry(self, remedy: str) -> None:
        uneven = np.triu(~np.isclose(self.values, self.values.T, rtol=1e-10, atol=1e-14))
        refuse_entries(
            uneven,
            self.values,
            self.units,
            f"Expected {self.what} to be symmetric, but the way back differs from this entry",
            remedy,
        )

    def __hash__(self) -> int:
        return hash(digest(self.values))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labelled):
            return False
        same = self.units.equals(other.units) and contents(self.label_columns) == contents(
            other.label_columns
        )
        return same and np.array_equal(self.values, other.values)


def read_correlations(source: Any) -> Labelled:
    """A positive definite correlation matrix."""
    matrix = Labelled.read(source, "the correlation matrix")
    matrix.require_symmetry("Correct the entry.")
    wrong = np.diag(~np.isclose(np.diag(matrix.values), 1.0))
    refuse_entries(
        wrong,
        matrix.values,
        matrix.units,
        "The correlation matrix needs ones on its diagonal",
        "Give correlations, not covariances.",
    )
    if np.linalg.eigvalsh(matrix.values)[0] <= 1e-10:
        raise InputError("The correlation matrix is not positive definite. Shrink it towards the identity.")
    return matrix

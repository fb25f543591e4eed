"""`Mixture`: several known weight matrices, of which a model estimates the shares."""

import copy
import warnings
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.errors import InputError, IslandWarning, listing, quote
from spatialjax.data import descriptions
from spatialjax.data.labels import is_positional
from spatialjax.data.matrices import SparseFrame
from spatialjax.data.weights import NORMALIZATIONS, Weights


class Mixture:
    """Known matrices for `SpatialScore`, whose W is then `sum(shares[k] * matrices[k])`.

    The shares are non-negative and sum to one, so rows that sum to one in each matrix also do so in W.

    Args:
        matrices: Two or more `Weights` by name. They must be constant, cover the same units, and have the
            same normalisation.

    Examples:
        >>> _, border = sj.examples.us_income()
        >>> sj.Mixture({"border": border, "next": border.higher_order(2)})
        Mixture(48 units, a mixture of 'border', 'next', each row-normalised)
    """

    def __init__(self, matrices: Mapping[str, Weights]) -> None:
        if not isinstance(matrices, Mapping) or len(matrices) < 2:
            raise InputError('Mixture takes two or more Weights by name, as in {"trade": w1, "border": w2}.')
        for name, one in matrices.items():
            if not isinstance(one, Weights) or one._count > 1:
                raise InputError(
                    f"The matrix {quote(name)} of a mixture must be Weights that do not change by date."
                )
        if len(kinds := {one.normalize for one in matrices.values()}) > 1:
            raise InputError(
                f"The matrices of a mixture have the normalisations {listing(sorted(kinds))}, so their "
                "shares could not be compared. Give all the same."
            )
        first = min(matrices.values(), key=lambda one: is_positional(one.units))
        self._parts = {
            str(name): one if one is first else one.aligned(first.units) for name, one in matrices.items()
        }
        flat = self.matrices.reshape(len(matrices), -1)
        for count, name in enumerate(self.names, 1):
            if np.linalg.matrix_rank(flat[:count], rtol=1e-8) < count:
                raise InputError(
                    f"The matrix {quote(name)} is a combination of those before it, so the shares are not "
                    "identified. Drop it."
                )

    @property
    def names(self) -> pd.Index:
        """The names of the matrices, which label the shares."""
        return pd.Index(self._parts)

    @property
    def units(self) -> pd.Index:
        """The units' labels."""
        return next(iter(self._parts.values())).units

    @property
    def matrices(self) -> Float[np.ndarray, "K N N"]:
        """The K normalised matrices, (K, N, N)."""
        return np.stack([one.matrix for one in self._parts.values()])

    @cached_property
    def radius(self) -> float:
        """An upper bound on the spectral radius of W, whatever the shares are.

        It is the largest norm among the matrices, in whichever of the 1-, 2- and infinity norms makes
        that smallest.
        """
        bound = min(max(np.linalg.norm(matrix, kind) for matrix in self.matrices) for kind in (np.inf, 1, 2))
        return 1.0 if abs(bound - 1) < 1e-11 else float(bound)

    def _average(self) -> Weights:
        """W at equal shares."""
        from scipy import sparse

        columns = next(iter(self._parts.values()))._label_columns
        mean = SparseFrame(sparse.csr_array(self.matrices.mean(axis=0)), self.units, columns)
        # Any islands have been named for the parts.
        with warnings.catch_warnings(action="ignore", category=IslandWarning):
            return Weights(mean, "none")

    def aligned(self, units: pd.Index) -> "Mixture":
        """Put the rows and columns in the order of a panel's units. Every model does this by itself.

        Args:
            units: The labels in the order wanted, such as `panel.units`. They must name all the units.

        Returns:
            The reordered `Mixture`.

        Examples:
            >>> _, border = sj.examples.us_income()
            >>> mixture = sj.Mixture({"border": border, "next": border.higher_order(2)})
            >>> mixture.aligned(border.units[::-1]).units[0]
            'Wyoming'
        """
        other = copy.copy(self)
        other._parts = {name: one.aligned(units) for name, one in self._parts.items()}
        return other

    def describe(self) -> str:
        """Describe the mixture in one line, as the summary of a fit does.

        Returns:
            A string with the names of the matrices and their normalisation.

        Examples:
            >>> _, border = sj.examples.us_income()
            >>> mixture = sj.Mixture({"border": border, "next": border.higher_order(2)})
            >>> mixture.describe()
            "a mixture of 'border', 'next', each row-normalised"
        """
        normalize = next(iter(self._parts.values())).normalize
        return f"a mixture of {listing(self.names, 4)}, each {NORMALIZATIONS[normalize]}"

    def __repr__(self) -> str:
        return f"Mixture({len(self.units)} units, {self.describe()})"

    def _repr_html_(self) -> str:
        facts = {"Units": f"{len(self.units):,}: {listing(self.units, 4)}"}
        for name, one in self._parts.items():
            facts[f"Matrix {quote(name)}"] = f"{one.to_sparse().count_nonzero():,} links, {one.describe()}"
        return descriptions.as_html("Mixture", facts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mixture) and [*self._parts.items()] == [*other._parts.items()]

    def __hash__(self) -> int:
        return hash(tuple(self._parts.items()))

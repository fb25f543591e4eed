"""A model's known W: following it through the dates of a panel, and one date's W in compiled code."""

from collections.abc import Callable
from typing import Any, Self, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from spatialjax.core import linalg, logdet
from spatialjax.core.arrays import AnyArray, Pytree, Scalar, padded_length
from spatialjax.core.errors import InputError
from spatialjax.core.sparse import SparseMatrix
from spatialjax.data.weights import Weights


class WeightMatrix(Pytree):
    """The W of one date, as the functions of a `ScoreModel` get it.

    `w @ v` is the spatial lag of a vector or of the columns of a matrix. A large sparse W stays sparse.
    """

    _values: Float[AnyArray, "N N"] | SparseMatrix
    _spectrum: Float[AnyArray, "2 N"] | logdet.Interpolant

    def __matmul__(self, right: Float[AnyArray, "N ..."]) -> Float[AnyArray, "N ..."]:
        return self._values @ right

    @property
    def matrix(self) -> Float[AnyArray, "N N"]:
        """W as a dense array, in the order of the panel's units."""
        return self._values.dense() if isinstance(self._values, SparseMatrix) else self._values

    def logdet(self, rho: Scalar) -> Scalar:
        """`log |det(I - rho W)|`, at a cost of order N."""
        if isinstance(self._spectrum, logdet.Interpolant):
            return self._spectrum.log_determinant(rho)
        return logdet.log_determinant(jnp.asarray(rho, dtype=float), self._spectrum)

    def solve(self, rho: Scalar, right: Float[Array, " N"]) -> Float[Array, " N"]:
        """`inv(I - rho W) @ right`."""
        if isinstance(self._values, SparseMatrix):
            return self._values.solve(rho, right)
        return linalg.solve(jnp.eye(len(self._values)) - rho * self._values, right)


class WeightMatrices(Pytree):
    """The distinct matrices of a `Weights`, in the order of a panel's units."""

    matrices: Float[AnyArray, "M N N"] | SparseMatrix
    spectra: Float[AnyArray, "M 2 N"] | logdet.Interpolant

    @classmethod
    def of(cls, weights: Weights, units: pd.Index) -> "WeightMatrices":
        # What does not depend on the order of the units is computed once, for the model's own weights.
        spectra = weights._interpolant if weights.is_sparse else logdet.split_eigenvalues(weights.eigenvalues)
        return cls(weights.aligned(units)._matrices, spectra)

    def at(self, position: Any = 0) -> WeightMatrix:
        if isinstance(self.matrices, SparseMatrix) or isinstance(self.spectra, logdet.Interpolant):
            return WeightMatrix(self.matrices, self.spectra)
        if len(self.matrices) == 1:
            return WeightMatrix(self.matrices[0], self.spectra[0])
        return WeightMatrix(jnp.asarray(self.matrices)[position], jnp.asarray(self.spectra)[position])

    def over_dates(self, change: Callable[[Any], Any]) -> "WeightMatrices":
        """A long stack grows with the sample. No date refers to the matrices that are added."""
        if isinstance(self.matrices, SparseMatrix) or len(self.matrices) < padded_length(1):
            return self
        return WeightMatrices(change(self.matrices), change(self.spectra))


class WithWeights:
    """The methods of `ScoreDriven` for a model that may have `weights`, constant or changing by date."""

    def _dated(self) -> Weights | None:
        return cast(Any, self).weights

    def _with_weights(self, weights: Weights) -> Self:
        return cast(Any, self)._with(weights=weights)

    def _check_new_weights(self, weights: Weights) -> None:
        """Refuse weights for later dates that the estimates do not suit."""

    def _own_units(self) -> pd.Index | None:
        return None if (own := self._dated()) is None else own.units

    def _aligned(self, units: pd.Index) -> Self:
        return self if (own := self._dated()) is None else self._with_weights(own.aligned(units))

    def _during(self, times: pd.Index, rows: slice) -> Self:
        if (own := self._dated()) is None or not own._is_stack:
            return self
        return self._with_weights(own._stacked(own.schedule(times)[rows]))

    def _extended(self, times: pd.Index, later: pd.Index, weights: Any) -> Self:
        own = self._dated()
        if weights is None:
            if own is not None and own._is_stack:
                raise InputError("W is a stack, which ends with the panel. Pass weights= for the new dates.")
            return self
        if own is None:
            raise InputError("This model has no weights, so it takes no new ones.")
        if not isinstance(weights, Weights) or weights.normalize != own.normalize:
            raise InputError(
                f"The new weights must be Weights with normalize={own.normalize!r}, like the model's."
            )
        self._check_new_weights(weights)
        sequence = np.append(own.schedule(times), own._count + weights.schedule(later))
        return self._with_weights(own._stacked(sequence, weights.aligned(own.units)))

    def _ahead(self, times: pd.Index, targets: pd.Index, weights: Any, dated: bool) -> Self:
        if weights is not None:
            both = pd.RangeIndex(len(times) + len(targets))
            return self._extended(times, targets, weights)._during(both, slice(len(times), None))
        if (own := self._dated()) is None or (dated and not own._is_stack):
            return self
        return self._with_weights(own._stacked(own.schedule(times)[[-1] * len(targets)]))

"""Known weights in a model: matching W to the dates of a panel, and using one date's W in compiled code."""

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
    """The weight matrix of one date, which the functions of a `ScoreModel` receive as `w`.

    You do not build one yourself: pass `weights=` to `ScoreModel`, and give your function a last argument.
    `w @ v` is the spatial lag of a vector, or of each column of a matrix. A large sparse W stays sparse.

    Args:
        _values: W, dense or sparse. The model supplies it.
        _spectrum: The eigenvalues of W, or an interpolant of its log determinant. The model supplies it.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> density = sj.Normal(lambda p, x, w: (p["theta"] * (w @ x[:, 0]), 50.0))
        >>> model = sj.ScoreModel(density, {"theta": sj.Real()}, weights=weights)
        >>> model.fit(panel).converged
        True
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
        """Compute `log |det(I - rho W)|`, at a cost of order N.

        Args:
            rho: The spatial dependence, a scalar.

        Returns:
            A scalar array.

        Examples:
            >>> def spatial_lag(p, y, x, w):
            ...     e = y - p["rho"] * (w @ y)
            ...     return w.logdet(p["rho"]) - e @ e / 2
            >>> pair = sj.Weights(np.array([[0, 1], [1, 0]]), normalize="row")
            >>> model = sj.ScoreModel(spatial_lag, {"rho": sj.Interval(0.0)}, weights=pair)
            >>> import jax
            >>> with jax.enable_x64(True):  # three dates with log(1 - 0.5**2) each
            ...     round(float(model.loglik({"rho": 0.5}, sj.Panel.from_arrays(np.zeros((3, 2))))), 2)
            -0.86
        """
        if isinstance(self._spectrum, logdet.Interpolant):
            return self._spectrum.log_determinant(rho)
        return logdet.log_determinant(jnp.asarray(rho, dtype=float), self._spectrum)

    def solve(self, rho: Scalar, right: Float[Array, " N"]) -> Float[Array, " N"]:
        """Apply the spatial multiplier `inv(I - rho W)` to a vector.

        Args:
            rho: The spatial dependence, a scalar.
            right: The vector, (N,).

        Returns:
            An array (N,).

        Examples:
            >>> import jax
            >>> density = sj.Normal(lambda p, x, w: (w.solve(p["rho"], np.ones(2)), 1e-12))
            >>> pair = sj.Weights(np.array([[0, 1], [1, 0]]), normalize="row")
            >>> model = sj.ScoreModel(density, {"rho": sj.Interval(0.0)}, weights=pair)
            >>> with jax.enable_x64(True):  # the mean is 1 / (1 - 0.5)
            ...     round(float(model.simulate({"rho": 0.5}, jax.random.key(0), 3)[0].y[0, 0]), 2)
            2.0
        """
        if isinstance(self._values, SparseMatrix):
            return self._values.solve(rho, right)
        return linalg.solve(jnp.eye(len(self._values)) - rho * self._values, right)


class WeightMatrices(Pytree):
    """The distinct matrices of a `Weights`, in the order of a panel's units."""

    matrices: Float[AnyArray, "M N N"] | SparseMatrix
    spectra: Float[AnyArray, "M 2 N"] | logdet.Interpolant

    @classmethod
    def of(cls, weights: Weights, units: pd.Index) -> "WeightMatrices":
        # The spectrum does not depend on the order of the units, so we reuse that of the model's weights.
        spectra = weights._interpolant if weights.is_sparse else logdet.split_eigenvalues(weights.eigenvalues)
        return cls(weights.aligned(units)._matrices, spectra)

    def at(self, position: Any = 0) -> WeightMatrix:
        if isinstance(self.matrices, SparseMatrix) or isinstance(self.spectra, logdet.Interpolant):
            return WeightMatrix(self.matrices, self.spectra)
        if len(self.matrices) == 1:
            return WeightMatrix(self.matrices[0], self.spectra[0])
        return WeightMatrix(jnp.asarray(self.matrices)[position], jnp.asarray(self.spectra)[position])

    def over_dates(self, change: Callable[[Any], Any]) -> "WeightMatrices":
        """Pad a long stack of matrices like the dates, since it grows with them. The padding is unused."""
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
        """Refuse weights for later dates under which the estimates would not be valid."""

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

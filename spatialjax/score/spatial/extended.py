"""The spatial autoregression with dependent errors, a rho for each unit, or a mixture of matrices.

    (I - diag(rho) W(shares)) (y - m) = c + u,    u = lam M u + e

The three extensions combine freely. With only the first this is the dynamic SARAR model of Catania and Billé
(2017), and with only the second the heterogeneous model of Aquaro, Bailey and Pesaran (2021).
"""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import AnyArray, Params, Scalar, namespace, static
from spatialjax.estimation.parameters import Parameter, around_zero, shares, symmetric_interval
from spatialjax.score import regression
from spatialjax.score.autoregression import Autoregression, Means
from spatialjax.score.dated_weights import WeightMatrix
from spatialjax.score.spatial.system import SpatialSystem, regressor_lags
from spatialjax.score.system import Row


class ExtendedSystem(SpatialSystem):
    """The extended density. For a mixture, `arrays` has W at equal shares, for starting values.

    Attributes:
        error_weights: M, if the errors are dependent.
        lam_range: The ends of lam's range.
        components: The matrices of a mixture.
        by_unit: Whether each unit has its own rho.
    """

    error_weights: WeightMatrix | None
    lam_range: Float[AnyArray, " 2"] | None
    components: Float[AnyArray, "K N N"] | None
    by_unit: bool = static()

    def declare(self) -> dict[str, Parameter]:
        declared = super().declare()
        spatial = {
            "rho": symmetric_interval(self.rho_range[1], (self.units,)) if self.by_unit else declared["rho"]
        }
        if self.lam_range is not None:
            low, high = self.lam_range
            spatial["lam"] = symmetric_interval(high) if "lam" in self.dynamic else around_zero(low, high)
        if self.components is not None:
            spatial["shares"] = shares(len(self.components), "shares" in self.dynamic)
        return spatial | declared | spatial

    def has_common_rho(self) -> bool:
        return not self.by_unit

    def _has_spectrum(self) -> bool:
        """Whether the determinant of `I - rho W` follows from known eigenvalues."""
        return self.components is None and not self.by_unit

    def _has_constant_determinant(self) -> bool:
        return not ({"rho", "shares"} & set(self.dynamic) or self.has_changing_weights())

    def is_heavy(self) -> bool:
        scaled = self.scaling != "unit" and bool({"rho", "lam", "shares"} & set(self.dynamic))
        return scaled or not (self._has_spectrum() or self._has_constant_determinant())

    def moving_terms(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.dynamic + ("theta",) * ("shares" in self.dynamic)))

    def matrix(self, p: Params, row: Row) -> Float[Array, "N N"]:
        if self.components is None:
            return super().matrix(p, row)
        # Dividing by the sum makes the derivative in one share that of a valid change.
        return namespace(p, self.components).tensordot(p["shares"] / p["shares"].sum(), self.components, 1)

    def row_sums(self, p: Params, row: Row) -> Any:
        return super().row_sums(p, row) if self.components is None else self.matrix(p, row).sum(axis=1)

    def spillover(self, p: Params, row: Row) -> Any:
        return (p["rho"][:, None] if self.by_unit else p["rho"]) * self.matrix(p, row)

    def solve(self, p: Params, row: Row, right: Array) -> Array:
        return (SpatialSystem if self._has_spectrum() else Autoregression).solve(self, p, row, right)

    def mean_spillovers(self, p: Params, row: Row, rho: Scalar) -> tuple[Scalar, Scalar]:
        return (SpatialSystem if self._has_spectrum() else Autoregression).mean_spillovers(self, p, row, rho)

    def add_means(self, means: Means, p: Params, names: Iterable[str], row: Row) -> Means:
        if self.components is not None and "theta" in (names := list(names)):
            xp, W = namespace(p, row, self.components), self.matrix(p, row)
            lags = regressor_lags(
                self.form, self.lagged_columns, lambda x: xp.einsum("ij,...jk->...ik", W, x), row["x"]
            )
            row = row | {"wx": lags}
        return super().add_means(means, p, names, row)

    def disturbances(self, p: Params, means: Means, row: Row) -> Any:
        centred = row["y"] - means.outside
        neighbours = row["wy"] - means.lagged if self.components is None else centred @ self.matrix(p, row).T
        return centred - means.inside - namespace(p, row).broadcast_to(p["rho"], centred.shape) * neighbours

    def _filtered(self, p: Params, values: Any) -> Any:
        """`I - lam M` times one date's vector, or each date's."""
        return values if self.error_weights is None else values - p["lam"] * (self.error_weights @ values.T).T

    def gross_errors(self, p: Params, means: Means, row: Row) -> Any:
        return self._filtered(p, self.disturbances(p, means, row))

    def spread(self, p: Params, errors: Array) -> Array:
        return errors if self.error_weights is None else self.error_weights.solve(p["lam"], errors)

    def error_filter(self, p: Params, row: Row) -> Any:
        return self._filtered(p, super().error_filter(p, row).T).T

    def intercept_filter(self, p: Params) -> Any:
        return (
            super().intercept_filter(p)
            if self.error_weights is None
            else self._filtered(p, np.eye(self.units)).T
        )

    def time_direction(self, p: Params, row: Row) -> Any:
        if not self.options.by_date:
            return None
        sums = self.row_sums(p, row)
        rho = namespace(p, sums).broadcast_to(p["rho"], np.broadcast_shapes(np.shape(p["rho"]), sums.shape))
        return self._filtered(p, 1 - rho * sums)

    def _determinant(self, p: Params, row: Row) -> Scalar:
        if self._has_spectrum():
            return self.log_determinant(p["rho"], row)
        return linalg.log_abs_determinant(jnp.eye(self.units) - self.spillover(p, row))

    def shared(self, p: Params) -> dict[str, Any]:
        constant = self._has_constant_determinant()
        return Autoregression.shared(self, p) | (
            {"determinant": self._determinant(p, {})} if constant else {}
        )

    def log_density(self, p: Params, shared: dict[str, Any], row: Row) -> Scalar:
        determinant = shared["determinant"] if "determinant" in shared else self._determinant(p, row)
        determinant += 0.0 if self.error_weights is None else self.error_weights.logdet(p["lam"])
        errors = self.gross_errors(p, self.means(p, row), row)
        return self.density_of_errors(p, shared, row, determinant, errors, self.time_direction(p, row))

    def spatial_information(self, name: str, p: Params, shared: dict[str, Any], row: Row) -> Array:
        if not (name == "rho" and self.by_unit) or self.error_weights is not None or self.options.by_date:
            return self.dense_information(name, p, row)
        # The rho of a unit changes one row of the filter, so one inverse serves all units.
        G, variances = (
            self.matrix(p, row) @ self.spatial_inverse(p, row),
            jnp.broadcast_to(p["sigma2"], self.units),
        )
        shifts, squares = (G @ self.means(p, row).inside) ** 2, G**2 @ variances
        return regression.spillover_information(
            p, shifts / variances, jnp.diag(G) ** 2 + squares / variances, jnp.diag(G), self.units
        )

    def lag_coefficients(self, p: Params, lags: Float[AnyArray, "L K"], nodes: Any) -> Any:
        """For a rho that differs between units, this holds only roughly, at their mean."""
        return super().lag_coefficients(p | {"rho": namespace(p).mean(p["rho"])}, lags, nodes)

    def largest_root(self, p: Params, lags: Float[np.ndarray, "L K"], nodes: Any) -> float:
        if self._has_spectrum() or not len(lags):
            return super().largest_root(p, lags, nodes)
        (beta, theta), identity, roots = self.slopes(p), np.eye(self.units), []
        for row in ({"schedule": k} for k in np.unique(self.arrays.schedule)):
            W, inverse = (
                self.matrix(p, row),
                np.linalg.inv(identity - self.means_inside * self.spillover(p, row)),
            )
            companion = np.eye(len(lags) * self.units, k=-self.units)
            companion[: self.units] = np.hstack(
                [inverse @ (own @ beta * identity + own @ theta * W) for own in lags]
            )
            roots.append(np.abs(np.linalg.eigvals(companion)).max())
        return float(max(roots))

    def guess(self) -> Params:
        """The starting values of the basic model, with equal shares and independent errors."""
        plain = SpatialSystem(
            **{field.name: getattr(self, field.name) for field in dataclasses.fields(SpatialSystem)}
        )
        guess, declared = plain.guess(), self.declare()
        extra = {name: declared[name].start for name in ("lam", "shares") if name in declared}
        return guess | extra | {"rho": guess["rho"] * np.ones(declared["rho"].shape)}

    def other_guesses(self, guess: Params) -> list[Params]:
        """Further starts. rho and lam can substitute for each other, so there are often two maxima."""
        if self.lam_range is None:
            return []
        xp, reach = namespace(guess, self.lam_range), (self.rho_range[1], self.lam_range[1])
        found = xp.mean(guess["rho"]) / reach[0]
        pairs = [(0.0, found), (-0.4, 0.8), (0.8, -0.4)]
        return [
            guess | {"rho": 0 * guess["rho"] + rho * reach[0], "lam": lam * reach[1]} for rho, lam in pairs
        ]

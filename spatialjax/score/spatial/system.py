"""The law of `SpatialScore`.

The lag and Durbin forms put the regression inside the spatial filter, and the error form outside it.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from spatialjax.core import linalg, logdet
from spatialjax.core.arrays import AnyArray, Params, Scalar, namespace, padded_length, static
from spatialjax.estimation.parameters import Parameter, Real, symmetric_interval
from spatialjax.score import regression
from spatialjax.score.autoregression import Autoregression, Means
from spatialjax.score.system import Row, System

MEAN_TERMS = ("intercept", "beta", "theta", "factor")
# The loadings start from the residuals' autocovariances up to this lag.
_FACTOR_LAGS = 5


class Eigenbasis(NamedTuple):
    """`W = vectors diag(values) inverse`."""

    values: Inexact[AnyArray, " N"]
    vectors: Inexact[AnyArray, "N N"]
    inverse: Inexact[AnyArray, "N N"]


class SpatialArrays(NamedTuple):
    """One-off work. `wx` holds the lags of the regressors that the form needs lagged."""

    wy: Float[AnyArray, "T N"]
    wx: Float[AnyArray, "T N L"]
    schedule: Int[AnyArray, " T"]
    matrices: Float[AnyArray, "M N N"]
    spectra: Float[AnyArray, "M 2 N"]
    basis: Eigenbasis | None


class SpatialSystem(Autoregression):
    """`reduced` rows hold three inner products in place of vectors, which serves if only rho moves.

    `lagged_columns` are the regressors in `wx`, and `masks` is `varying` in a form that can be hashed.
    """

    arrays: SpatialArrays
    largest_rho: Any
    form: str = static()
    reduced: bool = static()
    lagged_columns: tuple[int, ...] = static()
    masks: tuple[tuple[str, tuple[bool, ...]], ...] = static()

    def declare(self) -> dict[str, Parameter]:
        slopes = {"beta": self.x.shape[2], "theta": self.arrays.wx.shape[2] if self.form == "durbin" else 0}
        declared: dict[str, Parameter] = {"rho": symmetric_interval(self.largest_rho)}
        if "factor" in self.dynamic:
            declared |= {"factor": Real(), "loadings": Real(np.ones(self.units))}
        return declared | self.options.declare(self.units, slopes)

    def constants(self) -> Params:
        return {"factor_level": 0.0} | ({"rho": 0.0} if self.form == "none" else {})

    def directions(self) -> dict[str, str]:
        return {"loadings": "factor"} if "factor" in self.dynamic else {}

    def varying(self) -> Params:
        return {name: np.array(mask, dtype=float) for name, mask in self.masks}

    def reported(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(("rho",) * (self.form != "none") + self.dynamic))

    def plain(self) -> System:
        return dataclasses.replace(self, reduced=False)

    def _scales_rho(self) -> bool:
        return self.scaling != "unit" and "rho" in self.dynamic

    def _uses_basis(self) -> bool:
        return self._scales_rho() and self.arrays.basis is not None and "sigma2" not in self.dynamic

    def is_heavy(self) -> bool:
        return self._scales_rho() and not self._uses_basis()

    def _in_force(self, table: Array, row: Row) -> Array:
        """The entry of `table` for the W of this row, or of these rows."""
        return table[0] if len(table) == 1 else table[row["schedule"]]

    def add_means(self, means: Means, p: Params, names: Iterable[str], row: Row) -> Means:
        inside, outside, lagged = means
        for name in (name for name in names if name in MEAN_TERMS):
            if name in ("beta", "theta"):
                term = row["x" if name == "beta" else "wx"] @ p[name]
            elif name == "intercept":
                pattern = term = jnp.broadcast_to(p[name], (self.units,))
            else:
                pattern = p["loadings"] / jnp.sqrt(jnp.mean(p["loadings"] ** 2))
                term = pattern * p[name]
            if self.form != "error" and name != "factor":
                inside += jnp.broadcast_to(term, inside.shape)
                continue
            if name == "beta":
                spread = row["wx"] @ p[name]
            else:
                spread = self._in_force(self.arrays.matrices @ pattern, row) * (
                    p[name] if name == "factor" else 1
                )
            outside += jnp.broadcast_to(term, inside.shape)
            lagged += jnp.broadcast_to(spread, inside.shape)
        return Means(inside, outside, lagged)

    def raw(self) -> Row:
        return super().raw() | {"wy": self.arrays.wy, "wx": self.arrays.wx, "schedule": self.arrays.schedule}

    def over_dates(self, change: Callable[[Any], Any]) -> Self:
        names = ["wy", "wx", "schedule"]
        # A long stack of matrices grows with the sample too. The schedule does not refer to any that are
        # added.
        names += ["matrices", "spectra"] * (len(self.arrays.matrices) >= padded_length(1))
        arrays = self.arrays._replace(**{name: change(getattr(self.arrays, name)) for name in names})
        return dataclasses.replace(super().over_dates(change), arrays=arrays)

    def matrix(self, p: Params, row: Row) -> Float[Array, "N N"]:
        return self._in_force(self.arrays.matrices, row)

    def shared(self, p: Params) -> dict[str, Array]:
        # The sum of squares is expanded around this rho, so that the expansion does not cancel.
        shared = super().shared(p) | {"centre": lax.stop_gradient(p["rho"])}
        if self._uses_basis():
            assert self.arrays.basis is not None
            _, vectors, inverse = self.arrays.basis
            root = jnp.sqrt(jnp.broadcast_to(p["sigma2"], (self.units,)))
            left, right = vectors / root[:, None], inverse * root[None, :]
            shared["overlap"] = (left.conj().T @ left) * (right @ right.conj().T).conj()
        return shared

    def dated(self, p: Params, shared: dict[str, Array]) -> Row:
        rows = super().dated(p, shared)
        if not self.reduced:
            return rows
        errors, neighbours = _errors(shared["centre"], rows["means"], rows)
        precision = jnp.broadcast_to(1 / p["sigma2"], self.y.shape)
        pairs = {"ee": (errors, errors), "ew": (errors, neighbours), "ww": (neighbours, neighbours)}
        products = {name: jnp.sum(a * b * precision, axis=1) for name, (a, b) in pairs.items()}
        return products | {name: rows[name] for name in ("schedule", "means")[: 1 + self._scales_rho()]}

    def log_density(self, p: Params, shared: dict[str, Array], row: Row) -> Scalar:
        if self.reduced:
            move = p["rho"] - shared["centre"]
            quadratic = row["ee"] - move * (2 * row["ew"] - move * row["ww"])
        else:
            quadratic = jnp.sum(_errors(p["rho"], self.means(p, row), row)[0] ** 2 / p["sigma2"])
        jacobian = logdet.log_determinant(p["rho"], self._in_force(self.arrays.spectra, row))
        return jacobian + regression.error_log_density(p, shared, quadratic, self.units)

    def spatial_information(self, name: str, p: Params, shared: dict[str, Array], row: Row) -> Scalar:
        """Through `G = W inv(I - rho W)`: in the eigenbasis at O(N^2), or else by a solve."""
        inside = self.means(p, row).inside
        if not self._uses_basis():
            W = self.matrix(p, row)
            G = W @ linalg.inverse(jnp.eye(self.units) - p["rho"] * W)
            return regression.dense_spillover_information(p, G, inside)
        assert self.arrays.basis is not None
        values, vectors, inverse = self.arrays.basis
        g = values / (1 - p["rho"] * values)
        shift = jnp.sum(jnp.real(vectors @ (g * (inverse @ inside))) ** 2 / p["sigma2"])
        norm = jnp.real(g.conj() @ shared["overlap"] @ g)
        return regression.spillover_information(
            p, shift, jnp.real(g @ g) + norm, jnp.real(g.sum()), self.units
        )

    def refresh(self, p: Params, row: Row) -> Row:
        W = self.matrix(p, row)
        return super().refresh(
            p, row | {"wy": W @ row["y"], "wx": W @ row["x"][:, np.array(self.lagged_columns, dtype=int)]}
        )

    def guess(self) -> Params:
        _, guess, errors = self.profile()
        if "factor" not in self.dynamic:
            return guess
        # The factor starts along the combination of the errors that is easiest to predict.
        cross: Any = sum(errors[lag:].T @ errors[:-lag] for lag in range(1, _FACTOR_LAGS + 1))
        direction = linalg.symmetric_eigen(cross + cross.T)[1][:, -1]
        solve: Any = np.linalg.solve if namespace(direction) is np else linalg.solve
        loadings = solve(np.eye(self.units) - guess["rho"] * self.arrays.matrices.mean(axis=0), direction)
        return guess | {"factor": 0.0, "loadings": loadings / (loadings**2).mean() ** 0.5}

    def profile(self) -> tuple[Scalar, Params, Float[Array, "T N"]]:
        """The Gaussian static fit with rho on a grid: its log-likelihood up to a constant, and its errors."""
        xp, arrays, count = namespace(self), self.arrays, self.x.shape[2]
        columns = xp.concatenate([self.y[..., None], arrays.wy[..., None], self.x, arrays.wx], axis=2)
        centres = self.options.centre(columns)
        columns = (columns - centres).reshape(self.y.size, -1)

        # Column 0 of `plain - rho * lagged` picks the filtered y, and the others pick its regressors.
        basis = np.eye(columns.shape[1])
        plain = basis[:, [0, *range(2, 2 + count if self.form == "error" else len(basis))]]
        lagged = np.zeros_like(plain)
        lagged[1, 0] = 1
        if self.form == "error":
            lagged[:, 1:] = basis[:, 2 + count :]
        grid = xp.tanh(np.zeros(1) if self.form == "none" else np.linspace(-3, 3, 61)) * self.largest_rho
        picks = plain[None] - grid[:, None, None] * lagged[None]
        moments = picks.mT @ (columns.T @ columns)[None] @ picks
        slopes = regression.least_squares(moments[:, 1:, 1:], moments[:, 1:, 0])
        squares = moments[:, 0, 0] - (moments[:, 0, 1:] * slopes).sum(axis=1)
        real, imaginary = (arrays.spectra[None, :, part] for part in (0, 1))
        jacobians = logdet.log_moduli(grid[:, None, None], real, imaginary).sum(axis=2)[:, arrays.schedule]
        values = jacobians.sum(axis=1) - self.y.size / 2 * xp.log(squares)
        best = xp.argmax(xp.where(xp.isnan(values), -np.inf, values))
        guess = {"rho": grid[best], "beta": slopes[best, :count], "theta": slopes[best, count:]}

        weights = xp.append(1.0, -slopes[best])
        if self.options.intercept != "none":
            intercept = centres @ ((plain if self.form == "error" else picks[best]) @ weights)
            guess["intercept"] = intercept.reshape(-1 if self.options.intercept == "unit" else ())
        errors = (columns @ (picks[best] @ weights)).reshape(self.y.shape)
        return values[best], guess | self.options.guess(errors), errors


def _errors(rho: Scalar, means: Means, row: Row) -> tuple[Array, Array]:
    """The errors e, and `W (y - m)`, which is minus their derivative in rho."""
    neighbours = row["wy"] - means.lagged
    return row["y"] - means.outside - means.inside - rho * neighbours, neighbours

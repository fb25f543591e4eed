"""The density of `SpatialScore`.

The lag and Durbin forms put the regression inside the spatial filter, and the error forms outside it.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from spatialjax.core import linalg, logdet
from spatialjax.core.arrays import AnyArray, Params, Scalar, namespace, padded_length, static
from spatialjax.core.sparse import SparseMatrix
from spatialjax.estimation.parameters import Parameter, Real, around_zero, symmetric_interval
from spatialjax.score import regression
from spatialjax.score.autoregression import ERROR_FORMS, Autoregression, Means
from spatialjax.score.system import Row, System

MEAN_TERMS = ("intercept", "beta", "theta", "factor", "centre")
# The loadings start from the residuals' autocovariances up to this lag.
_FACTOR_LAGS = 5


class Eigenbasis(NamedTuple):
    """`W = vectors diag(values) inverse`."""

    values: Inexact[AnyArray, " N"]
    vectors: Inexact[AnyArray, "N N"]
    inverse: Inexact[AnyArray, "N N"]


class SpatialArrays(NamedTuple):
    """The precomputed arrays. For `wx` see `regressor_lags`, and for `factors` `triangular_factors`.

    A sparse W has an interpolant in place of spectra.
    """

    wy: Float[AnyArray, "T N"]
    wx: Float[AnyArray, "T N L"]
    schedule: Int[AnyArray, " T"]
    matrices: Float[AnyArray, "M N N"] | SparseMatrix
    spectra: Float[AnyArray, "M 2 N"] | logdet.Interpolant
    row_sums: Float[AnyArray, "M N"]
    basis: Eigenbasis | None
    factors: Float[AnyArray, "T C C"] | None = None


def triangular_factors(y: Any, x: Any, arrays: SpatialArrays) -> Float[np.ndarray, "T C C"]:
    """For each date, a few rows with the same inner products as y, W y, one, W one, x and W x have."""

    def factor(t: int) -> Any:
        columns = (
            y[t],
            arrays.wy[t],
            np.ones(y.shape[1]),
            arrays.row_sums[arrays.schedule[t]],
            x[t],
            arrays.wx[t],
        )
        return np.linalg.qr(np.column_stack(columns), mode="r")

    return np.array([*map(factor, range(len(y)))])


def regressor_lags(form: str, columns: Sequence[int], lag: Callable[[Any], Any], x: Any) -> Any:
    """The spatial lags of the `columns` that have a theta.

    The error forms need the lags of all their terms: those of all regressors, and then second lags.
    """
    chosen = np.array(columns, dtype=int)
    if form not in ERROR_FORMS:
        return lag(x[..., chosen])
    first = lag(x)
    return namespace(first).concatenate([first, lag(first[..., chosen])], axis=-1) if len(chosen) else first


class SpatialSystem(Autoregression):
    """The density of a spatial autoregression with known weights.

    Attributes:
        rho_range: The ends of rho's range, which for a dynamic rho are symmetric.
        reduced: Whether a row has a few inner products in place of vectors. That suffices if only rho is
            dynamic.
        masks: `varying`, in a form that can be hashed.
        equal_rows: Whether all rows of W have the same sum.
    """

    arrays: SpatialArrays
    rho_range: Float[AnyArray, " 2"]
    reduced: bool = static()
    masks: tuple[tuple[str, tuple[bool, ...]], ...] = static()
    equal_rows: bool = static()

    @property
    def has_rho(self) -> bool:
        return self.form not in ("none", "slx")

    def declare(self) -> dict[str, Parameter]:
        low, high = self.rho_range
        declared = {"rho": symmetric_interval(high) if "rho" in self.dynamic else around_zero(low, high)}
        if "factor" in self.dynamic:
            declared |= {"factor": Real(), "loadings": Real(np.ones(self.units))}
        return declared | self.declare_regression(len(self.lagged_columns))

    def constants(self) -> Params:
        return {"factor_level": 0.0} | ({} if self.has_rho else {"rho": 0.0})

    def directions(self) -> dict[str, str]:
        return {"loadings": "factor"} if "factor" in self.dynamic else {}

    def varying(self) -> Params:
        return {name: np.array(mask, dtype=float) for name, mask in self.masks}

    def reported(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(("rho",) * self.has_rho + self.dynamic))

    def plain(self) -> System:
        return dataclasses.replace(self, reduced=False)

    def _scales_rho(self) -> bool:
        return self.scaling != "unit" and "rho" in self.dynamic

    def _uses_basis(self) -> bool:
        return self._scales_rho() and self.arrays.basis is not None and "sigma2" not in self.dynamic

    def is_heavy(self) -> bool:
        return self._scales_rho() and not self._uses_basis()

    def _in_force(self, table: Any, row: Row) -> Any:
        """The entry of `table` for the W of this row, or of these rows."""
        return table[0] if len(table) == 1 else namespace(table, row).asarray(table)[row["schedule"]]

    def _lag(self, row: Row, values: Any) -> Any:
        """W times `values`, which are the same for all rows."""
        matrices = self.arrays.matrices
        return (
            matrices @ values
            if isinstance(matrices, SparseMatrix)
            else self._in_force(matrices @ values, row)
        )

    def has_changing_weights(self) -> bool:
        return len(self.arrays.row_sums) > 1

    def row_sums(self, p: Params, row: Row) -> Any:
        return self._in_force(self.arrays.row_sums, row)

    def log_determinant(self, rho: Scalar, row: Row) -> Scalar:
        spectra = self.arrays.spectra
        if isinstance(spectra, logdet.Interpolant):
            return spectra.log_determinant(rho)
        return logdet.log_determinant(rho, self._in_force(spectra, row))

    def solve(self, p: Params, row: Row, right: Array) -> Array:
        matrices = self.arrays.matrices
        return (
            matrices.solve(p["rho"], right)
            if isinstance(matrices, SparseMatrix)
            else super().solve(p, row, right)
        )

    def mean_spillovers(self, p: Params, row: Row, rho: Scalar) -> tuple[Scalar, Scalar]:
        trace, sums = -jax.grad(self.log_determinant)(rho, row), self.row_sums(p, row)
        if self.equal_rows:
            total = jnp.sum(sums / (1 - rho * sums))
        elif isinstance(self.arrays.spectra, logdet.Interpolant):
            total = self.arrays.spectra.total_spillover(rho)
        else:
            total = self.solve(p | {"rho": rho}, row, sums).sum()
        return trace / self.units, total / self.units

    def add_means(self, means: Means, p: Params, names: Iterable[str], row: Row) -> Means:
        (inside, outside, lagged), xp, count = means, namespace(means, p, row), self.x.shape[2]

        def plus(total: Any, term: Any) -> Any:
            return total + xp.broadcast_to(term, total.shape)

        for name in (name for name in names if name in MEAN_TERMS):
            if name == "beta":
                term = row["x"] @ p[name]
            elif name == "theta":
                term = (
                    row["wx"] if self.means_inside else row["wx"][..., np.array(self.lagged_columns)]
                ) @ p[name]
            elif name == "factor":
                pattern = p["loadings"] / xp.sqrt(xp.mean(p["loadings"] ** 2))
                term = pattern * p[name]
            else:
                term = xp.broadcast_to(p[name], (self.units,))
            if self.means_inside and name not in ("factor", "centre"):
                inside = plus(inside, term)
                continue
            if name in ("beta", "theta"):
                spread = (row["wx"][..., :count] if name == "beta" else row["wx"][..., count:]) @ p[name]
            else:
                spread = self._lag(row, pattern) * p[name] if name == "factor" else self._lag(row, term)
            outside, lagged = plus(outside, term), plus(lagged, spread)
        return Means(inside, outside, lagged)

    def gross_errors(self, p: Params, means: Means, row: Row) -> Any:
        return _errors(p["rho"], means, row)[0]

    def raw(self) -> Row:
        return super().raw() | {"wy": self.arrays.wy, "wx": self.arrays.wx, "schedule": self.arrays.schedule}

    def over_dates(self, change: Callable[[Any], Any]) -> Self:
        names = ["wy", "wx", "schedule", *["factors"] * (self.arrays.factors is not None)]
        # A long stack of matrices grows with the sample too. The schedule does not refer to any that are
        # added.
        names += ["matrices", "spectra", "row_sums"] * (len(self.arrays.row_sums) >= padded_length(1))
        arrays = self.arrays._replace(**{name: change(getattr(self.arrays, name)) for name in names})
        return dataclasses.replace(super().over_dates(change), arrays=arrays)

    def matrix(self, p: Params, row: Row) -> Float[Array, "N N"]:
        matrices = self.arrays.matrices
        return matrices.dense() if isinstance(matrices, SparseMatrix) else self._in_force(matrices, row)

    def shared(self, p: Params) -> dict[str, Array]:
        # The sum of squares is expanded around this rho, so that the expansion does not cancel.
        shared = super().shared(p) | {"rho": lax.stop_gradient(p["rho"])}
        if self._uses_basis():
            assert self.arrays.basis is not None
            _, vectors, inverse = self.arrays.basis
            root = jnp.sqrt(jnp.broadcast_to(p["sigma2"], (self.units,)))
            left, right = vectors / root[:, None], inverse * root[None, :]
            shared["overlap"] = (left.conj().T @ left) * (right @ right.conj().T).conj()
        return shared

    def dated(self, p: Params, shared: dict[str, Array]) -> Row:
        if self.reduced and self.arrays.factors is not None:
            return self._from_factors(p, shared["rho"], self.arrays.factors)
        rows = super().dated(p, shared)
        if not self.reduced:
            return rows
        errors, neighbours = _errors(shared["rho"], rows["means"], rows)
        precision, vectors = jnp.broadcast_to(1 / p["sigma2"], self.y.shape), {"e": errors, "w": neighbours}
        pairs = ["ee", "ew", "ww"]
        if self.options.by_date:
            # The direction of the time effect is `q + (shortest - move) r`, where `move` is rho less the
            # value that we expand around, and q is orthogonal to r. Its length is then a sum of two squares,
            # and stays accurate where it nearly vanishes, as it does at rho = 1 if the rows of W sum to one.
            sums = jnp.broadcast_to(self.row_sums(p, rows), self.y.shape)
            along = 1 - shared["rho"] * sums
            errors, effects = self.without_time_effect(p, errors, along)
            length = jnp.sum(sums**2 * precision, axis=1)
            shortest = jnp.sum(along * sums * precision, axis=1) / jnp.where(length > 0, length, 1.0)
            vectors = {"e": errors, "w": neighbours - effects[:, None] * sums, "r": sums}
            vectors["q"], rows = along - shortest[:, None] * sums, rows | {"shortest": shortest}
            pairs += ["qe", "qw", "re", "rw", "qq", "rr"]
        products = {two: jnp.sum(vectors[two[0]] * vectors[two[1]] * precision, axis=1) for two in pairs}
        kept = ("schedule", "share", "adjustment", "shortest", *["means"] * self._scales_rho())
        return products | {name: rows[name] for name in kept if name in rows}

    def _from_factors(self, p: Params, rho: Scalar, factors: Float[Array, "T C C"]) -> Row:
        """The reduced rows, at a cost that does not grow with the number of units."""
        y, wy, ones, sums = (factors[..., k] for k in range(4))
        rows = {
            "y": y,
            "wy": wy,
            "x": factors[..., 4 : 4 + self.x.shape[2]],
            "wx": factors[..., 4 + self.x.shape[2] :],
        }
        inside, outside, lagged = self.fresh_means(p, [name for name in ("beta", "theta") if name in p], rows)
        level = p.get("intercept", 0.0)
        means = (
            Means(inside + level * ones, outside, lagged)
            if self.means_inside
            else Means(inside, outside + level * ones, lagged + level * sums)
        )
        e, w = (part / jnp.sqrt(p["sigma2"]) for part in _errors(rho, means, rows))
        return {
            "ee": (e * e).sum(axis=1),
            "ew": (e * w).sum(axis=1),
            "ww": (w * w).sum(axis=1),
            "schedule": self.arrays.schedule,
        }

    def log_density(self, p: Params, shared: dict[str, Array], row: Row) -> Scalar:
        determinant = self.log_determinant(p["rho"], row)
        if not self.reduced:
            errors = self.gross_errors(p, self.means(p, row), row)
            return self.density_of_errors(p, shared, row, determinant, errors, self.time_direction(p, row))
        move, length = p["rho"] - shared["rho"], None
        quadratic = row["ee"] - move * (2 * row["ew"] - move * row["ww"])
        if self.options.by_date:
            gap = row["shortest"] - move
            length = row["qq"] + gap**2 * row["rr"]
            quadratic -= (row["qe"] - move * row["qw"] + gap * (row["re"] - move * row["rw"])) ** 2 / length
        return self.density_of_squares(p, shared, row, determinant, quadratic, length)

    def spatial_information(self, name: str, p: Params, shared: dict[str, Array], row: Row) -> Scalar:
        """The information of rho, from `G = W inv(I - rho W)`: in the eigenbasis, or by a solve."""
        inside, along = self.means(p, row).inside, self.time_direction(p, row)
        if not self._uses_basis():
            W = self.matrix(p, row)
            G = W @ linalg.inverse(jnp.eye(self.units) - p["rho"] * W)
            return regression.dense_spillover_information(p, G, G @ inside, along)
        assert self.arrays.basis is not None
        values, vectors, inverse = self.arrays.basis
        g, scale = values / (1 - p["rho"] * values), jnp.sqrt(p["sigma2"])
        shift, trace = jnp.real(vectors @ (g * (inverse @ inside))) / scale, jnp.real(g.sum())
        squares = jnp.real(g @ g + g.conj() @ shared["overlap"] @ g)
        if along is None:
            return regression.spillover_information(p, shift @ shift, squares, trace, self.units)
        length = jnp.linalg.norm(along / scale)
        left = jnp.real((along / scale**2 @ vectors * g) @ inverse) * scale
        times = self.row_sums(p, row) / scale / length, left / length
        return regression.projected_information(p, shift, squares, trace, along / scale / length, times)

    def refresh(self, p: Params, row: Row) -> Row:
        W = self.arrays.matrices if isinstance(self.arrays.matrices, SparseMatrix) else self.matrix(p, row)
        wx = regressor_lags(self.form, self.lagged_columns, lambda values: W @ values, row["x"])
        return super().refresh(p, row | {"wy": W @ row["y"], "wx": wx})

    def guess(self) -> Params:
        _, guess, errors = self.profile()
        if "factor" not in self.dynamic:
            return guess
        # The factor starts along the combination of the errors that is easiest to predict.
        cross: Any = sum(errors[lag:].T @ errors[:-lag] for lag in range(1, _FACTOR_LAGS + 1))
        direction = linalg.symmetric_eigen(cross + cross.T)[1][:, -1]
        solve: Any = np.linalg.solve if namespace(direction) is np else linalg.solve
        matrices = self.arrays.matrices
        W = matrices.dense() if isinstance(matrices, SparseMatrix) else matrices.mean(axis=0)
        loadings = solve(np.eye(self.units) - guess["rho"] * W, direction)
        return guess | {"factor": 0.0, "loadings": loadings / (loadings**2).mean() ** 0.5}

    def profile(self) -> tuple[Scalar, Params, Float[Array, "T N"]]:
        """The Gaussian static fit with rho on a grid: its log-likelihood up to a constant, and its errors."""
        xp, arrays, count = namespace(self), self.arrays, self.x.shape[2]
        columns = xp.concatenate([self.y[..., None], arrays.wy[..., None], self.x, arrays.wx], axis=2)
        centres = self.options.centre(columns)
        columns = (columns - centres).reshape(self.y.size, -1)

        # Column 0 of `plain - rho * lagged` picks the filtered y, and the others pick its regressors.
        basis = np.eye(columns.shape[1])
        thetas = [
            2 + count + k
            for k in (range(len(self.lagged_columns)) if self.means_inside else self.lagged_columns)
        ]
        plain = basis[:, [0, *range(2, 2 + count), *thetas]]
        lagged = np.zeros_like(plain)
        lagged[1, 0] = 1
        if not self.means_inside:
            lagged[:, 1:] = basis[:, 2 + count :]
        grid = xp.tanh(np.linspace(-3, 3, 61) if self.has_rho else np.zeros(1)) * xp.abs(self.rho_range).min()
        picks = plain[None] - grid[:, None, None] * lagged[None]
        moments = picks.mT @ (columns.T @ columns)[None] @ picks
        slopes = regression.least_squares(moments[:, 1:, 1:], moments[:, 1:, 0])
        squares = moments[:, 0, 0] - (moments[:, 0, 1:] * slopes).sum(axis=1)
        if isinstance(arrays.spectra, logdet.Interpolant):
            jacobians = arrays.spectra.log_determinant(grid)[:, None]
        else:
            real, imaginary = (arrays.spectra[None, :, part] for part in (0, 1))
            jacobians = logdet.log_moduli(grid[:, None, None], real, imaginary).sum(axis=2)
        if self.options.by_date:
            jacobians = (
                jacobians - xp.log(((1 - grid[:, None, None] * arrays.row_sums[None]) ** 2).mean(axis=2)) / 2
            )
        size = len(self.y) * (self.units - self.options.by_date)
        values = jacobians[:, arrays.schedule].sum(axis=1) - size / 2 * xp.log(squares)
        best = xp.argmax(xp.where(xp.isnan(values), -np.inf, values))
        guess = {"rho": grid[best], "beta": slopes[best, :count], "theta": slopes[best, count:]}

        weights = xp.append(1.0, -slopes[best])
        if self.options.intercept in ("common", "unit"):
            intercept = centres @ ((picks[best] if self.means_inside else plain) @ weights)
            guess["intercept"] = intercept.reshape(-1 if self.options.intercept == "unit" else ())
        errors = (columns @ (picks[best] @ weights)).reshape(self.y.shape)
        return values[best], guess | self.options.guess(errors), errors


def _errors(rho: Scalar, means: Means, row: Row) -> tuple[Array, Array]:
    """The errors e, and `W (y - m)`, which is minus their derivative in rho."""
    neighbours = row["wy"] - means.lagged
    return row["y"] - means.outside - means.inside - rho * neighbours, neighbours

"""The law of `SpatialScore`. With c the mean inside the spatial filter and m the mean outside it,

    (I - rho W) (y - m) = c + e.

The lag and Durbin forms put the regression in c, and the error form puts it in m.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from spatialjax.core import densities
from spatialjax.core.arrays import AnyArray, Params, Scalar
from spatialjax.core.logdet import log_determinant
from spatialjax.core.parameters import Interval, Parameter
from spatialjax.score import regression
from spatialjax.score.system import Row, System

MEAN_TERMS = ("intercept", "beta", "theta")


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


class Means(NamedTuple):
    """c, m and W m, for one date or for all."""

    inside: Any
    outside: Any
    lagged: Any


class SpatialSystem(System):
    """`reduced` rows hold three inner products in place of vectors, which serves if only rho moves."""

    x: Float[Array, "T N K"]
    arrays: SpatialArrays
    radius: Any
    form: str = eqx.field(static=True)
    options: regression.Regression = eqx.field(static=True)
    reduced: bool = eqx.field(static=True)

    @property
    def units(self) -> int:
        return self.y.shape[1]

    def declare(self) -> dict[str, Parameter]:
        slopes = {"beta": self.x.shape[2], "theta": self.arrays.wx.shape[2] if self.form == "durbin" else 0}
        return {"rho": Interval(0.0, -1 / self.radius, 1 / self.radius)} | self.options.declare(
            self.units, slopes
        )

    def reported(self) -> tuple[str, ...]:
        return ("rho", *(name for name in self.dynamic if name != "rho"))

    def for_simulation(self) -> System:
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

    def _add_means(self, means: Means, p: Params, names: Iterable[str], row: Row) -> Means:
        """Add the regression terms `names`, for one date or for all."""
        inside, outside, lagged = means
        for name in (name for name in names if name in MEAN_TERMS):
            value = p[name]
            term = value if name == "intercept" else row["x" if name == "beta" else "wx"] @ value
            term = jnp.broadcast_to(term, row["y"].shape)
            if self.form != "error":
                inside += term
            elif name == "beta":
                outside, lagged = outside + term, lagged + row["wx"] @ value
            else:
                spread = self._in_force(self.arrays.matrices @ jnp.broadcast_to(value, (self.units,)), row)
                outside, lagged = outside + term, lagged + jnp.broadcast_to(spread, term.shape)
        return Means(inside, outside, lagged)

    def _all_dates(self, p: Params, names: Iterable[str]) -> Row:
        arrays, zero = self.arrays, jnp.zeros_like(self.y)
        rows = {"y": self.y, "wy": arrays.wy, "x": self.x, "wx": arrays.wx, "schedule": arrays.schedule}
        return rows | {"means": self._add_means(Means(zero, zero, zero), p, names, rows)}

    def _means(self, p: Params, row: Row) -> Means:
        return self._add_means(row["means"], p, self.dynamic, row)

    def shared(self, p: Params) -> dict[str, Array]:
        # The sum of squares is expanded around this rho, so that the expansion does not cancel.
        shared = {"centre": lax.stop_gradient(p["rho"])}
        if self._uses_basis():
            assert self.arrays.basis is not None
            _, vectors, inverse = self.arrays.basis
            root = jnp.sqrt(jnp.broadcast_to(p["sigma2"], (self.units,)))
            left, right = vectors / root[:, None], inverse * root[None, :]
            shared["overlap"] = (left.conj().T @ left) * (right @ right.conj().T).conj()
        return shared

    def dated(self, p: Params, shared: dict[str, Array]) -> Row:
        rows = self._all_dates(p, (name for name in p if name not in self.dynamic))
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
            quadratic = jnp.sum(_errors(p["rho"], self._means(p, row), row)[0] ** 2 / p["sigma2"])
        jacobian = log_determinant(p["rho"], self._in_force(self.arrays.spectra, row))
        return jacobian + regression.error_log_density(p, quadratic, self.units)

    def _rho_information(self, p: Params, shared: dict[str, Array], row: Row) -> Scalar:
        """Through `G = W inv(I - rho W)`: in the eigenbasis at O(N^2), or else by a solve."""
        inside = self._means(p, row).inside
        if not self._uses_basis():
            W = self._in_force(self.arrays.matrices, row)
            G = jnp.linalg.solve(jnp.eye(self.units) - p["rho"] * W, W)
            return regression.dense_spillover_information(p, G, inside)
        assert self.arrays.basis is not None
        values, vectors, inverse = self.arrays.basis
        g = values / (1 - p["rho"] * values)
        shift = jnp.sum(jnp.real(vectors @ (g * (inverse @ inside))) ** 2 / p["sigma2"])
        norm = jnp.real(g.conj() @ shared["overlap"] @ g)
        return regression.spillover_information(
            p, shift, jnp.real(g @ g), norm, jnp.real(g.sum()), self.units
        )

    def information(self, p: Params, shared: dict[str, Array], row: Row) -> Params:
        def of(name: str) -> Array:
            if name == "rho":
                return self._rho_information(p, shared, row)
            if name == "sigma2":
                return regression.variance_information(p, self.units)

            def moments(value: Array) -> tuple[Array, Array]:
                """Location and scale of `(I - rho W) y`, which holds the same information as y."""
                inside, outside, lagged = self._means(p | {name: value}, row)
                return inside + outside - p["rho"] * lagged, jnp.broadcast_to(p["sigma2"], inside.shape)

            return densities.location_scale_information(moments, p[name], p.get("nu"))

        return {name: of(name) for name in self.dynamic}

    def draw(self, p: Params, key: PRNGKeyArray, shared: dict[str, Array], row: Row) -> Row:
        W, means = self._in_force(self.arrays.matrices, row), self._means(p, row)
        errors = jnp.sqrt(p["sigma2"]) * densities.standard_draw(key, self.units, p.get("nu"))
        y = means.outside + jnp.linalg.solve(jnp.eye(self.units) - p["rho"] * W, means.inside + errors)
        return row | {"y": y, "wy": W @ y}

    def guess(self) -> Params:
        """The Gaussian static fit with rho on a grid, which finds the highest of several maxima."""
        arrays, count = self.arrays, self.x.shape[2]
        blocks = [self.y[..., None], arrays.wy[..., None], self.x, arrays.wx]
        columns = jnp.concatenate(blocks, axis=2)
        centres = self.options.centre(columns)
        gram = jnp.einsum("tni,tnj->ij", columns - centres, columns - centres)

        # Column 0 of `plain - rho * lagged` picks the filtered y, and the others pick its regressors.
        basis = np.eye(len(gram))
        plain = basis[:, [0, *range(2, 2 + count if self.form == "error" else len(gram))]]
        lagged = np.zeros_like(plain)
        lagged[1, 0] = 1
        if self.form == "error":
            lagged[:, 1:] = basis[:, 2 + count :]
        uses = jnp.zeros(len(arrays.spectra)).at[arrays.schedule].add(1.0)

        def profile(rho: Scalar) -> tuple[Scalar, Array]:
            moments: Any = (plain - rho * lagged).T @ gram @ (plain - rho * lagged)
            slopes = regression.least_squares(moments[1:, 1:], moments[1:, 0])
            jacobian = uses @ jax.vmap(log_determinant, (None, 0))(rho, arrays.spectra)
            return jacobian - self.y.size / 2 * jnp.log(moments[0, 0] - moments[0, 1:] @ slopes), slopes

        grid = np.tanh(np.linspace(-3, 3, 61)) / self.radius
        values, slopes = lax.map(profile, grid)
        best = jnp.nanargmax(values)
        rho, slopes = grid[best], slopes[best]
        guess = {"rho": rho, "beta": slopes[:count], "theta": slopes[count:]}

        picks = (plain if self.form == "error" else plain - rho * lagged) @ jnp.append(1.0, -slopes)
        if self.options.intercept != "none":
            guess["intercept"] = (centres @ picks).reshape(self.declare()["intercept"].shape)
        rows = self._all_dates(guess, (name for name in self.declare() if name in guess))
        return guess | self.options.guess(_errors(rho, rows["means"], rows)[0])


def _errors(rho: Scalar, means: Means, row: Row) -> tuple[Array, Array]:
    """The errors e, and `W (y - m)`, which is minus their derivative in rho."""
    neighbours = row["wy"] - means.lagged
    return row["y"] - means.outside - means.inside - rho * neighbours, neighbours

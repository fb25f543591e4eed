"""The density of `DistanceDecay` for a static rho, with the costly terms interpolated in log gamma."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from spatialjax.core import linalg, piecewise
from spatialjax.core.arrays import AnyArray, Flag, Params, Scalar, is_traced
from spatialjax.core.compilation import compiled
from spatialjax.score import regression
from spatialjax.score.decay.system import DecaySystem
from spatialjax.score.decay.tabulation import TOLERANCE, Table
from spatialjax.score.filtering import begin
from spatialjax.score.system import Row, System

# The table met `TOLERANCE` at trial values of rho. At the actual one, a piece may miss it by this factor.
_SLACK = 300.0
# Up to this many numbers in its forms, a table can be part of a native function: see `xla.can_be_native`.
_SMALL = 400_000


def inner_products(table: Table, y: Any, x: Any) -> Float[AnyArray, "T pieces terms K+3"]:
    """Polynomials for the inner products of W y with W y, y, the constant and each regressor."""
    traced = is_traced(y, x)
    xp: Any = jnp if traced else np
    y, x = xp.asarray(y), xp.asarray(x)
    others = xp.concatenate([y[..., None], xp.ones_like(y)[..., None], x], axis=2)

    def piece(entry: tuple[Any, Any, Any]) -> Any:
        W, D, width = entry
        lag, change = (
            (y @ matrices.reshape(-1, y.shape[1]).T).reshape(len(y), *W.shape[:2]) for matrices in (W, D)
        )
        first = xp.concatenate([(lag[:, :1] ** 2).sum(axis=2)[..., None], lag[:, :1] @ others], axis=2)[:, 0]
        slopes = xp.concatenate(
            [2 * xp.einsum("tkn,tkn->tk", lag, change)[..., None], change @ others], axis=2
        )
        return piecewise.integrate(first, slopes, xp.full(len(y), width))

    entries: Any = (table.W, table.D, np.diff(table.edges))
    if traced:
        return lax.map(piece, entries).swapaxes(0, 1)
    return np.stack([piece(entry) for entry in zip(*entries, strict=True)], axis=1)


def _times_forms(forms: Array, g: Array) -> Array:
    return (
        jnp.einsum("pnfij,pnj->pnfi", forms, g)
        if forms.size > _SMALL
        else (forms * g[:, :, None, None]).sum(axis=4)
    )


@jax.custom_jvp
def _quadratic_forms(
    forms: Float[Array, "pieces nodes forms N N"], g: Float[Array, "pieces nodes N"]
) -> Array:
    """`g' form g`. The forms are constant and symmetric, so the derivative needs no second pass over them."""
    return jnp.sum(_times_forms(forms, g) * g[:, :, None], axis=3)


@_quadratic_forms.defjvp
def _quadratic_forms_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    product = _times_forms(lax.stop_gradient(primals[0]), primals[1])
    return jnp.sum(product * primals[1][:, :, None], axis=3), 2 * jnp.sum(
        product * tangents[1][:, :, None], axis=3
    )


class TabulatedSystem(DecaySystem):
    """The distance-decay density from a table. A date costs O(1) if the options allow, or O(N^2).

    The sum of squares comes from `products` if only gamma is dynamic and there is one variance, and
    from the polynomials `lags` of W otherwise. Under one static variance the information is a polynomial
    itself, but for the part that a changing mean adds. Otherwise it comes from an interpolated matrix G.
    """

    table: Table
    products: Float[Array, "T pieces terms K+3"] | None
    lags: Float[Array, "pieces terms N N"] | None

    def plain(self) -> System:
        return DecaySystem(
            **{field.name: getattr(self, field.name) for field in dataclasses.fields(DecaySystem)}
        )

    def over_dates(self, change: Callable[[Any], Any]) -> Self:
        products = None if self.products is None else change(self.products)
        return dataclasses.replace(super().over_dates(change), products=products)

    def has_scalar_loop(self) -> bool:
        return not self.is_sequential() and (self.table.forms is None or self.table.forms.size <= _SMALL)

    def is_heavy(self) -> bool:
        return self.products is None or self.table.W is not None or self.table.moved is not None

    def shared(self, p: Params) -> dict[str, Any]:
        """Polynomials for the current parameters, and which pieces are accurate for them."""
        table, rho = self.table, p["rho"]
        g = 1 / (1 - rho * table.eigenvalues)
        trace = jnp.sum(table.eigenvalue_slopes * g, axis=2)
        first = jnp.log1p(-rho * table.eigenvalues[:, 0]).sum(axis=1)
        shared = super().shared(p) | {
            "logdet": piecewise.integrate(first, -rho * trace, jnp.diff(table.edges))
        }
        errors = [piecewise.error(lax.stop_gradient(trace)) / table.size]
        if table.forms is not None:
            forms = _quadratic_forms(table.forms, g)
            constant_mean = table.moved is None and "intercept" in p
            shift = forms[..., 1] * p["intercept"] ** 2 / p["sigma2"] if constant_mean else 0.0
            values = regression.spillover_information(p, shift, forms[..., 0], trace, self.units)
            shared |= {"information": piecewise.fit(values), "g": g}
            errors.append(piecewise.error(lax.stop_gradient(values)) / values.min(axis=1))
        elif self.scaling != "unit":
            assert table.W is not None and table.D is not None
            G = table.D @ jax.vmap(jax.vmap(linalg.inverse))(jnp.eye(self.units)[None, None] - rho * table.W)
            shared["G"], held = piecewise.fit(G), lax.stop_gradient(G)
            errors.append(piecewise.error(held) / jnp.linalg.norm(held, axis=(2, 3)).min(axis=1))
        return shared | {"trusted": table.usable & (jnp.stack(errors).max(axis=0) < _SLACK * TOLERANCE)}

    def dated(self, p: Params, shared: dict[str, Any]) -> Row:
        rows = super().dated(p, shared)
        if self.products is None:
            return rows
        return rows | {
            "products": self.products,
            "squares": jnp.sum((self.y - rows["means"].inside) ** 2, axis=1),
        }

    def row_sums(self, p: Params, row: Row) -> Any:
        if self.lags is None or not is_traced(p):
            return super().row_sums(p, row)
        piece, weights = piecewise.locate(self.table.edges, jnp.log(p["gamma"]))
        return weights @ self.lags.sum(axis=3)[piece]

    def covers(self, p: Params, shared: dict[str, Any]) -> Flag:
        at, edges = jnp.log(p["gamma"]), self.table.edges
        return (at >= edges[0]) & (at <= edges[-1]) & shared["trusted"][piecewise.locate(edges, at)[0]]

    def log_density(self, p: Params, shared: dict[str, Any], row: Row) -> Scalar:
        piece, weights = piecewise.locate(self.table.edges, jnp.log(p["gamma"]))
        rho, determinant = p["rho"], jnp.sum(weights * shared["logdet"][piece])
        if self.lags is not None:
            inside, outside, _ = self.means(p, row)
            errors = row["y"] - outside - rho * (weights @ (self.lags[piece] @ (row["y"] - outside))) - inside
            value = self.density_of_errors(p, shared, row, determinant, errors, self.time_direction(p, row))
        else:
            slopes = jnp.append(
                jnp.array([rho / 2, -1.0, p.get("intercept", 0.0)]), p.get("beta", jnp.zeros(0))
            )
            change = 2 * rho * jnp.sum(weights[:, None] * row["products"][piece] * slopes[None, :])
            value = self.density_of_squares(
                p, shared, row, determinant, (row["squares"] + change) / p["sigma2"]
            )
        return jnp.where(self.covers(p, shared), value, jnp.nan)

    def spatial_information(self, name: str, p: Params, shared: dict[str, Any], row: Row) -> Scalar:
        piece, weights = piecewise.locate(self.table.edges, jnp.log(p["gamma"]))
        if "G" in shared:
            G = jnp.tensordot(weights, shared["G"][piece], 1)
            inside, along = self.means(p, row).inside, self.time_direction(p, row)
            per_unit_rho = regression.dense_spillover_information(p, G, G @ inside, along)
        else:
            per_unit_rho = jnp.sum(weights * shared["information"][piece])
        if self.table.moved is not None and self.table.inverse is not None:
            inside, moved = self.means(p, row).inside, self.table.moved[piece]
            rotated = shared["g"][piece] * (self.table.inverse[piece] @ inside)
            at_nodes = jnp.einsum("nij,nj->ni", moved, rotated)
            shift = jnp.sum((weights @ piecewise.fit(at_nodes[None])[0]) ** 2) / p["sigma2"]
            per_unit_rho += regression.spillover_information(p, shift, 0.0, 0.0, self.units)
        return per_unit_rho * (p["rho"] / p["gamma"]) ** 2


@compiled()
def trusted_pieces(system: TabulatedSystem, params: Params) -> Bool[Array, " pieces"]:
    """The pieces that are accurate at `params`, and stay so if rho moves a little further out."""
    rho = jnp.tanh(jnp.arctanh(params["rho"]) * 1.02)
    return begin(system, params | {"rho": rho})[0].shared["trusted"]

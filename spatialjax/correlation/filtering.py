"""The filter over blocks of dates, its log densities, and a closed form for their derivatives in c."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import Params
from spatialjax.core.compilation import compiled
from spatialjax.core.densities import unit_variance_log_density
from spatialjax.core.filtered import Filtered, all_hold, judged, total
from spatialjax.correlation import pairs
from spatialjax.correlation.equations import normalised
from spatialjax.correlation.system import ENGLE, Block, Correlations, Squares, mean_correlation

Rows = Float[Array, "B N"]


def _times(matrices: Squares, vectors: Rows) -> Rows:
    return jnp.sum(matrices * vectors[:, None, :], axis=2)


@jax.custom_jvp
def _solved(matrices: Squares, vectors: Rows) -> tuple[Squares, Rows, Float[Array, " B"], Float[Array, " B"]]:
    """For each matrix S and vector v, return `inv(S)`, `z = inv(S) v`, `v'z` and `log det S`.

    In the custom derivative, only that of the inverse needs matrix products.
    """
    inverses, volumes = linalg.definite_inverses(matrices)
    z = _times(inverses, vectors)
    return inverses, z, jnp.sum(z * vectors, axis=1), volumes


@_solved.defjvp
def _solved_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    found, (change, shift) = _solved(*primals), tangents
    (inverses, z), pushed = found[:2], _times(change, found[1])
    slopes = (
        -inverses @ change @ inverses,
        _times(inverses, shift - pushed),
        jnp.sum(z * (2 * shift - pushed), axis=1),
    )
    return found, (*slopes, jnp.sum(inverses * change, axis=(1, 2)))


def _rescaled(system: Correlations, block: Block) -> tuple[Squares, Rows, Float[Array, " B"]]:
    """S for the observed series, the residuals on its scale, and the log Jacobian of that change."""
    matrices, seen = block.matrices, block.observed
    if seen is not None:
        matrices = jnp.where(seen[:, :, None] & seen[:, None, :], matrices, jnp.eye(seen.shape[1])[None])
    if system.dynamics not in ENGLE:
        return matrices, block.u, jnp.zeros(len(block.u))
    diagonals = jnp.diagonal(matrices, axis1=1, axis2=2)
    return matrices, block.u * jnp.sqrt(diagonals), jnp.log(diagonals).sum(axis=1) / 2


def _by_date(
    kernel: Callable[..., Any], squares: Float[Array, " B"], block: Block, params: Params
) -> Float[Array, " B"]:
    """`kernel(square, number of series observed, nu)` at each date."""
    counts = block.u.shape[1] if block.observed is None else block.observed.sum(axis=1)
    return jax.vmap(kernel, (0, None if block.observed is None else 0, None))(
        squares, counts, params.get("nu")
    )


def log_densities(system: Correlations, params: Params, block: Block) -> Float[Array, " B"]:
    matrices, vectors, jacobians = _rescaled(system, block)
    *_, squares, volumes = _solved(matrices, vectors)
    values = _by_date(unit_variance_log_density, squares, block, params) - volumes / 2 + jacobians
    return jnp.where(block.real, values, 0.0)


def contributions(system: Correlations, params: Params) -> Float[Array, " T"]:
    """Each date's term in the objective, which is the full or the composite log-likelihood."""
    if system.pairs is not None:
        return system.offsets + pairs.log_densities(system, params)
    later = system.over_blocks(params, lambda block: log_densities(system, params, block))
    return system.offsets + system.with_window(later)


@compiled(calls=1000)
def loglik(system: Correlations, params: Params) -> Float[Array, ""]:
    return total(contributions(system, params), all_hold(system.conditions(params)))


@compiled()
def filtered(system: Correlations, params: Params) -> Filtered:
    """The paths are R, its mean off the diagonal, the spatial term `gamma * W * Psi`, and Engle's Q."""

    def record(block: Block) -> Params:
        found = {"densities": log_densities(system, params, block), "R": block.matrices}
        if system.dynamics == "spatial":
            found["spatial"] = params["gamma"] * system.weights(params)[None] * block.innovations
        return found

    later, level, size = system.over_blocks(params, record), system.level(params), system.u.shape[1]
    matrices = jnp.concatenate([jnp.broadcast_to(level, (system.window, size, size)), later.pop("R")])
    paths = {"R": normalised(matrices), "Q": matrices} if system.dynamics in ENGLE else {"R": matrices}
    # The diagonal is one by construction, apart from rounding errors.
    paths["R"] = jnp.where(jnp.eye(size, dtype=bool)[None], 1.0, paths["R"])
    paths |= {"mean_correlation": mean_correlation(paths["R"]), "u": system.u}
    densities = system.offsets + system.with_window(later.pop("densities"))
    paths |= {name: system.with_window(value) for name, value in later.items()}
    return judged(paths, densities, all_hold(system.conditions(params)))


def loading_derivatives(
    system: Correlations, params: Params, block: Block
) -> tuple[Rows, Float[Array, "N N"]]:
    """Each date's score in c and the Hessian in c, for the cost of one pass where autodiff would take N.

    `c[i]` moves S by `k (e v' + v e')`, where e is the i-th unit vector and v is c with a zero in place i. So
    every trace in the second derivative of a normal or t density is a product of entries of P, PV and V'PV,
    with `P = inv(S)` and V the matrix of the v. Those need no matrix product.
    """
    c, size = params["c"][None, :], len(params["c"])
    kernel = unit_variance_log_density

    def outer(left: Rows, right: Rows) -> Squares:
        return left[:, :, None] * right[:, None, :]

    p, z, squares, _ = _solved(*_rescaled(system, block)[:2])
    p = p if block.observed is None else p * outer(block.observed, block.observed)
    slope, bend = (
        _by_date(one, squares, block, params)[:, None, None]
        for one in (jax.grad(kernel), jax.grad(jax.grad(kernel)))
    )
    k = jnp.where(block.real, block.share, 0.0)[:, None, None]
    pull = (-p / 2 - slope * outer(z, z)) * (1 - jnp.eye(size))[None]
    pc, vz = _times(p, c), jnp.sum(c * z, axis=1, keepdims=True) - c * z
    pv = pc[:, :, None] - p * c[:, None, :]
    vpv = jnp.sum(c * pc, axis=1)[:, None, None] - (c * pc)[:, None, :] - c[:, :, None] * pv
    cross = outer(vz, z) * pv
    quadratic = outer(vz, vz) * p + cross + cross.swapaxes(1, 2) + outer(z, z) * vpv
    curved = p * vpv + pv * pv.swapaxes(1, 2) + 2 * slope * quadratic + 4 * bend * outer(z * vz, z * vz)
    return 2 * _times(k * pull, c), jnp.sum(2 * k * pull + k**2 * curved, axis=0)

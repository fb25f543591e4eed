"""The variance of the score when errors may be correlated over time within a unit.

A unit's plain share of the score of rho holds the products of its error with those of other units, so that
the shares of neighbours are correlated. Here the score is split into a term for each unit and a term for
each pair of units, `(G[i, j] + G[j, i]) e[i] e[j]` summed over dates, with `G = W inv(I - rho W)`. If units
are independent, all these terms are uncorrelated, and their squares add up to the variance. Unlike a split
into martingale differences, this does not depend on the order of the units.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from spatialjax.core.arrays import Params, on_host
from spatialjax.core.compilation import compiled
from spatialjax.core.sparse import SparseMatrix
from spatialjax.estimation.covariance import Clusters, floored
from spatialjax.estimation.inference import Inference
from spatialjax.score import filtering
from spatialjax.score.analysis import quantities
from spatialjax.score.autoregression import Autoregression
from spatialjax.score.panels.lags import Adjustment, is_adjusted
from spatialjax.score.system import Row, System

Columns = Float[np.ndarray, "N M"]

# Beyond this many pairs, we use only the pairs of an evenly spread sample of units, and scale up.
_MOST_PAIRS = 1e7
_LOG_STEP = 1e-5


class Cells(NamedTuple):
    """The errors, their log variances, and rho and log gamma. A derivative has one more axis, last."""

    errors: Float[Array, "T N ..."]
    log_variances: Float[Array, "T N ..."]
    spatial: Float[Array, "T 2 ..."]


@compiled()
def _cells(system: System, params: Params, directions: Params) -> tuple[Cells, Cells]:
    """The values, and their derivatives along each of the directions, with the filter's response."""
    distribution = cast(Autoregression, system.complete()).plain()
    assert isinstance(distribution, Autoregression)

    def along_path(params: Params) -> Cells:
        context, dated = filtering.begin(system, params)

        def one(entry: tuple[Array, Row]) -> Cells:
            p, row = system.natural(context.params, *entry), entry[1]
            if "observed" not in row:
                errors = distribution.innovations(p, row)[0]
            else:
                # By Fisher's identity, the score is the mean of that of the complete data.
                held = lax.stop_gradient(p)
                errors = distribution.innovations(
                    p,
                    distribution.refresh(
                        p, row | {"y": quantities.imputed(distribution, held, row, None)[0]}
                    ),
                )[0]
                errors += lax.stop_gradient(quantities.expected_errors(distribution, held, row)[0] - errors)
            spatial = jnp.stack([p["rho"], jnp.log(p.get("gamma", 1.0))])
            return Cells(errors, jnp.broadcast_to(jnp.log(p["sigma2"]), errors.shape), spatial)

        return lax.map(
            one, (filtering.run(context, dated, context.level)[0][:-1], system.with_drivers(system.raw()))
        )

    return jax.vmap(lambda one: jax.jvp(along_path, (params,), (one,)), out_axes=(None, -1))(directions)


class Spillover(NamedTuple):
    """`D inv(I - rho W)` in units of the errors' scale, with any time effect projected out."""

    change: Any
    solve: Callable[[Columns, str], Columns]
    scale: Float[np.ndarray, "N 1"]
    along: Float[np.ndarray, "N 1"]

    def _projected(self, columns: Columns) -> Columns:
        return columns - self.along * (self.along.T @ columns)

    def times(self, columns: Columns) -> Columns:
        return self._projected(
            self.change @ self.solve(self.scale * self._projected(columns), "N") / self.scale
        )

    def transpose_times(self, columns: Columns) -> Columns:
        return self._projected(
            self.scale * self.solve(self.change.T @ (self._projected(columns) / self.scale), "T")
        )


def _spillovers(distribution: Any, row: int, spatial: Any, scale: Float[np.ndarray, " N"]) -> list[Spillover]:
    """The `Spillover` for a change in rho, and for a change in log gamma if the model has it."""
    from scipy import sparse
    from scipy.sparse import linalg

    rho, matrices = spatial[0], getattr(getattr(distribution, "arrays", None), "matrices", None)
    if matrices is None:
        behind, W, ahead = distribution.decay.concrete_matrices(
            spatial[1] + _LOG_STEP * np.arange(-1, 2), distribution.distances
        )
        changes = [W, rho * (ahead - behind) / (2 * _LOG_STEP)]
    else:
        changes = [
            W := matrices.scipy()
            if isinstance(matrices, SparseMatrix)
            else matrices[distribution.arrays.schedule[row]]
        ]
    if isinstance(W, np.ndarray):
        inverse = np.linalg.inv(np.eye(len(W)) - rho * W)

        def solve(right: Columns, transposed: str) -> Columns:
            return (inverse.T if transposed == "T" else inverse) @ right
    else:
        solve = linalg.splu((sparse.eye_array(len(scale)) - rho * W).tocsc(), "MMD_AT_PLUS_A").solve
    along = (1 - rho * W.sum(axis=1)) / scale
    along = along / np.linalg.norm(along) * distribution.options.by_date
    return [Spillover(change, solve, scale[:, None], along[:, None]) for change in changes]


def _alike(distribution: Autoregression, values: Cells) -> Iterator[Int[np.ndarray, " dates"]]:
    """The groups of dates that have the same spillovers."""
    schedule, groups = (
        distribution.raw().get("schedule", np.zeros(len(distribution.y))),
        dict[Any, list[int]](),
    )
    for t, (spatial, logs) in enumerate(zip(values.spatial, values.log_variances, strict=True)):
        groups.setdefault((schedule[t], spatial.tobytes(), logs.tobytes()), []).append(t)
    return map(np.array, groups.values())


def _split_pairs(
    distribution: Autoregression, values: Cells, slopes: Any, z: Any, shares: Any
) -> tuple[Any, Any]:
    """Remove the pairs' terms from the units' `shares`, in place.

    Return the variance of those terms, first summed over time within each pair, and then date by date.
    """
    units, count = distribution.units, slopes.shape[2]
    # The pairs' terms lie in the few directions in which rho and gamma move.
    sizes = np.maximum(np.abs(slopes).max(axis=(0, 1)), 1e-300)
    _, singular, basis = np.linalg.svd(slopes.reshape(-1, count) / sizes, full_matrices=False)
    basis = basis[singular > 1e-10 * singular[0]]
    if not len(basis):
        return np.zeros((count, count)), np.zeros((count, count))
    loadings, basis = slopes / sizes @ basis.T, basis * sizes
    size = int(np.clip(_MOST_PAIRS / (units * len(basis)), 1, units))
    chosen = np.argsort(np.sum(z**2, axis=0))[((np.arange(size) + 0.5) * units / size).astype(int)]
    picks, own = np.zeros((units, size)), (chosen, np.arange(size))
    picks[own] = 1
    pairs, by_cell = np.zeros((len(basis), units, size)), np.zeros((len(basis), len(basis)))
    for dates in _alike(distribution, values):
        errors, blocks = z[dates], []
        scale = np.exp(values.log_variances[dates[0]] / 2)
        for d, G in enumerate(_spillovers(distribution, dates[0], values.spatial[dates[0]], scale)):
            block = G.times(picks) + G.transpose_times(picks)
            diagonal = np.full(units, block[own].mean() / 2)
            diagonal[chosen], block[own] = block[own] / 2, 0.0
            change = diagonal * (errors**2 - np.mean(z**2)) - errors * G.times(errors.T).T
            shares[dates] += change[..., None] * slopes[dates, d][:, None]
            for pair, weights in zip(pairs, loadings[dates, d].T, strict=True):
                pair += block * ((errors.T * weights) @ errors[:, chosen])
            blocks.append((block, loadings[dates, d]))
        for first, left in blocks:
            for second, right in blocks:
                by_date = np.sum(errors**2 @ (first * second) * errors[:, chosen] ** 2, axis=1)
                by_cell += (left.T * by_date) @ right
    flat = pairs.reshape(len(basis), -1)
    return cast(Any, tuple(basis.T @ part @ basis * units / (2 * size) for part in (flat @ flat.T, by_cell)))


def unit_clusters(system: System, params: Params, inference: Inference) -> Clusters:
    """The variance of the score, clustered by unit.

    The system must be concrete and cover the estimation sample, and `params` must be those of `inference`.
    """
    layout, (dates, units), count = inference.layout, system.y.shape, inference.jacobian.shape[1]
    padded = _cells(system.padded(), params, layout.unflatten(inference.jacobian.T))
    values, slopes = jax.tree.map(lambda part: np.asarray(part)[:dates], padded)
    distribution, nu = cast(Autoregression, on_host(system.complete())), params.get("nu")
    observed: Any = np.asarray(system.raw().get("observed", np.ones((dates, units), dtype=bool)))
    weights, counts = np.exp(-values.log_variances / 2), observed.sum(axis=1) - distribution.options.by_date
    if nu is not None:
        share = (
            distribution.effects.correction.share
            if distribution.effects and distribution.effects.correction
            else 1.0
        )
        weights *= np.sqrt((nu + counts) / (nu + np.sum((weights * values.errors) ** 2, axis=1) / share))[
            :, None
        ]
    z = weights * values.errors
    shares = -(z * weights)[..., None] * slopes.errors
    shares += (observed * (z**2 - np.mean(z[observed] ** 2)) / 2)[..., None] * slopes.log_variances
    over_time, by_cell = _split_pairs(distribution, values, slopes.spatial, z, shares)

    seen, cells = observed.any(axis=0), (shares - shares.mean(axis=(0, 1))).reshape(-1, count)
    sums, number = shares.sum(axis=0) - seen[:, None] * shares.sum(axis=(0, 1)) / seen.sum(), int(seen.sum())
    # The usual factor for the degrees of freedom (Cameron and Miller, 2015), with one more for time effects.
    size = counts.clip(0).sum() - distribution.options.by_unit * (number - distribution.options.by_date)
    slopes_count = layout.mask("rho", "gamma", "beta", "theta").sum()
    factor = number / max(number - 1 - distribution.options.by_date, 1) * size / max(size - slopes_count, 1)
    by_date = ["nu", "loadings"]
    if distribution.options.variance == "unit" or nu is not None:
        by_date += ["sigma2", "sigma2_level"]
    if distribution.options.by_unit and not inference.concentrated:
        by_date += ["intercept", "intercept_level"]
    variance = factor * (sums.T @ sums + over_time)
    if is_adjusted(distribution):
        variance = floored(variance + Adjustment(distribution, inference).covariances()[1], variance)
    return Clusters(variance, factor * (cells.T @ cells + by_cell), number, layout.mask(*by_date))

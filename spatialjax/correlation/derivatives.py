"""Derivatives of the likelihood, computed in one pass over blocks of dates that fit in the CPU's cache.

Dates are linked only through exponentially weighted sums, and the only parameter in those is the persistence
(`memory` in the code). The pass therefore carries the sums' Taylor coefficients in the persistence. Automatic
differentiation can then treat each block separately, and stores nothing between blocks.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import Params, Scalar
from spatialjax.core.recursion import decayed
from spatialjax.correlation import filtering
from spatialjax.correlation.system import Block, Correlations
from spatialjax.estimation.convergence import Derivatives
from spatialjax.estimation.likelihood import Series
from spatialjax.estimation.space import Vector

ToParams = Callable[[Vector], Params]


def _over_blocks(
    system: Correlations, params: Params, order: int, function: Callable[[Callable[[Params], Block]], Any]
) -> tuple[Any, Any]:
    """Apply `function` to each block of dates.

    It receives the block as a function of the parameters, whose derivatives at `params` are exact up to this
    `order`. It returns arrays by date, which are concatenated, and arrays that are summed over the blocks.
    """
    memory, size = lax.stop_gradient(system.coefficients(params)[0]), system.u.shape[1]
    count = len(system.u) - system.window
    length = min(linalg.batch_size(size), count)
    blocks = system.window + np.arange(-(-count // length) * length).reshape(-1, length)

    def expanded(inputs: Array, last: list[Array]) -> list[Array]:
        """Each Taylor coefficient follows the sum's recursion, with the lagged lower one as its input."""
        found = []
        for carried in last:
            found.append(decayed(memory, inputs.at[0].add(memory * carried)))
            inputs = jnp.concatenate([carried[None], found[-1][:-1]])
        return found

    def outputs(last: Any, dates: Array) -> tuple[Any, Any]:
        innovations = system.innovations_at(dates)
        series = expanded(innovations, last[0]), expanded(jnp.ones(length), last[1])

        def block(near: Params) -> Block:
            step = system.coefficients(near)[0] - memory
            sums, counts = (
                sum((step**k * part for k, part in enumerate(one[1:], 1)), one[0]) for one in series
            )
            return system.block(near, dates, innovations, sums, counts)

        return jax.tree.map(lambda part: part[-1], series), function(block)

    first = [jnp.zeros(system.innovation_shape)] * (order + 1), [jnp.zeros(())] * (order + 1)
    by_date, sums = lax.scan(outputs, first, jnp.asarray(blocks))[1]
    return (
        jax.tree.map(lambda part: system.with_window(part.reshape(-1, *part.shape[2:])[:count]), by_date),
        jax.tree.map(lambda part: part.sum(axis=0), sums),
    )


def _losses(system: Correlations, params: Params, block: Block) -> tuple[Scalar, Float[Array, " B"]]:
    values = filtering.log_densities(system, params, block)
    return -values.sum(), values


def gradient(system: Correlations, to_params: ToParams, point: Vector) -> tuple[Series, Vector]:
    """The log densities, and the gradient of minus their sum."""
    params, pull = jax.vjp(to_params, point)

    def local(block: Callable[[Params], Block]) -> tuple[Array, Params]:
        return jax.grad(lambda near: _losses(system, near, block(near)), has_aux=True)(params)[::-1]

    values, slopes = _over_blocks(system, params, 1, local)
    return system.offsets + values, pull(slopes)[0]


def derivatives(system: Correlations, to_params: ToParams, point: Vector, loadings: slice) -> Derivatives:
    """Second derivatives: those in the `loadings` from their closed form, and the others by autodiff."""
    params, others = to_params(point), np.delete(np.arange(len(point)), loadings)

    def local(block: Callable[[Params], Block]) -> tuple[Any, Any]:
        def losses(at: Vector) -> tuple[Scalar, Array]:
            return _losses(system, to_params(at), block(to_params(at)))

        (gradient, values), slopes = jax.linearize(jax.grad(losses, has_aux=True), point)
        rows, by_date = lax.map(slopes, jnp.eye(len(point))[others])
        hessian = jnp.zeros((len(point),) * 2).at[others].set(rows).at[:, others].set(rows.T)
        scores = jnp.zeros((by_date.shape[1], len(point))).at[:, others].set(by_date.T)
        if len(others) < len(point):
            own, curvature = filtering.loading_derivatives(system, params, block(params))
            hessian, scores = hessian.at[loadings, loadings].set(-curvature), scores.at[:, loadings].set(own)
        return (values, scores), (gradient, hessian)

    (values, scores), (slopes, hessian) = _over_blocks(system, params, 2, local)
    values += system.offsets
    return Derivatives(-values.sum(), slopes, (hessian + hessian.T) / 2, values, scores.T)

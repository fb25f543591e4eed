"""The derivatives that the search needs, in one pass over blocks of dates that fit in the cache.

Dates are linked only through the decaying sums, and those depend only on the memory. So the pass carries the
sums' Taylor coefficients in the memory, and autodiff then treats each block by itself and stores nothing.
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
from spatialjax.core.climb import Vector
from spatialjax.core.curvature import Derivatives
from spatialjax.core.recursion import decayed
from spatialjax.correlation import likelihood
from spatialjax.correlation.system import Block, Correlations

ToParams = Callable[[Vector], Params]


def _over_blocks(
    system: Correlations, params: Params, order: int, function: Callable[[Callable[[Params], Block]], Any]
) -> tuple[Any, Any]:
    """`function` gets a block as a function of the parameters, exact near `params` to this `order`.

    It gives arrays by date, which are joined, and arrays to sum.
    """
    memory, size = lax.stop_gradient(system.coefficients(params)[0]), system.u.shape[1]
    count = len(system.u) - system.window
    length = min(linalg.batch_size(size), count)
    blocks = system.window + np.arange(-(-count // length) * length).reshape(-1, length)

    def expanded(inputs: Array, last: list[Array]) -> list[Array]:
        """Each coefficient decays like the sum itself, and is fed by the one before it a date earlier."""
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

    first = [jnp.zeros((size, size))] * (order + 1), [jnp.zeros(())] * (order + 1)
    by_date, sums = lax.scan(outputs, first, jnp.asarray(blocks))[1]
    return (
        jax.tree.map(lambda part: system.padded(part.reshape(-1, *part.shape[2:])[:count]), by_date),
        jax.tree.map(lambda part: part.sum(axis=0), sums),
    )


def _losses(system: Correlations, params: Params, block: Block) -> tuple[Scalar, Float[Array, " B"]]:
    values = jnp.where(block.real, likelihood.log_densities(system, params, block), 0.0)
    return -values.sum(), values


def value_and_gradient(system: Correlations, to_params: ToParams, point: Vector) -> tuple[Scalar, Vector]:
    """Minus the log-likelihood, and its gradient."""
    params, pull = jax.vjp(to_params, point)

    def local(block: Callable[[Params], Block]) -> tuple[None, Any]:
        return None, jax.value_and_grad(lambda near: _losses(system, near, block(near))[0])(params)

    loss, slopes = _over_blocks(system, params, 1, local)[1]
    return loss - system.offsets.sum(), pull(slopes)[0]


def derivatives(system: Correlations, to_params: ToParams, point: Vector, loadings: slice) -> Derivatives:
    """Second derivatives: those in the `loadings` from their closed form, and the others by autodiff."""
    params, others = to_params(point), np.delete(np.arange(len(point)), loadings)

    def local(block: Callable[[Params], Block]) -> tuple[Array, Any]:
        def losses(at: Vector) -> tuple[Scalar, Array]:
            return _losses(system, to_params(at), block(to_params(at)))

        ((loss, _), gradient), slopes = jax.linearize(jax.value_and_grad(losses, has_aux=True), point)
        (_, by_date), rows = lax.map(slopes, jnp.eye(len(point))[others])
        hessian = jnp.zeros((len(point),) * 2).at[others].set(rows).at[:, others].set(rows.T)
        scores = jnp.zeros((by_date.shape[1], len(point))).at[:, others].set(by_date.T)
        if len(others) < len(point):
            own, curvature = likelihood.loading_derivatives(system, params, block(params))
            hessian, scores = hessian.at[loadings, loadings].set(-curvature), scores.at[:, loadings].set(own)
        return scores, (loss, gradient, hessian)

    scores, (loss, gradient, hessian) = _over_blocks(system, params, 2, local)
    return Derivatives(loss - system.offsets.sum(), gradient, (hessian + hessian.T) / 2, scores.T)

"""Graphs from the prior, and the number of neighbours that it implies."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from spatialjax.bayes.links.conditional import Conditional, Graph
from spatialjax.bayes.links.loops import put
from spatialjax.bayes.links.space import Space
from spatialjax.bayes.links.sums import Products
from spatialjax.bayes.links.update import one_pass
from spatialjax.core import stream
from spatialjax.core.compilation import compiled
from spatialjax.core.xla import single_kernel

_CHAINS = 8
# The number of links that those chains visit in all, which takes a few seconds.
_VISITS = 3e7


def _scattered(space: Space, seed: stream.Seed) -> Bool[Array, "N N"]:
    """A random allowed graph. If it is directed, each row's number of links has its exact prior."""
    size = len(space.free)
    first = space.starts[(stream.uniform(seed, 0) * len(space.starts)).astype(int)]
    if space.symmetric and space.limited:
        return first
    fixed, below = first & ~space.free, jnp.cumsum(space.count_prior, axis=1)
    chances = stream.uniform(seed, 1 + jnp.arange(size * (size + 1))).reshape(size + 1, size)
    numbers = jnp.sum(below < chances[-1][:, None] * below[:, -1:], axis=1) - fixed.sum(axis=1)
    if space.symmetric:
        # One row sets the density of the whole graph, so that chains start far apart.
        row = jnp.argmax(space.free.sum(axis=1))
        upper = jnp.triu(space.free) & (chances[:-1] * space.free[row].sum() < numbers[row])
        return fixed | upper | upper.T
    scores = jnp.where(space.free, space.log_odds - jnp.log(-jnp.log(chances[:-1])), -jnp.inf)
    return fixed | (jnp.argsort(jnp.argsort(-scores, axis=1), axis=1) < numbers[:, None])


def draw(space: Space, seed: stream.Seed, passes: int) -> Float[Array, "N N"]:
    """Draw W approximately from the prior, by some Gibbs passes without data from a random graph."""

    def settle(space: Space, links: Array, seed: stream.Seed) -> Array:
        zero = jnp.zeros(links.shape)
        conditional = Conditional(zero[:, :2], zero[:, :2], zero[:, 0], None, jnp.zeros(()))

        def once(turn: Array, graph: Graph) -> Graph:
            return one_pass(space, (), conditional, Products(zero, zero), graph, stream.bits(seed, turn))

        return lax.fori_loop(0, passes, once, Graph(space.weights(links))).weights

    return single_kernel(settle)(space, _scattered(space, stream.bits(seed, 0)), stream.bits(seed, 1))


def _symmetric_mean(space: Space, links: Array, seed: stream.Seed, passes: Array) -> Array:
    """The mean number of neighbours over the last three quarters of a Gibbs run on the prior."""
    size = len(links)

    def once(turn: Array, carry: Any) -> Any:
        own = stream.bits(seed, turn)

        def visit(i: Array, j: Array, state: Any) -> Any:
            links, counts = state
            # Each link is read from the last pass, which lets XLA write this one in place.
            old = carry[0][0][i * size + j]
            odds = sum(
                space.log_odds[i, j] + space.log_count[counts[k] - old + 1] - space.log_count[counts[k] - old]
                for k in (i, j)
            )
            new = (stream.uniform(own, i * size + j) < jax.nn.sigmoid(odds)).astype(int)
            for k in (i, j):
                counts = put(counts, k, counts[k] + new - old)
            return put(links, i * size + j, new), counts

        state = space.visit_links(jnp.arange(size, dtype=jnp.uint32), visit, carry[0])
        return state, carry[1] + state[1].sum() * (turn >= passes // 4)

    start = (links.ravel().astype(int), links.sum(axis=1))
    return lax.fori_loop(0, passes, once, (start, jnp.zeros((), int)))[1] / size / (passes - passes // 4)


@compiled(calls=1000)
def _simulated(space: Space, passes: Any) -> Float[Array, " chains"]:
    def one(seed: stream.Seed) -> Array:
        links = _scattered(space, stream.bits(seed, 0))
        return single_kernel(_symmetric_mean)(space, links, stream.bits(seed, 1), passes)

    return lax.map(one, stream.seeds(jax.random.key(0), _CHAINS))


def prior_neighbours(space: Space) -> tuple[float, float]:
    """The prior mean number of neighbours, and its Monte Carlo error, which is zero if it is exact.

    It ignores the restrictions for stability and identification.
    """
    if not space.symmetric:
        return float(np.mean(space.count_prior @ np.arange(len(space.free)))), 0.0
    passes = int(np.clip(_VISITS / _CHAINS / space.sizes.sum(), 20, 20_000))
    with jax.enable_x64(True):
        means = np.asarray(_simulated(space, passes))
    return float(means.mean()), float(means.std(ddof=1) / np.sqrt(_CHAINS))

"""Proposals that change several links at once, and single flips where the fast sweeps do not apply."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from spatialjax.bayes.links.conditional import Conditional, Graph
from spatialjax.bayes.links.loops import any_of, only_if, repeat
from spatialjax.bayes.links.rewrite import Rewrite, admissible, apply, assess, attempt
from spatialjax.bayes.links.space import Space
from spatialjax.core import stream
from spatialjax.core.arrays import Flag, Scalar, select

Proposal = Callable[[Space, Graph, stream.Seed], Rewrite]


def _any_unit(graph: Graph, chance: Scalar) -> Array:
    return (chance * len(graph.weights)).astype(jnp.uint32)


def _any_link(space: Space, graph: Graph, row: Array, chance: Scalar) -> tuple[Array, Array]:
    return any_of((graph.weights[row] > 0) & space.free[row], chance)


def _vacant(space: Space, graph: Graph, row: Array, column: Array) -> Flag:
    return space.free[row, column] & (graph.weights[row, column] == 0)


def _toggle(graph: Graph, changes: list[tuple[Array, list[Array]]], valid: Any, bias: Any = 0.0) -> Rewrite:
    """Flip the listed columns of each row."""
    at, links = jnp.arange(len(graph.weights), dtype=jnp.uint32), []
    for row, columns in changes:
        links.append(graph.weights[row] > 0)
        for column in columns:
            links[-1] ^= at == column
    return Rewrite([row for row, _ in changes], links, jnp.where(valid, bias, -jnp.inf))


def swap(space: Space, graph: Graph, seed: stream.Seed) -> Rewrite:
    """A unit trades one neighbour for another."""
    i = _any_unit(graph, stream.uniform(seed, 1))
    old, held = _any_link(space, graph, i, stream.uniform(seed, 2))
    new, vacant = any_of((graph.weights[i] == 0) & space.free[i], stream.uniform(seed, 3))
    changes = [(i, [old, new])] + [(old, [i]), (new, [i])] * space.symmetric
    return _toggle(graph, changes, (held > 0) & (vacant > 0))


def reverse(space: Space, graph: Graph, seed: stream.Seed) -> Rewrite:
    """A link from i to j is replaced by one from j to i."""
    i = _any_unit(graph, stream.uniform(seed, 1))
    j, forth = _any_link(space, graph, i, stream.uniform(seed, 2))
    back = jnp.sum((graph.weights[j] > 0) & space.free[j]) + 1
    valid = (forth > 0) & _vacant(space, graph, j, i)
    return _toggle(graph, [(i, [j]), (j, [i])], valid, jnp.log(forth / back))


def switch(space: Space, graph: Graph, seed: stream.Seed) -> Rewrite:
    """Undirected links a-b and c-d become a-d and c-b, so every unit keeps its number of neighbours."""
    a, c = (_any_unit(graph, stream.uniform(seed, k)) for k in (1, 2))
    (b, first), (d, second) = (
        _any_link(space, graph, u, stream.uniform(seed, k)) for u, k in ((a, 3), (c, 4))
    )
    valid = (first > 0) & (second > 0) & _vacant(space, graph, a, d) & _vacant(space, graph, c, b)
    return _toggle(graph, [(a, [b, d]), (b, [a, c]), (c, [b, d]), (d, [a, c])], valid)


def leap(space: Space, graph: Graph, seed: stream.Seed) -> Rewrite:
    """A unit adds or drops just enough random links to reach the next number that the prior allows."""
    i, adding = _any_unit(graph, stream.uniform(seed, 1)), stream.uniform(seed, 2) < 0.5
    links, at = graph.weights[i] > 0, jnp.arange(len(graph.weights))
    steps = jnp.where(adding, 1, -1) * (at - links.sum())
    size = jnp.min(jnp.where((steps > 0) & jnp.isfinite(space.log_count), steps, len(at)))
    pool = space.free[i] & (links != adding)
    others, valid = space.free[i].sum() - pool.sum(), size <= pool.sum()

    def pick(k: Array, carry: Any) -> Any:
        chosen, left = any_of(carry[0], stream.uniform(seed, 3 + k))
        return carry[0] & (at != chosen), carry[1] + jnp.log(left / (others + k + 1))

    left, bias = lax.fori_loop(0, jnp.where(valid, size, 0), pick, (pool, jnp.zeros(())))
    return Rewrite([i], [links ^ (pool & ~left)], jnp.where(valid, bias, -jnp.inf))


def metropolis(
    propose: Proposal, space: Space, conditional: Conditional, graph: Graph, seed: stream.Seed
) -> Graph:
    """Take as many Metropolis-Hastings steps with this proposal as there are units."""

    def once(turn: Array, graph: Graph) -> Graph:
        own = stream.bits(seed, turn)
        move, threshold = propose(space, graph, own), jnp.log(stream.uniform(own, 0))
        return only_if(
            jnp.isfinite(move.bias), lambda g: attempt(space, conditional, g, move, threshold), graph
        )

    return lax.fori_loop(0, len(graph.weights), once, graph)


def flips(
    space: Space, conditional: Conditional, graph: Graph, order: Int[Array, " N"], seed: stream.Seed
) -> Graph:
    """A Gibbs sweep that evaluates each flip from the residuals themselves."""

    def visit(i: Array, j: Array, graph: Graph) -> Graph:
        chance = stream.uniform(seed, i * len(order) + j)
        move = _toggle(graph, [(i, [j])] + [(j, [i])] * space.symmetric, True)
        return attempt(space, conditional, graph, move, jnp.log(chance / (1 - chance)))

    return space.visit_links(order, visit, graph)


def exchange(
    space: Space, conditionals: tuple[Conditional, ...], graphs: tuple[Graph, ...], seed: stream.Seed
) -> tuple[Graph, ...]:
    """Two replicas offer each other their links, one directed row at a time."""

    def visit(i: Array, graphs: tuple[Graph, ...]) -> tuple[Graph, ...]:
        offers = [Rewrite([i], [other.weights[i] > 0]) for other in graphs[::-1]]

        def trade(graphs: tuple[Graph, ...]) -> tuple[Graph, ...]:
            scored = [assess(space, *side) for side in zip(conditionals, graphs, offers, strict=True)]

            def accept(old: tuple[Graph, ...]) -> tuple[Graph, ...]:
                new = tuple(apply(space, conditionals[k], old[k], offers[k], scored[k][1]) for k in (0, 1))
                verdict = admissible(space, conditionals[0], old[0], new[0]) & admissible(
                    space, conditionals[1], old[1], new[1]
                )
                return new if verdict is True else select(jnp.asarray(verdict), new, old)

            return only_if(scored[0][0] + scored[1][0] > jnp.log(stream.uniform(seed, i)), accept, graphs)

        return only_if(jnp.any(offers[0].links[0] != offers[1].links[0]), trade, graphs)

    return repeat(len(space.free), visit, graphs)

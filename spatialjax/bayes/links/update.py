"""Passes over the graph: a Gibbs sweep, and then the chosen moves. All of it fits in a `single_kernel`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from spatialjax.bayes.links import directed, moves, undirected
from spatialjax.bayes.links.conditional import Conditional, Graph, open_graph
from spatialjax.bayes.links.loops import is_vectorised, put, update_first, vectorised
from spatialjax.bayes.links.space import Space
from spatialjax.bayes.links.sums import Products, products
from spatialjax.core import stream
from spatialjax.core.arrays import Flag
from spatialjax.core.linalg import Square
from spatialjax.core.xla import single_kernel


class Prepared(NamedTuple):
    """All that a pass needs of one replica."""

    conditional: Conditional
    inner: Products
    graph: Graph

    @classmethod
    def of(cls, conditional: Conditional, weights: Square) -> "Prepared":
        return cls(conditional, products(conditional), open_graph(conditional, weights))


def _shuffled(order: UInt32[Array, " N"], seed: stream.Seed) -> UInt32[Array, " N"]:
    def exchange(last: Array, order: Array) -> Array:
        other = (stream.uniform(seed, last) * (last + 1)).astype(int)
        return put(put(order, last, order[other]), other, order[last])

    return lax.fori_loop(1, len(order), exchange, order)


def one_pass(
    space: Space,
    chosen: tuple[str, ...],
    conditional: Conditional,
    inner: Products,
    graph: Graph,
    seed: stream.Seed,
    first: Flag = True,
) -> Graph:
    """A transition that leaves the conditional posterior of W invariant. Only a `first` pass resizes."""
    if space.candidates.shape[1] == 0:
        return graph
    order = jnp.arange(len(graph.weights), dtype=jnp.uint32)
    if "shuffle" in chosen:
        order = _shuffled(order, stream.bits(seed, 0))
    # Limits on neighbours would trap the chain without swaps, switches and leaps.
    swapping, slow, own = (
        "swap" in chosen or space.limited,
        conditional.filtered or space.identify,
        stream.bits(seed, 1),
    )
    if slow:
        graph = moves.flips(space, conditional, graph, order, own)
    elif space.symmetric:
        graph = undirected.sweep(space, conditional, inner, graph, order, own, swapping)
    else:
        graph = directed.sweep(
            space, conditional, inner, graph, order, own, swapping, "resize" in chosen and first
        )
    wanted = {
        moves.swap: swapping and slow,
        moves.reverse: "reverse" in chosen and not space.symmetric,
        moves.switch: space.limited and space.symmetric,
        moves.leap: space.gap,
    }
    for k, proposal in enumerate(proposal for proposal, used in wanted.items() if used):
        graph = moves.metropolis(proposal, space, conditional, graph, stream.bits(seed, 2 + k))
    return graph


def _exchange_rows(
    space: Space, conditionals: Conditional, graphs: Graph, active: Array, parity: Array, seed: stream.Seed
) -> Graph:
    """Exchange rows between replicas k and k + 1, for every k of this parity among the `active` first."""

    def pair(turn: Array, graphs: Graph) -> Graph:
        rungs = (2 * turn + parity, 2 * turn + parity + 1)

        def both(tree: Any) -> Any:
            return tuple(jax.tree.map(lambda stack, k=k: stack[k], tree) for k in rungs)

        def write(stack: Array, *two: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(stack, jnp.stack(two), rungs[0], 0)

        return jax.tree.map(
            write, graphs, *moves.exchange(space, both(conditionals), both(graphs), stream.bits(seed, turn))
        )

    count = len(graphs.weights)
    if not is_vectorised():
        return lax.fori_loop(0, (active - parity) // 2, pair, graphs)
    turns = jnp.arange(count // 2)
    rungs = [jnp.minimum(2 * turns + parity + side, count - 1) for side in (0, 1)]
    two_conditionals, two_graphs = (
        tuple(jax.tree.map(lambda stack, at=at: stack[at], tree) for at in rungs)
        for tree in (conditionals, graphs)
    )
    traded = jax.vmap(partial(moves.exchange, space))(two_conditionals, two_graphs, stream.bits(seed, turns))
    # A replica without an active partner stays as it is.
    places = jnp.concatenate([jnp.where(2 * turns + parity + 1 < active, at, count) for at in rungs])
    return jax.tree.map(
        lambda stack, *two: stack.at[places].set(jnp.concatenate(two), mode="drop"), graphs, *traded
    )


def replica_passes(
    space: Space,
    chosen: tuple[str, ...],
    prepared: Prepared,
    active: Array,
    turns: Any,
    seed: stream.Seed,
) -> Float[Array, "R N N"]:
    """Each replica's W, after the `active` first have had the passes from `turns[0]` up to `turns[1]`."""
    count = len(prepared.graph.weights)

    def run(
        space: Space,
        conditionals: Conditional,
        inner: Products,
        graphs: Graph,
        active: Array,
        turns: Any,
        seed: Any,
    ) -> Array:
        def once(turn: Array, graphs: Graph) -> Graph:
            seeds = stream.bits(stream.bits(seed, turn), jnp.arange(count + 1))

            def advance(graph: Graph, own: tuple[Conditional, Products, stream.Seed]) -> Graph:
                return one_pass(space, chosen, own[0], own[1], graph, own[2], turn == turns[0])

            graphs = update_first(active, advance, graphs, (conditionals, inner, seeds[1:]))
            if "exchange" in chosen and count > 1 and not space.symmetric:
                graphs = _exchange_rows(space, conditionals, graphs, active, turn % 2, seeds[0])
            return graphs

        return lax.fori_loop(turns[0], turns[1], once, graphs).weights

    return single_kernel(run, elsewhere=vectorised(run))(space, *prepared, active, turns, seed)

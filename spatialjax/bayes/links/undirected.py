"""The fast sweep over the links of a symmetric graph."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from spatialjax.bayes.links.conditional import Conditional, Graph
from spatialjax.bayes.links.loops import (
    add_outer,
    add_to_row,
    any_of,
    at_quantile,
    combine,
    only_if,
    put,
    repeat,
    total,
)
from spatialjax.bayes.links.space import Space
from spatialjax.bayes.links.sums import Products, Sums, happens
from spatialjax.core import stream
from spatialjax.core.arrays import Scalar
from spatialjax.core.linalg import Square


class _State(NamedTuple):
    """The links with what follows from them. `pulls` is the links times the Gram matrix."""

    links: Square
    inverse: Square | None
    pulls: Square
    sums: Sums


class _End(NamedTuple):
    """One end of a flip. Its row of W becomes 1 + stretch times itself, plus `added` at `other`."""

    row: Array
    other: Array
    before: Sums
    after: Sums
    stretch: Scalar
    added: Scalar

    def through(self, inverse: Square, rho: Any, columns: Any, unit: Any) -> Array:
        """rho times the change of the row, times columns of the inverse: rho W A^-1 is A^-1 - I."""
        own = inverse[self.row, columns] - unit
        return self.stretch * own + rho * self.added * inverse[self.other, columns]


class _Flip:
    """The flip of the link between i and j. To evaluate many flips at once, j may be a vector.

    It changes two rows, and multiplies the determinant by that of a 2 by 2 matrix, which is `ratio`.
    """

    def __init__(
        self, space: Space, conditional: Conditional, inner: Products, state: _State, i: Array, j: Array
    ) -> None:
        self.space, self.conditional, self.gram = space, conditional, inner.gram
        self.sign, self.ends = 1 - 2 * state.links[i, j], list[_End]()
        for a, b in ((i, j), (j, i)):
            old = Sums(*(part[a] for part in state.sums))
            new = old.flipped(self.sign, state.pulls[a, b], inner.gram[b, b], inner.cross[a, b])
            scale = space.scale(new.number)
            self.ends.append(_End(a, b, old, new, scale / space.scale(old.number) - 1, self.sign * scale))
        self.odds, self.ratio = 2 * self.sign * space.log_odds[i, j], jnp.ones(())
        if (inverse := state.inverse) is not None:
            self.own = [1 - end.through(inverse, conditional.rho, end.row, 1) for end in self.ends]
            self.other = [end.through(inverse, conditional.rho, end.other, 0) for end in self.ends]
            self.ratio = self.own[0] * self.own[1] - self.other[0] * self.other[1]

    def gain(self, end: _End) -> Array:
        """The change in the log density of the row at this end, apart from the link's own prior odds."""
        precision = self.conditional.precision[end.row]
        return end.after.value(self.space, precision) - end.before.value(self.space, precision)

    def apply(self, state: _State) -> _State:
        links, inverse, pulls, sums = state
        if inverse is not None:
            at, own, other = jnp.arange(len(links), dtype=jnp.uint32), self.own, self.other
            first, second = (inverse[:, end.row] for end in self.ends)
            lefts = [first * own[1] + second * other[1], first * other[0] + second * own[0]]
            rights = [
                end.through(inverse, self.conditional.rho, slice(None), at == end.row) for end in self.ends
            ]
            inverse = add_outer(inverse, lefts, rights, self.ratio)
        for end in self.ends:
            links = lax.dynamic_update_slice(links, ((1 + self.sign) / 2)[None, None], (end.row, end.other))
            pulls = add_to_row(pulls, end.row, self.sign, self.gram[end.other])
            sums = Sums(*(put(part, end.row, x) for part, x in zip(sums, end.after, strict=True)))
        return _State(links, inverse, pulls, sums)


def _successor(flips: _Flip, vacant: Array, dropped: Array, chance: Scalar) -> Array:
    """Draw one of the `vacant` links in proportion to the density of the graph that has it."""
    space, conditional, (near, far) = flips.space, flips.conditional, flips.ends
    # The unit's own number of neighbours is the same whichever link it gets, so that prior cancels.
    fit = near.after.fit(space.scale(near.after.number), conditional.precision[near.row])
    scores = flips.odds + fit + flips.gain(far) + conditional.power * jnp.log(flips.ratio)
    scores = jnp.where(vacant & (flips.ratio > 0), scores, -jnp.inf)
    masses = jnp.exp(scores - scores.max())
    drawn = at_quantile(masses, chance * total(masses))
    # A former neighbour that is now below its least number of neighbours has an infinite score.
    return jnp.where(masses[drawn] > 0, drawn, dropped)


def sweep(
    space: Space,
    conditional: Conditional,
    inner: Products,
    graph: Graph,
    order: Array,
    seed: stream.Seed,
    swapping: bool = False,
) -> Graph:
    """Offer each link a flip. With `swapping`, each unit then drops a random link and draws its successor."""
    size = len(order)

    def flip(state: _State, i: Array, j: Array) -> _Flip:
        return _Flip(space, conditional, inner, state, i, j)

    def visit(i: Array, j: Array, state: _State) -> _State:
        one, word = flip(state, i, j), stream.bits(seed, i * size + j)
        gain = one.odds + sum(map(one.gain, one.ends))
        hopeful = gain + conditional.power * (one.ratio - 1) > stream.log_floor(word)
        drawn = lax.cond(
            hopeful, lambda: happens(word, gain, conditional.power, one.ratio), lambda: jnp.bool(False)
        )
        return only_if(drawn, one.apply, state)

    def swap(turn: Array, state: _State) -> _State:
        i = order[turn]
        chances = stream.uniform(stream.bits(seed, size * size + i), jnp.arange(2))
        dropped, held = any_of((state.links[i] > 0) & space.free[i], chances[0])

        def half(second: Array, state: _State) -> _State:
            def successor(_: Array) -> Array:
                flips = flip(state, i, jnp.arange(size, dtype=jnp.uint32))
                return _successor(flips, space.free[i] & (state.links[i] == 0), dropped, chances[1])

            # Without this loop of one pass, XLA would copy the state's matrices.
            return only_if(held > 0, flip(state, i, only_if(second > 0, successor, dropped)).apply, state)

        return repeat(2, half, state, jnp.uint32(2) * (held > 0))

    links = (graph.weights > 0).astype(float)
    pulls = lax.map(lambda row: combine(row, inner.gram), links)
    sums = Sums(total(links), total(links * pulls), total(links * inner.cross))
    state = space.visit_links(order, visit, _State(links, graph.inverse, pulls, sums))
    if swapping:
        state = repeat(size, swap, state)
    return Graph(space.weights(state.links), state.inverse)

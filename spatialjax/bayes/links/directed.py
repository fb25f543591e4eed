"""The fast sweep over the links of a directed graph, one row at a time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from spatialjax.bayes.links.conditional import Conditional, Graph, shift_row
from spatialjax.bayes.links.loops import any_of, at_quantile, combine, is_vectorised, only_if, put, repeat
from spatialjax.bayes.links.space import Space
from spatialjax.bayes.links.sums import Products, Sums, happens
from spatialjax.core import stream
from spatialjax.core.arrays import Flag, Scalar, select


class _Row(NamedTuple):
    """A row's links and its sums. `reach` sums rho times the inverse's column over the links."""

    links: Float[Array, " N"]
    pull: Float[Array, " N"]
    sums: Sums
    reach: Scalar


class _RowConditional:
    """The conditional distribution of row i. `inverse` is that of I - rho W with `links` in that row."""

    def __init__(
        self, space: Space, conditional: Conditional, inner: Products, i: Array, links: Array, inverse: Any
    ) -> None:
        self.space, self.gram, self.power, self.size = space, inner.gram, conditional.power, len(links)
        self.own, self.cross, self.precision = (
            jnp.diagonal(inner.gram),
            inner.cross[i],
            conditional.precision[i],
        )
        self.free, self.log_odds = space.free[i], space.log_odds[i]
        self.column = jnp.zeros(self.size) if inverse is None else conditional.rho * inverse[:, i]
        self.at = jnp.arange(self.size, dtype=jnp.uint32)
        pull = combine(links, inner.gram)
        self.first = _Row(
            links, pull, Sums(links.sum(), links @ pull, links @ self.cross), links @ self.column
        )
        self.base = 1 + space.scale(self.first.sums.number) * self.first.reach

    def _determinant(self, scale: Array, reach: Array) -> Array:
        return self.base - scale * reach

    def _flip(self, row: _Row, j: Array, sign: Scalar) -> _Row:
        """Add link j (sign 1), remove it (-1) or do nothing (0)."""
        sums = row.sums.flipped(sign, row.pull[j], self.own[j], self.cross[j])
        links = row.links + sign * (self.at == j)
        return _Row(links, row.pull + sign * self.gram[j], sums, row.reach + sign * self.column[j])

    def _next(self, hopeful: Array, j: Array) -> Array:
        return lax.while_loop(lambda j: (j < self.size) & ~hopeful[j], lambda j: j + 1, j)

    def _all_flips(self, row: _Row) -> tuple[Array, Array, Array]:
        """Each flip's sign, its gain besides the determinant, and its ratio of determinants."""
        space, sign = self.space, 1 - 2 * row.links
        numbers = row.sums.number + 1, jnp.maximum(row.sums.number - 1, 0)
        scale = jnp.where(sign > 0, space.scale(numbers[0]), space.scale(numbers[1]))
        prior = jnp.where(sign > 0, *(space.log_count[k.astype(jnp.uint32)] for k in numbers))
        gains = row.sums.flipped(sign, row.pull, self.own, self.cross).fit(scale, self.precision)
        gains += prior + sign * self.log_odds - row.sums.value(space, self.precision)
        now = self._determinant(space.scale(row.sums.number), row.reach)
        return sign, gains, self._determinant(scale, row.reach + sign * self.column) * (1 / now)

    def flips(self, row: _Row, words: Array) -> _Row:
        """Evaluate all flips at once, jump to the first that is accepted, and continue from there."""

        def in_turn(j: Array, row: _Row) -> _Row:
            sign, gain, ratio = (part[j] for part in self._all_flips(row))
            return self._flip(row, j, sign * (self.free[j] & happens(words[j], gain, self.power, ratio)))

        if is_vectorised():
            return repeat(self.size, in_turn, row)
        floors = jnp.where(self.free, stream.log_floor(words), jnp.inf)

        def next_flip(carry: tuple[Array, _Row]) -> tuple[Array, _Row]:
            place, row = carry
            sign, gains, ratios = self._all_flips(row)
            hopeful = gains + self.power * (ratios - 1) > floors

            def stays(j: Array) -> Flag:
                return (j < self.size) & ~happens(words[j], gains[j], self.power, ratios[j])

            j = lax.while_loop(stays, lambda j: self._next(hopeful, j + 1), self._next(hopeful, place))
            return j + 1, self._flip(row, j, jnp.where(j < self.size, sign[j], 0.0))

        return lax.while_loop(lambda carry: carry[0] < self.size, next_flip, (jnp.uint32(0), row))[1]

    def swap(self, row: _Row, seed: stream.Seed) -> _Row:
        """Drop a random link, and draw its successor from all vacant places by the largest Gumbel score."""
        old, held = any_of((row.links > 0) & self.free, stream.uniform(seed, self.size))
        step, scale, words = (held > 0) * 1.0, self.space.scale(row.sums.number), stream.bits(seed, self.at)
        rest = self._flip(row, old, -step)
        gains = (
            rest.sums.flipped(step, rest.pull, self.own, self.cross).fit(scale, self.precision)
            + self.log_odds
        )
        ratios = self._determinant(scale, rest.reach + self.column) * (
            1 / self._determinant(scale, row.reach)
        )

        def score(j: Array) -> Scalar:
            return (
                gains[j] + self.power * jnp.log(ratios[j]) - jnp.log(-jnp.log1p(-stream.to_uniform(words[j])))
            )

        def challenge(carry: Any) -> Any:
            j, winner, best = carry
            value = score(j)
            return self._next(hopeful, j + 1), jnp.where(value > best, j, winner), jnp.maximum(value, best)

        best = score(old)
        hopeful = self.free & (row.links == 0) & (held > 0) & (ratios > 0)
        if is_vectorised():
            scores = jnp.where(hopeful, score(self.at), -jnp.inf)
            return self._flip(
                rest, jnp.where(scores.max() > best, scores.argmax().astype(jnp.uint32), old), step
            )
        hopeful &= gains + self.power * (ratios - 1) - stream.log_floor(words) > best
        start = (self._next(hopeful, jnp.uint32(0)), old, best)
        return self._flip(rest, lax.while_loop(lambda carry: carry[0] < self.size, challenge, start)[1], step)

    def resize(self, row: _Row, chances: Float[Array, " N"], seed: stream.Seed) -> _Row:
        """Propose a number of links with these `chances`, and reach it by random additions or removals.

        Under a prior on that number, single flips change it only by a slow random walk. For m additions
        to a row with L free links and V vacant places, the Hastings ratio is
        `chances[number] / chances[wanted] * C(V, m) / C(L + m, m)`. For removals, L and V change roles.
        """
        number = row.sums.number.astype(jnp.uint32)
        wanted = at_quantile(chances, stream.uniform(seed, self.size))
        sign, steps = jnp.where(wanted > number, 1.0, -1.0), jnp.abs(wanted - row.sums.number)
        others = jnp.sum(self.free & (row.links == (1 + sign) / 2))

        def step(turn: Array, carry: tuple[_Row, Scalar, Scalar]) -> tuple[_Row, Scalar, Scalar]:
            at, odds, log_hastings = carry
            j, left = any_of(self.free & (at.links == (1 - sign) / 2), stream.uniform(seed, turn))
            return (
                self._flip(at, j, sign),
                odds + sign * self.log_odds[j],
                log_hastings + jnp.log(left / (others + turn + 1)),
            )

        # The ratio itself would overflow with more than about 1000 units.
        start = row, jnp.zeros(()), jnp.log(chances[number] / chances[wanted])
        new, odds, log_hastings = repeat(self.size, step, start, steps.astype(jnp.uint32))
        after, before = (self._determinant(self.space.scale(at.sums.number), at.reach) for at in (new, row))
        gain = odds + new.sums.value(self.space, self.precision) - row.sums.value(self.space, self.precision)
        gain += self.power * jnp.log(after / before) + log_hastings
        return select((after > 0) & (gain > jnp.log(stream.uniform(seed, self.size + 1))), new, row)


def sweep(
    space: Space,
    conditional: Conditional,
    inner: Products,
    graph: Graph,
    order: Array,
    seed: stream.Seed,
    swapping: bool = False,
    resizing: Flag = False,
) -> Graph:
    """Only one row changes at a time, so the inverse is updated once a row at most."""
    size = len(order)

    def visit(turn: Array, new: Graph) -> Graph:
        i, inverse = order[turn], new.inverse
        before = graph.weights[i]
        own = _RowConditional(space, conditional, inner, i, (before > 0).astype(float), inverse)
        row = own.flips(own.first, stream.bits(seed, i * size + own.at))
        if swapping:
            row = own.swap(row, stream.bits(seed, size * size + i))
        if resizing is not False:
            own_seed = stream.bits(seed, size * (size + 1) + i)
            row = only_if(resizing, lambda now: own.resize(now, space.count_prior[i], own_seed), row)
        after = space.weights(row.links)
        if inverse is not None:
            change = conditional.rho * (after - before)
            inverse = only_if(
                jnp.any(row.links != own.first.links), lambda m: shift_row(m, i, change), inverse
            )
        return Graph(put(new.weights, i, after), inverse)

    return repeat(size, visit, graph)

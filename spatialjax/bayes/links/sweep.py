"""Gibbs sweeps over all links, in which scoring one link takes a fixed number of operations.

A row's sum of squares is quadratic in its links, so running sums over the Gram matrix of the sources give
the effect of a flip. The determinant is linear in each row, so entries of the inverse give its effect.
Most flips are hopeless, and the bound log(x) <= x - 1 shows that without a logarithm.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from spatialjax.bayes.links import stream
from spatialjax.bayes.links.conditional import Conditional, Graph, shift_row
from spatialjax.bayes.links.loops import add_outer, combine, only_if, put, total
from spatialjax.bayes.links.space import Space
from spatialjax.core.arrays import Flag, Scalar
from spatialjax.core.linalg import Square


class Products(NamedTuple):
    """Inner products of sources with sources, and of targets with sources."""

    gram: Square
    cross: Square


class _Sums(NamedTuple):
    """Sums over a row's links: their number, their block of `gram` and their entries of `cross`."""

    number: Array
    square: Array
    cross: Array

    def flipped(self, sign: Array, pull: Array, own: Array, cross: Array) -> "_Sums":
        """After a link is added (sign 1) or removed (-1). `pull` sums its column of `gram` over the links."""
        return _Sums(
            self.number + sign, self.square + sign * (2 * pull + sign * own), self.cross + sign * cross
        )

    def fit(self, scale: Array, precision: Scalar) -> Array:
        return precision * scale * (self.cross - scale * self.square / 2)

    def value(self, space: Space, precision: Scalar) -> Scalar:
        """The terms of the row's log density that depend on these sums."""
        return self.fit(space.scale(self.number), precision) + space.log_count[self.number.astype(jnp.uint32)]


def products(law: Conditional) -> Products:
    return Products(law.source @ law.source.T, law.target @ law.source.T)


def _flips(word: Array, gain: Scalar, power: Scalar, ratio: Scalar) -> Flag:
    """A Bernoulli draw with log odds gain + power log(ratio). A ratio below zero means instability."""
    chance = stream.to_uniform(word)
    return (ratio > 0) & (gain + power * jnp.log(ratio) > jnp.log(chance / (1 - chance)))


def _draw_row(
    space: Space, law: Conditional, inner: Products, i: Array, links: Array, column: Array, seed: stream.Seed
) -> Array:
    """Score all flips of a row at once, jump to the first that happens, and go on from there.

    `column` is rho times column i of the inverse, as it was before the row changed.
    """
    size, own, cross, precision = len(links), jnp.diagonal(inner.gram), inner.cross[i], law.precision[i]
    at = jnp.arange(size, dtype=jnp.uint32)
    words = stream.bits(seed, i * size + at)
    floors = jnp.where(space.free[i], stream.log_floor(words), jnp.inf)
    pull, reach = combine(links, inner.gram), links @ column
    sums = _Sums(links.sum(), links @ pull, links @ cross)
    base = 1 + space.scale(sums.number) * reach

    def next_flip(carry: Any) -> Any:
        place, links, pull, sums, reach = carry
        sign, numbers = 1 - 2 * links, (sums.number + 1, jnp.maximum(sums.number - 1, 0))
        scale = jnp.where(links == 0, *map(space.scale, numbers))
        prior = jnp.where(links == 0, *(space.log_count[k.astype(jnp.uint32)] for k in numbers))
        gains = sums.flipped(sign, pull, own, cross).fit(scale, precision) - sums.value(space, precision)
        gains += prior + sign * space.log_odds[i]
        ratios = (base - scale * (reach + sign * column)) * (1 / (base - space.scale(sums.number) * reach))
        hopeful = gains + law.power * (ratios - 1) > floors

        def next_hopeful(j: Array) -> Array:
            return lax.while_loop(lambda j: (j < size) & ~hopeful[j], lambda j: j + 1, j)

        def stays(j: Array) -> Flag:
            return (j < size) & ~_flips(words[j], gains[j], law.power, ratios[j])

        j = lax.while_loop(stays, lambda j: next_hopeful(j + 1), next_hopeful(place))
        step = jnp.where(j < size, sign[j], 0.0)
        sums = sums.flipped(step, pull[j], own[j], cross[j])
        return j + 1, links + step * (at == j), pull + step * inner.gram[j], sums, reach + step * column[j]

    return lax.while_loop(
        lambda carry: carry[0] < size, next_flip, (jnp.uint32(0), links, pull, sums, reach)
    )[1]


def _directed(
    space: Space, law: Conditional, inner: Products, graph: Graph, order: Array, seed: stream.Seed
) -> Graph:
    """Only one row changes at a time, so the inverse is updated once a row at most."""

    def visit(turn: Array, new: Graph) -> Graph:
        i, inverse = order[turn], new.inverse
        column = jnp.zeros(len(order)) if inverse is None else law.rho * inverse[:, i]
        before = graph.weights[i]
        after = space.weights(_draw_row(space, law, inner, i, (before > 0).astype(float), column, seed))
        if inverse is not None:
            change = law.rho * (after - before)
            inverse = only_if(
                jnp.any((after > 0) != (before > 0)), lambda m: shift_row(m, i, change), inverse
            )
        return Graph(put(new.weights, i, after), inverse)

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(len(order)), visit, graph)


class _End(NamedTuple):
    """One end of a flip. Its row of W becomes 1 + stretch times itself, plus `added` at `other`."""

    row: Array
    other: Array
    sums: _Sums
    stretch: Scalar
    added: Scalar

    def through(self, inverse: Square, rho: Any, columns: Any, unit: Any) -> Array:
        """rho times the change of the row, times columns of the inverse: rho W A^-1 is A^-1 - I."""
        own = inverse[self.row, columns] - unit
        return self.stretch * own + rho * self.added * inverse[self.other, columns]


def _undirected(
    space: Space, law: Conditional, inner: Products, graph: Graph, order: Array, seed: stream.Seed
) -> Graph:
    """A flip changes two rows, and multiplies the determinant by that of a 2 by 2 matrix."""
    at = jnp.arange(len(order), dtype=jnp.uint32)

    def visit(i: Array, j: Array, carry: Any) -> Any:
        links, inverse, pulls, all_sums = carry
        sign, word = 1 - 2 * links[i, j], stream.bits(seed, i * len(at) + j)
        gain, ends = 2 * sign * space.log_odds[i, j], []
        for a, b in ((i, j), (j, i)):
            old = _Sums(*(part[a] for part in all_sums))
            new = old.flipped(sign, pulls[a, b], inner.gram[b, b], inner.cross[a, b])
            gain += new.value(space, law.precision[a]) - old.value(space, law.precision[a])
            scale = space.scale(new.number)
            ends.append(_End(a, b, new, scale / space.scale(old.number) - 1, sign * scale))
        ratio = jnp.ones(())
        if inverse is not None:
            own = [1 - end.through(inverse, law.rho, end.row, 1) for end in ends]
            other = [end.through(inverse, law.rho, end.other, 0) for end in ends]
            ratio = own[0] * own[1] - other[0] * other[1]

        def flip(carry: Any) -> Any:
            links, inverse, pulls, all_sums = carry
            if inverse is not None:
                first, second = inverse[:, i], inverse[:, j]
                lefts = [first * own[1] + second * other[1], first * other[0] + second * own[0]]
                rights = [end.through(inverse, law.rho, slice(None), at == end.row) for end in ends]
                inverse = add_outer(inverse, lefts, rights, ratio)
            for end in ends:
                links = lax.dynamic_update_slice(links, ((1 + sign) / 2)[None, None], (end.row, end.other))
                pulls = put(pulls, end.row, pulls[end.row] + sign * inner.gram[end.other])
                all_sums = _Sums(*(put(part, end.row, x) for part, x in zip(all_sums, end.sums, strict=True)))
            return links, inverse, pulls, all_sums

        hopeful = gain + law.power * (ratio - 1) > stream.log_floor(word)
        happens = lax.cond(hopeful, lambda: _flips(word, gain, law.power, ratio), lambda: jnp.bool(False))
        return only_if(happens, flip, carry)

    links = (graph.weights > 0).astype(float)
    pulls = lax.map(lambda row: combine(row, inner.gram), links)
    sums = _Sums(total(links), total(links * pulls), total(links * inner.cross))
    links, inverse, _, _ = space.visit_links(order, visit, (links, graph.inverse, pulls, sums))
    return Graph(space.weights(links), inverse)


def sweep(
    space: Space, law: Conditional, inner: Products, graph: Graph, order: Int[Array, " N"], seed: stream.Seed
) -> Graph:
    """Draw each free link in turn, taking the rows in `order`."""
    return (_undirected if space.symmetric else _directed)(space, law, inner, graph, order, seed)

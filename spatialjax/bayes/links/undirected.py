"""The fast sweep over the links of a symmetric graph."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from spatialjax.bayes.links.conditional import Conditional, Graph
from spatialjax.bayes.links.loops import add_outer, add_to_row, combine, only_if, put, total
from spatialjax.bayes.links.space import Space
from spatialjax.bayes.links.sums import Products, Sums, happens
from spatialjax.core import stream
from spatialjax.core.arrays import Scalar
from spatialjax.core.linalg import Square


class _End(NamedTuple):
    """One end of a flip. Its row of W becomes 1 + stretch times itself, plus `added` at `other`."""

    row: Array
    other: Array
    sums: Sums
    stretch: Scalar
    added: Scalar

    def through(self, inverse: Square, rho: Any, columns: Any, unit: Any) -> Array:
        """rho times the change of the row, times columns of the inverse: rho W A^-1 is A^-1 - I."""
        own = inverse[self.row, columns] - unit
        return self.stretch * own + rho * self.added * inverse[self.other, columns]


def sweep(
    space: Space, conditional: Conditional, inner: Products, graph: Graph, order: Array, seed: stream.Seed
) -> Graph:
    """A flip changes two rows, and multiplies the determinant by that of a 2 by 2 matrix."""
    at = jnp.arange(len(order), dtype=jnp.uint32)

    def visit(i: Array, j: Array, carry: Any) -> Any:
        links, inverse, pulls, all_sums = carry
        sign, word = 1 - 2 * links[i, j], stream.bits(seed, i * len(at) + j)
        gain, ends = 2 * sign * space.log_odds[i, j], []
        for a, b in ((i, j), (j, i)):
            old = Sums(*(part[a] for part in all_sums))
            new = old.flipped(sign, pulls[a, b], inner.gram[b, b], inner.cross[a, b])
            gain += new.value(space, conditional.precision[a]) - old.value(space, conditional.precision[a])
            scale = space.scale(new.number)
            ends.append(_End(a, b, new, scale / space.scale(old.number) - 1, sign * scale))
        ratio = jnp.ones(())
        if inverse is not None:
            own = [1 - end.through(inverse, conditional.rho, end.row, 1) for end in ends]
            other = [end.through(inverse, conditional.rho, end.other, 0) for end in ends]
            ratio = own[0] * own[1] - other[0] * other[1]

        def flip(carry: Any) -> Any:
            links, inverse, pulls, all_sums = carry
            if inverse is not None:
                first, second = inverse[:, i], inverse[:, j]
                lefts = [first * own[1] + second * other[1], first * other[0] + second * own[0]]
                rights = [end.through(inverse, conditional.rho, slice(None), at == end.row) for end in ends]
                inverse = add_outer(inverse, lefts, rights, ratio)
            for end in ends:
                links = lax.dynamic_update_slice(links, ((1 + sign) / 2)[None, None], (end.row, end.other))
                pulls = add_to_row(pulls, end.row, sign, inner.gram[end.other])
                all_sums = Sums(*(put(part, end.row, x) for part, x in zip(all_sums, end.sums, strict=True)))
            return links, inverse, pulls, all_sums

        hopeful = gain + conditional.power * (ratio - 1) > stream.log_floor(word)
        drawn = lax.cond(
            hopeful, lambda: happens(word, gain, conditional.power, ratio), lambda: jnp.bool(False)
        )
        return only_if(drawn, flip, carry)

    links = (graph.weights > 0).astype(float)
    pulls = lax.map(lambda row: combine(row, inner.gram), links)
    sums = Sums(total(links), total(links * pulls), total(links * inner.cross))
    links, inverse, _, _ = space.visit_links(order, visit, (links, graph.inverse, pulls, sums))
    return Graph(space.weights(links), inverse)

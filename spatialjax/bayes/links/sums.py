"""The running sums with which the fast sweeps evaluate a flip in a fixed number of operations.

A row's sum of squares is quadratic in its links, so sums over the Gram matrix of the sources give the effect
of a flip. The determinant is linear in each row, so entries of the inverse give the effect on it. Most flips
are rejected by a wide margin, and the bound log(x) <= x - 1 shows that without computing a logarithm.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from spatialjax.bayes.links.conditional import Conditional
from spatialjax.bayes.links.space import Space
from spatialjax.core import stream
from spatialjax.core.arrays import Flag, Scalar
from spatialjax.core.linalg import Square


class Products(NamedTuple):
    """Inner products of sources with sources, and of targets with sources."""

    gram: Square
    cross: Square


class Sums(NamedTuple):
    """Sums over a row's links: their number, their block of `gram` and their entries of `cross`."""

    number: Array
    square: Array
    cross: Array

    def flipped(self, sign: Array, pull: Array, own: Array, cross: Array) -> "Sums":
        """After a link is added (sign 1) or removed (-1). `pull` sums its column of `gram` over the links."""
        return Sums(
            self.number + sign, self.square + sign * (2 * pull + sign * own), self.cross + sign * cross
        )

    def fit(self, scale: Array, precision: Scalar) -> Array:
        return precision * scale * (self.cross - scale * self.square / 2)

    def value(self, space: Space, precision: Scalar) -> Scalar:
        """The terms of the row's log density that depend on these sums."""
        return self.fit(space.scale(self.number), precision) + space.log_count[self.number.astype(jnp.uint32)]


def products(conditional: Conditional) -> Products:
    return Products(conditional.source @ conditional.source.T, conditional.target @ conditional.source.T)


def happens(word: Array, gain: Scalar, power: Scalar, ratio: Scalar) -> Flag:
    """A Bernoulli draw with log odds gain + power log(ratio). A ratio below zero means instability."""
    chance = stream.to_uniform(word)
    return (ratio > 0) & (gain + power * jnp.log(ratio) > jnp.log(chance / (1 - chance)))

"""The conditional distribution of W, and the cached quantities that make a change cheap to evaluate."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from spatialjax.bayes.links.loops import add_outer, combine
from spatialjax.core.arrays import Scalar
from spatialjax.core.linalg import Square, inverse

Series = Float[Array, "N T"]


class Conditional(eqx.Module):
    """The density |I - rho W|^power exp(-sum_i precision_i |e_i|^2 / 2), with e = target - W source.

    If `filtered` is set, as in the Durbin error form, e is (I - rho W)(target - W source). `rho` is None
    where neither a determinant nor stability depends on W.
    """

    target: Series
    source: Series
    precision: Float[Array, " N"]
    rho: Any
    power: Scalar
    filtered: bool = eqx.field(static=True, default=False)


class Graph(NamedTuple):
    """W, the inverse of I - rho W, and in the Durbin error form the errors before and after filtering."""

    weights: Square
    inverse: Square | None = None
    errors: tuple[Series, Series] | None = None


def open_graph(conditional: Conditional, weights: Square) -> Graph:
    """Compute the caches afresh, so that rounding errors cannot build up from one iteration to the next."""
    if conditional.rho is None:
        return Graph(weights)
    system = jnp.eye(len(weights)) - conditional.rho * weights
    if not conditional.filtered:
        return Graph(weights, inverse(system))
    before = conditional.target - weights @ conditional.source
    return Graph(weights, inverse(system), (before, system @ before))


def shift_row(inverted: Square, row: Any, change: Float[Array, " N"]) -> Square:
    """Update an inverse after `change` is subtracted from a row of its matrix (Sherman-Morrison)."""
    through = combine(change, inverted)
    return add_outer(inverted, [inverted[:, row]], [through], 1 - through[row])

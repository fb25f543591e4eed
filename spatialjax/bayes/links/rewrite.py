"""Evaluate and apply a change to a few rows of the graph, for any form of the model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from spatialjax.bayes.links.conditional import Conditional, Graph, shift_row
from spatialjax.bayes.links.loops import combine, only_if, put, total
from spatialjax.bayes.links.space import Space, identified
from spatialjax.core.arrays import Flag, Scalar, select


class Rewrite(NamedTuple):
    """New links for distinct rows. `bias` is the log Hastings ratio, or minus infinity for no move."""

    rows: Sequence[Array]
    links: Sequence[Bool[Array, " N"]]
    bias: Any = 0.0


def _determinant(block: list[list[Scalar]]) -> Any:
    """The determinant by cofactors, for four rows at most."""
    if not block:
        return 1.0
    minors = ([row[:k] + row[k + 1 :] for row in block[1:]] for k in range(len(block)))
    return sum((-1) ** k * block[0][k] * _determinant(minor) for k, minor in enumerate(minors))


def _filtered_errors(conditional: Conditional, graph: Graph, rows: Sequence[Array], new: list[Array]) -> Any:
    """A changed row alters its own first-stage error, and so the final errors of all who link to it."""
    assert graph.errors is not None and conditional.rho is not None
    before, after = graph.errors
    for row, weights in zip(rows, new, strict=True):
        shift = combine(weights - graph.weights[row], conditional.source)
        before = put(before, row, before[row] - shift)
        after += conditional.rho * graph.weights[:, row][:, None] * shift[None, :]
    for row, weights in zip(rows, new, strict=True):
        after = put(after, row, before[row] - conditional.rho * combine(weights, before))
    return before, after


def assess(space: Space, conditional: Conditional, graph: Graph, move: Rewrite) -> tuple[Scalar, Any]:
    """The log acceptance ratio of a move, and in the Durbin error form the errors after it."""
    old, new = [graph.weights[row] for row in move.rows], [space.weights(links) for links in move.links]
    gain, errors = move.bias, None
    for row, links, before, after in zip(move.rows, move.links, old, new, strict=True):
        gain += space.row_prior(row, links) - space.row_prior(row, before > 0)
        if graph.errors is None:
            was, now = (
                conditional.target[row] - combine(weights, conditional.source) for weights in (before, after)
            )
            gain += conditional.precision[row] * total(was**2 - now**2) / 2
    if graph.errors is not None:
        errors = _filtered_errors(conditional, graph, move.rows, new)
        gain += total(conditional.precision * total(graph.errors[1] ** 2 - errors[1] ** 2)) / 2
    if graph.inverse is not None:
        changes = [conditional.rho * (after - before) for before, after in zip(old, new, strict=True)]
        ratio = _determinant(
            [
                [(a == b) - jnp.sum(change * graph.inverse[:, row]) for b, row in enumerate(move.rows)]
                for a, change in enumerate(changes)
            ]
        )
        gain += jnp.where(ratio > 0, conditional.power * jnp.log(jnp.abs(ratio)), -jnp.inf)
    return gain, errors


def apply(space: Space, conditional: Conditional, graph: Graph, move: Rewrite, errors: Any) -> Graph:
    weights, inverse = graph.weights, graph.inverse
    for row, links in zip(move.rows, move.links, strict=True):
        new = space.weights(links)
        if inverse is not None:
            inverse = shift_row(inverse, row, conditional.rho * (new - weights[row]))
        weights = put(weights, row, new)
    return Graph(weights, inverse, errors)


def admissible(space: Space, conditional: Conditional, old: Graph, new: Graph) -> Flag | bool:
    """Whether the new graph is stable and, on request, identified. A plain True if all graphs are."""
    verdict: Any = True
    if not space.standardise and new.inverse is not None:
        # For W >= 0, rho W has spectral radius below one exactly if (I - rho W)^-1 has positive row sums.
        verdict &= jnp.all(total(new.inverse) > 0)
        if space.identify:
            verdict &= conditional.rho * jnp.max(total(new.weights)) < 1
    if space.identify:
        # A chain may start outside the condition. It cannot leave once it is inside.
        verdict &= identified(new.weights) | ~identified(old.weights)
    return verdict


def attempt(space: Space, conditional: Conditional, graph: Graph, move: Rewrite, threshold: Scalar) -> Graph:
    """Make the move if its log acceptance ratio exceeds `threshold`."""
    gain, errors = assess(space, conditional, graph, move)

    def accept(old: Graph) -> Graph:
        new = apply(space, conditional, old, move, errors)
        verdict = admissible(space, conditional, old, new)
        return new if verdict is True else select(jnp.asarray(verdict), new, old)

    return only_if(gain > threshold, accept, graph)

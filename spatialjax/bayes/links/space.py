"""`Space`: the graphs that a prior allows for given units, as arrays for compiled code."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from spatialjax.bayes.links.loops import repeat, total
from spatialjax.bayes.links.priors import LinkPrior
from spatialjax.core.arrays import AnyArray, Flag, Scalar
from spatialjax.core.errors import InputError, listing, quote
from spatialjax.data.matrices import refuse_entries

# Separate starts for symmetric graphs with a minimum, whose moves may not reach every allowed graph.
_SYMMETRIC_STARTS = 4


class Space(eqx.Module):
    """The graphs that a prior allows, with the prior written as a sum over rows.

    In a symmetric space, each row carries half of its log prior, and the candidates lie above the diagonal.

    Attributes:
        log_odds: What each link adds to the log prior.
        log_count: What a row with k links adds to it.
        count_prior: Entry (i, k) is the prior probability of k links in row i, were the graph directed.
        free: The links that the prior neither forces nor forbids.
        candidates: The first `sizes[i]` entries of row i are the links that a sweep visits.
        starts: Some allowed graphs.
        limited: Whether the prior rules out some numbers of neighbours.
        gap: Whether an impossible number of neighbours lies between two possible ones.
    """

    log_odds: Float[AnyArray, "N N"]
    log_count: Float[AnyArray, " N"]
    count_prior: Float[AnyArray, "N N"]
    free: Bool[AnyArray, "N N"]
    candidates: Int[AnyArray, "N F"]
    sizes: Int[AnyArray, " N"]
    starts: Bool[AnyArray, "S N N"]
    symmetric: bool = eqx.field(static=True)
    standardise: bool = eqx.field(static=True)
    identify: bool = eqx.field(static=True)
    limited: bool = eqx.field(static=True)
    gap: bool = eqx.field(static=True)

    def scale(self, count: Any) -> Any:
        """The weight of each link in a row with `count` of them."""
        return 1.0 / jnp.maximum(count, 1) if self.standardise else jnp.ones(jnp.shape(count))

    def weights(self, links: Any) -> Float[Array, "... N"]:
        """Rows of W from rows of links."""
        return links * self.scale(total(links)[..., None])

    def row_prior(self, row: Any, links: Bool[Array, " N"]) -> Scalar:
        """A row's share of the log prior, up to a constant."""
        return jnp.sum(jnp.where(links, self.log_odds[row], 0.0)) + self.log_count[jnp.sum(links)]

    def log_prior(self, links: Bool[Array, "N N"]) -> Scalar:
        """The log prior up to a constant. It is minus infinity for a graph that is not allowed."""
        allowed = jnp.all(self.free | (links == self.starts[0])) & (
            jnp.all(links == links.T) | (not self.symmetric)
        )
        return jnp.where(allowed, jax.vmap(self.row_prior)(jnp.arange(len(links)), links).sum(), -jnp.inf)

    def visit_links(
        self, order: Int[Array, " N"], visit: Callable[[Array, Array, Any], Any], state: Any
    ) -> Any:
        """Thread `state` through `visit(i, j, state)` for each free link, taking the rows in `order`."""

        def visit_row(turn: Array, state: Any) -> Any:
            i = order[turn]

            places = self.candidates
            return repeat(places.shape[1], lambda k, now: visit(i, places[i, k], now), state, self.sizes[i])

        return repeat(len(order), visit_row, state)


def identified(weights: Float[AnyArray, "N N"]) -> Flag:
    """Whether the diagonal of W squared differs between units, as the paper's section 2 requires."""
    diagonal = total(weights * weights.T)
    return jnp.max(diagonal) - jnp.min(diagonal) > 1e-12 * jnp.max(diagonal)


def _possible_counts(required: Any, free: Any, log_count: Any, units: pd.Index) -> Bool[np.ndarray, "N N"]:
    """Which numbers of neighbours each unit can have."""
    allowed = np.flatnonzero(np.isfinite(log_count))
    if len(allowed) == 0:
        raise InputError(
            f"The prior allows no number of neighbours from 0 to {len(units) - 1}. Widen its limits."
        )
    least, most, counts = required.sum(axis=1), (required | free).sum(axis=1), np.arange(len(units))
    possible = np.isfinite(log_count) & (counts >= least[:, None]) & (counts <= most[:, None])
    if len(stuck := np.flatnonzero(~possible.any(axis=1))):
        first = stuck[0]
        whole = len(allowed) == allowed[-1] - allowed[0] + 1
        raise InputError(
            f"The fixed links break the limit on neighbours for {listing(units[stuck])}. Unit "
            f"{quote(units[first])} has {least[first]} fixed and {most[first]} possible neighbours, and the "
            f"prior allows {f'{allowed[0]} to {allowed[-1]}' if whole else listing(allowed)}. Widen the "
            "limit or free some links."
        )
    return possible


def _count_prior(log_odds: Any, required: Any, free: Any, log_count: Any) -> Float[np.ndarray, "N N"]:
    """The prior distribution of each row's number of links, built up one free link at a time."""

    @functools.cache
    def of_row(all_odds: tuple[float, ...], held: int) -> Any:
        totals = np.full(len(free), -np.inf)
        totals[held] = 0.0
        for odds in all_odds:
            totals[1:] = np.logaddexp(totals[1:], totals[:-1] + odds)
        from scipy import special

        return special.softmax(totals + log_count)

    return np.stack(
        [of_row(tuple(np.sort(log_odds[i, row])), required[i].sum()) for i, row in enumerate(free)]
    )


def _symmetric_start(required: Any, free: Any, possible: Any, rng: np.random.Generator) -> Any:
    """A symmetric graph within the limits, by integer programming with random costs."""
    size, held = len(free), required.sum(axis=1)
    first, second = np.nonzero(np.triu(free))
    # The solver of SciPy 1.14 takes only 32-bit indices.
    ends = np.array([np.concatenate([first, second]), np.tile(np.arange(len(first)), 2)], dtype=np.int32)
    from scipy import optimize, sparse

    incidence = sparse.csr_array((np.ones(2 * len(first)), ends), shape=(size, len(first)))
    least, most = possible.argmax(axis=1), size - 1 - possible[:, ::-1].argmax(axis=1)
    found = optimize.milp(
        1 + rng.random(len(first)),
        constraints=optimize.LinearConstraint(incidence, least - held, most - held),
        integrality=1,
        bounds=optimize.Bounds(0, 1),
        options={"mip_rel_gap": 0.5},
    )
    if found.x is None:
        raise InputError(
            "No symmetric graph meets both the fixed links and the limits on neighbours. For example, an odd "
            "number of units cannot each have the same odd number. Widen the limits or free some links."
        )
    graph = np.zeros_like(free)
    graph[first, second] = found.x > 0.5
    return required | graph | graph.T


def _starts(required: Any, free: Any, possible: Any, symmetric: bool) -> Bool[np.ndarray, "S N N"]:
    """Allowed graphs with few links."""
    rng = np.random.default_rng(0)
    lacking = possible.argmax(axis=1) - required.sum(axis=1)
    if symmetric and lacking.any():
        return np.stack([_symmetric_start(required, free, possible, rng) for _ in range(_SYMMETRIC_STARTS)])
    ranks = np.where(free, rng.random(free.shape), 2).argsort(axis=1).argsort(axis=1)
    return (required | (ranks < lacking[:, None]))[None]


def build_space(
    prior: LinkPrior, units: pd.Index, *, symmetric: bool, standardise: bool, identify: bool
) -> Space:
    """Bind a prior to units, and refuse it if it allows no graph."""
    if len(units) < 2:
        raise InputError("Links need two units or more. Check that y has dates in rows and units in columns.")
    log_odds, required, forbidden, log_count = prior.terms(units)
    refuse_entries(
        required & forbidden,
        required * 1.0,
        units,
        "One prior forbids a link to which another gives probability",
        "Make them agree.",
    )
    free = ~(required | forbidden)
    possible = _possible_counts(required, free, log_count, units)
    gap = any((np.diff(np.flatnonzero(row)) > 1).any() for row in possible)
    if symmetric and gap:
        raise InputError(
            "The sampler for symmetric graphs cannot cross a number of neighbours that has weight zero. "
            "Give the numbers in between a small weight, or pass symmetric=False."
        )
    visited, share = (np.triu(free), 0.5) if symmetric else (free, 1.0)
    sizes = visited.sum(axis=1)
    return Space(
        log_odds=share * np.where(free, log_odds, 0.0),
        log_count=share * (log_count - log_count.max()),
        count_prior=_count_prior(log_odds, required, free, log_count),
        free=free,
        candidates=np.argsort(~visited, axis=1, kind="stable")[:, : sizes.max()].astype(np.uint32),
        sizes=sizes.astype(np.uint32),
        starts=_starts(required, free, possible, symmetric),
        symmetric=symmetric,
        standardise=standardise,
        identify=identify,
        limited=bool(np.isinf(log_count).any()),
        gap=gap,
    )

"""Annealed warm-up, and non-reversible parallel tempering with the ladder of Syed et al. (2022)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from spatialjax.core.arrays import Scalar, select

# As shares of the warm-up: when annealing ends, and when the temperatures are tuned.
_ANNEALED = 0.3
_RETUNED = (0.4, 0.5, 0.7, 1.0)


class Ladder(NamedTuple):
    """The temperatures of a chain, and the record of swaps since they were last tuned.

    Attributes:
        logs: The log inverse temperatures, from 0 downwards. Each is a rung of the ladder.
        rejected: For each pair of neighbouring rungs, the sum of the probabilities of rejecting a swap.
        rounds: The number of terms in that sum.
        heading: 1 for a replica on its way back from the hottest rung to the coldest, -1 for one on its way
            from the coldest to the hottest, and 0 for one that has not yet been at the coldest.
        trips: The number of completed round trips.
    """

    logs: Float[Array, " R"]
    rejected: Float[Array, " R-1"]
    rounds: Int[Array, ""]
    heading: Int[Array, " R"]
    trips: Int[Array, ""]


def ladder_from(logs: Float[Array, " R"]) -> Ladder:
    zero = jnp.zeros((), int)
    return Ladder(logs, jnp.zeros(len(logs) - 1), zero, jnp.zeros(len(logs), int), zero)


def heats(ladder: Ladder, hottest: Scalar, iteration: Array, warmup: Array) -> Float[Array, " R"]:
    """The inverse temperatures. All start at `hottest` and cool to their rungs early in the warm-up."""
    cooled = jnp.minimum((iteration + 1) / jnp.maximum(_ANNEALED * warmup, 1), 1.0)
    return jnp.exp(cooled * ladder.logs + (1 - cooled) * jnp.log(hottest))


def swap(
    ladder: Ladder, heat: Array, energies: Array, parity: Array, chances: Float[Array, " R-1"]
) -> tuple[Int[Array, " R"], Ladder]:
    """Offer a swap to every other pair of rungs. Returns the replica that each rung takes."""
    accepted = jnp.exp(jnp.minimum(-jnp.diff(heat) * jnp.diff(energies), 0.0))
    swapped = ((jnp.arange(len(chances)) % 2 == parity) & (chances < accepted)).astype(int)
    order = jnp.arange(len(heat)) + jnp.pad(swapped, (0, 1)) - jnp.pad(swapped, (1, 0))
    heading = ladder.heading[order]
    trips = ladder.trips + (heading[0] == 1)
    heading = heading.at[-1].set(jnp.abs(heading[-1])).at[0].set(-1)
    return order, Ladder(ladder.logs, ladder.rejected + 1 - accepted, ladder.rounds + 1, heading, trips)


def tune(ladder: Ladder, done: Array, warmup: Array) -> Ladder:
    """At set points of the warm-up, move the rungs half-way to where all swaps would fail equally often."""
    barrier = jnp.pad(jnp.cumsum(ladder.rejected / jnp.maximum(ladder.rounds, 1) + 0.01), (1, 0))
    even = jnp.interp(jnp.linspace(0.0, barrier[-1], len(barrier)), barrier, ladder.logs)
    due = jnp.any(done == jnp.round(jnp.array(_RETUNED) * warmup))
    ladder = select(done == jnp.round(_ANNEALED * warmup), ladder_from(ladder.logs), ladder)
    return select(due, ladder_from((ladder.logs + even) / 2), ladder)

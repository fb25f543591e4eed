"""Annealed warm-up, and non-reversible parallel tempering with the ladder of Syed et al. (2022)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from spatialjax.core.arrays import Scalar, cond, select

# As shares of the warm-up: when annealing ends, and when the temperatures are tuned.
_ANNEALED = 0.3
_RETUNED = (0.4, 0.5, 0.7, 1.0)
# Under the move "lazy", the hot rungs take part in one iteration out of this many. The number is odd, so
# that each of them still alternates between its two neighbours in swaps.
_HOT_PERIOD = 3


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


def active_rungs(count: int, iteration: Array, warmup: Array) -> Int[Array, ""]:
    """How many of the coldest rungs take part in this iteration, under the move "lazy".

    Hot replicas forget their past quickly and cost the most. After the warm-up, most iterations therefore
    update only the coldest third of the ladder, but at least two rungs.
    """
    cold = min(max(-(-count // 3), 2), count)
    return jnp.where((iteration < warmup) | (iteration % _HOT_PERIOD == 0), count, cold)


def swap(
    ladder: Ladder, heat: Array, energies: Array, parity: Array, chances: Float[Array, " R-1"], active: Array
) -> tuple[Int[Array, " R"], Ladder]:
    """Offer a swap to every other pair of the `active` coldest rungs. Returns the replica that each takes."""
    pairs, whole = jnp.arange(len(chances)), active == len(heat)
    accepted = jnp.exp(jnp.minimum(-jnp.diff(heat) * jnp.diff(energies), 0.0))
    swapped = ((pairs % 2 == parity) & (pairs + 1 < active) & (chances < accepted)).astype(int)
    order = jnp.arange(len(heat)) + jnp.pad(swapped, (0, 1)) - jnp.pad(swapped, (1, 0))
    heading = ladder.heading[order]
    trips = ladder.trips + (heading[0] == 1)
    heading = heading.at[-1].set(jnp.abs(heading[-1])).at[0].set(-1)
    rejected = ladder.rejected + jnp.where(whole, 1 - accepted, 0.0)
    return order, Ladder(ladder.logs, rejected, ladder.rounds + whole, heading, trips)


def tune(ladder: Ladder, done: Array, warmup: Array) -> Ladder:
    """At set points of the warm-up, move the rungs half-way to where all swaps would fail equally often."""

    def evened() -> Ladder:
        barrier = jnp.pad(jnp.cumsum(ladder.rejected / jnp.maximum(ladder.rounds, 1) + 0.01), (1, 0))
        even = jnp.interp(jnp.linspace(0.0, barrier[-1], len(barrier)), barrier, ladder.logs)
        return ladder_from((ladder.logs + even) / 2)

    def as_before() -> Ladder:
        return select(done == jnp.round(_ANNEALED * warmup), ladder_from(ladder.logs), ladder)

    return cond(jnp.any(done == jnp.round(jnp.array(_RETUNED) * warmup)), evened, as_before)

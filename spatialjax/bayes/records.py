"""What a chain records: the draws of the parameters, and running totals in place of the graphs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from spatialjax.bayes.regression import Regression, Replica
from spatialjax.core.arrays import Flag
from spatialjax.core.linalg import Square, inverse


class Tally(NamedTuple):
    """Totals over the iterations after warm-up. `counts[i, k]` is how often unit i had k neighbours."""

    iterations: Int[Array, ""]
    links: Int[Array, "N N"]
    weights: Square
    counts: Int[Array, "N N"]

    @classmethod
    def empty(cls, units: int) -> "Tally":
        zeros = jnp.zeros((units, units), int)
        return cls(jnp.zeros((), int), zeros, zeros.astype(float), zeros)

    def add(self, weights: Square, counted: Flag) -> "Tally":
        links = (weights != 0) & counted
        number = (links.sum(axis=1)[:, None] == jnp.arange(len(links))[None, :]) & counted
        return Tally(
            self.iterations + counted,
            self.links + links,
            self.weights + weights * counted,
            self.counts + number,
        )


def _impacts(model: Regression, at: Replica, theta: Float[Array, " K"]) -> dict[str, Array]:
    """The mean diagonal entry and mean row sum of M (beta I + theta W), where M is the multiplier."""
    beta, size = at.slopes[: len(theta)], len(at.weights)
    multiplier = jnp.eye(size) if model.source is None else inverse(jnp.eye(size) - at.rho * at.weights)
    direct = beta * jnp.trace(multiplier) + theta * jnp.sum(multiplier * at.weights.T)
    total = beta * multiplier.sum() + theta * (multiplier.sum(axis=0) @ at.weights.sum(axis=1))
    return {"direct": direct / size, "indirect": (total - direct) / size, "total": total / size}


def record(model: Regression, at: Replica, graphs: bool) -> dict[str, Any]:
    """One draw by name. With both kinds of effects, the unit intercepts carry the common level."""
    count, kind = len(model.X), model.effects.kind
    draw = {"sigma2": at.sigma2, "neighbours": jnp.sum(at.weights != 0) / len(at.weights)}
    if model.has_rho:
        draw["rho"] = at.rho
    if count:
        theta = at.slopes[count:]
        draw |= {"beta": at.slopes[:count]} | ({"theta": theta} if len(theta) else {})
        draw |= _impacts(model, at, jnp.zeros(count).at[jnp.array(model.lagged_columns, int)].set(theta))
    level = at.tau.mean()
    if kind in ("common", "unit", "both"):
        draw["intercept"] = level if kind == "common" else at.mu + level
    if model.effects.by_date:
        draw["time_effects"] = at.tau - level * (kind == "both")
    return draw | ({"links": at.weights != 0} if graphs else {})

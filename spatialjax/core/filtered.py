"""`Filtered`: what the filter of every model gives."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from spatialjax.core.arrays import Flag, Params, Scalar
from spatialjax.core.status import Code, FilterStatus


class Filtered(eqx.Module):
    """The output of `filter`.

    Attributes:
        paths: What moves, in natural units, with a row per date.
        contributions: The log density of each date, which a fit labels as `log_scores`.
        loglik: Their sum, or minus infinity if the filter failed.
        status: Whether, why and where the filter failed.
        state: What the filter carries to date T + 1. Pass it as `state=` to filter on.
        elbo: For VSMC, the surrogate bound at each step of training.
    """

    paths: dict[str, Float[Array, "T ..."]]
    contributions: Float[Array, " T"]
    loglik: Scalar
    status: FilterStatus
    state: Params | None = None
    elbo: Float[Array, " steps"] | None = None

    def _first(self, dates: int) -> "Filtered":
        """Without the rows of padding that follow these dates."""
        paths = {name: path[:dates] for name, path in self.paths.items()}
        return dataclasses.replace(self, paths=paths, contributions=self.contributions[:dates])


def total(contributions: Float[Array, "... T"], valid: Any = True) -> Float[Array, "..."]:
    """The log-likelihood, with minus infinity for a failure or for parameters that are not `valid`."""
    value = contributions.sum(axis=-1)
    return jnp.where(valid & jnp.isfinite(value), value, -jnp.inf)


def status_of(
    bad: Bool[Array, "... T"], valid: Any = True, cause: Any = int(Code.NOT_FINITE)
) -> FilterStatus:
    """The verdict on a filter that failed at the `bad` dates for this `cause`."""
    failed = bad.any(axis=-1)
    code = jnp.where(valid, jnp.where(failed, cause, int(Code.OK)), int(Code.INVALID_PARAMETERS))
    return FilterStatus(code.astype(int), jnp.where(failed, bad.argmax(axis=-1), -1))


def all_hold(conditions: dict[str, Any]) -> Flag:
    return jnp.all(jnp.array([jnp.all(holds) for holds in conditions.values()]))


def judged(paths: dict[str, Array], contributions: Float[Array, " T"], valid: Flag) -> Filtered:
    """The output of a filter that can fail only by a density that is not finite."""
    return Filtered(
        paths, contributions, total(contributions, valid), status_of(~jnp.isfinite(contributions), valid)
    )

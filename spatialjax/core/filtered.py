"""`Filtered`: the output of every model's filter."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from spatialjax.core.arrays import Flag, Params, Scalar
from spatialjax.core.status import Code, FilterStatus


class Filtered(eqx.Module):
    """The paths and the likelihood at given parameters, as a model's `filter` returns them.

    Attributes:
        paths: By name, each time-varying quantity in natural units, (T, ...).
        contributions: The log density of each date, (T,). A fit labels them as `log_scores`.
        loglik: Their sum, or minus infinity if the filter failed.
        status: A `FilterStatus`, which says whether, why and where the filter failed.
        state: What the filter carries to date T + 1. Pass it as `state=` to continue with later dates.
        elbo: For VSMC, the surrogate bound at each step of training, (steps,).

    Examples:
        >>> import jax
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> with jax.enable_x64(True):
        ...     filtered = fit.model.filter(fit.params, panel)
        >>> filtered.paths["rho"].shape, filtered.contributions.shape
        ((79,), (79,))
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
    """The status of a filter that failed at the `bad` dates for this `cause`."""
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

"""The output of `filter` for volatilities and correlations."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from spatialjax.core.arrays import Flag, Scalar
from spatialjax.core.status import Code, FilterStatus


class Filtered(eqx.Module):
    """Paths with a row per date, each date's log density, and their sum or minus infinity on failure."""

    paths: dict[str, Float[Array, "T ..."]]
    contributions: Float[Array, " T"]
    loglik: Scalar
    status: FilterStatus

    @classmethod
    def of(cls, paths: dict[str, Array], contributions: Float[Array, " T"], valid: Flag) -> "Filtered":
        bad = ~jnp.isfinite(contributions)
        code = jnp.where(
            valid, jnp.where(bad.any(), int(Code.NOT_FINITE), int(Code.OK)), int(Code.INVALID_PARAMETERS)
        )
        loglik = jnp.where(code == int(Code.OK), contributions.sum(), -jnp.inf)
        return cls(paths, contributions, loglik, FilterStatus(code, jnp.where(bad.any(), bad.argmax(), -1)))

"""From a panel's y to what the filter sees: standardised values, own lags, and stand-ins for gaps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from spatialjax.core.arrays import AnyArray, is_traced
from spatialjax.network.filters import variances

# A series must have been seen this often before its gaps can be filled.
LEAST_HISTORY = 20

Table = Float[AnyArray, "T N"]


def standardisation(y: Table) -> tuple[Float[AnyArray, " N"], Float[AnyArray, " N"]]:
    """Each series' mean and sample standard deviation."""
    xp: Any = jnp if is_traced(y) else np
    return xp.nanmean(y, axis=0), xp.nanstd(y, axis=0, ddof=1)


def with_lags(y: Table) -> tuple[Table, Table]:
    """y, made missing wherever its lag is, and that lag with zeros in those places."""
    xp: Any = jnp if is_traced(y) else np
    lagged = xp.concatenate([xp.full_like(y[:1], np.nan), y[:-1]])
    return xp.where(xp.isnan(lagged), np.nan, y), xp.nan_to_num(lagged)


def unfillable(y: Table, least: int = LEAST_HISTORY) -> Bool[AnyArray, " T"]:
    """The dates at which a series is missing that has been seen fewer than `least` times."""
    xp: Any = jnp if is_traced(y) else np
    return (xp.isnan(y) & (xp.cumsum(~xp.isnan(y), axis=0) < least)).any(axis=1)


@jax.jit
def stand_ins(y: Table) -> Float[Array, "T N N"]:
    """Row i of a date holds y, with each gap replaced by its mean given the observed series other than i.

    Leaving i out keeps a series from explaining itself. The means come from the second moments of earlier
    dates, completed in the same way, so nothing here depends on the state or on later data.
    """
    size, squares = y.shape[1], jnp.nansum(y**2, axis=1)
    first = jnp.argmax(squares > 0)
    # The moments start as those of N dates of unrelated series, as large as the first that are seen.
    start = squares[first] / jnp.sum(~jnp.isnan(y[first])) * jnp.eye(size)

    def advance(carried: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Array]:
        values, informative = row
        (moments, count), observed, values = carried, ~jnp.isnan(values), jnp.nan_to_num(values)
        factor, _ = variances.whitening(moments, observed)
        precision = factor.T @ factor
        slopes = moments @ precision
        expected = slopes @ values
        surprises = precision @ values / jnp.where(observed, jnp.diagonal(precision), 1.0)
        filled = jnp.where(
            observed[None, :], values[None, :], expected[None, :] - surprises[:, None] * slopes.T
        )
        completed = jnp.outer(expected, expected) + moments - slopes @ moments
        moments += informative * ((completed + completed.T) / 2 - moments) / (count + 1)
        return (moments, count + informative), filled

    # Dates before a series starts would count as evidence that it is unrelated to the others.
    return lax.scan(advance, (start, jnp.asarray(float(size))), (y, ~unfillable(y, 1)))[1]

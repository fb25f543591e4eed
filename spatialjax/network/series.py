"""From a panel's y to what the filter sees: standardised values, own lags, and imputed gaps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from spatialjax.core.arrays import AnyArray, Params, Scalar, is_traced, namespace, on_host, pad_dates
from spatialjax.core.compilation import compiled
from spatialjax.network.filters import variances

# A series must have been seen this often before its gaps can be filled.
LEAST_HISTORY = 20

Table = Float[AnyArray, "T N"]


class Series(NamedTuple):
    """What the filter sees.

    Attributes:
        y: The standardised values, with NaN for those that cannot be used.
        others: For the regression, y, with any gaps imputed separately for each equation.
        lagged: y at the date before.
        history: What a later run needs of these dates, to continue as if it were the same run.
    """

    y: Table
    others: Any
    lagged: Table | None
    history: Params


def history_shapes(units: int, regression: bool) -> dict[str, tuple[int, ...]]:
    shapes = {"dates": (), "center": (units,), "scale": (units,), "last": (units,)}
    return shapes | ({"seen": (units,), "moments": (units, units), "weight": ()} if regression else {})


def no_history(y: Table, sample: Table | None) -> Params:
    """The history before the first date. The series are standardised by the moments of a `sample`."""
    xp, size = namespace(y), y.shape[1]
    history = {"dates": 0, "center": np.zeros(size), "scale": np.ones(size), "last": np.full(size, np.nan)}
    if sample is not None:
        history |= {"center": xp.nanmean(sample, axis=0), "scale": xp.nanstd(sample, axis=0, ddof=1)}
    squares = ((y - history["center"][None, :]) / history["scale"][None, :]) ** 2  # type: ignore[index]
    first = squares[xp.argmax(xp.nansum(squares, axis=1) > 0)]
    # The moments start as if from N dates of uncorrelated series, of the size of the first observed values.
    moments = xp.nansum(first) / xp.maximum((~xp.isnan(first)).sum(), 1) * np.eye(size)
    return history | {"seen": np.zeros(size), "moments": moments, "weight": float(size)}


def transformed(y: Table, earlier: Params, regression: bool, own_lags: bool, gaps: bool) -> Series:
    xp, others, lagged = namespace(y, earlier), None, None
    y = usable = (y - earlier["center"][None, :]) / earlier["scale"][None, :]
    history = {name: earlier[name] for name in ("center", "scale")} | {
        "dates": earlier["dates"] + len(y),
        "last": y[-1],
    }
    if regression:
        seen, weight = earlier["seen"], earlier["weight"]
        if not gaps:
            others, moments, weight = (
                y,
                (weight * earlier["moments"] + y.T @ y) / (weight + len(y)),
                weight + len(y),
            )
        else:
            rows = y if is_traced(y) else pad_dates(y, np.nan)
            # Dates before a series starts would count as evidence that it is unrelated to the others.
            informative = ~unfillable(rows, 1, seen) & (np.arange(len(rows)) < len(y))
            (moments, weight), others = on_host(_stand_ins(rows, informative, earlier["moments"], weight))
            others, usable = others[: len(y)], xp.where(unfillable(y, seen=seen)[:, None], np.nan, y)
        history |= {"seen": seen + (~xp.isnan(y)).sum(axis=0), "moments": moments, "weight": weight}
    if own_lags:
        lagged = xp.concatenate([earlier["last"][None, :], y[:-1]])
        usable, lagged = xp.where(xp.isnan(lagged), np.nan, usable), xp.nan_to_num(lagged)
    return Series(usable, others, lagged, history)


def unfillable(y: Table, least: int = LEAST_HISTORY, seen: Any = 0) -> Bool[AnyArray, " T"]:
    """The dates at which a series is missing that has been seen fewer than `least` times, besides `seen`."""
    xp = namespace(y, seen)
    return (xp.isnan(y) & (xp.atleast_2d(seen) + xp.cumsum(~xp.isnan(y), axis=0) < least)).any(axis=1)


@compiled()
def _stand_ins(
    y: Table, informative: Bool[Array, " T"], moments: Float[Array, "N N"], weight: Scalar
) -> tuple[tuple[Array, Scalar], Float[Array, "T N N"]]:
    """Row i of a date holds y, with each gap replaced by its mean given the observed series other than i.

    Leaving i out keeps a series from explaining itself. The means come from the second moments of earlier
    dates, completed in the same way, so nothing here depends on the state or on later data.
    """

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

    return lax.scan(advance, (moments, weight), (y, informative))

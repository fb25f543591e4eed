"""`Sample`: each series on its own calendar, with the regressors of its mean."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from spatialjax.core.arrays import AnyArray, is_traced, namespace, on_host, pad_dates


class Sample(NamedTuple):
    """The observations of each series, moved up to close its gaps. The rows after them are padding.

    Attributes:
        x: The series' own lags, and then its regressors.
        count: The number of observations of each series.
        recent: The last values of y, the latest first, which are the lags of the date after the last.
        observed: Which dates have an observation with all its lags, or None if all do.
        position: For each date, and the one after the last, the row of the series' next observation.
    """

    y: Float[AnyArray, "T N"]
    x: Float[AnyArray, "T N M"]
    count: Int[AnyArray, " N"]
    recent: Float[AnyArray, "L N"]
    observed: Bool[AnyArray, "T N"] | None = None
    position: Int[AnyArray, "T+1 N"] | None = None

    @classmethod
    def of(cls, y: Any, X: Any, lags: int, gaps: bool, recent: Any = None) -> "Sample":
        """With `gaps`, y may hold NaN. `recent` holds the first date's lags, with NaN for unknown ones."""
        (y, X, recent), (dates, size) = on_host((y, X, recent)), y.shape
        xp = namespace(y, X, recent)
        if not lags and not (gaps and (is_traced(y) or np.isnan(y).any())):
            return cls(y, X, np.full(size, dates), np.zeros((0, size)))
        whole = xp.concatenate([np.full((lags, size), np.nan) if recent is None else recent[::-1], y])
        seen = ~xp.isnan(whole)
        closed = xp.take_along_axis(whole, xp.argsort(~seen, axis=0, stable=True), 0)
        before = xp.concatenate([np.zeros((1, size), int), xp.cumsum(seen, axis=0)])[lags:]
        earlier = [
            xp.where(before > k, xp.take_along_axis(closed, xp.maximum(before - k - 1, 0), 0), np.nan)
            for k in range(lags)
        ]
        observed = seen[lags:] & (before[:-1] >= lags)
        columns = xp.concatenate([*(part[:-1, :, None] for part in earlier), X, y[..., None]], axis=2)
        order = xp.argsort(~observed, axis=0, stable=True)[..., None]
        columns = xp.take_along_axis(xp.where(observed[..., None], columns, 0.0), order, 0)
        position = xp.concatenate([np.zeros((1, size), int), xp.cumsum(observed, axis=0)])
        last = xp.stack([part[-1] for part in earlier]) if lags else np.zeros((0, size))
        return cls(columns[..., -1], columns[..., :-1], position[-1], last, observed, position)

    def padded(self) -> "Sample":
        """Concrete data with `padded_length` rows."""
        longer = self._replace(y=pad_dates(self.y), x=pad_dates(self.x))
        if self.position is None:
            return longer
        position = np.concatenate([self.position[:1], pad_dates(self.position[1:])])
        return longer._replace(observed=pad_dates(self.observed, False), position=position)

    def by_date(self, values: Any, fill: float | None = None) -> Any:
        """Values in the rows of y, (T, N, ...) or with one more row, on the panel's dates.

        A date without an observation gets `fill`, or else the value of the series' next observation.
        """
        if self.position is None or self.observed is None:
            return values
        xp, extra = namespace(values, self), (..., *[None] * (values.ndim - 2))
        rows = xp.minimum(self.position[: len(values)], len(values) - 1)
        moved = xp.take_along_axis(values, rows[extra], 0)
        return moved if fill is None else xp.where(self.observed[: len(values)][extra], moved, fill)

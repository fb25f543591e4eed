"""The dates and the regressors of a forecast."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.arrays import as_float
from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InputError, listing
from spatialjax.data import later
from spatialjax.data.dates import following, instants
from spatialjax.data.frames import Parts, holds_units, regressor
from spatialjax.data.labels import as_index
from spatialjax.data.panel import Panel


def _future_regressors(past: Panel, X: Any, times: pd.Index, lags: Mapping[str, int]) -> Any:
    """The regressors at `times`. Own lags come from the past as far as it reaches, and from X in its gaps."""
    future = np.zeros((len(times), len(past.units), len(past.names)))
    if X is None or isinstance(X, Mapping):
        given = {choose("regressor", name, past.names): value for name, value in (X or {}).items()}
    else:
        array = as_float(X, "X")
        if array.shape != future.shape:
            raise InputError(
                f"X must have shape (horizon, units, regressors) = {future.shape}, not {array.shape}."
            )
        given = dict(zip(past.names, np.moveaxis(array, 2, 0), strict=True))
    if absent := [name for name in past.names if name not in given and name not in lags]:
        raise InputError(
            f"A forecast needs the future values of {listing(absent)}. Pass X={{name: frame or series}}, "
            f"or an array {future.shape}."
        )

    def supplied(name: str) -> Any:
        if times.name == "horizon" and _dates_of(given[name], past) is not None:
            raise InputError(
                f"The dates cannot be continued to match regressor {name!r}. Pass them as times=."
            )
        return regressor(name, given[name], times, past.units)

    for k, name in enumerate(past.names):
        if name not in lags:
            future[..., k] = supplied(name)
            continue
        first = len(past.y) - lags[name]
        known = past.y[first:][: len(times)]
        gaps = np.isnan(known)
        if gaps.any() and name not in given:
            date, unit = np.argwhere(gaps)[0]
            raise InputError(
                f"Regressor {name!r} is a lag of y, which is missing for "
                f"{past.axes.cell(first + date, unit)}. Give the regressor in X, filled as in the sample or "
                "from `fit.imputed()`; only those gaps are read from it."
            )
        future[: len(known), :, k] = known
        if gaps.any():
            future[: len(known), :, k][gaps] = supplied(name)[: len(known)][gaps]
    return future


def _dates_of(source: Any, past: Panel) -> pd.Index | None:
    """The index of a regressor that is given by date."""
    if isinstance(source, pd.Series) and holds_units(source.index, past.units, past.times):
        return None
    return source.index if isinstance(source, pd.DataFrame | pd.Series) else None


def _targets(past: Panel, horizon: int, X: Any, times: Any) -> pd.Index | None:
    """The dates given, or the panel's continued, or else the next ones for which a regressor has values."""
    if times is not None:
        return as_index(times, horizon, "target dates")
    if (continued := following(past.times, horizon)) is not None:
        return continued
    ours = instants(past.times)
    for source in X.values() if isinstance(X, Mapping) else ():
        index = _dates_of(source, past)
        theirs = None if index is None else instants(index)
        if (
            index is not None
            and ours is not None
            and theirs is not None
            and theirs.dtype.kind == ours.dtype.kind
        ):
            later = index[theirs > ours[-1]].sort_values()
            if len(later) >= horizon:
                return later[:horizon]
    return None


def future_panel(
    past: Panel, horizon: int, X: Any, times: Any, lags: Mapping[str, int]
) -> tuple[Panel, bool]:
    """The targets with their regressors and a y of zero, and whether they are dates and not mere horizons."""
    targets = dated = _targets(past, whole_number("horizon", horizon, 1), X, times)
    if targets is None:
        targets = pd.RangeIndex(1, horizon + 1, name="horizon")
    else:
        later.require_next(past, targets)
    blank, regressors = np.zeros((horizon, len(past.units))), _future_regressors(past, X, targets, lags)
    future = Panel._from_parts(Parts(blank, regressors, past.units, targets, past.names))
    return later.conform(past, future), dated is not None

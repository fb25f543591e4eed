"""Checks that a panel can support an estimate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialjax.core.arrays import is_traced
from spatialjax.core.errors import InputError, PointMassWarning, listing, quote
from spatialjax.data.panel import Panel
from spatialjax.data.screening import holidays

# A column is collinear when the others leave less than this share of its length unexplained.
_COLLINEAR = 1e-6
# A value that a unit takes at this share of the dates is a point mass.
_POINT_MASS = 0.25
_EFFECTS = {
    "common": "the intercept",
    "unit": "the unit intercepts",
    "time": "the time effects",
    "both": "the unit and time effects",
    "none": "",
}


def refuse_constant_series(panel: Panel, remedy: str = "", least: int = 0) -> None:
    """Refuse units whose y never changes, among those with at least `least` observations."""
    y = np.asarray(panel.y)
    counts = (~np.isnan(y)).sum(axis=0)
    if not least and (empty := counts == 0).any():
        raise InputError(f"y is missing at every date for {listing(panel.units[empty])}. Drop those units.")
    constant = (np.fmax.reduce(y, axis=0) == np.fmin.reduce(y, axis=0)) & (counts >= least)
    if constant.any():
        raise InputError(
            f"y is constant over time for {listing(panel.units[constant])}, which leaves no variance to "
            f"estimate. {remedy or 'Drop those units, or pass check=False if the model allows for them.'}"
        )


def refuse_collinear(
    columns: Mapping[Any, Any],
    intercept: str,
    y: Any = None,
    what: str = "Regressor",
    remedies: Mapping[Any, str] = {},
) -> None:
    """Name the first of `columns`, each (T, N), that the intercept and earlier columns explain.

    If `y` is given, it must not be explained exactly either. `remedies` replace the advice to drop a column.
    """
    names = list(columns)
    complete = y is not None and not np.isnan(np.asarray(y)).any()
    arrays = [np.asarray(column) for column in (*columns.values(), *[y] * complete)]
    if not arrays:
        return
    means = [array.mean(axis=0) if intercept in ("unit", "both") else 0.0 for array in arrays]
    if intercept == "common":
        means = [array.mean() for array in arrays]
    # A QR factor built up over blocks of dates never holds a second copy of the regressors.
    factor: Any = np.zeros((len(arrays), len(arrays)))
    for first in range(0, len(arrays[0]), 64):
        block = [array[first : first + 64] - mean for array, mean in zip(arrays, means, strict=True)]
        if intercept in ("time", "both"):
            block = [part - part.mean(axis=1, keepdims=True) for part in block]
        factor = np.linalg.qr(
            np.vstack([factor, np.column_stack([part.ravel() for part in block])]), mode="r"
        )
    lengths = np.linalg.norm(factor, axis=0)
    effects = _EFFECTS[intercept]

    for k, array in enumerate(arrays):
        if k == len(names):
            if abs(factor[k, k]) <= 1e-10 * lengths[k]:
                raise InputError("The regressors explain y exactly. Check that y is not among them.")
        elif lengths[k] <= 1e-12 * np.linalg.norm(array):
            cause = f"is collinear with {effects}" if array.any() else "is zero everywhere"
            remedy = remedies.get(names[k], "Drop it, or change `intercept`.")
            raise InputError(f"{what} {quote(names[k])} {cause}. {remedy}")
        elif abs(factor[k, k]) <= _COLLINEAR * lengths[k]:
            shares = np.abs(np.linalg.solve(factor[:k, :k], factor[:k, k])) * lengths[:k] / lengths[k]
            partners = listing(name for name, share in zip(names, shares, strict=False) if share > 1e-4)
            raise InputError(
                f"{what} {quote(names[k])} is collinear with {partners}"
                f"{f', given {effects}' if effects else ''}. {remedies.get(names[k], 'Drop one of them.')}"
            )


def point_masses(panel: Panel) -> str | None:
    """Describe the units whose y takes one exact value at many dates, if there are any."""
    found, y = {}, np.asarray(panel.y)
    repeats = (np.diff(np.sort(y, axis=0), axis=0) == 0).any(axis=0)
    for unit, column in zip(panel.units[repeats], y.T[repeats], strict=True):
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        if len(values) and counts.max() >= max(_POINT_MASS * counts.sum(), 5):
            found[unit] = (counts.max() / counts.sum(), values[counts.argmax()])
    if not found:
        return None
    units = sorted(found, key=lambda unit: -found[unit][0])
    share, value = found[units[0]]
    return (
        f"y is exactly {value:g} at {share:.0%} of the dates for {quote(units[0])}. In all, {len(units)} "
        f"unit(s) repeat one value at {_POINT_MASS:.0%} of the dates or more: {listing(units)}."
    )


def holiday_problems(panel: Panel) -> list[tuple[type[Warning], str]]:
    """A warning about dates on which nothing moves, which data vendors fill in for holidays."""
    y = np.asarray(panel.y)
    if not (closed := holidays(y)).any():
        return []
    zero = not np.nansum(np.abs(y[closed]))
    message = (
        f"All units {'are exactly zero' if zero else 'repeat the same values'} at {closed.sum()} of the "
        f"{len(y)} dates: {listing(panel.times[closed], 3)}. If these are holidays, they are no "
        "observations. They pull sigma2 down, and nu far down, and distort the dependence. Drop them with "
        f"panel.without_holidays(){'' if zero else ', before you centre or standardise the series'}."
    )
    return [(PointMassWarning, message)]


def refuse_dependent_series(panel: Panel, intercept: str = "none") -> None:
    """Refuse a series that is a linear combination of others, since the likelihood would be unbounded."""
    y = np.asarray(panel.y)
    y = y[~np.isnan(y).any(axis=1)]
    if len(y) > y.shape[1] + 1:
        refuse_collinear({unit: y[:, [k]] for k, unit in enumerate(panel.units)}, intercept, what="Series")


def refuse_regressors(panel: Panel, model: str, more: str = "") -> None:
    """Refuse regressors that a model would otherwise ignore."""
    if panel.names:
        raise InputError(
            f"{model} takes no regressors, and the panel has {listing(panel.names)}. Give it the residuals "
            f"of a regression on them. {more}".strip()
        )


def has_large_offsets(panel: Panel) -> bool:
    """Whether y or a regressor lies a hundred standard deviations from zero.

    Traced values are taken not to.
    """
    arrays = [np.asarray(part) for part in (panel.y, panel.X) if not is_traced(part)]
    # The first and the last dates show an offset as well as all do.
    ends = [np.atleast_3d(np.concatenate([array[:20], array[-20:]])) for array in arrays]
    return any(
        ((one.std((0, 1)) > 0) & (100 * one.std((0, 1)) < abs(one.mean((0, 1))))).any() for one in ends
    )

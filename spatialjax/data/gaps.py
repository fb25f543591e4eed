"""Unit and date means of a table with gaps, and the prediction of missing regressors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Table = Float[np.ndarray, "T N"]


def fitted_effects(values: Table, intercept: str) -> Table:
    """The least-squares fit of `intercept` to the values that are not NaN, for all cells.

    A unit or date without any value gets the mean effect.
    """
    seen = ~np.isnan(values)
    if intercept == "none" or not seen.any():
        return np.zeros(values.shape)
    mean = values[seen].mean()
    centred = np.where(seen, values - mean, 0.0)
    if intercept != "both":
        axis = {"common": None, "unit": 0, "time": 1}[intercept]
        effects = centred.sum(axis, keepdims=True) / np.maximum(seen.sum(axis, keepdims=True), 1)
        return np.broadcast_to(mean + effects, values.shape)
    if len(values) > values.shape[1]:
        return fitted_effects(values.T, "both").T
    # Eliminating the effects of the longer side leaves a small system for the others.
    shares = seen / np.maximum(seen.sum(axis=0), 1)
    normal = np.diag(seen.sum(axis=1)) - shares @ seen.T
    by_row = np.linalg.lstsq(normal, centred.sum(axis=1) - shares @ centred.sum(axis=0), rcond=1e-11)[0]
    return mean + by_row[:, None] + np.sum(shares * (centred - by_row[:, None]), axis=0)


class Predicted(NamedTuple):
    """Regressors with predictions in their gaps.

    Attributes:
        errors: For each cell, a square root of the covariance matrix of its prediction errors. It is zero
            if no regressor is missing there.
    """

    values: Float[np.ndarray, "T N K"]
    errors: Float[np.ndarray, "T N K K"]


def predicted_regressors(X: Float[np.ndarray, "T N K"]) -> Predicted:
    """Fill the gaps of each regressor from a unit effect, a date effect and an AR(1) error.

    The error is predicted from its last observed value.
    """
    seen = ~np.isnan(X)
    values = np.stack([fitted_effects(X[..., k], "both") for k in range(X.shape[2])], axis=2)
    deviations = np.where(seen, X - values, 0.0)
    variances = (deviations**2).sum(axis=(0, 1)) / seen.sum(axis=(0, 1))
    squares = ((deviations[:-1] * seen[1:]) ** 2).sum(axis=(0, 1))
    slopes = np.clip((deviations[1:] * deviations[:-1]).sum(axis=(0, 1)) / np.maximum(squares, 1e-300), -1, 1)
    last, unexplained, spreads = np.zeros(X.shape[1:]), np.ones(X.shape[1:]), np.zeros(X.shape)
    for t, known in enumerate(seen):
        last = np.where(known, deviations[t], slopes * last)
        unexplained = np.where(known, 0.0, 1 - slopes**2 * (1 - unexplained))
        values[t], spreads[t] = np.where(known, X[t], values[t] + last), np.sqrt(variances * unexplained)
    columns = deviations.reshape(-1, X.shape[2])
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    sizes, directions = np.linalg.eigh(columns.T @ columns)
    return Predicted(values, spreads[..., None] * (directions * np.sqrt(np.maximum(sizes, 0.0))))

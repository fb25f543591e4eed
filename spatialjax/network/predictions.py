"""What a filtered network predicts for y, with and without the other units' values at the same date."""

from typing import Any

import numpy as np
from jaxtyping import Float

from spatialjax.core.arrays import Params
from spatialjax.network.observations import coefficients
from spatialjax.network.system import Prepared, squared

KINDS = ("forecast", "conditional", "in_sample")


def given_others(
    covariances: Float[np.ndarray, "T N N"], errors: Float[np.ndarray, "T N"]
) -> Float[np.ndarray, "T N"]:
    """Each normal error's mean given the other errors of its date that are not NaN."""
    seen = ~np.isnan(errors)
    both, errors = seen[:, :, None] & seen[:, None, :], np.nan_to_num(errors)
    precisions = np.linalg.inv(np.where(both, covariances, np.eye(errors.shape[1])))
    weighted = np.einsum("tij,tj->ti", precisions, errors)
    return np.einsum("tij,tj->ti", covariances, weighted) - weighted / np.einsum("tii->ti", precisions)


def predict(data: Prepared, params: Params, paths: dict[str, Any], kind: str) -> Float[np.ndarray, "T N"]:
    """Predictions with the states' means in place of the states."""
    network, (dates, size) = data.network, data.network.y.shape
    values = (np.asarray(data.panel.y) - data.means) / data.scales
    shift = np.zeros((dates, size)) if (given := network.shift(params)) is None else np.asarray(given)
    w = paths["W"].to_numpy().reshape(dates, size, size)
    own = paths["own_lag"].to_numpy() if network.lags else np.zeros((dates, size))
    if kind != "in_sample":
        first = network.prior(squared(params))[0]
        centre, kept = np.asarray(network.links.matrix(first)), 1 - params.get("reversion", 0.0)
        w = centre + kept * (np.concatenate([centre[None], w[:-1]]) - centre)
        own = kept * np.concatenate([own[:1], own[:-1]]) + (1 - kept) * params.get("lag_mean", 0.0)
    # The first date has no lag, so its coefficient does not matter.
    lag = own * np.concatenate([np.full((1, size), np.nan), values[:-1]]) if network.lags else own
    if network.order is None:
        found = lag = lag + (
            np.linalg.solve(np.eye(size) - w, shift[..., None])[..., 0] if shift.any() else 0.0
        )
        if kind != "forecast":
            noise, multipliers = np.asarray(network.noise(params)), np.linalg.inv(np.eye(size) - w)
            noise = noise if noise.ndim == 2 else np.diag(noise)
            found = lag + given_others(multipliers @ noise @ multipliers.swapaxes(1, 2), values - lag)
    else:
        slopes = np.moveaxis(np.asarray(coefficients(np.moveaxis(w, 0, -1), network.order)), -1, 0)
        if kind == "forecast":
            # Each series' forecast depends on all the lags.
            found = np.linalg.solve(np.eye(size) - slopes, (lag + shift)[..., None])[..., 0]
        else:
            others = np.asarray(network.x.others)
            found = (
                lag + shift + np.sum(slopes * (others if others.ndim == 3 else others[:, None, :]), axis=2)
            )
    return data.means + data.scales * found

"""Forecasts of a network several dates ahead, by simulation."""

from typing import Any

import numpy as np
from jaxtyping import Float

from spatialjax.core.arrays import on_host
from spatialjax.core.checks import tails, whole_number
from spatialjax.core.errors import InputError, listing
from spatialjax.core.memory import require_memory
from spatialjax.data.future import future_panel
from spatialjax.network.links import Free
from spatialjax.network.observations import coefficients
from spatialjax.network.system import Prepared, squared
from spatialjax.results.bands import Bands
from spatialjax.results.forecast import Forecast
from spatialjax.results.labelling import labelled
from spatialjax.volatility.equations import completed, next_variance

# The spectral radius is computed for only this many simulated paths, since each takes an eigendecomposition.
_RADII = 200


def _last_states(fit: Any, data: Prepared) -> Float[np.ndarray, " n"]:
    links, own = data.network.links, [fit.paths["own_lag"].to_numpy()[-1]] if data.network.lags else []
    if isinstance(links, Free):
        return np.concatenate([fit._stack(False)[-1][links.rows, links.columns], *own])
    return np.concatenate([fit.paths["combination"].to_numpy()[-1], *own])


class _Returns:
    """Turns each date's standardised values into those of y, for all simulated paths at once."""

    def __init__(self, fit: Any, data: Prepared) -> None:
        self.first, self.data = fit.marginals, data
        self.variances, self.recent = data.history.get("variances"), list(data.history.get("lags", ()))

    def __call__(self, values: Any, centres: Any, x: Float[np.ndarray, "draws N K"]) -> tuple[Any, Any]:
        """y, and its mean given the dates before."""
        if self.first is None:
            return self.data.center + self.data.scale * values, self.data.center + self.data.scale * centres
        p, columns = completed(self.first.params), [*self.recent, *np.moveaxis(x, 2, 0)]
        mean = p["mu"] + sum(
            p[name] * one for name, one in zip(self.first.volatility.slopes, columns, strict=True)
        )
        sd = np.sqrt(self.variances)  # type: ignore[arg-type]
        self.variances = next_variance(p, sd * values, self.variances)
        self.recent = [mean + sd * values, *self.recent][: len(self.recent)]
        return mean + sd * values, mean + sd * centres


def forecast(
    fit: Any, data: Prepared, horizon: int, X: Any, times: Any, level: float, draws: int, seed: int
) -> Forecast:
    """See `NetworkFit.forecast`."""
    from scipy.special import ndtri

    past, network, probabilities = fit.panel, data.network, tails(level)
    draws, size, rng = (
        whole_number("draws", draws, 20),
        len(past.units),
        np.random.default_rng(whole_number("seed", seed, 0)),
    )
    lags = past.own_lags if past.names else {}
    future = future_panel(past, horizon, X, times, lags)[0]
    require_memory(
        draws * size * (5 * size + 3 * horizon), f"{draws:,} paths of {size} units", "Use fewer draws."
    )
    p = on_host(squared(fit.model._by_link(fit.model._complete(network, fit.params, past))))
    (centre, _, step), noise, kept = (
        on_host(network.prior(p)),
        np.asarray(network.noise(p)),
        1 - p.get("reversion", 0.0),
    )
    root, last = (
        np.linalg.cholesky(noise if noise.ndim == 2 else np.diag(noise)),
        np.array(data.history["last"]),
    )
    if network.lags and np.isnan(last).any():
        raise InputError(
            f"The own lags need the last date's y, which {listing(past.units[np.isnan(last)])} lack(s). End "
            "the panel earlier."
        )
    mean, variance = _last_states(fit, data), fit._stack(False, "_sd")[-1] ** 2
    states, returns = np.tile(mean, (draws, 1)), _Returns(fit, data)
    steps = (
        np.asarray(
            network.links.spread(
                np.sqrt(step), np.diag(step[: network.links.count * (not isinstance(network.links, Free))])
            )
        )
        ** 2
    )
    found: dict[str, list[Any]] = {name: [] for name in ("y", "centre", "W", "sd", "radius")}
    for date in range(horizon):
        states = centre + kept * (states - centre) + np.sqrt(step) * rng.standard_normal(states.shape)
        mean, variance = centre + kept * (mean - centre), kept**2 * variance + steps
        w: Any = network.links.matrix(states.T)
        slopes = np.moveaxis(
            np.asarray(w if network.order is None else coefficients(w, network.order)), -1, 0
        )
        x = np.tile(np.asarray(future.X)[date], (draws, 1, 1))
        for name, lag in lags.items():
            x[..., past.names.index(name)] = (
                found["y"][-lag] if lag <= date else x[..., past.names.index(name)]
            )
        shift = np.zeros((draws, size)) + p.get("intercept", 0.0) + (x @ p["beta"] if "beta" in p else 0.0)
        own = states[:, -size:] * last if network.lags else 0.0
        shocks = rng.standard_normal((draws, size)) @ root.T
        shocks *= np.sqrt(p["nu"] / rng.chisquare(p["nu"], (draws, 1))) if "nu" in p else 1.0
        inside, outside = (shift, own) if network.order is None else (shift + own, 0.0)
        centres, errors = np.moveaxis(
            np.linalg.solve(np.eye(size) - slopes, np.dstack([inside, shocks])), 2, 0
        )
        last = outside + centres + errors
        radii = np.abs(np.linalg.eigvals(np.moveaxis(np.asarray(w)[..., :_RADII], -1, 0))).max(axis=1)
        values = (
            *returns(last, outside + centres, x),
            np.asarray(network.links.matrix(mean)),
            np.sqrt(variance),
            radii,
        )
        for record, value in zip(found.values(), values, strict=True):
            record.append(value)
    y, centres, means, sd, radii = map(np.array, found.values())

    def bands(name: str, parts: Any, axes: int) -> Bands:
        return Bands(
            *(labelled(part, future.times, [past.units] * axes, name) for part in parts),
            level=level,
            name=name,
        )

    paths = {
        "W": bands("W", [means, *(means + z * sd for z in ndtri(probabilities))], 2),
        "spectral_radius": bands(
            "spectral_radius", [radii.mean(axis=1), *np.quantile(radii, probabilities, axis=1)], 0
        ),
    }
    history = {"y": past.to_frame(), "spectral_radius": fit.paths["spectral_radius"]}
    return Forecast(
        past.times[-1],
        bands("y", [centres.mean(axis=1), *np.quantile(y, probabilities, axis=1)], 1),
        paths,
        y.swapaxes(0, 1),
        history,
    )

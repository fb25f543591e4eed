"""Draws from a dynamic network."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core.arrays import Params
from spatialjax.core.compilation import compiled
from spatialjax.core.recursion import decayed
from spatialjax.network import equations
from spatialjax.network.filters import variances
from spatialjax.network.observations import coefficients
from spatialjax.network.system import Network, squared


@compiled(calls=200)
def simulate(network: Network, params: Params, key: PRNGKeyArray) -> tuple[Float[Array, "T N"], Params]:
    """y solves the observation equation at each date, from a lag of zero. Also gives the true paths."""
    (dates, units), values = network.y.shape, squared(params)
    mean, first, step = network.prior(values)
    first_key, step_key, noise_key = jax.random.split(key, 3)
    mean += variances.root(first) * jax.random.normal(first_key, mean.shape)
    moves = variances.root(step)[None, :] * jax.random.normal(step_key, (dates, network.size))
    if "reversion" in params:
        centre, kept = network.prior(values)[0], 1 - params["reversion"]
        states = centre[None, :] + decayed(kept, moves.at[0].add(kept * (mean - centre)))
    else:
        states = mean[None, :] + jnp.cumsum(moves, axis=0)
    noise = variances.times(
        variances.root(network.noise(values)), jax.random.normal(noise_key, (dates, units)).T
    )
    if "nu" in params:
        noise *= jnp.sqrt(
            params["nu"] / jax.random.chisquare(jax.random.fold_in(noise_key, 1), params["nu"], (1, dates))
        )
    noise += 0.0 if (shift := network.shift(values)) is None else shift.T

    def advance(lagged: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        state, shock = row
        w, own = network.links.matrix(state), state[-units:] * lagged if network.lags else jnp.zeros(units)
        y = (
            equations.sar_y(w, own, shock)
            if network.order is None
            else equations.regression_y(w, network.order, own, shock)
        )
        return y, y

    return lax.scan(advance, jnp.zeros(units), (states, noise.T))[1], network.paths(states)


def implied_sd(network: Network, params: Params, paths: Params) -> Float[np.ndarray, "T N"]:
    """The standard deviation of each simulated value, given the paths of the states."""
    w, noise = np.asarray(paths["W"]), np.asarray(network.noise(params))
    if network.order is not None:
        w = np.moveaxis(np.asarray(coefficients(np.moveaxis(w, 0, -1), network.order)), -1, 0)
    noise, responses = noise if noise.ndim == 2 else np.diag(noise), np.linalg.inv(np.eye(w.shape[1]) - w)
    # A t distribution without a variance is given a large one.
    noise = noise * (params["nu"] / max(params["nu"] - 2, 0.1) if "nu" in params else 1.0)
    covariances = responses @ noise @ responses.swapaxes(1, 2)
    for date in range(1, len(w) * bool(network.lags)):
        slopes = np.diag(paths["own_lag"][date])
        slopes = slopes if network.order is None else responses[date] @ slopes
        covariances[date] += slopes @ covariances[date - 1] @ slopes.T
    return np.sqrt(np.einsum("tii->ti", covariances))

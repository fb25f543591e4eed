"""Functions of one date's parameters, `quantity(system, p, row, extra)`, for spatial models."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core.arrays import Params, Scalar
from spatialjax.score.autoregression import Autoregression
from spatialjax.score.system import Row


def _variance_factor(p: Params) -> Any:
    """The covariance over the scale matrix."""
    return jnp.where(p["nu"] > 2, p["nu"] / (p["nu"] - 2), jnp.inf) if "nu" in p else 1.0


def weights(system: Autoregression, p: Params, row: Row, extra: None) -> Float[Array, "N N"]:
    return system.matrix(p, row)


def mean(system: Autoregression, p: Params, row: Row, extra: None) -> Float[Array, " N"]:
    return system.moments(p, row)[0]


def covariance(system: Autoregression, p: Params, row: Row, extra: None) -> Float[Array, "N N"]:
    scale = system.moments(p, row)[1]
    return jnp.where(scale == 0, 0.0, scale * _variance_factor(p))


def variance(system: Autoregression, p: Params, row: Row, extra: None) -> Float[Array, " N"]:
    return jnp.diag(covariance(system, p, row, None))


def correlation(system: Autoregression, p: Params, row: Row, extra: None) -> Float[Array, "N N"]:
    scale = system.moments(p, row)[1]
    root = jnp.sqrt(jnp.diag(scale))
    return scale / jnp.outer(root, root)


def association(system: Autoregression, p: Params, row: Row, extra: None) -> Scalar:
    return 1 - 1 / jnp.linalg.eigvalsh(correlation(system, p, row, None))[-1]


def neighbourhood(
    system: Autoregression, p: Params, row: Row, extra: tuple[Array, Array]
) -> Float[Array, "orders N"]:
    """`(rho W)^k shock` for k = 1, 2, ..., one for each entry of `orders`."""
    shock, orders = extra
    step = p["rho"] * system.matrix(p, row)
    return lax.scan(lambda effect, _: (step @ effect,) * 2, shock, orders)[1]


def objective(system: Autoregression, p: Params, row: Row, power: Scalar) -> Float[Array, " N"]:
    """Minus the mean over a power of the variance."""
    return -mean(system, p, row, None) / variance(system, p, row, None) ** power

"""Functions of one date's parameters and raw data: `quantity(system, p, row, extra)`."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import Params, Scalar
from spatialjax.score.autoregression import Autoregression
from spatialjax.score.marginal import observed_moments
from spatialjax.score.system import Row, System


@dataclass(frozen=True)
class Path:
    """The quantity that is the parameter `name` itself."""

    name: str

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, system: System, p: Params, row: Row, extra: None) -> Array:
        return p[self.name]


def mean(system: System, p: Params, row: Row, extra: None) -> Float[Array, " N"]:
    return system.moments(p, row)[0]


def covariance(system: System, p: Params, row: Row, extra: None) -> Float[Array, "N N"]:
    scale, nu = system.moments(p, row)[1], system.nu(p)
    return (
        scale if nu is None else jnp.where(scale == 0, 0.0, scale * jnp.where(nu > 2, nu / (nu - 2), jnp.inf))
    )


def variance(system: System, p: Params, row: Row, extra: None) -> Float[Array, " N"]:
    return jnp.diag(covariance(system, p, row, None))


def correlation(system: System, p: Params, row: Row, extra: None) -> Float[Array, "N N"]:
    scale = system.moments(p, row)[1]
    root = jnp.sqrt(jnp.diag(scale))
    return scale / jnp.outer(root, root)


def mean_correlation(system: System, p: Params, row: Row, extra: None) -> Scalar:
    n = system.y.shape[1]
    return (correlation(system, p, row, None).sum() - n) / (n * (n - 1))


def association(system: System, p: Params, row: Row, extra: None) -> Scalar:
    return 1 - 1 / linalg.held_eigh(correlation(system, p, row, None))[0][-1]


def impacts(system: System, p: Params, row: Row, extra: None) -> Float[Array, "K 3"]:
    """Direct, indirect and total impacts, from the derivatives of the location in each regressor."""
    x = row["x"]

    def of(k: Array) -> Array:
        def location(column: Array) -> Array:
            return system.moments(p, system.refresh(p, row | {"x": x.at[:, k].set(column)}))[0]

        effects = jax.jacfwd(location)(x[:, k])
        direct, total = jnp.trace(effects) / len(x), effects.sum() / len(x)
        return jnp.stack([direct, total - direct, total])

    return jax.vmap(of)(jnp.arange(x.shape[1]))


def residuals(system: System, p: Params, row: Row, standardize: Array) -> Float[Array, " N"]:
    """The errors e in `y = location + multiplier e`. With gaps, their mean given the observed units."""
    multiplier, scale = system.errors(p, row)
    observed = row.get("observed", jnp.ones(len(scale), dtype=bool))
    location, inner = observed_moments(*system.moments(p, row), observed)
    cross = jnp.where(observed[:, None], multiplier @ scale, 0.0)
    gain = linalg.solve(inner, cross)
    errors = (jnp.where(observed, row["y"], 0.0) - location) @ gain
    nu, spread = system.nu(p), jnp.sum(cross * gain, axis=0)
    spread *= 1.0 if nu is None else jnp.where(nu > 2, nu / (nu - 2), 1.0)
    return jnp.where(observed, jnp.where(standardize, errors / jnp.sqrt(spread), errors), jnp.nan)


def weights(system: Autoregression, p: Params, row: Row, extra: None) -> Float[Array, "N N"]:
    return system.matrix(p, row)


def response(system: Autoregression, p: Params, row: Row, shock: Float[Array, " N"]) -> Float[Array, " N"]:
    return linalg.solve(system.structure(p, row).filter, shock)


def neighbourhood(
    system: Autoregression, p: Params, row: Row, extra: tuple[Array, Array]
) -> Float[Array, "orders N"]:
    """`(rho W)^k shock` for k = 1, 2, ..., one for each entry of `orders`."""
    shock, orders = extra
    step = p["rho"] * system.matrix(p, row)
    return lax.scan(lambda effect, _: (step @ effect,) * 2, shock, orders)[1]


def objective(system: System, p: Params, row: Row, power: Scalar) -> Float[Array, " N"]:
    """Minus the mean over a power of the variance."""
    return -mean(system, p, row, None) / variance(system, p, row, None) ** power

"""Functions of one date's parameters and raw data: `quantity(system, p, row, extra)`."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import Params, Scalar
from spatialjax.score.autoregression import Autoregression
from spatialjax.score.marginal import conditional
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
    return system.location(p, row) + (time_effect(system, p, row, None) if system.has_time_effects() else 0.0)


def time_effect(system: Any, p: Params, row: Row, extra: None) -> Scalar:
    """The generalised least-squares estimate of the date's time effect."""
    return conditional(system, p, row).time_effect if "observed" in row else system.innovations(p, row)[1]


def unit_effects(system: Autoregression, p: Params, row: Row, extra: None) -> Float[Array, " N"]:
    """The unit effects, expressed as the intercepts of the static model at this date's parameters."""
    means = system.fresh_means(p, [name for name in ("intercept", "centre") if name in p], row)
    blank = jax.tree.map(jnp.zeros_like, {name: row[name] for name in ("y", "wy") if name in row})
    return -system.disturbances(p, means, row | blank) if system.means_inside else means.outside


def imputed(system: System, p: Params, row: Row, extra: None) -> Float[Array, "3 N"]:
    """The location, scale and degrees of freedom of each y, given the date's observed units."""
    date, nu = conditional(system, p, row), system.nu(p)
    observed = row.get("observed", jnp.ones(len(date.pull), dtype=bool))
    variances = jnp.diag(date.scale) - jnp.sum((date.scale @ date.precision) * date.scale, axis=1)
    if system.has_time_effects():
        variances += (1 / date.spread.sum() - 2 * date.scale @ date.spread) / date.spread.sum()
    variances *= 1.0 if nu is None else (nu + date.quadratic) / (nu + date.count)
    freedom = jnp.full(len(observed), jnp.inf if nu is None else nu + date.count)
    location = jnp.where(observed, row["y"], date.location + date.scale @ date.pull)
    return jnp.stack([location, jnp.sqrt(jnp.where(observed, 0.0, variances)), freedom])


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


def impacts(system: System, p: Params, row: Row, lags: Float[Array, " K"] | None) -> Float[Array, "K 3"]:
    """Direct, indirect and total impacts. They are those of the long run if `lags` marks the lags of y."""
    if isinstance(system, Autoregression) and system.has_common_rho():
        (beta, theta), rho = system.slopes(p), p["rho"] * system.means_inside
        if lags is not None:
            rest = 1 - lags @ beta
            beta, theta, rho = beta / rest, theta / rest, (rho + lags @ theta) / rest
        direct, total = (beta + (rho * beta + theta) * mean for mean in system.mean_spillovers(p, row, rho))
        return jnp.stack([direct, total - direct, total], axis=1)
    x = row["x"]

    def derivative(k: Array) -> Array:
        def location(column: Array) -> Array:
            return system.location(p, system.refresh(p, row | {"x": x.at[:, k].set(column)}))

        return jax.jacfwd(location)(x[:, k])

    effects = jax.vmap(derivative)(jnp.arange(x.shape[1]))
    if lags is not None:
        effects = linalg.inverse(jnp.eye(len(x)) - jnp.tensordot(lags, effects, 1))[None] @ effects
    direct, total = jnp.trace(effects, axis1=1, axis2=2) / len(x), effects.sum(axis=(1, 2)) / len(x)
    return jnp.stack([direct, total - direct, total], axis=1)


def persistence(system: Autoregression, p: Params, row: Row, lags: Float[Array, " K"]) -> Scalar:
    """The share of a permanent shift in all of y that feeds back through its lags and neighbours."""
    beta, theta = system.slopes(p)
    return lags @ beta + jnp.mean((p["rho"] * system.means_inside + lags @ theta) * system.row_sums(p, row))


def expected_errors(system: System, p: Params, row: Row) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
    """The mean of e in `y = location + multiplier e` given the observed units, and its squared scale."""
    if isinstance(system, Autoregression) and "observed" not in row:
        errors, along = system.innovations(p, row)[0], system.time_direction(p, row)
        spread = jnp.broadcast_to(p["sigma2"], errors.shape)
        return errors, spread if along is None else spread - along**2 / jnp.sum(along**2 / spread)
    date, cross = conditional(system, p, row), jnp.matmul(*system.errors(p, row))
    return date.pull @ cross, jnp.sum(cross * (date.precision @ cross), axis=0)


def residuals(system: System, p: Params, row: Row, standardize: Array) -> Float[Array, " N"]:
    (errors, spread), nu = expected_errors(system, p, row), system.nu(p)
    spread *= 1.0 if nu is None else jnp.where(nu > 2, nu / (nu - 2), 1.0)
    return jnp.where(
        row.get("observed", True), jnp.where(standardize, errors / jnp.sqrt(spread), errors), jnp.nan
    )


def weights(system: Autoregression, p: Params, row: Row, extra: None) -> Float[Array, "N N"]:
    return system.matrix(p, row)


def response(system: Autoregression, p: Params, row: Row, shock: Float[Array, " N"]) -> Float[Array, " N"]:
    return system.solve(p, row, system.spread(p, shock))


def neighbourhood(
    system: Autoregression, p: Params, row: Row, extra: tuple[Array, Array]
) -> Float[Array, "orders N"]:
    """`(rho W)^k shock` for k = 1, 2, ..., one for each entry of `orders`."""
    shock, orders = extra
    step = system.spillover(p, row)
    return lax.scan(lambda effect, _: (step @ effect,) * 2, system.spread(p, shock), orders)[1]


def objective(system: System, p: Params, row: Row, power: Scalar) -> Float[Array, " N"]:
    """Minus the mean over a power of the variance."""
    return -mean(system, p, row, None) / variance(system, p, row, None) ** power

"""The space in which `fit` searches: the parameters' links, limits, starts and rough curvature."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spatialjax.core.arrays import Params, Scalar
from spatialjax.core.climb import Box, Vector
from spatialjax.core.layout import Layout
from spatialjax.network.links import Combination
from spatialjax.network.system import SPREADS, Network, squared

# A random filter's likelihood has an infinite slope at a variance of zero, so its search stops short of that.
_LEAST_IF_RANDOM = 1e-3


class Coordinates(eqx.Module):
    """A variance v has the coordinate `log(1 + v / unit)`, which reaches zero and is logarithmic far from it.

    A variance of one `unit` is about the least that the data can show. A mean is a multiple of its unit.
    """

    held: Params
    units: Params
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, network: Network, held: Params, shapes: dict[str, tuple[int, ...]]) -> "Coordinates":
        dates, links = len(network.y), network.links
        # One date's information about one state.
        weight = jnp.sum(links.matrices**2, axis=(1, 2)) if isinstance(links, Combination) else 1.0
        units = {
            "initial_mean": 0.2 / links.reach(),
            "lag_mean": 0.2,
            "lag_sd": 1 / dates,
            "lag_state_sd": 1 / dates**2,
        }
        units |= {"initial_sd": 0.3 / (dates * weight), "state_sd": 0.3 / (dates**2 * weight)}
        return cls(held, units, tuple(shapes.items()))

    @property
    def layout(self) -> Layout:
        return Layout(dict(self.shapes))

    def _natural(self, point: Vector) -> Params:
        def link(name: str, free: Array) -> Array:
            if name == "sigma2":
                return jnp.exp(free)
            return self.units[name] * (jnp.expm1(free) if name in SPREADS else free)

        return {name: link(name, free) for name, free in self.layout.unflatten(point).items()}

    def values(self, point: Vector) -> Params:
        """All parameters, `squared`."""
        return squared(self.held) | self._natural(point)

    def constrain(self, point: Vector) -> Vector:
        """The free parameters in the user's units."""
        found = self._natural(point)
        return self.layout.flatten({name: jnp.sqrt(v) if name in SPREADS else v for name, v in found.items()})

    def params(self, point: Vector) -> Params:
        return self.held | self.layout.unflatten(self.constrain(point))

    def point(self, params: Params) -> Vector:
        def free(name: str, value: Array) -> Array:
            if name == "sigma2":
                return jnp.log(value)
            return jnp.log1p(value**2 / self.units[name]) if name in SPREADS else value / self.units[name]

        return self.layout.flatten({name: free(name, params[name]) for name in self.layout.shapes})

    def box(self, random: bool) -> Box:
        layout = self.layout
        lower = np.where(layout.mask(*SPREADS), _LEAST_IF_RANDOM * random, -np.inf)
        stride = np.where(layout.mask("initial_mean"), 0.5, 1.5)
        return Box(*map(jnp.asarray, (lower, np.full(layout.size, np.inf), stride, np.full(layout.size, -1))))

    def guess(self, network: Network) -> Params:
        """Starts from the variance of the cross-sectional mean, against that of the deviations from it."""
        y = network.y
        common = jnp.nanmean(y, axis=1, keepdims=True)
        counts = jnp.sum(~jnp.isnan(y), axis=1, keepdims=True)
        rest = jnp.nansum((y - common) ** 2) / jnp.sum(jnp.maximum(counts - 1, 0))
        ratio = jnp.nanmean(counts * common**2) / rest
        row_sum = 1 - ratio ** (-1.0 if network.order == 1 else -0.5)
        row_sum = jnp.clip(jnp.nan_to_num(row_sum), -0.5, 0.9 if network.order in (None, 1) else 0.55)
        squares = jnp.nanmean(y**2, axis=0)
        found: Params = {
            "sigma2": rest * (squares / squares.mean() if dict(self.shapes).get("sigma2") else 1.0)
        }
        found |= {
            "initial_mean": row_sum / network.links.reach(),
            "initial_sd": 0.7 / jnp.maximum(network.links.reach(), 4),
        }
        found |= {name: jnp.sqrt(2 * self.units[name]) for name in ("state_sd", "lag_state_sd")}
        if network.x.lagged is not None:
            slope = jnp.nansum(y * network.x.lagged) / jnp.sum(network.x.lagged**2)
            found |= {
                "lag_mean": slope,
                "lag_sd": 0.1,
                "sigma2": found["sigma2"] * jnp.maximum(1 - slope**2, 0.01),
            }
        return found

    def curvature(self, network: Network, start: Params) -> Float[Array, "P P"]:
        """The order of size of the Hessian, which saves computing most of it before the first climb."""
        (dates, units), count = network.y.shape, network.links.count

        def of_mean(number: int, sd: str, mean: str) -> Scalar:
            return number * self.units[mean] ** 2 / (jnp.mean(start.get(sd, 0.0) ** 2) + 3 * self.units[sd])

        diagonal: Params = {
            "initial_sd": count / 4,
            "state_sd": 1 + count / 20,
            "lag_sd": units / 4,
            "lag_state_sd": 1.0,
        }
        diagonal |= {
            "initial_mean": of_mean(count, "initial_sd", "initial_mean"),
            "lag_mean": of_mean(units, "lag_sd", "lag_mean"),
        }
        diagonal["sigma2"] = dates / 2 * (1 if dict(self.shapes).get("sigma2") else units)
        return jnp.diag(self.layout.flatten(diagonal))

"""One series' GJR-GARCH(1,1) (Glosten, Jagannathan and Runkle, 1993), or its special cases."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spatialjax.core.arrays import Params, Scalar
from spatialjax.core.climb import Box, Vector
from spatialjax.core.densities import unit_variance_log_density
from spatialjax.core.layout import Layout
from spatialjax.core.recursion import decayed
from spatialjax.correlation import simplex

_BACKCAST_DATES, _BACKCAST_DECAY = 75, 0.94
Series = Float[Array, " T"]


def completed(params: Params) -> Params:
    """Any special case as the full model."""
    return {"mu": 0.0, "omega": params.get("sigma2"), "alpha": 0.0, "gamma": 0.0, "beta": 0.0} | params


def impulse(params: Params, residuals: Any) -> Any:
    """The next variance, less beta times this one."""
    return params["omega"] + (params["alpha"] + params["gamma"] * (residuals < 0)) * residuals**2


def persistence(params: Params) -> Any:
    return params["alpha"] + params["gamma"] / 2 + params["beta"]


class Law(NamedTuple):
    """`variance` is "gjr", "garch" or "constant".

    A point holds the search's coordinates for a series of scale one.
    """

    variance: str
    has_mean: bool = True
    heavy: bool = False

    def names(self) -> list[str]:
        own = {
            "gjr": ["omega", "alpha", "gamma", "beta"],
            "garch": ["omega", "alpha", "beta"],
            "constant": ["sigma2"],
        }
        return ["mu"] * self.has_mean + own[self.variance] + ["nu"] * self.heavy

    def conditions(self, params: Params) -> dict[str, Any]:
        full = completed(params)
        found = {"sigma2 > 0" if self.variance == "constant" else "omega > 0": full["omega"] > 0}
        if self.variance != "constant":
            found |= {"alpha >= 0": full["alpha"] >= 0, "beta >= 0": full["beta"] >= 0}
            found["alpha + gamma >= 0"] = full["alpha"] + full["gamma"] >= 0
            found["alpha + gamma / 2 + beta <= 1"] = persistence(full) <= 1 + 1e-12
        return found | ({"nu > 2": params["nu"] > 2} if self.heavy else {})

    def backcast(self, y: Series) -> Scalar:
        """The start-up variance: a decaying average of the first squared deviations from the mean."""
        weights = _BACKCAST_DECAY ** np.arange(min(len(y), _BACKCAST_DATES))
        return jnp.sum(weights * (y[: len(weights)] - y.mean() * self.has_mean) ** 2) / weights.sum()

    def variances(self, params: Params, y: Series, start: Scalar) -> Float[Array, " T+1"]:
        """The variance of each date and of the one after the last."""
        if self.variance == "constant":
            return jnp.full(len(y) + 1, params["sigma2"])
        full = completed(params)
        first = full["omega"] + persistence(full) * start
        return decayed(full["beta"], jnp.concatenate([first[None], impulse(full, y - full["mu"])]))

    def log_densities(self, params: Params, y: Series, start: Scalar) -> Series:
        variances = self.variances(params, y, start)[:-1]
        squares = (y - params.get("mu", 0.0)) ** 2 / variances
        return unit_variance_log_density(squares, 1, params.get("nu")) - jnp.log(variances) / 2

    def _simplex(self) -> simplex.Simplex:
        """The shocks are half the responses to a fall and to a rise, or for GARCH the one response."""
        return simplex.Simplex("beta", ("fall", "rise") if self.variance == "gjr" else ("alpha",))

    def layout(self) -> Layout:
        dynamic = [] if self.variance == "constant" else self._simplex().coordinates()
        return Layout(dict.fromkeys(["mu"] * self.has_mean + ["level", *dynamic] + ["tail"] * self.heavy, ()))

    def box(self) -> Box:
        limits = simplex.LIMITS | {
            "mu": (-np.inf, np.inf, 0.5),
            "level": (-25.0, 10.0, 1.5),
            "weight": (0.0, 1.0, 0.5),
        }
        return simplex.box(self.layout(), limits, {"memory": "weight", "share": "weight"})

    def natural(self, point: Vector, scale: Any = 1.0) -> Params:
        """The parameters of a series that is `scale` times as large."""
        at = self.layout().unflatten(point)
        found = {
            "mu": at.get("mu", 0.0) * scale,
            "sigma2": jnp.exp(at["level"]) * scale**2,
            "nu": 1 / at.get("tail", 1.0),
        }
        if self.variance != "constant":
            found |= self._simplex().natural(at, {}) | {"omega": found["sigma2"] * jnp.exp(-at["memory"])}
        if self.variance == "gjr":
            found |= {"alpha": 2 * found["rise"], "gamma": 2 * (found["fall"] - found["rise"])}
        return {name: found[name] for name in self.names()}

    def point(self, params: Params, scale: Any = 1.0) -> Vector:
        full = completed(params)
        at = {"mu": full["mu"] / scale, "tail": 1 / full.get("nu", 8.0)}
        at["level"] = jnp.log(full["omega"] / (1 - full["beta"]) / scale**2)
        at |= self._simplex().point(
            full | {"fall": (full["alpha"] + full["gamma"]) / 2, "rise": full["alpha"] / 2}
        )
        return self.layout().flatten(at)

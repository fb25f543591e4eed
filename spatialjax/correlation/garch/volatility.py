"""The variances and densities of GJR-GARCH and its special cases, for all dates at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spatialjax.core.arrays import AnyArray, Params, Pytree, Scalar, static
from spatialjax.core.densities import unit_variance_log_density
from spatialjax.core.recursion import decayed
from spatialjax.correlation.garch.equations import completed, expected_variance, next_variance, persistence
from spatialjax.estimation.parameters import Parameter, degrees_of_freedom

_BACKCAST_DATES, _BACKCAST_DECAY = 75, 0.94
Series = Float[Array, " T"]
Table = Float[Array, "T N"]


class Volatility(NamedTuple):
    """The options of one series' model. `variance` is "gjr", "garch" or "constant"."""

    variance: str
    has_mean: bool = True
    student_t: bool = False

    def declare(self, shape: tuple[int, ...] = (), scale: Any = None) -> dict[str, Parameter]:
        """The parameters, with this shape. For a search, `scale` is the series' standard deviation."""
        zero, unit = np.zeros(shape), 1.0 if scale is None else scale
        search = None if scale is None else (np.exp(-25) * scale**2, np.exp(20) * scale**2)
        level = Parameter(zero + 1, 0.0, link="exp", scale=unit**2, search=search)
        declared = {"mu": Parameter(zero, scale=unit, stride=0.5)} if self.has_mean else {}
        declared["sigma2" if self.variance == "constant" else "omega"] = level
        if self.variance != "constant":
            declared["alpha"] = Parameter(
                zero, 0.0, 2.0 if self.variance == "gjr" else 1.0, closed=True, stride=0.5
            )
            if self.variance == "gjr":
                declared["gamma"] = Parameter(zero, -2.0, 2.0, closed=True, stride=0.5)
            declared["beta"] = Parameter(zero, 0.0, 1.0, closed=True)
        return declared | ({"nu": degrees_of_freedom(shape)} if self.student_t else {})

    def conditions(self, params: Params) -> dict[str, Any]:
        """What those parameters that are present must satisfy."""
        result = {f"{name} > 0": params[name] > 0 for name in ("sigma2", "omega") if name in params}
        result |= {f"{name} >= 0": params[name] >= 0 for name in ("alpha", "beta") if name in params}
        if self.variance != "constant" and params:
            # An absent coefficient takes its smallest value.
            gamma = params.get("gamma", -params.get("alpha", 0.0) * (self.variance == "gjr"))
            least = {"alpha": -gamma * (gamma < 0), "gamma": gamma, "beta": 0.0} | params
            result["alpha + gamma >= 0"] = least["alpha"] + gamma >= -1e-12
            result["alpha + gamma / 2 + beta <= 1"] = persistence(least) <= 1 + 1e-12
        return result | ({"nu > 2": params["nu"] > 2} if "nu" in params else {})

    def backcast(self, y: Float[AnyArray, "T *N"]) -> Float[AnyArray, "*N"]:
        """The variance before the first date: a decaying average of the first squared deviations."""
        weights = _BACKCAST_DECAY ** np.arange(min(len(y), _BACKCAST_DATES))
        deviations = y[: len(weights)] - y.mean(axis=0, keepdims=True) * self.has_mean
        return (deviations**2).T @ (weights / weights.sum())

    def variances(self, params: Params, y: Series, first: Scalar) -> Float[Array, " T+1"]:
        """The variance of each date, from that of the `first`, and of the one after the last."""
        if self.variance == "constant":
            return jnp.full(len(y) + 1, params["sigma2"])
        p = completed(params)
        return decayed(p["beta"], jnp.concatenate([first[None], next_variance(p, y - p["mu"], 0.0)]))

    def log_densities(self, params: Params, y: Series, variances: Series) -> Series:
        squares = (y - params.get("mu", 0.0)) ** 2 / variances
        return unit_variance_log_density(squares, 1, params.get("nu")) - jnp.log(variances) / 2


class Marginals(Pytree):
    """A volatility model with each series' parameters and `backcast`."""

    volatility: Volatility = static()
    params: Params
    backcast: Float[AnyArray, " N"]

    def moments(
        self, y: Table, first: Float[Array, " N"] | None = None
    ) -> tuple[Table, Float[Array, "T+1 N"]]:
        """The standardised residuals, and the variances up to the date after the last."""
        p = completed(self.params)
        first = expected_variance(p, self.backcast) if first is None else first
        variances = jax.vmap(self.volatility.variances, (0, 1, 0), 1)(self.params, y, first)
        return (y - jnp.atleast_2d(p["mu"])) * jax.lax.rsqrt(variances[:-1]), variances

    def log_densities(self, y: Table, variances: Table) -> Table:
        return jax.vmap(self.volatility.log_densities, (0, 1, 1), 1)(self.params, y, variances)

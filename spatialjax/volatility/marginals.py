"""The means, variances and densities of GJR-GARCH and its special cases, for all dates at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import AnyArray, Params, Pytree, Scalar, is_traced, namespace, on_host, static
from spatialjax.core.densities import unit_variance_log_density
from spatialjax.core.recursion import decayed
from spatialjax.data.panel import Panel
from spatialjax.estimation.parameters import Parameter, degrees_of_freedom
from spatialjax.volatility.equations import completed, expected_variance, next_variance, persistence
from spatialjax.volatility.sample import Sample

_BACKCAST_DATES, _BACKCAST_DECAY = 75, 0.94
Series = Float[Array, " T"]
Table = Float[Array, "T N"]


class Volatility(NamedTuple):
    """The options of one series' model.

    Attributes:
        variance: "gjr", "garch" or "constant".
        lags: The number of the series' own lags in its mean.
        gaps: Whether y may be missing.
        regressors: The names of the panel's regressors.
    """

    variance: str
    has_mean: bool = True
    student_t: bool = False
    lags: int = 0
    gaps: bool = False
    regressors: tuple[str, ...] = ()

    @property
    def slopes(self) -> list[str]:
        """The coefficients of the columns of `Sample.x`."""
        return [f"ar{k}" for k in range(1, self.lags + 1)] + [f"slope_{name}" for name in self.regressors]

    def on(self, panel: Panel) -> "Volatility":
        return self._replace(regressors=panel.names)

    def sample(self, panel: Panel, recent: Any = None) -> Sample:
        return Sample.of(panel.y, panel.X, self.lags, self.gaps, recent)

    def describe_mean(self) -> str:
        parts = ["constant"] * self.has_mean + [f"{self.lags} own lag(s)"] * bool(self.lags)
        return ", ".join([*parts, *self.regressors]) or "zero"

    def declare(
        self, shape: tuple[int, ...] = (), scale: Any = None, spreads: Any = None
    ) -> dict[str, Parameter]:
        """The parameters, with this shape.

        The optimiser needs the standard deviations of the series (`scale`) and its regressors (`spreads`).
        """
        zero, unit = np.zeros(shape), 1.0 if scale is None else scale
        search = None if scale is None else (np.exp(-25) * scale**2, np.exp(20) * scale**2)
        level = Parameter(zero + 1, 0.0, link="exp", scale=unit**2, search=search)
        declared = {"mu": Parameter(zero, scale=unit, stride=0.5)} if self.has_mean else {}
        for k, name in enumerate(self.slopes):
            declared[name] = Parameter(zero, scale=1.0 if scale is None else scale / spreads[k], stride=0.5)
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

    def least_squares(
        self, y: Series, x: Float[AnyArray, "T M"], count: Any
    ) -> tuple[Params, Scalar, Scalar]:
        """The coefficients of the mean, the residuals' variance, and the variance before the first date.

        That is a decaying average of the first squared residuals.
        """
        xp, real = namespace(y, x, count), np.arange(len(y)) < count
        centre, centres = ((real @ part) / xp.maximum(count, 1) * self.has_mean for part in (y, x))
        residuals = real * (y - centre)
        slopes: Any = np.zeros(0)
        if self.slopes:
            x = real[:, None] * (x - centres[None, :])
            slopes = linalg.solve_definite(x.T @ x, residuals @ x)
            residuals = residuals - x @ slopes
        weights = real[:_BACKCAST_DATES] * _BACKCAST_DECAY ** np.arange(min(len(y), _BACKCAST_DATES))
        coefficients = dict(zip(self.slopes, slopes, strict=True)) | {"mu": centre - centres @ slopes}
        return (
            coefficients,
            residuals @ residuals / count,
            residuals[: len(weights)] ** 2 @ weights / weights.sum(),
        )

    def backcast(self, sample: Sample) -> Float[AnyArray, " N"]:
        columns = sample.y.T, sample.x.swapaxes(0, 1), sample.count
        if is_traced(sample):
            return jax.vmap(self.least_squares)(*columns)[2]
        return np.array([self.least_squares(*one)[2] for one in zip(*on_host(columns), strict=True)])

    def means(self, params: Params, x: Float[AnyArray, "T M"]) -> Any:
        return sum((params[name] * x[:, k] for k, name in enumerate(self.slopes)), params.get("mu", 0.0))

    def variances(self, params: Params, residuals: Series, first: Scalar) -> Float[Array, " T+1"]:
        """The variance of each date, from that of the `first`, and of the one after the last."""
        if self.variance == "constant":
            return jnp.full(len(residuals) + 1, params["sigma2"])
        p = completed(params)
        return decayed(p["beta"], jnp.concatenate([first[None], next_variance(p, residuals, 0.0)]))

    def log_densities(self, params: Params, residuals: Series, variances: Series) -> Series:
        return (
            unit_variance_log_density(residuals**2 / variances, 1, params.get("nu")) - jnp.log(variances) / 2
        )


class Paths(NamedTuple):
    """The filtered series by date. Where a series has no observation, all but its variance are zero.

    Attributes:
        u: The standardised residuals.
        variances: The variance of each series' next observation, up to the date after the last.
    """

    u: Table
    variances: Float[Array, "T+1 N"]
    means: Table
    log_densities: Table


class Marginals(Pytree):
    """A volatility model with each series' parameters and `backcast`."""

    volatility: Volatility = static()
    params: Params
    backcast: Float[AnyArray, " N"]

    def paths(self, sample: Sample, first: Float[Array, " N"] | None = None) -> Paths:
        """`first` holds the variances of the first date. By default they follow from the backcast."""
        model = self.volatility

        def series(params: Params, y: Series, x: Array, first: Scalar) -> Paths:
            residuals = y - model.means(params, x)
            variances = model.variances(params, residuals, first)
            densities = model.log_densities(params, residuals, variances[:-1])
            return Paths(residuals * jax.lax.rsqrt(variances[:-1]), variances, y - residuals, densities)

        first = expected_variance(completed(self.params), self.backcast) if first is None else first
        found = jax.vmap(series, (0, 1, 1, 0), 1)(self.params, sample.y, sample.x, first)
        return Paths(*(sample.by_date(part, None if part is found.variances else 0.0) for part in found))

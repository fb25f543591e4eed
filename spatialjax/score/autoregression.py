"""What the laws of `SpatialScore` and `DistanceDecay` share.

With c the mean inside the spatial filter and m the mean outside it, one date is

    (I - rho W) (y - m) = c + e.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core import densities, linalg
from spatialjax.core.arrays import Params, Scalar, static
from spatialjax.score import regression
from spatialjax.score.system import Row, System


class Means(NamedTuple):
    """c, m and W m, for one date or for all."""

    inside: Any
    outside: Any
    lagged: Any


class Structure(NamedTuple):
    """One date's equation in dense form."""

    W: Float[Array, "N N"]
    rho: Scalar
    inside: Float[Array, " N"]
    outside: Float[Array, " N"]
    sigma2: Float[Array, " N"]

    @property
    def filter(self) -> Float[Array, "N N"]:
        """`I - rho W`."""
        return jnp.eye(len(self.W)) - self.rho * self.W

    def moments(self) -> tuple[Float[Array, " N"], Float[Array, "N N"]]:
        """The location and the scale matrix of y."""
        multiplier = linalg.inverse(self.filter)
        return self.outside + multiplier @ self.inside, (multiplier * self.sigma2[None, :]) @ multiplier.T


class Autoregression(System):
    """A spatial autoregression with independent normal errors, or jointly t errors."""

    x: Float[Array, "T N K"]
    options: regression.Regression = static()

    @abc.abstractmethod
    def matrix(self, p: Params, row: Row) -> Float[Array, "N N"]:
        """The date's W."""

    @abc.abstractmethod
    def spatial_information(self, name: str, p: Params, shared: Any, row: Row) -> Scalar:
        """The information of rho or gamma."""

    @property
    def units(self) -> int:
        return self.y.shape[1]

    def raw(self) -> Row:
        return {"y": self.y, "x": self.x}

    def over_dates(self, change: Callable[[Any], Any]) -> Self:
        return dataclasses.replace(self, y=change(self.y), x=change(self.x))

    def add_means(self, means: Means, p: Params, names: Iterable[str], row: Row) -> Means:
        """Add the terms of those `names` that enter the mean, for one date or for all."""
        inside = means.inside
        for name in names:
            if name in ("intercept", "beta"):
                inside += jnp.broadcast_to(
                    p[name] if name == "intercept" else row["x"] @ p[name], inside.shape
                )
        return means._replace(inside=inside)

    def fresh_means(self, p: Params, names: Iterable[str], row: Row) -> Means:
        """The sum of the terms of `names` alone."""
        return self.add_means(Means(*[jnp.zeros_like(row["y"])] * 3), p, names, row)

    def shared(self, p: Params) -> dict[str, Any]:
        return {"constant": densities.log_constant(self.units, p.get("nu"))}

    def dated(self, p: Params, shared: Any) -> Row:
        return Autoregression.refresh(self, p, self.raw())

    def means(self, p: Params, row: Row) -> Means:
        """A date's means, of which `dated` has summed the static terms."""
        return self.add_means(row["means"], p, self.dynamic, row)

    def structure(self, p: Params, row: Row) -> Structure:
        """The equation of a date, from its `raw` row."""
        means, sigma2 = self.fresh_means(p, p, row), jnp.broadcast_to(p["sigma2"], (self.units,))
        return Structure(self.matrix(p, row), p["rho"], means.inside, means.outside, sigma2)

    def has_moments(self) -> bool:
        return True

    def errors(self, p: Params, row: Row) -> tuple[Array, Array]:
        equation = self.structure(p, row)
        return linalg.inverse(equation.filter), jnp.diag(equation.sigma2)

    def moments(self, p: Params, row: Row) -> tuple[Array, Array]:
        return self.structure(p, row).moments()

    def information(self, p: Params, shared: Any, row: Row) -> Params:
        def of(name: str) -> Array:
            if name in ("rho", "gamma"):
                return self.spatial_information(name, p, shared, row)
            if name == "sigma2":
                return regression.variance_information(p, self.units)

            def moments(value: Array) -> tuple[Array, Array]:
                """Location and scale of `(I - rho W) y`, which holds the same information as y."""
                inside, outside, lagged = self.means(p | {name: value}, row)
                return inside + outside - p["rho"] * lagged, jnp.broadcast_to(p["sigma2"], inside.shape)

            return densities.location_scale_information(moments, p[name], p.get("nu"))

        return {name: of(name) for name in self.dynamic}

    def refresh(self, p: Params, row: Row) -> Row:
        return row | {"means": self.fresh_means(p, [name for name in p if name not in self.dynamic], row)}

    def draw(self, p: Params, key: PRNGKeyArray, row: Row) -> Row:
        equation = self.structure(p, row)
        errors = jnp.sqrt(equation.sigma2) * densities.standard_draw(key, self.units, p.get("nu"))
        return {"y": equation.outside + linalg.solve(equation.filter, equation.inside + errors)}

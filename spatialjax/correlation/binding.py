"""Build the arrays of the second step, `Correlations`, from a model's options, a panel and a first step."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, Float, Int

from spatialjax.core.arrays import AnyArray, Params
from spatialjax.core.compilation import compiled
from spatialjax.correlation import kernel, targets
from spatialjax.correlation.equations import gaussian_kernel
from spatialjax.correlation.system import Correlations
from spatialjax.data.distances import Distances
from spatialjax.data.panel import Panel
from spatialjax.volatility.likelihood import FirstStep
from spatialjax.volatility.marginals import Marginals
from spatialjax.volatility.sample import Sample


class Geography(NamedTuple):
    """The distances between the units, and their kernel.

    Attributes:
        squares: The squared distances, (N, N).
        kernel: W, or None if the bandwidth is estimated.
        width: The bandwidth, or None if it is estimated.
        change: The largest change that a repair made.
    """

    squares: Any
    kernel: Any
    width: Any
    change: float = 0.0

    @classmethod
    def of(cls, distances: Distances, units: pd.Index, rule: str | float, repair: bool) -> "Geography":
        squares = distances.aligned(units).matrix ** 2
        if rule == "estimate":
            squares, change = kernel.euclidean(squares, repair)
            return cls(squares, None, None, change)
        width = float(kernel.bandwidth(squares, rule))
        matrix, change = kernel.semidefinite(gaussian_kernel(squares, width), width, repair)
        return cls(squares, matrix, width, change)

    @classmethod
    def of_volatilities(cls, params: Params, rule: str | float) -> "Geography":
        """The GARCH distance is Euclidean, so its kernel needs no check."""
        squares = kernel.garch_squares(params)
        width = None if rule == "estimate" else kernel.bandwidth(squares, rule)
        return cls(squares, None if width is None else gaussian_kernel(squares, width), width)


class Recipe(eqx.Module):
    """The options of a model, matched to a panel's units.

    Attributes:
        estimator: "sample" or "shrunk", if R is estimated from the residuals.
        rule: The rule or number for the bandwidth, if the GARCH distance is used.
        gaps: Whether some residuals are missing.
        allows_gaps: Whether residuals may be missing at later dates.
    """

    geography: Geography | None
    target: Float[AnyArray, "N N"] | None
    dynamics: str = eqx.field(static=True)
    window: int = eqx.field(static=True)
    student_t: bool = eqx.field(static=True)
    estimator: str | None = eqx.field(static=True)
    rule: str | float | None = eqx.field(static=True)
    asymmetric: bool = eqx.field(static=True)
    pairs: Int[AnyArray, "2 P"] | None
    gaps: bool = eqx.field(static=True)
    allows_gaps: bool = eqx.field(static=True)

    @property
    def sampled(self) -> bool:
        return self.estimator is not None

    def places(self, marginals: Params | None) -> Geography | None:
        return self.geography if self.rule is None else Geography.of_volatilities(marginals or {}, self.rule)

    def system(
        self,
        u: Any,
        offsets: Any,
        matrices: Params,
        marginals: Params | None,
        count: Any = None,
        observed: Any = None,
    ) -> Correlations:
        """`matrices` holds whichever of `target`, `reference` and `falls` were estimated from a sample."""
        squares, matrix = (self.places(marginals) or (None, None))[:2]
        return Correlations(
            u,
            offsets,
            matrices.get("target", self.target),
            squares,
            matrix,
            None,
            self.dynamics,
            self.window,
            self.student_t,
            count,
            observed,
            matrices.get("reference"),
            matrices.get("falls"),
            self.pairs,
            self.asymmetric,
        )

    def matrix_names(self) -> list[str]:
        """The long-run matrices that come from a sample."""
        if self.sampled:
            return ["target"] + ["falls"] * self.asymmetric
        return ["reference"] * (self.allows_gaps and self.target is None)

    def matrices(self, u: Any, weights: Float[Array, " T"], observed: Any) -> Params:
        if not (names := self.matrix_names()):
            return {}
        found = targets.sample_correlations(u, weights, observed)
        found = targets.shrunk(found, u, weights, observed) if self.estimator == "shrunk" else found
        plain = self.estimator == "sample" and not self.gaps
        found = found if plain else targets.definite(found)
        return {
            name: targets.sample_falls(u, weights, found, plain) if name == "falls" else found
            for name in names
        }

    def bind(
        self,
        sample: Sample,
        count: Any,
        marginals: Marginals | None,
        weights: Float[Array, " T"],
        matrices: Params | None = None,
    ) -> tuple[Correlations, Float[Array, "T+1 N"]]:
        """Build the second step and the variances for `count` dates. A sample R uses these `weights`."""
        (dates, size), seen = sample.y.shape, sample.observed
        u, variances, offsets = sample.by_date(sample.y, 0.0), jnp.ones((dates + 1, size)), jnp.zeros(dates)
        if marginals is not None:
            u, variances, _, densities = marginals.paths(sample)
            logs = jnp.log(variances[:-1]) * (1.0 if seen is None else seen)
            # The dates of the first window count with the first step's own density.
            offsets = jnp.append(densities[: self.window].sum(axis=1), -logs[self.window :].sum(axis=1) / 2)
        real = jnp.arange(dates) < count
        u, offsets = jnp.where(real[:, None], u, 0.0), jnp.where(real, offsets, 0.0)
        matrices, params = (
            self.matrices(u, weights, seen) if matrices is None else matrices,
            None if marginals is None else marginals.params,
        )
        return self.system(u, offsets, matrices, params, count, seen if self.gaps else None), variances


class Prepared(eqx.Module):
    """A panel with its fitted first step and the correlations of its windows.

    Attributes:
        sample: The series, each on its own dates.
        first: The optimiser's results for the first step, unless `marginals` comes from an earlier fit.
        system: The second step. Unless the data are traced, this and `variances` end in rows of padding.
        variances: The variances of each date, and of the date after the last.
    """

    panel: Panel
    sample: Sample
    marginals: Marginals | None
    first: FirstStep | None
    recipe: Recipe
    system: Correlations
    variances: Float[Array, "T+1 N"]
    origin: Hashable = eqx.field(static=True)


@compiled()
def bound(
    recipe: Recipe,
    sample: Sample,
    count: Any,
    marginals: Marginals | None,
    first_dates: Any,
    matrices: Params | None,
) -> tuple[Correlations, Float[Array, "T+1 N"]]:
    """Call `Recipe.bind` and compute the windows' correlations. A sample R uses only the `first_dates`."""
    system, variances = recipe.bind(
        sample, count, marginals, (jnp.arange(len(sample.y)) < first_dates).astype(float), matrices
    )
    return system.with_innovations(), variances

"""From options, a panel and a first step to the `Correlations` of the second."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, Float

from spatialjax.core.arrays import AnyArray, Params
from spatialjax.core.compilation import compiled
from spatialjax.correlation import kernel
from spatialjax.correlation.equations import gaussian_kernel
from spatialjax.correlation.garch.likelihood import FirstStep
from spatialjax.correlation.garch.volatility import Marginals, Table
from spatialjax.correlation.system import Correlations, Square, sample_correlations
from spatialjax.data.distances import Distances
from spatialjax.data.panel import Panel


class Geography(NamedTuple):
    """Squared distances, with the kernel and its width unless that is estimated.

    `change` measures a repair.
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
    """The options of a model, on a panel's units.

    `rule` is the bandwidth of the GARCH distance, if that is used.
    """

    geography: Geography | None
    target: Float[AnyArray, "N N"] | None
    dynamics: str = eqx.field(static=True)
    window: int = eqx.field(static=True)
    student_t: bool = eqx.field(static=True)
    sampled: bool = eqx.field(static=True)
    rule: str | float | None = eqx.field(static=True)

    def places(self, marginals: Params | None) -> Geography | None:
        return self.geography if self.rule is None else Geography.of_volatilities(marginals or {}, self.rule)

    def system(
        self, u: Any, offsets: Any, target: Square | None, marginals: Params | None, count: Any = None
    ) -> Correlations:
        squares, matrix = (self.places(marginals) or (None, None))[:2]
        return Correlations(
            u, offsets, target, squares, matrix, None, self.dynamics, self.window, self.student_t, count
        )

    def bind(
        self, y: Table, count: Any, marginals: Marginals | None, weights: Float[Array, " T"]
    ) -> tuple[Correlations, Float[Array, "T+1 N"]]:
        """The second step and the variances for `count` dates, with these `weights` in a sample R."""
        u, variances, offsets = y, jnp.ones((len(y) + 1, y.shape[1])), jnp.zeros(len(y))
        if marginals is not None:
            u, variances = marginals.moments(y)
            # The dates of the first window count with the first step's own density.
            early = marginals.log_densities(y[: self.window], variances[: self.window]).sum(axis=1)
            offsets = jnp.append(early, -jnp.log(variances[self.window : -1]).sum(axis=1) / 2)
        real = jnp.arange(len(y)) < count
        u, offsets = jnp.where(real[:, None], u, 0.0), jnp.where(real, offsets, 0.0)
        target = sample_correlations(u, weights) if self.sampled else self.target
        return self.system(
            u, offsets, target, None if marginals is None else marginals.params, count
        ), variances


class Prepared(eqx.Module):
    """A panel with its first step and the correlations of its windows.

    Attributes:
        first: The first step's searches, unless its `marginals` come from an earlier fit.
        system: The second step. For concrete data it has rows of padding, like the next.
        variances: Those of each date, and of the one after the last.
    """

    panel: Panel
    marginals: Marginals | None
    first: FirstStep | None
    recipe: Recipe
    system: Correlations
    variances: Float[Array, "T+1 N"]
    origin: Hashable = eqx.field(static=True)


@compiled()
def bound(
    recipe: Recipe, y: Table, count: Any, marginals: Marginals | None, sample: Any
) -> tuple[Correlations, Float[Array, "T+1 N"]]:
    """`Recipe.bind` with the windows formed, and any sample R from the first `sample` dates."""
    system, variances = recipe.bind(y, count, marginals, (jnp.arange(len(y)) < sample).astype(float))
    return system.with_innovations(), variances

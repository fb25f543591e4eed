"""Second-step scores, corrected for the first step's estimation error (Newey and McFadden, 1994, section 6).

The estimates set the stacked scores of both steps to zero. Solving the stacked system for the second step
adds to its score each date's influence on the first step, times the cross derivative of the two steps.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import progress
from spatialjax.core.arrays import is_traced, namespace
from spatialjax.core.compilation import compiled
from spatialjax.correlation import filtering
from spatialjax.correlation.binding import Recipe
from spatialjax.estimation.solution import Solution
from spatialjax.estimation.space import ParameterSpace, Vector
from spatialjax.volatility.likelihood import FirstStep
from spatialjax.volatility.marginals import Marginals
from spatialjax.volatility.sample import Sample

# The step of the forward differences. All coordinates of the second step are of order one.
_STEP = 2e-7


@compiled(calls=lambda *arguments: 10 * len(arguments[-1]))
def _earlier_gradient(
    recipe: Recipe,
    sample: Sample,
    count: Any,
    marginals: Marginals | None,
    space: ParameterSpace,
    point: Vector,
) -> Float[Array, " T+NK"]:
    """The gradient in the dates' weights in a sample R, and then in each series' own parameters."""

    def total(weights: Array, params: Any) -> Array:
        moved = marginals and dataclasses.replace(marginals, params=params)
        return filtering.contributions(
            recipe.bind(sample, count, moved, weights)[0], space.params(point)
        ).sum()

    weights = (jnp.arange(len(sample.y)) < count).astype(float)
    by_date, slopes = jax.grad(total, (0, 1))(weights, marginals and marginals.params)
    if marginals is None:
        return by_date
    return jnp.append(by_date, jnp.stack([slopes[name] for name in marginals.volatility.declare()], axis=1))


def _cross_derivatives(
    recipe: Recipe, sample: Sample, marginals: Marginals | None, solution: Solution
) -> tuple[Any, Any]:
    """The derivatives of the summed score in the dates' weights, and in the first step's parameters."""
    space, point, dates = solution.space, solution.point, len(sample.y)
    if is_traced(solution):

        def column(direction: Array) -> Array:
            return jax.jvp(
                lambda at: _earlier_gradient(recipe, sample, dates, marginals, space, at),
                (point,),
                (direction,),
            )[1]

        rows = lax.map(column, jnp.eye(len(point)))
        return rows[:, :dates], rows[:, dates:]
    sample = sample.padded()
    gradient, columns = (
        _earlier_gradient.bind(recipe, sample, dates, marginals, space, point),
        np.flatnonzero(solution.interior),
    )
    steps = np.where(point + _STEP < space.box.upper, _STEP, -_STEP)
    rows = np.zeros((len(point), len(centre := gradient(point))))
    for k, moved in zip(columns, gradient.each(point + np.diag(steps)[columns]), strict=True):
        rows[k] = (moved - centre) / steps[k]
        progress.count_evaluation()
    return rows[:, :dates], rows[:, len(sample.y) :]


def corrected_scores(
    recipe: Recipe, sample: Sample, first: FirstStep | None, solution: Solution
) -> Float[Array, "P L"]:
    """Columns whose outer product is the long-run variance of the score."""
    xp, dates = namespace(solution), len(sample.y)
    with jax.enable_x64(True):
        by_date, slopes = _cross_derivatives(recipe, sample, first and first.marginals, solution)
    scores = solution.scores[:, :dates] + by_date
    if first is not None:
        if xp is np:
            influences: Any = np.stack([one.influence() for one in first.by_series()])
        else:
            influences = jax.vmap(Solution.influence)(first.solutions)
        influences = xp.where((first.solutions.status.code == 0)[:, None, None], influences, 0.0)
        scores = scores + slopes @ influences.reshape(-1, dates)
    if not recipe.sampled:
        return scores
    # A sample correlation's errors are autocorrelated. Moving sums give Newey and West's (1987) estimate.
    span = int(np.sqrt(dates))
    sums = xp.cumsum(xp.pad(scores, ((0, 0), (span, span - 1))), axis=1)
    return (sums[:, span:] - sums[:, :-span]) / np.sqrt(span)


@compiled(calls=1)
def std_errors(
    recipe: Recipe, sample: Sample, first: FirstStep | None, solution: Solution
) -> dict[str, Array]:
    """The sandwich errors of `estimate`."""
    return solution.std_errors(corrected_scores(recipe, sample, first, solution))

"""Section 3 of Otranto, Mucciardi and Bertuccelli (2014).

Places and R are drawn anew in each replication, so these designs bind `Correlations` themselves.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core.arrays import Params, numbers
from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InputError
from spatialjax.core.status import Status
from spatialjax.correlation import filtering, kernel, simulation
from spatialjax.correlation.equations import gaussian_kernel
from spatialjax.correlation.likelihood import CorrelationLikelihood
from spatialjax.correlation.system import Correlations, Square
from spatialjax.correlation.targets import sample_correlations
from spatialjax.estimation.solution import solve
from spatialjax.estimation.space import Request, layout_of
from spatialjax.montecarlo import plots
from spatialjax.montecarlo.designs.figures import Figures
from spatialjax.montecarlo.experiment import Cell, Experiment, sharing_code
from spatialjax.results.plots import finish

MODELS = (*kernel.RULES, "time")
LEVELS = ("bounds", "factor")
_SIDE = 200.0
# A correlation whose bounds are closer than this is put midway, which keeps R from being singular.
_NARROWEST = 0.01


def _squares(key: PRNGKeyArray, units: int) -> Square:
    points = jax.random.uniform(key, (units, 2), maxval=_SIDE)
    return jnp.sum((points[:, None] - points[None]) ** 2, axis=2)


def _bandwidths(key: PRNGKeyArray, *, units: int) -> Params:
    return {rule: kernel.bandwidth(_squares(key, units), rule) for rule in kernel.RULES}


def bandwidths(units: int) -> Experiment:
    """The first study: the three bandwidths of points that are uniform on a square."""
    return Experiment(sharing_code(_bandwidths, units=whole_number("units", units, 2)))


def kernel_figures(cells: Sequence[Cell]) -> Figures:
    (figure, axes), distances = plots.grid(len(cells)), np.linspace(0, _SIDE * np.sqrt(2), 300)
    for ax, cell in zip(axes, cells, strict=True):
        for rule, style in zip(kernel.RULES, ("-", "--", ":"), strict=True):
            ax.plot(
                distances,
                gaussian_kernel(distances**2, cell.study.values[rule].mean()),
                style,
                label=rule,
            )
        finish(ax, "weight")
        ax.set_xlabel("distance")
        ax.set_title(f"N = {cell.settings['units']}", fontsize="medium")
    plots.key(figure, axes)
    yield "figure 1", figure


def random_level(key: PRNGKeyArray, units: int, kind: str) -> Square:
    """R with uniform loadings, or each entry uniform within the bounds that the earlier ones leave.

    The second is the method of Numpacharoen and Atsawarungruangkit (2012), here by columns of the Cholesky
    factor.
    """
    (for_entries, for_order), index = jax.random.split(key), jnp.arange(units)
    draws = jax.random.uniform(for_entries, (units, units), minval=-1)

    def column(left: Float[Array, " N"], j: Array) -> tuple[Array, Array]:
        partial = jnp.where(2 * left * left[j] < _NARROWEST, 0.0, draws[j])
        partial = jnp.where(index > j, partial, index == j)
        return left * jnp.sqrt(1 - partial**2), left * partial

    columns = draws[:1] if kind == "factor" else lax.scan(column, jnp.ones(units), index)[1]
    columns = columns[:, jax.random.permutation(for_order, units)]
    return jnp.where(np.eye(units, dtype=bool), 1.0, columns.T @ columns)


def _system(u: Array, level: Square | None, weights: Square | None, window: int) -> Correlations:
    dynamics = "tse-tsui" if weights is None else "spatial"
    return Correlations(u, jnp.zeros(len(u)), level, None, weights, None, dynamics, window, False)


def _drawn(
    truth: Params, rule: Any, key: PRNGKeyArray, shape: tuple[int, int], window: int, level: str
) -> Any:
    """The residuals, their true correlations, R, and the kernels of all three bandwidths."""
    keys = jax.random.split(key, 3)
    squares, matrix = _squares(keys[0], shape[1]), random_level(keys[1], shape[1], level)
    kernels = jnp.stack([gaussian_kernel(squares, kernel.bandwidth(squares, one)) for one in kernel.RULES])
    u, paths = simulation.simulate(
        _system(jnp.zeros(shape), matrix, kernels[rule], window), truth, None, keys[2]
    )
    return u, paths["R"], matrix, kernels


def _fitted(system: Correlations) -> tuple[Correlations, Params, Status]:
    likelihood = CorrelationLikelihood(system.with_innovations())
    solution = solve(likelihood, Request.default(layout_of(likelihood.declare()).size), traced=True)
    return likelihood.system, solution.params, solution.status


def _selected(
    truth: Params, rule: Array, key: PRNGKeyArray, *, window: int, **options: Any
) -> dict[str, Any]:
    u, true, level, kernels = _drawn(truth, rule, key, window=window, **options)
    dates, units = u[window:].shape

    def judged(weights: Square | None) -> tuple[Array, Array, Array]:
        system, params, status = _fitted(_system(u, level, weights, window))
        gaps = jnp.abs(filtering.filtered(system, params).paths["R"] - true)[window:]
        criterion = len(params) * np.log(dates) - 2 * status.loglik
        return criterion, 100 * gaps.sum() / (dates * units * (units - 1)), status.code

    criteria, errors, codes = map(jnp.append, lax.map(judged, kernels), judged(None))
    result = {f"best_{name}": criteria.argmin() == k for k, name in enumerate(MODELS)}
    return result | {f"mae_{name}": errors[k] for k, name in enumerate(MODELS)} | {"status": codes}


def _targeted(
    truth: Params, rule: Array, key: PRNGKeyArray, *, target: str, window: int, **options: Any
) -> dict[str, Any]:
    u, _, level, kernels = _drawn(truth, rule, key, window=window, **options)
    levels = {"true": level, "sample": sample_correlations(u, jnp.ones(len(u))), "factor": None}
    _, params, status = _fitted(_system(u, levels[target], kernels[rule], window))
    return {name: params[name] for name in truth} | {"status": status}


def _experiment(
    function: Any, truth: Params, rule: str, units: int, periods: int, window: Any, level: str, **more: Any
) -> Experiment:
    truth = {name: numbers(name, value, (), positive=False) for name, value in truth.items()}
    if min(truth.values()) < 0 or sum(truth.values()) >= 1:
        raise InputError(f"alpha, beta and gamma must not be negative, and must sum to less than 1: {truth}.")
    units = whole_number("units", units, 3)
    window = units if window is None else whole_number("window", window, 2)
    more |= {
        "shape": (whole_number("periods", periods, window + 10), units),
        "level": choose("level", level, LEVELS),
    }
    position = kernel.RULES.index(choose("bandwidth", rule, kernel.RULES))
    return Experiment(
        sharing_code(function, truth, position, window=window, **more), truth if "target" in more else None
    )


def selection(
    units: int,
    true: str,
    periods: int,
    alpha: float,
    beta: float,
    gamma: float,
    level: str,
    window: int | None = None,
) -> Experiment:
    """The second study: BIC and errors of the four models, with R known.

    The `true` model "time" has no gamma.
    """
    spatial = choose("true", true, MODELS) != "time"
    truth = {"alpha": alpha, "beta": beta, "gamma": gamma * spatial}
    return _experiment(_selected, truth, true if spatial else "maxmin", units, periods, window, level)


def targets(
    units: int,
    target: str,
    periods: int,
    alpha: float,
    beta: float,
    gamma: float,
    bandwidth: str,
    level: str,
    window: int | None = None,
) -> Experiment:
    """The third study: R is known ("true"), taken from the "sample", or estimated as a "factor"."""
    truth, target = (
        {"alpha": alpha, "beta": beta, "gamma": gamma},
        choose("target", target, ("true", "sample", "factor")),
    )
    return _experiment(_targeted, truth, bandwidth, units, periods, window, level, target=target)

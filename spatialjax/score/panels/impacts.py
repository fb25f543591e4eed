"""The impacts of a static model as one table, with standard errors and intervals."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core.arrays import Params, on_host
from spatialjax.core.checks import tails, whole_number
from spatialjax.core.compilation import compiled
from spatialjax.core.errors import InputError, StabilityWarning, warn
from spatialjax.estimation.covariance import root
from spatialjax.score.analysis import quantities
from spatialjax.score.analysis.implied import IMPACTS
from spatialjax.score.autoregression import Autoregression
from spatialjax.score.panels.correction import lag_table

_NAMES = ("rho", "gamma", "shares", "beta", "theta")
# The step of the delta method, in standard errors.
_STEP = 1e-4


@compiled(calls=5)
def _impacts(
    distribution: Autoregression, draws: Params, lags: Float[Array, " K"]
) -> Float[Array, "draws K 3"]:
    row = {name: rows[0] for name, rows in distribution.raw().items()}
    return lax.map(lambda p: quantities.impacts(distribution, distribution.constants() | p, row, lags), draws)


def _unstable(fit: Any, distribution: Autoregression, draws: Params, long_run: bool) -> Any:
    """A mask of the draws at which the model is unstable, and so has no impacts."""
    declared, count = distribution.declare(), len(draws["beta"])
    bad = np.zeros(count, dtype=bool)
    for name in {"rho", "gamma"} & draws.keys():
        bad |= ~declared[name].contains(draws[name]).reshape(count, -1).all(axis=1)
    if not distribution.has_common_rho():
        # The rho of one unit may leave its range while the model as a whole stays stable.
        row = {name: rows[0] for name, rows in distribution.raw().items()}
        for k in np.flatnonzero(bad):
            spillover = distribution.spillover({name: values[k] for name, values in draws.items()}, row)
            bad[k] = np.abs(np.linalg.eigvals(spillover)).max() >= 1
    if long_run:
        lags, nodes = (
            lag_table(fit._design[: fit.nobs]),
            fit._extreme_eigenvalues(distribution, distribution.at_levels(fit.params)),
        )
        for k in np.flatnonzero(~bad):
            p = distribution.constants() | {name: values[k] for name, values in draws.items()}
            bad[k] = not distribution.largest_root(p, lags, nodes) < 1
    return bad


def impact_table(
    fit: Any, long_run: bool, covariance: str | None, level: float, count: int, seed: int
) -> pd.DataFrame:
    """See `SpatialFit.impact_table`."""
    (inference, kind), distribution = fit._inference(covariance), on_host(fit._system.complete())
    layout, count, probabilities = inference.layout, whole_number("draws", count, 20), tails(level)
    rows = np.flatnonzero(layout.mask(*_NAMES))
    matrix = np.where(np.outer(*[inference.interior[rows]] * 2), inference.covariance(kind, rows), 0.0)
    if np.isnan(matrix).any():
        raise InputError(f"Intervals need the estimates' covariance. {inference.caveat(kind)}")
    factor, rng = root(matrix), np.random.default_rng(whole_number("seed", seed, 0))
    noise = rng.standard_normal((count, len(rows)))
    if (freedom := inference.degrees_of_freedom(kind)) < np.inf:
        noise *= np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
    steps = _STEP * np.eye(len(rows))
    points = inference.values[rows] + np.vstack([np.zeros(len(rows)), steps, -steps, noise]) @ factor.T
    draws = type(layout)({name: shape for name, shape in layout.shapes.items() if name in _NAMES}).unflatten(
        points
    )
    lags = fit._lags_of_y() if long_run else np.zeros(len(fit._design.names))
    with jax.enable_x64(True):
        values = np.array(_impacts(distribution, draws, lags))[:, lags == 0 if long_run else slice(None)]
    estimate, slopes = values[0], np.subtract(*np.split(values[1:-count], 2)) / (2 * _STEP)
    # An impact grows without bound as the parameters approach instability, so those draws count as infinite.
    unstable = _unstable(fit, distribution, draws, long_run)[-count:] | ~np.isfinite(values[-count:]).all(
        axis=(1, 2)
    )
    samples = np.where(unstable[:, None, None], np.copysign(np.inf, estimate), values[-count:])
    samples = np.where(np.abs(slopes).any(axis=0), samples, estimate)
    ends = np.sort(samples, axis=0)[
        np.clip(np.round(probabilities * (count + 1)).astype(int) - 1, 0, count - 1)
    ]
    if np.isinf(ends).any():
        warn(
            f"{unstable.mean():.0%} of the draws of the parameters are not stable, so the data put no limit "
            f"on the size of the {'long' if long_run else 'short'}-run impacts.",
            StabilityWarning,
        )
    names = [name for name, lag in zip(fit._design.names, lags, strict=True) if not lag]
    columns = {
        "estimate": estimate,
        "std_error": np.linalg.norm(slopes, axis=0),
        "lower": ends[0],
        "upper": ends[1],
    }
    index = pd.MultiIndex.from_product([names, IMPACTS], names=["regressor", "impact"])
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)

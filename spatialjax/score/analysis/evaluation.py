"""Rolling out-of-sample evaluation."""

from typing import Any

import jax
import numpy as np

from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import (
    InferenceWarning,
    listing,
    warn,
)
from spatialjax.data.panel import Panel
from spatialjax.results import rolling
from spatialjax.results.forecast import Evaluation
from spatialjax.score.analysis import forecasting


def _steps_ahead(
    fit: Any, model: Any, panel: Panel, origin: int, horizon: int, draws: int, seed: int
) -> tuple[float, Any]:
    """The log score and the mean of y at `horizon` dates after row `origin`, by simulating those between."""
    rows = slice(origin + 1, origin + 1 + horizon)
    found = forecasting.simulate_ahead(
        fit, panel[rows], model._during(panel.times, rows), draws, seed + origin, False
    )
    return np.logaddexp.reduce(found.density[:, -1]) - np.log(draws), found.centre[:, -1].mean(axis=0)


def evaluate(
    model: Any,
    panel: Panel,
    window: int,
    refit: int | None,
    horizon: int,
    expanding: bool,
    draws: int,
    seed: int,
    known: Any,
    options: dict[str, Any],
) -> Evaluation:
    """See `ScoreDriven.evaluate`."""
    schedule = rolling.Schedule.of(panel, window, refit, horizon, expanding)
    known = [
        choose("regressor", name, panel.names) for name in ([known] if isinstance(known, str) else known)
    ]
    doubtful = [name for name in panel.names if name not in known and name not in panel.own_lags]
    if horizon > 1 and doubtful:
        warn(
            f"The values of {listing(doubtful)} up to each target count as known at its origin. If they "
            "derive from y, as a neighbours' lag does, the scores look ahead. If not, list them in known=.",
            InferenceWarning,
        )
    scores, means, fits = [], [], {}
    for sample, last in schedule.samples():
        first = sample.stop - 1
        fit = fits[panel.times[first]] = rolling.quietly(
            model._during(panel.times, sample).fit, panel[sample], **options
        )
        if horizon == 1:
            rows = slice(first + 1, last + 1)
            fit = fit._appended(panel[rows], model._during(panel.times, slice(sample.start, rows.stop)))
            scores += list(fit.log_scores.iloc[first - last :])
            if fit._system.has_moments():
                # The time effect of a target is not known at its origin, so we use the last one instead.
                changes = (
                    fit.time_effects().ffill().diff().to_numpy()[first - last :, None]
                    if fit._system.has_time_effects()
                    else 0.0
                )
                means += list(fit.means(panel.times[rows]).to_numpy() - changes)
            continue
        for origin in range(first, last):
            if origin > first:
                fit = fit._appended(
                    panel[origin : origin + 1], model._during(panel.times, slice(sample.start, origin + 1))
                )
            with jax.enable_x64(True):
                score, mean = _steps_ahead(
                    fit, model, panel, origin, horizon, whole_number("draws", draws, 20), seed
                )
            scores.append(score)
            means.append(mean)
    return Evaluation(*schedule.fields(scores, means, fits))

"""Rolling out-of-sample evaluation."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import (
    ConvergenceWarning,
    InferenceWarning,
    InputError,
    SpatialJaxWarning,
    listing,
    warn,
)
from spatialjax.core.progress import progress_bar
from spatialjax.data.panel import Panel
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
    dates, horizon = len(panel.times), whole_number("horizon", horizon, 1)
    if whole_number("window", window, 1) + horizon > dates:
        raise InputError(
            f"A window of {window} and a horizon of {horizon} leave no target among {dates} dates."
        )
    every = dates if refit is None else whole_number("refit", refit, 1)
    origins = np.arange(window - 1, dates - horizon)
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
    for first in progress_bar("Fits", iterable=origins[::every]):
        sample = slice(0 if expanding else first + 1 - window, first + 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SpatialJaxWarning)
            fit = fits[panel.times[first]] = model._during(panel.times, sample).fit(panel[sample], **options)
        last = min(first + every, origins[-1] + 1)
        if horizon == 1:
            rows = slice(first + 1, last + 1)
            fit = fit._appended(panel[rows], model._during(panel.times, slice(sample.start, rows.stop)))
            scores += list(fit.log_scores.iloc[first - last :])
            if fit._system.has_moments():
                # A target's own time effect is not known at its origin, so the last one stands in.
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

    if failed := [date for date, fit in fits.items() if not fit.converged]:
        warn(
            f"The fits ending at {listing(failed)} are not certified. See their `notes` in `fits`.",
            ConvergenceWarning,
        )
    targets = panel.times[origins + horizon].rename("target")
    fitted = panel.times[origins[::every]].repeat(every)[: len(origins)]
    table = pd.DataFrame(
        {"origin": panel.times[origins], "fitted_through": fitted, "log_score": scores}, index=targets
    )
    # A date with nothing observed has density one, which is no score.
    table["observed"] = np.sum(~np.isnan(np.asarray(panel.y)[origins + horizon]), axis=1)
    table["log_score"] = table["log_score"].where(table["observed"] > 0)
    table["converged"] = [fits[date].converged for date in fitted]
    forecasts = pd.DataFrame(means, index=targets, columns=panel.units) if means else None
    return Evaluation(
        horizon, table, forecasts, panel.to_frame().iloc[origins + horizon].set_axis(targets), fits
    )

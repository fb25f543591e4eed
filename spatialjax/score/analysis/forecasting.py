"""Forecasts by simulation from a fitted model's last state."""

from typing import Any, cast

import jax
import numpy as np
import pandas as pd

from spatialjax.core.checks import tails, whole_number
from spatialjax.core.errors import InputError
from spatialjax.core.memory import require_memory
from spatialjax.data.future import future_panel
from spatialjax.data.panel import Panel
from spatialjax.results.bands import Bands
from spatialjax.results.forecast import Forecast
from spatialjax.results.labelling import labelled
from spatialjax.score import simulation
from spatialjax.score.analysis import derived
from spatialjax.score.analysis.implied import Implied
from spatialjax.score.labels import entry_labels


def _random_walks(values: Any, draws: int, horizon: int, seed: int) -> Any:
    """Continue the time effects as a random walk, since the model says nothing about later ones."""
    if len(values) < 2:
        raise InputError(
            "A forecast with time effects needs at least two dates, to see how much they change."
        )
    rng = np.random.default_rng([whole_number("seed", seed, 0), 2])
    # The variance of the steps is estimated from few dates, so each future draws its own.
    sizes = np.sqrt(np.sum(np.diff(values) ** 2) / rng.chisquare(len(values) - 1, (draws, 1)))
    steps = rng.standard_normal((draws, horizon)) * sizes
    return np.cumsum(steps - steps.mean(axis=0), axis=1)


def simulate_ahead(
    fit: Implied, future: Panel, model: Any, draws: int, seed: int, estimation_error: bool
) -> Any:
    """Trajectories over the dates of `future`, to which `model` applies."""
    model = model._without_tables()
    model._check_estimates(fit.params)
    system = model._system(model.prepare(future)).without_sample()
    if estimation_error:
        last = np.array([len(fit.panel.times)])
        params, states = derived.parameter_draws(
            fit._fast_system(), fit.inference, fit.covariance_kind, draws, seed, last
        )
        firsts = states[:, 0]
    else:
        params, firsts = jax.tree.map(
            lambda a: np.broadcast_to(a, (draws, *np.shape(a))), (fit.params | fit._effects, fit.states[-1])
        )
    if system.has_time_effects():
        past = cast(Any, fit).time_effects().dropna().to_numpy()
        last = np.reshape(params.get("last_time_effect", past[-1]), (-1, 1))
        params["time_effects"] = last + _random_walks(past, len(firsts), len(future.times), seed)
    keys = jax.random.split(jax.random.key(whole_number("seed", seed, 0)), len(firsts))
    lags = model._lag_columns(future.names, fit.own_lags)
    found = jax.device_get(simulation.futures(lags, system, params, keys, firsts))
    if (bad := ~np.isfinite(found.y).all(axis=(0, 2))).any():
        raise InputError(f"Simulated futures explode from step {bad.argmax() + 1} on. Use a shorter horizon.")
    return found


def forecast(
    fit: Implied,
    horizon: int,
    X: Any,
    times: Any,
    weights: Any,
    level: float,
    draws: int,
    seed: int,
    estimation_error: bool,
) -> Forecast:
    """See `ScoreFit.forecast`."""
    past, horizon, draws = fit.panel, whole_number("horizon", horizon, 1), whole_number("draws", draws, 20)
    require_memory(
        4 * draws * horizon * len(past.units),
        f"{draws:,} futures of {horizon:,} dates",
        "Use fewer of either.",
    )
    probabilities = tails(level)
    future, dated_targets = future_panel(past, horizon, X, times, fit.own_lags)
    targets = future.times
    model = fit.model._ahead(past.times, targets, weights, dated_targets)
    found = simulate_ahead(fit, future, model, draws, seed, estimation_error)

    def bands(name: str, samples: Any, centres: Any, axes: list[pd.Index]) -> Bands:
        parts = (centres.mean(axis=0), *np.quantile(samples, probabilities, axis=0))
        return Bands(*(labelled(part, targets, axes, name) for part in parts), level=level, name=name)

    labels = fit.model._labels(past.axes)
    paths = {
        name: bands(name, values, values, [entry_labels(labels, name, n) for n in values.shape[2:]])
        for name, values in ((name, found.paths[name]) for name in fit.paths)
    }
    history = {"y": past.to_frame()} | fit.paths
    return Forecast(past.times[-1], bands("y", found.y, found.centre, [past.units]), paths, found.y, history)

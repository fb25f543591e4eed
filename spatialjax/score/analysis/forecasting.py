"""Forecasts by simulation from a fitted model's last state."""

from collections.abc import Mapping
from typing import Any, cast

import jax
import numpy as np
import pandas as pd

from spatialjax.core.arrays import as_float
from spatialjax.core.checks import choose, tails, whole_number
from spatialjax.core.errors import InputError, listing
from spatialjax.core.memory import require_memory
from spatialjax.data import later
from spatialjax.data.dates import following, instants
from spatialjax.data.frames import Parts, holds_units, regressor
from spatialjax.data.labels import as_index
from spatialjax.data.panel import Panel
from spatialjax.results.bands import Bands
from spatialjax.results.forecast import Forecast
from spatialjax.results.labelling import labelled
from spatialjax.score import simulation
from spatialjax.score.analysis import derived
from spatialjax.score.analysis.implied import Implied
from spatialjax.score.labels import entry_labels


def _future_regressors(past: Panel, X: Any, times: pd.Index, lags: Mapping[str, int]) -> Any:
    """The regressors at `times`. Own lags come from the past as far as it reaches, and from X in its gaps."""
    future = np.zeros((len(times), len(past.units), len(past.names)))
    if X is None or isinstance(X, Mapping):
        given = {choose("regressor", name, past.names): value for name, value in (X or {}).items()}
    else:
        array = as_float(X, "X")
        if array.shape != future.shape:
            raise InputError(
                f"X must have shape (horizon, units, regressors) = {future.shape}, not {array.shape}."
            )
        given = dict(zip(past.names, np.moveaxis(array, 2, 0), strict=True))
    if absent := [name for name in past.names if name not in given and name not in lags]:
        raise InputError(
            f"A forecast needs the future values of {listing(absent)}. Pass X={{name: frame or series}}, "
            f"or an array {future.shape}."
        )

    def supplied(name: str) -> Any:
        if times.name == "horizon" and _dates_of(given[name], past) is not None:
            raise InputError(
                f"The dates cannot be continued to match regressor {name!r}. Pass them as times=."
            )
        return regressor(name, given[name], times, past.units)

    for k, name in enumerate(past.names):
        if name not in lags:
            future[..., k] = supplied(name)
            continue
        first = len(past.y) - lags[name]
        known = past.y[first:][: len(times)]
        gaps = np.isnan(known)
        if gaps.any() and name not in given:
            date, unit = np.argwhere(gaps)[0]
            raise InputError(
                f"Regressor {name!r} is a lag of y, which is missing for "
                f"{past.axes.cell(first + date, unit)}. Give the regressor in X, filled as in the sample or "
                "from `fit.imputed()`; only those gaps are read from it."
            )
        future[: len(known), :, k] = known
        if gaps.any():
            future[: len(known), :, k][gaps] = supplied(name)[: len(known)][gaps]
    return future


def _dates_of(source: Any, past: Panel) -> pd.Index | None:
    """The index of a regressor that is given by date."""
    if isinstance(source, pd.Series) and holds_units(source.index, past.units, past.times):
        return None
    return source.index if isinstance(source, pd.DataFrame | pd.Series) else None


def _targets(past: Panel, horizon: int, X: Any, times: Any) -> pd.Index | None:
    """The dates given, or the panel's continued, or else the next ones for which a regressor has values."""
    if times is not None:
        return as_index(times, horizon, "target dates")
    if (continued := following(past.times, horizon)) is not None:
        return continued
    ours = instants(past.times)
    for source in X.values() if isinstance(X, Mapping) else ():
        index = _dates_of(source, past)
        theirs = None if index is None else instants(index)
        if (
            index is not None
            and ours is not None
            and theirs is not None
            and theirs.dtype.kind == ours.dtype.kind
        ):
            later = index[theirs > ours[-1]].sort_values()
            if len(later) >= horizon:
                return later[:horizon]
    return None


def _random_walks(values: Any, draws: int, horizon: int, seed: int) -> Any:
    """The model says nothing about later time effects, so they go on by steps like the earlier ones."""
    if len(values) < 2:
        raise InputError(
            "A forecast with time effects needs at least two dates, to see how much they change."
        )
    rng = np.random.default_rng([whole_number("seed", seed, 0), 2])
    # The size of the steps is estimated from few dates.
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
    targets = _targets(past, horizon, X, times)
    dated_targets = targets is not None
    if targets is None:
        targets = pd.RangeIndex(1, horizon + 1, name="horizon")
    else:
        later.require_next(past, targets)
    regressors = _future_regressors(past, X, targets, fit.own_lags)
    blank = np.zeros((horizon, len(past.units)))
    future = later.conform(past, Panel._from_parts(Parts(blank, regressors, past.units, targets, past.names)))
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

"""Forecasts by simulation from a fitted model's last state."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from spatialjax.core.arrays import as_float
from spatialjax.core.errors import InputError, choose, listing, whole_number
from spatialjax.data.dates import following
from spatialjax.data.labels import as_index
from spatialjax.data.panel import Panel
from spatialjax.results.bands import Bands, tails
from spatialjax.results.forecast import Forecast
from spatialjax.results.labelling import labelled
from spatialjax.score import simulation
from spatialjax.score.analysis import derived
from spatialjax.score.arguments import entry_labels

if TYPE_CHECKING:
    from spatialjax.score.analysis.result import ScoreFit


def _future_regressors(past: Panel, X: Any, times: pd.Index, lags: Mapping[str, int]) -> Any:
    """The regressors at `times`. Own lags come from the past as far as it reaches."""
    shape = (len(times), len(past.units))
    needed = [name for name in past.names if name not in lags]
    future = np.zeros((*shape, len(past.names)))
    if X is None or isinstance(X, Mapping):
        given = {choose("regressor", name, needed): value for name, value in (X or {}).items()}
        if absent := [name for name in needed if name not in given]:
            raise InputError(
                f"A forecast needs the future values of {listing(absent)}. Pass X={{name: frame or series}}, "
                f"or an array {future.shape}."
            )
        blank = pd.DataFrame(np.zeros(shape), index=times, columns=past.units)
        known = Panel.from_wide(blank, {name: given[name] for name in needed}).X
    else:
        known = as_float(X, "X")
        if known.shape != future.shape:
            raise InputError(
                f"X must have shape (horizon, units, regressors) = {future.shape}, not {known.shape}."
            )
        known = known[..., [past.names.index(name) for name in needed]]
    future[..., [past.names.index(name) for name in needed]] = known
    for name, lag in lags.items():
        reach = min(lag, len(times))
        future[:reach, :, past.names.index(name)] = past.y[len(past.y) - lag :][:reach]
    return future


def simulate_ahead(
    fit: "ScoreFit", future: Panel, model: Any, draws: int, seed: int, estimation_error: bool
) -> Any:
    """Trajectories over the dates of `future`, to which `model` applies."""
    model = model._without_tables()
    system = model._system(model.prepare(future))
    if estimation_error:
        last = np.array([len(fit.panel.times)])
        params, states = derived.parameter_draws(
            fit._fast_system(), fit.inference, fit.covariance_kind, draws, seed, last
        )
        firsts = states[:, 0]
    else:
        params, firsts = jax.tree.map(
            lambda a: np.broadcast_to(a, (draws, *np.shape(a))), (fit.params, fit.states[-1])
        )
    keys = jax.random.split(jax.random.key(whole_number("seed", seed, 0)), len(firsts))
    lags = tuple((future.names.index(name), lag) for name, lag in fit.own_lags.items())
    found = jax.device_get(simulation.futures(system, params, keys, firsts, lags))
    if (bad := ~np.isfinite(found.y).all(axis=(0, 2))).any():
        raise InputError(f"Simulated futures explode from step {bad.argmax() + 1} on. Use a shorter horizon.")
    return found


def forecast(
    fit: "ScoreFit",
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
    probabilities = tails(level)
    if times is None and isinstance(X, Mapping) and following(past.times, horizon) is None:
        dated = [
            one.index
            for one in X.values()
            if isinstance(one, pd.DataFrame | pd.Series) and len(one) == horizon
        ]
        times = dated[0] if dated else None
    targets = following(past.times, horizon) if times is None else as_index(times, horizon, "target dates")
    dated_targets = targets is not None
    if targets is None:
        targets = pd.RangeIndex(1, horizon + 1, name="horizon")
    else:
        past.require_later(targets)
    regressors = _future_regressors(past, X, targets, fit.own_lags)
    blank = np.zeros((horizon, len(past.units)))
    future = past.conform(
        Panel.from_arrays(blank, regressors, units=past.units, times=targets, names=past.names)
    )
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

"""The filters of `DynamicNetwork` in scenario 1 of Liu, Caporin and Paterlini (2022)."""

from typing import Any

import jax
import numpy as np

import spatialjax as sj
from benchmarks.harness import in_new_process, medians, report, timed
from benchmarks.network_scenarios import error, scenario, settings

MEMBERS = 10_000


def numpy_ensemble(y: np.ndarray, params: dict[str, float], seed: int) -> np.ndarray:
    """The ensemble filter of order 2, vectorised over members, with our shortcut for W squared."""
    rng, units = np.random.default_rng(seed), y.shape[1]
    links, means = 1 - np.eye(units), []
    w = (params["initial_mean"] + params["initial_sd"] * rng.standard_normal((MEMBERS, units, units))) * links
    flat, noise = w.reshape(MEMBERS, -1), np.empty_like(w)
    for values in y:
        rng.standard_normal(out=noise)
        noise *= params["state_sd"] * links
        w += noise
        lag = (w.reshape(-1, units) @ values).reshape(MEMBERS, units)
        predicted = lag + np.einsum("mij,mj->mi", w, lag) - np.einsum("mij,mji->mi", w, w) * values
        spread = predicted - predicted.mean(axis=0)
        covariance = spread.T @ spread / (MEMBERS - 1) + params["sigma2"] * np.eye(units)
        gain = np.linalg.solve(covariance, spread.T @ flat / (MEMBERS - 1))
        flat += (values - predicted + np.sqrt(params["sigma2"]) * rng.standard_normal(lag.shape)) @ gain
        means.append(w.mean(axis=0))
    return np.array(means)


def filtering(method: Any, units: int) -> tuple[Any, np.ndarray]:
    """A call that gives the filtered W of the first data set, and its truth."""
    (panel, truth), model = scenario(units, 0), sj.DynamicNetwork(method=method, smooth=False)
    data = model.prepare(panel)
    return lambda: model.filter(settings(units), data, key=jax.random.key(0)).paths["W"], truth


def first_run(method: str, units: int) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    methods = {
        "ensemble": sj.EnsembleKalman(MEMBERS),
        "extended": sj.ExtendedKalman(),
        "paper": sj.VSMC(resample=1, progress=False),
    }
    call, truth = filtering(methods[method], units)
    path, first = timed(call)
    return {
        "first": first,
        "error": error(path, truth),
        "second": timed(call)[1] if method == "paper" else 0.0,
    }


def main() -> None:
    (ensemble, truth), (extended, _) = (
        filtering(sj.EnsembleKalman(MEMBERS), 10),
        filtering(sj.ExtendedKalman(), 10),
    )
    y = np.asarray(scenario(10, 0)[0].y)
    calls = [lambda: numpy_ensemble(y, settings(10), 0), ensemble, extended]
    (plain, ours, quick), errors = medians(*calls), [error(call(), truth) for call in calls]
    report(
        "`EnsembleKalman(10_000)`, order 2, N = 10, T = 500, against vectorised NumPy",
        f"{plain / ours:.1f} times faster ({ours:.1f} s, {plain:.1f} s); "
        f"errors {errors[1]:.5f} and {errors[0]:.5f}",
    )
    report(
        "`ExtendedKalman`, against our ensemble",
        f"{ours / quick:.0f} times faster ({1e3 * quick:.0f} ms); error {errors[2]:.5f}",
    )
    found = in_new_process("dynamic_network", "first_run", "paper", 10)
    report(
        "`VSMC`, N = 10, T = 500: 100 steps of 10 particles, then 10,000, resampled at each date",
        f"first {found['first']:.1f} s, second {found['second']:.1f} s; error {found['error']:.5f}",
    )
    for method in ("extended", "ensemble"):
        found = in_new_process("dynamic_network", "first_run", method, 50)
        report(
            f"The {method} filter in a new process, N = 50, T = 500, without smoothing",
            f"{found['first']:.0f} s, peak {found['gigabytes']:.2f} GB; error {found['error']:.5f}",
        )

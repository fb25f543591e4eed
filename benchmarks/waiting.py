"""What a new process waits for: the import, and a first and a second fit of each family."""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import spatialjax as sj
from benchmarks.harness import in_new_process, medians, report, timed


def returns(dates: int, units: int) -> sj.Panel:
    """GJR variances, and a common factor whose share moves. Like the next two, it warms up nothing in JAX."""
    rng, y, variances = np.random.default_rng(0), np.zeros((dates, units)), np.ones(units)
    for t in range(dates):
        share = 0.45 + 0.35 * np.sin(t / 40)
        y[t] = np.sqrt(variances) * (
            np.sqrt(share) * rng.normal() + np.sqrt(1 - share) * rng.normal(size=units)
        )
        variances = 0.05 + (0.07 + 0.08 * (y[t] < 0)) * y[t] ** 2 + 0.84 * variances
    return sj.Panel.from_arrays(y)


def spillovers(matrices: np.ndarray) -> sj.Panel:
    dates, units, _ = matrices.shape
    noise = np.random.default_rng(0).normal(size=(dates, units, 1))
    return sj.Panel.from_arrays(np.linalg.solve(np.eye(units) - matrices, noise)[..., 0])


def points(units: int) -> sj.Distances:
    return sj.Distances.from_coordinates(np.random.default_rng(0).uniform(0, 10, (units, 2)))


def income(**options: Any) -> Callable[[], sj.Fit]:
    panel, weights = sj.examples.us_income()
    return lambda: sj.SpatialScore(weights, **options).fit(panel)


def own_density() -> Callable[[], sj.Fit]:
    """Each call edits the density."""
    panel, edits = returns(1000, 1), iter(range(1, 100))

    def fit() -> sj.Fit:
        factor = next(edits)

        def density(p: Any, y: Any, x: Any) -> Any:
            return stats.t.logpdf(y, p["nu"], factor * p["mu"], jnp.sqrt(p["sigma2"])).sum()

        parameters = {"mu": sj.Real(), "sigma2": sj.Positive(), "nu": sj.Positive(8.0)}
        return sj.ScoreModel(density, parameters, "sigma2").fit(panel)

    return fit


def correlations() -> Callable[[], sj.Fit]:
    panel, distances = returns(1000, 6), points(6)
    return lambda: sj.SpatialDCC(distances).fit(panel)


def decay() -> Callable[[], sj.Fit]:
    distances, gamma = points(10), np.exp(0.6 * np.sin(np.arange(500) / 30) - 0.5)
    kernels = np.exp(-gamma[:, None, None] * distances.matrix) * (1 - np.eye(10))
    panel = spillovers(0.7 * kernels / np.linalg.eigvalsh(kernels)[:, -1:, None])
    return lambda: sj.DistanceDecay(distances).fit(panel)


def network(observation: str) -> Callable[[], sj.Fit]:
    rng = np.random.default_rng(1)
    links = (
        0.03 + 0.05 * rng.normal(size=(10, 10)) + np.cumsum(0.003 * rng.normal(size=(500, 10, 10)), axis=0)
    )
    panel = spillovers(links * (1 - np.eye(10)))
    return lambda: sj.DynamicNetwork(observation).fit(panel)


FITS: dict[str, Callable[[], Callable[[], sj.Fit]]] = {
    "The README's fit": lambda: income(errors="t"),
    "A static `SpatialScore` on the same data": lambda: income(dynamic=()),
    "A `ScoreModel` with t errors, T = 1000, whose density is edited each time": own_density,
    "`SpatialDCC`, N = 6, T = 1000": correlations,
    "`DistanceDecay`, N = 10, T = 500": decay,
    "`DynamicNetwork('regression')`, N = 10, T = 500": lambda: network("regression"),
    "`DynamicNetwork('sar')`, N = 10, T = 500": lambda: network("sar"),
}


def first_and_later(name: str) -> dict[str, float]:
    """Seconds for a fit with its summary. Later fits repeat for a second, and give their median."""
    fit, later = FITS[name](), list[float]()
    with warnings.catch_warnings(action="ignore", category=sj.BoundWarning):
        result, first = timed(lambda: (result := fit(), str(result.summary()))[0])
        while sum(later) < 1:
            later.append(timed(lambda: str(fit().summary()))[1])
    assert result.converged
    return {"first": first, "later": float(np.median(later)), "loglik": result.loglik}


def main() -> None:
    def importing(modules: str) -> int:
        return subprocess.run([sys.executable, "-c", f"import {modules}"], check=True).returncode

    ours, theirs = medians(lambda: importing("spatialjax"), lambda: importing("jax, pandas"))
    report(
        "`import spatialjax`, against importing JAX and pandas",
        f"{ours / theirs:.1f} times as long ({ours:.1f} s, {theirs:.1f} s)",
    )
    for name in FITS:
        with tempfile.TemporaryDirectory() as folder:
            empty, filled = (
                in_new_process("waiting", "first_and_later", name, cache=folder) for _ in range(2)
            )
        report(
            f"{name}, in a new process",
            f"first {empty['first']:.2g} s, with a filled cache {filled['first']:.2g} s, a later fit "
            f"{empty['later']:.2g} s; peak {empty['gigabytes']:.2f} GB",
        )

"""Networks of 50 and 100 units, and the correlations of 500 series."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import spatialjax as sj
from benchmarks.dynamic_network import filtering
from benchmarks.harness import in_new_process, medians, report, timed
from benchmarks.network_scenarios import error, scenario

ENGLE = {"a": 0.02, "b": 0.96}


def network_fit(covariance: str, units: int) -> dict[str, Any]:
    panel, truth = scenario(units, 0)
    with warnings.catch_warnings(action="ignore", category=sj.SpatialJaxWarning):
        fit, seconds = timed(lambda: sj.DynamicNetwork(method=sj.Laplace(covariance=covariance)).fit(panel))
    assert fit.converged
    return {"seconds": seconds, "error": error(fit.paths["W"].to_numpy().reshape(truth.shape), truth)}


def correlation_fit(path: str, units: int, likelihood: str) -> dict[str, Any]:
    panel = sj.Panel.from_arrays(np.load(path)[:, :units])
    fit, seconds = timed(lambda: sj.SpatialDCC(dynamics="engle", likelihood=likelihood).fit(panel))
    assert fit.converged
    shown = ", ".join(f"{name} {fit.params[name]:.4f} ({fit.std_errors[name]:.4f})" for name in ENGLE)
    return {"seconds": seconds, "estimates": shown}


def returns(units: int, dates: int) -> np.ndarray:
    """Engle's model around one factor, with GJR-GARCH volatilities."""
    rng = np.random.default_rng(0)
    loadings = rng.uniform(0.3, 0.8, units)
    q = target = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    y, variances = np.empty((dates, units)), np.ones(units)
    for row in y:
        u = np.linalg.cholesky(q) @ rng.standard_normal(units) / np.sqrt(np.diag(q))
        row[:] = np.sqrt(variances) * u
        variances = 0.05 + (0.04 + 0.08 * (row < 0)) * row**2 + 0.87 * variances
        q = target + ENGLE["a"] * (np.outer(u, u) - target) + ENGLE["b"] * (q - target)
    return y


def networks() -> None:
    (shared, truth), (extended, _) = (
        filtering(sj.Laplace(covariance="shared"), 50),
        filtering(sj.ExtendedKalman(), 50),
    )
    quick, slow = medians(shared, extended)
    report(
        "The filter with a shared covariance, N = 50, T = 500, against the extended filter",
        f"{slow / quick:.0f} times faster ({quick:.2f} s, {slow:.0f} s); error {error(shared(), truth):.5f}",
    )
    large, full = (
        in_new_process("many_series", "network_fit", *case) for case in (("shared", 100), ("full", 15))
    )
    report(
        "Its whole fit at N = 100, T = 500, against the full Laplace fit at N = 15, in new processes",
        f"{large['seconds'] / full['seconds']:.2f} times as long ({large['seconds']:.0f} s, "
        f"{full['seconds']:.0f} s); peak {large['gigabytes']:.2f} GB; error {large['error']:.5f}",
    )


def correlations() -> None:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := str(Path(folder) / "y.npy"), returns(500, 2000))
        large, full = (
            in_new_process("many_series", "correlation_fit", path, *case)
            for case in ((500, "composite"), (100, "full"))
        )
    report(
        "Engle's DCC by composite likelihood, N = 500, T = 2000, against the full one at N = 100, in new "
        "processes",
        f"{large['seconds'] / full['seconds']:.2f} times as long ({large['seconds']:.0f} s, "
        f"{full['seconds']:.0f} s); peak {large['gigabytes']:.2f} GB. For a = 0.02 and b = 0.96: "
        f"{large['estimates']}, and {full['estimates']}",
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    networks()
    correlations()

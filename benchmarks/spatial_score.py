"""The spatial lag model with dynamic rho, 8 regressors and t errors."""

import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import spatialjax as sj
from benchmarks.harness import in_new_process, medians, report, timed


def problem(units: int, dates: int) -> tuple[sj.SpatialScore, dict[str, Any], sj.Panel]:
    """Simulated data on a dense directed W with complex eigenvalues."""
    rng = np.random.default_rng(0)
    weights = sj.Weights(rng.exponential(size=(units, units)) ** 8 * (1 - np.eye(units)))
    model = sj.SpatialScore(weights, errors="t")
    params = {"rho_level": 0.8, "rho_gain": 0.1 / units, "rho_persistence": 0.97, "intercept": 0.1}
    params |= {"beta": np.linspace(-0.4, 0.4, 8), "sigma2": 2.0, "nu": 5.0}
    panel, _ = model.simulate(params, jax.random.key(0), dates, X=rng.normal(size=(dates, units, 8)))
    return model, jax.device_put({name: np.asarray(value) for name, value in params.items()}), panel


def fit_saved(path: str) -> dict[str, Any]:
    """A user's whole job, from arrays to standard errors."""
    with np.load(path) as saved:
        panel, W = sj.Panel.from_arrays(saved["y"], saved["X"]), saved["W"]

    def job() -> Any:
        fit = sj.SpatialScore(sj.Weights(W), errors="t").fit(panel)
        assert fit.converged and np.isfinite(fit.table()["std_error"]).all()

    return {"first": timed(job)[1], "second": timed(job)[1]}


def fresh_fit(units: int, dates: int) -> dict[str, Any]:
    model, _, panel = problem(units, dates)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "panel.npz")
        np.savez(path, y=panel.y, X=panel.X, W=model.weights.matrix)
        return in_new_process("spatial_score", "fit_saved", path)


def gradients(units: int) -> None:
    from benchmarks.baselines import numba_loglik, slogdet_loglik

    model, params, panel = problem(units, 1375)
    data, W = model.prepare(panel), model.weights.matrix
    y, X, eigenvalues = np.array(panel.y), np.array(panel.X), np.linalg.eigvals(W)
    scalars = ("rho_level", "rho_gain", "rho_persistence", "intercept", "sigma2", "nu")
    theta = np.append([params[name] for name in scalars], params["beta"])
    loop = (theta, y, y @ W.T, X, eigenvalues.real.copy(), eigenvalues.imag.copy())
    dense = jax.device_put((y, y @ W.T, X, W))
    ours, plain = jax.jit(jax.value_and_grad(model.loglik)), jax.jit(jax.value_and_grad(slogdet_loglik))
    np.testing.assert_allclose(
        [numba_loglik(*loop), plain(params, *dense)[0]], ours(params, data)[0], rtol=1e-10
    )

    fast, by_hand, slow = medians(
        lambda: ours(params, data), lambda: numba_loglik(*loop), lambda: plain(params, *dense)
    )
    name = f"`SpatialScore` value and gradient, N = {units}, T = 1375"
    report(
        f"{name}, against a numba loop for the value alone",
        f"{fast / by_hand:.1f} times its cost ({1e3 * fast:.2f} ms, {1e3 * by_hand:.2f} ms)",
    )
    report(
        "The same, against `slogdet` inside the scan", f"{slow / fast:.0f} times faster ({1e3 * slow:.0f} ms)"
    )


def main() -> None:
    gradients(8)
    gradients(100)
    for units, dates in ((8, 1375), (1000, 2000)):
        run = fresh_fit(units, dates)
        report(
            f"`SpatialScore` fit with standard errors in a new process, N = {units}, T = {dates}",
            f"first {run['first']:.1f} s, second {run['second']:.2f} s, peak {run['gigabytes']:.2f} GB",
        )

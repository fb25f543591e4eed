"""The largest simulation of Billé and Catania (2018): N = 100, T = 2000, on a 10 by 10 square."""

import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import spatialjax as sj
from benchmarks.harness import in_new_process, medians, report, timed

UNITS, DATES = 100, 2000
POINTS = np.random.default_rng(0).uniform(0, 10, size=(UNITS, 2))
TRUTH = {
    "rho": 0.7,
    "gamma_level": np.log(2),
    "gamma_gain": 0.02,
    "gamma_persistence": 0.97,
    "intercept": 0.0,
    "sigma2": 1.0,
}


def model(method: str) -> sj.DistanceDecay:
    return sj.DistanceDecay(sj.Distances.from_coordinates(POINTS), method=method)


def problem(regressors: int) -> tuple[dict[str, Any], sj.Panel]:
    params = TRUTH | ({"beta": np.full(regressors, 0.5)} if regressors else {})
    X = np.random.default_rng(1).normal(size=(DATES, UNITS, regressors))
    return params, model("direct").simulate(params, jax.random.key(0), DATES, X=X)[0]


def gradients(regressors: int) -> float:
    """Report both methods, and return the seconds of the direct one."""
    params, panel = problem(regressors)
    calls = []
    for method in ("auto", "direct"):
        function, data = jax.jit(jax.value_and_grad(model(method).loglik)), model(method).prepare(panel)
        calls.append(lambda function=function, data=data: function(params, data))
    (value, gradient), (exact, exact_gradient) = (call() for call in calls)
    gap = max(np.abs(gradient[name] / exact_gradient[name] - 1).max() for name in params)
    table, direct = medians(*calls)
    report(
        f"`DistanceDecay` value and gradient, N = 100, T = 2000, {regressors} regressors, against direct",
        f"{direct / table:.0f} times faster ({1e3 * table:.0f} ms, {direct:.1f} s); they differ by "
        f"{abs(value / exact - 1):.0e} and {gap:.0e}",
    )
    return direct


def fit_saved(path: str) -> dict[str, Any]:
    fit, seconds = timed(lambda: model("auto").fit(sj.Panel.from_arrays(np.load(path))))
    assert fit.converged
    return {"seconds": seconds, "loglik": fit.loglik, "params": jax.tree.map(float, dict(fit.params))}


def main() -> None:
    direct, panel = gradients(0), problem(0)[1]
    gradients(2)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := str(Path(folder) / "y.npy"), panel.y)
        fit = in_new_process("distance_decay", "fit_saved", path)
    np.testing.assert_allclose(model("direct").loglik(fit["params"], panel), fit["loglik"], rtol=1e-10)
    report(
        "`DistanceDecay` default fit without regressors in a new process, with tables and compilation",
        f"{fit['seconds']:.0f} s, as long as {fit['seconds'] / direct:.1f} direct gradients; "
        f"peak {fit['gigabytes']:.2f} GB",
    )

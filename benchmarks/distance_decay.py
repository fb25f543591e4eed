"""The largest simulation of Billé and Catania (2018): N = 100, T = 2000, on a 10 by 10 square."""

from typing import Any

import jax
import numpy as np

import spatialjax as sj
from benchmarks.harness import medians, report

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


def gradients(regressors: int) -> None:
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


def main() -> None:
    gradients(0)
    gradients(2)

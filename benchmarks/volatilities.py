"""The model of table 5 in Blasques et al. (2016), on data simulated near its estimates."""

from typing import Any

import jax
import numpy as np
from scipy import optimize

import spatialjax as sj
from benchmarks.baselines import numba_volatility_loglik
from benchmarks.harness import medians, report

UNITS, DATES = 8, 1375
TRUTH = {"rho_level": 0.8, "rho_gain": 0.016, "rho_persistence": 0.97, "intercept": -0.08, "nu": 3.0}
TRUTH |= {"sigma2_level": np.linspace(0.6, 1.15, UNITS), "sigma2_gain": 0.19, "sigma2_persistence": 0.944}
TRUTH |= {"beta": np.array([-0.035, 0.14, 0.066, -0.092, 0.2]), "theta": np.array([-0.035, 0.43])}


def problem(seed: int) -> tuple[sj.SpatialScore, sj.Panel]:
    """The regressors have about the spreads of the paper's table 2, and the first three are common."""
    rng = np.random.default_rng(seed)
    weights = sj.Weights(rng.exponential(size=(UNITS, UNITS)) * (1 - np.eye(UNITS)))
    model = sj.SpatialScore(weights, "durbin", ("rho", "sigma2"), "t", variance="unit")
    X = rng.normal(size=(DATES, UNITS, 5)) * np.array([1.7, 0.3, 0.8, 1.3, 0.15])
    X[..., :3] = X[:, :1, :3]
    return model, model.simulate(TRUTH, jax.random.key(seed), DATES, X=X)[0]


def scipy_fit(model: sj.SpatialScore, panel: sj.Panel, method: str) -> float:
    """One run from a sensible start, without standard errors."""
    W, y = model.weights.matrix, np.array(panel.y)
    X, eigenvalues = np.concatenate([panel.X, W @ panel.X[..., 3:]], axis=2), np.linalg.eigvals(W)
    arrays = (y, y @ W.T, X, eigenvalues.real.copy(), eigenvalues.imag.copy())
    levels = np.log(np.median((y - 0.6 * arrays[1]) ** 2, axis=0) / 0.45)
    start = np.concatenate([[0.7, 0.01, 1.5, 0.0, np.log(5), 0.1, 1.5], levels, np.zeros(7)])

    def loss(theta: Any) -> float:
        value = numba_volatility_loglik(theta, *arrays)
        return -value / DATES if np.isfinite(value) else 1e6

    options = {"ftol": 1e-13, "maxfun": 100_000} if method == "L-BFGS-B" else {}
    return -DATES * optimize.minimize(loss, start, method=method, options=options).fun


def compare(seed: int) -> list[float]:
    """Seconds for our fit from one start, our default fit, and the quicker scipy method that finds the maximum."""
    model, panel = problem(seed)
    best = model.fit(panel).loglik
    assert abs(model.fit(panel, starts=1).loglik - best) < 1e-6
    methods = [
        method for method in ("BFGS", "L-BFGS-B") if abs(scipy_fit(model, panel, method) - best) < 0.01
    ]
    ours = [lambda: model.fit(panel, starts=1), lambda: model.fit(panel)]
    one, default, *theirs = medians(
        *ours, *(lambda method=method: scipy_fit(model, panel, method) for method in methods)
    )
    return [one, default, min(theirs)]


def main() -> None:
    one, default, theirs = np.mean([compare(seed) for seed in range(3)], axis=0)
    name = "Durbin model with t errors and volatilities, N = 8, T = 1375, compiled, against scipy over numba"
    report(
        name + ", one start each",
        f"{theirs / one:.1f} times faster ({one:.2f} s, {theirs:.2f} s)",
        "at least 5",
    )
    report(
        "The same with the default starts on our side",
        f"{theirs / default:.1f} times faster ({default:.2f} s)",
    )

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


def first_guess(model: sj.SpatialScore, panel: sj.Panel) -> dict[str, Any]:
    """A sensible start, as a researcher would write it."""
    y = np.array(panel.y)
    levels = np.log(np.median((y - 0.6 * y @ model.weights.matrix.T) ** 2, axis=0) / 0.45)
    start = {"rho_level": 0.7, "rho_gain": 0.01, "rho_persistence": 0.9, "intercept": 0.0, "nu": 5.0}
    start |= {"sigma2_gain": 0.1, "sigma2_persistence": 0.9}
    return start | {"sigma2_level": levels, "beta": np.zeros(5), "theta": np.zeros(2)}


def scipy_fit(model: sj.SpatialScore, panel: sj.Panel, start: dict[str, Any]) -> float:
    """One run of BFGS, which is three times quicker here than L-BFGS-B. It gives no standard errors."""
    W, y = model.weights.matrix, np.array(panel.y)
    X, eigenvalues = np.concatenate([panel.X, W @ panel.X[..., 3:]], axis=2), np.linalg.eigvals(W)
    arrays = (y, y @ W.T, X, eigenvalues.real.copy(), eigenvalues.imag.copy())
    links = {"rho_persistence": np.arctanh, "nu": np.log, "sigma2_persistence": np.arctanh}
    theta = np.hstack([links.get(name, np.array)(value) for name, value in start.items()])

    def loss(theta: Any) -> float:
        value = numba_volatility_loglik(theta, *arrays)
        return -value / DATES if np.isfinite(value) else 1e6

    return -DATES * optimize.minimize(loss, theta, method="BFGS").fun


def compare(seed: int) -> list[float]:
    """Seconds for our fit from scipy's start, for our default fit, and for scipy."""
    model, panel = problem(seed)
    start, best = first_guess(model, panel), model.fit(panel).loglik
    assert abs(model.fit(panel, start).loglik - best) < 1e-6
    assert abs(scipy_fit(model, panel, start) - best) < 1e-3
    return medians(
        lambda: model.fit(panel, start), lambda: model.fit(panel), lambda: scipy_fit(model, panel, start)
    )


def main() -> None:
    one, default, theirs = np.mean([compare(seed) for seed in range(3)], axis=0)
    report(
        "Compiled Durbin fit with volatilities, N = 8, T = 1375, against scipy over numba, same start",
        f"{theirs / one:.1f} times as fast ({one:.2f} s, {theirs:.2f} s)",
    )
    report("The same with our default starts", f"{theirs / default:.1f} times as fast ({default:.2f} s)")

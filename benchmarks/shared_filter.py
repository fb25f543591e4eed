"""The accuracy of `Laplace(covariance="shared")`: `python -m benchmarks.shared_filter`.

It prints the filter's error and coverage in scenario 1 beside the full filter's, then its estimates on data
from the model, and then the fitted norm of a constant W under falling volatility and t noise.
"""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

import spatialjax as sj
from benchmarks.network_scenarios import WARM_UP, error, scenario, settings

SHARED, UNITS, DATES = sj.Laplace(covariance="shared"), 10, 500
TRUTH = {"initial_mean": 0.03, "initial_sd": 0.06, "state_sd": 0.003, "sigma2": 1.0}
# Options, further parameters, and the share of values that are missing.
DESIGNS: dict[str, tuple[dict[str, Any], dict[str, Any], float]] = {
    "plain": ({}, {}, 0.0),
    "t errors, gaps": ({"errors": "t"}, {"nu": 5.0}, 0.1),
    "own lags": ({"own_lags": True}, {"lag_mean": 0.2, "lag_sd": 0.1}, 0.0),
    "regressor": ({"intercept": "common"}, {"intercept": 0.5, "beta": np.array([1.0])}, 0.0),
    "mean-reverting": ({"mean_reverting": True}, {"reversion": 0.01, "state_sd": 0.01}, 0.0),
}


def covered(mean: Any, sd: Any, truth: Any) -> float:
    """The share of links inside their 90% bands after the warm-up."""
    mean, sd, truth = (np.reshape(np.asarray(part), truth.shape) for part in (mean, sd, truth))
    return (np.abs(mean - truth) < 1.6449 * sd)[WARM_UP:, ~np.eye(truth.shape[1], dtype=bool)].mean()


def in_scenario(method: Any, units: int, data_sets: int) -> np.ndarray:
    """The mean squared error and the coverage, with the paper's parameters."""
    model, found = sj.DynamicNetwork(method=method, smooth=False), []
    for seed in range(data_sets):
        panel, truth = scenario(units, seed)
        paths = model.filter(settings(units), panel).paths
        found.append([error(paths["W"], truth), covered(paths["W"], paths["W_sd"], truth)])
    return np.mean(found, axis=0)


def estimated(design: str, data_sets: int = 50) -> pd.Series:
    """The mean estimates, and the coverage of the bands at them."""
    (options, more, missing), found = DESIGNS[design], []
    model = sj.DynamicNetwork(method=SHARED, smooth=False, **options)
    for seed in range(data_sets):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(DATES, UNITS, 1)) if "beta" in more else None
        panel, truth = model.simulate(TRUTH | more, jax.random.key(seed), DATES, units=UNITS, X=X)
        fit = model.fit(
            sj.Panel.from_arrays(np.where(rng.random((DATES, UNITS)) < missing, np.nan, panel.y), X)
        )
        coverage = covered(fit.paths["W"], fit.paths["W_sd"], np.asarray(truth["W"]))
        found.append({**fit.table()["estimate"], "coverage": coverage, "converged": fit.converged})
    return pd.DataFrame(found).mean()


def volatile_returns(seed: int, dates: int = 417) -> tuple[sj.Panel, np.ndarray]:
    """Two blocks of five units, whose volatility falls from 8 to 2.5, with independent t(4) noise."""
    w = (np.kron(np.eye(2), np.full((5, 5), 0.14)) + 0.03) * (1 - np.eye(10))
    noise = np.linspace(8, 2.5, dates)[:, None] * np.random.default_rng(seed).standard_t(4, (dates, 10))
    return sj.Panel.from_arrays(noise @ np.linalg.inv(np.eye(10) - w).T), w


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sj.SpatialJaxWarning)
    for design in DESIGNS:
        print(f"{design}: {estimated(design).round(4).to_dict()}", flush=True)
    for options in ({}, {"errors": "t", "marginals": "gjr"}):
        model, ratios = sj.DynamicNetwork(method=SHARED, **options), []
        for panel, w in map(volatile_returns, range(20)):
            ratios.append(model.fit(panel).paths["frobenius"].iloc[100:] / np.linalg.norm(w))
        print(
            f"{options}: after 100 dates, {np.min(ratios):.2f} to {np.max(ratios):.2f} times the true norm",
            flush=True,
        )
    for units, data_sets in ((10, 30), (20, 10)):
        for method in (SHARED, sj.Laplace()):
            mse, coverage = in_scenario(method, units, data_sets)
            print(
                f"Scenario 1, N = {units}, {method.describe()}: {mse:.5f}, coverage {coverage:.1%}",
                flush=True,
            )

"""Bias and coverage of the further spatial models: `python -m benchmarks.extended_calibration [NAME ...]`.

Each design has 12 units, two regressors and normal errors. W, M and V are row-normalised, with two, three and
four nearest neighbours among three different sets of points.
"""

import sys
import warnings
from collections import Counter
from typing import Any

import jax
import numpy as np

import spatialjax as sj

UNITS = 12
POINTS = np.random.default_rng(0).random((3, UNITS, 2))
W, M, V = (sj.Weights.knn(points, k) for points, k in zip(POINTS, (2, 3, 4), strict=True))
MIXTURE = sj.Mixture({"w": W, "m": M, "v": V})
DISTANCES = sj.Distances.from_coordinates(5 * POINTS[0])
REST = {"intercept": 0.5, "beta": np.array([1.0, -0.5]), "sigma2": 1.0}
RHOS, SHARES = np.linspace(0.0, 0.6, UNITS), np.array([0.5, 0.3, 0.2])
DECAY = {"rho": 0.7, "theta": np.array([0.5, 0.3])}


def moving(name: str, level: Any, gain: float) -> dict[str, Any]:
    return {f"{name}_level": level, f"{name}_gain": gain, f"{name}_persistence": 0.95}


def spatial(weights: Any, *dynamic: str, **options: Any) -> sj.SpatialScore:
    return sj.SpatialScore(weights, dynamic=dynamic, **options)


def decay(form: str, *dynamic: str) -> sj.DistanceDecay:
    return sj.DistanceDecay(DISTANCES, normalize="row", dynamic=dynamic, form=form)


# Each model with its number of dates and its true parameters.
DESIGNS = {
    "SARAR, static": (spatial(W, error_weights=M), 100, {"rho": 0.4, "lam": 0.3}),
    "SARAR, moving": (
        spatial(W, "rho", "lam", error_weights=M),
        1000,
        moving("rho", 0.4, 0.01) | moving("lam", 0.3, 0.04),
    ),
    "unit rho, static": (spatial(W, dependence="unit"), 100, {"rho": RHOS}),
    "unit rho, moving": (spatial(W, "rho", dependence="unit"), 500, moving("rho", np.arctanh(RHOS), 0.04)),
    "mixture, static": (spatial(MIXTURE), 100, {"rho": 0.6, "shares": SHARES}),
    "mixture, moving": (
        spatial(MIXTURE, "shares"),
        1000,
        {"rho": 0.7} | moving("shares", np.log(SHARES[1:] / SHARES[0]), 0.1),
    ),
    "decay, Durbin, static": (decay("durbin"), 100, DECAY | {"gamma": 1.5}),
    "decay, Durbin, moving": (decay("durbin", "gamma"), 500, DECAY | moving("gamma", 0.4, 0.1)),
    "decay, error, static": (decay("error"), 100, {"rho": 0.7, "gamma": 1.5}),
    "decay, error, moving": (decay("error", "gamma"), 1000, {"rho": 0.7} | moving("gamma", 0.4, 0.12)),
    "drivers": (
        spatial(W, "rho", drivers={"rho": ["x3"]}),
        1000,
        moving("rho", 0.4, 0.01) | {"rho_drivers": np.array([0.1])},
    ),
}


def study(name: str, runs: int) -> dict[str, Any]:
    """For each parameter, the coverage of 95% intervals, and the bias in standard deviations of the estimate.

    A vector's entries are pooled, and an estimate without a standard error counts as a miss.
    """
    model, dates, truth = DESIGNS[name]
    truth, errors, covered, notes = truth | REST, [], [], Counter[str]()
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(dates, UNITS, 2))
        if model.recursion.drivers:
            X = np.dstack([X, np.tile(rng.normal(size=(dates, 1)), UNITS)])
        panel, _ = model.simulate(truth, jax.random.key(seed), dates, X)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = model.fit(panel)
        notes.update({one.category.__name__ for one in caught})
        errors.append({key: fit.params[key] - value for key, value in truth.items()})
        covered.append({key: np.abs(errors[-1][key]) <= 1.96 * fit.std_errors[key] for key in truth})
    stacked = {key: np.array([run[key] for run in errors]) for key in truth}
    return {
        "coverage": {key: np.mean([run[key] for run in covered]) for key in truth},
        "bias": {key: np.mean(one.mean(axis=0) / one.std(axis=0)) for key, one in stacked.items()},
        "warnings": dict(notes),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in (name for name in DESIGNS if any(part in name for part in sys.argv[1:] or [""])):
        found = study(name, 200 if DESIGNS[name][0].dynamic else 400)
        cells = (f"{key} {share:.1%} ({found['bias'][key]:+.2f})" for key, share in found["coverage"].items())
        print(f"| {name} | {DESIGNS[name][1]} | {', '.join(cells)} | {found['warnings']} |", flush=True)

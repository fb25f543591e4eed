"""Bias and coverage beyond the plain static model: `python -m benchmarks.panel_departures`."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

import spatialjax as sj
from benchmarks.panel_calibration import lattice
from spatialjax.core.compilation import cores

DATES, UNITS, BURN_IN, REPLICATIONS = 20, 36, 40, 200
LINKS = lattice(6, 6).toarray()
# The data, and the options of the model beside intercept="both" and correction=True.
CASES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "Skewed errors whose variance differs by unit": ({"skewed": True}, {}),
    "The same, with a variance for each unit": ({"skewed": True}, {"variance": "unit"}),
    "t(5) errors, fitted as such": ({"nu": 5}, {"errors": "t"}),
    "The same, with an own lag": ({"nu": 5, "lag": 0.5}, {"errors": "t"}),
    "The same data, fitted as normal": ({"nu": 5, "lag": 0.5}, {}),
    "A quarter of the units are unobserved for ten dates": ({"late": True}, {"missing": "marginalize"}),
    "Those units do not exist then, and W is not told": (
        {"late": True, "exist": False},
        {"missing": "marginalize"},
    ),
    "An own lag, with 5% of the rows missing": ({"gaps": 0.05, "lag": 0.5}, {"missing": "marginalize"}),
}


def simulated(
    seed: int,
    lag: float = 0.0,
    nu: float = 0,
    skewed: bool = False,
    late: bool = False,
    exist: bool = True,
    gaps: float = 0.0,
) -> sj.Panel:
    """rho is 0.3 and beta 1. The regressor has autocorrelation 0.5, and is correlated with the effects."""
    rng, total = np.random.default_rng(seed), BURN_IN + DATES + 1
    effects, (x, errors), y = (
        rng.normal(size=UNITS),
        rng.normal(size=(2, total, UNITS)),
        np.zeros((total, UNITS)),
    )
    if skewed:
        errors = (rng.exponential(size=errors.shape) - 1) * rng.uniform(0.5, 1.5, UNITS)
    errors = errors * np.sqrt(nu / rng.chisquare(nu, (total, 1))) if nu else errors
    absent = (rng.random(y.shape) < gaps) | (
        late * (np.arange(total) <= BURN_IN + 10)[:, None] & (rng.permutation(UNITS) < 9)
    )
    for t in range(1, total):
        x[t] += 0.5 * x[t - 1] + 0.5 * effects
        links = LINKS if exist else LINKS * ~absent[t]
        spatial_filter = np.eye(UNITS) - 0.3 * links / np.maximum(links.sum(axis=1, keepdims=True), 1)
        y[t] = np.linalg.solve(spatial_filter, lag * y[t - 1] + x[t] + effects + errors[t]) + rng.normal()
    y, x = (np.where(absent, np.nan, part)[BURN_IN:] for part in (y, x))
    panel = sj.Panel.from_arrays(y, x[..., None], names=["x"])
    return panel.with_lags(1) if lag else panel[1:]


def line(name: str) -> str:
    data, options = CASES[name]
    model = sj.SpatialScore(sj.Weights(LINKS), dynamic=(), intercept="both", correction=True, **options)
    truth = pd.Series({"rho": 0.3, "beta[x]": 1.0} | ({"beta[y_lag1]": data["lag"]} if "lag" in data else {}))
    with warnings.catch_warnings(action="ignore", category=sj.SpatialJaxWarning):
        fits = [model.fit(simulated(seed, **data)) for seed in range(REPLICATIONS)]
    tables = [fit.table().loc[truth.index] for fit in fits]
    bias = np.mean([table["estimate"] - truth for table in tables], axis=0)
    coverage = np.mean([(table["lower"] < truth) & (truth < table["upper"]) for table in tables], axis=0)
    cells = [f"{error:+.3f}, {100 * share:.0f}" for error, share in zip(bias, coverage, strict=True)]
    warns = np.mean([bool(fit.notes) for fit in fits])
    return f"| {name} | {' | '.join([*cells, ''][:3])} | {100 * warns:.0f} |"


if __name__ == "__main__":
    print("| Data and model | rho | beta | Lag | Warns |\n" + "|---" * 5 + "|")
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        for text in pool.map(line, CASES):
            print(text, flush=True)

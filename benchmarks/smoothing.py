"""The smoother on the five patterns of Blasques et al. (2016): `python -m benchmarks.smoothing`.

rho follows a pattern that the model does not know, for 500 dates of 9 units with t errors (nu = 5). The last
design is a latent autoregression, which is the model that the smoother's bands assume.
"""

import warnings

import jax
import numpy as np

import spatialjax as sj
from spatialjax.montecarlo.designs.blasques import rho_path, stand_in

UNITS, DATES, NU, RUNS = 9, 500, 5, 100
PATTERNS = ("constant", "sine", "fast sine", "step", "ramp", "autoregression")
MODEL = sj.SpatialScore(stand_in(UNITS), errors="t", intercept="none")


def true_path(pattern: str, rng: np.random.Generator) -> np.ndarray:
    if pattern != "autoregression":
        return rho_path(pattern, DATES)
    state = [rng.normal() * 0.08 / np.sqrt(1 - 0.97**2)]
    for shock in rng.normal(size=DATES - 1):
        state.append(0.97 * state[-1] + 0.08 * shock)
    return np.tanh(0.7 + np.array(state))


def study(pattern: str, runs: int = RUNS) -> np.ndarray:
    """For each run, the mean squared errors of the filter and the smoother, and their bands' coverage."""
    outcomes = []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        rho = true_path(pattern, rng)
        errors = rng.normal(size=(DATES, UNITS, 1)) * np.sqrt(NU / rng.chisquare(NU, (DATES, 1, 1)))
        y = np.linalg.solve(np.eye(UNITS) - rho[:, None, None] * MODEL.weights.matrix, errors)[..., 0]
        with warnings.catch_warnings(action="ignore", category=sj.SpatialJaxWarning):
            fit = MODEL.fit(sj.Panel.from_arrays(y))
            try:
                both = fit.bands("rho", 0.9, draws=200), fit.smoothed("rho", 0.9, draws=200)
            except sj.InputError:
                outcomes.append([np.nan] * 4)
                continue
        outcomes.append(
            [np.mean((one.estimate - rho) ** 2) for one in both]
            + [np.mean((one.lower <= rho) & (rho <= one.upper)) for one in both]
        )
    return np.array(outcomes)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for pattern in PATTERNS:
        found = study(pattern)
        means, refused = np.nanmean(found, axis=0), np.isnan(found[:, 0]).sum()
        cells = [f"{value:.4f}" for value in np.sqrt(means[:2])] + [f"{value:.0%}" for value in means[2:]]
        print(f"| {pattern} | {' | '.join(cells)} | {refused} |", flush=True)

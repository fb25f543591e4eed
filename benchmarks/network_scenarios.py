"""Scenario 1 of Liu, Caporin and Paterlini (2022), and the filters' errors in it: their Table 1.

`python -m benchmarks.network_scenarios` prints the table in docs/dynamic-network.md. Arguments choose
rows by a part of their name and columns by size, as in `Laplace 20`.
"""

import sys
from typing import Any

import jax
import numpy as np

import spatialjax as sj

DATES, WARM_UP, DATA_SETS = 500, 200, 30
# Each row's model, the path that it is judged by, and the paper's errors at 10 and 20 units.
ROWS: dict[str, tuple[dict[str, Any], str, tuple[float, float] | None]] = {
    "order 1, Kalman": ({"method": sj.Kalman()}, "W", (0.00477, 0.00182)),
    "order 1, ensemble": ({"method": sj.EnsembleKalman(10_000), "order": 1}, "W", (0.00477, 0.00182)),
    "order 2, extended": ({"method": sj.ExtendedKalman()}, "W", (0.00336, 0.00143)),
    "order 2, ensemble": ({"method": sj.EnsembleKalman(10_000)}, "W", (0.00336, 0.00143)),
    "VSMC": ({"method": sj.VSMC(progress=False)}, "W", (0.00373, 0.00202)),
    "Laplace, filtered": ({"method": sj.Laplace()}, "W", None),
    "Laplace, smoothed": ({"method": sj.Laplace()}, "W_smoothed", None),
    "shared, filtered": ({"method": sj.Laplace(covariance="shared")}, "W", None),
    "shared, smoothed": ({"method": sj.Laplace(covariance="shared")}, "W_smoothed", None),
}


def scenario(units: int, seed: int, dates: int = DATES) -> tuple[sj.Panel, np.ndarray]:
    """Blocks of five units with uniform links, which noise of standard deviation 0.01 blurs at each date."""
    rng, links = np.random.default_rng(seed), 1 - np.eye(units)
    blocks = np.kron(np.eye(units // 5), np.ones((5, 5))) * rng.uniform(0, 0.3, (units, units))
    truth = (blocks + 0.01 * rng.standard_normal((dates, units, units))) * links
    y = np.linalg.solve(np.eye(units) - truth, rng.standard_normal((dates, units, 1)))[..., 0]
    return sj.Panel.from_arrays(y), truth


def settings(units: int) -> dict[str, float]:
    """The parameters that the paper gives its filters."""
    return {"initial_mean": 1 / units, "initial_sd": 1 / units, "state_sd": 0.001, "sigma2": 1.0}


def error(path: Any, truth: np.ndarray) -> float:
    return float(np.mean((np.asarray(path) - truth)[WARM_UP:] ** 2))


def errors(row: str, units: int, data_sets: int = DATA_SETS) -> np.ndarray:
    """The mean squared error after the warm-up, for each data set."""
    options, path, _ = ROWS[row]
    model, found = sj.DynamicNetwork(**options, smooth=path != "W"), []
    for seed in range(data_sets):
        panel, truth = scenario(units, seed)
        found.append(error(model.filter(settings(units), panel, key=jax.random.key(seed)).paths[path], truth))
    return np.array(found)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sizes = [int(word) for word in sys.argv[1:] if word in ("10", "20")] or [10, 20]
    words = [word for word in sys.argv[1:] if word not in ("10", "20")] or [""]
    for row in (row for row in ROWS if any(word in row for word in words)):
        cells = []
        for units in sizes:
            found, published = errors(row, units), ROWS[row][2]
            cells += [f"{found.mean():.5f} ({found.std(ddof=1) / np.sqrt(len(found)):.5f})"]
            cells += [f"{published[units // 20]:.5f}" if published else ""]
        print(f"| {row} | {' | '.join(cells)} |", flush=True)

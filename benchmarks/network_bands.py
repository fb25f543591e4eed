"""The coverage of the links' 90% bands in data from the SAR model: `python -m benchmarks.network_bands`."""

import jax
import numpy as np

import spatialjax as sj

TRUTH = {"initial_mean": 0.03, "initial_sd": 0.07, "state_sd": 0.003, "sigma2": 1.0}
UNITS, DATES, DATA_SETS, WARM_UP = 6, 500, 200, 200


def coverage(symmetric: bool, **options: object) -> dict[str, tuple[float, float]]:
    """For each path, the share covered after the warm-up, with its standard error over data sets."""
    source, model = sj.DynamicNetwork(symmetric=symmetric), sj.DynamicNetwork(symmetric=symmetric, **options)
    shares: dict[str, list[float]] = {"W": [], "W_smoothed": []}
    for key in jax.random.split(jax.random.key(0), DATA_SETS):
        panel, truth = source.simulate(TRUTH, key, DATES, units=UNITS)
        paths = model.filter(TRUTH, panel).paths
        for name, found in shares.items():
            inside = np.abs(paths[name] - truth["W"]) < 1.6449 * paths[f"{name}_sd"]
            found.append(np.asarray(inside)[WARM_UP:, ~np.eye(UNITS, dtype=bool)].mean())
    return {name: (np.mean(found), np.std(found) / np.sqrt(DATA_SETS)) for name, found in shares.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    shared = {"method": sj.Laplace(covariance="shared")}
    for name, options in {
        "Laplace": {},
        "shared": shared,
        "order 1": {"order": 1},
        "order 2": {"order": 2},
    }.items():
        cells = [cell for symmetric in (False, True) for cell in coverage(symmetric, **options).values()]
        print(
            f"| {name} | {' | '.join(f'{100 * share:.0f} ({100 * error:.1f})' for share, error in cells)} |"
        )

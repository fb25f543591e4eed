"""The application of Krisztin and Piribauer (2022): `python -m benchmarks.covid FOLDER [moves] [KEY]`."""

import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import spatialjax as sj
from benchmarks.harness import timed

PRIORS = {"fixed": sj.Bernoulli(0.5), "sparse": sj.BetaBinomial(7)}
REGRESSORS = ["infections_pc_lag", "stringency_2weekly", "precipProbability", "temperatureMax"]
# Each sampler gets about the same time, through the spacing of its draws.
SAMPLERS: dict[str, tuple[dict[str, Any], int]] = {
    "default": ({}, 16),
    "without exchange": ({"moves": ("collapse", "swap")}, 20),
    "without swap": ({"moves": ("collapse", "exchange")}, 19),
    "without collapse": ({"moves": ("exchange", "swap")}, 16),
    "with reverse": ({"moves": ("collapse", "exchange", "swap", "reverse")}, 13),
    "annealed, not tempered": ({"temperatures": 1, "sweeps": 2}, 180),
    "plain": ({"temperatures": 1, "anneal": False, "moves": "shuffle", "rho_step": "griddy"}, 50),
}


def load(folder: Path) -> sj.Panel:
    frame = pd.read_csv(folder / "covid" / "covid_long.csv", parse_dates=["date"])
    frame["growth"] = frame["infections_pc"] - frame["infections_pc_lag"]
    return sj.Panel.from_long(frame, unit="ISO3", time="date", y="growth", x=REGRESSORS)


def default_run(folder: Path, prior: str, key: int = 0) -> tuple[Any, float]:
    """Four chains with default settings, and their seconds."""
    return timed(lambda: sj.BayesianWeights(PRIORS[prior], intercept="both").sample(load(folder), key))


def compare_samplers(folder: Path, key: int) -> None:
    warnings.simplefilter("ignore", sj.SpatialJaxWarning)
    print(
        "| Sampler | Seconds | Largest R-hat | ESS of rho | Least correlation | Round trips |\n"
        + "|---" * 6
        + "|"
    )
    for name, (options, thin) in SAMPLERS.items():
        model = sj.BayesianWeights(PRIORS["sparse"], intercept="both", **options)
        post, seconds = timed(lambda m=model, t=thin: m.sample(load(folder), key, draws=1000, thin=t))
        table, least = post.diagnostics(), post.agreement()["correlation"].min()
        figures = (
            f"{table['r_hat'].max():.2f} | {table.loc['rho', 'ess']:.0f} | {least:.3f} | {post.round_trips}"
        )
        print(f"| {name} | {seconds:.0f} | {figures} |", flush=True)


def main(folder: str, *words: str) -> None:
    key = int(words[-1]) if words and words[-1].isdigit() else 0
    if "moves" in words:
        return compare_samplers(Path(folder), key)
    for prior in PRIORS:
        post, seconds = default_run(Path(folder), prior, key)
        print(post.summary(), f"{seconds:.0f} s", sep="\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

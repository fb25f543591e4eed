"""The application of Krisztin and Piribauer (2022): `python -m benchmarks.covid FOLDER [MODE]`.

MODE is "moves", "runs" or "corrected".
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spatialjax as sj
from benchmarks.harness import timed
from spatialjax.bayes import convergence

PRIORS = {"fixed": sj.Bernoulli(0.5), "sparse": sj.BetaBinomial(7)}
REGRESSORS = ["infections_pc_lag", "stringency_2weekly", "precipProbability", "temperatureMax"]


def _without(move: str) -> dict[str, Any]:
    return {"moves": [one for one in sj.BayesianWeights().moves if one != move]}


# Each sampler gets about the same time, through the spacing of its draws.
SAMPLERS: dict[str, tuple[dict[str, Any], int]] = {
    "default": ({}, 14),
    "without lazy": (_without("lazy"), 8),
    "without exchange": (_without("exchange"), 16),
    "without swap": (_without("swap"), 15),
    "without collapse": (_without("collapse"), 14),
    "annealed, not tempered": ({"temperatures": 1, "sweeps": 2}, 90),
    "plain": ({"temperatures": 1, "anneal": False, "moves": "shuffle", "rho_step": "griddy"}, 45),
}


def load(folder: Path) -> sj.Panel:
    frame = pd.read_csv(folder / "covid" / "covid_long.csv", parse_dates=["date"])
    frame["growth"] = frame["infections_pc"] - frame["infections_pc_lag"]
    return sj.Panel.from_long(frame, unit="ISO3", time="date", y="growth", x=REGRESSORS)


def default_run(folder: Path, prior: str, key: int = 0, correction: bool = False) -> tuple[Any, float]:
    """Four chains with default settings, and their seconds."""
    # Outside the spatial filter the time effects are far larger, and need a wider prior.
    options: dict[str, Any] = {"correction": True, "effect_variance": 1e6} if correction else {}
    model = sj.BayesianWeights(PRIORS[prior], intercept="both", **options)
    return timed(lambda: model.sample(load(folder), key))


def compare_samplers(folder: Path) -> None:
    warnings.simplefilter("ignore", sj.SpatialJaxWarning)
    header = [
        "Sampler",
        "Seconds",
        "Largest R-hat",
        "Least ESS",
        "Least correlation",
        "rho by chain",
        "sigma2",
    ]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name, (options, thin) in SAMPLERS.items():
        model = sj.BayesianWeights(PRIORS["sparse"], intercept="both", **options)
        post, seconds = timed(lambda m=model, t=thin: m.sample(load(folder), draws=1000, thin=t))
        table, least = post.diagnostics(), post.agreement()["correlation"].min()
        rho = ", ".join(f"{mean:.2f}" for mean in sorted(post.draws["rho"].mean(axis=1)))
        figures = f"{table['r_hat'].max():.2f} | {table['ess'].min():.0f} | {least:.3f} | {rho}"
        figures += f" | {post.draws['sigma2'].mean():.4f}"
        print(f"| {name} | {seconds:.0f} | {figures} |", flush=True)


def compare_runs(folder: Path) -> None:
    """Four separate default runs, whose agreement their rule for stopping cannot have seen."""
    for prior in PRIORS:
        posts, seconds = zip(*(default_run(folder, prior, key) for key in range(4)), strict=True)
        series = [post.series() for post in posts]
        pooled = convergence.table(
            {name: np.stack([one[name].ravel() for one in series]) for name in series[0]}
        )
        pairs = convergence.agreement(
            np.stack([post.inclusion for post in posts]), posts[0].run.sampler.space.free
        )
        print(
            f"{prior}: largest R-hat {pooled['r_hat'].max():.3f} between runs and "
            f"{max(post.diagnostics()['r_hat'].max() for post in posts):.3f} within, least correlation "
            f"{pairs['correlation'].min():.3f}, rho "
            f"{[round(float(one['rho'].mean()), 3) for one in series]}, "
            f"seconds {list(map(round, seconds))}",
            flush=True,
        )


def main(folder: str, mode: str | None = None) -> None:
    if mode not in (None, "corrected"):
        return {"moves": compare_samplers, "runs": compare_runs}[mode](Path(folder))
    for prior in PRIORS:
        post, seconds = default_run(Path(folder), prior, correction=bool(mode))
        print(post.summary(), f"{seconds:.0f} s", sep="\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

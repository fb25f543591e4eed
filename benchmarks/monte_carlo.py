"""`replicate` on the second study of Blasques et al. (2016), with N = 9 and T = 500."""

import math
import os
from typing import Any

import numpy as np

import spatialjax as sj
from benchmarks.harness import in_new_process, report, timed
from spatialjax.montecarlo.designs import blasques

COUNT, DATES, UNITS = 500, 500, 9
TRUTH = {"omega": 0.05, "gain": 0.05, "persistence": 0.8, "beta": 1.5, "sigma2": 2.0}


def ours(count: int, start: str, vectorize: bool | None = None) -> dict[str, Any]:
    fn = blasques.estimates(DATES, UNITS, **TRUTH, start=start).fn
    study, seconds = timed(lambda: sj.replicate(fn, count, vectorize=vectorize, progress=False))
    gain = study.table(names="rho_gain").iloc[0]
    return {
        "seconds": seconds - study.compile_seconds,
        "compiling": study.compile_seconds,
        "gain": f"{gain['mean']:.4f} ({gain['mean_mcse']:.4f})",
    }


def on_one_core(count: int) -> dict[str, Any]:
    """The limit is set in a parent, so that it holds from the start for every library's threads."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    return in_new_process("monte_carlo", "ours", count, "default")


def scipy_loop() -> dict[str, Any]:
    """One BFGS run from the true values for each data set, with finite differences."""
    from scipy.optimize import minimize

    from benchmarks.baselines import numba_gaussian_loss, numba_simulation

    W, rng = np.array(blasques.stand_in(UNITS).matrix), np.random.default_rng(0)
    values = np.linalg.eigvals(W)
    spectrum = np.ascontiguousarray(values.real), np.ascontiguousarray(values.imag)
    level = TRUTH["omega"] / (1 - TRUTH["persistence"])
    truth = np.array(
        [level, TRUTH["gain"], math.atanh(TRUTH["persistence"]), TRUTH["beta"], math.log(TRUTH["sigma2"])]
    )

    def one() -> tuple[Any, Any, Any]:
        x = rng.standard_normal((DATES, UNITS))
        y = numba_simulation(truth, W, x, rng.standard_normal(x.shape), *spectrum)
        return minimize(numba_gaussian_loss, truth, (y, y @ W.T, x, *spectrum), method="BFGS"), y, x

    (found, y, x), compiling = timed(one)
    fit = sj.SpatialScore(blasques.stand_in(UNITS), intercept="none").fit(
        sj.Panel.from_arrays(y, x[..., None])
    )
    assert abs(fit.loglik + found.fun * DATES) < 1e-3
    gains, seconds = timed(lambda: np.array([one()[0].x[1] for _ in range(COUNT)]))
    return {
        "seconds": seconds,
        "compiling": compiling,
        "gain": f"{gains.mean():.4f} ({gains.std(ddof=1) / COUNT**0.5:.4f})",
    }


def main() -> None:
    loop = scipy_loop()
    runs = {start: in_new_process("monte_carlo", "ours", COUNT, start) for start in ("default", "truth")}
    for start, name in (
        (
            "truth",
            f"`replicate`, {COUNT} fits with N = 9 and T = 500, against scipy over numba, same start",
        ),
        ("default", "The same with our default starts"),
    ):
        run = runs[start]
        report(
            name,
            f"{loop['seconds'] / run['seconds']:.1f} times as fast ({run['seconds']:.2f} s, "
            f"{loop['seconds']:.2f} s); "
            f"compiling {run['compiling']:.1f} s and {loop['compiling']:.1f} s; "
            f"mean gain {run['gain']} and {loop['gain']}",
        )
    batched = in_new_process("monte_carlo", "ours", COUNT, "default", True)["seconds"]
    report(
        "The default loop against `vectorize=True`",
        f"{batched / runs['default']['seconds']:.1f} times as fast ({batched:.2f} s)",
    )
    small, large = (in_new_process("monte_carlo", "ours", count, "default") for count in (1000, 10_000))
    if hasattr(os, "sched_setaffinity"):
        single = in_new_process("monte_carlo", "on_one_core", 1000)["seconds"]
        result = f"{single / small['seconds']:.2f} times as fast ({small['seconds']:.1f} s, {single:.1f} s)"
        report("`replicate`, 1000 fits on all cores against one", result)
    report(
        "Peak memory of 1000 and of 10,000 replications",
        f"{small['gigabytes']:.3f} GB and {large['gigabytes']:.3f} GB",
    )

"""Speed, effective draws and memory of `BayesianWeights`, on the design of the paper's section 5."""

import time
import warnings
from typing import Any

import numpy as np

import spatialjax as sj
from benchmarks.harness import in_new_process, medians, report, timed
from benchmarks.literal_gibbs import LiteralGibbs
from spatialjax.bayes import convergence, running

_BLOCK = 100


def simulated(size: int, dates: int = 10) -> tuple[sj.Panel, np.ndarray]:
    """Symmetrised nearest neighbours, rho = 0.5, two regressors and both kinds of effects."""
    rng = np.random.default_rng(0)
    nearest = sj.Weights.knn(rng.normal(size=(size, 2)), size // 20).matrix > 0
    W, X = sj.Weights((nearest | nearest.T) * 1.0).matrix, rng.normal(size=(dates, size, 2))
    shocks = rng.normal(size=size) + rng.normal(size=(dates, 1)) + rng.normal(0, 0.5**0.5, (dates, size))
    return sj.Panel.from_arrays((X @ [-1, 1] + shocks) @ np.linalg.inv(np.eye(size) - 0.5 * W).T, X), W


def untempered(prior: Any, panel: sj.Panel, **options: Any) -> Any:
    """One chain after its warm-up."""
    model = sj.BayesianWeights(prior, intercept="both", temperatures=1, **options)
    return model.sample(panel, chains=1, warmup=500, draws=1, progress=False)


def effective_rate(post: Any, draws: int) -> float:
    """Effective draws of rho per second, on one core."""
    run, seconds = timed(lambda: running.extend(post.run, draws, False))
    return convergence.table({"rho": run.draws["rho"]})["ess"].item() / seconds


def against_numpy(panel: sj.Panel, expected: float | None, symmetric: bool) -> None:
    post = untempered(
        sj.BetaBinomial(expected) if expected else sj.Bernoulli(0.5), panel, symmetric=symmetric
    )
    # The baseline continues from our state, so that both accept flips equally often.
    literal, state = LiteralGibbs(panel.y, panel.X, expected, symmetric), post.run.chains[0].coldest
    literal.links, literal.W = (state.weights > 0) * 1.0, state.weights.copy()
    literal.rho, literal.sigma2 = float(state.rho), float(state.sigma2)
    block, theirs = medians(lambda: running.extend(post.run, _BLOCK, False).length, literal.iterate)
    ours, name = block / _BLOCK, f"{'symmetric' if symmetric else 'directed'}, {post.model.prior!r}"
    report(
        f"`BayesianWeights` untempered iteration, N = 100, T = 10, {name}, against NumPy",
        f"{theirs / ours:.0f} times faster ({1e3 * ours:.1f} ms, {1e3 * theirs:.0f} ms); "
        f"{effective_rate(post, 3000):.0f} effective draws of rho a second",
    )


def large() -> dict[str, float]:
    warnings.simplefilter("ignore", sj.SpatialJaxWarning)
    model, panel = sj.BayesianWeights(sj.BetaBinomial(25), intercept="both"), simulated(500)[0]
    post, begin = model.sample(panel, warmup=20, draws=20, progress=False), time.perf_counter()
    post.extend(20, progress=False).summary()
    return {"seconds": (time.perf_counter() - begin) / 20}


def main() -> None:
    warnings.simplefilter("ignore", sj.SpatialJaxWarning)
    panel, W = simulated(100)
    for symmetric in (False, True):
        for expected in (10, None):
            against_numpy(panel, expected, symmetric)
    for name, prior in {"estimated": sj.BetaBinomial(10), "known": sj.Weights(W)}.items():
        ours, grid = (effective_rate(untempered(prior, panel, rho_step=s), 2000) for s in ("slice", "griddy"))
        report(
            f"Effective draws of rho a second with W {name}, slice against griddy Gibbs",
            f"{ours / grid:.1f} times as many ({ours:.0f}, {grid:.0f})",
        )
    found = in_new_process("bayesian_weights", "large")
    report(
        "`BayesianWeights` in a new process, N = 500, T = 10, four chains",
        f"{found['seconds']:.2f} s an iteration of all four, peak {found['gigabytes']:.2f} GB",
    )

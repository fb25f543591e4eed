"""What each workaround for XLA gains: the same work in two new processes, with it and without it."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import spatialjax as sj
from benchmarks import correlations, spatial_score, waiting
from benchmarks.harness import in_new_process, medians, report, timed
from spatialjax.core import stream, xla


def gradient() -> Callable[[], Any]:
    model, params, panel = spatial_score.problem(100, 1375)
    function, data = jax.jit(jax.value_and_grad(model.loglik)), model.prepare(panel)
    return lambda: function(params, data)


def correlation_likelihood() -> Callable[[], Any]:
    distances, _, residuals = correlations.simulated(21, 1962)
    model = sj.SpatialDCC(distances, marginals="none")
    data = model.prepare(residuals)
    return lambda: model.loglik(correlations.DYNAMICS | {"c": 0.7}, data)


def sampler() -> Callable[[], Any]:
    panel = sj.Panel.from_arrays(np.random.default_rng(0).normal(size=(10, 30)))
    model = sj.BayesianWeights(temperatures=1)
    return lambda: model.sample(panel, chains=1, warmup=100, draws=100, progress=False).draws["rho"]


def ensemble() -> Callable[[], Any]:
    model, panel = sj.DynamicNetwork(method=sj.EnsembleKalman(2000), smooth=False), waiting.returns(100, 10)
    params = {"initial_mean": 0.03, "initial_sd": 0.05, "state_sd": 0.003, "sigma2": 1.0}
    return lambda: model.loglik(params, panel, key=jax.random.key(0))


def readme() -> Callable[[], Any]:
    return waiting.income(errors="t")


# The name under which it is switched off, what it is, the work, and whether the first call is what counts.
CASES = [
    ("options", "XLA's older CPU emitter, in the README's first fit", readme, True),
    (
        "levels",
        "Little optimisation for little work, in a first `SpatialDCC` fit",
        waiting.correlations,
        True,
    ),
    ("native loops", "Loops as native functions, in a later README fit", readme, False),
    ("native loops", "The same, in the sampler of W at N = 30", sampler, False),
    (
        "batched derivatives",
        "A filter's derivatives for all dates at once, in a gradient at N = 100",
        gradient,
        False,
    ),
    ("forward mode", "Forward mode for the determinant, in the same gradient", gradient, False),
    (
        "swept inverse",
        "Inverses in vectors against LAPACK, in a DCC likelihood at N = 21",
        correlation_likelihood,
        False,
    ),
    (
        "random numbers",
        "SplitMix64 with a table against `jax.random.normal`, in the ensemble filter",
        ensemble,
        False,
    ),
]


def seconds(case: int, off: bool) -> dict[str, float]:
    name, _, work, first = CASES[case]
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sj.SpatialJaxWarning)
    xla.switched_off.update([name] * off)
    if off and name == "random numbers":
        stream.normal = lambda seed, shape: jax.random.normal(jax.random.key(seed), shape)
    call = work()
    return {"seconds": timed(call)[1] if first else medians(call, seconds=1.5)[0]}


def main() -> None:
    for case, (_, description, *_) in enumerate(CASES):
        on, off = (in_new_process("workarounds", "seconds", case, off)["seconds"] for off in (False, True))
        report(description, f"{off / on:.1f} times as fast ({on:.2g} s, {off:.2g} s)")

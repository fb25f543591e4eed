"""`spatialjax check-device`: a small study of each family on the CPU and on the default device."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import spatialjax as sj
from spatialjax.cli import terminal
from spatialjax.core import devices
from spatialjax.core.checks import whole_number

ABOUT = "compare the values and the speed of each family on a GPU or TPU with those on the CPU"
_UNITS, _DATES = 6, 300
# Where two maxima are nearly equal, or a sampler's draw is a near tie, rounding may choose between them.
_TOLERANCE, _LEAST_AGREEING = 1e-6, 0.95


def _studies() -> Iterator[tuple[str, Callable[[Any], dict[str, Any]]]]:
    points = np.random.default_rng(0).random((_UNITS, 2))
    distances = sj.Distances.from_coordinates(points)
    score = sj.SpatialScore(sj.Weights.knn(points, 2), intercept="none")
    moving = {"rho_level": 0.5, "rho_gain": 0.05, "rho_persistence": 0.9, "sigma2": 1.0}

    def estimating(model: Any, truth: dict[str, Any], **options: Any) -> Callable[[Any], dict[str, Any]]:
        return lambda key: {
            "value": model.estimate(model.simulate(truth, key, _DATES, **options)[0])[1].loglik
        }

    def sampling(key: Any) -> dict[str, Any]:
        sampler = sj.BayesianWeights(temperatures=4).prepare(score.simulate(moving, key, 20)[0])
        sampler = jax.tree.map(jnp.asarray, sampler)
        chain = jax.lax.fori_loop(0, 100, lambda _, now: sampler.step(now), sampler.start(key, 50))
        return {"value": chain.coldest.sigma2}

    yield "SpatialScore", estimating(score, moving)
    decay = sj.DistanceDecay(distances, dynamic=(), normalize="row", intercept="none")
    yield "DistanceDecay", estimating(decay, {"rho": 0.6, "gamma": 4.0, "sigma2": 1.0})
    yield "BayesianWeights", sampling
    links = {"initial_mean": 0.05, "initial_sd": 0.08, "state_sd": 0.005, "sigma2": 1.0}
    yield (
        "DynamicNetwork",
        estimating(sj.DynamicNetwork(method=sj.Laplace(covariance="shared")), links, units=_UNITS),
    )
    correlations = {"alpha": 0.5, "beta": 0.1, "gamma": 0.3, "c": np.full(_UNITS, 0.6)}
    yield "SpatialDCC", estimating(sj.SpatialDCC(distances, marginals="none"), correlations)


def _timed(function: Callable[[Any], dict[str, Any]], count: int, **options: Any) -> tuple[Any, float]:
    """The values, and the seconds of a second run, which compiles nothing."""
    for _ in range(2):
        begin = time.perf_counter()
        study = sj.replicate(function, count, progress=False, **options)
    return study.values["value"], time.perf_counter() - begin - study.compile_seconds


def run(options: argparse.Namespace) -> int:
    """The exit status is 1 if some family's values differ."""
    count, others = whole_number("--replications", options.replications, 1), devices.for_replications()
    devices.warn_of_unused_plugin()
    if others[0].platform == "cpu":
        terminal.say(
            "JAX finds no accelerator here, so a loop on the CPU is compared with a batch on the CPU."
        )
    terminal.say(f"{count} replications of each family: {devices.describe(others)} against CPU", result=True)
    terminal.say("Each study is compiled twice, which takes a few minutes in all.")
    passed = True
    for name, function in _studies():
        with warnings.catch_warnings(action="ignore", category=sj.SpatialJaxWarning):
            with jax.default_device(jax.local_devices(backend="cpu")[0]):
                expected, base = _timed(function, count)
            found, seconds = _timed(function, count, vectorize=True, batch=count)
        share = np.mean(np.isclose(found, expected, rtol=_TOLERANCE, atol=0))
        passed &= bool(share >= _LEAST_AGREEING)
        speed = f"{base / seconds:.2g} times as fast ({base:.2f} s, {seconds:.2f} s)"
        terminal.say(f"{name:<16} {share:.0%} of the values agree; {speed}", result=True)
    terminal.say(
        "The values agree." if passed else "SOME VALUES DIFFER. Please report this output.", result=True
    )
    return 0 if passed else 1

"""The default recursion written as `update=`, against the built-in one."""

from typing import Any

import jax
import numpy as np

import spatialjax as sj
from benchmarks.harness import in_new_process, medians, report, timed

TRUTH = {"mean": 0.1, "sigma2_level": 0.5, "sigma2_gain": 0.05, "sigma2_persistence": 0.97, "nu": 6.0}


def update(p: Any, f: Any, s: Any, y: Any, x: Any) -> Any:
    level = p["sigma2_level"]
    return {
        "sigma2": level + p["sigma2_persistence"] * (f["sigma2"] - level) + p["sigma2_gain"] * s["sigma2"]
    }


def model(own: bool) -> sj.ScoreModel:
    density = sj.StudentT(lambda p, x: (p["mean"], p["sigma2"]))
    declared = {"mean": sj.Real(), "sigma2": sj.Positive(), "nu": sj.Positive(8.0)}
    return sj.ScoreModel(density, declared, "sigma2", update=update if own else None)


def panel() -> sj.Panel:
    rng = np.random.default_rng(0)
    scales = np.exp(np.sin(np.arange(2000) / 60))[:, None]
    return sj.Panel.from_arrays(scales * rng.standard_t(6, (2000, 5)))


def first_fit(own: bool) -> dict[str, Any]:
    data = panel()
    return {"first": timed(lambda: model(own).fit(data).loglik)[1]}


def main() -> None:
    data, models = panel(), [model(True), model(False)]
    np.testing.assert_allclose(*(one.fit(data).loglik for one in models), rtol=1e-10)
    gradients = [jax.jit(jax.value_and_grad(one.loglik)) for one in models]
    timings = {
        "value and gradient": medians(*(lambda call=call: call(TRUTH, data) for call in gradients)),
        "a later fit": medians(*(lambda one=one: one.fit(data).loglik for one in models)),
        "a first fit": [in_new_process("recursions", "first_fit", own)["first"] for own in (True, False)],
    }
    ratios = (f"{name} {own / built_in:.2f} times ({own:.2g} s)" for name, (own, built_in) in timings.items())
    report("The default recursion as `update=`, against the built-in one, N = 5, T = 2000", "; ".join(ratios))

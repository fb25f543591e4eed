"""A whole fit at the size of `distance_decay`. Its direct baseline is the slowest of all benchmarks."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import spatialjax as sj
from benchmarks.distance_decay import model, problem
from benchmarks.harness import in_new_process, report, timed


def fit_saved(path: str, method: str) -> dict[str, Any]:
    fit, seconds = timed(lambda: model(method).fit(sj.Panel.from_arrays(np.load(path))))
    assert fit.converged and fit.model.method == method
    return {"seconds": seconds, "loglik": fit.loglik}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "y.npy")
        np.save(path, problem(0)[1].y)
        table, direct = (
            in_new_process("decay_fit", "fit_saved", path, method) for method in ("auto", "direct")
        )
    np.testing.assert_allclose(table["loglik"], direct["loglik"], rtol=1e-10)
    report(
        "`DistanceDecay` default fit in a new process, with tables and compilation, against direct",
        f"{direct['seconds'] / table['seconds']:.0f} times faster "
        f"({table['seconds']:.0f} s, {direct['seconds']:.0f} s); peak {table['gigabytes']:.2f} GB",
    )

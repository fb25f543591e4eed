"""Static fits with fixed effects for many units: against spreg, and against one sparse factorisation."""

import contextlib
import io
import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import spatialjax as sj
from benchmarks.harness import in_new_process, medians, report, timed
from benchmarks.panel_calibration import lattice


def problem(rows: int, columns: int, dates: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """A lattice with rho = 0.5, three regressors and unit effects."""
    rng, links = np.random.default_rng(0), lattice(rows, columns)
    X = rng.normal(size=(dates, rows * columns, 3))
    mean = X @ [1.0, -0.5, 0.3] + rng.normal(size=X.shape[1]) + rng.normal(size=X.shape[:2])
    return links, factorised(links).solve(mean.T).T, X


def factorised(links: Any) -> Any:
    spatial_filter = sparse.eye_array(links.shape[0]) - 0.5 * links / links.sum(axis=1)[:, None]
    return linalg.splu(spatial_filter.tocsc(), "MMD_AT_PLUS_A")


def ours(rows: int, columns: int, dates: int, options: dict[str, Any]) -> dict[str, float]:
    """From arrays to the summary and the table of impacts."""
    links, y, X = problem(rows, columns, dates)

    def job() -> float:
        fit = sj.SpatialScore(sj.Weights(links), dynamic=(), **options).fit(sj.Panel.from_arrays(y, X))
        assert fit.converged and str(fit.summary()) and np.isfinite(fit.impact_table()).all(axis=None)
        return fit.params["rho"]

    with warnings.catch_warnings(action="ignore", category=sj.BiasWarning):
        rho, seconds = timed(job)
    return {
        "rho": rho,
        "seconds": seconds,
        "factorisation": medians(lambda: factorised(links).nnz, seconds=1)[0],
    }


def theirs(rows: int, columns: int, dates: int) -> dict[str, float]:
    import libpysal
    import spreg

    _, y, X = problem(rows, columns, dates)
    weights = libpysal.weights.lat2W(rows, columns)
    weights.transform = "r"
    with contextlib.redirect_stdout(io.StringIO()):
        fit, seconds = timed(lambda: spreg.ML_LagFE(y.reshape(-1, 1), X.reshape(-1, 3), weights))
    return {"rho": float(np.ravel(fit.rho)[0]), "seconds": seconds}


def main() -> None:
    mine, other = (
        in_new_process("regional", "ours", 50, 60, 20, {"intercept": "unit"}),
        in_new_process("regional", "theirs", 50, 60, 20),
    )
    assert abs(mine["rho"] - other["rho"]) < 1e-5
    report(
        "A first static fit with unit effects and its impacts, N = 3000, T = 20, against spreg's `ML_LagFE`",
        f"{other['seconds'] / mine['seconds']:.0f} times as fast ({mine['seconds']:.1f} s, "
        f"{other['seconds']:.0f} s)",
    )
    options = {"intercept": "both", "correction": True}
    small, large = (
        in_new_process("regional", "ours", *shape, 10, options) for shape in ((50, 100), (200, 250))
    )
    report(
        "The same with two-way effects and errors clustered by unit, T = 10: N = 5000, then N = 50,000",
        f"{small['seconds']:.1f} s, then {large['seconds'] / small['seconds']:.1f} times that "
        f"({large['seconds']:.0f} s), where one sparse factorisation takes "
        f"{large['factorisation'] / small['factorisation']:.0f} times as long; peak "
        f"{large['gigabytes']:.2f} GB",
    )

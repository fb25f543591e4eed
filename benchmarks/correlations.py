"""Both steps of `SpatialDCC`, at the size of section 4.2 in Otranto, Mucciardi and Bertuccelli (2014)."""

import warnings
from typing import Any

import jax
import numpy as np
from arch import arch_model
from scipy import optimize, signal

import spatialjax as sj
from benchmarks.harness import in_new_process, medians, report, timed

DYNAMICS = {"alpha": 0.9, "beta": 0.03, "gamma": 0.04}


def simulated(units: int, dates: int) -> tuple[sj.Distances, sj.Panel, sj.Panel]:
    """Points on a square, returns with GJR variances, and their true standardised residuals."""
    rng = np.random.default_rng(0)
    distances = sj.Distances.from_coordinates(rng.uniform(0, 200, (units, 2)))
    variances = {
        "mu": 0.03,
        "omega": 0.02,
        "alpha": rng.uniform(0, 0.04, units),
        "gamma": 0.12,
        "beta": rng.uniform(0.85, 0.89, units),
    }
    with jax.enable_x64(True):
        panel, paths = sj.SpatialDCC(distances).simulate(
            DYNAMICS | {"c": rng.uniform(0.5, 0.9, units)}, jax.random.key(0), dates, marginals=variances
        )
        return distances, panel, sj.Panel.from_arrays(paths["u"])


def numpy_fit(u: np.ndarray, kernel: np.ndarray, start: np.ndarray) -> Any:
    """SLSQP with finite differences. The windows are formed once, and no Python loop runs over dates."""
    size = u.shape[1]
    windows = np.lib.stride_tricks.sliding_window_view(u[:-1], size, axis=0)
    windows = windows / np.linalg.norm(windows, axis=2, keepdims=True)
    psi, later = windows @ windows.swapaxes(1, 2), u[size:]

    def loss(point: np.ndarray) -> float:
        alpha, beta, gamma, c = *point[:3], point[3:]
        level = np.outer(c, c) + np.diag(1 - c**2)
        shocks = (beta + gamma * kernel) * psi - (beta + gamma) * level
        try:
            factors = np.linalg.cholesky(level + signal.lfilter([1], [1, -alpha], shocks, axis=0))
        except np.linalg.LinAlgError:
            return 1e3
        white = np.empty_like(later)
        for i in range(size):
            white[:, i] = (later[:, i] - np.einsum("tj,tj->t", factors[:, i, :i], white[:, :i])) / factors[
                :, i, i
            ]
        return (np.log(np.einsum("tii->ti", factors)).sum() + np.sum(white**2 + np.log(2 * np.pi)) / 2) / len(
            later
        )

    found = optimize.minimize(
        loss,
        start,
        method="SLSQP",
        bounds=[(0, 1)] * 3 + [(-0.999, 0.999)] * size,
        constraints=[optimize.LinearConstraint(np.arange(size + 3) < 3, ub=0.9999)],
        options={"ftol": 1e-8, "maxiter": 500},
    )
    return -found.fun * len(later)


def whole_fit(units: int, dates: int) -> dict[str, float]:
    distances, panel, _ = simulated(units, dates)
    with warnings.catch_warnings(action="ignore", category=sj.BoundWarning):
        fit, seconds = timed(lambda: sj.SpatialDCC(distances).fit(panel))
    assert fit.converged and np.isfinite(fit.std_errors["gamma"])
    return {"seconds": seconds}


def second_step() -> None:
    distances, _, residuals = simulated(21, 1962)
    model, u = sj.SpatialDCC(distances, marginals="none"), np.asarray(residuals.y)
    values, vectors = np.linalg.eigh(np.corrcoef(u.T))
    start = np.r_[0.85, 0.045, 0.045, np.abs(vectors[:, -1]) * np.sqrt(values[-1])]
    given = dict(zip(DYNAMICS, start, strict=False)) | {"c": start[3:]}
    calls = [lambda: model.estimate(residuals)[1], lambda: model.estimate(residuals, given)[1]]
    (usual, same), statuses = medians(*calls), [call() for call in calls]
    loglik, plain = timed(lambda: numpy_fit(u, np.asarray(model.prepare(residuals).system.kernel), start))
    assert all(status.converged and -1e-6 < status.loglik - loglik < 0.05 for status in statuses)
    report(
        "`SpatialDCC` second step with default starts, N = 21, T = 1962, against scipy over NumPy",
        f"{plain / usual:.0f} times faster ({usual:.2f} s, {plain:.1f} s)",
    )
    report("The same from scipy's one start", f"{plain / same:.0f} times faster ({same:.2f} s)")


def first_step() -> None:
    panel = simulated(21, 1962)[1]

    def theirs() -> float:
        fits = (arch_model(series, o=1, rescale=False).fit(disp="off") for series in np.asarray(panel.y).T)
        return sum(fit.loglikelihood for fit in fits)

    def ours() -> float:
        with warnings.catch_warnings(action="ignore", category=sj.BoundWarning):
            return sj.GJRGarch().fit(panel).loglik

    mine, other = medians(ours, theirs)
    assert -1e-6 < ours() - theirs() < 0.01
    report(
        "21 compiled `GJRGarch` fits, T = 1962, against arch",
        f"{other / mine:.1f} times as fast ({mine:.2f} s, {other:.2f} s)",
    )


def main() -> None:
    first_step()
    second_step()
    for units, dates in [(21, 1962), (100, 2000)]:
        found = in_new_process("correlations", "whole_fit", units, dates)
        report(
            f"`SpatialDCC` default fit with two-step errors in a new process, N = {units}, T = {dates}",
            f"{found['seconds']:.0f} s, peak {found['gigabytes']:.2f} GB",
        )

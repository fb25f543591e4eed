"""NumPy versions of the four models in docs/score-model.md, each giving the log-likelihood at a fit."""

import numpy as np
from scipy import stats


def t_scale(fit):
    """With or without leverage and a second lag."""
    p, total, last = fit.params, 0.0, 0.0
    f, nu = p["scale_level"], p["nu"]
    for y in np.ravel(fit.panel.y):
        total += stats.t.logpdf(y, nu, p["mean"], np.exp(f))
        square = (y - p["mean"]) ** 2 * np.exp(-2 * f)
        score = (nu + 1) * square / (nu + square) - 1
        f = p["scale_level"] + p["scale_persistence"] * (f - p["scale_level"]) + p["scale_gain"] * score
        f += p.get("leverage", 0) * np.sign(-y) * (score + 1) + p.get("scale_gain2", 0) * last
        last = score
    return total


def bivariate_t(fit):
    p, total = fit.params, 0.0
    level, nu = np.append(p["sigma2_level"], p["r_level"]), p["nu"]
    gain, memory = (np.array([p[f"sigma2_{k}"]] * 2 + [p[f"r_{k}"]]) for k in ("gain", "persistence"))
    f = level
    for y in np.asarray(fit.panel.y):
        r, sizes = np.tanh(f[2]), np.exp(np.add.outer(f[:2], f[:2]) / 2)
        S = sizes * np.array([[1, r], [r, 1]])
        changes = [S * [[1, 0.5], [0.5, 0]], S * [[0, 0.5], [0.5, 1]], sizes * (1 - r**2) * (1 - np.eye(2))]
        total += stats.multivariate_t([0, 0], S, nu).logpdf(y)
        z, A = np.linalg.solve(S, y), np.linalg.solve(S, changes)
        traces = np.trace(A, axis1=1, axis2=2)
        score = ((nu + 2) / (nu + y @ z) * (np.array(changes) @ z @ z) - traces) / 2
        information = ((nu + 2) * np.einsum("aij,bji->ab", A, A) - np.outer(traces, traces)) / (2 * (nu + 4))
        f = level + memory * (f - level) + gain * np.linalg.solve(information, score)
    return total


def spatial_counts(fit):
    p, total = fit.params, 0.0
    f, lags = p["rho_level"], np.asarray(fit.panel.X)[..., 0] @ fit.model.weights.matrix.T
    for y, lag in zip(np.asarray(fit.panel.y), lags, strict=True):
        slope, y = np.exp(f) * lag[~np.isnan(y)], y[~np.isnan(y)]
        rate = p["base"] + slope
        total += stats.poisson.logpmf(y, rate).sum()
        score = slope @ (y / rate - 1) / np.sqrt(np.sum(slope**2 / rate))
        f = p["rho_level"] + p["rho_persistence"] * (f - p["rho_level"]) + p["rho_gain"] * score
    return total


REFERENCES = {
    "egarch_fit": t_scale,
    "gas_fit": t_scale,
    "pair_fit": bivariate_t,
    "spread_fit": spatial_counts,
}

"""Conditional correlations date by date in NumPy, sharing no code with the package."""

import numpy as np
from scipy import stats


def gjr_variances(y, mu, omega, alpha, gamma, beta):
    """`mu=None` is the model without a mean."""
    centre, mu = (0, 0) if mu is None else (y.mean(), mu)
    weights = 0.94 ** np.arange(min(75, len(y)))
    variances = [
        omega + (alpha + gamma / 2 + beta) * np.average((y - centre)[: len(weights)] ** 2, weights=weights)
    ]
    for e in y - mu:
        variances.append(omega + (alpha + gamma * (e < 0)) * e**2 + beta * variances[-1])
    return np.array(variances)


def to_correlations(matrix):
    scale = np.sqrt(np.diag(matrix))
    return matrix / np.outer(scale, scale)


def factor_matrix(c):
    return np.outer(c, c) + np.diag(1 - np.square(c))


def path(u, params, target, window, kernel=None):
    """R for each date and the one after the last. Engle's model if `params` has an `a`."""
    matrix, found = target, [target] * window
    for t in range(window, len(u) + 1):
        if "a" in params:
            matrix = (
                (1 - params["a"] - params["b"]) * target
                + params["a"] * np.outer(u[t - 1], u[t - 1])
                + params["b"] * matrix
            )
        elif "alpha" in params:
            psi = to_correlations(u[t - window : t].T @ u[t - window : t])
            spatial = 0 if kernel is None else params["gamma"] * (kernel * psi - target)
            matrix = target + params["alpha"] * (matrix - target) + params["beta"] * (psi - target) + spatial
        found.append(to_correlations(matrix))
    return np.array(found)


def log_densities(u, matrices, nu=None):
    laws = (
        stats.multivariate_normal(cov=matrix)
        if nu is None
        else stats.multivariate_t(shape=matrix * (nu - 2) / nu, df=nu)
        for matrix in matrices
    )
    return np.array([law.logpdf(row) for law, row in zip(laws, u, strict=False)])


def completed(values, moments):
    """The products of a vector whose NaN are regressed on its other entries."""
    seen = ~np.isnan(values)
    slopes = moments[:, seen] @ np.linalg.inv(moments[np.ix_(seen, seen)])
    return np.outer(*[slopes @ values[seen]] * 2) + moments - slopes @ moments[seen]


def general_path(u, params, target, window, kernel=0.0, falls=None, reference=None):
    """`path` with gaps, and with the spatial and the asymmetric term in Engle's model."""
    matrix, found, p = target, [target] * window, {"gamma": 0.0} | params
    products = [completed(row, target if reference is None else reference) for row in u]
    for t in range(window, len(u) + 1):
        if "a" in p:
            weight = p["a"] + p["gamma"] * kernel
            matrix = (1 - weight - p["b"]) * target + weight * products[t - 1] + p["b"] * matrix
            matrix += p["g"] * (completed(np.minimum(u[t - 1], 0), falls) - falls) if "g" in p else 0
        else:
            psi = to_correlations(np.sum(products[t - window : t], axis=0))
            rest = 1 - p["alpha"] - p["beta"] - p["gamma"]
            matrix = rest * target + p["alpha"] * matrix + (p["beta"] + p["gamma"] * kernel) * psi
        found.append(to_correlations(matrix))
    return np.array(found)


def observed_log_densities(u, matrices, nu=None):
    return np.array(
        [
            log_densities([row[seen]], [matrix[np.ix_(seen, seen)]], nu)[0] if seen.any() else 0.0
            for row, seen, matrix in zip(u, ~np.isnan(u), matrices, strict=False)
        ]
    )

"""Inputs that several test modules use."""

import numpy as np


def directed(n, seed=0):
    """A row-normalised matrix with complex eigenvalues."""
    rng = np.random.default_rng(seed)
    W = rng.exponential(size=(n, n)) * (1 - np.eye(n)) + 3 * np.roll(np.eye(n), 1, axis=1)
    W /= W.sum(axis=1, keepdims=True)
    assert np.abs(np.linalg.eigvals(W).imag).max() > 0.1
    return W


def regressors(periods, n, seed=0):
    """Three regressors, of which the second is common to all units."""
    X = np.random.default_rng(seed).normal(size=(periods, n, 3))
    X[..., 1] = X[:, :1, 1]
    return X


def with_dynamics(values, dynamic, gain=0.04):
    """Static natural values turned into params. Each dynamic parameter gets its own gain and persistence."""
    params = dict(values)
    inverse_links = {"rho": np.arctanh, "lam": np.arctanh, "sigma2": np.log, "gamma": np.log}
    for k, name in enumerate(dynamic):
        params[f"{name}_level"] = inverse_links.get(name, np.asarray)(params.pop(name))
        params[f"{name}_gain"], params[f"{name}_persistence"] = gain * (1 + k / 4), 0.9 - k / 10
    return params


def regression_values(n, errors="normal", intercept="common", variance="common"):
    values = {"rho": 0.45, "beta": np.array([0.8, -0.5, 0.3])}
    values["sigma2"] = np.linspace(0.6, 1.8, n) if variance == "unit" else 1.3
    if intercept != "none":
        values["intercept"] = np.linspace(-0.5, 0.7, n) if intercept == "unit" else 0.4
    return values | ({"nu": 5.0} if errors == "t" else {})

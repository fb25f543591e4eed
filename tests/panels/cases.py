"""Regional panels from known models, made without the package."""

import numpy as np

import spatialjax as sj
from benchmarks.panel_calibration import lattice


def rook(rows, columns):
    links = lattice(rows, columns).toarray()
    return links / links.sum(axis=1, keepdims=True)


def simulated(W, dates, seed=0, *, rho=0.4, lag=0.0, spatial_lag=0.0, theta=0.0, serial=0.0, time=1.0):
    """Two regressors with slopes 1 and -0.5, of which the first has the spatial lag `theta`."""
    rng, n, total = np.random.default_rng(seed), len(W), dates + 40
    effects, shocks, multiplier = (
        rng.normal(size=n),
        time * rng.normal(size=total),
        np.linalg.inv(np.eye(n) - rho * W),
    )
    noise, y = rng.normal(size=(total, n, 3)), np.zeros((total, n))
    for t in range(1, total):
        noise[t] += serial * noise[t - 1]
        x = noise[t, :, :2] + effects[:, None]
        mean = x @ [1.0, -0.5] + theta * W @ x[:, 0] + lag * y[t - 1] + spatial_lag * W @ y[t - 1]
        y[t] = multiplier @ (mean + effects + noise[t, :, 2]) + shocks[t]
    first = -dates - bool(lag)
    panel = sj.Panel.from_arrays(y[first:], (noise[..., :2] + effects[:, None])[first:], names=["a", "b"])
    return panel.with_lags(1) if lag else panel


def changed(panel, y=None, X=None):
    return sj.Panel.from_arrays(panel.y if y is None else y, panel.X if X is None else X, names=panel.names)


def dummies(dates, units, intercept):
    blocks = {"unit": np.tile(np.eye(units), (dates, 1)), "time": np.repeat(np.eye(dates), units, axis=0)}
    blocks |= {"both": np.hstack([*blocks.values()]), "common": np.ones((dates * units, 1))}
    return blocks.get(intercept, np.zeros((dates * units, 0)))

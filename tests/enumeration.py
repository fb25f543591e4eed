"""The posterior of a small panel, summed over all graphs with dense matrices and no code of the package."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def all_graphs(size, symmetric):
    cells = [(i, j) for i in range(size) for j in range(size) if (i < j if symmetric else i != j)]
    for bits in itertools.product((0.0, 1.0), repeat=len(cells)):
        graph = np.zeros((size, size))
        graph[tuple(zip(*cells, strict=True))] = bits
        yield graph + graph.T if symmetric else graph


def standardised(graph):
    return graph / np.maximum(graph.sum(axis=-1, keepdims=True), 1)


def dummies(dates, size, intercept):
    units, times = np.tile(np.eye(size), (dates, 1)), np.repeat(np.eye(dates), size, axis=0)
    blocks = {
        "common": [np.ones((dates * size, 1))],
        "unit": [units],
        "time": [times],
        "both": [units, times],
    }
    return np.hstack([np.zeros((dates * size, 0)), *blocks.get(intercept, [])])


def given_weights(y, X, W, model, top):
    """The log marginal likelihood, and the posterior means of rho, sigma2 and the coefficients."""
    lag, size = model.time_lag, y.shape[1]
    source, y, X = (
        y[: len(y) - lag].ravel(),
        y[lag:].ravel(),
        X[lag:].reshape(-1, X.shape[2]) if X.size else None,
    )
    dates = len(y) // size
    X = np.zeros((len(y), 0)) if X is None else X
    big = np.kron(np.eye(dates), W)
    slopes = X if model.form in ("lag", "error") else np.hstack([X, big @ X])
    Z = np.hstack([slopes, dummies(dates, size, model.intercept)])
    count, rest = slopes.shape[1], Z.shape[1] - slopes.shape[1]
    mean = np.r_[np.broadcast_to(model.slope_mean, count), np.zeros(rest)]
    variance = np.r_[np.broadcast_to(model.slope_variance, count), np.full(rest, model.effect_variance)]

    low, high = model.rho_range
    nodes, masses = np.polynomial.legendre.leggauss(48)
    top = min(high, top)
    rho = low + (top - low) * (nodes + 1) / 2
    log_rho = np.log(masses * (top - low) / 2) + stats.beta.logpdf(rho, *model.rho_prior, low, high - low)
    if model.form == "slx":
        rho, log_rho = np.zeros(1), np.zeros(1)
    sigma2 = np.exp(np.linspace(-6, 5, 111))
    log_sigma2 = stats.invgamma.logpdf(sigma2, model.sigma2_prior[0], scale=model.sigma2_prior[1]) + np.log(
        sigma2
    )

    A = np.eye(len(y)) - rho[:, None, None] * big
    design = A @ Z if "error" in model.form else np.broadcast_to(Z, (len(rho), *Z.shape))
    if model.correction and "error" not in model.form and model.intercept in ("time", "both"):
        # Time effects are outside the filter, and beside unit effects they sum to zero.
        times = Z[:, -dates:] - (model.intercept == "both") / dates
        design = np.concatenate([design[..., :-dates], A @ times], axis=2)
    lost = (model.correction and model.intercept in ("unit", "both")) / dates
    left = (A @ y if "error" in model.form else y - np.outer(rho, big @ source)) - design @ mean
    values, vectors = np.linalg.eigh(design * variance @ design.transpose(0, 2, 1))
    rotated, spread = np.einsum("rij,ri->rj", vectors, left), values[:, None, :] + sigma2[None, :, None]
    log_joint = -0.5 * (np.log(spread) + rotated[:, None, :] ** 2 / spread).sum(axis=2)
    log_joint += (log_rho + (0 if lag else (1 - lost) * np.linalg.slogdet(A)[1]))[:, None] + log_sigma2
    evidence = logsumexp(log_joint)
    share = np.exp(log_joint - evidence)
    pulled = np.einsum("rs,rsj->rj", share, rotated[:, None, :] / spread)
    coefficients = mean + variance * np.einsum("rip,ri->p", design, np.einsum("rij,rj->ri", vectors, pulled))
    return evidence, np.r_[share.sum(axis=1) @ rho, share.sum(axis=0) @ sigma2, coefficients]


def exact_posterior(y, X, model, row_prior):
    """Inclusion probabilities, and the means of `given_weights`. `row_prior(i, row)` is a prior weight."""
    graphs, logs, means = [], [], []
    for graph in all_graphs(y.shape[1], model.symmetric):
        prior = np.prod([row_prior(i, row) for i, row in enumerate(graph)]) ** (0.5 if model.symmetric else 1)
        W = standardised(graph) if model.normalize == "row" else graph
        if prior == 0 or (model.identify and np.ptp(np.diag(W @ W)) < 1e-9):
            continue
        size = W.sum(axis=1).max() if model.identify else np.abs(np.linalg.eigvals(W)).max()
        evidence, mean = given_weights(y, X, W, model, 1 / max(size, 1e-9))
        graphs.append(graph), logs.append(evidence + np.log(prior)), means.append(mean)
    share = np.exp(logs - logsumexp(logs))
    return np.tensordot(share, graphs, 1), share @ np.array(means)

"""Small panels and priors, and the comparison of a run with full enumeration."""

import warnings
from math import comb

import numpy as np
import pandas as pd
from scipy.special import beta

import spatialjax as sj
from tests.enumeration import exact_posterior, standardised

FORMS = {name: {"form": name} for name in ("lag", "durbin", "error", "durbin_error", "slx")}
FORMS["delayed"] = {"form": "lag", "time_lag": 1}


def small_panel(size, dates=6, regressors=1, seed=0):
    rng = np.random.default_rng(seed)
    ring = np.roll(np.eye(size), 1, axis=1)
    ring[0, 2] = 1
    W, X = standardised(ring), rng.normal(size=(dates, size, regressors))
    mean = (
        X.sum(axis=2) + 0.5 * X.sum(axis=2) @ W.T + rng.normal(size=size) + 0.5 * rng.normal(size=(dates, 1))
    )
    y = (mean + rng.normal(size=(dates, size))) @ np.linalg.inv(np.eye(size) - 0.4 * W).T
    return sj.Panel.from_arrays(y, X, units=list("abcdefghij"[:size]))


def priors(size, symmetric):
    """Each prior, with a row's prior weight written out separately."""
    matrix = np.random.default_rng(1).uniform(0.2, 0.8, (size, size))
    matrix[0, 1], matrix[0, 2] = 1, 0
    matrix = np.triu(matrix, 1) + np.triu(matrix, 1).T if symmetric else matrix * (1 - np.eye(size))
    labelled = pd.DataFrame(matrix, *[list("abcdefghij"[:size])] * 2)
    weights = [1.0, 3.0, 0.5, 2.0][:size]

    def independent(chances):
        return lambda i, row: np.prod(np.where(row > 0, chances[i], 1 - chances[i]))

    def sparse(i, row):
        return beta(1 + row.sum(), (size - 1 - 0.8) / 0.8 + size - 1 - row.sum())

    def counted(table):
        return lambda i, row: table[int(row.sum())] / comb(size - 1, int(row.sum()))

    return {
        "scalar": (sj.Bernoulli(0.3), independent(0.3 * (1 - np.eye(size)))),
        "matrix": (sj.Bernoulli(labelled), independent(matrix)),
        "sparse": (sj.BetaBinomial(0.8), sparse),
        "weights": (sj.NeighbourCount(weights), counted(weights)),
        "product": (
            sj.Bernoulli(labelled) * sj.BetaBinomial(0.8) * sj.NeighbourCount(minimum=1, maximum=2),
            lambda i, row: independent(matrix)(i, row) * sparse(i, row) * (1 <= row.sum() <= 2),
        ),
        "one": (sj.NeighbourCount(minimum=1, maximum=1), lambda i, row: row.sum() == 1),
        "gap": (sj.NeighbourCount([1, 0, 2]), counted([1, 0, 2, 0])),
    }


def z_scores(draws, truth):
    """Errors of the means in units of their standard errors, from ten batches a chain."""
    batches = draws.reshape(10 * len(draws), -1, *draws.shape[2:]).mean(axis=1)
    error = np.hypot(batches.std(axis=0, ddof=1) / np.sqrt(len(batches)), 1e-4)
    return (batches.mean(axis=0) - truth) / error, error


def compare_with_enumeration(prior, size, draws, regressors=1, **options):
    """Assert agreement of every inclusion probability and mean. Returns the largest z and error."""
    panel = small_panel(size, regressors=regressors)
    link_prior, row_prior = priors(size, options.get("symmetric", False))[prior]
    mild = {"slope_mean": 0.2, "slope_variance": 2, "effect_variance": 1.5, "sigma2_prior": (2, 1.5)}
    model = sj.BayesianWeights(link_prior, **(mild | options))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.BoundWarning)
        warnings.simplefilter("ignore", sj.BiasWarning)
        post = model.sample(panel, 0, chains=4, warmup=300, draws=draws, graphs=True)
    inclusion, means = exact_posterior(panel.y, panel.X, model, row_prior)

    count, dates = len(post._slope_names), len(panel.times) - model.time_lag
    effects, slopes = means[2 + count :], means[2 : 2 + count]
    level = effects[-dates:].mean() if model.intercept == "both" and not model.correction else 0
    truth = {"links": inclusion, "rho": means[0], "sigma2": means[1]}
    truth |= {"beta": slopes[:regressors], "theta": slopes[regressors:]}
    truth |= {"intercept": effects[:size] + level, "time_effects": effects[-dates:] - level}
    found = {name: z_scores(post.draws[name], truth[name]) for name in truth if name in post.draws}
    for name, (z, _) in found.items():
        # With 39 degrees of freedom, a true mean lies beyond this once in 80,000 comparisons.
        assert np.abs(z).max() < 5, (name, z)
    assert found["links"][1].max() < 0.02
    np.testing.assert_allclose(post.inclusion, post.draws["links"].mean(axis=(0, 1)))
    return max(np.abs(z).max() for z, _ in found.values()), np.abs(
        post.inclusion.to_numpy() - inclusion
    ).max()

"""Fixed effects under a W that changes by date."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import spatialjax as sj
from tests.cases import directed
from tests.panels.cases import changed, dummies, rook, simulated

N, T = 6, 5
STACK = np.stack([directed(N, t) * np.random.default_rng(t).uniform(0.3, 1, (N, 1)) for t in range(T)])
PANEL, P = simulated(directed(N), T, time=30.0), {"rho": 0.4, "beta": np.array([1.0, -0.5]), "sigma2": 1.3}
MULTIPLIER = linalg.block_diag(*np.linalg.inv(np.eye(N) - 0.4 * STACK))
CONTRASTS = np.kron(np.eye(T), linalg.helmert(N))


@pytest.mark.parametrize("missing", ["refuse", "marginalize"])
def test_the_lag_form_has_the_likelihood_of_inside_dummies(missing):
    left = CONTRASTS @ (PANEL.y.ravel() - MULTIPLIER @ (PANEL.X @ P["beta"]).ravel())
    covariance, D = (
        1.3 * CONTRASTS @ MULTIPLIER @ MULTIPLIER.T @ CONTRASTS.T,
        CONTRASTS @ MULTIPLIER @ dummies(T, N, "unit"),
    )
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    left -= D @ np.linalg.lstsq(white @ D, white @ left)[0]
    model = sj.SpatialScore(sj.Weights(STACK, "none"), dynamic=(), intercept="both", missing=missing)
    for shift in (0, 1000):
        assert_allclose(
            model.loglik(P, changed(PANEL, PANEL.y + shift)),
            stats.multivariate_normal(cov=covariance).logpdf(left),
            rtol=1e-9,
        )


@pytest.mark.parametrize("intercept", ["unit", "both"])
def test_the_corrected_error_form_has_the_likelihood_of_the_transformed_data(intercept):
    F = np.kron(linalg.helmert(T), linalg.helmert(N) if intercept == "both" else np.eye(N))
    dense = stats.multivariate_normal(cov=1.3 * F @ MULTIPLIER @ MULTIPLIER.T @ F.T)
    model = sj.SpatialScore(sj.Weights(STACK, "none"), "error", (), intercept=intercept, correction=True)
    assert_allclose(
        model.loglik(P, PANEL), dense.logpdf(F @ (PANEL.y - PANEL.X @ P["beta"]).ravel()), rtol=1e-9
    )


def test_the_correction_for_lags_warns_if_the_links_turn_over():
    W, orders = rook(6, 6), [np.random.default_rng(t).permutation(36) for t in range(12)]
    model = sj.SpatialScore(
        sj.Weights([W[np.ix_(one, one)] for one in orders]), dynamic=(), intercept="both", correction=True
    )
    with pytest.warns(sj.BiasWarning, match=r"About 8\d% of W changes"):
        model.fit(simulated(W, 12, rho=0.0, lag=0.3))

"""The quadrature filter against particles, exact integrals and itself."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import spatialjax as sj
from tests.cases import directed, regressors
from tests.dense import differences

N, T = 8, 300
W, X = directed(N), regressors(T, N)
WEIGHTS = sj.Weights(W)
TRUTH = {"rho_level": 0.6, "rho_sd": 0.12, "rho_persistence": 0.95, "intercept": 0.2, "sigma2": 1.0}
TRUTH |= {"beta": np.array([0.8, -0.5, 0.3])}
MODEL = sj.LatentSpatial(WEIGHTS)
SPREAD = 0.12 / np.sqrt(1 - 0.95**2)


@pytest.fixture(scope="module")
def simulated():
    return MODEL.simulate(TRUTH, jax.random.key(0), T, X=X)


def log_densities(f, y, x):
    rho = np.tanh(f)
    errors = (y - 0.2 - x @ TRUTH["beta"])[None] - np.outer(rho, W @ y)
    return (
        np.log(np.polyval(np.poly(W).real[::-1], rho))
        - (errors**2).sum(axis=1) / 2
        - N / 2 * np.log(2 * np.pi)
    )


def test_the_likelihood_converges_as_the_grid_is_refined(simulated):
    values = [
        sj.LatentSpatial(WEIGHTS, nodes=nodes).loglik(TRUTH, simulated[0]) for nodes in (25, 40, 60, 150, 600)
    ]
    errors = np.abs(np.array(values[:-1]) - values[-1])
    print("errors at 25, 40, 60 and 150 nodes:", errors)
    assert (np.diff(errors) < 0).all()
    assert errors[-1] < 1e-8
    assert sj.LatentSpatial(WEIGHTS, nodes=25).filter(TRUTH, simulated[0]).status.code == sj.Code.COARSE_GRID
    assert MODEL.filter(TRUTH, simulated[0]).status.ok


@pytest.mark.slow
def test_the_filter_agrees_with_a_large_particle_filter(simulated):
    panel, rng, size = simulated[0][:50], np.random.default_rng(0), 200_000
    y, runs = np.asarray(panel.y), []
    for _ in range(12):
        f, total, means = 0.6 + SPREAD * rng.normal(size=size), 0.0, []
        for t in range(50):
            weights = np.exp(log_densities(f, y[t], X[t]))
            total += np.log(weights.mean())
            means.append(weights @ np.tanh(f) / weights.sum())
            f = (
                0.6
                + 0.95 * (rng.choice(f, size, p=weights / weights.sum()) - 0.6)
                + 0.12 * rng.normal(size=size)
            )
        runs.append([total, *means[::7]])
    result = MODEL.filter(TRUTH, panel)
    errors = np.mean(runs, axis=0) - np.append(result.loglik, result.paths["rho"][::7])
    print("log-likelihood minus the particles'", -errors[0], "+-", stats.sem(runs)[0])
    assert (np.abs(errors) < stats.t(11).ppf(0.9999) * stats.sem(runs)).all()
    assert stats.sem(runs)[0] < 0.05


def test_three_dates_agree_with_a_triple_integral(simulated):
    panel, (nodes, masses) = simulated[0][:3], np.polynomial.hermite_e.hermegauss(60)
    shocks = np.stack(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1)
    states = 0.6 + SPREAD * np.linalg.cholesky(0.95 ** np.abs(np.subtract.outer(range(3), range(3)))) @ shocks
    weights = np.prod(np.meshgrid(*[masses / masses.sum()] * 3), axis=0).ravel()
    weights *= np.exp(sum(log_densities(states[t], np.asarray(panel.y[t]), X[t]) for t in range(3)))
    result = MODEL.filter(TRUTH, panel)
    assert_allclose(result.loglik, np.log(weights.sum()), rtol=1e-7)
    assert_allclose(result.paths["rho_smoothed"], np.tanh(states) @ weights / weights.sum(), rtol=1e-6)


def test_without_noise_it_is_the_static_model(simulated):
    static = {name: value for name, value in TRUTH.items() if "rho" not in name} | {
        "rho": np.tanh(0.6),
        "nu": 5.0,
    }
    expected = sj.SpatialScore(WEIGHTS, "error", (), "t").loglik(static, simulated[0])
    assert_allclose(
        sj.LatentSpatial(WEIGHTS, "error", "t").loglik(TRUTH | {"rho_sd": 0.0, "nu": 5.0}, simulated[0]),
        expected,
        rtol=1e-13,
    )


def test_gradient_and_resuming(simulated):
    point, unravel = ravel_pytree(TRUTH)
    loglik = jax.jit(lambda z: MODEL.loglik(unravel(z), simulated[0]))
    assert_allclose(jax.grad(loglik)(point), differences(loglik, point), rtol=1e-6)
    first = MODEL.filter(TRUTH, simulated[0][:150])
    assert_allclose(
        first.loglik + MODEL.filter(TRUTH, simulated[0][150:], state=first.state).loglik,
        loglik(point),
        rtol=1e-13,
    )


def test_the_fit_refines_its_grid_and_its_bands_hold_the_true_path(simulated):
    panel, paths = simulated
    fit = sj.LatentSpatial(WEIGHTS, nodes=50).fit(panel, starts=1)
    assert fit.converged
    assert fit.model.nodes > 50
    assert_allclose(
        fit.loglik, sj.LatentSpatial(WEIGHTS, nodes=600).loglik(fit.params, panel), rtol=0, atol=1e-5
    )
    assert 0 < 2 * (fit.loglik - MODEL.loglik(TRUTH, panel)) < stats.chi2(fit.nparams).ppf(0.999)
    for name in fit.paths:
        bands = fit.bands(name, 0.9)
        assert (
            0.8
            < np.mean((bands.lower < np.asarray(paths["rho"])) & (bands.upper > np.asarray(paths["rho"])))
            < 0.98
        )
    p, first = fit.params, fit.bands("rho_predicted", 0.8).to_frame().iloc[0]
    prior = stats.norm(p["rho_level"], p["rho_sd"] / np.sqrt(1 - p["rho_persistence"] ** 2))
    assert_allclose(first[["lower", "upper"]], np.tanh(prior.interval(0.8)), atol=1e-5)
    assert len(fit.plot().axes) == 2
    pyplot.close("all")

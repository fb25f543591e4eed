"""Fits of DistanceDecay, and what they imply by date."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spatialjax as sj
from benchmarks import uk_house_prices
from tests.dense import decay_matrix

N, T = 12, 400
UNITS, TIMES = [f"u{i}" for i in range(N)], pd.period_range("1920Q1", periods=T, freq="Q")
POINTS = np.random.default_rng(1).uniform(0, 4, size=(N, 2))
DISTANCES = sj.Distances.from_coordinates(POINTS, units=UNITS)
MODEL = sj.DistanceDecay(DISTANCES, normalize="row", errors="t")
TRUTH = {"rho": 0.7, "gamma_level": 0.5, "gamma_gain": 0.1, "gamma_persistence": 0.95}
TRUTH |= {"intercept": 0.3, "beta": np.array([0.5]), "sigma2": 1.0, "nu": 6.0}
X = np.random.default_rng(2).normal(1.0, size=(T, N, 1))


def draw(**changes):
    return MODEL.simulate(TRUTH | changes, jax.random.key(0), T, X=X, times=TIMES)[0]


@pytest.fixture(scope="module")
def fit():
    with jax.enable_x64(True):
        panel = draw()
    with jax.enable_x64(False):
        return MODEL.fit(panel)


def test_parameters_are_recovered_and_the_likelihood_is_the_direct_one(fit):
    direct = sj.DistanceDecay(DISTANCES, normalize="row", errors="t", method="direct")
    assert fit.converged
    assert fit.model.method == "auto"
    assert fit.loglik == direct.loglik(fit.params, fit.panel)
    assert 0 < 2 * (fit.loglik - direct.loglik(TRUTH, fit.panel)) < stats.chi2(fit.nparams).ppf(0.999)


def test_metres_and_kilometres_give_the_same_fit(fit, compilations):
    metres = sj.Distances.from_coordinates(1000 * POINTS, units=UNITS)
    again = sj.DistanceDecay(metres, normalize="row", errors="t").fit(fit.panel)
    assert not compilations
    assert_allclose(again.loglik, fit.loglik, rtol=1e-12)
    assert_allclose(1000 * again.paths["gamma"], fit.paths["gamma"], rtol=1e-6)
    assert_allclose(again.std_errors["gamma_level"], fit.std_errors["gamma_level"], rtol=1e-5)


@pytest.mark.slow
def test_fit_widens_a_table_that_is_too_narrow(fit):
    model = sj.DistanceDecay(DISTANCES, normalize="row", errors="t", gamma_range=(0.5, 1.2))
    assert model.loglik(fit.params, fit.panel) == -np.inf
    again = model.fit(fit.panel, starts=1)
    assert again.converged
    assert again.model.gamma_range[1] > fit.paths["gamma"].max()
    assert_allclose(again.loglik, fit.loglik, rtol=1e-11)


def test_without_dependence_gamma_is_said_to_be_unidentified():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sj.DistanceDecay(DISTANCES, dynamic=()).fit(draw(rho=0.0, gamma_gain=0.0, nu=1e3))
    assert sj.IdentificationWarning in [warning.category for warning in caught]
    assert "gamma is not identified" in str(fit.summary())


def test_outputs_by_date_match_numpy(fit):
    p, t = fit.params, 123
    date = TIMES[t]
    W = decay_matrix(fit.paths["gamma"].iloc[t], DISTANCES.matrix, "exponential", "row")
    Z = np.linalg.inv(np.eye(N) - p["rho"] * W)
    covariance = Z @ Z.T * p["sigma2"] * p["nu"] / (p["nu"] - 2)
    R = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    with jax.enable_x64(False):
        assert_allclose(fit.weights().loc[date], W, rtol=1e-10)
    assert_allclose(fit.means().loc[date], Z @ (p["intercept"] + X[t] @ p["beta"]), rtol=1e-10)
    assert_allclose(fit.variances([date]).loc[date, UNITS], np.diag(covariance), rtol=1e-10)
    assert_allclose(fit.correlations(date).loc[UNITS, UNITS], R, rtol=1e-10)
    assert_allclose(
        fit.association(slice("1950", "1951"))[date], 1 - 1 / np.linalg.eigvalsh(R)[-1], rtol=1e-10
    )
    effects = fit.neighbourhood_effects("u3", orders=3, dates=date)
    assert_allclose(
        effects.loc[[1, 2, 3]], [np.linalg.matrix_power(p["rho"] * W, k)[:, 3] for k in (1, 2, 3)], rtol=1e-10
    )


@pytest.mark.parametrize(("risk", "power"), [("variance", 1), ("sd", 0.5)])
def test_the_long_run_objective_matches_numpy(fit, risk, power):
    p = fit.params
    Z = np.linalg.inv(np.eye(N) - p["rho"] * decay_matrix(2.5, DISTANCES.matrix, "exponential", "row"))
    variance = np.sum(Z**2, axis=1) * p["sigma2"] * p["nu"] / (p["nu"] - 2)
    expected = -Z @ (p["intercept"] + X.mean(axis=0) @ p["beta"]) / variance**power
    assert_allclose(fit.objective([1.0, 2.5], risk=risk).loc[2.5], expected, rtol=1e-10)


def test_unknown_units_and_dates_are_named(fit):
    with pytest.raises(sj.InputError, match="Did you mean 'u3'"):
        fit.neighbourhood_effects("U3")
    with pytest.raises(sj.InputError, match="runs from 1920Q1 to 2019Q4"):
        fit.weights("1850Q1")


@pytest.mark.slow
def test_the_six_uk_specifications_are_certified_and_nest(data_folder):
    fits = uk_house_prices.fit_all(data_folder)
    assert all(fit.converged for fit in fits.values())
    table = np.array([fit.loglik for fit in fits.values()]).reshape(2, 3)
    assert (np.diff(table, axis=0) >= 0).all() and (np.diff(table, axis=1) >= 0).all()

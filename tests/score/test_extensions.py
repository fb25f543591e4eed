"""Varying coefficients, the mean factor, the model without W, and missing observations."""

import chex
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats

import spatialjax as sj
from benchmarks import real_panels
from tests.cases import directed, regression_values, regressors, with_dynamics
from tests.dense import decay_filter, dense_filter, differences, spatial_filter

N, T = 5, 30
X, W = regressors(T, N), directed(N)
Y = np.random.default_rng(5).standard_t(6, size=(T, N)) + X[..., 0]
GAPS = np.where(np.random.default_rng(6).uniform(size=(T, N)) < 0.15, np.nan, Y)
GAPS[4], GAPS[9, 1:] = np.nan, np.nan
LOADINGS = np.array([1.5, -1.0, 0.5, 1.0, 0.5]) / np.sqrt(0.95)
EVERYTHING = ("rho", "sigma2", "theta", "factor")


def parameters(form, dynamic, errors):
    values = regression_values(N, errors, variance="unit")
    values |= {"theta": np.array([0.2, -0.4])} if form == "durbin" else {}
    values |= {"factor": 0.0, "loadings": LOADINGS} if "factor" in dynamic else {}
    left_out = ("factor_level", "rho" if form == "none" else "")
    return {name: value for name, value in with_dynamics(values, dynamic).items() if name not in left_out}


@pytest.mark.parametrize(
    ("form", "dynamic", "errors", "scaling", "varying", "gaps"),
    [
        ("durbin", EVERYTHING, "t", "unit", "x3", False),
        ("durbin", EVERYTHING, "t", "sqrt", "x3", True),
        ("lag", ("rho", "beta"), "normal", "inverse", ["x1", "x2"], False),
        ("lag", ("rho", "factor"), "t", "sqrt", None, False),
        ("error", ("rho", "sigma2", "factor"), "t", "inverse", None, False),
        ("none", ("sigma2", "factor"), "t", "unit", None, False),
        ("lag", ("rho",), "normal", "unit", None, True),
        ("error", (), "t", "unit", None, True),
    ],
)
def test_extensions_match_dense_numpy(form, dynamic, errors, scaling, varying, gaps):
    y, params = GAPS if gaps else Y, parameters(form, dynamic, errors)
    options = {"variance": "unit", "varying": varying, "missing": "marginalize" if gaps else "refuse"}
    result = sj.SpatialScore(sj.Weights(W), form, dynamic, errors, scaling, **options).filter(
        params, sj.Panel.from_arrays(y, X)
    )
    masks = {"theta": np.array([0, 1]), "beta": np.array([1, 1, 0])}
    loglik, paths, _ = spatial_filter(params, y, X, W, form, dynamic, scaling, masks)
    assert_allclose(result.loglik, loglik, rtol=1e-11)
    chex.assert_trees_all_close({name: result.paths[name] for name in dynamic}, paths, rtol=1e-8, atol=1e-11)


def test_gaps_in_the_distance_decay_model_match_dense_numpy():
    distances = sj.Distances.from_coordinates(np.random.default_rng(0).uniform(0, 3, size=(N, 2)))
    params = with_dynamics(regression_values(N, "t") | {"gamma": 1.0}, ("gamma",))
    value = sj.DistanceDecay(distances, errors="t", missing="marginalize").loglik(
        params, sj.Panel.from_arrays(GAPS, X)
    )
    assert_allclose(value, decay_filter(params, GAPS, X, distances.matrix)[0], rtol=1e-11)


def test_gaps_in_a_users_law_match_dense_numpy():
    law = sj.StudentT(lambda p, x: (p["mean"], p["sigma2"]), nu="df")
    declared = {"mean": sj.Real(), "sigma2": sj.Positive(), "df": sj.Positive(5.0)}
    model = sj.ScoreModel(law, declared, "mean", "inverse", missing="marginalize")
    params = with_dynamics({"mean": 0.1, "sigma2": 2.0}, ("mean",))
    expected = dense_filter(
        params | {"nu": 4.0},
        GAPS,
        lambda p, t: (np.ones(N) * p["mean"], 2.0 * np.eye(N)),
        {},
        {"mean": ()},
        "inverse",
    )
    assert_allclose(model.loglik(params | {"df": 4.0}, sj.Panel.from_arrays(GAPS)), expected[0], rtol=1e-11)


def test_the_gradient_with_traced_gaps_matches_finite_differences():
    model = sj.SpatialScore(
        sj.Weights(W), dynamic=("rho", "factor"), errors="t", variance="unit", missing="marginalize"
    )
    point, unravel = ravel_pytree(parameters("lag", model.dynamic, "t"))
    both = jax.jit(jax.value_and_grad(lambda z, y: model.loglik(unravel(z), sj.Panel.from_arrays(y, X))))
    assert_allclose(
        both(point, GAPS)[1], differences(lambda z: both(z, GAPS)[0], point), rtol=1e-6, atol=1e-7
    )


def assert_recovers(fit, truth):
    assert fit.converged
    assert 0 < 2 * (fit.loglik - fit.model.loglik(truth, fit.panel)) < stats.chi2(fit.nparams).ppf(0.999)


@pytest.mark.slow
def test_a_fit_with_gaps_recovers_the_truth_and_its_residuals_are_standard():
    model = sj.SpatialScore(sj.Weights(W), variance="unit", missing="marginalize")
    truth, x = parameters("lag", ("rho",), "normal"), regressors(800, N)
    y = np.array(model.simulate(truth, jax.random.key(0), 800, X=x)[0].y)
    y[np.random.default_rng(0).uniform(size=y.shape) < 0.25] = np.nan
    fit = model.fit(sj.Panel.from_arrays(y, x), starts=1)
    assert_recovers(fit, truth)
    assert "marginalised" in str(fit.summary())
    residuals = fit.residuals("standardized").to_numpy()
    assert (np.isnan(residuals) == np.isnan(y)).all()
    assert stats.kstest(residuals[np.isnan(y).any(axis=1) & ~np.isnan(y[:, 0]), 0], "norm").pvalue > 1e-3


def test_the_factors_normalisation_equals_fixing_one_loading():
    model = sj.SpatialScore(sj.Weights(W), "none", "factor", variance="unit")
    truth = parameters("none", ("factor",), "normal") | {"factor_gain": 0.1}
    panel, _ = model.simulate(truth, jax.random.key(0), 800, X=regressors(800, N))
    fit = model.fit(panel, covariance="hessian")
    assert_recovers(fit, truth)
    loadings = fit.params["loadings"]
    assert np.mean(loadings**2) == pytest.approx(1, abs=1e-12)
    assert loadings.sum() > 0
    assert_allclose(
        model.fit(panel, fit.params | {"loadings": -3 * loadings}).params["loadings"], loadings, rtol=1e-5
    )

    pinned = model.fit(panel, fixed={"loadings": {0: 1.0}}, covariance="hessian")
    assert (pinned.nparams, pinned.loglik) == (fit.nparams, pytest.approx(fit.loglik, abs=1e-7))
    rows = [f"loadings[{i}]" for i in range(N)]
    ratios = (np.eye(N) - np.outer(loadings / loadings[0], np.eye(N)[0])) / loadings[0]
    for kind in ("hessian", "opg", "sandwich"):
        expected = (ratios @ fit.covariance(kind).loc[rows, rows].to_numpy() @ ratios.T)[1:, 1:]
        assert_allclose(pinned.covariance(kind).loc[rows[1:], rows[1:]], expected, rtol=1e-3, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "dynamic"), [("durbin", EVERYTHING), ("error", ("rho", "sigma2", "beta"))])
def test_combined_extensions_are_recovered(form, dynamic):
    model = sj.SpatialScore(sj.Weights(W), form, dynamic, "t", variance="unit", varying="x3")
    truth = parameters(form, dynamic, "t") | {"sigma2_gain": 0.2}
    assert_recovers(
        model.fit(model.simulate(truth, jax.random.key(0), 3000, X=regressors(3000, N))[0]), truth
    )


@pytest.mark.slow
def test_policy_rates_get_a_message_about_their_zeros_and_a_fit_without_them(data_folder):
    everyone, active = real_panels.policy_rates(data_folder)
    assert "y is exactly 0 at 97% of the dates" in everyone.notes[0]
    assert active.converged
    assert not any("exactly" in note for note in active.notes)


@pytest.mark.slow
def test_the_full_model_on_stock_indices_is_certified_and_beats_those_that_it_nests(data_folder):
    table = real_panels.stock_indices(data_folder).table()
    assert table["converged"].all()
    assert table["loglik"].idxmax() == "full"

"""Real data against other software, and what must not change a fit."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialjax as sj

REFERENCE = json.loads(Path(__file__).with_name("us_income.json").read_text())
STATIC = {
    "pooled_lag": {},
    "pooled_durbin": {"form": "durbin"},
    "pooled_error": {"form": "error"},
    "unit_fe_lag": {"intercept": "unit"},
}


def expected_errors(fit, W, form):
    """Standard errors from the Gaussian expected information, as spreg reports them."""
    p, X, n = fit.params, fit.panel.X, len(W)
    unit = np.ndim(p["intercept"]) == 1
    design = np.concatenate([X, W @ X], axis=2) if form == "durbin" else X
    design = (
        design - design.mean(axis=0) if unit else np.concatenate([np.ones((*X.shape[:2], 1)), design], axis=2)
    )
    slopes = np.hstack([[] if unit else p["intercept"], p["beta"], p.get("theta", [])])
    A = np.eye(n) - p["rho"] * W
    G = W @ np.linalg.inv(A)
    lagged = np.zeros((*X.shape[:2], 1)) if form == "error" else G @ (design @ slopes)[..., None]
    columns = np.concatenate([A @ design if form == "error" else design, lagged], axis=2).reshape(
        len(X) * n, -1
    )
    information = np.pad(columns.T @ columns / p["sigma2"], (0, 1))
    cross = np.trace(G) / p["sigma2"]
    information[-2:, -2:] += len(X) * np.array(
        [[np.sum(G * (G + G.T)), cross], [cross, n / 2 / p["sigma2"] ** 2]]
    )
    return np.sqrt(np.diag(np.linalg.inv(information)))


@pytest.mark.parametrize("case", STATIC)
def test_static_fits_match_spreg(income, case):
    (panel, weights), known = income, REFERENCE["static"][case]
    model = sj.SpatialScore(weights, dynamic=(), **STATIC[case])
    fit = model.fit(panel, covariance="hessian")
    p = fit.params
    assert fit.converged
    assert abs(fit.loglik - known["loglik"]) < 1e-6
    assert abs(model.loglik(p, panel) - known["loglik"]) < 1e-6
    expected = np.hstack([known.get("fixed_effects_exact", []), known["beta"], known["rho"], known["sigma2"]])
    found = np.hstack([p["intercept"], p["beta"], p.get("theta", []), p["rho"], p["sigma2"]])
    assert_allclose(found, expected, rtol=0, atol=1e-5)

    errors = np.hstack([known["se_beta"], known["se_rho"], known["se_sigma2"]])
    assert_allclose(expected_errors(fit, weights.matrix, model.form), errors, rtol=1e-5)
    found = fit.impacts(1980).loc["lagged"]
    assert_allclose(found, [known["impacts_exact"][kind] for kind in found.index], rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("errors", "extra", "key"), [("normal", {}, "loglik_normal"), ("t", {"nu": 5}, "loglik_t_nu_5")]
)
def test_dynamic_loglik(income, errors, extra, key):
    panel, weights = income
    value = sj.SpatialScore(weights, errors=errors).loglik(REFERENCE["dynamic"]["at"] | extra, panel)
    assert abs(value - REFERENCE["dynamic"][key]) < 1e-8


@pytest.fixture(scope="module", params=["normal", "t"])
def fit(request, income):
    with jax.enable_x64(False):
        return sj.SpatialScore(income[1], errors=request.param).fit(income[0])


def test_default_fit_reaches_the_best_known_maximum(fit):
    assert fit.converged
    assert fit.loglik == pytest.approx(REFERENCE["dynamic"]["best_of_12_starts"][fit.model.errors], abs=5e-4)
    assert list(fit.paths["rho"].index) == list(range(1931, 2010))


def test_a_complete_start_is_the_only_one(income):
    """The normal likelihood has lower maxima where the gain is large."""
    start = {"rho_level": 1.6265, "rho_gain": 0.03725, "rho_persistence": 0.7139, "intercept": 0.8967}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.InvertibilityWarning)
        warnings.simplefilter("ignore", sj.BiasWarning)
        fit = sj.SpatialScore(income[1]).fit(income[0], start | {"beta": [0.0245], "sigma2": 11.45})
    assert fit.converged
    assert fit.loglik < REFERENCE["dynamic"]["best_of_12_starts"]["normal"] - 50


def test_the_second_known_maximum_is_the_unit_root(income):
    fit = sj.SpatialScore(income[1]).fit(income[0], fixed={"rho_persistence": 1.0})
    known = REFERENCE["dynamic"]["best_of_12_starts"]["normal_second_local_maximum"]
    assert fit.loglik == pytest.approx(known, abs=5e-4)


def test_shuffled_units_give_the_same_fit_without_compiling(fit, income, compilations):
    panel, weights = income
    order, other = (np.random.default_rng(seed).permutation(48) for seed in (0, 1))
    shuffled = sj.Panel.from_arrays(
        panel.y[:, order], panel.X[:, order], units=panel.units[order], names=["z"]
    )
    again = sj.SpatialScore(sj.Weights(weights.to_frame().iloc[other]), errors=fit.model.errors).fit(shuffled)
    assert not compilations
    assert_allclose(again.table().iloc[:, :2], fit.table().iloc[:, :2], rtol=1e-6)
    assert again.model.weights.units.equals(shuffled.units)
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations, "the counter must see a compilation"


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_units_of_y_carry_through(fit, income, scale):
    panel = income[0]
    again = fit.model.fit(sj.Panel.from_arrays(scale * panel.y, panel.X, units=panel.units))
    assert again.converged
    assert again.loglik == pytest.approx(fit.loglik - panel.y.size * np.log(scale), abs=1e-6)
    for name, value in fit.params.items():
        factor = scale ** {"intercept": 1, "beta": 1, "sigma2": 2}.get(name, 0)
        assert_allclose(again.params[name] / factor, value, rtol=1e-5)
        assert_allclose(again.std_errors[name] / factor, fit.std_errors[name], rtol=1e-4)


def test_a_fixed_gain_of_zero_is_the_static_fit(income):
    fit = sj.SpatialScore(income[1]).fit(income[0], fixed={"rho_gain": 0.0})
    assert fit.converged
    assert abs(fit.loglik - REFERENCE["static"]["pooled_lag"]["loglik"]) < 1e-6
    assert fit.table()["note"].iloc[:4].tolist() == ["", "fixed", "not identified", "not identified"]
    assert np.isnan(fit.table().loc["rho_omega", "std_error"])
    assert fit.nparams == 4


def test_a_panel_with_lags_of_y_is_not_called_static(income):
    panel, weights = income
    fit = sj.SpatialScore(weights, dynamic=()).fit(panel)
    assert fit.title == "Dynamic spatial lag model, constant parameters"
    assert "Static" not in str(fit.summary())

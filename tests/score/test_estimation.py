"""Estimation on simulated data: the optimum, its certificate, bounds and standard errors."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import optimize, stats

import spatialjax as sj
from tests.cases import directed, regression_values, regressors, with_dynamics
from tests.dense import differences

N, T = 6, 600
X = regressors(T, N)
MODEL = sj.SpatialScore(sj.Weights(directed(N)), errors="t")
TRUTH = with_dynamics(regression_values(N, "t"), ("rho",))


def draw(seed, **changes):
    return MODEL.simulate(TRUTH | changes, jax.random.key(seed), T, X=X)[0]


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(draw(0))


def test_parameters_are_recovered(fit):
    assert fit.converged
    for name, value in TRUTH.items():
        assert np.all(np.abs(fit.params[name] - value) < 4 * fit.std_errors[name]), name


def test_scipy_cannot_improve_on_the_fit(fit):
    point, unravel = ravel_pytree(TRUTH)
    loss = jax.jit(jax.value_and_grad(lambda z: -MODEL.loglik(unravel(z), fit.panel)))
    found = optimize.minimize(
        loss, point, jac=True, method="trust-constr", options={"initial_tr_radius": 0.01}
    )
    assert -1e-8 < fit.loglik + found.fun < 1e-4


def test_covariances_match_finite_differences(fit):
    layout = fit.inference.layout
    terms = jax.jit(lambda z: MODEL.filter(layout.unflatten(z), fit.panel).contributions)
    scores = differences(terms, fit.inference.values)
    hessian = differences(lambda z: differences(terms, z).sum(axis=0), fit.inference.values)
    bread, meat = np.linalg.inv(-hessian), scores.T @ scores
    for kind, expected in {
        "hessian": bread,
        "opg": np.linalg.inv(meat),
        "sandwich": bread @ meat @ bread,
    }.items():
        scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        assert_allclose(fit.covariance(kind) / scale, expected / scale, atol=1e-4)
    assert_allclose(layout.flatten(fit.std_errors) ** 2, np.diag(fit.covariance("sandwich")))

    p, names = fit.params, ["rho_level", "rho_persistence"]
    gradient = np.array([1 - p["rho_persistence"], -p["rho_level"]])
    error = np.sqrt(gradient @ fit.covariance().loc[names, names].to_numpy() @ gradient)
    assert_allclose(
        fit.table().loc["rho_omega"].iloc[:2].astype(float), [gradient[0] * p["rho_level"], error]
    )


def test_criteria_count_dates(fit):
    k = 9
    expected = [2 * k, 2 * k + 2 * k * (k + 1) / (T - k - 1), k * np.log(T)]
    assert_allclose(np.array([fit.aic, fit.aicc, fit.bic]) + 2 * fit.loglik, expected)


def test_contraction_rate_matches_finite_differences(fit):
    states = np.arctanh(fit.paths["rho"].to_numpy())
    step = jax.jit(
        jax.vmap(
            lambda f, y, x: (
                MODEL.filter(fit.params, sj.Panel.from_arrays(y[None], x[None]), state={"rho": f}).state
            )
        )
    )
    up, down = (step(states + h, fit.panel.y, X)["rho"] for h in (1e-6, -1e-6))
    assert_allclose(fit.contraction, np.exp(np.log(np.abs(up - down) / 2e-6).mean()), rtol=1e-7)


def test_estimate_under_jit_and_vmap_isolates_a_failure(fit):
    ys = np.stack([fit.panel.y, np.full((T, N), np.nan), draw(1).y])
    params, status = jax.jit(jax.vmap(lambda y: MODEL.estimate(sj.Panel.from_arrays(y, X))))(ys)
    assert status.converged.tolist() == [True, False, True]
    assert "not finite" in status.message[1]
    for name, value in fit.params.items():
        assert_allclose(params[name][0], value, rtol=1e-6)
    assert_allclose(status.loglik[2], MODEL.fit(draw(1)).loglik, rtol=1e-12)


def test_fixed_values_are_exact_and_not_counted(fit, compilations):
    held = MODEL.fit(fit.panel, fixed={"nu": 5, "beta": {"x2": -0.5}, "rho_persistence": 1.0})
    assert not compilations
    assert held.converged
    assert (held.params["nu"], held.params["beta"][1], held.params["rho_persistence"]) == (5, -0.5, 1)
    assert held.nparams == 6
    assert np.isnan(held.std_errors["beta"]).tolist() == [False, True, False]
    gradient = jax.jit(jax.grad(MODEL.loglik))(held.params, fit.panel)
    assert abs(gradient["sigma2"]) < 1e-4 < abs(gradient["nu"])


def test_everything_may_be_fixed(fit):
    held = MODEL.fit(fit.panel, fixed=TRUTH)
    assert held.nparams == 0
    assert_allclose(held.loglik, MODEL.loglik(TRUTH, fit.panel), rtol=1e-13)
    assert "fixed" in str(held.summary())


def test_an_unfinished_search_is_not_certified(fit):
    with pytest.warns(sj.ConvergenceWarning, match="gradient is not zero"):
        short = MODEL.fit(fit.panel, TRUTH, max_iterations=1)
    assert not short.converged
    assert "NO" in str(short.summary())


def test_light_tails_put_nu_on_its_bound():
    errors = np.random.default_rng(0).uniform(-1, 1, size=(T, N))
    rho = 0.5 + 0.3 * np.sin(np.arange(T) / 30)
    y = np.linalg.solve(np.eye(N) - rho[:, None, None] * directed(N), errors[..., None])[..., 0]
    with pytest.warns(sj.BoundWarning, match="use the normal distribution"):
        fit = MODEL.fit(sj.Panel.from_arrays(y, X))
    assert fit.converged
    assert fit.on_bound == ["nu"]
    assert np.isnan(fit.std_errors["nu"]) and np.isfinite(fit.std_errors["sigma2"])


def test_dependence_that_alternates_puts_the_gain_on_its_bound():
    errors = np.random.default_rng(0).standard_t(4, size=(T, 1)) * np.random.default_rng(1).normal(
        size=(T, N)
    )
    rho = 0.4 + 0.3 * (-1) ** np.arange(T)
    y = np.linalg.solve(np.eye(N) - rho[:, None, None] * directed(N), errors[..., None])[..., 0]
    with (
        pytest.warns(sj.BoundWarning, match="makes rho constant"),
        pytest.warns(sj.InferenceWarning, match="nu is"),
    ):
        fit = MODEL.fit(sj.Panel.from_arrays(y, X), fixed={"rho_persistence": 0.3})
    assert fit.converged
    assert fit.params["rho_gain"] == 0


def test_a_filter_that_does_not_contract_is_reported(fit):
    with pytest.warns(sj.InvertibilityWarning, match="1.0010"):
        held = MODEL.fit(fit.panel, fixed={"rho_gain": 0.0, "rho_persistence": 1.001})
    assert held.contraction == pytest.approx(1.001)


def test_two_dynamic_parameters_do_no_worse_than_one():
    both = sj.SpatialScore(MODEL.weights, dynamic=("sigma2", "rho"), errors="t")
    truth = with_dynamics(regression_values(N, "t"), ("rho", "sigma2")) | {"sigma2_gain": 0.2}
    panel, _ = both.simulate(truth, jax.random.key(3), T, X=X)
    fit = both.fit(panel)
    assert fit.converged
    assert fit.loglik > max(MODEL.fit(panel).loglik, both.loglik(truth, panel))
    assert fit.paths["sigma2"].shape == (T, N)
    # The likelihood ratio, since z statistics of a persistence are far from normal at this length.
    assert 2 * (fit.loglik - both.loglik(truth, panel)) < stats.chi2(fit.nparams).ppf(0.999)


@pytest.mark.slow
def test_intervals_cover_in_the_papers_second_study():
    """omega = 0.05, A = 0.05, B = 0.8, beta = 1.5 and sigma2 = 2, at N = 9 and T = 2000."""
    model = sj.SpatialScore(sj.Weights(directed(9)), intercept="none")
    truth = {
        "rho_level": 0.25,
        "rho_gain": 0.05,
        "rho_persistence": 0.8,
        "beta": np.array([1.5]),
        "sigma2": 2.0,
    }
    hits, runs = [], 400
    for seed in range(runs):
        x = np.random.default_rng(seed).normal(size=(2000, 9, 1))
        fit = model.fit(model.simulate(truth, jax.random.key(seed), 2000, X=x)[0])
        assert fit.converged
        hits.append([np.all(np.abs(fit.params[k] - v) < 1.96 * fit.std_errors[k]) for k, v in truth.items()])
    coverage = np.mean(hits, axis=0)
    print("95% coverage:", dict(zip(truth, coverage.tolist(), strict=True)))
    assert_allclose(coverage, 0.95, atol=3.5 * np.sqrt(0.95 * 0.05 / runs))


def test_a_dummy_for_one_date_spoils_the_sandwich_and_says_so(fit):
    x = X.copy()
    x[..., 1] = (np.arange(T) == T - 1)[:, None]
    with pytest.warns(sj.InferenceWarning, match=r"errors of 'beta\[x2\]' are wrong"):
        MODEL.fit(sj.Panel.from_arrays(fit.panel.y, x))


def test_a_fitted_model_refuses_its_vectors_in_another_order(fit):
    swapped = sj.Panel.from_arrays(fit.panel.y, X[..., ::-1], names=["x3", "x2", "x1"])
    with pytest.raises(sj.InputError, match="fitted in the order 'x1', 'x2', 'x3'"):
        fit.model.loglik(fit.params, swapped)
    by_label = dict(zip(fit.panel.names, fit.params["beta"], strict=True))
    assert_allclose(fit.model.loglik(fit.params | {"beta": by_label}, swapped), fit.loglik, rtol=1e-13)


def test_a_unit_that_is_mostly_zero_is_named(fit):
    y = np.array(fit.panel.y)
    y[::2, 3] = 0
    with pytest.warns(sj.PointMassWarning, match="exactly 0 at 50% of the dates for 3"):
        MODEL.fit(sj.Panel.from_arrays(y, X))

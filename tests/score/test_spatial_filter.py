"""The pure layer of SpatialScore against dense NumPy, the paper's formulas and finite differences."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import spatialjax as sj
from tests.cases import directed, regression_values, regressors, with_dynamics
from tests.dense import differences, spatial_filter

N, T = 6, 25
X = regressors(T, N)
Y = np.random.default_rng(5).standard_t(6, size=(T, N)) + X[..., 0]
PANEL = sj.Panel.from_arrays(Y, X)


def defective():
    """A cycle of two with a chain leading into it: no eigenbasis exists."""
    W = np.eye(N, k=-1)
    W[0, 1] = 1
    return W


MATRICES = {
    "directed": directed(N),
    "raw": directed(N) * np.arange(1, N + 1)[:, None] / 3,
    "varying": np.stack([directed(N, t // 7) * (1 + t // 7 / 10) for t in range(T)]),
    "defective": defective(),
}
ALL = ("rho", "intercept", "beta", "sigma2")
CASES = [
    ("directed", "lag", ("rho",), "normal", "unit", "common", "common"),
    ("directed", "lag", (), "t", "unit", "none", "unit"),
    ("directed", "durbin", ("rho",), "t", "sqrt", "unit", "unit"),
    ("raw", "error", ("rho",), "t", "inverse", "common", "unit"),
    ("raw", "lag", ("rho",), "normal", "inverse", "none", "common"),
    ("varying", "lag", ("rho",), "t", "unit", "common", "common"),
    ("varying", "error", ("rho",), "normal", "unit", "unit", "unit"),
    ("varying", "durbin", ("rho",), "t", "inverse", "common", "unit"),
    ("varying", "error", (), "normal", "unit", "common", "common"),
    ("defective", "lag", ("rho",), "t", "sqrt", "common", "common"),
    ("directed", "lag", ("rho", "sigma2"), "t", "unit", "common", "unit"),
    ("directed", "durbin", ("rho", "theta"), "normal", "inverse", "common", "common"),
    ("directed", "lag", ("sigma2",), "normal", "sqrt", "common", "common"),
    ("varying", "error", ALL, "t", "sqrt", "unit", "unit"),
    ("raw", "error", ALL, "normal", "inverse", "common", "common"),
]


def build(matrix, form, dynamic, errors, scaling, intercept, variance):
    weights = sj.Weights(MATRICES[matrix], normalize="none")
    model = sj.SpatialScore(weights, form, dynamic, errors, scaling, intercept=intercept, variance=variance)
    values = regression_values(N, errors, intercept, variance)
    if form == "durbin":
        values["theta"] = np.array([0.2, -0.4] if matrix == "directed" else [0.2, 0.3, -0.4])
    return model, with_dynamics(values, dynamic)


def label(case):
    return "-".join("+".join(part) if isinstance(part, tuple) else part for part in case)


@pytest.mark.parametrize("case", CASES, ids=label)
def test_filter_matches_dense_numpy(case):
    model, params = build(*case)
    loglik, paths, state = spatial_filter(params, Y, X, MATRICES[case[0]], case[1], case[2], case[4])
    result = model.filter(params, PANEL)
    assert result.status.ok
    assert_allclose(result.loglik, loglik, rtol=1e-11)
    for name in case[2]:
        assert_allclose(result.paths[name], paths[name], rtol=1e-9, atol=1e-11)
        assert_allclose(result.state[name], state[name], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_autodiff_gives_the_papers_scores(errors):
    """Equations 11 and 12. With persistence 0 and gain 1, the next state is the level plus the score."""
    model, params = build("directed", "lag", ("rho",), errors, "unit", "common", "unit")
    params |= {"rho_gain": 1.0, "rho_persistence": 0.0}
    W, rho, sigma2 = MATRICES["directed"], np.tanh(params["rho_level"]), params["sigma2"]
    for t in range(5):
        e = Y[t] - rho * W @ Y[t] - params["intercept"] - X[t] @ params["beta"]
        weight = (1 + N / 5) / (1 + e @ (e / sigma2) / 5) if errors == "t" else 1
        score = (weight * (W @ Y[t]) @ (e / sigma2) - np.trace(np.linalg.inv(np.eye(N) - rho * W) @ W)) * (
            1 - rho**2
        )
        assert_allclose(
            model.filter(params, PANEL[t : t + 1]).state["rho"] - params["rho_level"], score, rtol=1e-11
        )


@pytest.mark.parametrize("case", [CASES[k] for k in (2, 5, 7, 10)], ids=label)
def test_gradient_and_hessian_match_finite_differences(case):
    model, params = build(*case)
    point, unravel = ravel_pytree(params)
    data = model.prepare(PANEL)

    def loglik(z):
        return model.loglik(unravel(z), data)

    gradient = jax.jit(jax.grad(loglik))
    assert_allclose(gradient(point), differences(jax.jit(loglik), point), rtol=1e-7, atol=1e-7)
    assert_allclose(jax.jit(jax.hessian(loglik))(point), differences(gradient, point), rtol=1e-6, atol=1e-6)


def test_gradient_in_the_data_passes_through_prepare():
    model, params = build(*CASES[5])

    def loglik(row):
        return model.loglik(params, sj.Panel.from_arrays(jnp.asarray(Y).at[3].set(row), X))

    assert_allclose(jax.jit(jax.grad(loglik))(Y[3]), differences(jax.jit(loglik), Y[3]), rtol=1e-7)


def test_a_large_mean_costs_no_digits():
    model, params = build(*CASES[0])
    params |= {"rho_gain": 1e-9, "intercept": 0.55e6}
    expected = spatial_filter(params, Y + 1e6, X, MATRICES["directed"])[0]
    assert_allclose(model.loglik(params, sj.Panel.from_arrays(Y + 1e6, X)), expected, rtol=1e-7)


def test_filtering_in_two_parts_equals_filtering_at_once():
    model, params = build(*CASES[10])
    whole, first = model.filter(params, PANEL), model.filter(params, PANEL[:10])
    second = model.filter(params, PANEL[10:], state=first.state)
    assert_allclose(first.loglik + second.loglik, whole.loglik, rtol=1e-13)
    chex.assert_trees_all_close(second.state, whole.state, rtol=1e-12)


def test_a_path_uses_only_earlier_data():
    model, params = build(*CASES[0])
    changed = Y.copy()
    changed[10] += 1
    before, after = (model.filter(params, sj.Panel.from_arrays(y, X)).paths["rho"] for y in (Y, changed))
    assert_allclose(before[:11], after[:11], rtol=0)
    assert before[11] != after[11]


@pytest.mark.parametrize("case", [CASES[k] for k in (2, 13)], ids=label)
def test_simulated_paths_are_the_filtered_paths(case):
    model, params = build(*case)
    panel, paths = model.simulate(params, jax.random.key(1), T, X=X)
    chex.assert_trees_all_close(model.filter(params, panel).paths, paths, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("form", ["lag", "error"])
def test_simulated_errors_follow_the_multivariate_t(form):
    from scipy import stats

    model, p = build("directed", form, ("rho",), "t", "unit", "unit", "unit")
    x = regressors(4000, N)
    panel, paths = model.simulate(p, jax.random.key(2), 4000, X=x)
    mean, y = p["intercept"][None] + x @ p["beta"], np.asarray(panel.y)
    errors = (
        y
        - mean
        - np.asarray(paths["rho"])[:, None] * ((y - mean if form == "error" else y) @ MATRICES["directed"].T)
    )
    assert stats.kstest((errors**2 / p["sigma2"]).mean(axis=1), stats.f(N, 5).cdf).pvalue > 1e-3


def test_methods_are_jittable_and_export_without_callbacks():
    model, params = build(*CASES[2])
    assert_allclose(jax.jit(model.loglik)(params, PANEL), model.loglik(params, PANEL), rtol=1e-13)
    data = model.prepare(PANEL)
    exported = jax.export.export(jax.jit(lambda p: model.estimate(data, p)[0]), platforms=["cuda"])(params)
    assert "cusolver" in exported.mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)", exported.mlir_module())


def test_failure_is_a_status():
    model, params = build(*CASES[0])
    huge = Y.copy()
    huge[7] = 1e200
    result = model.filter(params, sj.Panel.from_arrays(huge, X))
    assert (result.status.code, result.status.first_bad, result.loglik) == (sj.Code.NOT_FINITE, 7, -np.inf)
    static, values = build(*CASES[1])
    outside = jax.jit(static.filter)(values | {"rho": 1.2}, PANEL)
    assert (outside.status.code, outside.loglik) == (sj.Code.INVALID_PARAMETERS, -np.inf)
    assert jax.jit(static.loglik)(values | {"rho": 1.2}, PANEL) == -np.inf


def test_data_prepared_by_another_model_are_prepared_anew():
    (model, params), (other, _) = build(*CASES[0]), build(*CASES[3])
    assert model.loglik(params, other.prepare(PANEL)) == model.loglik(params, PANEL)


def test_islands_warn_once_and_work():
    W = directed(N)
    W[2] = 0
    with pytest.warns(sj.IslandWarning, match="neighbours: 2") as caught:
        model = sj.SpatialScore(sj.Weights(W))
        params = with_dynamics(regression_values(N), ("rho",))
        value = model.loglik(params, PANEL)
    assert [warning.filename for warning in caught] == [__file__]
    assert_allclose(value, spatial_filter(params, Y, X, W)[0], rtol=1e-11)


def test_dated_weights_equal_the_stack_that_they_imply():
    dated = sj.Weights(
        {2000 + 7 * k - 2: MATRICES["varying"][7 * k] for k in range(4)}, normalize="none", lag=2
    )
    model, params = build(*CASES[5])
    panel = sj.Panel.from_arrays(Y, X, times=range(2000, 2000 + T))
    assert_allclose(
        sj.SpatialScore(dated, errors="t").loglik(params, panel), model.loglik(params, PANEL), rtol=1e-13
    )

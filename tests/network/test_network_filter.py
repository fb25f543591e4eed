"""`DynamicNetwork`'s pure layer against dense NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatialjax as sj
from spatialjax.network import series
from spatialjax.network.links import Free
from spatialjax.network.observations import Autoregression, Inputs
from tests import dense_network as dense

N, T, KEY = 4, 12, jax.random.key(0)
RNG = np.random.default_rng(0)
Y = RNG.normal(size=(T, N)) + 0.7 * RNG.normal(size=(T, 1))
PARAMS = {"initial_mean": 0.1, "initial_sd": 0.15, "state_sd": 0.03, "sigma2": 0.8}
MASK = np.array([[0, 1, 0, 1], [1, 0, 1, 0], [0, 0, 0, 0], [1, 1, 1, 0]], dtype=bool)
BASIS = RNG.uniform(size=(2, N, N)) * (1 - np.eye(N)) / 2
CORRELATIONS = 0.4 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
OPTIONS = {
    "plain": {},
    "mask and lags": {"mask": MASK, "own_lags": True},
    "symmetric and correlated": {"symmetric": True, "correlation": 0.2},
    "basis and lags": {"basis": BASIS, "own_lags": True, "correlation": CORRELATIONS},
}


def ingredients(options, y, sigma2):
    """The matrices, the prior, the noise, y and its lags, as the dense filters take them."""
    matrices = options.get(
        "basis", dense.link_matrices(N, options.get("mask"), options.get("symmetric", False))
    )
    count, lags = len(matrices), N * options.get("own_lags", False)
    prior = (
        np.r_[[0.1] * count, [0.0] * lags],
        np.diag([0.15**2] * count + [0.04] * lags),
        0.03**2 * np.diag([1.0] * count + ["basis" not in options] * lags),
    )
    noise = np.where(np.eye(N), 1, options.get("correlation", 0)) * np.sqrt(
        np.outer(*[sigma2 * np.ones(N)] * 2)
    )
    lagged = np.vstack([np.full(N, np.nan), y[:-1]])
    return (
        matrices,
        prior,
        noise,
        y + 0 * lagged if lags else y,
        np.nan_to_num(lagged) if lags else [None] * T,
    )


def as_links(means, covariances, matrices):
    count = len(matrices)
    variances = np.einsum("aij,...ab,bij->...ij", matrices, covariances[..., :count, :count], matrices)
    return np.tensordot(means[..., :count], matrices, 1), np.sqrt(variances)


@pytest.mark.parametrize("case", OPTIONS)
def test_the_kalman_filter_and_smoother_equal_joint_conditioning(case):
    sigma2 = np.linspace(0.6, 1.2, N)
    matrices, prior, noise, y, lagged = ingredients(OPTIONS[case], Y, sigma2)
    designs = [
        dense.derivatives(lambda s, t=t: dense.regression_mean(s, matrices, 1, Y[t], lagged[t]), prior[0]).T
        for t in range(T)
    ]
    *moments, loglik = dense.joint_conditioning(*prior, designs, noise, y)
    found = sj.DynamicNetwork("regression", 1, sj.Kalman(), **OPTIONS[case]).filter(
        PARAMS | {"sigma2": sigma2}, sj.Panel.from_arrays(Y)
    )
    assert_allclose(found.loglik, loglik, rtol=1e-11)
    for suffix, (means, covariances) in {"": moments[:2], "_smoothed": moments[2:]}.items():
        w, sd = as_links(means, covariances, matrices)
        assert_allclose(found.paths[f"W{suffix}"], w, atol=1e-10)
        assert_allclose(found.paths[f"W{suffix}_sd"], sd, atol=1e-10)
        assert_allclose(found.paths[f"rho{suffix}"], w.sum(axis=2).max(axis=1), atol=1e-10)
        assert_allclose(found.paths[f"frobenius{suffix}"], np.linalg.norm(w, axis=(1, 2)), atol=1e-10)
        if "own_lags" in OPTIONS[case]:
            assert_allclose(found.paths[f"own_lag{suffix}"], means[:, -N:], atol=1e-10)


@pytest.mark.parametrize(("order", "case"), [(2, "plain"), (3, "basis and lags"), (5, "mask and lags")])
def test_the_extended_filter_equals_dense(order, case):
    matrices, prior, noise, y, lagged = ingredients(OPTIONS[case], Y, 0.8)
    means, covariance, loglik = dense.extended_filter(
        *prior, lambda s, t: dense.regression_mean(s, matrices, order, Y[t], lagged[t]), noise, y
    )
    found = sj.DynamicNetwork(order=order, smooth=False, **OPTIONS[case]).filter(
        PARAMS, sj.Panel.from_arrays(Y)
    )
    w, sd = as_links(means, covariance, matrices)
    assert_allclose(found.paths["W"], w, atol=1e-11)
    assert_allclose(found.paths["W_sd"][-1], sd, atol=1e-11)
    assert_allclose(found.loglik, loglik, rtol=1e-11)


@pytest.mark.parametrize(
    ("case", "gaps", "iterations"),
    [("plain", False, 0), ("symmetric and correlated", False, 40), ("basis and lags", True, 0)],
)
def test_laplace_equals_dense_fisher_scoring(case, gaps, iterations):
    values = Y.copy()
    if gaps:
        values[2, 1] = values[5, :2] = values[8] = np.nan
    matrices, prior, noise, y, lagged = ingredients(OPTIONS[case], values, 0.8)
    means, covariance, loglik = dense.scoring_filter(
        *prior, lambda s, t: dense.sar_moments(s, matrices, noise, lagged[t]), y, 60 if iterations else 1
    )
    model = sj.DynamicNetwork(method=sj.Laplace(iterations), smooth=False, **OPTIONS[case])
    found, (w, sd) = model.filter(PARAMS, sj.Panel.from_arrays(values)), as_links(means, covariance, matrices)
    # The search stops where a step gains under 1e-6 in log density.
    tolerance = 1e-4 if iterations else 1e-10
    assert_allclose(found.paths["W"], w, atol=tolerance)
    assert_allclose(found.paths["W_sd"][-1], sd, atol=tolerance)
    assert_allclose(found.loglik, loglik, rtol=tolerance)


@jax.jit
def both_densities(law, states, y, x):
    return law.log_densities(states, y, x), law.log_density(states[:, 0], y, x)


@given(st.integers(0, 10**6), st.lists(st.booleans(), min_size=N, max_size=N))
def test_the_sar_density_is_that_of_the_observed_units(seed, missing):
    rng = np.random.default_rng(seed)
    states, lagged, y = (
        0.6 * rng.normal(size=(N * N, 3)),
        rng.normal(size=N),
        np.where(missing, np.nan, rng.normal(size=N)),
    )
    law = Autoregression(CORRELATIONS, Free.among(~np.eye(N, dtype=bool), False), 0 < sum(missing) < N)
    many, one = both_densities(law, states, y, Inputs(None, lagged))
    exact = [dense.sar_density(state, dense.link_matrices(N), CORRELATIONS, y, lagged) for state in states.T]
    assert_allclose([*many, one], [*exact, exact[0]], rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_the_sar_filters_against_a_grid():
    w, grid = BASIS[0] / BASIS[0].sum(axis=1, keepdims=True), np.linspace(-1, 0.999, 800)
    params = {"initial_mean": 0.3, "initial_sd": 0.1, "state_sd": 0.02, "sigma2": 1.0}
    path, noise = np.linspace(0.3, 0.45, 40), np.random.default_rng(0).normal(size=(40, N, 1))
    panel = sj.Panel.from_arrays(np.linalg.solve(np.eye(N) - path[:, None, None] * w, noise)[..., 0])
    matrices = np.eye(N) - grid[:, None, None] * w
    errors = np.einsum("gij,tj->tgi", matrices, panel.y)
    densities = np.linalg.slogdet(matrices)[1] - np.sum(errors**2 + np.log(2 * np.pi), axis=2) / 2
    means, sds, loglik = dense.grid_filter(grid, 0.3, 0.1, 0.02, densities)
    # Laplace gives a mode and an expected curvature, so it is held to a third of a standard deviation.
    for method, share in [
        (sj.ParticleFilter(50_000), 0.03),
        (sj.VSMC(50_000, steps=20), 0.03),
        (sj.Laplace(), 0.33),
    ]:
        found = sj.DynamicNetwork(method=method, basis=w).filter(params, panel, key=KEY)
        # VSMC proposes from what all dates say, so it is a filter's estimate only once those are past.
        rows = slice(-1 if isinstance(method, sj.VSMC) else 0, None)
        assert (np.abs(found.paths["combination"][:, 0] - means) < share * sds)[rows].all()
        assert_allclose(found.paths["combination_sd"][rows, 0], sds[rows], rtol=share)
        assert_allclose(found.paths["W_sd"][rows], np.multiply.outer(sds, w)[rows], rtol=share)
        assert abs(found.loglik - loglik) < share


def test_the_ensemble_converges_to_the_kalman_filter():
    panel, options = sj.Panel.from_arrays(Y), OPTIONS["mask and lags"]
    exact = sj.DynamicNetwork(order=1, **options).filter(PARAMS, panel)
    # The size is no multiple of a batch, so the last batch is padded.
    found = sj.DynamicNetwork("regression", 1, sj.EnsembleKalman(100_003), **options).filter(
        PARAMS, panel, key=KEY
    )
    for name in ("W", "W_sd", "W_smoothed", "W_smoothed_sd", "own_lag"):
        assert_allclose(found.paths[name], exact.paths[name], atol=0.01)
    assert abs(found.loglik - exact.loglik) < 0.1


def test_stand_ins_are_conditional_means_that_leave_the_unit_out():
    covariance = 0.5 + 0.5 * np.eye(N)
    y = np.random.default_rng(1).multivariate_normal(np.zeros(N), covariance, 20_000)
    y[::5, 0] = y[-1, :2] = np.nan
    found = series.transformed(y, series.no_history(y, None), True, False, True).others
    assert_allclose(found[-2], np.tile(y[-2], (N, 1)))
    assert_allclose(found[-1, 2], [y[-1, 3] / 2, y[-1, 3] / 2, *y[-1, 2:]], atol=0.03)
    assert_allclose(found[-1, 3, :2], y[-1, 2] / 2, atol=0.03)


@pytest.mark.parametrize("order", [1, 2])
def test_gaps_do_not_bias_the_regression(order):
    params = {"initial_mean": 0.15, "initial_sd": 0.05, "state_sd": 0.0, "sigma2": 1.0}
    model = sj.DynamicNetwork(order=order, symmetric=order > 1, smooth=False)
    y = np.asarray(model.simulate(params, KEY, 20_000, units=N)[0].y)
    holes = np.where(np.random.default_rng(0).random(y.shape) < 0.2, np.nan, y)
    whole, part = (model.filter(params, sj.Panel.from_arrays(values)).paths["W"][-1] for values in (y, holes))
    # Zeros in the gaps would raise the links by a tenth, or 0.03.
    assert abs(np.mean(part - whole)) < 0.005 and np.abs(part - whole).max() < 0.03


def test_a_series_that_starts_late_does_not_bias_the_regression():
    covariance = np.full((N, N), 0.5) + 0.5 * np.eye(N)
    covariance[0, 1] = covariance[1, 0] = 0.9
    y, params = (
        np.random.default_rng(0).multivariate_normal(np.zeros(N), covariance, 300),
        PARAMS | {"state_sd": 0},
    )
    y[:200, 1] = y[250::7, 1] = np.nan
    whole, late = (
        sj.DynamicNetwork(order=1).filter(params, sj.Panel.from_arrays(part)).paths["W"][-1]
        for part in (y, y[200:])
    )
    assert_allclose(whole, late, atol=0.005)


def test_a_filtered_row_ignores_later_dates():
    earlier, model = np.tile(Y, (3, 1)), sj.DynamicNetwork(order=1)
    earlier[25, 0] = np.nan
    later = np.where(np.arange(3 * T)[:, None] < 28, earlier, 5.0)
    a, b = (model.filter(PARAMS, sj.Panel.from_arrays(y)).paths for y in (earlier, later))
    assert np.array_equal(a["W"][:28], b["W"][:28]) and not np.allclose(a["W"][28], b["W"][28])


def test_standardising_adds_its_jacobian():
    scale, z = np.array([1, 10, 100, 0.1]), (Y - Y.mean(axis=0)) / Y.std(axis=0, ddof=1)
    plain = sj.DynamicNetwork(order=1).filter(PARAMS, sj.Panel.from_arrays(z))
    found = sj.DynamicNetwork(order=1, standardize=True).filter(PARAMS, sj.Panel.from_arrays(3 + scale * z))
    assert_allclose(found.paths["W"], plain.paths["W"], atol=1e-12)
    assert_allclose(found.loglik, plain.loglik - T * np.log(scale).sum())


def test_matrices_and_parameters_are_matched_by_label():
    names, order = list("abcd"), [2, 0, 3, 1]

    def run(units):
        def frame(matrix):
            return pd.DataFrame(matrix, names, names).iloc[units, units]

        model = sj.DynamicNetwork(order=1, mask=frame(MASK), correlation=frame(CORRELATIONS))
        params = PARAMS | {
            "initial_mean": frame(BASIS[0]),
            "sigma2": pd.Series([1, 2, 3, 4], names).iloc[units],
        }
        return model.filter(params, sj.Panel.from_arrays(Y, units=names)).paths["W"]

    assert np.array_equal(run(order), run([0, 1, 2, 3])) and not run(order)[:, ~MASK].any()


@pytest.mark.parametrize("order", [None, 2])
def test_simulated_data_have_the_models_moments(order):
    w, model = BASIS[0] * 0.6, sj.DynamicNetwork(order=order, own_lags=True, correlation=CORRELATIONS)
    params = {"initial_mean": w, "initial_sd": 0, "state_sd": 0, "sigma2": 2.0, "lag_mean": 0.3, "lag_sd": 0}
    panel, paths = model.simulate(params, KEY, 100_000)
    y, slopes = np.asarray(panel.y), w if order is None else (w + w @ w) * (1 - np.eye(N))
    noise = y[1:] @ (np.eye(N) - slopes).T - 0.3 * y[:-1] @ (np.eye(N) - slopes * (order is None)).T
    assert_allclose(np.cov(noise.T), 2 * CORRELATIONS, atol=0.04)
    assert_allclose(paths["W"][-1], w)
    moving = model.simulate(params | {"state_sd": 1e-4}, KEY, 100_000)[1]["W"]
    assert_allclose(np.diff(moving, axis=0).std(axis=0), 1e-4 * (1 - np.eye(N)), rtol=0.01)


@pytest.mark.parametrize(
    "method",
    [
        sj.Kalman(),
        *(
            pytest.param(one, marks=pytest.mark.slow)
            for one in (sj.Laplace(), sj.EnsembleKalman(50), sj.VSMC(20, steps=2))
        ),
    ],
    ids=repr,
)
def test_simulating_and_filtering_work_under_jit_and_vmap_and_lower_for_a_gpu(method):
    model = sj.DynamicNetwork(method=method, own_lags=True, standardize=True, smooth=False)

    def study(key):
        found = model.filter(PARAMS, model.simulate(PARAMS, key, 6, units=3)[0], key=key)
        return found.loglik, found.paths["W"]

    keys = jax.random.split(KEY, 2)
    batch = jax.jit(jax.vmap(study))
    assert "callback" not in jax.export.export(batch, platforms=["cuda"])(keys).mlir_module()
    for together, one in zip(batch(keys), study(keys[1]), strict=True):
        assert_allclose(together[1], one, rtol=1e-7, atol=1e-9)


def test_failure_is_a_status():
    model, panel = sj.DynamicNetwork(smooth=False), sj.Panel.from_arrays(Y[:, :2])
    run = jax.jit(lambda params: model.filter(params, panel))
    invalid, singular = run(PARAMS | {"state_sd": -0.1}), run(PARAMS | {"initial_mean": 1.0})
    assert invalid.status.code == sj.Code.INVALID_PARAMETERS and invalid.loglik == -np.inf
    assert (singular.status.code, singular.status.first_bad, singular.loglik) == (
        sj.Code.NOT_FINITE,
        0,
        -np.inf,
    )


def test_laplace_with_few_states_holds_no_matrix_of_all_pairs():
    model, panel = sj.DynamicNetwork(basis=1 - np.eye(30)), sj.Panel.from_arrays(np.ones((3, 30)))
    code = str(jax.make_jaxpr(lambda: model.loglik(PARAMS, panel))())
    assert "f64[465,1]" in code and "f64[465,465]" not in code


def test_known_links_stay_known():
    found = sj.DynamicNetwork(order=1).filter(
        PARAMS | {"initial_sd": 0, "state_sd": 0}, sj.Panel.from_arrays(Y)
    )
    assert found.status.ok and not found.paths["W_smoothed_sd"].any()
    assert_allclose(found.paths["W_smoothed"][0], 0.1 * (1 - np.eye(N)))


def filtering(y=Y, params=PARAMS, **options):
    return lambda: sj.DynamicNetwork(**options).filter(params, sj.Panel.from_arrays(y), key=KEY)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (filtering(method=sj.EnsembleKalman(N)), "more members than series"),
        (filtering(np.ones((5, 600))), r"359,400 states .* would need about [\d,.]+ GB"),
        (filtering(np.ones((5, 100_000))), r"W for 100,000 units"),
        (filtering(np.ones((50_000, 40)), order=2, smooth=True), r"Smoothing .* smooth=False"),
        (filtering(order=2, method=sj.Kalman()), "not linear"),
        (filtering(observation="sar", method=sj.Kalman()), "Use one of Laplace"),
        (filtering(observation="sar", order=2), "Leave out `order`"),
        (filtering(method=sj.Laplace), "must be a filter"),
        (filtering(method=sj.VSMC(), smooth=True), "no smoother"),
        (filtering(mask=MASK, symmetric=True), "mask to be symmetric"),
        (filtering(mask=np.eye(N)), "allows no link"),
        (filtering(basis=[BASIS[0], 2 * BASIS[0]]), "'W2' is a combination"),
        (filtering(basis=np.ones((N, N))), "diagonal"),
        (filtering(correlation=-0.5), "must exceed -0.3333"),
        (filtering(correlation=2 * CORRELATIONS), "ones on its diagonal"),
        (filtering(own_lags="yes"), "True or False"),
        (filtering(Y * [1, 0, 1, 1], standardize=True), "constant over time for 1"),
        (filtering(Y * [1, np.nan, 1, 1]), "No value of 1 can be used"),
        (filtering(Y[:1], own_lags=True), "No value of"),
        (filtering(Y[:, :1]), "two units"),
        (filtering(params={"sigma2": 1}), "lacks 'initial_mean'"),
        (filtering(params=PARAMS | {"state_var": 1}), "Did you mean 'state_sd'"),
        (filtering(params=PARAMS | {"state_sd": -1}), "non-negative"),
        (filtering(params=PARAMS | {"initial_mean": BASIS[0]}, symmetric=True), "to be symmetric"),
        (lambda: sj.DynamicNetwork().loglik(PARAMS, sj.Panel.from_arrays(Y, Y[..., None])), "lacks 'beta'"),
        (lambda: sj.DynamicNetwork().simulate(PARAMS, KEY, 5), "Pass units=N"),
        (
            lambda: sj.DynamicNetwork(own_lags=True).simulate(PARAMS | {"lag_mean": 5}, KEY, 50, units=2),
            "explodes",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()


def test_the_memory_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("SPATIALJAX_MEMORY_GB", "1e-6")
    with pytest.raises(sj.InputError, match="SPATIALJAX_MEMORY_GB sets another limit"):
        filtering()()

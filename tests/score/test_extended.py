"""Dependent errors, a rho for each unit, mixtures of matrices, and the further forms of `DistanceDecay`."""

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialjax as sj
from spatialjax.cli.main import main
from tests.cases import directed, regression_values, with_dynamics
from tests.dense import decay_matrix, general_filter

N, T = 5, 25
RNG = np.random.default_rng(1)
W, M, V = (directed(N, seed) for seed in range(3))
X, Y = RNG.normal(size=(T, N, 3)), RNG.normal(size=(T, N))
GAPS = np.where(RNG.random((T, N)) < 0.1, np.nan, Y)
DISTANCES = sj.Distances.from_coordinates(RNG.random((N, 2)))
MIXTURE = sj.Mixture({"w": sj.Weights(W), "m": sj.Weights(M), "v": sj.Weights(V)})
LINKS = {
    "rho": np.tanh,
    "lam": np.tanh,
    "gamma": np.exp,
    "sigma2": np.exp,
    "shares": lambda f: np.exp(f) / np.exp(f).sum(),
}
THETA, SHARES, RHOS = np.array([0.2, -0.4, 0.1]), np.array([0.5, 0.2, 0.3]), np.linspace(-0.2, 0.7, N)


def matrices(p):
    """W, the multiplier of the mean, and that of the errors."""
    own = np.tensordot(p["shares"], [W, M, V], 1) if "shares" in p else W
    own = decay_matrix(p["gamma"], DISTANCES.matrix, "exponential", "row") if "gamma" in p else own
    Z = np.linalg.inv(np.eye(N) - np.reshape(p["rho"], (-1, 1)) * own)
    return own, Z, Z @ np.linalg.inv(np.eye(N) - p.get("lam", 0.0) * M)


def reduced_form(form):
    def moments(p, t):
        own, Z, multiplier = matrices(p)
        mean = p.get("intercept", 0.0) + X[t] @ p["beta"] + own @ X[t] @ p.get("theta", np.zeros(3))
        return mean if "error" in form else Z @ mean, multiplier @ np.diag(
            p["sigma2"] * np.ones(N)
        ) @ multiplier.T

    return moments


ERRORS = {"error_weights": sj.Weights(M)}
CASES = {
    "SARAR": (
        sj.Weights(W),
        "durbin",
        ("rho", "lam"),
        ERRORS | {"scaling": "sqrt", "errors": "t"},
        {"lam": 0.3},
    ),
    "SARAR, time effects": (
        sj.Weights(W),
        "lag",
        ("lam",),
        ERRORS | {"scaling": "inverse", "intercept": "time"},
        {"lam": 0.3},
    ),
    "unit rho": (
        sj.Weights(W),
        "lag",
        ("rho",),
        {"dependence": "unit", "scaling": "inverse", "variance": "unit", "errors": "t"},
        {"rho": RHOS},
    ),
    "unit rho, error form": (sj.Weights(W), "error", ("sigma2",), {"dependence": "unit"}, {"rho": RHOS}),
    "moving shares": (MIXTURE, "durbin", ("rho", "shares"), {"scaling": "sqrt"}, {"shares": SHARES}),
    "shares, gaps": (
        MIXTURE,
        "durbin_error",
        ("shares",),
        {"missing": "marginalize", "scaling": "sqrt"},
        {"shares": SHARES},
    ),
    "all three": (
        MIXTURE,
        "durbin",
        (),
        ERRORS | {"dependence": "unit", "intercept": "time"},
        {"shares": SHARES, "rho": RHOS, "lam": -0.4},
    ),
    "decay, Durbin": (DISTANCES, "durbin", ("gamma",), {"scaling": "sqrt"}, {"gamma": 2.0}),
    "decay, error": (DISTANCES, "error", ("gamma",), {"scaling": "sqrt", "errors": "t"}, {"gamma": 2.0}),
    "decay, Durbin error": (
        DISTANCES,
        "durbin_error",
        ("gamma", "rho"),
        {"scaling": "full_inverse"},
        {"gamma": 2.0},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_each_model_equals_the_dense_filter(case):
    places, form, dynamic, options, changes = CASES[case]
    time, y = options.get("intercept") == "time", GAPS if "gaps" in case else Y
    values = (
        regression_values(N, options.get("errors"), "none" if time else "common", options.get("variance"))
        | changes
    )
    values |= {"theta": THETA} if "durbin" in form else {}
    params = with_dynamics(values, dynamic, 0.01 if "full" in options.get("scaling", "") else 0.04)
    shapes = {name: (N,) if name == "sigma2" else np.shape(values[name]) for name in dynamic}
    logs = {"shares_level": np.log(SHARES)} if "shares" in dynamic else {}
    loglik, paths = general_filter(
        params | logs, y, reduced_form(form), LINKS, shapes, options.get("scaling", "unit"), None, time
    )
    if places is DISTANCES:
        model = sj.DistanceDecay(places, normalize="row", dynamic=dynamic, form=form, **options)
    else:
        model = sj.SpatialScore(places, form, dynamic, **options)
    params |= {name: value[1:] - value[0] for name, value in logs.items()}
    found = model.filter(params, sj.Panel.from_arrays(y, X))
    assert_allclose(found.loglik, loglik, rtol=1e-9)
    chex.assert_trees_all_close({name: found.paths[name] for name in dynamic}, paths, rtol=1e-7, atol=1e-9)


def test_each_model_nests_the_plain_one():
    panel, values = sj.Panel.from_arrays(Y, X), regression_values(N)
    params = with_dynamics(values, ["rho"])
    plain = sj.SpatialScore(sj.Weights(W)).loglik(params, panel)
    assert_allclose(
        sj.SpatialScore(sj.Weights(W), **ERRORS).loglik(params | {"lam": 0.0}, panel), plain, rtol=1e-12
    )
    assert_allclose(
        sj.SpatialScore(MIXTURE).loglik(params | {"shares": np.eye(3)[0]}, panel), plain, rtol=1e-12
    )
    by_unit = sj.SpatialScore(sj.Weights(W), dynamic=(), dependence="unit").loglik(
        values | {"rho": np.full(N, 0.45)}, panel
    )
    assert_allclose(by_unit, sj.SpatialScore(sj.Weights(W), dynamic=()).loglik(values, panel), rtol=1e-12)
    lag, durbin = (sj.DistanceDecay(DISTANCES, dynamic=(), form=form) for form in ("lag", "durbin"))
    values |= {"gamma": 2.0}
    assert_allclose(
        durbin.loglik(values | {"theta": np.zeros(3)}, panel), lag.loglik(values, panel), rtol=1e-12
    )


ALL = sj.SpatialScore(MIXTURE, "durbin", (), dependence="unit", intercept="unit", **ERRORS)
TRUTH = regression_values(N, intercept="unit") | {"theta": THETA, "shares": SHARES, "rho": RHOS, "lam": 0.4}


@pytest.fixture(scope="module")
def fit():
    regressors = np.random.default_rng(2).normal(size=(400, N, 3))
    return ALL.fit(ALL.simulate(TRUTH, jax.random.key(0), 400, regressors)[0])


def test_all_three_together_recover_the_truth_and_give_impacts_and_forecasts(fit):
    p = fit.params
    assert fit.converged and p["shares"].sum() == pytest.approx(1) and fit.nparams == 2 * N + 10
    for name, value in TRUTH.items():
        assert np.all(np.abs(p[name] - value) < 3.5 * fit.std_errors[name]), name
    own, Z, multiplier = matrices(p)
    effects = Z @ (p["beta"][0] * np.eye(N) + p["theta"][0] * own)
    assert_allclose(fit.impacts(0).loc["x1", ["direct", "total"]], [np.trace(effects) / N, effects.sum() / N])
    assert_allclose(fit.impact_table(draws=20).loc[("short", "x1", "total"), "estimate"], effects.sum() / N)
    assert_allclose(fit.response(2, 0), multiplier[:, 2])
    ahead, (mean, variance) = fit.forecast(1, X[:1], draws=4000), reduced_form("durbin")(p, 0)
    assert_allclose(ahead.y.estimate.iloc[0], mean)
    assert_allclose(np.cov(ahead.samples[:, 0].T), variance, atol=0.08 * variance.max())


def test_shares_can_be_fixed_and_can_end_at_zero(fit):
    assert ALL.fit(fit.panel, fixed={"shares": {"m": 0.25}}).params["shares"] @ [
        [1, 0],
        [0, 1],
        [1, 0],
    ] == pytest.approx([0.75, 0.25])
    beyond = np.linalg.inv(np.eye(N) - 0.6 * (1.3 * W - 0.3 * M))
    panel = sj.Panel.from_arrays(np.random.default_rng(0).normal(size=(400, N)) @ beyond.T)
    with pytest.warns(sj.BoundWarning, match=r"'shares\[w\]', 'shares\[m\]'"):
        found = sj.SpatialScore(sj.Mixture({"w": sj.Weights(W), "m": sj.Weights(M)}), dynamic=()).fit(panel)
    plain = sj.SpatialScore(sj.Weights(W), dynamic=()).fit(panel)
    assert found.params["shares"].tolist() == [1, 0] and found.loglik == pytest.approx(plain.loglik)


def test_unequal_variances_beside_a_rho_for_each_unit_are_named():
    y = (np.random.default_rng(0).normal(size=(400, N)) * np.linspace(0.75, 1.3, N)) @ matrices({"rho": 0.4})[
        1
    ].T
    with pytest.warns(sj.BiasWarning, match='variance="unit"'):
        sj.SpatialScore(sj.Weights(W), dynamic=(), dependence="unit").fit(sj.Panel.from_arrays(y))


def test_the_command_line_takes_a_mixture_and_error_weights(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = pd.DataFrame({name: fit.panel.to_frame(name).stack() for name in (None, *fit.panel.names)})
    rows.set_axis(["y", *fit.panel.names], axis=1).rename_axis(["t", "id"]).to_csv("data.csv")
    for name, matrix in {"w": W, "m": M, "v": V}.items():
        np.savetxt(f"{name}.txt", matrix)
    command = "fit data.csv --unit id --time t --y y --x x1 x2 x3 --mixture w=w.txt m=m.txt v=v.txt"
    model = "--error-weights m.txt --form durbin --dynamic --dependence unit --intercept unit --output out"
    assert main([*command.split(), *model.split()]) == 0
    assert_allclose(sj.load("out").table().iloc[:, :2], fit.table().iloc[:, :2], rtol=1e-5)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sj.SpatialScore(sj.Weights(W), dynamic="lam"), "needs error_weights="),
        (lambda: sj.SpatialScore(sj.Weights(W), "error", **ERRORS), "pass that matrix first"),
        (lambda: sj.SpatialScore(sj.Weights(W), dynamic="shares"), "sj.Mixture"),
        (lambda: sj.Mixture({"a": sj.Weights(W)}), "two or more"),
        (lambda: sj.Mixture({"a": sj.Weights(W), "b": sj.Weights(2 * W)}), "'b' is a combination"),
        (lambda: sj.Mixture({"a": sj.Weights(W), "b": sj.Weights(M, "none")}), "normalisations"),
        (lambda: sj.LatentSpatial(MIXTURE), "one known W"),
        (
            lambda: ALL.loglik(TRUTH | {"shares": np.ones(3)}, sj.Panel.from_arrays(Y, X)),
            r"sum\(shares\) = 1",
        ),
        (lambda: ALL.loglik(TRUTH | {"rho": RHOS + 0.4}, sj.Panel.from_arrays(Y, X)), "between -1 and 1"),
        (lambda: ALL.fit(sj.Panel.from_arrays(Y, X), covariance="unit"), "one known matrix and a common rho"),
        (
            lambda: sj.DistanceDecay(DISTANCES, form="durbin").fit(sj.Panel.from_arrays(Y)),
            "needs a regressor",
        ),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()

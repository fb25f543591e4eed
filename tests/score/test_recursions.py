"""Orders, drivers, random walks, full scaling, a user's own update, penalties and the smoother."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg as dense
from scipy import optimize

import spatialjax as sj
from spatialjax.core import linalg
from tests.cases import directed, regression_values, regressors, with_dynamics
from tests.dense import differences, general_filter

N, T = 4, 30
W, X = directed(N), regressors(T, N)
Y = np.random.default_rng(1).normal(size=(T, N))
GAPS = np.where(np.random.default_rng(2).random((T, N)) < 0.1, np.nan, Y)
LINKS, SHAPES = {"rho": np.tanh, "sigma2": np.exp}, {"rho": (), "beta": (2,), "sigma2": (N,)}


def moments(p, t, xp=np):
    """The second regressor is the driver."""
    Z = xp.linalg.inv(xp.eye(N) - p["rho"] * W)
    return Z @ (p.get("intercept", 0.0) + X[t][:, [0, 2]] @ p["beta"]), Z @ xp.diag(
        p["sigma2"] * np.ones(N)
    ) @ Z.T


CASES = {
    "orders": (
        {"orders": {"rho": (3, 2), "sigma2": (1, 0)}},
        {"rho_gain2": -0.02, "rho_gain3": 0.01, "rho_persistence2": -0.2, "sigma2_persistence": 0.0},
        Y,
    ),
    "walk, per entry": (
        {"random_walk": "rho", "per_entry": "beta", "scaling": "inverse"},
        {
            "rho_persistence": 1.0,
            "beta_gain": np.array([0.1, 0.02]),
            "beta_persistence": np.array([0.5, 0.9]),
        },
        Y,
    ),
    "full inverse": ({"scaling": "full_inverse", "errors": "t"}, {"nu": 5.0}, Y),
    "full root, gaps and time effects": (
        {"scaling": "full_sqrt", "missing": "marginalize", "intercept": "time"},
        {},
        GAPS,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_built_in_model_equals_the_dense_filter(case):
    options, changes, y = CASES[case]
    dynamic = ("rho", "beta") if "gaps" in case else ("rho", "sigma2", "beta")
    values = regression_values(N, intercept="none" if "time" in case else "common") | {
        "beta": np.array([0.8, 0.3])
    }
    params = with_dynamics(values, dynamic) | {"rho_drivers": np.array([0.2])} | changes
    shapes, shifts = {name: SHAPES[name] for name in dynamic}, {"rho": 0.2 * X[:, 0, 1]}
    loglik, paths = general_filter(
        params, y, moments, LINKS, shapes, options.get("scaling", "unit"), shifts, "time" in case
    )
    model = sj.SpatialScore(sj.Weights(W), dynamic=dynamic, drivers={"rho": ["x2"]}, **options)
    params = {
        name: value
        for name, value in params.items()
        if not (name.endswith("persistence") and np.all(value % 1 == 0))
    }
    found = model.filter(params, sj.Panel.from_arrays(y, X))
    assert_allclose(found.loglik, loglik, rtol=1e-10)
    chex.assert_trees_all_close(found.paths, paths, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("values", [[2.0, 2.0, 0.5], [3.0, 1.0, 0.0]], ids=["repeated", "singular"])
def test_matrix_functions_have_two_right_derivatives(values):
    def matrix(a, xp):
        turn = xp.eye(3) + a * np.array([[0, 1, 2], [0.5, 0, 1], [1, -1, 0.3]])
        return turn @ np.diag(values) @ turn.T

    def ours(a):
        return linalg.symmetric_root(linalg.pseudo_inverse(matrix(a, jnp)))[0].sum()

    def theirs(a):
        sizes, vectors = dense.eigh(matrix(a[0], np))
        return ((vectors * np.where(sizes > 1e-9, sizes, np.inf) ** -0.5) @ vectors.T)[0].sum()

    expected = [
        theirs([0.0]),
        differences(theirs, np.zeros(1), 1e-3)[0],
        differences(lambda a: differences(theirs, a, 1e-3)[0], np.zeros(1), 1e-3)[0],
    ]
    assert_allclose(
        jax.jit(lambda a: [ours(a), jax.grad(ours)(a), jax.grad(jax.grad(ours))(a)])(0.0), expected, rtol=1e-6
    )


def test_full_scaling_of_two_coefficients_is_least_squares():
    x, y = np.array([1.0, 2.0, 3.0]), np.array([[1.0, 0.0, 2.0]])
    Z, declared = np.column_stack([np.ones(3), x]), {"a": sj.Real(), "b": sj.Real()}
    params = {
        f"{name}_{part}": value
        for name in "ab"
        for part, value in {"level": 0.0, "gain": 1.0, "persistence": 0.9}.items()
    }
    law = sj.Normal(lambda p, _: (p["a"] + p["b"] * x, 1.0))
    for information in (None, lambda p, _: {"a": 3.0, "b": 14.0, ("b", "a"): 6.0}):
        model = sj.ScoreModel(law, declared, ("a", "b"), "full_inverse", information=information)
        state = model.filter(params, sj.Panel.from_arrays(y)).state
        assert_allclose([state["a"], state["b"]], np.linalg.lstsq(Z, y[0])[0], atol=1e-13)


LAW = sj.Normal(lambda p, x: (p["mean"], p["sigma2"]))
DECLARED = {"mean": sj.Real(), "sigma2": sj.Positive()}


def second_lag(p, f, s, y, x):
    after = (
        p["sigma2_level"]
        + p["sigma2_persistence"] * (f["sigma2"] - p["sigma2_level"])
        + p["sigma2_gain"] * s["sigma2"]
    )
    return {"sigma2": after + p["second"] * f["last"], "last": s["sigma2"]}


OWN = sj.ScoreModel(
    LAW, DECLARED | {"second": sj.Real()}, "sigma2", update=second_lag, initial=lambda p: {"last": 0.0}
)
BUILT_IN = sj.ScoreModel(LAW, DECLARED, "sigma2", orders=(2, 1))
TRUTH = {"mean": 0.1, "sigma2_level": 0.2, "sigma2_gain": 0.25, "sigma2_persistence": 0.95}


@pytest.fixture(scope="module")
def fits():
    panel, _ = OWN.simulate(TRUTH | {"second": -0.07}, jax.random.key(0), 1520, units=3)
    return OWN.fit(panel[:1500]), BUILT_IN.fit(panel[:1500]), panel


def test_a_second_lag_by_hand_gives_all_that_the_built_in_one_does(fits):
    own, built_in, panel = fits
    assert own.converged and own.params["second"] < 0
    table = own.table().rename({"second": "sigma2_gain2"})
    assert_allclose(table.iloc[:, :2], built_in.table().loc[table.index].iloc[:, :2], rtol=1e-4)
    assert own.contraction == pytest.approx(built_in.contraction, abs=0.01)
    later = [fit.append(panel[1500:]) for fit in (own, built_in)]
    assert_allclose(*(fit.paths["sigma2"] for fit in later), rtol=1e-5)
    assert_allclose(*(fit.forecast(3, draws=50).paths["sigma2"].to_frame() for fit in later), rtol=1e-5)
    assert_allclose(*(fit.bands().to_frame() for fit in (own, built_in)), rtol=0.06)
    with pytest.raises(sj.InputError, match="no more lags of the score than of the state"):
        built_in.smoothed()


def test_a_fit_with_an_update_is_saved_and_loaded_with_its_model(fits, tmp_path):
    fits[0].save(tmp_path / "fit.sjx")
    assert sj.load(tmp_path / "fit.sjx", model=OWN).append(fits[2][1500:]).state.keys() == {"sigma2", "last"}


def test_a_penalty_moves_the_estimate_as_it_should_and_stays_out_of_the_likelihood():
    model, panel = (
        sj.ScoreModel(sj.Normal(lambda p, x: (p["mean"], 1.0)), {"mean": sj.Real()}),
        sj.Panel.from_arrays(Y + 1),
    )
    for options in (
        {"penalty": lambda p: 20 * p["mean"] ** 2},
        {"log_prior": lambda p: -20 * p["mean"] ** 2},
    ):
        fit = model.fit(panel, covariance="hessian", **options)
        assert_allclose(
            [fit.params["mean"], fit.std_errors["mean"]], [(Y + 1).sum() / 160, 160**-0.5], rtol=1e-7
        )
        assert_allclose([fit.loglik, fit.log_scores.sum()], model.loglik(fit.params, panel), rtol=1e-9)
    assert "Penalty" in str(fit.summary()) and fit.model.penalty is None
    # The sandwich is that of the shrunk mean.
    assert fit.table("sandwich")["std_error"].iloc[0] == pytest.approx(np.sqrt(T) * Y.sum(axis=1).std() / 160)


def test_garch_as_a_score_model_is_that_of_arch():
    from arch import arch_model
    from arch.data import sp500

    returns = 100 * sp500.load()["Adj Close"].pct_change().dropna()
    expected = arch_model(returns).fit(disp="off", tol=1e-12)
    weights = 0.94 ** np.arange(75)
    backcast = weights @ (returns[:75] - returns.mean()) ** 2 / weights.sum()

    def initial(p):
        return {"sigma2": p["sigma2_level"] + p["sigma2_persistence"] * (backcast - p["sigma2_level"])}

    declared = {"mean": sj.Real(), "sigma2": sj.Real(1.0)}
    fit = sj.ScoreModel(LAW, declared, "sigma2", "inverse", initial=initial).fit(sj.Panel.from_wide(returns))
    p, omega = fit.params, fit.table().loc["sigma2_omega", "estimate"]
    assert fit.loglik == pytest.approx(expected.loglikelihood, abs=1e-4)
    assert_allclose(
        [p["mean"], omega, p["sigma2_gain"], p["sigma2_persistence"] - p["sigma2_gain"]],
        expected.params,
        atol=1e-4,
    )
    assert_allclose(fit.paths["sigma2"], expected.conditional_volatility**2, rtol=1e-3)

    def update(p, f, s, y, x):
        return {"sigma2": p["omega"] + p["alpha"] * (y[0] - p["mean"]) ** 2 + p["beta"] * f["sigma2"]}

    declared |= {"omega": sj.Positive(0.1), "alpha": sj.Interval(0.1, 0, 1), "beta": sj.Interval(0.8, 0, 1)}
    model = sj.ScoreModel(
        LAW,
        declared,
        "sigma2",
        update=update,
        initial=lambda p: {"sigma2": p["omega"] + (p["alpha"] + p["beta"]) * backcast},
    )
    fit = model.fit(sj.Panel.from_wide(returns))
    assert list(fit.params) == ["mean", "omega", "alpha", "beta"]
    assert_allclose(list(fit.params.values()), expected.params, atol=1e-4)


def test_the_smoother_is_kalman_s_for_a_linear_gaussian_model_with_a_gap():
    phi, q, dates = 0.9, 0.2, 120
    P = optimize.brentq(lambda P: phi**2 * P / (P + 1) + q - P, 0, 9)
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(*[np.arange(dates)] * 2))
    # The first state has the variance of the steady state.
    variances = q / (1 - phi**2) + (P - q / (1 - phi**2)) * phi ** (
        2 * np.minimum.outer(*[np.arange(dates)] * 2)
    )
    prior = variances * phi**lags
    y = rng.multivariate_normal(np.zeros(dates), prior + np.eye(dates))
    y[50:58] = np.nan
    seen = ~np.isnan(y)
    gain = prior[:, seen] @ np.linalg.inv((prior + np.eye(dates))[np.ix_(seen, seen)])
    model = sj.ScoreModel(
        sj.Normal(lambda p, x: (p["mean"], 1 + P)), {"mean": sj.Real()}, "mean", missing="marginalize"
    )
    fixed = {"mean_level": 0.0, "mean_gain": phi * P, "mean_persistence": phi}
    bands = model.fit(sj.Panel.from_wide(pd.Series(y)), fixed=fixed).smoothed(level=0.9)
    assert_allclose(bands.estimate, gain @ y[seen], atol=1e-10)
    assert_allclose(
        bands.upper - bands.estimate, 1.645 * np.sqrt(np.diag(prior - gain @ prior[seen])), rtol=2e-3
    )
    fit = model.fit(sj.Panel.from_wide(pd.Series(y)), fixed=fixed | {"mean_persistence": -0.1})
    with pytest.warns(sj.IdentificationWarning, match="no persistent change"):
        assert not fit.smoothed().any()


def test_a_sum_of_two_components_is_smoothed_as_by_kalman():
    B, Q, dates, ones = np.diag([0.95, 0.5]), np.diag([0.05, 0.3]), 60, np.ones(2)
    P = dense.solve_discrete_are(B, ones[:, None], Q, np.eye(1))
    variance, prior = P, np.zeros((dates, dates))
    for t in range(dates):
        prior[t, t:] = prior[t:, t] = np.diag(B) ** np.arange(dates - t)[:, None] @ variance @ ones
        variance = B @ variance @ B + Q
    y = np.random.default_rng(0).multivariate_normal(np.zeros(dates), prior + np.eye(dates))

    def update(p, f, s, y, x):
        parts = np.diag(B) * f["parts"] + B @ P @ ones * s["mean"]
        return {"mean": p["mean_level"] + parts.sum(), "parts": parts}

    model = sj.ScoreModel(
        sj.Normal(lambda p, x: (p["mean"], 1 + P.sum())),
        {"mean": sj.Real()},
        "mean",
        update=update,
        initial=lambda p: {"parts": jnp.zeros(2)},
    )
    fit = model.fit(sj.Panel.from_wide(pd.Series(y)), fixed={"mean_level": 0.0})
    bands, gain = fit.smoothed(level=0.9), prior @ np.linalg.inv(prior + np.eye(dates))
    assert_allclose(bands.estimate, gain @ y, atol=1e-8)
    assert_allclose(bands.upper - bands.estimate, 1.645 * np.sqrt(np.diag(prior - gain @ prior)), rtol=2e-3)
    parts = fit.state_paths()["parts"]
    assert_allclose(parts.iloc[1], B @ P @ ones * y[0] / (1 + P.sum()))
    assert_allclose(parts.sum(axis=1), fit.paths["mean"], atol=1e-12)


def updating(update, **options):
    model = sj.ScoreModel(LAW, DECLARED, "sigma2", update=update, **options)
    return model.fit(sj.Panel.from_arrays(GAPS if options else Y))


def driven(X=X, **options):
    return sj.SpatialScore(sj.Weights(W), **options).fit(sj.Panel.from_arrays(Y, X))


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda: updating(lambda p, f, s, y, x: {"sigma": f["sigma2"]}),
            "states 'sigma2', and not the names 'sigma'",
        ),
        (lambda: updating(lambda p, f, s, y, x: f["sigma2"]), "must return a dict"),
        (
            lambda: updating(lambda p, f, s, y, x: {"sigma2": f["sigma2"] + y}),
            r"shape \(4,\).*single series is y\[0\]",
        ),
        (lambda: updating(lambda p, f, s, y, x: {"sigma2": s["mean"]}), "no 'mean' here"),
        (lambda: updating(lambda p, f, s: f), r"must take the arguments \(p, f, s, y, x\)"),
        (lambda: updating(lambda p, f, s, y, x: f, orders=(2, 1)), "takes no orders"),
        (
            lambda: updating(lambda p, f, s, y, x: {"sigma2": y.mean()}, missing="marginalize"),
            "update reads y, which is NaN",
        ),
        (lambda: driven(drivers={"rho": "x1"}), "'x1' differs between units"),
        (lambda: driven(drivers={"rho": "vix"}), "Unknown driver 'vix'"),
        (lambda: driven(drivers={"beta": "x2"}), "dynamic parameter in `drivers`"),
        (lambda: driven(np.ones((T, N, 1)), drivers={"rho": "x1"}), "level of rho is its intercept"),
        (lambda: driven(orders=(0, 1)), "lags of the score"),
        (lambda: driven(orders=(1, 2), random_walk=True), "one lag of the state"),
        (lambda: driven(dynamic=(), random_walk=True), "there are none"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()

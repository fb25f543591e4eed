"""Clustered and Driscoll-Kraay errors, Wald tests and specification tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, stats

import spatialjax as sj
from spatialjax.score.panels import clusters
from tests.cases import directed
from tests.panels.cases import changed, dummies, rook, simulated

W = rook(5, 6)
WEIGHTS, PANEL = sj.Weights(W), simulated(W, 24, serial=0.7, theta=0.5)
MODEL = sj.SpatialScore(WEIGHTS, "durbin", (), intercept="both", correction=True)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(PANEL)


def test_without_rho_the_errors_are_those_of_statsmodels():
    fit = sj.SpatialScore(WEIGHTS, "none", ()).fit(PANEL, covariance="unit")
    ols, (date, unit) = (
        sm.OLS(PANEL.y.ravel(), sm.add_constant(PANEL.X.reshape(-1, 2))),
        np.indices((24, 30)).reshape(2, -1),
    )
    factor = 30 / 29 * 720 / 718

    def theirs(kind, **options):
        return ols.fit(cov_type=kind, cov_kwds=options | {"use_correction": False}).cov_params()

    by_unit, by_date, by_cell = (theirs("cluster", groups=groups) for groups in (unit, date, np.arange(720)))
    assert_allclose(fit.covariance().iloc[:3, :3], factor * by_unit, rtol=1e-5)
    assert_allclose(fit.covariance("two-way").iloc[:3, :3], factor * (by_unit - by_cell) + by_date, rtol=1e-4)
    assert_allclose(
        fit.covariance("hac").iloc[:3, :3], theirs("hac-groupsum", time=date, maxlags=2), rtol=1e-5
    )
    row = fit.table().loc["beta[a]"]
    assert row["upper"] - row["estimate"] == pytest.approx(stats.t.ppf(0.975, 29) * row["std_error"])


def test_the_variance_by_unit_is_that_of_units_and_pairs():
    W = directed(12)
    panel = simulated(W, 15, time=0)
    fit = sj.SpatialScore(sj.Weights(W), dynamic=(), intercept="none").fit(
        panel, fixed={"sigma2": 2.0}, covariance="unit"
    )
    p, y = fit.params, np.asarray(panel.y)
    G, mean = W @ np.linalg.inv(np.eye(12) - p["rho"] * W), panel.X @ p["beta"]
    e = y - p["rho"] * y @ W.T - mean
    own = e * (mean @ G.T) + np.diag(G) * (e**2 - np.mean(e**2))
    shares = np.concatenate([own[..., None], e[..., None] * panel.X], axis=2).sum(axis=0) / 2.0
    variance = 12 * np.cov(shares.T, bias=True)
    variance[0, 0] += np.sum(np.triu((G + G.T) * (e.T @ e) / 2.0, 1) ** 2)
    bread = fit.covariance("hessian").to_numpy()[:3, :3]
    assert_allclose(fit.covariance().iloc[:3, :3], 12 / 11 * 180 / 177 * bread @ variance @ bread, rtol=1e-6)


def test_the_order_of_the_units_does_not_matter_and_a_sample_of_pairs_comes_close(fit, monkeypatch):
    order = np.random.default_rng(0).permutation(30)
    model = sj.SpatialScore(
        sj.Weights(W[np.ix_(order, order)]), "durbin", (), intercept="both", correction=True
    )
    shuffled = changed(PANEL, PANEL.y[:, order], PANEL.X[:, order])
    assert_allclose(model.fit(shuffled).covariance(), fit.covariance(), rtol=1e-5)
    monkeypatch.setattr(clusters, "_MOST_PAIRS", 30 * 15)
    sampled = MODEL.fit(PANEL).std_errors["rho"]
    assert sampled != fit.std_errors["rho"] and sampled == pytest.approx(fit.std_errors["rho"], rel=0.1)


def test_serial_correlation_is_noticed_only_where_it_matters():
    with pytest.warns(sj.InferenceWarning, match=r'autocorrelation of about 0\.[67].*covariance="unit"'):
        MODEL.fit(PANEL, covariance="hessian")
    with pytest.warns(sj.InferenceWarning, match='lags of "hac" miss'):
        MODEL.fit(PANEL, covariance="hac")
    assert not any(
        MODEL.fit(simulated(W, dates, seed), covariance="hessian").notes
        for dates in (3, 5, 24)
        for seed in range(5)
    )
    with pytest.warns(sj.BiasWarning, match="serially correlated.*Add further lags"):
        sj.SpatialScore(WEIGHTS, dynamic=(), intercept="time").fit(simulated(W, 24, serial=-0.6, lag=0.3))


def test_a_regressor_of_one_unit_has_no_clustered_error():
    X = np.array(PANEL.X)
    X[:, 1:, 1] = 0
    with pytest.warns(sj.InferenceWarning, match=r"'beta\[b\]' are wrong: one unit alone"):
        sj.SpatialScore(WEIGHTS, "none", (), intercept="unit", correction=True).fit(changed(PANEL, X=X))


def test_wald_tests_equal_their_formula(fit):
    R, values = np.array([[1, 0, 0, 0, 0, 0], [0, 1, -2, 0.5, 0, 0]]), fit.table()["estimate"].to_numpy()
    gaps = R @ values - [0.4, 2]
    statistic = gaps @ np.linalg.solve(R @ fit.covariance().to_numpy() @ R.T, gaps)
    test = fit.wald_test(["rho = 0.4", "beta[a] + theta[a] / 2 - 1 == 2 * (beta[b] + 0.5)"])
    assert (test.statistic, test.df) == (pytest.approx(statistic), 2)
    assert test.p_value == pytest.approx(stats.f.sf(statistic * 28 / (2 * 29), 2, 28))
    assert fit.wald_test("beta[b]").p_value == pytest.approx(fit.table()["p_value"]["beta[b]"])
    assert fit.wald_test("rho = 0", "hessian").p_value == pytest.approx(
        fit.table("hessian")["p_value"]["rho"]
    )
    assert fit.wald_test("theta = 0").statistic == pytest.approx(
        fit.wald_test("theta[a] = 0, theta[b] = 0").statistic
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta[c] = 0", r"'beta\[c\]' in .* is not a row"),
        ("rho * sigma2 = 1", "not a linear restriction"),
        ("rho = 0, 2 * rho = 1", "follows from the others"),
        ("__import__('os')", "not a row|not a linear"),
        ("", "not a linear"),
        ([], "as text"),
    ],
)
def test_bad_restrictions_are_refused(fit, text, message):
    with pytest.raises(sj.InputError, match=message):
        fit.wald_test(text)


def test_the_durbin_tests_tell_the_forms_apart():
    lag = MODEL.fit(simulated(W, 24)).durbin_tests()["p_value"]
    rng = np.random.default_rng(1)
    X = rng.normal(size=(24, 30, 2))
    error = MODEL.fit(
        changed(PANEL, X @ [1, -0.5] + rng.normal(size=(24, 30)) @ np.linalg.inv(np.eye(30) - 0.6 * W).T, X)
    )
    assert lag["lag"] > 0.01 and lag["error"] < 1e-4
    assert error.durbin_tests()["p_value"]["error"] > 0.01 and error.durbin_tests()["p_value"]["lag"] < 1e-4
    p, covariance = error.params, error.covariance().to_numpy()[:5, :5]
    slopes, gaps = (
        np.column_stack([p["beta"], p["rho"] * np.eye(2), np.eye(2)]),
        p["theta"] + p["rho"] * p["beta"],
    )
    assert error.durbin_tests()["statistic"]["error"] == pytest.approx(
        gaps @ np.linalg.solve(slopes @ covariance @ slopes.T, gaps)
    )


@pytest.mark.parametrize("intercept", ["unit", "time", "both"])
def test_lm_tests_are_those_of_the_transformed_data(intercept):
    W = directed(7)
    panel = simulated(W, 6, rho=0.2)
    F, H = (
        linalg.helmert(n) if intercept in (kind, "both") else np.eye(n)
        for n, kind in ((7, "time"), (6, "unit"))
    )
    both, big = np.kron(H, F), np.kron(np.eye(len(H)), F @ W @ F.T)
    y, X = both @ panel.y.ravel(), both @ panel.X.reshape(-1, 2)
    M = np.eye(len(y)) - X @ np.linalg.pinv(X)
    e, shift = M @ y, M @ big @ (y - M @ y)
    variance, trace = e @ e / len(y), np.trace(big)
    lag, error = (e @ big @ one / variance - trace for one in (y, e))
    own = np.trace(big @ big + big.T @ big) - 2 * trace**2 / len(y)
    whole = own + shift @ shift / variance
    expected = [
        lag**2 / whole,
        error**2 / own,
        (lag - error) ** 2 / (whole - own),
        (error - own / whole * lag) ** 2 / (own - own**2 / whole),
    ]
    assert_allclose(sj.specification_tests(panel, sj.Weights(W), intercept)["statistic"][:4], expected)


def test_cd_is_the_scaled_sum_of_correlations():
    panel = simulated(W, 24)
    design = np.hstack([panel.X.reshape(-1, 2), dummies(24, 30, "unit")])
    errors = sm.OLS(panel.y.ravel(), design).fit().resid.reshape(24, 30)
    correlations, tests = (
        np.triu(np.corrcoef(errors.T), 1),
        sj.specification_tests(panel, WEIGHTS, "unit")["statistic"],
    )
    assert tests["CD"] == pytest.approx(np.sqrt(24 / 435) * correlations.sum())
    assert tests["local CD"] == pytest.approx(np.sqrt(24 / 49) * correlations[W > 0].sum())


@pytest.mark.filterwarnings("ignore::spatialjax.InferenceWarning")
@pytest.mark.parametrize(("intercept", "gaps"), [("unit", 0.0), ("both", 0.0), ("both", 0.15)])
def test_the_tests_have_their_size_with_six_dates(intercept, gaps):
    def p_values(seed):
        panel = simulated(W, 6, seed, rho=0.0, time=3.0 * (intercept == "both"))
        y = np.where(np.random.default_rng(seed).random((6, 30)) < gaps, np.nan, panel.y)
        return sj.specification_tests(changed(panel, y), WEIGHTS, intercept)["p_value"]

    rates = (pd.DataFrame(map(p_values, range(200))) < 0.1).mean()
    # Three and a half standard errors on either side.
    assert rates.between(0.025, 0.175).all(), rates


def test_a_moving_rho_warns_of_serial_correlation_whatever_the_errors():
    with pytest.warns(sj.SpatialJaxWarning) as caught:
        sj.SpatialScore(WEIGHTS, intercept="both", correction=True).fit(PANEL, starts=1, covariance="hessian")
    assert any("rho can seem to move when it is constant" in str(one.message) for one in caught)


def test_the_durbin_tests_respect_fixed_values():
    assert MODEL.fit(PANEL, fixed={"beta": {"b": 0}, "theta": {"b": 0}}).durbin_tests()["df"].tolist() == [
        1,
        1,
    ]
    for fixed in (0.0, {"a": 0.5}):
        assert MODEL.fit(PANEL, fixed={"theta": fixed}).durbin_tests().index.tolist() == ["error"]

"""Lags of y with unit effects: the corrected score, its variance, stability and long-run impacts."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import spatialjax as sj
from benchmarks import panel_calibration
from spatialjax.score.panels.correction import demeaning_covariance
from tests.cases import directed
from tests.dense import decay_matrix, differences
from tests.panels.cases import rook, simulated

W = rook(7, 7)
WEIGHTS, PANEL = sj.Weights(W), simulated(W, 20, rho=0.3, lag=0.6, spatial_lag=-0.1, theta=0.4)
MODEL = sj.SpatialScore(WEIGHTS, "durbin", (), intercept="both", correction=True, lagged=["a", "y_lag1"])


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(PANEL)


def mean_score(model, params, draw, size):
    """The score is quadratic in the errors, so its mean is its average over a set with their two moments."""
    errors = np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])
    y, X = map(np.array, zip(*map(draw, errors), strict=True))
    scores = jax.jit(jax.vmap(lambda y, X: jax.grad(model.loglik)(params, sj.Panel.from_arrays(y, X))))(y, X)
    return np.hstack([np.ravel(one.mean(axis=0)) for one in scores.values()])


@pytest.mark.parametrize(
    ("form", "intercept"), [("durbin", "both"), ("durbin_error", "unit"), ("decay", "unit")]
)
def test_the_corrected_score_has_mean_zero_with_four_dates_and_any_start(form, intercept):
    rng, own, spatial = (
        np.random.default_rng(0),
        np.array([0.5, 0.2]),
        np.array([-0.2, 0.1]) * (form != "decay"),
    )
    params, distances = (
        {"rho": 0.4, "beta": own, "sigma2": 1.0},
        sj.Distances.from_coordinates(rng.random((4, 2))),
    )
    if form == "decay":
        W, params["gamma"] = decay_matrix(2.0, distances.matrix, "exponential", "spectral"), 2.0
        model = sj.DistanceDecay(distances, dynamic=(), intercept=intercept, correction=True)
    else:
        W, params["theta"] = directed(4), spatial
        model = sj.SpatialScore(sj.Weights(W), form, (), intercept=intercept, correction=True)
    first, effects, multiplier = (
        3 * rng.normal(size=(2, 4)),
        rng.normal(size=4),
        np.linalg.inv(np.eye(4) - 0.4 * W),
    )

    def draw(errors):
        y = list(first)
        for shock in errors.reshape(4, 4):
            mean = effects + sum(own[k] * y[-1 - k] + spatial[k] * W @ y[-1 - k] for k in (0, 1))
            y.append(mean + multiplier @ shock if "error" in form else multiplier @ (mean + shock))
        return np.array(y[2:]), np.stack([y[1:-1], y[:-2]], axis=2)

    assert_allclose(mean_score(model, params, draw, 16), 0, atol=1e-9)


def test_the_covariance_from_demeaning_equals_the_dense_trace():
    responses, M = np.random.default_rng(0).normal(size=(2, 5, 3)), np.eye(5) - 1 / 5
    K = np.array([[np.tril(linalg.toeplitz(one[:, g])) for g in range(3)] for one in responses])
    weights = np.array([1.0, 2.0, -1.0])
    dense = (
        np.einsum("g,st,agtu,uv,bgvs->ab", weights, M, K, M, K)
        - 4 * (responses[:, 0] * weights) @ responses[:, 0].T
    )
    assert_allclose(demeaning_covariance(responses, weights), dense)


def test_the_warning_gives_about_the_size_of_the_correction(fit):
    with pytest.warns(sj.BiasWarning, match=r"beta\[y_lag1\] by about -0\.0\d+ .*correction=True") as caught:
        plain = sj.SpatialScore(WEIGHTS, "durbin", (), intercept="both", lagged=["a", "y_lag1"]).fit(PANEL)
    stated = float(str(caught[0].message).split("beta[y_lag1] by about ")[1].split()[0])
    assert stated == pytest.approx(plain.params["beta"][2] - fit.params["beta"][2], rel=0.2)


def dense_impacts(values, long_run):
    rho, a, b, lag, theta, spatial = values
    multiplier = np.linalg.inv((1 - long_run * lag) * np.eye(49) - (rho + long_run * spatial) * W)
    effects = multiplier @ (a * np.eye(49) + theta * W), multiplier * b
    return np.ravel([[np.trace(S) / 49, (S.sum() - np.trace(S)) / 49, S.sum() / 49] for S in effects])


@pytest.mark.parametrize("run", ["short", "long"])
def test_the_table_of_impacts_equals_dense_algebra(fit, run):
    table, values = fit.impact_table().loc[run], fit.table()["estimate"].to_numpy()[:6]
    assert_allclose(table["estimate"], dense_impacts(values, run == "long"))
    slopes = differences(lambda at: dense_impacts(at, run == "long"), values)
    errors = np.sqrt(np.diag(slopes @ fit.covariance().to_numpy()[:6, :6] @ slopes.T))
    assert_allclose(table["std_error"], errors, rtol=1e-5)
    draws = stats.multivariate_t(values, fit.covariance().to_numpy()[:6, :6], 48, seed=0).rvs(1000)
    impacts = np.array([dense_impacts(draw, run == "long") for draw in draws])
    inside = (table["lower"].to_numpy() < impacts) & (impacts < table["upper"].to_numpy())
    assert_allclose(inside.mean(axis=0), 0.95, atol=0.025)
    by_date = fit.impacts(PANEL.times[3], long_run=run == "long").loc[["a", "b"]]
    assert_allclose(by_date.to_numpy().ravel(), table["estimate"])


def test_long_run_impacts_of_a_static_model_are_one_table(fit):
    bands = fit.impacts(long_run=True, level=0.95, draws=2000)
    assert_allclose(bands.estimate, fit.impacts(long_run=True))
    assert_allclose(bands.upper.to_numpy().ravel(), fit.impact_table().loc["long", "upper"])


def test_forecasts_carry_the_spatial_lag_of_y_and_approach_the_long_run(fit):
    p, X = fit.params, {name: np.zeros((60, 49)) for name in "ab"}
    base, raised = (fit.forecast(60, X | {"a": X["a"] + step}, draws=20).y.estimate for step in (0, 1))
    change = (raised - base).mean(axis=1).to_numpy()
    root = (p["beta"][2] + p["theta"][1]) / (1 - p["rho"])
    assert_allclose(change[1], change[0] * (1 + root))
    assert_allclose(change[-1], fit.impacts(long_run=True).loc["a", "total"] * (1 - root**60))
    B = np.linalg.solve(np.eye(49) - p["rho"] * W, p["beta"][2] * np.eye(49) + p["theta"][1] * W)
    assert fit.largest_root() == pytest.approx(np.abs(np.linalg.eigvals(B)).max())


def test_an_explosive_fit_has_no_long_run():
    with pytest.warns(sj.StabilityWarning, match="explosive"):
        fit = sj.SpatialScore(WEIGHTS, dynamic=(), intercept="time").fit(
            simulated(W, 10, rho=0.3, lag=0.75), fixed={"sigma2": 3, "rho": 0.3}, covariance="hessian"
        )
    with pytest.raises(sj.InputError, match="not stable"):
        fit.impacts(long_run=True)


def test_a_score_without_a_root_is_reported():
    cell = panel_calibration.Cell(16, 5, 0.85, 0.0)
    results = panel_calibration.replications(cell, 6)
    assert results["warns"].all()
    weights = sj.Weights(rook(4, 4))
    with pytest.warns(sj.SpatialJaxWarning) as caught:
        fit = sj.SpatialScore(weights, dynamic=(), intercept="both", correction=True).fit(
            cell.panel(weights.matrix, 0)
        )
    assert fit.converged and any("has no root" in str(one.message) for one in caught)


def test_a_spatial_lag_of_y_made_by_hand_is_noticed():
    panel = PANEL.with_regressors({"wy": PANEL.X[..., 2] @ W.T})
    with pytest.warns(sj.BiasWarning, match=r"'wy' is W y of the date before"):
        sj.SpatialScore(WEIGHTS, dynamic=(), intercept="both", correction=True).fit(panel, fixed={"rho": 0.3})


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell", [(49, 5, 0.6, 0.0), (49, 20, 0.85, 0.0), (16, 20, 0.0, 0.7), (200, 5, 0.0, 0.7)]
)
def test_intervals_cover(cell):
    results = panel_calibration.replications(panel_calibration.Cell(*cell)).drop(columns=["bias", "warns"])
    assert results.mean().between(0.9, 0.98).all()


def test_long_lags_of_a_short_panel_are_recognised():
    assert simulated(W, 10).with_lags(4).own_lags == {f"y_lag{k}": k for k in (1, 2, 3, 4)}

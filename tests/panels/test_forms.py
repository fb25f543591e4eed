"""The forms of the static model, the range of rho, and a single date."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import spatialjax as sj
from tests.cases import directed, with_dynamics
from tests.dense import spatial_filter
from tests.panels.cases import dummies, rook, simulated


def concentrated(W, y, Z, low=-0.99):
    """rho and the slopes of the normal lag model, by dense least squares."""

    def fitted(rho):
        return np.linalg.lstsq(Z, (y - rho * y @ W.T).ravel())

    def loss(rho):
        return (
            y.size / 2 * np.log(fitted(rho)[1][0]) - len(y) * np.linalg.slogdet(np.eye(len(W)) - rho * W)[1]
        )

    rho = optimize.minimize_scalar(loss, bounds=(low, 0.99), options={"xatol": 1e-9}).x
    return rho, fitted(rho)[0]


def test_a_static_rho_may_be_below_minus_one():
    links = rook(4, 4) > 0
    links |= (links * 1.0 @ links == 2) & ~np.eye(16, dtype=bool)
    weights = sj.Weights(links * 1.0)
    low, high = weights.rho_range
    assert_allclose([1 / low, high], [np.linalg.eigvals(weights.matrix).real.min(), 1])
    panel = simulated(weights.matrix, 30, rho=-1.4, time=0)
    fit = sj.SpatialScore(weights, dynamic=(), intercept="unit").fit(panel)
    expected = concentrated(
        weights.matrix, panel.y, np.hstack([panel.X.reshape(-1, 2), dummies(30, 16, "unit")]), low + 0.01
    )
    assert fit.params["rho"] == pytest.approx(expected[0], abs=1e-6) and fit.params["rho"] < -1.2
    with pytest.raises(sj.InputError, match="new weights need a rho between -1 and 1"):
        fit.append(simulated(weights.matrix, 2), sj.Weights(rook(4, 4)))


def test_a_single_date_is_a_cross_section():
    W = rook(7, 7)
    panel = simulated(W, 1)
    fit = sj.SpatialScore(sj.Weights(W), dynamic=()).fit(panel)
    rho, slopes = concentrated(W, panel.y, np.hstack([panel.X[0], np.ones((49, 1))]))
    assert_allclose([fit.params["rho"], *fit.params["beta"]], [rho, *slopes[:2]], atol=1e-6)
    assert fit.covariance_kind == "hessian" and np.isfinite([fit.aicc, fit.bic]).all()
    with pytest.raises(sj.InputError, match="Too few dates"):
        sj.SpatialScore(sj.Weights(W), dynamic=(), errors="t").fit(panel)


def test_a_common_regressor_keeps_its_lag_where_rows_do_not_sum_to_one():
    rng, W = np.random.default_rng(0), directed(8) * np.linspace(0.2, 1, 8)[:, None]
    X = np.broadcast_to(rng.normal(size=(60, 1, 1)), (60, 8, 1))
    y = (X[..., 0] - 3 * X[..., 0] @ W.T + rng.normal(size=(60, 8))) @ np.linalg.inv(np.eye(8) - 0.4 * W).T
    panel = sj.Panel.from_arrays(y, X)
    fit = sj.SpatialScore(sj.Weights(W, "none"), "durbin", ()).fit(panel)
    rho, slopes = concentrated(W, y, np.column_stack([X.ravel(), (X[..., 0] @ W.T).ravel(), np.ones(480)]))
    assert_allclose(
        [fit.params["rho"], *fit.params["beta"], *fit.params["theta"]], [rho, *slopes[:2]], atol=1e-6
    )
    assert "theta" not in sj.SpatialScore(sj.Weights(W), "durbin", ()).fit(panel).params
    S = np.linalg.solve(np.eye(8) - rho * W, slopes[0] * np.eye(8) + slopes[1] * W)
    assert_allclose(fit.impact_table()["estimate"].iloc[[0, 2]], [np.trace(S) / 8, S.sum() / 8], rtol=1e-5)


def test_the_advice_on_a_collinear_lag_can_be_followed():
    W = np.kron(np.eye(2), rook(2, 4))
    panel = simulated(W, 30, time=0).with_regressors({"country": np.tile(np.repeat([0.0, 1.0], 8), (30, 1))})
    with pytest.raises(sj.InputError, match=r"'W country' is collinear .* lagged=\['a', 'b'\]"):
        sj.SpatialScore(sj.Weights(W), "durbin", ()).fit(panel)
    chosen = sj.SpatialScore(sj.Weights(W), "durbin", (), lagged=["a", "b"]).fit(panel, covariance="unit")
    fixed = sj.SpatialScore(sj.Weights(W), "durbin", ()).fit(
        panel, fixed={"theta": {"country": 0}}, covariance="unit"
    )
    assert chosen.loglik == pytest.approx(fixed.loglik)


@pytest.mark.parametrize("form", ["durbin", "durbin_error"])
def test_many_units_are_reduced_to_inner_products_exactly(form):
    W = rook(10, 13) * np.linspace(0.5, 1, 130)[:, None]
    panel, model = simulated(W, 10), sj.SpatialScore(sj.Weights(W, "none"), form, errors="t")
    values = {
        "rho": 0.3,
        "intercept": 0.5,
        "beta": np.array([1, -0.5]),
        "theta": np.array([0.2, 0.1]),
        "sigma2": 2.0,
        "nu": 6.0,
    }
    params, data = with_dynamics(values, ("rho",), 0.005), model.prepare(panel)
    assert data.arrays[0].factors is not None
    assert_allclose(
        model.loglik(params, data), spatial_filter(params, panel.y, panel.X, W, form)[0], rtol=1e-11
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "lag", "lagged": "a"}, "lags no regressors"),
        ({"form": "durbin", "lagged": ["A"]}, "Did you mean 'a'"),
        ({"form": "slx"}, r"dynamic=\(\)"),
        ({"form": "slx", "dynamic": (), "lagged": []}, "needs a regressor to lag"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.SpatialScore(sj.Weights(rook(3, 3)), **options).fit(simulated(rook(3, 3), 20))

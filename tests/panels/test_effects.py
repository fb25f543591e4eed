"""Fixed effects against dense transformed likelihoods, and what follows such a fit."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import spatialjax as sj
from tests.cases import directed, regression_values, with_dynamics
from tests.dense import decay_filter, spatial_filter
from tests.panels.cases import changed, rook, simulated

N, T = 6, 12
RNG = np.random.default_rng(3)
X, Y = RNG.normal(size=(T, N, 3)), RNG.standard_t(6, size=(T, N)) + 5 + 3 * RNG.normal(size=(T, 1))
GAPS = np.where((RNG.random((T, N)) < 0.2) | (np.arange(T) == 4)[:, None], np.nan, Y)
GAPS[7, 1:] = np.nan
MATRICES = {"rows": directed(N), "raw": directed(N) * np.arange(1, N + 1)[:, None] / 5}
MATRICES["varying"] = np.stack([directed(N, t // 5) for t in range(T)])
W = rook(4, 5)
WEIGHTS, PANEL = sj.Weights(W), simulated(W, 25)


def values_for(errors, variance, **more):
    return regression_values(N, errors, "none", variance) | more


@pytest.mark.parametrize(
    ("matrix", "form", "dynamic", "errors", "scaling", "variance", "y"),
    [
        ("rows", "lag", (), "normal", "unit", "common", Y),
        ("raw", "durbin", ("rho",), "t", "sqrt", "unit", Y),
        ("varying", "durbin_error", ("rho",), "normal", "inverse", "common", Y),
        ("raw", "lag", ("rho", "sigma2", "beta"), "t", "inverse", "unit", Y),
        ("rows", "slx", ("theta",), "normal", "sqrt", "common", Y),
        ("raw", "error", ("rho",), "t", "sqrt", "unit", GAPS),
    ],
)
def test_time_effects_give_the_density_of_the_contrasts(matrix, form, dynamic, errors, scaling, variance, y):
    weights = sj.Weights(MATRICES[matrix], "none")
    model = sj.SpatialScore(
        weights, form, dynamic, errors, scaling, intercept="time", variance=variance, missing="marginalize"
    )
    values = values_for(
        errors, variance, **{"theta": np.array([0.2, 0.1, -0.4])} if form not in ("lag", "error") else {}
    )
    params = with_dynamics(
        {name: one for name, one in values.items() if (name, form) != ("rho", "slx")}, dynamic
    )
    loglik, paths, _ = spatial_filter(params, y, X, MATRICES[matrix], form, dynamic, scaling, contrasts=True)
    result = model.filter(params, sj.Panel.from_arrays(y, X))
    assert_allclose(result.loglik, loglik, rtol=1e-11)
    for name in dynamic:
        assert_allclose(result.paths[name], paths[name], rtol=1e-9)


def within(params):
    """The effects of a model in which something spatial moves: y and X are measured from their means."""
    return params | {"centre": Y.mean(axis=0), "intercept": -X.mean(axis=0) @ params["beta"]}


def test_a_moving_rho_sees_the_data_less_their_unit_means():
    params = with_dynamics(values_for("t", "common"), ("rho",))
    loglik, paths, _ = spatial_filter(within(params), Y, X, MATRICES["rows"], contrasts=True)
    result = sj.SpatialScore(sj.Weights(MATRICES["rows"]), errors="t", intercept="both").filter(
        params, sj.Panel.from_arrays(Y, X)
    )
    assert_allclose(result.loglik, loglik, rtol=1e-11)
    assert_allclose(result.paths["rho"], paths["rho"], rtol=1e-9)


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_distance_decay_has_the_same_effects(method):
    distances = sj.Distances.from_coordinates(np.random.default_rng(1).uniform(0, 3, (N, 2)))
    params = with_dynamics(values_for("normal", "common", gamma=1.0), ("gamma",))
    loglik, paths, _ = decay_filter(within(params), Y, X, distances.matrix, contrasts=True)
    result = sj.DistanceDecay(distances, intercept="both", method=method).filter(
        params, sj.Panel.from_arrays(Y, X)
    )
    assert_allclose(result.loglik, loglik, rtol=1e-8)
    assert_allclose(result.paths["gamma"], paths["gamma"], rtol=1e-6)


@pytest.mark.parametrize("form", ["lag", "error"])
def test_the_two_way_likelihood_is_that_of_lee_and_yus_transformation(form):
    p, F, H = values_for("normal", "unit"), linalg.helmert(N), linalg.helmert(T)
    multiplier, mean = np.linalg.inv(np.eye(N) - p["rho"] * MATRICES["rows"]), X @ p["beta"]
    left = np.kron(H, F) @ (Y - (mean @ multiplier.T if form == "lag" else mean)).ravel()
    covariance = np.kron(np.eye(T - 1), F @ (multiplier * p["sigma2"]) @ multiplier.T @ F.T)
    model = sj.SpatialScore(
        sj.Weights(MATRICES["rows"]), form, (), intercept="both", variance="unit", correction=True
    )
    assert_allclose(
        model.loglik(p, sj.Panel.from_arrays(Y, X)),
        stats.multivariate_normal(cov=covariance).logpdf(left),
        rtol=1e-12,
    )


@pytest.mark.filterwarnings("ignore::spatialjax.BiasWarning")
@pytest.mark.parametrize("form", ["lag", "durbin_error"])
def test_concentrated_intercepts_equal_those_of_the_joint_search(form):
    panel, model = (
        simulated(MATRICES["rows"], 40, time=0),
        sj.SpatialScore(sj.Weights(MATRICES["rows"]), form, (), intercept="unit"),
    )
    # A bound on the intercepts makes them coordinates of the search.
    fit, joint = model.fit(panel), model.fit(panel, bounds={"intercept": (-1e3, 1e3)})
    assert fit.inference.concentrated is not None and joint.inference.concentrated is None
    assert (fit.loglik, fit.nparams) == (pytest.approx(joint.loglik), joint.nparams)
    assert_allclose(fit.table()["estimate"], joint.table()["estimate"], atol=1e-7)
    for kind in ("sandwich", "hessian", "opg", "hac"):
        pd.testing.assert_frame_equal(fit.covariance(kind), joint.covariance(kind), rtol=1e-4, atol=1e-8)
        assert_allclose(fit.table(kind)["std_error"], joint.table(kind)["std_error"], rtol=1e-5)
    assert_allclose(fit.unit_effects(), fit.params["intercept"])


def test_the_correction_changes_only_the_variance_and_estimate_agrees():
    panel = simulated(W, 6, time=0)
    with pytest.warns(sj.BiasWarning, match=r"bias sigma2 by about -0\.1.*correction=True"):
        plain = sj.SpatialScore(WEIGHTS, dynamic=(), intercept="unit").fit(panel, covariance="hessian")
    model = sj.SpatialScore(WEIGHTS, dynamic=(), intercept="unit", correction=True)
    fit = model.fit(panel)
    for name, value in plain.params.items():
        assert_allclose(fit.params[name], value * (6 / 5 if name == "sigma2" else 1), rtol=1e-6)
    assert_allclose(
        fit.table("hessian")["std_error"]["rho"], plain.std_errors["rho"] * (6 / 5) ** 0.5, rtol=1e-5
    )
    params, status = model.estimate(panel, std_errors=True)
    with pytest.warns(sj.InferenceWarning, match="only 6 dates"):
        errors = fit.table("sandwich")["std_error"]
    assert_allclose(params["intercept"], fit.params["intercept"], atol=1e-6)
    assert_allclose(status.std_errors["intercept"], errors.filter(like="intercept"), rtol=1e-4)
    assert_allclose(status.std_errors["rho"], errors["rho"], rtol=1e-4)


def test_effects_leave_the_summary_short_and_the_criteria_finite():
    with pytest.warns(sj.SpatialJaxWarning):
        released = sj.SpatialScore(WEIGHTS, dynamic=(), intercept="unit").fit(PANEL[:15])
    both = sj.SpatialScore(WEIGHTS, dynamic=(), intercept="both", correction=True).fit(PANEL[:15])
    assert len(released.table()) == 24 and len(released.summary().rows) == len(both.summary().rows) == 4
    assert released.aicc == pytest.approx(released.aic + 2 * 24 * 25 / (300 - 25))
    assert both.bic == pytest.approx(4 * np.log(19 * 14) - 2 * both.loglik)
    text = str(sj.compare(released, both))
    assert "cannot be compared" in text and "Lowest" not in text and "intercept[" not in text


def levels(seed=0, dates=40):
    rng, W = np.random.default_rng(seed), rook(7, 7)
    rho, x = 0.3 + 0.35 * np.cos(np.arange(dates) / dates * 2 * np.pi), 0.1 * rng.normal(size=(dates, 49))
    y = np.array(
        [
            np.linalg.solve(np.eye(49) - r * W, -a + 0.07 * rng.normal(size=49))
            for r, a in zip(rho, x, strict=True)
        ]
    )
    y += 4.8 + 0.2 * rng.normal(size=49) + np.linspace(0, -0.3, dates)[:, None]
    return sj.Weights(W), sj.Panel.from_arrays(y, (x + 3 * rng.normal(size=49))[..., None]), rho


@pytest.fixture(scope="module")
def moving():
    weights, panel, _ = levels()
    return sj.SpatialScore(weights, intercept="both", correction=True).fit(panel[:36])


def test_a_moving_rho_is_tracked_in_levels_whatever_the_effects(moving):
    _, panel, rho = levels()
    assert moving.converged and np.corrcoef(moving.paths["rho"], rho[:36])[0, 1] > 0.8
    shift = 50 * np.random.default_rng(1).normal(size=(36, 1)) + np.arange(49)
    other = moving.model.fit(changed(panel[:36], panel.y[:36] + shift, panel.X[:36] - shift[..., None]))
    assert_allclose(other.paths["rho"], moving.paths["rho"], atol=1e-5)


def test_a_moving_rho_with_inside_effects_says_what_to_do():
    weights, panel, _ = levels()
    panel = panel.with_regressors({"trend": np.arange(40.0)})
    with pytest.warns(sj.SpatialJaxWarning) as caught:
        sj.SpatialScore(weights).fit(panel, starts=1, max_iterations=5)
    assert "intercept=\"both\", and without the regressors 'trend'" in str(caught[0].message)


def test_later_dates_use_the_fitted_effects(moving):
    weights, panel, _ = levels()
    later = moving.append(panel[36:])
    state = moving.state
    params = moving.params | {"centre": state["centre"], "intercept": state["intercept"]}
    first = params | {"rho_level": state["rho"], "rho_gain": 0.0}
    expected = spatial_filter(first, panel.y[36:37], panel.X[36:37], weights.matrix, contrasts=True)[0]
    assert_allclose(later.log_scores.iloc[36], expected, rtol=1e-9)
    assert_allclose(
        moving.model.filter(moving.params, panel[36:], state=state).contributions, later.log_scores[36:]
    )
    assert_allclose(later.residuals().iloc[:36], moving.residuals())
    assert_allclose(later.residuals().sum(axis=1), 0, atol=1e-9)


def test_forecasts_and_simulations_keep_the_level(moving, tmp_path):
    panel = levels()[1]
    moving.save(tmp_path / "fit.sjx")
    ahead = sj.load(tmp_path / "fit.sjx").forecast(4, panel.X[36:], draws=500, estimation_error=True).y
    assert 0.8 < np.mean((ahead.lower < panel.y[36:]) & (panel.y[36:] < ahead.upper)) < 0.98
    drawn = moving.simulate(0)[0].y
    assert_allclose(drawn.mean(axis=0), panel.y[:36].mean(axis=0), atol=0.07)
    assert np.corrcoef(drawn.mean(axis=1), panel.y[:36].mean(axis=1))[0, 1] > 0.7
    means = np.linspace(-3, 3, 49)
    drawn = moving.model.simulate(moving.params | {"intercept": means}, jax.random.key(0), 36, panel.X[:36])[
        0
    ]
    assert_allclose(drawn.y.mean(axis=0), means, atol=0.1)


def test_effects_are_those_of_a_regression_on_dummies():
    fit = sj.SpatialScore(WEIGHTS, dynamic=(), intercept="both", correction=True).fit(PANEL)
    p, y = fit.params, np.asarray(PANEL.y)
    left = y - p["rho"] * y @ W.T - PANEL.X @ p["beta"]
    assert_allclose(fit.unit_effects(), left.mean(axis=0))
    assert_allclose(fit.time_effects() * (1 - p["rho"]), left.mean(axis=1) - left.mean(), atol=1e-12)
    assert_allclose((y - fit.means()) @ (np.eye(20) - p["rho"] * W).T, fit.residuals(), atol=1e-10)


def test_a_rolling_forecast_does_not_know_the_targets_time_effect():
    model, shock = sj.SpatialScore(WEIGHTS, dynamic=(), intercept="both", correction=True), np.zeros((25, 1))
    shock[-1] = 100
    first, second = (model.evaluate(changed(PANEL, PANEL.y + one), 22) for one in (0, shock))
    assert_allclose(first.means, second.means, atol=1e-8)


def test_the_latent_model_without_noise_is_the_static_one():
    p, options = {"beta": [1.0, -0.5], "sigma2": 1.2}, {"intercept": "both", "correction": True}
    still = p | {"rho_level": np.arctanh(0.4), "rho_sd": 0.0, "rho_persistence": 0.5}
    static = sj.SpatialScore(WEIGHTS, dynamic=(), **options).loglik(p | {"rho": 0.4}, PANEL)
    assert_allclose(sj.LatentSpatial(WEIGHTS, nodes=30, **options).loglik(still, PANEL), static, rtol=1e-12)


def test_time_dummies_are_named_as_a_cause_of_bias():
    year = np.broadcast_to(np.eye(25)[:, None, 1:], (25, 20, 24))
    panel = sj.Panel.from_arrays(PANEL.y, np.concatenate([PANEL.X, year], axis=2))
    with pytest.warns(sj.BiasWarning, match=r'time dummies, which bias rho by about -0\.0.*intercept="both"'):
        sj.SpatialScore(WEIGHTS, dynamic=(), intercept="unit", correction=True).fit(
            panel, covariance="hessian"
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: sj.SpatialScore(WEIGHTS, intercept="time").fit(
                PANEL.with_regressors({"oil": np.arange(25.0)})
            ),
            "'oil' is collinear with the time effects",
        ),
        (
            lambda: sj.SpatialScore(WEIGHTS, intercept="both").fit(
                PANEL.with_regressors({"age": np.arange(25.0)[:, None] + np.arange(20)})
            ),
            "'age' is collinear with the unit and time effects",
        ),
        (lambda: sj.SpatialScore(WEIGHTS, dynamic="intercept", intercept="both"), "cannot be dynamic"),
        (lambda: sj.SpatialScore(WEIGHTS, dynamic="factor", intercept="time"), "absorb a part of the factor"),
        (lambda: sj.SpatialScore(WEIGHTS, correction="yes"), "True or False"),
        (lambda: sj.SpatialScore(WEIGHTS, dynamic=(), intercept="both").fit(PANEL[:1]), "Too few dates"),
        (
            lambda: sj.SpatialScore(WEIGHTS, dynamic=(), intercept="unit", correction=True).fit(
                PANEL, fixed={"intercept": 0}
            ),
            "removes the unit effects",
        ),
        (lambda: sj.LatentSpatial(WEIGHTS).fit(PANEL, covariance="unit"), 'use covariance="hac"'),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()


def test_a_forecast_with_time_effects_ignores_the_origin_of_the_regressors():
    model = sj.SpatialScore(WEIGHTS, dynamic=(), intercept="time")
    first, second = (
        model.fit(changed(PANEL, X=PANEL.X + shift))
        .forecast(1, PANEL.X[-1:] + shift, draws=50, estimation_error=True)
        .y.upper
        for shift in (0, 100)
    )
    assert_allclose(first, second, rtol=1e-4)


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_time_effects_stay_accurate_when_rho_leaves_its_level_for_nearly_one(errors):
    """The direction of a time effect then nearly vanishes. The dense density of contrasts does not use it."""
    weights, panel, _ = levels()
    model = sj.SpatialScore(weights, intercept="time", errors=errors)
    params = {"rho_level": 0.3, "rho_gain": 0.0, "rho_persistence": 1 - 1e-9, "beta": np.array([-1.0])}
    params |= {"sigma2": 0.5} | ({"nu": 6.0} if errors == "t" else {})
    basis = linalg.null_space(np.ones((1, 49)))
    W, y, x = basis.T @ weights.matrix @ basis, panel.y[0] @ basis, panel.X[0, :, 0] @ basis
    for state in (3.0, 7.0, 9.0, 11.0):
        A = np.eye(48) - np.tanh(state) * W
        shape = 0.5 * np.eye(48)
        kernel = (
            stats.multivariate_t(shape=shape, df=6) if errors == "t" else stats.multivariate_normal(cov=shape)
        )
        expected = kernel.logpdf(A @ y + x) + np.linalg.slogdet(A)[1]
        result = model.filter(params, panel[:1], state={"rho": state})
        assert_allclose(result.contributions[0], expected, rtol=1e-6)

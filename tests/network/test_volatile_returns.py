"""The shared covariance, t noise, marginals, regressors, reversion, connectedness and forecasts."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spatialjax as sj
from benchmarks.network_scenarios import error, scenario, settings
from benchmarks.shared_filter import volatile_returns
from spatialjax.network import connectedness
from spatialjax.network.links import Free
from spatialjax.network.observations import Autoregression, Inputs
from spatialjax.network.shared import SharedFilter
from spatialjax.network.system import squared
from tests import dense_network as dense

pytestmark = pytest.mark.filterwarnings("ignore::spatialjax.BoundWarning")

N, T, RNG, SHARED = 4, 14, np.random.default_rng(0), sj.Laplace(covariance="shared")
Y, X = RNG.normal(size=(T, N)) + 0.7 * RNG.normal(size=(T, 1)), RNG.normal(size=(T, N, 1))
GAPS = np.where(RNG.random((T, N)) < 0.15, np.nan, Y)
PARAMS = {"initial_mean": 0.1, "initial_sd": 0.15, "state_sd": 0.03, "sigma2": np.linspace(0.6, 1.2, N)}
MORE = {"intercept": 0.3, "beta": np.array([0.5]), "reversion": 0.1}
MATRICES = dense.link_matrices(N)


def shared_filter(y, p, own_lags):
    """Row by row, with the derivatives of each date's forecast density by complex steps."""
    noise, kept, nu, off = p["sigma2"], 1 - p.get("reversion", 0), p.get("nu", 1e300), 1 - np.eye(N)
    w, C, a, P = 0.1 * off, np.diag(0.15**2 / noise), np.zeros(N), 0.04 * np.eye(N) * own_lags
    lags, found = np.vstack([np.full(N, np.nan), y[:-1]]) if own_lags else np.zeros((T, N)), []
    for values, lag, x in zip(y + 0 * lags, np.nan_to_num(lags), X, strict=True):
        w, C = 0.1 * off + kept * (w - 0.1 * off), kept**2 * C + np.diag(0.03**2 / noise)
        a, P, seen = kept * a, kept**2 * P + 0.03**2 * np.eye(N) * own_lags, ~np.isnan(values)
        if not seen.any():
            found.append((w, 0.0))
            continue
        shift, Z = p.get("intercept", 0) + x @ p.get("beta", [0]), np.linalg.inv(np.eye(N) - w)
        curvature = np.trace(C @ Z @ np.diag(noise) @ Z.T)
        inflated = noise * (1 + (curvature + Z @ shift @ C @ Z @ shift) * (1 - 1 / N))

        def moments(links, a=a, P=P, lag=lag, seen=seen, shift=shift, inflated=inflated):
            Z = np.linalg.inv(np.eye(N) - links.reshape(N, N))
            return (Z @ shift + a * lag)[seen], (Z * inflated @ Z.T + np.outer(lag, lag) * P)[
                np.ix_(seen, seen)
            ]

        (mean, S), changes = (
            moments(w),
            [dense.derivatives(lambda at, k=k: moments(at)[k], w.ravel()) for k in (0, 1)],
        )
        z = np.linalg.solve(S, values[seen] - mean)
        weight = (nu + seen.sum()) / (nu + z @ S @ z)
        # The two parts of the score: that of the quadratic form, and that of the determinant.
        fit = weight * (changes[0] @ z + changes[1] @ z @ z / 2).reshape(N, N)
        volume = np.einsum("kij,ji->k", changes[1], np.linalg.inv(S)).reshape(N, N) / 2
        expected = Z @ shift + (Z * inflated @ Z.T)[:, seen] @ z
        C = np.linalg.inv(np.linalg.inv(C) + weight * np.outer(expected, expected))
        shrink = np.where(seen, 1 + curvature / N, 1) ** -0.5
        change, C = (
            (inflated[:, None] * fit - noise[:, None] * volume) @ C * shrink**2,
            C * np.outer(shrink, shrink),
        )
        w = w + np.array([row - row[i] / C[i, i] * C[i] for i, row in enumerate(change)])
        reach = (P * lag)[:, seen]
        a, P = a + weight * reach @ z, P - reach @ np.linalg.solve(S, reach.T)
        law = stats.multivariate_t(mean, S, nu) if "nu" in p else stats.multivariate_normal(mean, S)
        found.append((w, law.logpdf(values[seen])))
    return map(np.array, zip(*found, strict=True))


@pytest.mark.parametrize("y, own_lags", [(Y, False), (GAPS, True)], ids=["complete", "gaps and lags"])
def test_the_shared_filter_equals_dense_in_one_run_and_resumed(y, own_lags):
    model = sj.DynamicNetwork(
        method=SHARED, errors="t", intercept="common", mean_reverting=True, own_lags=own_lags, smooth=False
    )
    params, panel = PARAMS | MORE | {"nu": 5.0}, sj.Panel.from_arrays(y, X)
    w, densities = shared_filter(y, params, own_lags)
    first = model.filter(params, panel[:7])
    second = model.filter(params, panel[7:], state=first.state)
    assert_allclose(np.vstack([first.paths["W"], second.paths["W"]]), w, atol=1e-12)
    assert_allclose(np.append(first.contributions, second.contributions), densities, atol=1e-11)


def test_the_shared_filter_is_as_accurate_as_the_full_one_and_smooths():
    models = [sj.DynamicNetwork(method=SHARED), sj.DynamicNetwork(smooth=False)]
    errors = []
    for panel, truth in (scenario(5, seed) for seed in range(10)):
        shared, full = (model.filter(settings(5), panel).paths for model in models)
        errors.append([error(path, truth) for path in (shared["W_smoothed"], shared["W"], full["W"])])
    smoothed, shared, full = np.mean(errors, axis=0)
    assert smoothed < shared < 1.1 * full


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_shared_bands_cover(symmetric):
    model, inside = sj.DynamicNetwork(method=SHARED, symmetric=symmetric), []
    truth = {"initial_mean": 0.03, "initial_sd": 0.07, "state_sd": 0.003, "sigma2": 1.0}
    for seed in range(40):
        panel, true = model.simulate(truth, jax.random.key(seed), 300, units=6)
        paths = jax.device_get(model.filter(truth, panel).paths)
        inside.append(
            [
                (np.abs(paths[name] - np.asarray(true["W"])) < 1.645 * paths[f"{name}_sd"])[100:].mean() * 1.2
                for name in ("W", "W_smoothed")
            ]
        )
    assert_allclose(np.mean(inside, axis=0), 0.9, atol=0.04)


@pytest.mark.parametrize("y", [Y[0], np.array([0.3, np.nan, -2, 1])], ids=["complete", "gaps"])
def test_the_t_density_with_a_shift_and_its_information(y):
    law, seen = (
        Autoregression(
            PARAMS["sigma2"], Free.among(~np.eye(N, dtype=bool), False), bool(np.isnan(y).any()), 5.0
        ),
        ~np.isnan(y),
    )
    state, x = 0.2 * RNG.normal(size=N * N - N), Inputs(None, None, X[0, :, 0])

    def moments(state):
        Z = np.linalg.inv(np.eye(N) - np.tensordot(state, MATRICES, 1))
        return (Z @ x.shift)[seen], (Z * PARAMS["sigma2"] @ Z.T)[np.ix_(seen, seen)]

    one, many, root = jax.jit(
        lambda law, s: (
            law.log_density(s, y, x),
            law.log_densities(s[:, None], y, x)[0],
            law.information(s, y, x)(np.eye(len(s))),
        )
    )(law, state)
    assert_allclose([one, many], stats.multivariate_t(*moments(state), 5).logpdf(y[seen]))
    precision, (means, scales) = (
        np.linalg.inv(moments(state)[1]),
        (dense.derivatives(lambda s, k=k: moments(s)[k], state) for k in (0, 1)),
    )
    normal = (
        means @ precision @ means.T + np.einsum("aij,bji->ab", precision @ scales, precision @ scales) / 2
    )
    assert_allclose(root.T @ root, normal * (5 + seen.sum()) / (7 + seen.sum()), atol=1e-12)


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_kalman_filter_with_reversion_and_regressors_equals_joint_conditioning(symmetric):
    matrices = dense.link_matrices(N, symmetric=symmetric)
    designs, eye = [(matrices @ row).T for row in Y], np.eye(len(matrices))
    rest = Y - 0.3 - 0.5 * X[..., 0] - np.sum(designs, axis=2) * 0.1
    *_, smoothed, _, loglik = dense.joint_conditioning(
        0 * eye[0], 0.15**2 * eye, 0.03**2 * eye, designs, np.diag(PARAMS["sigma2"]), rest, 0.9 * eye
    )
    model = sj.DynamicNetwork(order=1, symmetric=symmetric, intercept="common", mean_reverting=True)
    found = model.filter(PARAMS | MORE, sj.Panel.from_arrays(Y, X))
    assert_allclose(found.loglik, loglik, rtol=1e-11)
    assert_allclose(found.paths["W_smoothed"], np.tensordot(0.1 + smoothed, matrices, 1), atol=1e-10)


def test_a_fit_recovers_regressors_tails_and_reversion_and_forecasts_with_them():
    model = sj.DynamicNetwork(
        method=SHARED, errors="t", intercept="common", mean_reverting=True, smooth=False
    )
    truth = MORE | {
        "initial_mean": 0.1,
        "initial_sd": 0.1,
        "state_sd": 0.02,
        "sigma2": 2.0,
        "nu": 5.0,
        "reversion": 0.02,
    }
    regressors = np.random.default_rng(1).normal(size=(1502, N, 1))
    panel, paths = model.simulate(truth, jax.random.key(0), 1502, units=N, X=regressors)
    assert np.std(np.asarray(paths["W"])[:, ~np.eye(N, dtype=bool)]) == pytest.approx(
        0.02 / np.sqrt(1 - 0.98**2), rel=0.15
    )
    fit = model.fit(panel[:1500])
    assert fit.converged and all(
        abs(fit.params[k] - truth[k]) < 3.5 * fit.std_errors[k]
        for k in ("beta", "intercept", "nu", "reversion")
    )
    ahead, p = fit.forecast(2, regressors[1500:], draws=20_000), fit.params
    w = p["initial_mean"] + (1 - p["reversion"]) ** 2 * (fit.weights(1499) - p["initial_mean"])
    assert_allclose(ahead.paths["W"].estimate.loc[1501], w * (1 - np.eye(N)), atol=1e-12)
    Z = np.linalg.inv(np.eye(N) - ahead.paths["W"].estimate.loc[1500])
    assert_allclose(ahead.y.estimate.iloc[0], fit.append(panel[1500:]).predictions().iloc[1500], atol=0.005)
    half = stats.t.ppf(0.95, p["nu"]) * np.sqrt(p["sigma2"] * np.sum(Z**2, axis=1))
    assert_allclose((ahead.y.upper - ahead.y.lower).iloc[0], 2 * half, rtol=0.03)


MODEL = sj.DynamicNetwork(method=SHARED, errors="t", marginals="gjr")
RETURNS, W = volatile_returns(0)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(RETURNS[:400])


def test_falling_volatility_and_heavy_tails_leave_a_constant_w_in_place(fit):
    assert fit.converged and fit.paths["spectral_radius"].max() < 1
    assert_allclose(fit.paths["frobenius"].iloc[100:], np.linalg.norm(W), rtol=0.25)
    assert fit.paths["spectral_radius"].iloc[-1] == pytest.approx(
        max(abs(np.linalg.eigvals(fit.weights(399))))
    )
    plain = sj.DynamicNetwork(method=SHARED, errors="t").loglik(
        fit.params, sj.Panel.from_wide(fit.marginals.paths["u"])
    )
    assert fit.loglik == pytest.approx(plain - np.log(fit.marginals.paths["sigma2"]).sum(axis=None) / 2)
    assert [ax.get_ylabel() for ax in fit.plot().axes[:1] + fit.plot("rho").axes] == [
        "spectral radius",
        "largest row sum",
    ]


def test_later_dates_keep_the_first_step(fit):
    later, first = fit.append(RETURNS[400:]), MODEL.filter(fit.params, RETURNS[:400])
    assert_allclose(
        later.log_scores.iloc[400:],
        MODEL.filter(fit.params, RETURNS[400:], state=first.state).contributions,
        rtol=1e-9,
    )
    ahead, Z, p = fit.forecast(draws=20_000), np.linalg.inv(np.eye(10) - fit.weights(399)), fit.params
    half = stats.t.ppf(0.95, p["nu"]) * np.sqrt(Z**2 @ p["sigma2"] * fit.marginals.next_variances)
    assert_allclose((ahead.y.upper - ahead.y.lower).iloc[0], 2 * half, rtol=0.04)


def test_connectedness_is_the_share_of_each_variance_that_other_units_cause(fit):
    Z, found = np.linalg.inv(np.eye(10) - fit.weights(399)), fit.connectedness()
    parts = np.transpose([np.diag(Z @ np.diag(one * fit.params["sigma2"]) @ Z.T) for one in np.eye(10)])
    shares = 100 * parts / np.diag(Z @ np.diag(fit.params["sigma2"]) @ Z.T)[:, None]
    assert_allclose(fit.variance_shares(399), shares)
    given, taken = shares.sum(axis=0) - np.diag(shares), 100 - np.diag(shares)
    assert_allclose(found.table(399), np.column_stack([given, taken, given - taken]), atol=1e-10)
    assert found.total.iloc[-1] == pytest.approx(taken.mean()) and "direction" in str(found)


def test_connectedness_that_rests_on_direction_is_flagged(fit):
    turn = np.triu(np.full((1, 10, 10), 0.3), 1)
    with pytest.warns(sj.IdentificationWarning, match="same covariances"):
        connectedness.variance_shares(fit, turn - turn.mT)


def test_simulated_returns_have_the_volatilities_of_the_marginals(fit):
    panel = fit.simulate(0, 2000)[0]
    standardised = sj.GJRGarch().filter(fit.marginals.params, panel).paths["u"]
    assert_allclose(np.sqrt(np.mean(standardised[100:] ** 2)), 1, atol=0.1)


@pytest.mark.parametrize("symmetric", [False, True])
def test_simulated_links_step_as_the_shared_filter_assumes(symmetric):
    model, noise = sj.DynamicNetwork(method=SHARED, symmetric=symmetric), np.array([1.0, 1, 1, 100])
    params = {"initial_mean": 0.0, "initial_sd": 0.0, "state_sd": 1e-4, "sigma2": noise}
    steps = np.diff(model.simulate(params, jax.random.key(0), 4000, units=4)[1]["W"], axis=0).std(axis=0)
    shared = SharedFilter.of(squared(params), np.zeros((4, 4)), False, symmetric, False)
    assert_allclose(steps, shared.link_sd(shared.step) * (1 - np.eye(4)), rtol=0.04)


def test_a_slow_fit_names_the_shared_filter_before_it_starts(compilations):
    panel = sj.Panel.from_wide(pd.DataFrame(RNG.normal(size=(800, 19))))
    with pytest.raises(sj.SpeedWarning, match='covariance="shared"'):
        sj.DynamicNetwork().fit(panel)
    with pytest.raises(sj.InputError, match='covariance="shared"'):
        sj.DynamicNetwork().fit(sj.Panel.from_arrays(RNG.normal(size=(400, 300))))
    assert not compilations


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sj.DynamicNetwork(method=SHARED, mask=np.ones((3, 3))), "use Laplace()"),
        (lambda: sj.DynamicNetwork("regression", errors="t"), "takes t errors"),
        (
            lambda: SHARED.run(sj.StateSpace([0.0], 1, 1, log_density=lambda s, y, x: -s @ s), Y),
            "rows of a DynamicNetwork",
        ),
        (
            lambda: sj.DynamicNetwork(method=SHARED).loglik(
                PARAMS | {"state_sd": np.ones((N, N))}, sj.Panel.from_arrays(Y)
            ),
            "one number",
        ),
        (lambda: sj.DynamicNetwork().loglik(PARAMS, sj.Panel.from_arrays(Y, X)), "'beta'"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()

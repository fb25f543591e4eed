"""Bands, forecasts, impacts, residuals, comparisons and the test of constancy."""

import contextlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import spatialjax as sj
from spatialjax.data.later import continuation
from tests.cases import directed

N, T, KNOWN = 5, 260, 200
UNITS, TIMES = list("abcde"), pd.period_range("2000-01", periods=T, freq="M", name="month")
MATRICES = [directed(N, 0), directed(N, 1)]
MODEL = sj.SpatialScore(
    sj.Weights({TIMES[0]: MATRICES[0], TIMES[150]: MATRICES[1]}, units=UNITS), "durbin", errors="t"
)
TRUTH = {
    "rho_level": 0.5,
    "rho_gain": 0.06,
    "rho_persistence": 0.9,
    "intercept": 0.3,
    "sigma2": 1.0,
    "nu": 7.0,
}
TRUTH |= {"beta": np.array([0.25, 1.0]), "theta": np.array([-0.25, 0.4])}


@pytest.fixture(scope="module")
def panel():
    X = np.random.default_rng(0).normal(size=(T, N, 2))
    return MODEL.simulate(TRUTH, jax.random.key(0), T, X, times=TIMES, names=["lag", "z"], lags={"lag": 1})[0]


@pytest.fixture(scope="module")
def fit(panel):
    return MODEL.fit(panel[:KNOWN])


def equation(p, rho, x, W=MATRICES[1]):
    """The multiplier, and the mean of y."""
    Z = np.linalg.inv(np.eye(N) - rho * W)
    return Z, Z @ (p["intercept"] + x @ p["beta"] + W @ x @ p["theta"])


def test_outputs_by_date_match_numpy(fit):
    p, t, W = fit.params, 170, MATRICES[1]
    Z, mean = equation(p, fit.paths["rho"].iloc[t], fit.panel.X[t])
    variance = p["sigma2"] * p["nu"] / (p["nu"] - 2)
    assert_allclose(fit.covariances(TIMES[t]), variance * Z @ Z.T, rtol=1e-10)
    assert_allclose(fit.response("c", TIMES[t]), Z[:, 2], rtol=1e-10)
    sd = np.linalg.norm(Z, axis=1)
    assert_allclose(
        fit.mean_correlation(TIMES[t]), (Z @ Z.T / np.outer(sd, sd))[np.triu_indices(N, 1)].mean(), rtol=1e-10
    )
    S = Z @ (p["beta"][1] * np.eye(N) + p["theta"][1] * W)
    assert_allclose(
        fit.impacts().loc[(TIMES[t], "z")],
        np.array([S.trace(), S.sum() - S.trace(), S.sum()]) / N,
        rtol=1e-10,
    )
    errors = np.linalg.solve(Z, fit.panel.y[t] - mean)
    assert_allclose(fit.residuals().iloc[t], errors, rtol=1e-9)
    assert_allclose(fit.residuals("standardized").iloc[t], errors / np.sqrt(variance), rtol=1e-9)


def test_bands_are_quantiles_of_paths_filtered_at_draws_of_the_parameters(fit):
    points = fit.inference.draw("sandwich", 199, seed=3)
    links = {"rho_persistence": np.tanh, "sigma2": np.exp, "nu": np.exp}
    draws = {
        name: links.get(name, np.array)(value)
        for name, value in fit.inference.layout.unflatten(points).items()
    }
    paths = np.sort(jax.vmap(lambda p: MODEL.filter(p, fit.panel).paths["rho"])(draws), axis=0)
    bands = fit.bands("rho", 0.9, draws=199, seed=3)
    assert_allclose([bands.lower, bands.upper], paths[[9, 189]], rtol=1e-10)
    assert bands.lower.index.equals(fit.panel.times)
    assert (draws["rho_gain"] >= 0).all()


def test_draws_have_the_estimators_covariance(fit):
    rows = fit.inference.layout.mask("intercept", "beta", "theta")
    covariance = fit.covariance("opg").to_numpy()[np.ix_(rows, rows)]
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert_allclose(
        np.cov(fit.inference.draw("opg", 50_000, 0)[:, rows].T) / scale, covariance / scale, atol=0.03
    )


def test_appending_equals_filtering_at_once(fit, panel):
    later = panel[230:]
    shuffled = sj.Panel.from_arrays(
        later.y[:, ::-1], later.X[:, ::-1, ::-1], units=UNITS[::-1], times=later.times, names=["z", "lag"]
    )
    longer, whole = fit.append(panel[KNOWN:230]).append(shuffled), MODEL.filter(fit.params, panel)
    assert longer.paths["rho"].index.equals(TIMES)
    assert_allclose(longer.paths["rho"], whole.paths["rho"], rtol=1e-11)
    assert_allclose(longer.log_scores, whole.contributions, rtol=1e-11)
    assert (longer.loglik, longer.bic, len(fit.paths["rho"])) == (fit.loglik, fit.bic, KNOWN)
    assert len(pickle.loads(pickle.dumps(longer)).residuals()) == T


def test_appending_with_new_weights(fit, panel):
    longer = fit.append(panel[KNOWN:], sj.Weights(MATRICES[0], units=UNITS))
    stack = sj.Weights([MATRICES[150 <= t < KNOWN] for t in range(T)], units=UNITS)
    expected = sj.SpatialScore(stack, "durbin", errors="t").filter(fit.params, panel).paths["rho"]
    assert_allclose(longer.paths["rho"], expected, rtol=1e-11)
    ahead = longer.forecast(2, np.zeros((2, N, 2)), draws=20)
    x = np.column_stack([panel.y[-1], np.zeros(N)])
    assert_allclose(
        ahead.y.estimate.iloc[0],
        equation(fit.params, np.tanh(longer.state["rho"]), x, MATRICES[0])[1],
        rtol=1e-10,
    )


def test_one_step_is_the_exact_distribution_and_two_steps_feed_y_back(fit, panel):
    z = pd.DataFrame(panel.X[..., 1], index=TIMES, columns=UNITS)
    with jax.enable_x64(False):
        ahead = fit.forecast(2, {"z": z}, level=0.8, draws=40_000)
    p = fit.params
    Z, mean = equation(p, np.tanh(fit.state["rho"]), panel.X[KNOWN])
    assert fit.own_lags == {"lag": 1}
    assert_allclose(ahead.y.estimate.iloc[0], mean, rtol=1e-10)
    law = stats.t(p["nu"], mean, np.sqrt(p["sigma2"]) * np.linalg.norm(Z, axis=1))
    tails = [law.cdf(ahead.y.lower.iloc[0]), law.sf(ahead.y.upper.iloc[0])]
    assert_allclose(tails, 0.1, atol=4 * np.sqrt(0.09 / 40_000))

    def next_rho(y):
        date = sj.Panel.from_arrays(
            y[None], panel.X[KNOWN][None], units=UNITS, times=TIMES[KNOWN : KNOWN + 1]
        )
        return jnp.tanh(MODEL.filter(p, date, state=fit.state).state["rho"])

    rhos, means = np.asarray(jax.vmap(next_rho)(ahead.samples[:, 0])), []
    on_host, regressor = jax.device_get((p, panel.X[KNOWN + 1, :, 1]))
    for rho, y in zip(rhos, np.asarray(ahead.samples[:, 0]), strict=True):
        means.append(equation(on_host, rho, np.column_stack([y, regressor]))[1])
    assert_allclose(ahead.paths["rho"].estimate.iloc[1], rhos.mean(), rtol=1e-10)
    assert_allclose(ahead.y.estimate.iloc[1], np.mean(means, axis=0), rtol=1e-9)
    row = ahead.table().iloc[-1]
    assert row[["origin", "target", "horizon", "unit"]].tolist() == [
        TIMES[KNOWN - 1],
        TIMES[KNOWN + 1],
        2,
        "e",
    ]


@pytest.mark.parametrize("horizon", [1, 2])
def test_later_data_change_no_earlier_forecast(panel, horizon):
    y = np.array(panel.y)
    y[240:] += 1.0
    X = np.array(panel.X)
    X[1:, :, 0] = y[:-1]
    changed = sj.Panel.from_arrays(y, X, units=UNITS, times=TIMES, names=panel.names)
    before, after = (
        MODEL.evaluate(data, KNOWN, refit=30, horizon=horizon, draws=50, known="z")
        for data in (panel, changed)
    )
    assert before.scores.index.equals(TIMES[KNOWN + horizon - 1 :])
    unchanged = (before.scores["origin"] < TIMES[240]).to_numpy()
    assert_array_equal(before.means[unchanged], after.means[unchanged])
    assert (before.means[~unchanged] != after.means[~unchanged]).all(axis=None)
    assert_array_equal(before.scores["log_score"][: TIMES[239]], after.scores["log_score"][: TIMES[239]])


def test_rolling_log_scores_match_scipy(fit, panel):
    found = MODEL.evaluate(panel, KNOWN, refit=30)
    assert list(found.fits) == [TIMES[199], TIMES[229]]
    p = found.fits[TIMES[229]].params
    Z, mean = equation(p, MODEL.filter(p, panel[30:]).paths["rho"][245 - 30], panel.X[245])
    expected = stats.multivariate_t(mean, p["sigma2"] * Z @ Z.T, df=p["nu"]).logpdf(panel.y[245])
    assert_allclose(found.scores.loc[TIMES[245], "log_score"], expected, rtol=1e-10)
    assert_allclose(found.means.loc[TIMES[245]], mean, rtol=1e-10)


def test_two_step_log_scores_match_a_gaussian_autoregression(panel):
    """A user's own law, for which the two-step forecast has a closed form."""
    law = sj.Normal(lambda p, x: (p["phi"] * x[:, 0], p["sigma2"]))
    model = sj.ScoreModel(law, {"phi": sj.Real(), "sigma2": sj.Positive()})
    found = model.evaluate(panel[: KNOWN + 3], KNOWN, horizon=2, draws=50_000, known="z")
    (fit,) = found.fits.values()
    phi, sigma2 = fit.params["phi"], fit.params["sigma2"]
    expected = stats.norm.logpdf(
        panel.y[KNOWN + 1 : KNOWN + 3],
        phi**2 * panel.y[KNOWN - 1 : KNOWN + 1],
        np.sqrt(sigma2 * (1 + phi**2)),
    )
    assert_allclose(found.scores["log_score"], expected.sum(axis=1), atol=0.02)
    assert_allclose(fit.impacts(TIMES[3]).loc["lag"], [phi, 0, phi], atol=1e-14)


@pytest.fixture(scope="module")
def autoregression():
    law = sj.Normal(lambda p, x: (x @ p["beta"], p["sigma2"]))
    return sj.ScoreModel(law, {"beta": sj.Real(np.zeros(2)), "sigma2": sj.Positive()}, missing="marginalize")


def gappy(panel, times):
    """A gap early on, one in the last fitted row, and an empty target date. The lag is filled forward."""
    y = pd.DataFrame(np.array(panel.y), index=times, columns=UNITS)
    y.iloc[20, 2] = y.iloc[KNOWN, 1] = y.iloc[230] = np.nan
    x = {
        "lag": y.ffill().shift().astype("float32"),
        "z": pd.DataFrame(panel.X[..., 1], index=times, columns=UNITS),
    }
    return sj.Panel.from_wide(y.iloc[1:], x), x


def test_gaps_hide_no_own_lag_and_earn_no_score(autoregression, panel):
    data, _ = gappy(panel, TIMES)
    assert data.own_lags == {"lag": 1}
    with pytest.warns(sj.InferenceWarning, match="values of 'z' up to each target"):
        found = autoregression.evaluate(data[:235], KNOWN, horizon=2, draws=20)
    assert found.scores.index[found.scores["log_score"].isna()].tolist() == [TIMES[230]]
    assert found.mean_log_score == pytest.approx(found.scores.query("observed > 0")["log_score"].mean())


def test_forecasts_from_a_ragged_edge_on_irregular_dates(autoregression, panel):
    days = pd.bdate_range("2020-01-01", periods=T + 1).delete(50)
    data, x = gappy(panel, days)
    fit = autoregression.fit(data[:KNOWN])
    with pytest.raises(sj.InputError, match="lag of y, which is missing for unit 'b'"):
        fit.forecast(3, {"z": x["z"]})
    ahead = fit.forecast(N, x, draws=20)
    assert ahead.y.estimate.index.equals(days[KNOWN + 1 :][:N])
    assert_allclose(ahead.y.estimate.iloc[0], data.X[KNOWN] @ fit.params["beta"], rtol=1e-5)
    by_unit = {"lag": np.zeros((N, N)), "z": x["z"].iloc[0]}
    assert fit.forecast(N, by_unit, draws=20).table()["horizon"].max() == N
    assert len(ahead.plot(data.units[:2]).axes) == 2
    pyplot.close("all")


@pytest.mark.parametrize(
    ("frequency", "skipped", "refused"), [("MS", 1, True), ("B", 3, False), ("B", 30, True)]
)
def test_only_holidays_may_be_skipped(frequency, skipped, refused):
    whole = sj.Panel.from_arrays(np.eye(60), times=pd.date_range("2001-01-01", periods=60, freq=frequency))
    assert len(continuation(whole[:20], whole[20:]).times) == 40
    with pytest.raises(sj.InputError, match="comes next") if refused else contextlib.nullcontext():
        continuation(whole[:20], whole[20 + skipped :])


def test_an_unlabelled_panel_cannot_be_appended_to_its_own_start():
    whole = sj.Panel.from_arrays(np.eye(9))
    assert continuation(whole[:5], sj.Panel.from_arrays(np.eye(9)[5:])).times.tolist() == [5, 6, 7, 8]
    with pytest.raises(sj.InputError, match="repeats the old one"):
        continuation(whole[:5], whole)


def test_diagnostics_match_their_formulas(fit):
    table, e = fit.diagnostics(lags=3), fit.residuals("standardized")
    z = (e["b"] - e["b"].mean()).to_numpy()
    box = KNOWN * (KNOWN + 2) * sum((z[k:] @ z[:-k] / (z @ z)) ** 2 / (KNOWN - k) for k in (1, 2, 3))
    design = np.column_stack([np.ones(KNOWN - 3), *(z[3 - k : -k] ** 2 for k in (1, 2, 3))])
    arch = (KNOWN - 3) * (1 - np.linalg.lstsq(design, z[3:] ** 2)[1][0] / (np.var(z[3:] ** 2) * (KNOWN - 3)))
    cross = (np.corrcoef(e.to_numpy().T)[1].sum() - 1) / (N - 1)
    assert_allclose(
        table.loc["b", "residuals"], [box, stats.chi2(3).sf(box), arch, stats.chi2(3).sf(arch), cross]
    )


def test_morans_test_matches_all_permutations(fit):
    from itertools import permutations

    z = fit.panel.y[170] - fit.panel.y[170].mean()
    values = [v @ MATRICES[1] @ v / (z @ z) for v in map(np.array, permutations(z))]
    expected = [values[0], np.mean(values), (values[0] - np.mean(values)) / np.std(values)]
    assert_allclose(fit.moran(of="y").iloc[170, :3], expected)
    pd.testing.assert_frame_equal(fit.moran(MODEL.weights), fit.moran())


def test_compare_sets_fits_side_by_side_and_refuses_other_data(fit, panel):
    static = MODEL.fit(panel[:KNOWN], fixed={"rho_gain": 0})
    reverse = sj.Panel.from_arrays(
        fit.panel.y[:, ::-1], fit.panel.X[:, ::-1], units=UNITS[::-1], times=fit.panel.times
    )
    table = sj.compare(static=static, dynamic=fit.append(panel[KNOWN:]), reverse=MODEL.fit(reverse))
    assert table.table().loc["static", ["nparams", "bic"]].tolist() == [fit.nparams - 2, static.bic]
    assert table.coefficients.loc["beta[z]", ("dynamic", "std_error")] == fit.std_errors["beta"][1]
    assert "(fixed)" in str(table)
    assert f"$({fit.std_errors['beta'][1]:.4f})$" in table.summary().as_latex()
    with pytest.raises(sj.InputError, match="from 2000-01 to 2016-08 against 200 dates from 2000-02"):
        sj.compare(fit, MODEL.fit(panel[1 : KNOWN + 1]))
    doubled = sj.Panel.from_arrays(2 * fit.panel.y, fit.panel.X, units=UNITS, times=fit.panel.times)
    with pytest.raises(sj.InputError, match="y differs for unit 'a' at date 2000-01"):
        sj.compare([fit, MODEL.fit(doubled)])


@pytest.mark.slow
def test_the_bootstrap_rejects_constancy_where_rho_moves(fit):
    test = fit.test_constancy(replications=19)
    assert_allclose(
        test.statistic, 2 * (fit.loglik - MODEL.fit(fit.panel, fixed={"rho_gain": 0}).loglik), rtol=1e-9
    )
    assert (test.p_value, test.uncertified) == (0.05, 0)
    assert 0 < np.mean(test.statistics) < 6


def test_plots_have_labels_and_real_dates(fit):
    ahead = fit.forecast(3, np.zeros((3, N, 2)), draws=100, estimation_error=True)
    assert ahead.paths["rho"].lower.iloc[0] < ahead.paths["rho"].upper.iloc[0]
    for figure in (
        fit.plot(level=0.9, draws=199),
        fit.plot_impacts("z", draws=40),
        ahead.plot(),
        fit.plot_residuals(),
    ):
        assert all(ax.get_ylabel() for ax in figure.axes)
        assert "month" in [ax.get_xlabel() for ax in figure.axes]
        assert figure.axes[0].lines[0].get_xdata().dtype.kind == "M"
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, panel: fit.append(panel[KNOWN - 1 :]), "does not come after"),
        (lambda fit, panel: fit.append(panel[KNOWN + 1 :]), "2016-09 comes next"),
        (lambda fit, panel: fit.append(panel[KNOWN:], sj.Weights(MATRICES[0], "none")), "normalize='row'"),
        (
            lambda fit, panel: fit.forecast(2, np.zeros((2, N, 2)), times=TIMES[[200, 210]]),
            "2016-10 comes next",
        ),
        (lambda fit, panel: fit.mean_correlation(TIMES[5], level=0.9, draws=20).plot(), "for one date"),
        (lambda fit, panel: fit.forecast(2), "future values of 'z'"),
        (lambda fit, panel: fit.forecast(2, np.zeros((3, N, 2))), r"\(2, 5, 2\)"),
        (lambda fit, panel: fit.forecast(2, np.zeros((2, N, 2)), level=90), "between 0 and 1"),
        (lambda fit, panel: fit.bands("sigma2"), "Choose from 'rho'"),
        (lambda fit, panel: fit.diagnostics(lags=150), "fewer lags"),
        (lambda fit, panel: fit.test_constancy("nu"), "Choose from 'rho'"),
    ],
)
def test_mistakes_are_explained(fit, panel, call, message):
    with pytest.raises(sj.InputError, match=message):
        call(fit, panel)

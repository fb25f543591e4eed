"""Fitting `SpatialDCC`, and what follows a fit."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.cluster import hierarchy

import spatialjax as sj
from benchmarks import correlation_calibration as calibration
from benchmarks import stock_indices
from spatialjax.correlation.spatial_test import SpatialTest
from tests import dense_correlation as dense

KEY, UNITS, T = jax.random.key(0), list("abcd"), 1500
DISTANCES = sj.Distances.from_coordinates([[0, 0], [1, 0], [5, 0], [5, 2]], units=UNITS)
TRUTH = {"alpha": 0.5, "beta": 0.1, "gamma": 0.3, "c": np.array([0.8, 0.7, 0.6, 0.7])}
GJR = {
    "mu": 0.05,
    "omega": 0.1,
    "alpha": [0.05, 0.1, 0.15, 0.08],
    "gamma": 0.08,
    "beta": [0.85, 0.75, 0.6, 0.8],
}
MODEL = sj.SpatialDCC(DISTANCES, window=6)


@pytest.fixture(scope="module")
def panel():
    return MODEL.simulate(TRUTH, KEY, T + 100, marginals=GJR, times=pd.bdate_range("2001", periods=T + 100))[
        0
    ]


@pytest.fixture(scope="module")
def fit(panel):
    with jax.enable_x64(False):
        return MODEL.fit(panel[:T])


def test_parameters_are_recovered_at_a_maximum(panel, fit):
    assert fit.converged and fit.nparams == 7 + 20 and fit.bic == 27 * np.log(T - 6) - 2 * fit.loglik
    assert all((np.abs(fit.params[name] - TRUTH[name]) < 3.5 * fit.std_errors[name]).all() for name in TRUTH)
    value, slopes = jax.value_and_grad(MODEL.loglik)(fit.params, MODEL.prepare(panel[:T]))
    assert value == pytest.approx(fit.loglik) and max(np.abs(slope).max() for slope in slopes.values()) < 1e-3
    assert fit.log_scores.sum() == pytest.approx(fit.loglik)


def slopes(function, point, step=1e-5):
    return np.stack(
        [
            (function(point + step * unit) - function(point - step * unit)) / (2 * step)
            for unit in np.eye(len(point))
        ],
        -1,
    )


def test_standard_errors_equal_the_stacked_sandwich_by_differences(panel):
    """With GARCH marginals and their distance, so that W too depends on the first step."""
    y, window = np.asarray(panel.y)[:500, :3], 4
    target = dense.factor_matrix(TRUTH["c"][:3])
    found = sj.SpatialDCC(
        "garch", window=window, marginals=sj.GJRGarch(False, mean="zero"), target=target
    ).fit(sj.Panel.from_arrays(y), fixed={"beta": 0.05})

    def first(point):
        variances = np.transpose(
            [
                dense.gjr_variances(one, None, *p[:2], 0, p[2])[:-1]
                for one, p in zip(y.T, point[:9].reshape(3, 3).T, strict=True)
            ]
        )
        return y / np.sqrt(variances), stats.norm.logpdf(y, 0, np.sqrt(variances)).sum(axis=1)

    def second(point):
        u, weights = first(point)[0], point[3:6, None] * point[6:9, None] ** np.arange(2000)
        d = np.linalg.norm(weights[:, None] - weights, axis=2)
        params = {"alpha": point[9], "beta": 0.05, "gamma": point[10]}
        matrices = dense.path(
            u, params, target, window, np.exp(-0.5 * (d / np.sort(d, axis=1)[:, 1].max()) ** 2)
        )[:-1]
        squares = np.sum(u * np.linalg.solve(matrices, u[..., None])[..., 0], axis=1)
        return -(np.linalg.slogdet(matrices)[1] + squares) / 2 * (np.arange(len(y)) >= window)

    def scores(point):
        early, late = point[:9], point[9:]
        return np.hstack(
            [slopes(lambda at: first(at)[1], early), slopes(lambda at: second(np.r_[early, at]), late)]
        )

    point = np.r_[*found.marginals.params.values(), found.params["alpha"], found.params["gamma"]]
    influence = np.linalg.solve(slopes(lambda at: scores(at).sum(axis=0), point), scores(point).T)
    ours = found.covariance().loc[["alpha", "gamma"], ["alpha", "gamma"]]
    assert_allclose(ours, (influence @ influence.T)[9:, 9:], rtol=1e-3)
    naive = np.linalg.solve(
        slopes(lambda at: scores(np.r_[point[:9], at])[:, 9:].sum(axis=0), point[9:]), scores(point)[:, 9:].T
    )
    assert not np.allclose(ours, naive @ naive.T, rtol=0.01)


def test_gamma_is_tested_and_bic_prefers_the_truth(panel, fit):
    nested, test = (
        sj.SpatialDCC(window=6).fit(MODEL.prepare(panel[:T]), covariance="hessian"),
        fit.test_spatial(),
    )
    assert test.statistics is None and test.statistic == pytest.approx(
        2 * (fit.loglik - nested.loglik), abs=1e-6
    )
    assert (
        test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-9, abs=0)
        and test.p_value < 0.001
    )
    z = [fit.table(kind).loc["gamma", "z"] for kind in ("sandwich", "hessian")]
    assert_allclose(test.robust_p_value, stats.chi2.sf(test.statistic * (z[0] / z[1]) ** 2, 1) / 2)
    assert SpatialTest(0.0, None).p_value == 1
    assert sj.compare(spatial=fit, time=nested).table()["bic"].idxmin() == "spatial"


@pytest.mark.slow
def test_the_bootstrap_rejects_a_zero_gamma(fit):
    test = fit.test_spatial(9)
    assert test.p_value == 0.1 and 0 < test.statistics.max() < 12


@pytest.mark.slow
def test_weak_dynamics_are_certified_and_no_worse_than_without_gamma():
    """These searches end on bounds, where a zero switches other coordinates off."""
    model = sj.SpatialDCC(DISTANCES, "estimate", 6, "none")
    for seed in range(12):
        truth = {"alpha": 0.8, "beta": 0.08 * (seed % 2), "gamma": 0.0, "bandwidth": 1.0, "c": TRUTH["c"]}
        data = model.prepare(model.simulate(truth, jax.random.key(seed), 400)[0])
        (params, status), (_, null) = model.estimate(data), model.estimate(data, fixed={"gamma": 0})
        assert status.converged and null.converged and status.loglik > null.loglik - 1e-6
        if params["gamma"] == 0:
            nudged = [
                model.loglik(params | {"gamma": 1e-5, "bandwidth": width}, data) for width in (0.4, 1, 2, 5)
            ]
            assert max(nudged) < status.loglik + 1e-5


def test_two_series_and_estimates_on_bounds():
    model = sj.SpatialDCC(marginals="none", window=2)
    # The correlation flips sign every two dates, which the last two always get wrong.
    signs = np.tile([1, 1, -1, -1], 100)[:, None] ** np.array([0, 1])[None, :]
    u = signs * np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 400)
    with pytest.warns(sj.BoundWarning, match="'beta'. The correlations are constant"):
        found = model.fit(sj.Panel.from_arrays(u))
    assert found.converged and found.nparams == 3
    assert found.table()["note"].tolist() == ["not identified", "on a bound", "fixed", ""]
    with pytest.raises(sj.InputError, match="one distance"):
        sj.SpatialDCC(sj.Distances([[0, 1], [1, 0]]), marginals="none").fit(sj.Panel.from_arrays(u))


def test_a_model_without_parameters_is_the_sample_correlation(panel):
    u = (panel.y - panel.y.mean(axis=0, keepdims=True)) / panel.y.std(axis=0, keepdims=True)
    found = sj.SpatialDCC(marginals="none", dynamics="constant", target="sample").fit(sj.Panel.from_arrays(u))
    assert_allclose(found.correlations(9), np.corrcoef(u.T))
    assert found.params == {} and found.nparams == 6 and "Constant correlations" in str(found.summary())


@pytest.mark.slow
def test_engles_model_is_recovered_under_vmap_and_lowers_for_a_gpu():
    truth = {"a": 0.05, "b": 0.9, "nu": 8.0}
    options = {"marginals": "none", "dynamics": "engle", "errors": "t"}
    source, model = (
        sj.SpatialDCC(target=target, **options) for target in (dense.factor_matrix(TRUTH["c"]), "sample")
    )
    batch = jax.jit(jax.vmap(lambda key: model.estimate(source.simulate(truth, key, 2000)[0], starts=1)))
    params, status = batch(keys := jax.random.split(KEY, 12))
    assert (
        status.converged.all()
        and "callback" not in jax.export.export(batch, platforms=["cuda"])(keys).mlir_module()
    )
    assert all(
        abs(params[name].mean() - truth[name]) < 4 * params[name].std() / np.sqrt(11) for name in truth
    )


def test_outputs_by_label(fit):
    u, sd, date = fit.paths["u"].to_numpy(), np.sqrt(fit.paths["sigma2"].to_numpy()), fit.panel.times[100]
    weights = np.exp(-0.5 * (DISTANCES.matrix / 2) ** 2)
    matrices = dense.path(u, fit.params, fit.target.to_numpy(), 6, weights)
    shares = [
        100
        * fit.params["gamma"]
        * weights
        * dense.to_correlations(u[t - 6 : t].T @ u[t - 6 : t])
        / matrices[t]
        for t in range(6, T)
    ]
    assert (
        fit.bandwidth == 2
        and np.allclose(fit.kernel, weights)
        and np.allclose(fit.distances, DISTANCES.matrix)
    )
    assert_allclose(fit.correlations(date), matrices[100])
    assert_allclose(fit.covariances(date), matrices[100] * np.outer(sd[100], sd[100]))
    assert_allclose(fit.spatial_shares(date), shares[94])
    assert_allclose(fit.average(), matrices[6:T].mean(axis=0))
    with pytest.warns(sj.InferenceWarning, match="'a-b'.* pass through zero"):
        assert_allclose(fit.average("spatial_shares"), np.mean(shares, axis=0))
    assert fit.diagnostics().iloc[:, -1].abs().max() < 0.06 < fit.marginals.diagnostics().iloc[:, -1].min()
    assert fit.clusters(2).tolist() == [1, 1, 2, 2]
    points = np.linalg.cholesky(fit.average())
    assert_allclose(fit.linkage()[:, 2], hierarchy.ward(points)[:, 2])
    assert {one.get_text() for one in fit.plot_dendrogram(count=2).axes[0].get_yticklabels()} == set(UNITS)
    assert_allclose(
        fit.plot_pairs([("a", "c"), ("b", "d")]).axes[0].lines[1].get_ydata(), matrices[6:T, 1, 3]
    )
    assert pickle.loads(pickle.dumps(fit)).table().equals(fit.table())
    pyplot.close("all")


def test_appending_and_forecasting(panel, fit):
    longer, forecast = fit.append(panel[T:]), fit.forecast(3, draws=20_000)
    assert_allclose(longer.paths["R"].iloc[: 4 * T], fit.paths["R"], atol=1e-13)
    assert_allclose(forecast.covariances.loc[panel.times[T]], longer.covariances(panel.times[T]))
    assert_allclose(forecast.variances, fit.marginals.forecast(3).variances)
    assert longer.nobs == T and longer.marginals.paths["sigma2"].equals(longer.paths["sigma2"])

    # Two dates ahead, by drawing the next residuals in NumPy.
    now, u, p, first = (
        longer.correlations(panel.times[T]).to_numpy(),
        fit.paths["u"].to_numpy()[-5:],
        fit.params,
        fit.marginals.params,
    )
    draws, variances = (
        np.random.default_rng(0).multivariate_normal(np.zeros(4), now, 20_000),
        fit.marginals.next_variances.to_numpy(),
    )
    psi = np.array([dense.to_correlations(u.T @ u + np.outer(one, one)) for one in draws])
    level = (1 - p["alpha"] - p["beta"] - p["gamma"]) * fit.target.to_numpy() + p["alpha"] * now
    matrices = level + (p["beta"] + p["gamma"] * fit.kernel.to_numpy()) * psi
    sd = np.sqrt(
        first["omega"]
        + ((first["alpha"] + first["gamma"] * (draws < 0)) * draws**2 + first["beta"]) * variances
    )
    assert_allclose(forecast.correlations.loc[panel.times[T + 1]], matrices.mean(axis=0), atol=0.003)
    assert_allclose(
        forecast.covariances.loc[panel.times[T + 1]],
        np.einsum("kij,ki,kj->ij", matrices, sd, sd) / 20_000,
        atol=0.015,
    )
    drawn, paths = fit.simulate(KEY, 30)
    assert_allclose(
        paths["R"], dense.path(paths["u"], p, fit.target.to_numpy(), 6, fit.kernel.to_numpy())[:-1]
    )
    assert_allclose(paths["sigma2"][0], fit.paths["sigma2"].iloc[0])
    assert_allclose(drawn.y, first["mu"] + np.sqrt(paths["sigma2"]) * paths["u"])


def test_portfolios(panel, fit):
    date = fit.panel.times[50]
    covariance = fit.covariances(date).to_numpy()
    assert_allclose(
        fit.portfolio("a", dates=date), [1, *-np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])]
    )
    least = fit.portfolio(dates=date)
    assert least.sum() == pytest.approx(1) and np.ptp(covariance @ least) < 1e-12

    worse = MODEL.fit(panel[:T], fixed=TRUTH | {"alpha": 0, "beta": 0, "gamma": 0}, covariance="hessian")
    fits = {"moving": fit.append(panel[T:]), "constant": worse.append(panel[T:])}
    found, residuals = sj.compare_portfolios(fits), panel.to_frame() - fit.marginals.params["mu"]
    for sample, rows in {"in_sample": slice(6, T), "out_of_sample": slice(T, None)}.items():
        for row, hedge in {"b": "b", "minimum variance": None}.items():
            returns = (fits["moving"].portfolio(hedge) * residuals).sum(axis=1).iloc[rows]
            assert found.volatilities[sample].loc[row, "moving"] == pytest.approx(
                np.sqrt(np.mean(returns**2))
            )
    assert (found.table()["moving"] == 100).all() and "Out of sample: 100 dates" in repr(found)
    with pytest.raises(sj.InputError, match="other appended dates"):
        sj.compare_portfolios(fit, fits["constant"])


def test_warnings_and_refusals(panel, fit):
    frame = panel[:T].to_frame()
    with pytest.raises(sj.ScaleWarning, match="'b' look.s. like prices"):
        MODEL.fit(sj.Panel.from_wide(frame.assign(b=100 + frame["b"].cumsum())))
    with pytest.raises(sj.ScaleWarning, match="far from one"):
        sj.SpatialDCC(marginals="none").fit(sj.Panel.from_wide(frame * 3))
    with pytest.raises(sj.ScaleWarning, match="new values of 'a', 'b', 'c', 'd'"):
        fit.append(sj.Panel.from_wide(panel[T:].to_frame() / 100))
    closed = frame.copy()
    closed.iloc[-60:, 1] = 0
    with pytest.warns(sj.SpatialJaxWarning) as caught:
        stale = MODEL.fit(sj.Panel.from_wide(closed), covariance="hessian")
    assert "'b' stay(s) unchanged" in str(caught[0].message) and np.isfinite(stale.paths["R"]).all(axis=None)
    assert any("'b' falls almost" in note for note in stale.notes) == (
        stale.paths["sigma2"]["b"].min() < 1e-5 * closed["b"].var()
    )
    for call, message in [
        (
            lambda: MODEL.fit(sj.Panel.from_wide(frame.assign(d=1 + 2 * frame["a"]))),
            "'d' is collinear with 'a'",
        ),
        (lambda: MODEL.fit(panel[:T], {"alpha": 0.8}, fixed={"beta": 0.3}), "start and fixed together"),
        (lambda: fit.append(panel[T + 50 :]), "comes next"),
        (lambda: fit.portfolio(expected=0), "all zero"),
        (lambda: fit.plot_pairs("a"), "Give a pair"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            call()


@pytest.mark.slow
def test_the_papers_four_specifications_are_certified_on_stock_indices(data_folder):
    fits = stock_indices.fit_all(stock_indices.PAPER, stock_indices.returns(data_folder))
    assert all(fit.converged and fit.loglik > fits["Time"].loglik - 1e-6 for fit in fits.values())


@pytest.mark.slow
@pytest.mark.parametrize("design", calibration.DESIGNS)
def test_intervals_cover(design):
    table, failures = calibration.recovery(design)
    error = np.sqrt(0.09 / calibration.DATA_SETS)
    assert failures <= 3 and all(abs(row[3] - 0.9) < 3 * error for row in table.values())


@pytest.mark.slow
@pytest.mark.parametrize("heavy", [False, True])
def test_the_test_of_gamma_has_its_size(heavy):
    *shares, refused = calibration.size(heavy)
    share = shares[heavy]
    assert refused <= 3 and abs(share - 0.05) < 3 * np.sqrt(0.05 * 0.95 / calibration.DATA_SETS)

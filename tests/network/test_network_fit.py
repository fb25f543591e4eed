"""Fitting a dynamic network, and what follows a fit."""

import dataclasses
import pickle

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tsa.api import VAR

import spatialjax as sj
from benchmarks import network_scenarios as scenarios
from benchmarks import stock_markets
from spatialjax.network import communities, filtering, var_comparison
from tests import dense_network as dense

KEY, UNITS = jax.random.key(0), list("abcd")
TRUTH = {"initial_mean": 0.1, "initial_sd": 0.1, "state_sd": 0.01, "sigma2": 2.0}
DATES = pd.date_range("2001-01-05", periods=300, freq="W-FRI")
RING = (np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0)) / 2


@pytest.fixture(scope="module")
def panel():
    return sj.DynamicNetwork().simulate(TRUTH, KEY, 300, units=UNITS, times=DATES)[0]


@pytest.fixture(scope="module")
def fit(panel):
    with jax.enable_x64(False):
        return sj.DynamicNetwork(order=1).fit(panel)


def test_the_fit_is_the_maximum_that_scipy_finds_and_has_its_curvature(panel, fit):
    def loss(values):
        return -float(fit.model.loglik(dict(zip(TRUTH, np.abs(values), strict=True)), panel))

    found = optimize.minimize(
        loss,
        list(TRUTH.values()),
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-10, "maxfev": 2000},
    )
    errors = np.array([fit.std_errors[name] for name in TRUTH])
    assert fit.converged and fit.loglik == pytest.approx(-found.fun, abs=1e-7)
    assert_allclose([fit.params[name] for name in TRUTH], np.abs(found.x), rtol=1e-4)
    steps = np.diag(errors / 100)
    hessian = [
        [sum(s * t * loss(found.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    assert_allclose(np.sqrt(np.diag(np.linalg.inv(np.array(hessian) * 2500))), 1, rtol=0.01)


def test_estimates_follow_a_change_of_units_and_estimate_agrees(panel, fit):
    params, status = fit.model.estimate(sj.Panel.from_arrays(1e-4 * panel.y))
    assert status.converged
    assert_allclose(
        [params[name] for name in TRUTH], np.array(list(fit.params.values())) * [1, 1, 1, 1e-8], rtol=1e-5
    )


def test_the_summary_says_what_is_weak(fit):
    text = " ".join(str(fit.summary()).split())
    assert "direction of a link is weakly identified" in text and "only a pseudo-likelihood" in text
    assert "AIC" not in text and np.isnan(fit.table().loc["state_sd", "z"])


def test_a_constant_network_puts_state_sd_on_its_bound():
    # The same 30 dates ten times over cannot favour a moving W.
    y = np.tile(np.random.default_rng(0).normal(size=(30, 4)), (10, 1))
    with pytest.warns(sj.BoundWarning, match="no movement in W"):
        found = sj.DynamicNetwork(order=1).fit(sj.Panel.from_arrays(y))
    assert found.converged and found.params["state_sd"] == 0
    assert_allclose(found.paths["W_smoothed"].loc[0], found.paths["W"].loc[299], atol=1e-9)


@pytest.fixture(scope="module")
def ring():
    """One moving coefficient, and the exact maximum of its likelihood by a grid."""
    prior = {"initial_mean": 0.0, "initial_sd": 0.2}
    path, noise = 0.6 * np.sin(np.arange(100) / 15), np.random.default_rng(0).normal(0, 1.5, (100, 4, 1))
    panel = sj.Panel.from_arrays(np.linalg.solve(np.eye(4) - path[:, None, None] * RING, noise)[..., 0])
    grid = np.linspace(-0.999, 0.999, 500)
    matrices = np.eye(4) - grid[:, None, None] * RING
    squares, volumes = (
        np.sum(np.einsum("gij,tj->tgi", matrices, panel.y) ** 2, axis=2),
        np.linalg.slogdet(matrices)[1],
    )

    def loglik(state_sd, sigma2):
        return dense.grid_filter(
            grid, 0, 0.2, state_sd, volumes - squares / (2 * sigma2) - 2 * np.log(2 * np.pi * sigma2)
        )[2]

    best = optimize.minimize(
        lambda at: -loglik(*at), [0.04, 2.0], bounds=[(0.005, 1), (0.1, 9)], method="Nelder-Mead"
    )
    return panel, prior, loglik, -best.fun


@pytest.mark.parametrize(
    "method",
    [
        sj.Laplace(),
        pytest.param(sj.ParticleFilter(500), marks=pytest.mark.slow),
        pytest.param(sj.VSMC(2000, particles=50), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_sar_fits_come_near_the_exact_maximum(ring, method):
    panel, prior, loglik, highest = ring
    found = sj.DynamicNetwork(method=method, basis={"ring": RING}).fit(panel, fixed=prior)
    # Half a unit of log-likelihood is one standard error.
    assert found.converged and loglik(found.params["state_sd"][0], found.params["sigma2"]) > highest - 0.5
    assert found.table().loc["sigma2", "note"] == ("simulated" if method.random else "")
    assert list(found.paths["combination"].columns) == ["ring"]
    if isinstance(method, sj.VSMC):
        assert len(found.plot_elbo().axes[0].lines[0].get_ydata()) == 200


def test_the_units_of_known_matrices_do_not_matter(panel):
    def table(scale):
        ring = pd.DataFrame(RING, panel.units, panel.units)
        model = sj.DynamicNetwork(
            order=1, own_lags=True, basis={"ring": ring, "across": scale * (1 - np.eye(4) - 2 * ring)}
        )
        with pytest.warns(sj.BoundWarning):
            found = model.fit(panel, fixed={"lag_mean": 0, "lag_sd": 0.1})
        return found.paths["W"], found.table().loc["state_sd[across]", "estimate"] * scale

    for plain, scaled in zip(table(1), table(1000), strict=True):
        assert_allclose(scaled, plain, atol=1e-6)


def test_an_unfinished_ascent_is_not_called_converged(ring):
    model = sj.DynamicNetwork(method=sj.ParticleFilter(500), basis=RING)
    with pytest.warns(sj.ConvergenceWarning, match="Raise max_iterations"):
        assert not model.fit(ring[0], {"sigma2": 9.0}, fixed=ring[1], max_iterations=10).converged


def test_a_fit_warns_of_collapse_by_date(panel):
    with pytest.warns(sj.CollapseWarning, match=r"collapsed at \d+ of 20 dates: at 2001-"):
        found = sj.DynamicNetwork(method=sj.ParticleFilter(6)).fit(panel[:20], fixed=TRUTH)
    assert (
        found._statistics()["Least ESS"] == f"{found.paths['ess'].min():.1f}"
        and "collapsed" in found.notes[0]
    )


@pytest.mark.slow
def test_an_ensemble_fit_with_unit_variances_agrees_with_kalman(panel):
    exact, found = (
        sj.DynamicNetwork("regression", 1, method, variance="unit").fit(panel)
        for method in (sj.Kalman(), sj.EnsembleKalman(5000))
    )
    assert found.converged and exact.converged
    assert (
        np.abs(found.table()["estimate"] - exact.table()["estimate"]) < exact.table()["std_error"] / 2
    ).all()


def test_outputs_by_label(panel, fit):
    pure = fit.model.filter(fit.params, panel).paths
    assert_allclose(fit.weights("2001-01-12"), pure["W"][1])
    with pytest.warns(sj.InferenceWarning, match="too small"):
        assert fit.weights_sd(DATES[7], smoothed=True).loc["b", "d"] == pure["W_smoothed_sd"][7, 1, 3]
    assert_allclose(fit.weights(DATES[-3:], normalized=True).sum(axis=1).groupby(level=0).max(), 1)
    assert sj.Weights(fit.paths["W"], "none").matrices.shape == (300, 4, 4)
    graph = fit.to_networkx(threshold=0.05)
    last = np.asarray(pure["W"][-1])
    assert_allclose(nx.to_numpy_array(graph, UNITS), np.where(np.abs(last) > 0.05, last, 0))
    assert pickle.loads(pickle.dumps(fit)).paths["rho"].equals(fit.paths["rho"])
    with pytest.raises(sj.InputError, match="No row of W has a positive sum at 2001-01-05"):
        dataclasses.replace(fit, paths=fit.paths | {"rho": -fit.paths["rho"].abs()}).weights(normalized=True)


def test_plots_show_the_fit(fit):
    groups = {"a": 2, "b": 1, "c": 2, "d": 1}
    ax = fit.plot_weights(DATES[-1], groups=groups).axes[0]
    assert_allclose(ax.images[0].get_array(), fit.weights(DATES[-1]).loc[list("bdac"), list("bdac")])
    assert [patch.get_width() for patch in ax.patches] == [2, 2]
    ax = fit.plot_communities().axes[0]
    assert_allclose(
        ax.collections[0].get_array().T, fit.communities()[[one.get_text() for one in ax.get_yticklabels()]]
    )
    assert_allclose(fit.plot().axes[0].lines[1].get_ydata(), fit.paths["spectral_radius_smoothed"])
    with pytest.warns(sj.InferenceWarning, match="too small"):
        line = fit.plot_links(("b", "a")).axes[0].lines[0]
    assert_allclose(line.get_ydata(), fit.paths["W"].xs("b", level=1)["a"])
    pyplot.close("all")


def blocks(labels):
    return (np.equal.outer(labels, labels) - np.eye(len(labels))).astype(float)


def test_communities_keep_their_numbers_through_a_move_a_merger_and_a_return():
    stages = [
        [1, 1, 1, 1, 2, 2, 2, 3, 3],
        [1, 1, 1, 2, 2, 2, 2, 3, 3],
        [1, 1, 1, 2, 2, 2, 2, 1, 1],
        [1, 1, 1, 1, 2, 2, 2, 3, 3],
    ]
    truth = np.repeat(stages, 5, axis=0)
    matrices = np.array([blocks(row) for row in truth]) + 0.05 * np.random.default_rng(0).normal(
        size=(20, 9, 9)
    ) * (1 - np.eye(9))
    for directed in (False, True):
        assert np.array_equal(communities.track(matrices, "drop", directed, 1.0, 0), truth)


def test_negative_weights_and_modularity():
    w = (0.1 * blocks([0, 0, 1, 1]) - blocks([0, 1, 0, 1]))[None]
    first, second, third = (
        communities.track(w * k, rule, False, 1.0, 0)[0]
        for k, rule in [(1, "drop"), (1, "absolute"), (0, "drop")]
    )
    assert first[0] == first[1] != first[2] and second[0] == second[2] != second[1] and len(set(third)) == 4
    last = communities.track(
        np.array([blocks([0, 0, 1, 1, 0]), blocks([0, 0, 1, 1, 2])]), "drop", False, 1.0, 0
    )[1]
    assert last.tolist() == [1, 1, 2, 2, 3]
    weights = np.random.default_rng(0).random((5, 5)) * (1 - np.eye(5))
    theirs = nx.community.modularity(nx.DiGraph(weights), [{0, 1}, {2, 3, 4}], resolution=0.7)
    assert communities.modularity(weights, np.array([0, 0, 1, 1, 1]), 0.7) == pytest.approx(theirs)


@pytest.mark.parametrize("order", [None, 2])
def test_predictions_use_only_what_they_claim(panel, order):
    model, y = (
        sj.DynamicNetwork(order=order, own_lags=True, standardize=True, smooth=False),
        np.array(panel.y[:60]),
    )
    first = model.fit(
        sj.Panel.from_arrays(y[:40]), fixed=TRUTH | {"sigma2": 0.8, "lag_mean": 0.2, "lag_sd": 0.1}
    )
    changed = y.copy()
    changed[50, 0] += 3
    whole, other = (first.append(sj.Panel.from_arrays(values[40:])) for values in (y, changed))
    assert_allclose(whole.paths["W"].loc[:39], first.paths["W"], atol=1e-12)
    moved = {
        kind: (whole.predictions(kind) - other.predictions(kind)).abs().to_numpy()[1:51] > 1e-9
        for kind in ("forecast", "conditional", "in_sample")
    }
    assert not moved["forecast"].any() and not moved["conditional"][:-1].any()
    assert moved["conditional"][-1].tolist() == [False, True, True, True] and moved["in_sample"][-1].all()

    centre, scale = y[:40].mean(axis=0), y[:40].std(axis=0, ddof=1)
    z, w = (y - centre) / scale, whole.weights(49).to_numpy()
    lag = whole.paths["own_lag"].loc[49].to_numpy() * z[49]
    if order is None:
        precision = (np.eye(4) - w).T @ (np.eye(4) - w)
        expected = lag, z[50] - precision @ (z[50] - lag) / np.diag(precision)
    else:
        slopes = (w + w @ w) * (1 - np.eye(4))
        expected = np.linalg.solve(np.eye(4) - slopes, lag), lag + slopes @ z[50]
    for kind, values in zip(("forecast", "conditional"), expected, strict=True):
        assert_allclose(whole.predictions(kind).loc[50], centre + scale * values)


def test_the_rolling_var_equals_statsmodels(panel):
    y = np.asarray(panel.y)
    found, theirs = var_comparison.rolling_var(y, 40, 2, 100), VAR(y[63:105]).fit(2)
    forecast, precision = theirs.forecast(y[103:105], 1)[0], np.linalg.inv(theirs.sigma_u)
    assert_allclose(found["forecast"][5], forecast)
    assert_allclose(found["conditional"][5], y[105] - precision @ (y[105] - forecast) / np.diag(precision))
    assert_allclose(found["in_sample"][4], y[104] - precision @ theirs.resid[-1] / np.diag(precision))


def test_the_comparison_keeps_conditional_fit_and_forecasts_apart():
    params = TRUTH | {
        "initial_mean": 0.2,
        "initial_sd": 0.02,
        "state_sd": 0.0,
        "lag_mean": 0.6,
        "lag_sd": 0.02,
    }
    model = sj.DynamicNetwork(own_lags=True, smooth=False)
    panel, _ = model.simulate(params, KEY, 600, units=4)
    found = sj.compare_with_var(panel, {"true": model, "twin": model}, windows=20, fixed=params)
    table = found.table()
    assert (
        list(table.index) == ["true", "twin", "VAR(1), 20 dates", "mean"]
        and len(found.losses["forecast"]) == 579
    )
    assert (table.loc[["true", "twin"], ["forecast_p", "conditional_p"]] == 1).all(axis=None)
    assert (table.iloc[2:][["forecast_p", "conditional_p"]] < 0.01).all(axis=None)
    covariance = dense.sar_moments(np.full(12, 0.2), dense.link_matrices(4), 2 * np.eye(4))[1]
    assert_allclose(
        table.loc["true", ["forecast", "conditional"]],
        [covariance[0, 0], 1 / np.linalg.inv(covariance)[0, 0]],
        rtol=0.15,
    )
    assert var_comparison._for(sj.DynamicNetwork(), {"fixed": params})["fixed"].keys() == TRUTH.keys()
    assert "no forecast" in " ".join(repr(found).split())


def test_warnings_about_scale_and_a_skipped_smoother(panel, monkeypatch):
    model, y = sj.DynamicNetwork(order=1), np.asarray(panel.y)
    for values, message in [
        (y + 3, "no intercept"),
        (y * [1, 1, 1, 2], "noise of 3 seems much larger"),
        (y / 100, "times sigma2"),
    ]:
        with pytest.warns(sj.ScaleWarning, match=message):
            model.fit(sj.Panel.from_arrays(values), fixed=TRUTH)
    monkeypatch.setattr(filtering, "SMOOTHING_LIMIT", 10)
    found = model.fit(panel, fixed=TRUTH | {"initial_mean": RING / 5})
    assert (
        "Pass smooth=True" in found.remarks[-2]
        and "'initial_mean'" in found.remarks[-1]
        and np.array_equal(found.params["initial_mean"], RING / 5)
    )
    with pytest.raises(sj.InputError, match="smooth=True"):
        found.weights(smoothed=True)


def test_warnings_about_the_filter(panel):
    late = np.array(panel.y)
    late[:100, 2] = np.nan
    for model, data, params, category, message in [
        (
            sj.DynamicNetwork(order=1),
            sj.Panel.from_arrays(late),
            TRUTH,
            sj.InferenceWarning,
            "skipped 100 of 300",
        ),
        (
            sj.DynamicNetwork(order=1, method=sj.EnsembleKalman(12)),
            panel,
            TRUTH,
            sj.InferenceWarning,
            "12 states",
        ),
        (
            sj.DynamicNetwork(order=1),
            panel,
            TRUTH | {"initial_mean": 0.5, "initial_sd": 0, "state_sd": 0},
            sj.IdentificationWarning,
            "near 1.50",
        ),
    ]:
        with pytest.warns(category, match=message):
            model.fit(data, fixed=params)


def test_pseudo_likelihoods_get_no_criteria(fit):
    text = repr(sj.compare(fit, fit))
    assert (
        np.isnan([fit.aic, fit.aicc, fit.bic]).all() and "Lowest" not in text and "pseudo" in text + repr(fit)
    )


@pytest.mark.filterwarnings("ignore:The regression's standard deviations")
def test_refusals(panel, fit):
    y = np.array(panel.y)
    y[:, 3] = y[:, 0] - y[:, 1]
    for call, message in [
        (
            lambda: fit.model.fit(sj.Panel.from_arrays(y, units=UNITS)),
            "Series 'd' is collinear with 'a', 'b'",
        ),
        (lambda: fit.model.fit(panel[:5]), "Too few dates"),
        (lambda: fit.model.fit(panel, {"initial_mean": RING}), "array in fixed="),
        (lambda: sj.compare(fit, dataclasses.replace(fit, model=sj.DynamicNetwork())), "pseudo-likelihood"),
        (lambda: fit.to_networkx("2001"), "stands for 52 dates"),
        (lambda: fit.plot_weights("2001"), "Choose fewer"),
        (lambda: fit.plot_links([("a", "e")]), "Unknown unit 'e'"),
        (lambda: sj.compare_with_var(panel, sj.DynamicNetwork(method=sj.VSMC())), "sees the dates"),
        (lambda: sj.compare_with_var(panel, fit.model, 8), "at least 10"),
        (lambda: sj.compare_with_var(panel, fit.model, 295), "shorter `windows`"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("units", [10, 20])
@pytest.mark.parametrize("row", [row for row in scenarios.ROWS if row != "Laplace, filtered"])
def test_scenario_1_reaches_the_published_errors(row, units):
    published = scenarios.ROWS[row][2]
    limit = 1.1 * published[units // 20] if published else {10: 0.0026, 20: 0.00143}[units]
    assert scenarios.errors(row, units).mean() < limit


@pytest.mark.slow
def test_the_communities_of_stock_markets_follow_regions(data_folder):
    with pytest.warns(sj.ScaleWarning):
        found = stock_markets.MODELS["regression"].fit(stock_markets.returns(data_folder))
    share, chance = stock_markets.within_regions(found.communities().iloc[stock_markets.WARM_UP :])
    assert found.converged and share > 1.5 * chance

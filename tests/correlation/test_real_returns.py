"""Means, gaps, Engle's further terms, the composite likelihood, rolling forecasts and value at risk."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from scipy import integrate, stats

import spatialjax as sj
from spatialjax.correlation import equations, filtering, pairs, risk, targets
from spatialjax.correlation.likelihood import CorrelationLikelihood
from spatialjax.estimation.space import Request, layout_of
from tests import dense_correlation as dense

pytestmark = pytest.mark.filterwarnings("ignore::spatialjax.BoundWarning")

N, T, UNITS = 4, 50, list("abcd")
RNG = np.random.default_rng(0)
U = RNG.normal(size=(T, N)) * 0.8 + 0.6 * RNG.normal(size=(T, 1))
GAPS = np.where(RNG.random((T, N)) < 0.1, np.nan, U)
GAPS[:12, 3] = GAPS[30] = np.nan
DISTANCES, C = sj.Distances.from_coordinates(RNG.uniform(0, 2, (N, 2))), np.array([0.8, 0.5, -0.3, 0.7])
KERNEL, GIVEN = np.exp(-0.5 * DISTANCES.matrix**2), dense.factor_matrix(C)
ENGLE = {"a": 0.06, "b": 0.8}
CASES = {
    "asymmetric": (U, {"asymmetric": True, "dynamics": "engle"}, ENGLE | {"g": 0.05}),
    "asymmetric, gaps": (
        GAPS,
        {"asymmetric": True, "dynamics": "engle", "target": GIVEN},
        ENGLE | {"g": 0.05},
    ),
    "spatial Engle": (U, {"dynamics": "spatial-engle", "target": "factor"}, ENGLE | {"gamma": 0.03, "c": C}),
    "spatial, gaps, t": (GAPS, {"errors": "t"}, {"alpha": 0.5, "beta": 0.1, "gamma": 0.2, "c": C, "nu": 6.0}),
}


def model_for(u, **options):
    missing = "marginalize" if np.isnan(u).any() else "refuse"
    return sj.SpatialDCC(DISTANCES, 1.0, 3, "none", missing=missing, **options)


@pytest.mark.parametrize("case", CASES)
def test_the_filter_equals_dense_in_one_run_and_resumed(case):
    (u, options, params), falls = CASES[case], np.minimum(U, 0).T @ np.minimum(U, 0) / T
    target, reference = np.corrcoef(U.T) if case == "asymmetric" else GIVEN, None
    model, panel = model_for(u, **options), sj.Panel.from_arrays(u)
    found, system = model.filter(params, panel), model.prepare(panel).system
    if case == "spatial, gaps, t":
        reference = np.asarray(system.reference)
        assert_allclose(reference, pd.DataFrame(u).corr(), atol=0.02)
    falls = falls if u is U else equations.expected_falls(GIVEN)
    expected = dense.general_path(u, params, target, 3, KERNEL, falls, reference)[:-1]
    assert_allclose(found.paths["R"], expected, atol=1e-12)
    assert_allclose(
        found.contributions[3:], dense.observed_log_densities(u, expected, params.get("nu"))[3:], atol=1e-11
    )
    state = model.filter(params, panel[:35]).state
    state |= {name: found.state[name] for name in ("target", "falls", "reference") if name in state}
    state["matrix"] = found.paths.get("Q", found.paths["R"])[34]
    assert_allclose(
        model.filter(params, panel[35:], state=state).contributions, found.contributions[35:], atol=1e-11
    )


def test_the_hessian_in_the_loadings_allows_for_gaps():
    u, options, params = CASES["spatial, gaps, t"]
    likelihood = CorrelationLikelihood(model_for(u, **options).prepare(sj.Panel.from_arrays(u)).system)
    space = likelihood.space(Request.default(layout_of(likelihood.declare()).size))
    point, steps = space.point(params), 1e-5 * np.eye(len(space.fixed))
    derivatives = jax.jit(lambda at: likelihood.second_derivatives(space, at, space.free))
    slopes = [(derivatives(point + one).gradient - derivatives(point - one).gradient) / 2e-5 for one in steps]
    assert_allclose(derivatives(point).hessian, slopes, atol=1e-6)


def test_the_mean_products_of_falls_equal_their_integral():
    density = stats.multivariate_normal(cov=[[1, -0.4], [-0.4, 1]]).pdf
    expected = integrate.dblquad(lambda a, b: a * b * density([a, b]), -8, 0, -8, 0, epsabs=1e-7)[0]
    assert_allclose(equations.expected_falls(np.array([[1, -0.4], [-0.4, 1]]))[0], [0.5, expected], atol=1e-7)


def test_the_composite_likelihood_is_the_mean_of_the_pairs_own():
    params, panel = ENGLE | {"g": 0.05, "nu": 6.0}, sj.Panel.from_arrays(GAPS)
    model = model_for(
        GAPS, dynamics="engle", asymmetric=True, target=GIVEN, errors="t", likelihood="composite"
    )
    each, falls = [], equations.expected_falls(GIVEN)
    for pair in map(list, itertools.combinations(range(N), 2)):
        u, both = GAPS[:, pair], np.ix_(pair, pair)
        path = dense.general_path(u, params, GIVEN[both], 3, falls=falls[both])
        each.append((dense.observed_log_densities(u, path, 6.0) * ~np.isnan(u).any(axis=1))[3:].sum())
    assert jax.jit(filtering.contributions)(model.prepare(panel).system, params).sum() == pytest.approx(
        np.mean(each) * N / 2
    )
    whole = dense.general_path(GAPS, params, GIVEN, 3, falls=falls)
    assert model.loglik(params, panel) == pytest.approx(
        dense.observed_log_densities(GAPS, whole, 6.0)[3:].sum()
    )


def test_the_pairs_do_not_depend_on_the_order_of_the_units():
    units, points = pd.Index([f"s{k}" for k in range(200)]), RNG.random(200)
    order, squares = RNG.permutation(200), np.subtract.outer(points, points) ** 2
    first, second = (
        {frozenset(units[rows][pair]) for pair in pairs.chosen(units[rows], squares[np.ix_(rows, rows)]).T}
        for rows in (np.arange(200), order)
    )
    assert first == second and 1000 < len(first) <= 1200


def test_shrinkage_comes_near_the_best_intensity():
    rng = np.random.default_rng(1)
    truth = dense.factor_matrix(rng.uniform(0.4, 0.7, 40))
    u = rng.multivariate_normal(np.zeros(40), truth, 60)
    sample = np.corrcoef(u.T)
    common = np.where(np.eye(40), 1, sample[np.triu_indices(40, 1)].mean())
    errors = [np.linalg.norm(sample + share * (common - sample) - truth) for share in np.linspace(0, 1, 21)]
    found = np.linalg.norm(jax.jit(targets.shrunk)(sample, u, np.ones(60), None) - truth)
    assert found < min(1.1 * min(errors), 0.85 * errors[0])


# rmgarch 1.4.2: the options, and its estimates.
RMGARCH = {
    "normal": ({}, {"a": 0.010841, "b": 0.786948}),
    "t": ({"errors": "t"}, {"a": 0.005142, "b": 0.854214, "nu": 7.013190}),
    "asymmetric": ({"asymmetric": True}, {"a": 0.002493, "b": 0.831240, "g": 0.012698}),
}


@pytest.mark.parametrize("case", RMGARCH)
def test_the_fits_of_rmgarch(data_folder, case):
    panel = sj.Panel.from_wide(pd.read_csv(data_folder / "peers" / "rmgarch_dji30ret_5_standardized.csv"))
    options, expected = RMGARCH[case]
    model = sj.SpatialDCC(window=1, marginals="none", dynamics="engle", **options)
    fit = model.fit(panel, covariance="hessian")
    if case == "asymmetric":
        # rmgarch centres the falls in their mean product, so that the mean of its Q is not the target.
        assert 0 < fit.loglik - model.loglik(expected, panel) < 0.05
        matrices = fit.long_run | {"falls": np.cov(np.minimum(panel.y, 0).T)}
        fit = model.fit(model._rebound(panel, None, 1000, None, matrices), covariance="hessian")
    assert fit.converged and fit.params == pytest.approx(expected, abs=2e-4, rel=2e-3)


@pytest.fixture(scope="module")
def returns():
    """With an own lag, a regressor, a late listing and holidays."""
    first = sj.GJRGarch(mean="ar")
    model, rng = (
        sj.SpatialDCC(
            marginals=first, dynamics="engle", target=pd.DataFrame(GIVEN, UNITS, UNITS).iloc[:3, :3]
        ),
        np.random.default_rng(2),
    )
    marginals = {
        "mu": 0.1,
        "ar1": 0.2,
        "slope_oil": 0.5,
        "omega": 0.1,
        "alpha": 0.05,
        "gamma": 0.1,
        "beta": 0.8,
    }
    X = np.tile(rng.normal(size=(800, 1, 1)), (1, 3, 1))
    panel, _ = model.simulate(
        ENGLE, jax.random.key(0), 800, marginals=marginals, units=UNITS[:3], X=X, names=["oil"]
    )
    y = np.where(rng.random((800, 3)) < 0.03, np.nan, panel.y)
    y[:200, 2] = np.nan
    return sj.Panel.from_arrays(
        y, X, units=UNITS[:3], names=["oil"], times=pd.bdate_range("2020-01-01", periods=800)
    )


FIRST = sj.GJRGarch(mean="ar", missing="marginalize")
MODEL = sj.SpatialDCC(marginals=FIRST, dynamics="engle")


@pytest.fixture(scope="module")
def fit(returns):
    return MODEL.fit(returns[:780])


def test_each_series_equals_arch_on_its_own_dates(fit):
    frame, table, errors = fit.panel.to_frame(), fit.marginals.by_unit(), fit.marginals.std_errors
    for k, unit in enumerate(frame):
        own = frame[unit].dropna()
        theirs = arch_model(
            own, fit.panel.to_frame("oil")[[unit]].loc[own.index].add_prefix("oil"), "ARX", 1, o=1
        )
        theirs = theirs.fit(disp="off", tol=1e-12)
        assert table.loc[unit, "nobs"] == theirs.nobs and table.loc[unit, "loglik"] == pytest.approx(
            theirs.loglikelihood, abs=1e-5
        )
        assert_allclose(table.loc[unit].iloc[:7].astype(float), theirs.params, atol=2e-4)
        assert_allclose(fit.paths["u"][unit].dropna(), theirs.std_resid.dropna(), atol=1e-3)
        assert errors["ar1"][k] == pytest.approx(theirs.std_err.iloc[1], rel=0.02)
    assert np.all(
        np.abs(table[["ar1", "slope_oil"]] - [0.2, 0.5])
        < 3.5 * np.transpose([errors["ar1"], errors["slope_oil"]])
    )
    assert fit.paths["sigma2"]["c"].iloc[:200].isna().all() and fit.paths["sigma2"].iloc[210:].notna().all(
        axis=None
    )


def test_a_late_listing_cuts_no_other_series(fit, returns):
    assert fit.converged and all(
        abs(fit.params[name] - ENGLE[name]) < 3 * fit.std_errors[name] for name in ENGLE
    )
    assert_allclose(fit.target, GIVEN[:3, :3], atol=0.1)
    weights, covariances = fit.portfolio().iloc[50], fit.covariances(fit.panel.times[50]).iloc[:2, :2]
    assert_allclose(weights, [*(one := np.linalg.solve(covariances, [1, 1])) / one.sum(), 0])
    later = fit.append(returns[780:])
    resumed = MODEL.filter(
        fit.params, returns[780:], state=MODEL.filter(fit.params, fit._data(fit.panel)).state
    )
    assert_allclose(resumed.contributions, later.log_scores.iloc[780:], rtol=1e-9)
    assert_allclose(fit.forecast().covariances, later.covariances(returns.times[780]), rtol=1e-9)
    assert_allclose(fit.forecast().portfolio().iloc[0], later.portfolio().iloc[780], rtol=1e-9)
    assert np.isfinite(fit.diagnostics()).all(axis=None) and np.isfinite(fit.average("covariances")).all(
        axis=None
    )


def test_a_fitted_first_step_is_kept_with_its_effect_on_the_errors(fit, returns):
    given = sj.SpatialDCC(marginals=fit.marginals, dynamics="engle")
    again = given.fit(fit.panel)
    assert again.marginals is fit.marginals and again.nparams == fit.nparams
    assert_allclose(again.table().iloc[:, :2], fit.table().iloc[:, :2], rtol=1e-4)
    assert_allclose(
        given.fit(returns, covariance="hessian").marginals.params["ar1"], fit.marginals.params["ar1"]
    )
    with pytest.raises(sj.InputError, match="have seen the dates"):
        given.evaluate(returns, 780)


def test_rolling_forecasts_are_those_of_the_fit_before_each_date(fit, returns):
    found, later = MODEL.evaluate(returns, 780, refit=12, covariance="hessian"), fit.append(returns[780:792])
    assert list(found.fits) == list(returns.times[[779, 791]]) and found.scores.index.equals(
        returns.times[780:]
    )
    assert_allclose(found.scores["log_score"].iloc[:12], later.log_scores.iloc[780:])
    assert_allclose(found.covariances().iloc[:36], later.covariances(list(returns.times[780:792])))
    limits = found.value_at_risk(found.portfolio(), 0.95)
    assert_allclose(limits.path.iloc[:12, 0], later.value_at_risk(later.portfolio(), 0.95).path.iloc[-12:, 0])
    assert list(limits.table().index) == ["out_of_sample"] and limits.tomorrow is None


def test_a_series_that_has_ended_is_not_held(fit, returns):
    later = returns.to_frame().iloc[780:].assign(c=np.nan)
    ended = fit.append(
        sj.Panel.from_wide(later, {name: returns.to_frame(name).iloc[780:] for name in returns.names})
    )
    with pytest.warns(sj.InferenceWarning, match="missing for 'c'"):
        forecast = ended.forecast()
    rest = np.linalg.solve(forecast.covariances.to_numpy()[:2, :2], np.ones(2))
    assert_allclose(forecast.portfolio().iloc[0], [*rest / rest.sum(), 0])


def test_a_window_leaves_out_a_series_that_has_not_begun():
    y = np.random.default_rng(1).normal(size=(2 * T + 10, N)) + np.linspace(-1, 1, 2 * T + 10)[:, None]
    y[: T + 5, 3] = np.nan
    model, options = model_for(y, dynamics="engle"), {"fixed": ENGLE}
    with pytest.warns(sj.InferenceWarning, match="too few dates of 3"):
        found = model.evaluate(sj.Panel.from_arrays(y), T, refit=T, **options)
    rest = sj.SpatialDCC(None, window=3, marginals="none", dynamics="engle")
    rest = rest.evaluate(sj.Panel.from_arrays(y[: 2 * T, :3]), T, **options)
    assert_allclose(found.scores["log_score"].iloc[:T], rest.scores["log_score"])
    weights = found.portfolio()
    assert (weights.iloc[:T, 3] == 0).all() and weights.iloc[T:, 3].ne(0).all()
    assert list(found.scores["observed"]) == [3] * T + [4] * 10
    for method in ("model", "empirical"):
        limits = found.value_at_risk(weights, 0.9, method=method).path.iloc[:T, 0]
        assert_allclose(limits, rest.value_at_risk(rest.portfolio(), 0.9, method=method).path.iloc[:, 0])


def test_weights_that_begin_within_a_sample_are_carried_back_for_its_empirical_quantile():
    y = np.random.default_rng(1).normal(size=(T + 20, N))
    rolling = model_for(y, dynamics="engle").evaluate(sj.Panel.from_arrays(y), T, refit=10, fixed=ENGLE)
    weights = rolling.portfolio()
    limits = [
        rolling.value_at_risk(given, 0.9, method="empirical").path["value_at_risk"]
        for given in (weights, weights.reindex(range(T + 20)).bfill())
    ]
    assert len(limits[0]) == 20
    assert_allclose(*limits)


def test_value_at_risk_is_the_quantile_of_the_portfolio(fit):
    found, date, held = (
        fit.value_at_risk({"a": 2.0, "c": -1.0}, 0.95),
        fit.paths["u"].dropna().index[-1],
        [2, 0, -1],
    )
    law = stats.norm(
        fit.marginals.paths["mean"].loc[date] @ held, np.sqrt(held @ fit.covariances(date) @ held)
    )
    assert found.path.loc[date, "value_at_risk"] == pytest.approx(-law.ppf(0.05))
    assert found.table().loc["in_sample", "joint_p"] > 0.001 and "95% value at risk" in str(found)
    assert fit.value_at_risk(level=0.9, method="empirical").path["exceeded"].mean() == pytest.approx(
        0.1, abs=0.002
    )


def test_the_coverage_tests_equal_those_of_contingency_tables():
    hits = np.repeat(RNG.random(200) < 0.1, 2)
    found, counts = risk.coverage_tests(hits, 0.05), [hits.sum(), np.sum(~hits)]
    rate = stats.power_divergence(counts, [20, 380], lambda_=0)
    dependence = stats.chi2_contingency(pd.crosstab(hits[:-1], hits[1:]), False, 0)
    expected = [rate.pvalue, dependence.pvalue, stats.chi2.sf(rate.statistic + dependence.statistic, 2)]
    assert_allclose(
        [found[name] for name in ("coverage_p", "independence_p", "joint_p")], expected, rtol=1e-9
    )


def test_a_composite_fit_gives_matrices_that_it_does_not_keep(returns, monkeypatch):
    monkeypatch.setattr("spatialjax.correlation.result._BLOCK", 900)
    found = sj.SpatialDCC(marginals=FIRST, likelihood="composite").fit(returns[:780])
    assert "R" not in found.paths and all(
        abs(found.params[k] - ENGLE[k]) < 3 * found.std_errors[k] for k in ENGLE
    )
    u, rows = found.paths["u"].to_numpy(), [700, 5, 350]
    expected = dense.general_path(u, found.params, found.target.to_numpy(), 1)
    assert_allclose(found.correlations(list(returns.times[rows])), np.vstack(expected[rows]), atol=1e-12)
    assert_allclose(found.forecast().correlations, expected[-1], atol=1e-12)
    with pytest.raises(sj.InputError, match="Pairs overlap"):
        found.table("hessian")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda _: sj.GJRGarch().fit(sj.Panel.from_arrays(GAPS)), 'missing="marginalize"'),
        (lambda _: FIRST.fit(sj.Panel.from_arrays(GAPS[:28])), "3 have fewer than 22 observations"),
        (lambda _: FIRST.fit(sj.Panel.from_arrays(U).with_lags(1)), "collinear with 'own lag 1'"),
        (lambda _: sj.GJRGarch(lags=2), 'mean="ar"'),
        (lambda _: sj.SpatialDCC(dynamics="tse-tsui", asymmetric=True), 'option of dynamics="engle"'),
        (lambda _: sj.SpatialDCC(likelihood="composite", target="factor"), "composite likelihood needs"),
        (lambda fit: fit.value_at_risk(level=0.01), "such as 0.99"),
        (lambda fit: fit.value_at_risk([1, 2]), "each of the 3 series"),
        (lambda fit: fit.value_at_risk({"z": 1}), "'z'"),
    ],
)
def test_mistakes_are_explained(call, message, fit):
    with pytest.raises(sj.InputError, match=message):
        call(fit)

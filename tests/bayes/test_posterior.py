import itertools
import pickle
import sys
import types
import warnings

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import spatialjax as sj
from spatialjax.bayes import convergence, running
from tests.bayes.cases import small_panel, z_scores
from tests.enumeration import given_weights, standardised

PANEL = small_panel(5, dates=12, regressors=2)
MODEL = sj.BayesianWeights(sj.BetaBinomial(1.5), form="durbin", lagged="x2", intercept="both", temperatures=3)


def sample(model=MODEL, panel=PANEL, key=3, **settings):
    """A short run, whatever the global precision, with the warnings that it gave."""
    with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        post = model.sample(panel, key, **({"warmup": 200, "draws": 600, "graphs": True} | settings))
    return post, {one.category: str(one.message) for one in caught}


@pytest.fixture(scope="module")
def post():
    return sample()[0]


@pytest.mark.filterwarnings("ignore::spatialjax.BiasWarning")
def test_a_run_that_is_interrupted_keeps_its_draws_and_goes_on(post, monkeypatch):
    block, calls = running._block, itertools.count()

    def interrupted(graphs, sampler, chain, count, thin):
        if chain.iteration > 200 and next(calls) == 6:
            raise KeyboardInterrupt
        return block(graphs, sampler, chain, count, thin)

    monkeypatch.setattr(running, "_block", interrupted)
    with pytest.warns(sj.ConvergenceWarning) as caught:
        short = MODEL.sample(PANEL, 3, warmup=200, draws=600, graphs=True)
    length = short.run.length
    assert 0 < length < 600 and f"keeps {length} draws" in str(caught[0].message)
    with warnings.catch_warnings(action="ignore"):
        assert_array_equal(short.extend(600 - length).draws["rho"], post.draws["rho"])


@pytest.mark.filterwarnings("ignore::spatialjax.BiasWarning")
def test_a_time_limit_cuts_the_warm_up_and_the_draws(post, monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(running, "time", types.SimpleNamespace(perf_counter=lambda: next(clock)))
    with pytest.warns(sj.ConvergenceWarning) as caught:
        short = MODEL.sample(PANEL, 3, warmup=200, draws=600, graphs=True, max_seconds=200)
    messages = " ".join(str(one.message) for one in caught)
    assert 0 < short.run.length < 600 and "warm-up was cut" in messages and "time limit" in messages


def test_summaries_of_the_graph_follow_from_its_draws(post):
    links = post.draws["links"].reshape(-1, 5, 5)
    assert post.draws["rho"].shape == (4, 600) and post.draws["rho"].dtype == np.float64
    assert list(post.inclusion.index) == list(post.inclusion.columns) == list("abcde")
    assert_allclose(post.inclusion, links.mean(axis=0))
    assert_array_equal(post.median_graph, links.mean(axis=0) > 0.5)
    assert_allclose(post.mean_weights, standardised(links).mean(axis=0))
    assert_allclose(post.neighbours, links.sum(axis=2).mean(axis=0))
    assert_allclose(post.neighbour_counts, (links.sum(axis=2)[..., None] == np.arange(5)).mean(axis=0))
    first, last = (post.draws["links"][k].mean(axis=0)[~np.eye(5, dtype=bool)] for k in (0, 3))
    assert_allclose(post.agreement().loc[0, 3], [np.corrcoef(first, last)[0, 1], np.abs(first - last).max()])


def test_impacts_use_each_draws_own_inverse(post):
    draws = {name: values[1, :50] for name, values in post.draws.items()}
    W = standardised(draws["links"])
    multiplier = np.linalg.inv(np.eye(5) - draws["rho"][:, None, None] * W)
    for k, theta in enumerate([np.zeros(50), draws["theta"][:, 0]]):
        effects = multiplier @ (draws["beta"][:, k, None, None] * np.eye(5) + theta[:, None, None] * W)
        assert_allclose(draws["direct"][:, k], np.trace(effects, axis1=1, axis2=2) / 5)
        assert_allclose(draws["direct"][:, k] + draws["indirect"][:, k], effects.sum(axis=(1, 2)) / 5)
    total = post.draws["total"][..., 1]
    expected = [total.mean(), total.std(ddof=1), *np.quantile(total, [0.1, 0.5, 0.9])]
    assert_allclose(post.impacts(level=0.8).loc["x2", "total"], expected)


def test_diagnostics_agree_with_arviz(post):
    data, ours = post.to_arviz(), post.diagnostics()
    assert list(data.posterior["theta"].coords["lagged"].values) == ["x2"]
    assert data.posterior["links"].dims == ("chain", "draw", "unit", "neighbour")
    for name in ("rho", "sigma2"):
        assert_allclose(ours.loc[name, "r_hat"], arviz.rhat(data, var_names=name)[name])
        assert_allclose(ours.loc[name, "ess"], arviz.ess(data, var_names=name)[name], rtol=0.05)


def test_gewekes_z_is_standard_normal_for_stationary_chains_and_large_for_a_drift():
    noise = np.random.default_rng(0).normal(size=(300, 2000))
    for t in range(1, 2000):
        noise[:, t] += 0.6 * noise[:, t - 1]
    z = convergence.table({str(k): chain[None] for k, chain in enumerate(noise)})["geweke"]
    assert 0.85 < z.std() < 1.2
    assert convergence.table({"drift": noise[:1] + np.linspace(0, 2, 2000)})["geweke"].item() < -4


def test_chains_that_agree_on_rho_but_not_on_the_links_are_caught():
    figures = convergence.table({"rho": np.random.default_rng(0).normal(size=(2, 1000))})
    first = np.eye(30, k=1) + np.eye(30, k=2)
    second, free = first.copy(), ~np.eye(30, dtype=bool)
    second[0, 1], second[1, 0] = 0, 1

    def faults(*chains):
        return convergence.faults(figures, convergence.agreement(np.stack(chains), free), convergence.TRUSTED)

    assert faults(first, first) == []
    assert faults(first, second) == ["two chains differ by 1.00 on the probability of a link"]
    assert "correlated at only" in faults(0.3 * first, 0.3 * first.T)[0]


def test_a_short_run_warns_and_its_summary_says_so():
    short, caught = sample(warmup=0, draws=20)
    assert not short.converged and "post.extend()" in caught[sj.ConvergenceWarning]
    assert "Warning: The chains disagree" in str(short.summary())
    assert "too few to check" in sample(draws=1)[1][sj.ConvergenceWarning]


@pytest.mark.filterwarnings("ignore::spatialjax.SpatialJaxWarning")
def test_a_continued_run_equals_one_long_run_and_compiles_nothing(post, compilations):
    part = pickle.loads(pickle.dumps(sample(draws=250)[0]))
    whole = part.extend(350)
    assert part.run.length == 250 and not compilations
    for name, values in post.draws.items():
        assert_array_equal(whole.draws[name], values)
    assert_array_equal(whole.inclusion, post.inclusion)
    assert_array_equal(sample(draws=200, thin=3, chains=2)[0].draws["rho"], post.draws["rho"][:2, 2::3])
    assert not np.array_equal(sample(key=jax.random.PRNGKey(4))[0].draws["rho"], post.draws["rho"])


@pytest.mark.slow
def test_a_run_of_automatic_length_doubles_until_it_is_finished(post, monkeypatch):
    monkeypatch.setattr(convergence, "FINISHED", convergence.FINISHED._replace(ess=2500))
    auto = sample(draws=None)[0]
    thin = auto.run.thin
    assert thin > 1 and auto.run.length == 1000 and auto._finished
    assert_array_equal(auto.draws["rho"][:, : 600 // thin], post.draws["rho"][:, thin - 1 :: thin])


def test_the_summary_and_the_exports(post, monkeypatch):
    text, table = str(post.summary()), post.table()
    assert list(table.index) == ["x1", "x2", "W x2", "rho", "sigma2", "neighbours"]
    assert f"{post.draws['theta'].mean():.4f}" in text and "1.50 a unit" in text
    assert r"\begin{table}" in post.summary().as_latex()
    rates = post.tempering()["swap_rate"].dropna()
    assert len(rates) == 8 and rates.between(0.05, 1).all() and post.round_trips > 0
    graph = post.to_networkx(threshold=0.3)
    edges = post.inclusion.stack()
    assert dict(edges[edges > 0.3]) == {(a, b): p for a, b, p in graph.edges(data="probability")}
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(ImportError, match="pip install networkx"):
        post.to_networkx()


def test_plots_show_the_numbers_in_the_order_asked(post):
    ax = post.plot(pd.Series([3, 1, 2, 5, 4], index=list("abcde"))).axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == list("bcaed")
    assert_array_equal(ax.images[0].get_array(), post.inclusion.loc[list("bcaed"), list("bcaed")])
    assert ax.images[0].to_rgba(np.array([0.5, 0.6, 0.76, 1]))[:, 0].tolist() == [1, 0.6, 0, 0]
    assert_array_equal(post.plot_trace("rho").axes[0].lines[2].get_ydata(), post.draws["rho"][2])
    pyplot.close("all")


@pytest.fixture(scope="module")
def known():
    matrix = np.random.default_rng(0).uniform(size=(5, 5)) * (1 - np.eye(5))
    frame = pd.DataFrame(matrix, index=PANEL.units, columns=PANEL.units)
    return matrix, sj.BayesianWeights(sj.Weights(frame.iloc[::-1, ::-1], normalize="none"))


def test_a_known_w_matches_quadrature(known):
    matrix, model = known
    post, caught = sample(model, draws=3000)
    means = given_weights(PANEL.y, PANEL.X, matrix, model, 1 / np.abs(np.linalg.eigvals(matrix)).max())[1]
    draws = np.dstack([post.draws[name] for name in ("rho", "sigma2", "beta", "intercept")])
    assert np.abs(z_scores(draws, means)[0]).max() < 5 and not caught
    assert_allclose(post.mean_weights, matrix)


@pytest.mark.parametrize(
    ("scale", "remedy"), [(1e3, "slope_variance and effect_variance"), (1e-3, "sigma2_prior")]
)
def test_a_default_prior_that_is_not_diffuse_is_reported(known, scale, remedy):
    panel = sj.Panel.from_arrays(scale * PANEL.y, PANEL.X, units=PANEL.units)
    assert remedy in sample(known[1], panel)[1][sj.PriorWarning]


def simulated(W, rho, dates=12, noise=1.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(dates, 5, 2))
    y = (X.sum(axis=2) + noise * rng.normal(size=(dates, 5))) @ np.linalg.inv(np.eye(5) - rho * W).T
    return sj.Panel.from_arrays(y, X)


@pytest.mark.parametrize("rho_step", ["griddy", "slice"])
@pytest.mark.parametrize(("rho", "noise"), [(0.5, 0.01), (0.98, 5), (0.997, 5)])
def test_both_steps_mix_in_a_sharp_posterior_of_rho(known, rho_step, rho, noise):
    W = standardised(10 * known[0])
    model = sj.BayesianWeights(sj.Weights(W), sigma2_prior=(1e-6, 1e-9), rho_step=rho_step)
    post, caught = sample(model, simulated(W, rho, 1000, noise))
    row = post.table().loc["rho"]
    assert not caught and row["ess"] > 1200 and abs(row["mean"] - rho) < 4 * row["sd"] < 4e-3


def test_rho_on_an_upper_limit_is_reported_with_its_cause(known):
    W = standardised(10 * known[0])
    small = sj.BayesianWeights(sj.Weights(W / 10, normalize="none"))
    assert "wider rho_range" in sample(small, simulated(W, 0.7))[1][sj.BoundWarning]
    explosive = sj.Panel.from_arrays(1.1 ** np.arange(30)[:, None] + 0.3 * simulated(W, 0, 30).y)
    delayed = sj.BayesianWeights(sj.Weights(W), time_lag=1, intercept="none")
    assert "limit of stability" in sample(delayed, explosive)[1][sj.BoundWarning]


@pytest.mark.parametrize("level", [100, 1000])
def test_a_level_of_y_that_the_prior_of_the_effects_resists_is_reported(level):
    assert sj.PriorWarning not in sample()[1]
    panel = sj.Panel.from_arrays(PANEL.y + level, PANEL.X, units=PANEL.units)
    assert "effect_variance" in sample(panel=panel)[1][sj.PriorWarning]


def test_each_slope_with_the_default_variance_is_checked(known):
    model = sj.BayesianWeights(known[1].prior, slope_mean=0.1, slope_variance={"x2": 4})
    message = sample(model, sj.Panel.from_arrays(PANEL.y, 1e-3 * PANEL.X, units=PANEL.units))[1][
        sj.PriorWarning
    ]
    assert "'x1'" in message and "'x2'" not in message


def test_negative_dependence_under_a_positive_prior_is_reported(known):
    y = PANEL.y @ np.linalg.inv(np.eye(5) + 0.9 * known[0]).T
    assert (
        "rho_range"
        in sample(known[1], sj.Panel.from_arrays(y, PANEL.X, units=PANEL.units))[1][sj.BoundWarning]
    )

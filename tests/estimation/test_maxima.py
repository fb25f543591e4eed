"""Likelihoods with several maxima, and with regressors far from zero."""

import warnings

import numpy as np
import pytest
from arch import arch_model
from numpy.testing import assert_allclose

import spatialjax as sj
from benchmarks import maxima
from spatialjax.estimation import search
from spatialjax.montecarlo.designs.blasques import rho_path, stand_in
from tests.cases import directed


@pytest.mark.filterwarnings("ignore::spatialjax.OutlierWarning")
@pytest.mark.parametrize("seed", [16, 17, 40, 67, 140])
def test_bursty_counts_reach_the_likelihood_of_the_truth(seed):
    """Release 539192c ended between 35 and 46,000 below on these series, as converged."""
    panel, truth = maxima.bursty_counts(seed)
    for options in ({}, {"starts": 12}):
        fit = maxima.POISSON.fit(panel, **options)
        assert fit.converged and fit.loglik > truth


def test_the_compiled_search_finds_that_maximum_too():
    panel, truth = maxima.bursty_counts(16)
    status = maxima.POISSON.estimate(panel)[1]
    assert status.converged and status.loglik > truth
    assert_allclose(status.loglik, maxima.POISSON.fit(panel).loglik, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::spatialjax.BoundWarning", "ignore::spatialjax.ConvergenceWarning")
@pytest.mark.parametrize("asymmetric", [True, False])
def test_garch_with_an_outlier_reaches_arch_and_names_the_date(asymmetric):
    y = np.transpose([maxima.returns_with_outlier(seed) for seed in (12, 22, 38, 119)])
    with pytest.warns(
        sj.OutlierWarning, match=f"date {np.abs(y[:, 1]).argmax()} dominates the likelihood of 1"
    ):
        table = sj.GJRGarch(asymmetric).fit(sj.Panel.from_arrays(y)).by_unit()
    assert table["converged"].all()
    assert (table["loglik"] > [maxima.arch_logliks(series, asymmetric)[1] - 1e-4 for series in y.T]).all()


def test_two_garch_maxima_of_nearly_equal_height_are_both_named():
    """Slow and quick volatility of equal strength, of which GARCH can follow only one."""
    rng, y, variance = np.random.default_rng(2), np.zeros(1500), 1.0
    for t in range(1500):
        y[t] = np.sqrt(variance) * rng.normal()
        variance = 0.55 + 0.2 * y[t] ** 2 + 0.25 * variance
    y *= np.exp(0.33 * np.sin(np.arange(1500) / 60))
    with pytest.warns(sj.ConvergenceWarning, match="another maximum, only .* lower") as caught:
        fit = sj.GJRGarch(asymmetric=False).fit(sj.Panel.from_arrays(y[:, None]))
    starts = ([0, 0.02, 0.04, 0.95], [0, 0.3, 0.2, 0.55])
    theirs = [arch_model(y).fit(disp="off", starting_values=np.array(start)) for start in starts]
    lower, higher = sorted(theirs, key=lambda one: one.loglikelihood)
    assert_allclose(fit.loglik, higher.loglikelihood, atol=1e-4)
    named = float(str(caught[0].message).split("beta = ")[1].split(". ")[0])
    assert_allclose(named, lower.params.iloc[-1], atol=2e-3)


@pytest.mark.parametrize(
    "options",
    [{"dynamic": ()}, {"form": "durbin", "intercept": "unit"}, {"form": "error", "dynamic": ()}],
    ids=str,
)
def test_regressors_far_from_zero_change_only_the_intercept(options):
    rng, W = np.random.default_rng(0), directed(6)
    x, rho = rng.normal(size=(90, 6, 2)), 0.4 + 0.35 * np.sin(np.arange(90) / 8)
    right = x @ [1, -0.5] + rng.normal(size=(90, 6))
    y = np.linalg.solve(np.eye(6) - rho[:, None, None] * W, right[..., None])[..., 0]
    model = sj.SpatialScore(sj.Weights(W), **options)
    plain, shifted = (model.fit(sj.Panel.from_arrays(y, x + offset)) for offset in (0, 1e6))
    assert shifted.converged
    assert_allclose(shifted.loglik, plain.loglik, atol=1e-6)
    rows = ~plain.table().index.str.startswith("intercept")
    assert_allclose(shifted.table().iloc[rows, :2], plain.table().iloc[rows, :2], rtol=1e-4)
    # The two sets of bands come from different draws.
    widths = [
        (bands.upper - bands.lower).mean() for bands in (fit.impacts(level=0.9) for fit in (shifted, plain))
    ]
    assert_allclose(*widths, rtol=0.1)


def test_bounds_allow_a_negative_gain():
    """An autoregression with a negative coefficient is a score-driven mean with a negative gain."""
    rng, y = np.random.default_rng(0), np.zeros(400)
    for t in range(1, 400):
        y[t] = -0.5 * y[t - 1] + rng.normal()
    panel = sj.Panel.from_arrays(y[:, None])
    model = sj.ScoreModel(sj.Normal(lambda p, x: (p["mean"], 1.0)), {"mean": sj.Real()}, "mean")
    with pytest.warns(sj.BoundWarning, match="allow a negative gain by bounds="):
        model.fit(panel, fixed={"mean_persistence": 0.0})
    fit = model.fit(panel, bounds={"mean_gain": (-np.inf, None)})
    truth = {"mean_level": 0.0, "mean_gain": -0.5, "mean_persistence": -0.5}
    assert fit.converged and fit.loglik > model.loglik(truth, panel)
    assert abs(fit.params["mean_gain"] + 0.5) < 3 * fit.std_errors["mean_gain"]


@pytest.mark.slow
def test_none_of_200_count_series_ends_below_the_truth():
    assert maxima.counts_below_truth(200) == 0


@pytest.mark.slow
@pytest.mark.parametrize("asymmetric", [True, False])
def test_none_of_200_garch_series_ends_below_arch(asymmetric):
    with warnings.catch_warnings(action="ignore"):
        assert maxima.garch_below_arch(200, asymmetric)["admissible"] == 0


def spatial_design(rho, errors):
    def draw(seed):
        rng, W = np.random.default_rng(seed), stand_in(6)
        shocks = rng.standard_t(4, (len(rho), 6, 1))
        y = np.linalg.solve(np.eye(6) - rho[:, None, None] * W.matrix, shocks)[..., 0]
        return sj.SpatialScore(W, errors=errors), sj.Panel.from_arrays(y)

    return draw


HARD_DESIGNS = {
    "constant rho": spatial_design(np.full(200, 0.5), "t"),
    "short sample, wrong errors": spatial_design(rho_path("fast sine", 60), "normal"),
    "slow and fast cycles": spatial_design((rho_path("sine", 400) + rho_path("fast sine", 400)) / 2, "t"),
    "a break": spatial_design(rho_path("step", 200), "normal"),
    "bursty counts": lambda seed: (maxima.POISSON, maxima.bursty_counts(seed)[0]),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatialjax.SpatialJaxWarning")
@pytest.mark.parametrize("design", HARD_DESIGNS)
def test_stopping_runs_that_lead_to_a_known_maximum_loses_no_other(design, monkeypatch):
    def fits():
        drawn = map(HARD_DESIGNS[design], range(200))
        statuses = [model.fit(panel).status for model, panel in drawn]
        return np.array([(status.loglik, status.evaluations) for status in statuses])

    early = fits()
    monkeypatch.setattr(search, "_FAR", 0.0)
    late = fits()
    assert_allclose(early[:, 0], late[:, 0], atol=1e-4, rtol=0)
    assert early[:, 1].sum() < late[:, 1].sum()

from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import spatialjax as sj
from spatialjax.montecarlo import statistics, tables
from spatialjax.montecarlo.published import verdict
from spatialjax.montecarlo.statistics import Figure

TRUTH = {"mu": np.array([1.0, -2.0]), "walk": np.zeros(40), "guess": "target"}


def estimate(key):
    noise = jax.random.normal(key, (40, 2))
    sample, target = noise + TRUTH["mu"][None], 10 * noise[0, 0]
    error = jnp.where(noise[1, 0] > 1, jnp.nan, sample.std(axis=0, ddof=1) / np.sqrt(40))
    guess = target + noise[2, 0]
    return {
        "params": {"mu": sample.mean(axis=0)},
        "mu_se": error,
        "walk": noise[:, 1].cumsum(),
        "guess": guess,
        "guess_lower": guess - 1,
        "guess_upper": guess + 1,
        "target": target,
        "converged": noise[3, 0] < 1.5,
    }


@pytest.fixture(scope="module")
def study():
    with pytest.warns(sj.ReplicationWarning):
        return sj.replicate(estimate, 400)


def test_the_table_equals_a_direct_computation(study):
    table, ok = study.table(TRUTH, level=0.9), study.values["converged"]
    assert table.index.tolist() == ["params.mu[0]", "params.mu[1]", "guess", "target"]
    x, se = (study.values[name][ok, 1] for name in ("params.mu", "mu_se"))
    covered = (np.abs(x + 2) <= stats.norm.ppf(0.95) * se)[~np.isnan(se)]
    expected = {
        "truth": -2,
        "mean": x.mean(),
        "mean_mcse": stats.sem(x),
        "median": np.median(x),
        "bias": x.mean() + 2,
        "sd": stats.tstd(x),
        "rmse": np.sqrt(np.mean((x + 2) ** 2)),
        "coverage": covered.mean(),
        "coverage_mcse": stats.sem(covered, ddof=0),
        "failures": 1 - ok.mean(),
        "used": ok.sum(),
        "intervals": len(covered),
    }
    assert table.loc["params.mu[1]", list(expected)].to_dict() == pytest.approx(expected, rel=1e-12)
    errors = (study.values["guess"] - study.values["target"])[ok]
    assert table.loc["guess", ["bias", "coverage"]].tolist() == pytest.approx(
        [errors.mean(), np.mean(np.abs(errors) <= 1)]
    )
    assert table.loc["target", ["truth", "bias", "coverage"]].isna().all()
    assert study.table(names="guess", keep_failed=True).loc["guess", "mean"] == pytest.approx(
        study.values["guess"].mean()
    )
    assert len(study.table(names="walk")) == 40


@pytest.mark.parametrize("name", ["mean", "median", "sd", "rmse", "mse"])
def test_a_monte_carlo_error_is_the_spread_of_its_statistic_over_skewed_samples(name):
    function = (statistics.OF_VALUES | statistics.OF_ERRORS)[name]
    values, errors = np.transpose(
        [function(one) for one in np.random.default_rng(0).gamma(3, size=(1500, 500))]
    )
    # The spread of 1500 values is known to 2%, and the bootstrap error of a median is 5% high at this size.
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.1)


def test_the_summary_says_what_it_leaves_out_and_escapes_names(study):
    summary = study.summary(TRUTH)
    for words in ("Too long to list, unless named: walk", "replications failed", "without an interval"):
        assert words in " ".join(summary.notes)
    odd = sj.replicate(lambda key: {"a_b<|": jax.random.normal(key)}, 1).summary()
    assert (
        r"a\_b\textless{}" in odd.as_latex()
        and "a_b&lt;" in odd.as_html()
        and r"a_b\<\|" in odd.as_markdown()
    )


@pytest.mark.parametrize(
    "figure, shown",
    [
        ((0.123456, 0.00123), ("0.1235", "(0.0012)")),
        ((1234.5, 120), ("1234", "(120)")),
        ((2.5e-6, 3e-8), ("2.500e-06", "(3.0e-08)")),
        ((1, 0), ("1", "(0)")),
    ],
)
def test_a_figure_is_rounded_to_its_error(figure, shown):
    assert tables.with_error(Figure(*figure)) == shown


@pytest.mark.parametrize(
    "truth, message",
    [
        ({"gues": 0, "mu": 1}, "Did you mean 'guess'"),
        ({"rho": 1}, "not an output"),
        ({"mu": [1, 2, 3]}, "has shape"),
        (0.5, "must be a dict"),
    ],
)
def test_a_wrong_truth_is_refused(study, truth, message):
    with pytest.raises(sj.InputError, match=message):
        study.table(truth)


def test_the_plots_show_the_sample(study):
    figure = study.plot_densities(TRUTH, ["params.mu", "guess"], label="first")
    at, density = figure.axes[1].lines[0].get_data()
    assert np.trapezoid(density, at) == pytest.approx(1, abs=0.02)
    assert np.trapezoid(at * density, at) == pytest.approx(-2, abs=0.05)
    assert figure.axes[2].get_xlabel() == "error in guess"
    study.plot_densities(TRUTH, ["params.mu", "guess"], ax=figure.axes, label="second")
    assert {text.get_text() for text in figure.legends[0].texts} == {"first", "second", "truth"}
    (ax,) = study.plot_bands("walk", TRUTH, level=0.8).axes
    walks = study.values["walk"][study.ok]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.median(walks, axis=0))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        np.quantile(walks, 0.9, axis=0).max()
    )
    with pytest.raises(sj.InputError, match="one number for each date"):
        study.plot_bands("guess")
    pyplot.close("all")


@pytest.mark.parametrize(
    "ours, count, printed, expected",
    [
        ((1.04, 0.01), 100, "1.000", "agrees"),
        ((1.05, 0.01), 100, "1.000", "differs"),
        ((1.05, 0.01), 100, "1.0", "agrees"),
        ((1.05, 0.01), 5, "1.000", "unclear"),
        ((1.00, 0.01), 3, "1.000", "unclear"),
        ((2.00, 0.01), 3, "1.000", "differs"),
        ((np.nan, np.nan), 0, "1.000", "unclear"),
    ],
)
def test_a_verdict_allows_for_both_errors_and_for_rounding(ours, count, printed, expected):
    assert verdict(Figure(*ours), count, Decimal(printed), 100) == expected


def test_a_percentage_of_a_hundred_is_not_taken_as_exact():
    assert verdict(Figure(100, 0), 200, Decimal("98.0"), 200, "percent") == "agrees"
    assert verdict(Figure(100, 0), 200, Decimal("90.0"), 200, "percent") == "differs"
    assert verdict(Figure(1, 0), 20, Decimal("0.94"), 500, "coverage") == "agrees"


def test_a_small_skewed_sample_is_seldom_said_to_differ_from_its_own_law():
    samples = np.random.default_rng(0).exponential(size=(500, 30))
    verdicts = [verdict(statistics.sd(one), 30, Decimal("1.000"), 500, "sd") for one in samples]
    assert verdicts.count("differs") < 15


def test_one_estimator_never_borrows_anothers_standard_error():
    def two(key):
        return {"beta": jax.random.normal(key), "beta_se": 1.0, "iv": {"beta": jax.random.cauchy(key)}}

    study = sj.replicate(two, 300)
    assert study.table({"beta": 0})["coverage"].notna().tolist() == [True, False]
    (ax,) = study.plot_densities(names="iv.beta").axes
    at, sample = ax.lines[0].get_xdata(), study.values["iv.beta"]
    assert ax.texts[0].get_text() == f"{np.sum((sample < at[0]) | (sample > at[-1]))} beyond" and at[-1] < 20
    pyplot.close("all")

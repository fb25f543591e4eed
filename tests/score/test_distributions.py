"""numpyro distributions, weights and the sources of information in `ScoreModel`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as jstats
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import special, stats

import spatialjax as sj
from spatialjax.score.custom import quadrature
from tests.cases import directed

# Each distribution, values of its parameter, and the information of that.
KNOWN = {
    "gamma shape": (lambda a: dist.Gamma(a, 2.0), [0.2, 3, 400], lambda a: special.polygamma(1, a)),
    "Weibull scale": (lambda a: dist.Weibull(a, 0.7), [1e-3, 50], lambda a: (0.7 / a) ** 2),
    "lognormal": (lambda a: dist.LogNormal(1.0, a), [0.01, 2.5], lambda a: 2 / a**2),
    "beta": (
        lambda a: dist.Beta(a, 2.0),
        [0.5, 30],
        lambda a: special.polygamma(1, a) - special.polygamma(1, a + 2),
    ),
    "Cauchy scale": (lambda a: dist.Cauchy(100.0, a), [1e-3, 9], lambda a: 0.5 / a**2),
    "t location": (lambda a: dist.StudentT(1.5, a, 2.0), [0, 1e4], lambda a: 2.5 / 4.5 / 4),
    "Laplace location": (lambda a: dist.Laplace(a, 2.0), [3], lambda a: 0.25),
    "Poisson": (dist.Poisson, [0.01, 3, 70, 1e6], lambda a: 1 / a),
    "negative binomial": (
        lambda a: dist.NegativeBinomial2(a, 0.3),
        [0.5, 20, 3000],
        lambda a: 1 / (a + a**2 / 0.3),
    ),
    "binomial": (lambda a: dist.Binomial(200, a), [0.001, 0.5, 0.999], lambda a: 200 / a / (1 - a)),
    "t scale": (lambda a: dist.StudentT(4.0, 1.0, a), [0.1], lambda a: 8 / 7 / a**2),
    "ordered logit": (
        lambda a: dist.OrderedLogistic(a, jnp.zeros(1)),
        [1.0],
        lambda a: stats.logistic.pdf(a),
    ),
    "zero inflation": (lambda a: dist.ZeroInflatedPoisson(a, 500.0), [0.01, 0.3], lambda a: 1 / a / (1 - a)),
    "inflated rate": (lambda a: dist.ZeroInflatedPoisson(0.3, a), [500, 5000], lambda a: 0.7 / a),
    "Bernoulli": (dist.Bernoulli, [0.001, 0.7], lambda a: 1 / a / (1 - a)),
}


FORMULAS = ["t location", "t scale", "lognormal", "Poisson", "negative binomial", "binomial", "Bernoulli"]
FORMULAS += ["beta"]


@pytest.mark.parametrize(
    "name, formula", [(name, False) for name in KNOWN] + [(name, True) for name in FORMULAS]
)
def test_quadrature_gives_the_information_to_half_a_percent_and_a_formula_exactly(name, formula, monkeypatch):
    build, values, exact = KNOWN[name]
    if name in FORMULAS and not formula:
        monkeypatch.setattr(quadrature, "_orthogonal_parts", lambda *_: None)
    law = sj.Distribution(lambda p, x: build(p["a"]))

    @jax.jit
    def information(value):
        return quadrature.information(
            lambda at: law.at({"a": at[0]}, np.zeros((3, 0))), value, np.array([True, False, True]), False
        )

    assert_allclose(
        [information(np.array([a], float))[0] for a in values],
        [2 * exact(a) for a in values],
        rtol=1e-10 if formula else 5e-3,
    )


COUNTS = sj.Distribution(lambda p, x: dist.Poisson(p["rate"] * jnp.arange(1.0, 4)))
DYNAMICS = {"rate_level": 0.5, "rate_gain": 0.2, "rate_persistence": 0.9}


def test_counts_with_gaps_equal_numpy_and_have_moments_and_residuals():
    model = sj.ScoreModel(COUNTS, {"rate": sj.Positive()}, "rate", "inverse", missing="marginalize")
    y = (
        np.random.default_rng(0)
        .poisson(np.exp(np.sin(np.arange(150) / 9))[:, None] * [1, 2, 3])
        .astype(float)
    )
    y[3], y[np.random.default_rng(1).random(y.shape) < 0.1] = np.nan, np.nan
    fit = model.fit(sj.Panel.from_arrays(y))
    level, gain, persistence = fit.params.values()
    f, total, rates = level, 0.0, []
    for row in y:
        rates.append(np.exp(f) * np.arange(1.0, 4))
        seen = ~np.isnan(row)
        total += stats.poisson.logpmf(row[seen], rates[-1][seen]).sum()
        f = (
            level
            + persistence * (f - level)
            + (gain * (row[seen].sum() / rates[-1][seen].sum() - 1) if seen.any() else 0)
        )
    assert fit.converged and fit.loglik == pytest.approx(total, abs=1e-6)
    assert_allclose(fit.residuals("standardized"), (y - rates) / np.sqrt(rates), atol=1e-7)
    assert_allclose(fit.variances(), rates, rtol=1e-7)


def test_a_plain_density_skips_whole_dates_and_names_the_way_to_skip_units():
    def model(**options):
        return sj.ScoreModel(
            lambda p, y, x: jstats.poisson.logpmf(y, p["rate"]).sum(),
            {"rate": sj.Positive()},
            "rate",
            **options,
        )

    y = np.array([[2.0], [np.nan], [4.0]])
    with pytest.raises(sj.InputError, match='missing="marginalize"'):
        model().loglik(DYNAMICS, sj.Panel.from_arrays(y))
    f = 0.5 + 0.9 * 0.2 * (2 - np.exp(0.5))
    expected = stats.poisson.logpmf([2, 4], np.exp([0.5, f])).sum()
    assert model(missing="marginalize").loglik(DYNAMICS, sj.Panel.from_arrays(y)) == pytest.approx(expected)
    with pytest.raises(sj.InputError, match="Only some units.*sj.Distribution"):
        model(missing="marginalize").loglik(DYNAMICS, sj.Panel.from_arrays(np.hstack([y, np.ones((3, 1))])))


def test_a_joint_distribution_has_its_covariance_and_its_draws():
    scale = np.array([[2.0, 0.6], [0.6, 1.0]])
    law = sj.Distribution(
        lambda p, x: dist.MultivariateStudentT(5.0, p["m"] * jnp.ones(2), np.linalg.cholesky(scale))
    )
    assert_allclose(law.checked_moments({"m": 1.0}, np.zeros((2, 0)))[1], scale * 5 / 3)
    assert law({"m": 1.0}, np.zeros(2), np.zeros((2, 0))) == pytest.approx(
        stats.multivariate_t([1, 1], scale, 5).logpdf([0, 0])
    )


def test_sampled_information_is_exact_in_an_exponential_family_and_safe_at_a_kink():
    params, panel = (
        {"mu_level": 0.0, "mu_gain": 0.1, "mu_persistence": 0.9},
        sj.Panel.from_arrays(np.full((1, 4), 2.0)),
    )
    model = sj.ScoreModel(
        lambda p, y, x: jstats.gamma.logpdf(y, 3.0, scale=p["mu"] / 3).sum(),
        {"mu": sj.Positive()},
        "mu",
        "inverse",
        sampler=lambda p, key, x: jax.random.exponential(key, (3, len(x))).mean(axis=0) * p["mu"],
    )
    assert model.filter(params, panel).state["mu"] == pytest.approx(0.1, rel=1e-10)
    model = sj.ScoreModel(
        lambda p, y, x: -jnp.abs(y - p["mu"]).sum(),
        {"mu": sj.Real()},
        "mu",
        "inverse",
        sampler=lambda p, key, x: p["mu"] + jax.random.laplace(key, (len(x),)),
    )
    assert model.filter(params, sj.Panel.from_arrays([[2.0]])).state["mu"] == pytest.approx(0.1, rel=0.01)


def test_a_fit_says_how_far_off_its_sampled_information_is():
    model = sj.ScoreModel(
        lambda p, y, x: jstats.cauchy.logpdf(y, p["mu"]).sum(),
        {"mu": sj.Real()},
        "mu",
        "inverse",
        draws=16,
        sampler=lambda p, key, x: p["mu"] + jax.random.cauchy(key, (len(x),)),
    )
    fixed = {"mu_level": 0.0, "mu_gain": 0.1, "mu_persistence": 0.9}
    with pytest.warns(sj.InferenceWarning, match=r"off by up to .*Pass draws=\d+") as caught:
        fit = model.fit(
            sj.Panel.from_arrays(np.r_[1.0, np.random.default_rng(0).normal(size=29)][:, None]), fixed=fixed
        )
    # The first score is one, and the information one half.
    said = float(str(caught[0].message).split("up to ")[1].split("%")[0]) / 100
    assert said == pytest.approx(abs(0.1 / fit.paths["mu"][1] / 0.5 - 1), abs=0.02)


def test_weights_reach_a_density_by_label_and_a_bare_matrix_is_doubted():
    units, W = list("abcd"), directed(4)
    weights = sj.Weights({0: W, 20: directed(4, 1)}, units=units)
    y = pd.DataFrame(
        np.random.default_rng(0).normal(size=(60, 4)) @ np.linalg.inv(np.eye(4) - 0.6 * W).T, columns=units
    )

    def density(p, y, x, w):
        return w.logdet(p["rho"]) + jstats.norm.logpdf(y - p["rho"] * (w @ y)).sum()

    shuffled = sj.Panel.from_wide(y[list("bdac")])
    fit = sj.ScoreModel(density, {"rho": sj.Interval(0.0)}, weights=weights).fit(shuffled[:50])
    built_in = sj.SpatialScore(weights, dynamic=(), intercept="none")
    expected = built_in.fit(sj.Panel.from_wide(y[:50]), fixed={"sigma2": 1})
    assert fit.params["rho"] == pytest.approx(expected.params["rho"]) and "matched by label" in str(
        fit.summary()
    )
    assert_allclose(
        fit.append(shuffled[50:]).log_scores, expected.append(shuffled[50:]).log_scores, rtol=1e-6
    )
    bare = sj.ScoreModel(lambda p, y, x: jstats.norm.logpdf(y - p["rho"] * (W @ y)).sum(), {"rho": sj.Real()})
    with pytest.warns(sj.MatchingWarning, match="Pass it as weights="):
        bare.fit(shuffled)


DECLARED, PANEL = (
    {"a": sj.Real(), "b": sj.Real()},
    sj.Panel.from_arrays(np.random.default_rng(0).normal(size=(30, 2))),
)
PARAMS = {
    f"{name}_{part}": value
    for name in "ab"
    for part, value in {"level": 0.0, "gain": 0.1, "persistence": 0.9}.items()
}


def informed(information, scaling="inverse"):
    def density(p, y, x):
        return jstats.norm.logpdf(y, jnp.stack([p["a"], p["b"]])).sum()

    return sj.ScoreModel(density, DECLARED, ("a", "b"), scaling, information=lambda p, x: information)


def test_ignored_and_negative_information_are_named():
    for extra, message in [
        ({("a", "b"): 1.5}, 'ignored.*scaling="full_inverse"'),
        ({"c": 1.0}, "'c', which is not a parameter"),
    ]:
        with pytest.warns(sj.InferenceWarning, match=message):
            informed({"a": 2.0, "b": 2.0} | extra).loglik(PARAMS, PANEL)
    for model in (
        informed({"a": -2.0, "b": 2.0}),
        informed({"a": 1.0, "b": 1.0, ("a", "b"): 2.0}, "full_sqrt"),
    ):
        assert model.filter(PARAMS, PANEL).status.code == sj.Code.NEGATIVE_INFORMATION
    with pytest.raises(sj.InputError, match="information is negative.*Check the signs"):
        informed({"a": -2.0, "b": 2.0}).fit(PANEL, fixed=PARAMS)


@pytest.mark.parametrize(
    "density, options, message",
    [
        (lambda: dist.Normal(), {}, "is a distribution.*sj.Distribution"),
        (lambda: lambda p, x: dist.Normal(p["a"]), {}, "returns a distribution.*sj.Distribution"),
        (lambda: lambda p, y, x: dist.Normal(p["a"]), {}, "returns a distribution.*sj.Distribution"),
        (lambda: sj.Distribution(dist.Normal()), {}, "takes a function"),
        (lambda: sj.Distribution(lambda p, x: p["a"]), {}, "must return a numpyro distribution"),
        (lambda: sj.Distribution(lambda p, x: dist.Normal(jnp.zeros(3))), {}, "one date's 2 unit"),
        (lambda: lambda p, y, x, w: 0.0, {}, "pass weights="),
        (
            lambda: lambda p, y, x: 0.0,
            {"weights": sj.Weights(1 - np.eye(2))},
            "No function takes the weights",
        ),
    ],
)
def test_mistakes_are_explained(density, options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.ScoreModel(density(), DECLARED, **options).loglik({"a": 0.0, "b": 0.0}, PANEL)
    with pytest.raises(sj.InputError, match=r"under the key \('a', 'b'\)"):
        informed({"a": 2.0, "b": 2.0}, "full_inverse").loglik(PARAMS, PANEL)


def generalised_gamma(p, x):
    power = dist.transforms.PowerTransform(1 / p["shape2"])
    scaled = dist.transforms.AffineTransform(0.0, p["scale"], domain=dist.constraints.positive)
    return dist.TransformedDistribution(dist.Gamma(p["shape1"]), [power, scaled])


BOOKSHOP = {
    "exponential": (lambda p, x: dist.Exponential(1 / p["scale"]), [], (-5571.078, -5546.410)),
    "Weibull": (lambda p, x: dist.Weibull(p["scale"], p["shape"]), ["shape"], (-5555.903, -5533.828)),
    "gamma": (lambda p, x: dist.Gamma(p["shape"], 1 / p["scale"]), ["shape"], (-5565.939, -5542.452)),
    "generalised gamma": (generalised_gamma, ["shape1", "shape2"], (-5521.126, -5500.065)),
}


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "Weibull")) for name in BOOKSHOP]
)
def test_the_bookshop_durations_of_gasmodel(data_folder, name, trend):
    """The log-likelihoods are those in the vignette of R's gasmodel 0.6.1."""
    function, shapes, expected = BOOKSHOP[name]
    frame = pd.read_csv(data_folder / "peers" / "gasmodel_bookshop.csv")
    panel = sj.Panel.from_wide(frame["duration_adj"], {"day": frame["day"]} if trend else None)
    declared = {one: sj.Positive() for one in ("scale", *shapes)}
    fit = sj.ScoreModel(sj.Distribution(function), declared, "scale", drivers={"scale": ["day"] * trend}).fit(
        panel
    )
    assert fit.converged and fit.loglik == pytest.approx(expected[trend], abs=0.01)

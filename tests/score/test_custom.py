"""ScoreModel: users' own densities."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose

import spatialjax as sj
from spatialjax.score.custom.sampled_information import has_jumps
from tests.cases import directed, regression_values, regressors, with_dynamics
from tests.dense import dense_filter, differences

N, T = 4, 40
X = regressors(T, N)
Y = np.random.default_rng(1).normal(size=(T, N))
PANEL = sj.Panel.from_arrays(Y, X)
W = directed(N)


def normal(p, y, x):
    return stats.norm.logpdf(y, p["mean"], jnp.sqrt(p["sigma2"])).sum()


def normal_sampler(p, key, x):
    return p["mean"] + jnp.sqrt(p["sigma2"]) * jax.random.normal(key, (len(x),))


DECLARED = {"mean": sj.Real(0.0), "sigma2": sj.Positive(1.0)}
VOLATILITY = {"mean": 0.2, "sigma2_level": 0.1, "sigma2_gain": 0.1, "sigma2_persistence": 0.9}


def test_a_bare_density_gives_the_filter_written_by_hand():
    f, total = 0.1, 0.0
    for y in Y:
        squares = np.sum((y - 0.2) ** 2) / np.exp(f)
        total -= (N * np.log(2 * np.pi) + N * f + squares) / 2
        f = 0.1 + 0.9 * (f - 0.1) + 0.1 * (squares - N) / 2
    result = sj.ScoreModel(normal, DECLARED, dynamic=("sigma2",)).filter(VOLATILITY, PANEL)
    assert_allclose([result.loglik, result.state["sigma2"]], [total, f], rtol=1e-12)
    assert result.paths["sigma2"].shape == (T,)


def sar_moments(p, x, xp=jnp):
    Z = xp.linalg.inv(xp.eye(N) - p["rho"] * W)
    return Z @ (p["intercept"] + x @ p["beta"]), Z @ xp.diag(p["sigma2"]) @ Z.T


@pytest.mark.parametrize(("errors", "scaling"), [("normal", "inverse"), ("t", "sqrt")])
def test_location_and_scale_rebuild_the_spatial_model(errors, scaling):
    dynamic = ("rho", "beta", "sigma2")
    declared = {"rho": sj.Interval(0.0), "intercept": sj.Real(), "beta": sj.Real(np.zeros(3))}
    declared |= {"sigma2": sj.Positive(per_unit=True)} | ({"nu": sj.Positive(8.0)} if errors == "t" else {})
    law = (sj.StudentT if errors == "t" else sj.Normal)(sar_moments)
    model, params = (
        sj.ScoreModel(law, declared, dynamic, scaling),
        with_dynamics(regression_values(N, errors), dynamic),
    )
    links, shapes = {"rho": np.tanh, "sigma2": np.exp}, {"rho": (), "beta": (3,), "sigma2": (N,)}
    loglik, paths, _ = dense_filter(params, Y, lambda p, t: sar_moments(p, X[t], np), links, shapes, scaling)
    result = model.filter(params, PANEL)
    assert_allclose(result.loglik, loglik, rtol=1e-11)
    chex.assert_trees_all_close(result.paths, paths, rtol=1e-9)
    panel, simulated = model.simulate(params, jax.random.key(0), T, X=X)
    built_in = sj.SpatialScore(sj.Weights(W), "lag", dynamic, errors, scaling)
    chex.assert_trees_all_close(built_in.filter(params, panel).paths, simulated, rtol=1e-8)


@pytest.mark.parametrize("nu", [None, 4.0])
def test_exact_information_is_the_variance_of_the_score(nu):
    law = sj.Normal(sar_moments) if nu is None else sj.StudentT(sar_moments)
    p = jax.tree.map(jnp.asarray, regression_values(N, variance="unit") | {"nu": nu or 1.0})
    scores = jax.jit(jax.vmap(lambda key: jax.grad(law)(p, law.sample(p, key, X[0]), X[0])))(
        jax.random.split(jax.random.key(0), 200_000)
    )
    for name in ("rho", "beta", "sigma2"):
        squares = np.asarray(scores[name]) ** 2
        error = squares.std(axis=0) / np.sqrt(len(squares))
        assert np.all(np.abs(squares.mean(axis=0) - law.information(p, X[0], name)) < 4 * error)


def test_three_sources_of_information_agree():
    def path(density, **options):
        model = sj.ScoreModel(density, DECLARED, "sigma2", "inverse", **options)
        return model.filter(VOLATILITY, PANEL).paths["sigma2"]

    exact = path(sj.Normal(lambda p, x: (p["mean"], p["sigma2"])))
    assert_allclose(
        path(normal, information=lambda p, x: {"sigma2": N / 2 / p["sigma2"] ** 2}), exact, rtol=1e-12
    )
    assert_allclose(path(normal, sampler=normal_sampler, draws=20_000), exact, rtol=0.02)


def test_information_from_a_smooth_sampler_keeps_the_gradient_exact():
    def sampler(p, key, x):
        return p["mean"] + p["scale"] * jax.random.logistic(key, (len(x),))

    def density(p, y, x):
        return stats.logistic.logpdf(y, p["mean"], p["scale"]).sum()

    model = sj.ScoreModel(
        density, {"mean": sj.Real(), "scale": sj.Positive()}, "mean", "sqrt", sampler=sampler
    )
    names = ("mean_level", "mean_gain", "mean_persistence", "scale")
    loglik = jax.jit(lambda z: model.loglik(dict(zip(names, z, strict=True)), PANEL))
    point = np.array([0.1, 0.1, 0.8, 0.7])
    assert_allclose(jax.grad(loglik)(point), differences(loglik, point), rtol=1e-8)


def poisson(p, y, x):
    return stats.poisson.logpmf(y, p["rate"]).sum()


def count_models():
    def sampler(p, key, x):
        return jax.random.poisson(key, p["rate"], (len(x),)).astype(float)

    declared, truth = (
        {"rate": sj.Positive(1.0)},
        {"rate_level": 1.0, "rate_gain": 0.2, "rate_persistence": 0.9},
    )
    exact = sj.ScoreModel(
        poisson,
        declared,
        "rate",
        "inverse",
        sampler=sampler,
        information=lambda p, x: {"rate": N / p["rate"]},
    )
    panel, _ = exact.simulate(truth, jax.random.key(0), 200, units=N)
    return exact, sj.ScoreModel(poisson, declared, "rate", "inverse", sampler=sampler, draws=8), truth, panel


def test_information_from_a_sampler_of_counts_is_exact_under_the_canonical_link():
    exact, sampled, truth, panel = count_models()
    assert_allclose(sampled.loglik(truth, panel), exact.loglik(truth, panel), rtol=1e-12)


@pytest.mark.slow
def test_counts_fit_alike_with_sampled_and_exact_information():
    exact, sampled, _, panel = count_models()
    fit = sampled.fit(panel, starts=1)
    assert fit.converged
    assert_allclose(fit.table().iloc[:, :2], exact.fit(panel).table().iloc[:, :2], rtol=1e-5)


def test_a_fit_does_not_depend_on_how_far_off_the_declared_starts_are():
    model = sj.ScoreModel(normal, DECLARED, "sigma2", sampler=normal_sampler)
    panel, _ = model.simulate(VOLATILITY, jax.random.key(0), 500, units=N)
    fit = model.fit(panel)
    assert fit.converged
    for scale, shift in [(1e-4, 0), (1e4, 0), (1, 1e4)]:
        again = model.fit(sj.Panel.from_arrays(scale * panel.y + shift))
        assert again.converged
        assert_allclose(again.paths["sigma2"] / scale**2, fit.paths["sigma2"], rtol=1e-5)


def test_a_ridge_is_not_certified_and_its_parameters_are_named():
    declared = {"a": sj.Real(0.5), "b": sj.Real(2.0), "sigma2": sj.Positive()}
    model = sj.ScoreModel(sj.Normal(lambda p, x: (p["a"] * p["b"], p["sigma2"])), declared)
    with pytest.warns(sj.SpatialJaxWarning) as caught:
        fit = model.fit(sj.Panel.from_arrays(Y + 3))
    assert not fit.converged
    assert "do not determine 'a', 'b'" in str(caught[0].message)
    assert np.isnan(fit.std_errors["a"])


def test_a_start_function_and_a_variance_that_vanishes():
    """An extra variance on top of a known one that is already too large."""
    law = sj.Normal(lambda p, x: (p["mean"], 4 + p["extra"]))
    model = sj.ScoreModel(
        law, {"mean": sj.Real(), "extra": sj.Positive()}, start=lambda y, X: {"mean": y.mean()}
    )
    with pytest.warns(sj.BoundWarning, match="'extra'"):
        fit = model.fit(PANEL, covariance="hessian")
    assert fit.converged
    assert_allclose([fit.params["mean"], fit.std_errors["mean"]], [Y.mean(), 2 / np.sqrt(Y.size)], rtol=1e-6)


def test_data_outside_the_support_are_reported_by_date():
    y = np.random.default_rng(0).poisson(3.0, size=(T, N)).astype(float)
    y[5, 1] = -1
    with pytest.raises(sj.InputError, match="first at date 2005"):
        sj.ScoreModel(poisson, {"rate": sj.Positive()}).fit(
            sj.Panel.from_arrays(y, times=range(2000, 2000 + T))
        )


def test_a_new_model_sees_whatever_its_function_reads():
    held = {"offset": np.zeros(N)}

    def density(p, y, x):
        return normal(p, y - held["offset"], x)

    before = sj.ScoreModel(density, DECLARED).loglik({"mean": 0.0, "sigma2": 1.0}, PANEL)
    held["offset"] = np.ones(N)
    after = sj.ScoreModel(density, DECLARED).loglik({"mean": -1.0, "sigma2": 1.0}, PANEL)
    assert_allclose(after, before, rtol=1e-13)


def test_gradient_in_a_value_that_the_density_closes_over():
    def loglik(offset):
        return sj.ScoreModel(lambda p, y, x: normal(p, y - offset, x), DECLARED, "sigma2").loglik(
            VOLATILITY, PANEL
        )

    expected = jax.grad(sj.ScoreModel(normal, DECLARED, "sigma2").loglik)(VOLATILITY, PANEL)["mean"]
    assert_allclose(jax.grad(loglik)(0.0), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("sample", "jumps"),
    [
        (lambda p, key: p["a"] * jax.random.laplace(key), False),
        (lambda p, key: jnp.where(jax.random.bernoulli(key), p["a"], 0.0), False),
        (
            lambda p, key: (
                jnp.where(jax.random.bernoulli(key, p["a"]), -1, 1) + p["a"] * jax.random.normal(key)
            ),
            True,
        ),
        (lambda p, key: jnp.floor(p["a"] * jax.random.exponential(key)), True),
        (lambda p, key: jax.random.poisson(key, p["a"]).astype(float), True),
    ],
)
def test_draws_that_jump_are_recognised(sample, jumps):
    assert has_jumps(lambda p: sample(p, jax.random.key(0)), {"a": 0.5}) == jumps


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.ScoreModel(normal, DECLARED, "sigma"), "Did you mean 'sigma2'"),
        (lambda: sj.ScoreModel(normal, {"mean": 0.0}), "sj.Real"),
        (lambda: sj.ScoreModel(normal, DECLARED, "mean", "sqrt"), "needs the Fisher information"),
        (
            lambda: sj.ScoreModel(normal, DECLARED | {"mean_gain": sj.Real()}, "mean"),
            "'mean_gain' are needed",
        ),
        (lambda: sj.ScoreModel(lambda p, y, x: y, DECLARED).fit(PANEL), "Sum over units"),
        (lambda: sj.ScoreModel(lambda p, y, x: p["maen"], DECLARED).fit(PANEL), "Did you mean 'mean'"),
        (
            lambda: sj.ScoreModel(normal, DECLARED, "sigma2").simulate(
                VOLATILITY, jax.random.key(0), 5, units=3
            ),
            "sampler",
        ),
        (
            lambda: sj.ScoreModel(normal, DECLARED, "sigma2").simulate(VOLATILITY, jax.random.key(0), 5),
            "units=N",
        ),
        (lambda: sj.ScoreModel(lambda p, y, x: np.log(y).sum(), DECLARED).fit(PANEL), "Use jax.numpy"),
        (lambda: sj.Positive(-1.0), "not positive"),
        (lambda: sj.Interval(0.5, 1, 0), "lower < upper"),
        (lambda: sj.Real(np.zeros((2, 2))), "scalar or a vector"),
    ],
)
def test_mistakes_are_explained(build, message):
    with pytest.raises(sj.InputError, match=message):
        build()

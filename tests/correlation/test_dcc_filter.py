"""`SpatialDCC`'s pure layer against dense NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import spatialjax as sj
from spatialjax.core import compilation, linalg
from spatialjax.correlation import kernel, system
from spatialjax.correlation.likelihood import CorrelationLikelihood
from spatialjax.estimation.space import Request, layout_of
from tests import dense_correlation as dense

N, T, KEY = 5, 60, jax.random.key(0)
RNG = np.random.default_rng(0)
U = RNG.normal(size=(T, N)) * 0.8 + 0.6 * RNG.normal(size=(T, 1))
PANEL, DISTANCES = sj.Panel.from_arrays(U), sj.Distances.from_coordinates(RNG.uniform(0, 200, (N, 2)))
D, C = DISTANCES.matrix, np.array([0.9, 0.5, -0.3, 0.7, 0.2])
PARAMS = {"alpha": 0.5, "beta": 0.1, "gamma": 0.3, "c": C}
GIVEN = 0.5 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
MAXMIN = np.sort(D, axis=1)[:, 1].max()
# Three units around a fourth, which no Euclidean space holds.
STAR = sj.Distances([[0, 1, 1, 1], [1, 0, 2, 2], [1, 2, 0, 2], [1, 2, 2, 0]])
CASES = {
    "maxmin": ({}, PARAMS, MAXMIN),
    "10p and t": ({"bandwidth": "10p", "window": 2, "errors": "t"}, PARAMS | {"nu": 5.0}, 0.1 * D.max()),
    "20p and sample": (
        {"bandwidth": "20p", "target": "sample", "window": 20},
        {"alpha": 0.9, "beta": 0.05, "gamma": 0.04},
        0.2 * D.max(),
    ),
    "number and given": ({"bandwidth": 70, "target": GIVEN}, {"alpha": 0, "beta": 0, "gamma": 0.5}, 70),
    "estimate": ({"bandwidth": "estimate"}, PARAMS | {"bandwidth": 40.0}, 40),
    "tse-tsui": ({"dynamics": "tse-tsui"}, {"alpha": 0.7, "beta": 0.2, "c": C}, None),
    "constant": ({"dynamics": "constant"}, {"c": C}, None),
    "engle": (
        {"dynamics": "engle", "window": 1, "target": "factor", "errors": "t"},
        {"a": 0.1, "b": 0.8, "nu": 7.0, "c": C},
        None,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_filter_equals_dense(case):
    options, params, width = CASES[case]
    window, target = (
        options.get("window", N),
        np.corrcoef(U.T) if "sample" in case else GIVEN if "given" in case else dense.factor_matrix(C),
    )
    expected = dense.path(U, params, target, window, width and np.exp(-0.5 * (D / width) ** 2))[:-1]
    found = sj.SpatialDCC(DISTANCES, marginals="none", **options).filter(params, PANEL)
    assert_allclose(found.paths["R"], expected, atol=1e-13)
    assert_allclose(
        found.loglik, dense.log_densities(U, expected, params.get("nu"))[window:].sum(), rtol=1e-12
    )
    assert_allclose(found.paths["mean_correlation"], expected[:, *np.triu_indices(N, 1)].mean(axis=1))


@pytest.mark.parametrize("case", ["10p and t", "engle"])
def test_blocks_and_the_closed_form_in_c_equal_plain_autodiff(case, monkeypatch):
    options, params, _ = CASES[case]
    bound = sj.SpatialDCC(DISTANCES, marginals="none", **options).prepare(PANEL).system

    likelihood = CorrelationLikelihood(bound)
    space = likelihood.space(Request.default(layout_of(likelihood.declare()).size))
    point = space.point(params)

    def losses(at):
        return -likelihood.log_densities(space, at)

    scores, hessian = jax.jit(
        lambda at: (jax.jacfwd(losses)(at), jax.hessian(lambda x: losses(x).sum())(at))
    )(point)
    monkeypatch.setattr(linalg, "batch_size", lambda size: 8)
    assert (T - bound.window) % 8 and (len(bound.u) - bound.window) % 8
    found, (values, gradient) = jax.jit(
        lambda at: (likelihood.second_derivatives(space, at, None), likelihood.gradient(space, at))
    )(point)
    assert_allclose([found.loss, -values.sum()], losses(point).sum(), rtol=1e-12)
    assert_allclose([found.gradient, gradient], [scores.sum(axis=0)] * 2, atol=1e-10)
    assert_allclose(found.scores, -scores.T, atol=1e-11)
    assert_allclose(found.hessian, hessian, rtol=1e-10)


@pytest.mark.slow
def test_a_fit_in_blocks_equals_one_without(monkeypatch):
    def table():
        model = sj.SpatialDCC(marginals="none", target="sample")
        source = sj.SpatialDCC(marginals="none", target=GIVEN)
        return (
            model.fit(source.simulate({"alpha": 0.6, "beta": 0.3}, KEY, 300)[0], starts=1).table().iloc[:, :2]
        )

    plain = table()
    compilation.forget()
    monkeypatch.setattr(system, "_BLOCK", 3000)
    assert_allclose(table(), plain, rtol=1e-7)
    compilation.forget()


def test_the_gradient_equals_differences_of_dense():
    def loglik(params):
        matrices = dense.path(
            U, params, dense.factor_matrix(C), N, np.exp(-0.5 * (D / params["bandwidth"]) ** 2)
        )
        return dense.log_densities(U, matrices)[N:].sum()

    params, model = PARAMS | {"bandwidth": 40.0}, sj.SpatialDCC(DISTANCES, "estimate", marginals="none")
    found = jax.grad(model.loglik)(params, model.prepare(PANEL))
    for name in ("alpha", "beta", "gamma", "bandwidth"):
        up, down = (loglik(params | {name: params[name] + step}) for step in (1e-5, -1e-5))
        assert_allclose(found[name], (up - down) / 2e-5, rtol=1e-6)


@given(st.integers(0, 10**6), st.sampled_from([2, N]), st.floats(0, 0.999), st.integers(0, 30))
def test_every_matrix_is_a_correlation_matrix(seed, window, total, zeros):
    rng = np.random.default_rng(seed)
    u, shares = rng.standard_t(2, (T, N)), total * rng.dirichlet([0.3] * 3)
    u[10 : 10 + zeros, : rng.integers(1, N + 1)] = 0
    params = dict(zip(("alpha", "beta", "gamma"), shares, strict=True)) | {"c": rng.uniform(-0.99, 0.99, N)}
    model = sj.SpatialDCC(
        sj.Distances.from_coordinates(rng.normal(size=(N, 2))), 10 ** rng.uniform(-1, 1), window, "none"
    )
    found = model.filter(params, sj.Panel.from_arrays(u))
    matrices = np.asarray(found.paths["R"])
    assert found.status.ok and np.isfinite(found.loglik) and np.linalg.eigvalsh(matrices).min() > 0
    assert (np.einsum("tii->ti", matrices) == 1).all() and np.abs(matrices).max() <= 1
    assert_allclose(matrices, matrices.swapaxes(1, 2), atol=1e-15)


def test_the_likelihood_with_marginals_is_that_of_y():
    y = 2 + U * np.arange(1, N + 1)
    u, sd = (y - y.mean(axis=0)) / y.std(axis=0), y.std(axis=0)
    matrices = dense.path(u, PARAMS, dense.factor_matrix(C), N, np.exp(-0.5 * (D / MAXMIN) ** 2))
    later = sum(
        stats.multivariate_normal(y.mean(axis=0), matrices[t] * np.outer(sd, sd)).logpdf(y[t])
        for t in range(N, T)
    )
    found = sj.SpatialDCC(DISTANCES, marginals="constant").loglik(PARAMS, sj.Panel.from_arrays(y))
    assert_allclose(found, later + stats.norm(y.mean(axis=0), sd).logpdf(y[:N]).sum(), rtol=1e-11)


def test_the_garch_distance_is_that_between_the_weights_of_past_squares():
    params = {
        "alpha": np.array([0, 0.1, 0.05]),
        "gamma": np.array([0.2, 0, 0.1]),
        "beta": np.array([0.85, 0.5, 0.89]),
    }
    weights = (params["alpha"] + params["gamma"] / 2)[:, None] * params["beta"][:, None] ** np.arange(1000)
    assert_allclose(
        kernel.garch_squares(params), sj.Distances.from_coordinates(weights).matrix ** 2, atol=1e-15
    )


def test_a_kernel_that_is_not_semidefinite_is_refused_or_repaired():
    for bandwidth in (3.0, "estimate"):
        with pytest.raises(sj.InputError, match="repair=True"):
            sj.SpatialDCC(STAR, bandwidth)
        bound = (
            sj.SpatialDCC(STAR, bandwidth, marginals="none", repair=True)
            .prepare(sj.Panel.from_arrays(U[:, :4]))
            .system
        )
        matrix = bound.weights({"bandwidth": 3.0})
        assert np.linalg.eigvalsh(matrix)[0] > -1e-12 and np.allclose(np.diag(matrix), 1)
        assert_allclose(matrix, np.exp(-(STAR.matrix**2) / 18), atol=0.03)


def test_labels_are_matched():
    names, order = list("abcde"), [3, 0, 4, 1, 2]
    shuffled = sj.Distances(pd.DataFrame(D, names, names).iloc[order, order])
    params = PARAMS | {"c": pd.Series(C, names).iloc[::-1]}
    found = sj.SpatialDCC(shuffled, marginals="none").loglik(params, sj.Panel.from_arrays(U, units=names))
    assert found == sj.SpatialDCC(DISTANCES, marginals="none").loglik(PARAMS, PANEL)


@pytest.mark.parametrize("case", ["10p and t", "engle"])
def test_simulation_follows_the_filter_and_its_law(case):
    options, params, _ = CASES[case]
    model = sj.SpatialDCC(DISTANCES, marginals="none", **options)
    panel, paths = model.simulate(params, KEY, 5000)
    matrices = np.asarray(paths["R"])
    assert_allclose(
        dense.path(
            np.asarray(panel.y)[:50], params, matrices[0], options["window"], np.exp(-50 * (D / D.max()) ** 2)
        ),
        matrices[:51],
        atol=1e-12,
    )
    squares = np.sum(panel.y * np.linalg.solve(matrices, np.asarray(panel.y)[..., None])[..., 0], axis=1)
    assert (
        stats.kstest(squares * params["nu"] / (params["nu"] - 2) / N, stats.f(N, params["nu"]).cdf).pvalue
        > 0.001
    )


def test_series_with_the_same_volatility_model_have_weight_one():
    marginals = {"mu": 0, "omega": 0.1, "alpha": 0.1, "gamma": 0, "beta": [0.8, 0.8, 0.6, 0.6, 0.6]}
    _, paths = sj.SpatialDCC("garch").simulate(PARAMS, KEY, 20, marginals=marginals)
    groups = np.equal.outer(marginals["beta"], marginals["beta"])
    assert_allclose(
        paths["R"], dense.path(np.asarray(paths["u"]), PARAMS, dense.factor_matrix(C), N, groups)[:-1]
    )


LETTERED = sj.Distances(DISTANCES.matrix, units=list("abcde"))


def filtering(y=U, params=PARAMS, distances=LETTERED, **options):
    return lambda: sj.SpatialDCC(distances, **{"marginals": "none"} | options).filter(
        params, sj.Panel.from_arrays(y, units=list("abcde")[: y.shape[1]])
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (filtering(window=1), "window must be a whole number of at least 2"),
        (filtering(window=T), "window of 60 dates leaves none"),
        (filtering(U[:4]), r"window of 5 dates \(the number of series\)"),
        (filtering(U * [1, 1, 0, 1, 1]), "constant over time for 'c'"),
        (filtering(np.where(U[7, 3] == U, np.nan, U)), "missing or not finite for unit 'd' at date 7"),
        (filtering(U[:, :1]), "two series"),
        (filtering(U[:4], window=2, target="sample"), "singular"),
        (filtering(params=PARAMS | {"alpha": 0.6}), r"alpha \+ beta \+ gamma < 1"),
        (filtering(params=PARAMS | {"gamma": -0.1}), "gamma >= 0"),
        (filtering(params=PARAMS | {"c": 1.0}), "at most one entry"),
        (filtering(params={"alpha": 0.1}), "lacks 'beta', 'gamma', 'c'"),
        (filtering(bandwidth="maxmn"), "Did you mean 'maxmin'"),
        (filtering(bandwidth=0), "positive"),
        (filtering(distances=D), r"sj.Distances\(matrix\)"),
        (filtering(distances=None, dynamics="spatial"), "need distances"),
        (filtering(distances="garch"), "comes from the first step"),
        (filtering(target=np.ones((N, N))), "not positive definite"),
        (lambda: sj.SpatialDCC("garch").simulate(PARAMS, KEY, 10), "pass their parameters"),
        (lambda: sj.SpatialDCC(dynamics="engle").simulate({"a": 0.1, "b": 0.5}, KEY, 10), "target=matrix"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()


def test_fixed_parameters_without_a_likelihood_give_minus_infinity():
    model, y = (
        sj.SpatialDCC(dynamics="constant", marginals="none"),
        np.random.default_rng(0).normal(size=(30, 3)),
    )
    status = jax.jit(lambda c: model.estimate(sj.Panel.from_arrays(y), fixed={"c": c})[1])(np.full(3, 2.0))
    assert status.loglik == -np.inf and status.code == sj.Code.NOT_FINITE


def test_appended_values_in_other_units_get_a_warning_without_marginals_too():
    y = np.random.default_rng(0).normal(size=(60, 3))
    model = sj.SpatialDCC(dynamics="constant", marginals="none")
    fit = model.fit(sj.Panel.from_arrays(y[:50]), fixed={"c": 0.3})
    with pytest.warns(sj.ScaleWarning, match="far larger"):
        fit.append(sj.Panel.from_arrays(100 * y[50:]))

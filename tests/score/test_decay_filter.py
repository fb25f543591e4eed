"""The pure layer of DistanceDecay: both paths against each other and against dense NumPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import spatialjax as sj
from tests.cases import regression_values, regressors, with_dynamics
from tests.dense import decay_filter, decay_matrix, differences

N, T = 9, 40
RNG = np.random.default_rng(0)
# A close pair leads the spectrum at large gamma and a loose group of five at small gamma. They lie so
# far apart that the spectral radius has a near-kink where the lead changes, near gamma = 1.75.
RING = 0.9 * np.array([[np.cos(a), np.sin(a)] for a in np.linspace(0, 2 * np.pi, 5, endpoint=False)])
POINTS = {
    "uniform": RNG.uniform(0, 4, size=(N, 2)),
    "clustered": np.vstack([RING, [[8, 0], [8, 0.5], [0, 9], [1.5, 9]]]),
    "lattice": np.array([(i, j) for i in range(3) for j in range(3)]),
}
DISTANCES = {name: sj.Distances.from_coordinates(points) for name, points in POINTS.items()}
X = regressors(T, N)
Y = RNG.standard_t(6, size=(T, N)) + 0.7 * RNG.normal(size=(T, 1)) + X[..., 0]


def hyperbolic(gamma, d):
    return 1 / (1 + gamma * d) ** 3


G, GV = ("gamma",), ("gamma", "sigma2")
# points, decay, normalize, dynamic, errors, scaling, intercept, variance, regressors
TABULATED = [
    ("clustered", "exponential", "spectral", G, "t", "sqrt", "common", "common", 0),
    ("clustered", "exponential", "row", G, "t", "inverse", "common", "common", 3),
    ("uniform", "power", "row", G, "normal", "sqrt", "none", "common", 0),
    ("lattice", "power", "spectral", G, "normal", "unit", "common", "common", 3),
    ("uniform", hyperbolic, "spectral", G, "normal", "sqrt", "unit", "common", 3),
    ("clustered", "exponential", "spectral", GV, "t", "sqrt", "common", "unit", 3),
]
DIRECT = [
    ("lattice", "exponential", "spectral", ("gamma", "rho"), "t", "sqrt", "common", "unit", 3),
    ("uniform", "power", "row", ("rho", "beta"), "normal", "inverse", "none", "common", 3),
    ("uniform", "exponential", "spectral", (), "t", "sqrt", "unit", "unit", 3),
]


def build(points, decay, normalize, dynamic, errors, scaling, intercept, variance, k, **options):
    options |= {"intercept": intercept, "variance": variance}
    model = sj.DistanceDecay(DISTANCES[points], decay, normalize, dynamic, errors, scaling, **options)
    values = regression_values(N, errors, intercept, variance) | {"gamma": 1.75, "rho": 0.6}
    values = {name: value for name, value in values.items() if k or name != "beta"}
    return model, with_dynamics(values, dynamic, 0.02), sj.Panel.from_arrays(Y, X[..., :k])


def label(case):
    return "-".join(
        getattr(part, "__name__", "+".join(part) if isinstance(part, tuple) else str(part)) for part in case
    )


def assert_matches_dense(model, params, panel, case, rtol):
    loglik, paths, _ = decay_filter(params, Y, panel.X, DISTANCES[case[0]].matrix, *case[1:4], case[5])
    result = model.filter(params, panel)
    assert_allclose(result.loglik, loglik, rtol=rtol)
    for name, path in paths.items():
        assert_allclose(result.paths[name], path, rtol=100 * rtol)


@pytest.mark.parametrize("case", TABULATED, ids=label)
def test_table_direct_and_dense_agree(case):
    model, params, panel = build(*case)
    direct = build(*case, method="direct")[0]
    data = model.prepare(panel)
    assert data.arrays.table is not None
    assert_matches_dense(model, params, panel, case, 1e-8)
    value, gradient = jax.jit(jax.value_and_grad(model.loglik))(params, data)
    exact, exact_gradient = jax.jit(jax.value_and_grad(direct.loglik))(params, panel)
    assert_allclose(value, exact, rtol=1e-8)
    chex.assert_trees_all_close(gradient, exact_gradient, rtol=1e-5)


@pytest.mark.parametrize("case", DIRECT, ids=label)
def test_direct_matches_dense(case):
    assert_matches_dense(*build(*case), case, 1e-11)


def test_the_table_resolves_the_kink_between_clusters():
    model, params, panel = build(*TABULATED[0])
    offsets = np.geomspace(1e-6, 0.1, 30)
    levels = 0.55409 + np.append(-offsets[::-1], offsets)
    in_ring = [np.sum(np.linalg.eigh(model.weights_at(np.exp(u)))[1][:5, -1] ** 2) for u in levels[[0, -1]]]
    assert in_ring[0] > 0.99 and in_ring[1] < 0.01

    def across(one):
        data = one.prepare(panel[:2])
        return jax.jit(jax.vmap(jax.value_and_grad(lambda u: one.loglik(params | {"gamma_level": u}, data))))(
            levels
        )

    table, direct = across(model), across(build(*TABULATED[0], method="direct")[0])
    assert_allclose(table[0], direct[0], rtol=1e-8)
    assert_allclose(table[1], direct[1], rtol=1e-5)


@pytest.mark.parametrize(
    ("case", "method"), [(DIRECT[0], "direct"), (("uniform", *TABULATED[0][1:]), "auto")]
)
def test_hessian_matches_finite_differences_even_at_repeated_eigenvalues(case, method):
    model, params, panel = build(*case, method=method)
    point, unravel = ravel_pytree(params)
    data, direction = model.prepare(panel), np.random.default_rng(0).uniform(0.5, 1, len(point))
    both = jax.jit(
        lambda z: jax.jvp(jax.value_and_grad(lambda v: model.loglik(unravel(v), data)), (z,), (direction,))
    )
    slope, curvature = both(point)[1]
    numeric = differences(lambda s: np.append(*both(point + s * direction)[0]), np.zeros(1))[:, 0]
    assert_allclose(np.append(slope, curvature), numeric, rtol=1e-6)


@pytest.mark.parametrize(("errors", "normalize"), [("normal", "spectral"), ("t", "row")])
@pytest.mark.slow
def test_information_is_the_simulated_variance_of_the_score(errors, normalize):
    """With persistence 0 and gain 1, one date moves each state by its score over its standard deviation."""
    dynamic = ("gamma", "rho", "sigma2")
    model, params, _ = build(
        "uniform", "exponential", normalize, dynamic, errors, "sqrt", "common", "unit", 3
    )
    params |= {
        f"{name}_{end}": value for name in dynamic for end, value in (("gain", 1.0), ("persistence", 0.0))
    }

    def scaled_scores(key):
        state = model.filter(params, model.simulate(params, key, 1, X=2 * X[:1])[0]).state
        return jnp.hstack([state[name] - params[f"{name}_level"] for name in dynamic])

    scores = np.asarray(jax.jit(jax.vmap(scaled_scores))(jax.random.split(jax.random.key(0), 100_000)))
    for values, expected in ((scores, 0), (scores**2, 1)):
        assert np.all(np.abs(values.mean(axis=0) - expected) < 4 * values.std(axis=0) / np.sqrt(len(values)))


def test_simulate_and_a_traced_prepare_agree():
    model, params, _ = build(*TABULATED[1])

    @jax.jit
    def both(key):
        panel, paths = model.simulate(params, key, T, X=X)
        return model.filter(params, panel).paths, paths

    chex.assert_trees_all_close(*both(jax.random.key(0)), rtol=1e-7)


def test_leaving_the_table_is_reported():
    model, params, panel = build(*TABULATED[2])
    path = model.filter(params, panel).paths["gamma"]
    top = float(path[0] + path.max()) / 2
    narrow = build(*TABULATED[2], gamma_range=(0.1, top))[0]
    result = narrow.filter(params, panel)
    assert (result.status.code, result.status.first_bad) == (sj.Code.OUT_OF_RANGE, np.argmax(path > top))
    assert "gamma_range" in result.status.message
    assert result.loglik == narrow.loglik(params, panel) == -np.inf
    assert np.isnan(result.paths["gamma"][result.status.first_bad + 1 :]).all()


@pytest.mark.parametrize("rho", [-0.999, 0.99, 0.99999])
def test_at_extreme_rho_the_table_is_right_or_says_no(rho):
    model, params, panel = build(*TABULATED[2])
    result = model.filter(params | {"rho": rho}, panel)
    exact = build(*TABULATED[2], method="direct")[0].loglik(params | {"rho": rho}, panel)
    assert result.status.code == sj.Code.OUT_OF_RANGE or abs(result.loglik / exact - 1) < 1e-8


@pytest.mark.parametrize(("decay", "normalize"), [("exponential", "spectral"), ("power", "row")])
def test_extreme_gamma_gives_the_limits(decay, normalize):
    model, params, panel = build(
        "uniform", decay, normalize, G, "t", "sqrt", "common", "common", 3, method="direct"
    )
    d = DISTANCES["uniform"].matrix + 99 * np.eye(N)
    nearest = d == (d.min(axis=1, keepdims=True) if normalize == "row" else d.min())
    assert_allclose(model.weights_at(1e300), nearest, atol=1e-15)
    assert_allclose(model.weights_at(1e-300), (1 - np.eye(N)) / (N - 1), atol=1e-15)
    assert_allclose(model.weights_at(1.0), decay_matrix(1.0, DISTANCES["uniform"].matrix, decay, normalize))
    both = jax.jit(jax.value_and_grad(model.loglik))
    for level in (-300.0, -100.0, -30.0, 4.0, 6.0, 7.0, 8.0, 30.0, 300.0):
        assert np.isfinite(ravel_pytree(both(params | {"gamma_level": level}, panel))[0]).all(), level


def test_a_log_decay_survives_where_its_weights_underflow():
    gaussian = sj.DistanceDecay(DISTANCES["uniform"], sj.LogDecay(lambda gamma, d: -gamma * d**2), "row")
    squared = sj.DistanceDecay(sj.Distances(DISTANCES["uniform"].matrix ** 2), normalize="row")
    for gamma in (0.5, 1e5):
        assert_allclose(gaussian.weights_at(gamma), squared.weights_at(gamma), atol=1e-14)


def test_units_are_matched_by_label():
    model, params, panel = build(*TABULATED[2])
    order = np.random.default_rng(0).permutation(N)
    assert_allclose(
        model.loglik(params, sj.Panel.from_arrays(Y[:, order], units=order)),
        model.loglik(params, panel),
        rtol=1e-10,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decay": "exponental"}, "Did you mean 'exponential'"),
        ({"normalize": "none"}, "Choose from 'spectral', 'row'"),
        ({"method": "exact"}, "Choose from 'auto', 'direct'"),
        ({"gamma_range": (2, 1)}, "0 < low < high"),
        ({"decay": lambda gamma, d: jnp.exp(gamma * d)}, "decreasing in d"),
        ({"decay": lambda gamma, d: gamma}, "entry by entry"),
        ({"decay": lambda gamma, d: np.exp(-gamma * d)}, "Use jax.numpy"),
        ({"distances": sj.Distances(1 - np.eye(3))}, "distances differ"),
        ({"distances": np.eye(3)}, "sj.Distances"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.DistanceDecay(**({"distances": DISTANCES["uniform"]} | options))

"""Each step against dense NumPy, without Monte Carlo error where that is possible."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, softmax

import spatialjax as sj
from spatialjax.bayes import tempering
from spatialjax.bayes.effects import Effects
from spatialjax.bayes.links import directed, moves, undirected
from spatialjax.bayes.links.conditional import Conditional, open_graph
from spatialjax.bayes.links.space import build_space
from spatialjax.bayes.links.sums import products
from spatialjax.bayes.rho import RhoConditional, RhoStep
from spatialjax.bayes.sampler import MOVES
from spatialjax.core import stream
from spatialjax.core.xla import single_kernel
from tests.enumeration import dummies, standardised


def test_the_stream_is_splitmix64_and_uniform():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert stream.bits(jnp.uint64(1234567), jnp.arange(3)).tolist() == published
    words = stream.bits(stream.bits(jnp.uint64(1), jnp.arange(300))[:, None], jnp.arange(300)[None, :])
    values = np.asarray(stream.to_uniform(words))
    assert stats.kstest(values.ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(values[1:].ravel(), values[:-1].ravel())[0, 1]) < 4 / 300
    ends = jnp.array([0, 1, 4095, 4096, 2**63, 2**64 - 1], jnp.uint64)
    for some in (words, ends):
        assert (stream.log_floor(some) <= jnp.log(stream.to_uniform(some))).all()
    assert 0 < stream.to_uniform(ends).min() < stream.to_uniform(ends).max() < 1


def test_a_single_kernel_takes_unused_empty_and_constant_arguments():
    def twice(used, unused, empty):
        return jax.lax.fori_loop(0, 3, lambda _, x: 2 * x + empty.sum(), used)

    def loop(x):
        return jax.lax.while_loop(lambda x: x[0] < 100, lambda x: single_kernel(twice)(x, x + 1, x[:0]), x)

    assert_array_equal(jax.jit(loop)(jnp.arange(1.0, 3.0)), [512, 1024])
    constants = np.array([1.0, 2.0]), np.float64(3), np.zeros(0)
    assert_array_equal(jax.jit(lambda: single_kernel(twice)(*constants))(), [8, 16])
    assert_array_equal(jax.jit(lambda x: single_kernel(twice)(x, *constants[1:]))(constants[0]), [8, 16])


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("kind", ["row", "binary", "filtered"])
def test_sweeps_make_the_draws_of_a_dense_gibbs_sampler(symmetric, kind):
    size, dates, rho, rng = 9, 5, 0.3 if kind == "binary" else 0.8, np.random.default_rng(0)
    chances = np.triu(rng.choice([0.0, 0.3, 0.5, 0.7], (size, size)), 1)
    chances[0, 1] = 1
    chances += chances.T
    prior = sj.Bernoulli(chances) * sj.NeighbourCount(np.ones(7))
    space = build_space(
        prior, pd.RangeIndex(size), symmetric=symmetric, standardise=kind != "binary", identify=False
    )
    target, source = rng.normal(size=(size, dates)), 0.4 * rng.normal(size=(size, dates))
    precision, scale = (
        rng.uniform(0.1, 0.5, size),
        (lambda graph: graph) if kind == "binary" else standardised,
    )
    conditional = Conditional(target, source, precision, np.array(rho), np.array(0.7), kind == "filtered")

    def log_density(graph):
        W, counts = scale(graph), graph.sum(axis=1).astype(int)
        if counts.max() > 6 or rho * np.abs(np.linalg.eigvals(W)).max() >= 1:
            return -np.inf
        A, errors = np.eye(size) - rho * W, target - W @ source
        errors = A @ errors if kind == "filtered" else errors
        prior = stats.bernoulli.logpmf(graph, chances).sum() - stats.binom.logpmf(counts, size - 1, 0.5).sum()
        return (
            prior / (1 + symmetric) + 0.7 * np.linalg.slogdet(A)[1] - precision @ (errors**2).sum(axis=1) / 2
        )

    def fast(*arguments):
        sweep = undirected.sweep if symmetric else directed.sweep
        return single_kernel(sweep)(*arguments[:2], products(conditional), *arguments[2:])

    steps = [jax.jit(single_kernel(moves.flips))] + [jax.jit(fast)] * (kind != "filtered")
    links, order, changes = (chances == 1) * 1.0, rng.permutation(size).astype(np.uint32), 0
    graphs = [open_graph(conditional, jnp.asarray(scale(links)))] * len(steps)
    for seed in np.arange(6, dtype=np.uint64):
        uniforms = np.asarray(stream.uniform(seed, jnp.arange(size**2))).reshape(size, size)
        for i in order:
            for j in range(i * symmetric, size):
                if 0 < chances[i, j] < 1:
                    other = links.copy()
                    other[([i, j], [j, i]) if symmetric else (i, j)] = 1 - links[i, j]
                    if uniforms[i, j] < expit(log_density(other) - log_density(links)):
                        links, changes = other, changes + 1
        graphs = [
            step(space, conditional, graph, order, seed) for step, graph in zip(steps, graphs, strict=True)
        ]
        for graph in graphs:
            assert_allclose(graph.weights, scale(links), atol=1e-15)
            assert_allclose(graph.inverse, np.linalg.inv(np.eye(size) - rho * scale(links)), atol=1e-9)
    assert changes > 20


@pytest.mark.parametrize("kind", ["common", "unit", "time", "both", "none"])
@pytest.mark.parametrize("filtered", [False, True])
def test_effects_match_a_matrix_of_dummies(kind, filtered):
    dates, size, sigma2, rng = 4, 3, 0.7, np.random.default_rng(0)
    F = np.eye(size) - filtered * 0.6 * standardised(np.array([[0, 1, 1], [1, 0, 0], [0, 0, 0]]))
    plain = dummies(dates, size, kind)
    Z, columns = np.kron(np.eye(dates), F) @ plain, rng.normal(size=(2, dates, size))
    effects, flat = Effects(np.float64(2.5), kind), columns.reshape(2, -1)

    @jax.jit
    def ours(columns):
        def combined(noise):
            mu, tau = effects.draw(columns[0], sigma2, F if filtered else None, noise)
            return (mu[None, :] + tau[:, None]).ravel()

        zero = jnp.zeros(dates + size + 1)
        shifted = jax.vmap(combined)(jnp.eye(len(zero))) - combined(zero)[None, :]
        return effects.gram(columns, sigma2, F if filtered else None), combined(zero), shifted.T @ shifted

    gram, mean, covariance = ours(columns)
    posterior = np.linalg.inv(Z.T @ Z / sigma2 + np.eye(Z.shape[1]) / 2.5)
    assert_allclose(gram, flat @ np.linalg.solve(sigma2 * np.eye(len(Z)) + 2.5 * Z @ Z.T, flat.T))
    assert_allclose(mean, plain @ posterior @ Z.T @ flat[0] / sigma2, atol=1e-12)
    assert_allclose(covariance, plain @ posterior @ plain.T, atol=1e-12)


@pytest.mark.parametrize(
    ("size", "dates", "options"),
    [
        pytest.param(70, 4100, {"symmetric": True, "temperatures": 1}, marks=pytest.mark.slow),
        pytest.param(1100, 3, {"temperatures": 2}, marks=pytest.mark.slow),
        pytest.param(300, 4100, {"form": "durbin_error", "identify": True}, marks=pytest.mark.slow),
        pytest.param(70, 4100, {"normalize": "none", "identify": True}, marks=pytest.mark.slow),
    ],
)
def test_large_arrays_compile_with_default_options_and_reach_no_library(size, dates, options):
    model = sj.BayesianWeights(sj.NeighbourCount(maximum=5), moves=MOVES, **options)

    def step(key, y):
        sampler = jax.tree.map(jnp.asarray, model.prepare(sj.Panel.from_arrays(y, y[..., None] ** 2)))
        chain = sampler.start(key, 1)
        return sampler._draw_links(
            chain.replicas, jnp.exp(chain.ladder.logs), chain.warmup, chain.warmup, stream.seeds(key)
        )

    compiled = jax.jit(step).lower(jax.random.key(0), jax.ShapeDtypeStruct((dates, size), float)).compile()
    assert "xla_cpu_small_call" in compiled.as_text()


@pytest.mark.parametrize("centre", [0.15, 0.7, 1.0])
def test_overrelaxation_keeps_the_distribution_of_rho_and_reverses_its_autocorrelation(centre):
    W = standardised(np.eye(12, k=1) + np.eye(12, k=-1) + np.eye(12, k=3))
    ends, squares = np.array([0.0, 1.0]), 900 * np.array([[0, centre], [centre, 1]])
    step = RhoStep(np.ones(2), ends, ends, None, "slice", True, False, False)
    conditional = RhoConditional(*map(jnp.asarray, (W, squares, 10.0, 0.0)))

    def draw(rho, seed):
        return (step.overrelaxed(conditional, rho, step.log_determinant(W, rho), seed),) * 2

    draws = np.asarray(
        jax.lax.scan(draw, np.float64(0.5), stream.bits(jnp.uint64(1), jnp.arange(20_100)))[1]
    )[100:]
    grid = np.linspace(0, 1, 4001)[1:-1]
    logs = 10 * np.linalg.slogdet(np.eye(12) - grid[:, None, None] * W)[1] - 450 * (grid - centre) ** 2
    cdf = np.cumsum(softmax(logs)) - softmax(logs) / 2
    assert stats.kstest(draws[::25], lambda x: np.interp(x, grid, cdf)).pvalue > 1e-3
    assert np.corrcoef(draws[1:], draws[:-1])[0, 1] < -0.3


def test_tuning_evens_out_the_rejections_and_stops_with_the_warm_up():
    ladder, tune = tempering.ladder_from(jnp.linspace(0.0, -2.0, 5)), jax.jit(tempering.tune)

    def rejections(logs):
        return -jnp.diff(jnp.exp(2 * logs))

    for done in range(1, 101):
        ladder = ladder._replace(rejected=ladder.rejected + rejections(ladder.logs), rounds=ladder.rounds + 1)
        ladder = tune(ladder, done, 100)
    assert np.ptp(rejections(jnp.linspace(0.0, -2.0, 5))) > 0.5 > 0.15 > np.ptp(rejections(ladder.logs))
    assert_allclose(ladder.logs[np.array([0, -1])], [0, -2])
    later = ladder._replace(rejected=jnp.array([9.0, 0, 0, 0]), rounds=jnp.array(10))
    assert all((tune(later, done, 100).logs == ladder.logs).all() for done in range(101, 300))
    assert_allclose(tempering.heats(ladder, 0.1, 100, 100), np.exp(ladder.logs))
    assert tempering.heats(ladder, 0.1, 0, 100).max() < 0.11


def test_free_swaps_give_a_round_trip_every_two_iterations():
    ladder, swap = tempering.ladder_from(jnp.linspace(0.0, -2.0, 4)), jax.jit(tempering.swap)
    trips = []
    for turn in range(40):
        ladder = swap(ladder, jnp.exp(ladder.logs), jnp.zeros(4), turn % 2, jnp.full(3, 0.5), 4)[1]
        trips.append(int(ladder.trips))
    assert trips[-1] - trips[-21] == 10


def test_a_lazy_ladder_is_whole_in_the_warm_up_and_then_leaves_its_hot_replicas_alone():
    assert tempering.active_rungs(12, jnp.arange(8), 2).tolist() == [12, 12, 4, 12, 4, 4, 12, 4]
    assert [int(tempering.active_rungs(count, 1, 0)) for count in (1, 2, 3, 7)] == [1, 2, 2, 3]
    ladder = tempering.ladder_from(jnp.linspace(0.0, -2.0, 6))
    order, after = tempering.swap(ladder, jnp.exp(ladder.logs), jnp.zeros(6), 0, jnp.full(5, 0.5), 3)
    assert order.tolist() == [1, 0, 2, 3, 4, 5]
    assert after.rounds == 0, "swap rates come only from iterations in which all energies are known"


@pytest.mark.parametrize("standardise", [True, False])
def test_a_symmetric_swap_draws_the_successor_from_its_dense_conditional(standardise):
    """Unit 0 has one neighbour, which it trades. Unit 4 has too many neighbours to take another."""
    rng, links, rho = np.random.default_rng(0), np.zeros((6, 6)), 0.8 if standardise else 0.3
    links[[0, 1, 2, 3, 4], [1, 4, 4, 4, 2]] = 1
    links, scale = np.maximum(links, links.T), standardised if standardise else lambda graph: graph
    weights = np.array([1.0, 3.0, 0.5, 2.0, 0, 0])
    space = build_space(
        sj.NeighbourCount(weights), pd.RangeIndex(6), symmetric=True, standardise=standardise, identify=False
    )
    target, source = 0.6 * rng.normal(size=(2, 6, 5))
    conditional = Conditional(target, source, np.ones(6), np.array(rho), np.array(3.0))

    def density(successor):
        graph = links.copy()
        graph[[0, 1], [1, 0]] = 0
        graph[[0, successor], [successor, 0]] = 1
        W, counts = scale(graph), graph.sum(axis=1).astype(int)
        prior = np.prod(weights[counts] / stats.binom.pmf(counts, 5, 0.5)) ** 0.5
        return (
            prior * np.linalg.det(np.eye(6) - rho * W) ** 3 * np.exp(-((target - W @ source) ** 2).sum() / 2)
        )

    # A sweep that visits unit 0 alone and offers no flips leaves only its swap.
    space = jax.tree.map(jnp.asarray, dataclasses.replace(space, sizes=np.zeros(6, np.uint32)))
    conditional, order = jax.tree.map(jnp.asarray, conditional), jnp.zeros(6, jnp.uint32)
    first = open_graph(conditional, jnp.asarray(scale(links)))
    graphs = jax.lax.map(
        lambda seed: undirected.sweep(space, conditional, products(conditional), first, order, seed, True),
        stream.bits(jnp.uint64(1), jnp.arange(20_000)),
    )
    counts, expected = (graphs.weights[:, 0, 1:] > 0).sum(axis=0), np.array([*map(density, range(1, 6))])
    assert counts[3] == expected[3] == 0
    assert (
        stats.chisquare(counts[expected > 0], 20_000 * expected[expected > 0] / expected.sum()).pvalue > 1e-3
    )
    assert_allclose(
        graphs.inverse[:50], np.linalg.inv(np.eye(6) - rho * np.asarray(graphs.weights[:50])), atol=1e-12
    )


def test_a_space_visits_only_its_free_links():
    chances = 0.5 * (np.eye(5, k=1) + np.eye(5, k=-1))
    space = build_space(
        sj.Bernoulli(chances), pd.RangeIndex(5), symmetric=True, standardise=True, identify=False
    )
    space = dataclasses.replace(
        space, sizes=jnp.asarray(space.sizes), candidates=jnp.asarray(space.candidates)
    )
    seen = space.visit_links(jnp.arange(5), lambda i, j, seen: seen.at[i, j].add(1), jnp.zeros((5, 5)))
    assert_array_equal(seen, np.eye(5, k=1))


def test_a_row_of_1100_units_can_be_resized_although_the_hastings_ratio_underflows():
    """Without data the proposal is the posterior, so that it is always accepted."""
    size = 1100
    space = build_space(
        sj.BetaBinomial(3), pd.RangeIndex(size), symmetric=False, standardise=True, identify=False
    )
    nothing = np.zeros((size, 1))
    conditional = Conditional(nothing, nothing, np.ones(size), None, np.array(0.0))

    @jax.jit
    def resized(space, conditional):
        links = jnp.arange(size) % 2.0
        row = directed._RowConditional(space, conditional, products(conditional), 0, links, None)
        return row.resize(row.first, space.count_prior[0], jnp.uint64(0)).links.sum()

    assert resized(space, conditional) < 100

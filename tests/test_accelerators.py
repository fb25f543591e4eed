"""The code that only an accelerator takes, run on the CPU, and how many of its steps follow one another."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import spatialjax as sj
from benchmarks import maxima
from spatialjax.bayes.sampler import MOVES
from spatialjax.cli.main import main
from spatialjax.core import recursion, xla
from spatialjax.montecarlo.designs import blasques, otranto
from tests.bayes.cases import compare_with_enumeration, small_panel
from tools.sequential_steps import count

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
LINKS = {"initial_mean": 0.1, "initial_sd": 0.1, "state_sd": 0.02, "sigma2": 1.0}


def both_ways(function, *arguments, rtol=1e-9):
    found = []
    for way in (contextlib.nullcontext, xla.as_accelerator):
        with way():
            found.append(jax.device_get(jax.jit(lambda *values: function(*values))(*arguments)))
    jax.tree.map(lambda cpu, other: assert_allclose(other, cpu, rtol=rtol, atol=1e-11), *found)


def test_the_counter_counts_a_known_program():
    def program(limits):
        def doubling(limit):
            return lax.while_loop(
                lambda x: x < limit, lambda x: lax.fori_loop(0, 10, lambda _, y: y, 2 * x), 1
            )

        total = lax.scan(lambda x, _: (x + 1, None), jax.vmap(doubling)(limits).sum(), length=100, unroll=8)[
            0
        ]
        return lax.cond(total == 4 + 32 + 100, lambda: lax.fori_loop(0, 7, lambda _, x: x, 0), lambda: 0)

    assert count(program, jnp.array([3, 30])) == (5 * 10 + 13 + 7, 6 + 1)


def test_linear_recursions_and_their_gradients_take_no_sequential_steps():
    def function(slopes, rate, inputs):
        paths = recursion.chained(slopes, inputs), recursion.decayed(rate, inputs)
        return sum(jnp.sin(path).sum() for path in paths), paths

    arguments = RNG.normal(0, 0.4, (12, 2, 2)), 0.9, RNG.normal(size=(13, 2))
    both_ways(jax.grad(function, (0, 1, 2), has_aux=True), *arguments)
    assert count(jax.grad(function, (0, 1, 2), has_aux=True), *arguments) == (0, 0)


def test_a_score_filter_and_its_gradient_are_the_same():
    model = sj.SpatialScore(blasques.stand_in(4), intercept="none")
    params = {"rho_level": 0.3, "rho_gain": 0.05, "rho_persistence": 0.8, "sigma2": 1.0}
    both_ways(jax.value_and_grad(model.loglik), params, sj.Panel.from_arrays(RNG.normal(size=(19, 4))))


def test_laplace_skips_its_further_steps_unless_some_lane_needs_them():
    model, y = sj.DynamicNetwork(), RNG.normal(size=(2, 10, 3))
    batch = jax.vmap(lambda values: model.loglik(LINKS, sj.Panel.from_arrays(values)))
    assert count(batch, y).fixed < 10 * 40
    y[0, 4] *= 30
    assert_allclose(
        jax.jit(batch)(y), [model.loglik(LINKS, sj.Panel.from_arrays(one)) for one in y], rtol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["two moving parameters", "counts with further starts", "garch", "dcc"])
def test_starts_side_by_side_find_the_same_estimates(family):
    rng, W = np.random.default_rng(1), blasques.stand_in(4)
    if family == "two moving parameters":
        model, rho = (
            sj.SpatialScore(W, dynamic=("rho", "sigma2")),
            blasques.rho_path("sine", 300)[:, None, None],
        )
        shocks = rng.normal(size=(300, 4, 1)) * np.exp(np.sin(np.arange(300) / 20))[:, None, None]
        panel = sj.Panel.from_arrays(np.linalg.solve(np.eye(4) - rho * W.matrix, shocks)[..., 0])
    elif family == "garch":
        model, panel = sj.GJRGarch(), sj.Panel.from_arrays(maxima.returns_with_outlier(12)[:, None])
    elif family == "dcc":
        model = sj.SpatialDCC(marginals="none", dynamics="engle")
        common = rng.normal(size=(600, 1)) * (1 + np.sin(np.arange(600) / 40))[:, None]
        panel = sj.Panel.from_arrays((y := common + rng.normal(size=(600, 3))) / y.std(axis=0))
    else:
        model, panel = maxima.POISSON, maxima.bursty_counts(16)[0]

    def estimates():
        params, status = model.estimate(panel)
        return params, status.loglik, status.converged

    assert np.all(estimates()[2])
    both_ways(estimates, rtol=1e-6)


def iterations(model, panel, number):
    sampler = jax.device_put(model.prepare(panel))
    return lambda key: (
        lax.fori_loop(0, number, lambda _, now: sampler.step(now), sampler.start(key, 5)).replicas
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"symmetric": True, "rho_step": "griddy"}, marks=pytest.mark.slow),
        pytest.param({"form": "durbin_error", "normalize": "none"}, marks=pytest.mark.slow),
    ],
)
def test_the_sampler_makes_the_same_draws(options):
    model = sj.BayesianWeights(sj.BetaBinomial(2), temperatures=3, moves=MOVES, **options)
    both_ways(iterations(model, small_panel(6), 30), KEY)


@pytest.mark.slow
@pytest.mark.parametrize("symmetric", [False, True])
def test_the_sampler_matches_enumeration(symmetric):
    with xla.as_accelerator():
        compare_with_enumeration(
            "sparse", 3 + symmetric, 5000, symmetric=symmetric, temperatures=3, moves=MOVES
        )


@pytest.mark.slow
def test_the_islands_of_vsmc_give_the_same_links():
    model = sj.DynamicNetwork(method=sj.VSMC(200, steps=3))
    both_ways(
        lambda y: model.filter(LINKS, sj.Panel.from_arrays(y), key=KEY).paths["W"], RNG.normal(size=(10, 3))
    )


@pytest.mark.slow
def test_a_score_replication_keeps_its_budget():
    replication = blasques.estimates(1000, 9, 0.05, 0.05, 0.8, 1.5, 2.0).fn
    print(steps := count(lambda key: replication(key), KEY))
    assert 1000 < steps.fixed <= 30_000


@pytest.mark.slow
def test_the_second_step_of_a_dcc_keeps_its_budget():
    replication = otranto.targets(10, "factor", 500, 0.5, 0.1, 0.3, "20p", "bounds").fn
    # This includes the 500 dates of the simulation.
    print(steps := count(lambda key: replication(key), KEY))
    assert 500 <= steps.fixed <= 2000


@pytest.mark.slow
def test_an_iteration_of_the_sampler_keeps_its_budget():
    panel = sj.Panel.from_arrays(RNG.normal(size=(10, 20)), RNG.normal(size=(10, 20, 2)))
    sampler = jax.device_put(sj.BayesianWeights(sj.BetaBinomial(2), intercept="both").prepare(panel))

    def run(chain):
        return lax.fori_loop(0, 100, lambda _, now: sampler.step(now), chain)

    print(steps := count(run, jax.jit(lambda: sampler.start(KEY, 50))()))
    assert 100 < steps.data_dependent <= 100 * 50


@pytest.mark.slow
def test_the_command_compares_every_family(capsys):
    assert main(["check-device", "--replications", "4"]) == 0
    assert capsys.readouterr().out.count("100% of the values agree") == 5

"""The filters on models that are not networks, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import spatialjax as sj
from spatialjax.core import stream
from spatialjax.network.filters import method as driver
from tests import dense_network as dense

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
F, MEAN = np.array([[0.9, 0.2], [-0.1, 0.7]]), np.array([0.5, -1.0])
FIRST, STEP = np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([[0.2, -0.05], [-0.05, 0.1]])
NOISE, DESIGNS = 0.3 + 0.5 * np.eye(3), RNG.normal(size=(15, 3, 2))
Y = RNG.normal(size=(15, 3)) + DESIGNS @ [1.0, 0.5]
Y[3, 1] = Y[7] = np.nan
EXACT = dense.joint_conditioning(MEAN, FIRST, STEP, DESIGNS, NOISE, Y, F)


def advance(state, _):
    return F @ state


def observe(state, design):
    return design @ state


def linear(step=STEP):
    return sj.StateSpace(MEAN, FIRST, step, transition=advance, observation=observe, noise_variance=NOISE)


def sds(covariances):
    return np.sqrt(np.einsum("tii->ti", covariances))


@pytest.mark.parametrize("method", [sj.Kalman(), sj.Laplace()], ids=repr)
def test_gaussian_filters_and_the_smoother_are_exact_on_a_linear_model(method):
    found = method.run(linear(), Y, DESIGNS, smooth=True, covariances=True)
    ours = found.mean, found.covariance, found.smoothed_mean, found.smoothed_covariance, found.loglik
    for one, exact in zip(ours, EXACT, strict=True):
        assert_allclose(one, exact, atol=1e-10)
    assert_allclose(found.smoothed_sd, sds(EXACT[3]), atol=1e-10)
    assert found.status.ok


@pytest.mark.parametrize(
    "kind", [sj.EnsembleKalman, sj.ParticleFilter, pytest.param(sj.VSMC, marks=pytest.mark.slow)]
)
def test_random_filters_converge_to_the_exact_answer(kind):
    def errors(size, key):
        found = kind(size).run(linear(), Y, DESIGNS, key=key, smooth=kind.smooths, covariances=True)
        pairs = [(found.mean, EXACT[0]), (found.sd, sds(EXACT[1])), (found.covariance, EXACT[1])]
        pairs += [(found.smoothed_mean, EXACT[2]), (found.smoothed_sd, sds(EXACT[3]))] * kind.smooths
        return [*(np.mean((a - b) ** 2) for a, b in pairs), (found.loglik - EXACT[4]) ** 2]

    # Root mean squares over dates and keys.
    coarse, fine = (
        np.sqrt(np.mean([errors(size, key) for key in jax.random.split(KEY, 4)], axis=0))
        for size in (1000, 200_000)
    )
    assert (fine[:-1] < 0.005).all() and (fine[:-1] < coarse[:-1] / 4).all() and fine[-1] < 0.05


def test_the_trained_bound_rises_and_stays_below_the_exact_likelihood():
    method = sj.VSMC(2000, particles=4, steps=1000, optimizer=optax.adam(0.01))
    bounds = np.asarray(method.run(linear(), Y, DESIGNS, key=KEY).elbo)
    early, late = bounds[:50], bounds[-400:]
    assert late.mean() > early.mean() + 3 * early.std() / np.sqrt(50)
    assert EXACT[4] - 3 < late.mean() < EXACT[4] - 3 * late.std() / np.sqrt(400)


@pytest.mark.parametrize(
    "method", [sj.ExtendedKalman(), sj.EnsembleKalman(50_000), sj.ParticleFilter(200_000)], ids=repr
)
def test_gradients_reach_the_exact_score(method):
    def exact(scale):
        return dense.joint_conditioning(MEAN, FIRST, scale * STEP, DESIGNS, NOISE, Y, F)[4]

    slope = jax.jit(jax.grad(lambda scale: method.loglik(linear(scale * STEP), Y, DESIGNS, key=KEY)))(0.5)
    assert_allclose(
        slope, (exact(0.5 + 1e-5) - exact(0.5 - 1e-5)) / 2e-5, rtol=0.03 if method.random else 1e-7
    )


def test_the_gradient_in_blocks_equals_the_plain_one(monkeypatch):
    def gradient():
        def loglik(scale):
            space, y, x = linear(scale * STEP).bound(Y[:14], DESIGNS[:14])
            return sj.Kalman().contributions(space, y, x, None).sum()

        return jax.jit(jax.value_and_grad(loglik))(0.5)

    plain = gradient()
    monkeypatch.setattr(driver, "_KEPT_FOR_GRADIENT", 0)
    assert_allclose(gradient(), plain, rtol=1e-12)


def poisson(state, y, _):
    return jnp.sum(y * state - jnp.exp(state) - jax.scipy.special.gammaln(y + 1))


@pytest.mark.parametrize("level", [0.0, 200.0, 1e5])
def test_laplace_finds_a_mode_far_from_the_prior(level):
    found = sj.Laplace().run(sj.StateSpace([3.0], 1.0, 0.01, log_density=poisson), [level])
    mode = optimize.brentq(lambda state: level - np.exp(state) - (state - 3) / 1.01, -5, 20)
    assert found.status.ok and abs(found.mean[0, 0] - mode) < 0.01 * found.sd[0, 0]


def test_laplace_reports_a_mode_that_it_missed():
    space = sj.StateSpace([3.0], 1.0, 0.01, log_density=poisson)
    assert sj.Laplace().run(space, [20.0, 1e40]).status.first_bad == 1


def test_counts_against_a_grid():
    rng, grid = np.random.default_rng(1), np.linspace(-1, 6, 1401)
    counts = rng.poisson(np.exp(3 + np.cumsum(0.1 * rng.normal(size=30)))).astype(float)
    densities = stats.poisson.logpmf(counts[:, None], np.exp(grid))
    counts[5], densities[5] = np.nan, 0
    means, spreads, loglik = dense.grid_filter(grid, 2.5, 0.5, 0.1, densities)

    def space(**more):
        return sj.StateSpace([2.5], 0.25, 0.01, log_density=poisson, **more)

    laplace, mode, variance, value = sj.Laplace().run(space(), counts), 2.5, 0.25, 0.0
    for t, count in enumerate(counts):
        before, prior = mode, variance + 0.01
        if np.isnan(count):
            variance = prior
        else:
            mode = optimize.brentq(lambda s, c=count, m=before, p=prior: c - np.exp(s) - (s - m) / p, -5, 9)
            variance = 1 / (1 / prior + np.exp(mode))
            value += stats.poisson.logpmf(count, np.exp(mode)) - (mode - before) ** 2 / (2 * prior)
        value += np.log(variance / prior) / 2
        assert_allclose([laplace.mean[t, 0], laplace.sd[t, 0]], [mode, np.sqrt(variance)], atol=1e-4)
    assert abs(laplace.loglik - value) < 1e-3 and abs(laplace.loglik - loglik) < 0.3
    fisher = sj.Laplace().run(space(information=lambda state, _: jnp.diag(jnp.exp(state))), counts)
    assert_allclose(fisher.mean, laplace.mean, rtol=1e-10)
    particles = sj.ParticleFilter(100_000).run(space(), counts, key=KEY)
    assert_allclose(particles.mean[:, 0], means, atol=0.005)
    assert_allclose(particles.sd[:, 0], spreads, rtol=0.03)
    assert abs(particles.loglik - loglik) < 0.05


def test_collapse_is_reported_with_its_date():
    y = np.zeros(6)
    y[4] = 40
    space = sj.StateSpace([0.0], 1.0, 0.1, observation=lambda state, _: state[0], noise_variance=0.1)
    found = sj.ParticleFilter(500).run(space, y, key=KEY)
    assert (found.status.code, found.status.first_bad) == (sj.Code.COLLAPSED, 4) and found.ess[4] < 1.01
    assert found.ess[:4].min() > 50


def test_islands_of_one_effective_particle_each_count_as_collapsed():
    method = sj.VSMC(2000)
    assert method.islands == 20 and method.collapsed(np.array([20.5, 500])).tolist() == [True, False]
    assert [sj.VSMC(size).islands for size in (7, 256, 1001)] == [1, 4, 13]


def test_the_normal_stream_is_normal_and_independent():
    draws = np.asarray(stream.normal(stream.seeds(KEY), (4, 100_000)))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.001
    assert_allclose(np.cov(np.vstack([draws[:, 1:], draws[:, :-1]])), np.eye(8), atol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.EnsembleKalman(3).run(linear(), Y, DESIGNS, key=KEY), "more members than series"),
        (lambda: sj.EnsembleKalman(10).run(linear(), Y, DESIGNS), "pass key="),
        (
            lambda: sj.EnsembleKalman(10**11).run(linear(), Y, DESIGNS, key=KEY),
            r"would need about [\d,.]+ GB",
        ),
        (lambda: sj.ParticleFilter(10).run(linear(), Y, DESIGNS, key=KEY, smooth=True), "no smoother"),
        (lambda: sj.Kalman().run(linear(), Y, DESIGNS[:5]), "a row for each of the 15 dates"),
        (lambda: sj.Kalman().run(linear(), Y, DESIGNS[:, :2]), r"must return shape \(3,\)"),
        (lambda: linear(-STEP), "positive definite"),
        (lambda: sj.StateSpace(MEAN, 1, 1, observation=observe), "with `noise_variance`"),
        (
            lambda: sj.Kalman().run(sj.StateSpace([1], 1, 1, log_density=lambda s, y, x: s[0]), [1]),
            "use Laplace",
        ),
        (
            lambda: sj.Kalman().run(
                sj.StateSpace([1], 1, 1, observation=lambda s, x: s**2, noise_variance=1), [1]
            ),
            "not linear",
        ),
        (
            lambda: sj.Laplace().run(sj.StateSpace([1], 1, 1, log_density=lambda s, y, x: np.sin(s)), [1]),
            "jax.numpy",
        ),
        (
            lambda: sj.Kalman().run(sj.StateSpace([1], 1, 1, observation=lambda s: s, noise_variance=1), [1]),
            r"take \(state, x\)",
        ),
        (lambda: sj.VSMC(100, islands=7), "split evenly"),
        (lambda: sj.ParticleFilter(resample=2), "from 0 to 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()

"""Each family's fast path against its `equations.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialjax as sj
from spatialjax.correlation import equations as correlation
from spatialjax.network import equations as network
from spatialjax.network.links import Free
from spatialjax.network.observations import Autoregression, Inputs, Regression
from spatialjax.score import equations as score
from spatialjax.volatility import equations as garch
from tests.cases import directed

RNG = np.random.default_rng(0)
Y = RNG.normal(size=(30, 4))
PANEL, DISTANCES = sj.Panel.from_arrays(Y), sj.Distances.from_coordinates(RNG.uniform(0, 3, (4, 2)))
DYNAMICS = {"level": 0.3, "gain": 0.05, "persistence": 0.9}


@pytest.mark.parametrize("nu", [None, 5.0])
def test_the_spatial_score_filter(nu):
    params = {f"rho_{name}": value for name, value in DYNAMICS.items()} | {"intercept": 0.1, "sigma2": 1.3}
    model = sj.SpatialScore(sj.Weights(directed(4)), errors="t" if nu else "normal")
    fast = model.filter(params | ({"nu": nu} if nu else {}), PANEL)
    path, densities = score.filter_state(
        lambda f, y: score.log_density(y, jnp.tanh(f), directed(4), 0.1, 1.3, nu), Y, *DYNAMICS.values()
    )
    assert_allclose([fast.paths["rho"], fast.contributions], [np.tanh(path), densities], rtol=1e-12)


@pytest.mark.parametrize("options", [("exponential", "spectral"), ("power", "row")])
def test_the_tabulated_distance_decay(options):
    params = {f"gamma_{name}": value for name, value in DYNAMICS.items()}
    model = sj.DistanceDecay(DISTANCES, *options, scaling="unit")
    fast = model.filter(params | {"rho": 0.6, "intercept": 0.1, "sigma2": 1.3}, PANEL)

    def density(f, y):
        return score.log_density(
            y, 0.6, score.decay_weights(jnp.exp(f), DISTANCES.matrix, *options), 0.1, 1.3, None
        )

    path, densities = score.filter_state(density, Y, *DYNAMICS.values())
    assert_allclose([fast.paths["gamma"], fast.contributions], [np.exp(path), densities], rtol=1e-8)


def test_the_garch_variances():
    p = {"mu": 0.1, "omega": 0.2, "alpha": 0.05, "gamma": 0.1, "beta": 0.7}
    variances = np.asarray(sj.GJRGarch().filter(p, PANEL).paths["sigma2"])
    assert_allclose(variances[1:], garch.next_variance(p, Y - 0.1, variances)[:-1], rtol=1e-13)


@pytest.mark.parametrize("dynamics", ["spatial", "engle"])
def test_the_correlations_in_blocks(dynamics):
    p = {"a": 0.1, "b": 0.8} if dynamics == "engle" else {"alpha": 0.6, "beta": 0.1, "gamma": 0.2}
    p |= {"c": np.array([0.8, 0.5, -0.3, 0.6]), "nu": 6.0}
    model = sj.SpatialDCC(DISTANCES, 1.5, 5, "none", dynamics=dynamics, target="factor", errors="t")
    fast, target = model.filter(p, PANEL), correlation.factor_target(p["c"])
    matrix, kernel = target, correlation.gaussian_kernel(DISTANCES.matrix**2, 1.5)
    for t in range(5, len(Y)):
        if dynamics == "engle":
            matrix = correlation.next_q(matrix, np.outer(Y[t - 1], Y[t - 1]), target, 0.0, p)
        else:
            matrix = correlation.next_correlation(
                matrix, correlation.window_correlations(Y[t - 5 : t]), target, kernel, p
            )
        assert_allclose(fast.paths["R"][t], correlation.normalised(matrix), atol=1e-13)
        assert_allclose(
            fast.contributions[t], correlation.log_density(Y[t], fast.paths["R"][t], 6.0), rtol=1e-12
        )


@pytest.mark.parametrize("order", [None, 1, 2, 3])
def test_the_networks_densities_of_many_states(order):
    links, noise = Free.among(~np.eye(4, dtype=bool), False), 0.3 + 0.7 * np.eye(4)
    states, y, lagged = 0.2 * np.random.default_rng(1).normal(size=(16, 5)), Y[1], Y[0]
    observation = Autoregression(noise, links, False) if order is None else Regression(noise, links, order)

    def plain(state):
        w, lag_term = jnp.zeros((4, 4)).at[links.rows, links.columns].set(state[:12]), state[12:] * lagged
        if order is None:
            return network.sar_log_density(y, w, lag_term, noise)
        return network.regression_log_density(y, w, order, lag_term, noise)

    fast = jax.jit(lambda states: observation.log_densities(states, y, Inputs(y, lagged)))(states)
    assert_allclose(fast, jax.jit(jax.vmap(plain, 1))(states), rtol=1e-12)

"""Densities, log-determinants and the recursion's derivatives."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from spatialjax.core.densities import log_gamma_ratio
from spatialjax.core.logdet import log_determinant, split_eigenvalues
from spatialjax.core.recursion import iterate, with_growth
from tests.cases import directed


@given(st.floats(0.05, 500), st.floats(0.5, 500))
def test_log_gamma_ratio(a, h):
    value, slope = jax.jit(jax.value_and_grad(log_gamma_ratio))(a, h)
    assert_allclose(
        value, special.gammaln(a + h) - special.gammaln(a) - h * np.log(a), rtol=1e-12, atol=1e-11
    )
    assert_allclose(slope, special.digamma(a + h) - special.digamma(a) - h / a, rtol=1e-11, atol=1e-13)


def test_log_gamma_ratio_keeps_its_slope_far_out():
    """For whole h the ratio is the product of (1 + k / a) over k below h."""
    a, k = 5e5, np.arange(4)
    assert_allclose(jax.grad(log_gamma_ratio)(a, 4.0), -np.sum(k / (a * (a + k))), rtol=1e-8)


@given(st.floats(-0.999, 0.999), st.integers(0, 20))
def test_log_determinant_with_complex_eigenvalues(rho, seed):
    W = directed(7, seed)
    value, slope = jax.jit(jax.value_and_grad(log_determinant))(rho, split_eigenvalues(np.linalg.eigvals(W)))
    A = np.eye(7) - rho * W
    assert_allclose(
        [value, slope], [np.linalg.slogdet(A)[1], -np.trace(np.linalg.solve(A, W))], rtol=1e-9, atol=1e-12
    )


def step(state, shared, row):
    return jnp.tanh(shared["A"] @ state) * row["u"] + shared["count"]


@pytest.mark.parametrize("transform", [jax.jacrev, jax.hessian])
def test_the_custom_derivative_equals_that_of_a_plain_scan(transform):
    rng = np.random.default_rng(0)

    def plain(_, first, shared, dated):
        last, states = jax.lax.scan(lambda f, row: (step(f, shared, row), f), first, dated)
        return jnp.vstack([states, last])

    def through(run):
        return jax.jit(transform(lambda z: run(step, z[0], {"A": z[1], "count": 1}, {"u": z[2]}) ** 2))

    point = (rng.normal(size=2), rng.normal(size=(2, 2)), rng.normal(size=(5, 2)))
    chex.assert_trees_all_close(through(iterate)(point), through(plain)(point), rtol=1e-10, atol=1e-13)


def test_contraction_of_a_linear_map_is_its_spectral_radius():
    A = np.array([[0.5, 2.0], [0.05, 0.3]])
    logs = with_growth(lambda f, row: (A @ f, row), jnp.zeros(2), jnp.zeros(5000))[2]
    rate = np.exp(logs.mean())
    assert_allclose(rate, np.abs(np.linalg.eigvals(A)).max(), rtol=1e-3)

"""The factorisations, and the rule that none reaches LAPACK as a batch."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialjax as sj
from spatialjax.core import linalg
from tests.cases import directed

ROOTS = np.random.default_rng(0).normal(size=(2, 3, 3, 3))


def batch_ranks(function, *arguments):
    """The numbers of batch axes among the program's LAPACK calls."""
    return set(re.findall(r'num_batch_dims = "(\d+)"', jax.jit(function).lower(*arguments).as_text()))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (linalg.inverse, jnp.linalg.inv),
        (linalg.cholesky, jnp.linalg.cholesky),
        (linalg.log_abs_determinant, lambda a: jnp.linalg.slogdet(a)[1]),
        (lambda a: linalg.solve(a, a[0] ** 2), lambda a: jnp.linalg.solve(a, a[0] ** 2)),
    ],
)
def test_second_derivatives_under_nested_vmap_match_jax(ours, theirs):
    def through(function):
        return jax.vmap(jax.vmap(jax.hessian(lambda r: jnp.sin(function(r @ r.T + jnp.eye(3))).sum())))

    assert_allclose(jax.jit(through(ours))(ROOTS), jax.jit(through(theirs))(ROOTS), rtol=1e-9, atol=1e-12)
    assert batch_ranks(through(ours), ROOTS) == {"0"} != batch_ranks(through(theirs), ROOTS)


@pytest.mark.parametrize(
    "build",
    [
        lambda: sj.DistanceDecay(sj.Distances.from_coordinates(ROOTS[0].reshape(9, 3)[:4]), variance="unit"),
        lambda: sj.DistanceDecay(
            sj.Distances.from_coordinates(ROOTS[0].reshape(9, 3)[:4]), missing="marginalize"
        ),
        lambda: sj.SpatialScore(
            sj.Weights([directed(4, t % 2) for t in range(12)]), "lag", ("rho", "factor"), scaling="sqrt"
        ),
    ],
)
def test_a_batch_of_fits_holds_no_batched_factorisation(build):
    model = build()
    assert batch_ranks(jax.vmap(lambda y: model.estimate(sj.Panel.from_arrays(y))), np.ones((2, 12, 4))) == {
        "0"
    }


def test_a_users_own_factorisation_is_not_batched_over_dates():
    def density(p, y, x):
        A = jnp.eye(4) - p["rho"] * directed(4)
        return jnp.linalg.slogdet(A)[1] - jnp.sum((A @ y) ** 2) / 2

    model = sj.ScoreModel(density, {"rho": sj.Interval(0.0)}, "rho")
    params = {"rho_level": 0.1, "rho_gain": 0.01, "rho_persistence": 0.9}
    assert batch_ranks(jax.grad(model.loglik), params, sj.Panel.from_arrays(np.ones((12, 4)))) == {"0"}


@pytest.mark.parametrize(("count", "size"), [(1, 2), (5000, 4), (100, 28), (3, 29)])
def test_definite_inverses_equal_numpy(count, size):
    roots = np.random.default_rng(0).normal(size=(count + 1, size, size + 3))
    matrices = roots @ roots.swapaxes(1, 2)
    # Two negative eigenvalues leave the determinant positive.
    matrices[-1] = np.diag(np.where(np.arange(size) < 2, -1.0, 1.0))
    inverses, volumes = jax.jit(linalg.definite_inverses)(matrices)
    assert np.isnan(volumes[-1])
    assert_allclose(inverses[:-1], np.linalg.inv(matrices[:-1]), rtol=1e-9, atol=1e-11)
    assert_allclose(volumes[:-1], np.linalg.slogdet(matrices[:-1])[1], atol=1e-10)


@pytest.mark.parametrize("size", [2, 4, 6])
def test_swept_inverses_keep_their_digits_at_any_scale(size):
    rng = np.random.default_rng(0)
    factors, scales = rng.normal(size=(9, size, 20)), 10 ** rng.uniform(-4, 4, (9, size))
    plain, products = factors @ factors.mT, scales[:, :, None] * scales[:, None, :]
    inverses, volumes = jax.jit(linalg.definite_inverses)(plain * products)
    np.testing.assert_allclose(inverses * products, np.linalg.inv(plain), atol=1e-14)
    np.testing.assert_allclose(volumes, np.linalg.slogdet(plain * products)[1], atol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 9, 16])
def test_small_systems_are_solved_with_pivoting_and_without_lapack(size):
    rng = np.random.default_rng(size)
    matrices, rights = rng.normal(size=(5, size, size)), rng.normal(size=(5, size))
    # Without an exchange of rows, the first step would divide by zero or lose all digits.
    matrices[:2, 0, 0] *= [0, 1e-18] if size > 1 else 1
    matrices[-1] = 0
    solve = jax.jit(jax.vmap(linalg.solve)).lower(matrices, rights).compile()
    solutions = solve(matrices, rights)
    assert_allclose(solutions[:-1], np.linalg.solve(matrices[:-1], rights[:-1, :, None])[..., 0], rtol=1e-10)
    assert not np.isfinite(solutions[-1]).any()
    assert "lapack" not in solve.as_text()

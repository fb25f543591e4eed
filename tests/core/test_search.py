"""The optimiser on problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spatialjax.core.climb import Box
from spatialjax.core.search import Stage, maximize
from spatialjax.core.status import Code

INF = np.inf
LOSSES = {
    "rosenbrock": lambda x, y: 100 * (y - x**2) ** 2 + (1 - x) ** 2,
    "badly scaled": lambda x, y: (1e6 * x - 1) ** 2 + (1e-6 * y - 1) ** 2 + 0.5 * (x * y - 1) ** 2,
    "saddle": lambda x, y: (x**2 - 1) ** 2 + y**2,
    "two wells": lambda x, y: (x**2 - 1) ** 2 + 0.3 * x + y**2,
    "ridge": lambda x, y: (x + y - 1) ** 2,
    "unbounded": lambda x, y: x**2 - y,
    "barrier": lambda x, y: x - jnp.log(x) + y**2,
}


@jax.jit
def _search(which, starts, refuge, lower):
    free = jnp.ones(2, dtype=bool)
    box = Box(lower, jnp.full(2, INF), jnp.full(2, INF), jnp.full(2, -1))
    return maximize(
        lambda z: -jax.lax.switch(which, list(LOSSES.values()), z[0], z[1])[None],
        lambda k, anchor: Stage(starts[k], refuge, free, free, k >= 0),
        2,
        starts[0],
        free,
        box,
        dates=1,
        tolerance=1e-4,
        budget=200,
    )


def search(name, start, second=None, refuge=None, lower=(-INF, -INF)):
    arrays = ([start, second or start], refuge or start, lower)
    return _search(list(LOSSES).index(name), *(np.array(array, dtype=float) for array in arrays))


@pytest.mark.parametrize(
    ("name", "options", "optimum"),
    [
        ("rosenbrock", {"start": (-1.2, 1)}, (1, 1)),
        ("badly scaled", {"start": (0, 0)}, (1e-6, 1e6)),
        ("saddle", {"start": (0, 0)}, (1, 0)),
        ("barrier", {"start": (-5, 1), "refuge": (3, 1)}, (1, 0)),
    ],
)
def test_finds_and_certifies_the_optimum(name, options, optimum):
    found = search(name, **options)
    assert found.certificate.code == Code.OK
    error = np.abs(found.point) - np.array(optimum)
    assert error @ found.derivatives.hessian @ error < 1e-12, "within a millionth of a standard error"


def test_stops_exactly_on_a_limit():
    found = search("rosenbrock", (3, 3), lower=(1.5, -INF))
    assert found.certificate.code == Code.OK
    assert found.certificate.on_bound.tolist() == [True, False]
    assert found.point[0] == 1.5
    assert_allclose(found.point[1], 2.25)


@pytest.mark.parametrize("sign", [1, -1])
def test_keeps_the_better_of_two_maxima(sign):
    assert_allclose(search("two wells", (sign, 1), (-sign, 1)).point[0], np.roots([4, 0, -4, 0.3]).min())


@pytest.mark.parametrize(
    ("name", "start", "code"),
    [
        ("ridge", (0, 0), Code.NOT_CONCAVE),
        ("unbounded", (1, 1), Code.NOT_STATIONARY),
        ("barrier", (-1, 0), Code.NOT_FINITE),
    ],
)
def test_refuses_to_certify(name, start, code):
    assert search(name, start).certificate.code == code

"""The search on problems with known answers, under both drivers and with its starts side by side."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialjax as sj
from spatialjax.core import xla
from spatialjax.core.status import Code
from spatialjax.estimation.likelihood import Likelihood, Plan, Start
from spatialjax.estimation.solution import solve
from spatialjax.estimation.space import Request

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


class Problem(Likelihood):
    which: int
    starts: np.ndarray
    fallback: np.ndarray

    precision = 1e-6

    def dates(self):
        return 1

    def declare(self):
        return {"z": sj.Real(np.zeros(2))}

    def padded(self):
        return self

    def tolerance(self):
        return 1e-4

    def log_densities(self, space, point):
        return -jax.lax.switch(self.which, list(LOSSES.values()), *space.params(point)["z"])[None]

    def plan(self, space, request, objective):
        def start(k, anchor):
            return Start(self.starts[k], self.fallback, space.free, space.free, k == 1)

        return Plan(self.starts[0], start, 2)


@pytest.fixture(params=["host", "traced", "side by side"], scope="module")
def search(request):
    def run(name, start, second=None, fallback=None, lower=(-INF, -INF)):
        arrays = (np.array(array, dtype=float) for array in ([start, second or start], fallback or start))
        options = Request.default(2)._replace(bounds=np.array([lower, (INF, INF)]), max_iterations=200)
        return solve(Problem(list(LOSSES).index(name), *arrays), options, traced=request.param != "host")

    with xla.as_accelerator() if request.param == "side by side" else contextlib.nullcontext():
        yield run


@pytest.mark.parametrize(
    ("name", "options", "optimum"),
    [
        ("rosenbrock", {"start": (-1.2, 1)}, (1, 1)),
        ("badly scaled", {"start": (0, 0)}, (1e-6, 1e6)),
        ("saddle", {"start": (0, 0)}, (1, 0)),
        ("barrier", {"start": (-5, 1), "fallback": (3, 1)}, (1, 0)),
    ],
)
def test_finds_and_certifies_the_optimum(search, name, options, optimum):
    found = search(name, **options)
    assert found.status.code == Code.OK
    error = np.abs(found.point) - np.array(optimum)
    assert error @ found.hessian @ error < 1e-12, "within a millionth of a standard error"


def test_stops_exactly_on_a_limit(search):
    found = search("rosenbrock", (3, 3), lower=(1.5, -INF))
    assert found.status.code == Code.OK
    assert found.status.on_bound["z"].tolist() == [True, False]
    assert found.point[0] == 1.5
    assert_allclose(found.point[1], 2.25)


@pytest.mark.parametrize("sign", [1, -1])
def test_keeps_the_better_of_two_maxima(search, sign):
    found, roots = search("two wells", (sign, 1), (-sign, 1)), np.roots([4, 0, -4, 0.3])
    assert_allclose(found.point[0], roots.min())
    assert_allclose(found.rival.params["z"][0], roots.max(), rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "start", "code"),
    [
        ("ridge", (0, 0), Code.NOT_CONCAVE),
        ("unbounded", (1, 1), Code.NOT_STATIONARY),
        ("barrier", (-1, 0), Code.NOT_FINITE),
    ],
)
def test_refuses_to_certify(search, name, start, code):
    assert search(name, start).status.code == code

"""The Lagrangian's derivatives against those of the filter itself."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialjax as sj
from spatialjax.estimation.likelihood import differentiate
from spatialjax.estimation.space import Request
from spatialjax.score import filtering, hessian
from spatialjax.score.likelihood import ScoreLikelihood


@pytest.mark.parametrize(
    "options",
    [{"dynamic": ("rho", "sigma2"), "errors": "t"}, {"dynamic": ("beta", "factor"), "scaling": "sqrt"}],
)
def test_the_lagrangian_has_the_value_scores_and_hessian_of_the_filter(options):
    rng = np.random.default_rng(0)
    model = sj.SpatialScore(sj.Weights(rng.random((3, 3)) * (1 - np.eye(3))), **options)
    system = model._system(
        model.prepare(sj.Panel.from_arrays(rng.normal(size=(25, 3)), rng.normal(size=(25, 3, 2))))
    )
    size = system.layout().size
    point, to_params = (
        rng.uniform(0.05, 0.3, size),
        ScoreLikelihood(system).space(Request.default(size)).params,
    )

    @jax.jit
    def both(at):
        columns = np.ones(size, dtype=bool)
        plain = differentiate(lambda x: filtering.contributions(system, to_params(x)), at, columns, 25)
        return plain, differentiate(hessian.lagrangian(system, to_params, at), at, columns, 25, once=True)

    assert hessian.suits(system)
    for plain, ours in zip(*both(point), strict=True):
        assert_allclose(ours, plain, rtol=1e-9, atol=1e-10)

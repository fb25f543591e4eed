"""Bad input to a model is named, before anything is compiled."""

import jax
import numpy as np
import pytest

import spatialjax as sj
from tests.cases import directed, regression_values, regressors, with_dynamics

N, T = 4, 30
X, Y = regressors(T, N), np.random.default_rng(9).normal(size=(T, N))
WEIGHTS = sj.Weights(directed(N), units=list("abcd"))
MODEL = sj.SpatialScore(WEIGHTS)
PARAMS = with_dynamics(regression_values(N), ("rho",))


def panel(y=Y, x=X, units="abcd"):
    return sj.Panel.from_arrays(y, x, units=list(units), times=range(1990, 1990 + len(y)))


def changed(array, where, value):
    array = array.copy()
    array[where] = value
    return array


def third(values):
    return panel(x=changed(X, (..., 2), values))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.fit(panel(changed(Y, (3, 1), np.nan))), "unit 'b' at date 1993.*marginalize"),
        (lambda: MODEL.fit(panel(changed(Y, (..., 2), 1.0))), "constant over time for 'c'"),
        (lambda: MODEL.fit(panel(units="abce")), "Only in the panel: 'e'. Only in the weights: 'd'"),
        (lambda: MODEL.fit(sj.Panel.from_arrays(Y.T)), "30 units and the weights have 4"),
        (lambda: MODEL.fit(panel()[:5]), "Too few dates: the panel has 5"),
        (lambda: MODEL.fit(third(2 * X[..., 0] + 1)), "'x3' is collinear with 'x1', given"),
        (lambda: MODEL.fit(third(0.3)), "'x3' is collinear with the intercept"),
        (lambda: MODEL.fit(third(0.0)), "'x3' is zero everywhere"),
        (lambda: MODEL.fit(third(Y)), "explain y exactly"),
        (lambda: MODEL.estimate(third(X[..., 1])), "'x3' is collinear with 'x2'"),
        (lambda: sj.SpatialScore(WEIGHTS, intercept="unit").fit(third(np.arange(N))), "unit intercepts"),
        (
            lambda: sj.SpatialScore(WEIGHTS, "durbin").fit(third(X[..., 0] @ WEIGHTS.matrix.T)),
            "'W x1' is collinear with 'x3'",
        ),
        (lambda: MODEL.fit(Y), "Expected a Panel"),
        (lambda: MODEL.fit(panel(), covariance="sandwhich"), "Did you mean 'sandwich'"),
        (lambda: MODEL.fit(panel(), fixed={"rho_gian": 0}), "Did you mean 'rho_gain'"),
        (lambda: MODEL.fit(panel(), fixed={"beta": {"x9": 0}}), "entry of beta 'x9'"),
        (lambda: MODEL.fit(panel(), fixed={"sigma2": np.nan}), "positive and finite"),
        (lambda: MODEL.fit(panel(), start={"rho": 0.5}), "'rho' is dynamic"),
        (lambda: MODEL.fit(panel(), start={"rho_persistence": 1.5}), "between -1 and 1"),
        (lambda: MODEL.fit(panel(), starts=0), "from 1 to 12"),
        (lambda: MODEL.loglik(PARAMS | {"sigma2": -1.0}, panel()), "positive"),
        (lambda: MODEL.loglik(PARAMS | {"beta": np.ones(2)}, panel()), r"shape \(3,\), not \(2,\)"),
        (lambda: MODEL.loglik(PARAMS | {"nu": 5.0}, panel()), "'nu'"),
        (lambda: MODEL.loglik({"sigma2": 1.0}, panel()), "lacks 'rho_level'"),
        (lambda: MODEL.filter(PARAMS, panel(), state={"rho": np.ones(2)}), "state must be"),
        (lambda: MODEL.simulate(PARAMS, 0, T, X=X), "JAX key"),
        (lambda: sj.SpatialScore(WEIGHTS, form="durban"), "Did you mean 'durbin'"),
        (lambda: sj.SpatialScore(WEIGHTS, errors="student"), "Choose from 'normal', 't'"),
        (lambda: sj.SpatialScore(WEIGHTS, scaling="sqr"), "Did you mean 'sqrt'"),
        (lambda: sj.SpatialScore(WEIGHTS, dynamic=("roh",)), "Did you mean 'rho'"),
        (lambda: sj.SpatialScore(WEIGHTS, dynamic="beta").fit(panel(x=None)), "no regressor"),
        (lambda: sj.SpatialScore(WEIGHTS, "none"), "has no rho"),
        (lambda: sj.SpatialScore(WEIGHTS, varying="x1"), "to `dynamic`"),
        (
            lambda: sj.SpatialScore(WEIGHTS, "durbin", "theta", varying="x2").fit(panel()),
            "Choose from 'x1', 'x3'",
        ),
        (
            lambda: sj.SpatialScore(WEIGHTS, intercept="unit", missing="marginalize").fit(
                panel(changed(Y, (..., 0), np.nan))
            ),
            "every date for 'a'",
        ),
        (lambda: MODEL.evaluate(panel(), window=30), "leave no target"),
        (lambda: sj.SpatialScore(directed(N)), "sj.Weights"),
        (lambda: sj.SpatialScore(sj.Weights(2 * directed(N), "none"), radius=1.0), "spectral radius 2"),
        (lambda: sj.SpatialScore(sj.Weights([directed(N)] * 3)).fit(panel()), "3 matrices, but there are 30"),
    ],
)
def test_refused_before_compiling(call, message, compilations):
    with pytest.raises(sj.InputError, match=message):
        call()
    assert not compilations


def test_the_pure_layer_refuses_float32():
    with jax.enable_x64(False), pytest.raises(sj.PrecisionError, match="jax_enable_x64"):
        MODEL.loglik(PARAMS, panel())

"""Models print as the call that made them."""

import jax
import numpy as np
import pytest

import spatialjax as sj
from spatialjax.core import printing


class Model:
    def __init__(self, data, order=1, errors="normal"):
        self.data, self.order, self.heavy = data, order, errors == "t"


def test_a_call_shows_required_arguments_and_changed_options():
    assert printing.call(Model("y"), {"errors": "normal"}) == "Model('y')"
    assert printing.call(Model("y", 2, "t"), {"errors": "t"}) == "Model('y', order=2, errors='t')"


def test_a_call_admits_that_an_option_is_unknown():
    assert printing.call(Model("y", errors="t")) == "Model('y', ...)"


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (np.array([0.5, 1.0]), "[0.5, 1.0]"),
        (np.eye(48), "<48 x 48 matrix>"),
        ([0.1] * 20, "<20 values>"),
        ({"a": len}, "{'a': len}"),
        (sj.Normal(lambda p, x: (0, 1)), "Normal(moments=<lambda>)"),
    ],
)
def test_values_are_short(value, text):
    assert printing.brief(value) == text


def test_a_traced_value_is_shown_by_its_shape():
    shown = []
    jax.eval_shape(lambda value: shown.append(printing.brief(value)), np.zeros(2))
    assert shown == ["<2 values>"]


@pytest.mark.parametrize(
    "call",
    [
        "SpatialScore(W)",
        "SpatialScore(W, form='durbin', dynamic=(), errors='t', intercept='both')",
        "SpatialScore(W, radius=2.0, orders={'rho': (2, 1)})",
        "LatentSpatial(W, errors='t')",
        "DistanceDecay(D, normalize='row', errors='t')",
        "GJRGarch(asymmetric=False, mean='ar', errors='t', lags=2)",
        "SpatialDCC(distances=D, marginals=GJRGarch(errors='t'), dynamics='spatial', target='factor')",
        "DynamicNetwork(observation='regression', order=2, method=ExtendedKalman())",
        "BayesianWeights(prior=BetaBinomial(), form='durbin')",
    ],
)
def test_every_model_prints_as_its_call(call, income):
    W, D = income[1], sj.Distances.from_coordinates([[0, 0], [0, 1], [2, 0], [3, 3]])
    model = eval(call, vars(sj) | {"W": W, "D": D})
    assert repr(model).replace(repr(W), "W").replace(repr(D), "D") == call

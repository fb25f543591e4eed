"""`ParameterSpace`: links, the simplex, fixed values and bounds."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatialjax as sj
from spatialjax.estimation.arguments import Options, Parameters
from spatialjax.estimation.parameters import Parameter
from spatialjax.estimation.simplex import Simplex
from spatialjax.estimation.space import ParameterSpace
from spatialjax.volatility.likelihood import SeriesLikelihood
from spatialjax.volatility.marginals import Volatility
from tests.dense import differences

GJR = SeriesLikelihood.of(Volatility("gjr", True, True), np.array([1.0, -2.0, 4.0]), np.zeros((3, 0)), 3)
SHARE = Parameter(0.0, 0.0, 1.0, closed=True)
DCC = dict.fromkeys(("alpha", "beta", "gamma"), SHARE)
MIXED = {"rho": sj.Interval(0.0), "beta": sj.Real(np.zeros(2)), "sigma2": sj.Positive()}
ROLES = st.tuples(*[st.sampled_from(["pooled", "fixed", "bounded"])] * 3)
UNIT = st.floats(0.05, 0.95)


def request(declared, **options):
    return Parameters(declared, lambda *_: pd.Index(["a", "b"])).request(Options(**options), 1)


def with_roles(declared, params, roles):
    roles = dict(zip(("alpha", "beta", "gamma"), roles, strict=True))
    fixed = {name: params[name] for name, role in roles.items() if role == "fixed"}
    bounds = {name: (None, params[name] + 0.001) for name, role in roles.items() if role == "bounded"}
    return request(declared, fixed=fixed, bounds=bounds)


def check_round_trip(space, params):
    point, layout = space.point(params), space.layout
    assert_allclose(layout.flatten(space.params(point), np), layout.flatten(params, np), atol=1e-12)
    slopes = differences(lambda at: layout.flatten(space.params(at), np), point)
    assert_allclose(space.jacobian(point), slopes, rtol=1e-4, atol=1e-6)


@settings(max_examples=100)
@given(ROLES, UNIT, UNIT, UNIT)
def test_dcc_coefficients_come_back_whichever_are_fixed_or_bounded(roles, memory, weight, share):
    shocks = weight * (1 - memory)
    params = {"alpha": memory, "beta": shocks * (1 - share), "gamma": shocks * share}
    simplex = Simplex("alpha", ("beta", "gamma"))
    check_round_trip(ParameterSpace.of(DCC, with_roles(DCC, params, roles), {}, simplex), params)


@settings(max_examples=100)
@given(ROLES, UNIT, UNIT, UNIT.filter(lambda share: abs(share - 0.5) > 0.05))
def test_gjr_coefficients_come_back_and_the_box_is_the_admissible_set(roles, beta, weight, share):
    shocks = weight * (1 - beta)
    params = {"mu": 0.3, "omega": 0.2, "beta": beta, "nu": 6.0}
    params |= {"alpha": 2 * shocks * share, "gamma": 2 * shocks * (1 - 2 * share)}
    space = GJR.space(with_roles(GJR.declare(), params, roles))
    check_round_trip(space, params)
    pooled = space.pooled & space.layout.mask("alpha", "beta", "gamma")
    for corner in (space.box.lower, space.box.upper):
        p = space.params(np.where(pooled, corner, space.point(params)))
        assert all(GJR.volatility.conditions(p).values())
    if pooled.any():
        assert_allclose(p["alpha"] + p["gamma"] / 2 + p["beta"], 1, atol=1e-8)


def test_numpy_and_traced_arrays_give_the_same():
    space = GJR.space(request(GJR.declare(), fixed={"gamma": -0.02}))
    point = np.array([0.1, -0.2, 0.4, -0.02, 1.5, 0.2])
    params, jacobian = jax.jit(lambda space, at: (space.params(at), space.jacobian(at)))(space, point)
    assert_allclose(space.layout.flatten(params), space.layout.flatten(space.params(point), np), rtol=1e-14)
    assert_allclose(jacobian, space.jacobian(point), atol=1e-14)


def test_bounds_are_in_natural_units_and_none_keeps_the_default():
    bounds = {"rho": (0, 1), "beta": {"b": (None, 2)}, "sigma2": (0.5, None)}
    lower, upper = ParameterSpace.of(MIXED, request(MIXED, bounds=bounds), {}).box[:2]
    assert_allclose(lower, [0, -np.inf, -np.inf, np.log(0.5)])
    assert_allclose(upper, [np.arctanh(1 - 1e-6), np.inf, 2, np.inf])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1)]}, "bounds must be a dict"),
        ({"bounds": {"roh": (0, 1)}}, "Did you mean 'rho'"),
        ({"bounds": {"rho": 0.5}}, r"must be a pair \(low, high\)"),
        ({"bounds": {"rho": ("a", 1)}}, "real numbers"),
        ({"bounds": {"rho": (0, 2)}}, "strictly between -1 and 1"),
        ({"bounds": {"sigma2": (-1, None)}}, "positive and finite"),
        ({"bounds": {"rho": (0.5, 0.5)}}, "use fixed="),
        ({"bounds": {"rho": (0.5, 0.2)}}, "low < high"),
        ({"bounds": {"beta": {"c": (0, 1)}}}, "entry of beta 'c'"),
        ({"bounds": {"rho": (0, 0.5)}, "fixed": {"rho": 0.7}}, "'rho' is outside its bounds"),
    ],
)
def test_bad_bounds_are_refused(options, message):
    with pytest.raises(sj.InputError, match=message):
        request(MIXED, **options)


def test_a_start_outside_the_range_of_the_search_is_not_moved_in_silence():
    with pytest.warns(sj.BoundWarning, match=r"start of 'beta\[a\]' is outside"):
        request(MIXED, start={"beta": [-1.0, 1.0]}, bounds={"beta": (0, None)})

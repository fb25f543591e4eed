"""The search from the host: its Hessian, its progress, and Ctrl-C."""

import os
import signal
import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialjax as sj
from spatialjax.core import progress
from spatialjax.estimation import drivers

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 3, 2))
Y = X @ [1.0, -0.5] + RNG.normal(size=(60, 3))
REGRESSION = sj.ScoreModel(
    sj.Normal(lambda p, x: (p["a"] + x @ p["b"], p["sigma2"])),
    {"b": sj.Real(np.zeros(2)), "a": sj.Real(), "sigma2": sj.Positive()},
)


@pytest.fixture
def exact_calls(monkeypatch):
    calls, original = [], drivers._second_derivatives
    monkeypatch.setattr(drivers, "_second_derivatives", lambda *given: calls.append(1) or original(*given))
    return calls


def least_squares(y, x):
    """The slopes and their errors from the inverse Hessian, in closed form."""
    design, y = (x - x.mean(axis=(0, 1))).reshape(-1, 2), (y - y.mean()).ravel()
    slopes, squares = np.linalg.lstsq(design, y)[:2]
    return slopes, np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / len(y))


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
def test_differences_give_the_exact_errors_in_any_units(unit, exact_calls):
    fit = REGRESSION.fit(sj.Panel.from_arrays(Y, X * unit), covariance="hessian")
    assert_allclose([fit.params["b"], fit.std_errors["b"]], least_squares(Y, X * unit), rtol=1e-7)
    assert not exact_calls


def test_a_nearly_singular_hessian_is_taken_exactly(exact_calls):
    x = np.stack([X[..., 0], X[..., 0] + 1e-4 * X[..., 1]], axis=2)
    fit = REGRESSION.fit(sj.Panel.from_arrays(Y, x), covariance="hessian")
    assert_allclose([fit.params["b"], fit.std_errors["b"]], least_squares(Y, x), rtol=1e-6)
    assert exact_calls


@pytest.mark.parametrize("offset", [1e3, 1e6])
def test_regressors_far_from_zero_in_a_users_density(offset):
    panel = sj.Panel.from_arrays(Y, X + offset)
    fit = REGRESSION.fit(panel, covariance="hessian")
    assert fit.converged
    assert_allclose([fit.params["b"], fit.std_errors["b"]], least_squares(Y, X), rtol=1e-5)


def test_a_kink_is_not_taken_for_curvature():
    """At the median the Laplace likelihood has a corner, where differences would give a tiny error."""
    model = sj.ScoreModel(lambda p, y, x: -jnp.abs(y - p["median"]).sum(), {"median": sj.Real()})
    with pytest.warns(sj.SpatialJaxWarning) as caught:
        fit = model.fit(sj.Panel.from_arrays(Y[:59]))
    assert not fit.converged and sj.ConvergenceWarning in [one.category for one in caught]


def test_only_a_long_fit_shows_progress(capsys, monkeypatch):
    panel = sj.Panel.from_arrays(Y, X)
    REGRESSION.fit(panel)
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    REGRESSION.fit(panel, progress=False)
    assert not capsys.readouterr().err
    REGRESSION.fit(panel, progress=True)
    assert "Fitting" in capsys.readouterr().err


def test_ctrl_c_ends_a_fit_and_leaves_the_model_usable(monkeypatch):
    panel, evaluations = sj.Panel.from_arrays(Y, X), []
    expected = REGRESSION.fit(panel).loglik

    def interrupt():
        evaluations.append(threading.current_thread())
        if len(evaluations) == 3:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(1)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(progress, "count_evaluation", interrupt)
        REGRESSION.fit(panel)
    assert evaluations == [threading.main_thread()] * 3
    assert REGRESSION.fit(panel).loglik == expected

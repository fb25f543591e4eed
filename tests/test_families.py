"""What the shared engine gives to every family: `fixed`, `bounds`, errors, resuming and simulating."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import spatialjax as sj
from tests import test_released as released

pytestmark = pytest.mark.filterwarnings("ignore::spatialjax.BoundWarning")

DISTANCES, WEIGHTS, SPATIAL = released.spatial_data()
POINTS = sj.Distances.from_coordinates([[0, 0], [0, 1], [2, 0], [3, 3]])
# A model, its data, and a parameter with a value above its estimate.
FAMILIES = {
    "score": (sj.SpatialScore(WEIGHTS), SPATIAL, "rho_gain", 0.05),
    "garch": (sj.GJRGarch(), released.returns(), "beta", 0.97),
    "dcc": (sj.SpatialDCC(POINTS), released.returns(), "gamma", 0.05),
    "network": (sj.DynamicNetwork("regression"), released.network_data(), "state_sd", 0.08),
}
each_family = pytest.mark.parametrize("family", FAMILIES)


@functools.cache
def fitted(family):
    return FAMILIES[family][0].fit(FAMILIES[family][1], covariance="sandwich")


@each_family
def test_a_binding_bound_gives_the_fit_with_that_value_fixed(family, compilations):
    model, panel, name, value = FAMILIES[family]
    assert np.all(fitted(family).params[name] < value)
    compilations.clear()
    fixed, bounded = model.fit(panel, fixed={name: value}), model.fit(panel, bounds={name: (value, None)})
    assert not compilations
    assert fixed.converged and bounded.converged and fixed.loglik < fitted(family).loglik
    assert np.all(fixed.params[name] == value) and fixed.nparams == bounded.nparams - np.size(
        fixed.params[name]
    )
    assert sum(row.startswith(name) for row in bounded.on_bound) == np.size(fixed.params[name])
    assert_allclose(bounded.table().iloc[:, :2], fixed.table().iloc[:, :2], rtol=1e-3, atol=1e-5)
    assert_allclose(model.loglik(fixed.params, panel), fixed.loglik, rtol=1e-10)


@each_family
def test_a_bound_that_does_not_bind_changes_nothing(family):
    model, panel, name, value = FAMILIES[family]
    bounded, plain = model.fit(panel, bounds={name: (None, value)}, covariance="sandwich"), fitted(family)
    assert_allclose(bounded.table().iloc[:, :2], plain.table().iloc[:, :2], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("fixed", [{"alpha": 0.12}, {"gamma": -0.03}, {"omega": 0.1, "mu": 0.0}], ids=str)
def test_scipy_cannot_improve_on_garch_with_fixed_values(fixed):
    model, panel = sj.GJRGarch(), sj.Panel.from_arrays(released.returns().y[:, :1])
    fit = model.fit(panel, fixed=fixed)
    start = {"mu": 0.0, "omega": 0.1, "alpha": 0.1, "gamma": 0.02, "beta": 0.75}
    names = [name for name in start if name not in fixed]

    def loss(values):
        try:
            return -float(model.loglik(dict(zip(names, values, strict=True)) | fixed, panel))
        except sj.InputError:
            return np.inf

    best = optimize.minimize(loss, [start[name] for name in names], method="Nelder-Mead")
    assert fit.converged and -1e-6 < fit.loglik + best.fun < 1e-2


def test_part_of_a_vector_is_fixed_by_label():
    garch = sj.GJRGarch().fit(released.returns(), fixed={"gamma": {2: 0.0}})
    assert garch.params["gamma"][2] == 0 and garch.nparams == 19
    assert_allclose(
        garch.by_unit().iloc[0, :6].astype(float), fitted("garch").by_unit().iloc[0, :6].astype(float)
    )
    dcc = FAMILIES["dcc"][0].fit(released.returns(), fixed={"c": {0: -0.5}})
    assert dcc.converged and dcc.params["c"][0] == -0.5 and dcc.nparams == fitted("dcc").nparams - 1


@each_family
def test_the_compiled_search_gives_the_estimates_and_exact_errors_of_fit(family):
    (model, panel, *_), fit = FAMILIES[family], fitted(family)
    params, status = model.estimate(panel, std_errors=True)
    assert status.converged
    assert_allclose(status.loglik, fit.loglik, rtol=1e-10)
    for name, value in fit.params.items():
        assert_allclose(params[name], value, rtol=1e-5, atol=1e-7, err_msg=name)
        assert_allclose(status.std_errors[name], fit.std_errors[name], rtol=1e-4, err_msg=name)


@each_family
def test_one_more_date_compiles_nothing(family, compilations):
    model, panel, *_ = FAMILIES[family]

    def day(dates):
        fit = model.fit(panel[:dates]).append(panel[dates : dates + 1])
        if family == "score":
            (
                fit.bands(draws=50),
                fit.impacts(level=0.9, draws=50),
                fit.forecast(2, np.ones((2, 6, 2)), draws=50),
            )
            model.evaluate(panel[: dates + 3], dates, refit=1, expanding=True)
        elif family != "network":
            fit.forecast(1)
        return fit

    # These lengths all lie in one of the ranges that share compiled code.
    day(len(panel.times) - 7)
    compilations.clear()
    fit = day(len(panel.times) - 6)
    assert not compilations
    if family in ("score", "network"):
        assert_allclose(fit.log_scores, model.filter(fit.params, fit.panel).contributions, rtol=1e-10)


@each_family
def test_a_fit_simulates_panels_like_its_data(family):
    fit = fitted(family)
    panel, paths = fit.simulate(0)
    assert panel.y.shape == fit.panel.y.shape and panel.units.equals(fit.panel.units)
    assert 0.5 < np.median(np.abs(panel.y)) / np.median(np.abs(fit.panel.y)) < 2
    assert np.array_equal(fit.simulate(jax.random.key(0))[0].y, panel.y)
    assert len(fit.simulate(1, 20)[0].times) == 20
    if family == "score":
        assert_allclose(fit.model.filter(fit.params, panel).paths["rho"], paths["rho"], rtol=1e-9)
        with pytest.raises(sj.InputError, match="regressors end after 300 dates"):
            fit.simulate(0, 301)


@pytest.mark.parametrize("family", ["garch", "dcc", "engle"])
def test_a_resumed_filter_of_returns_is_the_fit_appended(family):
    panel = released.returns()
    model = sj.SpatialDCC(dynamics="engle") if family == "engle" else FAMILIES[family][0]
    fit = model.fit(panel[:897])
    whole, state = fit.append(panel[897:]), model.filter(fit.params, panel[:897]).state
    for rows in (slice(897, 899), slice(899, 900)):
        output = model.filter(fit.params, panel[rows], state=state)
        state = output.state
        assert_allclose(output.contributions, whole.log_scores.iloc[rows], rtol=1e-10)
        assert output.paths.keys() == whole.paths.keys()
        for name, path in output.paths.items():
            assert_allclose(
                path, whole.paths[name].to_numpy().reshape(900, *path.shape[1:])[rows], atol=1e-10
            )
    with pytest.raises(sj.InputError, match="state must be"):
        model.filter(fit.params, panel[897:], state={"sigma2": 1.0})


@pytest.mark.parametrize(
    "options",
    [
        {"observation": "sar", "own_lags": True},
        {"order": 1, "own_lags": True},
        {"order": 2, "symmetric": True},
    ],
    ids=str,
)
def test_a_resumed_network_filter_equals_one_run(options):
    y = np.array(released.network_data().y[:60])
    y[[40, 44, 45], [0, 1, 1]] = np.nan
    model, panel = sj.DynamicNetwork(smooth=False, **options), sj.Panel.from_arrays(y)
    params = {"initial_mean": 0.1, "initial_sd": 0.1, "state_sd": 0.02, "sigma2": 1.0}
    whole, state = model.filter(params, panel), None
    for rows in (slice(30), slice(30, 45), slice(45, 60)):
        output = model.filter(params, panel[rows], state=state)
        state = output.state
        assert_allclose(output.contributions, whole.contributions[rows], rtol=1e-9)
        assert_allclose(output.paths["W"], whole.paths["W"][rows], atol=1e-10)


def test_a_resumed_ensemble_keeps_its_members_and_the_standardisation():
    panel = sj.Panel.from_arrays(5 + 3 * released.network_data().y[:60])
    params = {"initial_mean": 0.1, "initial_sd": 0.1, "state_sd": 0.02, "sigma2": 1.0}
    exact, ensemble = (
        sj.DynamicNetwork(order=1, method=method, standardize=True, smooth=False)
        for method in (sj.Kalman(), sj.EnsembleKalman(20_000))
    )
    key = jax.random.key(0)
    later = ensemble.filter(
        params, panel[30:], key=key, state=ensemble.filter(params, panel[:30], key=key).state
    )
    expected = exact.fit(panel[:30], fixed=params).append(panel[30:])
    assert_allclose(later.paths["W"], expected.paths["W"].to_numpy().reshape(60, 3, 3)[30:], atol=0.01)

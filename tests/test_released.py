"""A fit of each family gives the numbers of release 539192c.

`released.json` holds what `numbers` returned under that release, and never changes. The data come from
NumPy's generator or from a package, so no code of ours is behind them.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialjax as sj

FILE = Path(__file__).with_name("released.json")


def spatial_data():
    """Six points, and a panel whose dependence and reach both move slowly."""
    rng, dates = np.random.default_rng(0), np.arange(300)
    distances = sj.Distances.from_coordinates(rng.uniform(0, 4, (6, 2)))
    kernels = np.exp(-np.exp(0.8 * np.sin(dates / 25))[:, None, None] * distances.matrix) * (1 - np.eye(6))
    W, x = kernels / kernels.sum(axis=2, keepdims=True), rng.normal(size=(300, 6, 2))
    rho = 0.5 + 0.25 * np.sin(dates / 15)
    right = 0.3 + x @ [1.0, -0.5] + rng.normal(size=(300, 6))
    y = np.linalg.solve(np.eye(6) - rho[:, None, None] * W, right[..., None])[..., 0]
    return distances, sj.Weights(W[0]), sj.Panel.from_arrays(y, x)


def returns():
    """Four series with GJR variances and a common factor whose loading moves."""
    rng, y, variances = np.random.default_rng(0), np.zeros((900, 4)), np.ones(4)
    for t in range(900):
        share = 0.45 + 0.35 * np.sin(t / 40)
        y[t] = np.sqrt(variances) * (np.sqrt(share) * rng.normal() + np.sqrt(1 - share) * rng.normal(size=4))
        variances = 0.05 + (0.07 + 0.08 * (y[t] < 0)) * y[t] ** 2 + 0.84 * variances
    return sj.Panel.from_arrays(y)


def network_data():
    rng = np.random.default_rng(0)
    W = (0.15 + 0.15 * rng.normal(size=(3, 3)) + np.cumsum(0.02 * rng.normal(size=(200, 3, 3)), axis=0)) * (
        1 - np.eye(3)
    )
    return sj.Panel.from_arrays(np.linalg.solve(np.eye(3) - W, rng.normal(size=(200, 3, 1)))[..., 0])


def own_model():
    law = sj.Normal(lambda p, x: (p["mean"], p["sigma2"]))
    return sj.ScoreModel(law, {"mean": sj.Real(), "sigma2": sj.Positive()}, "sigma2", "inverse")


FITS = {
    "spatial": lambda: sj.SpatialScore(sj.examples.us_income()[1], errors="t").fit(
        sj.examples.us_income()[0]
    ),
    "static": lambda: sj.SpatialScore(spatial_data()[1], "durbin", ()).fit(spatial_data()[2]),
    "latent": lambda: sj.LatentSpatial(spatial_data()[1]).fit(spatial_data()[2]),
    "decay": lambda: sj.DistanceDecay(spatial_data()[0], normalize="row").fit(spatial_data()[2]),
    "own": lambda: own_model().fit(sj.Panel.from_arrays(returns().y[:, :1])),
    "garch": lambda: sj.GJRGarch().fit(returns()),
    "dcc": lambda: sj.SpatialDCC(sj.Distances.from_coordinates([[0, 0], [0, 1], [2, 0], [3, 3]])).fit(
        returns()
    ),
    "engle": lambda: sj.SpatialDCC(dynamics="engle").fit(returns()),
    "regression": lambda: sj.DynamicNetwork("regression").fit(network_data()),
    "sar": lambda: sj.DynamicNetwork().fit(network_data()),
}


def numbers(name):
    fit = FITS[name]()
    found = {"loglik": fit.loglik, "nparams": fit.nparams, "converged": fit.converged}
    found |= {"rows": list(fit.table().index), "estimates": fit.table()["estimate"].tolist()}
    found |= {kind: fit.table(kind)["std_error"].tolist() for kind in ("sandwich", "hessian", "opg")}
    found["paths"] = {key: np.ravel(path.iloc[-1]).tolist() for key, path in fit.paths.items()}
    if name == "spatial":
        found["paths"]["band"] = fit.bands(draws=99).lower.iloc[::10].tolist()
    return found


@pytest.mark.filterwarnings("ignore::spatialjax.BoundWarning")
@pytest.mark.parametrize("name", FITS)
def test_a_fit_gives_the_released_numbers(name):
    found, released = numbers(name), json.loads(FILE.read_text())[name]
    for key in ("nparams", "converged", "rows"):
        assert found[key] == released[key]
    assert_allclose(found["loglik"], released["loglik"], rtol=0, atol=1e-6)
    # Both searches stop within a thousandth of a standard error of the maximum.
    errors = np.nan_to_num(released["hessian"], nan=1e-9)
    assert_allclose(np.divide(found["estimates"], errors), released["estimates"] / errors, rtol=0, atol=2e-3)
    for kind in ("sandwich", "hessian", "opg"):
        assert_allclose(found[kind], released[kind], rtol=1e-3, err_msg=kind)
    assert found["paths"].keys() >= released["paths"].keys()
    for key, path in released["paths"].items():
        assert_allclose(found["paths"][key], path, rtol=1e-3, atol=1e-5, err_msg=key)

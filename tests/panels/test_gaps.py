"""Unbalanced panels, and formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import spatialjax as sj
from spatialjax.data.gaps import fitted_effects, predicted_regressors
from tests.cases import directed
from tests.panels.cases import changed, dummies, rook, simulated

W = rook(4, 4)
WEIGHTS, PANEL = sj.Weights(W), simulated(W, 30)


def without(panel, absent, regressors=True):
    return changed(
        panel, np.where(absent, np.nan, panel.y), np.where(absent[..., None] & regressors, np.nan, panel.X)
    )


LATE = (np.arange(30)[:, None] < 15) & (np.arange(16) < 4)


@pytest.mark.parametrize("intercept", ["common", "unit", "time", "both"])
@pytest.mark.parametrize("shape", [(5, 8), (8, 5)])
def test_fitted_effects_are_those_of_dummies(intercept, shape):
    rng = np.random.default_rng(0)
    values = np.where(rng.random(shape) < 0.2, np.nan, rng.normal(size=shape))
    seen, D = ~np.isnan(values).ravel(), dummies(*shape, intercept)
    assert_allclose(
        fitted_effects(values, intercept).ravel(), D @ np.linalg.lstsq(D[seen], values.ravel()[seen])[0]
    )


def stacked(W, panel, p, X, extra=0.0):
    """The mean and covariance of all of y."""
    multiplier = np.kron(np.eye(len(X)), np.linalg.inv(np.eye(len(W)) - p["rho"] * W))
    return multiplier @ (X @ p["beta"]).ravel(), multiplier @ (
        p["sigma2"] * np.eye(panel.y.size) + extra
    ) @ multiplier.T


def test_with_gaps_the_unit_effects_are_those_of_generalised_least_squares():
    W, p = directed(5), {"rho": 0.4, "beta": np.array([1.0, -0.5]), "sigma2": 1.3}
    absent = np.random.default_rng(2).random((8, 5)) < 0.2
    panel = without(simulated(W, 8), absent, regressors=False)
    mean, covariance = stacked(W, panel, p, panel.X)
    F = linalg.block_diag(*(linalg.helmert(np.sum(~row)) @ np.eye(5)[~row] for row in absent))
    left, covariance, D = (
        F @ (np.nan_to_num(panel.y).ravel() - mean),
        F @ covariance @ F.T,
        F @ dummies(8, 5, "unit"),
    )
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    left -= D @ np.linalg.lstsq(white @ D, white @ left, rcond=1e-10)[0]
    model = sj.SpatialScore(sj.Weights(W), dynamic=(), intercept="both", missing="marginalize")
    assert_allclose(
        model.loglik(p, panel), stats.multivariate_normal(cov=covariance).logpdf(left), rtol=1e-10
    )


def test_the_error_of_a_predicted_regressor_adds_to_the_variance():
    W, p = (
        directed(5),
        {"rho": 0.4, "beta": np.array([1.0, -0.5]), "theta": np.array([0.3, 0.2]), "sigma2": 1.3},
    )
    panel = without(simulated(W, 8), np.random.default_rng(2).random((8, 5)) < 0.2)
    X, errors = predicted_regressors(np.asarray(panel.X))
    big, seen = np.kron(np.eye(8), W), ~np.isnan(panel.y).ravel()
    roots = [
        np.diag(p["beta"] @ one.T) + big * (p["theta"] @ one.T)
        for one in errors.reshape(40, 2, 2).transpose(2, 0, 1)
    ]
    both = np.concatenate([X, W @ X], axis=2)
    mean, covariance = stacked(
        W, panel, p | {"beta": np.r_[p["beta"], p["theta"]]}, both, sum(R @ R.T for R in roots)
    )
    expected = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(
        panel.y.ravel()[seen]
    )
    model = sj.SpatialScore(sj.Weights(W), "durbin", (), intercept="none", missing="marginalize")
    assert_allclose(model.loglik(p, panel), expected, rtol=1e-10)


def test_late_units_and_lags_across_gaps_are_fitted():
    whole = simulated(W, 30, rho=0.3, lag=0.4)
    absent = LATE | (np.random.default_rng(0).random((30, 16)) < 0.03)
    raw = sj.Panel.from_arrays(whole.y, whole.X[..., :2], names=["a", "b"])
    panel = without(raw, absent).with_lags(1)
    assert panel.own_lags == {"y_lag1": 1}
    with pytest.raises(sj.InputError, match='missing="marginalize"'):
        sj.SpatialScore(WEIGHTS).fit(panel)
    model = sj.SpatialScore(WEIGHTS, dynamic=(), intercept="both", correction=True, missing="marginalize")
    fit, complete = model.fit(panel), model.fit(raw.with_lags(1))
    gaps = (fit.table()["estimate"] - complete.table()["estimate"]) / complete.table()["std_error"]
    assert fit.converged and gaps.abs().max() < 1.5
    assert (fit.table()["std_error"] / complete.table()["std_error"]).between(0.7, 1.6).all()
    assert np.isfinite(fit.simulate(0)[0].y).all()


@pytest.mark.parametrize("intercept", ["none", "time"])
def test_an_unobserved_unit_is_predicted_from_its_neighbours(intercept):
    absent = np.broadcast_to(np.arange(16) == 5, (30, 16))
    model = sj.SpatialScore(WEIGHTS, dynamic=(), intercept=intercept, missing="marginalize")
    fit = model.fit(without(PANEL, absent, regressors=False), covariance="unit")
    p, seen = fit.params, ~absent[0]
    multiplier = np.linalg.inv(np.eye(16) - p["rho"] * W)
    # A time effect that is integrated out is one of a very large variance.
    C, mean = (
        p["sigma2"] * multiplier @ multiplier.T + 1e7 * (intercept == "time"),
        PANEL.X @ p["beta"] @ multiplier.T,
    )
    slopes, bands = np.linalg.solve(C[np.ix_(seen, seen)], C[seen, 5]), fit.imputed(level=0.9)
    assert_allclose(bands.estimate[5], mean[:, 5] + (PANEL.y - mean)[:, seen] @ slopes, atol=1e-5)
    assert_allclose(
        (bands.upper - bands.estimate)[5],
        stats.norm.ppf(0.95) * np.sqrt(C[5, 5] - slopes @ C[seen, 5]),
        rtol=1e-5,
    )
    assert_allclose(bands.lower.to_numpy()[:, seen], PANEL.y[:, seen])
    assert_allclose(fit.imputed(3), bands.estimate.loc[3])


def test_zeros_in_place_of_absent_regressors_are_noticed():
    panel = without(PANEL, LATE)
    with pytest.warns(sj.BiasWarning, match="is 0 wherever y is missing"):
        model = sj.SpatialScore(WEIGHTS, dynamic=(), intercept="time", missing="marginalize")
        model.fit(changed(panel, X=np.nan_to_num(panel.X)), covariance="unit")


def long_frame():
    rng = np.random.default_rng(0)
    frame = pd.MultiIndex.from_product([list("xyz"), range(2001, 2005)], names=["id", "year"]).to_frame(
        index=False
    )
    return frame.assign(q=rng.uniform(1, 2, 12), p=rng.uniform(1, 2, 12), kind=list("ababcabcabca")).iloc[
        ::-1
    ]


def test_a_formula_gives_transformations_interactions_and_categories():
    frame, half = long_frame(), lambda values: values / 2
    panel = sj.Panel.from_formula(
        "np.log(q) ~ half(p) + C(kind) + p:year + year", frame.set_index(["id", "year"]), "id", "year"
    )
    columns = {"half(p)": half(frame["p"]), "p:year": frame["p"] * frame["year"], "trend": frame["year"]}
    columns |= {f"C(kind)[T.{kind}]": 1.0 * (frame["kind"] == kind) for kind in "bc"}
    expected = sj.Panel.from_long(
        frame.assign(y=np.log(frame["q"]), **columns), "id", "year", "y", list(columns)
    )
    assert_allclose(panel.y, expected.y)
    assert panel.units.equals(expected.units) and panel.times.equals(expected.times) and len(panel.names) == 5
    for name, values in panel.regressors().items():
        assert_allclose(values, expected.regressors()["trend" if name == "year" else name])


def test_a_formula_drops_no_row():
    frame = long_frame()
    frame.loc[5, ["q", "kind"]] = np.nan
    with pytest.raises(sj.InputError, match="fill_gaps=True"):
        sj.Panel.from_formula("q ~ C(kind)", frame.drop(0), "id", "year")
    panel = sj.Panel.from_formula("q ~ C(kind)", frame.drop(0), "id", "year", fill_gaps=True)
    assert np.isnan(panel.y).sum() == 2 and (np.isnan(panel.X) == np.isnan(panel.y)[..., None]).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("q ~ np.log(p - 1.5)", r"is nan in \d+ row.*first where p = "),
        ("q ~ kinds", "Did you mean 'kind'"),
        ("q ~ lag(p)", "with_lags"),
        ("kind ~ p", "one numeric variable"),
        ("q ~ p | id", "`intercept`"),
        ("q ~ q + p", "both sides"),
        ("q + p", "such as"),
        ("q ~ (p", "cannot be evaluated"),
    ],
)
def test_bad_formulas_are_refused(formula, message):
    with pytest.raises(sj.InputError, match=message):
        sj.Panel.from_formula(formula, long_frame(), "id", "year")


def test_a_summary_says_what_is_assumed_of_units_that_enter_late():
    model = sj.SpatialScore(WEIGHTS, dynamic=(), intercept="both", correction=True, missing="marginalize")
    late, gaps = (model.fit(without(PANEL, absent)) for absent in (LATE, np.roll(LATE, 5, axis=0)))
    assert any("taken to exist" in remark for remark in late.remarks)
    assert not any("taken to exist" in remark for remark in gaps.remarks)

"""The bias that effects cause in the posterior of rho, and its correction."""

import numpy as np
import pytest

import spatialjax as sj
from tests.panels.cases import rook, simulated

W = rook(4, 4)
PANEL = simulated(W, 24, rho=0.5)


@pytest.mark.slow
def test_with_a_known_w_the_corrected_posterior_is_centred_on_lee_and_yus_estimate():
    fit = sj.SpatialScore(sj.Weights(W), dynamic=(), intercept="both", correction=True).fit(
        PANEL, covariance="hessian"
    )
    corrected = (
        sj.BayesianWeights(sj.Weights(W), intercept="both", correction=True)
        .sample(PANEL, draws=1000)
        .draws["rho"]
    )
    assert corrected.mean() == pytest.approx(fit.params["rho"], abs=0.2 * fit.std_errors["rho"])
    assert corrected.std() == pytest.approx(fit.std_errors["rho"], rel=0.1)
    with pytest.warns(sj.BiasWarning, match="time effects bias rho by about .*correction=True") as caught:
        plain = sj.BayesianWeights(sj.Weights(W), intercept="both").sample(PANEL, draws=1000).draws["rho"]
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    assert stated == pytest.approx(plain.mean() - corrected.mean(), rel=0.3)


def test_a_common_regressor_is_lagged_where_rows_are_not_standardised():
    panel = PANEL.with_regressors({"oil": np.sin(np.arange(24.0))})
    for weights, count in ((sj.Weights(W), 2), (sj.Weights((W > 0) * 1.0, "spectral"), 3)):
        assert (
            len(sj.BayesianWeights(weights, form="durbin").prepare(panel).regression.lagged_columns) == count
        )

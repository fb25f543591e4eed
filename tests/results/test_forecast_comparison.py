"""The test of equal log scores."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import spatialjax as sj

SCORES = np.random.default_rng(0).normal(size=(2, 200)).cumsum(axis=1) / 10


def evaluation(scores, horizon=1):
    frame = pd.DataFrame({"log_score": scores, "observed": 1})
    return sj.Evaluation(horizon, frame, None, pd.DataFrame({"a": np.ones(len(scores))}), {})


@pytest.mark.parametrize(("horizon", "given", "lags"), [(1, None, 4), (9, None, 8), (1, 0, 0)])
def test_it_equals_a_regression_on_a_constant(horizon, given, lags):
    result = evaluation(SCORES[0], horizon).test_against(evaluation(SCORES[1], horizon), given)
    theirs = sm.OLS(SCORES[0] - SCORES[1], np.ones(200)).fit(
        cov_type="HAC", cov_kwds={"maxlags": lags, "use_correction": True}, use_t=True
    )
    assert_allclose(result, [*theirs.params, *theirs.bse, *theirs.tvalues, *theirs.pvalues, 200])


def test_it_refuses_other_outcomes_and_warns_of_few_dates():
    first = evaluation(SCORES[0])
    for other in (evaluation(SCORES[1, 1:]), evaluation(SCORES[1], 2)):
        with pytest.raises(sj.InputError, match="different outcomes or horizons"):
            first.test_against(other)
    with pytest.raises(sj.InputError, match="difference varies"):
        first.test_against(first)
    with pytest.raises(sj.InputError, match="test_against"):
        sj.compare(first, first)
    with pytest.warns(sj.InferenceWarning, match="only 9 forecasts"):
        evaluation(SCORES[0, :9]).test_against(evaluation(SCORES[1, :9]))

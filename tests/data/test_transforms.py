import numpy as np
import pandas as pd
import pytest

import spatialjax as sj

RNG = np.random.default_rng(0)
PRICES, RATES = (
    pd.DataFrame(RNG.uniform(1, 2, (12, 3)), pd.period_range("2001Q1", periods=12, freq="Q"), list("abc"))
    for _ in range(2)
)
PANEL = sj.Panel.from_wide(PRICES, x={"rate": RATES})


def assert_equal(panel, y, **x):
    expected = sj.Panel.from_wide(y, x=x)
    assert panel.axes == expected.axes
    np.testing.assert_allclose(panel.y, expected.y, atol=1e-12)
    np.testing.assert_allclose(panel.X, expected.X, atol=1e-12)


def test_each_step_equals_pandas_on_the_same_dates():
    growth = 100 * np.log(PRICES).diff()
    assert_equal(PANEL.log_differences(), growth[1:], rate=RATES)
    assert_equal(PANEL.differences(["y", "rate"], lag=4), PRICES.diff(4)[4:], rate=RATES.diff(4))
    assert_equal(PANEL.lagged("rate", 2), PRICES[2:], rate_lag2=RATES.shift(2))
    assert_equal(PANEL.with_lags([3], "rate"), PRICES[3:], rate=RATES, rate_lag3=RATES.shift(3))
    assert_equal(PANEL.standardized(), (PRICES - PRICES.mean()) / PRICES.std(), rate=RATES)
    assert_equal(
        PANEL.between("2001Q3", 2002).select(["C", "a"]), PRICES.iloc[2:8, [2, 0]], rate=RATES[["c", "a"]]
    )
    assert_equal(PANEL[3:].with_regressors({"price": PANEL}), PRICES[3:], rate=RATES, price=PRICES)
    lagged = PANEL.log_differences().with_lags(2)
    assert_equal(lagged, growth[3:], rate=RATES, y_lag1=growth.shift(1), y_lag2=growth.shift(2))
    assert lagged.own_lags == {"y_lag1": 1, "y_lag2": 2}


def test_common_dates():
    holidays = PRICES.mask(np.eye(12, 3, -4, dtype=bool))
    with pytest.warns(sj.ReadWarning, match="between the dates 2001Q4 and 2002Q4"):
        changes = sj.Panel.from_wide(holidays).common_dates().log_differences()
    np.testing.assert_allclose(changes.to_frame(), 100 * np.log(holidays.dropna()).diff()[1:])
    first, second = sj.common_dates(PANEL[:8], sj.Panel.from_wide(RATES[5:].to_timestamp()))
    assert_equal(first, PRICES[5:8], rate=RATES)
    assert_equal(second, RATES[5:8].to_timestamp())


def test_regressors_from_other_calendars_and_stale_lags():
    rate = sj.Panel.from_wide(RATES[["a"]].set_axis(["rate"], axis=1).to_timestamp())
    assert_equal(sj.Panel.from_wide(PRICES).with_regressors({"r": rate}), PRICES, r=RATES["a"])
    monthly = pd.Series(1.0, pd.date_range("2001", periods=36, freq="MS"))
    with pytest.raises(sj.InputError, match="lacks the dates"):
        PANEL.with_regressors({"r": monthly})
    with pytest.warns(sj.ScaleWarning, match="'y_lag1' do not"):
        PANEL.with_lags().standardized()


@pytest.mark.parametrize(
    "step, message",
    [
        (lambda: PANEL.differences().log_differences(), "for unit .* at date 2001Q.*no logarithm"),
        (lambda: PANEL.differences(lag=12), "leaves none"),
        (lambda: PANEL.differences("rates"), "Did you mean 'rate'"),
        (lambda: PANEL.with_lags().with_lags(), "'y_lag1' already"),
        (lambda: PANEL.with_lags(-1), "whole number"),
        (lambda: PANEL.lagged("y"), "use `with_lags`"),
        (lambda: PANEL.between("1990", "1991"), "run from 2001Q1 to 2003Q4"),
        (lambda: PANEL.between("soon"), "cannot be compared"),
        (lambda: sj.Panel.from_wide(PRICES.assign(b=0.1)).standardized(), "does not vary for 'b'"),
        (lambda: sj.common_dates(PANEL[:3], PANEL[3:]), "no date in common"),
    ],
)
def test_a_step_that_cannot_be_taken_is_refused(step, message):
    with pytest.raises(sj.InputError, match=message):
        step()

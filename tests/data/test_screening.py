"""Frames whose values, dates or time zones are not what they seem."""

import numpy as np
import pandas as pd
import pytest

import spatialjax as sj
from spatialjax.data.checks import holiday_problems

RNG = np.random.default_rng(0)
UNITS = list("abcdefg")
WEIGHTS = sj.Weights(1 - np.eye(7), units=UNITS)


def frame(times, units="ab"):
    return pd.DataFrame(np.random.default_rng(1).normal(size=(len(times), len(units))), times, list(units))


def test_a_category_gets_a_dummy_for_each_level_but_the_first():
    kind = RNG.integers(1, 5, 70)
    rows = pd.DataFrame(
        {"id": UNITS * 10, "t": np.repeat(range(10), 7), "y": RNG.normal(size=70), "kind": kind}
    )

    def panel(rows):
        return sj.Panel.from_long(rows, "id", "t", "y", ["kind"])

    numbered = panel(rows.astype({"kind": "category"}))
    assert numbered.names == ("kind_2", "kind_3", "kind_4")
    np.testing.assert_array_equal(numbered.X.reshape(70, 3), np.eye(5)[kind][:, 2:])
    worded = rows.assign(kind=np.array(list("-enst"))[kind])
    with pytest.raises(sj.InputError, match=r"""frame.astype\(\{'kind': "category"\}\) or pd.get_dummies"""):
        panel(worded)
    np.testing.assert_array_equal(panel(worded.astype({"kind": "category"})).X, numbered.X)
    assert panel(rows.assign(kind=pd.Categorical(kind % 2))).names == panel(rows).names == ("kind",)
    with pytest.raises(sj.InputError, match="is a category.*pd.get_dummies"):
        numbered.with_regressors({"coast": pd.Series(kind[:7], UNITS, "category")})


def test_codes_row_numbers_and_years_in_a_frame_are_named():
    clean = frame(range(2001, 2011))
    coded = clean.mask(clean > 0.8, -99.99)
    with pytest.warns(sj.ReadWarning, match=r"frame.replace\(-99.99, np.nan\)"):
        sj.Panel.from_wide(coded)
    np.testing.assert_array_equal(
        sj.Panel.from_wide(coded.replace(-99.99, np.nan)).y, clean.mask(clean > 0.8)
    )
    with pytest.warns(sj.ReadWarning, match="'rate' is -99.99"):
        sj.Panel.from_wide(clean, {"rate": coded})
    for name, column in {"year": clean.index, "Unnamed: 0": range(10), "obs": range(1, 11)}.items():
        with pytest.warns(sj.ReadWarning, match=f"drop\\(columns='{name}'\\)"):
            sj.Panel.from_wide(clean.assign(**{name: column}))
    with pytest.warns(sj.ReadWarning, match="both years and shorter periods"):
        sj.Panel.from_wide(frame([200111, 200112, 200201, 2001]))


CALENDARS = {
    "years": pd.RangeIndex(2001, 2031),
    "censuses": pd.RangeIndex(1800, 2100, 10),
    "quarters": pd.period_range("2001Q1", periods=30, freq="Q"),
    "month starts": pd.date_range("2001", periods=30, freq="MS"),
    "month ends": pd.date_range("2001", periods=30, freq="ME"),
    "quarter ends": pd.date_range("2001", periods=30, freq="QE"),
    "weeks": pd.date_range("2001", periods=30, freq="W", tz="Europe/Berlin"),
    "all days": pd.date_range("2001", periods=30),
    "daily periods": pd.period_range("2001", periods=30, freq="D"),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_a_lag_across_absent_dates_warns_and_is_missing_once_they_are_filled(calendar):
    whole = frame(CALENDARS[calendar])
    assert len(sj.Panel.from_wide(whole).with_lags().times) == 29
    kept = ~np.isin(np.arange(30), [13, 14])
    with pytest.warns(sj.ReadWarning, match="no row between.*fill_dates"):
        panel = sj.Panel.from_wide(whole[kept], {"x": whole})
    for step in (panel.differences, panel.with_lags, lambda: panel.lagged("x")):
        with pytest.warns(
            sj.ReadWarning, match=r"span more than they should. Call panel.fill_dates\(\) first"
        ):
            step()
    changes = panel.fill_dates().differences()
    assert changes.times.tolist() == whole.index[1:].tolist()
    np.testing.assert_array_equal(changes.y, whole[kept].reindex(whole.index).diff()[1:])


def test_calendars_without_holes_give_no_warning():
    trading = pd.bdate_range("2001", periods=300).delete([5, 100, 101, 102, 103, 200])
    months = pd.period_range("2001-07", periods=30, freq="M")
    for times in (
        trading,
        months.year * 100 + months.month,
        trading.strftime("%Y%m%d").astype(int),
        trading[::21],
    ):
        assert len(sj.Panel.from_wide(frame(times)).differences().times) == len(times) - 1


def test_holidays_are_named_and_dropping_them_restores_nu():
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(1000, 7)) * 1.5 / np.sqrt(rng.chisquare(2.5, (1000, 1)) / 2.5)
    y = shocks @ np.linalg.inv(np.eye(7) - 0.65 * WEIGHTS.matrix).T
    y[closed := rng.choice(1000, 60, replace=False)] = 0
    panel, model = sj.Panel.from_arrays(y, units=UNITS), sj.SpatialScore(WEIGHTS, dynamic=(), errors="t")
    with (
        pytest.warns(
            sj.PointMassWarning, match=r"exactly zero at 60 of the 1000 dates.*panel.without_holidays\(\)"
        ),
        pytest.warns(sj.InferenceWarning, match="no finite variance.*Drop the holidays"),
    ):
        assert model.fit(panel).params["nu"] < 2
    np.testing.assert_array_equal(panel.without_holidays().y, np.delete(y, closed, axis=0))
    fit = model.fit(panel.without_holidays())
    assert abs(fit.params["nu"] - 2.5) < 2 * fit.std_errors["nu"]
    assert "repeat the same values at 60" in holiday_problems(panel.standardized())[0][1]


def test_zeros_that_coincide_by_chance_are_no_holidays():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        returns = rng.normal(size=(2000, 2 + seed % 3))
        for y in (returns.round(1), returns.round(2), rng.poisson(0.3 + seed / 20, returns.shape)):
            assert not holiday_problems(sj.Panel.from_arrays(y))


def test_dates_without_a_zone_or_in_another_match_by_the_local_day():
    days = pd.date_range("2021-02-12", periods=30)
    local = frame(days.tz_localize("America/New_York"), UNITS)
    panel, rate = sj.Panel.from_wide(local), frame(days)["a"]
    for series in (rate, rate.tz_localize("Asia/Tokyo")):
        np.testing.assert_array_equal(panel.with_regressors({"rate": series}).X[:, 0, 0], rate)
        assert len(sj.common_dates(panel, sj.Panel.from_wide(series))[0].times) == 30
    fit = sj.SpatialScore(WEIGHTS, dynamic=()).fit(panel[:25])
    for dates in (days[8], days[8].date(), [days[8]], slice(days[8], days[8])):
        np.testing.assert_array_equal(np.ravel(fit.means(dates=dates)), fit.means().iloc[8])
    with pytest.raises(sj.InputError, match=r"no time zone.*frame.tz_localize\('America/New_York'\)"):
        fit.append(sj.Panel.from_wide(local[25:].tz_localize(None)))
    closes = rate.set_axis((days + pd.Timedelta(hours=15)).tz_localize("Asia/Tokyo"))
    with pytest.raises(sj.InputError, match=r"time zone Asia/Tokyo.*tz_localize\(None\).normalize\(\)"):
        panel.with_regressors({"rate": closes})
    closes.index = closes.index.tz_localize(None).normalize()
    np.testing.assert_array_equal(panel.with_regressors({"rate": closes}).X[:, 0, 0], rate)


def test_markets_joined_across_zones_name_the_zones_as_the_cause():
    days = pd.date_range("2021-02-12", periods=30)
    markets = [frame(days.tz_localize(zone))["a"].rename(zone) for zone in ("America/New_York", "Asia/Tokyo")]
    with pytest.warns(sj.ReadWarning, match="several time zones"):
        panel = sj.Panel.from_wide(pd.concat(markets, axis=1, sort=True))
    with pytest.raises(sj.InputError, match=r"time zones.*tz_localize\(None\).normalize\(\)"):
        panel.common_dates()
    for series in markets:
        series.index = series.index.tz_localize(None).normalize()
    assert sj.Panel.from_wide(pd.concat(markets, axis=1)).common_dates().y.shape == (30, 2)


def test_masks_and_a_series():
    whole = frame(pd.bdate_range("2001", periods=20))
    panel, mask = sj.Panel.from_wide(whole, {"x": whole * 2}), whole["a"] > 0
    for rows in (mask, mask[::-1], mask.to_numpy(), mask.tolist()):
        pd.testing.assert_frame_equal(panel[rows].to_frame("x"), 2 * whole[mask], check_freq=False)
    for rows, message in [
        (mask[1:], "lacks the dates"),
        ([True], "one entry for each"),
        ([0, 1], "with a mask"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            panel[rows]
    np.testing.assert_array_equal(sj.Panel.from_wide(whole["b"]).to_frame()["b"], whole["b"])


def test_a_frame_on_its_side_and_a_regressor_of_a_higher_frequency_are_named():
    with pytest.warns(sj.ReadWarning, match="pass frame.T"):
        sj.Panel.from_wide(frame(range(2001, 2005)).T)
    months = frame(pd.date_range("2001", periods=12, freq="MS"))
    with pytest.warns(sj.ReadWarning, match="higher frequency than y"):
        sj.Panel.from_wide(months[::3], {"x": months})
    assert (
        sj.Panel.from_wide(months[::3], {"x": months.resample("QS").mean()}).X[0, 0, 0]
        == months["a"][:3].mean()
    )

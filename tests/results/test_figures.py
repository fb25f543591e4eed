"""Shaded periods, small multiples and the order of heat maps."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import spatialjax as sj
from spatialjax.results.matrix_plots import reordered, structured_order

MONTHS = pd.period_range("2001-01", periods=36, freq="M")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def bands(times, count=1):
    values = np.random.default_rng(0).normal(size=(len(times), count))
    frame = pd.DataFrame(values, times, [f"u{k}" for k in range(count)])
    return sj.Bands(frame, frame - 1, frame + 1, level=0.9, name="response")


def spans(ax):
    return [(span.get_x(), span.get_x() + span.get_width()) for span in ax.patches]


def covered(ax):
    """The positions of the plotted dates that lie in the shade."""
    at = ax.lines[0].get_xdata(orig=False)
    return [k for k, x in enumerate(at) if any(left < x < right for left, right in spans(ax))]


@pytest.mark.parametrize(
    "times",
    [
        MONTHS,
        MONTHS.to_timestamp(),
        MONTHS.to_timestamp(how="end").normalize(),
        MONTHS.to_timestamp().tz_localize("Asia/Tokyo"),
        MONTHS.astype(str),
        pd.Index(100 * MONTHS.year + MONTHS.month),
    ],
    ids=["periods", "first days", "last days", "zone", "text", "numbers"],
)
def test_shading_covers_the_dates_of_the_period_however_they_are_written(times):
    marks = pd.Series(np.isin(np.arange(36), range(12, 24)), times)
    for periods in ([("2002-01", "2002-12")], ("2002", "2002"), [(times[12], times[23])], marks):
        assert covered(sj.shade(bands(times).plot(), periods).axes[0]) == list(range(12, 24))


def test_shading_keeps_the_limits_and_takes_another_frequency():
    figure = bands(pd.RangeIndex(2000, 2010), 6).plot()
    limits = figure.axes[0].get_xlim()
    sj.shade(figure, pd.DataFrame([(1980, 1982), ("2003-01", "2003-06"), (2008, 2030)]))
    for ax in figure.axes:
        assert_allclose(spans(ax), [(2002.5, 2003), (2007.5, 2009.5)], atol=0.01)
        assert ax.get_xlim() == limits


def test_shading_works_on_daily_data_and_on_axes_of_ones_own():
    days = pd.bdate_range("2020-01-01", periods=100)
    ax = pyplot.subplots()[1]
    ax.plot(days, np.arange(100))
    sj.shade(ax, [("2020-02", "2020-03")])
    assert_array_equal(covered(ax), np.flatnonzero(days.month.isin([2, 3])))


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ([("2001-02", "2001-05"), ("2003", "2002")], "ends before it starts"),
        ([("2001-02", "soon")], "soon"),
        (["2001", "2002", "2003"], "pairs of dates"),
        ([("2001", None)], "pairs of dates"),
        (pd.Series(0.5, MONTHS), "True and False"),
    ],
)
def test_bad_periods_are_refused_and_leave_the_figure_alone(periods, message):
    figure = bands(MONTHS).plot()
    with pytest.raises(sj.InputError, match=message):
        sj.shade(figure, periods)
    assert not figure.axes[0].patches


def test_only_plots_over_time_can_be_shaded():
    with pytest.raises(sj.InputError, match="no plot over time"):
        sj.shade(pyplot.subplots()[0], [(1, 2)])
    with pytest.raises(sj.InputError, match="figure or axes"):
        sj.shade(bands(MONTHS), [(1, 2)])


def test_many_bands_become_small_multiples_on_one_scale():
    many = bands(MONTHS, 7)
    axes = many.plot().axes
    assert [ax.get_title() for ax in axes] == list(many.estimate.columns)
    assert len({ax.get_ylim() for ax in axes}) == 1
    for ax, name in zip(axes, many.estimate, strict=True):
        assert_array_equal(ax.lines[0].get_ydata(), many.estimate[name])
        assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == many.upper[name].max()


def test_series_of_very_different_sizes_keep_their_own_scales():
    axes = bands(MONTHS, 5).map(lambda part: part * [1, 1, 1, 1, 100]).plot().axes
    assert np.ptp(axes[0].get_ylim()) < 0.1 * np.ptp(axes[4].get_ylim())


def test_constant_paths_share_a_scale_and_the_dates_of_narrow_axes_do_not_overlap():
    frame = pd.DataFrame(np.tile(np.arange(18.0), (79, 1)), pd.RangeIndex(1931, 2010))
    axes = sj.Panel.from_arrays(frame.to_numpy() / 7, times=frame.index).plot().axes
    assert len({ax.get_ylim() for ax in axes}) == 1
    assert axes[-1].get_xticks().tolist() == [1940, 1980]


def test_more_bands_than_a_page_holds_are_overlaid_and_the_legend_says_so():
    (ax,) = bands(MONTHS, 65).plot().axes
    assert ax.get_legend().get_texts()[0].get_text() == "each of 65, without bands"


def test_a_large_heat_map_shows_shuffled_groups_and_chains():
    rng = np.random.default_rng(0)
    place = rng.permutation(30)
    noise = 0.05 * rng.normal(size=(30, 30))
    groups = pd.DataFrame((place[:, None] // 10 == place // 10) + noise)
    assert np.count_nonzero(np.diff(place[structured_order([groups])] // 10)) == 2
    chain = pd.DataFrame(1.0 * (abs(place[:, None] - place) == 1))
    assert (abs(np.diff(place[reordered(chain, None).index])) == 1).all()
    for kept, order in ((chain, "panel"), (chain.iloc[:12, :12], None), (0 * chain, None)):
        assert reordered(kept, order).equals(kept)

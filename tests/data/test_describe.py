"""The summary table and the plot of a panel, and what a notebook shows."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import spatialjax as sj


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_the_statistics_agree_with_scipy(income):
    panel = income[0]
    y, table = np.asarray(panel.y), panel.describe()
    centred = y - y.mean(axis=0)
    expected = [np.full(48, 79), y.mean(axis=0), y.std(axis=0, ddof=1), y.min(axis=0), y.max(axis=0)]
    expected += [stats.skew(y), stats.kurtosis(y, fisher=False)]
    expected += [(centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0)]
    assert_allclose(table.T, expected)
    both = panel.describe(["y", "lagged"])
    assert both.index.names == ["variable", "state"] and both.loc["y"].equals(table)
    assert_allclose(both.loc["lagged", "mean"], panel.X[..., 0].mean(axis=0))


def test_gaps_are_left_out_and_a_constant_series_has_no_shape():
    y = np.array([[1.0, 0.1, np.nan], [np.nan, 0.1, np.nan], [2.0, 0.1, np.nan], [6.0, 0.1, np.nan]])
    table = sj.Panel.from_arrays(y).describe()
    assert table["observations"].tolist() == [3, 4, 0]
    assert_allclose(table["skewness"], [stats.skew([1, 2, 6]), np.nan, np.nan])


def test_the_plot_has_one_axes_for_each_unit_or_else_quantiles_and_a_heat_map(income):
    panel = income[0]
    ax = panel.plot(["Texas", "Ohio"], of="lagged").axes[1]
    assert_array_equal(ax.lines[0].get_xydata().T, [panel.times, panel.to_frame("lagged")["Ohio"]])
    y = np.random.default_rng(0).normal(size=(20, 70))
    top, bottom, _ = sj.Panel.from_arrays(y).plot().axes
    assert_allclose(top.lines[0].get_ydata(), np.median(y, axis=1))
    assert_array_equal(bottom.collections[0].get_array(), y.T[np.argsort(-y.mean(axis=0))])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda panel: panel.describe("laged"), "Unknown series 'laged'"),
        (lambda panel: panel.describe([]), "at least one"),
        (lambda panel: panel.plot("Ohoi"), "Ohio"),
        (lambda panel: panel.plot(of=["y", "lagged"]), "Unknown series"),
    ],
)
def test_unknown_names_are_refused(income, call, message):
    with pytest.raises(sj.InputError, match=message):
        call(income[0])


def test_a_notebook_shows_the_facts_and_escapes_the_labels(income):
    panel, weights = income
    assert "79, from 1931 to 2009" in panel._repr_html_()
    assert "214, or 9.49% of all" in weights._repr_html_()
    assert "214 links" in sj.Mixture({"a": weights, "b": weights.higher_order(2)})._repr_html_()
    frame = pd.DataFrame([[0, 3], [3, 0]], ["<b>", "R&D"], ["<b>", "R&D"])
    for one in (sj.Weights(frame), sj.Weights({1: frame}), sj.Distances(frame), sj.Panel.from_wide(frame)):
        assert "&lt;b&gt;" in one._repr_html_() and "<b>" not in one._repr_html_()


def test_a_large_sparse_matrix_and_a_batch_of_panels_can_be_shown(income):
    weights = sj.Weights(sparse.diags_array([np.ones(1999)] * 2, offsets=[-1, 1]))
    assert weights.is_sparse and len(weights._repr_html_()) < 5000
    assert jax.tree.map(lambda part: part[None], income[0])._repr_html_() is None

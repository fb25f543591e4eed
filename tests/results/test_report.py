"""Summaries and plots."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import spatialjax as sj
from spatialjax.results.plots import plot_paths
from spatialjax.results.summary import number

AWKWARD = "<b>R&D_$%</b>"


@pytest.fixture(scope="module")
def fit(income):
    panel, weights = income
    times = pd.period_range("1931", periods=79, freq="Y")
    return sj.SpatialScore(weights).fit(
        sj.Panel.from_arrays(panel.y, panel.X, units=panel.units, times=times, names=[AWKWARD])
    )


def test_the_table_follows_from_estimates_and_errors(fit):
    row = fit.table(level=0.9).loc[f"beta[{AWKWARD}]"]
    normal = stats.norm(fit.params["beta"][0], fit.std_errors["beta"][0])
    assert_allclose([row["lower"], row["upper"], row["p_value"]], [*normal.interval(0.9), 2 * normal.cdf(0)])


def test_text_summary(fit):
    text = str(fit.summary())
    for expected in (
        "row-normalised",
        "-10386.289",
        "rho_omega",
        "1931 to 2009",
        "sandwich",
        "Contraction rate",
    ):
        assert expected in text
    assert max(map(len, text.splitlines())) <= 88
    assert "inverse Hessian" in str(fit.summary("hessian"))


def test_labels_stay_text_in_html_and_latex(fit):
    cells = [cell.text for cell in ElementTree.fromstring(fit.summary().as_html()).iter("td")]
    assert f"beta[{AWKWARD}]" in cells
    assert (
        r"$\beta$ (\textless{}b\textgreater{}R\&D\_\$\%\textless{}/b\textgreater{}) & $0.0164$"
        in fit.summary().as_latex()
    )


@pytest.mark.parametrize("value", [0.0, 1.2345e-9, -3.21e-4, 0.0123, 1.5, 98765.4321, 1.2e9])
def test_numbers_keep_three_digits(value):
    assert float(number(value)) == pytest.approx(value, rel=5e-3)


def test_the_plot_shows_the_path_on_real_dates(fit):
    (ax,) = fit.plot().axes
    assert_array_equal(ax.lines[0].get_ydata(), fit.paths["rho"])
    assert ax.lines[0].get_xdata()[0] == np.datetime64("1931-01-01")
    assert ax.get_ylabel() == r"$\rho_t$"
    pyplot.close("all")


def test_awkward_labels_can_be_drawn():
    frame = pd.DataFrame(np.eye(3), index=["spring", "$x^$", "autumn"], columns=["_a", r"$\bad$", "c"])
    figure = plot_paths({"beta": frame}, "", None)
    figure.canvas.draw()
    assert len(figure.axes[0].get_legend().get_texts()) == 3
    pyplot.close("all")


def test_a_fit_is_not_changed_through_its_params_and_can_be_pickled(fit):
    fit.params["beta"][0] = 99
    assert fit.params["beta"][0] != 99
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())

"""Choropleths and links on a map."""

from importlib.resources import files

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import collections, colormaps, colors, pyplot
from numpy.testing import assert_allclose, assert_array_equal

import spatialjax as sj

NAMES = list("abcd")
# Unit k is the square from x = k to k + 1.
SQUARES = geopandas.GeoDataFrame(
    {"name": NAMES, "code": ["01", "02", "07", "11"]},
    geometry=[shapely.box(k, 0, k + 1, 1) for k in range(4)],
)
VALUES = pd.Series([1.0, 2.0, 3.0, 5.0], NAMES, name="unit_effect")
STATES = files("libpysal") / "examples" / "us_income" / "us48.shp"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def pixels(figure):
    figure.canvas.draw()
    return np.asarray(figure.canvas.buffer_rgba()).copy()


def painted(figure, places=tuple((k + 0.5, 0.5) for k in range(4)), axes=0):
    """The colours that the rendered image has at these coordinates of the map."""
    image = pixels(figure)
    x, y = figure.axes[axes].transData.transform(np.asarray(places)).astype(int).T
    return image[len(image) - y, x] / 255


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def links_of(figure):
    (lines,) = (one for one in figure.axes[0].collections if isinstance(one, collections.LineCollection))
    return lines


def test_each_state_has_the_colour_of_its_value_in_any_order_of_the_rows(income):
    values, states = income[0].to_frame().mean(), geopandas.read_file(STATES)
    large = states[states.area > 10]
    places = large.buffer(-0.5).representative_point().get_coordinates()
    expected = colormaps["OrRd"]((values[large["STATE_NAME"]] - values.min()) / np.ptp(values))
    shuffled = states.sample(frac=1, random_state=0).reset_index(drop=True)
    for figure in (sj.plot_map(values, STATES), sj.plot_map(values.iloc[::-1], shuffled)):
        assert_allclose(painted(figure, places), expected, atol=0.01)


def test_units_are_found_by_index_column_code_or_ids_and_on_either_axis():
    expected = colormaps["OrRd"]([0, 0.25, 0.5, 1.0])
    backwards = SQUARES.iloc[::-1]
    for figure in (
        sj.plot_map(VALUES, backwards.set_index("name").geometry),
        sj.plot_map({1: 1.0, 2: 2.0, 7: 3.0, 11: 5.0}, backwards, ids="code"),
        sj.plot_map(VALUES.rename(str.upper), backwards[["geometry"]], ids=NAMES[::-1]),
        sj.plot_map(VALUES.to_frame(2001).T, backwards),
        sj.plot_map(sj.Bands(VALUES, VALUES - 1, VALUES + 1, level=0.9, name="effect"), backwards),
    ):
        assert_allclose(painted(figure), expected, atol=0.01)


def test_units_without_labels_are_matched_by_position_with_a_warning():
    with pytest.warns(sj.MatchingWarning, match="row numbers"):
        sj.plot_map(VALUES.reset_index(drop=True), SQUARES)


def test_several_maps_share_one_scale_and_name_their_columns():
    frame = pd.DataFrame([VALUES, 2 * VALUES - 1], pd.Index([1, 2], name="order"))
    figure = sj.plot_map(frame, SQUARES)
    assert [ax.get_title() for ax in figure.axes[:2]] == ["order 1", "order 2"]
    assert_allclose(painted(figure)[2:], painted(figure, axes=1)[1:3])
    assert sj.plot_map(VALUES, SQUARES).axes[1].get_ylabel() == "unit effect"
    ax, bar = sj.plot_map(VALUES.rename(2009), SQUARES).axes
    assert (ax.get_title(), bar.get_ylabel()) == ("2009", "")


@pytest.mark.parametrize("limits", [None, (-2, 6)])
def test_a_scale_of_both_signs_is_centred_and_equally_steep_on_both_sides(limits):
    figure = sj.plot_map(pd.Series([-2.0, 0.0, 2.0, 6.0], NAMES), SQUARES, limits=limits)
    assert_allclose(painted(figure), colormaps["RdBu_r"]([1 / 3, 0.5, 2 / 3, 1.0]), atol=0.02)


def test_groups_get_a_legend_and_regions_without_a_value_are_hatched():
    figure = sj.plot_map(pd.Series([2, 1, 2], NAMES[:3]), SQUARES)
    assert legend(figure) == ["1", "2", "no value"]
    first, second, third, _ = painted(figure)
    assert (first == third).all() and (first != second).any()
    (hatched,) = (one for one in figure.axes[0].collections if one.get_hatch())
    assert hatched.get_paths()[0].get_extents().x0 == 3
    assert len(sj.plot_map(pd.Series([2, 1, 2, 1], NAMES), SQUARES, categorical=False).axes) == 2


def test_an_enclave_shows_through_its_hole_and_points_are_drawn():
    inner = shapely.box(1, 1, 2, 2)
    shapes = geopandas.GeoSeries([inner, shapely.box(0, 0, 3, 3) - inner, shapely.Point(4, 1)], NAMES[:3])
    figure = sj.plot_map(VALUES[:3], shapes)
    expected = colormaps["OrRd"]([0, 0.5, 1.0])
    assert_allclose(painted(figure, [(1.5, 1.5), (0.5, 0.5), (4, 1)]), expected, atol=0.01)


def test_a_link_runs_from_the_neighbour_to_the_unit_affected():
    links = pd.DataFrame(9 * np.eye(4), NAMES, NAMES)
    links.loc["a", "c"], links.loc["d", "b"], links.loc["b", "a"] = 0.8, -0.4, 0.1
    order = ["c", "a", "d", "b"]
    figure = sj.plot_links(links.loc[order, order[::-1]], SQUARES.iloc[::-1], threshold=0.1)
    lines = links_of(figure)
    assert_allclose([line[[0, -1], 0] for line in lines.get_segments()], [[1.5, 3.5], [2.5, 0.5]])
    assert lines.get_linewidths()[1] == pytest.approx(2 * lines.get_linewidths()[0])
    assert [colors.to_hex(one) for one in lines.get_colors()] == ["#2166ac", "#b2182b"]
    assert "2 of 3" in figure.axes[0].get_legend().get_title().get_text()
    (heads,) = (one for one in figure.axes[0].collections if isinstance(one, collections.PolyCollection))
    assert [np.sign(one.vertices[0, 0] - one.vertices[1:3, 0].mean()) for one in heads.get_paths()] == [1, -1]


def test_symmetric_links_have_one_line_and_dense_ones_are_thinned(income):
    weights = income[1]
    assert len(links_of(sj.plot_links(weights, STATES)).get_segments()) == 214
    assert len(links_of(sj.plot_links(weights.to_frame() > 0, STATES)).get_segments()) == 107
    dense = pd.DataFrame(np.random.default_rng(0).normal(size=(48, 48)), weights.units, weights.units)
    assert 96 <= len(links_of(sj.plot_links(dense, STATES)).get_segments()) < 130
    assert legend(sj.plot_links(0 * dense, STATES)) == ["no links"]


def test_weights_from_a_map_without_labels_follow_its_columns():
    weights = sj.Weights.contiguity(SQUARES)
    assert_array_equal(
        *(
            links_of(sj.plot_links(weights, shapes)).get_segments()
            for shapes in (SQUARES, SQUARES.iloc[[2, 0, 3, 1]].reset_index(drop=True))
        )
    )


LINKS = pd.DataFrame(1 - np.eye(4), NAMES, NAMES)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.plot_map(VALUES.rename({"a": "z"}), SQUARES), "lacks the units 'z'"),
        (lambda: sj.plot_map(VALUES.add_prefix("x"), SQUARES), "none of the units"),
        (lambda: sj.plot_map(VALUES, pd.concat([SQUARES, SQUARES[:1]])), "several rows have the labels 'a'"),
        (lambda: sj.plot_map(VALUES, SQUARES.assign(capital=NAMES[::-1])), "in different rows"),
        (lambda: sj.plot_map(VALUES, SQUARES, ids="nam"), "Unknown column"),
        (lambda: sj.plot_map(VALUES, SQUARES, ids=["a"]), "each of its 4 rows"),
        (lambda: sj.plot_map(VALUES.to_numpy(), SQUARES), "Label an array"),
        (lambda: sj.plot_map(VALUES, pd.DataFrame(SQUARES)), "must be a GeoDataFrame"),
        (lambda: sj.plot_map(VALUES, "absent.shp"), "absent.shp"),
        (lambda: sj.plot_map(VALUES, SQUARES.set_geometry(SQUARES.boundary)), "are lines"),
        (lambda: sj.plot_map(VALUES * np.nan, SQUARES), "All the values are missing"),
        (lambda: sj.plot_map(VALUES / (VALUES - 1), SQUARES), "'a' are infinite"),
        (lambda: sj.plot_map(pd.DataFrame(1.0, range(1990, 2020), NAMES), SQUARES), "30 maps"),
        (lambda: sj.plot_map(VALUES, SQUARES, limits=(2, 1)), "lowest, highest"),
        (lambda: sj.plot_map(VALUES > 2, SQUARES, limits=(0, 1)), "are groups"),
        (lambda: sj.plot_map(VALUES, SQUARES, cmap="virdis"), "Unknown colour map.*'viridis'"),
        (lambda: sj.plot_map(VALUES, SQUARES, ax=pyplot.figure()), "one matplotlib axes"),
        (lambda: sj.plot_links(LINKS, SQUARES[:3]), "lacks the units 'd'"),
        (lambda: sj.plot_links(LINKS, SQUARES, threshold=-1), "absolute values"),
        (lambda: sj.plot_links(LINKS.where(LINKS > 0), SQUARES), "not finite"),
        (lambda: sj.plot_links(pd.concat({1: LINKS, 2: LINKS}), SQUARES), "several dates"),
        (lambda: sj.plot_links(sj.Weights({1: LINKS, 2: LINKS * VALUES}), SQUARES), "change by date"),
    ],
)
def test_bad_input_is_refused_with_its_reason(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()

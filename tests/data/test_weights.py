from importlib.resources import files

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import spatialjax as sj
from tests.cases import directed

RAW = directed(4) * np.array([[1], [2], [3], [4]])
NAMES = ["d", "b", "a", "c"]
FRAME = pd.DataFrame(RAW, index=NAMES, columns=NAMES)


def pysal(ids=NAMES):
    return libpysal.weights.full2W(RAW, ids=list(ids))


@pytest.mark.parametrize(
    "source",
    [
        lambda: sj.Weights(RAW.tolist(), "none", units=NAMES),
        lambda: sj.Weights(sparse.csr_array(RAW), "none", units=NAMES),
        lambda: sj.Weights(FRAME.iloc[::-1], "none"),
        lambda: sj.Weights(FRAME.reset_index(drop=True), "none"),
        lambda: sj.Weights(pysal(), "none"),
        lambda: sj.Weights(pysal().to_WSP(), "none"),
        lambda: sj.Weights(libpysal.graph.Graph.from_W(pysal()), "none"),
        lambda: sj.Weights(pysal("3102"), "none", units=["a", "b", "c", "d"]),
        lambda: sj.Weights(pysal("wxyz"), "none", units=dict(zip("zyxw", NAMES[::-1], strict=True))),
    ],
)
def test_every_source_gives_the_same_matrix(source):
    assert_allclose(source().aligned(pd.Index(NAMES)).matrix, RAW)


@given(st.permutations(range(4)), st.permutations(range(4)), st.sampled_from([NAMES, [0, 1, 2, 3]]))
def test_matching_by_label_undoes_any_shuffle(rows, columns, labels):
    frame = pd.DataFrame(RAW, index=labels, columns=labels).iloc[rows, columns]
    assert_array_equal(sj.Weights(frame, "none").aligned(pd.Index(labels)).matrix, RAW)
    assert_array_equal(
        sj.Weights(RAW, "none", units=labels).aligned(frame.index).matrix, RAW[np.ix_(rows, rows)]
    )


def test_normalisations():
    assert_allclose(sj.Weights(RAW).matrix, directed(4))
    assert_allclose(sj.Weights(RAW, "spectral").matrix * np.abs(np.linalg.eigvals(RAW)).max(), RAW)
    assert sj.Weights(RAW).radius == sj.Weights(RAW, "spectral").radius == 1
    assert sj.Weights([directed(4), 3 * directed(4)], "none").radius == pytest.approx(3)


QUARTERS = pd.period_range("2000Q1", periods=4, freq="Q")
MONTHS = pd.date_range("2000-07-15", periods=12, freq="30D")


@pytest.mark.parametrize(
    ("dates", "lag", "times", "expected"),
    [
        ([1990, 1995, 2000, 2005], 0, [1990, 1994, 1995, 2030], [0, 0, 1, 3]),
        ([1990, 1995, 2000, 2005], 1, [1991, 1995, 1996], [0, 0, 1]),
        (QUARTERS, 2, MONTHS, np.repeat(range(4), 3)),
        (QUARTERS.astype(str), 2, MONTHS.to_period("M"), np.repeat(range(4), 3)),
        (QUARTERS.to_timestamp(), 2, MONTHS.strftime("%Y-%m-%d"), np.repeat(range(4), 3)),
        (QUARTERS.to_timestamp(), pd.DateOffset(months=6), MONTHS, np.repeat(range(4), 3)),
        (QUARTERS.to_timestamp(how="end").normalize(), 0, QUARTERS[1:], [0, 1, 2]),
    ],
)
def test_the_matrix_in_force(dates, lag, times, expected):
    weights = sj.Weights(
        {dates[k]: (k + 1) * FRAME.iloc[np.roll(range(4), k)] for k in (2, 0, 3, 1)}, "none", lag=lag
    )
    assert_allclose(weights.matrices[weights.schedule(pd.Index(times))], [(k + 1) * RAW for k in expected])


def test_a_frame_indexed_by_date_and_unit_is_a_mapping():
    dated = {2001: FRAME, 1999: FRAME.T}
    assert sj.Weights(pd.concat(dated), lag=1) == sj.Weights(dated, lag=1)


def test_a_stack_keeps_each_distinct_matrix_once():
    weights = sj.Weights(np.stack([RAW, RAW.T, RAW]))
    assert len(weights.matrices) == 2
    assert weights.schedule(pd.RangeIndex(3)).tolist() == [0, 1, 0]


@pytest.mark.parametrize("lonlat", [False, True])
def test_nearest_neighbours_and_bands_match_brute_force(lonlat):
    points = np.random.default_rng(0).uniform([-180, 30], [180, 85], size=(30, 2))
    d = sj.Distances.from_coordinates(points, lonlat=lonlat).matrix
    ranks = d.argsort(axis=1).argsort(axis=1)
    assert_array_equal(sj.Weights.knn(points, 3, "none", lonlat=lonlat).matrix, (ranks > 0) & (ranks <= 3))
    threshold = 1.01 * d[ranks == 1].max()
    assert_array_equal(
        sj.Weights.distance_band(points, threshold, "none", lonlat=lonlat).matrix, (d > 0) & (d <= threshold)
    )


def test_units_at_one_place_are_neighbours():
    points = [[0, 0], [0, 0], [1, 0], [2, 0]]
    expected = [[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]]
    assert_array_equal(sj.Weights.distance_band(points, 1.0, "none").matrix, expected)
    assert sj.Weights.knn(points, 1, "none").matrix[:2, :2].tolist() == [[0, 1], [1, 0]]


def test_contiguity_of_the_states_matches_their_gal_file(income):
    shapes = geopandas.read_file(str(files("libpysal") / "examples" / "us_income" / "us48.shp"))
    queen, rook = (sj.Weights.contiguity(shapes, rule, units="STATE_NAME") for rule in ("queen", "rook"))
    assert_allclose(queen.aligned(income[0].units).matrix, income[1].matrix)
    assert rook.to_frame().loc["Arizona", "Colorado"] == 0 < queen.to_frame().loc["Arizona", "Colorado"]


def with_entry(i, j, value):
    frame = FRAME.copy()
    frame.loc[i, j] = value
    return frame


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.Weights(with_entry("b", "b", 1.0)), "non-zero diagonal: 1 for unit 'b'"),
        (lambda: sj.Weights(with_entry("b", "c", np.nan)), "not finite: nan from 'b' to 'c'"),
        (lambda: sj.Weights(with_entry("b", "c", -1.0)), "negative weight"),
        (lambda: sj.Weights({1: FRAME, 2: with_entry("a", "a", 2.0)}), "W at date 2 has a non-zero diagonal"),
        (lambda: sj.Weights({1: FRAME, 2: FRAME.iloc[:3, :3]}), "Only in the first W: 'c'"),
        (lambda: sj.Weights(RAW[:3]), r"shape \(3, 4\)"),
        (lambda: sj.Weights(FRAME.rename(columns={"a": "e"})), "Only in its columns: 'e'"),
        (lambda: sj.Weights(FRAME, units=list("wxyz")), "old label"),
        (lambda: sj.Weights(RAW, "rows"), "Did you mean 'row'"),
        (lambda: sj.Weights(RAW, lag=1), "needs dated matrices"),
        (lambda: sj.Weights({1: RAW}, lag=-1), "cannot be negative"),
        (lambda: sj.Weights({"early": RAW}), "keys of W"),
        (lambda: sj.Weights(dict.fromkeys(MONTHS[[0, 1, 5]], RAW), lag=1), "ambiguous"),
        (lambda: sj.Weights({1990: RAW}, lag=1).schedule(pd.Index([1990, 1991])), "in force at date 1990"),
        (lambda: sj.Weights({1990: RAW}).schedule(MONTHS), "cannot be compared"),
        (lambda: sj.Weights(np.triu(RAW), "spectral"), "spectral radius of W is zero"),
        (lambda: sj.Weights(pysal("0123")).aligned(pd.Index(NAMES)), "`units=` names"),
        (lambda: sj.Weights.knn(RAW[:, :2], 4), "from 1 to 3"),
    ],
)
def test_bad_weights_are_refused_by_name(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 0, 3, 1], [3, 2, 1, 0]])
def test_a_graph_is_read_by_its_labels_whatever_the_order_of_its_links(order):
    links = FRAME.iloc[order, order[::-1]].stack().rename_axis(["focal", "neighbor"]).rename("weight")
    graph = libpysal.graph.Graph(links[links > 0], is_sorted=True)
    assert_array_equal(sj.Weights(graph, "none").aligned(pd.Index(NAMES)).matrix, RAW)


def test_aligned_weights_compare_by_their_own_order():
    weights, order = sj.Weights(FRAME, "none"), pd.Index(sorted(NAMES))
    assert weights == sj.Weights(FRAME, "none")
    assert weights.aligned(order) == sj.Weights(FRAME.loc[order, order], "none") != weights

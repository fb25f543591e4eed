import struct
import warnings
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import spatialjax as sj
from spatialjax.data.labels import positions

LABELS = ["01", "NA", "Süd"]
W = np.array([[0, 1.5, 0], [2, 0, 0.25], [0, 3, 0]])
MATRIX = ",01,NA,Süd\n01,0,1.5,0\nNA,2,0,0.25\nSüd,0,3,0\n"
EDGES = "01,NA,1.5\nNA,01,2\nNA,Süd,0.25\nSüd,NA,3\n"
BARE = "0,1.5,0\n2,0,0.25\n0,3,0\n"


@pytest.fixture
def write(tmp_path):
    def file(content, name="w.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return file


@pytest.mark.parametrize(
    "name, content, ids",
    [
        ("w.csv", MATRIX, None),
        ("w.csv", "Trade weights\n\nunit" + MATRIX + "\nSource: Office, 2020\n", None),
        ("w.csv", MATRIX.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-16"), None),
        ("w.txt", MATRIX[1:].replace(",", " "), None),
        ("w.csv", ",süd,01,na\n01,0,0,1.5\nNA,0.25,2,0\nSüd,0,0,3\n", None),
        ("w.csv", MATRIX.replace("NA,2,0", "NA,2,-"), None),
        ("w.csv", "from,to,weight,remark\n" + EDGES.replace("\n", ",fine\n"), None),
        ("w.csv", "01,NA,Süd\n" + BARE, None),
        ("w.csv", ",01,NA,Süd\n1,0,1.5,0\n2,2,0,0.25\n3,0,3,0\n", None),
        ("w.csv", MATRIX.partition("\n")[2], None),
        ("w.csv", BARE, LABELS),
        ("w.csv", "NaN,1.5,0\n2,NaN,0.25\n0,3,NaN\n", LABELS),
        ("w.txt", '"1" "2" "3"\n"1" 0 1.5 0\n"2" 2 0 0.25\n"3" 0 3 0\n', LABELS),
        ("w.csv", '"","from","to","w"\n"1",1,2,1.5\n"2",2,1,2\n"3",2,3,0.25\n"4",3,2,3\n', LABELS),
        (
            "w.csv",
            "i,j,w\n1.0e+00,2.0e+00,1.5\n2.0e+00,1.0e+00,2\n2.0e+00,3.0e+00,0.25\n3.0e+00,2.0e+00,3",
            LABELS,
        ),
        ("w.csv", "V1,V2,V3\n" + BARE, LABELS),
        ("w.txt", "# 01 NA Süd\n" + BARE.replace(",", " "), None),
        ("w.csv", MATRIX.replace(",01,NA,Süd", ",X01,NA,Süd"), None),
        ("w.csv", MATRIX.replace(",01,NA,Süd", ",V1,V2,V3"), None),
        ("w.txt", BARE.replace(",", "  "), LABELS),
        ("w.csv", ",2,0,1\n2,0,0,3\n0,0,0,1.5\n1,0.25,2,0\n", LABELS),
        ("w.csv", "from,to,weight\n" + EDGES, None),
        ("w.csv", "exporter,partner,value\n" + EDGES, None),
        ("w.csv", "weight,to,from\n1.5,NA,01\n2,01,NA\n0.25,Süd,NA\n3,NA,Süd\n", None),
        ("w.csv", EDGES, None),
        ("w.csv", "i,j,w\n3,2,3\n1,2,1.5\n2,1,2\n2,3,0.25\n", LABELS),
        ("w.GWT", "0 3 my layer id\r\n\r\n" + EDGES.replace(",", " "), None),
        ("w.gwt", "3\n10 20 1.5\n20 10 2\n20 30 0.25\n30 20 3\n", {10: "01", 20: "NA", 30: "Süd"}),
    ],
)
def test_every_layout_gives_the_same_matrix(write, name, content, ids):
    weights = sj.read_weights(write(content, name), "none", ids=ids)
    assert weights.units.tolist() == LABELS
    np.testing.assert_array_equal(weights.matrix, W)


def test_a_gal_file_with_an_island_and_names_from_a_file(write):
    gal = write("\ufeff0 3 layer id\n\n3 0\n2 1\n1\n1 1\n2\n", "w.gal")
    with pytest.warns(sj.IslandWarning, match="'Süd'"):
        weights = sj.read_weights(gal, ids=write("\n".join(LABELS), "names.txt"))
    assert weights.units.tolist() == LABELS and weights.matrix.tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]


def test_units_that_no_link_starts_from_are_kept(write):
    for path, options in [
        (write("0 4 a b\n1 4 1\n4 1 1\n1 2 1\n", "w.gwt"), {}),
        (write("from,to\n1,4\n4,1\n1,2\n"), {"ids": list("abcd")}),
    ]:
        with pytest.warns(sj.IslandWarning):
            frame = sj.read_weights(path, "none", **options).to_frame().sort_index().sort_index(axis=1)
        assert frame.to_numpy().tolist() == [[0, 1, 0, 1], [0] * 4, [0] * 4, [1, 0, 0, 0]]


def test_links_in_one_direction_only_are_named(write):
    path = write("a,b\nb,c\nc,a\n")
    with pytest.warns(sj.ReadWarning, match="symmetric=True"):
        assert sj.read_weights(path, "none").matrix.tolist() == [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
    np.testing.assert_array_equal(sj.read_weights(path, "none", symmetric=True).matrix, 1 - np.eye(3))


def test_dated_stacks_and_edge_lists(write):
    rows = MATRIX.splitlines()
    stack = [
        f"date,unit{rows[0]}",
        *(f"Q1 2005,{row.replace('3', '9')}" for row in rows[:0:-1]),
        *(f"Q1 2000,{row}" for row in rows[1:]),
    ]
    edges = [
        "year,from,to,w",
        *(
            f"{date},{row}"
            for date, text in {"2000Q1": EDGES, "2005Q1": EDGES.replace("3", "9")}.items()
            for row in text.split()
        ),
    ]
    for lines in (stack, edges):
        weights = sj.read_weights(write("\n".join(lines)), "none", lag=1).aligned(pd.Index(LABELS))
        matrices = weights.matrices[weights.schedule(pd.period_range("2005Q1", periods=2, freq="Q"))]
        np.testing.assert_array_equal(matrices, [W, np.where(W == 3, 9, W)])


def test_a_selection_is_normalised_after_it_is_made(write):
    weights = sj.read_weights(write(MATRIX), units=["süd", "NA"])
    assert weights.units.tolist() == ["Süd", "NA"] and weights.matrix.tolist() == [[0, 1], [1, 0]]


DISTANCES = [[0, 3, 4], [3, 0, 5], [4, 5, 0]]


@pytest.mark.parametrize(
    "content, options",
    [
        (",01,NA,Süd\n01,0,3,4\nNA,3,0,5\nSüd,4,5,0\n", {}),
        (",01,NA,Süd\n01,0,,\nNA,3,0,\nSüd,4,5,0\n", {}),
        (",01,NA,Süd\n01,,,\nNA,3,,\nSüd,4,5,\n", {}),
        (",01,NA,Süd\n01,0\nNA,3,0\nSüd,4,5,0\n", {}),
        (",01,NA,Süd\n01,0,3,4\nNA,0,0,5\nSüd,0,0,0\n", {}),
        ("0,,\n3,0,\n4,5,0\n", {"ids": LABELS}),
        ("-,3,4\n3,-,5\n4,5,-\n", {"ids": LABELS, "kind": "bare"}),
        ("from,to,time\n01,NA,3\n01,Süd,4\nNA,Süd,5\n", {}),
        ("NAME,POP,X_CNTRD,Y_CNTRD\n01,7,0,0\nNA,800,3,0\nSüd,9,0,4\n", {}),
        ("0 3 4\n3 0 5\n4 5 0\n", {"ids": LABELS}),
        ("origin,destination,km\n01,NA,3\n01,Süd,4\nNA,Süd,5\n", {}),
        ("name,area,Y,X\n01,7,0,0\nNA,8,0,3\nSüd,9,4,0\n", {}),
        ("code,name,x,y\n7,01,0,0\n8,NA,0,3\n9,Süd,4,0\n", {"ids": "name"}),
        ("name,a,b\n01,0,0\nNA,0,3\nSüd,4,0\n", {"kind": "coordinates"}),
    ],
)
def test_every_layout_gives_the_same_distances(write, content, options):
    distances = sj.read_distances(write(content), **options)
    assert distances.units.tolist() == LABELS and distances.matrix.tolist() == DISTANCES


def test_longitude_and_latitude_go_by_their_names(write):
    path = write("city;Latitude;Longitude\na;60,0;0\nb;61,0;0\nc;60,0;3\n")
    assert sj.read_distances(path).matrix[0, 1] == pytest.approx(6371.0088 * np.pi / 180)
    assert sj.read_weights(path, k=1).matrix[0].tolist() == [0, 1, 0]


def test_shapes_and_the_gal_file_agree_on_the_states(income):
    folder = files("libpysal") / "examples" / "us_income"
    panel = sj.read_panel(folder / "usjoin.csv").log_differences().with_lags()
    np.testing.assert_allclose(panel.y, income[0].y, atol=1e-11)
    np.testing.assert_allclose(panel.X, income[0].X, atol=1e-11)
    assert sj.read_weights(folder / "states48.gal", ids=panel.units) == income[1]
    shapes = sj.read_weights(folder / "us48.shp", ids="STATE_NAME", units=panel.units)
    np.testing.assert_array_equal(shapes.matrix, income[1].matrix)


@pytest.mark.parametrize(
    "name, content, options, message",
    [
        ("w.gal", "3\na 1\nb\nb 1\na\n", {}, "gives 3 units, but it lists 2"),
        ("w.gal", "2\na 2\nb\nb 1\na\n", {}, "2 neighbours, but 1"),
        ("w.gal", "2\na 1\nc\nb 1\na\n", {}, "neighbours 'c'"),
        ("w.gal", "2\na 1\nb\na 1\nb\n", {}, "Line 4 .* a new id"),
        ("w.gal", "99999999\na 0\n", {}, "the limit is 1,000,000"),
        ("w.gal", "2\n7 1\n9\n9 1\n7\n", {"ids": ["a", "b"]}, "Pass ids={old"),
        ("w.gal", "2\n0 1\n1\n1 1\n0\n", {"ids": ["a", "b", "c"]}, "3 labels for 2 units"),
        ("w.gwt", "0 3 a b\na b 1\nb a 1\n", {}, "gives 3 units, but its links name 2"),
        ("w.gwt", "0 2 a b\na b 1\na b 2\n", {}, "listed twice, in line 3"),
        ("w.swm", b"ID;Unknown\n" + struct.pack("<4l", 2, 0, 1, 5), {}, "no complete SWM"),
        ("w.csv", MATRIX.replace(",0.25", ","), {}, "not finite: nan from 'NA' to 'Süd'"),
        ("w.csv", MATRIX.replace("\nSüd", "\nSud"), {}, "did you mean 'Süd'"),
        ("w.csv", MATRIX.replace("NA,2,0,0.25\n", ""), {}, "Only in its columns: 'NA'"),
        ("w.csv", "1,2,1\n2,1,1\n2,3,1\n3,2,1\n1,3,1\n", {}, 'kind="edges"'),
        ("w.csv", "from,to,w\n" + EDGES + "01,NA,7\n", {}, "'01' to 'NA' is listed twice, in line 6"),
        ("w.csv", "name,lon,lat\na,0,0\nb,1,1\n", {}, "pass one of k="),
        ("w.csv", "from,to,w\n" + EDGES + "Süd,X,", {}, "'Süd' to 'X' has no value"),
        ("w.csv", "from,to,w,flag\na,b,5%,ok\nb,a,10%,ok", {}, "'5%' in line 2"),
        ("w.csv", "NaN,10,20\n10,NaN,30\n20,30,NaN", {}, 'kind="bare"'),
        ("w.csv", "0,1,0\n1,0,0\nNaN,NaN,NaN", {}, "not finite"),
        ("w.csv", "name,lon,lat\na,0,0\nb,1,1\nc,1°E,52°N", {"k": 1}, "is not a number"),
        ("w.csv", MATRIX, {"k": 2}, "are for places"),
        ("w.csv", MATRIX, {"decimals": ","}, "Did you mean 'decimal'"),
    ],
)
def test_a_fault_is_named(write, name, content, options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.read_weights(write(content, name), **options)


def test_labels_match_loosely_only_where_that_is_unambiguous():
    def match(ours, theirs):
        return positions(pd.Index(ours), pd.Index(theirs), ours="y", theirs="W").tolist()

    assert match(["New York", "ohio", "a", "A"], ["A", "OHIO", "NEW_YORK", "a"]) == [2, 1, 3, 0]
    with pytest.raises(sj.InputError, match="Only in y: 'a b', 'ab'"):
        match(["a b", "ab"], ["AB", "A_B"])
    with pytest.raises(
        sj.InputError, match="For 'Ohio': did you mean 'Ohoi'. For '01001': did you mean '1001'"
    ):
        match(["Ohio", "01001"], ["1001", "Ohoi"])


def by_hand(path):
    """Each link of a file, read without the package or libpysal."""
    if path.suffix == ".csv":
        return pd.read_csv(path, index_col=0).stack().loc[lambda links: links != 0].to_dict()
    if path.suffix == ".swm":
        header, _, body = path.read_bytes().partition(b"\n")
        links, at = {}, 8
        while at < len(body):
            unit, count = struct.unpack_from("<2i", body, at)
            stored = min(count, 1) if b"FIXEDWEIGHTS@True" in header else count
            values = struct.unpack_from(f"<{count}i{stored}d", body, at + 8)
            links |= {
                (str(unit), str(other)): values[count + k % stored] for k, other in enumerate(values[:count])
            }
            at += 8 + 4 * count + 8 * (stored + (count > 0))
        return links
    lines = [line.split() for line in path.read_text().splitlines()[1:]]
    if path.suffix == ".gal":
        return {
            (head[0], other): 1
            for head, others in zip(lines[::2], lines[1::2], strict=True)
            for other in others
        }
    return {(unit, other): float(value) for unit, other, value in lines}


def test_every_shared_weights_file(data_folder):
    paths = sorted((data_folder / "weights").iterdir())
    assert len(paths) >= 16
    for path in paths:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            frame = sj.read_weights(path, "none").to_frame()
        assert frame.stack().loc[lambda links: links != 0].to_dict() == pytest.approx(
            by_hand(path), rel=1e-15
        ), path
        assert any("may be distances" in str(one.message) for one in caught) == (
            path.stem in ("baltk4", "juvenile")
        )


def test_the_shared_panels_stacks_and_coordinates(data_folder):
    for name in (
        "policy_rates/rates_monthly_29",
        "stock_indices/close_10",
        "uk_house_prices/index_sa_1973Q4_2018Q3",
    ):
        expected = pd.read_csv(data_folder / f"{name}.csv", index_col=0, dtype=str).astype(float)
        np.testing.assert_array_equal(sj.read_panel(data_folder / f"{name}.csv").y, expected)
    covid = sj.read_panel(
        data_folder / "covid/covid_long.csv", "ISO3", "date", "infections_pc", ["temperatureMax"]
    )
    assert covid.X.shape == (19, 27, 1) and covid.X[1, 0, 0] == 88.34
    assert len(sj.read_distances(data_folder / "covid/centroids.csv").aligned(covid.units).units) == 27
    path = data_folder / "policy_rates/trade_weights_monthly.csv"
    trade, expected = (
        sj.read_weights(path, "none"),
        pd.read_csv(path, index_col=[0, 1], dtype=str).astype(float),
    )
    np.testing.assert_array_equal(
        trade.matrices[trade.schedule(pd.DatetimeIndex(["1999-03-01"]))[0]], expected.loc["1999-03-01"]
    )


@settings(max_examples=100)
@given(
    labels=st.lists(
        st.sampled_from(["x", "y", "i", "j", "01", "1", "2", "NA", "é", "a,b", "2001", "to"]),
        min_size=2,
        max_size=5,
        unique=True,
    ),
    data=st.data(),
    layout=st.sampled_from(["matrix", "bare", "edges", "gwt", "gal"]),
)
def test_a_written_matrix_is_read_back_exactly(tmp_path_factory, labels, data, layout):
    size = len(labels)
    values = data.draw(arrays(float, (size, size), elements=st.floats(1e-9, 1) | st.just(0.0))) * (
        1 - np.eye(size)
    )
    values = np.where(np.roll(np.eye(size), 1, axis=1) + np.roll(np.eye(size), -1, axis=1), 0.5, values)
    frame, path = pd.DataFrame(values, labels, labels), tmp_path_factory.getbasetemp() / f"w.{layout}"
    links = frame.rename_axis(index="from", columns="to").stack().loc[lambda one: one != 0].rename("w")
    if layout == "gal":
        frame = (frame > 0).astype(float)
        path.write_text(
            f"{size}\n"
            + "".join(f"{unit} {len(links[unit])}\n{' '.join(links[unit].index)}\n" for unit in labels),
            "utf-8",
        )
    elif layout == "gwt":
        path.write_text(f"0 {size} a b\n" + links.to_csv(sep=" ", header=False), "utf-8")
    else:
        (links if layout == "edges" else frame).to_csv(path, header=layout != "bare", index=layout != "bare")
    found = sj.read_weights(path, "none", ids=labels if layout == "bare" else None, binary=False).to_frame()
    np.testing.assert_array_equal(found.loc[labels, labels], frame)

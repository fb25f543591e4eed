"""A panel's units meet those of a matrix or map by label, or the user is told that they did not."""

import json
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from libpysal.graph import Graph, read_parquet
from libpysal.weights import higher_order, lat2W
from scipy import io, sparse

import spatialjax as sj
from spatialjax.io.saving.schema import VERSION
from spatialjax.io.saving.tree import Decoder, Encoder

ROOK = lat2W(3, 3).full()[0]
W = ROOK / ROOK.sum(axis=1, keepdims=True)
NAMES = ["e", "b", "i", "a", "g", "c", "h", "f", "d"]
CELLS = [(i, j) for i in range(3) for j in range(3)]
MAP = geopandas.GeoDataFrame(
    {"area": 1.0, "name": NAMES}, geometry=[shapely.box(i, j, i + 1, j + 1) for i, j in CELLS]
)
PLACES = pd.DataFrame(CELLS, columns=["x", "y"], dtype=float).assign(
    name=NAMES, population=np.arange(9) * 1e4
)
SORTED = pd.Index(sorted(NAMES))
RIGHT = pd.DataFrame(W, NAMES, NAMES).loc[SORTED, SORTED]
Y = np.random.default_rng(0).normal(size=(40, 9)) @ np.linalg.inv(np.eye(9) - 0.5 * W).T
PANEL = sj.Panel.from_wide(pd.DataFrame(Y, columns=NAMES)[SORTED])
CHAIN = [[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]]


def static(weights, panel=PANEL):
    return sj.SpatialScore(weights, dynamic=()).fit(panel)


def test_a_map_is_matched_by_the_column_that_holds_the_labels():
    named, found = (static(sj.Weights.contiguity(MAP, "rook", units=units)) for units in ("name", None))
    assert found.params["rho"] == named.params["rho"] == pytest.approx(0.5, abs=0.1)
    assert "matched by the column 'name'" in str(found.summary()) and "matched by label" in str(
        named.summary()
    )


def test_a_bare_matrix_warns_once_and_its_advice_gives_the_right_fit():
    with pytest.warns(sj.MatchingWarning, match="matched by position.*`units=`") as caught:
        wrong = static(sj.Weights(W))
    assert (
        len(caught) == 1
        and wrong.notes == (str(caught[0].message),)
        and "matched by position" in str(wrong.summary())
    )
    right = static(sj.Weights(W, units=NAMES))
    assert wrong.loglik < right.loglik - 10
    assert static(sj.Weights(RIGHT.to_numpy(), units=PANEL.units)).loglik == pytest.approx(right.loglik)
    with pytest.warns(sj.MatchingWarning, match="no labels and the weights have.*Panel.from_arrays"):
        static(sj.Weights(RIGHT), sj.Panel.from_arrays(Y))
    assert static(sj.Weights(RIGHT), sj.Panel.from_arrays(Y, units=NAMES)).loglik == pytest.approx(
        right.loglik
    )
    for units in (None, range(1, 10)):
        assert "matched by position" in str(
            static(sj.Weights(W), sj.Panel.from_arrays(Y, units=units)).summary()
        )


@pytest.mark.parametrize(
    "prepare",
    [
        lambda: sj.SpatialScore(sj.Weights(W)).prepare(PANEL),
        lambda: sj.specification_tests(PANEL, sj.Weights(W)),
        lambda: sj.Distances.from_coordinates(np.array(CELLS)).aligned(SORTED),
        lambda: sj.DynamicNetwork(mask=ROOK).prepare(PANEL),
        lambda: sj.Bernoulli(ROOK / 2).terms(SORTED),
    ],
)
def test_every_use_of_a_bare_matrix_warns(prepare):
    with pytest.warns(sj.MatchingWarning):
        prepare()


def test_a_column_that_nearly_fits_or_two_that_disagree_are_named():
    for shapes, message in [
        (MAP.assign(name=["E1", *NAMES[1:]]), "'name' holds the panel's labels except 'e'"),
        (MAP.assign(other=SORTED), "'name', 'other' hold the panel's labels in different orders"),
        (MAP.assign(name=range(9)), "None of the columns 'name'"),
    ]:
        with pytest.warns(sj.MatchingWarning, match=message):
            sj.Weights.contiguity(shapes).aligned(SORTED)
    with pytest.raises(sj.InputError, match="holds the panel's labels and also 'i'. Drop those rows"):
        sj.Weights.contiguity(MAP).aligned(SORTED[:-1])
    with pytest.warns(sj.MatchingWarning, match="only numbered.*'rank'"):
        sj.Weights.contiguity(MAP.assign(rank=range(9, 0, -1))).aligned(pd.RangeIndex(1, 10))


def test_maps_with_other_labels_differ_and_keep_them_when_saved(tmp_path):

    assert sj.Weights.contiguity(MAP) != sj.Weights.contiguity(MAP.assign(name=SORTED))
    for one in (sj.Weights.contiguity(MAP, "rook"), sj.Distances.from_coordinates(MAP)):
        encode = Encoder()
        tree = json.loads(json.dumps(encode(one)))
        loaded = Decoder(lambda name, encode=encode: encode.arrays[name].copy(), [], VERSION)(tree)
        assert loaded == one and loaded.aligned(SORTED) == one.aligned(SORTED)


def edges(order):
    links = pd.DataFrame(ROOK, NAMES, NAMES).rename_axis(index="from", columns="to").stack()
    return links[links > 0].sample(frac=1, random_state=order[0]).rename("w")


def gal(order):
    rows = [(NAMES[k], [NAMES[j] for j in order if ROOK[k, j]]) for k in order]
    return "9\n" + "".join(f"{name} {len(others)}\n{' '.join(others)}\n" for name, others in rows)


def from_file(folder, name, content, **options):
    (folder / name).write_text(content)
    return sj.read_weights(folder / name, **options)


def from_graph(folder, order):
    links = edges(order).rename_axis(["focal", "neighbor"]).reset_index(name="weight")
    Graph.from_adjacency(links).to_parquet(folder / "graph.parquet")
    return sj.Weights(read_parquet(folder / "graph.parquet"))


SOURCES = {
    "frame": lambda _, order: sj.Weights(RIGHT.iloc[order, order[::-1]]),
    "map": lambda _, order: sj.Weights.contiguity(MAP.iloc[order].reset_index(drop=True), "rook"),
    "sorted map": lambda _, order: sj.Weights.contiguity(MAP.iloc[order], "rook"),
    "points": lambda _, order: sj.Weights.distance_band(PLACES.iloc[order], 1),
    "nearest, with ties": lambda _, order: sj.Weights.knn(PLACES.iloc[order], 2, units="name"),
    "inverse distance": lambda _, order: sj.Weights.inverse_distance(MAP.iloc[order], threshold=1),
    "graph": from_graph,
    "matrix file": lambda folder, order: from_file(folder, "w.csv", RIGHT.iloc[order, order[::-1]].to_csv()),
    "edge list": lambda folder, order: from_file(folder, "w.csv", edges(order).to_csv()),
    "gwt": lambda folder, order: from_file(
        folder, "w.gwt", "9\n" + edges(order).to_csv(sep=" ", header=False)
    ),
    "gal": lambda folder, order: from_file(folder, "w.gal", gal(order)),
    "coordinates": lambda folder, order: from_file(
        folder, "w.csv", PLACES.iloc[order, ::-1].to_csv(index=False), threshold=1
    ),
    "geojson": lambda folder, order: from_file(
        folder, "w.json", MAP.iloc[order].to_json(drop_id=True), rule="rook"
    ),
}


@pytest.mark.parametrize("source", SOURCES)
@settings(max_examples=6)
@given(order=st.permutations(range(9)))
def test_shuffling_the_rows_of_a_labelled_source_changes_nothing(tmp_path_factory, source, order):
    shuffled, plain = (
        SOURCES[source](tmp_path_factory.getbasetemp(), one).aligned(SORTED) for one in (order, [*range(9)])
    )
    assert shuffled == plain
    if "ties" not in source:
        np.testing.assert_allclose(shuffled.matrix, RIGHT, rtol=1e-15)


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), layout=st.sampled_from(["long", "wide", "sideways", "frame"]))
def test_shuffling_the_rows_of_a_panel_leaves_the_fit_unchanged(tmp_path_factory, seed, layout):
    path, wide = (
        tmp_path_factory.getbasetemp() / "y.csv",
        PANEL.to_frame().set_axis(range(1981, 2021)).rename_axis(index="year", columns="id"),
    )
    rows = {"wide": wide, "sideways": wide.T}.get(layout, wide.stack().rename("y")).sample(
        frac=1, random_state=seed
    )
    rows.to_csv(path)
    if layout == "frame":
        panel = sj.Panel.from_long(rows.reset_index(), "id", "year", "y")
    else:
        panel = sj.read_panel(path, *["id", "year", "y"] * (layout == "long"))
    weights = sj.Weights.contiguity(MAP, "rook")
    assert static(weights, panel).params == pytest.approx(static(weights).params, rel=1e-7)


@pytest.mark.parametrize("name, top", [("w.txt", ""), ("w.gwt", "0 11 a b\n")])
def test_numbered_units_go_in_numeric_order(tmp_path, name, top):
    text = top + "".join(f"{k + 1} {k} 1\n{k} {k + 1} 1\n" for k in range(10, 0, -1))
    weights = from_file(tmp_path, name, text, normalize="none", kind="edges").aligned(pd.RangeIndex(11))
    assert weights.units.tolist() == [str(k) for k in range(1, 12)]
    np.testing.assert_array_equal(weights.matrix, np.eye(11, k=1) + np.eye(11, k=-1))


def test_only_the_axes_are_coordinates():
    apart = sj.Distances.from_coordinates(PLACES).matrix
    np.testing.assert_array_equal(apart, sj.Distances.from_coordinates(np.array(CELLS)).matrix)
    assert sj.Distances.from_coordinates(PLACES.assign(z=np.arange(9))).matrix[0, 1] == pytest.approx(2**0.5)
    unnamed = PLACES.set_index("name").set_axis(["a", "b", "population"], axis=1)
    with pytest.warns(sj.ReadWarning, match="All of the columns.*select the two"):
        every = sj.Distances.from_coordinates(unnamed)
    np.testing.assert_array_equal(sj.Distances.from_coordinates(unnamed[["a", "b"]]).matrix, apart)
    assert sj.Distances.from_coordinates(unnamed.to_numpy(), units=unnamed.index) == every


def test_distances_in_a_gwt_file_are_doubted_at_any_scale_and_zero_is_a_neighbour(tmp_path):
    text = "0 3 a b\n1 2 {0}\n2 1 {0}\n2 3 0.5\n3 2 0.5\n"
    with pytest.warns(sj.ReadWarning, match="may be distances.*binary=True.*power=1"):
        from_file(tmp_path, "w.gwt", text.format(0.25))
    assert from_file(tmp_path, "w.gwt", text.format(0.25), power=1, normalize="none").matrix[1].tolist() == [
        4,
        0,
        2,
    ]
    assert from_file(tmp_path, "w.gwt", text.format(0), binary=True).matrix.tolist() == CHAIN
    assert (
        from_file(
            tmp_path, "w.csv", "from,to,km\n1,2,0\n2,3,5\n", binary=True, symmetric=True
        ).matrix.tolist()
        == CHAIN
    )
    shares = "0 3 a b\n1 2 1\n2 1 0.5\n2 3 0.5\n3 2 1\n"
    assert from_file(tmp_path, "w.gwt", shares).matrix.tolist() == CHAIN
    unnamed = "from,to,v\n1,2,0\n2,3,5\n3,4,1\n4,1,2\n"
    with pytest.warns(sj.ReadWarning, match="value zero.*value=False"):
        from_file(tmp_path, "w.csv", unnamed, binary=True, symmetric=True)
    assert from_file(tmp_path, "w.csv", unnamed, value=False, symmetric=True).matrix[0].tolist() == [
        0,
        0.5,
        0,
        0.5,
    ]


def test_one_column_of_a_table_of_pairs(tmp_path):
    apart = np.array([[12.5, 100, 201], [100, 12.5, 101], [201, 101, 12.5]])
    rows = [
        (a, b, int(abs(i - j) == 1), apart[i, j]) for i, a in enumerate("ABC") for j, b in enumerate("ABC")
    ]
    pairs, path = pd.DataFrame(rows, columns=["iso_o", "iso_d", "contig", "dist"]), tmp_path / "pairs.csv"
    pairs.to_csv(path, index=False)
    with pytest.raises(sj.InputError, match="'contig', 'dist'. Choose one, as with value='contig'"):
        sj.read_distances(path)
    assert sj.read_weights(path, value="contig").matrix.tolist() == CHAIN
    np.testing.assert_array_equal(sj.read_distances(path, value="dist").matrix, apart * (1 - np.eye(3)))
    assert sj.read_weights(path, "none", value="dist", power=1).matrix[0].tolist() == [0, 1 / 100, 1 / 201]
    both = pd.concat({"oil": pairs.assign(contig=1), "all": pairs}, names=["product"]).droplevel(1)
    both.rename(columns={"iso_o": "reporter", "iso_d": "partner"}).to_csv(path)
    options = {"pair": ["reporter", "partner"], "value": "contig"}
    with pytest.raises(sj.InputError, match=r"'product' \('oil', 'all'\).*where=\{'product': 'oil'\}"):
        sj.read_weights(path, **options)
    assert sj.read_weights(path, where={"product": "all"}, **options).matrix.tolist() == CHAIN


def test_the_files_of_matlab_geoda_and_stata(tmp_path):
    links = np.sign(CHAIN)
    for matrix in (links, sparse.csc_array(links), links.astype(bool)):
        io.savemat(path := tmp_path / "w.mat", {"W": matrix, "N": 3})
        assert sj.read_weights(path).matrix.tolist() == CHAIN
    io.savemat(path, {"W1": links, "W2": 1 - np.eye(3)})
    with pytest.raises(sj.InputError, match="'W1', 'W2'. Choose one, as with value='W1'"):
        sj.read_weights(path)
    assert sj.read_weights(path, value="W1").matrix.tolist() == CHAIN
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(sj.InputError, match="cannot be read as a MAT file"):
        sj.read_weights(path)
    with pytest.warns(sj.ReadWarning, match="own weights are dropped"):
        kernel = from_file(
            tmp_path, "w.kwt", "0 3 a b\n1 1 1\n1 2 .5\n2 1 .5\n2 2 1\n2 3 .5\n3 2 .5\n3 3 1\n"
        )
    exports = ["3\n1 2\n2 1 3\n3 2\n", "3\n1 0 1 0\n2 .5 0 .5\n3 0 1 0\n"]
    for weights in (kernel, *(from_file(tmp_path, "w.txt", text) for text in exports)):
        assert weights.matrix.tolist() == CHAIN and weights.units.tolist() == ["1", "2", "3"]
    assert from_file(tmp_path, "w.txt", "3\n0 1 0\n.5 0 .5\n0 1 0\n").matrix.tolist() == CHAIN
    pd.DataFrame(links, columns=["v1", "v2", "v3"]).to_stata(tmp_path / "w.dta", write_index=False)
    assert sj.read_weights(tmp_path / "w.dta", ids=list("abc")) == sj.Weights(links, units=list("abc"))


def test_a_zipped_shapefile_and_a_part_of_it(tmp_path):
    MAP.set_crs(3857).assign(side=list("lllmmmrrr")).to_file(tmp_path / "map.shp")
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        for path in tmp_path.glob("map.*"):
            archive.write(path, f"folder/{path.name}")
    assert sj.read_weights(tmp_path / "download.zip", rule="rook").aligned(SORTED) == sj.Weights(RIGHT)
    for options in ({"where": {"side": "l"}}, {"units": NAMES[:3]}):
        assert (
            sj.read_weights(tmp_path / "download.zip", **options).aligned(pd.Index(NAMES[:3])).matrix.tolist()
            == CHAIN
        )


def test_inverse_distances_and_higher_orders():
    distances = sj.Distances.from_coordinates(PLACES, units="name")
    with np.errstate(divide="ignore"):
        inverse = np.where(np.eye(9), 0, distances.matrix**-2.0)
    np.testing.assert_allclose(sj.Weights.inverse_distance(distances, 2, "none").matrix, inverse, rtol=1e-15)
    np.testing.assert_allclose(sj.Weights(1 / distances.to_frame() ** 2, "none").matrix, inverse, rtol=1e-15)
    lattice = lat2W(5, 4)
    for order in (1, 2, 3):
        for cumulative in (False, True):
            expected = higher_order(lattice, order, lower_order=cumulative).full()[0]
            found = sj.Weights(lattice, "none").higher_order(order, cumulative=cumulative)
            np.testing.assert_array_equal(found.matrix, expected)


def test_some_labels_can_be_renamed():
    changed = ["A", *SORTED[1:]]
    for one in (
        sj.Weights(RIGHT, units={"a": "A"}),
        sj.Weights(RIGHT).renamed({"a": "A"}),
        PANEL.renamed({"a": "A"}),
    ):
        assert one.units.tolist() == changed
    for names, message in [({"aa": "A"}, "did you mean 'a'"), ({"a": "b"}, "Duplicate labels")]:
        with pytest.raises(sj.InputError, match=message):
            PANEL.renamed(names)
    with pytest.raises(sj.InputError, match="no name for the units 1, 2"):
        sj.Weights(CHAIN, units={0: "a"})


def test_codes_that_lost_their_zeros_find_their_column():
    weights = sj.Weights.contiguity(MAP.assign(name=[f"0100{k}" for k in range(9)]), "rook")
    for codes in ([str(1008 - k) for k in range(9)], np.arange(1008.0, 999, -1)):
        np.testing.assert_array_equal(weights.aligned(np.roll(codes, 1)).matrix[1:, 1:], W[:0:-1, :0:-1])

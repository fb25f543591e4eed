"""Large files are read by column, and must give what reading them row by row gives."""

import gzip
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialjax as sj
from spatialjax.io.reading import delimited, limits, numerals, workbooks

UNITS = ["01001", "NA", "Korea, Rep.", "São Paulo"]
LONG = {"unit": "id", "time": "when", "y": "y"}


def frame(dates=300, units=UNITS, seed=0):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((dates, len(units))) < 0.05, np.nan, rng.normal(size=(dates, len(units))))
    return pd.DataFrame(values, pd.date_range("2000", periods=dates, name="when"), pd.Index(units, name="id"))


def laid_out(layout):
    wide = frame(
        units=[*UNITS, *map(str, range(300))] if layout == "sideways" else UNITS,
        dates=300 // (1 + 29 * (layout == "sideways")),
    )
    table = (
        wide.T
        if layout == "sideways"
        else wide.melt(ignore_index=False, value_name="y")
        if layout == "long"
        else wide
    )
    return wide, table, LONG if layout == "long" else {}


def outcome(read, path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = read(path, **options).to_frame().to_csv()
        except sj.InputError as error:
            result = str(error)
    return result, [str(one.message) for one in caught]


@pytest.fixture
def no_cell_is_parsed(monkeypatch):
    monkeypatch.setattr(numerals.Numerals, "read", lambda *_: pytest.fail("numbers were parsed one by one"))


@pytest.mark.parametrize("layout", ["wide", "long", "sideways"])
@pytest.mark.parametrize("marks", [",.", ";,", "\t.", "parquet", "dta"])
def test_clean_files_are_read_exactly_and_by_column(tmp_path, no_cell_is_parsed, layout, marks):
    expected, table, options = laid_out(layout)
    path = tmp_path / f"data.{marks if marks == 'dta' else 'any'}"
    if marks == "parquet":
        table.to_parquet(path)
    elif marks == "dta":
        expected.melt(ignore_index=False, value_name="y").to_stata(path, version=118)
        options = LONG
    else:
        path.write_text(
            "A title\n\n" + table.to_csv(sep=marks[0], decimal=marks[1], na_rep="NA") + "\nSource: none\n",
            "utf-8",
        )
    found = sj.read_panel(path, **options)
    assert (
        found.units.tolist() == expected.columns.tolist() and found.times.tolist() == expected.index.tolist()
    )
    np.testing.assert_array_equal(found.y, expected)


CELLS = [
    "",
    "NA",
    " 2 ",
    "1,5",
    "1.234",
    '"1,234"',
    "(1)",
    "-99.99",
    "x",
    "True",
    "inf",
    "1e5",
    '"a',
    "0x10",
    "1_0",
]
LINES = [
    "",
    "# remark",
    "Total{0}1{0}2",
    "Break",
    "{0}{0}",
    "{0}{0}{0}{0}",
    "Total{0}1{0}2{0}3{0}4",
    "Note: x{0}1{0}2{0}3{0}4",
]


@settings(max_examples=150)
@given(
    layout=st.sampled_from(["wide", "long", "sideways"]),
    marks=st.sampled_from([",.", ";,", "\t.", " ."]),
    fault=st.sampled_from(["cell", "line", "short", "long", "header", "repeat"]),
    data=st.data(),
)
def test_a_fault_anywhere_has_the_outcome_of_reading_row_by_row(tmp_path_factory, layout, marks, fault, data):
    _, table, options = laid_out(layout)
    separator = marks[0]
    lines = table.to_csv(sep=separator, decimal=marks[1], na_rep="NA", date_format="%Y-%m-%d").splitlines()
    at = data.draw(st.integers(1, len(lines) - 1) | st.integers(255, len(lines) - 1))
    start = lines[at].rpartition(separator)[0]
    lines[at] = {
        "cell": start + separator + data.draw(st.sampled_from(CELLS)),
        "line": data.draw(st.sampled_from(LINES)).format(separator) + "\n" + lines[at],
        "short": start,
        "long": lines[at] + separator + "7",
        "header": lines[0] + "\n" + lines[at],
        "repeat": lines[at] + "\n" + lines[at],
    }[fault]
    (path := tmp_path_factory.getbasetemp() / "faulty.csv").write_text("\n".join(lines), "utf-8")
    quick = outcome(sj.read_panel, path, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited.Text, "block", lambda *_: None)
        assert quick == outcome(sj.read_panel, path, **options)


@pytest.mark.parametrize("layout", ["labelled", "bare", "edges", "gwt", "stack"])
def test_large_matrices_are_read_by_column(tmp_path, no_cell_is_parsed, layout):
    size, path = 60, tmp_path / f"w.{layout}"
    units = pd.Index([f"{k:03}" for k in range(size)])
    matrix = pd.DataFrame(np.random.default_rng(0).random((size, size)) * (1 - np.eye(size)), units, units)
    links = matrix.rename_axis(index="from", columns="to").stack().rename("w")
    path.write_text(
        {
            "labelled": matrix.to_csv(),
            "bare": matrix.to_csv(header=False, index=False),
            "edges": links.to_csv(),
            "gwt": f"0 {size} a b\n" + links.to_csv(sep=" ", header=False),
            "stack": pd.concat({2000: matrix, 2001: matrix.T}, names=["year", "unit"]).to_csv(),
        }[layout]
    )
    np.testing.assert_array_equal(sj.read_weights(path, "none").matrices[0], matrix)


def test_files_past_a_limit_are_refused_before_their_cells_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited.Text, "rows_after", lambda *_: pytest.fail("all rows were split"))
    monkeypatch.setattr(limits, "MOST_DATES", 1000)
    (path := tmp_path / "data.csv").write_text(frame(1001).to_csv(), "utf-8")
    with pytest.raises(sj.InputError, match="1,001 dates"):
        sj.read_panel(path)
    path.write_text(frame(1001).melt(ignore_index=False, value_name="y").to_csv(), "utf-8")
    with pytest.raises(sj.InputError, match="1,001 dates"):
        sj.read_panel(path, **LONG)
    monkeypatch.setattr(limits, "MOST_CELLS", 2000)
    monkeypatch.setattr(delimited, "decoded", lambda *_: pytest.fail("the text was decoded"))
    for separator in " ,":
        path.write_text(frame(500).to_csv(sep=separator, na_rep="NA"), "utf-8")
        with pytest.raises(sj.InputError, match="cells, and the limit is 2,000"):
            sj.read_panel(path)
    monkeypatch.setattr(limits, "MOST_BYTES", 10**6)
    path.write_bytes(gzip.compress(b"1," * 10**6))
    with pytest.raises(sj.InputError, match="unpacks to more than the limit of 1 MB"):
        sj.read_panel(path)


def test_styled_cells_far_from_the_table_are_not_visited(tmp_path, monkeypatch):
    book, visited, cells = openpyxl.Workbook(), [], workbooks._cells
    for row in (["t", "A", "B"], [2000, 1.5, 2.5], [2001, 1.6, 2.6]):
        book.active.append(row)
    for row in range(1, 4000):
        book.active.cell(row, 16384).number_format = "0.00"
    book.save(path := tmp_path / "data.xlsx")
    monkeypatch.setattr(workbooks, "_cells", lambda row: visited.append(len(row)) or cells(row))
    assert sj.read_panel(path).y.tolist() == [[1.5, 2.5], [1.6, 2.6]] and sum(visited) == 9
    book.active.cell(4000, 16384).value = 1
    book.save(path)
    with pytest.raises(sj.InputError, match="cells, and the limit"):
        sj.read_panel(path)

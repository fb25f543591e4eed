import dataclasses
import datetime
import io
import json
import os
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from matplotlib import pyplot

import spatialjax as sj
from spatialjax.io.saving.archive import Saved
from spatialjax.io.saving.schema import FIELDS, VERSION
from spatialjax.io.saving.tree import KINDS
from spatialjax.results.bands import Bands
from spatialjax.results.spreadsheets import write_csv, write_workbook
from tests.saved import results

FILES = sorted(results.FOLDER.glob("results-*/*.sjx"))
CURRENT = results.FOLDER / f"results-{VERSION}"
SPATIAL = CURRENT / "spatial.sjx"
pytestmark = pytest.mark.filterwarnings("ignore::spatialjax.SpatialJaxWarning")


def opened(path):
    return sj.load(path, model=results.own_model() if path.stem == "own" else None)


def expected(path):
    return json.loads(path.with_suffix(".json").read_text())


def figures_in(text):
    return re.findall(r"-?\d+\.\d+", text)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_file_opens_prints_plots_and_saves_again(path, tmp_path):
    result = opened(path)
    assert figures_in(results.printed(result)) == figures_in(expected(path)["printed"])
    result.save(tmp_path / path.name)
    assert results.printed(opened(tmp_path / path.name)) == results.printed(result)
    if hasattr(result, "summary"):
        assert "<b>&" not in result.summary().as_html() and "$\\x^" not in result.summary().as_latex()
    if hasattr(result, "plot") and path.stem not in ("spatial", "own", "decay"):
        # A label taken for mathematics would fail to draw.
        result.plot().savefig(io.BytesIO(), format="svg")
        pyplot.close("all")


@pytest.mark.parametrize(
    "path",
    [path for path in FILES if path.stem in results.CONTINUED],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_a_loaded_result_goes_on_as_the_original_did(path):
    later = np.ravel(results.CONTINUED[path.stem](opened(path)))
    np.testing.assert_allclose(later, expected(path)["continued"], rtol=1e-7, atol=1e-10)


def test_each_kind_of_result_has_a_file():
    def kinds(base):
        return {base} | {kind for child in base.__subclasses__() for kind in kinds(child)}

    concrete = {kind for kind in kinds(Saved) if kind.__name__ not in ("Saved", "Fit", "Implied", "PanelFit")}
    assert concrete <= {kind.of for kind in KINDS.values()}
    with_files = {
        json.loads(zipfile.ZipFile(path).read("result.json"))["result"]["kind"]
        for path in CURRENT.glob("*.sjx")
    }
    assert {KINDS[name].of for name in with_files} == concrete


def test_the_schema_covers_every_field_of_the_classes():
    """A field that a class gains and the schema lacks would be lost in saving."""
    assert FIELDS.keys() == KINDS.keys()
    for name, kind in KINDS.items():
        if dataclasses.is_dataclass(kind.of) or hasattr(kind.of, "_fields"):
            own = getattr(kind.of, "_fields", None) or [one.name for one in dataclasses.fields(kind.of)]
            saved = {kind.attributes.get(field, field) for field in FIELDS[name]}
            assert saved == set(own) or name == "posterior", name


def test_a_users_model_is_asked_for_and_checked():
    path = CURRENT / "own.sjx"
    with pytest.raises(sj.InputError, match="needs your ScoreModel. Pass it as model="):
        sj.load(path)
    own = results.own_model()
    assert sj.load(path, model=[sj.GJRGarch(), own, own]).model.spec is own.spec
    with pytest.raises(sj.InputError, match="must be your ScoreModel"):
        sj.load(path, model=sj.GJRGarch())
    with pytest.raises(sj.InputError, match="not the model of this result.*log-likelihood"):
        sj.load(path, model=results.own_model(lambda p, y, x: 1.001 * results.density(p, y, x)))


def test_the_file_holds_only_json_and_plain_arrays():
    for path in FILES:
        with zipfile.ZipFile(path) as archive:
            for name in set(archive.namelist()) - {"result.json"}:
                assert np.load(io.BytesIO(archive.read(name)), allow_pickle=False).dtype.kind != "O"


def rewritten(tmp_path, old, new):
    with zipfile.ZipFile(SPATIAL) as source, zipfile.ZipFile(tmp_path / "changed.sjx", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return tmp_path / "changed.sjx"


def test_newer_foreign_and_unknown_files_are_refused(tmp_path):
    with pytest.raises(sj.InputError, match=f"format version {VERSION + 1}.*Upgrade"):
        sj.load(rewritten(tmp_path, b'"version": %d' % VERSION, b'"version": %d' % (VERSION + 1)))
    for old, new in [("spatial fit", "os.system"), ("contraction", "contraption"), ("tuple", "matrix")]:
        with pytest.raises(
            sj.InputError, match=f"'{new}', which this release does not know.*Upgrade"
        ) as error:
            sj.load(rewritten(tmp_path, f'"{old}"'.encode(), f'"{new}"'.encode()))
        assert "damaged" not in str(error.value)
    with pytest.raises(sj.InputError, match="no saved result"):
        sj.load(__file__)
    assert len(sj.load(results.FOLDER / "study-1")) == 10


@given(st.floats(0.001, 0.9999), st.booleans())
def test_a_truncated_or_damaged_file_is_never_misread(tmp_path_factory, share, truncate):
    content, path = SPATIAL.read_bytes(), tmp_path_factory.getbasetemp() / "broken.sjx"
    at = int(share * len(content))
    path.write_bytes(content[:at] + (b"" if truncate else bytes([content[at] ^ 1]) + content[at + 1 :]))
    try:
        fit = sj.load(path)
    except sj.InputError as error:
        assert re.search("truncated or damaged|no saved result", str(error))
    else:
        # A zip has bytes that nothing reads, such as its dates.
        assert not truncate and fit.table().equals(sj.load(SPATIAL).table())


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    fit = sj.load(SPATIAL)
    (path := tmp_path / "fit.sjx").write_bytes(b"old")
    with pytest.raises(sj.InputError, match="cannot be saved"):
        dataclasses.replace(fit, notes=(object(),)).save(path)
    monkeypatch.setattr(os, "fsync", lambda _: os.stat("no such file"))
    with pytest.raises(OSError):
        fit.save(path)
    assert [(one, one.read_bytes()) for one in tmp_path.iterdir()] == [(path, b"old")]


def lists(elements):
    return st.lists(elements, min_size=3, max_size=3, unique=True)


STAMPS = st.datetimes(datetime.datetime(1900, 1, 1), datetime.datetime(2100, 1, 1))
INDEXES = st.one_of(
    lists(st.text()).map(pd.Index),
    lists(st.integers(-(2**70), 2**70)).map(pd.Index),
    lists(st.floats(allow_nan=False)).map(pd.Index),
    lists(st.dates()).map(pd.Index),
    lists(st.text() | st.integers() | st.tuples(st.text(), st.integers())).map(
        lambda items: pd.Index(items, tupleize_cols=False)
    ),
    lists(st.tuples(st.text("ab"), st.integers(0, 9))).map(pd.MultiIndex.from_tuples),
    lists(st.text("abc")).map(lambda items: pd.CategoricalIndex(items, items, ordered=True)),
    st.builds(
        lambda first, freq: pd.period_range(first, periods=3, freq=freq),
        STAMPS,
        st.sampled_from(["Y", "Q-MAR", "M", "W", "D"]),
    ),
    st.builds(
        lambda first, freq, zone: pd.date_range(first, periods=3, freq=freq, tz="UTC").tz_convert(zone),
        STAMPS,
        st.sampled_from(["h", "B", "ME"]),
        st.sampled_from([None, "UTC", "Europe/Rome"]),
    ),
    st.sampled_from(
        [
            pd.RangeIndex(2, 8, 2),
            pd.bdate_range("2020-12-23", periods=3, freq="C", holidays=["2020-12-25"]),
            pd.date_range("2020-01-15", periods=3, freq=pd.DateOffset(months=1)),
            pd.timedelta_range("1D", periods=3),
            pd.interval_range(0, 3),
            pd.Index([1, 2, 3], dtype="Int64"),
        ]
    ),
)


@settings(max_examples=150)
@given(INDEXES, INDEXES, arrays(float, (3, 3)), st.none() | st.text())
def test_any_labels_and_numbers_come_back_exactly(tmp_path_factory, index, columns, values, name):
    frame = pd.DataFrame(values, index.set_names([name] * index.nlevels), columns)
    mixed = pd.DataFrame({"text": ["a", None, "c"], "number": values[0], "flag": [True, False, True]}, index)
    Bands(frame, frame.iloc[:, 0], mixed, level=values[0, 0], name=index[0]).save(
        path := tmp_path_factory.getbasetemp() / "bands.sjx"
    )
    found = sj.load(path)
    # pandas 2 can hold a frequency that its dates do not have, which is not restored.
    exact = {"check_exact": True, "check_freq": not pd.__version__.startswith("2.")}
    pd.testing.assert_frame_equal(
        found.estimate, frame, **exact, check_index_type=True, check_column_type=True
    )
    pd.testing.assert_series_equal(found.lower, frame.iloc[:, 0], **exact)
    pd.testing.assert_frame_equal(found.upper, mixed, **exact)
    assert found.name == index[0] and found.level.tobytes() == values[0, 0].tobytes()


def test_labels_stay_text_in_spreadsheets(tmp_path):
    labels = ["=1+1", "@SUM(A1)", "-2", "01001", "+x", "#N/A"]
    table = pd.DataFrame(-np.eye(6), labels, labels)
    write_csv(tmp_path / "a.csv", table)
    found = pd.read_csv(tmp_path / "a.csv", index_col=0, keep_default_na=False)
    assert (
        found.index.tolist() == found.columns.tolist() == ["'=1+1", "'@SUM(A1)", "-2", "01001", "'+x", "#N/A"]
    )
    np.testing.assert_array_equal(found, table)
    write_workbook(tmp_path / "a.xlsx", {"table": table})
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx")["table"]
    for cells in (sheet[1][1:], sheet["A"][1:]):
        assert [(cell.value, cell.data_type) for cell in cells] == [(label, "s") for label in labels]
    assert sheet["B2"].value == -1


def test_a_date_is_no_mathematics_in_a_title():
    dataclasses.replace(sj.load(CURRENT / "forecast.sjx"), origin="u$x^$").plot().savefig(
        io.BytesIO(), format="svg"
    )
    pyplot.close("all")

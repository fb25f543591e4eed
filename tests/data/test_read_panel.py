import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialjax as sj
from spatialjax.io.reading import limits

UNITS = ["01001", "NA", "São Paulo"]
VALUES = np.array([[1234.5, -0.25, 3.0], [2.5, np.nan, -1234567.125], [0.001, 7.0, 8.5]])
QUARTERS = pd.period_range("1974Q1", periods=3, freq="Q")
WIDE = "date,01001,NA,São Paulo\n1974Q1,1234.5,-0.25,3\n1974Q2,2.5,,-1234567.125\n1974Q3,0.001,7,8.5\n"
CELLS = [line.split(",") for line in WIDE.splitlines()]
LONG = "id,when,y,note\n" + "".join(
    f"{unit},{row[0]},{row[k]},text\n" for k, unit in enumerate(UNITS, 1) for row in CELLS[1:]
)
COLUMNS = {"unit": "id", "time": "when", "y": "y"}


@pytest.fixture
def read(tmp_path):
    def from_text(content, *arguments, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return sj.read_panel(tmp_path / name, *arguments, **options)

    return from_text


def assert_clean(panel, times=QUARTERS):
    assert panel.units.tolist() == UNITS and panel.times.tolist() == list(times)
    np.testing.assert_array_equal(panel.y, VALUES)


def newest_first(text):
    header, *rows = text.splitlines()
    if "when" in header:
        rows = [row for k in range(0, 9, 3) for row in rows[k : k + 3][::-1]]
    return "\n".join([header, *(rows if "when" in header else rows[::-1])])


def continental(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "clean": lambda text: text,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "decomposed accents": lambda text: text.replace("ã", "a\u0303"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": continental,
    "thousands points": lambda text: (
        continental(text).replace("1234567", "1.234.567").replace("1234,", "1.234,")
    ),
    "thousands commas": lambda text: text.replace("1234.5", '"1,234.5"').replace(
        "-1234567.125", '"-1,234,567.125"'
    ),
    "thousands spaces": lambda text: text.replace("1234567", "1\u202f234\xa0567").replace("1234.", "1 234."),
    "apostrophes": lambda text: text.replace("1234567", "1'234'567"),
    "minus signs": lambda text: text.replace("-0.25", "\u22120.25").replace("-1234567.125", "(1234567.125)"),
    "exponents": lambda text: text.replace("0.001", "1.0E-03"),
    "declared separator": lambda text: "sep=;\n" + continental(text),
    "titles": lambda text: "Growth, by region, quarterly, in percent\n\nSource:,Office\nYear,2020\n" + text,
    "padded titles": lambda text: "Growth,,,\n,,,\n" + text + ",,,\nSource: Office,,,\n",
    "notes": lambda text: (
        "# made by hand\n" + text + "\nSource: Office, 2020\n* provisional\nFigures may be revised\n"
    ),
    "empty rows": lambda text: text.replace("\n", "\n\n  \n,,,\n"),
    "empty columns": lambda text: "".join(f",{line},,\n" for line in text.splitlines()),
    "stray spaces": lambda text: text.replace(",", " , ").replace("\n", "\xa0\n "),
    "quotes": lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines()),
    "newest first": newest_first,
}
FORMS |= {
    f"missing as {word}": lambda text, word=word: text.replace(",,", f",{word},")
    for word in ("NA", "n/a", "NaN", "#N/A", ".", "..", ":", "-", "null")
}


@pytest.mark.parametrize("text, options", [(WIDE, {}), (LONG, COLUMNS)], ids=["wide", "long"])
@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_gives_the_panel_of_a_clean_one(read, form, text, options):
    assert_clean(read(FORMS[form](text), **options))


def test_a_windows_code_page_is_read_and_named_and_other_scripts_need_the_option(read):
    with pytest.warns(sj.ReadWarning, match="Windows-1252.*São"):
        assert_clean(read(WIDE.encode("cp1252")))
    for encoding, label in {"cp1251": "Москва", "cp1250": "Łódź", "cp932": "東京都"}.items():
        content = WIDE.replace("São Paulo", label).encode(encoding)
        with pytest.raises(sj.InputError, match="encoding="):
            read(content)
        assert read(content, encoding=encoding).units[-1] == label


def test_other_layouts_of_a_wide_table(read):
    sideways = list(zip(*CELLS, strict=True))
    assert_clean(
        read("\n".join(",".join([row[0].replace("date", "region"), "code", *row[1:]]) for row in sideways))
    )
    assert_clean(read("\n".join(",".join([str(k or ""), *row]) for k, row in enumerate(CELLS))))
    assert_clean(read("\n".join(",".join([*row[1:], row[0]]) for row in CELLS)))
    assert_clean(read(WIDE.removeprefix("date,")))
    assert_clean(read(WIDE.replace("São Paulo", '"São Paulo"').replace(",,", ",NA,").replace(",", "   ")))
    assert_clean(read(WIDE.replace("\n", "\n,%,%,%\n", 1)))
    with pytest.warns(sj.ReadWarning, match="passed over: '3: % % %"):
        assert_clean(read(WIDE.replace("\n1974Q2", "\n,%,%,%\n1974Q2")))
    with pytest.warns(sj.ReadWarning, match="'Remarks' .* hold only text"):
        assert_clean(
            read(
                "\n".join(
                    ",".join([*row, last])
                    for row, last in zip(CELLS, ["Remarks", "", "revised", "ok"], strict=True)
                )
            )
        )
    with pytest.warns(sj.ReadWarning, match="passed over: '5: Total"):
        assert_clean(read(WIDE + "Total,1,2,3\n"))


DAYS = pd.to_datetime(["2003-01-31", "2003-02-01", "2003-02-02"])
MONTHS = pd.period_range("2003-11", periods=3, freq="M")


@pytest.mark.parametrize(
    "cells, expected",
    [
        *[
            ([day.strftime(form) for day in DAYS], DAYS)
            for form in ("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d")
        ],
        *[
            ([day.strftime(form) for day in DAYS], DAYS)
            for form in ("%d-%b-%Y", '"%B %d, %Y"', "%d%b%Y", "%Y-%m-%dT00:00:00+01:00", "%m/%d/%Y 0:00")
        ],
        *[
            ([month.strftime(form) for month in MONTHS], MONTHS)
            for form in ("%YM%m", "%Y-%m", "%m/%Y", "%b %Y", "%Y %B", "%Y%m")
        ],
        *[
            ([one.strftime(form) for one in QUARTERS], QUARTERS)
            for form in ("Q%q %Y", "%Y-Q%q", "%Yq%q", "%qQ%Y", "%Y:Q%q")
        ],
        (["1999", "2000.0", "2001"], [1999, 2000, 2001]),
        (["9", "10", "11"], [9, 10, 11]),
        (["01.02.2003", "01.03.2003", "01.04.2003"], pd.date_range("2003-02-01", periods=3, freq="MS")),
        (["2003-W01", "2003-W02", "2003-W03"], pd.date_range("2002-12-30", periods=3, freq="7D")),
        (
            ["2003-01-01 09:30", "2003-01-01 10:30", "2003-01-01 11:30"],
            pd.date_range("2003-01-01 09:30", periods=3, freq="h"),
        ),
        (["t1", "t2", "t10"], ["t1", "t2", "t10"]),
        (["2000/01", "2001/02", "2002/03"], [2000, 2001, 2002]),
        (["2.000e+03", "2.001e+03", "2.002e+03"], [2000, 2001, 2002]),
        (["2003.11", "2003.12", "2004.1"], MONTHS),
        (["1974-I", "1974-II", "1974-III"], QUARTERS),
    ],
)
def test_dates(read, cells, expected):
    assert_clean(read(dated(cells)), expected)


def dated(cells):
    return "\n".join(",".join([date, *row[1:]]) for date, row in zip(["date", *cells], CELLS, strict=True))


def test_day_against_month_is_settled_only_by_the_user(read):
    text = dated(["01/02/2003", "01/03/2003", "01/04/2003"])
    with pytest.raises(sj.InputError, match="ambiguous: '01/02/2003' in line 2.*dayfirst=True"):
        read(text)
    assert_clean(read(text, dayfirst=True), pd.date_range("2003-02-01", periods=3, freq="MS"))
    assert_clean(read(text, dayfirst=False), pd.date_range("2003-01-02", periods=3))
    assert_clean(read(text, date_format="%m/%d/%Y"), pd.date_range("2003-01-02", periods=3))


@pytest.mark.parametrize("first", [1967, 1999, 2010])
def test_years_of_two_digits_stay_in_order_and_are_named(read, first):
    days = pd.date_range(f"{first}-12-31", periods=3, freq="YE")
    with pytest.warns(sj.ReadWarning, match=f"read as {first}-12-31"):
        assert_clean(read(dated(days.strftime("%m/%d/%y"))), days)


def test_a_thousand_against_a_fraction(read):
    text = "year;a;b\n2001;1.234;5\n2002;12.345;6\n"
    with pytest.raises(
        sj.InputError, match=r"'1.234' in line 2.*decimal='.' for 1.234, or decimal=',' for 1234"
    ):
        read(text)
    assert [read(text, decimal=mark).y[0, 0] for mark in ".,"] == [1.234, 1234]
    assert read(text.replace(";", ",")).y[0, 0] == 1.234
    with pytest.warns(sj.ReadWarning, match="read as 1234"):
        assert read('year,a,b\n2001,"1,234",5\n2002,7,6\n').y[0, 0] == 1234


def test_a_code_for_missing_values_is_named_until_it_is_declared(read):
    text = "year,a,b\n2001,1,-999\n2002,-999.0,2\n"
    with pytest.warns(sj.ReadWarning, match="missing=-999"):
        read(text)
    assert np.isnan(read(text, missing=-999).y).tolist() == [[False, True], [True, False]]


@pytest.mark.parametrize(
    "text, options, message",
    [
        (WIDE.replace("8.5", "8.5%"), {}, r"'8.5%' in line 4 .*column 'São Paulo'.* is not a number"),
        (WIDE.replace("8.5", "1_000"), {}, "is not a number"),
        (WIDE.replace("8.5", "inf"), {}, "is not a number"),
        (WIDE.replace("8.5", "1e999"), {}, "is infinite"),
        (WIDE.replace("8.5", '"8,5"'), {}, "mixes decimal commas and points"),
        (WIDE.replace("1234.5", "1,234.5"), {}, "5 cells in line 2"),
        (WIDE[:-5], {}, "3 cells in line 4.*cut off"),
        (WIDE.replace("1974Q2", "1974Q5"), {}, "'1974Q5' in line 3 .* is not a date like '1974Q1'"),
        (WIDE.replace("1974Q1", "1974W"), {}, "line|lines"),
        (WIDE.replace("1974Q2", "1974-05-01"), {}, "is not a date like"),
        (WIDE.replace("1974Q2", ""), {}, "date in line 3 .* is empty"),
        (WIDE.replace("1974Q2", "Q1 1974"), {}, "repeats an earlier date"),
        (WIDE.replace("NA", "01001"), {}, "Duplicate labels"),
        (WIDE.replace(",NA,", ",,"), {}, "Column 3 .* has no name"),
        (WIDE.partition("\n")[2], {}, "has no header"),
        (WIDE.partition("\n")[0], {}, "Found no table"),
        ("", {}, "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), {}, "not a text file"),
        (b"PK\x03\x04 cut off", {}, "cannot be read as an Excel workbook"),
        (WIDE, {"sheet": "a"}, "no Excel workbook"),
        (WIDE, {"units": ["Sao Paulo"]}, "did you mean 'São Paulo'"),
        (LONG, {}, "unit=, time= and y="),
        (LONG, COLUMNS | {"time": "whn"}, "Did you mean 'when'"),
        (LONG, {"y": "y"}, "unit=, time= and y="),
        (LONG.replace("NA,1974Q3,7,text\n", ""), COLUMNS, "no row for 'NA' at 1974Q3"),
        (LONG.replace("NA,1974Q3", "Na,1974Q3"), COLUMNS, "'NA', 'Na' may be one unit"),
        ("year,a,b\n2001,1,$2\n2002,1,$3\n", {}, "is not a number"),
        (LONG + "NA,1974Q3,7,text\n", COLUMNS, "Duplicate rows for 'NA' at 1974Q3"),
        (LONG.replace("NA,1974Q3", ",1974Q3"), COLUMNS, "label in line 7 .* is empty"),
    ],
)
def test_a_fault_is_named_with_its_place(read, text, options, message):
    with pytest.raises(sj.InputError, match=message):
        read(text, **options)


def test_gaps_can_be_filled_and_holes_in_the_calendar_are_named(read):
    assert_clean(read(LONG.replace("NA,1974Q2,,text\n", ""), fill_gaps=True, **COLUMNS))
    with pytest.warns(sj.ReadWarning, match="no row between the dates 2003 and 2006"):
        read("year,a,b\n2001,1,2\n2002,1,2\n2003,3,4\n2006,5,6\n")


def test_regressors_units_and_spans(read, tmp_path):
    (tmp_path / "rate.csv").write_text("date;rate\nQ3 1974;3,5\nQ2 1974;2,5\n")
    (tmp_path / "own.csv").write_text(
        "date,são_paulo,01001,NA\n1974Q2,1,2,3\n1974Q3,4,5,6\n", encoding="utf-8"
    )
    x = {name: tmp_path / f"{name}.csv" for name in ("rate", "own")}
    panel = read(WIDE, x=x, start="1974Q2", units=["São Paulo", "01001"])
    assert panel.X.tolist() == [[[2.5, 1], [2.5, 2]], [[3.5, 4], [3.5, 5]]]
    panel = read(
        "State,Year,GDP,lag\nb,2002,1,4\nb,2001,4,\na,2001,2,\na,2002,3,2\n",
        "state",
        "year",
        "gdp",
        ["lag"],
        start=2002,
    )
    assert (panel.units.tolist(), panel.y.tolist(), panel.X.tolist()) == (["b", "a"], [[1, 3]], [[[4], [2]]])


def test_a_workbook_as_people_keep_it(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("Data")
    sheet["A1"] = "Growth"
    sheet.append([])
    sheet.append([None, "date", 1001, "NA", " São Paulo"])
    sheet.cell(sheet.max_row, 3).number_format = "00000"
    for day, row in zip(DAYS, VALUES.tolist(), strict=True):
        sheet.append(
            [None, day.date(), row[0], None if np.isnan(row[1]) else row[1], str(row[2]).replace(".", ",")]
        )
    sheet.append([None, "Source: Office"])
    book.save(path := tmp_path / "data.XLSX")
    assert_clean(sj.read_panel(path), DAYS)
    book.copy_worksheet(sheet)
    sheet["C5"] = "#DIV/0!"
    book.save(path)
    with pytest.raises(sj.InputError, match="'Data', 'Data Copy'. Choose one with sheet="):
        sj.read_panel(path)
    with pytest.raises(sj.InputError, match="'#DIV/0!' in row 5"):
        sj.read_panel(path, sheet="Data")
    assert_clean(sj.read_panel(path, sheet="Data Copy"), DAYS)


def test_parquet_and_stata(tmp_path):
    wide = pd.DataFrame(VALUES, QUARTERS.rename("when"), pd.Index(UNITS, name="id"))
    wide.to_parquet(tmp_path / "wide.parquet")
    assert_clean(sj.read_panel(tmp_path / "wide.parquet"))
    long = wide.melt(ignore_index=False, value_name="y").reset_index()
    long.to_parquet(tmp_path / "long.parquet")
    assert_clean(sj.read_panel(tmp_path / "long.parquet", **COLUMNS))
    long = long.assign(when=long["when"].dt.to_timestamp(), id=pd.Categorical(long["id"], UNITS))
    long.to_stata(tmp_path / "long.dta", convert_dates={"when": "tq"}, version=118)
    assert_clean(sj.read_panel(tmp_path / "long.dta", **COLUMNS))
    for name in ("long.dta", "long.parquet"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-300])
        with pytest.raises(sj.InputError, match="cannot be read as"):
            sj.read_panel(tmp_path / name, **COLUMNS)


def test_sizes_beyond_the_limits_are_refused(read, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(sj.InputError, match="limit is 500 MB"):
        sj.read_panel(tmp_path / "huge.csv")
    monkeypatch.setattr(limits, "MOST_UNITS", 10_000)
    with pytest.raises(sj.InputError, match="10,001 units"):
        read("date," + ",".join(f"u{k}" for k in range(10_001)) + "\n2001" + ",1" * 10_001)
    with pytest.raises(sj.InputError, match="cells, and the limit"):
        read("id,when,y\n" + "".join(f"u{k},{k},1\n" for k in range(8000)), **COLUMNS)
    with pytest.raises(sj.InputError, match="Did you mean 'data.csv'"):
        sj.read_panel(tmp_path / "dta.csv")


LABELS = st.text("abZ01 ,;\"'|éß中=-#", min_size=1, max_size=6).filter(lambda text: text == text.strip())
NUMBERS = (
    st.floats(-1e300, 1e300, allow_subnormal=False) | st.just(np.nan) | st.integers(-9999, 9999).map(float)
)


@settings(max_examples=200)
@given(
    labels=st.lists(LABELS, min_size=2, max_size=4, unique=True),
    dates=st.integers(2, 5),
    data=st.data(),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,", ";.", "xlsx", "parquet"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    first=st.dates(datetime.date(1901, 1, 1), datetime.date(2100, 1, 1)),
    long=st.booleans(),
)
def test_what_pandas_writes_is_read_back_exactly(
    tmp_path_factory, labels, dates, data, marks, encoding, first, long
):
    values = np.reshape(
        data.draw(st.lists(NUMBERS, min_size=dates * len(labels), max_size=dates * len(labels))), (dates, -1)
    )
    values[0, 0] = 0.5
    frame = pd.DataFrame(
        values, pd.date_range(first, periods=dates, name="when"), pd.Index(labels, name="id")
    )
    written = frame.melt(ignore_index=False, value_name="y") if long else frame
    path = tmp_path_factory.getbasetemp() / "round_trip"
    if marks == "parquet":
        written.to_parquet(path)
    elif marks == "xlsx":
        # openpyxl would write such a label as a formula, and writes sixteen digits.
        if any(label.startswith("=") for label in labels):
            return
        values = np.vectorize(lambda value: float(f"{value:.16g}"))(values)
        with path.open("wb") as file:
            written.to_excel(file, engine="openpyxl")
    else:
        written.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*looks like a code")
        panel = sj.read_panel(path, **(COLUMNS if long else {}))
    assert panel.units.tolist() == labels and panel.times.tolist() == frame.index.tolist()
    np.testing.assert_array_equal(panel.y, values)


BY_UNIT = "\nA,1.5,2.5,3.5\nB,4.5,5.5,6.5\n"
BY_YEAR = [[2000, 1.5, 4.5], [2001, 2.5, 5.5], [2002, 3.5, 6.5]]


def rows(form):
    return "".join(form.format(*row, k=k, n=k + 1) + "\n" for k, row in enumerate(BY_YEAR))


@pytest.mark.parametrize(
    "text",
    [
        "region,X2000,X2001,X2002" + BY_UNIT,
        "Year,2000,2001,2002" + BY_UNIT,
        "Country,2000 [YR2000],2001 [YR2001],2002 [YR2002]" + BY_UNIT,
        "GDP, by region, 2000 to 2002, EUR\n\nr,2000,2001,2002" + BY_UNIT,
        "name,code,kind,size,2000,2001,2002\nA,1,x,2,1.5,2.5,3.5\nB,2,y,3,4.5,5.5,6.5\n",
        '"","region","2000","2001","2002"\n"1","A",1.5,2.5,3.5\n"2","B",4.5,5.5,6.5\n',
        '"","yr","A","B"\n' + rows('"{n}",{},{},{}'),
        "index,t,A,B\n" + rows("{k},{},{},{}"),
        '"year" "A" "B"\n' + rows('"{n}" {} {} {}'),
        "# year A B\n" + rows("{:.18e} {:.18e} {:.18e}"),
        "2024,,\nyear,A,B\n" + rows("{},{},{}"),
    ],
)
def test_what_other_programs_write(read, text):
    panel = read(text)
    assert (panel.units.tolist(), np.column_stack([panel.times, panel.y]).tolist()) == (["A", "B"], BY_YEAR)


@pytest.mark.parametrize(
    "text, message",
    [
        ("r,2000,2001,2002" + BY_UNIT + "C,1.5 p,2.5 p,3.5 p", "'1.5 p' in line 4"),
        ("year,A,B\n" + rows("{},{},{}") + "2003 (p),3 p,4 p", "is not a date"),
        ("A,B,C\n0.52,1,2\n-0.31,3,4\n0.11,5,6", "time=False"),
        (rows("{},{},{}").replace("200", "0."), "header|dates"),
        ("region,1,2,3" + BY_UNIT, "unit= if each row is a unit"),
        ("code,2000,2001,2002\n2013,1,2,3\n2016,1,2,3", "both the header and the first column"),
        ('year,A,B\n2000,1,2\n"Break\n2001,1,2\n2002,1,2', "stray quotation mark"),
    ],
)
def test_nothing_is_dropped_or_transposed_in_silence(read, text, message):
    with pytest.raises(sj.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text, message",
    [
        ("r,2000,2001,2002" + BY_UNIT + "C,,,", "passed over: '4: C"),
        ("r,2000,2001,2002" + BY_UNIT + "Total,6,8,10", "'Total' is taken for no unit"),
        ("year,A,B,Total\n" + rows("{},{},{},9"), "'Total' is taken for no unit"),
        (
            "r,2003 rank,2000,2001,2002" + BY_UNIT.replace(",1.5", ",9,1.5").replace(",4.5", ",9,4.5"),
            "'2003 rank' .* are no dates",
        ),
    ],
)
def test_what_is_passed_over_is_named(read, text, message):
    with pytest.warns(sj.ReadWarning, match=message):
        panel = read(text)
    assert np.column_stack([panel.times, panel.y]).tolist() == BY_YEAR


def test_codes_spans_and_tables_without_dates(read):
    assert read("Kreis;2000;2001\n02000;1,5;2\n03101;1;2\n").units.tolist() == ["02000", "03101"]
    assert read("id,when,y\n#1,2000,1\n#1,2001,2\nB,2000,3\nB,2001,4", **COLUMNS).units.tolist() == [
        "#1",
        "B",
    ]
    assert read("A,B\n0.5,1\n-0.3,3", time=False).y.tolist() == [[0.5, 1], [-0.3, 3]]
    days = "d,A,B\n31/01/2000,1,2\n01/02/2000,3,4\n02/02/2000,5,6"
    assert read(days, start="01/02/2000", dayfirst=True).y[:, 0].tolist() == [3, 5]
    assert read(days).between(end="Jan 2000").y[:, 0].tolist() == [1]
    with pytest.raises(sj.InputError, match="ambiguous"):
        read(days, start="01/02/2000")
    with pytest.warns(sj.ReadWarning, match="keep the file's order"):
        read(dated(["20-Mar", "20-Feb", "20-Jan"]))

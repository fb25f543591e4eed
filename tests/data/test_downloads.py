"""Files laid out as data providers lay them out. All contents are made up."""

import ast
import bz2
import datetime
import gzip
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import spatialjax as sj

NAN = np.nan


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(content, name="data.csv"):
    if isinstance(content, str):
        with open(name, "w", encoding="utf-8") as file:
            file.write(content)
        return name
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in (content if isinstance(content, dict) else {"data": content}).items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(name := name.replace(".csv", ".xlsx"))
    return name


def assert_panel(panel, times, **columns):
    assert [str(date).removesuffix(" 00:00:00") for date in panel.times] == times.split()
    assert panel.units.tolist() == [*columns]
    np.testing.assert_array_equal(np.transpose(panel.y), [*columns.values()])


def advice(message, option):
    """The first value that a message gives for an option, as a user would copy it."""
    text = re.search(rf"\b{option}=(\{{.*?\}}|\[.*?\]|'.*?'|\".*?\"|-?\d+(\.\d+)?)", str(message))[1]
    return {option: ast.literal_eval(text)}


def refusal(*arguments, **options):
    with pytest.raises(sj.InputError) as error:
        sj.read_panel(*arguments, **options)
    return str(error.value)


def warned(*arguments, **options):
    with pytest.warns(sj.ReadWarning) as caught:
        panel = sj.read_panel(*arguments, **options)
    assert len(caught) == 1
    return panel, str(caught[0].message)


BEA = """GeoFIPS,GeoName,LineCode,Description,2001,2002
 "01000","Aland",1,"Income",10.5,11.5
 "01000","Aland",2,"People",100,101
 "02000","Bland *",1,"Income",(NA),21.5
 "02000","Bland *",2,"People",(D),201
"Note: made up."
"""
DATABANK = """Series Name,Series Code,Country Name,Country Code,2001 [YR2001],2002 [YR2002]
"Growth, annual",GR,01000,AAA,10.5,11.5
"Growth, annual",GR,02000,BBB,..,21.5
People,POP,01000,AAA,100,101
People,POP,02000,BBB,..,201
,,,,,
Data from database: none,,,,,
"""
SDMX = "FLOW,unit,sex,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n" + "".join(
    f"X(1.0),{unit},{sex},{geo},{year},{'' if value != value else value + shift},{'p' * (year == 2002)}\n"
    for shift, (unit, sex) in enumerate([("PC", "T"), ("PC", "F"), ("THS", "T"), ("THS", "F")])
    for geo, year, value in [
        ("01000", 2001, 10.5),
        ("01000", 2002, 11.5),
        ("02000", 2001, NAN),
        ("02000", 2002, 21.5),
    ]
)
EUROSTAT = (
    "freq,unit,geo\\TIME_PERIOD\t2002 \t2001 \nA,PC,01000\t11.5 p\t10.5 \nA,PC,02000\t21.5 be\t: c\n"
    "A,THS,01000\t101 \t100 \nA,THS,02000\t201 \t: \n"
)
INCOME = {"01000": [10.5, 11.5], "02000": [NAN, 21.5]}


@pytest.mark.parametrize(
    "text, options, choices",
    [
        (BEA, {"unit": "GeoFIPS"}, "'Income', 'People'"),
        (BEA, {}, "'Income', 'People'"),
        (DATABANK, {}, "'GR', 'POP'"),
        (SDMX, {"unit": "geo", "time": "TIME_PERIOD", "y": "OBS_VALUE"}, "'PC', 'THS'.*'T', 'F'"),
        (EUROSTAT, {}, "'PC', 'THS'"),
    ],
    ids=["BEA", "BEA alone", "DataBank", "SDMX", "Eurostat"],
)
def test_a_refusal_lists_the_variables_and_its_advice_reads_the_first(text, options, choices):
    message = refusal(written(text), **options)
    assert re.search(choices, message)
    assert_panel(sj.read_panel("data.csv", **options, **advice(message, "where")), "2001 2002", **INCOME)


def test_where_takes_numbers_lists_and_other_rows_as_regressors():
    panel = sj.read_panel(written(BEA), where={"linecode": 1.0}, x={"people": {"where": {"LineCode": 2}}})
    np.testing.assert_array_equal(panel.to_frame("people"), [[100, NAN], [101, 201]])
    assert sj.read_panel("data.csv", where={"LineCode": 2, "GeoFIPS": [1000, "02000"]}).y[1].tolist() == [
        101,
        201,
    ]
    assert "Did you mean 'Income'? Choose from 'Income', 'People'" in refusal(
        "data.csv", where={"Description": "Incme"}
    )
    assert "maps columns to values" in refusal("data.csv", where="LineCode == 1")


DAYS = "2023-01-03 2023-01-04"
CLOSE = {"AAA": [10.5, 10.6], "BBB": [20.5, 20.4]}
PRICES = pd.concat(
    {"Close": pd.DataFrame(CLOSE), "Volume": pd.DataFrame({"AAA": [1000, 1100], "BBB": [2000, 2100]})},
    axis=1,
    names=["Price", "Ticker"],
).set_axis(pd.to_datetime(DAYS.split()).rename("Date"))


@pytest.mark.parametrize("by_ticker", [False, True])
@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
def test_blocks_of_columns_as_yfinance_gives_them(kind, by_ticker):
    frame = PRICES.swaplevel(axis=1).sort_index(axis=1) if by_ticker else PRICES
    getattr(frame, {"xlsx": "to_excel"}.get(kind, f"to_{kind}"))(path := f"prices.{kind}")
    message = refusal(path)
    assert "'Close', 'Volume'" in message
    panel = sj.read_panel(path, **advice(message, "y"), x=["Volume"])
    assert_panel(panel, DAYS, **CLOSE)
    assert panel.X[..., 0].tolist() == [[1000, 2000], [1100, 2100]]
    assert "Did you mean 'Close'" in refusal(path, y="Clos")


def test_the_variables_of_one_security_are_not_taken_for_units():
    text = "Date,Open,Close\n2023-01-03,9,10.5\n2023-01-04,9,10.6\n"
    _, message = warned(written(text))
    assert_panel(sj.read_panel("data.csv", **advice(message, "y")), DAYS, Close=CLOSE["AAA"])
    PRICES.xs("AAA", axis=1, level=1, drop_level=False).to_csv("data.csv")
    assert_panel(sj.read_panel("data.csv", **advice(refusal("data.csv"), "y")), DAYS, AAA=CLOSE["AAA"])


def test_variables_named_within_one_row_and_under_merged_cells():
    flat = PRICES.set_axis([f"{unit}.{name}" for name, unit in PRICES.columns], axis=1)
    assert_panel(sj.read_panel(written(flat.to_csv()), y="Close"), DAYS, **CLOSE)
    text = "id,pop2001,pop2002,inc2001,inc2002\n01000,7,8,10.5,11.5\n02000,7,8,,21.5\n"
    assert_panel(sj.read_panel(written(text), unit="id", y="inc"), "2001 2002", **INCOME)
    rows = [
        [None, "Index", None, "Change", None],
        [],
        ["Q1 1993 = 100", "N", "S", "N", "S"],
        ["Q4 1992", 99.5, 98.5, None, None],
        ["Q1 1993", 100, 100, 0.005, 0.015],
    ]
    path = written(rows)
    assert_panel(
        sj.read_panel(path, **advice(refusal(path), "y")), "1992Q4 1993Q1", N=[99.5, 100], S=[98.5, 100]
    )


FIRST, SECOND = (datetime.datetime(2023, 1, day) for day in (3, 4))
BODY = "1/3/2023,10.5,20.5\n1/4/2023,10.6,20.4\n"


@pytest.mark.parametrize(
    "content, line",
    [
        (
            [
                ["Name", "AAA", "BBB"],
                ["Code", "A(P)", "B(P)"],
                ["CURRENCY", "E", "E"],
                [FIRST, 10.5, 20.5],
                [SECOND, 10.6, 20.4],
            ],
            1,
        ),
        ("Name,AAA,BBB\nCode,902288,905047\n" + BODY, 1),
        (
            "Start Date,1/3/2023,\nEnd Date,,\n,,\n,AAA,BBB\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST\n"
            + BODY,
            4,
        ),
        (
            "Title,AAA,BBB\nCDID,ABMI,YBHA\nPreUnit,£,\nUnit,m,2019=100\nRelease "
            "Date,13-02-2024,14-02-2024\nImportant notes,,\n" + BODY,
            1,
        ),
    ],
    ids=["Datastream", "numeric codes", "Bloomberg", "ONS"],
)
def test_rows_of_metadata_under_the_header(content, line):
    for header in (None, line):
        assert_panel(sj.read_panel(written(content), header=header, dayfirst=False), DAYS, **CLOSE)


def test_a_header_that_repeats_itself_points_to_the_right_one():
    path = written("Name,AAA,BBB\nCURRENCY,E,E\n" + BODY)
    options = advice(refusal(path, header=2, dayfirst=False), "header")
    assert_panel(sj.read_panel(path, dayfirst=False, **options), DAYS, **CLOSE)


@pytest.mark.parametrize(
    "text",
    [
        "Date,AAA,Date,BBB\n2020-01-13,10.5,2020-01-13,20.5\n2020-01-14,10.6,2020-01-15,20.6\n2020-01-15,10.7,,\n",
        "d1,AAA,d2,BBB\n2020-01-13,10.5,2020-01-13,20.5\n2020-01-14,10.6,2020-01-15,20.6\n2020-01-15,10.7,,\n",
        "AAA,,,BBB,\nDate,PX_LAST,,Date,PX_LAST\n20200113,10.5,,20200113,20.5\n20200114,10.6,,20200115,20.6\n20200115,10.7,,,\n",
    ],
)
def test_each_series_goes_by_its_own_dates(text):
    days = "2020-01-13 2020-01-14 2020-01-15"
    assert_panel(sj.read_panel(written(text)), days, AAA=[10.5, 10.6, 10.7], BBB=[20.5, NAN, 20.6])


MONTHLY, YEARLY = "200111,1,2\n200112,3,4\n200201,5,6\n", "2001,7,8\n2002,9,10\n"
BY_MONTH = {"times": "2001-11 2001-12 2002-01", "A": [1, 3, 5], "B": [2, 4, 6]}


@pytest.mark.parametrize(
    "second",
    [",A,B\n" + YEARLY, ",A,B\n" + MONTHLY, ",C,D,E\n200202,1,2,3\n"],
    ids=["years", "again", "other"],
)
def test_of_stacked_tables_the_first_is_read_and_the_second_named(second):
    panel, message = warned(
        written(f"Made up.\n\n,A,B\n{MONTHLY}\n Another table\n{second}\nCopyright nobody\n")
    )
    assert "second table starts at line 8" in message and "header=9 for the second" in message
    assert_panel(panel, **BY_MONTH)
    assert_panel(sj.read_panel("data.csv", **advice(message, "header")), **BY_MONTH)
    assert sj.read_panel("data.csv", header=9).y[0, 0] == float(second.split("\n")[1].split(",")[1])


def test_a_header_that_is_repeated_within_one_table_ends_nothing():
    panel, message = warned(written("t,A,B\n" + MONTHLY.replace("200201", "t,A,B\n200201")))
    assert "passed over" in message
    assert_panel(panel, **BY_MONTH)
    panel, _ = warned(written("r,2001,2002\nA,1,3\nr,2001,2002\nB,2,4\n"))
    assert_panel(panel, "2001 2002", A=[1, 3], B=[2, 4])


@pytest.mark.parametrize(
    "text, options",
    [
        ("t,A,B\n" + MONTHLY + YEARLY, {}),
        ("t,A,B\n2001 NOV,1,2\n2001 DEC,3,4\n2002 JAN,5,6\n2001 Q4,0,0\n2002 Q1,0,0\n" + YEARLY, {}),
        ("r,2001M11,2001M12,2002M01,2001,2002\nA,1,3,5,7,9\nB,2,4,6,8,10\n", {}),
        (
            "r,t,v\nA,2001-11,1\nA,2001-12,3\nA,2002-01,5\nB,2001-11,2\nB,2001-12,4\nB,2002-01,6\nA,2001,7\nA,2002,9\n",
            {"unit": "r", "time": "t", "y": "v"},
        ),
    ],
)
def test_several_frequencies_are_refused_until_one_is_chosen(text, options):
    message = refusal(written(text), **options)
    assert_panel(sj.read_panel("data.csv", **options, **advice(message, "frequency")), **BY_MONTH)
    assert sj.read_panel("data.csv", **options, frequency="annual").y[:, 0].tolist() == [7, 9]


@pytest.mark.parametrize(
    "name, parts, dates",
    [
        ("quarter", ["4", "1"], "2000Q4 2001Q1"),
        ("period", ["Q04", "Q01"], "2000Q4 2001Q1"),
        ("month", ["12", "1"], "2000-12 2001-01"),
        ("period", ["M12", "M01"], "2000-12 2001-01"),
        ("month", ["Dec", "Jan"], "2000-12 2001-01"),
    ],
)
def test_a_date_in_two_columns(name, parts, dates):
    text = f"id,year,{name},y\nA,2000,{parts[0]},1\nA,2001,{parts[1]},2\n"
    assert_panel(sj.read_panel(written(text), "id", ["year", name], "y"), dates, A=[1, 2])
    assert_panel(sj.Panel.from_long(pd.read_csv("data.csv"), "id", ["year", name], "y"), dates, A=[1, 2])


def test_years_alone_lead_to_the_column_of_quarters():
    path = written("id,year,quarter,y\nA,2000,1,1.5\nA,2000,2,2.5\n")
    options = advice(refusal(path, "id", "year", "y"), "time")
    assert_panel(sj.read_panel(path, "id", y="y", **options), "2000Q1 2000Q2", A=[1.5, 2.5])
    path = written("year,quarter,A,B\n2000,1,1.5,3.5\n2000,2,2.5,4.5\n")
    assert_panel(
        sj.read_panel(path, **advice(refusal(path), "time")), "2000Q1 2000Q2", A=[1.5, 2.5], B=[3.5, 4.5]
    )
    path = written("y,m,d,A\n2000,1,31,1.5\n,2,1,2.5\n")
    assert_panel(sj.read_panel(path, time=["y", "m", "d"]), "2000-01-31 2000-02-01", A=[1.5, 2.5])


def test_codes_for_missing_values_among_volatile_data():
    for code, other in [(-99.99, -41.2), (-999, -650.5), (-666666666, -3), (9999, 120.5)]:
        _, message = warned(written(f"t,A,B\n2001,1.5,{code}\n2002,{other},{code}\n2003,2.5,3\n"))
        panel = sj.read_panel("data.csv", **advice(message, "missing"))
        assert_panel(panel, "2001 2002 2003", A=[1.5, other, 2.5], B=[NAN, NAN, 3])
    # Net migration may well be -99, and an index 999.
    assert sj.read_panel(written("t,A,B\n2001,-99,999\n2002,-140,1010\n")).y[0].tolist() == [-99, 999]


def test_footnote_marks_are_not_negative_numbers():
    panel, message = warned(written("r,2015,2016\nA,4.1,(1)\nB,(2),5.6\n\nNote: (1) not available.\n"))
    for one in (panel, sj.read_panel("data.csv", **advice(message, "missing"))):
        assert_panel(one, "2015 2016", A=[4.1, NAN], B=[NAN, 5.6])
    assert sj.read_panel(written("t,A,B\n2015,-1,(1)\n2016,2,3\n"), missing="(1)").y[0, 0] == -1
    assert sj.read_panel(written("t,A,B\n2015,(250),(1)\n2016,2,3\n")).y[0].tolist() == [-250, -1]
    for cell in ("4.3*", "4.3 (1)", "4.3\u00b2", "4.3a"):
        assert "is not a number" in refusal(written(f"t,A,B\n2015,4.1,{cell}\n2016,2,3\n"))


def test_row_numbers_are_no_unit():
    frame = pd.DataFrame({"Date": pd.date_range("2023-01-03", periods=8), "A": np.arange(8) / 2, "B": 1.5})
    for _ in range(3):
        frame.to_csv("data.csv")
        assert sj.read_panel("data.csv").units.tolist() == ["A", "B"]
        frame = pd.read_csv("data.csv")[1:]
    frame = frame[["Date", "A", "B"]].reindex(range(8)).assign(Date=range(2001, 2009), No=range(1, 9))
    panel, message = warned(written(frame.to_csv(index=False)))
    assert panel.units.tolist() == ["A", "B"] and "'No' only counts the rows" in message
    assert sj.read_panel("data.csv", units=["No"]).y[-1, 0] == 8


def test_dates_that_lost_their_format():
    rows = [["date", "A"], [43496, 1.5], [43524, 1.6]]
    assert_panel(sj.read_panel(written(rows)), "2019-01-31 2019-02-28", A=[1.5, 1.6])
    panel, message = warned(written("date,A\n43496,1.5\n43524,1.6\n"))
    assert (
        panel.times.tolist()
        == sj.read_panel("data.csv", date_format="number").times.tolist()
        == [43496, 43524]
    )
    assert_panel(
        sj.read_panel("data.csv", **advice(message, "date_format")), "2019-01-31 2019-02-28", A=[1.5, 1.6]
    )
    assert sj.read_panel(written("date,A\n21915,1.5\n"), date_format="stata").times[0] == pd.Timestamp("2020")


@pytest.mark.parametrize(
    "form, step, dates",
    [
        ("tq", "QS", "2000Q1 2000Q2"),
        ("tm", "MS", "2000-01 2000-02"),
        ("ty", "YS", "2000 2001"),
        ("td", "D", "2000-01-01 2000-01-02"),
    ],
)
def test_stata_labels_and_date_formats(form, step, dates):
    rows = pd.DataFrame(
        {
            "id": [1, 1, 2, 2],
            "t": [*pd.date_range("2000", periods=2, freq=step)] * 2,
            "y": [1.5, 1.6, 2.5, 2.6],
        }
    ).assign(crisis=[0, 1, 0, 0], kind=[1, 2, 3, 1], age=[30, 40, -9, 50])
    labels = {"id": {1: "North", 2: "South"}, "crisis": {0: "no", 1: "yes"}, "kind": {1: "a", 2: "b", 3: "c"}}
    rows.to_stata(
        "data.dta",
        write_index=False,
        convert_dates={"t": form},
        value_labels=labels | {"age": {-9: "refused"}},
    )
    panel = sj.read_panel("data.dta", "id", "t", "y", ["crisis", "kind"])
    assert_panel(panel, dates, North=[1.5, 1.6], South=[2.5, 2.6])
    assert panel.names == ("crisis", "kind_b", "kind_c")
    assert panel.X.tolist() == [[[0, 0, 0], [0, 0, 1]], [[1, 1, 0], [0, 0, 0]]]
    for value in ("South", 2):
        assert sj.read_panel("data.dta", "id", "t", "y", where={"id": value}).units.tolist() == ["South"]
    _, message = warned("data.dta", "id", "t", "age")
    assert np.isnan(sj.read_panel("data.dta", "id", "t", "age", **advice(message, "missing")).y[0, 1])


def test_a_regressor_file_shares_the_options_that_suit_it_and_takes_its_own():
    top = '"Data Source","Made up",\n\n"Country Name","Country Code","2001","2002",\n'
    written(top + '"Aland","AAA","1.1","1.2",\n"Bland","BBB","1.4","1.5",\n', "y.csv")
    written(top + '"Bland","BBB","5.4","5.5",\n"World","WLD","9","9",\n"Aland","AAA","5.1","5.2",\n', "x.csv")
    written("geo;year;v\nAAA;2001;5,1\nAAA;2002;5,2\nBBB;2001;5,4\nBBB;2002;5,5\n", "long.csv")
    sheets = {
        "y": [["t", "AAA", "BBB"], [2001, 1.1, 1.4], [2002, 1.2, 1.5]],
        "rate": [["t", "AAA", "BBB"], [2001, 5.1, 5.4], [2002, 5.2, 5.5]],
    }
    book, expected = written(sheets), [[5.1, 5.4], [5.2, 5.5]]
    for options in [
        {"path": "y.csv", "unit": "Country Code", "x": {"x": "x.csv"}},
        {
            "path": "y.csv",
            "unit": "Country Code",
            "x": {"x": {"path": "long.csv", "unit": "geo", "time": "year", "y": "v"}},
        },
        {
            "path": "long.csv",
            "unit": "geo",
            "time": "year",
            "y": "v",
            "x": {"x": {"path": book, "sheet": "rate"}},
        },
        {"path": book, "sheet": "y", "x": {"rate": book}},
        {"path": book, "sheet": "y", "x": {"x": {"sheet": "rate"}}},
    ]:
        assert sj.read_panel(**options).X[..., 0].tolist() == expected
    assert 'x={"x": {"path": ..., "sheet": ...}}' in refusal(book, sheet="y", x={"x": book})
    assert "Did you mean 'sheet'" in refusal(book, sheet="y", x={"x": {"shet": "rate"}})


def test_a_formula_over_a_file():
    rows = pd.DataFrame(
        {
            "id": list("aabb"),
            "t": [2001, 2002] * 2,
            "q": [1.0, 2, 4, 8],
            "kind": [1, 2, 2, 1],
            "side": list("nsss"),
        }
    )
    formula = "np.log2(q) ~ C(kind) + side + t"
    panel, expected = (
        sj.read_panel(written(rows.to_csv()), "id", "t", formula=formula),
        sj.Panel.from_formula(formula, rows, "id", "t"),
    )
    assert panel.y.tolist() == [[0, 2], [1, 3]] and panel.names == expected.names
    np.testing.assert_array_equal(panel.X, expected.X)


def test_compressed_files_and_archives():
    content = PRICES["Close"].to_csv().encode()
    for name, module in {"data.csv.gz": gzip, "data.csv.bz2": bz2, "data.csv.xz": lzma}.items():
        with module.open(name, "wb") as file:
            file.write(content)
        assert_panel(sj.read_panel(name), DAYS, **CLOSE)
        with open(name, "r+b") as file:
            file.truncate(40)
        assert "cannot be unpacked" in refusal(name)
    with zipfile.ZipFile("data.zip", "w") as archive:
        archive.writestr("Metadata_Country.csv", "code,name\n")
        archive.writestr("API.csv", content)
    assert_panel(sj.read_panel("data.zip"), DAYS, **CLOSE)
    with zipfile.ZipFile("data.zip", "a") as archive:
        archive.writestr("other.csv", "t,A\n2001,1\n")
    assert "'API.csv', 'other.csv'. Choose one with sheet=" in refusal("data.zip")
    assert_panel(sj.read_panel("data.zip", sheet="API.csv"), DAYS, **CLOSE)


def test_years_in_the_names_of_variables_are_dates_even_beside_numbered_units():
    path = written("id,gdp2001,gdp2002,pop2001,pop2002\n1,10.5,11.5,7,8\n2,,21.5,9,9\n")
    panel = sj.read_panel(path, **advice(refusal(path), "y"), x=["pop"])
    assert_panel(panel, "2001 2002", **{"1": [10.5, 11.5], "2": [NAN, 21.5]})
    assert panel.X[..., 0].tolist() == [[7, 9], [8, 9]]


@pytest.mark.parametrize(
    "content",
    [
        "r,2001r,2002 [note 1]\nA,1,2\nB,,4\n",
        "region,state,2001,2002\nSouth,A,1,2\nSouth,B,,4\n",
        [["TIME", "2001", None, "2002", None], ["A", 1, None, 2, "p"], ["B", ":", "c", 4, None]],
    ],
)
def test_marks_flags_and_groups_in_a_table_of_units_by_years(content):
    assert_panel(sj.read_panel(written(content)), "2001 2002", A=[1, 2], B=[NAN, 4])


def test_what_is_kept_though_it_looks_like_something_else():
    panel = sj.read_panel(written("name,code,2001,2002\nA,a,,\nB,b,3,4\n"))
    assert_panel(panel, "2001 2002", A=[NAN, NAN], B=[3, 4])
    assert_panel(
        sj.read_panel(written("id,t,y\nDAY,2001,1\nB,2001,2\n"), "id", "t", "y"), "2001", DAY=[1], B=[2]
    )
    panel = sj.read_panel(written("sasdate,A\nTransform:,5\n1/31/1959,1\n2/28/1959,2\n"))
    assert_panel(panel, "1959-01-31 1959-02-28", A=[1, 2])
    path, options = (
        written("id,year,period,y\nA,2001,M11,1\nA,2001,M12,2\nA,2001,M13,9\n"),
        {"time": ["year", "period"], "y": "y"},
    )
    assert_panel(sj.read_panel(path, "id", **options, frequency="monthly"), "2001-11 2001-12", A=[1, 2])


@pytest.mark.parametrize(
    "text, message",
    [
        ("Year,Qtr1,Qtr2,Qtr3,Qtr4\n2001,1,2,3,4\n2002,5,6,7,8\n", "parts of the year"),
        ("date,yr,qtr,A\n2001Q1,2001,1,5\n2001Q2,2001,2,6\n", "'yr', 'qtr' is taken for no unit"),
        ("geo,Series,2001,2002\nA,GDP,1,2\nB,GDP,3,4\nC,CPI,5,6\n", "where={'Series': 'GDP'}"),
    ],
)
def test_other_doubts_about_a_layout(text, message):
    assert message in warned(written(text))[1]

"""The readers against pandas on clean files, and how soon they refuse files past their limits."""

import gzip
import resource
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spatialjax as sj
from benchmarks.harness import in_new_process, medians, report, timed

LONG = {"unit": "unit", "time": "date", "y": "value"}


def _frame(dates: int, units: int) -> pd.DataFrame:
    labels = pd.Index([f"u{k}" for k in range(units)], name="unit")
    values = np.random.default_rng(0).normal(size=(dates, units))
    return pd.DataFrame(values, pd.date_range("1950", periods=dates, name="date"), labels)


def _clean(folder: Path) -> Iterator[tuple[str, Callable[[], Any], Callable[[], Any]]]:
    """Each case with its reader and the pandas function for that format."""
    for dates, units in ((500, 50), (5000, 50), (50_000, 5), (100, 3000)):
        _frame(dates, units).to_csv(path := folder / f"wide{dates}.csv")
        yield f"wide CSV, N = {units}, T = {dates}", partial(sj.read_panel, path), partial(pd.read_csv, path)
    rows = _frame(5000, 50).melt(ignore_index=False).reset_index()
    rows.to_csv(path := folder / "long.csv", index=False)
    yield "long CSV, N = 50, T = 5000", partial(sj.read_panel, path, **LONG), partial(pd.read_csv, path)
    rows.to_stata(path := folder / "long.dta", write_index=False)
    yield "the same as Stata", partial(sj.read_panel, path, **LONG), partial(pd.read_stata, path)
    rows.to_parquet(path := folder / "long.parquet")
    yield "the same as Parquet", partial(sj.read_panel, path, **LONG), partial(pd.read_parquet, path)
    _frame(500, 50).to_excel(path := folder / "wide.xlsx")
    yield "workbook, N = 50, T = 500", partial(sj.read_panel, path), partial(pd.read_excel, path)
    matrix = _frame(1000, 1000).abs() * (1 - np.eye(1000))
    matrix.set_axis(matrix.columns).to_csv(path := folder / "w.csv")
    yield "CSV of a matrix, N = 1000", partial(sj.read_weights, path), partial(pd.read_csv, path)


def _too_large(folder: Path) -> Iterator[tuple[str, Path, dict[str, str]]]:
    path, header = folder / "large.txt", " ".join(["t", *(f"u{k}" for k in range(999))]) + "\n"
    path.write_text(header + ("2000" + " 1.5" * 999 + "\n") * 100_000)
    yield "100 million cells between spaces", path, {}
    path.write_text("t,a,b\n" + "".join(f"{k},1.5,2.5\n" for k in range(1_000_001)))
    yield "a million and one dates", path, {}
    path.write_text("unit,date,value\n" + "".join(f"{u},{k},1.5\n" for u in "ab" for k in range(1_000_001)))
    yield "the same in a long table", path, LONG
    path.write_text("t," + ",".join(f"u{k}" for k in range(2_000_000)) + "\n2000" + ",1" * 2_000_000)
    yield "two million units", path, {}
    path.write_bytes(gzip.compress(b"1," * 300_000_000, 1))
    yield "600 MB once unpacked", path, {}


def refusal(path: str, options: dict[str, Any]) -> dict[str, float]:
    """The seconds until a file is refused, with 4 GB of address space."""
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))

    def refused() -> None:
        try:
            sj.read_panel(path, **options)
        except sj.InputError as error:
            if "limit" in str(error):
                return
            raise
        raise AssertionError("The file was read.")

    return {"seconds": timed(refused)[1]}


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        for case, ours, theirs in _clean(Path(name)):
            own, plain = medians(ours, theirs, seconds=2)
            report(f"Reading: {case}", f"{own / plain:.1f} times pandas ({own:.2f} s)")
        for case, path, options in _too_large(Path(name)):
            run = in_new_process("reading", "refusal", str(path), options)
            report(f"Refusing {case}", f"{run['seconds']:.1f} s, {run['gigabytes']:.1f} GB")


if __name__ == "__main__":
    main()

"""Dates as people write them. One column has one form, which all its cells decide together."""

import datetime
import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from spatialjax.core.checks import choose, flag
from spatialjax.core.errors import InputError, ReadWarning, listing, quote, warn
from spatialjax.data.dates import mixed_frequencies

_NAMES = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_MONTHS = {name[:length]: k for k, name in enumerate(_NAMES, 1) for length in (3, 4, 9)}
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
_PARTS = {
    "Y": r"(?P<year>\d{4})",
    "Z": r"(?P<year>\d{4}|\d\d)",
    "M": r"(?P<month>\d\d?)",
    "B": rf"(?P<month>{'|'.join(sorted(_MONTHS, key=len, reverse=True))})\.?",
    "D": r"(?P<day>\d\d?)",
    "Q": r"(?P<quarter>\d)",
    "_": r"[-/._:, ]*",
    "S": r"[-/.] ?",
    "T": r"(?:[t ,]+(?P<time>\d\d?:\d\d.*))?",
}
# Each form with its spellings. Those of "day first", "month first" and "year first" may all fit one column.
_SPELLINGS = {
    "day": ["YSMSDT", "D_B_ZT", "B[- ]D(?:st|nd|rd|th)?[-, ]+ZT", "Y[- ]B[- ]DT"],
    "day first": ["DSMSZT"],
    "month first": ["MSDSZT"],
    "year first": [r"(?P<year>\d\d)S(?P<month>\d\d)S(?P<day>\d\d)"],
    "quarter": ["Y_qQ", "qQ_Z", "Qq_Z", r"Y[-/ ](?P<quarter>i{1,3}|iv)"],
    "month": ["Y_mM", "Y[-/]M", "MSY", "B_Z", "Y_B"],
    "week": [r"Y_w(?P<week>\d\d?)"],
    "packed day": [r"(?P<year>(?:1[6-9]|2[01])\d\d)(?P<month>\d\d)(?P<day>\d\d)"],
    "packed month": [r"(?P<year>(?:1[6-9]|2[01])\d\d)(?P<month>\d\d)"],
    "number": [r"(?P<number>-?\d{1,18}(?:[.,]\d+(?:e\+\d\d)?)?)"],
}
_FORMS = {
    form: [re.compile(re.sub(r"(?<!\?)[YZMBDQ_ST]", lambda part: _PARTS[part[0]], one)) for one in spellings]
    for form, spellings in _SPELLINGS.items()
}
_DATE_WORDS = re.compile(
    r"(obs(ervation)?[ _]?)?(dates?|times?|periods?|years?|quarters?|qtr|months?|weeks?|days?|t|"
    r"datum|jahr|yr|fecha|time[ _]?period|timestamp)"
)

_PART_NAMES = {"q": "q|trim", "m": "m", "w": "w"}
FREQUENCIES = ("annual", "quarterly", "monthly", "weekly", "daily")
_FREQUENCY_OF_FORM = {"quarter": "quarterly", "month": "monthly", "packed month": "monthly", "week": "weekly"}
# Spellings that pandas reads for a whole column at once, each with the pattern that all cells must have.
_COMMON = {
    "day": {"ISO8601": r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?", "%Y/%m/%d": r"\d{4}/\d\d?/\d\d?"},
    "day first": {"%d/%m/%Y": r"\d\d?/\d\d?/\d{4}", "%d.%m.%Y": r"\d\d?\.\d\d?\.\d{4}"},
    "month first": {"%m/%d/%Y": r"\d\d?/\d\d?/\d{4}"},
    "packed day": {"%Y%m%d": r"(?:1[6-9]|2[01])\d{6}"},
}
# Day zero of the programs that count days.
_EPOCHS = {"excel": "1899-12-30", "stata": "1960-01-01"}

Fields = dict[str, Any]


def _fields(cell: str, form: str) -> Fields | None:
    lowered = cell.lower().replace("\xa0", " ")
    return next(
        (found.groupdict() for pattern in _FORMS[form] if (found := pattern.fullmatch(lowered))), None
    )


def looks_dated(cell: str) -> bool:
    return any(_fields(cell, form) for form in _FORMS)


def in_calendar(cell: str) -> bool:
    """Whether the text is a date or a year, and not just any number."""
    if found := _fields(cell, "number"):
        packed = _fields(cell, "packed day") or _fields(cell, "packed month")
        return cell[0] != "0" and (
            1600 <= float(found["number"].replace(",", ".")) <= 2200
            or bool(packed and 1 <= int(packed["month"]) <= 12)
        )
    return looks_dated(cell)


def names_dates(heading: str) -> bool:
    return bool(_DATE_WORDS.fullmatch(heading.lower()))


def frequency_of(cell: str) -> str | None:
    """Which of the `FREQUENCIES` a date has, or None if the cell is no date."""
    if not in_calendar(cell):
        return None
    form = next(form for form in _FORMS if _fields(cell, form))
    return "annual" if form == "number" else _FREQUENCY_OF_FORM.get(form, "daily")


def joined(names: Sequence[Any], parts: Sequence[np.ndarray]) -> np.ndarray:
    """Dates as text, from columns for the year and for the quarter, month or week, or the month and day."""
    if len(parts) == 1:
        return np.asarray(parts[0], dtype=object)
    if len(parts) not in (2, 3):
        raise InputError(
            f'time= takes up to three columns, as in ["year", "month", "day"], not {listing(names)}.'
        )
    codes, distinct = pd.MultiIndex.from_arrays(parts).factorize()
    rows = [[cell.removesuffix(".0") for cell in row] for row in distinct]
    if not all(re.fullmatch(r"\d{4}", row[0]) for row in rows):
        odd = next(row[0] for row in rows if not re.fullmatch(r"\d{4}", row[0]))
        raise InputError(
            f"The first column in time= must hold years, but {quote(names[0])} holds {quote(odd)}."
        )
    seconds, word = {row[1] for row in rows}, str(names[1]).lower()
    letter = next((key for key, start in _PART_NAMES.items() if re.match(start, word)), "")
    if len(parts) == 2 and not letter and all(map(str.isdecimal, seconds)):
        letter = {4: "q", 12: "m", 52: "w", 53: "w"}.get(max(map(int, seconds)), "")
        if not letter:
            raise InputError(
                f'Does {quote(names[1])} count quarters, months or weeks? Rename it "quarter", "month" or '
                '"week".'
            )

    def date(year: str, part: str, day: str = "") -> str:
        if len(parts) == 3:
            return f"{year}-{part}-{day}"
        # The Bureau of Labor Statistics writes Q01, and M13 or Q05 for the whole year.
        if part in ("M13", "Q05", "A01"):
            return year
        return (
            f"{year}{letter}{int(part)}" if part.isdecimal() else f"{year} {re.sub('^([Qq])0', r'Q', part)}"
        )

    return np.array([date(*row) for row in rows], dtype=object)[codes]


def _years(fields: Sequence[Fields]) -> list[int]:
    """Years of two digits get the centuries that put them closest together, or else lie in 1950 to 2049."""
    short = sorted({int(one["year"]) for one in fields if len(one["year"]) == 2})
    first = short[int(np.argmax(np.diff(short, prepend=short[-1] - 100)))] if short else 0
    base = 1900 + first + 100 * (first < 50 and first == min(short, default=0))
    return [
        base + (int(one["year"]) - first) % 100 if len(one["year"]) == 2 else int(one["year"])
        for one in fields
    ]


def _moment(one: Fields, year: int) -> Any:
    """A date, a timestamp, or the ordinal of a period. Raises ValueError where there is no such date."""
    if "week" in one:
        return datetime.datetime.fromisocalendar(year, int(one["week"]), 1)
    month = (
        3 * int(_ROMAN.get(one["quarter"]) or one["quarter"])
        if "quarter" in one
        else _MONTHS.get(one["month"]) or int(one["month"])
    )
    date = datetime.datetime(year, month, int(one.get("day", 1)))
    if "day" not in one:
        return (12 * (year - 1970) + month - 1) // (3 if "quarter" in one else 1)
    return pd.Timestamp(f"{date:%Y-%m-%d} {one['time'].upper()}").to_pydatetime() if one.get("time") else date


def timestamps(moments: Sequence[datetime.datetime]) -> pd.Index:
    """Midnights are dates, whatever their zone. Other times with a zone are given in UTC."""
    if all(moment.time() == datetime.time() for moment in moments) or not any(
        moment.tzinfo for moment in moments
    ):
        return pd.DatetimeIndex([moment.replace(tzinfo=None) for moment in moments]).as_unit("us")
    return pd.to_datetime(moments, utc=True).as_unit("us")


def _all_match(pattern: str, cells: Sequence[str]) -> bool:
    return bool(
        re.fullmatch(pattern, cells[0]) and re.fullmatch(f"(?:{pattern}\n)*+", "\n".join([*cells, ""]))
    )


def _reading(cells: Sequence[str], form: str) -> pd.Index | int:
    """The cells read as dates of this form, or the position of the first cell that has another form."""
    for spelling, pattern in _COMMON.get(form, {}).items():
        if _all_match(pattern, cells):
            dates = pd.to_datetime(cells, format=spelling, errors="coerce", cache=False)
            if not dates.hasnans:
                return dates.as_unit("us")
            # Before version 3, pandas gives up on dates beyond 1677 to 2262.
            first = int(dates.isna().argmax())
            if isinstance(_parsed([cells[first]], form), int):
                return first
    if form == "number" and _all_match(r"-?[0-9]{1,18}", cells):
        return pd.Index(np.fromiter(map(int, cells), np.int64))
    return _parsed(cells, form)


def _parsed(cells: Sequence[str], form: str) -> pd.Index | int:
    fields = []
    for k, cell in enumerate(cells):
        if (found := _fields(cell, form)) is None:
            return k
        fields.append(found)
    if form == "number":
        parts = [re.split("[.,]", one["number"])[1:] for one in fields]
        if (
            ["11"] in parts
            and ["12"] in parts
            and all(part and part[0].isdecimal() and 0 < int(part[0]) < 13 for part in parts)
        ):
            return _reading([re.sub("[.,]", "-", cell) for cell in cells], "month")
        values = [
            float(one["number"].replace(",", ".")) if part else int(one["number"])
            for one, part in zip(fields, parts, strict=True)
        ]
        return pd.Index(values if any(value % 1 for value in values) else [*map(int, values)])
    moments = []
    for k, (one, year) in enumerate(zip(fields, _years(fields), strict=True)):
        try:
            moments.append(_moment(one, year))
        except ValueError:
            return k
    if form == "quarter" or form in ("month", "packed month"):
        return pd.PeriodIndex.from_ordinals(moments, freq="Q" if form == "quarter" else "M")
    return timestamps(moments)


class Calendar(NamedTuple):
    """A user's options for dates."""

    dayfirst: bool | None = None
    date_format: str | None = None
    frequency: str | None = None

    def chosen(self, cells: Sequence[str] | np.ndarray, source: str) -> Bool[np.ndarray, " n"]:
        """Which of these dates have the frequency that was asked for."""
        if self.frequency is None:
            return np.ones(len(cells), dtype=bool)
        codes, distinct = pd.factorize(np.array(cells, dtype=object))
        own = [*map(frequency_of, distinct)]
        if choose("frequency", self.frequency, FREQUENCIES) not in own:
            raise InputError(
                f"{source} has no {self.frequency} dates. They are "
                f"{listing(filter(None, dict.fromkeys(own)))}."
            )
        # What is no date at all stays, to be refused.
        return np.array([one in (self.frequency, None) for one in own])[codes]

    def fits(self, cell: str) -> bool:
        if self.date_format in (None, "number", *_EPOCHS):
            return looks_dated(cell)
        try:
            return bool(len(self._formatted([cell], str)))
        except InputError:
            return False

    def _formatted(self, cells: Sequence[str], place: Callable[[int], str]) -> pd.Index:
        moments = []
        for k, cell in enumerate(cells):
            try:
                moments.append(datetime.datetime.strptime(cell, str(self.date_format)))
            except (ValueError, re.error):
                raise InputError(
                    f"{quote(cell)} in {place(k)} does not suit date_format={self.date_format!r}."
                ) from None
        return timestamps(moments)

    def read_distinct(
        self, cells: Sequence[str], place: Callable[[int], str], quiet: bool = False
    ) -> pd.Index:
        """`read`, for cells that all differ."""
        if "" in cells:
            raise InputError(f"The date in {place(cells.index(''))} is empty. Fill it in, or remove the row.")
        if self.date_format in ("number", *_EPOCHS):
            if isinstance(counts := _reading(cells, "number"), int):
                raise InputError(
                    f"{quote(cells[counts])} in {place(counts)} does not suit "
                    f"date_format={self.date_format!r}."
                )
            if self.date_format == "number":
                return counts
            seconds = np.rint(counts.to_numpy() * 86400).astype("timedelta64[s]")
            return pd.DatetimeIndex(np.datetime64(_EPOCHS[self.date_format], "us") + seconds)
        if self.date_format is not None:
            return self._formatted(cells, place)
        spans = (re.fullmatch(r"(\d{4})[-/](?:\d\d)?(\d\d)", cell) for cell in cells)
        if len(cells) > 1 and all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans):
            # Fiscal years, such as 2000/01, go by the year in which they begin.
            return pd.Index([int(cell[:4]) for cell in cells])
        barred = (
            ()
            if self.dayfirst is None
            else ("year first", "month first" if flag("dayfirst", self.dayfirst) else "day first")
        )
        attempts = {form: _reading(cells, form) for form in _FORMS if form not in barred}
        readings = {form: one for form, one in attempts.items() if isinstance(one, pd.Index)}
        # Years and months that are both whole numbers would pass for numbers.
        if not readings or (set(readings) == {"number"} and mixed_frequencies(readings["number"])):
            frequencies = Counter(map(frequency_of, cells))
            if (
                len(frequencies) > 1
                and None not in frequencies
                and (readings or min(frequencies.values()) > 1)
            ):
                k = next(k for k, cell in enumerate(cells) if frequency_of(cell) != frequency_of(cells[0]))
                options = " or ".join(f"frequency={one!r}" for one in frequencies)
                raise InputError(
                    f"The dates are of several frequencies: {quote(cells[k])} in {place(k)} is not a date "
                    f"like {quote(cells[0])}. Choose one with {options}."
                )
        if not readings:
            if not any(map(in_calendar, cells)) and sum(map(looks_dated, cells)) <= len(cells) / 2:
                digits = [[*map(int, re.findall(r"\d+", cell))] for cell in cells]
                if not quiet and any(a >= b for a, b in itertools.pairwise(digits)):
                    warn(
                        f"The dates {listing(cells, 3)} from {place(0)} on are in no known form, and keep "
                        "the file's order. If that is not oldest first, pass date_format=.",
                        ReadWarning,
                    )
                return pd.Index(cells)
            k = max(one for one in attempts.values() if isinstance(one, int))
            like = f" like {quote(cells[0])}" * (k > 0) + f" with dayfirst={self.dayfirst}" * bool(barred)
            raise InputError(
                f"{quote(cells[k][:60])} in {place(k)} is not a date{like}. Correct it, or pass date_format=."
            )
        (form, dates), *rivals = readings.items()
        # Nobody puts the month first between dots.
        dotted = form == "day first" and all(re.match(r"\d+\. ?\d+\.", cell) for cell in cells)
        for rival, other in rivals if form.endswith("first") and not dotted else ():
            if rival.endswith("first") and (unequal := np.asarray(dates != other)).any():
                k = int(unequal.argmax())
                raise InputError(
                    f"The dates are ambiguous: {quote(cells[k])} in {place(k)} is {quote(dates[k])} with the "
                    f"{form}, and {quote(other[k])} with the {rival}. Pass dayfirst=True, dayfirst=False or "
                    "date_format=."
                )
        if len((_fields(cells[0], form) or {}).get("year", "")) == 2:
            warn(
                f"The years from {place(0)} on have two digits. The dates are read as {quote(dates.min())} "
                f"to {quote(dates.max())}. Write the years in full to settle their century.",
                ReadWarning,
            )
        return dates

    def read(
        self, cells: Sequence[str] | np.ndarray, place: Callable[[int], str], quiet: bool = False
    ) -> pd.Index:
        """Numbers, periods or timestamps, or the text itself if none of it looks like a date."""
        codes, distinct = pd.factorize(np.array(cells, dtype=object))
        return self.read_distinct([*map(str, distinct)], lambda k: place(int(np.argmax(codes == k))), quiet)[
            codes
        ]

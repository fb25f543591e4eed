"""Numbers as people write them. One table has one decimal mark, which all its cells decide together."""

import re
import string
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, ReadWarning, quote, warn

_WORDS = (
    "",
    "na",
    "n/a",
    "n.a.",
    "n.a",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "-nan",
    "null",
    "none",
    "missing",
    "nd",
    "n.d.",
)
# Stata's further missing values are .a to .z.
_STATA = [f".{letter}" for letter in string.ascii_lowercase]
MISSING = frozenset(
    [*_WORDS, *_STATA, ".", "..", "...", "\u2026", ":", "-", "--", "---", "\u2013", "\u2014", "?", "\\n"]
)
# Codes that statistical offices use for a missing value.
_SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_GAPS, _MINUS = " '\u2019\xa0\u2009\u202f", "-\u2212\u2013"


class Exact(str):
    """A number from a typed file, written with a decimal point."""

    __slots__ = ()


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+|[1-9]\d{{0,2}}(?:[{_GAPS}]\d{{3}})+"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" * (decimal == ".")
    size = rf"(?:(?:\d+|{grouped}{indian})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][{_MINUS}+]?\d+)?"
    return re.compile(rf"[{_MINUS}+]?{size}|\({size}\)|{size}-")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    decimal: str.maketrans(
        dict.fromkeys(_MINUS + "(", "-") | {decimal: "."} | dict.fromkeys(_GAPS + ")" + thousands)
    )
    for decimal, thousands in (".,", ",.")
}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_value(cell: str) -> bool:
    """A number, or a sign that one is missing."""
    return cell.lower() in MISSING or is_number(cell)


def _value(cell: str, decimal: str) -> float:
    text = cell.translate(_PLAIN[decimal])
    return -float(text[:-1]) if text[-1] == "-" else float(text)


class Numerals(NamedTuple):
    """A user's options: the `decimal` mark if it is given, and further spellings of a missing value."""

    decimal: str | None
    missing: frozenset[str]

    @classmethod
    def of(cls, decimal: str | None, missing: Any = ()) -> "Numerals":
        codes: Iterable[Any] = missing if np.iterable(missing) and not isinstance(missing, str) else [missing]
        return cls(
            None if decimal is None else choose("decimal", decimal, (".", ",")),
            MISSING | {str(code).strip().lower() for code in codes},
        )

    def _mark(
        self, cells: Sequence[str], written: list[int], separator: str | None, place: Callable[[int], str]
    ) -> str:
        def misfit(decimal: str) -> int | None:
            matches = _PATTERNS[decimal].fullmatch
            return next((k for k in written if not matches(cells[k])), None)

        misfits = {decimal: misfit(decimal) for decimal in self.decimal or ".,"}
        fitting = [decimal for decimal, k in misfits.items() if k is None]
        if len(fitting) == 2:
            return _settled(
                next((k for k in written if "." in cells[k] or "," in cells[k]), None),
                cells,
                separator,
                place,
            )
        if fitting:
            return fitting[0]
        if (k := next((k for k in written if not is_number(cells[k])), None)) is not None:
            raise InputError(
                f"{quote(cells[k][:60])} in {place(k)} is not a number. Correct it and remove any flag, unit "
                "or sign such as %, or if it marks a missing value, pass it as missing=."
            )
        shown = " and ".join(f"{quote(cells[k])} in {place(k)}" for k in misfits.values() if k is not None)
        if self.decimal:
            raise InputError(f"{shown} does not suit decimal={self.decimal!r}. Correct the one or the other.")
        raise InputError(f"The file mixes decimal commas and points: {shown}. Write all numbers alike.")

    def read(
        self, cells: Sequence[str], separator: str | None, place: Callable[[int], str]
    ) -> Float[np.ndarray, " n"]:
        """`place(k)` says where cell k stands."""
        values, written = np.full(len(cells), np.nan), []
        for k, cell in enumerate(cells):
            if type(cell) is Exact:
                values[k] = float(cell)
            elif cell.lower() not in self.missing:
                written.append(k)
        decimal = self._mark(cells, written, separator, place)
        values[written] = [_value(cells[k], decimal) for k in written]
        codes = [
            _value(code, "." if _PATTERNS["."].fullmatch(code) else ",")
            for code in self.missing
            if is_number(code)
        ]
        values[np.isin(values, codes)] = np.nan
        if (infinite := np.isinf(values)).any():
            raise InputError(f"The number in {place(int(infinite.argmax()))} is infinite. Correct it.")
        coded = np.isin(values, _SENTINELS)
        if coded.any() and np.nanmin(values[~coded], initial=0) > values[coded].max() / 3:
            first = int(coded.argmax())
            warn(
                f"{values[first]:g} in {place(first)} is read as a number, far below all others. If it marks "
                f"a missing value, pass missing={values[first]:g}.",
                ReadWarning,
            )
        return values


def _settled(k: int | None, cells: Sequence[str], separator: str | None, place: Callable[[int], str]) -> str:
    """The decimal mark where every number with a mark looks like 1.234 or 1,234. Cell k is the first."""
    if k is None:
        return "."
    mark = "." if "." in cells[k] else ","
    other, doubt = (
        ",."[mark == ","],
        f"{quote(cells[k])} in {place(k)} may have a decimal or a thousands separator",
    )
    options = (
        f"decimal={mark!r} for {_value(cells[k], mark):g}, or decimal={other!r} for "
        f"{_value(cells[k], other):g}"
    )
    if mark == "." and separator == ",":
        return "."
    if (mark, separator == ";") == (".", True) or (mark == "," and separator not in (",", ";")):
        raise InputError(f"{doubt}, and no other number settles it. Pass {options}.")
    chosen = "," if separator == ";" else "."
    warn(f"{doubt}. It is read as {_value(cells[k], chosen):g}. To settle it, pass {options}.", ReadWarning)
    return chosen

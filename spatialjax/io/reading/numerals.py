"""Numbers as people write them. One table has one decimal mark, which all its cells decide together."""

import re
import string
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, ReadWarning, quote, warn

_NOT_AVAILABLE = ("na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "#n/a n/a", "nd", "n.d.")
_WORDS = ("", *_NOT_AVAILABLE, "nan", "-nan", "null", "none", "missing")
# The US Bureau of Economic Analysis and Census Bureau: not available, not meaningful, or withheld.
_WITHHELD = ("(na)", "(nm)", "(d)", "(s)", "(t)", "(x)", "(n)")
# Stata's further missing values are .a to .z.
_STATA = [f".{letter}" for letter in string.ascii_lowercase]
MISSING = frozenset(
    [
        *_WORDS,
        *_WITHHELD,
        *_STATA,
        ".",
        "..",
        "...",
        "\u2026",
        ":",
        "-",
        "--",
        "---",
        "\u2013",
        "\u2014",
        "?",
        "\\n",
    ]
)
_FOOTNOTE = re.compile(r"\(\d\d?\)")
_GAPS, _MINUS = " '\u2019\xa0\u2009\u202f", "-\u2212\u2013"


class Typed(str):
    """A cell of a typed file: the text that shows a number or date, with the `value` itself."""

    __slots__ = ("value",)
    value: Any

    @classmethod
    def of(cls, text: str, value: Any) -> "Typed":
        cell = cls(text)
        cell.value = value
        return cell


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
    return bool(_PATTERNS["."].fullmatch(cell) or _PATTERNS[","].fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a symbol for a missing value."""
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

    def spellings(self) -> list[str]:
        """The signs of a missing value that are not numbers, in their usual cases."""
        words = [word for word in self.missing if not is_number(word) or word[0] == "("]
        return sorted({case(word) for word in words for case in (str.lower, str.upper, str.title)} | {"NaN"})

    def evident_mark(self, cells: Iterable[str], separator: str) -> str | None:
        """The decimal mark, if the options, the separator or one of these cells leave no doubt about it."""
        if self.decimal or separator == ",":
            return self.decimal or "."
        fitting = ([mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)] for cell in cells)
        return next((marks[0] for marks in fitting if len(marks) == 1), None)

    def without_codes(self, values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """The values, with NaN for the numbers that the user declared missing."""
        numbers = [code for code in self.missing if is_number(code) and code[0] != "("]
        codes = [_value(code, "." if _PATTERNS["."].fullmatch(code) else ",") for code in numbers]
        # Stata's usual type holds -99.99 in single precision.
        return (
            np.where(np.isin(values, [*codes, *np.array(codes, np.float32).tolist()]), np.nan, values)
            if codes
            else values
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
            if type(cell) is Typed and isinstance(cell.value, int | float):
                values[k] = cell.value
            elif cell.lower() not in self.missing:
                written.append(k)
        written = _without_footnotes(cells, written, int(np.sum(~np.isnan(values))), place)
        decimal = self._mark(cells, written, separator, place)
        values[written] = [_value(cells[k], decimal) for k in written]
        return values


def _without_footnotes(
    cells: Sequence[str], written: list[int], typed: int, place: Callable[[int], str]
) -> list[int]:
    """Brackets mean a negative amount in accounts, and around a small whole number often a footnote."""
    bracketed = [k for k in written if cells[k][0] == "(" and is_number(cells[k])]
    if not bracketed or not all(_FOOTNOTE.fullmatch(cells[k]) for k in bracketed):
        return written
    others = [k for k in written if cells[k][0] != "(" or not is_number(cells[k])]
    fractions = sum(bool(re.search(r"[.,](\d\d?|\d{4,})$", cells[k])) for k in others)
    footnotes = typed or 2 * fractions > len(others) or any(cells[k][0] in _MINUS for k in others)
    warn(
        f"{quote(cells[bracketed[0]])} in {place(bracketed[0])} may be a footnote or a negative number. It "
        f"is read as {'a missing value' if footnotes else 'negative'}. For footnotes pass "
        f"missing={sorted({str(cells[k]) for k in bracketed})}, and otherwise write a minus sign.",
        ReadWarning,
    )
    return others if footnotes else written


def _settled(k: int | None, cells: Sequence[str], separator: str | None, place: Callable[[int], str]) -> str:
    """Choose the decimal mark when every number with a mark is as ambiguous as 1.234 or 1,234.

    Cell k is the first such number.
    """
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

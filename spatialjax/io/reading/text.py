"""From a file's bytes to text."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Callable
from typing import Any

from spatialjax.core.errors import InputError, ReadWarning, listing, quote, warn
from spatialjax.io.reading.files import File, opened

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
_FOREIGN_WORD = re.compile(r"[^\s,;|\"\x80-\U0010ffff]{0,20}[^\x00-\x7f][^\s,;|\"]{0,20}")
# What another script looks like in Windows-1252: long runs of accents, or signs inside a word.
_ACCENT, _SIGN = "[\xc0-\xff]", "[\xa1-\xbf\u0192\u02c6\u02dc\u2020\u2021\u2030\u2039\u203a]"
_GARBLED = re.compile(
    f"[^\\x00-\\x7f]{{3}}|{_ACCENT}{_SIGN}|{_SIGN}{_ACCENT}|[a-z][\xa3\xa5\xb3\xb9\xbc-\xbe][a-z]"
)
_MOST_CONFIG_BYTES = 10**7


def marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit.
    even, odd = (raw[first:4000:2].count(0) for first in (0, 1))
    if max(even, odd) > len(raw[:4000]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _western(raw: bytes, path: str, remedy: str) -> str:
    text = raw.decode("cp1252", errors="replace")
    words = list(dict.fromkeys(_FOREIGN_WORD.findall(text[: 10**7])))
    if garbled := [word for word in words if "\ufffd" in word or _GARBLED.search(word)]:
        raise InputError(
            f"{path} is not UTF-8, and does not say which code page it has. As Western European text it "
            f"holds {listing(garbled, 3)}. {remedy}"
        )
    if any(character.isalpha() and not character.isascii() for word in words for character in word):
        warn(
            f"{path} is not UTF-8, and is read as Windows-1252: {listing(words, 3)}. If that is wrong, "
            f"{remedy[0].lower()}{remedy[1:]}",
            ReadWarning,
        )
    return text


def decoded(file: File, encoding: str | None = None, *, option: bool = True) -> str:
    """The text with plain line ends, composed accents and no invisible marks."""
    remedy = (
        "Save it as UTF-8" + ', or pass its encoding=, such as "cp1250", "cp1251" or "cp932"' * option + "."
    )
    raw, path = file.content, file.name
    chosen = marked_encoding(raw) or encoding
    if b"\0" in raw[:4000] and chosen is None:
        raise InputError(
            f"{path} is not a text file. Give it the extension of its format, or save it as CSV."
        )
    try:
        text = raw.decode(chosen or "utf-8")
    except (LookupError, TypeError):
        raise InputError(
            f'Unknown encoding {quote(chosen)}. Use a name such as "utf-8" or "cp1252".'
        ) from None
    except UnicodeDecodeError as error:
        if chosen is not None:
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(
                f"Line {line} of {path} is not valid {chosen}, so the file is damaged or mixed. {remedy}"
            ) from None
        text = _western(raw, path, remedy)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for mark in (mark for mark in _INVISIBLE if mark in text):
        text = text.replace(mark, "")
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def read_toml(path: Any, parse_float: Callable[[str], Any] = float) -> dict[str, Any]:
    file = opened(path, most_bytes=_MOST_CONFIG_BYTES)
    try:
        return tomllib.loads(decoded(file, option=False), parse_float=parse_float)
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path in 'single quotes'." * ("\\" in str(error) or "hex" in str(error))
        raise InputError(f"{file.name} is not valid TOML: {error}.{hint}") from None

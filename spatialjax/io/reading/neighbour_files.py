"""GAL, GWT and SWM files. libpysal reads them, after the checks that it does not make."""

import struct
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError, listing, quote
from spatialjax.data.matrices import SparseFrame
from spatialjax.io.reading import limits
from spatialjax.io.reading.numerals import Numerals
from spatialjax.io.reading.text import decoded

Line = tuple[int, list[str]]


def _count(header: Line, path: Path) -> int:
    """The header is the number of units alone, or a flag, that number, a layer and a key."""
    word = header[1][len(header[1]) > 1]
    if not word.isdecimal():
        raise InputError(
            f"Line {header[0]} of {path} should give the number of units, but reads "
            f"{quote(' '.join(header[1])[:60])}."
        )
    limits.require_size(path, units=int(word))
    return int(word)


def _gal(lines: list[Line], path: Path) -> list[str]:
    count, rest, neighbours = _count(lines[0], path), iter(lines[1:]), dict[str, list[str]]()
    for line, words in rest:
        if len(words) != 2 or not words[1].isdecimal() or words[0] in neighbours:
            raise InputError(f"Line {line} of {path} should hold a new id and its number of neighbours.")
        listed = next(rest, (0, []))[1] if int(words[1]) else []
        if len(set(listed)) != int(words[1]) or len(listed) != int(words[1]):
            raise InputError(
                f"Line {line} of {path} gives {quote(words[0])} {words[1]} neighbours, but "
                f"{len(set(listed))} different ones follow."
            )
        neighbours[words[0]] = listed
    if len(neighbours) != count:
        raise InputError(
            f"The header of {path} gives {count} units, but it lists {len(neighbours)}. It may be cut off."
        )
    if unknown := {one for listed in neighbours.values() for one in listed} - set(neighbours):
        raise InputError(
            f"{path} names the neighbours {listing(sorted(unknown))}, which are none of its units."
        )
    return [str(count), *(f"{unit} {len(listed)}\n{' '.join(listed)}" for unit, listed in neighbours.items())]


def _gwt(lines: list[Line], path: Path) -> list[str]:
    count, links, seen = _count(lines[0], path), lines[1:], set()
    for line, words in links:
        if len(words) != 3 or tuple(words[:2]) in seen:
            raise InputError(f"Line {line} of {path} should hold a new pair of ids and its weight.")
        seen.add(tuple(words[:2]))
    values = Numerals.of(None).read(
        [words[2] for _, words in links], ",", lambda k: f"line {links[k][0]} of {path}"
    )
    origins = dict.fromkeys(words[0] for _, words in links)
    units = origins | dict.fromkeys(words[1] for _, words in links)
    # Units without any link are absent. They are known only if the ids count from 0 or up to their number.
    counted = dict.fromkeys(map(str, range("0" not in units, count + ("0" not in units))))
    if len(units) < count and units.keys() <= counted.keys() and ("0" in units or str(count) in units):
        units = counted
    if len(units) != count:
        raise InputError(
            f"The header of {path} gives {count} units, but its links name {len(units)}. It may be cut off. "
            "For a unit without neighbours, add a line with its id twice and the weight 0."
        )
    pairs = [
        f"{words[0]} {words[1]} {value!r}" for (_, words), value in zip(links, values.tolist(), strict=True)
    ]
    return [f"0 {count} none none", *pairs, *(f"{unit} {unit} 0" for unit in units if unit not in origins)]


def _by_libpysal(path: Path, kind: str) -> Any:
    from libpysal.io.iohandlers import arcgis_swm, gal, gwt

    with warnings.catch_warnings():
        # It warns of islands, which `Weights` names, and of a missing table that is not needed.
        warnings.simplefilter("ignore")
        reader = {"gal": gal.GalIO, "gwt": gwt.GwtIO, "swm": arcgis_swm.ArcGISSwmIO}[kind](str(path), "r")
        try:
            weights = reader.read()
        finally:
            reader.close()
        limits.require_size(path, units=weights.n)
        return weights.sparse.tocoo(), weights.id_order


def read_neighbours(path: Path, encoding: str | None) -> SparseFrame:
    """The file's matrix, under its ids as text."""
    kind = path.suffix.lower()[1:]
    if kind == "swm":
        try:
            matrix, ids = _by_libpysal(path, kind)
        except InputError:
            raise
        except (struct.error, ValueError, KeyError, MemoryError, OverflowError) as error:
            raise InputError(f"{path} is no complete SWM file ({error}). Export it again.") from None
    else:
        lines = [
            (k, line.split()) for k, line in enumerate(decoded(path, encoding).split("\n"), 1) if line.strip()
        ]
        if len(lines) < 2:
            raise InputError(f"{path} lists no units.")
        clean = "\n".join({"gal": _gal, "gwt": _gwt}[kind](lines, path)) + "\n"
        with tempfile.TemporaryDirectory() as folder:
            # libpysal opens text in the locale's encoding, so the copy is ASCII.
            (copy := Path(folder, f"weights.{kind}")).write_bytes(
                clean.encode("unicode_escape").replace(b"\\\\", b"\\x5c").replace(b"\\n", b"\n")
            )
            matrix, ids = _by_libpysal(copy, kind)
        ids = [one.encode().decode("unicode_escape") for one in ids]
    labels = pd.Index(np.array(ids).astype(str).tolist())
    return SparseFrame.of(matrix.row, matrix.col, matrix.data, labels)

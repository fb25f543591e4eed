"""The weights files of GeoDa, ArcGIS, Stata and MATLAB.

libpysal reads lists of neighbours, after the checks that it does not make, and SciPy reads MATLAB's files.
"""

import io
import re
import struct
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, listing, quote
from spatialjax.data.calendars import Calendar
from spatialjax.data.labels import is_numbered
from spatialjax.data.matrices import SparseFrame
from spatialjax.io.reading import limits
from spatialjax.io.reading.delimited import text_grid
from spatialjax.io.reading.edge_lists import listed_pairs
from spatialjax.io.reading.files import File
from spatialjax.io.reading.grid import Grid
from spatialjax.io.reading.matrix_tables import read_bare
from spatialjax.io.reading.numerals import Numerals
from spatialjax.io.reading.rows import Layout, Options, data_rows
from spatialjax.io.reading.text import decoded

SUFFIXES = (".gal", ".gwt", ".kwt", ".swm")
Line = tuple[int, list[str]]


def _count(header: Line, path: str) -> int:
    """Read the number of units. It stands alone in the header, or between a flag and a layer's name."""
    word = header[1][len(header[1]) > 1]
    if not word.isdecimal():
        raise InputError(
            f"Line {header[0]} of {path} should give the number of units, but reads "
            f"{quote(' '.join(header[1])[:60])}."
        )
    limits.require_size(path, units=int(word))
    return int(word)


def _gal(lines: list[Line], path: str) -> list[str]:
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


def _gwt(file: File, encoding: str | None) -> SparseFrame:
    """An edge list below a line with the number of units."""
    grid = text_grid(file, encoding, " ")
    if len(grid.rows) < 2:
        raise InputError(f"{file.name} lists no units.")
    count = _count(grid.rows[0], file.name)
    marks = Numerals.of("," if any("," in row.cells[-1] for row in grid.rows[1:]) else ".")
    for line, words in grid.rows[1:]:
        if len(words) != 3:
            raise InputError(f"Line {line} of {file.name} should hold a pair of ids and its weight.")
    links = listed_pairs(grid, 0, ["from", "to", "weight"], (0, 1), 2, None, Options(marks, Calendar()))[None]
    # Units without any link are absent. They are known only if the ids count from 0 or up to their number.
    first = int("0" not in links.labels)
    counted = pd.RangeIndex(first, first + count).astype(str)
    if (
        len(links.labels) < count
        and links.labels.isin(counted).all()
        and (not first or str(count) in links.labels)
    ):
        links = links.placed(counted.get_indexer(links.labels), counted)
    if len(links.labels) != count:
        raise InputError(
            f"The header of {file.name} gives {count} units, but its links name {len(links.labels)}. It may "
            "be cut off. For a unit without neighbours, add a line with its id twice and the weight 0."
        )
    return links


def _by_libpysal(content: bytes, kind: str, source: str) -> SparseFrame:
    from libpysal.io.iohandlers import arcgis_swm, gal

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        # It warns of islands, which `Weights` names, and of a missing table that is not needed.
        warnings.simplefilter("ignore")
        (path := Path(folder, f"weights{kind}")).write_bytes(content)
        reader = {".gal": gal.GalIO, ".swm": arcgis_swm.ArcGISSwmIO}[kind](str(path), "r")
        try:
            weights = reader.read()
        finally:
            reader.close()
        limits.require_size(source, units=weights.n)
        matrix, ids = weights.sparse.tocoo(), weights.id_order
    labels = pd.Index([str(one).encode().decode("unicode_escape") for one in ids])
    return SparseFrame.of(matrix.row, matrix.col, matrix.data, labels)


def _from_gal(lines: list[Line], source: str) -> SparseFrame:
    # libpysal opens text in the locale's encoding, so it gets ASCII.
    clean = ("\n".join(_gal(lines, source)) + "\n").encode("unicode_escape")
    return _by_libpysal(clean.replace(b"\\\\", b"\\x5c").replace(b"\\n", b"\n"), ".gal", source)


def read_neighbours(file: File, encoding: str | None) -> SparseFrame:
    """The matrix of a file with one of the `SUFFIXES`, under its ids as text."""
    if file.suffix in (".gwt", ".kwt"):
        return _gwt(file, encoding)
    if file.suffix == ".swm":
        header, _, body = file.content[:10_000].partition(b"\n")
        limits.require_size(
            file.name, units=int.from_bytes(body[:4], "little", signed=True) * (b";" in header)
        )
        try:
            return _by_libpysal(file.content, ".swm", file.name)
        except InputError:
            raise
        except (struct.error, ValueError, KeyError, MemoryError, OverflowError) as error:
            raise InputError(f"{file.name} is no complete SWM file ({error}). Export it again.") from None
    text = decoded(file, encoding)
    if first := re.search(r"\S.*", text):
        _count((text.count("\n", 0, first.start()) + 1, first[0].split()), file.name)
    lines = [(k, line.split()) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
    if len(lines) < 2:
        raise InputError(f"{file.name} lists no units.")
    return _from_gal(lines, file.name)


def read_stata_export(grid: Grid) -> SparseFrame | pd.DataFrame | None:
    """What `spmat export` and `spmatrix export` write, or None if the text is something else.

    The number of units comes first, and then each unit's id with its neighbours or with its row of W.
    Under `noid` the rows stand alone.
    """
    head, *rows = grid.rows
    if (
        grid.separator != " "
        or len(head.cells) != 1
        or not head.cells[0].isdecimal()
        or int(head.cells[0]) < 2
    ):
        return None
    count = _count(head, grid.source)
    if (
        len(rows) > 1
        and all(len(row.cells) == count for row in rows)
        and not is_numbered(row.cells[0] for row in rows)
        and rows[0].cells[0] == "0"
    ):
        return read_bare(grid.whole()._replace(rows=grid.whole().rows[1:]), Numerals.of("."), True)
    if not rows or not all(row.cells[0].isdecimal() for row in rows):
        return None
    if len(rows[0].cells) == count + 1:
        names = [str(k) for k in range(count + 1)]
        options = Options(Numerals.of("."), Calendar())
        table = data_rows(grid, Layout(0, names, {0: "units"}, range(1, count + 1)), options)
        if len(table) != count:
            raise InputError(
                f"The header of {grid.source} gives {count} units, but it lists {len(table)}. It may be cut "
                "off."
            )
        labels = table.labels(0).tolist()
        return pd.DataFrame(table.numbers(range(1, count + 1), options.numerals), labels, labels)
    rows = grid.whole().rows[1:]
    if len({row.cells[0] for row in rows}) < len(rows) or not all(
        cell.isdecimal() for row in rows for cell in row.cells
    ):
        return None
    lines: list[Line] = [head]
    for line, (unit, *listed) in rows:
        lines += [(line, [unit, str(len(listed))]), *[(line, listed)] * bool(listed)]
    return _from_gal(lines, grid.source)


def read_matlab(file: File, name: Any) -> SparseFrame | pd.DataFrame:
    """The one square matrix in a MAT file, or the one that is named."""
    from scipy.io import loadmat, whosmat

    try:
        shapes = {
            key: (shape, kind)
            for key, shape, kind in whosmat(io.BytesIO(file.content))
            if len(shape) == 2
            and shape[0] == shape[1] > 1
            and kind not in ("char", "cell", "struct", "object")
        }
        if len(shapes) != 1 and (name is None or not shapes):
            if not shapes:
                raise InputError(f"{file.name} holds no square matrix. Save W itself.")
            raise InputError(
                f"{file.name} holds the matrices {listing(shapes)}. Choose one, as with "
                f"value={min(shapes)!r}."
            )
        name = choose("matrix", min(shapes) if name is None else name, shapes)
        (size, _), kind = shapes[name]
        limits.require_size(file.name, units=size, cells=size**2 * (kind not in ("sparse", "logical")))
        matrix = loadmat(io.BytesIO(file.content), variable_names=[name])[name]
    except (InputError, MemoryError):
        raise
    except NotImplementedError:
        raise InputError(
            f"{file.name} has MATLAB's format 7.3. Save it with save(name, 'W', '-v7')."
        ) from None
    # SciPy has many exceptions for a damaged file.
    except Exception as error:
        raise InputError(f"{file.name} cannot be read as a MAT file ({error}). Save it again.") from None
    if isinstance(matrix, np.ndarray):
        return pd.DataFrame(matrix)
    entries = matrix.tocoo()
    return SparseFrame.of(entries.row, entries.col, entries.data, pd.RangeIndex(size))

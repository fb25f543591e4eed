"""`read_weights` and `read_distances`."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.checks import choose, flag
from spatialjax.core.errors import InputError, ReadWarning, warn
from spatialjax.core.files import user_path
from spatialjax.core.memory import require_memory
from spatialjax.data import neighbours
from spatialjax.data.calendars import Calendar
from spatialjax.data.distances import Distances
from spatialjax.data.labels import as_index, subset
from spatialjax.data.matrices import SparseFrame, read_matrix, rename_units
from spatialjax.data.points import labelled
from spatialjax.data.weights import Weights
from spatialjax.io.reading import limits
from spatialjax.io.reading.grid import read_grid
from spatialjax.io.reading.headers import trimmed
from spatialjax.io.reading.neighbour_files import read_neighbours
from spatialjax.io.reading.numerals import Numerals
from spatialjax.io.reading.pair_tables import KINDS, Pairs, read_pairs
from spatialjax.io.reading.text import decoded

Ids = Iterable[Any] | Mapping[Any, Any] | str | os.PathLike[str] | None
_NEIGHBOURS, _SHAPES = (".gal", ".gwt", ".swm"), (".shp", ".geojson", ".gpkg")
TABLE_OPTIONS = ("sheet", "header", "encoding", "separator", "decimal", "dayfirst", "date_format")


def _shapes(path: Path, column: str | None) -> Pairs:
    import geopandas

    try:
        frame = geopandas.read_file(path.resolve())
    # GDAL has an exception for each way in which a file can be damaged.
    except Exception as error:
        raise InputError(f"{path} cannot be read as shapes ({error}).") from None
    limits.require_size(path, units=len(frame))
    if column is not None:
        frame = frame.set_index(frame[choose("column", column, frame.columns)].astype(str))
    return Pairs("shapes", {None: frame})


def _names(path: Any, encoding: str | None) -> list[str] | dict[str, str]:
    """One name a line, or on each line a number and its name."""
    lines = [line.strip() for line in decoded(limits.existing(path), encoding).split("\n") if line.strip()]
    pairs = [re.fullmatch(r'"?(\d+)"?\s*[,;\t]\s*(.+)', line) for line in lines]
    if len(lines) > 1 and all(pairs[1:]):
        names = {pair[1]: pair[2].strip('"') for pair in pairs if pair}
        return [*names.values()] if [*names] == [str(k + 1) for k in range(len(names))] else names
    return [line.strip('"') for line in lines]


@contextmanager
def _read_as(found: Pairs, path: Any, kind: str | None) -> Iterator[None]:
    """A fault in the values may come from a wrong guess at the layout."""
    try:
        yield
    except InputError as error:
        if kind is not None or found.kind not in KINDS:
            raise
        raise InputError(f'{error} {path} was read with kind="{found.kind}".') from None


def _read(path: Any, ids: Any, units: Any, kind: str | None, options: dict[str, Any]) -> Pairs:
    """The file's matrices or places, renamed by `ids` and cut down to `units`."""
    path, given = limits.existing(path), [options.get(name) for name in TABLE_OPTIONS]
    for name in options:
        choose("option", name, TABLE_OPTIONS)
    sheet, header, encoding, separator, decimal, *dates = given
    column = ids if isinstance(ids, str) and not os.path.isfile(user_path(ids)) else None
    if path.suffix.lower() in _NEIGHBOURS:
        found = Pairs(path.suffix.lower(), {None: read_neighbours(path, encoding)})
    elif path.suffix.lower() in _SHAPES:
        found = _shapes(path, column)
    else:
        grid = trimmed(read_grid(path, sheet, encoding, separator))
        found = read_pairs(
            grid, kind and choose("kind", kind, KINDS), header, Numerals.of(decimal), Calendar(*dates), column
        )
    places = found.kind in ("shapes", "coordinates")
    if isinstance(ids, str | os.PathLike):
        ids = None if places and column else _names(ids, encoding)
    if not (ids is None or isinstance(ids, Mapping)):
        ids = list(ids) if isinstance(ids, Iterator) else ids
        ids = as_index(ids, len(ids) if isinstance(ids, Sized) else 0, "ids")
    for date, frame in found.matrices.items():
        if found.kind == "edges":
            frame = _with_unlinked(frame, ids)
        elif not isinstance(frame, SparseFrame):
            frame = labelled(frame, None)[0] if places else _square(frame, path)
        sparse = isinstance(frame, SparseFrame)
        labels = rename_units(frame.labels if sparse else frame.index, ids, str(path), "ids")
        # Numbered units come in the order of their new names.
        order = (
            np.arange(len(labels))
            if not isinstance(ids, pd.Index)
            else np.argsort(ids.get_indexer(labels), kind="stable")
        )
        order = order[subset(units, labels[order], str(path))]
        if sparse:
            found.matrices[date] = frame.placed(labels[order].get_indexer(labels), labels[order])
        else:
            frame = frame.set_axis(labels).iloc[order]
            found.matrices[date] = frame if places else frame.iloc[:, order].set_axis(frame.index, axis=1)
    return found


def _with_unlinked(edges: SparseFrame, everyone: Any) -> SparseFrame:
    """An edge list with the units that only `everyone` names."""
    if isinstance(everyone, pd.Index) and len(everyone) > len(edges.labels):
        first = int("0" not in edges.labels)
        for labels in (everyone.astype(str), pd.RangeIndex(first, first + len(everyone)).astype(str)):
            if set(edges.labels) <= set(labels):
                return edges.placed(labels.get_indexer(edges.labels), labels)
    return edges


def _square(frame: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Columns in the order of the rows."""
    values, labels = read_matrix(frame, f"the matrix in {path}")
    # Tables often leave the diagonal empty.
    np.fill_diagonal(values, np.nan_to_num(np.diag(values)))
    return pd.DataFrame(values, labels, labels)


def _linked(
    found: Pairs, path: Any, k: Any, threshold: Any, rule: str | None, lonlat: bool | None
) -> SparseFrame:
    places, given = found.matrices[None], sum(one is not None for one in (k, threshold, rule))
    if given > 1 or (not given and found.kind == "coordinates"):
        raise InputError(
            f"{path} holds places. To link them, pass one of k= and threshold=, or for polygons rule=."
        )
    if k is not None:
        return neighbours.nearest(places, k, lonlat=lonlat)
    if threshold is not None:
        return neighbours.within(places, threshold, lonlat=lonlat)
    return neighbours.touching(places, rule or "queen", None)


def _doubt(found: Pairs, path: Any, symmetric: bool | None, binary: bool | None) -> None:
    if found.kind not in ("edges", ".gwt"):
        return
    values = next(iter(found.matrices.values())).matrix
    both = (values != 0) * (values.T != 0)
    if found.kind == "edges" and symmetric is None and not both.sum():
        warn(
            f"{path} lists no link in both directions. Each is read as a weight that the first unit gives to "
            "the second. Pass symmetric=True to add the ways back, or symmetric=False.",
            ReadWarning,
        )
    if (
        found.kind == ".gwt"
        and binary is None
        and values.max() > 1
        and np.ptp(values.data[values.data != 0])
        and np.allclose(values[both.nonzero()], values.T.tocsr()[both.nonzero()])
    ):
        warn(
            f"The values in {path} may be distances, which GeoDa writes there. They are read as weights. "
            "Pass "
            "binary=True to give all neighbours the same weight, or binary=False.",
            ReadWarning,
        )


def _edited(frame: Any, symmetric: bool, binary: bool) -> Any:
    """With the way back for each link that has none, and with weights of one, as far as asked."""
    if isinstance(frame, SparseFrame):
        matrix = frame.matrix
        matrix = matrix + (matrix.T - matrix.T * (matrix != 0)) if symmetric else matrix
        return SparseFrame((matrix != 0).astype(float) if binary else matrix, frame.labels)
    frame = frame.where(frame.fillna(0.0) != 0, frame.T.fillna(frame)) if symmetric else frame
    return frame.where(frame.fillna(0.0) == 0, 1.0) if binary else frame


def read_weights(
    path: str | os.PathLike[str],
    normalize: str = "row",
    *,
    ids: Ids = None,
    units: Iterable[str] | None = None,
    kind: str | None = None,
    symmetric: bool | None = None,
    binary: bool | None = None,
    lag: Any = 0,
    k: int | None = None,
    threshold: float | None = None,
    rule: str | None = None,
    lonlat: bool | None = None,
    **options: Any,
) -> Weights:
    """Read W from a GAL, GWT or SWM file, a matrix, a dated stack, an edge list, coordinates or shapes.

    Args:
        path: The file. Tables may be in any format that `read_panel` takes.
        normalize: As in `Weights`. It applies after `units` are selected.
        ids: Names for units that are only numbered: a list, a file with one name a line, or a mapping from
            the file's ids. For coordinates and shapes, also the column that holds the names.
        units: Keep only these units.
        kind: "matrix", "bare" for one without labels, "edges" or "coordinates", if the table does not show
            it.
        symmetric: Whether to add the way back to each link that has none.
        binary: Whether to give all links the weight one.
        lag: For dated matrices, as in `Weights`.
        k: For places, link each to this many nearest.
        threshold: Or link those at most this far apart.
        rule: Or link polygons by "queen" contiguity, which is their default, or by "rook".
        lonlat: As in `Distances.from_coordinates`.
        **options: `sheet`, `header`, `encoding`, `separator`, `decimal`, `dayfirst` and `date_format`, as in
            `read_panel`.
    """
    found = _read(path, ids, units, kind, options)
    if found.kind in ("shapes", "coordinates"):
        found = Pairs("matrix", {None: _linked(found, path, k, threshold, rule, lonlat)})
    elif any(one is not None for one in (k, threshold, rule, lonlat)):
        raise InputError(f"k=, threshold=, rule= and lonlat= are for places, and {path} holds links.")
    _doubt(found, path, symmetric, binary)
    mirrored = symmetric is not None and flag("symmetric", symmetric)
    ones = binary is not None and flag("binary", binary)
    matrices = {date: _edited(frame, mirrored, ones) for date, frame in found.matrices.items()}
    with _read_as(found, path, kind):
        return Weights(matrices.get(None, matrices), normalize, lag=lag)


def read_distances(
    path: str | os.PathLike[str],
    *,
    ids: Ids = None,
    units: Iterable[str] | None = None,
    kind: str | None = None,
    lonlat: bool | None = None,
    **options: Any,
) -> Distances:
    """Read distances from a matrix or one triangle of it, a list of pairs, coordinates or shapes.

    The arguments are those of `read_weights`.
    """
    found = _read(path, ids, units, kind, options)
    if None not in found.matrices:
        raise InputError(f"{path} holds a matrix for each date, and distances do not change. Keep one.")
    frame = found.matrices[None]
    labels = frame.labels if isinstance(frame, SparseFrame) else frame.index
    require_memory(
        4 * len(labels) ** 2, f"The distances between {len(labels):,} units", "Keep some by units=."
    )
    if found.kind in ("shapes", "coordinates"):
        return Distances.from_coordinates(frame, lonlat=lonlat)
    if isinstance(frame, SparseFrame):
        values, listed = np.full(frame.matrix.shape, np.nan), frame.matrix.tocoo()
        values[listed.row, listed.col] = listed.data
    else:
        values = frame.to_numpy(copy=True)
    if found.kind == ".gal":
        raise InputError(
            f"{path} holds neighbours and no distances. Use read_weights, or a file of coordinates."
        )
    if found.kind in _NEIGHBOURS or not (np.tril(values).any() and np.triu(values).any()):
        values[values == 0] = np.nan
    values = np.where(np.isnan(values), values.T, values)
    np.fill_diagonal(values, np.nan_to_num(np.diag(values)))
    with _read_as(found, path, kind):
        return Distances(pd.DataFrame(values, labels, labels))

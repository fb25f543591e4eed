"""`read_weights` and `read_distances`."""

import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
import pandas as pd

from spatialjax.core.checks import choose, flag
from spatialjax.core.errors import InputError, quote
from spatialjax.core.files import user_path
from spatialjax.core.memory import require_memory
from spatialjax.data import neighbours
from spatialjax.data.calendars import Calendar
from spatialjax.data.distances import Distances
from spatialjax.data.labels import as_index, subset
from spatialjax.data.matching import column_with
from spatialjax.data.matrices import SparseFrame, read_matrix, rename_units
from spatialjax.data.points import labelled
from spatialjax.data.weights import Weights
from spatialjax.io.reading import limits, link_values, neighbour_files
from spatialjax.io.reading.files import ZIPPED_SHAPES, File, opened
from spatialjax.io.reading.formats import read_grid
from spatialjax.io.reading.numerals import Numerals
from spatialjax.io.reading.pair_tables import KINDS, Pairs, read_pairs
from spatialjax.io.reading.rows import Options, checked_where
from spatialjax.io.reading.text import decoded

Ids = Iterable[Any] | Mapping[Any, Any] | str | os.PathLike[str] | None
_SHAPES = (".shp", ".geojson", ".json", ".gpkg", ZIPPED_SHAPES)
_LISTS = ("edges", ".gwt", ".kwt")
TABLE_OPTIONS = ("sheet", "header", "encoding", "separator", "decimal", "missing", "dayfirst", "date_format")


def _shapes(file: File, path: Any, column: str | None, where: Mapping[Any, Any]) -> Pairs:
    import geopandas

    place: Any = user_path(path).resolve()
    if file.suffix == ZIPPED_SHAPES:
        place = f"zip://{place}!{file.member}"
    elif place.suffix.lower() != file.suffix:
        place = io.BytesIO(file.content)
    try:
        frame = geopandas.read_file(place)
    # GDAL has an exception for each way in which a file can be damaged.
    except Exception as error:
        raise InputError(f"{file.name} cannot be read as shapes ({error}).") from None
    limits.require_size(file.name, units=len(frame))
    for name, value in where.items():
        cells = frame[choose("column", name, frame.columns)].astype(str)
        values = value if isinstance(value, list | tuple | set) else [value]
        chosen = [choose(f"value of {quote(name)}:", str(one), cells.unique()) for one in values]
        frame = frame[cells.isin(chosen)].reset_index(drop=True)
    if column is not None:
        frame = frame.set_index(frame[choose("column", column, frame.columns)].astype(str))
    return Pairs("shapes", {None: frame})


def read_shapes(path: str | os.PathLike[str]) -> Any:
    """A file of shapes as a GeoDataFrame."""
    return _shapes(opened(path), path, None, {}).matrices[None]


def _names(path: Any, encoding: str | None) -> list[str] | dict[str, str]:
    """Read a file with one name on each line, or a number and its name."""
    lines = [line.strip() for line in decoded(opened(path), encoding).split("\n") if line.strip()]
    pairs = [re.fullmatch(r'"?(\d+)"?\s*[,;\t]\s*(.+)', line) for line in lines]
    if len(lines) > 1 and all(pairs[1:]):
        names = {pair[1]: pair[2].strip('"') for pair in pairs if pair}
        return [*names.values()] if [*names] == [str(k + 1) for k in range(len(names))] else names
    return [line.strip('"') for line in lines]


@contextmanager
def _read_as(found: Pairs, path: Any, kind: str | None) -> Iterator[None]:
    """Add the assumed layout to an error about the values, since a wrong guess at it may be the cause."""
    try:
        yield
    except InputError as error:
        if kind is not None or found.kind not in KINDS:
            raise
        raise InputError(f'{error} {path} was read with kind="{found.kind}".') from None


def _contents(
    path: Any,
    units: Any,
    kind: str | None,
    column: str | None,
    choice: dict[str, Any],
    options: dict[str, Any],
) -> Pairs:
    """What the file holds. `choice` has the options `where`, `pair` and `value`."""
    for name in options:
        choose("option", name, TABLE_OPTIONS)
    sheet, header, encoding, separator, decimal, missing, *dates = (
        options.get(name) for name in TABLE_OPTIONS
    )
    file, where, value = opened(path, sheet), checked_where(choice["where"]), choice["value"]
    # A file called .json may be a table after all.
    if file.suffix in _SHAPES and (
        file.suffix != ".json" or file.content.lstrip(b"\xef\xbb\xbf \r\n\t")[:1] == b"{"
    ):
        found, takes = _shapes(file, path, column, where), ["where"]
    elif file.suffix in neighbour_files.SUFFIXES:
        found, takes = Pairs(file.suffix, {None: neighbour_files.read_neighbours(file, encoding)}), []
    elif file.content.startswith(b"MATLAB ") or (file.suffix == ".mat" and b"\0" in file.content[:20]):
        found, takes = Pairs(".mat", {None: neighbour_files.read_matlab(file, value)}), ["value"]
    else:
        grid, takes = read_grid(file, sheet, encoding, separator), [*choice]
        if (
            kind is None
            and header is None
            and (export := neighbour_files.read_stata_export(grid)) is not None
        ):
            found, takes = Pairs(".gal" if isinstance(export, SparseFrame) else "matrix", {None: export}), []
        else:
            own = Options(
                Numerals.of(decimal, () if missing is None else missing),
                Calendar(*dates),
                header,
                units,
                where,
            )
            found = read_pairs(grid, kind and choose("kind", kind, KINDS), own, column, choice["pair"], value)
    if unused := [name for name, given in choice.items() if given is not None and name not in takes]:
        raise InputError(
            f"{unused[0]}= is for tables that list pairs of units, and {path} is none. Leave it out."
        )
    return found


def _read(
    path: Any, ids: Any, units: Any, kind: str | None, choice: dict[str, Any], options: dict[str, Any]
) -> Pairs:
    """The file's matrices or places, renamed by `ids` and cut down to `units`."""
    column = ids if isinstance(ids, str) and not os.path.isfile(user_path(ids)) else None
    units, encoding = list(units) if isinstance(units, Iterator) else units, options.get("encoding")
    found = _contents(path, units if ids is None else None, kind, column, choice, options)
    places = found.kind in ("shapes", "coordinates")
    if isinstance(ids, str | os.PathLike):
        ids = None if places and column else _names(ids, encoding)
    if not (ids is None or isinstance(ids, Mapping)):
        ids = list(ids) if isinstance(ids, Iterator) else ids
        ids = as_index(ids, len(ids) if isinstance(ids, Sized) else 0, "ids")
    for date, frame in found.matrices.items():
        if found.kind == "edges":
            frame = _with_unlinked(frame, ids)
        elif places and ids is None and column is None and units is not None:
            frame = frame.set_axis(column_with(units, labelled(frame, None)[1], frame))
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


def _square(frame: pd.DataFrame, path: Any) -> pd.DataFrame:
    """Put the columns in the order of the rows."""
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
            f"{path} holds places. To link them, pass one of k=, threshold= and power=, or for polygons "
            "rule=."
        )
    if k is not None:
        return neighbours.nearest(places, k, lonlat=lonlat)
    if threshold is not None:
        return neighbours.within(places, threshold, lonlat=lonlat)
    return neighbours.touching(places, rule or "queen", None)


def _as_distances(found: Pairs, path: Any, kind: str | None, lonlat: bool | None) -> Distances:
    if None not in found.matrices:
        raise InputError(
            f"{path} holds a matrix for each date, and distances do not change. Keep one, by where=."
        )
    if found.kind == ".gal":
        raise InputError(
            f"{path} holds neighbours and no distances. Use read_weights, or a file of coordinates."
        )
    frame = (link_values.without_own(found, path, quiet=True) if found.kind in _LISTS else found).matrices[
        None
    ]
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
        values = frame.to_numpy(dtype=float, copy=True)
    if found.kind in neighbour_files.SUFFIXES or not (np.tril(values).any() and np.triu(values).any()):
        values[values == 0] = np.nan
    values = np.where(np.isnan(values), values.T, values)
    np.fill_diagonal(values, np.nan_to_num(np.diag(values)))
    with _read_as(found, path, kind):
        return Distances(pd.DataFrame(values, labels, labels))


def read_weights(
    path: str | os.PathLike[str],
    normalize: str = "row",
    *,
    ids: Ids = None,
    units: Iterable[str] | None = None,
    kind: str | None = None,
    value: str | Literal[False] | None = None,
    pair: Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    symmetric: bool | None = None,
    binary: bool | None = None,
    lag: Any = 0,
    k: int | None = None,
    threshold: float | None = None,
    power: float | None = None,
    rule: str | None = None,
    order: int = 1,
    lonlat: bool | None = None,
    **options: Any,
) -> Weights:
    """Read W from a file of neighbours, a matrix, a dated stack, an edge list, coordinates or shapes.

    Args:
        path: The file: GAL, GWT, KWT, SWM, MAT, an export of Stata, shapes, or a table in any format that
            `read_panel` takes.
        normalize: As in `Weights`. It applies after `units` are selected.
        ids: Names for units that are only numbered: a list, a file with one name a line, or a mapping from
            some or all of the file's ids. For coordinates and shapes, also the column that holds the names.
        units: Keep only these units.
        kind: "matrix", "bare" for one without labels, "edges" or "coordinates", if the table does not show
            it.
        value: The column of an edge list that holds the weights, or False to link every listed pair. In a
            MAT file, the name of the matrix.
        pair: The two columns of an edge list that hold the units, if their names do not show it.
        where: Read only the rows or shapes in which these columns have these values.
        symmetric: Whether to add the way back to each link that has none.
        binary: Whether to give all links the weight one.
        lag: For dated matrices, as in `Weights`.
        k: For places, link each to this many nearest.
        threshold: Or link those at most this far apart.
        power: Or weight them by `distance ** -power`, within any `threshold`. The values of a matrix or a
            list of pairs are then distances.
        rule: Or link polygons by "queen" contiguity, which is their default, or by "rook".
        order: Link the units whose shortest path has this many links, as in `Weights.higher_order`.
        lonlat: As in `Distances.from_coordinates`.
        **options: `sheet`, `header`, `encoding`, `separator`, `decimal`, `missing`, `dayfirst` and
            `date_format`, as in `read_panel`.

    Returns:
        The weights.

    Examples:
        >>> from importlib.resources import files
        >>> sj.read_weights(files("libpysal") / "examples" / "us_income" / "us48.shp", ids="STATE_NAME")
        Weights(48 units, row-normalised, constant)
    """
    mirrored = symmetric is not None and flag("symmetric", symmetric)
    ones = binary is not None and flag("binary", binary)
    if power is not None and (ones or k is not None or rule is not None):
        raise InputError("power= gives inverse distances, which do not go with k=, rule= or binary=True.")
    found = _read(path, ids, units, kind, {"where": where, "pair": pair, "value": value}, options)
    places, listed = found.kind in ("shapes", "coordinates"), found.kind in _LISTS
    if not places and any(one is not None for one in (k, threshold if power is None else None, rule, lonlat)):
        raise InputError(f"k=, threshold=, rule= and lonlat= are for places, and {path} holds links.")
    if power is not None and not listed:
        weights = Weights.inverse_distance(
            _as_distances(found, path, kind, lonlat), power, normalize, threshold=threshold
        )
        return weights if order == 1 else weights.higher_order(order)
    if places:
        found = Pairs("matrix", {None: _linked(found, path, k, threshold, rule, lonlat)})
    elif listed:
        # A neighbour at distance zero is a neighbour all the same.
        distances = found.kind != "edges" or link_values.named_distances(found)
        found = link_values.without_own(
            found, path, quiet=power is not None or (ones and distances and found.kind != ".kwt")
        )
        link_values.warn_of_doubts(
            found, path, symmetric, binary if power is None else False, value is not None
        )
        found = (
            link_values.revalued(found, path, power, threshold)
            if power is not None or (ones and distances)
            else found
        )
    matrices = {date: link_values.edited(frame, mirrored, ones) for date, frame in found.matrices.items()}
    with _read_as(found, path, kind):
        weights = Weights(matrices.get(None, matrices), normalize, lag=lag)
    return weights if order == 1 else weights.higher_order(order)


def read_distances(
    path: str | os.PathLike[str],
    *,
    ids: Ids = None,
    units: Iterable[str] | None = None,
    kind: str | None = None,
    value: str | None = None,
    pair: Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    lonlat: bool | None = None,
    **options: Any,
) -> Distances:
    """Read distances from a matrix or one triangle of it, a list of pairs, coordinates or shapes.

    In a list of pairs, a unit's distance to itself is dropped. Polygons are placed at their centroids.

    Args:
        path: The file: shapes, a GWT, KWT or MAT file, or a table in any format that `read_panel` takes.
        ids: Names for units that are only numbered: a list, a file with one name a line, or a mapping from
            some or all of the file's ids. For coordinates and shapes, also the column that holds the names.
        units: Keep only these units.
        kind: "matrix", "bare" for one without labels, "edges" or "coordinates", if the table does not show
            it.
        value: The column of a list of pairs that holds the distances. In a MAT file, the name of the matrix.
        pair: The two columns of a list of pairs that hold the units, if their names do not show it.
        where: Read only the rows or shapes in which these columns have these values.
        lonlat: As in `Distances.from_coordinates`.
        **options: `sheet`, `header`, `encoding`, `separator`, `decimal`, `missing`, `dayfirst` and
            `date_format`, as in `read_panel`.

    Returns:
        The distances.

    Examples:
        >>> from importlib.resources import files
        >>> shapes = files("libpysal") / "examples" / "us_income" / "us48.shp"
        >>> len(sj.read_distances(shapes, ids="STATE_NAME", lonlat=True).units)
        48
    """
    found = _read(path, ids, units, kind, {"where": where, "pair": pair, "value": value}, options)
    return _as_distances(found, path, kind, lonlat)

"""Binary neighbour matrices, built by libpysal and returned with the units' labels."""

from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InputError
from spatialjax.data.labels import is_positional
from spatialjax.data.matching import label_columns
from spatialjax.data.matrices import SparseFrame
from spatialjax.data.points import EARTH_RADIUS_KM, geometries, labelled, read_points


def _frame(weights: Any, units: pd.Index) -> SparseFrame:
    """libpysal is only ever given positions as ids, so it cannot reorder the labels."""
    ids = np.asarray(weights.id_order)
    rows, columns = weights.sparse.nonzero()
    return SparseFrame.of(ids[rows], ids[columns], np.ones(len(rows)), units)


def nearest(points: Any, k: int, *, lonlat: bool | None = None, units: Any = None) -> SparseFrame:
    """Each unit's `k` nearest others. Chords rank points on a sphere as arcs do."""
    from libpysal.weights import KNN

    located = read_points(points, lonlat, units)
    k = whole_number("k", k, 1, len(located.units) - 1)
    order = np.arange(len(located.units))
    if not is_positional(located.units) or located.label_columns is not None:
        # libpysal breaks ties by position, and the order of labelled rows must not matter.
        columns = located.label_columns
        names = columns.iloc[:, 0] if columns is not None and is_positional(located.units) else located.units
        order = np.lexsort([np.array([*map(str, names)]), *located.coordinates.T])
    links = _frame(KNN(located.coordinates[order], k=k, silence_warnings=True), located.units)
    return SparseFrame(links.placed(order, located.units).matrix, located.units, located.label_columns)


def within(points: Any, threshold: float, *, lonlat: bool | None = None, units: Any = None) -> SparseFrame:
    """The pairs at most `threshold` apart."""
    from libpysal.weights import DistanceBand
    from scipy import sparse

    located = read_points(points, lonlat, units)
    if not isinstance(threshold, int | float | np.number) or not 0 < threshold < np.inf:
        raise InputError(f"The threshold must be a positive distance, not {threshold!r}.")
    if located.on_sphere:
        threshold = 2 * EARTH_RADIUS_KM * np.sin(min(threshold / EARTH_RADIUS_KM, np.pi) / 2)
    # libpysal reads a distance of zero as no link, so it gets each place once.
    places, place = np.unique(located.coordinates, axis=0, return_inverse=True)
    band = DistanceBand(places, threshold, binary=True, silence_warnings=True)
    links = _frame(band, pd.RangeIndex(len(places))).matrix + sparse.eye_array(len(places))
    links = links[place.ravel()][:, place.ravel()] - sparse.eye_array(len(place))
    return SparseFrame(links.tocsr(), located.units, located.label_columns)


def touching(shapes: Any, rule: str, units: Any) -> SparseFrame:
    """The pairs of polygons that touch."""
    from libpysal.weights import Queen, Rook

    builder = Queen if choose("rule", rule, ("queen", "rook")) == "queen" else Rook
    if not hasattr(shapes, "crs"):
        raise InputError(f"Contiguity needs a GeoDataFrame of polygons, not {type(shapes).__name__}.")
    shapes, labels = labelled(shapes, units)
    polygons = geometries(shapes, labels)
    if not polygons.geom_type.isin(["Polygon", "MultiPolygon"]).all():
        raise InputError("Contiguity needs polygons. For points use Weights.knn or Weights.distance_band.")
    links = _frame(builder.from_iterable(list(polygons), silence_warnings=True), labels)
    return SparseFrame(links.matrix, labels, label_columns(shapes) if units is None else None)


def of_order(matrix: Any, order: int, cumulative: bool) -> Any:
    """Ones for the pairs whose shortest path has `order` links, or with `cumulative` at most that many."""
    from scipy import sparse

    links = (matrix != 0).astype(float)
    reached = newest = own = sparse.eye_array(links.shape[0], format="csr")
    for _ in range(order):
        newest = ((newest @ links) != 0).astype(float)
        newest = newest - newest * reached
        reached = reached + newest
    return reached - own if cumulative else newest

"""The positions of units, from arrays, frames or geometries."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.arrays import as_float
from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, ReadWarning, listing, warn
from spatialjax.data.frames import numbers
from spatialjax.data.labels import as_index
from spatialjax.data.matching import label_columns
from spatialjax.data.matrices import rename_units

EARTH_RADIUS_KM = 6371.0088
# The names of two axes, alone or as a part of a column's name.
_AXES = {
    ("lon", "lat"): ("lon|long|lng|longitude|intptlong?", "lat|latitude|intptlat"),
    ("x", "y"): ("x|cx|xcoord|easting", "y|cy|ycoord|northing"),
}


class Points(NamedTuple):
    """Cartesian coordinates. Points `on_sphere` are in three dimensions, in km from the Earth's centre."""

    coordinates: Float[np.ndarray, "N D"]
    units: pd.Index
    on_sphere: bool
    label_columns: pd.DataFrame | None


def labelled(frame: Any, units: Any) -> tuple[Any, pd.Index]:
    """A frame and its units' labels: its index, the column that `units` names, or `units` applied."""
    if isinstance(units, str):
        frame, units = frame.set_index(choose("column", units, getattr(frame, "columns", []))), None
    return frame, rename_units(as_index(frame.index, len(frame), "units"), units, "the frame")


def geometries(frame: Any, units: pd.Index) -> Any:
    """The frame's geometries, refusing units that have none."""
    shapes = frame.geometry
    if (blank := (shapes.isna() | shapes.is_empty).to_numpy()).any():
        raise InputError(f"Units without a geometry: {listing(units[blank])}. Supply one, or drop them.")
    return shapes


def named_axes(names: Iterable[Any]) -> tuple[list[int], tuple[str, str]] | None:
    """The positions of two columns that are named like axes, and which axes those are."""
    words = [str(name).casefold() for name in names]
    for axes, spellings in _AXES.items():
        for form in ("{}", "(.*[_ ])?({})([_ ].*)?"):
            found = [
                [k for k, word in enumerate(words) if re.fullmatch(form.format(one), word)]
                for one in spellings
            ]
            if len(found[0]) == len(found[1]) == 1:
                return [found[0][0], found[1][0]], axes
    return None


def _from_columns(frame: pd.DataFrame, lonlat: bool | None) -> tuple[Any, bool, pd.DataFrame | None]:
    """The coordinates, whether they are degrees, and the other columns."""
    if (found := named_axes(frame.columns)) is None:
        values = numbers(frame, "the coordinates")
        if frame.shape[1] > 2 and not lonlat and all(isinstance(name, str) for name in frame.columns):
            warn(
                f"All of the columns {listing(frame.columns)} are taken as coordinates. If some are not, "
                "select the two that are. If all are, pass frame.to_numpy() with units=frame.index.",
                ReadWarning,
            )
        return values, bool(lonlat), None
    columns, axes = found
    if axes == ("x", "y"):
        columns += [k for k, name in enumerate(frame.columns) if str(name).casefold() == "z" and not lonlat]
    lonlat = axes == ("lon", "lat") if lonlat is None else lonlat
    others = frame.iloc[:, np.delete(np.arange(frame.shape[1]), columns)]
    return numbers(frame.iloc[:, columns], "the coordinates"), lonlat, others


def read_points(points: Any, lonlat: bool | None = None, units: Any = None) -> Points:
    """See `Distances.from_coordinates`."""
    if hasattr(points, "crs"):
        points, labels = labelled(points, units)
        centres = [shape.centroid for shape in geometries(points, labels)]
        values, others = np.array([(centre.x, centre.y) for centre in centres]), points
        lonlat = bool(points.crs and points.crs.is_geographic) if lonlat is None else lonlat
    elif isinstance(points, pd.DataFrame):
        points, labels = labelled(points, units)
        values, lonlat, others = _from_columns(points, lonlat)
    else:
        values = np.atleast_1d(as_float(points, "The coordinates"))
        labels, others = as_index(units, len(values), "units"), None
    columns = label_columns(others) if units is None else None
    if values.ndim != 2 or len(values) < 2 or (lonlat and values.shape[1] != 2):
        raise InputError(f"Coordinates need shape (units, 2), with two units or more, not {values.shape}.")
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise InputError(f"Coordinates are missing or infinite for {listing(labels[bad])}. Supply them.")
    if not lonlat:
        return Points(values, labels, False, columns)
    if (bad := (np.abs(values[:, 0]) > 360) | (np.abs(values[:, 1]) > 90)).any():
        raise InputError(
            f"Longitude or latitude is out of range for {listing(labels[bad])}. Give degrees, longitude "
            "first, or lonlat=False for planar coordinates."
        )
    lon, lat = np.radians(values).T
    directions = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return Points(EARTH_RADIUS_KM * directions, labels, True, columns)

"""`Regions`: the shapes of a map, matched to the units of a result and ready to draw."""

import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from spatialjax.core.errors import InputError, MatchingWarning, listing, warn
from spatialjax.data.matching import Match
from spatialjax.data.points import geometries
from spatialjax.io.reading.matrices import read_shapes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def read_map(map: Any) -> Any:
    """A GeoDataFrame, from one, from a GeoSeries or from a file."""
    if isinstance(map, str | os.PathLike):
        map = read_shapes(map)
    if not hasattr(map, "crs") or not hasattr(map, "geometry") or len(map) == 0:
        raise InputError(
            f"The map must be a GeoDataFrame with shapes in it, or the path of a file of shapes, not "
            f"{type(map).__name__}."
        )
    return map.to_frame("geometry") if map.ndim == 1 else map


def require_axes(ax: Any) -> None:
    """Refuse anything but one matplotlib axes or None."""
    from matplotlib.axes import Axes

    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib axes, such as figure.axes[0], not {type(ax).__name__}.")


class Regions(NamedTuple):
    """The M shapes of a map, of which N belong to units.

    Attributes:
        shapes: The shapely geometries, (M,).
        rows: The position of each unit among the shapes, (N,).
        is_point: Which shapes are points, (M,).
        outlines: A matplotlib path for each shape that is not a point.
        aspect: How much longer a unit of y is drawn than one of x. It is 1 unless they are degrees.
    """

    shapes: np.ndarray
    rows: Int[np.ndarray, " N"]
    is_point: np.ndarray
    outlines: list[Any]
    aspect: float

    @classmethod
    def of(cls, frame: Any, units: pd.Index, match: Match) -> "Regions":
        """Every unit must have a shape. Other rows without one are left out."""
        import shapely

        geometries(frame.iloc[match.order], units)
        shapes = frame.geometry.to_numpy()
        kept = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
        shapes, dimensions = shapes[kept], shapely.get_dimensions(shapes[kept])
        if (dimensions == 1).any():
            lines = listing(frame.index[kept][dimensions == 1])
            raise InputError(f"The map's rows {lines} are lines. Give polygons or points, such as centroids.")
        if match.warning:
            warn(match.warning, MatchingWarning)
        _, south, _, north = shapely.total_bounds(shapes)
        degrees = frame.crs is not None and frame.crs.is_geographic
        aspect = 1 / np.cos(np.radians((south + north) / 2)) if degrees else 1.0
        outlines = [_outline(shape) for shape in shapes[dimensions == 2]]
        return cls(shapes, (np.cumsum(kept) - 1)[match.order], dimensions == 0, outlines, float(aspect))

    def size(self) -> tuple[float, float]:
        """The width and height as drawn, in units of x. Neither is less than a fifth of the other."""
        import shapely

        west, south, east, north = shapely.total_bounds(self.shapes)
        width, height = east - west, (north - south) * self.aspect
        least = max(width, height) / 5 or 1.0
        return max(width, least), max(height, least)

    def centres(self) -> Float[np.ndarray, "M 2"]:
        """The centroid of each shape, or a point inside it if the centroid lies outside."""
        import shapely

        centres = shapely.centroid(self.shapes)
        outside = ~shapely.intersects(self.shapes, centres)
        centres[outside] = shapely.point_on_surface(self.shapes[outside])
        return shapely.get_coordinates(centres)

    def draw(self, ax: "Axes", colours: Float[np.ndarray, "M 4"], blank: np.ndarray, edge: str) -> None:
        """Fill each shape with its colour, and hatch those that are `blank`."""
        import shapely
        from matplotlib.collections import PathCollection

        width = float(np.clip(4 / np.sqrt(len(self.shapes)), 0.05, 0.4))
        hatched = {"facecolors": "white", "edgecolors": "0.55", "hatch": "/////"}
        points = self.centres() if self.is_point.any() else np.empty((len(self.shapes), 2))
        for chosen, is_blank in ((~blank, False), (blank, True)):
            polygons, dots = chosen & ~self.is_point, chosen & self.is_point
            if polygons.any():
                paths = [self.outlines[k] for k in np.flatnonzero(chosen[~self.is_point])]
                style: Any = hatched if is_blank else {"facecolors": colours[polygons], "edgecolors": edge}
                ax.add_collection(PathCollection(paths, linewidths=width, **style), autolim=False)
            if dots.any():
                style = hatched if is_blank else {"facecolors": colours[dots], "edgecolors": edge}
                area = float(np.clip(4000 / self.is_point.sum(), 6, 70))
                ax.scatter(points[dots, 0], points[dots, 1], s=area, linewidths=0.4, zorder=2, **style)
        west, south, east, north = shapely.total_bounds(self.shapes)
        margin = 0.55 if self.is_point.any() else 0.515
        across, up = margin * np.array(self.size()) / [1, self.aspect]
        x, y = (west + east) / 2, (south + north) / 2
        ax.set(xlim=(x - across, x + across), ylim=(y - up, y + up), aspect=self.aspect)
        ax.set_axis_off()


def _outline(shape: Any) -> Any:
    """One path for all parts of a shape. Holes run against their polygon, so they are left unfilled."""
    import shapely
    from matplotlib.path import Path
    from shapely.geometry.polygon import orient

    parts = shapely.get_parts(shapely.get_parts(shape))
    polygons = [orient(part) for part in parts if part.geom_type == "Polygon" and not part.is_empty]
    rings = [ring for polygon in polygons for ring in (polygon.exterior, *polygon.interiors)]
    return Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))

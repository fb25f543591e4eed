"""`Distances`: how far apart the units are."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.arrays import frozen
from spatialjax.core.errors import InputError, listing
from spatialjax.data import descriptions
from spatialjax.data.frames import numbers
from spatialjax.data.labels import as_index, is_positional
from spatialjax.data.matching import contents, match_units
from spatialjax.data.matrices import digest, read_matrix, refuse_entries, rename_units
from spatialjax.data.points import EARTH_RADIUS_KM, read_points


class Distances:
    """A symmetric matrix of distances, positive between any two units.

    Args:
        matrix: An array (N, N), a DataFrame or any other single matrix that `Weights` takes.
        units: Names for units that are only numbered, or a mapping that renames some or all labels.

    Examples:
        >>> sj.Distances([[0, 3, 4], [3, 0, 5], [4, 5, 0]], units=["a", "b", "c"])
        Distances(3 units, from 3 to 5)
    """

    _label_columns: pd.DataFrame | None = None

    def __init__(self, matrix: Any, *, units: Iterable[Any] | Mapping[Any, Any] | None = None) -> None:
        values, labels = read_matrix(matrix, "the distances")
        self._units = rename_units(labels, units, "the distances")

        def refuse(bad: Any, problem: str, remedy: str) -> None:
            refuse_entries(bad, values, self._units, problem, remedy)

        refuse(~np.isfinite(values), "A distance is missing or infinite", "Give one for every pair.")
        refuse(values < 0, "A distance is negative", "Distances must be positive.")
        own = np.eye(len(values), dtype=bool)
        # Distances computed as the root of a difference leave up to 1e-8 of rounding on the diagonal.
        refuse(
            own & (values > 1e-7 * values.max()), "The distances have a non-zero diagonal", "Set it to zero."
        )
        uneven = np.triu(np.abs(values - values.T) > 1e-10 * np.maximum(values, values.T))
        refuse(uneven, "The distances are not symmetric", "The way back differs; use (D + D.T) / 2.")
        together = np.triu(values <= 1e-14 * values.max(), 1)
        refuse(together, "Two units are at distance zero", "Merge them, or move them apart.")
        self._matrix = frozen(np.where(own, 0.0, (values + values.T) / 2))

    @classmethod
    def from_coordinates(cls, points: Any, *, lonlat: bool | None = None, units: Any = None) -> "Distances":
        """Compute straight-line distances in the unit of the coordinates, or great-circle distances in km.

        Args:
            points: An array (N, D), a DataFrame, or a GeoDataFrame, whose centroids are used. If a frame has
                columns named like lon and lat, or like x, y and perhaps z, only those are coordinates.
            lonlat: Whether the coordinates are longitude and latitude in degrees, in that order. By
                default they are if a GeoDataFrame's CRS or a DataFrame's column names say so.
            units: The units' labels, or the column that holds them. The default is a frame's index, or
                any column that turns out to hold the panel's labels.

        Returns:
            The `Distances` between the N points.

        Examples:
            >>> cities = pd.DataFrame({"lon": [-0.13, 2.35], "lat": [51.51, 48.86]}, ["London", "Paris"])
            >>> round(sj.Distances.from_coordinates(cities).to_frame().loc["London", "Paris"])
            343
        """
        from scipy.spatial.distance import pdist, squareform

        located = read_points(points, lonlat, units)
        matrix = squareform(pdist(located.coordinates))
        if located.on_sphere:
            matrix = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(matrix / (2 * EARTH_RADIUS_KM), 1.0))
        distances = cls(matrix, units=located.units)
        distances._label_columns = located.label_columns
        return distances

    @classmethod
    def from_spearman(cls, series: Any) -> "Distances":
        """Measure distance as `sqrt(2 (1 - r))`, where r is the rank correlation of two units' series.

        Args:
            series: A DataFrame or array of dates by units, (T, N), without missing values.

        Returns:
            The `Distances` between the N units. They are at most 2, which means opposite ranks.

        Examples:
            >>> series = pd.DataFrame({"a": [1, 2, 3], "b": [9, 5, 4], "c": [1, 7, 2]})
            >>> sj.Distances.from_spearman(series).to_frame().loc["a"].round(2).tolist()
            [0.0, 2.0, 1.0]
        """
        frame = pd.DataFrame(series)
        units = as_index(frame.columns, frame.shape[1], "units")
        values = numbers(frame, "the series")
        if (bad := ~np.isfinite(values).all(axis=0)).any():
            raise InputError(f"The series of {listing(units[bad])} have missing values. Use complete dates.")
        if (bad := (values == values[:1]).all(axis=0)).any():
            raise InputError(f"The series of {listing(units[bad])} are constant, so they have no ranks.")
        ranks = pd.DataFrame(values).rank().to_numpy()
        # The distance between centred rank vectors of length one is that root, without cancellation.
        centred = ranks - ranks.mean(axis=0)
        return cls.from_coordinates((centred / np.linalg.norm(centred, axis=0)).T, units=units)

    @property
    def matrix(self) -> Float[np.ndarray, "N N"]:
        """The distances, (N, N)."""
        return self._matrix

    @property
    def units(self) -> pd.Index:
        """The units' labels."""
        return self._units

    @cached_property
    def _fingerprint(self) -> tuple[Any, ...]:
        """Equal for distances with the same values and labels."""
        return digest(self.matrix), tuple(self.units), contents(self._label_columns)

    def aligned(self, units: pd.Index) -> "Distances":
        """Put the rows and columns in the order of a panel's units. Every model does this by itself.

        Args:
            units: The labels in the order wanted, such as `panel.units`. They must name all the units.

        Returns:
            The reordered `Distances`.

        Examples:
            >>> distances = sj.Distances([[0, 3, 4], [3, 0, 5], [4, 5, 0]], units=["a", "b", "c"])
            >>> distances.aligned(pd.Index(["c", "a", "b"])).matrix[0]
            array([0., 4., 5.])
        """
        units = as_index(units, len(units), "units")
        order = match_units(units, self.units, "the distances", self._label_columns)
        labels = self.units[order] if is_positional(units) else units
        return (
            self if labels.equals(self.units) else Distances(self.matrix[np.ix_(order, order)], units=labels)
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the distances with their labels.

        Returns:
            A DataFrame of units by units, (N, N).

        Examples:
            >>> distances = sj.Distances([[0, 3, 4], [3, 0, 5], [4, 5, 0]], units=["a", "b", "c"])
            >>> distances.to_frame().loc["a"].to_dict()
            {'a': 0.0, 'b': 3.0, 'c': 4.0}
        """
        return pd.DataFrame(self.matrix.copy(), index=self.units, columns=self.units)

    def __repr__(self) -> str:
        apart = self.matrix[self.matrix > 0]
        return f"Distances({len(self.units)} units, from {apart.min():.4g} to {apart.max():.4g})"

    def _repr_html_(self) -> str:
        apart, most = self.matrix > 0, descriptions.CORNER
        facts = {
            "Units": f"{len(self.units):,}: {listing(self.units, 4)}",
            "Between two units": descriptions.spread(self.matrix[apart]),
            "To the nearest unit": descriptions.spread(self.matrix.min(axis=1, where=apart, initial=np.inf)),
        }
        corner = pd.DataFrame(self.matrix[:most, :most], self.units[:most], self.units[:most])
        return descriptions.as_html("Distances", facts, corner, "The first rows and columns")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Distances) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint[0])

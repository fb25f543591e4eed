"""`Weights`: a spatial weight matrix, constant or changing by date."""

import copy
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Inexact, Int

from spatialjax.core import logdet
from spatialjax.core.arrays import frozen, numbers
from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.errors import InputError, IslandWarning, listing, quote, warn
from spatialjax.core.sparse import SparseMatrix
from spatialjax.data import descriptions, neighbours
from spatialjax.data.dates import timeline
from spatialjax.data.distances import Distances
from spatialjax.data.labels import as_index, is_positional, positions
from spatialjax.data.matching import contents, match_units
from spatialjax.data.matrices import (
    SparseFrame,
    digest,
    read_links,
    read_matrix,
    refuse_entries,
    rename_units,
)
from spatialjax.data.schedule import effective_dates, in_force

NORMALIZATIONS = {"row": "row-normalised", "spectral": "spectrally normalised", "none": "not normalised"}


class Weights:
    """Spatial weights W. Row i holds the weights that unit i gives to the others.

    A constant W of over 1000 units, with at most 2% of the possible links, is kept as a sparse matrix.

    Args:
        matrix: An array (N, N), a DataFrame, a scipy sparse matrix, or a libpysal `W` or `Graph`.
            For weights that change: a stack (T, N, N), matched to the panel's dates by position, or a
            mapping `{date: matrix}`, where each matrix applies from its date until the next.
            A frame indexed by (date, unit) counts as such a mapping.
        normalize: "row" makes rows sum to one, "spectral" divides each matrix by its spectral radius,
            and "none" leaves it as it is.
        units: Names for units that are only numbered, or a mapping that renames some or all labels.
        lag: For a mapping, the delay until a matrix comes into force: a whole number of the dates' own
            periods, or a pandas offset.

    Attributes:
        matrices: The distinct normalised matrices as a dense array, (M, N, N).
        units: The labels of their rows and columns.

    Examples:
        >>> weights = sj.Weights([[0, 1, 3], [1, 0, 0], [1, 1, 0]], units=["a", "b", "c"])
        >>> weights.to_frame().loc["a"].to_dict()
        {'a': 0.0, 'b': 0.25, 'c': 0.75}
    """

    def __init__(
        self,
        matrix: Any,
        normalize: str = "row",
        *,
        units: Iterable[Any] | Mapping[Any, Any] | None = None,
        lag: Any = 0,
    ) -> None:
        self._normalize = choose("normalize", normalize, NORMALIZATIONS)
        sources, dates = _sources(matrix)
        if dates is None and not (isinstance(lag, int) and lag == 0):
            raise InputError("A lag needs dated matrices. Pass them as {date: matrix}.")
        self._effective = None if dates is None else effective_dates(dates, lag)

        read = read_links if "W" in sources else read_matrix
        first, labels = read(next(iter(sources.values())), next(iter(sources)))
        self._units = rename_units(labels, units, "W")
        from_map = isinstance(matrix, SparseFrame) and units is None
        self._label_columns = matrix.label_columns if from_map else None
        seen: dict[str, int] = {}
        distinct: list[Any] = []
        sequence: list[int] = []
        for what, source in sources.items():
            raw = _in_order(*read_matrix(source, what), labels, what) if sequence else first
            sequence.append(seen.setdefault(digest(raw) if len(sources) > 1 else "", len(distinct)))
            if sequence[-1] == len(distinct):
                distinct.append(_normalized(raw, normalize, self._units, what))
        self._matrices: Any = frozen(np.stack(distinct)) if isinstance(first, np.ndarray) else distinct[0]
        self._sequence = None if "W" in sources else np.array(sequence)
        if len(self.islands):
            when = " at some dates" if len(distinct) > 1 else ""
            warn(
                f"Units without neighbours{when}: {listing(self.islands)}. Their rows of W stay zero, so "
                "other units do not affect them. Link them, by Weights.knn say, if that is not intended.",
                IslandWarning,
            )

    @classmethod
    def knn(cls, points: Any, k: int, normalize: str = "row", **options: Any) -> "Weights":
        """Link each unit to its `k` nearest neighbours, with equal weights.

        Args:
            points: Coordinates as an array (N, D) or a DataFrame, or a GeoDataFrame, whose centroids are
                used.
            k: The number of neighbours.
            normalize: As in `Weights`.
            **options: `lonlat` and `units`, as in `Distances.from_coordinates`.

        Returns:
            The weights. They need not be symmetric, since being nearest is not mutual.

        Examples:
            >>> sj.Weights.knn([[0, 0], [1, 0], [3, 0]], k=1).matrix.tolist()
            [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]
        """
        return cls(neighbours.nearest(points, k, **options), normalize)

    @classmethod
    def distance_band(
        cls, points: Any, threshold: float, normalize: str = "row", **options: Any
    ) -> "Weights":
        """Link all units that are at most `threshold` apart, with equal weights.

        Args:
            points: Coordinates as an array (N, D) or a DataFrame, or a GeoDataFrame, whose centroids are
                used.
            threshold: The distance, in the unit of the coordinates, or in km for longitude and latitude.
            normalize: As in `Weights`.
            **options: `lonlat` and `units`, as in `Distances.from_coordinates`.

        Returns:
            The weights.

        Examples:
            >>> sj.Weights.distance_band([[0, 0], [1, 0], [3, 0]], threshold=2.5).matrix.tolist()
            [[0.0, 1.0, 0.0], [0.5, 0.0, 0.5], [0.0, 1.0, 0.0]]
        """
        return cls(neighbours.within(points, threshold, **options), normalize)

    @classmethod
    def contiguity(
        cls, shapes: Any, rule: str = "queen", normalize: str = "row", *, units: Any = None
    ) -> "Weights":
        """Link the regions of a map that touch, with equal weights.

        Args:
            shapes: A GeoDataFrame of polygons.
            rule: "queen" links polygons that share a point, and "rook" only those that share an edge.
            normalize: As in `Weights`.
            units: The units' labels, or the column that holds them. The default is the frame's index, or
                any column that turns out to hold the panel's labels.

        Returns:
            The weights.

        Examples:
            >>> import geopandas, shapely
            >>> squares = [shapely.box(x, y, x + 1, y + 1) for x in (0, 1) for y in (0, 1)]
            >>> sj.Weights.contiguity(geopandas.GeoDataFrame(geometry=squares), "rook").matrix[0]
            array([0. , 0.5, 0.5, 0. ])
        """
        return cls(neighbours.touching(shapes, rule, units), normalize)

    @classmethod
    def inverse_distance(
        cls,
        distances: Any,
        power: float = 1.0,
        normalize: str = "row",
        *,
        threshold: float | None = None,
        **options: Any,
    ) -> "Weights":
        """Weights that fall with distance, as `distance ** -power`.

        Args:
            distances: A `Distances`, or points as `Distances.from_coordinates` takes them.
            power: The exponent, which is positive.
            normalize: As in `Weights`.
            threshold: Units further apart than this are not linked.
            **options: `lonlat` and `units`, for points.

        Returns:
            The weights.

        Examples:
            >>> sj.Weights.inverse_distance([[0, 0], [1, 0], [3, 0]]).matrix[0]
            array([0.  , 0.75, 0.25])
        """
        if not isinstance(distances, Distances):
            distances = Distances.from_coordinates(distances, **options)
        elif options:
            raise InputError(f"{listing(options)} is for points. Pass it where you build the Distances.")
        power = numbers("power", power, ())
        reach = np.inf if threshold is None else numbers("threshold", threshold, ())
        rows, columns = np.nonzero((distances.matrix > 0) & (distances.matrix <= reach))
        links = SparseFrame.of(rows, columns, distances.matrix[rows, columns] ** -power, distances.units)
        return cls(SparseFrame(links.matrix, links.labels, distances._label_columns), normalize)

    def higher_order(self, order: int = 2, *, cumulative: bool = False) -> "Weights":
        """Link each unit to the neighbours of its neighbours, or to those further on, with equal weights.

        Args:
            order: The number of links on the shortest path between two units that are to be linked.
            cumulative: Whether to link those with a shorter path too.

        Returns:
            New weights with the same labels and normalisation.

        Examples:
            >>> row = sj.Weights([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0]])
            >>> row.higher_order(2).matrix[0]
            array([0., 0., 1., 0.])
        """
        if self._count > 1:
            raise InputError("These weights change by date. Take the higher order of each matrix on its own.")
        order = whole_number("order", order, 1, len(self.units) - 1)
        links = neighbours.of_order(self.to_sparse(), order, flag("cumulative", cumulative))
        links.eliminate_zeros()
        return Weights(SparseFrame(links, self.units, self._label_columns), self.normalize)

    def renamed(self, names: Mapping[Any, Any]) -> "Weights":
        """The same weights with some or all units under new labels.

        Args:
            names: A mapping from old labels to new.

        Returns:
            The renamed weights.

        Examples:
            >>> _, weights = sj.examples.us_income()
            >>> weights.renamed({"Alabama": "AL"}).units[0]
            'AL'
        """
        other = self._copy()
        other._units = rename_units(self.units, names, "W", "names")
        return other

    def _copy(self) -> "Weights":
        """A copy to be changed. It keeps the cached eigenvalues, but not the fingerprint."""
        other = copy.copy(self)
        other.__dict__.pop("_fingerprint", None)
        return other

    @property
    def matrices(self) -> Float[np.ndarray, "M N N"]:
        return frozen(self._matrices.dense()[None]) if self.is_sparse else self._matrices

    @property
    def is_sparse(self) -> bool:
        """Whether W is stored and used as a sparse matrix."""
        return isinstance(self._matrices, SparseMatrix)

    @property
    def _count(self) -> int:
        """The number of distinct matrices."""
        return 1 if self.is_sparse else len(self._matrices)

    @property
    def units(self) -> pd.Index:
        return self._units

    @property
    def normalize(self) -> str:
        """The normalisation that was applied."""
        return self._normalize

    @property
    def matrix(self) -> Float[np.ndarray, "N N"]:
        """The normalised matrix, (N, N). It exists only for weights that do not change by date."""
        if self._count > 1:
            raise InputError("These weights change by date. Use `matrices[weights.schedule(dates)]`.")
        return self.matrices[0]

    @property
    def islands(self) -> pd.Index:
        """The units that have no neighbours in some matrix."""
        if self.is_sparse:
            return self.units.delete(np.unique(self._matrices.rows))
        return self.units[(~self.matrices.any(axis=2)).any(axis=0)]

    @property
    def _row_sums(self) -> Float[np.ndarray, "M N"]:
        return (self._matrices @ np.ones(len(self.units))).reshape(self._count, -1)

    @property
    def _has_equal_row_sums(self) -> bool:
        """Whether the spatial lag of what is common to all units is a multiple of itself."""
        return bool(np.ptp(self._row_sums) <= 1e-6 * np.abs(self._row_sums).max())

    @cached_property
    def eigenvalues(self) -> Inexact[np.ndarray, "M N"]:
        """The eigenvalues of each distinct matrix, (M, N), which may be complex."""
        return frozen(np.linalg.eigvals(self.matrices))

    @cached_property
    def radius(self) -> float:
        """The largest spectral radius among the matrices."""
        radius = self._matrices.radius if self.is_sparse else float(np.abs(self.eigenvalues).max())
        return 1.0 if abs(radius - 1) < 1e-11 else radius

    @cached_property
    def rho_range(self) -> tuple[float, float]:
        """The interval around zero in which `I - rho W` is invertible, for all the matrices.

        Its ends are the reciprocals of the extreme real eigenvalues. For a sparse W, the lower end is a
        little nearer to zero than that.
        """
        if not self.radius > 0:
            return -np.inf, np.inf
        if self.is_sparse:
            return float(min(1 / self._matrices.lowest_eigenvalue, -1 / self.radius)), 1 / self.radius
        # Rounding turns a repeated real eigenvalue into complex ones near it.
        real = self.eigenvalues.real[np.abs(self.eigenvalues.imag) < 1e-3 * self.radius]
        low, high = (np.max(sign * real, initial=0.0) / self.radius for sign in (-1, 1))
        low, high = (end if 1e-6 < end < 1 - 1e-11 else 1.0 for end in (low, high))
        return float(-1 / (low * self.radius)), float(1 / (high * self.radius))

    @cached_property
    def _interpolant(self) -> logdet.Interpolant:
        return logdet.interpolant(self._matrices, *self.rho_range)

    @cached_property
    def _fingerprint(self) -> tuple[Any, ...]:
        """Equal for weights with the same values, labels and dates."""
        stored = self._matrices
        entries = (stored.rows, stored.columns, stored.values) if self.is_sparse else (stored,)
        values = digest(*entries, [] if self._sequence is None else self._sequence)
        dates = None if self._effective is None else tuple(self._effective)
        return values, tuple(self.units), dates, self.normalize, contents(self._label_columns)

    def schedule(self, times: pd.Index) -> Int[np.ndarray, " T"]:
        """Find which matrix applies at each date.

        Args:
            times: The T dates, such as `panel.times`.

        Returns:
            An integer array (T,) of positions in `matrices`. It is all zeros for a constant W.

        Examples:
            >>> weights = sj.Weights({2000: [[0, 1], [1, 0]], 2002: [[0, 2], [1, 0]]}, normalize="none")
            >>> weights.schedule(pd.Index([2000, 2001, 2002, 2003])).tolist()
            [0, 0, 1, 1]
        """
        if self._sequence is None:
            return np.zeros(len(times), dtype=int)
        if self._effective is not None:
            return self._sequence[in_force(self._effective, pd.Index(times))]
        if len(self._sequence) != len(times):
            raise InputError(
                f"W is a stack of {len(self._sequence)} matrices, but there are {len(times)} dates. "
                "Give one matrix for each date, or a mapping {date: matrix}."
            )
        return self._sequence

    def aligned(self, units: pd.Index) -> "Weights":
        """Put the rows and columns in the order of a panel's units. Every model does this by itself.

        Args:
            units: The labels in the order wanted, such as `panel.units`. They must name all the units.

        Returns:
            The reordered `Weights`.

        Examples:
            >>> _, weights = sj.examples.us_income()
            >>> weights.aligned(weights.units[::-1]).units[0]
            'Wyoming'
        """
        units = as_index(units, len(units), "units")
        order = match_units(units, self.units, "the weights", self._label_columns)
        if is_positional(pd.Index(order)) and (is_positional(units) or units.equals(self.units)):
            return self
        other = self._copy()
        other._label_columns = None
        other._units = self.units[order] if is_positional(units) else units
        if not self.is_sparse:
            other._matrices = frozen(self.matrices[:, order[:, None], order[None, :]])
        elif not is_positional(pd.Index(order)):
            other._matrices = SparseMatrix.of(self.to_sparse()[order][:, order])
        return other

    @property
    def _is_stack(self) -> bool:
        """Whether the matrices go with a panel's dates by position."""
        return self._sequence is not None and self._effective is None

    def _stacked(self, sequence: Int[np.ndarray, " T"], more: "Weights | None" = None) -> "Weights":
        """A stack that takes `sequence` from `matrices`, then those of `more` (same unit order)."""
        other = self._copy()
        other._sequence, other._effective = np.asarray(sequence), None
        if more is not None:
            other._matrices = frozen(np.concatenate([self.matrices, more.matrices]))
            for name in ("radius", "rho_range", "_interpolant"):
                other.__dict__.pop(name, None)
            other.__dict__["eigenvalues"] = np.concatenate([self.eigenvalues, more.eigenvalues])
        return other

    def to_frame(self) -> pd.DataFrame:
        """Return a constant W with its labels.

        Returns:
            A DataFrame of units by units, (N, N), after normalisation.

        Examples:
            >>> _, weights = sj.examples.us_income()
            >>> float(weights.to_frame().loc["Florida", "Georgia"])
            0.5
        """
        return pd.DataFrame(self.matrix.copy(), index=self.units, columns=self.units)

    def to_sparse(self) -> Any:
        """Return a constant W as a sparse matrix.

        Returns:
            A SciPy array in CSR format, (N, N), after normalisation and in the order of `units`.

        Examples:
            >>> _, weights = sj.examples.us_income()
            >>> weights.to_sparse().nnz
            214
        """
        return (self._matrices if self.is_sparse else SparseMatrix.of(self.matrix)).scipy()

    def describe(self) -> str:
        """Describe the weights in one line, as the summary of a fit does.

        Returns:
            A string with the normalisation, whether W changes, and how many units have no neighbours.

        Examples:
            >>> _, weights = sj.examples.us_income()
            >>> weights.describe()
            'row-normalised, constant'
        """
        count = self._count
        parts = [NORMALIZATIONS[self.normalize], "constant" if count == 1 else f"{count} distinct matrices"]
        parts += ["sparse"] * self.is_sparse
        return ", ".join(parts + [f"{len(self.islands)} without neighbours"] * bool(len(self.islands)))

    def __repr__(self) -> str:
        return f"Weights({len(self.units)} units, {self.describe()})"

    def _repr_html_(self) -> str:
        size, most = len(self.units), descriptions.CORNER
        first = self.to_sparse() if self.is_sparse else self.matrices[0]
        links = first != 0
        counts, corner = links.sum(axis=1), first[:most, :most]
        facts = {"Units": f"{size:,}: {listing(self.units, 4)}", "Matrix": self.describe()}
        if self._effective is not None:
            facts["In force from"] = listing(self._effective, 4)
        of = " in the first matrix" * (self._count > 1)
        facts[f"Links{of}"] = (
            f"{counts.sum():,}, or {100 * counts.sum() / max(size**2 - size, 1):.3g}% of all"
        )
        facts[f"Neighbours{of}"] = descriptions.spread(counts)
        if len(self.islands):
            facts["Without neighbours"] = listing(self.islands, 4)
        frame = pd.DataFrame(corner.toarray() if self.is_sparse else corner, *[self.units[:most]] * 2)
        return descriptions.as_html("Weights", facts, frame, f"The first rows and columns{of}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Weights) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint[0])


def _sources(matrix: Any) -> tuple[dict[str, Any], pd.Index | None]:
    """The matrices under the names that messages give them, and their sorted dates if they have any."""
    if isinstance(matrix, pd.DataFrame) and matrix.index.nlevels == 2 and matrix.columns.nlevels == 1:
        matrix = {
            date: block.droplevel(0) for date, block in matrix.groupby(level=0, sort=False, dropna=False)
        }
    if isinstance(matrix, Mapping):
        dates = as_index(matrix, len(matrix), "dates of W")
        line = timeline(dates) if matrix else None
        if line is None:
            raise InputError(
                f"The keys of W must be numbers, dates or periods of one kind, not [{listing(dates, 3)}]. "
                "Convert them with pd.to_datetime."
            )
        order, values = line.argsort(), list(matrix.values())
        return {f"W at date {quote(dates[k])}": values[k] for k in order}, dates[order]
    is_list = isinstance(matrix, list | tuple) and len(matrix) > 0
    if getattr(matrix, "ndim", 0) == 3 or (
        is_list and (hasattr(matrix[0], "sparse") or np.ndim(matrix[0]) == 2)
    ):
        if len(matrix) == 0:
            raise InputError("The stack of weight matrices is empty.")
        return {f"W at position {t}": one for t, one in enumerate(matrix)}, None
    return {"W": matrix}, None


def _in_order(matrix: Any, labels: pd.Index, wanted: pd.Index, what: str) -> Float[np.ndarray, "N N"]:
    order = positions(wanted, labels, ours="the first W", theirs=what)
    return matrix[np.ix_(order, order)]


def _normalized(matrix: Any, normalize: str, units: pd.Index, what: str) -> Any:
    """A dense array stays one, and a SciPy array becomes a `SparseMatrix`."""
    dense = isinstance(matrix, np.ndarray)

    def refuse(is_bad: Any, problem: str, remedy: str) -> None:
        bad = is_bad(matrix) if dense else matrix.copy()
        if not dense:
            bad.data = is_bad(matrix.data)
        refuse_entries(bad, matrix, units, f"{what} {problem}", remedy)

    if dense and np.isposinf(matrix.diagonal()).all():
        # The reciprocals of a matrix of distances.
        matrix = np.where(np.eye(len(matrix), dtype=bool), 0.0, matrix)
    refuse(lambda values: ~np.isfinite(values), "is not finite", "Use zero for no link.")
    if matrix.diagonal().any():
        from scipy import sparse

        own, remedy = (
            sparse.diags_array(matrix.diagonal()),
            "No unit is its own neighbour: set the diagonal to zero.",
        )
        refuse_entries(own, matrix, units, f"{what} has a non-zero diagonal", remedy)
    if normalize == "row":
        remedy = 'Row sums then mean nothing: use normalize="spectral" or "none".'
        refuse(lambda values: values < 0, "has a negative weight", remedy)
        sums = matrix.sum(axis=1)[:, None]
        matrix = matrix / np.where(sums > 0, sums, 1.0)
    elif normalize == "spectral":
        radius = np.abs(np.linalg.eigvals(matrix)).max() if dense else SparseMatrix.of(matrix).radius
        if radius <= 1e-12 * abs(matrix).max():
            raise InputError(f'The spectral radius of {what} is zero. Use normalize="row" or "none".')
        matrix = matrix / radius
    return matrix if dense else SparseMatrix.of(matrix)

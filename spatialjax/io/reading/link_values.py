"""What the values in a file of links mean: weights, distances, or only that two units are neighbours."""

import re
from typing import Any

import numpy as np

from spatialjax.core.arrays import numbers
from spatialjax.core.errors import ReadWarning, warn
from spatialjax.data.matrices import SparseFrame, refuse_entries
from spatialjax.io.reading.pair_tables import Pairs

_DISTANCE = re.compile(r"(.*[ _])?(dist\w*|km|miles?|metres|meters)([ _].*)?", re.IGNORECASE)


def named_distances(found: Pairs) -> bool:
    """Whether the column of values is named like distances."""
    return bool(found.value and _DISTANCE.fullmatch(found.value))


def _may_be_distances(values: Any) -> bool:
    """Whether the values vary, are the same both ways, and are not shares of their rows."""
    both = (values != 0) * (values.T != 0)
    sums = values.sum(axis=1)
    return bool(
        np.ptp(values.data[values.data != 0] if values.data.any() else [0])
        and np.allclose(values[both.nonzero()], values.T.tocsr()[both.nonzero()])
        and not np.allclose(sums[sums > 0], 1, atol=1e-3)
    )


def warn_of_doubts(
    found: Pairs, path: Any, symmetric: bool | None, binary: bool | None, chosen: bool
) -> None:
    """Warn about a list of pairs that may mean something else. With `chosen`, the user named its values."""
    values = next(iter(found.matrices.values())).matrix
    if found.kind == "edges" and symmetric is None and not ((values != 0) * (values.T != 0)).sum():
        warn(
            f"{path} lists no link in both directions. Each is read as a weight that the first unit gives to "
            "the second. Pass symmetric=True to add the ways back, or symmetric=False.",
            ReadWarning,
        )
    named = named_distances(found)
    if binary is None and (named or (found.kind == ".gwt" and _may_be_distances(values))):
        warn(
            f"The values in {path} may be distances{', which GeoDa writes there' * (not named)}. They are "
            "read as weights. Pass binary=True to give all neighbours the same weight, power=1 for inverse "
            "distances, or binary=False.",
            ReadWarning,
        )
    size = values.shape[0]
    if (
        binary
        and found.kind == "edges"
        and not (named or chosen or values.data.all())
        and values.nnz < size * (size - 1) / 2
    ):
        warn(
            f"{path} lists pairs with the value zero, which are read as no link. If the values are "
            "distances, pass value=False to link every listed pair. Otherwise name their column with "
            "value=.",
            ReadWarning,
        )


def without_own(found: Pairs, path: Any, quiet: bool) -> Pairs:
    """A list of pairs without those of a unit with itself."""
    matrices, own = {}, False
    for date, frame in found.matrices.items():
        entries = frame.matrix.tocoo()
        other = entries.row != entries.col
        own |= bool(entries.data[~other].any())
        matrices[date] = SparseFrame.of(
            entries.row[other], entries.col[other], entries.data[other], frame.labels
        )
    if own and not quiet:
        warn(
            f"{path} gives units a weight on themselves. These own weights are dropped, since W has a zero "
            "diagonal.",
            ReadWarning,
        )
    return found._replace(matrices=matrices)


def revalued(found: Pairs, path: Any, power: float | None, threshold: float | None) -> Pairs:
    """Give every listed pair the weight one, or with `power` its inverse distance within the threshold."""
    matrices = {}
    for date, frame in found.matrices.items():
        matrix = frame.matrix.copy()
        if power is None:
            matrix.data[:] = 1.0
        else:
            apart = matrix.copy()
            apart.data = apart.data <= 0
            refuse_entries(
                apart,
                matrix,
                frame.labels,
                f"A distance in {path} has no inverse",
                "Pass binary=True, or correct it.",
            )
            reach = np.inf if threshold is None else numbers("threshold", threshold, ())
            matrix.data = np.where(matrix.data <= reach, matrix.data ** -numbers("power", power, ()), 0.0)
        matrices[date] = SparseFrame(matrix, frame.labels)
    return found._replace(matrices=matrices)


def edited(frame: Any, symmetric: bool, binary: bool) -> Any:
    """Add the reverse of each one-way link and set all weights to one, each only if asked."""
    if isinstance(frame, SparseFrame):
        matrix = frame.matrix
        matrix = matrix + (matrix.T - matrix.T * (matrix != 0)) if symmetric else matrix
        return SparseFrame(
            (matrix != 0).astype(float) if binary else matrix, frame.labels, frame.label_columns
        )
    frame = frame.where(frame.fillna(0.0) != 0, frame.T.fillna(frame)) if symmetric else frame
    return frame.where(frame.fillna(0.0) == 0, 1.0) if binary else frame

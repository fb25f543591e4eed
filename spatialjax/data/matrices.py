"""The one place where arrays, frames, sparse matrices and libpysal objects become labelled matrices."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.arrays import as_float, is_traced
from spatialjax.core.errors import InputError, listing, quote
from spatialjax.core.memory import require_memory
from spatialjax.data.frames import numbers
from spatialjax.data.labels import as_index, folded, is_positional, positions, renamed

# Up to this many units, and above this share of possible links, eigenvalues are quicker than factorisations.
_MOST_DENSE_UNITS, _SPARSE_SHARE = 1000, 0.02


@dataclass(frozen=True)
class SparseFrame:
    """A SciPy array in CSR format, whose rows and columns have the same labels.

    `label_columns` are those of the map from which the links were found.
    """

    matrix: Any
    labels: pd.Index
    label_columns: pd.DataFrame | None = None

    @classmethod
    def of(cls, rows: Any, columns: Any, values: Any, labels: pd.Index) -> "SparseFrame":
        """Values of zero stay among the stored entries."""
        from scipy import sparse

        entries = (np.asarray(values, dtype=float), (rows, columns))
        return cls(sparse.csr_array(entries, shape=(len(labels), len(labels))), labels)

    def placed(self, positions: Any, labels: pd.Index) -> "SparseFrame":
        """With unit k at `positions[k]` among `labels`, or left out if that is -1."""
        entries = self.matrix.tocoo()
        rows, columns = positions[entries.row], positions[entries.col]
        kept = (rows >= 0) & (columns >= 0)
        return SparseFrame.of(rows[kept], columns[kept], entries.data[kept], labels)


def _from_frame(frame: pd.DataFrame, what: str) -> tuple[Any, pd.Index]:
    rows = as_index(frame.index, frame.shape[0], f"rows of {what}")
    columns = as_index(frame.columns, frame.shape[1], f"columns of {what}")
    values = numbers(frame, what)
    one_sided = is_positional(rows) or is_positional(columns)
    if one_sided and {str(label) for label in rows} != {str(label) for label in columns}:
        return values, columns if is_positional(rows) else rows
    return values[:, positions(rows, columns, ours=f"the rows of {what}", theirs="its columns")], rows


def _from_graph(graph: Any) -> SparseFrame:
    """By label, since a `Graph` that was read from a file need not hold `sparse` in the order of its ids."""
    units, links = pd.Index(graph.unique_ids), graph.adjacency
    rows, columns = (units.get_indexer(links.index.get_level_values(level)) for level in (0, 1))
    return SparseFrame.of(rows, columns, links.to_numpy(), units)


def _unpacked(source: Any, what: str) -> tuple[Any, pd.Index]:
    """A square array or SciPy sparse matrix, and the labels of its units."""
    labels = None
    source = _from_graph(source) if hasattr(source, "unique_ids") else source
    if isinstance(source, SparseFrame):
        source, labels = source.matrix, source.labels
    elif isinstance(source, pd.DataFrame):
        source, labels = _from_frame(source, what)
    elif hasattr(source, "sparse"):
        source, labels = source.sparse, source.id_order
    if isinstance(source, str) or is_traced(source):
        raise InputError(f"Give {what} as concrete numbers, outside jit and vmap, not as {type(source)}.")
    matrix = source if hasattr(source, "tocsr") else as_float(source, what)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] < 2:
        raise InputError(
            f"Expected {what} to be square, with two units or more, not of shape {matrix.shape}."
        )
    return matrix, as_index(labels, matrix.shape[0], f"units of {what}")


def _dense(matrix: Any, what: str) -> Float[np.ndarray, "N N"]:
    if isinstance(matrix, np.ndarray):
        return matrix
    require_memory(
        3 * matrix.shape[0] ** 2, f"{what.capitalize()} must be dense here, and", "Use fewer units."
    )
    return as_float(matrix.toarray(), what)


def read_matrix(source: Any, what: str) -> tuple[Float[np.ndarray, "N N"], pd.Index]:
    """A dense square matrix and the labels of its units."""
    matrix, labels = _unpacked(source, what)
    return _dense(matrix, what), labels


def read_links(source: Any, what: str) -> tuple[Any, pd.Index]:
    """Like `read_matrix`, but a large matrix with few links comes as a SciPy array in CSR format."""
    matrix, labels = _unpacked(source, what)
    links = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    if len(labels) <= _MOST_DENSE_UNITS or links > _SPARSE_SHARE * len(labels) ** 2:
        return _dense(matrix, what), labels
    from scipy import sparse

    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data = as_float(matrix.data, what)
    return matrix, labels


def rename_units(
    labels: pd.Index, units: Iterable[Any] | Mapping[Any, Any] | None, what: str, option: str = "units"
) -> pd.Index:
    """Apply `units=`: a mapping from old labels to new, or names for units that are only numbered."""
    if units is None:
        return labels
    if isinstance(units, Mapping):
        return renamed(labels, units, what, option)
    names = as_index(units, len(labels), f"units of {what}")
    text = [str(label) for label in labels]
    if {*map(folded, names)} == {*map(folded, text)} and not is_positional(labels):
        return labels
    # Stata and R name the columns of a bare matrix v1, v2 and so on.
    text = [re.sub(r"(?i)^(v|var|col|m)(?=\d+$)", "", label) for label in text]
    for first in (0, 1):
        if set(text) == {str(first + k) for k in range(len(text))}:
            return names[[int(label) - first for label in text]]
    raise InputError(
        f"The units of {what} have labels already ({listing(labels, 3)}), and a list of names could "
        f"scramble them. Pass {option}={{old label: new label}}."
    )


def refuse_entries(bad: Any, matrix: Any, units: pd.Index, problem: str, remedy: str) -> None:
    """Name the first entry at which `bad` holds. Both matrices may be sparse."""
    rows, columns = bad.nonzero()
    if len(rows):
        i, j = rows[0], columns[0]
        others = f", and at {len(rows) - 1} more" if len(rows) > 1 else ""
        where = f"for unit {quote(units[i])}" if i == j else f"from {quote(units[i])} to {quote(units[j])}"
        raise InputError(f"{problem}: {matrix[i, j]:g} {where}{others}. {remedy}")


def digest(*arrays: Any) -> str:
    """A fingerprint of the arrays' shapes and values."""
    state = hashlib.sha1(usedforsecurity=False)
    for array in arrays:
        state.update(repr(np.shape(array)).encode())
        state.update(np.ascontiguousarray(array).data)
    return state.hexdigest()

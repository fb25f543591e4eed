"""Putting the units of a matrix in the order of a panel, and saying how that was done."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from spatialjax.core.errors import InputError, MatchingWarning, listing, quote, warn
from spatialjax.data.labels import find_labels, is_numbered, is_positional, positions


class Match(NamedTuple):
    """The outcome of matching.

    Attributes:
        order: Where each of the panel's units stands in the matrix.
        method: How they were matched, as a summary says it.
        warning: What is in doubt, if anything.
    """

    order: Int[np.ndarray, " N"]
    method: str
    warning: str = ""


class Matches(dict[str, Match]):
    """The matches made during one fit, by the name that messages give each matrix."""

    def details(self) -> dict[str, str]:
        """The line of a summary."""
        methods = " and ".join(dict.fromkeys(match.method for match in self.values()))
        return {"Units": f"matched {methods}"} if self else {}

    def problems(self) -> list[tuple[type[Warning], str]]:
        return [(MatchingWarning, match.warning) for match in self.values() if match.warning]


_collected: ContextVar[Matches | None] = ContextVar("matches", default=None)


@contextmanager
def collected_matches() -> Iterator[Matches]:
    """Collect matches instead of warning about them, since a fit aligns the same matrix several times."""
    token = _collected.set(matches := Matches())
    try:
        yield matches
    finally:
        _collected.reset(token)


def label_columns(frame: pd.DataFrame) -> pd.DataFrame | None:
    """The columns of a map or table that could name its rows: distinct text or whole numbers, as text."""
    kept = {}
    for name, column in frame.items() if isinstance(frame, pd.DataFrame) else ():
        values = np.asarray(column)
        kind = pd.api.types.infer_dtype(values, skipna=False)
        if kind == "floating" and np.all(np.abs(values) < 2**53) and not np.any(values % 1):
            values, kind = values.astype(np.int64), "integer"
        if kind in ("string", "integer") and column.notna().all() and column.is_unique:
            kept[str(name)] = [str(value) for value in values]
    return pd.DataFrame(kept, dtype=object) if kept else None


def column_with(units: Any, index: pd.Index, frame: pd.DataFrame) -> pd.Index:
    """The frame's `index`, or if that lacks some of these units, the first column that has them all."""
    wanted = pd.Index([units] if isinstance(units, str) or not np.iterable(units) else list(units))
    columns = label_columns(frame)
    candidates = [index, *([] if columns is None else [pd.Index(one.tolist()) for _, one in columns.items()])]
    return next(
        (one for one in candidates if wanted.is_unique and (find_labels(wanted, one) >= 0).all()), index
    )


def _find_codes(wanted: pd.Index, held: pd.Index) -> Int[np.ndarray, " N"]:
    """`find_labels`, or by value for codes that lost their leading zeros, as 1001 and 1001.0 have."""
    found = find_labels(wanted, held)
    if (found >= 0).all():
        return found
    ours, theirs = (pd.to_numeric(side.astype(str), errors="coerce") for side in (wanted, held))
    numeric = all(side.is_unique and not side.hasnans for side in (ours, theirs))
    return theirs.get_indexer(ours) if numeric else found


def _by_column(wanted: pd.Index, columns: pd.DataFrame | None, theirs: str) -> tuple[Match | None, str]:
    """The match by a column that holds all the panel's labels, or else a sentence on why there is none."""
    if columns is None:
        return None, ""
    found = {name: _find_codes(wanted, pd.Index(column)) for name, column in columns.items()}
    best = max(found, key=lambda name: np.sum(found[name] >= 0))
    order = found[best]
    if 2 * np.sum(order >= 0) <= len(wanted):
        return None, f" None of the columns {listing(found)} holds the panel's labels."
    if (order < 0).any():
        return (
            None,
            f" The column {quote(best)} holds the panel's labels except {listing(wanted[order < 0])}.",
        )
    if len(order) < len(columns):
        extra = listing(columns[best].drop(order))
        return None, f" The column {quote(best)} holds the panel's labels and also {extra}. Drop those rows."
    remedy = "Name the column of labels by `units=` where you build them, or by `ids=` for a file."
    if rivals := [name for name, one in found.items() if (one >= 0).all() and (one != order).any()]:
        return None, f" The columns {listing([best, *rivals])} hold the panel's labels in different orders."
    # A column of ranks would hold these labels too.
    counted = {*map(str, wanted)} == {str(k + 1) for k in range(len(wanted))}
    warning = (
        f"The panel's units are only numbered. They were matched to {theirs} by the column {quote(best)}, "
        f"which holds the same numbers in another order. {remedy}"
    )
    moved = not is_positional(pd.Index(order))
    return Match(order, f"by the column {quote(best)}", warning if counted and moved else ""), ""


def find_match(wanted: pd.Index, held: pd.Index, theirs: str, columns: pd.DataFrame | None = None) -> Match:
    """Match by label, else by one of the `columns` beside the `held` labels, else by position."""
    one_sided = is_positional(wanted) or is_positional(held)
    same = {*map(str, wanted)} == {*map(str, held)} if one_sided else False
    hint = ""
    if columns is not None and not (same or is_positional(wanted)):
        match, hint = _by_column(wanted, columns, theirs)
        if match is not None and (one_sided or (find_labels(wanted, held) < 0).any()):
            return match
    if one_sided and len(wanted) != len(held):
        raise InputError(
            f"The panel has {len(wanted)} units and {theirs} have {len(held)}. Check that y has dates in "
            f"rows and units in columns, and that both cover the same units.{hint}"
        )
    if not one_sided or (same and not (is_positional(wanted) and is_positional(held))):
        remedy = (
            f"Give both the same units; `units=` names those of {theirs} if they are only numbered, as "
            f"`ids=` does for a file, and either takes a mapping to rename some.{hint}"
        )
        return Match(positions(wanted, held, ours="the panel", theirs=theirs, remedy=remedy), "by label")
    warning = ""
    if not is_numbered(wanted):
        warning = (
            f"The panel's units have labels ({listing(wanted, 3)}) and {theirs} have none, so they are "
            f"matched by position. If the orders differ, all results are wrong.{hint} Label the matrix or "
            "map in its own order by `units=`, or by `ids=` for a file. If that order is the panel's, "
            "units=panel.units says so."
        )
    elif not is_numbered(held):
        warning = (
            f"The panel's units have no labels and {theirs} have ({listing(held, 3)}), so they are matched "
            "by position. If the orders differ, all results are wrong. Label the panel's columns in their "
            "own order, by `units=` in Panel.from_arrays."
        )
    return Match(np.arange(len(held)), "by position", warning)


def match_units(
    wanted: pd.Index, held: pd.Index, theirs: str, columns: pd.DataFrame | None = None
) -> Int[np.ndarray, " N"]:
    """The order that puts the `held` units in the panel's order, with a warning if it is in doubt."""
    match = find_match(wanted, held, theirs, columns)
    if (matches := _collected.get()) is not None:
        matches.setdefault(theirs, match)
    elif match.warning:
        warn(match.warning, MatchingWarning)
    return match.order


def contents(columns: pd.DataFrame | None) -> tuple[tuple[str, ...], ...]:
    """Label columns in a form that compares and hashes by value."""
    return () if columns is None else tuple((str(name), *column) for name, column in columns.items())

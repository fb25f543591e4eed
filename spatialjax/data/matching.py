"""Putting the units of a matrix in the order of a panel, and saying how that was done."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, MatchingWarning, listing, quote, suggestion, warn
from spatialjax.data.labels import find_labels, is_numbered, is_positional, positions


class Match(NamedTuple):
    """The outcome of matching.

    Attributes:
        order: Where each of the panel's units stands in the matrix.
        method: How they were matched, as a summary says it.
        warning: Why the match may be wrong, or an empty string.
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
    """The order that puts the `held` units in the panel's order, with a warning if it may be wrong."""
    match = find_match(wanted, held, theirs, columns)
    if (matches := _collected.get()) is not None:
        matches.setdefault(theirs, match)
    elif match.warning:
        warn(match.warning, MatchingWarning)
    return match.order


class Unmatched(InputError):
    """The units cannot be placed on a map. `hits` counts those that its most likely column holds."""

    hits = 0


def _unmatched(message: str, hits: int) -> Unmatched:
    error = Unmatched(message)
    error.hits = hits
    return error


def _label_sources(frame: pd.DataFrame, ids: Any) -> dict[str, pd.Series]:
    """What could label the rows of a map, by its name in messages. Each is indexed by row number."""
    if isinstance(ids, str):
        sources = {f"the column {quote(ids)}": frame[choose("column of the map:", ids, frame.columns)]}
    elif ids is not None:
        if not np.iterable(ids) or isinstance(ids, dict | set) or len(ids := list(ids)) != len(frame):
            raise InputError(f"ids must name a column of the map, or label each of its {len(frame)} rows.")
        sources = {"`ids`": pd.Series(ids)}
    else:
        # An unnamed index of whole numbers is what is left of row numbers.
        numbered = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
        sources = {} if numbered else {"the index": pd.Series(frame.index.to_flat_index())}
        for name, column in frame.items():
            kind = pd.api.types.infer_dtype(column.dropna().to_numpy())
            if kind in ("string", "integer") or (kind == "floating" and not (column.dropna() % 1).any()):
                sources[f"the column {quote(name)}"] = column
    return {name: source.reset_index(drop=True).dropna() for name, source in sources.items()}


def match_to_map(wanted: pd.Index, frame: pd.DataFrame, ids: Any = None) -> Match:
    """The row of a map for each unit. Unlike a matrix, the map may have further rows.

    The labels are those that `ids` gives, or else the index or the column that holds all the units.
    """
    sources = _label_sources(frame, ids)
    distinct = {name: source.drop_duplicates() for name, source in sources.items()}
    places = {name: _find_codes(wanted, pd.Index(labels.tolist())) for name, labels in distinct.items()}
    rows = {name: distinct[name].index.to_numpy()[at] for name, at in places.items() if (at >= 0).all()}
    repeated = {
        name: wanted[sources[name].duplicated(keep=False).loc[at].to_numpy()] for name, at in rows.items()
    }
    remedy = "Name the map's column of labels by `ids=`."
    if complete := [name for name in rows if repeated[name].empty]:
        best = complete[0]
        if rivals := [name for name in complete if (rows[name] != rows[best]).any()]:
            message = f"Both {best} and {rivals[0]} of the map hold the units' labels, in different rows."
            raise _unmatched(f"{message} {remedy}", len(wanted))
        # Row numbers and ranks, even with a few rows dropped, would hold any small whole numbers.
        codes = pd.to_numeric(distinct[best].astype(str), errors="coerce")
        counts = codes.notna().all() and codes.min() <= 1 and codes.max() <= 1.05 * len(codes)
        warning = f"The units were matched to the map by {best}, which may only number its rows. {remedy}"
        return Match(rows[best], f"by {best}", warning if counts and ids is None else "")
    if ids is None and (order := _by_row_number(wanted, frame.index)) is not None:
        warning = (
            "The units are only numbered, so they are matched to the map by its row numbers. If the orders "
            "differ, the map is wrong. Label the units, or pass `ids=` with the number of each row's unit."
        )
        return Match(order, "by position", warning)
    if rows:
        name = next(iter(rows))
        message = (
            f"In {name} of the map, several rows have the labels {listing(repeated[name])}. Drop the wrong "
            "ones, or join the parts of each unit with map.dissolve."
        )
        raise _unmatched(message, len(wanted))
    best = max(places, key=lambda name: np.sum(places[name] >= 0), default="")
    if not best or (places[best] < 0).all():
        searched = " or in ".join(sources) if ids is not None else f"its index or in {listing(frame.columns)}"
        message = f"The map has none of the units {listing(wanted, 3)} in {searched}."
        raise _unmatched(f"{message} Give the map a column with these labels.", 0)
    absent, free = (
        wanted[places[best] < 0],
        np.delete(distinct[best].to_numpy(), places[best][places[best] >= 0]),
    )
    hint = suggestion(absent[0], free)
    message = f"The map lacks the units {listing(absent)}, though {best} holds the others.{hint}"
    raise _unmatched(f"{message} Rename them, or drop them from the result.", len(wanted) - len(absent))


def _by_row_number(wanted: pd.Index, index: pd.Index) -> Int[np.ndarray, " N"] | None:
    """The rows of units that have the map's row numbers as their labels, or no labels at all."""
    if len(wanted) != len(index):
        return None
    numbers = pd.api.types.is_integer_dtype(index) and index.is_unique
    if numbers and (order := find_labels(wanted, index)).min() >= 0:
        return order
    return np.arange(len(index)) if is_positional(wanted) else None


def contents(columns: pd.DataFrame | None) -> tuple[tuple[str, ...], ...]:
    """Label columns in a form that compares and hashes by value."""
    return () if columns is None else tuple((str(name), *column) for name, column in columns.items())

"""Check that the replications in a folder are those that a function would give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatialjax.core.errors import InputError, StoreWarning, listing, warn
from spatialjax.core.status import Code
from spatialjax.montecarlo.batch import Batch
from spatialjax.montecarlo.fingerprint import Identity
from spatialjax.montecarlo.store import Store

# The least and the most replications to compute again. Within that range, as many as fit in these seconds.
_FEWEST, _MOST, _SECONDS = 4, 1000, 5.0
# With discrete outputs we continue for up to these seconds, until agreement by chance is this improbable.
_LONGEST, _CHANCE = 120.0, 1e-6
# Optimiser runs that differ only by rounding end within about this distance, relative to an output's spread.
_TOLERANCE = 1e-4


class _Comparison(NamedTuple):
    """The result of computing some stored replications again. `telling` is that of `_are_telling`."""

    number: int
    agree: bool
    telling: bool


def _recompute(store: Store, compute: Callable[[range], Batch]) -> _Comparison:
    pairs: list[tuple[dict[str, np.ndarray], dict[str, np.ndarray]]] = []
    spent = 0.0
    stored = ((one, k) for one in store.batches() for k in np.flatnonzero(one.status == Code.OK))
    for batch, k in stored:
        fresh = compute(batch.numbers[k : k + 1])
        pairs.append(({name: rows[k : k + 1] for name, rows in batch.values.items()}, fresh.values))
        spent += fresh.seconds.sum()
        enough = spent > _SECONDS and len(pairs) >= _FEWEST
        if len(pairs) == _MOST or (enough and (spent > _LONGEST or _are_telling([old for old, _ in pairs]))):
            break
    for name in pairs[0][0] if pairs else ():
        old, new = (np.concatenate([pair[side][name] for pair in pairs]).astype(float) for side in (0, 1))
        spread = np.ptp(np.nan_to_num(old, posinf=0, neginf=0), axis=0) if len(old) > 1 else np.abs(old[0])
        close = np.abs(old - new) <= _TOLERANCE * spread + 1e-9 * np.abs(old)
        if not np.all(close | (old == new) | (np.isnan(old) & np.isnan(new))):
            return _Comparison(len(pairs), agree=False, telling=True)
    return _Comparison(len(pairs), agree=True, telling=_are_telling([old for old, _ in pairs]))


def _are_telling(rows: list[dict[str, np.ndarray]]) -> bool:
    """Whether another function is unlikely to give these outputs: they are continuous, or many and varied."""
    if not rows:
        return False
    values = np.array(
        [np.concatenate([np.ravel(part) for part in row.values()]) for row in rows], dtype=float
    )
    values = np.nan_to_num(values, posinf=0, neginf=0)
    varies = np.ptp(values, axis=0) > 0 if len(rows) > 1 else values[0] != 0
    shares = np.unique(values, axis=0, return_counts=True)[1] / len(rows)
    return bool(np.any(values[:, varies] % 1) or np.prod(shares ** (shares * len(rows))) < _CHANCE)


def require_same_study(
    store: Store, ours: Identity, compute: Callable[[range], Batch] | None, only_reading: bool = False
) -> None:
    """Refuse another study's folder. With `compute`, accept other software if it reproduces the results."""
    theirs, verdict = store.identity, "belongs"
    if theirs is None:
        return
    if theirs.seed != ours.seed:
        cause = f"its seed is {theirs.seed}, not {ours.seed}"
    elif theirs.outputs != ours.outputs:
        names = [
            name
            for name in theirs.outputs | ours.outputs
            if theirs.outputs.get(name) != ours.outputs.get(name)
        ]
        cause = f"the outputs differ in {listing(names)}"
    elif theirs.program == ours.program:
        return
    elif theirs.software == ours.software and (
        theirs.structure != ours.structure or theirs.machine == ours.machine
    ):
        cause = "its function differs in code, sizes or constants"
    elif compute is None:
        if only_reading:
            return
        cause = "it was begun on another machine or version"
    elif not (comparison := _recompute(store, compute)).agree:
        cause = "it was begun on another machine or version, and its replications could not be reproduced"
    elif comparison.telling:
        warn(
            f"{store.folder} was begun on another machine or version. Some of its replications were computed "
            "again and agree, so the study continues. Make sure that its function has not changed.",
            StoreWarning,
        )
        return
    else:
        verdict = "may belong"
        cause = (
            f"it was begun on another machine or version, and although the {comparison.number} replications "
            "that were computed again agree, their outputs vary too little to show that the function is "
            "the same"
        )
    raise InputError(
        f"{store.folder} {verdict} to another study: {cause}. "
        "Choose another folder (store=, or --output), or delete this one. sj.Study.open(folder) reads it "
        "as it is."
    )

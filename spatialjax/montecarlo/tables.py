"""The table of a study: which outputs go in, their truths and intervals, and how it is printed."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from spatialjax.core.arrays import as_float
from spatialjax.core.checks import choose, tails
from spatialjax.core.errors import InputError, listing, quote, suggestion
from spatialjax.montecarlo import statistics
from spatialjax.montecarlo.outputs import VERDICTS
from spatialjax.montecarlo.statistics import UNKNOWN, Figure

Values: TypeAlias = Mapping[str, np.ndarray]

# An output with more entries than this is taken for a path, and is tabulated only if it is named.
MOST_ENTRIES = 30
_COMPANIONS = ("_se", "_lower", "_upper")
_HEADINGS = {"mean": "mean", "median": "median", "bias": "bias", "sd": "SD", "rmse": "RMSE"}


def _short(name: str) -> str:
    return name.rpartition(".")[2]


def _companion(values: Values, name: str, suffix: str) -> np.ndarray | None:
    """`params.rho` finds `params.rho_se`, or `rho_se` if there is no other rho."""
    alone = [*map(_short, values)].count(_short(name)) == 1
    found = values.get(name + suffix, values.get(_short(name) + suffix) if alone else None)
    if found is not None and found.shape != values[name].shape:
        raise InputError(f"The outputs {quote(name)} and {quote(name + suffix)} differ in shape.")
    return found


def quantities(values: Values, names: Iterable[str] | str | None) -> list[str]:
    """The outputs asked for, or all but statuses, standard errors and ends of intervals."""
    if names is not None:
        asked = [names] if isinstance(names, str) else names
        return [
            *dict.fromkeys(
                choose("output", name if name in values else str(name).partition("[")[0], values)
                for name in asked
            )
        ]
    aids = {stem + suffix for name in values for stem in (name, _short(name)) for suffix in _COMPANIONS}
    return [name for name in values if name not in aids and _short(name) not in VERDICTS]


def is_path(rows: np.ndarray) -> bool:
    return rows[0].size > MOST_ENTRIES


def entries(name: str, rows: np.ndarray) -> dict[str, np.ndarray]:
    """One column for each entry of an output, named as in `beta[0]`."""
    return {
        name + (f"[{', '.join(map(str, index))}]" if index else ""): rows[(slice(None), *index)]
        for index in np.ndindex(rows.shape[1:])
    }


def truths(values: Values, truth: Any) -> dict[str, np.ndarray]:
    """The true value of each output that has one, with a row for each replication."""
    if truth is None:
        return {}
    if not isinstance(truth, Mapping):
        raise InputError(f'truth must be a dict by output, such as {{"rho": 0.5}}, not {truth!r}.')
    found = {}
    for name, rows in values.items():
        if (given := truth.get(name, truth.get(_short(name)))) is None:
            continue
        what = f"truth[{name!r}]"
        true = (
            values[choose("output", given, values)] if isinstance(given, str) else as_float(given, what)[None]
        )
        if true.shape[1:] not in ((), rows.shape[1:]):
            raise InputError(f"{what} has shape {true.shape[1:]}, and the output has {rows.shape[1:]}.")
        found[name] = np.broadcast_to(
            true.astype(float).reshape(true.shape + (1,) * (rows.ndim - true.ndim)), rows.shape
        )
    # The parameters of a simulation may hold more than the study keeps, but a near miss is a misspelling.
    open_names = [name for name in quantities(values, None) if name not in found]
    for key in set(truth) - {part for name in values for part in (name, _short(name))}:
        if (hint := suggestion(str(key).partition("[")[0], open_names, 0.8)) or "[" in str(key) or not found:
            raise InputError(
                f"truth has {quote(key)}, which is not an output.{hint} They are {listing(values)}."
            )
    return found


def _interval(values: Values, name: str, level: float) -> tuple[np.ndarray, np.ndarray] | None:
    from scipy.special import ndtri

    error, lower, upper = (_companion(values, name, suffix) for suffix in _COMPANIONS)
    if lower is not None and upper is not None:
        return lower, upper
    reach = ndtri(tails(level)[1])
    return None if error is None else (values[name] - reach * error, values[name] + reach * error)


def _row(sample: np.ndarray, true: Any, ends: Any, kept: np.ndarray) -> dict[str, Any]:
    used = kept & np.isfinite(sample) & (True if true is None else np.isfinite(true))
    sample, intervals = sample[used].astype(float), 0
    figures = {name: function(sample) for name, function in statistics.OF_VALUES.items()}
    for name, function in statistics.OF_ERRORS.items():
        figures[name] = UNKNOWN if true is None else function(sample - true[used])
    figures["coverage"] = UNKNOWN
    if true is not None and ends is not None:
        exists = used & ~np.isnan(ends[0]) & ~np.isnan(ends[1])
        figures["coverage"] = statistics.share(((ends[0] <= true) & (true <= ends[1]))[exists])
        intervals = int(exists.sum())
    figures["failures"] = statistics.share(~used)
    row = {"truth": true[0] if true is not None and (true == true[0]).all() else np.nan}
    for name in ("mean", "median", "bias", "sd", "rmse", "mse", "coverage", "failures"):
        row[name], row[f"{name}_mcse"] = figures[name]
    return row | {"used": int(used.sum()), "intervals": intervals}


def table(values: Values, kept: np.ndarray, truth: Any, names: Any, level: float) -> pd.DataFrame:
    """A row for each entry of each output, from the replications that are `kept` and finite in it."""
    tails(level)
    true, rows = truths(values, truth), {}
    for name in quantities(values, names):
        if names is None and is_path(values[name]):
            continue
        ends = _interval(values, name, level)
        for index, (label, sample) in zip(
            np.ndindex(values[name].shape[1:]), entries(name, values[name]).items(), strict=True
        ):
            at = (slice(None), *index)
            own = None if ends is None else [end[at] for end in ends]
            rows[label] = _row(sample, true[name][at] if name in true else None, own, kept)
    if not rows:
        raise InputError(
            f"There is no output of up to {MOST_ENTRIES} entries. Name one of {listing(values)}."
        )
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")


def with_error(figure: Figure) -> tuple[str, str]:
    """A figure and its error in brackets, both rounded to two digits of the error."""
    value, error = figure
    if np.isnan(value):
        return "", ""
    if not error > 1e-12 * abs(value):
        return f"{value:.6g}", "" if np.isnan(error) else "(0)"
    places = 1 - int(np.floor(np.log10(error)))
    if -4 < places < 9:
        return f"{value:.{max(places, 0)}f}", f"({error:.{max(places, 0)}f})"
    digits = max(int(np.floor(np.log10(max(abs(value), error)))) + places, 1)
    return f"{value:.{digits}e}", f"({error:.1e})"


class Printed(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    notes: list[str]


def printed(frame: pd.DataFrame, level: float) -> Printed:
    """Each figure above its error, without the columns that have nothing to show."""
    headings = _HEADINGS | {"coverage": "coverage", "failures": "failures"}
    columns = [name for name in headings if frame[name].notna().any()]
    known, rows = int(frame["truth"].notna().any()), []
    for label, row in frame.iterrows():
        above, below = zip(*(with_error(Figure(row[c], row[f"{c}_mcse"])) for c in columns), strict=True)
        labels = [*map(str, label if isinstance(label, tuple) else [label])]
        labels += [with_error(Figure(row["truth"], np.nan))[0]] * known
        rows += [[*labels, *above], [*[""] * len(labels), *below]]
    notes = ["Monte Carlo standard errors are in brackets. Failures are a share of all replications."]
    if "coverage" in columns:
        notes.append(f"An interval from a standard error has the level {level:g}.")
        if (frame["coverage"].notna() & (frame["intervals"] < frame["used"])).any():
            notes.append(
                "Coverage leaves out replications without an interval, such as estimates on a bound."
            )
    return Printed([*frame.index.names, *["truth"] * known, *(headings[c] for c in columns)], rows, notes)

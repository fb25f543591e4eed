"""From a formula and a long frame to the columns of a panel, through formulaic."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError, optional, quote, suggestion


def evaluated(formula: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> pd.DataFrame:
    """y and then the regressors, without a constant. Where a variable is missing, so are its columns."""
    formulaic = optional("formulaic", "formulas")
    if not isinstance(formula, str) or formula.count("~") != 1:
        raise InputError(f'The formula must be text such as "y ~ x1 + x2", not {formula!r}.')
    if re.search(r"\blag\(|\.(shift|diff|pct_change)\(", formula) and "groupby" not in formula:
        raise InputError(
            "A lag in a formula would run from one unit's rows into the next one's. Build the panel without "
            "it, and then use `with_lags`, `lagged` or `differences`."
        )
    frame = frame.reset_index(drop=True)
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            sides = formulaic.model_matrix(formula, frame, context=context, na_action="ignore")
    except formulaic.errors.FormulaicError as error:
        unknown = getattr(error.__cause__, "name", None) or "".join(str(error).split("`")[1:2])
        hint = "" if unknown in frame.columns else suggestion(unknown, frame.columns)
        raise InputError(f"The formula {formula!r} cannot be evaluated: {error}{hint}") from None
    if not all(isinstance(side, pd.DataFrame) for side in sides):
        raise InputError(
            "A formula has one part on each side of ~. Give fixed effects as the model's `intercept`."
        )
    if sides.lhs.shape[1] != 1:
        raise InputError(f"The left side of {formula!r} must be one numeric variable.")
    columns = {}
    for side in sides:
        spec = side.model_spec
        for term, positions in spec.term_indices.items():
            used = [name for name in spec.term_variables[term] if name in frame.columns]
            missing = frame[used].isna().any(axis=1).to_numpy()
            for name in side.columns[list(positions)] if term != "1" else ():
                values = side[name].to_numpy(dtype=float, na_value=np.nan)
                if (bad := ~np.isfinite(values) & ~missing).any():
                    _refuse(name, frame.loc[int(bad.argmax()), used], values[bad])
                columns[name] = np.where(missing, np.nan, values)
    if len(columns) < sum(len(side.columns.drop("Intercept", errors="ignore")) for side in sides):
        raise InputError(f"{quote(sides.lhs.columns[0])} is on both sides of the formula.")
    return pd.DataFrame(columns)


def _refuse(name: str, row: pd.Series, values: Any) -> None:
    given = ", ".join(f"{variable} = {value}" for variable, value in row.items())
    raise InputError(
        f"{name} is {values[0]} in {len(values)} row(s), first where {given}. Correct those values, or "
        "change the formula."
    )

"""Which estimates may have significance stars.

A z test of zero needs zero to lie inside the parameter's range, and the other parameters to be identified
there. That fails for a variance, a gain, a share and most coefficients of GARCH and DCC models.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.results.symbols import split_coefficient, split_label

_EITHER_SIGN = re.compile(
    r"intercept|beta|theta|rho|lam|mu|ar\d+|slope_.*|initial_mean|lag_mean|c", re.DOTALL
)


def _takes_either_sign(fit: Any, name: str) -> bool:
    """Whether zero is inside the range of a parameter, before any bounds of the user's."""
    if (specification := getattr(fit.model, "spec", None)) is not None:
        if (declared := specification.parameters.get(name)) is None:
            return False
        low, high = declared.search or (declared.lower, declared.upper)
        return bool(np.all((np.asarray(low) < 0) & (np.asarray(high) > 0)))
    # Beside an alpha, beta is the persistence of a GARCH or DCC recursion, and not a slope.
    if name == "beta" and "alpha" in fit.inference.layout.shapes:
        return False
    return _EITHER_SIGN.fullmatch(name) is not None


def _is_testable(fit: Any, row: str, table: pd.DataFrame) -> bool:
    name, label = split_label(row)
    if parts := split_coefficient(name, getattr(fit.model, "dynamic", ())):
        owner, role, lag = parts
        if role in ("level", "omega"):
            return _takes_either_sign(fit, owner)
        return role in ("drivers", "persistence") or (role == "gain" and bool(lag))
    if name == "gamma" and f"omega[{label}]" in table.index and not hasattr(fit.model, "spec"):
        # GJR-GARCH needs alpha + gamma >= 0, so gamma can be negative only if alpha is positive.
        return bool(table.loc[f"alpha[{label}]", "estimate"] > 0)
    return _takes_either_sign(fit, name)


def _bounded_away(fit: Any) -> set[str]:
    """The rows whose `bounds=` leave zero on or outside the range, as far as the fit records them."""
    inference, rows = fit.inference, np.array(fit.inference.rows)
    if (request := getattr(fit, "request", None)) is None:
        return set() if inference.link is None else set(rows[(inference.link.limits == 0).any(axis=0)])
    low, high = np.asarray(request.bounds)
    if len(low) < len(rows) and inference.concentrated is not None:
        rows = rows[~inference.layout.mask(inference.concentrated.name)]
    return {str(row) for row, excluded in zip(rows, (low >= 0) | (high <= 0), strict=False) if excluded}


def p_values(fit: Any, table: pd.DataFrame) -> dict[str, float]:
    """The p-values of those rows of `fit.table()` for which the usual test of zero is valid."""
    if not fit.converged:
        return {}
    bounded = _bounded_away(fit)
    return {
        row: float(p)
        for row, p in zip(table.index, table["p_value"], strict=True)
        if not np.isnan(p)
        and bounded.isdisjoint((row, row.replace("_omega", "_level", 1)))
        and _is_testable(fit, row, table)
    }

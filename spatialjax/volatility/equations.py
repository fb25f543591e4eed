"""GJR-GARCH(1,1) of Glosten, Jagannathan and Runkle (1993), one date at a time.

The simulator uses these. The likelihood solves the same recursion for all dates at once (`marginals.py`).
"""

from typing import Any

from spatialjax.core.arrays import Params


def completed(params: Params) -> Params:
    """Add the parameters that a special case lacks, so that it can be treated as the full model."""
    return {"mu": 0.0, "omega": params.get("sigma2"), "alpha": 0.0, "gamma": 0.0, "beta": 0.0} | params


def next_variance(p: Params, residual: Any, variance: Any) -> Any:
    """The next date's variance, from this date's residual and variance."""
    return p["omega"] + (p["alpha"] + p["gamma"] * (residual < 0)) * residual**2 + p["beta"] * variance


def persistence(p: Params) -> Any:
    return p["alpha"] + p["gamma"] / 2 + p["beta"]


def expected_variance(p: Params, variance: Any) -> Any:
    """The expected variance of the next date, if the errors are symmetric."""
    return p["omega"] + persistence(p) * variance

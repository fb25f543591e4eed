"""Assemble a `GarchFit` and its warnings from the optimiser's results for each series."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from spatialjax.core.arrays import Params
from spatialjax.core.errors import ConvergenceWarning, listing, quote
from spatialjax.core.status import describe
from spatialjax.data.panel import Panel
from spatialjax.estimation.inference import Inference
from spatialjax.estimation.problems import Problem, bound_problems, caveats, fragility_problems
from spatialjax.volatility import checks
from spatialjax.volatility.equations import completed, persistence
from spatialjax.volatility.likelihood import FirstStep
from spatialjax.volatility.result import GarchFit, dated_output

TITLES = {"gjr": "GJR-GARCH(1,1)", "garch": "GARCH(1,1)", "constant": "Constant variances"}


def _bound_remarks(params: Params, estimated: Any, units: pd.Index) -> Iterator[str]:
    """Explain estimates on a bound. `estimated` marks the series whose alpha or gamma was not fixed."""
    p = completed(params)
    for chosen, meaning in [
        (
            (p["alpha"] == 0) & (p["gamma"] == 0),
            "There is no ARCH effect in {}, so beta only sets how fast the initial variance decays.",
        ),
        (persistence(p) > 1 - 1e-14, "The variance of {} is integrated, with no long-run level."),
        ((p["alpha"] > 0) & (p["alpha"] + p["gamma"] == 0), "alpha + gamma is zero for {}."),
    ]:
        if np.any(chosen & estimated):
            yield meaning.format(listing(units[chosen & estimated]))


def assemble(model: Any, panel: Panel, first: FirstStep, covariance: str) -> tuple[GarchFit, list[Problem]]:
    """The result, and the warnings that its caller should give."""
    first, units = jax.device_get(first), panel.units
    volatility, solutions, codes = first.marginals.volatility, first.by_series(), first.solutions.status.code
    names, status = list(volatility.declare()), first.status()
    inference = Inference.of_separate([Inference.at(one, names) for one in solutions], codes == 0, units)
    if "beta" in names:
        p, flags = completed(first.marginals.params), inference.flags.astype(object)
        no_arch = inference.layout.mask("beta") & np.tile((p["alpha"] == 0) & (p["gamma"] == 0), len(names))
        flags[no_arch & np.isin(flags, ["", "on a bound"])] = "not identified"
        inference = dataclasses.replace(inference, flags=flags.astype(str))
    dated = dated_output(first.marginals, panel)
    problems = checks.data_problems(panel, dynamic_mean=bool(volatility.slopes))
    problems += checks.collapses(dated["paths"]["sigma2"], np.nanstd(panel.y, axis=0))
    for code in set(codes.tolist()) - {0}:
        message = (
            f"The variance models of {listing(units[codes == code])} have not converged: "
            f"{describe(code)}. Check those series for outliers and stale values, or use a simpler model."
        )
        problems.append((ConvergenceWarning, message))
    problems += fragility_problems(
        dict(zip((f" of {quote(unit)}" for unit in units), solutions, strict=True)), names, panel.times
    )
    estimated = np.isnan(first.solutions.space.fixed)[:, np.isin(names, ["alpha", "gamma"])].any(axis=1)
    problems += bound_problems(inference.on_bound, *_bound_remarks(first.marginals.params, estimated, units))
    problems += caveats(inference, covariance)
    result = GarchFit(
        model=model,
        title=TITLES[volatility.variance],
        details={
            "Mean": volatility.describe_mean(),
            "Errors": "t" if volatility.student_t else "normal",
        }
        | ({"Missing": "each series on its own dates"} if np.isnan(panel.y).any() else {}),
        remarks=("Each series is fitted on its own, and the log-likelihood is their sum.",)
        * (len(units) > 1),
        status=status,
        loglik=float(status.loglik),
        nparams=int(np.sum(inference.flags != "fixed")),
        inference=inference,
        covariance_kind=covariance,
        notes=tuple(message for _, message in problems),
        volatility=volatility,
        backcast=first.marginals.backcast,
        codes=codes,
        **dated,
    )
    return result, problems

"""Turn the optimiser's solution into a labelled result, with its notes and warnings."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.arrays import on_host
from spatialjax.core.errors import (
    listing,
)
from spatialjax.data.checks import holiday_problems
from spatialjax.estimation.inference import Inference
from spatialjax.estimation.model import Solved
from spatialjax.estimation.problems import (
    Problem,
    bound_problems,
    caveats,
    fragility_problems,
    search_problems,
)
from spatialjax.estimation.solution import Solution
from spatialjax.network import checks, filtering, parameters
from spatialjax.network.filtering import SMOOTHING_LIMIT, Filtered, smoothing_floats
from spatialjax.network.filters.particles import Particles
from spatialjax.network.filters.vsmc import VSMC
from spatialjax.network.result import NetworkFit, collapse_problems, labelled_output
from spatialjax.network.system import Prepared, is_shared
from spatialjax.volatility import first_step

_DIRECTION = (
    "The direction of a link is weakly identified: y shows W only through a covariance matrix, so a gap "
    "between W[i, j] and W[j, i] is no evidence of influence in one direction. "
)
_SPLITS = {
    "sar": "Their sum is learnt from the data, and its split comes mostly from the prior.",
    "regression": "Here it mostly reflects the two series' variances.",
}
_PSEUDO = (
    "The criterion is only a pseudo-likelihood: it takes y on the right-hand side as given and has no "
    "Jacobian. Standard errors and the links' standard deviations are rough, and it is no likelihood to "
    "compare with others."
)


def _search_problems(
    solution: Solution, hit: list[str], rows: list[str], particles: bool
) -> Iterator[Problem]:
    remedy = "Raise max_iterations, give a `start`, or fix some parameters with fixed=."
    yield from search_problems(solution, rows, remedy)
    still = bool(np.all(solution.status.on_bound.get("state_sd", False)))
    still &= not np.any(solution.space.layout.unflatten(solution.point).get("state_sd", 0) > 0.01)
    remark = "The data show no movement in W: the filtered path only learns a constant matrix."
    yield from bound_problems(hit, *[remark] * still, errors=not particles)


def _remarks(model: Any, data: Prepared, found: Filtered) -> Iterator[str]:
    method = model.method
    if not model.structure.symmetric and not model.structure.basis:
        yield _DIRECTION + _SPLITS[model.observation]
    if model.order is not None:
        yield _PSEUDO
    elif isinstance(method, Particles):
        yield (
            "The log-likelihood is simulated, and its mean is a lower bound. Its maximiser has no standard "
            "errors."
        )
    elif is_shared(method):
        yield "The log-likelihood is the sum of the log densities of the filter's forecasts."
    else:
        yield "The log-likelihood is a Laplace approximation."
    if model.volatility is not None:
        yield (
            "W links the standardised residuals of fit.marginals. The likelihood and the number of "
            "parameters cover both steps, and the standard errors take the first as known."
        )
    if isinstance(method, VSMC):
        yield "The proposal was trained on all dates, so W at an early date also reflects later data."
    if method.smooths and model.smooth is None and "W_smoothed" not in found.paths:
        size = 8e-9 * smoothing_floats(data.network, method)
        yield (
            f"There are no smoothed paths: they need {size:.1f} GB, over the default of "
            f"{SMOOTHING_LIMIT / 1e9:g}. Pass smooth=True."
        )


def assemble(solved: Solved, covariance: str) -> tuple[NetworkFit, list[Problem]]:
    """Filter at the estimates, and label everything."""
    model, (data, likelihood), solution = solved.model, solved.data, solved.solution
    panel, particles = data.panel, isinstance(model.method, Particles)
    found = filtering.filtered_on_host(
        likelihood.smooth, data.network, likelihood.method, solution.params, likelihood.key
    )
    output = labelled_output(model, panel, found)
    rows = parameters.named(likelihood.declare(), panel.axes, model._known).rows()
    inference = Inference.at(solution, rows)
    if particles:
        flags = np.where(inference.flags == "not identified", "simulated", inference.flags)
        inference = dataclasses.replace(inference, flags=flags)
    problems = [
        *holiday_problems(panel),
        *checks.scale_problems(model, data, solution.params["sigma2"]),
        *checks.filter_problems(model, data, found),
        *_search_problems(solution, inference.on_bound, rows, particles),
    ]
    marginals, status = None, solution.status
    if data.first is not None:
        marginals, earlier = first_step.result(data.first, model.fitted_marginals, on_host(panel), "sandwich")
        problems += [problem for problem in earlier if problem not in problems]
        status = dataclasses.replace(status, code=status.code if status.code else marginals.status.code)
    problems += collapse_problems(model, panel, found)
    if inference.interior.any():
        problems += fragility_problems({"": solution}, rows, panel.times)
        problems += caveats(inference, covariance)

    title, details = model._describe()
    arrays, count = (
        {name: np.array(value) for name, value in likelihood.arrays.items()},
        int(solution.space.free.sum()),
    )
    unlisted = [f"Fixed arrays are left out of the table: {listing(arrays)}."] * bool(arrays)
    if model.order is not None and data.network.gaps:
        details["Missing"] = f"{checks.skipped_dates(model, data)} dates skipped"
    fit = NetworkFit(
        model=model,
        title=title,
        details=details,
        remarks=(*_remarks(model, data, found), *unlisted),
        status=status if count else dataclasses.replace(status, loglik=found.loglik),
        loglik=float(found.loglik),
        nparams=count + (marginals.nparams if marginals else 0),
        inference=inference,
        covariance_kind=covariance,
        notes=tuple(message for _, message in problems),
        arrays=arrays,
        elbo=None
        if found.elbo is None
        else pd.Series(np.array(found.elbo), name="bound").rename_axis("step"),
        key=likelihood.key,
        marginals=marginals,
        **output,
    )
    return fit, problems

"""From the two steps' searches to a labelled result, with a warning for all that is amiss."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from spatialjax.core.arrays import on_host
from spatialjax.core.errors import BoundWarning, InputError, listing
from spatialjax.correlation import checks, two_step
from spatialjax.correlation.binding import Prepared, Recipe
from spatialjax.correlation.garch import report as garch
from spatialjax.correlation.garch.likelihood import FirstStep
from spatialjax.correlation.result import DCCFit, labelled_output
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

_TITLES = {
    "spatial": "Spatial DCC",
    "tse-tsui": "Tse-Tsui DCC",
    "engle": "Engle DCC",
    "constant": "Constant correlations",
}


def _bound_remarks(solution: Solution) -> Iterator[str]:
    space, params, on_bound = solution.space, solution.params, solution.status.on_bound
    if (simplex := space.simplex) and (space.free & space.layout.mask(*simplex.shocks)).any():
        shocks = sum(params[name] for name in simplex.shocks)
        if shocks == 0:
            yield "The correlations are constant."
        elif shocks > (1 - 2e-6) * (1 - params[simplex.memory]):
            yield f"{' + '.join(sorted(simplex.names))} is at one, so R is only a starting value."
    if "c" in params and np.any(on_bound["c"] & (np.abs(params["c"]) > 0.999)):
        yield 'A loading of one means that a single factor describes R poorly: compare target="sample".'
    if on_bound.get("nu", False) and params["nu"] > 100:
        yield "The errors look normal."


def _details(model: Any, data: Prepared, places: Any) -> dict[str, str]:
    target = {"factor": "cc' + Delta", "sample": "sample correlation"}.get(str(model.target), "given")
    details = {
        "Marginals": "none" if model.volatility is None else garch.TITLES[model.volatility.variance],
        "Errors": model.errors,
    }
    details |= {"R": target, "Window": f"{data.system.window} dates"}
    if places is not None:
        rule = f" ({model.bandwidth})" if isinstance(model.bandwidth, str) else ""
        width = "estimated" if places.width is None else f"{float(places.width):.4g}{rule}"
        details["Weights"] = f"{'GARCH' if data.recipe.rule else 'given'} distance, bandwidth {width}"
    return details


def _remarks(model: Any, data: Prepared, places: Any, marginals: Any) -> Iterator[str]:
    later = len(data.panel.times) - data.system.window
    yield (
        f"The correlations' likelihood and the information criteria count the {later} dates after the window."
    )
    if marginals is not None:
        yield (
            "The likelihood and the number of parameters cover both steps. The first is in fit.marginals, "
            "and only sandwich errors account for it."
            + (f" It has {listing(marginals.on_bound)} on a bound." if marginals.on_bound else "")
        )
    if data.recipe.sampled:
        yield "Sandwich errors include the sample correlation's, with Newey and West's weights."
    if model.dynamics == "spatial":
        yield (
            "gamma cannot be negative, so its two-sided p is too large. test_spatial() allows for the bound."
        )
        if model.target == "sample":
            yield (
                "With gamma above zero, R is not the mean of R[t], so the sample correlation biases the "
                "estimates."
            )
    if places is not None and places.change:
        what = "each distance by a share of" if places.width is None else "each weight by"
        yield f"The kernel was repaired, which changed {what} at most {places.change:.2g}."


def _corrected_scores(recipe: Recipe, y: Any, first: FirstStep | None, solution: Solution) -> Any:
    return two_step.corrected_scores(recipe, y, first, solution)[solution.interior]


def assemble(solved: Solved, covariance: str) -> tuple[DCCFit, list[Problem]]:
    model, data, solution = solved.model, on_host(solved.data), solved.solution
    panel, units, recipe = data.panel, data.panel.units, data.recipe
    # These were given before the search.
    given = checks.data_problems(panel, standardised=model.volatility is None)
    marginals, problems = None, []
    if data.first is not None:
        marginals, earlier = garch.assemble(None, panel, data.first, covariance)
        problems += [
            problem for problem in earlier if problem[0] is not BoundWarning and problem not in given
        ]
    places = recipe.places(marginals.params if marginals else None)
    if places is not None and not (places.squares.max() > 0 and (places.width is None or places.width > 0)):
        raise InputError(
            "The series have the same volatility dynamics, or none, so their GARCH distances are zero. Give "
            "distances."
        )
    output = labelled_output(model, solved.data, solution.params)
    first, rows = data.first, solution.space.layout.rows(lambda _: units)

    corrected = functools.partial(_corrected_scores, recipe, panel.y, first, solution)
    inference = Inference.at(
        solution, rows, corrected=corrected if first is not None or recipe.sampled else None
    )
    problems += search_problems(solution, rows, "Try a `start` of your own, or a simpler model.")
    problems += fragility_problems({"": solution}, rows, panel.times)
    problems += bound_problems(inference.on_bound, *_bound_remarks(solution))
    problems += caveats(inference, covariance)

    pairs = len(units) * (len(units) - 1) // 2
    fit = DCCFit(
        model=model,
        title=_TITLES[model.dynamics],
        details=_details(model, data, places),
        remarks=tuple(_remarks(model, data, places, marginals)),
        status=solved.outcome,
        loglik=float(solution.status.loglik),
        nparams=int(solution.space.free.sum())
        + pairs * recipe.sampled
        + (marginals.nparams if marginals else 0),
        inference=inference,
        covariance_kind=covariance,
        notes=tuple(message for _, message in [*given, *problems]),
        marginals=marginals,
        window=data.system.window,
        request=solved.request,
        target=pd.DataFrame(np.array(data.system.level(solution.params)), units, units),
        distances=None if places is None else pd.DataFrame(np.sqrt(places.squares), units, units),
        kernel=None
        if places is None
        else pd.DataFrame(np.array(data.system.weights(solution.params)), units, units),
        bandwidth=None if places is None else float(solution.params.get("bandwidth", places.width)),
        **output,
    )
    return fit, problems

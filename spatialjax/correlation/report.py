"""Assemble a `DCCFit` and its warnings from the optimiser's results for both steps."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from spatialjax.core.arrays import Params, on_host
from spatialjax.core.errors import IdentificationWarning, InputError, StabilityWarning, listing
from spatialjax.correlation import targets, two_step
from spatialjax.correlation.binding import Prepared, Recipe
from spatialjax.correlation.result import DCCFit, labelled_output
from spatialjax.correlation.system import SPATIAL, Correlations
from spatialjax.data.panel import Panel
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
from spatialjax.volatility import checks, first_step
from spatialjax.volatility import report as garch
from spatialjax.volatility.likelihood import FirstStep
from spatialjax.volatility.sample import Sample

_TITLES = {
    "spatial": "Spatial DCC",
    "tse-tsui": "Tse-Tsui DCC",
    "engle": "Engle DCC",
    "spatial-engle": "Spatial Engle DCC",
    "constant": "Constant correlations",
}


def _bound_remarks(solution: Solution) -> Iterator[str]:
    space, params, on_bound = solution.space, solution.params, solution.status.on_bound
    if (simplex := space.simplex) and (space.free & space.layout.mask(*simplex.shocks)).any():
        shocks = sum(params[name] / (1 + (name == "g")) for name in simplex.shocks)
        if shocks == 0:
            yield "The correlations are constant."
        elif shocks > (1 - 2e-6) * (1 - params[simplex.memory]):
            terms = " + ".join(sorted(simplex.names)) + " / 2" * ("g" in params)
            yield f"{terms} is at one, so R is only a starting value."
    if "c" in params and np.any(on_bound["c"] & (np.abs(params["c"]) > 0.999)):
        yield 'A loading of one means that a single factor describes R poorly: compare target="sample".'
    if on_bound.get("nu", False) and params["nu"] > 100:
        yield "The errors look normal."


def _details(model: Any, data: Prepared, places: Any) -> dict[str, str]:
    target = {
        "factor": "cc' + Delta",
        "sample": "sample correlation",
        "shrunk": "shrunk sample correlation",
    }.get(str(model.target), "given")
    details = {
        "Marginals": "none" if model.volatility is None else garch.TITLES[model.volatility.variance],
        "Errors": model.errors,
    }
    details |= {"R": target, "Window": f"{data.system.window} dates"}
    if model.volatility is not None and (first := model.volatility.on(data.panel)).slopes:
        details["Mean"] = first.describe_mean()
    if data.recipe.pairs is not None:
        details["Estimator"] = f"composite likelihood of {data.recipe.pairs.shape[1]:,} pairs"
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
    if model.dynamics == "constant" and str(model.target) == "factor":
        yield 'R has one factor. For the unrestricted R of Bollerslev (1990), pass target="sample".'
    if data.recipe.sampled and model.dynamics != "constant":
        yield "Sandwich errors allow for the estimation of R, with Newey and West's weights."
    if data.recipe.pairs is not None:
        yield "The log-likelihood shown is the full one, at the estimates from the pairs."
    if data.recipe.sampled and np.isclose(
        np.linalg.eigvalsh(data.system.level({}))[0], targets.REPAIRED_EIGENVALUE, 1e-8
    ):
        yield "The pairs' correlations did not form a positive definite R, and were shrunk towards zero."
    if model.dynamics in SPATIAL:
        yield (
            "gamma cannot be negative, so its two-sided p is too large. test_spatial() allows for the bound."
        )
        if data.recipe.sampled and model.dynamics == "spatial":
            yield (
                "With gamma above zero, R is not the mean of R[t], so the sample correlation biases the "
                "estimates."
            )
    if places is not None and places.change:
        what = "each distance by a share of" if places.width is None else "each weight by"
        yield f"The kernel was repaired, which changed {what} at most {places.change:.2g}."


def data_problems(model: Any, panel: Panel) -> list[Problem]:
    """The warnings about the data, which are given before estimation starts."""
    moving_mean = model.volatility is not None and bool(model.volatility.on(panel).slopes)
    found, seen = checks.data_problems(panel, model.volatility is None, moving_mean), ~np.isnan(panel.y)
    if not seen.all() and len(
        apart := np.argwhere(np.triu(seen.T @ (seen * 1.0) < targets.LEAST_OVERLAP, 1))
    ):
        names = listing(f"{panel.units[i]}-{panel.units[j]}" for i, j in apart[:20])
        if 2 * len(apart) == seen.shape[1] * (seen.shape[1] - 1):
            raise InputError(
                f"No two series share {targets.LEAST_OVERLAP} dates, so there is no correlation to estimate. "
                "Check that their dates match."
            )
        message = (
            f"{len(apart)} pair(s) of series share fewer than {targets.LEAST_OVERLAP} dates: {names}. The "
            "data say nothing about their correlation, which follows from those of the others."
        )
        found.append((IdentificationWarning, message))
    return found


def _indefinite(system: Correlations, params: Params) -> Iterator[Problem]:
    """Warn if the recursion's constant is not positive definite, since some data then make Q indefinite."""
    if not system.is_linear_in_target and np.linalg.eigvalsh(system.intercept(params))[0] < -1e-9:
        name = "g" if system.asymmetric else "gamma"
        message = (
            f"{name} is so large that the constant in the recursion of Q is not positive definite. Q itself "
            "is positive definite at every date of the sample, but later dates and simulations could fail. "
            f"Use bounds= to limit {name}."
        )
        yield StabilityWarning, message


def _corrected_scores(recipe: Recipe, sample: Sample, first: FirstStep | None, solution: Solution) -> Any:
    return two_step.corrected_scores(recipe, sample, first, solution)[solution.interior]


def assemble(solved: Solved, covariance: str) -> tuple[DCCFit, list[Problem]]:
    model, data, solution = solved.model, on_host(solved.data), solved.solution
    panel, units, recipe = data.panel, data.panel.units, data.recipe
    # These warnings were already given before estimation.
    given = data_problems(model, panel)
    marginals, problems = None, []
    if data.first is not None:
        marginals, earlier = first_step.result(data.first, model.fitted_marginals, panel, covariance)
        problems += [problem for problem in earlier if problem not in given]
    places = recipe.places(marginals.params if marginals else None)
    if places is not None and not (places.squares.max() > 0 and (places.width is None or places.width > 0)):
        raise InputError(
            "The series have the same volatility dynamics, or none, so their GARCH distances are zero. Give "
            "distances."
        )
    output = labelled_output(model, solved.data, solution.params)
    first, rows = data.first, solution.space.layout.rows(lambda _: units)

    corrected = functools.partial(_corrected_scores, recipe, data.sample, first, solution)
    inference = Inference.at(
        solution, rows, corrected=corrected if first is not None or recipe.sampled else None
    )
    problems += search_problems(solution, rows, "Try a `start` of your own, or a simpler model.")
    problems += fragility_problems({"": solution}, rows, panel.times)
    problems += bound_problems(inference.on_bound, *_bound_remarks(solution))
    problems += _indefinite(data.system, solution.params)
    problems += caveats(inference, covariance)

    pairs = len(units) * (len(units) - 1) // 2
    loglik = solution.status.loglik if recipe.pairs is None else output["log_scores"].sum()
    fit = DCCFit(
        model=model,
        title="Asymmetric DCC" if model.asymmetric else _TITLES[model.dynamics],
        details=_details(model, data, places),
        remarks=tuple(_remarks(model, data, places, marginals)),
        status=solved.outcome,
        loglik=float(loglik),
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
        long_run=jax.tree.map(np.array, model._matrices(data)),
        **output,
    )
    return fit, problems

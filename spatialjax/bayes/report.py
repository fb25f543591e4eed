"""The summary of a posterior."""

from typing import Any

import numpy as np

from spatialjax.bayes import binding
from spatialjax.bayes.checks import problems
from spatialjax.core.checks import tails
from spatialjax.core.errors import quote
from spatialjax.results.summary import Summary, number


def _cell(value: float, digits: int) -> str:
    return "" if np.isnan(value) else f"{value:.{digits}f}"


def summarize(posterior: Any, level: float) -> Summary:
    model, run, pairs = posterior.model, posterior.run, posterior.agreement()
    times, estimated = posterior.panel.times[model.time_lag :], run.sampler.space is not None
    details = {
        "Form": binding.FORMS[model.form] + f", W y[t-{model.time_lag}]" * bool(model.time_lag),
        "W": "known",
        "Intercept": model.intercept + ", bias-corrected" * run.sampler.regression.effects.corrected,
        "Dates": f"{quote(times[0])} to {quote(times[-1])}",
        "Sample": f"{len(posterior.panel.units)} units, {len(times)} dates",
    }
    matches = binding.unit_matches(model, posterior.panel)
    statistics = {
        "Chains": str(len(run.chains)),
        "Draws a chain": str(run.length),
        "Warm-up, spacing": f"{int(run.chains[0].warmup)}, {run.thin}",
    }
    notes = ["R-hat and ESS are rank-normalised. Geweke is the z of the chain where it is largest."]
    if estimated:
        scaled = "row-standardised" if model.normalize == "row" else "binary"
        details["W"] = (
            f"{'symmetric' if model.symmetric else 'directed'} links, {scaled}"
            + ", identified" * model.identify
        )
        details["Prior"] = repr(model.prior)
        mean, error = posterior.prior_neighbours
        details["Prior neighbours"] = f"{mean:.2f} a unit" + f" (s.e. {error:.2f})" * model.symmetric
        notes.append("neighbours is the mean number of neighbours of a unit.")
    if (
        estimated
        and "rho" in run.draws
        and model.rho_range[0] >= 0
        and model.normalize == "row"
        and not model.identify
    ):
        notes.append("rho is assumed positive. To allow for negative dependence, use rho_range=(-1, 1).")
    if run.sampler.temperatures > 1:
        if posterior.round_trips < len(run.chains):
            notes.append(
                "Few replicas went from the coldest temperature to the hottest and back, so tempering adds "
                "little evidence against other modes."
            )
        statistics |= {
            "Temperatures": str(run.sampler.temperatures),
            "Round trips": str(posterior.round_trips),
        }
    elif estimated:
        notes.append("Without tempering, chains can agree with each other on a minor mode.")
    if len(pairs):
        statistics["Link correlation"] = _cell(pairs["correlation"].min(), 3)
        statistics["Link difference"] = _cell(pairs["largest_difference"].max(), 3)
        notes.append("The link figures compare inclusion probabilities, for the worst pair of chains.")
    elif estimated:
        notes.append("One chain cannot show that it has missed a mode. Use chains=4.")
    statistics["Converged"] = "yes" if posterior.converged else "NO"
    header = ["", "mean", "sd", *(f"{100 * tail:.4g}%" for tail in tails(level)), "R-hat", "ESS", "Geweke"]
    rows = [
        [
            str(name),
            *map(number, row[["mean", "sd", "lower", "upper"]]),
            _cell(row["r_hat"], 3),
            _cell(row["ess"], 0),
            _cell(row["geweke"], 2),
        ]
        for name, row in posterior.table(level=level).iterrows()
    ]
    notes += [f"Warning: {message}" for _, message in matches.problems() + problems(posterior)]
    return Summary(
        "Bayesian estimation of W" if estimated else "Bayesian spatial regression",
        details | matches.details(),
        statistics,
        header,
        rows,
        tuple(notes),
    )

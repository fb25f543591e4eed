"""The summary of a posterior, and the doubts that go with it."""

from typing import TYPE_CHECKING

import numpy as np

from spatialjax.bayes import binding
from spatialjax.core.errors import (
    BoundWarning,
    ConvergenceWarning,
    PriorWarning,
    listing,
    quote,
)
from spatialjax.results.bands import tails
from spatialjax.results.summary import Summary, number

if TYPE_CHECKING:
    from spatialjax.bayes.posterior import Posterior

Doubt = tuple[str, type[Warning]]
# A prior is not diffuse if it supplies this share of the precision, or the posterior lies this many
# prior standard deviations out.
_PRIOR_SHARE, _PRIOR_DISTANCE = 0.25, 3.0
# rho presses on an end of its range if its mean is within this many standard deviations of it. An
# exponential law has 1, half a normal law 1.32, and a uniform law 1.73.
_EDGE = 1.25


def _felt(draws: np.ndarray) -> np.ndarray:
    """For which coefficients the default normal prior matters."""
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1) / np.sqrt(binding.VARIANCE)
    return (flat.var(axis=0) > _PRIOR_SHARE) | (np.abs(flat.mean(axis=0)) > _PRIOR_DISTANCE)


def _prior_doubts(posterior: "Posterior") -> list[Doubt]:
    model, draws, felt = posterior.model, posterior.draws, {}
    if "beta" in draws and model.slope_variance == binding.VARIANCE and model.slope_mean == 0:
        slopes = np.concatenate([draws[name] for name in ("beta", "theta") if name in draws], axis=2)
        if names := [name for name, hit in zip(posterior.slope_names, _felt(slopes), strict=True) if hit]:
            felt["slope_variance"] = f"the slope of {listing(names)}"
    effects = [draws[name] for name in ("intercept", "time_effects") if name in draws]
    if model.effect_variance == binding.VARIANCE and any(_felt(one).any() for one in effects):
        felt["effect_variance"] = "the intercept or effects"
    squares = posterior.run.sampler.regression.y.size * np.median(draws["sigma2"])
    if model.sigma2_prior == binding.SIGMA2_PRIOR and 2 * model.sigma2_prior[1] > _PRIOR_SHARE / 5 * squares:
        felt["sigma2_prior"] = "sigma2"
    message = (
        f"At the scale of these data the default prior is not diffuse for {' and for '.join(felt.values())}, "
        f"and it shapes the result. Rescale the data to a size near one, or set {' and '.join(felt)}."
    )
    return [(message, PriorWarning)] * bool(felt)


def _rho_doubts(posterior: "Posterior") -> list[Doubt]:
    if "rho" not in posterior.draws or not posterior.converged:
        return []
    rho, estimated = posterior.draws["rho"], posterior.run.sampler.space is not None
    for end in posterior.model.rho_range:
        if abs(end) != 1 and abs(rho.mean() - end) < _EDGE * rho.std():
            message = f"rho presses on the end of its range at {end:g}. Consider a wider rho_range."
            unknown = " Without spatial dependence the data say little about W." * (end == 0 and estimated)
            return [(message + unknown, BoundWarning)]
    return []


def doubts(posterior: "Posterior") -> list[Doubt]:
    """Everything that a user is warned of."""
    found: list[Doubt] = []
    if faults := posterior.faults():
        message = (
            f"The chains disagree or are too short, so do not rely on this posterior: {'; '.join(faults)}. "
            "Run on with `post = post.extend()`, or sample again with more `temperatures` and a longer "
            "`warmup`."
        )
        found.append((message, ConvergenceWarning))
    return found + _prior_doubts(posterior) + _rho_doubts(posterior)


def _cell(value: float, digits: int) -> str:
    return "" if np.isnan(value) else f"{value:.{digits}f}"


def summarize(posterior: "Posterior", level: float) -> Summary:
    model, run, pairs = posterior.model, posterior.run, posterior.agreement()
    times, estimated = posterior.panel.times[model.time_lag :], run.sampler.space is not None
    details = {
        "Form": binding.FORMS[model.form] + f", W y[t-{model.time_lag}]" * bool(model.time_lag),
        "W": "known",
        "Intercept": model.intercept,
        "Dates": f"{quote(times[0])} to {quote(times[-1])}",
        "Sample": f"{len(posterior.panel.units)} units, {len(times)} dates",
    }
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
        details["Prior neighbours"] = f"{posterior.prior_neighbours:.{1 if model.symmetric else 2}f} a unit"
        notes.append("neighbours is the mean number of neighbours of a unit.")
    if run.sampler.temperatures > 1:
        statistics |= {
            "Temperatures": str(run.sampler.temperatures),
            "Round trips": str(posterior.round_trips),
        }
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
        for name, row in posterior.table(level).iterrows()
    ]
    notes += [f"Warning: {message}" for message, _ in doubts(posterior)]
    return Summary(
        "Bayesian estimation of W" if estimated else "Bayesian spatial regression",
        details,
        statistics,
        header,
        rows,
        tuple(notes),
    )

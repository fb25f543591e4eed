"""The warnings after a run: chains that disagree, priors that shape the result, and bias in rho."""

from typing import Any

import numpy as np

from spatialjax.bayes.binding import SIGMA2_PRIOR, VARIANCE
from spatialjax.core.errors import BiasWarning, BoundWarning, ConvergenceWarning, PriorWarning, listing
from spatialjax.data.checks import holiday_problems
from spatialjax.estimation.problems import BIAS_THAT_MATTERS, Problem

# A normal prior is not diffuse if it supplies this share of a coefficient's precision, or if dropping it
# would move some parameter by this many posterior standard deviations.
_SHARE, _SHIFT = 0.25, 0.3
# The prior of sigma2 is not diffuse if it adds this share to the sum of squares.
_ADDED = 0.05
# rho is against an end of its range if its mean is within this many standard deviations of it. That distance
# is 1 for an exponential distribution, 1.32 for a half-normal and 1.73 for a uniform.
_EDGE = 1.25


def _felt(scaled: np.ndarray, watched: np.ndarray) -> bool:
    """Whether the prior of some coefficients affects the posterior.

    `scaled` holds their draws in prior standard deviations, and `watched` the standardised draws of all
    parameters. If the prior is raised to a power, the derivative of a posterior mean in that power is the
    parameter's covariance with the log prior.
    """
    scaled = scaled.reshape(watched.shape[1], -1)
    penalty = np.sum(scaled**2, axis=1) / 2
    shifts = watched @ (penalty - penalty.mean()) / len(penalty)
    return bool((scaled.var(axis=0) > _SHARE).any() or (np.abs(shifts) > _SHIFT).any())


def _effects(posterior: Any) -> np.ndarray | None:
    """The effects, with a common level shared between units and dates as their prior would share it."""
    mu, tau = (posterior.draws.get(name) for name in ("intercept", "time_effects"))
    if mu is None or tau is None:
        return tau if mu is None else mu
    moved = mu.mean(axis=2, keepdims=True) * mu.shape[2] / (mu.shape[2] + tau.shape[2])
    return np.concatenate([mu - moved, tau + moved], axis=2)


def _prior_problems(posterior: Any) -> list[Problem]:
    model, regression, felt = posterior.model, posterior.run.sampler.regression, {}
    rows = np.stack([draws.ravel() for draws in posterior.series().values()])
    watched = (rows - rows.mean(axis=1, keepdims=True)) / np.maximum(rows.std(axis=1, keepdims=True), 1e-300)
    slopes = zip(posterior._slope_names, rows, regression.slope_mean, regression.slope_variance, strict=False)
    if names := [name for name, x, m, v in slopes if v == VARIANCE and _felt((x - m) / np.sqrt(v), watched)]:
        felt["slope_variance"] = f"the slope of {listing(names)}"
    effects = _effects(posterior)
    if (
        model.effect_variance == VARIANCE
        and effects is not None
        and _felt(effects / np.sqrt(VARIANCE), watched)
    ):
        felt["effect_variance"] = "the intercept or effects"
    squares = regression.y.size * np.median(posterior.draws["sigma2"])
    if model.sigma2_prior == SIGMA2_PRIOR and 2 * SIGMA2_PRIOR[1] > _ADDED * squares:
        felt["sigma2_prior"] = "sigma2"
    message = (
        f"At the scale of these data the default prior is not diffuse for {' and for '.join(felt.values())}, "
        "and it shapes the result. Centre and rescale the data to a size near one, or set "
        f"{' and '.join(felt)}."
    )
    return [(PriorWarning, message)] * bool(felt)


def _rho_problems(posterior: Any) -> list[Problem]:
    if "rho" not in posterior.draws or not posterior.converged:
        return []
    rho, sampler = posterior.draws["rho"], posterior.run.sampler
    spectrum = sampler.rho.spectrum
    radius = 1.0 if spectrum is None else np.sqrt(np.max(spectrum[0] ** 2 + spectrum[1]))
    for end in sampler.rho.support:
        if abs(rho.mean() - end) >= _EDGE * rho.std():
            continue
        if abs(end) * radius > 1 - 1e-9:
            message = (
                f"rho is close to the limit of stability at {end:.4g}, so the impacts are unreliable. Look "
                "for a trend or a common shock that the model lacks."
            )
        else:
            message = f"rho is close to the end of its range at {end:.4g}. Consider a wider rho_range."
            if end == 0 and sampler.space is not None:
                message += " Without spatial dependence the data say little about W."
        return [(BoundWarning, message)]
    return []


def _effect_problems(posterior: Any) -> list[Problem]:
    """Estimate the bias in rho from effects inside the spatial filter, and warn if it matters.

    The effects absorb some directions of y, but the determinant still counts the eigenvalues of W in them.
    """
    model = posterior.run.sampler.regression
    if (
        model.effects.corrected
        or model.error
        or not model.simultaneous
        or not model.effects.rank(*model.y.shape) > 1
    ):
        return []
    rho, dates, slope = posterior.draws["rho"], len(model.y), 0.0
    for chain in posterior.run.chains:
        W = np.asarray(chain.coldest.weights)
        G = np.linalg.solve(np.eye(len(W)) - float(chain.coldest.rho) * W, W)
        slope += model.effects.by_date * (dates - model.effects.by_unit) * G.sum() / len(
            W
        ) + model.effects.by_unit * np.trace(G)
    bias = -rho.var() * slope / len(posterior.run.chains)
    if not abs(bias) > BIAS_THAT_MATTERS * rho.std():
        return []
    links = ", and can hide true links" * (posterior.run.sampler.space is not None)
    message = (
        f"The {'time' if model.effects.by_date else 'unit'} effects bias rho by about {bias:+.2g} "
        f"({abs(bias) / rho.std():.1f} posterior standard deviations){links}. Build the model with "
        "correction=True."
    )
    return [(BiasWarning, message)]


def problems(posterior: Any) -> list[Problem]:
    """All warnings about a posterior, each as its category and its message."""
    found = holiday_problems(posterior.panel)
    if faults := posterior.faults():
        message = (
            f"The chains disagree or are too short, so do not rely on this posterior: {'; '.join(faults)}. "
            "Continue with `post = post.extend()`, or sample again with more `temperatures` and a longer "
            "`warmup`."
        )
        found.append((ConvergenceWarning, message))
    return found + _prior_problems(posterior) + _rho_problems(posterior) + _effect_problems(posterior)

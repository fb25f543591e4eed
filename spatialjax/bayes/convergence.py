"""Convergence diagnostics: R-hat, effective sample sizes, Geweke's test and agreement on the links."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from spatialjax.core.errors import listing

Draws = Float[np.ndarray, "chain draw"]
_FEWEST_DRAWS = 20


class Limits(NamedTuple):
    """The limits within which a run passes its checks.

    Attributes:
        r_hat: The largest R-hat.
        ess: The smallest effective sample size.
        correlation: The smallest correlation between two chains' probabilities of the links.
        difference: The largest difference between two chains on the probability of one link.
    """

    r_hat: float
    ess: float
    correlation: float
    difference: float


# A run that misses the first limits gets a warning. A run of automatic length stops when it meets the second.
TRUSTED = Limits(1.05, 100, 0.9, 0.5)
FINISHED = Limits(1.01, 400, 0.95, 0.2)
# Where all links are about equally likely, a correlation measures only noise.
_NEGLIGIBLE_DIFFERENCE = 0.1


def _scores(draws: Draws) -> Draws:
    """Normal scores of the ranks, with each chain split in two, as in Vehtari et al. (2021)."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    from scipy import stats

    return stats.norm.ppf((stats.rankdata(split).reshape(split.shape) - 0.375) / (split.size + 0.25))


def _effective_size(draws: Draws) -> float:
    from numpyro.diagnostics import effective_sample_size

    with np.errstate(divide="ignore", invalid="ignore"):
        size = float(effective_sample_size(draws))
    # Negative autocorrelation can make the estimated autocorrelation time tiny or negative.
    most = draws.size * max(np.log10(draws.size), 1)
    return size if 0 < size < most else most


def _geweke(chain: Float[np.ndarray, " draw"]) -> float:
    """Geweke's (1992) z for the first tenth against the last half."""
    parts = (chain[: len(chain) // 10], chain[len(chain) // 2 :])
    variance = sum(part.var(ddof=1) / _effective_size(part[None]) for part in parts if np.ptp(part) > 0)
    difference = parts[0].mean() - parts[1].mean()
    return (
        float(difference / np.sqrt(variance)) if variance else np.inf if parts[0][0] != parts[1][0] else 0.0
    )


def _of_one(draws: Draws) -> list[float]:
    from numpyro.diagnostics import gelman_rubin

    if draws.shape[1] < _FEWEST_DRAWS or np.ptp(draws) == 0:
        return [np.nan] * 4
    bulk, tails = _scores(draws), _scores(np.abs(draws - np.median(draws)))
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.fmax(gelman_rubin(bulk), gelman_rubin(tails))
    error = draws.std(ddof=1) / np.sqrt(_effective_size(draws))
    return [float(r_hat), _effective_size(bulk), error, max(map(_geweke, draws), key=abs)]


def table(series: Mapping[str, Draws]) -> pd.DataFrame:
    """The diagnostics of each series. They are NaN if it never changes or has under 20 draws per chain."""
    rows = [_of_one(draws) for draws in series.values()]
    return pd.DataFrame(
        rows, index=pd.Index(list(series), name="parameter"), columns=["r_hat", "ess", "mcse", "geweke"]
    )


def agreement(inclusions: Float[np.ndarray, "chain N N"], free: Bool[np.ndarray, "N N"]) -> pd.DataFrame:
    """For each pair of chains, how their inclusion probabilities of the free links compare."""
    values = inclusions[:, free]
    pairs = list(itertools.combinations(range(len(values)), 2)) if free.any() else []

    def compare(first: np.ndarray, second: np.ndarray) -> list[float]:
        varied = np.ptp(first) > 0 and np.ptp(second) > 0
        return [np.corrcoef(first, second)[0, 1] if varied else np.nan, np.abs(first - second).max()]

    index = pd.MultiIndex.from_tuples(pairs, names=["chain", "other"])
    rows = [compare(values[a], values[b]) for a, b in pairs]
    return pd.DataFrame(rows, index=index, columns=["correlation", "largest_difference"], dtype=float)


def faults(figures: pd.DataFrame, pairs: pd.DataFrame, limits: Limits) -> list[str]:
    """Describe each limit that a run misses."""
    found = []
    if figures["r_hat"].isna().all():
        found.append(f"there are fewer than {_FEWEST_DRAWS} draws per chain, too few to check")
    if len(high := figures["r_hat"][figures["r_hat"] > limits.r_hat]):
        found.append(f"R-hat is above {limits.r_hat} for {listing(high.index)} (up to {high.max():.3f})")
    if len(low := figures["ess"][figures["ess"] < limits.ess]):
        found.append(
            f"the effective sample size is below {limits.ess} for {listing(low.index)} "
            f"(down to {low.min():.0f})"
        )
    apart = pairs[pairs["largest_difference"] > _NEGLIGIBLE_DIFFERENCE]
    if (least := apart["correlation"].min()) < limits.correlation:
        found.append(f"the inclusion probabilities of two chains are correlated at only {least:.2f}")
    if (most := apart["largest_difference"].max()) > limits.difference:
        found.append(f"two chains differ by {most:.2f} on the probability of a link")
    return found

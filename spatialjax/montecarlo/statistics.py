"""Statistics of a sample of replications, each with its Monte Carlo standard error."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

Sample: TypeAlias = Float[np.ndarray, " n"]


class Figure(NamedTuple):
    value: float
    error: float


UNKNOWN = Figure(np.nan, np.nan)


def mean(sample: Sample) -> Figure:
    count = len(sample)
    if not count:
        return UNKNOWN
    return Figure(sample.mean(), sample.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan)


def median(sample: Sample) -> Figure:
    """The error is the exact bootstrap one of Maritz and Jarrett (1978), which needs no density."""
    from scipy.special import betainc

    count = len(sample)
    if count < 2:
        return mean(sample)
    ordered = np.sort(sample) - np.median(sample)
    weights = np.diff(betainc((count + 1) / 2, (count + 1) / 2, np.arange(count + 1) / count))
    return Figure(float(np.median(sample)), np.sqrt(weights @ (ordered - weights @ ordered) ** 2))


def _root(square: Figure) -> Figure:
    root = np.sqrt(square.value)
    return Figure(root, square.error / (2 * root) if root else square.error)


def sd(sample: Sample) -> Figure:
    """The error uses the sample's fourth moment, since estimates are often far from normal."""
    count = len(sample)
    if count < 2:
        return UNKNOWN
    variance, fourth = sample.var(ddof=1), np.mean((sample - sample.mean()) ** 4)
    # A tiny sample understates the fourth moment, so the standard error under normality is a lower limit.
    spread = max(fourth - variance**2 * (count - 3) / (count - 1), 2 * variance**2 * (count < 30), 0.0)
    return _root(Figure(variance, np.sqrt(spread / count)))


def mse(errors: Sample) -> Figure:
    return mean(errors**2)


def rmse(errors: Sample) -> Figure:
    return _root(mse(errors))


def share(hits: np.ndarray) -> Figure:
    """A proportion, with its binomial error."""
    count = len(hits)
    return Figure(hits.mean(), np.sqrt(hits.mean() * (1 - hits.mean()) / count)) if count else UNKNOWN


OF_VALUES: dict[str, Callable[[Sample], Figure]] = {"mean": mean, "median": median, "sd": sd}
OF_ERRORS: dict[str, Callable[[Sample], Figure]] = {"bias": mean, "rmse": rmse, "mse": mse}

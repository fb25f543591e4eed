"""Priors on which units are neighbours. They combine with `*`."""

import abc
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from spatialjax.core.arrays import as_float, frozen
from spatialjax.core.checks import whole_number
from spatialjax.core.errors import InputError
from spatialjax.data.labelled import Labelled
from spatialjax.data.matrices import read_matrix, refuse_entries
from spatialjax.data.weights import Weights


class Terms(NamedTuple):
    """A row's log prior is the sum of `log_odds` over its links, plus `log_count` at their number."""

    log_odds: Float[np.ndarray, "N N"]
    required: Bool[np.ndarray, "N N"]
    forbidden: Bool[np.ndarray, "N N"]
    log_count: Float[np.ndarray, " N"]


def _on_counts(log_count: Float[np.ndarray, " N"]) -> Terms:
    size = len(log_count)
    return Terms(np.zeros((size, size)), np.zeros((size, size), bool), np.eye(size, dtype=bool), log_count)


class LinkPrior(abc.ABC):
    """A prior on the binary matrix of links. The product of two priors multiplies their weights."""

    @abc.abstractmethod
    def terms(self, units: pd.Index) -> Terms:
        """The prior for these units, in their order."""

    def refuse_asymmetry(self) -> None:
        """Refuse a prior that treats the two directions of a link differently."""
        return None

    def __mul__(self, other: "LinkPrior") -> "LinkPrior":
        return Product(self, other) if isinstance(other, LinkPrior) else NotImplemented


class Bernoulli(LinkPrior):
    """A prior under which the links are independent, each with a given probability.

        P(j is a neighbour of i) = probability[i, j]

    Multiply it by another prior, as in `Bernoulli(0.2) * NeighbourCount(minimum=1)`, to combine the two.

    Args:
        probability: One number for all links, or a matrix (N, N) with a zero diagonal. 0 forbids a link and 1
            forces it. A frame or a libpysal object is matched to the panel by label.

    Examples:
        >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
        >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
        >>> panel = sj.Panel.from_arrays(y, x[..., None])
        >>> post = sj.BayesianWeights(sj.Bernoulli(0.2), temperatures=2).sample(panel, draws=200)
        >>> round(post.prior_neighbours[0], 2)  # Each unit has two possible neighbours.
        0.4

    References:
        Krisztin and Piribauer (2022).
    """

    def __init__(self, probability: Any = 0.5) -> None:
        self.units: pd.Index | None = None
        if np.isscalar(probability) or getattr(probability, "shape", None) == ():
            self.probability: Any = float(as_float(probability, "The prior probability"))
            if not 0 <= self.probability <= 1:
                raise InputError(f"The prior probability of a link must lie in [0, 1], not {probability}.")
            return
        if isinstance(probability, Weights):
            raise InputError(
                "Bernoulli takes probabilities, not Weights. For a known W pass prior=weights. To favour its "
                "links, pass a frame such as 0.1 + 0.7 * (weights.to_frame() > 0), with a zero diagonal."
            )
        matrix, self.units = read_matrix(probability, "the prior probabilities")
        refuse_entries(
            ~((matrix >= 0) & (matrix <= 1)),
            matrix,
            self.units,
            "A prior probability is missing or outside [0, 1]",
            "Give each link a probability.",
        )
        refuse_entries(
            np.diag(np.diag(matrix) != 0),
            matrix,
            self.units,
            "The prior has mass on the diagonal",
            "No unit is its own neighbour, so set the diagonal to 0.",
        )
        self.probability = frozen(matrix)

    def refuse_asymmetry(self) -> None:
        if self.units is not None:
            matrix = self.probability
            fixed = (matrix == 0) | (matrix == 1)
            refuse_entries(
                np.abs(matrix - matrix.T) > np.where(fixed | fixed.T, 0, 1e-12),
                matrix,
                self.units,
                "With symmetric=True the prior must be symmetric, but one direction differs from the other",
                "Make both directions equal, or pass symmetric=False.",
            )

    def terms(self, units: pd.Index) -> Terms:
        if self.units is None:
            matrix = self.probability * (1 - np.eye(len(units)))
        else:
            matrix = Labelled(self.probability, self.units, "the prior probabilities").on(units)
        inside = np.where((matrix > 0) & (matrix < 1), matrix, 0.5)
        odds = np.log(inside) - np.log1p(-inside)
        return Terms(odds, matrix == 1, matrix == 0, np.zeros(len(units)))

    def __repr__(self) -> str:
        return f"Bernoulli({self.probability:g})" if self.units is None else "Bernoulli(matrix)"


class BetaBinomial(LinkPrior):
    """The sparsity prior, under which a unit's number of neighbours is beta-binomial.

    The links of a unit share an unknown probability p:

        links[i, j] | p[i] ~ Bernoulli(p[i]),    p[i] ~ Beta(1, b),    b = (N - 1 - expected) / expected

    Args:
        expected: The prior mean of a unit's number of neighbours, below N - 1. By default b is 1, so that
            every number of neighbours is equally likely. With symmetric links the actual prior mean differs
            from `expected`, and the summary shows it.

    Examples:
        >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
        >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
        >>> panel = sj.Panel.from_arrays(y, x[..., None])
        >>> post = sj.BayesianWeights(sj.BetaBinomial(0.5), temperatures=2).sample(panel, draws=200)
        >>> round(post.prior_neighbours[0], 2)
        0.5

    References:
        Krisztin and Piribauer (2022), equation 8.
    """

    def __init__(self, expected: float | None = None) -> None:
        if expected is not None:
            value = as_float(expected, "`expected`")
            if value.ndim or not 0 < value < np.inf:
                raise InputError(f"`expected` must be one positive number of neighbours, not {expected!r}.")
        self.expected = None if expected is None else float(expected)

    def terms(self, units: pd.Index) -> Terms:
        others = len(units) - 1
        expected = others / 2 if self.expected is None else self.expected
        if expected >= others:
            raise InputError(
                f"expected={expected:g} neighbours is too many: each unit has {others} others. Choose fewer."
            )
        counts = np.arange(len(units))
        from scipy.special import gammaln

        return _on_counts(gammaln(1 + counts) + gammaln((others - expected) / expected + others - counts))

    def __repr__(self) -> str:
        return "BetaBinomial()" if self.expected is None else f"BetaBinomial(expected={self.expected:g})"


class NeighbourCount(LinkPrior):
    """A prior on each unit's number of neighbours, or limits on that number.

    Limits alone make all remaining graphs equally likely, which favours the numbers that many graphs have.
    For equally likely numbers within the limits, multiply by `BetaBinomial()`.

    Args:
        weights: The probabilities of 0, 1, 2, ... neighbours, up to a constant. Numbers beyond the end of the
            list have probability zero. Given the number, all sets of neighbours are equally likely.
        minimum: The smallest number of neighbours that is allowed.
        maximum: The largest number that is allowed. By default there is no limit.

    Examples:
        >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
        >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
        >>> panel = sj.Panel.from_arrays(y, x[..., None])
        >>> post = sj.BayesianWeights(sj.NeighbourCount([2, 1, 1]), temperatures=2).sample(panel, draws=200)
        >>> round(post.prior_neighbours[0], 2)
        0.75
        >>> sj.BetaBinomial() * sj.NeighbourCount(minimum=1, maximum=5)
        BetaBinomial() * NeighbourCount(minimum=1, maximum=5)
    """

    def __init__(self, weights: Any = None, *, minimum: int = 0, maximum: int | None = None) -> None:
        self.minimum = whole_number("minimum", minimum, 0)
        self.maximum = None if maximum is None else whole_number("maximum", maximum, self.minimum)
        self.weights = None if weights is None else frozen(as_float(weights, "The weights"))
        if (given := self.weights) is not None and not (
            given.ndim == 1 and np.isfinite(given).all() and (given >= 0).all() and given.any()
        ):
            raise InputError(
                "Give the weights of 0, 1, 2, ... neighbours as a list of finite numbers, none negative and "
                "at least one positive. For limits alone, use minimum= and maximum=."
            )

    def terms(self, units: pd.Index) -> Terms:
        size = len(units)
        counts, log_count = np.arange(size), np.zeros(size)
        if self.weights is not None:
            if self.weights[size:].any():
                raise InputError(
                    f"The weights reach {np.flatnonzero(self.weights)[-1]} neighbours, but each unit has "
                    f"{size - 1} others. The first weight is that of 0 neighbours."
                )
            with np.errstate(divide="ignore"):
                log_count = np.log(np.pad(self.weights, (0, size))[:size])
            from scipy.special import gammaln

            log_count += gammaln(1 + counts) + gammaln(size - counts)
        most = size if self.maximum is None else self.maximum
        return _on_counts(np.where((counts >= self.minimum) & (counts <= most), log_count, -np.inf))

    def __repr__(self) -> str:
        parts = ["weights"] * (self.weights is not None) + [f"minimum={self.minimum}"] * (self.minimum > 0)
        parts += [f"maximum={self.maximum}"] * (self.maximum is not None)
        return f"NeighbourCount({', '.join(parts)})"


class Product(LinkPrior):
    """The product of two priors, which `first * second` builds."""

    def __init__(self, first: LinkPrior, second: LinkPrior) -> None:
        self.factors = (first, second)

    def refuse_asymmetry(self) -> None:
        for factor in self.factors:
            factor.refuse_asymmetry()

    def terms(self, units: pd.Index) -> Terms:
        # On Boolean arrays, + is "or".
        return Terms(*map(np.add, *(factor.terms(units) for factor in self.factors)))

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.factors))

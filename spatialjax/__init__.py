"""Panels whose spatial or network dependence moves over time, in JAX."""

from spatialjax.bayes.link_step import LinkStep
from spatialjax.bayes.links.priors import Bernoulli, BetaBinomial, NeighbourCount
from spatialjax.bayes.model import BayesianWeights
from spatialjax.core.errors import (
    BoundWarning,
    ConvergenceWarning,
    DateOrderWarning,
    IdentificationWarning,
    InferenceWarning,
    InputError,
    InvertibilityWarning,
    IslandWarning,
    PointMassWarning,
    PrecisionError,
    PriorWarning,
    SpatialJaxWarning,
)
from spatialjax.core.parameters import Interval, Positive, Real
from spatialjax.core.status import Code
from spatialjax.data import examples
from spatialjax.data.distances import Distances
from spatialjax.data.panel import Panel
from spatialjax.data.weights import Weights
from spatialjax.results.comparison import compare
from spatialjax.score.custom.laws import Normal, StudentT
from spatialjax.score.custom.model import ScoreModel
from spatialjax.score.decay.kernel import LogDecay
from spatialjax.score.decay.model import DistanceDecay
from spatialjax.score.spatial.latent import LatentSpatial
from spatialjax.score.spatial.model import SpatialScore

__version__ = "0.1.0"

__all__ = [
    "BayesianWeights",
    "Bernoulli",
    "BetaBinomial",
    "BoundWarning",
    "Code",
    "ConvergenceWarning",
    "DateOrderWarning",
    "DistanceDecay",
    "Distances",
    "IdentificationWarning",
    "InferenceWarning",
    "InputError",
    "Interval",
    "InvertibilityWarning",
    "IslandWarning",
    "LatentSpatial",
    "LinkStep",
    "LogDecay",
    "NeighbourCount",
    "Normal",
    "Panel",
    "PointMassWarning",
    "Positive",
    "PrecisionError",
    "PriorWarning",
    "Real",
    "ScoreModel",
    "SpatialJaxWarning",
    "SpatialScore",
    "StudentT",
    "Weights",
    "compare",
    "examples",
]

"""Panels whose spatial or network dependence moves over time, in JAX."""

from spatialjax.bayes.link_step import LinkStep
from spatialjax.bayes.links.priors import Bernoulli, BetaBinomial, NeighbourCount
from spatialjax.bayes.model import BayesianWeights
from spatialjax.bayes.posterior import Posterior
from spatialjax.core.errors import (
    BiasWarning,
    BoundWarning,
    CollapseWarning,
    ConvergenceWarning,
    DateOrderWarning,
    IdentificationWarning,
    InferenceWarning,
    InputError,
    InvertibilityWarning,
    IslandWarning,
    MatchingWarning,
    OutlierWarning,
    PointMassWarning,
    PrecisionError,
    PriorWarning,
    ReadWarning,
    ReplicationWarning,
    ScaleWarning,
    SpatialJaxWarning,
    SpeedWarning,
    StabilityWarning,
    StoreWarning,
)
from spatialjax.core.filtered import Filtered
from spatialjax.core.status import Code, FilterStatus, Status
from spatialjax.correlation.evaluation import CovarianceEvaluation
from spatialjax.correlation.model import SpatialDCC
from spatialjax.correlation.portfolios import PortfolioComparison, compare_portfolios
from spatialjax.correlation.result import CovarianceForecast, DCCFit
from spatialjax.correlation.risk import ValueAtRisk
from spatialjax.correlation.spatial_test import SpatialTest
from spatialjax.data import examples
from spatialjax.data.distances import Distances
from spatialjax.data.mixture import Mixture
from spatialjax.data.panel import Panel
from spatialjax.data.transforms import common_dates
from spatialjax.data.weights import Weights
from spatialjax.estimation.parameters import Interval, Positive, Real
from spatialjax.io.reading.matrices import read_distances, read_weights
from spatialjax.io.reading.panels import read_panel
from spatialjax.montecarlo.experiment import Experiment
from spatialjax.montecarlo.replication import replicate
from spatialjax.montecarlo.study import Study
from spatialjax.network.connectedness import Connectedness
from spatialjax.network.filters.ensemble import EnsembleKalman
from spatialjax.network.filters.gaussian import ExtendedKalman, Kalman
from spatialjax.network.filters.laplace import Laplace
from spatialjax.network.filters.method import Estimates
from spatialjax.network.filters.particles import ParticleFilter
from spatialjax.network.filters.space import StateSpace
from spatialjax.network.filters.vsmc import VSMC
from spatialjax.network.model import DynamicNetwork
from spatialjax.network.result import NetworkFit
from spatialjax.network.var_comparison import ForecastComparison, compare_with_var
from spatialjax.results.bands import Bands
from spatialjax.results.comparison import Comparison, compare
from spatialjax.results.fit import Fit
from spatialjax.results.forecast import Evaluation, Forecast
from spatialjax.results.link_maps import plot_links
from spatialjax.results.maps import plot_map
from spatialjax.results.shading import shade
from spatialjax.results.summary import Summary
from spatialjax.results.wald import WaldTest
from spatialjax.saved import load
from spatialjax.score.analysis.constancy import ConstancyTest
from spatialjax.score.custom.distributions import Distribution, Normal, StudentT
from spatialjax.score.custom.model import ScoreModel
from spatialjax.score.dated_weights import WeightMatrix
from spatialjax.score.decay.kernel import LogDecay
from spatialjax.score.decay.model import DistanceDecay
from spatialjax.score.decay.result import DecayFit
from spatialjax.score.panels.specification import specification_tests
from spatialjax.score.result import ScoreFit
from spatialjax.score.spatial.latent import LatentSpatial
from spatialjax.score.spatial.latent_result import LatentFit
from spatialjax.score.spatial.model import SpatialScore
from spatialjax.score.spatial.result import SpatialFit
from spatialjax.volatility.model import GJRGarch
from spatialjax.volatility.result import GarchFit, VarianceForecast

__version__ = "0.1.0"

__all__ = [
    "VSMC",
    "Bands",
    "BayesianWeights",
    "Bernoulli",
    "BetaBinomial",
    "BiasWarning",
    "BoundWarning",
    "Code",
    "CollapseWarning",
    "Comparison",
    "Connectedness",
    "ConstancyTest",
    "ConvergenceWarning",
    "CovarianceEvaluation",
    "CovarianceForecast",
    "DCCFit",
    "DateOrderWarning",
    "DecayFit",
    "DistanceDecay",
    "Distances",
    "Distribution",
    "DynamicNetwork",
    "EnsembleKalman",
    "Estimates",
    "Evaluation",
    "Experiment",
    "ExtendedKalman",
    "FilterStatus",
    "Filtered",
    "Fit",
    "Forecast",
    "ForecastComparison",
    "GJRGarch",
    "GarchFit",
    "IdentificationWarning",
    "InferenceWarning",
    "InputError",
    "Interval",
    "InvertibilityWarning",
    "IslandWarning",
    "Kalman",
    "Laplace",
    "LatentFit",
    "LatentSpatial",
    "LinkStep",
    "LogDecay",
    "MatchingWarning",
    "Mixture",
    "NeighbourCount",
    "NetworkFit",
    "Normal",
    "OutlierWarning",
    "Panel",
    "ParticleFilter",
    "PointMassWarning",
    "PortfolioComparison",
    "Positive",
    "Posterior",
    "PrecisionError",
    "PriorWarning",
    "ReadWarning",
    "Real",
    "ReplicationWarning",
    "ScaleWarning",
    "ScoreFit",
    "ScoreModel",
    "SpatialDCC",
    "SpatialFit",
    "SpatialJaxWarning",
    "SpatialScore",
    "SpatialTest",
    "SpeedWarning",
    "StabilityWarning",
    "StateSpace",
    "Status",
    "StoreWarning",
    "StudentT",
    "Study",
    "Summary",
    "ValueAtRisk",
    "VarianceForecast",
    "WaldTest",
    "WeightMatrix",
    "Weights",
    "common_dates",
    "compare",
    "compare_portfolios",
    "compare_with_var",
    "examples",
    "load",
    "plot_links",
    "plot_map",
    "read_distances",
    "read_panel",
    "read_weights",
    "replicate",
    "shade",
    "specification_tests",
]

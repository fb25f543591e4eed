"""`load`, and the class behind each kind of object in the schema of saved results."""

import os
from typing import Any

import jax
import numpy as np

from spatialjax.bayes import records, regression, running, sampler, tempering
from spatialjax.bayes.links import priors
from spatialjax.bayes.model import BayesianWeights
from spatialjax.bayes.posterior import Posterior
from spatialjax.core.errors import InputError
from spatialjax.core.files import user_path
from spatialjax.core.layout import Layout
from spatialjax.core.sparse import SparseMatrix
from spatialjax.core.status import Status
from spatialjax.correlation.evaluation import CovarianceEvaluation
from spatialjax.correlation.model import SpatialDCC
from spatialjax.correlation.portfolios import PortfolioComparison
from spatialjax.correlation.result import CovarianceForecast, DCCFit
from spatialjax.correlation.risk import ValueAtRisk
from spatialjax.correlation.spatial_test import SpatialTest
from spatialjax.data.distances import Distances
from spatialjax.data.labelled import Labelled
from spatialjax.data.labels import Axes
from spatialjax.data.matching import collected_matches
from spatialjax.data.mixture import Mixture
from spatialjax.data.panel import Panel
from spatialjax.data.weights import Weights
from spatialjax.estimation.covariance import Clusters
from spatialjax.estimation.inference import Concentrated, Derived, Inference, LinkScale
from spatialjax.estimation.space import Request
from spatialjax.io.saving import archive
from spatialjax.io.saving.schema import FIELDS
from spatialjax.io.saving.tree import CODE, KINDS, Code, Kind
from spatialjax.montecarlo.study import Study
from spatialjax.network.connectedness import Connectedness
from spatialjax.network.filters import ascent, ensemble, gaussian, laplace, particles, vsmc
from spatialjax.network.model import DynamicNetwork
from spatialjax.network.result import NetworkFit
from spatialjax.network.structure import Structure
from spatialjax.network.var_comparison import ForecastComparison
from spatialjax.results.bands import Bands
from spatialjax.results.comparison import Comparison
from spatialjax.results.forecast import Evaluation, Forecast
from spatialjax.results.wald import WaldTest
from spatialjax.score.analysis.constancy import ConstancyTest
from spatialjax.score.custom.model import ScoreModel
from spatialjax.score.custom.specification import Specification
from spatialjax.score.decay.kernel import Decay
from spatialjax.score.decay.model import DistanceDecay
from spatialjax.score.decay.result import DecayFit
from spatialjax.score.recursions import Recursion
from spatialjax.score.regression import Regression
from spatialjax.score.result import ScoreFit
from spatialjax.score.spatial.latent import LatentSpatial
from spatialjax.score.spatial.latent_result import LatentFit
from spatialjax.score.spatial.model import SpatialScore
from spatialjax.score.spatial.result import SpatialFit
from spatialjax.volatility.marginals import Volatility
from spatialjax.volatility.model import GJRGarch
from spatialjax.volatility.result import GarchFit, VarianceForecast

_PLAIN: dict[str, type[Any]] = {
    "panel": Panel,
    "axes": Axes,
    "sparse matrix": SparseMatrix,
    "labelled matrix": Labelled,
    "status": Status,
    "link scale": LinkScale,
    "clusters": Clusters,
    "concentrated estimates": Concentrated,
    "Wald test": WaldTest,
    "derived row": Derived,
    "bands": Bands,
    "forecast": Forecast,
    "evaluation": Evaluation,
    "comparison": Comparison,
    "score model": ScoreModel,
    "spatial score model": SpatialScore,
    "latent model": LatentSpatial,
    "distance-decay model": DistanceDecay,
    "decay": Decay,
    "recursion": Recursion,
    "regression options": Regression,
    "search request": Request,
    "score fit": ScoreFit,
    "spatial fit": SpatialFit,
    "latent fit": LatentFit,
    "decay fit": DecayFit,
    "constancy test": ConstancyTest,
    "network model": DynamicNetwork,
    "network structure": Structure,
    "Kalman": gaussian.Kalman,
    "extended Kalman": gaussian.ExtendedKalman,
    "ensemble Kalman": ensemble.EnsembleKalman,
    "Laplace": laplace.Laplace,
    "particle filter": particles.ParticleFilter,
    "VSMC": vsmc.VSMC,
    "proposal": vsmc.Proposal,
    "schedule": ascent.Schedule,
    "network fit": NetworkFit,
    "connectedness": Connectedness,
    "Bayesian model": BayesianWeights,
    "Bernoulli prior": priors.Bernoulli,
    "beta-binomial prior": priors.BetaBinomial,
    "neighbour-count prior": priors.NeighbourCount,
    "product prior": priors.Product,
    "chain": sampler.Chain,
    "replica": regression.Replica,
    "ladder": tempering.Ladder,
    "tally": records.Tally,
    "GARCH model": GJRGarch,
    "volatility model": Volatility,
    "GARCH fit": GarchFit,
    "variance forecast": VarianceForecast,
    "DCC model": SpatialDCC,
    "DCC fit": DCCFit,
    "covariance forecast": CovarianceForecast,
    "covariance evaluation": CovarianceEvaluation,
    "value at risk": ValueAtRisk,
    "spatial test": SpatialTest,
    "portfolio comparison": PortfolioComparison,
}


def _posterior(fields: dict[str, Any]) -> Posterior:
    """The sampler follows from the model and the panel."""
    model, panel = fields.pop("model"), fields.pop("panel")
    return Posterior(model, panel, running.Run(model.prepare(panel), **fields))


def _corrected_scores(inference: Inference) -> dict[str, Any]:
    """The two-step scores are computed now, if no standard error has needed them yet."""
    return {"corrected": None if inference.corrected is None else inference.sandwich_scores}


def _inference(fields: dict[str, Any]) -> Inference:
    scores = fields["corrected"]
    fields["corrected"] = None if scores is None else scores.copy
    return Inference(**fields)


KINDS |= {name: Kind(one) for name, one in _PLAIN.items()}
for _name, _class in {"weights": Weights, "distances": Distances, "mixture": Mixture}.items():
    KINDS[_name] = Kind(_class, {field: f"_{field}" for field in FIELDS[_name]})
KINDS["forecast comparison"] = Kind(ForecastComparison, {"table": "_table"})
KINDS["layout"] = Kind(Layout, join=lambda fields: Layout(fields["shapes"]))
KINDS["posterior"] = Kind(Posterior, split=lambda posterior: posterior.run._asdict(), join=_posterior)
KINDS["inference"] = Kind(Inference, split=_corrected_scores, join=_inference)

CODE["density"] = Code(
    lambda part: isinstance(part, Specification), lambda model: model.spec, "your ScoreModel"
)
CODE["decay"] = Code(
    lambda part: isinstance(part, Decay) and not isinstance(part.decay, str),
    lambda model: model.kernel,
    "your DistanceDecay with its decay function",
)
CODE["optimizer"] = Code(
    lambda part: isinstance(part, ascent.Schedule) and part.optimizer is not None,
    lambda model: model.method.schedule,
    "your DynamicNetwork with its optimizer",
)


def _verify(parts: list[Any]) -> None:
    """Check that the user's functions reproduce the saved log-likelihood."""
    own = {
        id(code): fit
        for fit in parts
        if isinstance(fit, ScoreFit)
        for code in vars(fit.model).values()
        if any(one.holds(code) for one in CODE.values())
    }
    for fit in own.values():
        try:
            value = float(fit.model._without_tables().loglik(fit.params, fit.panel))
        except (InputError, KeyError) as error:
            raise InputError(f"model= is not the model of this result: {error}") from None
        if not np.isclose(value, saved := fit.log_scores.sum(), rtol=1e-7, atol=1e-5):
            raise InputError(
                "model= is not the model of this result: at the estimates its log-likelihood is "
                f"{value:.4f}, and the saved one {saved:.4f}. Pass the model as it was when it was fitted."
            )


def load(path: str | os.PathLike[str], model: Any = None) -> Any:
    """Read a result that `save` wrote, or the folder of a study. No code in the file is run.

    Args:
        path: The file, the folder of a study, or the output folder of `spatialjax fit`.
        model: The model, if it holds functions of yours: a `ScoreModel`, a decay function or an optimiser.
            For a result with several such models, a list.

    Returns:
        The result, of the class that was saved, or a `Study` for a study's folder.

    Examples:
        >>> import tempfile
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = fit.save(f"{folder}/fit.sjx")
        ...     sj.load(f"{folder}/fit.sjx").loglik == fit.loglik
        True
    """
    if isinstance(path, str | os.PathLike) and user_path(path).is_dir():
        # The folder of `spatialjax fit`, or else a study's.
        inside = user_path(path) / "result.sjx"
        return load(inside, model) if inside.is_file() else Study.open(path)
    given = [] if model is None else model if isinstance(model, list | tuple) else [model]
    own = {id(part): one for one in given for code in CODE.values() if (part := code.within(one)) is not None}
    models = list(own.values()) or list(given)
    # Any warning about the matching of units is already in the result's notes.
    with jax.enable_x64(True), collected_matches():
        result, decoder = archive.read(path, models)
        _verify(decoder.objects)
    return result

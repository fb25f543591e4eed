"""Build a `Sampler` from a model and a panel: match labels, check the data and choose the defaults."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spatialjax.bayes import options
from spatialjax.bayes.effects import Effects
from spatialjax.bayes.links.space import Space, build_space, identified
from spatialjax.bayes.regression import Regression
from spatialjax.bayes.rho import RhoStep
from spatialjax.bayes.sampler import Chain, Sampler
from spatialjax.core.arrays import is_traced
from spatialjax.core.errors import InputError
from spatialjax.core.logdet import split_eigenvalues
from spatialjax.data.checks import refuse_collinear
from spatialjax.data.matching import Matches, collected_matches
from spatialjax.data.panel import Panel, require_complete, require_panel
from spatialjax.data.weights import Weights

FORMS = {
    "lag": "spatial lag",
    "durbin": "spatial Durbin",
    "error": "spatial error",
    "durbin_error": "spatial Durbin error",
    "slx": "spatially lagged regressors",
}
VARIANCE = 100.0
SIGMA2_PRIOR = (0.01, 0.01)
_TEMPERATURES = 12
# With more units, 12 temperatures are too far apart for neighbouring replicas to swap.
_MOST_TEMPERED = 100
# The tempered likelihood of the hottest replica is as informative as this many dates.
_HOTTEST_DATES = 5
# The limit on a run of automatic length: links scored in an iteration, times the thinning interval.
_MOST_WORK = 1.5e6


def _lagged_columns(model: Any, panel: Panel) -> tuple[int, ...]:
    if model.form in ("lag", "error"):
        return ()
    if model.lagged is None:
        columns = tuple(k for k, common in enumerate(panel.axes.common) if model.lags_common or not common)
    else:
        columns = tuple(sorted(map(panel.names.index, options.names("regressor", model.lagged, panel.names))))
    if not columns:
        raise InputError(
            f'The form "{model.form}" needs a regressor to lag, one that differs between units. Add one, or '
            'use the form "lag" or "error".'
        )
    return columns


def slope_names(panel: Panel, lagged_columns: tuple[int, ...]) -> list[str]:
    return [*panel.names, *(f"W {panel.names[k]}" for k in lagged_columns)]


def _regression(model: Any, panel: Panel) -> Regression:
    require_complete(
        panel, "BayesianWeights needs a complete panel: fill the gap, or drop that date or unit."
    )
    if (lag := model.time_lag) >= len(panel.times):
        raise InputError(f"time_lag={lag} leaves none of the {len(panel.times)} dates. Use a shorter lag.")
    used, columns = panel[lag:], _lagged_columns(model, panel)
    # The error forms already have their effects outside the spatial filter. With "slx" or a time lag there is
    # no simultaneous W y, and so no bias to correct.
    corrected = (
        model.correction and model.form in ("lag", "durbin") and not lag and model.intercept != "common"
    )
    slopes, effects = (
        slope_names(panel, columns),
        Effects(np.float64(model.effect_variance), model.intercept, corrected),
    )
    if (count := len(slopes) + effects.rank(*used.y.shape)) >= used.y.size:
        raise InputError(
            f"{used.y.size} observations are too few for {count} slopes and effects. Change `intercept`, or "
            "add dates."
        )
    if not is_traced(used.X):
        refuse_collinear(used.regressors(), model.intercept, None if is_traced(used.y) else used.y)
    return Regression(
        y=used.y,
        source=panel.y[: len(used.y)] if model.form in ("lag", "durbin") else None,
        X=used.X.transpose(2, 0, 1),
        slope_mean=options.by_slope("slope_mean", model.slope_mean, 0.0, slopes),
        slope_variance=options.by_slope("slope_variance", model.slope_variance, VARIANCE, slopes),
        sigma2_prior=np.array(model.sigma2_prior),
        effects=effects,
        lagged_columns=columns,
        error="error" in model.form,
        simultaneous=model.form != "slx" and not lag,
        standardised=model.normalize == "row" and not isinstance(model.prior, Weights),
    )


def unit_matches(model: Any, panel: Panel) -> Matches:
    """How the known W, or the prior's probabilities, are matched to the panel."""
    with collected_matches() as matches:
        (model.prior.aligned if isinstance(model.prior, Weights) else model.prior.terms)(panel.units)
    return matches


def _graphs(model: Any, panel: Panel) -> tuple[Space | None, Any]:
    """The space of graphs to sample and None, or None and W if the prior leaves no link free."""
    if isinstance(model.prior, Weights):
        if model.prior._count > 1:
            raise InputError(
                "BayesianWeights needs one W for all dates. For a W that changes, use SpatialScore."
            )
        return None, model.prior.aligned(panel.units).matrix
    standardise = model.normalize == "row"
    space = build_space(
        model.prior, panel.units, symmetric=model.symmetric, standardise=standardise, identify=model.identify
    )
    if space.free.any():
        return space, None
    links = space.starts[0]
    return None, links / (np.maximum(links.sum(axis=1, keepdims=True), 1) if standardise else 1.0)


def _rho_step(model: Any, regression: Regression, space: Space | None, known: Any) -> RhoStep:
    """Build the step for rho, with its range restricted to stable values.

    `size` is a bound on the spectral radius of a known W, or of the first binary graph. Otherwise it is zero.
    """
    (low, high), size, spectrum = model.rho_range, 0.0, None
    watch = space is not None and not space.standardise and regression.has_rho
    if space is not None and watch:
        size = space.starts[0].sum(axis=1).max()
    elif space is None and regression.has_rho:
        eigenvalues = np.linalg.eigvals(known)
        spectrum = split_eigenvalues(eigenvalues)
        size = known.sum(axis=1).max() if model.identify else np.abs(eigenvalues).max()
    if max(low, -high) * size >= 1:
        raise InputError(
            f"rho_range={model.rho_range} has no value that is sure to be stable for these weights. Let it "
            f"come nearer to zero than {1 / size:.3g}."
        )
    if not watch and size > 1e-12:
        low, high = max(low, -1 / size), min(high, 1 / size)
    shapes, span, support = map(np.array, (model.rho_prior, model.rho_range, (low, high)))
    bounded = watch and model.identify
    return RhoStep(shapes, span, support, spectrum, model.rho_step, regression.simultaneous, watch, bounded)


def bind(model: Any, panel: Panel) -> Sampler:
    require_panel(panel)
    space, known = _graphs(model, panel)
    regression = _regression(model, panel)
    dates, units = regression.y.shape
    temperatures = model.temperatures or (
        _TEMPERATURES if space is not None and units <= _MOST_TEMPERED else 1
    )
    return Sampler(
        regression=regression,
        space=space,
        known=known,
        rho=_rho_step(model, regression, space, known),
        hottest=np.float64(model.hottest or min(_HOTTEST_DATES / dates, 0.5)),
        sweeps=np.int64(model.sweeps or (2 if temperatures > 1 else 1)),
        temperatures=temperatures,
        moves=model.moves,
        anneal=model.anneal and space is not None,
    )


def refuse_unidentified(chains: Sequence[Chain]) -> None:
    """Refuse to sample if the warm-up has not brought every chain within the identification condition."""
    with jax.enable_x64(True):
        if not all(
            identified(jnp.asarray(weights)) for chain in chains for weights in chain.replicas.weights
        ):
            raise InputError(
                "The warm-up found no graph whose W squared has an uneven diagonal, as identify=True "
                "requires. That takes units that can be each other's neighbours. Relax the prior, or pass "
                "identify=False."
            )


def most_spacing(sampler: Sampler) -> int:
    """The largest thinning interval of a run of automatic length. It depends on sizes, not on the clock."""
    model, space = sampler.regression, sampler.space
    slow = space is not None and (space.identify or (model.error and bool(model.lagged_columns)))
    units = model.y.shape[1]
    work = sampler.temperatures * (
        sampler.sweeps * units**2 * (8 if slow else 1) + model.y.size * (1 + units / 100) / 2
    )
    return 2 ** int(np.clip(np.log2(_MOST_WORK / work), 0, 6))

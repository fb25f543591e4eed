"""The test that a dynamic parameter is constant, by parametric bootstrap."""

from dataclasses import dataclass
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Float

from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InputError
from spatialjax.data.panel import Panel
from spatialjax.io.saving.archive import Saved
from spatialjax.results.bootstrap import bootstrap_p_value, replicated_ratios
from spatialjax.score.analysis.implied import Implied


@dataclass(frozen=True, eq=False)
class ConstancyTest(Saved):
    """The result of `test_constancy`: a likelihood ratio and its bootstrap distribution.

    Attributes:
        statistic: Twice the increase in log-likelihood from making the parameter dynamic.
        statistics: The same ratio for each data set simulated from the constant model, (replications,).
        uncertified: The number of replications in which a fit did not converge. Each has an infinite ratio,
            and so counts against rejecting.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> fit.test_constancy(replications=1).p_value  # use 199 or more in practice
        0.5
    """

    name: str
    statistic: float
    statistics: Float[np.ndarray, " replications"]
    uncertified: int

    @property
    def p_value(self) -> float:
        """The share of ratios that are at least `statistic`, counting the data as one more replication."""
        return bootstrap_p_value(self.statistic, self.statistics)

    def __repr__(self) -> str:
        failures = f", {self.uncertified} not converged" if self.uncertified else ""
        return (
            f"Test of constant {self.name}: likelihood ratio {self.statistic:.3f}, bootstrap p = "
            f"{self.p_value:.4f} ({len(self.statistics)} replications{failures})"
        )


def bootstrap(fit: Implied, name: str | None, replications: int, seed: int) -> ConstancyTest:
    """See `ScoreFit.test_constancy`."""
    model, panel = fit.model, fit.panel[: fit.nobs]
    if not model.dynamic:
        raise InputError("This model is static. Fit the dynamic model, and test that.")
    model = model._during(fit.panel.times, slice(fit.nobs))
    name = model.dynamic[0] if name is None else choose("dynamic parameter", name, model.dynamic)
    replications, key = (
        whole_number("replications", replications, 1),
        jax.random.key(whole_number("seed", seed, 0)),
    )
    layout, lags = fit.inference.layout, model.recursion.lags
    if "Penalty" in fit.details or fit._system.has_own_update() or f"{name}_gain" not in layout.shapes:
        raise InputError(
            "The test cannot tell which values make the parameter constant under your own update, and "
            "takes no penalty. Simulate from the constant model, and compare the two fits with "
            "sj.replicate."
        )
    gain = layout.mask(f"{name}_gain")
    if not np.isnan(fit.request.fixed[gain]).all():
        raise InputError(f"{name}_gain is fixed in this fit, so there is nothing to test. Fit with it free.")
    # The data and the replications must be fitted in the same way, so we drop any start chosen for the data.
    free = fit.request._replace(start=np.full(len(gain), np.nan))
    # Where a zero gain does not remove the persistence from the model, fix it too: it is not identified.
    others = lags(name, "persistence") * (not fit._system.needs_gain(name))
    held = free._replace(
        fixed=np.where(layout.mask(*lags(name, "gain"), f"{name}_drivers", *others), 0.0, free.fixed)
    )

    def ratio(data: Panel) -> tuple[float, bool, Any]:
        prepared = model.prepare(data)
        null, moving = (model._solve(prepared, request, traced=False).solution for request in (held, free))
        converged = bool(null.status.converged and moving.status.converged)
        return max(2 * float(moving.status.loglik - null.status.loglik), 0.0), converged, null.params

    statistic, converged, null_params = ratio(panel)
    if not converged:
        raise InputError("The test needs the fits of both models to converge. Try more `starts` in the fit.")
    data = model.prepare(panel)
    null_params, X = model._system(data).completed(null_params), np.asarray((data.filled or panel).X)
    if fit._system.has_time_effects():
        null_params |= {"time_effects": cast(Any, fit).time_effects().fillna(0.0).to_numpy()[: fit.nobs]}

    def replicated(k: int) -> tuple[float, bool]:
        replica, _ = model.simulate(
            null_params, jax.random.fold_in(key, k), fit.nobs, X, times=panel.times, lags=fit.own_lags
        )
        y, x = (
            np.where(np.isnan(old), np.nan, new) for old, new in ((panel.y, replica.y), (panel.X, replica.X))
        )
        return ratio(Panel(y, x, panel.axes))[:2]

    statistics = replicated_ratios(replicated, replications)
    return ConstancyTest(name, statistic, statistics, int(np.isinf(statistics).sum()))

"""The likelihood ratio test that gamma is zero, which is a bound of its range."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from spatialjax.core.checks import whole_number
from spatialjax.core.errors import ConvergenceWarning, InputError, warn
from spatialjax.correlation import simulation
from spatialjax.correlation.likelihood import CorrelationLikelihood
from spatialjax.data.panel import Panel
from spatialjax.estimation.space import Request
from spatialjax.io.saving.archive import Saved
from spatialjax.results.bootstrap import TIE, bootstrap_p_value, replicated_ratios
from spatialjax.results.fit import Fit

_REPLICATIONS = 199


@dataclass(frozen=True, eq=False)
class SpatialTest(Saved):
    """The likelihood ratio test of no spatial effect, from `DCCFit.test_spatial`.

    Attributes:
        statistic: Twice the gain in log-likelihood from estimating gamma.
        statistics: The bootstrap statistics, (replications,), or None if no bootstrap was run.
        inflation: The sandwich variance of gamma divided by its variance from the Hessian, or None if the fit
            lacks either.

    Examples:
        >>> growth, _ = sj.examples.us_income()
        >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
        >>> test = sj.SpatialDCC("garch").fit(panel, fixed={"c": [0.95, 0.88, 0.95]}).test_spatial()
        >>> round(test.p_value, 2), round(test.robust_p_value, 2)
        (0.04, 0.06)
    """

    statistic: float
    statistics: Float[np.ndarray, " replications"] | None
    inflation: float | None = None

    def _p_value(self, statistic: float) -> float:
        if self.statistics is not None:
            return bootstrap_p_value(statistic, self.statistics)
        return math.erfc(math.sqrt(statistic / 2)) / 2 if statistic > TIE else 1.0

    @property
    def p_value(self) -> float:
        """The p-value, assuming that the model, its error distribution and the first step are correct."""
        return self._p_value(self.statistic)

    @property
    def robust_p_value(self) -> float | None:
        """The p-value of the statistic divided by `inflation`, which allows for a misspecified likelihood."""
        return None if self.inflation is None else self._p_value(self.statistic / self.inflation)

    def __repr__(self) -> str:
        source = (
            "mixture of zero and chi-squared(1)"
            if self.statistics is None
            else f"{len(self.statistics)} bootstrap replications"
        )
        robust = "" if self.inflation is None else f"; robust p = {self.robust_p_value:.4g}"
        return (
            f"Test of gamma = 0: likelihood ratio {self.statistic:.3f}, p = {self.p_value:.4g} "
            f"({source}){robust}"
        )


def _inflation(fit: Fit) -> float | None:
    if fit.covariance_kind != "sandwich":
        return None
    row = fit.inference.rows.index("gamma")
    robust, plain = (fit.inference.covariance(kind)[row, row] for kind in ("sandwich", "hessian"))
    return float(robust / plain) if np.isfinite(robust / plain) else None


def run(fit: Fit, request: Request, data: Any, replications: int | None, seed: int) -> SpatialTest:
    """See `DCCFit.test_spatial`."""
    model, key = fit.model, jax.random.key(whole_number("seed", seed, 0))
    replications = None if replications is None else whole_number("replications", replications, 1)
    layout, free = fit.inference.layout, np.isnan(request.fixed)
    if not (free & layout.mask("gamma")).any():
        raise InputError("There is no free gamma in this fit, so there is nothing to test.")

    if model.likelihood != "full":
        raise InputError(
            "A ratio of composite likelihoods has no known distribution. Use the z test of gamma in the "
            "summary, and halve its p-value."
        )

    # The data and the bootstrap samples must be fitted alike, so the user's starting values are dropped.
    request = request._replace(start=np.full(layout.size, np.nan))
    without = request._replace(fixed=np.where(layout.mask("gamma"), 0.0, request.fixed))
    without = CorrelationLikelihood(data.system).without_idle(without)

    def ratio(data: Any, known: float = -np.inf) -> tuple[float, bool, Any]:
        solved, status = (
            model._solve(data, without, traced=False),
            model._solve(data, request, traced=False).outcome,
        )
        null, restricted = solved.solution, solved.outcome
        gain = 2 * (max(float(status.loglik), known) - float(restricted.loglik))
        return max(gain, 0.0), bool(status.converged and restricted.converged), null

    statistic, converged, null = ratio(data, fit.loglik if fit.converged else -np.inf)
    if not converged:
        raise InputError("The test needs converged fits with and without gamma. Try a simpler model.")
    if (gap := statistic / 2 + float(null.status.loglik) - fit.loglik) > 0.01:
        message = (
            f"The test found a log-likelihood {gap:.2f} above this fit's, and uses it. Refit with another "
            "`start`."
        )
        warn(message, ConvergenceWarning)
    on_bound = any(np.any(hit) for hit in null.status.on_bound.values())
    if replications is None and not (free & layout.mask("bandwidth")).any() and not on_bound:
        return SpatialTest(statistic, None, _inflation(fit))
    panel, first = data.panel, np.asarray(data.variances)[0]
    system = dataclasses.replace(data.system, u=np.asarray(panel.y), innovations=None, observed=None)

    def replicated(k: int) -> tuple[float, bool]:
        y, _ = simulation.returns(
            system, null.params, data.marginals, panel.X, jax.random.fold_in(key, k), first
        )
        drawn = Panel(np.where(np.isnan(panel.y), np.nan, y), panel.X, panel.axes)
        return ratio(model._prepare(drawn, None, None))[:2]

    return SpatialTest(
        statistic, replicated_ratios(replicated, replications or _REPLICATIONS), _inflation(fit)
    )

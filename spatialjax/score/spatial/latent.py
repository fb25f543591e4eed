"""`LatentSpatial`: the state-space version of the spatial score model."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NoReturn

import equinox as eqx
import numpy as np

from spatialjax.core.arrays import numbers
from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import ConvergenceWarning, InputError
from spatialjax.core.status import Code
from spatialjax.data.mixture import Mixture
from spatialjax.data.panel import Panel
from spatialjax.data.weights import Weights
from spatialjax.estimation.model import Solved
from spatialjax.estimation.space import Request
from spatialjax.score.model import Prepared
from spatialjax.score.spatial import quadrature
from spatialjax.score.spatial.latent_result import LatentFit
from spatialjax.score.spatial.model import FORMS, SpatialScore
from spatialjax.score.spatial.system import SpatialSystem

_MOST_NODES = 1200


class LatentSpatial(SpatialScore):
    """A spatial panel model whose dependence rho follows a latent autoregression.

    This is the state-space counterpart of `SpatialScore`. The state has its own noise in place of the score.
    In the lag form,

        y[t] = rho[t] W y[t] + intercept + X[t] beta + e[t],    rho[t] = tanh(f[t]) / r
        f[t+1] = level + persistence * (f[t] - level) + sd * N(0, 1)

    The first state is drawn from the stationary distribution, and `params` has `rho_level`, `rho_sd` and
    `rho_persistence`. The likelihood is computed by quadrature on a grid of states. Unlike a score-driven
    path, the filtered `rho` uses the data up to and including its own date. `simulate` takes no `lags`.

    Args:
        weights: The `Weights`, constant or changing by date.
        form: "lag", "durbin", "error" or "durbin_error", as in `SpatialScore`.
        errors: "normal", or "t" for the multivariate t distribution with squared scale sigma2.
        intercept: "common" or "none", or fixed effects by "unit", "time" or "both".
        variance: "common", or "unit" for one sigma2 per unit.
        radius: The r in the link. The default is the largest spectral radius among the matrices.
        nodes: The number of points in the grid. `fit` doubles it while the grid is too coarse.
        span: How far the grid extends on each side of the level, in stationary standard deviations.
        lagged: The regressors that get a spatial lag in the Durbin forms, as in `SpatialScore`.
        correction: Whether to remove the bias that unit effects cause in sigma2 and in the coefficients of
            lags of y.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.LatentSpatial(weights, errors="t").fit(panel[-40:])
        >>> list(fit.params)[:3]
        ['rho_level', 'rho_sd', 'rho_persistence']

    References:
        Blasques, Koopman, Lucas and Schaumburg (2016), section 5.3.
    """

    nodes: int = eqx.field(static=True)
    span: float = eqx.field(static=True)

    _result_type = LatentFit
    _likelihood_type = quadrature.LatentLikelihood

    def __init__(
        self,
        weights: Weights,
        form: str = "lag",
        errors: str = "normal",
        *,
        intercept: str = "common",
        variance: str = "common",
        radius: float | None = None,
        nodes: int = 150,
        span: float = 7.0,
        lagged: Iterable[str] | str | None = None,
        correction: bool = False,
    ) -> None:
        if isinstance(weights, Mixture):
            raise InputError("The latent-state model takes one known W. SpatialScore takes a mixture.")
        form = choose("form", form, ("lag", "durbin", "error", "durbin_error"))
        super().__init__(
            weights,
            form,
            ("rho",),
            errors,
            intercept=intercept,
            variance=variance,
            radius=radius,
            lagged=lagged,
            correction=correction,
        )
        if self._is_dense():
            raise InputError(
                "With weights that change, the latent-state model removes unit effects only in the lag and "
                "Durbin forms, and beside time effects only if the rows of W have equal sums. Use "
                "SpatialScore."
            )
        self.nodes, self.span = whole_number("nodes", nodes, 5), numbers("span", span, ())

    def _complete_system(self, panel: Panel, arrays: Any) -> quadrature.LatentSystem:
        distribution = super()._complete_system(panel, arrays)
        fields = {
            field.name: getattr(distribution, field.name) for field in dataclasses.fields(SpatialSystem)
        }
        return quadrature.LatentSystem(**fields, nodes=self.nodes, span=self.span)

    def _can_cluster(self) -> bool:
        return False

    def _missing_remedy(self) -> str:
        return 'The latent-state model needs complete data; SpatialScore has missing="marginalize".'

    def _solve(self, data: Prepared, request: Request, traced: bool) -> Solved:
        """Maximise the likelihood. Outside `jit`, refine the grid until it is fine enough."""
        solved = super()._solve(data, request, traced)
        params = solved.solution.params
        if (
            traced
            or self._likelihood(data).at_estimates(params, None).filtered.status.code != Code.COARSE_GRID
        ):
            return solved
        if 2 * self.nodes > _MOST_NODES:
            message = f"A grid of {self.nodes} nodes is still too coarse. Fix a lower rho_persistence."
            return solved._replace(problems=((ConvergenceWarning, message),))
        finer = self._with(nodes=2 * self.nodes, span=1.1 * self.span)
        return finer._solve(
            data, request._replace(start=solved.solution.space.layout.flatten(params, np)), traced
        )

    if TYPE_CHECKING:

        def fit(self, *arguments: Any, **options: Any) -> LatentFit: ...  # type: ignore[override]

    def evaluate(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse a rolling evaluation, which this model does not have.

        The one-step log scores are in `filter(...).contributions`, and those of the sample in
        `fit.log_scores`.

        Args:
            *arguments: Ignored.
            **options: Ignored.

        Returns:
            Nothing. It always raises an `InputError`.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.LatentSpatial(weights, errors="t").fit(panel[-40:])
            >>> fit.log_scores.shape
            (40,)
        """
        raise InputError("The latent-state model has no rolling evaluation. Use filter(...).contributions.")

    def _describe(self) -> tuple[str, dict[str, str]]:
        details = super()._describe()[1] | {"Dynamic": f"rho; latent AR(1), {self.nodes} nodes"}
        return f"Latent-state {FORMS[self.form]}", details

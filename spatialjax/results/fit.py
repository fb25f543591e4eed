"""`Fit`: a labelled maximum likelihood result."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialjax.core.arrays import Params
from spatialjax.core.checks import choose
from spatialjax.core.errors import InferenceWarning, InputError, quote, warn
from spatialjax.core.status import Status
from spatialjax.data.panel import Panel
from spatialjax.estimation.covariance import CLUSTERED, hac_lags
from spatialjax.estimation.inference import Inference
from spatialjax.io.saving.archive import Saved
from spatialjax.results import plots
from spatialjax.results.summary import Summary, number
from spatialjax.results.wald import WaldTest, linear_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ERROR_NAMES = {
    "sandwich": "sandwich, by date",
    "hessian": "inverse Hessian",
    "opg": "outer product of scores",
    "hac": "Driscoll-Kraay",
    "unit": "clustered by unit",
    "two-way": "clustered by unit and date",
}
# A summary lists the intercepts of at most this many units.
_MOST_LISTED = 12


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Saved):
    """Estimates with their inference.

    The information criteria count T observations, unless the summary says otherwise.

    Attributes:
        model: The model, with its units in the panel's order.
        panel: The data.
        title: The model's name in summaries and plots.
        covariance_kind: The kind of covariance behind `std_errors`.
        status: The outcome of the search.
        loglik: The maximised log-likelihood.
        nparams: The number of parameters, less those fixed or normalised.
        paths: A series or frame on the panel's dates for each moving quantity.
        log_scores: The log density of each date, given those before.
        notes: The warnings that the fit gave.
    """

    model: Any
    panel: Panel
    title: str
    details: dict[str, str]
    remarks: tuple[str, ...]
    status: Status
    loglik: float
    nparams: int
    inference: Inference
    covariance_kind: str
    paths: dict[str, Any]
    log_scores: pd.Series
    notes: tuple[str, ...]

    def _by_name(self, vector: Any) -> Params:
        return {name: value.copy()[()] for name, value in self.inference.layout.unflatten(vector).items()}

    @property
    def _clustered(self) -> Inference:
        """`inference` with the scores by unit, for a model that has them."""
        return self.inference

    def _inference(self, covariance: str | None) -> tuple[Inference, str]:
        """What gives errors of this kind, and the kind, which is by default the fit's own."""
        if covariance is None or covariance == self.covariance_kind:
            return self.inference, self.covariance_kind
        inference = (
            self._clustered if self.model._checked_covariance(covariance) in CLUSTERED else self.inference
        )
        if caveat := inference.caveat(covariance, self.model._can_cluster()):
            warn(caveat, InferenceWarning)
        return inference, covariance

    @property
    def params(self) -> Params:
        """The estimates in natural units, ready to pass back to the model."""
        return self._by_name(self.inference.values)

    @property
    def std_errors(self) -> Params:
        """Standard errors, shaped like `params`. Where one is NaN, `table()` says why."""
        return self._by_name(self._errors)

    @cached_property
    def _errors(self) -> Any:
        return np.sqrt(self.inference.variances(self.covariance_kind))

    @property
    def converged(self) -> bool:
        """Whether gradient and curvature certify a local maximum."""
        return bool(self.status.converged)

    @property
    def on_bound(self) -> list[str]:
        """The estimates that lie on a bound."""
        return self.inference.on_bound

    @property
    def nobs(self) -> int:
        """The number of dates behind the estimates."""
        return self.inference.scores.shape[1]

    @property
    def _sample_size(self) -> int:
        """The number of observations that the information criteria count."""
        return self.nobs

    @property
    def _criterion(self) -> str:
        """What `loglik` measures. Only fits that agree in this can be compared."""
        return "the likelihood of all dates"

    @property
    def _has_criteria(self) -> bool:
        """Whether AIC and BIC apply. For a pseudo-likelihood they do not, and are NaN."""
        return True

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 nparams - 2 loglik`. NaN for a pseudo-likelihood."""
        return 2 * self.nparams - 2 * self.loglik if self._has_criteria else np.nan

    @property
    def aicc(self) -> float:
        """AIC for small samples. Infinite unless the observations outnumber the parameters by two or more."""
        return self._aicc(self._aicc_size)

    @property
    def _aicc_size(self) -> int:
        return self._sample_size

    @property
    def _removed_effects(self) -> str:
        """The fixed effects that were transformed away. Likelihoods compare only if they agree in this."""
        return ""

    def _aicc(self, size: int) -> float:
        spare = size - self.nparams - 1
        return self.aic + 2 * self.nparams * (self.nparams + 1) / spare if spare > 0 else np.inf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, `nparams log(T) - 2 loglik`. NaN for a pseudo-likelihood."""
        return (
            float(self.nparams * np.log(self._sample_size) - 2 * self.loglik)
            if self._has_criteria
            else np.nan
        )

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The estimates' covariance: of any kind that `fit` takes. The default is the fit's own."""
        inference, kind = self._inference(kind)
        return pd.DataFrame(inference.covariance(kind), index=inference.rows, columns=inference.rows)

    def table(self, covariance: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, z tests of zero and confidence intervals."""
        inference, kind = self._inference(covariance)
        return inference.table(kind, level)

    def wald_test(self, restrictions: str | Sequence[str], covariance: str | None = None) -> WaldTest:
        """Test linear restrictions on the estimates jointly.

        Args:
            restrictions: Equations in the rows of `table()`, in a list or separated by commas. The name of
                a vector, as in "theta = 0", restricts each of its entries.
            covariance: The kind of covariance, by default the fit's own.

        Returns:
            The statistic, its degrees of freedom and its p-value.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, "durbin", dynamic=()).fit(panel)
            >>> fit.wald_test("beta[lagged] + theta[lagged] = 0").df
            1
        """
        return linear_test(*self._inference(covariance), restrictions)

    def _unlisted(self) -> list[str]:
        """The rows of the table that a summary leaves out: the intercepts of many units."""
        rows = self.inference.rows[self.inference.layout.slices.get("intercept", slice(0))]
        return rows if len(rows) > _MOST_LISTED else []

    def _statistics(self) -> dict[str, str]:
        """The figures that head the summary."""
        criteria = {"Log-likelihood": self.loglik, "AIC": self.aic, "AICc": self.aicc, "BIC": self.bic}
        shown = {
            name: f"{value:.3f}" if np.isfinite(value) else "undefined" for name, value in criteria.items()
        }
        return shown | {"Parameters": str(self.nparams), "Converged": "yes" if self.converged else "NO"}

    def summary(self, covariance: str | None = None, *, level: float = 0.95) -> Summary:
        """The report. Print it, show it in a notebook, or call `.as_latex()`."""
        kind, times = covariance or self.covariance_kind, self.panel.times[: self.nobs]
        table = self.table(covariance, level=level).drop(unlisted := self._unlisted())
        header = [
            "",
            "estimate",
            "std. error",
            "z",
            "p",
            *(f"{50 + sign * 50 * level:g}%" for sign in (-1, 1)),
        ]
        rows = []
        for name, (estimate, error, z, p, lower, upper, note) in zip(
            table.index, table.to_numpy(), strict=True
        ):
            test = ["", ""] if np.isnan(z) else [f"{z:.2f}", "<0.001" if p < 0.001 else f"{p:.3f}"]
            rows.append([name, number(estimate), note or number(error), *test, number(lower), number(upper)])
        sample = f"{len(self.panel.units)} units, {self.nobs} dates ({quote(times[0])} to {quote(times[-1])})"
        details = (
            {"Sample": sample}
            | self.details
            | {"Std. errors": _ERROR_NAMES[kind] + f", {hac_lags(self.nobs)} lags" * (kind == "hac")}
        )
        if not self.inference.interior.any():
            details["Std. errors"] = "none"
        if gaps := int(np.isnan(self.panel.y[: self.nobs]).sum()):
            details["Missing"] = f"{gaps} values, {details.get('Missing', 'marginalised')}"
        if len(self.panel.times) > self.nobs:
            details["Filtered to"] = quote(self.panel.times[-1])
        notes = [*self.remarks, *[f"The {len(unlisted)} unit intercepts are in table()."] * bool(unlisted)]
        if (
            freedom := (self._clustered if kind in CLUSTERED else self.inference).degrees_of_freedom(kind)
        ) < np.inf:
            notes.append(f"Tests and intervals use the t distribution with {freedom:.0f} degrees of freedom.")
        notes += [f"Warning: {note}" for note in self.notes]
        return Summary(self.title, details, self._statistics(), header, rows, tuple(notes))

    def _chosen_paths(self, name: str | None) -> dict[str, Any]:
        if not self.paths:
            raise InputError("A static model has no paths. Name some parameters in `dynamic`.")
        return self.paths if name is None else {name: self.paths[choose("path", name, self.paths)]}

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot all paths, or the one named, and return the figure."""
        return plots.plot_paths(self._chosen_paths(name), self.title, ax)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        return (
            f"<{self.title}: log{'-' if self._has_criteria else ' pseudo-'}likelihood {self.loglik:.3f}, "
            f"{verdict}; see .summary()>"
        )

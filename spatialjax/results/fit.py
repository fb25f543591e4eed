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
from spatialjax.results import paper, plots
from spatialjax.results.summary import Summary, format_p_value, number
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
    """The result of a model's `fit`: the estimates, their standard errors and the filtered paths.

    The information criteria count T observations, unless the summary says otherwise.

    Attributes:
        model: The model, with its units in the panel's order.
        panel: The data.
        title: The model's name in summaries and plots.
        covariance_kind: The kind of covariance behind `std_errors`.
        status: The optimiser's `Status`, which says whether it converged.
        loglik: The maximised log-likelihood.
        nparams: The number of parameters, less those fixed or normalised.
        paths: By name, a Series (T,) or a DataFrame on the panel's dates for each time-varying quantity.
        log_scores: The log density of each date given the earlier ones, a Series (T,).
        notes: The warnings that the fit gave.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> fit.converged, fit.nparams, fit.paths["rho"].shape
        (True, 7, (79,))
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
        """The `Inference` for this kind of standard error, and the kind, by default the fit's own."""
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
        """Whether the estimates are a local maximum, judged by the gradient and the Hessian."""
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
        """The covariance matrix of the estimates, in natural units.

        Args:
            kind: "sandwich", "hessian", "opg" or "hac", or for a model that can cluster, "unit" or
                "two-way". The default is the one that was given to `fit`.

        Returns:
            A square DataFrame with a row and a column for each parameter, which are NaN for an estimate
            that has no standard error.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.covariance("hessian").shape
            (7, 7)
        """
        inference, kind = self._inference(kind)
        return pd.DataFrame(inference.covariance(kind), index=inference.rows, columns=inference.rows)

    def table(self, covariance: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The estimates with their standard errors, z tests of zero and confidence intervals.

        Args:
            covariance: "sandwich", "hessian", "opg" or "hac", or for a model that can cluster, "unit" or
                "two-way". The default is the one that was given to `fit`.
            level: The coverage of the intervals.

        Returns:
            A DataFrame with a row for each parameter, and for derived ones such as `rho_omega`. The columns
            are estimate, std_error, z, p_value, lower, upper and note, which says why an error is missing.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.table().loc["nu", ["estimate", "std_error"]].astype(float).round(2).tolist()
            [2.22, 0.26]
        """
        inference, kind = self._inference(covariance)
        return inference.table(kind, level)

    def wald_test(self, restrictions: str | Sequence[str], covariance: str | None = None) -> WaldTest:
        """Test linear restrictions on the estimates jointly.

        Args:
            restrictions: Equations in the rows of `table()`, in a list or separated by commas. The name of
                a vector, as in "theta = 0", restricts each of its entries.
            covariance: The kind of covariance, by default the fit's own.

        Returns:
            A `WaldTest` with the statistic, its degrees of freedom and its p-value.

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

    def _details(self, kind: str) -> dict[str, str]:
        """The sample, the model's options and the kind of standard errors."""
        times = self.panel.times[: self.nobs]
        units = "1 unit" if len(self.panel.units) == 1 else f"{len(self.panel.units)} units"
        sample = f"{units}, {self.nobs} dates ({quote(times[0])} to {quote(times[-1])})"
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
        return details

    def _effects_detail(self) -> dict[str, str]:
        return {"Likelihood": f"{self._removed_effects} removed"} if self._removed_effects else {}

    def summary(self, covariance: str | None = None, *, level: float = 0.95) -> Summary:
        """The estimates under the model's options and statistics, as a table to read or to publish.

        Args:
            covariance: The kind of standard errors, as for `table`.
            level: The coverage of the intervals.

        Returns:
            A `Summary`. Print it, show it in a notebook, or call its `as_latex()`.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.summary().statistics["Converged"]
            'yes'
        """
        kind = covariance or self.covariance_kind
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
            test = ["", ""] if np.isnan(z) else [f"{z:.2f}", format_p_value(p)]
            rows.append([name, number(estimate), note or number(error), *test, number(lower), number(upper)])
        omitted = [f"The {len(unlisted)} unit intercepts are in table()."] * bool(unlisted)
        freedom = (self._clustered if kind in CLUSTERED else self.inference).degrees_of_freedom(kind)
        tests = [f"Tests and intervals use the t distribution with {freedom:.0f} degrees of freedom."]
        tests *= bool(freedom < np.inf)
        details, warnings = self._details(kind), [f"Warning: {note}" for note in self.notes]
        for_paper = paper.of_fit(
            self,
            table,
            header,
            rows,
            details | self._effects_detail(),
            ["The unit intercepts are not shown."] * bool(unlisted) + tests,
            [*self.remarks, *warnings],
        )
        notes = (*self.remarks, *omitted, *tests, *warnings)
        return Summary(self.title, details, self._statistics(), header, rows, notes, for_paper)

    def _chosen_paths(self, name: str | None) -> dict[str, Any]:
        if not self.paths:
            raise InputError("A static model has no paths. Name some parameters in `dynamic`.")
        return self.paths if name is None else {name: self.paths[choose("path", name, self.paths)]}

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the paths of the time-varying quantities against the dates.

        Args:
            name: A key of `paths`. By default all the paths are drawn.
            ax: Matplotlib axes on which to draw one path. By default a new figure is made.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> len(fit.plot("rho").axes)
            1
        """
        return plots.plot_paths(self._chosen_paths(name), self.title, ax)

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        return (
            f"<{self.title}: log{'-' if self._has_criteria else ' pseudo-'}likelihood {self.loglik:.3f}, "
            f"{status}; see .summary()>"
        )

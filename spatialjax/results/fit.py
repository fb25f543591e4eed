"""`Fit`: a labelled maximum likelihood result."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialjax.core.arrays import Params
from spatialjax.core.errors import InferenceWarning, InputError, choose, quote, warn
from spatialjax.core.status import Status
from spatialjax.data.panel import Panel
from spatialjax.results import plots
from spatialjax.results.inference import Inference
from spatialjax.results.summary import Summary, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ERROR_NAMES = {
    "sandwich": "sandwich, by date",
    "hessian": "inverse Hessian",
    "opg": "outer product of scores",
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates with their inference. The information criteria count T observations, not N times T.

    Attributes:
        model: The model, with its units in the panel's order.
        panel: The data.
        status: The certificate of the search.
        loglik: The maximised log-likelihood.
        paths: A series or frame on the panel's dates for each moving quantity.
        notes: The warnings that the fit gave.
    """

    model: Any
    panel: Panel
    title: str
    details: dict[str, str]
    status: Status
    loglik: float
    inference: Inference
    covariance_kind: str
    paths: dict[str, Any]
    notes: tuple[str, ...]

    def _by_name(self, vector: Any) -> Params:
        return {name: value.copy()[()] for name, value in self.inference.layout.unflatten(vector).items()}

    def _kind(self, covariance: str | None) -> str:
        if covariance is None or covariance == self.covariance_kind:
            return self.covariance_kind
        if caveat := self.inference.caveat(covariance):
            warn(caveat, InferenceWarning)
        return covariance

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
        return np.sqrt(np.maximum(np.diag(self.inference.covariance(self.covariance_kind)), 0.0))

    @property
    def converged(self) -> bool:
        """Whether gradient and curvature certify a local maximum."""
        return bool(self.status.converged)

    @property
    def on_bound(self) -> list[str]:
        """The estimates that lie on a bound."""
        return [
            row
            for row, flag in zip(self.inference.rows, self.inference.flags, strict=True)
            if flag == "on a bound"
        ]

    @property
    def nobs(self) -> int:
        """The number of dates."""
        return len(self.panel.times)

    @property
    def nparams(self) -> int:
        """The number of parameters that were not fixed."""
        return int(np.sum(self.inference.flags != "fixed"))

    @property
    def aic(self) -> float:
        return 2 * self.nparams - 2 * self.loglik

    @property
    def aicc(self) -> float:
        """Infinite unless the dates outnumber the parameters by two or more."""
        spare = self.nobs - self.nparams - 1
        return self.aic + 2 * self.nparams * (self.nparams + 1) / spare if spare > 0 else np.inf

    @property
    def bic(self) -> float:
        return float(self.nparams * np.log(self.nobs) - 2 * self.loglik)

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The estimates' covariance: "sandwich", "hessian" or "opg". The default is the fit's own."""
        rows = self.inference.rows
        return pd.DataFrame(self.inference.covariance(self._kind(kind)), index=rows, columns=rows)

    def table(self, covariance: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, z tests of zero and confidence intervals."""
        return self.inference.table(self._kind(covariance), level)

    def statistics(self) -> dict[str, str]:
        """The figures that head the summary."""
        criteria = {"Log-likelihood": self.loglik, "AIC": self.aic, "AICc": self.aicc, "BIC": self.bic}
        shown = {
            name: f"{value:.3f}" if np.isfinite(value) else "undefined" for name, value in criteria.items()
        }
        return shown | {"Parameters": str(self.nparams), "Converged": "yes" if self.converged else "NO"}

    def summary(self, covariance: str | None = None, level: float = 0.95) -> Summary:
        """The report. Print it, show it in a notebook, or call `.as_latex()`."""
        table, times = self.table(covariance, level), self.panel.times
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
            | {"Std. errors": _ERROR_NAMES[covariance or self.covariance_kind]}
        )
        notes = [f"Warning: {note}" for note in self.notes]
        if self.inference.derived:
            notes.insert(
                0,
                "On the link scale, f[t+1] = omega + persistence * f[t] + gain * s[t], with omega = (1 - "
                "persistence) * level. The z tests of gain and persistence do not test constancy.",
            )
        return Summary(self.title, details, self.statistics(), header, rows, tuple(notes))

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot all paths, or the one named, and return the figure."""
        if not self.paths:
            raise InputError("A static model has no paths to plot. Name some parameters in `dynamic`.")
        names = list(self.paths) if name is None else [choose("path", name, self.paths)]
        if ax is not None and len(names) > 1:
            raise InputError(f"One axes takes one path. Name one of {names}.")
        return plots.plot_paths({name: self.paths[name] for name in names}, self.title, ax)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        return f"<{self.title}: log-likelihood {self.loglik:.3f}, {verdict}; see .summary()>"

"""`GarchFit`: the labelled volatilities of each series."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from spatialjax.core.arrays import as_key
from spatialjax.core.errors import (
    BoundWarning,
    ConvergenceWarning,
    InferenceWarning,
    InputError,
    listing,
    whole_number,
)
from spatialjax.core.layout import Layout
from spatialjax.core.status import describe
from spatialjax.correlation import checks
from spatialjax.correlation.garch import simulation
from spatialjax.correlation.garch.first_step import FirstStep, moments
from spatialjax.correlation.inference import DeltaInference
from spatialjax.data.dates import following
from spatialjax.data.panel import Panel, require_complete, require_panel
from spatialjax.results import diagnostics
from spatialjax.results.fit import Fit
from spatialjax.results.plots import plot_paths, selection
from spatialjax.results.problems import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TITLES = {"gjr": "GJR-GARCH(1,1)", "garch": "GARCH(1,1)", "constant": "Constant variances"}


@jax.jit
def _paths(first: FirstStep, y: Any) -> tuple[Any, ...]:
    params = first.params
    return *moments(first.law, params, y, first.start), jax.vmap(first.law.log_densities, (0, 1, 0), 1)(
        params, y, first.start
    )


@jax.jit
def _summaries(first: FirstStep) -> tuple[Any, ...]:
    return first.params, first.status, first.jacobians()


def _dated(first: FirstStep, panel: Panel) -> dict[str, Any]:
    """The fields of a result that depend on the dates filtered."""
    u, variances, densities = jax.device_get(_paths(first, np.asarray(panel.y)))
    if (bad := ~np.isfinite(densities)).any():
        raise InputError(
            f"The variance is not finite for {panel.axes.cell(*np.argwhere(bad)[0])}. Check y there."
        )

    def frame(values: Any) -> pd.DataFrame:
        return pd.DataFrame(np.array(values), panel.times, panel.units)

    return {
        "panel": Panel(np.asarray(panel.y), np.asarray(panel.X), panel.axes),
        "paths": {"sigma2": frame(variances[:-1]), "u": frame(u)},
        "log_scores": frame(densities).sum(axis=1).rename("log_score"),
        "log_densities": frame(densities),
        "next_variances": pd.Series(np.array(variances[-1]), panel.units, name="sigma2"),
    }


def targets(times: pd.Index, horizon: int) -> pd.Index:
    """The dates after `times`, or the horizons if those cannot be continued."""
    found = following(times, whole_number("horizon", horizon, 1))
    return pd.RangeIndex(1, horizon + 1, name="horizon") if found is None else found


def extended(panel: Panel, later: Panel) -> Panel:
    require_panel(later)
    require_complete(later)
    return panel.followed_by(panel.continuation(later))


@dataclass(frozen=True, eq=False, repr=False)
class GarchFit(Fit):
    """The result of `GJRGarch.fit`, and the first step of a `SpatialDCC`.

    Attributes:
        log_densities: Each series' log density at each date.
        next_variances: The variances of the date after the last.
    """

    first: FirstStep
    log_densities: pd.DataFrame
    next_variances: pd.Series

    def by_unit(self) -> pd.DataFrame:
        """A row for each series, with its estimates, its log-likelihood and whether they are certified."""
        frame = pd.DataFrame(self.params, self.panel.units)
        return frame.assign(
            loglik=self.log_densities.iloc[: self.nobs].sum(), converged=self.first.solutions.status.code == 0
        )

    def diagnostics(self, lags: int = 10) -> pd.DataFrame:
        """Tests for autocorrelation and ARCH left in the standardised residuals."""
        return diagnostics.serial_tests(self.paths["u"], lags)

    def forecast(self, horizon: int = 1) -> pd.DataFrame:
        """The expected variances of the dates after the panel."""
        index = targets(self.panel.times, horizon)
        with jax.enable_x64(True):
            found = simulation.expected_variances(self.params, self.next_variances.to_numpy(), len(index))
        return pd.DataFrame(np.array(found), index, self.panel.units)

    def append(self, panel: Panel) -> Self:
        """Filter on through later dates with the same estimates."""
        with jax.enable_x64(True):
            longer = dataclasses.replace(self, **_dated(self.first, extended(self.panel, panel)))
        checks.doubt_appended(longer.paths["u"].iloc[len(self.panel.times) :])
        return longer

    def simulate(self, key: PRNGKeyArray, periods: int | None = None) -> tuple[Panel, dict[str, Any]]:
        """Draw a panel and its true paths, from the sample's first variances and by default as long."""
        blank = Panel.blank(self.nobs if periods is None else periods, self.panel.units)
        with jax.enable_x64(True):
            shocks = simulation.unit_shocks(as_key(key), blank.y.shape, self.params.get("nu"), False)
            y, variances = jax.device_get(
                simulation.driven(self.params, shocks, self.paths["sigma2"].to_numpy()[0])
            )
        return Panel(y, blank.X, blank.axes), {"sigma2": variances, "u": np.asarray(shocks)}

    def plot(self, name: Any = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the volatilities of all series, or of those named."""
        units = self.panel.units
        chosen = units if name in (None, "sigma2") else selection("unit", name, units)
        return plot_paths({"volatility": np.sqrt(self.paths["sigma2"][chosen])}, self.title, ax)


def _problems(first: FirstStep, units: pd.Index, rows: list[str], reasons: Any) -> list[Problem]:
    each = first.solutions.status
    found: list[Problem] = []
    for code in set(each.code.tolist()) - {0}:
        message = (
            f"The variance models of {listing(units[each.code == code])} are not certified: "
            f"{describe(code)}. Check those series for outliers and stale values, or use a simpler model."
        )
        found.append((ConvergenceWarning, message))
    parts = []
    if hit := [row for row, reason in zip(rows, reasons, strict=True) if reason == "on a bound"]:
        parts.append(f"On a bound: {listing(hit)}.")
    at = first.law.layout().unflatten(first.solutions.point)
    for name, limit, meaning in [
        ("weight", 0, "There is no ARCH effect in {}, so beta only fades the start-up variance."),
        ("weight", 1, "The variance of {} is integrated, with no long-run level."),
        ("share", 1, "alpha + gamma is zero for {}."),
    ]:
        if name in at and (chosen := each.on_bound[name] & (at[name] == limit)).any():
            parts.append(meaning.format(listing(units[chosen])))
    if parts:
        found.append((BoundWarning, " ".join([*parts, "The standard errors treat a bound as known."])))
    return found


def assemble(model: Any, panel: Panel, first: FirstStep, covariance: str) -> tuple[GarchFit, list[Problem]]:
    """The result, and the warnings that its caller should give."""
    from scipy.linalg import block_diag

    (params, status, slopes), first = jax.device_get((_summaries(first), first))
    law, units, each = first.law, panel.units, first.solutions
    layout = Layout(dict.fromkeys(law.names(), (len(units),)))
    rows = layout.rows(lambda _: units)
    certified = each.status.code == 0
    keep = (each.interior & certified[:, None]).ravel()
    jacobian = np.vstack([block_diag(*slopes[name]) for name in layout.shapes])[:, keep]
    reasons = np.where(layout.flatten(status.on_bound, np), "on a bound", "").astype(object)
    if "beta" in params:
        reasons[layout.slices["beta"]][(params["alpha"] == 0) & (params.get("gamma", 0) == 0)] = (
            "not identified"
        )
    reasons[np.tile(~certified, len(params))] = "not certified"
    hessian, scores = (
        block_diag(*each.hessian)[np.ix_(keep, keep)],
        np.reshape(each.scores, (len(keep), -1))[keep],
    )
    inference = DeltaInference.through(
        layout, rows, layout.flatten(params, np), reasons, jacobian, hessian, scores
    )
    dated = _dated(first, panel)
    problems = (
        checks.doubts(panel)
        + checks.collapses(dated["paths"]["sigma2"], first.scale)
        + _problems(first, units, rows, reasons)
    )
    if caveat := inference.caveat(covariance):
        problems.append((InferenceWarning, caveat))
    result = GarchFit(
        model=model,
        title=TITLES[law.variance],
        details={"Mean": "constant" if law.has_mean else "zero", "Errors": "t" if law.heavy else "normal"},
        remarks=("Each series is fitted on its own, and the log-likelihood is their sum.",)
        * (len(units) > 1),
        status=status,
        loglik=float(status.loglik),
        nparams=layout.size,
        inference=inference,
        covariance_kind=covariance,
        notes=tuple(message for _, message in problems),
        first=first,
        **dated,
    )
    return result, problems

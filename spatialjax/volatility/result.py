"""`GarchFit`: the labelled volatilities of each series."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, PRNGKeyArray

from spatialjax.core.arrays import Params, key_or_seed, namespace
from spatialjax.core.checks import choose
from spatialjax.core.compilation import compiled
from spatialjax.core.errors import InputError
from spatialjax.data.later import extended, targets
from spatialjax.data.panel import Panel
from spatialjax.io.saving.archive import Saved
from spatialjax.results import diagnostics
from spatialjax.results.fit import Fit
from spatialjax.results.labelling import dated_fields
from spatialjax.results.plots import plot_paths, selection
from spatialjax.volatility import checks, simulation
from spatialjax.volatility.marginals import Marginals, Paths, Volatility
from spatialjax.volatility.sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@compiled()
def filter_series(marginals: Marginals, sample: Sample, first: Any) -> Paths:
    return marginals.paths(sample, first)


def named_paths(volatility: Volatility, sample: Sample, found: Paths) -> Params:
    """The paths that users see. They are NaN where a series has no observation, or has not yet begun."""
    paths = {"sigma2": found.variances[:-1], "u": found.u} | (
        {"mean": found.means} if volatility.slopes else {}
    )
    if sample.observed is None or sample.position is None:
        return paths
    xp, begun = namespace(sample, found), sample.position[1:] > 0
    return {
        name: xp.where(begun if name == "sigma2" else sample.observed, path, np.nan)
        for name, path in paths.items()
    }


def dated_output(marginals: Marginals, panel: Panel) -> dict[str, Any]:
    """The fields of a result that depend on the dates filtered."""
    sample, dates = marginals.volatility.sample(panel).padded(), len(panel.times)
    found = jax.device_get(filter_series(marginals, sample, None))
    densities = found.log_densities[:dates]
    if (bad := ~np.isfinite(densities)).any():
        raise InputError(
            f"The variance is not finite for {panel.axes.cell(*np.argwhere(bad)[0])}. Check y there."
        )
    paths = {name: path[:dates] for name, path in named_paths(marginals.volatility, sample, found).items()}
    return dated_fields(panel, paths, densities.sum(axis=1)) | {
        "log_densities": pd.DataFrame(np.array(densities), panel.times, panel.units),
        "next_variances": pd.Series(np.array(found.variances[dates]), panel.units, name="sigma2"),
    }


@dataclass(frozen=True, eq=False)
class VarianceForecast(Saved):
    """The result of `GarchFit.forecast`.

    Attributes:
        origin: The last date that was known.
        variances: The expected variances, target dates or horizons by units.
    """

    origin: Any
    variances: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class GarchFit(Fit):
    """The result of `GJRGarch.fit`, and the first step of a `SpatialDCC` or a `DynamicNetwork`.

    Attributes:
        log_densities: Each series' log density at each date.
        next_variances: The variances of the date after the last.
    """

    volatility: Volatility
    backcast: Float[np.ndarray, " N"]
    codes: Int[np.ndarray, " N"]
    log_densities: pd.DataFrame
    next_variances: pd.Series

    @property
    def _marginals(self) -> Marginals:
        return Marginals(self.volatility, self.params, self.backcast)

    @property
    def _first_variances(self) -> Float[np.ndarray, " N"]:
        return self.paths["sigma2"].bfill().to_numpy()[0]

    def _means(self) -> Float[np.ndarray, "T+1 N"]:
        """The conditional means, up to the date after the last. That one is NaN if it needs regressors."""
        model, p, (dates, size) = self.volatility, self.params, self.panel.y.shape
        unknown = np.full((len(model.regressors), size), np.nan)
        following = model.means(p, np.concatenate([model.sample(self.panel).recent, unknown]).T) + np.zeros(
            size
        )
        return np.vstack([self.paths["mean"] if model.slopes else np.tile(following, (dates, 1)), following])

    def by_unit(self) -> pd.DataFrame:
        """A row for each series, with its estimates, its log-likelihood and whether they converged.

        If some values are missing, `nobs` counts the dates that a series' fit used.
        """
        frame = pd.DataFrame(self.params, self.panel.units)
        if (counts := self.paths["u"].iloc[: self.nobs].count()).min() < self.nobs:
            frame["nobs"] = counts
        return frame.assign(loglik=self.log_densities.iloc[: self.nobs].sum(), converged=self.codes == 0)

    def diagnostics(self, lags: int = 10) -> pd.DataFrame:
        """Tests for autocorrelation and ARCH left in the standardised residuals."""
        return diagnostics.serial_tests(self.paths["u"], lags)

    def forecast(self, horizon: int = 1) -> VarianceForecast:
        """The expected variances of the dates after the panel."""
        index = targets(self.panel.times, horizon)
        found = simulation.expected_variances(self.params, self.next_variances.to_numpy(), len(index))
        return VarianceForecast(self.panel.times[-1], pd.DataFrame(np.array(found), index, self.panel.units))

    def append(self, panel: Panel) -> Self:
        """Filter on through later dates with the same estimates."""
        whole = extended(self.panel, panel)
        checks.returns(whole, self.volatility.gaps, resumed=True)
        with jax.enable_x64(True):
            longer = dataclasses.replace(self, **dated_output(self._marginals, whole))
        checks.check_appended(longer.paths["u"].iloc[len(self.panel.times) :])
        return longer

    def simulate(self, key: PRNGKeyArray | int, periods: int | None = None) -> tuple[Panel, dict[str, Any]]:
        """Draw a panel and its true paths, from the sample's first variances and by default as long."""
        blank = simulation.blank_like(self.panel, self.nobs if periods is None else periods)
        with jax.enable_x64(True):
            y, paths = jax.device_get(
                simulation.simulate(
                    self.volatility, self.params, blank.X, key_or_seed(key), self._first_variances
                )
            )
        return Panel(y, blank.X, blank.axes), paths

    def plot(self, name: str | None = None, *, units: Any = None, ax: "Axes | None" = None) -> "Figure":
        """Plot the volatilities of all series or of some `units`.

        The name "u" gives the residuals instead.
        """
        chosen = self.panel.units if units is None else selection("unit", units, self.panel.units)
        if name is not None and choose("path", name, self.paths) == "u":
            return plot_paths({"u": self.paths["u"][chosen]}, self.title, ax)
        return plot_paths({"volatility": np.sqrt(self.paths["sigma2"][chosen])}, self.title, ax)

"""`GarchFit`: the labelled volatilities of each series."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, PRNGKeyArray

from spatialjax.core.arrays import key_or_seed, pad_dates
from spatialjax.core.checks import choose
from spatialjax.core.compilation import compiled
from spatialjax.core.errors import InputError
from spatialjax.correlation import checks
from spatialjax.correlation.garch import simulation
from spatialjax.correlation.garch.volatility import Marginals, Table, Volatility
from spatialjax.data.later import extended, targets
from spatialjax.data.panel import Panel, blank_panel, require_complete
from spatialjax.io.saving.archive import Saved
from spatialjax.results import diagnostics
from spatialjax.results.fit import Fit
from spatialjax.results.labelling import dated_fields
from spatialjax.results.plots import plot_paths, selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@compiled()
def filter_series(marginals: Marginals, y: Table, first: Any) -> tuple[Table, Table, Table]:
    """The standardised residuals, the variances up to the date after the last, and the log densities."""
    u, variances = marginals.moments(y, first)
    return u, variances, marginals.log_densities(y, variances[:-1])


def dated_output(marginals: Marginals, panel: Panel) -> dict[str, Any]:
    """The fields of a result that depend on the dates filtered."""
    u, variances, densities = jax.device_get(filter_series(marginals, pad_dates(panel.y), None))
    dates = len(panel.times)
    u, variances, densities = u[:dates], variances[: dates + 1], densities[:dates]
    if (bad := ~np.isfinite(densities)).any():
        raise InputError(
            f"The variance is not finite for {panel.axes.cell(*np.argwhere(bad)[0])}. Check y there."
        )

    def frame(values: Any) -> pd.DataFrame:
        return pd.DataFrame(np.array(values), panel.times, panel.units)

    return dated_fields(panel, {"sigma2": variances[:-1], "u": u}, densities.sum(axis=1)) | {
        "log_densities": frame(densities),
        "next_variances": pd.Series(np.array(variances[-1]), panel.units, name="sigma2"),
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
    """The result of `GJRGarch.fit`, and the first step of a `SpatialDCC`.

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

    def by_unit(self) -> pd.DataFrame:
        """A row for each series, with its estimates, its log-likelihood and whether they are certified."""
        frame = pd.DataFrame(self.params, self.panel.units)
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
        require_complete(whole)
        with jax.enable_x64(True):
            longer = dataclasses.replace(self, **dated_output(self._marginals, whole))
        checks.check_appended(longer.paths["u"].iloc[len(self.panel.times) :])
        return longer

    def simulate(self, key: PRNGKeyArray | int, periods: int | None = None) -> tuple[Panel, dict[str, Any]]:
        """Draw a panel and its true paths, from the sample's first variances and by default as long."""
        blank = blank_panel(self.nobs if periods is None else periods, self.panel.units)
        with jax.enable_x64(True):
            first = self.paths["sigma2"].to_numpy()[0]
            y, paths = jax.device_get(
                simulation.simulate(len(blank.times), self.params, key_or_seed(key), first)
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

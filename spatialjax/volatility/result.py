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
    """Forecasts of each series' variance, from `GarchFit.forecast`.

    Attributes:
        origin: The last date of the data.
        variances: The expected variances, (horizon, N). Rows are labelled by target date, or by horizon if
            the panel's dates cannot be continued.

    Examples:
        >>> growth, _ = sj.examples.us_income()
        >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
        >>> fit = sj.GJRGarch().fit(panel)
        >>> fit.forecast(3).variances.index.tolist()
        [2010, 2011, 2012]
    """

    origin: Any
    variances: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class GarchFit(Fit):
    """The result of `GJRGarch.fit`, which is also the first step of a `SpatialDCC` or a `DynamicNetwork`.

    It has the attributes and methods of every `Fit`, such as `params`, `std_errors` and `summary()`.

    Attributes:
        paths: The variances `sigma2`, the standardised residuals `u`, and the `mean` if that has lags or
            regressors. Each is a DataFrame, (T, N).
        log_densities: Each series' log density at each date, (T, N).
        next_variances: The variances for the date after the panel, (N,).
        backcast: The weighted mean of early squared residuals from which each recursion starts, (N,).
        codes: Each series' status `Code`, which is zero if its fit converged, (N,).

    Examples:
        >>> growth, _ = sj.examples.us_income()
        >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
        >>> fit = sj.GJRGarch().fit(panel)
        >>> fit.converged, fit.paths["sigma2"].shape
        (True, (79, 3))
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
        """Tabulate the estimates with a row for each series.

        Returns:
            A DataFrame by unit, with a column for each parameter, the series' `loglik`, and whether its fit
            `converged`. If values are missing or serve only as lags, `nobs` counts the dates that were used.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.GJRGarch().fit(panel)
            >>> list(fit.by_unit())
            ['mu', 'omega', 'alpha', 'gamma', 'beta', 'loglik', 'converged']
        """
        frame = pd.DataFrame(self.params, self.panel.units)
        if (counts := self.paths["u"].iloc[: self.nobs].count()).min() < self.nobs:
            frame["nobs"] = counts
        return frame.assign(loglik=self.log_densities.iloc[: self.nobs].sum(), converged=self.codes == 0)

    def diagnostics(self, lags: int = 10) -> pd.DataFrame:
        """Test for autocorrelation and ARCH effects that remain in the standardised residuals.

        Args:
            lags: The number of lags in the Ljung-Box and ARCH-LM tests.

        Returns:
            A DataFrame by unit, with the columns `ljung_box`, `ljung_box_p`, `arch_lm`, `arch_lm_p` and
            `cross_correlation`, which is the unit's mean correlation with the others.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.GJRGarch().fit(panel)
            >>> fit.diagnostics(lags=5).shape
            (3, 5)
        """
        return diagnostics.serial_tests(self.paths["u"], lags)

    def forecast(self, horizon: int = 1) -> VarianceForecast:
        """Forecast the variances of the dates after the panel.

        Args:
            horizon: The number of dates to forecast.

        Returns:
            A `VarianceForecast`, whose `variances` is (horizon, N).

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.GJRGarch().fit(panel)
            >>> np.allclose(fit.forecast(3).variances.iloc[0], fit.next_variances)
            True
        """
        index = targets(self.panel.times, horizon)
        found = simulation.expected_variances(self.params, self.next_variances.to_numpy(), len(index))
        return VarianceForecast(self.panel.times[-1], pd.DataFrame(np.array(found), index, self.panel.units))

    def append(self, panel: Panel) -> Self:
        """Extend the filter to later dates, keeping the estimates unchanged.

        Args:
            panel: The dates that follow the fit's, for the same units.

        Returns:
            A new `GarchFit` whose panel and paths include those dates. `nobs` and `loglik` still describe the
            estimation sample.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> longer = sj.GJRGarch().fit(panel[:70]).append(panel[70:])
            >>> longer.nobs, len(longer.paths["sigma2"])
            (70, 79)
        """
        whole = extended(self.panel, panel)
        checks.returns(whole, self.volatility.gaps, resumed=True)
        with jax.enable_x64(True):
            longer = dataclasses.replace(self, **dated_output(self._marginals, whole))
        checks.check_appended(longer.paths["u"].iloc[len(self.panel.times) :])
        return longer

    def simulate(self, key: PRNGKeyArray | int, periods: int | None = None) -> tuple[Panel, dict[str, Any]]:
        """Simulate a panel from the fitted model, starting at the sample's first variances.

        Args:
            key: A key from `jax.random.key`, or an integer seed.
            periods: The number of dates. The default is the length of the estimation sample.

        Returns:
            The panel, and a dict of the true paths `sigma2` and `u`, each (T, N).

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.GJRGarch().fit(panel)
            >>> fit.simulate(0)[0].y.shape
            (79, 3)
        """
        blank = simulation.blank_like(self.panel, self.nobs if periods is None else periods)
        with jax.enable_x64(True):
            y, paths = jax.device_get(
                simulation.simulate(
                    self.volatility, self.params, blank.X, key_or_seed(key), self._first_variances
                )
            )
        return Panel(y, blank.X, blank.axes), paths

    def plot(self, name: str | None = None, *, units: Any = None, ax: "Axes | None" = None) -> "Figure":
        """Plot the volatilities (the conditional standard deviations) over time.

        Args:
            name: "u" plots the standardised residuals instead.
            units: The series to plot. The default is all.
            ax: Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.GJRGarch().fit(panel)
            >>> len(fit.plot(units=["California"]).axes)
            1
        """
        chosen = self.panel.units if units is None else selection("unit", units, self.panel.units)
        if name is not None and choose("path", name, self.paths) == "u":
            return plot_paths({"u": self.paths["u"][chosen]}, self.title, ax)
        return plot_paths({"volatility": np.sqrt(self.paths["sigma2"][chosen])}, self.title, ax)

"""`DCCFit`: conditional correlations by label and date."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core.arrays import Params, key_or_seed
from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InferenceWarning, InputError, listing, quote, warn
from spatialjax.correlation import clusters, simulation, spatial_test
from spatialjax.correlation.checks import check_appended
from spatialjax.correlation.garch.result import GarchFit
from spatialjax.correlation.portfolios import portfolio_weights
from spatialjax.data.later import extended, targets
from spatialjax.data.panel import Panel, blank_panel, require_complete
from spatialjax.estimation.space import Request
from spatialjax.io.saving.archive import Saved
from spatialjax.results.diagnostics import serial_tests
from spatialjax.results.fit import Fit
from spatialjax.results.labelling import dated_fields, labelled, select_dates
from spatialjax.results.plots import pair_positions, plot_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def labelled_output(model: Any, data: Any, params: Params) -> dict[str, Any]:
    """The fields of a result that have a row for each date. Refuses a filter that failed."""
    panel, found = data.panel, jax.device_get(model.filter(params, data))
    if not found.status.ok:
        raise InputError(
            "The correlations are singular or not finite at date "
            f"{quote(panel.times[int(found.status.first_bad)])}. Check for series that move as one, and for "
            "extreme values."
        )
    return dated_fields(panel, found.paths, found.contributions)


@dataclass(frozen=True, eq=False)
class CovarianceForecast(Saved):
    """Means given the data up to `origin`. Rows are target dates, or horizons, and then units.

    Attributes:
        origin: The last date that was known.
        covariances: The means of the conditional covariances.
        correlations: The means of R[t], which beyond one date are not quite those of `covariances`.
        variances: The diagonals of `covariances`, dates by units.
    """

    origin: Any
    covariances: pd.DataFrame
    correlations: pd.DataFrame
    variances: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class DCCFit(Fit):
    """The result of `SpatialDCC.fit`. Matrices by date have a row for each date and unit.

    Attributes:
        marginals: The first step, or None.
        window: The number of first dates that stay at R.
        target: R.
        distances: The distances, or None without a spatial term, like the next two.
        kernel: W.
        bandwidth: The width of W's kernel.
    """

    marginals: GarchFit | None
    window: int
    request: Request
    target: pd.DataFrame
    distances: pd.DataFrame | None
    kernel: pd.DataFrame | None
    bandwidth: float | None

    @property
    def _sample_size(self) -> int:
        return self.nobs - self.window

    @property
    def _criterion(self) -> str:
        first = "u" if self.marginals is None else "y"
        return f"the likelihood of {first} with a window of {self.window}"

    def _stack(self, name: str) -> Float[np.ndarray, "T N N"]:
        return self.paths[name].to_numpy().reshape(-1, *self.target.shape)

    def _at(self, dates: Any, values: Any) -> pd.DataFrame:
        """`values(rows)` as one date's matrix, or as several stacked."""
        rows, single = select_dates(self.panel.times, dates)
        return labelled(values(rows), self.panel.times[rows], [self.panel.units] * 2, "", single)

    def _covariances(self, rows: Any) -> Float[np.ndarray, "T N N"]:
        scales = np.sqrt(self.paths["sigma2"].to_numpy()[rows])
        return self._stack("R")[rows] * scales[:, :, None] * scales[:, None, :]

    def _shares(self, rows: Any) -> Float[np.ndarray, "T N N"]:
        if "spatial" not in self.paths:
            raise InputError("This model has no spatial term. Give it distances.")
        spatial, matrices = self._stack("spatial")[rows], self._stack("R")[rows]
        return 100 * np.divide(spatial, matrices, out=np.zeros_like(spatial), where=spatial != 0)

    def correlations(self, dates: Any = None) -> pd.DataFrame:
        """R[t] at one date, or stacked for several. It uses the data before that date."""
        return self._at(dates, self._stack("R").__getitem__)

    def covariances(self, dates: Any = None) -> pd.DataFrame:
        """The conditional covariances of y."""
        return self._at(dates, self._covariances)

    def spatial_shares(self, dates: Any = None) -> pd.DataFrame:
        """The term `gamma * W * Psi[t-1]` as a percentage of R[t]. It is zero in the first window."""
        return self._at(dates, self._shares)

    def average(self, of: str = "correlations", dates: Any = None) -> pd.DataFrame:
        """The mean of "correlations", "covariances" or "spatial_shares" over the dates after the window."""
        sources: dict[str, Any] = {
            "correlations": self._stack("R").__getitem__,
            "covariances": self._covariances,
            "spatial_shares": self._shares,
        }
        values, rows = sources[choose("quantity", of, sources)], select_dates(self.panel.times, dates)[0]
        rows, units = rows[rows >= self.window], self.panel.units
        if not len(rows):
            raise InputError(
                f"These dates lie in the first window of {self.window}, which has no moving correlations."
            )
        found = pd.DataFrame(values(rows).mean(axis=0), units, units)
        if of == "spatial_shares":
            matrices = self._stack("R")[rows]
            felt = np.abs(self._stack("spatial")[rows]).max(axis=0) > 1e-4
            crossing = np.argwhere(np.triu(felt & (matrices.min(axis=0) < 0) & (matrices.max(axis=0) > 0)))
            if len(crossing):
                pairs = listing(f"{units[i]}-{units[j]}" for i, j in crossing)
                warn(
                    f"The correlations of {pairs} pass through zero, so percentages of them are erratic.",
                    InferenceWarning,
                )
        return found

    def diagnostics(self, lags: int = 10) -> pd.DataFrame:
        """Tests for autocorrelation, ARCH and correlation left in u, over the symmetric root of R[t]."""
        values, vectors = np.linalg.eigh(self._stack("R")[self.window :])
        u = self.paths["u"].iloc[self.window :]
        white = np.einsum(
            "tij,tj->ti", vectors, np.einsum("tij,ti->tj", vectors, u.to_numpy()) / np.sqrt(values)
        )
        return serial_tests(pd.DataFrame(white, u.index, u.columns), lags)

    def linkage(self, of: str = "correlations") -> Float[np.ndarray, "N-1 4"]:
        """Ward's clustering by the average "correlations" or "spatial_shares", in scipy's form."""
        return clusters.ward(self.average(choose("similarity", of, ("correlations", "spatial_shares"))))

    def clusters(self, count: int, of: str = "correlations") -> pd.Series:
        """Each unit's group, from 1, when `linkage` is cut into `count`."""
        return clusters.cut(self.linkage(of), self.panel.units, count)

    def portfolio(self, hedge: Any = None, *, expected: Any = None, dates: Any = None) -> pd.DataFrame:
        """The weights of least variance at each date, from the data before it.

        By default they sum to one. With `hedge`, that unit has weight one and the others hedge it. With
        `expected` returns by unit, the portfolio's expected return is one.
        """
        rows, single = select_dates(self.panel.times, dates)
        found = portfolio_weights(self._covariances(rows), self.panel.units, hedge, expected)
        return labelled(found, self.panel.times[rows], [self.panel.units], "weight", single)

    def _data(self, panel: Panel) -> Any:
        return self.model._rebound(panel, self.marginals and self.marginals._marginals, self.nobs)

    def _bare_system(self, u: Any) -> Any:
        """The recursion at this fit's R and W, on other residuals."""
        target, marginals = self.target.to_numpy(), self.marginals and self.marginals.params
        return self.model._recipe(self.panel.units).system(u, u[:, 0], target, marginals)

    def append(self, panel: Panel) -> Self:
        """Filter on through later dates, with the estimates, R and W unchanged."""
        whole = extended(self.panel, panel)
        require_complete(whole)
        with jax.enable_x64(True):
            output = labelled_output(self.model, self._data(whole), self.params)
        if self.marginals is None:
            check_appended(output["paths"]["u"].iloc[len(self.panel.times) :])
        return dataclasses.replace(self, marginals=self.marginals and self.marginals.append(panel), **output)

    def simulate(self, key: PRNGKeyArray | int, periods: int | None = None) -> tuple[Panel, dict[str, Array]]:
        """Draw a panel and its true paths, from the sample's first variances and by default as long."""
        blank = blank_panel(self.nobs if periods is None else periods, self.panel.units)
        with jax.enable_x64(True):
            marginals = self.marginals and self.marginals.params
            y, paths = jax.device_get(
                simulation.simulate(
                    self._bare_system(blank.y),
                    self.params,
                    marginals,
                    key_or_seed(key),
                    self.paths["sigma2"].to_numpy()[0],
                )
            )
        return Panel(y, blank.X, blank.axes), paths

    def forecast(self, horizon: int = 1, *, draws: int = 2000, seed: int = 0) -> CovarianceForecast:
        """The covariances of the dates after the panel.

        The first is exact, and later ones average `draws` futures, simulated from `seed`.
        """
        index, units = targets(self.panel.times, horizon), self.panel.units
        draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
        marginals = self.marginals and self.marginals.params
        with jax.enable_x64(True):
            covariances, correlations = map(
                np.array,
                simulation.expected(
                    self._bare_system(self.paths["u"].to_numpy()[-self.window :]),
                    self.params,
                    marginals,
                    self._stack("Q" if "Q" in self.paths else "R")[-1],
                    self.marginals and self.marginals.next_variances.to_numpy(),
                    jax.random.split(jax.random.key(seed), draws if len(index) > 1 else 1),
                    np.arange(len(index)),
                ),
            )
        variances = pd.DataFrame(np.einsum("tii->ti", covariances).copy(), index, units)
        return CovarianceForecast(
            self.panel.times[-1],
            labelled(covariances, index, [units] * 2, ""),
            labelled(correlations, index, [units] * 2, ""),
            variances,
        )

    def test_spatial(self, replications: int | None = None, *, seed: int = 0) -> spatial_test.SpatialTest:
        """The likelihood ratio test of gamma = 0.

        Its p-value is from the even mixture of zero and chi-squared(1). That fails where the bandwidth is
        estimated or another parameter is on a bound, and then, or if `replications` is given, it is from a
        bootstrap (199).
        """
        with jax.enable_x64(True):
            return spatial_test.run(
                self, self.request, self._data(self.panel[: self.nobs]), replications, seed
            )

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the "mean_correlation" over all pairs, or the variances "sigma2"."""
        name = (
            "mean_correlation"
            if name is None
            else choose("path to plot", name, ("mean_correlation", "sigma2"))
        )
        return plot_paths({name: self.paths[name]}, self.title, ax)

    def plot_pairs(self, pairs: Any, of: str = "correlations", *, ax: "Axes | None" = None) -> "Figure":
        """Plot the "correlations", "covariances" or "spatial_shares" of a pair of units, or of several."""
        labels = {
            "correlations": "correlation",
            "covariances": "covariance",
            "spatial_shares": "spatial share, %",
        }
        units, rows = self.panel.units, slice(self.window, None)
        values = (
            getattr(self, choose("quantity", of, labels))()
            .to_numpy()
            .reshape(-1, len(units), len(units))[rows]
        )
        lines = {f"{units[i]}, {units[j]}": values[:, i, j] for i, j in pair_positions(pairs, units, 10)}
        return plot_paths({labels[of]: pd.DataFrame(lines, self.panel.times[rows])}, self.title, ax)

    def plot_dendrogram(
        self, of: str = "correlations", *, count: int | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot `linkage`, with a colour for each of `count` groups if that number is given."""
        return clusters.dendrogram(
            self.linkage(of), self.panel.units, count, f"Ward clusters by mean {of.replace('_', ' ')}", ax
        )

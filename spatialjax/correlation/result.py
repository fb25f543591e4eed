"""`DCCFit`: conditional correlations by label and date."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spatialjax.core.arrays import Params, key_or_seed, padded_length
from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InferenceWarning, InputError, listing, quote, warn
from spatialjax.core.memory import require_memory
from spatialjax.correlation import clusters, risk, simulation, spatial_test
from spatialjax.correlation.portfolios import among, portfolio_weights
from spatialjax.correlation.system import ENGLE
from spatialjax.data.later import extended, targets
from spatialjax.data.panel import Panel
from spatialjax.estimation.space import Request
from spatialjax.io.saving.archive import Saved
from spatialjax.results.diagnostics import serial_tests
from spatialjax.results.fit import Fit
from spatialjax.results.labelling import dated_fields, labelled, select_dates
from spatialjax.results.plots import pair_positions, plot_paths
from spatialjax.volatility.checks import check_appended
from spatialjax.volatility.result import GarchFit
from spatialjax.volatility.simulation import blank_like

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The most numbers in the matrices that are filtered anew at one time.
_BLOCK = 4_000_000
# A series that is missing at this many last dates has ended, and is not merely on holiday.
_ENDED = 10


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

    def portfolio(self, hedge: Any = None, *, expected: Any = None) -> pd.DataFrame:
        """The weights of least variance for each target date. The options are those of `DCCFit.portfolio`."""
        index, units = self.variances.index, self.variances.columns
        stack = self.covariances.to_numpy().reshape(-1, len(units), len(units))
        weights = portfolio_weights(stack, units, hedge, expected, self.variances.notna().to_numpy())
        return pd.DataFrame(weights, index, units)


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
        long_run: The matrices that the recursion takes from the sample.
    """

    marginals: GarchFit | None
    window: int
    request: Request
    target: pd.DataFrame
    distances: pd.DataFrame | None
    kernel: pd.DataFrame | None
    bandwidth: float | None
    long_run: Params

    @property
    def _sample_size(self) -> int:
        return self.nobs - self.window

    @property
    def _criterion(self) -> str:
        first = "u" if self.marginals is None else "y"
        return f"the likelihood of {first} with a window of {self.window}"

    def _stack(self, name: str) -> Float[np.ndarray, "T N N"]:
        return self.paths[name].to_numpy().reshape(-1, *self.target.shape)

    def _blocks(self, rows: Any, name: str = "R") -> Iterator[tuple[Any, Float[np.ndarray, "B N N"]]]:
        """Positions in `rows`, with their matrices. After a composite likelihood they are filtered anew."""
        if name in self.paths:
            yield np.arange(len(rows)), self._stack(name)[rows]
            return
        u, length = self.paths["u"].to_numpy(), max(_BLOCK // self.target.size, 1)
        u, length = (
            u if self.model._has_gaps(self.panel.y) else np.nan_to_num(u),
            min(length, padded_length(len(u))),
        )
        system = self._bare_system(u[:1], np.isnan(u).any())
        state = simulation.first_state(system, self.params)
        for first in range(0, rows.max() + 1, length):
            block = np.take(u, np.arange(first, first + length), 0, mode="clip")
            inside = np.flatnonzero((rows >= first) & (rows < first + length))
            with jax.enable_x64(True):
                state, found = jax.device_get(
                    simulation.walk((name,) * bool(len(inside)), system, self.params, state, block)
                )
            if len(inside):
                yield inside, found[name][rows[inside] - first]

    def _over(self, rows: Any, function: Callable[[Any, Any], Any], name: str = "R") -> Any:
        """`function(matrices, their rows)`, joined for all `rows`."""
        places, parts = zip(
            *((at, function(block, rows[at])) for at, block in self._blocks(rows, name)), strict=True
        )
        return parts[0] if len(parts) == 1 else np.concatenate(parts)[np.argsort(np.concatenate(places))]

    def _at(self, dates: Any, function: Callable[[Any, Any], Any]) -> pd.DataFrame:
        """A function of R[t] as one date's matrix, or as several stacked."""
        (rows, single), units = select_dates(self.panel.times, dates), self.panel.units
        require_memory(
            3 * len(rows) * self.target.size,
            f"{len(rows):,} matrices of {len(units)} series",
            "Choose `dates`.",
        )
        return labelled(self._over(rows, function), self.panel.times[rows], [units] * 2, "", single)

    def _covariances(self, matrices: Float[np.ndarray, "B N N"], rows: Any) -> Float[np.ndarray, "B N N"]:
        scales = np.sqrt(self.paths["sigma2"].to_numpy()[rows])
        return matrices * scales[:, :, None] * scales[:, None, :]

    def _shares(self, matrices: Float[np.ndarray, "B N N"], rows: Any) -> Float[np.ndarray, "B N N"]:
        if "spatial" not in self.paths:
            raise InputError(
                'Only dynamics="spatial" has a spatial term in R[t] itself. Give the model distances.'
            )
        spatial = self._stack("spatial")[rows]
        return 100 * np.divide(spatial, matrices, out=np.zeros_like(spatial), where=spatial != 0)

    def _quantity(self, name: str) -> Callable[[Any, Any], Any]:
        sources: dict[str, Any] = {
            "correlations": lambda matrices, _: matrices,
            "covariances": self._covariances,
            "spatial_shares": self._shares,
        }
        return sources[choose("quantity", name, sources)]

    def _observed(self, rows: Any) -> Bool[np.ndarray, "B N"]:
        return ~np.isnan(self.paths["u"].to_numpy()[rows])

    def correlations(self, dates: Any = None) -> pd.DataFrame:
        """R[t] at one date, or stacked for several. It uses the data before that date."""
        return self._at(dates, self._quantity("correlations"))

    def covariances(self, dates: Any = None) -> pd.DataFrame:
        """The conditional covariances of y. They are NaN for a series that has not yet begun."""
        return self._at(dates, self._covariances)

    def spatial_shares(self, dates: Any = None) -> pd.DataFrame:
        """The term `gamma * W * Psi[t-1]` as a percentage of R[t]. It is zero in the first window."""
        return self._at(dates, self._shares)

    def average(self, of: str = "correlations", dates: Any = None) -> pd.DataFrame:
        """The mean of "correlations", "covariances" or "spatial_shares" over the dates after the window."""
        values, rows = self._quantity(of), select_dates(self.panel.times, dates)[0]
        rows, units = rows[rows >= self.window], self.panel.units
        if not len(rows):
            raise InputError(
                f"These dates lie in the first window of {self.window}, which has no moving correlations."
            )
        blocks = (values(block, rows[at]) for at, block in self._blocks(rows))
        totals: Any = sum(np.stack([np.nansum(one, axis=0), np.isfinite(one).sum(axis=0)]) for one in blocks)
        found = pd.DataFrame(totals[0], units, units) / totals[1]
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
        u = self.paths["u"]

        def whitened(matrices: Any, rows: Any) -> Any:
            values, vectors = np.linalg.eigh(among(matrices, self._observed(rows)))
            rotated = np.einsum("tij,ti->tj", vectors, np.nan_to_num(u.to_numpy()[rows])) / np.sqrt(values)
            return np.where(self._observed(rows), np.einsum("tij,tj->ti", vectors, rotated), np.nan)

        white = self._over(np.arange(self.window, len(u)), whitened)
        return serial_tests(pd.DataFrame(white, u.index[self.window :], u.columns), lags)

    def linkage(self, of: str = "correlations") -> Float[np.ndarray, "N-1 4"]:
        """Ward's clustering by the average "correlations" or "spatial_shares", in scipy's form."""
        return clusters.ward(self.average(choose("similarity", of, ("correlations", "spatial_shares"))))

    def clusters(self, count: int, of: str = "correlations") -> pd.Series:
        """Each unit's group, from 1, when `linkage` is cut into `count`."""
        return clusters.cut(self.linkage(of), self.panel.units, count)

    def portfolio(self, hedge: Any = None, *, expected: Any = None, dates: Any = None) -> pd.DataFrame:
        """The weights of least variance at each date, from the data before it.

        By default they sum to one. With `hedge`, that unit has weight one and the others hedge it. With
        `expected` returns by unit, the portfolio's expected return is one. A series that is missing at a
        date has no weight then, and the weights are NaN where that leaves no such portfolio. For the date
        after the panel, use `forecast().portfolio()`.
        """
        rows, single = select_dates(self.panel.times, dates)

        def weights(matrices: Any, rows: Any) -> Any:
            return portfolio_weights(
                self._covariances(matrices, rows), self.panel.units, hedge, expected, self._observed(rows)
            )

        return labelled(
            self._over(rows, weights), self.panel.times[rows], [self.panel.units], "weight", single
        )

    def value_at_risk(
        self, weights: Any = None, level: float = 0.99, *, method: str = "model"
    ) -> risk.ValueAtRisk:
        """The loss that a portfolio exceeds with probability `1 - level`, a date ahead, and tests of it.

        Args:
            weights: A weight for each series, by label or in the panel's order, or a frame of them by date
                such as `portfolio()`. The default is equal weights. A missing series returns nothing.
            level: The probability that the loss is smaller.
            method: "model" takes the quantile of the model's normal or t errors, and "empirical" that of the
                portfolio's standardised returns in the estimation sample.

        Returns:
            The value at risk at each date after the window, and for the date after the panel. Appended dates
            are tested apart, as out of sample.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(sj.Panel.from_wide(growth.to_frame().iloc[:, :3]))
            >>> list(fit.value_at_risk({"Alabama": 0.5, "Arizona": 0.5}, level=0.9).path)
            ['value_at_risk', 'return', 'exceeded']
        """
        return risk.of_fit(self, weights, level, method)

    def _data(self, panel: Panel) -> Any:
        return self.model._rebound(
            panel, self.marginals and self.marginals._marginals, self.nobs, None, self.long_run
        )

    def _means(self) -> Float[np.ndarray, "T+1 N"]:
        dates, size = self.panel.y.shape
        return np.zeros((dates + 1, size)) if self.marginals is None else self.marginals._means()

    def _bare_system(self, u: Any, gaps: bool = False) -> Any:
        """The recursion at this fit's R and W, on other residuals."""
        matrices, marginals = self.long_run, self.marginals and self.marginals.params
        recipe, observed = self.model._recipe(self.panel.units), ~np.isnan(u) if gaps else None
        return recipe.system(u, u[:, 0], matrices, marginals, None, observed)

    def append(self, panel: Panel) -> Self:
        """Filter on through later dates, with the estimates, R and W unchanged."""
        whole = self.model._checked(extended(self.panel, panel), resumed=True)
        with jax.enable_x64(True):
            output = labelled_output(self.model, self._data(whole), self.params)
        if self.marginals is None:
            check_appended(output["paths"]["u"].iloc[len(self.panel.times) :])
        return dataclasses.replace(self, marginals=self.marginals and self.marginals.append(panel), **output)

    def simulate(self, key: PRNGKeyArray | int, periods: int | None = None) -> tuple[Panel, dict[str, Array]]:
        """Draw a panel and its true paths, from the sample's first variances and by default as long."""
        blank, first = (
            blank_like(self.panel, self.nobs if periods is None else periods),
            self.paths["sigma2"].bfill().to_numpy()[0],
        )
        with jax.enable_x64(True):
            system, marginals = self._bare_system(blank.y), self.marginals and self.marginals._marginals
            y, paths = jax.device_get(
                simulation.returns(system, self.params, marginals, blank.X, key_or_seed(key), first)
            )
        if np.isnan(y).any():
            raise InputError(
                "The simulated Q is not positive definite at some date. Refit with a bound on gamma or g."
            )
        return Panel(y, blank.X, blank.axes), paths

    def forecast(self, horizon: int = 1, *, draws: int = 2000, seed: int = 0) -> CovarianceForecast:
        """The covariances of the dates after the panel.

        The first is exact, and later ones average `draws` futures, simulated from `seed`. A series
        that is missing at the last ten dates has ended: its forecasts are NaN, and portfolios do not hold it.
        """
        index, units = targets(self.panel.times, horizon), self.panel.units
        draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
        marginals, recent = (
            self.marginals and self.marginals.params,
            self.paths["u"].to_numpy()[-self.window :],
        )
        last = self._over(
            np.array([len(self.panel.times) - 1]),
            lambda one, _: one,
            "Q" if self.model.dynamics in ENGLE else "R",
        )
        with jax.enable_x64(True):
            covariances, correlations = map(
                np.array,
                simulation.expected(
                    self._bare_system(recent, np.isnan(recent).any()),
                    self.params,
                    marginals,
                    last[0],
                    self.marginals and self.marginals.next_variances.to_numpy(),
                    jax.random.split(jax.random.key(seed), draws if len(index) > 1 else 1),
                    np.arange(len(index)),
                ),
            )
        if np.isnan(covariances).any():
            raise InputError(
                "Q is not positive definite in some simulated futures. Refit with a bound on gamma or g."
            )
        if (ended := ~self._observed(slice(-_ENDED, None)).any(axis=0)).any():
            warn(
                f"{listing(units[ended])} lack(s) the last {_ENDED} dates, and so get(s) no forecast and no "
                "weight in a portfolio for the next date.",
                InferenceWarning,
            )
            for stack in (covariances, correlations):
                stack[:, ended] = stack[:, :, ended] = np.nan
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
        units, rows = self.panel.units, np.arange(self.window, len(self.panel.times))
        function, (left, right) = self._quantity(of), np.transpose(pair_positions(pairs, units, 10))
        values = self._over(rows, lambda matrices, at: function(matrices, at)[:, left, right])
        names = [f"{units[i]}, {units[j]}" for i, j in zip(left, right, strict=True)]
        return plot_paths({labels[of]: pd.DataFrame(values, self.panel.times[rows], names)}, self.title, ax)

    def plot_dendrogram(
        self, of: str = "correlations", *, count: int | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot `linkage`, with a colour for each of `count` groups if that number is given."""
        return clusters.dendrogram(
            self.linkage(of), self.panel.units, count, f"Ward clusters by mean {of.replace('_', ' ')}", ax
        )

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

# When the matrices have to be filtered again, this many entries are computed at a time.
_BLOCK = 4_000_000
# A series that is missing at all of this many final dates is taken to have ended.
_ENDED = 10


def labelled_output(model: Any, data: Any, params: Params) -> dict[str, Any]:
    """The fields of a result that have a row for each date. Refuses a filter that failed."""
    panel, found = data.panel, jax.device_get(model.filter(params, data))
    if not found.status.ok:
        raise InputError(
            "The correlations are singular or not finite at date "
            f"{quote(panel.times[int(found.status.first_bad)])}. Check for perfectly correlated series, and "
            "for extreme values."
        )
    return dated_fields(panel, found.paths, found.contributions)


@dataclass(frozen=True, eq=False)
class CovarianceForecast(Saved):
    """Forecasts of the covariance matrix for the dates after a panel, from `DCCFit.forecast`.

    Rows are labelled by target date, or by horizon if the panel's dates cannot be continued.

    Attributes:
        origin: The last date of the data.
        covariances: The expected covariance matrices, (horizon * N, N), with rows by date and unit.
        correlations: The expected R[t], in the same layout. Beyond one step they differ slightly from the
            correlations that `covariances` implies.
        variances: The diagonals of `covariances`, (horizon, N).

    Examples:
        >>> growth, _ = sj.examples.us_income()
        >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
        >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
        >>> forecast = fit.forecast()
        >>> int(forecast.origin), forecast.covariances.loc[2010].shape
        (2009, (3, 3))
    """

    origin: Any
    covariances: pd.DataFrame
    correlations: pd.DataFrame
    variances: pd.DataFrame

    def portfolio(self, hedge: Any = None, *, expected: Any = None) -> pd.DataFrame:
        """Compute the minimum-variance weights for each target date. By default they sum to one.

        Args:
            hedge: A unit that gets weight one, while the others hedge it.
            expected: Expected returns by unit. The portfolio then has an expected return of one.

        Returns:
            A DataFrame of target dates by units.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> fit.forecast().portfolio().round(2).loc[2010].tolist()
            [-0.14, -0.72, 1.86]
        """
        index, units = self.variances.index, self.variances.columns
        stack = self.covariances.to_numpy().reshape(-1, len(units), len(units))
        weights = portfolio_weights(stack, units, hedge, expected, self.variances.notna().to_numpy())
        return pd.DataFrame(weights, index, units)


@dataclass(frozen=True, eq=False, repr=False)
class DCCFit(Fit):
    """The estimates and conditional correlations of a `SpatialDCC`.

    It also has the attributes and methods of every `Fit`, such as `params`, `std_errors` and `summary()`.

    Attributes:
        paths: `R` and either `spatial` or Engle's `Q`, each (T * N, N) with rows by date and unit;
            `mean_correlation`, (T,); and `sigma2` and `u`, (T, N). A composite likelihood keeps no matrices.
        marginals: The `GarchFit` of the first step, or None.
        window: The number of initial dates at which R[t] = R.
        target: The target matrix R, (N, N).
        distances: The distances, (N, N). This and the next two are None without a spatial term.
        kernel: The weights W, (N, N).
        bandwidth: The bandwidth of W.
        long_run: The (N, N) matrices that the recursion takes from the sample, by name.

    Examples:
        >>> growth, _ = sj.examples.us_income()
        >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
        >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
        >>> fit.target.round(2).loc["California"].tolist()
        [1.0, 0.81, 0.86]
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
        """Yield positions in `rows` with their matrices, which are filtered again if they are not stored."""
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
        """Return the conditional correlation matrices R[t]. Each uses only the data before its date.

        Args:
            dates: One date, a list of dates or `slice(first, last)`. The default is all dates.

        Returns:
            A DataFrame of units by units for one date. For several dates the matrices are stacked, with rows
            indexed by date and unit.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> fit.correlations(2009).round(2).loc["California"].tolist()
            [1.0, 0.87, 0.91]
        """
        return self._at(dates, self._quantity("correlations"))

    def covariances(self, dates: Any = None) -> pd.DataFrame:
        """Return the conditional covariance matrices of y. Each uses only the data before its date.

        Entries are NaN for a series that has not yet begun.

        Args:
            dates: One date, a list of dates or `slice(first, last)`. The default is all dates.

        Returns:
            A DataFrame of units by units for one date. For several dates the matrices are stacked, with rows
            indexed by date and unit.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> np.allclose(np.diag(fit.covariances(2009)), fit.paths["sigma2"].loc[2009])
            True
        """
        return self._at(dates, self._covariances)

    def spatial_shares(self, dates: Any = None) -> pd.DataFrame:
        """Return the spatial term `gamma * W * Psi[t-1]` as a percentage of R[t], entry by entry.

        It needs `dynamics="spatial"`, and is zero at the first `window` dates.

        Args:
            dates: One date, a list of dates or `slice(first, last)`. The default is all dates.

        Returns:
            A DataFrame of units by units for one date. For several dates the matrices are stacked, with rows
            indexed by date and unit.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC("garch").fit(panel)
            >>> np.allclose(np.diag(fit.spatial_shares(2009)), 100 * fit.params["gamma"])
            True
        """
        return self._at(dates, self._shares)

    def average(self, of: str = "correlations", dates: Any = None) -> pd.DataFrame:
        """Average the conditional matrices over time, leaving out the first `window` dates.

        Args:
            of: "correlations", "covariances" or "spatial_shares".
            dates: One date, a list of dates or `slice(first, last)`. The default is all dates.

        Returns:
            A DataFrame of units by units.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> fit.average(dates=slice(1990, 2009)).round(2).loc["California"].tolist()
            [1.0, 0.76, 0.81]
        """
        values, rows = self._quantity(of), select_dates(self.panel.times, dates)[0]
        rows, units = rows[rows >= self.window], self.panel.units
        if not len(rows):
            raise InputError(
                f"These dates lie in the first window of {self.window}, where the correlations are constant."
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
        """Test for autocorrelation and ARCH effects that remain in the decorrelated residuals.

        These are the standardised residuals u[t], multiplied by the inverse symmetric square root of R[t].

        Args:
            lags: The number of lags in the Ljung-Box and ARCH-LM tests.

        Returns:
            A DataFrame by unit, with the columns `ljung_box`, `ljung_box_p`, `arch_lm`, `arch_lm_p` and
            `cross_correlation`, which is the unit's mean correlation with the others.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> fit.diagnostics(lags=5).shape
            (3, 5)
        """
        u = self.paths["u"]

        def whitened(matrices: Any, rows: Any) -> Any:
            values, vectors = np.linalg.eigh(among(matrices, self._observed(rows)))
            rotated = np.einsum("tij,ti->tj", vectors, np.nan_to_num(u.to_numpy()[rows])) / np.sqrt(values)
            return np.where(self._observed(rows), np.einsum("tij,tj->ti", vectors, rotated), np.nan)

        white = self._over(np.arange(self.window, len(u)), whitened)
        return serial_tests(pd.DataFrame(white, u.index[self.window :], u.columns), lags)

    def linkage(self, of: str = "correlations") -> Float[np.ndarray, "N-1 4"]:
        """Cluster the units hierarchically by Ward's method.

        Two units with the average similarity s are at the distance `sqrt(2 (1 - s / largest s))`.

        Args:
            of: The similarity, "correlations" or "spatial_shares".

        Returns:
            A linkage matrix for `scipy.cluster.hierarchy`, (N - 1, 4).

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> fit.linkage().shape
            (2, 4)
        """
        return clusters.ward(self.average(choose("similarity", of, ("correlations", "spatial_shares"))))

    def clusters(self, count: int, of: str = "correlations") -> pd.Series:
        """Divide the units into groups, by cutting the tree of `linkage`.

        Args:
            count: The number of groups.
            of: The similarity, "correlations" or "spatial_shares".

        Returns:
            A Series by unit, with group numbers from 1.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> fit.clusters(2).to_dict()
            {'California': 1, 'Colorado': 2, 'Connecticut': 1}
        """
        return clusters.cut(self.linkage(of), self.panel.units, count)

    def portfolio(self, hedge: Any = None, *, expected: Any = None, dates: Any = None) -> pd.DataFrame:
        """Compute the minimum-variance weights at each date, from that date's conditional covariances.

        By default the weights sum to one. A series that is missing at a date gets no weight, and the weights
        are NaN if no such portfolio then exists. For the date after the panel, use `forecast().portfolio()`.

        Args:
            hedge: A unit that gets weight one, while the others hedge it.
            expected: Expected returns by unit. The portfolio then has an expected return of one.
            dates: One date, a list of dates or `slice(first, last)`. The default is all dates.

        Returns:
            A DataFrame of dates by units, or a Series by unit for one date.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> fit.portfolio(hedge="California", dates=2009).round(2).tolist()
            [1.0, -0.32, -0.57]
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
        """Compute a portfolio's one-step value at risk at each date, and backtest it.

        The value at risk is the loss that is exceeded with probability `1 - level`.

        Args:
            weights: The portfolio: a weight for each series, by label or in the order of the panel, or a
                DataFrame of dates by units such as `portfolio()` returns. The default is equal weights. A
                missing series contributes a return of zero.
            level: The probability that the loss is below the value at risk.
            method: "model" uses the quantile of the model's normal or t distribution. "empirical" uses the
                quantile of the portfolio's standardised returns in the estimation sample.

        Returns:
            A `ValueAtRisk`, which covers each date after the first `window` and the date after the panel.
            Appended dates are tested separately, as out of sample.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> list(fit.value_at_risk({"California": 0.5, "Colorado": 0.5}, level=0.9).path)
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
        """Extend the filter to later dates, keeping the estimates, R and W unchanged.

        Args:
            panel: The dates that follow the fit's, for the same units.

        Returns:
            A new `DCCFit` whose panel and paths include those dates. `nobs` and `loglik` still describe the
            estimation sample.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> longer = sj.SpatialDCC(dynamics="engle").fit(panel[:70]).append(panel[70:])
            >>> longer.nobs, len(longer.paths["mean_correlation"])
            (70, 79)
        """
        whole = self.model._checked(extended(self.panel, panel), resumed=True)
        with jax.enable_x64(True):
            output = labelled_output(self.model, self._data(whole), self.params)
        if self.marginals is None:
            check_appended(output["paths"]["u"].iloc[len(self.panel.times) :])
        return dataclasses.replace(self, marginals=self.marginals and self.marginals.append(panel), **output)

    def simulate(self, key: PRNGKeyArray | int, periods: int | None = None) -> tuple[Panel, dict[str, Array]]:
        """Simulate a panel from the fitted model, starting at R and at the sample's first variances.

        Args:
            key: A key from `jax.random.key`, or an integer seed.
            periods: The number of dates. The default is the length of the estimation sample.

        Returns:
            The panel, and a dict of the true paths: `R` (T, N, N), `mean_correlation` (T,), `sigma2` and `u`
            (T, N).

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> simulated, paths = fit.simulate(0)
            >>> simulated.y.shape, paths["R"].shape
            ((79, 3), (79, 3, 3))
        """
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
        """Forecast the covariance matrices of the dates after the panel.

        The one-step forecast and all variances are exact. Correlations further ahead come from simulated
        paths. A series that is missing at the last ten dates is taken to have ended: its forecasts are NaN,
        and it gets no weight in portfolios.

        Args:
            horizon: The number of dates to forecast.
            draws: The number of simulated paths.
            seed: The seed of the simulation.

        Returns:
            A `CovarianceForecast`, with `covariances`, `correlations` and `variances` by target date.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> fit.forecast().correlations.loc[2010].round(2).loc["California"].tolist()
            [1.0, 0.93, 0.95]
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
                "Q is not positive definite in some simulated paths. Refit with a bound on gamma or g."
            )
        if (ended := ~self._observed(slice(-_ENDED, None)).any(axis=0)).any():
            warn(
                f"The last {_ENDED} dates are missing for {listing(units[ended])}. Such a series gets no "
                "forecast and no weight in a portfolio for the next date.",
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
        """Test the hypothesis of no spatial effect, gamma = 0, by a likelihood ratio.

        Zero is a bound of gamma, so the p-value comes from the 50:50 mixture of a point mass at zero and
        chi-squared(1). That distribution does not apply if the bandwidth is estimated, or if another
        parameter is on a bound under the null. A parametric bootstrap with 199 replications is then used.

        Args:
            replications: The number of bootstrap replications. Giving it always selects the bootstrap.
            seed: The seed of the bootstrap.

        Returns:
            A `SpatialTest`, with the `statistic`, its `p_value` and a `robust_p_value`.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> test = sj.SpatialDCC("garch").fit(panel, fixed={"c": [0.95, 0.88, 0.95]}).test_spatial()
            >>> round(test.statistic, 1), round(test.p_value, 2), test.statistics is None
            (3.1, 0.04, True)
        """
        with jax.enable_x64(True):
            return spatial_test.run(
                self, self.request, self._data(self.panel[: self.nobs]), replications, seed
            )

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the mean correlation over time, or the conditional variances.

        Args:
            name: "mean_correlation" (the default), which averages all pairs, or "sigma2".
            ax: Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> len(fit.plot().axes)
            1
        """
        name = (
            "mean_correlation"
            if name is None
            else choose("path to plot", name, ("mean_correlation", "sigma2"))
        )
        return plot_paths({name: self.paths[name]}, self.title, ax)

    def plot_pairs(self, pairs: Any, of: str = "correlations", *, ax: "Axes | None" = None) -> "Figure":
        """Plot the conditional correlations of chosen pairs of units over time.

        Args:
            pairs: A pair of labels, or a list of up to ten pairs.
            of: "correlations", "covariances" or "spatial_shares".
            ax: Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> fit.plot_pairs(("California", "Colorado")).axes[0].get_ylabel().lower()
            'correlation'
        """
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
        """Plot the tree of the hierarchical clustering from `linkage`.

        Args:
            of: The similarity, "correlations" or "spatial_shares".
            count: A number of groups, each of which then gets its own colour.
            ax: Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> fit.plot_dendrogram(count=2).axes[0].get_xlabel()
            'Ward distance'
        """
        return clusters.dendrogram(
            self.linkage(of), self.panel.units, count, f"Ward clusters by mean {of.replace('_', ' ')}", ax
        )

"""`Implied`: the outputs by date of a fitted score-driven model."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.arrays import Params
from spatialjax.core.checks import choose, flag, tails, whole_number
from spatialjax.core.errors import IdentificationWarning, InputError, warn
from spatialjax.data.panel import Panel
from spatialjax.data.weights import Weights
from spatialjax.estimation.space import Request
from spatialjax.results import diagnostics, plots
from spatialjax.results.bands import Bands
from spatialjax.results.fit import Fit
from spatialjax.results.labelling import labelled, select_dates
from spatialjax.score.analysis import derived, quantities, smoothing
from spatialjax.score.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

IMPACTS = pd.Index(["direct", "indirect", "total"])


class BandOptions(TypedDict, total=False):
    """The keywords that ask for `Bands`: their coverage, the number of parameter draws and the seed."""

    level: float | None
    draws: int
    seed: int


@dataclass(frozen=True, eq=False, repr=False)
class Implied(Fit):
    """The outputs by date of a `ScoreFit`.

    Attributes:
        states: The states on the link scale, (T + 1, number of states). The last row is for the date after
            the panel.
    """

    states: Float[np.ndarray, "T+1 D"]
    request: Request

    @cached_property
    def own_lags(self) -> dict[str, int]:
        """The regressors that are lags of y, each with its lag. Simulations generate these."""
        return self.panel[: self.nobs].own_lags

    @cached_property
    def _system(self) -> System:
        with jax.enable_x64(True):
            model = self.model._without_tables()
            return model._system(model.prepare(self.panel), self.nobs).padded()

    def _fast_system(self) -> System:
        return self.model._system(self.model.prepare(self.panel), self.nobs).padded()

    @property
    def _design(self) -> Panel:
        """The panel without the drivers."""
        return self.model._design(self.panel)

    @property
    def _effects(self) -> Params:
        """The unit effects that are not among `params`."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_system"}

    def _derive(
        self,
        quantity: derived.Quantity,
        dates: Any,
        axes: list[pd.Index],
        extra: Any = None,
        long_run: pd.Index | None = None,
        *,
        level: float | None = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> Any:
        """A labelled quantity by date, or in the long run for each value of the parameter `long_run.name`."""
        if long_run is None:
            rows, single = select_dates(self.panel.times, dates)
            index, where = self.panel.times[rows], derived.Where(rows, {}, extra)
        else:
            # The first state is the level.
            rows, single, index = np.zeros(len(long_run), dtype=int), False, long_run
            where = derived.Where(rows - 1, {long_run.name: long_run.to_numpy()}, extra)

        def label(values: Any) -> Any:
            return labelled(np.array(values), index, axes, quantity.__name__, single)

        with jax.enable_x64(True):
            estimate = label(
                derived.along(quantity, self._system, self.params | self._effects, self.states[rows], where)
            )
            if level is None:
                return estimate
            probabilities, count = tails(level), whole_number("draws", draws, 20)
            params, states = derived.parameter_draws(
                self._fast_system(), self.inference, self.covariance_kind, count, seed, rows
            )
            ranks = np.clip(np.round(probabilities * (len(states) + 1)).astype(int) - 1, 0, len(states) - 1)
            ends = derived.quantiles(quantity, self._system, params, states.swapaxes(0, 1), where, ranks)
        return Bands(
            estimate,
            label(ends[:, 0]),
            label(ends[:, 1]),
            level=level,
            name=quantity.__name__,
            single_date=single,
        )

    def _require_variance(self) -> None:
        nu = self._system.complete().nu(self.params)
        if nu is not None and nu <= 2:
            raise InputError(
                f"With nu = {nu:.3g} the errors have no variance. Correlations, from the scale matrix, still "
                'exist; or fit with fixed={"nu": 3}.'
            )

    def bands(
        self, name: str | None = None, level: float = 0.9, *, draws: int = 1000, seed: int = 0
    ) -> Bands:
        """Compute pointwise confidence bands for a filtered path.

        The filter is run again for each draw of the parameters. The bands therefore show estimation error
        only, and take the recursion as true. Those of `smoothed` also include the uncertainty of the state.

        Args:
            name: The path, by default the first.
            level: The coverage.
            draws: The number of draws of the parameters.
            seed: The seed of the draws.

        Returns:
            `Bands`, whose `estimate`, `lower` and `upper` are series by date, or frames for a vector.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> bands = fit.bands("rho", level=0.9)
            >>> bool((bands.lower < bands.upper).all())
            True
        """
        ((name, path),) = list(self._chosen_paths(name).items())[:1]
        axes = [path.columns] if path.ndim == 2 else []
        return self._derive(quantities.Path(name), None, axes, level=level, draws=draws, seed=seed)

    def state_paths(self) -> dict[str, Any]:
        """Return every state of the filter on the link scale, including the extra states of an `update`.

        Returns:
            A dict by name. Each value is a series by date, or a frame of dates by entries for a vector. Like
            `paths`, each uses only the earlier dates.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> np.allclose(np.tanh(fit.state_paths()["rho"]), fit.paths["rho"])
            True
        """
        times, paths = self.panel.times, {}
        for name, values in self._system.state_layout().unflatten(np.array(self.states[:-1])).items():
            own = self.paths.get(name) if values.ndim == 2 else None
            axes = [pd.RangeIndex(n) for n in values.shape[1:]] if own is None else [own.columns]
            paths[name] = labelled(values, times, axes, name)
        return paths

    def smoothed(
        self, name: str | None = None, level: float | None = None, *, draws: int = 400, seed: int = 0
    ) -> Any:
        """Estimate the path of a dynamic parameter from all dates, including the later ones.

        `paths` uses only the earlier dates. The smoother treats the filter as an approximation to the filter
        of a state with its own noise, following Buccheri, Bormetti, Corsi and Lillo (2021).

        Args:
            name: The parameter, by default the first.
            level: The coverage of pointwise bands. They include the uncertainty of the state as well as that
                of the estimates.
            draws: The number of draws of the parameters and the state behind the bands.
            seed: The seed of the draws.

        Returns:
            A series by date, or a frame of dates by entries for a vector. With a `level`, `Bands` of these.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.smoothed("rho").shape
            (79,)
        """
        if not self.model.dynamic:
            raise InputError("A static model has nothing to smooth. Name some parameters in `dynamic`.")
        name = (
            self.model.dynamic[0] if name is None else choose("dynamic parameter", name, self.model.dynamic)
        )
        path, dates = self.paths[name], len(self.panel.times)

        def label(values: Any) -> Any:
            return labelled(
                np.array(values)[:dates], self.panel.times, [path.columns] if path.ndim == 2 else [], name
            )

        with jax.enable_x64(True):
            system = self._fast_system()
            estimate = label(smoothing.path(name, system, self.params | self._effects))
            if np.any(smoothing.without_variance(system, self.params).get(f"{name}_gain", False)):
                warn(
                    f"The persistence of {name} is not positive, so the fit shows no persistent change, and "
                    "the smoothed state is its level. Compare it with a static model, or use "
                    "`test_constancy`.",
                    IdentificationWarning,
                )
            if level is None:
                return estimate
            probabilities, count = tails(level), whole_number("draws", draws, 20)
            params, _ = derived.parameter_draws(
                system, self.inference, self.covariance_kind, count, seed, np.zeros(1, int)
            )
            lower, upper = map(label, smoothing.limits(name, system, params, probabilities, seed))
        return Bands(estimate, lower, upper, level=level, name=name)

    def means(self, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """Compute the conditional mean of y, given the earlier dates and the regressors.

        In a model with time effects, the mean includes the effect estimated from the date's own y.

        Args:
            dates: One date, a list or a slice, as in `.loc`. The default is all dates.
            **bands: `level` asks for `Bands` with that coverage, from `draws` (1000) draws of the parameters
                with the given `seed` (0).

        Returns:
            A frame of dates by units, or a series by unit for one date. With a `level`, `Bands` of these.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.means().shape
            (79, 48)
        """
        return self._derive(quantities.mean, dates, [self.panel.units], **bands)

    def variances(self, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """Compute the conditional variance of each unit's y. With t errors, this needs nu above 2.

        Args:
            dates: One date, a list or a slice, as in `.loc`. The default is all dates.
            **bands: `level` asks for `Bands` with that coverage, from `draws` (1000) draws of the parameters
                with the given `seed` (0).

        Returns:
            A frame of dates by units, or a series by unit for one date. With a `level`, `Bands` of these.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.variances(slice(2000, 2004)).shape
            (5, 48)
        """
        self._require_variance()
        return self._derive(quantities.variance, dates, [self.panel.units], **bands)

    def covariances(self, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """Compute the conditional covariance matrix of y. With t errors, this needs nu above 2.

        Args:
            dates: One date, a list or a slice, as in `.loc`. The default is all dates.
            **bands: `level` asks for `Bands` with that coverage, from `draws` (1000) draws of the parameters
                with the given `seed` (0).

        Returns:
            A frame (N, N) for one date, or such frames stacked under an index of date and unit. With a
            `level`, `Bands` of these.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.covariances(2000).shape
            (48, 48)
        """
        self._require_variance()
        return self._derive(quantities.covariance, dates, [self.panel.units] * 2, **bands)

    def correlations(self, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """Compute the conditional correlation matrix of y.

        Args:
            dates: One date, a list or a slice, as in `.loc`. The default is all dates.
            **bands: `level` asks for `Bands` with that coverage, from `draws` (1000) draws of the parameters
                with the given `seed` (0).

        Returns:
            A frame (N, N) for one date, or such frames stacked under an index of date and unit. With a
            `level`, `Bands` of these.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.correlations([2000, 2001]).shape
            (96, 48)
        """
        return self._derive(quantities.correlation, dates, [self.panel.units] * 2, **bands)

    def mean_correlation(self, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """Compute the mean conditional correlation over all pairs of units.

        Args:
            dates: One date, a list or a slice, as in `.loc`. The default is all dates.
            **bands: `level` asks for `Bands` with that coverage, from `draws` (1000) draws of the parameters
                with the given `seed` (0).

        Returns:
            A series by date, or a float for one date. With a `level`, `Bands` of these.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> round(fit.mean_correlation(2000), 2)
            0.13
        """
        return self._derive(quantities.mean_correlation, dates, [], **bands)

    def association(self, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """Compute the index of association of Billé and Catania (2018).

        It is `1 - 1 / (largest eigenvalue of the correlation matrix)`, which is 0 for uncorrelated units and
        `1 - 1 / N` for perfectly correlated ones.

        Args:
            dates: One date, a list or a slice, as in `.loc`. The default is all dates.
            **bands: `level` asks for `Bands` with that coverage, from `draws` (1000) draws of the parameters
                with the given `seed` (0).

        Returns:
            A series by date, or a float for one date. With a `level`, `Bands` of these.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> round(fit.association(2000), 2)
            0.86
        """
        return self._derive(quantities.association, dates, [], **bands)

    def _lags_of_y(self) -> Float[np.ndarray, " K"]:
        """A mask of the regressors that are lags of y, which the long-run impacts need."""
        if not (lags := np.isin(self._design.names, list(self.own_lags))).any() or lags.all():
            raise InputError(
                "Long-run impacts need a lag of y and another regressor. Without a lag, they are those of "
                "the short run. `panel.with_lags(1)` adds one."
            )
        return lags * 1.0

    def _impacts(self, dates: Any, lags: Any, bands: BandOptions) -> Any:
        if not self._design.names:
            raise InputError("Impacts are the effects of regressors, and this panel has none.")
        names = pd.Index(self._design.names, name="regressor")
        result = self._derive(quantities.impacts, dates, [names, IMPACTS], lags, **bands)
        if lags is None:
            return result

        def others(frame: pd.DataFrame) -> pd.DataFrame:
            return frame[~frame.index.get_level_values("regressor").isin(self.own_lags)]

        return result.map(others) if isinstance(result, Bands) else others(result)

    def impacts(self, dates: Any = None, *, long_run: bool = False, **bands: Unpack[BandOptions]) -> Any:
        """Compute the direct, indirect and total impacts of each regressor.

        The direct impact is the mean effect of a unit's regressor on its own y. The indirect impact is its
        mean effect on the y of all other units together, and the total is their sum.

        Args:
            dates: One date, a list or a slice, as in `.loc`. The default is all dates.
            long_run: Whether to give the effect of a permanent change after it has passed through the lags of
                y, with the parameters fixed at their values of that date. By default it is the effect within
                the date.
            **bands: `level` asks for `Bands` with that coverage, from `draws` (1000) draws of the parameters
                with the given `seed` (0).

        Returns:
            A frame with the columns direct, indirect and total, and a row for each date and regressor. For
            one date, and for the long run of a static spatial model, it has a row for each regressor. With a
            `level`, `Bands` of such frames.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.impacts(2000).loc["lagged"].round(2).to_dict()
            {'direct': 0.02, 'indirect': 0.03, 'total': 0.05}
        """
        return (
            self._long_run_impacts(dates, bands)
            if flag("long_run", long_run)
            else self._impacts(dates, None, bands)
        )

    def _long_run_impacts(self, dates: Any, bands: BandOptions) -> Any:
        return self._impacts(dates, self._lags_of_y(), bands)

    def residuals(self, kind: str = "raw", dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """Compute the residuals, which are the estimates of the errors e.

        Args:
            kind: "raw", or "standardized" to divide by the standard deviation. For t errors with nu up to 2,
                which have no variance, the divisor is the scale.
            dates: One date, a list or a slice, as in `.loc`. The default is all dates.
            **bands: `level` asks for `Bands` with that coverage, from `draws` (1000) draws of the parameters
                with the given `seed` (0).

        Returns:
            A frame of dates by units, or a series by unit for one date, with NaN where y is missing. With a
            `level`, `Bands` of these.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.residuals("standardized").shape
            (79, 48)
        """
        standardize = choose("kind", kind, ("raw", "standardized")) == "standardized"
        return self._derive(quantities.residuals, dates, [self.panel.units], standardize, **bands)

    def imputed(self, dates: Any = None, *, level: float | None = None) -> Any:
        """Predict each missing value of y from the units that are observed at its date.

        Args:
            dates: One date, a list or a slice, as in `.loc`. The default is all dates.
            level: The coverage of prediction intervals, which take the estimates as known.

        Returns:
            A frame of dates by units, in which observed values are unchanged. With a `level`, its `Bands`.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> gaps = sj.Panel.from_wide(panel.to_frame().assign(Ohio=np.nan)[-30:])
            >>> fit = sj.SpatialScore(weights, dynamic=(), intercept="time", missing="marginalize").fit(gaps)
            >>> bool(fit.imputed()["Ohio"].corr(panel.to_frame()["Ohio"]) > 0.8)
            True
        """
        from scipy import special

        if level is not None and not self._system.complete().is_elliptical():
            raise InputError("Intervals for missing values need sj.Normal or sj.StudentT. Leave out level=.")
        parts = self._derive(quantities.imputed, dates, [pd.RangeIndex(3), self.panel.units])
        single = parts.index.nlevels == 1
        centre, scale, freedom = (
            parts.iloc[k].rename("y") if single else parts.xs(k, level=1) for k in range(3)
        )
        if level is None:
            return centre
        half = scale * special.stdtrit(freedom.clip(upper=1e12), tails(level)[1])
        return Bands(centre, centre - half, centre + half, level=level, name="y", single_date=single)

    def diagnostics(self, lags: int = 10) -> pd.DataFrame:
        """Test y and the standardised residuals of each unit for serial correlation and ARCH effects.

        This needs statsmodels. The p-values do not allow for the estimation of the parameters.

        Args:
            lags: The number of lags in both tests.

        Returns:
            A frame with a row for each unit. Under each of "y" and "residuals" it has the columns ljung_box,
            ljung_box_p, arch_lm, arch_lm_p and cross_correlation, the mean correlation with the other units.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.diagnostics(lags=5)["residuals"].shape
            (48, 5)
        """
        tables = {"y": self.panel.to_frame(), "residuals": self.residuals("standardized")}
        return pd.concat(
            {name: diagnostics.serial_tests(frame, lags) for name, frame in tables.items()}, axis=1
        )

    def _matrix_at(self, row: int) -> Any:
        if (weights := getattr(self.model, "weights", None)) is None:
            raise InputError("This model has no W of its own. Pass weights=.")
        return weights.matrices[weights.schedule(self.panel.times)[row]]

    def moran(self, weights: Weights | None = None, of: str = "residuals") -> pd.DataFrame:
        """Test for spatial correlation at each date with Moran's I.

        Args:
            weights: The weights of the statistic, by default the model's own W at each date.
            of: "residuals" for the standardised residuals, or "y".

        Returns:
            A frame by date with the columns I, expected, z and p_value. The test is two-sided and normal,
            with the moments of I under permutation.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> bool(fit.moran(of="y")["I"].mean() > fit.moran()["I"].mean())
            True
        """
        frame = (
            self.panel.to_frame()
            if choose("of", of, ("residuals", "y")) == "y"
            else self.residuals("standardized")
        )
        if weights is None:
            return diagnostics.moran_by_date(frame, self._matrix_at)
        if not isinstance(weights, Weights):
            raise InputError(f"weights must be Weights, not {type(weights).__name__}.")
        aligned, schedule = weights.aligned(self.panel.units), weights.schedule(self.panel.times)
        return diagnostics.moran_by_date(frame, lambda row: aligned.matrices[schedule[row]])

    def plot(
        self,
        name: str | None = None,
        *,
        ax: "Axes | None" = None,
        level: float | None = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> "Figure":
        """Plot the filtered paths over time.

        Args:
            name: One path. The default is all, each in its own axes.
            ax: Existing matplotlib axes in which to draw one path.
            level: The coverage of confidence bands. By default there are none.
            draws: The number of draws of the parameters behind the bands.
            seed: The seed of the draws.

        Returns:
            The matplotlib figure.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> len(fit.plot("rho").axes)
            1
        """
        paths = self._chosen_paths(name)
        shown = (
            paths
            if level is None
            else {name: self.bands(name, level, draws=draws, seed=seed) for name in paths}
        )
        return plots.plot_paths(shown, self.title, ax)

    def plot_impacts(
        self, regressor: str | None = None, level: float | None = 0.9, *, draws: int = 1000, seed: int = 0
    ) -> "Figure":
        """Plot the direct, indirect and total impacts of a regressor over time.

        Args:
            regressor: Its name, by default the first.
            level: The coverage of confidence bands, or None for no bands.
            draws: The number of draws of the parameters behind the bands.
            seed: The seed of the draws.

        Returns:
            The matplotlib figure, with one axes for each impact.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> len(fit.plot_impacts("lagged", level=None).axes)
            3
        """
        names = self._design.names
        name = choose("regressor", regressor, names) if regressor is not None else "".join(names[:1])
        found = self.impacts(level=level, draws=draws, seed=seed)

        def column(kind: str) -> Any:
            def pick(frame: pd.DataFrame) -> pd.Series:
                return frame[kind].xs(name, level=1)

            return pick(found) if level is None else found.map(pick)

        return plots.plot_paths(
            {kind: column(kind) for kind in IMPACTS}, f"Impacts of {plots.plain(name)}", None
        )

    def plot_residuals(self, lags: int = 20) -> "Figure":
        """Plot the standardised residuals, their quantiles and their autocorrelations.

        Args:
            lags: The number of autocorrelations to show.

        Returns:
            The matplotlib figure. Its three axes show the residuals over time, a quantile plot against the
            fitted distribution, and the mean autocorrelations of the residuals and of their squares.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> len(fit.plot_residuals().axes)
            3
        """
        return diagnostics.plot_residuals(
            self.residuals("standardized"), self._system.complete().nu(self.params), lags
        )

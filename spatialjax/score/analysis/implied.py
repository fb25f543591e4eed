"""`Implied`: what a fitted score-driven model says about each date."""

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
    """With `level`, a method returns `Bands` from `draws` (1000) draws of the parameters, by `seed` (0)."""

    level: float | None
    draws: int
    seed: int


@dataclass(frozen=True, eq=False, repr=False)
class Implied(Fit):
    """The outputs by date of a `ScoreFit`.

    Attributes:
        states: The states on the link scale, with a row for each date and one for the date after.
    """

    states: Float[np.ndarray, "T+1 D"]
    request: Request

    @cached_property
    def own_lags(self) -> dict[str, int]:
        """The regressors that equal y some dates earlier. Forecasts and the bootstrap generate these."""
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
        """Pointwise bands for a path (by default the first), from the uncertainty of the estimates."""
        ((name, path),) = list(self._chosen_paths(name).items())[:1]
        axes = [path.columns] if path.ndim == 2 else []
        return self._derive(quantities.Path(name), None, axes, level=level, draws=draws, seed=seed)

    def smoothed(
        self, name: str | None = None, level: float | None = None, *, draws: int = 400, seed: int = 0
    ) -> Any:
        """The path of a dynamic parameter given all dates, where `paths` uses only the earlier ones.

        The filter is read as an approximation to one for a state with noise of its own, as by Buccheri,
        Bormetti, Corsi and Lillo (2021).

        Args:
            name: The parameter, by default the first.
            level: The coverage of pointwise bands, which include the uncertainty of the state as well as
                that of the estimates.
            draws: The number of draws of the parameters and of the state behind the bands.
            seed: Their seed.

        Returns:
            A series by date, or a frame for a vector. With a `level`, its `Bands`.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> sj.SpatialScore(weights, errors="t").fit(panel).smoothed("rho", level=0.9).lower.shape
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
                    f"The persistence of {name} is not positive, so the fit shows no lasting movement, and "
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
        """The mean of y, given the regressors and any time effect that the date's own y gives."""
        return self._derive(quantities.mean, dates, [self.panel.units], **bands)

    def variances(self, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """The variance of y."""
        self._require_variance()
        return self._derive(quantities.variance, dates, [self.panel.units], **bands)

    def covariances(self, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """The covariance matrix of y."""
        self._require_variance()
        return self._derive(quantities.covariance, dates, [self.panel.units] * 2, **bands)

    def correlations(self, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """The correlation matrix of y."""
        return self._derive(quantities.correlation, dates, [self.panel.units] * 2, **bands)

    def mean_correlation(self, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """The mean correlation over all pairs of units."""
        return self._derive(quantities.mean_correlation, dates, [], **bands)

    def association(self, dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """`1 - 1 / (largest eigenvalue of the correlation matrix)`, which is 0 for independent units."""
        return self._derive(quantities.association, dates, [], **bands)

    def _lags_of_y(self) -> Float[np.ndarray, " K"]:
        """One for each regressor that is a lag of y, for the long run."""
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
        """The mean effect of a unit's regressor on its own y (direct) and on all others' (indirect).

        Args:
            dates: The dates, by default all.
            long_run: Whether to give the effect of a lasting change, once the lags of y have passed it on,
                with the date's parameters held fixed. Otherwise it is the effect within the date.
            **bands: A `level` for bands.

        Returns:
            A frame with a row for each date and regressor, or `Bands`. The long-run impacts of a static
            spatial model are one table, with a row for each regressor.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> list(sj.SpatialScore(weights, errors="t").fit(panel).impacts(2000).columns)
            ['direct', 'indirect', 'total']
        """
        return (
            self._long_run_impacts(dates, bands)
            if flag("long_run", long_run)
            else self._impacts(dates, None, bands)
        )

    def _long_run_impacts(self, dates: Any, bands: BandOptions) -> Any:
        return self._impacts(dates, self._lags_of_y(), bands)

    def residuals(self, kind: str = "raw", dates: Any = None, **bands: Unpack[BandOptions]) -> Any:
        """The errors, "raw" or "standardized" by their standard deviation (their scale if nu <= 2)."""
        standardize = choose("kind", kind, ("raw", "standardized")) == "standardized"
        return self._derive(quantities.residuals, dates, [self.panel.units], standardize, **bands)

    def imputed(self, dates: Any = None, *, level: float | None = None) -> Any:
        """y, with each missing value predicted from the units that are observed at its date.

        Args:
            dates: The dates, by default all.
            level: The coverage of prediction intervals, which take the estimates as known.

        Returns:
            A frame of dates by units, or with a `level` its `Bands`.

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
        """Ljung-Box, ARCH-LM and mean cross-correlation for each unit, of y and of standardised residuals."""
        tables = {"y": self.panel.to_frame(), "residuals": self.residuals("standardized")}
        return pd.concat(
            {name: diagnostics.serial_tests(frame, lags) for name, frame in tables.items()}, axis=1
        )

    def _matrix_at(self, row: int) -> Any:
        if (weights := getattr(self.model, "weights", None)) is None:
            raise InputError("This model has no W of its own. Pass weights=.")
        return weights.matrices[weights.schedule(self.panel.times)[row]]

    def moran(self, weights: Weights | None = None, of: str = "residuals") -> pd.DataFrame:
        """Moran's I at each date, of the standardised "residuals" or of "y", by default with its own W."""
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
        """Plot all paths, or the one named, with bands if a `level` is given."""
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
        """The three impacts of a regressor (by default the first) over time."""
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
        """Standardised residuals over time, their quantiles against the fitted law, and autocorrelations."""
        return diagnostics.plot_residuals(
            self.residuals("standardized"), self._system.complete().nu(self.params), lags
        )

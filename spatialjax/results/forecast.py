"""`Forecast` and `Evaluation`."""

import operator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InferenceWarning, InputError, quote, warn
from spatialjax.estimation.covariance import hac_lags, moving_sums
from spatialjax.io.saving.archive import Saved
from spatialjax.results import plots
from spatialjax.results.bands import Bands

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENOUGH_TO_TEST = 30


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Saved):
    """The means and intervals that `fit.forecast` returns.

    They are indexed by target date, or by horizon if the panel's dates cannot be continued.

    Attributes:
        origin: The last date whose data the forecast uses.
        y: The forecast of y, as `Bands` of frames (horizon, N).
        paths: `Bands` for each path, such as "rho". One step ahead, a score-driven state is known.
        samples: The simulated y, (draws, horizon, N), for joint statements about units and dates.
        history: y and the paths up to the origin, by name.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> forecast = fit.forecast(3)
        >>> int(forecast.origin), forecast.y.estimate.index.tolist()
        (2009, [2010, 2011, 2012])
    """

    origin: Any
    y: Bands
    paths: dict[str, Bands]
    samples: Float[np.ndarray, "draws horizon N"]
    history: dict[str, Any]

    def table(self, name: str = "y") -> pd.DataFrame:
        """Return the forecast of y or of a path as a long table.

        Args:
            name: "y" or the name of a path.

        Returns:
            A DataFrame with a row for each value. Its columns are origin, horizon, target (if the dates are
            known), the unit or entry of a vector, estimate, lower and upper.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.forecast(3).table().columns.tolist()
            ['origin', 'horizon', 'target', 'unit', 'estimate', 'lower', 'upper']
        """
        bands = self.y if choose("forecast", name, ["y", *self.paths]) == "y" else self.paths[name]
        frame, targets = bands.to_frame(), bands.estimate.index
        steps = np.arange(len(targets)).repeat(len(frame) // len(targets))
        columns = {"origin": [self.origin] * len(frame), "horizon": steps + 1}
        columns |= {} if targets.name == "horizon" else {"target": targets[steps]}
        columns |= (
            {"unit" if name in ("y", "sigma2") else "entry": frame.index.get_level_values(1)}
            if frame.index.nlevels > 1
            else {}
        )
        if frame.index.nlevels > 2:
            columns |= {"unit": columns.pop("entry"), "neighbour": frame.index.get_level_values(2)}
        return pd.concat([pd.DataFrame(columns), frame.reset_index(drop=True)], axis=1)

    def plot(self, units: Any = None, history: int = 40) -> "Figure":
        """Plot the recent past and then the forecast with its intervals.

        Args:
            units: The unit or units whose y is shown. The default is the first three.
            history: The number of past dates to show.

        Returns:
            A matplotlib figure with one axes for each scalar path that moves, and one for each unit.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.forecast(3).plot("Ohio").axes[-1].get_ylabel()
            'y: Ohio'
        """
        known = self.y.estimate.columns
        chosen = known[:3] if units is None else plots.selection("unit", units, known)
        shown = {
            name: (self.history[name], bands)
            for name, bands in self.paths.items()
            if bands.estimate.ndim == 1 and self.history[name].nunique() > 1
        }
        for unit in chosen:
            shown[f"y: {unit}"] = self.history["y"][unit], self.y.map(operator.itemgetter(unit))
        return plots.plot_forecasts(
            shown, whole_number("history", history, 1), plots.plain(f"Forecast from {quote(self.origin)}")
        )

    def __repr__(self) -> str:
        return f"Forecast with {100 * self.y.level:g}% intervals\n{self.table()!r}"


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Saved):
    """Out-of-sample forecasts at one horizon and their scores, as `model.evaluate` returns them.

    Attributes:
        horizon: The number of dates from each origin to its target.
        scores: A DataFrame by target date. It gives the origin, the end of the estimation sample, the log
            predictive density of the outcome (NaN if no unit was observed), the number of observed units,
            and whether the fit converged.
        means: The forecast means, (targets, N). At horizon 1 it is None for a distribution without a
            location parameter.
        outcomes: The observed y, (targets, N).
        fits: Each fit, by the last date of its sample.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> evaluation = sj.SpatialScore(weights, errors="t").evaluate(panel, window=75)
        >>> evaluation.means.shape, list(map(int, evaluation.fits))
        ((4, 48), [2005])
    """

    horizon: int
    scores: pd.DataFrame
    means: pd.DataFrame | None
    outcomes: pd.DataFrame
    fits: dict[Any, Any]

    @property
    def mean_log_score(self) -> float:
        """The mean over the targets that have a score. Higher is better."""
        return float(self.scores["log_score"].mean())

    @property
    def rmse(self) -> float | None:
        """The root mean squared error over all observed units and targets."""
        return None if self.means is None else float(np.sqrt(np.nanmean((self.means - self.outcomes) ** 2)))

    def test_against(self, other: "Evaluation", lags: int | None = None) -> pd.Series:
        """Test whether two models forecast equally well, by the difference of their log scores.

        This is the test of Diebold and Mariano (1995), as Amisano and Giacomini (2007) apply it to densities.
        If one model nests the other, it needs a rolling window, and not an expanding one.

        Args:
            other: Another model's evaluation, on the same outcomes and at the same horizon.
            lags: The number of lags in Newey and West's standard error. The default follows their rule of
                1994, and is at least the horizon less one.

        Returns:
            A Series with the mean `difference`, which is positive if this model is better, its `std_error`,
            the `statistic`, its two-sided `p_value`, and the number of `dates`. The p-value comes from a t
            distribution. With fewer than 30 dates, a warning says that it is rough.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> moving = sj.SpatialScore(weights, errors="t").evaluate(panel, window=45)
            >>> static = sj.SpatialScore(weights, "durbin", dynamic=()).evaluate(panel, window=45)
            >>> moving.test_against(static).index.tolist()
            ['difference', 'std_error', 'statistic', 'p_value', 'dates']
        """
        from scipy import special

        if not isinstance(other, Evaluation):
            raise InputError(f"test_against takes a result of `evaluate`, and not {type(other).__name__}.")
        if (
            other.horizon != self.horizon
            or not other.outcomes.sort_index(axis=1).equals(self.outcomes.sort_index(axis=1))
            or not other.scores["observed"].equals(self.scores["observed"])
        ):
            raise InputError(
                "These evaluations score different outcomes or horizons. Evaluate both models on the same "
                "panel, with the same window and horizon."
            )
        gaps = (self.scores["log_score"] - other.scores["log_score"]).dropna().to_numpy()
        if (dates := len(gaps)) < 2 or not np.isfinite(gaps).all() or np.ptp(gaps) == 0:
            raise InputError(
                "The test needs finite log scores whose difference varies over two or more dates."
            )
        if dates < _ENOUGH_TO_TEST:
            warn(f"With only {dates} forecasts the p-value is rough. Use a shorter window.", InferenceWarning)
        lags = max(hac_lags(dates), self.horizon - 1) if lags is None else whole_number("lags", lags, 0)
        error = np.linalg.norm(moving_sums((gaps - gaps.mean())[None], lags)) / np.sqrt(dates * (dates - 1))
        statistic = gaps.mean() / error
        p_value = 2 * special.stdtr(dates - 1, -abs(statistic))
        names = ["difference", "std_error", "statistic", "p_value", "dates"]
        return pd.Series([gaps.mean(), error, statistic, p_value, dates], names)

    def __repr__(self) -> str:
        error = "" if self.rmse is None else f", RMSE of the means {self.rmse:.4g}"
        return (
            f"<{len(self.scores)} forecasts at horizon {self.horizon} from {len(self.fits)} fit(s): "
            f"mean log score {self.mean_log_score:.4f}{error}>"
        )

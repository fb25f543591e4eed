"""Value at risk, with the coverage tests of Kupiec (1995) and Christoffersen (1998)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from spatialjax.core.arrays import as_float, numbers
from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, listing, quote
from spatialjax.data.labels import is_positional, subset
from spatialjax.data.panel import Panel, blank_panel
from spatialjax.io.saving.archive import Saved
from spatialjax.results import plots
from spatialjax.results.summary import Report, Summary, format_p_value, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TESTS = ("coverage_p", "independence_p", "joint_p")
# With fewer expected exceedances, the tests' chi-squared distribution is a poor guide.
_ENOUGH = 5


def coverage_tests(exceeded: Bool[np.ndarray, " T"], probability: float) -> dict[str, float]:
    """Likelihood ratio tests of the rate of exceedances, of their independence over time, and of both."""
    from scipy import special

    def loglik(hits: Any, chance: float | None = None) -> float:
        chance = hits.sum() / max(len(hits), 1) if chance is None else chance
        return special.xlogy(hits.sum(), chance) + special.xlog1py(np.sum(~hits), -chance)

    earlier, later = exceeded[:-1], exceeded[1:]
    rate = max(2 * (loglik(exceeded) - loglik(exceeded, probability)), 0.0)
    dependence = max(2 * (loglik(later[earlier]) + loglik(later[~earlier]) - loglik(later)), 0.0)
    p_values = special.chdtrc([1, 1, 2], [rate, dependence, rate + dependence])
    counts = {"dates": len(exceeded), "exceedances": exceeded.sum(), "expected": probability * len(exceeded)}
    return counts | dict(zip(_TESTS, p_values, strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class ValueAtRisk(Report, Saved):
    """A portfolio's one-step value at risk, as a positive loss in the units of y.

    Printing it shows the backtests.

    Attributes:
        level: The probability that the loss is below the value at risk.
        path: A DataFrame by date, with the `value_at_risk`, the portfolio's `return`, and whether the loss
            `exceeded` the value at risk.
        in_sample: How many of the first rows of `path` belong to the estimation sample.
        tomorrow: The value at risk for the date after the panel. It is None if the weights were given by date
            or the panel has regressors, since their next values are unknown.

    Examples:
        >>> growth, _ = sj.examples.us_income()
        >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
        >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
        >>> round(fit.value_at_risk(level=0.95).tomorrow, 1)
        5.0

    References:
        Kupiec (1995) and Christoffersen (1998), for the tests.
    """

    level: float
    path: pd.DataFrame
    in_sample: int
    tomorrow: float | None

    def table(self) -> pd.DataFrame:
        """Count the exceedances, and test their rate and their independence.

        Returns:
            A DataFrame with the rows "in_sample" and "out_of_sample", where those have dates. Its columns are
            `dates`, `exceedances`, `expected`, and the p-values `coverage_p` (Kupiec's test),
            `independence_p` and `joint_p` (Christoffersen's tests).

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> fit.value_at_risk(level=0.9).table().round(1).loc["in_sample", "dates":"expected"].to_dict()
            {'dates': 76.0, 'exceedances': 8.0, 'expected': 7.6}
        """
        hits = self.path["exceeded"].to_numpy()
        samples = {"in_sample": hits[: self.in_sample], "out_of_sample": hits[self.in_sample :]}
        found = {name: coverage_tests(part, 1 - self.level) for name, part in samples.items() if len(part)}
        return pd.DataFrame.from_dict(found, orient="index")

    def summary(self) -> Summary:
        """Format the backtests for printing.

        Returns:
            A `Summary`, which also converts to LaTeX, HTML and Markdown.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> "90% value at risk" in fit.value_at_risk(level=0.9).summary().as_text()
            True
        """
        table = self.table()
        rows = [
            [
                name.replace("_", " ").capitalize(),
                f"{row['dates']:.0f}",
                f"{row['exceedances']:.0f}",
                f"{row['expected']:.1f}",
            ]
            + [format_p_value(row[test]) for test in _TESTS]
            for name, row in table.iterrows()
        ]
        notes = ["The p-values are those of Kupiec's test of coverage, and of Christoffersen's two tests."]
        if table["expected"].min() < _ENOUGH:
            notes.append(f"With fewer than {_ENOUGH} expected exceedances they are only approximate.")
        details = (
            {} if self.tomorrow is None else {f"After {quote(self.path.index[-1])}": number(self.tomorrow)}
        )
        header = ["", "dates", "exceeded", "expected", "coverage p", "independence p", "joint p"]
        return Summary(f"{100 * self.level:g}% value at risk", details, {}, header, rows, tuple(notes))

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the portfolio's returns with minus the value at risk, and mark the exceedances.

        Args:
            ax: Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, 3:6])
            >>> fit = sj.SpatialDCC(dynamics="engle").fit(panel)
            >>> fit.value_at_risk(level=0.9).plot().axes[0].get_title()
            '90% value at risk'
        """
        figure, (ax,) = plots.panels(1, ax)
        at, (limit, returns, hits) = (
            plots.date_axis(ax, self.path.index),
            (self.path[name].to_numpy() for name in self.path),
        )
        ax.plot(at, returns, ".", color="0.6", markersize=2, label="return")
        ax.plot(at, -limit, linewidth=0.9, label="minus the value at risk")
        ax.plot(at[hits], returns[hits], "x", color="C3", markersize=4, label="exceedance")
        if 0 < self.in_sample < len(at):
            ax.axvline(
                at[self.in_sample], color="0.3", linestyle=":", linewidth=1, label="end of estimation sample"
            )
        ax.set_title(f"{100 * self.level:g}% value at risk")
        ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
        plots.finish(ax, "return")
        return figure


def _holdings(weights: Any, panel: Panel, rows: Any) -> Float[np.ndarray, "B N"]:
    """The portfolio weights at these rows. A series that the user does not name has weight zero."""
    units, times = panel.units, panel.times[rows]
    weights = pd.Series(weights) if isinstance(weights, Mapping) else weights
    found = np.zeros((len(times), len(units)))
    if isinstance(weights, pd.DataFrame):
        if len(absent := times.difference(weights.index)):
            raise InputError(
                f"The weights lack the dates {listing(absent)}. Supply them, or one row for all."
            )
        found[:, subset(weights.columns, units, "the fit")] = as_float(weights.loc[times], "weights")
    elif isinstance(weights, pd.Series) and (len(weights) != len(units) or not is_positional(weights.index)):
        found[:, subset(weights.index, units, "the fit")] = as_float(weights, "weights")
    else:
        values = np.full(len(units), 1 / len(units)) if weights is None else as_float(weights, "weights")
        if values.shape != units.shape:
            raise InputError(
                f"weights must have one entry for each of the {len(units)} series, not shape {values.shape}."
            )
        found[:] = values
    if (
        not found.any()
        or (bad := ~np.isfinite(found) & ~np.isnan(panel.y[rows]).all(axis=1, keepdims=True)).any()
    ):
        where = f"not finite at {quote(times[bad.any(axis=1).argmax()])}" if found.any() else "all zero"
        raise InputError(
            f"The weights are {where}. Give finite ones, of which some are not zero. Dates with all zeros, "
            "as from `fillna(0)`, are left out."
        )
    return np.nan_to_num(found)


def _moments(fit: Any, weights: Any, rows: Any) -> tuple[Any, Any, Any]:
    """The portfolio's mean, standard deviation and return at these rows."""
    held = np.zeros(fit.panel.y.shape)
    held[rows] = _holdings(weights, fit.panel, rows) * fit._observed(rows)

    def variances(matrices: Any, at: Any) -> Any:
        return np.einsum("ti,tij,tj->t", held[at], np.nan_to_num(fit._covariances(matrices, at)), held[at])

    mean, realised = (np.nansum(held * part, axis=1)[rows] for part in (fit._means()[:-1], fit.panel.y))
    return mean, np.sqrt(fit._over(rows, variances)), realised


def _quantile(fit: Any, weights: Any, level: float, method: str) -> float:
    """The `1 - level` quantile of a return with mean zero and variance one."""
    from scipy import special

    if not 0.5 <= numbers("level", level, ()) < 1:
        raise InputError(f"level is the probability of a smaller loss, such as 0.99, and not {level}.")
    if choose("method", method, ("model", "empirical")) == "model":
        nu = fit.params.get("nu")
        return (
            special.ndtri(1 - level) if nu is None else special.stdtrit(nu, 1 - level) * np.sqrt(1 - 2 / nu)
        )
    times = fit.panel.times
    if isinstance(weights, pd.DataFrame) and (start := times.isin(weights.index).argmax()) > fit.window:
        # The weights begin during or after the estimation sample. Its earlier dates get the first of them.
        later = _holdings(weights, fit.panel, np.arange(start, len(times)))
        earlier = np.tile(later[later.any(axis=1).argmax()], (start, 1))
        weights = pd.DataFrame(np.vstack([earlier, later]), times, fit.panel.units)
    mean, sd, realised = _moments(fit, weights, np.arange(fit.window, fit.nobs))
    if (count := np.count_nonzero(sd)) * (1 - level) < 1:
        raise InputError(
            f'{count} dates are too few for an empirical quantile at {level}. Use method="model".'
        )
    return np.quantile((realised - mean)[sd > 0] / sd[sd > 0], 1 - level, method="weibull")


def path(fit: Any, weights: Any, quantile: float, first: int) -> pd.DataFrame:
    """The value at risk from row `first` on, at the dates when the portfolio is not empty."""
    mean, sd, realised = _moments(fit, weights, np.arange(first, len(fit.panel.times)))
    columns = {
        "value_at_risk": -(mean + quantile * sd),
        "return": realised,
        "exceeded": realised < mean + quantile * sd,
    }
    return pd.DataFrame(columns, fit.panel.times[first:])[sd > 0]


def tomorrow(fit: Any, weights: Any, quantile: float) -> float | None:
    if isinstance(weights, pd.DataFrame) or fit.panel.names:
        return None
    covariances = fit.forecast().covariances.to_numpy()
    held = _holdings(weights, fit.panel, [-1])[0] * ~np.isnan(covariances.diagonal())
    return float(
        -(np.nansum(held * fit._means()[-1]) + quantile * np.sqrt(held @ np.nan_to_num(covariances) @ held))
    )


def of_fit(fit: Any, weights: Any, level: float, method: str) -> ValueAtRisk:
    """See `DCCFit.value_at_risk`."""
    quantile = _quantile(fit, weights, level, method)
    found = path(fit, weights, quantile, fit.window)
    return ValueAtRisk(
        level,
        found,
        int(found.index.isin(fit.panel.times[: fit.nobs]).sum()),
        tomorrow(fit, weights, quantile),
    )


def of_fits(fits: list[Any], units: pd.Index, weights: Any, level: float, method: str) -> ValueAtRisk:
    """The value at risk at the appended dates of consecutive fits, each with some or all of the `units`."""
    if isinstance(weights, pd.DataFrame):
        weights = weights.set_axis(units[subset(weights.columns, units, "the panel")], axis=1)
    else:
        weights = pd.Series(_holdings(weights, blank_panel(1, units), [0])[0], units)
    paths = []
    for fit in fits:
        own = weights.reindex(fit.panel.units, axis=weights.ndim - 1, fill_value=0.0)
        quantile = _quantile(fit, own, level, method)
        paths.append(path(fit, own, quantile, fit.nobs))
    return ValueAtRisk(level, pd.concat(paths), 0, tomorrow(fit, own, quantile))

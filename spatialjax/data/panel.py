"""`Panel`: observations and regressors with their labels."""

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.arrays import AnyArray, as_float, frozen, is_traced
from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.errors import InputError, ReadWarning, listing, quote, warn
from spatialjax.data import descriptions, plots
from spatialjax.data.calendars import in_calendar
from spatialjax.data.dates import chronological, describe_holes, doubt_order, mixed_frequencies
from spatialjax.data.frames import Parts, formula_parts, long_parts, wide_parts
from spatialjax.data.labels import Axes, as_index, is_positional, subset
from spatialjax.data.screening import interleaved, missing_code, not_units
from spatialjax.data.transforms import Transforms

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Panel(Transforms, eqx.Module):
    """The data of a model: N units observed at T dates, with their labels and any regressors.

    Build one with `from_wide`, `from_long`, `from_formula`, `from_arrays` or `sj.read_panel`. A panel
    never changes, so its methods return new ones. `panel[:100]` selects dates by position, and
    `panel[mask]` by a mask. It is a JAX pytree.

    Attributes:
        y: The observations, (T, N). NaN marks a missing one, which a model refuses unless it can handle it.
        X: The regressors, (T, N, K), with K = 0 if there are none. A unit whose y has gaps may lack some.

    Examples:
        >>> panel, _ = sj.examples.us_income()
        >>> panel.y.shape, panel.X.shape
        ((79, 48), (79, 48, 1))
        >>> panel[:10]
        Panel(10 dates from 1931 to 1940, 48 units, regressors ['lagged'])
    """

    y: Float[AnyArray, "T N"]
    X: Float[AnyArray, "T N K"]
    axes: Axes = eqx.field(static=True)

    @classmethod
    def from_arrays(
        cls,
        y: Any,
        X: Any = None,
        *,
        units: Iterable[Any] | None = None,
        times: Iterable[Any] | None = None,
        names: Iterable[str] | None = None,
    ) -> "Panel":
        """Build a panel from arrays. They may be traced, so this also works under `jax.jit`.

        Args:
            y: The observations, (T, N), with the oldest date first.
            X: The regressors, (T, N, K). Leave out the constant, since models have an `intercept` option.
            units: The N labels of the units. By default they are numbered from zero.
            times: The T dates. By default they are numbered from zero.
            names: The K names of the regressors. The default is x1, x2 and so on.

        Returns:
            The panel.

        Examples:
            >>> y, X = np.random.default_rng(0).normal(size=(2, 5, 3))
            >>> sj.Panel.from_arrays(y, X[..., None], times=range(2001, 2006), names=["rate"])
            Panel(5 dates from 2001 to 2005, 3 units, regressors ['rate'])
        """
        return _screened(cls._from_parts(Parts(y, X, units, times, names)))

    @classmethod
    def _labelled(cls, y: Any, X: Any, units: Any, times: Any, names: Any) -> "Panel":
        if isinstance(y, pd.DataFrame) or isinstance(X, pd.DataFrame):
            raise InputError("from_arrays would lose a DataFrame's labels. Use Panel.from_wide(y, x={...}).")
        y = as_float(y, "y")
        if y.ndim != 2 or y.size == 0:
            raise InputError(f"y must have shape (dates, units) and not be empty, but has shape {y.shape}.")
        X = np.zeros((*y.shape, 0)) if X is None else as_float(X, "X")
        if X.ndim != 3 or X.shape[:2] != y.shape:
            raise InputError(
                f"X must have shape (dates, units, regressors) = ({y.shape[0]}, {y.shape[1]}, K), but has "
                f"shape {X.shape}." + (" For one regressor pass X[..., None]." if X.shape == y.shape else "")
            )
        count = X.shape[2]
        names = [f"x{k + 1}" for k in range(count)] if names is None else names
        axes = Axes(
            as_index(times, y.shape[0], "dates"),
            as_index(units, y.shape[1], "units"),
            tuple(str(name) for name in as_index(names, count, "regressors")),
            _common(X),
        )
        _check_order(axes.times)
        if not is_traced(y):
            _refuse_cells(np.isinf(y), axes, "y is infinite")
        if not is_traced(X):
            for k, name in enumerate(axes.names):
                _refuse_cells(np.isinf(X[..., k]), axes, f"Regressor {quote(name)} is NaN or infinite")
                if np.isnan(X[..., k]).all():
                    raise InputError(f"Regressor {quote(name)} is NaN everywhere. Drop it.")
        return cls(frozen(y), frozen(X), axes)

    @classmethod
    def from_wide(cls, frame: pd.DataFrame | pd.Series, x: Mapping[str, Any] | None = None) -> "Panel":
        """A panel from a frame of dates by units. Dates are sorted; units keep their order.

        Args:
            frame: The observations. A Series is a panel of one unit.
            x: The regressors by name. Each is a frame of dates by units, a series by date (common to all
                units) or a series by unit (constant in time), and is matched by label.

        Returns:
            The panel.

        Examples:
            >>> sj.Panel.from_wide(pd.Series([0.4, -1.2, 0.7], index=[2001, 2002, 2003], name="DAX"))
            Panel(3 dates from 2001 to 2003, 1 units, regressors [])
        """
        panel = _screened(cls._from_parts(wide_parts(frame, x)))
        worded = panel.times.inferred_type == "string" and not any(
            re.search(r"\d", date) for date in panel.times
        )
        if worded and all(in_calendar(quote(unit).strip("'")) for unit in panel.units):
            warn(
                f"The columns {listing(panel.units, 3)} look like dates, and are taken as units. If the "
                "rows are the units, pass frame.T.",
                ReadWarning,
            )
        if len(panel.units) > 1 and (odd := not_units(panel.units, np.asarray(panel.y))):
            warn(
                f"The column {quote(odd[0])} looks like dates or row numbers, and is taken as a unit. Use "
                f"frame.set_index({odd[0]!r}) for dates, or frame.drop(columns={odd[0]!r}). If it is a unit, "
                "use Panel.from_arrays.",
                ReadWarning,
            )
        return panel

    @classmethod
    def from_long(
        cls,
        frame: pd.DataFrame,
        unit: str,
        time: str | list[str],
        y: str,
        x: Sequence[str] | str | None = None,
        *,
        fill_gaps: bool = False,
    ) -> "Panel":
        """A panel from one row per unit and date.

        Args:
            frame: The data.
            unit: The column or index level of the units.
            time: That of the dates, or a list such as `["year", "quarter"]`.
            y: The column of observations.
            x: The columns of the regressors. A pandas category gives a dummy for each level but the first.
            fill_gaps: Whether an absent row gives missing values, where it would be refused.

        Returns:
            The panel.

        Examples:
            >>> rows = pd.DataFrame({"id": [1, 2], "year": 1990, "q": [3, 4], "size": pd.Categorical([1, 5])})
            >>> sj.Panel.from_long(rows, unit="id", time="year", y="q", x=["size"]).names
            ('size_5',)
        """
        return _screened(cls._from_parts(long_parts(frame, unit, time, y, x, flag("fill_gaps", fill_gaps))))

    @classmethod
    def from_formula(
        cls, formula: str, frame: pd.DataFrame, unit: str, time: str | list[str], *, fill_gaps: bool = False
    ) -> "Panel":
        """A panel from a formula over a frame with one row per unit and date. It needs formulaic.

        Args:
            formula: As in R, with transformations, interactions and categories. It may use your own
                functions. The constant is left out, since models have an `intercept` option.
            frame: The data.
            unit: The column or index level of the units.
            time: That of the dates.
            fill_gaps: Whether an absent row gives missing values, where it would be refused.

        Returns:
            The panel, whose regressors have the names of the formula's terms.

        Examples:
            >>> frame = pd.DataFrame({"id": [1, 2], "year": 1990, "q": [3, 4], "p": [2, 1]})
            >>> sj.Panel.from_formula("np.log(q) ~ np.log(p)", frame, unit="id", time="year").names
            ('np.log(p)',)
        """
        caller = sys._getframe(1)
        context = {**caller.f_globals, **caller.f_locals}
        parts = formula_parts(formula, frame, unit, time, flag("fill_gaps", fill_gaps), context)
        return _screened(cls._from_parts(parts))

    @classmethod
    def _from_parts(cls, parts: Parts) -> "Panel":
        panel = cls._labelled(parts.y, parts.X, parts.units, parts.times, parts.names)
        if not is_traced(panel):
            # If a unit's y is complete, a missing regressor is more likely a mistake than a gap.
            complete = ~np.isnan(panel.y).any(axis=0)
            remedy = "Correct the value. To treat the unit as unobserved there, set y to NaN too."
            for name, values in panel.regressors().items():
                problem = f"Regressor {quote(name)} is NaN or infinite"
                _refuse_cells(np.isnan(values) & complete, panel.axes, problem, remedy)
        return panel

    @property
    def times(self) -> pd.Index:
        """The dates, oldest first."""
        return self.axes.times

    @property
    def units(self) -> pd.Index:
        """The units' labels."""
        return self.axes.units

    @property
    def names(self) -> tuple[str, ...]:
        """The regressors' names."""
        return self.axes.names

    def regressors(self) -> dict[str, Float[np.ndarray, "T N"]]:
        """Return the regressors by name.

        Returns:
            A dict with an array (T, N) for each regressor.

        Examples:
            >>> panel, _ = sj.examples.us_income()
            >>> panel.regressors()["lagged"].shape
            (79, 48)
        """
        return dict(zip(self.names, np.moveaxis(np.asarray(self.X), 2, 0), strict=True))

    def to_frame(self, regressor: str | None = None) -> pd.DataFrame:
        """Return y or one regressor with its labels.

        Args:
            regressor: The name of a regressor. The default gives y.

        Returns:
            A DataFrame of dates by units, (T, N), which is a copy.

        Examples:
            >>> panel, _ = sj.examples.us_income()
            >>> bool(panel.to_frame("lagged").loc[2001, "Ohio"] == panel.to_frame().loc[2000, "Ohio"])
            True
        """
        values = (
            self.y if regressor is None else self.regressors()[choose("regressor", regressor, self.names)]
        )
        return pd.DataFrame(np.array(values), index=self.times, columns=self.units)

    def describe(self, of: Iterable[str] | str = "y") -> pd.DataFrame:
        """Summary statistics for each unit, as in the data section of a paper.

        Missing values are left out. The standard deviation divides by n - 1. With z the series less its
        mean, over the standard deviation that divides by n:

            skewness        = sum(z[t] ** 3) / n
            kurtosis        = sum(z[t] ** 4) / n, which is 3 for a normal distribution
            autocorrelation = sum(z[t] * z[t-1]) / n

        Args:
            of: "y", the name of a regressor, or a list of these, such as `["y", *panel.names]`.

        Returns:
            A DataFrame by unit, or by (variable, unit) for a list. Its columns are observations, mean, sd,
            min, max, skewness, kurtosis and autocorrelation. The last three are NaN for a constant series.

        Examples:
            >>> panel, _ = sj.examples.us_income()
            >>> panel.describe().loc["Ohio", ["observations", "mean", "sd"]].round(2).tolist()
            [79.0, 5.03, 7.5]
        """
        _, series = single_panel(self)._series()
        keys = self._keys(of)
        if not keys:
            raise InputError('Name at least one variable to describe, such as "y".')
        tables = {key or "y": descriptions.statistics(series[key], self.units) for key in keys}
        if isinstance(of, str):
            return tables[of]
        return pd.concat(tables, names=["variable", self.units.name or "unit"])

    def plot(self, units: Any = None, *, of: str = "y") -> "Figure":
        """Plot the data over time.

        Up to 64 units get one small axes each. For more, the figure shows the quantiles across units at
        each date, above a heat map of all units sorted by their means.

        Args:
            units: The label of a unit, or a list of them. The default is all.
            of: "y" or the name of a regressor.

        Returns:
            The matplotlib figure.

        Examples:
            >>> panel, _ = sj.examples.us_income()
            >>> [ax.get_title() for ax in panel.plot(["Ohio", "Texas"]).axes]
            ['Ohio', 'Texas']
        """
        frame = single_panel(self).to_frame(self._keys([of])[0])
        return plots.plot_data(frame.iloc[:, subset(units, self.units, "the panel")], of)

    @property
    def own_lags(self) -> dict[str, int]:
        """The regressors that equal y some dates earlier wherever that is observed, with that lag."""
        y, lags = np.asarray(self.y), {}
        # Loose enough for a lag that was once stored in single precision.
        tolerance = 1e-6 * np.nanstd(y)

        def agree(values: Any, earlier: Any) -> Any:
            return ~(np.abs(values - earlier) > tolerance + 2e-7 * np.abs(earlier)).any(axis=-1)

        candidates = np.arange(1, len(y))
        for name, values in self.regressors().items():
            for lag in candidates[agree(values[-1, :20], y[-1 - candidates, :20])].tolist():
                pair = values[lag:], y[:-lag]
                if not agree(*pair).all():
                    continue
                # Over few dates, counts or dummies could agree by chance.
                compared = np.unique(pair[0][~np.isnan(sum(pair))])
                if len(compared) >= (1 if lag < len(y) // 2 else 5):
                    lags[name] = lag
                    break
        return lags

    def __getitem__(self, rows: slice | Iterable[bool]) -> "Panel":
        """The dates in a slice of positions, or where a mask holds. A Series is matched by date."""
        rows = _chosen_rows(rows, self.times)
        axes = Axes(self.times[rows], self.units, self.names, self.axes.common)
        return Panel(self.y[rows], self.X[rows], axes)

    def __repr__(self) -> str:
        return (
            f"Panel({len(self.times)} dates from {quote(self.times[0])} to {quote(self.times[-1])}, "
            f"{len(self.units)} units, regressors {list(self.names)})"
        )

    def _repr_html_(self) -> str | None:
        # JAX also builds panels of batches, tracers and shapes, which print as plain text.
        if is_traced(self) or not hasattr(self.y, "__array__") or np.ndim(self.y) != 2:
            return None
        y, most = np.asarray(self.y), descriptions.CORNER
        seen = y[~np.isnan(y)]
        facts = {
            "Dates": f"{len(self.times):,}, from {quote(self.times[0])} to {quote(self.times[-1])}",
            "Units": f"{len(self.units):,}: {listing(self.units, 4)}",
            "Regressors": listing(self.names) or "none",
            "y": descriptions.spread(seen),
            "Missing values": f"{y.size - seen.size:,} of {y.size:,}",
        }
        corner = pd.DataFrame(y[:most, :most], self.times[:most], self.units[:most])
        return descriptions.as_html("Panel", facts, corner, "y for the first dates and units")


def blank_panel(periods: int, units: Any, times: Any = None, X: Any = None, names: Any = None) -> Panel:
    """Zeros, which give a simulation its labels. `units` is a number or the labels."""
    units = units if np.iterable(units) else range(whole_number("units", units, 1))
    y = np.zeros((whole_number("periods", periods, 1), len(units)))
    return Panel._from_parts(Parts(y, X, units, times, names))


def _chosen_rows(rows: Any, times: pd.Index) -> Any:
    if isinstance(rows, pd.Series) and rows.dtype.kind == "b" and not is_positional(rows.index):
        if (found := as_index(rows.index, len(rows), "dates of the mask").get_indexer(times)).min() < 0:
            raise InputError(f"The mask lacks the dates {listing(times[found < 0])}. Supply them.")
        rows = rows.iloc[found]
    mask = not isinstance(rows, slice) and np.iterable(rows) and np.asarray(rows).dtype == bool
    if mask and (rows := np.asarray(rows)).shape != times.shape:
        raise InputError(
            f"The mask has shape {rows.shape}. Give one entry for each of the {len(times)} dates."
        )
    if not (mask or (isinstance(rows, slice) and rows.step in (None, 1))) or len(times[rows]) == 0:
        raise InputError(
            "Select at least one date of a panel with a plain slice, such as panel[:100], or with a mask, "
            "such as panel[panel.times.year != 2020]."
        )
    return rows


def warn_of_calendar(panel: Panel, source: str = "The panel") -> None:
    """Warn if the rows are not the consecutive steps that every model takes them for."""
    if mixed_frequencies(panel.times):
        warn(
            f"{source} has both years and shorter periods as dates, such as {panel.times[0]} and "
            f"{panel.times[-1]}. Keep the rows of one frequency.",
            ReadWarning,
        )
    elif absent := describe_holes(panel.times):
        warn(
            f"{source} has {absent}. A model takes consecutive rows to be one step apart. To add the absent "
            "dates as missing values, use panel.fill_dates().",
            ReadWarning,
        )
    elif not is_traced(panel.y) and (remark := interleaved(panel.times, np.asarray(panel.y))):
        warn(remark, ReadWarning)


def _screened(panel: Panel) -> Panel:
    """The panel, after warnings about its calendar and about codes for missing values."""
    warn_of_calendar(panel)
    series = [] if is_traced(panel) else [("y", np.asarray(panel.y)), *panel.regressors().items()]
    for name, values in series:
        if (code := missing_code(values)) is not None:
            warn(
                f"{quote(name)} is {code:.12g} for {panel.axes.cell(*np.argwhere(values == code)[0])}, "
                f"which looks like a code for a missing value. If it is, use frame.replace({code:.12g}, "
                "np.nan) first.",
                ReadWarning,
            )
    return panel


def _common(X: Any) -> tuple[bool, ...]:
    """Which regressors are the same for all units. Traced ones are taken to differ."""
    if is_traced(X):
        return (False,) * X.shape[2]
    return tuple((~(np.fmax.reduce(X, axis=1) > np.fmin.reduce(X, axis=1)).any(axis=0)).tolist())


def _check_order(times: pd.Index) -> None:
    order = chronological(times)
    if order is None:
        doubt_order(times)
    elif (np.diff(order) < 0).any():
        row = int(np.argmax(np.diff(np.argsort(order)) < 0))
        raise InputError(
            f"Dates must increase, but {quote(times[row + 1])} follows {quote(times[row])}. "
            "Sort the rows, or use Panel.from_wide, which does."
        )


def _refuse_cells(bad: Any, axes: Axes, problem: str, remedy: str = "") -> None:
    if bad.any():
        others = f" and in {bad.sum() - 1} more cell(s)" if bad.sum() > 1 else ""
        remedy = remedy or "Correct the value, or drop that date or unit."
        raise InputError(f"{problem} for {axes.cell(*np.argwhere(bad)[0])}{others}. {remedy}")


def require_panel(panel: Any) -> None:
    """Refuse anything but a panel."""
    if not isinstance(panel, Panel):
        raise InputError(
            f"Expected a Panel, not {type(panel).__name__}. Build one with Panel.from_arrays, "
            "Panel.from_wide or Panel.from_long."
        )


def single_panel(panel: Any) -> Panel:
    """Refuse anything but one panel."""
    require_panel(panel)
    if panel.y.ndim != 2:
        raise InputError(f"This is a batch of panels, with y of shape {panel.y.shape}. Use jax.vmap.")
    return panel


def require_complete(panel: Panel, remedy: str = "") -> None:
    """Refuse missing observations by unit and date."""
    if not is_traced(panel.y):
        _refuse_cells(~np.isfinite(np.asarray(panel.y)), panel.axes, "y is missing or not finite", remedy)
    for name, values in {} if is_traced(panel.X) else panel.regressors().items():
        _refuse_cells(np.isnan(values), panel.axes, f"Regressor {quote(name)} is missing", remedy)

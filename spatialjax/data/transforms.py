"""Transformations of a panel before a fit. Every step keeps y, the regressors and the dates aligned."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from spatialjax.core.arrays import numbers
from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InputError, ReadWarning, ScaleWarning, listing, quote, warn
from spatialjax.data.dates import comparable, describe_holes, instants, without_holes, zone_remark
from spatialjax.data.frames import common_or_own, regressor
from spatialjax.data.labels import subset
from spatialjax.data.matrices import rename_units
from spatialjax.data.screening import interleaved, zero_dates
from spatialjax.data.spans import within

Names = Iterable[str] | str


class Transforms:
    """Methods of `Panel` that return a new one. `of` names "y" or regressors."""

    def _series(self) -> tuple[Any, dict[str | None, np.ndarray]]:
        """y under None, since a regressor may be called y."""
        panel = cast(Any, self)
        return panel, dict([(None, np.asarray(panel.y)), *panel.regressors().items()])

    def _keys(self, of: Names) -> list[str | None]:
        panel, names = cast(Any, self), [of] if isinstance(of, str) or not np.iterable(of) else of
        return [None if choose("series", name, ["y", *panel.names]) == "y" else name for name in names]

    def _to_change(self, of: Names) -> list[str | None]:
        keys = list(dict.fromkeys(self._keys(of)))
        if None in keys and (
            left := [
                name for name in cast(Any, self).names if re.fullmatch(r"y_lag\d+", name) and name not in keys
            ]
        ):
            warn(
                f"y changes, but its lags {listing(left)} do not. Call `with_lags` after this step.",
                ScaleWarning,
            )
        return keys

    def _from(
        self, series: Mapping[str | None, np.ndarray], rows: Any = slice(None), units: Any = slice(None)
    ) -> Self:
        panel, names = cast(Any, self), [name for name in series if name is not None]
        if not len(times := panel.times[rows]):
            raise InputError(f"That leaves none of the panel's {len(panel.times)} dates.")
        X = np.stack([series[name] for name in names], axis=2)[rows][:, units] if names else None
        return panel._labelled(series[None][rows][:, units], X, panel.units[units], times, names)

    def _warn_of_holes(self, what: str) -> None:
        if absent := describe_holes(cast(Any, self).times):
            warn(
                f"The panel has {absent}, so the {what} there span more than they should. Call "
                "panel.fill_dates() first, which makes them missing values.",
                ReadWarning,
            )

    def _changed(self, of: Names, lag: int, scale: float, logs: bool) -> Self:
        (panel, series), lag = self._series(), whole_number("lag", lag, 1)
        self._warn_of_holes("differences")
        for key in self._to_change(of):
            values = series[key]
            if logs and (values <= 0).any():
                raise InputError(
                    f"{quote(key or 'y')} is {values[values <= 0][0]:g} for "
                    f"{panel.axes.cell(*np.argwhere(values <= 0)[0])}, which has no logarithm. Use "
                    "differences, or correct the value."
                )
            values = np.log(values) if logs else values
            series[key] = numbers("scale", scale, ()) * (values - np.roll(values, lag, axis=0))
        return self._from(series, slice(lag, None))

    def differences(self, of: Names = "y", lag: int = 1) -> Self:
        """Replace series by their changes, `y[t] - y[t - lag]`.

        Args:
            of: "y", the name of a regressor, or a list of these.
            lag: The number of dates over which the change is taken.

        Returns:
            A new panel without the first `lag` dates.

        Examples:
            >>> prices = sj.Panel.from_wide(pd.Series([100.0, 110.0, 99.0], [2001, 2002, 2003], name="a"))
            >>> prices.differences().to_frame()["a"].to_dict()
            {2002: 10.0, 2003: -11.0}
        """
        return self._changed(of, lag, 1.0, False)

    def log_differences(self, of: Names = "y", lag: int = 1, scale: float = 100.0) -> Self:
        """Replace series by their growth rates, `scale * (log y[t] - log y[t - lag])`.

        Args:
            of: "y", the name of a regressor, or a list of these. Their values must be positive.
            lag: The number of dates over which the change is taken.
            scale: The factor on the changes. The default gives percent.

        Returns:
            A new panel without the first `lag` dates.

        Examples:
            >>> prices = sj.Panel.from_wide(pd.Series([100.0, 110.0, 99.0], [2001, 2002, 2003], name="a"))
            >>> prices.log_differences().to_frame()["a"].round(2).to_dict()
            {2002: 9.53, 2003: -10.54}
        """
        return self._changed(of, lag, scale, True)

    def lagged(self, of: Names, lag: int = 1) -> Self:
        """Replace regressors by their earlier values. To keep the current ones too, use `with_lags`.

        Args:
            of: The name of a regressor, or a list of them.
            lag: The number of dates to go back.

        Returns:
            A new panel without the first `lag` dates, in which `rate` has become `rate_lag1`, say.

        Examples:
            >>> panel = sj.Panel.from_arrays(np.eye(3), np.ones((3, 3, 1)), names=["rate"])
            >>> panel.lagged("rate").names
            ('rate_lag1',)
        """
        (_, series), keys, lag = self._series(), self._keys(of), whole_number("lag", lag, 1)
        if None in keys:
            raise InputError("`lagged` replaces regressors. To add lags of y, use `with_lags`.")
        self._warn_of_holes("lags")
        pairs = [
            (f"{key}_lag{lag}", np.roll(rows, lag, axis=0)) if key in keys else (key, rows)
            for key, rows in series.items()
        ]
        return self._from(_distinct(pairs), slice(lag, None))

    def with_lags(self, lags: Iterable[int] | int = 1, of: Names = "y") -> Self:
        """Add lags of y or of regressors as further regressors. Do this after any step that changes y.

        Args:
            lags: A number, which means all lags up to it, or a list such as `[1, 4]`.
            of: "y", the name of a regressor, or a list of these.

        Returns:
            A new panel with regressors named like `y_lag1`. It loses as many first dates as the longest lag.

        Examples:
            >>> prices = sj.Panel.from_wide(pd.Series([100.0, 110.0, 99.0], [2001, 2002, 2003], name="a"))
            >>> prices.with_lags(1)
            Panel(2 dates from 2002 to 2003, 1 units, regressors ['y_lag1'])
        """
        panel, series = self._series()
        most = len(panel.times) - 1
        chosen = [
            whole_number("A lag", lag, 1, most)
            for lag in (
                lags if isinstance(lags, Iterable) else range(1, whole_number("lags", lags, 1, most) + 1)
            )
        ]
        self._warn_of_holes("lags")
        added = [
            (f"{key or 'y'}_lag{lag}", np.roll(series[key], lag, axis=0))
            for key in self._keys(of)
            for lag in chosen
        ]
        return self._from(_distinct([*series.items(), *added]), slice(max(chosen, default=0), None))

    def with_regressors(self, x: Mapping[str, Any]) -> Self:
        """Add regressors, which are matched to the panel's dates and units by label.

        Args:
            x: The regressors by name. Each is a frame of dates by units, a series by date, a series by
                unit, or a panel, whose y is taken.

        Returns:
            A new panel with these regressors after its own.

        Examples:
            >>> panel, _ = sj.examples.us_income()
            >>> panel.with_regressors({"trend": pd.Series(range(79), index=panel.times)}).names
            ('lagged', 'trend')
        """
        panel, series = self._series()
        if not isinstance(x, Mapping):
            raise InputError('with_regressors takes a dict, such as {"rate": frame}.')
        sources = {
            str(name): common_or_own(cast(Any, one).to_frame(), panel.units)
            if isinstance(one, Transforms)
            else one
            for name, one in x.items()
        }
        added = [
            (name, regressor(name, source, panel.times, panel.units)) for name, source in sources.items()
        ]
        return self._from(_distinct([*series.items(), *added]))

    def standardized(self, of: Names = "y") -> Self:
        """Give each unit's series a mean of zero and a sample standard deviation of one.

        Args:
            of: "y", the name of a regressor, or a list of these.

        Returns:
            A new panel with the same dates.

        Examples:
            >>> panel, _ = sj.examples.us_income()
            >>> panel.standardized().to_frame().std().round(2).unique().tolist()
            [1.0]
        """
        panel, series = self._series()
        for key in self._to_change(of):
            frame = pd.DataFrame(series[key])
            if (flat := (frame.nunique() < 2).to_numpy()).any():
                raise InputError(
                    f"{quote(key or 'y')} does not vary for {listing(panel.units[flat])}, so it cannot be "
                    "standardised."
                )
            series[key] = ((frame - frame.mean()) / frame.std()).to_numpy()
        return self._from(series)

    def common_dates(self) -> Self:
        """Keep the dates at which y is observed for every unit. For prices, do this before differencing.

        Returns:
            A new panel without missing values of y.

        Examples:
            >>> sj.Panel.from_arrays([[1.0, 2.0], [np.nan, 2.5], [1.5, 3.0]]).common_dates().times.tolist()
            [0, 2]
        """
        panel, series = self._series()
        if remark := interleaved(panel.times, series[None]):
            raise InputError(remark)
        return self._from(series, ~np.isnan(series[None]).any(axis=1))

    def without_holidays(self) -> Self:
        """Drop the dates at which every observed unit is exactly zero, as returns are on holidays.

        Returns:
            The shorter panel.

        Examples:
            >>> sj.Panel.from_arrays([[0.3, -1.1], [0.0, 0.0], [0.8, 0.0]]).without_holidays().times.tolist()
            [0, 2]
        """
        _, series = self._series()
        return self._from(series, ~zero_dates(series[None]))

    def fill_dates(self) -> Self:
        """Add the dates that a regular calendar skips, with missing values of y and of the regressors.

        Returns:
            The longer panel. If dates were added to text or to numbers such as 200312, all become periods or
            timestamps.

        Examples:
            >>> panel, _ = sj.examples.us_income()
            >>> panel[panel.times != 1945].fill_dates().to_frame().loc[1944:1946, "Ohio"].isna().tolist()
            [False, True, False]
        """
        panel = cast(Any, self)
        times, rows = without_holes(panel.times)
        y, X = (np.full((len(times), *part.shape[1:]), np.nan) for part in (panel.y, panel.X))
        y[rows], X[rows] = panel.y, panel.X
        return panel._labelled(y, X, panel.units, times, panel.names)

    def renamed(self, names: Mapping[Any, Any]) -> Self:
        """The same panel with some or all units under new labels.

        Args:
            names: A mapping from old labels to new.

        Returns:
            The renamed panel.

        Examples:
            >>> panel, _ = sj.examples.us_income()
            >>> panel.renamed({"Alabama": "AL"}).units[0]
            'AL'
        """
        panel = cast(Any, self)
        units = rename_units(panel.units, names, "the panel", "names").rename(panel.units.name)
        return panel._labelled(panel.y, panel.X, units, panel.times, panel.names)

    def between(self, start: Any = None, end: Any = None) -> Self:
        """Keep the dates from `start` to `end`, both included.

        Args:
            start: The first date. By default it is the panel's first.
            end: The last date. On monthly or daily data, "2003" includes all of that year.

        Returns:
            A new panel with those dates.

        Examples:
            >>> panel, _ = sj.examples.us_income()
            >>> panel.between(1950, 1999)
            Panel(50 dates from 1950 to 1999, 48 units, regressors ['lagged'])
        """
        panel, series = self._series()
        return self._from(series, within(panel.times, start, end))

    def select(self, units: Iterable[Any]) -> Self:
        """Keep some of the units.

        Args:
            units: Their labels, in the order that the new panel is to have.

        Returns:
            A new panel with those units.

        Examples:
            >>> panel, _ = sj.examples.us_income()
            >>> panel.select(["Texas", "Ohio"]).units.tolist()
            ['Texas', 'Ohio']
        """
        panel, series = self._series()
        return self._from(series, units=subset(units, panel.units, "the panel"))


def _distinct(pairs: list[tuple[Any, np.ndarray]]) -> dict[str | None, np.ndarray]:
    names = pd.Index([name for name, _ in pairs], dtype=object)
    if names.has_duplicates:
        raise InputError(f"The panel has the regressors {listing(names[names.duplicated()])} already.")
    return dict(pairs)


def common_dates(*panels: Any) -> tuple[Any, ...]:
    """Cut several panels down to the dates that all of them have.

    A period, such as a month, matches the timestamp of its first moment.

    Args:
        *panels: The panels.

    Returns:
        A tuple of the shorter panels, in the same order.

    Examples:
        >>> panel, _ = sj.examples.us_income()
        >>> early, late = sj.common_dates(panel.between(end=1972), panel.between(start=1970))
        >>> early.times.tolist()
        [1970, 1971, 1972]
    """
    if not panels or not all(isinstance(panel, Transforms) for panel in panels):
        raise InputError("common_dates takes panels, as in common_dates(prices, rates).")
    if len(kinds := {panel.times.freqstr for panel in panels if isinstance(panel.times, pd.PeriodIndex)}) > 1:
        raise InputError(
            f"The panels have periods of different lengths, {listing(sorted(kinds))}. Aggregate one first."
        )
    lines = comparable([panel.times if (line := instants(panel.times)) is None else line for panel in panels])
    masks = [np.logical_and.reduce([line.isin(other) for other in lines]) for line in lines]
    if not masks[0].any():
        spans = "; ".join(f"{quote(panel.times[0])} to {quote(panel.times[-1])}" for panel in panels)
        raise InputError(f"The panels have no date in common: {spans}.{zone_remark(lines)}")
    return tuple(panel._from(panel._series()[1], mask) for panel, mask in zip(panels, masks, strict=True))

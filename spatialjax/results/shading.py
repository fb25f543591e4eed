"""`shade`: periods such as recessions, marked on a plot over time."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError, listing, quote
from spatialjax.data.dates import chronological, timeline, unpacked
from spatialjax.data.labels import find_labels
from spatialjax.data.plots import DateScale, date_scale
from spatialjax.data.spans import limit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The usual numbers of days between timestamps that stand for months, quarters and years.
_DAYS = {"M": (28, 31), "Q": (89, 92), "Y": (365, 366)}


def shade(figure: Any, periods: Any, *, color: Any = "0.5", alpha: float = 0.25) -> "Figure":
    """Shade periods, such as recessions, on a plot over time.

    Each plotted date takes up half a step on both sides of its point. The periods may have another
    frequency than the plot: six months shade half of a year's width. Whatever lies outside the plotted
    dates is left out, and the limits of the axes do not change.

    Args:
        figure: A figure, whose time axes are all shaded, or one axes, or a list of axes.
        periods: Pairs `(start, end)` that include both ends, such as `[("2007-12", "2009-06")]`, or a
            DataFrame with these two columns. Or a Series by date that is True or 1 in the periods.
        color: The colour of the shading.
        alpha: Its opacity, from 0 to 1.

    Returns:
        The matplotlib figure, which is changed in place.

    Examples:
        >>> panel, _ = sj.examples.us_income()
        >>> figure = sj.shade(panel.plot("Ohio"), [(1973, 1975), ("2007-12", "2009-06")])
        >>> [round(float(span.get_width()), 2) for span in figure.axes[0].patches]
        [3.0, 1.58]
    """
    from matplotlib.collections import QuadMesh

    scales, pairs = _time_axes(figure), _pairs(periods)
    # Find all spans first, so that a bad date leaves the figure as it was. Small multiples share theirs.
    spans: list[list[tuple[float, float]]] = []
    for k, (_, scale) in enumerate(scales):
        before = scales[k - 1][1]
        same = k > 0 and scale.times.equals(before.times) and np.array_equal(scale.at, before.at)
        spans.append(spans[-1] if same else _spans(scale, pairs, isinstance(periods, pd.Series)))
    for (ax, _), own in zip(scales, spans, strict=True):
        limits = ax.get_xlim()
        # A heat map would hide shading that lay behind it.
        covered = any(isinstance(one, QuadMesh) for one in ax.collections)
        for left, right in own:
            ax.axvspan(left, right, facecolor=color, alpha=alpha, linewidth=0, zorder=1.5 if covered else 0)
        ax.set_xlim(limits)
    return scales[0][0].figure.figure


def _time_axes(target: Any) -> list[tuple[Any, DateScale]]:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

    whole = isinstance(target, FigureBase)
    axes = target.axes if whole else list(np.ravel(np.array(target, dtype=object)))
    if not all(isinstance(ax, Axes) for ax in axes):
        raise InputError(f"shade takes a figure or axes, such as fit.plot(), not {type(target).__name__}.")
    scales = [(ax, date_scale(ax) or _scale_of_lines(ax, not whole)) for ax in axes]
    if not (kept := [(ax, scale) for ax, scale in scales if scale is not None]):
        raise InputError("There is no plot over time to shade. For a plot of your own, pass its axes.")
    return kept


def _scale_of_lines(ax: "Axes", chosen: bool) -> DateScale | None:
    """The dates of a plot that was drawn without `date_axis`, from its longest line."""
    if not ax.lines:
        return None
    line = max(ax.lines, key=lambda one: np.size(one.get_xdata()))
    times = timeline(pd.Index(np.asarray(line.get_xdata())))
    if times is None or (pd.api.types.is_numeric_dtype(times) and not chosen and ax.get_xlabel() != "date"):
        return None
    return DateScale(times, np.asarray(line.get_xdata(orig=False), dtype=float))


def _pairs(periods: Any) -> list[tuple[Any, Any]]:
    if isinstance(periods, pd.Series):
        return _runs(periods)
    given = periods.to_numpy(dtype=object) if isinstance(periods, pd.DataFrame) else periods
    rows = list(given) if pd.api.types.is_list_like(given) else [given]
    if len(rows) == 2 and not any(map(pd.api.types.is_list_like, rows)):
        rows = [rows]
    if not all(
        pd.api.types.is_list_like(row) and len(row) == 2 and not any(map(pd.isna, row)) for row in rows
    ):
        raise InputError(
            'Give the periods as pairs of dates, such as [("2007-12", "2009-06")], or as a Series by date '
            "that is True in them."
        )
    return [(start, end) for start, end in rows]


def _runs(marks: pd.Series) -> list[tuple[Any, Any]]:
    """The first and last date of each run of True."""
    if not all(value in (0, 1) for value in marks.dropna().unique()):
        raise InputError("A Series of periods must hold True and False, or 1 and 0, as in `growth < 0`.")
    if marks.empty:
        return []
    order = chronological(marks.index)
    marks = marks if order is None else marks.iloc[order]
    line = timeline(marks.index)
    dates = _as_periods(line) if isinstance(line, pd.DatetimeIndex) else marks.index
    edges = np.flatnonzero(np.diff(np.pad(marks.astype("boolean").fillna(False).to_numpy(dtype=int), 1)))
    return [(dates[first], dates[after - 1]) for first, after in edges.reshape(-1, 2)]


def _as_periods(line: pd.Index) -> pd.Index:
    """Years, numbers such as 200312 and timestamps at midnight as the periods that they stand for."""
    line = unpacked(line)
    if pd.api.types.is_integer_dtype(line) and line.min() >= 1600 and line.max() <= 2200:
        return pd.PeriodIndex.from_ordinals(line.to_numpy() - 1970, freq="Y")
    if not isinstance(line, pd.DatetimeIndex) or not line.is_normalized:
        return line
    line = line.tz_localize(None)
    days = np.median(np.diff(line.to_numpy()) / np.timedelta64(1, "D")) if len(line) > 1 else 1
    return line.to_period(next((name for name, (low, high) in _DAYS.items() if low <= days <= high), "D"))


def _seconds(moments: Any) -> np.ndarray:
    return np.asarray(pd.DatetimeIndex(moments).as_unit("us").asi8) / 1e6


def _spans(scale: DateScale, pairs: list[tuple[Any, Any]], from_marks: bool) -> list[tuple[float, float]]:
    """The left and right edge of each period that overlaps the plotted dates."""
    if not pairs:
        return []
    order = np.argsort(scale.at, kind="stable")
    times, at = scale.times[order], scale.at[order]
    gaps = np.diff(at)
    step = np.median(gaps) if len(gaps) else 1.0
    # Each date reaches halfway to its neighbours, but not far into a hole in the calendar.
    halves = np.pad(np.where(gaps > 1.5 * step, step, gaps), 1, constant_values=step) / 2
    edges = np.column_stack([at - halves[:-1], at + halves[1:]]).ravel()
    extents, wanted = _on_one_scale(times, pairs)
    spans = []
    for (start, end), (first, last) in zip(pairs, wanted, strict=True):
        if first > last and not from_marks:
            raise InputError(f"The period from {quote(start)} to {quote(end)} ends before it starts.")
        if last >= extents[0, 0] and first <= extents[-1, 1]:
            left, right = np.interp([first, last], extents.ravel(), edges)
            spans.append((float(left), float(right)))
    return spans


def _on_one_scale(times: pd.Index, pairs: list[tuple[Any, Any]]) -> tuple[np.ndarray, np.ndarray]:
    """The first and last moment of each plotted date, (T, 2), and of each period, as comparable numbers."""
    line, ends = timeline(times), [end for pair in pairs for end in pair]
    if line is None:
        labels = pd.Index(ends, dtype=object).unique()
        if (rows := find_labels(labels, times)).min() < 0:
            raise InputError(
                f"The plot has no dates {listing(labels[rows < 0])}. Its dates are labels such as "
                f"{quote(times[0])}, so each period must start and end at one of them."
            )
        return _points(np.arange(len(times)), rows[labels.get_indexer(ends)])
    if isinstance(line, pd.TimedeltaIndex):
        if not all(isinstance(end, str) or hasattr(end, "total_seconds") for end in ends):
            raise _incomparable(ends[0], times)
        return _points(line.total_seconds(), pd.to_timedelta(ends).total_seconds())
    calendar = _as_periods(line)
    numbers = all(isinstance(end, int | float | np.number) for end in ends)
    if pd.api.types.is_numeric_dtype(calendar) or (numbers and pd.api.types.is_numeric_dtype(unpacked(line))):
        return _points(line, [limit(times, line, end, False, None) for end in ends])

    if isinstance(calendar, pd.PeriodIndex):
        starts = calendar.start_time
        extents = np.column_stack([_seconds(starts), _seconds(calendar.end_time.floor("us"))])
    else:
        starts, extents = calendar, _points(_seconds(calendar), [])[0]

    def moment(date: Any, last: bool) -> float:
        if isinstance(date, int | float | np.number):
            given, date = date, _as_periods(pd.Index([date]))[0]
            if not isinstance(date, pd.Period):
                raise _incomparable(given, times)
        elif isinstance(line, pd.DatetimeIndex) and not isinstance(date, str | pd.Period):
            # A plotted timestamp stands for its whole month or year, wherever in it the stamp lies.
            stamp = limit(times, line, pd.Timestamp(date), False, None)
            if len(rows := np.flatnonzero(line == stamp)):
                return extents[rows[0], int(last)]
        stamp = limit(times, starts, date, last, None)
        return _seconds([stamp])[0] + 1e-4 * (last and calendar is starts)

    return extents, np.array([(moment(start, False), moment(end, True)) for start, end in pairs])


def _points(plotted: Any, ends: Any) -> tuple[np.ndarray, np.ndarray]:
    """Dates without a duration get a very short one, so that a period includes both its ends."""
    plotted, width = np.asarray(plotted, dtype=float), np.array([[0.0, 1e-4]])
    return plotted[:, None] + width, np.asarray(ends, dtype=float).reshape(-1, 2) + width


def _incomparable(date: Any, times: pd.Index) -> InputError:
    return InputError(
        f"{quote(date)} cannot be compared with dates like {quote(times[0])}. Write it as they are."
    )

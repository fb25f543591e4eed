"""`Bands`: an estimate with pointwise limits."""

import dataclasses
import operator
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError
from spatialjax.io.saving.archive import Saved
from spatialjax.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Bands(Saved):
    """An estimate with pointwise confidence or forecast limits, as three pandas objects with equal labels.

    Methods such as `fit.bands`, and others when they are given a `level`, return one.

    Attributes:
        estimate: The value at the estimated parameters, or a forecast's mean. It is a Series or DataFrame,
            usually by date, or one number.
        lower: The lower limit, in the same shape.
        upper: The upper limit, in the same shape.
        level: The coverage, such as 0.9.
        name: What is estimated.
        single_date: Whether the values are for one date, so that their index does not hold dates.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> fit.bands("rho", level=0.9).to_frame().shape
        (79, 3)
    """

    estimate: Any
    lower: Any
    upper: Any
    _: KW_ONLY
    level: float
    name: str
    single_date: bool = False

    def map(self, function: Callable[[Any], Any], name: str | None = None) -> "Bands":
        """Apply one function to the estimate and to both limits, usually to select from them.

        Args:
            function: It takes a pandas object. If it transforms the values, it should be increasing.
            name: A new name, which plots show as their title.

        Returns:
            New `Bands` with the same level.

        Examples:
            >>> path = pd.DataFrame({"Ohio": [1.0, 2.0], "Texas": [3.0, 5.0]}, index=[2001, 2002])
            >>> bands = sj.Bands(path, path - 1, path + 1, level=0.9, name="response")
            >>> bands.map(lambda part: part["Texas"]).upper.tolist()
            [4.0, 6.0]
        """
        parts = {part: function(getattr(self, part)) for part in ("estimate", "lower", "upper")}
        return dataclasses.replace(self, name=self.name if name is None else name, **parts)

    def to_frame(self) -> pd.DataFrame:
        """Return the estimate and its limits as one table.

        Returns:
            A DataFrame with the columns estimate, lower and upper, and a row for each value. If the estimate
            is a frame, its columns become the last level of the index.

        Examples:
            >>> path = pd.DataFrame({"Ohio": [1.0, 2.0], "Texas": [3.0, 5.0]}, index=[2001, 2002])
            >>> bands = sj.Bands(path, path - 1, path + 1, level=0.9, name="response")
            >>> bands.to_frame().loc[2002, "Texas"].to_dict()
            {'estimate': 5.0, 'lower': 4.0, 'upper': 6.0}
        """
        parts = {"estimate": self.estimate, "lower": self.lower, "upper": self.upper}
        if isinstance(self.estimate, pd.DataFrame):
            parts = {name: part.stack(future_stack=True) for name, part in parts.items()}
        return pd.DataFrame(parts, index=[self.name] if np.ndim(self.estimate) == 0 else None)

    def plot(self, columns: Any = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the estimate over time inside its shaded band.

        Each column of a frame gets its own axes, and 5 to 64 columns become a grid of small multiples. More
        are drawn together in grey with their median, and without bands.

        Args:
            columns: The label of a column, or a list of them. The default is all.
            ax: The matplotlib axes on which to draw one path. By default a new figure is made.

        Returns:
            The matplotlib figure.

        Examples:
            >>> path = pd.DataFrame({"Ohio": [1.0, 2.0], "Texas": [3.0, 5.0]}, index=[2001, 2002])
            >>> bands = sj.Bands(path, path - 1, path + 1, level=0.9, name="response")
            >>> [ax.get_ylabel() for ax in bands.plot().axes]
            ['Ohio', 'Texas']
        """
        if self.single_date:
            raise InputError("These bands are for one date, so there is no path to plot. Use to_frame().")
        if self.estimate.index.nlevels > 1:
            raise InputError(
                "Select one row per date first, as in bands.map(lambda part: part.xs(unit, level=1))."
            )
        if self.estimate.ndim == 1:
            return plots.plot_paths({self.name: self}, "", ax)
        known = self.estimate.columns
        chosen = known if columns is None else plots.selection("column", columns, known)
        if len(chosen) > 4 and ax is None:
            frames = self.map(operator.itemgetter(list(dict.fromkeys(chosen))))
            return plots.plot_paths({self.name: frames}, "", None)
        shown = {one: self.map(operator.itemgetter(one)) for one in chosen}
        return plots.plot_paths(shown, plots.plain(self.name.replace("_", " ").capitalize()), ax)

    def __repr__(self) -> str:
        return f"{self.name}, with {100 * self.level:g}% limits\n{self.to_frame()!r}"

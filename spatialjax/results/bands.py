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
    """An estimate with pointwise limits, as three pandas objects with the same labels.

    Attributes:
        estimate: The value at the estimates, or a forecast's mean.
        lower: The lower limit.
        upper: The upper limit.
        level: The coverage.
        name: What is estimated.
    """

    estimate: Any
    lower: Any
    upper: Any
    _: KW_ONLY
    level: float
    name: str
    single_date: bool = False

    def map(self, function: Callable[[Any], Any]) -> "Bands":
        """Select from all three parts, as in `bands.map(lambda part: part["Texas"])`."""
        parts = {part: function(getattr(self, part)) for part in ("estimate", "lower", "upper")}
        return dataclasses.replace(self, **parts)

    def to_frame(self) -> pd.DataFrame:
        """A row for each value, with columns estimate, lower and upper."""
        parts = {"estimate": self.estimate, "lower": self.lower, "upper": self.upper}
        if isinstance(self.estimate, pd.DataFrame):
            parts = {name: part.stack(future_stack=True) for name, part in parts.items()}
        return pd.DataFrame(parts, index=[self.name] if np.ndim(self.estimate) == 0 else None)

    def plot(self, columns: Any = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot along the index. A frame gets one axes for each of `columns`, by default all."""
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
        shown = {one: self.map(operator.itemgetter(one)) for one in chosen}
        return plots.plot_paths(shown, plots.plain(self.name.replace("_", " ").capitalize()), ax)

    def __repr__(self) -> str:
        return f"{self.name}, with {100 * self.level:g}% limits\n{self.to_frame()!r}"

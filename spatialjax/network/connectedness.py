"""Connectedness, as Diebold and Yilmaz (2009) define it, from the variance decomposition that W implies."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.errors import BiasWarning, IdentificationWarning, quote, warn
from spatialjax.io.saving.archive import Saved
from spatialjax.network.filtering import SHARED
from spatialjax.network.observations import coefficients
from spatialjax.results import plots
from spatialjax.results.labelling import select_dates
from spatialjax.results.summary import Report, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CAUTION = (
    "The data hardly show the direction of a link, so the differences between to and from, and hence net, "
    "come mostly from the prior. Opposite links of opposite sign also raise the total."
)
# The percentage points of total connectedness that may depend on direction without a warning.
_MOST_FROM_DIRECTION = 10.0


def _warn_if_directed(shares: Float[np.ndarray, "T N N"], responses: Float[np.ndarray, "T N N"]) -> None:
    """Warn if much of the total depends on the direction of the links.

    Any rotation of the responses gives the same covariance, and the symmetric one has about the smallest
    total.
    """
    rows = np.unique(np.linspace(0, len(shares) - 1, 50).astype(int))
    scaled = responses[rows] / np.linalg.norm(responses[rows], axis=2, keepdims=True)
    vectors, values, _ = np.linalg.svd(scaled)
    least = 100 - 100 * np.mean(np.einsum("tik,tk->ti", vectors**2, values) ** 2)
    total = 100 - np.einsum("tii->ti", shares[rows]).mean()
    if total > least + _MOST_FROM_DIRECTION:
        warn(
            f"Total connectedness is {total:.0f}, but a network with the same covariances has {least:.0f}. "
            "The rest comes from differences between opposite links, which the data hardly show. Use "
            "symmetric=True, or a smaller, fixed initial_sd and state_sd.",
            IdentificationWarning,
        )


def variance_shares(fit: Any, w: Float[np.ndarray, "T N N"]) -> Float[np.ndarray, "T N N"]:
    """The forecast error variance decomposition, in percent.

    With correlated noise this is the generalised decomposition, scaled to sum to 100. A series' own lag
    changes all the terms of its row alike, so in the SAR model the horizon does not matter.
    """
    model, size = fit.model, w.shape[1]
    if model.order is not None:
        warn(
            "The regression counts a link in both directions, so its connectedness is far too high. "
            f"{SHARED} gives the decomposition.",
            BiasWarning,
        )
        w = np.moveaxis(np.asarray(coefficients(np.moveaxis(w, 0, -1), model.order)), -1, 0)
    correlations = model.structure.correlations(fit.panel.units)
    responses = np.linalg.inv(np.eye(size) - w) * np.sqrt(fit.params["sigma2"])
    squares = (responses if correlations is None else responses @ correlations) ** 2
    shares = 100 * squares / squares.sum(axis=2, keepdims=True)
    restricted = model.structure.symmetric or model.structure.basis or model.structure.mask is not None
    if model.order is None and correlations is None and not restricted:
        _warn_if_directed(shares, responses)
    return shares


@dataclass(frozen=True, eq=False, repr=False)
class Connectedness(Report, Saved):
    """The result of `NetworkFit.connectedness`, in percent of a unit's variance.

    Printing it shows the means over all dates.

    Attributes:
        to_others: A frame of dates by units: the sum of the shares that the unit's noise has in the other
            units' variances.
        from_others: A frame of dates by units: the share of the unit's variance that comes from the other
            units' noise.
        caution: A note on why the direction of links is uncertain, or None.

    Examples:
        >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
        >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
        >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
        >>> fit = sj.DynamicNetwork().fit(panel)
        >>> fit.connectedness().net.shape
        (250, 3)

    References:
        Diebold and Yilmaz (2009).
    """

    to_others: pd.DataFrame
    from_others: pd.DataFrame
    caution: str | None

    @property
    def net(self) -> pd.DataFrame:
        """`to_others` minus `from_others`, dates by units."""
        return self.to_others - self.from_others

    @property
    def total(self) -> pd.Series:
        """The mean of `from_others` over the units, by date."""
        return self.from_others.mean(axis=1).rename("total")

    def table(self, dates: Any = None) -> pd.DataFrame:
        """Tabulate each unit's connectedness at one date, or its mean over several.

        Args:
            dates: A date, a list of dates or `slice(first, last)`. The default is all dates.

        Returns:
            A frame with a row for each unit, and the columns `to`, `from` and `net`.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> fit.connectedness().table()["from"].idxmin()  # c has no links.
            'c'
        """
        rows = select_dates(self.to_others.index, dates)[0]
        parts = {"to": self.to_others, "from": self.from_others, "net": self.net}
        return pd.DataFrame({name: part.iloc[rows].mean() for name, part in parts.items()})

    def summary(self) -> Summary:
        """Report each unit's mean connectedness, with the mean and the last value of the total.

        Returns:
            A `Summary`, which prints as a table.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> fit.connectedness().summary().title
            'Connectedness, in percent'
        """
        table, total = self.table(), self.total
        rows = [[str(unit), *(f"{value:.1f}" for value in row)] for unit, row in table.iterrows()]
        details = {"Mean of": f"{len(total)} dates ({quote(total.index[0])} to {quote(total.index[-1])})"}
        statistics = {"Total": f"{total.mean():.1f}", "Last total": f"{total.iloc[-1]:.1f}"}
        notes = () if self.caution is None else (self.caution,)
        return Summary("Connectedness, in percent", details, statistics, ["", *table.columns], rows, notes)

    def plot(self, units: Any = None) -> "Figure":
        """Plot the total over time, and each unit's connectedness to the others, from them and net.

        Args:
            units: One unit or a list of units to show. The default is all of them.

        Returns:
            A Matplotlib figure with a panel for each of the four measures.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> len(fit.connectedness().plot(["a", "b"]).axes)
            4
        """
        columns = self.to_others.columns
        chosen = columns if units is None else plots.selection("unit", units, columns)
        parts = {"to others": self.to_others, "from others": self.from_others, "net": self.net}
        figure = plots.plot_paths(
            {"total": self.total} | {name: part[chosen] for name, part in parts.items()},
            "Connectedness, in percent",
            None,
        )
        if self.caution is not None:
            figure.supxlabel(
                "Direction is weakly identified: net comes mostly from the prior.", fontsize="small"
            )
        return figure


def of_fit(fit: Any, w: Float[np.ndarray, "T N N"]) -> Connectedness:
    others, structure = variance_shares(fit, w) * (1 - np.eye(w.shape[1])), fit.model.structure
    frames = (pd.DataFrame(others.sum(axis=axis), fit.panel.times, fit.panel.units) for axis in (1, 2))
    return Connectedness(
        next(frames), next(frames), None if structure.symmetric or structure.basis else _CAUTION
    )

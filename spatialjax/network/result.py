"""`NetworkFit`: a filtered network by label and date."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from spatialjax.core.arrays import Params, key_or_seed, numbers, on_host
from spatialjax.core.checks import choose
from spatialjax.core.errors import CollapseWarning, InputError, optional, quote, warn
from spatialjax.core.filtered import Filtered
from spatialjax.core.status import Code
from spatialjax.data.later import extended
from spatialjax.data.panel import Panel
from spatialjax.estimation.problems import Problem
from spatialjax.network import communities, filtering, plots, predictions
from spatialjax.network.filters.vsmc import VSMC
from spatialjax.results.fit import Fit
from spatialjax.results.labelling import dated_fields, labelled, select_dates
from spatialjax.results.plots import plot_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def labelled_output(model: Any, panel: Panel, found: Filtered) -> dict[str, Any]:
    """The fields of a result that have a row for each date. Refuses a filter that failed."""
    if found.status.code not in (Code.OK, Code.COLLAPSED):
        raise InputError(
            f"The filter failed at date {quote(panel.times[int(found.status.first_bad)])}: "
            f"{found.status.message}. Check y there, and that sigma2 suits the scale of y and I - "
            "initial_mean can be inverted."
        )

    return dated_fields(
        panel,
        found.paths,
        found.contributions,
        lambda name, _: model._known if name.startswith("combination") else panel.units,
    )


def collapse_problems(model: Any, panel: Panel, found: Filtered) -> list[Problem]:
    if found.status.code != Code.COLLAPSED:
        return []
    return [(CollapseWarning, model.method.describe_collapse(found.paths["ess"], panel.times))]


@dataclass(frozen=True, eq=False, repr=False)
class NetworkFit(Fit):
    """The result of `DynamicNetwork.fit`. `paths["W"]` has a row for each date and unit affected.

    Wherever a method takes `smoothed`, False uses the data up to each date, and True all dates.

    Attributes:
        elbo: For VSMC, the surrogate bound at each step of training.
        key: The key of a random filter.
    """

    arrays: Params
    elbo: pd.Series | None
    key: Any

    @property
    def params(self) -> Params:
        return super().params | {name: value.copy() for name, value in self.arrays.items()}

    @property
    def _criterion(self) -> str:
        kind = "likelihood" if self.model.order is None else "pseudo-likelihood"
        return f"the {kind} of {'the dates with a lag' if self.model.own_lags else 'all dates'}"

    @property
    def _has_criteria(self) -> bool:
        return self.model.order is None

    def _statistics(self) -> dict[str, str]:
        shown = super()._statistics() | {"Last rho": f"{self.paths['rho'].iloc[-1]:.3f}"}
        if not self.nparams:
            shown["Converged"] = "all fixed"
        if "ess" in self.paths:
            shown["Least ESS"] = f"{self.paths['ess'].min():.1f}"
        if self.model.order is None:
            return shown
        rest = {
            name: text for name, text in shown.items() if name not in ("Log-likelihood", "AIC", "AICc", "BIC")
        }
        return {"Log pseudo-likelihood": shown["Log-likelihood"]} | rest

    def table(self, covariance: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and intervals.

        Only the means have z tests: a variance of zero is a bound, at which intervals end.
        """
        table = super().table(covariance, level=level)
        spreads = ~table.index.str.endswith("_mean")
        table.loc[spreads, ["z", "p_value"]] = np.nan
        table.loc[spreads, "lower"] = table.loc[spreads, "lower"].clip(lower=0)
        return table

    def _path(self, name: str, smoothed: bool, suffix: str = "") -> Any:
        if smoothed and "W_smoothed" not in self.paths:
            remedy = (
                "Build the model with smooth=True." if self.model.method.smooths else "Use method=Laplace()."
            )
            raise InputError(f"This fit has no smoothed paths. {remedy}")
        return self.paths[name + "_smoothed" * bool(smoothed) + suffix]

    def _stack(self, smoothed: bool, suffix: str = "") -> Any:
        size = len(self.panel.units)
        return self._path("W", smoothed, suffix).to_numpy().reshape(-1, size, size)

    def _at(self, stack: Any, dates: Any) -> pd.DataFrame:
        rows, single = select_dates(self.panel.times, dates)
        return labelled(stack[rows], self.panel.times[rows], [self.panel.units] * 2, "W", single)

    def weights(self, dates: Any = None, *, smoothed: bool = False, normalized: bool = False) -> pd.DataFrame:
        """W at one date, or stacked for several. `normalized` divides it by rho, its largest row sum."""
        stack = self._stack(smoothed)
        if normalized:
            rho = self._path("rho", smoothed)
            chosen = rho.iloc[select_dates(self.panel.times, dates)[0]]
            if (chosen <= 0).any():
                raise InputError(
                    f"No row of W has a positive sum at {quote(chosen.index[(chosen <= 0).argmax()])}, so it "
                    "cannot be normalised. Choose other dates."
                )
            stack = stack / rho.where(rho > 0).to_numpy()[:, None, None]
        return self._at(stack, dates)

    def weights_sd(self, dates: Any = None, *, smoothed: bool = False) -> pd.DataFrame:
        """Each link's standard deviation, given the parameters."""
        return self._at(self._stack(smoothed, "_sd"), dates)

    def communities(
        self,
        *,
        smoothed: bool = False,
        negative: str = "drop",
        directed: bool = False,
        resolution: float = 1.0,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each unit's Louvain community, dates by units. A community keeps its number from date to date.

        Args:
            smoothed: Whether to use the smoothed W.
            negative: "drop" treats a negative weight as no link, and "absolute" as a link of that size.
            directed: Use directed modularity. By default each pair has the mean of its two weights.
            resolution: Above one gives smaller communities.
            seed: Louvain visits the units in a random order.
        """
        found = communities.track(self._stack(smoothed), negative, directed, resolution, seed)
        return pd.DataFrame(found, index=self.panel.times, columns=self.panel.units)

    def _one_date(self, date: Any) -> int:
        rows, _ = ([-1], True) if date is None else select_dates(self.panel.times, date)
        if len(rows) > 1:
            raise InputError(f"{date!r} stands for {len(rows)} dates. Name one of them.")
        return int(rows[0])

    def to_networkx(self, date: Any = None, *, smoothed: bool = False, threshold: float = 0.0) -> Any:
        """The graph at a date, by default the last, of links larger than `threshold` in absolute value.

        An edge from i to j carries `weight = W[i, j]`, the weight that i gives to j, and its `sd`.
        """
        networkx, row, units = (
            optional("networkx", "networks"),
            self._one_date(date),
            self.panel.units.tolist(),
        )
        w, sd = self._stack(smoothed)[row], self._stack(smoothed, "_sd")[row]
        graph = (networkx.Graph if self.model.structure.symmetric else networkx.DiGraph)(
            date=quote(self.panel.times[row])
        )
        graph.add_nodes_from(units)
        for i, j in np.argwhere(np.abs(w) > max(numbers("threshold", threshold, (), positive=False), 0)):
            graph.add_edge(units[i], units[j], weight=float(w[i, j]), sd=float(sd[i, j]))
        return graph

    def predictions(self, kind: str = "forecast") -> pd.DataFrame:
        """Predictions of y in its own units, given the parameters. NaN where an own lag is missing.

        "forecast" uses earlier dates only. "conditional" adds the other units' values at the same date, which
        no forecaster has. "in_sample" also lets W learn from that date.
        """
        with jax.enable_x64(True):
            data = self.model._prepare(self.panel, self.nobs)
            found = predictions.predict(
                data, self.params, self.paths, choose("kind", kind, predictions.KINDS)
            )
        return pd.DataFrame(found, index=self.panel.times, columns=self.panel.units)

    def append(self, panel: Panel) -> Self:
        """Filter on through later dates, with the same parameters and standardisation.

        Smoothed paths are redone.
        """
        if isinstance(self.model.method, VSMC):
            raise InputError(
                "VSMC's proposal belongs to the dates it was trained on. Fit all dates with fixed=fit.params."
            )
        whole = extended(self.panel, panel)
        with jax.enable_x64(True):
            data, params, key = self.model._bind(self.params, self.model._prepare(whole, self.nobs), self.key)
            smooth = self.model._smooths(data.network)
            found = filtering.filtered_on_host(smooth, data.network, self.model.method, params, key)
        output, notes = labelled_output(self.model, whole, found), self.notes
        for category, message in collapse_problems(self.model, whole, found):
            warn(message, category)
            notes = (*(note for note in notes if "collapsed" not in note), message)
        return dataclasses.replace(self, notes=notes, **output)

    def simulate(self, key: PRNGKeyArray | int, periods: int | None = None) -> tuple[Panel, dict[str, Any]]:
        """Draw new links from the estimated prior, and a panel from them, in the units of the data.

        Args:
            key: A JAX key, or a whole number as its seed.
            periods: The number of dates. The default is the sample's.

        Returns:
            The panel, and the true paths. `W` has shape (periods, N, N).

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, :3])
            >>> sj.DynamicNetwork(standardize=True).fit(panel).simulate(0)[1]["W"].shape
            (79, 3, 3)
        """
        with jax.enable_x64(True):
            data, periods = (
                self.model._prepare(self.panel, self.nobs),
                self.nobs if periods is None else periods,
            )
            panel, paths = on_host(
                self.model.simulate(self.params, key_or_seed(key), periods, units=self.panel.units)
            )
        return Panel(data.center + data.scale * panel.y, panel.X, panel.axes), paths

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot rho, the Frobenius norm and any other path with lines to draw, or the one named."""
        lines = [one for one in self.paths if not one.startswith("W")]
        usual = [one for one in ("rho", "frobenius", "combination", "own_lag", "ess") if one in lines]
        shown = {}
        for one in usual if name is None else [choose("path to plot", name, lines)]:
            shown[one], smoothed = self.paths[one], self.paths.get(f"{one}_smoothed")
            if smoothed is not None and smoothed.ndim == 1:
                shown[one] = pd.DataFrame({"filtered": shown[one], "smoothed": smoothed})
        return plot_paths(shown, self.title, ax)

    def plot_links(self, pairs: Any, *, smoothed: bool = False, level: float = 0.9) -> "Figure":
        """The paths of some links with their bands. Each is a pair (unit affected, neighbour)."""
        return plots.links(self._stack(smoothed), self._stack(smoothed, "_sd"), self.panel, pairs, level)

    def plot_weights(self, dates: Any = None, *, smoothed: bool = False, groups: Any = None) -> "Figure":
        """Heat maps of W on one colour scale, by default at four evenly spaced dates.

        `groups` maps units to groups, which are then sorted and outlined.
        """
        times, units = self.panel.times, self.panel.units
        spaced = np.unique(np.ceil(np.arange(1, 5) * len(times) / 4).astype(int) - 1)
        rows, stack = spaced if dates is None else select_dates(times, dates)[0], self._stack(smoothed)
        groups = pd.Series(groups) if isinstance(groups, Mapping) else groups
        return plots.heat_maps({times[row]: pd.DataFrame(stack[row], units, units) for row in rows}, groups)

    def plot_communities(self, *, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """The timeline of `communities(**options)`, as in figure 7 of Liu et al. (2022)."""
        return plots.timeline(self.communities(**options), ax)

    def plot_elbo(self, *, ax: "Axes | None" = None) -> "Figure":
        """The surrogate bound during the training of VSMC. It should have levelled off."""
        if self.elbo is None:
            raise InputError("Only VSMC trains on a bound.")
        return plot_paths({"surrogate bound": self.elbo}, self.title, ax)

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
from spatialjax.core.errors import CollapseWarning, InferenceWarning, InputError, optional, quote, warn
from spatialjax.core.filtered import Filtered
from spatialjax.core.status import Code
from spatialjax.data.later import extended
from spatialjax.data.panel import Panel
from spatialjax.estimation.problems import Problem
from spatialjax.network import communities, connectedness, filtering, forecasting, plots, predictions
from spatialjax.network.connectedness import Connectedness
from spatialjax.network.filters.vsmc import VSMC
from spatialjax.network.simulation import implied_sd
from spatialjax.results.fit import Fit
from spatialjax.results.forecast import Forecast
from spatialjax.results.labelling import dated_fields, labelled, select_dates
from spatialjax.results.plots import plot_paths
from spatialjax.volatility.result import GarchFit
from spatialjax.volatility.simulation import blank_like, driven, with_mean

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_LABELS = {"rho": "largest row sum", "rho_smoothed": "smoothed largest row sum"}


def spectral_radii(w: Any) -> Any:
    return np.abs(np.linalg.eigvals(w)).max(axis=1)


def labelled_output(model: Any, panel: Panel, found: Filtered) -> dict[str, Any]:
    """The fields of a result that have a row for each date. Refuses a filter that failed."""
    if found.status.code not in (Code.OK, Code.COLLAPSED):
        raise InputError(
            f"The filter failed at date {quote(panel.times[int(found.status.first_bad)])}: "
            f"{found.status.message}. Check y there, and that sigma2 suits the scale of y and I - "
            "initial_mean can be inverted."
        )

    radii = {
        f"spectral_radius{name[1:]}": spectral_radii(w)
        for name, w in found.paths.items()
        if name in ("W", "W_smoothed")
    }
    return dated_fields(
        panel,
        found.paths | radii,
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
        marginals: The volatility models of the first step, or None.
    """

    arrays: Params
    elbo: pd.Series | None
    key: Any
    marginals: GarchFit | None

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
        shown = super()._statistics() | {"Last row sum": f"{self.paths['rho'].iloc[-1]:.3f}"}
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
        spreads = ~table.index.str.match(r"\w+_mean$|intercept|beta")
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
        return self._at(self._spreads(smoothed), dates)

    def _spreads(self, smoothed: bool) -> Any:
        """The links' standard deviations, for a user who asks for them."""
        stack = self._stack(smoothed, "_sd")
        if self.model.order is not None:
            warn(
                "The regression's standard deviations are too small, and its W is biased for that of a SAR "
                f"model: 90% bands covered 57% to 77% in simulations. {filtering.SHARED} has bands that "
                "hold.",
                InferenceWarning,
            )
        return stack

    def variance_shares(self, dates: Any = None, *, smoothed: bool = False) -> pd.DataFrame:
        """The percentage of row i's forecast variance that comes from the noise of unit j, at each date."""
        rows, single = select_dates(self.panel.times, dates)
        shares = connectedness.variance_shares(self, self._stack(smoothed)[rows])
        return labelled(shares, self.panel.times[rows], [self.panel.units] * 2, "share", single)

    def connectedness(self, *, smoothed: bool = False) -> Connectedness:
        """The measures of Diebold and Yilmaz (2009), from the `variance_shares` that W implies.

        Args:
            smoothed: Whether to use the smoothed W.

        Returns:
            Total connectedness by date, and what each unit gives to the others, takes from them, and gives
            net.

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, :3])
            >>> list(sj.DynamicNetwork(standardize=True).fit(panel).connectedness().table(2009))
            ['to', 'from', 'net']
        """
        return connectedness.of_fit(self, self._stack(smoothed))

    def forecast(
        self,
        horizon: int = 1,
        X: Any = None,
        *,
        times: Any = None,
        level: float = 0.9,
        draws: int = 2000,
        seed: int = 0,
    ) -> Forecast:
        """Forecast y and W for the dates after the panel, given the parameters.

        The futures of y start from the filtered W, and cover its later steps, the noise and any volatilities.

        Args:
            horizon: The number of dates.
            X: The future values of any regressors, as a dict of frames or series, or an array (horizon, N,
                K).
            times: The target dates, if the panel's cannot be continued.
            level: The coverage of the intervals.
            draws: The number of simulated futures.
            seed: Their seed.

        Returns:
            Means and intervals of y, and in `paths` those of "W" and of its "spectral_radius".

        Examples:
            >>> growth, _ = sj.examples.us_income()
            >>> panel = sj.Panel.from_wide(growth.to_frame().iloc[:, :3])
            >>> sj.DynamicNetwork(standardize=True).fit(panel).forecast(4).y.estimate.shape
            (4, 3)
        """
        with jax.enable_x64(True):
            return forecasting.forecast(self, self._data(self.panel), horizon, X, times, level, draws, seed)

    def _data(self, panel: Panel) -> Any:
        """A panel with this fit's standardisation."""
        return self.model._prepare(panel, self.nobs, None, self.marginals and self.marginals._marginals)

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
        """Predictions of y in its own units, given the parameters.

        They are NaN where an own lag is missing, and where y is if the marginals have lags or regressors.
        "forecast" uses earlier dates only. "conditional" adds the other units' values at the same date, which
        no forecaster has. "in_sample" also lets W learn from that date.
        """
        with jax.enable_x64(True):
            found = predictions.predict(
                self._data(self.panel), self.params, self.paths, choose("kind", kind, predictions.KINDS)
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
            data, params, key = self.model._bind(self.params, self._data(whole), self.key)
            smooth = self.model._smooths(data.network)
            found = filtering.filtered_on_host(smooth, data.network, self.model.method, params, key)
        output, notes = labelled_output(self.model, whole, found), self.notes
        for category, message in collapse_problems(self.model, whole, found):
            warn(message, category)
            notes = (*(note for note in notes if "collapsed" not in note), message)
        return dataclasses.replace(
            self, notes=notes, marginals=self.marginals and self.marginals.append(panel), **output
        )

    def simulate(self, key: PRNGKeyArray | int, periods: int | None = None) -> tuple[Panel, dict[str, Any]]:
        """Draw new links from the estimated prior, and a panel from them, in the units of the data.

        With marginals, W gives the correlations, and the volatility models alone give the variances.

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
            data, blank = (
                self._data(self.panel),
                blank_like(self.panel, self.nobs if periods is None else periods),
            )
            labels = {"units": blank.units} | ({"X": blank.X, "names": blank.names} if blank.names else {})
            panel, paths = on_host(
                self.model.simulate(self.params, key_or_seed(key), len(blank.times), **labels)
            )
            y = data.center + data.scale * panel.y
            if (first := self.marginals) is not None:
                # Shocks of a variance above one could make the volatilities explode.
                shocks = y / implied_sd(data.network, self.params, paths)
                returns = driven(first.params, shocks, first._first_variances)[0]
                y = np.asarray(with_mean(first.volatility, first.params, returns, blank.X))
        return Panel(y, panel.X, panel.axes), paths

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the spectral radius, the Frobenius norm and the other paths that are lines, or one by name."""
        lines = [one for one in self.paths if not one.startswith("W")]
        usual = [
            one for one in ("spectral_radius", "frobenius", "combination", "own_lag", "ess") if one in lines
        ]
        shown = {}
        for one in usual if name is None else [choose("path to plot", name, lines)]:
            shown[one], smoothed = self.paths[one], self.paths.get(f"{one}_smoothed")
            if smoothed is not None and smoothed.ndim == 1:
                shown[one] = pd.DataFrame({"filtered": shown[one], "smoothed": smoothed})
        return plot_paths({_LABELS.get(one, one): path for one, path in shown.items()}, self.title, ax)

    def plot_links(self, pairs: Any, *, smoothed: bool = False, level: float = 0.9) -> "Figure":
        """The paths of some links with their bands. Each is a pair (unit affected, neighbour)."""
        return plots.links(self._stack(smoothed), self._spreads(smoothed), self.panel, pairs, level)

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

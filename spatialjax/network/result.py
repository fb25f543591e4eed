"""`NetworkFit`, the labelled result of `DynamicNetwork.fit`."""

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
    """The result of `DynamicNetwork.fit`: the estimates, and W by label and date.

    Row i of W holds the weights that unit i gives to the others. `paths["W"]` stacks these matrices, with
    rows by date and unit. Filtered values use the data up to and including each date, and smoothed values use
    all dates.

    Attributes:
        elbo: For VSMC, a series with the surrogate evidence lower bound at each step of training. Otherwise
            None.
        key: The key of an ensemble or particle filter, or None.
        marginals: The `GarchFit` of the first step, or None.

    Examples:
        >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
        >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
        >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
        >>> fit = sj.DynamicNetwork().fit(panel)
        >>> fit.paths["W"].shape, fit.paths["spectral_radius"].shape
        ((750, 3), (250,))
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
        """Tabulate the estimates, their standard errors and confidence intervals.

        Only means, intercepts and slopes have z tests. For the other parameters zero is a bound, at which the
        usual test fails and the intervals are cut off.

        Args:
            covariance: The kind of standard errors. The default is the fit's own.
            level: The coverage of the intervals.

        Returns:
            A frame with a row for each parameter, and the columns `estimate`, `std_error`, `z`, `p_value`,
            `lower`, `upper` and `note`.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> round(float(fit.table().loc["state_sd", "estimate"]), 2)
            0.01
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
        """Give the estimate of W at one date or several.

        Args:
            dates: A date, a list of dates or `slice(first, last)`. The default is all dates.
            smoothed: Whether to use all dates' data, and not only those up to each date.
            normalized: Whether to divide W by its largest row sum, which the paper calls rho.

        Returns:
            A frame of units by units for one date. For several, these are stacked, with rows by date and
            unit.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> fit.weights([0, 249], smoothed=True)["b"].xs("a", level=1).round(1).tolist()
            [0.3, 0.6]
        """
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
        """Give the standard deviation of each link, which takes the parameters as known.

        For the regression these are too small, and a warning says so.

        Args:
            dates: A date, a list of dates or `slice(first, last)`. The default is all dates.
            smoothed: Whether to use all dates' data, and not only those up to each date.

        Returns:
            A frame laid out as that of `weights`.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> bool(fit.weights_sd(100, smoothed=True).loc["a", "b"] < fit.weights_sd(100).loc["a", "b"])
            True
        """
        return self._at(self._spreads(smoothed), dates)

    def _spreads(self, smoothed: bool) -> Any:
        """The links' standard deviations, with a warning if they are those of the regression."""
        stack = self._stack(smoothed, "_sd")
        if self.model.order is not None:
            warn(
                "The regression's standard deviations are too small, and its W is biased for that of a SAR "
                f"model: 90% bands covered 57% to 77% in simulations. {filtering.SHARED} has bands with "
                "the right coverage.",
                InferenceWarning,
            )
        return stack

    def variance_shares(self, dates: Any = None, *, smoothed: bool = False) -> pd.DataFrame:
        """Decompose each unit's forecast error variance by the unit whose noise causes it.

        Args:
            dates: A date, a list of dates or `slice(first, last)`. The default is all dates.
            smoothed: Whether to use the smoothed W.

        Returns:
            A frame laid out as that of `weights`. Entry (i, j) is the percentage of unit i's variance that
            comes from the noise of unit j.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> fit.variance_shares(249).sum(axis=1).round().tolist()
            [100.0, 100.0, 100.0]
        """
        rows, single = select_dates(self.panel.times, dates)
        shares = connectedness.variance_shares(self, self._stack(smoothed)[rows])
        return labelled(shares, self.panel.times[rows], [self.panel.units] * 2, "share", single)

    def connectedness(self, *, smoothed: bool = False) -> Connectedness:
        """Measure how connected the units are at each date, from the `variance_shares` that W implies.

        Args:
            smoothed: Whether to use the smoothed W.

        Returns:
            A `Connectedness`, with the total by date, and each unit's connectedness to and from the others.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> total = fit.connectedness().total
            >>> bool(total[249] > total[50])
            True

        References:
            Diebold and Yilmaz (2009).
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
        """Forecast y and W for the dates after the panel, taking the parameters as known.

        The simulated paths of y start from the last filtered mean of W. They reflect its later steps, the
        noise and any changing volatilities.

        Args:
            horizon: The number of dates to forecast.
            X: The future values of any regressors, as a dict of frames or series, or an array (horizon, N,
                K).
            times: The target dates, if those of the panel cannot be continued.
            level: The coverage of the intervals.
            draws: The number of simulated paths.
            seed: The seed of the simulation.

        Returns:
            A `Forecast`. Its `y` has means and intervals, dates by units, and its `paths` have those of "W"
            and of its "spectral_radius".

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> fit.forecast(4).y.estimate.shape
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
        """Group the units into communities at each date, by the Louvain method.

        A community keeps its number from date to date. This needs the extra "networks".

        Args:
            smoothed: Whether to use the smoothed W.
            negative: "drop" treats a negative weight as no link, and "absolute" as a link of that size.
            directed: Whether to use directed modularity. By default each pair has the mean of its two
                weights.
            resolution: The resolution of the modularity. Values above one give smaller communities.
            seed: The seed of the random order in which the method visits the units.

        Returns:
            A frame of dates by units, with communities numbered from 1, the largest over all dates first.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> fit.communities(resolution=1.5).loc[249].tolist()
            [1, 1, 2]
        """
        found = communities.track(self._stack(smoothed), negative, directed, resolution, seed)
        return pd.DataFrame(found, index=self.panel.times, columns=self.panel.units)

    def _one_date(self, date: Any) -> int:
        rows, _ = ([-1], True) if date is None else select_dates(self.panel.times, date)
        if len(rows) > 1:
            raise InputError(f"{date!r} stands for {len(rows)} dates. Name one of them.")
        return int(rows[0])

    def to_networkx(self, date: Any = None, *, smoothed: bool = False, threshold: float = 0.0) -> Any:
        """Export W at one date as a graph of networkx, which the extra "networks" installs.

        Args:
            date: The date. The default is the last.
            smoothed: Whether to use the smoothed W.
            threshold: The absolute value that a link must exceed.

        Returns:
            A `networkx.DiGraph`, or a `Graph` if W is symmetric. The edge from i to j carries
            `weight = W[i, j]`, the weight that i gives to j, and its standard deviation `sd`.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> list(fit.to_networkx(threshold=0.3).edges)
            [('a', 'b'), ('b', 'a')]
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
        """Predict y at the panel's own dates, taking the parameters as known.

        Args:
            kind: "forecast" uses earlier dates only. "conditional" also uses the other units' values at the
                same date, which no forecaster has. "in_sample" is the same, with a W that has been updated by
                that date.

        Returns:
            A frame of dates by units, in the units of y. It is NaN where an own lag is missing. If the
            marginals have lags or regressors, it is also NaN where y is missing.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> errors = panel.to_frame() - fit.predictions("conditional")
            >>> bool(errors["a"].std() < panel.to_frame()["a"].std())
            True
        """
        with jax.enable_x64(True):
            found = predictions.predict(
                self._data(self.panel), self.params, self.paths, choose("kind", kind, predictions.KINDS)
            )
        return pd.DataFrame(found, index=self.panel.times, columns=self.panel.units)

    def append(self, panel: Panel) -> Self:
        """Extend the fit to later dates, with the same parameters and standardisation.

        The smoothed paths are computed again for all dates. A fit by VSMC cannot be extended.

        Args:
            panel: The data of the dates that follow the fit's own.

        Returns:
            A new `NetworkFit` for the old dates and the new.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> sj.DynamicNetwork().fit(panel[:240]).append(panel[240:]).paths["rho"].shape
            (250,)
        """
        if isinstance(self.model.method, VSMC):
            raise InputError(
                "VSMC's proposal covers only the dates it was trained on. Fit all dates with "
                "fixed=fit.params."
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
        """Draw new links from the estimated random walks, and a panel from them, in the units of the data.

        With marginals, W gives the correlations, and the volatility models alone give the variances.

        Args:
            key: A JAX key, or a whole number as its seed.
            periods: The number of dates. The default is the sample's.

        Returns:
            The panel, and a dict of the true paths, in which `W` is (periods, N, N).

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> fit.simulate(0)[1]["W"].shape
            (250, 3, 3)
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
        """Plot the spectral radius of W, its Frobenius norm and the model's other paths over time.

        Args:
            name: One of the `paths` to plot alone, other than W itself. For W, use `plot_weights` or
                `plot_links`.
            ax: The Matplotlib axes on which to draw one path. By default a new figure is made.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> len(fit.plot("spectral_radius").axes)
            1
        """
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
        """Plot the paths of some links, with normal bands from `weights_sd`.

        Args:
            pairs: A pair (unit affected, neighbour), or a list of up to 16 such pairs.
            smoothed: Whether to use the smoothed W.
            level: The coverage of the bands.

        Returns:
            A Matplotlib figure with a panel for each link.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> len(fit.plot_links([("a", "b"), ("a", "c")], smoothed=True).axes)
            2
        """
        return plots.links(self._stack(smoothed), self._spreads(smoothed), self.panel, pairs, level)

    def plot_weights(self, dates: Any = None, *, smoothed: bool = False, groups: Any = None) -> "Figure":
        """Draw W at several dates as heat maps on one colour scale.

        Args:
            dates: Up to 16 dates. The default is four that are evenly spaced.
            smoothed: Whether to use the smoothed W.
            groups: A dict or series from units to groups, such as a row of `communities()`. The units are
                then sorted by group, and each group is outlined. By default a large network is ordered so
                that its strong links lie near the diagonal, and "panel" keeps the panel's order.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> fit.plot_weights([50, 249]).axes[1].get_title()
            '249'
        """
        times, units = self.panel.times, self.panel.units
        spaced = np.unique(np.ceil(np.arange(1, 5) * len(times) / 4).astype(int) - 1)
        rows, stack = spaced if dates is None else select_dates(times, dates)[0], self._stack(smoothed)
        groups = pd.Series(groups) if isinstance(groups, Mapping) else groups
        return plots.heat_maps({times[row]: pd.DataFrame(stack[row], units, units) for row in rows}, groups)

    def plot_communities(self, *, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """Draw each unit's community over time, as in figure 7 of Liu et al. (2022).

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.
            **options: The arguments of `communities`.

        Returns:
            A Matplotlib figure with a coloured band for each unit.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> fit = sj.DynamicNetwork().fit(panel)
            >>> len(fit.plot_communities(smoothed=True).axes[0].get_yticks())
            3
        """
        return plots.timeline(self.communities(**options), ax)

    def plot_elbo(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the surrogate evidence lower bound during the training of VSMC. It should have levelled off.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> params = {"initial_mean": 0.1, "initial_sd": 0.1, "state_sd": 0.01, "sigma2": 1.0}
            >>> panel = sj.Panel.from_arrays(np.random.default_rng(0).normal(size=(20, 2)))
            >>> fit = sj.DynamicNetwork(method=sj.VSMC(90, steps=20)).fit(panel, fixed=params)
            >>> len(fit.plot_elbo().axes[0].lines[0].get_ydata())
            20
        """
        if self.elbo is None:
            raise InputError("Only VSMC has an evidence lower bound to plot. Use method=sj.VSMC().")
        return plot_paths({"surrogate bound": self.elbo}, self.title, ax)

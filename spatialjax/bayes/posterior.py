"""`Posterior`, the labelled result of `BayesianWeights.sample`."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialjax.bayes import convergence, exports, plots, report, running
from spatialjax.bayes.binding import slope_names
from spatialjax.bayes.checks import problems
from spatialjax.bayes.links.prior_draws import prior_neighbours
from spatialjax.core.arrays import frozen
from spatialjax.core.checks import tails, whole_number
from spatialjax.core.errors import InputError, listing
from spatialjax.data.panel import Panel
from spatialjax.estimation.problems import warn_all
from spatialjax.io.saving.archive import Saved
from spatialjax.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_IMPACTS = ("direct", "indirect", "total")
# With few chains, agreement means little until replicas have made many round trips between the coldest and
# the hottest temperature.
_ENOUGH_CHAINS, _ENOUGH_TRIPS = 4, 100


def _describe(series: Mapping[Any, np.ndarray], level: float) -> pd.DataFrame:
    chances = np.insert(tails(level), 1, 0.5)
    rows = [[x.mean(), x.std(ddof=min(1, x.size - 1)), *np.quantile(x, chances)] for x in series.values()]
    return pd.DataFrame(
        rows, index=pd.Index(list(series)), columns=["mean", "sd", "lower", "median", "upper"]
    )


class _Draws(dict[str, np.ndarray]):
    def __missing__(self, name: str) -> np.ndarray:
        remedy = (
            "Sample with graphs=True to keep them." if name == "links" else f"It has {listing(self, 12)}."
        )
        raise KeyError(f"This posterior has no draws of {name!r}. {remedy}")


class Posterior(Saved):
    """The result of `BayesianWeights.sample`: draws, probabilities of links and convergence diagnostics.

    In every matrix, entry (i, j) is about j as a neighbour of i, so that j affects i.

    Attributes:
        draws: A mapping from names to arrays, as far as the model has them. `rho`, `sigma2` and `neighbours`
            (the mean number for a unit) are (chain, draw). `beta` and the impacts `direct`, `indirect` and
            `total` are (chain, draw, K), and `theta` has an entry for each lagged regressor. `intercept` is
            (chain, draw), or (chain, draw, N) with unit effects. `time_effects` is (chain, draw, T). With
            `graphs=True`, `links` is (chain, draw, N, N).

    Examples:
        >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
        >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
        >>> panel = sj.Panel.from_arrays(y, x[..., None])
        >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
        >>> post.neighbours.round().tolist()
        [1.0, 1.0, 1.0]
    """

    def __init__(self, model: Any, panel: Panel, run: running.Run) -> None:
        self.model, self.panel, self.run = model, panel, run
        if broken := [name for name, values in run.draws.items() if not np.isfinite(values).all()]:
            raise InputError(
                f"The draws of {', '.join(broken)} are not finite, since the numbers overflowed or lost all "
                "precision. Rescale y and the regressors to a size near one."
            )

    @property
    def draws(self) -> Mapping[str, np.ndarray]:
        return _Draws({name: frozen(values) for name, values in self.run.draws.items()})

    @property
    def _slope_names(self) -> list[str]:
        """The names of beta and then theta."""
        return slope_names(self.panel, self.run.sampler.regression.lagged_columns)

    def series(self) -> dict[str, np.ndarray]:
        """Give the draws behind each row of the summary.

        Returns:
            A dict from the name of each row to an array (chain, draw).

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> list(post.series())
            ['x1', 'intercept', 'rho', 'sigma2', 'neighbours']
        """
        draws = self.run.draws
        slopes = [
            one for name in ("beta", "theta") if name in draws for one in np.moveaxis(draws[name], 2, 0)
        ]
        others = ["intercept"] * (self.model.intercept == "common") + ["rho"] * ("rho" in draws) + ["sigma2"]
        others += ["neighbours"] * (self.run.sampler.space is not None)
        named = {name: draws[name] for name in others}
        labels = self._slope_names
        if set(labels) & set(named) or len(set(labels)) < len(labels):
            count = len(self.panel.names)
            labels = [f"{'beta' if k < count else 'theta'}[{name}]" for k, name in enumerate(labels)]
        return dict(zip(labels, slopes, strict=True)) | named

    def _matrix(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, index=self.panel.units, columns=self.panel.units)

    @property
    def inclusion(self) -> pd.DataFrame:
        """The posterior probability of each link, units by units, from all iterations after the warm-up."""
        return self._matrix(self.run.total("links").mean(axis=0))

    @property
    def chain_inclusion(self) -> np.ndarray:
        """Each chain's own `inclusion`, (chain, N, N)."""
        return self.run.total("links")

    @property
    def median_graph(self) -> pd.DataFrame:
        """A frame of units by units, with 1 for the links that are more likely than not, and otherwise 0."""
        return (self.inclusion > 0.5).astype(int)

    @property
    def mean_weights(self) -> pd.DataFrame:
        """The posterior mean of W, as a frame of units by units."""
        return self._matrix(self.run.total("weights").mean(axis=0))

    @property
    def neighbours(self) -> pd.Series:
        """Each unit's expected number of neighbours, as a series by unit."""
        return self.inclusion.sum(axis=1).rename("neighbours")

    @property
    def neighbour_counts(self) -> pd.DataFrame:
        """The probability that each unit (row) has 0, 1, 2, ... neighbours (column)."""
        columns = pd.RangeIndex(len(self.panel.units), name="neighbours")
        return pd.DataFrame(self.run.total("counts").mean(axis=0), index=self.panel.units, columns=columns)

    @cached_property
    def prior_neighbours(self) -> tuple[float, float]:
        """The prior mean number of neighbours, and its Monte Carlo error (0 unless links are symmetric)."""
        space = self.run.sampler.space
        return (float(self.neighbours.mean()), 0.0) if space is None else prior_neighbours(space)

    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the posterior of each parameter, with its convergence diagnostics.

        Args:
            level: The probability of the equal-tailed credible intervals.

        Returns:
            A frame with a row for each parameter. Its columns are `mean`, `sd`, `lower`, `median` and
            `upper`, and then those of `diagnostics`.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> post.table().loc[["x1", "rho"], "mean"].round(1).tolist()
            [1.0, 0.5]
        """
        return _describe(self.series(), level).rename_axis("parameter").join(self._diagnostics)

    def impacts(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the average direct, indirect and total impacts of each regressor.

        Each draw uses its own W and the exact inverse of I - rho W. If rho can be near one, read the median,
        since a few draws then dominate the mean.

        Args:
            level: The probability of the equal-tailed credible intervals.

        Returns:
            A frame with rows by regressor and impact, and the columns `mean`, `sd`, `lower`, `median` and
            `upper`.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> round(post.impacts().loc[("x1", "total"), "median"])  # The truth is 1 / (1 - 0.5).
            2
        """
        if not self.panel.names:
            raise InputError("Impacts are the effects of regressors, and this panel has none.")
        names = enumerate(self.panel.names)
        series = {(name, kind): self.run.draws[kind][..., k] for k, name in names for kind in _IMPACTS}
        return _describe(series, level).rename_axis(["regressor", "impact"])

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return convergence.table(self.series())

    def diagnostics(self) -> pd.DataFrame:
        """Tabulate the convergence diagnostics of each parameter.

        Returns:
            A frame with a row for each parameter. `r_hat` is the rank-normalised split R-hat, `ess` the bulk
            effective sample size, `mcse` the Monte Carlo standard error of the mean, and `geweke` Geweke's z
            in the chain where it is furthest from zero. A row is NaN if its parameter never changes, or if a
            chain has fewer than 20 draws.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> bool(post.diagnostics().loc["rho", "r_hat"] < 1.05)
            True
        """
        return self._diagnostics.copy()

    def agreement(self) -> pd.DataFrame:
        """Compare the probabilities of the links between each pair of chains.

        Returns:
            A frame with rows by `chain` and `other`, and the columns `correlation` and `largest_difference`.
            Links that the prior fixes are left out, so the frame is empty if W is known.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> bool(post.agreement()["largest_difference"].max() < 0.1)
            True
        """
        space, inclusion = self.run.sampler.space, self.chain_inclusion
        return convergence.agreement(
            inclusion, np.zeros(inclusion.shape[1:], bool) if space is None else space.free
        )

    def tempering(self) -> pd.DataFrame:
        """Show each chain's temperatures, and how often neighbouring replicas swap.

        Returns:
            A frame with rows by `chain` and `rung`, where rung 0 samples the posterior. Its columns are
            `inverse_temperature` and `swap_rate`, the acceptance rate of swaps with the next hotter rung.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> post.tempering().loc[0, "inverse_temperature"].round(2).tolist()
            [1.0, 0.1]
        """
        frames = {}
        for k, ladder in enumerate(chain.ladder for chain in self.run.chains):
            accepted = np.append(1 - ladder.rejected / max(int(ladder.rounds), 1), np.nan)
            frames[k] = pd.DataFrame({"inverse_temperature": np.exp(ladder.logs), "swap_rate": accepted})
        return pd.concat(frames, names=["chain", "rung"])

    @property
    def round_trips(self) -> int:
        """How often, over all chains, a replica went from the coldest temperature to the hottest and back."""
        return sum(int(chain.ladder.trips) for chain in self.run.chains)

    def faults(self) -> list[str]:
        """List the convergence checks that this run fails.

        Returns:
            A list with a phrase for each failed check. It is empty if the run has converged.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> post.faults()
            []
        """
        return convergence.faults(self._diagnostics, self.agreement(), convergence.TRUSTED)

    @property
    def converged(self) -> bool:
        """Whether the run passes all convergence checks. `faults()` lists those that it fails."""
        return not self.faults()

    @property
    def _finished(self) -> bool:
        """Whether the run meets the stricter limits at which a run of automatic length stops."""
        sampler = self.run.sampler
        few = len(self.run.chains) < _ENOUGH_CHAINS and sampler.temperatures > 1
        if few and self.round_trips < _ENOUGH_TRIPS:
            return False
        return not convergence.faults(self._diagnostics, self.agreement(), convergence.FINISHED)

    def _announce(self) -> Any:
        """Issue the warnings that the summary repeats."""
        warn_all(problems(self))
        return self

    def extend(
        self, draws: int | None = None, *, progress: bool | None = None, max_seconds: float | None = None
    ) -> Any:
        """Continue the chains, as if they had never stopped.

        Args:
            draws: The number of draws to add to each chain. By default the run doubles in length.
            progress: Whether to show a progress bar. By default it shows only in a terminal or a notebook.
            max_seconds: A time limit. After it, or after Ctrl-C, the draws so far are returned.

        Returns:
            A new `Posterior` with the old draws and the new. This one does not change.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> post.extend(100).draws["rho"].shape
            (4, 300)
        """
        count = self.run.length if draws is None else whole_number("draws", draws, 1)
        limit = running.Limit(max_seconds)
        run = running.extend(self.run, count, progress, limit=limit)
        limit.announce(run)
        return Posterior(self.model, self.panel, run)._announce()

    def summary(self, *, level: float = 0.95) -> Summary:
        """Report the model, the estimates, the convergence diagnostics and any warnings.

        Args:
            level: The probability of the equal-tailed credible intervals.

        Returns:
            A `Summary`, which prints as a table.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> post.summary().title
            'Bayesian estimation of W'
        """
        return report.summarize(self, level)

    def plot(self, order: Any = None, *, classes: bool = True, ax: "Axes | None" = None) -> "Figure":
        """Draw the probabilities of the links as a heat map.

        Args:
            order: A list of the units in the order to show, or a series by unit to sort them by, such as
                their longitude. By default a large graph is ordered so that its likely links lie near the
                diagonal, and "panel" keeps the panel's order.
            classes: Whether to use three shades, which change at 0.5 and 0.75. Otherwise the scale is
                continuous.
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> post.plot().axes[0].get_xlabel()
            'neighbour'
        """
        return plots.heat_map(self.inclusion, order, classes, ax)

    def plot_trace(self, names: Any = None) -> "Figure":
        """Plot each chain's draws in order, beside their histogram.

        Args:
            names: One or several rows of the summary. The default is all of them.

        Returns:
            A Matplotlib figure with a row for each parameter.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> len(post.plot_trace("rho").axes[0].lines)  # One for each chain.
            4
        """
        return plots.traces(self.series(), names)

    def to_arviz(self) -> Any:
        """Export the draws to ArviZ, which the extra "diagnostics" installs.

        Returns:
            What `arviz.from_dict` gives in the installed version. Its group `posterior` holds `draws`, with
            dimensions labelled by regressor, unit and date.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> post.to_arviz().posterior["beta"].dims
            ('chain', 'draw', 'regressor')
        """
        return exports.to_arviz(self)

    def to_networkx(self, *, threshold: float = 0.5) -> Any:
        """Export the likely links as a graph of networkx, which the extra "networks" installs.

        Args:
            threshold: The posterior probability that a link must exceed.

        Returns:
            A `networkx.DiGraph` with an edge from each unit to each of its neighbours. An edge carries its
            `probability`, and the posterior mean of W as `weight`. A symmetric model gives a `Graph`, whose
            edges carry only their `probability`.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> list(post.to_networkx().edges)
            [(0, 1), (1, 2), (2, 0)]
        """
        return exports.to_networkx(self, threshold)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        size = f"{len(self.run.chains)} chain(s) of {self.run.length} draws"
        return f"Posterior({len(self.panel.units)} units, {size}, {verdict}; see .summary())"

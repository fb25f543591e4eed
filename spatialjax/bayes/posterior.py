"""`Posterior`: the draws and the graph, with labels."""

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
# With few chains, agreement says little until replicas have often crossed the whole ladder.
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
    """The result of `BayesianWeights.sample`. In every matrix, entry (i, j) is about j as a neighbour of i.

    Attributes:
        draws: Arrays (chain, draw, ...) by name: `rho`, `sigma2`, `beta`, `theta`, `intercept`,
            `time_effects`, `neighbours` (the mean number), the impacts `direct`, `indirect` and `total`, and
            on request `links`.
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
        """The draws (chain, draw) behind each row of the summary."""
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
        """The posterior probability of each link, from every iteration after the warm-up."""
        return self._matrix(self.run.total("links").mean(axis=0))

    @property
    def chain_inclusion(self) -> np.ndarray:
        """Each chain's own `inclusion`, (chain, N, N)."""
        return self.run.total("links")

    @property
    def median_graph(self) -> pd.DataFrame:
        """1 for the links that are more likely than not, and 0 for the others."""
        return (self.inclusion > 0.5).astype(int)

    @property
    def mean_weights(self) -> pd.DataFrame:
        """The posterior mean of W."""
        return self._matrix(self.run.total("weights").mean(axis=0))

    @property
    def neighbours(self) -> pd.Series:
        """Each unit's expected number of neighbours."""
        return self.inclusion.sum(axis=1).rename("neighbours")

    @property
    def neighbour_counts(self) -> pd.DataFrame:
        """The probability that each unit has 0, 1, 2, ... neighbours."""
        columns = pd.RangeIndex(len(self.panel.units), name="neighbours")
        return pd.DataFrame(self.run.total("counts").mean(axis=0), index=self.panel.units, columns=columns)

    @cached_property
    def prior_neighbours(self) -> tuple[float, float]:
        """The prior mean number of neighbours, and its Monte Carlo error if the graph is symmetric."""
        space = self.run.sampler.space
        return (float(self.neighbours.mean()), 0.0) if space is None else prior_neighbours(space)

    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Mean, standard deviation and equal-tailed interval of each parameter, and its `diagnostics`."""
        return _describe(self.series(), level).rename_axis("parameter").join(self._diagnostics)

    def impacts(self, *, level: float = 0.95) -> pd.DataFrame:
        """Mean direct, indirect and total impacts, each draw with its own W and exact inverse."""
        if not self.panel.names:
            raise InputError("Impacts are the effects of regressors, and this panel has none.")
        names = enumerate(self.panel.names)
        series = {(name, kind): self.run.draws[kind][..., k] for k, name in names for kind in _IMPACTS}
        return _describe(series, level).rename_axis(["regressor", "impact"])

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return convergence.table(self.series())

    def diagnostics(self) -> pd.DataFrame:
        """Rank-normalised split R-hat, bulk ESS, the mean's error, and the worst chain's Geweke z."""
        return self._diagnostics.copy()

    def agreement(self) -> pd.DataFrame:
        """For each pair of chains, the correlation and largest difference of their `inclusion`."""
        space, inclusion = self.run.sampler.space, self.chain_inclusion
        return convergence.agreement(
            inclusion, np.zeros(inclusion.shape[1:], bool) if space is None else space.free
        )

    def tempering(self) -> pd.DataFrame:
        """Each chain's inverse temperatures, and how often a swap with the next hotter rung is accepted."""
        frames = {}
        for k, ladder in enumerate(chain.ladder for chain in self.run.chains):
            accepted = np.append(1 - ladder.rejected / max(int(ladder.rounds), 1), np.nan)
            frames[k] = pd.DataFrame({"inverse_temperature": np.exp(ladder.logs), "swap_rate": accepted})
        return pd.concat(frames, names=["chain", "rung"])

    @property
    def round_trips(self) -> int:
        """How often, over all chains, a replica went from the coldest rung to the hottest and back."""
        return sum(int(chain.ladder.trips) for chain in self.run.chains)

    def faults(self) -> list[str]:
        """The reasons not to trust this run."""
        return convergence.faults(self._diagnostics, self.agreement(), convergence.TRUSTED)

    @property
    def converged(self) -> bool:
        """Whether the run has no `faults`."""
        return not self.faults()

    @property
    def _finished(self) -> bool:
        """Whether the run meets the stricter limits at which one of automatic length stops."""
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
        """A longer run, as if it had never stopped. This posterior stays as it is.

        Args:
            draws: How many to add to each chain. By default the run doubles.
            progress: Whether to show a progress bar.
            max_seconds: A time limit. After it, or after Ctrl-C, the draws so far are kept.

        Returns:
            A new posterior, with the old draws and the new.

        Examples:
            >>> panel = sj.Panel.from_arrays(np.random.default_rng(0).normal(size=(20, 3)))
            >>> sj.BayesianWeights(temperatures=1).sample(panel, draws=200).extend(100).draws["rho"].shape
            (4, 300)
        """
        count = self.run.length if draws is None else whole_number("draws", draws, 1)
        limit = running.Limit(max_seconds)
        run = running.extend(self.run, count, progress, limit=limit)
        limit.announce(run)
        return Posterior(self.model, self.panel, run)._announce()

    def summary(self, *, level: float = 0.95) -> Summary:
        """The report, with the evidence on convergence."""
        return report.summarize(self, level)

    def plot(self, order: Any = None, *, classes: bool = True, ax: "Axes | None" = None) -> "Figure":
        """The heat map of the inclusion probabilities, in three `classes` or on a continuous scale.

        `order` is a list of units, or a Series by unit, such as longitude, to sort by.
        """
        return plots.heat_map(self.inclusion, order, classes, ax)

    def plot_trace(self, names: Any = None) -> "Figure":
        """Each chain's draws and their distribution, for the rows of the summary or those named."""
        return plots.traces(self.series(), names)

    def to_arviz(self) -> Any:
        """The draws for ArviZ, with labelled dimensions."""
        return exports.to_arviz(self)

    def to_networkx(self, *, threshold: float = 0.5) -> Any:
        """The links with a probability above `threshold`, as edges from each unit to its neighbours."""
        return exports.to_networkx(self, threshold)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        size = f"{len(self.run.chains)} chain(s) of {self.run.length} draws"
        return f"Posterior({len(self.panel.units)} units, {size}, {verdict}; see .summary())"

"""`Study`: the results of `replicate`."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.errors import InputError, quote
from spatialjax.core.status import Code, describe
from spatialjax.montecarlo import plots, tables
from spatialjax.montecarlo.batch import Batch, Tally, stretches
from spatialjax.montecarlo.fingerprint import Identity
from spatialjax.montecarlo.program import key_of
from spatialjax.montecarlo.resumption import require_same_study
from spatialjax.montecarlo.store import Store
from spatialjax.results.summary import Report, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Truth = Mapping[str, Any] | None
Names = Iterable[str] | str | None


def _reason(code: int) -> str:
    if code == Code.NOT_FINITE:
        return "a value is not finite"
    return describe(code) if code in set(Code) else f"status {code}"


@dataclass(frozen=True, eq=False, repr=False)
class Study(Report):
    """The results of a Monte Carlo study, from `sj.replicate`.

    Replications are in the order of their numbers. Tables and plots leave out those that failed, and the
    tables count them. Printing a study shows its summary.

    Attributes:
        values: Each output as a NumPy array, (n, ...), with a row for every replication, failed or not.
        status: Each replication's `Code`, (n,).
        numbers: Each replication's number, (n,). There are gaps only if an unfinished folder was opened.
        seconds: The time that each replication took on its worker, averaged over its block, (n,).
        compile_seconds: The time that tracing and compiling took in this process.
        device: The hardware that ran the replications, or None for a study that was opened from a folder.

    Examples:
        >>> import jax
        >>> study = sj.replicate(lambda key: {"mean": jax.random.normal(key, (25,)).mean()}, 200)
        >>> len(study), bool(study.ok.all())
        (200, True)
    """

    values: dict[str, np.ndarray]
    status: Int[np.ndarray, " n"]
    numbers: Int[np.ndarray, " n"]
    seconds: Float[np.ndarray, " n"]
    _errors: dict[int, str]
    _identity: Identity
    compile_seconds: float = 0.0
    device: str | None = None

    @classmethod
    def of(cls, tally: Tally, identity: Identity) -> "Study":
        rows, done = tally.rows, slice(None) if tally.done.all() else tally.done
        values = {name: array[done] for name, array in rows.values.items()}
        return cls(
            values, rows.status[done], np.flatnonzero(tally.done), rows.seconds[done], rows.errors, identity
        )

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> "Study":
        """Read the finished replications in a folder, without running anything or changing the folder.

        Args:
            folder: The `store` of `sj.replicate`, or a folder written by `save`.

        Returns:
            The `Study`, which may be incomplete.

        Examples:
            >>> import jax, tempfile
            >>> replication = lambda key: {"mean": jax.random.normal(key, (25,)).mean()}
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     _ = sj.replicate(replication, 200, store=folder)
            ...     print(len(sj.Study.open(folder)))
            200
        """
        store = Store(folder)
        if store.identity is None or not (batches := list(store.batches())):
            raise InputError(f"{store.folder} holds no finished replications. Check the path.")
        tally = Tally(store.identity.outputs, max(batch.numbers.stop for batch in batches))
        while batches:
            tally.add(batches.pop())
        return cls.of(tally, store.identity)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the study to a folder, from which `Study.open` reads it and `sj.replicate` can extend it.

        Args:
            folder: A new or empty folder, or this study's own store, to which missing replications are added.

        Examples:
            >>> import jax, tempfile
            >>> study = sj.replicate(lambda key: {"mean": jax.random.normal(key, (25,)).mean()}, 200)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     study.save(folder)
            ...     print(len(sj.Study.open(folder)))
            200
        """
        store = Store(folder)
        store.claim(self._identity)
        require_same_study(store, self._identity, None)
        wanted = np.zeros(self.numbers[-1] + 1, dtype=bool)
        wanted[self.numbers] = True
        for batch in store.batches(set_aside=True):
            done = batch.start + np.flatnonzero(batch.status != Code.RAISED)
            wanted[done[done < len(wanted)]] = False
        for numbers in stretches(wanted):
            rows = slice(*np.searchsorted(self.numbers, [numbers.start, numbers.stop]))
            values = {name: array[rows] for name, array in self.values.items()}
            errors = {number: text for number, text in self._errors.items() if number in numbers}
            store.write(Batch(numbers.start, values, self.status[rows], self.seconds[rows], errors))

    def __len__(self) -> int:
        return len(self.status)

    @property
    def seed(self) -> int:
        """The seed from which all keys derive."""
        return self._identity.seed

    @property
    def ok(self) -> Bool[np.ndarray, " n"]:
        """Whether each replication succeeded."""
        return self.status == Code.OK

    def key(self, number: int) -> PRNGKeyArray:
        """Return the random key of one replication, so that it can be examined by itself.

        Call `fn(key)` inside `with jax.enable_x64(True):`, because float32 gives different draws.

        Args:
            number: The number of the replication, counted from zero.

        Returns:
            A JAX key.

        Examples:
            >>> import jax
            >>> study = sj.replicate(lambda key: {"mean": jax.random.normal(key, (25,)).mean()}, 200)
            >>> with jax.enable_x64(True):
            ...     print(np.isclose(jax.random.normal(study.key(7), (25,)).mean(), study.values["mean"][7]))
            True
        """
        with jax.enable_x64(True):
            return key_of(self.seed, whole_number("number", number, 0, 2**32 - 1))

    def failures(self) -> pd.DataFrame:
        """List the replications that failed, with the reasons.

        Returns:
            A DataFrame indexed by replication number, with the columns `code` and `reason`.

        Examples:
            >>> import jax
            >>> study = sj.replicate(lambda key: {"mean": jax.random.normal(key, (25,)).mean()}, 200)
            >>> study.failures().shape
            (0, 2)
        """
        codes, numbers = self.status[~self.ok].tolist(), self.numbers[~self.ok].tolist()
        reasons = [
            self._errors.get(number, _reason(code)) if code == Code.RAISED else _reason(code)
            for number, code in zip(numbers, codes, strict=True)
        ]
        return pd.DataFrame({"code": codes, "reason": reasons}, index=pd.Index(numbers, name="replication"))

    def _failure_note(self) -> str:
        """One sentence that counts the failures by kind."""
        codes, counts = np.unique(self.status[~self.ok], return_counts=True)
        kinds = "; ".join(f"{_reason(code)} ({count})" for code, count in zip(codes, counts, strict=True))
        return f"{counts.sum()} of {len(self)} replications failed{': ' * bool(kinds)}{kinds}."

    def to_frame(self, names: Names = None) -> pd.DataFrame:
        """Collect the outputs in a table with a row for each replication.

        Args:
            names: The outputs to include. The default is all with up to 30 entries.

        Returns:
            A DataFrame indexed by replication number, with the column `ok` and a column for each entry of
            each output, such as `beta[0]`.

        Examples:
            >>> import jax
            >>> study = sj.replicate(lambda key: {"mean": jax.random.normal(key, (25,)).mean()}, 200)
            >>> list(study.to_frame())
            ['ok', 'mean']
        """
        short = [name for name, rows in self.values.items() if not tables.is_path(rows)]
        columns: dict[str, Any] = {"study.ok" if "ok" in self.values else "ok": self.ok}
        for name in short if names is None else tables.quantities(self.values, names):
            columns |= tables.entries(name, self.values[name])
        return pd.DataFrame(columns, index=pd.Index(self.numbers, name="replication"))

    def _kept(self, keep_failed: bool) -> Bool[np.ndarray, " n"]:
        return self.status != Code.RAISED if flag("keep_failed", keep_failed) else self.ok

    def table(
        self, truth: Truth = None, names: Names = None, *, level: float = 0.95, keep_failed: bool = False
    ) -> pd.DataFrame:
        """Compute the bias, RMSE, coverage and other statistics, with their Monte Carlo standard errors.

        The confidence interval of an output `x` runs from the output `x_lower` to `x_upper`. Without those,
        it is the normal interval from the standard error `x_se`.

        Args:
            truth: The true values, as a dict by output. An entry is a number, an array, or the name of
                another output if the truth differs between replications.
            names: The outputs to include. The default is all with up to 30 entries, apart from statuses,
                standard errors and the ends of intervals.
            level: The confidence level of intervals that are built from standard errors.
            keep_failed: Whether to include failed replications wherever their values are finite.

        Returns:
            A DataFrame with a row for each entry of each output. The columns are `truth`; then `mean`,
            `median`, `bias`, `sd`, `rmse`, `mse`, `coverage` and the share of `failures`, each with its
            standard error in a column ending in `_mcse`; and the numbers of replications `used` and with
            `intervals`.

        Examples:
            >>> import jax
            >>> study = sj.replicate(lambda key: {"mean": jax.random.normal(key, (25,)).mean()}, 200)
            >>> study.table({"mean": 0.0})["rmse"].round(1).tolist()
            [0.2]
        """
        return tables.table(self.values, self._kept(keep_failed), truth, names, level)

    def summary(
        self, truth: Truth = None, names: Names = None, *, level: float = 0.95, keep_failed: bool = False
    ) -> Summary:
        """Format the statistics of `table` for printing, each above its Monte Carlo standard error.

        Args:
            truth: The true values, as a dict by output. An entry is a number, an array, or the name of
                another output if the truth differs between replications.
            names: The outputs to include. The default is all with up to 30 entries, apart from statuses,
                standard errors and the ends of intervals.
            level: The confidence level of intervals that are built from standard errors.
            keep_failed: Whether to include failed replications wherever their values are finite.

        Returns:
            A `Summary`. Its `as_latex()` gives the table for a paper.

        Examples:
            >>> import jax
            >>> study = sj.replicate(lambda key: {"mean": jax.random.normal(key, (25,)).mean()}, 200)
            >>> "RMSE" in study.summary({"mean": 0.0}).as_text()
            True
        """
        chosen = tables.quantities(self.values, names)
        paths = [name for name in chosen if names is None and tables.is_path(self.values[name])]
        header, rows, notes = (
            tables.printed(self.table(truth, names, level=level, keep_failed=keep_failed), level)
            if len(paths) < len(chosen)
            else tables.Printed(["quantity"], [], [])
        )
        if paths:
            notes.append(f"Too long to list, unless named: {', '.join(paths)}.")
        if not self.ok.all():
            notes.append(f"{self._failure_note()} They are {'kept' if keep_failed else 'left out'}.")
        details = {"Replications": f"{len(self):,}"}
        details |= {"Device": self.device} if self.device else {}
        return Summary("Monte Carlo study", details, {"Seed": str(self.seed)}, header, rows, tuple(notes))

    def _plotted(self, keep_failed: bool) -> Bool[np.ndarray, " n"]:
        if not (kept := self._kept(keep_failed)).any():
            raise InputError(f"There is nothing to plot. {self._failure_note()}")
        return kept

    def plot_densities(
        self,
        truth: Truth = None,
        names: Names = None,
        *,
        ax: Any = None,
        label: Any = None,
        keep_failed: bool = False,
    ) -> "Figure":
        """Plot a kernel density of each output across the replications, with its true value.

        Where the truth differs between replications, the density is that of the error.

        Args:
            truth: The true values, as a dict by output. An entry is a number, an array, or the name of
                another output if the truth differs between replications.
            names: The outputs to include. The default is all with up to 30 entries, apart from statuses,
                standard errors and the ends of intervals.
            ax: Matplotlib axes, one for each entry. To compare studies, pass `figure.axes` of an earlier
                plot.
            label: The name of this study in the legend.
            keep_failed: Whether to include failed replications wherever their values are finite.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> import jax
            >>> study = sj.replicate(lambda key: {"mean": jax.random.normal(key, (25,)).mean()}, 200)
            >>> len(study.plot_densities({"mean": 0.0}).axes)
            1
        """
        true, kept, samples = tables.truths(self.values, truth), self._plotted(keep_failed), []
        for name in tables.quantities(self.values, names):
            if names is not None or not tables.is_path(self.values[name]):
                known = tables.entries(name, true[name]) if name in true else {}
                samples += [
                    (*pair, known.get(pair[0])) for pair in tables.entries(name, self.values[name]).items()
                ]
        figure, axes = plots.grid(len(samples), ax)
        for one, (name, sample, value) in zip(axes, samples, strict=True):
            sample = sample.astype(float)
            if value is not None and np.ptp(value) != 0:
                name, sample, value = f"error in {name}", sample - value, np.zeros(1)
            finite = sample[kept & np.isfinite(sample)]
            plots.density(one, name, finite, None if value is None else value[0], label)
        plots.key(figure, axes)
        return figure

    def plot_bands(
        self, name: str, truth: Any = None, *, level: float = 0.9, ax: Any = None, keep_failed: bool = False
    ) -> "Figure":
        """Plot the median of a path across the replications, with a band of quantiles at each date.

        Where each replication has its own true path, the plot shows the errors.

        Args:
            name: An output with one number for each date.
            truth: The true path, the name of the output that holds it, or a dict as for `table`.
            level: The share of the replications inside the band at each date.
            ax: Matplotlib axes to draw on. By default a new figure is made.
            keep_failed: Whether to include failed replications wherever their values are finite.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> import jax
            >>> study = sj.replicate(lambda key: {"walk": jax.random.normal(key, (50,)).cumsum()}, 200)
            >>> study.plot_bands("walk", np.zeros(50)).axes[0].get_ylabel()
            'walk'
        """
        paths = self.values[choose("output", name, self.values)].astype(float)
        if paths.ndim != 2:
            raise InputError(
                f"Bands need one number for each date, and {quote(name)} has shape {paths.shape[1:]}."
            )
        true = tables.truths(self.values, truth if isinstance(truth, Mapping | None) else {name: truth}).get(
            name
        )
        if true is None and truth is not None:
            raise InputError(f"truth holds no path for {quote(name)}. Add one, or leave truth out.")
        if true is not None and (true != true[:1]).any():
            name, paths, true = f"error in {name}", paths - true, np.zeros_like(paths[:1])
        kept, (figure, axes) = self._plotted(keep_failed), plots.grid(1, ax, width=7)
        plots.bands(axes[0], name, paths[kept], None if true is None else true[0], level)
        plots.key(figure, axes)
        return figure

"""Networks against rolling vector autoregressions, as in Table 6 of Liu, Caporin and Paterlini (2022)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.checks import whole_number
from spatialjax.core.errors import InputError, listing, quote
from spatialjax.data.checks import refuse_constant_series
from spatialjax.data.panel import Panel, require_complete, single_panel
from spatialjax.io.saving.archive import Saved
from spatialjax.network.filters.vsmc import VSMC
from spatialjax.network.model import DynamicNetwork
from spatialjax.network.predictions import KINDS, given_others
from spatialjax.network.result import NetworkFit
from spatialjax.results.confidence_set import confidence_set, require_arch
from spatialjax.results.summary import Report, Summary, number


@dataclass(frozen=True, eq=False, repr=False)
class ForecastComparison(Report, Saved):
    """The result of `compare_with_var`, which prints as its summary.

    Attributes:
        losses: For each of "forecast", "conditional" and "in_sample", a frame of dates by models with the
            squared error, averaged over the units.
        fits: Each network's `NetworkFit`, estimated on the dates before the comparison and filtered through
            the rest.

    Examples:
        >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
        >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
        >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
        >>> sj.compare_with_var(panel, sj.DynamicNetwork(), 52, training=230).losses["forecast"].shape
        (20, 3)
    """

    _table: pd.DataFrame
    losses: dict[str, pd.DataFrame]
    fits: dict[str, NetworkFit]

    def table(self) -> pd.DataFrame:
        """Tabulate each model's mean squared errors, and its p-values in the model confidence sets.

        Returns:
            A frame with a row for each model, and the columns `forecast`, `forecast_p`, `conditional`,
            `conditional_p` and `in_sample`.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> table = sj.compare_with_var(panel, sj.DynamicNetwork(), 52, training=230).table()
            >>> table["conditional"].idxmax()
            'mean'
        """
        return self._table.copy()

    def summary(self) -> Summary:
        """Report the table, with notes on how to read it and the warnings of the fits.

        Returns:
            A `Summary`, which prints as a table.

        Examples:
            >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
            >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
            >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
            >>> sj.compare_with_var(panel, sj.DynamicNetwork(), 52, training=230).summary().title
            'Networks against rolling VARs'
        """
        header = ["", "forecast MSE", "MCS p", "conditional MSE", "MCS p", "in-sample MSE"]
        rows = [
            [
                str(name),
                *(
                    f"{value:.3f}" if column.endswith("_p") else number(value)
                    for column, value in row.items()
                ),
            ]
            for name, row in self._table.iterrows()
        ]
        dates = self.losses["forecast"].index
        notes = [
            f"{len(dates)} dates, {quote(dates[0])} to {quote(dates[-1])}. A forecast uses earlier dates "
            "only. A conditional fit also uses the other units' values at the same date, so it is no "
            "forecast. In sample, "
            "the coefficients have seen that date too.",
            "A model is outside the 90% model confidence set (MCS) if its p is below 0.1.",
            *(f"Warning for {name}: {note}" for name, fit in self.fits.items() for note in fit.notes),
        ]
        return Summary("Networks against rolling VARs", {}, {}, header, rows, tuple(notes))


def rolling_var(
    y: Float[np.ndarray, "T N"], window: int, lags: int, first: int
) -> dict[str, Float[np.ndarray, "later N"]]:
    """The predictions from date `first` on, by least squares with an intercept on `window` dates.

    The conditional ones add what the residual covariance implies, given the other units' errors.
    """
    x = np.hstack([np.ones((len(y) - lags, 1)), *(y[lags - k : -k] for k in range(1, lags + 1))])
    y, slopes, covariances = y[lags:], [], []
    for end in range(first - lags, len(y) + 1):
        rows = slice(end - window, end)
        slopes.append(np.linalg.lstsq(x[rows], y[rows])[0])
        residuals = y[rows] - x[rows] @ slopes[-1]
        covariances.append(residuals.T @ residuals)
    x, y, spreads = x[first - lags :], y[first - lags :], np.array(covariances)
    before, after = (
        np.einsum("tk,tki->ti", x, np.array(slopes)[part]) for part in (slice(-1), slice(1, None))
    )
    return {
        "forecast": before,
        "conditional": before + given_others(spreads[:-1], y - before),
        "in_sample": after + given_others(spreads[1:], y - after),
    }


def _for(model: DynamicNetwork, options: dict[str, Any]) -> dict[str, Any]:
    """The options of `fit`, without values for own lags if the model has none."""
    shared = {role: options[role] for role in ("fixed", "start") if isinstance(options.get(role), Mapping)}
    return options | {
        role: {
            name: value
            for name, value in values.items()
            if model.own_lags or not str(name).startswith("lag_")
        }
        for role, values in shared.items()
    }


def _named(models: Any) -> dict[str, DynamicNetwork]:
    if not isinstance(models, Mapping):
        several = isinstance(models, list | tuple)
        models = {f"network {k + 1}": one for k, one in enumerate(models)} if several else {"network": models}
    for name, model in models.items():
        if not isinstance(model, DynamicNetwork):
            raise InputError(
                f"Give DynamicNetwork models before fitting, but {quote(name)} is {type(model).__name__}."
            )
        if isinstance(model.method, VSMC):
            raise InputError(
                f"{quote(name)} uses VSMC, whose proposal sees the dates that it would forecast. Use Laplace "
                "or ParticleFilter for the same model."
            )
    return {str(name): model for name, model in models.items()}


def compare_with_var(
    panel: Panel,
    models: DynamicNetwork | Mapping[str, DynamicNetwork] | Iterable[DynamicNetwork],
    windows: Iterable[int] | int = (52, 104, 156),
    *,
    lags: int = 1,
    training: int | None = None,
    replications: int = 1000,
    block: int = 4,
    seed: int = 0,
    **options: Any,
) -> ForecastComparison:
    """Compare the one-step errors of dynamic networks with those of rolling vector autoregressions.

    The comparison covers the dates after the first `training`, in the units of y. The networks take their
    parameters and any standardisation from the training dates. The mean of all earlier dates is added as a
    benchmark. Without `own_lags`, a network forecasts a constant, and only its conditional fit shows what W
    adds. `NetworkFit.predictions` defines the three kinds of error. This needs the extra "networks".

    Args:
        panel: The data, without missing values.
        models: A `DynamicNetwork`, a list of them, or a dict of them by name. None may use VSMC.
        windows: The lengths of the rolling windows, with one VAR for each.
        lags: The order of the VARs.
        training: The number of dates before the comparison. The default is the fewest that the VARs need.
        replications: The number of stationary bootstrap samples for the model confidence set, which uses the
            range statistic.
        block: The bootstrap's mean block length.
        seed: The bootstrap's seed.
        **options: Arguments of `DynamicNetwork.fit`, such as `fixed=`.

    Returns:
        A `ForecastComparison`, with the mean squared errors and their p-values in the model confidence set.

    Examples:
        >>> w = np.linspace(0.2, 0.6, 250)[:, None, None] * [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
        >>> y = np.linalg.solve(np.eye(3) - w, np.random.default_rng(0).normal(size=(250, 3, 1)))
        >>> panel = sj.Panel.from_arrays(y[..., 0], units=["a", "b", "c"])
        >>> list(sj.compare_with_var(panel, sj.DynamicNetwork(), 52, training=230).table().index)
        ['network', 'VAR(1), 52 dates', 'mean']

    References:
        Liu, Caporin and Paterlini (2022), Table 6. Hansen, Lunde and Nason (2011).
    """
    require_arch(replications, block, seed)
    require_complete(panel := single_panel(panel), "A VAR needs complete data: drop that date or unit.")
    models, y, lags = _named(models), np.asarray(panel.y), whole_number("lags", lags, 1)
    least = y.shape[1] * (lags + 1) + 2
    windows = [windows] if isinstance(windows, int | np.integer) else windows
    windows = [
        whole_number(f"With {y.shape[1]} units and {lags} lag(s), a VAR's window", one, least)
        for one in windows
    ]
    needed = max([*windows, 10]) + lags
    if len(y) < needed + max(10, block):
        raise InputError(
            f"The panel's {len(y)} dates leave too few after the {needed} that the VARs need. Use shorter "
            "`windows`."
        )
    first = (
        needed if training is None else whole_number("training", training, needed, len(y) - max(10, block))
    )
    for window in windows:
        _refuse_idle_windows(panel, window, first)

    rivals = {f"VAR({lags}), {window} dates": rolling_var(y, window, lags, first) for window in windows}
    means = np.cumsum(y, axis=0) / np.arange(1, len(y) + 1)[:, None]
    rivals["mean"] = {
        "forecast": means[first - 1 : -1],
        "conditional": means[first - 1 : -1],
        "in_sample": means[first:],
    }
    if taken := set(rivals) & set(models):
        raise InputError(f"The name {listing(taken)} belongs to a benchmark. Give the network another.")
    fits = {
        name: model.fit(panel[:first], **_for(model, options)).append(panel[first:])
        for name, model in models.items()
    }
    found = {
        name: {kind: fit.predictions(kind).to_numpy()[first:] for kind in KINDS} for name, fit in fits.items()
    } | rivals
    losses = {
        kind: pd.DataFrame(
            {name: np.mean((y[first:] - one[kind]) ** 2, axis=1) for name, one in found.items()},
            panel.times[first:],
        )
        for kind in KINDS
    }
    columns = {}
    for kind in KINDS:
        columns[kind] = losses[kind].mean()
        if kind != "in_sample":
            columns[f"{kind}_p"] = confidence_set(losses[kind], replications, block, seed)
    return ForecastComparison(pd.DataFrame(columns).rename_axis("model"), losses, fits)


def _refuse_idle_windows(panel: Panel, window: int, first: int) -> None:
    """Refuse a series that is constant for a whole window, since it has no residual variance there."""
    y = np.asarray(panel.y)[first - window :]
    still = (np.ptp(np.lib.stride_tricks.sliding_window_view(y, window, axis=0), axis=2) == 0).any(axis=1)
    if still.any():
        begin = first - window + int(still.argmax())
        refuse_constant_series(
            panel[begin : begin + window],
            f"That is so for {window} dates from {quote(panel.times[begin])}: use longer `windows`.",
        )

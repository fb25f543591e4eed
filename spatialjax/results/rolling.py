"""The samples of a rolling evaluation, and the table of its scores."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from spatialjax.core.checks import whole_number
from spatialjax.core.errors import ConvergenceWarning, InputError, SpatialJaxWarning, listing, warn
from spatialjax.core.progress import progress_bar
from spatialjax.data.panel import Panel


def quietly(fit: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """One of many fits, whose warnings stay in its notes."""
    with warnings.catch_warnings(action="ignore", category=SpatialJaxWarning):
        return fit(*arguments, **options)


class Schedule(NamedTuple):
    """Forecasts are made at the rows `origins`, and the model is estimated again after `every` of them."""

    panel: Panel
    origins: Int[np.ndarray, " forecasts"]
    every: int
    window: int
    horizon: int
    expanding: bool

    @classmethod
    def of(cls, panel: Panel, window: int, refit: int | None, horizon: int, expanding: bool) -> "Schedule":
        dates, horizon = len(panel.times), whole_number("horizon", horizon, 1)
        if whole_number("window", window, 1) + horizon > dates:
            raise InputError(
                f"A window of {window} and a horizon of {horizon} leave no target among {dates} dates."
            )
        every = dates if refit is None else whole_number("refit", refit, 1)
        return cls(panel, np.arange(window - 1, dates - horizon), every, window, horizon, expanding)

    def samples(self) -> Iterator[tuple[slice, int]]:
        """Each estimation sample, and the first origin that it no longer serves."""
        for first in progress_bar("Fits", iterable=self.origins[:: self.every]):
            start = 0 if self.expanding else first + 1 - self.window
            yield slice(start, first + 1), min(first + self.every, self.origins[-1] + 1)

    def fields(self, scores: Any, means: Any, fits: dict[Any, Any]) -> tuple[Any, ...]:
        """The fields of an `Evaluation`. It warns of any fit that has not converged."""
        panel, origins, horizon = self.panel, self.origins, self.horizon
        if failed := [date for date, fit in fits.items() if not fit.converged]:
            warn(
                f"The fits ending at {listing(failed)} did not converge. See their `notes` in `fits`.",
                ConvergenceWarning,
            )
        targets = panel.times[origins + horizon].rename("target")
        fitted = panel.times[origins[:: self.every]].repeat(self.every)[: len(origins)]
        table = pd.DataFrame(
            {"origin": panel.times[origins], "fitted_through": fitted, "log_score": scores}, index=targets
        )
        # A date with nothing observed has density one, which says nothing about the forecast.
        table["observed"] = np.sum(~np.isnan(np.asarray(panel.y)[origins + horizon]), axis=1)
        table["log_score"] = table["log_score"].where(table["observed"] > 0)
        table["converged"] = [fits[date].converged for date in fitted]
        forecasts = pd.DataFrame(means, index=targets, columns=panel.units) if len(means) else None
        return horizon, table, forecasts, panel.to_frame().iloc[origins + horizon].set_axis(targets), fits

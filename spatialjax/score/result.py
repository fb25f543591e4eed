"""`ScoreFit`: a fitted score-driven model."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.arrays import Params
from spatialjax.results.fit import Fit
from spatialjax.results.labelling import labelled, select_dates
from spatialjax.score import derived
from spatialjax.score.system import System


@dataclass(frozen=True, eq=False, repr=False)
class ScoreFit(Fit):
    """A fitted score-driven model.

    Attributes:
        states: The states on the link scale, with a row for each date and one for the date after.
        state: That last row by name, from which `filter` and `simulate` can go on.
        contraction: The factor by which the filter shrinks an error in its state per date, on average.
            It is below one for an invertible filter, and None for a static model.
    """

    states: Float[np.ndarray, "T+1 D"]
    state: Params
    contraction: float | None

    def statistics(self) -> dict[str, str]:
        extra = {} if self.contraction is None else {"Contraction rate": f"{self.contraction:.4f}"}
        return super().statistics() | extra

    def _system(self) -> System:
        model = self.model._without_tables()
        return model._system(model.prepare(self.panel))

    def _derive(
        self,
        quantity: derived.Quantity,
        dates: Any,
        axes: list[pd.Index],
        extra: Any = None,
        long_run: pd.Index | None = None,
    ) -> Any:
        """A labelled quantity by date, or in the long run for each value of the parameter `long_run.name`."""
        with jax.enable_x64(True):
            system = self._system()
            if long_run is None:
                rows, single = select_dates(self.panel.times, dates)
                index, states, changes = self.panel.times[rows], self.states[rows], {}
            else:
                rows, single = np.full(len(long_run), -1), False
                index, states, changes = long_run, self.states[rows * 0], {long_run.name: long_run.to_numpy()}
            values = derived.along(quantity, system, self.params, states, rows, changes, extra)
        return labelled(np.array(values), index, axes, quantity.__name__, single)

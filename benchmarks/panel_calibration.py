"""Coverage of 95% intervals in short panels: `python -m benchmarks.panel_calibration [both|unit]`."""

import itertools
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import spatialjax as sj
from spatialjax.core.compilation import cores

LATTICES = {16: (4, 4), 49: (7, 7), 200: (10, 20)}
BURN_IN, REPLICATIONS = 60, 400


def lattice(rows: int, columns: int) -> Any:
    """Rook contiguity, as a sparse matrix."""
    down, across = (sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n)) for n in (rows, columns))
    return sparse.kronsum(across, down, format="csr")


class Cell(NamedTuple):
    """`serial` is the autocorrelation of both the errors and the regressor."""

    units: int
    dates: int
    lag: float
    serial: float
    intercept: str = "both"

    @property
    def truth(self) -> dict[str, float]:
        """The process must be stable, so the largest lag goes with a smaller rho."""
        return {"rho": 0.1 if self.lag > 0.7 else 0.3, "beta[x]": 0.5} | (
            {"beta[y_lag1]": self.lag} if self.lag else {}
        )

    def panel(self, W: np.ndarray, seed: int) -> sj.Panel:
        """The regressor is correlated with the unit effects. The process starts long before the sample."""
        rng = np.random.default_rng([seed, self.units, self.dates])
        multiplier, shape = (
            np.linalg.inv(np.eye(len(W)) - self.truth["rho"] * W),
            (BURN_IN + self.dates + 1, len(W)),
        )
        effects, (x, errors), y = rng.normal(size=len(W)), rng.normal(size=(2, *shape)), np.zeros(shape)
        shocks = rng.normal(size=len(y)) * (self.intercept == "both")
        for t in range(1, len(y)):
            x[t] += self.serial * x[t - 1]
            errors[t] += self.serial * errors[t - 1]
            y[t] = multiplier @ (
                self.lag * y[t - 1] + 0.5 * (x[t] + effects) + effects + shocks[t] + errors[t]
            )
        panel = sj.Panel.from_arrays(y[BURN_IN:], (x + effects)[BURN_IN:, :, None], names=["x"])
        return panel.with_lags(1) if self.lag else panel[1:]


def replications(cell: Cell, count: int = REPLICATIONS, **options: Any) -> pd.DataFrame:
    """For each data set, whether each interval covers, the error in the last parameter, and any warning."""
    weights, truth, rows = sj.Weights(lattice(*LATTICES[cell.units])), pd.Series(cell.truth), []
    model = sj.SpatialScore(weights, dynamic=(), intercept=cell.intercept, **{"correction": True} | options)
    for seed in range(count):
        with warnings.catch_warnings(action="ignore", category=sj.SpatialJaxWarning):
            fit = model.fit(cell.panel(weights.matrix, seed))
        table = fit.table().loc[truth.index]
        covers = (table["lower"] < truth) & (truth < table["upper"])
        rows.append({**covers, "bias": table["estimate"].iloc[-1] - truth.iloc[-1], "warns": bool(fit.notes)})
    return pd.DataFrame(rows)


def line(cell: Cell) -> str:
    results = replications(cell)
    means = results.mean()
    lag = f"{100 * means['beta[y_lag1]']:.0f} | {means['bias']:+.3f}" if cell.lag else " | "
    return (
        f"| {cell.units} | {cell.dates} | {cell.lag:g} | {cell.serial:g} | {100 * means['rho']:.0f} | "
        f"{100 * means['beta[x]']:.0f} | {lag} | {100 * means['warns']:.0f} |"
    )


if __name__ == "__main__":
    processes = [(0.0, 0.0), (0.0, 0.7), (0.6, 0.0), (0.85, 0.0)]
    cells = [
        Cell(n, t, *process, *sys.argv[1:2])
        for n, t, process in itertools.product(LATTICES, (5, 20, 40), processes)
    ]
    print("| N | T | Own lag | Serial | rho | beta | Lag | Bias of the lag | Warns |\n" + "|---" * 9 + "|")
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        for text in pool.map(line, cells):
            print(text, flush=True)

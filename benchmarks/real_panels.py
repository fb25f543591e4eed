"""Section 5 of Blasques et al. (2016) on public data: `python -m benchmarks.real_panels FOLDER`."""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spatialjax as sj

MODELS = {
    "static": ("durbin", ()),
    "rho": ("durbin", ("rho",)),
    "volatilities": ("durbin", ("rho", "sigma2")),
    "error form": ("error", ("rho", "sigma2")),
    "no W": ("none", ("sigma2", "factor")),
    "full": ("durbin", ("rho", "sigma2", "theta", "factor")),
}


def _fit(model: sj.SpatialScore, panel: sj.Panel) -> Any:
    """The warnings stay in the fit's notes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.SpatialJaxWarning)
        return model.fit(panel)


def stock_indices(folder: Path) -> Any:
    """W comes from the rank correlations of the first 250 days, which are then left out."""
    path = folder / "stock_indices" / "log_returns_pct_common_dates_10.csv"
    returns = pd.read_csv(path, index_col=0, parse_dates=True)
    distances = sj.Distances.from_spearman(returns.iloc[:250]).to_frame()
    weights = sj.Weights((1 / distances**2).replace(np.inf, 0))
    panel = sj.Panel.from_wide(returns.iloc[250:], x={"lag": returns.shift()})
    models = {
        name: sj.SpatialScore(weights, *options, "t", variance="unit") for name, options in MODELS.items()
    }
    return sj.compare({name: _fit(model, panel) for name, model in models.items()})


def policy_rates(folder: Path) -> list[Any]:
    """Monthly changes with last month's trade weights: all economies, then those whose rate mostly moves."""
    folder = folder / "policy_rates"
    changes = pd.read_csv(folder / "rates_monthly_29.csv", index_col=0, parse_dates=True).diff().iloc[1:]
    trade = pd.read_csv(folder / "trade_weights_monthly.csv", index_col=[0, 1], parse_dates=[0])
    fits = []
    for units in (changes.columns, changes.columns[(changes == 0).mean() < 0.25]):
        weights = sj.Weights(trade.loc[trade.index.isin(units, level=1), units], lag=1)
        model = sj.SpatialScore(weights, dynamic=("rho", "sigma2"), errors="t")
        fits.append(_fit(model, sj.Panel.from_wide(changes[units])))
    return fits


if __name__ == "__main__":
    for fit in policy_rates(Path(sys.argv[1])):
        print(fit.summary(), fit.paths["rho"].describe(), sep="\n")
    comparison = stock_indices(Path(sys.argv[1]))
    print(comparison.summary(coefficients=False), comparison.fits["full"].paths["rho"].describe(), sep="\n")

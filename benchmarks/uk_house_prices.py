"""The six models of table 7 in Billé and Catania (2018): `python -m benchmarks.uk_house_prices FOLDER`."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

import spatialjax as sj

DYNAMICS = {"static": (), "gamma": ("gamma",), "gamma and volatilities": ("gamma", "sigma2")}
SPELLS = [("1976", "1985"), ("1986", "2003"), ("2004", "2012"), ("2013", "2016")]


def fit_all(folder: Path) -> dict[tuple[str, str], Any]:
    """Fits by error distribution and dynamics, with distances in units of 100 km."""
    changes = pd.read_csv(folder / "uk_house_prices" / "log_changes_pct_1974Q1_2018Q2.csv", index_col=0)
    changes.index = pd.PeriodIndex(changes.index, freq="Q")
    places = pd.read_csv(folder / "uk_house_prices" / "centroids.csv", index_col=0).loc[changes.columns]
    distances = sj.Distances(sj.Distances.from_coordinates(places).to_frame() / 100)
    panel = sj.Panel.from_wide(changes.iloc[1:], x={"lag": changes.shift()})
    fits = {}
    for errors in ("normal", "t"):
        for name, dynamic in DYNAMICS.items():
            # The paper's largest model has a volatility level for each region.
            variance = "unit" if errors == "t" and "sigma2" in dynamic else "common"
            model = sj.DistanceDecay(distances, dynamic=dynamic, errors=errors, variance=variance)
            fits[errors, name] = model.fit(panel)
    return fits


def main(folder: Path) -> None:
    for (errors, name), fit in fit_all(folder).items():
        gamma = ", ".join(f"{fit.paths['gamma'].loc[first:last].mean():.2f}" for first, last in SPELLS)
        rho = f"{fit.params['rho']:.3f} ({fit.std_errors['rho']:.3f})"
        figures = f"{fit.nparams} | {fit.loglik:.2f} | {fit.aic:.1f} | {fit.bic:.1f} | {rho} | {gamma}"
        print(f"| {errors} | {name} | {figures} | {'yes' if fit.converged else 'no'} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

"""Section 4.2 of Otranto et al. (2014) on ten stock indices: `python -m benchmarks.stock_indices FOLDER`."""

import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import spatialjax as sj

PAPER = {rule: sj.SpatialDCC("garch", rule) for rule in ("10p", "20p", "maxmin")} | {"Time": sj.SpatialDCC()}
OTHERS = {
    "Time, sample R": sj.SpatialDCC(target="sample"),
    "Engle": sj.SpatialDCC(dynamics="engle"),
    "Engle, t": sj.SpatialDCC(dynamics="engle", errors="t"),
    "constant, sample R": sj.SpatialDCC(dynamics="constant", target="sample"),
}
# The last dates, which the portfolios' models have not seen.
HELD_OUT = 700


def returns(folder: Path) -> sj.Panel:
    path = folder / "stock_indices" / "log_returns_pct_common_dates_10.csv"
    return sj.Panel.from_wide(pd.read_csv(path, index_col=0, parse_dates=True))


def fit_all(models: dict[str, sj.SpatialDCC], panel: sj.Panel) -> dict[str, Any]:
    """The warnings stay in the fits' notes."""
    with warnings.catch_warnings(action="ignore", category=sj.SpatialJaxWarning):
        return {name: model.fit(panel) for name, model in models.items()}


def main(folder: Path) -> None:
    panel = returns(folder)
    fits = fit_all(PAPER | OTHERS, panel)
    for name, fit in fits.items():
        shown = [one for one in ("alpha", "beta", "gamma", "a", "b", "nu") if one in fit.params]
        estimates = ", ".join(f"{one} {fit.params[one]:.4f} ({fit.std_errors[one]:.4f})" for one in shown)
        figures = f"{fit.nparams} | {fit.loglik:.1f} | {fit.bic:.1f} | {'yes' if fit.converged else 'no'}"
        print(f"| {name} | {estimates.replace('(nan)', '(bound)')} | {figures} |", *fit.notes)
    early = fit_all(PAPER | {"Engle": OTHERS["Engle"]}, panel[:-HELD_OUT])
    print("Certified without the last dates:", {name: fit.converged for name, fit in early.items()})
    print("gamma:", {name: round(float(fit.params.get("gamma", 0)), 4) for name, fit in early.items()})
    print(sj.compare_portfolios({name: fit.append(panel[-HELD_OUT:]) for name, fit in early.items()}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))

"""Section 5 of Liu et al. (2022) on 19 weekly stock markets: `python -m benchmarks.stock_markets FOLDER`."""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spatialjax as sj
from benchmarks.harness import timed

REGIONS = {
    "US and Europe": ["US", "UK", "FRA", "GER", "TUR"],
    "Asia and Pacific": ["HKG", "JPN", "AUS", "IDN", "KOR", "MYS", "PHL", "SGP", "TAI", "THA"],
    "Latin America": ["ARG", "BRA", "CHL", "MEX"],
}
REGION = pd.Series({market: name for name, markets in REGIONS.items() for market in markets})
MODELS = {name: sj.DynamicNetwork(name, own_lags=True, standardize=True) for name in ("regression", "sar")}
MODELS["shared, t, GJR"] = sj.DynamicNetwork(
    method=sj.Laplace(covariance="shared"), own_lags=True, errors="t", marginals="gjr"
)
WARM_UP = 200


def returns(folder: Path) -> sj.Panel:
    """Weekly returns in percent."""
    path = folder / "stock_indices" / "dy2009_weekly_returns_19.csv"
    return sj.Panel.from_wide(100 * pd.read_csv(path, index_col=0, parse_dates=True))


def within_regions(communities: pd.DataFrame) -> tuple[float, float]:
    """The share of the pairs in one community that are also in one region, and that share among all pairs."""
    region, labels = REGION[communities.columns].to_numpy(), communities.to_numpy()
    first, second = np.triu_indices(len(region), 1)
    together, neighbours = labels[:, first] == labels[:, second], region[first] == region[second]
    return float((together & neighbours).sum() / together.sum()), float(neighbours.mean())


def describe(name: str, fit: Any) -> None:
    communities = fit.communities().iloc[WARM_UP:]
    usual = communities.mode().iloc[0]
    groups = "; ".join(" ".join(usual.index[usual == label]) for label in sorted(set(usual)))
    share, chance = within_regions(communities)
    print(fit.summary())
    print(
        f"| {name} | {fit.params['state_sd']:.4f} | {groups} | {share:.0%} (by chance {chance:.0%}) |",
        flush=True,
    )


def main(folder: Path) -> None:
    panel = returns(folder)
    # The warnings stay in the printed summaries.
    with warnings.catch_warnings(action="ignore", category=sj.SpatialJaxWarning):
        for name, model in MODELS.items():
            fit, seconds = timed(lambda model=model: model.fit(panel))
            print(
                f"{name}: {seconds:.0f} s, largest spectral radius {fit.paths['spectral_radius'].max():.2f}"
            )
            describe(name, fit)
        print(sj.compare_with_var(panel, MODELS))


if __name__ == "__main__":
    main(Path(sys.argv[1]))

"""How often the search misses the highest maximum, on series that make that easy."""

import warnings

import numpy as np
import scipy.stats
from arch import arch_model
from jax.scipy import stats

import spatialjax as sj
from benchmarks.harness import report

POISSON = sj.ScoreModel(
    lambda p, y, x: stats.poisson.logpmf(y, p["rate"]).sum(),
    {"rate": sj.Positive(1.0)},
    "rate",
    "inverse",
    information=lambda p, x: {"rate": len(x) / p["rate"]},
)


def bursty_counts(seed: int) -> tuple[sj.Panel, float]:
    """300 counts with gain 0.3 and persistence 0.9, and the log-likelihood at the truth."""
    rng, state, counts, rates = np.random.default_rng(seed), 0.0, np.zeros(300), np.zeros(300)
    for t in range(300):
        rates[t] = np.exp(state)
        counts[t] = rng.poisson(rates[t])
        state = 0.9 * state + 0.3 * (counts[t] / rates[t] - 1)
    return sj.Panel.from_arrays(counts[:, None]), float(scipy.stats.poisson.logpmf(counts, rates).sum())


def returns_with_outlier(seed: int) -> np.ndarray:
    """1000 GARCH returns, of which one is replaced by 15 to 70 standard deviations."""
    rng, y, variance = np.random.default_rng(seed), np.zeros(1000), 1.0
    for t in range(1000):
        y[t] = np.sqrt(variance) * rng.normal()
        variance = 0.02 + 0.08 * y[t] ** 2 + 0.9 * variance
    y[rng.integers(1000)] = rng.choice([-1, 1]) * rng.uniform(15, 70) * y.std()
    return y


def arch_logliks(y: np.ndarray, asymmetric: bool) -> tuple[float, float]:
    """What arch reports, and its value at the nearest admissible point: it oversteps its own constraints."""
    model = arch_model(y, o=int(asymmetric), rescale=False)
    fit = model.fit(disp="off", show_warning=False)
    params = fit.params.to_numpy().copy()
    params[2] = max(params[2], 0)
    if asymmetric:
        params[3] = max(params[3], -params[2])
    params[2:] /= max(params[2] + asymmetric * params[3] / 2 + params[-1], 1)
    return fit.loglikelihood, model.fix(params).loglikelihood


def counts_below_truth(count: int) -> int:
    with warnings.catch_warnings(action="ignore", category=sj.SpatialJaxWarning):
        return sum(POISSON.fit(panel).loglik < truth for panel, truth in map(bursty_counts, range(count)))


def garch_below_arch(count: int, asymmetric: bool) -> dict[str, int]:
    y = np.transpose([returns_with_outlier(seed) for seed in range(count)])
    with warnings.catch_warnings(action="ignore", category=sj.SpatialJaxWarning):
        ours = sj.GJRGarch(asymmetric).fit(sj.Panel.from_arrays(y)).by_unit()["loglik"].to_numpy()
    reported, admissible = np.transpose([arch_logliks(series, asymmetric) for series in y.T])
    gaps = {"reported": reported - ours, "admissible": admissible - ours, "above": ours - reported - 0.01}
    return {name: int(np.sum(gap > 1e-4)) for name, gap in gaps.items()}


def main() -> None:
    report(
        "Fits of 200 bursty count series that end below the truth's likelihood", str(counts_below_truth(200))
    )
    for asymmetric, name in ((True, "GJR"), (False, "GARCH")):
        counts = garch_below_arch(200, asymmetric)
        report(
            f"{name} fits of 200 series with an outlier that end below arch's estimate, made admissible",
            f"{counts['admissible']}; {counts['above']} end above arch, and {counts['reported']} "
            "below the value that arch reports outside its constraints",
        )

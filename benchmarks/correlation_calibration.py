"""Bias, coverage and the test's size for `SpatialDCC`: `python -m benchmarks.correlation_calibration`."""

import contextlib
import warnings
from typing import Any

import jax
import numpy as np

import spatialjax as sj

DATA_SETS, DATES = 300, 1500
DISTANCES = sj.Distances.from_coordinates(np.random.default_rng(0).uniform(0, 200, (5, 2)))
LOADINGS = np.linspace(0.6, 0.85, 5)
GJR = {"mu": 0.05, "omega": 0.05, "alpha": 0.05, "gamma": 0.1, "beta": 0.85}
SPATIAL = sj.SpatialDCC(DISTANCES)
# The model that draws, the one that is fitted, and the truth.
DESIGNS: dict[str, tuple[sj.SpatialDCC, sj.SpatialDCC, dict[str, Any]]] = {
    "spatial": (SPATIAL, SPATIAL, {"alpha": 0.5, "beta": 0.1, "gamma": 0.3, "c": LOADINGS}),
    "Engle": (
        sj.SpatialDCC(dynamics="engle", target="factor"),
        sj.SpatialDCC(dynamics="engle"),
        {"a": 0.04, "b": 0.92, "c": LOADINGS},
    ),
}


def fits(source: sj.SpatialDCC, model: sj.SpatialDCC, truth: dict[str, Any]) -> Any:
    for key in jax.random.split(jax.random.key(0), DATA_SETS):
        with warnings.catch_warnings(action="ignore", category=sj.SpatialJaxWarning):
            yield model.fit(source.simulate(truth, key, DATES, marginals=GJR)[0])


def recovery(design: str) -> tuple[dict[str, list[float]], int]:
    """Each parameter's truth, mean and sd, and the coverage of its sandwich and Hessian 90% intervals.

    Also the number of fits without a certificate. An estimate without an interval counts as not covered.
    """
    source, model, truth = DESIGNS[design]
    rows, failures = {}, 0
    for fit in fits(source, model, truth):
        failures += not fit.converged
        for name in fit.params:
            row, value = (name, truth[name]) if name != "c" else ("c[4]", LOADINGS[-1])
            cells = [fit.table(kind, level=0.9).loc[row] for kind in ("sandwich", "hessian")]
            rows.setdefault((row, value), []).append(
                [cells[0]["estimate"], *(one["lower"] < value < one["upper"] for one in cells)]
            )
    found = {}
    for (row, value), draws in rows.items():
        mean, *covered = np.mean(draws, axis=0)
        found[row] = [value, mean, np.std(draws, axis=0)[0], *covered]
    return found, failures


def size(heavy: bool) -> tuple[float, float, int]:
    """How often the plain and the robust test reject a true gamma of zero at 5%, and the data sets refused.

    With `heavy`, the errors are t with six degrees of freedom, and the fit takes them as normal.
    """
    source = sj.SpatialDCC(DISTANCES, errors="t" if heavy else "normal")
    truth, p_values = (
        {"alpha": 0.8, "beta": 0.12, "gamma": 0.0, "c": LOADINGS} | ({"nu": 6.0} if heavy else {}),
        [],
    )
    for fit in fits(source, SPATIAL, truth):
        with contextlib.suppress(sj.InputError):
            test = fit.test_spatial()
            p_values.append([test.p_value, test.robust_p_value or test.p_value])
    plain, robust = np.mean(np.array(p_values) < 0.05, axis=0)
    return plain, robust, DATA_SETS - len(p_values)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for design in DESIGNS:
        table, failures = recovery(design)
        for row, (value, mean, sd, sandwich, hessian) in table.items():
            print(
                f"| {design} | {row} | {value:g} | {mean:.3f} ({sd:.3f}) | {100 * sandwich:.0f} | "
                f"{100 * hessian:.0f} |"
            )
        print(f"{failures} of {DATA_SETS} not converged", flush=True)
    for heavy in (False, True):
        print(
            "{} errors: size {:.1%}, robust {:.1%}, {} refused".format(
                "t" if heavy else "Normal", *size(heavy)
            )
        )

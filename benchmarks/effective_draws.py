"""Effective draws of rho for each second of processor time, against another checkout of this project.

Run `python -m benchmarks.effective_draws DATA CHECKOUT`, where DATA is the folder of `benchmarks.covid`. Each
side runs four chains in a process of its own. Both run at the same time, so that a change in the machine's
speed affects them alike.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import spatialjax as sj
from benchmarks import covid
from benchmarks.bayesian_weights import simulated
from benchmarks.harness import report

# Each design's options, the spacing of its 1000 draws, its number of units and its expected neighbours.
DESIGNS: dict[str, tuple[dict[str, Any], int, int, int]] = {
    "N = 100, T = 10, directed, untempered": ({"temperatures": 1}, 6, 100, 10),
    "N = 100, T = 10, symmetric, untempered": ({"temperatures": 1, "symmetric": True}, 8, 100, 10),
    "N = 40, T = 10, directed, default sampler": ({}, 1, 40, 4),
    "COVID-19, default sampler": ({}, 20, 27, 7),
}


def measure(design: str, data: str) -> None:
    warnings.simplefilter("ignore", sj.SpatialJaxWarning)
    options, thin, units, links = DESIGNS[design]
    panel = covid.load(Path(data)) if "COVID" in design else simulated(units)[0]
    first = sj.BayesianWeights(sj.BetaBinomial(links), intercept="both", **options).sample(
        panel, draws=1, thin=thin
    )
    begin, post = time.process_time(), first.extend(999)
    seconds = time.process_time() - begin
    print(json.dumps([post.diagnostics()["ess"]["rho"], seconds, post.draws["rho"].mean()]))


def in_checkout(folder: Path, design: str, data: str) -> list[float]:
    code = f"import spatialjax, sys; sys.path[0] = {str(Path(__file__).parents[1])!r}; "
    code += f"from benchmarks.effective_draws import measure; measure({design!r}, {os.path.abspath(data)!r})"
    return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=folder))


def main(data: str, checkout: str) -> None:
    for design in DESIGNS:
        with ThreadPoolExecutor(2) as pool:
            folders = Path(__file__).parents[1], Path(checkout)
            ours, theirs = pool.map(in_checkout, folders, [design] * 2, [data] * 2)
        sides = [f"{ess:.0f} in {seconds:.0f} s, mean {mean:.3f}" for ess, seconds, mean in (ours, theirs)]
        ratio = ours[0] / ours[1] / (theirs[0] / theirs[1])
        report(
            f"Effective draws of rho a second, {design}", f"{ratio:.1f} times as many ({'; '.join(sides)})"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])

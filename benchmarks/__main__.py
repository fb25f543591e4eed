"""Run all benchmarks, or those named: `python -m benchmarks spatial_score`."""

import importlib
import platform
import re
import sys
from pathlib import Path

import jax

from spatialjax.core.compilation import cores
from spatialjax.core.memory import memory_limit

NAMES = (
    "waiting",
    "spatial_score",
    "recursions",
    "volatilities",
    "regional",
    "distance_decay",
    "bayesian_weights",
    "dynamic_network",
    "correlations",
    "many_series",
    "monte_carlo",
    "reading",
    "growth",
    "maxima",
    "workarounds",
)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{cores()} cores of {named[1] if named else platform.machine()}, {memory_limit() / 1e9:.0f} GB, "
        f"Python {platform.python_version()}, JAX {jax.__version__} on {jax.default_backend()}"
    )


if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")
jax.config.update("jax_enable_x64", True)
print(hardware())
print("| Measurement | Result |\n|---|---|")
for name in sys.argv[1:] or NAMES:
    importlib.import_module(f"benchmarks.{name}").main()

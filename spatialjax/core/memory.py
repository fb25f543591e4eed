"""Refusing work that cannot fit in memory, before any of it is done."""

import contextlib
import functools
import math
import os
from pathlib import Path

from spatialjax.core.errors import InputError

_SETTING = "SPATIALJAX_MEMORY_GB"


def group_limit(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> float:
    """The lowest limit of this process's control group and those above it, as SLURM or Docker sets it."""
    limit, places = math.inf, {"": "", "memory": ""}
    with contextlib.suppress(OSError, ValueError):
        for _, controllers, place in (line.split(":", 2) for line in membership.read_text().splitlines()):
            places |= {name: place.lstrip("/") for name in controllers.split(",") if name in places}
    for controller, place in places.items():
        for group in (Path(place), *Path(place).parents):
            with contextlib.suppress(OSError, ValueError):
                file = root / controller / group / ("memory.limit_in_bytes" if controller else "memory.max")
                limit = min(limit, int(file.read_text()))
    return limit


@functools.cache
def _machine_limit() -> float:
    import psutil

    return min(psutil.virtual_memory().total, group_limit())


def memory_limit() -> float:
    """Bytes: the user's setting, or else the memory of the machine or of this job."""
    if setting := os.environ.get(_SETTING):
        with contextlib.suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * 1e9
        raise InputError(f"{_SETTING} must be a positive number of gigabytes, not {setting!r}.")
    return _machine_limit()


def require_memory(floats: float, what: str, remedy: str) -> None:
    """Refuse `what` if that many float64 numbers exceed the limit."""
    if 8 * floats > (limit := memory_limit()):
        raise InputError(
            f"{what} would need about {8 * floats / 1e9:,.1f} GB, and the memory here is {limit / 1e9:,.1f} "
            f"GB. {remedy} The variable {_SETTING} sets another limit."
        )

"""Refusing work that cannot fit in memory, before any of it is done."""

import contextlib
import math
import os
from pathlib import Path

from spatialjax.core.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_SETTING = "SPATIALJAX_MEMORY_GB"


def memory_limit() -> float:
    """Bytes: the user's setting, or else the machine's or container's memory, or 16 GB if that is unknown."""
    if setting := os.environ.get(_SETTING):
        with contextlib.suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * 1e9
        raise InputError(f"{_SETTING} must be a positive number of gigabytes, not {setting!r}.")
    limit = math.inf
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limit = min(limit, int(Path(path).read_text()))
    return 16e9 if math.isinf(limit) else limit


def require_memory(floats: float, what: str, remedy: str) -> None:
    """Refuse `what` if that many float64 numbers exceed the limit."""
    if 8 * floats > (limit := memory_limit()):
        raise InputError(
            f"{what} would need about {8 * floats / 1e9:,.1f} GB, and the memory here is {limit / 1e9:,.1f} "
            f"GB. {remedy} The variable {_SETTING} sets another limit."
        )

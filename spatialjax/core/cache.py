"""Compiled code on disk, so that it outlives the process.

An entry is one file: a checksum, and then the content. Whatever goes wrong here, the caller compiles anew.
"""

import contextlib
import functools
import hashlib
import os
import platform
import time
from pathlib import Path

import jax
import jaxlib
import numpy as np

from spatialjax.core.errors import InputError
from spatialjax.core.files import atomic

_FOLDER, _SIZE = "SPATIALJAX_CACHE", "SPATIALJAX_CACHE_MB"
_DEFAULT_MEGABYTES = 500
# Our entries, and those of JAX's own cache, which the command line keeps in the same folder.
_ENTRIES = ("*.sjxla", "jit_*-cache")
_ABANDONED_AFTER_SECONDS = 3600


def folder() -> Path | None:
    """The cache's folder, or None if it is switched off, cannot be made, or others could write to it."""
    if (chosen := os.environ.get(_FOLDER)) == "":
        return None
    with contextlib.suppress(OSError, RuntimeError):
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        path = Path(os.path.expanduser(chosen or Path(base, "spatialjax")))
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The cache holds code that is run, so nobody else may be able to put a file in it.
        status = path.stat()
        if not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022):
            return path
    return None


def size_limit() -> float:
    """The most bytes that the entries may take."""
    with contextlib.suppress(ValueError):
        if (megabytes := float(os.environ.get(_SIZE) or _DEFAULT_MEGABYTES)) >= 0:
            return 1e6 * megabytes
    raise InputError(f"{_SIZE} must be a number of megabytes, not {os.environ[_SIZE]!r}.")


@functools.cache
def source_digest() -> str:
    """A digest of the package's own code."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@functools.cache
def _environment() -> bytes:
    """What compiled code depends on, besides the program. A home folder may serve several kinds of CPU."""
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [platform.python_version(), np.__version__, jax.__version__, jaxlib.__version__]
    machine = [platform.system(), platform.machine(), processor, jax.device_count()]
    return repr([source_digest(), versions, machine, os.environ.get("XLA_FLAGS")]).encode()


def entry_name(program: bytes) -> str:
    return hashlib.sha256(_environment() + program).hexdigest()[:40] + ".sjxla"


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(place: Path, name: str) -> bytes | None:
    """The content of an entry, or None if it is absent or damaged."""
    try:
        stored = (place / name).read_bytes()
    except OSError:
        return None
    if stored[:32] != _checksum(name, stored[32:]):
        return None
    with contextlib.suppress(OSError):
        os.utime(place / name)
    return stored[32:]


def write(place: Path, name: str, content: bytes, limit: float) -> None:
    """Store an entry, whole or not at all."""
    with contextlib.suppress(OSError), atomic(place / name) as file:
        file.write(_checksum(name, content) + content)
    trim(place, limit)


def trim(place: Path, limit: float) -> None:
    """Remove the entries that were used longest ago, until the rest fit in `limit` bytes."""
    entries = []
    for pattern in (*_ENTRIES, f".{'[0-9a-f]' * 32}.part"):
        for path in place.glob(pattern):
            # Another process may remove the file at any moment.
            with contextlib.suppress(OSError):
                status = path.stat()
                if pattern in _ENTRIES:
                    entries.append((status.st_mtime, status.st_size, path))
                elif time.time() - status.st_mtime > _ABANDONED_AFTER_SECONDS:
                    path.unlink()
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()

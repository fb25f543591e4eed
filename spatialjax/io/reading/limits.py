"""Sizes far above real use, beyond which a file is refused before it fills the memory."""

import os
from pathlib import Path
from typing import Any

from spatialjax.core.errors import InputError, suggestion
from spatialjax.core.files import user_path

MOST_BYTES = 500_000_000
MOST_UNITS, MOST_DATES, MOST_CELLS = 1_000_000, 1_000_000, 50_000_000


def existing(path: Any, most_bytes: int | None = None) -> Path:
    """The path of a file that is neither empty nor too large."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
    path, most_bytes = user_path(path), most_bytes or MOST_BYTES
    if not path.is_file():
        if path.exists():
            raise InputError(f"{path} is a folder or a device. Name a file.")
        others = [one.name for one in path.parent.glob("*")]
        raise InputError(f"There is no file {path}.{suggestion(path.name, others, 0.75)}")
    if not (size := path.stat().st_size):
        raise InputError(f"{path} is empty.")
    if size > most_bytes:
        raise InputError(
            f"{path} has {size / 1e6:,.0f} MB, and the limit is {most_bytes / 1e6:,.0f} MB. Keep only what "
            "you need."
        )
    return path


def require_size(source: Any, *, units: int = 0, dates: int = 0, cells: int = 0) -> None:
    counts = {
        "units": (units, MOST_UNITS),
        "dates": (dates, MOST_DATES),
        "cells": (max(cells, units * dates), MOST_CELLS),
    }
    for name, (count, most) in counts.items():
        if count > most:
            raise InputError(
                f"{source} has at least {count:,} {name}, and the limit is {most:,}. Check that the right "
                "columns are read, or keep a part of the data."
            )

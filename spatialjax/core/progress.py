"""Progress bars that suit a terminal, a notebook or a log file."""

import sys
import warnings
from typing import Any


def progress_bar(label: str, show: bool | None = None, **options: Any) -> Any:
    """A tqdm bar that clears itself. By default it shows only in a terminal or a notebook."""
    # Without ipywidgets, tqdm warns before it falls back on a bar of text, which serves as well.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm

    if show is None and "ipykernel" in sys.modules:
        show = True
    return tqdm(desc=label, disable=None if show is None else not show, leave=False, **options)

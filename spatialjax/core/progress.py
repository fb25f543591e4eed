"""Progress bars that suit a terminal, a notebook or a log file."""

import contextlib
import contextvars
import dataclasses
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any


def progress_bar(label: str, show: bool | None = None, **options: Any) -> Any:
    """A tqdm bar that clears itself. By default it shows only in a terminal or a notebook."""
    # Without ipywidgets, tqdm warns before it falls back on a bar of text, which serves as well.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm

    if show is None and "ipykernel" in sys.modules:
        show = True
    return tqdm(desc=label, disable=None if show is None else not show, leave=False, **options)


# A fit shows nothing until it has taken this many seconds.
_PATIENCE = 3.0


@dataclasses.dataclass
class _Fit:
    show: bool | None
    began: float
    evaluations: int = 0
    bar: Any = None


_current: contextvars.ContextVar[_Fit | None] = contextvars.ContextVar("fit", default=None)


@contextlib.contextmanager
def fitting(show: bool | None) -> Iterator[None]:
    """Within this block, `count_evaluation` shows progress once the wait is long."""
    token = _current.set(fit := _Fit(show, time.monotonic() - _PATIENCE * bool(show)))
    try:
        yield
    finally:
        _current.reset(token)
        if fit.bar is not None:
            fit.bar.close()


def count_evaluation(count: int = 1) -> None:
    if (fit := _current.get()) is None:
        return
    fit.evaluations += count
    if fit.bar is not None:
        fit.bar.update(count)
    elif time.monotonic() - fit.began >= _PATIENCE:
        fit.bar = progress_bar("Fitting", fit.show, initial=fit.evaluations, unit=" evaluations")

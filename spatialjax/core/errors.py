"""Errors, warnings and the wording that their messages share."""

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class InputError(ValueError):
    """Data, options or parameters that cannot be used. The message gives cause and remedy."""


class PrecisionError(RuntimeError):
    """A pure function was called while JAX computes in float32."""


class SpatialJaxWarning(UserWarning):
    """Base of every warning of this package."""


class IslandWarning(SpatialJaxWarning):
    """Some units have no neighbours."""


class MatchingWarning(SpatialJaxWarning):
    """The units of a panel and of a matrix were matched in a way that their labels cannot confirm."""


class DateOrderWarning(SpatialJaxWarning):
    """Dates given as text seem not to be in chronological order."""


class ConvergenceWarning(SpatialJaxWarning):
    """The optimiser did not converge or may have missed the highest maximum, or chains disagree."""


class BoundWarning(SpatialJaxWarning):
    """An estimate lies on a bound of its range."""


class InvertibilityWarning(SpatialJaxWarning):
    """The estimated filter does not forget its starting value."""


class IdentificationWarning(SpatialJaxWarning):
    """The data say little or nothing about a parameter."""


class PointMassWarning(SpatialJaxWarning):
    """y repeats one exact value so often that a continuous distribution degenerates."""


class PriorWarning(SpatialJaxWarning):
    """A default prior is far from diffuse at the scale of these data."""


class CollapseWarning(SpatialJaxWarning):
    """Nearly all of a particle filter's weight fell on a few particles."""


class ScaleWarning(SpatialJaxWarning):
    """The means or sizes of the series do not suit the model."""


class InferenceWarning(SpatialJaxWarning):
    """Standard errors are missing or unreliable."""


class BiasWarning(SpatialJaxWarning):
    """Fixed effects bias an estimate by an amount that matters beside its standard error."""


class SpeedWarning(SpatialJaxWarning):
    """A fit will take long, and another method would not."""


class StabilityWarning(SpatialJaxWarning):
    """The lags of y make the fitted process explosive, or nearly so."""


class OutlierWarning(SpatialJaxWarning):
    """One date dominates the likelihood."""


class ReadWarning(SpatialJaxWarning):
    """A file or frame was ambiguous and read in the likelier way, skips dates, or was partly ignored."""


class ReplicationWarning(SpatialJaxWarning):
    """Some replications of a study failed, or none of them depends on its key."""


class StoreWarning(SpatialJaxWarning):
    """A study's folder was damaged, could not be written, or was made by other software."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's line however deep in the package the cause was found."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").startswith("equinox.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def quote(label: Any) -> str:
    """A label as a message shows it: text in quotes, midnight timestamps as dates."""
    return repr(str(label)) if isinstance(label, str) else str(label).removesuffix(" 00:00:00")


def listing(labels: Iterable[Any], most: int = 8) -> str:
    """The first `most` labels, and a count of the rest."""
    labels = list(labels)
    shown = ", ".join(quote(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most} more"


def suggestion(word: Any, known: Iterable[Any], closeness: float = 0.6) -> str:
    """' Did you mean ...?' if something known is close to `word`, else nothing."""
    folded = {str(candidate).casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(str(word).casefold(), folded, n=1, cutoff=closeness)
    return f" Did you mean {quote(folded[close[0]])}?" if close else ""


def optional(module: str, extra: str) -> Any:
    """Import a module that only one feature needs, or give the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        raise ImportError(f'This needs {name}: pip install {name}, or pip install ".[{extra}]".') from None

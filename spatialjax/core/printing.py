"""A model as one line of text, like the call that made it."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialjax.core.arrays import is_traced

# A longer list of numbers is shown by its shape.
_MOST_NUMBERS = 6
_FUNCTION = re.compile(r"<function (?:\S*\.)?(\S+) at 0x\w+>")


def brief(value: Any) -> str:
    """A value as it would be typed, but with a function by its name and an array by its shape."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {brief(one)}" for key, one in value.items()) + "}"
    if inspect.isroutine(value):
        return str(value.__name__)
    shape = getattr(getattr(value, "values", value), "shape", None)
    if isinstance(value, tuple | list) and len(value) > _MOST_NUMBERS and not isinstance(value[0], str):
        shape = (len(value),)
    if shape is None:
        line = " ".join(repr(value).split()).replace("( ", "(").replace(" )", ")")
        return _FUNCTION.sub(r"\1", line)
    if len(shape) < 2 and np.prod(shape) <= _MOST_NUMBERS and not is_traced(value):
        return repr(np.asarray(value).tolist())
    return f"<{' x '.join(map(str, shape)) or 1} {'matrix' if len(shape) > 1 else 'values'}>"


def call(model: Any, arguments: Mapping[str, Any] | None = None) -> str:
    """The call of the constructor, with only those options that differ from their defaults.

    Args:
        model: The object to show.
        arguments: The value of any argument that the model does not keep in an attribute of the same name.
            If one is found in neither place, the call ends in an ellipsis.
    """
    values, parts, complete = vars(model) | dict(arguments or {}), [], True
    for name, parameter in list(inspect.signature(type(model).__init__).parameters.items())[1:]:
        if name not in values:
            complete = False
        elif parameter.default is parameter.empty:
            parts.append(brief(values[name]))
        elif (text := brief(values[name])) != brief(parameter.default):
            parts.append(f"{name}={text}")
    return f"{type(model).__name__}({', '.join(parts + ['...'] * (not complete))})"

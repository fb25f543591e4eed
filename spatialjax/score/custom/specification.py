"""`Specification`: the functions that a user gives a `ScoreModel`."""

import contextlib
import dataclasses
import inspect
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax

from spatialjax.core.errors import InputError
from spatialjax.estimation.parameters import Parameter
from spatialjax.score.custom.distributions import EXAMPLE, Distribution, LocationScale, is_distribution

# The arguments of each function, after which it may take the date's W.
SIGNATURES = {
    "log_density": ("p", "y", "x"),
    "sampler": ("p", "key", "x"),
    "information": ("p", "x"),
    "update": ("p", "f", "s", "y", "x"),
    "initial": ("p",),
    "start": ("y", "X"),
}


@dataclass(frozen=True)
class Specification:
    """The functions and parameters that the user gave.

    JAX compiles in whatever these functions read from outside their arguments, and that may have changed
    when a model is built again. So no two models compare equal: each is traced again, and compiled if that
    gives other operations.

    Attributes:
        known: A cache of facts found by tracing the functions, keyed by question and shape of the data.
    """

    log_density: Callable[..., Any] = field(compare=False)
    parameters: dict[str, Parameter] = field(compare=False)
    sampler: Callable[..., Any] | None = field(compare=False)
    information: Callable[..., Any] | None = field(compare=False)
    start: Callable[..., Any] | None = field(compare=False)
    draws: int
    update: Callable[..., Any] | None = field(default=None, compare=False)
    initial: Callable[..., Any] | None = field(default=None, compare=False)
    known: dict[Any, Any] = field(default_factory=dict, compare=False)
    identity: uuid.UUID = field(default_factory=uuid.uuid4)

    def _written(self, role: str) -> tuple[Any, tuple[str, ...]]:
        """The function that the user wrote for a role, and its arguments."""
        function = getattr(self, role)
        if role == "log_density" and isinstance(function, LocationScale | Distribution):
            return function.moments if isinstance(function, LocationScale) else function.function, ("p", "x")
        return function, SIGNATURES[role]

    def takes_weights(self, role: str) -> bool:
        function, arguments = self._written(role)
        return (
            function is not None
            and role not in ("initial", "start")
            and _required(function) == len(arguments) + 1
        )

    def check(self, has_weights: bool) -> None:
        """Refuse anything that is not a function, or that takes the wrong arguments."""
        density = self.log_density
        if is_distribution(density) or (isinstance(density, type) and hasattr(density, "log_prob")):
            raise InputError(f"log_density is a distribution, and not a function. {EXAMPLE}")
        for role in SIGNATURES:
            function, arguments = self._written(role)
            if function is None and role != "log_density":
                continue
            if not callable(function):
                raise InputError(f"{role} must be a function, not {type(function).__name__}.")
            if self.takes_weights(role) and not has_weights:
                raise InputError(
                    f"{role} takes one argument more than ({', '.join(arguments)}). If that is W, pass "
                    "weights=."
                )
            if not self.takes_weights(role) and not _accepts(function, len(arguments)):
                hint = f" If it returns a distribution, it is not a log density. {EXAMPLE}" * (
                    function is density
                )
                raise InputError(f"{role} must take the arguments ({', '.join(arguments)}).{hint}")
        if has_weights and not any(map(self.takes_weights, SIGNATURES)):
            raise InputError(
                "No function takes the weights. Give it a last argument w, as in log_density(p, y, x, w)."
            )

    def function(self, role: str, w: Any) -> Any:
        """The function for a role, with the date's W filled in if it takes one."""
        own, (function, _) = getattr(self, role), self._written(role)
        if w is None or not self.takes_weights(role):
            return own

        def bound(*arguments: Any) -> Any:
            return function(*arguments, w)

        if own is function:
            return bound
        return (
            dataclasses.replace(own, moments=bound) if isinstance(own, LocationScale) else Distribution(bound)
        )


def _required(function: Any) -> int | None:
    with contextlib.suppress(TypeError, ValueError):
        parameters = inspect.signature(function).parameters.values()
        return sum(one.default is one.empty and one.kind <= one.POSITIONAL_OR_KEYWORD for one in parameters)
    return None


def _accepts(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def used_inputs(function: Callable[[Any], Any], example: Any) -> Any:
    """For each leaf of `example`, whether the function's result depends on it."""
    jaxpr = jax.make_jaxpr(function)(example).jaxpr
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if needed & set(map(id, equation.outvars)):
            needed |= set(map(id, equation.invars))
    return jax.tree.unflatten(jax.tree.structure(example), [id(one) in needed for one in jaxpr.invars])

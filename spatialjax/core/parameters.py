"""Parameter declarations: a start, a range, and the link that maps the real line onto that range."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spatialjax.core.arrays import as_float, is_traced
from spatialjax.core.errors import InputError

# The search keeps this fraction of an interval's half-width away from its ends.
_MARGIN = 1e-6
# The longest step of the search on a log or tanh scale; longer ones land in flat tails.
_LINK_STRIDE = 1.5


class Parameter(abc.ABC):
    """A scalar or vector parameter. Use `Real`, `Positive` or `Interval`."""

    def __init__(
        self, start: ArrayLike, lower: Any, upper: Any, search: tuple[Any, Any] | None, per_unit: bool
    ) -> None:
        self.start = as_float(start, "A parameter's start")
        self.lower, self.upper, self.search, self.per_unit = lower, upper, search, per_unit
        if self.start.ndim > 1 or self.start.size == 0:
            raise InputError(
                f"A parameter is a scalar or a vector, but this start has shape {self.start.shape}. "
                "Declare a vector and reshape it in the density."
            )
        if is_traced(self.start, lower, upper, search):
            return
        if not np.all(self.contains(self.start)):
            raise InputError(f"The start {self.start} is not {self.requirement}. Start inside the range.")
        if self.search is not None and not self.lower <= self.search[0] < self.search[1] <= self.upper:
            raise InputError(f"search={self.search} must be an increasing pair, {self.requirement}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.start})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.start.shape

    @property
    def requirement(self) -> str:
        """The range, in words."""
        return f"strictly between {float(self.lower):g} and {float(self.upper):g}"

    @property
    def stride(self) -> float:
        """The longest step that the search may take on the link scale."""
        return _LINK_STRIDE

    def contains(self, value: Any) -> Any:
        """Whether each entry of `value` lies in the open range."""
        return (value > self.lower) & (value < self.upper)

    def limits(self) -> tuple[Any, Any]:
        """The closed range of the search, on the link scale."""
        if self.search is None:
            return -np.inf, np.inf
        return self.unconstrain(self.search[0]), self.unconstrain(self.search[1])

    @abc.abstractmethod
    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """From the link scale to natural units."""

    @abc.abstractmethod
    def unconstrain(self, value: Any) -> Float[Array, "*shape"]:
        """From natural units to the link scale."""


class Real(Parameter):
    """Any real number, with the identity link.

    Args:
        start: Where the search begins, in natural units. A vector declares a vector parameter.
        search: Closed limits `(low, high)` for estimates. One that ends on a limit is flagged.
        per_unit: If the parameter is dynamic, give each unit its own state around a shared level.
    """

    def __init__(
        self, start: ArrayLike = 0.0, *, search: tuple[Any, Any] | None = None, per_unit: bool = False
    ) -> None:
        super().__init__(start, -np.inf, np.inf, search, per_unit)

    @property
    def requirement(self) -> str:
        return "finite"

    @property
    def stride(self) -> float:
        return np.inf

    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return free

    def unconstrain(self, value: Any) -> Float[Array, "*shape"]:
        return jnp.asarray(value, dtype=float)


class Positive(Parameter):
    """A positive number, `exp(f)`. The arguments are those of `Real`."""

    def __init__(
        self, start: ArrayLike = 1.0, *, search: tuple[Any, Any] | None = None, per_unit: bool = False
    ) -> None:
        super().__init__(start, 0.0, np.inf, search, per_unit)

    @property
    def requirement(self) -> str:
        return "positive and finite"

    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(free)

    def unconstrain(self, value: Any) -> Float[Array, "*shape"]:
        return jnp.log(value)


class Interval(Parameter):
    """A number between `lower` and `upper`: `midpoint + half_width * tanh(f)`. See `Real` for the rest."""

    def __init__(
        self,
        start: ArrayLike,
        lower: Any = -1.0,
        upper: Any = 1.0,
        *,
        search: tuple[Any, Any] | None = None,
        per_unit: bool = False,
    ) -> None:
        if not is_traced(lower, upper) and not -np.inf < lower < upper < np.inf:
            raise InputError(
                f"An Interval needs finite ends with lower < upper, not ({lower}, {upper}). "
                "The call is Interval(start, lower, upper); use Positive or Real for an open end."
            )
        margin = _MARGIN * (upper - lower) / 2
        super().__init__(start, lower, upper, search or (lower + margin, upper - margin), per_unit)

    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return (self.upper + self.lower) / 2 + (self.upper - self.lower) / 2 * jnp.tanh(free)

    def unconstrain(self, value: Any) -> Float[Array, "*shape"]:
        return jnp.arctanh((2 * value - (self.upper + self.lower)) / (self.upper - self.lower))


class Level(Parameter):
    """The long-run level of a dynamic parameter: any real number, searched like its parent's link."""

    def __init__(self, parent: Parameter) -> None:
        super().__init__(np.zeros(parent.shape), -np.inf, np.inf, None, False)
        self.parent = parent

    @property
    def requirement(self) -> str:
        return "finite"

    @property
    def stride(self) -> float:
        return self.parent.stride

    def limits(self) -> tuple[Any, Any]:
        return self.parent.limits()

    def constrain(self, free: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return free

    def unconstrain(self, value: Any) -> Float[Array, "*shape"]:
        return jnp.asarray(value, dtype=float)

"""Parameter declarations: a start, a range, and the link that maps the real line onto that range."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from spatialjax.core.arrays import AnyArray, as_float, is_traced, namespace
from spatialjax.core.errors import InputError

# The optimiser keeps this fraction of an interval's half-width away from its ends.
_MARGIN = 1e-6
# The longest step of the optimiser on a log or tanh scale; longer ones land in flat tails.
_LINK_STRIDE = 1.5


class Link(NamedTuple):
    """A function and its inverse. Each takes NumPy or `jax.numpy`, and then an array."""

    forward: Callable[[Any, AnyArray], AnyArray]
    inverse: Callable[[Any, AnyArray], AnyArray]


def _softmax(xp: Any, z: AnyArray) -> AnyArray:
    sizes = xp.exp(z - z.mean(axis=-1, keepdims=True))
    return sizes / sizes.sum(axis=-1, keepdims=True)


LINKS = {
    "identity": Link(lambda xp, z: z, lambda xp, x: x),
    "exp": Link(lambda xp, z: xp.exp(z), lambda xp, x: xp.log(x)),
    "tanh": Link(lambda xp, z: xp.tanh(z), lambda xp, x: xp.arctanh(x)),
    "reciprocal": Link(lambda xp, z: 1 / z, lambda xp, x: 1 / x),
    # For a standard deviation: z is linear in the variance near zero, and logarithmic far from it.
    "variance": Link(lambda xp, z: xp.sqrt(xp.expm1(z)), lambda xp, x: xp.log1p(x**2)),
    # For a rate that may be zero: z is linear near zero, and logarithmic far from it.
    "rate": Link(lambda xp, z: xp.expm1(z), lambda xp, x: xp.log1p(x)),
    # For shares that sum to one. The first serves estimates, which may be zero, and the second states.
    "shares": Link(lambda xp, z: z / z.sum(axis=-1, keepdims=True), lambda xp, x: x),
    "softmax": Link(lambda xp, z: _softmax(xp, z), lambda xp, x: xp.log(x)),
}


class Parameter:
    """A scalar or vector parameter, `centre + scale * link(z)`.

    Users declare a `Real`, `Positive` or `Interval`.

    Args:
        start: The default start, whose shape is the parameter's.
        lower: The lower end of the values at which the model is defined.
        upper: The upper end.
        closed: Whether the ends belong to that range.
        search: The default limits of an estimate, or None for the whole range.
        stride: The longest step that the optimiser may take in z.
        any_fixed: Whether a value that is not estimated may be any finite number.
        also: Another shape that a value may have if it is not estimated.
    """

    def __init__(
        self,
        start: ArrayLike,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        *,
        link: str = "identity",
        centre: Any = 0.0,
        scale: Any = 1.0,
        closed: bool = False,
        search: tuple[Any, Any] | None = None,
        stride: float = _LINK_STRIDE,
        per_unit: bool = False,
        any_fixed: bool = False,
        also: tuple[int, ...] = (),
    ) -> None:
        self.start = as_float(start, "A parameter's start")
        self.lower, self.upper, self.closed, self.search = lower, upper, closed, search
        self.link, self.centre, self.scale, self.stride = link, centre, scale, stride
        self.per_unit, self.any_fixed, self.also = per_unit, any_fixed, also

    def _check(self) -> None:
        if self.start.ndim > 1 or self.start.size == 0:
            raise InputError(
                f"A parameter is a scalar or a vector, but this start has shape {self.start.shape}. "
                "Declare a vector and reshape it in the density."
            )
        if is_traced(self.start, self.lower, self.upper, self.search):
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
        if self.upper < np.inf:
            return (
                f"{'' if self.closed else 'strictly '}between {float(self.lower):g} and {float(self.upper):g}"
            )
        if self.lower == 0:
            return "non-negative and finite" if self.closed else "positive and finite"
        return "finite" if self.lower == -np.inf else f"above {self.lower:g} and finite"

    def contains(self, value: Any) -> Any:
        """Whether each entry of `value` lies in the range."""
        if self.closed:
            return (value >= self.lower) & (value <= self.upper) & (abs(value) < np.inf)
        return (value > self.lower) & (value < self.upper)

    def constrain(self, free: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
        """From the link scale to natural units."""
        value = LINKS[self.link].forward(namespace(free), free)
        value = value if isinstance(self.scale, float) and self.scale == 1 else self.scale * value
        return value if isinstance(self.centre, float) and self.centre == 0 else self.centre + value

    def unconstrain(self, value: Any) -> Float[AnyArray, "*shape"]:
        """From natural units to the link scale."""
        xp = namespace(value, self.centre, self.scale)
        with np.errstate(all="ignore"):
            return LINKS[self.link].inverse(xp, (xp.asarray(value, dtype=float) - self.centre) / self.scale)

    def limits(self, low: Any = np.nan, high: Any = np.nan) -> tuple[Any, Any]:
        """The optimiser's closed range on the link scale, given a user's bounds, which are NaN if unset."""
        xp, ends = namespace(low, high, self.centre, self.scale, self.search), []
        for own, default in zip((low, high), self.search or (self.lower, self.upper), strict=True):
            # No link but the identity reaches the end of an open range, so there the default limit stays.
            usable = self.contains(own) | (xp.isinf(own) & (self.link == "identity"))
            ends.append(self.unconstrain(xp.where(usable, own, default)))
        return (ends[1], ends[0]) if self.link == "reciprocal" else (ends[0], ends[1])


class Real(Parameter):
    """Declare a parameter of a `ScoreModel` that can be any real number. It equals its state f.

    Args:
        start: The starting value, in natural units. A vector declares a vector parameter.
        search: Closed limits `(low, high)` for the estimate. An estimate that ends on one is flagged.
        per_unit: If the parameter is dynamic, give each unit its own state around a shared level.

    Examples:
        >>> sj.Real([0.0, 0.5]).shape
        (2,)
    """

    def __init__(
        self, start: ArrayLike = 0.0, *, search: tuple[Any, Any] | None = None, per_unit: bool = False
    ) -> None:
        super().__init__(start, search=search, stride=np.inf, per_unit=per_unit)
        self._check()


class Positive(Parameter):
    """Declare a positive parameter of a `ScoreModel`. It is `exp(f)` for an unbounded state f.

    Args:
        start: The starting value, in natural units. A vector declares a vector parameter.
        search: Closed limits `(low, high)` for the estimate. An estimate that ends on one is flagged.
        per_unit: If the parameter is dynamic, give each unit its own state around a shared level.

    Examples:
        >>> sj.Positive(2.0).requirement
        'positive and finite'
    """

    def __init__(
        self, start: ArrayLike = 1.0, *, search: tuple[Any, Any] | None = None, per_unit: bool = False
    ) -> None:
        super().__init__(start, 0.0, link="exp", search=search, per_unit=per_unit)
        self._check()


class Interval(Parameter):
    """Declare a parameter of a `ScoreModel` that lies strictly between two numbers.

    It is `midpoint + half_width * tanh(f)` for an unbounded state f.

    Args:
        start: The starting value, in natural units. A vector declares a vector parameter.
        lower: The lower end, which must be finite.
        upper: The upper end, which must be finite.
        search: Closed limits `(low, high)` for the estimate. An estimate that ends on one is flagged.
            By default they lie a millionth of the half-width inside the ends.
        per_unit: If the parameter is dynamic, give each unit its own state around a shared level.

    Examples:
        >>> sj.Interval(0.5, 0, 1).requirement
        'strictly between 0 and 1'
    """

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
        centre, half = (upper + lower) / 2, (upper - lower) / 2
        search = search or (lower + _MARGIN * half, upper - _MARGIN * half)
        super().__init__(
            start, lower, upper, link="tanh", centre=centre, scale=half, search=search, per_unit=per_unit
        )
        self._check()


def degrees_of_freedom(shape: tuple[int, ...] = ()) -> Parameter:
    """The nu of a t distribution with variance one.

    The optimiser works with 1 / nu, which is zero for the normal.
    """
    return Parameter(np.full(shape, 8.0), 2.0, link="reciprocal", search=(1 / 0.49, 1000.0), stride=0.1)


def shares(count: int, moving: bool) -> Parameter:
    """A vector that is not negative and sums to one."""
    link = "softmax" if moving else "shares"
    return Parameter(
        np.full(count, 1 / count), 0.0, link=link, closed=not moving, stride=_LINK_STRIDE if moving else 0.5
    )


def symmetric_interval(end: Any, shape: tuple[int, ...] = ()) -> Parameter:
    """`Interval(0, -end, end)`, in fewer operations if `end` is traced."""
    limit = end * (1 - _MARGIN)
    return Parameter(np.zeros(shape), -end, end, link="tanh", scale=end, search=(-limit, limit))


def around_zero(low: Any, high: Any) -> Parameter:
    """`Interval(0, low, high)`, for ends that may be traced."""
    centre, half = (high + low) / 2, (high - low) / 2
    search = low + _MARGIN * half, high - _MARGIN * half
    return Parameter(0.0, low, high, link="tanh", centre=centre, scale=half, search=search)

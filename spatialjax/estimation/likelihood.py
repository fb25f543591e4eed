"""`Likelihood`: all that the optimiser needs from a family of models, and the `Plan` of its starts."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from spatialjax.core.arrays import AnyArray, Flag, Pytree, Scalar, namespace
from spatialjax.estimation.convergence import Convergence, Derivatives
from spatialjax.estimation.parameters import Parameter
from spatialjax.estimation.space import Mask, Matrix, ParameterSpace, Request, Vector

Series: TypeAlias = Float[AnyArray, " T"]
Points: TypeAlias = Float[AnyArray, "S P"]


class Start(NamedTuple):
    """One start of the optimiser.

    Attributes:
        fallback: A point to back off towards, if the likelihood is not finite at `point`.
        free: The coordinates to optimise.
        stale: The columns of the Hessian that differ too much from those of the start before to be reused.
        commit: Whether the best point after this start becomes the anchor, from which later starts are made.
            The starts up to a commit do not depend on each other, and an accelerator runs them side by side.
    """

    point: Vector
    fallback: Vector
    free: Mask
    stale: Mask
    commit: Flag


class Candidate(NamedTuple):
    """The result of one start.

    Attributes:
        converged: It converged in the parameters that were optimised.
        all_optimised: No free parameter was temporarily fixed.
    """

    point: Vector
    loss: Scalar
    converged: Flag
    all_optimised: Flag
    derivatives: Derivatives
    convergence: Convergence


class Plan(NamedTuple):
    """The starting points of the optimiser.

    Attributes:
        first: The first start, which is also the first anchor.
        start: Gives start k, from k and the anchor.
        count: The number of those starts.
        reserve: From the best result of those, the anchor and `constant`, gives further points and how many
            of them to try.
        probes: Values at which to try the coordinates that the best result leaves switched off.
        hessian: A guess of the first Hessian.
        constant: The log-likelihood without dynamics, if the first start does not find it.
        ceiling: A log-likelihood so high that a run which reaches it has left any maximum behind.
    """

    first: Vector
    start: Callable[[Int[AnyArray, ""], Vector], Start]
    count: Any
    reserve: Callable[[Candidate, Vector, Scalar], tuple[Points, Any]] | None = None
    probes: Points | None = None
    hessian: Matrix | None = None
    constant: Any = -np.inf
    ceiling: Any = np.inf

    @classmethod
    def from_points(cls, points: Points, count: Any, free: Mask, **options: Any) -> "Plan":
        """Optimise all free coordinates from the first `count` of `points`."""
        stale = free & (options.get("hessian") is None)

        def start(k: Array, _: Vector) -> Start:
            point = namespace(points, k).asarray(points)[k]
            return Start(point, point, free, stale, k == count - 1)

        return cls(points[0], start, count, **options)


class Objective(Protocol):
    """A likelihood as a function of a point, and the loop that drives the optimiser."""

    def value_and_gradient(self, point: Vector) -> tuple[Scalar, Vector]:
        """The loss, which is minus the log-likelihood, and its gradient."""

    def logliks(self, points: Points, wanted: Any = True) -> Float[AnyArray, " S"]:
        """The log-likelihood at each point.

        It is minus infinity where that fails, or if it is not `wanted`.
        """

    def derivatives(self, point: Vector, columns: Mask, older: Derivatives, accurate: Flag) -> Derivatives:
        """Recompute the chosen `columns` of `older` at `point`. Unless `accurate`, a few digits will do."""

    def by_platform(
        self, state: Any, in_turn: Callable[[Any], Any], side_by_side: Callable[[Any], Any]
    ) -> Any:
        """Apply `side_by_side` to `state` in compiled code on an accelerator, and otherwise `in_turn`."""

    def loop(self, unfinished: Callable[[Any], Flag], step: Callable[[Any], Any], state: Any) -> Any:
        """Apply `step` to `state` while it is `unfinished`."""


class Likelihood(Pytree):
    """A model bound to data. It holds no labels, so that data of the same shape share compiled code."""

    # The optimiser aims to come within this many standard errors of the maximum.
    precision: ClassVar[float] = 2e-4

    @abc.abstractmethod
    def dates(self) -> int:
        """The number of rows."""

    @abc.abstractmethod
    def declare(self) -> dict[str, Parameter]:
        """The entries of `params`."""

    @abc.abstractmethod
    def log_densities(self, space: ParameterSpace, point: Vector) -> Series:
        """The log density of each date, and zero for a row of padding."""

    @abc.abstractmethod
    def plan(self, space: ParameterSpace, request: Request, objective: Objective) -> Plan:
        """The starts. On concrete data this should compile as little as it can."""

    @abc.abstractmethod
    def padded(self) -> Self:
        """The same likelihood with `padded_length` rows."""

    def space(self, request: Request) -> ParameterSpace:
        return ParameterSpace.of(self.declare(), request, {})

    def tolerance(self) -> float:
        """How close to the maximum a converged estimate is, in standard errors."""
        return 1e-3

    def is_smooth(self) -> bool:
        """False if the likelihood has small jumps, across which gradients cannot be differenced."""
        return True

    def has_quick_hessian(self) -> bool:
        """Whether `second_derivatives` costs much less than a gradient for each parameter."""
        return False

    def has_scalar_loops(self) -> bool:
        """Whether its loops do so little at each date that they should be compiled as one native function."""
        return False

    def expected_evaluations(self) -> float:
        """About how often a process will evaluate it, which decides how much to spend on compiling it."""
        return 5000

    def begin_compiling(self) -> None:
        """Start on the code that a fit needs besides the gradient, while that is being compiled."""

    def stretch(self, space: ParameterSpace, point: Vector) -> Vector:
        """Factors that normalise any coordinates whose length or sign the likelihood ignores."""
        return namespace(point).ones_like(point)

    def gradient(self, space: ParameterSpace, point: Vector) -> tuple[Series, Vector]:
        """The log densities, and the gradient of minus their sum."""
        return _with_gradient(lambda at: self.log_densities(space, at))(point)

    def second_derivatives(self, space: ParameterSpace, point: Vector, columns: Mask) -> Derivatives:
        """Exact derivatives, with the chosen `columns` of the Hessian stored as its rows."""
        return differentiate(lambda at: self.log_densities(space, at), point, columns, self.dates())


def _with_gradient(log_densities: Callable[[Vector], Series]) -> Callable[[Vector], tuple[Series, Vector]]:
    def loss(at: Vector) -> tuple[Scalar, Series]:
        values = log_densities(at)
        return -values.sum(), values

    return lambda at: jax.grad(loss, has_aux=True)(at)[::-1]


def differentiate(
    log_densities: Callable[[Vector], Series], point: Vector, columns: Mask, dates: int, *, once: bool = False
) -> Derivatives:
    """`Likelihood.second_derivatives` by autodiff.

    One column at a time keeps the memory at that of a gradient, whatever the number of parameters. With
    `once`, the columns share one linearisation, which is quicker but cannot pass through a reversed scan.
    """
    order, function = jnp.argsort(~columns), _with_gradient(log_densities)
    shared = jax.linearize(function, point) if once else None

    def fill(k: Array, known: Derivatives) -> Derivatives:
        i = order[k]
        direction = (jnp.arange(point.size) == i).astype(point.dtype)
        (values, gradient), (scores, column) = (
            (shared[0], shared[1](direction)) if shared else jax.jvp(function, (point,), (direction,))
        )
        hessian = known.hessian.at[i].set(column)
        return Derivatives(-values.sum(), gradient, hessian, values, known.scores.at[i].set(scores))

    return lax.fori_loop(0, jnp.maximum(columns.sum(), 1), fill, Derivatives.unknown(point.size, dates))

"""`Method`, the base of all filters: the loop over dates and the form of the result."""

import abc
import functools
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spatialjax.core import stream
from spatialjax.core.arrays import Scalar, as_key, require_float64
from spatialjax.core.compilation import compiled
from spatialjax.core.errors import InputError
from spatialjax.core.filtered import status_of, total
from spatialjax.core.memory import require_memory
from spatialjax.core.status import Code, FilterStatus
from spatialjax.network.filters.observations import State, Values
from spatialjax.network.filters.smoother import smooth_backwards
from spatialjax.network.filters.space import StateSpace

# A gradient stores the intermediate values of every date if they are fewer numbers than this.
_KEPT_FOR_GRADIENT = 7e7


class Row(NamedTuple):
    """One date's inputs, or those of all dates. `seed` feeds a random filter and `offset` a proposal."""

    y: Values
    x: Any
    seed: stream.Seed | None = None
    offset: State | None = None


class Keep(NamedTuple):
    """What to compute beside the filtered means and standard deviations."""

    smoothed: bool = False
    covariances: bool = False
    carried: bool = False


class Estimates(eqx.Module):
    """The result of a filter's `run`, for T dates and n states. What a filter does not give is None.

    Attributes:
        mean: The state's mean given the data up to and including each date, (T, n).
        sd: Its standard deviations, (T, n).
        contributions: The log density of each date given the earlier ones, (T,).
        covariance: The state's covariance matrices, (T, n, n), with `covariances=True`.
        smoothed_mean: The state's mean given all dates, (T, n), with `smooth=True`.
        smoothed_sd: Its standard deviations, (T, n).
        smoothed_covariance: Its covariance matrices, (T, n, n), with both options.
        ess: The effective number of particles at each date, before resampling, (T,).
        collapsed: Whether that number is below five for each island, or below 1% of the particles, (T,).
        elbo: For VSMC, the surrogate evidence lower bound at each step of training, (steps,).

    Examples:
        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> space = sj.StateSpace([0.0], 1.0, 1.0, observation=lambda state, x: state, noise_variance=1.0)
        >>> estimates = sj.Kalman().run(space, [3.0, 3.6])
        >>> estimates.mean.shape, round(float(estimates.loglik), 2)
        ((2, 1), -4.86)
    """

    mean: Float[Array, "T n"]
    sd: Float[Array, "T n"]
    contributions: Float[Array, " T"]
    covariance: Float[Array, "T n n"] | None = None
    smoothed_mean: Float[Array, "T n"] | None = None
    smoothed_sd: Float[Array, "T n"] | None = None
    smoothed_covariance: Float[Array, "T n n"] | None = None
    ess: Float[Array, " T"] | None = None
    collapsed: Bool[Array, " T"] | None = None
    elbo: Float[Array, " steps"] | None = None
    carried: dict[str, Array] | None = None

    @property
    def loglik(self) -> Scalar:
        """The sum of the contributions, or minus infinity if the filter failed."""
        return total(self.contributions)

    @property
    def status(self) -> FilterStatus:
        """Whether, why and where the filter failed."""
        bad = ~jnp.isfinite(self.contributions + self.mean.sum(axis=-1) + self.sd.sum(axis=-1))
        if self.smoothed_sd is not None and self.smoothed_mean is not None:
            later = ~jnp.isfinite(self.smoothed_mean.sum(axis=-1) + self.smoothed_sd.sum(axis=-1))
            bad = jnp.where(bad.any(axis=-1, keepdims=True), bad, later)
        if self.collapsed is None:
            return status_of(bad)
        cause = jnp.where(bad.any(axis=-1), int(Code.NOT_FINITE), int(Code.COLLAPSED))
        return status_of(jnp.where(bad.any(axis=-1, keepdims=True), bad, self.collapsed), cause=cause)


class Method(eqx.Module):
    """A filter. A subclass says what it carries from one date to the next, and how."""

    random: ClassVar[bool] = False
    smooths: ClassVar[bool] = True

    @abc.abstractmethod
    def start(self, space: StateSpace, seed: stream.Seed | None) -> Any:
        """What is carried into the first date."""

    @abc.abstractmethod
    def step(self, space: StateSpace, carried: Any, row: Row) -> tuple[Any, Scalar]:
        """Predict and update. Also gives the date's log density."""

    @abc.abstractmethod
    def moments(self, carried: Any) -> dict[str, Array]:
        """`mean`, `sd` and any other field of `Estimates` with a row for each date."""

    @abc.abstractmethod
    def covariance(self, carried: Any) -> Float[Array, "n n"]: ...

    @abc.abstractmethod
    def carried_shapes(self, states: int) -> dict[str, tuple[int, ...]]:
        """A name and a shape for each array that is carried, in their order."""

    @abc.abstractmethod
    def work_space(self, states: int, series: int) -> float:
        """About how many numbers one date's step holds at once."""

    def describe(self) -> str:
        """The filter, as a summary names it."""
        return repr(self)

    def check_size(self, series: int) -> None:
        """Refuse a filter that is too small for this many observed series."""

    def check(self, space: StateSpace, row: Row) -> None:
        """Refuse a user's model that this filter cannot take."""

    def key_for(self, key: Any) -> PRNGKeyArray | None:
        """The user's key if the filter is random, and otherwise None."""
        if self.random and key is None:
            raise InputError(
                f"{type(self).__name__} is random: pass key=jax.random.key(0), or any other seed."
            )
        return as_key(key) if self.random else None

    def rows(self, space: StateSpace, y: Any, x: Any, key: PRNGKeyArray | None) -> tuple[Any, Row]:
        """The first carry and every date's inputs. The seeds of early dates do not depend on later ones."""
        if key is None:
            return self.start(space, None), Row(y, x)
        seeds = stream.seeds(key, len(y) + 1)
        return self.start(space, seeds[0]), Row(y, x, seeds[1:])

    def contributions(
        self, space: StateSpace, y: Any, x: Any, key: PRNGKeyArray | None
    ) -> Float[Array, " T"]:
        """Each date's log density. For a large filter, the gradient stores only about 2 sqrt(T) states."""
        first, rows = self.rows(space, y, x, key)
        step, dates = functools.partial(self.step, space), len(y)
        if dates * self.work_space(space.size, y.shape[1]) < _KEPT_FOR_GRADIENT:
            return lax.scan(step, first, rows)[1]
        length = math.isqrt(dates - 1) + 1
        index = np.arange(-(-dates // length) * length).reshape(-1, length)
        blocks = jax.tree.map(lambda part: part[np.minimum(index, dates - 1)], rows)
        # The dates that fill the last block are missing, so they cannot make the filter fail.
        blocks = blocks._replace(y=jnp.where((index < dates)[..., None], blocks.y, jnp.nan))
        block = jax.checkpoint(functools.partial(lax.scan, step), prevent_cse=False)
        return lax.scan(block, first, blocks)[1].reshape(-1)[:dates]

    def scan(
        self, space: StateSpace, y: Any, x: Any, key: PRNGKeyArray | None, keep: Keep, earlier: Any = None
    ) -> Estimates:
        """`run` without its checks. With `earlier`, it continues from the state of an earlier run."""
        (first, rows), names = self.rows(space, y, x, key), self.carried_shapes(space.size)
        if earlier is not None:
            first = jax.tree.unflatten(jax.tree.structure(first), [earlier[name] for name in names])

        def advance(carried: Any, row: Row) -> tuple[Any, Any]:
            carried, contribution = self.step(space, carried, row)
            found = self.moments(carried) | {"contributions": contribution}
            return carried, (found, self.covariance(carried) if keep.smoothed or keep.covariances else None)

        last, (found, covariances) = lax.scan(advance, first, rows)
        if keep.carried:
            found["carried"] = dict(zip(names, jax.tree.leaves(last), strict=True))
        if keep.smoothed:
            found |= smooth_backwards(space, found["mean"], covariances, x, keep.covariances)
        return Estimates(**found, covariance=covariances if keep.covariances else None)

    def trained(self, space: StateSpace, y: Any, x: Any, key: PRNGKeyArray | None) -> "Method":
        """The filter after any training on these data."""
        return self

    def _ready(self, space: Any, y: Any, x: Any, key: Any, keep: Keep) -> tuple["Method", tuple[Any, ...]]:
        require_float64()
        if not isinstance(space, StateSpace):
            raise InputError(f"Expected a StateSpace, not {type(space).__name__}.")
        if keep.smoothed and not self.smooths:
            raise InputError(f"{type(self).__name__} has no smoother. Use Laplace, or a Kalman filter.")
        space, y, x = space.bound(y, x)
        key, (dates, series), size = self.key_for(key), y.shape, space.size
        self.check_size(series)
        self.check(space, Row(y[0], jax.tree.map(lambda part: part[0], x)))
        floats = self.work_space(size, series) + dates * size * (4 + sum(keep) * size)
        require_memory(
            floats, f"{self!r} for {size:,} states", "Use fewer states or members, or no smoothing."
        )
        return self.trained(space, y, x, key), (space, y, x, key)

    def run(
        self,
        space: StateSpace,
        y: Any,
        x: Any = None,
        *,
        key: Any = None,
        smooth: bool = False,
        covariances: bool = False,
    ) -> Estimates:
        """Filter the data through a state-space model, and smooth on request.

        It needs float64, and works under `jit`, `grad` and `vmap`. A numerical failure therefore shows in the
        result's `status`, and raises no error.

        Args:
            space: The model, as a `StateSpace`.
            y: The observations, (T, p), or (T,) for one series. NaN marks a missing value.
            x: Inputs of the model's functions: an array, or a dict or tuple of arrays, with a row for each
                date.
            key: A JAX key, which the ensemble and particle filters need.
            smooth: Whether to run the smoother too, which stores a covariance matrix for each date. The
                particle filters have none.
            covariances: Whether to return whole covariance matrices besides the standard deviations.

        Returns:
            An `Estimates`, whose `mean` and `sd` are (T, n) for n states.

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> space = sj.StateSpace([0.0], 1.0, 1.0, observation=lambda state, x: state, noise_variance=1.0)
            >>> np.round(np.ravel(sj.Kalman().run(space, [3.0, 3.6], smooth=True).smoothed_mean), 2).tolist()
            [2.4, 3.0]
        """
        method, arguments = self._ready(space, y, x, key, keep := Keep(bool(smooth), bool(covariances)))
        return _scan(keep, method, *arguments)

    def loglik(self, space: StateSpace, y: Any, x: Any = None, *, key: Any = None) -> Scalar:
        """Compute only the log-likelihood, whose gradient needs less memory than that of `run`.

        Args:
            space: The model, as a `StateSpace`.
            y: The observations, (T, p), or (T,) for one series. NaN marks a missing value.
            x: Inputs of the model's functions, as for `run`.
            key: A JAX key, which the ensemble and particle filters need.

        Returns:
            A scalar, which is minus infinity if the filter fails.

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> space = sj.StateSpace([0.0], 1.0, 1.0, observation=lambda state, x: state, noise_variance=1.0)
            >>> round(float(sj.Kalman().loglik(space, [3.0, 3.6])), 2)
            -4.86
        """
        method, arguments = self._ready(space, y, x, key, Keep())
        return _loglik(method, *arguments)


@compiled(static=1, calls=100)
def _scan(keep: Keep, method: Method, space: StateSpace, y: Any, x: Any, key: Any) -> Estimates:
    return method.scan(space, y, x, key, keep)


@compiled(calls=1000)
def _loglik(method: Method, space: StateSpace, y: Any, x: Any, key: Any) -> Scalar:
    return total(method.contributions(space, y, x, key))

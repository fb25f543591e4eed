"""`StateSpace`: a model as the filters take it."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spatialjax.core.arrays import AnyArray, Scalar, as_float, call_traced, is_traced
from spatialjax.core.errors import InputError
from spatialjax.network.filters import variances
from spatialjax.network.filters.observations import (
    Additive,
    GivenDensity,
    GivenMean,
    Observation,
    State,
    States,
)
from spatialjax.network.filters.variances import Variance


class Reversion(eqx.Module):
    """A mean-reverting transition with the persistence `kept`."""

    kept: Scalar
    mean: State

    def __call__(self, state: State, x: Any) -> State:
        return self.mean + self.kept * (state - self.mean)


class StateSpace(eqx.Module):
    """A state-space model with normal state noise, to pass to a filter's `run`.

    The model is:

        state[t] = transition(state[t-1], x[t]) + N(0, state_variance)
        y[t] = observation(state[t], x[t]) + N(0, noise_variance),  or any log_density(state[t], y[t], x[t])

    The state before the first date is N(initial_mean, initial_variance), so every date first predicts and
    then updates. `x[t]` is the date's row of the inputs, or None. Write the functions with `jax.numpy`. They
    may close over traced parameters. Each variance is a number, a vector for a diagonal matrix, or a matrix.

    Args:
        initial_mean: The mean of the state before the first date, (n,).
        initial_variance: Its variance.
        state_variance: The variance of the state's noise.
        transition: `transition(state, x)` gives the mean of the next state, (n,). The default is a random
            walk.
        observation: `observation(state, x)` gives the mean of y, (p,). It needs `noise_variance`.
        noise_variance: The variance of the normal noise in y.
        log_density: `log_density(state, y, x)` gives a scalar, for any other distribution of y. It replaces
            the last two arguments, and needs `Laplace`, `ParticleFilter` or `VSMC`.
        information: `information(state, x)` gives the Fisher information of `log_density`, (n, n), for
            `Laplace`. The default is minus the Hessian.

    Examples:
        A random walk is observed with noise. At a missing date, the filter only predicts.

        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> space = sj.StateSpace([0.0], 1.0, 1.0, observation=lambda state, x: state, noise_variance=1.0)
        >>> np.round(np.ravel(sj.Kalman().run(space, [3.0, np.nan]).mean), 2).tolist()
        [2.0, 2.0]
    """

    initial_mean: State
    initial_variance: Variance
    state_variance: Variance
    transition: Callable[..., Any] | None
    observation: Observation

    def __init__(
        self,
        initial_mean: Any,
        initial_variance: Any,
        state_variance: Any,
        *,
        transition: Callable[..., Any] | None = None,
        observation: Callable[..., Any] | Observation | None = None,
        noise_variance: Any = None,
        log_density: Callable[..., Any] | None = None,
        information: Callable[..., Any] | None = None,
    ) -> None:
        mean = as_float(initial_mean, "initial_mean")
        if mean.ndim != 1 or not mean.size or not (is_traced(mean) or np.isfinite(mean).all()):
            raise InputError(
                f"initial_mean must be a finite vector with an entry for each state, not {mean!r}."
            )
        self.initial_mean = mean
        self.initial_variance = variances.checked(initial_variance, len(mean), "initial_variance")
        self.state_variance = variances.checked(state_variance, len(mean), "state_variance")
        self.transition = _function(transition, "transition")
        if isinstance(observation, Observation):
            self.observation = observation
        elif log_density is not None and observation is None and noise_variance is None:
            self.observation = GivenDensity(
                _function(log_density, "log_density"), _function(information, "information")
            )
        elif observation is not None and noise_variance is not None and log_density is information is None:
            noise = as_float(noise_variance, "noise_variance")
            self.observation = GivenMean(noise, _function(observation, "observation"))
        else:
            raise InputError(
                "Give `observation` with `noise_variance`, or `log_density` with optional `information`."
            )

    @property
    def size(self) -> int:
        return self.initial_mean.shape[-1]

    def advance(self, states: States, x: Any) -> States:
        """The transition of many states, without noise."""
        return states if self.transition is None else jax.vmap(self.transition, (1, None), 1)(states, x)

    def predict(
        self, mean: State, covariance: Float[Array, "n n"], x: Any
    ) -> tuple[State, Float[Array, "n n"]]:
        """The next state's mean and covariance, with the transition linearised at `mean`."""
        if isinstance(self.transition, Reversion):
            mean, covariance = self.transition(mean, x), self.transition.kept**2 * covariance
        elif self.transition is not None:
            slope = jax.jacfwd(self.transition)(mean, x)
            mean, covariance = self.transition(mean, x), slope @ covariance @ slope.T
            covariance = (covariance + covariance.T) / 2
        return mean, covariance + variances.dense(self.state_variance)

    def bound(self, y: Any, x: Any) -> tuple["StateSpace", Float[AnyArray, "T p"], Any]:
        """Check the data against the functions, and return all three as the filters take them."""
        y = as_float(y, "y")
        y = y[:, None] if y.ndim == 1 else y
        if y.ndim != 2 or not y.size or not (is_traced(y) or not np.isinf(y).any()):
            raise InputError(
                f"y must have a row for each date and no infinite value. Its shape is {y.shape}."
            )
        x = jax.tree.map(jnp.asarray, x, is_leaf=lambda part: isinstance(part, list))
        if any(part.shape[:1] != y.shape[:1] for part in jax.tree.leaves(x)):
            raise InputError(f"Each array in x needs a row for each of the {len(y)} dates.")
        space, distribution, row = self, self.observation, jax.tree.map(lambda part: part[0], x)
        expected: list[tuple[str, Any, tuple[Any, ...], tuple[int, ...]]] = []
        expected.append(("transition", self.transition, (row,), (self.size,)))
        if isinstance(distribution, GivenMean):
            noise = variances.checked(distribution.noise, y.shape[1], "noise_variance", singular=False)
            space = eqx.tree_at(lambda one: one.observation.noise, self, noise)
            expected.append(("observation", distribution.function, (row,), y.shape[1:]))
        elif isinstance(distribution, GivenDensity):
            expected.append(("log_density", distribution.function, (y[0], row), ()))
            expected.append(("information", distribution.fisher, (row,), (self.size, self.size)))
        for name, function, arguments, shape in expected:
            _require_arity(name, function, 1 + len(arguments))
            found = shape if function is None else _shape(function, self.initial_mean, *arguments)
            if found != shape and (name, found, shape) != ("observation", (), (1,)):
                raise InputError(f"`{name}` must return shape {shape}, but returns {found}.")
        return space, y, x

    def additive(self, method: str) -> Additive:
        """The observation, for a filter that needs a mean and normal noise."""
        if not isinstance(self.observation, Additive):
            raise InputError(
                f"{method} needs `observation` and `noise_variance`. For a `log_density`, use Laplace, "
                "ParticleFilter or VSMC."
            )
        return self.observation


def _function(function: Any, what: str) -> Any:
    """A callable as a pytree, so that a model can be an argument of compiled code."""
    if function is not None and not callable(function):
        raise InputError(f"`{what}` must be a function of the state, not {type(function).__name__}.")
    return (
        function if function is None or isinstance(function, eqx.Module) else jax.tree_util.Partial(function)
    )


def _require_arity(name: str, function: Any, count: int) -> None:
    try:
        # A built-in function may have no signature to check.
        with contextlib.suppress(ValueError):
            if function is not None:
                inspect.signature(function).bind(*range(count))
    except TypeError:
        raise InputError(
            f"`{name}` must take (state, {'y, ' * (count == 3)}x), even if it ignores x."
        ) from None


def _shape(function: Callable[..., Any], *arguments: Any) -> tuple[int, ...]:
    return jax.eval_shape(lambda *values: jnp.asarray(call_traced(function, *values)), *arguments).shape

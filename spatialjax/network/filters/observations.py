"""The distribution of one date's y given the state. NaN in y marks a missing entry.

Many states at once are columns, so that each arithmetic operation runs along contiguous memory.
"""

import abc
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from spatialjax.core.arrays import Scalar, call_traced
from spatialjax.core.xla import by_platform
from spatialjax.network.filters import variances
from spatialjax.network.filters.variances import Variance

_BATCH = 512

State: TypeAlias = Float[Array, " n"]
States: TypeAlias = Float[Array, "n M"]
Values: TypeAlias = Float[Array, " p"]
# Multiplication from the left by a matrix H, where H'H is the Fisher information.
Root: TypeAlias = Callable[[Float[Array, "n k"]], Float[Array, "m k"]]


class Observation(eqx.Module):
    """The density of y and its Fisher information, which `Laplace` and the particle filters need."""

    @abc.abstractmethod
    def log_density(self, state: State, y: Values, x: Any) -> Scalar: ...

    @abc.abstractmethod
    def information(self, state: State, y: Values, x: Any) -> Root | Float[Array, "n n"]: ...

    def log_densities(self, states: States, y: Values, x: Any) -> Float[Array, " M"]:
        return jax.vmap(self.log_density, (1, None, None))(states, y, x)


class Additive(Observation):
    """A mean that depends on the state, plus normal noise. Every filter can use it."""

    noise: Variance

    @abc.abstractmethod
    def means(self, states: States, x: Any) -> Float[Array, "p M"]: ...

    def whitened(self, means: Float[Array, "p M"], y: Values) -> tuple[Float[Array, "p M"], Scalar]:
        """`mean - y` in units of the noise and zero where y is missing, and the log density's constant."""
        observed = ~jnp.isnan(y)
        factor, constant = variances.whitening(self.noise, observed)
        return variances.times(factor, means - jnp.where(observed, y, 0.0)[:, None]), constant

    def linearised(self, state: State, y: Values, x: Any) -> tuple[Float[Array, "p n"], Values, Scalar]:
        """The Jacobian of the whitened errors at one state, those errors, and the log density's constant."""

        def miss(at: State) -> tuple[Values, tuple[Values, Scalar]]:
            errors, constant = self.whitened(self.means(at[:, None], x), y)
            return errors[:, 0], (errors[:, 0], constant)

        differentiate = jax.jacrev if len(y) < len(state) else jax.jacfwd
        jacobian, (errors, constant) = differentiate(miss, has_aux=True)(state)
        return jacobian, errors, constant

    def log_densities(self, states: States, y: Values, x: Any) -> Float[Array, " M"]:
        errors, constant = self.whitened(self.means(states, x), y)
        return constant - jnp.sum(errors**2, axis=0) / 2

    def log_density(self, state: State, y: Values, x: Any) -> Scalar:
        return self.log_densities(state[:, None], y, x)[0]

    def information(self, state: State, y: Values, x: Any) -> Root:
        return self.linearised(state, y, x)[0].__matmul__


class GivenMean(Additive):
    """A user's `mean(state, x)`."""

    function: Callable[..., Any]

    def means(self, states: States, x: Any) -> Float[Array, "p M"]:
        return jax.vmap(lambda state: jnp.atleast_1d(call_traced(self.function, state, x)), 1, 1)(states)


class GivenDensity(Observation):
    """A user's `log_density(state, y, x)`. Without `fisher(state, x)`, the information is the observed one.

    A date with no entry of y observed is skipped. The user's functions see zeros for it.
    """

    function: Callable[..., Any]
    fisher: Callable[..., Any] | None

    def log_density(self, state: State, y: Values, x: Any) -> Scalar:
        empty = jnp.isnan(y).all()
        # Stopping the state here keeps a density that is undefined at zero out of the derivatives.
        state = jnp.where(empty, jax.lax.stop_gradient(state), state)
        return jnp.where(empty, 0.0, call_traced(self.function, state, jnp.where(empty, 0.0, y), x))

    def information(self, state: State, y: Values, x: Any) -> Float[Array, "n n"]:
        if self.fisher is None:
            matrix = -jax.hessian(self.log_density)(state, y, x)
        else:
            matrix = call_traced(self.fisher, state, x)
        return jnp.where(jnp.isnan(y).all(), 0.0, matrix)


def in_batches(function: Callable[[States], Float[Array, "... M"]], states: States) -> Float[Array, "... M"]:
    """Apply a function of many states to batches that stay in a CPU's cache."""
    size, count = states.shape
    batches = -(-count // _BATCH)
    if batches == 1 or size < 20:
        return function(states)
    width = -(-count // batches)

    def looped(states: States) -> Array:
        padded = jnp.concatenate([states, states[:, : batches * width - count]], axis=1)
        found = jax.lax.map(function, padded.reshape(size, batches, width).swapaxes(0, 1))
        return jnp.moveaxis(found, 0, -2).reshape(*found.shape[1:-1], -1)[..., :count]

    return by_platform(states, cpu=looped, default=function)

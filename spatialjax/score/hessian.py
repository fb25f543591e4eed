"""The exact Hessian of a filter with several states, without differentiating the recursion twice.

Treat the states as unknowns, and the recursion as constraints on them with multipliers. The Lagrangian is
stationary in the states, so its Hessian along their first-order change is that of the log-likelihood. It is a
sum over dates with no recursion in it.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core.arrays import Params
from spatialjax.core.recursion import chained, iterate
from spatialjax.estimation.likelihood import Series
from spatialjax.estimation.space import Vector
from spatialjax.score.filtering import begin, step
from spatialjax.score.system import System

# The method stores the derivative of every state in every parameter. That pays off only up to this many
# parameters.
_MOST_PARAMETERS = 100


def suits(system: System) -> bool:
    return (
        system.state_layout().size > 1
        and not system.is_sequential()
        and system.layout().size <= _MOST_PARAMETERS
    )


def lagrangian(
    system: System, to_params: Callable[[Vector], Params], point: Vector
) -> Callable[[Vector], Series]:
    """A function with one term per date, for computing derivatives at `point`.

    There, each term has the value and the gradient of the date's log density, and their sum has the Hessian
    of the log-likelihood.
    """

    def advance(
        at: Vector, states: Float[Array, "T+1 D"]
    ) -> tuple[Float[Array, "T+1 D"], Float[Array, " T"]]:
        """What each state should be given the one before, and the log densities."""
        context, dated = begin(system, to_params(at))
        following, values = jax.vmap(context.advance)(states[:-1], dated)
        return jnp.concatenate([context.level[None], following]), values

    context, dated = begin(system, to_params(point))
    states = iterate(step, context.level, context, dated)
    jacobians, scores = jax.vmap(jax.jacfwd(context.advance))(states[:-1], dated)
    impulse, chain = jax.linearize(lambda at: advance(at, states)[0], point)[1], partial(chained, jacobians)
    slopes = lax.map(lambda direction: chain(impulse(direction)).ravel(), jnp.eye(len(point)))
    multipliers = jax.vjp(chain, states)[1](jnp.pad(scores, ((0, 1), (0, 0))))[0][:-1]

    def terms(at: Vector) -> Float[Array, " T"]:
        near = states + ((at - point) @ slopes).reshape(states.shape)
        implied, values = advance(at, near)
        gaps = (implied - near)[:-1]
        return values + jnp.sum(multipliers * (gaps - lax.stop_gradient(gaps)), axis=1)

    return terms

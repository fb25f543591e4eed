"""The Fisher information estimated from a sampler, for distributions that have no formula for it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core.arrays import Params, Scalar

# The squared score and minus the second derivative should have the same mean. We stop relying on that if they
# differ by this many standard errors.
_MOST_GAP = 6.0


def has_jumps(sample: Callable[[Params], Array], p: Params) -> bool:
    """Whether a draw depends on the parameters through a comparison, a count or a rounding."""
    jaxpr = jax.make_jaxpr(sample)(p).jaxpr
    moving, jumping = set(map(id, jaxpr.invars)), set[int]()
    for equation in jaxpr.eqns:
        inputs = set(map(id, equation.invars))
        rounds = equation.params.get("name", equation.primitive.name) in (
            "floor",
            "ceil",
            "round",
            "rint",
            "sign",
        )
        for out in equation.outvars if inputs & moving else ():
            moving.add(id(out))
            if rounds or inputs & jumping or not jax.dtypes.issubdtype(out.aval.dtype, jnp.inexact):
                jumping.add(id(out))
    return id(jaxpr.outvars[0]) in jumping


def _controlled_mean(values: Array, controls: list[Array], weights: Float[Array, " draws"]) -> Array:
    """The mean over draws, less the part that its regression on controls of mean zero explains."""

    def mean(terms: Array) -> Array:
        return jnp.tensordot(weights, terms, 1)[None]

    controls = [jnp.broadcast_to(control, values.shape) for control in controls]
    while controls:
        control, *controls = controls
        centred = control - mean(control)
        variance = mean(centred**2)
        usable = variance > 1e-18 * mean(control**2) + 1e-200
        slopes = [
            jnp.where(usable, mean(one * centred) / jnp.where(usable, variance, 1.0), 0.0)
            for one in (values, *controls)
        ]
        values, *controls = (
            one - slope * control for one, slope in zip((values, *controls), slopes, strict=True)
        )
    return mean(values)[0]


def sampled_information(
    log_density: Callable[[Float[Array, " D"], Array], Scalar],
    samples: Float[Array, "draws N"],
    state: Float[Array, " D"],
    discrete: bool,
    full: bool,
) -> Array:
    """The information of a `state` on the link scale from `samples` of y: a matrix, or its diagonal.

    It is the mean squared score, with two control variates: the score, and the squared score plus the second
    derivative. Both have mean zero. That leaves no error where the second derivative is linear in the score,
    as in an exponential family, and far less than the plain mean elsewhere.

    Every date and every call uses the same keys, so the likelihood is a deterministic function. Discrete
    draws, and those of a mixture, jump as the parameters move, and likelihood ratios carry their derivative.
    """
    weights = jnp.full(len(samples), 1 / len(samples))
    if discrete:
        values = jax.vmap(log_density, (None, 0))(state, samples)
        weights = jax.nn.softmax(values - lax.stop_gradient(values))

    def derivatives(y: Array) -> tuple[Array, Array]:
        hessian, score = jax.jacfwd(lambda at: (jax.grad(log_density)(at, y),) * 2, has_aux=True)(state)
        return score, hessian if full else jnp.diag(hessian)

    scores, hessians = jax.vmap(derivatives)(samples)
    sides = [scores[:, :, None], scores[:, None, :]] if full else [scores]
    squares = sides[0] * sides[-1]
    # At a kink, as of a Laplace density, the second derivative misses a part of the information.
    gaps = lax.stop_gradient(squares + hessians)
    # A few draws can hide how much a squared score varies, which for a normal one is twice its squared mean.
    spread = jnp.sqrt(
        jnp.maximum(gaps.var(axis=0), 2 * lax.stop_gradient(hessians).mean(axis=0) ** 2) / len(gaps)
    )
    holds = (jnp.abs(gaps.mean(axis=0)) <= _MOST_GAP * spread) & hessians.any(axis=0)
    plain, controlled = (
        _controlled_mean(squares, sides, weights),
        _controlled_mean(-hessians, [*sides, squares + hessians], weights),
    )
    sound = holds & (jnp.eye(len(state)) * controlled >= 0 if full else controlled > 0)
    result = jnp.where(sound, controlled, plain)
    return (result + result.T) / 2 if full else result

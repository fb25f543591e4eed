"""Fisher information from a sampler, for laws that have no formula for it."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from spatialjax.core.arrays import Params, Scalar
from spatialjax.estimation.parameters import Parameter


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


def sampled_information(
    log_density: Callable[[Params, Array], Scalar],
    sample: Callable[[Params, PRNGKeyArray], Array],
    p: Params,
    dynamic: Mapping[str, Parameter],
    draws: int,
    discrete: bool,
) -> Params:
    """The information of each entry of the `dynamic` parameters, averaged over `draws` samples.

    Every date and every call uses the same keys, so the likelihood is a deterministic function. For a
    continuous law the result is the mean squared score, and it is smooth because the draws are.

    Discrete draws, and those of a mixture, jump as the parameters move. For them the result is the mean of
    minus the second derivative on the link scale. Under a canonical link it does not depend on the draw at
    all, and otherwise it varies far less than the squared score. Likelihood ratios carry its derivative.
    """
    keys = jax.random.split(jax.random.key(0), draws)
    source = lax.stop_gradient(p) if discrete else p
    samples = jax.vmap(lambda key: sample(source, key))(keys).astype(float)
    if discrete:
        values = jax.vmap(lambda y: log_density(p, y))(samples)
        weights = jax.nn.softmax(values - lax.stop_gradient(values))
    else:
        weights = jnp.full(draws, 1 / draws)

    def of(name: str) -> Array:
        link, shape = dynamic[name], p[name].shape

        def density(free: Array, y: Array) -> Scalar:
            return log_density(p | {name: link.constrain(free.reshape(shape))}, y)

        free = link.unconstrain(p[name]).reshape(-1)
        information = weights @ jax.vmap(jax.grad(density), (None, 0))(free, samples) ** 2
        if discrete:
            curvature = -weights @ jax.vmap(lambda y: jnp.diag(jax.hessian(density)(free, y)))(samples)
            information = jnp.where(curvature > 0, curvature, information)
        _, slopes = jax.jvp(link.constrain, (free,), (jnp.ones_like(free),))
        return (information / slopes**2).reshape(shape)

    return {name: of(name) for name in dynamic}

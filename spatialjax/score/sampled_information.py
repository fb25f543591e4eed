"""Fisher information from a sampler, for laws that have no formula for it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from spatialjax.core.arrays import Params, Scalar


def sampled_information(
    log_density: Callable[[Params, Array], Scalar],
    sample: Callable[[Params, PRNGKeyArray], Array],
    p: Params,
    names: tuple[str, ...],
    draws: int,
    discrete: bool,
) -> Params:
    """The information of each entry of the parameters `names`, averaged over `draws` samples.

    Every date and every call uses the same keys, so the likelihood is a deterministic function. For a
    continuous law the result is the mean squared score, and it is smooth because the draws are.

    Discrete draws jump as the parameters move. For them the result is the mean of minus the second
    derivative, which does not depend on the draw at all under a canonical link, and otherwise varies far
    less than the squared score. Likelihood ratios carry its derivative.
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
        def density(value: Array, y: Array) -> Scalar:
            return log_density(p | {name: value.reshape(p[name].shape)}, y)

        value = p[name].reshape(-1)
        squares = weights @ jax.vmap(jax.grad(density), (None, 0))(value, samples) ** 2
        if not discrete:
            return squares.reshape(p[name].shape)
        curvature = -weights @ jax.vmap(lambda y: jnp.diag(jax.hessian(density)(value, y)))(samples)
        return jnp.where(curvature > 0, curvature, squares).reshape(p[name].shape)

    return {name: of(name) for name in names}

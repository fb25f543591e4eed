"""A prior on links as a numpyro distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool
from numpyro.distributions import Distribution, constraints

from spatialjax.bayes.links.prior_draws import draw
from spatialjax.bayes.links.space import Space
from spatialjax.core import stream
from spatialjax.core.arrays import as_key
from spatialjax.core.xla import looped

_PASSES = 200


@jax.jit
@looped
def _draw(space: Space, key: Array) -> Array:
    return draw(space, stream.seeds(key), _PASSES) > 0


class Links(Distribution):
    """The prior on a graph. Its log density omits the constant, and draws come from a short Gibbs run."""

    support = constraints.independent(constraints.boolean, 2)
    pytree_data_fields = ("space",)

    def __init__(self, space: Space) -> None:
        self.space = space
        super().__init__(event_shape=space.free.shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Bool[Array, "... N N"]:
        keys = jax.random.split(as_key(key), math.prod(sample_shape))
        return jax.lax.map(lambda one: _draw(self.space, one), keys).reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Any) -> Array:
        return jnp.vectorize(self.space.log_prior, signature="(n,n)->()")(jnp.asarray(value) > 0)

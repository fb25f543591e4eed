"""Random numbers for the inner loops, where JAX's generator would cost as much as all other work.

A stream is a 64-bit seed drawn from a JAX key, and serves one sweep or date. Its numbers are those of
SplitMix64 (Steele, Lea and Flood, 2014), which can be read at any position.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt64

Seed = UInt64[Array, ""]


def seeds(key: PRNGKeyArray, *shape: int) -> UInt64[Array, "..."]:
    return jax.random.bits(key, shape, jnp.uint64)


def bits(seed: Seed, position: Any) -> UInt64[Array, "..."]:
    """The stream's 64 bits at `position`, which may also seed a stream of their own."""
    word = seed + (jnp.asarray(position).astype(jnp.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> 31)


def to_uniform(word: UInt64[Array, "..."]) -> Float[Array, "..."]:
    """A number strictly between 0 and 1."""
    return ((word >> 12).astype(jnp.int64) + 0.5) * 2.0**-52


def uniform(seed: Seed, position: Any) -> Float[Array, "..."]:
    return to_uniform(bits(seed, position))


def log_floor(word: UInt64[Array, "..."]) -> Float[Array, "..."]:
    """A lower bound on the logarithm of `to_uniform(word)`, from its leading zeros."""
    return -np.log(2) * (lax.clz(word).astype(jnp.int32) + 1.0)


@functools.cache
def _normal_quantiles() -> Float[np.ndarray, " 65536"]:
    from scipy.special import ndtri

    values = ndtri((np.arange(2**16) + 0.5) / 2**16)
    return (values / values.std()).astype(np.float32)


def normal(seed: Seed, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Draws from 65,536 evenly spaced quantiles of the normal distribution, scaled to variance one.

    The table is quicker than inverting the distribution function. Its ends are at 4.3.
    """
    index = bits(seed, jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape)) >> 48
    chosen = jnp.asarray(_normal_quantiles()).at[index.astype(jnp.int32)]
    return chosen.get(mode="promise_in_bounds", wrap_negative_indices=False).astype(float)

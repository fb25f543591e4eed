"""Normal and t laws for `ScoreModel`, which bring their own sampler and exact information."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core import densities, linalg
from spatialjax.core.arrays import Params, Scalar
from spatialjax.core.errors import InputError

Moments = Callable[[Params, Array], tuple[Any, Any]]


@dataclass(frozen=True)
class LocationScale:
    """A log density given by `moments(p, x) = (location, scale)`. Use `Normal` or `StudentT`."""

    moments: Moments

    def degrees(self, p: Params) -> Scalar | None:
        """The degrees of freedom, or None for the normal law."""
        return None

    def checked_moments(self, p: Params, x: Float[Array, "N K"]) -> tuple[Array, Array]:
        """The location (N,), and the scale (N,) or (N, N)."""
        n, pair = len(x), self.moments(p, x)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError("moments(p, x) must return the pair (location, scale).")
        location, scale = (jnp.asarray(part, dtype=float) for part in pair)
        if location.shape not in ((), (n,)) or scale.shape not in ((), (n,), (n, n)):
            raise InputError(
                f"moments(p, x) returned shapes {location.shape} and {scale.shape}. The location must be a "
                f"scalar or ({n},), and the scale a scalar, ({n},) or ({n}, {n})."
            )
        return jnp.broadcast_to(location, (n,)), scale if scale.ndim else jnp.broadcast_to(scale, (n,))

    def __call__(self, p: Params, y: Float[Array, " N"], x: Float[Array, "N K"]) -> Scalar:
        (location, scale), n, nu = self.checked_moments(p, x), len(y), self.degrees(p)
        if scale.ndim == 2:
            return densities.dense_log_density(y - location, scale, n, nu)
        kernel = densities.log_kernel(jnp.sum((y - location) ** 2 / scale), n, nu)
        return densities.log_constant(n, nu) + kernel - jnp.log(scale).sum() / 2

    def sample(self, p: Params, key: PRNGKeyArray, x: Float[Array, "N K"]) -> Float[Array, " N"]:
        """One date's draw."""
        (location, scale), draw = (
            self.checked_moments(p, x),
            densities.standard_draw(key, len(x), self.degrees(p)),
        )
        return location + (jnp.sqrt(scale) * draw if scale.ndim == 1 else linalg.cholesky(scale) @ draw)

    def information(self, p: Params, x: Float[Array, "N K"], name: str) -> Array:
        """The Fisher information of each entry of `p[name]`."""

        def moments(value: Array) -> tuple[Array, Array]:
            return self.checked_moments(p | {name: value}, x)

        return densities.location_scale_information(moments, p[name], self.degrees(p))


@dataclass(frozen=True)
class Normal(LocationScale):
    """The normal law. `moments(p, x)` returns the mean, and one variance, N, or a covariance matrix."""


@dataclass(frozen=True)
class StudentT(LocationScale):
    """The multivariate t law, with degrees of freedom `p[nu]`.

    `moments(p, x)` is as for `Normal`, but returns the squared scale, which is `(nu - 2) / nu` times the
    variance.
    """

    nu: str = "nu"

    def degrees(self, p: Params) -> Scalar:
        return p[self.nu]

    def information(self, p: Params, x: Float[Array, "N K"], name: str) -> Array:
        if name != self.nu:
            return super().information(p, x, name)
        raise InputError(
            f"The degrees of freedom {name!r} are neither location nor scale. To scale their score, pass "
            '`information=` or `sampler=law.sample`; or use scaling="unit".'
        )

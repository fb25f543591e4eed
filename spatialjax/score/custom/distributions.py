"""Densities for `ScoreModel` that bring their own sampler, moments and information."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core import densities, linalg
from spatialjax.core.arrays import Params, Scalar, call_traced
from spatialjax.core.errors import InputError

Moments = Callable[..., tuple[Any, Any]]
EXAMPLE = 'Write sj.Distribution(lambda p, x: numpyro.distributions.Poisson(p["rate"])), or the like.'


@dataclass(frozen=True)
class LocationScale:
    """A log density given by `moments(p, x) = (location, scale)`. Use `Normal` or `StudentT`."""

    moments: Moments

    def degrees(self, p: Params) -> Scalar | None:
        """The degrees of freedom, or None for the normal law."""
        return None

    def refuse_scaling(self, name: str) -> None:
        """Refuse a parameter whose information the moments do not give."""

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
        self.refuse_scaling(name)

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

    def refuse_scaling(self, name: str) -> None:
        if name == self.nu:
            raise InputError(
                f"The degrees of freedom {name!r} are neither location nor scale. To scale their score, pass "
                '`information=` or `sampler=law.sample`; or use scaling="unit".'
            )


@dataclass(frozen=True)
class Distribution:
    """A numpyro distribution as the density of a `ScoreModel`.

    It gives the density, the sampler, the moments and the residuals. If the units are independent, it also
    gives the information by quadrature or summation, and the exact density of a date with missing values.

    Args:
        function: `function(p, x)`, or `function(p, x, w)` in a model with weights. It returns a distribution
            for each unit, with batch shape () or (N,), or a joint one with event shape (N,).

    Examples:
        >>> from numpyro.distributions import Poisson
        >>> counts = sj.Distribution(lambda p, x: Poisson(p["rate"]))
        >>> model = sj.ScoreModel(counts, {"rate": sj.Positive()})
        >>> round(float(model.fit(sj.Panel.from_arrays(np.arange(60).reshape(30, 2) % 5)).params["rate"]), 4)
        2.0
    """

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.function) or is_distribution(self.function) or isinstance(self.function, type):
            raise InputError(f"Distribution takes a function that builds the distribution. {EXAMPLE}")

    def at(self, p: Params, x: Float[Array, "N K"]) -> Any:
        """One date's distribution."""
        import numpyro

        # The parameters may be traced, and values outside the support are dealt with in `terms`.
        with numpyro.validation_enabled(False), jax.numpy_rank_promotion("allow"):
            found = call_traced(self.function, p, x)
        if not is_distribution(found):
            raise InputError(
                f"The function must return a numpyro distribution, not {type(found).__name__}. {EXAMPLE}"
            )
        while type(found).__name__ in ("Independent", "ExpandedDistribution"):
            found = found.base_dist
        if (found.batch_shape, found.event_shape) not in (
            ((), ()),
            ((1,), ()),
            ((len(x),), ()),
            ((), (len(x),)),
        ):
            raise InputError(
                f"The distribution has batch shape {found.batch_shape} and event shape {found.event_shape}. "
                f"It must describe one date's {len(x)} unit(s)."
            )
        return found

    def terms(self, p: Params, y: Float[Array, " N"], x: Float[Array, "N K"]) -> Array:
        """The log density of each unit, or the joint one. It is minus infinity outside the support."""
        found = self.at(p, x)
        return jnp.where(found.support(y), log_prob(found, y), -jnp.inf)

    def __call__(self, p: Params, y: Float[Array, " N"], x: Float[Array, "N K"]) -> Scalar:
        return self.terms(p, y, x).sum()

    def sample(self, p: Params, key: PRNGKeyArray, x: Float[Array, "N K"]) -> Float[Array, " N"]:
        """One date's draw."""
        found = self.at(p, x)
        return found.sample(key, () if found.shape() == (len(x),) else (len(x),)).reshape(len(x))

    def checked_moments(self, p: Params, x: Float[Array, "N K"]) -> tuple[Array, Array]:
        """The mean (N,), and the variances (N,) or the covariance matrix."""
        found = self.at(p, x)
        if not found.event_shape:
            return jnp.broadcast_to(found.mean * 1.0, len(x)), jnp.broadcast_to(found.variance * 1.0, len(x))
        # numpyro gives the scale matrix of a multivariate t this name, so only its correlations are used.
        matrix = found.covariance_matrix
        factors = jnp.sqrt(found.variance / jnp.diag(matrix))
        return found.mean, matrix * jnp.outer(factors, factors)


def is_distribution(value: Any) -> bool:
    return hasattr(value, "log_prob") and hasattr(value, "event_shape")


def log_prob(distribution: Any, value: Array) -> Array:
    """A numpyro log density, unchecked, since a quadrature evaluates a mass function between the integers."""
    import numpyro

    with numpyro.validation_enabled(False), jax.numpy_rank_promotion("allow"):
        # A categorical distribution uses its values as positions.
        return distribution.log_prob(
            value.astype(int) if "Categorical" in str(type(distribution).__mro__) else value
        )

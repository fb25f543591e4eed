"""Densities for `ScoreModel` that also provide a sampler, moments and the Fisher information."""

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
        """The degrees of freedom, or None for the normal distribution."""
        return None

    def refuse_scaling(self, name: str) -> None:
        """Check that the moments give the Fisher information of a parameter.

        For the normal distribution they always do.

        Args:
            name: The parameter whose score is to be scaled.

        Examples:
            >>> normal = sj.Normal(lambda p, x: (p["mean"], p["sigma2"]))
            >>> normal.refuse_scaling("sigma2") is None
            True
        """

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
        """Draw y for one date.

        Args:
            p: The parameters of one date, in natural units.
            key: A JAX key.
            x: The regressors of that date, (N, K).

        Returns:
            An array (N,).

        Examples:
            >>> import jax
            >>> normal = sj.Normal(lambda p, x: (p["mean"], p["sigma2"]))
            >>> normal.sample({"mean": 0.0, "sigma2": 1.0}, jax.random.key(0), np.zeros((3, 0))).shape
            (3,)
        """
        (location, scale), draw = (
            self.checked_moments(p, x),
            densities.standard_draw(key, len(x), self.degrees(p)),
        )
        return location + (jnp.sqrt(scale) * draw if scale.ndim == 1 else linalg.cholesky(scale) @ draw)

    def information(self, p: Params, x: Float[Array, "N K"], name: str) -> Array:
        """Compute the Fisher information of a parameter in one date's observations.

        Args:
            p: The parameters of one date, in natural units.
            x: The regressors of that date, (N, K).
            name: The parameter.

        Returns:
            The information of each entry of `p[name]`, as an array of the same shape.

        Examples:
            >>> import jax.numpy as jnp
            >>> normal = sj.Normal(lambda p, x: (p["mean"], p["sigma2"]))
            >>> p = {"mean": jnp.array(0.0), "sigma2": jnp.array(2.0)}
            >>> round(float(normal.information(p, np.zeros((3, 0)), "mean")), 2)  # N / sigma2
            1.5
        """
        self.refuse_scaling(name)

        def moments(value: Array) -> tuple[Array, Array]:
            return self.checked_moments(p | {name: value}, x)

        return densities.location_scale_information(moments, p[name], self.degrees(p))


@dataclass(frozen=True)
class Normal(LocationScale):
    """The normal distribution as the density of a `ScoreModel`.

    It provides the sampler, the exact Fisher information and the exact density of a date with missing values.

    Args:
        moments: `moments(p, x)`, or `moments(p, x, w)` in a model with weights. It returns the mean, as a
            scalar or (N,), and the variance, as a scalar, (N,) or a covariance matrix (N, N).

    Examples:
        >>> normal = sj.Normal(lambda p, x: (p["mean"], p["sigma2"]))
        >>> round(float(normal({"mean": 0.0, "sigma2": 1.0}, np.zeros(1), np.zeros((1, 0)))), 2)
        -0.92
    """


@dataclass(frozen=True)
class StudentT(LocationScale):
    """The multivariate t distribution as the density of a `ScoreModel`.

    It provides the same as `Normal`. All units share one random scale at each date, so they are not
    independent even if the scale matrix is diagonal. For independent t errors, use `Distribution`.

    Args:
        moments: As for `Normal`, but it returns the location and the squared scale. The squared scale is
            `(nu - 2) / nu` times the variance.
        nu: The name of the parameter that holds the degrees of freedom.

    Examples:
        >>> student = sj.StudentT(lambda p, x: (0.0, p["sigma2"]))
        >>> round(float(student({"sigma2": 1.0, "nu": 1.0}, np.zeros(1), np.zeros((1, 0)))), 2)  # -log(pi)
        -1.14
    """

    nu: str = "nu"

    def degrees(self, p: Params) -> Scalar:
        return p[self.nu]

    def refuse_scaling(self, name: str) -> None:
        """Check that the moments give the Fisher information of a parameter.

        Args:
            name: The parameter whose score is to be scaled.

        Raises:
            InputError: If it is the degrees of freedom, which are neither location nor scale.

        Examples:
            >>> sj.StudentT(lambda p, x: (0.0, p["sigma2"])).refuse_scaling("sigma2") is None
            True
        """
        if name == self.nu:
            raise InputError(
                f"The degrees of freedom {name!r} are neither location nor scale. To scale their score, pass "
                '`information=` or `sampler=density.sample`; or use scaling="unit".'
            )


@dataclass(frozen=True)
class Distribution:
    """A numpyro distribution as the density of a `ScoreModel`.

    It provides the density, the sampler, the moments and the residuals. If the units are independent, it
    also provides the Fisher information and the exact density of a date with missing values.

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
        """Build the distribution of one date, and check its shape.

        Args:
            p: The parameters of one date, in natural units.
            x: The regressors of that date, (N, K).

        Returns:
            The numpyro distribution.

        Examples:
            >>> from numpyro.distributions import Poisson
            >>> counts = sj.Distribution(lambda p, x: Poisson(p["rate"]))
            >>> float(counts.at({"rate": 2.0}, np.zeros((3, 0))).mean)
            2.0
        """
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
        """Evaluate the log density of each unit at one date.

        Args:
            p: The parameters of one date, in natural units.
            y: The observations of that date, (N,).
            x: The regressors of that date, (N, K).

        Returns:
            An array (N,), or a scalar for a joint distribution. It is minus infinity outside the support.

        Examples:
            >>> from numpyro.distributions import Poisson
            >>> counts = sj.Distribution(lambda p, x: Poisson(p["rate"]))
            >>> np.round(counts.terms({"rate": 2.0}, np.array([0.0, -1.0]), np.zeros((2, 0))), 2).tolist()
            [-2.0, -inf]
        """
        found = self.at(p, x)
        return jnp.where(found.support(y), log_prob(found, y), -jnp.inf)

    def __call__(self, p: Params, y: Float[Array, " N"], x: Float[Array, "N K"]) -> Scalar:
        return self.terms(p, y, x).sum()

    def sample(self, p: Params, key: PRNGKeyArray, x: Float[Array, "N K"]) -> Float[Array, " N"]:
        """Draw y for one date.

        Args:
            p: The parameters of one date, in natural units.
            key: A JAX key.
            x: The regressors of that date, (N, K).

        Returns:
            An array (N,).

        Examples:
            >>> import jax
            >>> from numpyro.distributions import Poisson
            >>> counts = sj.Distribution(lambda p, x: Poisson(p["rate"]))
            >>> counts.sample({"rate": 2.0}, jax.random.key(0), np.zeros((3, 0))).shape
            (3,)
        """
        found = self.at(p, x)
        return found.sample(key, () if found.shape() == (len(x),) else (len(x),)).reshape(len(x))

    def checked_moments(self, p: Params, x: Float[Array, "N K"]) -> tuple[Array, Array]:
        """Compute the mean and the variance of y at one date.

        Args:
            p: The parameters of one date, in natural units.
            x: The regressors of that date, (N, K).

        Returns:
            The means (N,), and the variances (N,) or, for a joint distribution, the covariance matrix (N, N).

        Examples:
            >>> from numpyro.distributions import Poisson
            >>> counts = sj.Distribution(lambda p, x: Poisson(p["rate"]))
            >>> [part.tolist() for part in counts.checked_moments({"rate": 2.0}, np.zeros((2, 0)))]
            [[2.0, 2.0], [2.0, 2.0]]
        """
        found = self.at(p, x)
        if not found.event_shape:
            return jnp.broadcast_to(found.mean * 1.0, len(x)), jnp.broadcast_to(found.variance * 1.0, len(x))
        # For a multivariate t, numpyro's `covariance_matrix` is the scale matrix, so we rescale it.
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

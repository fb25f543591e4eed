"""The score-driven spatial models, as their papers write them.

The filter uses `next_state`. For the densities it takes shortcuts (`spatial/system.py` and `decay/`), which
`tests/test_equations.py` compares with the dense forms here.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from spatialjax.core.arrays import Scalar

State = Float[Array, "*D"]
Vector = Float[Array, " N"]
Square = Float[Array, "N N"]


def next_state(f: State, s: State, level: State, gain: State, persistence: State) -> State:
    """Blasques et al. (2016), equation 8, and Billé and Catania (2018), equation 10.

    The first paper's omega is `(1 - persistence) * level`.
    """
    return level + persistence * (f - level) + gain * s


def error_log_density(e: Vector, sigma2: Scalar, nu: Scalar | None) -> Scalar:
    """The log density of independent normal errors, or with `nu` of multivariate t errors.

    For t errors, sigma2 is the squared scale.
    """
    n, quadratic = len(e), e @ e / sigma2
    if nu is None:
        return -(n * jnp.log(2 * jnp.pi * sigma2) + quadratic) / 2
    constant = gammaln((nu + n) / 2) - gammaln(nu / 2) - n / 2 * jnp.log(nu * jnp.pi * sigma2)
    return constant - (nu + n) / 2 * jnp.log1p(quadratic / nu)


def log_density(y: Vector, rho: Scalar, W: Square, mean: Vector, sigma2: Scalar, nu: Scalar | None) -> Scalar:
    """The log density of `y = rho W y + mean + e`: Blasques et al. (2016), equations 7 and 9.

    With `W = decay_weights(gamma, ...)` it is that of Billé and Catania (2018), equations 6 to 9.
    """
    spatial_filter = jnp.eye(len(y)) - rho * W
    return error_log_density(spatial_filter @ y - mean, sigma2, nu) + jnp.linalg.slogdet(spatial_filter)[1]


def decay_weights(gamma: Scalar, distances: Square, decay: str, normalize: str) -> Square:
    """Billé and Catania (2018), equations 17 ("power") and 18 ("exponential"), normalised."""
    own = jnp.eye(len(distances))
    weights = (1 - own) * ((distances + own) ** -gamma if decay == "power" else jnp.exp(-gamma * distances))
    return weights / (
        weights.sum(axis=1)[:, None] if normalize == "row" else jnp.linalg.eigvalsh(weights)[-1]
    )


def filter_state(
    density: Callable[[Scalar, Vector], Scalar],
    y: Float[Array, "T N"],
    level: Scalar,
    gain: Scalar,
    persistence: Scalar,
) -> tuple[Float[Array, " T"], Float[Array, " T"]]:
    """The path of f under unit scaling, and each date's `density(f, y)`.

    The score is the density's derivative in f: Blasques et al. (2016), equations 11 and 12.
    """

    def advance(f: Scalar, y: Vector) -> tuple[Scalar, tuple[Scalar, Scalar]]:
        value, score = jax.value_and_grad(density)(f, y)
        return next_state(f, score, level, gain, persistence), (f, value)

    return lax.scan(advance, level, y)[1]

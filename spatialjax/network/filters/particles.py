"""The particle recursion, and the bootstrap filter."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import stream
from spatialjax.core.arrays import Scalar, numbers
from spatialjax.core.checks import whole_number
from spatialjax.core.errors import InputError, quote
from spatialjax.network.filters import variances
from spatialjax.network.filters.method import Method, Row
from spatialjax.network.filters.observations import State, States, in_batches
from spatialjax.network.filters.space import StateSpace

# Weights have collapsed when the effective number of particles is below this share, or below five.
_COLLAPSED = 0.01


class Cloud(NamedTuple):
    """Particles as columns. Their weights sum to one."""

    states: States
    log_weights: Float[Array, " M"]


def _effective(log_weights: Float[Array, " M"]) -> Scalar:
    return 1 / jnp.sum(jnp.exp(2 * log_weights))


class Particles(Method):
    """Sequential importance sampling, with systematic resampling when the weights grow uneven."""

    size: int = eqx.field(static=True)
    resample: float = eqx.field(static=True)

    random: ClassVar[bool] = True
    smooths: ClassVar[bool] = False
    _consequence: ClassVar[str] = (
        "From then on the means are noisy, the standard deviations too small, and the likelihood too low."
    )

    def __check_init__(self) -> None:
        whole_number("The number of particles", self.size, 1)
        if not 0 <= numbers("resample", self.resample, (), positive=False) <= 1:
            raise InputError(f"resample is a share of the particles, from 0 to 1, not {self.resample}.")

    def work_space(self, states: int, series: int) -> float:
        return self.size * (5 * states + 5 * series**2)

    def _noise(self, seed: stream.Seed, states: int, offset: State | None) -> tuple[States, Any]:
        """Standardised noise, for the first state if `offset` is None, and the log of prior over proposal."""
        return stream.normal(seed, (states, self.size)), 0.0

    def _inherited(self, log_weights: Float[Array, " M"]) -> Float[Array, " M"]:
        """Zeros whose derivative is that of the ancestors' weights (Scibior and Wood, 2021).

        Without it, resampling would bias the likelihood's gradient however many particles there are.
        """
        return log_weights - lax.stop_gradient(log_weights)

    def start(self, space: StateSpace, seed: stream.Seed | None) -> tuple[Cloud, Scalar]:
        assert seed is not None
        noise, ratio = self._noise(seed, space.size, None)
        states = space.initial_mean[:, None] + variances.times(variances.root(space.initial_variance), noise)
        # The first weights are left unnormalised and are not resampled, so they count with the first date.
        return Cloud(states, jnp.zeros(self.size) + ratio - np.log(self.size)), jnp.asarray(jnp.inf)

    def step(self, space: StateSpace, carried: tuple[Cloud, Scalar], row: Row) -> tuple[Any, Scalar]:
        (cloud, ess), seed = carried, row.seed
        assert seed is not None

        def resampled(cloud: Cloud) -> Cloud:
            edges = jnp.cumsum(jnp.exp(lax.stop_gradient(cloud.log_weights)))
            # A particle's children end at this slot, and each slot's parent is the number of ends before it.
            ends = jnp.ceil(edges / edges[-1] * self.size - stream.uniform(seed, 1)).astype(int)
            parents = jnp.cumsum(jnp.zeros(self.size, int).at[ends[:-1]].add(1, mode="drop"))
            return Cloud(
                cloud.states[:, parents], self._inherited(cloud.log_weights[parents]) - np.log(self.size)
            )

        # Rounding can put the effective number of equal weights slightly above `size`.
        states, log_weights = lax.cond(
            ess <= self.resample * self.size + 1e-6, resampled, lambda same: same, cloud
        )
        noise, ratio = self._noise(stream.bits(seed, 0), space.size, row.offset)
        states = space.advance(states, row.x) + variances.times(variances.root(space.state_variance), noise)
        log_weights += ratio + in_batches(
            lambda batch: space.observation.log_densities(batch, row.y, row.x), states
        )
        contribution = jax.nn.logsumexp(log_weights)
        log_weights = log_weights - contribution
        return (Cloud(states, log_weights), _effective(log_weights)), contribution

    def carried_shapes(self, states: int) -> dict[str, tuple[int, ...]]:
        return {"particles": (states, self.size), "log_weights": (self.size,), "ess": ()}

    def moments(self, carried: tuple[Cloud, Scalar]) -> dict[str, Array]:
        (states, log_weights), ess = carried
        mean = states @ jnp.exp(log_weights)
        return {
            "mean": mean,
            "sd": jnp.sqrt((states - mean[:, None]) ** 2 @ jnp.exp(log_weights)),
            "ess": ess,
            "collapsed": self.collapsed(ess),
        }

    def covariance(self, carried: tuple[Cloud, Scalar]) -> Float[Array, "n n"]:
        states, log_weights = carried[0]
        spread = (states - self.moments(carried)["mean"][:, None]) * jnp.exp(log_weights / 2)[None, :]
        return spread @ spread.T

    def collapsed(self, ess: Any) -> Any:
        return ess < max(_COLLAPSED * self.size, 5)

    def describe_collapse(self, ess: Float[np.ndarray, " T"], dates: Any) -> str:
        low, worst = self.collapsed(ess), int(np.nanargmin(ess))
        return (
            f"The particles collapsed at {low.sum()} of {len(ess)} dates: at {quote(dates[worst])}, only "
            f"{ess[worst]:.1f} of {self.size:,} were effective. {self._consequence} Use more particles, "
            "fewer states, or Laplace."
        )


class ParticleFilter(Particles):
    """The bootstrap particle filter, which draws its particles from the transition.

    At each date it moves every particle and multiplies its weight by the density of y:

        particle = transition(particle) + noise,    weight *= p(y | particle)

    It takes any density of y and needs a `key`, but suits only a few states. It has no smoother.

    Args:
        size: The number of particles.
        resample: The particles are resampled systematically when their effective number is at most this share
            of `size`. 1 resamples at every date.

    Examples:
        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> space = sj.StateSpace([0.0], 1.0, 1.0, observation=lambda state, x: state, noise_variance=1.0)
        >>> estimates = sj.ParticleFilter(10_000).run(space, [3.0, 3.6], key=jax.random.key(0))
        >>> np.round(np.ravel(estimates.mean), 1).tolist()
        [2.0, 3.0]

    References:
        Gradients pass through resampling as in Scibior and Wood (2021).
    """

    def __init__(self, size: int = 10_000, resample: float = 0.5) -> None:
        self.size, self.resample = size, resample

    def describe(self) -> str:
        return f"bootstrap, {self.size:,} particles"

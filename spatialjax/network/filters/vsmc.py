"""Variational sequential Monte Carlo (Naesseth et al., 2018), with the proposal of Liu et al. (2022)."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core import stream, xla
from spatialjax.core.arrays import Scalar, numbers
from spatialjax.core.checks import whole_number
from spatialjax.core.errors import InputError
from spatialjax.network.filters.ascent import Schedule, ascend
from spatialjax.network.filters.method import Estimates, Keep, Method, Row
from spatialjax.network.filters.observations import State, States
from spatialjax.network.filters.particles import Particles
from spatialjax.network.filters.space import StateSpace


class Proposal(NamedTuple):
    """Normal proposals in units of the noise that they replace, so that zeros give the bootstrap filter."""

    first_offset: State
    first_log_scale: State
    offsets: Float[Array, "T n"]
    log_scale: State


class Guided(Particles):
    """A particle filter with a `Proposal`. In `training`, gradients follow the particles' paths only."""

    proposal: Proposal
    training: bool = eqx.field(static=True)

    def rows(self, space: StateSpace, y: Any, x: Any, key: PRNGKeyArray | None) -> tuple[Any, Row]:
        first, rows = super().rows(space, y, x, key)
        return first, rows._replace(offset=self.proposal.offsets)

    def _noise(self, seed: stream.Seed, states: int, offset: State | None) -> tuple[States, Any]:
        chosen = self.proposal[:2] if offset is None else (offset, self.proposal.log_scale)
        shift, log_scale = (part[:, None] for part in chosen)
        own = stream.normal(seed, (states, self.size))
        noise = shift + jnp.exp(log_scale) * own
        if self.training:
            # Leaving out the proposal's own score removes most of the gradient's noise (Roeder et al., 2017).
            shift, log_scale = lax.stop_gradient((shift, log_scale))
            own = (noise - shift) * jnp.exp(-log_scale)
        return noise, jnp.sum((own**2 - noise**2) / 2 + log_scale, axis=0)

    def _inherited(self, log_weights: Float[Array, " M"]) -> Float[Array, " M"]:
        return jnp.zeros(self.size) if self.training else super()._inherited(log_weights)


def _pooled(contributions: Float[Array, "islands T"]) -> Float[Array, " T"]:
    """The dates' shares in the log of the islands' average likelihood, which is unbiased as each one's is."""
    totals = jax.nn.logsumexp(jnp.cumsum(contributions, axis=1), axis=0) - np.log(len(contributions))
    return jnp.diff(totals, prepend=0.0)


class VSMC(Particles):
    """Variational sequential Monte Carlo: a particle filter whose proposal is first trained on the data.

    The proposal shifts the state's noise by an offset for each date, and rescales it:

        particle = transition(particle) + sqrt(state_variance) (offset[t] + scale * N(0, I))

    Training maximises the surrogate evidence lower bound, which is the expected log of the filter's
    likelihood estimate. The proposal has therefore seen the whole sample. With few particles for the number
    of states, the estimates at early dates reflect later data. The filter needs a `key`, and has no smoother.

    Args:
        size: The number of particles in the final pass.
        particles: The number of particles in each training step.
        steps: The number of training steps.
        learning_rate: Adam's initial learning rate, in units of the noise. It falls to zero along a cosine.
        optimizer: An optax transformation to use in place of Adam.
        islands: The number of independent filters that share the `size` particles, and that the final pass
            averages. The default is up to 20, with at least 50 particles each. With many states each filter
            collapses onto one draw from the proposal, and the average removes that noise.
        resample: The particles are resampled when their effective number is at most this share of them. 1
            resamples at every date.
        progress: Whether to show a progress bar. By default it shows only in a terminal or a notebook.

    Examples:
        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> space = sj.StateSpace([0.0], 1.0, 1.0, observation=lambda state, x: state, noise_variance=1.0)
        >>> estimates = sj.VSMC(10_000, islands=1).run(space, [3.0, 3.6], key=jax.random.key(0))
        >>> np.round(np.ravel(estimates.mean), 1).tolist()
        [2.0, 3.0]

    References:
        Naesseth et al. (2018), with the proposal of Liu, Caporin and Paterlini (2022).
    """

    particles: int = eqx.field(static=True)
    islands: int = eqx.field(static=True)
    schedule: Schedule = eqx.field(static=True)
    proposal: Proposal | None
    elbo: Float[Array, " steps"] | None

    _consequence: ClassVar[str] = (
        "The estimates then rest on the trained proposal, which has seen all dates. Their standard "
        "deviations are rough, and the likelihood is too low."
    )

    def __init__(
        self,
        size: int = 10_000,
        *,
        particles: int = 10,
        steps: int = 100,
        learning_rate: float = 0.1,
        optimizer: Any = None,
        islands: int | None = None,
        resample: float = 0.5,
        progress: bool | None = None,
    ) -> None:
        self.size, self.resample = whole_number("size", size, 1), resample
        if islands is None:
            islands = max(
                count for count in range(1, 21) if count == 1 or (size % count == 0 and size >= 50 * count)
            )
        self.particles, self.islands = (
            whole_number("particles", particles, 1),
            whole_number("islands", islands, 1),
        )
        if self.size % self.islands:
            raise InputError(
                f"{size} particles do not split evenly into {islands} islands. Change `size` or `islands`."
            )
        if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise InputError(
                f"optimizer must come from optax, as optax.adam(0.05) does, not be {optimizer!r}."
            )
        rate = numbers("learning_rate", learning_rate, ())
        self.schedule = Schedule(whole_number("steps", steps, 1), rate, optimizer, progress)
        self.proposal = self.elbo = None

    def __repr__(self) -> str:
        return (
            f"VSMC({self.size}, particles={self.particles}, steps={self.schedule.steps}, "
            f"islands={self.islands})"
        )

    def describe(self) -> str:
        return f"VSMC, {self.particles} then {self.size:,} particles"

    def work_space(self, states: int, series: int) -> float:
        return super().work_space(states, series) * max(1 / self.islands, self.particles / self.size)

    def collapsed(self, ess: Any) -> Any:
        return super().collapsed(ess) | (ess < 5 * self.islands)

    def untrained(self, states: int, dates: int) -> Proposal:
        return Proposal(jnp.zeros(states), jnp.zeros(states), jnp.zeros((dates, states)), jnp.zeros(states))

    def bound(
        self,
        proposal: Proposal,
        space: StateSpace,
        y: Any,
        x: Any,
        key: PRNGKeyArray,
        *,
        training: bool = True,
    ) -> Scalar:
        """One draw of the surrogate bound, equation 16 of Liu et al. (2022).

        The gradient in `training` suits the proposal. The other one estimates the score of the model's
        parameters.
        """
        return Guided(self.particles, self.resample, proposal, training).contributions(space, y, x, key).sum()

    def having(self, proposal: Proposal, elbo: Float[Array, " steps"]) -> "VSMC":
        """The same filter after training."""
        return eqx.tree_at(
            lambda one: (one.proposal, one.elbo),
            self,
            (proposal, elbo),
            is_leaf=lambda part: part is None,
        )

    def trained(self, space: StateSpace, y: Any, x: Any, key: PRNGKeyArray | None) -> Method:
        assert key is not None
        # The trained proposal is a constant of the final pass, whose estimate is valid for any proposal.
        context = (self, *jax.tree.map(_held, (space, y, x)))
        found = ascend(
            _bound, self.untrained(space.size, len(y)), context, jax.random.fold_in(key, 1), self.schedule
        )
        return self.having(*lax.stop_gradient((found.values, found.elbo)))

    def _each_island(self, function: Any, key: PRNGKeyArray | None) -> Any:
        assert self.proposal is not None and key is not None
        island = Guided(self.size // self.islands, self.resample, self.proposal, False)
        return xla.each(
            lambda own: function(island, own), jax.random.split(jax.random.fold_in(key, 2), self.islands)
        )

    def contributions(
        self, space: StateSpace, y: Any, x: Any, key: PRNGKeyArray | None
    ) -> Float[Array, " T"]:
        return _pooled(
            self._each_island(jax.checkpoint(lambda island, own: island.contributions(space, y, x, own)), key)
        )

    def scan(
        self, space: StateSpace, y: Any, x: Any, key: PRNGKeyArray | None, keep: Keep, earlier: Any = None
    ) -> Estimates:
        keep = keep._replace(carried=False)
        each = self._each_island(lambda island, own: island.scan(space, y, x, own, keep), key)
        apart = each.mean - each.mean.mean(axis=0, keepdims=True)
        found = Estimates(
            each.mean.mean(axis=0),
            jnp.sqrt(jnp.mean(each.sd**2 + apart**2, axis=0)),
            _pooled(each.contributions),
            ess=each.ess.sum(axis=0),
            collapsed=self.collapsed(each.ess.sum(axis=0)),
            elbo=self.elbo,
        )
        if not keep.covariances:
            return found
        return dataclasses.replace(
            found, covariance=jnp.mean(each.covariance + apart[..., None] * apart[..., None, :], axis=0)
        )


def _held(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


def _bound(proposal: Proposal, context: Any, key: PRNGKeyArray) -> Scalar:
    method, *arguments = context
    return method.bound(proposal, *arguments, key)

"""`Sampler`: one chain of the whole model, as pure functions of a state."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from spatialjax.bayes import tempering
from spatialjax.bayes.links import prior_draws
from spatialjax.bayes.links.space import Space
from spatialjax.bayes.links.update import Prepared, replica_passes
from spatialjax.bayes.records import Tally
from spatialjax.bayes.regression import Collapsed, Regression, Replica
from spatialjax.bayes.rho import RhoConditional, RhoStep
from spatialjax.core import stream, xla
from spatialjax.core.arrays import AnyArray, Scalar, first_rows_from

MOVES = ("collapse", "exchange", "swap", "resize", "overrelax", "lazy", "reverse", "shuffle")
_PRIOR_PASSES = 3


class Chain(NamedTuple):
    """Replicas from the coldest, which samples the posterior, to the hottest."""

    replicas: Replica
    ladder: tempering.Ladder
    iteration: Int[Array, ""]
    warmup: Int[Array, ""]
    tally: Tally
    key: PRNGKeyArray

    @property
    def coldest(self) -> Replica:
        return jax.tree.map(lambda stack: stack[0], self.replicas)


class _Evaluated(NamedTuple):
    """What the swaps and the draws of the parameters need to know of a replica's W."""

    collapsed: Collapsed
    log_determinant: Scalar
    energy: Scalar


class Sampler(eqx.Module):
    """The model bound to data. `known` is W if the prior leaves nothing to draw, and then `space` is None."""

    regression: Regression
    space: Space | None
    known: Float[AnyArray, "N N"] | None
    rho: RhoStep
    hottest: Float[AnyArray, ""]
    sweeps: Int[AnyArray, ""]
    temperatures: int = eqx.field(static=True)
    moves: tuple[str, ...] = eqx.field(static=True)
    anneal: bool = eqx.field(static=True)

    def _start(self, seed: stream.Seed) -> Replica:
        """A graph from the prior, and a stable rho from anywhere in its range."""
        (dates, units), (low, high) = self.regression.y.shape, self.rho.support
        if self.space is None:
            weights = jnp.asarray(self.known)
        else:
            weights = prior_draws.draw(self.space, stream.bits(seed, 0), _PRIOR_PASSES)
            if self.rho.watch:
                # A dense graph may leave no stable rho in range. The first start always leaves some.
                weights = jnp.where(low * weights.sum(axis=1).max() < 1, weights, self.space.starts[0])
                high = jnp.minimum(high, 1 / weights.sum(axis=1).max())
        rho = (low + (high - low) * (0.05 + 0.9 * stream.uniform(seed, 1))) * self.regression.has_rho
        sigma2 = jnp.var(self.regression.y) + self.regression.sigma2_prior[1] / self.regression.y.size
        slopes = jnp.asarray(self.regression.slope_mean)
        return Replica(weights, rho, sigma2, slopes, jnp.zeros(units), jnp.zeros(dates))

    def start(self, key: PRNGKeyArray, warmup: Any) -> Chain:
        """Dispersed replicas. The first step draws their coefficients before it touches a link."""
        key, own = jax.random.split(key)
        replicas = lax.map(self._start, stream.seeds(own, self.temperatures))
        ladder = tempering.ladder_from(jnp.linspace(0.0, jnp.log(self.hottest), self.temperatures))
        tally = Tally.empty(self.regression.y.shape[1])
        return Chain(replicas, ladder, jnp.zeros((), int), jnp.asarray(warmup, int), tally, key)

    def _draw_links(
        self, replicas: Replica, heat: Array, active: Array, iteration: Array, seed: stream.Seed
    ) -> Replica:
        if (space := self.space) is None:
            return replicas

        def prepare(at: Replica, b: Scalar) -> Prepared:
            return Prepared.of(self.regression.link_conditional(at, b, "collapse" in self.moves), at.weights)

        prepared = xla.each_of_first(active, prepare, replicas, heat)
        turns = (jnp.maximum(iteration - 1, 0) * self.sweeps, iteration * self.sweeps)
        weights = replica_passes(space, self.moves, prepared, active, turns, seed)
        return replicas._replace(weights=first_rows_from(active, weights, replicas.weights))

    def _draw_rho(
        self, at: Replica, squares: Array | None, log_determinant: Scalar, heat: Scalar, seed: stream.Seed
    ) -> Replica:
        """Without `squares`, the coefficients are integrated out anew at each value that is tried."""
        if not (model := self.regression).has_rho:
            return at
        # The step's scale must not depend on the current rho.
        scale = model.collapse(at._replace(rho=0.0 * at.rho)).squares if squares is None else squares
        conditional = RhoConditional(at.weights, heat * scale, model.power(heat), model.tilt(heat))
        if squares is None:
            conditional = conditional._replace(fit=lambda rho: model.log_marginal(at._replace(rho=rho), heat))
        step = self.rho.overrelaxed if "overrelax" in self.moves else self.rho.draw
        return at._replace(rho=step(conditional, at.rho, log_determinant, seed))

    def _evaluate(self, at: Replica) -> _Evaluated:
        collapsed = self.regression.collapse(at)
        log_determinant = self.rho.log_determinant(at.weights, at.rho)
        return _Evaluated(collapsed, log_determinant, self.regression.energy(at, collapsed, log_determinant))

    def _draw_parameters(
        self,
        at: Replica,
        evaluated: _Evaluated,
        heat: Scalar,
        for_rho: stream.Seed,
        noise: Array,
        gamma: Scalar,
    ) -> Replica:
        """Draw rho, the coefficients and sigma2 of one replica, from normal `noise` and a `gamma` draw."""
        model, (collapsed, log_determinant, _) = self.regression, evaluated
        # In the error forms the regressors depend on rho, so it is drawn given their coefficients.
        rho_first = "collapse" in self.moves and not model.error
        if rho_first:
            at = self._draw_rho(
                at, None if model.shifts_y else collapsed.squares, log_determinant, heat, for_rho
            )
            collapsed = model.collapse(at) if model.shifts_y else collapsed
        at = model.draw_coefficients(at, collapsed, heat, noise)
        squares = model.squares(at)
        if not rho_first:
            at = self._draw_rho(at, squares / at.sigma2, log_determinant, heat, for_rho)
        return at._replace(sigma2=model.sigma2_rate(squares, at.rho, heat) / gamma)

    def step(self, chain: Chain) -> Chain:
        """Draw the links, swap replicas, and then draw rho, the coefficients and sigma2."""
        model, ladder, count, iteration = self.regression, chain.ladder, self.temperatures, chain.iteration
        # A saved run continues with the same draws only as long as these random numbers keep their places.
        key, own, for_sigma2 = jax.random.split(chain.key, 3)
        seeds = stream.seeds(own, 4)
        heat = tempering.heats(ladder, self.hottest, iteration, chain.warmup * self.anneal)
        lazy = "lazy" in self.moves
        active = tempering.active_rungs(count, iteration, chain.warmup) if lazy else jnp.asarray(count)

        replicas = self._draw_links(chain.replicas, heat, active, iteration, seeds[0])
        evaluated = xla.each_of_first(active, self._evaluate, replicas)
        if count > 1:
            chances = stream.uniform(seeds[1], jnp.arange(count - 1))
            order, ladder = tempering.swap(ladder, heat, evaluated.energy, iteration % 2, chances, active)
            replicas, evaluated = jax.tree.map(lambda stack: stack[order], (replicas, evaluated))
            ladder = tempering.tune(ladder, iteration + 1, chain.warmup)
        size = len(model.slope_mean) + sum(model.y.shape) + 1
        noise = ndtri(stream.uniform(seeds[3], jnp.arange(count * size))).reshape(count, size)
        for_rho, gammas = (
            stream.bits(seeds[2], jnp.arange(count)),
            jax.random.gamma(for_sigma2, model.sigma2_shape(heat)),
        )
        drawn = xla.each_of_first(
            active, self._draw_parameters, replicas, evaluated, heat, for_rho, noise, gammas
        )
        replicas = first_rows_from(active, drawn, replicas)._replace(weights=replicas.weights)
        tally = chain.tally.add(replicas.weights[0], iteration >= chain.warmup)
        return Chain(replicas, ladder, iteration + 1, chain.warmup, tally, key)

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
from spatialjax.bayes.links.conditional import open_graph
from spatialjax.bayes.links.space import Space
from spatialjax.bayes.links.update import replica_passes
from spatialjax.bayes.records import Tally
from spatialjax.bayes.regression import Regression, Replica
from spatialjax.bayes.rho import RhoConditional, RhoStep
from spatialjax.core import stream, xla
from spatialjax.core.arrays import AnyArray

MOVES = ("collapse", "exchange", "swap", "resize", "overrelax", "reverse", "shuffle")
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

    def _draw_links(self, replicas: Replica, heat: Array, iteration: Array, seed: stream.Seed) -> Replica:
        if (space := self.space) is None:
            return replicas
        conditionals = jax.vmap(
            lambda at, b: self.regression.link_conditional(at, b, "collapse" in self.moves)
        )(replicas, heat)
        graphs = xla.each(lambda one: open_graph(*one), (conditionals, replicas.weights))
        turns = (jnp.maximum(iteration - 1, 0) * self.sweeps, iteration * self.sweeps)
        return replicas._replace(weights=replica_passes(space, self.moves, conditionals, graphs, turns, seed))

    def _draw_rho(
        self, replicas: Replica, squares: Array | None, logs: Array, heat: Array, seed: Any
    ) -> Replica:
        """Without `squares`, the coefficients are integrated out anew at each value that is tried."""
        if not (model := self.regression).has_rho:
            return replicas

        def draw(one: tuple[Replica, Array | None, Array, Array, Any]) -> Array:
            at, own, log_determinant, b, seed = one
            # The step's scale must not depend on the current rho.
            scale = model.collapse(at._replace(rho=0.0 * at.rho)).squares if own is None else own
            conditional = RhoConditional(at.weights, b * scale, model.power(b), model.tilt(b))
            if own is None:
                conditional = conditional._replace(
                    fit=lambda rho: model.log_marginal(at._replace(rho=rho), b)
                )
            step = self.rho.overrelaxed if "overrelax" in self.moves else self.rho.draw
            return step(conditional, at.rho, log_determinant, seed)

        seeds = stream.bits(seed, jnp.arange(len(heat)))
        return replicas._replace(rho=xla.each(draw, (replicas, squares, logs, heat, seeds)))

    def step(self, chain: Chain) -> Chain:
        """Draw the links, swap replicas, and then draw rho, the coefficients and sigma2."""
        model, ladder, count = self.regression, chain.ladder, self.temperatures
        key, own, for_sigma2 = jax.random.split(chain.key, 3)
        seeds = stream.seeds(own, 4)
        heat = tempering.heats(ladder, self.hottest, chain.iteration, chain.warmup * self.anneal)

        replicas = self._draw_links(chain.replicas, heat, chain.iteration, seeds[0])
        collapsed = jax.vmap(model.collapse)(replicas)
        logs = xla.each(lambda one: self.rho.log_determinant(*one), (replicas.weights, replicas.rho))
        if count > 1:
            energies = jax.vmap(model.energy)(replicas, collapsed, logs)
            chances = stream.uniform(seeds[1], jnp.arange(count - 1))
            order, ladder = tempering.swap(ladder, heat, energies, chain.iteration % 2, chances)
            replicas, collapsed, logs = jax.tree.map(lambda stack: stack[order], (replicas, collapsed, logs))
            ladder = tempering.tune(ladder, chain.iteration + 1, chain.warmup)

        # In the error forms the regressors depend on rho, so it is drawn given their coefficients.
        rho_first = "collapse" in self.moves and not model.error
        if rho_first:
            replicas = self._draw_rho(
                replicas, None if model.shifts_y else collapsed.squares, logs, heat, seeds[2]
            )
            collapsed = jax.vmap(model.collapse)(replicas) if model.shifts_y else collapsed
        size = len(model.slope_mean) + sum(model.y.shape) + 1
        noise = ndtri(stream.uniform(seeds[3], jnp.arange(count * size))).reshape(count, size)
        replicas = jax.vmap(model.draw_coefficients)(replicas, collapsed, heat, noise)
        squares = jax.vmap(model.squares)(replicas)
        if not rho_first:
            replicas = self._draw_rho(
                replicas, squares / replicas.sigma2[:, None, None], logs, heat, seeds[2]
            )
        shape, rate = jax.vmap(model.sigma2_conditional)(squares, replicas.rho, heat)
        replicas = replicas._replace(sigma2=rate / jax.random.gamma(for_sigma2, shape))
        tally = chain.tally.add(replicas.weights[0], chain.iteration >= chain.warmup)
        return Chain(replicas, ladder, chain.iteration + 1, chain.warmup, tally, key)

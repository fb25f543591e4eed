"""Steps for rho. All are exact: every accepted value has been evaluated with its own determinant."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array, Float

from spatialjax.core import logdet, stream, xla
from spatialjax.core.arrays import AnyArray, Flag, Scalar
from spatialjax.core.linalg import Square, inverse

STEPS = ("slice", "griddy")
# Griddy Gibbs takes three grids. Each covers the part of the last within _DEPTH of the highest log density.
_NODES, _DEPTH, _CELLS = 20, 15.0, 600
# A uniform share of the griddy proposal lets a chain leave the far tail, where the grid is inaccurate.
_UNIFORM_SHARE = 1e-3
# The slice's window, in standard deviations of the normal part, and how often it is the whole range.
_WINDOW = 8.0
_WHOLE_RANGE = 0.1
# With eigenvalues at hand, further slices cost next to nothing.
_CHEAP_SLICES = 4
_MOST_SHRINKS = 200
# The share of steps that overrelax. The others change the distance of rho from its mode.
_MIRRORED = 0.75
# The most further Newton steps to the mode, and the share of the way to the end of the range that each
# leaves.
_NEWTON_STEPS, _SHORT_OF_END = 3, 0.2


class RhoConditional(NamedTuple):
    """The prior times |I - rho W|^power (1 - rho)^tilt exp(-(1, -rho) squares (1, -rho)' / 2).

    If the last factor is not a normal density, `fit` gives its log, and `squares` only its approximate scale.
    """

    weights: Square
    squares: Float[Array, "2 2"]
    power: Scalar
    tilt: Scalar
    fit: Callable[[Scalar], Scalar] | None = None


class RhoStep(eqx.Module):
    """A beta prior with `shapes` on `span`, cut to `support`, and the way to draw from the posterior.

    With `watch`, stability depends on W and is checked at each value. `row_bound` adds the paper's
    condition that the rows of rho W sum to less than one. `spectrum` is that of a known W.
    """

    shapes: Float[AnyArray, " 2"]
    span: Float[AnyArray, " 2"]
    support: Float[AnyArray, " 2"]
    spectrum: Float[AnyArray, "2 N"] | None
    method: str = eqx.field(static=True)
    determinant: bool = eqx.field(static=True)
    watch: bool = eqx.field(static=True)
    row_bound: bool = eqx.field(static=True)

    def log_determinant(self, weights: Square, rho: Scalar) -> Scalar:
        """log |I - rho W| where the model has one, and minus infinity where it is not stable."""
        if not (self.determinant or self.watch):
            return jnp.zeros(())
        if self.spectrum is not None:
            return logdet.log_determinant(rho, self.spectrum)

        def factorised(matrix: Square) -> tuple[Array, Array]:
            factors = lu_factor(matrix)
            sums = lu_solve(factors, jnp.ones(len(matrix))) if self.watch else jnp.ones(1)
            return jnp.diag(factors[0]), jnp.all(sums > 0)

        pivots, stable = xla.one_at_a_time(factorised)(jnp.eye(len(weights)) - rho * weights)
        value = jnp.sum(jnp.log(jnp.abs(pivots))) if self.determinant else 0.0
        if self.row_bound:
            stable &= rho * jnp.max(weights.sum(axis=1)) < 1
        return jnp.where(stable, value, -jnp.inf)

    def _log_density(self, conditional: RhoConditional, rho: Any, log_determinant: Any) -> Any:
        if conditional.fit is None:
            value = rho * (conditional.squares[0, 1] - rho * conditional.squares[1, 1] / 2)
        else:
            value = xla.each(conditional.fit, rho) if jnp.ndim(rho) else conditional.fit(rho)
        value += conditional.power * log_determinant
        value += xlogy(self.shapes[0] - 1, rho - self.span[0]) + xlogy(self.shapes[1] - 1, self.span[1] - rho)
        inside = (rho > self.support[0]) & (rho < self.support[1]) & (log_determinant > -jnp.inf)
        return jnp.where(inside, value + xlog1py(conditional.tilt, -rho), -jnp.inf)

    def _slice(self, conditional: RhoConditional, rho: Scalar, current: Scalar, seed: stream.Seed) -> Scalar:
        """Shrinkage from a window placed at random, as in Neal (2003)."""
        low, high = self.support
        level = current + jnp.log(stream.uniform(seed, 0))
        width = _WINDOW / jnp.sqrt(jnp.maximum(conditional.squares[1, 1], (high - low) ** -2))
        width = jnp.where(stream.uniform(seed, 1) < _WHOLE_RANGE, _WINDOW * (high - low), width)
        left = rho - width * stream.uniform(seed, 2)

        def shrink(carry: Any) -> Any:
            turn, left, right, _, _ = carry
            tried = left + (right - left) * stream.uniform(seed, turn)
            found = (
                self._log_density(conditional, tried, self.log_determinant(conditional.weights, tried))
                >= level
            )
            left, right = jnp.where(tried < rho, tried, left), jnp.where(tried < rho, right, tried)
            return turn + 1, left, right, jnp.where(found, tried, rho), found

        start = (3, jnp.maximum(left, low), jnp.minimum(left + width, high), rho, False)
        return lax.while_loop(lambda carry: ~carry[4] & (carry[0] < _MOST_SHRINKS), shrink, start)[3]

    def _on_grid(self, conditional: RhoConditional, points: Array) -> Array:
        return xla.each(lambda at: self.log_determinant(conditional.weights, at), points)

    def _bulk(self, conditional: RhoConditional, low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
        """The part of an interval that has nearly all the mass. The nodes are denser near its ends."""
        points = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, _NODES + 2))) / 2
        values = self._log_density(conditional, points[1:-1], self._on_grid(conditional, points[1:-1]))
        near = (values >= values.max() - _DEPTH) & (jnp.isfinite(values) | (jnp.arange(_NODES) == 0))
        return points[jnp.argmax(near)], points[_NODES + 1 - jnp.argmax(near[::-1])]

    def _griddy(self, conditional: RhoConditional, rho: Scalar, current: Scalar, seed: stream.Seed) -> Scalar:
        """Invert the distribution function on a grid, and correct for the grid by a Metropolis test."""
        low, high = self.support
        left, right = lax.fori_loop(0, 2, lambda _, ends: self._bulk(conditional, *ends), (low, high))
        points, centres = (left + (right - left) * (np.arange(n) + 0.5) / n for n in (_NODES, _CELLS))
        exact = self._on_grid(conditional, points)
        # Stable values end somewhere before the first unstable node, so the proposal must reach that far.
        stable = jnp.isfinite(exact)
        filled = jnp.where(stable, exact, jnp.min(jnp.where(stable, exact, 0.0)))
        between = jnp.interp(centres, points, filled, left="extrapolate", right="extrapolate")
        between = jnp.where(centres < jnp.min(jnp.where(stable, right, points)), between, -jnp.inf)
        masses, width = (
            jax.nn.softmax(self._log_density(conditional, centres, between)),
            (right - left) / _CELLS,
        )

        def log_proposal(at: Scalar) -> Scalar:
            own = jnp.where((at >= left) & (at < right), masses[((at - left) / width).astype(int)], 0.0)
            return jnp.log((1 - _UNIFORM_SHARE) * own / width + _UNIFORM_SHARE / (high - low))

        cell, within = jnp.sum(jnp.cumsum(masses)[:-1] < stream.uniform(seed, 0)), stream.uniform(seed, 1)
        anywhere = stream.uniform(seed, 2) < _UNIFORM_SHARE
        tried = jnp.where(anywhere, low + (high - low) * within, left + width * (cell + within))
        value = self._log_density(conditional, tried, self.log_determinant(conditional.weights, tried))
        gain = value - current + log_proposal(rho) - log_proposal(tried)
        return jnp.where(gain > jnp.log(stream.uniform(seed, 3)), tried, rho)

    def _mode(self, conditional: RhoConditional, wanted: Flag) -> tuple[Scalar, Flag]:
        """The conditional mode, and whether it is accurate and inside the range. Neither depends on rho.

        It is found by Newton's method from zero. With G = W (I - rho W)^-1, the log determinant has the
        derivatives -trace(G) and -trace(G^2). The first step therefore needs no inverse, and it is the only
        one unless the mode is `wanted`.
        """
        (low, high), weights, squares = self.support, conditional.weights, conditional.squares
        power = conditional.power * self.determinant

        def step(at: Scalar, G: Square) -> tuple[Scalar, Flag, Flag]:
            """The next point, whether it will serve as the mode, and whether to go on."""
            bend, pull = power * jnp.sum(G * G.T), conditional.tilt / (1 - at)
            slope = squares[0, 1] - at * squares[1, 1] - power * jnp.trace(G) - pull
            sd = (squares[1, 1] + jnp.abs(bend) + pull / (1 - at)) ** -0.5
            mode = at + slope * sd**2
            # About the size of the terms of the slope that the step ignores, times 1 - |rho|.
            omitted = (jnp.maximum(bend, power) + pull / (1 - at)) * (mode - at) ** 2
            # A long step stops short of the end of the range, where the determinant may vanish.
            following = jnp.clip(mode, low + (at - low) * _SHORT_OF_END, high - (high - at) * _SHORT_OF_END)
            accurate, inside = (
                omitted * sd < (1 - jnp.abs(mode)) / 2,
                (mode > low + sd / 2) & (mode < high - sd / 2),
            )
            return jnp.where(accurate, mode, following), accurate & inside, ~accurate & (mode > low)

        def again(carry: Any) -> Any:
            turn, at, _, _ = carry
            identity = jnp.eye(len(weights))
            return turn + 1, *step(at, (inverse(identity - at * weights) - identity) / at)

        first = 0, *step(jnp.zeros(()), weights)
        return lax.while_loop(lambda c: wanted & c[3] & (c[0] < _NEWTON_STEPS), again, first)[1:3]

    def overrelaxed(
        self, conditional: RhoConditional, rho: Scalar, log_determinant: Scalar, seed: stream.Seed
    ) -> Scalar:
        """Usually propose the reflection of rho about its conditional mode, and otherwise `draw`.

        Where the links adapt to rho, that about halves the autocorrelation time. The reflection is its own
        inverse, so a Metropolis test makes the step exact.
        """
        if conditional.fit is not None or self.spectrum is not None:
            return self.draw(conditional, rho, log_determinant, seed)
        chances = stream.uniform(stream.bits(seed, _MOST_SHRINKS), jnp.arange(2))
        mode, suits = self._mode(conditional, chances[0] < _MIRRORED)

        def mirrored() -> Scalar:
            tried = 2 * mode - rho
            gain = self._log_density(conditional, tried, self.log_determinant(conditional.weights, tried))
            gain -= self._log_density(conditional, rho, log_determinant)
            return jnp.where(gain > jnp.log(chances[1]), tried, rho)

        return lax.cond(
            suits & (chances[0] < _MIRRORED),
            mirrored,
            lambda: self.draw(conditional, rho, log_determinant, seed),
        )

    def draw(
        self, conditional: RhoConditional, rho: Scalar, log_determinant: Scalar, seed: stream.Seed
    ) -> Scalar:
        if self.method == "griddy" or self.spectrum is None:
            step = self._slice if self.method == "slice" else self._griddy
            return step(conditional, rho, self._log_density(conditional, rho, log_determinant), seed)

        def once(turn: Array, rho: Scalar) -> Scalar:
            current = self._log_density(conditional, rho, self.log_determinant(conditional.weights, rho))
            return self._slice(conditional, rho, current, stream.bits(seed, turn))

        return lax.fori_loop(0, _CHEAP_SLICES, once, rho)

"""`Laplace`: a Gaussian filter for any smooth density."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import linalg, xla
from spatialjax.core.arrays import Scalar, select
from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InputError
from spatialjax.network.filters.gaussian import Belief, Gaussian, condition
from spatialjax.network.filters.method import Row
from spatialjax.network.filters.observations import State
from spatialjax.network.filters.space import StateSpace

# Gains in log density. One below the first counts as zero. If the next step still promises more than the
# second, the search for the mode takes further steps.
_NEGLIGIBLE, _FAR = 1e-6, 0.1
_FURTHER_STEPS = 40


class _Search(NamedTuple):
    """The state of the search for the mode. The next trial is `point + length * move`.

    `pull` is `inv(covariance) (point - mean)`, and `direction` is `inv(covariance) move`. Both are updated
    along with the point and the move, so that the covariance is never inverted.
    """

    point: State
    pull: State
    value: Scalar
    move: State
    direction: State
    length: Scalar
    steepness: Scalar
    gain: Scalar

    def trial(self) -> tuple[State, State]:
        return self.point + self.length * self.move, self.pull + self.length * self.direction


def _line_step(
    density: Callable[[State], Scalar], prior: Belief, search: _Search, _: None
) -> tuple[_Search, None]:
    """Try the step. If the density rises, aim the next by conjugate gradients. Otherwise shorten it."""
    point, pull = search.trial()
    (value, score), slopes = jax.linearize(jax.value_and_grad(density), point)
    value, excess = value - pull @ (point - prior.mean) / 2, score - pull
    ascent = prior.covariance @ excess
    memory = excess @ ascent / (search.steepness + _NEGLIGIBLE)
    direction, move = excess + memory * search.direction, ascent + memory * search.move
    # Newton's step along the line. Where the density is convex, this shortens it instead.
    length = excess @ move / (direction @ move + jnp.hypot(move @ slopes(move)[1], _NEGLIGIBLE))
    risen = _Search(
        point, pull, value, move, direction, length, excess @ ascent, length * (excess @ move) / 2
    )
    shortened = search._replace(length=search.length / 4, gain=jnp.full((), jnp.inf))
    return select(value >= search.value - _NEGLIGIBLE, risen, shortened), None


class Laplace(Gaussian):
    """A deterministic Gaussian filter for any smooth density of y.

    At each date it searches for the mode of the predicted normal density times that of y, and ends with a
    Fisher scoring step. With the predicted mean m and covariance P, the update is:

        m = the state that maximises log p(y | state) - (state - m)' inv(P) (state - m) / 2
        P = inv(inv(P) + Fisher information)

    For a linear normal model this is the Kalman filter. It is the default for the SAR model of a
    `DynamicNetwork`.

    Args:
        iterations: The number of conjugate gradient steps before the scoring step. A date whose mode is still
            far away gets 40 more, and the filter fails if they do not reach it. With 0, the update uses the
            score and the information at the prediction.
        covariance: "full", or for a `DynamicNetwork` "shared". All rows of W then share one N by N
            covariance, so a date takes time of order N^3 in place of N^6. That filter does not iterate.

    Examples:
        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> space = sj.StateSpace([0.0], 1.0, 1.0, observation=lambda state, x: state, noise_variance=1.0)
        >>> np.round(np.ravel(sj.Laplace().run(space, [3.0, 3.6]).mean), 2).tolist()
        [2.0, 3.0]
    """

    iterations: int = eqx.field(static=True)
    shared: bool = eqx.field(static=True)

    def __init__(self, iterations: int = 3, *, covariance: str = "full") -> None:
        self.shared = choose("covariance", covariance, ("full", "shared")) == "shared"
        self.iterations = whole_number("iterations", iterations, 0, 1000)

    def describe(self) -> str:
        return "Laplace, shared covariance" if self.shared else "Laplace"

    def __repr__(self) -> str:
        return f"Laplace(iterations={self.iterations}" + ", covariance='shared'" * self.shared + ")"

    def check(self, space: StateSpace, row: Row) -> None:
        if self.shared:
            raise InputError('covariance="shared" is for the rows of a DynamicNetwork. Use Laplace() here.')

    def work_space(self, states: int, series: int) -> float:
        return 6 * states**2 + (4 * states + 20) * series**2 + 10 * _FURTHER_STEPS * states

    def _near_mode(self, density: Callable[[State], Scalar], prior: Belief) -> tuple[State, State]:
        # Both loops call one jitted function, which is then traced and differentiated only once.
        ascend, zero = jax.jit(functools.partial(_line_step, density, prior)), jnp.zeros_like(prior.mean)
        search = _Search(prior.mean, zero, jnp.full((), -jnp.inf), zero, zero, *jnp.ones(3))
        if self.iterations:
            search = lax.scan(ascend, search, length=self.iterations)[0]
            further = jax.checkpoint(lambda start: lax.scan(ascend, start, length=_FURTHER_STEPS)[0])
            far = search.gain > _FAR
            search = lax.cond(
                xla.in_any_of_batch(far), lambda: select(far, further(search), search), lambda: search
            )
        return search.trial()

    def step(self, space: StateSpace, carried: Belief, row: Row) -> tuple[Belief, Scalar]:
        prior = Belief(*space.predict(*carried, row.x))

        def density(state: State) -> Scalar:
            return space.observation.log_density(state, row.y, row.x)

        point, pull = self._near_mode(density, prior)
        value, score = jax.value_and_grad(density)(point)
        covariance, volume, weigh = _sharpened(
            prior.covariance, space.observation.information(point, row.y, row.x)
        )
        move = covariance @ (score - pull)
        # Squared distances from the prediction. The last move's pull is `score - pull - information @ move`.
        before = (point - prior.mean) @ pull
        after = before + move @ (score + pull) - weigh(move)
        peak = density(point + move) - after / 2
        # A scoring step that lowers the density shows that the mode was missed.
        missed = (peak < value - before / 2 - 1) & (self.iterations > 0)
        return Belief(point + move, covariance), jnp.where(missed, jnp.nan, peak - volume)


def _sharpened(
    covariance: Float[Array, "n n"], information: Any
) -> tuple[Array, Scalar, Callable[[State], Scalar]]:
    """The updated covariance, half the fall of its log determinant, and the information's quadratic form."""
    size = len(covariance)
    if callable(information) and jax.eval_shape(lambda: information(covariance)).shape[0] <= 1.5 * size:
        _, reach, volume = condition(covariance, information)
        return covariance - reach.T @ reach, volume, lambda move: jnp.sum(information(move[:, None]) ** 2)
    # With few states, their own matrix is smaller than that of the root's rows.
    matrix = (root := information(jnp.eye(size))).T @ root if callable(information) else information
    growth = jnp.eye(size) + covariance @ matrix
    found = linalg.solve(growth, covariance)
    return (found + found.T) / 2, linalg.log_abs_determinant(growth) / 2, lambda move: move @ matrix @ move

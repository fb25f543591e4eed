"""Deterministic filters, which carry a mean and a covariance."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import linalg, stream
from spatialjax.core.arrays import Scalar, is_traced
from spatialjax.core.errors import InputError, whole_number
from spatialjax.network.filters import variances
from spatialjax.network.filters.method import Method, Row
from spatialjax.network.filters.observations import Root, State
from spatialjax.network.filters.space import StateSpace

# The search for the mode stops moving once a step would gain less log density than this.
_NEGLIGIBLE = 1e-6


class Belief(NamedTuple):
    mean: State
    covariance: Float[Array, "n n"]


def _condition(covariance: Float[Array, "n n"], root: Root) -> tuple[Array, Array, Scalar]:
    """For `S = I + H P H'`: its whitener C, `B = C H P`, and half its log determinant.

    P becomes `P - B'B`.
    """
    cross = root(covariance)
    factor = linalg.whitener(jnp.eye(len(cross)) + root(cross.T))
    return factor, factor @ cross, -jnp.sum(jnp.log(jnp.diagonal(factor)))


class Gaussian(Method):
    def start(self, space: StateSpace, seed: stream.Seed | None) -> Belief:
        return Belief(space.initial_mean, variances.dense(space.initial_variance))

    def moments(self, carried: Belief) -> dict[str, Array]:
        return {"mean": carried.mean, "sd": jnp.sqrt(jnp.diagonal(carried.covariance))}

    def covariance(self, carried: Belief) -> Float[Array, "n n"]:
        return carried.covariance


class Linearising(Gaussian):
    """The Kalman recursion, with Jacobians at the latest mean."""

    def work_space(self, states: int, series: int) -> float:
        return 4 * states**2 + 6 * states * series + 4 * series**2

    def step(self, space: StateSpace, carried: Belief, row: Row) -> tuple[Belief, Scalar]:
        mean, covariance = space.predict(*carried, row.x)
        jacobian, errors, constant = space.additive(type(self).__name__).linearised(mean, row.y, row.x)
        factor, reach, volume = _condition(covariance, jacobian.__matmul__)
        errors = factor @ errors
        return Belief(
            mean - errors @ reach, covariance - reach.T @ reach
        ), constant - volume - errors @ errors / 2


class ExtendedKalman(Linearising):
    """The extended Kalman filter. Autodiff linearises the transition and the observation at each date."""

    def describe(self) -> str:
        return "extended Kalman"


class Kalman(Linearising):
    """The exact filter of a model whose transition and observation are linear in the state."""

    def describe(self) -> str:
        return "Kalman"

    def check(self, space: StateSpace, row: Row) -> None:
        law, first = space.additive("Kalman"), space.initial_mean[:, None]
        shift = np.sin(np.arange(1.0, space.size + 1))[:, None]
        for name, function in {"transition": space.advance, "observation": law.means}.items():
            values = function(first + shift * np.array([[-1.0, 0.0, 2.0]]), row.x)
            if is_traced(values):
                continue
            low, middle, high = np.asarray(values).T
            if not (np.abs(2 * low + high - 3 * middle) <= 1e-9 * (1 + np.abs(values).max())).all():
                raise InputError(
                    f"`{name}` is not linear in the state. Use ExtendedKalman or EnsembleKalman."
                )


class Laplace(Gaussian):
    """A deterministic Gaussian filter for any smooth density, from its score and Fisher information.

    Each date climbs towards the mode of the prediction times the density, and ends with a Fisher scoring
    step. The precision grows by the information there. For a linear normal model this is the Kalman filter.

    Args:
        iterations: Conjugate gradient steps before the scoring step. They cost little, and keep an outlier
            or a poor prior from throwing the state off. With 0, the update is made at the prediction.
    """

    iterations: int = eqx.field(static=True)

    def __init__(self, iterations: int = 3) -> None:
        self.iterations = whole_number("iterations", iterations, 0, 1000)

    def describe(self) -> str:
        return "Laplace"

    def work_space(self, states: int, series: int) -> float:
        return 10 * states**2

    def step(self, space: StateSpace, carried: Belief, row: Row) -> tuple[Belief, Scalar]:
        mean, covariance = space.predict(*carried, row.x)

        def density(state: State) -> Scalar:
            return space.observation.log_density(state, row.y, row.x)

        # A point is held with its pull, `inv(covariance) (point - mean)`, so that nothing is inverted.
        def climb(search: Any, _: None) -> tuple[Any, None]:
            point, pull, direction, move, slope = search
            score, hessian_times = jax.linearize(jax.grad(density), point)
            ascent = covariance @ (score - pull)
            steepness = (score - pull) @ ascent
            memory = steepness / (slope + _NEGLIGIBLE)
            direction, move = score - pull + memory * direction, ascent + memory * move
            # Newton's step along the line. Where the density is convex, this shortens it instead.
            curvature = direction @ move + jnp.hypot(move @ hessian_times(move), _NEGLIGIBLE)
            length = (score - pull) @ move / curvature
            return (point + length * move, pull + length * direction, direction, move, steepness), None

        zero = jnp.zeros_like(mean)
        (point, pull, *_), _ = lax.scan(climb, (mean, zero, zero, zero, jnp.ones(())), length=self.iterations)
        excess, information = (
            jax.grad(density)(point) - pull,
            space.observation.information(point, row.y, row.x),
        )
        if callable(information):
            _, reach, volume = _condition(covariance, information)
            covariance = covariance - reach.T @ reach
            move = covariance @ excess
            lost = jnp.sum(information(move[:, None]) ** 2)
        else:
            growth = jnp.eye(space.size) + covariance @ information
            covariance, volume = linalg.solve(growth, covariance), linalg.log_abs_determinant(growth) / 2
            covariance = (covariance + covariance.T) / 2
            move = covariance @ excess
            lost = move @ information @ move
        # The squared distance from the prediction. The last move's pull is `excess - information @ move`.
        distance = (point - mean + 2 * move) @ pull + move @ excess - lost
        return Belief(point + move, covariance), density(point + move) - distance / 2 - volume

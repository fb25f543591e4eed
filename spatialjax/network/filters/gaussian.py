"""Filters that carry a mean and a covariance, and the Kalman recursion."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spatialjax.core import linalg, stream
from spatialjax.core.arrays import Scalar, is_traced
from spatialjax.core.errors import InputError
from spatialjax.network.filters import variances
from spatialjax.network.filters.method import Method, Row
from spatialjax.network.filters.observations import Root, State
from spatialjax.network.filters.space import StateSpace


class Belief(NamedTuple):
    mean: State
    covariance: Float[Array, "n n"]


def condition(covariance: Float[Array, "n n"], root: Root) -> tuple[Array, Array, Scalar]:
    """For `S = I + H P H'`: its whitener C, `B = C H P`, and half its log determinant.

    P becomes `P - B'B`.
    """
    cross = root(covariance)
    factor = linalg.whitener(jnp.eye(len(cross)) + root(cross.T))
    return factor, factor @ cross, -jnp.sum(jnp.log(jnp.diagonal(factor)))


class Gaussian(Method):
    def start(self, space: StateSpace, seed: stream.Seed | None) -> Belief:
        return Belief(space.initial_mean, variances.dense(space.initial_variance))

    def carried_shapes(self, states: int) -> dict[str, tuple[int, ...]]:
        return {"mean": (states,), "covariance": (states, states)}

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
        factor, reach, volume = condition(covariance, jacobian.__matmul__)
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

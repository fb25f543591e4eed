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
    """The extended Kalman filter, for a nonlinear model with normal noise.

    At each date it linearises the transition and the observation by automatic differentiation, and then takes
    the step of `Kalman`. It is the default for a `DynamicNetwork` regression of order 2 or more.

    Examples:
        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> space = sj.StateSpace([1.0], 1.0, 0.0, observation=lambda state, x: state**2, noise_variance=1.0)
        >>> round(float(sj.ExtendedKalman().run(space, [2.0]).mean[0, 0]), 2)
        1.4
    """

    def describe(self) -> str:
        return "extended Kalman"


class Kalman(Linearising):
    """The Kalman filter, which is exact if the transition and the observation are linear in the state.

    With the predicted mean m and covariance P, the observation's matrix H and its noise variance R, a date's
    update is:

        K = P H' inv(H P H' + R),    m += K (y - observation(m)),    P -= K H P

    Examples:
        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> space = sj.StateSpace([0.0], 1.0, 1.0, observation=lambda state, x: state, noise_variance=1.0)
        >>> np.round(np.ravel(sj.Kalman().run(space, [3.0, 3.6]).mean), 2).tolist()
        [2.0, 3.0]
    """

    def describe(self) -> str:
        return "Kalman"

    def check(self, space: StateSpace, row: Row) -> None:
        distribution, first = space.additive("Kalman"), space.initial_mean[:, None]
        shift = np.sin(np.arange(1.0, space.size + 1))[:, None]
        for name, function in {"transition": space.advance, "observation": distribution.means}.items():
            values = function(first + shift * np.array([[-1.0, 0.0, 2.0]]), row.x)
            if is_traced(values):
                continue
            low, middle, high = np.asarray(values).T
            if not (np.abs(2 * low + high - 3 * middle) <= 1e-9 * (1 + np.abs(values).max())).all():
                raise InputError(
                    f"`{name}` is not linear in the state. Use ExtendedKalman or EnsembleKalman."
                )

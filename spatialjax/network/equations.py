"""The state-space networks of Liu, Caporin and Paterlini (2022), as the paper writes them.

Each link of W is a random walk, `x[t] = x[t-1] + state noise`. The simulator uses the functions here. The
filters take the same equations for many states at once (`observations.py`), and `tests/test_equations.py`
compares the two.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import Scalar
from spatialjax.core.densities import dense_log_density
from spatialjax.core.linalg import Square

Vector = Float[Array, " N"]


def regression_coefficients(w: Square, order: int) -> Square:
    """The `W + W^2 + ... + W^order` of equation 5.

    Unlike the paper, we set its diagonal to zero. Otherwise a series would explain itself.
    """
    total = w
    for _ in range(order - 1):
        total = w + w @ total
    return total * (1 - jnp.eye(len(w)))


def regression_y(w: Square, order: int, lag_term: Vector, noise: Vector) -> Vector:
    """The solution of `y = lag_term + coefficients y + noise`: equations 5 and 10, and with a lag 14."""
    return linalg.solve(jnp.eye(len(w)) - regression_coefficients(w, order), lag_term + noise)


def regression_log_density(y: Vector, w: Square, order: int, lag_term: Vector, covariance: Square) -> Scalar:
    """The regression's log density. It takes y on the right-hand side as given, so it has no Jacobian."""
    return dense_log_density(y - lag_term - regression_coefficients(w, order) @ y, covariance, len(y), None)


def sar_y(w: Square, lag_term: Vector, noise: Vector) -> Vector:
    """`y = lag_term + inv(I - W) noise`: equations 6 and 12, and with a lag 15."""
    return lag_term + linalg.solve(jnp.eye(len(w)) - w, noise)


def sar_log_density(y: Vector, w: Square, lag_term: Vector, covariance: Square) -> Scalar:
    """Equations 7 and 13, where A is I - W."""
    a = jnp.eye(len(w)) - w
    return linalg.log_abs_determinant(a) + dense_log_density(a @ (y - lag_term), covariance, len(y), None)

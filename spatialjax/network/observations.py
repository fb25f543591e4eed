"""The observation equations of `equations.py` as the filters take them: for many states, and with gaps."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spatialjax.core import densities, linalg
from spatialjax.core.arrays import AnyArray, Scalar
from spatialjax.network.filters import variances
from spatialjax.network.filters.observations import Additive, Observation, Root, State, States, Values
from spatialjax.network.filters.variances import Variance
from spatialjax.network.links import Links


class Inputs(NamedTuple):
    """One date's regressors.

    `others` is y, or after gaps a row with imputed values per equation. `lagged` is y at the date before,
    and `shift` is the intercept plus the regressors' term.
    """

    others: Float[AnyArray, "..."] | None
    lagged: Float[AnyArray, "..."] | None
    shift: Float[AnyArray, "..."] | None = None


def _product(left: Float[AnyArray, "I J M"], right: Float[Array, "J K M"]) -> Float[Array, "I K M"]:
    """Matrix products along the last axis. For many, a sum of slices fuses into one pass over memory."""
    if left.shape[-1] == 1:
        return (left[..., 0] @ right[..., 0])[..., None]
    return sum(left[:, j, None] * right[None, j] for j in range(len(right)))  # type: ignore[return-value]


def _row_sums(terms: Float[Array, "N N M"]) -> Float[Array, "N M"]:
    return terms.sum(axis=1)


def coefficients(w: Float[AnyArray, "N N M"], order: int) -> Float[Array, "N N M"]:
    """`W + W^2 + ... + W^order` with a zero diagonal, without which a series would explain itself."""
    total: Any = w
    for _ in range(order - 1):
        total = w + _product(w, total)
    return total * (1 - np.eye(len(w)))[..., None]


def _lag_term(links: Links, states: Float[Array, "n M"], x: Inputs) -> Any:
    return 0.0 if x.lagged is None else states[links.count :] * x.lagged[:, None]


def _shift(x: Inputs) -> Any:
    return 0.0 if x.shift is None else x.shift[:, None]


class Regression(Additive):
    """Equations 5, 10 and 14: `y = a * y[t-1] + coefficients(W) y + noise`, with y on the right as given."""

    links: Links
    order: int = eqx.field(static=True)

    def means(self, states: States, x: Inputs) -> Float[Array, "N M"]:
        w, others = self.links.matrix(states), x.others
        assert others is not None
        if others.ndim == 2:
            return (
                _row_sums(coefficients(w, self.order) * others[..., None])
                + _lag_term(self.links, states, x)
                + _shift(x)
            )
        # Products with y, and the diagonals of W^k from powers up to k / 2, are much cheaper than W^k.
        powers, lag = [w], _row_sums(w * others[None, :, None])
        total = lag + _lag_term(self.links, states, x) + _shift(x)
        for k in range(2, self.order + 1):
            powers += [_product(w, powers[-1])] if k % 2 else []
            lag = _row_sums(w * lag[None])
            total += lag - _row_sums(powers[-1] * powers[k // 2 - 1].swapaxes(0, 1)) * others[:, None]
        return total


class Autoregression(Observation):
    """Equations 6, 12 and 15: `y = a * y[t-1] + inv(I - W) (shift + noise)`.

    With `gaps`, a date may be partly missing. With `nu`, the noise is multivariate t.
    """

    noise: Variance
    links: Links
    gaps: bool = eqx.field(static=True)
    nu: Scalar | None = None

    def _kernel(self, squares: Any, y: Values) -> Any:
        """The log density of standardised errors, less the constant of the normal one."""
        if self.nu is None:
            return -squares / 2
        count = jnp.sum(~jnp.isnan(y))
        return densities.log_gamma_ratio(self.nu / 2, count / 2) + densities.log_kernel(
            squares, count, self.nu
        )

    def _parts(self, states: States, y: Values, x: Inputs) -> tuple[Array, Array]:
        """I - W, and y less its mean, which is zero where y is missing."""
        deviations = jnp.nan_to_num(y)[:, None] - _lag_term(self.links, states, x)
        matrices = jnp.eye(len(y))[..., None] - self.links.matrix(states)
        return matrices, jnp.where(jnp.isnan(y)[:, None], 0.0, deviations)

    def _moments(self, matrix: Float[Array, "N N"], y: Values) -> tuple[Array, Array, Array, Scalar]:
        """The multiplier, the covariance of y, and `whitening` for its observed part."""
        multiplier = linalg.inverse(matrix)
        covariance = multiplier @ variances.times(self.noise, multiplier.T)
        return multiplier, covariance, *variances.whitening(covariance, ~jnp.isnan(y))

    def log_density(self, state: State, y: Values, x: Inputs) -> Scalar:
        matrix, deviations = (part[..., 0] for part in self._parts(state[:, None], y, x))
        if self.gaps:
            multiplier, _, factor, constant = self._moments(matrix, y)
            deviations -= 0.0 if x.shift is None else multiplier @ x.shift
            return constant + self._kernel(jnp.sum((factor @ deviations) ** 2), y)
        factor, constant = variances.whitening(self.noise, jnp.ones(len(y), bool))
        errors = variances.times(factor, (matrix @ deviations)[:, None] - _shift(x))
        value = constant + linalg.log_abs_determinant(matrix) + self._kernel(jnp.sum(errors**2), y)
        return jnp.where(jnp.isnan(y).all(), 0.0, value)

    def log_densities(self, states: States, y: Values, x: Inputs) -> Float[Array, " M"]:
        matrices, deviations = self._parts(states, y, x)
        factor, constant = variances.whitening(self.noise, jnp.ones(len(y), bool))
        errors = variances.times(factor, _row_sums(matrices * deviations[None]) - _shift(x))
        value = constant + _log_abs_product(linalg.pivots(matrices))
        if not self.gaps:
            return jnp.where(jnp.isnan(y).all(), 0.0, value + self._kernel(jnp.sum(errors**2, axis=0), y))
        # Integrating out the missing entries is a regression of the errors on those columns of I - W.
        missing = jnp.isnan(y)
        columns = variances.times(factor, matrices.reshape(len(y), -1)).reshape(matrices.shape)
        design = jnp.concatenate([columns * missing[None, :, None], errors[:, None]], axis=1)
        padding = jnp.diag(jnp.append(~missing, False))[..., None]
        *volumes, square = linalg.pivots(_product(design.swapaxes(0, 1), design) + padding)
        return (
            value
            + (missing.sum() * np.log(2 * np.pi) - _log_abs_product(volumes)) / 2
            + self._kernel(square, y)
        )

    def information(self, state: State, y: Values, x: Inputs) -> Root:
        """For normal noise it is `|C d mean|^2 + |C d covariance C'|^2 / 2`, where C whitens y.

        For a t distribution it is that times `(nu + n) / (nu + n + 2)`, less a term of rank one that we leave
        out.
        """
        multiplier, covariance, factor, _ = self._moments(jnp.eye(len(y)) - self.links.matrix(state), y)
        left, right = factor @ multiplier, covariance @ factor.T
        rows, columns = np.triu_indices(len(y))
        weights = np.where(rows == columns, np.sqrt(0.5), 1.0)[:, None]

        def root(changes: Float[Array, "n k"]) -> Float[Array, "m k"]:
            # The covariance changes by `multiplier dW covariance` and its transpose.
            half = jnp.tensordot(left, self.links.matrix(changes), (1, 0))
            half = jnp.tensordot(right, half, (0, 1))
            found = (half[rows, columns] + half[columns, rows]) * weights
            if x.lagged is not None or x.shift is not None:
                means = jnp.zeros((len(y), changes.shape[1])) + _lag_term(self.links, changes, x)
                if x.shift is not None:
                    means += multiplier @ jnp.tensordot(
                        multiplier @ x.shift, self.links.matrix(changes), (0, 1)
                    )
                found = jnp.vstack([found, factor @ means])
            return (
                found if self.nu is None else found * jnp.sqrt(1 - 2 / (self.nu + jnp.sum(~jnp.isnan(y)) + 2))
            )

        return root


def _log_abs_product(factors: list[Array]) -> Array:
    """One logarithm for every eight factors, which cannot overflow and costs less than one for each."""
    groups = (factors[k : k + 8] for k in range(0, len(factors), 8))
    return sum(jnp.log(jnp.abs(math.prod(group))) for group in groups)  # type: ignore[return-value]

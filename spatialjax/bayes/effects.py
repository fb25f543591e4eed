"""Unit and time effects, integrated out and drawn without a matrix of dummies.

The errors are r_t = F (mu + tau_t 1) + e_t, where F is I - rho W in the error forms and I otherwise. The mean
over dates and the deviations from it are independent. mu enters only the mean, and tau only along F 1.

With the correction of a lag form, mu stays inside the filter and tau is outside it, so that it acts along
`(I - rho W) 1`. If there are both, tau then sums to zero.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from spatialjax.core.arrays import AnyArray, Scalar
from spatialjax.core.linalg import Square
from spatialjax.core.xla import one_at_a_time

INTERCEPTS = ("common", "unit", "time", "both", "none")


@one_at_a_time
def whiten(covariance: Square, columns: Float[Array, "N P"]) -> tuple[Square, Float[Array, "N P"]]:
    """The Cholesky factor L of `covariance`, and L^-1 times `columns`."""
    factor = jnp.linalg.cholesky(covariance)
    return factor, solve_triangular(factor, columns, lower=True)


@one_at_a_time
def colour(factor: Square, whitened: Float[Array, " N"]) -> Float[Array, " N"]:
    """L'^-1 times a vector, which turns a standard normal draw into one with precision L L'."""
    return solve_triangular(factor, whitened, lower=True, trans=1)


def _gram(rows: Float[Array, "P M N"], along: Float[Array, " N"], variance: Any) -> Float[Array, "P P"]:
    """Inner products for M independent vectors, each with covariance I + variance * along along'."""
    if variance is None:
        flat = rows.reshape(len(rows), -1)
        return flat @ flat.T
    length = along @ along
    share = rows @ along / length
    rest = (rows - share[..., None] * along[None, None, :]).reshape(len(rows), -1)
    return rest @ rest.T + share @ share.T * length / (1 + variance * length)


def _draw_along(rows: Float[Array, "M N"], along: Array, variance: Any, noise: Array) -> Float[Array, " M"]:
    """Draw the coefficient of `along` in each of the M vectors, in the model of `_gram`."""
    precision = 1 / variance + along @ along
    return rows @ along / precision + noise / jnp.sqrt(precision)


class Effects(eqx.Module):
    """The intercept or effects of a model.

    Attributes:
        variance: The prior variance of each effect.
        kind: One of `INTERCEPTS`.
        corrected: Whether the bias correction applies, as the module's docstring describes.
    """

    variance: Float[AnyArray, ""]
    kind: str = eqx.field(static=True)
    corrected: bool = eqx.field(static=True, default=False)

    @property
    def by_unit(self) -> bool:
        return self.kind in ("unit", "both")

    @property
    def by_date(self) -> bool:
        return self.kind in ("time", "both")

    def rank(self, dates: int, units: int) -> int:
        """The number of linearly independent effects."""
        return {"common": 1, "unit": units, "time": dates, "both": units + dates - 1, "none": 0}[self.kind]

    def _level_variance(self, dates: int) -> Any:
        """The prior variance of the mean of tau."""
        if self.corrected and self.by_unit:
            return None
        return self.variance / dates if self.by_date else self.variance if self.kind == "common" else None

    def _whiten_means(self, means: Float[Array, "P N"], dates: int, sigma2: Scalar, spread: Any) -> Array:
        """Scale means over dates to unit variance, with mu integrated out."""
        if spread is None or not self.by_unit or self.corrected:
            return means / jnp.sqrt(sigma2 / dates + self.variance * self.by_unit)
        return whiten(sigma2 / dates * jnp.eye(len(spread)) + self.variance * spread @ spread.T, means.T)[1].T

    def _split(self, columns: Float[Array, "P T N"], sigma2: Scalar, spread: Any) -> tuple[Any, Any]:
        """Whitened deviations and whitened means, each with the direction in which tau moves them."""
        _, dates, units = columns.shape
        along, means = jnp.ones(units) if spread is None else spread.sum(axis=1), columns.mean(axis=1)
        level = self._whiten_means(jnp.vstack([means, along]), dates, sigma2, spread)
        scale = 1 / jnp.sqrt(sigma2)
        return ((columns - means[:, None]) * scale, along * scale), (level[:-1, None], level[-1])

    def gram(self, columns: Float[Array, "P T N"], sigma2: Scalar, spread: Any) -> Float[Array, "P P"]:
        """Inner products in the inverse covariance of r. `spread` is F, or None for the identity."""
        deviations, means = self._split(columns, sigma2, spread)
        within = _gram(deviations[0], deviations[1], self.variance if self.by_date else None)
        return within + _gram(means[0], means[1], self._level_variance(columns.shape[1]))

    def log_volume(self, dates: int, sigma2: Scalar, spread: Square) -> Scalar:
        """The part of the log determinant of r's covariance that depends on rho, with the correction."""
        return (dates - self.by_unit) * jnp.log1p(self.variance * jnp.sum(spread.sum(axis=1) ** 2) / sigma2)

    def draw(
        self, errors: Float[Array, "T N"], sigma2: Scalar, spread: Any, noise: Float[Array, " T+N+1"]
    ) -> tuple[Float[Array, " N"], Float[Array, " T"]]:
        """Draw mu and tau given r, from standard normal `noise`. A common intercept is a constant tau."""
        dates, units = errors.shape
        (deviations, along), (means, level_along) = self._split(errors[None], sigma2, spread)
        mu, tau, level = jnp.zeros(units), jnp.zeros(dates), jnp.zeros(())
        if self.by_date:
            tau = _draw_along(deviations[0], along, self.variance, noise[:dates] - noise[:dates].mean())
        if (variance := self._level_variance(dates)) is not None:
            level = _draw_along(means[0], level_along, variance, noise[-1:])[0]
        if self.by_unit:
            left, weight = errors.mean(axis=0) - level * along * jnp.sqrt(sigma2), dates / sigma2
            if spread is None or self.corrected:
                precision = 1 / self.variance + weight
                mu = weight * left / precision + noise[dates:-1] / jnp.sqrt(precision)
            else:
                precision = jnp.eye(units) / self.variance + weight * spread.T @ spread
                factor, pull = whiten(precision, weight * (spread.T @ left)[:, None])
                mu = colour(factor, pull[:, 0] + noise[dates:-1])
        return mu, tau + level

    def free_of_units(self, series: Float[Array, "T N"], sigma2: Scalar) -> Float[Array, "T N"]:
        """Shrink each unit's mean, so that a sum of squares has mu integrated out. For F = I only."""
        kept = jnp.sqrt(sigma2 / (sigma2 + len(series) * self.variance))
        return series - (1 - kept) * series.mean(axis=0, keepdims=True)

"""`Regression`: the data of one form of the model, and the conditional distributions of its parameters.

At inverse temperature b, which the code calls `heat`, the likelihood and the normal priors are raised to the
power b. Integrating over p coefficients would then leave a factor sigma^p that is not tempered, and that
would drive hot replicas to a huge variance. The tempered density has a term that cancels this factor, so that
it is the marginal likelihood that is tempered. Effects outside the spatial filter leave a similar factor in
rho, which is cancelled too. All these terms vanish at b = 1.
"""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from spatialjax.bayes.effects import Effects, colour, whiten
from spatialjax.bayes.links.conditional import Conditional
from spatialjax.core.arrays import AnyArray, Scalar
from spatialjax.core.linalg import Square


class Replica(NamedTuple):
    """One value of every unknown. `slopes` holds beta and then theta."""

    weights: Square
    rho: Scalar
    sigma2: Scalar
    slopes: Float[Array, " P"]
    mu: Float[Array, " N"]
    tau: Float[Array, " T"]


class Collapsed(NamedTuple):
    """The regression of y and its spatial lag on the regressors, with the effects integrated out.

    `factor` is the Cholesky factor of the slopes' precision, and `squares` holds the residual sums.
    """

    factor: Float[Array, "P P"]
    projected: Float[Array, "P 2"]
    squares: Float[Array, "2 2"]


class Regression(eqx.Module):
    """The data and the priors of the coefficients, as arrays.

    Attributes:
        source: The series whose spatial lag has the coefficient rho: y, y at earlier dates, or None.
        lagged_columns: The positions of the regressors that also enter as spatial lags.
        error: Whether the errors are spatially autoregressive.
        simultaneous: Whether the likelihood has the determinant of I - rho W.
        standardised: Whether W is made from links by standardising its rows.
    """

    y: Float[AnyArray, "T N"]
    source: Float[AnyArray, "T N"] | None
    X: Float[AnyArray, "K T N"]
    slope_mean: Float[AnyArray, " P"]
    slope_variance: Float[AnyArray, " P"]
    sigma2_prior: Float[AnyArray, " 2"]
    effects: Effects
    lagged_columns: tuple[int, ...] = eqx.field(static=True)
    error: bool = eqx.field(static=True)
    simultaneous: bool = eqx.field(static=True)
    standardised: bool = eqx.field(static=True)

    @property
    def lagged(self) -> Float[AnyArray, "L T N"]:
        """The regressors whose spatial lags have the coefficients theta."""
        return jnp.stack([self.X[k] for k in self.lagged_columns]) if self.lagged_columns else self.X[:0]

    @property
    def has_rho(self) -> bool:
        return self.error or self.source is not None

    @property
    def shifts_y(self) -> bool:
        """Whether a lag form has its time effects outside the spatial filter."""
        return self.effects.corrected and self.effects.by_date

    @property
    def coefficients(self) -> int:
        return len(self.slope_mean) + self.effects.rank(*self.y.shape)

    def power(self, heat: Any) -> Any:
        """The exponent of |I - rho W| at inverse temperature `heat`."""
        dates = len(self.y) - (self.effects.corrected and self.effects.by_unit)
        return heat * dates * self.simultaneous + (1 - heat) * (self.error and self.effects.by_unit)

    def tilt(self, heat: Any) -> Any:
        """The exponent of 1 - rho at inverse temperature `heat`."""
        if self.shifts_y and self.standardised:
            return (1 - heat) * (len(self.y) - self.effects.by_unit)
        if not (self.error and self.standardised):
            return 0.0 * heat
        return (1 - heat) * (self.effects.rank(*self.y.shape) - self.y.shape[1] * self.effects.by_unit)

    def _spread(self, at: Replica) -> Any:
        return jnp.eye(len(at.weights)) - at.rho * at.weights if self.error or self.shifts_y else None

    def _mean(self, slopes: Array) -> tuple[Array, Array]:
        """X beta, and the series X theta whose spatial lag completes the mean."""
        beta, theta = slopes[: len(self.X)], slopes[len(self.X) :]
        return jnp.tensordot(beta, self.X, 1), jnp.tensordot(theta, self.lagged, 1)

    def _less_slopes(self, slopes: Array, weights: Square) -> Float[Array, "T N"]:
        own, spilled = self._mean(slopes)
        return self.y - own - spilled @ weights.T if self.lagged_columns else self.y - own

    def collapse(self, at: Replica) -> Collapsed:
        """Integrate out the coefficients, given W, sigma2 and, in the error forms, rho."""
        size, spread = len(self.slope_mean), self._spread(at)
        lag = jnp.zeros_like(self.y) if self.source is None else self.source @ at.weights.T
        responses = jnp.stack([self._less_slopes(self.slope_mean, at.weights), lag])
        columns = jnp.concatenate([self.X, self.lagged @ at.weights.T, responses])
        gram = self.effects.gram(columns @ spread.T if self.error else columns, at.sigma2, spread)
        if size == 0:
            return Collapsed(gram[:0, :0], gram[:0], gram)
        factor, projected = whiten(gram[:size, :size] + jnp.diag(1 / self.slope_variance), gram[:size, size:])
        return Collapsed(factor, projected, gram[size:, size:] - projected.T @ projected)

    def log_marginal(self, at: Replica, heat: Scalar) -> Scalar:
        """The log density of rho with the coefficients integrated out, less `RhoConditional`'s terms."""
        collapsed, mix = self.collapse(at), jnp.stack([1.0, -at.rho])
        volume = self.effects.log_volume(len(self.y), at.sigma2, self._spread(at))
        return (
            -(heat * mix @ collapsed.squares @ mix + volume) / 2 - jnp.log(jnp.diag(collapsed.factor)).sum()
        )

    def _source(self, at: Replica) -> Any:
        return cast(Array, self.source) - at.tau[:, None] if self.shifts_y else self.source

    def energy(self, at: Replica, collapsed: Collapsed, log_determinant: Scalar) -> Scalar:
        """The derivative in b of the log density of W, rho and sigma2, which decides swaps of replicas."""
        mix = jnp.stack([1.0, -at.rho])
        fit = (self.y.size - self.coefficients) * jnp.log(at.sigma2) + mix @ collapsed.squares @ mix
        jacobian = (self.power(1.0) - self.power(0.0)) * log_determinant
        return jacobian - (self.tilt(0.0) * jnp.log1p(-at.rho) if self.tilt(0.0) else 0.0) - fit / 2

    def draw_coefficients(self, at: Replica, collapsed: Collapsed, heat: Scalar, noise: Array) -> Replica:
        """Draw the slopes and effects jointly. `noise` holds P + T + N + 1 standard normal numbers."""
        size, spread, noise = len(self.slope_mean), self._spread(at), noise / jnp.sqrt(heat)
        slopes = jnp.asarray(self.slope_mean)
        if size:
            slopes += colour(collapsed.factor, collapsed.projected @ jnp.stack([1.0, -at.rho]) + noise[:size])
        errors = self._less_slopes(slopes, at.weights)
        if self.source is not None:
            errors -= at.rho * self.source @ at.weights.T
        errors = errors @ spread.T if self.error else errors
        mu, tau = self.effects.draw(errors, at.sigma2, spread, noise[size:])
        return at._replace(slopes=slopes, mu=mu, tau=tau)

    def squares(self, at: Replica) -> Float[Array, "2 2"]:
        """S such that the errors' sum of squares is (1, -rho) S (1, -rho)', given the coefficients."""
        first = self._less_slopes(at.slopes, at.weights) - at.mu[None, :] - at.tau[:, None]
        source = first if self.error else jnp.zeros_like(first) if self.source is None else self._source(at)
        pair = jnp.stack([first, source @ at.weights.T]).reshape(2, -1)
        return pair @ pair.T

    def sigma2_shape(self, heat: Array) -> Array:
        """The shape of the inverse gamma conditional distribution of sigma2."""
        return self.sigma2_prior[0] + (heat * self.y.size + (1 - heat) * self.coefficients) / 2

    def sigma2_rate(self, squares: Array, rho: Scalar, heat: Scalar) -> Scalar:
        """The rate of that distribution."""
        mix = jnp.stack([1.0, -rho])
        return self.sigma2_prior[1] + heat * mix @ squares @ mix / 2

    def link_conditional(self, at: Replica, heat: Scalar, collapse: bool) -> Conditional:
        """The conditional distribution of W.

        With `collapse`, the unit effects are integrated out, except in the error forms.
        """
        own, source = self._mean(at.slopes)
        target, filtered = self.y - own - at.tau[:, None], self.error and bool(self.lagged_columns)
        if self.source is not None:
            source += at.rho * self._source(at)
        if collapse and self.effects.by_unit and not self.error:
            target, source = (self.effects.free_of_units(series, at.sigma2) for series in (target, source))
        else:
            target -= at.mu[None, :]
        if self.error and not filtered:
            source = at.rho * target
        matters = self.simultaneous or (self.has_rho and not self.standardised)
        precision = jnp.full(len(at.mu), heat / at.sigma2)
        return Conditional(
            target.T, source.T, precision, at.rho if matters else None, self.power(heat), filtered
        )

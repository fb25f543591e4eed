"""The filter of `Laplace(covariance="shared")`, which takes time of order N^3 a date.

Write the SAR equation as `e = (I - W) y - c`, with noise variances D and multiplier `Z = inv(I - W)`. Row i
of W has the covariance `D[i] C`, given that its own entry is zero. One date then does this:

1. It forecasts y as if the noise were `(1 + k) D`. Here `k = trace(C E[y y'])` is what the errors in W add.
   That proper density is the date's term in the likelihood.
2. It adds `y y'` to the inverse of C, which is exact for the regression of each series on the others.
3. It divides C by `1 + trace(C Z D Z') / N`. That approximates the curvature of the determinant: the
   data show the sum of two opposite links, so information on one of them also counts for the other.
4. It moves W by the score times that covariance: `(e y' - D Z') C`.

The data do not show the difference between opposite links. So C describes only their sum, and the standard
deviation of a link also includes the prior variance of that difference. Own lags have a separate Kalman
filter, since the Fisher information between a mean and a covariance is zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import densities, linalg
from spatialjax.core.arrays import Params, Scalar
from spatialjax.core.linalg import Square
from spatialjax.network.filters import variances
from spatialjax.network.filters.smoother import precision
from spatialjax.network.observations import Inputs

Vector = Float[Array, " N"]


class Belief(NamedTuple):
    """The filter's state.

    Attributes:
        mean: The mean of W.
        covariance: The shared matrix C.
        unlearnt: The variance that a link would have without any data.
        lag_mean: The mean of the own lags' coefficients, or None.
        lag_covariance: Their covariance, or None.
    """

    mean: Square
    covariance: Square
    unlearnt: Scalar
    lag_mean: Any
    lag_covariance: Any


def carried_shapes(units: int, own_lags: bool) -> dict[str, tuple[int, ...]]:
    shapes = {"mean": (units, units), "covariance": (units, units), "unlearnt": ()}
    return shapes | ({"lag_mean": (units,), "lag_covariance": (units, units)} if own_lags else {})


def _safe(variances: Array) -> Array:
    return jnp.where(variances > 0, variances, 1.0)


class SharedFilter(NamedTuple):
    """A network at given parameters.

    Attributes:
        first: The moments before the first date. Its means are also those to which the states revert.
        step: The variances of one step, in the same form.
        kept: The persistence of the states, which is one minus `reversion`.
    """

    first: Belief
    step: Belief
    kept: Any
    noise: Vector
    nu: Scalar | None
    symmetric: bool
    gaps: bool

    @classmethod
    def of(cls, values: Params, mean: Square, own_lags: bool, symmetric: bool, gaps: bool) -> "SharedFilter":
        """`values` has a variance under the name of each standard deviation."""
        noise = jnp.broadcast_to(values["sigma2"], len(mean))

        def belief(variance: Scalar, of_lags: Any) -> Belief:
            lags: Any = (None, None)
            if own_lags:
                lags = (
                    jnp.broadcast_to(values["lag_mean"], noise.shape),
                    jnp.diag(of_lags * jnp.ones_like(noise)),
                )
            # A symmetric link is the mean of two entries, each of which then needs twice its variance.
            return Belief(mean, jnp.diag((1 + symmetric) * variance / noise), jnp.asarray(variance), *lags)

        first, step = (
            belief(values["initial_sd"], values.get("lag_sd")),
            belief(values["state_sd"], values["state_sd"]),
        )
        return cls(first, step, 1 - values.get("reversion", 0.0), noise, values.get("nu"), symmetric, gaps)

    def predict(self, now: Belief) -> Belief:
        def moved(name: str) -> Any:
            part, centre, step = (getattr(one, name) for one in (now, self.first, self.step))
            if part is None:
                return None
            return centre + self.kept * (part - centre) if "mean" in name else self.kept**2 * part + step

        return Belief(*map(moved, Belief._fields))

    def _allowed(self, change: Square, covariance: Square) -> Square:
        """A change in W, given that the diagonal stays zero."""
        change -= (jnp.diagonal(change) / _safe(jnp.diagonal(covariance)))[:, None] * covariance
        return ((change + change.T) / 2 if self.symmetric else change) * (1 - np.eye(len(change)))

    def advance(self, before: Belief, y: Vector, x: Inputs) -> tuple[Belief, Scalar]:
        """The moments after a date, and that date's log density."""
        prior, size, observed, noise = self.predict(before), len(y), ~jnp.isnan(y), self.noise
        matrix, covariance, count = jnp.eye(size) - prior.mean, prior.covariance, observed.sum()
        multiplier, y = linalg.inverse(matrix), jnp.nan_to_num(y)
        centre = jnp.zeros(size) if x.shift is None else multiplier @ x.shift
        pulled = noise[:, None] * (multiplier.T @ covariance)
        curvature = jnp.sum(pulled * multiplier.T)
        inflation = 1 + (curvature + centre @ covariance @ centre) * (1 - 1 / size)

        if not self.gaps and x.lagged is None:
            errors, seen = matrix @ y - (0.0 if x.shift is None else x.shift), observed.any()
            squares = seen * errors @ (errors / noise) / inflation
            volume = seen * (linalg.log_abs_determinant(matrix) - jnp.log(inflation * noise).sum() / 2)
        else:
            # The errors and y become their means given what is observed.
            spread = inflation * (multiplier * noise[None, :]) @ multiplier.T
            total, surprise = spread, y - centre
            if x.lagged is not None:
                total += jnp.outer(x.lagged, x.lagged) * prior.lag_covariance
                surprise -= x.lagged * prior.lag_mean
            factor, constant = variances.whitening(total, observed)
            inverse, volume = factor.T @ factor, constant + count * np.log(2 * np.pi) / 2
            weighted = inverse @ surprise
            squares, seen = surprise @ weighted, observed.any()
            errors, y = inflation * noise * (weighted @ multiplier), centre + spread @ weighted
            pulled = noise[:, None] * (multiplier.T @ inverse @ spread @ covariance)

        weight = seen * (1.0 if self.nu is None else (self.nu + count) / (self.nu + squares))
        along = covariance @ y
        gain = weight * along / (1 + weight * y @ along)
        shrink = jnp.where(observed, lax.rsqrt(1 + curvature / size), 1.0)
        change = seen * (jnp.outer(errors + pulled @ y, gain) - pulled) * shrink[None, :] ** 2
        covariance = (covariance - jnp.outer(along, gain)) * jnp.outer(shrink, shrink)
        after = prior._replace(mean=prior.mean + self._allowed(change, covariance), covariance=covariance)
        if x.lagged is not None:
            reach = prior.lag_covariance * x.lagged[None, :]
            after = after._replace(
                lag_mean=prior.lag_mean + weight * reach @ weighted,
                lag_covariance=prior.lag_covariance - (reach @ factor.T) @ (factor @ reach.T),
            )
        return after, volume + densities.log_constant(count, self.nu) + densities.log_kernel(
            squares, count, self.nu
        )

    def contributions(self, y: Float[Array, "T N"], x: Inputs) -> Float[Array, " T"]:
        """Each date's log density. The gradient stores only each date's moments, to save memory."""
        advance = jax.checkpoint(lambda belief, row: self.advance(belief, *row), prevent_cse=False)
        return lax.scan(advance, self.first, (y, x))[1]

    def beliefs(self, y: Float[Array, "T N"], x: Inputs, first: Belief) -> tuple[Belief, Float[Array, " T"]]:
        """The moments after each date, and the log densities."""

        def advance(belief: Belief, row: Any) -> tuple[Belief, Any]:
            found = self.advance(belief, *row)
            return found[0], found

        return lax.scan(advance, first, (y, x))[1]

    def smoothed(self, beliefs: Belief) -> Belief:
        """The backward pass of Rauch, Tung and Striebel (1965), with one gain for all rows."""

        def corrected(now: Any, predicted: Any, later: Any) -> tuple[Array, Array]:
            gain = self.kept * now[1] @ precision(predicted[1])
            return (later[0] - predicted[0]) @ gain.T, now[1] + gain @ (later[1] - predicted[1]) @ gain.T

        def back(later: Belief, date: Array) -> tuple[Belief, Belief]:
            now = jax.tree.map(lambda part: part[date], beliefs)
            states = now, self.predict(now), later
            change, covariance = corrected(*(one[:2] for one in states))
            change = ((change + change.T) / 2 if self.symmetric else change) * (1 - np.eye(len(change)))
            found = now._replace(mean=now.mean + change, covariance=covariance)
            if now.lag_mean is not None:
                change, covariance = corrected(*(one[3:] for one in states))
                found = found._replace(lag_mean=now.lag_mean + change, lag_covariance=covariance)
            return found, found

        last = jax.tree.map(lambda part: part[-1], beliefs)
        earlier = lax.scan(back, last, jnp.arange(len(beliefs.mean) - 1), reverse=True)[1]
        return jax.tree.map(lambda part, end: jnp.concatenate([part, end[None]]), earlier, last)

    def link_sd(self, belief: Belief) -> Square:
        own = jnp.diagonal(belief.covariance)
        rows = self.noise[:, None] * (own[None, :] - belief.covariance**2 / _safe(own)[:, None])
        if self.symmetric:
            return jnp.sqrt(jnp.maximum(rows + rows.T, 0.0) / 4)
        # The sum that the data show is that of the links between series in units of their noise.
        ratios = jnp.outer(self.noise, 1 / self.noise)
        rows = rows / ratios + belief.unlearnt
        return jnp.sqrt(ratios * jnp.maximum(rows + rows.T, 0.0) / 4)


def by_link(params: Params, symmetric: bool) -> Params:
    """The same prior with standard deviations for each link, which depend on the units' noise variances."""
    if not np.ndim(noise := params["sigma2"]):
        return params
    ratios = noise[:, None] / noise[None, :]
    scales = ((ratios + ratios.T) / 2 if symmetric else ratios) ** 0.5
    links = {name: params[name] * scales for name in ("initial_sd", "state_sd")}
    return params | links | {"lag_state_sd": params["state_sd"]}

"""The part of the density that `SpatialScore` and `DistanceDecay` share.

With c the mean inside the spatial filter and m the mean outside it, one date is

    (I - rho W) (y - m) = c + e.

A time effect is a part of m that is common to all units. It moves e along `a = (I - rho W) 1`, and is
integrated out, which leaves the density of the N - 1 contrasts between units (Lee and Yu, 2010).
"""

import abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core import densities, linalg
from spatialjax.core.arrays import AnyArray, Params, Scalar, namespace, static
from spatialjax.estimation.parameters import Parameter, Real
from spatialjax.score import regression
from spatialjax.score.panels import correction
from spatialjax.score.panels.correction import FixedEffects, Spectrum
from spatialjax.score.system import Row, System

ERROR_FORMS = ("error", "durbin_error")
# The parameters of the spatial filters.
SPATIAL = ("rho", "gamma", "lam", "shares")
# If one of these is dynamic, unit effects are removed before the spatial filter.
CENTRING = frozenset({"rho", "gamma", "shares"})


class Means(NamedTuple):
    """The mean c inside the spatial filter, the mean m outside it, and W m, for one date or for all."""

    inside: Any
    outside: Any
    lagged: Any


class Autoregression(System):
    """A spatial autoregression with independent normal errors, or jointly t errors.

    The methods for means, errors and effects accept one date's row or all rows, in NumPy or in JAX.

    Attributes:
        lagged_columns: The regressors that have a theta.
        effects: How unit effects are treated, unless they are parameters like any other.
        x_errors: If x has predicted values in its gaps, square roots of their error covariances.
    """

    x: Float[Array, "T N K"]
    options: regression.Regression = static()
    form: str = static(kw_only=True)
    lagged_columns: tuple[int, ...] = static(kw_only=True)
    effects: FixedEffects | None = dataclasses.field(default=None, kw_only=True)
    x_errors: Float[Array, "T N K K"] | None = dataclasses.field(default=None, kw_only=True)

    @abc.abstractmethod
    def matrix(self, p: Params, row: Row) -> Float[Array, "N N"]:
        """The date's W."""

    @abc.abstractmethod
    def gross_errors(self, p: Params, means: Means, row: Row) -> Any:
        """The errors, with any time effect left in them."""

    @abc.abstractmethod
    def spatial_information(self, name: str, p: Params, shared: Any, row: Row) -> Scalar:
        """The information of a parameter in `SPATIAL`."""

    @property
    def units(self) -> int:
        return self.y.shape[1]

    @property
    def means_inside(self) -> bool:
        """Whether the regression is inside the spatial filter, as in all but the error forms."""
        return self.form not in ERROR_FORMS

    def has_changing_weights(self) -> bool:
        """Whether W changes by date, whatever the parameters."""
        return False

    def row_sums(self, p: Params, row: Row) -> Any:
        return self.matrix(p, row).sum(axis=1)

    def has_common_rho(self) -> bool:
        return True

    def spillover(self, p: Params, row: Row) -> Float[AnyArray, "N N"]:
        """`rho W`."""
        return p["rho"] * self.matrix(p, row)

    def spatial_inverse(self, p: Params, row: Row) -> Float[Array, "N N"]:
        return linalg.inverse(jnp.eye(self.units) - self.spillover(p, row))

    def solve(self, p: Params, row: Row, right: Float[Array, " N"]) -> Float[Array, " N"]:
        """`inv(I - rho W) @ right`."""
        return linalg.solve(jnp.eye(self.units) - self.spillover(p, row), right)

    def disturbances(self, p: Params, means: Means, row: Row) -> Any:
        """`(I - rho W) (y - m) - c`. These are the gross errors, unless `lam` makes them dependent."""
        return self.gross_errors(p, means, row)

    def spread(self, p: Params, errors: Float[Array, " N"]) -> Float[Array, " N"]:
        """The disturbances that these errors cause."""
        return errors

    def error_filter(self, p: Params, row: Row) -> Float[AnyArray, "N N"]:
        """The derivative of the errors in y."""
        return np.eye(self.units) - self.spillover(p, row)

    def intercept_filter(self, p: Params) -> Float[np.ndarray, "N N"] | None:
        """How the intercepts enter the errors under a constant W, or None for the identity."""
        return None if self.means_inside else self.error_filter(p, {"schedule": 0})

    def dense_information(self, name: str, p: Params, row: Row) -> Array:
        """The information of each entry of any parameter of the spatial filters, at O(N^3) for each."""
        inverse, along = linalg.inverse(self.error_filter(p, row)), self.time_direction(p, row)
        central = self.refresh(p, row | {"y": self.location(p, row)})

        def moved(value: Array) -> tuple[Array, Array]:
            q = p | {name: value}
            return self.error_filter(q, row), self.gross_errors(q, self.fresh_means(q, q, central), central)

        def towards(direction: Array) -> Scalar:
            change, shift = jax.jvp(moved, (p[name],), (direction.reshape(p[name].shape),))[1]
            return regression.dense_spillover_information(p, -change @ inverse, -shift, along)

        return jax.vmap(towards)(jnp.eye(p[name].size)).reshape(p[name].shape)

    def mean_spillovers(self, p: Params, row: Row, rho: Scalar) -> tuple[Scalar, Scalar]:
        """The mean diagonal entry and the mean row sum of `W inv(I - rho W)`."""
        W = self.matrix(p, row)
        G = W @ linalg.inverse(jnp.eye(self.units) - rho * W)
        return jnp.trace(G) / self.units, G.sum() / self.units

    def spectrum(self, p: Params) -> Spectrum:
        """The spectrum of W, without the direction that a time effect removes."""
        assert self.effects and self.effects.correction and self.effects.correction.spectrum
        return self.effects.correction.spectrum

    def slopes(self, p: Params) -> tuple[Any, Any]:
        """The coefficient of each regressor, and that of its spatial lag."""
        beta = p.get("beta", np.zeros(0))
        return beta, p["theta"] @ np.eye(len(beta))[list(self.lagged_columns)] if "theta" in p else 0 * beta

    def declare_regression(self, thetas: int) -> dict[str, Parameter]:
        centre = {"centre": Real(np.zeros(self.units))} if self.effects and self.effects.centred else {}
        return self.options.declare(self.units, {"beta": self.x.shape[2], "theta": thetas}) | centre

    def raw(self) -> Row:
        return {"y": self.y, "x": self.x} | ({} if self.x_errors is None else {"x_errors": self.x_errors})

    def over_dates(self, change: Callable[[Any], Any]) -> Self:
        effects, x_errors = self.effects, None if self.x_errors is None else change(self.x_errors)
        if effects and (old := effects.correction):
            effects = dataclasses.replace(effects, correction=old._replace(pairs=change(old.pairs)))
        return dataclasses.replace(
            self, y=change(self.y), x=change(self.x), effects=effects, x_errors=x_errors
        )

    def add_means(self, means: Means, p: Params, names: Iterable[str], row: Row) -> Means:
        """Add the terms of those `names` that enter the mean."""
        (inside, outside, lagged), xp = means, namespace(means, p, row)
        for name in names:
            if name in ("intercept", "beta"):
                inside = inside + xp.broadcast_to(
                    p[name] if name == "intercept" else row["x"] @ p[name], inside.shape
                )
            elif name == "centre":
                outside = outside + xp.broadcast_to(p[name], inside.shape)
        return Means(inside, outside, lagged)

    def fresh_means(self, p: Params, names: Iterable[str], row: Row) -> Means:
        """The sum of the terms of `names` alone."""
        return self.add_means(Means(*[namespace(p, row).zeros(row["y"].shape)] * 3), p, names, row)

    def has_time_effects(self) -> bool:
        return self.options.by_date

    def time_direction(self, p: Params, row: Row) -> Any:
        """The change in the errors from a time effect of one, or None without time effects."""
        return 1 - p["rho"] * self.row_sums(p, row) if self.options.by_date else None

    def without_time_effect(self, p: Params, errors: Any, along: Any) -> tuple[Any, Any]:
        """The errors less the time effect that fits them best, and that effect."""
        xp = namespace(p, errors)
        if along is None:
            return errors, xp.zeros(errors.shape[:-1])
        along = xp.broadcast_to(along, errors.shape)
        weights = along / xp.broadcast_to(p["sigma2"], errors.shape)
        effect = (weights * errors).sum(axis=-1) / (weights * along).sum(axis=-1)
        return errors - effect[..., None] * along, effect

    def innovations(self, p: Params, row: Row) -> tuple[Any, Any]:
        """The errors and the time effect, from `raw` rows without gaps."""
        errors = self.gross_errors(p, self.fresh_means(p, p, row), row)
        return self.without_time_effect(p, errors, self.time_direction(p, row))

    def effect_shapes(self) -> dict[str, tuple[int, ...]]:
        if not (self.effects and self.effects.concentrated):
            return {}
        return dict.fromkeys(("intercept", "centre")[: 1 + self.effects.centred], (self.units,))

    def without_sample(self) -> Self:
        effects = self.effects and dataclasses.replace(self.effects, correction=None)
        return dataclasses.replace(self, effects=effects)

    def in_sample(self) -> Any:
        """A mask of the dates from which the unit effects are estimated."""
        assert self.effects is not None
        return np.arange(len(self.y)) < self.effects.dates

    def at_levels(self, params: Params) -> Params:
        """One date's parameters, as far as `params` gives them, with the dynamic ones at their levels."""
        params, shifts = self.constants() | params, self.shifts(params)
        levels = {name: level + shifts.get(name, 0.0) for name, level in self.levels(params).items()}
        return {
            name: one.constrain(levels[name]) if name in self.dynamic else params[name]
            for name, one in self.declare().items()
            if name in self.dynamic or name in params
        }

    def effects_by_date(self, p: Params) -> Float[Array, "T N"]:
        """The intercepts implied by each date alone. The estimates are their means over dates."""
        rows = self.raw()
        means = self.fresh_means(p, [name for name in p if name != "intercept"], rows)
        return self.disturbances(p, means, rows) if self.means_inside else self.y - means.outside

    def completed(self, params: Params) -> Params:
        """Add the within estimates of the unit effects.

        They maximise a static normal likelihood, given the other parameters.
        """
        if "intercept" in params or not (shapes := self.effect_shapes()):
            return params
        weights = self.in_sample() / self.in_sample().sum()
        params = params | ({"centre": weights @ self.y} if "centre" in shapes else {})
        p = self.at_levels(params)
        by_date = self.effects_by_date(p)
        if self.options.by_date and self.has_changing_weights():
            # The direction of a time effect then changes too, so it must not get into the intercepts.
            means = (self.y - p.get("centre", np.zeros(self.units))[None, :]).mean(axis=1, keepdims=True)
            by_date = by_date - means * (self.time_direction(p, self.raw()) if self.means_inside else 1.0)
        return params | {"intercept": weights @ by_date}

    def lag_coefficients(self, p: Params, lags: Float[AnyArray, "L K"], nodes: Any) -> Any:
        """See `correction.lag_coefficients`."""
        beta, theta = self.slopes(p)
        return correction.lag_coefficients(p["rho"] * self.means_inside, lags @ beta, lags @ theta, nodes)

    def largest_root(self, p: Params, lags: Float[np.ndarray, "L K"], nodes: Any) -> float:
        """The largest root of the autoregression of y, over the eigenvalues `nodes` of W. Not traceable."""
        return correction.largest_root(self.lag_coefficients(p, lags, nodes))

    def is_bounded(self) -> bool:
        return not (self.effects and self.effects.correction and len(self.effects.correction.lags))

    def power_sums(self, p: Params) -> tuple[Any, Any]:
        """`correction.power_sums` at the nodes of the spectrum, and the weights of those nodes."""
        assert self.effects and self.effects.correction
        (_, pairs, lags, _), (nodes, weights) = self.effects.correction, self.spectrum(p)
        return correction.power_sums(self.lag_coefficients(p, lags, nodes), pairs > 0), weights

    def adjustment(self, p: Params) -> Scalar:
        """The term in the log-likelihood that removes the bias of the lags of y from the score."""
        if self.is_bounded():
            return 0.0
        assert self.effects and self.effects.correction
        sums, weights = self.power_sums(p)
        return (self.effects.correction.pairs @ sums @ weights).real

    def shared(self, p: Params) -> dict[str, Any]:
        return {"constant": densities.log_constant(self.units - self.options.by_date, p.get("nu"))}

    def dated(self, p: Params, shared: Any) -> Row:
        rows = Autoregression.refresh(self, p, self.raw())
        if not (self.effects and self.effects.correction):
            return rows
        share, used = self.effects.correction.share, self.in_sample()
        return rows | {
            "share": jnp.where(used, share, 1.0),
            "adjustment": used * self.adjustment(p) / used.sum(),
        }

    def density_of_squares(
        self, p: Params, shared: Any, row: Row, log_determinant: Scalar, quadratic: Scalar, length: Any = None
    ) -> Scalar:
        """The log density, given `sum(e^2 / sigma2)`, and with time effects `length = sum(a^2 / sigma2)`."""
        constant = log_determinant + shared["constant"] - self.units / 2 * jnp.log(p["sigma2"]).mean()
        constant -= 0.0 if length is None else jnp.log(length / self.units) / 2
        return regression.corrected_log_density(
            row, constant, quadratic, self.units - self.options.by_date, p.get("nu")
        )

    def density_of_errors(
        self, p: Params, shared: Any, row: Row, log_determinant: Scalar, errors: Array, along: Any
    ) -> Scalar:
        """The log density, given the gross errors and the `time_direction`."""
        quadratic = jnp.sum(self.without_time_effect(p, errors, along)[0] ** 2 / p["sigma2"])
        length = None if along is None else jnp.sum(along**2 / p["sigma2"])
        return self.density_of_squares(p, shared, row, log_determinant, quadratic, length)

    def means(self, p: Params, row: Row) -> Means:
        """One date's means: the static terms that `dated` has summed, plus the dynamic terms."""
        return self.add_means(row["means"], p, [name for name in self.moving_terms() if name in p], row)

    def has_moments(self) -> bool:
        return True

    def errors(self, p: Params, row: Row) -> tuple[Array, Array]:
        multiplier = linalg.inverse(self.error_filter(p, row))
        return multiplier, jnp.diag(jnp.broadcast_to(p["sigma2"], (self.units,)))

    def location(self, p: Params, row: Row) -> Array:
        means = self.fresh_means(p, p, row)
        return means.outside + self.solve(p, row, means.inside)

    def moments(self, p: Params, row: Row) -> tuple[Array, Array]:
        """The scale includes the errors of predicted regressors. The location excludes any time effect."""
        means, (multiplier, errors) = self.fresh_means(p, p, row), self.errors(p, row)
        scale = (multiplier * jnp.diag(errors)[None, :]) @ multiplier.T
        inverse = self.spatial_inverse(p, row) if "lam" in p else multiplier
        if "x_errors" in row:
            own, spatial = (jnp.einsum("nkm,k->nm", row["x_errors"], slopes) for slopes in self.slopes(p))
            first = inverse if self.means_inside else jnp.eye(self.units)
            pairs = [(first, own)] + ([(first @ self.matrix(p, row), spatial)] if "theta" in p else [])
            scale += sum((a * jnp.sum(u * v, axis=1)[None, :]) @ b.T for a, u in pairs for b, v in pairs)
        return means.outside + inverse @ means.inside, scale

    def information(self, p: Params, shared: Any, row: Row) -> Params:
        def of(name: str) -> Array:
            if name in SPATIAL:
                return self.spatial_information(name, p, shared, row)
            nu, along = p.get("nu"), self.time_direction(p, row)
            if name == "sigma2":
                kept = 1.0 if along is None else 1 - (squares := along**2 / p[name]) / squares.sum()
                count = self.units - self.options.by_date
                return densities.elliptical_information(0.0, kept**2, kept, count, nu) / p[name] ** 2

            def moments(value: Array) -> tuple[Array, Array]:
                """Location and scale of `(I - rho W) y`, which holds the same information as y."""
                q = p | {name: value}
                return -self.gross_errors(q, self.means(q, row), row), jnp.broadcast_to(
                    p["sigma2"], (self.units,)
                )

            return densities.location_scale_information(moments, p[name], nu, along=along)

        return {name: of(name) for name in self.dynamic}

    def moving_terms(self) -> tuple[str, ...]:
        """The parameters whose terms in the mean change with the state."""
        return self.dynamic

    def refresh(self, p: Params, row: Row) -> Row:
        return row | {
            "means": self.fresh_means(p, [name for name in p if name not in self.moving_terms()], row)
        }

    def shocks(self, params: Params, keys: PRNGKeyArray) -> Row:
        if "nu" in self.dynamic:
            return {}
        return {
            "shock": jax.vmap(lambda key: densities.standard_draw(key, self.units, params.get("nu")))(keys)
        }

    def draw(self, p: Params, key: PRNGKeyArray, row: Row) -> Row:
        means = self.fresh_means(p, p, row)
        shock = row["shock"] if "shock" in row else densities.standard_draw(key, self.units, p.get("nu"))
        errors = jnp.sqrt(p["sigma2"]) * shock
        return {"y": means.outside + self.solve(p, row, means.inside + self.spread(p, errors))}

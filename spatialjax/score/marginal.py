"""Missing observations: the exact marginal distribution of the units observed at each date.

The same dense algebra estimates unit effects when W changes, so that they are not simple means over dates.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spatialjax.core import densities, linalg
from spatialjax.core.arrays import Params, Scalar
from spatialjax.core.compilation import compiled
from spatialjax.core.densities import observed_moments
from spatialjax.estimation.parameters import Parameter
from spatialjax.score.regression import corrected_log_density
from spatialjax.score.system import Row, System

_RIDGE = 1e-9


class Conditional(NamedTuple):
    """The distribution of y at one date, combined with the units that are observed.

    Attributes:
        location: The location of y, including the estimated time effect.
        scale: The scale matrix of y.
        precision: The inverse scale matrix of the observed units, with any time effect integrated out.
        pull: The precision times the deviation of y from its location.
        quadratic: The quadratic form of that deviation in the precision.
        time_effect: The generalised least-squares estimate of the time effect, or zero.
        count: The dimension of the density.
        log_volume: The log determinant term in the density.
        spread: The weights of the observed units in the time effect, times the root of its precision.
    """

    location: Float[Array, " N"]
    scale: Float[Array, "N N"]
    precision: Float[Array, "N N"]
    pull: Float[Array, " N"]
    quadratic: Scalar
    time_effect: Scalar
    count: Scalar
    log_volume: Scalar
    spread: Float[Array, " N"]


def conditional(distribution: System, p: Params, row: Row) -> Conditional:
    """Compute `Conditional` from a `raw` row. Without an "observed" mask, all units are observed."""
    location, scale = distribution.moments(p, row)
    observed = row.get("observed", jnp.ones(len(location), dtype=bool))
    whitener = linalg.whitener(observed_moments(location, scale, observed)[1])
    count, volume = observed.sum().astype(float), -jnp.log(jnp.diag(whitener)).sum()
    whitener = whitener * observed[None, :]
    white, precision = whitener @ jnp.where(observed, row["y"] - location, 0.0), whitener.T @ whitener
    effect, spread = jnp.zeros(()), jnp.zeros(len(location))
    if distribution.has_time_effects():
        along = whitener.sum(axis=1)
        length = jnp.where(count > 0, along @ along, 1.0)
        effect, spread = along @ white / length, along @ whitener / jnp.sqrt(length)
        white, precision = white - effect * along, precision - jnp.outer(spread, spread)
        count, volume = jnp.maximum(count - 1, 0), volume + jnp.log(length / jnp.maximum(count, 1)) / 2
    return Conditional(
        location + effect, scale, precision, white @ whitener, white @ white, effect, count, volume, spread
    )


def _sums(system: "MarginalSystem", p: Params) -> tuple[Array, Array, Scalar]:
    """Over the estimation sample: the precision and the score of the unit effects, and the log volumes."""
    distribution: Any = system.distribution

    def add(sums: Any, entry: tuple[Row, Array]) -> tuple[Any, None]:
        row, used = entry
        date = conditional(distribution, p, row)
        precision, pull = date.precision, date.pull
        if distribution.means_inside:
            multiplier = distribution.spatial_inverse(p, row)
            precision, pull = multiplier.T @ precision @ multiplier, pull @ multiplier
        return jax.tree.map(lambda old, new: old + used * new, sums, (precision, pull, date.log_volume)), None

    zeros = jnp.zeros((distribution.units, distribution.units)), jnp.zeros(distribution.units), jnp.zeros(())
    return lax.scan(jax.checkpoint(add, prevent_cse=False), zeros, (system.raw(), distribution.in_sample()))[
        0
    ]


@compiled()
def _generalised_effects(system: "MarginalSystem", params: Params) -> Params:
    """The unit effects that maximise the static normal likelihood of the observed values."""
    distribution: Any = system.distribution
    params = distribution.completed(params)
    precision, pull, _ = _sums(system, distribution.at_levels(params))
    # A shift of all unit effects may be indistinguishable from a time effect. A tiny ridge sets it to zero.
    precision += (
        distribution.has_time_effects() * _RIDGE * jnp.diag(jnp.diag(precision) + jnp.diag(precision).mean())
    )
    return params | {"intercept": params["intercept"] + linalg.solve(precision, pull)}


def _restricted_term(system: "MarginalSystem", p: Params) -> Scalar:
    """What turns the corrected likelihood of an error form into the restricted one, which is exact.

    It is zero for a constant W without gaps.
    """
    distribution: Any = system.distribution
    (precision, _, volumes), dates = _sums(system, p), distribution.in_sample().sum()
    precision, shift = (
        precision / dates,
        jnp.diag(precision).mean() / dates if distribution.has_time_effects() else 1.0,
    )
    determinant = linalg.log_abs_determinant(
        precision + distribution.has_time_effects() * shift / distribution.units
    ) - jnp.log(shift)
    return (-(1 - distribution.effects.correction.share) * volumes - determinant / 2) / dates


class MarginalSystem(System):
    """The marginal distribution of the observed units, under a normal or t distribution.

    The margins of these are of the same kind, with the same degrees of freedom. `distribution` is the system
    for complete data, and its y has placeholders in the gaps. They affect only the starting values and, for a
    dynamic rho, the means from which y is measured.
    """

    distribution: System
    observed: Bool[Array, "T N"]

    def declare(self) -> dict[str, Parameter]:
        return self.distribution.declare()

    def guess(self) -> Params:
        return self.distribution.guess()

    def constants(self) -> Params:
        return self.distribution.constants()

    def has_time_effects(self) -> bool:
        return self.distribution.has_time_effects()

    def effect_shapes(self) -> dict[str, tuple[int, ...]]:
        return self.distribution.effect_shapes()

    def completed(self, params: Params) -> Params:
        return (
            params
            if "intercept" in params or not self.effect_shapes()
            else _generalised_effects(self, params)
        )

    def without_sample(self) -> Self:
        return dataclasses.replace(self, distribution=self.distribution.without_sample())

    def extra_states(self) -> dict[str, tuple[int, ...]]:
        return self.distribution.extra_states()

    def unused(self) -> tuple[str, ...]:
        return self.distribution.unused()

    def own_coefficients(self) -> tuple[str, ...]:
        return self.distribution.own_coefficients()

    def has_own_update(self) -> bool:
        return self.distribution.has_own_update()

    def needs_gain(self, name: str) -> bool:
        return self.distribution.needs_gain(name)

    def coefficients(self, params: Params) -> Any:
        return self.distribution.coefficients(params)

    def first_state(self, params: Params, coefficients: Any) -> Array:
        return self.distribution.first_state(params, coefficients)

    def following(self, params: Params, coefficients: Any, state: Array, score: Array, row: Row) -> Array:
        return self.distribution.following(params, coefficients, state, score, row)

    def other_guesses(self, guess: Params) -> list[Params]:
        return self.distribution.other_guesses(guess)

    def has_unchecked_information(self) -> bool:
        return self.distribution.has_unchecked_information()

    def nu(self, p: Params) -> Any:
        return self.distribution.nu(p)

    def information_matrix(self, p: Params, shared: Any, row: Row) -> Array:
        if not self.has_unchecked_information():
            return super().information_matrix(p, shared, row)
        own = self.distribution.information_matrix(p, shared, row)
        return jnp.where(_is_complete(row), own, super().information_matrix(p, shared, row))

    def directions(self) -> dict[str, str]:
        return self.distribution.directions()

    def varying(self) -> Params:
        return self.distribution.varying()

    def reported(self) -> tuple[str, ...]:
        return self.distribution.reported()

    def complete(self) -> System:
        return self.distribution

    def plain(self) -> System:
        return dataclasses.replace(self, distribution=self.distribution.plain())

    def is_heavy(self) -> bool:
        return True

    def has_moments(self) -> bool:
        return True

    def moments(self, p: Params, row: Row) -> tuple[Array, Array]:
        return self.distribution.moments(p, row)

    def location(self, p: Params, row: Row) -> Array:
        return self.distribution.location(p, row)

    def raw(self) -> Row:
        return self.distribution.raw() | {"observed": self.observed}

    def over_dates(self, change: Callable[[Any], Any]) -> Self:
        distribution = self.distribution.over_dates(change)
        return dataclasses.replace(
            self, y=distribution.y, distribution=distribution, observed=change(self.observed)
        )

    def shared(self, p: Params) -> Any:
        return self.distribution.shared(p)

    def dated(self, p: Params, shared: Any) -> Row:
        distribution: Any = self.distribution
        rows = distribution.dated(p, shared) | {"observed": self.observed}
        if "share" in rows and not distribution.means_inside:
            rows["adjustment"] += distribution.in_sample() * _restricted_term(self, p)
        return rows

    def refresh(self, p: Params, row: Row) -> Row:
        return self.distribution.refresh(p, row)

    def draw(self, p: Params, key: PRNGKeyArray, row: Row) -> Row:
        return self.distribution.draw(p, key, row) | {"observed": jnp.ones_like(row["observed"])}

    def log_density(self, p: Params, shared: Any, row: Row) -> Scalar:
        def marginal() -> Scalar:
            date, nu = conditional(self.distribution, p, row), self.distribution.nu(p)
            constant = densities.log_constant(date.count, nu) - date.log_volume
            return corrected_log_density(row, constant, date.quadratic, date.count, nu)

        return lax.cond(_is_complete(row), lambda: self.distribution.log_density(p, shared, row), marginal)

    def information(self, p: Params, shared: Any, row: Row) -> Params:
        observed = row["observed"]

        def of(name: str) -> Array:
            def moments(value: Array) -> tuple[Array, Array]:
                return observed_moments(*self.moments(p | {name: value}, row), observed)

            along = observed * 1.0 if self.has_time_effects() else None
            values = densities.location_scale_information(
                moments, p[name], self.distribution.nu(p), observed.sum(), along
            )
            # With one observed unit, the time effect absorbs all information except rounding error.
            return jnp.where(observed.sum() > self.has_time_effects(), values, 0.0)

        def whole() -> Params:
            found = self.distribution.information(p, shared, row)
            return jax.tree.map(
                lambda value, like: jnp.broadcast_to(value, like.shape), found, {k: p[k] for k in found}
            )

        return lax.cond(_is_complete(row), whole, lambda: {name: of(name) for name in self.dynamic})


def _is_complete(row: Row) -> Bool[Array, ""]:
    return row["observed"].all() & ~jnp.any(row.get("x_errors", False))

"""Missing observations: the exact marginal law of the units observed at each date."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spatialjax.core import densities
from spatialjax.core.arrays import Params, Scalar
from spatialjax.estimation.parameters import Parameter
from spatialjax.score.system import Row, System


def observed_moments(
    location: Float[Array, " N"], scale: Float[Array, "N N"], observed: Bool[Array, " N"]
) -> tuple[Array, Array]:
    """Moments in which each missing unit is a constant of its own, which adds nothing to any sum."""
    both = observed[:, None] & observed[None, :]
    return jnp.where(observed, location, 0.0), jnp.where(both, scale, jnp.eye(len(observed)))


class MarginalSystem(System):
    """A normal or t law, whose margins are of the same kind and have the same degrees of freedom.

    The y of `law` has stand-ins in its gaps. They shape the starting values and nothing else.
    """

    law: System
    observed: Bool[Array, "T N"]

    def declare(self) -> dict[str, Parameter]:
        return self.law.declare()

    def guess(self) -> Params:
        return self.law.guess()

    def constants(self) -> Params:
        return self.law.constants()

    def directions(self) -> dict[str, str]:
        return self.law.directions()

    def varying(self) -> Params:
        return self.law.varying()

    def reported(self) -> tuple[str, ...]:
        return self.law.reported()

    def complete(self) -> System:
        return self.law

    def plain(self) -> System:
        return dataclasses.replace(self, law=self.law.plain())

    def is_heavy(self) -> bool:
        return True

    def has_moments(self) -> bool:
        return True

    def moments(self, p: Params, row: Row) -> tuple[Array, Array]:
        return self.law.moments(p, row)

    def raw(self) -> Row:
        return self.law.raw() | {"observed": self.observed}

    def over_dates(self, change: Callable[[Any], Any]) -> Self:
        law = self.law.over_dates(change)
        return dataclasses.replace(self, y=law.y, law=law, observed=change(self.observed))

    def shared(self, p: Params) -> Any:
        return self.law.shared(p)

    def dated(self, p: Params, shared: Any) -> Row:
        return self.law.dated(p, shared) | {"observed": self.observed}

    def refresh(self, p: Params, row: Row) -> Row:
        return self.law.refresh(p, row)

    def draw(self, p: Params, key: PRNGKeyArray, row: Row) -> Row:
        return self.law.draw(p, key, row) | {"observed": jnp.ones_like(row["observed"])}

    def log_density(self, p: Params, shared: Any, row: Row) -> Scalar:
        observed = row["observed"]

        def marginal() -> Scalar:
            location, scale = observed_moments(*self.moments(p, row), observed)
            deviation, count = jnp.where(observed, row["y"], 0.0) - location, observed.sum().astype(float)
            return densities.dense_log_density(deviation, scale, count, self.law.nu(p))

        return lax.cond(observed.all(), lambda: self.law.log_density(p, shared, row), marginal)

    def information(self, p: Params, shared: Any, row: Row) -> Params:
        observed = row["observed"]

        def of(name: str) -> Array:
            def moments(value: Array) -> tuple[Array, Array]:
                return observed_moments(*self.moments(p | {name: value}, row), observed)

            return densities.location_scale_information(moments, p[name], self.law.nu(p), observed.sum())

        def whole() -> Params:
            found = self.law.information(p, shared, row)
            return jax.tree.map(
                lambda value, like: jnp.broadcast_to(value, like.shape), found, {k: p[k] for k in found}
            )

        return lax.cond(observed.all(), whole, lambda: {name: of(name) for name in self.dynamic})

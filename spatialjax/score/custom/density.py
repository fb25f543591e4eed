"""A user's density and sampler, bound to data."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from spatialjax.core.arrays import Params, Scalar, call_traced, namespace, static
from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, quote
from spatialjax.estimation.arguments import Named
from spatialjax.estimation.parameters import Parameter
from spatialjax.score.custom.distributions import (
    EXAMPLE,
    Distribution,
    LocationScale,
    StudentT,
    is_distribution,
)
from spatialjax.score.custom.sampled_information import has_jumps
from spatialjax.score.custom.specification import Specification
from spatialjax.score.dated_weights import WeightMatrices
from spatialjax.score.system import Row, System


class DensitySystem(System):
    """A user's distribution, bound to data.

    Attributes:
        schedule: For each date, the position of its matrix in `weights`.
        observed: A mask of the observed values of y, if this system itself leaves out the missing ones.
    """

    x: Float[Array, "T N K"]
    spec: Specification = static()
    weights: WeightMatrices | None = None
    schedule: Int[Array, " T"] | None = None
    observed: Bool[Array, "T N"] | None = None

    def declare(self) -> dict[str, Parameter]:
        for name in self.dynamic:
            one = self.spec.parameters[name]
            if one.per_unit and one.shape not in ((), self.y.shape[1:]):
                raise InputError(
                    f"{quote(name)} is per_unit, so its start must be a scalar or {self.y.shape[1:]}."
                )
        return self.spec.parameters

    def _own_start(self) -> Params:
        if self.spec.start is None:
            return {}
        # NumPy arrays save compiling for each sample length, but a function may need methods that they lack.
        with contextlib.suppress(AttributeError, TypeError):
            return call_traced(self.spec.start, self.y, self.x)
        return call_traced(self.spec.start, jnp.asarray(self.y), jnp.asarray(self.x))

    def guess(self) -> Params:
        values = {name: one.start for name, one in self.declare().items()}
        for name, value in self._own_start().items():
            shape = values[choose("name in the result of start:", name, values)].shape
            values[name] = namespace(value).broadcast_to(namespace(value).asarray(value, dtype=float), shape)
        return values

    def raw(self) -> Row:
        rows = {"y": self.y, "x": self.x, "schedule": self.schedule, "observed": self.observed}
        return {name: part for name, part in rows.items() if part is not None}

    def over_dates(self, change: Callable[[Any], Any]) -> Self:
        weights = self.weights and self.weights.over_dates(change)
        return dataclasses.replace(
            self, weights=weights, **{name: change(part) for name, part in self.raw().items()}
        )

    def function(self, role: str, row: Row) -> Any:
        return self.spec.function(role, self.weights and self.weights.at(row["schedule"]))

    def example(self) -> tuple[Params, Row]:
        """Concrete arguments of the right shapes."""
        shapes = self.score_layout().shapes
        p = {
            name: np.broadcast_to(one.start, shapes.get(name, one.shape))
            for name, one in self.declare().items()
        }
        return p, {name: np.zeros(part.shape[1:], part.dtype) for name, part in self.raw().items()}

    def _known(self, question: Callable[[Any], Any]) -> Any:
        """Answer a question that requires tracing the user's functions, and cache the answer."""
        key = (
            question.__name__,
            self.dynamic,
            self.scaling,
            self.recursion,
            self.x.shape[1:],
            self.observed is None,
        )
        if key not in self.spec.known:
            # Only the shape of W matters, and it may be traced.
            weights = jax.tree.map(lambda part: np.ones(part.shape, part.dtype), self.weights)
            self.spec.known[key] = question(dataclasses.replace(self, weights=weights))
        return self.spec.known[key]

    def log_density(self, p: Params, shared: None, row: Row) -> Scalar:
        density = self.function("log_density", row)
        if self.observed is not None and self.has_independent_units():
            return jnp.where(row["observed"], density.terms(Named(p), row["y"], row["x"]), 0.0).sum()
        value = call_traced(density, Named(p), row["y"], row["x"])
        if is_distribution(value):
            raise InputError(f"log_density returns a distribution, and not its log density. {EXAMPLE}")
        if value is None or jnp.shape(value) != ():
            found = "None" if value is None else f"shape {jnp.shape(value)}"
            raise InputError(f"log_density must return one number for a date, not {found}. Sum over units.")
        value = jnp.asarray(value, dtype=float)
        if self.observed is None:
            return value
        # A joint density can be used only at dates where all units are observed, or none.
        return jnp.where(row["observed"].all(), value, jnp.where(row["observed"].any(), jnp.nan, 0.0))

    def _sample(self, p: Params, key: PRNGKeyArray, row: Row) -> Array:
        sampler = self.function("sampler", row) or getattr(self.function("log_density", row), "sample", None)
        if sampler is None:
            raise InputError("This model cannot simulate. Give ScoreModel a sampler=lambda p, key, x: ...")
        y, shape = jnp.asarray(call_traced(sampler, Named(p), key, row["x"])), self.y.shape[1:]
        if y.shape != shape:
            raise InputError(f"The sampler must return one date's y, of shape {shape}, not {y.shape}.")
        return y.astype(float)

    def draw(self, p: Params, key: PRNGKeyArray, row: Row) -> Row:
        seen = {"observed": jnp.ones_like(row["observed"])} if "observed" in row else {}
        return {"y": self._sample(p, key, row)} | seen

    def _distribution(self) -> tuple[bool, bool]:
        """Whether a numpyro distribution has independent units, and whether it has moments."""
        facts = []

        def look(p: Params, row: Row) -> None:
            density = self.function("log_density", row)
            facts.append(not density.at(Named(p), row["x"]).event_shape)
            with contextlib.suppress(NotImplementedError, AttributeError):
                density.checked_moments(Named(p), row["x"])
                facts.append(True)

        jax.eval_shape(look, *self.example())
        return facts[0], len(facts) > 1

    def has_independent_units(self) -> bool:
        return isinstance(self.spec.log_density, Distribution) and self._known(DensitySystem._distribution)[0]

    def has_moments(self) -> bool:
        if isinstance(self.spec.log_density, Distribution):
            return self._known(DensitySystem._distribution)[1]
        return isinstance(self.spec.log_density, LocationScale)

    def is_elliptical(self) -> bool:
        return isinstance(self.spec.log_density, LocationScale)

    def moments(self, p: Params, row: Row) -> tuple[Array, Array]:
        if not self.has_moments():
            return super().moments(p, row)
        location, scale = self.function("log_density", row).checked_moments(Named(p), row["x"])
        return location, scale if scale.ndim == 2 else jnp.diag(scale)

    def nu(self, p: Params) -> Any:
        distribution = self.spec.log_density
        return (
            distribution.degrees(p) if isinstance(distribution, StudentT) and distribution.nu in p else None
        )

    def information_source(self) -> str | None:
        """Where the information comes from: "formula", "moments", "quadrature" or "sampler"."""
        spec = self.spec
        if self.scaling == "unit" or not self.dynamic:
            return None
        if spec.information is not None:
            return "formula"
        if self.has_independent_units():
            return "quadrature"
        return (
            "moments" if spec.sampler is None and isinstance(spec.log_density, LocationScale) else "sampler"
        )

    def has_unchecked_information(self) -> bool:
        return self.information_source() == "formula"

    def _has_jumps(self) -> bool:
        p, row = self.example()
        return has_jumps(lambda q: self._sample(q, jax.random.key(0), row | {"x": jnp.asarray(row["x"])}), p)

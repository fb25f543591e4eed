"""The law of `ScoreModel`: a user's functions bound to data."""

import contextlib
import dataclasses
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core import xla
from spatialjax.core.arrays import Params, Scalar, call_traced, is_traced, namespace, static
from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, listing, quote, suggestion
from spatialjax.estimation.parameters import Parameter
from spatialjax.score.custom.distributions import LocationScale, StudentT
from spatialjax.score.custom.sampled_information import has_jumps, sampled_information
from spatialjax.score.system import Row, System

# The most intermediate values, over all dates and states, that the batched derivative may hold.
_LARGEST_BATCH = 2e7
_LAPACK = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"}


class _Named(dict[str, Any]):
    """The `p` that users' functions get, which explains a misspelt name."""

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(
            f"p[{name!r}] is not declared.{suggestion(name, self)} Declared: {listing(self, 20)}."
        )


@dataclass(frozen=True)
class Specification:
    """What the user wrote.

    JAX compiles in whatever these functions read from outside their arguments, and that may have changed
    when a model is built again. So no two models compare equal: each is traced anew, and compiled if that
    gives other operations.
    """

    log_density: Callable[..., Any] = field(compare=False)
    parameters: dict[str, Parameter] = field(compare=False)
    sampler: Callable[..., Any] | None = field(compare=False)
    information: Callable[..., Any] | None = field(compare=False)
    start: Callable[..., Any] | None = field(compare=False)
    draws: int
    heaviness: dict[Any, bool] = field(default_factory=dict, compare=False)
    identity: uuid.UUID = field(default_factory=uuid.uuid4)


class CustomSystem(System):
    """A user's law bound to data."""

    x: Float[Array, "T N K"]
    spec: Specification = static()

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

    def over_dates(self, change: Callable[[Any], Any]) -> Self:
        return dataclasses.replace(self, y=change(self.y), x=change(self.x))

    def raw(self) -> Row:
        return {"y": self.y, "x": self.x}

    def log_density(self, p: Params, shared: None, row: Row) -> Scalar:
        value = call_traced(self.spec.log_density, _Named(p), row["y"], row["x"])
        if value is None or jnp.shape(value) != ():
            found = "None" if value is None else f"shape {jnp.shape(value)}"
            raise InputError(f"log_density must return one number for a date, not {found}. Sum over units.")
        return jnp.asarray(value, dtype=float)

    def _sample(self, p: Params, key: PRNGKeyArray, x: Array) -> Array:
        sampler = self.spec.sampler or getattr(self.spec.log_density, "sample", None)
        if sampler is None:
            raise InputError("This model cannot simulate. Give ScoreModel a sampler=lambda p, key, x: ...")
        y = jnp.asarray(call_traced(sampler, _Named(p), key, x))
        if y.shape != (len(x),):
            raise InputError(f"The sampler must return one date's y, of shape {(len(x),)}, not {y.shape}.")
        return y

    def draw(self, p: Params, key: PRNGKeyArray, row: Row) -> Row:
        return {"y": self._sample(p, key, row["x"]).astype(float)}

    def has_moments(self) -> bool:
        return isinstance(self.spec.log_density, LocationScale)

    def moments(self, p: Params, row: Row) -> tuple[Array, Array]:
        if not isinstance(self.spec.log_density, LocationScale):
            return super().moments(p, row)
        location, scale = self.spec.log_density.checked_moments(_Named(p), row["x"])
        return location, scale if scale.ndim == 2 else jnp.diag(scale)

    def nu(self, p: Params) -> Any:
        law = self.spec.log_density
        return law.degrees(p) if isinstance(law, StudentT) and law.nu in p else None

    def _example(self) -> tuple[Params, Row]:
        """Concrete arguments of the right shapes."""
        shapes = self.state_layout().shapes
        p = {
            name: np.broadcast_to(one.start, shapes.get(name, one.shape))
            for name, one in self.declare().items()
        }
        return p, {"y": np.zeros(self.y.shape[1:]), "x": np.zeros(self.x.shape[1:])}

    def _samples_information(self) -> bool:
        scaled = self.scaling != "unit" and bool(self.dynamic)
        return scaled and self.spec.information is None and self.spec.sampler is not None

    def _is_discrete(self) -> bool:
        p, row = self._example()
        return has_jumps(lambda q: self._sample(q, jax.random.key(0), jnp.asarray(row["x"])).astype(float), p)

    def information(self, p: Params, shared: None, row: Row) -> Params:
        spec, x = self.spec, row["x"]
        if self._samples_information():
            return sampled_information(
                lambda q, y: self.log_density(q, None, {"y": y, "x": x}),
                lambda q, key: self._sample(q, key, x),
                p,
                {name: spec.parameters[name] for name in self.dynamic},
                spec.draws,
                self._is_discrete(),
            )
        if spec.information is None:
            assert isinstance(spec.log_density, LocationScale)
            return {name: spec.log_density.information(_Named(p), x, name) for name in self.dynamic}
        found = call_traced(spec.information, _Named(p), x)
        for name in self.dynamic:
            if (
                not isinstance(found, Mapping)
                or name not in found
                or jnp.shape(found[name]) not in ((), p[name].shape)
            ):
                raise InputError(
                    f"information(p, x) must return a dict with {name!r}, of shape {p[name].shape}."
                )
        return {name: found[name] for name in self.dynamic}

    def is_heavy(self) -> bool:
        """This traces the user's functions, so the answer is kept."""
        if (key := (self.dynamic, self.scaling, self.x.shape)) not in self.spec.heaviness:
            self.spec.heaviness[key] = self._traces_to_much_work()
        return self.spec.heaviness[key]

    def _traces_to_much_work(self) -> bool:
        def work(p: Params, row: Row) -> Any:
            scaled = self.scaling != "unit" and self.dynamic
            return self.log_density(p, None, row), self.information(p, None, row) if scaled else None

        traced = jax.make_jaxpr(work)(*self._example())
        equations = [equation for equation, _ in xla.equations(traced.jaxpr)]
        # Only the plain scan can differentiate a value that the density closes over, and only it keeps
        # the user's own factorisations out of a batch: see `core.linalg`.
        if is_traced(traced.consts) or any(equation.primitive.name in _LAPACK for equation in equations):
            return True
        size = sum(getattr(out.aval, "size", 0) for equation in equations for out in equation.outvars)
        return size * len(self.y) * max(self.state_layout().size, 1) > _LARGEST_BATCH

    def is_smooth(self) -> bool:
        return not (self._samples_information() and self._is_discrete())

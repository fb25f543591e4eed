"""`ScoreModel`: a score-driven model from one date's log density."""

import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core.arrays import Params, Scalar, call_traced, is_traced
from spatialjax.core.errors import InputError, choose, listing, quote, suggestion, whole_number
from spatialjax.core.parameters import Parameter
from spatialjax.data.checks import refuse_collinear
from spatialjax.data.labels import Axes
from spatialjax.data.panel import Panel
from spatialjax.score.arguments import dynamic_names
from spatialjax.score.laws import LocationScale
from spatialjax.score.model import Prepared, ScoreDriven
from spatialjax.score.sampled_information import has_jumps, sampled_information
from spatialjax.score.system import SCALINGS, SUFFIXES, Row, System

# The most intermediate values, over all dates and states, that the batched derivative may hold.
_LARGEST_BATCH = 2e7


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
    when a model is built again. So no two models compare equal, and none reuses another's compiled code.
    """

    log_density: Callable[..., Any] = field(compare=False)
    parameters: dict[str, Parameter] = field(compare=False)
    sampler: Callable[..., Any] | None = field(compare=False)
    information: Callable[..., Any] | None = field(compare=False)
    start: Callable[..., Any] | None = field(compare=False)
    draws: int
    identity: uuid.UUID = field(default_factory=uuid.uuid4)


def _size(jaxpr: Jaxpr) -> int:
    """The number of intermediate values."""
    own = sum(getattr(out.aval, "size", 0) for equation in jaxpr.eqns for out in equation.outvars)
    return own + sum(_size(inner) for equation in jaxpr.eqns for inner in jaxprs_in_params(equation.params))


class CustomSystem(System):
    """A user's law bound to data."""

    x: Float[Array, "T N K"]
    spec: Specification = eqx.field(static=True)

    def declare(self) -> dict[str, Parameter]:
        for name in self.dynamic:
            one = self.spec.parameters[name]
            if one.per_unit and one.shape not in ((), self.y.shape[1:]):
                raise InputError(
                    f"{quote(name)} is per_unit, so its start must be a scalar or {self.y.shape[1:]}."
                )
        return self.spec.parameters

    def guess(self) -> Params:
        values = {name: jnp.asarray(one.start) for name, one in self.declare().items()}
        found = {} if self.spec.start is None else call_traced(self.spec.start, self.y, self.x)
        for name, value in found.items():
            shape = values[choose("name in the result of start:", name, values)].shape
            values[name] = jnp.broadcast_to(jnp.asarray(value, dtype=float), shape)
        return values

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

    def draw(self, p: Params, key: PRNGKeyArray, shared: None, row: Row) -> Row:
        return row | {"y": self._sample(p, key, row["x"]).astype(float)}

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
        def work(p: Params, row: Row) -> Any:
            scaled = self.scaling != "unit" and self.dynamic
            return self.log_density(p, None, row), self.information(p, None, row) if scaled else None

        traced = jax.make_jaxpr(work)(*self._example())
        # Only the plain scan can differentiate a value that the density closes over.
        return (
            is_traced(traced.consts)
            or _size(traced.jaxpr) * len(self.y) * max(self.state_layout().size, 1) > _LARGEST_BATCH
        )

    def tolerance(self) -> float:
        # Discrete draws leave small jumps in the likelihood, which no search can see through.
        return 0.05 if self._samples_information() and self._is_discrete() else super().tolerance()


class ScoreModel(ScoreDriven):
    """A score-driven model defined by one date's log density.

    Args:
        log_density: `log_density(p, y, x)`, with `p` the date's parameters in natural units, y (N,) and
            x (N, K). `Normal` and `StudentT` build one that also samples and knows its information.
        parameters: A `Real`, `Positive` or `Interval` for each name.
        dynamic: The parameters that follow their score.
        scaling: The score is multiplied by its information to the power 0 ("unit"), -1/2 ("sqrt") or -1
            ("inverse"). Each entry of a vector uses its own information.
        sampler: `sampler(p, key, x)`, which draws one date's y. It serves `simulate`, and gives the
            information by Monte Carlo if `information` is absent.
        information: `information(p, x)`, a dict with the Fisher information of each dynamic parameter in
            natural units.
        start: `start(y, X)`, a dict of starting values computed from all dates.
        draws: The number of draws behind the Monte Carlo information.
    """

    spec: Specification = eqx.field(static=True)

    def __init__(
        self,
        log_density: Callable[..., Any],
        parameters: Mapping[str, Parameter],
        dynamic: Iterable[str] | str = (),
        scaling: str = "unit",
        *,
        sampler: Callable[..., Any] | None = None,
        information: Callable[..., Any] | None = None,
        start: Callable[..., Any] | None = None,
        draws: int = 256,
    ) -> None:
        functions = {
            "log_density": log_density,
            "sampler": sampler,
            "information": information,
            "start": start,
        }
        for role, function in functions.items():
            if not callable(function) and (function is not None or role == "log_density"):
                raise InputError(f"{role} must be a function, not {type(function).__name__}.")
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError('Declare the parameters in a dict, such as {"mean": sj.Real(0.0)}.')
        for name, one in parameters.items():
            if not isinstance(name, str) or not isinstance(one, Parameter):
                raise InputError(
                    f"Declare {quote(name)} by a text name and sj.Real, sj.Positive or sj.Interval."
                )
        self.fitted_to = None
        self.dynamic = dynamic_names(dynamic, parameters)
        if taken := [
            f"{name}_{end}" for name in self.dynamic for end in SUFFIXES if f"{name}_{end}" in parameters
        ]:
            raise InputError(
                f"The names {listing(taken)} are needed for the dynamics. Rename those parameters."
            )
        self.scaling = choose("scaling", scaling, SCALINGS)
        informed = isinstance(log_density, LocationScale) or sampler is not None or information is not None
        if scaling != "unit" and self.dynamic and not informed:
            raise InputError(
                f"scaling={scaling!r} needs the Fisher information. Build the density with sj.Normal or "
                "sj.StudentT, or pass information= or sampler=."
            )
        draws = whole_number("draws", draws, 2)
        self.spec = Specification(log_density, dict(parameters), sampler, information, start, draws)

    def _origin(self) -> Hashable:
        return None

    def _precompute(self, panel: Panel) -> None:
        return None

    def _system(self, data: Prepared) -> CustomSystem:
        return CustomSystem(data.panel.y, self.dynamic, self.scaling, data.panel.X, self.spec)

    def _labels(self, axes: Axes) -> dict[str, pd.Index]:
        """A vector is labelled by units or regressors if its length leaves no doubt which."""
        labels = {}
        for name, one in self.spec.parameters.items():
            fitting = [index for index in (axes.units, pd.Index(axes.names)) if one.shape == index.shape]
            if one.per_unit or len(fitting) == 1:
                labels[name] = axes.units if one.per_unit else fitting[0]
        return labels

    def _check_design(self, panel: Panel) -> None:
        refuse_collinear(panel.regressors(), "none")

    def describe(self) -> tuple[str, dict[str, str]]:
        density = self.spec.log_density
        details = {
            "Density": getattr(density, "__name__", type(density).__name__)
        } | self._describe_dynamics()
        return "Score-driven model", details

    def __repr__(self) -> str:
        return f"ScoreModel({list(self.spec.parameters)}, dynamic={self.dynamic}, scaling={self.scaling!r})"

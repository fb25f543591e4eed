"""A user's own recursion: calling `update` and `initial`, checking the results, and seeing what they read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spatialjax.core.arrays import Params, call_traced
from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, listing
from spatialjax.estimation.arguments import Named
from spatialjax.estimation.parameters import Parameter
from spatialjax.score.custom.density import DensitySystem
from spatialjax.score.custom.specification import used_inputs
from spatialjax.score.system import Row


class Reads(NamedTuple):
    """The states that a user's recursion adds, and the inputs that it reads.

    Attributes:
        states: The shapes of the states that `initial` adds.
        coefficients: The entries of `p` that the recursion reads.
        by_density: The parameters that the density reads.
        y: Whether `update` reads y.
    """

    states: dict[str, tuple[int, ...]]
    coefficients: frozenset[str]
    by_density: frozenset[str]
    y: bool


def first_states(system: DensitySystem, coefficients: Params) -> Params:
    """The first states by name: the levels, or what `initial` gives in their place or beside them."""
    first = {name: coefficients[f"{name}_level"] for name in system.dynamic}
    if system.spec.initial is None:
        return first
    if not isinstance(given := call_traced(system.spec.initial, Named(coefficients)), Mapping):
        raise InputError(
            f"initial(p) must return a dict of first states by name, not {type(given).__name__}."
        )
    for name, shape in system.score_layout().shapes.items():
        if jnp.shape(given.get(name, 0.0)) not in ((), shape):
            raise InputError(
                f"initial(p) gives {name!r} the shape {jnp.shape(given[name])}, and it must be {shape}."
            )
    for name in given if system.spec.update is None else ():
        choose("state in the result of initial(p):", name, system.dynamic)
    return first | dict(given)


def updated(system: DensitySystem, p: Params, f: Params, s: Params, row: Row) -> Params:
    y = jnp.where(row["observed"], row["y"], jnp.nan) if "observed" in row else row["y"]
    found = call_traced(system.function("update", row), Named(p), Named(f), Named(s), y, row["x"])
    if not isinstance(found, Mapping) or found.keys() != f.keys():
        got = f"the names {listing(found)}" if isinstance(found, Mapping) else type(found).__name__
        extra = " An extra state needs its first value from initial=." * (
            isinstance(found, Mapping) and bool(found.keys() - f.keys())
        )
        raise InputError(f"update must return a dict with the states {listing(f)}, and not {got}.{extra}")
    for name, state in f.items():
        if jnp.shape(found[name]) != jnp.shape(state):
            raise InputError(
                f"update gives {name!r} the shape {jnp.shape(found[name])}, and that state has the "
                f"shape {jnp.shape(state)}. Note that y has one entry for each unit, so a single series "
                "is y[0]."
            )
    return dict(found)


def recursion_parameters(system: DensitySystem) -> dict[str, Parameter]:
    declared, shapes = system.declare(), system.score_layout().shapes
    parts = (system.recursion.declare(name, declared[name], shapes[name], "gain") for name in system.dynamic)
    return {name: one for part in parts for name, one in part.items()}


def reads(system: DensitySystem) -> Reads:
    (p, row), scores = system.example(), system.score_layout().unflatten(np.zeros(system.score_layout().size))
    statics = {name: value for name, value in p.items() if name not in system.dynamic}
    statics |= {
        name: one.start for name, one in recursion_parameters(system).items()
    } | system.recursion.constants()
    first = jax.eval_shape(lambda given: jax.tree.map(jnp.asarray, first_states(system, given)), statics)
    states = {name: one.shape for name, one in first.items() if name not in system.dynamic}
    if nested := [name for name, shape in states.items() if len(shape) > 1]:
        raise InputError(
            f"A state is a scalar or a vector, and initial(p) makes {nested[0]!r} a matrix. Ravel it."
        )

    def recursion(given: tuple[Params, Any]) -> Any:
        if system.spec.update is None:
            return first_states(system, given[0]), given[0]
        f = scores | {name: np.zeros(shape) for name, shape in states.items()}
        return first_states(system, given[0]), updated(system, p | given[0], f, scores, row | {"y": given[1]})

    read, reads_y = used_inputs(recursion, (statics, row["y"]))
    by_density = used_inputs(lambda given: system.log_density(given, None, row), p)
    coefficients, parameters = (frozenset(name for name in part if part[name]) for part in (read, by_density))
    return Reads(states, coefficients, parameters, reads_y)

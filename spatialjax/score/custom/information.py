"""The Fisher information of a `ScoreModel`: from the user's formula, the moments, quadrature or sampling."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import densities
from spatialjax.core.arrays import Params, call_traced
from spatialjax.core.errors import InputError, quote
from spatialjax.core.layout import Layout
from spatialjax.estimation.arguments import Named
from spatialjax.score.custom import quadrature
from spatialjax.score.custom.density import DensitySystem
from spatialjax.score.custom.sampled_information import sampled_information
from spatialjax.score.system import Row


def _entry(found: Any, name: str, shape: tuple[int, ...]) -> Any:
    """The user's information for one parameter: a scalar, one value per entry, or a matrix."""
    if (
        not isinstance(found, Mapping)
        or name not in found
        or jnp.shape(found[name]) not in ((), shape, shape * 2)
    ):
        raise InputError(f"information(p, x) must return a dict with {name!r}, of shape {shape}.")
    return found[name]


def _diagonal(found: Any, layout: Layout) -> Params:
    entries = {name: _entry(found, name, shape) for name, shape in layout.shapes.items()}
    return {name: jnp.diag(entry) if jnp.ndim(entry) == 2 else entry for name, entry in entries.items()}


def _matrix(found: Any, layout: Layout) -> Float[Array, "D D"]:
    """Assemble the information matrix. A cross term is stored under the pair of the two names."""

    def block(first: str, second: str) -> Array:
        shapes = layout.shapes[first] or (1,), layout.shapes[second] or (1,)
        if first == second:
            entry = _entry(found, first, layout.shapes[first])
            return entry if jnp.ndim(entry) == 2 else jnp.diag(jnp.broadcast_to(entry, shapes[0]))
        if (first, second) not in found and (second, first) in found:
            return block(second, first).T
        shape = layout.shapes[first] + layout.shapes[second]
        if (first, second) not in found or jnp.shape(found[first, second]) not in ((), shape):
            raise InputError(
                f"A full scaling needs the information between {first!r} and {second!r}. Return it under "
                f"the key {(first, second)}, with shape {shape}, or 0.0 if there is none."
            )
        return jnp.broadcast_to(found[first, second], shape).reshape(shapes[0] + shapes[1])

    _diagonal(found, layout)
    return jnp.block([[block(first, second) * 1.0 for second in layout.shapes] for first in layout.shapes])


def _ignored(
    found: Mapping[Any, Any], declared: Collection[str], dynamic: Collection[str], full: bool
) -> str | None:
    """A warning about the first entry that the user seems to expect the scaling to use, but it does not."""
    for key, entry in found.items():
        names = key if isinstance(key, tuple) and len(key) == 2 else (key,)
        if not all(name in declared for name in names):
            return f"information(p, x) returns {quote(key)}, which is not a parameter, so it is ignored."
        if not full and set(names) <= set(dynamic) and (len(names) == 2 or jnp.ndim(entry) == 2):
            return (
                f'The terms between entries in information(p, x)[{key!r}] are ignored, since "inverse" and '
                '"sqrt" scale each entry by its own information. Use scaling="full_inverse" or "full_sqrt".'
            )
    return None


def approximate(system: DensitySystem, p: Params, row: Row, finer: int = 1) -> Array:
    """The information by quadrature or sampling: the matrix under a full scaling, or its diagonal."""
    layout, full, declared = system.score_layout(), system.has_full_scaling(), system.declare()
    if system.has_independent_units():
        density, observed = (
            system.function("log_density", row),
            row.get("observed", np.ones(len(row["x"]), bool)),
        )
        return quadrature.information(
            lambda at: density.at(Named(p | layout.unflatten(at)), row["x"]),
            layout.flatten(p),
            observed,
            full,
            finer,
        )

    def natural(state: Array) -> Params:
        return {name: declared[name].constrain(free) for name, free in layout.unflatten(state).items()}

    state = layout.flatten({name: declared[name].unconstrain(p[name]) for name in system.dynamic})
    discrete, keys = (
        system._known(DensitySystem._has_jumps),
        jax.random.split(jax.random.key(finer - 1), finer * system.spec.draws),
    )
    samples = jax.vmap(lambda key: system._sample(lax.stop_gradient(p) if discrete else p, key, row))(keys)
    found = sampled_information(
        lambda at, y: system.log_density(p | natural(at), None, row | {"y": y}),
        samples,
        state,
        discrete,
        full,
    )
    slopes = layout.flatten(jax.jvp(natural, (state,), (jnp.ones_like(state),))[1])
    return found / (jnp.outer(slopes, slopes) if full else slopes**2)


def flat(system: DensitySystem, p: Params, row: Row) -> Array:
    """The information from its source: the matrix under a full scaling, or its diagonal."""
    source, layout, full = system.information_source(), system.score_layout(), system.has_full_scaling()
    if source in ("quadrature", "sampler"):
        return approximate(system, p, row)
    if source == "moments":
        distribution = system.function("log_density", row)
        if not full:
            return layout.flatten(
                {name: distribution.information(Named(p), row["x"], name) for name in system.dynamic}
            )
        for name in system.dynamic:
            distribution.refuse_scaling(name)
        return densities.location_scale_matrix(
            lambda at: distribution.checked_moments(Named(p | layout.unflatten(at)), row["x"]),
            layout.flatten(p),
            system.nu(p),
        )
    found = call_traced(system.function("information", row), Named(p), row["x"])
    given = _matrix(found, layout) if full else layout.flatten(_diagonal(found, layout))
    if system.observed is None or not system.has_independent_units():
        return given
    # The user's formula assumes that all units are observed.
    return jnp.where(row["observed"].all(), given, approximate(system, p, row))


def ignored(system: DensitySystem) -> str | None:
    """A message about an entry of the user's formula that has no effect."""
    found: list[Any] = []

    def look(p: Params, row: Row) -> None:
        found.append(call_traced(system.function("information", row), Named(p), row["x"]))

    jax.eval_shape(look, *system.example())
    full = system.scaling.startswith("full")
    return (
        _ignored(found[0], system.declare(), system.dynamic, full) if isinstance(found[0], Mapping) else None
    )

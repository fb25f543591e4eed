"""Box coordinates for a memory and its shocks' coefficients, which are non-negative and sum to at most one.

Each face of that simplex is a limit of one coordinate, so the search can end exactly on it. `memory` is the
log of the memory's length, `weight` the shocks' share of what the memory leaves, and `share` the second
shock's part.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spatialjax.core.arrays import Params
from spatialjax.core.climb import Box
from spatialjax.core.layout import Layout

# Lower limit, upper limit and longest step. `tail` is 1 / nu.
LIMITS = {
    "memory": (0.0, 12.0, 1.5),
    "weight": (0.0, 1 - 1e-6, 0.5),
    "share": (0.0, 1.0, 0.5),
    "tail": (1e-3, 0.49, 0.1),
}


class Simplex(NamedTuple):
    """The names of the parameters, and those of them that are held."""

    memory: str
    shocks: tuple[str, ...]
    held: tuple[str, ...] = ()

    @property
    def moving(self) -> list[str]:
        return [name for name in self.shocks if name not in self.held]

    def coordinates(self) -> list[str]:
        return ["memory"] * (self.memory not in self.held) + ["weight", "share"][: len(self.moving)]

    def _room(self, held: Params) -> Any:
        return 1 - sum(held[name] for name in (self.memory, *self.shocks) if name in self.held)

    def natural(self, point: Params, held: Params) -> Params:
        """The parameters that are not held."""
        room, found = self._room(held), {}
        if "memory" in point:
            found[self.memory], room = -room * jnp.expm1(-point["memory"]), room * jnp.exp(-point["memory"])
        parts = [1 - point["share"], point["share"]] if "share" in point else [1.0]
        return found | {
            name: room * point["weight"] * part for name, part in zip(self.moving, parts, strict=False)
        }

    def point(self, params: Params) -> Params:
        room, found = self._room(params), {}
        if self.memory not in self.held:
            found["memory"], room = -jnp.log1p(-params[self.memory] / room), room - params[self.memory]
        total = sum(params[name] for name in self.moving)
        if self.moving:
            found["weight"] = total / room
        if len(self.moving) == 2:
            found["share"] = jnp.where(total > 0, params[self.moving[1]] / total, 0.5)
        return found


def settings(layout: Layout, widths: Any = (0.0,)) -> Float[Array, "A P"]:
    """Values at which to try the coordinates that a weight or share of zero leaves idle."""
    grid = {
        "memory": -np.log1p(-np.array([0, 0.3, 0.6, 0.8, 0.9, 0.96, 0.99])),
        "share": (0.0, 1.0),
        "width": widths,
    }
    grid = {name: values for name, values in grid.items() if name in layout.shapes}
    columns = jnp.meshgrid(*map(jnp.asarray, grid.values()))
    found = jnp.zeros((columns[0].size if columns else 1, layout.size))
    for name, column in zip(grid, columns, strict=True):
        found = found.at[:, layout.slices[name].start].set(column.ravel())
    return found


def box(layout: Layout, limits: dict[str, tuple[Any, Any, float]], switches: dict[str, str]) -> Box:
    """`switches` maps a coordinate to the one whose being zero leaves it without effect."""
    lower, upper, stride = (
        layout.flatten({name: limits[name][k] for name in layout.shapes}) for k in range(3)
    )
    switch = np.full(layout.size, -1)
    for name, other in switches.items():
        if name in layout.shapes and other in layout.shapes:
            switch[layout.slices[name]] = layout.slices[other].start
    return Box(lower, upper, stride, jnp.asarray(switch))

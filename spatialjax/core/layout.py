"""Named arrays laid end to end in one vector."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Shaped


class Layout:
    """The order and shapes of the entries of a flat vector."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)

    def flatten(self, values: Mapping[str, Any], xp: Any = jnp) -> Any:
        """Concatenate `values`, each broadcast to its shape. With `xp=np` nothing is compiled."""
        parts = [
            xp.ravel(
                values[name] if np.shape(values[name]) == shape else xp.broadcast_to(values[name], shape)
            )
            for name, shape in self.shapes.items()
        ]
        return xp.concatenate(parts) if parts else xp.zeros(0)

    def unflatten(self, vector: Any) -> dict[str, Any]:
        """Split the last axis of `vector` by name."""
        if isinstance(vector, jax.core.Tracer) and self.shapes:
            # One operation is much quicker to trace and to differentiate than a slice for each name.
            parts = lax.split(
                vector, [part.stop - part.start for part in self.slices.values()], vector.ndim - 1
            )
        else:
            parts = [vector[..., part] for part in self.slices.values()]
        batch = vector.shape[:-1]
        return {
            name: part.reshape(batch + shape)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def rows(self, labels: Callable[[str], Iterable[Any]]) -> list[str]:
        """A name for each entry. `labels(name)` labels those of a vector."""
        return [
            row
            for name, shape in self.shapes.items()
            for row in ([f"{name}[{label}]" for label in labels(name)] if shape else [name])
        ]

    def mask(self, *names: str) -> Shaped[np.ndarray, " size"]:
        """True at the entries of `names`."""
        mask = np.zeros(self.size, dtype=bool)
        for name in self.slices.keys() & set(names):
            mask[self.slices[name]] = True
        return mask

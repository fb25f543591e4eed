"""Coordinates for GARCH and DCC coefficients, which are non-negative and sum to at most one.

Each face of that simplex is a limit of one coordinate, so the optimiser can end exactly on it. Call the
coefficient of the recursion's last value its persistence. The coordinates are the log of the horizon
1 / (1 - persistence), the shocks' share of what the persistence leaves, and the second shock's part of that.
A coefficient that the user has fixed or bounded is its own coordinate, and the others share what it leaves.
"""

from typing import Any, NamedTuple

import numpy as np

from spatialjax.core.arrays import Params, namespace

_ROUNDING = 1e-12


class Simplex(NamedTuple):
    """The names of the coefficients. In the methods, `pooled` says by name which of them share the simplex.

    Attributes:
        memory: The persistence, which is the coefficient of the recursion's last value.
        shocks: The one or two coefficients of its innovations.
        most: The largest share that the shocks may have.
        longest: The upper limit of the persistence's coordinate.
        intercept: A parameter whose coordinate is that of `intercept / (1 - memory)`. A recursion that has
            one does not start at its long-run value, so its persistence matters even without shocks.
        asymmetric: Whether the shocks are the alpha and gamma of GJR-GARCH, where gamma counts by half and
            may be negative.
        weight: Otherwise, what the second shock's coefficient counts for in the sum.
    """

    memory: str
    shocks: tuple[str, ...]
    most: float = 1 - 1e-6
    longest: float = 12.0
    intercept: str | None = None
    asymmetric: bool = False
    weight: float = 1.0

    @property
    def names(self) -> tuple[str, ...]:
        return self.memory, *self.shocks

    def _three(self, values: Params, absent: Any) -> list[Any]:
        return [*(values[name] for name in self.names), absent][:3]

    def _room(self, values: Params, pooled: Params, xp: Any) -> Any:
        """One, less the coefficients that are not pooled."""
        (memory, a, g), (own_memory, own_a, own_g) = self._three(values, 0.0), self._three(pooled, False)
        taken = xp.where(own_a, 0.0, a) + xp.where(own_g, 0.0, self.weight * g)
        if self.asymmetric:
            with_a = xp.where(own_g, 0.0, xp.where(g.real < 0, -g, g) / 2)
            without_a = xp.where(own_g, a / 2, xp.where((a + g).real < -_ROUNDING, np.nan, a + g / 2))
            taken = xp.where(own_a, with_a, without_a)
        return 1 - taken - xp.where(own_memory, 0.0, memory)

    def coefficients(self, at: Params, pooled: Params) -> Params:
        """From coordinates to coefficients, which are NaN if those that are not pooled exceed one."""
        xp = namespace(at, pooled)
        (z, a, g), (own_memory, own_a, own_g) = self._three(at, 0.0), self._three(pooled, False)
        room, rest = self._room(at, pooled, xp), xp.where(own_memory, xp.exp(-z), 1.0)
        memory = xp.where(room.real < -_ROUNDING, np.nan, xp.where(own_memory, room * (1 - rest), z))
        total = room * rest * xp.where(own_a, a, g)
        if self.asymmetric:
            first = xp.where(own_g, 2 * total * g, total + xp.where(g.real < 0, -g, 0.0))
            second = xp.where(own_a, 2 * total * (1 - 2 * g), 2 * total - a)
        else:
            first, second = total * xp.where(own_g, 1 - g, 1.0), total * xp.where(own_a, g, 1.0) / self.weight
        values = memory, xp.where(own_a, first, a), xp.where(own_g, second, g)
        result = dict(zip(self.names, values, strict=False))
        if self.intercept:
            result[self.intercept] = at[self.intercept] * xp.where(pooled[self.intercept], rest, 1.0)
        return result

    def coordinates(self, values: Params, pooled: Params) -> Params:
        """The inverse of `coefficients`. Values that leave no room come back on a limit or beyond it."""
        xp = namespace(values, pooled)
        (memory, a, g), (own_memory, own_a, own_g) = self._three(values, 0.0), self._three(pooled, False)
        room = xp.maximum(self._room(values, pooled, xp), _ROUNDING)
        g = xp.where(own_g, self.weight * g, g)
        rest = xp.where(own_memory, xp.maximum(1 - memory / room, _ROUNDING), 1.0)
        total, part = xp.where(own_a, a, 0.0) + xp.where(own_g, g, 0.0), g
        if self.asymmetric:
            total, part = (
                xp.where(own_a, xp.where(own_g, a + g / 2, a + xp.minimum(g, 0)), (a + g) / 2),
                a / 2,
            )
        weight, share = total / (room * rest), xp.where(total > 0, part / xp.maximum(total, _ROUNDING), 0.5)
        at = (
            xp.where(own_memory, -xp.log(rest), memory),
            xp.where(own_a, weight, a),
            xp.where(own_g, xp.where(own_a, share, weight), g),
        )
        result = dict(zip(self.names, at, strict=False))
        if self.intercept:
            result[self.intercept] = values[self.intercept] / xp.where(pooled[self.intercept], rest, 1.0)
        return result

    def upper_limits(self, pooled: Params) -> Params:
        """The upper limits of the pooled coordinates. Their lower limits are zero."""
        second = namespace(pooled).where(pooled[self.shocks[0]], 1.0, self.most)
        return dict(zip(self.names, (self.longest, self.most, second), strict=False))

    def switches(self, pooled: Params, fixed: Params, position: dict[str, int]) -> Params:
        """The entries of `Box.switch` for the persistence and the second shock."""
        xp, first = namespace(pooled, fixed), position[self.shocks[0]]
        memory: Any = first
        switches = {}
        if len(self.shocks) == 2:
            (a, g), second = self.shocks, position[self.shocks[1]]
            both = pooled[a] & pooled[g]
            memory = xp.where(both | (fixed[g] == 0), first, xp.where(fixed[a] == 0, second, -1))
            switches[g] = xp.where(both, first, -1)
        return switches if self.intercept else switches | {self.memory: memory}

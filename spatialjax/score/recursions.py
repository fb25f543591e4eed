"""`Recursion`: how the states of a score-driven model move, beyond the first-order default.

With u the state less its level and its drivers, and s the scaled score, orders (p, q) mean

    u[t+1] = persistence u[t] + ... + persistence_q u[t-q+1] + gain s[t] + ... + gain_p s[t-p+1].

The filter stores no past values. It has extra states that accumulate what the dates up to t add to later
values of u, so a parameter has max(p, q) states in all.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spatialjax.core.arrays import AnyArray
from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InputError, listing
from spatialjax.estimation.parameters import Interval, Parameter, Real

_MOST_LAGS = 24

Orders = tuple[int, int] | Mapping[str, tuple[int, int]]
Chosen = bool | str | Iterable[str]
DriverNames = Mapping[str, str | Iterable[str]] | None


class Drivers(NamedTuple):
    """The regressors that shift states, with their means over the estimation sample."""

    values: Float[AnyArray, "T M"]
    means: Float[AnyArray, " M"]


def numbered(name: str, part: str, lag: int) -> str:
    """Names such as rho_gain and rho_gain2."""
    return f"{name}_{part}{lag if lag > 1 else ''}"


@dataclass(frozen=True)
class Recursion:
    """The options `orders`, `drivers`, `per_entry` and `random_walk`, for those parameters that have them."""

    orders: tuple[tuple[str, tuple[int, int]], ...] = ()
    drivers: tuple[tuple[str, tuple[str, ...]], ...] = ()
    per_entry: tuple[str, ...] = ()
    random_walk: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        dynamic: tuple[str, ...],
        orders: Orders,
        drivers: DriverNames,
        per_entry: Chosen,
        random_walk: Chosen,
    ) -> "Recursion":
        def moving(option: str, name: Any) -> str:
            if not dynamic:
                raise InputError(
                    f"`{option}` is for dynamic parameters, and there are none. Name one in `dynamic`."
                )
            return choose(f"dynamic parameter in `{option}`:", name, dynamic)

        def chosen(option: str, names: Any) -> tuple[str, ...]:
            if isinstance(names, bool):
                names = (dynamic or [None]) if names else ()
            given = {moving(option, name) for name in _as_names(option, names)}
            return tuple(name for name in dynamic if name in given)

        if not isinstance(orders, Mapping):
            orders = {} if _order(orders) == (1, 1) else dict.fromkeys(dynamic or [""], orders)
        if not isinstance(drivers, Mapping | None):
            raise InputError('drivers maps dynamic parameters to regressors, as in drivers={"rho": ["vix"]}.')
        lags = {moving("orders", name): _order(pair) for name, pair in orders.items()}
        shifts = {
            moving("drivers", name): _as_names("drivers", names) for name, names in (drivers or {}).items()
        }
        recursion = cls(
            tuple((name, lags[name]) for name in dynamic if lags.get(name, (1, 1)) != (1, 1)),
            tuple((name, shifts[name]) for name in dynamic if shifts.get(name)),
            chosen("per_entry", per_entry),
            chosen("random_walk", random_walk),
        )
        if clash := [name for name in recursion.random_walk if recursion.order(name)[1] != 1]:
            raise InputError(
                f"A random walk has one lag of the state. Give {clash[0]!r} orders such as (1, 1)."
            )
        return recursion

    def order(self, name: str) -> tuple[int, int]:
        """The number of lags of the score, and of the state."""
        return dict(self.orders).get(name, (1, 1))

    def drivers_of(self, name: str) -> tuple[str, ...]:
        return dict(self.drivers).get(name, ())

    @property
    def driver_names(self) -> tuple[str, ...]:
        """The regressors that are taken out of the mean, in the order of the columns of `Drivers`."""
        return tuple(dict.fromkeys(one for _, names in self.drivers for one in names))

    def lags(self, name: str, part: str) -> list[str]:
        """The names of a parameter's "gain" or "persistence" at each lag."""
        count = self.order(name)[part == "persistence"]
        return [numbered(name, part, lag) for lag in range(1, count + 1)]

    def further_states(self, name: str) -> list[str]:
        return [numbered(name, "ahead", lag) for lag in range(2, max(self.order(name)) + 1)]

    def declare(
        self, name: str, one: Parameter, shape: tuple[int, ...], impulse: str
    ) -> dict[str, Parameter]:
        """The entries of `params` that replace a dynamic parameter whose state has this shape."""
        own, driven = shape if name in self.per_entry else (), len(self.drivers_of(name))
        # Only the differences between the states of shares matter, so the first has no level or drivers.
        relative = one.link == "softmax"
        level = np.zeros(shape[0] - 1 if relative else one.shape)
        declared: dict[str, Parameter] = {
            f"{name}_level": Real(level)
            if driven
            else Parameter(level, search=(-15, 15) if relative else one.limits(), stride=one.stride)
        }
        if driven:
            declared[f"{name}_drivers"] = Real(np.zeros(driven * (len(level) if relative else 1)))
        _, *gains = self.lags(name, "gain")
        declared[f"{name}_{impulse}"] = Real(np.zeros(own), search=(0.0, np.inf))
        declared |= {gain: Real(np.zeros(own)) for gain in gains}
        memories = self.lags(name, "persistence") * (name not in self.random_walk)
        if len(memories) == 1:
            declared[memories[0]] = Interval(np.full(own, 0.9), search=(-0.9999, 0.9999))
            # A user may fix a unit root, although the estimate stops short of it.
            declared[memories[0]].any_fixed = True
        else:
            declared |= {
                one: Parameter(np.full(own, 0.9 * (not k)), stride=0.25) for k, one in enumerate(memories)
            }
        return declared

    def constants(self) -> dict[str, float]:
        """The persistences that are fixed: one for a random walk, and zero without lags of the state."""
        absent = [name for name, (_, lags) in self.orders if not lags]
        return {
            f"{name}_persistence": float(name in self.random_walk) for name in (*self.random_walk, *absent)
        }

    def describe(self, name: str) -> str:
        """A dynamic parameter with its options, for a summary."""
        parts = [f"orders {self.order(name)}"] * (self.order(name) != (1, 1))
        parts += ["random walk"] * (name in self.random_walk) + ["per entry"] * (name in self.per_entry)
        parts += [f"driven by {listing(self.drivers_of(name), 3)}"] * bool(self.drivers_of(name))
        return f"{name} ({', '.join(parts)})" if parts else name

    def arguments(self) -> dict[str, Any]:
        """The options as a model prints them."""
        options = {"orders": dict(self.orders), "drivers": dict(self.drivers), "per_entry": self.per_entry}
        return {name: value for name, value in (options | {"random_walk": self.random_walk}).items() if value}


def _as_names(option: str, names: Any) -> tuple[str, ...]:
    if not np.iterable(names):
        raise InputError(f"`{option}` takes names, not {names!r}.")
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))


def _order(pair: Any) -> tuple[int, int]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(
            f"orders is a pair (lags of the score, lags of the state), such as (2, 1), not {pair!r}."
        )
    return (
        whole_number("The number of lags of the score", pair[0], 1, _MOST_LAGS),
        whole_number("The number of lags of the state", pair[1], 0, _MOST_LAGS),
    )

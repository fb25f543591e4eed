"""`System`: one date's law bound to data, which is all that the filter and the estimator need."""

import abc
from collections.abc import Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core.arrays import Flag, Params, Scalar
from spatialjax.core.errors import InputError
from spatialjax.core.layout import Layout
from spatialjax.core.parameters import Interval, Level, Parameter, Real

Row: TypeAlias = dict[str, Any]

SCALINGS = {"unit": 0.0, "sqrt": 0.5, "inverse": 1.0}
SUFFIXES = ("level", "gain", "persistence")
_MOST_PERSISTENT = 0.9999
# Above this many states, dense Jacobians for every date cost more than a plain reverse pass.
_LARGEST_DENSE_STATE = 16


def with_dynamics(declared: Mapping[str, Parameter], dynamic: tuple[str, ...]) -> dict[str, Parameter]:
    """The parameters to estimate: each dynamic one gives way to its level, gain and persistence."""
    if absent := [name for name in dynamic if name not in declared]:
        raise InputError(f"{absent[0]!r} is dynamic, but the panel has no regressor for it. Add one.")
    estimated: dict[str, Parameter] = {}
    for name, parameter in declared.items():
        if name not in dynamic:
            estimated[name] = parameter
            continue
        estimated[f"{name}_level"] = Level(parameter)
        estimated[f"{name}_gain"] = Real(0.0, search=(0.0, np.inf))
        estimated[f"{name}_persistence"] = Interval(0.9, search=(-_MOST_PERSISTENT, _MOST_PERSISTENT))
    return estimated


class System(eqx.Module):
    """A law and its data, without labels, so that data of the same shape share compiled code.

    Work is split by how often it is done: `shared` once, `dated` for all dates at once, and
    `log_density` once per date inside the filter. Every `p` holds natural values. In `shared` and
    `dated` the dynamic parameters stand at their levels.
    """

    y: Float[Array, "T N"]
    dynamic: tuple[str, ...] = eqx.field(static=True)
    scaling: str = eqx.field(static=True)

    @abc.abstractmethod
    def declare(self) -> dict[str, Parameter]:
        """The law's parameters."""

    @abc.abstractmethod
    def guess(self) -> Params:
        """Starting values for the law's parameters."""

    @abc.abstractmethod
    def raw(self) -> Row:
        """The data, with a row per date."""

    @abc.abstractmethod
    def log_density(self, p: Params, shared: Any, row: Row) -> Scalar:
        """The log density of one date."""

    @abc.abstractmethod
    def information(self, p: Params, shared: Any, row: Row) -> Params:
        """The Fisher information of each entry of each dynamic parameter, in natural units."""

    @abc.abstractmethod
    def draw(self, p: Params, key: PRNGKeyArray, shared: Any, row: Row) -> Row:
        """`row` with a simulated "y", and with whatever else depends on y brought up to date."""

    def shared(self, p: Params) -> Any:
        """What is the same at all dates."""
        return None

    def dated(self, p: Params, shared: Any) -> Row:
        """What `log_density` needs, with a row per date."""
        return self.raw()

    def covers(self, p: Params, shared: Any) -> Flag:
        """Whether an approximation holds at `p`. Where it does not, `log_density` must be NaN."""
        return jnp.asarray(True)

    def plain(self) -> "System":
        """The same law without shortcuts: exact everywhere, and with rows that `draw` can work on."""
        return self

    def is_heavy(self) -> bool:
        """Whether one date's work space is too large to hold for all dates at once."""
        return False

    def reported(self) -> tuple[str, ...]:
        """The parameters that get a path."""
        return self.dynamic

    def tolerance(self) -> float:
        """How close to the maximum a certified estimate is, in standard errors."""
        return 1e-4

    def estimated(self) -> dict[str, Parameter]:
        """The entries of `params`."""
        return with_dynamics(self.declare(), self.dynamic)

    def layout(self) -> Layout:
        """The entries of `params` in one vector."""
        return Layout({name: parameter.shape for name, parameter in self.estimated().items()})

    def state_layout(self) -> Layout:
        """The dynamic parameters' states in one vector."""
        declared, units = self.declare(), self.y.shape[1:]
        return Layout(
            {name: units if declared[name].per_unit else declared[name].shape for name in self.dynamic}
        )

    def is_sequential(self) -> bool:
        """Whether derivatives must be taken date by date."""
        return self.is_heavy() or self.state_layout().size > _LARGEST_DENSE_STATE

    def coefficients(self, params: Params, suffix: str) -> Float[Array, " D"]:
        """The level, gain or persistence of every state."""
        return self.state_layout().flatten({name: params[f"{name}_{suffix}"] for name in self.dynamic})

    def natural(self, params: Params, state: Float[Array, " D"]) -> Params:
        """One date's parameters in natural units."""
        states = self.state_layout().unflatten(state)
        return {
            name: parameter.constrain(states[name]) if name in states else jnp.asarray(params[name])
            for name, parameter in self.declare().items()
        }

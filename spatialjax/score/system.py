"""`System`: one date's law bound to data, which is all that the filter and the estimator need."""

import abc
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core.arrays import Flag, Params, Scalar
from spatialjax.core.errors import InputError
from spatialjax.core.layout import Layout
from spatialjax.core.parameters import Interval, Level, Parameter, Real

Row: TypeAlias = dict[str, Any]

SCALINGS = ("unit", "sqrt", "inverse")
SUFFIXES = ("level", "gain", "persistence")
_GAIN, _PERSISTENCE = Real(0.0, search=(0.0, np.inf)), Interval(0.9, search=(-0.9999, 0.9999))
# Above this many states, dense Jacobians for every date cost more than a plain reverse pass.
_LARGEST_DENSE_STATE = 16


class System(eqx.Module):
    """A law and its data, without labels, so that data of the same shape share compiled code.

    Work is split by how often it is done: `shared` once, `dated` for all dates at once, and
    `log_density` once per date inside the filter. Every `p` holds natural values. In `shared` and
    `dated` the dynamic parameters stand at their levels.
    """

    y: Float[Array, "T N"]
    dynamic: tuple[str, ...] = eqx.field(static=True)
    scaling: str = eqx.field(static=True)

    # The suffix of the parameter that moves a state. At zero the state is constant.
    impulse: ClassVar[str] = "gain"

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
    def draw(self, p: Params, key: PRNGKeyArray, row: Row) -> Row:
        """The entries of `row` that a simulated date replaces, "y" among them."""

    def refresh(self, p: Params, row: Row) -> Row:
        """`row` with all that follows from its "y" and "x" brought up to date."""
        return row

    def has_moments(self) -> bool:
        """Whether the law is normal or t, and so has `moments`."""
        return False

    def moments(self, p: Params, row: Row) -> tuple[Float[Array, " N"], Float[Array, "N N"]]:
        """The location and scale matrix of y, from a `raw` row."""
        raise InputError(
            "This needs the mean and variance of y. Build the density with sj.Normal or sj.StudentT."
        )

    def errors(self, p: Params, row: Row) -> tuple[Float[Array, "N N"], Float[Array, "N N"]]:
        """The multiplier in `y = location + multiplier e`, and the scale matrix of e."""
        scale = self.moments(p, row)[1]
        return jnp.eye(len(scale)), scale

    def nu(self, p: Params) -> Any:
        """The degrees of freedom of a t law, and None for a normal one."""
        return p.get("nu")

    def complete(self) -> "System":
        """The law of a date without missing observations."""
        return self

    def constants(self) -> Params:
        """Values that the model holds, and that stay out of `params`."""
        return {}

    def directions(self) -> dict[str, str]:
        """Vectors whose length and sign do not matter, each with the dynamic parameter that it serves."""
        return {}

    def varying(self) -> Params:
        """For a dynamic vector of which only some entries move, a mask of those."""
        return {}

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
        """The entries of `params`: each dynamic parameter gives way to its level, gain and persistence."""
        declared, estimated = self.declare(), dict[str, Parameter]()
        if absent := [name for name in self.dynamic if name not in declared]:
            raise InputError(f"{absent[0]!r} is dynamic, but the panel has no regressor for it. Add one.")
        for name, parameter in declared.items():
            if name not in self.dynamic:
                estimated[name] = parameter
                continue
            estimated[f"{name}_level"] = Level(parameter)
            estimated[f"{name}_{self.impulse}"] = _GAIN
            estimated[f"{name}_persistence"] = _PERSISTENCE
        held = self.constants()
        return {name: parameter for name, parameter in estimated.items() if name not in held}

    def layout(self) -> Layout:
        """The entries of `params` in one vector."""
        return Layout({name: parameter.shape for name, parameter in self.estimated().items()})

    def state_layout(self) -> Layout:
        """The dynamic parameters' states in one vector."""
        declared, units = self.declare(), self.y.shape[1:]
        return Layout(
            {name: units if declared[name].per_unit else declared[name].shape for name in self.dynamic}
        )

    def state_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes in the `state` from which a filter resumes."""
        return self.state_layout().shapes

    def moving(self) -> Float[np.ndarray, " D"]:
        """One for each state that follows its score, and zero for one that stays at its level."""
        return self.state_layout().flatten({name: self.varying().get(name, 1.0) for name in self.dynamic}, np)

    def is_sequential(self) -> bool:
        """Whether derivatives must be taken date by date."""
        return self.is_heavy() or self.state_layout().size > _LARGEST_DENSE_STATE

    def coefficients(self, params: Params, suffix: str) -> Float[Array, " D"]:
        """The level, gain or persistence of every state."""
        params = self.constants() | params
        values = self.state_layout().flatten({name: params[f"{name}_{suffix}"] for name in self.dynamic})
        return values if suffix == "level" else values * self.moving()

    def natural(self, params: Params, state: Float[Array, " D"]) -> Params:
        """One date's parameters in natural units."""
        states, params = self.state_layout().unflatten(state), self.constants() | params
        return {
            name: parameter.constrain(states[name]) if name in states else jnp.asarray(params[name])
            for name, parameter in self.declare().items()
        }

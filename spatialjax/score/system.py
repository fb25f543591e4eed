"""`System`: one date's distribution bound to data, which is all that the filter and the estimator need."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spatialjax.core.arrays import Flag, Params, Pytree, Scalar, pad_dates, static
from spatialjax.core.errors import InputError
from spatialjax.core.layout import Layout
from spatialjax.estimation.parameters import Interval, Parameter, Real

Row: TypeAlias = dict[str, Any]

SCALINGS = ("unit", "sqrt", "inverse")
SUFFIXES = ("level", "gain", "persistence")
_GAIN, _PERSISTENCE = Real(0.0, search=(0.0, np.inf)), Interval(0.9, search=(-0.9999, 0.9999))
# A unit root is a valid filter, though the search stops short of it.
_PERSISTENCE.any_fixed = True
# Above this many states, dense Jacobians for every date cost more than a plain reverse pass.
_LARGEST_DENSE_STATE = 16


class System(Pytree):
    """A law and its data, without labels, so that data of the same shape share compiled code.

    Work is split by how often it is done: `shared` once, `dated` for all dates at once, and
    `log_density` once per date inside the filter. Every `p` holds natural values. In `shared` and
    `dated` the dynamic parameters stand at their levels.

    Attributes:
        count: The number of dates, if `padded` has added rows after them.
    """

    y: Float[Array, "T N"]
    dynamic: tuple[str, ...] = static()
    scaling: str = static()

    count: Any = dataclasses.field(default=None, kw_only=True)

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

    @abc.abstractmethod
    def over_dates(self, change: Callable[[Any], Any]) -> Self:
        """The system with `change` applied to each array that has a row per date."""

    def padded(self) -> Self:
        """The same concrete system with `padded_length` rows, of which the filter ignores the new ones."""
        return dataclasses.replace(self.over_dates(pad_dates), count=np.asarray(len(self.y)))

    def is_real(self) -> Bool[Array, " T"]:
        """False for the rows of padding."""
        return jnp.arange(len(self.y)) < (len(self.y) if self.count is None else self.count)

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

    def location(self, p: Params, row: Row) -> Float[Array, " N"]:
        """The first of the `moments`, for which a system may have a quicker way."""
        return self.moments(p, row)[0]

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

    def has_time_effects(self) -> bool:
        """Whether the density is that of y with an unknown shift, common to all units, integrated out."""
        return False

    def effect_shapes(self) -> dict[str, tuple[int, ...]]:
        """The parameters that follow from the others and the data, and that stay out of `params`."""
        return {}

    def completed(self, params: Params) -> Params:
        """`params` with those parameters, unless it has them."""
        return params

    def without_sample(self) -> Self:
        """The system for dates that took no part in estimating those."""
        return self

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

    def has_scalar_loop(self) -> bool:
        """Whether one date takes little work."""
        return not self.is_sequential()

    def is_bounded(self) -> bool:
        """False if the likelihood rises without limit beyond the local maximum that is wanted."""
        return True

    def is_smooth(self) -> bool:
        """False if the likelihood has small jumps."""
        return True

    def estimated(self) -> dict[str, Parameter]:
        """The entries of `params`: each dynamic parameter gives way to its level, gain and persistence."""
        declared, estimated = self.declare(), dict[str, Parameter]()
        if absent := [name for name in self.dynamic if name not in declared]:
            raise InputError(f"{absent[0]!r} is dynamic, but the panel has no regressor for it. Add one.")
        for name, parameter in declared.items():
            if name not in self.dynamic:
                estimated[name] = parameter
                continue
            estimated[f"{name}_level"] = Parameter(
                np.zeros(parameter.shape), search=parameter.limits(), stride=parameter.stride
            )
            estimated[f"{name}_{self.impulse}"] = _GAIN
            estimated[f"{name}_persistence"] = _PERSISTENCE
        held = self.constants() | self.effect_shapes()
        return {name: parameter for name, parameter in estimated.items() if name not in held}

    def layout(self) -> Layout:
        """The entries of `params` in one vector."""
        return Layout({name: parameter.shape for name, parameter in self.estimated().items()})

    def state_layout(self) -> Layout:
        """The dynamic parameters' states in one vector."""
        return self._state_layout(self.declare() if self.dynamic else {})

    def _state_layout(self, declared: dict[str, Parameter]) -> Layout:
        units = self.y.shape[1:]
        return Layout(
            {name: units if declared[name].per_unit else declared[name].shape for name in self.dynamic}
        )

    def state_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes in the `state` from which a filter resumes."""
        return self.state_layout().shapes | self.effect_shapes()

    def moving(self) -> Float[np.ndarray, " D"]:
        """One for each state that follows its score, and zero for one that stays at its level."""
        return self.state_layout().flatten({name: self.varying().get(name, 1.0) for name in self.dynamic}, np)

    def is_sequential(self) -> bool:
        """Whether derivatives must be taken date by date."""
        return self.is_heavy() or self.state_layout().size > _LARGEST_DENSE_STATE

    def coefficients(
        self, params: Params
    ) -> tuple[Float[Array, " D"], Float[Array, " D"], Float[Array, " D"]]:
        """The level, the gain and the persistence of every state."""
        params, layout = self.constants() | params, self.state_layout()
        level, gain, persistence = (
            layout.flatten({name: params[f"{name}_{suffix}"] for name in self.dynamic}) for suffix in SUFFIXES
        )
        moving = self.moving()
        return (level, gain, persistence) if moving.all() else (level, gain * moving, persistence * moving)

    def natural(self, params: Params, state: Float[Array, " D"]) -> Params:
        """One date's parameters in natural units."""
        declared, params = self.declare(), self.constants() | params
        states = self._state_layout(declared).unflatten(state)
        return {
            name: parameter.constrain(states[name]) if name in states else jnp.asarray(params[name])
            for name, parameter in declared.items()
        }

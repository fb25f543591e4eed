"""`System`: one date's distribution bound to data, which is all that the filter and the estimator need."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spatialjax.core import densities
from spatialjax.core.arrays import Flag, Params, Pytree, Scalar, namespace, pad_dates, static
from spatialjax.core.densities import observed_moments
from spatialjax.core.errors import InputError
from spatialjax.core.layout import Layout
from spatialjax.estimation.parameters import Parameter
from spatialjax.score.equations import next_state
from spatialjax.score.recursions import Drivers, Recursion, numbered

Row: TypeAlias = dict[str, Any]

SCALINGS = ("unit", "sqrt", "inverse", "full_sqrt", "full_inverse")
# Above this many states, dense Jacobians for every date cost more than a plain reverse pass.
_LARGEST_DENSE_STATE = 16


class System(Pytree):
    """A distribution and its data, without labels, so that data of the same shape share compiled code.

    The work is split by how often it is done: `shared` once, `dated` for all dates at once, and `log_density`
    once per date inside the filter. `p` is always a dict of parameters in natural units. In `shared` and
    `dated`, the dynamic parameters are at their levels.

    Attributes:
        count: The number of real dates, if `padded` has added rows after them.
        drivers: The data of the recursion's drivers, which a row has under "z".
    """

    y: Float[Array, "T N"]
    dynamic: tuple[str, ...] = static()
    scaling: str = static()

    count: Any = dataclasses.field(default=None, kw_only=True)
    recursion: Recursion = static(default=Recursion(), kw_only=True)
    drivers: Drivers | None = dataclasses.field(default=None, kw_only=True)

    # The suffix of the parameter that moves a state. At zero the state is constant.
    impulse: ClassVar[str] = "gain"

    @abc.abstractmethod
    def declare(self) -> dict[str, Parameter]:
        """The parameters of the distribution."""

    @abc.abstractmethod
    def guess(self) -> Params:
        """Starting values for the parameters of the distribution."""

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

    def shocks(self, params: Params, keys: PRNGKeyArray) -> Row:
        """The random draws for `draw` that no state affects. It is faster to make them all at once."""
        return {}

    @abc.abstractmethod
    def over_dates(self, change: Callable[[Any], Any]) -> Self:
        """The system with `change` applied to each array that has a row per date."""

    def padded(self) -> Self:
        """The same concrete system with `padded_length` rows, of which the filter ignores the new ones."""
        drivers = self.drivers and self.drivers._replace(values=pad_dates(self.drivers.values))
        return dataclasses.replace(self.over_dates(pad_dates), count=np.asarray(len(self.y)), drivers=drivers)

    def with_drivers(self, rows: Row) -> Row:
        """Rows from `raw` or `dated`, with those of the drivers."""
        return rows if self.drivers is None else rows | {"z": self.drivers.values}

    def information_matrix(self, p: Params, shared: Any, row: Row) -> Float[Array, "D D"]:
        """The Fisher information of all dynamic entries together, in natural units."""
        layout = self.score_layout()
        observed = row.get("observed", np.ones(self.y.shape[1], dtype=bool))

        def moments(vector: Array) -> tuple[Array, Array]:
            return observed_moments(*self.moments(p | layout.unflatten(vector), row), observed)

        along = observed * 1.0 if self.has_time_effects() else None
        matrix = densities.location_scale_matrix(
            moments, layout.flatten(p), self.nu(p), observed.sum(), along
        )
        # With one observed unit, the time effect absorbs all information except rounding error.
        return jnp.where(observed.sum() > self.has_time_effects(), matrix, 0.0)

    def has_full_scaling(self) -> bool:
        """Whether the scaling needs `information_matrix`."""
        return self.scaling.startswith("full") and self.score_layout().size > 1

    def other_guesses(self, guess: Params) -> list[Params]:
        """Further starts for the static model, where its likelihood may have several maxima."""
        return []

    def is_real(self) -> Bool[Array, " T"]:
        """False for the rows of padding."""
        return jnp.arange(len(self.y)) < (len(self.y) if self.count is None else self.count)

    def refresh(self, p: Params, row: Row) -> Row:
        """`row` with all that follows from its "y" and "x" brought up to date."""
        return row

    def has_moments(self) -> bool:
        """Whether the distribution has `moments`."""
        return False

    def is_elliptical(self) -> bool:
        """Whether the distribution is normal or t, so that its `moments` determine it."""
        return self.has_moments()

    def moments(self, p: Params, row: Row) -> tuple[Float[Array, " N"], Float[Array, "N N"]]:
        """The location and scale matrix of y, from a `raw` row."""
        raise InputError(
            "This needs the mean and variance of y. Build the density with sj.Normal, sj.StudentT or an "
            "sj.Distribution that has them."
        )

    def location(self, p: Params, row: Row) -> Float[Array, " N"]:
        """The location of y. A subclass may compute it faster than `moments` does."""
        return self.moments(p, row)[0]

    def errors(self, p: Params, row: Row) -> tuple[Float[Array, "N N"], Float[Array, "N N"]]:
        """The multiplier in `y = location + multiplier e`, and the scale matrix of e."""
        scale = self.moments(p, row)[1]
        return jnp.eye(len(scale)), scale

    def nu(self, p: Params) -> Any:
        """The degrees of freedom of a t distribution, or None for a normal one."""
        return p.get("nu")

    def complete(self) -> "System":
        """The system for a date without missing observations."""
        return self

    def constants(self) -> Params:
        """The values that the model itself fixes, and that are not in `params`."""
        return {}

    def has_time_effects(self) -> bool:
        """Whether the density is that of y with an unknown shift, common to all units, integrated out."""
        return False

    def effect_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the effects that are concentrated out, and so are not in `params`."""
        return {}

    def completed(self, params: Params) -> Params:
        """`params` with the concentrated effects added, unless it has them."""
        return params

    def without_sample(self) -> Self:
        """The system for dates outside the sample from which the effects were estimated."""
        return self

    def directions(self) -> dict[str, str]:
        """The vectors whose length and sign are not identified, each with its dynamic parameter."""
        return {}

    def varying(self) -> Params:
        """For a dynamic vector of which only some entries move, a mask of those."""
        return {}

    def shared(self, p: Params) -> Any:
        """Compute the quantities that are the same at all dates."""
        return None

    def dated(self, p: Params, shared: Any) -> Row:
        """Compute the inputs of `log_density`, with a row per date."""
        return self.raw()

    def covers(self, p: Params, shared: Any) -> Flag:
        """Whether an approximation holds at `p`. Where it does not, `log_density` must be NaN."""
        return jnp.asarray(True)

    def has_unchecked_information(self) -> bool:
        """Whether the information is a user's formula, which could be negative."""
        return False

    def plain(self) -> "System":
        """The same system without shortcuts: exact everywhere, and with rows that `draw` can use."""
        return self

    def is_heavy(self) -> bool:
        """Whether one date's intermediate values are too large to store for all dates at once."""
        return False

    def reported(self) -> tuple[str, ...]:
        """The parameters that get a path."""
        return self.dynamic

    def has_scalar_loop(self) -> bool:
        """Whether one date takes little work."""
        return not self.is_sequential()

    def is_bounded(self) -> bool:
        """False if the likelihood rises without limit beyond the local maximum that is the estimate."""
        return True

    def is_smooth(self) -> bool:
        """False if the likelihood has small jumps."""
        return True

    def extra_states(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the states that the density does not use."""
        shapes = self.score_layout().shapes if self.recursion.orders else {}
        return {
            further: shape
            for name, shape in shapes.items()
            for further in self.recursion.further_states(name)
        }

    def unused(self) -> tuple[str, ...]:
        """The levels, gains and persistences that a user's own recursion does not read."""
        return ()

    def own_coefficients(self) -> tuple[str, ...]:
        """The declared parameters that only a user's own recursion reads."""
        return ()

    def has_own_update(self) -> bool:
        return False

    def needs_gain(self, name: str) -> bool:
        """Whether a state stays at its level if its first gain is zero."""
        return self.recursion.order(name)[0] == 1

    def switches(self) -> dict[str, str]:
        """The persistences and loadings that have no effect if a gain is zero, each with that gain."""
        estimated, lags = self.estimated(), self.recursion.lags
        owners = {one: name for name in self.dynamic for one in lags(name, "persistence")} | self.directions()
        gains = {one: f"{name}_{self.impulse}" for one, name in owners.items() if self.needs_gain(name)}
        return {one: gain for one, gain in gains.items() if one in estimated and gain in estimated}

    def estimated(self) -> dict[str, Parameter]:
        """The entries of `params`. Each dynamic parameter is replaced by its recursion's coefficients."""
        declared, estimated = self.declare(), dict[str, Parameter]()
        if absent := [name for name in self.dynamic if name not in declared]:
            raise InputError(f"{absent[0]!r} is dynamic, but the panel has no regressor for it. Add one.")
        shapes = self._score_layout(declared).shapes
        for name, one in declared.items():
            estimated |= (
                self.recursion.declare(name, one, shapes[name], self.impulse)
                if name in shapes
                else {name: one}
            )
        held = {*self.constants(), *self.effect_shapes(), *self.unused()}
        return {name: parameter for name, parameter in estimated.items() if name not in held}

    def layout(self) -> Layout:
        """The entries of `params` in one vector."""
        return Layout({name: parameter.shape for name, parameter in self.estimated().items()})

    def score_layout(self) -> Layout:
        """The dynamic parameters' states in one vector."""
        return self._score_layout(self.declare() if self.dynamic else {})

    def _score_layout(self, declared: dict[str, Parameter]) -> Layout:
        units = self.y.shape[1:]
        return Layout(
            {name: units if declared[name].per_unit else declared[name].shape for name in self.dynamic}
        )

    def state_layout(self) -> Layout:
        """Those states, followed by the `extra_states`."""
        return Layout(self.score_layout().shapes | self.extra_states())

    def state_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes in the `state` from which a filter resumes."""
        return self.state_layout().shapes | self.effect_shapes()

    def moving(self) -> Float[np.ndarray, " D"]:
        """One for each state that follows its score, and zero for one that stays at its level."""
        return self.score_layout().flatten({name: self.varying().get(name, 1.0) for name in self.dynamic}, np)

    def is_sequential(self) -> bool:
        """Whether derivatives must be taken date by date."""
        return self.is_heavy() or self.has_full_scaling() or self.state_layout().size > _LARGEST_DENSE_STATE

    def with_constants(self, params: Params) -> Params:
        return dict.fromkeys(self.unused(), 0.0) | self.recursion.constants() | self.constants() | params

    def _relative(self) -> list[str]:
        """The dynamic parameters for which only the differences between states matter."""
        return [name for name, one in self.declare().items() if one.link == "softmax"]

    def levels(self, params: Params) -> Params:
        """The level of each dynamic parameter's state."""
        levels = {name: self.with_constants(params)[f"{name}_level"] for name in self.dynamic}
        return levels | {name: namespace(params).append(0.0, levels[name]) for name in self._relative()}

    def shifts(self, params: Params, row: Row | None = None) -> Params:
        """What the drivers of a row add to the states. Without a row, the drivers are at their means."""
        if self.drivers is None:
            return {}
        z, shifts, names = self.drivers.means if row is None else row["z"], {}, self.recursion.driver_names
        for name, own in self.recursion.drivers:
            values, slopes = np.eye(len(names))[[*map(names.index, own)]] @ z, params[f"{name}_drivers"]
            if name in self._relative():
                shifts[name] = namespace(slopes, z).append(0.0, slopes.reshape(-1, len(own)) @ values)
            else:
                shifts[name] = slopes @ values * self.varying().get(name, 1.0)
        return shifts

    def coefficients(self, params: Params) -> Any:
        """What `following` needs: the level, the gain and the persistence of every state."""
        params, layout, levels = self.with_constants(params), self.state_layout(), self.levels(params)
        lags = {name: (name, 1) for name in self.dynamic} | {
            further: (name, lag)
            for name in self.dynamic
            for lag, further in enumerate(self.recursion.further_states(name), 2)
        }

        def by_state(part: str) -> Array:
            values = {
                state: params.get(numbered(name, part, lag), 0.0) for state, (name, lag) in lags.items()
            }
            masks = {
                state: self.varying()[name] for state, (name, _) in lags.items() if name in self.varying()
            }
            return layout.flatten(values | {state: values[state] * mask for state, mask in masks.items()})

        return layout.flatten(dict.fromkeys(lags, 0.0) | levels), by_state("gain"), by_state("persistence")

    def first_state(self, params: Params, coefficients: Any) -> Float[Array, " S"]:
        return coefficients[0]

    def following(
        self, params: Params, coefficients: Any, state: Array, score: Array, row: Row
    ) -> Float[Array, " S"]:
        """The next state, given this date's scaled score."""
        level, gain, persistence = coefficients
        if not self.recursion.orders:
            after = next_state(state, score, level, gain, persistence)
        else:
            layout = self.state_layout()
            own, deviations, scores = (
                layout.unflatten(state),
                layout.unflatten(state - level),
                self.score_layout().unflatten(score),
            )
            lagged, pushed, ahead = (dict[str, Any]() for _ in range(3))
            for name in self.dynamic:
                chain = [name, *self.recursion.further_states(name)]
                lagged |= dict.fromkeys(chain, deviations[name])
                pushed |= dict.fromkeys(chain, scores[name])
                ahead |= dict(zip(chain, [*map(own.get, chain[1:]), 0.0], strict=True))
            after = (
                level
                + persistence * layout.flatten(lagged)
                + gain * layout.flatten(pushed)
                + layout.flatten(ahead)
            )
        for name in set(self._relative()) - set(self.recursion.per_entry):
            # A common shift of these states changes no share. We remove it, or it would distort the
            # contraction rate.
            mask = self.state_layout().mask(name) * 1.0
            after -= mask * (mask @ (after - level)) / mask.sum()
        return after

    def natural(self, params: Params, state: Float[Array, " S"], row: Row | None = None) -> Params:
        """One date's parameters in natural units. Only drivers need the `row`."""
        declared, params, shifts = self.declare(), self.constants() | params, self.shifts(params, row)
        states = Layout(self._score_layout(declared).shapes | self.extra_states()).unflatten(state)
        states |= {name: states[name] + shift for name, shift in shifts.items()}
        return {
            name: one.constrain(states[name]) if name in self.dynamic else jnp.asarray(params[name])
            for name, one in declared.items()
        }

"""Drawing y date by date, while the states move as they would in the filter."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core.arrays import Params
from spatialjax.core.compilation import compiled
from spatialjax.core.recursion import State
from spatialjax.score.filtering import begin
from spatialjax.score.system import Row, System

# Pairs (k, l): regressor k is y itself, l dates earlier. Drivers count after the other regressors.
Lags: TypeAlias = tuple[tuple[int, int], ...]


class Trajectory(NamedTuple):
    """One simulated path of y.

    Attributes:
        centre: The location of y given the earlier dates, or y itself if the distribution has no moments.
        density: The log density of the system's actual y, given the simulated earlier dates.
    """

    y: Float[Array, "T N"]
    x: Float[Array, "T N K"]
    paths: dict[str, Float[Array, "T ..."]]
    centre: Float[Array, "T N"]
    density: Float[Array, " T"]


def _with_lag(row: Row, k: int, earlier: Float[Array, " N"], known: Array) -> Row:
    """The entry of `row` with regressor k set to an earlier y. For one unit, k may be a driver."""
    if (driver := k - row["x"].shape[1]) >= 0:
        return {"z": row["z"].at[driver].set(jnp.where(known, earlier[0], row["z"][driver]))}
    return {"x": row["x"].at[:, k].set(jnp.where(known, earlier, row["x"][:, k]))}


def trajectory(
    system: System, params: Params, key: PRNGKeyArray, first: State | None, lags: Lags
) -> Trajectory:
    """Simulate from the state `first`, or from the levels. Lags of y use the simulated y once it exists.

    `params` holds any unit effects, and may hold `time_effects`, which are added to y.
    """
    system = system.plain().without_sample()
    context, dated = begin(system, params)
    dates, units = system.y.shape

    def advance(
        carry: tuple[State, Array], entry: tuple[Array, PRNGKeyArray, Row]
    ) -> tuple[tuple[State, Array], Trajectory]:
        (state, history), (t, date_key, row) = carry, entry
        for k, lag in lags:
            row = row | _with_lag(row, k, history[lag - 1], t >= lag)
        p = system.natural(params, state, row)
        row = system.refresh(p, row) if lags else row
        drawn = system.refresh(p, row | system.draw(p, date_key, row))
        y, centre = drawn["y"], system.location(p, row) if system.has_moments() else drawn["y"]
        if "time_effects" in params:
            y, centre = y + params["time_effects"][t], centre + params["time_effects"][t]
        paths = {name: p[name] for name in system.reported()}
        history = jnp.concatenate([y[None], history])[:-1]
        x = jnp.hstack([row["x"], jnp.tile(row["z"][None], (units, 1))]) if "z" in row else row["x"]
        found = Trajectory(y, x, paths, centre, context.log_density(state, row))
        return (context.advance(state, drawn)[0], history), found

    start = (
        context.level if first is None else first,
        jnp.zeros((max((lag for _, lag in lags), default=0), units)),
    )
    keys = jax.random.split(key, dates)
    return lax.scan(advance, start, (jnp.arange(dates), keys, dated | system.shocks(params, keys)))[1]


@compiled(static=1, calls=200)
def simulated(
    lags: Lags, system: System, params: Params, key: PRNGKeyArray, state: Params | None
) -> tuple[Float[Array, "T N"], Float[Array, "T N K"], dict[str, Array]]:
    """y, the regressors and the paths."""
    first = None if state is None else system.state_layout().flatten(state)
    return trajectory(system, params, key, first, lags)[:3]


@compiled(static=1)
def futures(
    lags: Lags, system: System, params: Params, keys: PRNGKeyArray, firsts: Float[Array, "draws D"]
) -> Trajectory:
    """One trajectory for each key, each with its own row of `params` and of `firsts`."""

    def one(entry: tuple[Params, PRNGKeyArray, State]) -> Trajectory:
        found = trajectory(system, *entry, lags)
        return found._replace(x=found.x[..., :0])

    return lax.map(one, (params, keys, firsts))

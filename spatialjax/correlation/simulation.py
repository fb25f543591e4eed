"""The recursion date by date, for data that are drawn as it goes, and for a filter that resumes."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from spatialjax.core import linalg
from spatialjax.core.arrays import Params
from spatialjax.core.compilation import compiled
from spatialjax.core.filtered import Filtered, all_hold, judged
from spatialjax.correlation import equations
from spatialjax.correlation.equations import normalised
from spatialjax.correlation.garch.simulation import Table, driven, expected_variances, unit_shocks
from spatialjax.correlation.garch.volatility import Marginals
from spatialjax.correlation.system import Correlations, Square, mean_correlation


class State(NamedTuple):
    """The last date's S, the latest residuals, and how many more dates stay at R."""

    matrix: Square
    recent: Float[Array, "K N"]
    waiting: Int[Array, ""]

    def after(self, matrix: Square, u: Float[Array, " N"]) -> "State":
        return State(matrix, jnp.concatenate([self.recent[1:], u[None]]), self.waiting - 1)


def _next_matrix(system: Correlations, params: Params, state: State) -> Square:
    """R[t], or for Engle's model Q[t]."""
    level = system.level(params)
    if system.dynamics == "engle":
        matrix = equations.next_q(state.matrix, state.recent[-1], level, params)
    else:
        w = system.weights(params) if system.dynamics == "spatial" else 0.0
        matrix = equations.next_correlation(
            state.matrix, equations.window_correlations(state.recent), level, w, params
        )
    return jnp.where(state.waiting > 0, level, matrix)


def _draw(
    system: Correlations, params: Params, state: State, key: PRNGKeyArray, dates: int
) -> tuple[Table, Float[Array, "T N N"]]:
    def advance(state: State, shock: Array) -> tuple[State, tuple[Array, Array]]:
        matrix = _next_matrix(system, params, state)
        u = linalg.cholesky(normalised(matrix)) @ shock
        return state.after(matrix, u), (u, normalised(matrix))

    return lax.scan(advance, state, unit_shocks(key, (dates, len(state.matrix)), params.get("nu"), True))[1]


@compiled(calls=200)
def simulate(
    system: Correlations, params: Params, marginals: Params | None, key: PRNGKeyArray, first: Any = None
) -> tuple[Table, Params]:
    """Returns for as many dates as the system has, and the true paths. `first` is the first variances."""
    dates, size = system.u.shape
    u, matrices = _draw(
        system,
        params,
        State(system.level(params), jnp.zeros((system.reach, size)), jnp.asarray(system.window)),
        key,
        dates,
    )
    y, variances = (u, jnp.ones_like(u)) if marginals is None else driven(marginals, u, first)
    return y, {"R": matrices, "mean_correlation": mean_correlation(matrices), "sigma2": variances, "u": u}


@compiled()
def expected(
    system: Correlations,
    params: Params,
    marginals: Params | None,
    last: Square,
    variances: Any,
    keys: PRNGKeyArray,
    steps: Array,
) -> tuple[Array, Array]:
    """The means of the covariances and of R at each of `steps` dates ahead, over a future for each key.

    The variances' means are known, so simulation supplies only the covariances' pattern.
    """
    state = State(last, system.u[-system.reach :], jnp.asarray(0))

    def add(sums: tuple[Array, Array], key: PRNGKeyArray) -> tuple[Any, None]:
        u, matrices = _draw(system, params, state, key, len(steps))
        scales = jnp.ones_like(u) if marginals is None else jnp.sqrt(driven(marginals, u, variances)[1])
        return (sums[0] + matrices * scales[:, :, None] * scales[:, None, :], sums[1] + matrices), None

    zero = jnp.zeros((len(steps), *last.shape))
    covariances, matrices = lax.scan(add, (zero, zero), keys)[0]
    scales = jnp.sqrt(
        jnp.ones(zero.shape[:2])
        if marginals is None
        else expected_variances(marginals, variances, len(steps))
    )
    return normalised(covariances) * scales[:, :, None] * scales[:, None, :], matrices / len(keys)


@compiled(calls=100)
def resumed(system: Correlations, params: Params, marginals: Marginals | None, state: Params) -> Filtered:
    """Filter the returns in `system.u` on from `state`."""
    u, variances = system.u, jnp.ones((len(system.u) + 1, system.u.shape[1]))
    if marginals is not None:
        u, variances = marginals.moments(u, state["sigma2"])

    def advance(before: State, row: Array) -> tuple[State, Params]:
        matrix = _next_matrix(system, params, before)
        paths = {"R": normalised(matrix)} | ({"Q": matrix} if system.dynamics == "engle" else {})
        if system.dynamics == "spatial":
            paths["spatial"] = (
                params["gamma"] * system.weights(params) * equations.window_correlations(before.recent)
            )
        return before.after(matrix, row), paths | {
            "density": equations.log_density(row, paths["R"], params.get("nu"))
        }

    last, paths = lax.scan(advance, State(state["matrix"], state["recent"], jnp.asarray(0)), u)
    densities = paths.pop("density") - jnp.log(variances[:-1]).sum(axis=1) / 2
    paths |= {"mean_correlation": mean_correlation(paths["R"]), "u": u, "sigma2": variances[:-1]}
    state = state | {"matrix": last.matrix, "recent": last.recent, "sigma2": variances[-1]}
    return dataclasses.replace(judged(paths, densities, all_hold(system.conditions(params))), state=state)

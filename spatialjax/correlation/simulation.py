"""The recursion date by date, for simulated data, for a filter that resumes, and for many series."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from spatialjax.core import linalg
from spatialjax.core.arrays import AnyArray, Params
from spatialjax.core.compilation import compiled
from spatialjax.core.filtered import Filtered, all_hold, judged
from spatialjax.correlation import equations
from spatialjax.correlation.equations import normalised
from spatialjax.correlation.system import ENGLE, SPATIAL, Correlations, Square, mean_correlation
from spatialjax.volatility.marginals import Marginals
from spatialjax.volatility.sample import Sample
from spatialjax.volatility.simulation import Table, driven, expected_variances, unit_shocks, with_mean


class State(NamedTuple):
    """What the recursion carries from one date to the next.

    Attributes:
        matrix: The last date's R[t], or Engle's Q[t].
        recent: The latest residuals, with NaN where they are missing.
        waiting: How many more dates stay at the target R.
    """

    matrix: Square
    recent: Float[AnyArray, "K N"]
    waiting: Int[AnyArray, ""]

    def after(self, matrix: Square, u: Float[Array, " N"]) -> "State":
        return State(matrix, jnp.concatenate([self.recent[1:], u[None]]), self.waiting - 1)


def _next_matrix(system: Correlations, params: Params, state: State) -> Square:
    """R[t], or for Engle's model Q[t]."""
    level, size, innovation = system.level(params), len(state.matrix), system.innovation(state.recent)
    w = system.weights(params) if system.dynamics in SPATIAL else 0.0
    if system.dynamics in ENGLE:
        matrix = equations.next_q(state.matrix, innovation[:, :size], level, w, params)
    else:
        matrix = equations.next_correlation(state.matrix, innovation, level, w, params)
    if system.asymmetric:
        matrix += equations.asymmetric_term(innovation[:, size:], system.mean_falls(params), params)
    return jnp.where(state.waiting > 0, level, matrix)


def first_state(system: Correlations, params: Params) -> State:
    return State(system.level(params), np.zeros((system.reach, system.u.shape[1])), np.asarray(system.window))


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
    u, matrices = _draw(system, params, first_state(system, params), key, len(system.u))
    y, variances = (u, jnp.ones_like(u)) if marginals is None else driven(marginals, u, first)
    return y, {"R": matrices, "mean_correlation": mean_correlation(matrices), "sigma2": variances, "u": u}


@compiled(calls=200)
def returns(
    system: Correlations,
    params: Params,
    marginals: Marginals | None,
    X: Any,
    key: PRNGKeyArray,
    first: Any = None,
) -> tuple[Table, Params]:
    """`simulate`, with any lags and regressors in the mean."""
    y, paths = simulate(system, params, marginals and marginals.params, key, first)
    return y if marginals is None else with_mean(marginals.volatility, marginals.params, y, X), paths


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
    """The expected covariances and correlations at each of `steps`, from one simulated path for each key.

    The expected variances are known exactly, so the simulated covariances are rescaled to match them.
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


@compiled(static=1, calls=100)
def walk(
    wanted: tuple[str, ...], system: Correlations, params: Params, state: State, u: Table
) -> tuple[State, Params]:
    """Filter residuals, with NaN for gaps, starting from `state`. Only the `wanted` paths are computed."""

    def advance(before: State, row: Array) -> tuple[State, Params]:
        matrix = _next_matrix(system, params, before)
        paths = {"R": normalised(matrix)} | ({"Q": matrix} if system.dynamics in ENGLE else {})
        paths["mean_correlation"] = mean_correlation(paths["R"][None])[0]
        if system.dynamics == "spatial":
            paths["spatial"] = params["gamma"] * system.weights(params) * system.innovation(before.recent)
        if "density" in wanted:
            paths["density"] = jnp.where(
                before.waiting > 0, 0.0, equations.log_density(row, paths["R"], params.get("nu"))
            )
        return before.after(matrix, row), {name: paths[name] for name in wanted if name in paths}

    return lax.scan(advance, state, u)


@compiled(calls=100)
def stepped(
    system: Correlations, params: Params, state: State, u: Table, offsets: Any
) -> tuple[Filtered, State]:
    """Run `walk` with the full likelihood. A model with a composite likelihood keeps no matrices."""
    wanted = ("density", "mean_correlation") + ("R", "Q", "spatial") * (system.pairs is None)
    last, paths = walk(wanted, system, params, state, u)
    densities = paths.pop("density") + offsets
    return judged(paths, densities, all_hold(system.conditions(params))), last


@compiled(calls=100)
def resumed(
    system: Correlations, params: Params, marginals: Marginals | None, sample: Sample, state: Params
) -> Filtered:
    """Filter a `sample` of returns, starting from the `state` of an earlier run."""
    u, variances = sample.by_date(sample.y, 0.0), jnp.ones((len(sample.y) + 1, sample.y.shape[1]))
    if marginals is not None:
        u, variances, *_ = marginals.paths(sample, state["sigma2"])
    u = u if sample.observed is None else jnp.where(sample.observed, u, jnp.nan)
    offsets = -jnp.sum(jnp.log(variances[:-1]) * ~jnp.isnan(u), axis=1) / 2
    output, last = stepped(
        system, params, State(state["matrix"], state["recent"], jnp.asarray(0)), u, offsets
    )
    state = state | {"matrix": last.matrix, "recent": last.recent, "sigma2": variances[-1]}
    state |= {"lags": sample.recent} if "lags" in state else {}
    return dataclasses.replace(output, paths=output.paths | {"u": u, "sigma2": variances[:-1]}, state=state)

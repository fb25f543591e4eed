"""The score-driven smoother of Buccheri, Bormetti, Corsi and Lillo (2021).

The Kalman filter can be written with the score d[t] of its predictive density, and minus that density's
second derivative H[t]:

    f[t+1] = B (f[t] + P d[t]) + constant.

A score-driven recursion has this form with `P = inv(B) gain S[t]`, where S[t] is the scaling. Its P stands
for the variance of the state given the earlier dates, and the Kalman smoother carries over:

    r[t-1] = d[t] + L[t]' r[t],    N[t-1] = H[t] + L[t]' N[t] L[t],    L[t] = B (I - P H[t]),

with mean `f[t] + P r[t-1]` and variance `P - P N[t-1] P`. For a linear Gaussian model in its steady state
this is exact. A date without any observation adds to P, and later observations reduce it again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import Params, Scalar
from spatialjax.core.compilation import compiled
from spatialjax.core.errors import InputError
from spatialjax.score import filtering
from spatialjax.score.system import Row, System

# We cap the share of a state's variance that a single date can remove.
_MOST_EXPLAINED = 0.95


class Local(NamedTuple):
    """The filter near its path at each date, with D dynamic entries among S states.

    Attributes:
        curvature: Minus the second derivative of the log density, without any negative part.
        scaling: The derivative of the scaled score in the score.
        transition: The derivative of the next state in this one, at a given scaled score.
        gain: The derivative of the next state in the scaled score.
    """

    score: Float[Array, "T D"]
    curvature: Float[Array, "T D D"]
    scaling: Float[Array, "T D D"]
    transition: Float[Array, "T S S"]
    gain: Float[Array, "T S D"]


def _positive_part(matrix: Float[Array, "D D"]) -> Float[Array, "D D"]:
    if len(matrix) == 1:
        return jnp.maximum(matrix, 0.0)
    values, vectors = linalg.held_eigh(matrix)
    return (vectors * jnp.maximum(values, 0.0)[None, :]) @ vectors.T


def _local(context: filtering.Context, dated: Row, states: Float[Array, "T S"]) -> Local:
    size = context.system.score_layout().size

    def at(entry: tuple[Array, Row]) -> Local:
        state, row = entry
        hessian, score = jax.jacfwd(
            lambda f: (jax.grad(context.log_density)(f, row)[:size],) * 2, has_aux=True
        )(state)
        scaling = jax.jacfwd(context.scale)(score, state, row)
        slopes = jax.jacfwd(context.following, (0, 1))(state, scaling @ score, row)
        return Local(score, _positive_part(-hessian[:, :size]), scaling, *slopes)

    return lax.map(at, (states, dated)) if context.system.is_sequential() else jax.vmap(at)((states, dated))


def _solve(matrix: Float[Array, "S S"], right: Float[Array, "S D"]) -> Float[Array, "S D"]:
    return linalg.pseudo_inverse(matrix.T @ matrix) @ matrix.T @ right


def _variances(
    local: Local, seen: Bool[Array, " T"], redundant: bool
) -> tuple[Float[Array, "S S"], Float[Array, "T S D"], Scalar]:
    """B, each date's covariance of all states with the dynamic entries, and whether the recursion has one.

    `redundant` says that some states may be functions of the others.
    """

    def mean(values: Array) -> Array:
        return jnp.tensordot(seen / seen.sum(), jnp.where(seen[:, None, None], values, 0.0), 1)

    # A user's update may respond to the score differently at each date, as with leverage.
    transition, gain, size = mean(local.transition), mean(local.gain), local.score.shape[1]

    def solves(candidate: Array) -> Scalar:
        return jnp.abs(transition @ candidate - gain).max() <= 1e-6 * jnp.abs(gain).max()

    solved = _solve(transition, gain)
    if redundant:
        # If one state is a function of the others, such as a sum of components, B is singular and B P = gain
        # has many solutions. The states vary only within the range of B, so P must lie there too.
        within = transition @ _solve(transition @ transition, gain)
        solved = jnp.where(solves(within), within, solved)
    sound, signs = solves(solved), jnp.diag(solved[:size])
    if redundant:
        sound &= jnp.all((signs > 1e-9 * jnp.abs(gain).max()) | (jnp.diag(gain[:size]) == 0))
    variances = jnp.einsum(
        "sd,tde->tse",
        solved * (signs > 0)[None, :],
        jnp.where(seen[:, None, None], local.scaling, mean(local.scaling)[None]),
    )
    own = variances[:, :size]
    return transition, variances.at[:, :size].set((own + own.mT) / 2), sound & (signs >= -1e-12).all()


def without_variance(system: System, params: Params) -> dict[str, Any]:
    """For each first-order gain, whether its state has no variance to smooth.

    That is the case if the gain is positive and the persistence is not.
    """
    names = [
        name
        for name in system.dynamic
        if system.recursion.order(name) == (1, 1) and not system.has_own_update()
    ]
    return {
        f"{name}_gain": (params[f"{name}_persistence"] <= 0) & (params[f"{name}_gain"] > 0)
        for name in names
        if f"{name}_persistence" in params
    }


def _smoothed(
    system: System, params: Params
) -> tuple[Float[Array, "T S"], Float[Array, "T S"], Scalar, Params]:
    """The mean and the variance of each state, whether those exist, and `params` with any effects."""
    params = params | {name: params[name] * ~off for name, off in without_variance(system, params).items()}
    context, dated = filtering.begin(system, params)
    states = filtering.run(context, dated, context.level)[0][:-1]
    local, real = _local(context, dated, states), system.is_real()
    seen = real & (
        jnp.sum(dated.get("observed", np.ones((1, system.y.shape[1]))), axis=1) > system.has_time_effects()
    )
    size = local.score.shape[1]
    B, variances, sound = _variances(local, seen, system.has_own_update() and states.shape[1] > size)
    usual, pick = jnp.tensordot(seen / seen.sum(), local.curvature, 1), jnp.eye(len(B))[:size]

    def capped(curvature: Array, P: Array) -> Array:
        explained = jnp.diag(P[:size] @ curvature)
        factors = lax.rsqrt(jnp.maximum(explained / _MOST_EXPLAINED, 1.0))
        return curvature * jnp.outer(factors, factors)

    def forward(carried: tuple[Array, Array], entry: tuple[Array, ...]) -> tuple[tuple[Array, Array], Any]:
        (shift, excess), (d, H, P, observed) = carried, entry
        H, M, score = capped(H, P), P + excess[:, :size], d
        removed = P @ jnp.where(observed, H, capped(usual, P)) @ P.T
        if "observed" in dated:
            deflate = linalg.inverse(jnp.eye(size) + H @ excess[:size, :size])
            score, H = deflate @ (d - H @ shift[:size]), deflate @ H
        after = B @ (shift + M @ score - P @ d), B @ (excess - M @ H @ M.T + removed) @ B.T
        return after if "observed" in dated else carried, (shift, M, score, H)

    def backward(carried: tuple[Array, Array], entry: tuple[Array, ...]) -> tuple[tuple[Array, Array], Any]:
        (r, N), (shift, M, score, H) = carried, entry
        L = B - B @ M @ H @ pick
        r, N = score @ pick + r @ L, pick.T @ H @ pick + L.T @ N @ L
        return (r, N), (
            (shift[:size] + r @ M) @ pick,
            jnp.maximum(jnp.diag(M[:size] - M.T @ N @ M), 0.0) @ pick,
        )

    zeros = jnp.zeros(len(B)), jnp.zeros(B.shape)
    steps = lax.scan(forward, zeros, (local.score, local.curvature, variances, seen))[1]
    changes, spreads = lax.scan(backward, zeros, steps, reverse=True)[1]
    responds = jnp.any(local.gain != 0) | (not system.has_own_update())
    return states + changes, spreads, sound & responds, context.params


def _natural(name: str, system: System, params: Params, states: Float[Array, "T S"]) -> Array:
    return jax.vmap(lambda state, row: system.natural(params, state, row)[name])(
        states, system.with_drivers({})
    )


@compiled(static=1)
def _path(name: str, system: System, params: Params) -> tuple[Array, Scalar]:
    means, _, sound, params = _smoothed(system, params)
    return _natural(name, system, params, means), sound


def path(name: str, system: System, params: Params) -> Any:
    """The smoothed parameter in natural units, for a padded system."""
    values, sound = jax.device_get(_path(name, system, params))
    if not sound or not np.isfinite(values).all():
        raise InputError(
            "This recursion implies no variance of its state, so it cannot be smoothed. The smoother "
            "needs an update that uses the score, a positive gain and persistence, and no more lags of the "
            "score than of the state."
        )
    return values


@compiled(static=1, calls=2)
def _draws(name: str, system: System, draws: Params, noise: Float[Array, "draws S"]) -> Array:
    def one(entry: tuple[Params, Array]) -> Array:
        means, variances, _, params = _smoothed(system, entry[0])
        return _natural(name, system, params, means + jnp.sqrt(variances) * entry[1][None, :])

    return lax.map(one, (draws, noise))


def limits(name: str, system: System, draws: Params, probabilities: Any, seed: int) -> Any:
    """Quantiles over draws of the parameters, each with a draw of the states. All dates share that noise."""
    from scipy import special

    count, rng = len(next(iter(draws.values()))), np.random.default_rng([seed, 3])
    strata = np.tile((np.arange(count) + 0.5) / count, (system.state_layout().size, 1))
    values = np.asarray(_draws(name, system, draws, special.ndtri(rng.permuted(strata, axis=1)).T))
    return np.nanquantile(values, probabilities, axis=0, method="hazen")

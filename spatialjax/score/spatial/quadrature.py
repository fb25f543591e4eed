"""A deterministic filter for a scalar Gaussian AR(1) state behind rho.

The state is `level + sd / sqrt(1 - persistence^2) * z`, and z lives on a fixed, even grid. Sums over such
a grid converge faster than any power of its spacing, and are smooth in the parameters.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from spatialjax.core.arrays import Params, Scalar, namespace, static
from spatialjax.core.compilation import compiled
from spatialjax.core.errors import InputError
from spatialjax.core.filtered import Filtered, status_of
from spatialjax.core.status import Code
from spatialjax.estimation.space import ParameterSpace, Vector
from spatialjax.score import filtering
from spatialjax.score.likelihood import ScoreLikelihood
from spatialjax.score.simulation import Lags
from spatialjax.score.spatial.system import SpatialSystem
from spatialjax.score.starts import Rule
from spatialjax.score.system import Row

# Starts: the stationary standard deviation of the state, and the persistence.
_RECIPES = np.array(
    [
        *[(0.3, 0.9), (0.2, 0.3), (0.3, 0.97), (0.1, -0.5), (0.6, 0.7), (0.05, 0.95)],
        *[(0.6, 0.98), (0.1, 0.7), (0.6, 0.0), (1.0, 0.9), (0.05, 0.0), (0.1, -0.9)],
    ]
)
# If even and odd nodes hold masses that differ by d, the sum over all is off by about d^4 / 8.
_MOST_IMBALANCE = 0.05
_MOST_AT_ENDS = 1e-6


class LatentSystem(SpatialSystem):
    """A `SpatialSystem` whose rho has noise of size `rho_sd` in place of a gain."""

    nodes: int = static()
    span: float = static()

    impulse: ClassVar[str] = "sd"

    def reported(self) -> tuple[str, ...]:
        return "rho", "rho_predicted", "rho_smoothed"

    def state_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"rho": (self.nodes,)} | self.effect_shapes()

    @property
    def grid(self) -> Float[np.ndarray, " G"]:
        return np.linspace(-self.span, self.span, self.nodes)

    def at(self, params: Params, z: Any) -> Params:
        """The natural parameters where the standardised state is z."""
        spread = params["rho_sd"] / jnp.sqrt(1 - params["rho_persistence"] ** 2)
        return self.natural(params, (params["rho_level"] + spread * z).reshape(1))


def _transition(system: LatentSystem, params: Params) -> Float[Array, "G G"]:
    z, persistence = system.grid, params["rho_persistence"]
    return jax.nn.softmax(
        -((z[None, :] - persistence * z[:, None]) ** 2) / (2 * (1 - persistence**2)), axis=1
    )


def _forward(system: LatentSystem, params: Params, first: Array | None) -> tuple[Array, Array, Array]:
    """The nodes' predicted probabilities (T + 1 rows) and filtered ones, and each date's log density."""
    params = system.completed(params)
    centre = system.at(params, 0.0)
    shared, transition = system.shared(centre), _transition(system, params)

    def densities(row: Row) -> Array:
        return jax.vmap(lambda z: system.log_density(system.at(params, z), shared, row))(system.grid)

    # Rows of padding carry no information about the state.
    logs = jnp.where(system.is_real()[:, None], jax.vmap(densities)(system.dated(centre, shared)), 0.0)
    peaks = lax.stop_gradient(logs.max(axis=1))

    def advance(predicted: Array, likelihood: Array) -> tuple[Array, Array]:
        joint = predicted * likelihood
        return joint @ transition / joint.sum(), predicted

    likelihoods = jnp.exp(logs - peaks[:, None])
    first = jax.nn.softmax(-(system.grid**2) / 2) if first is None else first
    last, predicted = lax.scan(advance, first, likelihoods)
    totals = jnp.sum(predicted * likelihoods, axis=1)
    return jnp.vstack([predicted, last]), predicted * likelihoods / totals[:, None], jnp.log(totals) + peaks


@compiled(calls=1000)
def _loglik(system: LatentSystem, params: Params) -> Scalar:
    return filtering.checked_total(system, params, _forward(system, params, None)[2])


def _distributions(
    system: LatentSystem, params: Params, first: Array | None
) -> tuple[dict[str, Array], Array, Array]:
    predicted, updated, values = _forward(system, params, first)
    transition = _transition(system, params)

    def retreat(later: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        current, ahead = entry
        smoothed = current * (transition @ jnp.where(ahead > 0, later / ahead, 0.0))
        return smoothed, smoothed

    _, smoothed = lax.scan(retreat, predicted[-1], (updated, predicted[1:]), reverse=True)
    last = predicted[system.is_real().sum()]
    return {"rho": updated, "rho_predicted": predicted[:-1], "rho_smoothed": smoothed}, last, values


@compiled()
def _diagnosed(system: LatentSystem, params: Params, state: Params | None) -> filtering.Diagnosed:
    """The means of rho, a status that says whether the grid is fine enough, and the nodes' masses."""
    params = system.completed(params)
    masses, last, values = _distributions(system, params, None if state is None else state["rho"])
    rho = jax.vmap(lambda z: system.at(params, z)["rho"])(system.grid)
    signs = (-1.0) ** np.arange(system.nodes)
    # The kernel's rows count as well: on too coarse a grid the state would stop moving.
    uneven = jnp.abs(masses["rho"] @ signs) + masses["rho"] @ jnp.abs(_transition(system, params) @ signs)
    ends = masses["rho"][:, 0] + masses["rho"][:, -1]
    coarse = (
        ((uneven > _MOST_IMBALANCE) | (ends > _MOST_AT_ENDS)) & (params["rho_sd"] != 0) & system.is_real()
    )
    total, bad = filtering.checked_total(system, params, values), ~jnp.isfinite(values)
    cause = jnp.where(bad.any(), Code.NOT_FINITE, Code.COARSE_GRID)
    status = status_of(jnp.where(bad.any(), bad, coarse), jnp.isfinite(total) | bad.any(), cause)
    paths = {name: mass @ rho for name, mass in masses.items()}
    state = {"rho": last} | {name: params[name] for name in system.effect_shapes()}
    return filtering.Diagnosed(Filtered(paths, values, total, status, state), masses)


@compiled(calls=200)
def _simulated(system: LatentSystem, params: Params, key: PRNGKeyArray, state: Params | None) -> Any:
    first_key, state_key, error_key = jax.random.split(key, 3)
    dates, persistence = len(system.y), params["rho_persistence"]
    first = (
        jax.random.normal(first_key)
        if state is None
        else jax.random.choice(first_key, system.grid, p=state["rho"])
    )

    def advance(z: Scalar, entry: tuple[Scalar, PRNGKeyArray, Row]) -> tuple[Scalar, tuple[Array, Scalar]]:
        noise, date_key, row = entry
        p = system.at(params, z)
        return persistence * z + jnp.sqrt(1 - persistence**2) * noise, (
            system.draw(p, date_key, row)["y"],
            p["rho"],
        )

    entries = (jax.random.normal(state_key, (dates,)), jax.random.split(error_key, dates), system.raw())
    y, rho = lax.scan(advance, first, entries)[1]
    return y + params["time_effects"][:, None] if "time_effects" in params else y, system.x, {"rho": rho}


class _LatentRule(Rule):
    def start(self, anchor: Vector, which: Int[Array, ""], attempt: Int[Array, ""]) -> tuple[Scalar, Scalar]:
        xp = namespace(anchor)
        spread, persistence = xp.asarray(_RECIPES)[attempt]
        return spread * xp.sqrt(1 - persistence**2), xp.arctanh(persistence)


class LatentLikelihood(ScoreLikelihood):
    """The likelihood on the grid. The filter starts from the stationary distribution, or from a `state`."""

    system: LatentSystem

    def contributions(self, params: Params) -> Float[Array, " T"]:
        return _forward(self.system, params, None)[2]

    def loglik(self, params: Params) -> Scalar:
        return _loglik(self.system, params)

    def filtered(self, params: Params, state: Params | None) -> Filtered:
        return _diagnosed(self.system, params, state).filtered

    def at_estimates(self, params: Params, log_densities: Any) -> filtering.Diagnosed:
        return filtering.trimmed(_diagnosed(self.system.padded(), params, None), self.dates())

    def simulated(self, params: Params, key: PRNGKeyArray, state: Params | None, lags: Lags) -> Any:
        if lags:
            raise InputError("The latent-state model does not simulate own lags. Leave out `lags`.")
        return _simulated(self.system, params, key, state)

    def start_rule(self, space: ParameterSpace) -> Rule:
        return _LatentRule()

    def has_scalar_loops(self) -> bool:
        return False

    def begin_compiling(self) -> None:
        _diagnosed.begin(
            self.system.padded(), {name: one.start for name, one in self.declare().items()}, None
        )

"""The score-driven filter for any `System`, whose recursion is by default `equations.next_state`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import linalg, xla
from spatialjax.core.arrays import Flag, Params, Scalar, on_host
from spatialjax.core.compilation import compiled
from spatialjax.core.filtered import Filtered, status_of, total
from spatialjax.core.recursion import State, iterate, with_growth
from spatialjax.core.status import Code, FilterStatus
from spatialjax.score.system import Row, System

# Smaller information would overflow the derivatives of its own powers.
_NO_INFORMATION = 1e-90


class Context(NamedTuple):
    """Everything that a step needs besides the state and the date's row. `level` is the first state."""

    system: System
    params: Params
    shared: Any
    level: State
    coefficients: Any

    def _safe(self, state: State, row: Row) -> State:
        """In a row of padding the density is evaluated at the levels, where its derivatives are finite."""
        return jnp.where(row["real"], state, self.level) if "real" in row else state

    def _density(self, state: State, row: Row) -> Scalar:
        return self.system.log_density(self.system.natural(self.params, state, row), self.shared, row)

    def log_density(self, state: State, row: Row) -> Scalar:
        value = self._density(self._safe(state, row), row)
        return jnp.where(row["real"], value, 0.0) if "real" in row else value

    def of_density(self, gradient: State) -> State:
        """Keep only the entries of a gradient for the states that the density uses."""
        return gradient[: self.system.score_layout().size] if self.system.extra_states() else gradient

    def scale(self, score: State, state: State, row: Row) -> State:
        """The score times its information on the link scale, to the power 0, -1/2 or -1."""
        system, layout = self.system, self.system.score_layout()
        if system.scaling == "unit":
            return score
        p, slopes = jax.jvp(lambda f: system.natural(self.params, f, row), (state,), (jnp.ones_like(state),))
        # The model divides its shares by their sum, so their link acts like the exponential.
        slope = layout.flatten(slopes | {name: p[name] for name in system._relative()})
        if system.has_full_scaling():
            slope *= system.moving()
            matrix = system.information_matrix(p, self.shared, row) * jnp.outer(slope, slope)
            return _scaled_by_matrix(score, matrix, root=system.scaling == "full_sqrt")
        information, silent = _usable(layout.flatten(system.information(p, self.shared, row)) * slope * slope)
        divisor = information if system.scaling.endswith("inverse") else jnp.sqrt(information)
        return jnp.where(silent, 0.0, score / divisor)

    def following(self, state: State, scaled: State, row: Row) -> State:
        return self.system.following(self.params, self.coefficients, state, scaled, row)

    def advance(self, state: State, row: Row) -> tuple[State, Scalar]:
        """The next state, and this date's log density."""
        if not self.system.dynamic:
            return state, self.log_density(state, row)
        at = self._safe(state, row)
        value, score = jax.value_and_grad(self._density)(at, row)
        following = self.following(at, self.scale(self.of_density(score), at, row), row)
        if "real" not in row:
            return following, value
        return jnp.where(row["real"], following, state), jnp.where(row["real"], value, 0.0)


def _usable(information: State) -> tuple[State, Array]:
    """The information with its zeros replaced by one, and a mask of those zeros.

    A state without information, such as the coefficient of a regressor that is zero, has no score either.
    Negative information is an error. It becomes NaN, which the filter reports in its status.
    """
    silent = jnp.abs(information) < _NO_INFORMATION
    return jnp.where(silent, 1.0, jnp.where(information < 0, jnp.nan, information)), silent


def _scaled_by_matrix(score: State, information: Float[Array, "D D"], root: bool) -> State:
    """Multiply the score by the inverse of the information matrix, or by the root of that inverse.

    We take the pseudo-inverse after scaling the matrix to a unit diagonal, so that the result for a singular
    matrix does not depend on the units of the parameters.
    """
    diagonal, silent = _usable(jnp.diag(information))
    roots = jnp.where(silent, 0.0, lax.rsqrt(diagonal))
    factors = jnp.outer(roots, roots)
    inverse = factors * linalg.pseudo_inverse(factors * information)
    return (linalg.symmetric_root(inverse) if root else inverse) @ score


def begin(system: System, params: Params) -> tuple[Context, Row]:
    """Compute everything that does not depend on the path of the state."""
    params = system.completed(params)
    coefficients = system.coefficients(params)
    first = system.first_state(params, coefficients)
    p = system.natural(params, first)
    shared = system.shared(p)
    padding = {} if system.count is None else {"real": system.is_real()}
    return Context(system, params, shared, first, coefficients), system.with_drivers(
        system.dated(p, shared)
    ) | padding


def step(state: State, context: Context, row: Row) -> State:
    return context.advance(state, row)[0]


def run(context: Context, dated: Row, first: State) -> tuple[Float[Array, "T+1 D"], Float[Array, " T"]]:
    """The states, and the log density of each date."""
    system = context.system
    native = xla.target() == "native" or "batched derivatives" in xla.switched_off
    if native or system.is_sequential():

        def advance(state: State, row: Row) -> tuple[State, tuple[State, Scalar]]:
            following, value = context.advance(state, row)
            return following, (state, value)

        body: Any = advance if native else jax.checkpoint(advance, prevent_cse=False)
        last, (states, values) = lax.scan(body, first, dated)
        return jnp.concatenate([states, last[None]]), values
    states = iterate(step, first, context, dated) if system.dynamic else jnp.zeros((len(system.y) + 1, 0))
    return states, jax.vmap(context.log_density)(states[:-1], dated)


def contributions(system: System, params: Params) -> Float[Array, " T"]:
    """The log density of each date, unchecked."""
    context, dated = begin(system, params)
    return run(context, dated, context.level)[1]


def _in_range(system: System, params: Params) -> Flag:
    estimated = system.estimated().items()
    checks = [
        jnp.isfinite(params[name]) if one.any_fixed else one.contains(params[name]) for name, one in estimated
    ]
    return jnp.stack([jnp.all(check) for check in checks]).all()


def _paths(system: System, params: Params, states: Float[Array, "T D"]) -> dict[str, Array]:
    values = jax.vmap(lambda state, row: system.natural(params, state, row))(states, system.with_drivers({}))
    return {name: values[name] for name in system.reported()}


def _cause(context: Context, state: State, row: Row) -> Array:
    """The status code that explains a failure at this state and row."""
    system, p = context.system, context.system.natural(context.params, state, row)
    cause = jnp.where(system.covers(p, context.shared), Code.NOT_FINITE, Code.OUT_OF_RANGE)
    if not system.has_unchecked_information():
        return cause
    if system.has_full_scaling():
        values = linalg.held_eigh(system.information_matrix(p, context.shared, row))[0]
        return jnp.where(values[0] < -1e-12 * abs(values[-1]), Code.NEGATIVE_INFORMATION, cause)
    values = system.score_layout().flatten(system.information(p, context.shared, row))
    return jnp.where((values < 0).any(), Code.NEGATIVE_INFORMATION, cause)


def _report(
    context: Context, dated: Row, states: Float[Array, "T+1 D"], values: Float[Array, " T"]
) -> Filtered:
    system, params = context.system, context.params
    bad = ~jnp.isfinite(values) | ~jnp.isfinite(states[1:]).all(axis=1)
    first = jnp.argmax(bad)
    row = jax.tree.map(lambda rows: jnp.asarray(rows)[first], dated)
    status = status_of(bad, _in_range(system, params), _cause(context, states[first], row))
    # The states after a failure are meaningless but may be finite, so we set them to NaN.
    lost = bad.any() & (jnp.arange(len(states)) > first)
    states = jnp.where(lost[:, None], jnp.nan, states)
    paths, last = _paths(system, params, states[:-1]), system.state_layout().unflatten(states[-1])
    last |= {name: params[name] for name in system.effect_shapes()}
    return Filtered(paths, jnp.where(lost[:-1], jnp.nan, values), total(values, status.ok), status, last)


@compiled(calls=100)
def filtered(system: System, params: Params, state: Params | None = None) -> Filtered:
    """Filter from `state`, or from the levels."""
    context, dated = begin(system, params)
    first = context.level if state is None else system.state_layout().flatten(state)
    return _report(context, dated, *run(context, dated, first))


def checked_total(system: System, params: Params, values: Float[Array, " T"]) -> Scalar:
    """The sum of the log densities, or minus infinity if it is not finite or not in range."""
    return total(values, _in_range(system, params))


@compiled(calls=1000)
def loglik(system: System, params: Params) -> Scalar:
    """The log-likelihood, or minus infinity."""
    return checked_total(system, params, contributions(system, params))


class Diagnosed(NamedTuple):
    """The filter's output, with its states on the link scale.

    Attributes:
        contraction: The factor by which the filter shrinks an error in its state per date, on average.
    """

    filtered: Filtered
    states: Any
    contraction: Any = None


@compiled()
def resumed(system: System, params: Params, first: State) -> Diagnosed:
    """Continue the filter from the state vector `first`."""
    context, dated = begin(system, params)
    states, values = run(context, dated, first)
    return Diagnosed(_report(context, dated, states, values), states)


@compiled()
def diagnosed(system: System, params: Params) -> Diagnosed:
    """Run the filter, and compute its contraction rate.

    The rate is the exponential of the sample's top Lyapunov exponent. For a scalar state, that is the
    geometric mean of `|d f[t+1] / d f[t]|`.
    """
    context, dated = begin(system, params)
    states, values, logs = with_growth(context.advance, context.level, dated)
    return Diagnosed(
        _report(context, dated, states, values), states, jnp.exp(logs.mean(where=system.is_real()))
    )


def trimmed(output: Diagnosed, dates: int) -> Diagnosed:
    """Convert the output for a padded system to NumPy, and drop the padding."""
    filtered, states, contraction = jax.device_get(output)
    states = (
        {name: one[:dates] for name, one in states.items()}
        if isinstance(states, dict)
        else states[: dates + 1]
    )
    return Diagnosed(filtered._first(dates), states, contraction)


def constant(system: System, params: Params, log_densities: Any) -> Diagnosed:
    """What `diagnosed` gives for a static model, from its log densities and without compiling."""
    bad, dates = ~np.isfinite(log_densities), len(log_densities)
    status = FilterStatus(
        np.where(bad.any(), Code.NOT_FINITE, Code.OK), np.where(bad.any(), bad.argmax(), -1)
    )
    paths: Params = {
        name: np.repeat(np.asarray(params[name])[None], dates, axis=0) for name in system.reported()
    }
    params = on_host(on_host(system).completed(params))
    effects = {name: params[name] for name in system.effect_shapes()}
    return Diagnosed(
        Filtered(paths, log_densities, log_densities.sum(), status, effects), np.zeros((dates + 1, 0))
    )

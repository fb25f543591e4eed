"""`FirstStep`: a law fitted to each series of a panel."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from spatialjax.core.arrays import Params
from spatialjax.core.compilation import tuned_jit
from spatialjax.core.solution import Solution, summarise
from spatialjax.core.status import Status
from spatialjax.correlation import restarts, simplex
from spatialjax.correlation.garch.law import Law, Series

# Starting values of beta and of the shocks' coefficient. A climb starts from the best pair of a row.
_STARTS = np.array(
    [
        [(0.8, 0.15), (0.9, 0.08), (0.96, 0.03)],
        [(0.05, 0.1), (0.05, 0.4), (0.5, 0.2)],
        [(0.98, 0.01), (0.99, 0.005), (0.997, 0.002)],
        [(0.5, 0.03), (0.7, 0.03), (0.85, 0.02)],
    ]
)
# Only the first two rows are used where a start beats a constant variance by this much log-likelihood.
_CLEAR = 25.0

Table = Float[Array, "T N"]


def moments(
    law: Law, params: Params, y: Table, start: Float[Array, " N"]
) -> tuple[Table, Float[Array, "T+1 N"]]:
    """The standardised residuals, and the variances up to the date after the last."""
    variances = jax.vmap(law.variances, (0, 1, 0), 1)(params, y, start)
    return (y - params["mu"][None, :] if law.has_mean else y) * lax.rsqrt(variances[:-1]), variances


class FirstStep(eqx.Module):
    """Each leaf has an axis of series first. The solutions are those of y over `scale`."""

    law: Law = eqx.field(static=True)
    solutions: Solution
    scale: Float[Array, " N"]
    start: Float[Array, " N"]

    def params_at(self, points: Float[Array, "N P"]) -> Params:
        return jax.vmap(self.law.natural)(points, self.scale)

    @property
    def params(self) -> Params:
        return self.params_at(self.solutions.point)

    @property
    def status(self) -> Status:
        """The worst of the series' verdicts. A parameter is on a bound where the search could not move it."""
        each, slopes = self.solutions.status, self.jacobians()
        dates = self.solutions.scores.shape[-1]
        return Status(
            each.code.max(),
            jnp.sum(each.loglik - dates * jnp.log(self.scale)),
            each.gradient.max(),
            each.curvature.min(),
            {
                name: ~slopes[name].any(axis=1) | (each.on_bound["level"] & (name == "omega"))
                for name in slopes
            },
            each.evaluations.sum(),
        )

    def jacobians(self) -> Params:
        """Each parameter's slopes in its series' interior coordinates, (N, P)."""
        slopes = jax.vmap(jax.jacfwd(self.law.natural))(self.solutions.point, self.scale)
        return {name: jnp.where(self.solutions.interior, slope, 0.0) for name, slope in slopes.items()}


def _solve_one(law: Law, y: Series, given: Array | None, budget: Int[Array, ""]) -> Solution:
    layout, box, start = law.layout(), law.box(), law.backcast(y)
    mean, everything = y.mean() * law.has_mean, jnp.ones(layout.size, dtype=bool)
    variance = jnp.mean((y - mean) ** 2)

    def terms(point: Array) -> Series:
        return law.log_densities(law.natural(point), y, start)

    def candidate(pair: Array) -> Array:
        beta, shock = pair * (law.variance != "constant")
        asymmetry = shock * (law.variance == "gjr")
        guess = {
            "mu": mean,
            "omega": variance * (1 - beta - shock),
            "alpha": shock - asymmetry / 2,
            "gamma": asymmetry,
            "beta": beta,
        }
        return law.point(guess)

    count = jnp.asarray(1)
    if given is not None:
        starts = jnp.clip(given, box.lower, box.upper)[None]
    elif law.variance == "constant":
        starts = candidate(jnp.zeros(2))[None]
    else:
        points = jax.vmap(jax.vmap(candidate))(jnp.asarray(_STARTS))
        values = lax.map(lambda point: terms(point).sum(), points.reshape(-1, layout.size)).reshape(
            points.shape[:2]
        )
        starts = points[np.arange(len(points)), jnp.nan_to_num(values, nan=-jnp.inf).argmax(axis=1)]
        count = jnp.where(jnp.nanmax(values) - terms(candidate(jnp.zeros(2))).sum() > _CLEAR, 2, len(starts))
    found = restarts.search(
        terms, starts, count, simplex.settings(layout), everything, box, dates=len(y), budget=budget
    )
    return summarise(found, layout, box, lambda point: point, law.natural)


@functools.partial(tuned_jit, static_argnums=(0,))
def estimate(law: Law, y: Table, start: Params | None, budget: Int[Array, ""]) -> FirstStep:
    """Fit all series. `start` is complete, or None."""
    scale = y.std(axis=0)
    given = None if start is None else jax.vmap(law.point)(start, scale)

    def solve(row: tuple[Array, Array | None]) -> Solution:
        return _solve_one(law, *row, budget)

    # On a CPU a loop is quicker than a batch, in which every series would wait for the slowest.
    rows = (y / scale[None, :]).T, given
    solutions = lax.platform_dependent(rows, cpu=functools.partial(lax.map, solve), default=jax.vmap(solve))
    return FirstStep(law, solutions, scale, jax.vmap(law.backcast, 1)(y))

"""`ScoreModel`: a score-driven model from one date's log density."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array

from spatialjax.core.arrays import Params, is_traced, namespace, on_host
from spatialjax.core.checks import choose, whole_number
from spatialjax.core.compilation import compiled
from spatialjax.core.errors import InferenceWarning, InputError, MatchingWarning, listing, quote, warn
from spatialjax.core.status import Code, FilterStatus
from spatialjax.data.checks import refuse_collinear
from spatialjax.data.labels import Axes, is_numbered
from spatialjax.data.panel import Panel
from spatialjax.data.weights import Weights
from spatialjax.estimation.parameters import Parameter
from spatialjax.estimation.problems import Problem
from spatialjax.estimation.solution import Solution
from spatialjax.score.custom import information
from spatialjax.score.custom.distributions import Distribution, LocationScale
from spatialjax.score.custom.specification import Specification
from spatialjax.score.custom.system import CustomSystem
from spatialjax.score.dated_weights import WeightMatrices, WithWeights
from spatialjax.score.model import MISSING, ScoreDriven
from spatialjax.score.recursions import Chosen, DriverNames, Orders
from spatialjax.score.result import ScoreFit
from spatialjax.score.system import System

# We check an approximate information at this many dates, against a version with this many times the draws or
# nodes.
_CHECKED_DATES, _FINER = 8, {"sampler": 64, "quadrature": 4}
_ACCURACY = 0.01
_PARTLY = (
    "To leave out single units, build the density with an sj.Distribution of independent units, sj.Normal or "
    "sj.StudentT."
)


class ScoreModel(WithWeights, ScoreDriven[ScoreFit]):
    """A score-driven model of your own, defined by the log density of one date.

    You write the density, and the model derives the score, the filter and the likelihood. Each dynamic
    parameter is a link function of an unbounded state f, which follows the scaled score s:

        s[t] = S[t] * d log p(y[t] | f[t]) / d f[t]
        f[t+1] = level + persistence * (f[t] - level) + gain * s[t],    f[1] = level

    S[t] is the Fisher information to the power 0, -1/2 or -1. If a parameter `rate` is dynamic, `params` has
    no `rate`. It has `rate_level`, `rate_gain` and `rate_persistence`, which govern the state f.

    Args:
        log_density: A function `log_density(p, y, x)` that returns one number. `p` is a dict of the date's
            parameters in natural units, y has shape (N,) and x has shape (N, K). A `Distribution`, `Normal`
            or `StudentT` in its place also provides a sampler, moments and the information.
        parameters: A dict with a `Real`, `Positive` or `Interval` for each name. These set the link.
        dynamic: The names of the parameters that follow their score.
        scaling: "unit" leaves the score unscaled. "sqrt" divides each entry by the square root of its own
            information, and "inverse" by that information. "full_sqrt" and "full_inverse" use the whole
            information matrix.
        sampler: A function `sampler(p, key, x)` that draws y for one date. It is used to simulate and
            forecast, and to estimate the information by Monte Carlo.
        information: A function `information(p, x)` that returns a dict with the Fisher information of each
            dynamic parameter in natural units. A full scaling also needs the term for each pair, under a key
            such as `("a", "b")`.
        start: A function `start(y, X)` that computes a dict of starting values from all dates.
        draws: The number of draws behind the Monte Carlo information.
        missing: "refuse", or "marginalize" to integrate out the NaN in y. With a plain function as the
            density, each date must have all its units or none.
        update: A function `update(p, f, s, y, x)` that replaces the recursion and returns the next `f`. `f`
            and `s` are dicts of the states and their scaled scores, on the link scale. `p` also has each
            `_level`, `_gain` and `_persistence`, and those that you never read are not estimated.
        initial: A function `initial(p)` that returns a dict of first states, in place of the levels. With
            `update`, it may add extra states. `fit.state_paths()` returns those.
        weights: `Weights`, which are matched to the panel by label. The density, `sampler`, `information` and
            `update` may then take a last argument `w`, which is the date's `WeightMatrix`.
        orders: The numbers of lags of the score and of the state, as one pair or a dict of pairs by name. The
            further lags have coefficients such as `rate_gain2` and `rate_persistence2`.
        drivers: A dict that gives a dynamic parameter some regressors z that are common to all units. They
            are taken out of x, and `rate_drivers @ z[t]` is added to the state of date t.
        per_entry: True, or the names of the vectors whose entries each have their own gain and persistence.
        random_walk: True, or the names of the parameters whose persistence is fixed at one. The level of such
            a parameter is its first value.

    Examples:
        >>> import jax.numpy as jnp
        >>> def update(p, f, s, y, x):
        ...     return {"mean": f["mean"] + p["mean_gain"] * jnp.tanh(s["mean"])}
        >>> normal = sj.Normal(lambda p, x: (p["mean"], p["sigma2"]))
        >>> model = sj.ScoreModel(normal, {"mean": sj.Real(), "sigma2": sj.Positive()}, "mean", update=update)
        >>> t = np.arange(100)[:, None]
        >>> list(model.fit(sj.Panel.from_arrays(np.sin(t / 9) + np.cos(t**2) / 3)).params)
        ['mean_level', 'mean_gain', 'sigma2']

    References:
        Creal, Koopman and Lucas (2013).
    """

    spec: Specification = eqx.field(static=True)
    weights: Weights | None = eqx.field(static=True)

    def __init__(
        self,
        log_density: Callable[..., Any],
        parameters: Mapping[str, Parameter],
        dynamic: Iterable[str] | str = (),
        scaling: str = "unit",
        *,
        sampler: Callable[..., Any] | None = None,
        information: Callable[..., Any] | None = None,
        start: Callable[..., Any] | None = None,
        draws: int = 256,
        missing: str = "refuse",
        update: Callable[..., Any] | None = None,
        initial: Callable[..., Any] | None = None,
        weights: Weights | None = None,
        orders: Orders = (1, 1),
        drivers: DriverNames = None,
        per_entry: Chosen = False,
        random_walk: Chosen = False,
    ) -> None:
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError('Declare the parameters in a dict, such as {"mean": sj.Real(0.0)}.')
        for name, one in parameters.items():
            if not isinstance(name, str) or not isinstance(one, Parameter):
                raise InputError(
                    f"Declare {quote(name)} with a string name and sj.Real, sj.Positive or sj.Interval."
                )
        if not isinstance(weights, Weights | None):
            raise InputError(
                f"weights must be Weights, not {type(weights).__name__}. Wrap the matrix in sj.Weights."
            )
        draws = whole_number("draws", draws, 2)
        self.spec = Specification(
            log_density, dict(parameters), sampler, information, start, draws, update, initial
        )
        self.spec.check(weights is not None)
        self.weights, self.missing = weights, choose("missing", missing, MISSING)
        self._set_dynamics(dynamic, parameters, scaling, orders, drivers, per_entry, random_walk)
        own = (self.recursion.declare(name, parameters[name], (), "gain") for name in self.dynamic)
        if taken := [name for names in own for name in names if name in parameters]:
            raise InputError(
                f"The names {listing(taken)} are needed for the dynamics. Rename those parameters."
            )
        if not self.dynamic and (update is not None or initial is not None):
            raise InputError("update= and initial= are for dynamic parameters. Name those in `dynamic`.")
        if update is not None and self.recursion.orders:
            raise InputError(
                "update= replaces the recursion, so it takes no orders. Keep lags as states from initial=."
            )
        informed = isinstance(log_density, LocationScale | Distribution) or sampler or information
        if scaling != "unit" and self.dynamic and not informed:
            raise InputError(
                f"scaling={scaling!r} needs the Fisher information. Build the density with sj.Distribution, "
                "sj.Normal or sj.StudentT, or pass information= or sampler=."
            )

    def _origin(self) -> Hashable:
        return self.weights, isinstance(self.spec.log_density, LocationScale)

    def _precompute(self, panel: Panel) -> tuple[WeightMatrices | None, Any]:
        if self.weights is None:
            return None, None
        return WeightMatrices.of(self.weights, panel.units), self.weights.schedule(panel.times)

    def _complete_system(self, panel: Panel, arrays: tuple[WeightMatrices | None, Any]) -> CustomSystem:
        system = CustomSystem(
            panel.y, self.dynamic, self.scaling, panel.X, self.spec, *arrays, recursion=self.recursion
        )
        unchecked = system.information_source() == "formula" and "warned" not in self.spec.known
        if unchecked and (message := system._known(information.ignored)):
            self.spec.known["warned"] = True
            warn(message, InferenceWarning)
        return system

    def _missing_remedy(self) -> str:
        if isinstance(self.spec.log_density, LocationScale | Distribution):
            return super()._missing_remedy()
        return f'Build the model with missing="marginalize", which skips dates without any unit. {_PARTLY}'

    def _filled(self, panel: Panel) -> tuple[Panel, Any]:
        """Fill gaps with each unit's first observed value, since a mean could lie outside the support."""
        filled, errors = super()._filled(panel)
        if isinstance(self.spec.log_density, LocationScale):
            return filled, errors
        xp, y = namespace(panel.y), on_host(panel.y)
        firsts = xp.take_along_axis(y, xp.isnan(y).argmin(axis=0)[None], 0)
        firsts = xp.where(xp.isnan(firsts), xp.nan_to_num(y.ravel()[xp.isnan(y).argmin()], nan=1.0), firsts)
        return Panel(xp.where(xp.isnan(y), firsts, y), panel.X, panel.axes), errors

    def _with_gaps(self, distribution: System, observed: Any) -> System:
        if isinstance(self.spec.log_density, LocationScale):
            return super()._with_gaps(distribution, observed)
        system = dataclasses.replace(cast(CustomSystem, distribution), observed=observed)
        partly = observed.any(axis=1) & ~observed.all(axis=1)
        if not (is_traced(observed) or system.has_independent_units()) and partly.any():
            raise InputError(f"Only some units are observed in row {partly.argmax()} of the panel. {_PARTLY}")
        return system

    def _failure_advice(self, system: System, status: FilterStatus) -> str:
        reads = cast(CustomSystem, system.complete()).reads()
        if status.code == Code.NEGATIVE_INFORMATION:
            return "Check the signs in information(p, x)."
        if reads and reads.y and "observed" in system.raw():
            return (
                "update reads y, which is NaN where it is missing. Use jnp.nan_to_num(y) there, or the like."
            )
        return super()._failure_advice(system, status)

    def _problems(self, system: System, solution: Solution, paths: Params, panel: Panel) -> Iterator[Problem]:
        distribution = cast(CustomSystem, system.complete())
        if distribution.holds_unlabelled_weights() and not is_numbered(panel.units):
            message = (
                "The model's functions use a matrix like W, which is matched to the panel's units by "
                "position. If the orders differ, all results are wrong. Pass it as weights=, and give the "
                "function a last argument w."
            )
            yield MatchingWarning, message
        if (source := distribution.information_source()) in _FINER:
            rows = np.linspace(0, len(panel.times) - 1, _CHECKED_DATES).astype(int)
            statics = {
                name: solution.params[name] for name in distribution.declare() if name not in self.dynamic
            }
            chosen = on_host(jax.tree.map(lambda part: np.asarray(part)[rows], (paths, distribution.raw())))
            error = float(_information_error(_FINER[source], distribution.padded(), statics, *chosen))
            if error > _ACCURACY:
                more = int(float(f"{self.spec.draws * (2 * error / _ACCURACY) ** 2:.1g}"))
                remedy = f"Pass draws={more}, or use sj.Distribution or" if source == "sampler" else "Pass"
                message = (
                    f"The information from the {source} is off by up to {error:.1%}, which changes the "
                    f"meaning of the gain by about as much. {remedy} a formula in information=."
                )
                yield InferenceWarning, message

    def _own_labels(self, axes: Axes) -> dict[str, pd.Index]:
        """Label a vector by units or by regressors if its length matches exactly one of the two."""
        labels = {}
        for name, one in self.spec.parameters.items():
            fitting = [index for index in (axes.units, pd.Index(axes.names)) if one.shape == index.shape]
            if one.per_unit or len(fitting) == 1:
                labels[name] = axes.units if one.per_unit else fitting[0]
        return labels

    def _check_design(self, panel: Panel, fixed: list[str]) -> None:
        refuse_collinear(panel.regressors(), "none")

    def _describe(self) -> tuple[str, dict[str, str]]:
        density = self.spec.log_density
        details = {
            "Density": getattr(density, "__name__", type(density).__name__)
        } | self._describe_dynamics()
        details |= {} if self.weights is None else {"Weights": self.weights.describe()}
        return "Score-driven model", details

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | vars(self.spec)


@compiled(static=1)
def _information_error(finer: int, system: CustomSystem, statics: Params, paths: Params, rows: Any) -> Array:
    """The largest relative error of an approximate information, measured against a finer one."""

    def error(entry: tuple[Params, Any]) -> Array:
        used, better = (
            information.approximate(system, statics | entry[0], entry[1], count) for count in (1, finer)
        )
        sizes = jnp.sqrt(jnp.outer(jnp.diag(better), jnp.diag(better))) if better.ndim == 2 else better
        return jnp.max(jnp.where(sizes > 0, jnp.abs(used - better) / sizes, 0.0))

    return lax.map(error, (paths, rows)).max()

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

# An approximate information is checked at this many dates, against this many times the draws or the nodes.
_CHECKED_DATES, _FINER = 8, {"sampler": 64, "quadrature": 4}
_ACCURACY = 0.01
_PARTLY = (
    "To leave out single units, build the density with an sj.Distribution of independent units, sj.Normal or "
    "sj.StudentT."
)


class ScoreModel(WithWeights, ScoreDriven[ScoreFit]):
    """A score-driven model defined by one date's log density.

    A dynamic parameter p gives way in `params` to `p_level`, `p_gain` and `p_persistence`. On the link scale,

        f[t+1] = level + persistence * (f[t] - level) + gain * s[t],    f[1] = level

    Args:
        log_density: `log_density(p, y, x)`, with `p` the date's parameters in natural units, y (N,) and
            x (N, K). `Distribution`, `Normal` and `StudentT` build one that also samples, and knows its
            moments and its information.
        parameters: A `Real`, `Positive` or `Interval` for each name.
        dynamic: The parameters that follow their score.
        scaling: "unit" leaves the score as it is. "sqrt" and "inverse" divide each entry by the root of its
            own information, or by that. "full_sqrt" and "full_inverse" use the whole matrix.
        sampler: `sampler(p, key, x)`, which draws one date's y. It serves `simulate`, and gives the
            information by Monte Carlo if nothing else does.
        information: `information(p, x)`, a dict with the Fisher information of each dynamic parameter in
            natural units. A full scaling also needs that of each pair, under a key such as `("a", "b")`.
        start: `start(y, X)`, a dict of starting values computed from all dates.
        draws: The number of draws behind the Monte Carlo information.
        missing: "marginalize" leaves out the NaN in y, exactly. With a plain `log_density`, a date must have
            all its units or none.
        update: `update(p, f, s, y, x)`, which returns the next `f`. `f` and `s` are dicts of the states and
            their scaled scores, on the link scale. `p` also holds each `_level`, `_gain` and `_persistence`,
            and those that are never read stay out of `params`.
        initial: `initial(p)`, a dict of first states in place of the levels. For `update` it may add states.
        weights: `Weights`, which are matched to the panel by label. Any of the functions of a date may then
            take a last argument `w`, which is a `WeightMatrix`.
        orders: The numbers of lags of the score and of the state, for all dynamic parameters or by name.
            Further lags have the coefficients `p_gain2`, `p_persistence2` and so on.
        drivers: For some dynamic parameters, regressors that are common to all units. They leave x, and
            `p_drivers @ z[t]` is added to the state of date t.
        per_entry: True, or the vectors whose entries each have their own gain and persistence.
        random_walk: True, or the parameters whose persistence is one. Their level is their first value.

    Examples:
        >>> import jax.numpy as jnp
        >>> def update(p, f, s, y, x):
        ...     return {"mean": f["mean"] + p["mean_gain"] * jnp.tanh(s["mean"])}
        >>> law = sj.Normal(lambda p, x: (p["mean"], p["sigma2"]))
        >>> model = sj.ScoreModel(law, {"mean": sj.Real(), "sigma2": sj.Positive()}, "mean", update=update)
        >>> t = np.arange(100)[:, None]
        >>> list(model.fit(sj.Panel.from_arrays(np.sin(t / 9) + np.cos(t**2) / 3)).params)
        ['mean_level', 'mean_gain', 'sigma2']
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
                    f"Declare {quote(name)} by a text name and sj.Real, sj.Positive or sj.Interval."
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
            raise InputError("update= and initial= are for parameters that move. Name those in `dynamic`.")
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
        """A mean could lie outside the support, so each unit's first value stands in."""
        filled, errors = super()._filled(panel)
        if isinstance(self.spec.log_density, LocationScale):
            return filled, errors
        xp, y = namespace(panel.y), on_host(panel.y)
        firsts = xp.take_along_axis(y, xp.isnan(y).argmin(axis=0)[None], 0)
        firsts = xp.where(xp.isnan(firsts), xp.nan_to_num(y.ravel()[xp.isnan(y).argmin()], nan=1.0), firsts)
        return Panel(xp.where(xp.isnan(y), firsts, y), panel.X, panel.axes), errors

    def _with_gaps(self, law: System, observed: Any) -> System:
        if isinstance(self.spec.log_density, LocationScale):
            return super()._with_gaps(law, observed)
        system = dataclasses.replace(cast(CustomSystem, law), observed=observed)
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
        law = cast(CustomSystem, system.complete())
        if law.holds_unlabelled_weights() and not is_numbered(panel.units):
            message = (
                "The model's functions hold a matrix like W, which is matched to the panel's units by "
                "position. If the orders differ, all results are wrong. Pass it as weights=, and give the "
                "function a last argument w."
            )
            yield MatchingWarning, message
        if (source := law.information_source()) in _FINER:
            rows = np.linspace(0, len(panel.times) - 1, _CHECKED_DATES).astype(int)
            statics = {name: solution.params[name] for name in law.declare() if name not in self.dynamic}
            chosen = on_host(jax.tree.map(lambda part: np.asarray(part)[rows], (paths, law.raw())))
            error = float(_information_error(_FINER[source], law.padded(), statics, *chosen))
            if error > _ACCURACY:
                more = int(float(f"{self.spec.draws * (2 * error / _ACCURACY) ** 2:.1g}"))
                remedy = f"Pass draws={more}, or use sj.Distribution or" if source == "sampler" else "Pass"
                message = (
                    f"The information from the {source} is off by up to {error:.1%}, which changes the "
                    f"meaning of the gain by about as much. {remedy} a formula in information=."
                )
                yield InferenceWarning, message

    def _own_labels(self, axes: Axes) -> dict[str, pd.Index]:
        """A vector is labelled by units or regressors if its length leaves no doubt which."""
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

    def __repr__(self) -> str:
        options = {"dynamic": self.dynamic, "scaling": self.scaling} | self.recursion.arguments()
        return (
            f"ScoreModel({list(self.spec.parameters)}, {', '.join(f'{k}={v!r}' for k, v in options.items())})"
        )


@compiled(static=1)
def _information_error(finer: int, system: CustomSystem, statics: Params, paths: Params, rows: Any) -> Array:
    """The largest relative error of an approximate information, as a finer one shows it."""

    def error(entry: tuple[Params, Any]) -> Array:
        used, better = (
            information.approximate(system, statics | entry[0], entry[1], count) for count in (1, finer)
        )
        sizes = jnp.sqrt(jnp.outer(jnp.diag(better), jnp.diag(better))) if better.ndim == 2 else better
        return jnp.max(jnp.where(sizes > 0, jnp.abs(used - better) / sizes, 0.0))

    return lax.map(error, (paths, rows)).max()

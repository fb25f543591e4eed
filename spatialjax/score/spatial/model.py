"""`SpatialScore`: the spatial score model of Blasques, Koopman, Lucas and Schaumburg (2016)."""

from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from spatialjax.core.arrays import Params, is_traced, numbers
from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError
from spatialjax.core.logdet import split_eigenvalues
from spatialjax.data.checks import refuse_collinear
from spatialjax.data.labels import Axes
from spatialjax.data.panel import Panel
from spatialjax.data.weights import Weights
from spatialjax.estimation.problems import Problem
from spatialjax.estimation.solution import Solution
from spatialjax.results.fit import Fit
from spatialjax.score.arguments import dynamic_names
from spatialjax.score.model import MISSING, ScoreDriven
from spatialjax.score.regression import Regression, point_mass_problems
from spatialjax.score.spatial.result import SpatialFit
from spatialjax.score.spatial.system import Eigenbasis, SpatialArrays, SpatialSystem
from spatialjax.score.system import SCALINGS, System

FORMS = {"lag": "lag", "durbin": "Durbin", "error": "error", "none": "none"}
# Rounding in the eigenbasis grows as the square of its condition number.
_WORST_CONDITION = 1e3


class SpatialScore(ScoreDriven[SpatialFit]):
    """Spatial dependence rho that follows the score of the likelihood.

        lag:     y[t] = rho[t] W y[t] + intercept + X[t] beta + e[t]
        durbin:  y[t] = rho[t] W y[t] + intercept + X[t] beta + W X[t] theta + e[t]
        error:   y[t] = intercept + X[t] beta + u[t],    u[t] = rho[t] W u[t] + e[t]

    `params` holds `rho`, `intercept`, `beta`, `theta`, `sigma2` and `nu`, as far as the model has them.
    A dynamic parameter p gives way in `params` to `p_level`, `p_gain` and `p_persistence`, on its link scale.

    Args:
        weights: The `Weights`, constant or changing by date.
        form: "lag", "durbin", "error", or "none" for rho = 0. Regressors common to all units get no theta.
        dynamic: Any of "rho", "sigma2", "intercept", "beta", "theta" and "factor"; `()` is the static model.
            "factor" adds `loadings * factor[t]` to the mean of y, outside the spatial filter.
        errors: "normal", or "t" for the multivariate t law with squared scale sigma2.
        scaling: "unit", "sqrt" or "inverse": the score times its information to the power 0, -1/2, -1.
        intercept: "common", "unit" or "none".
        variance: "common" or "unit".
        varying: The regressors whose dynamic beta or theta moves. The default is all.
        missing: "marginalize" uses the exact density of the units observed at each date.
        radius: The r of the link `rho = tanh(f) / r`. The default is the largest spectral radius among
            the matrices. Pass a fitted model's `radius` to use its parameters with later weights.

    Attributes:
        weights: The `Weights`. In `fit.model` they are in the order of the panel.
        radius: The r of the link.
    """

    weights: Weights = eqx.field(static=True)
    form: str = eqx.field(static=True)
    options: Regression = eqx.field(static=True)
    varying: tuple[str, ...] | None = eqx.field(static=True)
    radius: float = eqx.field(static=True)

    _result_type: ClassVar[type[Fit]] = SpatialFit

    def __init__(
        self,
        weights: Weights,
        form: str = "lag",
        dynamic: Iterable[str] | str = ("rho",),
        errors: str = "normal",
        scaling: str = "unit",
        *,
        intercept: str = "common",
        variance: str = "common",
        varying: Iterable[str] | str | None = None,
        missing: str = "refuse",
        radius: float | None = None,
    ) -> None:
        if not isinstance(weights, Weights):
            raise InputError(
                f"SpatialScore takes Weights, not {type(weights).__name__}. Wrap the matrix in "
                'sj.Weights(matrix, normalize="row"), which makes the normalisation explicit.'
            )
        self.fitted_to, self.missing = None, choose("missing", missing, MISSING)
        self.weights = weights
        self.form = choose("form", form, FORMS)
        self.options = Regression(errors, intercept, variance)
        self.scaling = choose("scaling", scaling, SCALINGS)
        means = ["intercept"] * (intercept != "none") + ["beta"] + ["theta"] * (form == "durbin")
        self.dynamic = dynamic_names(dynamic, ["rho", "sigma2", *means, "factor"])
        if form == "none" and "rho" in self.dynamic:
            raise InputError(
                'form="none" has no rho. Say what else moves, as in dynamic=("sigma2", "factor").'
            )
        if not (varying is None or np.iterable(varying)):
            raise InputError(f"varying takes the names of regressors, not {varying!r}.")
        self.varying = None if varying is None else (varying,) if isinstance(varying, str) else tuple(varying)
        if varying is not None and not {"beta", "theta"} & set(self.dynamic):
            raise InputError(
                '`varying` picks among dynamic coefficients. Add "beta" or "theta" to `dynamic`.'
            )
        self.radius = _link_radius(weights, radius)

    @property
    def errors(self) -> str:
        """The law of the errors, "normal" or "t"."""
        return self.options.errors

    def _own_units(self) -> pd.Index:
        return self.weights.units

    def _aligned(self, units: pd.Index) -> Self:
        return self._with(weights=self.weights.aligned(units))

    def _during(self, times: pd.Index, rows: slice) -> Self:
        weights = self.weights
        return (
            self._with(weights=weights._stacked(weights.schedule(times)[rows])) if weights._is_stack else self
        )

    def _extended(self, times: pd.Index, later: pd.Index, weights: Any) -> Self:
        own = self.weights
        if weights is None:
            if own._is_stack:
                raise InputError("W is a stack, which ends with the panel. Pass weights= for the new dates.")
            return self
        if not isinstance(weights, Weights) or weights.normalize != own.normalize:
            raise InputError(
                f"The new weights must be Weights with normalize={own.normalize!r}, like the model's."
            )
        _link_radius(weights, self.radius)
        sequence = np.append(own.schedule(times), len(own.matrices) + weights.schedule(later))
        return self._with(weights=own._stacked(sequence, weights.aligned(own.units)))

    def _ahead(self, times: pd.Index, targets: pd.Index, weights: Any, dated: bool) -> Self:
        if weights is not None:
            both = pd.RangeIndex(len(times) + len(targets))
            return self._extended(times, targets, weights)._during(both, slice(len(times), None))
        if dated and not self.weights._is_stack:
            return self
        return self._with(weights=self.weights._stacked(self.weights.schedule(times)[[-1] * len(targets)]))

    def _lagged_columns(self, axes: Axes) -> list[int]:
        """The regressors whose spatial lag the form needs."""
        columns = range(len(axes.names)) if self.form in ("durbin", "error") else ()
        return [k for k in columns if self.form == "error" or not axes.common[k]]

    def _masks(self, axes: Axes) -> tuple[tuple[str, tuple[bool, ...]], ...]:
        if self.varying is None:
            return ()
        labels = {name: self._labels(axes)[name] for name in ("beta", "theta") if name in self.dynamic}
        for regressor in self.varying:
            choose(
                "varying regressor",
                regressor,
                dict.fromkeys(one for names in labels.values() for one in names),
            )
        if still := [name for name, names in labels.items() if not names.isin(self.varying).any()]:
            raise InputError(f"{still[0]} is dynamic, but none of its regressors is in `varying`. Add one.")
        return tuple((name, tuple(names.isin(self.varying).tolist())) for name, names in labels.items())

    def _wants_basis(self) -> bool:
        return self.scaling != "unit" and "rho" in self.dynamic and len(self.weights.matrices) == 1

    def _origin(self) -> Hashable:
        return self.weights, self.form, self._wants_basis()

    def _precompute(self, panel: Panel) -> SpatialArrays:
        weights = self.weights.aligned(panel.units)
        schedule, columns = weights.schedule(panel.times), self._lagged_columns(panel.axes)
        X = panel.X if is_traced(panel.X) else np.asarray(panel.X)
        return SpatialArrays(
            wy=_spatial_lag(weights.matrices, schedule, panel.y),
            wx=_spatial_lag(weights.matrices, schedule, X[..., columns]),
            schedule=schedule,
            matrices=weights.matrices,
            spectra=split_eigenvalues(weights.eigenvalues),
            basis=_eigenbasis(weights.matrix) if self._wants_basis() else None,
        )

    def _complete_system(self, panel: Panel, arrays: SpatialArrays) -> SpatialSystem:
        return SpatialSystem(
            y=panel.y,
            dynamic=self.dynamic,
            scaling=self.scaling,
            x=panel.X,
            arrays=arrays,
            largest_rho=np.float64(1 / self.radius),
            form=self.form,
            options=self.options,
            reduced=set(self.dynamic) <= {"rho"},
            lagged_columns=tuple(self._lagged_columns(panel.axes)),
            masks=self._masks(panel.axes),
        )

    def _labels(self, axes: Axes) -> dict[str, pd.Index]:
        names = pd.Index(axes.names)
        by_unit = dict.fromkeys(("intercept", "sigma2", "loadings"), axes.units)
        return by_unit | {"beta": names, "theta": names[self._lagged_columns(axes)]}

    def _check_design(self, panel: Panel) -> None:
        columns = panel.regressors()
        if self.form == "durbin":
            weights = self.weights.aligned(panel.units)
            for name in self._labels(panel.axes)["theta"]:
                columns[f"W {name}"] = _spatial_lag(
                    weights.matrices, weights.schedule(panel.times), columns[name]
                )
        refuse_collinear(columns, self.options.intercept, panel.y)

    def _problems(self, system: System, solution: Solution, paths: Params, panel: Panel) -> Iterable[Problem]:
        return point_mass_problems(self.options, self.dynamic, panel)

    def _describe(self) -> tuple[str, dict[str, str]]:
        details = {"Weights": self.weights.describe()} | self._describe_dynamics() | self.options.describe()
        if "rho" in self.dynamic:
            details["Link"] = "rho = tanh(f)" + ("" if self.radius == 1 else f" / {self.radius:.6g}")
        if self.varying is not None:
            details["Varying"] = ", ".join(self.varying)
        kind = (
            "model without spatial dependence" if self.form == "none" else f"spatial {FORMS[self.form]} model"
        )
        return f"{'Score-driven' if self.dynamic else 'Static'} {kind}", details

    def __repr__(self) -> str:
        options = {"form": self.form, "dynamic": self.dynamic, "scaling": self.scaling} | vars(self.options)
        return f"SpatialScore({self.weights}, {', '.join(f'{k}={v!r}' for k, v in options.items())})"


def _link_radius(weights: Weights, radius: float | None) -> float:
    if radius is None:
        if weights.radius <= 1e-12 * np.abs(weights.matrices).max():
            raise InputError(
                "The spectral radius of W is zero: no chain of links returns to its start, so nothing bounds "
                "rho. Check W, or pass radius=1 to keep rho between -1 and 1."
            )
        return weights.radius
    radius = numbers("radius", radius, ())
    if weights.radius > radius * (1 + 1e-10):
        raise InputError(
            f"W has spectral radius {weights.radius:.6g}, above the model's {radius:.6g}, so I - rho W could "
            "be singular. Normalise W, or estimate anew with the larger radius."
        )
    return float(radius)


def _spatial_lag(matrices: Any, schedule: Any, values: Any) -> Any:
    """`W[t] @ values[t]` for each date. Concrete values stay on the host, where nothing is compiled."""
    if is_traced(values):
        if len(matrices) == 1:
            return jnp.einsum("ij,tj...->ti...", matrices[0], values)
        return lax.map(lambda row: jnp.asarray(matrices)[row[0]] @ row[1], (schedule, values))
    values = np.asarray(values)
    lags = np.empty_like(values)
    for m in np.unique(schedule):
        dates = slice(None) if len(matrices) == 1 else schedule == m
        lags[dates] = np.einsum("ij,tj...->ti...", matrices[m], values[dates], optimize=True)
    return lags


def _eigenbasis(matrix: Any) -> Eigenbasis | None:
    """None if W is too close to defective, as nearest-neighbour matrices often are."""
    values, vectors = np.linalg.eigh(matrix) if np.array_equal(matrix, matrix.T) else np.linalg.eig(matrix)
    if not np.linalg.cond(vectors) < _WORST_CONDITION:
        return None
    return Eigenbasis(values, vectors, np.linalg.inv(vectors))

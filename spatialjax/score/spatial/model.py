"""`SpatialScore`: the spatial score model of Blasques, Koopman, Lucas and Schaumburg (2016)."""

import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from spatialjax.core.arrays import Params, is_traced, numbers, on_host
from spatialjax.core.checks import choose
from spatialjax.core.errors import InputError, listing
from spatialjax.core.logdet import split_eigenvalues
from spatialjax.core.sparse import SparseMatrix
from spatialjax.data.checks import refuse_collinear
from spatialjax.data.labels import Axes
from spatialjax.data.mixture import Mixture
from spatialjax.data.panel import Panel
from spatialjax.data.weights import Weights
from spatialjax.estimation.arguments import Options
from spatialjax.estimation.problems import Problem
from spatialjax.estimation.solution import Solution
from spatialjax.estimation.space import Request
from spatialjax.results.fit import Fit
from spatialjax.score.arguments import regressor_names
from spatialjax.score.autoregression import ERROR_FORMS, Autoregression
from spatialjax.score.dated_weights import WeightMatrices, WeightMatrix, WithWeights
from spatialjax.score.model import MISSING, Prepared
from spatialjax.score.panels.correction import Spectrum
from spatialjax.score.panels.model import WITH_THETA, SpatialModel
from spatialjax.score.recursions import Chosen, DriverNames, Orders
from spatialjax.score.regression import Regression, distribution_problems
from spatialjax.score.spatial import extensions
from spatialjax.score.spatial.extended import ExtendedSystem
from spatialjax.score.spatial.result import SpatialFit
from spatialjax.score.spatial.system import (
    Eigenbasis,
    SpatialArrays,
    SpatialSystem,
    regressor_lags,
    triangular_factors,
)
from spatialjax.score.system import System

FORMS = {
    "lag": "spatial lag model",
    "durbin": "spatial Durbin model",
    "error": "spatial error model",
    "durbin_error": "spatial Durbin error model",
    "slx": "model with spatially lagged regressors",
    "none": "model without spatial dependence",
}
# Rounding in the eigenbasis grows as the square of its condition number.
_WORST_CONDITION = 1e3
# With at least this many units per column of data, we first reduce each date to its inner products.
_MANY_FOR_FACTORS = 12


class SpatialScore(WithWeights, SpatialModel[SpatialFit]):
    """A spatial panel model whose dependence rho changes over time, following the score.

    With `dynamic=()` it is the usual static spatial panel model. The forms are

        lag:           y[t] = rho[t] W y[t] + intercept + X[t] beta + e[t]
        durbin:        y[t] = rho[t] W y[t] + intercept + X[t] beta + W X[t] theta + e[t]
        error:         y[t] = intercept + X[t] beta + u[t],    u[t] = rho[t] W u[t] + e[t]
        durbin_error:  y[t] = intercept + X[t] beta + W X[t] theta + u[t]
        slx:           y[t] = intercept + X[t] beta + W X[t] theta + e[t]

    With r the spectral radius of W, and s[t] the scaled derivative of the date's log density in f[t],

        rho[t] = tanh(f[t]) / r
        f[t+1] = level + persistence * (f[t] - level) + gain * s[t],    f[1] = level

    `params` has those of `rho`, `intercept`, `beta`, `theta`, `sigma2` and `nu` that the model uses. If rho
    is dynamic, `params` has no `rho`. It has `rho_level`, `rho_gain` and `rho_persistence`, which govern the
    unbounded state f. The same goes for any other dynamic parameter.

    Args:
        weights: The `Weights`, constant or changing by date. With a `Mixture` of known matrices, their
            `shares` are estimated.
        form: One of the forms above, or "none" for the regression without spatial terms.
        dynamic: The parameters that follow their score: any of "rho", "lam", "shares", "sigma2", "intercept",
            "beta", "theta" and "factor". "factor" adds `loadings * factor[t]` to the mean of y, outside the
            spatial filter.
        errors: "normal", or "t" for the multivariate t distribution with squared scale sigma2.
        scaling: "unit" leaves the score unscaled. "sqrt" divides each entry by the square root of its own
            information, and "inverse" by that information. "full_sqrt" and "full_inverse" use the whole
            information matrix.
        intercept: "common" or "none", or fixed effects by "unit", "time" or "both". A time effect is a shock
            to all of y, and is integrated out. With "both", the unit effects are not in `params` either.
        correction: Whether to remove the bias that unit effects cause in sigma2 and in the coefficients of
            lags of y.
        lagged: The regressors that get a spatial lag, with coefficient theta. The default is all of them,
            except those common to all units if the rows of W have equal sums. A lag of y among them gives the
            term W y[t-1].
        variance: "common", or "unit" for one sigma2 per unit.
        varying: The regressors whose coefficient changes if beta or theta is dynamic. The default is all.
        missing: "refuse", or "marginalize" to use the exact density of the units observed at each date.
        radius: The r in the link. The default is the largest spectral radius among the matrices. Pass a
            fitted model's `radius` to use its parameters with later weights.
        error_weights: The matrix M of dependent errors `u = lam M u + e`, in the lag and Durbin forms. `lam`
            has the same kind of link as rho.
        dependence: "common", or "unit" for one rho per unit. Each of these lies between -1 / r and 1 / r,
            which keeps the model stable.
        orders: The numbers of lags of the score and of the state in the recursion, as in `ScoreModel`.
        drivers: Regressors, common to all units, that shift a state and are left out of the mean, as in
            `{"rho": ["vix"]}`.
        per_entry: True, or the names of the vectors whose entries each have their own gain and persistence.
        random_walk: True, or the names of the parameters whose persistence is fixed at one.

    Attributes:
        weights: The `Weights`, or for a mixture W at equal shares. In `fit.model` they are in the order of
            the panel's units.
        radius: The r in the link.
        rho_range: The lowest and highest rho. A static rho may take all of `Weights.rho_range`, unless you
            give a `radius`.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> list(fit.params)
        ['rho_level', 'rho_gain', 'rho_persistence', 'intercept', 'beta', 'sigma2', 'nu']

    References:
        Blasques, Koopman, Lucas and Schaumburg (2016). For `error_weights`, Catania and Billé (2017). For
        `dependence="unit"`, Aquaro, Bailey and Pesaran (2021).
    """

    weights: Weights = eqx.field(static=True)
    rho_range: tuple[float, float] = eqx.field(static=True)
    varying: tuple[str, ...] | None = eqx.field(static=True)
    radius: float = eqx.field(static=True)
    mixture: Mixture | None = eqx.field(static=True)
    error_weights: Weights | None = eqx.field(static=True)
    dependence: str = eqx.field(static=True)

    _result_type: ClassVar[type[Fit]] = SpatialFit

    def __init__(
        self,
        weights: Weights | Mixture,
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
        lagged: Iterable[str] | str | None = None,
        correction: bool = False,
        error_weights: Weights | None = None,
        dependence: str = "common",
        orders: Orders = (1, 1),
        drivers: DriverNames = None,
        per_entry: Chosen = False,
        random_walk: Chosen = False,
    ) -> None:
        if not isinstance(weights, Weights | Mixture):
            raise InputError(
                f"SpatialScore takes Weights, not {type(weights).__name__}. Wrap the matrix in "
                'sj.Weights(matrix, normalize="row"), which makes the normalisation explicit.'
            )
        self.missing, self.dependence = (
            choose("missing", missing, MISSING),
            choose("dependence", dependence, ("common", "unit")),
        )
        self.mixture, self.error_weights = weights if isinstance(weights, Mixture) else None, error_weights
        self.weights = weights = weights._average() if isinstance(weights, Mixture) else weights
        self.form = choose("form", form, FORMS)
        self.options = Regression(errors, intercept, variance, correction)
        means = ["intercept"] * (intercept != "none") + ["beta"] + ["theta"] * (form in WITH_THETA)
        known = ["rho", "lam", "shares", "sigma2", *means, "factor"]
        self._set_dynamics(dynamic, known, scaling, orders, drivers, per_entry, random_walk)
        extensions.check_options(self)
        if form in ("none", "slx") and "rho" in self.dynamic:
            raise InputError(
                f'form="{form}" has no rho. Pass dynamic=() for the static model, or name another dynamic '
                'parameter, as in dynamic=("sigma2",).'
            )
        self._check_dynamics()
        self.varying, self.lagged = regressor_names("varying", varying), regressor_names("lagged", lagged)
        if lagged is not None and form not in WITH_THETA:
            raise InputError(f'The form "{form}" lags no regressors. Use "durbin", "durbin_error" or "slx".')
        self.lags_common = not (weights._has_equal_row_sums and extensions.has_equal_rows(self.mixture))
        if varying is not None and set(self.recursion.per_entry) & {"beta", "theta"}:
            raise InputError(
                "With per_entry=, fix the gains of the other regressors at zero in place of `varying`."
            )
        if varying is not None and not {"beta", "theta"} & set(self.dynamic):
            raise InputError('`varying` applies to dynamic coefficients. Add "beta" or "theta" to `dynamic`.')
        self.radius = _link_radius(weights, radius, extensions.bound(self, weights))
        whole = (
            radius is None and "rho" not in self.dynamic and self.mixture is None and dependence == "common"
        )
        self.rho_range = weights.rho_range if whole else (-1 / self.radius, 1 / self.radius)

    def _aligned(self, units: pd.Index) -> Self:
        others = {
            name: one.aligned(units) for name in ("error_weights", "mixture") if (one := getattr(self, name))
        }
        return self._with(weights=self.weights.aligned(units), **others)

    def _check_new_weights(self, weights: Weights) -> None:
        if self.mixture is not None:
            raise InputError("The matrices of a mixture stay the same at all dates. Leave out weights=.")
        _link_radius(weights, self.radius, extensions.bound(self, weights))

    def _check_estimates(self, params: Params) -> None:
        low, high = self.weights.rho_range
        if self.dependence == "common" and self.mixture is None and not low < params.get("rho", 0.0) < high:
            raise InputError(
                f"The new weights need a rho between {low:.4g} and {high:.4g}, and the estimate is "
                f"{params['rho']:.4g}. Fit the model again with all the weights."
            )

    def _masks(self, axes: Axes) -> tuple[tuple[str, tuple[bool, ...]], ...]:
        if self.varying is None:
            return ()
        labels = {name: self._own_labels(axes)[name] for name in ("beta", "theta") if name in self.dynamic}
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
        scaled = self.scaling != "unit" and "rho" in self.dynamic
        return scaled and self.weights._count == 1 and not self._is_extended()

    def _is_extended(self) -> bool:
        return self.mixture is not None or self.error_weights is not None or self.dependence == "unit"

    def _can_cluster(self) -> bool:
        return not self._is_extended()

    def _wants_factors(self) -> bool:
        plain = self.options.variance == "common" and self.options.intercept in ("common", "none")
        return plain and self.dynamic == ("rho",) and self.scaling == "unit" and not self._is_extended()

    def _origin(self) -> Hashable:
        return (
            self.weights,
            self.form,
            self.lagged,
            self.lags_common,
            self._wants_basis(),
            self._wants_factors(),
            self.mixture,
            self.error_weights,
        )

    def _precompute(self, panel: Panel) -> tuple[SpatialArrays, WeightMatrix | None, Any]:
        """The arrays of W, the weights of the errors, and the matrices of a mixture."""
        error = (
            None if self.error_weights is None else WeightMatrices.of(self.error_weights, panel.units).at()
        )
        parts = None if self.mixture is None else self.mixture.aligned(panel.units).matrices
        return self._arrays(panel), error, parts

    def _arrays(self, panel: Panel) -> SpatialArrays:
        # The spectrum does not depend on the order of the units, so we reuse that of the model's weights.
        spectra = (
            self.weights._interpolant
            if self.weights.is_sparse
            else split_eigenvalues(self.weights.eigenvalues)
        )
        weights = self.weights.aligned(panel.units)
        schedule, columns = weights.schedule(panel.times), self._lagged_columns(panel.axes)
        lag = functools.partial(_spatial_lag, weights._matrices, schedule)
        arrays = SpatialArrays(
            wy=lag(panel.y),
            wx=regressor_lags(self.form, columns, lag, on_host(panel.X)),
            schedule=schedule,
            matrices=weights._matrices,
            spectra=spectra,
            row_sums=weights._row_sums,
            basis=_eigenbasis(weights.matrix) if self._wants_basis() else None,
        )
        many = len(panel.units) >= _MANY_FOR_FACTORS * (4 + len(panel.names) + arrays.wx.shape[2])
        if not (many and self._wants_factors()) or is_traced(panel):
            return arrays
        return arrays._replace(factors=triangular_factors(np.asarray(panel.y), np.asarray(panel.X), arrays))

    def _complete_system(
        self, panel: Panel, arrays: tuple[SpatialArrays, WeightMatrix | None, Any]
    ) -> SpatialSystem:
        kind: Any = SpatialSystem
        if self._is_extended():
            kind = functools.partial(
                ExtendedSystem,
                error_weights=arrays[1],
                lam_range=extensions.lam_range(self),
                components=arrays[2],
                by_unit=self.dependence == "unit",
            )
        return kind(
            y=panel.y,
            dynamic=self.dynamic,
            scaling=self.scaling,
            x=panel.X,
            arrays=arrays[0],
            rho_range=np.array(self.rho_range),
            form=self.form,
            options=self.options,
            reduced=self.dynamic == ("rho",) and not self._is_extended(),
            lagged_columns=tuple(self._lagged_columns(panel.axes)),
            masks=self._masks(panel.axes),
            equal_rows=self._has_equal_rows(),
        )

    def _spectrum(self, panel: Panel) -> Spectrum:
        weights = self.weights
        if weights.is_sparse:
            nodes, shares = weights._matrices.quadrature
        else:
            used = np.bincount(weights.schedule(panel.times), minlength=weights._count) / len(panel.times)
            nodes, shares = np.real_if_close(weights.eigenvalues.ravel()), np.repeat(used, len(weights.units))
        return Spectrum(np.append(nodes, weights.radius), np.append(shares, -1.0 * self.options.by_date))

    def _is_dense(self) -> bool:
        """Whether the unit effects need dense algebra. If W changes, they may not be simple means."""
        options = self.options
        if self.weights._count == 1 or not (options.corrects or options.intercept == "both"):
            return False
        return self.form in ERROR_FORMS or (
            options.by_date and (self._is_extended() or not self._has_equal_rows())
        )

    def _has_equal_rows(self) -> bool:
        return bool(np.ptp(self.weights._row_sums, axis=1).max() < 1e-12 * self.radius)

    def _is_within_estimator(self, data: Prepared) -> bool:
        return super()._is_within_estimator(data) and (
            self.form not in ERROR_FORMS or self.weights._count == 1
        )

    def _own_labels(self, axes: Axes) -> dict[str, pd.Index]:
        names = pd.Index(axes.names)
        by_unit = dict.fromkeys(("rho", "intercept", "sigma2", "loadings"), axes.units)
        return (
            by_unit
            | extensions.share_labels(self)
            | {"beta": names, "theta": names[self._lagged_columns(axes)]}
        )

    def _check_design(self, panel: Panel, fixed: list[str]) -> None:
        extensions.check_design(self, panel, fixed)
        thetas, weights = self._own_labels(panel.axes)["theta"], self.weights.aligned(panel.units)
        if self.form in ("slx", "durbin_error") and not len(thetas):
            raise InputError(
                f'The form "{self.form}" needs a regressor to lag, one that differs between units. Add one, '
                f'or use the form "{"none" if self.form == "slx" else "error"}".'
            )
        regressors, remedies = panel.regressors(), {}
        columns = {name: values for name, values in regressors.items() if f"beta[{name}]" not in fixed}
        for name in (name for name in thetas if f"theta[{name}]" not in fixed):
            columns[f"W {name}"] = _spatial_lag(
                weights._matrices, weights.schedule(panel.times), regressors[name]
            )
            remedies[f"W {name}"] = (
                f"Leave it out by lagged=[{listing(thetas.drop(name), len(thetas))}]."
                if len(thetas) > 1
                else "Use a form without lagged regressors."
            )
        refuse_collinear(columns, self.options.intercept, panel.y, remedies=remedies)

    def _problems(self, system: System, solution: Solution, paths: Params, panel: Panel) -> Iterable[Problem]:
        return distribution_problems(
            self.options, self.dynamic, panel, paths.get("nu", solution.params.get("nu"))
        )

    def _request(self, data: Panel | Prepared, options: Options) -> tuple[Prepared, Request]:
        if self.mixture is not None and isinstance(options.bounds, Mapping) and "shares" in options.bounds:
            raise InputError(
                "The shares lie between zero and one, and take no other bounds. Fix one by fixed=."
            )
        data, request = super()._request(data, options)
        extensions.check_request(self, self._system(data), request)
        return data, request

    def _further_problems(self, fit: Any, distribution: Autoregression, params: Params) -> Iterable[Problem]:
        return extensions.problems(fit, distribution, params)

    def _describe(self) -> tuple[str, dict[str, str]]:
        details = extensions.describe(self) | self._describe_dynamics() | self.options.describe()
        if "rho" in self.dynamic:
            details["Link"] = "rho = tanh(f)" + ("" if self.radius == 1 else f" / {self.radius:.6g}")
        if self.varying is not None:
            details["Varying"] = ", ".join(self.varying)
        return (
            f"{'Score-driven' if self.dynamic else 'Static'} {FORMS[self.form]}{extensions.subtitle(self)}",
            details,
        )

    def _arguments(self) -> dict[str, Any]:
        own = self.radius != extensions.bound(self, self.weights)
        given = {"weights": self.mixture or self.weights, "radius": self.radius if own else None}
        return super()._arguments() | vars(self.options) | given


def _link_radius(weights: Weights, radius: float | None, least: float) -> float:
    """The user's `radius`, or the `least` one that keeps the model stable."""
    if radius is None:
        if least <= 1e-12 * np.abs(weights._matrices.values if weights.is_sparse else weights.matrices).max(
            initial=0
        ):
            raise InputError(
                "The spectral radius of W is zero: no chain of links returns to its start, so nothing bounds "
                "rho. Check W, or pass radius=1 to keep rho between -1 and 1."
            )
        return least
    radius = numbers("radius", radius, ())
    if least > radius * (1 + 1e-10):
        raise InputError(
            f"W has spectral radius {least:.6g}, above the model's {radius:.6g}, so I - rho W could "
            "be singular. Normalise W, or fit again with the larger radius."
        )
    return float(radius)


def _spatial_lag(matrices: Any, schedule: Any, values: Any) -> Any:
    """`W[t] @ values[t]` for each date. Concrete values use NumPy, so that nothing is compiled."""
    if isinstance(matrices, SparseMatrix):
        return (matrices @ on_host(values).swapaxes(0, 1)).swapaxes(0, 1)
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

"""The density of `DistanceDecay`, by exact linear algebra at each date."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import Params, Scalar, is_traced, namespace, static
from spatialjax.estimation.parameters import Interval, Parameter, Positive
from spatialjax.score import regression
from spatialjax.score.autoregression import Autoregression, Means
from spatialjax.score.decay.kernel import Decay
from spatialjax.score.panels.correction import Spectrum
from spatialjax.score.spatial.system import SpatialArrays, SpatialSystem, regressor_lags
from spatialjax.score.system import Row

_GAMMAS_TRIED = 20
# Estimates of gamma may go this far, in logs, above the range in which W visibly changes.
_HEADROOM = 5.0


class DecaySystem(Autoregression):
    """The distance-decay density, computed directly.

    Attributes:
        natural_range: The range of log gamma over which W changes, from `Decay.natural_range`.
        first: The range of log gamma in which the optimiser may start.
    """

    distances: Float[Array, "N N"]
    natural_range: Any
    first: Any
    decay: Decay = static()

    def moving_terms(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.dynamic + ("theta",) * ("gamma" in self.dynamic)))

    def add_means(self, means: Means, p: Params, names: Iterable[str], row: Row) -> Means:
        names = list(names)
        inside, outside, lagged = super().add_means(means._replace(inside=0 * means.inside), p, names, row)
        if "theta" in names:
            inside = inside + (row["x"] @ self.slopes(p)[1]) @ self.matrix(p, row).T
        if self.means_inside:
            return Means(means.inside + inside, outside, lagged)
        return Means(means.inside, outside + inside, lagged)

    def declare(self) -> dict[str, Parameter]:
        # Plain powers, so that a concrete range stays concrete under an outer `jit`.
        low, high = np.e ** self.natural_range[0], np.e ** (self.natural_range[1] + _HEADROOM)
        spatial = {"rho": Interval(0.0), "gamma": Positive(1.0, search=(low, high))}
        return spatial | self.declare_regression(len(self.lagged_columns))

    def reported(self) -> tuple[str, ...]:
        return ("gamma", *(name for name in self.dynamic if name != "gamma"))

    def is_heavy(self) -> bool:
        return "gamma" in self.dynamic or "rho" in self.dynamic

    def has_scalar_loop(self) -> bool:
        return False

    def matrix(self, p: Params, row: Row) -> Float[Array, "N N"]:
        if is_traced(p, self.distances):
            return self.decay.matrix(p["gamma"], self.distances)
        return self.decay.concrete_matrices(np.log([p["gamma"]]), np.asarray(self.distances))[0]

    def gross_errors(self, p: Params, means: Means, row: Row) -> Any:
        centred = row["y"] - means.outside
        return centred - p["rho"] * (centred @ self.matrix(p, row).T) - means.inside

    def spectrum(self, p: Params) -> Spectrum:
        W = self.matrix(p, {})
        xp = namespace(W)
        # W is similar to this symmetric matrix. Its Rayleigh quotients have the eigenvalues' derivatives.
        products = W * W.T
        symmetric = xp.sqrt(xp.where(products > 0, products, 1.0)) * (products > 0)
        vectors = linalg.symmetric_eigen(symmetric)[1]
        weights = np.append(np.ones(self.units - 1), not self.options.by_date)
        return Spectrum((vectors * (symmetric @ vectors)).sum(axis=0), weights)

    def _logdet(self, p: Params, W: Float[Array, "N N"]) -> Scalar:
        return linalg.log_abs_determinant(jnp.eye(self.units) - p["rho"] * W)

    def shared(self, p: Params) -> dict[str, Any]:
        if "gamma" in self.dynamic:
            return super().shared(p)
        W = self.matrix(p, {})
        return (
            super().shared(p) | {"W": W} | ({} if "rho" in self.dynamic else {"logdet": self._logdet(p, W)})
        )

    def log_density(self, p: Params, shared: dict[str, Any], row: Row) -> Scalar:
        W = shared["W"] if "W" in shared else self.matrix(p, row)
        inside, outside, _ = self.means(p, row)
        errors = row["y"] - outside - p["rho"] * (W @ (row["y"] - outside)) - inside
        logdet = shared["logdet"] if "logdet" in shared else self._logdet(p, W)
        along = 1 - p["rho"] * W.sum(axis=1) if self.options.by_date else None
        return self.density_of_errors(p, shared, row, logdet, errors, along)

    def spatial_information(self, name: str, p: Params, shared: dict[str, Any], row: Row) -> Scalar:
        if name == "gamma" and self.lagged_columns:
            return self.dense_information(name, p, row)

        def spillover(value: Scalar) -> Array:
            q = p | {name: value}
            return q["rho"] * (shared["W"] if "W" in shared else self.matrix(q, row))

        product, change = jax.jvp(spillover, (p[name],), (jnp.ones(()),))
        G = change @ linalg.inverse(jnp.eye(self.units) - product)
        along = 1 - product.sum(axis=1) if self.options.by_date else None
        return regression.dense_spillover_information(p, G, G @ self.means(p, row).inside, along)

    def _static_fit(self, gamma: Scalar, W: Float[Array, "N N"]) -> tuple[Scalar, Params]:
        xp = namespace(W, self.y)
        # W is similar to this symmetric matrix.
        eigenvalues = linalg.symmetric_eigen(xp.nan_to_num(xp.sqrt(W) * xp.sqrt(W.T)))[0]
        spectra, schedule = xp.stack([eigenvalues, 0 * eigenvalues])[None], np.zeros(len(self.y), int)
        lags = regressor_lags(
            self.form, self.lagged_columns, lambda x: xp.einsum("ij,tjk->tik", W, x), self.x
        )
        arrays = SpatialArrays(self.y @ W.T, lags, schedule, W[None], spectra, W.sum(axis=1)[None], None)
        fixed = SpatialSystem(
            self.y,
            (),
            "unit",
            self.x,
            self.options,
            arrays,
            np.array([-1.0, 1.0]),
            False,
            (),
            False,
            form=self.form,
            lagged_columns=self.lagged_columns,
        )
        value, guess, _ = fixed.profile()
        return value, guess | {"gamma": gamma}

    def guess(self) -> Params:
        """The best Gaussian static fit over a grid of gamma."""
        logs = (
            self.first[0] + (self.first[1] - self.first[0]) * (np.arange(_GAMMAS_TRIED) + 0.5) / _GAMMAS_TRIED
        )
        if is_traced(self):
            fits = lax.map(
                lambda gamma: self._static_fit(gamma, self.decay.matrix(gamma, self.distances)), jnp.exp(logs)
            )
            return jax.tree.map(lambda column: column[jnp.nanargmax(fits[0])], fits[1])
        results = list(
            map(self._static_fit, np.exp(logs), self.decay.concrete_matrices(logs, self.distances))
        )
        return max(results, key=lambda result: np.nan_to_num(result[0], nan=-np.inf))[1]

"""The law of `DistanceDecay`, by exact linear algebra at each date."""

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
from spatialjax.score.autoregression import Autoregression
from spatialjax.score.decay.kernel import Decay
from spatialjax.score.spatial.system import SpatialArrays, SpatialSystem
from spatialjax.score.system import Row

_GAMMAS_TRIED = 20
# Estimates of gamma may go this far, in logs, above the range in which W visibly changes.
_HEADROOM = 5.0


class DecaySystem(Autoregression):
    """`natural_range` is that of `Decay`, and `first` the range of log gamma in which a search may start."""

    distances: Float[Array, "N N"]
    natural_range: Any
    first: Any
    decay: Decay = static()

    def declare(self) -> dict[str, Parameter]:
        # Plain powers, so that a concrete range stays concrete under an outer `jit`.
        low, high = np.e ** self.natural_range[0], np.e ** (self.natural_range[1] + _HEADROOM)
        spatial = {"rho": Interval(0.0), "gamma": Positive(1.0, search=(low, high))}
        return spatial | self.options.declare(self.units, {"beta": self.x.shape[2]})

    def reported(self) -> tuple[str, ...]:
        return ("gamma", *(name for name in self.dynamic if name != "gamma"))

    def is_heavy(self) -> bool:
        return "gamma" in self.dynamic or "rho" in self.dynamic

    def has_scalar_loop(self) -> bool:
        return False

    def matrix(self, p: Params, row: Row) -> Float[Array, "N N"]:
        return self.decay.matrix(p["gamma"], self.distances)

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
        errors = row["y"] - p["rho"] * (W @ row["y"]) - self.means(p, row).inside
        logdet = shared["logdet"] if "logdet" in shared else self._logdet(p, W)
        return logdet + regression.error_log_density(p, shared, jnp.sum(errors**2 / p["sigma2"]), self.units)

    def spatial_information(self, name: str, p: Params, shared: dict[str, Any], row: Row) -> Scalar:
        def spillover(value: Scalar) -> Array:
            q = p | {name: value}
            return q["rho"] * (shared["W"] if "W" in shared else self.matrix(q, row))

        product, change = jax.jvp(spillover, (p[name],), (jnp.ones(()),))
        G = change @ linalg.inverse(jnp.eye(self.units) - product)
        return regression.dense_spillover_information(p, G, self.means(p, row).inside)

    def _static_fit(self, gamma: Scalar, W: Float[Array, "N N"]) -> tuple[Scalar, Params]:
        xp = namespace(W, self.y)
        # W is similar to this symmetric matrix.
        eigenvalues = linalg.symmetric_eigen(xp.nan_to_num(xp.sqrt(W) * xp.sqrt(W.T)))[0]
        spectra, schedule = xp.stack([eigenvalues, 0 * eigenvalues])[None], np.zeros(len(self.y), int)
        arrays = SpatialArrays(self.y @ W.T, self.x[..., :0], schedule, W[None], spectra, None)
        fixed = SpatialSystem(self.y, (), "unit", self.x, self.options, arrays, 1.0, "lag", False, (), ())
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
        results = []
        for log, kernel in zip(logs, np.exp(self.decay.log_kernels(logs, self.distances)[0]), strict=True):
            by_row = self.decay.normalize == "row"
            size = (
                kernel.sum(axis=1, keepdims=True) if by_row else np.linalg.eigvalsh(np.nan_to_num(kernel))[-1]
            )
            results.append(self._static_fit(np.exp(log), kernel / size))
        return max(results, key=lambda result: np.nan_to_num(result[0], nan=-np.inf))[1]

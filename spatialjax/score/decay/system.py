"""The law of `DistanceDecay`, by exact linear algebra at each date."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import linalg
from spatialjax.core.arrays import Params, Scalar
from spatialjax.core.parameters import Interval, Parameter, Positive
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
    decay: Decay = eqx.field(static=True)

    def declare(self) -> dict[str, Parameter]:
        # Plain powers, so that a concrete range stays concrete under an outer `jit`.
        low, high = np.e ** self.natural_range[0], np.e ** (self.natural_range[1] + _HEADROOM)
        spatial = {"rho": Interval(0.0), "gamma": Positive(1.0, search=(low, high))}
        return spatial | self.options.declare(self.units, {"beta": self.x.shape[2]})

    def reported(self) -> tuple[str, ...]:
        return ("gamma", *(name for name in self.dynamic if name != "gamma"))

    def is_heavy(self) -> bool:
        return "gamma" in self.dynamic or "rho" in self.dynamic

    def matrix(self, p: Params, row: Row) -> Float[Array, "N N"]:
        return self.decay.matrix(p["gamma"], self.distances)

    def _logdet(self, p: Params, W: Float[Array, "N N"]) -> Scalar:
        return linalg.log_abs_determinant(jnp.eye(self.units) - p["rho"] * W)

    def shared(self, p: Params) -> dict[str, Any]:
        if "gamma" in self.dynamic:
            return {}
        W = self.matrix(p, {})
        return {"W": W} | ({} if "rho" in self.dynamic else {"logdet": self._logdet(p, W)})

    def log_density(self, p: Params, shared: dict[str, Any], row: Row) -> Scalar:
        W = shared["W"] if "W" in shared else self.matrix(p, row)
        errors = row["y"] - p["rho"] * (W @ row["y"]) - self.means(p, row).inside
        logdet = shared["logdet"] if "logdet" in shared else self._logdet(p, W)
        return logdet + regression.error_log_density(p, jnp.sum(errors**2 / p["sigma2"]), self.units)

    def spatial_information(self, name: str, p: Params, shared: dict[str, Any], row: Row) -> Scalar:
        def spillover(value: Scalar) -> Array:
            q = p | {name: value}
            return q["rho"] * (shared["W"] if "W" in shared else self.matrix(q, row))

        product, change = jax.jvp(spillover, (p[name],), (jnp.ones(()),))
        G = change @ linalg.inverse(jnp.eye(self.units) - product)
        return regression.dense_spillover_information(p, G, self.means(p, row).inside)

    def guess(self) -> Params:
        """The best Gaussian static fit over a grid of gamma."""

        def static_fit(log_gamma: Scalar) -> tuple[Scalar, Params]:
            W = self.decay.matrix(jnp.exp(log_gamma), self.distances)
            eigenvalues = linalg.held_eigh(jnp.sqrt(W) * jnp.sqrt(W.T))[0]
            spectra = jnp.stack([eigenvalues, jnp.zeros(self.units)])[None]
            arrays = SpatialArrays(
                self.y @ W.T, self.x[..., :0], jnp.zeros(len(self.y), int), W[None], spectra, None
            )
            fixed = SpatialSystem(self.y, (), "unit", self.x, self.options, arrays, 1.0, "lag", False, (), ())
            value, guess = fixed.profile()
            return value, guess | {"gamma": jnp.exp(log_gamma)}

        shares = (np.arange(_GAMMAS_TRIED) + 0.5) / _GAMMAS_TRIED
        values, guesses = lax.map(static_fit, self.first[0] + (self.first[1] - self.first[0]) * shares)
        return jax.tree.map(lambda column: column[jnp.nanargmax(values)], guesses)

"""From distances and a decay rate gamma to a normalised weight matrix."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spatialjax.core import linalg, piecewise
from spatialjax.core.arrays import Scalar, call_traced
from spatialjax.core.checks import choose
from spatialjax.core.compilation import compiled, concretely
from spatialjax.core.errors import InputError

# The exponential of minus this is exactly zero.
_UNDERFLOW = 800.0
# A leading eigenvalue that another is this close to counts as repeated.
_REPEATED = 1e-12
# The number of kernels evaluated in one call, which is the number of nodes in a piece of the table.
_TOGETHER = len(piecewise.NODES)


@dataclass(frozen=True)
class LogDecay:
    """A decay function for `DistanceDecay`, given as the logarithm of the weight.

    Use it when the weights themselves could underflow to zero at a large gamma or distance.

    Args:
        function: A JAX function `function(gamma, d)` that returns the log weight for each entry of the
            distances d. It must be smooth in gamma and decreasing in d.

    Examples:
        >>> distances = sj.Distances.from_coordinates([[k, 0] for k in range(6)])
        >>> gaussian = sj.LogDecay(lambda gamma, d: -gamma * d**2)
        >>> sj.DistanceDecay(distances, gaussian).dynamic
        ('gamma',)
    """

    function: Callable[[Scalar, Array], Array]


@dataclass(frozen=True)
class Decay:
    """The options `decay` and `normalize`."""

    decay: Any
    normalize: str
    # A user's function may read outside values that have since changed, so it never shares compiled code.
    identity: uuid.UUID | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        function = self.decay.function if isinstance(self.decay, LogDecay) else self.decay
        if not callable(function):
            choose("decay", function, ("exponential", "power"))
        choose("normalize", self.normalize, ("spectral", "row"))
        object.__setattr__(self, "identity", uuid.uuid4() if callable(function) else None)

    @property
    def name(self) -> str:
        function = getattr(self.decay, "function", self.decay)
        return function if isinstance(function, str) else getattr(function, "__name__", "custom")

    def _log_decay(self, gamma: Scalar, d: Array, nearest: Array) -> Array:
        """The log weight at distance d. Built-in decays give it relative to the one at `nearest`."""
        if isinstance(self.decay, str):
            excess = d - nearest if self.decay == "exponential" else jnp.log1p((d - nearest) / nearest)
            return -jnp.where(gamma * excess < _UNDERFLOW, gamma * excess, _UNDERFLOW)
        values = call_traced(getattr(self.decay, "function", self.decay), gamma, d)
        if jnp.shape(values) != d.shape:
            raise InputError(
                f"decay(gamma, d) must work entry by entry, but returned shape {jnp.shape(values)}."
            )
        if isinstance(self.decay, LogDecay):
            return values
        vanished = (values >= 0) & (values < 1e-100)
        return jnp.where(vanished, -jnp.inf, jnp.log(jnp.where(vanished, 1.0, values)))

    def log_kernel(self, gamma: Scalar, distances: Float[Array, "N N"]) -> tuple[Array, Array]:
        """Log weights, shifted so that the largest (per row, for row normalisation) is 0, and the shift."""
        own = np.eye(len(distances), dtype=bool)
        axis = 1 if self.normalize == "row" else None
        apart = jnp.where(own, distances.max(), distances)
        nearest = apart.min(axis=axis, keepdims=True)
        logs = jnp.where(own, -jnp.inf, self._log_decay(gamma, apart, nearest))
        if isinstance(self.decay, str):
            return logs, self._log_decay(gamma, nearest, nearest.min())
        shift = logs.max(axis=axis, keepdims=True)
        return logs - shift, shift

    def matrix(self, gamma: Scalar, distances: Float[Array, "N N"]) -> Float[Array, "N N"]:
        """W at gamma."""
        kernel = jnp.exp(self.log_kernel(gamma, distances)[0])
        return kernel / (
            kernel.sum(axis=1, keepdims=True) if self.normalize == "row" else _spectral_radius(kernel)
        )

    def log_kernels(self, logs: Any, distances: Any) -> tuple[Any, Any, Any]:
        """`log_kernel` at concrete log gammas, and the derivative of its first part.

        The gammas go in groups of equal size, so that one compiled function serves any number of them.
        """
        groups = np.resize(logs, (-(-len(logs) // _TOGETHER), _TOGETHER))
        parts = zip(*(concretely(_log_kernels, self, group, distances) for group in groups), strict=True)
        kernels, shifts, rates = (np.concatenate(part)[: len(logs)] for part in parts)
        return kernels, shifts, rates

    def concrete_matrices(self, logs: Any, distances: Any) -> Float[np.ndarray, "G N N"]:
        """W at each of some log gammas, as a NumPy array."""
        kernels = np.exp(self.log_kernels(logs, distances)[0])
        if self.normalize == "row":
            return kernels / kernels.sum(axis=2, keepdims=True)
        return kernels / np.linalg.eigvalsh(np.nan_to_num(kernels))[:, -1:, None]

    def natural_range(self, distances: Float[np.ndarray, "N N"]) -> tuple[float, float]:
        """The log gammas between which W changes, from nearly equal weights to nearly a single neighbour.

        At one end the weights of the nearest and the farthest pair differ by 0.1%. At the other, doubling
        the typical distance to a nearest neighbour divides a weight by e^15.
        """
        apart = np.where(distances > 0, distances, np.nan)
        typical, ends = np.median(np.nanmin(apart, axis=1)), [np.nanmin(apart), np.nanmax(apart)]
        grid = np.arange(-60, 60, 0.125) - (0.0 if self.decay == "power" else np.log(typical))
        with np.errstate(invalid="ignore"):
            logs = concretely(_log_decays, self, np.exp(grid), np.array([*ends, typical, 2 * typical]))
            overall, local = logs[:, 0] - logs[:, 1], logs[:, 2] - logs[:, 3]
        inside = grid[(overall > 1e-3) & (local < 15)]
        if len(inside) < 2:
            raise InputError(
                "The weights do not fall with distance at any gamma, so gamma has no meaning. Check that the "
                "distances differ, and that decay(gamma, d) is positive and decreasing in d."
            )
        # If the ratio of the weights is bounded, the range has no natural end, so we cut it off.
        middle = inside[np.argmin(np.abs(np.log(np.minimum(overall[np.isin(grid, inside)], 1e9))))]
        return float(max(inside[0], middle - 16)), float(min(inside[-1], middle + 16))


@compiled(static=1)
def _log_decays(decay: Decay, gammas: Array, d: Array) -> Array:
    return jax.vmap(lambda gamma: decay._log_decay(gamma, d, d[2]))(gammas)


@compiled(static=1, calls=100)
def _log_kernels(decay: Decay, logs: Array, distances: Array) -> tuple[Array, Array, Array]:
    def at(log_gamma: Array) -> tuple[Array, Array, Array]:
        values, slopes = jax.jvp(
            lambda u: decay.log_kernel(jnp.exp(u), distances), (log_gamma,), (jnp.ones(()),)
        )
        return *values, slopes[0]

    return jax.vmap(at)(logs)


def _spectral_radius(kernel: Float[Array, "N N"]) -> Scalar:
    """The largest eigenvalue of a symmetric matrix, with derivatives that are exact to third order.

    Derivatives of `eigh` divide by the gaps between all eigenvalues, and any tie gives NaN. Here the
    leading eigenvector gets its first-order correction only, and the Rayleigh quotient turns that into
    three orders: the score, its gradient and its Hessian.
    """
    held = lax.stop_gradient(kernel)
    values, vectors = linalg.held_eigh(held)
    gaps, leading = values[-1] - values, vectors[:, -1]
    resolvent = jnp.where(gaps > _REPEATED * values[-1], 1 / gaps, 0.0)
    vector = leading + vectors @ (resolvent * ((kernel - held) @ leading @ vectors))
    return vector @ kernel @ vector / (vector @ vector)

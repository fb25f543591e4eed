"""Unit effects in the likelihood, and the correction of the bias that they cause.

Estimating a mean for each unit has two consequences in a short panel. The errors lose one date's worth of
variance, which Lee and Yu (2010) allow for by counting T - 1 dates. And a lag of y becomes correlated with
them (Nickell, 1981), so that the score has a mean that is not zero. With

    B = inv(I - rho W) (gamma I + eta W)

for an own lag gamma and a spatial lag eta, that mean is minus the gradient of

    sum over s from 1 to T - 1 of (1 - s / T) trace(B^s) / s.

Adding this sum to the log-likelihood gives the adjusted score of Yang (2018), which is unbiased for any T
and any initial values. For W = 0 it is that of Lancaster (2002).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Inexact

from spatialjax.core.arrays import AnyArray, Flag, Pytree, Scalar, is_traced, namespace, static
from spatialjax.data.panel import Panel

# Traced data cannot show which regressors are lags of y, so all lags up to this one are compared.
_LONGEST_TRACED_LAG = 4


class Spectrum(NamedTuple):
    """Nodes and weights that sum a function over the eigenvalues of W."""

    nodes: Inexact[AnyArray, " G"]
    weights: Inexact[AnyArray, " G"]


class Correction(NamedTuple):
    """The quantities that the bias correction needs from the data.

    Attributes:
        share: The share of the observations that the effects leave, `(T - 1) / T` without gaps.
        pairs: For each distance s from 1 on, `1 - s / T`, or its mean over units if there are gaps.
        lags: For each lag of y from 1 on, the regressors that are that lag.
        spectrum: The spectrum of W, or None if it depends on the parameters.
    """

    share: Scalar
    pairs: Float[AnyArray, " T"]
    lags: Float[AnyArray, "L K"]
    spectrum: Spectrum | None = None

    @classmethod
    def of(cls, panel: Panel, dates: int, time_effects: bool) -> "Correction":
        """Compute the correction for an estimation sample of the panel's first `dates` dates."""
        sample, xp = panel[:dates], namespace(panel)
        seen = ~xp.isnan(xp.asarray(sample.y)) * 1.0
        counts, units = seen.sum(axis=0), seen.shape[1]
        share = 1 - (units - time_effects) / xp.maximum(seen.sum(axis=1) - time_effects, 0).sum().clip(1)
        power = abs(xp.fft.rfft(seen, 2 * dates, axis=0)) ** 2 @ (1 / xp.maximum(counts, 1))
        pairs = xp.fft.irfft(power, 2 * dates)[1:dates] / units
        pairs = xp.pad(xp.where(pairs > 1e-12, pairs, 0.0), (0, len(panel.times) - dates + 1))
        return cls(share, pairs, lag_table(sample))


class FixedEffects(Pytree):
    """How a system treats its unit effects.

    Attributes:
        concentrated: Whether they follow from the other parameters, and so are not estimated with them.
        centred: Whether y is measured from a `centre` for each unit, outside the spatial filter.
        dates: The number of dates from which they are estimated. Later ones need no correction.
    """

    concentrated: bool = static()
    centred: bool = static()
    dates: Any
    correction: Correction | None


def lag_table(panel: Panel) -> Float[AnyArray, "L K"]:
    """One in row l and column k if regressor k is y of l + 1 dates earlier."""
    if not is_traced(panel):
        lags = panel.own_lags
        order = np.array([lags.get(name, 0) for name in panel.names], dtype=int)
        return (np.arange(1, order.max(initial=0) + 1)[:, None] == order) * 1.0
    tolerance, rows = 1e-6 * jnp.nanstd(panel.y), []
    for lag in range(1, min(_LONGEST_TRACED_LAG + 1, len(panel.y)) if panel.names else 0):
        gaps = jnp.abs(panel.X[lag:] - panel.y[:-lag, :, None]) - 2e-7 * jnp.abs(panel.X[lag:])
        rows.append(~(gaps > tolerance).any(axis=(0, 1)))
    return jnp.array(rows, dtype=float).reshape(len(rows), len(panel.names))


def lag_coefficients(rho: Scalar, own: Any, spatial: Any, nodes: Any) -> Inexact[AnyArray, "L G"]:
    """The autoregression that y follows along each eigenvector of W."""
    return (own[:, None] + spatial[:, None] * nodes[None, :]) / (1 - rho * nodes)[None, :]


def power_sums(
    coefficients: Inexact[AnyArray, "L G"], wanted: Bool[AnyArray, " T"]
) -> Inexact[AnyArray, "T G"]:
    """For s from 1 on, the sum of the s-th powers of each autoregression's roots, over s.

    These are the eigenvalues of `B^s / s`, by Newton's identities if there are several lags. Those that are
    not `wanted` are zero, since explosive ones could overflow.
    """
    xp, order = namespace(coefficients, wanted), np.arange(1.0, len(coefficients) + 1)

    def advance(responses: Any, used: Flag) -> tuple[Any, Any]:
        terms = coefficients * responses * used
        return xp.concatenate([terms.sum(axis=0)[None], responses[:-1]]), (terms * order[:, None]).sum(axis=0)

    responses = xp.zeros_like(coefficients) + (order == 1)[:, None]
    if xp is jnp:
        sums = lax.scan(advance, responses, wanted)[1]
    else:
        sums = np.zeros((len(wanted), coefficients.shape[1]), coefficients.dtype)
        for s, used in enumerate(wanted):
            responses, sums[s] = advance(responses, used)
            if not np.abs(responses).max() > 1e-16:
                break
    return sums / np.arange(1, len(wanted) + 1)[:, None]


def demeaning_covariance(responses: Inexact[np.ndarray, "A T G"], weights: Any) -> Float[np.ndarray, "A A"]:
    """The weighted sum over nodes of `trace(M K[a] M K[b])`, less what that is without lags.

    M demeans over dates, and `K[a]` is the lower triangular Toeplitz matrix of `responses[a]`: how the errors
    of 0, 1, ... dates earlier move the regressor of parameter a. It is a part of the score's variance.
    """
    sums, first, dates = responses.cumsum(axis=1), responses[:, 0], responses.shape[1]
    means, products = sums.mean(axis=1), np.einsum("atg,btg->ab", sums[:, ::-1] * weights, sums) / dates
    return ((first * weights) @ first.T - 2 * products + (means * weights) @ means.T).real


def largest_root(coefficients: Inexact[np.ndarray, "L G"]) -> float:
    """The largest modulus among the roots of those autoregressions."""
    if len(coefficients) < 2:
        return float(np.abs(coefficients).max(initial=0.0))
    companions = np.tile(np.eye(len(coefficients), k=-1, dtype=complex), (coefficients.shape[1], 1, 1))
    companions[:, 0] = coefficients.T
    return float(np.abs(np.linalg.eigvals(companions)).max())

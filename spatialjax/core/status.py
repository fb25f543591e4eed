"""The status of a filter or an estimation, as arrays that work under `jit` and `vmap`."""

from enum import IntEnum
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from spatialjax.core.arrays import AnyArray, Flag, Params, Scalar


class Code(IntEnum):
    """Why a filter, an estimation or a replication ended as it did.

    Attributes:
        OK: All is well.
        NOT_FINITE: The likelihood or a derivative is not finite.
        INVALID_PARAMETERS: A parameter is outside its range.
        NOT_STATIONARY: The optimiser stopped where the gradient is not zero.
        NOT_CONCAVE: The likelihood is flat or rising in some direction.
        OUT_OF_RANGE: gamma left the range over which its weights were tabulated.
        COARSE_GRID: The grid does not resolve the latent state.
        COLLAPSED: Too few particles are effective.
        REPORTED: A replication said that it failed.
        RAISED: A replication raised an error.
        NEGATIVE_INFORMATION: The information that scales a score is negative.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> sj.Code(int(fit.status.code)).name
        'OK'
    """

    OK = 0
    NOT_FINITE = 1
    INVALID_PARAMETERS = 2
    NOT_STATIONARY = 3
    NOT_CONCAVE = 4
    OUT_OF_RANGE = 5
    COARSE_GRID = 6
    COLLAPSED = 7
    REPORTED = 8
    RAISED = 9
    NEGATIVE_INFORMATION = 10


_MESSAGES = {
    Code.OK: "ok",
    Code.NOT_FINITE: "the likelihood or its derivatives are not finite",
    Code.INVALID_PARAMETERS: "a parameter is outside its range",
    Code.NOT_STATIONARY: "the optimiser stopped where the gradient is not zero",
    Code.NOT_CONCAVE: "the likelihood is flat or rising in some direction",
    Code.COARSE_GRID: "the grid does not resolve the state: use more nodes or a wider span",
    Code.COLLAPSED: "the particles collapsed: use more of them, fewer states, or Laplace",
    Code.NEGATIVE_INFORMATION: "the information is negative: it must be the variance of the score",
    Code.REPORTED: "the replication reported a failure",
    Code.RAISED: "the replication raised an error",
    Code.OUT_OF_RANGE: 'gamma left the range of its table: widen gamma_range, or use method="direct"',
}


def describe(code: Any) -> Any:
    """The message of a code, or nested lists of messages for a batch."""
    return [describe(one) for one in code] if np.ndim(code) else _MESSAGES[Code(int(code))]


class FilterStatus(eqx.Module):
    """Whether a filter ran to the end, and if not, why and where it failed.

    Attributes:
        code: A `Code`.
        first_bad: The row at which the filter first failed, or -1.

    Examples:
        >>> import jax
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> with jax.enable_x64(True):
        ...     filtered = fit.model.filter(fit.params, panel)
        >>> filtered.status.message, int(filtered.status.first_bad)
        ('ok', -1)
    """

    code: Int[AnyArray, ""]
    first_bad: Int[AnyArray, ""]

    @property
    def ok(self) -> Flag:
        """Whether the filter ran to the end."""
        return self.code == int(Code.OK)

    @property
    def message(self) -> Any:
        """The code in words."""
        return describe(self.code)


class Status(eqx.Module):
    """Whether the optimiser converged, as `estimate` returns it and `fit.status` holds it.

    Attributes:
        code: A `Code`.
        loglik: The log-likelihood at the estimates.
        gradient: The Newton step's length in standard errors, `sqrt(g' inv(H) g)`.
        curvature: The smallest eigenvalue of minus the Hessian, scaled to a unit diagonal.
        on_bound: For each parameter, whether its estimate lies on a bound.
        evaluations: The number of times that value and gradient were computed.
        std_errors: For each parameter its sandwich standard error, if `estimate` was asked for them.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> fit.status.message, bool(fit.status.gradient < 1e-4)
        ('ok', True)
    """

    code: Int[AnyArray, ""]
    loglik: Scalar
    gradient: Scalar
    curvature: Scalar
    on_bound: dict[str, Bool[Array, "..."]]
    evaluations: Int[AnyArray, ""]
    std_errors: Params | None = None

    @property
    def converged(self) -> Flag:
        """Whether the estimates are a local maximum, judged by the gradient and the Hessian."""
        return self.code == int(Code.OK)

    @property
    def message(self) -> Any:
        """The code in words."""
        return describe(self.code)

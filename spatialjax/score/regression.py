"""What the built-in spatial models share: intercepts, slopes, variances and the error distribution."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spatialjax.core import densities, linalg
from spatialjax.core.arrays import AnyArray, Params, Scalar, namespace
from spatialjax.core.checks import choose, flag
from spatialjax.core.errors import InferenceWarning, PointMassWarning
from spatialjax.data.checks import holiday_problems, point_masses
from spatialjax.data.panel import Panel
from spatialjax.estimation.parameters import Parameter, Positive, Real
from spatialjax.estimation.problems import Problem

_NU_RANGE = (0.1, 1e6)
INTERCEPTS = {
    "common": "common",
    "unit": "by unit",
    "time": "by date",
    "both": "by unit and date",
    "none": "none",
}


@dataclass(frozen=True)
class Regression:
    """The options `errors`, `intercept`, `variance` and `correction`."""

    errors: str
    intercept: str
    variance: str
    correction: bool = False

    def __post_init__(self) -> None:
        choose("errors", self.errors, ("normal", "t"))
        choose("intercept", self.intercept, INTERCEPTS)
        flag("correction", self.correction)
        choose("variance", self.variance, ("common", "unit"))

    @property
    def by_unit(self) -> bool:
        return self.intercept in ("unit", "both")

    @property
    def by_date(self) -> bool:
        return self.intercept in ("time", "both")

    @property
    def corrects(self) -> bool:
        """Whether there are unit effects whose bias is to be removed."""
        return self.correction and self.by_unit

    def declare(self, units: int, slopes: dict[str, int]) -> dict[str, Parameter]:
        """The intercept, the groups of `slopes` that are not empty, sigma2 and nu."""
        declared: dict[str, Parameter] = {}
        if self.intercept not in ("time", "none"):
            declared["intercept"] = Real(np.zeros(units if self.by_unit else ()))
        declared |= {name: Real(np.zeros(count)) for name, count in slopes.items() if count}
        declared["sigma2"] = Positive(np.ones(units if self.variance == "unit" else ()), per_unit=True)
        if self.errors == "t":
            declared["nu"] = Positive(8.0, search=_NU_RANGE)
        return declared

    def centre(self, values: Float[Array, "T N ..."]) -> AnyArray:
        """The part of `values` that the intercept absorbs."""
        if self.intercept == "both":
            by_unit = values.mean(0, keepdims=True)
            return by_unit + (values - by_unit).mean(1, keepdims=True)
        axes = {"common": (0, 1), "unit": (0,), "time": (1,), "none": ()}[self.intercept]
        return values.mean(axes, keepdims=True) if axes else np.zeros((1,) * values.ndim)

    def guess(self, residuals: Float[Array, "T N"]) -> Params:
        """Starting values for sigma2 and nu, from log moments, which exist for any t distribution."""
        xp, squares = namespace(residuals), residuals**2
        sigma2 = squares.mean(axis=0) if self.variance == "unit" else squares.mean()
        if self.errors == "normal":
            return {"sigma2": sigma2}
        logs = xp.log((squares / xp.broadcast_to(sigma2, squares.shape)).mean(axis=1) + 1e-12)
        # The variance of these logs is close to 2 / N + 2 / (nu - 1).
        excess = xp.maximum(logs.var() - 2 / max(squares.shape[1] - 1, 0.4), 0.05)
        return {"sigma2": sigma2 * xp.exp(logs.mean()), "nu": 1 + 2 / excess}

    def describe(self) -> dict[str, str]:
        """Lines for a summary."""
        return {
            "Errors": "normal" if self.errors == "normal" else "Student's t (sigma2 is the squared scale)",
            "Intercept": INTERCEPTS[self.intercept] + ", bias-corrected" * self.corrects,
            "Variance": "by unit" if self.variance == "unit" else self.variance,
        }


def corrected_log_density(
    row: Params, constant: Scalar, quadratic: Scalar, n: Any, nu: Scalar | None
) -> Scalar:
    """`constant` plus the kernel of n variables, with any correction for unit effects that `row` holds."""
    if "share" not in row:
        return constant + densities.log_kernel(quadratic, n, nu)
    return (
        row["share"] * (constant + densities.log_kernel(quadratic / row["share"], n, nu)) + row["adjustment"]
    )


def spillover_information(p: Params, shift: Any, squares: Any, trace: Any, units: int) -> Scalar:
    """The information of a parameter of A in `A y = c + e`, through `G = -dA inv(A)`.

    With S the errors' scale matrix: `shift = c' G' inv(S) G c`,
    `squares = tr(G G) + tr(inv(S) G S G')` and `trace = tr(G)`.
    """
    return densities.elliptical_information(shift, 2 * squares, 2 * trace, units, p.get("nu"))


def projected_information(p: Params, shift: Any, squares: Any, trace: Any, along: Any, times: Any) -> Scalar:
    """`spillover_information` with the time effect integrated out.

    All is in units of the errors' scale: `shift` is the vector `G c`, `along` is the direction of the time
    effect with length one, and `times` holds G and its transpose times that.
    """
    right, left = times
    own = along @ right
    squares = squares - jnp.sum((right + left) ** 2) + 2 * own**2
    return spillover_information(
        p, shift @ shift - (along @ shift) ** 2, squares, trace - own, len(along) - 1
    )


def dense_spillover_information(
    p: Params, G: Float[Array, "N N"], shift: Float[Array, " N"], along: Any = None
) -> Scalar:
    """`spillover_information` from G and the vector `G c`. `along` is how a time effect moves the errors."""
    scale = jnp.sqrt(jnp.broadcast_to(p["sigma2"], shift.shape))
    shift, G = shift / scale, G * scale[None, :] / scale[:, None]
    squares = jnp.sum(G * G.T) + jnp.sum(G**2)
    if along is None:
        return spillover_information(p, shift @ shift, squares, jnp.trace(G), len(shift))
    along = along / scale / jnp.linalg.norm(along / scale)
    return projected_information(p, shift, squares, jnp.trace(G), along, (G @ along, along @ G))


def least_squares(gram: Float[Array, "B K K"], moments: Float[Array, "B K"]) -> Float[Array, "B K"]:
    """Slopes for starting values. A tiny ridge keeps them finite if the design is singular."""
    if not moments.size:
        return moments
    ridge = namespace(gram).where(gram > 0, 1e-12 * gram, 1.0) * np.eye(gram.shape[1])[None]
    return linalg.solve_definite(gram + ridge, moments)


def distribution_problems(
    options: Regression, dynamic: tuple[str, ...], panel: Panel, nu: Any
) -> Iterator[Problem]:
    """Warnings about repeated values of y, onto which a scale can collapse, and about very heavy tails."""
    yield from (closed := holiday_problems(panel))
    can_collapse = options.errors == "t" or options.variance == "unit" or "sigma2" in dynamic
    if can_collapse and (found := point_masses(panel)) is not None:
        message = (
            f"{found} A continuous distribution cannot describe that: its likelihood grows as the scale "
            "shrinks onto the repeated value, which drags rho and the mean to zero. Even a converged fit "
            "is then an artefact. Drop those units, or use longer periods in which y changes."
        )
        yield PointMassWarning, message
    if nu is not None and np.min(nu) <= 2:
        message = (
            f"nu is {np.min(nu):.3g}, and up to 2 the t distribution has no finite "
            f"variance{', nor up to 1 a mean' * bool(np.min(nu) <= 1)}. sigma2 is then only a squared "
            "scale, and variances and correlations do not exist. "
            + (
                "Drop the holidays first."
                if closed
                else "Look for outliers, stale values and changing volatility."
            )
        )
        yield InferenceWarning, message

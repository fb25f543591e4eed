"""`Inference`: standard errors and the table of coefficients, from scores, a Hessian and a Jacobian."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from spatialjax.core.checks import choose, tails, whole_number
from spatialjax.core.errors import InputError, listing
from spatialjax.core.layout import Layout
from spatialjax.estimation.solution import Solution

COVARIANCES = ("sandwich", "hessian", "opg")


def _inverse(matrix: Float[np.ndarray, "P P"]) -> Float[np.ndarray, "P P"] | None:
    """The inverse of a positive definite matrix whose entries may differ widely in scale, else None."""
    diagonal = np.diag(matrix)
    if not np.isfinite(matrix).all() or (diagonal <= 0).any():
        return None
    scale = np.outer(diagonal**-0.5, diagonal**-0.5)
    values, vectors = np.linalg.eigh(matrix * scale)
    return None if (values <= 1e-12).any() else (vectors / values) @ vectors.T * scale


def covariance(
    kind: str, hessian: Float[np.ndarray, "P P"], scores: Float[np.ndarray, "P T"]
) -> Float[np.ndarray, "P P"] | None:
    """The covariance from minus the log-likelihood's Hessian H and the scores of each date.

    With J the scores' outer product, "hessian" is `inv(H)`, "opg" is `inv(J)`, and "sandwich" is
    `inv(H) J inv(H)`. The result is None where the matrix to invert is singular.
    """
    outer = scores @ scores.T
    inverse = _inverse(outer if choose("covariance", kind, COVARIANCES) == "opg" else hessian)
    return inverse @ outer @ inverse if kind == "sandwich" and inverse is not None else inverse


class LinkScale(NamedTuple):
    """The scale on which parameters are drawn, for a model that has one link for each.

    Attributes:
        point: The estimates on that scale.
        slopes: The links' derivatives there.
        limits: The limits of the search.
        persistences: Marks the persistences.
    """

    point: Float[np.ndarray, " P"]
    slopes: Float[np.ndarray, " P"]
    limits: Float[np.ndarray, "2 P"]
    persistences: Bool[np.ndarray, " P"]


class Derived(NamedTuple):
    """A function of the estimates with its gradient by position, listed `after` that position."""

    name: str
    value: float
    gradient: dict[int, float]
    after: int


@dataclass(frozen=True, eq=False)
class Inference:
    """P estimates, with the derivatives in the I interior coordinates of the search.

    Attributes:
        flags: Why an estimate has no standard error, or an empty string.
        jacobian: The estimates' derivatives in the coordinates.
        hessian: That of minus the log-likelihood.
        constraints: The directions in which a normalisation keeps the coordinates from moving.
        corrected: Gives scores for the sandwich that include the influence of an earlier step.
    """

    layout: Layout
    rows: list[str]
    values: Float[np.ndarray, " P"]
    flags: Shaped[np.ndarray, " P"]
    jacobian: Float[np.ndarray, "P I"]
    hessian: Float[np.ndarray, "I I"]
    scores: Float[np.ndarray, "I T"]
    constraints: Float[np.ndarray, "C I"] | None = None
    corrected: Callable[[], Float[np.ndarray, "I L"]] | None = None
    derived: tuple[Derived, ...] = ()
    link: LinkScale | None = None

    @classmethod
    def at(cls, solution: Solution, rows: list[str], **options: Any) -> "Inference":
        layout, keep = solution.space.layout, np.asarray(solution.interior)
        values, on_bound = (layout.flatten(part, np) for part in (solution.params, solution.status.on_bound))
        jacobian = np.asarray(solution.jacobian)[:, keep]
        reasons = [~solution.space.free, on_bound != 0, ~jacobian.any(axis=1)]
        flags = np.select(reasons, ["fixed", "on a bound", "not identified"], "")
        hessian, scores = np.asarray(solution.hessian)[np.ix_(keep, keep)], np.asarray(solution.scores)[keep]
        return cls(layout, rows, values, flags, jacobian, hessian, scores, **options)

    @classmethod
    def of_separate(cls, parts: list["Inference"], converged: Any, labels: pd.Index) -> "Inference":
        """Separate fits of the same scalar parameters as one, with a vector for each parameter."""
        layout = Layout(dict.fromkeys(parts[0].layout.shapes, (len(parts),)))
        flags = np.array([part.flags for part in parts], dtype=object)
        flags[~converged[:, None] & (flags != "fixed")] = "not certified"
        ends = np.cumsum([len(part.hessian) * usable for part, usable in zip(parts, converged, strict=True)])
        jacobian, hessian = np.zeros((layout.size, ends[-1])), np.zeros((ends[-1], ends[-1]))
        scores = np.zeros((ends[-1], parts[0].scores.shape[1]))
        for k in np.flatnonzero(converged):
            own = slice(ends[k] - len(parts[k].hessian), ends[k])
            jacobian[k :: len(parts), own], hessian[own, own] = parts[k].jacobian, parts[k].hessian
            scores[own] = parts[k].scores
        values = np.ravel([part.values for part in parts], "F")
        return cls(
            layout,
            layout.rows(lambda _: labels),
            values,
            flags.ravel("F").astype(str),
            jacobian,
            hessian,
            scores,
        )

    @property
    def interior(self) -> Bool[np.ndarray, " P"]:
        return self.flags == ""

    @cached_property
    def sandwich_scores(self) -> Float[np.ndarray, "I L"]:
        return self.scores if self.corrected is None or not len(self.scores) else self.corrected()

    @cached_property
    def _covariances(self) -> dict[str, Any]:
        return {}

    def _interior_covariance(self, kind: str) -> Float[np.ndarray, "interior interior"] | None:
        """The covariance of the estimates that have one, or None if it does not exist."""
        if choose("covariance", kind, COVARIANCES) in self._covariances:
            return self._covariances[kind]
        hessian, slopes = self.hessian, self.jacobian[self.interior]
        scores = self.sandwich_scores if kind == "sandwich" else self.scores
        if self.constraints is not None and len(self.constraints):
            # One coordinate of each normalised vector follows from the others.
            pivots, basis = np.abs(self.constraints).argmax(axis=1), np.eye(len(hessian))
            basis[pivots] = -self.constraints / self.constraints[range(len(pivots)), pivots][:, None]
            basis = np.delete(basis, pivots, axis=1)
            hessian, scores, slopes = basis.T @ hessian @ basis, basis.T @ scores, slopes @ basis
        matrix = covariance(kind, hessian, scores)
        self._covariances[kind] = (
            None if matrix is None or not np.isfinite(matrix).all() else slopes @ matrix @ slopes.T
        )
        return self._covariances[kind]

    def draw(self, kind: str, count: int, seed: int) -> Float[np.ndarray, "count P"]:
        """Points on the link scale from the estimator's normal law, each kept within the search's limits.

        A persistence is drawn in natural units: near one, its link would turn a small error into a huge one.
        """
        assert self.link is not None
        point, slopes, limits, persistences = self.link
        matrix, rng = self._interior_covariance(kind), np.random.default_rng(whole_number("seed", seed, 0))
        if matrix is None:
            raise InputError(f"Bands need the estimates' covariance. {self.caveat(kind)}")
        matrix = matrix / np.outer(slopes[self.interior], slopes[self.interior])
        scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        # The symmetric root is unique, so a seed gives the same draws on any machine.
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T * scale[None, :]
        errors = np.zeros((count, len(point)))
        errors[:, self.interior] = rng.standard_normal((count, len(scale))) @ root
        points = point + errors
        linear = persistences & self.interior
        natural = self.values[linear] + slopes[linear] * errors[:, linear]
        points[:, linear] = np.arctanh(np.clip(natural, *np.tanh(limits[:, linear])))
        # Like the estimator itself, a draw beyond a limit lands on it. Rejecting it would bias the others.
        return np.where(self.interior, np.clip(points, *limits), point)

    def covariance(self, kind: str) -> Float[np.ndarray, "P P"]:
        """The covariance in natural units, with NaN for estimates that have none."""
        full, matrix = np.full((len(self.rows),) * 2, np.nan), self._interior_covariance(kind)
        if matrix is not None:
            full[np.ix_(self.interior, self.interior)] = matrix
        return full

    @property
    def on_bound(self) -> list[str]:
        return [row for row, flag in zip(self.rows, self.flags, strict=True) if flag == "on a bound"]

    def caveat(self, kind: str) -> str | None:
        """Why standard errors of this kind are missing or doubtful, if they are."""
        count, dates = self.scores.shape
        if self._interior_covariance(kind) is None:
            if kind == "opg":
                return (
                    f"There are no standard errors: the outer product of {dates} dates' scores for {count} "
                    'parameters is singular. Use covariance="hessian".'
                )
            return (
                "There are no standard errors: the Hessian is not negative definite. Fix or drop a parameter."
            )
        if kind == "hessian":
            return None
        mute = np.sum(self.scores**2, axis=1) < 1e-6 * np.diag(self.hessian)
        if lone := [self.rows[np.abs(column).argmax()] for column in self.jacobian.T[mute]]:
            return (
                f"The standard errors of {listing(lone)} are wrong: one date alone determines them, so its "
                'score is zero. Use covariance="hessian".'
            )
        # Series that are fitted separately have a block each, and only a block needs enough dates.
        separate = count > 0 and np.count_nonzero(self.hessian, axis=1).max() < min(count, dates)
        if not separate and self._interior_covariance("opg") is None:
            return (
                f"The sandwich matrix is singular: {dates} dates' scores do not span {count} parameters. "
                'Joint tests fail, and single errors may be too small. Compare with covariance="hessian".'
            )
        if dates < 20:
            return (
                f"These standard errors rest on the scores of only {dates} dates and are unreliable. "
                'Compare them with covariance="hessian".'
            )
        return None

    def table(self, kind: str, level: float) -> pd.DataFrame:
        """Estimates, errors, z tests of zero and symmetric intervals, with the derived rows in place."""
        matrix = self.covariance(kind)
        entries: list[tuple[Any, ...]] = list(
            zip(
                range(len(self.rows)),
                self.rows,
                self.values,
                np.diag(matrix),
                self.flags.tolist(),
                strict=True,
            )
        )
        for name, value, gradient, after in self.derived:
            moving = [i for i in gradient if self.interior[i]]
            weights, flags = np.array([gradient[i] for i in moving]), self.flags[list(gradient)].tolist()
            flag = "not identified" if "not identified" in flags else "" if moving else flags[0]
            variance = np.nan if flag else weights @ matrix[np.ix_(moving, moving)] @ weights
            entries.append((after, name, value, variance, flag))
        entries.sort(key=lambda entry: entry[0])
        names, values, variances, notes = ([entry[k] for entry in entries] for k in range(1, 5))

        estimate, error = np.array(values), np.sqrt(np.maximum(variances, 0.0))
        with np.errstate(divide="ignore", invalid="ignore"):
            z = estimate / error
        half = NormalDist().inv_cdf(tails(level)[1]) * error
        columns = {
            "estimate": estimate,
            "std_error": error,
            "z": z,
            "p_value": [math.erfc(abs(one) / math.sqrt(2)) for one in z],
        }
        columns |= {"lower": estimate - half, "upper": estimate + half}
        return pd.DataFrame(columns, index=pd.Index(names, name="parameter")).assign(note=notes)

"""`Inference`: standard errors and the table of coefficients, from scores, a Hessian and a Jacobian."""

import dataclasses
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
from spatialjax.core.memory import require_memory
from spatialjax.estimation.covariance import (
    CLUSTERED,
    COVARIANCES,
    Clusters,
    definite_inverse,
    hac_lags,
    moving_sums,
    root,
)
from spatialjax.estimation.solution import Solution

# With fewer dates or units than these, a sum of their squared scores is a poor estimate of a variance.
_ENOUGH_DATES, _ENOUGH_UNITS = 20, 10


class LinkScale(NamedTuple):
    """The scale on which parameters are drawn, for a model that has one link for each.

    Attributes:
        point: The estimates on that scale.
        slopes: The links' derivatives there.
        limits: The limits of the optimiser.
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


class Concentrated(NamedTuple):
    """The errors that N estimates have by themselves, if they follow from the others in closed form.

    Attributes:
        name: The parameter that they make up.
        influence: How much each date moves each of them.
        covariance: Their covariance under the model, or its diagonal if that is all.
    """

    name: str
    influence: Float[np.ndarray, "N T"]
    covariance: Float[np.ndarray, "N ..."]


@dataclass(frozen=True, eq=False)
class Inference:
    """P estimates, with the derivatives in the I interior coordinates of the optimiser.

    Attributes:
        flags: Why an estimate has no standard error, or an empty string.
        jacobian: The estimates' derivatives in the coordinates.
        hessian: The Hessian of minus the log-likelihood.
        constraints: The directions in which a normalisation keeps the coordinates from moving.
        corrected: Gives scores for the sandwich that include the influence of an earlier step.
        information: The variance of the score under the model, where that is not the Hessian.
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
    information: Float[np.ndarray, "I I"] | None = None
    clusters: Clusters | None = None
    concentrated: Concentrated | None = None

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
        flags[~converged[:, None] & (flags != "fixed")] = "not converged"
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

    def including(
        self,
        layout: Layout,
        rows: list[str],
        values: Any,
        slopes: Float[np.ndarray, "N I"],
        own: Concentrated,
    ) -> "Inference":
        """With the estimates that were concentrated out. `layout` and `rows` have them in their place."""
        at = layout.slices[own.name].start

        def inserted(old: Any, new: Any) -> Any:
            return np.concatenate([old[:at], np.broadcast_to(new, (len(values), *old.shape[1:])), old[at:]])

        link, clusters = self.link, self.clusters
        assert link is not None and not self.derived
        limits = inserted(link.limits.T, np.array([-np.inf, np.inf])).T
        return dataclasses.replace(
            self,
            layout=layout,
            rows=rows,
            values=inserted(self.values, values),
            flags=inserted(self.flags, ""),
            jacobian=inserted(self.jacobian, slopes),
            link=LinkScale(
                inserted(link.point, values),
                inserted(link.slopes, 1.0),
                limits,
                inserted(link.persistences, False),
            ),
            clusters=clusters and clusters._replace(by_date=inserted(clusters.by_date, False)),
            concentrated=own,
        )

    def _inverse(self, matrix: Float[np.ndarray, "I I"]) -> Float[np.ndarray, "I I"] | None:
        """The inverse within the constraints, or None if there is none."""
        if self.constraints is None or not len(self.constraints):
            return definite_inverse(matrix)
        # One coordinate of each normalised vector follows from the others.
        pivots, basis = np.abs(self.constraints).argmax(axis=1), np.eye(len(matrix))
        basis[pivots] = -self.constraints / self.constraints[range(len(pivots)), pivots][:, None]
        basis = np.delete(basis, pivots, axis=1)
        inverse = definite_inverse(basis.T @ matrix @ basis)
        return None if inverse is None else basis @ inverse @ basis.T

    def _outer_product_root(self) -> Float[np.ndarray, "P T"] | None:
        scores, jacobian = self.scores, self.jacobian
        if (own := self.concentrated) is not None:
            if len(scores) + len(own.influence) > scores.shape[1]:
                return None
            dense = own.covariance if own.covariance.ndim == 2 else np.diag(own.covariance)
            scores = np.vstack([scores, np.linalg.solve(dense, own.influence)])
            jacobian = np.hstack([jacobian, np.eye(len(jacobian))[:, self.layout.slices[own.name]]])
        inverse = self._inverse(scores @ scores.T)
        return None if inverse is None else jacobian @ inverse @ scores

    def _make_root(self, kind: str) -> Float[np.ndarray, "P L"] | None:
        if kind == "opg":
            return self._outer_product_root()
        if (inverse := self._inverse(self.hessian)) is None:
            return None
        slopes = self.jacobian @ inverse
        if kind == "hessian":
            return (
                self.jacobian @ root(inverse) if self.information is None else slopes @ root(self.information)
            )
        by_date = slopes @ self.sandwich_scores
        if kind in CLUSTERED:
            clusters = self.clusters
            assert clusters is not None
            variance = clusters.unit if kind == "unit" else clusters.two_way(self.sandwich_scores)
            apart = clusters.by_date[:, None]
            return np.hstack([slopes @ root(variance) * ~apart, by_date * apart])
        if self.concentrated is not None:
            by_date[self.layout.slices[self.concentrated.name]] += self.concentrated.influence
        return by_date if kind == "sandwich" else moving_sums(by_date, hac_lags(self.scores.shape[1]))

    @cached_property
    def _roots(self) -> dict[str, Any]:
        return {}

    def _root(self, kind: str) -> Float[np.ndarray, "P L"] | None:
        """R such that the covariance is `R @ R.T` plus `_own_covariance`, or None if it does not exist."""
        if choose("covariance", kind, COVARIANCES) not in self._roots:
            result = self._make_root(kind)
            self._roots[kind] = result if result is not None and np.isfinite(result).all() else None
        return self._roots[kind]

    def _own_covariance(self, kind: str) -> Concentrated | None:
        return self.concentrated if kind in ("hessian", *CLUSTERED) else None

    def variances(self, kind: str) -> Float[np.ndarray, " P"]:
        """The diagonal of `covariance`."""
        if (factor := self._root(kind)) is None:
            return np.full(len(self.rows), np.nan)
        variances = np.sum(factor**2, axis=1)
        if own := self._own_covariance(kind):
            variances[self.layout.slices[own.name]] += (
                own.covariance if own.covariance.ndim == 1 else np.diag(own.covariance)
            )
        return np.where(self.interior, variances, np.nan)

    def covariance(self, kind: str, rows: Any = slice(None)) -> Float[np.ndarray, "P P"]:
        """The covariance of some or all estimates in natural units, with NaN for those that have none."""
        rows = np.arange(len(self.rows))[rows]
        require_memory(3 * len(rows) ** 2, f"The covariance of {len(rows):,} estimates", "Use `table()`.")
        if (factor := self._root(kind)) is None:
            return np.full((len(rows),) * 2, np.nan)
        matrix = factor[rows] @ factor[rows].T
        if own := self._own_covariance(kind):
            at = np.flatnonzero(self.layout.mask(own.name)[rows])
            entries, values = rows[at] - self.layout.slices[own.name].start, own.covariance
            matrix[np.ix_(at, at)] += (
                np.diag(values[entries]) if values.ndim == 1 else values[np.ix_(entries, entries)]
            )
        return np.where(np.outer(self.interior[rows], self.interior[rows]), matrix, np.nan)

    def degrees_of_freedom(self, kind: str) -> float:
        """The degrees of freedom of the t distribution that tests use. Infinity means the normal."""
        dates = self.scores.shape[1]
        if kind == "hac":
            return 1.5 * dates / (hac_lags(dates) + 1)
        if kind in CLUSTERED and self.clusters is not None:
            return max(min(self.clusters.units, dates if kind == "two-way" else math.inf) - 1, 1)
        return math.inf

    def draw(self, kind: str, count: int, seed: int) -> Float[np.ndarray, "count P"]:
        """Points on the link scale from the estimator's normal distribution, within their limits.

        A persistence is drawn in natural units: near one, its link would turn a small error into a huge one.
        """
        assert self.link is not None
        point, slopes, limits, persistences = self.link
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        if self._root(kind) is None:
            raise InputError(f"Bands need the estimates' covariance. {self.caveat(kind)}")
        matrix = self.covariance(kind, self.interior) / np.outer(slopes[self.interior], slopes[self.interior])
        errors = np.zeros((count, len(point)))
        errors[:, self.interior] = rng.standard_normal((count, len(matrix))) @ root(matrix).T
        points = point + errors
        linear = persistences & self.interior
        natural = self.values[linear] + slopes[linear] * errors[:, linear]
        points[:, linear] = np.arctanh(np.clip(natural, *np.tanh(limits[:, linear])))
        # Like the estimator itself, a draw beyond a limit lands on it. Rejecting it would bias the others.
        return np.where(self.interior, np.clip(points, *limits), point)

    @property
    def on_bound(self) -> list[str]:
        return [row for row, flag in zip(self.rows, self.flags, strict=True) if flag == "on a bound"]

    def caveat(self, kind: str, can_cluster: bool = False) -> str | None:
        """Why standard errors of this kind are missing or unreliable, if they are."""
        count, dates = self.scores.shape
        if self._root(kind) is None:
            if kind == "opg":
                return (
                    f"There are no standard errors: the outer product of {dates} dates' scores for "
                    f'{self.interior.sum()} parameters is singular. Use covariance="hessian".'
                )
            return (
                "There are no standard errors: the Hessian is not negative definite. Fix or drop a parameter."
            )
        if kind == "hessian":
            return None
        if kind in CLUSTERED and self.clusters is not None:
            if self.clusters.units < _ENOUGH_UNITS:
                return (
                    f"These standard errors rest on the scores of only {self.clusters.units} units and are "
                    'unreliable. Compare them with covariance="hessian".'
                )
            if kind == "unit":
                return self._single_unit_caveat(self.clusters)
        silent = (np.sum(self.scores**2, axis=1) < 1e-6 * np.diag(self.hessian)) & self.jacobian[
            self.interior
        ].any(axis=0)
        if lone := self._moved_by(silent):
            return (
                f"The standard errors of {listing(lone)} are wrong: one date alone determines them, so its "
                'score is zero. Use covariance="hessian".'
            )
        # Series that are fitted separately have a block each, and only a block needs enough dates.
        separate = count > 0 and np.count_nonzero(self.hessian, axis=1).max() < min(count, dates)
        others = '"hessian" or "unit"' if can_cluster else '"hessian"'
        if not separate and kind != "two-way" and self._inverse(self.scores @ self.scores.T) is None:
            return (
                f"The sandwich matrix is singular: {dates} dates' scores do not span {count} parameters. "
                f"Joint tests fail, and single errors may be too small. Compare with covariance={others}."
            )
        if dates < _ENOUGH_DATES:
            return (
                f"These standard errors rest on the scores of only {dates} dates and are unreliable. "
                f"Compare them with covariance={others}."
            )
        return None

    def _moved_by(self, coordinates: Bool[np.ndarray, " I"]) -> list[str]:
        """The estimate that each of these coordinates moves most."""
        searched = ~self.layout.mask(*self.concentrated[:1] if self.concentrated else ())
        return [self.rows[np.abs(column * searched).argmax()] for column in self.jacobian.T[coordinates]]

    def _single_unit_caveat(self, clusters: Clusters) -> str | None:
        lone = self._moved_by(np.diag(clusters.unit) < 0.01 * np.diag(clusters.cell))
        if lone := [row for row in lone if not clusters.by_date[self.rows.index(row)]]:
            return (
                f"The standard errors of {listing(lone)} are wrong: one unit alone determines them, so its "
                'score is zero. Use covariance="hessian".'
            )
        return None

    def table(self, kind: str, level: float) -> pd.DataFrame:
        """Estimates, errors, tests of zero and symmetric intervals, with the derived rows in place."""
        parts = range(len(self.rows)), self.rows, self.values, self.variances(kind), self.flags.tolist()
        entries: list[tuple[Any, ...]] = list(zip(*parts, strict=True))
        for name, value, gradient, after in self.derived:
            moving = [i for i in gradient if self.interior[i]]
            weights, flags = np.array([gradient[i] for i in moving]), self.flags[list(gradient)].tolist()
            flag = "not identified" if "not identified" in flags else "" if moving else flags[0]
            variance = np.nan if flag else weights @ self.covariance(kind, moving) @ weights
            entries.append((after, name, value, variance, flag))
        entries.sort(key=lambda entry: entry[0])
        names, values, variances, notes = ([entry[k] for entry in entries] for k in range(1, 5))

        estimate, error = np.array(values), np.sqrt(np.maximum(variances, 0.0))
        with np.errstate(divide="ignore", invalid="ignore"):
            z = estimate / error
        freedom, upper = self.degrees_of_freedom(kind), tails(level)[1]
        if freedom == math.inf:
            half, p_values = (
                NormalDist().inv_cdf(upper) * error,
                [math.erfc(abs(one) / math.sqrt(2)) for one in z],
            )
        else:
            from scipy import special

            half, p_values = special.stdtrit(freedom, upper) * error, 2 * special.stdtr(freedom, -np.abs(z))
        columns = {
            "estimate": estimate,
            "std_error": error,
            "z": z,
            "p_value": p_values,
        }
        columns |= {"lower": estimate - half, "upper": estimate + half}
        return pd.DataFrame(columns, index=pd.Index(names, name="parameter")).assign(note=notes)

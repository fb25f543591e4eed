"""What the correction for lags of y does to the score: its slope, its curvature and its variance."""

import dataclasses
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from spatialjax.core.arrays import Params
from spatialjax.estimation.covariance import floored
from spatialjax.estimation.inference import Inference
from spatialjax.score.autoregression import Autoregression
from spatialjax.score.panels.correction import Correction, demeaning_covariance
from spatialjax.score.system import System

Vector = Float[np.ndarray, " P"]
Matrix = Float[np.ndarray, "I I"]

_STEP = 1e-4


def correction_of(system: System) -> Correction | None:
    effects = cast(Autoregression, system.complete()).effects
    return None if effects is None else effects.correction


def is_adjusted(system: System) -> bool:
    """Whether the likelihood has a correction for lags of y."""
    return not system.complete().is_bounded()


def with_correction(system: Any, correction: Correction) -> Any:
    if system.complete() is not system:
        return dataclasses.replace(system, distribution=with_correction(system.distribution, correction))
    return dataclasses.replace(system, effects=dataclasses.replace(system.effects, correction=correction))


class Adjustment:
    """The adjustment to the log-likelihood near the estimates, with derivatives by finite differences."""

    def __init__(self, distribution: Autoregression, inference: Inference) -> None:
        self.distribution, self.inference, layout = distribution, inference, inference.layout
        lags = cast(Correction, correction_of(distribution)).lags.any(axis=0)
        used = {
            "rho": True,
            "gamma": True,
            "beta": lags,
            "theta": lags[list(getattr(distribution, "lagged_columns", ()))],
        }
        wanted = layout.flatten(
            {name: used.get(name.removesuffix("_level"), False) for name in layout.shapes}, np
        )
        self.rows = np.flatnonzero(wanted.astype(bool) & inference.interior)
        self.sizes = _STEP * np.where(layout.mask("gamma"), inference.values, 1.0)[self.rows]
        self.steps = (np.arange(layout.size) == self.rows[:, None]) * self.sizes[:, None]

    def _at(self, shift: Any) -> Params:
        return self.distribution.at_levels(self.inference.layout.unflatten(self.inference.values + shift))

    def __call__(self, shift: Any) -> float:
        return float(self.distribution.adjustment(self._at(shift)))

    def gradient(self) -> Vector:
        slopes = np.zeros(self.inference.layout.size)
        slopes[self.rows] = [(self(step) - self(-step)) / 2 for step in self.steps] / self.sizes
        return slopes

    def _in_coordinates(self, matrix: Any) -> Matrix:
        """Convert second derivatives along the steps to the optimiser's coordinates."""
        slopes = self.inference.jacobian[self.rows] / self.sizes[:, None]
        return slopes.T @ np.reshape(matrix, (len(slopes), len(slopes))) @ slopes

    def curvature(self) -> Matrix:
        steps = self.steps
        return (
            self._in_coordinates(
                [[self(a + b) - self(a - b) - self(b - a) + self(-a - b) for a in steps] for b in steps]
            )
            / 4
        )

    def covariances(self) -> tuple[Matrix, Matrix]:
        """The part of the score's variance that the Hessian misses, and the part that unit clusters miss.

        Both arise because an error is in its unit's mean and in later lags of y, its own and its neighbours'.
        """
        distribution = self.distribution

        def logs(shift: Any) -> Any:
            p = self._at(shift)
            return np.vstack(
                [
                    -np.log(1 + 0j - p["rho"] * distribution.spectrum(p).nodes),
                    distribution.power_sums(p)[0][:-1],
                ]
            )

        weights = distribution.spectrum(self._at(0.0)).weights
        responses = np.reshape(
            [(logs(step) - logs(-step)) / 2 for step in self.steps], (-1, len(distribution.y), len(weights))
        )

        def missed_by_shares(responses: Any, weights: Any) -> Any:
            first = responses[:, 0]
            cross = ((first * weights) @ (first - responses.cumsum(axis=1).mean(axis=1)).T).real
            return demeaning_covariance(responses, weights) + cross + cross.T

        # A unit's own share holds the diagonal of each response, which is about its mean over the spectrum.
        total = weights.sum(keepdims=True)
        across = missed_by_shares(responses, weights) - missed_by_shares(
            (responses @ weights / total)[..., None], total
        )
        return self._in_coordinates(demeaning_covariance(responses, weights)), self._in_coordinates(across)

    def bend(self, step: Vector) -> float:
        """The change in the curvature over `step`, as a share of the likelihood's."""
        rows = np.flatnonzero(step)
        coordinates = np.linalg.lstsq(self.inference.jacobian[rows], step[rows], rcond=None)[0]
        third = 4 * (self(step) - 2 * self(step / 2) + 2 * self(-step / 2) - self(-step))
        return float(abs(third) / (coordinates @ self.inference.hessian @ coordinates))


def corrected_inference(distribution: Autoregression, inference: Inference) -> Inference:
    """Replace the variance of the score by that of the corrected score, by date and in theory."""
    if (correction := correction_of(distribution)) is None:
        return inference
    # Residuals from unit means are smaller than the errors.
    inference = dataclasses.replace(inference, corrected=(inference.scores / np.sqrt(correction.share)).copy)
    if not is_adjusted(distribution):
        return inference
    # The adjustment changes the curvature of the likelihood, but it is not random and adds no variance.
    adjustment = Adjustment(distribution, inference)
    plain = inference.hessian + adjustment.curvature()
    return dataclasses.replace(inference, information=floored(plain + adjustment.covariances()[0], plain))

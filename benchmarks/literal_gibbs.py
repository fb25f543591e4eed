"""Section 4 of Krisztin and Piribauer (2022) in NumPy, one link at a time, as a baseline."""

import numpy as np
from scipy.special import expit, gammaln


class LiteralGibbs:
    """The lag form with unit and time dummies. A flip costs the rank-one updates of section 4.4, and
    recomputes only the errors of the rows that it changes."""

    def __init__(self, y: np.ndarray, X: np.ndarray, expected: float | None, symmetric: bool) -> None:
        dates, size = y.shape
        self.y, self.symmetric, self.rng = y.T.copy(), symmetric, np.random.default_rng(0)
        dummies = [np.tile(np.eye(size), (dates, 1)), np.repeat(np.eye(dates), size, axis=0)]
        self.design = np.hstack([X.reshape(dates * size, -1), *dummies])
        self.gram = self.design.T @ self.design
        counts, self.log_prior = np.arange(size), np.zeros(size)
        if expected is not None:
            b = (size - 1 - expected) / expected
            self.log_prior = (gammaln(1 + counts) + gammaln(b + size - 1 - counts)) / (1 + symmetric)
        self.links, self.W, self.rho, self.sigma2 = np.zeros((size, size)), np.zeros((size, size)), 0.5, 1.0

    def _parameters(self) -> np.ndarray:
        size, dates = self.y.shape
        lag, rng = self.W @ self.y, self.rng
        covariance = np.linalg.inv(self.gram / self.sigma2 + np.eye(len(self.gram)) / 100)
        slopes = covariance @ self.design.T @ (self.y - self.rho * lag).T.ravel() / self.sigma2
        slopes += np.linalg.cholesky(covariance) @ rng.normal(size=len(slopes))
        left = self.y - (self.design @ slopes).reshape(dates, size).T
        self.sigma2 = (0.01 + np.sum((left - self.rho * lag) ** 2) / 2) / rng.gamma(0.01 + left.size / 2)
        grid = (np.arange(60) + 0.5) / 60
        logs = 0.01 * np.log(grid * (1 - grid))
        for k, rho in enumerate(grid):
            logs[k] += dates * np.linalg.slogdet(np.eye(size) - rho * self.W)[1]
            logs[k] -= np.sum((left - rho * lag) ** 2) / (2 * self.sigma2)
        self.rho = grid[np.argmax(logs + rng.gumbel(size=60))] + rng.uniform(-0.5, 0.5) / 60
        return left

    def iterate(self) -> float:
        """One iteration. Returns rho."""
        left, (size, dates) = self._parameters(), self.y.shape
        inverse = np.linalg.inv(np.eye(size) - self.rho * self.W)
        squares = np.sum((left - self.rho * self.W @ self.y) ** 2, axis=1)
        cells = np.argwhere(np.tri(size, k=-1) if self.symmetric else 1 - np.eye(size))
        for i, j in self.rng.permutation(cells):
            gain, changed, trial = 0.0, [], inverse
            for a, b in [(i, j), (j, i)] if self.symmetric else [(i, j)]:
                if changed:
                    trial = self._updated(trial, changed[-1])
                row = self.links[a].copy()
                row[b] = 1 - row[b]
                weights = row / max(row.sum(), 1)
                change = self.rho * (weights - self.W[a])
                ratio, square = 1 - change @ trial[:, a], np.sum((left[a] - self.rho * weights @ self.y) ** 2)
                gain += dates * np.log(ratio) - (square - squares[a]) / (2 * self.sigma2)
                gain += self.log_prior[int(row.sum())] - self.log_prior[int(self.links[a].sum())]
                changed.append((a, change, ratio, row, weights, square))
            if self.rng.random() < expit(gain):
                inverse = self._updated(trial, changed[-1])
                for a, _, _, row, weights, square in changed:
                    self.links[a], self.W[a], squares[a] = row, weights, square
        return self.rho

    @staticmethod
    def _updated(inverse: np.ndarray, flip: tuple) -> np.ndarray:
        row, change, ratio = flip[:3]
        return inverse + np.outer(inverse[:, row] / ratio, change @ inverse)

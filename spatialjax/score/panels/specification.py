"""`specification_tests`: tests for cross-sectional dependence in the residuals of least squares."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from spatialjax.core.checks import choose
from spatialjax.core.errors import InferenceWarning, InputError, warn
from spatialjax.data.checks import refuse_collinear
from spatialjax.data.gaps import Table, fitted_effects
from spatialjax.data.panel import Panel, single_panel
from spatialjax.data.weights import Weights
from spatialjax.score.panels.serial import autocorrelation
from spatialjax.score.regression import INTERCEPTS

Seen = Bool[np.ndarray, "T N"]


class Regression(NamedTuple):
    """Least squares with fixed effects, on the cells that are `seen`. Other cells hold zeros."""

    seen: Seen
    intercept: str
    columns: Float[np.ndarray, "TN K"]

    def within(self, values: Table) -> Table:
        values = np.where(self.seen, values, np.nan)
        return np.nan_to_num(values - fitted_effects(values, self.intercept))

    def residuals(self, values: Table) -> tuple[Table, Float[np.ndarray, " K"]]:
        values = self.within(values)
        slopes = np.linalg.lstsq(self.columns, values.ravel(), rcond=None)[0]
        return values - (self.columns @ slopes).reshape(values.shape), slopes


def _traces(W: Any, seen: Bool[np.ndarray, " N"], demeaned: bool) -> tuple[float, float]:
    """`tr(V)` and `tr(V V + V V')`, where V is W among the units seen, less its means if they are removed."""
    W = W[seen][:, seen]
    squares = (W * W.T).sum() + (W * W).sum()
    if not demeaned or not seen.any():
        return 0.0, squares
    mean, margins = W.sum() / seen.sum(), W.sum(axis=0) + W.sum(axis=1)
    return -mean, squares - margins @ margins / seen.sum() + 2 * mean**2


def _lagrange_multipliers(
    model: Regression, errors: Table, mean: Table, matrices: list[Any]
) -> dict[str, float]:
    """Anselin et al. (1996), with the degrees of freedom of the effects as in Debarsy and Ertur (2010)."""
    seen, by_date = model.seen, model.intercept in ("time", "both")
    count = np.maximum(seen.sum(axis=1) - by_date, 0).sum()
    size = count - (model.intercept in ("unit", "both")) * (seen.any(axis=0).sum() - by_date)
    trace, squares = (
        size / count * np.sum([_traces(*date, by_date) for date in zip(matrices, seen, strict=True)], axis=0)
    )
    variance, information = np.sum(errors**2) / size, squares - 2 * trace**2 / size
    spread, shift = (
        np.array([W @ row for W, row in zip(matrices, rows, strict=True)]) for rows in (errors, mean)
    )
    error_score, extra_score = np.sum(errors * spread) / variance - trace, np.sum(errors * shift) / variance
    extra = np.sum(model.residuals(shift)[0] ** 2) / variance
    lag_score = error_score + extra_score
    tests = {"LM lag": lag_score**2 / (information + extra), "LM error": error_score**2 / information}
    if extra < 1e-8 * information:
        return tests
    share = information / (information + extra)
    robust_error = (error_score - share * lag_score) ** 2 / (information * (1 - share))
    return tests | {"robust LM lag": extra_score**2 / extra, "robust LM error": robust_error}


def _standardised(errors: Table, seen: Seen) -> Table:
    centred = seen * (errors - errors.sum(axis=0) / np.maximum(seen.sum(axis=0), 1))
    return centred / np.sqrt(np.maximum(np.sum(centred**2, axis=0), 1e-300) / np.maximum(seen.sum(axis=0), 1))


def _cd(errors: Table, seen: Seen, pair_sums: Any, pair_counts: Any, demeaned: bool) -> float:
    """The sum of some pairs' correlations, divided by its standard deviation.

    `pair_sums` and `pair_counts` return the sum over those pairs at each date.
    """
    total, counts = pair_sums(_standardised(errors, seen)).sum(), np.maximum(seen.sum(axis=1) - 1, 1)
    # Residuals from time effects sum to zero, which gives each pair a correlation of -1 / (N - 1).
    total += demeaned * np.sum(pair_sums(seen * 1.0) / counts)
    return total / np.sqrt(pair_counts(seen * 1.0).sum())


def _cd_tests(panel: Panel, model: Regression, errors: Table, links: Any) -> dict[str, float]:
    """Pesaran (2004). With time effects, units get random signs, as in Juodis and Reese (2022)."""
    seen, (dates, units), by_date = model.seen, errors.shape, model.intercept in ("time", "both")
    signs = np.ones(units)
    if by_date:
        signs[np.argsort(panel.units.astype(str))] = np.random.default_rng(0).permutation(
            (-1.0) ** np.arange(units)
        )

    def all_pairs(values: Table, signs: Any = signs) -> Any:
        return ((values @ signs) ** 2 - np.sum(values**2, axis=1)) / 2

    def counts(values: Table) -> Any:
        return all_pairs(values, np.ones(units))

    def neighbours(values: Table) -> Any:
        return np.sum(values * (links @ values.T).T, axis=1) / 2

    tests = {
        "CD": _cd(errors, seen, all_pairs, counts, by_date),
        "local CD": _cd(errors, seen, neighbours, neighbours, by_date),
    }
    if by_date or not panel.names or seen.sum(axis=0).min() < len(panel.names) + 4:
        return tests
    design = np.concatenate([np.ones((dates, units, 1)), np.nan_to_num(panel.X)], axis=2) * seen[..., None]
    design, y = design.swapaxes(0, 1), np.where(seen, panel.y, 0.0).T[..., None]
    design = design / np.maximum(np.linalg.norm(design, axis=1, keepdims=True), 1e-300)
    separate = (y - design @ (np.linalg.pinv(design, 1e-10) @ y))[..., 0].T
    return tests | {"CD, own slopes": _cd(separate, seen, all_pairs, counts, False)}


def specification_tests(panel: Panel, weights: Weights, intercept: str = "common") -> pd.DataFrame:
    """Test the residuals of least squares for spatial dependence, before a spatial model is chosen.

    The LM tests have a spatial lag or a spatial error as their alternative, and each robust version allows
    for the other. Pesaran's CD tests for correlation among all units, and the local CD among neighbours.
    "CD, own slopes" takes the residuals of a separate regression for each unit.

    Args:
        panel: The data. Cells with a missing value are left out.
        weights: W, constant or changing by date.
        intercept: "common", "unit", "time", "both" or "none".

    Returns:
        A frame with a row for each test, and the columns statistic, distribution and p_value. The robust
        tests need a regressor that differs between units, and the CD tests need at least three dates.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> tests = sj.specification_tests(panel, weights, intercept="both")
        >>> bool(tests.loc["LM error", "p_value"] < 0.01)
        True
    """
    from scipy import sparse, special

    panel, intercept = single_panel(panel), choose("intercept", intercept, INTERCEPTS)
    if not isinstance(weights, Weights):
        raise InputError(
            f"weights must be Weights, not {type(weights).__name__}. Wrap the matrix in sj.Weights."
        )
    y, X, weights = np.asarray(panel.y), np.asarray(panel.X), weights.aligned(panel.units)
    distinct = [weights.to_sparse()] if weights.is_sparse else [*map(sparse.csr_array, weights.matrices)]
    seen = ~np.isnan(y) & ~np.isnan(X).any(axis=2)
    filled = {
        name: np.where(seen, x, fitted_effects(np.where(seen, x, np.nan), "both"))
        for name, x in panel.regressors().items()
    }
    refuse_collinear(filled, intercept)
    model = Regression(seen, intercept, np.zeros((y.size, 0)))
    columns = np.reshape([model.within(x) for x in filled.values()], (len(filled), y.size)).T
    lengths = np.linalg.norm(columns, axis=0)
    model = model._replace(columns=columns / lengths)
    errors, slopes = model.residuals(y)
    if not np.linalg.norm(errors) > 1e-10 * np.linalg.norm(y[seen]):
        raise InputError(
            "The regressors and effects explain y exactly, which leaves nothing to test. Use more dates, "
            "or fewer of those."
        )
    mean = np.where(seen, y - errors, np.nan)
    if intercept in ("time", "both"):
        # Time effects are outside the spatial filter.
        effects = fitted_effects(mean - X @ (slopes / lengths), intercept)
        mean -= effects.mean(axis=1, keepdims=True) - effects.mean() * (intercept == "both")
    mean = np.where(seen, mean, fitted_effects(mean, "both"))
    matrices = [distinct[m] for m in weights.schedule(panel.times)]
    tests = _lagrange_multipliers(model, errors, mean, matrices)
    rows = {name: (value, "chi2(1)", special.chdtrc(1, value)) for name, value in tests.items()}
    if (dates := seen.sum() / seen.any(axis=0).sum()) >= 3:
        links = sum(abs(W) + abs(W.T) for W in distinct) != 0
        for name, value in _cd_tests(panel, model, errors, links).items():
            # A correlation over T dates has the variance 1 / (T - 1).
            rows[name] = (value, "normal", 2 * special.ndtr(-abs(value) * np.sqrt(1 - 1 / dates)))
    serial = autocorrelation(
        np.where(seen, errors, np.nan), intercept in ("unit", "both"), bool(panel.own_lags)
    )
    if serial is not None:
        warn(
            f"The errors are serially correlated, with an autocorrelation of about {serial:.2f}, so these "
            "tests reject too often. Add a lag of y by `with_lags`, or test within a fitted model whose "
            'errors are clustered by covariance="unit".',
            InferenceWarning,
        )
    return pd.DataFrame.from_dict(
        rows, "index", columns=["statistic", "distribution", "p_value"]
    ).rename_axis("test")

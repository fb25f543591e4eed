"""The first-order autocorrelation of a panel's residuals."""

import numpy as np
from jaxtyping import Float

# A smaller autocorrelation costs a 95% interval under four points of coverage.
_MATTERS = 0.15
# It must also be this many standard errors from zero.
_CERTAIN = 3.5


def autocorrelation(
    residuals: Float[np.ndarray, "T N"], demeaned: bool, has_lags: bool = False
) -> float | None:
    """Estimate the errors' autocorrelation. Return None unless it is significant and large.

    Residuals from unit means have an autocorrelation of `-1 / (T - 1)` by construction. A biased coefficient
    of a lag of y moves that towards zero.
    """
    seen = ~np.isnan(residuals)
    pairs, values = seen[1:] & seen[:-1], np.nan_to_num(residuals)
    dates = seen.sum() / seen.any(axis=0).sum()
    if dates < 2 + demeaned or not pairs.any():
        return None
    # Clip the residuals, so that a few units or dates with a large variance do not dominate.
    values = np.clip(values / np.sqrt(np.mean(values[seen] ** 2)), -3, 3)
    products, variance = values[1:] * values[:-1], np.mean(values[seen] ** 2)
    value, null = products.sum() / pairs.sum() / variance, -demeaned / (dates - 1)
    excess = value - np.clip(value, null, 0.0 if has_lags else null)
    # Correlated units are less informative than independent ones, so we also cluster by date.
    by_date = np.sum((products.sum(axis=1) - value * variance * pairs.sum(axis=1)) ** 2) / variance**2
    error = np.sqrt(max(pairs.sum(), by_date * (dates >= 10))) / pairs.sum()
    if abs(excess) < max(_MATTERS, _CERTAIN * error):
        return None
    return float(np.clip(excess * (1 + demeaned * 2 / dates), -0.99, 0.99))

"""The loop and the p-value of a bootstrap likelihood ratio test."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from spatialjax.core.errors import ConvergenceWarning, warn
from spatialjax.core.progress import progress_bar

# Likelihood ratios closer than this are ties. Many are zero, where an estimate is on its bound.
TIE = 1e-6


def replicated_ratios(
    ratio: Callable[[int], tuple[float, bool]], replications: int
) -> Float[np.ndarray, " replications"]:
    """`ratio(k)` gives a statistic and whether its fits converged. If they did not, it counts as infinite."""
    statistics = np.empty(replications)
    for k in progress_bar("Bootstrap", iterable=range(replications)):
        value, converged = ratio(k)
        statistics[k] = value if converged else np.inf
    if (failures := int(np.isinf(statistics).sum())) > 0.01 * replications:
        warn(
            f"{failures} of {replications} bootstrap fits did not converge, so p is too large.",
            ConvergenceWarning,
        )
    return statistics


def bootstrap_p_value(statistic: float, statistics: Float[np.ndarray, " replications"]) -> float:
    return float(1 + np.sum(statistics >= statistic - TIE)) / (1 + len(statistics))

"""The number of neighbours that a prior implies, which limits, fixed links and symmetry all change."""

import dataclasses

import jax
import numpy as np
from scipy.special import softmax

from spatialjax.bayes.links import stream
from spatialjax.bayes.links.space import Space
from spatialjax.bayes.links.update import wander
from spatialjax.core.compilation import tuned_jit

_wander = tuned_jit(wander, static_argnums=(2,))


def _row_mean(log_odds: np.ndarray, required: int, log_count: np.ndarray) -> float:
    """Sum over a row's graphs by their number of links, taking in one free link at a time."""
    totals = np.full(len(log_count), -np.inf)
    totals[required] = 0.0
    for odds in log_odds:
        totals[1:] = np.logaddexp(totals[1:], totals[:-1] + odds)
    return float(softmax(totals + log_count) @ np.arange(len(log_count)))


def prior_neighbours(space: Space) -> float:
    """The prior mean before stability and identification. It is exact, or simulated if symmetric."""
    if space.symmetric:
        passes = int(np.clip(3e7 / space.free.size, 200, 20_000))
        with jax.enable_x64(True):
            plain = dataclasses.replace(space, identify=False)
            counts = np.asarray(_wander(plain, stream.seeds(jax.random.key(0)), passes)[1])
        return float(counts[passes // 4 :].mean())
    free, odds, log_count = map(np.asarray, (space.free, space.log_odds, space.log_count))
    required = (np.asarray(space.starts[0]) & ~free).sum(axis=1)
    rows = [(tuple(np.sort(odds[i, free[i]])), int(required[i])) for i in range(len(free))]
    means = {row: _row_mean(np.array(row[0]), row[1], log_count) for row in set(rows)}
    return float(np.mean([means[row] for row in rows]))

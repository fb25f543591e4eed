"""A network's first step, which divides each series by its own volatility before it is filtered."""

from typing import Any, NamedTuple

import jax
import numpy as np

from spatialjax.core.arrays import Params, namespace, on_host
from spatialjax.core.compilation import is_staged
from spatialjax.data.panel import Panel
from spatialjax.volatility.marginals import Marginals, Volatility
from spatialjax.volatility.result import filter_series, named_paths


class Standardised(NamedTuple):
    """The residuals `u = (y - means) / scales`, and what a later run needs to continue."""

    u: Any
    means: Any
    scales: Any
    history: Params


def history_shapes(volatility: Volatility, units: int) -> dict[str, tuple[int, ...]]:
    own = {f"marginal_{name}": (units,) for name in volatility.declare()}
    return own | {"variances": (units,), "lags": (volatility.lags, units)}


def from_history(volatility: Volatility, history: Params) -> Marginals:
    return Marginals(
        volatility, {name: history[f"marginal_{name}"] for name in volatility.declare()}, history["variances"]
    )


def standardised(marginals: Marginals, panel: Panel, earlier: Params | None) -> Standardised:
    """Standardise the panel, from the initial variances or continuing from an `earlier` history."""
    volatility, dates = marginals.volatility, len(panel.times)
    sample = volatility.sample(panel, earlier and earlier["lags"])
    rows = sample if is_staged(panel, marginals) else sample.padded()
    found = on_host(filter_series(marginals, rows, earlier and earlier["variances"]))
    u, means = jax.tree.map(
        lambda path: path[:dates], (named_paths(volatility, rows, found)["u"], found.means)
    )
    xp = namespace(u)
    if not volatility.slopes:
        means = xp.broadcast_to(marginals.params.get("mu", 0.0), u.shape)
    else:
        means = xp.where(xp.isnan(u), np.nan, means)
    history = {f"marginal_{name}": one for name, one in marginals.params.items()}
    history |= {"variances": found.variances[dates], "lags": sample.recent}
    return Standardised(u, means, xp.sqrt(found.variances[:dates]), history)

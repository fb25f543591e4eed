"""A posterior as objects of ArviZ and networkx, which are imported on first use."""

from typing import Any

import numpy as np

from spatialjax.core.arrays import numbers
from spatialjax.core.errors import InputError, optional


def to_arviz(posterior: Any) -> Any:
    arviz, panel = optional("arviz", "diagnostics"), posterior.panel
    coords = {
        "regressor": list(panel.names),
        "lagged": [panel.names[k] for k in posterior.run.sampler.regression.lagged_columns],
        "unit": panel.units.to_numpy(),
        "neighbour": panel.units.to_numpy(),
        "date": panel.times[posterior.model.time_lag :].to_numpy(),
    }
    axes = dict.fromkeys(("beta", "direct", "indirect", "total"), ("regressor",))
    axes |= {"theta": ("lagged",), "intercept": ("unit",), "time_effects": ("date",)}
    draws = {name: values.copy() for name, values in posterior.draws.items()}
    dims = {name: list(axes.get(name, ("unit", "neighbour"))) for name in draws if draws[name].ndim > 2}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=draws, coords=coords, dims=dims)
    return arviz.from_dict({"posterior": draws}, coords=coords, dims=dims)


def to_networkx(posterior: Any, threshold: float) -> Any:
    """Edges carry their `probability`. Directed ones also carry the posterior mean of W as `weight`."""
    if not 0 <= numbers("threshold", threshold, (), positive=False) < 1:
        raise InputError(f"threshold is a probability, at least 0 and below 1, not {threshold}.")
    networkx, symmetric = optional("networkx", "networks"), posterior.model.symmetric
    graph, units = networkx.Graph() if symmetric else networkx.DiGraph(), posterior.panel.units.tolist()
    graph.add_nodes_from(units)
    inclusion, weights = posterior.inclusion.to_numpy(), posterior.mean_weights.to_numpy()
    for i, j in np.argwhere(inclusion > threshold):
        weight = {} if symmetric else {"weight": float(weights[i, j])}
        graph.add_edge(units[i], units[j], probability=float(inclusion[i, j]), **weight)
    return graph

"""Sections 3 and 4 of Liu, Caporin and Paterlini (2022)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core import linalg
from spatialjax.core.arrays import Params
from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InputError
from spatialjax.core.status import Code
from spatialjax.data.panel import blank_panel
from spatialjax.montecarlo.experiment import Experiment, sharing_code
from spatialjax.network import filtering, parameters
from spatialjax.network.filters.ensemble import EnsembleKalman
from spatialjax.network.filters.gaussian import ExtendedKalman
from spatialjax.network.filters.laplace import Laplace
from spatialjax.network.filters.method import Method
from spatialjax.network.filters.vsmc import VSMC
from spatialjax.network.model import DynamicNetwork
from spatialjax.network.system import Network, summaries

SCENARIOS = ("patterned", "stochastic", "uniform")
ORDERS = {f"K={order}": order for order in range(1, 6)} | {"SAR": None}


def networks(key: PRNGKeyArray, scenario: str, periods: int, units: int) -> Float[Array, "T N N"]:
    """The paper's algorithms 1, 2 and 3."""
    (first_key, noise_key), links = jax.random.split(key), 1 - jnp.eye(units)
    noise = jax.random.normal(noise_key, (periods, units, units)) * links[None]
    if scenario == "uniform":
        return 0.05 * links[None] + 0.01 * noise
    blocks = links * np.equal.outer(*[np.arange(units) // 5] * 2)
    first = blocks * jax.random.uniform(first_key, (units, units), maxval=0.3)
    if scenario == "patterned":
        return first[None] + 0.01 * noise
    return lax.scan(lambda w, step: (0.9 * w / w.sum(axis=1).max() + 0.001 * step,) * 2, first, noise)[1]


def _equicorrelated(units: int, correlation: float) -> Float[np.ndarray, "N N"]:
    if not -1 / (units - 1) < correlation < 1:
        raise InputError(f"{units} units cannot all have the correlation {correlation}.")
    return correlation + (1 - correlation) * np.eye(units)


def _filtered(
    network: Network,
    method: Method,
    params: Params,
    root: Array,
    key: PRNGKeyArray,
    *,
    scenario: str,
    skipped: int,
) -> dict[str, Any]:
    """`network` is bound to a complete panel of the right shape, whose data this replaces."""
    (periods, units), (for_w, for_y, for_filter) = network.y.shape, jax.random.split(key, 3)
    w = networks(for_w, scenario, periods, units)
    y = jax.vmap(linalg.solve)(jnp.eye(units)[None] - w, jax.random.normal(for_y, (periods, units)) @ root.T)
    network = dataclasses.replace(
        network, y=y, x=network.x._replace(others=None if network.order is None else y)
    )
    own = method.key_for(for_filter)
    found = filtering.filtered(
        False, network, filtering.trained(network, method, params, own), params, own, None
    )
    errors = jnp.sum((found.paths["W"] - w) ** 2, axis=(1, 2)) / (units * (units - 1))
    code, true = found.status.code, summaries(w)
    # So few particles collapse in hundreds of dimensions, the paper's too. That is recorded, and no failure.
    collapsed = code == int(Code.COLLAPSED)
    result = {"error": errors[skipped:].mean(), "errors": errors, "collapsed": collapsed}
    for name in ("frobenius", "rho"):
        result |= {name: found.paths[name], f"true_{name}": true[name]}
    return result | {
        "W": found.paths["W"][-1],
        "true_W": w[-1],
        "status": jnp.where(collapsed, int(Code.OK), code),
    }


def errors(
    scenario: str,
    units: int,
    periods: int,
    model: str,
    skipped: int,
    state_sd: float,
    initial_mean: float | None = None,
    initial_sd: float | None = None,
    correlation: float = 0.0,
    true_correlation: float = 0.0,
    method: str = "paper",
    size: int = 10_000,
    particles: int = 10,
    steps: int = 100,
    islands: int | None = None,
) -> Experiment:
    """One filter at given parameters, and the mean squared error of the links after the `skipped` dates.

    The paper's formula also averages over the diagonal, but its tables evidently do not.

    The first mean and standard deviation are one over `units` unless they are given. `method` "paper" is the
    ensemble filter or VSMC, and "deterministic" the extended filter or Laplace.
    """
    order, units = ORDERS[choose("model", model, ORDERS)], whole_number("units", units, 2)
    skipped = whole_number("skipped", skipped, 0, whole_number("periods", periods, 1) - 1)
    chosen: Method
    if choose("method", method, ("paper", "deterministic")) == "deterministic":
        chosen = ExtendedKalman() if order else Laplace()
    else:
        chosen = (
            EnsembleKalman(size)
            if order
            else VSMC(size, particles=particles, steps=steps, islands=islands, resample=1)
        )
    first = {"initial_mean": initial_mean, "initial_sd": initial_sd}
    given = {name: 1 / units if value is None else value for name, value in first.items()}
    noise = _equicorrelated(units, correlation)
    with jax.enable_x64(True):
        blank, plan = (
            blank_panel(periods, units),
            DynamicNetwork(order=order, method=chosen, correlation=correlation),
        )
        network = plan.prepare(blank).network
    params = parameters.complete(
        network, given | {"state_sd": state_sd, "sigma2": 1.0}, blank.units, plan._known
    )
    if scenario == "uniform":
        # With the identity as a matrix, the cells without correlation share the compiled code of the others.
        network = dataclasses.replace(network, correlations=noise)
    root = np.linalg.cholesky(_equicorrelated(units, true_correlation))
    options: dict[str, Any] = {"scenario": choose("scenario", scenario, SCENARIOS), "skipped": skipped}
    truth = {name: f"true_{name}" for name in ("frobenius", "rho", "W")}
    return Experiment(sharing_code(_filtered, network, chosen, params, root, **options), truth)

"""The compiled filter and likelihood of a `Network`, and the memory that they need."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from spatialjax.core.arrays import Flag, Params, Scalar
from spatialjax.core.compilation import compiled
from spatialjax.core.errors import SpeedWarning, warn
from spatialjax.core.filtered import Filtered, total
from spatialjax.core.memory import require_memory
from spatialjax.core.status import Code, FilterStatus
from spatialjax.network.filters.gaussian import Linearising
from spatialjax.network.filters.laplace import Laplace
from spatialjax.network.filters.method import Method
from spatialjax.network.filters.vsmc import VSMC
from spatialjax.network.links import Free
from spatialjax.network.system import SPREADS, Network, is_shared, squared

# By default there is no smoothing where the covariances of all dates would exceed this many bytes.
SMOOTHING_LIMIT = 2e9
SHARED = 'The SAR model with method=sj.Laplace(covariance="shared")'
# With more operations than this in one pass of the filter, a fit takes over a minute or two.
_SLOW_LAPLACE, _SLOW_KALMAN = 6e9, 2e10


def _valid(params: Params) -> Flag:
    signs = [jnp.all(value >= 0) for name, value in params.items() if name in SPREADS]
    signs += [(params["reversion"] >= 0) & (params["reversion"] <= 1)] if "reversion" in params else []
    return jnp.stack([*signs, jnp.all(params["sigma2"] > 0)]).all()


def trained(network: Network, method: Method, params: Params, key: PRNGKeyArray | None) -> Method:
    """The filter, with a proposal trained at these parameters if it needs one."""
    if not isinstance(method, VSMC):
        return method
    return method.trained(network.space(squared(params)), network.y, network.inputs(params), key)


@compiled(calls=1000)
def loglik(network: Network, method: Method, params: Params, key: PRNGKeyArray | None) -> Scalar:
    return total(network.contributions(method, squared(params), key), _valid(params))


@compiled(static=1, calls=2)
def filtered(
    smooth: bool,
    network: Network,
    method: Method,
    params: Params,
    key: PRNGKeyArray | None,
    carried: Params | None,
) -> Filtered:
    found, valid = network.estimates(method, squared(params), key, smooth, carried), _valid(params)
    paths = network.paths(found.mean, found.sd, found.covariance)
    if found.smoothed_mean is not None:
        paths |= network.paths(found.smoothed_mean, found.smoothed_sd, found.smoothed_covariance, "_smoothed")
    if found.ess is not None:
        paths["ess"] = found.ess
    code = jnp.where(valid, found.status.code, int(Code.INVALID_PARAMETERS))
    return Filtered(
        paths,
        found.contributions,
        jnp.where(valid, found.loglik, -jnp.inf),
        FilterStatus(code, found.status.first_bad),
        state=found.carried,
        elbo=None if found.elbo is None else found.elbo + network.offsets.sum(),
    )


def filtered_on_host(
    smooth: bool, network: Network, method: Method, params: Params, key: PRNGKeyArray | None
) -> Filtered:
    """`filtered` with NumPy output. The dates are padded, so one compilation serves many sample lengths."""
    output = filtered(smooth, network.padded(method), method, params, key, None)
    return jax.device_get(dataclasses.replace(output, state=None))._first(len(network.y))


def smoothing_floats(network: Network, method: Method) -> float:
    """The size of the covariances of all dates."""
    dates, units = network.y.shape
    if is_shared(method):
        return 4 * dates * units**2
    return dates * (units**3 if network.splits(method) else network.size**2)


def require_room(network: Network, method: Method, *, smooth: bool = False, derivatives: int = 0) -> None:
    """Refuse a filter, or its derivatives of this order, that would not fit in memory."""
    dates, units = network.y.shape
    work = (
        units * method.work_space(units, 1)
        if network.splits(method)
        else method.work_space(network.size, units)
    )
    work = 30 * units**2 if is_shared(method) else work
    floats = work * (1 + derivatives * math.sqrt(dates)) + 10 * dates * units**2
    task = "Estimating" if derivatives else "Smoothing" if smooth else "Filtering"
    advice = [f"{SHARED} needs far less."] * (can_share(network) and not is_shared(method))
    if derivatives:
        advice.append("Give all parameters in fixed=, or use fewer states.")
    if smooth:
        advice.append("Pass smooth=False, or use fewer states.")
    if method.random:
        advice.append("Use fewer members.")
    advice.append(
        "A mask, a symmetric W or a basis gives fewer states. Kalman() at order 1 needs the least memory."
    )
    require_memory(
        floats + smooth * smoothing_floats(network, method),
        f"{task} {network.size:,} states of {units:,} units over {dates:,} dates ({method.describe()})",
        " ".join(advice),
    )


def can_share(network: Network) -> bool:
    """Whether all links are free, and the noise is uncorrelated."""
    units, free = network.y.shape[1], isinstance(network.links, Free) and network.correlations is None
    return free and network.links.count * (1 + network.symmetric) == units * (units - 1)


def warn_if_slow(network: Network, method: Method) -> None:
    (dates, units), size = network.y.shape, network.size
    if isinstance(method, Laplace):
        slow = not method.shared and dates * (size + units) * size * units**2 > _SLOW_LAPLACE
    else:
        slow = (
            isinstance(method, Linearising)
            and not network.splits(method)
            and dates * units * size**2 > _SLOW_KALMAN
        )
    if slow and can_share(network):
        warn(
            f"This fit has a covariance of {size:,} states, and will take minutes or more. {SHARED} is "
            "about as accurate, and far faster.",
            SpeedWarning,
        )

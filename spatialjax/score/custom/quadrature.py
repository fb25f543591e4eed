"""The Fisher information of independent units: by a known formula, or else by quadrature or summation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import polygamma
from jaxtyping import Array, Bool, Float

from spatialjax.score.custom.distributions import log_prob
from spatialjax.score.custom.specification import used_inputs

_NODES = 96
# Continuous nodes extend to sinh of this many standard deviations, which is enough even for a Cauchy
# distribution.
_REACH = 7.0
# The first counts are summed one by one, whatever the spread.
_SINGLE = 16
# Nodes with less mass than this are left out, since the score may overflow there.
_LEAST_LOG_MASS = -60.0


def _moments(distribution: Any) -> tuple[Array, Array]:
    """The mean and the standard deviation, or substitutes that place the nodes well enough."""
    unbounded = not hasattr(distribution.support, "lower_bound") and not hasattr(
        distribution.support, "upper_bound"
    )
    if unbounded and hasattr(distribution, "loc") and hasattr(distribution, "scale"):
        return distribution.loc, distribution.scale
    try:
        mean, variance = distribution.mean * 1.0, distribution.variance * 1.0
    except NotImplementedError:
        return jnp.asarray(distribution.support.feasible_like(jnp.zeros(())), dtype=float), jnp.ones(())
    mean = jnp.where(jnp.isfinite(mean), mean, distribution.support.feasible_like(mean))
    return mean, jnp.sqrt(jnp.where(jnp.isfinite(variance) & (variance > 0), variance, 1 + mean**2))


def _continuous(distribution: Any, count: int) -> tuple[Array, Array]:
    """Nodes that spread out exponentially, on the scale that maps the support onto the real line."""
    from numpyro.distributions import biject_to

    transform, shape = biject_to(distribution.support), (count, *(distribution.batch_shape or (1,)))
    mean, spread = (jnp.broadcast_to(part, shape[1:]) for part in _moments(distribution))
    centre, width = jax.jvp(transform.inv, (mean,), (spread,))
    if type(transform).__name__ != "IdentityTransform":
        # The standard deviation of the logarithm of a lognormal variable with these moments.
        width = jnp.sqrt(jnp.log1p(width**2))
    steps = _REACH * ((2 * np.arange(count) + 1) / count - 1)[:, None]
    free = centre[None, :] + width[None, :] * np.sinh(steps)
    free = free if type(transform).__name__ == "IdentityTransform" else jnp.clip(free, -600, 600)
    # numpyro's transforms do not broadcast a bound of one unit over the nodes by themselves.
    nodes, slopes = jax.vmap(lambda z: jax.jvp(transform, (z,), (jnp.ones_like(z),)))(free)
    return nodes, jnp.abs(slopes) * width[None, :] * np.cosh(steps)


def _discrete(distribution: Any, count: int) -> tuple[Array, Array]:
    """Every integer with any mass. If those are too many, the mass function is integrated as a density."""
    shape, support = distribution.batch_shape or (1,), distribution.support
    # The moments of a zero-inflated count describe neither of its two parts.
    bulk = distribution.base_dist if hasattr(distribution, "gate") else distribution
    bulk = bulk if bulk.support.is_discrete else distribution
    mean, spread = (jnp.broadcast_to(part, shape) for part in _moments(bulk))
    if type(support).__name__ == "_Boolean":
        return np.arange(2.0)[:, None] * np.ones((1, *shape)), jnp.ones((2, *shape))
    least = getattr(support, "lower_bound", -np.inf)
    most = jnp.broadcast_to(getattr(support, "upper_bound", np.inf), shape)
    first = jnp.maximum(jnp.floor(lax.stop_gradient(mean - 8 * spread)), least)
    tail = 25 * spread**2 / jnp.maximum(jnp.abs(mean), 1e-3).clip(min=spread / 50)
    last, steps = jnp.minimum(mean + 10 * spread + tail, most), np.arange(count)[:, None]
    share = np.maximum(steps - _SINGLE, 0) / (count - 1 - _SINGLE)
    beyond = jnp.maximum(last - first - (count - 1), 0.0)[None, :]
    places = first[None, :] + steps + beyond * share**4
    widths = 1 + beyond * 4 * share**3 / (count - 1 - _SINGLE)
    widths = jnp.where(places <= most[None, :] + 1e-9, widths, 0.0)
    # Zero may have a mass of its own, however far the rest lies from it.
    apart = (first > 0) & (least <= 0)
    return jnp.concatenate([jnp.where(apart, 0.0, first)[None], places]), jnp.concatenate(
        [apart[None], widths]
    )


def _orthogonal_parts(distribution: Callable[[Array], Any], value: Array) -> Callable[[Any], Any] | None:
    """For a family with a known formula, a function that returns terms and their weights.

    The terms are functions of the distribution's parameters. The information is the weighted sum of their
    squared derivatives.
    """
    kind = type(distribution(value))
    name = kind.__name__.removesuffix("Probs").removesuffix("Logits") if "numpyro" in kind.__module__ else ""

    def is_static(part: str) -> bool:
        return not used_inputs(lambda at: getattr(distribution(at), part), value)

    if name in ("Normal", "LogNormal"):
        return lambda own: ([own.loc, own.scale], [own.scale**-2.0, 2 * own.scale**-2.0])
    if name == "StudentT" and is_static("df"):
        return lambda own: (
            [own.loc, own.scale],
            [part / (own.df + 3) / own.scale**2 for part in (own.df + 1, 2 * own.df)],
        )
    if name == "Beta":
        # Much of the mass can lie closer to one than a float can show.
        def parts(own: Any) -> Any:
            shapes = [own.concentration1, own.concentration0, own.concentration1 + own.concentration0]
            return shapes, [
                sign * polygamma(1, one * 1.0) for sign, one in zip((1, 1, -1), shapes, strict=True)
            ]

        return parts
    with_shape = name in ("Gamma", "GammaPoisson", "NegativeBinomial", "NegativeBinomial2")
    if name in ("Bernoulli", "Binomial", "Exponential", "Geometric", "Poisson") or (
        with_shape and is_static("concentration")
    ):
        # In a natural exponential family, the information of the mean is the inverse of the variance.
        return lambda own: ([own.mean], [1 / jnp.where(own.variance > 0, own.variance, jnp.inf)])
    return None


def _by_formula(
    parts: Callable[[Array], Any], value: Array, observed: Bool[Array, " N"], full: bool
) -> Array:
    def stacked(at: Array) -> Any:
        return tuple(
            jnp.stack([jnp.broadcast_to(one * 1.0, observed.shape) for one in part]) for part in parts(at)
        )

    slopes, weights = jax.jacfwd(stacked, has_aux=True)(value)
    weighted = slopes * jnp.where(observed[None, :], weights, 0.0)[:, :, None]
    return jnp.einsum("kna,knb->ab", weighted, slopes) if full else jnp.sum(weighted * slopes, axis=(0, 1))


def information(
    distribution: Callable[[Array], Any],
    value: Float[Array, " D"],
    observed: Bool[Array, " N"],
    full: bool,
    finer: int = 1,
) -> Array:
    """The information about `value` in the `observed` units: a matrix, or its diagonal."""
    if parts := _orthogonal_parts(distribution, value):
        return _by_formula(lambda at: parts(distribution(at)), value, observed, full)
    own = distribution(value)
    nodes, widths = (_discrete if own.support.is_discrete else _continuous)(own, finer * _NODES)
    held, places = distribution(lax.stop_gradient(value)), lax.stop_gradient(nodes)
    masses = jax.vmap(partial(log_prob, held))(places) + jnp.log(lax.stop_gradient(widths))
    masses = jnp.where(jnp.isfinite(masses), masses, -jnp.inf)
    kept = masses > masses.max(axis=0, keepdims=True) + _LEAST_LOG_MASS
    nodes = jnp.where(kept, nodes, jnp.take_along_axis(places, masses.argmax(axis=0)[None, :], 0))
    logs, derivative = jax.linearize(lambda at: jax.vmap(partial(log_prob, distribution(at)))(nodes), value)
    scores = jax.vmap(derivative)(jnp.eye(len(value)))
    weights = jnp.where(kept, widths * jnp.exp(logs), 0.0)
    counts = observed * 1.0 if nodes.shape[1] > 1 else observed.sum()[None]
    weights *= (counts / weights.sum(axis=0))[None, :]
    return (
        jnp.einsum("gn,agn,bgn->ab", weights, scores, scores)
        if full
        else jnp.sum(weights[None] * scores**2, axis=(1, 2))
    )

"""`LinkStep`: the draw of the links, for a numpyro model of your own."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from spatialjax.bayes.links.conditional import Conditional, open_graph
from spatialjax.bayes.links.priors import LinkPrior
from spatialjax.bayes.links.space import Space, build_space
from spatialjax.bayes.links.update import replica_passes
from spatialjax.core import stream
from spatialjax.core.arrays import as_key, is_traced, require_float64
from spatialjax.core.checks import whole_number
from spatialjax.core.errors import InputError
from spatialjax.core.xla import looped
from spatialjax.data.labels import as_index


@jax.jit
@looped
def _update(space: Space, law: Conditional, links: Array, sweeps: Array, key: Array) -> Array:
    laws, graphs = jax.tree.map(lambda one: one[None], (law, open_graph(law, space.weights(links))))
    turns = (jnp.zeros_like(sweeps), sweeps)
    return replica_passes(space, ("swap",), laws, graphs, turns, stream.seeds(key))[0] > 0


class LinkStep:
    """A prior on row-standardised weights, and the Gibbs step for their links. It needs float64.

    Call `sample` in the model, and `update` in the `gibbs_fn` of `numpyro.infer.HMCGibbs`.

    Args:
        prior: As for `BayesianWeights`.
        units: The panel's units, or their number.
        symmetric: Whether each link holds in both directions.
        sweeps: Passes over the links in one `update`.
    """

    def __init__(self, prior: LinkPrior, units: Any, *, symmetric: bool = False, sweeps: int = 5) -> None:
        require_float64()
        if not isinstance(prior, LinkPrior):
            raise InputError(
                f"Expected a prior on links, such as sj.Bernoulli(0.2), not {type(prior).__name__}."
            )
        if symmetric:
            prior.refuse_asymmetry()
        labelled = hasattr(units, "__len__")
        self.units = as_index(
            units if labelled else None, len(units) if labelled else whole_number("units", units, 2), "units"
        )
        self.sweeps = whole_number("sweeps", sweeps, 1)
        space = build_space(prior, self.units, symmetric=bool(symmetric), standardise=True, identify=False)
        self._space = jax.tree.map(jnp.asarray, space)

    def weights(self, links: Any) -> Float[Array, "... N N"]:
        """The row-standardised W of one graph, or of many."""
        return self._space.weights(jnp.asarray(links))

    def sample(self, name: str = "links") -> Float[Array, "N N"]:
        """Declare the links as the site `name` of a numpyro model, and return their W."""
        import numpyro

        from spatialjax.bayes.links.distribution import Links

        return self.weights(numpyro.sample(name, Links(self._space)))

    def update(
        self, key: Any, links: Any, *, target: Any, source: Any, sigma2: Any, rho: Any
    ) -> Bool[Array, "N N"]:
        """New links for the model target[t] = W source[t] + e[t], with e[t] independent normal.

        Args:
            key: A JAX key.
            links: The current graph.
            target: y less all terms without W, (T, N).
            source: All that W multiplies, (T, N): rho y, plus X theta in a Durbin model.
            sigma2: The errors' variance, one number or one for each unit.
            rho: The coefficient of W y at the same date, between -1 and 1, which brings in the determinant
                of I - rho W. None if the model has no such term.
        """
        require_float64()
        size = len(self.units)
        links, target, source, sigma2 = (jnp.asarray(one) for one in (links, target, source, sigma2))
        fitting = target.shape[1:] == (size,) and source.shape == target.shape and links.shape == (size, size)
        if not fitting or sigma2.shape not in ((), (size,)) or jnp.shape(0 if rho is None else rho):
            raise InputError(
                f"Expected target and source (dates, {size}), links ({size}, {size}), sigma2 () or ({size},) "
                f"and one rho, but the first four have shapes {target.shape}, {source.shape}, {links.shape} "
                f"and {sigma2.shape}."
            )
        allowed = jnp.all((links == 0) | (links == 1)) & (self._space.log_prior(links > 0) > -jnp.inf)
        if not is_traced(allowed) and not allowed:
            raise InputError(
                "links must be a graph of zeros and ones that the prior allows, and not W itself."
            )
        if not is_traced(allowed, target, source, sigma2, rho):
            finite = jnp.isfinite(target).all() and jnp.isfinite(source).all()
            if not (finite and (sigma2 > 0).all() and (rho is None or abs(rho) < 1)):
                raise InputError(
                    "target and source must be finite, sigma2 positive, and rho between -1 and 1."
                )
        rho, power = None if rho is None else jnp.asarray(rho, float), jnp.asarray(len(target), float)
        law = Conditional(target.T.astype(float), source.T.astype(float), jnp.ones(size) / sigma2, rho, power)
        return _update(self._space, law, links > 0, jnp.asarray(self.sweeps), as_key(key)).astype(links.dtype)

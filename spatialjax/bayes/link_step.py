"""`LinkStep`, the Gibbs step for the links of W in a numpyro model of your own."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from spatialjax.bayes.links.conditional import Conditional
from spatialjax.bayes.links.priors import LinkPrior
from spatialjax.bayes.links.space import Space, build_space
from spatialjax.bayes.links.update import Prepared, replica_passes
from spatialjax.core import stream
from spatialjax.core.arrays import as_key, is_traced, require_float64
from spatialjax.core.checks import whole_number
from spatialjax.core.errors import InputError
from spatialjax.core.xla import looped
from spatialjax.data.labels import as_index


@jax.jit
@looped
def _update(space: Space, conditional: Conditional, links: Array, sweeps: Array, key: Array) -> Array:
    prepared = jax.tree.map(lambda one: one[None], Prepared.of(conditional, space.weights(links)))
    turns = (jnp.zeros_like(sweeps), sweeps)
    return replica_passes(space, ("swap",), prepared, jnp.asarray(1), turns, stream.seeds(key))[0] > 0


class LinkStep:
    """A prior on a row-standardised W, and the Gibbs step for its links, for a numpyro model of your own.

    It suits any model that can be written with independent normal errors as:

        target[t] = W source[t] + e[t]

    Call `sample` in the model, and `update` in the `gibbs_fn` of `numpyro.infer.HMCGibbs`. The manual's page
    on the sampler has a complete example. The step needs float64. It has no tempering, so compare several
    chains.

    Args:
        prior: The prior on the links: `Bernoulli`, `BetaBinomial`, `NeighbourCount` or a product of them.
        units: The panel's units, or their number.
        symmetric: Whether every link runs in both directions.
        sweeps: The number of passes over the links in one `update`.

    Examples:
        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> list(sj.LinkStep(sj.Bernoulli(0.5), ["a", "b", "c"]).units)
        ['a', 'b', 'c']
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
        """Turn links into a row-standardised W.

        Args:
            links: One graph of zeros and ones, (N, N), or many, (..., N, N).

        Returns:
            An array of the same shape. A unit without neighbours has a row of zeros.

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> sj.LinkStep(sj.Bernoulli(0.5), 3).weights([[0, 1, 1], [1, 0, 0], [0, 0, 0]]).tolist()
            [[0.0, 0.5, 0.5], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]]
        """
        return self._space.weights(jnp.asarray(links))

    def sample(self, name: str = "links") -> Float[Array, "N N"]:
        """Declare the links as a sample site of a numpyro model.

        Args:
            name: The name of the site, whose value is the Boolean matrix of links.

        Returns:
            The row-standardised W of those links, (N, N).

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> from numpyro.handlers import condition
            >>> step = sj.LinkStep(sj.Bernoulli(0.5), 3)
            >>> condition(step.sample, {"links": ~np.eye(3, dtype=bool)})("links")[0].tolist()
            [0.0, 0.5, 0.5]
        """
        import numpyro

        from spatialjax.bayes.links.distribution import Links

        return self.weights(numpyro.sample(name, Links(self._space)))

    def update(
        self, key: Any, links: Any, *, target: Any, source: Any, sigma2: Any, rho: Any
    ) -> Bool[Array, "N N"]:
        """Draw new links for the model target[t] = W source[t] + e[t], given its other parameters.

        Args:
            key: A JAX key.
            links: The current graph of zeros and ones, (N, N).
            target: y minus all terms that do not involve W, (T, N).
            source: Everything that W multiplies, (T, N). That is rho y, plus X theta in a Durbin model.
            sigma2: The variance of the independent normal errors: one number, or one for each unit.
            rho: The coefficient of W y at the same date, between -1 and 1, which brings the determinant of
                I - rho W into the likelihood. Pass None if the model has no such term.

        Returns:
            The new links, (N, N), with the dtype of `links`.

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> x = np.random.default_rng(0).normal(size=(50, 3))
            >>> terms = {"target": x[:, [1, 2, 0]], "source": x, "sigma2": 0.1, "rho": None}
            >>> step = sj.LinkStep(sj.Bernoulli(0.5), 3)
            >>> step.update(jax.random.key(0), np.zeros((3, 3), int), **terms).tolist()
            [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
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
        conditional = Conditional(
            target.T.astype(float), source.T.astype(float), jnp.ones(size) / sigma2, rho, power
        )
        return _update(self._space, conditional, links > 0, jnp.asarray(self.sweeps), as_key(key)).astype(
            links.dtype
        )

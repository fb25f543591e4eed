"""The sampler as a numpyro kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from spatialjax.bayes.records import record
from spatialjax.bayes.sampler import Chain, Sampler
from spatialjax.core.arrays import as_key, require_float64
from spatialjax.core.errors import InputError
from spatialjax.core.xla import looped


class State(NamedTuple):
    """The state of the kernel.

    Attributes:
        z: The current draw, by name.
        chain: The replicas and the running totals.
        rng_key: The key of the next iteration.
    """

    z: dict[str, Array]
    chain: Chain
    rng_key: PRNGKeyArray

    @property
    def inclusion(self) -> Array:
        """The share of iterations after warm-up that had each link: (N, N), or (chain, N, N)."""
        return self.chain.tally.links / self.chain.tally.iterations[..., None, None]


def _state(sampler: Sampler, chain: Chain, graphs: bool) -> State:
    return State(record(sampler.regression, chain.coldest, graphs), chain, chain.key)


def _first(sampler: Sampler, key: PRNGKeyArray, warmup: Array, graphs: bool) -> State:
    return _state(sampler, sampler.start(key, warmup), graphs)


def _next(sampler: Sampler, state: State, _: None, graphs: bool) -> State:
    return _state(sampler, sampler.step(state.chain._replace(key=as_key(state.rng_key))), graphs)


def _each_chain(function: Callable[..., State], graphs: bool, batched: bool, *arguments: Any) -> State:
    one = looped(lambda *own: function(*own, graphs))
    return (jax.vmap(one, (None, 0, None)) if batched else one)(*arguments)


_compiled = jax.jit(_each_chain, static_argnums=(0, 1, 2))


class WeightsKernel(MCMCKernel):
    """One iteration of `BayesianWeights`, for `numpyro.infer.MCMC` or a `lax.scan` of your own.

    It keeps no state between runs, and takes one chain or a batch of them.
    """

    # ArviZ looks for a numpyro model here.
    model = None

    def __init__(self, sampler: Sampler, graphs: bool) -> None:
        self._sampler, self._graphs = jax.tree.map(jnp.asarray, sampler), graphs

    @property
    def sample_field(self) -> str:
        return "z"

    def init(
        self,
        rng_key: Any,
        num_warmup: Any,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> State:
        require_float64()
        if init_params is not None or model_args or model_kwargs:
            raise InputError(
                "This kernel has its own data and starting values. Call `mcmc.run(key)` with no other "
                "arguments, and set `mcmc.post_warmup_state = mcmc.last_state` to continue a run."
            )
        key = as_key(rng_key)
        return _compiled(_first, self._graphs, key.ndim > 0, self._sampler, key, jnp.asarray(num_warmup))

    def sample(self, state: State, model_args: Any = (), model_kwargs: Any = None) -> State:
        require_float64()
        return _compiled(_next, self._graphs, state.chain.iteration.ndim > 0, self._sampler, state, None)

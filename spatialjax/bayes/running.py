"""Run chains side by side in threads, in short compiled blocks between which progress is shown."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray
from threadpoolctl import threadpool_limits

from spatialjax.bayes.records import record
from spatialjax.bayes.sampler import Chain, Sampler
from spatialjax.core.compilation import compiled, cores
from spatialjax.core.progress import progress_bar

_MOST_PER_BLOCK = 128
_BLOCK_SECONDS = 0.3


@compiled(static=1, calls=math.inf)
def _block(graphs: bool, sampler: Sampler, chain: Chain, count: int, thin: int) -> tuple[Chain, Any]:
    """`count` draws, `thin` iterations apart. Both are traced, so one compilation serves a whole run."""

    def note(chain: Chain) -> Any:
        return record(sampler.regression, chain.coldest, graphs)

    def draw(turn: Array, carry: Any) -> Any:
        chain = lax.fori_loop(0, thin, lambda _, chain: sampler.step(chain), carry[0])
        return chain, jax.tree.map(lambda kept, one: kept.at[turn].set(one), carry[1], note(chain))

    blank = jax.tree.map(
        lambda one: jnp.zeros((_MOST_PER_BLOCK, *one.shape), one.dtype), jax.eval_shape(note, chain)
    )
    return lax.fori_loop(0, count, draw, (chain, blank))


@compiled(calls=math.inf)
def _start(sampler: Sampler, key: PRNGKeyArray, warmup: int) -> Chain:
    return sampler.start(key, warmup)


class Run(NamedTuple):
    """Chains, and their draws so far as arrays (chain, draw, ...)."""

    sampler: Sampler
    chains: tuple[Chain, ...]
    draws: dict[str, np.ndarray]
    thin: int
    graphs: bool

    @property
    def length(self) -> int:
        return self.draws["sigma2"].shape[1]

    def total(self, name: str) -> np.ndarray:
        """A field of each chain's tally, over its number of iterations."""
        return np.stack([getattr(chain.tally, name) / chain.tally.iterations for chain in self.chains])

    def halved(self) -> "Run":
        """The same run with every second draw, to be continued at twice the spacing."""
        return self._replace(
            draws={name: kept[:, 1::2] for name, kept in self.draws.items()}, thin=2 * self.thin
        )


def _advance(run: Run, draws: int, warmup: bool, label: str, progress: bool | None) -> Run:
    stopped, thin = threading.Event(), 1 if warmup else run.thin

    def work(chain: Chain) -> tuple[Chain, Any]:
        parts, left, count = [], draws, 1
        with jax.enable_x64(True):
            while left and not stopped.is_set():
                count, begin = min(count, left), time.perf_counter()
                chain, kept = _block(run.graphs, sampler, chain, count, thin)
                if not warmup:
                    parts.append({name: np.asarray(values)[:count].copy() for name, values in kept.items()})
                left -= count
                bar.update(count * thin)
                count = int(
                    np.clip(count * _BLOCK_SECONDS / (time.perf_counter() - begin), 1, _MOST_PER_BLOCK)
                )
            return _on_host(chain), parts

    with (
        jax.enable_x64(True),
        # BLAS threads would compete with the chains for the cores.
        threadpool_limits(1, user_api="blas"),
        progress_bar(label, progress, total=len(run.chains) * draws * thin) as bar,
        ThreadPoolExecutor(min(len(run.chains), cores())) as pool,
    ):
        sampler = jax.device_put(run.sampler)
        # An empty block compiles once, where the threads would each do it.
        _block(run.graphs, sampler, run.chains[0], 0, thin)
        try:
            chains, parts = zip(*pool.map(work, run.chains), strict=True)
        finally:
            stopped.set()
    if warmup:
        return run._replace(chains=chains)
    new = {name: np.stack([np.concatenate([p[name] for p in own]) for own in parts]) for name in parts[0][0]}
    joined = {name: np.concatenate([kept, new[name]], axis=1) for name, kept in run.draws.items()}
    return run._replace(chains=chains, draws=joined or new)


def _on_host(chain: Chain) -> Chain:
    """NumPy arrays keep their precision whatever JAX's setting is later."""
    return jax.device_get(chain._replace(key=None))._replace(key=chain.key)  # type: ignore[arg-type]


def warm_up(
    sampler: Sampler,
    key: PRNGKeyArray,
    chains: int,
    warmup: int,
    thin: int,
    graphs: bool,
    progress: bool | None,
) -> Run:
    """Start the chains and take them through the warm-up. Chain k depends only on the key and on k."""
    with jax.enable_x64(True):
        starts = tuple(_on_host(_start(sampler, jax.random.fold_in(key, k), warmup)) for k in range(chains))
    return _advance(Run(sampler, starts, {}, thin, graphs), warmup, True, "Warm-up", progress)


def extend(run: Run, draws: int, progress: bool | None, label: str = "Sampling") -> Run:
    """Add `draws` to each chain."""
    return _advance(run, draws, False, label, progress)

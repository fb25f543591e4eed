"""Run the chains in parallel threads, in short compiled blocks between which progress is shown."""

import math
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
from spatialjax.core import devices
from spatialjax.core.arrays import numbers
from spatialjax.core.compilation import compiled, cores
from spatialjax.core.errors import ConvergenceWarning, warn
from spatialjax.core.progress import progress_bar

_MOST_PER_BLOCK = 128
_BLOCK_SECONDS = 0.6
# The duration of the warm-up is projected from this many iterations.
_TIMED = 10


@compiled(static=1, calls=math.inf)
def _block(graphs: bool, sampler: Sampler, chain: Chain, count: int, thin: int) -> tuple[Chain, Any]:
    """Take `count` draws, `thin` iterations apart. Both are traced, so one compilation serves a whole run."""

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


class Limit:
    """A run's time limit, and a record of whether the run was cut short.

    Attributes:
        stopped: Why the run ended early, or None.
        warmup: The length to which the warm-up was cut, or None.
    """

    def __init__(self, seconds: float | None) -> None:
        self.end = math.inf if seconds is None else time.perf_counter() + numbers("max_seconds", seconds, ())
        self.stopped: str | None = None
        self.warmup: int | None = None

    def has_passed(self) -> bool:
        if time.perf_counter() > self.end:
            self.stopped = self.stopped or "reached its time limit"
        return self.stopped is not None

    def announce(self, run: "Run") -> None:
        if self.warmup is not None:
            warn(
                f"To keep within max_seconds, the warm-up was cut to {self.warmup} iterations.",
                ConvergenceWarning,
            )
        if self.stopped is not None:
            warn(
                f"The run {self.stopped}, and keeps {run.length} draws of each chain. `extend` continues "
                "from there.",
                ConvergenceWarning,
            )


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
        """A field of each chain's tally, divided by its number of iterations."""
        return np.stack([getattr(chain.tally, name) / chain.tally.iterations for chain in self.chains])

    def halved(self) -> "Run":
        """The same run with every second draw, to be continued at twice the thinning interval."""
        return self._replace(
            draws={name: kept[:, 1::2] for name, kept in self.draws.items()}, thin=2 * self.thin
        )


def _advance(run: Run, draws: int, warmup: bool, label: str, progress: bool | None, limit: Limit) -> Run:
    """Run all chains on by `draws`, which are discarded if `warmup` is set.

    The chains take each block together, so that they are equally long wherever the run is stopped.
    """
    thin, chains, parts = 1 if warmup else run.thin, run.chains, list[Any]()
    device = devices.for_units(run.sampler.regression.y.shape[1])

    def work(chain: Chain, count: int) -> tuple[Chain, Any]:
        with jax.enable_x64(True), devices.using(device):
            chain, kept = _block(run.graphs, sampler, chain, count, thin)
            return chain, {
                name: np.asarray(values)[:count].copy() for name, values in kept.items() if not warmup
            }

    with (
        jax.enable_x64(True),
        devices.using(device),
        # BLAS threads would compete with the chains for the cores.
        threadpool_limits(1, user_api="blas"),
        progress_bar(label, progress, total=len(chains) * draws * thin) as bar,
        ThreadPoolExecutor(min(len(chains), cores())) as pool,
    ):
        sampler = jax.device_put(run.sampler)
        # An empty block compiles the code once. Otherwise each thread would compile it.
        _block(run.graphs, sampler, chains[0], 0, thin)
        left, count = draws, 1
        try:
            while left and (warmup or not (parts or run.draws) or not limit.has_passed()):
                count, begin = min(count, left), time.perf_counter()
                moved, kept = zip(*pool.map(work, chains, [count] * len(chains)), strict=True)
                chains, parts, left = moved, [*parts, kept], left - count
                bar.update(count * thin * len(chains))
                count = int(
                    np.clip(count * _BLOCK_SECONDS / (time.perf_counter() - begin), 1, _MOST_PER_BLOCK)
                )
        except KeyboardInterrupt:
            if warmup or not (parts or run.draws):
                raise
            limit.stopped = "was interrupted"
        run = run._replace(chains=tuple(map(_on_host, chains)))
    if warmup or not parts:
        return run
    new = {
        name: np.concatenate([np.stack([own[name] for own in part]) for part in parts], 1)
        for name in parts[0][0]
    }
    joined = {name: np.concatenate([kept, new[name]], axis=1) for name, kept in run.draws.items()}
    return run._replace(draws=joined or new)


def _on_host(chain: Chain) -> Chain:
    """Copy a chain to NumPy arrays, which keep their precision if JAX is later set to float32."""
    return jax.device_get(chain._replace(key=None))._replace(key=chain.key)  # type: ignore[arg-type]


def warm_up(
    sampler: Sampler,
    key: PRNGKeyArray,
    chains: int,
    warmup: int,
    thin: int,
    graphs: bool,
    progress: bool | None,
    limit: Limit,
) -> Run:
    """Start the chains and take them through the warm-up. Chain k depends only on the key and on k.

    A warm-up that would take more than half of the time left is shortened.
    """
    with jax.enable_x64(True), devices.using(devices.for_units(sampler.regression.y.shape[1])):
        starts = tuple(_on_host(_start(sampler, jax.random.fold_in(key, k), warmup)) for k in range(chains))
    run = Run(sampler, starts, {}, thin, graphs)
    if limit.end < math.inf and warmup > 2 * _TIMED:
        run, begin = _advance(run, 0, True, "", False, limit), time.perf_counter()
        timed = _advance(run, _TIMED, True, "", False, limit)
        now = time.perf_counter()
        if (affordable := max(int(_TIMED * (limit.end - now) / 2 / (now - begin)), 2 * _TIMED)) < warmup:
            limit.warmup = warmup = affordable
            length: Any = np.asarray(warmup)
            run = run._replace(chains=tuple(chain._replace(warmup=length) for chain in starts))
        else:
            run, warmup = timed, warmup - _TIMED
    return _advance(run, warmup, True, "Warm-up", progress, limit)


def extend(
    run: Run, draws: int, progress: bool | None, label: str = "Sampling", limit: Limit | None = None
) -> Run:
    """Add `draws` to each chain, or fewer if the `limit` passes or the user interrupts."""
    return _advance(run, draws, False, label, progress, limit or Limit(None))

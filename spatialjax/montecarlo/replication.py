"""`replicate`: run a Monte Carlo study, given the function for one replication."""

import dataclasses
import os
import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from spatialjax.core import devices
from spatialjax.core.checks import flag, whole_number
from spatialjax.core.compilation import is_staged
from spatialjax.core.errors import InputError, ReplicationWarning, warn
from spatialjax.core.memory import require_memory
from spatialjax.core.progress import progress_bar
from spatialjax.core.status import Code
from spatialjax.montecarlo import pacing
from spatialjax.montecarlo.batch import Tally, stretches
from spatialjax.montecarlo.program import Program, Replication
from spatialjax.montecarlo.resumption import require_same_study
from spatialjax.montecarlo.store import Store
from spatialjax.montecarlo.study import Study
from spatialjax.montecarlo.workers import Cluster, Request, Threads, Workers


def replicate(
    fn: Replication,
    n: int,
    seed: int = 0,
    batch: int | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    *,
    vectorize: bool | None = None,
    progress: bool | str | None = None,
    resources: Mapping[str, float] | None = None,
) -> Study:
    """Run a Monte Carlo study: compile one replication, and run it in float64 for `n` random keys.

    Replication i gets the key `jax.random.fold_in(jax.random.key(seed), i)`, so the other arguments change
    its result only by rounding. A replication fails if it returns a status that is not OK, if its "converged"
    is False, or if it raises an error. If it returns neither a status nor "converged", it fails when an
    output is not finite.

    Args:
        fn: One replication: a function of a key that JAX can trace, and that returns a dict of arrays. A
            nested dict gives names such as "params.rho".
        n: The number of replications.
        seed: An integer from which all keys derive.
        batch: The number of replications in one unit of work, which is also one file of the store. By default
            a batch takes half a second at first, and up to half a minute in a long study.
        store: A folder for finished batches. A later call resumes from it, or extends it to a larger `n`.
        client: A `dask.distributed.Client` whose workers run the study. By default it runs on all cores or
            devices of this machine.
        vectorize: Whether a batch runs under `vmap` or as a compiled loop. The default is `vmap` on a GPU or
            TPU, and the loop on a CPU, where `vmap` makes every fit wait for the slowest.
        progress: Whether to show a progress bar, or its label. By default it shows in a terminal or notebook.
        resources: The resources that each batch needs on a Dask worker, such as `{"GPU": 1}`.

    Returns:
        A `Study`, which holds the outputs of all replications and makes their tables and plots.

    Examples:
        >>> import jax
        >>> study = sj.replicate(lambda key: {"mean": jax.random.normal(key, (25,)).mean()}, 200)
        >>> study.values["mean"].shape, round(float(study.values["mean"].std()), 1)
        ((200,), 0.2)
    """
    if not callable(fn):
        raise InputError(f"fn must be a function of a key that returns a dict, not {type(fn).__name__}.")
    if is_staged():
        raise InputError("`replicate` cannot run under jit. Call it from plain Python.")
    n, seed = whole_number("n", n, 1, 2**32), whole_number("seed", seed, 0, 2**63 - 1)
    request = Request(
        n,
        None if batch is None else whole_number("batch", batch, 1),
        None if vectorize is None else flag("vectorize", vectorize),
    )
    if client is None and resources is not None:
        raise InputError("resources are those of Dask workers. Pass client= too, or leave them out.")
    if client is None:
        devices.warn_of_unused_plugin()
    folder = None if store is None else Store(store)
    with jax.enable_x64(True):
        begin = time.perf_counter()
        program = Program(fn, seed)
        tracing = time.perf_counter() - begin
        if not program.traced.uses_key():
            warn(
                "The replication never uses its key, so all are the same. NumPy's random numbers are drawn "
                "only once, when it is compiled: use jax.random.",
                ReplicationWarning,
            )
        floats = n * (2 + sum(output.blank(1).nbytes for output in program.outputs.values()) / 8)
        require_memory(floats, f"The results of {n:,} replications", "Return summaries in place of paths.")
        with (
            Threads(program, request)
            if client is None
            else Cluster(client, fn, program, request, resources) as workers
        ):
            study = _run(program, workers, folder, request, progress)
    if not study.ok.all():
        warn(f"{study._failure_note()} See study.failures().", ReplicationWarning)
    return dataclasses.replace(
        study, compile_seconds=tracing + workers.compile_seconds, device=workers.device()
    )


def _run(
    program: Program, workers: Workers, store: Store | None, request: Request, progress: bool | str | None
) -> Study:
    identity, tally = program.identity(), Tally(program.outputs, request.size)
    if store is not None:
        store.claim(identity)
        require_same_study(store, identity, lambda numbers: workers.submit(numbers).result())
        for batch in store.batches(set_aside=True):
            tally.add(batch)
        # Replications that raised an error run again, since the cause may have been temporary.
        tally.done &= tally.rows.status != Code.RAISED
    if not tally.done.all():
        # Compiling comes first, so that it does not count towards the time that remains.
        workers.capacity()
        label = progress if isinstance(progress, str) else "Replicating"
        label += f", on {workers.device() or 'Dask workers'}"
        done, failed = int(tally.done.sum()), int(np.count_nonzero(tally.rows.status[tally.done]))
        show = progress if isinstance(progress, bool) else None
        with progress_bar(label, show, total=request.size, initial=done, smoothing=0) as bar:
            for batch in pacing.batches(workers, stretches(~tally.done), request.batch, program.outputs):
                tally.add(batch)
                if store is not None:
                    store.keep(batch)
                if failed := failed + int(np.count_nonzero(batch.status)):
                    bar.set_postfix_str(f"{failed} failed", refresh=False)
                bar.update(len(batch.status))
    if store is not None:
        store.close()
    return Study.of(tally, identity if store is None or store.identity is None else store.identity)

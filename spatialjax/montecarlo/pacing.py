"""Divide the remaining replications into batches, and keep the workers busy with them."""

import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

import numpy as np

from spatialjax.montecarlo.batch import Batch
from spatialjax.montecarlo.outputs import Outputs
from spatialjax.montecarlo.workers import Workers

# A batch takes this share of the time so far, within these seconds. That bounds both the work that an
# interruption loses and the number of files.
_SHARE, _SECONDS = 0.05, (0.5, 30.0)
_GROWTH = 8


def _size(last: Batch | None, elapsed: float, left: int, slots: int, step: int) -> int:
    """The next batch's size. Batches shrink near the end, so that the workers finish together."""
    if last is None:
        return step
    fitting = np.clip(_SHARE * elapsed, *_SECONDS) / max(last.seconds.mean(), 1e-9)
    return step * max(1, int(min(fitting, _GROWTH * len(last.status), left / (2 * slots)) / step))


def batches(workers: Workers, missing: list[range], size: int | None, outputs: Outputs) -> Iterator[Batch]:
    """Yield each batch when it finishes. A batch whose workers keep dying is split in two and retried.

    A single replication may only have shared a worker with the one that killed it. It therefore fails only if
    its worker also dies when nothing else is running.
    """
    queue, begin = deque(missing), time.perf_counter()
    running: dict[Future[Batch], range] = {}
    last: Batch | None = None
    ended: list[Batch] = []
    retries: list[range] = []
    alone: range | None = None
    while queue or running or ended or retries:
        slots, step = workers.capacity()
        while queue and len(running) < slots:
            count = size or _size(last, time.perf_counter() - begin, sum(map(len, queue)), slots, step)
            numbers = queue.popleft()
            running[workers.submit(numbers[:count])] = numbers[:count]
            if numbers[count:]:
                queue.appendleft(numbers[count:])
        if retries and not running:
            alone = retries.pop()
            running[workers.submit(alone)] = alone
        # The workers are busy again before anything is written.
        yield from ended
        ended = []
        for future in wait(running, timeout=5, return_when=FIRST_COMPLETED).done:
            numbers = running.pop(future)
            try:
                last = future.result()
                ended.append(last)
            except workers.losses:
                if numbers == alone:
                    ended.append(Batch.failed(numbers, outputs, "its workers died"))
                elif len(numbers) == 1:
                    retries.append(numbers)
                else:
                    queue.extend([numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]])
            except BaseException:
                yield from ended
                raise

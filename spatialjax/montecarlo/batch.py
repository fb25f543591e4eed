"""Consecutive replications, as they are computed, sent and stored."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spatialjax.core.status import Code
from spatialjax.montecarlo.outputs import Outputs


class Batch(NamedTuple):
    """Consecutive replications from number `start`. `errors` holds the messages of any that raised one."""

    start: int
    values: dict[str, np.ndarray]
    status: Int[np.ndarray, " B"]
    seconds: Float[np.ndarray, " B"]
    errors: dict[int, str]

    @classmethod
    def failed(cls, numbers: range, outputs: Outputs, message: str) -> "Batch":
        size = len(numbers)
        values = {name: output.blank(size) for name, output in outputs.items()}
        status = np.full(size, int(Code.RAISED))
        return cls(numbers.start, values, status, np.zeros(size), dict.fromkeys(numbers, message))

    @classmethod
    def joined(cls, parts: list["Batch"]) -> "Batch":
        return cls(
            parts[0].start,
            {name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values},
            np.concatenate([part.status for part in parts]),
            np.concatenate([part.seconds for part in parts]),
            {number: message for part in parts for number, message in part.errors.items()},
        )

    @property
    def numbers(self) -> range:
        return range(self.start, self.start + len(self.status))


class Tally:
    """The rows of a study of `size` replications, which batches fill in any order."""

    def __init__(self, outputs: Outputs, size: int) -> None:
        self.rows = Batch.failed(range(size), outputs, "")._replace(errors={})
        self.done = np.zeros(size, dtype=bool)

    def add(self, batch: Batch) -> None:
        """Enter a batch. A replication that raised an error never replaces an existing result."""
        rows, own = self.rows, np.arange(min(len(batch.status), len(self.done) - batch.start))
        own = own[(batch.status[own] != Code.RAISED) | ~self.done[batch.start + own]]
        where = batch.start + own
        for name, values in batch.values.items():
            rows.values[name][where] = values[own]
        rows.status[where], rows.seconds[where] = batch.status[own], batch.seconds[own]
        rows.errors.update(batch.errors)
        self.done[where] = True


def stretches(chosen: np.ndarray) -> list[range]:
    """The runs of consecutive numbers at which `chosen` is true."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]

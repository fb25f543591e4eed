"""A replication, traced once and compiled for a block of numbers on all local devices."""

import math
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from spatialjax.core.compilation import cores
from spatialjax.core.devices import for_replications
from spatialjax.core.errors import InputError
from spatialjax.core.memory import memory_limit
from spatialjax.core.xla import compile_for_cpu
from spatialjax.montecarlo import fingerprint
from spatialjax.montecarlo.batch import Batch
from spatialjax.montecarlo.outputs import Output, Outputs, flatten

Replication: TypeAlias = Callable[[PRNGKeyArray], Mapping[str, Any]]

_GENERATOR = "threefry2x32"
# One compiled call of a loop holds at most this many replications, and this many bytes of their results.
_LONGEST_LOOP, _LOOP_BYTES = 256, 2**20
# The most replications in one `vmap` call: on a CPU, where all wait for the slowest, and on an accelerator.
_CPU_BATCH, _ACCELERATOR_BATCH = 16, 1024
# An accelerator starts with this many replications in a call. The number grows by this factor while a call
# takes under a minute, and shrinks otherwise. Each change needs a new compilation.
_FIRST_BATCH, _GROWTH, _MINUTE = 16, 8, 60.0
# A call of a loop cannot be interrupted, so it holds the replications of about this many seconds.
_LOOP_SECONDS = 1.0


def key_of(seed: int, number: Any) -> PRNGKeyArray:
    """The key of one replication. It needs float64 to be on, for seeds beyond 32 bits."""
    return jax.random.fold_in(jax.random.key(seed, impl=_GENERATOR), number)


class Way(NamedTuple):
    """How a block runs: `width` replications on each device, side by side or one after another."""

    devices: tuple[Any, ...]
    width: int
    vectorized: bool


# The latest compiled blocks, oldest first.
_compiled: dict[tuple[str, Way], Any] = {}
_lock = threading.Lock()
_MOST_KEPT = 8


class Traced:
    """The operations of one replication. Constants become arguments, so that large ones compile quickly."""

    def __init__(self, tree: Any, shapes: tuple[Any, ...]) -> None:
        self.outputs: Outputs = {}

        def flat(key: PRNGKeyArray, *leaves: Any) -> list[Array]:
            values, code = flatten(jax.tree.unflatten(tree, leaves)(key))
            self.outputs.update({name: Output(one.shape, one.dtype.name) for name, one in values.items()})
            return [*(values[name] for name in sorted(values)), code]

        try:
            self.closed: core.ClosedJaxpr = jax.make_jaxpr(flat)(key_of(0, 0), *shapes)
        except (jax.errors.JAXTypeError, jax.errors.NonConcreteBooleanIndexError) as error:
            raise InputError(
                "The replication is compiled, so it cannot apply NumPy, pandas, `float` or a Python `if` to "
                "anything that depends on its key. Use jax.numpy and jnp.where, and `estimate` in place of "
                "`fit`. The traceback above shows the line."
            ) from error
        except TypeError as error:
            if shapes:
                error.add_note(
                    "A jax.tree_util.Partial passes its arguments as traced arrays, before the key. For "
                    "sizes and options, use functools.partial."
                )
            raise
        self.digest = fingerprint.graph(self.closed, {})

    def compiled(self, way: Way) -> Any:
        """Programs that differ only in their arguments share one compilation."""
        if self.digest.opaque:
            return self._compile(way)
        name = self.digest.exact, way
        with _lock:
            _compiled[name] = found = _compiled.pop(name, None) or self._compile(way)
            for old in list(_compiled)[:-_MOST_KEPT]:
                del _compiled[old]
        return found

    def uses_key(self) -> bool:
        jaxpr = self.closed.jaxpr
        return any(atom is jaxpr.invars[0] for equation in jaxpr.eqns for atom in equation.invars)

    def block(self, way: Way) -> Callable[..., list[Array]]:
        """A function of the constants, the seed and the numbers. Negative numbers are padding."""
        count = len(self.closed.consts)

        def on_device(arguments: list[Any], seed: UInt32[Array, " 2"], numbers: Int[Array, " W"]) -> Any:
            def one(number: Array) -> list[Array]:
                key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl=_GENERATOR), number)
                return jax.core.eval_jaxpr(self.closed.jaxpr, arguments[:count], key, *arguments[count:])

            def advance(k: Array, rows: list[Array]) -> list[Array]:
                return [row.at[k].set(value) for row, value in zip(rows, one(numbers[k]), strict=True)]

            if way.vectorized:
                return jax.vmap(one)(jnp.abs(numbers + (numbers < 0)))
            blank = [jnp.zeros((way.width, *aval.shape), aval.dtype) for aval in self.closed.out_avals]
            return lax.fori_loop(0, jnp.sum(numbers >= 0), advance, blank)

        if len(way.devices) == 1:
            return on_device
        whole, split = PartitionSpec(), PartitionSpec("replications")
        return jax.shard_map(
            on_device, mesh=_mesh(way), in_specs=(whole, whole, split), out_specs=split, check_vma=False
        )

    def _compile(self, way: Way) -> Any:
        def shaped(shape: tuple[int, ...], dtype: Any, split: bool = False) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, dtype, sharding=_placement(way, split))

        inputs = [*map(jax.typeof, self.closed.consts), *self.closed.in_avals[1:]]
        lowered = jax.jit(self.block(way)).lower(
            [shaped(aval.shape, aval.dtype) for aval in inputs],
            shaped((2,), np.uint32),
            shaped((len(way.devices) * way.width,), np.int64, split=True),
        )
        return compile_for_cpu(lowered) if way.devices[0].platform == "cpu" else lowered.compile()


def _mesh(way: Way) -> Mesh:
    return Mesh(np.array(way.devices), ("replications",), axis_types=(jax.sharding.AxisType.Auto,))


def _placement(way: Way, split: bool = False) -> Any:
    if len(way.devices) == 1:
        # JAX 0.12 deprecates the class in favour of this function.
        single = (
            getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
        )
        return single(way.devices[0])
    return NamedSharding(_mesh(way), PartitionSpec(*["replications"] * split))


def _footprint(compiled: Any) -> float:
    """The bytes that one call needs on each device."""
    found = compiled.memory_analysis()
    return max(1, found.temp_size_in_bytes + found.output_size_in_bytes) if found else 1


class Program:
    """A replication with its seed. Create and prepare it with float64 on; `run` works in any thread.

    The function is traced anew each time, since it may read globals that have changed. The arrays of a
    `Partial` become arguments, as its other arrays do.
    """

    def __init__(self, function: Replication, seed: int) -> None:
        leaves, tree = jax.tree.flatten(function if isinstance(function, Partial) else Partial(function))
        try:
            self.leaves = [jnp.asarray(leaf).astype(jnp.result_type(leaf)) for leaf in leaves]
        except TypeError as error:
            raise InputError(
                f"A jax.tree_util.Partial must hold arrays only ({error}). Use functools.partial."
            ) from None
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in self.leaves)
        self.traced = Traced(tree, shapes)
        self.seed, self.outputs = seed, self.traced.outputs
        self.halted, self._resizing = threading.Event(), threading.Lock()

    def identity(self) -> fingerprint.Identity:
        arguments = [*self.traced.closed.consts, *self.leaves]
        return fingerprint.identify(self.seed, self.outputs, self.traced.digest, arguments)

    def _choose(self, size: int, batch: int | None, vectorize: bool | None) -> Way:
        devices = for_replications()
        on_cpu = devices[0].platform == "cpu"
        if not (vectorize or (vectorize is None and not on_cpu)):
            row = sum(output.blank(1).nbytes for output in self.outputs.values())
            return Way(devices, int(np.clip(_LOOP_BYTES // (row + 8), 1, _LONGEST_LOOP)), False)
        if batch is None and on_cpu:
            batch = _CPU_BATCH * len(devices)
        elif batch is None:
            room = (devices[0].memory_stats() or {}).get("bytes_limit", 4e9) / 2
            fitting = room // _footprint(self.traced.compiled(Way(devices[:1], 1, True)))
            batch = int(np.clip(fitting, 1, _ACCELERATOR_BATCH)) * len(devices)
        return Way(devices, -(-min(batch, size) // len(devices)), True)

    def arguments(self) -> tuple[list[Any], UInt32[Array, " 2"]]:
        """The arguments of a block, apart from the numbers of its replications."""
        seed = jax.random.key_data(jax.random.key(self.seed, impl=_GENERATOR))
        return [*map(jnp.asarray, self.traced.closed.consts), *self.leaves], seed

    def prepare(self, size: int, batch: int | None, vectorize: bool | None) -> None:
        """Choose how to run about `size` replications on this machine, and compile."""
        way = self._choose(size, batch, vectorize)
        self.placed, count = jax.device_put(self.arguments(), _placement(way)), len(way.devices)
        self._widest, self._paced, self._seconds = way.width, way.vectorized and batch is None, math.inf
        self._use(way._replace(width=min(way.width, _FIRST_BATCH)) if self._paced else way)
        fitting = memory_limit() / 2 // (count * _footprint(self._block[1]))
        self.threads = int(max(1, min(cores() // count, fitting))) if way.devices[0].platform == "cpu" else 1

    def _use(self, way: Way) -> None:
        try:
            self._block = way, self.traced.compiled(way)
        except jax.errors.JaxRuntimeError as error:
            self._narrow(way, error)

    def _narrow(self, way: Way, error: Exception) -> None:
        """Permanently halve the replications in a call if the device ran out of memory, or else raise."""
        if not _is_out_of_memory(error):
            raise error
        if not way.vectorized or way.width == 1:
            raise MemoryError(f"One replication does not fit in the device's memory. {error}") from None
        self._widest = way.width // 2
        self._use(way._replace(width=self._widest))

    @property
    def way(self) -> Way:
        return self._block[0]

    @property
    def step(self) -> int:
        """The smallest number of replications that fills one call on every device."""
        return len(self.way.devices) * (self.way.width if self.way.vectorized else 1)

    def _attempt(self, numbers: range, way: Way, call: Any) -> Batch:
        count, begin = len(way.devices), time.perf_counter()
        # Numbers are dealt to the devices in turn, so that each gets its share of a short block.
        turns = np.arange(len(numbers))
        slots = turns % count * way.width + turns // count
        dealt = np.full(count * way.width, -1 - numbers.start)
        dealt[slots] = numbers
        *rows, status = (np.asarray(part)[slots] for part in call(*self.placed, dealt))
        seconds = np.full(len(numbers), (time.perf_counter() - begin) / len(numbers))
        return Batch(numbers.start, dict(zip(sorted(self.outputs), rows, strict=True)), status, seconds, {})

    def _isolated(self, numbers: range, way: Way, call: Any) -> list[Batch]:
        """Split a block that raises an error in two, until the replications at fault are isolated."""
        try:
            return [self._attempt(numbers, way, call)]
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if _is_out_of_memory(error):
                raise
            if len(numbers) == 1:
                return [Batch.failed(numbers, self.outputs, str(error).strip()[-1000:])]
        middle = len(numbers) // 2
        return self._isolated(numbers[:middle], way, call) + self._isolated(numbers[middle:], way, call)

    def _pace(self, way: Way, seconds: float) -> None:
        """Resize the calls after a full one took these `seconds`. Time grows at most linearly with size."""
        if seconds > _MINUTE and way.width > 1:
            self._widest = max(int(way.width * _MINUTE / 2 / seconds), 1)
        wanted = min(self._widest, way.width * min(_GROWTH, max(int(_MINUTE / seconds), 1)))
        if self.way == way and wanted != way.width:
            self._use(way._replace(width=wanted))

    def run(self, numbers: range) -> Batch:
        """Compute these replications. Once `halted` is set, return those that have finished."""
        parts = list[Batch]()
        with jax.enable_x64(True):
            while numbers and not (parts and self.halted.is_set()):
                way, call = self._block
                most = len(way.devices) * way.width
                size = (
                    most
                    if way.vectorized
                    else int(np.clip(_LOOP_SECONDS / self._seconds, len(way.devices), most))
                )
                try:
                    parts += self._isolated(numbers[:size], way, call)
                except (jax.errors.JaxRuntimeError, ValueError) as error:
                    with self._resizing:
                        if self.way == way:
                            self._narrow(way, error)
                    continue
                self._seconds = max(parts[-1].seconds[-1], 1e-9)
                if self._paced and len(numbers) >= most:
                    with self._resizing:
                        self._pace(way, self._seconds * most)
                numbers = numbers[size:]
        return Batch.joined(parts)


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error)

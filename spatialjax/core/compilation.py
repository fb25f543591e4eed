"""`compiled`: `jax.jit` for the package's own functions, made to keep the wait for the compiler short.

On a CPU it differs from `jax.jit` in three ways. It optimises only code that will run for long enough to
repay that. It keeps the code on disk, where a later process finds it without even tracing. And it compiles
in another thread, so that Ctrl-C works, and the next function can be traced meanwhile.
"""

import bisect
import collections
import concurrent.futures
import contextlib
import functools
import gc
import hashlib
import io
import math
import os
import pickle
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import jaxpr_as_fun

from spatialjax.core import cache, xla
from spatialjax.core.arrays import is_traced

R = TypeVar("R")

# The first level of optimisation pays once a program computes this many numbers for each of its operations,
# and full optimisation at the second figure. The choice rests on counts and never on a clock, since it
# changes the last digits, and a result must be repeatable.
_BREAK_EVEN = (3e5, 1e8)
# Each program takes memory maps, of which a process has a limited number.
_MOST_IN_MEMORY = 200
# Work that has been queued cannot be interrupted.
_MOST_QUEUED_WORK = 1e8
# Larger programs use all cores by themselves, and two of them might not fit in memory.
_MOST_PARALLEL_WORK = 5e9
_SETTINGS = (
    "jax_enable_x64",
    "jax_disable_most_optimizations",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)
_LIBRARIES = ("spatialjax", "builtins", "copyreg", "equinox", "jax", "jaxlib", "numpy")


class Program(NamedTuple):
    """Code that is compiled, or is being compiled.

    Attributes:
        executable: A function from the leaves of the arguments to those of the result.
        result: The structure of the result.
        work: About how many numbers one call computes.
    """

    executable: Future[Any]
    result: Any
    work: float


_programs: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_lock = threading.RLock()
# XLA compiles a program on all cores, unless it is one native function.
_all_cores = threading.Lock()
_jobs: weakref.WeakSet[Future[None]] = weakref.WeakSet()
_compiler = ThreadPoolExecutor(2, "spatialjax-compiler")


def cores() -> int:
    """The cores that this process may use, which a batch queue can limit."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_staged(*trees: Any) -> bool:
    """Whether any value is abstract, or this call is being compiled."""
    # Under an outer `jit`, even placing a constant gives a tracer.
    return is_traced(trees) or is_traced(jax.device_put(0))


def forget() -> None:
    """Drop the programs in memory, as `jax.clear_caches` does for JAX's own."""
    with _lock:
        _programs.clear()


def wait() -> None:
    """Wait until all that is being compiled has been stored."""
    concurrent.futures.wait(list(_jobs))


def _remembered(key: Hashable, make: Callable[[], Program]) -> Program:
    with _lock:
        program = _programs.pop(key, None)
        if program is None or (program.executable.done() and program.executable.exception()):
            program = make()
        _programs[key] = program
        while len(_programs) > _MOST_IN_MEMORY:
            _programs.popitem(last=False)
        return program


class _ClosesOverTracerError(Exception):
    """A user's function reads a value that is being differentiated, so its code cannot be kept."""


class _LibraryPickler(pickle.Pickler):
    def reducer_override(self, part: Any) -> Any:
        is_code = isinstance(part, type | types.FunctionType)
        if is_code and part.__module__.partition(".")[0] not in _LIBRARIES:
            raise pickle.PicklingError
        return NotImplemented


def _description(key: Hashable) -> bytes | None:
    """Bytes that determine a program, or None if it involves a user's code, which may have been edited."""
    pickler = _LibraryPickler(stream := io.BytesIO())
    pickler.fast = True
    try:
        pickler.dump(key)
    except Exception:
        return None
    return stream.getvalue()


def _stored(description: bytes) -> Program | None:
    if (place := cache.folder()) is None or not (content := cache.read(place, cache.entry_name(description))):
        return None
    with contextlib.suppress(Exception):
        (code, inputs, outputs), skeleton, work, uses_lapack = pickle.loads(content)
        if uses_lapack:
            xla.link_lapack()
        executable: Future[Any] = Future()
        executable.set_result(
            serialize_executable.deserialize_and_load(code, inputs, outputs, None, jax.devices()[:1])
        )
        return Program(executable, jax.tree.structure(skeleton), work)
    return None


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Tracing makes so many objects that Python would search the whole heap, and keep a small fit waiting."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _leaves(arguments: Any) -> tuple[list[Any], Any]:
    leaves, tree = jax.tree.flatten(arguments)
    return [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves], tree


def _leave_to_jax(leaves: list[Any]) -> bool:
    """Whether the call is under a transformation, on another device, or being debugged."""
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or jax.default_backend() != "cpu" or is_staged(leaves):
        return True
    first = {jax.devices()[0]}
    return config.jax_default_device not in (None, *first) or any(
        isinstance(leaf, jax.Array) and leaf.devices() != first for leaf in leaves
    )


class Bound(NamedTuple):
    """Compiled code with all arguments but one. `launch` returns before the result is ready."""

    launch: Callable[[Any], jax.Array]
    work: float

    def __call__(self, argument: Any) -> np.ndarray:
        # Unlike the conversion to NumPy, `block_until_ready` can be interrupted.
        return np.asarray(self.launch(argument).block_until_ready())

    def _in_thread(self, argument: Any) -> np.ndarray:
        with jax.enable_x64(True):
            return self(argument)

    def each(self, arguments: Any) -> Iterator[np.ndarray]:
        """The result for each argument.

        Short calls are queued all at once, which hides their latency. Longer ones run two at a time.
        """
        if self.work * len(arguments) < _MOST_QUEUED_WORK:
            yield from map(np.asarray, [*map(self.launch, arguments)])
        elif len(arguments) < 2 or cores() < 2 or self.work > _MOST_PARALLEL_WORK:
            yield from (self(argument) for argument in arguments)
        else:
            threads = ThreadPoolExecutor(2)
            try:
                yield from threads.map(self._in_thread, arguments)
            finally:
                threads.shutdown(wait=False, cancel_futures=True)


class Compiled(Generic[R]):
    """A function of positional arguments, of which the first `static` are constants of the code.

    Attributes:
        calls: About how often the code will run, or a function of the arguments that says so.
        native: A function of the arguments that says whether to try `xla.single_kernel` on the whole.
    """

    def __init__(
        self,
        function: Callable[..., R],
        static: int,
        calls: float | Callable[..., float],
        native: Callable[..., bool] | None,
    ) -> None:
        self.function, self.static, self.calls, self.native = function, static, calls, native
        self._jitted = jax.jit(function, static_argnums=range(static))
        functools.update_wrapper(self, function)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    def __call__(self, *arguments: Any) -> R:
        if xla.target():
            return self.function(*arguments)
        leaves, program = self._find(arguments)
        if program is None:
            return self._jitted(*arguments)
        return program.result.unflatten(jax.block_until_ready(program.executable.result()(*leaves)))

    def begin(self, *arguments: Any) -> None:
        """Start to compile for arguments of these shapes, without waiting."""
        self._find(arguments)

    def bind(self, *arguments: Any) -> "Bound":
        """A quick function of the last argument alone. That and the result must each be one array."""
        leaves, program = self._find(arguments)
        if program is None:
            constant = (*arguments[: self.static], *jax.device_put(arguments[self.static : -1]))
            return Bound(lambda last: self._jitted(*constant, last), math.inf)
        others, executable = jax.device_put(leaves[:-1]), functools.cache(program.executable.result)
        return Bound(lambda last: executable()(*others, last)[0], program.work)

    def _find(self, arguments: tuple[Any, ...]) -> tuple[list[Any], Program | None]:
        leaves, tree = _leaves(arguments[self.static :])
        if _leave_to_jax(leaves):
            return leaves, None
        shapes = tuple((leaf.shape, str(leaf.dtype)) for leaf in leaves)
        settings = (*(jax.config.values.get(name) for name in _SETTINGS), *sorted(xla.switched_off))
        key = (self, arguments[: self.static], tree, shapes, settings)
        try:
            return leaves, _remembered(key, lambda: self._make(arguments, _description(key)))
        except _ClosesOverTracerError:
            return leaves, None

    def _trace(self, arguments: tuple[Any, ...], target: str) -> tuple[Any, Any]:
        (leaves, tree), results = _leaves(arguments[self.static :]), []

        @functools.wraps(self.function, assigned=("__name__",), updated=())
        def flat(*leaves: Any) -> list[Any]:
            outputs, result = jax.tree.flatten(
                self.function(*arguments[: self.static], *tree.unflatten(leaves))
            )
            results.append(result)
            return outputs

        del flat.__wrapped__
        with xla.tracing_for(target):
            shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
            return jax.jit(flat).trace(*shapes), results[0]

    def _lower(self, arguments: tuple[Any, ...], native: bool) -> tuple[Any, Any, Any]:
        """The lowered program, its operations, and the structure of its result."""
        traced, result = self._trace(arguments, "native" if native else "cpu")
        jaxpr = traced.jaxpr
        if is_traced(jaxpr.consts) or len(jaxpr.in_avals) > len(jax.tree.leaves(arguments[self.static :])):
            raise _ClosesOverTracerError
        if native and not xla.can_be_native(jaxpr.jaxpr):
            return self._lower(arguments, False)
        with xla.tracing_for("cpu"):
            if native:
                traced = jax.jit(xla.single_kernel(jaxpr_as_fun(jaxpr))).trace(*jaxpr.in_avals)
            return traced.lower(), jaxpr, result

    def _make(self, arguments: tuple[Any, ...], description: bytes | None) -> Program:
        if description is not None and (program := _stored(description)):
            return program
        native = bool(self.native and self.native(*arguments)) and xla.has_native_functions()
        with _without_garbage_collection():
            lowered, jaxpr, result = self._lower(arguments, native)
        operations = list(xla.equations(jaxpr.jaxpr))
        work = sum(repeats * xla.work(one) for one, repeats in operations)
        calls = self.calls(*arguments) if callable(self.calls) else self.calls
        level = (0, 1, xla.FULL_OPTIMISATION)[
            bisect.bisect(_BREAK_EVEN, work * calls / max(len(operations), 1))
        ]
        place, limit, text = cache.folder(), cache.size_limit(), lowered.as_text()

        def compile_and_store(description: bytes | None) -> Program:
            executable: Future[Any] = Future()

            def job() -> None:
                try:
                    with contextlib.nullcontext() if native else _all_cores:
                        executable.set_result(xla.compile_for_cpu(lowered, level))
                except BaseException as error:
                    executable.set_exception(error)
                if place is not None and description is not None:
                    with contextlib.suppress(Exception):
                        code = serialize_executable.serialize(executable.result())
                        content = pickle.dumps((code, skeleton, work, "lapack" in text))
                        cache.write(place, cache.entry_name(description), content, limit)

            _jobs.add(_compiler.submit(job))
            return Program(executable, result, work)

        # The structure of an Equinox module does not survive pickling, but a module of placeholders does.
        skeleton = None if description is None else result.unflatten(range(result.num_leaves))
        # A Python callback is an address in this process.
        if description is not None or "callback" in text:
            return compile_and_store(None if "callback" in text else description)
        # A user's code is known by what it traces to, so an unchanged density is not compiled again.
        digest = hashlib.sha256(f"{level} {sorted(xla.switched_off)} {text}".encode()).digest()
        program = _remembered(digest, lambda: _stored(digest) or compile_and_store(digest))
        return program._replace(result=result)


def compiled(
    static: int = 0, calls: float | Callable[..., float] = 10, native: Callable[..., bool] | None = None
) -> Callable[[Callable[..., R]], Compiled[R]]:
    """A decorator that makes a `Compiled`."""
    return lambda function: Compiled(function, static, calls, native)


def concretely(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a `Compiled` as NumPy arrays, also while an outer `jit` is tracing."""
    with jax.ensure_compile_time_eval() if is_staged() else contextlib.nullcontext():
        return jax.device_get(function(*arguments))

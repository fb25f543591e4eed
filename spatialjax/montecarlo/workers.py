"""Where batches run: in threads of this process, or on a Dask cluster."""

import abc
import contextlib
import pickle
import sys
import sysconfig
import threading
import time
import uuid
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from types import ModuleType
from typing import Any, NamedTuple

import jax
from threadpoolctl import threadpool_limits

from spatialjax.core import devices
from spatialjax.core.arrays import numbers
from spatialjax.core.errors import InputError, ReplicationWarning, optional, warn
from spatialjax.montecarlo.batch import Batch
from spatialjax.montecarlo.fingerprint import Identity
from spatialjax.montecarlo.program import Program, Replication


class Request(NamedTuple):
    """The arguments of `Program.prepare`."""

    size: int
    batch: int | None
    vectorize: bool | None


class Workers(contextlib.ExitStack, abc.ABC):
    """A context in which batches can be submitted. Nothing is compiled or sent before the first."""

    compile_seconds = 0.0
    # The errors which mean that a batch's worker was lost, and not that the study is at fault.
    losses: tuple[type[BaseException], ...] = ()

    @abc.abstractmethod
    def capacity(self) -> tuple[int, int]:
        """How many batches to have under way, and the fewest replications that fill one."""

    @abc.abstractmethod
    def submit(self, numbers: range) -> "Future[Batch]": ...

    @abc.abstractmethod
    def device(self) -> str | None:
        """What does the work, if that is known."""


class Threads(Workers):
    """Compiled code releases the interpreter's lock, so threads fill the cores and share one compilation."""

    def __init__(self, program: Program, request: Request) -> None:
        super().__init__()
        self.program, self.request = program, request
        self.pool: ThreadPoolExecutor | None = None

    def capacity(self) -> tuple[int, int]:
        if self.pool is None:
            begin = time.perf_counter()
            self._prepare()
            self.compile_seconds = time.perf_counter() - begin
            # BLAS threads would compete with the replications for the cores.
            self.enter_context(threadpool_limits(1, user_api="blas"))
            self.pool = ThreadPoolExecutor(self.program.threads)
            self.callback(self.pool.shutdown, wait=False, cancel_futures=True)
            self.callback(self.program.halted.set)
        return self.program.threads, self.program.step

    def _prepare(self) -> None:
        """Compile in another thread, so that this one sees Ctrl-C."""
        device, compiler = devices.chosen(), ThreadPoolExecutor(1)

        def prepare() -> None:
            with jax.enable_x64(True), devices.using(device):
                self.program.prepare(*self.request)

        job = compiler.submit(prepare)
        compiler.shutdown(wait=False)
        job.result()

    def device(self) -> str | None:
        return devices.describe(devices.for_replications())

    def submit(self, numbers: range) -> "Future[Batch]":
        self.capacity()
        assert self.pool is not None
        return self.pool.submit(self.program.run, numbers)


class _Job(NamedTuple):
    """The function is pickled by hand: Dask would unpickle it with float64 off, and lose its digits."""

    name: str
    function: bytes
    identity: Identity
    request: Request


# In a worker, the programs of its latest studies.
_programs: dict[str, Program] = {}
_lock = threading.Lock()
_MOST_PROGRAMS = 4


def _program(job: _Job) -> Program:
    with _lock, jax.enable_x64(True):
        if job.name not in _programs:
            program, theirs = Program(pickle.loads(job.function), job.identity.seed), job.identity
            ours = program.identity()
            comparable = not ours.differs_by_accelerator(theirs)
            if ours.outputs != theirs.outputs or (comparable and ours.structure != theirs.structure):
                cause = (
                    "settings of JAX or other code"
                    if ours.software == theirs.software
                    else "versions of spatialjax or JAX"
                )
                raise InputError(
                    f"On a worker the replication is another program: it has other {cause}. Install the same "
                    "on all machines, and restart the workers."
                )
            program.prepare(*job.request)
            threadpool_limits(1, user_api="blas")
            for name in list(_programs)[: 1 - _MOST_PROGRAMS]:
                del _programs[name]
            _programs[job.name] = program
        return _programs[job.name]


def _work(job: _Job, numbers: range) -> Batch:
    return _program(job).run(numbers)


def _step(job: _Job) -> tuple[int, str]:
    return _program(job).step, devices.describe(_program(job).way.devices)


def _pickled(function: Replication) -> bytes:
    """Pickle the user's own modules by value, since a worker may lack them or have an older version."""
    cloudpickle, library = optional("cloudpickle", "cluster"), sysconfig.get_path("stdlib")
    own = [
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, ModuleType)
        and name == module.__name__
        and name.partition(".")[0] != "spatialjax"
        and name not in cloudpickle.list_registry_pickle_by_value()
        and (path := str(vars(module).get("__file__"))).endswith(".py")
        and not (path.startswith(library) or "-packages" in path)
    ]
    with contextlib.ExitStack() as stack, contextlib.suppress(TypeError, pickle.PicklingError):
        for module in own:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(function)
    return cloudpickle.dumps(function)


def _unpacked(packed: bytes) -> _Job:
    return pickle.loads(packed)


def _checked_resources(client: Any, resources: Any) -> dict[str, float]:
    """Check `resources`, because tasks that no worker can take would wait silently."""
    if not isinstance(resources, Mapping):
        raise InputError(f'resources must be a dict such as {{"GPU": 1}}, not {resources!r}.')
    wanted = {str(name): numbers(f"resources[{name!r}]", amount, ()) for name, amount in resources.items()}
    offers = [
        worker.get("resources", {}) for worker in client.scheduler_info(n_workers=-1)["workers"].values()
    ]
    if offers and not any(all(one.get(name, 0) >= wanted[name] for name in wanted) for one in offers):
        flags = " ".join(f"{name}={amount:g}" for name, amount in wanted.items())
        warn(
            f'No worker has these resources yet, so the study waits. Start some with --resources "{flags}".',
            ReplicationWarning,
        )
    return wanted


class Cluster(Workers):
    """Dask schedules the batches, and runs those of a dead worker again."""

    def __init__(
        self,
        client: Any,
        function: Replication,
        program: Program,
        request: Request,
        resources: Mapping[str, float] | None,
    ) -> None:
        super().__init__()
        distributed = optional("distributed", "cluster")
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise InputError(
                f"client must be a synchronous dask.distributed.Client, not {type(client).__name__}. For a "
                "cluster or an address, pass Client(cluster)."
            )
        try:
            pickled = _pickled(function)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"The replication cannot be sent to the workers ({error}). Let it refer to models, arrays "
                "and functions only."
            ) from None
        self.job = _Job(uuid.uuid4().hex, pickled, program.identity(), request)
        self.client, self.losses = client, (distributed.KilledWorker,)
        self.resources = None if resources is None else _checked_resources(client, resources)
        self.executor = client.get_executor(pure=False, resources=self.resources)
        self.callback(self.executor.shutdown, wait=False)
        self.sent: Any = None
        self.step, self._device = 1, ""

    def device(self) -> str | None:
        return f"Dask workers with {self._device}" if self._device else None

    def capacity(self) -> tuple[int, int]:
        if self.sent is None:
            # Scattered data would be lost if their worker died. The scheduler can repeat a task.
            self.sent = self.client.submit(_unpacked, pickle.dumps(self.job), key=f"study-{self.job.name}")
            self.callback(self.sent.release)
            # Only a worker knows how many replications its devices take at once.
            with contextlib.suppress(*self.losses):
                self.step, self._device = self.client.submit(
                    _step, self.sent, resources=self.resources
                ).result()
        # Workers from a queue come and go, and an adaptive cluster grows only if tasks are waiting.
        return max(4, 2 * sum(self.client.nthreads().values())), self.step

    def submit(self, numbers: range) -> "Future[Batch]":
        if self.sent is None:
            self.capacity()
        return self.executor.submit(_work, self.sent, numbers)

"""Devices, their memory, and the limits of time."""

import types
from concurrent.futures import Future
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import spatialjax as sj
from spatialjax.core import devices, memory
from spatialjax.montecarlo import pacing, program


def draw(key):
    return {"x": jax.random.normal(key)}


@pytest.mark.parametrize("stage", ["compiling", "running"])
def test_a_batch_that_does_not_fit_is_halved(stage, monkeypatch):
    expected, attempt, compiled, widths = (
        sj.replicate(draw, 40),
        program.Program._attempt,
        program.Traced.compiled,
        [],
    )

    def check(way, now):
        widths.append(way.width)
        if now == stage and way.width > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    monkeypatch.setattr(
        program.Traced, "compiled", lambda own, way: check(way, "compiling") or compiled(own, way)
    )
    monkeypatch.setattr(
        program.Program,
        "_attempt",
        lambda own, rows, way, call: check(way, "running") or attempt(own, rows, way, call),
    )
    room = 5
    found = sj.replicate(draw, 40, batch=20, vectorize=True)
    assert found.ok.all() and set(widths) == {20, 10, 5}
    np.testing.assert_allclose(found.values["x"], expected.values["x"], rtol=1e-14)
    room = 0
    with pytest.raises(MemoryError, match="One replication does not fit"):
        sj.replicate(draw, 4, batch=2, vectorize=True)


def test_lanes_grow_while_a_call_is_short_and_shrink_when_it_takes_over_a_minute(monkeypatch):
    monkeypatch.setattr(program, "_CPU_BATCH", 1024)
    own, widths = program.Program(draw, 0), []
    own.prepare(5000, None, True)
    for seconds in (1, 20, 240, 1):
        widths.append(own.way.width)
        own._pace(own.way, seconds)
    assert [*widths, own.way.width] == [16, 128, 384, 48, 48]


def test_a_study_names_its_device_and_an_unused_plugin(monkeypatch):
    assert "CPU" in str(sj.replicate(draw, 4).summary())
    plugin = types.SimpleNamespace(dist=types.SimpleNamespace(name="jax-cuda12-plugin", version="0.4.1"))
    monkeypatch.setattr(devices.metadata, "entry_points", lambda group: [plugin])
    with pytest.warns(sj.SpeedWarning, match="jax-cuda12-plugin 0.4.1 is installed"):
        sj.replicate(draw, 4)
    with jax.default_device(jax.devices("cpu")[0]):
        assert sj.replicate(draw, 4).device == "CPU"


def test_only_a_small_fit_stays_on_the_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert devices.for_units(30) == jax.devices("cpu")[0] and devices.for_units(3000) is None


@pytest.mark.parametrize(
    "membership, folder, name, unlimited",
    [
        ("0::/slurm/job/step", "", "memory.max", "max"),
        ("4:cpu,memory:/slurm/job/step", "memory", "memory.limit_in_bytes", 2**63),
    ],
)
def test_the_memory_of_a_nested_control_group_is_its_least_limit(
    membership, folder, name, unlimited, tmp_path
):
    (tmp_path / "cgroup").write_text(f"7:pids:/other\n{membership}\n")
    for place, limit in {"slurm": 9000, "slurm/job": 4000, "slurm/job/step": unlimited, "other": 1}.items():
        (tmp_path / folder / place).mkdir(parents=True)
        (tmp_path / folder / place / name).write_text(f"{limit}\n")
    assert memory.group_limit(tmp_path / "cgroup", tmp_path) == 4000
    assert memory.group_limit(tmp_path / "absent", tmp_path) == np.inf


def test_a_replication_that_only_shared_a_dying_worker_is_not_blamed():
    one, submitted = program.Program(lambda key: {"u": jax.random.uniform(key)}, 0), []
    one.prepare(4, None, None)

    def submit(numbers):
        """Replication 2 kills every worker, and the first time it takes replication 3 with it."""
        submitted.append(numbers)
        future = Future()
        if 2 in numbers or (3 in numbers and submitted.count(numbers) == 1):
            future.set_exception(ConnectionError())
        else:
            future.set_result(one.run(numbers))
        return future

    workers = SimpleNamespace(capacity=lambda: (2, 1), submit=submit, losses=(ConnectionError,))
    batches = list(pacing.batches(workers, [range(4)], 4, one.outputs))
    assert sum(len(batch.status) for batch in batches) == 4
    assert [batch.start for batch in batches if batch.status.any()] == [2]

"""A real cluster of two worker processes, on this machine's loopback address."""

import importlib
import os
import signal
import threading
import time

import dask
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster

import spatialjax as sj
from spatialjax.cli.main import main


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, resources={"GPU": 1}
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def walk(steps):
    # Float64 is off in the workers, which must not round this constant.
    drift = jnp.array([1 + 1e-12, 1e-3])

    def one(key):
        return {
            "end": jax.lax.fori_loop(
                0, steps, lambda k, x: x + drift[1] * jnp.sin(x), drift[0] * jax.random.normal(key)
            )
        }

    return one


def test_workers_give_the_same_values_as_this_process(client):
    np.testing.assert_array_equal(
        sj.replicate(walk(3), 200, client=client).values["end"], sj.replicate(walk(3), 200).values["end"]
    )


def test_tasks_ask_for_resources(client):
    study = sj.replicate(walk(10), 6, client=client, resources={"GPU": 1})
    assert study.ok.all() and study.device == "Dask workers with CPU"
    with pytest.raises(sj.ReplicationWarning, match='--resources "TPU=2"'):
        sj.replicate(walk(10), 6, client=client, resources={"TPU": 2})


def test_batches_fill_the_lanes_of_a_workers_vmap(client, tmp_path):
    sj.replicate(walk(3), 64, client=client, vectorize=True, store=tmp_path)
    assert [int(np.load(path)["start"]) for path in sorted(tmp_path.glob("batch-*"))] == [0, 16, 32, 48]


def test_workers_run_the_latest_version_of_a_module_that_they_cannot_import(client, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_process.py").write_text(
        "import jax\nM = 0\ndef one(key): return {'x': M + jax.random.normal(key)}"
    )
    module = importlib.import_module("my_process")
    first = sj.replicate(module.one, 5, client=client).values["x"]
    module.M = 5
    np.testing.assert_allclose(sj.replicate(module.one, 5, client=client).values["x"], first + 5)


def test_the_command_reaches_a_scheduler_with_a_users_own_design(client, tmp_path, capsys):
    design = "import jax\ndef design(scale):\n    return lambda key: {'x': scale * jax.random.normal(key)}\n"
    (tmp_path / "mine.py").write_text(design)
    (tmp_path / "mine.toml").write_text(
        'design = "mine.py:design"\nfigures = false\nreplications = 9\ngrid.scale = [1, 2]'
    )
    for name, more in {"here": [], "there": ["--scheduler", client.scheduler.address]}.items():
        assert main(["replicate", str(tmp_path / "mine.toml"), "--output", str(tmp_path / name), *more]) == 0
    for cell in (tmp_path / "here" / "cells").iterdir():
        there = sj.Study.open(tmp_path / "there" / "cells" / cell.name)
        assert there.table().equals(sj.Study.open(cell).table())


def test_a_worker_that_is_killed_changes_nothing(client, tmp_path):
    victim = next(iter(client.run(os.getpid).values()))

    def kill():
        while len(list(tmp_path.glob("batch-*"))) < 3:
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)

    threading.Thread(target=kill, daemon=True).start()
    study = sj.replicate(walk(300_000), 200, batch=4, store=tmp_path, client=client)
    assert victim not in client.run(os.getpid, on_error="ignore").values()
    assert study.table().equals(sj.replicate(walk(300_000), 200).table())
    assert study.table().equals(sj.Study.open(tmp_path).table())


@pytest.mark.slow
def test_a_replication_that_kills_its_workers_fails_alone(client, tmp_path):
    def deadly(key):
        u = jax.random.uniform(key)
        return {"u": jax.pure_callback(lambda value: os._exit(1) if value == fatal else value, u, u)}

    fatal = float(jax.random.uniform(jax.random.fold_in(jax.random.key(0), 2)))
    with pytest.warns(sj.ReplicationWarning, match="1 of 4"):
        study = sj.replicate(deadly, 4, batch=4, store=tmp_path, client=client)
    assert study.failures()["reason"].to_dict() == {2: "its workers died"}
    assert sj.Study.open(tmp_path).ok.tolist() == [True, True, False, True]

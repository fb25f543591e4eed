import os
import signal
import subprocess
import sys
import textwrap
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import spatialjax as sj
from spatialjax.core.status import FilterStatus
from spatialjax.montecarlo.program import Program

SHIFT = np.array([0.1, 1e-9, -2.0])


def draw(key):
    sample = jax.random.normal(key, (20, 3)) + SHIFT[None]
    return {"mean": sample.mean(axis=0), "count": jnp.sum(sample > 0), "nested": {"largest": sample.max()}}


def by_hand(function, seed, count):
    return [function(jax.random.fold_in(jax.random.key(seed), k)) for k in range(count)]


@pytest.mark.parametrize(
    "batch, vectorize", [(None, None), (1, None), (7, False), (7, True), (100, True), (None, True)]
)
def test_a_result_depends_only_on_the_seed_and_its_number(batch, vectorize):
    study, expected = sj.replicate(draw, 37, seed=5, batch=batch, vectorize=vectorize), by_hand(draw, 5, 37)
    np.testing.assert_allclose(study.values["mean"], [one["mean"] for one in expected], rtol=1e-12)
    np.testing.assert_array_equal(study.values["count"], [one["count"] for one in expected])
    assert study.values["nested.largest"][36] == pytest.approx(
        float(draw(study.key(36))["nested"]["largest"]), rel=1e-13
    )
    assert study.ok.all() and len(study) == 37 and study.failures().empty


def test_it_computes_in_float64_whatever_the_setting_and_takes_large_seeds():
    with jax.enable_x64(False):
        study, other = (sj.replicate(draw, 3, seed=2**40 + shift) for shift in (0, 2**32))
    np.testing.assert_allclose(
        study.values["mean"], [one["mean"] for one in by_hand(draw, 2**40, 3)], rtol=1e-12
    )
    assert not np.allclose(study.values["mean"], other.values["mean"])


@pytest.mark.parametrize("wrap", [Partial, lambda function: function])
def test_a_function_that_reads_a_changed_variable_is_traced_anew(wrap):
    scale = [1.0]

    def scaled(key):
        return {"x": scale[0] * jax.random.normal(key)}

    first = sj.replicate(wrap(scaled), 4).values["x"]
    scale[0] = 3.0
    np.testing.assert_allclose(sj.replicate(wrap(scaled), 4).values["x"], 3 * first)


def test_partials_of_one_function_share_their_compiled_code(compilations):
    def scaled(scale, key):
        return {"x": scale * jax.random.normal(key)}

    first = sj.replicate(Partial(scaled, 1.0), 4).values["x"]
    before = len(compilations)
    np.testing.assert_allclose(sj.replicate(Partial(scaled, 3.0), 9).values["x"][:4], 3 * first)
    assert len(compilations) == before


FAILURES = {
    "nan": (lambda u: {"u": u, "log": jnp.log(u - 0.3)}, sj.Code.NOT_FINITE),
    "flag": (lambda u: {"u": u, "converged": u > 0.3}, sj.Code.REPORTED),
    "code": (lambda u: {"u": u, "status": jnp.where(u > 0.3, 0, 4)}, sj.Code.NOT_CONCAVE),
    "status": (
        lambda u: {"u": u, "fit": FilterStatus(jnp.where(u > 0.3, 0, 5), jnp.array(-1))},
        sj.Code.OUT_OF_RANGE,
    ),
    "several": (
        lambda u: {"u": u, "a": {"status": jnp.array([0, 3]) * (u < 0.3)}, "converged": True},
        sj.Code.NOT_STATIONARY,
    ),
    "raise": (lambda u: {"u": eqx.error_if(u, u < 0.3, "far too small")}, sj.Code.RAISED),
}


@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize("kind", FAILURES)
def test_a_failure_has_its_code_and_spoils_no_other(kind, vectorize):
    outputs, code = FAILURES[kind]
    draws = np.array(by_hand(jax.random.uniform, 0, 12))
    with pytest.warns(sj.ReplicationWarning, match=f"{(draws < 0.3).sum()} of 12 replications failed"):
        study = sj.replicate(lambda key: outputs(jax.random.uniform(key)), 12, batch=6, vectorize=vectorize)
    np.testing.assert_array_equal(study.status, np.where(draws < 0.3, code, 0))
    np.testing.assert_array_equal(study.values["u"][study.ok], draws[draws > 0.3])
    assert study.failures().index.tolist() == np.flatnonzero(draws < 0.3).tolist()
    assert kind != "raise" or study.failures()["reason"].str.contains("far too small").all()
    assert study.table().loc["u", "mean"] == pytest.approx(draws[draws > 0.3].mean())


@pytest.mark.parametrize(
    "function, options, message",
    [
        (3, {}, "function of a key"),
        (jax.random.normal, {}, "must return a dict"),
        (lambda key: {}, {}, "empty dict"),
        (lambda key: {1: 2.0}, {}, "must be text"),
        (lambda key: {"name": "text"}, {}, "'name' is of type str"),
        (lambda key: {"key": key}, {}, "'key' is of type key"),
        (lambda key: {"status": jax.random.normal(key)}, {}, "says whether a replication succeeded"),
        (lambda key: {"a.b": 1.0, "a": {"b": 2.0}}, {}, "two outputs named 'a.b'"),
        (lambda key: {"x": np.mean(np.asarray(jax.random.normal(key, (3,))))}, {}, "cannot apply NumPy"),
        (lambda key: {"x": 1.0 if jax.random.normal(key) > 0 else 0.0}, {}, "cannot apply NumPy"),
        (draw, {"n": 0}, "n must be a whole number"),
        (draw, {"seed": -1}, "seed must be a whole number"),
        (draw, {"batch": 2.5}, "batch must be a whole number"),
        (draw, {"store": 3}, "path of a folder"),
        (draw, {"client": "cluster"}, "must be a synchronous dask"),
        (lambda key: {"x": jax.random.normal(key, (10**5,))}, {"n": 10**9}, "would need about"),
    ],
)
def test_bad_input_is_refused_with_its_cause(function, options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.replicate(function, **({"n": 3} | options))


def test_a_function_that_ignores_its_key_is_named():
    with pytest.warns(sj.ReplicationWarning, match="never uses its key"):
        sj.replicate(lambda key: {"x": np.random.default_rng().normal()}, 3)


def test_the_progress_bar_shows_the_time_that_remains(capsys):
    sj.replicate(draw, 5, progress=True)
    assert "0/5 [00:00<" in capsys.readouterr().err


def test_an_accelerator_gets_vmap_with_as_many_lanes_as_fit(monkeypatch):
    class Device:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 2e6}

    program = Program(draw, 0)
    program.traced.compiled = lambda way: None
    monkeypatch.setattr("spatialjax.montecarlo.program._footprint", lambda compiled: 1e4)
    monkeypatch.setattr(jax, "local_devices", lambda: [Device(), Device()])
    assert program._choose(10_000, None, None)[1:] == (100, True)
    assert program._choose(31, None, None)[1:] == (16, True)


SCRIPT = textwrap.dedent("""
    import sys, jax, numpy, spatialjax as sj
    def walk(key):
        first = jax.random.normal(key)
        return {"end": jax.lax.fori_loop(0, STEPS, lambda k, x: jax.numpy.sin(x) * 1e-3 + x, first)}
""")


def walk(steps):
    namespace = {"STEPS": steps}
    exec(SCRIPT, namespace)
    return namespace["walk"]


def test_several_devices_share_each_batch(tmp_path):
    code = f"STEPS = 10\n{SCRIPT}" + textwrap.dedent("""
        from spatialjax.montecarlo.program import Program
        for vectorize in (False, True):
            sj.replicate(walk, 23, batch=10, vectorize=vectorize, store=f"{sys.argv[1]}/{vectorize}")
        with jax.enable_x64(True):
            program = Program(walk, 0)
            program.prepare(8, 8, True)
            shards = program._block[1](*program.placed, numpy.arange(8))[0].addressable_shards
        assert [(shard.device.id, shard.data.shape) for shard in shards] == [(k, (2,)) for k in range(4)]
    """)
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    subprocess.run([sys.executable, "-c", code, tmp_path], env=environment, check=True)
    expected = sj.replicate(walk(10), 23).values["end"]
    for name in ("False", "True"):
        np.testing.assert_allclose(sj.Study.open(tmp_path / name).values["end"], expected, rtol=1e-13)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_resumes_to_the_table_of_an_unbroken_one(stop, tmp_path):
    # A process in the background inherits an ignored interrupt.
    listening = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    code = f"{listening}\nSTEPS = 100_000\n{SCRIPT}sj.replicate(walk, 10**6, batch=5, store=sys.argv[1])"
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], stderr=subprocess.DEVNULL) as process:
        try:
            while len(list(tmp_path.glob("batch-*"))) < 4 and process.poll() is None:
                time.sleep(0.02)
            process.send_signal(stop)
            process.wait(60)
        finally:
            process.kill()
    begun = sj.Study.open(tmp_path)
    count = int(begun.numbers[-1]) + 30
    resumed = sj.replicate(walk(100_000), count, store=tmp_path)
    assert resumed.table().equals(sj.replicate(walk(100_000), count).table())
    np.testing.assert_array_equal(resumed.seconds[begun.numbers], begun.seconds)

"""`compiled`, its cache on disk, and the workarounds for XLA."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialjax as sj
from spatialjax.core import cache, compilation, xla
from spatialjax.core.arrays import padded_length
from spatialjax.core.compilation import compiled
from spatialjax.volatility.marginals import Marginals, Volatility
from spatialjax.volatility.result import filter_series
from spatialjax.volatility.sample import Sample

Y = np.random.default_rng(0).normal(size=(40, 2))
MARGINALS = Marginals(Volatility("constant", False), {"sigma2": np.full(2, 4.0)}, np.ones(2))
FIT = """
import sys, jax, numpy as np, spatialjax as sj
events, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
y = np.random.default_rng(0).normal(size=(int(sys.argv[1]), 2))
fixed = {"initial_mean": 0.1, "initial_sd": 0.1, "state_sd": 0.01, "sigma2": 1.0}
fit = sj.DynamicNetwork("regression").fit(sj.Panel.from_arrays(y), fixed=fixed)
assert all(jax.config.values[name] == value for name, value in before.items())
print(sum("backend_compile" in name for name in events), repr(fit.loglik))
"""


def run():
    """One of the package's programs, as a new process would find it."""
    compilation.forget()
    assert_allclose(filter_series(MARGINALS, Sample.of(Y, np.zeros((40, 2, 0)), 0, False), None)[0], Y / 2)
    compilation.wait()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    compilation.wait()
    monkeypatch.setenv("SPATIALJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_later_process_compiles_nothing_and_gets_the_same_digits(folder):
    """The first two share the empty folder.

    The filter calls LAPACK, which must be linked without lowering.
    """

    def start(dates):
        command = [sys.executable, "-c", FIT, str(dates)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    def outputs(*processes):
        results = [process.communicate() for process in processes]
        assert all(process.returncode == 0 for process in processes) and not any(one[1] for one in results), (
            results
        )
        return [one[0].split() for one in results]

    first, second = outputs(start(40), start(40))
    again, longer = outputs(start(40), start(41))
    assert int(first[0]) + int(second[0]) > 0 and first[1] == second[1] == again[1] != longer[1]
    assert again[0] == longer[0] == "0"
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(
    "damage", [lambda old: b"", lambda old: old[:-9], lambda old: old[:99] + b"x" + old[100:]]
)
def test_a_damaged_entry_is_replaced(folder, compilations, damage):
    run()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    run()
    run()
    assert len(compilations) == 2


def test_a_folder_that_cannot_be_made_or_that_others_can_write_to_is_not_used(folder, monkeypatch):
    folder.mkdir()
    folder.chmod(0o777)
    run()
    assert not list(folder.iterdir())
    (folder / "file").write_text("")
    monkeypatch.setenv("SPATIALJAX_CACHE", str(folder / "file" / "below"))
    run()
    assert cache.folder() is None


def test_a_full_disk_does_no_harm(folder, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: os.stat("no such file"))
    run()
    assert not list(folder.iterdir())


def test_the_cache_is_on_by_default_and_can_be_switched_off(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("SPATIALJAX_CACHE", "")
    run()
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("SPATIALJAX_CACHE")
    run()
    assert len(list((tmp_path / "spatialjax").iterdir())) == 1


def test_the_entries_used_longest_ago_go_first_and_other_files_stay(folder, monkeypatch):
    place = cache.folder()
    (place / "notes.txt").write_bytes(bytes(9000))
    for age, name in enumerate("cba"):
        cache.write(place, f"{name}.sjxla", bytes(968), 3000)
        os.utime(place / f"{name}.sjxla", (1e9 - age, 1e9 - age))
    assert cache.read(place, "a.sjxla") == bytes(968)
    cache.write(place, "d.sjxla", bytes(968), 3000)
    assert sorted(path.stem for path in place.iterdir()) == ["a", "c", "d", "notes"]
    monkeypatch.setenv("SPATIALJAX_CACHE_MB", "lots")
    with pytest.raises(sj.InputError, match="number of megabytes"):
        cache.size_limit()


def test_an_edited_density_is_compiled_anew_and_an_unchanged_one_is_not(folder, compilations):
    shift = np.zeros(2)

    def mean():
        model = sj.ScoreModel(lambda p, y, x: -jnp.sum((y - shift - p["mean"]) ** 2), {"mean": sj.Real()})
        value = model.fit(sj.Panel.from_arrays(Y)).params["mean"]
        compilation.wait()
        compilation.forget()
        return value

    assert_allclose([mean(), mean()], Y.mean(), atol=1e-12)
    assert len(compilations) == 1
    shift = shift + 1
    assert_allclose(mean(), Y.mean() - 1)


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setattr(xla, "_OPTIONS", xla._OPTIONS | {"xla_cpu_no_such_option": True})
    monkeypatch.setattr(xla, "_unknown_options", set())
    assert compiled()(lambda x: x + 1)(1.0) == 2
    assert "xla_cpu_no_such_option" in xla._unknown_options


@pytest.mark.parametrize("available", [True, False])
@pytest.mark.parametrize(
    "function", [jnp.tanh, jnp.sort, lambda x: x[::-1] @ jnp.outer(x, x) @ jnp.outer(x, x).T]
)
def test_a_program_that_cannot_be_native_is_compiled_as_usual(function, available, monkeypatch):
    if not available:
        monkeypatch.setattr(xla, "set_xla_metadata", None)
    program = compiled(native=lambda *_: True)(lambda x, unused: function(x))
    assert_allclose(program(Y[:, 0], Y), function(Y[:, 0]), rtol=1e-12)


def test_under_a_transformation_a_compiled_function_is_an_ordinary_one():
    square = compiled()(lambda x: x**2)
    assert_allclose(jax.jit(jax.vmap(jax.grad(square)))(Y[0]), 2 * Y[0])


def test_few_lengths_serve_all_samples():
    dates = np.arange(1, 20_000)
    lengths = np.array([padded_length(int(one)) for one in dates])
    assert (lengths >= dates).all() and len(set(lengths)) < 55
    assert (lengths[256:] < 1.25 * dates[256:]).all() and (lengths[1024:] < 1.125 * dates[1024:]).all()

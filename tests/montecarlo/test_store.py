import concurrent.futures
import errno
import itertools
import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spatialjax as sj
from spatialjax.montecarlo import fingerprint
from spatialjax.montecarlo.batch import stretches
from spatialjax.montecarlo.program import Program

SAVED = Path(__file__).parents[1] / "saved" / "study-1"


def shifted(shift):
    return lambda key: {"x": jax.random.normal(key, (2,)) + shift, "heads": jax.random.bernoulli(key)}


draw = shifted(0.5)


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the replications that are run."""
    numbers, run = [], Program.run
    monkeypatch.setattr(Program, "run", lambda self, some: (numbers.extend(some), run(self, some))[1])
    return numbers


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return folder, sj.replicate(draw, 20, batch=5, store=folder)


@pytest.fixture
def folder(whole, tmp_path):
    return Path(shutil.copytree(whole[0], tmp_path / "study"))


def assert_same(study, other):
    assert study.to_frame().equals(other.to_frame())


def test_a_study_is_extended_and_shortened_without_running_anything_twice(folder, whole, computed):
    longer = sj.replicate(draw, 33, batch=4, store=folder)
    assert sorted(computed) == list(range(20, 33))
    assert_same(sj.replicate(draw, 20, store=folder), whole[1])
    assert len(sj.replicate(draw, 3, store=folder)) == 3 and len(computed) == 13
    assert_same(longer, sj.replicate(draw, 33))
    assert_same(sj.Study.open(folder), longer)


BIG = np.linspace(0, 1, 400)
CHANGED = np.where(np.arange(400) == 200, 0.0, BIG)


def inside(table):
    inner = jax.jit(lambda key: jax.random.choice(key, table))
    return lambda key: {"x": inner(key)}


@pytest.mark.parametrize(
    "first, second, seed, cause",
    [
        (draw, draw, 1, "its seed is 0, not 1"),
        (draw, shifted(0.5 + 1e-12), 0, "its function differs"),
        (draw, lambda key: {"y": jax.random.normal(key)}, 0, "outputs differ in 'x', 'heads', 'y'"),
        (shifted(np.array([1.0, 2.0])), shifted(np.array([1.0, 3.0])), 0, "its function differs"),
        (inside(BIG), inside(CHANGED), 0, "its function differs"),
        (
            lambda key: {"x": jax.random.normal(key).clip(-5)},
            lambda key: {"x": jax.random.normal(key).clip(max=-5)},
            0,
            "differs",
        ),
    ],
)
def test_the_folder_of_another_study_is_refused_and_left_alone(first, second, seed, cause, tmp_path):
    sj.replicate(first, 3, store=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(sj.InputError, match=f"belongs to another study.*{cause}"):
        sj.replicate(second, 5, seed=seed, store=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_names_in_the_code_do_not_tell_studies_apart(folder, computed):
    def renamed(own):
        return dict(
            reversed({"x": jax.random.normal(own, (2,)) + 0.5, "heads": jax.random.bernoulli(own)}.items())
        )

    sj.replicate(renamed, 20, store=folder)
    assert not computed


def test_other_software_goes_on_only_if_it_reproduces_the_stored_values(folder, monkeypatch):
    monkeypatch.setattr(fingerprint, "software", lambda: "newer")
    with pytest.raises(sj.InputError, match="could not be reproduced"):
        sj.replicate(shifted(0.51), 25, store=folder)
    with pytest.warns(sj.StoreWarning, match="computed again and agree"):
        study = sj.replicate(shifted(0.5 + 1e-13), 25, store=folder)
    assert_same(sj.Study.open(folder), study)


def test_a_study_moves_to_a_machine_with_an_accelerator(tmp_path, monkeypatch):
    """There the same function is traced with a further branch."""

    def function(key):
        value = jax.random.normal(key)
        return {"value": 2 * value / 2 if fingerprint.has_accelerator() else value}

    sj.replicate(function, 6, store=tmp_path)
    plain = Program(function, 0).identity()
    monkeypatch.setattr(fingerprint, "has_accelerator", lambda: True)
    other = Program(function, 0).identity()
    assert other.structure != plain.structure
    assert other.differs_by_accelerator(plain) and plain.differs_by_accelerator(other)
    assert not other.differs_by_accelerator(other) and not other.differs_by_accelerator(
        plain._replace(software="older")
    )
    with pytest.warns(sj.StoreWarning, match="computed again and agree"):
        assert len(sj.replicate(function, 9, store=tmp_path)) == 9


def test_outputs_that_are_only_true_or_false_cannot_vouch_for_other_software(tmp_path, monkeypatch):
    sj.replicate(lambda key: {"rare": jax.random.uniform(key) < 0.01}, 9, store=tmp_path)
    monkeypatch.setattr(fingerprint, "software", lambda: "newer")
    with pytest.raises(sj.InputError, match="agree, their outputs vary too little"):
        sj.replicate(lambda key: {"rare": jax.random.uniform(key) < 0.02}, 9, store=tmp_path)


def test_enough_varied_outcomes_do_vouch_for_it(tmp_path, monkeypatch):
    sj.replicate(lambda key: {"heads": jax.random.uniform(key) < 0.5}, 60, store=tmp_path)
    monkeypatch.setattr(fingerprint, "software", lambda: "newer")
    with pytest.warns(sj.StoreWarning, match="computed again and agree"):
        assert (
            len(sj.replicate(lambda key: {"heads": 2 * jax.random.uniform(key) < 1}, 70, store=tmp_path))
            == 70
        )


def test_other_peoples_files_and_newer_formats_are_refused(folder, tmp_path):
    with pytest.raises(sj.InputError, match="holds 'study', but no study"):
        sj.replicate(draw, 3, store=tmp_path)
    with pytest.raises(sj.InputError, match="is a file"):
        sj.replicate(draw, 3, store=folder / "study.json")
    with pytest.raises(sj.InputError, match="no finished replications"):
        sj.Study.open(tmp_path / "absent")
    sj.replicate(draw, 1, seed=1, store=tmp_path / "other")
    shutil.copy(next((tmp_path / "other").glob("batch*")), folder)
    with pytest.raises(sj.InputError, match="belongs to another study than its folder"):
        sj.Study.open(folder)
    (folder / "study.json").write_text(json.dumps({"format": "spatialjax study", "version": 2}))
    with pytest.raises(sj.InputError, match="format version 2.*Upgrade"):
        sj.Study.open(folder)


@pytest.mark.parametrize("damage", ["empty", "half", "last byte", "flipped"])
def test_a_damaged_batch_is_named_and_run_again(damage, folder, whole, computed):
    path = sorted(folder.glob("batch-*"))[1]
    content = path.read_bytes()
    at = content.index(whole[1].values["x"][5].tobytes())
    flipped = content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]
    path.write_bytes(
        {"empty": b"", "half": content[: len(content) // 2], "last byte": content[:-1]}.get(damage, flipped)
    )
    with pytest.warns(sj.StoreWarning, match=f"{path.name}.*left out"):
        assert sj.Study.open(folder).numbers.tolist() == [*range(5), *range(10, 20)]
    with pytest.warns(sj.StoreWarning, match=f"Truncated or damaged.*{path.name}.*run again"):
        assert_same(sj.replicate(draw, 20, store=folder), whole[1])
    assert sorted(computed) == [5, 6, 7, 8, 9]
    assert_same(sj.Study.open(folder), whole[1])


def test_a_truncated_description_is_restored_from_a_batch(folder, whole, computed):
    (folder / "study.json").write_text('{"format": "spatial')
    with pytest.warns(sj.StoreWarning, match="missing or damaged"):
        sj.replicate(draw, 20, store=folder)
    assert_same(sj.Study.open(folder), whole[1])
    assert not computed


def full_disk(monkeypatch, refused):
    """The calls of fsync whose numbers are in `refused` find no space."""
    calls, fsync = iter(range(10**6)), os.fsync

    def failing(descriptor):
        if next(calls) in refused:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", failing)


def test_a_full_disk_loses_nothing(whole, tmp_path, monkeypatch):
    full_disk(monkeypatch, range(3, 10**6))
    with pytest.warns(sj.StoreWarning) as caught:
        study = sj.replicate(draw, 20, batch=5, store=tmp_path)
    assert "No space left" in str(caught[0].message) and "10 finished replications are not in" in str(
        caught[1].message
    )
    assert_same(study, whole[1])
    assert len(sj.Study.open(tmp_path)) == 10 and len(list(tmp_path.iterdir())) == 3
    monkeypatch.undo()
    study.save(tmp_path)
    assert_same(sj.Study.open(tmp_path), whole[1])


def test_a_disk_with_room_again_gets_the_batches_that_waited(whole, tmp_path, monkeypatch):
    full_disk(monkeypatch, (1, 2))
    with pytest.warns(sj.StoreWarning, match="continues in memory") as caught:
        sj.replicate(draw, 20, batch=5, store=tmp_path)
    assert len(caught) == 1
    assert_same(sj.Study.open(tmp_path), whole[1])


def test_a_disk_that_is_full_from_the_start_is_refused_before_any_work(tmp_path, monkeypatch, computed):
    full_disk(monkeypatch, [0])
    with pytest.raises(sj.InputError, match="No space left"):
        sj.replicate(draw, 20, store=tmp_path)
    assert not computed


def test_a_study_that_ran_without_a_store_can_be_saved_and_extended(tmp_path, computed):
    sj.replicate(draw, 6).save(tmp_path)
    sj.replicate(draw, 8, store=tmp_path)
    assert sorted(computed) == list(range(8))


@pytest.mark.filterwarnings("ignore::spatialjax.StoreWarning")
def test_the_first_format_opens_and_resumes(whole, tmp_path):
    saved = sj.Study.open(SAVED)
    np.testing.assert_allclose(saved.values["x"], whole[1].values["x"][:10], rtol=1e-13)
    resumed = sj.replicate(draw, 20, store=shutil.copytree(SAVED, tmp_path / "study"))
    np.testing.assert_allclose(resumed.values["x"], whole[1].values["x"], rtol=1e-13)
    np.testing.assert_array_equal(resumed.seconds[:10], saved.seconds)


@given(st.lists(st.booleans(), max_size=30))
def test_stretches_cover_the_chosen_numbers_and_do_not_touch(chosen):
    found = stretches(np.array(chosen, dtype=bool))
    assert [k for one in found for k in one] == np.flatnonzero(chosen).tolist()
    assert all(a.stop < b.start for a, b in itertools.pairwise(found))


def test_another_machine_does_not_let_a_changed_rare_branch_in(tmp_path, monkeypatch):
    def cut(limit):
        return lambda key: {"x": jax.random.normal(key).clip(limit)}

    sj.replicate(cut(-5.0), 9, store=tmp_path)
    monkeypatch.setattr(fingerprint, "machine", lambda: "another")
    with pytest.raises(sj.InputError, match="its function differs"):
        sj.replicate(cut(-6.0), 9, store=tmp_path)
    with pytest.warns(sj.StoreWarning, match="computed again and agree"):
        sj.replicate(cut(-5.0 + 1e-14), 9, store=tmp_path)


def test_of_two_studies_that_start_in_one_new_folder_the_first_keeps_it(tmp_path):
    def slow_to_trace(key):
        with concurrent.futures.ThreadPoolExecutor() as pool:
            pool.submit(sj.replicate, draw, 3, store=tmp_path).result()
        return shifted(9.0)(key)

    with pytest.raises(sj.InputError, match="another study"):
        sj.replicate(slow_to_trace, 3, store=tmp_path)
    assert_same(sj.Study.open(tmp_path), sj.replicate(draw, 3))


def test_a_replication_that_raised_is_tried_again(tmp_path):
    broken = [True]

    def read(value):
        if broken[0]:
            raise OSError("no such disk")
        return value

    def one(key):
        return {"u": jax.pure_callback(read, *[jax.random.uniform(key)] * 2)}

    with pytest.warns(sj.ReplicationWarning):
        sj.replicate(one, 3, batch=3, store=tmp_path)
    broken[0] = False
    assert sj.replicate(one, 4, batch=1, store=tmp_path).ok.all() and sj.Study.open(tmp_path).ok.all()

from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
import pytest

import bumpless as bl
from bumpless.results.run import load_run
from bumpless.results.storage import creating


def assert_same(one, other):
    for field in fields(one):
        np.testing.assert_equal(getattr(one, field.name), getattr(other, field.name))


@pytest.fixture
def stored(ramp, tmp_path):
    ramp("größe", tripped=True).save(tmp_path / "run.h5")
    return tmp_path / "run.h5"


def test_a_stored_run_comes_back_whole(ramp, stored):
    assert_same(load_run(stored), ramp("größe", tripped=True))
    with h5py.File(stored) as file:
        assert file["columns/cost"].attrs["unit"] == b"$/h"


def test_format_version_1_still_opens():
    run = load_run(Path(__file__).parents[1] / "data" / "run_format_1.h5")
    assert (run.outcome, run.trip.signal, run.events[1].valves) == ("tripped", "y1", ("u1",))
    assert run.iae("tank level") == pytest.approx(50)


def test_files_that_cannot_be_read_are_told_apart(stored, tmp_path):
    (tmp_path / "cut.h5").write_bytes(stored.read_bytes()[:-100])
    (tmp_path / "text.h5").write_text("time,y1\n0,1\n")
    (tmp_path / "none.h5").touch()
    h5py.File(tmp_path / "foreign.h5", "w").close()
    for name, kind, version in [("later", "run", 3), ("other", "study", 1)]:
        with creating(tmp_path / f"{name}.h5", kind, version):
            pass
    causes = {"cut": "is truncated", "text": "not an HDF5", "none": "is empty", "foreign": "another program"}
    causes |= {"later": "newer format version 3", "other": "holds a study", "absent": "cannot read"}
    for name, cause in causes.items():
        with pytest.raises(bl.InputError, match=cause):
            load_run(tmp_path / f"{name}.h5")


def test_damage_is_never_misread(stored):
    whole, original, generator = stored.read_bytes(), load_run(stored), np.random.default_rng(2)
    refused = 0
    for place in generator.integers(len(whole), size=200):
        damaged = bytearray(whole)
        damaged[place] ^= int(generator.integers(1, 256))
        stored.write_bytes(damaged)
        try:
            assert_same(load_run(stored), original)
        except bl.InputError:
            refused += 1
    assert refused > 100  # the rest hit padding


def test_a_failed_write_leaves_the_earlier_file(stored):
    before = stored.read_bytes()
    with pytest.raises(KeyboardInterrupt), creating(stored, "run", 1):
        raise KeyboardInterrupt
    assert stored.read_bytes() == before
    assert list(stored.parent.iterdir()) == [stored]

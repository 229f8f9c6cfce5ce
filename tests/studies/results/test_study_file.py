import contextlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import bumpless as bl

STUCK = {"kind": "stuck", "target": "u3", "at": {"uniform": [0, 20]}, "value": {"uniform": [80, 100]}}


@pytest.fixture(scope="module")
def study(on_lags):
    scenario = on_lags(noise=True, record_every=1)
    return bl.Study(scenario, runs=15, faults=[STUCK], signals="y3", duration={"each": [60, 80]})


@pytest.fixture(scope="module")
def whole(study):
    return bl.run_study(study)


def assert_same(result, whole):
    rows = result["row"]
    assert_frame_equal(result.to_pandas(), whole.to_pandas().loc[rows], check_exact=True, check_dtype=False)
    assert list(result.trajectories) == rows.tolist()
    for row in rows[-3:]:
        np.testing.assert_equal(result.trajectories[row], whole.trajectories[row])


def interrupt(study, path, share):
    def progress(done):
        if done >= share:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bl.run_study(study, path, progress=progress)


def test_the_file_is_plain_hdf5_and_the_only_one(study, whole, tmp_path):
    path = tmp_path / "study.h5"
    assert_same(bl.run_study(study, path), whole)
    assert_same(bl.load_study_result(path), whole)
    assert list(tmp_path.iterdir()) == [path]
    with h5py.File(path) as file:
        assert (file["rows/iae_y3"][:] == whole["iae_y3"]).all()
        assert file["rows/end_time"].attrs["unit"] == b"s"
    before, steps = path.read_bytes(), []
    assert_same(bl.run_study(study.replace(name="renamed"), path, progress=steps.append), whole)
    assert (path.read_bytes(), steps) == (before, [])


def test_a_file_cut_or_spoilt_anywhere_in_its_rows_opens_and_is_completed(study, whole, tmp_path):
    path = tmp_path / "study.h5"
    interrupt(study, path, 0.1)
    shortest = path.stat().st_size
    interrupt(study, path, 0.5)
    data, kept = path.read_bytes(), []
    assert bl.load_study_result(path).finished_runs == 17
    for cut in sorted(np.random.default_rng(1).integers(shortest, len(data), 6)):
        for damaged in (data[:cut], data[:cut] + bytes(len(data) - cut)):
            path.write_bytes(damaged)
            kept.append((partial := bl.load_study_result(path)).finished_runs)
            assert_same(partial, whole)
            steps = []
            assert_same(bl.run_study(study, path, progress=steps.append), whole)
            assert len(steps) == 30 - kept[-1]
    assert 3 <= kept[0] < kept[-1] < 17


@contextlib.contextmanager
def room_for(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_loses_nothing_during_the_runs_or_after_them(study, whole, tmp_path):
    path = tmp_path / "study.h5"
    with room_for(40_000), pytest.raises(bl.BumplessError, match=r"keeps \d+ finished runs"):
        bl.run_study(study, path)
    assert 0 < bl.load_study_result(path).finished_runs < 30
    interrupt(study, path, 1)
    for size in (20_000, 40_000):
        with room_for(size), pytest.raises(bl.BumplessError, match="could not write"):
            bl.run_study(study, path)
        assert bl.load_study_result(path).finished_runs == 30
    assert_same(bl.run_study(study, path), whole)
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_in_use_can_be_read_but_not_written(study, tmp_path):
    path, seen = tmp_path / "study.h5", []

    def meddle(done):
        if done == 0.5:
            seen.append(bl.load_study_result(path).finished_runs)
            with pytest.raises(bl.InputError, match="in use"):
                bl.run_study(study, path)

    assert (bl.run_study(study, path, progress=meddle).finished_runs, seen) == (30, [15])


@pytest.mark.parametrize(
    ("changes", "difference"),
    [({"runs": 16}, "number of runs"), ({"seed": 2}, "seed"), ({"signals": "y1"}, "signals")],
)
def test_a_changed_study_is_refused_and_the_file_is_untouched(study, tmp_path, changes, difference):
    interrupt(study, path := tmp_path / "study.h5", 0.1)
    before = path.read_bytes()
    with pytest.raises(bl.InputError, match=f"holds another study.*{difference}"):
        bl.run_study(study.replace(**changes), path)
    assert path.read_bytes() == before


def test_other_files_are_never_overwritten(study, on_lags, tmp_path):
    (tmp_path / "notes.h5").write_text("my notes, which matter")
    bl.simulate(on_lags()).save(tmp_path / "run.h5")
    for name, message in (("notes.h5", "not an HDF5 file"), ("run.h5", "holds a run")):
        with pytest.raises(bl.InputError, match=message):
            bl.run_study(study, tmp_path / name)


@pytest.mark.filterwarnings(
    "ignore:the replay differs"
)  # as it may, in the last digits, on another processor
def test_a_file_of_format_version_1_opens_and_replays():
    result = bl.load_study_result(Path(__file__).parents[2] / "data" / "study_format_1.h5")
    assert result.cases == ("NC5", "stabilising")
    assert (result.finished_runs, result.trips().limits) == (8, {"xmeas7 high": 2})
    row = min(result.trajectories)
    assert result.trajectories[row]["time"][-1] == result["end_time"][row]
    assert bl.replay(result, row).end_time == pytest.approx(result["end_time"][row], rel=0.01)

import json

import h5py
import numpy as np
import pandas as pd
import pytest

import bumpless as bl
from bumpless.cli.app import main

SIGNALS = ["y1", "y2", "y3", "y4", "u1", "u2", "u3"]
CASES = {
    "=quiet, 5 %": [],
    "weak": [{"kind": "effectiveness", "target": "u1", "value": 0.5, "at": 10.5, "until": 20}],
    "runaway": [{"kind": "stuck", "target": "u3", "value": 100, "at": 5}],
}


@pytest.fixture(scope="module")
def study(on_lags):
    base = on_lags([{"cv": "y1", "mv": "u1", "kc": 1, "ti": 2}], noise=True, duration=30, record_every=1)
    return bl.Study(base, runs=5, faults={"each": CASES}, disturbances=[{"name": "d", "at": 15}])


@pytest.fixture(scope="module")
def frame(study):
    return bl.make_dataset(study)


def one(frame, case, run=0):
    return frame[(frame["case"] == case) & (frame["run"] == run)]


def test_every_sample_has_the_label_of_what_is_active(study, frame):
    expected = ["normal"] * 10 + ["u1 effectiveness"] * 4 + ["d + u1 effectiveness"] * 5 + ["d"] * 11
    assert list(one(frame, "weak")["label"]) == expected
    assert list(one(frame, "weak")["time"]) == list(one(frame, "weak")["sample"]) == list(range(1, 31))
    assert frame["faulty"].equals(frame["label"] != "normal")
    assert one(bl.make_dataset(study, normal="load"), "weak")["faulty"].sum() == 9


def test_a_disturbance_set_back_to_nominal_is_normal_again(on_lags):
    steps = [{"name": "d", "at": 2}, {"name": "d", "value": 0, "at": 4}]
    frame = bl.make_dataset(
        bl.Study(on_lags(duration=5, record_every=1, disturbances=steps), runs=1, signals="d")
    )
    assert list(frame["faulty"]) == list(frame["d"] == 10) == [False, True, True, False, False]


def test_the_samples_are_the_readings_and_commands_of_the_studys_rows(study, frame):
    run = bl.replay(bl.run_study(study), 7)
    for name in SIGNALS:
        column = name + ".command" if name.startswith("u") else name
        np.testing.assert_array_equal(one(frame, "weak", 2)[name], run[column][1:])
    assert list(frame.columns[8:]) == SIGNALS
    assert frame.equals(frame.sort_values(["case", "run", "sample"]))
    pd.testing.assert_frame_equal(frame, bl.make_dataset(study, workers=1))


def test_trips_are_marked_and_can_be_padded(study, frame):
    tripped = one(frame, "runaway")
    assert tripped["time"].iloc[-1] == pytest.approx(5 + 5 * np.log(10), abs=0.1)
    assert list(tripped["shutdown"]) == [False] * 16 + [True]
    assert frame["tripped"].equals(frame["case"] == "runaway")
    padded = one(bl.make_dataset(study, pad=True), "runaway")
    assert list(padded["time"]) == list(range(1, 31)) and padded["shutdown"].sum() == 14
    assert (padded[padded["shutdown"]][SIGNALS] == tripped[SIGNALS].iloc[-1]).all(axis=None)


def test_cases_with_different_periods_keep_their_order(study):
    frame = bl.make_dataset(study.replace(faults=[], period={"each": [0.1, 0.5]}, runs=2))
    assert list(frame["case"].cat.codes) == [0] * 60 + [1] * 60


def read_hdf5(path):
    with h5py.File(path) as file:
        table = pd.DataFrame(file["values"][()], columns=file["signals"].asstr()[()])
        for name in ("case", "run", "sample", "time", "label", "faulty", "tripped", "shutdown"):
            table[name] = file[name][()]
        return table.assign(**{x: file[x + "s"].asstr()[()][table[x]] for x in ("case", "label")})


@pytest.mark.parametrize(
    ("suffix", "read"), [("csv", pd.read_csv), ("parquet", pd.read_parquet), ("H5", read_hdf5)]
)
def test_each_format_holds_the_same_table(study, frame, tmp_path, monkeypatch, suffix, read):
    if suffix == "parquet":
        pytest.importorskip("pyarrow")
    monkeypatch.setattr("bumpless.datasets.building._BATCH_BYTES", 5000)
    summary = bl.write_dataset(study, tmp_path / f"data.{suffix}")
    table = read(tmp_path / f"data.{suffix}")
    for name in ("run", "sample", "label", "faulty", "tripped", "shutdown"):
        assert list(table[name]) == list(frame[name])
    assert table["case"][0] == ("'" if suffix == "csv" else "") + "=quiet, 5 %"
    numbers = ["time", *SIGNALS]
    np.testing.assert_allclose(table[numbers], frame[numbers], rtol=5e-9 if suffix == "csv" else 0)
    assert (summary.runs, summary.tripped, summary.labels) == (15, 5, frame["label"].value_counts().to_dict())


def test_an_interrupted_job_leaves_the_earlier_file(study, tmp_path):
    def interrupt(share):
        raise KeyboardInterrupt

    (tmp_path / "data.h5").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        bl.write_dataset(study, tmp_path / "data.h5", progress=interrupt)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_runs_that_fail_are_left_out_and_reported(study):
    with pytest.warns(UserWarning, match="2 runs failed"):
        frame = bl.make_dataset(study.replace(faults=[], runs=2, parameters={"side_lag": {"each": [0, 5]}}))
    assert len(frame) == 60


def test_bad_requests_are_refused_before_any_run(study, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path, options, message in [
        (tmp_path / "data.xlsx", {}, "format of .* is unclear"),
        (tmp_path / "data.csv", {"format": "parquet"}, "not a name for"),
        (tmp_path, {"format": "braatz"}, "is in use"),
        (tmp_path / "new", {"format": "braatz"}, "lacks the 52 signals"),
        (tmp_path / "absent/data.csv", {}, "no folder"),
        (tmp_path / "data.csv", {"normal": ["y1"]}, "normal: y1 is one of"),
    ]:
        with pytest.raises(bl.InputError, match=message):
            bl.write_dataset(study, path, **options)
    with pytest.raises(bl.InputError, match="call write_dataset"):
        bl.make_dataset(study.replace(runs=200, duration=100_000))
    assert len(list(tmp_path.iterdir())) == 1


def test_the_command_writes_the_braatz_layout_and_the_reader_agrees(tmp_path, capsys):
    cases = {"d00_te": [], "d06_te": [{"name": "idv6", "at": "28801 s"}]}
    study = bl.load_study("braatz", runs=1, duration="16 h", disturbances={"each": cases})
    (tmp_path / "study.toml").write_text(study.to_toml(), encoding="utf-8")
    folder = tmp_path / "files"
    assert (
        main(["dataset", str(tmp_path / "study.toml"), "-o", str(folder), "--format", "braatz", "--json"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["tripped"] == 1
    assert np.loadtxt(folder / "d00_te.dat").shape == (320, 52)
    read, made = bl.read_braatz(folder / "d06_te.dat"), one(bl.make_dataset(study), "d06_te")
    np.testing.assert_allclose(read.iloc[:, 4:], made[read.columns[4:]], rtol=5e-8)
    assert list(read["label"]) == list(made["label"])
    assert read["xmeas1"][159] > 0.1 > read["xmeas1"][160]  # the A feed is lost after row 160
    last = pd.read_csv(folder / "labels.csv").iloc[-1]
    assert last["shutdown"] and last["first_row"] == len(read) == pytest.approx(
        279, abs=5
    )  # as in the public file

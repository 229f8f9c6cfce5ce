"""The commands, and what only real processes can show: a kill, a fresh interpreter, a cluster."""

import json
import subprocess
import time

import pytest
from pandas.testing import assert_frame_equal

import bumpless as bl
from bumpless.cli.app import main

STUDY = """
plant = "te"
structure = { each = ["NC5", "stabilising"] }
duration = "4 h"
runs = 40

[[faults]]
kind = "effectiveness"
target = "xmv10"
at = { uniform = ["0 h", "90 min"] }
value = { uniform = [0.1, 1] }
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "cooling.toml"
    path.write_text(STUDY)
    return str(path)


@pytest.fixture(scope="module")
def whole(source):
    return bl.run_study(bl.load_study(source), workers=1).to_pandas()


def answer(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_study_is_run_summarised_and_replayed(source, whole, tmp_path, capsys):
    stored, table = tmp_path / "study.h5", tmp_path / "study.csv"
    found = answer(capsys, "study", source, "-o", stored, "--csv", table, "--workers", 2)
    assert found["runs"] == 80
    for case, (label, rows) in zip(found["cases"], whole.groupby("case"), strict=True):
        tripped = (rows.outcome == "tripped").sum()
        assert (case["case"], case["runs"], case["tripped"]) == (label, 40, tripped)
        assert case["interval"][0] < case["trip_probability"] == tripped / 40 < case["interval"][1]
    assert table.read_text().startswith("run,case,row,structure,faults.1.at,faults.1.value,outcome,end_time,")
    assert answer(capsys, "study", stored) == found
    assert answer(capsys, "show", stored) == {"kind": "study results", **found}
    row = whole.end_time.idxmin()
    assert answer(capsys, "replay", stored, row)["trip"]["time"] == whole.end_time[row]
    assert main(["study", str(stored), "--plot", str(tmp_path / "study.svg")]) == 0
    assert "xmeas7 high" in capsys.readouterr().out
    assert "<svg" in (tmp_path / "study.svg").read_text(encoding="utf-8")


def test_the_boundary_parts_a_studys_trips_from_its_survivors(source, whole, capsys):
    arguments = ["boundary", source, "faults.1.value", "--from", 0.1, "--to", 1, "--runs", 1]
    first = answer(capsys, *arguments)["boundaries"][0]
    assert 0 < first["survives"] - first["trips"] <= 0.0009
    rows = whole[whole.case == first["case"]]
    assert (rows[rows["faults.1.value"] < first["trips"] - 0.05].outcome == "tripped").all()
    assert (rows[rows["faults.1.value"] > first["survives"] + 0.05].outcome == "completed").all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--workers", "0"], "workers must be"),
        (["--signals", "pressur"], "unknown signal"),
        (["--scheduler", "nonsense://x"], "tcp://HOST:PORT"),
        (["--runs", "-1"], "runs"),
    ],
)
def test_bad_input_ends_with_status_2_and_no_file(source, tmp_path, capsys, request, arguments, message):
    if "--scheduler" in arguments:
        request.getfixturevalue("distributed")
    assert main(["study", source, "-o", str(tmp_path / "study.h5"), *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_script_without_a_main_guard_is_killed_and_the_study_is_completed(python, source, whole, tmp_path):
    stored, script = tmp_path / "study.h5", tmp_path / "script.py"
    script.write_text(
        "import multiprocessing, time, bumpless as bl\n"
        "multiprocessing.set_start_method('spawn')\n"
        "def progress(done):\n"
        "    if done == 0.25: print(flush=True); time.sleep(600)\n"
        f"bl.run_study(bl.load_study({source!r}), {str(stored)!r}, workers=2, progress=progress)\n"
    )
    with subprocess.Popen([python, script], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            assert main(["study", source, "-o", str(stored)]) == 2
        finally:
            process.kill()
    assert bl.load_study_result(stored).finished_runs == 20
    assert_frame_equal(bl.run_study(bl.load_study(source), stored).to_pandas(), whole, check_exact=True)
    assert {path.name for path in tmp_path.iterdir()} == {"study.h5", "script.py"}


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_rows(
    python, distributed, source, whole, on_lags, tmp_path
):
    own = bl.Study(on_lags(noise=True), runs=20, signals="y1")  # a plant that the workers cannot import
    only_loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **only_loopback) as cluster:
        command = [python, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard", "--no-nanny"]
        command += ["--nthreads=1", f"--local-directory={tmp_path}"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            deadline = time.monotonic() + 120
            while len(cluster.scheduler.workers) < 2:
                assert time.monotonic() < deadline
                time.sleep(0.1)
            result = bl.run_study(
                bl.load_study(source),
                scheduler=cluster.scheduler_address,
                progress=lambda _: workers[0].kill(),
            )
            assert len(cluster.scheduler.workers) == 1
            sent = bl.run_study(own, scheduler=cluster)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert_frame_equal(result.to_pandas(), whole, check_exact=True)
    assert_frame_equal(sent.to_pandas(), bl.run_study(own).to_pandas(), check_exact=True)

import json
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

import bumpless as bl
from bumpless.cli.app import main
from bumpless.cli.printing import progress_bar


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Carries out a command in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        assert not (status and out)
        return err if status else json.loads(out) if "--json" in line else out

    return call


def test_the_main_job_tells_its_story(cli):
    first, second, *rest = cli("compare S4-unreconfigured S4 --plot purge.png").splitlines()
    assert first.startswith("S4-unreconfigured trips at 2")
    assert second == "S4 survives all 100 h, switched to CS4 at 11 h"
    assert any("differ in length" in line for line in rest)
    assert [path.name for path in Path().iterdir()] == ["purge.png"]


def test_a_scenario_is_shown_run_stored_repeated_and_compared(cli):
    Path("mine.toml").write_text(cli("show s4-unreconfigured"), encoding="utf-8")
    result = cli("run mine.toml --seed 3 -o mine.h5 --json")
    assert (result["outcome"], result["trip"]["signal"]) == ("tripped", "xmeas7")
    assert result["trip"]["time"] == result["end_time"]
    assert (len(result["iae"]), len(result["eu"])) == (43, 12)
    assert cli("run mine.h5 --json") == result
    assert "Nearest shutdown limits" in cli("show mine.h5")
    comparison = cli("compare mine.h5 mine.toml --end 20h --json")
    assert (comparison["end"], len(comparison["flags"])) == (20, 2)
    base, other = comparison["runs"]
    assert other["eip"]["xmeas7"] == pytest.approx(100 * (1 - other["iae"]["xmeas7"] / base["iae"]["xmeas7"]))
    assert "also the input" in cli("run mine.toml --csv ./mine.toml", 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run S4-unreconfigurd", '"S4-unreconfigured"'),
        ("run S4 --signals xmeas7,reactor_presure", '"reactor_pressure"'),
        ("run S4 --signals xmeas7.ture", '"xmeas7.true"'),
        ("compare S4 S1 --signals xmv6.comand", "xmv6.command"),
        ("run S4 --signals xmeas20.sp,xmeas1.sp", "no loop controls xmeas1,"),
        ("run S4 --plot picture.txt", ".png"),
        ("run S4 -o same --csv same", "also the file of -o"),
        ("run S4 -o nowhere/run.h5", "no folder"),
        ("run S4 --duration 5h", "after the end"),
        ("run S4 --seed many", "--seed"),
        ("compare S4", "two runs"),
        ("compare S4 F1", "one plant"),
        ("compare S4 S4 --start noon", "--start"),
        ("--add-plant absent.py:tank list", "absent.py"),
        ("list plnts", '"plants"'),
        ("show NC4", "--plant te"),
    ],
)
def test_bad_input_is_refused_before_any_run(cli, monkeypatch, line, message):
    monkeypatch.setattr("bumpless.cli.runs.simulate_prepared", None)
    assert message in cli(line, 2)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("error", "status"), [(bl.SimulationError("diverged"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_job_that_cannot_finish(cli, monkeypatch, error, status):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("bumpless.cli.runs.simulate_prepared", fail)
    assert str(error) in cli("run S4", status)


def test_list_and_show_describe_what_is_built_in(cli):
    assert "NC5" in cli("list --plant TE")
    assert "stiction" in cli("list faults")
    assert "xmeas7" in [row["tag"] for row in cli("list signals --plant te --json")["signals"]]
    assert cli("show te --json")["states"] == 50
    assert ("xmeas20", "xmv5") in [(x["cv"], x["mv"]) for x in cli("show cs4 --json")["loops"]]
    assert "compressor work → recycle valve" in cli("show CS4")


def test_progress_in_a_log_tells_the_time_left(capsys, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("bumpless.cli.printing.time", SimpleNamespace(monotonic=lambda: clock.now))
    with progress_bar("study") as progress:
        for clock.now, done in ((2.0, 0.0), (22.0, 0.2), (23.0, 0.21), (52.0, 0.5)):  # 2 s of compiling
            progress(done)
    lines = capsys.readouterr().err.splitlines()
    assert lines == ["study: 20 %, about 0:01:20 left", "study: 50 %, about 0:00:50 left"]


def test_a_run_imports_only_what_it_needs(python):
    command = [python, "-X", "importtime", "-m", "bumpless", "run", "wood-berry-load"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert not imported & {"pandas", "scipy", "matplotlib", "h5py", "sklearn", "jinja2"}


def test_help_imports_nothing_slow(python):
    command = [python, "-X", "importtime", "-m", "bumpless", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "compare" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert not imported & {"numpy", "casadi", "pydantic", "matplotlib"}


def test_a_run_imports_nothing_slow_that_it_does_not_need(python):
    script = "import sys; from bumpless.cli.app import main; main(); print(*sys.modules)"
    command = [python, "-c", script, "run", "wood-berry-load"]
    imported = set(subprocess.run(command, capture_output=True, check=True).stdout.decode().split())
    assert not imported & {"bumpless.studies", "h5py", "matplotlib", "pandas", "scipy"}
    assert "bumpless.results.plots" not in imported

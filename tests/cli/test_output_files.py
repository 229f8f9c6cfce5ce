"""No command loses a file or a summary, whatever happens to its outputs."""

import errno
import io
import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from bumpless.cli.app import main
from bumpless.commissioning.records import load_plan
from bumpless.scenarios import catalogue

DATA = Path(__file__).parents[1] / "data"
SCENARIO = """
plant = "wood-berry"
structure = "multiloop"
duration = 20
include = "{home}outer.toml"
setpoints = [{{ signal = "x1", series = "{home}series.csv" }}]
"""
PLANT = """
import pathlib
import bumpless as bl

def tank():
    plant = bl.PlantBuilder("own-tank", time_unit="s")
    inflow, level = plant.input("inflow", 50, "%", limits=(0, 100)), plant.state("x", 50, "%")
    plant.derivative(level, (inflow - level) / float(pathlib.Path("lag.txt").read_text()))
    plant.output("level", level, "%")
    return plant.build(bl.Defaults(period=1))
"""


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(catalogue, "_ADDED", {})
    Path("mine.toml").write_text(SCENARIO.format(home=""))
    Path("study.toml").write_text("runs = 3" + SCENARIO.format(home=""))
    Path("outer.toml").write_text('include = "inner.toml"')
    Path("inner.toml").write_text('description = "nothing yet"')
    Path("series.csv").write_text("time,x1\n0,96\n10,96.1\n")
    Path("tank.py").write_text(PLANT)
    Path("lag.txt").write_text("10")
    Path("campaign.toml").write_text(
        load_plan(DATA / "plan_format_1.toml").evidence.campaign.to_toml(), "utf-8"
    )
    shutil.copy(DATA / "study_format_1.h5", "study.h5")
    shutil.copy(DATA / "plan_format_1.toml", "plan.toml")

    def call(line, status=0):
        found = main(line.split())
        captured = capsys.readouterr()
        assert found == status, captured.err
        return captured

    return call


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run mine.toml -o study.h5", "holds a study"),
        ("run mine.toml --report study.h5", "holds a study"),
        ("dataset study.toml -o study.h5", "holds a study"),
        ("study study.toml --csv study.h5", "holds a study"),
        ("validate campaign.toml -o study.h5", "holds a study"),
        ("harden campaign.toml -o study.h5", "holds a study"),
        ("tune campaign.toml -o plan.toml", "holds a plan"),
        ("analyze wood-berry --save plan.toml", "holds a plan"),
        ("harden campaign.toml -o mine.toml", "holds a scenario"),
        ("run mine.toml --csv series.csv", "also the input"),
        ("run mine.toml --csv inner.toml", "also the input"),
        ("study study.toml --csv ./series.csv", "also the input"),
        ("dataset study.toml -o series.csv", "also the input"),
        ("report mine.toml -o inner.toml", "also the input"),
        ("--add-plant tank.py:tank run mine.toml --csv tank.py", "also the input"),
        ("--add-plant tank.py:tank run mine.toml --csv lag.txt", "also the input"),
        ("study study.toml -o new.h5 --csv ./new.h5", "also the file of -o"),
        ("validate campaign.toml -o new --replays new", "also the file of -o"),
    ],
)
def test_an_output_that_would_lose_a_file_is_refused_before_any_run(cli, line, message):
    before = files()
    out, err = cli(line, 2)
    assert (out, files()) == ("", before)
    assert message in err


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_known_through_a_link(cli, link):
    try:
        link("inner.toml", "other.csv")
        Path("other.csv").stat()
    except OSError:
        pytest.skip("this user cannot make links here")
    assert "also the input" in cli("run mine.toml --csv other.csv", 2).err


def test_commands_can_be_repeated_onto_their_own_outputs(cli):
    for line in (
        "run mine.toml -o a.h5 --csv a.csv",
        "study study.toml -o b.h5 --csv b.csv",
        "dataset study.toml -o c.csv",
        "dataset study.toml -o c.h5",
        "analyze wood-berry --save d.toml",
    ):
        assert cli(line).out == cli(line).out
    assert "Wrote" not in cli("study study.toml -o b.h5").err


@pytest.mark.parametrize(
    ("line", "broken"),
    [
        ("study study.toml --csv a.csv --plot b.svg", "studies.results.result.StudyResult.to_csv"),
        ("study study.toml -o a.h5 --csv b.csv", "studies.results.file._key"),
        ("run mine.toml -o a.h5 --csv b.csv", "results.run.Run.save"),
        ("run mine.toml --report a.html --csv b.csv", "write_report"),
        ("compare mine.toml mine.toml --plot a.svg", "results.figures.save_figure"),
        ("design wood-berry --plot a.svg --save b.toml", "design.structures.candidates.Ranking.plot"),
    ],
)
def test_an_output_that_fails_loses_neither_the_summary_nor_the_others(cli, monkeypatch, line, broken):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(f"bumpless.{broken}", fail)
    out, err = cli(f"{line} --json", 1)
    assert json.loads(out)
    assert "error: could not write a." in err
    assert len(list(Path().glob("b.*"))) == line.count(" b.")


def test_harden_keeps_a_finished_plan_until_it_has_another(cli, monkeypatch):
    finished = load_plan("plan.toml")
    partial = finished.replace(evidence=finished.evidence.replace(complete=False))
    before = files()

    def search(*plans):
        def harden(_, *, on_update, **__):
            for plan in plans:
                assert Path("plan.toml").read_bytes() == before["plan.toml"]
                on_update(plan)
            return plans[-1]

        monkeypatch.setattr("bumpless.harden", harden)

    assert "plan.partial.toml" in cli("harden campaign.toml -o plan.toml --budget 0 --fresh-seeds 2").err
    Path("inner.toml").write_text('include = "plan.partial.toml"')
    out, err = cli("run mine.toml --json")
    assert json.loads(out)["outcome"] == "completed"
    assert err.startswith("warning: plan.partial.toml is a partial plan") and err.count("\n") == 1
    search(partial, newer := finished.replace(description="newer"))
    cli("harden campaign.toml -o plan.toml --fresh-seeds 2")
    assert (load_plan("plan.toml"), set(files())) == (newer, set(before))


def test_a_tilde_is_the_home_folder_in_arguments_and_files(cli, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    Path("deep").mkdir()
    Path("deep/mine.toml").write_text(SCENARIO.format(home="~/"))
    cli("--add-plant ~/tank.py:tank run ~/deep/mine.toml -o ~/a.h5 --csv=~/a.csv")
    assert "completes" in cli("show ~/a.h5").out
    assert "also the input" in cli("run mine.toml --csv ~/inner.toml", 2).err
    assert {"a.h5", "a.csv"} < set(files())


class Failing(io.StringIO):
    def __init__(self, number):
        super().__init__()
        self.error = OSError(number, os.strerror(number))

    def write(self, text):
        super().write(text)
        raise self.error


@pytest.mark.parametrize(
    ("stream", "message"), [(Failing(errno.ENOSPC), "No space"), (None, "closed"), (Failing(errno.EPIPE), "")]
)
@pytest.mark.parametrize("line", ["run mine.toml --csv a.csv", "run mine.toml --csv a.csv --json", "--help"])
def test_standard_output_that_is_full_or_closed(cli, monkeypatch, stream, message, line):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        err = cli(line, 1).err
    assert message in err and ("error: could not write to standard output" in err) == bool(message)
    assert Path("a.csv").exists() == ("a.csv" in line)


def test_a_command_needs_no_thread(cli, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    cli("run mine.toml --plot a.png", 0)
    assert cli("study study.toml --csv a.csv", 0).err.count("warning: the system refuses") == 1
    assert Path("a.png").exists() and len(Path("a.csv").read_text().splitlines()) == 4


@pytest.mark.parametrize(("encoding", "arrow"), [("", "→"), ("cp1252", "->")])
def test_redirected_output_loses_no_character(python, encoding, arrow):
    command = [python, "-m", "bumpless", "show", "multiloop", "--plant", "wood-berry"]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": encoding})
    text = done.stdout.decode(encoding or "utf-8")
    assert arrow in text and "?" not in text

"""A result holds its plant file whole, and a path will do wherever a plant is named."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bumpless as bl
from bumpless.cli.app import main
from bumpless.scenarios.plant_files.building import plant_from

PLANT = """# With thanks to a colleague
name = "lag"
title = "A first-order lag"
time_unit = "min"
period = 0.1
parameters.K = 2
inputs.u = { value = 10, limits = [0, 100] }
states.T = { value = 20, rate = "K * u - T" }
outputs.T = { noise = 0.1, trip_high = 50 }

[structures.PI]
loops = [{ cv = "T", mv = "u", kc = 1, ti = 1 }]

[campaign]
scenarios = [{ name = "quiet", duration = 5 }]
fault_at = 1

[flowsheet]
size = [300, 200]
units = [{ name = "Drawn here", box = [100, 60, 100, 80] }]
valves = [{ tag = "u", at = [50, 100] }]
sensors = [{ tags = "T", at = [250, 100], tap = [200, 100] }]
"""
SCENARIO = 'plant = "plants/mine.toml"\nstructure = "PI"\nduration = 5\n'
SCENARIO += 'setpoints = [{ signal = "T", at = 1, change = 2 }]\n'


@pytest.fixture(autouse=True)
def plant(tmp_path, monkeypatch):
    (tmp_path / "work" / "plants").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    Path("work/case.toml").write_text(SCENARIO)
    Path("work/study.toml").write_text(SCENARIO + "runs = 3\nparameters.K = { uniform = [1.9, 2.1] }")
    Path("work/campaign.toml").write_text('plant = "plants/mine.toml"\nstructure = "PI"\nseeds = 1')
    Path("work/plants/mine.toml").write_text(PLANT)
    return "work/plants/mine.toml"


def command(line):
    assert main(line.split()) == 0, line


@pytest.mark.parametrize(
    "line",
    [
        "run work/case.toml -o stored.h5",
        "study work/study.toml -o stored.h5",
        "validate work/campaign.toml -o stored.json",
        "harden work/campaign.toml --fresh-seeds 1 -o stored.toml",
    ],
)
def test_a_result_reports_without_the_file(line):
    command(line)
    shutil.rmtree("work")
    plant_from.cache_clear()
    stored = line.split()[-1]
    command(f"report {stored} -o page.html")
    page = Path("page.html").read_text("utf-8")
    assert "A first-order lag" in page
    assert "With thanks to a colleague" in page  # in the file that repeats it
    assert "Drawn here" in page or line.startswith("study")
    assert "left out" not in page
    assert "--add-plant" not in page
    if not stored.endswith(".h5"):
        assert Path(stored).read_text("utf-8").count("With thanks to a colleague") == 1


def test_a_replay_ignores_later_edits_and_a_study_does_not(plant):
    bl.simulate(bl.load_scenario("work/case.toml")).save("run.h5")
    result = bl.run_study(bl.load_study("work/study.toml"), path="study.h5")
    Path(plant).write_text(PLANT.replace("K * u - T", "(K * u - T) / 2"), "utf-8")
    stored = bl.load_run("run.h5")
    assert stored.plant == "lag"
    np.testing.assert_array_equal(bl.replay(stored)["T"], stored["T"])
    np.testing.assert_array_equal(bl.replay("study.h5", 1)["T"], bl.replay(result, 1)["T"])
    assert (bl.simulate(bl.load_scenario("work/case.toml"))["T"] != stored["T"]).any()
    with pytest.raises(bl.InputError, match="other equations"):
        bl.run_study(bl.load_study("work/study.toml"), path="study.h5")


def test_a_scenario_and_a_study_as_text_need_no_other_file():
    for name, load in (("case", bl.load_scenario), ("study", bl.load_study)):
        first = load(f"work/{name}.toml")
        Path("again.toml").write_text(first.to_toml(), "utf-8")
        assert load("again.toml") == first


def test_commands_take_a_path(plant, capsys):
    command(f"show {plant} --json")
    assert json.loads(capsys.readouterr().out)["title"] == "A first-order lag"
    command(f"show PI --plant {plant}")
    command(f"list signals --plant {plant}")
    command(f"design {plant} --save designed.toml")
    command(f"validate --plant {plant} PI --seeds 1")


def test_no_output_replaces_a_plant_file(plant, capsys):
    shutil.copy(plant, "other.toml")
    for line in (f"run work/case.toml --csv {plant}", f"design {plant} --save other.toml"):
        assert main(line.split()) == 2
        assert str(Path(line.split()[-1])) in capsys.readouterr().err
        assert Path(line.split()[-1]).read_text() == PLANT


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('cv = "T"', 'cv = "Tx"', "line 11, structures.PI: "),
        ("fault_at = 1", 'include = ["plan.toml"]', "line 14, campaign: a plant file is stored whole"),
        ('tag = "u"', 'tag = "v"', "line 18, flowsheet: unknown input"),
    ],
)
def test_show_checks_the_library(plant, capsys, old, new, words):
    Path(plant).write_text(PLANT.replace(old, new), "utf-8")
    assert main(["show", plant]) == 2
    assert words in capsys.readouterr().err


def test_gymnasium_takes_a_path(plant):
    gymnasium = pytest.importorskip("gymnasium")
    environment = gymnasium.make(
        "bumpless.gym:bumpless/Plant-v0", plant=plant, duration=5, observations=["T"]
    )
    assert environment.reset(seed=1)[0].shape == (1,)

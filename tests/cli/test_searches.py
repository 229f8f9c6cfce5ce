"""The commands that search: their JSON, their files and their reports."""

import json
from pathlib import Path

import pytest

from bumpless.cli.app import main

DATA = Path(__file__).parents[1] / "data"
STUDY = f"""
plant = '{DATA / "heater.toml"}'
structure = "PI"
duration = "20 min"
diagnosis_delay = "15 min"
runs = 16
include = {{ each = {{ without = [], with = ['{DATA / "heater_rules.toml"}'] }} }}
faults = [{{ kind = "stuck", target = "steam", at = {{ uniform = [1, 9] }}, value = {{ uniform = [0, 40]}}}}]
"""


@pytest.fixture
def answer(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY, encoding="utf-8")

    def call(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return call


def test_stress_writes_scenarios_that_end_as_it_says(answer):
    found = answer(
        "stress study.toml --runs 50 -o worst.toml --mildest mild.toml --store found.h5 --workers 1"
    )
    assert (found["outcome"], found["margin"] < 0, found["runs"] <= 100) == ("tripped", True, True)
    assert set(found["values"]) == {"faults.1.at", "faults.1.value"}
    assert answer("run worst.toml")["end_time"] == found["end_time"]
    assert answer("run mild.toml")["end_time"] == found["mildest"]["end_time"] > found["end_time"]
    assert answer(f"replay found.h5 {found['row']}")["end_time"] == found["end_time"]
    assert answer("study found.h5") == found
    assert answer("show found.h5")["cases"] == found["cases"]
    assert main(["report", "found.h5", "-o", "found.html"]) == 0
    assert "its mildest trip" in Path("found.html").read_text(encoding="utf-8")


def test_rare_gives_each_case_its_probability_interval_and_runs(answer):
    found = answer("study study.toml --rare --max-runs 100 --workers 1 --csv rows.csv")
    case = found["cases"][0]
    assert case["interval"][0] < case["trip_probability"] < case["interval"][1] and case["trusted"]
    assert found["runs"] == sum(case["runs"] for case in found["cases"])
    assert len(Path("rows.csv").read_text(encoding="utf-8").splitlines()) == found["runs"] + 1


@pytest.mark.parametrize("line", ["--max-runs 9", "--rare --signals temperature", "--precision wide"])
def test_options_that_do_not_fit_are_refused(answer, line):
    assert main(["study", "study.toml", *line.split()]) == 2

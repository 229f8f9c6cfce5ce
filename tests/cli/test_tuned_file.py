import json

import pytest

import bumpless as bl
from bumpless.cli.app import main

NC5 = "gh_ratio:xmv1,xmeas7:xmv3,xmeas17:xmv4,xmeas30:xmv6"


@pytest.fixture
def bumpless(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda arguments: (main(arguments.split()), *capsys.readouterr())


def run_saved(plant, structure, **settings):
    return bl.simulate(bl.Scenario(plant=plant, structure=structure, include="f.toml", **settings))


def test_each_listed_design_is_saved_ready_to_run(bumpless):
    status, out, _ = bumpless("design chiang-luyben --loops 2 --top 2 --save f.toml --json")
    found = json.loads(out)
    assert (status, found["saved"]) == (0, ["design1", "design2"])
    for name, candidate in zip(found["saved"], found["candidates"], strict=True):
        run = run_saved("chiang-luyben", name, duration=500, disturbances=[{"name": "load"}])
        assert [run[output][-1] for output, _ in candidate["pairs"]] == pytest.approx([0, 0], abs=1e-3)


def test_each_faults_structure_is_saved_with_its_rule(bumpless):
    assert bumpless(f"design te --each-fault --nominal {NC5} --save f.toml")[0] == 0
    run = run_saved("te", "nominal", duration=3, faults=[{"kind": "stuck", "target": "xmv6", "at": 1}])
    assert [event.target for event in run.events if event.kind == "switch"] == ["without-xmv6"]


def test_any_signal_of_a_plant_can_be_paired(bumpless):
    status, out, _ = bumpless("analyze te --pair XMEAS(1):xmv3,xmeas9:agitator_speed --save f.toml --json")
    found = json.loads(out)
    assert (status, found["pairs"], found["saved"]) == (
        0,
        [["xmeas1", "xmv3"], ["xmeas9", "xmv12"]],
        ["tuned"],
    )
    status, out, _ = bumpless("design te --loops 1 --outputs xmeas1,xmeas2 --inputs xmv3 --json")
    assert [each["pairs"] for each in json.loads(out)["candidates"]] == [[["xmeas1", "xmv3"]]]


def test_a_gains_file_cannot_be_tuned(bumpless, tmp_path):
    (tmp_path / "g.csv").write_text("output,u\ny,1\n")
    status, _, error = bumpless("design g.csv --save f.toml")
    assert (status, (tmp_path / "f.toml").exists()) == (2, False)
    assert "--save is for a plant" in error

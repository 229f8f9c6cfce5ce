import json
from pathlib import Path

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


def test_ones_own_structures_serve_as_base_and_as_nominal(bumpless):
    assert bumpless("analyze wood-berry --pair x1:m1 --save top.toml")[0] == 0
    out = bumpless("analyze wood-berry --include top.toml --base tuned --save f.toml --pid --json")[1]
    assert json.loads(out)["saved"] == ["tuned-2"]
    assert json.loads(out)["min_singular_value"] == pytest.approx(19.4 - 18.9 * 6.6 / 12.8)
    run = run_saved("wood-berry", "tuned-2", duration=500, disturbances=[{"name": "load"}])
    assert [run["x1"][-1], run["x2"][-1]] == pytest.approx([0, 0], abs=1e-3)
    assert Path("f.toml").read_text().count("td =") == 1
    named, spelt = (
        bumpless(f"design wood-berry --include f.toml --nominal {nominal} --each-fault --json")[:2]
        for nominal in ("tuned-2", "x1:m1,x2:m2")
    )
    assert named == spelt
    assert named[0] == 0


def test_a_cascade_is_analysed_and_saved_with_other_parameters(bumpless):
    a, b = [["growth", 1], [0, -2]], [[0], [2]]
    options = {"time_unit": "s", "outputs": "T,Tj", "parameters": {"growth": -1}, "period": 0.02}
    plant = bl.add_plant(bl.design.state_space_plant(a, b, [[1, 0], [0, 1]], name="jacket", **options))
    status, out, err = bumpless(
        "analyze jacket --pair t:tj.sp,Tj:u1 --parameter growth=0.5 --save f.toml --json"
    )
    assert (status, json.loads(out)["min_singular_value"]) == (0, pytest.approx(2))
    assert "unstable" in err
    changes = {"parameters": {"growth": 0.5}, "setpoints": [{"signal": "T", "change": 1}]}
    assert run_saved(plant, "tuned", duration=30, **changes)["T"][-1] == pytest.approx(1)
    tuning = "tune --plant jacket --include f.toml --structure tuned --generations 1 --workers 1"
    assert 'unknown parameter "grwth"' in bumpless(f"{tuning} --parameter grwth=0.5")[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--pid", "add --save"),
        ("--parameter k", "NAME=VALUE"),
        ("--nominal multilop", 'did you mean "multiloop"'),
        ("--nominal stabilising", "no loop beyond"),
        ("--nominal output-decoupling", "neither a valve nor a set point"),
        ("--include nothing.toml", "nothing.toml"),
    ],
)
def test_bad_options_for_a_plant_are_named(bumpless, arguments, message):
    status, _, err = bumpless(f"design wood-berry {arguments}")
    assert status == 2
    assert message in err


def test_a_warning_about_the_plant_is_printed_once(bumpless):
    Path("p.toml").write_text(
        'time_unit = "h"\nperiod = 0.1\nat_rest = false\ninputs.u = 1\noutputs.y = { of = "x" }\n'
        'states = { a = { value = 1, rate = "-a / 1000" }, x = { value = 1, rate = "a * u - x" } }'
    )
    status, _, err = bumpless("design p.toml --save f.toml")
    assert (status, err.count("frozen at a = 1")) == (0, 1)

"""What users are told when a result is not what it seems."""

import html
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest

import bumpless as bl
from bumpless.cli.app import main
from bumpless.scenarios import catalogue

DATA = Path(__file__).parent / "data"
SOURCE = """
import bumpless as bl

def plant(load={load}, pole=-1, idle=1):
    builder = bl.PlantBuilder("edited", time_unit="s")
    u = builder.input("u", 0, "1", limits=(-5, 5), scale=1)
    d = builder.disturbance("d", 0, "1", switched_on=1)
    x = builder.state("x", 0, "1")
    builder.derivative(x, pole * x + u + load * d + idle * builder.disturbance("unused", 0, "1"))
    builder.limit(builder.output("y", x, "1", scale=1), "too high", high=1.25)
    return builder.build(bl.Defaults(period=0.1))
"""
UPSET = {"name": "upset", "duration": 20, "disturbances": [{"name": "d", "at": 1}]}
STRUCTURES = {"pi": bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=3, ti=2)])}


def plant(**edits):
    exec(SOURCE.format(load=1), names := {})
    return names["plant"](**edits)


def scenario(on, **changes):
    return bl.Scenario(**UPSET | {"plant": on, "structure": "pi", "structures": STRUCTURES} | changes)


def campaign(on):
    return bl.Campaign(
        plant=on,
        structure="pi",
        structures=STRUCTURES,
        seeds=1,
        scenarios=[UPSET],
        fault_scenarios=[UPSET],
        faults=[{"kind": "stuck", "target": "u"}],
        fault_at=0.5,
        fault_requirements={"iae": {"y": 1}},
    )


def page(result, path, on=None):
    bl.write_report(result, path / "page.html", plant=on)
    return html.unescape((path / "page.html").read_text(encoding="utf-8"))


@pytest.fixture(autouse=True)
def no_plant_stays_added(monkeypatch):
    monkeypatch.setattr(catalogue, "_ADDED", {})


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder, original = tmp_path_factory.mktemp("stored"), plant()
    bl.simulate(scenario(original)).save(folder / "run")
    bl.run_study(bl.Study(scenario(original), runs=2), folder / "study", workers=1)
    bl.validate(campaign(original), workers=1).save(folder / "validation")
    bl.harden(campaign(original), spares="none", fresh_seeds=1, workers=1).save(folder / "plan")
    return folder


LOADERS = {"study": bl.load_study_result, "validation": bl.load_validation, "plan": bl.load_plan}


@pytest.mark.parametrize("kind", LOADERS)
def test_a_report_on_an_edited_plant_warns_and_draws_no_other_run(stored, tmp_path, kind):
    result = LOADERS[kind](stored / kind)
    with warnings.catch_warnings(action="error", category=UserWarning):
        same = page(result, tmp_path, plant())
    assert "Warning:" not in same and "bumpless --add-plant FILE.py:FUNCTION " in same
    for edit, words in ({"load": 60}, "it now trips at 1.1 s, but"), ({"idle": 2}, "equations or settings"):
        with pytest.warns(UserWarning, match=words):
            edited = page(result, tmp_path, plant(**edit))
        assert words in edited and "trends are left out" in edited
        assert edited.count("<img") < same.count("<img")


def test_without_a_fingerprint_the_runs_tell(stored, tmp_path):
    with pytest.warns(UserWarning, match="no longer holds that too high"):
        page(bl.load_validation(stored / "validation").replace(model=""), tmp_path, plant(load=2))
    with warnings.catch_warnings(action="error", category=UserWarning):
        old = page(bl.load_validation(DATA / "validation_format_1.json"), tmp_path)
    assert "left out" not in old and "--add-plant" not in old


def test_replays_in_python_warn_of_an_edit(stored):
    run = bl.load_run(stored / "run")
    assert bl.replay(run, plant=plant()).events == run.events
    with pytest.warns(UserWarning, match="nearest approach"):
        assert bl.replay(run, plant=plant(load=1.01)).events[0].kind == "warning"
    with pytest.warns(UserWarning, match="equations or settings"):
        bl.replay(stored / "study", 0, plant=plant(idle=2))


def test_a_repeated_run_warns_and_its_reports_command_works_as_printed(stored, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("my plant.py").write_text(SOURCE.format(load=60))
    repeat = ["--add-plant", "my plant.py:plant", "run", str(stored / "run")]
    assert main([*repeat, "--duration", "5"]) == 0
    assert "differs" not in capsys.readouterr().err
    assert main([*repeat, "--report", "page.html"]) == 0
    text = html.unescape(Path("page.html").read_text(encoding="utf-8"))
    for said in (capsys.readouterr().err, text):
        assert "it now trips at 1.1 s, but the stored run completes" in said
    catalogue._ADDED.clear()
    Path("scenario.toml").write_text(re.search(r"<pre>(.*?)</pre>", text, re.DOTALL)[1])
    assert main(shlex.split(re.search(r'"commands">bumpless (.*?)<', text)[1])) == 0


def test_studies_and_data_sets_pass_on_a_runs_warning_once(tmp_path, capsys):
    floor = bl.Structure(
        loops=[bl.Loop(cv="y", mv="v", kc=1, ti=2)], blocks=[bl.Formula(output="u", formula="max(v, 0.2)")]
    )
    on = bl.add_plant(plant())
    base = scenario(on, structures=STRUCTURES | {"floor": floor}, structure="floor")
    [text] = [event.text for event in bl.simulate(base).events if event.kind == "warning"]
    study = bl.Study(base, runs=3, structure={"each": ["pi", "floor"]})
    with pytest.warns(UserWarning) as caught:
        result = bl.run_study(study, tmp_path / "study.h5", workers=1)
    assert [str(each.message) for each in caught] == [f'in case "{result.cases[1]}", {text}']
    assert text in str(result)
    assert page(bl.load_study_result(tmp_path / "study.h5"), tmp_path).count(text) == 1
    assert main(["show", str(tmp_path / "study.h5")]) == 0
    assert "u starts at 0.2" in capsys.readouterr().out
    with pytest.warns(UserWarning, match='u starts at 0.2.*counts as "normal"') as caught:
        summary = bl.write_dataset(study, tmp_path / "samples.csv", workers=1)
    assert len(caught) == len(summary.warnings) == 1


def test_an_unstable_plant_is_not_screened(tmp_path):
    validation = bl.validate(campaign(plant(pole=1)).replace(faults=[]), workers=1)
    [candidate] = validation.candidates
    assert candidate.verdict == "pass" and candidate.screens is None
    assert "screens do not apply" in candidate.warnings[0]
    assert "does not apply</td>" in page(validation, tmp_path)


@pytest.mark.parametrize("pole", [-1, 1])
def test_the_search_keeps_a_pairing_that_only_a_stable_plant_would_rule_out(pole):
    builder = bl.PlantBuilder("pair", time_unit="s")
    u1, u2 = (builder.input(f"u{n}", 0, "1") for n in (1, 2))
    x1, x2 = (builder.state(f"x{n}", 0, "1") for n in (1, 2))
    builder.derivative(x1, pole * x1 + u1 + 0.1 * u2)
    builder.derivative(x2, -x2 + u2 + 0.1 * u1)
    builder.output("y1", x1, "1"), builder.output("y2", x2, "1")
    gains = bl.design.plant_gains(builder.build(bl.Defaults(period=0.1)))
    found, stable = bl.design.analyze(gains), pole < 0
    assert (found.dic, bool(found.screens), not found.notes) == ("yes" if stable else "no", stable, stable)
    # Every relative gain is 1/3, so that no pairing passes the screen.
    even = bl.design.Gains([[1, -2, -2], [-2, 1, -2], [-2, -2, 1]], stable=gains.stable)
    assert bool(bl.design.search_structures(even, 3).candidates) != stable


def test_a_studys_columns_do_not_depend_on_its_outcomes(ode):
    def columns(pole):
        base = ode([1], lambda _, u, x: [pole * x * x], duration=5)
        return bl.run_study(bl.Study(base, runs=1), workers=1).to_pandas()

    failed, completed = columns(1), columns(-1)
    assert (failed.outcome[0], completed.outcome[0]) == ("failed", "completed")
    assert list(failed) == list(completed) and np.isnan(failed.iae_y0[0])


def test_a_pure_number_is_printed_without_its_unit():
    assert bl.simulate(scenario(plant(load=60))).events[-1].text == "too high: y above 1.25"
    with pytest.raises(bl.InputError, match=r"needs a value; its nominal one is 0$"):
        bl.simulate(scenario(plant(), disturbances=[{"name": "unused"}]))

"""A campaign's diagnosers reach every trial, and its product has a sensible default."""

import numpy as np
import pandas as pd
import pytest

import bumpless as bl
from bumpless.commissioning.trial_set import TrialSet, with_defaults


@pytest.fixture(scope="module")
def lags():
    """Three lags, of which y has a trip limit."""
    plant = bl.PlantBuilder("lags", time_unit="s")
    outputs = {}
    for valve, name in zip("uvw", "yzq", strict=True):
        state = plant.state(f"x{name}", 1, "1")
        plant.derivative(state, (plant.input(valve, 1, "1") - state) / 5)
        outputs[name] = plant.output(name, state, "1", noise=0.001)
    plant.limit(outputs["y"], "too high", high=2)
    return plant.build(bl.Defaults(period=0.5))


def loops(*pairs, **more):
    return bl.Structure(loops=[bl.Loop(cv=cv, mv=mv, kc=1, ti=5) for cv, mv in pairs], **more)


def campaign(plant, **keys):
    still = [{"name": "still", "duration": 100}]
    reckless = bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=1, ti=5, setpoint=3)])
    usual = {"structure": "main", "scenarios": still, "fault_scenarios": still, "faults": []}
    return bl.Campaign(
        plant=plant, **usual | {"structures": {"main": loops("yu"), "reckless": reckless}} | keys
    )


RULE = [{"when": ["w"], "to": "reckless"}]


def test_a_false_alarm_fires_a_rule_in_a_fault_free_trial(lags):
    assert bl.validate(campaign(lags, reconfigure=RULE)).passed
    nervous = [{"kind": "ideal", "false_alarm_every": 1, "confused_with": ["w"]}]
    [trial] = bl.validate(campaign(lags, reconfigure=RULE, diagnosers=nervous)).candidates[0].scenarios
    assert (trial.passed, trial.structure) == (0, "reckless")
    assert bl.simulate(trial.replay).outcome == "tripped"


def test_a_wrong_name_fires_the_rule_of_another_part(lags):
    keys = {"reconfigure": RULE, "faults": [{"kind": "stuck", "target": "v"}]}
    assert bl.validate(campaign(lags, **keys)).candidates[0].coverage == 1
    confused = [{"kind": "ideal", "wrong": 1, "confused_with": ["w"]}]
    [fault] = bl.validate(campaign(lags, **keys, diagnosers=confused)).candidates[0].faults
    assert (fault.covered, fault.structure, fault.unreconfigured[0].problem) == (False, "reckless", "")


def test_diagnosers_are_included_and_their_models_lie_beside_the_file_that_names_them(tmp_path):
    (tmp_path / "site").mkdir()
    model = bl.PCA.fit(
        pd.DataFrame(np.random.default_rng(1).normal(size=(50, 2)), columns=["x1", "x2"]), components=1
    )
    model.save(tmp_path / "site" / "model.toml")
    model.save(tmp_path / "own.toml")
    (tmp_path / "site" / "watch.toml").write_text('diagnosers = [{ kind = "pca", model = "model.toml" }]')
    text = 'plant = "wood-berry"\ninclude = ["site/watch.toml"]\n'
    text += 'diagnosers = [{ kind = "pca", model = "own.toml", persist = 3 }]\n'
    for name, more in {"campaign": "", "scenario": "duration = 9", "study": "duration = 9\nruns = 2"}.items():
        (tmp_path / f"{name}.toml").write_text(text + more)
    expected = (bl.Diagnoser(kind="pca", model=model, persist=3), bl.Diagnoser(kind="pca", model=model))
    assert bl.load_campaign(tmp_path / "campaign.toml").diagnosers == expected
    assert bl.load_scenario(tmp_path / "scenario.toml").diagnosers == expected
    [case] = bl.load_study(tmp_path / "study.toml").cases
    assert tuple(bl.Diagnoser(**each) for each in case.scenario["diagnosers"]) == expected


@pytest.mark.parametrize(
    ("structure", "stated", "expected"),
    [
        (loops("yu", "zv"), None, ("z",)),
        (loops("yu"), None, ("y",)),
        (loops("yu", ("both", "w"), blocks=[bl.Formula(output="both", formula="(q + q)/2")]), None, ("q",)),
        (loops("yu", "zv"), ["Q", "y"], ("q", "y")),
    ],
)
def test_the_product(lags, structure, stated, expected):
    assert (
        TrialSet(campaign(lags, structures={"main": structure}, product=stated), "main").product == expected
    )


def test_a_plant_names_its_product_and_a_wrong_name_is_refused(lags):
    assert with_defaults(bl.Campaign(plant="te")).product == ("xmeas17", "gh_ratio")
    with pytest.raises(bl.InputError, match=r"product: .*purity"):
        TrialSet(campaign(lags, product=["purity"]), "main")

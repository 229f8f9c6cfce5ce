import random
from pathlib import Path

import pytest

import bumpless as bl
from bumpless.commissioning.trial_set import TrialSet, with_defaults

DATA = Path(__file__).parents[1] / "data"
PLAN, VALIDATION = DATA / "plan_format_1.toml", DATA / "validation_format_1.json"


@pytest.mark.parametrize("version", [1, 2])
def test_a_validation_of_each_format_opens_whole_and_replays(version):
    validation = bl.load_validation(DATA / f"validation_format_{version}.json")
    assert validation.model.startswith("0.2.0 ") == (version == 2)
    [candidate] = validation.candidates
    assert (candidate.name, candidate.verdict, candidate.coverage) == ("multiloop", "pass", 0.5)
    [trial] = candidate.failures.values()
    assert bl.simulate(trial.replay).iae("x1") == pytest.approx(trial.iae["x1"])


def test_a_plan_of_format_1_opens_whole_and_can_be_included():
    plan = bl.load_plan(PLAN)
    assert plan.evidence.campaign.description == "Spülventil"
    fault = plan.faults[0]
    run = bl.simulate(fault.unreconfigured[0].replay.replace(include=[str(PLAN)]))
    assert run.iae("x1") == pytest.approx(fault.reconfigured[0].iae["x1"])


@pytest.mark.parametrize(
    ("load", "source", "old", "new", "message"),
    [
        (bl.load_validation, VALIDATION, '"format_version": 1', '"format_version": 3', "upgrade Bumpless"),
        (bl.load_validation, VALIDATION, '"validation"', '"recipe"', "not a stored validation"),
        (bl.load_validation, VALIDATION, "}", "", "damaged or cut short"),
        (bl.load_plan, PLAN, "format_version = 1", "format_version = 2", "upgrade Bumpless"),
        (bl.load_plan, PLAN, "json =", "notes =", "no evidence"),
    ],
)
def test_newer_foreign_and_damaged_files_are_told_apart(tmp_path, load, source, old, new, message):
    (tmp_path / source.name).write_text(
        source.read_text(encoding="utf-8").replace(old, new, 1), encoding="utf-8"
    )
    with pytest.raises(bl.InputError, match=message):
        load(tmp_path / source.name)


def planned_campaign(path):
    return TrialSet(with_defaults(bl.load_campaign(path)), "multiloop")


@pytest.mark.parametrize("load", [bl.load_plan, bl.load_validation, planned_campaign])
def test_randomly_damaged_files_load_or_are_refused(tmp_path, load):
    texts = {bl.load_plan: PLAN.read_text("utf-8"), bl.load_validation: VALIDATION.read_text("utf-8")}
    clean, rng, refused = (
        texts.get(load) or bl.load_plan(PLAN).evidence.campaign.to_toml(),
        random.Random(2),
        0,
    )
    for _ in range(200):
        start = rng.randrange(len(clean))
        damaged = (
            clean[:start]
            + rng.choice(["", "0", "-", '"', "[]", "e9", "\n"])
            + clean[start + rng.randint(0, 3) :]
        )
        (tmp_path / "file").write_text(damaged, encoding="utf-8")
        try:
            load(tmp_path / "file")
        except bl.InputError:
            refused += 1
    assert 80 < refused < 200


def test_a_plan_of_format_2_opens_whole_and_still_rescues_its_faults(tmp_path):
    plan = bl.load_plan(DATA / "plan_format_2.toml")
    stuck, lost = plan.faults
    assert stuck.covered and "X2" in stuck.gives_up and stuck.positions[0] < 2 < stuck.positions[1]
    assert lost.covered and lost.spares == ("L2_spare",) and plan.evidence.envelope
    assert not plan.evidence.edited
    for fault in plan.faults:
        doomed = fault.unreconfigured[0].replay
        assert bl.simulate(doomed).outcome == "tripped"
        assert bl.simulate(doomed.replace(include=[str(DATA / "plan_format_2.toml")])).outcome == "completed"
    plan.save(tmp_path / "again.toml")
    assert bl.load_plan(tmp_path / "again.toml") == plan

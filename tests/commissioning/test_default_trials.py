"""The default trials are long enough, go both ways, and say what they leave out."""

import math

import numpy as np
import pytest

import bumpless as bl
from bumpless.commissioning.hardening.remnant import Remnant, StandIns
from bumpless.commissioning.settling.trends import time_to_reach
from bumpless.commissioning.trial_set import TrialSet
from bumpless.design.synthesis.loop_closing import LoopLaw
from bumpless.simulation.preparation import prepare

LEVEL = """
time_unit = "min"
period = 0.1
inputs.u = { value = 50, limits = [0, 100] }
disturbances.d = { value = 50, scale = 2 }
states.h = { value = 50, rate = "(d - u) / 20" }
outputs.h = { trip_high = 80, trip_low = 20, scale = 2 }
structures.PI.loops = [{ cv = "h", mv = "u", kc = -2, ti = 40 }]
structures.weak.loops = [{ cv = "h", mv = "u", kc = -0.05 }]
structures.enough.loops = [{ cv = "h", mv = "u", kc = -0.08 }]
"""
LAG = """
time_unit = "s"
period = 1
inputs.u = { value = 50, limits = [0, 100] }
disturbances.d = { value = 0 }
states.x = { value = 350, rate = "(300 + u + LOAD - x) / 10" }
outputs.y = { of = "x", trip_low = 349.5, trip_high = 360 }
[structures.PI]
loops = [{ cv = "f", mv = "u", kc = 1, ti = 10 }]
blocks = [{ kind = "filter", output = "f", of = "y", lag = 1 }]
"""


def plant_of(text, folder):
    (folder / "plant.toml").write_text(text)
    return bl.load_plant(folder / "plant.toml")


@pytest.fixture(scope="module")
def level(tmp_path_factory):
    return plant_of(LEVEL, tmp_path_factory.mktemp("level"))


def verdicts(plant, *names, **settings):
    return bl.validate(bl.Campaign(plant=plant, candidates=names, seeds=1, **settings), workers=1).candidates


def time_to_trip(trial):
    return bl.simulate(trial.replay).trip.time - trial.replay.disturbances[0].at


def test_a_level_is_followed_until_it_overflows(level):
    pi, opened = verdicts(level, "PI", "none")
    assert (pi.verdict, opened.verdict, pi.coverage) == ("pass", "fail", 0)
    assert time_to_trip(opened.scenarios[0]) == pytest.approx(30 / 0.1, abs=0.2)
    assert "skipped h.sp, h.sp down, for want of the set point" in opened.warnings


def test_the_duration_follows_the_closed_loop(level):
    trial_set = TrialSet(bl.Campaign(plant=level, faults=[]), "weak")
    assert trial_set.scenarios[0].duration == 8 * 20 / 0.05


def test_a_stated_duration_keeps_its_verdict_with_a_warning(level):
    short = [{"name": "short", "duration": 13, "disturbances": [{"name": "d", "value": 52, "at": 1}]}]
    stuck = [{"kind": "stuck", "target": "u", "at": 0}]
    weak, enough = verdicts(level, "weak", "enough", scenarios=short, fault_scenarios=short, faults=stuck)
    assert (weak.verdict, weak.coverage) == ("pass", 1)
    estimate = weak.warnings[0].partition("would reach it at about ")[2].removesuffix(" min")
    assert float(estimate) == pytest.approx(1 + 400 * math.log(4), abs=1)  # it is given in whole minutes
    assert weak.faults[0].note.endswith("at about 301 min") and weak.faults[0].note in weak.warnings[1]
    assert [x for x in enough.warnings if x.startswith("short")] == []  # it settles at 50 + 2 / 0.08


def test_noise_is_seldom_taken_for_a_trend():
    time, generator = np.arange(257.0), np.random.default_rng(1)
    walks = 30 + 0.05 * generator.normal(size=(500, 257)).cumsum(axis=1)
    assert sum(time_to_reach(time, walk, 0) < math.inf for walk in walks) <= 1
    assert time_to_reach(time, 30 - 0.05 * time + 0.02 * generator.normal(size=257), 0) < math.inf


def test_the_trials_wait_for_a_delay(tmp_path):
    plant = plant_of(LAG.replace("LOAD", "delay(d, 1500)"), tmp_path)
    situation = {"name": "short", "duration": 900, "disturbances": [{"name": "d", "value": -1}]}
    [verdict] = verdicts(plant, "PI", scenarios=[situation])
    assert verdict.coverage == 0
    assert time_to_trip(verdict.faults[0].trials[1]) == pytest.approx(1500 + 10 * math.log(2), abs=1.5)
    assert (
        "short ends before its last change has passed a dead time of 1500 s; lengthen it" in verdict.warnings
    )


def test_steps_go_both_ways_and_set_points_stay_within_the_limits(tmp_path):
    trial_set = TrialSet(bl.Campaign(plant=plant_of(LAG.replace("LOAD", "d"), tmp_path)), "PI")
    steps = {
        x.name: [y.value for y in x.disturbances] + [y.change for y in x.setpoints]
        for x in trial_set.scenarios
    }
    assert steps == {"d": [1], "y.sp": [5], "d down": [-1], "y.sp down": [-0.25]}
    assert list(trial_set.notes) == ["d has no scale, so its step of 1 is a guess; give it a scale"]


def test_hardening_moves_a_filtered_loop_to_the_bypass(level):
    blocks = [bl.Loop(cv="f", mv="u", kc=-2, ti=40), bl.Filter(output="f", of="h", lag=0.5)]
    settings = {"spares": [{"name": "b", "of": "u"}], "faults": [{"kind": "stuck", "target": "u"}]}
    campaign = bl.Campaign(
        plant=level, structure="s", structures={"s": bl.Structure(blocks=blocks)}, **settings
    )
    trial_set = TrialSet(campaign, "s")
    remnant = Remnant(trial_set, prepare(trial_set.faults[0].scenarios[0]).faults, StandIns({"u": "b"}))
    filtered, bare = (remnant.structure((LoopLaw(cv, "u", -2, 40),), ()) for cv in "fh")
    assert ([(x.cv, x.mv) for x in filtered.loops], filtered.drop) == ([("f", "b")], ("u",))
    assert ([(x.cv, x.mv) for x in bare.loops], set(bare.drop)) == ([("h", "b")], {"u", "f"})


@pytest.mark.parametrize("keys", [["h", "volume"], ["volume"]])
def test_a_loop_on_a_derived_output_warns_of_a_key_signal_behind_it(tmp_path, keys):
    text = (
        LEVEL.replace('cv = "h"', 'cv = "volume"') + f'outputs.volume.derived = "2 * h"\nkey_signals = {keys}'
    )
    warned = TrialSet(bl.Campaign(plant=plant_of(text, tmp_path), faults=[]), "PI").misleading
    assert [x.partition(" counts")[0] for x in warned.values()] == ["the IAE of h"] * ("h" in keys)

import numpy as np
import pytest

import bumpless as bl

PERIOD = 0.1
TIME = np.arange(601) * PERIOD
SINE = 50 + 10 * np.sin(2 * np.pi * TIME / 20)
WEAR = [
    {"kind": "stick_slip", "value": 4, "jump": 1},
    {"kind": "backlash", "value": 4},
    {"kind": "rate_limit", "value": 0.5},
    {"kind": "leak", "value": 47},
]


@pytest.fixture(scope="module")
def through(on_lags):
    """What reaches u3 under these commands. Faults after the end make one kernel serve every test."""

    def reached(commands, *faults):
        idle = [fault | {"at": 69} for fault in (*WEAR, {"kind": "stuck"}, {"kind": "slow", "value": 1})]
        listed = [bl.Fault(target="u3", **fault) for fault in (*faults, *idle)]
        stepper = bl.Stepper(on_lags(faults=listed, duration=70))
        for command in commands:
            stepper.step({"u3": command})
        return stepper.result()["u3"][: len(commands)]

    return reached


def choudhury(commands, band, jump):
    """By the command's travel since the valve stuck, as the model is published; from mid-band."""
    position, stuck_at, went, moving, last = 50.0, 50 + (band - jump) / 2, 1, False, 50.0
    for command in commands:
        if moving and np.sign(command - last) != went:
            moving, stuck_at = False, last
        travel = went * (command - stuck_at)
        if not moving and (travel > jump or -travel > band):
            moving, went = True, went if travel > 0 else -went
        if moving:
            position = command - went * (band - jump) / 2
        last = command
        yield position


def test_backlash_has_its_describing_function(through):
    cycle = slice(400, 600)
    reached = through(SINE, {"kind": "backlash", "value": 4})[cycle]
    found = 2j * np.mean(reached * np.exp(-2j * np.pi * TIME[cycle] / 20)) / 10
    x = 1 - 4 / 10
    exact = (np.pi / 2 + np.arcsin(x) + x * np.sqrt(1 - x**2) - 1j * (1 - x**2)) / np.pi
    assert found == pytest.approx(exact, abs=2e-4)  # 200 samples a cycle
    assert np.ptp(reached) == pytest.approx(20 - 4)


@pytest.mark.parametrize(("band", "jump"), [(5, 0), (5, 2), (3, 3), (3, 5)])
def test_stick_slip_follows_the_published_model(through, band, jump):
    walk = 50 + np.cumsum(np.random.default_rng(1).normal(0, 0.8, 300))
    for commands in (SINE, np.repeat(walk, [1, 1, 3] * 100)):
        reached = through(commands, {"kind": "stick_slip", "value": band, "jump": jump})
        np.testing.assert_allclose(reached, list(choudhury(commands, band, jump)), rtol=1e-12)
        assert np.ptp(reached) > band


def test_stick_slip_reverses_after_s_with_a_jump_of_j_and_reaches_the_ends(through):
    commands = np.r_[np.linspace(50, 60, 101), np.linspace(60, 50, 101)[1:], 0, 0.5, 99.5, 100]
    reached = through(commands, {"kind": "stick_slip", "value": 4.05, "jump": 1.05})
    np.testing.assert_allclose(reached[100:141], 58.5)
    assert reached[141] == pytest.approx(55.9 + 1.5)
    np.testing.assert_allclose(reached[-4:], [0, 0, 98, 100])


def test_a_rate_limit_makes_a_ramp_of_a_step_and_a_triangle_of_a_sine(through):
    limit = {"kind": "rate_limit", "value": "1 %"}  # of 50, each second
    np.testing.assert_allclose(through([60] * 300, limit), np.minimum(50 + 0.5 * (TIME[:300] + PERIOD), 60))
    steps = np.abs(np.diff(through(SINE, limit)))
    assert steps.max() == pytest.approx(0.5 * PERIOD) == np.quantile(steps, 0.05)


def test_a_leak_shows_only_when_the_valve_is_nearly_shut(through):
    commands = np.linspace(50, 0, 51)
    np.testing.assert_array_equal(through(commands, {"kind": "leak", "value": 7}), np.maximum(commands, 7))
    assert set(through(commands, {"kind": "leak", "value": 7}, {"kind": "stuck", "value": 0})) == {7}


@pytest.mark.parametrize("fault", WEAR, ids=lambda fault: fault["kind"])
def test_it_begins_without_a_step_and_leaves_no_trace(through, fault):
    reached = through(SINE, fault | {"at": 21, "until": 35}, fault | {"at": 41, "until": 55})
    sound = np.r_[0:210, 350:410, 550:601]
    np.testing.assert_array_equal(reached[sound], SINE[sound])
    for start in (210, 410):
        assert 0 <= reached[start] - reached[start - 1] <= SINE[start] - SINE[start - 1]
    assert np.abs(reached - SINE).max() > 1.4


def test_they_act_in_the_stated_order(through):
    reached = through(SINE, *WEAR[:2], {"kind": "slow", "value": 1}, WEAR[2] | {"value": 2}, WEAR[3])
    stem, valve, expected = 50.0, 50.0, []
    for slipped in choudhury(SINE, 4, 1):
        stem = np.clip(stem, slipped - 2, slipped + 2)
        valve = max(valve + np.clip((1 - np.exp(-PERIOD)) * (stem - valve), -0.2, 0.2), 47)
        expected.append(valve)
    np.testing.assert_allclose(reached, expected, rtol=1e-12)


def test_they_are_drawn_labelled_diagnosed_and_validated(lags, on_lags):
    sweep = [bl.Manual(loop="u3", value=20, at=10, over=10)]
    scenario = on_lags(duration=30, manual=sweep, diagnosers=[{"kind": "position"}], record_every=1)
    faults = [fault | {"target": "u3", "at": 5} for fault in WEAR]
    faults[0]["jump"] = {"uniform": [0.5, 1]}
    study = bl.Study(scenario, runs=2, faults=[{"each": faults}])
    labels = set(bl.make_dataset(study, workers=1)["label"])
    assert labels == {"normal", *(f"u3 {fault['kind']}" for fault in WEAR)}
    result = bl.run_study(study, workers=1)
    for row in range(0, 8, 2):
        assert [x.target for x in bl.replay(result, row).events if x.kind == "diagnosis"] == ["u3"]
    brief = [{"name": "brief", "duration": 10}]
    campaign = bl.Campaign(plant=lags, structure="none", scenarios=brief, fault_scenarios=brief, seeds=1)
    [verdict] = bl.validate(campaign.replace(faults=[WEAR[0] | {"target": "u3"}]), workers=1).candidates
    assert [each.fault for each in verdict.faults] == ["u3 stick_slip 4 with jump 1"]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"kind": "stick_slip", "value": 1}, "needs a jump"),
        ({"kind": "stick_slip", "value": 1, "jump": -1}, "jump cannot be negative"),
        ({"kind": "stiction", "value": 1, "jump": 1}, 'is "stick_slip"'),
        ({"kind": "backlash", "value": -1}, "cannot be negative"),
        ({"kind": "rate_limit", "value": 0}, 'use "stuck"'),
        ({"kind": "leak", "value": 101}, "whole travel is 100"),
    ],
)
def test_senseless_sizes_are_refused(on_lags, fault, message):
    with pytest.raises(bl.InputError, match=message):
        bl.simulate(on_lags(faults=[fault | {"target": "u3"}]))


def test_an_input_that_cannot_shut_cannot_leak(ode):
    scenario = ode([0], lambda plant, u, x: [u - x], duration=1)
    with pytest.raises(bl.InputError, match="no lower limit"):
        bl.simulate(scenario.replace(faults=[{"kind": "leak", "target": "u", "value": 1}]))

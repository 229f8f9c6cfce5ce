"""Verdicts against closed forms on a tank. Its fault comes at 5 min, and its feed rises at 20."""

import math

import pytest
from scipy import stats

import bumpless as bl
from bumpless.commissioning.hardening.verdict import risk_bound

OVERFLOWS = 20 + 30 / (10 / 20) - 5  # min after the fault
FILLS = 2 + 30 / (10 / 20)  # the same, if the feed rises as early as it may be drawn: at the diagnosis
DRAINING = "(feed - u - (h - 50)) / 2"  # it rests at 50 + feed − u


def test_where_nothing_works_it_gives_the_time_to_shutdown(campaign_on, tank, harden):
    weak = {"kind": "effectiveness", "target": "u", "value": 0.95}
    plan = harden(campaign_on(tank(), ["u stuck", weak]), spares="none")
    fault, mild = plan.faults
    assert not mild.gives_up and (mild.covered or "must also serve u stuck" in mild.note)
    assert (fault.covered, fault.risk, fault.gives_up, plan.reconfigure) == (False, None, ("h",), ())
    assert fault.holds_for == pytest.approx(FILLS, abs=0.5)


@pytest.fixture(scope="module")
def bypassed(campaign_on, tank, harden):
    return harden(campaign_on(tank(), ["u stuck"]))


def test_a_bypass_takes_over_a_stuck_outlet_and_gives_nothing_up(bypassed, run_with):
    [fault], [spare] = bypassed.faults, bypassed.spares
    assert (fault.covered, fault.spares, fault.gives_up, spare.of) == (True, (spare.name,), (), "u")
    assert fault.note == "h does not follow its set point upwards"  # a bypass can only drain more
    assert (fault.holds_for, fault.followed_for) == (None, pytest.approx(10 * 200 - 5, rel=0.01))
    assert run_with(bypassed, duration=2000)[spare.name][-1] == pytest.approx(10, abs=0.01)


def test_a_plan_for_a_valve_names_the_upsets_that_it_cannot_survive(bypassed, run_with):
    """A bypass can only add to the flow."""
    steps = {upset.name: upset.change for upset in bypassed.evidence.envelope}
    assert steps == {"feed": 10, "feed down": -10, "h.sp": 2, "h.sp down": -2}
    assert bypassed.faults[0].cannot_survive == ("feed down",)
    assert run_with(bypassed, disturbances=[bl.Disturbance(name="feed", value=40, at=20)]).trip


def test_the_latest_switch_works_and_is_shortly_before_the_overflow(bypassed, run_with):
    [rule], latest = bypassed.reconfigure, bypassed.faults[0].latest_switch
    assert 0.75 * OVERFLOWS < latest < OVERFLOWS
    assert run_with(bypassed.replace(reconfigure=[rule.replace(after=latest)])).outcome == "completed"


@pytest.fixture(scope="module")
def draining(campaign_on, tank, harden):
    return harden(campaign_on(tank(DRAINING), ["u stuck"]), spares="none", fresh_seeds=20).faults[0]


def test_a_valve_that_needs_no_rule_has_its_range_of_positions(draining):
    assert (draining.covered, draining.structure, draining.latest_switch) == (True, "PI", None)
    low, high = draining.positions
    assert 50 + 60 - 80 <= low < 35 and 73 < high <= 50 + 50 - 20


def test_it_says_what_is_given_up_and_by_how_much(draining):
    [error] = draining.sacrifices
    assert draining.gives_up == ("h",) and error.name == "h"
    assert error.planned == pytest.approx(10 * (180 - 2) / 200, rel=0.01)
    assert error.healthy == pytest.approx(10 * 20 / 4 / 200, rel=0.05)  # ∫e dt = Δu·ti/kc


def test_the_risk_is_clopper_and_pearsons_bound(draining):
    assert (draining.drawn.runs, draining.drawn.passed) == (60, 60)
    assert draining.risk == pytest.approx(1 - 0.05 ** (1 / 60), rel=0.005)
    for runs, trips in ((300, 0), (300, 3), (10, 9)):
        bound = risk_bound(draining.drawn.replace(runs=runs, passed=runs - trips))
        assert bound == pytest.approx(stats.beta.ppf(0.95, trips + 1, runs - trips), rel=0.005)  # 3 digits
    assert risk_bound(draining.drawn.replace(passed=0)) == 1


def test_a_plant_that_outlasts_its_scenarios_and_then_trips_only_buys_time(campaign_on, tank, harden):
    """The level heads for 90 with a time constant of 400 min."""
    slow = tank("(feed - u - (h - 50) / 4) / 100")
    [fault] = harden(campaign_on(slow, ["u stuck"]), spares="none").faults
    assert fault.covered and fault.holds_for == pytest.approx(2 + 400 * math.log(40 / 10), abs=1)


def test_a_loop_that_goes_on_with_a_slightly_biased_sensor_is_not_given_up(campaign_on, tank, harden):
    plan = harden(campaign_on(tank(), [{"kind": "bias", "target": "h", "value": 0.02}]))
    assert (plan.faults[0].covered, plan.faults[0].gives_up, plan.spares) == (True, (), ())


@pytest.mark.parametrize("fastest", [None, 1])
def test_a_fault_that_trips_before_its_diagnosis_needs_a_faster_one(campaign_on, tank, harden, fastest):
    """With its outlet stuck at 20, the tank overflows in 20 min."""
    shut = {"kind": "stuck", "target": "u", "value": 20}
    campaign = campaign_on(tank(), [shut], step=None, diagnosis_delay=30, fastest_switch=fastest)
    plan = harden(campaign)
    [fault] = plan.faults
    if fastest is None:
        assert not fault.covered and "fastest_switch" in fault.note and not plan.reconfigure
        assert fault.holds_for == pytest.approx(20, abs=0.5)
    else:
        assert fault.covered and "needs a diagnosis within" in fault.note
        assert fastest <= plan.reconfigure[0].after <= fault.latest_switch < 20

"""`harden` finds the remedy on plants that have only one, and refuses those that merely seem to work."""

import casadi as ca
import pytest

import bumpless as bl

CHAIN = """
time_unit = "min"
period = 0.5
diagnosis_delay = 2
switch_ramp = 1
inputs.inlet = { value = 50, limits = [0, 100] }
inputs.between = { value = 50, limits = [0, 100] }
inputs.outlet = { value = 50, limits = [0, 100] }
disturbances.draw = { value = 0, scale = 10 }
states.h1 = { value = 50, rate = "(delay(inlet, 40) - between) / 100" }
states.h2 = { value = 50, rate = "(between - outlet - draw) / 10" }
outputs.h1 = { trip_high = 80, trip_low = 20, scale = 5 }
outputs.h2 = { trip_high = 80, trip_low = 20, scale = 5 }
structures.PI.loops = [
    { cv = "h1", mv = "between", kc = -2, ti = 200 },
    { cv = "h2", mv = "outlet", kc = -2, ti = 20 },
]
"""
HEATER = """
time_unit = "min"
period = 0.5
diagnosis_delay = 1
switch_ramp = 2
inputs.heat = { value = 30, limits = [0, 100], scale = 10 }
disturbances.load = { value = 0, scale = 5 }
states.x = { value = 60, rate = "(30 + heat + load + COOLING - x) / 10" }
outputs.T = { of = "x", unit = "°C", scale = 2, trip_low = 45, trip_high = HIGH }
"""
PI = 'structures.PI.loops = [{ cv = "T", mv = "heat", kc = 3, ti = 10 }]\n'
SKIN = 'outputs.skin = { of = "2 * x - 20", unit = "°C", scale = 4 }\n'
SPLIT_RANGE = """
inputs.cool = { value = 0, limits = [0, 100], scale = 10 }
[structures.PI]
loops = [{ cv = "T", mv = "demand", kc = 3, ti = 10 }]
blocks = [
    { kind = "formula", output = "heat", formula = "clip(demand, 0, 100)" },
    { kind = "formula", output = "cool", formula = "clip(-demand, 0, 100)" },
]
"""
SUNLIT = """
disturbances.sun = { value = 0, scale = 60 }
outputs.wall = { of = "x + sun", unit = "°C", scale = 2, noise = 0.05 }
"""
"""The sun warms only the wall, so a loop on the wall then chills the process."""
SUNMETER = 'outputs.glare = { of = "sun", scale = 2, noise = 0.05 }\n'
METERS = """
outputs.inflow = { of = "feed", scale = 200, noise = 0.1 }
outputs.outflow = { of = "u", scale = 200, noise = 0.1 }
"""


def pairs(plan, fault=0):
    return {(loop.cv, loop.mv) for loop in plan.structures[plan.faults[fault].structure].loops}


@pytest.fixture(scope="module")
def lose_thermometer(campaign_on, harden):
    def plan(more, cooling="0", trip_high=90):
        text = HEATER.replace("COOLING", cooling).replace("HIGH", str(trip_high)) + more
        return harden(campaign_on(text, ["T sensor_loss"], step=("load", -28)), spares="none")

    return plan


def test_a_loop_behind_a_split_range_gets_another_sensor(lose_thermometer, run_with):
    plan = lose_thermometer(SKIN + SPLIT_RANGE, cooling="-2 * cool")
    assert plan.faults[0].covered and pairs(plan) == {("skin", "demand")}
    hot = run_with(plan, disturbances=[bl.Disturbance(name="load", value=50, at=20)])
    assert [hot[tag][-1] for tag in ("T.true", "heat", "cool")] == pytest.approx([60, 0, 10], abs=0.05)


@pytest.mark.parametrize("moved_at", [1, 50], ids=["before the loss", "after it"])
def test_a_replacement_follows_the_operators_set_point(replaced, run_with, moved_at):
    run = run_with(replaced, setpoints=[bl.SetPoint(signal="T", value=70, at=moved_at)])
    assert run["T.true"][-1] == pytest.approx(70, abs=0.05)


@pytest.fixture(scope="module")
def replaced(lose_thermometer):
    plan = lose_thermometer(SKIN + PI)
    assert pairs(plan) == {("skin", "heat")} and not plan.faults[0].gives_up
    return plan


def test_a_replacement_keeps_a_set_point_that_the_structure_states(lose_thermometer, run_with):
    plan = lose_thermometer(SKIN + PI.replace("ti = 10", "ti = 10, setpoint = 66"))
    assert pairs(plan) == {("skin", "heat")}
    assert run_with(plan)["T.true"][-1] == pytest.approx(66, abs=0.05)


def test_a_sensor_that_does_for_the_named_scenario_alone_does_not_cover_a_loss(lose_thermometer, run_with):
    plan = lose_thermometer(SUNLIT + PI, trip_high=68)  # too low to turn up the heat in advance
    assert not plan.faults[0].covered and not plan.reconfigure
    by_wall = {"new": bl.Structure(loops=[bl.Loop(cv="wall", mv="heat", kc=3, ti=10)])}
    rule = {"structures": by_wall, "reconfigure": [bl.Reconfigure(when="T", to="new")]}
    assert run_with(plan, **rule).outcome == "completed"
    assert run_with(plan, **rule, disturbances=[bl.Disturbance(name="sun", value=60, at=20)]).trip


def test_a_virtual_sensor_is_chosen_where_only_two_readings_together_tell(lose_thermometer, run_with):
    plan = lose_thermometer(SUNLIT + SUNMETER + PI, trip_high=68)
    [fault] = plan.faults
    assert fault.covered and fault.holds_for is None and not fault.spares
    assert any(isinstance(block, bl.Observer) for block in plan.structures[fault.structure].blocks)
    both = [bl.Disturbance(name="sun", value=25, at=20), bl.Disturbance(name="load", value=-18, at=30)]
    assert run_with(plan, disturbances=both)["T.true"][-1] == pytest.approx(60, abs=1)


def test_a_level_is_not_left_to_an_estimate_that_drifts_with_biased_meters(campaign_on, tank, harden):
    """A bias of 5 % of a meter's scale fills the tank in an hour."""
    plan = harden(campaign_on(tank(more=METERS), ["h sensor_loss"]), spares="none")
    assert not plan.faults[0].covered and not plan.reconfigure


def test_the_same_estimate_does_with_good_meters_and_is_said_to_buy_time(campaign_on, tank, harden):
    good = METERS.replace("scale = 200", "scale = 10")
    [fault] = harden(campaign_on(tank(more=good), ["h sensor_loss"]), spares="none").faults
    # Two biases of at most 0.5 need 600 min to move the level by 30.
    assert fault.covered and fault.holds_for > 550


@pytest.mark.parametrize("spares", ["none", "any"])
def test_a_level_that_nothing_regulates_is_not_covered_though_no_run_trips(campaign_on, tank, harden, spares):
    sluggish = tank("(feed - u) / 2000").replace("kc = -4, ti = 20", "kc = -40, ti = 200")
    plan = harden(campaign_on(sluggish, ["h sensor_loss"]), spares=spares)
    [fault] = plan.faults
    assert not any(trial.problem for trial in fault.unreconfigured)
    if spares == "none":
        assert not (fault.covered or plan.spares or plan.reconfigure) and "nothing regulates h" in fault.note
    else:
        assert fault.covered and fault.spares == ("h_spare",) and pairs(plan) == {("h_spare", "u")}
        assert [(spare.name, spare.of) for spare in plan.spares] == [("h_spare", "h")]


def test_a_chain_of_levels_is_reversed_when_its_last_outlet_sticks(campaign_on, harden, run_with):
    """What enters takes longer to arrive than the second tank takes to empty."""
    plan = harden(campaign_on(CHAIN, ["outlet stuck"], step=("draw", 10)))
    assert plan.faults[0].covered and not plan.spares
    assert pairs(plan) == {("h2", "between"), ("h1", "inlet")}
    assert run_with(plan, duration=2000)["inlet"][-1] == pytest.approx(50 + 10, abs=0.5)


def test_an_unstable_reactor_is_held_by_one_loop_when_its_cascade_fails(harden, run_with):
    left = 1 / (1 + 7.2e10 * ca.exp(-8750 / 350))
    cooled = 350 - 100 * (1 - left)
    usual_flow = 10 * 5e4 / 41800 * (350 - cooled) / (cooled - 280)
    plant = bl.PlantBuilder("reactor", time_unit="min")
    c, t = plant.state("c", left, "mol/L"), plant.state("t", 350, "K")
    jacket, flow = plant.state("jacket", cooled, "K"), plant.state("flow", usual_flow, "L/min")
    coolant = plant.input("coolant", usual_flow, "L/min", limits=(0, 150), position=flow, scale=20)
    feed = plant.input("feed", 100, "L/min", limits=(0, 200), scale=20)
    inlet, rate = plant.disturbance("inlet", 350, "K", scale=2), 7.2e10 * ca.exp(-8750 / t) * c
    plant.derivative(c, feed / 100 * (1 - c) - rate)
    plant.derivative(t, feed / 100 * (inlet - t) + 5e4 / 239 * rate + 5e4 / 23900 * (jacket - t))
    plant.derivative(jacket, flow / 10 * (280 - jacket) + 5e4 / 41800 * (t - jacket))
    plant.derivative(flow, (coolant - flow) / 0.02)
    plant.limit(plant.output("temp", t, "K", noise=0.02, scale=2), "runaway", low=330, high=400)
    plant.output("Tj", jacket, "K", noise=0.02, scale=5)
    master = bl.Loop(cv="temp", mv="Tj.sp", kc=5, ti=2, td=0.05)
    warm = [{"name": "warm", "duration": 11, "disturbances": [{"name": "inlet", "value": 352, "at": 3}]}]
    campaign = bl.Campaign(
        plant=plant.build(bl.Defaults(period="0.3 s", diagnosis_delay="5 s", switch_ramp="30 s")),
        structure="s",
        structures={"s": bl.Structure(loops=[master, bl.Loop(cv="Tj", mv="coolant", kc=-10, ti=0.5)])},
        scenarios=warm,
        fault_scenarios=warm,
        fault_at=1.1,
        faults=[{"kind": "sensor_loss", "target": "Tj"}, {"kind": "stuck", "target": "coolant"}],
    )
    plan = harden(campaign, spares="none")
    for number, fault in enumerate(plan.faults):
        assert fault.covered and fault.unreconfigured[0].problem
        run = run_with(plan, number, duration=40)
        assert run.outcome == "completed" and abs(run["temp.true"][run.time > 30] - 350).max() < 3


def test_a_level_without_a_trip_limit_must_be_regulated_too(campaign_on, tank, harden):
    unlimited = tank().replace("trip_high = 80, trip_low = 20, ", "")
    [fault] = harden(campaign_on(unlimited, ["h sensor_loss"]), spares="none").faults
    assert not fault.covered and "nothing regulates h" in fault.note and fault.followed_for is None


def test_a_level_that_would_settle_by_itself_still_needs_a_loop(campaign_on, tank, harden):
    """Its outflow grows with it, so with the outlet stuck it rests at 60."""
    loop = '[{ cv = "h", mv = "u", kc = -4, ti = 20 }]'
    text = tank("(feed - u * h / 50) / 20", f"structures.stabilising.loops = {loop}\n")
    [fault] = harden(campaign_on(text, ["u stuck"]), spares="none").faults
    assert not any(trial.problem for trial in fault.unreconfigured)
    assert not fault.covered and "nothing regulates h" in fault.note
    inlet = text.replace("(feed - u", "(feed + v - 50 - u") + "inputs.v = { value = 50, limits = [0, 100] }\n"
    plan = harden(campaign_on(inlet, ["u stuck"]), spares="none")
    assert plan.faults[0].covered and pairs(plan) == {("h", "v")}

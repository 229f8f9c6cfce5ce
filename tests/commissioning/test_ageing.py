"""A plant that ages or creeps is followed to its trip, and designed for as it is now."""

import math
import warnings

import pytest
from scipy.optimize import brentq

import bumpless as bl
from bumpless import design

REACTOR = """
time_unit = "h"
period = "3 min"
at_rest = false
parameters.kd = 0.002
inputs.heat = { value = 40, limits = [0, 100], scale = 10 }
disturbances.F = { value = 1, scale = 0.1 }
states.a = { value = 1, rate = "RATE" }
states.x = { value = 0.5, rate = "F * (1 - x) - a * exp((heat - 40) / 50) * x" }
outputs.C = { of = "x", noise = 0.001, trip_high = 0.7, scale = 0.02 }
structures.PI.loops = [{ cv = "C", mv = "heat", kc = -200, ti = 0.5 }]
"""
SPENT = 0.3 / 0.7 / math.exp(1.2)
"""The activity at which full heat leaves C at its limit, for F = 1."""


@pytest.fixture
def reactor(tmp_path):
    def load(rate, more="", text=REACTOR):
        (tmp_path / "plant.toml").write_text(text.replace("RATE", rate) + more)
        return bl.load_plant(tmp_path / "plant.toml")

    return load


def verdict(plant, **settings):
    campaign = bl.Campaign(plant=plant, structure="PI", seeds=1, faults=[], **settings)
    return bl.validate(campaign, workers=1).candidates[0]


def trip_time(trial):
    return float(trial.problem.split()[2])


@pytest.mark.parametrize(
    ("rate", "life"), [("-kd * a^2", (1 / SPENT - 1) / 0.002), ("-kd", (1 - SPENT) / 0.002)]
)
def test_a_decaying_catalyst_is_followed_to_its_trip(reactor, rate, life):
    rest = verdict(reactor(rate)).scenarios[0]
    assert rest.name == "at rest" and rest.problem.endswith("while a goes on changing")
    assert trip_time(rest) == pytest.approx(life, rel=0.005)  # C lags its steady state by under an hour


def test_a_state_that_only_a_load_sets_creeping_is_followed_too(reactor):
    """It is at rest at the operating point, and the loop keeps C flat while the valve ramps."""
    up, _, down, _ = verdict(reactor("-kd * max(F - 1, 0)")).scenarios
    assert (up.name, down.name, down.problem) == ("F", "F down", "") and "come to rest" not in down.nearest
    assert trip_time(up) == pytest.approx((1 - 1.1 * SPENT) / 0.0002, rel=0.005)


def test_a_decay_that_outlasts_the_trials_is_reported_and_one_that_ends_is_not(reactor):
    plant, short = reactor("-kd * a"), [{"name": "shift", "duration": 8}]
    slow, stated = verdict(plant, parameters={"kd": 1e-6}), verdict(plant, scenarios=short)
    assert (slow.verdict, stated.verdict) == ("pass", "pass")
    assert slow.warnings[0].endswith("a goes on changing, and it was followed for 45000 h")
    assert stated.warnings[0].endswith("a goes on changing, and it was followed for 8 h")
    assert verdict(plant, parameters={"kd": 0}).warnings == ()
    assert verdict(reactor("-kd * (a - 0.6)")).reasons == ()


def test_creep_is_reported_on_a_plant_without_limits(reactor):
    plant = reactor("-kd * max(F - 1, 0)", text=REACTOR.replace("trip_high = 0.7, ", ""))
    assert verdict(plant).warnings[0].startswith("F does not come to rest: a goes on changing")


@pytest.mark.parametrize(
    "rate", ["-kd * a", "-kd * a^2", "-kd * x", "-kd", "-kd * exp(heat / 50 - 1) * (a - 0.01)"]
)
def test_design_takes_the_catalyst_as_it_is_now(reactor, rate):
    """C = 1 / (1 + a·exp((heat − 40) / 50)), so its slope is −1/200, with a time constant of 1/2."""
    plant = reactor(rate, 'outputs.activity = { of = "a" }')
    with pytest.warns(UserWarning, match="frozen at a = 1"):
        assert design.plant_gains(plant).G[0, 0] == pytest.approx(-1 / 200)
    with pytest.warns(UserWarning, match="frozen at a = 1"):
        assert design.linearise(plant).eigenvalues == pytest.approx([-2])
    with pytest.warns(UserWarning, match="frozen at a = 1"):
        tuned = design.tune(plant, "C:heat")
    assert tuned == design.tune(reactor("0"), "C:heat")


def test_a_dead_catalyst_is_named_and_gets_no_tuning(reactor):
    """This decay does not count as ageing, since by its formula it could turn round."""
    plant = reactor("-kd * a * (1.5 - x)")
    with pytest.warns(UserWarning, match=r"far from its operating point: a = \S+ \(stated as 1\)"):
        assert design.plant_gains(plant).G[0, 0] == 0
    plant = reactor("0", text=REACTOR.replace("a * exp((heat - 40) / 50) * x", "x - 1e-12 * heat"))
    with pytest.raises(bl.InputError, match="heat has no lasting effect on C"):
        design.tune(plant, "C:heat")


@pytest.mark.parametrize(
    ("rate", "rests_at"),
    [("kd * (heat / 20 - a)", 2), ("clip(heat / 20 - a, -kd, kd * 1000)", 2), ("kd * (2 * x - a / 4)", None)],
)
def test_a_slow_lag_is_not_frozen(reactor, rate, rests_at):
    rests_at = rests_at or brentq(lambda a: 8 / (1 + a) - a, 0, 8)
    with pytest.warns(UserWarning, match="far from its operating point: a = "):
        assert design.linearise(reactor(rate)).point["a"] == pytest.approx(rests_at)


def test_steady_leaves_an_irreversible_state_alone(reactor):
    text = REACTOR.replace("value = 0.5", "value = 0.4")
    with pytest.warns(UserWarning, match="steady leaves it at its stated value"):
        plants = [reactor("-kd * a", "[steady]", text)]
    with warnings.catch_warnings(action="error"):
        plants += [reactor("-kd * a", '[steady]\nhold = ["a"]', text), reactor("-kd", "[steady]", text)]
        assert reactor("-kd * (a - 0.6)", "[steady]", text).operating_point()["a"] == pytest.approx(0.6)
    for plant in plants:
        assert [plant.operating_point()[tag] for tag in "ax"] == pytest.approx([1, 0.5])


@pytest.mark.parametrize(
    ("rate", "start", "ages"),
    [("-kd * (a - 0.6)", 1, True), ("kd * (0.5 - F^2 * a)", 0, True), ("kd * (0.5 - F^2 * a)", 0.1, False)],
)
def test_steady_holds_a_slow_state_short_of_its_rest(reactor, rate, start, ages):
    """At C = 0.4, the reaction must be 1.5 times as fast as the flow."""
    text = REACTOR.replace("a = { value = 1", f"a = {{ value = {start}").replace("- a *", "- (1 + a) *")
    steady = f'[steady]\nfree = ["heat"]\nhold = {{ C = 0.4, a = {start} }}'
    plant = reactor(rate, steady, text)
    point = plant.operating_point()
    assert (point["a"], point["heat"]) == pytest.approx((start, 40 + 50 * math.log(1.5 / (1 + start))))
    with pytest.warns(UserWarning, match="frozen at a" if ages else "far from its operating point: a"):
        design.linearise(plant)
    if not ages:
        with pytest.raises(bl.InputError, match="if a is meant to move on from there, say at_rest = false"):
            reactor(rate, steady, text.replace("at_rest = false", ""))


def test_steady_finds_the_flow_at_which_a_held_state_rests(reactor):
    plant = reactor("kd * (4 - F^2 * a)", '[steady]\nhold = ["a"]\nfree = ["F"]')
    assert plant.operating_point()["F"] == pytest.approx(2)


def test_an_absent_poison_leaves_an_output_to_regulate_itself(reactor):
    more = "disturbances.poison = { value = 0, limits = [0, 9], scale = 1 }\n"
    more += 'states.h = { value = 0, rate = "poison" }\n'
    plant = reactor("-kd * poison", more + 'outputs.Q = { of = "heat + a", trip_high = 99, scale = 1 }')
    steps = [
        {"name": x, "duration": 8, "disturbances": [{"name": x, "value": 1.01}]} for x in ("F", "poison")
    ]
    warning, untested = verdict(plant, scenarios=steps).warnings
    assert "rests on the runs alone" in untested
    assert warning.startswith("poison ") and " Q" in warning
    plant = reactor("-kd * poison", more + 'outputs.sump = { of = "h", trip_high = 99, scale = 1 }')
    assert "no loop holds sump, which integrates" in verdict(plant, scenarios=steps[:1]).warnings[0]

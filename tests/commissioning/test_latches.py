"""A trial's linear model has the latches, and the memory of users' blocks, with which its run ends."""

import casadi as ca
import pytest

import bumpless as bl
from bumpless.controllers.memory import BlockMemory
from bumpless.controllers.relations import Formula
from bumpless.engine.compiler.variables import declare

# Open, y grows at 0.02 per minute. Under a P loop the rate is 0.02 (1 − kc).
UNSTABLE = """
time_unit = "min"
period = 0.05
inputs = { u = { value = 50, limits = [0, 100] }, v = { value = 0, limits = [0, 100] } }
disturbances = { d = { value = 0 }, e = { value = 0 } }
states.y = { value = 50, rate = "0.02 * (y + u + d - 100)" }
outputs = { y = { trip_high = 200, scale = 10 }, p = { of = "e" } }
"""
OPEN = "an eigenvalue's real part is 0.02 per min"
UNCHECKED = "rests on the runs alone"
NUDGE = {"name": "d", "value": 0.1, "at": 3}
PULSE, STEP = {"name": "e", "value": 10, "at": 1, "until": 2}, {"name": "e", "value": 10, "at": 1}
MASTER = bl.Loop(cv="y", mv="m", kc=10, ti=20)


@pytest.fixture(scope="module")
def judged(tmp_path_factory):
    (path := tmp_path_factory.mktemp("latches") / "plant.toml").write_text(UNSTABLE)
    plant = bl.load_plant(path)

    def judge(blocks, *trials, faults=(), duration=6):
        scenarios = [
            {"name": f"t{n}", "duration": duration, "disturbances": loads} for n, loads in enumerate(trials)
        ]
        campaign = bl.Campaign(
            plant=plant,
            structures={"s": bl.Structure(blocks=blocks)},
            structure="s",
            seeds=1,
            scenarios=[] if faults else scenarios,
            fault_scenarios=scenarios,
            fault_at=1,
            faults=faults,
            requirements={"allow_interlocks": True},
            fault_requirements={"allow_interlocks": True},
        )
        return bl.validate(campaign, workers=1).candidates[0]

    return judge


def scheduled(of, *factors):
    return bl.Loop(cv="y", mv="u", kc=2, schedule={"of": of, "at": [0, 1], "kc_factors": factors})


def interlock(**more):
    return bl.Interlock(**{"output": "u", "of": "m", "when": "p > 8", "value": 50, "name": "trip"} | more)


@pytest.mark.parametrize(
    "latch", [interlock(), bl.Override(output="u", of="m", watch="p", engage=8, release=-1, value=50)]
)
def test_a_closed_latch_opens_the_loop_behind_it(judged, latch):
    pulsed, stepped, calm = judged([MASTER, latch], [PULSE, NUDGE], [STEP, NUDGE], [NUDGE]).scenarios
    assert (OPEN in pulsed.problem, OPEN in stepped.problem) == (True, True)
    assert (calm.problem, "runs alone" in calm.nearest) == ("", False)


def test_a_schedule_sees_the_signal_of_a_tripped_interlock(judged):
    blocks = [scheduled("trip", 1, 0.25), interlock(output="v", of=0, value=0)]
    assert "is 0.01 per min" in judged(blocks, [PULSE, NUDGE]).scenarios[0].problem
    [fault] = judged(blocks, [NUDGE], faults=[{"kind": "sensor_loss", "target": "p"}]).faults
    assert (fault.covered, "is 0.01 per min" in fault.trials[0].problem) == (False, True)


def test_a_latch_can_keep_a_loop_stable(judged):
    guard = bl.Override(output="g", of="d", watch="p", engage=8, release=-1, value=0)
    load = NUDGE | {"value": 1}
    latched, released = judged([scheduled("g", 1, 0.25), guard], [PULSE, load], [load]).scenarios
    assert (latched.problem, "runs alone" in latched.nearest) == ("", False)
    assert "is 0.01 per min" in released.problem


def test_an_interlock_that_has_yet_to_trip_is_named(judged):
    found = judged([MASTER, interlock(on_delay=60)], [STEP], [STEP | {"until": 7}], [PULSE])
    assert [trial.problem for trial in found.scenarios] == [""] * 3
    bound, *_ = named = [text for text in found.warnings if "stability was not checked" in text]
    assert "the interlock trip is bound to trip, since p > 8" in bound
    assert [text.split()[0] for text in named] == ["t0", "t1"]


def users(step):
    memory = {"flag": 0, "clock": 0}
    return bl.Controller(name="own", reads=["y", "p"], writes=["u"], memory=memory, step=step)


def test_a_users_controller_keeps_its_flag(judged):
    def step(now):
        flag = ca.if_else(now["p"] > 8, 1, now["flag"])
        u = 50 + ca.if_else(flag, 0.5, 2) * (50 - now["y"])
        return {"flag": flag, "u": u, "clock": now["clock"] + now["dt"]}

    latched, calm = judged([users(step)], [PULSE, NUDGE], [NUDGE]).scenarios
    assert "is 0.01 per min" in latched.problem
    assert (calm.problem, "runs alone" in calm.nearest) == ("", False)


def test_a_users_timer_that_still_counts_leaves_the_end_unchecked(judged):
    def step(now):
        clock = ca.if_else(now["p"] > 8, now["clock"] + now["dt"], 0)
        return {"clock": clock, "u": 50 + ca.if_else(clock > 60, 0.5, 2) * (50 - now["y"])}

    found = judged([users(step)], [STEP, NUDGE], [PULSE, NUDGE])
    assert found.verdict == "pass"
    assert any(UNCHECKED in text and 'end of "t0",' in text and "t1" not in text for text in found.warnings)


@pytest.mark.parametrize(
    "blocks",
    [
        [bl.Loop(cv="y", mv="u", kc=10, ti=20, limits=[45, 55])],
        [MASTER, bl.Characteriser(output="u", of="m", points=[(45, 45), (55, 55)])],
    ],
)
def test_a_capped_loop_on_an_unstable_plant_runs_away(judged, blocks):
    beyond, within = judged(blocks, *([NUDGE | {"value": x}] for x in (5.2, 3)), duration=40).scenarios
    assert (OPEN in beyond.problem, within.problem) == (True, "")


def test_an_unstable_loop_names_its_dead_band(judged):
    blocks = [bl.DeadBand(output="g", of="y", width=10, centre=50), bl.Loop(cv="g", mv="u", kc=0.5)]
    assert all("dead band of g" in text for text in judged(blocks, [NUDGE]).reasons or [""])


class _FlagMemory(BlockMemory):
    flag = declare()


class Detuner(Formula):
    """Passes on a quarter of its formula's move from 50, once p has been above 8."""

    Memory = _FlagMemory

    @property
    def inputs(self):
        return (*super().inputs, "p")

    def execute(self, wiring):
        own = wiring.memory(self)
        own.flag = ca.if_else(wiring.signal("p") > 8, 1, own.flag)
        self._put_out(wiring, 50 + ca.if_else(own.flag, 0.25, 1) * (self._value(wiring) - 50))


def test_a_users_kind_of_block_keeps_its_flag(judged):
    blocks = [bl.Loop(cv="y", mv="m", kc=2), Detuner(output="u", formula="m")]
    latched, calm = judged(blocks, [PULSE, NUDGE], [NUDGE]).scenarios
    assert "is 0.01 per min" in latched.problem
    assert (calm.problem, "runs alone" in calm.nearest) == ("", False)

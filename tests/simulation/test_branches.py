"""Runs that share a past are computed once up to where they differ, and nobody can tell."""

import itertools
import random
import threading
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest

import bumpless as bl
from bumpless.commissioning.campaign import Requirements
from bumpless.commissioning.evaluation import Evaluator
from bumpless.engine.compiler.kernel import Machine, processor
from bumpless.simulation import execution, starting_values
from bumpless.simulation.batch import run_in_lanes
from bumpless.simulation.branches import Backlog
from bumpless.simulation.layout import Layout
from bumpless.simulation.parallel import run_in_threads
from bumpless.simulation.preparation import prepare


def far_from_nominal(samples):
    return "y1" if abs(samples[:, 0].mean() - 50) > 1.5 else None


def creep(now):
    return {"u2": now["wanted"], "wanted": now["wanted"] + 0.01 * (50 - now["y2"])}


def switch(to, **keys):
    return [{"to": to} | (keys or {"when": "u1"})]


def fault(**keys):
    return [{"kind": "stuck", "target": "u1", "at": 12} | keys]


def load(**keys):
    return [{"name": "d", "at": 5, "value": 4} | keys]


def wave(later):
    return [(time / 10, np.sin(time / 7) + later * (time > 200)) for time in range(300)]


MAIN, OTHER = bl.Loop(cv="y1", mv="u1", kc=1, ti=4), bl.Loop(cv="y2", mv="u2", kc=1, ti=5, period=0.3)
STRUCTURES = {
    "main": [MAIN],
    "tight": [MAIN.replace(kc=2)],
    "other": [OTHER],
    "slack": [OTHER.replace(kc=0.3, setpoint=51)],
    "cascade": [OTHER.replace(mv="y1.sp"), MAIN.replace(mv="u2")],
    "late": [MAIN.replace(mv="wish"), bl.DeadTime(output="u2", of="wish", time=0.7)],
    "guarded": [MAIN.replace(mv="wish"), bl.Interlock(output="u2", of="wish", when="y2 > 52", value=40)],
    "own": [bl.Controller(name="creep", reads="y2", writes="u2", memory={"wanted": 48}, step=creep)],
}
OPTIONS = {
    "structure": ["main", "tight", "guarded"],
    "structures": [STRUCTURES, STRUCTURES | {"other": STRUCTURES["slack"]}],
    "duration": [40, 35],
    "seed": [1, 2],
    "run": [0, 1],
    "noise": [True, False],
    "noise_mix": [[], [[5, 1.0]], [[5, 0.6], [6, 0.8]]],
    "record_every": [0.1, 0.5, 3],
    "diagnosis_delay": [1, 1.1, 6],
    "switch_ramp": [2, 5],
    "released_valves": ["nominal", "hold"],
    "parameters": [{}, {"lag": 3.0000001}],
    "start": ["nominal", "steady"],
    "initial": [{}, {"x2": 50.5}],
    "record": [[], ["x1"]],
    "faults": [
        [],
        fault(),
        fault(at=12.1),
        fault(value=60),
        fault(value=100),  # trips
        fault(until=25),
        fault(kind="bias", target="y1", value=0),  # changes nothing but the log
        fault(kind="noise", target="y1", value=0.5),
        fault(kind="sensor_loss", target="y1"),
    ],
    "reconfigure": [
        [],
        *map(switch, STRUCTURES),
        switch("other", when="u1", after=3),
        switch("other", at=20, until=30),
        switch("late", at=15) + switch("cascade", at=28),
    ],
    "diagnosers": [
        [],
        [{"kind": "ideal", "spread": 3}],
        [{"kind": "ideal", "missed": 1}],
        [{"kind": "ideal", "false_alarm_every": 20}],
        [{"kind": "range", "targets": "y1", "high": 52}],
        [{"kind": "range", "targets": "y1", "high": 53}],
        *([{"kind": "custom", "detector": far_from_nominal, "signals": "y1", "targets": "y1", "every": 2,
            "window": window, "lost": True}] for window in (1, 3)),
    ],
    "disturbances": [
        load(),
        load(value=5),
        load(at=0),
        load(over=9),
        load(until=22),
        load(value=70),  # trips, perhaps before all else
        load() + load(at=30, value=4),
        *(load(value=None, series=wave(later)) for later in (0, 3)),
    ],
    "setpoints": [[], *([{"signal": "y1", "at": at, "change": by}] for at in (8, 26) for by in (0, 1))],
    "manual": [
        [],
        [{"loop": "u2", "at": 18}],
        *([{"loop": moved, "at": 9, "value": 52, "over": 12}] for moved in ("u2", "wish")),
    ],
}  # fmt: skip
NEVER_IN_ONE_KERNEL = {"plant", "period", "integrator", "spares"}


def pipes(*, delays_a_state=False):
    """It has dead times of two lengths, an analyser, an alarm and a trip."""
    plant = bl.PlantBuilder("pipes", time_unit="s")
    u1, u2 = (plant.input(f"u{n}", 50, "%", limits=(0, 100)) for n in (1, 2))
    d, lag = plant.disturbance("d", 0, "%"), plant.parameter("lag", 3, "s")
    x1, x2 = (plant.state(f"x{n}", 50, "%") for n in (1, 2))
    plant.derivative(x1, (plant.delayed(u1, 0.7) + u2 - 50 + plant.delayed(d, 1.3) - x1) / 2)
    plant.derivative(x2, ((plant.delayed(x1, 0.45) if delays_a_state else x1) - x2) / lag)
    y1 = plant.output("y1", x1, "%", noise=0.1)
    plant.output("y2", x2, "%", noise=0.1, analyser_period=0.5)
    plant.limit(y1, "high", high=53, trips=False)
    plant.limit(y1, "too high", high=75)
    return plant.build(bl.Defaults(period=0.1))


@pytest.fixture(scope="module")
def families():
    """Each is a scenario, mostly a drawn one, and for every key some that differ from it in that alone."""
    plant, generator, found = pipes(), random.Random(15), []
    plain = {key: options[0] for key, options in OPTIONS.items()}
    bases = [
        plain | {"reconfigure": switch("own", at=15)},
        plain | {"reconfigure": switch("late", at=15), "manual": OPTIONS["manual"][-1]},
        *({key: generator.choice(options) for key, options in OPTIONS.items()} for _ in range(8)),
    ]
    for base in bases:
        others = [(key, x) for key, options in OPTIONS.items() for x in options if x is not base[key]]
        family = []
        for key, value in [("seed", base["seed"]), *generator.sample(others, len(others))]:
            keys = base | {key: value}
            structures = {
                name: bl.Structure(blocks=blocks) for name, blocks in keys.pop("structures").items()
            }
            if key not in (changed for changed, _ in family[1:]) or generator.random() < 0.4:
                try:
                    family.append((key, prepare(bl.Scenario(plant=plant, structures=structures, **keys))))
                except bl.InputError:  # such as a set point that no loop has
                    continue
        found.append([prepared for _, prepared in family])
    return found


@pytest.fixture
def lane_steps(monkeypatch):
    """By thread, the steps that busy lanes have taken."""
    counted, busy = {}, {}
    shadow, advance = Machine.shadow, Machine.advance

    def shadowing(machine, lanes):
        busy[machine] = len(lanes)
        shadow(machine, lanes)

    def advancing(machine, steps):
        taken, thread = advance(machine, steps), threading.get_ident()
        counted[thread] = counted.get(thread, 0) + taken * busy[machine]
        return taken

    monkeypatch.setattr(Machine, "shadow", shadowing)
    monkeypatch.setattr(Machine, "advance", advancing)
    return counted


def all_that_is_told(finished):
    columns = {name: values.tobytes() for name, values in finished.columns.items()}
    return repr(replace(finished, prepared=None, columns=None)), columns


def test_the_options_cover_every_key_of_a_scenario():
    without_effect = {"format_version", "description", "name", "include"}
    only_a_start = {"mode"}
    assert set(bl.Scenario.model_fields) == {*OPTIONS, *NEVER_IN_ONE_KERNEL, *without_effect, *only_a_start}


@pytest.mark.parametrize("recorded", [None, frozenset({"y1", "y2", "u2"})], ids=["all", "some"])
def test_runs_that_differ_in_any_one_thing_are_as_they_are_alone(families, recorded, lane_steps, monkeypatch):
    runs = [prepared for family in families for prepared in family]
    layout = reduce(Layout.__or__, (prepared.layout for prepared in runs))
    layout = replace(layout, recorded=recorded, scored=frozenset({"y1", "y2", "u1"}))
    together = dict(run_in_threads(enumerate(runs), layout, threads=3))
    shared = sum(lane_steps.values())

    monkeypatch.setattr(starting_values, "_unread_until_a_switch", lambda *_: set())
    monkeypatch.setattr(execution, "starting_values", starting_values.starting_values.__wrapped__)
    for number, prepared in enumerate(runs):
        [(_, alone)] = run_in_lanes([prepared], layout)
        assert all_that_is_told(together[number]) == all_that_is_told(alone), prepared.scenario
    assert shared < 0.85 * (sum(lane_steps.values()) - shared)
    kinds = {event.kind for finished in together.values() for event in finished.events}
    assert kinds >= {"trip", "alarm", "switch", "interlock", "diagnosis", "false_alarm", "repair", "manual"}


def test_cases_take_one_lane_until_they_switch_to_structures_of_their_own(lane_steps):
    rules = {"each": [[], *(switch(name, at=20) for name in ("tight", "other", "slack", "cascade", "late"))]}
    structures = {name: bl.Structure(blocks=blocks) for name, blocks in STRUCTURES.items()}
    start = bl.Scenario(
        plant=pipes(delays_a_state=True), duration=40, structure="main", structures=structures
    )
    result = bl.run_study(bl.Study(start, runs=3, reconfigure=rules))
    assert sum(lane_steps.values()) == 3 * (200 + 6 * 201)
    assert len(set(result["iae_y2"])) == 18
    assert bl.replay(result, 17).bounds[0].nearest == result["highest_y1_alarm"][17]


def test_without_noise_runs_share_what_comes_before_their_drawn_fault(on_lags, lane_steps):
    study = bl.Study(on_lags([MAIN]), runs=20, faults=fault(at={"uniform": [10, 90]}))
    starts = np.unique(np.ceil(bl.run_study(study)["faults.1.at"] * 10))
    assert sum(lane_steps.values()) == starts.max() + (1001 - starts).sum()


def test_a_study_that_is_interrupted_among_the_cases_of_a_run_is_completed_alike(on_lags, tmp_path):
    start, values = on_lags([MAIN], noise=True, duration=20), [40, 45, 55]
    study = bl.Study(start, runs=12, faults=fault(value={"each": values}))

    def interrupt(share):
        if share > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bl.run_study(study, tmp_path / "study.h5", workers=1, progress=interrupt)
    assert bl.load_study_result(tmp_path / "study.h5").finished_runs == 11
    apart = [bl.run_study(bl.Study(start, runs=12, faults=fault(value=x)))["iae_y1"] for x in values]
    assert bl.run_study(study, tmp_path / "study.h5")["iae_y1"].tolist() == np.concatenate(apart).tolist()


def test_a_search_computes_the_time_before_the_fault_once_for_each_seed(on_lags, lags, lane_steps):
    keys = {"noise": True, "faults": fault(at=45), "reconfigure": switch("new")}
    candidates = [on_lags([MAIN], others={"new": [OTHER.replace(kc=n / 9)]}, **keys) for n in range(1, 5)]
    Evaluator(lags, Requirements(), workers=1).trials(candidates, range(40))
    assert sum(lane_steps.values()) == 40 * (500 + 4 * 501)


def test_runs_that_need_python_at_every_instant_soon_stop_being_compared(on_lags, lane_steps):
    own = bl.Diagnoser(kind="custom", detector=far_from_nominal, signals="y1", targets="y1", every=0.1)
    prepared = prepare(on_lags([MAIN], duration=20, diagnosers=[own]))
    list(run_in_lanes([prepared] * 2, prepared.layout))
    assert 350 < sum(lane_steps.values()) < 402


def test_an_idle_thread_waits_for_the_branches_of_another(on_lags, lane_steps, monkeypatch):
    """No step is taken until one thread has found nothing to do, and the runs end only if it stays."""
    both, seen, is_idle = threading.Barrier(2, timeout=30), set(), threading.Event()
    wait_for_more, advance = Backlog.wait_for_more, Machine.advance

    def idling(backlog, seconds):
        try:
            return wait_for_more(backlog, seconds)
        finally:
            is_idle.set()

    monkeypatch.setattr(Backlog, "wait_for_more", idling)
    monkeypatch.setattr(Machine, "advance", lambda *arguments: is_idle.wait(30) and advance(*arguments))

    def meet(samples):
        if threading.get_ident() not in seen:
            seen.add(threading.get_ident())
            both.wait()

    late = bl.Diagnoser(kind="custom", detector=meet, signals="y1", every=60, window=2)
    count = 2 * processor().lanes
    runs = [prepare(on_lags([MAIN], faults=fault(value=50 + n), diagnosers=[late])) for n in range(count)]
    assert len(list(run_in_threads(enumerate(runs), runs[0].layout, threads=2))) == count
    assert len(lane_steps) == 2


def test_the_runs_in_hand_do_not_grow_with_the_number_to_come(on_lags):
    cases = [prepare(on_lags([MAIN], noise=True, duration=2, faults=fault(at=1, value=x))) for x in (1, 2, 3)]

    def most_in_hand(seeds):
        begun = []

        def runs():
            for run, case in itertools.product(range(seeds), cases):
                begun.append(run)
                yield replace(case, scenario=case.scenario.replace(run=run))

        return max(len(begun) - ended for ended, _ in enumerate(run_in_lanes(runs(), cases[0].layout)))

    assert most_in_hand(200) == most_in_hand(100) < 150

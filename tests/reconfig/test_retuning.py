"""A PID loop changes its tuning, or comes out of manual, while its measurement ramps."""

import numpy as np
import pytest

import bumpless as bl
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare

PERIOD, SWITCH = 0.01, 4000
PID = bl.Loop(cv="y1", mv="u3", kc=0.5, ti=400, td=2)
RAMP = bl.Disturbance(name="d", value=30, over=60)
TUNINGS = [
    PID,
    PID.replace(kc=1),
    PID.replace(ti=200),
    PID.replace(td=4),
    PID.replace(td=None),
    PID.replace(filter=0),
    PID.replace(filter=0.201),
    PID.replace(filter=2),
    PID.replace(period=0.05, phase=0.02),
    PID.replace(period=0.05, filter=0, delay="sample"),
    PID.replace(period=7),
]


def expected_steps(loop, run, start):
    """The valve does not move y1, whose slope is 0.5. So the derivative is constant, and only PI moves it."""
    error = 50 - run.columns["y1"][start:]
    return np.abs(loop.kc * (-0.5 + error / loop.ti) * (loop.period or PERIOD))


def test_no_retuning_kicks(on_lags):
    structures = {f"t{at}": [loop] for at, loop in enumerate(TUNINGS)}
    pairs = [(a, b) for a in structures for b in structures if a != b]
    basics = {"others": structures, "period": PERIOD, "duration": 55, "disturbances": [RAMP]}
    scenarios = [on_lags(structure=a, reconfigure=[bl.Reconfigure(at=40, to=b)], **basics) for a, b in pairs]
    runs = run_batch(list(map(prepare, scenarios)), recorded=frozenset({"u3", "y1"}))
    for (a, b), run in zip(pairs, runs, strict=True):
        (old,), (new,) = structures[a], structures[b]
        steps, usual = np.abs(np.diff(run.columns["u3"][SWITCH - 1 :])), expected_steps(new, run, SWITCH)
        assert steps[0] <= (expected_steps(old, run, SWITCH)[0] if old.delay else 1e-12), (a, b)
        assert (steps[1:] < 1.01 * usual[1:]).all(), (a, b)
        assert np.flatnonzero(steps > 1e-9)[0] * PERIOD < 3 * (new.period or PERIOD) + 1e-9, (a, b)


@pytest.mark.parametrize("out", ["manual", "faults"])
def test_the_derivative_comes_back_from_manual_without_a_kick_and_then_acts(on_lags, out):
    away = {"manual": bl.Manual(loop="u3"), "faults": bl.Fault(kind="sensor_loss", target="y1")}[out]
    loop, settings = PID.replace(ti=None), {out: [away.replace(at=20, until=40)]}
    run = bl.simulate(on_lags([loop], period=PERIOD, disturbances=[RAMP], duration=110, **settings))
    valve = run["u3"][SWITCH - 1 :]
    assert np.abs(np.diff(valve[:1900])).max() < 2.01 * loop.kc * 0.5 * PERIOD + 0.005
    # In the end the error is 30, and the term −kc·td·slope that was there at the return has gone.
    assert valve[-1] - valve[0] == pytest.approx(-0.5 * 30 + 0.5 * 2 * 0.5, abs=0.01)


def test_a_new_loop_starts_from_the_valves_of_a_split_range_that_changes_with_it(lags):
    def split(cv, u1, u2):
        halves = [bl.Formula(output="u1", formula=u1), bl.Formula(output="u2", formula=u2)]
        return bl.Structure(loops=[bl.Loop(cv=cv, mv="v", kc=1, ti=10)], blocks=halves)

    structures = {
        "a": split("y1", "clip(v, 0, 50)", "clip(v - 50, 0, 100)"),
        "b": split("y2", "clip(10 * (v - 700), 0, 50)", "clip(10 * (v - 720), 0, 100)"),
    }
    run = bl.simulate(
        bl.Scenario(
            plant=lags,
            structure="a",
            structures=structures,
            duration=601,
            noise=False,
            switch_ramp=0,
            disturbances=[bl.Disturbance(name="d", value=70)],
            reconfigure=[bl.Reconfigure(at=600, to="b")],
        )
    )
    assert [run[name][-1] for name in ("u1", "u2", "v")] == pytest.approx([30, 0, 703], abs=1e-4)

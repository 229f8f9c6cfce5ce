"""An output that is controlled through another signal is scored against that signal's set point."""

import numpy as np
import pytest

import bumpless as bl
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare

PI = bl.Loop(cv="f", mv="u", kc=2, ti=5)
SPARES = [{"name": "y2", "of": "y"}, {"name": "y3", "of": "y"}]
FILTER = bl.Filter(output="f", of="y", lag=0.1)
STEP = bl.SetPoint(signal="y", change=5, at=1)


@pytest.fixture(scope="module")
def lag():
    plant = bl.PlantBuilder("lag", time_unit="min")
    u, x = plant.input("u", 50, "%", limits=(0, 100)), plant.state("x", 60, "K")
    plant.derivative(x, (u + 10 - x) / 5)
    plant.output("y", x, "K", scale=5)
    return plant.build(bl.Defaults(period=0.1))


def scenario(plant, *blocks, others=(), **settings):
    structures = {"s": bl.Structure(blocks=blocks), "t": bl.Structure(blocks=others)}
    usual = {"structure": "s", "duration": 60, "spares": SPARES, "setpoints": [STEP]}
    return bl.Scenario(plant=plant, structures=structures, **usual | settings)


def warnings_of(run):
    return [event.text for event in run.events if event.kind == "warning"]


def test_every_way_of_passing_a_reading_on_keeps_its_target(lag):
    ways = [
        [PI, FILTER],
        [PI, bl.LeadLag(output="f", of="y", lead=0.2, lag=0.1)],
        [PI, bl.DeadTime(output="f", of="y", time=0.2)],
        [PI, bl.RateLimit(output="f", of="y", rate=100)],
        [PI, bl.Formula(output="f", formula="y")],
        [PI, bl.Formula(output="f", formula="(y + y2 + y3) / 3")],
        [PI, bl.Formula(output="f", formula="max(y, y2)")],
        [PI, FILTER.replace(of="m"), bl.Selector(output="m", pick="median", of=["y", "y2", "y3"])],
        [PI.replace(cv="y2")],
        [PI.replace(cv="y")],
    ]
    scenarios = [scenario(lag, *blocks) for blocks in ways]
    runs = run_batch(list(map(prepare, scenarios)), recorded=None, scored=["y", "y3"])
    for run in runs:
        time, y = run.columns["time"], run.columns["y"]
        np.testing.assert_array_equal(run.columns["y.target"], np.where(time < 1, 60, 65))
        truth = np.trapezoid(abs(np.where(time < 1, 60, 65) - y), time)
        assert run.scores["iae_y"] == run.scores["iae_y3"] == pytest.approx(truth)
        assert truth == pytest.approx(5 * 5 / 2, rel=0.1)  # step × ti / kc, less the blocks' small lags
    alone = bl.simulate(scenarios[0].replace(record_every=5))
    assert alone.iae("y") == pytest.approx(runs[0].scores["iae_y"], rel=1e-12)
    assert alone["y.sp"][-1] == 65 and "u" in str(alone._repr_html_()).partition("Inputs")[2]


def test_a_straight_line_is_inverted_and_a_curve_is_warned_of(lag):
    step = [STEP.replace(signal="f", change=10)]
    line = bl.Formula(output="f", formula="2 * y + 10")
    run = bl.simulate(scenario(lag, PI, line, setpoints=step))
    assert (run["y.target"][-1], warnings_of(run)) == (65, [])
    assert run.iae("y") == pytest.approx(run.iae("f") / 2)
    for formula in ("y * y / 60", "y + (y > 70)"):
        curved = scenario(lag, PI, line.replace(formula=formula), setpoints=step)
        [warning] = warnings_of(bl.simulate(curved))
        assert warning.startswith("the IAE of y counts from the operating point")
    situation = {"name": "step", "duration": 60, "setpoints": step}
    campaign = bl.Campaign(
        plant=lag,
        structure="s",
        structures=curved.structures,
        spares=SPARES,
        scenarios=[situation],
        faults=[],
    )
    assert warning in bl.validate(campaign, workers=1).candidates[0].warnings


def test_the_target_follows_a_master_and_outlasts_switches(lag):
    rules = [bl.Reconfigure(at=20, to="t"), bl.Reconfigure(at=40, to="none")]
    run = bl.simulate(scenario(lag, PI.replace(cv="y"), others=[PI, FILTER], reconfigure=rules))
    assert set(run["y.target"][run.time >= 1]) == {65}
    run = bl.simulate(scenario(lag, PI, FILTER, bl.Formula(output="f.sp", formula=63), setpoints=[]))
    assert set(run["y.target"]) == {63}


def test_a_stated_set_point_that_a_spare_does_not_get_is_reported(lag):
    stated, settings = (
        PI.replace(cv="y", setpoint=65),
        {"reconfigure": [{"at": 20, "to": "t"}], "setpoints": []},
    )
    [warning] = warnings_of(bl.simulate(scenario(lag, stated, others=[PI.replace(cv="y2")], **settings)))
    assert "65 that the loop on y states does not carry over to y2" in warning
    assert not warnings_of(bl.simulate(scenario(lag, stated, others=[stated.replace(cv="y2")], **settings)))


def test_a_set_point_that_is_a_formula_cannot_be_stepped(lag):
    with pytest.raises(bl.InputError, match=r'setpoint = "60"; write a plain number'):
        bl.simulate(scenario(lag, PI.replace(setpoint="60"), FILTER))


def test_validation_passes_the_good_loop_and_fails_the_dead_one(lag):
    campaign = bl.Campaign(
        plant=lag,
        candidates=["good", "dead"],
        structures={
            x: bl.Structure(blocks=[PI.replace(kc=kc), FILTER]) for x, kc in (("good", 2), ("dead", 0.01))
        },
        scenarios=[{"name": "step", "duration": 60, "setpoints": [STEP]}],
        requirements={"iae": {"y": 30}},
        faults=[],
        seeds=1,
    )
    assert [each.verdict for each in bl.validate(campaign, workers=1).candidates] == ["pass", "fail"]

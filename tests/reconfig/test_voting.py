"""Selectors vote, and leave out the sensors that are known to be lost."""

import itertools

import numpy as np
import pytest

import bumpless as bl
from bumpless.commissioning.hardening.remnant import Remnant, StandIns
from bumpless.commissioning.trial_set import TrialSet
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare

SENSORS = ("ta", "tb", "tc", "td", "te")
LOOP = bl.Loop(cv="voted", mv="heat", kc=3, ti=10)
VOTE = bl.Selector(output="voted", pick="median", of=SENSORS[:3])
COLD = bl.Disturbance(name="load", value=-18, at=10)


@pytest.fixture(scope="module")
def jacket():
    plant = bl.PlantBuilder("jacket", time_unit="min")
    heat = plant.input("heat", 20, "%", limits=(0, 100), scale=10)
    load, x = plant.disturbance("load", 0, "K", switched_on=-18), plant.state("x", 60, "°C")
    plant.derivative(x, (40 + heat + load - x) / 10)
    errors = zip(SENSORS, (0.5, 0, -0.2, 1.5, -1), strict=True)
    first, *_ = [plant.output(name, x + error, "°C") for name, error in errors]
    plant.derived("corrected", first - 0.5, "°C")
    plant.limit(first, "too cold", low=45)
    return plant.build(bl.Defaults(period=0.05, diagnosis_delay=1, switch_ramp=2))


def scenario(plant, blocks, **settings):
    structures = {"s": bl.Structure(blocks=blocks), "single": bl.Structure(loops=[LOOP.replace(cv="ta")])}
    return bl.Scenario(
        **{"plant": plant, "structure": "s", "duration": 200} | settings, structures=structures
    )


def lost(*sensors, value=0, **times):
    return [bl.Fault(kind="sensor_loss", target=name, value=value, **times) for name in sensors]


@pytest.mark.parametrize(("pick", "truth"), [("median", np.median), ("low", np.min), ("high", np.max)])
def test_a_selector_chooses_among_any_sensors_that_are_left(jacket, pick, truth):
    blocks = [LOOP, VOTE.replace(pick=pick, of=SENSORS)]
    subsets = [each for count in range(5) for each in itertools.combinations(SENSORS, count)]
    wrong = 99 if pick == "high" else 46
    scenarios = [scenario(jacket, blocks, faults=lost(*x, value=wrong, until=3), duration=4) for x in subsets]
    for out, run in zip(subsets, run_batch(list(map(prepare, scenarios)), recorded=None), strict=True):
        for span, unused in ((slice(20, 60), out), (slice(60, None), ())):
            readings = [run.columns[name][span] for name in SENSORS if name not in unused]
            np.testing.assert_allclose(run.columns["voted"][span], truth(readings, axis=0), rtol=1e-15)
        assert not [event for event in run.events if event.kind == "manual"]
        for sample in (20, 60) if out else ():
            assert run.columns["heat"][sample] == pytest.approx(run.columns["heat"][sample - 1], abs=0.3)
    alone = bl.simulate(scenarios[0])
    np.testing.assert_array_equal(
        alone["heat"], run_batch(list(map(prepare, scenarios[:2])), recorded=None)[0].columns["heat"]
    )


@pytest.mark.parametrize("way", ["corrected", "computed"])
def test_a_sensor_behind_a_calculation_is_left_out_and_comes_back(jacket, way):
    blocks = [
        LOOP,
        bl.Formula(output="computed", formula="ta - 0.5"),
        VOTE.replace(pick="low", of=[way, "td"]),
    ]
    run = bl.simulate(scenario(jacket, blocks, faults=lost("ta", at=5, until=100), disturbances=[COLD]))
    assert [(event.time, event.text) for event in run.events if event.kind == "selector"] == [
        (6, f"the selector of voted leaves out {way}"),
        (100, f"the selector of voted takes {way} back"),
    ]
    np.testing.assert_allclose(run["voted"][120:2000], run["td"][120:2000])
    np.testing.assert_allclose(run["voted"][2000:], run["tb"][2000:])
    assert run["heat"][119] == 100 and run["heat"][160] < 20  # the false error leaves nothing behind
    assert run["tb"][-1] == pytest.approx(60, abs=1e-3)


@pytest.mark.parametrize("others", [("tb", "tc"), ("least",)])
def test_with_no_sensor_left_the_loop_goes_to_manual_until_one_returns(jacket, others):
    blocks = [LOOP, bl.Formula(output="least", formula=10), VOTE.replace(pick="high", of=["ta", *others])]
    faults = lost("ta", value=None, at=5, until=20) + lost("tb", "tc", value=None, at=5)
    run = bl.simulate(scenario(jacket, blocks, faults=faults, disturbances=[COLD]))
    modes = [(event.time, event.kind) for event in run.events if event.target == "heat"]
    assert modes == [(6, "manual"), (20, "automatic")]
    assert run["heat"][400] == pytest.approx(20)
    assert run["ta"][-1] == pytest.approx(60.5, abs=1e-3)


def test_a_rule_may_read_a_lost_sensor_through_a_selector_but_not_only_lost_ones(jacket):
    settings = {"structure": "single", "faults": lost("ta", value=None, at=5), "disturbances": [COLD]}
    run = bl.simulate(
        scenario(jacket, [LOOP, VOTE], reconfigure=[bl.Reconfigure(when="ta", to="s")], **settings)
    )
    assert (run.outcome, run["voted"][-1]) == ("completed", pytest.approx(60, abs=1e-3))
    with pytest.raises(bl.InputError, match="needs the failed sensor tc for its loop on heat"):
        prepare(scenario(jacket, [LOOP, VOTE], reconfigure=[bl.Reconfigure(when=SENSORS[:3], to="s")]))


def test_a_rule_that_fires_before_the_diagnosis_leaves_its_lost_sensor_out_until_repair(jacket):
    settings = {"structure": "single", "faults": lost("ta", value=50, at=5, until=60)}
    blocks, rule = [LOOP, VOTE.replace(pick="low", of=["ta", "td"])], bl.Reconfigure(when="ta", to="s")
    early, diagnosed = (
        bl.simulate(scenario(jacket, blocks, reconfigure=[each], diagnosis_delay=delay, **settings))
        for each, delay in ((rule.replace(after=1), 100), (rule, 1))
    )
    np.testing.assert_array_equal(early["voted"][120:1200], early["td"][120:1200])
    np.testing.assert_array_equal(early["heat"], diagnosed["heat"])


def test_voting_covers_every_sensor_loss_in_a_validation(jacket):
    faults = [{"kind": "sensor_loss", "target": name, "value": 0} for name in SENSORS[:3]]
    structures = {"s": bl.Structure(blocks=[LOOP, VOTE])}
    campaign = bl.Campaign(plant=jacket, candidates=["s"], structures=structures, faults=faults, seeds=1)
    (verdict,) = bl.validate(campaign, workers=1).candidates
    assert [fault.covered for fault in verdict.faults] == [True] * 3


def test_an_alternative_keeps_the_vote_of_the_sensors_that_are_left(jacket):
    blocks = [LOOP, bl.Formula(output="computed", formula="ta"), VOTE.replace(of=["computed", "tb", "tc"])]
    campaign = bl.Campaign(plant=jacket, structures={"s": bl.Structure(blocks=blocks)})
    faults = prepare(scenario(jacket, blocks, faults=lost("ta"))).faults
    remnant = Remnant(TrialSet(campaign, "s"), faults, StandIns())
    structure = remnant.structure(remnant.usual, ())
    assert (structure.drop, structure.blocks) == (("computed",), (VOTE.replace(of=["tb", "tc"]),))
    assert {"voted", "tb"} <= set(remnant.sensors) and not {"ta", "computed", "corrected"} & {
        *remnant.sensors
    }


def _switched_with_a_moved_set_point(lags, computed, first, second):
    loop = bl.Loop(cv="y3", mv="u3", kc=1, ti=5)
    structures = {
        "y3": bl.Structure(loops=[loop]),
        "m": bl.Structure(blocks=[loop.replace(cv="m"), computed]),
    }
    scenario = bl.Scenario(
        plant=lags,
        structure=first,
        structures=structures,
        spares=[{"name": "twin", "of": "y3"}],
        setpoints=[bl.SetPoint(signal=first, change="10 %", at=1, over=30)],
        reconfigure=[bl.Reconfigure(at=20, to=second)],
        duration=150,
        noise=False,
    )
    run = bl.simulate(scenario)
    return run, [event.text for event in run.events if event.kind == "warning"]


@pytest.mark.parametrize("order", [("y3", "m"), ("m", "y3")])
@pytest.mark.parametrize(
    "computed",
    [bl.Selector(output="m", pick="median", of=["y3", "twin"]), bl.Filter(output="m", of="twin", lag=0.2)],
)
def test_a_signal_that_passes_a_quantity_on_shares_its_set_point(lags, computed, order):
    run, warnings = _switched_with_a_moved_set_point(lags, computed, *order)
    assert run["y3"][-1] == pytest.approx(55, abs=1e-4) and not warnings
    np.testing.assert_allclose(run["m.target"], np.interp(run.time, [1, 31], [50, 55]))


@pytest.mark.parametrize("order", [("y3", "m"), ("m", "y3")])
def test_a_set_point_that_a_switch_leaves_behind_is_reported(lags, order):
    _, [warning] = _switched_with_a_moved_set_point(lags, bl.Formula(output="m", formula="2 * y3"), *order)
    assert f"set point of {order[0]} does not carry over to {order[1]}" in warning

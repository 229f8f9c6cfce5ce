import tomllib

import numpy as np
import pytest
from scipy import signal

import bumpless as bl
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare

AREA = 4.0
BALANCE = bl.Observer(
    output="balance",
    estimates="level",
    value=2,
    readings={"inflow": 1},
    valves={"drain": 1},
    modes=[{"gains": {"inflow": 1 / AREA, "drain": -1 / AREA}}],
)
HEALTHY = bl.Loop(cv="level", mv="drain", kc=-1, ti=20)
BLIND = bl.Structure(loops=[HEALTHY.replace(cv="balance")], blocks=[BALANCE])
RINGING = bl.Observer(
    output="ringing",
    estimates="y2",
    value=50,
    readings={"y3": 50},
    valves={"u1": 50},
    modes=[
        {"decay": 0.2, "gains": {"u1": 0.2}},
        {"decay": 0.3, "frequency": 0.9, "gains": {"u1": 0.1, "y3": 0.4}, "quadrature": {"u1": -0.2}},
    ],
)
RINGING_FROM_U1 = signal.StateSpace(
    [[-0.2, 0, 0], [0, -0.3, -0.9], [0, 0.9, -0.3]], [[0.2], [0.1], [-0.2]], [[1, 1, 0]], [[0]]
)


@pytest.fixture(scope="module")
def blinded():
    """A tank loses its level sensor at 10 s, and its feed rises before that is diagnosed."""
    tank = bl.PlantBuilder("tank", time_unit="s")
    drain, feed = tank.input("drain", 1, "m³/s", limits=(0, 3)), tank.disturbance("feed", 1, "m³/s")
    height = tank.state("height", 2, "m")
    tank.derivative(height, (feed - drain) / AREA)
    tank.output("level", height, "m")
    tank.output("inflow", feed, "m³/s")
    return bl.Scenario(
        plant=tank.build(bl.Defaults(period=0.05, diagnosis_delay=10, switch_ramp=5)),
        structure="healthy",
        structures={"healthy": bl.Structure(loops=[HEALTHY]), "blind": BLIND},
        duration=300,
        faults=[bl.Fault(kind="sensor_loss", target="level", at=10)],
        reconfigure=[bl.Reconfigure(when="level", to="blind")],
        disturbances=[bl.Disturbance(name="feed", value=1.2, at=12)],
    )


def test_it_keeps_a_tanks_balance_from_the_start_and_its_loop_takes_over_without_a_bump(blinded):
    run = bl.simulate(blinded)
    switch = run.time.searchsorted(20)
    assert run["level.true"][switch] == pytest.approx(2 + 8 * 0.2 / AREA)
    # A reading counts for the period before it, so the step of the feed is taken in one period early.
    early = (run.time > 11.99) * 0.05 * 0.2 / AREA
    np.testing.assert_allclose(run["balance"], run["level.true"] + early, atol=1e-10)
    assert run["drain"][switch] == pytest.approx(run["drain"][switch - 1], abs=1e-12)
    assert run["balance"][-1] == pytest.approx(2, abs=1e-6)
    assert run.signals["balance"].unit == "m"


@pytest.mark.parametrize("at", [5, 100])
def test_its_loop_has_the_operators_set_point_and_the_true_signal_is_scored(blinded, at):
    meter = bl.Fault(kind="bias", target="inflow", value=0.004, at=0)
    moved = blinded.replace(setpoints=[bl.SetPoint(signal="level", value=3, at=at)])
    run = bl.simulate(moved.replace(faults=[*blinded.faults, meter]))
    assert run["balance"][-1] == pytest.approx(3, abs=1e-4)
    assert run["level.true"][-1] == pytest.approx(3 - 300 * 0.004 / AREA, abs=0.003)
    error = abs(run["level.true"] - np.where(run.time > at - 0.01, 3, 2))
    assert run.iae("level") == pytest.approx(np.trapezoid(error, run.time), rel=2e-3)
    assert not [event for event in run.events if event.kind == "warning"]


def test_a_set_point_that_only_the_old_loop_states_is_reported(blinded):
    stating = {"healthy": bl.Structure(loops=[HEALTHY.replace(setpoint=2.5)]), "blind": BLIND}
    events = bl.simulate(blinded.replace(structures=stating)).events
    assert [event.target for event in events if event.kind == "warning"] == ["balance"]


@pytest.mark.parametrize("start", [{"initial": {"height": 2.7}}, {"start": "steady"}])
@pytest.mark.parametrize("structure", ["healthy", "blind"])
def test_it_starts_calibrated(blinded, start, structure):
    run = bl.simulate(blinded.replace(structure=structure, disturbances=[], **start))
    np.testing.assert_allclose(run["balance"], run["level.true"], atol=1e-10)
    assert run["level.true"][-1] == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize(("lost_at", "idle"), [(30, {"balance", "drain"}), (-5, {"balance"})])
def test_it_is_lost_with_a_sensor_that_it_reads_and_comes_back_smoothly(blinded, lost_at, idle):
    loss = bl.Fault(kind="sensor_loss", target="inflow", at=lost_at + 20, until=lost_at + 40)
    run = bl.simulate(blinded.replace(faults=[loss, *blinded.faults[: lost_at > 0]]))
    assert {x.target for x in run.events if x.kind == "manual" and x.time == lost_at + 30} == idle
    assert np.ptp(run["balance"][(run.time >= lost_at + 30) & (run.time <= lost_at + 40)]) < 1e-12
    assert abs(np.diff(run["drain"])).max() < 0.01


def test_no_rule_may_rely_on_one_that_reads_the_failed_sensor(blinded):
    with pytest.raises(bl.InputError, match="needs the failed sensor inflow"):
        prepare(blinded.replace(reconfigure=[bl.Reconfigure(when="inflow", to="blind")]))


def test_a_run_is_the_same_alone_and_among_other_observers(blinded):
    leaking = BALANCE.replace(modes=[{"decay": 0.01, "gains": {"inflow": 0.2}}, *BALANCE.modes])
    others = [BLIND.replace(blocks=[x]) for x in (leaking, BALANCE.replace(readings={"inflow": 1.001}))]
    scenarios = [blinded.replace(structures=blinded.structures | {"blind": x}) for x in (BLIND, *others)]
    scenarios.append(blinded.replace(reconfigure=[]))
    together = list(run_batch(list(map(prepare, scenarios)), recorded=None))
    for scenario, run in zip(scenarios[1:], together[1:], strict=True):
        np.testing.assert_array_equal(run.columns["level.true"], bl.simulate(scenario)["level.true"])
    assert len({run.columns["level.true"][-1] for run in together}) == 4


def test_its_modes_are_those_of_scipy(lags):
    moves = [bl.Manual(loop="u1", value=60, at=1, until=9)]
    watched = {"watched": bl.Structure(blocks=[RINGING])}
    run = bl.simulate(
        bl.Scenario(
            plant=lags, structure="watched", structures=watched, duration=30, noise=False, manual=moves
        )
    )
    _, expected, _ = signal.lsim(RINGING_FROM_U1, run["u1"] - 50, run.time, interp=False)
    np.testing.assert_allclose(run["ringing"] - 50, expected, atol=1e-10)


def test_the_linear_model_of_a_loop_through_its_own_valve(lags):
    loop = bl.Loop(cv="ringing", mv="u1", kc=1.5)
    model = bl.design.linearise(lags, bl.Structure(loops=[loop], blocks=[RINGING]))
    held = RINGING_FROM_U1.to_discrete(0.1)
    for expected in np.log(np.linalg.eigvals(held.A - 1.5 * held.B @ held.C) + 0j) / 0.1:
        assert abs(model.eigenvalues - expected).min() < 1e-9


def test_a_file_states_it_and_a_study_draws_its_gains(tmp_path):
    text = """
        plant = "evaporator"
        structure = "watched"
        duration = 60
        noise = false
        disturbances = [{ name = "X1", at = 1 }]
        [structures.watched]
        loops = [{ cv = "boiling", mv = "P100", kc = 3, ti = 30 }]
        [[structures.watched.blocks]]
        kind = "observer"
        output = "Boiling"
        estimates = "product_composition"
        value = 25
        readings = { t2 = 84.6058, P2 = 50.5 }
        modes = [{ decay = 20, gains = { product_temperature = 63.98, P2 = -35.931 } }]
    """
    (path := tmp_path / "boiling.toml").write_text(text)
    scenario = bl.load_scenario(path)
    assert scenario.to_dict()["structures"] == tomllib.loads(text)["structures"]
    run = bl.simulate(scenario)
    assert np.ptp(run["X2"]) > 1
    np.testing.assert_allclose(run["boiling"], run["X2"], atol=0.005)
    gains = {"structures.watched.blocks.1.modes.1.gains.P2": {"each": [-35.931, -20]}}
    first, second = bl.run_study(bl.Study(scenario, runs=1, **gains)).numbers("iae_X2")
    assert first == pytest.approx(run.iae("X2")) and abs(second / first - 1) > 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"modes": []}, "it needs readings or valves, and modes"),
        ({"modes": [{"decay": -1, "gains": {}}]}, "would run away"),
        ({"modes": [{"gains": {}, "quadrature": {"drain": 1}}]}, "no effect without a frequency"),
        ({"modes": [{"gains": [1, 2]}]}, "expected a table"),
        ({"modes": [{"gains": {"level": 1}}]}, "has a gain for level; list that"),
        ({"modes": [{"gains": {"drain": 1}}] * 5001}, "the limit is 5,000"),
        ({"readings": {"drain": 1}}, "readings: drain is one of the plant's inputs"),
        ({"readings": {"inflow": 1, "INFLOW": 2}}, "given twice"),
        ({"estimates": "lever"}, 'estimates: .*"level"'),
        ({"output": "drain"}, "must be a new name"),
        ({"value": 2.1}, 'an observer in "blind", which runs from the start, but "healthy" computes'),
    ],
)
def test_slips_are_refused(blinded, changes, message):
    with pytest.raises(bl.InputError, match=message):
        healthy = bl.Structure(blocks=[BALANCE.replace(**changes)])
        prepare(blinded.replace(structures={"healthy": healthy, "blind": BLIND}))

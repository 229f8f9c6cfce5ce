"""Tennessee Eastman on the compiled engine, against data from the original model."""

import os
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from scipy import stats

import bumpless as bl
from bumpless.engine.compiler.kernel import Kernel, Machine
from bumpless.engine.compiler.program import Program
from bumpless.engine.random_signals import advance_random_signal
from bumpless.engine.signals import declare_plant, named, unnamed

DATA = Path(__file__).parents[1] / "data" / "te"


def nc5(**settings):
    return bl.Scenario(**{"plant": "te", "structure": "NC5"} | settings)


def test_the_compiled_equations_match_the_original_model():
    plant, table = bl.load_plant("te"), np.genfromtxt(DATA / "derivatives.csv", delimiter=",", names=True)
    program = Program()
    parts = (plant.states, plant.inputs, plant.disturbances, plant.parameters)
    declare_plant(program, plant, varied=plant.signals)
    symbols = [ca.vertcat(*(x.symbol for x in part)) for part in parts]
    rates, outputs = plant.equations(*symbols)
    names = [f"d{state.tag}" for state in plant.states] + [output.tag for output in plant.outputs]
    program.record(dict(zip(names, ca.vertsplit(ca.densify(ca.vertcat(rates, outputs))), strict=True)))
    machine, rows = Machine(Kernel(program, lanes=4)), []
    for four in table.reshape(-1, 4):
        for lane, row in zip(machine.lanes, four, strict=True):
            lane.update({named(name): row[name] for name in table.dtype.names if name in plant.signals})
        machine.advance(1)
        rows += [machine.recorded(lane)[0].copy() for lane in range(4)]
    for name, values in list(zip(names, np.transpose(rows), strict=True))[: 50 + 41]:
        assert np.abs(values - table[name]).max() <= 1e-9 * np.ptp(table[name]), name


@pytest.mark.parametrize(
    ("integrator", "cpu"), [("native", ""), ("native", "generic"), ("cvodes", ""), ("scipy", "")]
)
def test_the_closed_loop_matches_the_original_model(integrator, cpu, monkeypatch):
    """The slow references cover the first 4 h, with the pressure peak, unless BUMPLESS_SLOW_TESTS is set."""
    monkeypatch.setenv("BUMPLESS_CPU", cpu)
    table = np.genfromtxt(DATA / "nc5_idv1.csv", delimiter=",", names=True)
    hours = 30 if integrator == "native" or os.environ.get("BUMPLESS_SLOW_TESTS") else 4
    part = table[table["time"] <= hours]
    settings = {"duration": hours, "record_every": 0.1, "noise": False}
    run = bl.simulate(
        nc5(disturbances=[bl.Disturbance(name="idv1", at=1)], integrator=integrator, **settings)
    )
    np.testing.assert_allclose(run.time, part["time"])
    for name in table.dtype.names[1:]:
        # Halving the step of the original's run moves it by up to 0.1 % of the range.
        assert np.abs(run[name] - part[name]).max() <= 0.002 * np.ptp(table[name]), name


def test_a_seed_decides_the_run_whatever_is_recorded_drawn_or_run_before():
    random = [bl.Disturbance(name=name) for name in ("idv8", "idv17", "idv14")]
    scenario = nc5(duration=5, seed=7, disturbances=random)
    first = bl.simulate(scenario)
    other_seed = bl.simulate(scenario.replace(seed=8))
    late = {"faults": [bl.Fault(kind="noise", target="xmeas7", value=1, at=5)]}
    late["disturbances"] = [*random, bl.Disturbance(name="idv13", at=5), bl.Disturbance(name="idv1", at=5)]
    sparse = bl.simulate(scenario.replace(record_every="3 min", **late))
    for name in first:
        np.testing.assert_array_equal(sparse[name][:-1], first[name][:-1:5], err_msg=name)
    assert not np.isin(other_seed["xmeas7"][1:], first["xmeas7"]).any()


def test_events_hit_their_own_instants():
    times = (0.07, 0.13, 0.29)
    moves = [bl.Manual(loop="xmv12", at=time, value=51 + number) for number, time in enumerate(times)]
    run = bl.simulate(nc5(duration=0.3, record_every="1 s", manual=moves))
    assert (np.flatnonzero(np.diff(run["xmv12"])) + 1).tolist() == [252, 468, 1044]
    assert [event.time for event in run.events] == list(times)


def test_noise_has_the_published_spread_and_no_correlation():
    sensors = bl.load_plant("te").outputs[:41]
    run = bl.simulate(nc5(duration=6, record_every="1 s"))
    errors = np.array([(run[x.tag] - run[f"{x.tag}.true"])[1:] / x.noise for x in sensors[:22]])
    standard_error = errors.shape[1] ** -0.5
    assert np.abs(errors.std(axis=1) - 1).max() < 4 * standard_error / np.sqrt(2)
    assert np.abs(errors.mean(axis=1)).max() < 4 * standard_error
    with_next_step = np.vstack([errors[:, 1:], errors[:, :-1]])
    assert np.abs(np.corrcoef(with_next_step) - np.eye(44)).max() < 4.5 * standard_error  # of 946 pairs

    run = bl.simulate(nc5(duration=200, record_every=0.05))
    for analyser in sensors[22:]:
        every = round(analyser.analyser_period / 0.05)
        error = run[analyser.tag][every::every] - run[f"{analyser.tag}.true"][:-every:every]
        assert stats.kstest(error / analyser.noise, "norm").pvalue > 1e-3, analyser.tag


@pytest.fixture(scope="module")
def random_signals():
    """Each of the plant's random signals at full size over 3000 h, every 0.01 h."""
    plant, program = bl.load_plant("te"), Program()
    for disturbance in plant.disturbances:
        program.bind(named(disturbance.tag), disturbance.symbol, 1.0, constant=True)
    time = program.private()
    signals = {signal.shape: signal for signal in plant.random_signals}
    for signal in signals.values():
        program.bind(unnamed(signal), signal.symbol)
        advance_random_signal(program, signal, time)
    program.record({shape: signal.symbol for shape, signal in signals.items()})
    program.assign(time, time + 0.01)
    machine, chunks = Machine(Kernel(program)), []
    while machine.tick < 300_000:
        machine.advance(300_000 - machine.tick)
        chunks.append(machine.recorded(0).copy())
    sizes = {s: float(ca.substitute(x.size, ca.vertcat(*ca.symvar(x.size)), 1)) for s, x in signals.items()}
    return {
        s: (signals[s], values / sizes[s]) for s, values in zip(signals, np.vstack(chunks).T, strict=True)
    }


def test_a_smooth_signal_has_the_spread_and_slope_of_its_cubics(random_signals):
    signal, values = random_signals["smooth"]
    assert not values[:10].any() and np.abs(values).max() <= 1
    # Between independent uniform levels, a cubic with flat ends has the variance (1/3)·(26/35).
    assert values.var() == pytest.approx(26 / 105, rel=0.03)
    assert np.abs(np.diff(values)).max() / 0.01 <= 1.5 * 2 / signal.shortest


def test_a_sawtooth_rises_as_a_parabola_and_falls_in_a_tenth_of_an_hour(random_signals):
    signal, values = random_signals["sawtooth"]
    peaks = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]) & (values[1:-1] > 0.9))
    rises = np.diff(peaks) * 0.01 - 0.1
    assert stats.kstest(rises, "uniform", (signal.shortest, signal.longest - signal.shortest)).pvalue > 1e-3
    mean_rise = (signal.shortest + signal.longest) / 2
    assert values.mean() == pytest.approx((mean_rise / 3 + 0.05) / (mean_rise + 0.1), rel=0.01)

import csv
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import bumpless as bl
from bumpless import design
from bumpless.controllers.library import resolve_structure
from bumpless.design import Transfer, linearise, plant_gains, transfer_plant
from bumpless.design.dynamics.systems import Delay, frequency_response, pade

OMEGA = np.array([0.01, 0.1, 0.3])
S = 1j * OMEGA
HOLD = np.exp(-S * 0.05)


def loops(*each, **rest):
    return bl.Structure(loops=each, **rest)


def single(period=0.1, **transfer):
    return transfer_plant({"y": {"u": Transfer(**transfer)}}, time_unit="s", period=period)


@pytest.fixture(scope="module")
def tanks():
    """A tank that drains by Torricelli's law into one that is pumped out."""
    plant = bl.PlantBuilder("tanks", time_unit="s")
    feed, pump = plant.input("feed", 2, "l/s", limits=(0, 4)), plant.input("pump", 2, "l/s")
    upper, lower = plant.state("h1", 3, "m"), plant.state("h2", 1, "m")
    plant.derivative(upper, feed - ca.sqrt(upper))
    plant.derivative(lower, ca.sqrt(upper) - pump)
    plant.output("upper", upper, "m")
    plant.output("lower", lower, "m")
    return plant.build(bl.Defaults(period=0.1))


def test_tennessee_eastman_has_the_reference_gains_and_interaction():
    with (Path(__file__).parents[2] / "data/te/gains.csv").open() as file:
        header, *rows = csv.reader(file)
    expected = np.array([row[1:] for row in rows], dtype=float)
    gains = plant_gains(bl.load_plant("te"))
    assert (gains.outputs, gains.inputs) == (tuple(row[0] for row in rows), tuple(header[1:]))
    assert (np.abs(gains.G - expected).max(axis=1) < 1e-4 * np.abs(expected).max(axis=1)).all()
    nc5 = design.analyze(gains, "G/H:xmv1,reactor_pressure:xmv3,xme(17):XMV(4),xmeas30:xmv6")
    assert sorted(np.diag(nc5.rga)) == pytest.approx([0.832, 0.955, 0.988, 1.071], abs=1e-3)
    assert (nc5.niederlinski, nc5.mu) == pytest.approx((1.134, 0.638), abs=1e-3)
    assert gains.scales["xmeas21.sp"] == bl.load_plant("te").signals["xmeas21"].scale


def test_a_disturbances_gain_is_where_a_small_step_settles():
    gains = plant_gains(bl.load_plant("te"), "NC5")
    assert gains.inputs == ("xmv5", "xmv9", "xmeas21.sp", "xmv11")
    assert "xmeas7" not in gains.outputs
    step = [bl.Disturbance(name="idv2", value=0.001)]
    run = bl.simulate(bl.Scenario(plant="te", structure="NC5", duration=150, noise=False, disturbances=step))
    moved = [(run[name][-1] - run[name][0]) / 0.001 for name in gains.outputs]
    assert moved == pytest.approx(gains.D[:, 1], rel=5e-3, abs=1e-3)


def test_tennessee_eastmans_verdicts_with_each_loop_out():
    plant = bl.load_plant("te")
    blocks = resolve_structure(plant, "NC5")
    models = {block.output: linearise(plant, blocks, open=block.output) for block in blocks}
    assert {name for name, model in models.items() if not model.stable} == {"xmv2", "xmv10"}
    assert {name for name, model in models.items() if 0 in model.eigenvalues} == {"xmv7", "xmv8"}
    assert not linearise(plant, "none").stable


def test_an_eigenvalue_is_the_growth_that_a_run_shows():
    """CS1 is stable, but not with a third more gain in its pressure loop."""
    tight = bl.Structure(base="CS1", loops=[bl.Loop(cv="xmeas7", mv="xmv3", kc=-1.6, ti="36 h")])
    assert linearise(bl.load_plant("te"), "CS1").stable
    kick = [bl.Disturbance(name="idv1", until=0.1, value=1e-7)]
    basics = {
        "plant": "te",
        "structure": "tight",
        "structures": {"tight": tight},
        "duration": 12,
        "noise": False,
    }
    run = bl.simulate(bl.Scenario(**basics, disturbances=kick))
    early, late = (np.std(run["xmeas7"][(run.time > at) & (run.time < at + 2)]) for at in (5, 10))
    # The run's Euler steps add ω²·period/2, which is up to 0.07 per hour.
    assert np.log(late / early) / 5 == pytest.approx(
        linearise(bl.load_plant("te"), tight).growth_rate, abs=0.07
    )


@pytest.mark.parametrize(
    ("plant", "structure", "mode"),
    [("te", "ricker", "base"), ("te", "larsson", 1), ("te", "braatz", "base"), ("bps", "NC1", "base")],
)
def test_the_published_structures_are_stable(plant, structure, mode):
    model = linearise(bl.load_plant(plant), structure, mode=mode)
    assert model.stable
    assert 0 not in model.eigenvalues


def test_the_bioethanol_plant_alone_has_two_drifting_pressures():
    plant = bl.load_plant("bps")
    assert (linearise(plant, "none").eigenvalues == 0).sum() == 2
    assert plant_gains(plant).G.shape == (14, 6)


def test_a_cascade_has_its_closed_form(lags):
    cascade = loops(bl.Loop(cv="y1", mv="u1", kc=2, ti=2), bl.Loop(cv="y2", mv="y1.sp", kc=1.5))
    inner = 2 * (1 + 1 / (2 * S) + 0.1 / 4) * HOLD / (2 * S + 1)  # the sum takes in the present error
    slave = inner / (1 + inner) / (10 * S + 1)
    closed = linearise(lags, cascade, inputs="outer.sp", outputs="y2")
    assert closed.response(OMEGA)[:, 0, 0] == pytest.approx(1.5 * slave / (1 + 1.5 * slave), rel=1e-9)
    opened = linearise(lags, cascade, open="y1.sp", inputs="y1.sp", outputs="y2")
    assert opened.response(OMEGA)[:, 0, 0] == pytest.approx(slave, rel=1e-9)
    assert linearise(lags, cascade).inputs == ("u2", "u3", "y2.sp", "d")
    assert linearise(lags, cascade, open="u1").controlled == ()


def test_analysers_and_derived_outputs(lags):
    model = linearise(lags, inputs="u1,u3", outputs="ratio,y4")
    response = model.response([0, *OMEGA])
    assert response[0] == pytest.approx(np.array([[0, 0], [0, 1]]), abs=1e-15)
    assert response[1:, 0, 0] == pytest.approx((1 - 1 / (10 * S + 1)) / (2 * S + 1) / 50)
    assert response[1:, 1, 1] == pytest.approx(np.exp(-3 * S) / (5 * S + 1))


def velocity_form(now):
    error = now["y3.sp"] - now["y3"]
    return {"u3": now["u3"] + 2 * (error - now["before"] + error * now["dt"] / 4), "before": error}


PI = {"cv": "y3", "kc": 2, "ti": 4}
STRUCTURES = {
    "derivative": loops(bl.Loop(**PI, mv="u3", td=1)),
    "delayed": loops(bl.Loop(**PI, mv="u3", delay="sample", anti_windup="reset")),
    "slow": loops(bl.Loop(**PI, mv="u3", period=0.4, phase=0.1, delay=0.2)),
    "analyser": loops(bl.Loop(cv="y3", mv="y4.sp", kc=0.3, ti=20), bl.Loop(cv="y4", mv="u3", kc=0.5, ti=5)),
    "ratio": loops(bl.Loop(**PI | {"kc": 0.02}, mv="r"), blocks=[bl.Ratio(output="u3", ratio="r", of="y1")]),
    "rate limit": loops(bl.Loop(**PI, mv="v"), blocks=[bl.RateLimit(output="u3", of="v", rate=5)]),
    "selector": loops(
        bl.Loop(**PI, mv="v"),
        bl.Loop(cv="y1", mv="w", kc=1, ti=5, setpoint=90),
        blocks=[bl.Selector(output="u3", pick="low", of=["v", "w"])],
    ),
    "custom": bl.Structure(
        blocks=[
            bl.Controller(
                name="mine", reads=["y3", "y3.sp"], writes="u3", memory={"before": 0}, step=velocity_form
            )
        ]
    ),
}


@pytest.mark.parametrize("kind", STRUCTURES)
def test_every_kind_of_block_responds_as_it_does_in_a_run(lags, kind):
    omega, times = 2 * np.pi / 25, np.arange(0, 300.05, 0.1)
    wave = bl.SetPoint(signal="y3", series=np.c_[times, 50 + 0.1 * np.sin(omega * times)].tolist())
    scenario = bl.Scenario(
        plant=lags,
        structure="s",
        structures={"s": STRUCTURES[kind]},
        duration=300,
        noise=False,
        setpoints=[wave],
    )
    run = bl.simulate(scenario)
    late = slice(-501, -1)
    found = 2j * np.mean((run["y3"][late] - 50) * np.exp(-1j * omega * run.time[late])) / 0.1
    model = linearise(lags, STRUCTURES[kind], inputs="y3.sp", outputs="y3")
    # A hold is taken as half its period in dead time, which errs by (ω·period)²/24.
    assert model.response(omega)[0, 0, 0] == pytest.approx(found, rel=0.03 if kind == "analyser" else 2e-3)
    assert model.stable


@pytest.mark.parametrize(
    ("transfer", "ultimate_gain"),
    [
        ({"gain": 1, "integrating": True}, 2 / 0.1),
        ({"gain": 2}, 1 / 2),
        ({"gain": 1, "lags": 1}, 1 / np.tanh(0.05)),
        ({"gain": 1, "integrating": True, "dead_time": 5}, np.pi / 2 / 5.05),
    ],
)
def test_the_verdict_changes_at_the_sampled_loops_ultimate_gain(transfer, ultimate_gain):
    plant = single(**transfer)
    for share, stable in ((0.999, True), (1.001, False)):
        assert linearise(plant, loops(bl.Loop(cv="y", mv="u", kc=share * ultimate_gain))).stable is stable


@pytest.mark.parametrize("order", [1, 2, 5, 12])
def test_pade_terms_pass_every_frequency_and_delay_the_low_ones(order):
    response = frequency_response(
        [pade(Delay("u", "y", 3.0), order)], ["u"], ["y"], np.array([order**2 / 90, 9])
    )
    assert np.abs(response.ravel()) == pytest.approx(1)
    assert response[0, 0, 0] == pytest.approx(np.exp(-1j * order**2 / 30), abs=1e-5)


def test_the_steady_state_follows_the_set_points(tanks):
    level = bl.Loop(cv="lower", mv="pump", kc=-1, ti=5)
    model = linearise(
        tanks, loops(level, bl.Loop(cv="upper", mv="feed", kc=1, ti=5, setpoint=9)), open="feed"
    )
    assert [model.point[name] for name in ("upper", "feed", "pump", "lower")] == pytest.approx([9, 3, 3, 1])
    assert model.steady_gains()[0, 0] == pytest.approx(6)  # h = feed²
    with pytest.raises(bl.SimulationError, match=r"needs feed = 5, outside its limits 0…4"):
        linearise(tanks, loops(level, bl.Loop(cv="upper", mv="feed", kc=1, ti=5, setpoint=25)))
    with pytest.raises(bl.SimulationError, match=r"no steady state.*h2.* cannot come to rest"):
        linearise(tanks, loops(bl.Loop(cv="upper", mv="feed", kc=1, ti=5, setpoint=9)))


def test_only_an_integrating_output_is_refused(tanks):
    assert linearise(tanks).stable
    assert pytest.approx(np.array([[4, 0]])) == plant_gains(tanks, outputs="upper").G
    with pytest.raises(bl.InputError, match="no steady-state gain for lower: after a step in feed"):
        linearise(tanks).steady_gains()
    with pytest.raises(bl.InputError, match="no steady-state gain for xmeas15: after a step in xmv1"):
        linearise(bl.load_plant("te"), open="xmv8", outputs="xmeas7,xmeas15").steady_gains()


def test_integrators_in_series():
    control = pytest.importorskip("control")
    system = control.ss([[0, 1, 0], [0, 0, 0], [0, 0, -1]], [[0], [1], [2]], np.eye(3), 0)
    plant = design.from_control(system, time_unit="s")
    assert pytest.approx(2) == plant_gains(plant, outputs="y2").G
    with pytest.raises(bl.InputError, match="gain for y0, y1:"):
        linearise(plant).steady_gains()
    assert plant_gains(plant).integrating == {"y0": 2, "y1": 1}


def test_gains_do_not_depend_on_the_states_units_or_on_hidden_integrators():
    control, random = pytest.importorskip("control"), np.random.default_rng(3)
    for _ in range(20):
        a, b, c = (
            random.normal(size=(6, 6)) - 4 * np.eye(6),
            random.normal(size=(6, 2)),
            random.normal(size=(2, 6)),
        )
        a[:, 5] = c[:, 5] = 0  # the last state integrates the others, unseen
        expected, units = -c[:, :5] @ np.linalg.solve(a[:5, :5], b[:5]), 10 ** random.uniform(-4, 4, 6)
        system = control.ss(a * units[:, None] / units, b * units[:, None], c / units, 0)
        assert pytest.approx(expected, rel=1e-6) == plant_gains(design.from_control(system, time_unit="s")).G
        system.C[1, 5] = 1 / units[5]
        assert plant_gains(design.from_control(system, time_unit="s")).integrating == {"y1": 1}


def test_models_go_to_python_control_and_back():
    control = pytest.importorskip("control")
    model = linearise(bl.load_plant("wood-berry"), "multiloop")
    system = model.to_control()
    assert system.input_labels == ["x1_sp", "x2_sp", "load"]
    assert system(S).transpose(2, 0, 1) == pytest.approx(model.response(OMEGA), abs=1e-4)
    back = linearise(design.from_control(system, time_unit="min", disturbances="load"))
    assert back.response(OMEGA) == pytest.approx(system(S).transpose(2, 0, 1), abs=1e-9)

    matrix = control.tf([[[1], [2, 1]], [[3], [0]]], [[[5, 1], [4, 4, 1]], [[1], [1]]])
    plant = design.from_control(matrix, time_unit="s")
    assert linearise(plant).response(OMEGA) == pytest.approx(matrix(S).transpose(2, 0, 1))
    for bad in (control.tf([1], [1, 0.5], True), control.tf([1, 1], [1]), np.eye(2)):
        with pytest.raises(bl.InputError):
            design.from_control(bad, time_unit="s")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": "u3"}, r'u3 is moved by a loop.*open=\["u3"\]'),
        ({"inputs": "y1"}, "y1 is no input"),
        ({"inputs": "u1,U1"}, "named twice"),
        ({"outputs": "sidee"}, 'did you mean "side"'),
        ({"outputs": []}, "at least one"),
        ({"open": "u1"}, "no loop moves u1"),
        ({"mode": 7}, "unknown mode"),
        ({"period": 0}, "above zero"),
        ({"structure": [1]}, "expected a structure"),
        ({"plant": "te"}, "load_plant"),
    ],
)
def test_bad_requests_are_named(lags, arguments, message):
    with pytest.raises(bl.InputError, match=message):
        linearise(**{"plant": lags, "structure": STRUCTURES["derivative"]} | arguments)


@pytest.mark.parametrize(
    ("pick", "lost", "gain"), [("high", (), 3), ("median", (), 2), ("median", ("ya",), 2.5)]
)
def test_a_selector_of_sensors_is_linearised_on_what_it_passes_on(pick, lost, gain):
    from bumpless.commissioning.stability import with_its_faults
    from bumpless.simulation.preparation import prepare

    builder = bl.PlantBuilder("lag", time_unit="s")
    valve, level = builder.input("u", 1, "1"), builder.state("x", 1, "1")
    builder.derivative(level, valve - level)
    for name, slope in (("ya", 1), ("yb", 2), ("yc", 3)):
        builder.output(name, slope * level, "1")
    blocks = [
        bl.Selector(output="y", pick=pick, of=["ya", "yb", "yc"]),
        bl.Loop(cv="y", mv="u", kc=1, ti=1e3),
    ]
    faults = [bl.Fault(kind="sensor_loss", target=name) for name in lost]
    plant, structures = builder.build(bl.Defaults(period=0.01)), {"s": bl.Structure(blocks=blocks)}
    prepared = prepare(
        bl.Scenario(plant=plant, structure="s", structures=structures, duration=1, faults=faults)
    )
    slowest = max(np.roots([1, 1 + gain, gain / 1e3]))
    assert with_its_faults(
        prepared, prepared.switches[0].configuration
    ).stability.growth_rate == pytest.approx(slowest, rel=1e-3)

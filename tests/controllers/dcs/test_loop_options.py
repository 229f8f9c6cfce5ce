"""Gain scheduling, set-point weights, and tunings as band and repeats."""

import tomllib

import numpy as np
import pytest

import bumpless as bl

PERIOD = 0.1
PI = bl.Loop(cv="y1", mv="u1", kc=0.8, ti=3)
STEP = [bl.SetPoint(signal="y1", value=60, at=1)]
SCHEDULE = bl.Schedule(of="y1", at=[48, 55, 62], kc_factors=[2, 1, 0.5], ti_factors=[1, 1, 2])
BAND = {"proportional_band": "50 %", "action": "reverse", "cv_span": [0, 250], "mv_span": [0, 100]}
BANDED = bl.Loop(cv="y1", mv="u1", repeats_per_minute=20, **BAND)


def commands(law):
    """The inner lag under u = law(set point, y), with the step at 1 s."""
    y, sent = 50.0, []
    for sample in range(301):
        sent.append(law(60 if sample >= 10 else 50, y))
        y += (sent[-1] - y) * -np.expm1(-PERIOD / 2)
    return sent


@pytest.mark.parametrize(("b", "c"), [(0, 0), (0.4, 0.25), (1, 0.5)])
def test_weights_give_the_textbook_law(scenario, b, c):
    integral = slope = last = 0

    def law(r, y):
        nonlocal integral, slope, last
        integral, seen = integral + (r - y) * PERIOD / 3, c * (r - 50) - (y - 50)
        slope, last = (0.2 * slope + seen - last) / (0.2 + PERIOD), seen
        return 50 + 0.8 * (b * (r - 50) - (y - 50) + integral + 0.5 * slope)

    loop = PI.replace(td=0.5, filter=0.2, setpoint_weight=b, derivative_weight=c)
    run = bl.simulate(scenario([loop], setpoints=STEP))
    np.testing.assert_allclose(run["u1"], commands(law), atol=1e-5)  # the integrator's tolerance
    stated = bl.simulate(scenario([loop.replace(setpoint=60)]))
    np.testing.assert_allclose(stated["u1"][:-10], run["u1"][10:], atol=1e-5)


def test_a_weight_moves_a_zero_and_no_pole(lags):
    plain, weighted = (
        bl.design.linearise(lags, bl.Structure(loops=[loop]), inputs="y1.sp", outputs="y1")
        for loop in (PI, PI.replace(setpoint_weight=0.3))
    )
    s = 1j * np.array([0.05, 0.3, 1])
    integral = (1 / s + PERIOD / 2) / 3  # it includes the present sample
    ratio = weighted.response(s.imag) / plain.response(s.imag)
    np.testing.assert_allclose(ratio.ravel(), (0.3 + integral) / (1 + integral), rtol=1e-9)
    np.testing.assert_allclose(weighted.eigenvalues, plain.eigenvalues, atol=1e-9)


@pytest.mark.parametrize("of", ["y1", "u1"])
def test_a_schedule_gives_the_velocity_form(scenario, of):
    u, last_error, last_gain = 50, 0, 0.8 * np.interp(50, SCHEDULE.at, SCHEDULE.kc_factors)

    def law(r, y):
        nonlocal u, last_error, last_gain
        at = y if of == "y1" else u
        gain, ti = (np.interp(at, SCHEDULE.at, x) for x in (SCHEDULE.kc_factors, SCHEDULE.ti_factors))
        u += (0.8 * gain + last_gain) / 2 * (r - y - last_error) + 0.8 * gain * (r - y) * PERIOD / (3 * ti)
        last_error, last_gain = r - y, 0.8 * gain
        return u

    run = bl.simulate(scenario([PI.replace(schedule=SCHEDULE.replace(of=of))], setpoints=STEP))
    np.testing.assert_allclose(run["u1"], commands(law), atol=1e-5)


def test_a_step_of_the_schedules_signal_does_not_step_the_valve(scenario):
    loop = bl.Loop(
        cv="y3", mv="u3", kc=0.5, ti=50, setpoint=70, schedule={"of": "d", "at": [0, 1], "kc_factors": [1, 4]}
    )
    run = bl.simulate(scenario([loop], disturbances=[bl.Disturbance(name="d", value=1, at=2)]))
    assert 70 - run["y3"][20] > 15 and np.abs(np.diff(run["u3"])).max() < 0.2


@pytest.mark.parametrize("of", ["y1", "u1"])
def test_the_linear_model_has_the_tunings_of_the_steady_state(lags, of):
    schedule = SCHEDULE.replace(of=of, td_factors=[1, 1, 3])
    loop = PI.replace(setpoint=58.5, td=0.2, filter=0.1, setpoint_weight=0.5)
    scheduled, fixed = (
        bl.design.linearise(lags, bl.Structure(loops=[each]), inputs=["y1.sp", "d"], outputs="y1")
        for each in (loop.replace(schedule=schedule), loop.replace(kc=0.8 * 0.75, ti=3 * 1.5, td=0.4))
    )
    np.testing.assert_allclose(scheduled.response([0.1, 1]), fixed.response([0.1, 1]), rtol=1e-7)
    assert scheduled.growth_rate == pytest.approx(fixed.growth_rate)


def test_the_linear_model_follows_a_schedule_that_parameters_have_moved():
    builder = bl.PlantBuilder("gain", time_unit="s")
    u, k, x = builder.input("u", 1, "1"), builder.parameter("k", 1, "1"), builder.state("x", 1, "1")
    builder.derivative(x, k * u - x)
    builder.output("y", x, "1")
    plant, loop = builder.build(bl.Defaults(period=PERIOD)), bl.Loop(cv="y", mv="u", kc=1, ti=2)
    scheduled, fixed = (
        bl.design.linearise(plant, bl.Structure(loops=[each]), parameters={"k": 0.5}).eigenvalues
        for each in (
            loop.replace(schedule={"of": "u", "at": [1, 3], "kc_factors": [1, 5]}),
            loop.replace(kc=3),
        )
    )
    np.testing.assert_allclose(scheduled, fixed, rtol=1e-7)


def test_tunings_share_code_and_runs_do_not_depend_on_their_company(scenario, same_in_company):
    def drawn(loop, size):
        schedule = SCHEDULE.replace(at=[48, 50 + size, 62], kc_factors=[1, size, 2])
        return scenario([loop.replace(schedule=schedule, setpoint_weight=size)], noise=True, setpoints=STEP)

    assert same_in_company([drawn(PI, 0.3), drawn(BANDED, 0.9), scenario([PI], noise=True)]) == 2


def test_a_band_and_repeats_are_a_gain_and_a_time(scenario):
    # Half of 250 takes the valve through 100, and 20 repeats a minute are one in 3 s.
    banded, plain = (bl.simulate(scenario([loop], setpoints=STEP)) for loop in (BANDED, PI))
    np.testing.assert_allclose(banded["u1"], plain["u1"], rtol=1e-13)
    assert BANDED.replace(action="direct").kc == -0.8 and BANDED.replace(repeats_per_minute=0).ti is None
    assert BANDED.describe() == "y1 → u1: band 50 % reverse acting (kc 0.8), 20 repeats a minute"


def test_a_loop_keeps_its_form_in_files_and_when_it_is_retuned():
    scenario = bl.Scenario(
        plant="te", duration=1, structures={"s": bl.Structure(loops=[BANDED], blocks=[BANDED])}
    )
    written = tomllib.loads(scenario.to_toml())["structures"]["s"]
    assert {"kc", "ti"}.isdisjoint({*written["loops"][0], *written["blocks"][0]})
    assert bl.Structure(**written) == scenario.structures["s"]
    changed = BANDED.replace(kc=-1.6, ti="30 s")
    assert (changed.proportional_band, changed.action, changed.repeats_per_minute) == (25, "direct", 2)
    assert (BANDED.replace(ti=7).ti, BANDED.replace(kc=0).kc) == (7, 0)


def test_a_study_draws_a_band_and_tuning_gives_one_back(lags, scenario):
    bands = {"structures.main.blocks.1.proportional_band": {"each": [50, 200]}}
    result = bl.run_study(bl.Study(scenario([BANDED], setpoints=STEP), runs=1, **bands), workers=1)
    expected = [bl.simulate(scenario([PI.replace(kc=kc)], setpoints=STEP)).iae("y1") for kc in (0.8, 0.2)]
    np.testing.assert_allclose(result.numbers("iae_y1"), expected, rtol=1e-9)

    campaign = bl.Campaign(
        plant=lags,
        structure="s",
        structures={"s": bl.Structure(loops=[BANDED.replace(schedule=SCHEDULE)])},
        scenarios=[{"name": "step", "duration": 20, "setpoints": [{"signal": "y1", "value": 52}]}],
        seeds=1,
    )
    (tuned,) = bl.tune_by_simulation(campaign, generations=1, workers=1).structure.loops
    assert tuned.proportional_band < 50 and tuned.repeats_per_minute and tuned.schedule == SCHEDULE


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, '"kc" is missing'),
        (BAND | {"kc": 1}, "keep one"),
        (BAND | {"action": None}, 'needs the key "action"'),
        (BAND | {"mv_span": None}, 'needs the key "mv_span"'),
        (BAND | {"cv_span": [5, 0]}, "do not rise"),
        (BAND | {"proportional_band": -5}, "above zero"),
        ({"kc": 1, "action": "direct"}, "belongs to proportional_band"),
        ({"kc": 1, "ti": 1, "repeats_per_minute": 1}, "keep one"),
        ({"kc": 1, "setpoint_weight": 0.5}, "needs a loop with ti"),
        ({"kc": 1, "ti": 1, "setpoint_weight": 50}, "from 0 to 1"),
        ({"kc": 1, "schedule": SCHEDULE}, "ti_factors needs a loop with ti"),
        ({"kc": 1, "schedule": {"of": "y1", "at": [0, 1]}}, "changes nothing"),
        ({"kc": 1, "schedule": {"of": "y1", "at": [0, 1], "kc_factors": [1]}}, "one for each"),
        ({"kc": 1, "schedule": {"of": "y1", "at": [0, 1], "kc_factors": [1, -1]}}, "above zero"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(bl.InputError, match=message):
        bl.Loop(cv="y1", mv="u1", **settings)


def through_a_wire(of, **settings):
    """The signal `half` and the valve both follow the loop's output at once."""
    factor = 0.5 if of == "half" else 1
    schedule = SCHEDULE.replace(of=of, at=[factor * x for x in SCHEDULE.at])
    wires = bl.Formula(output="half", formula="wish / 2"), bl.Formula(output="u1", formula="2 * half")
    return [PI.replace(mv="wish", schedule=schedule, **settings), *wires]


@pytest.mark.parametrize("of", ["u1", "half", "wish"])
def test_a_schedule_follows_a_signal_downstream_as_it_does_its_own_output(lags, scenario, of):
    own, downstream = (bl.simulate(scenario(through_a_wire(x), setpoints=STEP)) for x in ("wish", of))
    np.testing.assert_allclose(downstream["u1"], own["u1"], rtol=1e-12)
    scheduled, fixed = (
        bl.design.linearise(lags, bl.Structure(blocks=blocks)).growth_rate
        for blocks in (through_a_wire(of, setpoint=58.5), [PI.replace(kc=0.8 * 0.75, ti=3 * 1.5)])
    )
    assert scheduled == pytest.approx(fixed)


@pytest.mark.parametrize("of", ["u1", "half"])
def test_a_schedule_on_a_signal_downstream_comes_in_without_a_bump(scenario, of):
    switch = [bl.Reconfigure(at=3, to="new")]
    own, downstream = (
        bl.simulate(scenario([PI], others={"new": through_a_wire(x)}, setpoints=STEP, reconfigure=switch))
        for x in ("wish", of)
    )
    assert downstream["u1"][30] == pytest.approx(downstream["u1"][29])
    np.testing.assert_allclose(downstream["u1"], own["u1"], rtol=1e-9)

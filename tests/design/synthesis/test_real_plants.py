"""Tuning for plants that integrate or are unstable, in cascades, and with derivative action."""

import numpy as np
import pytest
from scipy.linalg import expm

import bumpless as bl
from bumpless.design import linearise, state_space_plant, transfer_plant, tune
from bumpless.model.units import parse_time

PERIOD = 0.02


def single(**entry):
    return transfer_plant({"y": {"u": entry}}, time_unit="s", period=PERIOD)


def settings(loop, unit="s"):
    return loop.kc, parse_time(loop.ti, unit), parse_time(loop.td or 0, unit)


def errors_after_a_load(plant, structure, duration, **scenario):
    load = {"name": plant.disturbances[0].tag}
    scenario |= {"structure": "s", "structures": {"s": structure}, "disturbances": [load]}
    run = bl.simulate(bl.Scenario(plant=plant, duration=duration, **scenario))
    return {loop.cv: abs(run[loop.cv] - plant.operating_point()[loop.cv]) for loop in structure.loops}


def spectral_radius(a, b, c, loops):
    """Of the sampled loop, written out by hand."""
    n, m = b.shape
    kc, ti, td = np.transpose([settings(loop) for loop in loops])
    lag = np.array([parse_time(loop.filter or 0, "s") or x / 10 for loop, x in zip(loops, td, strict=True)])
    ki, kd, decay = (
        np.diag(kc * PERIOD / ti),
        np.diag(kc * td / (lag + PERIOD)),
        np.diag(lag / (lag + PERIOD)),
    )
    step = expm(np.block([[a, b], [np.zeros((m, n + m))]]) * PERIOD)[:n]
    x, integral, term, last = np.split(np.eye(n + 3 * m), [n, n + m, n + 2 * m])
    integral, term = integral - ki @ c @ x, decay @ term - kd @ (c @ x - last)
    following = step @ np.vstack([x, integral + term - np.diag(kc) @ c @ x])
    return abs(np.linalg.eigvals(np.vstack([following, integral, term, c @ x]))).max()


def test_the_evaporator_gets_its_textbook_loops(evaporator):
    tuned = tune(evaporator, "level:F2,conc:P100,pressure:F200")
    assert [np.sign(loop.kc) for loop in tuned.loops] == [-1, 1, -1]
    for error in errors_after_a_load(evaporator, tuned, 100).values():
        assert error[-1] < 1e-4 * error.max()


@pytest.mark.filterwarnings("ignore:.*peak sensitivity")
@pytest.mark.parametrize(
    ("pairs", "pid", "lag"),
    [
        ("T:coolant", False, 0.1),
        ("T:coolant", True, 0.3),
        ("T:Tj.sp, Tj:coolant", False, 1),
        ("CA:T.sp,Tj:coolant,T:Tj.sp", "T", 0.1),
    ],
)
def test_the_reactor_is_held_at_its_middle_steady_state(reactor, pairs, pid, lag):
    tuned = tune(reactor, pairs, pid=pid, parameters={"lag": lag})
    assert ",".join(f"{loop.cv}:{loop.mv}" for loop in tuned.loops) == pairs.replace(" ", "")
    assert [loop.cv for loop in tuned.loops if loop.td] == ["T"] * bool(pid)
    errors = errors_after_a_load(reactor, tuned, 20, parameters={"lag": lag})
    assert errors["T"].max() < 0.5
    assert errors[tuned.loops[0].cv][-1] < 1e-3 * errors[tuned.loops[0].cv].max()


def test_the_inner_loop_need_not_hold_what_it_sees():
    """The jacket shows the runaway, which it alone could hold only with the wrong sign."""
    a, b = [[0.5, 1], [0.2, -2]], [[0], [2]]
    plant = state_space_plant(a, b, np.eye(2), time_unit="s", outputs="T,Tj", period=PERIOD)
    tuned = tune(plant, "T:Tj.sp,Tj:u1")
    assert min(loop.kc for loop in tuned.loops) > 0
    assert linearise(plant, tuned).stable


def test_a_stable_cascade_is_the_two_calls_by_hand():
    matrix = {
        "flow": {"u": {"gain": 2, "lags": 1}},
        "heat": {"u": {"gain": 3, "lags": [1, 20], "dead_time": 1}},
    }
    plant = transfer_plant(matrix, time_unit="s")
    by_hand = tune(plant, "heat:flow.sp", tune(plant, "flow:u"))
    assert tune(plant, "heat:flow.sp,flow:u").loops == by_hand.loops[::-1]
    with pytest.raises(bl.InputError, match="cycle"):
        tune(plant, "heat:flow.sp,flow:heat.sp")


def test_loops_are_tuned_where_they_will_hold_the_plant():
    builder = bl.PlantBuilder("square", time_unit="s")
    u, x = builder.input("u", 1, "1"), builder.state("x", 1, "1")
    builder.derivative(x, (builder.parameter("k", 1, "1") * u**2 - x) / 5)
    builder.output("y", x, "1")
    plant = builder.build(bl.Defaults(period=0.001))
    (loop,) = tune(plant, "y:u", parameters={"k": 4}, closed_loop_times={"y": 5}).loops
    assert loop.kc == pytest.approx(1 / 4, rel=0.01)  # the gain is 2·k·u, at u = 1/2


def test_pid_is_the_simc_rule_on_two_lags():
    plant = single(gain=2, lags=[10, 4], dead_time=1)
    (loop,) = tune(plant, "y:u", pid=True, closed_loop_times={"y": 3}).loops
    # In series form kc = 10/(2·4), ti = 10 and td = 4.
    assert settings(loop) == pytest.approx((1.25 * 1.4, 14, 4 / 1.4), rel=0.01)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"unstable_lags": 1, "dead_time": 1.2}, "pid=True"),  # PI ends at 1, and PID at 2
        ({"unstable_lags": 1, "dead_time": 2.1}, "no PI or PID loop on y:u stabilises it"),
        ({"unstable_lags": 1, "lags": [0.5, 1], "leads": -2}, "no PI or PID loop"),  # a zero below the pole
        ({"integrating": 2, "dead_time": 0.5}, "pid=True"),
        ({"denominator": [1, 0, 1]}, "pid=True"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*peak sensitivity")
def test_it_says_which_law_could_hold_a_plant(entry, message):
    plant = single(gain=1, **entry)
    with pytest.raises(bl.SimulationError, match=message):
        tune(plant, "y:u")
    if "pid" in message:
        assert linearise(plant, tune(plant, "y:u", pid=True)).stable


def test_a_thin_margin_is_pointed_out():
    with pytest.warns(UserWarning, match="peak sensitivity"):
        tune(single(gain=1, unstable_lags=1, dead_time=0.8), "y:u")


def test_a_negative_relative_gain_is_pointed_out():
    with pytest.warns(UserWarning, match=r"x1:m2 \(-1.01\).* negative"):
        tune(bl.load_plant("wood-berry"), "x1:m2,x2:m1")


def test_levels_that_compete_are_refused():
    row = {"u1": {"gain": 1, "integrating": True}, "u2": {"gain": 2, "integrating": True}}
    with pytest.raises(bl.SimulationError, match="another pairing"):
        tune(transfer_plant({"y1": row, "y2": row}, time_unit="s"), "y1:u1,y2:u2")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_random_plants_with_integrators_and_unstable_poles_are_held():
    """Each has as many fast, direct paths as loops, and no zeros on the right, so tight loops can hold it."""
    random = np.random.default_rng(2)
    for number in range(12):
        m, extra = 1 + number % 3, 2
        a = random.normal(size=(m + extra, m + extra)) / 2
        a[m:, m:] = -np.diag(random.uniform(0.5, 3, extra))
        if number % 2:
            a[:, 0] = 0
        b = np.vstack(
            [np.diag(random.choice([-2, 2], m)) + random.normal(size=(m, m)) / 3, np.zeros((extra, m))]
        )
        c = np.eye(m, m + extra)
        plant = state_space_plant(a, b, c, time_unit="s", period=PERIOD)
        tuned = tune(plant, zip(("y1", "y2", "y3")[:m], ("u1", "u2", "u3"), strict=False), pid=number % 4 > 1)
        assert spectral_radius(a, b, c, tuned.loops) < 1


def test_column_a_keeps_both_products_pure():
    column = bl.load_plant("column-a")
    errors = errors_after_a_load(column, tune(column, "xD:LT,xB:VB"), 400, noise=False)
    for error in errors.values():
        assert error.max() < 0.005  # half of the impurity
        assert error[-1] < 0.1 * error.max()


def drained_tank(outlets=1):
    """At a given level, each flow follows its valve as 0.02/(0.1 s + 1)."""
    builder = bl.PlantBuilder("tank", time_unit="s")
    level = builder.state("h", 4, "m")
    gained = builder.disturbance("feed", outlets, "1") - builder.parameter("leak", 0, "1") * (level - 4)
    for number in range(outlets):
        opening = builder.state(f"x{number}", 50, "%")
        builder.derivative(opening, (builder.input(f"u{number}", 50, "%", scale=10) - opening) / 0.1)
        builder.output(f"flow{number}", flow := 0.01 * opening * level**0.5, "1", scale=0.2)
        gained -= flow
    builder.derivative(level, gained / 5)
    builder.output("level", level, "m", scale=0.5)
    return builder.build(bl.Defaults(period=PERIOD))


@pytest.mark.parametrize("leak", [0, 0.002, 0.05, -0.002, -0.1, -0.13])
def test_a_slave_is_tuned_on_its_fast_response(leak):
    plant, given = drained_tank(), {"parameters": {"leak": leak}, "closed_loop_times": {"flow0": 0.2}}
    tuned = tune(plant, "level:flow0.sp,flow0:u0", **given)
    master, slave = tuned.loops
    # SIMC, with the hold as the dead time. The level's own lag, of 40 s, shifts the fit a little.
    assert settings(slave)[:2] == pytest.approx((0.1 / (0.02 * (0.2 + PERIOD / 2)), 0.1), rel=0.1)
    assert master.kc < 0 and linearise(plant, tuned, parameters={"leak": leak}).growth_rate < 0
    assert tune(plant, "flow0:u0", tuned, **given).loops == tuned.loops


@pytest.mark.parametrize("leak", [-0.002, -0.05, -0.1, 0.05, 0.5])
def test_a_loop_without_a_master_warns_if_its_sign_opposes_its_fast_response(leak, recwarn):
    """The valve raises the flow at once, and by 0.02·leak/(leak + 0.125) in the long run."""
    [loop] = tune(drained_tank(), "flow0:u0", parameters={"leak": leak}).loops
    assert np.sign(loop.kc) == np.sign(leak)
    assert any("the other way in the long run" in str(each.message) for each in recwarn) == (leak < 0)


def test_slaves_that_share_a_tank_are_tuned_on_their_fast_responses():
    tuned = tune(drained_tank(2), "level:flow0.sp,flow0:u0,flow1:u1")
    assert [np.sign(loop.kc) for loop in tuned.loops] == [-1, 1, 1]
    assert [settings(loop)[1] for loop in tuned.loops[1:]] == pytest.approx([0.1, 0.1], rel=0.1)


def test_a_slave_keeps_its_slow_sign_if_no_master_could_hold_the_rest():
    def in_series(**entry):
        rows = {"inner": {"u": entry | {"lags": [20, 0.1]}}, "outer": {"u": entry | {"lags": [20, 0.1, 5]}}}
        return tune(transfer_plant(rows, time_unit="s", period=PERIOD), "outer:inner.sp,inner:u")

    assert min(loop.kc for loop in in_series(gain=1, leads=[-60]).loops) > 0
    with pytest.raises(bl.InputError, match="u has no lasting effect on inner"):
        in_series(gain=20, numerator=[1, 0], denominator=[1, 1])

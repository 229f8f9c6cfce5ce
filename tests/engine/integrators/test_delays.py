"""Delays of any expression, against closed forms and the method of steps."""

import itertools
import math

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bumpless as bl
from bumpless.engine.compiler.program import Program
from bumpless.engine.integrators.dynamics import Dynamics
from bumpless.engine.integrators.history import History
from bumpless.engine.signals import declare_plant
from bumpless.model.operations import operations_of

every_integrator = pytest.mark.parametrize("integrator", ["native", "cvodes", "scipy"])


@every_integrator
@pytest.mark.parametrize(("delay", "period"), [(1, 0.25), (0.73, 0.5), (0.21, 1)])
def test_delayed_feedback_follows_its_series(ode, delay, period, integrator):
    """x' = −x(t − θ) from a past of 1 is Σ (−1)ᵏ (t − (k − 1)θ)ᵏ / k!, over the terms that have begun."""
    scenario = ode(
        [1], lambda plant, u, x: [-plant.delayed(x, delay)], duration=4, period=period, integrator=integrator
    )
    run = bl.simulate(scenario)
    exact = [
        sum((-1) ** k * max(t - (k - 1) * delay, 0) ** k / math.factorial(k) for k in range(40))
        for t in run.time
    ]
    np.testing.assert_allclose(run["y0"], exact, atol=3e-7)


def recycle(stiff=False):
    """A reactor whose outflow comes back through a pipe."""
    plant = bl.PlantBuilder("recycle", time_unit="min")
    feed, share = (
        plant.input("feed", 1, "mol/L", limits=(0, 5)),
        plant.input("share", 0.5, "1", limits=(0, 1)),
    )
    pipe, c = plant.parameter("pipe", 1.37, "min"), plant.state("c", 0.5, "mol/L")
    leaving = plant.state("leaving", 0.5, "mol/L") if stiff else c
    if stiff:
        plant.derivative(leaving, 1e9 * (c - leaving))
    plant.derivative(c, feed + plant.delayed(share * leaving, pipe) - c - 2 * c**2)
    plant.output("outlet", c, "mol/L", noise=0.01)
    plant.steady()
    return plant.build(bl.Defaults(period=0.2))


def by_the_method_of_steps(run, pipe):
    """For the valve moves that the run made. No piece is longer than the pipe, or holds a jump."""
    start, time = run["outlet.true"][0], run.time
    cuts = np.unique(np.concatenate([time + n * pipe for n in range(3)]).round(12))
    cuts, pieces, c = cuts[cuts <= time[-1] + 1e-9], [], start

    def held(name, t, before):
        return run[name][time.searchsorted(t, "right") - 1] if t >= 0 else before

    def past(t):
        return start if t <= 0 else pieces[min(cuts.searchsorted(t) - 1, len(pieces) - 1)](t)[0]

    for low, high in itertools.pairwise(cuts):
        feed, share = held("feed", (low + high) / 2, 1), held("share", (low + high) / 2 - pipe, 0.5)

        def rate(t, c, feed=feed, share=share):
            return feed + share * past(t - pipe) - c - 2 * c**2

        found = solve_ivp(rate, (low, high), [c], "DOP853", dense_output=True, rtol=1e-11, atol=1e-13)
        pieces.append(found.sol)
        c = found.y[0, -1]
    return [past(t) for t in time]


def under_control(plant, **settings):
    return bl.Scenario(
        plant=plant,
        structure="pi",
        structures={"pi": bl.Structure(loops=[bl.Loop(cv="outlet", mv="share", kc=1, ti=2)])},
        manual=[bl.Manual(loop="feed", value=1.3, at=0.4)],
        **{"duration": 12} | settings,
    )


@pytest.mark.parametrize(("stiff", "pipe"), [(False, 1.37), (False, 0.6), (True, 1.37)])
def test_a_recycle_under_noisy_control_agrees_with_scipy(stiff, pipe):
    run = bl.simulate(under_control(recycle(stiff), parameters={"pipe": pipe}))
    np.testing.assert_allclose(run["outlet.true"], by_the_method_of_steps(run, pipe), atol=2e-7)


def test_a_study_draws_the_delay_and_each_row_replays_to_the_bit():
    study = bl.Study(
        under_control(recycle(), duration=300), runs=12, **{"parameters.pipe": {"log_uniform": [0.05, 40]}}
    )
    result = bl.run_study(study, workers=1)
    assert set(result["outcome"]) == {"completed"}
    for row in (0, 5, 11):
        assert bl.replay(result, row).emax("outlet") == result["emax_outlet"][row]


def test_a_stepper_takes_the_past_along_in_its_snapshots():
    scenario = under_control(recycle(), duration=6)
    stepper = bl.Stepper(scenario, interval=1)
    stepper.step()
    snapshot = stepper.snapshot()
    for _ in range(3):
        stepper.step({"outlet.sp": 0.9})
    stepper.restore(snapshot)
    assert stepper.result()["outlet"].tolist() == bl.simulate(scenario)["outlet"].tolist()


def pipe_to(source, **limit):
    plant = bl.PlantBuilder("pipe", time_unit="s")
    valve, time = plant.input("u", 0, "1"), plant.parameter("lag", 2.5, "s")
    reading = plant.output("y", source(plant, valve, time), "1")
    if limit:
        plant.limit(reading, "too high", **limit)
    built = plant.build(bl.Defaults(period=1), at_rest=False)
    return bl.Scenario(plant=built, duration=12, manual=[bl.Manual(loop="u", value=1, at=1)])


@pytest.mark.parametrize(("lag", "first"), [(2.5, 4), (2, 4), (0.1, 2), (0, 2)])
def test_an_input_is_delayed_by_a_parameter_as_by_a_number(lag, first):
    run = bl.simulate(pipe_to(lambda plant, u, time: plant.delayed(u, time)).replace(parameters={"lag": lag}))
    fixed = bl.simulate(pipe_to(lambda plant, u, time: plant.delayed(u, lag)))
    assert run["y"].tolist() == fixed["y"].tolist() == [float(t >= first) for t in run.time]


def test_a_recycle_without_hold_up_echoes_each_step():
    run = bl.simulate(
        pipe_to(lambda plant, u, time: plant.root("z", lambda z: z - u - 0.5 * plant.delayed(z, time), 0))
    )
    echoes = [sum(0.5**k for k in range(9) if t > 1 + 2.5 * k) for t in run.time]
    np.testing.assert_allclose(run["y"], echoes, atol=1e-12)


def test_a_spike_far_shorter_than_a_period_arrives_whole(ode):
    def rates(plant, u, total, t):
        return plant.delayed(ca.exp(-np.pi * ((t - 0.4) / 1e-3) ** 2) / 1e-3, 2.3), 1

    assert bl.simulate(ode([0, 0], rates, duration=4))["y0"].tolist() == pytest.approx(
        [0, 0, 0, 1, 1], abs=1e-6
    )


def test_a_delayed_jump_does_not_overshoot_a_limit():
    def jump(plant, u, time):
        plant.derivative(x := plant.state("x", 0, "1"), u)
        return plant.delayed(ca.if_else(x > 0.37, 1, 0), time)

    run = bl.simulate(pipe_to(jump, high=1.001))
    assert (run.outcome, run["y"][-1], run.bounds[0].nearest) == ("completed", 1, pytest.approx(1))


@pytest.mark.parametrize(("lag", "message"), [(-1, "check the parameters"), (1e5, "choose a longer period")])
def test_an_impossible_delay_is_refused(lag, message):
    with pytest.raises(bl.InputError, match=message):
        bl.simulate(pipe_to(lambda plant, u, time: plant.delayed(u, time)).replace(parameters={"lag": lag}))


def test_a_past_with_too_much_detail_is_reported(ode):
    with pytest.raises(bl.SimulationError, match="too much detail"):
        bl.simulate(ode([0, 0], lambda plant, u, x, t: (plant.delayed(ca.sin(3000 * t), 2), 1), duration=3))


def test_a_delay_that_varies_with_a_state_and_a_fixed_stepper_are_refused(ode):
    with pytest.raises(bl.InputError, match="row of states"):
        ode([1], lambda plant, u, x: [plant.delayed(u, x)], duration=1)
    with pytest.raises(bl.InputError, match="leave the stepper out"):
        ode([1], lambda plant, u, x: [plant.delayed(x, 1)], duration=1, stepper="rk4")


def test_the_quartic_that_plays_a_delayed_value_has_no_landmarks_of_its_own(ode):
    """Pinning them down would more than double the number of steps."""

    def signature(rates):
        plant, program = ode([1], rates, duration=1).plant, Program()
        declare_plant(program, plant)
        history = History(program, plant, 1.0, 16)
        return Dynamics(program, history.plant, history.played).landmarks[0]

    assert signature(lambda plant, u, x: [-plant.delayed(x, 2) / (1 + u**2)]).is_zero()
    bent = signature(lambda plant, u, x: [ca.tanh(plant.delayed(x, 2))])
    assert [each.code for each in operations_of(bent)[0]].count(ca.OP_LT) == 1  # the centre of the tanh


DRYER = """
time_unit = "min"
period = "6 s"
parameters.belt = 4
inputs.gas = { value = 50, limits = [0, 100] }
disturbances.wet = 30
states.T = { value = 120, rate = "(20 + 2*gas - T)/3" }
states.w = { value = 8, rate = "(wet*exp(-(T-20)/75) - w)/2" }
outputs.T = { trip_high = 170 }
outputs.M = { of = "delay(w, belt)", analyser_period = "1 min", trip_high = 11 }
steady = { hold = { M = 8 }, free = ["gas"] }
"""


@pytest.mark.parametrize("kc", [-4.5, -5])
def test_a_loop_that_has_almost_come_to_rest_behind_a_delay_goes_on(tmp_path, kc):
    """Its past is then one long quartic, whose peak must not keep just ahead of the steps."""
    (path := tmp_path / "dryer.toml").write_text(DRYER)
    structures = {"pi": bl.Structure(loops=[bl.Loop(cv="M", mv="gas", kc=kc, ti=5)])}
    step = [bl.Disturbance(name="wet", value=33, at=5)]
    run = bl.simulate(
        bl.Scenario(plant=str(path), structure="pi", structures=structures, duration=12000, disturbances=step)
    )
    assert run["M"][-1] == pytest.approx(8, abs=1e-5)


def from_file(folder, **entries):
    """A plant with one input u, from entries such as states="x = …"."""
    tables = "".join(f"[{name}]\n{text}\n" for name, text in entries.items())
    (path := folder / "plant.toml").write_text(f'time_unit = "min"\nperiod = 0.1\n{tables}')
    return bl.load_plant(path)


def lag_with(folder, flow):
    return from_file(
        folder,
        parameters="tau = 1.3\nlag = 2",
        inputs="u = 0",
        states='x = { value = 0, rate = "(u - x)/lag" }',
        outputs=f'flow = {{ of = "{flow}", trip_low = 0.5, trip_high = 1.5 }}',
    )


CHANGEOVERS = {  # each is 1 by algebra
    "compared after the pipe": "if(delay(x, tau) > 0.5, 1, 0) + delay(if(x > 0.5, 0, 1), tau)",
    "compared half way": "delay(if(delay(x, tau/3) > 0.5, 1, 0), 2*tau/3) + delay(if(x > 0.5, 0, 1), tau)",
    "after two pipes": "if(delay(delay(x, tau/3), 2*tau/3) > 0.5, 1, 0) + delay(if(x > 0.5, 0, 1), tau)",
    "compared in two ways": "if(delay(x^2, tau) > 0.25, 1, 0) + if(delay(x, tau) > 0.5, 0, 1)",
}


@pytest.mark.parametrize("flow", CHANGEOVERS)
def test_two_jumps_that_cancel_do_not_trip(tmp_path, flow):
    """The slower the lag, the further an error of the past moves the jump."""
    step = [bl.Manual(loop="u", value=1, at=1)]
    scenario = bl.Scenario(plant=lag_with(tmp_path, CHANGEOVERS[flow]), duration=200, manual=step)
    draws = {"parameters.tau": {"uniform": [0.2, 3]}, "parameters.lag": {"log_uniform": [0.1, 200]}}
    assert set(bl.run_study(bl.Study(scenario, runs=100, **draws), workers=1)["outcome"]) == {"completed"}


@every_integrator
def test_a_delayed_pulse_trips_although_it_is_narrow(tmp_path, integrator):
    """x passes 0.5 at 0.25 a minute, so the pulse lasts 4e-6 of a period. The changeover comes first."""
    flow = CHANGEOVERS["compared after the pipe"] + " + delay(if(0.5 < x < 0.5 + 1e-7, 1, 0), tau + 0.3)"
    step = [bl.Manual(loop="u", value=1)]
    run = bl.simulate(
        bl.Scenario(plant=lag_with(tmp_path, flow), duration=4, manual=step, integrator=integrator)
    )
    assert (run.outcome, run.end_time) == ("tripped", pytest.approx(3))  # after 2 ln 2 + 1.6


@every_integrator
@pytest.mark.parametrize(
    ("flow", "peak"), [(lambda delay, u, t: delay(u * t), 2), (lambda delay, u, t: delay(u) * t, 3.3)]
)
def test_a_peak_just_before_a_delayed_jump_is_seen(flow, peak, integrator):
    def sawtooth(plant, u, time):
        plant.derivative(t := plant.state("t", 0, "s"), 1)
        return flow(lambda source: plant.delayed(source, 1.3), u, t)

    pulse = [bl.Manual(loop="u", value=1, at=1), bl.Manual(loop="u", value=0, at=2)]
    run = bl.simulate(pipe_to(sawtooth, high=9).replace(manual=pulse, integrator=integrator))
    assert run.bounds[0].nearest == pytest.approx(peak)


def test_a_trace_that_comes_back_through_a_delay_grows_back_on_time(ode):
    pipe, washout = 4.1, 220

    def growth(t):
        return 0.2 if t < washout else 6

    def rates(plant, u, x):
        return [u * plant.delayed(x / (1 + x), pipe) - x]

    moves = [bl.Manual(loop="u", value=growth(t), at=t) for t in (0, washout)]
    run = bl.simulate(ode([1], rates, duration=420).replace(manual=moves))

    cuts = np.unique(np.concatenate([np.arange(start, 430, pipe) for start in (0, washout)]))
    pieces, x = [], 1.0

    def past(t):
        return 1.0 if t <= 0 else pieces[min(cuts.searchsorted(t), len(pieces)) - 1](t)[0]

    for low, high in itertools.pairwise(cuts):

        def rate(t, x, u=growth(low)):  # noqa: B008
            return u / (1 + 1 / past(t - pipe)) - x

        found = solve_ivp(rate, (low, high), [x], "DOP853", dense_output=True, rtol=1e-9, atol=0)
        pieces.append(found.sol)
        x = found.y[0, -1]
    assert run["y0"].min() < 1e-29 < 1 < run["y0"][-1]
    np.testing.assert_allclose(
        run["y0"], [past(t) for t in run.time], rtol=1e-5
    )  # 1e-7 in each of 100 passes


@pytest.mark.parametrize("outflow", ["sqrt(max(h, 0))", "if(h > 0, h^0.6, 0)"])
def test_a_tank_with_a_recycle_drains_empty_and_fills_again(tmp_path, outflow):
    """What leaves for good is what the tank held, and the pipe: 1 + τ/2."""
    plant = from_file(
        tmp_path,
        parameters="tau = 1",
        inputs="u = 0.5",
        let=f'q = "{outflow}"',
        states='h = { value = 1, rate = "u + delay(q, tau)/2 - q" }\ngone = { value = 0, rate = "q/2" }',
        outputs='level = { of = "h", trip_high = 3 }\ndrained = { of = "gone" }',
    )
    shut = [bl.Manual(loop="u", value=0, at=0, until=60)]
    for tau in (0.73, 0.23, 0.03):
        run = bl.simulate(bl.Scenario(plant=plant, duration=160, parameters={"tau": tau}, manual=shut))
        assert np.abs(run["level"][300:600]).max() < 1e-6
        assert (run["drained"][600], run["level"][-1]) == pytest.approx((1 + tau / 2, 1), abs=1e-5)


def test_a_recycle_with_hardly_any_hold_up_dies_away(ode):
    run = bl.simulate(ode([1], lambda plant, u, x: [1e9 * (plant.delayed(x, 2.337) / 2 - x)], duration=400))
    np.testing.assert_allclose(run["y0"], 0.5 ** np.ceil(run.time / 2.337), rtol=1e-5, atol=1e-18)


def test_steady_accepts_a_plant_that_rests_where_a_slope_is_infinite(tmp_path):
    states = (
        'x = { value = 0, rate = "u - x" }\ny = { value = 1, rate = "2 + delay(sqrt(max(x, 0)), 2) - y" }'
    )
    plant = from_file(tmp_path, inputs="u = 0", states=states, outputs="y = {}", steady="")
    assert [state.nominal for state in plant.states] == pytest.approx([0, 2])

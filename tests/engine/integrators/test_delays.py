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
    """They moved with every merge, so a step could find one just ahead for ever."""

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

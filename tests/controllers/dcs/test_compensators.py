import numpy as np
import pytest
from scipy import signal

import bumpless as bl

PERIOD = 0.1
PI = bl.Loop(cv="y1", mv="wish", kc=2, ti=2)
LOADS = [bl.Disturbance(name="d", value=10, at=1, over=2), bl.Disturbance(name="d", value=-4, at=9)]


def largest_step(run, name, start, end):
    return np.abs(np.diff(run[name][round(start / PERIOD) - 1 : round(end / PERIOD)])).max()


def test_each_follows_its_transfer_function(scenario):
    blocks = [
        bl.LeadLag(output="led", of="y1", lead=3, lag="0.025 min", gain=-2),
        bl.Filter(output="smooth", of="y1", lag=2),
        bl.Filter(output="quick", of="y1", lag=0.01),
        bl.Filter(output="raw", of="y1", lag=0),
        bl.DeadTime(output="late", of="y1", time=2.03),
        bl.DeadTime(output="prompt", of="y1", time=0),
    ]
    blocks.append(bl.Formula(output="all", formula=" + ".join(block.output for block in blocks)))
    run = bl.simulate(scenario(blocks, disturbances=LOADS))
    systems = {"led": ([-6, -2], [1.5, 1]), "smooth": ([1], [2, 1]), "quick": ([1], [0.01, 1])}
    for name, (above, below) in systems.items():  # lsim too takes the input as straight between samples
        change = signal.lsim((above, below), run["y1"] - 50, run.time)[1]
        np.testing.assert_allclose(run[name], 50 * above[-1] + change, atol=1e-10, err_msg=name)
    np.testing.assert_allclose(run["late"], np.interp(run.time - 2.03, run.time, run["y1"]), atol=1e-12)
    assert (run["raw"] == run["y1"]).all() and (run["prompt"] == run["y1"]).all()


def test_the_linear_model_has_the_exact_dead_time(lags):
    blocks = [
        bl.DeadTime(output="late", of="d", time=7.03),
        bl.LeadLag(output="led", of="late", lead=3, lag=1.5, gain=-2),
        bl.Formula(output="u3", formula="50 + led"),
    ]
    model = bl.design.linearise(lags, bl.Structure(blocks=blocks), inputs="d", outputs=["late", "u3"])
    s = 1j * np.array([0.1, 0.5, 2])
    late, led = model.response(s.imag)[:, :, 0].T
    np.testing.assert_allclose(late, np.exp(-7.03 * s), atol=1e-12)
    # Sampling leaves an error of the order of (ω·period)²/12.
    np.testing.assert_allclose(led / late, -2 * (3 * s + 1) / (1.5 * s + 1), rtol=(2 * PERIOD) ** 2 / 12)
    assert model.steady_gains()[1, 0] == pytest.approx(-2)


@pytest.mark.parametrize(("time", "kc"), [(1.03, 3.3), (1.03, 3.8), (30, 0.95), (30, 1.1)])
def test_the_growth_rate_is_that_of_the_sampled_loop(lags, time, kc):
    blocks = [bl.Loop(cv="y1", mv="wish", kc=kc), bl.DeadTime(output="u1", of="wish", time=time)]
    model = bl.design.linearise(lags, bl.Structure(blocks=blocks))
    whole, rest = divmod(round(time / PERIOD, 6), 1)
    a = np.exp(-PERIOD / 2)  # (z − a)·z^(n+1) + kc·(1 − a)·((1 − rest)·z + rest) = 0
    roots = np.roots(np.polyadd([1, -a] + [0] * int(whole + 1), kc * (1 - a) * np.array([1 - rest, rest])))
    growth = np.log(np.abs(roots).max()) / PERIOD
    # The long one is a Padé term, in which the slowest mode's phase is off by a share of (ω·period)²/12.
    tolerance = (np.pi / time * PERIOD) ** 2 / 12 / time if time > 10 else 1e-9
    assert model.growth_rate == pytest.approx(max(growth, -0.1), abs=tolerance)  # −0.1 is the outer lag's
    assert model.stable == (growth < 0) == (kc in (3.3, 0.95))


def test_tune_allows_for_a_dead_time(lags):
    def tuned(time):
        blocks = [bl.DeadTime(output="late", of="y1", time=time), bl.Formula(output="seen", formula="late")]
        return bl.design.tune(lags, [("seen", "u1")], bl.Structure(blocks=blocks))

    assert tuned(4).loops[0].kc == pytest.approx(2 / (2 * 4.05), rel=0.15)  # SIMC: τ/(2·θ)
    assert bl.design.linearise(lags, tuned(4)).stable


COMPENSATORS = {
    "lead_lag": lambda size, **names: bl.LeadLag(lead=size, lag=0.8 * size, **names),
    "filter": lambda size, **names: bl.Filter(lag=size, **names),
    "dead_time": lambda size, **names: bl.DeadTime(time=size, **names),
}
each_kind = pytest.mark.parametrize("make", COMPENSATORS.values(), ids=COMPENSATORS)


@each_kind
def test_a_new_size_and_a_new_input_step_nothing_then_or_later(scenario, make):
    far = bl.Formula(output="far", formula="y1 - 30")
    others = {"other": [far, make(5, output="u3", of="far")]}
    switch = [bl.Reconfigure(at=8, to="other")]
    main = [far, make(1, output="u3", of="y1")]
    run = bl.simulate(scenario(main, others=others, reconfigure=switch, disturbances=LOADS[:1], duration=80))
    assert largest_step(run, "u3", 8, 8.1) < 1e-12
    assert largest_step(run, "u3", 8, 80) < 0.5  # the steepest that y1 gets, and far less than 30
    assert run["u3"][-1] == pytest.approx(30, abs=1e-4)


def test_a_longer_dead_time_finds_the_past_that_it_needs(scenario):
    short, long = (bl.DeadTime(output="u3", of="y1", time=time) for time in (0.3, 9))
    switch = [bl.Reconfigure(at=12, to="long")]
    settings = {"reconfigure": switch, "disturbances": LOADS, "switch_ramp": 1}
    run = bl.simulate(scenario([short], others={"long": [long]}, **settings))
    # All of the past is shifted by the last sample's change, which might have been a jump.
    shift = run["y1"][120] - run["y1"][119]
    np.testing.assert_allclose(run["u3"][130:210], run["y1"][40:120] + shift, atol=1e-12)
    np.testing.assert_allclose(run["u3"][210:], run["y1"][120:-90], atol=1e-12)


@each_kind
def test_a_loop_does_not_wind_up_through_it(scenario, make):
    too_far = [bl.SetPoint(signal="y1", value=110, over=50)]
    run = bl.simulate(scenario([PI, make(0.3, output="u1", of="wish")], setpoints=too_far, duration=300))
    assert run["u1"][-1] == 100 and run["wish"][-1] < 100 + 2 * 10 + 2  # kc·e beyond the limit


@each_kind
def test_a_lost_reading_leaves_no_trace_after_the_repair(scenario, make):
    blocks = [make(0.5, output="seen", of="y1"), bl.Loop(cv="seen", mv="u1", kc=0.5, ti=2)]
    loss = bl.Fault(kind="sensor_loss", target="y1", value=0, at=1, until=20)
    run = bl.simulate(scenario(blocks, faults=[loss], diagnosis_delay=2))
    assert {x.target for x in run.events if x.kind == "manual"} == {"seen", "u1"}
    assert run["seen"][200] == run["y1"][200] and largest_step(run, "u1", 4, 20.1) < 1e-12
    assert largest_step(run, "u1", 20, 30) < 0.5


@each_kind
def test_it_forgets_a_reading_that_a_selector_leaves_out(scenario, make):
    blocks = [
        bl.Selector(output="voted", pick="median", of=["y1", "y3"]),
        make(4, output="seen", of="voted"),
        bl.Loop(cv="seen", mv="u1", kc=0.2, ti=20),
    ]
    loss = bl.Fault(kind="sensor_loss", target="y3", value=0, at=1)
    run = bl.simulate(scenario(blocks, faults=[loss], diagnosis_delay=6))
    assert run["seen"][69] < 35 and run["seen"][70] == run["y1"][70]
    assert run["seen"][70:].min() > 49 and largest_step(run, "u1", 7, 30) < 0.06


def test_tunings_share_code_and_runs_do_not_depend_on_their_company(scenario, same_in_company):
    def drawn(size, time):
        blocks = [
            bl.Filter(output="smooth", of="y1", lag=size),
            PI.replace(cv="smooth", kc=0.3),
            bl.LeadLag(output="led", of="wish", lead=size, lag=0.4, gain=1 + size),
            bl.DeadTime(output="u1", of="led", time=time),
        ]
        return scenario(blocks, noise=True, manual=[bl.Manual(loop="u1", at=10 * size, until=12)])

    assert same_in_company([drawn(0.2, 1.1), drawn(0.7, 1.95), drawn(0.4, 6)]) == 2


def test_bad_settings_are_refused(scenario):
    with pytest.raises(bl.InputError, match="a lead without a lag"):
        bl.LeadLag(output="u1", of="y1", lead=1, lag=0)
    with pytest.raises(bl.InputError, match="the limit is 100,000"):
        bl.simulate(scenario([bl.DeadTime(output="u1", of="y1", time="3 h")]))

import numpy as np
import pytest
from scipy import signal

import bumpless as bl

INNER = bl.Loop(cv="y1", mv="u1", kc=2, ti=2)
OUTER = bl.Loop(cv="y2", mv="y1.sp", kc=2, ti=10)


def at(run, name, time):
    return run.columns[name][np.searchsorted(run.time, time - 1e-9)]


@pytest.mark.parametrize("anti_windup", ["conditional", "reset"])
def test_a_pi_loop_matches_the_sampled_transfer_function(on_lags, anti_windup):
    loop = bl.Loop(cv="y3", mv="u3", kc=1.5, ti="4 s", anti_windup=anti_windup)
    run = bl.simulate(on_lags([loop], setpoints=[bl.SetPoint(signal="y3", change=4)]))
    pole = np.exp(-0.1 / 5)
    numerator = (1 - pole) * 1.5 * np.array([1 + 0.1 / 4, -1])
    denominator = np.polyadd(np.polymul([1, -pole], [1, -1]), numerator)
    _, (step,) = signal.dstep((numerator, denominator, 0.1), n=len(run.time))
    np.testing.assert_allclose(run.columns["y3"], 50 + 4 * step.ravel(), atol=1e-8)


def test_the_derivatives_filter_is_a_tenth_of_td_unless_it_is_given(on_lags):
    loads = [bl.Disturbance(name="d", at=1)]
    usual, given = (
        bl.simulate(on_lags([INNER.replace(td=0.5, filter=lag)], disturbances=loads)) for lag in (None, 0.05)
    )
    np.testing.assert_allclose(usual["u1"], given["u1"], rtol=1e-12)


def test_an_integral_that_leads_away_from_a_limit_goes_on(on_lags):
    """Feedforward asks for 80 %. As u1 does not move y3, the error stays −2, and takes off 1 % a second."""
    loop = bl.Loop(cv="y3", mv="u1", kc=1, ti=2, feedforward="3 * d", limits=(0, 60))
    changes = {
        "setpoints": [bl.SetPoint(signal="y3", value=48, at=1)],
        "disturbances": [{"name": "d", "at": 1}],
    }
    run = bl.simulate(on_lags([loop], duration=40, **changes))
    np.testing.assert_allclose(run["u1"][10:], np.minimum(60, 80 - 2 - (run.time[10:] - 0.9)))


def test_a_proportional_loop_keeps_its_offset(on_lags):
    run = bl.simulate(on_lags([bl.Loop(cv="y1", mv="u1", kc=3)], disturbances=[bl.Disturbance(name="load")]))
    assert run.columns["y1"][-1] == pytest.approx(50 + 10 / (1 + 3))


@pytest.mark.parametrize("anti_windup", ["conditional", "reset"])
def test_a_saturated_loop_leaves_its_limit_as_soon_as_the_error_turns(on_lags, anti_windup):
    loop = INNER.replace(limits=(40, 60), anti_windup=anti_windup)
    out_of_reach = bl.SetPoint(signal="y1", value=70, until=1000)
    run = bl.simulate(on_lags([loop], setpoints=[out_of_reach], duration=1020))
    assert run.columns["u1"].max() == at(run, "u1", 999.9) == 60
    assert at(run, "u1", 1000) < 55
    assert run.columns["y1"][-1] == pytest.approx(50, abs=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_master_does_not_wind_up_while_its_slave_is_saturated(on_lags, sign):
    loops = [INNER.replace(limits=(40, 60)), OUTER]
    out_of_reach = bl.SetPoint(signal="y2", change=sign * 15, until=2000)
    run = bl.simulate(on_lags(loops, setpoints=[out_of_reach], duration=2100))
    assert at(run, "y1.sp", 1999) == pytest.approx(at(run, "y1.sp", 500), abs=1e-6)
    proportional_band = (60 - 40) / INNER.kc
    assert abs(at(run, "y1.sp", 1999) - at(run, "y1", 1999)) < proportional_band
    assert at(run, "y2", 2060) == pytest.approx(50, abs=0.1)


def test_a_formula_is_a_set_point_and_the_target(on_lags):
    loop = bl.Loop(cv="side", mv="U3", kc=2, ti=5, setpoint="45 + Inner/10")
    run = bl.simulate(on_lags([loop], disturbances=[bl.Disturbance(name="d")]))
    np.testing.assert_allclose(run.columns["y3.target"], 45 + run.columns["y1"] / 10)
    assert run.columns["y3"][-1] == pytest.approx(51)


def test_exact_feedforward_leaves_no_error_and_starts_without_a_bump(on_lags):
    loop = INNER.replace(feedforward="7 - d")
    run = bl.simulate(on_lags([loop], disturbances=[bl.Disturbance(name="d", at=10)]))
    np.testing.assert_allclose(run.columns["y1"], 50, atol=1e-12)
    assert run.columns["u1"][-1] == pytest.approx(40)


@pytest.mark.parametrize(
    ("loops", "message"),
    [
        ([INNER, INNER.replace(cv="y2")], "two loops move u1"),
        ([INNER.replace(mv="y2.sp"), OUTER], r"cascade is a cycle, y\d.sp → y\d.sp → y\d.sp"),
        ([OUTER], "no loop follows it"),
        ([INNER.replace(cv="iner")], 'unknown signal "iner"; did you mean "inner"'),
        ([INNER.replace(mv="u11")], 'unknown input "u11"; did you mean "u1"'),
        ([INNER.replace(mv="y2")], r"y2 is a measurement.*y2\.sp"),
        ([INNER.replace(cv="d")], "d cannot be controlled"),
        ([INNER.replace(limits=(120, 130))], "outside its range"),
        ([INNER.replace(setpoint="y2 +")], "cannot read the formula"),
        ([INNER.replace(setpoint="open(y2)")], 'unknown function "open"'),
        ([INNER.replace(setpoint="1/d")], "no finite value"),
        ([INNER.replace(setpoint=51), INNER.replace(mv="u2", setpoint=52)], "two set points"),
    ],
)
def test_a_wrong_structure_is_refused_by_name(on_lags, loops, message):
    with pytest.raises(bl.InputError, match=f'structure "main".*{message}'):
        bl.simulate(on_lags(loops))

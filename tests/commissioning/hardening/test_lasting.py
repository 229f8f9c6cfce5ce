"""How long a remedy holds. The fault comes at 5 min, and the feed rises at 20."""

import warnings

import pytest

import bumpless as bl

SMALL_OUTLET = "inputs.drain = { value = 0, limits = [0, 10], scale = 2 }\n"
DRAINED = "(feed - u - drain) / 20"


@pytest.fixture(scope="module")
def overwhelmed(campaign_on, tank, harden):
    """The second outlet copes with all but the top fiftieth of the feeds that are drawn."""
    step = ("feed", {"uniform": [50, 60.2]})
    text = tank(DRAINED, SMALL_OUTLET).replace("trip_high = 80", "trip_high = 60")
    return harden(campaign_on(text, ["u stuck"], step=step), spares="none")


def test_it_does_not_settle_if_the_end_of_a_drawn_range_does_not(overwhelmed, run_with):
    [fault] = overwhelmed.faults
    worst = run_with(
        overwhelmed, disturbances=[bl.Disturbance(name="feed", value=60.2, at=20)], duration=9000
    )
    assert fault.covered and "h" in fault.gives_up
    assert 0.6 * worst.trip.time < fault.holds_for < 1.2 * worst.trip.time


def test_the_report_replays_a_run_with_its_own_draws(campaign_on, tank, harden, tmp_path):
    plan = harden(campaign_on(tank(), [{"kind": "stuck", "target": "u", "value": {"uniform": [30, 45]}}]))
    [fault] = plan.faults
    assert fault.reconfigured[0].replay.run != fault.unreconfigured[0].replay.run
    with warnings.catch_warnings(action="error"):
        bl.write_report(plan, tmp_path / "plan.html")
    assert "left out" not in (tmp_path / "plan.html").read_text(encoding="utf-8")


def test_with_noise_the_time_is_that_of_an_unlucky_run(campaign_on, tank, harden, run_with):
    """The valve sticks wherever the noise has just put it."""
    noisy = tank().replace("scale = 2 }", "scale = 2, noise = 0.5 }")
    plan = harden(campaign_on(noisy, ["u stuck"]), spares="none", fresh_seeds=100)
    early = [bl.Disturbance(name="feed", value=60, at=7)]
    ends = [run_with(plan, run=run, disturbances=early).end_time - 5 for run in range(60)]
    assert 0.7 * min(ends) < plan.faults[0].holds_for < min(ends)


def test_a_level_on_an_estimate_never_settles_though_no_load_reaches_it(campaign_on, tank, harden):
    more = "inputs.inlet = { value = 50, limits = [0, 100] }\n"
    text = tank("(inlet - u) / 20", more + 'outputs.F = { of = "feed" }\n')
    plan = harden(campaign_on(text, ["h sensor_loss"]), spares="none")
    [fault] = plan.faults
    assert any(isinstance(block, bl.Observer) for block in plan.structures[fault.structure].blocks)
    assert fault.covered and fault.holds_for == fault.followed_for

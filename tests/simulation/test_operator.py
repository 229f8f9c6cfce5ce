"""Entries that overlap on one signal."""

import numpy as np
import pytest

import bumpless as bl

FLAT, RISING = {"series": [[0, 1], [50, 1]]}, {"series": [[0, 0], [10, 10], [22, 22], [40, 40]]}
LATER_RAMP = {"at": 10, "value": 11, "over": 10}
CASES = {
    "a hidden end": ([{"value": 1, "until": 12}, LATER_RAMP], {0: 1, 10: 1, 20: 11}),
    "a hidden end with a ramp": (
        [{"value": 1, "until": 12, "over": 1}, LATER_RAMP],
        {0: 0, 1: 1, 10: 1, 20: 11},
    ),
    "a pulse over a ramp": (
        [{"value": 30, "over": 30}, {"at": 11, "until": 13, "value": 5}],
        {0: 0, 10: 10, 11: 5, 12: 5, 13: 13, 30: 30},
    ),
    "a ramp back to a ramp": (
        [{"value": 30, "over": 30}, {"at": 10, "until": 16, "value": 0, "over": 4}],
        {0: 0, 10: 10, 14: 0, 16: 0, 20: 20, 30: 30},
    ),
    "a hidden series ends": ([FLAT | {"until": 12}, LATER_RAMP], {0: 1, 10: 1, 20: 11}),
    "a ramp back to a series": (
        [RISING, {"at": 5, "value": 0, "over": 5, "until": 20}],
        {0: 0, 5: 5, 10: 0, 20: 0, 25: 25, 40: 40},
    ),
    "a pulse over a ramp back": (
        [{"value": 10, "over": 10, "until": 15}, {"at": 16, "until": 18, "value": 1}],
        {0: 0, 10: 10, 15: 10, 16: 1, 17: 1, 18: 7, 25: 0},
    ),
    "a pulse over the start of a ramp back": (
        [{"value": 10, "over": 10, "until": 15}, {"at": 12, "until": 18, "value": 1}],
        {0: 0, 10: 10, 11: 10, 12: 1, 17: 1, 18: 7, 25: 0},
    ),
    "a step during the ramp back": (
        [RISING, {"at": 5, "value": 0, "over": 5, "until": 20}, {"at": 22, "value": 3}],
        {0: 0, 5: 5, 10: 0, 20: 0, 21: 5, 22: 3},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_later_entry_holds_and_then_the_earlier_goes_on(on_lags, name):
    entries, corners = CASES[name]
    disturbances = [bl.Disturbance(name="d", **entry) for entry in entries]
    run = bl.simulate(on_lags(disturbances=disturbances, duration=40, period=1))
    np.testing.assert_allclose(run["d"], np.interp(run.time, [*corners], [*corners.values()]), atol=1e-12)


@pytest.mark.parametrize("name", ["a hidden end", "a pulse over a ramp", "a pulse over a ramp back"])
def test_manual_moves_overlap_likewise(on_lags, name):
    entries, corners = CASES[name]
    moves = [bl.Manual(loop="u1", **entry | {"value": 50 + entry["value"]}) for entry in entries]
    run = bl.simulate(on_lags(manual=moves, duration=40, period=1))
    np.testing.assert_allclose(
        run["u1"] - 50, np.interp(run.time, [*corners], [*corners.values()]), atol=1e-12
    )


def test_a_change_over_a_series_is_added_once(on_lags):
    entries = [{"series": [[0, 52], [40, 52]]}, {"at": 5, "change": 1}, {"at": 10, "until": 15, "value": 40}]
    setpoints = [bl.SetPoint(signal="y1", **entry) for entry in entries]
    run = bl.simulate(on_lags([bl.Loop(cv="y1", mv="u1", kc=1)], setpoints=setpoints, duration=20, period=1))
    assert run["y1.target"][[4, 5, 10, 15]].tolist() == [52, 53, 40, 53]

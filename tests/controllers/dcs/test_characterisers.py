import numpy as np
import pytest

import bumpless as bl

SWEEP = [bl.Disturbance(name="d", value=-30, at=1), bl.Disturbance(name="d", value=30, at=2, over=20)]
RANGES = [{"output": "u1", "shut_at": 0, "open_at": 40}, {"output": "u2", "shut_at": 50, "open_at": 100}]
SPLIT = [bl.Loop(cv="y1", mv="wish", kc=0.4, ti=2), bl.SplitRange(of="wish", ranges=RANGES)]


def test_each_has_its_curve(scenario):
    ranges = [
        {"output": "u2", "shut_at": 10, "open_at": -10},
        {"output": "part", "shut_at": 5, "open_at": 25, "span": [3, 7]},
    ]
    blocks = [
        bl.Characteriser(output="u3", of="d", points=[(-20, 80), (0, "50 %"), (5, 50), (15, 60)]),
        bl.SplitRange(of="d", ranges=ranges),
        bl.DeadBand(output="gapped", of="d", width=8, centre=3),
        bl.DeadBand(output="moving", of="d", width=2, centre="part"),
        bl.Formula(output="all", formula="gapped + moving"),
    ]
    run = bl.simulate(scenario(blocks, disturbances=SWEEP))
    d, part = run["d"], run["part"]
    expected = {
        "u3": np.interp(d, [-20, 0, 5, 15], [80, 50, 50, 60]),
        "u2": np.interp(d, [-10, 10], [100, 0]),
        "part": np.interp(d, [5, 25], [3, 7]),
        "gapped": np.select([d < -1, d > 7], [d + 4, d - 4], 3),
        "moving": np.select([d < part - 1, d > part + 1], [d + 1, d - 1], part),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(run[name], values, atol=1e-12, err_msg=name)


def test_a_loop_crosses_the_gap_of_a_split_range_and_stops_at_its_end(scenario):
    blocks = [SPLIT[0].replace(initial=20), SPLIT[1]]
    loads = [bl.Disturbance(name="d", value=-30), bl.Disturbance(name="d", value=-110, at=100)]
    run = bl.simulate(scenario(blocks, disturbances=loads, duration=300))
    assert (run["u1"][999], run["u2"][999]) == pytest.approx((100, 30), abs=1e-3)
    assert run["u2"][-1] == 100 and run["wish"][-1] < 100 + 0.4 * 10


def test_a_gap_controller_stops_at_the_edge_of_a_band_that_follows_the_operator(scenario):
    band = bl.DeadBand(output="gapped", of="y1", width=4, centre="gapped.target")
    loop = bl.Loop(cv="gapped", mv="u1", kc=1, ti=2.5, setpoint=50)
    steps = [bl.SetPoint(signal="gapped", value=51.9, at=1), bl.SetPoint(signal="gapped", value=60, at=5)]
    run = bl.simulate(scenario([band, loop], setpoints=steps, duration=90))
    assert (run["u1"][:50] == 50).all() and run["y1"][-1] == pytest.approx(58)


def test_the_linear_model_has_the_slope_at_the_operating_point(lags):
    curve = bl.Characteriser(output="u1", of="wish", points=[(0, 0), (10, 20), (30, 100)])
    structure = bl.Structure(blocks=[SPLIT[0], curve])
    model = bl.design.linearise(lags, structure, open="wish", inputs="wish", outputs="y1")
    assert (model.point["wish"], model.steady_gains()[0, 0]) == pytest.approx((17.5, 4))


def test_a_dead_band_does_not_hide_an_unstable_loop(lags):
    band = bl.DeadBand(output="gapped", of="y1", width=4, centre=50)
    loops = (bl.Loop(cv="gapped", mv="u1", kc=kc, ti=2) for kc in (1, -1))
    assert [bl.design.linearise(lags, bl.Structure(blocks=[band, x])).stable for x in loops] == [True, False]


def test_tunings_share_code_and_runs_do_not_depend_on_their_company(scenario, same_in_company):
    def drawn(size):
        ranges = [RANGES[0], {"output": "u2", "shut_at": size, "open_at": 40 - size}]
        band = bl.DeadBand(output="gapped", of="y1", width=size / 10, centre=50 + size / 100)
        blocks = [band, SPLIT[0].replace(cv="gapped"), bl.SplitRange(of="wish", ranges=ranges)]
        return scenario(blocks, noise=True, disturbances=SWEEP)

    assert same_in_company([drawn(1), drawn(7), drawn(35)]) == 1


def test_tune_can_take_one_valve_of_a_split_range(lags):
    ranges = [{"output": valve, "shut_at": 0, "open_at": 100} for valve in ("u1", "u3")]
    base = bl.Structure(blocks=[SPLIT[0], bl.SplitRange(of="wish", ranges=ranges)])
    tuned = bl.design.tune(lags, [("y3", "u3")], base, drop="u3")
    assert [block.output for block in bl.Structure(**tuned.to_dict()).blocks] == ["wish", "u1"]


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({"kind": "characteriser", "output": "u1", "points": [[0, 1], [0, 2]]}, "rising order"),
        ({"kind": "characteriser", "output": "u1", "points": [[0, 1]]}, "from 2 to 50"),
        ({"kind": "dead_band", "output": "u1", "width": 0}, "above zero"),
        ({"kind": "formula", "output": "g", "formula": "g.target"}, "computed from g.target"),
        ({"kind": "split_range", "ranges": RANGES[:1]}, "two ranges"),
        ({"kind": "split_range", "ranges": [RANGES[0], RANGES[0]]}, "two loops move u1"),
        ({"kind": "split_range", "ranges": [RANGES[0], RANGES[1] | {"open_at": 50}]}, "#2: shut_at and"),
        ({"kind": "split_range", "ranges": [RANGES[0], RANGES[1] | {"output": "y2.sp"}]}, "add span"),
    ],
)
def test_bad_settings_are_refused(scenario, block, message):
    with pytest.raises(bl.InputError, match=message):
        bl.simulate(scenario([block if "formula" in block else block | {"of": "y1"}]))

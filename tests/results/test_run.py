import csv

import numpy as np
import pytest

import bumpless as bl
from bumpless.results.comparison import compare
from bumpless.results.figures import save_figure
from bumpless.results.plots import plot_runs


def test_metrics_match_closed_forms(ramp):
    run = ramp()
    assert run.iae("y1") == pytest.approx(50)  # from the healthy reading and the target
    assert run.ise("y1") == pytest.approx(1000 / 3 + 10 * 0.1**2 / 6)  # with the trapezoid rule's error
    assert run.emax("y1", end="150 min") == pytest.approx(2.5)
    assert run.iae("y1", start=1.234, end=5.678) == pytest.approx((5.678**2 - 1.234**2) / 2)
    assert run.iae("cost") == pytest.approx(50 / 3)  # no target, so from the nominal value
    assert run.eu("drain", start="4 h") == pytest.approx(24)
    assert run.mean("y1.true", start=2, end=4) == pytest.approx(53)
    assert run.cost() == pytest.approx(1000 + 50 / 3)
    assert run.total("Cost per level") == pytest.approx(run.cost() / 550)


def test_an_error_that_is_there_from_the_start_counts_for_exactly_the_duration(on_lags):
    loop = bl.Loop(cv="y3", mv="u1", kc=1)  # u1 does not move y3
    scenario = on_lags([loop], setpoints=[bl.SetPoint(signal="y3", change=3)], duration=10)
    run, rows = bl.simulate(scenario), bl.run_study(bl.Study(scenario, runs=1, metrics=["y3"]))
    assert rows["iae_y3"] == pytest.approx([30])
    assert (run.iae("y3"), run.ise("y3"), run.eu("u1")) == pytest.approx((30, 90, 90))


def test_adjoining_windows_add_up(ramp):
    run = ramp(records=8)
    for cut in np.random.default_rng(1).uniform(0.1, 9.9, 20):
        assert run.ise("y1", end=cut) + run.ise("y1", start=cut) == pytest.approx(run.ise("y1"))


@pytest.mark.parametrize(
    ("window", "message"),
    [({"end": 11}, "tripped at 10 h"), ({"start": 3, "end": 3}, "empty"), ({"start": "soon"}, "cannot read")],
)
def test_senseless_windows_are_refused(ramp, window, message):
    with pytest.raises(bl.InputError, match=message):
        ramp(tripped=True).iae("y1", **window)


def test_signals_by_any_name(ramp):
    run = ramp()
    for name in ("Y(01).TRUE", "Tank level.true", "LT1.healthy"):
        assert run[name][-1] == 60
    assert (run["d1"][3], run["u1.position"][3], run["cost.healthy"][0]) == (7, 42, 100)
    assert (run.outcome, ramp(tripped=True).outcome) == ("completed", "tripped")
    for name, message in [("tank_levl", "tank_level"), ("y1.tru", "y1.true"), ("cost.sp", "no loop")]:
        with pytest.raises(bl.InputError, match=message):
            run[name]
    with pytest.raises(ValueError, match="read-only"):
        run["y1"][0] = 0


def test_csv_has_the_promised_order_and_every_digit(ramp, tmp_path):
    run = ramp()
    run.to_csv(tmp_path / "run.csv")
    header, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    assert header[:5] == ["time", "y1", "cost", "u1", "u1.command"]
    np.testing.assert_array_equal(np.array(rows, float), run.to_pandas().reset_index()[header])


def test_a_trip_is_flagged_and_only_the_common_window_counts(ramp):
    base, better = ramp("base", slope=2, end=5, tripped=True), ramp("better")
    with pytest.warns(UserWarning, match="base tripped at 5 h.*stop at 5 h"):
        comparison = compare(base, better)
    assert comparison.iae("y1") == pytest.approx({"base": 25, "better": 12.5})
    assert comparison.to_pandas().loc[("eip", "y1"), "better"] == pytest.approx(50)
    with pytest.warns(UserWarning, match="tripped"):
        assert base.eip("y1", better) == pytest.approx(-100)
    assert compare(base, better, end=4).flags == ("base tripped at 5 h.",)
    assert compare(better, better).names == ("better", "better (2)")
    with pytest.raises(bl.InputError, match="one plant"):
        compare(better, ramp(plant="other"))
    with pytest.raises(bl.InputError, match="undefined"):
        better.eip("y1", ramp(slope=0))


def test_plots_mark_what_happened_and_keep_text_as_text(ramp, tmp_path):
    hostile = ramp(r"<b>$\nope$", slope=2, end=5, tripped=True)
    figure = plot_runs([hostile, ramp(records=100_001)])
    assert [axes.get_title("left").split()[0] for axes in figure.axes[:3]] == ["y1", "cost,", "u1"]
    texts = " ".join(text.get_text() for axes in figure.axes for text in axes.texts)
    assert all(
        words in texts for words in ("shutdown at 60", "1 h: switch to B", "(tank level) lost", "trips")
    )
    save_figure(figure, tmp_path / "runs.png")
    assert (tmp_path / "runs.png").read_bytes().startswith(b"\x89PNG")
    assert "<b>" not in hostile._repr_html_() + compare(hostile, hostile, end=1)._repr_html_()


def test_a_long_plot_keeps_a_spike_of_one_record(on_lags):
    spike = bl.Disturbance(name="d", at=333.3, until=333.4)
    line = bl.simulate(on_lags(duration=1000, disturbances=[spike])).plot("load").axes[0].lines[0]
    assert len(line.get_xdata()) < 3100
    assert line.get_ydata().max() == 10

"""Worst cases, Sobol indices and maps, against what their formulas say."""

import math

import numpy as np
import pytest

import bumpless as bl

UNIT, NORMAL = {"uniform": [0, 1]}, {"normal": [0, 1]}


def test_stress_finds_a_narrow_dip_that_random_runs_miss(of_formulas):
    dip, slope = "exp(-((a - 0.2)^2 + (b - 0.4)^2 + (c - 0.3)^2) / 0.01)", "0.2 * (a + b + c)"
    study = of_formulas(
        {f"{slope} + (1.054 - {slope}) * {dip}": 1.012}, dict.fromkeys("abc", UNIT), runs=1000
    )
    assert not bl.run_study(study, workers=1).trips().tripped
    found = bl.stress(study, workers=1).answer()
    assert found.runs <= 800 and found.worst.outcome == "tripped"
    assert list(found.worst.values.values()) == pytest.approx([0.2, 0.4, 0.3], abs=0.025)  # the dip's radius


def test_the_least_margin_is_found_inside_a_range_at_an_end_and_under_a_rare_option(of_formulas):
    draws = {"a": UNIT, "b": NORMAL, "c": {"choice": [0, 2, 9, 1], "weights": [1, 1e-9, 0, 1]}}
    found = bl.stress(of_formulas({"sin(5 * a) + b + c": 10}, draws), runs=300, workers=1).answer()
    assert list(found.worst.values.values()) == pytest.approx([math.pi / 10, 4, 2], abs=0.01)
    assert (found.worst.margin, found.mildest) == (pytest.approx(0.3, abs=1e-3), None)


def test_the_mildest_trip_is_the_point_of_the_edge_nearest_to_the_middle(of_formulas):
    study = of_formulas({"3 * a + 4 * b": 10}, {"a": NORMAL, "b": NORMAL})
    values = bl.stress(study, workers=1).answer().mildest.values
    assert 2 < math.hypot(*values.values()) < 2.02


@pytest.mark.parametrize("sign", [1, -1])
def test_a_normal_draw_is_searched_over_all_of_its_stated_range(of_formulas, sign):
    far = {"normal": [0, 0.1], "within": sorted([-0.2 * sign, 2 * sign])}
    study = of_formulas({f"{sign} * a": 1}, {"a": far, "b": UNIT})
    result = bl.stress(study, runs=100, workers=1)
    assert max(sign * result["parameters.a"]) == 2
    assert 1 < sign * result.answer().mildest.values["parameters.a"] < 1.05
    assert bl.replay(result, result.answer().worst.row).trip
    found = bl.map_survival(study, "parameters.a", "parameters.b", workers=1).answer()
    assert found.surviving == pytest.approx(1.2 / 2.2, abs=1 / 64)


@pytest.mark.parametrize("order", [1, -1])
def test_each_option_that_is_a_draw_is_searched_over_its_own_range(of_formulas, order):
    options = [{"normal": [0, 0.1]}, 0, {"normal": [0, 0.05], "within": [-1, 1.1]}][::order]
    found = bl.stress(of_formulas({"a": 1}, {"a": {"choice": options}}), runs=50, workers=1).answer()
    assert 1 < found.worst.values["parameters.a (number)"] <= 1.1 and not found.doubts


def test_an_option_too_rare_for_any_quantile_is_tried(of_formulas):
    study = of_formulas({"a": 1}, {"a": {"choice": [0, 2, 0.5], "weights": [1, 1e-16, 1]}})
    result = bl.stress(study, runs=50, workers=1)
    assert result.answer().worst.values == {"parameters.a": 2}
    assert bl.replay(result, result.answer().worst.row).trip


def window(*failures):
    """It trips if u sticks at 1 after 24 s and by 34 s of its 60."""
    text = """
        time_unit = "s"
        period = 1
        inputs.u = 0
        parameters.a = 0
        states = { t = { value = 0, rate = "1" }, z = { value = 0, rate = "u" } }
        outputs.y = { of = "a + (t > 59.5) * (z > 25.5) * (z < 35.5)", trip_high = 0.5 }
    """
    plant, draws = {"name": "window", "text": text}, {"a": {"uniform": [0, 0.01]}}
    return bl.Study(plant=plant, duration=60, runs=1, parameters=draws, failures=list(failures))


STUCK = {"kind": "stuck", "target": "u", "value": 1, "mttf": "10 yr"}
MTTF = {"log_uniform": [100, "1 yr"]}


@pytest.mark.parametrize(
    "failure", [STUCK, STUCK | {"mttf": MTTF}, {"choice": [STUCK | {"value": 0.1, "mttf": 200}, STUCK]}]
)
def test_stress_covers_the_time_of_a_failure_however_unlikely(failure):
    result = bl.stress(window(failure), runs=100, workers=1)
    worst = result.answer().worst
    assert worst.outcome == "tripped" and 24 < worst.failure_times["failures.1"] <= 34
    assert bl.replay(result, worst.row).trip and 1 in result["failures.1.luck"]


def test_a_map_shows_the_luck_of_a_failure_as_its_time():
    found = bl.map_survival(window(STUCK), "parameters.a", "failures.1.luck", workers=1).answer()
    _, time, share = np.array(found.points).T
    assert (found.names[1], found.units[1], time.max()) == ("time of failures.1", "s", 60)
    assert (share == ((time <= 24) | (time > 34))).all()
    assert found.surviving == pytest.approx(5 / 6, abs=1 / 64)


def test_a_failure_that_holds_an_axis_happens():
    study = window(STUCK | {"value": {"uniform": [0.9, 1.1]}})
    found = bl.map_survival(study, "parameters.a", "failures.1.value", workers=1).answer()
    assert (found.surviving, found.held) == (0, {"time of failures.1": "30 s"})


@pytest.mark.parametrize(
    ("options", "weights", "held", "surviving"),
    [
        ([0, 2, 0.01], [1, 1e-6, 1], "0.01", 1),
        ([2, 0, 3], [0.49, 0.02, 0.49], "2", 0),
        ({"low": 0, "high": 2, "usual": 0.1}, [3, 3, 4], "usual", 1),
    ],
)
def test_a_map_holds_a_choice_at_a_typical_option(of_formulas, options, weights, held, surviving):
    draws = {"a": UNIT, "b": UNIT, "c": {"choice": options, "weights": weights}}
    found = bl.map_survival(of_formulas({"c": 1}, draws), "parameters.a", "parameters.b", workers=1).answer()
    assert found.surviving == surviving and str(found).endswith(f"with parameters.c = {held}")


@pytest.mark.parametrize("runs", [1, 2])
def test_a_map_takes_the_option_that_holds_its_axis(of_formulas, runs):
    stuck = [{"kind": "stuck", "target": "u", "value": {"uniform": [5, 6]}}]
    faults = {"choice": {"sound": [], "stuck": stuck}, "weights": [9, 1]}
    study = of_formulas({"x": 1}, {"a": UNIT}, faults=faults)
    found = bl.map_survival(study, "parameters.a", "faults.1.value", runs=runs, workers=1).answer()
    assert (found.surviving, found.held) == (0, {"faults": "stuck"})


def test_a_map_with_one_trip_does_not_say_100_per_cent(of_formulas):
    study = of_formulas({"a + b": 1.999}, {"a": UNIT, "b": UNIT})
    assert "survives 99.99" in str(bl.map_survival(study, "parameters.a", "parameters.b", workers=1))


def test_an_earlier_trip_is_worse(ode):
    ramp = ode([0], lambda _, u, x: [u], duration=100, limit={"high": 10})
    result = bl.stress(bl.Study(ramp, runs=1, **{"manual.1.value": UNIT}), runs=100, workers=1)
    found = result.answer()
    assert (found.worst.end_time, found.worst.margin) == (
        pytest.approx(10, abs=1),
        pytest.approx(-0.9, abs=0.02),
    )
    assert found.mildest.values["manual.1.value"] == pytest.approx(0.1, abs=0.01)
    assert bl.replay(result, found.worst.row).end_time == found.worst.end_time


def test_the_sobol_indices_of_the_ishigami_function(of_formulas):
    draws = dict.fromkeys("abc", {"uniform": [-math.pi, math.pi]})  # noqa: RUF024
    study = of_formulas({"sin(a) + 7 * sin(b)^2 + 0.1 * c^4 * sin(a)": 100}, draws, runs=500)
    found = bl.find_sensitivity(study, workers=1).answer()
    assert (found.trips, found.runs) == ({}, 5 * 512)
    for name, first, total in (("a", 0.3139, 0.5576), ("b", 0.4424, 0.4424), ("c", 0, 0.2437)):
        index = found.margin[f"parameters.{name}"]
        assert index.first_order_interval[0] <= first <= index.first_order_interval[1] < first + 0.2
        assert total - 0.2 < index.total_interval[0] <= total <= index.total_interval[1]


def test_noise_is_a_factor_of_its_own_and_not_part_of_every_total(deadbeat):
    found = bl.find_sensitivity(deadbeat(2, runs=128, switch_ramp=UNIT), workers=1).answer()
    assert found.trips["switch_ramp"].total == 0
    assert found.trips["noise"].total_interval[1] == 1


def test_samples_with_a_failed_run_are_left_out(of_formulas):
    study = of_formulas({"b + 1e-6 * sqrt(0.9 - a)": 9}, {"a": UNIT, "b": UNIT}, runs=64)
    found = bl.find_sensitivity(study, workers=1).answer()
    assert "failed run" in found.doubts[0] and found.margin["parameters.b"].total > 0.7


def test_a_map_is_refined_along_its_edge_only(of_formulas):
    study = of_formulas(
        {"a^2 + log10(b + 1e-30)^2 * (b > 0)": 0.49}, {"a": UNIT, "b": {"log_uniform": [1, 10]}}
    )
    found = bl.map_survival(study, "parameters.b", "parameters.a", workers=1).answer()
    b, a, share = np.array(found.points).T
    radius = np.hypot(a, np.log10(b))
    assert (share == (radius < 0.7)).all()
    assert found.surviving == pytest.approx(math.pi * 0.49 / 4, abs=0.005)
    assert (abs(radius - 0.7) < 1 / 64).sum() > 100 and len(a) < 65**2 / 8


@pytest.mark.parametrize(
    ("search", "message"),
    [
        (lambda x: bl.map_survival(x, "parameters.a", "parameters.q"), "parameters.b"),
        (lambda x: bl.map_survival(x, "parameters.a", "parameters.a"), "two different"),
        (
            lambda x: bl.map_survival(
                x.replace(parameters={"a": UNIT, "b": {"choice": [0, 1]}}), "parameters.a", "parameters.b"
            ),
            "choice, which cannot be an axis",
        ),
        (lambda x: bl.stress(x, runs=3), "from 50"),
        (lambda x: bl.stress(x.replace(parameters={})), "no range"),
        (lambda x: bl.find_sensitivity(x.replace(runs=10**7)), "limit is"),
        (lambda x: bl.estimate_rare_trips(x.replace(precision="0.5x")), "factor between"),
    ],
)
def test_a_search_that_cannot_be_made_is_refused(of_formulas, search, message):
    with pytest.raises(bl.InputError, match=message):
        search(of_formulas({"a + b": 1}, {"a": UNIT, "b": UNIT}))

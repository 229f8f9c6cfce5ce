"""Rare trips, against closed forms. benchmarks/rare_trips.py counts how often the intervals hold."""

import math

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import ndtr, ndtri

import bumpless as bl
from bumpless.studies.draws import Range
from bumpless.studies.results.precision import Precision
from bumpless.studies.searches.driver import Outcomes, Problem
from bumpless.studies.searches.rare import rare_trips

NORMAL = {"normal": [0, 1]}


def estimate(study, *arguments, **options):
    return bl.estimate_rare_trips(study, *arguments, **{"workers": 1, "max_runs": 1} | options)


def holds(answer, truth):
    return answer.interval[0] < truth < answer.interval[1]


def test_a_likelier_way_to_trip_behind_a_nearer_limit_is_found(of_formulas):
    study = of_formulas({"a": 3.9, "exp(3 * b)": math.exp(3 * 3.5)}, {"a": NORMAL, "b": NORMAL}, runs=400)
    result = estimate(study, max_runs=20_000)
    found, truth = result.answer(), ndtr(-3.9) + ndtr(-3.5)
    assert holds(found, truth) and not found.doubts
    assert found.interval[1] < 10 * found.interval[0]
    assert found.probability == pytest.approx(truth, rel=4 / math.sqrt(found.effective_trips))
    assert found.limits["y1 high"] == pytest.approx(ndtr(-3.5) / truth, abs=0.15)
    assert [bl.replay(result, row).trip.signal for row in found.rows.values()] == ["y1", "y0"]


def test_a_trip_by_noise_alone_is_found_and_replays_from_its_own_file(deadbeat, tmp_path):
    result = estimate(deadbeat(4, run=7, runs=800), tmp_path / "rare.h5")
    found = result.answer()
    assert holds(found, 1 - ndtr(4) ** 20) and not found.doubts
    row = found.rows["y high"]
    run = bl.replay(tmp_path / "rare.h5", row)
    assert run.trip and len(run.scenario["noise_mix"]) > 1
    (tmp_path / "trip.toml").write_text(bl.Scenario(**run.scenario).to_toml(), encoding="utf-8")
    assert bl.simulate(bl.load_scenario(tmp_path / "trip.toml")).bounds[0].nearest == result["highest_y"][row]


def test_a_trip_that_no_margin_announces_is_estimated_but_doubted(of_formulas):
    found = estimate(of_formulas({"if(a > 3.7, 2, 0)": 1}, {"a": NORMAL}, runs=100)).answer()
    assert found.probability == pytest.approx(ndtr(-3.7), rel=4 / math.sqrt(found.effective_trips))
    assert "without warning" in found.doubts[0]
    assert found.interval[1] > 1e-3


def test_finding_no_trip_proves_no_more_than_plain_sampling(of_formulas):
    found = estimate(of_formulas({"a": 2}, {"a": {"uniform": [0, 1]}}, runs=100)).answer()
    assert found.probability == found.interval[0] == 0
    assert found.interval[1] > 3 / 200
    assert "no trip was found" in found.doubts[0]


def test_failed_runs_are_neither_trips_nor_survivals(of_formulas):
    found = estimate(of_formulas({"a + 0.001 * sqrt(a + 2.5)": 3.1}, {"a": NORMAL}, runs=100)).answer()
    assert holds(found, ndtr(-3.1)) and found.probability < 3 * ndtr(-3.1)
    assert found.interval[1] > ndtr(-2.5)
    assert any("runs fail" in doubt for doubt in found.doubts)


def test_an_option_that_was_never_drawn_is_named(of_formulas):
    draws = {"a": NORMAL, "b": {"choice": [0, 9, 0.1], "weights": [1, 1e-7, 1]}}
    assert "option of parameters.b" in estimate(of_formulas({"a + b": 3}, draws, runs=100)).answer().doubts[0]


def test_a_rare_option_counts_the_same_wherever_it_is_listed(of_formulas):
    def found(options, weights):
        draws = {"a": {"choice": options, "weights": weights}, "b": NORMAL}
        return estimate(of_formulas({"a + b": 5}, draws, runs=100)).answer()

    middle, first = found([0, 2.5, 0.05], [0.5, 0.002, 0.498]), found([2.5, 0.05, 0], [0.002, 0.498, 0.5])
    truth = 0.5 * ndtr(-5) + 0.002 * ndtr(-2.5) + 0.498 * ndtr(-4.95)
    assert middle.probability == pytest.approx(truth, rel=4 / math.sqrt(middle.effective_trips))
    assert (middle.probability, middle.interval) == (first.probability, first.interval)


def test_an_interval_is_not_trusted_against_the_trips_of_its_pilot():
    """Draws in a sliver trip, but only while the pilot lasts, as if the later chains had lost it."""
    problem = Problem([Range(0, "a", [])], ["y high"], 1, False)
    search = rare_trips(problem, 500, Precision.of("10x"), 20_000)
    batch, count = next(search), 0
    with pytest.raises(StopIteration) as ending:
        while True:
            quantiles = batch.quantiles[:, 0]
            margin = np.where((abs(quantiles - 0.5) < 0.005) & (count == 0), -1, 4.5 - ndtri(quantiles))
            rows, tripped = np.arange(count, count := count + len(margin)), (margin < 0) * 1
            batch = search.send(Outcomes(rows, tripped, tripped - 1, margin[:, None], margin))
    assert any("left out of the estimate" in doubt for doubt in ending.value.value.doubts)


def test_a_common_trip_takes_one_plain_stage_and_a_certain_one_no_more(of_formulas):
    study = of_formulas({"a": 0.5}, {"a": {"each": {"drawn": NORMAL, "safe": 0, "lost": 1}}})
    drawn, safe, lost = estimate(study).answers
    assert holds(drawn, ndtr(-0.5))
    assert (safe.interval, lost.interval) == ((0, 0), (1, 1))
    assert [(x.runs, x.doubts) for x in (drawn, safe, lost)] == [(200, ())] * 3


def test_it_gives_up_and_says_so(deadbeat):
    found = estimate(deadbeat(4.5, runs=100)).answer()
    assert "too few for a precision" in found.doubts[-1]


@pytest.fixture(scope="module")
def swept(deadbeat):
    study = deadbeat(2.8, runs=100, initial={"x": {"uniform": [0, 1]}})
    study = study.replace(duration={"each": [11, 21]})
    return study, estimate(study)


def test_it_resumes_to_the_same_rows_on_other_workers(swept, tmp_path):
    (study, whole), path, calls = swept, tmp_path / "rare.h5", iter(range(333))

    def interrupt(_):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        estimate(study, path, progress=interrupt)
    begun = bl.load_study_result(path)
    assert begun.finished_runs == 334 and "unfinished" in str(begun)
    with pytest.raises(bl.InputError, match="unfinished"):
        begun.answer()
    with pytest.raises(bl.InputError, match="kind of search"):
        bl.run_study(study, path)
    shares = []
    estimate(study, path, workers=2, progress=shares.append)
    stored = bl.load_study_result(path)
    assert len(shares) == whole.finished_runs - 334
    assert stored.answers == whole.answers
    assert_frame_equal(stored.to_pandas(), whole.to_pandas(), check_exact=True)
    assert np.array_equal(np.unique(stored["case"]), sorted(stored.cases))


def test_dask_gives_the_same_rows(swept, distributed):
    study, whole = swept
    settings = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(**settings) as client:
        result = bl.estimate_rare_trips(study, max_runs=1, scheduler=client)
    assert result.answers == whole.answers

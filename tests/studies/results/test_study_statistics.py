import csv
import math

import numpy as np
import pytest
from scipy import stats

import bumpless as bl
from bumpless.studies.preparation import prepare_study
from bumpless.studies.results import summary
from bumpless.studies.results.records import COMPLETED, FAILED, TRIPPED
from bumpless.studies.results.statistics import binomial_interval

STUCK = {"kind": "stuck", "target": "u3", "at": {"uniform": [0, 20]}, "value": {"uniform": [80, 100]}}
AWKWARD = "=$x^$ <b>"


@pytest.fixture(scope="module")
def result(on_lags):
    """A quarter of the values are above 95 and trip, unless the valve is repaired at once."""
    faults = {"each": {AWKWARD: [STUCK], "_repaired": [STUCK | {"at": 0, "until": 1}]}}
    return bl.run_study(bl.Study(on_lags(), runs=400, faults=faults, signals="y3", record_every=1))


@pytest.mark.parametrize("runs", [20, 200, 2000])
def test_the_interval_covers_every_probability_at_its_nominal_rate(runs):
    low, high = np.array([binomial_interval(k, runs) for k in range(runs + 1)]).T
    counts = np.arange(runs + 1)
    coverage = [
        stats.binom.pmf(counts, runs, p)[(low <= p) & (p <= high)].sum() for p in np.arange(1, 200) / 200
    ]
    assert min(coverage) >= 0.95
    assert (low[7], high[7]) == pytest.approx(stats.binomtest(7, runs).proportion_ci(method="exact"))


def test_studies_on_many_seeds_cover_the_known_probability(on_lags):
    study = bl.Study(on_lags(), runs=30, faults=[STUCK], metrics=[], record_every=10)
    intervals = [bl.run_study(study.replace(seed=seed), workers=1).trips().interval for seed in range(40)]
    assert sum(low <= 0.25 <= high for low, high in intervals) >= stats.binom.ppf(0.01, 40, 0.95)
    assert len(set(intervals)) > 5


def test_survival_is_that_of_scipy_when_runs_last_unequally_long(on_lags):
    result = bl.run_study(bl.Study(on_lags(), runs=200, faults=[STUCK], duration={"uniform": [20, 50]}))
    truth = stats.ecdf(stats.CensoredData.right_censored(result["end_time"], result["outcome"] != "tripped"))
    time, share = result.survival()
    assert share == pytest.approx(truth.sf.evaluate(time))
    assert share[-1] < 0.9


def test_the_paired_interval_covers_a_known_improvement(on_lags):
    paired = prepare_study(bl.Study(on_lags(), runs=100, noise={"each": [True, False]})).empty
    paired.stored["outcome"][:] = COMPLETED
    paired.stored["outcome"][[0, 1, 101, 102, 103]] = TRIPPED
    rng, covered = np.random.default_rng(1), 0
    for _ in range(1000):
        base = rng.lognormal(0, 0.5, 100)
        paired.stored["iae_y1"] = np.concatenate([base, base * rng.normal(0.7, 0.1, 100)])
        eip = paired.eip("inner")
        covered += eip.interval[0] <= 30 <= eip.interval[1]
    assert 930 <= covered <= 970  # three standard deviations
    assert (eip.pairs, eip.saved, eip.lost) == (96, 1, 2)


def test_the_interval_of_a_few_pairs_is_students(on_lags):
    """With a constant base, the ratio of the means is a plain mean."""
    paired = prepare_study(bl.Study(on_lags(), runs=4, noise={"each": [True, False]})).empty
    paired.stored["outcome"][:] = COMPLETED
    paired.stored["iae_y1"] = np.array([100.0, 100, 100, 100, 60, 65, 75, 90])
    truth = stats.ttest_1samp([40, 35, 25, 10], 0).confidence_interval()
    assert paired.eip("inner").interval == pytest.approx(truth)


def test_failed_runs_leave_the_probability_alone_and_widen_its_interval(on_lags):
    rows = prepare_study(bl.Study(on_lags(), runs=20)).empty
    rows.stored["outcome"][:] = [COMPLETED] * 12 + [TRIPPED] * 3 + [FAILED] * 5
    rows.stored["trip"][:] = 0
    fewest, most = (stats.binomtest(count, 20).proportion_ci(method="exact") for count in (3, 8))
    assert rows.trips().probability == 3 / 15
    assert rows.trips().interval == pytest.approx((fewest.low, most.high))


def test_a_drivers_p_value_is_that_of_pearsons_test(result):
    fifths = (stats.rankdata(result.numbers("faults.1.at", 0)) - 1) // 80
    table = stats.contingency.crosstab(fifths, result.numbers("outcome", 0)).count
    assert result.drivers()[1].p_value == pytest.approx(stats.chi2_contingency(table).pvalue)


def test_an_envelope_leaves_out_the_runs_that_have_tripped(result):
    """By the end, the side has all but reached the stuck valve's position."""
    survivors = result.numbers("faults.1.value", 0)[result.numbers("outcome", 0) == COMPLETED]
    assert result.envelope("side")[1][:, -1] == pytest.approx(np.percentile(survivors, (5, 50, 95)))


def test_the_draw_that_decides_the_trips_is_found_and_the_other_is_not(result):
    size, time = result.drivers()
    assert (size.name, size.worst_probability) == ("faults.1.value", 1)
    assert size.share == pytest.approx(0.8, abs=0.15)  # 1 − 0.2·(1/4)(3/4) / ((1/4)(3/4)) with five bins
    assert size.p_value < 1e-9 < 0.01 < time.p_value
    assert result.drivers("_REPAIRED") == []


def test_percentiles_and_envelopes_follow_the_closed_form(result):
    levels = np.percentile(result.numbers("faults.1.value", 1), (5, 50, 95))
    time, band = result.envelope("side", 1)
    assert band[:, time == 1].ravel() == pytest.approx(50 + (levels - 50) * (1 - math.exp(-1 / 5)))
    assert result.percentiles("highest_y3", 1) == pytest.approx(band[:, 1])
    assert result.percentiles("highest_y3", 0, [100]) <= 95  # of completed runs only
    with pytest.raises(bl.InputError, match="unknown kept signal"):
        result.envelope("y1")


def test_a_cases_name_stays_text_and_the_csv_is_exact(result, tmp_path):
    result.to_csv(tmp_path / "rows.csv")
    with (tmp_path / "rows.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:4] == ["run", "case", "row", "faults"]
    assert (rows[0]["case"], rows[-1]["faults.1.at"], rows[-1]["trip"]) == (f"'{AWKWARD}", "", "")
    assert [float(row["iae_y3"]) for row in rows] == result["iae_y3"].tolist()
    assert "&lt;b&gt;" in result._repr_html_()
    figure = result.plot()
    figure.draw_without_rendering()
    assert [text.get_text() for text in figure.axes[1].get_legend().get_texts()] == [AWKWARD, "_repaired"]


def test_a_study_with_nothing_finished_can_be_summarised(on_lags):
    empty = prepare_study(bl.Study(on_lags(), runs=5, noise={"each": [True, False]})).empty
    assert summary.as_data(empty)["cases"][0]["interval"] == (0, 1)
    assert "0 of 10 done" in empty._repr_html_()
    assert empty.to_pandas().empty
    assert len(empty.plot().axes) == 2

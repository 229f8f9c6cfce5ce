"""Metrics are right however often a run is recorded, or they say that they are not."""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest

import bumpless as bl
from bumpless import design
from bumpless.results.summary import run_tables
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare
from bumpless.simulation.simulate import as_run

pytestmark = pytest.mark.filterwarnings("error")
DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def step():
    """A PI loop whose error keeps its sign, so that its IAE is step · ti / (kc · gain) = 12.5."""
    plant = design.transfer_plant({"y": {"u": design.Transfer(gain=2, lags=5)}}, time_unit="min", period=0.1)
    structure = bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=1, ti=5)])
    change = bl.SetPoint(signal="y", change=5, at=20)
    return bl.Scenario(
        plant=plant, structure="s", structures={"s": structure}, duration=120, setpoints=[change]
    )


@pytest.mark.parametrize("every", [0.1, 5, 7, 20, 50])
def test_a_step_has_its_closed_form_and_nothing_before_it(step, every, tmp_path):
    scenario = step.replace(record_every=every)
    bl.simulate(scenario).save(tmp_path / "run.h5")
    run = bl.load_run(tmp_path / "run.h5")
    assert run.iae("y") == run.iae("y", start=20) == pytest.approx(12.5)
    assert run.iae("y", end=20) == 0
    assert bl.run_study(bl.Study(scenario, runs=1), workers=1)["iae_y"][0] == pytest.approx(
        run.iae("y"), rel=1e-12
    )
    assert run.eip("y", bl.simulate(step)) == 0
    assert not any("iae" in name for name in run)


def test_no_metric_sees_a_step_before_it_comes(step):
    run = bl.simulate(step)
    assert (run.ise("y", end=20), run.emax("y", end=20), run.eu("u", end=20)) == (0, 0, 0)
    assert (run.ise("y", start=20), run.emax("y", start=20)) == pytest.approx((run.ise("y"), 5))


def test_every_metric_is_right_or_reported(on_lags):
    """With noise, a cascade, a faulty sensor and a pulse that may fall between two records."""
    generator, said = np.random.default_rng(4), []
    cascade = [bl.Loop(cv="y1", mv="u1", kc=2, ti=2), bl.Loop(cv="y2", mv="y1.sp", kc=1.5, ti=10)]
    metrics = [("iae", "y1"), ("iae", "y2"), ("iae", "ratio"), ("ise", "y2"), ("emax", "y1"), ("eu", "u1")]
    metrics += [("mean", "u1.command"), ("mean", "y2.true"), ("total", "throughput")]
    for _ in range(15):
        at = generator.integers(5, 60)
        scenario = on_lags(
            cascade,
            noise=bool(generator.integers(2)),
            disturbances=[bl.Disturbance(name="d", at=at, until=at + 2)],
            setpoints=[bl.SetPoint(signal="y2", change=3, at=generator.integers(5, 60))],
            faults=[bl.Fault(kind="bias", target="y2", at=70, value=1)],
        )
        fine, coarse = (
            bl.simulate(scenario.replace(record_every=x)) for x in (0.1, 2 ** generator.uniform(-2, 5))
        )
        assert fine.iae("y1") == pytest.approx(
            np.trapezoid(abs(fine["y1.target"] - fine["y1"]), fine.time), rel=1e-9
        )
        start, end = np.sort(generator.uniform(0, 100, 2))
        on_records = {"start": coarse.time[1], "end": coarse.time[-2]}
        assert coarse.iae("y2", **on_records) == pytest.approx(fine.iae("y2", **on_records))
        for metric, name in metrics:
            assert getattr(coarse, metric)(name) == pytest.approx(getattr(fine, metric)(name))
            true = getattr(fine, metric)(name, start=start, end=end)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = getattr(coarse, metric)(name, start=start, end=end)
            said.append(bool(caught))
            # The IAE has a bound. The others have estimates, and get twice their 5 % for that.
            assert caught or found == pytest.approx(true, rel=0.02 if metric == "iae" else 0.1, abs=1e-9)
    assert 0.2 < np.mean(said) < 0.6


def test_a_pulse_between_two_records(on_lags):
    scenario = on_lags(disturbances=[bl.Disturbance(name="d", at=52, until=53)], record_every=50)
    run, row = bl.simulate(scenario), bl.run_study(bl.Study(scenario, runs=1), workers=1)
    peak = 10 * (1 - np.exp(-0.5))
    assert (run.iae("y1"), run.emax("y1"), run.total("throughput")) == pytest.approx((10, peak, 5010))
    assert [row[name][0] for name in ("iae_y1", "emax_y1", "throughput")] == pytest.approx([10, peak, 5010])
    with pytest.warns(UserWarning, match="too coarse for the emax of y1 from 50 to 100 s") as caught:
        run.emax("y1", start=50)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="between two records"):
        run.iae("y1", start=60)
    assert run.ise("y3", start=50) == 0  # which rests
    assert [row[0] for row in run_tables(run, ["y1", "y3", "u1"])[-1].rows] == ["y1 inner"]


def test_tennessee_eastman_whatever_its_records_and_its_company():
    """Only NC5 controls xmeas7, and nothing xmeas6."""
    basics = {"plant": "te", "duration": "1 h", "disturbances": [bl.Disturbance(name="idv1")]}
    scenarios = [bl.Scenario(**basics, structure=name) for name in ("NC5", "stabilising")]
    prepared_runs, tags = [prepare(each) for each in scenarios], ("xmeas7", "xmeas6")
    scored, recorded = run_batch(prepared_runs, scored=tags), run_batch(prepared_runs, recorded=tags)
    for scenario, row, kept in zip(scenarios, scored, recorded, strict=True):
        run = bl.simulate(scenario)
        for tag in tags:
            assert row.scores[f"iae_{tag}"] == pytest.approx(run.iae(tag), rel=1e-12)
            assert as_run(kept).iae(tag) == run.iae(tag)
    fine, usual, coarse = (
        bl.simulate(scenarios[0].replace(record_every=x)) for x in ("1 s", "36 s", "30 min")
    )
    assert fine.iae("xmeas7") == usual.iae("xmeas7") == coarse.iae("xmeas7")
    for metric in (lambda run: run.iae("xmeas6"), lambda run: run.eu("xmv3"), bl.Run.cost):
        assert metric(coarse) == pytest.approx(metric(usual), rel=1e-12)


def test_a_validation_does_not_depend_on_the_plants_records():
    plant = bl.PlantBuilder("lag", time_unit="s")
    x = plant.state("x", 0, "1")
    plant.derivative(x, (plant.input("u", 0, "1", limits=(0, 2)) - x) / 5)
    plant.output("y", x, "1")
    trials = []
    for every in (0.1, 50):
        campaign = bl.Campaign(
            plant=plant.build(bl.Defaults(period=0.1, record_every=every)),
            structures={"s": bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=9, ti=5)])},
            candidates=["s"],
            scenarios=[
                {"name": "step", "duration": 100, "setpoints": [{"signal": "y", "value": 1, "at": 10}]}
            ],
            faults=[],
            requirements={"saturation": "1 %"},
        )
        [trial] = bl.validate(campaign, workers=1).candidates[0].scenarios
        trials.append((trial.iae, trial.problem))
    assert trials[0] == trials[1]


def test_format_version_2_opens():
    run = bl.load_run(DATA / "run_format_2.h5")  # the step above, recorded every 20 min
    assert (run.iae("y"), run.iae("y", end=20), run.emax("y")) == pytest.approx((12.5, 0, 5))
    assert run.ise("y") == pytest.approx(25 * 2.5 / 2, rel=0.02)  # of a continuous controller


def test_version_1_says_that_its_records_are_too_coarse(step, tmp_path):
    bl.simulate(step.replace(record_every=20)).save(tmp_path / "run.h5")
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        del file["iae"]
        file.attrs["format_version"] = 1
    with pytest.warns(UserWarning, match="too coarse for the iae of y"):
        assert bl.load_run(tmp_path / "run.h5").iae("y") == pytest.approx(100, rel=1e-3)


def test_a_stepper_has_the_metrics_of_simulate(step):
    run = bl.Stepper(step.replace(record_every=20)).result()
    assert run.ise("y") == pytest.approx(bl.simulate(step).ise("y"))

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bumpless as bl

pytest.importorskip("sklearn")
DATA = Path(__file__).parents[2] / "data" / "te"


def gaussian(count, seed):
    mixing = np.random.default_rng(0).normal(size=(3, 8))
    random = np.random.default_rng(seed)
    values = random.normal(size=(count, 3)) @ mixing + 0.3 * random.normal(size=(count, 8))
    return pd.DataFrame(values * np.logspace(-2, 3, 8) + 5, columns=list("abcdefgh"))


@pytest.fixture(scope="module")
def model():
    return bl.PCA.fit(gaussian(20_000, 1), components=3)


def test_the_statistics_are_those_of_the_correlation_matrix(model):
    training, new = gaussian(20_000, 1), gaussian(50, 2)
    variances, vectors = np.linalg.eigh(training.corr())
    scores = ((new - training.mean()) / training.std()).to_numpy() @ vectors
    result = model.monitor(new[new.columns[::-1]])
    np.testing.assert_allclose(result["t2"], (scores[:, 5:] ** 2 / variances[5:]).sum(axis=1), rtol=1e-9)
    np.testing.assert_allclose(result["q"], (scores[:, :5] ** 2).sum(axis=1), rtol=1e-9)
    for statistic in ("t2", "q"):
        np.testing.assert_allclose(model.contributions(new, statistic).sum(axis=1), result[statistic])


def test_the_limits_pass_the_stated_share_of_normal_samples(model):
    rates = model.monitor(gaussian(100_000, 3)).mean()
    assert rates["t2_alarm"] == pytest.approx(0.01, abs=0.002)
    assert rates["q_alarm"] == pytest.approx(0.01, abs=0.003)  # Box's limit is an approximation
    held_out = gaussian(1000, 4) * 1.1
    calibrated = bl.PCA.fit(gaussian(500, 1), confidence=0.95, limits=held_out)
    assert calibrated.monitor(held_out)[["t2_alarm", "q_alarm"]].sum().tolist() == [50, 50]


def test_the_limits_of_a_short_training_are_the_textbooks():
    training = gaussian(30, 1)
    fitted, rest = bl.PCA.fit(training, components=3), np.linalg.eigvalsh(training.corr())[:5]
    weight = (rest**2).sum() / rest.sum()
    assert fitted.t2_limit == pytest.approx(3 * 29 * 31 / (30 * 27) * 4.6009, rel=1e-4)  # F(3, 27) at 99 %
    assert stats.chi2.cdf(fitted.q_limit / weight, rest.sum() / weight) == pytest.approx(0.99)


def test_contributions_point_at_a_biased_signal(model):
    biased = gaussian(200, 5)
    biased["c"] += 3 * biased["c"].std()
    assert model.contributions(biased).mean().idxmax() == "c"
    for signal, deviation in zip(model.signals, model.deviations, strict=True):
        only = pd.DataFrame([model.means], columns=model.signals)
        only[signal] += deviation
        parts, whole = model.contributions(only, "reconstruction").iloc[0], model.monitor(only).iloc[0]
        assert parts.idxmax() == signal
        assert parts[signal] == pytest.approx(whole["t2"] / model.t2_limit + whole["q"] / model.q_limit)


def test_the_compiled_model_alarms_at_the_samples_at_which_the_stored_run_does(on_lags, tmp_path):
    quiet = on_lags([{"cv": "y1", "mv": "u1", "kc": 1, "ti": 2}], noise=True, record_every=0.5, duration=400)
    model = bl.PCA.fit(bl.simulate(quiet), signals=["y1", "y2", "y3", "u1"], components=2, confidence=0.95)
    model.save(tmp_path / "pca.toml")
    assert bl.PCA.load(tmp_path / "pca.toml") == model
    run = bl.simulate(
        quiet.replace(seed=2, diagnosers=[{"kind": "pca", "model": tmp_path / "pca.toml", "persist": 0}])
    )
    alarm = model.monitor(run)["alarm"]
    onsets = alarm.index[alarm & ~alarm.shift(fill_value=False)]
    assert len(onsets) > 20
    assert [event.time for event in run.events if event.kind == "false_alarm"] == list(onsets[onsets < 400])

    entry = bl.Diagnoser(kind="pca", model=model, targets=["y1", "y3"], lost=True)
    faulty = quiet.replace(
        faults=[{"kind": "bias", "target": "y3", "value": 5, "at": 50}], diagnosers=[entry]
    )
    run = bl.simulate(faulty)
    assert [(x.time, x.target) for x in run.events if x.kind == "diagnosis"] == [(52.5, "y3")]
    assert bl.Diagnoser(**run.scenario["diagnosers"][0]) == entry


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x[:8], {}, "too few"),
        (lambda x: x.assign(a=1.0), {"signals": ["a", "b", "c"]}, "a never varies"),
        (lambda x: x.assign(b=x["b"].where(x.index != 3)), {}, "b has no value in row 4"),
        (lambda x: x.assign(faulty=x.index > 50), {}, "holds a fault"),
        (lambda x: x.to_numpy(), {}, "expected a Run or a DataFrame"),
        (lambda x: x, {"components": 8}, "from 1 to 7"),
        (lambda x: x, {"confidence": 99}, "such as 0.99"),
        (lambda x: x, {"signals": ["a", "z"]}, 'unknown signal "z"'),
    ],
)
def test_bad_training_is_refused(change, options, message):
    with pytest.raises(bl.InputError, match=message):
        bl.PCA.fit(change(gaussian(100, 1)), **options)


def test_a_model_of_the_public_files_alarms_on_our_runs_as_often_as_on_them():
    model = bl.PCA(**json.loads((DATA / "braatz_pca.json").read_text()))
    public = pd.read_csv(DATA / "braatz_alarm_rates.csv", index_col="idv")
    cases = {str(n): [{"name": f"idv{n}", "at": "28801 s"}] if n else [] for n in public.index}
    study = bl.load_study("braatz", runs=16).replace(disturbances={"each": cases})
    ours = bl.make_dataset(study, pad=True, workers=1)
    for idv, theirs in public.iterrows():
        samples = ours[(ours["case"] == str(idv)) & (ours["time"] > 8.01)]
        rates = model.monitor(samples).groupby(samples["run"]).mean()
        for alarm, rate in theirs.items():
            # 16 comparisons by Student's t with 15 degrees of freedom; a rate moves in steps of 1/800.
            assert abs(rate - rates[alarm].mean()) <= 4 * rates[alarm].std() + 1 / 800, (idv, alarm)

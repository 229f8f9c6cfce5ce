import copy
import math
import random

import numpy as np
import pytest
from scipy import stats

import bumpless as bl
from bumpless.studies.preparation import prepare_study
from bumpless.studies.running import scenario_of
from bumpless.studies.sampling import sample

LOOP = bl.Loop(cv="y3", mv="u3", kc=1, ti=5)
STUCK = {"kind": "stuck", "target": "u3"}


def scenarios(study):
    empty = prepare_study(study).empty
    return [scenario_of(empty, row) for row in range(empty.planned_runs)]


@pytest.mark.parametrize(
    ("draw", "truth"),
    [
        ({"uniform": [2, 8]}, stats.uniform(2, 6)),
        ({"log_uniform": [0.1, 10]}, stats.loguniform(0.1, 10)),
        ({"Normal": [5, 0.5]}, stats.norm(5, 0.5)),
        ({"normal": [5, 2], "within": [4, 9]}, stats.truncnorm(-0.5, 2, 5, 2)),
    ],
)
def test_a_latin_hypercube_puts_one_draw_in_each_slice_of_its_distribution(on_lags, draw, truth):
    study = bl.Study(on_lags(), runs=50, sampling="Latin hypercube", parameters={"side_lag": draw})
    shares = truth.cdf([each.parameters["side_lag"] for each in scenarios(study)])
    assert sorted((50 * shares).astype(int)) == list(range(50))


def test_sobol_points_fill_every_box_of_a_grid():
    boxes = (8 * sample("sobol", 64, ["a", "b"], seed=3)).astype(int)
    assert len({tuple(box) for box in boxes}) == 64


@pytest.mark.parametrize("sampling", ["latin_hypercube", "sobol"])
def test_stratified_draws_are_uncorrelated_and_follow_the_seed(sampling):
    drawn, others = (sample(sampling, 1024, ["a", "b"], seed=seed) for seed in (1, 2))
    assert abs(np.corrcoef(drawn.T)[0, 1]) < 3 / math.sqrt(1024)
    assert not np.isin(others, drawn).any()


def test_random_draws_are_independent_and_outlast_more_runs_and_more_draws():
    drawn = sample("random", 2000, ["a", "b"], seed=1)
    assert stats.kstest(drawn[:, 0], "uniform").pvalue > 0.01
    assert abs(np.corrcoef(drawn.T)[0, 1]) < 3 / math.sqrt(2000)
    assert (sample("random", 10, ["c", "b"], seed=1)[:, 1] == drawn[:10, 1]).all()
    assert not np.isin(sample("random", 10, ["a"], seed=2), drawn).any()


def test_choices_follow_their_weights_and_may_hold_further_draws(on_lags):
    options = {
        "stuck": STUCK | {"offset": {"uniform": ["-10 %", "+10 %"]}, "at": {"uniform": ["30 s", "1 min"]}},
        "weak": {"kind": "effectiveness", "target": "u3", "value": {"choice": [0.5, {"uniform": [0.8, 1]}]}},
    }
    faults = [{"choice": options, "weights": [3, 1]}]
    drawn = [x.faults[0] for x in scenarios(bl.Study(on_lags(), runs=64, sampling="sobol", faults=faults))]
    stuck, weak = ([fault for fault in drawn if fault.kind == kind] for kind in ("stuck", "effectiveness"))
    assert (len(stuck), len(weak)) == (48, 16)
    assert all(30 <= fault.at <= 60 and abs(float(fault.offset.removesuffix("%"))) <= 10 for fault in stuck)
    assert {fault.value == 0.5 for fault in weak} == {True, False}
    assert min(fault.value for fault in weak if fault.value != 0.5) < 0.9  # not tied to the choice's quantile


def test_sweeps_at_any_depth_make_cases_that_share_draws_and_noise(on_lags):
    changes = {"structures.main.loops.1.kc": {"each": [1, 2]}, "diagnosis_delay": {"each": ["1 min", 5]}}
    study = bl.Study(on_lags([LOOP]), runs=3, faults=[STUCK | {"at": {"uniform": [0, 9]}}], **changes)
    assert study.cases[1].label == "structures.main.loops.1.kc = 1, diagnosis_delay = 5"
    assert [tuple(case.values.values()) for case in study.cases] == [(1, 60), (1, 5), (2, 60), (2, 5)]
    made = scenarios(study)
    assert [each.structures["main"].loops[0].kc for each in made] == [1] * 6 + [2] * 6
    assert len({(each.run, each.seed, each.faults[0].at) for each in made}) == 3


def test_included_files_and_series_are_read_beside_the_study_and_then_not_needed(tmp_path):
    (tmp_path / "rules.toml").write_text('[[reconfigure]]\nwhen = "xmv6"\nto = "normal"\n[structures.normal]')
    (tmp_path / "load.csv").write_text("time,value\n0,0\n1,1\n")
    (tmp_path / "study.toml").write_text(
        'plant = "te"\nduration = 2\nruns = 1\ninclude = { each = [[], ["rules.toml"]] }\n'
        '[[disturbances]]\nname = "idv1"\nseries = { choice = ["load.csv"] }'
    )
    study = bl.load_study(tmp_path / "study.toml")
    for name in ("rules.toml", "load.csv"):
        (tmp_path / name).unlink()
    without, ruled = scenarios(study)
    assert (without.reconfigure, ruled.reconfigure[0].to) == ((), "normal")
    assert ruled.disturbances[0].series == ((0, 0), (1, 1))


@pytest.mark.parametrize("name", ["valve-faults", "reconfiguration"])
def test_a_builtin_study_can_run_and_survives_its_own_toml(name, tmp_path):
    study = bl.load_study(name, runs=8)
    prepare_study(study)
    (tmp_path / "copy.toml").write_text(study.to_toml(), encoding="utf-8")
    assert bl.load_study(tmp_path / "copy.toml") == study != study.replace(seed=2)
    with pytest.raises(AttributeError, match="cannot be changed"):
        study.cases = ()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"duration": {"unifrom": [1, 2]}},
            'duration: unknown draw or sweep "unifrom"; did you mean "uniform"',
        ),
        ({"duration": {"uniform": [2, 1]}}, "lower end first"),
        ({"duration": {"uniform": [1]}}, "needs two values"),
        ({"duration": {"uniform": ["5 %", "1 h"]}}, "mixes percentages"),
        ({"duration": {"uniform": [1, math.inf]}}, "finite"),
        ({"duration": {"uniform": [1, 2], "each": [1]}}, "does not belong beside"),
        ({"duration": {"normal": [1, 0]}}, "above zero"),
        ({"duration": {"normal": [1, 1], "within": [50, 60]}}, "widen it"),
        ({"duration": {"log_uniform": [0, 1]}}, "above zero"),
        ({"duration": {"each": []}}, "at least one value"),
        ({"duration": {"each": [5, 5]}}, "same value twice"),
        ({"duration": {"choice": [1, 2], "weights": [1]}}, "list of 2 numbers"),
        ({"duration": {"choice": [1, {"each": [2, 3]}]}}, "cannot be inside a choice"),
        ({"duration": {"each": range(1, 200)}, "switch_ramp": {"each": range(200)}}, "limit is 10,000"),
        ({"period": {"uniform": [0.1, 0.2]}}, "kernel of its own"),
        ({"structure": {"each": ["main", "mian"]}}, 'case "mian": unknown structure'),
        ({"faults": [STUCK | {"value": {"normal": [90, 8]}}]}, "cannot stick at 1.*within"),
        ({"faults": [STUCK | {"target": {"choice": ["u1", "u9"], "weights": [99, 1]}}]}, "u9"),
        ({"faults.1.at": 3}, "faults.1.at: the study states no faults to reach into"),
        ({"fuults.1.at": 3}, 'did you mean "faults"'),
        ({"structures.NC5.loops.1.kc": 3}, r'"NC5" is not among the structures .* states \(main\); to vary'),
        ({"seed": {"each": [1, 2]}}, "cannot vary"),
        ({"runs": 0}, "runs"),
        ({"runs": 10**9}, "limit is 10,000,000"),
        ({"samplng": "sobol"}, 'did you mean "sampling"'),
        ({"signals": ["y9"]}, "signals: unknown"),
        ({"metrics": ["d"]}, "metrics: d is one of"),
        ({"signals": ["y1"], "trajectories": "none"}, "remove one"),
        ({"format_version": 2, "novelty": 1}, "upgrade"),
    ],
)
def test_a_slip_is_named_before_anything_runs(on_lags, changes, message):
    with pytest.raises(bl.InputError, match=message):
        prepare_study(bl.Study(on_lags(), **{"runs": 1000} | changes))


def test_varied_signals_are_labelled_by_their_tags():
    faults = [{"kind": "stuck", "target": {"each": ["XMV(6)", "XMV10"]}, "at": 0.01}]
    disturbances = [{"name": {"choice": ["IDV(1)", "idv1"]}, "at": 0.01}]
    study = bl.Study(
        plant="te", structure="NC5", duration=0.02, runs=4, faults=faults, disturbances=disturbances
    )
    result = bl.run_study(study)
    assert result.cases == ("xmv6", "xmv10")
    assert set(result["disturbances.1.name"]) == {"idv1"}
    assert "iae_xmeas7" in result and "iae_xmv6" not in result


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"faults.1.at": {"normal": [55, 20]}}, r"with the draws of run 0: .* can take within"),
        ({"faults.1.at": {"uniform": [0, 90]}}, r"with the draws of run \d: .* longer duration$"),
        ({"faults.1.at": {"uniform": [70, 90]}}, r"^faults #1: .* after the end"),
        ({"signals": ["x1.ture"]}, '"x1.true"'),
    ],
)
def test_a_refusal_blames_the_draws_only_if_they_are_the_cause(changes, message):
    faults = [{"kind": "stuck", "target": "m1", "at": 1}]
    study = bl.Study(plant="wood-berry", structure="multiloop", duration=60, runs=8, faults=faults, **changes)
    with pytest.raises(bl.InputError, match=message):
        bl.run_study(study)


def test_a_study_with_any_value_spoilt_is_accepted_or_refused_in_words():
    fault = {
        "kind": {"choice": ["bias", "gain"], "weights": [1, 2]},
        "target": {"each": {"top": "x1", "bottom": "x2"}},
        "at": {"normal": [5, 1], "within": [0, 9]},
        "value": {"log_uniform": [0.1, 1]},
    }
    good = {"plant": "wood-berry", "structure": "multiloop", "runs": 2, "signals": ["x1"], "faults": [fault]}
    good["duration"] = {"uniform": [40, "1 h"]}
    junk = [0, -1, 1e308, math.nan, "", "x", True, [], {}, [[]], [1, 2, 3], {"each": []}, {"each": [{}, 1]}]
    junk += [{"uniform": 1}, {"uniform": [-1e308, 1e308]}, {"choice": [1, "x"]}, {"normal": ["1 h", "5 %"]}]
    prepare_study(bl.Study(good))
    generator, messages = random.Random(1), []
    for _ in range(200):
        holder = spoilt = copy.deepcopy(good)
        key = generator.choice([*holder, *["faults"] * 5])
        while isinstance(holder[key], dict | list) and generator.random() < 0.85:
            holder = holder[key]
            key = generator.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        holder[key] = generator.choice(junk)
        try:
            prepare_study(bl.Study(spoilt))
        except bl.InputError as error:
            messages.append(str(error))
    assert len(messages) > 150
    assert not [message for message in messages if "\n" in message or len(message) > 400]

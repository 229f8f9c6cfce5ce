import math
import random
import tomllib
import warnings
from pathlib import Path

import pytest

import bumpless as bl
from bumpless.model.toml import parse_toml
from bumpless.scenarios.compact_toml import entries

DATA = Path(__file__).parents[1] / "data"
TEXTS = [
    'a "b" \\ """ \'\'\'',
    '\nends in a quote\n"',
    "\r\n\t\0\x1a\x7f\ufeff\u2028 é😀\n",
    "[evidence.end]\n# {unit}",
    "\n\\ 'quoted'\n",
]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def path(filled_plan, tmp_path):
    filled_plan.save(tmp_path / "plan.toml")
    return tmp_path / "plan.toml"


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), "utf-8")


def with_evidence(plan, **changes):
    return plan.replace(evidence=plan.evidence.replace(**changes))


def with_replay(plan, **changes):
    first, *others = plan.faults
    trial = first.drawn.replace(replay=first.drawn.replay.replace(**changes))
    return with_evidence(plan, faults=[first.replace(drawn=trial), *others])


def saved(plan, path):
    plan.save(path)
    assert bl.load_plan(path) == plan
    return path.read_text("utf-8")


def including(path):
    (scenario := path.with_name("scenario.toml")).write_text(
        f'plant = "wood-berry"\nduration = 5\ninclude = "{path.name}"'
    )
    return bl.load_scenario(scenario)


def test_rules_come_first_then_verdicts_and_nothing_large_comes_twice(filled_plan, path):
    text = saved(filled_plan, path)
    marks = [
        '\n    { to = "PI-steam", when = ["steam"] },\n',
        '\nloops = [{ cv = "temperature", mv = "steam_bypass", kc = 4.0, ti = "4 min" }]\n',
        "Times are in min",
        "\nlatest_switch = 12.5\npositions = [10.0, 70.0]\n",
        "\n[[evidence.trials]]\n",
        "\n[states]\n",
        "\n[evidence.end]\n",
    ]
    assert marks == sorted(marks, key=text.index)
    assert [text.count(x) for x in ("[states]", '"observer"', "duration")] == [1, 1, 2]
    evidence = tomllib.loads(text)["evidence"]
    assert (evidence["format_version"], evidence["faults"][1]["holds_for"]) == (2, 840)
    assert set(evidence["trials"][0]["unreconfigured"][0]["replay"]) <= {"run", "faults", "spares"}


@pytest.mark.parametrize("text", TEXTS)
def test_any_text_comes_back(filled_plan, path, text):
    structure = filled_plan.structures["PI-steam"].replace(description=text)
    plan = filled_plan.replace(description=text, structures=filled_plan.structures | {text: structure})
    plan = with_replay(plan, name=text, description=text, structures={text: structure})
    faults = [each.replace(fault=text, note=text) for each in plan.faults]
    saved(with_evidence(plan, faults=faults, campaign=plan.evidence.campaign.replace(description=text)), path)
    assert including(path).structures == plan.structures


def test_the_writer_keeps_every_kind_of_value():
    content = {"": [], "a.b": {}, "numbers": [-0.0, 5e-324, 1e300, 2**70, math.inf, -math.inf], "no": False}
    content |= {"long": [[at, {"x": [True]}] for at in range(40)], "texts": TEXTS}
    assert repr(tomllib.loads(entries(content))) == repr(content)


@pytest.mark.parametrize(
    "changes",
    [
        {"name": "", "seed": 1, "disturbances": (), "structure": "stabilising"},
        {"plant": "wood-berry", "noise": False, "period": 0.2},
        {"reconfigure": [{"to": "PI", "at": 3}, {"when": "temperature", "to": "PI-temperature"}]},
        {"structures": {"PI-steam": {"base": "PI"}, "other-1": {}}},
    ],
)
def test_a_replay_may_differ_from_the_campaign_and_the_plan_in_any_way(filled_plan, path, changes):
    taken = filled_plan.replace(structures=filled_plan.structures | {"other-2": bl.Structure(base="none")})
    saved(with_replay(taken, **changes), path)


def test_a_series_is_stored_once_although_its_time_is_drawn(filled_plan, path):
    feed = {"name": "feed", "series": [[0, 0.5], [1, 0.4321]]}
    situation = {"name": "more feed", "duration": 60, "disturbances": [feed | {"at": 10}]}
    plan = with_evidence(
        filled_plan, campaign=filled_plan.evidence.campaign.replace(fault_scenarios=[situation])
    )
    assert saved(with_replay(plan, disturbances=[feed | {"at": 12.3}]), path).count("0.4321") == 1


def test_a_campaign_with_draws_comes_back_with_the_values_of_each_replay(filled_plan, path):
    feed = {"name": "feed", "at": {"uniform": [5, 20]}, "value": {"choice": [0.6, 0.9]}}
    campaign = filled_plan.evidence.campaign.replace(
        fault_scenarios=[{"name": "more feed", "duration": 60, "disturbances": [feed]}],
        diagnosis_delay={"uniform": ["30 s", "2 min"]},
    )
    saved(with_replay(with_evidence(filled_plan, campaign=campaign), diagnosis_delay=0.75), path)


def test_an_empty_plan_and_a_released_one_are_saved_in_the_new_format(filled_plan, path):
    empty = type(filled_plan)(evidence={"campaign": bl.Campaign(plant="te", scenarios=[], faults=[])})
    for plan in (empty, bl.load_plan(DATA / "plan_format_1.toml")):
        assert "json" not in saved(plan, path)


def test_an_edited_value_is_noticed_for_good_but_a_comment_is_not(filled_plan, path):
    edit(path, "[structures.PI-steam]", "# signed\n  [ structures . 'PI-steam' ]")
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode("utf-16"))
    assert bl.load_plan(path) == filled_plan
    filled_plan.save(path)
    edit(path, "kc = 4.0", "kc = 40")
    assert including(path).structures["PI-steam"].loops[0].kc == 40
    for _ in range(2):
        with pytest.warns(UserWarning, match="edited since harden wrote it"):
            bl.load_plan(path).save(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = 2", "format_version = 3", "up to version 2, not 3; upgrade Bumpless"),
        ("[structures.PI-steam]", "[structures.mine]", "refers to 'PI-steam'"),
        ("holds_for = 840.0", "holds_for = inf", "holds_for: input should be a finite number"),
    ],
)
def test_evidence_that_cannot_be_read_is_refused_and_the_rules_still_include(path, old, new, message):
    edit(path, old, new)
    with pytest.raises(bl.InputError, match=message):
        bl.load_plan(path)
    assert len(including(path).reconfigure) == 2


def test_a_file_that_is_cut_short_is_refused_and_a_damaged_one_never_passes_in_silence(filled_plan, path):
    text, rng = path.read_text("utf-8"), random.Random(3)
    for end in (at for at in range(len(text)) if text.startswith("\n[evidence.", at)):
        path.write_text(text[:end], "utf-8")
        with pytest.raises(bl.InputError, match="cut short"):
            bl.load_plan(path)
    for _ in range(100):
        at, new = rng.randrange(len(text)), rng.choice(["", "0", "-", '"', "[]", "e9", "\n"])
        path.write_text(text[:at] + new + text[at + rng.randint(0, 3) :], "utf-8")
        try:
            with warnings.catch_warnings(action="ignore"):
                plan = bl.load_plan(path)
        except bl.InputError:
            continue
        assert plan == filled_plan or plan.evidence.edited


def test_including_skips_the_bulk_but_nothing_that_was_added_to_it(path):
    edit(path, "attempts = [", "attempts = [ not TOML")
    edit(path, "[evidence.campaign]", "  [structures.amid]  # mine\nbase = 'PI'\n[evidence.campaign]")
    path.write_text(path.read_text("utf-8") + "[structures.last]\n", "utf-8")
    assert set(including(path).structures) == {"PI-steam", "PI-temperature", "amid", "last"}


@pytest.mark.parametrize(
    "text",
    [
        'a = """\n[bulk.x]\nb = 1\n[c]\n"""\n',
        "[bulk.x]\na = [\n[1, 2]\n]\n[c]\n",
        "[bulk.x]\na = '''\n[c]\n'''\n",
    ],
)
def test_a_line_that_only_looks_like_a_header_loses_nothing(text):
    assert parse_toml(text, "file", skip=r"bulk\.") == tomllib.loads(text)

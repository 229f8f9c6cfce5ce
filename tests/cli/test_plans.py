import json
from pathlib import Path

import pytest

import bumpless as bl
from bumpless.cli.app import main
from bumpless.commissioning.records import FaultVerdict

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def shown(monkeypatch, capsys):
    """What the command prints if its search gives this plan. Cells are parted by a bar."""

    def show(plan, *options):
        monkeypatch.setattr("bumpless.harden", lambda *_, **__: plan)
        assert main(["harden", "--plant", "wood-berry", *options]) == 0
        text = capsys.readouterr().out
        if options:
            return json.loads(text)
        assert max(map(len, text.splitlines())) <= 100
        return "\n".join("|".join(filter(None, map(str.strip, x.split("  ")))) for x in text.splitlines())

    return show


def with_faults(plan, *faults, **changes):
    return plan.replace(evidence=plan.evidence.replace(faults=faults, **changes))


def test_the_table_says_it_all_and_rounds_bounds_to_their_safe_side(shown, filled_plan):
    steam, drain, both, sensor = filled_plan.faults
    steam = steam.replace(latest_switch=12.59, positions=(10.01, 69.99))
    sensor = sensor.replace(structure="PI-t")  # so that no cell is folded
    text = shown(
        with_faults(
            filled_plan, steam, drain.replace(risk=0.01501), both.replace(fault="both", parts=[]), sensor
        )
    )
    margins = [f"{100 * fault.margin:.0f} %" for fault in (steam, drain)]
    for expected in (
        "3 of 4 faults are covered, 2 by a switch. With a spare: steam stuck. Only for a time: drain stuck.",
        f"steam stuck|yes|PI-steam|settles|12.5 min|10.1–69.9 %|{margins[0]}|≤ 1 %",
        "spares: steam_bypass; gives up: no signal; cannot survive: feed up",
        "product error: flow 0.5 kg/min (×25); fuel: 207 $ (+3.5 %)",
        f"drain stuck|yes|–|holds ~840 min|–|0–100 %|{margins[1]}|≤ 1.6 %",
        "spares: none; gives up: flow; cannot survive: no upset; product error: ?",
        "both|NO|PI-steam|trips in 14.2 min|",
        "note: none of the 9 structures tried withstands it",
        "fails: 2 of 2 runs of more feed (trips at",
    ):
        assert expected in text


def test_a_rule_is_shown_as_what_it_changes_and_then_come_the_alternatives(shown, filled_plan):
    text = shown(filled_plan)
    assert (
        """On a failure of steam, PI becomes PI-steam
spare|steam_bypass, beside steam
dropped|temperature → steam
new|flow.sp = 4.5
new|temperature → steam_bypass: kc 4, ti 4 min

On a failure of temperature, PI becomes PI-temperature
dropped|temperature → steam
new|guess estimates temperature from skin, with 1 mode
new|guess → steam: kc 2, ti 4 min
retuned|flow → drain: kc 2, ti 1 min (was kc 5, ti 1 min)
"""
        in text
    )
    assert "\nPI-steam-alt1|cooler|10|no signal|25 %|0.2\n" in text and "not confirmed" in text
    assert "alt2" not in text  # what the fresh seeds refused is not offered


def test_a_switch_before_the_usual_diagnosis_is_a_condition_of_the_verdict(shown, filled_plan):
    steam, *others = filled_plan.faults
    rules = [x.replace(after=0.4) if x.when == ("steam",) else x for x in filled_plan.reconfigure]
    plan = with_faults(
        filled_plan.replace(reconfigure=rules), steam.replace(needs_diagnosis_within=0.4), *others
    )
    text = shown(plan).replace("\n", " ")
    for expected in (
        "Only with a faster diagnosis: steam stuck (within 0.4 min).",
        "steam stuck|if fast|",
        "needs a diagnosis within: 0.4 min",
        "PI becomes PI-steam, 0.4 min after the fault",
    ):
        assert expected in text
    content = shown(plan, "--json")
    assert [fault["needs_diagnosis_within"] for fault in content["faults"]] == [0.4, None, None, None]
    assert [x["file"]["reconfigure"][0].get("after") for x in content["alternatives"]] == [0.4, None]


def test_what_was_not_measured_is_never_good_news(shown, filled_plan):
    released = bl.load_plan(DATA / "plan_format_1.toml")
    text = shown(released)
    assert "x1 bias 0.5|yes|multiloop-x1|?|?|–|–|?\nspares: ?; gives up: ?; cannot survive: ?" in text
    assert "m1 stuck|yes|–|?|–|?|–|?" in text and "settles" not in text
    assert [fault["settles"] for fault in shown(released, "--json")["faults"]] == [None, None]

    steam, _, both, _ = filled_plan.faults
    untried = FaultVerdict(fault="untried", parts=[], covered=False, structure="PI")
    faults = [steam.replace(latest_switch=None, envelope=None, cannot_survive=()), untried]
    faults += [both.replace(fault=name, parts=[], holds_for=None) for name in ("stopped", "untimed")]
    text = shown(with_faults(filled_plan, *faults, complete=False, unsettled=["stopped"]))
    for expected in (
        "|settles|?|",
        "cannot survive: ?",
        "untried|?|–|?",
        "stopped|?|",
        "untimed|NO|PI-steam|?",
    ):
        assert expected in text
    assert "Undecided: untried, stopped." in text.replace("\n", " ")


def test_long_names_are_folded_into_100_columns(shown, filled_plan):
    fault = filled_plan.faults[0].replace(fault="a" * 150, structure="b c " * 40, gives_up=["d" * 120])
    assert shown(with_faults(filled_plan, fault)).count("aaaaa") >= 2 * 20


def test_the_json(shown, filled_plan):
    content = shown(filled_plan, "--json")
    keys = ("spares", "gives_up", "holds_for", "settles", "latest_switch", "positions", "risk", "cost")
    assert [[fault[key] for key in keys] for fault in content["faults"][:2]] == [
        [["steam_bypass"], [], None, True, 12.5, [10, 70], 0.00994, 30],
        [[], ["flow"], 840, False, None, [0, 100], 0.0155, 0],
    ]
    assert (content["time_unit"], content["faults"][0]["drawn"]["replay"]) == ("min", None)
    assert [(x["name"], x["confirmed"]) for x in content["alternatives"]] == [
        ("PI-steam-alt1", False),
        ("PI-temperature-alt1", False),
    ]

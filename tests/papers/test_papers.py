"""The five papers. To save time, each run has one seed, and the drive cycle is cut short."""

import json

import pytest

import bumpless as bl
from bumpless.cli.app import main
from bumpless.model.toml import read_toml
from bumpless.papers import reproduction as papers
from bumpless.papers.worksheet import Worksheet

NAMES = list(papers.builtin_papers())


def change_runs(monkeypatch, **changes):
    simulate = papers._simulate

    def cheaper(scenarios, recorded, seeds):
        return simulate({key: {**data, **changes} for key, data in scenarios.items()}, recorded, seeds[:1])

    monkeypatch.setattr(papers, "_simulate", cheaper)


def quickly(monkeypatch, name, **changes):
    change_runs(monkeypatch, **changes)
    return bl.reproduce(name)[name]


def differing(item):
    return [(value.row, value.column) for value in item.values if not value.reproduces]


def in_full(paper):
    return {item.key for item in paper.items if item.verdict == "reproduces"}


@pytest.mark.parametrize("name", NAMES)
def test_a_papers_file_has_numbers_where_they_are_due_and_uses_all_its_reasons(name):
    content = read_toml(papers.builtin_papers()[name])
    sheet, items = Worksheet(name, content, None, print), content["items"]
    assert {reason for item in items.values() for reason in item.get("reasons", ())} == set(
        content["reasons"]
    )
    for key, item in items.items():
        assert "published" in item or item["note"]
        if "criterion" in item:
            assert all(isinstance(value, float) for value in sheet.published(key).values()), key


def test_failure_tolerance_from_the_command_line(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["reproduce", "Failure-Tolerance", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    [paper] = found["papers"]
    wrong = {item["key"]: [x for x in item["values"] if not x["reproduces"]] for item in paper["items"]}
    assert {key: len(values) for key, values in wrong.items() if values} == {
        "table-2": 4,
        "worked-examples": 1,
    }
    assert [x["ours"] for x in wrong["table-2"]] == pytest.approx(
        [-x["published"] for x in wrong["table-2"]], abs=0.01
    )
    assert found["counts"] == {"reproduces": 7, "partly": 2, "differs": 0, "not computed": 0}
    assert not list(tmp_path.iterdir())


def test_a_wrong_result_is_printed_as_one(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    change_runs(monkeypatch, faults=())
    assert main(["reproduce", "failure-tolerance", "--report", "papers.html"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "input decoupling, x1 lost unstable stable [1]" in printed
    assert "[1] Differs. We know of no reason." in printed
    assert [path.name for path in tmp_path.iterdir()] == ["papers.html"]


def test_bioethanol(monkeypatch):
    paper = quickly(monkeypatch, "bioethanol", duration=40)
    assert in_full(paper) >= {"table-3", "table-4", "table-11"}
    assert differing(paper["table-7"]) == [("RC1′", "loops"), ("RC2", "loops"), ("RC6", "loops")]
    assert differing(paper["table-9"]) == [("y2", "d2")]
    assert differing(paper["table-10"]) == [("y11", "RC1′")]
    assert paper["ethanol"].verdict == "differs"  # of a run this short
    # The percentages that we work out from its tables are those that its text quotes.
    for key, signal, column in (
        ("table-14", "y11", "RC1 against F1"),
        ("table-14", "y3", "RC2 against F2"),
        ("table-15", "y7", "RC5 against F5"),
    ):
        derived, quoted = paper[key][signal, column], paper["benefits"][f"{signal}: {column}"]
        assert (derived.published, derived.ours) == (pytest.approx(quoted.published, abs=0.1), quoted.ours)


def test_nominal_controller(monkeypatch):
    paper = quickly(monkeypatch, "nominal-controller")
    assert in_full(paper) >= {"choice", "shutdowns", "cost", "figure-7"}
    assert paper["iae"]["xmeas7", "5"].ours == pytest.approx(4.55e5, rel=0.025)
    assert differing(paper["stuck-valves"]) == [("xmv3", "NC6"), ("xmv4", "NC6")]
    # These two follow from the original model's gains.
    assert paper["table-5"]["μ(E)", "NC1"].ours == pytest.approx(1.846, abs=1e-3)
    assert paper["nc6"]["index"].ours == pytest.approx(2.185, abs=1e-3)


def test_redundancy_selection(monkeypatch):
    paper = quickly(monkeypatch, "redundancy-selection")
    assert in_full(paper) >= {"shutdowns", "rescues", "valves"}
    assert [value.ours for value in paper["pairings"].values if value.row == "cost"] == [30, 30, 30, 20, 60]
    assert paper["selections"]["CS5"].reproduces
    assert paper["iae"]["cost", "NC, idv1, 2"].ours == pytest.approx(2.49e6, rel=0.003)
    assert paper["eip"]["xmeas30", "CS4"].ours == pytest.approx(-1584, rel=0.05)  # the original model's


def test_hankel_pairing():
    shares = []
    paper = bl.reproduce("hankel-pairing", progress=shares.append)["hankel-pairing"]
    assert in_full(paper) == {"orders", "rga-pairings"}
    assert all(abs(value.ours - value.published) < 0.06 for value in paper["rga-si"].values)
    assert paper["table-4"]["round 2 y", "3"].ours == pytest.approx(0.99959, abs=1e-4)
    assert paper["pairings"].verdict == "partly"
    assert shares == sorted(shares) and shares[-1] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["bio-ethanol"], 'did you mean "bioethanol"'),
        (["luppi"], "choose from " + ", ".join(NAMES)),
        (["--report", "absent/papers.html"], "--report"),
    ],
)
def test_bad_input_is_refused_before_any_computing(arguments, message, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(papers, "Worksheet")
    assert main(["reproduce", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_the_help_names_every_paper(capsys):
    main(["reproduce", "--help"])
    text = "".join(capsys.readouterr().out.split())
    assert len(NAMES) == 5 and all(name in text for name in NAMES)

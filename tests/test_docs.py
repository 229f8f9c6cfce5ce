"""Runs the examples in the README, the manual and examples/."""

import itertools
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import bumpless as bl
from bumpless.cli.app import main
from bumpless.simulation.preparation import prepare

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^(?:\$ |python3 bootstrap\.py )?bumpless (.*)", re.MULTILINE)
BRIEF = [{"name": "brief", "duration": "11 h"}]
SMALL = {
    "study": "--runs 9",  # enough for the row that an example replays
    "dataset": "--runs 1",
    "boundary": "--runs 1",
    "stress": "--runs 50",
    "sensitivity": "--runs 16",
    "validate": "--seeds 1",
    "tune": "--seeds 1 --generations 1",
    "harden": "--fresh-seeds 1 --budget 0",
}
"""Options that follow an example's own, and so replace them."""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.setenv("MPLBACKEND", "Agg")


def with_brief_campaigns(monkeypatch):
    """No option shortens a campaign, so each gets one brief scenario and one fault."""

    def shortened(function):
        def call(campaign, **options):
            valve = "xmv6" if campaign.plant == "te" else bl.load_plant(campaign.plant).inputs[0].tag
            faults = (campaign.faults or [{"kind": "stuck", "target": valve}])[:1]
            return function(
                campaign.replace(scenarios=BRIEF, fault_scenarios=BRIEF, faults=faults), **options
            )

        return call

    for function in (bl.validate, bl.tune_by_simulation, bl.harden):
        for module in (bl, sys.modules[function.__module__]):
            monkeypatch.setattr(module, function.__name__, shortened(function))


def carry_out(line, capsys):
    """Run a command made small. One that needs a cluster, or repeats the papers, is only parsed."""
    command, _, redirected = line.partition(" > ")
    arguments = shlex.split(command, comments=True)
    if arguments[0] in SMALL and not arguments[1].endswith(".h5"):  # a stored result runs nothing
        arguments += SMALL[arguments[0]].split()
    arguments += ["--max-runs", "1"] * ("--rare" in arguments)
    if "--scheduler" in arguments or arguments[0] == "reproduce":
        assert main([*arguments, "--help"]) == 0, line
        return
    capsys.readouterr()
    status, printed = main(arguments), capsys.readouterr()
    assert status == 0, (line, printed)
    for option, value in itertools.pairwise(arguments):
        assert option not in ("-o", "--csv", "--plot", "--report", "--save") or Path(value).exists(), line
    if redirected:
        Path(redirected.split()[0]).write_text(printed.out, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, capsys, monkeypatch):
    text = page.read_text(encoding="utf-8")
    blocks = FENCED.findall(text)
    for language, body in blocks:
        named = re.match(r"# ([\w-]+\.(toml|py))\n", body)
        if named:
            Path(named[1]).write_text(body, encoding="utf-8")
        is_scenario = re.search(r"^duration =", body, re.M) and not re.search("runs =|fault_scenarios", body)
        if named and language == "toml" and is_scenario:
            scenario = bl.load_scenario(named[1])
            if scenario.plant in ("te", "bps", "wood-berry", "chiang-luyben"):
                prepare(scenario)
    namespace = {"__name__": "__main__"}
    for language, body in blocks:
        if language == "python":
            exec(compile(body, str(page), "exec"), namespace)
    with_brief_campaigns(monkeypatch)
    for language, body in blocks:
        for line in COMMAND.findall(body) if language in ("sh", "console") else ():
            carry_out(line, capsys)
    for line in re.findall(r"`bumpless ([a-z][^`]*)`", FENCED.sub("", text)):  # in a sentence or a table
        assert main([*shlex.split(line), "--help"]) == 0, line
    for link in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", FENCED.sub("", text)):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_runs_and_reports(script, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()

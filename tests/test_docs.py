"""Runs the examples in the README, the manual and examples/."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import bumpless as bl
from bumpless.simulation.preparation import prepare

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    blocks = FENCED.findall(text)
    for language, body in blocks:
        named = re.match(r"# ([\w-]+\.(toml|py))\n", body)
        if named:
            Path(named[1]).write_text(body, encoding="utf-8")
        if named and language == "toml" and re.search(r"^duration =", body, re.M) and "runs =" not in body:
            scenario = bl.load_scenario(named[1])
            if scenario.plant in ("te", "bps", "wood-berry", "chiang-luyben"):
                prepare(scenario)
    namespace = {"__name__": "__main__"}
    for language, body in blocks:
        if language == "python":
            exec(compile(body, str(page), "exec"), namespace)
    for link in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", FENCED.sub("", text)):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_runs_and_reports(script, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()

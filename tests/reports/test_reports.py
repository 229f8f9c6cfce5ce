import base64
import html
import json
import os
import re
import shutil
import subprocess
import tomllib
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

import bumpless as bl
from bumpless.cli.app import main

HOSTILE = '<script>alert(1)</script>"><b id=x>$\\frac{$ & ' + "long" * 30
KINDS = ("run", "study", "validation", "plan", "column", "filled")
LOOP = bl.Loop(cv="y1", mv="u1", kc=1, ti=4)
SPARE = bl.Loop(cv="y1", mv="u2", kc=1, ti=4)
RUNAWAY = bl.Loop(cv="y3", mv="u3", kc=-2, ti=2, setpoint=40)
MEASURING = """<!DOCTYPE html><body>%s<script>
const shown = [...document.querySelectorAll("iframe")];
onload = () => { document.body.textContent = JSON.stringify(shown.map(frame => {
  const page = frame.contentDocument, root = page.documentElement;
  page.querySelectorAll("details").forEach(folded => folded.open = true);
  return {
    overflow: root.scrollWidth - root.clientWidth,
    first: page.querySelector("h2").innerText,
    pictures: [...page.images].map(picture => picture.naturalWidth),
    signals: [...page.querySelectorAll(".link .signal")].map(path => path.getTotalLength()),
    loaded: frame.contentWindow.performance.getEntriesByType("resource").map(entry => entry.name),
  };
})); };
</script>"""


class Report(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.path, self.source, self.elements, self.text = path, path.read_text(encoding="utf-8"), [], ""
        self.feed(self.source)
        files = re.findall(r"<code>([^<]*)</code>.*?<pre[^>]*>(.*?)</pre>", self.source, re.DOTALL)
        self.files = {name: html.unescape(text) for name, text in files}

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.elements if attribute in attributes]


@pytest.fixture(scope="module")
def results(lags):
    structures = {"main": bl.Structure(loops=[LOOP]), HOSTILE: bl.Structure(loops=[SPARE])}
    rules = [bl.Reconfigure(when="u1", to=HOSTILE)]
    load = [bl.Disturbance(name="d", at=20)]
    scenario = bl.Scenario(
        name=HOSTILE,
        description=HOSTILE,
        plant=lags,
        structure="main",
        structures=structures,
        duration=100,
        faults=[bl.Fault(kind="stuck", target="u1", at=10)],
        disturbances=load,
        reconfigure=rules,
    )
    situations = [{"name": HOSTILE, "duration": 100, "disturbances": load}]
    campaign = bl.Campaign(
        plant=lags,
        structures=structures | {"runaway": bl.Structure(loops=[LOOP, RUNAWAY])},
        scenarios=situations,
        fault_scenarios=situations,
        faults=[{"kind": "stuck", "target": "u1"}],
        fault_requirements={"iae": {"y1": 400}},
        seeds=2,
    )
    jam = {"kind": "stuck", "target": "u3", "at": {"each": [5, 30]}, "value": {"uniform": [90, 100]}}
    return {
        "run": bl.simulate(scenario),
        "study": bl.run_study(
            bl.Study(scenario, runs=8, faults=[jam], structure={"each": ["main", HOSTILE]}, reconfigure=[]),
            workers=1,
        ),
        "validation": bl.validate(
            campaign.replace(candidates=["main", HOSTILE, "runaway"], reconfigure=rules), workers=1
        ),
        "plan": bl.harden(
            campaign.replace(structure="main", faults=[{"name": HOSTILE, "kind": "stuck", "target": "u1"}]),
            fresh_seeds=2,
            workers=1,
        ),
    }


@pytest.fixture(scope="module")
def reports(results, lags, filled_plan, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    for kind, result in results.items():
        bl.write_report(result, folder / f"{kind}.html", plant=lags)
    bl.write_report(filled_plan, folder / "filled.html")
    assert main(["report", "wood-berry-load", "-o", str(folder / "column.html")]) == 0
    return {kind: Report(folder / f"{kind}.html") for kind in KINDS}


def test_every_kind_renders_in_chromium_within_a_phones_width_and_loads_nothing(reports, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("there is no chromium on PATH")
    frames = [
        f'<iframe src="{report.path.as_uri()}" width="{width}" height="700"></iframe>'
        for report in reports.values()
        for width in (360, 1200)
    ]
    (tmp_path / "frames.html").write_text(MEASURING % "".join(frames))
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update", "--dump-dom"]
    flags += ["--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags, (tmp_path / "frames.html").as_uri()]
    output = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout
    measured = json.loads(html.unescape(re.search(r"<body>(.*)</body>", output, re.DOTALL)[1]))
    assert len(measured) == len(frames)
    for frame, page in zip(frames, measured, strict=True):
        assert page["overflow"] == 0, frame
        assert "Verdict" in page["first"], frame
        assert min(page["pictures"]) > 0 and min(page["signals"]) > 0, frame
        assert page["loaded"] == [], frame


@pytest.mark.parametrize("kind", KINDS)
def test_a_report_refers_to_nothing_outside_itself(reports, kind):
    report = reports[kind]
    assert {link.removeprefix("#") for link in report.values("href")} <= set(report.values("id"))
    assert all(source.startswith("data:image/svg+xml;base64,") for source in report.values("src"))
    assert not re.search(r"url\(|@import|https?:", report.source)
    assert "left out" not in report.text
    assert len(report.source) < 500_000


@pytest.mark.parametrize("kind", KINDS[:4])
def test_users_text_stays_text_in_the_page_and_its_pictures(reports, kind):
    report = reports[kind]
    assert HOSTILE in report.text
    assert "x" not in report.values("id")
    assert "script" not in [tag for tag, _ in report.elements]
    for source in report.values("src"):
        picture = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
        assert not any(element.tag.endswith("script") for element in picture.iter())


def test_a_validation_gives_each_verdict_and_a_file_that_replays_each_failure(reports, results, lags):
    report, candidates = reports["validation"], results["validation"].candidates
    assert "pass. runaway fails." in report.text
    assert "Before the switch: main" in report.text
    failures = [trial.replay.to_toml() for each in candidates for trial in each.failures.values()]
    assert sorted(text for name, text in report.files.items() if name != "campaign.toml") == sorted(failures)
    replay = bl.Scenario(**tomllib.loads(report.files["failure-1.toml"]) | {"plant": lags})
    assert bl.simulate(replay).trip.signal == "y3"


def test_a_plan_shows_its_switch_its_trade_offs_and_a_file_to_include(reports, results):
    report, plan = reports["plan"], results["plan"]
    assert "1 of 1 faults are covered, 1 by a switch." in report.text
    assert f"After the switch: {plan.faults[0].structure}" in report.text
    assert {"Margin against hardware cost", "Error against hardware cost"} <= set(report.values("alt"))
    assert tomllib.loads(report.files["plan.toml"])["reconfigure"] == [x.to_dict() for x in plan.reconfigure]


def test_a_plan_leads_with_its_verdicts_and_draws_every_rule_without_a_flowsheet(reports):
    source, text = reports["filled"].source, " ".join(reports["filled"].text.split())
    assert source.index('<table class="verdicts">') < source.index('<svg role="img"')
    assert "steam stuck yesPI-steamsettles12.5 min10–70 %" in text
    steam, sensor = re.findall(r'aria-label="After the switch: .*?</svg>', source, re.DOTALL)
    assert 'link new"><title>temperature → steam_bypass' in steam and 'class="valve dropped failed"' in steam
    assert 'link new"><title>guess → steam' in sensor and "estimate of temperature" in sensor
    assert "<td>feed up</td><td>feed</td><td>+0.25 m³/min</td><td>steam stuck</td>" in source.replace(
        "\n", ""
    )
    assert "-0.5 kg/min" in text and "none of the 3 tried" in text
    assert "harden campaign.toml --effort 2 --fresh-seeds 300" in text


def test_an_alternative_is_called_unconfirmed_and_its_command_tries_it(
    reports, tmp_path, monkeypatch, capsys
):
    report = reports["filled"]
    assert "are not confirmed" in report.text
    assert [x for x in report.files if "alt" in x] == ["PI-steam-alt1.toml", "PI-temperature-alt1.toml"]
    monkeypatch.chdir(tmp_path)
    for name, text in report.files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    command = re.search(r"bumpless (validate .*alt1.*) --seeds", report.text)[1].split()
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["candidates"][0]["faults"][0]["structure"] == "PI-steam-alt1"
    alone = tomllib.loads(report.files["PI-temperature-alt1.toml"])
    assert (alone["spares"], len(alone["structures"])) == ([{"name": "twin", "of": "temperature"}], 2)


def test_a_released_plan_claims_nothing_that_it_did_not_measure_and_an_edited_one_warns(tmp_path):
    plan = bl.load_plan(Path(__file__).parents[1] / "data" / "plan_format_1.toml")
    bl.write_report(plan.replace(evidence=plan.evidence.replace(edited=True)), tmp_path / "plan.html")
    text = Report(tmp_path / "plan.html").text
    assert "settles" not in text and "gives up: ?" in text and "may find another" in text
    assert "Warning: the plan's file has been edited" in text and "After the switch: multiloop-x1" in text


def test_a_studys_case_file_repeats_that_case(reports, results, lags):
    report, study = reports["study"], results["study"]
    assert f"{(study['outcome'] == 'tripped').sum()} of 32 runs trip" in report.text
    again = bl.run_study(bl.Study(tomllib.loads(report.files["case-4.toml"]), plant=lags), workers=1)
    assert again.numbers("end_time").tolist() == study.numbers("end_time", 3).tolist()


def test_a_run_of_an_unknown_plant_is_reported_without_its_flowsheet(results, tmp_path):
    bl.write_report(results["run"], tmp_path / "run.html")
    report = Report(tmp_path / "run.html")
    assert re.search("left out: .*lags", report.text)
    assert report.values("src")


@pytest.mark.parametrize(
    ("kind", "name", "title"),
    [("validation", "v.json", "Validation report"), ("plan", "p.toml", "Reconfiguration plan")],
)
def test_the_command_reads_stored_campaign_results(results, tmp_path, kind, name, title):
    results[kind].save(tmp_path / name)
    assert main(["report", str(tmp_path / name), "-o", str(tmp_path / "out.html")]) == 0
    assert f"<title>{title}" in Report(tmp_path / "out.html").source


@pytest.mark.parametrize(("command", "extra"), [("run", ""), ("study", "runs = 2\n")])
def test_a_stored_result_gives_the_report_that_its_command_gave(tmp_path, monkeypatch, command, extra):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.toml").write_text(extra + bl.load_scenario("wood-berry-load").to_toml())
    assert main([command, "in.toml", "-o", "out.h5", "--report", "first.html"]) == 0
    assert main(["report", "out.h5", "-o", "second.html"]) == 0
    assert (tmp_path / "first.html").read_bytes() == (tmp_path / "second.html").read_bytes()


@pytest.mark.parametrize(
    ("text", "output", "message"),
    [
        ('plant = "wood-berry"\nruns = 3', "out.html", "study command with --report"),
        ('plant = "wood-berry"\ncandidates = ["multiloop"]', "out.html", "validate or harden with --report"),
        ("[structures.mine]", "out.html", "holds no evidence"),
        ('{"kind": "valid', "out.html", "damaged or cut short"),
        ("", "in.toml", "would be lost"),
        ("", "nowhere/out.html", "no folder"),
    ],
)
def test_the_command_says_why_it_cannot_report(tmp_path, monkeypatch, capsys, text, output, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.toml").write_text(text)
    assert main(["report", "in.toml", "-o", output]) == 2
    assert message in " ".join(capsys.readouterr().err.split())
    assert [path.name for path in tmp_path.iterdir()] == ["in.toml"]


def test_only_results_are_reported(tmp_path):
    with pytest.raises(bl.InputError, match="expected a run, study, validation or plan"):
        bl.write_report("S4", tmp_path / "out.html")

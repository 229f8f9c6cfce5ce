"""The report of one run."""

from collections.abc import Mapping

from bumpless.commissioning.records import THIN_MARGIN
from bumpless.controllers.structure import STABILISING
from bumpless.model.plant import Plant
from bumpless.reports.charts import trends
from bumpless.reports.exhibits import commands, or_why_not, plant_title, structure_parts, switch_parts
from bumpless.reports.html.page import Finding, Listing, Page, Part, Tone
from bumpless.results import summary
from bumpless.results.run import Run
from bumpless.results.wording import quantity
from bumpless.scenarios.catalogue import load_plant
from bumpless.scenarios.scenario import Definitions, as_toml

_MOST_TRENDS, _MOST_SWITCHES, _MOST_ALARMS = 12, 4, 5


def run_page(run: Run, plant: Plant | None) -> Page:
    events, *figures = summary.run_tables(run)
    finding, scenario = _finding(run), run.scenario
    is_stored_whole = isinstance(scenario.get("plant"), Mapping)
    used = plant or (load_plant(scenario["plant"]) if is_stored_whole else run.plant)
    return Page(
        kind="Run report",
        title=run.name,
        description=scenario.get("description", ""),
        headline=f"{run.name} {summary.outcome_text(run)}.",
        tone=finding.tone,
        cautions=[event.text for event in run.events if event.kind == "warning"],
        facts={
            "plant": plant_title(used),
            "starts with": scenario.get("structure", STABILISING),
            "simulated": quantity(run.end_time, run.time_unit),
            "noise": f"seed {scenario.get('seed', 1)}" if scenario.get("noise", True) else "none",
        },
        sections={
            "Verdict": [finding, events],
            "Control structure": or_why_not("The flowsheet is", lambda: structures_of(run, used)),
            "Trends": [trends([run], _MOST_TRENDS)],
            "Figures": figures,
            "How to repeat it": [
                "Save the file below, and run:",
                *commands(used, ["run scenario.toml --report report.html"]),
                Listing("scenario.toml", as_toml(scenario), "everything that decides the run"),
            ],
        },
    )


def _finding(run: Run) -> Finding:
    cautions, shares = [], []
    for bound in run.bounds:
        info = run.signals[bound.signal]
        room = abs(bound.limit - info.nominal)
        if bound.trips and room and bound.margin >= 0:
            distance, limit = quantity(bound.margin, info.unit, 3), quantity(bound.limit, info.unit)
            words = f"{summary.in_words(run, bound.signal)} comes within {distance} of its limit, {limit}"
            shares.append((bound.margin / room, words))
    cautions += [f"thin margin: {words}" for share, words in shares if share < THIN_MARGIN]
    alarms = dict.fromkeys(event.text for event in run.events if event.kind == "alarm")
    cautions += [f"alarm: {text}" for text in list(alarms)[:_MOST_ALARMS]]
    interlocks = dict.fromkeys(event.text for event in run.events if event.kind == "interlock")
    cautions += [f"interlock: {text}" for text in list(interlocks)[:_MOST_ALARMS]]
    if run.trip:
        reasons = [event.text for event in run.events if event.kind == "trip"]
        ending = f"The plant shuts down at {quantity(run.end_time, run.time_unit)}."
        return Finding(run.name, "tripped", "bad", ending, reasons, cautions)
    tone: Tone = "thin" if cautions else "good"
    nearest = f"No shutdown limit is passed. At the nearest, {min(shares)[1]}." if shares else ""
    ending = "No shutdown limit is passed." if cautions else nearest or "The plant has no shutdown limits."
    return Finding(run.name, "completed", tone, ending, (), cautions)


def structures_of(run: Run, plant: str | Plant) -> list[Part]:
    """The flowsheet before and after each switch of a run."""
    own = Definitions(spares=run.scenario.get("spares", ()), structures=run.scenario.get("structures", {}))
    current = run.scenario.get("structure", STABILISING)
    failed: list[str] = []
    switches: list[tuple[str, str, str, set[str]]] = []
    for event in run.events:
        if event.kind == "fault":
            failed.append(event.target)
        elif event.kind == "repair" and event.target in failed:
            failed.remove(event.target)
        elif event.kind == "switch":
            switches.append((quantity(event.time, run.time_unit), current, event.target, set(failed)))
            current = event.target
    if not switches:
        return structure_parts(plant, own, current, {x.target for x in run.events if x.kind == "fault"})
    parts: list[Part] = []
    for time, before, after, out in switches[:_MOST_SWITCHES]:
        parts += switch_parts(plant, own, before, after, out, f"the switch at {time}")
    if len(switches) > _MOST_SWITCHES:
        parts.append(f"These are the first {_MOST_SWITCHES} of {len(switches)} switches.")
    return parts

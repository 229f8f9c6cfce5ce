"""The report of a reconfiguration plan."""

import shlex
from collections.abc import Sequence
from dataclasses import replace

from bumpless.commissioning.records import EDITED, Evidence, FaultVerdict, ReconfigurationPlan
from bumpless.commissioning.tuning import one_structure
from bumpless.controllers.library import resolve_structure
from bumpless.model.aspects import SETPOINT
from bumpless.model.errors import BumplessError
from bumpless.model.plant import Plant
from bumpless.reconfig.rules import Reconfigure
from bumpless.reconfig.spares import with_spares
from bumpless.reports import exhibits, plan_options, plan_verdicts, trials
from bumpless.reports.changes import changes
from bumpless.reports.charts import ParetoPoint, pareto
from bumpless.reports.html.page import Charts, Heading, Listing, Matrix, Page, Part, Verdicts
from bumpless.reports.trends import PendingPart, Trends, with_trends
from bumpless.results.summary import Table
from bumpless.results.wording import quantity
from bumpless.scenarios.catalogue import load_plant
from bumpless.scenarios.compact_toml import definitions_text
from bumpless.scenarios.scenario import Definitions

_SIGNALS = 6  # in the trends of a switch, where the valves that take over come last
_CHECK_PLAN = "validate campaign.toml --include plan.toml"


def plan_page(plan: ReconfigurationPlan, plant: Plant | None) -> Page:
    evidence, faults, replays = plan.evidence, plan.faults, trials.Replays()
    nominal, used = one_structure(evidence.campaign), plant or evidence.campaign.plant
    verdicts, anchors = plan_verdicts.PlanVerdicts(plan, used), _anchors(plan)
    rows = [
        row._replace(anchor=anchors.get(x.fault, "")) for row, x in zip(verdicts.rows, faults, strict=True)
    ]
    rules = definitions_text(plan.model_dump(mode="json", exclude={"evidence"}, exclude_defaults=True))
    sections: dict[str, Sequence[PendingPart]] = {
        "Verdicts": [Verdicts(plan_verdicts.HEADER, rows, verdicts.legend)],
        "Nominal structure": exhibits.structure_parts(used, plan, nominal),
        "Switches": _switches(plan, nominal, used, verdicts),
        "Uncovered faults": _uncovered(plan),
        "Envelope": _envelope(plan, used),
        "Alternatives": _alternatives(plan, nominal, used),
        "Coverage": [_matrix(faults, nominal, replays)],
        "How to repeat it": [
            f"Save the files below. {_what_the_search_repeats(evidence)} The second command puts this plan "
            "through the named scenarios.",
            *exhibits.commands(used, [_search_again(evidence), _CHECK_PLAN, *replays.commands()]),
            Listing("plan.toml", rules, "the rules and structures, for any scenario to include"),
            trials.campaign_file(evidence.campaign),
            *replays.parts(),
        ],
    }
    drawn, cautions = with_trends(used, evidence.model, "the stored plan", sections)
    hardware = dict.fromkeys(part for x in evidence.attempts if x.structure for part in x.new_hardware)
    tones = {row.tone for row in rows}
    return Page(
        kind="Reconfiguration plan",
        title=f"{nominal} on {exhibits.plant_title(used)}",
        description=evidence.campaign.description,
        headline=verdicts.headline,
        tone="bad" if "bad" in tones else "thin" if "thin" in tones or not evidence.complete else "good",
        facts={
            "faults": str(len(faults)),
            "rules": str(len(plan.reconfigure)),
            "structures tried": str(len(evidence.attempts)),
            "new hardware": ", ".join(hardware) or "none",
            **({} if evidence.effort is None else {"effort": str(evidence.effort)}),
            **trials.conditions(evidence.campaign),
        },
        sections=drawn,
        cautions=[f"the plan's file {EDITED}"] * evidence.edited + cautions,
    )


def _search_again(evidence: Evidence) -> str:
    given = evidence.model_dump(include={"effort", "spares", "fresh_seeds"}, exclude_none=True)
    options = "".join(f" --{name.replace('_', '-')} {value}" for name, value in given.items())
    return f"harden campaign.toml{options} -o new-plan.toml --report report.html"


def _what_the_search_repeats(evidence: Evidence) -> str:
    if evidence.effort is None:
        return "An earlier kind of search made this plan, so the first command may find another."
    found = "finds this plan again" if evidence.complete else "carries the search out to its end"
    return (
        f"With the same release of Bumpless, the first command {found}: the result depends on the campaign "
        "and on these options, and not on the machine's speed or load, or on the number of workers."
    )


def _served_by(plan: ReconfigurationPlan, rule: Reconfigure) -> list[FaultVerdict]:
    """The faults that the rule covers, those on just its parts first."""
    covered = (x for x in plan.faults if x.covered and x.reconfigured and x.structure == rule.to)
    return sorted((x for x in covered if set(rule.when) <= set(x.parts)), key=lambda x: len(x.parts))


def _shown_uncovered(plan: ReconfigurationPlan) -> list[FaultVerdict]:
    return [fault for fault in plan.faults if fault.trials and not fault.covered][: trials.MOST_SWITCHES]


def _anchors(plan: ReconfigurationPlan) -> dict[str, str]:
    """By a fault's name, the anchor of the heading under which it is shown."""
    anchors = {x.fault: f"uncovered-{number}" for number, x in enumerate(_shown_uncovered(plan), start=1)}
    for number, rule in sorted(enumerate(plan.reconfigure, start=1), key=lambda pair: len(pair[1].when)):
        anchors |= {fault.fault: f"rule-{number}" for fault in _served_by(plan, rule)}
    return anchors


def _switches(
    plan: ReconfigurationPlan, nominal: str, plant: str | Plant, verdicts: plan_verdicts.PlanVerdicts
) -> list[PendingPart]:
    parts: list[PendingPart] = []
    for number, rule in enumerate(plan.reconfigure, start=1):
        served = _served_by(plan, rule)
        purpose = ", ".join(x.fault for x in served) or f"a failure of {' and '.join(rule.when)}"
        parts += [
            Heading(f"From {nominal} to {rule.to}", f"for {purpose}{verdicts.timing(rule)}", f"rule-{number}")
        ]
        description = plan.structures[rule.to].description if rule.to in plan.structures else ""
        if description := description.removeprefix(f"For {purpose}.").strip():  # as the heading has said
            parts.append(description)
        parts += exhibits.switch_parts(plant, plan, nominal, rule.to, rule.when, in_one=True)
        if served and number <= trials.MOST_SWITCHES:
            parts += [replace(trials.switch_trends(served[0]), signals=_SIGNALS), _paretos(plan, rule.when)]
    if len(plan.reconfigure) > trials.MOST_SWITCHES:
        parts.append(
            f"Only the first {trials.MOST_SWITCHES} of the {len(plan.reconfigure)} rules have charts."
        )
    return parts


def _uncovered(plan: ReconfigurationPlan) -> list[PendingPart]:
    parts: list[PendingPart] = []
    for number, fault in enumerate(_shown_uncovered(plan), start=1):
        trial = trials.worst(plan_verdicts.all_trials(fault))
        scenario = trial.replay.replace(name=f"{trial.replay.structure} in {trial.name}")
        parts.append(Heading(trials.named(fault), fault.note, f"uncovered-{number}"))
        parts += [Trends([scenario], [trial], 2), _paretos(plan, fault.parts)]
    return parts


def _envelope(plan: ReconfigurationPlan, plant: str | Plant) -> list[Part]:
    def make() -> list[Part]:
        found, rows = with_spares(load_plant(plant), plan.spares), []
        tried = sum(fault.envelope is not None for fault in plan.faults)
        for upset in plan.evidence.envelope:
            signal = found.signals.get(upset.signal.removesuffix(SETPOINT))
            moved = exhibits.labelled(
                found, SETPOINT.of(signal.tag) if signal and upset.is_setpoint else upset.signal
            )
            change = "+" * (upset.change > 0) + quantity(upset.change, signal.unit if signal else "", 3)
            losers = ", ".join(x.fault for x in plan.faults if upset.name in x.cannot_survive)
            rows.append([upset.name, moved, change, losers or f"none of the {tried} tried"])
        return [
            "The healthy structure rides out each of these steps, up to the size given. The faults were "
            "tried against them at drawn sizes and times.",
            Table("", ["upset", "what moves", "largest step", "faults that cannot survive it"], rows),
        ]

    return exhibits.or_why_not("The envelope is", make) if plan.evidence.envelope else []


def _alternatives(plan: ReconfigurationPlan, nominal: str, plant: str | Plant) -> list[Part]:
    parts: list[Part] = []
    for group in plan_options.options(plan).values():
        parts.append(Heading(f"For a failure of {' and '.join(group[0].attempt.parts)}"))
        parts.append(Table("", plan_options.HEADER, [option.cells for option in group]))
        for name, _, file in group:
            if file:
                about = _in_brief(plant, plan, file, nominal, name)
                parts.append(Listing(f"{name}.toml", definitions_text(file.to_dict()), about))
    if not parts:
        return []
    first = shlex.quote(next(part.name for part in parts if isinstance(part, Listing)))
    return [
        plan_options.UNCONFIRMED,
        "To try one, save its file and include it before the plan, since the first of two equal rules wins:",
        *exhibits.commands(
            plant, [f"validate campaign.toml --include {first} --include plan.toml --seeds 300"]
        ),
        *parts,
    ]


def _in_brief(
    plant: str | Plant, plan: ReconfigurationPlan, file: Definitions, nominal: str, name: str
) -> str:
    try:
        found = with_spares(load_plant(plant), (*plan.spares, *file.spares))
        old, new = (resolve_structure(found, x, plan.structures | file.structures) for x in (nominal, name))
    except BumplessError:  # its file still says it all
        return ""
    return "; ".join(f"{change.kind} {change.subject}" for change in changes(old, new))


def _matrix(faults: Sequence[FaultVerdict], nominal: str, replays: trials.Replays) -> Matrix:
    rows, has_draws = [], any(fault.drawn or fault.envelope for fault in faults)
    for fault in faults:
        alone = replays.cell(fault.fault, fault.unreconfigured, fault.covered and not fault.reconfigured)
        subject, then = f"{fault.fault}, reconfigured", f"by {fault.structure}"
        cells = [alone, replays.cell(subject, fault.reconfigured, fault.covered, then) or alone]
        for trial in (fault.drawn, fault.envelope) if has_draws else ():
            runs = f"{trial.runs} runs" if trial else ""
            cells.append(replays.cell(fault.fault, [trial] if trial else [], fault.covered, runs))
        rows.append((trials.named(fault), cells))
    header = [
        "fault",
        f"{nominal} alone",
        "with the plan",
        *["and with draws", "in the envelope"] * has_draws,
    ]
    return Matrix("The margin, or the runs that fail, over all scenarios", header, rows, trials.MARGIN_NOTE)


def _paretos(plan: ReconfigurationPlan, parts: Sequence[str]) -> Charts:
    attempts = [each for each in plan.evidence.attempts if set(each.parts) == set(parts)]
    if all(each.error is None for each in attempts):
        return Charts([])
    margins = [None if each.margin is None else 100 * max(each.margin, 0) for each in attempts]
    charts = []
    for what, label, values in (
        ("Margin", "margin, %", margins),
        ("Error", "mean scaled error", [each.error for each in attempts]),
    ):
        options = []
        for each, value in zip(attempts, values, strict=True):
            if value is not None:
                passes = each.error is not None and not each.refused
                options.append(ParetoPoint(each.cost, value, each.structure, passes, bool(each.structure)))
        if options:
            title = f"{what} against hardware cost"
            charts.append(pareto(title, options, "cost of new hardware", label, maximise=what == "Margin"))
    note = (
        f"The {len(attempts)} structures tried, each at its best tuning, on the search's own seeds. Blue "
        "marks the Pareto front, a ring the choice, and a cross one that fails there or on fresh seeds."
    )
    return Charts(charts, note=note)
